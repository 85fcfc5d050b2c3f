"""The forecast of a panel."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import _limits as limits
from .._chain import model_in
from .._model.components.models import Work
from .._parallel import workers
from ..data.record import Block
from ..distribution import CountDistribution, CountForecast, labelled_law
from ..engine.law import Law, stack
from ..engine.process import Forecast
from ..kernels.records import Floats
from . import tasks
from .pieces import ranks
from .pooled import PooledSeries


class PooledFuture(NamedTuple):
    """What it takes to simulate the pooled series again."""

    pooled: PooledSeries
    covariates: list[Floats]  # of each series' future rows
    order: list[Any]  # the keys of all the forecast's series
    n_jobs: int | None
    progress: bool

    def each(self, task: Callable[..., Any], n_paths: int, seed: int | None) -> dict[Any, Any]:
        """What a task makes of each series' forecast."""
        pairs = zip(self.pooled.series, self.covariates, strict=True)
        futures = [Block.unobserved(own.record.size, x) for own, x in pairs]
        options = futures[0].y.size, n_paths, self.pooled.template._randomness.seed(seed)
        calls = [(task, *batch, *options) for batch in self.pooled.batches(futures, n_paths)]
        with workers(self.n_jobs, "simulated", self.progress) as run:
            results = [own for batch in run(_each_forecast, calls) for own in batch]
        return dict(zip(self.pooled.keys, results, strict=True))


def _each_forecast(
    task: Callable[..., Any], keys: list[Any], work: Work, h: int, n_paths: int, seed: int
) -> list[Any]:
    law, paths = work.forecast(h, n_paths, np.random.default_rng(seed), paths=True)
    rows = np.arange(len(keys) * h).reshape(-1, h)
    return [
        task(Forecast(law.take(own), paths[own]), key) for own, key in zip(rows, keys, strict=True)
    ]


def _total(forecast: Forecast, key: Any) -> Law:
    return forecast.total()


class PanelForecast(CountForecast):
    """Its paths are simulated again on request, since they are large.

    ``run`` maps a task over ``items``, which hold the model, covariates and key of each series that
    is not pooled.
    """

    _pooled: PooledFuture | None = None  # which forecasts saved in formats 1 and 2 lack

    def __init__(
        self,
        distribution: CountDistribution,
        series: pd.Index,
        run: Callable[..., dict[Any, Any]],
        options: tuple[Any, ...],
        items: dict[Any, tuple[Any, ...]],
        pooled: PooledFuture | None = None,
    ) -> None:
        CountDistribution.__init__(self, *labelled_law(distribution))
        self._series_labels, self._run, self._options, self._items = series, run, options, items
        self._pooled = pooled

    def _in_order(self, results: dict[Any, Any]) -> list[Any]:
        values = list(results.values())
        if self._pooled is None:
            return values
        return [values[i] for i in ranks(list(results), self._pooled.order)]

    @cached_property
    def paths(self) -> np.ndarray:
        """Simulated futures, of shape ``(n_paths, len(index))``, independent between series."""
        h, n_paths, seed = self._options
        sources = [model_in(item[0]).randomness for item in self._items.values()]
        if self._pooled is not None:
            sources.append(self._pooled.pooled.template._randomness)
        n_paths = min(own.n_paths(n_paths, h) for own in sources)
        limits.within(
            "Rows times paths",
            n_paths * len(self),
            limits.MAX_CELLS,
            "Pass a smaller n_paths to forecast.",
        )
        paths = self._run("simulated", partial(tasks.paths, h, n_paths, seed), self._items)
        if self._pooled is not None:
            paths |= self._pooled.each(tasks.shuffled_paths, n_paths, seed)
        return np.ascontiguousarray(np.concatenate(self._in_order(paths)).T, dtype=np.int64)

    def total(self) -> CountDistribution:
        """For each series, the distribution of its sum over the horizon."""
        h, n_paths, seed = self._options
        laws = self._run("summed", partial(tasks.total, h, n_paths, seed), self._items)
        if self._pooled is not None:
            n_paths = self._pooled.pooled.template._randomness.n_paths(n_paths, h)
            laws |= self._pooled.each(_total, n_paths, seed)
        return CountDistribution(stack(self._in_order(laws)), self._series_labels, self.name)
