"""Seasonal indices: counts tallied by season, and shrunk as far as cross-validation advises.

A *cycle*, such as the week, has *seasons*, such as the weekdays, and each season has an index or
*factor*. A count is expected to be its scale, which includes that factor, times a *local level*.
That is the ratio of counts to scales in a window around the row.

``tally`` adds up the observed and expected counts of each season, in each *fold* of whole cycles.
``refine`` turns those sums into factors. Under a gamma prior with mean 1 and the shape a, a
factor's posterior mean is ``(observed + a) / (expected + a)``. The shapes are weighted by how well
the other folds then predict each one.

Series i has the rows ``offsets[i]:offsets[i + 1]``, and missing counts are NaN. ``bins`` is scratch
space of (4, seasons). The thresholds were set by hand.
"""

import math
from typing import NamedTuple

import numpy as np

from .intrinsics import count_work, never_inline
from .jit import allocating_kernel, inlined, inner, reduction
from .records import Floats, Ints
from .special import log
from .vectors import add_scaled, assign, dot, fill, multiply, total

#: Whole cycles are dealt into this many folds. More would cost time and hardly change an index.
N_FOLDS = 4
#: The shapes of a gamma prior on a season's factor, which are one over its variance: from no
#: shrinkage at all, in steps of about 3, to no season at all.
SHAPES = np.array([0.03, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1e3, 3e3, 1e4, 1e5, 1e12])
#: Held-out log-likelihoods are multiplied by this, since neighbouring rows are not independent. At
#: 1 chance patterns would pass for seasons, and near 0 the prior alone would choose the shape.
_TEMPER = 0.3
#: In a season seen this often, outliers are cut back to the second figure times its mean miss, plus
#: the third times 1 more than a Poisson standard deviation. With fewer rows, an outlier would
#: itself set the mean miss. The Poisson part spares the counts that chance gives.
_OFTEN, _MEAN_MISSES, _POISSON_MISSES = 6.0, 1.5, 3.0
#: A season's mean miss or variance is shrunk towards that of all seasons, with the weight of this
#: many rows. So two or three counts that happen to agree do not make the next an outlier.
_LEANING_ROWS = 2.0
#: A count is a one-off if it lies this many standard deviations from its season's other counts,
#: which chance seldom gives. From the second number of cycles on, one count has little weight, and
#: it is enough that outliers are cut back.
_ONE_OFF, _MANY = 4.0, 12
#: Anscombe's 3/8. With this added, the root of a Poisson count has a variance near 1/4.
_ANSCOMBE = 0.375
#: A new seasonal pattern must have lasted this many cycles, which no run of holidays does. Its
#: statistic must pass the second figure. Chance gives about 1 at each split, and the margin is wide
#: because every split is tried.
_FEWEST_CYCLES, _NEW_PATTERN = 4, 12.0
#: A row's weight falls by the factor e over this many cycles, since seasonal patterns change too.
#: Fewer would follow a change sooner, and give noisier indices.
_CYCLES_REMEMBERED = 30.0
#: Counts are not trusted to be steadier than this ratio of variance to mean, half a Poisson
#: count's. Rows that agree exactly would otherwise get infinite weight.
_LEAST_DISPERSION = 0.5
#: A season stands out if all its folds lie on one side, and the least of their squared z scores
#: times their number passes this. Chance does so in about one season of 100,000.
_STANDS_OUT = 20.0
#: A Gaussian kernel is cut off at this many standard deviations, which keeps 99% of its mass.
_KERNEL_REACH = 2.5
#: Shapes with less than this share of the best one's weight are left out of a factor, to save time.
#: It also serves as a floor on the noise between cycles, which is a divisor.
_LEAST_WEIGHT = 1e-4


class _Rows(NamedTuple):
    """One series' rows, as they are tallied for a cycle."""

    y: Floats
    scale: Floats
    level: Floats  # the local one; 0 where a row is of no use
    seasons: Ints
    roots: Floats  # This and the next are scratch space.
    means: Floats


@inlined
def _level(count: float, counts: float, scales: float) -> float:
    """A row's local level, from its window's sums; 0 if it has none, or its count is missing."""
    is_usable = (counts > 0.0) & (scales > 0.0) & (count >= 0.0)
    return counts / scales if is_usable else 0.0


@inner
def _local_level(y: Floats, scale: Floats, window: int, sums: Floats, level: Floats) -> None:
    """Write each row's ``level``: counts over scales, in a centred window.

    Near either end, the window keeps its width and is not centred. ``sums`` is scratch space for
    two running sums, each of one more than the rows.
    """
    never_inline()
    n = y.size
    counts, scales = sums[0], sums[1]
    counts[0] = scales[0] = count_sum = scale_sum = 0.0
    for t in range(n):
        known = not math.isnan(y[t])
        count_sum += y[t] if known else 0.0
        scale_sum += scale[t] if known else 0.0
        counts[t + 1], scales[t + 1] = count_sum, scale_sum

    # The rows from `first` to `end` have a window that touches neither end. Two such windows, the
    # second one row later, make an even one centred; an odd one is taken twice.
    width, first = min(window, n), min(window // 2 + 1, n)
    end, later = max(n - window + window // 2, first), 1 - window % 2
    for t in range(first):
        level[t] = _level(y[t], counts[width], scales[width])
    inside, counted = level[first:end], y[first:end]
    for k in range(np.uint64(inside.size)):  # An index that cannot be negative needs no check.
        low, high = k + np.uint64(1), k + np.uint64(1 + window)
        next_low, next_high = low + np.uint64(later), high + np.uint64(later)
        top = (counts[high] - counts[low]) + (counts[next_high] - counts[next_low])
        bottom = (scales[high] - scales[low]) + (scales[next_high] - scales[next_low])
        inside[k] = _level(counted[k], top, bottom)
    for t in range(end, n):
        level[t] = _level(y[t], counts[n] - counts[n - width], scales[n] - scales[n - width])
    count_work(n)


@allocating_kernel
def local_levels(offsets: Ints, y: Floats, scale: Floats, window: int, out: Floats) -> None:
    """Each row's local level; 0 where its count is missing."""
    sums = np.empty((2, y.size + 1))
    for i in range(offsets.size - 1):
        first, end = offsets[i], offsets[i + 1]
        _local_level(y[first:end], scale[first:end], window, sums, out[first:end])


@inner
def _fill_seasonal_means(rows: _Rows, bins: Floats) -> None:
    """Fill in ``rows.roots``, the roots of the levels, and ``rows.means``, the fitted counts.

    A fitted count is level times scale, times its season's ratio of counts to those. In that ratio
    rows are weighted by 1 over their root, since large counts are more overdispersed. ``bins[0]``
    is left with each season's number of usable rows.
    """
    never_inline()
    y, scale, level, seasons, roots, means = rows
    for row in range(bins.shape[0]):
        fill(bins[row], 0.0)
    seen, counts, expected = bins[0], bins[1], bins[2]
    for t in range(y.size):
        roots[t] = math.sqrt(level[t])
    for t in range(y.size):
        means[t] = y[t] / roots[t] if roots[t] > 0.0 else 0.0
    for t in range(y.size):
        s = np.uint64(seasons[t])  # An index that cannot be negative needs no check.
        seen[s] += roots[t] > 0.0
        counts[s] += means[t]
        expected[s] += roots[t] * scale[t]
    for b in range(counts.size):
        counts[b] = counts[b] / expected[b] if seen[b] else 0.0
    for t in range(y.size):
        means[t] = level[t] * scale[t] * counts[np.uint64(seasons[t])]


@reduction
def _dispersion(rows: _Rows, bins: Floats) -> float:
    """Estimate phi in ``variance = phi * mean * sqrt(level)``, from the scatter within seasons.

    One more row's worth comes from the errors of the present indices, in case no season repeats.
    """
    never_inline()
    _fill_seasonal_means(rows, bins)
    y, scale, level, seasons, roots, means = rows
    seen, freedom = bins[0], bins[1]
    share = 1.0 / max(total(seen), 1.0)
    for s in range(seen.size):
        freedom[s] = 1.0 - 1.0 / max(seen[s], 1.0)
    squares = expected = 0.0
    for t in range(y.size):
        present = level[t] * scale[t]
        square = ((y[t] - means[t]) ** 2 + share * (y[t] - present) ** 2) / roots[t]
        squares += square if roots[t] > 0.0 else 0.0
        expected += share * present
    for t in range(y.size):
        expected += means[t] * freedom[np.uint64(seasons[t])]
    return squares / expected


@inner
def _cut_outliers(rows: _Rows, bins: Floats) -> None:
    """Pull counts that lie far from their season's usual ones towards those, in place."""
    never_inline()
    _fill_seasonal_means(rows, bins)
    y, seasons, deviations, means = rows.y, rows.seasons, rows.roots, rows.means
    seen, misses = bins[0], bins[3]
    for t in range(y.size):
        deviations[t] = math.sqrt(means[t] * deviations[t])
    for t in range(y.size):
        s = np.uint64(seasons[t])
        if means[t] > 0.0 and seen[s] >= _OFTEN:
            misses[s] += abs(y[t] - means[t]) / deviations[t]
    usual_miss = total(misses) / max(total(seen), 1.0)
    for b in range(seen.size):
        misses[b] = (misses[b] + _LEANING_ROWS * usual_miss) / (seen[b] + _LEANING_ROWS)
    for t in range(y.size):
        s, mean = np.uint64(seasons[t]), means[t]
        reach = _MEAN_MISSES * misses[s] * deviations[t] + _POISSON_MISSES
        if abs(y[t] - mean) > reach and mean > 0.0 and seen[s] >= _OFTEN:
            reach += _POISSON_MISSES * math.sqrt(mean)
            y[t] = min(max(y[t], mean - reach), mean + reach)


@inner
def _drop_closures(y: Floats, window: int, kept: Floats) -> None:
    """Blank the runs of zeros longer than ``window``, if the other counts are mostly above 0.

    Such a run outlasts a cycle, and so is no season. It would pull down the local level of the rows
    around it. ``kept`` is scratch space.
    """
    never_inline()
    assign(kept, y)
    first = 0  # of the present run
    for t in range(y.size + 1):
        is_end = t == y.size or y[t] > 0.0
        if t - first > window and is_end:
            fill(kept[first:t], math.nan)
        first = t + 1 if is_end else first
    nonzero = zeros = 0
    for t in range(y.size):
        nonzero += kept[t] > 0.0
        zeros += kept[t] == 0.0
    if nonzero > max(zeros, window // 2):
        assign(y, kept)


@inner
def _drop_one_offs(rows: _Rows, bins: Floats) -> bool:
    """Blank the counts that lie far from what their season's other cycles agree on.

    Such a spike or closure is no season. Counts are compared by the root of count over expected
    count, and a season needs two other counts to judge by. Returns whether any was blanked.
    """
    never_inline()
    y, scale, level, seasons, roots, _ = rows
    for row in range(bins.shape[0]):
        fill(bins[row], 0.0)
    seen, sums, squares, centres = bins[0], bins[1], bins[2], bins[3]
    for t in range(y.size):
        root = math.sqrt((y[t] + _ANSCOMBE) / (level[t] * scale[t] + _ANSCOMBE))
        roots[t] = root if level[t] > 0.0 else 0.0
    for t in range(y.size):
        s = np.uint64(seasons[t])
        seen[s] += level[t] > 0.0
        sums[s] += roots[t]
        squares[s] += roots[t] * roots[t]
    misses = degrees = 0.0
    for b in range(seen.size):
        centres[b] = sums[b] / max(seen[b], 1.0)
        degrees += math.sqrt(seen[b] * max(seen[b] - 1.0, 0.0))
    for t in range(y.size):
        misses += abs(roots[t] - centres[np.uint64(seasons[t])]) if level[t] > 0.0 else 0.0
    # A normal variance from the mean absolute deviation, which outliers inflate less than squares.
    usual = 0.5 * math.pi * (misses / max(degrees, 1.0)) ** 2

    has_dropped = False
    for t in range(y.size):
        s = np.uint64(seasons[t])
        others, poisson = seen[s] - 1.0, 0.25 / (level[t] * scale[t] + _ANSCOMBE)
        # It must be as far out under Poisson's variance too. Most rows fail this quick test.
        is_far = (roots[t] - centres[s]) ** 2 * seen[s] > _ONE_OFF**2 * poisson * others
        if is_far and level[t] > 0.0 and others >= 2.0:
            mean = (sums[s] - roots[t]) / others
            scatter = squares[s] - roots[t] * roots[t] - others * mean * mean
            variance = (scatter + _LEANING_ROWS * usual) / (others - 1.0 + _LEANING_ROWS)
            if (roots[t] - mean) ** 2 > _ONE_OFF**2 * variance * (1.0 + 1.0 / others):
                y[t], has_dropped = math.nan, True
    return has_dropped


@inner
def _pattern(y: Floats, scale: Floats, out: Floats) -> bool:
    """Write one cycle's pattern, and return whether it has any count above 0.

    The pattern is the root of each season's share of the cycle, less the mean of those roots. It is
    0 where a count is missing.
    """
    never_inline()
    n = whole = roots = 0.0
    for s in range(out.size):
        if not math.isnan(y[s]):
            out[s] = math.sqrt(y[s] / scale[s])
            n, whole, roots = n + 1.0, whole + y[s] / scale[s], roots + out[s]
    if whole == 0.0:
        return False
    for s in range(out.size):
        out[s] = 0.0 if math.isnan(y[s]) else (out[s] - roots / n) / math.sqrt(whole)
    return True


@allocating_kernel
def find_pattern_changes(offsets: Ints, y: Floats, scale: Floats, period: int, out: Ints) -> None:
    """Write the row at which each series took on a clearly new pattern, or else its first row.

    The rows are cut into cycles of ``period``, back from the last. Every split into old and new
    cycles is tried. Its statistic is the squared distance between the two mean patterns, over the
    variance of that difference. This is like Welch's statistic, but both sides are given the larger
    of their variances.
    """
    patterns, firsts = (
        np.empty((y.size // period, period)),
        np.empty(y.size // period, dtype=np.int64),
    )
    old, new = np.empty(period), np.empty(period)
    for i in range(offsets.size - 1):
        count_work(offsets[i + 1] - offsets[i])
        out[i], n = offsets[i], 0
        old_squares = new_squares = 0.0
        fill(old, 0.0)
        fill(new, 0.0)
        for first in range(offsets[i + 1] - period, offsets[i] - 1, -period):  # the latest first
            if _pattern(y[first : first + period], scale[first : first + period], patterns[n]):
                add_scaled(old, 1.0, patterns[n])
                old_squares += dot(patterns[n], patterns[n])
                firsts[n], n = first, n + 1
        best = _NEW_PATTERN
        for n_new in range(1, n - _FEWEST_CYCLES + 1):
            pattern, n_old = patterns[n_new - 1], n - n_new
            add_scaled(new, 1.0, pattern)
            add_scaled(old, -1.0, pattern)
            new_squares, old_squares = (
                new_squares + dot(pattern, pattern),
                old_squares - dot(pattern, pattern),
            )
            if n_new < _FEWEST_CYCLES:
                continue
            of_new, of_old = dot(new, new) / n_new, dot(old, old) / n_old
            gap = of_new / n_new + of_old / n_old - 2.0 * dot(new, old) / (n_new * n_old)
            noise = max((new_squares - of_new) / (n_new - 1), (old_squares - of_old) / (n_old - 1))
            statistic = gap / (max(noise, _LEAST_WEIGHT) * (1.0 / n_new + 1.0 / n_old))
            if statistic > best:
                best, out[i] = statistic, firsts[n_new - 1]


@allocating_kernel
def tally(
    offsets: Ints,
    counts: Floats,
    scales: Floats,
    factors: Floats,
    seasons: Ints,
    folds: Ints,
    window: int,
    drops_anomalies: bool,
    observed: Floats,
    expected: Floats,
) -> None:
    """Add up each series' counts by fold and season, and what they would be without this cycle.

    Outliers are cut back first, and older rows get less weight. Each row is also divided by its
    ratio of variance to mean, from ``_dispersion``, so that the sums vary as Poisson counts do.

    Parameters
    ----------
    counts, scales, seasons, folds : (rows,) arrays
        The scales include the cycle's present factors.
    factors : (series, seasons) array
        Those factors.
    window : int
        The rows of a local level.
    drops_anomalies : bool
        Whether closures and one-off counts are left out.
    observed, expected : (series, folds, seasons) arrays
        The sums are added to these.
    """
    longest = 0
    for i in range(offsets.size - 1):
        longest = max(longest, offsets[i + 1] - offsets[i])
    room, bins = np.empty((4, longest + 1)), np.empty((4, factors.shape[1]))
    forgetting = math.exp(-1.0 / (_CYCLES_REMEMBERED * factors.shape[1]))
    for i in range(offsets.size - 1):
        first, end = offsets[i], offsets[i + 1]
        n, scale, season = end - first, scales[first:end], seasons[first:end]
        y, level, roots = room[2, :n], room[3, :n], room[0, :n]
        rows = _Rows(y, scale, level, season, roots, room[1, :n])
        assign(y, counts[first:end])
        if drops_anomalies:
            _drop_closures(y, window, level)
        _local_level(y, scale, window, room, level)
        has_few_cycles = n < _MANY * factors.shape[1]
        if drops_anomalies and has_few_cycles and _drop_one_offs(rows, bins):
            _local_level(y, scale, window, room, level)
        if n >= _OFTEN * factors.shape[1]:
            _cut_outliers(rows, bins)
            _local_level(y, scale, window, room, level)
        dispersion = _dispersion(rows, bins)
        recency = 1.0
        for t in range(n - 1, -1, -1):
            if level[t] > 0.0:
                weight = recency / max(dispersion * roots[t], _LEAST_DISPERSION)
                fold, s = np.uint64(folds[first + t]), np.uint64(season[t])
                observed[i, fold, s] += weight * y[t]
                expected[i, fold, s] += weight * level[t] * scale[t] / factors[i, s]
            recency *= forgetting


@inner
def _smooth(values: Floats, width: float, wrapped: Floats) -> None:
    """Replace values around a cycle by their sums under a Gaussian kernel of height 1."""
    never_inline()
    n = values.size
    reach = min(int(_KERNEL_REACH * width), (n - 1) // 2)
    for b in range(n + 2 * reach):
        wrapped[b] = values[(b - reach + n) % n]
    for lag in range(1, reach + 1):
        height = math.exp(-0.5 * (lag / width) ** 2)
        add_scaled(values, height, wrapped[reach + lag :])
        add_scaled(values, height, wrapped[reach - lag :])


@inner
def _pool(values: Floats, groups: Ints, sums: Floats) -> None:
    """Replace values by the sums of their groups."""
    never_inline()
    fill(sums, 0.0)
    for b in range(values.size):
        sums[groups[b]] += values[b]
    for b in range(values.size):
        values[b] = sums[groups[b]]


@reduction
def _gain(observed: Floats, fitted: Floats, top: Floats, bottom: Floats, shape: float) -> float:
    """The Poisson log-likelihood that one fold gains from the ratios that the other folds give.

    ``observed`` and ``fitted`` are that fold's sums by season, and ``top`` and ``bottom`` the
    others'.
    """
    never_inline()
    gain = 0.0
    for b in range(observed.size):
        ratio = (top[b] + shape) / (bottom[b] + shape)
        gain += observed[b] * log(ratio) - fitted[b] * (ratio - 1.0)
    return gain


@inner
def _stands_out(observed: Floats, expected: Floats, factors: Floats, b: int) -> bool:
    """Whether season b departs clearly from its factors, on the same side in every fold.

    The arrays are one series', by fold and season. Roots make a Poisson count's variance about 1/4,
    so twice their difference is a z score.
    """
    above = below = 0
    least = math.inf
    for fold in range(N_FOLDS):
        if expected[fold, b] > 0.0:
            fitted = expected[fold, b] * factors[fold, b]
            z = 2.0 * (math.sqrt(observed[fold, b] + 0.25) - math.sqrt(fitted + 0.25))
            above += z > 0.0
            below += z < 0.0
            least = min(least, z * z)
    agree = max(above, below)
    return min(above, below) == 0 and agree > 1 and agree * least > _STANDS_OUT


@allocating_kernel
def refine(
    observed: Floats,
    expected: Floats,
    width: float,
    groups: Ints,
    log_prior: Floats,
    factors: Floats,
    ordinary: Floats,
    evidence: Floats,
) -> None:
    """Multiply seasonal factors by what their tallies leave unexplained, at one width of smoothing.

    The multiplier is an average of the shrunken ratios under all of ``SHAPES``. Each shape has the
    weight of its prior times its held-out likelihood.

    Parameters
    ----------
    observed, expected : (series, folds, seasons) arrays
        As from ``tally``.
    width : float
        The standard deviation, in seasons, of the Gaussian kernel that smooths the tallies. At 0
        they are not smoothed. If it is infinite, they are pooled within ``groups``.
    groups : (seasons,) array
        Each season's group. It is read only at an infinite width.
    log_prior : (shapes,) array
    factors : (series, folds + 1, seasons) array
        The factors without each fold, and then those from all folds. They are updated in place.
    ordinary : (series, seasons) array
        0 for the seasons that stand out, and 1 for the others. It is written at a width of 0, where
        those seasons are not shrunk. Other widths leave them out of their sums.
    evidence : (series, shapes) array
        Takes each shape's held-out log-likelihood, times ``_TEMPER``.
    """
    n = observed.shape[2]
    top, bottom = np.empty((N_FOLDS + 1, n)), np.empty((N_FOLDS + 1, n))
    rows, wrapped, weights = np.empty((3, n)), np.empty(2 * n), np.empty(SHAPES.size)
    counts, fitted, ratio = rows[0], rows[1], rows[2]
    for i in range(observed.shape[0]):
        count_work(n * SHAPES.size)
        usual = ordinary[i]
        for left_out in range(N_FOLDS + 1):
            fill(top[left_out], 0.0)
            fill(bottom[left_out], 0.0)
            for fold in range(N_FOLDS):
                if fold != left_out:
                    add_scaled(top[left_out], 1.0, observed[i, fold])
                    add_scaled(bottom[left_out], 1.0, expected[i, fold])
            multiply(bottom[left_out], bottom[left_out], factors[i, left_out])
            if width > 0.0:
                for sums in (top[left_out], bottom[left_out]):
                    multiply(sums, sums, usual)
                    if width < math.inf:
                        _smooth(sums, width, wrapped)
                    else:
                        _pool(sums, groups, wrapped)
        for b in range(0 if width > 0.0 else n):
            usual[b] = not _stands_out(observed[i], expected[i], factors[i], b)

        fill(evidence[i], 0.0)
        for fold in range(N_FOLDS):
            multiply(counts, observed[i, fold], usual)
            multiply(fitted, expected[i, fold], usual)
            multiply(fitted, fitted, factors[i, fold])
            if total(fitted) > 0.0:
                for k in range(SHAPES.size):
                    gain = _gain(counts, fitted, top[fold], bottom[fold], SHAPES[k])
                    evidence[i, k] += _TEMPER * gain
        highest = -math.inf
        for k in range(SHAPES.size):
            highest = max(highest, evidence[i, k] + log_prior[k])
        for k in range(SHAPES.size):
            weights[k] = math.exp(evidence[i, k] + log_prior[k] - highest)
            if weights[k] < _LEAST_WEIGHT:
                weights[k] = 0.0

        whole = total(weights)
        for left_out in range(N_FOLDS + 1):
            above, below = top[left_out], bottom[left_out]
            fill(ratio, 0.0)
            for k in range(SHAPES.size):
                if weights[k] > 0.0:
                    weight = weights[k] / whole
                    for b in range(n):
                        ratio[b] += weight * (above[b] + SHAPES[k]) / (below[b] + SHAPES[k])
            for b in range(n):
                if width == 0.0 and not usual[b]:
                    # Half a count keeps the factor of a closed season above 0.
                    ratio[b] = (above[b] + 0.5) / (below[b] + 0.5)
            multiply(factors[i, left_out], factors[i, left_out], ratio)
