"""Cutting wide or long data into one part for each series."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.axis import axis_of
from ..data.counts import from_polars, label
from ..data.labels import read_labels
from ..data.record import is_default, select_rows


class Part(NamedTuple):
    """One series' rows, in a form that is cheap to send to a worker.

    Parts of one panel share the objects ``times`` and, if all series have the same, ``X``.
    """

    values: Any
    times: pd.Index
    rows: Any  # a slice of times, or positions in it
    X: pd.DataFrame | None
    name: Any
    bare: bool = False  # whether the rows came without labels

    def pair(self, trim: bool) -> tuple[pd.DataFrame | None, pd.Series]:
        """Its covariates and counts; with ``trim``, from the first count that is not missing."""
        values, whole = (
            self.values,
            isinstance(self.rows, slice) and len(self.values) == len(self.times),
        )
        index = self.times if whole else self.times[self.rows]
        if trim and pd.isna(values[0]):
            first = int(np.argmin(pd.isna(values)))
            values, index = values[first:], index[first:]
        X = self.X
        if X is not None and not X.index.equals(index):
            X = select_rows(X, X.index, index, "y")
        return X, pd.Series(values, index, name=self.name, copy=False)


class Parts(NamedTuple):
    by_series: dict[Any, Part]
    names: list[Any]  # of the series levels, then of time
    name: Any


def _regular(times: pd.Index) -> pd.Index:
    """The same labels with their frequency, if any, which spares each series finding it."""
    try:
        return axis_of(times)[0].labels(0, len(times))
    except ValueError:
        return times


def _groups(index: pd.MultiIndex) -> tuple[pd.Index, dict[Any, tuple[np.ndarray, np.ndarray]]]:
    """A long index's times, and each series' rows in time order with their times' positions."""
    if index.levels[0].dtype.kind in "M" and index.levels[-1].dtype.kind not in "M":
        raise ValueError(
            "A long panel is indexed by (series, time), and this has its dates "
            "first. Use swaplevel()."
        )
    if any((codes < 0).any() for codes in index.codes):
        raise ValueError(
            "Some rows of the panel have no series or no time. Drop them: they are often totals."
        )
    index = index.remove_unused_levels()
    places, times = pd.factorize(read_labels(index.levels[-1]), sort=True)
    places, (codes, keys) = places[index.codes[-1]], pd.factorize(index.droplevel(-1))
    order = np.lexsort((places, codes))
    groups = np.split(order, np.cumsum(np.bincount(codes))[:-1])
    return _regular(times.rename(index.names[-1])), {
        key: (rows, places[rows]) for key, rows in zip(keys.tolist(), groups, strict=True)
    }


def split_covariates(X: Any, times: pd.Index | None = None) -> Any:
    """None, a frame that all series share, or a dict of frames by series."""
    if X is None or isinstance(X, dict):
        return X
    X = from_polars(X)
    X = X.to_frame() if isinstance(X, pd.Series) else pd.DataFrame(X)
    if not X.shape[1]:
        return None
    if isinstance(X.index, pd.MultiIndex):
        own, groups = _groups(X.index)
        plain = X.reset_index(drop=True)
        return {
            key: plain.take(rows).set_axis(own[places]) for key, (rows, places) in groups.items()
        }
    if (
        times is not None
        and is_default(X.index)
        and len(X) == len(times)
        and not is_default(times.sort_values())
    ):
        return X.set_axis(times)
    return X.set_axis(read_labels(X.index))


def covariates_of(X: Any, key: Any) -> pd.DataFrame | None:
    """One series' covariates, from the result of ``split_covariates``."""
    if not isinstance(X, dict):
        return X
    # A series that X lacks gets no rows, so it fails with the first one that it needs.
    return X[key] if key in X else next(iter(X.values())).iloc[:0]


def split(X: Any, y: Any) -> Parts:
    if y is None:
        raise ValueError(
            "The counts are missing. Pass them as y: a wide DataFrame, or a Series "
            "indexed by (series, time)."
        )
    bare, y = not isinstance(y, pd.Series | pd.DataFrame), from_polars(y)
    if isinstance(y, np.ndarray) and y.ndim == 2:
        y = pd.DataFrame(y)
    if isinstance(y, pd.DataFrame) and y.index.nlevels > 1 and y.shape[1] == 1:
        y = y.iloc[:, 0]
    if (
        not isinstance(y, pd.Series | pd.DataFrame)
        or (y.index.nlevels > 1) != isinstance(y, pd.Series)
        or y.empty
    ):
        raise ValueError(
            "A panel's y is a wide DataFrame with a column for each series, or a Series "
            "indexed by (series, time), "
            "and not empty. From a long table, take table.set_index([series, time])[counts]."
        )
    return _split_long(X, y) if isinstance(y, pd.Series) else _split_wide(X, y, bare)


def _split_long(X: Any, y: Any) -> Parts:
    (times, groups), values = _groups(y.index), y.to_numpy()
    if (
        X is not None
        and len(frame := pd.DataFrame(from_polars(X))) == len(y)
        and is_default(frame.index)
    ):
        X = frame.set_axis(y.index)  # Without labels, it goes with y row by row.
    X = split_covariates(X, times)
    parts = {}
    for key, (rows, places) in groups.items():
        consecutive = (np.diff(places) == 1).all()
        where = slice(int(places[0]), int(places[-1]) + 1) if consecutive else places
        parts[key] = Part(values[rows], times, where, covariates_of(X, key), y.name)
    return Parts(parts, list(y.index.names), y.name)


def _split_wide(X: Any, y: pd.DataFrame, bare: bool) -> Parts:
    if not y.columns.is_unique:
        raise ValueError(
            f"y has two columns named {label(y.columns[y.columns.duplicated()][0])}. Give "
            "each series its own name."
        )
    kinds = set(y.dtypes)
    if any(kind.kind == "M" for kind in kinds):
        column = next(name for name, kind in y.dtypes.items() if kind.kind == "M")
        if not is_default(y.index):
            raise ValueError(f"Column {column!r} of y holds dates. Make it the index, or drop it.")
        return _split_wide(X, y.set_index(column), False)
    times = read_labels(y.index)
    X = split_covariates(X, times)
    if times.dtype.kind != "i" and len(times) > 1 and times.is_monotonic_decreasing:
        y, times = y[::-1], times[::-1]
    if len(times) > 1:
        times = axis_of(times)[0].labels(0, len(times))  # A fault here is every series' fault.
    plain = all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in kinds)
    columns = np.ascontiguousarray(y.to_numpy(float if plain else object).T)
    keys = y.columns.tolist()
    parts = {
        key: Part(values, times, slice(None), covariates_of(X, key), None, bare)
        for key, values in zip(keys, columns, strict=True)
    }
    return Parts(parts, [*y.columns.names, times.name], None)
