"""The forecast of a panel."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import _limits as limits
from .._chain import model_in
from .._model.components.models import Work
from .._model.randomness import Randomness
from .._parallel import workers
from .._typing import Grouping
from ..data.counts import first_labels
from ..data.record import Block
from ..distribution import CountDistribution, CountForecast, JointForecast, labelled_law
from ..engine.dependence import FEWEST_ROWS, WINDOW, common_factors, draw_shocks
from ..engine.law import stack
from ..engine.process import Forecast
from ..exceptions import DataWarning, ModelWarning, warn
from ..kernels.records import Floats
from . import tasks
from .pieces import Piece, piece_of, row_times
from .pooled import PooledSeries

#: Series are simulated again in parts of about this many counts, which take 400 MB.
_PART_COUNTS = 50_000_000
#: The one-step law of a row takes as much room as this many counts.
_FLOATS_PER_ROW = 50
#: Sets the seed of shared shocks apart from that of the paths.
_SHOCK_STREAM = 2


class PooledFuture(NamedTuple):
    """What it takes to simulate the pooled series again."""

    pooled: PooledSeries
    covariates: list[Floats]  # of each series' future rows
    order: list[Any]  # the keys of all the forecast's series
    n_jobs: int | None
    progress: bool

    def each(
        self, task: Callable[..., Any], keys: list[Any], n_paths: int, seed: int | None
    ) -> dict[Any, Any]:
        """What a task makes of the forecasts of some series."""
        pooled = self.pooled.take(keys)
        futures = [
            Block.unobserved(pooled.record(key).size, self.covariates[self.pooled.position[key]])
            for key in keys
        ]
        options = futures[0].y.size, n_paths, pooled.template._randomness.seed(seed)
        calls = [(task, *batch, *options) for batch in pooled.batches(futures, n_paths)]
        with workers(self.n_jobs, "simulated", self.progress) as run:
            results = [own for batch in run(_each_forecast, calls) for own in batch]
        return dict(zip(keys, results, strict=True))

    def recent(self, keys: list[Any]) -> list[Piece]:
        """The latest known rows of some series."""
        with workers(self.n_jobs, "scored", self.progress) as run:
            return self.pooled.take(keys).held_out(WINDOW, run)


def _each_forecast(
    task: Callable[..., Any], keys: list[Any], work: Work, h: int, n_paths: int, seed: int
) -> list[Any]:
    forecast = Forecast(*work.forecast(h, n_paths, np.random.default_rng(seed), paths=True))
    return [task(own, key) for own, key in zip(forecast.split(h), keys, strict=True)]


class PanelForecast(JointForecast):
    """Its paths are simulated again on request, since they are large.

    ``run`` maps a task over ``items``, which hold the model, covariates and key of each series that
    is not pooled.
    """

    _pooled: PooledFuture | None = None  # which forecasts saved in formats 1 and 2 lack
    _left_out: tuple[Any, ...] = ()  # the panel's series that have no forecast

    def __init__(
        self,
        distribution: CountDistribution,
        series: pd.Index,
        run: Callable[..., dict[Any, Any]],
        options: tuple[Any, ...],
        items: dict[Any, tuple[Any, ...]],
        pooled: PooledFuture | None = None,
        left_out: tuple[Any, ...] = (),
    ) -> None:
        CountDistribution.__init__(self, *labelled_law(distribution))
        self._series_labels, self._run, self._options, self._items = series, run, options, items
        self._pooled, self._left_out = pooled, left_out

    def aggregate(self, by: Grouping = None) -> CountForecast:
        if self._left_out:
            warn(
                f"These sums leave out {len(self._left_out)} series that have no forecast: "
                f"{first_labels(sorted(self._left_out, key=repr))}. See the panel's status_.",
                DataWarning,
            )
        return super().aggregate(by)

    @property
    def _keys(self) -> list[Any]:
        return list(self._items) if self._pooled is None else self._pooled.order

    @property
    def _sources(self) -> list[Randomness]:
        sources = [model_in(item[0]).randomness for item in self._items.values()]
        if self._pooled is not None:
            sources.append(self._pooled.pooled.template._randomness)
        return sources

    @property
    def _n_paths(self) -> int:
        """A number of paths that all series can have."""
        h, n_paths, _ = self._options
        return min(own.n_paths(n_paths, h) for own in self._sources)

    def _parts(self, cost: int) -> Iterator[tuple[dict[Any, Any], list[Any]]]:
        """Some series at a time: the items of those with their own models, and the others' keys."""
        keys, size = self._keys, max(_PART_COUNTS // cost, 1)
        for begin in range(0, len(keys), size):
            part = keys[begin : begin + size]
            items = {key: self._items[key] for key in part if key in self._items}
            yield items, [key for key in part if key not in items]

    def _each(self, task: Callable[..., Any], n_paths: int | None) -> Iterator[tuple[Any, Any]]:
        """Each series' key, and what ``task(forecast, key)`` makes of it."""
        h, _, seed = self._options
        for items, others in self._parts(h * self._n_paths):
            own_task = partial(tasks.with_forecast, task, (h, n_paths, seed))
            yield from self._run("simulated", own_task, items, all_or_none=True).items()
            if self._pooled is not None and others:
                size = self._pooled.pooled.template._randomness.n_paths(n_paths, h)
                yield from self._pooled.each(task, others, size, seed).items()

    def _side_by_side(self, each: Iterator[tuple[Any, Floats]]) -> np.ndarray:
        remedy = "Pass a smaller n_paths to forecast."
        limits.within("Rows times paths", self._n_paths * len(self), limits.MAX_CELLS, remedy)
        paths = dict(each)
        stacked = np.concatenate([paths[key] for key in self._keys])
        return np.ascontiguousarray(stacked.T, dtype=np.int64)

    @cached_property
    def paths(self) -> np.ndarray:
        """Simulated futures, of shape ``(n_paths, len(index))``, independent between series."""
        return self._side_by_side(self._each(tasks.shuffled_paths, self._n_paths))

    @cached_property
    def joint_paths(self) -> np.ndarray:
        """Each step's counts of ``paths``, reordered so that series share shocks."""
        return self._side_by_side(self._each_joint())

    def _total(self, steps: int) -> CountDistribution:
        laws = dict(self._each(partial(tasks.total, steps), self._options[1]))
        law = stack([laws[key] for key in self._keys])
        return CountDistribution(law, self._series_labels, self.name, by_series=True)

    def _recent(self) -> Iterator[Piece]:
        for items, others in self._parts(WINDOW * _FLOATS_PER_ROW):
            models = {key: item[:1] for key, item in items.items()}
            task = partial(tasks.latest, WINDOW)
            for key, rows in self._run("scored", task, models, all_or_none=True).items():
                yield piece_of(key, model_in(items[key][0]).axis, *rows)
            if self._pooled is not None and others:
                yield from self._pooled.recent(others)

    def _errors(self, keys: list[Any]) -> Floats:
        """One-step errors and standard deviations at the latest times, as (2, times, series)."""
        column = {key: i for i, key in enumerate(keys)}
        values, columns, times = [], [], []
        for piece in self._recent():
            assert piece.counts is not None
            values.append([piece.counts - piece.law.mean, np.sqrt(piece.law.variance)])
            columns.append(np.repeat([column[key] for key in piece.keys], piece.sizes))
            times.append(row_times(piece.axes, piece.sizes, piece.positions))
        rows, labels = times[0].append(times[1:]).factorize(sort=True)
        rows -= max(len(labels) - WINDOW, 0)
        kept = rows >= 0
        table = np.full((2, rows.max() + 1, len(keys)), np.nan)
        table[:, rows[kept], np.concatenate(columns)[kept]] = np.hstack(values)[:, kept]
        return table

    def _each_joint(self) -> Iterator[tuple[Any, Floats]]:
        h, _, seed = self._options
        keys = sorted(self._keys, key=repr)  # so that their order changes nothing
        errors, spreads = self._errors(keys)
        if len(errors) < FEWEST_ROWS:
            warn(
                f"{len(errors)} known row(s) cannot show which shocks these series share, so "
                "they are taken as independent, and their sums may be too narrow.",
                ModelWarning,
            )
        factors = common_factors(errors, spreads, h)
        rng = np.random.default_rng([min(own.seed(seed) for own in self._sources), _SHOCK_STREAM])
        shocks = draw_shocks(factors, h, self._n_paths, rng)
        loadings = dict(zip(keys, factors.loadings, strict=True))
        yield from self._each(partial(tasks.joint_paths, loadings, shocks), self._n_paths)

    def _joint(self) -> Iterator[tuple[int, Floats]]:
        position = {key: i for i, key in enumerate(self._keys)}
        return ((position[key], paths) for key, paths in self._each_joint())
