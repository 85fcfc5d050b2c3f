"""The constraints on INGARCH parameters beyond their bounds, each in the form value <= 0.

These run as Python too, and so compile only for a fit that presses against them. They keep to
plain loops, since array expressions take four times as long to compile.
"""

import math

import numpy as np

from . import vectors
from .intrinsics import OPERATIONS_PER_UNIT, call_stage, count_work
from .jit import allocating_dual, allocating_kernel, dual, inner, kernel, stage
from .records import GIVEN, NO_ZEROS, SLACK, SQUARE, W_SLOPE, ZEROS_PASS, Floats, Model, Problem, W
from .recursion import season_at
from .vectors import dot, fill

# The constraints: on the persistence from above and from below; on the height of a sinusoid; and
# under a signed link, on how the feedback answers a level and an alternation, how the whole
# recursion answers an alternation, and the largest root of each. The last also bounds those models
# under the identity link whose persistence is no sum or product.
(
    PERSISTENCE,
    PERSISTENCE_BELOW,
    SINUSOID_HEIGHT,
    FEEDBACK_LEVEL,
    FEEDBACK_ALTERNATION,
    ALTERNATION,
    FEEDBACK_ROOTS,
    ROOTS,
) = range(8)
N_CONSTRAINTS = 8
#: A product over the seasons, or a spectral radius, below this is far from its bound, and the
#: derivative of its log is ill-conditioned.
TINY_GROWTH = 1e-3


#: Beyond this lag, finding eigenvalues takes longer than a fit.
LONGEST_EXACT = 200
#: An eigenvalue whose imaginary part is smaller than this is real, but for rounding.
_REAL = 1e-9
#: Left and right eigenvectors overlap less than this only at a repeated eigenvalue.
_LEAST_OVERLAP = 1e-8
#: Where no season's coefficients add up to this in size, the bound is too far to shape a step.
_FAR = 0.9


@stage
def begin(problem: Problem, theta: Floats) -> None:
    """Make every constraint slack, except the one that keeps a sinusoid below 1."""
    zeros, values, normals = problem.model.zeros, problem.out.values, problem.out.normals
    fill(values, -1.0)
    for i in range(N_CONSTRAINTS):
        fill(normals[i], 0.0)
    if zeros.link == SQUARE:
        u, v = theta[zeros.at], theta[zeros.at + 1]
        normal = normals[SINUSOID_HEIGHT]
        normal[zeros.at], normal[zeros.at + 1] = 2.0 * u, 2.0 * v
        if zeros.floor_at >= 0:
            values[SINUSOID_HEIGHT] = u * u + v * v + theta[zeros.floor_at] - (1.0 - SLACK)
            normal[zeros.floor_at] = 1.0
        else:
            values[SINUSOID_HEIGHT] = u * u + v * v - (1.0 - max(2.0 * zeros.floor, SLACK))


@dual
def bounded_period(model: Model) -> int:
    """The seasons over which the persistence is bounded; under a signed link, those of the lags."""
    varies = not model.signed
    for at in (model.obs_at, model.mean_at):
        if at.shape[0] and at[0, 0] != at[0, -1]:
            varies = True
    return model.intercept_at.size if varies else 1


@kernel
def mean_zero_chance(problem: Problem, season: int) -> float:
    """The mean of w over the rows of a season, after the zeros' pass."""
    w, seasons = problem.work[W, problem.model.pad :], problem.series.seasons
    if not seasons.size:
        return vectors.total(w) / max(w.size, 1)
    season %= problem.model.intercept_at.size
    total, rows = 0.0, 0
    for t in range(w.size):
        if seasons[t] == season:
            total += w[t]
            rows += 1
    return total / max(rows, 1)


@inner
def _seasonal_dot(problem: Problem, season: int, a: Floats, b: Floats) -> float:
    """The dot product over the rows of a season."""
    seasons = problem.series.seasons
    if not seasons.size:
        return dot(a, b)
    result = 0.0
    for t in range(a.size):
        if seasons[t] == season:
            result += a[t] * b[t]
    return result


@kernel
def add_zero_gradient(problem: Problem, season: int, factor: float, normal: Floats) -> None:
    """Add a multiple of the gradient of ``mean_zero_chance``."""
    zeros, design = problem.model.zeros, problem.series.zero_design
    season %= problem.model.intercept_at.size
    link_derivative = problem.work[W_SLOPE, problem.model.pad :]
    rows = 0
    for t in range(link_derivative.size):
        rows += season_at(problem.series.seasons, t) == season
    if not rows:
        return
    for term in range(design.shape[0]):
        normal[zeros.at + term] += (
            factor / rows * _seasonal_dot(problem, season, link_derivative, design[term])
        )
    if zeros.floor_at >= 0:
        normal[zeros.floor_at] += factor


@inner
def _persistence(
    problem: Problem, theta: Floats, share: float, thinned: bool, normal: Floats
) -> float:
    """The product over seasons of (share - w) obs + mean, with its gradient.

    w counts only if ``thinned``. A share of 0 leaves the feedback alone.
    """
    model = problem.model
    fill(normal, 0.0)
    product = 1.0
    for season in range(bounded_period(model)):
        kept, obs, mean = share, 0.0, 0.0
        if thinned:
            kept -= mean_zero_chance(problem, season - 1)
        for i in range(model.obs_lags.size):
            obs += theta[model.obs_at[i, season]]
        for j in range(model.mean_lags.size):
            mean += theta[model.mean_at[j, season]]

        for parameter in range(normal.size):
            normal[parameter] *= kept * obs + mean
        for i in range(model.obs_lags.size):
            normal[model.obs_at[i, season]] += product * kept
        for j in range(model.mean_lags.size):
            normal[model.mean_at[j, season]] += product
        if thinned:
            add_zero_gradient(problem, season - 1, -product * obs, normal)
        product *= kept * obs + mean
    return product


@inner
def _bound_product(product: float, normal: Floats) -> float:
    """The constraint on a product's log, which is much nearer to linear. Rescales its gradient."""
    if abs(product) <= TINY_GROWTH:
        fill(normal, 0.0)
        return -1.0
    for parameter in range(normal.size):
        normal[parameter] /= product
    return math.log(abs(product)) + SLACK


@stage
def bound_persistence(problem: Problem, theta: Floats) -> None:
    """Fill in the constraints' values and gradients, for one season or for lags of one."""
    model, values, normals = problem.model, problem.out.values, problem.out.normals
    period = bounded_period(model)
    # Zeros only lower the persistence, so far from the bound their pass over the rows is spared.
    for attempt in range(2):
        thinned = attempt > 0
        product = _persistence(problem, theta, 1.0, thinned, normals[PERSISTENCE])
        if thinned or model.zeros.link == NO_ZEROS or model.signed or product < 0.9:
            break
        if model.zeros.link != GIVEN:
            call_stage(problem.stages[ZEROS_PASS, 0], problem, theta)

    if period == 1:
        values[PERSISTENCE] = product - (1.0 - SLACK)
        values[PERSISTENCE_BELOW] = -product - (1.0 - SLACK)
        for parameter in range(theta.size):
            normals[PERSISTENCE_BELOW, parameter] = -normals[PERSISTENCE, parameter]
    else:
        values[PERSISTENCE] = _bound_product(product, normals[PERSISTENCE])


@stage
def bound_periodic_feedback(problem: Problem, theta: Floats) -> None:
    """Keep a periodic filter with lags of one from amplifying its own past over a period."""
    normal = problem.out.normals[FEEDBACK_ROOTS]
    product = _persistence(problem, theta, 0.0, False, normal)
    problem.out.values[FEEDBACK_ROOTS] = _bound_product(product, normal)


@stage
def bound_real_roots(problem: Problem, theta: Floats) -> None:
    """Keep the feedback, and the whole recursion, from amplifying a level or an alternation.

    With several lags, bounds on single coefficients allow such explosive filters, whose
    likelihoods have needle-like optima that forecast nothing.
    """
    model, values, normals = problem.model, problem.out.values, problem.out.normals
    for j in range(model.mean_lags.size):
        at = model.mean_at[j, 0]
        sign = -1.0 if model.mean_lags[j] % 2 else 1.0
        normals[ALTERNATION, at] = sign
        if model.mean_lags.size > 1:  # A single one has bounds of its own.
            normals[FEEDBACK_LEVEL, at] = 1.0
            normals[FEEDBACK_ALTERNATION, at] = sign
    for i in range(model.obs_lags.size):
        normals[ALTERNATION, model.obs_at[i, 0]] = -1.0 if model.obs_lags[i] % 2 else 1.0
    for c in range(FEEDBACK_LEVEL, ALTERNATION + 1):
        values[c] = dot(normals[c], theta) - (1.0 - SLACK)


@allocating_dual
def _history(psi: Floats) -> Floats:
    """Row i expresses the value i steps before a period's end in those before the period."""
    period, order = psi.shape
    history = np.zeros((period + order, order))
    for lag in range(order):
        history[period + lag, lag] = 1.0
    for season in range(period):
        row = period - 1 - season
        for lag in range(order):
            if psi[season, lag] != 0.0:
                for j in range(order):
                    history[row, j] += psi[season, lag] * history[row + 1 + lag, j]
    return history


@allocating_dual
def radius(psi: Floats, skip_stable_real: bool = False) -> tuple[float, Floats]:
    """The spectral radius of a period's transition, and its derivative in ``psi``.

    ``psi`` holds the coefficients, as (seasons, lags).
    """
    period, order = psi.shape
    gradient = np.zeros((period, order))
    history = _history(psi)
    transition = np.zeros((order, order), np.complex128)
    transposed = np.zeros((order, order), np.complex128)
    for i in range(order):
        for j in range(order):
            if not math.isfinite(history[i, j]):
                return math.inf, gradient
            transition[i, j] = transposed[j, i] = history[i, j]

    values, rights = np.linalg.eig(transition)
    top, size = 0, 0.0
    for i in range(order):
        skipped = skip_stable_real and abs(values[i].imag) < _REAL and abs(values[i]) < 1.0
        if abs(values[i]) > size and not skipped:
            top, size = i, abs(values[i])
    if size < TINY_GROWTH:
        return size, gradient
    left_values, lefts = np.linalg.eig(transposed)
    twin = 0
    for i in range(order):
        if abs(left_values[i] - values[top]) < abs(left_values[twin] - values[top]):
            twin = i
    overlap = 0j
    for i in range(order):
        overlap += lefts[i, twin] * rights[i, top]
    if abs(overlap) < _LEAST_OVERLAP:  # The slope is infinite there.
        overlap = _LEAST_OVERLAP + 0j

    # The right eigenvector runs forward through the period, and the left one backward.
    waves = np.zeros((2, period + order), np.complex128)
    forward, backward = waves[0], waves[1]
    for lag in range(order):
        forward[period + lag] = rights[lag, top]
        backward[lag] = lefts[lag, twin] * values[top].conjugate() / size / overlap
    for season in range(period):
        row = period - 1 - season
        for lag in range(order):
            forward[row] += psi[season, lag] * forward[row + 1 + lag]
    for row in range(period):
        season = period - 1 - row
        for lag in range(order):
            gradient[season, lag] = (backward[row] * forward[row + 1 + lag]).real
            backward[row + 1 + lag] += psi[season, lag] * backward[row]
    return size, gradient


@allocating_dual
def _root_constraint(
    problem: Problem, theta: Floats, n_obs_lags: int, thinned: bool, normal: Floats
) -> float:
    """The constraint on the recursion with all its obs lags, or none. Fills in its gradient.

    If ``thinned``, an obs coefficient acts only on the share of counts that are no extra zeros.
    """
    model = problem.model
    period = bounded_period(model)
    order = model.pad
    if not n_obs_lags:
        order = model.mean_lags[-1] if model.mean_lags.size else 1
    kept = np.zeros(period)
    for season in range(period):
        kept[season] = 1.0 - mean_zero_chance(problem, season) if thinned else 1.0
    psi = np.zeros((period, order))
    largest_sum = 0.0
    for season in range(period):
        for j in range(model.mean_lags.size):
            psi[season, model.mean_lags[j] - 1] += theta[model.mean_at[j, season]]
        for i in range(n_obs_lags):
            lag = model.obs_lags[i]
            psi[season, lag - 1] += theta[model.obs_at[i, season]] * kept[(season - lag) % period]
        total = 0.0
        for lag in range(order):
            total += abs(psi[season, lag])
        largest_sum = max(largest_sum, total)

    # Under the log link with constant coefficients, real roots have linear constraints of their
    # own, and the solver must not meet them twice.
    real_roots_are_bounded = model.signed and period == 1
    if largest_sum < (1.0 - SLACK / 2.0 if real_roots_are_bounded else _FAR):
        return -1.0
    if order > LONGEST_EXACT:  # The sum is exact without negative terms, and else on the safe side.
        value, size, gradient = largest_sum - (1.0 - SLACK / 2.0), 1.0, psi
        for lag in range(order):
            gradient[0, lag] = math.copysign(1.0, psi[0, lag])
    else:
        size, gradient = radius(psi, real_roots_are_bounded)
        if size < TINY_GROWTH:
            return -1.0
        value = math.log(size) + SLACK

    for season in range(period):
        for j in range(model.mean_lags.size):
            normal[model.mean_at[j, season]] += gradient[season, model.mean_lags[j] - 1] / size
        for i in range(n_obs_lags):
            lag, at = model.obs_lags[i], model.obs_at[i, season]
            derivative = gradient[season, lag - 1] / size
            normal[at] += derivative * kept[(season - lag) % period]
            if thinned:
                add_zero_gradient(problem, season - lag, -derivative * theta[at], normal)
    return value


@allocating_dual
def fill_root_bounds(problem: Problem, theta: Floats, thinned: bool) -> None:
    """Keep every root of the recursion inside the unit circle, after the zeros' pass.

    Under the log link that is not enough: the whole recursion governs simulated paths, but the
    feedback alone governs the filter of observed counts, and its roots may be the larger.
    """
    values, normals = problem.out.values, problem.out.normals
    values[ROOTS] = _root_constraint(
        problem, theta, problem.model.obs_lags.size, thinned, normals[ROOTS]
    )
    if problem.model.signed:
        values[FEEDBACK_ROOTS] = _root_constraint(
            problem, theta, 0, thinned, normals[FEEDBACK_ROOTS]
        )


@allocating_kernel
def bound_roots(problem: Problem, theta: Floats) -> None:
    """``fill_root_bounds`` as a stage of an INGARCH model."""
    thinned = problem.model.zeros.link != NO_ZEROS and not problem.model.signed
    fill_root_bounds(problem, theta, thinned)
    count_work(1000 + problem.model.pad**3 * 100 // OPERATIONS_PER_UNIT)  # four eigenproblems
