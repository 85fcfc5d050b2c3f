"""``as_counts``: from data as people have them to a regular series of counts."""

from typing import Any

import numpy as np
import pandas as pd

from .. import _limits as limits
from .._typing import Labels
from ..exceptions import DataWarning, warn
from ..kernels.records import Floats, Ints
from . import table_checks, tables
from .counts import (
    are_times,
    as_column,
    as_numbers,
    check_counts,
    check_separator,
    first_labels,
    first_rows,
    from_polars,
    label,
)
from .regular_grid import Cells, Repairs, regularised
from .time_labels import (
    FORMATS,
    are_calendar_levels,
    as_labels,
    as_text,
    check_present,
    describe_codes,
    is_excel,
    need_a_format,
    read_format,
    read_labels,
    read_parts,
    settled_format,
    warn_of_codes,
)

#: A warning lists this many changes, to stay readable; ``attrs["changes"]`` has them all.
_CHANGES_SHOWN = 6
#: The changes that counting events always makes, and that need no mention.
_USUAL_FOR_EVENTS = ("moved rows", "added", "filled")

#: Cells such as 1,200 are counts that were misread, not suppressed.
_GROUPED_DIGITS = "\\s*-?\\d[\\d.,'\\s\u00a0\u202f]*"


def as_counts(
    data: Any,
    *,
    series: Labels | None = None,
    time: Labels | None = None,
    counts: Any = None,
    format: str | None = None,
    freq: Any = None,
    absent: str | None = None,
    repeats: str | None = None,
    negative: str | None = None,
    suppressed: str | None = None,
    partial: str | None = None,
) -> Any:
    """Make a regular series or panel of counts, from an untidy table or the times of events.

    Models need one count for every day, week or month. This function sorts the rows and sets their
    frequency. Any other fault, such as an absent date or a negative count, raises an error unless
    you say how to repair it. A ``DataWarning`` reports what was changed.

    Parameters
    ----------
    data : Series, DataFrame or array-like
        One of these:

        - counts indexed by time: a Series, or a wide DataFrame with a column for each series;
        - a Series indexed by (series, time);
        - a pandas or polars table, whose columns you name in ``series``, ``time`` and ``counts``.
          If they are ``unique_id``, ``ds`` and ``y``, you need not name them;
        - the times of events, which are counted in each period of ``freq``.
    series : column label or list of them, optional
        The columns that say which series a row belongs to, such as the shop and the item.
    time : column label or list of them, optional
        The column of times; by default the index. A list may name a date and a time of day; a year
        and a week or month; or a year, a month and a day.
    counts : column label or list of them, optional
        The column of counts. Given a list, each of its columns becomes a series. Without
        ``counts``, each row is one event if ``series`` is given, or if the table has no columns
        besides ``time``. Otherwise all the other columns hold counts.
    format : {"iso_week", "mmwr_week", "month", "season", "excel"} or str, optional
        How to read the times.

        - "iso_week", "mmwr_week": a year and a week, such as ``2015-40`` or ``201540``. The label
          becomes the Monday of the ISO week, or the Saturday of the MMWR week (the US
          epidemiological week). The year must be that of the week, and not the first year of its
          season.
        - "month": a year and a month. The label becomes the month's first day.
        - "season": a pair of years, such as ``2000/01``. The label becomes the first year.
        - "excel": Excel's serial dates, such as ``45292``.
        - A strftime pattern, such as ``"%d/%m/%y"``. With a week and no weekday, the label becomes
          the week's first day.

        By default, weeks are read as ISO weeks unless a week 53 shows them to be MMWR weeks, and
        unclear labels are refused.
    freq : str or pandas offset, optional
        The time step of the result, such as "D", "B", "W-MON" or "MS". Each row goes to the period
        that holds it, so add ``repeats="sum"`` to turn days into weeks. A row at a closed time,
        such as a Sunday under "B", goes to the last open period. "trading" keeps just the weekdays
        and hours on which the rows fall, so round the times of events down to the hour first. By
        default the step is inferred from the times, but events need it to be given.
    absent : {"zero", "missing", "closed"}, optional
        What a time without a row means.

        - "zero": nothing happened. This is the default for events.
        - "missing": nobody counted, so the count is NaN.
        - "closed": the day is a holiday of the calendar, and gets no row.

        With "zero" or "missing", each series runs from its own first row to the table's last.
        Weekdays and hours that never have a row are filled too, unless the rows are plain business
        days or hours, or ``freq`` leaves those times out.
    repeats : {"sum"}, optional
        Add up the rows of a series that fall at the same time. If any is missing, so is the sum.
    negative : {"zero", "missing", "drop"}, optional
        What to do with negative counts, such as returns and corrections. "zero" and "missing"
        subtract them in any sums, and then set a count that is still negative to 0 or to NaN.
        "drop" ignores them, and so counts the sales alone.
    suppressed : {"missing"}, optional
        Read cells such as ``*`` or ``<5`` as NaN. They usually hide small counts, so this biases
        the level upwards.
    partial : {"drop", "keep"}, optional
        What to do with a first or last period of ``freq`` that the rows cover only in part, and
        whose sum is therefore too low. By default it is kept, with a warning.

    Returns
    -------
    Series or DataFrame
        The counts, as integers, or as floats if some are missing. One series is indexed by time,
        and a long panel by (series, time). A wide panel stays wide. ``attrs["changes"]`` lists the
        repairs.

    Examples
    --------
    Order lines that repeat one date and leave out another:

    >>> dates = ["2024-03-01", "2024-03-03", "2024-03-03"]
    >>> lines = pd.DataFrame({"date": dates, "units": [4, 3, 2]})
    >>> y = as_counts(lines, time="date", counts="units", freq="D", absent="zero", repeats="sum")
    >>> y.tolist()
    [4, 0, 5]
    >>> y.attrs["changes"]
    ['added 1 row(s) to others at the same time', 'filled 1 absent row(s) as zero, in steps of D']

    The times of events, counted by day:

    >>> as_counts(["2024-03-01 09:30", "2024-03-03 17:00", "2024-03-03 18:15"], freq="D").tolist()
    [1, 0, 2]

    Cases by year and MMWR week:

    >>> cases = pd.DataFrame({"year": [2014, 2015], "week": [53, 1], "cases": [7, 4]})
    >>> as_counts(cases, time=["year", "week"], counts="cases", format="mmwr_week")
    2015-01-03    7
    2015-01-10    4
    Freq: W-SAT, Name: cases, dtype: int64
    """
    limits.choice("absent", absent, (None, "zero", "missing", "closed"))
    limits.choice("repeats", repeats, (None, "sum"))
    limits.choice("negative", negative, (None, "zero", "missing", "drop"))
    limits.choice("partial", partial, (None, "drop", "keep"))
    limits.choice("suppressed", suppressed, (None, "missing"))
    if not (isinstance(format, str) and "%" in format):
        limits.choice("format, unless a strftime pattern,", format, (None, *FORMATS))
    cleaner = _Cleaner(Repairs(freq, absent, repeats, negative, suppressed, partial), format)
    if series is None and time is None and counts is None:
        result = cleaner.clean(tables.long_counts(data))
    else:
        result = cleaner.clean_table(data, series, time, counts)
    changes = result.attrs["changes"] = cleaner.changes
    reported = [change for change in changes if not change.startswith("counted")]
    if reported:
        more = " and more" if len(reported) > _CHANGES_SHOWN else ""
        warn(f"as_counts {'; '.join(reported[:_CHANGES_SHOWN])}{more}.", DataWarning)
    return result


class _Cleaner:
    """Reads each layout into ``Cells``, and gives the regular ones back in the same layout.

    ``changes`` collects a phrase for each repair. In the methods, ``time_levels`` is how many of an
    index's last levels make up the time: 2 for a year and a week, for example.
    """

    def __init__(self, repairs: Repairs, format: str | None) -> None:
        self.repairs, self.format = repairs, format
        self.changes: list[str] = []
        self._without_copies = "y[~y.index.duplicated()]"

    def clean_table(
        self, table: Any, series: Labels | None, time: Labels | None, counts: Any
    ) -> Any:
        """Clean a table whose columns the user has named. The arguments are ``as_counts``'."""
        frame = tables.indexed(table, series, time)
        time_levels = frame.index.nlevels - len(as_labels(series))
        if time is not None:
            names = [*as_labels(series), *as_labels(time)]
            if tables.has_columns(table, *names):
                self._without_copies = f"table.drop_duplicates({names!r})"
        if isinstance(counts, pd.Index | np.ndarray):
            counts = counts.tolist()
        if counts is not None:
            tables.check_columns(frame, counts if isinstance(counts, list) else [counts])
            if series is None and time is None:
                return self.clean(frame[counts])
            if not isinstance(counts, list):
                return self._long(frame[counts], time_levels)
            if series is None:
                return self._wide(frame[counts])
            return self._long(_with_level_for_columns(frame[counts], time_levels), time_levels)
        if series is not None or not frame.shape[1]:
            return self._long(pd.Series(1, frame.index, name="count"), time_levels, events=True)
        advice = table_checks.advice_for_events(time, self.repairs.freq)
        self.repairs = self.repairs._replace(other_advice=advice)
        if self.repairs.suppressed is None and (texts := _text_columns(frame)):
            raise ValueError(
                f"The column {first_labels(texts)} holds no counts. Name the column that does in "
                f"`counts`, and any that name series in `series`. {advice}"
            )
        return (
            self._wide(frame) if frame.shape[1] > 1 else self._long(frame.iloc[:, 0], time_levels)
        )

    def clean(self, data: Any) -> Any:
        """Clean data whose layout must be told from their shape: wide, long, or events."""
        data = from_polars(data) if hasattr(data, "columns") else data
        check_separator(data)
        if isinstance(data, pd.Series | pd.DataFrame):
            # Series may be numbered like years, so only a name or a format makes them years.
            is_meant = data.index.nlevels > 1 and (self.format or data.index.names[-2])
            time_levels = 2 if is_meant and are_calendar_levels(data.index) else 1
            if data.size > len(data) and data.index.nlevels == time_levels:
                table_checks.check_wide(data)
                return self._wide(data)
            if data.index.nlevels > 1:
                column = as_column(data)[0]
                if time_levels == 1:
                    table_checks.check_long(data.index)
                    table_checks.warn_of_calendar_levels(data.index)
                if are_times(column):
                    return self._events(column, data.index.droplevel(-1))
                return self._long(column, time_levels)
        column, index, name = as_column(pd.Series(data) if isinstance(data, pd.Index) else data)
        column = pd.Series(column, name=name)
        if len(column) and are_times(column):
            return self._events(column, None)
        return self._long(column if index is not None else column.reset_index(drop=True), 1)

    def _events(self, times: pd.Series, keys: pd.Index | None) -> pd.Series:
        index = pd.Index(times)
        if keys is not None:
            levels = [keys.get_level_values(i) for i in range(keys.nlevels)]
            index = pd.MultiIndex.from_arrays([*levels, index])
        return self._long(pd.Series(1, index, name="count"), 1, events=True)

    def _long(self, column: pd.Series, time_levels: int, events: bool = False) -> pd.Series:
        """One series, or several if the index has more levels than those of the time."""
        index = column.index
        series, keys = np.zeros(len(index), dtype=np.int64), None
        n_keys = index.nlevels - time_levels
        if n_keys:
            by_series = index.droplevel(list(range(n_keys, index.nlevels)))
            check_present(by_series, "series")
            series, keys = pd.factorize(by_series)
            table_checks.warn_of_twins(keys)
            index = index.droplevel(list(range(n_keys)))
        cells = self._regular(self._values(column, series, keys), series, keys, index, events)
        values = cells.values if np.isnan(cells.values).any() else cells.values.astype(np.int64)
        if (keys := cells.keys) is None:
            return pd.Series(values, cells.times, name=column.name)
        # Built from its levels, the index keeps the calendar of its times.
        by_series = keys if isinstance(keys, pd.MultiIndex) else pd.MultiIndex.from_arrays([keys])
        index = pd.MultiIndex(
            levels=[*by_series.levels, cells.times],
            codes=[*(code[cells.series] for code in by_series.codes), cells.rows],
            names=[*column.index.names[:n_keys], cells.times.name],
        )
        return pd.Series(values, index, name=column.name)

    def _wide(self, table: pd.DataFrame) -> pd.DataFrame:
        n, width = table.shape
        series = np.repeat(np.arange(width), n)
        is_numeric = all(
            isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in table.dtypes
        )
        index = table.index.take(np.tile(np.arange(n), width))
        column = pd.Series(table.to_numpy(float if is_numeric else object).T.ravel(), index)
        values = self._values(column, series, table.columns)
        cells = self._regular(values, series, table.columns, table.index, events=False)
        result = pd.DataFrame(cells.values.reshape(width, -1).T, cells.times)
        complete_columns = result.columns[result.notna().all()]
        return result.astype(dict.fromkeys(complete_columns, np.int64)).set_axis(
            table.columns, axis=1
        )

    def _regular(
        self, values: Floats, series: Ints, keys: pd.Index | None, index: pd.Index, events: bool
    ) -> Cells:
        """Read the times, check for duplicated rows, and bring the counts onto a regular grid.

        ``values`` and ``series`` have an entry for each given cell, and ``series`` holds positions
        in ``keys``. ``index`` has a label for each cell; for a wide table it has one for each row,
        and is repeated for each series. With ``events``, each cell is one event.
        """
        repairs = self.repairs
        if not values.size:
            raise ValueError("The data are empty. Pass at least one row.")
        if events and repairs.freq is None:
            raise ValueError(
                "These are the times of events. Give the period in which to count them, such as "
                "freq='D'."
            )
        rows, times = self._times(index)
        cells = Cells(values, series, np.resize(rows, values.size), times, keys)
        if events:
            event_changes: list[str] = []
            repairs = repairs._replace(absent=repairs.absent or "zero", repeats="sum")
            cells = regularised(cells, repairs, events, event_changes)
            self.changes += [
                change for change in event_changes if not change.startswith(_USUAL_FOR_EVENTS)
            ]
            self.changes.append(f"counted {values.size} event(s) in {len(cells.times)} period(s)")
            return cells
        if table_checks.are_copies(series * len(times) + cells.rows, values):
            remedy = f"keep one of each with {self._without_copies}"
            if repairs.repeats is None:
                raise ValueError(
                    "Rows with the same time have the same count, so they look like duplicates. If "
                    f"so, {remedy}. To add them up, pass repeats='sum'."
                )
            self.changes.append(f"added up rows that look like duplicates: if they are, {remedy}")
        by_series = np.argsort(series, kind="stable")
        if ((np.diff(cells.rows[by_series]) < 0) & (np.diff(series[by_series]) == 0)).any():
            self.changes.append("sorted the rows by time")
        return regularised(cells, repairs, events, self.changes)

    def _times(self, index: pd.Index) -> tuple[Ints, pd.Index]:
        """Each label's position among the sorted, distinct times, and those times."""
        check_present(index, "label")
        if isinstance(index, pd.DatetimeIndex | pd.RangeIndex) and self.format is None:
            rows, distinct = np.arange(len(index)), index  # It keeps any freq or step.
        else:
            rows, distinct = pd.factorize(index)
            distinct = distinct.set_names(index.names)
        times = self._read(distinct)
        if not (times.is_unique and times.is_monotonic_increasing):
            order, distinct = pd.factorize(times, sort=True)
            rows, times = order[rows], distinct.rename(times.name)
        if times.dtype.kind == "i":
            self._check_numbers(times)
        return rows, times

    def _read(self, labels: pd.Index) -> pd.Index:
        """Distinct labels as dates, periods or integers, in the given or the evident format."""
        if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
            return labels
        if (times := read_parts(labels, self.format)) is not None:
            return times
        if self.format is not None:
            return read_format(labels, self.format)
        if labels.nlevels == 1 and not need_a_format(labels):
            if labels.dtype.kind not in "iuf":
                warn_of_codes(labels)
            return read_labels(labels)
        format = settled_format(labels)
        if format is None:
            raise ValueError(
                f"Times such as {label(as_text(labels)[0])} are not plainly a year with its "
                "month, or with its ISO or MMWR week: they do not settle it. If they are one of "
                "these, give format='month', 'iso_week' or 'mmwr_week'. Otherwise give a strftime "
                "pattern, or make one column of dates with pandas.to_datetime."
            )
        self.changes.append(f"read the times with format={format!r}")
        return read_format(labels, format)

    def _check_numbers(self, times: pd.Index) -> None:
        description = describe_codes(times)
        if description and is_excel(times) and self.repairs.freq is None:
            warn_of_codes(times)
        elif description:
            raise ValueError(description)
        elif self.repairs.freq is not None:
            raise ValueError(
                f"The index holds numbers such as {times[0]}, not dates, so it takes no `freq`. "
                "Convert them with pandas.to_datetime, or give their `format`."
            )

    def _values(self, column: pd.Series, series: Ints, keys: pd.Index | None) -> Floats:
        try:
            return _read_values(column, self.repairs, self.changes)
        except ValueError:
            if keys is None:
                raise
            for code, series_column in column.groupby(series):  # to name the first series at fault
                try:
                    _read_values(
                        series_column.set_axis(series_column.index.get_level_values(-1)),
                        self.repairs,
                        [],
                    )
                except ValueError as error:
                    raise ValueError(f"In series {label(keys[code])}: {error}") from None
            raise


def _with_level_for_columns(frame: pd.DataFrame, time_levels: int) -> pd.Series:
    """A long table's columns of counts, with their names as the last level of the series."""
    level = tables.free_name("counts", frame.index.names)
    stacked = pd.concat(dict(frame.items()), names=[level]).rename(None)
    n_keys = frame.index.nlevels - time_levels
    keys, times = range(1, n_keys + 1), range(n_keys + 1, stacked.index.nlevels)
    return stacked.reorder_levels([*keys, 0, *times])


def _text_columns(frame: pd.DataFrame) -> list[Any]:
    """The columns that hold text, and have no cell that could be a count."""
    return [
        name
        for name, column in frame.items()
        if column.dtype.kind == "O"
        and column.notna().any()
        and not column.dropna().astype(str).str.fullmatch(f"{_GROUPED_DIGITS}|True|False|").any()
    ]


def _read_values(column: pd.Series, repairs: Repairs, changes: list[str]) -> Floats:
    """A column's cells as checked floats, with NaN for blank and suppressed ones.

    Repairs are appended to ``changes``. Negative counts stay, to be subtracted in sums, unless they
    are to be dropped.
    """
    values, unreadable = as_numbers(column, counts=True)
    if unreadable.any():
        cells = column.to_numpy(object)
        grouped = column.astype(str).str.fullmatch(_GROUPED_DIGITS).fillna(False).to_numpy(bool)
        if (grouped & unreadable).any():
            where = first_rows(grouped & unreadable, cells, column.index)
            raise ValueError(
                f"y has numbers with separators: {where}. Give `thousands` or `decimal` to "
                "pandas.read_csv."
            )
        if repairs.suppressed is None:
            raise ValueError(
                f"y has cells that are not numbers: {first_rows(unreadable, cells, column.index)}. "
                "Pass suppressed='missing' if they hide counts."
            )
        changes.append(f"set {unreadable.sum()} suppressed cell(s) to missing")
    is_negative = values < 0
    check_counts(values if repairs.negative is None else np.abs(values), column.index)
    if is_negative.any() and repairs.negative == "drop":
        values[is_negative] = 0.0
        changes.append(f"dropped {is_negative.sum()} negative count(s)")
    elif is_negative.any():
        changes.append(
            f"subtracted {is_negative.sum()} negative count(s) in any sums, and set what stayed "
            f"negative to {repairs.negative}"
        )
    return values
