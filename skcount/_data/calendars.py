"""The calendars for which pandas has no offset, and the time steps that some labels suggest.

Labels come sorted and distinct, and calendars number their rows in wall-clock time.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from ..kernels.records import Ints
from .counts import label

Times = NDArray[np.datetime64]
DAY, WEEK = 86_400, 7 * 86_400  # in seconds
#: Any Monday will do, to count weeks from.
MONDAY = np.datetime64("1970-01-05T00:00:00")


#: An unusual calendar is inferred only from this many rows on. Fewer could fit one by chance, and a
#: higher value would refuse short series that do follow one.
FEWEST_ROWS = 6
#: The ways to cut a year of 52 weeks into periods, the commonest first.
_FISCAL_WEEKS = ((4, 4, 5) * 4, (4, 5, 4) * 4, (5, 4, 4) * 4, (4,) * 13)
_FISCAL_QUARTERS = ((13,) * 4,)
#: The months in which such a year ends, likewise.
_FISCAL_MONTHS = (12, 1, 9, 6, 3, 2, 8, 10, 7, 4, 5, 11)
#: The shortest half month in days, as from 15 to 28 February.
_HALF_MONTH = 13


def seconds_since_monday(times: Times) -> Ints:
    return (times.astype("datetime64[s]") - MONDAY).astype(np.int64)


class Calendar(ABC):
    """A time step that pandas lacks. It numbers all its rows, past and future, in order."""

    @abstractmethod
    def numbers(self, times: Times) -> Ints:
        """The number of the last row at or before each time."""

    @abstractmethod
    def times(self, numbers: Ints) -> Times:
        """The labels of the rows with these numbers."""


@dataclass(frozen=True)
class OpeningHours(Calendar):
    """The same times in every week, given in seconds from the start of Monday."""

    slots: tuple[int, ...]

    def __str__(self) -> str:
        return f"{len(self.slots)} opening times a week"

    def numbers(self, times: Times) -> Ints:
        weeks, within = np.divmod(seconds_since_monday(times), WEEK)
        return weeks * len(self.slots) + np.searchsorted(self.slots, within, side="right") - 1

    def times(self, numbers: Ints) -> Times:
        weeks, slot = np.divmod(numbers, len(self.slots))
        return MONDAY + (weeks * WEEK + np.array(self.slots)[slot]).astype("timedelta64[s]")


@dataclass(frozen=True)
class FiscalPeriods(Calendar):
    """The periods of a year of 52 or 53 whole weeks, as in 4-4-5 and 13-period calendars."""

    weeks: tuple[int, ...]  # of each period, in a year of 52
    long_period: int  # the one that takes a 53rd week, from 0
    month: int  # in which the year ends, from 1
    weekday: int  # on which it ends, from 0 for Monday
    nearest: bool  # whether that is the one nearest to the month's end, or the last in the month
    at_end: bool  # whether a period's label is its last day, or its first

    def __str__(self) -> str:
        return f"fiscal periods of {'-'.join(map(str, self.weeks[:3]))} weeks"

    def _new_year(self, years: Ints) -> Times:
        """The first day after the fiscal year that ends in each year, counted from 1970."""
        month_end = (12 * years + self.month).astype("datetime64[M]").astype("datetime64[D]") - 1
        days_back = (seconds_since_monday(month_end) // DAY - self.weekday) % 7
        if self.nearest:  # More than three days back, the next such weekday is nearer.
            days_back = np.where(days_back > 3, days_back - 7, days_back)
        return month_end + (1 - days_back).astype("timedelta64[D]")

    def times(self, numbers: Ints) -> Times:
        years, period = np.divmod(numbers + 1 if self.at_end else numbers, len(self.weeks))
        start = self._new_year(years)
        has_53 = self._new_year(years + 1) - start > np.timedelta64(52 * 7, "D")
        weeks = np.cumsum([0, *self.weeks])[period] + (has_53 & (period > self.long_period))
        days = 7 * weeks - 1 if self.at_end else 7 * weeks
        return (start + days.astype("timedelta64[D]")).astype("datetime64[s]")

    def numbers(self, times: Times) -> Ints:
        years = times.astype("datetime64[Y]").astype(np.int64)
        # A fiscal year may begin in the calendar year before, so search from two years earlier.
        around = np.arange((years.min() - 2) * len(self.weeks), (years.max() + 1) * len(self.weeks))
        rows = np.searchsorted(self.times(around), times.astype("datetime64[s]"), side="right")
        return around[rows - 1]


def wall_times(index: pd.DatetimeIndex) -> Times:
    """The times that the local clock shows, without their zone."""
    return index.tz_localize(None).to_numpy()


def _day_gaps(index: pd.DatetimeIndex) -> np.ndarray | None:
    """The days between the rows, if all are at the same time of day."""
    times = wall_times(index)
    days = times.astype("datetime64[D]")
    clock = times - days
    if index.tz is not None and clock.any():  # A day may have lost its midnight to a clock change.
        just_before = wall_times(index - pd.Timedelta(seconds=1))
        starts_day = just_before.astype("datetime64[D]") < days
        clock = np.zeros_like(clock) if starts_day.all() else clock
    return np.diff(days).astype(np.int64) if (clock == clock[0]).all() else None


def ordinary_step(index: pd.Index) -> Any:
    """The longest step of plain months, weeks, days or less whose grid holds all the labels.

    It is the greatest common divisor of the gaps, so the grid may have rows that the labels lack.
    Enough days that skip weekends give business days.
    """
    if isinstance(index, pd.PeriodIndex):
        return index.freq
    if not isinstance(index, pd.DatetimeIndex):
        return max(int(np.gcd.reduce(np.diff(index))), 1)
    if len(index) < 2:
        raise ValueError(
            f"One date, {label(index[0])}, does not tell the time step. Give the index a freq."
        )
    gaps = _day_gaps(index)
    if gaps is None or not gaps.all():
        step = to_offset(pd.Timedelta(int(np.gcd.reduce(np.diff(index.asi8))), unit=index.unit))
        # pandas 2 takes 24 hours for a day, which these rows do not keep to across clock changes.
        return offsets.Hour(24 * step.n) if isinstance(step, offsets.Day) else step
    wall = pd.DatetimeIndex(wall_times(index))  # without any freq, which would shift month starts
    # 28 days is the shortest month, and the 28th is the last day that every month has.
    if gaps.min() >= 28:
        months = int(np.gcd.reduce(np.diff(12 * wall.year + wall.month)))
        if wall.is_month_start.all() or wall.is_month_end.all():
            return _month_step(months, wall[0])
        if wall.day.nunique() == 1 and wall[0].day <= 28:
            return offsets.DateOffset(months=months)
    days = int(np.gcd.reduce(gaps))
    if days % 7 == 0:
        return offsets.Week(days // 7, weekday=wall[0].weekday())
    skips_weekends = days == 1 and gaps.max() > 2 and wall.day_of_week.max() < 5
    return offsets.BDay() if skips_weekends and len(index) >= FEWEST_ROWS else offsets.Day(days)


def _month_step(months: int, first: pd.Timestamp) -> Any:
    if first.is_month_start:
        year, quarter, month = offsets.YearBegin, offsets.QuarterBegin, offsets.MonthBegin
    else:
        year, quarter, month = offsets.YearEnd, offsets.QuarterEnd, offsets.MonthEnd
    if months % 12 == 0:
        return year(months // 12, month=first.month)
    if months % 3 == 0:
        return quarter(months // 3, startingMonth=first.month)
    return month(months)


def pandas_guess(index: pd.DatetimeIndex) -> Iterator[Any]:
    """The frequency that pandas infers, if any. It may not hold all the rows."""
    if len(index) < FEWEST_ROWS - 1:
        return
    # Unlike inferred_freq, this gives an offset in every version of pandas.
    guess = pd.DatetimeIndex(pd.DatetimeIndex(index, freq=None), freq="infer").freq
    if guess is not None:
        yield guess


def monthly_steps(index: pd.DatetimeIndex) -> Iterator[Any]:
    """Half months, and months whose day moves, that the labels may be on."""
    gaps = _day_gaps(index)
    if gaps is None or len(index) < FEWEST_ROWS or gaps.min() < _HALF_MONTH:
        return
    middle = int(np.argmin(np.abs(index.day - 15)))
    if 2 <= index[middle].day <= 27:  # the days that pandas allows for both of these
        yield offsets.SemiMonthBegin(day_of_month=index[middle].day)
        yield offsets.SemiMonthEnd(day_of_month=index[middle].day)
    yield offsets.BusinessMonthEnd()
    yield offsets.BusinessMonthBegin()
    if not (gaps % 7).any() and gaps.min() >= 28:
        yield offsets.LastWeekOfMonth(weekday=index[0].weekday())


def fiscal_steps(index: pd.DatetimeIndex) -> Iterator[FiscalPeriods]:
    """The calendars of 52- and 53-week years that have all the labels, the commonest first."""
    gaps = _day_gaps(index)
    if gaps is None or len(index) < FEWEST_ROWS or gaps.min() < 28 or (gaps % 7).any():
        return
    patterns = _FISCAL_QUARTERS if gaps.min() >= 13 * 7 else _FISCAL_WEEKS
    if not (gaps % (7 * min(patterns[0]))).any():  # Plain steps of four weeks, or of thirteen.
        return
    times = wall_times(index)
    forms = itertools.product(_FISCAL_MONTHS, patterns, (True, False), (False, True))
    for month, weeks, nearest, at_end in forms:
        weekday = index[0].weekday() if at_end else (index[0].weekday() - 1) % 7
        # The 53rd week goes to the last period, or else to the last short one, or the first.
        last_short = len(weeks) - 1 - weeks[::-1].index(min(weeks))
        for long_period in dict.fromkeys((len(weeks) - 1, last_short, 0)):
            step = FiscalPeriods(weeks, long_period, month, weekday, nearest, at_end)
            if (step.times(step.numbers(times)) == times).all():
                yield step


def trading_step(index: pd.DatetimeIndex) -> Any:
    """The weekdays, or the times of the week, on which the rows fall."""
    if _day_gaps(index) is None:
        slots = np.unique(seconds_since_monday(wall_times(index)) % WEEK)
        return OpeningHours(tuple(slots.tolist()))
    weekmask = np.isin(np.arange(7), index.day_of_week)
    if weekmask.all():
        return offsets.Day()
    if weekmask.tolist() == [True] * 5 + [False] * 2:
        return offsets.BDay()
    return offsets.CustomBusinessDay(weekmask=weekmask_text(weekmask))


def weekmask_text(is_open: np.ndarray) -> str:
    """The open weekdays from Monday on, as in "1111110"."""
    return "".join(str(int(day)) for day in is_open)


def repeats_weekly(index: pd.DatetimeIndex) -> bool:
    """Whether there are enough rows to trust a weekly pattern that they fill.

    They must span a week. They must also have two rows for each time of the week that occurs, or
    five for each time of day, as a working week of opening hours has.
    """
    seconds = seconds_since_monday(wall_times(index))
    if len(index) < FEWEST_ROWS or seconds[-1] - seconds[0] < WEEK:
        return False
    seen_twice = len(index) >= 2 * np.unique(seconds % WEEK).size
    times_of_day = np.unique(seconds % DAY).size
    return seen_twice or (times_of_day > 1 and len(index) >= 5 * times_of_day)
