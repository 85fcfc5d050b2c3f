"""Reading row labels as integers, dates or periods, also from codes such as numbered weeks."""

import re
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import DataWarning, warn
from .counts import are_times, first_rows, label

#: The names that ``format`` takes, besides a strftime pattern.
FORMATS = ("iso_week", "mmwr_week", "month", "season", "excel")
#: A year, then the number of a week or a month.
_NUMBERED = r"^(\d{4})(?:\s*[-/._ ]?\s*(?:[WM]|wk|week|KW)\s*|[-/._ ]|(?=\d\d$))(\d\d?)$"
_SEASON = r"^(\d{4})\s*[-/\u2013]\s*(\d\d|\d{4})$"
ISO_WEEK = r"\d{4}-?W\d\d"
_YEAR_NAMES = re.compile("year|yr|jahr|jaar|ann|año|ano", re.IGNORECASE)
#: The numbers that are taken for years. A wider range would take more codes of series for them.
_YEARS = range(1900, 2100)
#: Excel counts days from this origin. Integers are suspected of being its dates only if they would
#: lie in 1990 to 2039; a wider range would catch more plain row numbers.
_EXCEL_ORIGIN, _EXCEL_DATES = "1899-12-30", range(32_874, 51_136)
#: Integers from here on are suspected of being times since 1970. In seconds, that is from 1973.
_FIRST_TIMESTAMP = 10**8
_WEEKS = "skcount.as_counts(y, format='iso_week') or format='mmwr_week'"


_NUMERIC_DATE = re.compile(r"\d{1,2}([/.-])\d{1,2}\1(\d{4}|\d{2})(?!\d)(.*)")
_OFFSET = r"(?<=\d)(?:Z|[+-]\d\d:?\d\d)$"
_CLOCKS = ("", " %H:%M", " %H:%M:%S")  # by the number of colons
_HALF_DAY = re.compile(r"(?<![\d:])(\d\d?)((?::\d\d){0,2})\s*([AP])\.?M\.?$", re.IGNORECASE)
_TIME_OF_DAY = r"([01]?\d|2[0-4]):[0-5]\d(:[0-5]\d(\.\d+)?)?"

#: The first weekday of the weeks that each strftime code numbers, as the code %w has it.
_FIRST_WEEKDAYS = {"%V": "1", "%W": "1", "%U": "0"}

_CONVERT = "State their format with skcount.as_counts(y, format=...), or pandas.to_datetime"
#: Summer time moves a zone's offset from UTC by this much, so a wider range means several zones.
_CLOCK_CHANGE = pd.Timedelta(hours=1)


def localised(dates: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """Give wall-clock times a zone, which may be None.

    A time that a clock change repeats is read as the first of the two. One that it skips moves
    forward to the first time that exists.
    """
    if zone is None:
        return dates
    return dates.tz_localize(zone, ambiguous=np.ones(len(dates), bool), nonexistent="shift_forward")


def as_text(index: pd.Index) -> pd.Index:
    """Labels as plain text, with whole floats as integers and several levels joined."""
    if isinstance(index, pd.MultiIndex):
        levels = [as_text(index.get_level_values(i)) for i in range(index.nlevels)]
        return pd.Index(["-".join(parts) for parts in zip(*levels, strict=True)], dtype=object)
    cells = [int(cell) if isinstance(cell, float) and cell.is_integer() else cell for cell in index]
    return pd.Index([str(cell).strip() for cell in cells], dtype=object)


def year_and_number(text: pd.Index) -> pd.DataFrame:
    """The year (column 0) and week or month (column 1) of each label; NaN if it has none."""
    return text.str.extract(_NUMBERED, flags=re.IGNORECASE).astype(float)


def first_years(text: pd.Index) -> np.ndarray:
    """The first year of each season such as 2000/01; NaN where a label is none."""
    first, second = text.str.extract(_SEASON).astype(float).to_numpy().T
    return np.where((second == first + 1) | (second == (first + 1) % 100), first, np.nan)


def _week_one(year: int, mmwr: bool) -> date:
    """The first day of the week that holds 4 January. MMWR weeks start on Sunday, not Monday."""
    fourth = date(year, 1, 4)
    return fourth - timedelta(days=(fourth.weekday() + mmwr) % 7)


def weeks(codes: pd.DataFrame, mmwr: bool) -> pd.DatetimeIndex:
    """The Monday of each ISO week, or the Saturday that ends each MMWR week; NaT if it has none."""
    days = []
    for year, week in codes.fillna(0).astype(int).to_numpy().tolist():
        day = None
        if year and week:
            start = _week_one(year, mmwr) + timedelta(weeks=week - 1)
            if start < _week_one(year + 1, mmwr):
                day = start + timedelta(days=6) if mmwr else start
        days.append(day and day.isoformat())
    return pd.to_datetime(days, format="ISO8601")


def read_format(index: pd.Index, format: str) -> pd.Index:
    """Read labels in one of ``FORMATS`` or a strftime pattern. Seasons give years, not dates."""
    text = as_text(index)
    if index.dtype.kind == "f" and format != "excel" and text.str.contains(".", regex=False).any():
        raise ValueError(
            f"The times were read as decimal numbers, such as {text[0]}, in which 2015.40 and "
            "2015.4 are the same. Read that column as text, with dtype=str."
        )
    if format in ("iso_week", "mmwr_week"):
        times = weeks(year_and_number(text), mmwr=format == "mmwr_week")
    elif format == "month":
        parts = year_and_number(text).set_axis(["year", "month"], axis=1).assign(day=1)
        valid = parts["month"].between(1, 12)
        times = pd.DatetimeIndex(pd.to_datetime(parts[valid]).reindex(parts.index))
    elif format == "season":
        times = pd.Index(first_years(text))
    elif format == "excel":
        days = pd.to_numeric(text, errors="coerce")
        times = pd.to_datetime(days, unit="D", origin=_EXCEL_ORIGIN, errors="coerce").round("s")
    else:
        times = _from_pattern(text, format, index.dtype.kind in "iuf")
    if times.hasnans:
        raise ValueError(
            f"The index has labels that do not fit format={format!r}: "
            f"{first_rows(np.asarray(times.isna()), text, None)}. Drop a total row or a note. ISO "
            "and MMWR years differ in which of them have a week 53."
        )
    return (times.astype(np.int64) if format == "season" else times).rename(index.name)


def _from_pattern(text: pd.Index, pattern: str, are_numbers: bool) -> pd.Index:
    """Read text by a strftime pattern, with NaT where it does not fit."""
    example = date(2000, 10, 10).strftime(pattern)
    if example.isdigit() and are_numbers:  # Numbers lose a leading zero.
        text = text.str.zfill(len(example))
    week = next((code for code in _FIRST_WEEKDAYS if code in pattern), None)
    if week == "%V":  # ISO weeks have years of their own.
        pattern = pattern.replace("%Y", "%G")
    if week is not None and not re.search("%[uwaAdj]", pattern):
        text, pattern = text + f" {_FIRST_WEEKDAYS[week]}", f"{pattern} %w"
    return pd.to_datetime(text, format=pattern, errors="coerce")


def _on_24_hours(text: pd.Index) -> pd.Index:
    """Times such as 1:30 PM, as 13:30."""

    def converted(time: re.Match[str]) -> str:
        hour, is_afternoon = int(time[1]), time[3].upper() == "P"
        if not 1 <= hour <= 12:
            return time[0]
        return f"{hour % 12 + 12 * is_afternoon:02}{time[2] or ':00'}"

    return text.str.replace(_HALF_DAY, converted, regex=True) if _HALF_DAY.search(text[0]) else text


def _times_of_day(level: pd.Index, follow_dates: bool) -> pd.TimedeltaIndex | None:
    """Clock times, or hours, as the time since midnight; None if these are neither."""
    if isinstance(level, pd.TimedeltaIndex):
        return level
    if level.dtype.kind in "iu":
        are_hours = follow_dates and level.min() >= 0 and level.max() <= 24
        return pd.to_timedelta(level, unit="h") if are_hours else None
    text = _on_24_hours(as_text(level))
    if not text.str.fullmatch(_TIME_OF_DAY).all():
        return None
    return pd.to_timedelta([clock if clock.count(":") == 2 else f"{clock}:00" for clock in text])


def read_parts(index: pd.Index, format: str | None) -> pd.Index | None:
    """Times from a date and a time of day, or a year, a month and a day; None for other labels."""
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    if len(levels) == 3 and format is None and levels[0].isin(_YEARS).all():
        return read_format(index, "%Y-%m-%d")
    if len(levels) != 2 or (format is not None and re.search("%[HI]", format)):
        return None
    days, clock = levels
    clock = _times_of_day(clock, follow_dates=are_times(pd.Series(days)))
    if clock is None:
        return None
    if format is not None and not isinstance(days, pd.DatetimeIndex):
        days = read_format(days, format)
    days = read_labels(days)
    if not isinstance(days, pd.DatetimeIndex):
        raise ValueError(f"The times of day follow {label(days[0])}, which is no date. {_CONVERT}.")
    return localised(days.tz_localize(None) + clock, days.tz).rename(index.names[0])


def are_calendar_levels(index: pd.Index) -> bool:
    """Whether the last two levels look like a year, and a month or a week within it."""
    if index.nlevels < 2:
        return False
    years, numbers = index.remove_unused_levels().levels[-2:]
    if years.dtype.kind not in "iuf" or numbers.dtype.kind not in "iuf":
        return False
    named_as_year = years.name is None or _YEAR_NAMES.search(str(years.name))
    return bool(named_as_year and years.isin(_YEARS).all() and numbers.isin(range(1, 54)).all())


def _levels_say_what_they_count(index: pd.MultiIndex, largest: float) -> bool:
    """Whether the level after a year is plainly its week or month, and not a quarter or period.

    Its name may say so, or its ``largest`` value may be the last month or week of a year.
    """
    year, within = (str(name).lower() for name in index.names[-2:])
    if "season" in year:  # It runs over two calendar years.
        return False
    return bool(re.search("week|wk|month", within)) or largest in (12, 52, 53)


def settled_format(index: pd.Index) -> str | None:
    """Whether codes such as 2024-05 are "month", "iso_week" or "mmwr_week"; None if unclear.

    Numbers up to 12 are months, if they span more than one year or the index's name says so. Larger
    numbers, or a name or label that mentions weeks, mean weeks. Of the two calendars, the one that
    has all these weeks in the shorter span is chosen. In a tie it is ISO's, unless the name says
    MMWR.
    """
    codes = year_and_number(as_text(index)).drop_duplicates()
    if codes.isna().any(axis=None):
        return None
    name = str(index.names[-1]).lower()
    if index.nlevels > 1 and not _levels_say_what_they_count(index, codes[1].max()):
        return None
    says_weeks = re.search("week|wk", name) or "w" in str(index[0]).lower()
    if codes[1].max() <= 12 and not says_weeks:
        return "month" if codes[0].nunique() > 1 or "month" in name else None
    spans = {}
    for format in ("iso_week", "mmwr_week"):
        days = weeks(codes, mmwr=format == "mmwr_week")
        if not days.hasnans:
            spans[format] = days.max() - days.min()
    # A calendar with a week 53 that the data lack makes them span a week more.
    preferred = "mmwr_week" if re.search("mmwr|epi", name) else "iso_week"
    return min(spans, key=lambda format: (spans[format], format != preferred), default=None)


def need_a_format(index: pd.Index) -> bool:
    """Whether labels are text for years with their weeks, and not plainly ISO weeks."""
    if index.dtype.kind in "iuf" or not isinstance(index[0], str) or index[0].strip().isdigit():
        return False
    if not re.match(_NUMBERED, index[0].strip(), re.IGNORECASE):
        return False
    text = as_text(index)
    if are_seasons(text):
        return False
    format = settled_format(text)
    if re.fullmatch(ISO_WEEK, text[0]):
        return format == "mmwr_week"
    return format in ("iso_week", "mmwr_week")


def are_seasons(text: pd.Index) -> bool:
    """Whether all labels are seasons. A single one such as 2005/06 is more likely a month."""
    if not re.match(_SEASON, text[0]) or np.isnan(first_years(text)).any():
        return False
    return text.nunique() > 1 or not year_and_number(text)[1].between(1, 12).all()


def _integer_code(first: int, last: int) -> str:
    """What integers from ``first`` to ``last`` seem to encode, with advice; empty if nothing."""
    ends = str(first), str(last)
    if all(re.fullmatch(r"(19|20)\d\d(0[1-9]|[1-4]\d|5[0-3])", end) for end in ends):
        return f"years with their weeks or months. Read them with {_WEEKS}, or format='month'"
    if all(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d", end) for end in ends):
        return "dates. Read them with skcount.as_counts(y, format='%Y%m%d')"
    if all(re.fullmatch(r"[1-3]?\d[0-3]\d(19|20)\d\d", end) for end in ends):
        return "dates. Read them with skcount.as_counts(y, format='%d%m%Y') or format='%m%d%Y'"
    if first in _EXCEL_DATES and last in _EXCEL_DATES:
        return "Excel's serial dates. Read them with skcount.as_counts(y, format='excel')"
    if min(first, last) >= _FIRST_TIMESTAMP:
        return "times since 1970. Read them in their `unit`"
    return ""


def describe_codes(index: pd.Index) -> str:
    """If labels look like codes, a sentence that says so and how to read them."""
    if not len(index) or isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return ""
    ends = as_text(index[[0, -1]]) if index.dtype.kind not in "iu" else index[[0, -1]]
    if not all(str(end).isdigit() for end in ends):
        return ""
    code = _integer_code(int(ends[0]), int(ends[1]))
    if not code:
        return ""
    return (
        f"The index holds numbers such as {ends[0]}, not dates. They look like {code}, or convert "
        "them with pandas.to_datetime."
    )


def look_like_times(labels: pd.Index) -> bool:
    """Whether some labels are all weeks, months, quarters or other codes of times."""
    if not len(labels) or labels.nlevels > 1:
        return False
    if labels.dtype.kind in "iuf":
        return bool(describe_codes(labels))
    text = as_text(labels)
    quarters = text.str.fullmatch(r"\d{4}-?Q[1-4]")
    return bool((quarters | year_and_number(text)[0].isin(_YEARS).to_numpy()).all())


def are_years(labels: pd.Index) -> bool:
    text = as_text(labels)
    if not text.str.isdigit().all():
        return False
    years = text.astype(np.int64)
    return bool(years.isin(_YEARS).all() and (np.diff(years) == 1).all())


def is_excel(index: pd.Index) -> bool:
    return index[0] in _EXCEL_DATES and index[-1] in _EXCEL_DATES


def refuse_codes(index: pd.Index) -> None:
    """For labels that make no regular series, raise an error if codes are the likely cause."""
    description = describe_codes(index)
    if description:
        raise ValueError(description)
    if need_a_format(index):
        raise weeks_error(as_text(index))


def is_month_or_week(index: pd.Index) -> bool:
    """Whether labels are text such as 2024-05, which alone could be either."""
    return isinstance(index[0], str) and bool(re.fullmatch(r"\s*\d{4}[-/.]\d\d?\s*", index[0]))


def warn_of_codes(index: pd.Index) -> None:
    """For labels that do make a regular series, warn if they may mean something else."""
    if isinstance(index, pd.RangeIndex) and 0 <= index.start < _EXCEL_DATES.start:
        return
    description = describe_codes(index)
    if description:
        warn(f"{description} As they are, they only number the rows.", DataWarning)
    elif is_month_or_week(index) and not (settled_format(index) or are_seasons(as_text(index))):
        warn(
            f"Labels such as {label(index[0])} could be months or weeks, and these do not settle "
            f"it. They are read as months. Say which with {_WEEKS}, or format='month'.",
            DataWarning,
        )


def weeks_error(text: pd.Index) -> ValueError:
    if settled_format(text) == "mmwr_week":
        return ValueError(
            f"The index has labels such as {label(text[-1])}, which are weeks of the MMWR "
            "calendar: ISO's has its week 53 in other years. Read them with "
            "skcount.as_counts(y, format='mmwr_week')."
        )
    return ValueError(
        f"The index has labels such as {label(text[-1])} that look like years with their weeks. "
        f"Read them with {_WEEKS}."
    )


def as_labels(labels: Any) -> list[Any]:
    """No label, one label or several, as a list."""
    if labels is None:
        return []
    return list(labels) if pd.api.types.is_list_like(labels) else [labels]


def check_present(index: pd.Index, what: str) -> None:
    if isinstance(index, pd.MultiIndex):
        blank = np.any(np.array(index.codes) < 0, axis=0)
    else:
        blank = np.asarray(index.isna()) if index.hasnans else np.False_
    if blank.any():
        raise ValueError(
            f"The index has no {what} in {first_rows(blank, index, None)}. Drop such rows, which "
            "are often blank lines or a total row."
        )


def read_labels(index: pd.Index) -> pd.Index:
    """An index of integers, dates or periods with the same meaning as the given one.

    Text is parsed only if its meaning is plain. Anything else raises an error that names the
    remedy.
    """
    if isinstance(index, pd.RangeIndex):
        return index
    if are_calendar_levels(index) and index.nlevels == 2:
        raise ValueError(
            "The index has two levels, which look like a year and its month or week. Join them "
            "with skcount.as_counts(y), giving their `format` if it asks."
        )
    if isinstance(index, pd.MultiIndex):
        raise ValueError(
            "The index has several levels. Fit series labelled by (series, time) with "
            "skcount.Panel, or index one series by its time alone."
        )
    check_present(index, "label")
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    if isinstance(index.dtype, pd.ArrowDtype) and index.dtype.kind == "M":
        zone = getattr(index.dtype.pyarrow_dtype, "tz", None)
        return pd.DatetimeIndex(index.tolist(), name=index.name, tz=zone)
    if isinstance(index, pd.CategoricalIndex):
        return read_labels(pd.Index(np.asarray(index), name=index.name))
    whole_floats = index.dtype.kind == "f" and (np.asarray(index) % 1 == 0).all()
    if index.dtype.kind in "iu" or whole_floats:
        return index.astype(np.int64)
    kind = index.inferred_type
    if kind in ("integer", "period"):
        return read_labels(pd.Index(index.tolist(), name=index.name))
    if kind in ("date", "datetime", "datetime64", "string", "mixed", "mixed-integer"):
        return _from_text(as_text(index)).rename(index.name)
    raise ValueError(
        f"The index holds {kind} labels, which do not place rows in time. Use dates, periods or "
        "whole numbers, or pass y.to_numpy() if the rows are consecutive. Excel's serial times "
        "need skcount.as_counts(y, format='excel')."
    )


def _from_text(text: pd.Index) -> pd.Index:
    """Read text as integers, quarters, seasons, ISO weeks or dates.

    The first label decides the format, and all the others must fit it. A date such as 01/02/2024 is
    read both ways, day first and month first. It is an error if both fit all labels and they
    disagree.
    """
    wordy = ~np.asarray(text.str.contains(r"\d"))
    if 0 < wordy.sum() <= len(text) / 2:
        raise ValueError(
            f"The index has labels that are not times: {first_rows(wordy, text, None)}. Drop them: "
            "they look like a total row, a heading or a note."
        )
    text = _on_24_hours(text)
    sample = text[0]
    readings: list[pd.Index]
    if re.fullmatch(r"-?\d+", sample) and text.str.fullmatch(r"-?\d+").all():
        return text.astype(np.int64)
    if re.fullmatch(r"\d{4}-?Q[1-4]", sample) and text.str.fullmatch(r"\d{4}-?Q[1-4]").all():
        return pd.PeriodIndex(text, freq="Q")
    if are_seasons(text):
        return read_format(text, "season")
    if re.fullmatch(ISO_WEEK, sample):
        readings = [weeks(year_and_number(text), mmwr=False)]
        if readings[0].hasnans and need_a_format(text):
            raise weeks_error(text)
    elif need_a_format(text):
        raise weeks_error(text)
    elif re.match(r"\d{4}([-/.])\d\d?(\1|$)", sample):
        readings = [_from_iso(text)]
    elif match := _NUMERIC_DATE.fullmatch(sample):
        mark = match[1]
        year = "%Y" if len(match[2]) == 4 else "%y"
        clock = _CLOCKS[min(match[3].count(":"), 2)]
        formats = f"%d{mark}%m{mark}{year}{clock}", f"%m{mark}%d{mark}{year}{clock}"
        readings = [pd.to_datetime(text, format=pattern, errors="coerce") for pattern in formats]
        if year == "%y":
            year_first = pd.to_datetime(text, format=f"%y{mark}%m{mark}%d{clock}", errors="coerce")
            _check_year_is_last(text, readings, year_first)
    else:  # Only a month's name and a full year leave no doubt.
        spelled = text.where(text.str.contains(r"[A-Za-z]{3}") & text.str.contains(r"\d{4}"), "")
        readings = [pd.to_datetime(spelled, format="mixed", errors="coerce")]

    readings.sort(key=lambda dates: dates.isna().sum())
    if readings[0].hasnans:
        raise ValueError(
            "The index has labels that are not dates: "
            f"{first_rows(np.asarray(readings[0].isna()), text, None)}. "
            f"Drop a total row or a note. Otherwise: {_CONVERT}; or pass y.to_numpy() "
            "if the rows are consecutive."
        )
    if len(readings) == 2 and not readings[1].hasnans and not readings[0].equals(readings[1]):
        unclear = np.asarray(readings[0] != readings[1])
        raise ValueError(
            "The index has dates whose day and month could be either way: "
            f"{first_rows(unclear, text, None)}. {_CONVERT}."
        )
    return readings[0]


def _check_year_is_last(text: pd.Index, readings: list[pd.Index], year_first: pd.Index) -> None:
    """Catch dates such as 24-01-02 whose two-digit year may come first.

    Read the wrong way round, successive days become successive years, so the right reading spans
    less time. It is an error if the year-first reading spans under half as long as the others, and
    a warning if the spans are within a factor of two.
    """
    spans = [dates.max() - dates.min() for dates in readings if not dates.hasnans]
    if not spans or year_first.hasnans or any(year_first.equals(reading) for reading in readings):
        return
    span = year_first.max() - year_first.min()
    doubt = f"The index has dates such as {text[0]!r}, whose year could be first or last."
    if 2 * span < min(spans):
        raise ValueError(f"{doubt} {_CONVERT}.")
    if span < 2 * min(spans):
        warn(f"{doubt} It is taken to be last. {_CONVERT}.", DataWarning)


def _from_iso(text: pd.Index) -> pd.Index:
    zoned = text.str.contains(":") & text.str.contains(_OFFSET)
    if not zoned.any():
        return pd.to_datetime(text, format="ISO8601", errors="coerce")
    # The offsets from UTC change with the clocks, so they give no single zone. Rows that are all at
    # one time of day keep their wall time. Others are converted to UTC.
    wall = pd.to_datetime(
        text.str.replace(_OFFSET, "", regex=True), format="ISO8601", errors="coerce"
    )
    if (wall.dropna() - wall.dropna().normalize()).nunique() == 1:
        return wall
    instants = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    offsets = wall - instants.tz_localize(None)
    if offsets.max() - offsets.min() > _CLOCK_CHANGE:
        warn(
            "The times are in several time zones, and were converted to UTC. Days, holidays and "
            "daily patterns then follow UTC, and not the local clocks. To keep local times, drop "
            "the zones first, as with times.map(lambda time: time.replace(tzinfo=None)).",
            DataWarning,
        )
    return instants
