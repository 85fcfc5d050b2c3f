"""Counts and covariates, of one series or several, that can be cut at any time."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..kernels.records import Ints
from . import table_checks, tables
from .checks import check_step
from .counts import from_polars, label, read_counts
from .covariates import as_frame
from .frequency import axis_of
from .pairing import is_default, read_pair
from .tables import with_times
from .time_labels import read_labels


class Timeline(NamedTuple):
    """X and y with their labels read, for backtests and ensembles. Positions are in ``times``."""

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

    def begun(self, start: int, stop: int, by: int) -> tuple[pd.DataFrame | None, Any]:
        """As ``between``, with only the series that have a count before the position ``by``."""
        X, y = self.between(start, stop)
        known = self.between(0, by)[1]
        if self.is_long:
            has_begun = y.index.droplevel(-1).isin(known.dropna().index.droplevel(-1))
            if X is not None and X.index.equals(y.index):  # A pipeline may match them by position.
                X = X[has_begun]
            return X, y[has_begun]
        return X, y.loc[:, known.notna().any()] if self.has_many else y

    def counts(self, start: int) -> pd.Series:
        """The checked counts from a position on, by time or by (series, time)."""
        y = self._cut(self.y, start, len(self.times))
        if isinstance(y, pd.DataFrame):
            y = tables.stacked(y)
        if self.is_long:
            self._check_no_row_is_absent(start)
        return pd.Series(read_counts(y)[0], y.index, name=y.name)

    def _check_no_row_is_absent(self, start: int) -> None:
        """Refuse long counts that repeat a row, or that resume after a gap beyond ``start``."""
        index = self.y.index
        if not index.is_unique:
            raise ValueError(
                f"y repeats {label(index[index.duplicated()][0])}. Add up repeated rows with "
                "skcount.as_counts(y, repeats='sum')."
            )
        rows = pd.DataFrame({"series": tables.series_numbers(index), "at": self.positions(index)})
        jumps = rows.sort_values("at").groupby("series")["at"].diff().sort_index()
        if (follows_gap := (jumps > 1) & (rows["at"] > start)).any():
            raise ValueError(
                f"y lacks the row before {label(index[int(np.argmax(follows_gap))])}. Say what an "
                "absent row means, with skcount.as_counts(y, absent='zero') or absent='missing'."
            )

    def _last_rows(self, data: Any) -> pd.DataFrame:
        """For each series of long data, the number of its latest row and that row's position."""
        positions = self.positions(data.index)
        series = data.index.droplevel(-1)
        rows = pd.Series(positions).groupby(series.factorize()[0]).idxmax().to_numpy()
        return pd.DataFrame({"row": rows, "position": positions[rows]}, series[rows])

    def with_ends_filled(self) -> "Timeline":
        """With the last covariates of each series that ends early carried on to the last time."""
        X, size = self.X, len(self.times)
        if X is None or X.index.nlevels == 1 or not self.is_long:
            return self
        ends, lasts = self._last_rows(self.y), self._last_rows(X)
        lasts = lasts[lasts.index.isin(ends.index[ends["position"] < size - 1])]
        n_more = size - 1 - lasts["position"].to_numpy()
        if not n_more.any():
            return self
        later = np.concatenate([np.arange(size - n, size) for n in n_more])
        labels = with_times(lasts.index.repeat(n_more), self.times[later])
        carried = X.iloc[lasts["row"].repeat(n_more)].set_axis(labels.set_names(X.index.names))
        return self._replace(X=pd.concat([X, carried]))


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


def covariates_by_time(X: Any) -> pd.DataFrame | None:
    """A copy that is indexed by time, or by (series, time); None if it has no columns."""
    frame = None if X is None else as_frame(tables.long_covariates(X))
    return None if frame is None or not frame.shape[1] else _with_read_times(frame).copy()


def _of_one(X: Any, y: Any) -> Timeline:
    counts, table, index, name = read_pair(X, y)
    assert counts is not None
    index = pd.RangeIndex(counts.size) if index is None else read_labels(index)
    order = slice(None, None, -1 if axis_of(index).backwards else 1)
    X = None if table is None else pd.DataFrame(table).set_axis(index).iloc[order]
    return Timeline(index[order], pd.Series(counts, index, name=name).iloc[order], X)


def timeline_of(X: Any, y: Any, many: bool) -> Timeline:
    """Read X and y, of one series or of a wide or long panel, into a ``Timeline``.

    ``many`` says that a single series is to be read as a panel of one. Long tables, and frames of
    several columns, are always panels.
    """
    if y is None:
        raise ValueError("The counts are missing. Pass them as y.")
    given, y = y, from_polars(tables.long_counts(y, warn_of_others=X is None))
    if isinstance(y, np.ndarray) and y.ndim == 2:
        y = pd.DataFrame(y)
    if (
        isinstance(y, pd.DataFrame)
        and is_default(y.index)
        and (dates := table_checks.date_columns(y))
    ):
        table_checks.check_wide(y)
        y = given = y.set_index(dates[0])
    is_long = isinstance(y, pd.Series | pd.DataFrame) and y.index.nlevels > 1
    if many and not is_long and np.ndim(y) == 1:
        y = pd.DataFrame(y)
    if not (is_long or (isinstance(y, pd.DataFrame) and (many or y.shape[1] > 1))):
        return _of_one(X, given)
    if is_long and isinstance(y, pd.DataFrame):
        if y.shape[1] > 1:
            raise ValueError("y is indexed by (series, time) and has several columns. Pass one.")
        y = y.iloc[:, 0]
    if is_long:
        table_checks.check_long(y.index)
    else:
        table_checks.check_wide(y)
    y = _with_read_times(y)
    if X is not None:
        X = as_frame(tables.long_covariates(X))
        by_position = is_default(X.index) and len(X) == len(y)
        if by_position and (is_long or not is_default(y.index.sort_values())):
            X = X.set_axis(y.index)
        X = _with_read_times(X)
        check_step(*(table.index.get_level_values(-1).unique() for table in (X, y)))
    if is_long:
        return Timeline(y.index.levels[-1].sort_values(), y, X)
    if y.index.dtype.kind != "i" and y.index.is_monotonic_decreasing:
        y = y.iloc[::-1]
    axis_of(y.index)  # It refuses rows that repeat, or are out of order.
    return Timeline(y.index, y, X)
