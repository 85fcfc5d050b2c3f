"""The largest root of an autoregression, and the constraints on it.

These run as Python too, and so compile only for a fit that presses against them. They keep to
plain loops, since array expressions take four times as long to compile.
"""

import math

import numpy as np

from .constraints import (
    FEEDBACK_ROOTS,
    ROOTS,
    TINY_GROWTH,
    add_zero_slope,
    bounded_period,
    mean_zero_chance,
)
from .intrinsics import OPERATIONS_PER_UNIT, count_work
from .jit import allocating_dual, allocating_kernel
from .records import NO_ZEROS, SLACK, Floats, Problem

#: Beyond this lag, finding eigenvalues takes longer than a fit.
LONGEST_EXACT = 200
#: An eigenvalue whose imaginary part is smaller than this is real, but for rounding.
_REAL = 1e-9
#: Left and right eigenvectors overlap less than this only at a repeated eigenvalue.
_LEAST_OVERLAP = 1e-8
#: Where no season's coefficients add up to this in size, the bound is too far to shape a step.
_FAR = 0.9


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
    slopes = np.zeros((period, order))
    history = _history(psi)
    transition = np.zeros((order, order), np.complex128)
    transposed = np.zeros((order, order), np.complex128)
    for i in range(order):
        for j in range(order):
            if not math.isfinite(history[i, j]):
                return math.inf, slopes
            transition[i, j] = transposed[j, i] = history[i, j]

    values, rights = np.linalg.eig(transition)
    top, size = 0, 0.0
    for i in range(order):
        skipped = skip_stable_real and abs(values[i].imag) < _REAL and abs(values[i]) < 1.0
        if abs(values[i]) > size and not skipped:
            top, size = i, abs(values[i])
    if size < TINY_GROWTH:
        return size, slopes
    duals, lefts = np.linalg.eig(transposed)
    twin = 0
    for i in range(order):
        if abs(duals[i] - values[top]) < abs(duals[twin] - values[top]):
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
            slopes[season, lag] = (backward[row] * forward[row + 1 + lag]).real
            backward[row + 1 + lag] += psi[season, lag] * backward[row]
    return size, slopes


@allocating_dual
def _bound(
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
        value, size, slopes = largest_sum - (1.0 - SLACK / 2.0), 1.0, psi
        for lag in range(order):
            slopes[0, lag] = math.copysign(1.0, psi[0, lag])
    else:
        size, slopes = radius(psi, real_roots_are_bounded)
        if size < TINY_GROWTH:
            return -1.0
        value = math.log(size) + SLACK

    for season in range(period):
        for j in range(model.mean_lags.size):
            normal[model.mean_at[j, season]] += slopes[season, model.mean_lags[j] - 1] / size
        for i in range(n_obs_lags):
            lag, at = model.obs_lags[i], model.obs_at[i, season]
            slope = slopes[season, lag - 1] / size
            normal[at] += slope * kept[(season - lag) % period]
            if thinned:
                add_zero_slope(problem, season - lag, -slope * theta[at], normal)
    return value


@allocating_dual
def fill_root_bounds(problem: Problem, theta: Floats, thinned: bool) -> None:
    """Keep every root of the recursion inside the unit circle, after the zeros' pass.

    Under the log link that is not enough: the whole recursion governs simulated paths, but the
    feedback alone governs the filter of observed counts, and its roots may be the larger.
    """
    values, normals = problem.out.values, problem.out.normals
    values[ROOTS] = _bound(problem, theta, problem.model.obs_lags.size, thinned, normals[ROOTS])
    if problem.model.signed:
        values[FEEDBACK_ROOTS] = _bound(problem, theta, 0, thinned, normals[FEEDBACK_ROOTS])


@allocating_kernel
def bound_roots(problem: Problem, theta: Floats) -> None:
    """``fill_root_bounds`` as a stage of an INGARCH model."""
    thinned = problem.model.zeros.link != NO_ZEROS and not problem.model.signed
    fill_root_bounds(problem, theta, thinned)
    count_work(1000 + problem.model.pad**3 * 100 // OPERATIONS_PER_UNIT)  # four eigenproblems
