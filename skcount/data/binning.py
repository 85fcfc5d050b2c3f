"""Putting times into the periods of a stated frequency."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from .axis import Axis, check_grid_size, has_fixed_length
from .grids import axis_from

#: The steps for which pandas' own bins hold each time in its period.
_RESAMPLED = (
    offsets.Tick,
    offsets.Day,
    offsets.Week,
    offsets.MonthBegin,
    offsets.MonthEnd,
    offsets.QuarterBegin,
    offsets.QuarterEnd,
    offsets.YearBegin,
    offsets.YearEnd,
)
#: Steps whose label is the last day of its period. That of any other is its start.
_ENDING = (offsets.SemiMonthEnd, offsets.LastWeekOfMonth, offsets.FY5253, offsets.FY5253Quarter)
#: Steps whose label is the first or last business day of a plain period, with that period's step.
_PLAIN = {
    offsets.BusinessMonthBegin: offsets.MonthBegin,
    offsets.BusinessMonthEnd: offsets.MonthEnd,
    offsets.CustomBusinessMonthBegin: offsets.MonthBegin,
    offsets.CustomBusinessMonthEnd: offsets.MonthEnd,
    offsets.BQuarterBegin: offsets.QuarterBegin,
    offsets.BQuarterEnd: offsets.QuarterEnd,
    offsets.BYearBegin: offsets.YearBegin,
    offsets.BYearEnd: offsets.YearEnd,
}


def read_freq(freq: Any) -> Any:
    try:
        step = to_offset(freq)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"freq is {freq!r}. Give a pandas frequency such as 'D', 'W-MON' or 'MS', or 'trading'."
        ) from error
    if step.n < 1:
        raise ValueError(f"freq is {freq!r}, which does not go forward. Give a positive step.")
    return step


def is_on_grid(times: pd.DatetimeIndex, step: Any) -> bool:
    """Whether sorted, distinct times are labels of this step already."""
    if times.freq != step and not isinstance(step, offsets.BusinessHour):
        # Rows that are stamped at some time within their periods go to the periods' labels.
        since_midnight = times[0].tz_localize(None) - times[0].tz_localize(None).normalize()
        if since_midnight % pd.Timedelta(step if has_fixed_length(step) else "1D"):
            return False
    return axis_from(times, step).positions(times) is not None


def period_labels(times: pd.DatetimeIndex, step: Any) -> pd.DatetimeIndex:
    """The label of the period that holds each of some sorted times."""
    if type(step) in _PLAIN:
        anchor = {name: step.kwds[name] for name in step.kwds.keys() & {"month", "startingMonth"}}
        plain = _PLAIN[type(step)](step.n, **anchor)
        starts = isinstance(plain, offsets.MonthBegin | offsets.QuarterBegin | offsets.YearBegin)
        roll = step.base.rollforward if starts else step.base.rollback
        codes, labels = pd.factorize(period_labels(times, plain))
        return pd.DatetimeIndex([roll(own) for own in labels], name=times.name)[codes]
    if isinstance(step, _RESAMPLED):
        check_grid_size(Axis(times[0], step).floor(times[-1]))
        sizes = pd.Series(0, times).resample(step).size()
        return sizes.index.repeat(sizes.to_numpy()).rename(times.name)

    hourly = isinstance(step, offsets.BusinessHour)
    if not hourly:
        times = times.normalize()
    if isinstance(step, _ENDING):
        first, side = step.base.rollforward(times[0]), "left"
    elif hourly:  # An opening before the first time.
        first, side = step.base.rollforward(times[0].normalize() - step.base) + step.base, "right"
        first -= int(np.ceil(24 / step.n)) * step
    else:
        first, side = step.base.rollback(times[0]), "right"
    axis = Axis(first, step, times.name)
    n = axis.floor(times[-1]) + 2
    check_grid_size(n)
    grid = axis.labels(0, n)
    rows = grid.searchsorted(times, side=side)
    return grid[rows if side == "left" else rows - 1]


def are_closed(times: pd.DatetimeIndex, labels: pd.DatetimeIndex, step: Any) -> np.ndarray:
    """Which times lie in no period of a trading calendar, and were put into the one before."""
    if isinstance(step, offsets.BusinessHour):
        return np.asarray(times - labels >= pd.Timedelta(hours=step.n))
    if isinstance(step, offsets.BusinessDay) and step.n == 1:
        return np.asarray(times.normalize() != labels)
    return np.zeros(len(times), dtype=bool)
