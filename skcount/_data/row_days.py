"""The days that an axis' rows cover. Days are counted from 1970-01-01."""

from functools import lru_cache

import numpy as np
import pandas as pd

from ..kernels.records import Ints
from .axis import Axis
from .calendars import FiscalPeriods, wall_times

WEEK = 7
#: Monday is 0, and 1970-01-01 was a Thursday.
_THURSDAY, FRIDAY = 3, 4
#: An axis with more rows a year than this is treated as daily. The value lies well between weeks,
#: at 52, and business days, at about 250.
_DAILY = 100
#: A step within this share of a whole number of months is that number. An axis' mean step is
#: measured over some months of unequal length, which puts it out by less than this.
_NEAR_MONTHS = 0.01
#: A label from this day of the month on ends its period. A month's last business day is never
#: earlier.
_LATE_IN_MONTH = 25


def weekdays_of(days: Ints) -> Ints:
    return (days + _THURSDAY) % WEEK


def months_of(days: Ints) -> Ints:
    """Counted from January 1970."""
    return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


def years_of(days: Ints) -> Ints:
    return months_of(days) // 12 + 1970


def is_daily(axis: Axis) -> bool:
    return axis.steps_per_year() > _DAILY


def days_of(labels: pd.Index) -> Ints:
    """The day on which each label starts, by the wall clock."""
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.start_time
    return np.asarray(wall_times(labels)).astype("datetime64[D]").astype(np.int64)


def first_days(axis: Axis, start: int, n: int) -> Ints:
    """The first day of each of n rows from position ``start``, for rows longer than a day.

    A label is taken to start its row, unless the origin is a month's last day or, for steps of
    weeks or days, a Friday, Saturday or Sunday. Labels then end their rows.
    """
    ends_row = False
    if isinstance(axis.origin, pd.Timestamp):
        if isinstance(axis.step, pd.offsets.Week | pd.offsets.Day):
            ends_row = axis.origin.weekday() >= FRIDAY
        else:
            ends_row = axis.origin.is_month_end
    return days_of(axis.labels(start - ends_row, n)) + ends_row


def row_edges(axis: Axis, start: int, n: int) -> Ints:
    """The first day of each of some rows, and that of the next.

    Months and quarters are those of the calendar, whichever of their days labels them.
    """
    numbers, months = np.arange(start, start + n + 1), 12 / axis.steps_per_year()
    if isinstance(axis.step, pd.offsets.Week | pd.offsets.Day):
        first, second = first_days(axis, 0, 2)
        return np.asarray(first + numbers * (second - first))
    if isinstance(axis.step, FiscalPeriods) or abs(months - round(months)) > _NEAR_MONTHS * months:
        return first_days(axis, start, n + 1)
    firsts = months_of(days_of(axis.labels(0, 1))) + numbers * round(months)
    if isinstance(axis.origin, pd.Timestamp) and axis.origin.day >= _LATE_IN_MONTH:
        firsts -= round(months) - 1
    return firsts.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


@lru_cache(maxsize=4)  # Several terms of a model ask in turn, and labels are slow to make.
def weeks_from_christmas(axis: Axis, n_rows: int) -> Ints:
    """0 for a day or week that ends from 25 to 31 December, 1 a week later, and so on."""
    if is_daily(axis):
        last_days = days_of(axis.labels(0, n_rows))
    else:
        last_days = first_days(axis, 1, n_rows) - 1
    half_a_year = 182
    new_years = (last_days + half_a_year).astype("datetime64[D]").astype("datetime64[Y]")
    return (last_days - new_years.astype("datetime64[D]").astype(np.int64)) // WEEK + 1
