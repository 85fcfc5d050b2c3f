"""The component recursion: exponential smoothers of past counts, and what they predict.

Everything works on the columns of one array. A column is a row of a series when fitting, and a
group of paths when simulating, so both share each formula.
"""

import math
from typing import NamedTuple

import numpy as np

from .intrinsics import STRIDE, count_work, never_inline, no_overlap
from .jit import dual, inlined, inner
from .records import Floats
from .special import exp, log
from .vectors import add_scaled, assign, fill, multiply

#: Each memory forgets at about a third of the rate of the one before, and the last never does.
#: Mixtures of these come close to any memory that fades steadily.
RATES = np.array([1.0, 0.4, 0.15, 0.05, 0.015, 0.0])
N_SMOOTHERS = 6
LONGEST = N_SMOOTHERS - 1

# Positions in theta. Those before TAIL are settings, and the others fall into four channels.
LEVEL_SHAPE, LEVEL_RATE, LEVEL_IS_UNCERTAIN, LARGEST_FITTED, LONGEST_RUN = range(5)
SMOOTHING_RATE = 5  # each memory's smoothing rate
HOLDS_LEVEL = 11  # 1 if the fading and a negative bias lapse in forecasts, as the trend does
SPIKE_LIMIT = 12  # in usual misses, the most that a count lifts the slower memories; 0 for no limit
TAIL = 13
ZERO_INTERCEPT, ZERO_RUN, ZERO_LEVEL, ZERO_SHARE = range(14, 18)
EXCESS, EXCESS_LEVEL, EXCESS_YOUTH, EXCESS_MISSES, EXCESS_SCALE, EXCESS_SEASON = range(18, 24)
POWER = 24
WEIGHTS = 25  # the log weight of each memory
TILT, TRACKING, BIAS, TREND_FAST, TREND_MEDIUM, TREND_SLOW, AFTER_ZEROS, FADE = range(31, 39)
TERMS = 39  # from here on, the coefficients of the log scale

# The rows of a work array. The first ones are the state.
SUMS, SCALES = 0, 6  # each memory's discounted counts, and its discounted scales
SEEN, RUN, MISSES, MISS_ROWS, ALL_MISSES, SALES, SALE_ROWS, LARGEST = range(12, 20)
SIGNALS = 20  # each memory's tracking signal, between -1 and 1
STATE_SIZE = 26
LEVELS = 26  # each memory's level
SCALE, LEVEL_DISPERSION, LOG_SIZE, TOTAL, BASE, LOG_LAM, LAM, D, W, SPARE, OTHER = range(32, 43)
SCORES = 43  # derivatives of the row's log-likelihood in each channel
INFORMATION = 47  # and their information
SENSITIVITIES = 51  # derivatives of the log intensity in each memory's sum
ROW_WEIGHT = 57  # the share of a usual row that each counts for
LOGLIK = 58
DEMAND = 59  # the count that is fed back: in a censored row, its mean given the bound
PAUSE = 60  # the steps for which the calendar is closed after the row
# For each memory: the log of 1 less its squared signal, the share of its weight that it keeps, and
# the level that it then stands for.
ON_TRACK, KEPT, TRACKED = 61, 67, 73
HIGHEST_LOG_LAM = 79  # the bound that _CEILING sets
USUAL_DERIVATIVES, WIDE_DERIVATIVES = (
    80,
    86,
)  # six rows each, for the two components' log-likelihoods
FEATURES = 92  # row FEATURES + j is the derivative of parameter j's channel in that parameter
TAIL_CHANNEL, ZERO_CHANNEL, DISPERSION_CHANNEL, MEAN_CHANNEL = range(4)

#: Tracking signals are smoothed at the rate of this memory: over 20 rows, so that chance seldom
#: takes one beyond 0.3.
_SIGNAL = 3
#: A memory leans on the next slower one with the weight of this many usual rows. It shows only
#: after blanks, and in seasons so quiet that one count would otherwise stand for thousands.
LEANING = 0.02
#: The dispersion of a row from the tail, over that of the others.
TAIL_WIDTH = 8.0
#: A log weight or log odds that switches its part off.
OFF = -40.0
#: Recent misses, and the recent share of sales, are averages over about 10 and 14 rows.
_KEEP_MISSES, _KEEP_SALES = 0.9, 0.93
#: Those averages start from this many usual misses, and from this many sales and as many zeros.
_USUAL_MISSES, _USUAL_SALES = 2.0, 0.3
#: A count is believed as at most this many times the expected one, plus the margin. That
#: spares outbreaks and bulk orders, and a real jump gets through in two or three rows.
_FREAK_RATIO, _FREAK_MARGIN = 30.0, 100.0
#: Keeps the scale of a miss positive where nothing is expected and nothing comes.
_LEAST_VARIANCE = 0.3
#: Keeps the log level in the zero form from running off on series that hardly ever sell.
_LOWEST_LEVEL = 0.05
#: The tilt leaves the weights as they are at this log size, a level of 3.5.
_USUAL_SIZE = 1.5
#: Growth is damped above the largest real count, and ends at this many times that. No intensity
#: is higher, unless the row's scale lifts it.
_CEILING = 10.0
_LOG_CEILING = math.log(_CEILING)
#: A trend reads no wider gap between the logs of two smoothers. One that is wider, a factor of 20,
#: comes from a single outlier and not from growth.
_WIDEST_GAP = 3.0
#: The variance is at most this many times lam (1 + lam), which keeps tails short enough to sum.
MOST_OVERDISPERSION = 100.0
#: Intensities and zero probabilities stay inside these, so that every count remains possible.
_LEAST_LOG_LAM, _MOST_LOG_LAM, _MOST_W = -25.0, 30.0, 1.0 - 1e-9


@dual
def is_off(log_odds: float) -> bool:
    return log_odds <= OFF


@dual
def tail_chance(theta: Floats) -> float:
    """The chance that a row comes from the wider distribution. The usual one always keeps some."""
    if is_off(theta[TAIL]):
        return 0.0
    return min(1.0 / (1.0 + math.exp(-theta[TAIL])), _MOST_W)


@inlined
def kept_share(theta: Floats) -> float:
    """What a row's fading leaves of the counts before it."""
    return math.exp(theta[FADE])


class SmootherSettings(NamedTuple):
    """What a series' smoothers start with, and keep from row to row."""

    kept: float  # as from ``kept_share``
    level: float  # that of the series' peers
    rows: float  # how many rows that level is worth; 0 if it has no peers
    smoothing_rates: tuple[float, ...]
    tracks: bool  # whether the memories have tracking signals
    spike_limit: float


@inlined
def smoothing_rates_of(theta: Floats) -> tuple[float, ...]:
    """A tuple, which unlike a view of theta costs no count of references in a loop."""
    return (
        theta[SMOOTHING_RATE],
        theta[SMOOTHING_RATE + 1],
        theta[SMOOTHING_RATE + 2],
        theta[SMOOTHING_RATE + 3],
        theta[SMOOTHING_RATE + 4],
        0.0,
    )


@inlined
def settings_of(theta: Floats, has_peers: bool) -> SmootherSettings:
    """A level's gamma prior is weighed against Poisson counts, and is worth more noisy ones."""
    level, rows = theta[LEVEL_SHAPE] / theta[LEVEL_RATE], 0.0
    if has_peers:
        overdispersion = math.exp(theta[EXCESS] + theta[EXCESS_LEVEL] * math.log(level))
        rows = theta[LEVEL_SHAPE] * min(overdispersion / level, 1.0)
    tracks = not is_off(theta[TRACKING])
    return SmootherSettings(
        kept_share(theta), level, rows, smoothing_rates_of(theta), tracks, theta[SPIKE_LIMIT]
    )


@inlined
def capped(count: float, expected: float) -> float:
    """A count, as far as one row is believed."""
    return min(count, _FREAK_RATIO * expected + _FREAK_MARGIN)


@inlined
def left_after(pause: float, smoothing_rate: float) -> float:
    """The share that a memory keeps over some steps without counts."""
    return (1.0 - smoothing_rate) ** pause if pause > 0.0 else 1.0


@inner
def wait(work: Floats, column: int, pause: float, settings: SmootherSettings) -> None:
    """Let the memories of a column age while the calendar is closed."""
    for k in range(N_SMOOTHERS):
        left = left_after(pause, settings.smoothing_rates[k])
        work[SUMS + k, column] *= left
        work[SCALES + k, column] *= left


@inlined
def _track(
    work: Floats, column: int, count: float, scale: float, noise: float, smoothing_rate: float
) -> None:
    """Update each memory's tracking signal (Trigg, 1964): the smoothed side on which it misses.

    An error counts for at most 1, so a spike moves a signal no more than one row of a new level.
    """
    for k in range(1, N_SMOOTHERS):
        rows = work[SCALES + k, column] + LEANING
        error = count * rows - scale * work[SUMS + k, column]  # It saves a division by the rows.
        side = error / (abs(error) + noise * rows)
        work[SIGNALS + k, column] += smoothing_rate * (side - work[SIGNALS + k, column])


@inlined
def advance(
    work: Floats,
    old: int,
    new: int,
    count: float,
    scale: float,
    weight: float,
    settings: SmootherSettings,
) -> None:
    """Write into column ``new`` the state of column ``old`` after one more row.

    A row with a ``weight`` below 1 displaces only that share of what a usual row does.
    """
    if new != old:
        for row in range(STATE_SIZE):
            work[row, new] = work[row, old]
    started, kept = work[SEEN, new] > 0.0, settings.kept
    if math.isnan(count):
        for k in range(N_SMOOTHERS):
            work[SUMS + k, new] *= kept * (1.0 - settings.smoothing_rates[k])
            work[SCALES + k, new] *= 1.0 - settings.smoothing_rates[k]
        return
    if count == 0.0 and not started:  # Until its first sale, a series only grows less likely to.
        work[SCALES + LONGEST, new] += scale
        return

    trimmed = count  # The two quickest memories take a count in full, so a new level gets through.
    if started:
        recent = work[SUMS + 1, new] + work[SUMS + 2, new]
        expected = scale * recent / (work[SCALES + 1, new] + work[SCALES + 2, new] + LEANING)
        usual = scale * work[SUMS + LONGEST, new] / (work[SCALES + LONGEST, new] + LEANING)
        count = capped(count, max(expected, usual))
        poisson_sd = math.sqrt(expected + 0.5 * count + _LEAST_VARIANCE)
        miss = abs(count - expected) / poisson_sd
        work[ALL_MISSES, new] += miss
        usual_miss = (work[ALL_MISSES, new] + 1.0) / (work[SEEN, new] + 1.0)
        noise = usual_miss * poisson_sd
        highest = max(expected, usual) + settings.spike_limit * noise
        trimmed = min(count, highest) if settings.spike_limit > 0.0 else count
        if settings.tracks:
            _track(work, new, count, scale, noise, weight * settings.smoothing_rates[_SIGNAL])
        keep = 1.0 - weight * (1.0 - _KEEP_MISSES)
        work[MISSES, new] = keep * work[MISSES, new] + weight * miss / usual_miss
        work[MISS_ROWS, new] = keep * work[MISS_ROWS, new] + weight
    else:
        for k in range(N_SMOOTHERS):
            rows = settings.rows / (
                1.0 + settings.smoothing_rates[k] * settings.rows
            )  # At most what it holds.
            work[SUMS + k, new], work[SCALES + k, new] = rows * settings.level, rows
        work[SEEN, new] = work[ALL_MISSES, new] = settings.rows
    for k in range(N_SMOOTHERS):
        keep = 1.0 - weight * settings.smoothing_rates[k]
        work[SUMS + k, new] = kept * (keep * work[SUMS + k, new] + (count if k < 2 else trimmed))
        work[SCALES + k, new] = keep * work[SCALES + k, new] + scale
    work[SEEN, new] += 1.0
    work[RUN, new] = 0.0 if count > 0.0 else work[RUN, new] + weight
    keep = 1.0 - weight * (1.0 - _KEEP_SALES)
    work[SALES, new] = keep * work[SALES, new] + weight * min(count, 1.0)
    work[SALE_ROWS, new] = keep * work[SALE_ROWS, new] + weight


@inner
def trace(work: Floats, y: Floats, settings: SmootherSettings, first: int, end: int) -> None:
    """From the state in column ``first``, write the state after each row's DEMAND into the next."""
    never_inline()
    for t in range(first, end):
        if t % STRIDE == 0:
            count_work(min(y.size, STRIDE))
        advance(work, t, t + 1, work[DEMAND, t], work[SCALE, t], work[ROW_WEIGHT, t], settings)
        if work[PAUSE, t] > 0.0:
            wait(work, t + 1, work[PAUSE, t], settings)
        if y[t] > work[LARGEST, t + 1]:
            work[LARGEST, t + 1] = y[t]


@inner
def _log(out: Floats, values: Floats, shift: float) -> None:
    never_inline()
    no_overlap()
    for t in range(out.size):
        out[t] = log(values[t] + shift)


@inner
def exponentiate(out: Floats, values: Floats, factor: float) -> None:
    never_inline()
    no_overlap()
    for t in range(out.size):
        out[t] = exp(factor * values[t])


@inner
def divide(out: Floats, top: Floats, top_shift: float, bottom: Floats, bottom_shift: float) -> None:
    never_inline()
    no_overlap()
    for t in range(out.size):
        out[t] = (top[t] + top_shift) / (bottom[t] + bottom_shift)


@inlined
def age_gap(theta: Floats, k: int) -> float:
    """How much older, on average, the counts of memory k + 1 are than those of memory k."""
    return 1.0 / theta[SMOOTHING_RATE + k + 1] - 1.0 / theta[SMOOTHING_RATE + k]


@inner
def describe(work: Floats, n: int, theta: Floats, for_gradient: bool) -> None:
    """From the states and scales of n columns, fill in their levels and features.

    Unless it is ``for_gradient`` too, it may skip a feature whose coefficient is 0.
    """
    never_inline()
    spare, other = work[SPARE, :n], work[OTHER, :n]
    longest = work[LEVELS + LONGEST, :n]
    shape, rate = theta[LEVEL_SHAPE], theta[LEVEL_RATE]
    divide(longest, work[SUMS + LONGEST, :n], shape, work[SCALES + LONGEST, :n], rate)
    for k in range(LONGEST - 1, -1, -1):
        assign(spare, work[SUMS + k, :n])
        add_scaled(spare, LEANING, work[LEVELS + k + 1, :n])
        divide(work[LEVELS + k, :n], spare, 0.0, work[SCALES + k, :n], LEANING)

    # The bias and the trends act in full until a path passes the largest real count.
    damping = work[FEATURES + BIAS, :n]
    multiply(spare, work[SCALE, :n], work[LEVELS + 1, :n])
    divide(spare, spare, 1.0, work[LARGEST, :n], 1.0)
    _log(damping, spare, 0.0)
    for t in range(n):
        damping[t] = min(max(1.0 - damping[t] / _LOG_CEILING, 0.0), 1.0)

    for t in range(n):
        spare[t] = _CEILING * (work[LARGEST, t] + 1.0) * max(work[SCALE, t], 1.0)
    _log(work[HIGHEST_LOG_LAM, :n], spare, 0.0)

    # A trend is the growth in a step that would set two neighbouring smoothers so far apart.
    for k in range(3):
        if theta[TREND_FAST + k] == 0.0 and not for_gradient:
            continue
        trend = work[FEATURES + TREND_FAST + k, :n]
        multiply(spare, work[SCALE, :n], work[LEVELS + k, :n])
        multiply(other, work[SCALE, :n], work[LEVELS + k + 1, :n])
        divide(spare, spare, 1.0, other, 1.0)
        _log(spare, spare, 0.0)
        for t in range(n):
            spare[t] = damping[t] * min(max(spare[t], -_WIDEST_GAP), _WIDEST_GAP)
        fill(trend, 0.0)
        add_scaled(trend, 1.0 / age_gap(theta, k), spare)

    if not is_off(theta[TRACKING]):
        for k in range(1, N_SMOOTHERS):
            signal, on_track = work[SIGNALS + k, :n], work[ON_TRACK + k, :n]
            for t in range(n):
                on_track[t] = log(1.0 - signal[t] * signal[t])

    size = work[FEATURES + TILT, :n]
    _log(spare, longest, 1.0)
    fill(size, -_USUAL_SIZE)
    add_scaled(size, 1.0, spare)
    assign(work[LOG_SIZE, :n], size)  # The tilt's own row will hold its slope.
    if theta[AFTER_ZEROS] != 0.0 or for_gradient:
        _log(work[FEATURES + AFTER_ZEROS, :n], work[RUN, :n], 1.0)

    ones = work[FEATURES + TAIL, :n]
    fill(ones, 1.0)
    assign(work[FEATURES + EXCESS, :n], ones)
    _log(work[FEATURES + EXCESS_LEVEL, :n], longest, 0.0)
    youth = work[FEATURES + EXCESS_YOUTH, :n]
    divide(youth, ones, 0.0, work[SEEN, :n], 1.0)
    for t in range(n):
        if work[SEEN, t] == 0.0:  # The doubt about the level is all that is known.
            youth[t] = 0.0
    divide(spare, work[MISSES, :n], _USUAL_MISSES, work[MISS_ROWS, :n], _USUAL_MISSES)
    _log(work[FEATURES + EXCESS_MISSES, :n], spare, 0.0)
    _log(work[FEATURES + EXCESS_SCALE, :n], work[SCALE, :n], 0.0)
    divide(
        work[LEVEL_DISPERSION, :n],
        ones,
        theta[LEVEL_IS_UNCERTAIN] - 1.0,
        work[SUMS + LONGEST, :n],
        shape,
    )

    if is_off(theta[ZERO_INTERCEPT]) and not for_gradient:
        return
    assign(work[FEATURES + ZERO_INTERCEPT, :n], ones)
    if theta[ZERO_RUN] != 0.0 or for_gradient:
        for t in range(n):
            spare[t] = min(work[RUN, t], theta[LONGEST_RUN])
        _log(work[FEATURES + ZERO_RUN, :n], spare, 1.0)
    _log(work[FEATURES + ZERO_LEVEL, :n], work[LEVELS + 3, :n], _LOWEST_LEVEL)
    assign(spare, work[SALE_ROWS, :n])
    add_scaled(spare, -1.0, work[SALES, :n])
    divide(spare, spare, _USUAL_SALES, work[SALES, :n], _USUAL_SALES)
    _log(work[FEATURES + ZERO_SHARE, :n], spare, 0.0)


@inner
def _add_features(out: Floats, work: Floats, theta: Floats, begin: int, end: int) -> None:
    never_inline()
    for j in range(begin, end):
        if theta[j] != 0.0:
            add_scaled(out, theta[j], work[FEATURES + j, : out.size])


@inlined
def weighed_levels(theta: Floats) -> int:
    """The first row of the levels that the intensity averages."""
    return LEVELS if is_off(theta[TRACKING]) else TRACKED


@inner
def _fill_tracked(work: Floats, n: int, theta: Floats) -> None:
    """A memory that keeps missing on one side hands its weight on to the next quicker one."""
    never_inline()
    assign(work[TRACKED, :n], work[LEVELS, :n])
    for k in range(1, N_SMOOTHERS):
        kept, tracked = work[KEPT + k, :n], work[TRACKED + k, :n]
        level, quicker = work[LEVELS + k, :n], work[TRACKED + k - 1, :n]
        exponentiate(kept, work[ON_TRACK + k, :n], math.exp(theta[TRACKING]))
        for t in range(n):
            tracked[t] = kept[t] * level[t] + (1.0 - kept[t]) * quicker[t]


@inner
def predict(work: Floats, n: int, theta: Floats, last: int) -> None:
    """Fill in LAM, D and W for n described columns, with the parameters before ``last``.

    The rows of the weights' features are left holding each memory's weight, before TOTAL.
    """
    never_inline()
    spare, other = work[SPARE, :n], work[OTHER, :n]
    total, base = work[TOTAL, :n], work[BASE, :n]
    exponentiate(other, work[LOG_SIZE, :n], -theta[TILT])
    fill(spare, 1.0)
    fill(total, 0.0)
    fill(base, 0.0)
    if not is_off(theta[TRACKING]):
        _fill_tracked(work, n, theta)
    levels = weighed_levels(theta)
    for k in range(N_SMOOTHERS):
        untilted = 0.0 if is_off(theta[WEIGHTS + k]) else math.exp(theta[WEIGHTS + k])
        weight, level = work[FEATURES + WEIGHTS + k, :n], work[levels + k, :n]
        for t in range(n):
            weight[t] = untilted * spare[t]
            total[t] += weight[t]
            base[t] += weight[t] * level[t]
            spare[t] *= other[t]
    divide(base, base, 0.0, total, 0.0)

    log_lam, lam = work[LOG_LAM, :n], work[LAM, :n]
    _log(log_lam, base, 1e-300)
    add_scaled(log_lam, 1.0, work[FEATURES + EXCESS_SCALE, :n])
    _add_features(log_lam, work, theta, BIAS, last)
    highest = work[HIGHEST_LOG_LAM, :n]
    for t in range(n):
        log_lam[t] = min(max(log_lam[t], _LEAST_LOG_LAM), highest[t], _MOST_LOG_LAM)
    exponentiate(lam, log_lam, 1.0)

    d, log_over_level = work[D, :n], work[FEATURES + POWER, :n]
    assign(log_over_level, log_lam)
    add_scaled(log_over_level, -1.0, work[FEATURES + EXCESS_LEVEL, :n])
    fill(spare, 0.0)
    _add_features(spare, work, theta, EXCESS, WEIGHTS)
    exponentiate(d, spare, 1.0)
    for t in range(n):
        d[t] = min(d[t], MOST_OVERDISPERSION * (1.0 + lam[t])) / lam[t]
    if is_off(theta[EXCESS]):
        fill(d, 0.0)

    w = work[W, :n]
    fill(w, 0.0)
    if not is_off(theta[ZERO_INTERCEPT]):
        _add_features(w, work, theta, ZERO_INTERCEPT, EXCESS)
        exponentiate(w, w, 1.0)
        divide(w, w, 0.0, w, 1.0 / _MOST_W)
        for t in range(n):
            w[t] = min(w[t], _MOST_W)


@inner
def fill_scales(
    work: Floats, exposure: Floats, terms: Floats, first: int, theta: Floats, legacy: bool
) -> None:
    """Fill in each row's weight, and its scale: its exposure, times the effect of its terms."""
    never_inline()
    n = exposure.size
    scale = work[SCALE, :n]
    fill(scale, 0.0)
    for j in range(terms.shape[0]):
        add_scaled(scale, theta[TERMS + j], terms[j, first : first + n])
    exponentiate(scale, scale, 1.0)
    multiply(scale, scale, exposure)
    for t in range(n):
        work[ROW_WEIGHT, t] = 1.0 if legacy else min(exposure[t], 1.0)
