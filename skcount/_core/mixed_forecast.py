"""The mixture of several labelled forecasts, or distributions, of the same counts."""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits as limits
from .._data.axis import Axis
from ..distribution import CountDistribution, CountForecast, JointForecast, labelled_dist
from ..kernels.records import Floats, Ints
from .mixtures import Forecast, mix
from .randomness import path_shares


def common_rows(parts: Sequence[CountDistribution]) -> list[Ints]:
    """Where the rows that all parts have lie in each, in the order of the first."""
    labels = reduce(lambda kept, part: kept[kept.isin(part.index)], parts[1:], parts[0].index)
    return [np.asarray(part.index.get_indexer(labels), dtype=np.int64) for part in parts]


def mixed_rows(
    parts: Sequence[CountDistribution], rows: Sequence[Ints], weights: Floats
) -> CountDistribution:
    dists = [
        labelled_dist(part).dist.take(positions)
        for part, positions in zip(parts, rows, strict=True)
    ]
    return CountDistribution(mix(dists, weights), parts[0].index[rows[0]], parts[0].name)


class _MixedForecast(CountForecast):
    """A mixture of forecasts, whose paths are gathered when they are first needed.

    Each path comes from one part, for all series.
    """

    def __init__(
        self, parts: Sequence[CountForecast], weights: Floats, axis: Axis, n_paths: int, seed: int
    ) -> None:
        rows = common_rows(parts)
        CountDistribution.__init__(self, *labelled_dist(mixed_rows(parts, rows, weights)))
        self._sources = list(zip(parts, rows, path_shares(weights, n_paths), strict=True))
        self._seed = seed
        times = self.index.get_level_values(-1).unique()
        if len(times) == self._horizon:  # All series have the same.
            self._padded = axis.labels(axis.position(times[:1]) - 1, len(times) + 2)

    @cached_property
    def _forecast(self) -> Forecast:  # type: ignore[override]
        size = len(self) * sum(n for _, _, n in self._sources)
        limits.within_cells("Rows times paths", size, "Pass a smaller n_paths to forecast.")
        paths = np.concatenate([part.joint_paths[:n, rows] for part, rows, n in self._sources])
        np.random.default_rng(self._seed).shuffle(paths)  # so that any few are a fair sample
        return Forecast(self._law, np.ascontiguousarray(paths.T, dtype=float))

    def __reduce__(self) -> tuple[Any, ...]:
        """It is pickled as a plain forecast, without the models behind its parts."""
        return CountForecast, (self._forecast, self.index, self.name, self._padded)


class _MixedJointForecast(_MixedForecast, JointForecast):
    @cached_property
    def _series_labels(self) -> pd.Index:
        return self.index.droplevel(-1).unique()

    def __reduce__(self) -> tuple[Any, ...]:
        labels = self.index, self.name, self._series_labels, self._padded
        return JointForecast, (self._forecast, *labels)


def mixture_of(
    parts: Sequence[CountForecast], weights: Floats, axis: Axis, n_paths: int, seed: int
) -> CountForecast:
    """The mixture on the rows that all parts have. Each needs the paths of ``paths_to_draw``."""
    kind = _MixedJointForecast if isinstance(parts[0], JointForecast) else _MixedForecast
    return kind(parts, weights, axis, n_paths, seed)
