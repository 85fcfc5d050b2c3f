"""The mistakes that long and wide tables invite, and how to mend each."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import DataWarning, collected, warn
from ..kernels.records import Floats, Ints
from .counts import are_times, first_labels, label
from .pairing import is_default
from .strays import are_few
from .tables import SERIES, has_columns
from .time_labels import are_calendar_levels, are_years, look_like_times, read_labels

#: This many columns must be named like times before a table is taken to be transposed. Fewer could
#: be series with such names, and a higher value would miss half a year of months.
_DATES_ACROSS = 6
#: Column names that are plainly times, such as "Week 7" and "U7-2020"; and ones such as "W7", which
#: may name series too.
_NAMED_TIME = r"(week|wk|kw|woche|month|day)[\d _./-]+|[a-z]{1,5}[ _.]?\d\d?[ _./-](19|20)\d\d"
_LETTERED_TIME = r"[dwt][ _]?\d+"

_NAMES_OF_SERIES = "item|sku|product|article|store|shop|id|unique_id|series|region|district"

_PARTS_OF_DATES = "(iso|epi|mmwr)?[ _]?(year|week)|quarter|month|weekday|date|ds"

#: Names of months and quarters as spreadsheets write them, such as JAN96, 96-Jan, 1/1996 and Q1 96.
_MONTH = (
    "(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    "|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
_SPELT_TIME = (
    rf"{_MONTH}\W*_?(\d\d|\d{{4}})?|(\d\d|\d{{4}})\W*_?{_MONTH}|\d\d?[/.-](19|20)\d\d"
    r"|q[1-4]\W*_?(\d\d|\d{4})|\d{4} q[1-4]"
)
#: Rows that repeat a time and its count are taken for copies if those counts have
#: ``_VARIED_COPIES`` distinct values, or one reaches ``_LARGE_COPY``. A few small counts can agree
#: by chance, as two sales of one unit do.
_VARIED_COPIES, _LARGE_COPY = 4, 20

_BY_COLUMNS = "skcount.as_counts(table, series=..., time=..., counts=...)"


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


def _normalised_name(key: Any) -> str:
    """A name without its case, its spacing, a final full stop, and the forms of its letters."""
    parts = key if isinstance(key, tuple) else (key,)
    text = "|".join(" ".join(str(part).split()).rstrip(".") for part in parts)
    return unicodedata.normalize("NFKC", text).casefold()


def warn_of_twins(keys: Iterable[Any], known: Iterable[Any] = ()) -> None:
    """Warn of series whose names hardly differ from each other's, or from known ones."""
    seen = {_normalised_name(key): key for key in known}
    for key in keys:
        name = _normalised_name(key)
        if seen.setdefault(name, key) is not key and seen[name] != key:
            warn(
                f"The series {seen[name]!r} and {key!r} look alike, and are taken for two. If they "
                "are one, give them the same name, as with str.strip() and str.lower().",
                DataWarning,
            )
            return


def are_copies(cells: Ints, values: Floats) -> bool:
    """Whether the rows that share a cell look like duplicates, and not like separate sales.

    ``cells`` has a number for each row's series and time. All rows of a cell must have the same
    value, and the values must be too varied or too large for that to be chance.
    """
    rows = pd.DataFrame({"cell": cells, "value": values})
    is_repeat = rows["cell"].duplicated()
    if not is_repeat.any() or not rows.duplicated().equals(is_repeat):
        return False
    repeated = rows["value"][is_repeat]
    return bool(repeated.nunique() >= _VARIED_COPIES or repeated.max() >= _LARGE_COPY)


def warn_of_calendar_columns(y: pd.DataFrame) -> None:
    keys = y.columns.drop(date_columns(y))
    if found := [key for key in keys if re.fullmatch(_PARTS_OF_DATES, str(key), re.IGNORECASE)]:
        warn(
            f"The columns {first_labels(found)} look like parts of the date, and are taken for "
            "series. Drop them, or give them to skcount.as_counts as its `time`.",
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


def _has_rows_in_time(y: pd.DataFrame) -> bool:
    return bool(_are_dates(y.index) or _is_named_as_time(y.index) or date_columns(y))


def _runs_across(y: pd.DataFrame, across: pd.Index, has_names: bool) -> bool:
    """Whether the column names ``across`` look more like times than the rows' labels do.

    ``has_names`` says that the index or some column is not numeric, and so may name series.
    """
    rows = y.index
    has_coded_rows = look_like_times(rows[:9])  # The first few are enough to tell.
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


def _month_pattern(names: pd.Index) -> str | None:
    """The strftime pattern under which most names are successive months, if there is one."""
    marks = re.sub(r"[A-Za-z\d]", "", names[0])
    years = ("%y", "%Y")
    pairs = [(month, year) for month in ("%b", "%B", "%m") for year in years]
    for pattern in [*map(marks.join, pairs + [pair[::-1] for pair in pairs]), "%YM%m"]:
        dates = pd.to_datetime(names, format=pattern, errors="coerce")
        if not dates.hasnans and np.median(np.abs(np.diff(12 * dates.year + dates.month))) == 1:
            return pattern
    return None


def _transposed(y: pd.DataFrame, across: pd.Index) -> str:
    """The code, for a message, that turns a table whose time runs across the right way round."""
    first = y.columns.tolist().index(across[0])
    keys = y.columns[:first].tolist() if is_default(y.index) else []
    others = [name for name in y.columns.tolist() if name not in across and name not in keys]
    code = "y"
    if keys:
        code += f".set_index({keys!r})"
    if others:
        code += f".drop(columns={others!r})"
    if pattern := _month_pattern(across.astype(str)):
        return f"skcount.as_counts({code}.T, format={pattern!r})"
    if look_like_times(across):
        return f"skcount.as_counts({code}.T)"
    try:
        with collected():
            read_labels(across)
    except ValueError:
        return f"{code}.T.reset_index(drop=True)  # with the earliest first, and none left out"
    return f"{code}.T"


def _has_years_by_months(y: pd.DataFrame) -> bool:
    """Whether a table has a row for each year, 12 columns of months, and perhaps one of years."""
    if y.shape[1] not in (12, 13) or y.columns.nlevels > 1 or y.index.nlevels > 1:
        return False
    years = y.index if y.shape[1] == 12 else pd.Index(y.iloc[:, 0])
    are_months = y.columns[-12:].astype(str).str.fullmatch(_MONTH, case=False)
    return bool(are_months.all() and years.dtype.kind in "iu" and are_years(years.sort_values()))


def check_wide(y: pd.DataFrame) -> None:
    """Catch a table that is long, or whose time runs across, where a wide panel is expected.

    Time that runs across is an error if text in the index or a column suggests that the rows are
    series. Otherwise the table may be meant as it is, and only gets a warning.
    """
    if _has_years_by_months(y):
        code = "y" if y.shape[1] == 12 else f"y.set_index({y.columns[0]!r})"
        warn(
            "The table looks like one series, with years as its rows and months as its columns. "
            f"Read it with pandas.Series({code}.sort_index().to_numpy().ravel())",
            DataWarning,
        )
    elif y.columns.nlevels == 1 and y.shape[1] >= _DATES_ACROSS and not _has_rows_in_time(y):
        names = y.columns.astype(str).str.strip()
        across = y.columns[names.str.contains(r"\d")]
        is_refused = y.index.dtype.kind not in "iuf" or any(
            len(column) for column in _non_numeric_columns(y)
        )
        if len(across) < _DATES_ACROSS or not _runs_across(y, across, is_refused):
            across = y.columns[names.str.fullmatch(_SPELT_TIME, case=False)]
            # Such names may be those of series, so refuse them only if the rows' labels are no
            # times.
            is_refused = not y.index.astype(str).str.contains(r"\d").all()
        if len(across) >= _DATES_ACROSS:
            message = (
                f"The columns, such as {label(across[0])}, look like times, and a panel has a row "
                f"for each time. If time runs across, transpose the table: {_transposed(y, across)}"
            )
            if is_refused:
                raise ValueError(message)
            warn(message, DataWarning)
    check_not_long(y)


def check_not_long(y: pd.DataFrame) -> None:
    """Refuse a table with a column of times that repeat, as a long table's do."""
    for column in _non_numeric_columns(y):
        if are_times(column) and not column.is_unique:
            if are_few(is_repeat := column.duplicated().to_numpy()):
                raise ValueError(
                    f"Column {column.name!r} repeats {first_labels(column[is_repeat].tolist())}. "
                    "Correct or drop such rows, or add them up with "
                    f"skcount.as_counts(table, time={column.name!r}, repeats='sum')."
                )
            raise ValueError(
                f"Column {column.name!r} repeats its times, so this looks like a long table. Name "
                f"its columns unique_id, ds and y, or read it with {_BY_COLUMNS}. "
                + advice_for_events(column.name, None)
            )


def advice_for_events(time: Any, freq: Any) -> str:
    columns = time if isinstance(time, list) else [time]
    step = "D" if freq is None else getattr(freq, "freqstr", freq)
    return (
        "If each row is an event, as in a line list, count the rows with "
        f"skcount.as_counts(table[{columns!r}], time={time!r}, freq={step!r})."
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
    return [column.name for column in _non_numeric_columns(y) if are_times(column)]


def _non_numeric_columns(y: pd.DataFrame) -> list[pd.Series]:
    """The columns that do not hold numbers."""
    return [y.iloc[:, i] for i, dtype in enumerate(y.dtypes.tolist()) if dtype.kind not in "biuf"]
