"""A regression on the calendar as plain data. The keys here are those of the saved format."""

from typing import Any

import numpy as np

from .axis import Axis
from .calendar_regressors import Term
from .calendar_terms import CalendarTerms
from .data import fields_of
from .events import Coverage, Event, EventCalendar

_CALENDAR_TERMS = ("unit", "is_named", "working_days", "week")
_EVENT, _TERM = (
    ("kind", "name", "is_in_lieu", "share"),
    ("block", "kind", "name", "offset", "weekday"),
)

Plain = dict[str, Any]


def _plain_calendar(calendar: EventCalendar) -> Plain:
    """Each distinct event is saved once without its day, and each date refers to it by number."""
    numbers: dict[Event, int] = {}
    recurring = [
        numbers.setdefault(event._replace(day=0), len(numbers)) for event in calendar.events
    ]
    return {
        "days": np.array([event.day for event in calendar.events], dtype=float),
        "numbers": np.array(recurring, dtype=float),
        "events": [fields_of(event, _EVENT) for event in numbers],
        "coverage": [fields_of(part, ("title", "years", "last_day")) for part in calendar.coverage],
        **fields_of(calendar, ("weekends", "codes")),
    }


def _restore_calendar(plain: Plain) -> EventCalendar:
    pairs = zip(plain["days"], plain["numbers"], strict=True)
    events = tuple(Event(int(day), **plain["events"][int(number)]) for day, number in pairs)
    coverage = tuple(Coverage(**part) for part in plain["coverage"])
    return EventCalendar(events, plain["weekends"], coverage, plain["codes"])


def plain_terms(terms: CalendarTerms) -> Plain:
    return {
        "calendars": [_plain_calendar(calendar) for calendar in terms.calendars],
        "terms": [[getattr(term, key) for key in _TERM] for term in terms.terms],
        "centres": np.array(terms.centres),
        **fields_of(terms, _CALENDAR_TERMS),
    }


def restore_terms(plain: Plain, axis: Axis) -> CalendarTerms:
    return CalendarTerms(
        axis,
        calendars=tuple(map(_restore_calendar, plain["calendars"])),
        terms=tuple(Term(**dict(zip(_TERM, term, strict=True))) for term in plain["terms"]),
        centres=tuple(plain["centres"].tolist()),
        **{key: plain[key] for key in _CALENDAR_TERMS},
    )
