"""A group of series with their ``Fit``, and the labelling of its results."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import _limits as limits
from .._data.axis import Axis
from .._data.data import Data
from .._data.inputs import Transform
from .._data.placing import Rows
from .._data.roles import Block
from .._data.tables import series_index, with_times
from .._typing import Seed
from ..distribution import CountDistribution
from ..kernels.records import Floats, Ints
from .conditional import Conditional
from .mixtures import Distributions, Forecast, stack
from .protocols import Fit, LogFactors
from .randomness import Randomness
from .workers import batches_of, ranges

#: A batch costs at most about this many rows, which take a fraction of a second and 40 MB.
_BATCH_ROWS = 50_000
#: A row with this many paths is taken to be as much work as a row of a fit. It only sizes batches,
#: so a rough figure will do.
_PATHS_PER_ROW = 100


class Group(NamedTuple):
    """Series that share one ``Fit``, with their known rows.

    A method's ``rows`` have an entry for each of the series, in the same order.
    """

    data: Data
    fit: Fit
    randomness: Randomness
    owner: str  # the estimator's name, for messages
    transform: Transform | None = None  # if that estimator ends a pipeline
    chooses_covariates: bool = False  # whether a coefficient held at 0 is a search's choice

    def take(self, series: Sequence[int]) -> "Group":
        if len(series) == len(self.data.keys) and list(series) == sorted(series):
            return self
        fit = self.fit.take(np.array(series, dtype=np.int64))
        return self._replace(data=self.data.take(series), fit=fit)

    def with_series(self, others: Sequence["Group"]) -> "Group":
        """These series and those of others, which take the places of any with the same keys."""
        if len(others) == 1 and others[0].data.keys == self.data.keys:
            return self._replace(data=others[0].data, fit=others[0].fit)
        data = self.data.joined([other.data for other in others])
        fit = self.fit.joined([other.fit for other in others])
        latest = {key: i for i, key in enumerate(data.keys)}
        return self._replace(data=data, fit=fit).take(list(latest.values()))

    def batches(self, rows: Mapping[Any, Rows], n_paths: int) -> list[tuple["Group", list[Rows]]]:
        """Cut the series that have rows into batches, each with its rows, for a worker to take.

        The series of a batch have equally many new rows, and agree in whether they have known rows
        and revisions. A batch leaves behind the pipeline's transform, which has done its work by
        then.
        """
        keys = self.data.keys
        portable = self._replace(transform=None)
        if len(keys) == 1 or self.data.is_aligned:
            return [(portable, [rows[key] for key in keys])] if keys[0] in rows else []
        alike: dict[tuple[Any, ...], list[tuple[int, int]]] = {}
        for i, key in enumerate(keys):
            if (placed := rows.get(key)) is not None:
                n_new, is_past = placed.new.y.size, placed.start < placed.new.start
                cost = placed.stop * is_past + math.ceil(n_new * max(n_paths / _PATHS_PER_ROW, 1.0))
                alike.setdefault((n_new, is_past, placed.is_revised), []).append((i, cost))
        batches = []
        for pairs in alike.values():
            series, costs = zip(*pairs, strict=True)
            for part in batches_of(costs, _BATCH_ROWS):
                batches.append((portable.take(series[part]), [rows[keys[i]] for i in series[part]]))
        return batches

    def n_paths(self, given: int | None, steps: int) -> int:
        """The number of paths to simulate, checked against the limits on memory."""
        n_together = len(self.data.keys) if self.data.is_aligned else 1
        n_paths = self.randomness.n_paths(given, steps * n_together)
        if self.data.is_aligned:  # Each path's state takes as much room as one more step.
            what, size = "Series times paths times steps, and one more", n_together * n_paths
            limits.room_for(what, size * (steps + 1), limits.PER_COUNT, "Ask for fewer paths.")
        return n_paths

    def _revised(self, rows: Sequence[Rows]) -> "Group":
        """The group with any changes that the rows make to the known ones."""
        if not any(placed.is_revised for placed in rows):
            return self
        data = self.data._replace(records=[placed.record for placed in rows])
        return self._replace(data=data, fit=self.fit.refiltered(data))

    def updated(self, rows: Sequence[Rows]) -> "Group":
        group, new = self._revised(rows), [placed.new for placed in rows]
        if not new[0].y.size and not self.data.is_aligned:
            return group
        return group._replace(
            data=group.data.extended(new), fit=group.fit.advanced(group.data, new)
        )

    def conditional(self, rows: Sequence[Rows], horizon: int, n_paths: int | None) -> Distributions:
        group, ahead = self._revised(rows), self.randomness.ahead(horizon, n_paths)
        self.n_paths(ahead.n_paths, 1)
        return group.fit.conditional(group.data, rows, ahead)

    def held_out(self, rows: Sequence[Rows]) -> Distributions:
        return self.fit.held_out(self.data, rows)

    def log_factors(self, rows: Sequence[Rows]) -> LogFactors:
        group = self._revised(rows)
        return group.fit.log_factors(group.data, rows)

    def forecast(
        self,
        rows: Sequence[Rows],
        n_paths: int | None = None,
        seed: Seed = None,
        paths: bool = True,
    ) -> Forecast:
        """The forecast of all the new rows, which takes no notice of any counts that they have."""
        group = self._revised(rows)
        futures = [placed.new for placed in rows]
        blank = np.full(futures[0].y.size, np.nan)
        futures = [Block(future.start, blank, future.x) for future in futures]
        n_paths = self.n_paths(n_paths, blank.size)
        rng = np.random.default_rng(self.randomness.seed(seed))
        return group.fit.forecast(group.data, futures, n_paths, rng, paths)

    def forecast_dist(self, rows: Sequence[Rows], n_paths: int | None, seed: Seed) -> Distributions:
        return self.forecast(rows, n_paths, seed, paths=False).dist

    def _known_and_new(self, rows: Sequence[Rows]) -> tuple[list[Distributions], Ints]:
        """The known rows' one-step distributions, and an index that merges a forecast with them.

        The list is empty if no row is known. Stack it with the forecast of all new rows, and the
        index then picks each series' rows in order, one series after another.
        """
        starts, stops, sizes = np.array([(r.start, r.stop, r.record.size) for r in rows]).T
        n_known = np.maximum(np.minimum(stops, sizes) - starts, 0)
        known = [placed.without_new() for placed in rows]
        ends = np.cumsum(n_known)
        shifts = ends[-1] + rows[0].new.y.size * np.arange(len(rows)) - sizes
        firsts = np.column_stack([ends - n_known, shifts + starts + n_known])
        order = ranges(firsts.ravel(), np.column_stack([ends, shifts + stops]).ravel())
        return [self.conditional(known, 1, None)] if ends[-1] else [], order

    def dist_at(self, rows: Sequence[Rows]) -> Distributions:
        """One step ahead on known rows, and forecasts beyond them."""
        dists, order = self._known_and_new(rows)
        if rows[0].new.y.size:
            dists.append(self.forecast_dist(rows, None, None))
        return stack(dists).take(order)

    def means(self, rows: Sequence[Rows]) -> list[Floats]:
        """The means of ``dist_at``, for each series; NaN in rows that only supply lags."""
        dists, order = self._known_and_new(rows)
        means = [dist.mean for dist in dists]
        if rows[0].new.y.size:
            group = self._revised(rows)
            exact = group.fit.exact_means(group.data, [placed.new for placed in rows])
            means.append(self.forecast_dist(rows, None, None).mean if exact is None else exact)
        values = np.concatenate(means)[order]
        starts, stops = np.array([(placed.start, placed.stop) for placed in rows]).T
        values[ranges(starts, stops) < self.fit.presample_rows] = np.nan
        return np.split(values, np.cumsum(stops - starts)[:-1])


class SeriesResults(NamedTuple):
    """Rows of several series, one series after another."""

    keys: Sequence[Any]
    axes: Sequence[Axis]
    sizes: Ints
    positions: Ints  # of each row, on its series' axis
    dist: Distributions
    counts: Floats
    bounds: Floats


def results_at(keys: Sequence[Any], rows: Sequence[Rows], dist: Distributions) -> SeriesResults:
    """Pair a batch's distributions with its rows. Series that have no row are left out."""
    keys = [key for key, placed in zip(keys, rows, strict=True) if placed.y.size]
    rows = [placed for placed in rows if placed.y.size]
    starts, sizes = np.array([(placed.start, placed.y.size) for placed in rows]).T
    axes, counts = [placed.record.axis for placed in rows], [placed.y for placed in rows]
    positions, bounds = ranges(starts, starts + sizes), [placed.bounds() for placed in rows]
    return SeriesResults(
        keys, axes, sizes, positions, dist, np.concatenate(counts), np.concatenate(bounds)
    )


def row_times(axes: Sequence[Axis], sizes: Ints, positions: Ints) -> pd.Index:
    """Each row's label. Series mostly share their rows, which are then labelled once."""
    firsts = np.cumsum(sizes) - sizes
    lows, highs = np.minimum.reduceat(positions, firsts), np.maximum.reduceat(positions, firsts)
    begins: dict[tuple[Axis, int, int], int] = {}
    runs: list[pd.Index] = []
    shifts, size = [], 0
    for span in zip(axes, lows.tolist(), highs.tolist(), strict=True):
        axis, low, high = span
        begin = begins.setdefault(span, size)
        if begin == size:
            runs.append(axis.labels(low, high + 1 - low))
            size += high + 1 - low
        shifts.append(begin - low)
    return runs[0].append(runs[1:]).take(positions + np.repeat(shifts, sizes))


def labelled_rows(
    parts: Sequence[SeriesResults], order: Iterable[Any], names: list[Any], name: Any
) -> Conditional:
    """All the rows, labelled by (series, time), with the series in this order."""
    keys = [key for part in parts for key in part.keys]
    sizes = np.concatenate([part.sizes for part in parts])
    axes = [axis for part in parts for axis in part.axes]
    times = row_times(axes, sizes, np.concatenate([part.positions for part in parts]))
    dist = stack([part.dist for part in parts])
    counts = np.concatenate([part.counts for part in parts])
    bounds = np.concatenate([part.bounds for part in parts])
    position = {key: i for i, key in enumerate(keys)}
    ranked = np.array([position[key] for key in order if key in position], dtype=np.int64)
    if (np.diff(ranked) < 0).any():
        ends = np.cumsum(sizes)
        rows = ranges((ends - sizes)[ranked], ends[ranked])
        keys, sizes = [keys[i] for i in ranked], sizes[ranked]
        dist, times, counts, bounds = dist.take(rows), times.take(rows), counts[rows], bounds[rows]
    index = with_times(series_index(keys, names).repeat(sizes), times).set_names(names)
    return Conditional(counts, CountDistribution(dist, index, name), bounds)
