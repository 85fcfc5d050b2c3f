"""The time axis: a regular grid of labels, on which rows have whole-number positions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from .counts import SHOWN, first_labels, label
from .labels import read_labels

_SPLIT = (
    "In cross-validation, use TimeSeriesSplit or skcount.model_selection.search_counts: "
    "KFold and shuffling put rows out of order."
)


#: The mean length of a step is measured over this many, which evens out months and weekends.
_SAMPLED_STEPS = 20
#: Each jump by mean steps leaves a small share of the distance, so a few of them come close.
_MOST_JUMPS = 8
_SECONDS_PER_YEAR = 365.25 * 86400


@dataclass(frozen=True)
class Axis:
    """``origin`` labels position 0, and ``step`` is an integer or a pandas offset."""

    origin: Any = 0
    step: Any = 1
    name: Any = None

    @property
    def dated(self) -> bool:
        return not isinstance(self.origin, int)

    def label_at(self, position: int) -> Any:
        """The label, in wall time where steps are days or longer."""
        origin = self.origin
        if isinstance(origin, pd.Timestamp) and origin.tz is not None and _by_calendar(self.step):
            origin = origin.tz_localize(None)
        return origin + position * self.step if position else origin

    def labels(self, start: int, n: int) -> pd.Index:
        if isinstance(self.origin, int):
            first = self.label_at(start)
            return pd.RangeIndex(first, first + n * self.step, self.step, name=self.name)
        try:
            first = self.label_at(start)
            if isinstance(first, pd.Period):
                return pd.period_range(first, periods=n, name=self.name)
            dates = pd.date_range(
                first, periods=n, freq=self.step, name=self.name, unit=self.origin.unit
            )
        except (
            OverflowError,
            pd.errors.OutOfBoundsDatetime,
            pd.errors.OutOfBoundsTimedelta,
        ) as error:
            raise ValueError(
                f"{start + n:,} rows reach past the dates that pandas can hold. Ask for fewer."
            ) from error
        if self.origin.tz is None or dates.tz is not None:
            return dates
        return dates.tz_localize(
            self.origin.tz, ambiguous=np.ones(n, bool), nonexistent="shift_forward"
        )

    def position(self, index: pd.Index) -> int:
        """Where the first of some rows lies. They must be consecutive rows of this axis."""
        first = index[0]
        if _kind(first) != _kind(self.origin):
            raise ValueError(
                f"The model was fitted on rows labelled by {_kind(self.origin)}, and these are "
                f"labelled by {_kind(first)}. Label them alike, or pass bare arrays to "
                "continue the known data."
            )
        if isinstance(first, pd.Timestamp):
            if first.tz is not None:
                index = index.tz_convert(self.origin.tz)
            start = self._nearest(index[0])
        elif isinstance(first, pd.Period):
            start = (first.ordinal - self.origin.ordinal) // self.step.n
        else:
            start = (int(first) - self.origin) // self.step
        expected = self.labels(start, len(index))
        if not same_labels(expected, index):
            _check_order(index)
            row = int(np.argmax(expected != index))
            if row and index[row] > expected[row]:
                fault = f"lacks {label(expected[row])}"
            else:
                fault = f"has {label(index[row])}"
            raise ValueError(
                f"The index {fault}, and the model's rows run {first_labels(self.labels(0, 2))} "
                f"and so on. Give a row for every step, with NaN for an unobserved count. {_SPLIT}"
            )
        return start

    def _nearest(self, date: pd.Timestamp) -> int:
        origin = self.label_at(0)
        date = date.tz_localize(None) if origin.tz is None else date
        mean_step = _mean_step(self)
        position = 0
        for _ in range(_MOST_JUMPS):
            change = round(_seconds(self.label_at(position), date) / mean_step)
            position += change
            if not change:
                break
        while self.label_at(position) > date:
            position -= 1
        while self.label_at(position + 1) <= date:
            position += 1
        return position


def same_labels(a: pd.Index, b: pd.Index) -> bool:
    return a is b or (len(a) == len(b) and (a.equals(b) or bool((a == b).all())))


def _kind(value: Any) -> str:
    if isinstance(value, pd.Timestamp):
        return "dates" if value.tz is None else "dates with a time zone"
    return f"periods of {value.freqstr}" if isinstance(value, pd.Period) else "integers"


def _by_calendar(step: Any) -> bool:
    return isinstance(step, offsets.Day) or not isinstance(step, offsets.Tick)


def _check_order(index: pd.Index) -> None:
    if not index.is_unique:
        repeats = index[index.duplicated()].unique()
        raise ValueError(
            f"The index repeats {first_labels(repeats)}. Add up repeated rows with "
            "skcount.as_counts(y, repeats='sum'), or fit several series with skcount.Panel."
        )
    if not index.is_monotonic_increasing:
        row = int(np.argmax(index[1:] < index[:-1]))
        raise ValueError(
            f"The rows are out of time order: {label(index[row + 1])} comes "
            f"after {label(index[row])}. "
            "Sort them with sort_index() if the index is their time, or drop the index with "
            f"reset_index(drop=True) if they are in order already. {_SPLIT}"
        )


def natural_step(index: pd.Index) -> Any:
    """The longest ordinary step whose grid holds all these sorted, distinct labels."""
    if isinstance(index, pd.PeriodIndex):
        return index.freq
    if not isinstance(index, pd.DatetimeIndex):
        return max(int(np.gcd.reduce(np.diff(index))), 1)
    if len(index) < 2:
        raise ValueError(
            f"One date, {label(index[0])}, does not tell the time step. Give the index a freq."
        )
    wall = pd.DatetimeIndex(index.tz_localize(None).to_numpy())  # without any freq, too
    days = wall.to_numpy().astype("datetime64[D]")
    clock = wall.to_numpy() - days
    if (clock != clock[0]).any():
        return to_offset(pd.Timedelta(int(np.gcd.reduce(np.diff(index.asi8))), unit=index.unit))
    gaps = np.diff(days).astype(np.int64)
    if gaps.min() >= 28:
        months = int(np.gcd.reduce(np.diff(days.astype("datetime64[M]")).astype(np.int64)))
        if wall.is_month_start.all() or wall.is_month_end.all():
            return _month_step(months, wall[0])
        if wall.day.nunique() == 1 and wall[0].day <= 28:
            return offsets.DateOffset(months=months)
    step = int(np.gcd.reduce(gaps))
    if step % 7 == 0:
        return offsets.Week(step // 7, weekday=wall[0].weekday())
    skips_weekends = step == 1 and gaps.max() > 2 and len(index) > 5 and wall.dayofweek.max() < 5
    return offsets.BDay() if skips_weekends else offsets.Day(step)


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


def axis_of(index: pd.Index) -> tuple[Axis, bool]:
    """The axis on which training rows lie, and whether they came newest first."""
    if isinstance(index, pd.RangeIndex) and index.step > 0:
        return Axis(index.start, index.step, index.name), False
    index = read_labels(index)
    if isinstance(index, pd.DatetimeIndex) and index.freq is not None and index.freq.n > 0:
        axis = Axis(index[0], index.freq, index.name)
        # Steps of plain months from a 31st drift to the 28th, and so make no grid.
        if (
            type(index.freq) is not offsets.DateOffset
            or axis.labels(len(index) - 1, 1)[0] == index[-1]
        ):
            return axis, False
    dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    # Falling integers are not reversed: sorting a frame by a date column leaves them behind.
    backwards = dated and len(index) > 1 and index.is_monotonic_decreasing
    index = index[::-1] if backwards else index
    _check_order(index)
    axis = Axis(index[0] if dated else int(index[0]), natural_step(index), index.name)
    expected = axis.labels(0, len(index))
    if same_labels(expected, index):
        return axis, backwards
    if isinstance(index, pd.DatetimeIndex) and len(index) > 4 and index.inferred_freq is not None:
        return Axis(index[0], to_offset(index.inferred_freq), index.name), backwards
    absent = expected.difference(index)
    raise ValueError(
        f"The index has absent {'dates' if dated else 'rows'}: {first_labels(absent)}"
        f"{' and more' if len(absent) > SHOWN else ''}. Say whether their counts "
        "are zero or unobserved: "
        "skcount.as_counts(y, absent='zero') or absent='missing', with `freq` if the "
        f"times are uneven. {_SPLIT}"
    )


def steps_per_year(axis: Axis) -> float | None:
    """How many rows a year has, on average, for a dated axis."""
    if not axis.dated:
        return None
    return _SECONDS_PER_YEAR / _mean_step(axis)


def _mean_step(axis: Axis) -> float:
    """In seconds."""
    first, last = axis.label_at(0), axis.label_at(_SAMPLED_STEPS)
    if isinstance(first, pd.Period):
        first, last = first.start_time, last.start_time
    return _seconds(first, last) / _SAMPLED_STEPS


def _seconds(first: pd.Timestamp, last: pd.Timestamp) -> float:
    try:
        return (last - first) / pd.Timedelta(seconds=1)
    except (OverflowError, ValueError):  # Nanoseconds span 292 years at most.
        return (last.as_unit("s") - first.as_unit("s")).total_seconds()
