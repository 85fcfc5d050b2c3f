"""The calendars for which pandas has no offset. Each numbers its rows, in wall-clock time."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..kernels.records import Ints

Times = NDArray[np.datetime64]
DAY, WEEK = 86_400, 7 * 86_400  # in seconds
#: Any Monday will do, to count weeks from.
MONDAY = np.datetime64("1970-01-05T00:00:00")


def seconds_since_monday(times: Times) -> Ints:
    return (times.astype("datetime64[s]") - MONDAY).astype(np.int64)


class Calendar(ABC):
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
        """The first day after each year's end. Years count from 1970."""
        month_end = (12 * years + self.month).astype("datetime64[M]").astype("datetime64[D]") - 1
        back = (seconds_since_monday(month_end) // DAY - self.weekday) % 7
        if self.nearest:
            back = np.where(back > 3, back - 7, back)
        return month_end + (1 - back).astype("timedelta64[D]")

    def times(self, numbers: Ints) -> Times:
        years, period = np.divmod(numbers + 1 if self.at_end else numbers, len(self.weeks))
        start = self._new_year(years)
        has_53 = self._new_year(years + 1) - start > np.timedelta64(52 * 7, "D")
        weeks = np.cumsum([0, *self.weeks])[period] + (has_53 & (period > self.long_period))
        days = 7 * weeks - 1 if self.at_end else 7 * weeks
        return (start + days.astype("timedelta64[D]")).astype("datetime64[s]")

    def numbers(self, times: Times) -> Ints:
        years = times.astype("datetime64[Y]").astype(np.int64)
        around = np.arange((years.min() - 2) * len(self.weeks), (years.max() + 1) * len(self.weeks))
        rows = np.searchsorted(self.times(around), times.astype("datetime64[s]"), side="right")
        return around[rows - 1]
