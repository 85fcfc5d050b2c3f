"""Long and wide tables: their layouts, and groups of series.

A *wide* table has a row for each time and a column for each series. A *long* one has a row for each
series and time.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._typing import Labels
from ..exceptions import DataWarning, warn
from ..kernels.records import Ints
from .counts import are_times, check_separator, first_labels, from_polars, label
from .time_labels import as_labels

#: The columns of a long table in the Nixtla libraries.
SERIES, TIME, COUNTS = "unique_id", "ds", "y"


class Groups(NamedTuple):
    """Which series are added up together, as by a forecast's ``aggregate``."""

    codes: Ints  # each series' group
    labels: pd.Index | None  # None if all series are summed


def groups_by(series: pd.Index, by: Any) -> Groups:
    """``by`` is None, one or more levels of the series' labels, or a group for each series."""
    if by is None:
        return Groups(np.zeros(len(series), dtype=np.int64), None)
    members = _mapped(series, by) if isinstance(by, Mapping | pd.Series) else _levels(series, by)
    codes, labels = members.factorize()
    return Groups(codes.astype(np.int64), labels.set_names(members.names))


def _levels(series: pd.Index, by: Any) -> pd.Index:
    names = by if isinstance(by, list | tuple) else [by]
    known = [name for name in series.names if name is not None]
    if not names or any(name not in known for name in names):
        raise ValueError(
            f"by is {by!r}, and the levels that name the series are {known}. Give one of those, "
            "a dict of each series' group, or None for all series."
        )
    levels = [series.get_level_values(name) for name in names]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def _mapped(series: pd.Index, by: Mapping[Any, Any] | pd.Series) -> pd.Index:
    groups: dict[Any, Any] = {}
    for key, group in by.items():
        if pd.isna(group) is not True and groups.setdefault(key, group) != group:
            raise ValueError(f"by gives {label(key)} two groups. Give each series one.")
    if lacking := [key for key in series if key not in groups]:
        raise ValueError(
            f"by has no group for {len(lacking)} series: {first_labels(lacking)}. Give each "
            "series a group, under the name that it has in y."
        )
    present = set(series)
    if absent := [key for key in groups if key not in present]:
        warn(
            f"by names {len(absent)} series that the forecast lacks, so the sums leave them out: "
            f"{first_labels(absent)}.",
            DataWarning,
        )
    name = getattr(by, "name", None)
    name = "group" if name is None else name
    return pd.Index([groups[key] for key in series], name=name, tupleize_cols=False)


def series_key(key: Any) -> Any:
    """The key of a series in dicts. NaN does not equal itself, so each becomes one object."""
    if isinstance(key, tuple):
        return tuple(map(series_key, key))
    return np.nan if isinstance(key, float) and np.isnan(key) else key


def with_series_keys(attributes: dict[str, Any]) -> dict[str, Any]:
    """An object's saved attributes, with ``series_key`` in those that are dicts."""
    return attributes | {
        name: {series_key(key): value for key, value in table.items()}
        for name, table in attributes.items()
        if type(table) is dict
    }


def free_name(name: str, taken: Iterable[Any]) -> str:
    """A name for a level or a column, with underscores added until it is not ``taken``."""
    return free_name(f"{name}_", taken) if name in list(taken) else name


def series_index(keys: Iterable[Any], names: Sequence[Any]) -> pd.Index:
    """The labels of some series. ``names`` are those of the series' levels, and then of time."""
    if len(names) > 2:
        return pd.MultiIndex.from_tuples(keys, names=names[:-1])
    return pd.Index(list(keys), name=names[0], tupleize_cols=False)


def rows_by_series(labels: pd.MultiIndex) -> dict[Any, np.ndarray]:
    """Where each series' rows lie among some (series, time) labels."""
    codes, series = labels.droplevel(-1).factorize(use_na_sentinel=False)
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return dict(zip(map(series_key, series.tolist()), rows, strict=True))


def series_numbers(labels: pd.Index) -> np.ndarray:
    """A number for each row's series; 0 for all if the labels are times alone."""
    if labels.nlevels == 1:
        return np.zeros(len(labels), dtype=np.int64)
    return np.asarray(labels.droplevel(-1).factorize()[0])


def with_times(series: pd.Index, times: pd.Index) -> pd.MultiIndex:
    """The (series, time) labels of rows, from each row's series and time."""
    levels = [series.get_level_values(i) for i in range(series.nlevels)]
    return pd.MultiIndex.from_arrays([*levels, times])


def times_of(groups: Groups, series: pd.Index, times: pd.Index) -> pd.Index:
    """The forecast times of each group in turn, from ``times``, those of each series in turn.

    Every series has the same number of times, and the series of a group must have the same ones.
    """
    codes = times.factorize()[0].reshape(len(series), -1)
    firsts = np.unique(groups.codes, return_index=True)[1]
    differs = (codes != codes[firsts[groups.codes]]).any(axis=1)
    h = codes.shape[1]
    if differs.any():
        pair = int(np.argmax(differs)), firsts[groups.codes[np.argmax(differs)]]
        first, second = (f"{label(series[i])} from {label(times[i * h])}" for i in pair)
        raise ValueError(
            f"A sum needs series that are forecast for the same times, and these have {first} and "
            f"{second}. Bring all series up to the same row, with NaN for unobserved counts, or "
            "give origin='latest' to the panel's forecast."
        )
    return times[(h * firsts[:, None] + np.arange(h)).ravel()]


def has_columns(table: Any, *names: str) -> bool:
    is_frame = hasattr(table, "collect_schema") or hasattr(table, "columns")
    if not is_frame:
        return False
    columns = table.collect_schema().names() if hasattr(table, "collect_schema") else table.columns
    return all(name in list(columns) for name in names)


def indexed(table: Any, series: Labels | None, time: Labels | None) -> pd.DataFrame:
    """A table with the named columns as its index, the series first. The others stay."""
    table = from_polars(table)
    if not isinstance(table, pd.DataFrame):
        raise ValueError(
            f"`series`, `time` and `counts` name columns, and the data are a "
            f"{type(table).__name__}. Pass a pandas or polars DataFrame."
        )
    names = [*as_labels(series), *as_labels(time)]
    in_index = [name for name in names if name not in table.columns and name in table.index.names]
    table = table.reset_index(in_index) if in_index else table
    check_columns(table, names)
    if time is not None:
        return table.set_index(names)
    if not names:
        return table
    levels = table.index.nlevels  # The times are the index already.
    table = table.set_index(names, append=True)
    return table.reorder_levels([*range(levels, table.index.nlevels), *range(levels)])


def check_columns(table: pd.DataFrame, names: list[Any]) -> None:
    lacking = [name for name in names if name not in table.columns]
    if lacking:
        check_separator(table)
        raise ValueError(
            f"The table has no column {first_labels(lacking)}. Name some of "
            f"{table.columns.tolist()[:20]}."
        )


def long_counts(y: Any, warn_of_others: bool = False) -> Any:
    """A ``unique_id``, ``ds``, ``y`` table's counts, by (series, time); anything else as it is."""
    if not has_columns(y, SERIES, TIME, COUNTS):
        return y
    table = indexed(y, SERIES, TIME)
    others = table.columns.drop(COUNTS)
    if warn_of_others and len(others):
        warn(
            f"The table's columns {first_labels(others)} are not used. To make them covariates, "
            "pass the table as X too.",
            DataWarning,
        )
    return table[COUNTS]


def long_covariates(X: Any) -> Any:
    """The covariates of such a table, which may lack ``unique_id``; anything else as it is."""
    if not has_columns(X, TIME):
        return X
    table = from_polars(X)
    if SERIES not in table.columns and not are_times(table[TIME]):
        return X
    table = indexed(table, SERIES if SERIES in table.columns else None, TIME)
    return table.drop(columns=COUNTS, errors="ignore")  # The counts are never their own covariate.


def stacked(wide: pd.DataFrame) -> pd.Series:
    """A wide panel's cells, by (series, time)."""
    times = wide.index[np.tile(np.arange(len(wide)), wide.shape[1])]
    return pd.Series(wide.to_numpy().T.ravel(), with_times(wide.columns.repeat(len(wide)), times))
