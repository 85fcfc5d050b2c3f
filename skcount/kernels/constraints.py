"""The constraints on INGARCH parameters beyond their bounds, each in the form value <= 0.

The stages of the constraint pass write each value into ``problem.out.values``, and its gradient in
theta, its *normal*, into ``problem.out.normals``. A constraint that does not apply, or is far from
binding, has the value -1 and a normal of 0.

Most constraints keep the mean stationary. The *persistence* is the sum of the obs and mean
coefficients, or in a periodic model the product of those sums over the seasons. The *feedback* is
the recursion with its mean lags alone. A *root* is an eigenvalue of the matrix that carries the
recursion through one period. Where a function is told that counts are ``thinned``, each obs
coefficient is multiplied by 1 - w, since extra zeros lower the mean that it reads.

The bounds on roots run as Python too, and so compile only for a fit that presses against them. They
keep to plain loops, since array expressions take four times as long to compile.
"""

import math

import numpy as np

from . import vectors
from .intrinsics import OPERATIONS_PER_UNIT, call_stage, count_work
from .jit import allocating_dual, allocating_kernel, dual, inner, kernel, stage
from .records import (
    GIVEN,
    NO_ZEROS,
    SLACK,
    SQUARE,
    W_DERIVATIVE,
    ZEROS_PASS,
    Floats,
    Model,
    Problem,
    W,
)
from .recursion import season_at
from .vectors import dot, fill

# The position of each constraint. Those from FEEDBACK_LEVEL on are for signed links. ROOTS also
# serves the identity link, in a periodic model whose persistence is no simple product.
(
    PERSISTENCE,  # the persistence is below 1
    PERSISTENCE_BELOW,  # and above -1
    SINUSOID_HEIGHT,  # a sinusoidal zero probability peaks below 1
    FEEDBACK_LEVEL,  # the feedback does not amplify a constant
    FEEDBACK_ALTERNATION,  # nor a series whose sign alternates
    ALTERNATION,  # nor does the whole recursion amplify such a series
    FEEDBACK_ROOTS,  # the feedback's roots are inside the unit circle
    ROOTS,  # so are those of the whole recursion
) = range(8)
N_CONSTRAINTS = 8
#: A product over the seasons, or a spectral radius, below this is far from its bound of 1, and the
#: derivative of its log is ill-conditioned. Only the order of magnitude matters.
TINY_GROWTH = 1e-3


#: Beyond this lag, finding eigenvalues takes longer than a fit, as the work grows with its cube.
LONGEST_EXACT = 200
#: An eigenvalue whose imaginary part is smaller than this is real, but for rounding. Those that
#: matter have a size near 1, and only the order of magnitude of the threshold matters.
_REAL = 1e-9
#: Left and right eigenvectors overlap less than this only at a repeated eigenvalue. It is about the
#: square root of a float's precision, which is how well such an eigenvalue can be found.
_LEAST_OVERLAP = 1e-8
#: If the sizes of each season's coefficients add up to less than this, the roots are well inside
#: the unit circle, and are not worked out. It was set by hand. Nearer to 1, the solver would see
#: the constraint later, and further from 1 it would find more eigenvalues for nothing.
_FAR = 0.9


@stage
def begin(problem: Problem, theta: Floats) -> None:
    """Make every constraint slack, except the one that keeps a sinusoidal w below 1.

    That w is the square of a sinusoid with the coefficients u and v, plus a floor, so it peaks at
    u^2 + v^2 + floor. A fixed floor is also kept as a margin between the peak and 1.
    """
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
    """The number of seasons over which the persistence is multiplied.

    It is the model's period, but 1 under a signed link whose lags' coefficients do not vary.
    """
    varies = not model.signed
    for at in (model.obs_at, model.mean_at):
        if at.shape[0] and at[0, 0] != at[0, -1]:
            varies = True
    return model.intercept_at.size if varies else 1


@kernel
def mean_zero_chance(problem: Problem, season: int) -> float:
    """The mean of w over the rows of a season, counted modulo the period. W must be filled in."""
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
    """Add ``factor`` times the gradient of ``mean_zero_chance`` in theta to ``normal``."""
    zeros, design = problem.model.zeros, problem.series.zero_design
    season %= problem.model.intercept_at.size
    link_derivative = problem.work[W_DERIVATIVE, problem.model.pad :]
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
    """The product over the seasons s of (share - w_{s-1}) obs_s + mean_s.

    obs_s and mean_s are sums over the lags. w is the season's mean zero probability if ``thinned``,
    and else 0. ``share`` is 1 for the whole recursion, and 0 for the feedback. The gradient is
    built up by the product rule, and written into ``normal``.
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
    """The value of the constraint log |product| <= -SLACK. The log is much nearer to linear.

    ``normal`` has the gradient of the product on entry, and that of the constraint on return.
    """
    if abs(product) <= TINY_GROWTH:
        fill(normal, 0.0)
        return -1.0
    for parameter in range(normal.size):
        normal[parameter] /= product
    return math.log(abs(product)) + SLACK


@stage
def bound_persistence(problem: Problem, theta: Floats) -> None:
    """Keep the persistence between -1 and 1, for a model with one season or with lags of one."""
    model, values, normals = problem.model, problem.out.values, problem.out.normals
    period = bounded_period(model)
    # Extra zeros only lower the persistence, and need a pass over the rows. So they are allowed for
    # only if it is near its bound without them, by the same margin as _FAR.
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
    """Keep the feedback, and the whole recursion, from amplifying a constant or an alternation.

    These linear constraints keep real roots from crossing 1 and -1. The feedback needs sum_j mean_j
    < 1 and sum_j (-1)^j mean_j < 1, where j is the lag. The whole recursion needs the second with
    the obs coefficients too; its first is the bound on the persistence.

    With several lags, bounds on single coefficients would allow such explosive filters. Their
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
    """Run the recursion x_t = sum_l psi[season, l - 1] x_{t-l} through one period, symbolically.

    The result has the shape (period + order, order). Row i has the value i steps before the
    period's end, as a linear function of the ``order`` values before the period, latest first. So
    the first ``order`` rows are the period's transition matrix.
    """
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
    """The spectral radius of a period's transition matrix, and its gradient.

    Parameters
    ----------
    psi : array of shape (period, order)
        The coefficient of each lag, from 1 on, in each season.
    skip_stable_real : bool
        Whether to ignore real eigenvalues inside the unit circle.

    Returns
    -------
    size : float
        The largest modulus of an eigenvalue, or inf if the matrix overflows.
    gradient : array of shape (period, order)
        Its derivative in ``psi``. It is 0 if the size is infinite or below ``TINY_GROWTH``.

    Notes
    -----
    A change dM in the matrix moves a simple eigenvalue by l' dM r / l'r, where l and r are its left
    and right eigenvectors. The ``overlap`` is l'r.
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
    if abs(overlap) < _LEAST_OVERLAP:  # The derivative is infinite there.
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
    """The value of the constraint log(radius) <= -SLACK. Its gradient is added to ``normal``.

    ``n_obs_lags`` is the number of obs lags for the whole recursion, and 0 for the feedback.
    ``psi`` gathers the coefficients by season and lag. Beyond ``LONGEST_EXACT`` lags, the sum of
    their sizes is bounded instead of the radius.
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

    # Under a signed link with constant coefficients, real roots have linear constraints of their
    # own, and the solver must not meet them twice. Half of SLACK keeps this one clear of those.
    real_roots_are_bounded = model.signed and period == 1
    if largest_sum < (1.0 - SLACK / 2.0 if real_roots_are_bounded else _FAR):
        return -1.0
    if order > LONGEST_EXACT:  # The sum is exact without negative terms, and else on the safe side.
        value, size, gradient = largest_sum - (1.0 - SLACK / 2.0), 1.0, psi
        for lag in range(order):
            # There is one season, since a periodic model may not have lags this long.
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
    """Keep every root of the recursion inside the unit circle. ``thinned`` needs the row W.

    Under a signed link, the feedback's roots are bounded too. The whole recursion governs simulated
    paths, but the feedback alone governs the filter of observed counts, and its roots may be the
    larger.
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
