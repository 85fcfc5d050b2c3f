"""The holidays and other events that a model keeps, by day, and the years that they cover."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from datetime import date
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import _limits as limits
from ..exceptions import DataWarning, warn
from ..kernels.records import Bools, Ints
from .axis import Axis
from .counts import label
from .holiday_argument import FORMS_ADVICE, Sources
from .holiday_names import first_names, identities
from .holiday_rules import NAME_SEPARATOR, WrittenRule, is_rule, rule_of, written_out
from .row_days import days_of, weekdays_of, years_of

DAYS_OFF, WEEKEND_WORKDAYS = "days off", "weekend workdays"
#: A model keeps the dates of this many years after its training rows, so that it needs no package
#: once it is fitted, and does not change with one. The value only has to outlast any likely use of
#: a model; more years make the saved file larger.
_YEARS_AHEAD = 30
#: The limit on distinct names of holidays. Each takes about a tenth of a kilobyte a series, and
#: time in every fit. More than this suggests names that include their year.
_MOST_NAMES = 200
#: A calendar of the package has lapsed in a year that has less than this share of its usual dates,
#: as where lunar dates come from a table that ends. Half leaves room for ordinary changes in the
#: number of dates, such as days in lieu.
_LAPSED = 0.5
#: Training rows get a warning only if this many days lie outside a calendar's years. A part of a
#: year may simply have had no holidays.
_DAYS_PER_YEAR = 365
_SATURDAY_AND_SUNDAY = (5, 6)
_EPOCH = date(1970, 1, 1)


class Event(NamedTuple):
    """One holiday or other event, on one day. Days are counted from 1970-01-01."""

    day: int
    kind: str  # Events of a kind share effects: days off, half days, or those of a user's list.
    name: str
    is_in_lieu: bool = False
    #: Its part in its kind's effect. Two holidays on one date are still one day off.
    share: float = 1.0


class Coverage(NamedTuple):
    """The years for which one of the calendars that were added up lists its dates."""

    title: str
    years: tuple[int, ...]
    last_day: int


class EventCalendar(NamedTuple):
    """The events and weekends of one series, added up from all the calendars given for it."""

    events: tuple[Event, ...] = ()
    #: Pairs of a day and the weekdays of rest from then on. The first pair also covers all before.
    weekends: tuple[tuple[int, tuple[int, ...]], ...] = ((0, _SATURDAY_AND_SUNDAY),)
    coverage: tuple[Coverage, ...] = ()
    codes: tuple[str, ...] = ()  # if it was made of codes alone

    def is_weekend(self, days: Ints) -> Bools:
        weekdays = weekdays_of(days)
        is_weekend = np.isin(weekdays, self.weekends[0][1])
        for first, rest in self.weekends[1:]:
            is_weekend = np.where(days >= first, np.isin(weekdays, rest), is_weekend)
        return is_weekend

    def is_same(self, other: "EventCalendar") -> bool:
        """The same codes are the same calendar, even if the package has changed some dates."""
        return self.codes == other.codes if self.codes else self == other

    def warn_of_training_rows(self, axis: Axis, start: int, stop: int) -> None:
        """Warn if these rows span a year or more that a calendar does not cover."""
        first, last = (days_of(axis.labels(position, 1))[0] for position in (start, stop - 1))
        years = years_of(np.arange(first, last + 1))
        for title, covered, _ in self.coverage:
            outside = years[~np.isin(years, covered)]
            if outside.size >= _DAYS_PER_YEAR:
                warn(
                    f"{title} has no holidays for {_spans(outside.tolist())}, so those rows are "
                    "taken for ordinary ones. List their holidays too; or if they had none, list "
                    "the first and the last row's date with the name None.",
                    DataWarning,
                )

    def warn_if_ended(self, axis: Axis, position: int) -> None:
        time = axis.labels(position, 1)[0]
        for title, covered, last_day in self.coverage:
            if covered and time.year > covered[0] and time.year not in covered:
                warn_of_end(time, last_day, f" {title} has none for {time.year}.")


def warn_of_end(time: Any, last_day: int, remark: str = "") -> None:
    warn(
        f"The holidays end on {label(pd.Timestamp(last_day, unit='D'))}, so rows up to "
        f"{label(time)} are taken for ordinary ones.{remark} List the later holidays too, and fit "
        "again.",
        DataWarning,
    )


def _spans(years: Iterable[int]) -> str:
    """As in "2001 to 2005 and 2009"."""
    distinct = np.unique(list(years))
    runs = np.split(distinct, np.flatnonzero(np.diff(distinct) > 1) + 1)
    spans = [f"{run[0]} to {run[-1]}" if run.size > 1 else f"{run[0]}" for run in runs]
    return " and ".join(spans)


def _day(when: date) -> int:
    return (when - _EPOCH).days


def _identified(entries: Sequence[tuple[int, str, str, float]]) -> list[Event]:
    """Events from tuples of a day, a kind, a printed name and a share. See ``identities``."""
    found = identities((day, printed) for day, _, printed, _ in entries)
    pairs = zip(entries, found, strict=True)
    return [Event(day, kind, *identity, share) for (day, kind, _, share), identity in pairs]


def _of_list(names: pd.Series, number: int, years: range) -> EventCalendar:
    """The calendar of a user's list of names by date. ``number`` counts such lists from 1.

    Each entry has the full effect of its kind, so the effects of two on one date multiply. Names
    that are joined within one entry share it.
    """
    if names.empty:
        return EventCalendar()
    covered = range(
        max(names.index.year.min(), years[0]), min(names.index.year.max(), years[-1]) + 1
    )
    listed, entries = names[names.index.year.isin(years)].dropna(), []
    days = days_of(listed.index).tolist()
    for day, joined in sorted(set(zip(days, map(str, listed), strict=True))):
        printed = joined.split(NAME_SEPARATOR)
        entries += [(day, f"list {number}", name, 1.0 / len(printed)) for name in printed]
    title = "The list" if number == 1 else f"List {number}"
    coverage = Coverage(title, tuple(covered), max(days or days_of(names.index).tolist()))
    return EventCalendar(tuple(_identified(entries)), coverage=(coverage,))


def _covered_years(rule: WrittenRule, years: range) -> tuple[int, ...]:
    """The years that a calendar claims to cover, less those in which it has lapsed."""
    n_dates = Counter(day.year for day in rule)
    claimed = [year for year in rule.years if year in years]
    n_dates_so_far = [n_dates[year] for year in claimed if year < years.stop - _YEARS_AHEAD]
    usual = np.median(n_dates_so_far) if n_dates_so_far else 0.0
    return tuple(year for year in claimed if n_dates[year] >= _LAPSED * usual)


def _of_rule(rule: WrittenRule, years: range) -> EventCalendar:
    """The events of a calendar of the ``holidays`` package, within some years.

    A renamed holiday keeps its first name, and worked weekend days become events of their own kind.
    """
    kinds = {(day, name): kind for day, name, kind in rule.kinds}
    events = _identified(
        [
            (_day(day), kinds.get((day, name), DAYS_OFF), name, 1.0)
            for day, names in rule.items()
            if day.year in years
            for name in names.split(NAME_SEPARATOR)
        ]
    )
    title = f"The calendar {rule.title}"
    if not events:
        return EventCalendar(coverage=(Coverage(title, (), 0),))
    days_by_name = defaultdict(list)
    for event in events:
        days_by_name[event.name].append(event.day)
    renamed = first_names(days_by_name)
    events = [event._replace(name=renamed.get(event.name, event.name)) for event in events]

    covered = _covered_years(rule, years)
    days = np.array([event.day for event in events])
    last_day = days[np.isin(years_of(days), covered)].max(initial=days.min())
    workdays = [_day(day) for day in rule.weekend_workdays if day.year in years]
    events += [Event(day, WEEKEND_WORKDAYS, WEEKEND_WORKDAYS) for day in workdays]
    return EventCalendar(
        tuple(events),
        tuple((_day(first), tuple(rest)) for first, rest in rule.weekends),
        (Coverage(title, covered, int(last_day)),),
    )


@lru_cache(maxsize=64)  # Writing out a calendar is slow, and a panel has few distinct codes.
def _of_code(code: str, years: range) -> EventCalendar:
    return _of_rule(written_out(rule_of(code), years), years)


def _once_a_date(events: Iterable[Event]) -> list[Event]:
    """Drop copies, and let the events of one kind on one date share that kind's effect."""
    distinct = set(events)
    n_names = Counter((event.day, event.kind) for event in distinct)
    return [event._replace(share=1.0 / n_names[event.day, event.kind]) for event in distinct]


def years_kept(axis: Axis, n_rows: int) -> range:
    """The years whose holidays a model of so many training rows keeps."""
    if not axis.dated:
        raise ValueError("holidays needs dates, and these rows are numbered. Index y by date.")
    return range(
        axis.labels(0, 1)[0].year - 1, axis.labels(n_rows - 1, 1)[0].year + _YEARS_AHEAD + 1
    )


def calendar_of(sources: Sources, years: range) -> EventCalendar:
    """The sum of some calendars. Its weekend is that of the first one that has any."""
    rules: list[EventCalendar] = []
    lists: list[EventCalendar] = []
    for source in sources:
        if isinstance(source, pd.Series):
            lists.append(_of_list(source, len(lists) + 1, years))
        elif isinstance(source, str):
            rules.append(_of_code(source, years))
        else:
            rules.append(_of_rule(written_out(source, years) if is_rule(source) else source, years))
    events = _once_a_date(event for rule in rules for event in rule.events)
    events = sorted(events + [event for listed in lists for event in listed.events])
    a_name_for_each_day = {event.day: event.name for event in reversed(events)}
    n_names = len(set(a_name_for_each_day.values()))
    remedy = "Give the same name to a holiday in every year."
    limits.within("The number of holidays' names", n_names, _MOST_NAMES, remedy)
    weekends = (rules[0] if rules else EventCalendar()).weekends
    return EventCalendar(
        tuple(events),
        weekends,
        tuple(coverage for part in rules + lists for coverage in part.coverage),
        sources if all(isinstance(source, str) for source in sources) else (),
    )


def check_any_event(calendars: Sequence[EventCalendar], years: range) -> None:
    if not any(calendar.events for calendar in calendars):
        titles = sorted({part.title for calendar in calendars for part in calendar.coverage})
        remarks = "".join(f" {title} has none." for title in titles)
        raise ValueError(
            f"holidays lists no date from {years[0]} to {years[-1]}.{remarks} {FORMS_ADVICE}"
        )


def common_holidays(years: range) -> EventCalendar:
    """The days off that most countries with a Western Easter share, for rows with no calendar."""
    events = []
    for year in years:
        new_year = pd.Timestamp(year, 1, 1)
        easter = _day((new_year + pd.offsets.Easter()).date())
        days = {
            "New Year's Day": _day(new_year.date()),
            "Good Friday": easter - 2,
            "Easter Monday": easter + 1,
            "Christmas Day": _day(date(year, 12, 25)),
        }
        events += [Event(day, DAYS_OFF, name) for name, day in days.items()]
    return EventCalendar(tuple(events))
