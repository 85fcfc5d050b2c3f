"""The exact gradient and Hessian of the INGARCH log-likelihood.

These are the stages of the derivative pass, which follows a value pass at the same theta. They
write into ``problem.out``. ``recursion.py`` sets out the model, and ``records.py`` the work rows.

The log-likelihood l_t of row t depends on theta through four channels c: the predictor nu, the log
scale, w and d. With J for the derivative of a channel in theta::

    gradient = sum_t sum_c (dl_t / dc) J_{c,t}
    Hessian = sum_t sum_{c,c'} (d2l_t / dc dc') J_{c,t} J_{c',t}^T + the channels' curvature

``fill_jacobian`` finds J, in which each parameter has one or two rows, and ``add_cross_products``
forms the sums. The stages named ``add_*_curvature`` supply the last term. They use *adjoints*: the
derivatives of the whole log-likelihood in each mu_t and z_t, including their effects on later rows.
One backward pass gives those, so no recursion of second derivatives is needed.

A *gain* is the derivative of z_t in a channel. It is 0 unless scale covariates divide the count, or
a conditional mean stands in for it.
"""

import math

from . import records
from .families import family_at, family_with
from .family_sums import log_count_mean, log_tail_mean
from .intrinsics import OPERATIONS_PER_UNIT, count_work, never_inline
from .jit import inner, stage
from .links import count_derivatives, feedback_derivatives, intensity_derivatives
from .records import Floats, Ints, Model, Problem
from .recursion import add_seasonal, dispersion, marginal_gap, propagate, season_at
from .vectors import add_scaled, assign, dot, fill, multiply, weighted_dot

#: Cross products are summed over this many times at once, so that the rows stay in the processor's
#: cache. Each row's block takes 16 kB. Only the order of magnitude matters.
_BLOCK = 2048


@stage
def begin(problem: Problem, theta: Floats) -> None:
    """Clear the results and the dropped rows, and find the derivatives in nu.

    The value pass left the derivatives in e = log(lam) in the channel of the log scale. The chain
    rule through the link turns them into those in nu.
    """
    model, work, pad = problem.model, problem.work, problem.model.pad
    fill(problem.out.gradient, 0.0)
    for i in range(theta.size):
        fill(problem.out.hessian[i], 0.0)
    if problem.drop:
        for row in range(records.FIRST, records.FEEDBACK):
            fill(work[row, pad : pad + problem.drop], 0.0)
    nu, e_by_nu = work[records.PREDICTOR, pad:], work[records.LOG_LAM_BY_NU, pad:]
    e = work[records.FIRST + records.LOG_SCALE, pad:]
    ee = work[records.PAIR[records.LOG_SCALE, records.LOG_SCALE], pad:]
    first = work[records.FIRST + records.NU, pad:]
    second = work[records.PAIR[records.NU, records.NU], pad:]
    link = model.link
    for t in range(nu.size):
        e_by_nu[t], second[t] = intensity_derivatives(link, nu[t])
    multiply(first, e, e_by_nu)
    for t in range(nu.size):
        second[t] = ee[t] * e_by_nu[t] * e_by_nu[t] + e[t] * second[t]
    used = (False, model.scaled, model.zeros.link != records.NO_ZEROS, model.dispersion_at >= 0)
    for channel in range(records.LOG_SCALE, 4):
        if used[channel]:
            multiply(
                work[records.PAIR[records.NU, channel], pad:],
                work[records.PAIR[records.LOG_SCALE, channel], pad:],
                e_by_nu,
            )


@inner
def _z_derivatives(model: Model, y: Floats, theta: Floats, work: Floats, curvature: bool) -> None:
    """Fill in the GAIN rows or, if ``curvature``, add the curvature of z to the SECOND rows.

    z is ``to_predictor`` of exp(v). v is the log of the count, or of the mean that stands in for
    it, less the log of the factor. ``first`` has the derivatives of v in the four channels, and
    ``second`` its second derivatives in the order of PAIR. The curvature is weighted by Z_ADJOINT,
    which must be filled in already.
    """
    family = family_with(model.family, dispersion(model.dispersion_at, theta))
    if not curvature:
        for channel in range(4):
            fill(work[records.GAIN + channel], 0.0)
    for t in range(y.size):
        now = model.pad + t
        z = work[records.Z, now]
        if not math.isnan(y[t]):
            if curvature:
                work[records.PAIR[records.LOG_SCALE, records.LOG_SCALE], now] += (
                    work[records.Z_ADJOINT, now] * z
                )
            else:
                work[records.GAIN + records.LOG_SCALE, now] = -z
            continue
        family = family_at(family, work, now)
        lam, bound, dw = work[records.LAM, now], work[records.BOUND, now], 0.0
        if bound > 0.0:
            _, e, s, ee, es, ss = log_tail_mean(family, lam, bound)
        else:
            _, e, s, ee, es, ss = log_count_mean(family, model.hurdle, lam)
            if model.zeros.link != records.NO_ZEROS:
                dw = -1.0 / (1.0 - work[records.W, now])
        e_by_nu, e_twice_by_nu = intensity_derivatives(model.link, work[records.PREDICTOR, now])
        z_by_v, z_twice_by_v = count_derivatives(model.link, z)
        nn = ee * e_by_nu * e_by_nu + e * e_twice_by_nu
        first = (e * e_by_nu, e - 1.0, dw, s)
        second = (nn, ee * e_by_nu, ee, 0.0, 0.0, -dw * dw, es * e_by_nu, es, 0.0, ss)
        for a in range(4):
            if not curvature:
                work[records.GAIN + a, now] = z_by_v * first[a]
                continue
            for b in range(a + 1):
                term = (
                    z_twice_by_v * first[a] * first[b]
                    + z_by_v * second[records.PAIR[a, b] - records.SECOND]
                )
                work[records.PAIR[a, b], now] += work[records.Z_ADJOINT, now] * term


@stage
def fill_gains(problem: Problem, theta: Floats) -> None:
    """Fill in the gains, and the feedback that missing counts add.

    The mean that stands in for a missing count depends on its mu. So each obs lag acts as one more
    feedback lag, whose coefficient is the obs coefficient times the gain in nu.
    """
    model, series, work = problem.model, problem.series, problem.work
    _z_derivatives(model, series.y, theta, work, False)
    for j in range(model.mean_lags.size, problem.feedback_lags.size):
        lag = problem.feedback_lags[j]
        at = model.obs_at[j - model.mean_lags.size]
        fill(work[records.FEEDBACK + j], 0.0)
        gain = work[records.GAIN + records.NU, model.pad - lag : work.shape[1] - lag]
        add_seasonal(work[records.FEEDBACK + j, model.pad :], theta, at, series.seasons, gain)


@stage
def add_z_curvature(problem: Problem, theta: Floats) -> None:
    """Add the curvature of z to the SECOND rows, where counts are missing."""
    _fill_z_adjoint(problem.model, theta, problem.series.seasons, problem.work)
    _z_derivatives(problem.model, problem.series.y, theta, problem.work, True)


@inner
def _fill_z_adjoint(model: Model, theta: Floats, seasons: Ints, work: Floats) -> None:
    """Fill in Z_ADJOINT: for each z, the sum over obs lags of coefficient times later ADJOINT."""
    pad = model.pad
    end = work.shape[1]
    fill(work[records.Z_ADJOINT], 0.0)
    for i in range(model.obs_lags.size):
        earlier = work[records.Z_ADJOINT, pad - model.obs_lags[i] : end - model.obs_lags[i]]
        add_seasonal(earlier, theta, model.obs_at[i], seasons, work[records.ADJOINT, pad:])


@stage
def fill_scale_gain(problem: Problem, theta: Floats) -> None:
    """``fill_gains`` for complete counts, where z = y / scale."""
    work, pad = problem.work, problem.model.pad
    fill(work[records.GAIN + records.LOG_SCALE], 0.0)
    add_scaled(work[records.GAIN + records.LOG_SCALE, pad:], -1.0, work[records.Z, pad:])


@stage
def add_scale_curvature(problem: Problem, theta: Floats) -> None:
    """``add_z_curvature`` for complete counts."""
    work = problem.work
    _fill_z_adjoint(problem.model, theta, problem.series.seasons, work)
    multiply(work[records.SPARE], work[records.Z_ADJOINT], work[records.Z])
    add_scaled(work[records.PAIR[records.LOG_SCALE, records.LOG_SCALE]], 1.0, work[records.SPARE])


@inner
def _keep_season(row: Floats, at: Ints, seasons: Ints, parameter: int) -> None:
    """Clear ``row`` in the seasons where the coefficient at ``at`` is another parameter."""
    never_inline()
    if at.size > 1 and at[0] != at[1]:
        for t in range(row.size):
            row[t] = row[t] if at[seasons[t]] == parameter else 0.0


@inner
def _start_derivative(model: Model, theta: Floats, parameter: int, kind: int) -> float:
    """The derivative of the pre-sample value in a parameter, whose Jacobian row is of this kind."""
    if (
        model.start == records.CONSTANT_START
        or kind < records.BY_INTERCEPT
        or kind > records.BY_MEAN
    ):
        return 0.0
    if model.start == records.IID_START:
        return 1.0 if parameter == model.intercept_at[0] else 0.0
    gap = marginal_gap(model, theta)
    return 1.0 / gap if kind == records.BY_INTERCEPT else theta[model.intercept_at[0]] / (gap * gap)


@stage
def fill_jacobian(problem: Problem, theta: Floats) -> None:
    """Fill in ``problem.jacobian``, with a row for each row of ``problem.plan``.

    Each row starts as the parameter's direct effect on its channel, such as the lagged z for an obs
    coefficient. Its pre-sample columns take the derivative of the pre-sample value. A row that
    passes through the recursion is then run through the feedback, as mu itself is.
    """
    model = problem.model
    series = problem.series
    work = problem.work
    plan = problem.plan
    pad = model.pad
    end = work.shape[1]
    seasons = series.seasons
    for r in range(plan.shape[0]):
        parameter = plan[r, 0]
        kind = plan[r, 1]
        argument = plan[r, 2]
        row = problem.jacobian[r, pad:]
        start = _start_derivative(model, theta, parameter, kind)
        fill(problem.jacobian[r, :pad], start)
        if kind == records.BY_COLUMN or kind == records.BY_INTERNAL:
            assign(row, series.x[argument])
        elif kind == records.BY_ZERO:
            multiply(row, series.zero_design[argument], work[records.W_DERIVATIVE, pad:])
        elif kind == records.BY_FLOOR or kind == records.BY_DISPERSION:
            fill(row, 1.0 if kind == records.BY_FLOOR else math.exp(theta[parameter]))
        elif kind == records.BY_INTERCEPT:
            fill(row, 1.0)
            _keep_season(row, model.intercept_at, seasons, parameter)
        elif kind == records.ECHO:
            fill(row, 0.0)
            multiply(
                work[records.SPARE],
                work[records.GAIN + plan[argument, 3]],
                problem.jacobian[argument],
            )
            for i in range(model.obs_lags.size):
                lag = model.obs_lags[i]
                add_seasonal(
                    row, theta, model.obs_at[i], seasons, work[records.SPARE, pad - lag : end - lag]
                )
        else:
            if kind == records.BY_OBS:
                source = records.Z
                lag = model.obs_lags[argument]
                at = model.obs_at[argument]
            else:
                source = records.MU
                lag = model.mean_lags[argument]
                at = model.mean_at[argument]
            assign(row, work[source, pad - lag : end - lag])
            _keep_season(row, at, seasons, parameter)
        if start != 0.0:  # The pre-sample z reaches the first rows through each obs lag.
            for i in range(model.obs_lags.size):
                for t in range(min(model.obs_lags[i], row.size)):
                    row[t] += theta[model.obs_at[i, season_at(seasons, t)]] * start
        if kind >= records.BY_INTERCEPT:
            propagate(problem.jacobian[r], pad, problem.feedback_lags, work[records.FEEDBACK :])


@inner
def _fill_adjoint(adjoint: Floats, pad: int, lags: Ints, feedback: Floats) -> None:
    """Turn each row's direct derivative in mu into its total one, in place.

    This is ``propagate`` transposed, so it runs backwards in time. The first ``pad`` entries
    collect the derivatives in the pre-sample values.
    """
    if lags.size == 1 and lags[0] == 1:
        weight = feedback[0]
        passed = 0.0
        for t in range(adjoint.size - 1, pad - 1, -1):
            direct = adjoint[t]
            adjoint[t] = direct + passed
            passed = weight[t] * passed + weight[t] * direct
        adjoint[pad - 1] += passed
    elif lags.size:
        for t in range(adjoint.size - 1, pad - 1, -1):
            for j in range(lags.size):
                adjoint[t - lags[j]] += feedback[j, t] * adjoint[t]


@inner
def _add_lag_curvature(
    hessian: Floats, parameter: int, at: Ints, seasons: Ints, adjoint: Floats, lagged: Floats
) -> None:
    """Add to the Hessian the curvature of one lag's term, a coefficient times a lagged value.

    The coefficient lies at ``at[s]`` in season s. ``lagged`` is the derivative of the lagged value
    in ``parameter`` at each time. Its dot product with ``adjoint`` is added to both entries for
    that pair of parameters.
    """
    never_inline()
    if at[0] == at[-1]:  # The coefficient is the same in all seasons.
        term = dot(adjoint, lagged)
        hessian[at[0], parameter] += term
        hessian[parameter, at[0]] += term
    else:
        for t in range(adjoint.size):
            term = adjoint[t] * lagged[t]
            hessian[at[seasons[t]], parameter] += term
            hessian[parameter, at[seasons[t]]] += term
    count_work(adjoint.size // OPERATIONS_PER_UNIT)


@stage
def add_recursion_curvature(problem: Problem, theta: Floats) -> None:
    """Fill in ADJOINT, and add the curvature that the lags' terms give to mu.

    Each term is a coefficient times a past mu or z, which may depend on theta itself. A past z does
    so through its gain, or as the pre-sample value, which only the first rows read.
    """
    model = problem.model
    work = problem.work
    plan = problem.plan
    hessian = problem.out.hessian
    pad = model.pad
    end = work.shape[1]
    seasons = problem.series.seasons
    adjoint = work[records.ADJOINT, pad:]
    fill(work[records.ADJOINT, :pad], 0.0)
    assign(adjoint, work[records.FIRST + records.NU, pad:])
    _fill_adjoint(work[records.ADJOINT], pad, problem.feedback_lags, work[records.FEEDBACK :])
    for r in range(plan.shape[0]):
        parameter = plan[r, 0]
        row = problem.jacobian[r]
        if plan[r, 1] >= records.BY_INTERCEPT:
            for j in range(model.mean_lags.size):
                lagged = row[pad - model.mean_lags[j] : end - model.mean_lags[j]]
                _add_lag_curvature(hessian, parameter, model.mean_at[j], seasons, adjoint, lagged)
        moves_z = plan[r, 3] == records.LOG_SCALE or not problem.series.complete
        varies = model.obs_lags.size > 0 and moves_z
        if varies:
            multiply(work[records.SPARE], work[records.GAIN + plan[r, 3]], row)
        elif row[0] == 0.0:
            continue
        assign(work[records.SPARE, :pad], row[:pad])
        for i in range(model.obs_lags.size):
            lag = model.obs_lags[i]
            reach = adjoint[: adjoint.size if varies else lag]
            lagged = work[records.SPARE, pad - lag : end - lag]
            _add_lag_curvature(hessian, parameter, model.obs_at[i], seasons, reach, lagged)


@stage
def fill_feedback_derivatives(problem: Problem, theta: Floats) -> None:
    """If intensities feed back, multiply each FEEDBACK row by the derivative of ``fed_back``."""
    model, work, pad = problem.model, problem.work, problem.model.pad
    link_derivatives = work[records.SPARE]
    for t in range(
        link_derivatives.size
    ):  # A pre-sample value is given, and does not pass the link.
        link_derivatives[t] = feedback_derivatives(work[records.MU, t])[0] if t >= pad else 1.0
    for j in range(model.mean_lags.size):
        feedback, lag = work[records.FEEDBACK + j, pad:], model.mean_lags[j]
        fill(feedback, 0.0)
        lagged = link_derivatives[pad - lag : link_derivatives.size - lag]
        add_seasonal(feedback, theta, model.mean_at[j], problem.series.seasons, lagged)


@stage
def add_feedback_curvature(problem: Problem, theta: Floats) -> None:
    """If intensities feed back, add the curvature that ``fed_back`` brings.

    ``add_recursion_curvature`` takes the derivative of ``fed_back`` to be 1, and the first loop
    corrects that. The rest adds the terms of its second derivative.
    """
    model, work, plan, jacobian = problem.model, problem.work, problem.plan, problem.jacobian
    pad, end, seasons = model.pad, work.shape[1], problem.series.seasons
    hessian, adjoint, spare = problem.out.hessian, work[records.ADJOINT, pad:], work[records.SPARE]
    mu = work[records.MU]
    for r in range(plan.shape[0]):
        if plan[r, 1] >= records.BY_INTERCEPT:
            fill(spare[:pad], 0.0)
            for t in range(pad, end):
                spare[t] = (feedback_derivatives(mu[t])[0] - 1.0) * jacobian[r, t]
            for j in range(model.mean_lags.size):
                lagged = spare[pad - model.mean_lags[j] : end - model.mean_lags[j]]
                _add_lag_curvature(hessian, plan[r, 0], model.mean_at[j], seasons, adjoint, lagged)

    # Each second derivative is weighted by the adjoint of the value that is fed back.
    fill(spare, 0.0)
    for j in range(model.mean_lags.size):
        earlier = spare[pad - model.mean_lags[j] : end - model.mean_lags[j]]
        add_seasonal(earlier, theta, model.mean_at[j], seasons, adjoint)
    for t in range(pad, end):
        spare[t] *= feedback_derivatives(mu[t])[1]
    for r in range(plan.shape[0]):
        count_work(plan.shape[0] * end // OPERATIONS_PER_UNIT)
        for s in range(plan.shape[0]):
            if min(plan[r, 1], plan[s, 1]) >= records.BY_INTERCEPT:
                term = weighted_dot(spare[pad:], jacobian[r, pad:], jacobian[s, pad:])
                hessian[plan[r, 0], plan[s, 0]] += term


@stage
def add_start_curvature(problem: Problem, theta: Floats) -> None:
    """Add the curvature of the marginal pre-sample value, intercept / (1 - sum of the rest)."""
    model = problem.model
    adjoint = problem.work[records.ADJOINT]
    plan = problem.plan
    hessian, weight = problem.out.hessian, 0.0
    for t in range(model.pad):
        weight += adjoint[t]
    for i in range(model.obs_lags.size):
        for t in range(model.pad, min(model.pad + model.obs_lags[i], adjoint.size)):
            weight += theta[model.obs_at[i, 0]] * adjoint[t]
    weight /= marginal_gap(model, theta)
    for r in range(plan.shape[0]):
        if plan[r, 1] != records.BY_OBS and plan[r, 1] != records.BY_MEAN:
            continue
        for s in range(plan.shape[0]):
            hessian[plan[r, 0], plan[s, 0]] += weight * problem.jacobian[s, 0]
            hessian[plan[s, 0], plan[r, 0]] += weight * problem.jacobian[s, 0]


@stage
def add_cross_products(problem: Problem, theta: Floats) -> None:
    """Add the sums over the Jacobian's rows to the gradient and the Hessian."""
    gradient, hessian = problem.out.gradient, problem.out.hessian
    work, plan, jacobian = problem.work, problem.plan, problem.jacobian
    for first in range(problem.model.pad, work.shape[1], _BLOCK):
        block = slice(first, first + _BLOCK)
        for r in range(plan.shape[0]):
            row = jacobian[r, block]
            channel = plan[r, 3]
            gradient[plan[r, 0]] += dot(row, work[records.FIRST + channel, block])
            for s in range(r + 1):
                term = weighted_dot(
                    work[records.PAIR[channel, plan[s, 3]], block], row, jacobian[s, block]
                )
                hessian[plan[r, 0], plan[s, 0]] += term
                if s < r:
                    hessian[plan[s, 0], plan[r, 0]] += term
            count_work(r * row.size // OPERATIONS_PER_UNIT)
    at = problem.model.dispersion_at
    if at >= 0:  # The curvature of d in log(1 + d).
        hessian[at, at] += gradient[at]


@stage
def add_zero_curvature(problem: Problem, theta: Floats) -> None:
    """Add the curvature of w in the zero form's parameters.

    It overwrites Z_ADJOINT with the total derivative of the log-likelihood in each row's w. For a
    form that is GIVEN by Python, the caller reads that row and adds the curvature itself.
    """
    model = problem.model
    work = problem.work
    pad = problem.model.pad
    design = problem.series.zero_design
    w_adjoint = work[records.Z_ADJOINT, pad:]
    imputed = model.obs_lags.size and not problem.series.complete
    if imputed:
        multiply(w_adjoint, w_adjoint, work[records.GAIN + records.ZERO, pad:])
    else:
        fill(w_adjoint, 0.0)
    add_scaled(w_adjoint, 1.0, work[records.FIRST + records.ZERO, pad:])
    if model.zeros.link != records.GIVEN:
        multiply(work[records.SPARE, pad:], w_adjoint, work[records.W_CURVATURE, pad:])
        for a in range(design.shape[0]):
            count_work(design.size // OPERATIONS_PER_UNIT)
            for b in range(design.shape[0]):
                term = weighted_dot(work[records.SPARE, pad:], design[a], design[b])
                problem.out.hessian[model.zeros.at + a, model.zeros.at + b] += term
