"""Change points: a filter over the segments in which a series may lie at present.

At any row a series either follows its smoothers, or lies in a segment that began at an earlier row
and has a constant level, a linear trend or an exponential one. This is Bayesian online change-point
detection (Adams and MacKay, 2007; Fearnhead and Liu, 2007). Each segment has a Kalman filter for
its level and slope, and learns its own overdispersion and outliers.

The filter keeps a fixed number of segments, each in a *slot*. Slot ``shape * N_OCTAVES + octave``
holds a segment of that shape whose age is from ``2**octave`` up to twice that. One row takes three
calls: ``move`` steps forward, ``describe`` gives each slot's distribution, and ``observe`` takes in
the count.

All of them work in place on ``table``, a flat array of WORK_SIZE whose first TABLE_SIZE numbers are
the state. Its fixed offsets let the loops over slots vectorise. ``smoothing`` defines scale,
dispersion and overdispersion.
"""

import math
from typing import Any, NamedTuple

from .censoring import nbinom_tail
from .intrinsics import never_inline
from .jit import dual, inlined, inner, reduction
from .records import Floats
from .smoothing import MOST_OVERDISPERSION, STATE_SIZE, capped
from .smoothing_paths import HUGE
from .special import exp, log, saturated

#: Each shape keeps its likeliest segment of 1 row, of 2 to 3 rows, of 4 to 7, and so on to 128 or
#: more. Young segments thus have time to gather evidence, and the cost of a row is fixed.
N_OCTAVES, N_SHAPES = 8, 3
N_SLOTS = N_OCTAVES * N_SHAPES
CONSTANT, LINEAR, EXPONENTIAL = range(N_SHAPES)

# The state of slot s lies at each of these offsets plus s. WEIGHT is the segment's probability, and
# the five after AGE are its Kalman filter. Levels are for a scale of 1, and the slope of an
# exponential trend is a share of its level.
WEIGHT, AGE, LEVEL, SLOPE, LEVEL_VARIANCE, COVARIANCE, SLOPE_VARIANCE = range(0, 168, N_SLOTS)
# The estimate of the segment's log overdispersion, and the precision of that.
LOG_OVERDISPERSION, OVERDISPERSION_PRECISION = range(168, 216, N_SLOTS)
# The counts seen, the expected number of outliers among them, and those outliers' sum and largest.
# A new segment inherits these, so ROWS can exceed its age.
ROWS, OUTLIERS, OUTLIER_SUM, LARGEST_OUTLIER = range(216, 312, N_SLOTS)
_SLOTS_END = LARGEST_OUTLIER + N_SLOTS
# Then comes the state of the series as a whole.
SMOOTHERS = _SLOTS_END  # the chance that it follows its smoothers
BLANKS = _SLOTS_END + 1  # the rows since its last count that was not censored
TRUST = _SLOTS_END + 2  # forecasts multiply the segments' weights by this
ODDS, LATER_HAZARD = _SLOTS_END + 3, _SLOTS_END + 4  # as in ``priors.Changes``
USUAL_OVERDISPERSION = _SLOTS_END + 5  # the prior's mean for the log overdispersion
#: 1 in an adaptive model. It discounts a young segment from the first step of a forecast on, and
#: not only from the second. It also keeps outliers as multiples of 1 plus the segment's level, and
#: not as counts.
ADAPTIVE = _SLOTS_END + 6
TABLE_SIZE = _SLOTS_END + 7
#: A model with change points has a table after the state of its smoothers.
WHOLE_STATE = STATE_SIZE + TABLE_SIZE
# A working copy also has each slot's distribution for the present row. LEVEL_DISPERSION is the
# level's squared coefficient of variation.
MEAN, LOG_LEVEL, DISPERSION, LEVEL_DISPERSION, OUTLIER_CHANCE, OUTLIER_MEAN = range(
    320, 464, N_SLOTS
)
# In a censored row: the chance that a usual count reaches the bound, and its moments if it does.
TAIL_CHANCE, TAIL_MEAN, TAIL_VARIANCE = range(464, 536, N_SLOTS)
FORECAST_WEIGHT = TAIL_VARIANCE + N_SLOTS  # WEIGHT, as the row's forecast has it
WORK_SIZE = FORECAST_WEIGHT + N_SLOTS

# The priors. They were chosen on the data and simulations that docs/accuracy.md lists. Higher
# chances of a change would follow a real one sooner, and take more noise for one.
#: The chance that a series starts in a segment; that it jumps to a new level at any later count;
#: and that it turns into a trend of either shape there.
FIRST_CHANGE, _JUMP, TURN = 0.7, 0.005, 0.0015
_ANY_CHANGE = _JUMP + 2.0 * TURN
#: A segment gives way to the smoothers at the odds HAZARD / (age + 5), so the longer it has lasted,
#: the longer it is expected to.
HAZARD, _HAZARD_ROWS = 0.35, 5.0
#: The prior standard deviation of a new slope, as a share of the level in each row. The first is
#: far smaller, so that quick growth is taken to be exponential.
_LINEAR_SD, _EXPONENTIAL_SD = 0.015, 0.12
#: Without new counts, a slope dies away over about this share of the rows that showed it. So a
#: trend is not carried further than it has been seen.
_TREND_REACH = 0.5
#: A trend is young for this many rows. A power of 2 makes that the first five slots of its shape.
YOUNG_ROWS = 32.0
#: The prior on outliers: as if 30 rows had held 0.3 of them, of the size of the level. So they
#: start at 1% of rows, and a series' first real one outweighs the prior's.
_PRIOR_ROWS, _PRIOR_OUTLIERS = 30.0, 0.3
#: The precision of a new segment's log overdispersion, which is a standard deviation of 1.1; and
#: the share of the precision gained since that each row keeps. So it remembers about 70 rows.
_PRIOR_PRECISION, _KEEP_PRECISION = 0.8, 0.985
#: The shape of the gamma prior on a new level: Jeffreys'. No level becomes vaguer than that.
_LEVEL_SHAPE = 0.5
#: Levels, dispersions and their variances stay above the first figure, since they are divisors.
#: Weights stay above the second, since a weight of 0 marks an empty slot and could never recover.
#: Only their orders of magnitude matter.
TINY, _LEAST_WEIGHT = 1e-9, 1e-100


class Row(NamedTuple):
    """What the smoothers' model says of a row.

    A segment's log overdispersion there is
    ``LOG_OVERDISPERSION + log_factor + power * log(level)``.
    """

    scale: float
    log_factor: float  # from the row's scale and season
    power: float
    usual_level: float  # the median of a new level
    demand: float  # the count; if it is censored, its mean given the bound


@dual
def ending_chance(age: Any, hazard: Any) -> Any:
    """The chance that a segment of this age does not reach the next row."""
    return hazard / (age + _HAZARD_ROWS + hazard)


@dual
def later_hazard(hazard: float, rows_seen: Any) -> Any:
    """The hazard in forecasts, for a segment that has seen so many rows.

    A segment of a few rows is mostly a passing spike. So the hazard is doubled at five rows and
    rises steeply below that, while at ten rows it has hardly changed.
    """
    youth = _HAZARD_ROWS / rows_seen
    return hazard * (1.0 + youth * youth * youth * youth)


@dual
def trust(smoothers: Any, odds: float) -> Any:
    """The factor on the segments' weights that multiplies their odds against the smoothers.

    ``smoothers`` is the smoothers' probability, and ``odds`` the factor on the odds.
    """
    return odds / (smoothers + (1.0 - smoothers) * odds)


@reduction
def move(table: Floats) -> None:
    """Step to the next row: the prediction step of the filter.

    Each segment may end, which hands its weight to the smoothers. Otherwise its level follows its
    slope, and its variances grow as in an extended Kalman filter. The chance of a new change is
    taken from all weights here, and ``observe`` gives it to the new segments.

    Over rows without a count, as in a forecast, no change begins, the later hazard applies, and
    slopes die away.
    """
    never_inline()
    blanks, learnt_hazard = table[BLANKS], table[LATER_HAZARD]
    change = 0.0 if blanks else _ANY_CHANGE  # No count would show where it had gone.
    ended = 0.0
    for s in range(N_SLOTS):
        age, level = table[AGE + s], table[LEVEL + s]
        is_exponential = s >= EXPONENTIAL * N_OCTAVES
        rows_seen = max(age - blanks, 1.0)
        hazard = later_hazard(learnt_hazard, rows_seen) if blanks else HAZARD
        reach = _TREND_REACH * rows_seen
        # Over h blanks, the product of these is near exp(-(h / reach)^2 / 2).
        kept = 1.0 / (1.0 + blanks / (reach * reach))
        lasting = 1.0 - ending_chance(age, hazard)
        if is_exponential and table[SLOPE + s] > 0.0:
            lasting *= kept  # Compound growth does not just slow: it ends.
        ended += table[WEIGHT + s] * (1.0 - lasting)
        table[WEIGHT + s] *= lasting * (1.0 - change)
        table[AGE + s] = age + 1.0

        by_slope = level if is_exponential else 1.0  # the new level's derivative in the slope
        growth = kept * table[SLOPE + s] * by_slope / level
        growth = min(max(growth, -0.5), 1.0)  # A row at most halves or doubles the level.
        by_level = 1.0 + growth if is_exponential else 1.0
        table[SLOPE + s] = growth * level / by_slope
        level = min(max(level * (1.0 + growth), TINY), HUGE)
        table[LEVEL + s] = level

        slope_variance = kept * kept * table[SLOPE_VARIANCE + s]
        old_covariance = kept * table[COVARIANCE + s]
        covariance = by_level * old_covariance + by_slope * slope_variance
        variance = by_level * (by_level * table[LEVEL_VARIANCE + s] + by_slope * old_covariance)
        variance = max(variance + by_slope * covariance, TINY * level * level)
        # The level's variance is capped at that of its prior.
        cut = min(level * level / (_LEVEL_SHAPE * variance), 1.0)
        table[LEVEL_VARIANCE + s], table[COVARIANCE + s] = cut * variance, cut * covariance
        table[SLOPE_VARIANCE + s] = cut * slope_variance
    table[SMOOTHERS] = (table[SMOOTHERS] + ended) * (1.0 - change)
    table[BLANKS] = blanks + 1.0


@reduction
def fill_forecast_weights(table: Floats) -> None:
    """Write the weights that the segments have in the forecast of a row, just after ``move``.

    At the first step after a count, ``move`` has applied the usual hazard. An adaptive model's
    forecast swaps that for the later hazard, so that one odd count is not taken for a new level.
    """
    never_inline()
    is_doubted = table[ADAPTIVE] > 0.0 and table[BLANKS] == 1.0
    learnt_hazard = table[LATER_HAZARD]
    for s in range(N_SLOTS):
        age = table[AGE + s] - 1.0
        lasting = 1.0 - ending_chance(age, later_hazard(learnt_hazard, max(age, 1.0)))
        factor = lasting / (1.0 - ending_chance(age, HAZARD)) if is_doubted else 1.0
        table[FORECAST_WEIGHT + s] = factor * table[WEIGHT + s]


@inlined
def _dispersion(log_overdispersion: float, mean: float) -> float:
    return min(exp(log_overdispersion), MOST_OVERDISPERSION * (1.0 + mean)) / mean


@reduction
def describe(table: Floats, row: Row) -> None:
    """Fill in each slot's distribution for a row: the fields from MEAN to OUTLIER_MEAN.

    A count is an outlier with OUTLIER_CHANCE, and otherwise negative binomial.
    """
    never_inline()
    scale, log_factor, power = row.scale, row.log_factor, row.power
    adaptive = table[ADAPTIVE]
    for s in range(N_SLOTS):
        level = table[LEVEL + s]
        log_level = log(level)
        table[MEAN + s], table[LOG_LEVEL + s] = scale * level, log_level
        log_overdispersion = table[LOG_OVERDISPERSION + s] + log_factor + power * log_level
        table[DISPERSION + s] = _dispersion(log_overdispersion, scale * level)
        table[LEVEL_DISPERSION + s] = table[LEVEL_VARIANCE + s] / (level * level)
        outliers = _PRIOR_OUTLIERS + table[OUTLIERS + s]
        table[OUTLIER_CHANCE + s] = outliers / (_PRIOR_ROWS + table[ROWS + s])
        # The largest outlier is believed only as far as the others bear it out.
        unit = 1.0 + adaptive * level
        largest = unit * table[LARGEST_OUTLIER + s]
        others = _PRIOR_OUTLIERS * level + max(unit * table[OUTLIER_SUM + s] - largest, 0.0)
        outlier_sum = others + capped(largest, others / outliers)
        table[OUTLIER_MEAN + s] = scale * outlier_sum / outliers


@inlined
def whole_dispersion(table: Floats, s: int) -> float:
    """The dispersion of a count that is no outlier, including the uncertainty of its level."""
    dispersion = table[DISPERSION + s]
    return max(dispersion + table[LEVEL_DISPERSION + s] * (1.0 + dispersion), TINY)


@inlined
def _vague_chance(count: float, is_bound: bool, median: float) -> float:
    """The probability of a count that is an outlier or a jump; if ``is_bound``, of at least that.

    The distribution is log-logistic with shape 1/2, whose tail is so heavy that the count may be of
    any size: ``P(Y >= y) = 1 / (1 + sqrt(y / median))``.
    """
    low, high, middle = math.sqrt(count), math.sqrt(count + 1.0), math.sqrt(median)
    per_share_of_tail = 1.0 if is_bound else (low + high) * (middle + high)
    return middle / ((middle + low) * per_share_of_tail)


@inner
def _describe_tails(table: Floats, bound: float) -> None:
    """Fill in each slot's TAIL_CHANCE, TAIL_MEAN and TAIL_VARIANCE for a censored count."""
    never_inline()
    for s in range(N_SLOTS):
        tail = nbinom_tail(bound, table[MEAN + s], whole_dispersion(table, s))
        table[TAIL_CHANCE + s] = math.exp(tail.log_chance)
        table[TAIL_MEAN + s], table[TAIL_VARIANCE + s] = tail.mean, tail.variance


@reduction
def _update_slots(
    table: Floats, count: float, is_bound: bool, scale: float, held_out: float
) -> float:
    """Update each slot by a count, after ``describe``. Returns the sum of their new weights.

    Each weight is multiplied by the count's probability, and is not normalised. The count then
    updates the slot's outliers as far as it is likely to be one. As far as it is not, it updates
    the overdispersion, the level and the slope. A censored count enters those by its mean and
    variance beyond the bound.

    ``held_out`` is as for ``observe``. The loop must vectorise, which is why it is one long body.
    """
    never_inline()
    log_rate, constant = log(max(count, 1.0) / scale), saturated(count)
    total, usual_overdispersion, adaptive = 0.0, table[USUAL_OVERDISPERSION], table[ADAPTIVE]
    per_scale = 1.0 / scale  # Divisions take most of the time here.
    for s in range(N_SLOTS):
        level, mean, count_d = table[LEVEL + s], table[MEAN + s], table[DISPERSION + s]
        d = whole_dispersion(table, s)

        # The negative binomial, by Gosper's form of Stirling's formula. It is within 1%.
        size = 1.0 / d
        more = count + size
        core = count * (table[LOG_LEVEL + s] - log_rate) + more * log(more / (mean + size))
        usual = exp(core + constant) * math.sqrt((more + 1 / 6) / (size + 1 / 6)) * size / more
        usual = table[TAIL_CHANCE + s] if is_bound else usual
        usual *= 1.0 - table[OUTLIER_CHANCE + s]
        outlying = table[OUTLIER_CHANCE + s] * _vague_chance(
            count, is_bound, table[OUTLIER_MEAN + s]
        )
        weight = table[WEIGHT + s] * (usual + outlying)
        table[WEIGHT + s] = weight
        total += weight
        is_usual = usual / (usual + outlying)
        table[ROWS + s] += 1.0
        # An outlier in a row of little scale says less of their size, and adds only its count.
        table[OUTLIERS + s] += (1.0 - is_usual) * min(scale, 1.0)
        outlier = (1.0 - is_usual) * count / (max(scale, 1.0) * (1.0 + adaptive * level))
        table[OUTLIER_SUM + s] += outlier
        table[LARGEST_OUTLIER + s] = max(table[LARGEST_OUTLIER + s], outlier)

        # A scoring step for the log overdispersion, from the error under held-out seasonal indices.
        demand = table[TAIL_MEAN + s] if is_bound else count
        unseen = table[TAIL_VARIANCE + s] if is_bound else 0.0
        error, variance = demand - mean, mean * (1.0 + d * mean)
        per_variance = 1.0 / variance
        share = count_d * mean * mean * per_variance
        worth = is_usual * share / (2.0 + 6.0 * d + per_variance)  # The divisor is kurtosis - 1.
        learnt = (
            _KEEP_PRECISION * (table[OVERDISPERSION_PRECISION + s] - _PRIOR_PRECISION)
            + worth * share
        )
        table[OVERDISPERSION_PRECISION + s] = _PRIOR_PRECISION + learnt
        surprise = ((demand - held_out * mean) ** 2 + unseen) * per_variance - 1.0
        # What is forgotten gives way to the prior, as over a run of zeros, which tells nothing.
        pull = (
            (1.0 - _KEEP_PRECISION)
            * _PRIOR_PRECISION
            * (usual_overdispersion - table[LOG_OVERDISPERSION + s])
        )
        # One row raises the overdispersion by at most the factor e.
        table[LOG_OVERDISPERSION + s] += min(
            (worth * surprise + pull) / (_PRIOR_PRECISION + learnt), 1.0
        )

        # A Kalman step for the level and the slope.
        noise = (
            mean
            * (1.0 + count_d * mean * (1.0 + table[LEVEL_DISPERSION + s]))
            * (per_scale * per_scale)
        )
        level_variance, covariance = table[LEVEL_VARIANCE + s], table[COVARIANCE + s]
        per_total = 1.0 / (is_usual * level_variance + noise)
        precision = is_usual * per_total
        new_level = max(level + precision * level_variance * error * per_scale, TINY)
        table[LEVEL + s] = new_level
        table[SLOPE + s] += precision * covariance * error * per_scale
        # Earlier counts were as noisy as the new level implies. For a constant level of Poisson
        # counts, this makes it the exact gamma posterior.
        ratio = new_level / level
        rescale = ratio * (1.0 + count_d * mean * ratio) / (1.0 + count_d * mean)
        left = rescale * noise * per_total
        slope_variance = max(table[SLOPE_VARIANCE + s] - precision * covariance * covariance, 0.0)
        of_rate = 1.0 / ratio if s >= EXPONENTIAL * N_OCTAVES else 1.0
        table[LEVEL_VARIANCE + s], table[COVARIANCE + s] = (
            left * level_variance,
            left * covariance * of_rate,
        )
        table[SLOPE_VARIANCE + s] = rescale * slope_variance * of_rate * of_rate
    return total


@inner
def _promote(table: Floats) -> None:
    """Move each segment that has outgrown its slot into the next.

    If that is taken, the likelier of the two stays there, with the weight of both.
    """
    for shape in range(N_SHAPES):
        for octave in range(N_OCTAVES - 2, -1, -1):
            s = shape * N_OCTAVES + octave
            weight = table[WEIGHT + s]
            if weight > 0.0 and table[AGE + s] >= 2 << octave:
                merged_weight = weight + table[WEIGHT + s + 1]
                if weight > table[WEIGHT + s + 1]:
                    for field in range(0, _SLOTS_END, N_SLOTS):
                        table[field + s + 1] = table[field + s]
                table[WEIGHT + s], table[WEIGHT + s + 1] = 0.0, merged_weight


@reduction
def _averages(table: Floats) -> tuple[float, ...]:
    """The slots' weighted means of LEVEL, LOG_OVERDISPERSION, and the four fields from ROWS on."""
    never_inline()
    weights = level = log_overdispersion = rows = outliers = outlier_sum = largest = 0.0
    for s in range(N_SLOTS):
        weight = table[WEIGHT + s]
        weights += weight
        level += weight * table[LEVEL + s]
        log_overdispersion += weight * table[LOG_OVERDISPERSION + s]
        rows += weight * table[ROWS + s]
        outliers += weight * table[OUTLIERS + s]
        outlier_sum += weight * table[OUTLIER_SUM + s]
        largest += weight * table[LARGEST_OUTLIER + s]
    r = 1.0 / weights
    return r * level, r * log_overdispersion, r * rows, r * outliers, r * outlier_sum, r * largest


@reduction
def _normalise(table: Floats, total: float) -> tuple[float, float]:
    """Divide the weights by a total. Returns the average LEVEL and LEVEL_VARIANCE."""
    never_inline()
    weights = level = variance = 0.0
    for s in range(N_SLOTS):
        weight = max(table[WEIGHT + s] / total, _LEAST_WEIGHT if table[WEIGHT + s] > 0.0 else 0.0)
        table[WEIGHT + s] = weight
        weights += weight
        level += weight * table[LEVEL + s]
        variance += weight * table[LEVEL_VARIANCE + s]
    return level / weights, variance / weights


@inner
def _begin(table: Floats, shape: int, weight: float, level: float, variance: float) -> None:
    """Put a new segment into the first slot of its shape."""
    s = shape * N_OCTAVES
    slope_sd = _LINEAR_SD * level if shape == LINEAR else _EXPONENTIAL_SD
    table[WEIGHT + s] = max(weight, _LEAST_WEIGHT)
    table[AGE + s], table[LEVEL + s], table[SLOPE + s] = 1.0, level, 0.0
    table[LEVEL_VARIANCE + s], table[COVARIANCE + s] = variance, 0.0
    table[SLOPE_VARIANCE + s] = 0.0 if shape == CONSTANT else slope_sd * slope_sd
    table[OVERDISPERSION_PRECISION + s] = _PRIOR_PRECISION


@inner
def observe(
    table: Floats, count: float, is_bound: bool, row: Row, smoothers_loglik: float, held_out: float
) -> None:
    """Take in a row's count, after ``describe``, and begin a segment of each shape there.

    A constant level starts afresh from this count, and a trend starts from the present level.

    Parameters
    ----------
    is_bound : bool
        Whether the count is censored, and so only a lower bound.
    smoothers_loglik : float
        The count's log probability under the smoothers, which compete with the segments.
    held_out : float
        The factor on the row's scale under seasonal indices that had not seen the count. The
        overdispersion is learnt from the errors under those.
    """
    never_inline()
    # New segments take over what the others knew of the noise before this count.
    is_first = table[WEIGHT] == 0.0
    if is_first and count == 0.0:  # Like the smoothers, segments start at the first count above 0.
        return
    log_overdispersion, rows, outliers, outlier_sum, largest = (
        table[LOG_OVERDISPERSION],
        0.0,
        0.0,
        0.0,
        0.0,
    )
    first_count, scale = row.demand, row.scale
    if not is_first:
        usual, log_overdispersion, rows, outliers, outlier_sum, largest = _averages(table)
        first_count = capped(first_count, scale * max(usual, table[LEVEL]))

    # The gamma posterior of a new level, from this count alone.
    level = (first_count + _LEVEL_SHAPE) / (
        scale + _LEVEL_SHAPE / max(row.usual_level, first_count / scale)
    )
    d = _dispersion(log_overdispersion + row.log_factor + row.power * log(level), scale * level)
    level_dispersion = min(
        (1.0 + d * scale * level) / (first_count + _LEVEL_SHAPE), 1.0 / _LEVEL_SHAPE
    )
    if is_first:
        smoothers = 1.0 - FIRST_CHANGE
        for shape in range(N_SHAPES):
            _begin(table, shape, FIRST_CHANGE / N_SHAPES, level, level_dispersion * level * level)
    else:
        smoothers = table[SMOOTHERS] * exp(smoothers_loglik)
        if is_bound:
            _describe_tails(table, count)
        going_on = smoothers + _update_slots(table, count, is_bound, scale, held_out)
        jumping = _JUMP * _vague_chance(count, is_bound, scale * row.usual_level)
        turning = TURN * going_on
        total = going_on + jumping + 2.0 * turning
        smoothers = max(smoothers / total, _LEAST_WEIGHT)
        present, variance = _normalise(table, total)
        _promote(table)
        _begin(table, CONSTANT, jumping / total, level, level_dispersion * level * level)
        _begin(table, LINEAR, turning / total, present, variance)
        _begin(table, EXPONENTIAL, turning / total, present, variance)
    for s in range(0, N_SLOTS, N_OCTAVES):
        table[LOG_OVERDISPERSION + s], table[ROWS + s] = log_overdispersion, rows
        table[OUTLIERS + s], table[OUTLIER_SUM + s] = outliers, outlier_sum
        table[LARGEST_OUTLIER + s] = largest
    table[SMOOTHERS] = smoothers
    if not is_bound:  # No bound contradicts a rise, so trends lapse over those as over blanks.
        table[BLANKS] = 0.0
    table[TRUST] = trust(smoothers, table[ODDS])


@dual
def is_young_growth(table: Floats, s: int) -> bool:
    """Whether a slot holds an exponential trend that set in lately, after the series began."""
    return s >= EXPONENTIAL * N_OCTAVES and table[AGE + s] < min(YOUNG_ROWS, table[ROWS + s])


@inner
def favour_young_growth(table: Floats, factor: float) -> None:
    """Multiply the odds of young exponential trends by a factor, and normalise the weights."""
    total = table[SMOOTHERS]
    for s in range(N_SLOTS):
        if is_young_growth(table, s):
            table[WEIGHT + s] *= factor
        total += table[WEIGHT + s]
    for s in range(N_SLOTS):
        table[WEIGHT + s] /= total
    table[SMOOTHERS] /= total
    table[TRUST] = trust(table[SMOOTHERS], table[ODDS])
