"""Simulated paths of the component recursion, whose notation is in ``smoothing``.

Paths with the same past share a column of the work array, which splits when their counts differ.
Sparse series then need a few dozen columns for a thousand paths, and each count gets its fair share
of them.

A step's predictive distribution is not a histogram of the paths' counts. It is the average of the
paths' negative binomials, merged into a few *components*.
"""

import math
from typing import NamedTuple

import numpy as np

from . import smoothing as m
from . import vectors
from .families import next_ratio
from .intrinsics import count_work, give_up_if, never_inline, no_overlap
from .jit import allocating_kernel, inner, reduction
from .records import Bools, Floats, Ints
from .smoothing_likelihood import Batch
from .special import exp, log1p_ratio
from .streams import Stream, gamma, poisson_count, stratified_uniform, uniform
from .vectors import assign, fill

#: A step's distribution has at most this many components for usual rows. More would slow every
#: later use of it, and fewer would force wider bins. The tail's distributions are about
#: sqrt(TAIL_WIDTH) times as wide, so a third as many do for them.
_MOST_BINS, _TAIL_COARSENESS = 30, 3
MOST_COMPONENTS = _MOST_BINS + _MOST_BINS // _TAIL_COARSENESS
#: A bin of log intensities spans this part of a count's relative standard deviation, and at most
#: the second figure. Each keeps its mean and variance, so the cdf moves by about 0.001 at most.
_BIN_WIDTH, _WIDEST_BIN = 0.6, 0.4
#: Adding up the pmf takes a step for each count, and drawing takes one for each path. The sum is
#: the quicker up to this mean for each path of a column, and up to the second figure in all.
_SMALL_MEAN, _LARGEST_SMALL_MEAN = 8.0, 200.0
#: The pmf's tail falls by about the factor e over as many counts as the overdispersion. Beyond this
#: overdispersion, the sum would take too long.
_SMALL_ODDS = 200.0
#: Missing counts are bridged by at least this many paths, as many as a forecast has by default.
#: They have a fixed seed, so that the distribution after them depends on the data alone.
BRIDGING_PATHS = 1000
#: Seeds that are drawn for forecasts stay well below this one.
_BRIDGING_SEED = np.uint64(2**63)
#: Only the variance between paths is left to chance in a distribution. While that is at most a
#: quarter of the whole, a quarter of the paths are as precise as all of them would be at worst. But
#: there are at least the second number, so as to reach the tails.
_FEWER, _FEWEST_PATHS = 4, 100
#: No simulated Poisson mean passes this, so an explosive path cannot overflow. It is below 2**53,
#: up to which floats hold every integer.
HUGE = 1e15


class Trips(NamedTuple):
    """Simulations to run. A *trip* is a set of paths from one state, over a run of a batch's rows.

    The rows are numbered as in the batch. Arrays have a value for each trip, unless marked.
    """

    theta: Floats  # (series, parameters)
    series: Ints
    states: Floats  # (trips, state), before the first row
    first: Ints  # the first row that is simulated
    shown: Ints  # the first that is reported
    end: Ints  # the row after the last
    seeded: Ints  # the first that is drawn from the trip's seed; earlier ones bridge missing counts
    seeds: Stream
    closed: Bools  # for each of the batch's rows
    trend_reach: float  # the steps over which the smoothers' trend dies away


class _Groups(NamedTuple):
    """For each column: the first of its paths, their number, and their latest count."""

    begin: Ints
    size: Ints
    drawn: Floats
    strata: Ints  # room for ``_draw_counts``
    is_stratified: bool  # as in ``Batch``


class _Room(NamedTuple):
    """The buffers of a simulation."""

    work: Floats
    groups: _Groups
    bins: Floats  # for ``_merge``
    theta: Floats  # a copy, which ``_lapse`` changes at each step
    stream: Stream


class _Out(NamedTuple):
    """Where a trip's results go, as in ``simulate_trips``."""

    counts: Floats
    sizes: Ints
    components: Floats
    first_component: int


@inner
def _branch(work: Floats, groups: _Groups, parent: int, n: int, done: int, size: int) -> int:
    """Give a column to ``size`` of the parent's paths, after the first ``done``, and return it.

    The first of them keep the parent's column. Later ones get column n, with a copy of its state.
    """
    column = parent if done == 0 else n
    if done:
        for row in range(m.STATE_SIZE):
            work[row, column] = work[row, parent]
        groups.begin[column] = groups.begin[parent] + done
    groups.size[column] = size
    return column


@inner
def _fill_zero_chances(out: Floats, work: Floats, width: float) -> None:
    """Each column's chance of a zero, under a negative binomial with ``width`` times its D."""
    never_inline()
    no_overlap()
    for c in range(out.size):
        lam, d = work[m.LAM, c], width * work[m.D, c] + work[m.LEVEL_DISPERSION, c]
        out[c] = exp(-lam * log1p_ratio(d * lam)[0])


@inner
def _draw_counts(work: Floats, groups: _Groups, n: int, tail_chance: float, stream: Stream) -> int:
    """Draw the next count of every path in n columns, and split the columns by those counts.

    The counts go into ``groups.drawn``. Returns the new number of columns.

    Where counts are small, a column's paths take evenly spaced quantiles from one random start, so
    one pass over the pmf serves them all. The starts are spread evenly over the columns too, as in
    Latin hypercube sampling (McKay, Beckman and Conover, 1979). Where counts are large, each path
    draws a gamma and a Poisson variable, and gets a column to itself.
    """
    never_inline()
    strata, n_parents = groups.strata, n
    usual_zeros, tail_zeros = work[m.SPARE, :n], work[m.OTHER, :n]
    _fill_zero_chances(usual_zeros, work, 1.0)
    _fill_zero_chances(tail_zeros, work, m.TAIL_WIDTH)
    for parent in range(n_parents):
        strata[parent] = parent
    for parent in range(n_parents):
        start = 0.0
        if groups.is_stratified:  # Every column takes a stratum, or those left would not be fair.
            start = stratified_uniform(strata[parent:n_parents], n_parents, stream)
        lam, w, size = work[m.LAM, parent], work[m.W, parent], groups.size[parent]
        usual_d = work[m.D, parent] + work[m.LEVEL_DISPERSION, parent]
        tail_d = m.TAIL_WIDTH * work[m.D, parent] + work[m.LEVEL_DISPERSION, parent]
        is_small = lam < min(_SMALL_MEAN * size, _LARGEST_SMALL_MEAN)
        if not (is_small and tail_d * lam < _SMALL_ODDS):
            for done in range(size):
                count = 0.0
                if w == 0.0 or uniform(stream) >= w:
                    d = tail_d if uniform(stream) < tail_chance else usual_d
                    rate = lam if d == 0.0 else gamma(stream, 1.0 / d) * d * lam
                    count = poisson_count(stream, min(rate, HUGE))
                groups.drawn[_branch(work, groups, parent, n, done, 1)] = count
                n += done > 0
            continue

        usual = (1.0 - w) * (1.0 - tail_chance) * usual_zeros[parent]
        unusual = (1.0 - w) * tail_chance * tail_zeros[parent]
        # ``reached`` is the random start plus size times the cdf. Its whole part is the number of
        # paths whose counts are at most the present one.
        reached = (start if groups.is_stratified else uniform(stream)) + size * w
        count, done = 0.0, 0
        while done < size:
            reached += size * (usual + unusual)
            only_rounding_is_left = count > lam and usual + unusual < 1e-16 * (1.0 - w)
            taken = size if only_rounding_is_left else min(int(reached), size)
            if taken > done:
                groups.drawn[_branch(work, groups, parent, n, done, taken - done)] = count
                n += done > 0
                done = taken
            usual *= next_ratio(count, lam, usual_d * lam)
            unusual *= next_ratio(count, lam, tail_d * lam)
            count += 1.0
    return n


@inner
def _merge(
    work: Floats, sizes: Ints, share: float, in_tail: bool, bins: Floats, out: Floats, at: int
) -> int:
    """Merge the columns' distributions into a few components, by bins of their log intensity.

    Each component has the mean and variance of its bin's negative binomials, and their share of
    extra zeros. Returns the position after the last one.

    Parameters
    ----------
    sizes : (columns,) array
        The number of paths in each column.
    share : float
        The weight of one path.
    in_tail : bool
        Whether to merge the wide distributions, and not the usual ones.
    bins : (5, _MOST_BINS) array
        Scratch space.
    out : (4, components) array
        Takes each component's weight, lam, d and w, from position ``at`` on.
    """
    never_inline()
    low, high, noise, paths = math.inf, -math.inf, 0.0, 0.0
    for c in range(sizes.size):
        low, high = min(low, work[m.LOG_LAM, c]), max(high, work[m.LOG_LAM, c])
        noise += sizes[c] * min(work[m.D, c] + 1.0 / work[m.LAM, c], 1.0)
        paths += sizes[c]
    width = min(_BIN_WIDTH * math.sqrt(noise / paths), _WIDEST_BIN)
    # The half keeps the highest column inside the last bin.
    width = max(width, (high - low) / (_MOST_BINS - 0.5)) * (_TAIL_COARSENESS if in_tail else 1)
    reach = (high - low) / width
    give_up_if(not 0.0 <= reach < _MOST_BINS)  # Absurd parameters could make it NaN.
    n_bins = int(reach) + 1
    for row in range(bins.shape[0]):
        fill(bins[row, :n_bins], 0.0)
    mass, family_mass, mean, scatter, extra_variance = bins[0], bins[1], bins[2], bins[3], bins[4]
    for c in range(sizes.size):
        b = min(max(int((work[m.LOG_LAM, c] - low) / width), 0), n_bins - 1)
        lam, weight = work[m.LAM, c], sizes[c] * (1.0 - work[m.W, c])
        d = work[m.D, c] * (m.TAIL_WIDTH if in_tail else 1.0) + work[m.LEVEL_DISPERSION, c]
        mass[b] += sizes[c]
        family_mass[b] += weight
        gap = lam - mean[b]
        mean[b] += gap * (weight / family_mass[b])
        scatter[b] += weight * gap * (lam - mean[b])
        extra_variance[b] += weight * d * lam * lam
    for b in range(n_bins):
        if mass[b] > 0.0:
            out[0, at] = share * mass[b]
            out[1, at] = mean[b]
            out[2, at] = max(extra_variance[b] + scatter[b], 0.0) / (
                family_mass[b] * mean[b] * mean[b]
            )
            out[3, at] = max(1.0 - family_mass[b] / mass[b], 0.0)
            at += 1
    return at


@inner
def _write_counts(groups: _Groups, n: int, total: int, out: Floats) -> None:
    """Write each path's latest count. If ``out`` has fewer than ``total``, thin them evenly."""
    never_inline()
    for c in range(n):
        begin = -(-groups.begin[c] * out.size // total)
        end = -(-(groups.begin[c] + groups.size[c]) * out.size // total)
        for path in range(begin, end):
            out[path] = groups.drawn[c]


@inner
def _advance_columns(
    work: Floats,
    counts: Floats,
    scale: float,
    weight: float,
    pause: float,
    settings: m.SmootherSettings,
) -> None:
    never_inline()  # A kernel that allocates would count references at every column.
    for c in range(counts.size):
        m.advance(work, c, c, counts[c], scale, weight, settings)
        if pause > 0.0:
            m.wait(work, c, pause, settings)


@inner
def _lapse(theta: Floats, fitted: Floats, reaches: float, zero_chance: float) -> None:
    """Write into ``theta`` what is left of the ``fitted`` trend, some steps into a forecast.

    ``reaches`` is those steps over the trend's reach, and the share ``exp(-reaches^2 / 2)`` is
    left. A bias of about ``zero_chance`` only makes up for the extra zeros, so it stays. Any bias
    above that dies away with the trend.

    A bias below that stays, and so does the fading, unless the model holds its level. Then they die
    away too. With tracking signals such a bias ends after the first step, since the signals would
    follow the decline that it feeds.
    """
    left = math.exp(-0.5 * reaches * reaches)
    for j in range(m.TREND_FAST, m.TREND_SLOW + 1):
        theta[j] = left * fitted[j]
    excess_bias = fitted[m.BIAS] - zero_chance
    theta[m.BIAS] = fitted[m.BIAS] - (1.0 - left) * max(excess_bias, 0.0)
    if theta[m.HOLDS_LEVEL]:
        theta[m.FADE] = left * fitted[m.FADE]
        lapsed = 1.0 - left if m.is_off(theta[m.TRACKING]) else 1.0
        theta[m.BIAS] -= lapsed * min(excess_bias, 0.0)


@reduction
def _share_of_paths(work: Floats, sizes: Ints) -> float:
    """The share of a row's variance that lies between the columns' means, and not around them."""
    never_inline()
    n_paths = means = squares = within = 0.0
    for c in range(sizes.size):
        lam, w = work[m.LAM, c], work[m.W, c]
        mean = (1.0 - w) * lam
        n_paths += sizes[c]
        means += sizes[c] * mean
        squares += sizes[c] * mean * mean
        within += sizes[c] * mean * (1.0 + (work[m.D, c] + work[m.LEVEL_DISPERSION, c] + w) * lam)
    between = squares - means * means / n_paths
    return between / (between + within)


@inner
def _simulate_trip(
    batch: Batch, trips: Trips, trip: int, n_paths: int, most_share: float, room: _Room, out: _Out
) -> int:
    """Simulate one trip with ``n_paths`` paths, and return the number of components it wrote.

    Each step predicts all columns, merges their distributions if the row is reported, draws the
    counts, and advances the smoothers. A closed row has the count 0, and is missing to the
    smoothers.

    It gives up, and returns -1, if ``_share_of_paths`` passes ``most_share`` in a reported row. The
    caller then needs more paths.
    """
    never_inline()
    work, groups, theta, stream = room.work, room.groups, room.theta, room.stream
    fitted, counts, sizes = trips.theta[trips.series[trip]], out.counts, out.sizes
    assign(theta, fitted)
    tail_chance = m.tail_chance(theta)
    for row in range(m.STATE_SIZE):
        work[row, 0] = trips.states[trip, row]
    groups.begin[0], groups.size[0] = 0, n_paths
    n, zero_chance, at = 1, 0.0, out.first_component
    stream[0] = _BRIDGING_SEED
    for t in range(trips.first[trip], trips.end[trip]):
        count_work(4 * n + counts.shape[1] // 8)
        if t == trips.seeded[trip]:
            stream[0] = trips.seeds[trip]
        m.fill_scales(work, batch.exposure[t : t + 1], batch.terms, t, theta, batch.legacy)
        scale, weight = work[m.SCALE, 0], work[m.ROW_WEIGHT, 0]
        if t > trips.first[trip]:
            _lapse(theta, fitted, (t - trips.first[trip]) / trips.trend_reach, zero_chance)
        fill(work[m.SCALE, :n], scale)
        fill(work[m.FEATURES + m.EXCESS_SEASON, :n], batch.seasonal_dispersion[t])
        m.describe(work, n, theta, False)
        m.predict(work, n, theta, m.FADE)
        zero_chance = vectors.total(work[m.W, :n]) / n
        reported = t - trips.shown[trip]
        if reported >= 0 and sizes.size:
            if most_share < 1.0 and _share_of_paths(work, groups.size[:n]) > most_share:
                return -1
            before = at
            for in_tail in range(2 if tail_chance > 0.0 else 1):
                share = (tail_chance if in_tail else 1.0 - tail_chance) / n_paths
                at = _merge(
                    work, groups.size[:n], share, in_tail > 0, room.bins, out.components, at
                )
            sizes[reported] = at - before
        if trips.closed[t]:
            fill(groups.drawn[:n], 0.0)
        elif counts.size or t + 1 < trips.end[trip]:
            n = _draw_counts(work, groups, n, tail_chance, stream)
        if reported >= 0 and counts.size:
            _write_counts(groups, n, n_paths, counts[reported])
        if t + 1 < trips.end[trip]:
            if trips.closed[t]:
                fill(groups.drawn[:n], math.nan)
            pause = batch.pauses[t] if batch.pauses.size else 0.0
            settings = m.settings_of(theta, batch.has_peers)
            _advance_columns(work, groups.drawn[:n], scale, weight, pause, settings)
    return at - out.first_component


@allocating_kernel
def simulate_trips(
    batch: Batch, trips: Trips, n_paths: int, counts: Floats, sizes: Ints, components: Floats
) -> int:
    """Simulate each trip, and return the number of components of all their distributions.

    The distributions are first tried with fewer paths, as ``_FEWER`` describes. They do not depend
    on whether the paths are wanted too. The results cover the reported rows of each trip in turn.

    Parameters
    ----------
    counts : (reported rows, n_paths) array
        Takes the paths; empty if they are not wanted. Neighbouring paths are alike, so the caller
        should shuffle them.
    sizes : (reported rows,) array
        Takes each row's number of components; empty if the distributions are not wanted.
    components : (4, reported rows * MOST_COMPONENTS) array
        Takes their weight, lam, d and w, one row's after another's.
    """
    most = max(n_paths, BRIDGING_PATHS)
    work, integers = np.empty((m.FEATURES + m.FADE, most + 1)), np.empty((3, most), dtype=np.int64)
    groups = _Groups(integers[0], integers[1], work[m.SCORES], integers[2], batch.is_stratified)
    bins, theta = np.empty((5, _MOST_BINS)), np.empty(trips.theta.shape[1])
    room = _Room(work, groups, bins, theta, np.empty(1, dtype=np.uint64))
    few = max(n_paths // _FEWER, _FEWEST_PATHS) if batch.is_stratified else n_paths
    reported = at = 0
    for trip in range(trips.series.size):
        end = reported + trips.end[trip] - trips.shown[trip]
        is_bridged = trips.seeded[trip] > trips.first[trip]
        paths, n_components = counts[reported:end], sizes[reported:end]
        written = -1
        if sizes.size and few < n_paths and not is_bridged:
            out = _Out(counts[:0], n_components, components, at)
            written = _simulate_trip(batch, trips, trip, few, 1.0 / _FEWER, room, out)
        if written < 0 or counts.size:
            out = _Out(paths, n_components if written < 0 else sizes[:0], components, at)
            total = most if is_bridged else n_paths
            written = max(written, _simulate_trip(batch, trips, trip, total, 1.0, room, out))
        reported, at = end, at + written
    return at
