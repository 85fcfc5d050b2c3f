"""The INGARCH recursion, each row's log-likelihood, and the passes that run them.

The recursion runs on mu, the predictor nu without its external covariates::

    mu_t = intercept + internal_t + sum_i obs_i z_{t-i} + sum_j mean_j mu_{t-j}
    nu_t = mu_t + external_t

``links.py`` defines z, the transformed count, and turns nu into the intensity lam. If the link
feeds back the intensity, the row MU holds ``links.fed_back`` of each mu, and the mean lags read
that.

A *pass* is a list of *stages*, which ``_ingarch/passes.py`` picks for the model and ``run_pass``
runs. Stages return nothing. They read and write rows of ``problem.work``, whose names in capitals
``records.py`` explains. Row t of the data lies in the column ``now = pad + t``.

The stages whose names end in ``_rows`` write each row's log-likelihood into SPARE, and its
derivatives into the blocks FIRST and SECOND.
"""

import math

from . import extra_zeros, families, family_sums, records
from .families import Family
from .intrinsics import OPERATIONS_PER_UNIT, STRIDE, call_stage, count_work, never_inline
from .jit import inlined, inner, kernel, stage
from .links import fed_back, to_intensity, to_predictor
from .records import DISPERSION, LOG_SCALE, PAIR, ZERO, Floats, Ints, Model, Problem
from .row_derivatives import (
    RowDerivatives,
    ZeroRowDerivatives,
    correct,
    fill_any_family,
    fill_nbinom,
    fill_nbinom1,
    mix_in_zeros,
)
from .special import exp, saturated
from .vectors import add_scaled, fill, multiply, total

#: The likelihood's stages need a row for an argument that has a value at each time, such as d. They
#: borrow ADJOINT, which is not in use until the derivative pass.
_ROW_ARGUMENT = records.ADJOINT


@inlined
def dispersion(position: int, theta: Floats) -> float:
    """The dispersion d. theta holds log(1 + d) at ``position``, which is -1 if there is none."""
    return math.expm1(theta[position]) if position >= 0 else 0.0


@inlined
def season_at(seasons: Ints, t: int) -> int:
    return seasons[t] if seasons.size else 0


@inner
def imputed_mean(family: Family, hurdle: bool, lam: float, w: float) -> float:
    """The conditional mean of a count, which stands in for it where it is not observed."""
    if hurdle or families.needs_sum(family):
        lam = math.exp(family_sums.log_count_mean(family, hurdle, lam)[0])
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
    """Take one step of the recursion: return the new mu, and store what feeds back in mu[now].

    ``driven`` is the intercept plus the internal covariates, as ``drive`` summed them.
    """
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
    """Write a coefficient's value at each time. In season s, it is ``theta[at[s]]``."""
    never_inline()
    if at.size == 1:
        fill(out, theta[at[0]])
        return
    for t in range(out.size):
        out[t] = theta[at[seasons[t]]]


@inner
def add_seasonal(out: Floats, theta: Floats, at: Ints, seasons: Ints, source: Floats) -> None:
    """Add ``source`` to ``out``, times a coefficient that is ``theta[at[s]]`` in season s."""
    never_inline()
    if at.size == 1:
        add_scaled(out, theta[at[0]], source)
        return
    for t in range(out.size):
        out[t] += theta[at[seasons[t]]] * source[t]


@inner
def propagate(row: Floats, pad: int, lags: Ints, feedback: Floats) -> None:
    """Run a linear recursion in place: row[t] += sum_j feedback[j, t] row[t - lags[j]].

    ``row`` starts with ``pad`` pre-sample values, which stay as they are. ``feedback`` has the same
    columns, and a row for each lag.
    """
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
    """Run ``propagate`` in place on each of ``rows``, which is (rows, pad + times)."""
    for r in range(rows.shape[0]):
        propagate(rows[r], pad, lags, feedback)


@kernel
def load_counts(link: int, y: Floats, exposure: Floats, drop: int, work: Floats) -> float:
    """Fill in what no parameter affects, and return that part of the log-likelihood.

    ``y`` is NaN where a count is missing, and holds the bound where it is censored. The rows
    FACTOR, Z and Z_GIVEN of ``work`` are written, with z = 0 for a missing count. The result is the
    sum of ``saturated(y)`` over the known counts after the first ``drop`` rows.
    """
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
    """Set the pre-sample z and mu to the intercept, or to the stationary level."""
    model = problem.model
    start = theta[model.intercept_at[0]]
    if model.start == records.MARGINAL_START:
        start /= marginal_gap(model, theta)
    for t in range(model.pad):
        problem.work[records.Z, t] = problem.work[records.MU, t] = start


@stage
def drive(problem: Problem, theta: Floats) -> None:
    """Sum the terms that do not depend on the past.

    The intercept and internal covariates go into MU, external covariates into PREDICTOR, and scale
    covariates into SPARE.
    """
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
    """With the scale exp(SPARE), set FACTOR to exposure * scale, and Z to Z_GIVEN / scale."""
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
    derivative = work[records.W_DERIVATIVE, pad:]
    curvature = work[records.W_CURVATURE, pad:]
    extra_zeros.zero_probabilities(
        problem.model.zeros, theta, problem.series.zero_design, w, derivative, curvature
    )


@inner
def fill_feedback(model: Model, theta: Floats, seasons: Ints, work: Floats) -> None:
    """Write each mean lag's coefficient at each time into the rows from FEEDBACK on."""
    for j in range(model.mean_lags.size):
        fill_seasonal(work[records.FEEDBACK + j, model.pad :], theta, model.mean_at[j], seasons)


@stage
def recur(problem: Problem, theta: Floats) -> None:
    """Run the recursion where it is linear and every z that it reads is known.

    It starts from the pre-sample columns of Z and MU, and adds the lags' terms to MU in place.
    """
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
    """As ``recur``, a row at a time: for missing counts, or a link that feeds back intensities.

    The z of a missing count is set from its conditional mean. That of a censored count is set from
    its mean given that it reached its bound.
    """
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
        new_mu = advance(model, theta, z, mu, now, season_at(seasons, t), mu[now])
        nu = new_mu + work[records.PREDICTOR, now]
        # `fill_intensities` adds MU to PREDICTOR. This makes up for what `fed_back` changed in MU.
        work[records.PREDICTOR, now] += new_mu - mu[now]
        if math.isnan(y[t]):
            family = families.family_at(family, work, now)
            factor = work[records.FACTOR, now]
            lam = to_intensity(model.link, nu, factor)
            w = work[records.W, now] if model.zeros.link != records.NO_ZEROS else 0.0
            bound = work[records.BOUND, now]
            if bound > 0.0:
                mean = math.exp(family_sums.log_tail_mean(family, lam, bound)[0])
                mean = mean if mean > bound else bound  # NaN if the bound is impossible.
            else:
                mean = imputed_mean(family, model.hurdle, lam, w)
            z[now] = to_predictor(model.link, mean / factor)


@stage
def fill_intensities(problem: Problem, theta: Floats) -> None:
    """Add MU to PREDICTOR, which then holds nu, and fill in LAM."""
    work, pad, link = problem.work, problem.model.pad, problem.model.link
    nu = work[records.PREDICTOR, pad:]
    lam = work[records.LAM, pad:]
    factor = work[records.FACTOR, pad:]
    add_scaled(nu, 1.0, work[records.MU, pad:])
    for t in range(lam.size):
        lam[t] = to_intensity(link, nu[t], factor[t])


@stage
def poisson_rows(problem: Problem, theta: Floats) -> None:
    work, y, pad = problem.work, problem.series.y, problem.model.pad
    lam, values = work[records.LAM, pad:], work[records.SPARE, pad:]
    first = work[records.FIRST + LOG_SCALE, pad:]
    second = work[PAIR[LOG_SCALE, LOG_SCALE], pad:]
    for t in range(y.size):
        derivatives = families.poisson(y[t], lam[t])
        values[t] = derivatives[0]
        first[t] = derivatives[1]
        second[t] = derivatives[3]


@inlined
def _row_derivatives(problem: Problem) -> RowDerivatives:
    """Views of the work rows that take the count part's log-likelihood and its derivatives."""
    work, pad = problem.work, problem.model.pad
    return RowDerivatives(
        work[records.SPARE, pad:],
        work[records.FIRST + LOG_SCALE, pad:],
        work[records.FIRST + DISPERSION, pad:],
        work[PAIR[LOG_SCALE, LOG_SCALE], pad:],
        work[PAIR[LOG_SCALE, DISPERSION], pad:],
        work[PAIR[DISPERSION, DISPERSION], pad:],
    )


@stage
def nbinom_rows(problem: Problem, theta: Floats) -> None:
    model, work = problem.model, problem.work
    lam, d = work[records.LAM, model.pad :], work[_ROW_ARGUMENT, model.pad :]
    fill(d, dispersion(model.dispersion_at, theta))
    if model.family == families.NBINOM1:
        fill_nbinom1(problem.series.y, lam, d, _row_derivatives(problem))
    else:
        fill_nbinom(problem.series.y, lam, d, _row_derivatives(problem))


@stage
def other_family_rows(problem: Problem, theta: Floats) -> None:
    model, work, y = problem.model, problem.work, problem.series.y
    lam, d = work[records.LAM, model.pad :], work[_ROW_ARGUMENT, model.pad :]
    fill(d, dispersion(model.dispersion_at, theta))
    fill_any_family(
        model.family, y, lam, d, work[records.TRIALS, model.pad :], _row_derivatives(problem)
    )


@stage
def correct_rows(problem: Problem, theta: Floats) -> None:
    """Correct the rows for missing and censored counts, a hurdle, or a normalising constant."""
    model, work, y = problem.model, problem.work, problem.series.y
    lam, d = work[records.LAM, model.pad :], work[_ROW_ARGUMENT, model.pad :]
    bounds, trials = work[records.BOUND, model.pad :], work[records.TRIALS, model.pad :]
    fill(d, dispersion(model.dispersion_at, theta))
    correct(model.family, model.hurdle, y, bounds, lam, d, trials, _row_derivatives(problem))


@stage
def zero_form_rows(problem: Problem, theta: Floats) -> None:
    """Mix the extra zeros into each row's log-likelihood, and fill in the derivatives in w."""
    model, work, pad = problem.model, problem.work, problem.model.pad
    rows = _row_derivatives(problem)
    if model.dispersion_at < 0:  # Poisson rows leave these unset.
        for row in (rows.d, rows.ed, rows.dd):
            fill(row, 0.0)
    structural = work[_ROW_ARGUMENT, pad:]
    fill(structural, 1.0)
    if problem.structural.size and not model.hurdle:
        structural = problem.structural
    is_labelled = model.hurdle or problem.structural.size > 0
    zeros = ZeroRowDerivatives(
        work[records.FIRST + ZERO, pad:],
        work[PAIR[LOG_SCALE, ZERO], pad:],
        work[PAIR[ZERO, ZERO], pad:],
        work[PAIR[ZERO, DISPERSION], pad:],
    )
    bounds, w = work[records.BOUND, pad:], work[records.W, pad:]
    mix_in_zeros(problem.series.y, bounds, w, is_labelled, structural, rows, zeros)


@kernel
def run_pass(problem: Problem, which: int, theta: Floats) -> float:
    """Run the stages of the pass ``which``, such as ``VALUE_PASS``, at theta.

    The value pass returns the log-likelihood without the constant from ``load_counts``, or -inf
    where theta is impossible. Other passes return 0, and leave their results in ``problem``. Any
    ridge penalty is subtracted from the log-likelihood and from its derivatives.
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
