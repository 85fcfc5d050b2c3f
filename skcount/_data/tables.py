"""Long and wide tables: their layouts, the mistakes that they invite, and groups of series."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._typing import Labels
from ..exceptions import DataWarning, warn
from ..kernels.records import Floats, Ints
from .counts import are_times, check_separator, first_labels, from_polars, label
from .time_labels import are_calendar_levels, are_years, as_labels, look_like_times

#: The columns of a long table in the Nixtla libraries.
SERIES, TIME, COUNTS = "unique_id", "ds", "y"
#: So many dates as column names are no longer likely to be the names of series.
_DATES_ACROSS = 6
#: Column names that are plainly times, such as "Week 7" and "U7-2020"; and ones such as "W7", which
#: may name series too.
_NAMED_TIME = r"(week|wk|kw|woche|month|day)[\d _./-]+|[a-z]{1,5}[ _.]?\d\d?[ _./-](19|20)\d\d"
_LETTERED_TIME = r"[dwt][ _]?\d+"

_NAMES_OF_SERIES = "item|sku|product|article|store|shop|id|unique_id|series|region|district"

_PARTS_OF_DATES = "(iso|epi|mmwr)?[ _]?(year|week)|quarter|month|weekday"

#: A total may miss this share of its parts, such as cases of no known district. Below the second
#: number of counts in all, a series can equal the sum of the others by chance.
_TOTAL_MISFIT, _LEAST_TOTAL = 0.02, 50

#: A table of series and their subtotals has so many levels at most, such as item, shop and region.
_MOST_LEVELS = 4

_BY_COLUMNS = "skcount.as_counts(table, series=..., time=..., counts=...)"


class Groups(NamedTuple):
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
    """The key by which a series is found. NaN equals nothing, so all must be the same object."""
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
    """Our name for a level or a column, which gives way to the user's own."""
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
    """The groups' times, from those of the series. The series of a group must have the same."""
    codes = times.factorize()[0].reshape(len(series), -1)
    firsts = np.unique(groups.codes, return_index=True)[1]
    differs = (codes != codes[firsts[groups.codes]]).any(axis=1)
    h = codes.shape[1]
    if differs.any():
        pair = int(np.argmax(differs)), firsts[groups.codes[np.argmax(differs)]]
        one, other = (f"{label(series[i])} from {label(times[i * h])}" for i in pair)
        raise ValueError(
            f"A sum needs series that are forecast for the same times, and these have {one} and "
            f"{other}. Bring all series up to the same row, with NaN for unobserved counts, or "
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


def _are_dates(labels: pd.Index) -> bool:
    return len(labels) > 0 and labels.nlevels == 1 and are_times(pd.Series(labels))


def check_long(index: pd.MultiIndex) -> None:
    """Refuse a long panel whose time is not its last level."""
    *series, times = index.levels
    if _are_dates(times) or look_like_times(times) or _is_named_as_time(times):
        return
    first = series[0]
    names_last = times.dtype.kind not in "iuf" and not times.astype(str).str.contains(r"\d").any()
    message = (
        "A long panel is indexed by (series, time), and this {} its times first. Use swaplevel()."
    )
    if _are_dates(first) or (names_last and (first.dtype.kind in "iuf" or look_like_times(first))):
        raise ValueError(message.format("has"))
    is_text = first.dtype.kind not in "iuf"
    if (is_text and look_like_times(first)) or _is_named_as_time(first):
        warn(message.format("seems to have"), DataWarning)


def _is_named_as_time(level: pd.Index) -> bool:
    names = "ds|date|time|day|week|month|quarter|period|year"
    return bool(re.fullmatch(names, str(level.name), re.IGNORECASE))


def _look_of(key: Any) -> str:
    """A name without its case, its spacing, a final full stop, and the forms of its letters."""
    parts = key if isinstance(key, tuple) else (key,)
    text = "|".join(" ".join(str(part).split()).rstrip(".") for part in parts)
    return unicodedata.normalize("NFKC", text).casefold()


def warn_of_twins(keys: Iterable[Any], known: Iterable[Any] = ()) -> None:
    """Warn of series whose names hardly differ from each other's, or from known ones."""
    seen = {_look_of(key): key for key in known}
    for key in keys:
        look = _look_of(key)
        if seen.setdefault(look, key) is not key and seen[look] != key:
            warn(
                f"The series {seen[look]!r} and {key!r} look alike, and are taken for two. If they "
                "are one, give them the same name, as with str.strip() and str.lower().",
                DataWarning,
            )
            return


def warn_of_total_series(key: Any, largest: Floats, totals: Floats) -> None:
    """``totals`` are those of all series at each time, among them the ``largest``."""
    if largest.sum() < _LEAST_TOTAL or np.ptp(largest) == 0.0:
        return
    n_levels = round(totals.sum() / largest.sum())
    misfit = np.abs(totals - n_levels * largest).sum() / largest.sum()
    if 2 <= n_levels <= _MOST_LEVELS and misfit <= _TOTAL_MISFIT:
        warn(
            f"The series {label(key)} looks like the total of the others, so sums over series "
            "would count them twice. Drop it and any subtotals: forecast.aggregate() gives those.",
            DataWarning,
        )


def warn_of_calendar_columns(keys: Iterable[Any]) -> None:
    if found := [key for key in keys if re.fullmatch(_PARTS_OF_DATES, str(key), re.IGNORECASE)]:
        warn(
            f"The columns {first_labels(found)} look like parts of the date, and are taken for "
            "series. Drop them.",
            DataWarning,
        )


def warn_of_calendar_levels(index: pd.MultiIndex) -> None:
    if are_calendar_levels(index):
        warn(
            "The last two levels of the index look like a year and its month or week, but each "
            "year is taken for a series of its own. To join them, give their `format` to "
            "skcount.as_counts.",
            DataWarning,
        )


def _runs_across(y: pd.DataFrame, across: pd.Index, has_names: bool) -> bool:
    """Whether some columns look more like times than the rows do."""
    rows = y.index
    if across.nlevels > 1 or _are_dates(rows) or _is_named_as_time(rows) or date_columns(y):
        return False
    has_coded_rows = look_like_times(rows[:9])
    if has_coded_rows and (has_names or across.dtype.kind in "iuf"):
        return False
    text = across.astype(str)
    if look_like_times(across) or are_years(across) or _are_dates(across):
        return True
    if text.str.fullmatch(_NAMED_TIME, case=False).all():
        return True
    # Series may be named by numbers, in the index or in a column that is no time.
    is_named = (
        has_names
        or len(across) < y.shape[1]
        or re.fullmatch(_NAMES_OF_SERIES, str(rows.name).lower())
    )
    return bool(is_named and text.str.fullmatch(_LETTERED_TIME, case=False).all())


def check_wide(y: pd.DataFrame) -> None:
    """Catch a table that is long, or whose time runs across, where a wide panel is expected."""
    across = y.columns[[bool(re.search(r"\d", str(name))) for name in y.columns]]
    has_names = y.index.dtype.kind not in "iuf" or any(len(own) for own in _others(y))
    if len(across) >= _DATES_ACROSS and _runs_across(y, across, has_names):
        message = (
            f"The columns, such as {label(across[0])}, look like times, and a panel has a row for "
            "each time. If time runs across, put the series' names in the index and transpose "
            "the table with y.T."
        )
        if has_names:
            raise ValueError(message)
        warn(message, DataWarning)
    check_not_long(y)


def check_not_long(y: pd.DataFrame) -> None:
    for column in _others(y):
        if are_times(column) and not column.is_unique:
            raise ValueError(
                f"Column {column.name!r} repeats its times, so this looks like a long table. Name "
                f"its columns unique_id, ds and y, or read it with {_BY_COLUMNS}."
            )


def check_covariates(X: Any, y: pd.Series | pd.DataFrame) -> None:
    """Catch an X that has a column, or a row, for each of a panel's series."""
    if not isinstance(X, pd.Series | pd.DataFrame):
        return
    series = y.columns if isinstance(y, pd.DataFrame) else y.index.droplevel(-1).unique()
    if len(series) < 2 or series.equals(pd.RangeIndex(len(series))):  # Numbers can agree by chance.
        return

    def names_all(labels: pd.Index) -> bool:
        """Further labels are allowed, unless they are numbers, such as those of rows or months."""
        if labels.nlevels != series.nlevels or (
            labels.dtype.kind in "iu" and len(labels) > len(series)
        ):
            return False
        return set(series) <= set(labels)

    is_by_index = names_all(X.index) and not y.index.get_level_values(-1).isin(X.index).all()
    is_by_column = has_columns(X, SERIES) and X[SERIES].is_unique
    if is_by_index or is_by_column:
        raise ValueError(
            "X has a row for each series, and covariates need one for each time. Pass static "
            "columns as Panel(estimator, attributes=X)."
        )
    if isinstance(X, pd.Series) or X.index.nlevels > 1:
        return
    if names_all(X.columns):
        remedy = "X.unstack().to_frame('name')"
    elif X.columns.nlevels == 2 and names_all(X.columns.levels[1]):
        remedy = "X.stack(future_stack=True).swaplevel()"
    else:
        return
    warn(
        "X is wide, with a column for each of y's series, so every series gets all of them as "
        f"covariates. To give each its own, index X by (series, time) with {remedy}. If all series "
        "are to share these columns, rename them, as with X.add_prefix('x_').",
        DataWarning,
    )


def date_columns(y: pd.DataFrame) -> list[Any]:
    return [column.name for column in _others(y) if are_times(column)]


def _others(y: pd.DataFrame) -> list[pd.Series]:
    """The columns that do not hold numbers."""
    return [y.iloc[:, i] for i, dtype in enumerate(y.dtypes) if dtype.kind not in "biuf"]
