"""Counts and covariates, of one series or several, that can be cut at any time."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..kernels.records import Ints
from . import tables
from .counts import as_numbers, from_polars
from .grids import axis_of
from .labels import read_labels
from .record import is_default, read_pair


class Timeline(NamedTuple):
    times: pd.Index  # the labels of y's rows, each once and in order
    y: pd.Series | pd.DataFrame  # one series, a wide frame, or a Series by (series, time)
    X: pd.DataFrame | None

    @property
    def is_long(self) -> bool:
        return self.y.index.nlevels > 1

    @property
    def has_many(self) -> bool:
        return self.is_long or isinstance(self.y, pd.DataFrame)

    def positions(self, index: pd.Index) -> Ints:
        """Where the times of some rows lie among ``times``; -1 for others."""
        if isinstance(index, pd.MultiIndex):
            return np.asarray(self.times.get_indexer(index.levels[-1])[index.codes[-1]])
        return np.asarray(self.times.get_indexer(index))

    def _cut(self, data: Any, start: int, stop: int) -> Any:
        if data.index.equals(self.times):
            return data.iloc[start:stop].set_axis(self.times[start:stop])  # with their frequency
        positions = self.positions(data.index)
        return data[(positions >= start) & (positions < stop)]

    def between(self, start: int, stop: int) -> tuple[pd.DataFrame | None, Any]:
        """X and y at these positions."""
        X = None if self.X is None else self._cut(self.X, start, stop)
        return X, self._cut(self.y, start, stop)

    def counts(self) -> pd.Series:
        """All counts as numbers, by time or by (series, time)."""
        y = self.y
        if isinstance(y, pd.DataFrame):
            y = y.T.stack(future_stack=True)
        return pd.Series(as_numbers(y)[0], y.index, name=y.name)


def _with_read_times(data: Any) -> Any:
    index = data.index
    if not isinstance(index, pd.MultiIndex):
        return data.set_axis(read_labels(index))
    index = index.remove_unused_levels()
    levels = [index.get_level_values(i) for i in range(index.nlevels - 1)]
    times = read_labels(index.levels[-1])
    if not times.is_unique or (index.codes[-1] < 0).any():
        times = read_labels(index.get_level_values(-1))
        return data.set_axis(pd.MultiIndex.from_arrays([*levels, times], names=index.names))
    return data.set_axis(index.set_levels(times, level=index.nlevels - 1))


def _of_one(X: Any, y: Any) -> Timeline:
    counts, table, index, name = read_pair(X, y)
    assert counts is not None
    index = pd.RangeIndex(counts.size) if index is None else read_labels(index)
    order = slice(None, None, -1 if axis_of(index).backwards else 1)
    X = None if table is None else pd.DataFrame(table).set_axis(index).iloc[order]
    return Timeline(index[order], pd.Series(counts, index, name=name).iloc[order], X)


def timeline_of(X: Any, y: Any, many: bool) -> Timeline:
    """``many`` says that a frame of one column is a panel. Wider ones and long ones always are."""
    if y is None:
        raise ValueError("The counts are missing. Pass them as y.")
    given, y = y, from_polars(tables.long_counts(y))
    if isinstance(y, np.ndarray) and y.ndim == 2:
        y = pd.DataFrame(y)
    if isinstance(y, pd.DataFrame) and is_default(y.index) and (dates := tables.date_columns(y)):
        y = given = y.set_index(dates[0])
    is_long = isinstance(y, pd.Series | pd.DataFrame) and y.index.nlevels > 1
    if not (is_long or (isinstance(y, pd.DataFrame) and (many or y.shape[1] > 1))):
        return _of_one(X, given)
    if is_long and isinstance(y, pd.DataFrame):
        if y.shape[1] > 1:
            raise ValueError("y is indexed by (series, time) and has several columns. Pass one.")
        y = y.iloc[:, 0]
    y = _with_read_times(y)
    if X is not None:
        X = pd.DataFrame(from_polars(tables.long_covariates(X)))
        by_position = is_default(X.index) and len(X) == len(y)
        if by_position and (is_long or not is_default(y.index.sort_values())):
            X = X.set_axis(y.index)
        X = _with_read_times(X)
    if is_long:
        return Timeline(y.index.levels[-1].sort_values(), y, X)
    if y.index.dtype.kind != "i" and y.index.is_monotonic_decreasing:
        y = y.iloc[::-1]
    axis_of(y.index)  # It refuses rows that repeat, or are out of order.
    return Timeline(y.index, y, X)
