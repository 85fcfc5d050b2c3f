"""Reading row labels as integers, dates or periods."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import DataWarning, warn
from . import codes
from .counts import first_rows

_NUMERIC_DATE = re.compile(r"\d{1,2}([/.-])\d{1,2}\1(\d{4}|\d{2})(?!\d)(.*)")
_OFFSET = r"(?<=\d)(?:Z|[+-]\d\d:?\d\d)$"
_CLOCKS = ("", " %H:%M", " %H:%M:%S")  # by the number of colons
_CONVERT = "State their format with skcount.as_counts(y, format=...), or pandas.to_datetime"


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
    """An integer, date or period index with the same meaning, or an error."""
    if isinstance(index, pd.RangeIndex):
        return index
    if codes.are_calendar_levels(index) and index.nlevels == 2:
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
        return _from_text(codes.as_text(index)).rename(index.name)
    raise ValueError(
        f"The index holds {kind} labels, which do not place rows in time. Use dates, periods or "
        "whole numbers, or pass y.to_numpy() if the rows are consecutive. Excel's serial times "
        "need skcount.as_counts(y, format='excel')."
    )


def _from_text(text: pd.Index) -> pd.Index:
    wordy = ~np.asarray(text.str.contains(r"\d"))
    if 0 < wordy.sum() <= len(text) / 2:
        raise ValueError(
            f"The index has labels that are not times: {first_rows(wordy, text, None)}. Drop them: "
            "they look like a total row, a heading or a note."
        )
    sample = text[0]
    readings: list[pd.Index]
    if re.fullmatch(r"-?\d+", sample) and text.str.fullmatch(r"-?\d+").all():
        return text.astype(np.int64)
    if re.fullmatch(r"\d{4}-?Q[1-4]", sample) and text.str.fullmatch(r"\d{4}-?Q[1-4]").all():
        return pd.PeriodIndex(text, freq="Q")
    if codes.are_seasons(text):
        return codes.read_format(text, "season")
    if re.fullmatch(codes.ISO_WEEK, sample):
        readings = [codes.weeks(codes.year_and_number(text), mmwr=False)]
        if readings[0].hasnans and codes.need_a_format(text):
            raise codes.weeks_error(text)
    elif codes.need_a_format(text):
        raise codes.weeks_error(text)
    elif re.match(r"\d{4}([-/.])\d\d?(\1|$)", sample):
        readings = [_from_iso(text)]
    elif match := _NUMERIC_DATE.fullmatch(sample):
        mark = match[1]
        year = "%Y" if len(match[2]) == 4 else "%y"
        clock = _CLOCKS[min(match[3].count(":"), 2)]
        formats = f"%d{mark}%m{mark}{year}{clock}", f"%m{mark}%d{mark}{year}{clock}"
        readings = [pd.to_datetime(text, format=own, errors="coerce") for own in formats]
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
    """Read with the year last, the days of one month from 24-01-02 on would be years."""
    spans = [dates.max() - dates.min() for dates in readings if not dates.hasnans]
    if not spans or year_first.hasnans or any(year_first.equals(own) for own in readings):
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
    # The offsets change with the clocks. Daily rows keep their wall time, and finer ones UTC.
    wall = pd.to_datetime(
        text.str.replace(_OFFSET, "", regex=True), format="ISO8601", errors="coerce"
    )
    if (wall.dropna() - wall.dropna().normalize()).nunique() == 1:
        return wall
    return pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
