"""The terms by which counts may follow holidays and working days, and their values.

Saved models name their terms, and so depend on these definitions as they do on a format.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..kernels.records import Bools, Floats, Ints
from .axis import Axis
from .calendars import wall_times
from .events import DAYS_OFF, Event, EventCalendar
from .row_days import WEEK, days_of, months_of, row_edges, weekdays_of
from .seasons import open_days, season_times

#: Each block of terms, with the prior chance that one of them has an effect. The general ones come
#: first, and so have the first claim on what several could explain. A block of many terms has a
#: small chance for each, or noise would find its way into some.
BLOCKS = {
    "working days": 0.5,
    "length": 0.25,
    "closure": 0.25,
    "kind": 0.5,
    "near": 0.25,
    "turn of month": 0.25,
    "name": 0.3,
    "borrowed": 0.5,
    "observance": 0.25,
    "hour": 0.25,
    "name in row": 0.1,
    "name near": 0.05,
    "weekday": 0.05,
    "name hour": 0.02,
    "name near row": 0.02,
}
#: A holiday has effects on this many days either side of it: people shop ahead, and catch up after.
_DAY_OFFSETS, _ROW_OFFSETS = (-2, -1, 1, 2), (-1, 1)
#: The working days of a month that have terms: the first three, and the last two.
_TURN_OF_MONTH = (1, 2, 3, -1, -2)
#: A day's values depend on the days this near, which hold its whole month.
_MARGIN = 32
#: Days off count for this much of a working day, so that a week of them has a finite log.
_LOST_ON_DAY_OFF = 0.9


class Term(NamedTuple):
    block: str
    kind: str = ""  # of event
    name: str = ""
    offset: int = 0  # in days or rows; or an hour
    weekday: int = 0


AFTER_CLOSURE = Term("closure", offset=1)
#: A share of a holiday's own effect passes to its day in lieu. On a weekend, which may be a day off
#: anyway, a share of its effect is lost. And its hours take on a share of a weekend's shape.
IN_LIEU, ON_WEEKEND = Term("borrowed", name="in lieu"), Term("borrowed", name="on weekend")


class Regressor(NamedTuple):
    """A term's values. Those of a borrowed term multiply the coefficient of its ``lender``."""

    term: Term
    values: np.ndarray
    lender: Term | Ints | None = None  # a term, or for each row a season of the week


def _grouped(events: Iterable[Event], field: str) -> dict[str, list[Event]]:
    groups = defaultdict(list)
    for event in events:
        groups[getattr(event, field)].append(event)
    return groups


def _days(events: Iterable[Event]) -> Ints:
    return np.unique(np.array([event.day for event in events], dtype=np.int64))


def _near(times: Ints, events: Ints, offsets: Iterable[int]) -> dict[int, Bools]:
    """The times at each offset from a run of events, which are in order."""
    never = np.iinfo(np.int32).max
    padded = np.concatenate([[-never], events, [never]])
    following = np.searchsorted(padded, times)
    until, since = padded[following] - times, times - padded[following - 1]
    return {k: until == -k if k < 0 else (since == k) & (until > 0) for k in offsets}


def follows_closure(is_open: Bools, is_closed: Bools) -> Bools:
    """The open days for which a closed one has passed since the open day before."""
    follows = np.zeros(is_open.size, dtype=bool)
    follows[is_open] = np.diff(np.cumsum(is_closed)[is_open], prepend=0) > 0
    return follows


def _next_to_closure(is_open: Bools, is_closed: Bools) -> dict[int, Bools]:
    precedes = follows_closure(is_open[::-1], is_closed[::-1])[::-1]
    return {1: follows_closure(is_open, is_closed), -1: precedes}


def _of_kind_by_day(
    kind: str, events: list[Event], days: Ints, is_weekend: Bools, weekmask: Bools
) -> Iterator[Regressor]:
    """What all the events of a kind share."""
    event_days, weekdays = _days(events), weekdays_of(days)
    within = [event for event in events if days[0] <= event.day <= days[-1]]
    places = np.array([event.day - days[0] for event in within], dtype=np.int64)
    on_date = np.bincount(places, [event.share for event in within], days.size)
    yield Regressor(Term("kind", kind), on_date)
    yield Regressor(Term("observance", kind, "on weekend"), on_date * is_weekend)
    yield Regressor(ON_WEEKEND, -on_date * is_weekend, Term("kind", kind))
    in_lieu = np.isin(days, _days(event for event in events if event.is_in_lieu))
    yield Regressor(Term("observance", kind, "in lieu"), in_lieu)

    if weekmask.all():
        near = _near(days, event_days, _DAY_OFFSETS)
        is_off = (on_date > 0.0) & ~is_weekend
        for offset, is_next in _next_to_closure(~is_weekend & ~is_off, is_off).items():
            yield Regressor(Term("near", kind, "over weekend", offset), is_next & ~near[offset])
    else:  # On business days, Friday is the eve of a Monday.
        open_events = event_days[weekmask[weekdays_of(event_days)]]
        numbers = (
            np.busday_count(np.datetime64(0, "D"), day_numbers.astype("datetime64[D]"), weekmask)
            for day_numbers in (days, open_events)
        )
        near = _near(next(numbers), next(numbers), _DAY_OFFSETS)
    for offset, values in near.items():
        yield Regressor(Term("near", kind, "", offset), values)
    by_offset: dict[int, np.ndarray] = {0: on_date, **near}
    for offset, values in by_offset.items():
        for weekday in range(WEEK):
            yield Regressor(
                Term("weekday", kind, "", offset, weekday), values * (weekdays == weekday)
            )


def _of_name_by_day(events: list[Event], days: Ints, is_weekend: Bools) -> Iterator[Regressor]:
    """A holiday's departures from its kind. Its eve is its date's, wherever it is observed."""
    kind, name = events[0].kind, events[0].name
    term, dates = Term("name", kind, name), _days(e for e in events if not e.is_in_lieu)
    on_date = np.isin(days, dates)
    yield Regressor(term, on_date)
    yield Regressor(ON_WEEKEND, -1.0 * (on_date & is_weekend), term)
    for offset, values in _near(days, dates, _DAY_OFFSETS).items():
        yield Regressor(Term("name near", kind, name, offset), values)
    in_lieu = np.isin(days, _days(event for event in events if event.is_in_lieu))
    yield Regressor(IN_LIEU, in_lieu, term)
    yield Regressor(Term("name near", kind, name), in_lieu)


def _turn_of_month(days: Ints, is_working: Bools) -> Iterator[Regressor]:
    months = months_of(days)
    working_months, so_far = months[is_working], np.cumsum(is_working)
    from_start = so_far - np.searchsorted(working_months, months)
    from_end = so_far - np.searchsorted(working_months, months, side="right") - 1
    for rank in _TURN_OF_MONTH:
        ranks = from_start if rank > 0 else from_end
        yield Regressor(Term("turn of month", offset=rank), is_working & (ranks == rank))


def by_day(
    axis: Axis, calendar: EventCalendar, start: int, stop: int, working_days: bool
) -> Iterator[Regressor]:
    """For the days from ``start`` to ``stop``. They are 0 where the axis has no row."""
    days = np.arange(start - _MARGIN, stop + _MARGIN)
    weekmask, closures = open_days(axis)
    is_weekend, is_closed = calendar.is_weekend(days), np.isin(days, closures)
    is_open = weekmask[weekdays_of(days)] & ~is_closed

    def with_margins() -> Iterator[Regressor]:
        kinds = _grouped(calendar.events, "kind")
        for kind, events in kinds.items():
            yield from _of_kind_by_day(kind, events, days, is_weekend, weekmask)
            for of_name in _grouped(events, "name").values():
                yield from _of_name_by_day(of_name, days, is_weekend)
        if working_days:
            for offset, values in _next_to_closure(is_open, is_closed).items():
                yield Regressor(Term("closure", offset=offset), values)
        if working_days and not weekmask.all():
            yield from _turn_of_month(days, is_open & ~np.isin(days, _days(kinds[DAYS_OFF])))

    for regressor in with_margins():
        yield regressor._replace(values=(regressor.values * is_open)[_MARGIN:-_MARGIN])


def by_hour(
    axis: Axis, calendar: EventCalendar, start: int, stop: int, week: int
) -> Iterator[Regressor]:
    """The shape of holidays, for rows shorter than a day.

    ``week`` is the number of seasons of a weekly cycle that has a weekend to lend; or 0.
    """
    labels = axis.labels(start, stop - start)
    times = labels.start_time if isinstance(labels, pd.PeriodIndex) else wall_times(labels)
    days, hours = days_of(labels), np.asarray(pd.DatetimeIndex(times).hour)
    at_hour = {hour: hours == hour for hour in np.unique(hours).tolist()}
    is_weekday = ~calendar.is_weekend(days)
    for kind, events in _grouped(calendar.events, "kind").items():
        is_off = np.isin(days, _days(events)) & is_weekday
        for hour, is_now in at_hour.items():
            yield Regressor(Term("hour", kind, "", hour), is_off & is_now)
        for name, of_name in _grouped(events, "name").items():
            on_date = np.isin(days, _days(event for event in of_name if not event.is_in_lieu))
            for hour, is_now in at_hour.items():
                yield Regressor(Term("name hour", kind, name, hour), on_date & is_now)
        if week:
            term, weekend = Term("borrowed", kind, "weekend's shape"), calendar.weekends[-1][1]
            seasons = (season_times(axis, start, days.size, week) - 1) % week
            yield Regressor(term, -1.0 * is_off, seasons)
            for weekday in weekend:
                same_hour = (seasons + (weekday - weekdays_of(days)) * (week // WEEK)) % week
                yield Regressor(term, is_off / len(weekend), same_hour)


def by_period(
    axis: Axis, calendar: EventCalendar, start: int, stop: int, working_days: bool
) -> Iterator[Regressor]:
    """For rows longer than a day. Counts that arise on working days have coefficients of 1."""
    edges = row_edges(axis, start - 1, stop - start + 2)
    days = np.arange(edges[0], edges[-1])

    def per_row(by_day: Bools) -> Floats:
        """With a row more at each end."""
        return np.add.reduceat(by_day, edges[:-1] - edges[0], dtype=float)

    is_weekday, lengths = ~calendar.is_weekend(days), np.diff(edges)[1:-1]
    n_weekdays = np.maximum(per_row(is_weekday), 1.0)
    if working_days:
        yield Regressor(Term("working days"), np.log(n_weekdays[1:-1]))
        yield Regressor(Term("length"), np.log(lengths))
        for weekday in range(WEEK):
            shares = per_row(weekdays_of(days) == weekday)[1:-1] / lengths
            yield Regressor(Term("weekday", weekday=weekday), shares)

    def shifted(values: Floats, offset: int) -> Floats:
        return values[1 - offset :][: lengths.size]

    for kind, events in _grouped(calendar.events, "kind").items():
        on_date = np.isin(days, _days(events))
        share_off = per_row(on_date & is_weekday) / n_weekdays
        yield Regressor(Term("kind", kind), np.log1p(-_LOST_ON_DAY_OFF * share_off[1:-1]))
        on_weekend = per_row(on_date & ~is_weekday)[1:-1] / lengths
        yield Regressor(Term("observance", kind, "on weekend"), on_weekend)
        for offset in _ROW_OFFSETS:
            yield Regressor(Term("near", kind, "", offset), shifted(share_off, offset))
        for name, of_name in _grouped(events, "name").items():
            dates = _days(event for event in of_name if not event.is_in_lieu)
            # An effect is diluted in a long row, but by less than if it kept to its own day.
            values = per_row(np.isin(days, dates)) / np.sqrt(np.diff(edges))
            yield Regressor(Term("name in row", kind, name), values[1:-1])
            for offset in _ROW_OFFSETS:
                yield Regressor(Term("name near row", kind, name, offset), shifted(values, offset))
