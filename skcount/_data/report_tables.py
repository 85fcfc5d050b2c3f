"""Reading a user's table of reports, and the mistakes that such tables invite."""

from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import DataWarning, warn
from ..kernels.records import Floats
from .axis import has_fixed_length
from .counts import (
    as_numbers,
    check_counts,
    check_separator,
    first_labels,
    first_rows,
    from_polars,
    label,
)
from .regular_grid import read_freq
from .reports import REPORTED, Reports, cell_columns, read_times
from .table_checks import are_copies, warn_of_twins
from .tables import COUNTS, SERIES, TIME, has_columns
from .time_labels import localised

#: Reports look like snapshots if the last report on a count is at least ``_NEARLY`` of its largest,
#: for over that same share of the counts. The share is below 1 to allow for corrections. Only
#: counts with a report of ``_LARGE_COUNT`` or more are judged, since small increments are often
#: level by chance, and there must be that many such counts.
_LARGE_COUNT, _NEARLY = 10, 0.8
#: Finds dates in text, such as 1/2/24; 2024-01 and 2024W05; and 3 May 2024.
_DATED = r"\d[-/.]\d+[-/.]\d|\d{4}[-/WQ]|[A-Za-z]\W+(?:\d\d?\W+)?\d{4}"
_LAYOUT = "a table with the columns ds and reported, and with unique_id for several series"


def is_report_table(y: Any) -> bool:
    """Whether a table has the times of reports, and not a flag or an amount named ``reported``."""
    if not has_columns(y, TIME, REPORTED):
        return False
    table = from_polars(y)
    cells = table[REPORTED].dropna().drop_duplicates()
    # One date is enough. If another cell is faulty, reading the reports names it.
    if cells.dtype.kind not in "biuf" and cells.astype(str).str.contains(_DATED).any():
        return True
    if table[TIME].dtype.kind == "M":
        return False
    # Where rows are numbered, most reports come in their count's row or a later one.
    delays = as_numbers(table[REPORTED])[0] - as_numbers(table[TIME])[0]
    return bool(np.count_nonzero(delays >= 0.0) > np.count_nonzero(delays < 0.0))


def read_reports(y: Any, cumulative: bool, freq: Any = None) -> Reports:
    """Check a user's table of reports, and keep the columns that ``Reports`` has.

    With ``cumulative``, each row is a snapshot of a count so far, and otherwise an increment to it.
    A table without a column ``y`` is a line list, in which each row is one case.
    """
    if not has_columns(y, TIME, REPORTED):
        check_separator(y)
        raise ValueError(
            f"y must hold the reports: {_LAYOUT}. Without a column y, a row is a case."
        )
    given = from_polars(y).reset_index(drop=True)
    if given.empty:
        raise ValueError("y has no reports. Pass at least one.")
    table = given[[SERIES]].astype(object) if SERIES in given else pd.DataFrame(index=given.index)
    table[TIME], table[REPORTED] = (read_times(given[name], name) for name in (TIME, REPORTED))
    for name in cell_columns(table):
        if (blank := table[name].isna()).any():
            raise ValueError(
                f"{name} is blank in {blank.sum()} row(s), first in row {blank.idxmax()}. Fill it "
                "in, or drop those rows."
            )
    kinds = {
        (table[name].dtype.kind == "M", hasattr(table[name].dtype, "tz"))
        for name in (TIME, REPORTED)
    }
    if len(kinds) > 1:
        raise ValueError(
            "ds and reported hold different kinds of time. Give dates in both, with a time zone in "
            "both or in neither; or numbers in both."
        )
    if SERIES in table:
        warn_of_twins(table[SERIES].unique())
    elif COUNTS in given:
        _warn_of_unnamed_series(given)
    table[COUNTS] = _read_values(given, cumulative)
    if cumulative:
        table = table.drop_duplicates()
        _check_snapshots(table)
    elif COUNTS in given:
        _warn_if_cumulative(table)
        _warn_of_copies(table)
    return Reports(_by_day(table, cumulative, freq), cumulative, freq)


def _day_starts(times: pd.Series) -> pd.Series:
    midnights = pd.DatetimeIndex(times).tz_localize(None).normalize()
    return pd.Series(localised(midnights, times.dt.tz), times.index)


def _by_day(table: pd.DataFrame, cumulative: bool, freq: Any) -> pd.DataFrame:
    """Where rows are days or longer, a report's time of day is dropped."""
    if table[TIME].dtype.kind != "M":
        return table
    days = _day_starts(table[REPORTED])
    has_short_rows = (table[TIME] != _day_starts(table[TIME])).any()
    if freq is not None:
        has_short_rows = has_fixed_length(read_freq(freq))
    if has_short_rows or days.equals(table[REPORTED]):
        return table
    table = table.sort_values(REPORTED, kind="stable").assign(**{REPORTED: days})
    if cumulative:
        return table.drop_duplicates([*cell_columns(table), REPORTED], keep="last")
    return table


def _read_values(given: pd.DataFrame, cumulative: bool) -> Floats:
    """The count in each report, or 1 in a line list. Increments may be negative."""
    if COUNTS not in given:
        numbers = given.drop(columns=[SERIES, TIME, REPORTED], errors="ignore").select_dtypes(
            "number"
        )
        if cumulative:
            raise ValueError("Snapshots need their counts in a column y. Rename that column.")
        if numbers.shape[1] and not given.duplicated([*cell_columns(given), REPORTED]).any():
            warn(
                f"The table has no column y, so each row is taken for one case. If "
                f"{first_labels(numbers.columns)} holds the counts, rename it.",
                DataWarning,
            )
        return np.ones(len(given))
    values, unreadable = as_numbers(given[COUNTS], counts=True)
    if unreadable.any():
        cells = first_rows(unreadable, given[COUNTS].to_numpy(object), None)
        raise ValueError(f"y has cells that are not plain numbers: {cells}. Correct or blank them.")
    check_counts(values if cumulative else np.abs(values), None)
    return values


def _warn_of_unnamed_series(given: pd.DataFrame) -> None:
    others = given.columns.drop([TIME, REPORTED, COUNTS])
    if len(others) and given.duplicated([TIME, REPORTED]).any():
        warn(
            f"Rows that differ in {first_labels(others)} are added up as one series. To keep "
            "series apart, name their column unique_id.",
            DataWarning,
        )


def _check_snapshots(table: pd.DataFrame) -> None:
    if (repeats := table.duplicated([*cell_columns(table), REPORTED])).any():
        row = table[repeats].iloc[0]
        raise ValueError(
            f"The count of {label(row[TIME])} has two values on {label(row[REPORTED])}. Keep one, "
            "name the series in a column unique_id, or pass cumulative=False for increments."
        )


def _warn_of_copies(table: pd.DataFrame) -> None:
    cells = table.groupby([*cell_columns(table), REPORTED], sort=False, dropna=False).ngroup()
    if are_copies(cells.to_numpy(), table[COUNTS].to_numpy()):
        first = table[table.duplicated()].iloc[0]
        warn(
            f"Some rows are copies of others, first that on the count of {label(first[TIME])}, and "
            "they are added up. If they are duplicates, keep one of each with drop_duplicates().",
            DataWarning,
        )


def _warn_if_cumulative(table: pd.DataFrame) -> None:
    """Warn of increments that do not fall with the delay, and so look like snapshots."""
    ordered = table.sort_values(REPORTED, kind="stable")
    by_cell = ordered.groupby(cell_columns(table), sort=False)[COUNTS].agg(["max", "last", "size"])
    repeated = by_cell[(by_cell["size"] > 1) & (by_cell["max"] >= _LARGE_COUNT)]
    ends_near_largest = repeated["last"] >= _NEARLY * repeated["max"]
    if len(repeated) >= _LARGE_COUNT and ends_near_largest.mean() > _NEARLY:
        warn(
            "The last report on a count is nearly always about its largest, so these look like "
            "snapshots, and they are added up as increments. If so, pass cumulative=True.",
            DataWarning,
        )
