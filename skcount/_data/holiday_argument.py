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
#: Text with five digits or more, such as "1 May 2024", is a date sooner than the name of a series.
#: But digits alone are an article's number, unless there are eight.
_FULL_DATE = re.compile(r"\d{8}|(?=.*\D)(\D*\d){5}.*")


@lru_cache(maxsize=1024)
def _fault_of(code: str) -> str:
    try:
        rule_of(code)
    except NotImplementedError as error:
        return str(error)
    return ""


def _names_by_date(holidays: Mapping[Any, Any] | pd.Series, argument: str) -> pd.Series:
    """Dates without a name stay, since they tell which years the list covers."""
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
    """Whether this maps series to calendars, and not dates to names. Blank entries do not tell."""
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
    """A Series has NaN where a dict has None."""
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
    """For a series' key, the argument as that series would have it on its own.

    Telling the argument's form reads all its entries, so do this once for many series.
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
