"""Cutting wide or long data into one part for each series."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data import tables
from ..data.axis import same_labels
from ..data.counts import from_polars, label
from ..data.grids import axis_from, axis_of, panel_step
from ..data.labels import read_labels
from ..data.record import Block, Record, is_default, select_rows


class SeriesInput(NamedTuple):
    """One series' rows, in a form that is cheap to send to a worker.

    Parts of one panel share the objects ``times`` and, if all series have the same, ``X``.
    """

    values: Any
    times: pd.Index
    rows: Any  # a slice of times, or positions in it
    X: pd.DataFrame | None
    name: Any
    bare: bool = False  # whether the rows came without labels
    step: Any = None  # that of the whole panel, if it has one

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

    def pair_after(self, record: Record) -> tuple[pd.DataFrame | None, pd.Series]:
        """The same for further rows of a record, less any blanks from before its series began."""
        part, origin = self, record.axis.origin
        if self.bare:  # Bare rows continue the known ones, unless they are the training rows.
            own = np.asarray(self.values[0 if record.axis.dated else origin :], dtype=float)
            start = record.size
            if np.array_equal(own, record.training.y, equal_nan=True):
                start = own.size - len(self.values)
            elif not record.means.size:
                block = Block(start, own, np.empty((own.size, 0)))
                record.warn_of_overlap(block, with_counts=True)
            times = record.axis.labels(start, len(self.times))
            part = self._replace(times=times, X=None if self.X is None else self.X.set_axis(times))
        return part.pair(trim=bool(pd.isna(part.values[0]) and part.times[part.rows][0] < origin))


class PanelInput(NamedTuple):
    by_series: dict[Any, SeriesInput]
    names: list[Any]  # of the series levels, then of time
    name: Any


def _regular(times: pd.Index, step: Any) -> pd.Index:
    """The same labels with their frequency, if they have one, which spares each series a check."""
    if step is None:
        return times
    filled = axis_from(times, step).labels(0, len(times))
    return filled if same_labels(filled, times) else times


def long_groups(index: pd.MultiIndex) -> tuple[pd.Index, dict[Any, tuple[np.ndarray, np.ndarray]]]:
    """A long index's times, and each series' rows in time order with their times' positions."""
    tables.check_long(index)
    if any((codes < 0).any() for codes in index.codes):
        raise ValueError(
            "Some rows of the panel have no series or no time. Drop them: they are often totals."
        )
    index = index.remove_unused_levels()
    places, times = pd.factorize(read_labels(index.levels[-1]), sort=True)
    places, (codes, keys) = places[index.codes[-1]], pd.factorize(index.droplevel(-1))
    order = np.lexsort((places, codes))
    groups = np.split(order, np.cumsum(np.bincount(codes))[:-1])
    return times.rename(index.names[-1]), {
        key: (rows, places[rows]) for key, rows in zip(keys.tolist(), groups, strict=True)
    }


def split_covariates(X: Any, times: pd.Index | None = None) -> Any:
    """None, a frame that all series share, or a dict of frames by series."""
    if X is None or isinstance(X, dict):
        return X
    X = from_polars(tables.long_covariates(X))
    X = X.to_frame() if isinstance(X, pd.Series) else pd.DataFrame(X)
    if not X.shape[1]:
        return None
    if isinstance(X.index, pd.MultiIndex):
        own, groups = long_groups(X.index)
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


def split(X: Any, y: Any, training: bool = False) -> PanelInput:
    """Each series' part. ``training`` rows set the panel's grid, and their layout is checked."""
    if y is None:
        raise ValueError(
            "The counts are missing. Pass them as y: a wide DataFrame, or a Series "
            "indexed by (series, time)."
        )
    y = tables.long_counts(y, warn_of_others=training and X is None)
    X = tables.long_covariates(X)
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
            "and not empty; or a table with the columns unique_id, ds and y. Read any other long "
            "table with skcount.as_counts(table, series=..., time=..., counts=...)."
        )
    if isinstance(y, pd.Series):
        return _split_long(X, y, training)
    if training:
        tables.check_wide(y)
    return _split_wide(X, y, bare, training)


def _split_long(X: Any, y: Any, training: bool) -> PanelInput:
    (times, groups), values = long_groups(y.index), y.to_numpy()
    step = None
    if training:
        tables.warn_of_calendar_levels(y.index)
        tables.warn_of_twins(pd.Index(list(groups), tupleize_cols=False))
        declared = getattr(y.index.levels[-1], "freq", None)
        step = panel_step(y.index.remove_unused_levels().levels[-1], times, declared)
        times = _regular(times, step)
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
        parts[key] = SeriesInput(
            values[rows], times, where, covariates_of(X, key), y.name, step=step
        )
    return PanelInput(parts, list(y.index.names), y.name)


def _split_wide(X: Any, y: pd.DataFrame, bare: bool, training: bool) -> PanelInput:
    if not y.columns.is_unique:
        raise ValueError(
            f"y has two columns named {label(y.columns[y.columns.duplicated()][0])}. Give "
            "each series its own name."
        )
    kinds = set(y.dtypes)
    dates = tables.date_columns(y)
    if dates:
        if not is_default(y.index):
            raise ValueError(
                f"Column {dates[0]!r} of y holds dates. Make it the index, or drop it."
            )
        return _split_wide(X, y.set_index(dates[0]), False, training)
    times = read_labels(y.index)
    X = split_covariates(X, times)
    if times.dtype.kind != "i" and len(times) > 1 and times.is_monotonic_decreasing:
        y, times = y[::-1], times[::-1]
    step = None
    if training and len(times) > 1:
        axis = axis_of(y.index).axis  # A fault here is every series' fault.
        times, step = axis.labels(0, len(times)), axis.step
    plain = all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in kinds)
    columns = np.ascontiguousarray(y.to_numpy(float if plain else object).T)
    keys = y.columns.tolist()
    parts = {
        key: SeriesInput(values, times, slice(None), covariates_of(X, key), None, bare, step)
        for key, values in zip(keys, columns, strict=True)
    }
    return PanelInput(parts, [*y.columns.names, times.name], None)
