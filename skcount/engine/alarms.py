"""The arithmetic of alarms: levels of tests, false discoveries, and cumulative sums."""

import math

import numpy as np

from ..kernels.records import Floats, Ints
from .law import Law

#: A cdf's rounding would show in a smaller tail than this.
_RESOLVED = 1e-10
#: Runs of alarms are measured at this level at the least, where paths show enough of them. At
#: stricter levels they are no longer.
_MEASURABLE_LEVEL = 0.01
#: Paths give a run's length to about this factor, so a smaller excess changes no level.
_SIMULATION_ERROR = 1.05
#: A level is tightened by this factor at a time, and at most so often: to a twentieth.
_TIGHTER, _MOST_TIGHTENINGS = 0.9, 28
#: A log-likelihood ratio is all but linear in the count, and is interpolated between this many.
_KNOTS = 24
#: Far above any limit that a CUSUM needs, even for counts that persist; and the factor to within
#: which a limit is found.
_HIGHEST_LIMIT, _LIMIT_PRECISION = 1e6, 1.001
#: A lower limit would raise an alarm on no evidence.
_LOWEST_LIMIT = 0.01


def tail_chances(law: Law, counts: Floats) -> Floats:
    """P(y >= count); NaN where the count is missing."""
    known = np.nan_to_num(counts)
    chances = 1.0 - law.cdf(known - 1.0)
    far = np.flatnonzero(chances < _RESOLVED)
    if far.size:  # So far out, the probabilities fall all but geometrically.
        here, beyond = (np.exp(law.take(far).logpmf(known[far] + step)) for step in (0.0, 1.0))
        ratios = np.divide(beyond, here, out=np.zeros(far.size), where=beyond < here)
        chances[far] = np.minimum(here / (1.0 - ratios), _RESOLVED)
    return np.where(np.isnan(counts), np.nan, chances)


def run_length(paths: list[Floats], alpha: float) -> float:
    """The mean number of alarms that one false alarm comes to, from paths by (steps, paths).

    An alarm's count is hidden from later forecasts, and a count that was high by chance is then
    followed by others that look too high.
    """
    n_first = n_later = 0.0
    for own in paths:
        level = 1.0 - max(alpha, _MEASURABLE_LEVEL)
        is_high = own > np.quantile(own, level, axis=1, method="inverted_cdf", keepdims=True)
        n_first += is_high[0].sum()
        n_later += is_high[1:, is_high[0]].sum() - is_high[0].sum() * is_high[1:].mean(axis=1).sum()
    return 1.0 + max(n_later, 0.0) / max(n_first, 1.0)


def level_for(alpha: float, run: float, usual: Law) -> float:
    """The level at which rows like the ``usual`` ones give at most alpha false alarms in all.

    Counts are whole, so a test is stricter than its level, and alpha itself is often enough.
    """
    level = alpha
    for _ in range(_MOST_TIGHTENINGS):
        attained = 1.0 - usual.cdf(usual.ppf(np.full(usual.size, 1.0 - level))).mean()
        if attained * run <= _SIMULATION_ERROR * alpha:
            break
        level *= _TIGHTER
    return level


def discovery_levels(chances: Floats, times: Ints, level: float) -> Floats:
    """Each row's level under the rule of Benjamini and Hochberg, among the rows of its time."""
    order = np.lexsort((chances, times))  # Missing counts come last.
    sizes = np.bincount(times)
    n_tests = np.maximum(np.bincount(times, ~np.isnan(chances)), 1.0)
    ranks = np.arange(1, times.size + 1) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    passes = chances[order] <= level * ranks / n_tests[times[order]]
    n_found = np.ones(sizes.size)
    np.maximum.at(n_found, times[order][passes], ranks[passes])
    return (level * n_found / n_tests)[times]


def raised(law: Law, ratio: float) -> Law:
    """The law with its intensities, and any units that may survive, multiplied."""
    own = law.components
    return Law(own._replace(lam=ratio * own.lam, past=np.round(ratio * own.past)))


def log_ratios(law: Law, higher: Law, counts: Floats) -> Floats:
    """Each count's evidence for the higher law; none if it is missing, or neither allows it."""
    known = np.nan_to_num(counts)
    usual, high = law.logpmf(known), higher.logpmf(known)
    says_nothing = np.isnan(counts) | (usual == high)
    return np.subtract(high, usual, out=np.zeros(counts.size), where=~says_nothing)


def path_ratios(law: Law, higher: Law, paths: Floats) -> Floats:
    """The same for simulated counts, as (rows, paths)."""
    low, high = np.log1p(paths.min(axis=1)), np.log1p(paths.max(axis=1))
    spaced = np.round(np.expm1(np.linspace(low, high, _KNOTS, axis=1)))
    knots = np.maximum(spaced, spaced[:, :1] + np.arange(_KNOTS))  # Small counts each get one.
    ratios = np.column_stack([log_ratios(law, higher, own.copy()) for own in knots.T])
    return np.array([np.interp(*own) for own in zip(paths, knots, ratios, strict=True)])


def cumulate(ratios: Floats, limit: float) -> Floats:
    """The statistics, for ratios by (rows, paths). One that reaches the limit restarts its sum."""
    statistics, current = np.empty(ratios.shape), np.zeros(ratios.shape[1])
    for row, own in enumerate(ratios):
        statistics[row] = current = np.maximum(current + own, 0.0)
        current *= current < limit
    return statistics


def limit_for(ratios: Floats, alpha: float) -> float:
    """By bisection, the lowest limit at which at most alpha of these rows are alarms."""
    low, high = _LOWEST_LIMIT, _HIGHEST_LIMIT
    while high > _LIMIT_PRECISION * low:
        middle = math.sqrt(low * high)
        if (cumulate(ratios, middle) >= middle).mean() <= alpha:
            high = middle
        else:
            low = middle
    return high
