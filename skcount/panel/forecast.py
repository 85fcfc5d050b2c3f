"""The forecast of a panel."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits as limits
from .._chain import model_in
from ..distribution import CountDistribution, CountForecast, labelled_law
from ..engine.law import stack
from . import tasks


class PanelForecast(CountForecast):
    """Its paths are simulated again on request, since they are large.

    ``run`` maps a task over ``items``, which hold each series' model, covariates and key.
    """

    def __init__(
        self,
        distribution: CountDistribution,
        series: pd.Index,
        run: Callable[..., dict[Any, Any]],
        options: tuple[Any, ...],
        items: dict[Any, tuple[Any, ...]],
    ) -> None:
        CountDistribution.__init__(self, *labelled_law(distribution))
        self._series_labels, self._run, self._options, self._items = series, run, options, items

    @cached_property
    def paths(self) -> np.ndarray:
        """Simulated futures, of shape ``(n_paths, len(index))``, independent between series."""
        h, n_paths, seed = self._options
        n_paths = min(
            model_in(item[0]).randomness.n_paths(n_paths, h) for item in self._items.values()
        )
        limits.within(
            "Rows times paths",
            n_paths * len(self),
            limits.MAX_CELLS,
            "Pass a smaller n_paths to forecast.",
        )
        paths = self._run("simulated", partial(tasks.paths, h, n_paths, seed), self._items)
        return np.ascontiguousarray(np.concatenate(list(paths.values())).T, dtype=np.int64)

    def total(self) -> CountDistribution:
        """For each series, the distribution of its sum over the horizon."""
        laws = self._run("summed", partial(tasks.total, *self._options), self._items)
        return CountDistribution(stack(list(laws.values())), self._series_labels, self.name)
