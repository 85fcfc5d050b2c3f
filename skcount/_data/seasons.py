"""Seasonal periods, the time by which seasons follow the calendar, and Fourier terms.

A *period* is the length of a seasonal cycle in rows, and need not be whole. It comes from the
calendar (``calendar_periods``) or, failing that, from the counts (``find_period``).
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from scipy.special import fdtrc

from .._limits import MAX_PARAMETERS, number, whole
from ..kernels.records import Bools, Floats, Ints
from .axis import Axis
from .calendars import DAY, FiscalPeriods, OpeningHours, seconds_since_monday, wall_times

_DAYS_PER_YEAR = 365.25
WEEKS_PER_YEAR = _DAYS_PER_YEAR / 7
#: A cycle needs two rows, whether it is a year or a day, and daily rows come 365 to a year. Both
#: thresholds lie a little lower, because an axis' rows per year are only measured.
_TWICE_A_YEAR, _DAILY = 1.9, 360.0
#: A cycle of up to this many whole weeks, about a month, keeps to the weekdays across holidays. A
#: longer one counts rows, unless it is the year.
_MOST_WEEKS = 4
#: A period within this share of a year of open days is meant to be that year. It admits the usual
#: roundings, such as 260 or 261 for 260.9 business days.
_NEAR_A_YEAR = 0.005
_SATURDAY = 5


#: A period that the data cannot tell from one of these is taken to be it. They are a year of
#: quarters, months, weeks or days, a week of days or hours, and a day of hours.
_USUAL_PERIODS = np.array([4.0, 7.0, 12.0, 24.0, 52.0, 168.0, 365.25])
#: The periodogram is padded with zeros to this many times its length. A frequency is then found to
#: within 1/32 of a cycle over all the rows, which is well below ``_SMALL_DRIFT``.
_OVERSAMPLING = 16
#: Two frequencies count as the same if they drift apart by less than this share of a cycle over all
#: the rows. That is well within a peak of the periodogram, which reaches one cycle either way.
_SMALL_DRIFT = 0.25
#: The conventional level: about the chance of finding a season in a series that has none.
_SIGNIFICANCE_LEVEL = 0.05
#: A cycle must repeat to be told from a trend; 1.9 lets two full cycles pass when the frequency
#: comes out a little low. ``_SHORTEST_PERIOD`` keeps away from a period of 2, which counts that
#: merely alternate would give.
_FEWEST_CYCLES, _SHORTEST_PERIOD = 1.9, 2.5
#: The test fits five coefficients, so fewer rows leave it too few degrees of freedom.
_FEWEST_FOR_PERIOD = 16


def _rows_by_weekday(step: Any) -> np.ndarray | None:
    """How many rows each weekday has, from Monday; None unless the calendar closes at times."""
    if isinstance(step, OpeningHours):
        return np.bincount(np.array(step.slots) // DAY, minlength=7)
    if not isinstance(step, offsets.BusinessDay | offsets.BusinessHour) or step.n != 1:
        return None
    calendar = step.calendar or np.busdaycalendar()
    per_day = 1.0
    if isinstance(step, offsets.BusinessHour):
        minutes = [
            [60 * time.hour + time.minute for time in times] for times in (step.start, step.end)
        ]
        per_day = np.sum(np.subtract(minutes[1], minutes[0]) % (24 * 60)) / 60
    return per_day * calendar.weekmask


def open_days(axis: Axis) -> tuple[Bools, Ints]:
    """The weekdays that have rows, and the holidays among those that have none, since 1970."""
    by_weekday = _rows_by_weekday(axis.step)
    weekmask = np.ones(7, dtype=bool) if by_weekday is None else by_weekday > 0
    holidays = axis.step.calendar.holidays if getattr(axis.step, "holidays", None) else ()
    return weekmask, np.array(holidays, dtype="datetime64[D]").astype(np.int64)


@lru_cache(maxsize=256)  # The results are tiny, so the size is generous.
def calendar_periods(axis: Axis) -> tuple[float, ...]:
    """The cycles, in rows, that a calendar gives this axis, the shortest first."""
    if not axis.dated:
        return ()
    return tuple(float(period) for period in _periods(axis) if period >= 2)


def _periods(axis: Axis) -> tuple[float, ...]:
    """The candidate periods of a dated axis, in rows.

    Rows shorter than a day have the week, and the day if all open days have as many rows. Days have
    the week, the month and the year, but business days only the week and the year. Longer rows have
    the year; half months also have the month, and twelve fiscal periods the quarter.
    """
    step = axis.step
    by_weekday = _rows_by_weekday(step)
    if by_weekday is not None:
        week, days = by_weekday.sum(), np.unique(by_weekday[by_weekday > 0])
        if days[-1] == 1:
            return week, round(week * _DAYS_PER_YEAR / 7)
        return (days[0], week) if days.size == 1 and days[0] < week else (week,)
    if isinstance(step, FiscalPeriods):  # Every third of twelve periods is longer.
        return (3, 12) if len(step.weeks) == 12 else (len(step.weeks),)
    if isinstance(step, offsets.SemiMonthBegin | offsets.SemiMonthEnd) and step.n == 1:
        return 2, 24
    per_year = axis.steps_per_year()
    if per_year < _TWICE_A_YEAR:
        return ()
    if per_year > _TWICE_A_YEAR * _DAYS_PER_YEAR:
        day = round(per_year / _DAYS_PER_YEAR, 6)  # so that rounding error leaves 24 whole
        return day, 7 * day
    if per_year > _DAILY:
        return 7, _DAYS_PER_YEAR / 12, _DAYS_PER_YEAR
    # A year has a whole number of months or quarters, but 52.18 weeks.
    return (round(per_year),) if per_year < 12.5 else (round(per_year, 2),)


def days_per_year(axis: Axis) -> float:
    """How many rows a year has, holidays included, if each row is a day; otherwise 0."""
    if not axis.dated:
        return 0.0
    by_weekday = _rows_by_weekday(axis.step)
    if by_weekday is not None:
        return float(by_weekday.sum()) * _DAYS_PER_YEAR / 7 if by_weekday.max() == 1 else 0.0
    is_daily = abs(axis.steps_per_year() / _DAYS_PER_YEAR - 1.0) < _NEAR_A_YEAR
    return _DAYS_PER_YEAR if is_daily else 0.0


class ShortRows(NamedTuple):
    """The calendar of rows that are shorter than a day."""

    days: float  # the length of a row, without any closed hours after it
    per_day: float  # the rows of a usual open day
    per_year: float  # holidays included


@lru_cache(maxsize=256)
def short_rows(axis: Axis) -> ShortRows | None:
    """None if the rows have no dates, or a day has no more than one."""
    if not axis.dated:
        return None
    by_weekday = _rows_by_weekday(axis.step)
    if by_weekday is None:
        per_year = axis.steps_per_year()
        per_day = per_year / _DAYS_PER_YEAR
        return ShortRows(1.0 / per_day, per_day, per_year) if per_day > _TWICE_A_YEAR else None
    if by_weekday.max() == 1:
        return None
    per_week = int(by_weekday.sum())
    days = float(_days_to_next(axis, 0, per_week).min())
    return ShortRows(days, per_week / np.count_nonzero(by_weekday), per_week * WEEKS_PER_YEAR)


def _days_to_next(axis: Axis, start: int, n: int) -> Floats:
    return np.diff(wall_times(axis.labels(start, n + 1))) / np.timedelta64(1, "D")


def pauses_after(axis: Axis, start: int, n: int) -> Floats:
    """After each of some rows, the steps for which the calendar is closed, as overnight.

    It is empty unless the rows are shorter than a day, and their calendar closes.
    """
    rows = short_rows(axis)
    if rows is None or _rows_by_weekday(axis.step) is None:
        return np.empty(0)
    return np.maximum(np.round(_days_to_next(axis, start, n) / rows.days) - 1.0, 0.0)


def season_times(axis: Axis, start: int, n: int, period: float | None) -> Ints:
    """The time t at which a cycle of this period is evaluated, for n rows from ``start``.

    Ordinarily t is the position plus 1. But rows can slip against a cycle of the calendar, and t
    then follows the calendar. It jumps over holidays that have no rows, stands still in a 53rd
    week, and follows the wall clock when the clocks change.
    """
    rows = np.arange(start + 1, start + n + 1)
    if period is None or axis.seasons_by_row or not axis.dated or not n:
        return rows
    step = axis.step
    if isinstance(step, offsets.Week) and step.n == 1 and period == 52:
        clock = _weeks_of_years
    elif getattr(step, "holidays", None) and _follows_open_days(step, period):
        return rows + _rows_on_holidays(axis, start, n)
    elif _has_clock_changes(axis) and period in calendar_periods(axis):
        clock = _wall_clock_steps
    else:
        return rows
    return 1 + clock(axis.labels(start, n), step) - clock(axis.labels(0, 1), step)


def _weeks_of_years(labels: pd.Index, step: Any) -> Ints:
    """A running number for each week, with 52 a year: a 53rd week repeats the 52nd's number.

    They are MMWR weeks if the labels are Saturdays, and otherwise ISO weeks.
    """
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.end_time
    # A week belongs to the year of its middle day: Wednesday for MMWR, and Thursday for ISO.
    weekday = labels[0].weekday()
    to_middle = -3 if weekday == _SATURDAY else 3 - weekday
    middle = pd.DatetimeIndex(wall_times(labels)) + pd.Timedelta(days=to_middle)
    return np.asarray(52 * middle.year + np.minimum((middle.day_of_year - 1) // 7, 51), np.int64)


def _follows_open_days(step: Any, period: float) -> bool:
    """Whether a period is a few whole weeks or a year, on a calendar of open days or hours."""
    by_weekday = _rows_by_weekday(step)
    if by_weekday is None:
        return False
    weeks = period / by_weekday.sum()
    is_year = abs(7 * weeks / _DAYS_PER_YEAR - 1.0) < _NEAR_A_YEAR
    return bool(is_year or (weeks == round(weeks) and weeks <= _MOST_WEEKS))


def _rows_on_holidays(axis: Axis, start: int, n: int) -> Ints:
    """For each of some rows, how many more would lie before it if there were no holidays."""
    by_weekday = _rows_by_weekday(axis.step)
    assert by_weekday is not None
    holidays = axis.step.calendar.holidays  # sorted, and only those on open weekdays
    first, days = (wall_times(labels) for labels in (axis.labels(0, 1), axis.labels(start, n)))
    passed = np.searchsorted(holidays, days.astype("datetime64[D]"))
    before = np.searchsorted(holidays, first.astype("datetime64[D]"))
    return np.asarray(by_weekday.max() * (passed - before), np.int64)


def _has_clock_changes(axis: Axis) -> bool:
    """Whether the rows have a zone, and steps into which an hour's change divides."""
    if getattr(axis.origin, "tz", None) is None or not isinstance(axis.step, offsets.Tick):
        return False
    return not pd.Timedelta(hours=1) % pd.Timedelta(axis.step.nanos)


def _wall_clock_steps(labels: pd.Index, step: Any) -> Ints:
    return seconds_since_monday(wall_times(labels)) * 10**9 // step.nanos


def fourier_names(period: float, harmonics: int) -> list[str]:
    """Check a cycle and name its terms. A two-row wave has no sine, which is always zero."""
    most = min(int(number("period", period, 2.0) / 2), MAX_PARAMETERS)
    names = []
    for k in range(1, whole("harmonics", harmonics, 1, most) + 1):
        if 2 * k != period:
            names.append(f"sin_{k}")
        names.append(f"cos_{k}")
    return names


def fourier(t: Ints, period: float, harmonics: int) -> Floats:
    """The terms sin(2 pi k t / period) and cos(2 pi k t / period), for k up to ``harmonics``.

    The result is (terms, rows), in the order of ``fourier_names``.
    """
    if period == int(period) and t.size > 2 * period:  # One cycle is computed, and repeated.
        return np.take(fourier(np.arange(int(period)), period, harmonics), t % int(period), axis=1)
    angles = np.arange(1, harmonics + 1)[:, None] * (2.0 * np.pi / period * (t % period))
    terms = np.stack([np.sin(angles), np.cos(angles)], axis=1).reshape(2 * harmonics, t.size)
    return np.delete(terms, -2, axis=0) if 2 * harmonics == period else terms


def _residuals(values: Floats, terms: Floats) -> Floats:
    """The residuals of a least-squares fit of ``values`` on ``terms``, which is (terms, rows)."""
    return values - np.linalg.lstsq(terms.T, values)[0] @ terms


def find_period(counts: Floats) -> float | None:
    """The period of the strongest cycle in some counts without blanks, if it is significant.

    The candidate is the highest peak in the periodogram of ``log(1 + counts)``, less a linear
    trend. An F test then asks whether its sine and cosine improve on a regression on the trend and
    the previous value. The peak was picked from about n / 2 independent frequencies, so the p-value
    is multiplied by that number (a Bonferroni correction). The result is None if the test fails.
    """
    n, times = counts.size, np.arange(counts.size)
    if n < _FEWEST_FOR_PERIOD or not np.ptp(counts):
        return None
    values, trend = np.log1p(counts), np.array([np.ones(n), times], dtype=float)
    frequencies = np.fft.rfftfreq(_OVERSAMPLING * n)
    amplitudes = np.abs(np.fft.rfft(_residuals(values, trend), _OVERSAMPLING * n))
    amplitudes[(frequencies * n < _FEWEST_CYCLES) | (frequencies * _SHORTEST_PERIOD > 1.0)] = 0.0
    frequency = frequencies[np.argmax(amplitudes)]
    if not frequency:
        return None
    drifts = n * np.abs(1.0 / _USUAL_PERIODS - frequency)
    period = float(
        _USUAL_PERIODS[np.argmin(drifts)] if drifts.min() < _SMALL_DRIFT else 1.0 / frequency
    )

    plain = np.vstack([trend[:, 1:], values[:-1]])
    seasonal = np.vstack([plain, fourier(times[1:], period, 1)])
    rss_plain, rss_seasonal = (
        (_residuals(values[1:], design) ** 2).sum() for design in (plain, seasonal)
    )
    residual_df = n - 1 - len(seasonal)
    # The floor only keeps a perfect fit from dividing by zero.
    f_statistic = (rss_plain / max(rss_seasonal, 1e-300) - 1.0) * residual_df / 2.0
    p_value = fdtrc(2, residual_df, f_statistic)
    n_searched = n / 2.0
    return period if p_value * n_searched < _SIGNIFICANCE_LEVEL else None
