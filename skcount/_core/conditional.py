"""``Conditional``: some counts with their distributions given the past, and all scoring of those.

Every wrapper and tool scores through it, so that a censored count means the same to all of them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.data import LONE
from .._data.tables import rows_by_series
from .._typing import Counts, PerRow
from ..distribution import CountDistribution, labelled_dist
from ..kernels.records import Bools, Floats, Ints
from .mixed_forecast import common_rows, mixed_rows
from .mixtures import Distributions
from .randomness import series_seed
from .scores import can_score, residuals_of, row_scores

#: The highest level at which a quantile is drawn, since that at 1 is infinite. The tables of wide
#: distributions resolve a cdf to about 1e-9.
HIGHEST_LEVEL = 1.0 - 1e-9


class Conditional(NamedTuple):
    """Some rows' counts, with the distribution of each given its past."""

    counts: Floats  # NaN where missing, closed or censored
    distribution: CountDistribution
    bounds: Floats  # the lower bound in each censored row, and NaN in the others

    @classmethod
    def mixed(cls, parts: Sequence["Conditional"], weights: Floats) -> "Conditional":
        """The mixture, on the rows that all parts have. A row censored in any is censored."""
        distributions = [part.distribution for part in parts]
        rows = common_rows(distributions)
        pairs = list(zip(parts, rows, strict=True))
        counts = np.maximum.reduce([part.counts[at] for part, at in pairs])  # NaN if any is
        bounds = np.fmax.reduce([part.bounds[at] for part, at in pairs])  # NaN if all are
        return cls(counts, mixed_rows(distributions, rows, weights), bounds)

    @property
    def dist(self) -> Distributions:
        return labelled_dist(self.distribution).dist

    @property
    def labels(self) -> pd.Index:
        return self.distribution.index

    @property
    def recorded(self) -> Floats:
        """The counts, with its bound for each that is censored."""
        return np.where(self.bounds > 0.0, self.bounds, self.counts)

    def take(self, rows: Ints) -> "Conditional":
        return Conditional(self.counts[rows], self.distribution.take(rows), self.bounds[rows])

    def scores(self, rule: str) -> Floats:
        """Each row's score, for which lower is better; NaN in rows that the rule cannot score."""
        return row_scores(rule, self.counts, self.dist, self.bounds)

    def is_scored(self, rule: str) -> Bools:
        return can_score(rule, self.counts, self.bounds)

    def mean_score(self, rule: str, y: Counts | None, weights: PerRow | None) -> float:
        """The weighted mean score. For several series, a weight may be that of a row of y."""
        if self.labels.nlevels > 1 and y is not None:
            weights = _by_count(y, weights)
        rows = labelled_dist(self.distribution)
        return rows.average(self.scores(rule), self.is_scored(rule), weights)

    def residuals(self, kind: str, seed: int) -> pd.Series:
        # A stream of its own: that of the plain seed may have simulated these very counts.
        rng = np.random.default_rng([seed, 1])
        values = residuals_of(kind, self.counts, self.dist, rng)
        return labelled_dist(self.distribution).series(values)

    def with_drawn_demand(self) -> "Conditional":
        """As ``with_drawn_demand``, for labelled rows. Each series' rows are consecutive."""
        if not (self.bounds > 0.0).any():
            return self
        keys, sizes = [LONE], np.array([self.counts.size])
        if self.labels.nlevels > 1:
            places = rows_by_series(self.labels)
            keys, sizes = list(places), np.array([rows.size for rows in places.values()])
        counts = with_drawn_demand(keys, sizes, self.counts, self.bounds, self.dist)
        return Conditional(counts, self.distribution, np.full(counts.size, np.nan))


def with_drawn_demand(
    keys: Sequence[Any], sizes: Ints, counts: Floats, bounds: Floats, dist: Distributions
) -> Floats:
    """The counts, with each censored one replaced by a draw from its distribution above its bound.

    The arrays hold one series after another, with ``sizes`` rows each. Each series' key seeds its
    draws.

    Residuals need this. If they left out the censored rows, they would all lean one way even under
    the right model.
    """
    counts = counts.copy()
    for key, end, size in zip(keys, np.cumsum(sizes), sizes, strict=True):
        censored = end - size + np.flatnonzero(bounds[end - size : end] > 0.0)
        if censored.size:
            of_censored, least = dist.take(censored), bounds[censored]
            below = np.minimum(of_censored.cdf(least - 1.0), 1.0)
            levels = np.random.default_rng(series_seed(key)).uniform(below, 1.0)
            draws = of_censored.ppf(np.minimum(levels, HIGHEST_LEVEL))
            counts[censored] = np.maximum(draws, least)
    return counts


def _by_count(y: Counts, weights: PerRow | None) -> PerRow | None:
    """A panel's weights, one for each row of y, as a weight for each of its counts."""
    if np.asarray(weights).ndim != 1:
        return weights
    if not isinstance(y, pd.Series | pd.DataFrame):
        cells, given = np.asarray(y), np.asarray(weights)
        is_by_row = cells.ndim == 2 and given.size == len(cells)
        return np.tile(given, cells.shape[1]) if is_by_row else weights
    by_row = pd.Series(weights, y.index)
    if y.index.nlevels > 1:
        return by_row
    return pd.DataFrame(dict.fromkeys(y.columns, by_row))
