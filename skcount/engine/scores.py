"""The formulas of the scoring rules. Lower is better."""

from collections.abc import Callable

import numpy as np

from ..kernels.records import Bools, Floats
from .law import LEAST_VARIANCE, Law


def _variance(y: Floats, law: Law) -> Floats:
    """NaN for a count that was certain, such as a closed row's: it has no scale to be judged by."""
    was_certain = (law.variance == 0.0) & (y == law.mean)
    return np.where(was_certain, np.nan, np.maximum(law.variance, LEAST_VARIANCE))


def _normalized(y: Floats, law: Law) -> Floats:
    return (y - law.mean) ** 2 / _variance(y, law)


RULES: dict[str, Callable[[Floats, Law], Floats]] = {
    "log": lambda y, law: -law.logpmf(y),
    "quadratic": lambda y, law: law.collision() - 2.0 * np.exp(law.logpmf(y)),
    "spherical": lambda y, law: -np.exp(law.logpmf(y)) / np.sqrt(law.collision()),
    "ranked_probability": lambda y, law: law.ranked_probability(y),
    "dawid_sebastiani": lambda y, law: _normalized(y, law) + np.log(_variance(y, law)),
    "normalized_squared_error": _normalized,
    "squared_error": lambda y, law: (y - law.mean) ** 2,
}


#: The quantile levels that forecast hubs ask for: the median, and eleven central intervals.
HUB_LEVELS = (0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99)


def _missing(y: Floats) -> Bools:
    missing = np.isnan(y)
    if missing.all():
        raise ValueError("y has no observed count to score. Pass rows that are not NaN.")
    return missing


def row_scores(rule: str, y: Floats, law: Law) -> Floats:
    """A rule's score of each row, NaN where the count is missing."""
    missing = _missing(y)
    return np.where(missing, np.nan, RULES[rule](np.where(missing, 0.0, y), law))


def pinball(y: Floats, law: Law, levels: Floats) -> Floats:
    """Each row's mean pinball loss over some rising levels, NaN where the count is missing."""
    _missing(y)
    miss = y[:, None] - law.quantiles(levels)
    return np.asarray(np.maximum(levels * miss, (levels - 1.0) * miss).mean(axis=1))


def weighted_interval(y: Floats, law: Law, levels: Floats) -> Floats:
    """For the central intervals that symmetric quantile levels bound (Bracher et al., 2021)."""
    return 2.0 * pinball(y, law, levels)
