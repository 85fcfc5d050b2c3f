"""The change-point filter on a batch of series, and the segments' share of their forecasts.

``segments`` has the filter for one row, and describes its ``table``. Both kernels here run after
those of the smoothers, and add to their results.
"""

import math

import numpy as np

from . import segments as g
from . import smoothing as m
from .censoring import censored_nbinom
from .families import nbinom
from .intrinsics import STRIDE, count_work, never_inline
from .jit import allocating_kernel, inner, reduction
from .records import Bools, Floats
from .smoothing_likelihood import (
    ROW_DEMAND,
    ROW_LOGLIK,
    ROW_SCALE,
    ROW_USUAL_LEVEL,
    Batch,
    Filtered,
    is_censored,
)
from .smoothing_paths import HUGE, Trips
from .special import exp, log, saturated
from .streams import Stream, gamma, normal_pair, poisson_count, uniform
from .vectors import assign, fill

#: Segments add three negative binomials to a row's distribution: for the likeliest segment, for the
#: others, and for outliers. Each has a weight, a mean and a dispersion.
N_COMPONENTS = 3
# The rows of ``hindsight``, which ``filter_segments`` describes.
CHARGE, HELD_OUT, GROWTH, IS_EARLY = range(4)
N_HINDSIGHTS = 4
#: Hardly a path falls to a segment with less weight than this: one in ten forecasts of a thousand
#: paths. So the error of its level is not worked out.
_NEGLIGIBLE = 1e-4
#: Steps of the golden ratio spread any run of paths evenly over the unit interval.
_GOLDEN_STEP = (math.sqrt(5.0) - 1.0) / 2.0


@inner
def _row(
    theta: Floats, scale: float, seasonal_dispersion: float, series_level: float, demand: float
) -> g.Row:
    """What the segments need to know of a row.

    A new level is expected midway between the series' level so far and the prior's mean.
    """
    by_scale = (theta[m.POWER] + theta[m.EXCESS_SCALE]) * log(scale)
    log_factor = by_scale + theta[m.EXCESS_SEASON] * seasonal_dispersion
    usual_level = 0.5 * (series_level + theta[m.LEVEL_SHAPE] / theta[m.LEVEL_RATE])
    return g.Row(scale, log_factor, theta[m.EXCESS_LEVEL], usual_level, demand)


@reduction
def _write_components(table: Floats, out: Floats) -> None:
    """Merge the slots into three components: the likeliest segment, the others, and outliers.

    ``out`` is (3, components), and takes their weights, means and dispersions. The other segments
    keep their joint mean and variance. Outliers are geometric, which is a dispersion of 1. What the
    weights leave of 1 belongs to the smoothers.
    """
    never_inline()
    best, highest = 0, table[g.FORECAST_WEIGHT]
    for s in range(g.N_SLOTS):
        if table[g.FORECAST_WEIGHT + s] > highest:
            best, highest = s, table[g.FORECAST_WEIGHT + s]
    others = others_mean = others_square = outlying = outlying_mean = 0.0
    for s in range(g.N_SLOTS):
        rare = table[g.FORECAST_WEIGHT + s] * table[g.OUTLIER_CHANCE + s]
        outlying += rare
        outlying_mean += rare * table[g.OUTLIER_MEAN + s]
        weight, mean = (table[g.FORECAST_WEIGHT + s] - rare) * (s != best), table[g.MEAN + s]
        others += weight
        others_mean += weight * mean
        others_square += weight * mean * mean * (1.0 + g.whole_dispersion(table, s))
    trust = table[g.TRUST]
    out[0, 0] = trust * table[g.FORECAST_WEIGHT + best] * (1.0 - table[g.OUTLIER_CHANCE + best])
    out[1, 0], out[2, 0] = table[g.MEAN + best], g.whole_dispersion(table, best)
    for k in range(1, N_COMPONENTS):
        out[0, k], out[1, k], out[2, k] = 0.0, 1.0, 1.0  # Outliers keep this dispersion.
    if trust * others > g.TINY:
        mean = others_mean / others
        d = max(others_square / (others * mean * mean) - 1.0, 0.0)
        out[0, 1], out[1, 1], out[2, 1] = trust * others, mean, min(d, m.MOST_OVERDISPERSION)
    if trust * outlying > g.TINY:
        out[0, 2], out[1, 2] = trust * outlying, outlying_mean / outlying


@inner
def _loglik(
    count: float, is_bound: bool, components: Floats, smoothers_loglik: float, constant: float
) -> float:
    """A count's log probability under the mixture of the segments' components and the smoothers.

    ``constant`` is the part that the families' formulas leave out. ``smoothers_loglik`` includes
    it.
    """
    never_inline()
    chance, left = 0.0, 1.0
    for k in range(N_COMPONENTS):
        weight = components[0, k]
        left -= weight
        lam, d = components[1, k], components[2, k]
        derivatives = censored_nbinom(count, lam, d) if is_bound else nbinom(count, lam, d)
        chance += weight * math.exp(derivatives[0] + constant)
    if chance == 0.0:  # It underflows, or no segment has begun.
        return math.log(left) + smoothers_loglik
    return math.log(chance + left * math.exp(smoothers_loglik))


@inner
def _filter_series(
    batch: Batch,
    theta: Floats,
    hindsight: Floats,
    out: Filtered,
    i: int,
    work: tuple[Floats, Floats],
    mark: int,
) -> int:
    """Run the filter over series i, and write its part of ``out``.

    ``work`` has room for a table and for one row's components. ``mark`` is the position of the
    series' first mark in ``out.marks``, and that of the next series is returned.
    """
    never_inline()
    table, components = work
    state = table[: g.TABLE_SIZE]
    assign(state, out.states[i, m.STATE_SIZE :])
    loglik = 0.0
    for t in range(batch.offsets[i], batch.offsets[i + 1]):
        if t % STRIDE == 0:
            count_work(g.N_SLOTS * STRIDE)
        while mark < out.marks.size and out.marks[mark] == t:
            assign(out.marked[mark, m.STATE_SIZE :], state)
            mark += 1
        count, is_bound = batch.y[t], is_censored(batch.censored, t)
        if hindsight[IS_EARLY, t]:
            if out.segments.size:
                fill(out.segments[t, 0], 0.0)
            if out.logliks.size and not math.isnan(count):
                loglik += out.rows[ROW_LOGLIK, t] + saturated(count)
            continue
        scale, level = out.rows[ROW_SCALE, t], out.rows[ROW_USUAL_LEVEL, t]
        row = _row(theta, scale, batch.seasonal_dispersion[t], level, out.rows[ROW_DEMAND, t])
        g.move(table)
        g.describe(table, row)
        if out.segments.size:
            components = out.segments[t]
        if out.segments.size or out.logliks.size:
            g.fill_forecast_weights(table)
            _write_components(table, components)
        if math.isnan(count):
            continue
        constant = saturated(count)
        smoothers_loglik = out.rows[ROW_LOGLIK, t] + constant
        if out.logliks.size:
            loglik += _loglik(count, is_bound, components, smoothers_loglik, constant)
        charged = smoothers_loglik + hindsight[CHARGE, t]
        g.observe(table, count, is_bound, row, charged, exp(hindsight[HELD_OUT, t]))
        if hindsight[GROWTH, t]:
            g.favour_young_growth(table, exp(hindsight[GROWTH, t]))
    assign(out.states[i, m.STATE_SIZE :], state)
    if out.logliks.size:
        out.logliks[i, 0] = loglik
    return mark


@allocating_kernel
def filter_segments(batch: Batch, theta: Floats, hindsight: Floats, out: Filtered) -> None:
    """Add the segments to what ``filter_rows`` has written, which must include ``out.rows``.

    Parameters
    ----------
    theta : (series, parameters) array
    hindsight : (N_HINDSIGHTS, rows) array
        Corrections for training rows, and 0 in others. The first three are logs of factors.

        - CHARGE: on the smoothers' likelihood, since they were fitted to the row.
        - HELD_OUT: on the row's scale, had the seasonal indices not seen the row.
        - GROWTH: on the odds of young growth, from what the panel's other series show.
        - IS_EARLY: 1 in rows that are too early for segments, and are left to the smoothers.
    out : Filtered
        Takes the tables after the smoothers' states, each row's components, and the mixture's
        log-likelihood in place of the smoothers'.
    """
    table, components, mark = np.empty(g.WORK_SIZE), np.empty((3, N_COMPONENTS)), 0
    for i in range(batch.offsets.size - 1):
        mark = _filter_series(batch, theta[i], hindsight, out, i, (table, components), mark)


@inner
def _move_and_rotate(table: Floats, angles: Floats, has_paths: Bools) -> None:
    """``move`` the segments, and add to ``angles`` how far each level's error turns in that step.

    The error of a future level is a weighted sum of two normal errors, those of the present level
    and slope. So it is a direction in a plane, and the correlation between two rows' errors is the
    cosine of the angle between them. Each path can then keep one pair of normal draws for all its
    rows.
    """
    for s in range(g.N_SLOTS):
        level_variance, covariance = table[g.LEVEL_VARIANCE + s], table[g.COVARIANCE + s]
        across = math.sqrt(
            max(level_variance * table[g.SLOPE_VARIANCE + s] - covariance * covariance, 0.0)
        )
        if has_paths[s] and across > 0.0 and table[g.TRUST] * table[g.WEIGHT + s] > _NEGLIGIBLE:
            unit = table[g.LEVEL + s] if s >= g.EXPONENTIAL * g.N_OCTAVES else 1.0
            angles[s] += math.atan2(unit * across, level_variance + unit * covariance)
    g.move(table)


@inner
def _assign_paths(table: Floats, stream: Stream, paths: Floats, has_paths: Bools) -> None:
    """Assign paths to slots in proportion to their weights.

    ``paths`` is (paths, 4), and takes each one's slot, a threshold and two standard normal errors.
    A path follows its segment while the slot's weight is above the threshold, and the smoothers
    from then on. ``has_paths`` takes whether each slot got any.
    """
    never_inline()
    for s in range(g.N_SLOTS):
        has_paths[s] = False
    place = uniform(stream)
    for j in range(paths.shape[0]):
        place = (place + _GOLDEN_STEP) % 1.0
        left, s = place / table[g.TRUST], 0
        while s < g.N_SLOTS - 1 and left >= table[g.WEIGHT + s]:
            left -= table[g.WEIGHT + s]
            s += 1
        paths[j, 0], paths[j, 1] = s, left
        if left < table[g.WEIGHT + s]:
            paths[j, 2], paths[j, 3] = normal_pair(stream)
            has_paths[s] = True


@inner
def _draw(
    table: Floats,
    angles: Floats,
    paths: Floats,
    has_paths: Bools,
    stream: Stream,
    loadings: Floats,
    counts: Floats,
) -> None:
    """Replace one row's ``counts``, for the paths that are still in their segments.

    A path's level is the segment's times a nearly gamma factor, which comes from the path's two
    errors at the slot's angle. ``loadings`` is (slots, 3), and is scratch space for the
    coefficients of that factor's cube root.
    """
    never_inline()
    for s in range(g.N_SLOTS):
        if not has_paths[s] or table[g.TRUST] * table[g.WEIGHT + s] < _NEGLIGIBLE:
            loadings[s, 0], loadings[s, 1], loadings[s, 2] = 1.0, 0.0, 0.0
            continue
        # Wilson and Hilferty's cube of a normal variable is close to a gamma one.
        ninth = table[g.LEVEL_DISPERSION + s] / 9.0
        loadings[s, 0] = 1.0 - ninth
        loadings[s, 1] = math.sqrt(ninth) * math.cos(angles[s])
        loadings[s, 2] = math.sqrt(ninth) * math.sin(angles[s])
    for j in range(counts.size):
        s = int(paths[j, 0])
        if paths[j, 1] >= table[g.WEIGHT + s]:
            continue
        if uniform(stream) < table[g.OUTLIER_CHANCE + s]:
            rate = -table[g.OUTLIER_MEAN + s] * math.log(uniform(stream))
        else:
            root = loadings[s, 0] + loadings[s, 1] * paths[j, 2] + loadings[s, 2] * paths[j, 3]
            d = max(table[g.DISPERSION + s], g.TINY)
            rate = table[g.MEAN + s] * max(root, 0.0) ** 3 * d * gamma(stream, 1.0 / d)
        counts[j] = poisson_count(stream, min(rate, HUGE))


@allocating_kernel
def extend_segments(batch: Batch, trips: Trips, counts: Floats, components: Floats) -> None:
    """Carry the segments through each trip, and write their part of its reported rows.

    Parameters
    ----------
    counts : (reported rows, paths) array
        Has the smoothers' paths, which are replaced wherever a path is in a segment. It may be
        empty.
    components : (reported rows, 3, N_COMPONENTS) array
        Takes the segments' weights, means and dispersions.
    """
    table, scales = np.empty(g.WORK_SIZE), np.empty((m.FEATURES, 1))
    angles, loadings = np.empty(g.N_SLOTS), np.empty((g.N_SLOTS, 3))
    paths, stream = np.empty((counts.shape[1], 4)), np.empty(1, dtype=np.uint64)
    has_paths, reported = np.empty(g.N_SLOTS, dtype=np.bool_), 0  # by slot
    for trip in range(trips.series.size):
        theta = trips.theta[trips.series[trip]]
        assign(table[: g.TABLE_SIZE], trips.states[trip, m.STATE_SIZE :])
        stream[0] = ~trips.seeds[trip]  # The smoothers' paths use the seed itself.
        fill(angles, 0.0)
        for t in range(trips.first[trip], trips.end[trip]):
            count_work(g.N_SLOTS + counts.shape[1])
            if counts.size and t > trips.shown[trip]:
                _move_and_rotate(table, angles, has_paths)
            else:
                g.move(table)
            g.fill_forecast_weights(table)
            assign(table[g.WEIGHT : g.WEIGHT + g.N_SLOTS], table[g.FORECAST_WEIGHT :])
            if t < trips.shown[trip]:
                continue
            m.fill_scales(scales, batch.exposure[t : t + 1], batch.terms, t, theta, batch.legacy)
            g.describe(
                table, _row(theta, scales[m.SCALE, 0], batch.seasonal_dispersion[t], 0.0, math.nan)
            )
            _write_components(table, components[reported])
            if counts.size and t == trips.shown[trip]:
                _assign_paths(table, stream, paths, has_paths)
            if counts.size and not trips.closed[t]:
                _draw(table, angles, paths, has_paths, stream, loadings, counts[reported])
            reported += 1
