"""Calendars that people keep, written out by plain loops over days, apart from the package."""

from datetime import date, datetime, time, timedelta
from itertools import pairwise

import pandas as pd

DAYS = [date(2014, 1, 1) + timedelta(i) for i in range(14 * 365)]


def days(keep):
    return pd.DatetimeIndex([day for day in DAYS if keep(day)])


def times(opening):
    """``opening`` gives a weekday's times, in hours."""
    return pd.DatetimeIndex(
        [
            datetime.combine(day, time()) + timedelta(hours=hour)
            for day in DAYS[:420]
            for hour in opening(day.weekday())
        ]
    )


def is_month_end(day):
    return (day + timedelta(1)).day == 1


def is_last_business_day(day):
    following = day + timedelta(3 if day.weekday() == 4 else 1)
    return day.weekday() < 5 and following.month != day.month


def fiscal(weeks, at_end):
    """Years that end on the Saturday nearest to 31 January. The last period takes a 53rd week."""
    ends = [
        day for day in DAYS if day.weekday() == 5 and abs((day - date(day.year, 1, 31)).days) <= 3
    ]
    labels = []
    for before, end in pairwise(ends):
        lasts = [before + timedelta(weeks=sum(weeks[: k + 1])) for k in range(len(weeks) - 1)]
        labels += [*lasts, end] if at_end else [day + timedelta(1) for day in (before, *lasts)]
    return pd.DatetimeIndex(labels)


def clinic(weekday):
    return {5: range(9, 13), 6: []}.get(weekday, [8, 9, 10, 11, 14, 15, 16])


ORDINARY = {
    "days": days(lambda day: True),
    "business days": days(lambda day: day.weekday() < 5),
    "weeks": days(lambda day: day.weekday() == 5),
    "months": days(lambda day: day.day == 1),
    "month ends": days(is_month_end),
    "last business days": days(is_last_business_day),
    "half months": days(lambda day: day.day in (1, 15)),
    "from the 16th": days(lambda day: day.day in (1, 16)),
    "half-month ends": days(lambda day: day.day == 15 or is_month_end(day)),
    "4-4-5": fiscal((4, 4, 5) * 4, at_end=False),
    "4-5-4, by ends": fiscal((4, 5, 4) * 4, at_end=True),
    "13 periods": fiscal((4,) * 13, at_end=False),
    "hours in Berlin": pd.DatetimeIndex(
        list(pd.date_range("2021-03-24", periods=900, freq="h", tz="Europe/Berlin"))
    ),
    "numbers": pd.Index(list(range(3, 900))),
}
TRADING = {
    "six days": days(lambda day: day.weekday() < 6),
    "six days in New York": days(lambda day: day.weekday() < 6).tz_localize("America/New_York"),
    "Sunday to Thursday": days(lambda day: day.weekday() not in (4, 5)),
    "Monday and Thursday": days(lambda day: day.weekday() in (0, 3)),
    "nine to five": times(lambda weekday: range(9, 17)),
    "office hours": times(lambda weekday: range(9, 17) if weekday < 5 else []),
    "a clinic": times(clinic),
    "half hours in London": times(lambda weekday: [9, 9.5, 10, 10.5]).tz_localize("Europe/London"),
}
CALENDARS = ORDINARY | TRADING
