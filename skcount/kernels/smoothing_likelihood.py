"""The component model's likelihood and its slopes, and its filter, for a batch of series."""

import math
from typing import NamedTuple

from . import smoothing as m
from .censoring import censored_nbinom, nbinom_tail
from .families import nbinom
from .intrinsics import STRIDE, count_work, never_inline
from .jit import dual, inlined, inner, kernel
from .records import Bools, Floats, Ints
from .smoothing import FEATURES, INFORMATION, SCORES
from .special import saturated
from .vectors import add_scaled, assign, fill, multiply


class Batch(NamedTuple):
    """Several series' rows, one after another."""

    offsets: Ints  # series i has the rows offsets[i]:offsets[i + 1]
    y: Floats  # NaN where missing or closed
    censored: Bools  # where a count is a lower bound; empty if none is
    exposure: Floats
    terms: Floats  # (terms, rows): covariates and log profiles
    spread: Floats  # the log profile of the dispersion
    pauses: (
        Floats  # the steps for which the calendar is closed after each row; empty if it never is
    )
    #: Whether the model was saved in format 4 or before. Its rows then all have the same weight,
    #: and its trend does not lapse.
    legacy: bool
    has_peers: bool  # whether the series' levels start from those of others with like attributes


# What ``filter_rows`` writes of each row. The first four are its distribution.
ROW_LAM, ROW_D, ROW_W, ROW_DOUBT, ROW_SCALE, ROW_USUAL_LEVEL, ROW_LOGLIK, ROW_DEMAND = range(8)
_ROW_SOURCES = (m.LAM, m.D, m.W, m.DOUBT, m.SCALE, m.LEVELS + m.LONGEST, m.LOGLIK, m.DEMAND)
N_ROW_RESULTS = len(_ROW_SOURCES)


@dual
def channel_of(j: int) -> int:
    if j >= m.WEIGHTS:
        return m.MEAN_CHANNEL
    if j >= m.EXCESS:
        return m.EXCESS_CHANNEL
    return m.ZERO_CHANNEL if j >= m.ZERO_INTERCEPT else m.TAIL_CHANNEL


@inlined
def is_censored(censored: Bools, t: int) -> bool:
    return censored.size > 0 and censored[t]


@inlined
def _score(
    count: float, is_bound: bool, lam: float, d: float
) -> tuple[float, float, float, float, float]:
    """A log-likelihood; its slopes in log(lam) and d; its curvature in d; and its information."""
    if is_bound:
        value, by_mean, by_d, curvature, _, bend = censored_nbinom(count, lam, d)
        return value, by_mean, by_d, bend, -curvature
    value, by_mean, by_d, _, _, bend = nbinom(count, lam, d)
    return value, by_mean, by_d, bend, lam / (1.0 + d * lam)


@inner
def score_rows(work: Floats, y: Floats, censored: Bools, theta: Floats, first: int) -> float:
    """The log-likelihood from row ``first`` on, less its constant, and each row's derivatives."""
    never_inline()
    tail_chance = m.tail_chance(theta)
    feedback = theta[m.POWER] - 1.0  # of the log intensity on the log dispersion
    total = 0.0
    for t in range(y.size):
        if t % STRIDE == 0:
            count_work(4 * min(y.size, STRIDE))
        if t < first or math.isnan(y[t]):
            for channel in range(4):
                work[SCORES + channel, t] = work[INFORMATION + channel, t] = 0.0
            continue
        lam, d, w, level_variance = work[m.LAM, t], work[m.D, t], work[m.W, t], work[m.DOUBT, t]
        is_bound = is_censored(censored, t)
        value, by_mean, by_d, bend, precision = _score(y[t], is_bound, lam, d + level_variance)
        by_excess = by_d * d
        bend = -bend * d * d - by_excess
        in_tail = 0.0
        if tail_chance > 0.0:
            d *= m.TAIL_WIDTH
            scores = _score(y[t], is_bound, lam, d + level_variance)
            wide, wide_mean, wide_d, wide_bend, wide_precision = scores
            ratio = math.exp(-abs(wide - value))
            usual = (1.0 - tail_chance) * (ratio if wide > value else 1.0)
            unusual = tail_chance * (1.0 if wide > value else ratio)
            in_tail = unusual / (usual + unusual)
            value = max(value, wide) + math.log(usual + unusual)
            by_mean += in_tail * (wide_mean - by_mean)
            by_excess += in_tail * (wide_d * d - by_excess)
            bend += in_tail * (-wide_bend * d * d - wide_d * d - bend)
            precision += in_tail * (wide_precision - precision)

        own = 1.0  # the chance that the count came from the family
        if w > 0.0 and y[t] > 0.0:
            value += math.log(1.0 - w)
        elif w > 0.0:
            family_zero = (1.0 - w) * math.exp(value)
            own = family_zero / (w + family_zero)
            value = math.log(w + family_zero)
        total += value
        work[m.LOGLIK, t] = value

        by_tail, by_zero = own * (in_tail - tail_chance), 1.0 - own - w
        by_excess *= own
        # Half the squared score and half the curvature: steadier than either, and never negative.
        about_excess = 0.5 * (by_excess * by_excess + max(own * bend, 0.0))
        work[SCORES + m.TAIL_CHANNEL, t] = by_tail
        work[SCORES + m.ZERO_CHANNEL, t] = by_zero
        work[SCORES + m.EXCESS_CHANNEL, t] = by_excess
        work[SCORES + m.MEAN_CHANNEL, t] = own * by_mean + feedback * by_excess
        work[INFORMATION + m.TAIL_CHANNEL, t] = by_tail * by_tail
        work[INFORMATION + m.ZERO_CHANNEL, t] = by_zero * by_zero
        work[INFORMATION + m.EXCESS_CHANNEL, t] = about_excess
        work[INFORMATION + m.MEAN_CHANNEL, t] = own * precision + feedback**2 * about_excess
    return total


@inner
def _fill_tracking_slope(work: Floats, n: int, theta: Floats) -> None:
    """The slope of the log intensity in ``tracking``, from the weights that ``predict`` leaves."""
    never_inline()
    slope, of_level = work[FEATURES + m.TRACKING, :n], work[m.SPARE, :n]
    total, base, power = work[m.TOTAL, :n], work[m.BASE, :n], math.exp(theta[m.TRACKING])
    fill(of_level, 0.0)
    for k in range(1, m.N_MEMORIES):
        kept, on_track = work[m.KEPT + k, :n], work[m.ON_TRACK + k, :n]
        level, quicker = work[m.LEVELS + k, :n], work[m.TRACKED + k - 1, :n]
        for t in range(n):
            of_kept = power * on_track[t] * kept[t]
            of_level[t] = of_kept * (level[t] - quicker[t]) + (1.0 - kept[t]) * of_level[t]
        weight = work[FEATURES + m.WEIGHTS + k, :n]
        for t in range(n):
            slope[t] += weight[t] * of_level[t]
    for t in range(n):
        slope[t] /= base[t] * total[t]


@inner
def fill_weight_slopes(work: Floats, n: int, theta: Floats) -> None:
    """Turn the weights that ``predict`` leaves into the slopes of their logs and of the tilt."""
    never_inline()
    fill(work[FEATURES + m.TRACKING, :n], 0.0)
    if not m.is_off(theta[m.TRACKING]):
        _fill_tracking_slope(work, n, theta)
    by_tilt, total, base = work[FEATURES + m.TILT, :n], work[m.TOTAL, :n], work[m.BASE, :n]
    fill(by_tilt, 0.0)
    levels = m.weighed_levels(theta)
    for k in range(m.N_MEMORIES):
        slope, level = work[FEATURES + m.WEIGHTS + k, :n], work[levels + k, :n]
        for t in range(n):
            slope[t] *= (level[t] - base[t]) / (base[t] * total[t])
        add_scaled(by_tilt, -float(k), slope)
    multiply(by_tilt, by_tilt, work[m.RATIO, :n])


@inner
def _hand_on_weights(work: Floats, n: int) -> None:
    """Turn the weights of the tracked levels into those of the memories' own levels."""
    never_inline()
    for k in range(m.LONGEST, 0, -1):
        weight, kept = work[FEATURES + m.WEIGHTS + k, :n], work[m.KEPT + k, :n]
        quicker = work[FEATURES + m.WEIGHTS + k - 1, :n]
        for t in range(n):
            quicker[t] += (1.0 - kept[t]) * weight[t]
            weight[t] *= kept[t]


@inner
def _fill_sensitivities(work: Floats, n: int, theta: Floats) -> None:
    """How the log intensity moves with each memory's sum, just after ``predict``.

    OTHER takes how it moves with the row's own log scale, on which the trends depend too. The
    tracking signals are taken as given.
    """
    never_inline()
    if not m.is_off(theta[m.TRACKING]):
        _hand_on_weights(work, n)
    scale, damping = work[m.SCALE, :n], work[FEATURES + m.BIAS, :n]
    total, base, by_level = work[m.TOTAL, :n], work[m.BASE, :n], work[m.SPARE, :n]
    by_scale = work[m.OTHER, :n]
    fill(by_level, 0.0)
    fill(by_scale, 1.0)
    for k in range(m.N_MEMORIES):
        pull = 0.0  # the trends' coefficient on this memory's log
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


@inner
def fill_term_slopes(work: Floats, y: Floats, terms: Floats, first: int, theta: Floats) -> None:
    """The slopes of the log intensity in the fading and the terms, also by way of the smoothers."""
    never_inline()
    n, kept = y.size, m.kept_share(theta)
    _fill_sensitivities(work, n, theta)
    by_fade = work[FEATURES + m.FADE, :n]
    fill(by_fade, 0.0)
    for j in range(terms.shape[0]):
        multiply(work[FEATURES + m.TERMS + j, :n], terms[j, first : first + n], work[m.OTHER, :n])
    keep, added = work[m.SPARE, :n], work[m.OTHER, :n]
    for k in range(m.N_MEMORIES):
        by_sum, level = work[m.SENSITIVITIES + k, :n], work[m.LEVELS + k, :n]
        carried, rate = 0.0, theta[m.RATE + k]
        for t in range(n):  # The memory's scales become keep * scales + added.
            left = m.left_after(work[m.PAUSE, t], rate)
            is_blank = math.isnan(y[t])
            keep[t] = left * (1.0 - (rate if is_blank else rate * work[m.ROW_WEIGHT, t]))
            added[t] = 0.0 if is_blank else left * work[m.SCALE, t]
            by_fade[t] += by_sum[t] * carried
            carried = kept * keep[t] * carried + work[m.SUMS + k, t + 1]
        for j in range(terms.shape[0]):
            count_work(n)
            term, slope = terms[j, first : first + n], work[FEATURES + m.TERMS + j, :n]
            carried = 0.0
            for t in range(n):
                slope[t] -= by_sum[t] * level[t] * carried
                carried = keep[t] * carried + added[t] * term[t]


@inner
def _swap_with_first(work: Floats, t: int) -> None:
    for row in range(m.SCALE + 1):
        work[row, 0], work[row, t] = work[row, t], work[row, 0]


@inner
def _expected_demand(work: Floats, t: int, bound: float, spread: float, theta: Floats) -> float:
    """The mean count from the state in column t, given that it reaches a bound.

    It has no trend, since a run of bounds would feed one and never contradict it.
    """
    never_inline()
    _swap_with_first(work, t)  # The formulas work on the first columns.
    work[FEATURES + m.EXCESS_SEASON, 0] = spread
    m.describe(work, 1, theta, False)
    m.predict(work, 1, theta, m.BIAS)
    lam, d, level_variance = work[m.LAM, 0], work[m.D, 0], work[m.DOUBT, 0]
    _swap_with_first(work, t)
    usual, tail_chance = nbinom_tail(bound, lam, d + level_variance), m.tail_chance(theta)
    if tail_chance == 0.0:
        return usual.mean
    wide = nbinom_tail(bound, lam, m.TAIL_WIDTH * d + level_variance)
    odds_of_usual = (1.0 / tail_chance - 1.0) * math.exp(usual.log_chance - wide.log_chance)
    return usual.mean + (wide.mean - usual.mean) / (1.0 + odds_of_usual)


@inner
def load_rows(
    work: Floats, batch: Batch, first: int, end: int, theta: Floats, for_slopes: bool
) -> None:
    """From the state in column 0, trace some rows and fill in their distributions."""
    never_inline()
    n = end - first
    m.fill_scales(work, batch.exposure[first:end], batch.terms, first, theta, batch.legacy)
    y, censored, traced = batch.y[first:end], batch.censored[first:end], 0
    assign(work[m.DEMAND, :n], y)
    fill(work[m.PAUSE, :n], 0.0)
    if batch.pauses.size:
        assign(work[m.PAUSE, :n], batch.pauses[first:end])
    carry = m.carry_of(theta, batch.has_peers)
    for t in range(censored.size):
        if censored[t]:
            m.trace(work, y, carry, traced, t)
            work[m.DEMAND, t] = _expected_demand(work, t, y[t], batch.spread[first + t], theta)
            traced = t
    m.trace(work, y, carry, traced, n)
    assign(work[FEATURES + m.EXCESS_SEASON, :n], batch.spread[first:end])
    m.describe(work, n, theta, for_slopes)
    m.predict(work, n, theta, m.FADE)


@inner
def first_nonzero(y: Floats, first: int, end: int) -> int:
    for t in range(first, end):
        if y[t] > 0.0:
            return t
    return end


class Filtered(NamedTuple):
    """What ``filter_rows`` writes. Any but the first may be empty."""

    states: Floats  # each series' state: before its rows, and then after them
    rows: Floats  # (results, rows)
    segments: Floats  # each row's components from ``filter_segments``
    logliks: Floats  # each series' log-likelihood, and the part that ``find_modes`` maximises
    marks: Ints  # some rows, in order
    marked: Floats  # the state before each of those


@kernel
def filter_rows(batch: Batch, theta: Floats, work: Floats, out: Filtered) -> None:
    """Advance each series' state through its rows."""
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
        loglik = score_rows(work, y, batch.censored[first:end], theta[i], 0)
        for result in range(N_ROW_RESULTS if rows.size else 0):
            assign(rows[result, first:end], work[_ROW_SOURCES[result]])
        if logliks.size:
            logliks[i, 0] = logliks[i, 1] = loglik
            lead = first_nonzero(y, 0, y.size)
            for t in range(y.size):
                if not math.isnan(y[t]):
                    logliks[i, 0] += saturated(y[t])
                    logliks[i, 1] -= work[m.LOGLIK, t] if t <= lead else 0.0
