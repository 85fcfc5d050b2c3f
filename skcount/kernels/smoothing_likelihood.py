"""The component model's filter for a batch of series, and the derivatives of its log intensity.

``smoothing`` sets out the notation. Most parameters multiply a feature, which is then their
derivative. The functions here put the derivatives of the others in the same rows of ``work``: those
of the smoothers' weights, the tilt, the tracking, the fading and the terms.
"""

import math
from typing import NamedTuple

from . import smoothing as m
from .censoring import nbinom_tail
from .intrinsics import count_work, never_inline
from .jit import dual, inlined, inner, kernel
from .records import Bools, Floats, Ints
from .smoothing import FEATURES
from .smoothing_scores import score_rows
from .special import saturated
from .vectors import add_scaled, assign, fill, multiply


class Batch(NamedTuple):
    """Several series' rows, one after another. Arrays have a value for each row, unless marked."""

    offsets: Ints  # series i has the rows offsets[i]:offsets[i + 1]
    y: Floats  # NaN where missing or closed
    censored: Bools  # where a count is a lower bound; empty if none is
    exposure: Floats
    terms: Floats  # (terms, rows): the covariates, and then each cycle's log seasonal index
    seasonal_dispersion: Floats  # the log seasonal index of the overdispersion, over all cycles
    pauses: Floats  # the steps for which the calendar is closed after a row; empty if it never is
    #: Whether the model was saved in format 4 or before. Its rows then all have the same weight,
    #: and its trend does not lapse.
    legacy: bool
    has_peers: bool  # whether the series' levels start from those of others with like attributes
    #: Whether paths are drawn by Latin hypercube sampling, so that fewer may do. Models saved
    #: before format 11 draw as they did.
    is_stratified: bool = True


# What ``filter_rows`` writes of each row. The first four are its distribution.
ROW_LAM, ROW_D, ROW_W, ROW_LEVEL_DISPERSION, ROW_SCALE, ROW_USUAL_LEVEL, ROW_LOGLIK, ROW_DEMAND = (
    range(8)
)
_ROW_SOURCES = (
    m.LAM,
    m.D,
    m.W,
    m.LEVEL_DISPERSION,
    m.SCALE,
    m.LEVELS + m.LONGEST,
    m.LOGLIK,
    m.DEMAND,
)
N_ROW_RESULTS = len(_ROW_SOURCES)

#: In a row, each smoother's C_k becomes keep * C_k + added. Those two borrow rows of ``work`` that
#: are only needed while scoring.
_KEEP, _ADDED = m.USUAL_DERIVATIVES, m.WIDE_DERIVATIVES
#: A number for each smoother.
_BySmoother = tuple[float, float, float, float, float, float]
_NO_DERIVATIVES = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)


@dual
def channel_of(j: int) -> int:
    """The channel of the parameter at position j of theta."""
    if j >= m.WEIGHTS:
        return m.MEAN_CHANNEL
    if j >= m.EXCESS:
        return m.DISPERSION_CHANNEL
    return m.ZERO_CHANNEL if j >= m.ZERO_INTERCEPT else m.TAIL_CHANNEL


@inlined
def is_censored(censored: Bools, t: int) -> bool:
    return censored.size > 0 and censored[t]


@inner
def _fill_tracking_derivative(work: Floats, n: int, theta: Floats) -> None:
    """The log intensity's derivative in ``tracking``, from the weights that ``predict`` leaves."""
    never_inline()
    derivative, of_level = work[FEATURES + m.TRACKING, :n], work[m.SPARE, :n]
    total, base, power = work[m.TOTAL, :n], work[m.BASE, :n], math.exp(theta[m.TRACKING])
    fill(of_level, 0.0)
    for k in range(1, m.N_SMOOTHERS):
        kept, on_track = work[m.KEPT + k, :n], work[m.ON_TRACK + k, :n]
        level, quicker = work[m.LEVELS + k, :n], work[m.TRACKED + k - 1, :n]
        for t in range(n):
            of_kept = power * on_track[t] * kept[t]
            of_level[t] = of_kept * (level[t] - quicker[t]) + (1.0 - kept[t]) * of_level[t]
        weight = work[FEATURES + m.WEIGHTS + k, :n]
        for t in range(n):
            derivative[t] += weight[t] * of_level[t]
    for t in range(n):
        derivative[t] /= base[t] * total[t]


@inner
def fill_weight_derivatives(work: Floats, n: int, theta: Floats) -> None:
    """Write the log intensity's derivatives in the log weights, the tilt and the tracking.

    It must come just after ``predict``, whose unnormalised weights it overwrites. The derivative in
    smoother k's log weight is ``a_k (m_k - base) / base``.
    """
    never_inline()
    fill(work[FEATURES + m.TRACKING, :n], 0.0)
    if not m.is_off(theta[m.TRACKING]):
        _fill_tracking_derivative(work, n, theta)
    by_tilt, total, base = work[FEATURES + m.TILT, :n], work[m.TOTAL, :n], work[m.BASE, :n]
    fill(by_tilt, 0.0)
    levels = m.weighed_levels(theta)
    for k in range(m.N_SMOOTHERS):
        derivative, level = work[FEATURES + m.WEIGHTS + k, :n], work[levels + k, :n]
        for t in range(n):
            derivative[t] *= (level[t] - base[t]) / (base[t] * total[t])
        add_scaled(by_tilt, -float(k), derivative)
    multiply(by_tilt, by_tilt, work[m.LOG_SIZE, :n])


@inner
def _hand_on_weights(work: Floats, n: int) -> None:
    """Turn the weights of the tracked levels into those of the smoothers' plain levels."""
    never_inline()
    for k in range(m.LONGEST, 0, -1):
        weight, kept = work[FEATURES + m.WEIGHTS + k, :n], work[m.KEPT + k, :n]
        quicker = work[FEATURES + m.WEIGHTS + k - 1, :n]
        for t in range(n):
            quicker[t] += (1.0 - kept[t]) * weight[t]
            weight[t] *= kept[t]


@inner
def _fill_sensitivities(work: Floats, n: int, theta: Floats) -> None:
    """Write the log intensity's derivative in each smoother's sum S_k, just after ``predict``.

    A sum moves its smoother's level, and so the weighted mean, the trends, and the quicker levels
    that are shrunk towards it. The results go into SENSITIVITIES. OTHER takes the derivative in the
    row's log scale, which is not quite 1 because the trends depend on the scale too. The tracking
    signals are taken as given.
    """
    never_inline()
    if not m.is_off(theta[m.TRACKING]):
        _hand_on_weights(work, n)
    scale, damping = work[m.SCALE, :n], work[FEATURES + m.BIAS, :n]
    total, base, by_level = work[m.TOTAL, :n], work[m.BASE, :n], work[m.SPARE, :n]
    by_scale = work[m.OTHER, :n]
    fill(by_level, 0.0)
    fill(by_scale, 1.0)
    for k in range(m.N_SMOOTHERS):
        pull = 0.0  # the trends' coefficient on this smoother's log level
        if k < 3:
            pull += theta[m.TREND_FAST + k] / m.age_gap(theta, k)
        if 0 < k <= 3:
            pull -= theta[m.TREND_FAST + k - 1] / m.age_gap(theta, k - 1)
        weight, level = work[FEATURES + m.WEIGHTS + k, :n], work[m.LEVELS + k, :n]
        for t in range(n):
            by_trend = pull * damping[t] * scale[t] / (scale[t] * level[t] + 1.0)
            by_level[t] += weight[t] / (total[t] * base[t]) + by_trend
            by_scale[t] += by_trend * level[t]
        by_sum = work[m.SENSITIVITIES + k, :n]
        lean = theta[m.LEVEL_RATE] if k == m.LONGEST else m.LEANING
        m.divide(by_sum, by_level, 0.0, work[m.SCALES + k, :n], lean)
        fill(by_level, 0.0)
        add_scaled(by_level, m.LEANING, by_sum)


@inlined
def _next_derivatives(
    work: Floats, t: int, derivatives: _BySmoother, kept: float, at: int, shift: int, factor: float
) -> _BySmoother:
    """The derivatives of the six smoothers' sums after row t, from those before it.

    They follow the smoothers' recursion, with the input ``factor * work[at + k, t + shift]``. They
    are written out so that they stay in registers, and none waits for another.
    """
    return (
        kept * work[_KEEP, t] * derivatives[0] + factor * work[at, t + shift],
        kept * work[_KEEP + 1, t] * derivatives[1] + factor * work[at + 1, t + shift],
        kept * work[_KEEP + 2, t] * derivatives[2] + factor * work[at + 2, t + shift],
        kept * work[_KEEP + 3, t] * derivatives[3] + factor * work[at + 3, t + shift],
        kept * work[_KEEP + 4, t] * derivatives[4] + factor * work[at + 4, t + shift],
        kept * work[_KEEP + 5, t] * derivatives[5] + factor * work[at + 5, t + shift],
    )


@inlined
def _effect(work: Floats, t: int, derivatives: _BySmoother) -> float:
    """The derivative of row t's log intensity, by the chain rule from those of the six sums."""
    effect = 0.0
    for k in range(m.N_SMOOTHERS):
        effect += work[m.SENSITIVITIES + k, t] * derivatives[k]
    return effect


@inner
def fill_term_derivatives(work: Floats, y: Floats, batch: Batch, first: int, theta: Floats) -> None:
    """Write the log intensity's derivatives in the fading and in the terms' coefficients.

    It must come just after ``load_rows``, for the counts ``y`` from the batch's row ``first`` on.
    The results go into those parameters' features.

    A term acts twice: on its row's scale, and on the scales C_k by which later levels are divided.
    The fading acts on the sums S_k. The derivatives of both sums are carried forward through the
    rows.
    """
    never_inline()
    n, terms, kept = y.size, batch.terms, m.kept_share(theta)
    _fill_sensitivities(work, n, theta)
    for j in range(terms.shape[0]):
        multiply(work[FEATURES + m.TERMS + j, :n], terms[j, first : first + n], work[m.OTHER, :n])
    for k in range(m.N_SMOOTHERS):
        keep, added = work[_KEEP + k, :n], work[_ADDED + k, :n]
        smoothing_rate, weight, scale = (
            theta[m.SMOOTHING_RATE + k],
            work[m.ROW_WEIGHT, :n],
            work[m.SCALE, :n],
        )
        for t in range(n):
            is_blank = math.isnan(y[t])
            keep[t] = 1.0 - smoothing_rate * (1.0 if is_blank else weight[t])
            added[t] = 0.0 if is_blank else scale[t]
        for t in range(n if batch.pauses.size else 0):
            left = m.left_after(work[m.PAUSE, t], smoothing_rate)
            keep[t], added[t] = left * keep[t], left * added[t]

    derivatives = _NO_DERIVATIVES  # of the smoothers' sums, in the fading
    for t in range(n):
        work[FEATURES + m.FADE, t] = _effect(work, t, derivatives)
        derivatives = _next_derivatives(work, t, derivatives, kept, m.SUMS, 1, 1.0)

    for k in range(m.N_SMOOTHERS):  # The sensitivity to C_k is -m_k times that to S_k.
        multiply(work[m.SENSITIVITIES + k, :n], work[m.SENSITIVITIES + k], work[m.LEVELS + k])
    for j in range(terms.shape[0]):
        count_work(n)
        term, out = terms[j, first : first + n], work[FEATURES + m.TERMS + j, :n]
        derivatives = _NO_DERIVATIVES  # of the smoothers' scales, in the term's coefficient
        for t in range(n):
            out[t] -= _effect(work, t, derivatives)
            derivatives = _next_derivatives(work, t, derivatives, 1.0, _ADDED, 0, term[t])


@inner
def _swap_with_first(work: Floats, t: int) -> None:
    """Swap the state, levels and scale of column t with those of column 0."""
    for row in range(m.SCALE + 1):
        work[row, 0], work[row, t] = work[row, t], work[row, 0]


@inner
def _expected_demand(
    work: Floats, t: int, bound: float, seasonal_dispersion: float, theta: Floats
) -> float:
    """The mean count from the state in column t, given that it is at least ``bound``.

    It leaves out the bias and the trend. A run of censored rows would otherwise feed a trend, and
    never contradict it.
    """
    never_inline()
    _swap_with_first(work, t)  # The formulas work on the first columns.
    work[FEATURES + m.EXCESS_SEASON, 0] = seasonal_dispersion
    m.describe(work, 1, theta, False)
    m.predict(work, 1, theta, m.BIAS)
    lam, d, level_dispersion = work[m.LAM, 0], work[m.D, 0], work[m.LEVEL_DISPERSION, 0]
    _swap_with_first(work, t)
    usual, tail_chance = nbinom_tail(bound, lam, d + level_dispersion), m.tail_chance(theta)
    if tail_chance == 0.0:
        return usual.mean
    wide = nbinom_tail(bound, lam, m.TAIL_WIDTH * d + level_dispersion)
    odds_of_usual = (1.0 / tail_chance - 1.0) * math.exp(usual.log_chance - wide.log_chance)
    return usual.mean + (wide.mean - usual.mean) / (1.0 + odds_of_usual)


@inner
def load_rows(
    work: Floats, batch: Batch, first: int, end: int, theta: Floats, for_gradient: bool
) -> None:
    """From the state in column 0, trace the batch's rows ``first:end``, and predict each.

    Column t is left with the state before row ``first + t`` and that row's distribution. The column
    after the last has the final state. The trace stops at each censored row, to work out the demand
    that it feeds back.
    """
    never_inline()
    n = end - first
    m.fill_scales(work, batch.exposure[first:end], batch.terms, first, theta, batch.legacy)
    y, censored, traced = batch.y[first:end], batch.censored[first:end], 0
    assign(work[m.DEMAND, :n], y)
    fill(work[m.PAUSE, :n], 0.0)
    if batch.pauses.size:
        assign(work[m.PAUSE, :n], batch.pauses[first:end])
    settings = m.settings_of(theta, batch.has_peers)
    for t in range(censored.size):
        if censored[t]:
            m.trace(work, y, settings, traced, t)
            work[m.DEMAND, t] = _expected_demand(
                work, t, y[t], batch.seasonal_dispersion[first + t], theta
            )
            traced = t
    m.trace(work, y, settings, traced, n)
    assign(work[FEATURES + m.EXCESS_SEASON, :n], batch.seasonal_dispersion[first:end])
    m.describe(work, n, theta, for_gradient)
    m.predict(work, n, theta, m.FADE)


@inner
def first_nonzero(y: Floats, first: int, end: int) -> int:
    """The first of the rows ``first:end`` that has a count above 0; or else ``end``."""
    for t in range(first, end):
        if y[t] > 0.0:
            return t
    return end


class Filtered(NamedTuple):
    """What ``filter_rows`` and ``filter_segments`` write. Any but the first may be empty."""

    states: Floats  # (series, state): before the series' rows on entry, and after them on return
    rows: Floats  # (N_ROW_RESULTS, rows)
    segments: Floats  # (rows, 3, components): the weights, means and dispersions of segments
    logliks: Floats  # (series, 2): the log-likelihood, and the part that ``find_modes`` maximises
    marks: Ints  # the rows, in order, whose states are wanted
    marked: Floats  # (marks, state): the state before each of those


@kernel
def filter_rows(batch: Batch, theta: Floats, work: Floats, out: Filtered) -> None:
    """Run each series' smoothers through its rows. ``theta`` is (series, parameters)."""
    states, rows, logliks = out.states, out.rows, out.logliks
    mark = 0
    for i in range(batch.offsets.size - 1):
        first, end = batch.offsets[i], batch.offsets[i + 1]
        y = batch.y[first:end]
        for row in range(m.STATE_SIZE):
            work[row, 0] = states[i, row]
        load_rows(work, batch, first, end, theta[i], False)
        for row in range(m.STATE_SIZE):
            states[i, row] = work[row, y.size]
        while mark < out.marks.size and out.marks[mark] < end:
            for row in range(m.STATE_SIZE):
                out.marked[mark, row] = work[row, out.marks[mark] - first]
            mark += 1
        if not (rows.size or logliks.size):
            continue
        loglik = score_rows(work, y, batch.censored[first:end], theta[i])
        for result in range(N_ROW_RESULTS if rows.size else 0):
            assign(rows[result, first:end], work[_ROW_SOURCES[result]])
        if logliks.size:
            logliks[i, 0] = logliks[i, 1] = loglik
            lead = first_nonzero(y, 0, y.size)
            for t in range(y.size):
                if not math.isnan(y[t]):
                    logliks[i, 0] += saturated(y[t])
                    logliks[i, 1] -= work[m.LOGLIK, t] if t <= lead else 0.0
