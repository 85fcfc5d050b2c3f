"""The mode of the component model's posterior under Student t priors, for a batch of series.

The search has two loops. The fading and the terms act through the smoothers' states, and running
the smoothers (*tracing* them) is slow. So the outer loop traces them once, and takes the log
intensity to be linear in those parameters about their traced values. The inner loop maximises that
approximation by BFGS. The outer one repeats until those parameters have settled.

``smoothing`` sets out the notation. The *free* parameters are those with a prior variance above 0.
The *decrement* is ``g' H^-1 g``, for the gradient g and the curvature H. It is twice the gain that
a Newton step promises.
"""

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
    fill_term_derivatives,
    fill_weight_derivatives,
    first_nonzero,
    load_rows,
)
from .smoothing_scores import score_rows
from .special import log1p_ratio
from .vectors import add_scaled, assign, dot, fill, fill_products, total

#: A step moves no parameter by more than this many of its prior's standard deviations. That reaches
#: any likely value, but keeps a poor first curvature from throwing the search far off.
_LONGEST_STEP = 4.0
#: Armijo's rule, with its customary constant: a step must gain this share of what the gradient
#: promises, and is otherwise cut by the factor. All the cuts leave a few millionths of a step.
_LEAST_GAIN, _CUT, _MOST_CUTS = 1e-4, 0.35, 12
#: The information replaces the quasi-Newton matrix after this step, and then after 6, 18 and so on.
#: It changes most in the first steps, and costs more than a BFGS update.
_FIRST_REFRESH = 2
#: The smoothers are traced again until the terms move the log intensity by less than this, in the
#: root mean square. The error that is left is of the order of its square, 0.1%. A fit takes a few
#: traces, so the second figure only ends one that does not settle.
_SETTLED, _MOST_TRACES = 0.03, 12
#: A search counts as converged below this decrement, which promises one unit of log posterior. It
#: is far above the tolerance because a cap on a row's distribution puts a kink in the posterior, at
#: which the search may stop.
NEAR_ENOUGH = 2.0
#: The first traces are far from the optimum, so it is not worth finishing their inner searches.
_ROUGH_TRACES = 2
#: The largest count is fitted as at most this many times the second largest. No dispersion that is
#: allowed could explain more, so the search would raise every mean to reach it.
_MOST_OVER_OTHERS = 1000.0
#: The step of a finite difference in a log dispersion. It is far above the rounding of a censored
#: row's likelihood, and far below any prior's standard deviation.
_DIFFERENCE_STEP = 1e-3


class Modes(NamedTuple):
    """What ``find_modes`` writes. Each array has a first axis of series."""

    theta: Floats  # (series, parameters): the start on entry, and the mode on return
    gradient: Floats  # (series, parameters), of the likelihood alone; empty if it is not wanted
    information: Floats  # (series, parameters, parameters); likewise
    covariance: Floats  # (series, free, free), of the posterior
    loglik: Floats  # less its constant, of the counts after the first above 0
    decrement: Floats  # at the end, so that it is small if the search converged
    steps: Ints


class _Search(NamedTuple):
    """One series' problem, from its first count above 0 on, and the buffers of its search."""

    work: Floats
    y: Floats
    counted: Floats  # as from ``_fill_counted``
    censored: Bools
    free: Ints  # positions in theta
    everything: Ints  # all positions in theta
    centre: Floats  # the prior's mean. This and the next six cover all of theta.
    variance: Floats  # the prior's squared scale
    degrees: Floats  # of freedom
    traced: Floats  # the parameters at which the smoothers were traced
    by_demand: Floats  # as from ``_fill_gradient_by_demand``
    trial: Floats  # the point that a line search tries
    local: Floats  # theta, with the fading and the terms less their traced values
    vectors: Floats  # (4, free), for ``_maximise``; the first is the gradient
    inverse: Floats  # (free, free), of the posterior's curvature


@dual
def tail_weight(square: Floats, degrees: Floats) -> Floats:
    """A t prior's pull on a value at this squared z score, as a share of a normal prior's."""
    return 1.0 / (1.0 + square / degrees)


@inner
def _partial_derivative(search: _Search, j: int) -> float:
    """The log-likelihood's derivative in parameter j, at the last evaluation."""
    work, n = search.work, search.y.size
    return dot(work[FEATURES + j, :n], work[SCORES + channel_of(j), :n]) + search.by_demand[j]


@inner
def _evaluate(search: _Search, theta: Floats, gradient: Floats) -> float:
    """The log posterior, up to a constant. Its gradient in the free parameters is written too.

    The smoothers are not traced again, so the fading and the terms act linearly. A parameter at the
    z score z adds ``-degrees / 2 * log(1 + z^2 / degrees)``, in a form that becomes the normal
    prior's when the degrees are infinite.
    """
    never_inline()
    work, n, local = search.work, search.y.size, search.local
    assign(local, theta)
    add_scaled(local[m.FADE :], -1.0, search.traced[m.FADE :])
    m.predict(work, n, local, theta.size)
    fill_weight_derivatives(work, n, theta)
    posterior = score_rows(work, search.counted, search.censored, theta)
    for i in range(search.free.size):
        j = search.free[i]
        departure = theta[j] - search.centre[j]
        square = departure * departure / search.variance[j]
        pull = tail_weight(square, search.degrees[j]) * departure / search.variance[j]
        posterior -= 0.5 * square * log1p_ratio(square / search.degrees[j])[0]
        posterior += search.by_demand[j] * (theta[j] - search.traced[j])
        gradient[i] = _partial_derivative(search, j) - pull
    return posterior


@inner
def _fill_information(search: _Search, positions: Ints, out: Floats) -> None:
    """Write the last evaluation's information about the parameters at some rising positions.

    ``out`` is (positions, positions). Parameters of different channels are taken to be orthogonal,
    so it is block diagonal. Settings have no information.
    """
    never_inline()
    work, n = search.work, search.y.size
    count_work(n * positions.size)
    for a in range(positions.size):
        fill(out[a], 0.0)
    begin = 0  # of the present channel's parameters
    for end in range(1, positions.size + 1):
        channel = channel_of(positions[begin])
        if positions[begin] < m.TAIL:
            begin = end
        elif end == positions.size or channel_of(positions[end]) != channel:
            weight, block = work[INFORMATION + channel, :n], (begin, end)
            fill_products(weight, work[FEATURES:], positions, block, block, out)
            begin = end


@inner
def _refresh(search: _Search) -> None:
    """Set ``search.inverse`` from the last evaluation's information, plus the prior's precision.

    The matrix is inverted in place, by Gauss-Jordan elimination.
    """
    never_inline()
    free, inverse = search.free, search.inverse
    _fill_information(search, free, inverse)
    for a in range(free.size):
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
    """Write ``H^-1 vector`` into ``out``, and return ``vector' H^-1 vector``."""
    never_inline()
    for i in range(out.size):
        out[i] = dot(search.inverse[i], vector)
    return dot(out, vector)


@inner
def _has_moved(search: _Search, theta: Floats) -> bool:
    """Whether the fading and the terms are too far from their traced values to act linearly."""
    never_inline()
    n = search.y.size
    moved = search.work[m.SPARE, :n]
    fill(moved, 0.0)
    for j in range(m.FADE, theta.size):
        add_scaled(moved, theta[j] - search.traced[j], search.work[FEATURES + j, :n])
    return dot(moved, moved) > n * _SETTLED**2


@inner
def _maximise(
    search: _Search, theta: Floats, tolerance: float, most_steps: int, is_rough: bool
) -> tuple[int, bool]:
    """The inner loop: BFGS with a backtracking line search, starting from the information matrix.

    It moves ``theta`` in place, until the decrement is at most ``tolerance`` or no step gains. If
    it ``is_rough``, it also ends at a refresh of the information, if the smoothers need tracing
    again by then.

    Returns
    -------
    n_steps : int
    is_evaluated : bool
        Whether the last evaluation was at the theta that it leaves. It is also False after a rough
        ending.
    """
    never_inline()
    free, trial, vectors = search.free, search.trial, search.vectors
    gradient, new_gradient, step, image = vectors[0], vectors[1], vectors[2], vectors[3]
    posterior = _evaluate(search, theta, gradient)
    _refresh(search)
    refresh_at = _FIRST_REFRESH
    for done in range(most_steps):
        decrement = _apply_inverse(search, gradient, step)
        if not decrement > tolerance:
            return done, True
        length = 1.0
        for i in range(free.size):
            reach = _LONGEST_STEP * math.sqrt(search.variance[free[i]])
            length = min(length, reach / abs(step[i]))
        gained = False
        for _ in range(_MOST_CUTS):
            assign(trial, theta)
            for i in range(free.size):
                trial[free[i]] += length * step[i]
            new_posterior = _evaluate(search, trial, new_gradient)
            gained = new_posterior > posterior + _LEAST_GAIN * length * decrement
            if gained:
                break
            length *= _CUT
        if not gained:
            return done, False
        assign(theta, trial)
        posterior = new_posterior

        add_scaled(gradient, -1.0, new_gradient)  # It becomes the gradient's fall over the step.
        curvature = length * dot(step, gradient)
        if done + 1 == refresh_at:
            if is_rough and _has_moved(search, theta):
                return done + 1, False
            refresh_at = 3 * refresh_at
            _refresh(search)
        elif curvature > 0.0:
            # The BFGS update of the inverse, a row at a time. ``image`` is H^-1 times the fall.
            stretch = 1.0 + _apply_inverse(search, gradient, image) / curvature
            for i in range(free.size):
                along = length * step[i] / curvature
                add_scaled(
                    search.inverse[i], length * (stretch * along - image[i] / curvature), step
                )
                add_scaled(search.inverse[i], -along, image)
        assign(gradient, new_gradient)
    return most_steps, True


@inner
def _report(search: _Search, optima: Modes, i: int) -> None:
    """Write series i's results. The last evaluation and ``_refresh`` must both be at its mode."""
    never_inline()
    theta = optima.theta[i]
    gradient, step = search.vectors[0], search.vectors[1]
    optima.loglik[i] = total(search.work[m.LOGLIK, : search.y.size])
    optima.decrement[i] = _apply_inverse(search, gradient, step)
    for a in range(search.free.size):
        assign(optima.covariance[i, a], search.inverse[a])
    if not optima.information.size:
        return
    for a in range(m.TAIL, theta.size):
        optima.gradient[i, a] = _partial_derivative(search, a)
    _fill_information(search, search.everything, optima.information[i])


@inner
def _trace(search: _Search, batch: Batch, first: int, theta: Floats) -> None:
    """Run the smoothers at theta, over the series' rows from ``first`` on."""
    never_inline()
    work = search.work
    for row in range(m.STATE_SIZE):
        work[row, 0] = 0.0
    work[m.LARGEST, 0] = theta[m.LARGEST_FITTED]
    load_rows(work, batch, first, first + search.y.size, theta, True)


@inner
def _loglik_if_traced_at(
    search: _Search, batch: Batch, first: int, traced: Floats, theta: Floats
) -> float:
    """The log-likelihood at ``theta``, with the smoothers run at the parameters ``traced``."""
    never_inline()
    _trace(search, batch, first, traced)
    m.predict(search.work, search.y.size, theta, m.FADE)
    return score_rows(search.work, search.counted, search.censored, theta)


@inner
def _fill_gradient_by_demand(search: _Search, batch: Batch, first: int, theta: Floats) -> None:
    """Find how the dispersion's parameters move the log-likelihood through the expected demand.

    A wider distribution expects more demand beyond a censored count, which raises the level. A
    search that overlooked this would widen it again to explain the zeros, and so on without end.
    The derivatives are forward differences, and go into ``search.by_demand``.
    """
    never_inline()
    loglik, wider = _loglik_if_traced_at(search, batch, first, theta, theta), search.trial
    for j in range(m.TAIL, m.WEIGHTS):
        if channel_of(j) != m.ZERO_CHANNEL and not m.is_off(theta[j]):
            assign(wider, theta)
            wider[j] += _DIFFERENCE_STEP
            change = _loglik_if_traced_at(search, batch, first, wider, theta) - loglik
            search.by_demand[j] = change / _DIFFERENCE_STEP


@inner
def _linearise(search: _Search, batch: Batch, first: int, theta: Floats) -> None:
    """Trace the smoothers at theta, and find the derivatives that evaluations near it need."""
    never_inline()
    assign(search.traced, theta)
    _trace(search, batch, first, theta)
    fill_term_derivatives(search.work, search.y, batch, first, theta)


@inner
def _checked_gain(
    search: _Search, batch: Batch, first: int, theta: Floats, origin: Floats, posterior: float
) -> float:
    """Shorten the move from ``origin`` to ``theta`` until it gains under freshly traced smoothers.

    ``posterior`` is the log posterior at the origin. It changes ``theta`` in place, and returns the
    last gain that it found.
    """
    never_inline()
    gain = 0.0
    for _ in range(_MOST_CUTS):
        _linearise(search, batch, first, theta)
        gain = _evaluate(search, theta, search.vectors[0]) - posterior
        if gain >= 0.0:
            break
        for j in range(theta.size):
            theta[j] = origin[j] + _CUT * (theta[j] - origin[j])
    return gain


@inner
def _fill_counted(counted: Floats, y: Floats, exposure: Floats) -> None:
    """Write the counts as the likelihood has them.

    The first is blanked, since the likelihood is conditional on it. One that dwarfs all the others
    is cut down.
    """
    never_inline()
    largest = second = 0.0
    for t in range(y.size):
        if y[t] > second:
            largest, second = max(largest, y[t]), min(largest, y[t])
    for t in range(y.size):
        most = _MOST_OVER_OTHERS * (second + 1.0) * max(exposure[t], 1.0)
        counted[t] = most if y[t] > most else y[t]
    counted[0] = math.nan


@inner
def _has_censored_rows(search: _Search) -> bool:
    found = False
    for t in range(search.censored.size):
        found |= search.censored[t]
    return found


@inner
def _find_mode(
    search: _Search,
    batch: Batch,
    first: int,
    optima: Modes,
    i: int,
    origin: Floats,
    tolerance: float,
    most_steps: int,
    checks_moves: bool,
) -> None:
    """The outer loop for series i, from the theta in ``optima``, where it also writes the results.

    With ``checks_moves``, each move must gain under freshly traced smoothers. ``origin`` is a
    buffer for the theta before a move.
    """
    never_inline()
    theta, gradient = optima.theta[i], search.vectors[0]
    is_censored = _has_censored_rows(search)
    fill(search.by_demand, 0.0)
    gain = math.inf  # of the last move that was checked
    n_steps, is_evaluated = 0, False
    for n_traced in range(_MOST_TRACES):
        if is_censored and not m.is_off(theta[m.EXCESS]):
            _fill_gradient_by_demand(search, batch, first, theta)
        _linearise(search, batch, first, theta)
        assign(origin, theta)
        posterior = _evaluate(search, theta, gradient) if checks_moves else 0.0
        is_rough = n_traced < _ROUGH_TRACES and not checks_moves
        n_steps, is_evaluated = _maximise(search, theta, tolerance, most_steps, is_rough)
        optima.steps[i] += n_steps
        is_evaluated &= theta[m.FADE] <= 0.0 and not checks_moves
        theta[m.FADE] = min(theta[m.FADE], 0.0)
        if checks_moves:
            gain = _checked_gain(search, batch, first, theta, origin, posterior)
            if gain < tolerance:
                break
        elif not (_has_moved(search, theta) or (is_rough and not is_evaluated)):
            break
    if not is_evaluated:
        _evaluate(search, theta, gradient)
    if n_steps or not is_evaluated:
        _refresh(search)
    _report(search, optima, i)
    optima.decrement[i] = min(optima.decrement[i], 2.0 * gain)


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
    """Maximise each series' posterior, given its first count above 0.

    The linear approximation can lead a search astray, as it may for hourly counts that are 0 all
    night. So a search that ends unconverged and below its start is run again, and each move is then
    checked by tracing the smoothers once more. A series with a censored row is always searched in
    that way, since such a row feeds back its expected demand at the traced parameters. The fading
    is kept at or below 0.

    Parameters
    ----------
    batch : Batch
    centres : (series, parameters) array
        Each series' prior mean.
    variance, degrees : (parameters,) arrays
        The priors' squared scales, and their degrees of freedom, which may be infinite.
    free : (free,) array
        The rising positions of the parameters to estimate.
    tolerance : float
        The decrement at which a search ends.
    most_steps : int
        The most BFGS steps after each trace.
    work : array
        It is left with the last series' features and scores, from that first count on.
    optima : Modes
        Has the starts, and takes the results.
    """
    buffers = np.empty((6, variance.size))
    vectors, inverse = np.empty((4, free.size)), np.empty((free.size, free.size))
    traced, origin, start = buffers[0], buffers[4], buffers[5]
    counted = np.empty(work.shape[1])
    everything = np.empty(variance.size, dtype=np.int64)
    for j in range(everything.size):
        everything[j] = j
    for i in range(batch.offsets.size - 1):
        end = batch.offsets[i + 1]
        first = first_nonzero(batch.y, batch.offsets[i], end)
        y, censored, theta = batch.y[first:end], batch.censored[first:end], optima.theta[i]
        _fill_counted(counted, y, batch.exposure[first:end])
        search = _Search(
            work,
            y,
            counted[: y.size],
            censored,
            free,
            everything,
            centres[i],
            variance,
            degrees,
            traced,
            buffers[1],
            buffers[2],
            buffers[3],
            vectors,
            inverse,
        )
        assign(start, theta)
        is_censored = _has_censored_rows(search)
        _find_mode(search, batch, first, optima, i, origin, tolerance, most_steps, is_censored)
        is_in_doubt = optima.steps[i] > 0 and optima.decrement[i] >= NEAR_ENOUGH
        if is_censored or not is_in_doubt:
            continue
        has_strayed = _loglik_if_traced_at(search, batch, first, start, start) > optima.loglik[i]
        if has_strayed:
            assign(theta, start)
            _find_mode(search, batch, first, optima, i, origin, tolerance, most_steps, has_strayed)
