"""The seasons of a profile, for the rows of a calendar."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..engine.components.profiles import Cycle
from ..kernels.records import Ints
from .axis import Axis
from .cycles import days_per_year, season_times

BY_ROW, DAY_OF_MONTH, DAY_OF_YEAR, WEEKDAY_OF_MONTH = (
    "row",
    "day of month",
    "day of year",
    "weekday of month",
)
#: A profile is judged on cycles that it has not seen, so rows must span more than one.
_LEAST_LAPS = 1.25
#: A longer cycle, beyond a week of five-minute rows, shares each of the second number of seasons
#: among several rows.
_MOST_SEASONS, _COARSE_SEASONS = 2016, 365
#: A period that is not whole meets many phases, and gets at least this many seasons.
_FEWEST_PHASES = 12
#: A period this near to a month or a year of daily rows, as a share, is meant to be that.
_NEAR = 0.005
_LEAP_DAY = 60
#: A weekday comes up to five times a month. Its level is that of the four weeks around it.
_WEEKDAYS_OF_MONTH, _FOUR_WEEKS = 35, 29


class Season(NamedTuple):
    """A cycle, and how rows fall into its seasons."""

    period: float
    kind: str = BY_ROW

    @property
    def name(self) -> str:
        return "profile_holidays" if self.kind == WEEKDAY_OF_MONTH else f"profile_{self.period:.5g}"

    @property
    def cycle(self) -> Cycle:
        period, window = self.period, round(self.period)
        if self.kind == WEEKDAY_OF_MONTH:
            return Cycle(period, 12 * _WEEKDAYS_OF_MONTH, _FOUR_WEEKS, ordered=False)
        if self.kind != BY_ROW:
            return Cycle(period, 31 if self.kind == DAY_OF_MONTH else 365, window)
        if period > _MOST_SEASONS:
            return Cycle(period, _COARSE_SEASONS, window)
        return Cycle(period, window if period == window else max(window, _FEWEST_PHASES), window)

    def of_rows(self, axis: Axis, start: int, n: int) -> Ints:
        """The season of each of some rows, from 0."""
        if self.kind == BY_ROW:
            size = self.cycle.size
            phases = (season_times(axis, start, n, self.period) - 0.5) % self.period
            return np.minimum((phases * (size / self.period)).astype(np.int64), size - 1)
        days = axis.labels(start, n)
        assert isinstance(days, pd.DatetimeIndex | pd.PeriodIndex)
        day = np.asarray(days.day, dtype=np.int64) - 1
        if self.kind == DAY_OF_MONTH:
            return day
        if self.kind == DAY_OF_YEAR:
            of_year = np.asarray(days.dayofyear, dtype=np.int64)
            return of_year - 1 - (np.asarray(days.is_leap_year) & (of_year >= _LEAP_DAY))
        month = np.asarray(days.month, dtype=np.int64) - 1
        return month * _WEEKDAYS_OF_MONTH + day // 7 * 7 + np.asarray(days.dayofweek)


def seasons_for(axis: Axis, periods: Sequence[float], n_rows: int) -> tuple[Season, ...]:
    """The cycles of these periods that so many rows can show.

    Daily rows follow the dates. Their year has a second profile, for holidays such as the fourth
    Thursday of November.
    """
    per_year = days_per_year(axis)
    seasons = []
    for period in sorted(set(periods)):
        if n_rows < _LEAST_LAPS * period:
            continue
        if per_year and abs(period / per_year - 1.0) < _NEAR:
            seasons += [Season(period, DAY_OF_YEAR), Season(period, WEEKDAY_OF_MONTH)]
        elif per_year and abs(12.0 * period / per_year - 1.0) < _NEAR:
            seasons.append(Season(period, DAY_OF_MONTH))
        else:
            seasons.append(Season(period))
    return tuple({own.name: own for own in seasons}.values())
