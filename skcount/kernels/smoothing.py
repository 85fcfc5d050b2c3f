"""The component recursion: exponential smoothers of past counts, and what they predict.

Smoother k has the smoothing rate r_k, and keeps two discounted sums: S_k of the counts y, and C_k
of their scales c. A row's *scale* is its exposure times its seasonal indices and the effect of its
covariates. Without the refinements that the functions describe, the model is::

    S_k <- exp(fade) ((1 - r_k) S_k + y)       C_k <- (1 - r_k) C_k + c
    m_k = S_k / C_k                            the smoother's *level*
    lam = c exp(g) sum_k a_k m_k               the intensity

The weights a_k add up to 1, and g is a bias and a damped trend. A count is an extra zero with the
probability w. Otherwise it is negative binomial, with the mean lam and the variance
``lam + d lam^2``. Here d is the *dispersion*, and ``d lam`` the *overdispersion*. The terms g,
log(d lam) and logit(w) are each linear in some *features* of the state. A *miss* is the absolute
error of a simple forecast, in Poisson standard deviations.

The kernels of the component model share these arguments.

theta : (TERMS + terms,) array
    One series' settings and parameters, at the positions that are named below.
work : (FEATURES + parameters, columns) array
    Its rows hold the quantities that are named below. A column is a time when fitting, and a group
    of paths when simulating, so both use the same formulas.

``trace`` writes each column's state, ``describe`` derives the levels and features from it, and
``predict`` gives lam, d and w.

The constants were set by hand. A saved model does not store them, so changing one changes its
forecasts.
"""

import math
from typing import NamedTuple

import numpy as np

from .intrinsics import STRIDE, count_work, never_inline, no_overlap
from .jit import dual, inlined, inner
from .records import Floats
from .special import exp, log
from .vectors import add_scaled, assign, fill, multiply

#: The smoothing rates. Each is about a third of the one before, and the last smoother never
#: forgets. Weighted averages of these come close to any weights that fall steadily with age.
SMOOTHING_RATES = np.array([1.0, 0.4, 0.15, 0.05, 0.015, 0.0])
N_SMOOTHERS = 6
LONGEST = N_SMOOTHERS - 1

# Positions in theta. Those before TAIL are settings, which are never estimated.
#: The shape and rate of the level's gamma prior; 1 if the level's variance adds to the dispersion;
#: the largest training count; and the longest run of zeros that the zero form tells apart.
LEVEL_SHAPE, LEVEL_RATE, LEVEL_IS_UNCERTAIN, LARGEST_FITTED, LONGEST_RUN = range(5)
SMOOTHING_RATE = 5  # the first of six, one for each smoother
HOLDS_LEVEL = 11  # 1 if the fading and a negative bias lapse in forecasts, as the trend does
SPIKE_LIMIT = 12  # in usual misses, how far the slower smoothers follow a spike; 0 for no limit
# The others are named after the parameters that ``ComponentINGARCH`` describes, where "excess" is
# the log overdispersion. They fall into four *channels*, by the quantity that they move.
TAIL = 13  # the log odds that a row comes from the wider distribution
ZERO_INTERCEPT, ZERO_RUN, ZERO_LEVEL, ZERO_SHARE = range(14, 18)
EXCESS, EXCESS_LEVEL, EXCESS_YOUTH, EXCESS_MISSES, EXCESS_SCALE, EXCESS_SEASON = range(18, 24)
POWER = 24  # "excess_power"
WEIGHTS = 25  # the log weight of each smoother. All from here on move the mean.
TILT, TRACKING, BIAS, TREND_FAST, TREND_MEDIUM, TREND_SLOW, AFTER_ZEROS, FADE = range(31, 39)
TERMS = 39  # from here on, the coefficients of the log scale

# The rows of a work array. The first ones are the state.
SUMS, SCALES = 0, 6  # S_k and C_k, six rows each
#: - SEEN: the number of counts, from the first above 0 on. RUN: the present run of zeros.
#: - MISSES / MISS_ROWS: the recent mean of the misses, each as a multiple of the usual miss.
#: - ALL_MISSES / SEEN: the usual miss, which is the mean of all of them.
#: - SALES / SALE_ROWS: the recent share of counts above 0.
#: - LARGEST: the largest real count. Simulated counts do not raise it.
SEEN, RUN, MISSES, MISS_ROWS, ALL_MISSES, SALES, SALE_ROWS, LARGEST = range(12, 20)
SIGNALS = 20  # each smoother's tracking signal, between -1 and 1
STATE_SIZE = 26
LEVELS = 26  # m_k, six rows
#: - SCALE, LAM, D and W: c, lam, d and w.
#: - LEVEL_DISPERSION: the level's squared coefficient of variation, which is added to d.
#: - LOG_SIZE: log(1 + the slowest smoother's level) less _USUAL_SIZE. The tilt multiplies it.
#: - TOTAL: the sum of the smoothers' unnormalised weights. BASE: the weighted mean of their levels.
#: - SPARE and OTHER: scratch rows, which any call may overwrite.
SCALE, LEVEL_DISPERSION, LOG_SIZE, TOTAL, BASE, LOG_LAM, LAM, D, W, SPARE, OTHER = range(32, 43)
SCORES = 43  # derivatives of the row's log-likelihood in each channel
INFORMATION = 47  # and their information
SENSITIVITIES = 51  # derivatives of the log intensity in each smoother's sum
ROW_WEIGHT = 57  # the share of a usual row that each counts for
LOGLIK = 58
DEMAND = 59  # the count that is fed back: in a censored row, its mean given the bound
PAUSE = 60  # the steps for which the calendar is closed after the row
#: For each smoother: the log of 1 less its squared signal, the share of its weight that it keeps,
#: and the level that it then stands for.
ON_TRACK, KEPT, TRACKED = 61, 67, 73
HIGHEST_LOG_LAM = 79  # the bound that _CEILING sets
#: Six rows each, for the ``RowDerivatives`` of the usual and of the wider negative binomial.
USUAL_DERIVATIVES, WIDE_DERIVATIVES = 80, 86
FEATURES = 92  # row FEATURES + j is the derivative of parameter j's channel in that parameter
TAIL_CHANNEL, ZERO_CHANNEL, DISPERSION_CHANNEL, MEAN_CHANNEL = range(4)

#: Tracking signals are smoothed at the rate of this smoother. That averages about 20 rows, so
#: chance seldom takes a signal beyond 0.3.
_SIGNAL = 3
#: Each level is shrunk towards the next slower one, with the weight of this many usual rows. That
#: is small enough to matter only when C_k is near 0: after missing counts, and in seasons so quiet
#: that one count would otherwise stand for thousands.
LEANING = 0.02
#: The dispersion of the wider distribution, over that of the usual one. A ratio near 1 would leave
#: the two alike, and a far larger one would cover only the wildest counts.
TAIL_WIDTH = 8.0
#: A log weight or log odds that switches its part off. Its exponential is lost in rounding beside
#: 1, and it is finite, so sums and products with it stay finite.
OFF = -40.0
#: Recent misses, and the recent share of counts above 0, are averages over about 10 and 14 rows.
#: Shorter averages would be noisier, and longer ones slower to show a change.
_KEEP_MISSES, _KEEP_SALES = 0.9, 0.93
#: Those averages start from this many usual misses, and from this many sales and as many zeros.
#: That keeps their logs finite, and a few rows outweigh it.
_USUAL_MISSES, _USUAL_SALES = 2.0, 0.3
#: A count is believed as at most this many times the expected one, plus the margin. That
#: spares outbreaks and bulk orders, and a real jump gets through in two or three rows.
_FREAK_RATIO, _FREAK_MARGIN = 30.0, 100.0
#: Keeps the scale of a miss positive where nothing is expected and nothing comes. It is small
#: beside the variance of any row that expects a few counts.
_LEAST_VARIANCE = 0.3
#: Added to the level before the zero form takes its log, which would run off in a series that
#: hardly ever sells. Levels far below one count in 20 rows then all look alike.
_LOWEST_LEVEL = 0.05
#: The tilt leaves the weights as they are at this log size, a level of 3.5. It only fixes the level
#: at which the weights and their priors apply as given.
_USUAL_SIZE = 1.5
#: Growth is damped above the largest real count, and ends at this many times that. No intensity is
#: higher, unless the row's scale lifts it. A lower ceiling would cut off real outbreaks, and a
#: higher one would let a few explosive paths decide a forecast's mean.
_CEILING = 10.0
_LOG_CEILING = math.log(_CEILING)
#: A trend reads no wider gap between the logs of two smoothers. One that is wider, a factor of 20,
#: comes from a single outlier and not from growth.
_WIDEST_GAP = 3.0
#: The variance is at most this many times lam (1 + lam), which keeps tails short enough to sum.
MOST_OVERDISPERSION = 100.0
#: Intensities and zero probabilities stay inside these, so that every count remains possible. The
#: intensities run from about 1e-11 to 1e13, and only their orders of magnitude matter.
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
    """exp(fade): the factor by which the sums of past counts shrink at each row."""
    return math.exp(theta[FADE])


class SmootherSettings(NamedTuple):
    """What ``advance`` needs of theta, worked out once for many rows."""

    kept: float  # as from ``kept_share``
    level: float  # that of the series' peers
    rows: float  # how many rows that level is worth; 0 if it has no peers
    smoothing_rates: tuple[float, ...]
    tracks: bool  # whether the smoothers have tracking signals
    spike_limit: float


@inlined
def smoothing_rates_of(theta: Floats) -> tuple[float, ...]:
    """They are a tuple because a view of theta would cost reference counting in a loop."""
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
    """The settings of one series.

    With peers, the smoothers start from the mean of the level's gamma prior. That prior is worth as
    much as ``shape`` Poisson counts. Overdispersed rows each say less, so it is worth
    ``shape * overdispersion / level`` of those, up to ``shape``.
    """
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
    """The count, cut down if it is absurdly far above the expected one."""
    return min(count, _FREAK_RATIO * expected + _FREAK_MARGIN)


@inlined
def left_after(pause: float, smoothing_rate: float) -> float:
    """The share that a smoother keeps over some steps without counts."""
    return (1.0 - smoothing_rate) ** pause if pause > 0.0 else 1.0


@inner
def wait(work: Floats, column: int, pause: float, settings: SmootherSettings) -> None:
    """Let the smoothers of a column age while the calendar is closed."""
    for k in range(N_SMOOTHERS):
        left = left_after(pause, settings.smoothing_rates[k])
        work[SUMS + k, column] *= left
        work[SCALES + k, column] *= left


@inlined
def _track(
    work: Floats, column: int, count: float, scale: float, noise: float, smoothing_rate: float
) -> None:
    """Update each smoother's tracking signal (Trigg, 1964), which shows if it errs on one side.

    The signal is an exponential average of ``error / (|error| + noise)``. That lies between -1 and
    1, so a spike moves a signal no more than one row of a new level does. The quickest smoother has
    no signal, since it has no quicker one to hand its weight to.
    """
    for k in range(1, N_SMOOTHERS):
        rows = work[SCALES + k, column] + LEANING
        error = count * rows - scale * work[SUMS + k, column]  # times rows, to save a division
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

    The columns may be the same. The first count above 0 starts the smoothers, from the level of the
    series' peers if it has any.

    Parameters
    ----------
    count : float
        NaN if it is missing. The smoothers then only age.
    scale : float
        The row's scale c.
    weight : float
        The share of a usual row that this one counts for, at most 1. It multiplies the smoothing
        rates, so a row of little exposure displaces little of the past.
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
    if count == 0.0 and not started:  # Leading zeros only lower the slowest smoother's level.
        work[SCALES + LONGEST, new] += scale
        return

    trimmed = count  # The two quickest smoothers are not trimmed, so a new level gets through.
    if started:
        recent = work[SUMS + 1, new] + work[SUMS + 2, new]
        expected = scale * recent / (work[SCALES + 1, new] + work[SCALES + 2, new] + LEANING)
        usual = scale * work[SUMS + LONGEST, new] / (work[SCALES + LONGEST, new] + LEANING)
        count = capped(count, max(expected, usual))
        # The count adds to the variance, or any count would be a huge miss where none is expected.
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
            # A smoother holds about 1 / smoothing rate rows, so the peers get fewer than that.
            rows = settings.rows / (1.0 + settings.smoothing_rates[k] * settings.rows)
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
    """Run the smoothers over the rows ``first:end``, from the state in column ``first``.

    Column t must have its DEMAND, SCALE, ROW_WEIGHT and PAUSE. The state after row t goes into
    column t + 1. The recorded counts ``y`` serve only to keep LARGEST.
    """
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
    """How much older, on average, the counts of smoother k + 1 are than those of smoother k."""
    return 1.0 / theta[SMOOTHING_RATE + k + 1] - 1.0 / theta[SMOOTHING_RATE + k]


@inner
def describe(work: Floats, n: int, theta: Floats, for_gradient: bool) -> None:
    """From the states of the first n columns, fill in their levels and features.

    The columns must also have their SCALE, and the feature of EXCESS_SEASON. Besides the features
    below, it writes LEVELS, ON_TRACK, LOG_SIZE, LEVEL_DISPERSION and HIGHEST_LOG_LAM. Unless it is
    ``for_gradient``, it may skip a feature whose coefficient is 0.

    Notes
    -----
    Intercepts have the feature 1. The others are::

        BIAS            the damping, which falls from 1 at the largest count to 0 at the ceiling
        TREND_FAST + k  damping * log((c m_k + 1) / (c m_{k+1} + 1)) / age_gap(k)
        AFTER_ZEROS     log(1 + run of zeros)
        EXCESS_LEVEL    log m_5
        EXCESS_YOUTH    1 / (1 + counts seen)
        EXCESS_MISSES   log(recent misses / usual miss)
        EXCESS_SCALE    log c
        ZERO_RUN        log(1 + run of zeros), up to the longest run
        ZERO_LEVEL      log m_3
        ZERO_SHARE      the log odds of a zero in recent rows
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
    assign(work[LOG_SIZE, :n], size)  # The tilt's row will be overwritten by its derivative.
    if theta[AFTER_ZEROS] != 0.0 or for_gradient:
        _log(work[FEATURES + AFTER_ZEROS, :n], work[RUN, :n], 1.0)

    ones = work[FEATURES + TAIL, :n]
    fill(ones, 1.0)
    assign(work[FEATURES + EXCESS, :n], ones)
    _log(work[FEATURES + EXCESS_LEVEL, :n], longest, 0.0)
    youth = work[FEATURES + EXCESS_YOUTH, :n]
    divide(youth, ones, 0.0, work[SEEN, :n], 1.0)
    for t in range(n):
        if work[SEEN, t] == 0.0:  # Before any count, LEVEL_DISPERSION says how little is known.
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
    """Add to ``out`` the features from ``begin`` to ``end``, each times its coefficient."""
    never_inline()
    for j in range(begin, end):
        if theta[j] != 0.0:
            add_scaled(out, theta[j], work[FEATURES + j, : out.size])


@inlined
def weighed_levels(theta: Floats) -> int:
    """The row of ``work`` at which the six levels that the intensity averages begin."""
    return LEVELS if is_off(theta[TRACKING]) else TRACKED


@inner
def _fill_tracked(work: Floats, n: int, theta: Floats) -> None:
    """Let a smoother that keeps erring on one side hand its weight to the next quicker one.

    With the signal s, it keeps the share ``(1 - s^2) ** exp(tracking)``. That goes into KEPT.
    TRACKED takes the blend, by that share, of its level and the quicker smoother's blend.
    """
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
    """Fill in LAM, D and W for the first n columns, after ``describe``.

    The log intensity takes the features from BIAS up to, but without, position ``last`` of theta.
    So FADE gives the model itself, and BIAS leaves out the bias and the trends. A search passes the
    size of theta, to move the fading and the terms linearly about their traced values.

    Smoother k has the unnormalised weight ``exp(theta[WEIGHTS + k] - k tilt log_size)``. That is
    left in row ``FEATURES + WEIGHTS + k``, and the sum of all six in TOTAL.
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
    add_scaled(log_lam, 1.0, work[FEATURES + EXCESS_SCALE, :n])  # That feature is log c.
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
    """Fill in SCALE and ROW_WEIGHT, for as many columns as ``exposure`` has.

    The scale is ``exposure * exp(theta[TERMS:] @ terms)``. ``terms`` is a whole batch's (terms,
    rows), and is read from row ``first`` on.
    """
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
