"""The terms by which counts may follow holidays and working days, and their values.

The terms enter the log of the mean count. Each belongs to a *block*, whose terms share a prior.
Events have a *kind*, such as days off, and a *name*, such as Christmas Day. A kind's terms carry
what all its events share, and a name's terms carry one holiday's departure from that.

- "working days", "length": the log of the number of weekdays, or of days, in a long row.
- "closure": the open day before or after a closure.
- "kind", "near": the date of any event of a kind, and the days or rows around it.
- "observance": such an event that falls on a weekend, or a day off in lieu of one.
- "weekday": "kind" or "near" on one weekday; in a long row, the share of each weekday.
- "turn of month": the first and last working days of a month.
- "name", "name near": the date of one holiday, and the days around it.
- "name in row", "name near row": the same for rows longer than a day.
- "hour", "name hour": an hour of the day of an event, for its kind or its name.
- "borrowed": a share of another term's effect, or of the weekly cycle's. See ``Regressor``.

Days are counted from 1970-01-01, and weekdays from 0 for Monday. Saved models name their terms, so
a definition here must never change: add a new term instead.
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

#: Each block, with the prior probability that any one of its terms has an effect (the slab of a
#: spike-and-slab prior). The values were set by hand. A block of many terms has a small one, or
#: noise would give some of them effects. The general blocks come first, and so have the first claim
#: on what several could explain.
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
#: The days, or the long rows, on either side of a holiday that have terms: people shop ahead, and
#: catch up afterwards. Each further offset would add a term for every holiday.
_DAY_OFFSETS, _ROW_OFFSETS = (-2, -1, 1, 2), (-1, 1)
#: The working days of a month that have terms: the first three, and the last two.
_TURN_OF_MONTH = (1, 2, 3, -1, -2)
#: Values are worked out for this many more days at either end. It exceeds the longest month,
#: because a day's rank among the working days depends on its whole month.
_MARGIN = 32
#: In a long row, a day off removes this share of a working day. It is just below 1, so that a week
#: of days off has a finite log.
_LOST_ON_DAY_OFF = 0.9


class Term(NamedTuple):
    """The identity of one regressor. Fields that its block does not use keep their defaults."""

    block: str
    kind: str = ""  # of event
    name: str = ""
    offset: int = 0  # in days or rows; or an hour
    weekday: int = 0


AFTER_CLOSURE = Term("closure", offset=1)
#: The share of a holiday's effect that passes to its day in lieu, and the share that is lost when
#: it falls on a weekend, which may be a day off anyway.
IN_LIEU, ON_WEEKEND = Term("borrowed", name="in lieu"), Term("borrowed", name="on weekend")


class Regressor(NamedTuple):
    """A term's value on each day or row. Several with the same term add up.

    An ordinary term adds ``coefficient * values`` to the log of the mean. A borrowed term adds
    ``coefficient * values * effect``, where the effect is its ``lender``'s on the log scale. Its
    coefficient is thus a share.
    """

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
    """For each offset k, which ``times`` lie k after the last event, or -k before the next.

    ``events`` must be sorted. A time that is itself an event is near none.
    """
    never = np.iinfo(np.int32).max
    padded = np.concatenate([[-never], events, [never]])
    following = np.searchsorted(padded, times)
    until, since = padded[following] - times, times - padded[following - 1]
    return {k: until == -k if k < 0 else (since == k) & (until > 0) for k in offsets}


def follows_closure(is_open: Bools, is_closed: Bools) -> Bools:
    """Which open days are the first after a closed one.

    A day may be neither open nor closed, as an ordinary weekend is. Such days are skipped.
    """
    follows = np.zeros(is_open.size, dtype=bool)
    follows[is_open] = np.diff(np.cumsum(is_closed)[is_open], prepend=0) > 0
    return follows


def _next_to_closure(is_open: Bools, is_closed: Bools) -> dict[int, Bools]:
    precedes = follows_closure(is_open[::-1], is_closed[::-1])[::-1]
    return {1: follows_closure(is_open, is_closed), -1: precedes}


def _of_kind_by_day(
    kind: str, events: list[Event], days: Ints, is_weekend: Bools, weekmask: Bools
) -> Iterator[Regressor]:
    """The regressors that all the events of a kind share.

    ``days`` are consecutive, and ``is_weekend`` has an entry for each. ``weekmask`` says which of
    the seven weekdays have rows. If some have none, offsets from an event count only those that do.
    """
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
        business_days, business_events = (
            np.busday_count(np.datetime64(0, "D"), day_numbers.astype("datetime64[D]"), weekmask)
            for day_numbers in (days, open_events)
        )
        near = _near(business_days, business_events, _DAY_OFFSETS)
    for offset, values in near.items():
        yield Regressor(Term("near", kind, "", offset), values)
    by_offset: dict[int, np.ndarray] = {0: on_date, **near}
    for offset, values in by_offset.items():
        for weekday in range(WEEK):
            yield Regressor(
                Term("weekday", kind, "", offset, weekday), values * (weekdays == weekday)
            )


def _of_name_by_day(events: list[Event], days: Ints, is_weekend: Bools) -> Iterator[Regressor]:
    """The regressors for one holiday's departures from its kind.

    Offsets count from the holiday's actual date, even where the day off is taken in lieu.
    """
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
    """The regressors of the days from ``start`` up to ``stop``; 0 where the axis has no row."""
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
    """The regressors for a holiday's shape over the day, for rows shorter than a day.

    ``start`` and ``stop`` are positions on the axis. ``week`` is the number of seasons in the
    weekly cycle, or 0 if there is no such cycle with a weekend. Given one, a holiday on a weekday
    borrows the difference between the weekend's log seasonal index at each hour and that of its own
    weekday.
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
    """The regressors of rows longer than a day, from position ``start`` up to ``stop``.

    The "working days" and "kind" terms are the logs of the number of weekdays, and roughly of the
    share of those that are worked. So counts in proportion to the days worked have coefficients
    near 1.
    """
    edges = row_edges(axis, start - 1, stop - start + 2)
    days = np.arange(edges[0], edges[-1])

    def per_row(by_day: Bools) -> Floats:
        """How many marked days each row has, with one more row at each end."""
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
            # An effect that kept to its own day would be diluted by the row's length. It reaches
            # other days too, so the square root of the length is used.
            values = per_row(np.isin(days, dates)) / np.sqrt(np.diff(edges))
            yield Regressor(Term("name in row", kind, name), values[1:-1])
            for offset in _ROW_OFFSETS:
                yield Regressor(Term("name near row", kind, name, offset), shifted(values, offset))
