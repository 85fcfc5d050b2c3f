"""The argument ``holidays``: one calendar, a list of them, or one for each series."""

import re
from collections.abc import Callable, Iterable, Mapping
from datetime import date
from functools import lru_cache, partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from .counts import first_labels, label
from .holiday_rules import WrittenRule, is_rule, rule_of

#: Calendars that add up. Each is a code, a calendar of the holidays package, a ``WrittenRule``, or
#: a Series of names by date.
Sources = tuple[Any, ...]

FORMS_ADVICE = (
    "Give a code such as 'US' or 'DE-BY', a calendar of the holidays package, a Series of names "
    "by date, a list of these, or a dict with one for each series."
)
_CODE = re.compile(r"[A-Z]{2,5}(-.+)?")
#: Keys that are more likely dates than names of series: text with five digits or more, such as "1
#: May 2024", and eight digits alone, such as "20240501". Other numbers are taken for articles.
_FULL_DATE = re.compile(r"\d{8}|(?=.*\D)(\D*\d){5}.*")


@lru_cache(maxsize=1024)  # A mapping by series is checked entry by entry, and codes repeat.
def _fault_of(code: str) -> str:
    """Why the ``holidays`` package refuses a code; empty if it knows it."""
    try:
        rule_of(code)
    except NotImplementedError as error:
        return str(error)
    return ""


def _names_by_date(holidays: Mapping[Any, Any] | pd.Series, argument: str) -> pd.Series:
    """A Series of names by date. Dates without a name stay, as they mark the years covered."""
    names = pd.Series(holidays)
    listed = names.dropna()
    try:
        if len(listed) and (names.index.dtype.kind in "biuf" or listed.dtype.kind in "bM"):
            raise TypeError("its index holds no dates, or its values no names")
        if isinstance(names.index, pd.PeriodIndex):
            return names[names.index.notna()]
        try:
            names = names.set_axis(pd.DatetimeIndex(names.index))
        except ValueError:  # An entry without a name need not have a date.
            names = listed.set_axis(pd.DatetimeIndex(listed.index))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument} cannot be read: {error}. {FORMS_ADVICE}") from error
    return names[names.index.notna()]


def _sources(holidays: Any, argument: str) -> Sources:
    """One series' calendars as a flat, checked tuple. ``argument`` names them in messages."""
    if holidays is None:
        return ()
    if is_rule(holidays) or isinstance(holidays, WrittenRule):
        return (holidays,)
    if isinstance(holidays, str):
        if fault := _fault_of(holidays):
            raise ValueError(f"{argument} has the code {holidays!r}: {fault}. {FORMS_ADVICE}")
        return (holidays,)
    if isinstance(holidays, list | tuple):
        return tuple(source for part in holidays for source in _sources(part, argument))
    if is_by_series(holidays):
        raise ValueError(
            f"{argument} has a mapping by series, with the key {label(next(iter(holidays.keys())))}"
            ", inside a list or another mapping. Give one mapping, with a list for each series."
        )
    if isinstance(holidays, Mapping | pd.Series):
        return (_names_by_date(holidays, argument),)
    raise ValueError(f"{argument} has a {type(holidays).__name__}. {FORMS_ADVICE}")


def _is_blank(value: Any) -> bool:
    return bool(pd.api.types.is_scalar(value) and pd.isna(value))


def _is_calendar(value: Any) -> bool:
    if isinstance(value, str):
        return (
            bool(_CODE.fullmatch(value))
            and find_spec("holidays") is not None
            and not _fault_of(value)
        )
    if isinstance(value, list | tuple):
        return all(map(_is_calendar, value))
    return isinstance(value, Mapping | pd.Series)


def _are_dates(keys: list[Any]) -> bool:
    return bool(pd.to_datetime(keys, errors="coerce", format="mixed").notna().all())


def is_by_series(holidays: Any) -> bool:
    """Whether the argument maps series to calendars, and not dates to names.

    Keys of a date type settle it. Keys that are text can be either, so the values are looked at
    too. Blank values are ignored, since both forms allow them.
    """
    if is_rule(holidays) or not isinstance(holidays, Mapping | pd.Series) or not len(holidays):
        return False
    if any(isinstance(key, date | np.datetime64 | pd.Period) for key, _ in holidays.items()):
        return False
    entries = {key: value for key, value in holidays.items() if not _is_blank(value)}
    keys = list(entries or holidays.keys())
    has_calendars = all(map(_is_calendar, entries.values()))
    if not all(isinstance(key, str) for key in keys):
        return has_calendars or isinstance(holidays, Mapping)
    is_full = all(map(_FULL_DATE.fullmatch, keys))
    if not is_full and has_calendars:
        return True
    if _are_dates(keys):
        return False
    return not is_full or any(map(_is_calendar, entries.values()))  # Else a date is mistyped.


def _of_series(holidays: Any, key: Any) -> Any:
    """The entry for one series; None if it is blank, as NaN is in a pandas Series."""
    given = holidays[key]
    return None if _is_blank(given) else given


def check_listed(holidays: Any, keys: Iterable[Any]) -> None:
    """Refuse series for which a mapping by series has no entry."""
    if not is_by_series(holidays):
        return
    if lacking := [key for key in keys if key not in holidays]:
        raise ValueError(
            f"holidays has no calendar for the series {first_labels(lacking)}. It lists "
            f"{len(holidays)}, such as {first_labels(list(holidays.keys()))}. Give each series an "
            "entry under its name, with None if it has no holidays."
        )


def holidays_by_key(holidays: Any) -> Callable[[Any], Any]:
    """A function from a series' key to the argument that this series would have alone.

    Finding the argument's form reads all its entries, so call this once for many series.
    """
    return partial(_of_series, holidays) if is_by_series(holidays) else lambda key: holidays


def read_holidays(holidays: Any) -> Sources | dict[Any, Sources] | None:
    """The checked argument; None if it names no calendar at all."""
    if not is_by_series(holidays):
        return _sources(holidays, "holidays") or None
    read: dict[Any, Sources] = {}  # Many series may have the same code, or the same long list.
    by_series = {}
    for key in holidays.keys():  # noqa: SIM118, as a Series iterates over its values.
        given = _of_series(holidays, key)
        identity = given if isinstance(given, str) else id(given)
        if identity not in read:
            read[identity] = _sources(given, f"holidays[{label(key)}]")
        by_series[key] = read[identity]
    return by_series if any(by_series.values()) else None
