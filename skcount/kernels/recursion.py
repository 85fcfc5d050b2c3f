"""The INGARCH recursion, each row's log-likelihood, and the passes that run them.

It runs on mu, the predictor without its external covariates::

    mu_t = intercept + internal_t + sum_i obs_i z_{t-i} + sum_j mean_j mu_{t-j}
    nu_t = mu_t + external_t

Where a link feeds back the intensity, the past mu_{t-j} are kept and read as ``links.fed_back``.
"""

import math

from . import families, records
from .families import Family
from .intrinsics import OPERATIONS_PER_UNIT, STRIDE, call_stage, count_work, never_inline
from .jit import inlined, inner, kernel, stage
from .links import fed_back, to_intensity, to_predictor
from .records import Floats, Ints, Jet, Model, Problem
from .special import exp, saturated
from .vectors import add_scaled, fill, multiply, total


@inlined
def dispersion(position: int, theta: Floats) -> float:
    return math.expm1(theta[position]) if position >= 0 else 0.0


@inlined
def season_at(seasons: Ints, t: int) -> int:
    return seasons[t] if seasons.size else 0


@inner
def imputed_mean(family: Family, hurdle: bool, lam: float, w: float) -> float:
    """What takes the place of a count that is not observed: its mean."""
    if hurdle or families.needs_sum(family):
        lam = math.exp(families.log_count_mean(family, hurdle, lam)[0])
    return families.nominal_mean(family, lam) * (1.0 - w)


@inlined
def carry(model: Model, theta: Floats, z: Floats, mu: Floats, now: int, season: int) -> float:
    """What past counts and past predictors add to mu[now]."""
    result = 0.0
    for i in range(model.obs_lags.size):
        result += theta[model.obs_at[i, season]] * z[now - model.obs_lags[i]]
    for j in range(model.mean_lags.size):
        result += theta[model.mean_at[j, season]] * mu[now - model.mean_lags[j]]
    return result


@inlined
def advance(
    model: Model, theta: Floats, z: Floats, mu: Floats, now: int, season: int, driven: float
) -> float:
    """Set mu[now], from what ``drive`` gave it and from the past. Returns its part of nu."""
    predictor = driven + carry(model, theta, z, mu, now, season)
    mu[now] = fed_back(model.link, predictor)
    return predictor


@inner
def marginal_gap(model: Model, theta: Floats) -> float:
    """One minus the sum of the first season's obs and mean coefficients."""
    result = 1.0
    for i in range(model.obs_lags.size):
        result -= theta[model.obs_at[i, 0]]
    for j in range(model.mean_lags.size):
        result -= theta[model.mean_at[j, 0]]
    return result


@inner
def fill_seasonal(out: Floats, theta: Floats, at: Ints, seasons: Ints) -> None:
    """Lay out over time a coefficient whose position in theta is ``at`` in each season."""
    never_inline()
    if at.size == 1:
        fill(out, theta[at[0]])
        return
    for t in range(out.size):
        out[t] = theta[at[seasons[t]]]


@inner
def add_seasonal(out: Floats, theta: Floats, at: Ints, seasons: Ints, source: Floats) -> None:
    """Add ``source`` times such a coefficient."""
    never_inline()
    if at.size == 1:
        add_scaled(out, theta[at[0]], source)
        return
    for t in range(out.size):
        out[t] += theta[at[seasons[t]]] * source[t]


@inner
def propagate(row: Floats, pad: int, lags: Ints, feedback: Floats) -> None:
    """Apply row_t += sum_j feedback_{j,t} row_{t - lag_j} in place, after the first ``pad``."""
    if lags.size == 1 and lags[0] == 1:
        values = row[pad:]
        weight = feedback[0, pad:]
        last = row[pad - 1]
        # Two steps at a time halve the chain of operations that wait for each other.
        for half in range(values.size // 2):
            t = 2 * half
            first, second = values[t], values[t + 1]
            values[t] = first + weight[t] * last
            last = (second + weight[t + 1] * first) + (weight[t + 1] * weight[t]) * last
            values[t + 1] = last
        if values.size % 2:
            values[-1] += weight[-1] * last
    elif lags.size:
        for t in range(pad, row.size):
            for j in range(lags.size):
                row[t] += feedback[j, t] * row[t - lags[j]]
    count_work(row.size * (1 + lags.size) // OPERATIONS_PER_UNIT)


@kernel
def propagate_rows(rows: Floats, pad: int, lags: Ints, feedback: Floats) -> None:
    for r in range(rows.shape[0]):
        propagate(rows[r], pad, lags, feedback)


@kernel
def load_counts(link: int, y: Floats, exposure: Floats, drop: int, work: Floats) -> float:
    """Fill in what no parameter affects, and return that part of the log-likelihood."""
    pad = work.shape[1] - y.size
    constant = 0.0
    for t in range(y.size):
        if (t + 1) % STRIDE == 0:
            count_work(STRIDE)
        factor = exposure[t] if exposure.size else 1.0
        known = not math.isnan(y[t])
        work[records.FACTOR, pad + t] = factor
        work[records.Z, pad + t] = to_predictor(link, y[t] / factor) if known else 0.0
        work[records.Z_GIVEN, pad + t] = work[records.Z, pad + t]
        if known and t >= drop:
            constant += saturated(y[t])
    return constant


@stage
def start_from_theta(problem: Problem, theta: Floats) -> None:
    """Set a pre-sample value that depends on the parameters."""
    model = problem.model
    start = theta[model.intercept_at[0]]
    if model.start == records.MARGINAL_START:
        start /= marginal_gap(model, theta)
    for t in range(model.pad):
        problem.work[records.Z, t] = problem.work[records.MU, t] = start


@stage
def drive(problem: Problem, theta: Floats) -> None:
    """Sum the intercept and the covariates: into MU, PREDICTOR or SPARE, by their effect."""
    model, work, pad = problem.model, problem.work, problem.model.pad
    fill_seasonal(work[records.MU, pad:], theta, model.intercept_at, problem.series.seasons)
    fill(work[records.PREDICTOR, pad:], 0.0)
    if model.scaled:
        fill(work[records.SPARE, pad:], 0.0)
    for c in range(model.effects.size):
        row = records.PREDICTOR
        if model.effects[c] == records.INTERNAL:
            row = records.MU
        elif model.effects[c] == records.SCALE:
            row = records.SPARE
        add_scaled(work[row, pad:], theta[model.x_at + c], problem.series.x[c])


@stage
def apply_scale(problem: Problem, theta: Floats) -> None:
    """Turn the log scale in SPARE into FACTOR, and divide the counts by it."""
    work, pad, exposure = problem.work, problem.model.pad, problem.series.exposure
    logs = work[records.SPARE, pad:]
    factor = work[records.FACTOR, pad:]
    z = work[records.Z, pad:]
    given = work[records.Z_GIVEN, pad:]
    for t in range(logs.size):
        factor[t] = exp(logs[t])
    for t in range(logs.size):
        z[t] = given[t] / factor[t]
    multiply(factor[: exposure.size], factor, exposure)


@stage
def fill_zero_probabilities(problem: Problem, theta: Floats) -> None:
    work, pad = problem.work, problem.model.pad
    w = work[records.W, pad:]
    slope = work[records.W_SLOPE, pad:]
    bend = work[records.W_BEND, pad:]
    families.zero_probabilities(
        problem.model.zeros, theta, problem.series.zero_design, w, slope, bend
    )


@inner
def fill_feedback(model: Model, theta: Floats, seasons: Ints, work: Floats) -> None:
    for j in range(model.mean_lags.size):
        fill_seasonal(work[records.FEEDBACK + j, model.pad :], theta, model.mean_at[j], seasons)


@stage
def recur(problem: Problem, theta: Floats) -> None:
    """Run the recursion over complete counts, from the state in the first columns of Z and MU."""
    model, work, seasons = problem.model, problem.work, problem.series.seasons
    pad = model.pad
    end = work.shape[1]
    fill_feedback(model, theta, seasons, work)
    for i in range(model.obs_lags.size):
        lagged = work[records.Z, pad - model.obs_lags[i] : end - model.obs_lags[i]]
        add_seasonal(work[records.MU, pad:], theta, model.obs_at[i], seasons, lagged)
    propagate(work[records.MU], pad, model.mean_lags, work[records.FEEDBACK :])


@stage
def recur_by_row(problem: Problem, theta: Floats) -> None:
    """Run the recursion a row at a time, with conditional means for missing and censored counts."""
    model = problem.model
    work = problem.work
    y = problem.series.y
    seasons = problem.series.seasons
    z = work[records.Z]
    mu = work[records.MU]
    family = families.family_with(model.family, dispersion(model.dispersion_at, theta))
    fill_feedback(model, theta, seasons, work)
    for t in range(y.size):
        now = model.pad + t
        own_part = advance(model, theta, z, mu, now, season_at(seasons, t), mu[now])
        nu = own_part + work[records.PREDICTOR, now]
        work[records.PREDICTOR, now] += own_part - mu[now]  # `fill_intensities` adds mu again.
        if math.isnan(y[t]):
            family = families.family_at(family, work, now)
            factor = work[records.FACTOR, now]
            lam = to_intensity(model.link, nu, factor)
            w = work[records.W, now] if model.zeros.link != records.NO_ZEROS else 0.0
            bound = work[records.BOUND, now]
            if bound > 0.0:
                mean = math.exp(families.log_tail_mean(family, lam, bound)[0])
                mean = mean if mean > bound else bound  # It is NaN if no count gets so far.
            else:
                mean = imputed_mean(family, model.hurdle, lam, w)
            z[now] = to_predictor(model.link, mean / factor)


@stage
def fill_intensities(problem: Problem, theta: Floats) -> None:
    work, pad, link = problem.work, problem.model.pad, problem.model.link
    nu = work[records.PREDICTOR, pad:]
    lam = work[records.LAM, pad:]
    factor = work[records.FACTOR, pad:]
    add_scaled(nu, 1.0, work[records.MU, pad:])
    for t in range(lam.size):
        lam[t] = to_intensity(link, nu[t], factor[t])


@stage
def poisson_rows(problem: Problem, theta: Floats) -> None:
    """The vectorised case: Poisson with no zero form and no missing count."""
    work, y, pad = problem.work, problem.series.y, problem.model.pad
    lam, values = work[records.LAM, pad:], work[records.SPARE, pad:]
    first = work[records.FIRST + records.LOG_SCALE, pad:]
    second = work[records.PAIR[records.LOG_SCALE, records.LOG_SCALE], pad:]
    for t in range(y.size):
        jet = families.poisson(y[t], lam[t])
        values[t] = jet[0]
        first[t] = jet[1]
        second[t] = jet[3]


@inner
def _censored_row(family: Family, lam: float, bound: float) -> Jet:
    """As ``unnormalised``, for all the counts from a bound on."""
    value, e, s, ee, es, ss = families.log_sum(family, lam, bound, 0.0, 0.0)
    return value - saturated(bound), e, s, ee, es, ss


@stage
def mixture_rows(problem: Problem, theta: Floats) -> None:
    model = problem.model
    work = problem.work
    y = problem.series.y
    structural = problem.structural
    family = families.family_with(model.family, dispersion(model.dispersion_at, theta))
    hurdle, pad = model.hurdle, model.pad
    mixed = model.zeros.link != records.NO_ZEROS
    divided = hurdle or families.needs_sum(family)
    for t in range(y.size):
        if (t + 1) % STRIDE == 0:
            count_work(STRIDE)
        now = pad + t
        family = families.family_at(family, work, now)
        count = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
        lam, is_censored = (
            work[records.LAM, now],
            math.isnan(y[t]) and work[records.BOUND, now] > 0.0,
        )
        is_positive = y[t] > 0.0 or is_censored
        if is_positive or (y[t] == 0.0 and not hurdle):
            if is_censored:
                count = _censored_row(family, lam, work[records.BOUND, now])
            else:
                count = families.unnormalised(family, y[t], lam)
            if divided:
                count = families.subtract(count, families.log_divisor(family, hurdle, lam))
        value, e, s, ee, es, ss = count
        if mixed:
            w = work[records.W, now]
            if is_positive:
                jet = families.labelled(count, w, 0.0)
            elif math.isnan(y[t]):
                jet = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
            elif hurdle:
                jet = families.labelled(count, w, 1.0)
            elif structural.size:
                jet = families.labelled(count, w, structural[t])
            else:
                jet = families.inflated_zero(count, w)
            value, e, dw, s, ee, ew, es, ww, ws, ss = jet
            work[records.FIRST + records.ZERO, now] = dw
            work[records.PAIR[records.LOG_SCALE, records.ZERO], now] = ew
            work[records.PAIR[records.ZERO, records.ZERO], now] = ww
            work[records.PAIR[records.ZERO, records.DISPERSION], now] = ws
        work[records.SPARE, now] = value
        work[records.FIRST + records.LOG_SCALE, now] = e
        work[records.PAIR[records.LOG_SCALE, records.LOG_SCALE], now] = ee
        if model.dispersion_at >= 0:
            work[records.FIRST + records.DISPERSION, now] = s
            work[records.PAIR[records.LOG_SCALE, records.DISPERSION], now] = es
            work[records.PAIR[records.DISPERSION, records.DISPERSION], now] = ss


@kernel
def run_pass(problem: Problem, which: int, theta: Floats) -> float:
    """Run a pass. The value pass returns the log-likelihood, or -inf where theta is impossible.

    Any ridge penalty is taken from the log-likelihood, and from its derivatives.
    """
    never_inline()
    for i in range(problem.stages.shape[1]):
        if problem.stages[which, i]:
            call_stage(problem.stages[which, i], problem, theta)
            count_work(problem.series.y.size)
    penalty = 0.0
    for c in range(problem.ridge.size):
        at, weight = problem.model.x_at + c, problem.ridge[c]
        penalty += 0.5 * weight * theta[at] ** 2
        if which == records.DERIVATIVE_PASS:
            problem.out.gradient[at] -= weight * theta[at]
            problem.out.hessian[at, at] -= weight
    if which != records.VALUE_PASS:
        return 0.0
    value = total(problem.work[records.SPARE, problem.model.pad + problem.drop :]) - penalty
    return value if value < math.inf else -math.inf
