"""The optimum of the component model's posterior under a Student t prior, for a batch of series."""

import math
from typing import NamedTuple

import numpy as np

from . import smoothing as m
from .intrinsics import count_work, never_inline
from .jit import allocating_kernel, dual, inner
from .records import Bools, Floats, Ints
from .smoothing import FEATURES, INFORMATION, SCORES
from .smoothing_likelihood import (
    Batch,
    channel_of,
    fill_term_slopes,
    fill_weight_slopes,
    first_nonzero,
    load_rows,
    score_rows,
)
from .special import log1p_ratio
from .vectors import add_scaled, assign, dot, fill, weighted_dot

#: A step moves no parameter by more than this many of its prior's standard deviations.
_LONGEST_STEP = 4.0
#: A step must gain this share of what its slope promises, and is otherwise cut by the factor.
_LEAST_GAIN, _CUT, _MOST_CUTS = 1e-4, 0.35, 12
#: The information replaces the quasi-Newton matrix after this step, and ever more rarely later.
_FIRST_REFRESH = 2
#: The smoothers are traced again until the terms move the log intensity by less than this, in the
#: root mean square. The error that is left is of the order of its square.
_SETTLED, _MOST_TRACES = 0.03, 12


class Modes(NamedTuple):
    """For each series: its parameters, which start the search, and what is known at the end."""

    theta: Floats
    gradient: Floats  # of the likelihood alone, in all parameters
    information: Floats  # likewise
    covariance: Floats  # of the free parameters' posterior
    loglik: Floats
    promise: Floats  # twice the gain that one more step promises
    steps: Ints


class _Search(NamedTuple):
    """One series' problem, and the buffers of its search. Vectors cover the free parameters."""

    work: Floats
    y: Floats
    censored: Bools
    free: Ints
    centre: Floats  # the prior's mean, for all parameters
    variance: Floats  # and its squared scale
    degrees: Floats  # of freedom
    traced: Floats  # the parameters at which the smoothers were traced
    trial: Floats
    local: Floats
    vectors: Floats
    inverse: Floats  # of the posterior's curvature


@dual
def tail_weight(square: Floats, degrees: Floats) -> Floats:
    """A t prior's pull on a value at this squared distance, as a share of a normal prior's."""
    return 1.0 / (1.0 + square / degrees)


@inner
def _evaluate(search: _Search, theta: Floats, slope: Floats) -> tuple[float, float]:
    """The log-likelihood and the log posterior, whose gradient goes into ``slope``.

    The log intensity is linear in the fading and the terms, about their traced values.
    """
    never_inline()
    work, n, local = search.work, search.y.size, search.local
    assign(local, theta)
    add_scaled(local[m.FADE :], -1.0, search.traced[m.FADE :])
    m.predict(work, n, local, theta.size)
    fill_weight_slopes(work, n, theta)
    loglik = score_rows(work, search.y, search.censored, theta, 1)
    posterior = loglik
    for i in range(search.free.size):
        j = search.free[i]
        departure = theta[j] - search.centre[j]
        square = departure * departure / search.variance[j]
        pull = tail_weight(square, search.degrees[j]) * departure / search.variance[j]
        posterior -= 0.5 * square * log1p_ratio(square / search.degrees[j])[0]
        slope[i] = dot(work[FEATURES + j, :n], work[SCORES + channel_of(j), :n]) - pull
    return loglik, posterior


@inner
def _information(work: Floats, n: int, a: int, b: int) -> float:
    channel = channel_of(a)
    if channel != channel_of(b):
        return 0.0
    weight = work[INFORMATION + channel, :n]
    return weighted_dot(weight, work[FEATURES + a, :n], work[FEATURES + b, :n])


@inner
def _refresh(search: _Search) -> None:
    """Invert the information of the last evaluation, plus the prior's, by sweeping."""
    never_inline()
    free, inverse = search.free, search.inverse
    for a in range(free.size):
        count_work(search.y.size)
        for b in range(a + 1):
            inverse[a, b] = _information(search.work, search.y.size, free[a], free[b])
            inverse[b, a] = inverse[a, b]
        inverse[a, a] += 1.0 / search.variance[free[a]]
    for a in range(free.size):
        # Rounding aside, no pivot is below the prior's own precision.
        pivot = max(inverse[a, a], 1.0 / search.variance[free[a]])
        inverse[a, a] = 1.0
        for b in range(free.size):
            inverse[a, b] /= pivot
        for b in range(free.size):
            factor = inverse[b, a]
            if b != a and factor != 0.0:
                inverse[b, a] = 0.0
                add_scaled(inverse[b], -factor, inverse[a])


@inner
def _apply_inverse(search: _Search, vector: Floats, out: Floats) -> float:
    """Multiply by the inverse curvature, and return the quadratic form."""
    never_inline()
    for i in range(out.size):
        out[i] = dot(search.inverse[i], vector)
    return dot(out, vector)


@inner
def _maximise(search: _Search, theta: Floats, tolerance: float, most_steps: int) -> int:
    """BFGS from the information matrix. Returns the number of steps."""
    never_inline()
    free, trial, vectors = search.free, search.trial, search.vectors
    slope, new_slope, step, image = vectors[0], vectors[1], vectors[2], vectors[3]
    height = _evaluate(search, theta, slope)[1]
    _refresh(search)
    refresh_at = _FIRST_REFRESH
    for done in range(most_steps):
        promise = _apply_inverse(search, slope, step)
        if not promise > tolerance:
            return done
        length = 1.0
        for i in range(free.size):
            reach = _LONGEST_STEP * math.sqrt(search.variance[free[i]])
            length = min(length, reach / abs(step[i]))
        gained = False
        for _ in range(_MOST_CUTS):
            assign(trial, theta)
            for i in range(free.size):
                trial[free[i]] += length * step[i]
            new_height = _evaluate(search, trial, new_slope)[1]
            gained = new_height > height + _LEAST_GAIN * length * promise
            if gained:
                break
            length *= _CUT
        if not gained:
            return done
        assign(theta, trial)
        height = new_height

        add_scaled(slope, -1.0, new_slope)  # now the fall in the slope along the step
        curvature = length * dot(step, slope)
        if done + 1 == refresh_at:
            refresh_at = 3 * refresh_at
            _refresh(search)
        elif curvature > 0.0:
            stretch = 1.0 + _apply_inverse(search, slope, image) / curvature
            for i in range(free.size):
                along = length * step[i] / curvature
                add_scaled(
                    search.inverse[i], length * (stretch * along - image[i] / curvature), step
                )
                add_scaled(search.inverse[i], -along, image)
        assign(slope, new_slope)
    return most_steps


@inner
def _report(search: _Search, optima: Modes, i: int) -> None:
    never_inline()
    work, n, theta = search.work, search.y.size, optima.theta[i]
    slope, step = search.vectors[0], search.vectors[1]
    optima.loglik[i] = _evaluate(search, theta, slope)[0]
    _refresh(search)
    optima.promise[i] = _apply_inverse(search, slope, step)
    for a in range(search.free.size):
        assign(optima.covariance[i, a], search.inverse[a])
    if not optima.information.size:
        return
    for a in range(m.TAIL, theta.size):
        count_work(n)
        optima.gradient[i, a] = dot(work[FEATURES + a, :n], work[SCORES + channel_of(a), :n])
        for b in range(m.TAIL, a + 1):
            optima.information[i, a, b] = optima.information[i, b, a] = _information(work, n, a, b)


@allocating_kernel
def find_modes(
    batch: Batch,
    centres: Floats,
    variance: Floats,
    degrees: Floats,
    free: Ints,
    tolerance: float,
    most_steps: int,
    work: Floats,
    optima: Modes,
) -> None:
    """Maximise each series' posterior, given its first nonzero count.

    ``centres`` has each series' prior mean. A censored row feeds back its expected demand at the
    traced parameters, so such a series is traced until its search stands still.

    ``work`` is left with the last series' features and scores, from that sale on.
    """
    full = np.empty((3, variance.size))
    vectors, inverse = np.empty((4, free.size)), np.empty((free.size, free.size))
    traced = full[0]
    for i in range(batch.offsets.size - 1):
        end = batch.offsets[i + 1]
        first = first_nonzero(batch.y, batch.offsets[i], end)
        y, censored, theta = batch.y[first:end], batch.censored[first:end], optima.theta[i]
        search = _Search(
            work,
            y,
            censored,
            free,
            centres[i],
            variance,
            degrees,
            traced,
            full[1],
            full[2],
            vectors,
            inverse,
        )
        has_bounds = False
        for t in range(censored.size):
            has_bounds |= censored[t]
        for _ in range(_MOST_TRACES):
            assign(traced, theta)
            for row in range(m.STATE_SIZE):
                work[row, 0] = 0.0
            work[m.LARGEST, 0] = theta[m.RECORD]
            load_rows(work, batch, first, end, theta, True)
            fill_term_slopes(work, y, batch.terms, first, theta)
            steps = _maximise(search, theta, tolerance, most_steps)
            optima.steps[i] += steps
            theta[m.FADE] = min(theta[m.FADE], 0.0)
            moved = work[m.SPARE, : y.size]
            fill(moved, 0.0)
            for j in range(m.FADE, theta.size):
                add_scaled(moved, theta[j] - traced[j], work[FEATURES + j, : y.size])
            if not (dot(moved, moved) > y.size * _SETTLED**2 or (has_bounds and steps > 1)):
                break
        _report(search, optima, i)
