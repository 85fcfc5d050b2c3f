"""The cycles that have seasonal indices, and the season of each row.

A ``Season`` record says how rows fall into a cycle's seasons, and is what a model saves. Its
``Cycle`` has what fitting the indices needs. Two other things are treated as cycles. A regression
on the calendar has its terms in the place of seasons. A *drift* is the latest years' departure from
the yearly indices.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._data.axis import Axis, remembered
from .._data.calendar_terms import DAYS, HOURS, PERIODS, CalendarTerms
from .._data.events import EventCalendar, common_holidays, years_kept
from .._data.holiday_calendar import HolidayCalendar
from .._data.seasons import (
    WEEKS_PER_YEAR,
    calendar_periods,
    days_per_year,
    open_days,
    season_times,
    short_rows,
)
from ..kernels.records import Ints
from ..kernels.seasonal_indices import N_FOLDS

BY_ROW, DAY_OF_YEAR, WEEKDAY_OF_MONTH = "row", "day of year", "weekday of month"
HOLIDAYS = "holidays"
#: In the first, a month's last day is always the 31st season. Only legacy models have the second.
DAY_OF_MONTH, DAY_BY_NUMBER = "day of month or last day", "day of month"
#: Indices are scored on cycles that they have not seen, so rows must span more than one. With a
#: quarter more, a yearly season needs 15 months.
_LEAST_CYCLES = 1.25
#: The first figure is a week of five-minute rows. A longer cycle is cut into the second number of
#: seasons, the days of a year, and several rows share each.
_MOST_SEASONS, _COARSE_SEASONS = 2016, 365
#: The rows of a period that is not whole fall at many phases of it. So it gets at least this many
#: seasons, which is as fine as the months of a year.
_FEWEST_PHASES = 12
#: A period this near to a month or a year of daily rows, as a share, is meant to be that. It takes
#: in 364, 365 and 30.4 days, but not 360 or 30.
_NEAR = 0.005
#: The day of the year of 29 February, which shares the 28th's season; and Friday, from Monday at 0.
_LEAP_DAY, _FRIDAY = 60, 4
#: Each of seven weekdays comes up to five times a month. Its local level is that of the two weeks
#: on either side of it.
_WEEKDAYS_OF_MONTH, _FOUR_WEEKS = 35, 29
#: In a ``HolidayCalendar``, a holiday is compared with at least so many rows, a quarter of a year
#: of weeks. Four weeks would be too few rows where a row is a week or more.
_HOLIDAY_WINDOW = 13
#: A week is compared with this many ordinary ones, and a longer row with those of a year. Fewer
#: weeks would give a noisy level, and more would reach into other seasons.
_WEEKS_AROUND = 7
#: Just under the four rows a year of quarters. Longer rows all have nearly the same working days.
_QUARTERLY = 3.9
#: Just under the days of a year. With more rows a year than this, a row is a day at most.
_DAILY = 360
CALENDAR_NAME = "profile_calendar"
_NO_GROUPS = np.empty(0, dtype=np.int64)


class Cycle(NamedTuple):
    """``size`` seasons that come round every ``period`` rows."""

    period: float
    size: int
    window: int  # of the local level
    ordered: bool = True  # whether neighbouring seasons are alike
    holidays: HolidayCalendar | None = None  # of an old saved model; its cells are the seasons
    rows_per_day: float = 1.0  # if above 1, the seasons are days, and ``window`` counts days too
    is_drift: bool = False  # whether it is the latest cycles' departure from all of them
    interpolates: bool = False  # whether unobserved seasons lie between their observed neighbours
    terms: CalendarTerms | None = None

    @property
    def groupings(self) -> list[Ints]:
        """For each of ``widths``, the group of each season; empty if seasons are smoothed instead.

        Only the holidays of old saved models are pooled in groups. All of them first share an
        effect for each offset from the holiday. They depart from it by name, and then by weekday.
        Daily rows depart first by whether they fall on a Saturday or Sunday, which may be days off
        anyway.
        """
        if self.holidays is None:
            return [_NO_GROUPS] * len(self.widths)
        name, offset, weekday = self.holidays.facets()
        reach = self.holidays.reach
        departures = [np.zeros_like(name), name, weekday]
        if reach > 1:
            departures.insert(1, np.maximum((weekday + offset - reach) % 7 - _FRIDAY, 0))
        return [np.append(0, 1 + offset + (2 * reach + 1) * departure) for departure in departures]

    @property
    def widths(self) -> tuple[float, ...]:
        """The widths of smoothing at which the indices are refined, in seasons, widest first.

        Each is a Gaussian kernel's standard deviation. The divisors give the spans that the
        comments name, for the commonest cycles of each size.
        """
        if self.holidays is not None:
            return (math.inf,) * len(self.groupings)
        if self.size <= 7 or not self.ordered:
            return (0.0,)
        if self.size <= 31:  # a month of a year, or two hours of a day
            return self.size / 12, 0.0
        if self.size <= 60:  # a month of a year of weeks, and a week or two
            return self.size / 14, self.size / 40, 0.0
        return self.size / 20, self.size / 80, 0.0  # 18 and 5 days of a year

    @property
    def is_smooth(self) -> bool:
        """Whether its seasons borrow from their neighbours."""
        return self.ordered and len(self.widths) > 1

    def folds(self, ages: Ints, seasons: Ints) -> Ints:
        """Each row's fold of the cross-validation. Whole cycles are dealt into the folds in turn.

        One year's holidays go into different folds, so that each can be predicted from the others.
        """
        if self.terms is not None:
            return self.terms.folds(seasons)
        cycle_numbers = (ages / self.period).astype(np.int64)
        if self.holidays is not None:
            cycle_numbers += np.append(0, self.holidays.facets()[0])[seasons]
        return cycle_numbers - N_FOLDS * (
            cycle_numbers // N_FOLDS
        )  # NumPy vectorises //, but not %.


class Season(NamedTuple):
    """A cycle, and how rows fall into its seasons."""

    period: float
    kind: str = BY_ROW
    holidays: HolidayCalendar | None = None
    rows_per_day: float = 1.0  # as for a ``Cycle``
    since: int | None = None  # for a drift, the position of its first row
    terms: CalendarTerms | None = None

    @property
    def is_held(self) -> bool:
        """Whether the power of its indices is held at 1, and not estimated."""
        if self.terms is not None:
            return self.terms.unit == HOURS or not self.terms.is_named
        return self.since is not None

    @property
    def name(self) -> str:
        """The name of that power among the model's parameters."""
        if self.terms is not None and self.is_held:
            return "profile_holiday_hours" if self.terms.unit == HOURS else CALENDAR_NAME
        if self.since is not None:
            return f"drift_{self.period:.5g}"
        if self.kind == HOLIDAYS:
            return "profile_named_holidays"
        return "profile_holidays" if self.kind == WEEKDAY_OF_MONTH else f"profile_{self.period:.5g}"

    @property
    def cycle(self) -> Cycle:
        """Its number of seasons, and the window of its local level."""
        period, window = self.period, round(self.period / self.rows_per_day)
        if self.terms is not None:
            window = round(_FOUR_WEEKS * period / self.rows_per_day / 365.25)
            if self.terms.unit == PERIODS:
                window = (
                    max(window, _WEEKS_AROUND) if self.terms.has_ordinary_rows else round(period)
                )
            cycle = Cycle(period, len(self.terms.terms), max(window, N_FOLDS), ordered=False)
            return cycle._replace(rows_per_day=self.rows_per_day, terms=self.terms)
        if self.holidays is not None:
            window = max(round(_FOUR_WEEKS * period / 365.25), _HOLIDAY_WINDOW)
            return Cycle(period, self.holidays.size, window, False, self.holidays)
        if self.kind == WEEKDAY_OF_MONTH:
            cycle = Cycle(period, 12 * _WEEKDAYS_OF_MONTH, _FOUR_WEEKS, ordered=False)
        elif self.kind != BY_ROW:
            cycle = Cycle(period, 365 if self.kind == DAY_OF_YEAR else 31, window)
        elif period > _MOST_SEASONS:
            cycle = Cycle(period, _COARSE_SEASONS, window)
        else:
            size = window if period == window else max(window, _FEWEST_PHASES)
            cycle = Cycle(period, size, window)
        return cycle._replace(rows_per_day=self.rows_per_day, is_drift=self.since is not None)

    def of_rows(self, axis: Axis, start: int, n: int) -> Ints:
        """The season of each of some rows, from 0; or -1, for those before a drift."""
        seasons = self._of_all_rows(axis, start, n)
        if self.since is not None:
            seasons[: max(self.since - start, 0)] = -1
        return seasons

    def _of_all_rows(self, axis: Axis, start: int, n: int) -> Ints:
        if self.terms is not None:
            return self.terms.cells(start, n)
        if self.holidays is not None:
            return self.holidays.cells(axis, start, n)
        if self.kind == BY_ROW:
            size = self.cycle.size
            # A row takes the season in which its middle lies.
            phases = (season_times(axis, start, n, self.period) - 0.5) % self.period
            return np.minimum((phases * (size / self.period)).astype(np.int64), size - 1)
        days = axis.labels(start, n)
        assert isinstance(days, pd.DatetimeIndex | pd.PeriodIndex)
        day = np.asarray(days.day, dtype=np.int64) - 1
        if self.kind == DAY_OF_MONTH:
            return np.where(day + 1 == np.asarray(days.days_in_month), 30, day)
        if self.kind == DAY_BY_NUMBER:
            return day
        if self.kind == DAY_OF_YEAR:
            of_year = np.asarray(days.day_of_year, dtype=np.int64)
            return of_year - 1 - (np.asarray(days.is_leap_year) & (of_year >= _LEAP_DAY))
        month = np.asarray(days.month, dtype=np.int64) - 1
        return month * _WEEKDAYS_OF_MONTH + day // 7 * 7 + np.asarray(days.day_of_week)


def _dated_year(axis: Axis, calendar: bool) -> tuple[float, float]:
    """The rows of a year and of a day, if months and years follow the dates; otherwise 0 and 1."""
    if calendar and (rows := short_rows(axis)) is not None:
        return rows.per_year, rows.per_day
    return days_per_year(axis), 1.0


def default_periods(axis: Axis, calendar: bool) -> tuple[float, ...]:
    """The axis' cycles. With ``calendar``, rows of a day or less all have a month and a year."""
    periods, per_year = calendar_periods(axis), _dated_year(axis, calendar)[0]
    if not (calendar and per_year):
        return periods
    month = per_year / 12
    return (*(period for period in periods if period < month), month, per_year)


def seasons_for(
    axis: Axis,
    periods: Sequence[float],
    n_rows: int,
    calendar: bool = False,
) -> tuple[Season, ...]:
    """The cycles of these periods that so many rows can show.

    Daily rows follow the dates, and with ``calendar`` shorter ones do too. Their year has a second
    cycle, for holidays such as the fourth Thursday of November.
    """
    per_year, per_day = _dated_year(axis, calendar)
    seasons = []
    for period in sorted(set(periods)):
        if n_rows < _LEAST_CYCLES * period:
            continue
        if per_year and abs(period / per_year - 1.0) < _NEAR:
            seasons.append(Season(period, DAY_OF_YEAR, rows_per_day=per_day))
            if not calendar or n_rows >= 2 * period:  # One year cannot tell a holiday from noise.
                seasons.append(Season(period, WEEKDAY_OF_MONTH, rows_per_day=per_day))
        elif per_year and abs(12.0 * period / per_year - 1.0) < _NEAR:
            seasons.append(Season(period, DAY_OF_MONTH, rows_per_day=per_day))
        else:
            seasons.append(Season(period))
    return tuple({season.name: season for season in seasons}.values())


def _lending_week(axis: Axis, seasons: Sequence[Season], rows_per_day: float) -> int:
    """The size of a weekly cycle that has the same rows on every day; or 0."""
    week = round(7 * rows_per_day)
    has_week = any(season.period == week == season.cycle.size for season in seasons)
    return week if has_week and week % 7 == 0 and open_days(axis)[0].all() else 0


@remembered
def _working_days(axis: Axis, unit: str, start: int, stop: int) -> CalendarTerms:
    """The terms of rows that have no calendar of holidays. Series on the same rows share them."""
    usual = EventCalendar() if unit == DAYS else common_holidays(years_kept(axis, stop))
    return CalendarTerms(axis, unit, (usual,), False, True).for_rows(start, stop)


def with_calendar(
    seasons: Sequence[Season],
    axis: Axis,
    rows: range,
    calendars: tuple[EventCalendar, ...],
    working_days: bool,
) -> tuple[Season, ...]:
    """Some cycles, with the regressions on any holidays and on the working days of some rows.

    Cycles are fitted in order. The regressions go after any that is shorter than two weeks, and
    before a month or a year, which could otherwise absorb their effects.
    """
    if not (calendars or (working_days and axis.dated and axis.steps_per_year() > _QUARTERLY)):
        return tuple(seasons)
    year, per_day = _dated_year(axis, calendar=True)
    unit = DAYS if year or axis.steps_per_year() > _DAILY else PERIODS
    year = year or axis.steps_per_year()
    if calendars:
        terms = CalendarTerms(axis, unit, calendars, True, working_days)
        terms = terms.for_rows(rows.start, rows.stop)
    else:
        terms = _working_days(axis, unit, rows.start, rows.stop)
    added = [Season(year, HOLIDAYS, rows_per_day=per_day, terms=terms)]
    if calendars and per_day > 1.0:
        week = _lending_week(axis, seasons, per_day)
        hours = CalendarTerms(axis, HOURS, calendars, True, working_days, week)
        added.insert(0, Season(year, HOLIDAYS, terms=hours.for_rows(rows.start, rows.stop)))
    n_short = sum(season.period < 2.0 * year / WEEKS_PER_YEAR for season in seasons)
    return (*seasons[:n_short], *added, *seasons[n_short:])


def lender_of(cycles: Sequence[Cycle], j: int) -> int:
    """The cycle whose factors a regression's borrowed terms read: the week, or else itself."""
    terms = cycles[j].terms
    assert terms is not None
    return [cycle.period for cycle in cycles].index(terms.week) if terms.week else j


def yearly_cycles(cycles: Sequence[Cycle], j: int) -> list[int]:
    """The yearly cycles that compete with regression j, if its rows are longer than a day."""
    terms, year = cycles[j].terms, cycles[j].period
    if terms is None or terms.unit != PERIODS:
        return []
    is_yearly = [cycle.ordered and abs(cycle.period / year - 1.0) < _NEAR for cycle in cycles]
    return np.flatnonzero(is_yearly).tolist()


def drifts_of(seasons: Sequence[Season], axis: Axis, n_rows: int, end: int) -> tuple[Season, ...]:
    """A drift for the last four years before ``end``, if as many years came before those."""
    if not axis.dated:
        return ()
    year = _dated_year(axis, calendar=True)[0] or axis.steps_per_year()
    for season in seasons:
        is_yearly = season.cycle.ordered and abs(season.period / year - 1.0) < _NEAR
        span = round(N_FOLDS * season.period)  # Each fold then holds one year.
        if is_yearly and n_rows >= 2 * span:
            return (season._replace(since=end - span),)
    return ()
