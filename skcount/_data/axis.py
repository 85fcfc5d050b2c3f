"""The time axis: a regular grid of labels, on which rows have whole-number positions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, wraps
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from pandas.tseries import offsets

from .. import _limits as limits
from ..kernels.records import Ints
from .calendars import Calendar
from .counts import first_labels, label
from .time_labels import localised, read_labels

T = TypeVar("T")

#: Added to messages about rows that are out of order or absent, which shuffled folds produce.
FOLDS_ADVICE = (
    "In cross-validation, use TimeSeriesSplit or skcount.model_selection.search_counts: "
    "KFold and shuffling put rows out of order."
)
#: The mean length of a step is measured over this many. That is four whole weeks of business days,
#: and enough months to even out their lengths.
_SAMPLED_STEPS = 20
#: ``floor`` jumps towards a time by mean steps. Each jump leaves a small share of the distance, so
#: a few come close. The rest is walked row by row, so this value affects only the speed.
_MOST_JUMPS = 8
_SECONDS_PER_YEAR = 365.25 * 86400
#: Each ``remembered`` function caches ``_KEPT_ANSWERS`` results, enough for the folds of a search.
#: Indexes longer than ``MOST_KEPT_LABELS`` are not cached, which keeps a cache within about 50 MB.
_KEPT_ANSWERS, MOST_KEPT_LABELS = 64, 50_000

#: pandas cannot multiply these by zero, as it does for a range of one date.
_NEVER_ZERO = (offsets.LastWeekOfMonth, offsets.FY5253, offsets.FY5253Quarter)


def has_fixed_length(step: Any) -> bool:
    """Whether a step lasts the same across clock changes. pandas 2 counts days among its ticks."""
    return isinstance(step, offsets.Tick) and not isinstance(step, offsets.Day)


def check_grid_size(n_rows: int) -> None:
    limits.within("The number of rows", n_rows, limits.MAX_ROWS, "Give a longer `freq`.")


def comparable(step: Any) -> Any:
    """The same step, in a form that can be hashed, and that equals only steps with its open days.

    pandas compares business days by their ``weekmask``, which may be a list, and which stays at its
    default if they were made from a ``calendar``.
    """
    calendar = getattr(step, "calendar", None)
    if not isinstance(calendar, np.busdaycalendar):
        return step
    is_text = isinstance(step.weekmask, str)
    if is_text and (np.busdaycalendar(step.weekmask).weekmask == calendar.weekmask).all():
        return step
    weekmask = "".join(map(str, calendar.weekmask.astype(int)))
    return type(step)(step.n, step.normalize, **step.kwds | {"weekmask": weekmask})


class KeyedDates:
    """A hashable wrapper of an index, for caches. Dates, zone, unit and freq must all match."""

    def __init__(self, index: pd.DatetimeIndex) -> None:
        self.index = index
        self.key = index.asi8.tobytes(), index.dtype, str(index.tz), comparable(index.freq)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, KeyedDates) and self.key == other.key


def remembered(function: Callable[..., T]) -> Callable[..., T]:
    """Cache the latest results of a function of an axis. Callers must not modify a result.

    Each candidate of a search, and each batch of a panel, makes the same calls. They are slow,
    because pandas makes months, weeks and business days one by one.
    """
    cached = lru_cache(maxsize=_KEPT_ANSWERS)(
        lambda axis, _, *arguments: function(axis, *arguments)
    )

    @wraps(function)
    def ask(axis: "Axis", *arguments: Any) -> T:
        # Times in different zones and units compare as equal, and so do a day and 24 hours.
        zone, unit = getattr(axis.origin, "tz", None), getattr(axis.origin, "unit", None)
        kind = str(zone), unit, type(axis.step).__name__, repr(axis.name)
        return cached(axis, kind, *arguments)

    return ask


@dataclass(frozen=True)
class Axis:
    """A regular grid of time labels, which goes on without end in both directions.

    ``origin`` is the label at position 0: an integer, a ``Timestamp`` or a ``Period``. ``step`` is
    an integer, a pandas offset or a ``Calendar``. ``name`` is that of the user's index.

    With a time zone, steps of fixed length such as hours count elapsed time. Days and longer steps
    follow the wall clock: the zone is dropped for the arithmetic, and put back on the labels.
    """

    origin: Any = 0
    step: Any = 1
    name: Any = None
    #: Whether seasons count rows, whatever the calendar. They do in models saved in format 1.
    seasons_by_row: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "step", comparable(self.step))

    @property
    def dated(self) -> bool:
        return not isinstance(self.origin, int)

    @property
    def step_name(self) -> str:
        return str(getattr(self.step, "freqstr", self.step))

    def _on_clock(self, times: Any) -> Any:
        """Times as this axis counts them: by the wall clock, unless steps have a fixed length."""
        if has_fixed_length(self.step) or getattr(times, "tz", None) is None:
            return times
        return times.tz_convert(self.origin.tz).tz_localize(None)

    def _clock_origin(self) -> Any:
        """The origin, as ``_on_clock`` gives it.

        If a clock change skipped the first day's midnight, its label is later in the day. The
        origin is then moved back to midnight, so that the other days start there.
        """
        origin = self._on_clock(self.origin)
        if getattr(self.origin, "tz", None) is None or origin.tz is not None or not origin.hour:
            return origin
        midnight = pd.DatetimeIndex([origin.normalize()])
        return midnight[0] if localised(midnight, self.origin.tz)[0] == self.origin else origin

    def _origin_number(self) -> int:
        return int(self.step.numbers(np.array([self._clock_origin().asm8]))[0])

    @remembered
    def label_at(self, position: int) -> Any:
        """The label at a position. It has no time zone if the axis follows the wall clock."""
        origin = self._clock_origin()
        if not position:
            return origin
        if isinstance(self.step, Calendar):
            return pd.Timestamp(self.step.times(np.array([self._origin_number() + position]))[0])
        return origin + position * self.step

    def has_at(self, position: int, time: Any) -> bool:
        """Whether this is the label at a position."""
        row_label = self.label_at(position)
        if row_label == self._on_clock(time):
            return True
        may_be_skipped = getattr(time, "tz", None) is not None and row_label.tz is None
        return (
            may_be_skipped and localised(pd.DatetimeIndex([row_label]), self.origin.tz)[0] == time
        )

    def labels(self, start: int, n: int) -> pd.Index:
        """The labels of the n rows from position ``start``, in the form of the user's index."""
        if isinstance(self.origin, int):
            first = self.label_at(start)
            return pd.RangeIndex(first, first + n * self.step, self.step, name=self.name)
        if n > MOST_KEPT_LABELS:
            return self._dated_labels(start, n)
        return self._kept_labels(start, n).copy(deep=True)  # Its name and freq can be set.

    @remembered
    def _kept_labels(self, start: int, n: int) -> pd.Index:
        return self._dated_labels(start, n)

    def _dated_labels(self, start: int, n: int) -> pd.Index:
        try:
            if isinstance(self.origin, pd.Period):
                return pd.period_range(self.label_at(start), periods=n, name=self.name)
            dates = self._dates(start, n)
        except (
            OverflowError,
            pd.errors.OutOfBoundsDatetime,
            pd.errors.OutOfBoundsTimedelta,
        ) as error:
            raise ValueError(
                f"{start + n:,} rows reach past the dates that pandas can hold. Ask for fewer."
            ) from error
        return dates if dates.tz is not None else localised(dates, self.origin.tz)

    def _dates(self, start: int, n: int) -> pd.DatetimeIndex:
        unit = self.origin.unit
        if isinstance(self.step, Calendar):
            numbers = self._origin_number() + np.arange(start, start + n)
            return pd.DatetimeIndex(self.step.times(numbers), name=self.name).as_unit(unit)
        first = self.label_at(start)
        periods = max(n, 2) if isinstance(self.step, _NEVER_ZERO) else n
        return pd.date_range(first, periods=periods, freq=self.step, name=self.name, unit=unit)[:n]

    def has_kind_of(self, time: Any) -> bool:
        return _kind(time) == _kind(self.origin)

    def read_time(self, time: Any, argument: str) -> Any:
        """Convert a time that the user gave as an ``argument`` to this axis' kind of label."""
        try:
            time = read_labels(pd.Index([time]))[0]
        except (ValueError, TypeError) as error:
            example = label(self.origin)
            raise ValueError(f"{argument} is {time!r}. Give a time such as {example}.") from error
        if isinstance(time, pd.Timestamp) and isinstance(self.origin, pd.Period):
            return time.tz_localize(None).to_period(self.origin.freq)
        if isinstance(time, pd.Timestamp) and time.tz is None and self.dated:
            time = localised(pd.DatetimeIndex([time]), self.origin.tz)[0]
        self.check_kind(time)
        return time

    def check_kind(self, time: Any) -> None:
        """Refuse a label of another kind, such as an integer where this axis has dates."""
        if not self.has_kind_of(time):
            raise ValueError(
                f"The model was fitted on rows labelled by {_kind(self.origin)}, and these are "
                f"labelled by {_kind(time)}. Label them alike, or pass bare arrays to continue "
                "the known data."
            )

    def position(self, index: pd.Index) -> int:
        """The position of the first label. It raises unless all are consecutive rows here."""
        if isinstance(index, pd.DatetimeIndex) and len(index) <= MOST_KEPT_LABELS:
            return self._kept_position(KeyedDates(index))
        return self._position(index)

    @remembered
    def _kept_position(self, dates: KeyedDates) -> int:
        return self._position(dates.index)

    def _position(self, index: pd.Index) -> int:
        self.check_kind(index[0])
        if getattr(index, "tz", None) is not None:
            index = index.tz_convert(self.origin.tz)
        start = self.floor(index[0])
        expected = self.labels(start, len(index))
        if not same_labels(expected, index):
            check_order(index)
            row = int(np.argmax(expected != index))
            if row and index[row] > expected[row]:
                fault = f"lacks {label(expected[row])}"
            else:
                fault = f"has {label(index[row])}"
            raise ValueError(
                f"The index {fault}, and the model's rows run {first_labels(self.labels(0, 2))} "
                f"and so on. Give a row for every step, with NaN for an unobserved count, and add "
                f"up finer rows first. {FOLDS_ADVICE}"
            )
        return start

    def floor(self, time: Any) -> int:
        """The position of the last row at or before a time."""
        if isinstance(time, pd.Period):
            return int((time.ordinal - self.origin.ordinal) // self.step.n)
        if not self.dated:
            return int((int(time) - self.origin) // self.step)
        time = self._on_clock(time)
        if isinstance(self.step, Calendar):
            return int(self.step.numbers(np.array([time.asm8]))[0]) - self._origin_number()
        mean_step = self._mean_step()
        position = 0
        for _ in range(_MOST_JUMPS):
            change = round(_seconds(self.label_at(position), time) / mean_step)
            position += change
            if not change:
                break
        while self.label_at(position) > time:
            position -= 1
        while self.label_at(position + 1) <= time:
            position += 1
        return position

    def positions(self, times: pd.Index) -> Ints | None:
        """The positions of sorted, distinct labels from the origin on; None unless all are rows."""
        n = self.floor(times[-1]) + 1
        check_grid_size(n)
        if n < len(times):
            return None
        found = self.labels(0, n).get_indexer(times)
        return None if (found < 0).any() else np.asarray(found, dtype=np.int64)

    def find(self, times: pd.Index) -> Ints | None:
        """The positions of any labels; None unless they are distinct rows, and in order."""
        if not (self.has_kind_of(times[0]) and times.is_monotonic_increasing and times.is_unique):
            return None
        first = self.floor(times[0])
        n = self.floor(times[-1]) + 1 - first
        limits.within(
            "The number of rows that these span", n, limits.MAX_ROWS, "Check their times."
        )
        found = self.labels(first, n).get_indexer(times)
        return None if (found < 0).any() else first + np.asarray(found, dtype=np.int64)

    def steps_per_year(self) -> float:
        """How many rows a year has, on average, for a dated axis."""
        return _SECONDS_PER_YEAR / self._mean_step()

    @remembered
    def _mean_step(self) -> float:
        """The mean length of a step, in seconds."""
        first, last = self.label_at(0), self.label_at(_SAMPLED_STEPS)
        if isinstance(first, pd.Period):
            first, last = first.start_time, last.start_time
        return _seconds(first, last) / _SAMPLED_STEPS


def _seconds(first: pd.Timestamp, last: pd.Timestamp) -> float:
    try:
        return float((last - first) / pd.Timedelta(seconds=1))
    except (OverflowError, ValueError):  # Nanoseconds span 292 years at most.
        return float((last.as_unit("s") - first.as_unit("s")).total_seconds())


def same_labels(a: pd.Index, b: pd.Index) -> bool:
    return a is b or (len(a) == len(b) and (a.equals(b) or bool((a == b).all())))


def _kind(value: Any) -> str:
    if isinstance(value, pd.Timestamp):
        return "dates" if value.tz is None else "dates with a time zone"
    return f"periods of {value.freqstr}" if isinstance(value, pd.Period) else "integers"


def check_order(index: pd.Index) -> None:
    if not index.is_unique:
        repeats = index[index.duplicated()].unique()
        raise ValueError(
            f"The index repeats {first_labels(repeats)}. Add up repeated rows with "
            "skcount.as_counts(y, repeats='sum'), or fit several series with skcount.Panel. If "
            "they are duplicates, keep one of each with y[~y.index.duplicated()]."
        )
    if not index.is_monotonic_increasing:
        row = int(np.argmax(index[1:] < index[:-1]))
        raise ValueError(
            f"The rows are out of time order: {label(index[row + 1])} comes after "
            f"{label(index[row])}. Sort them with sort_index() if the index is their time, or drop "
            f"the index with reset_index(drop=True) if they are in order already. {FOLDS_ADVICE}"
        )


def positions_at(axis: Axis, n_known: int, horizon: np.ndarray | pd.Index) -> Ints:
    """The positions that a forecasting horizon names, after ``n_known`` known rows.

    The horizon holds numbers of steps from the last known row, lengths of time from it, or labels.
    """
    if isinstance(horizon, pd.TimedeltaIndex):
        horizon = axis.labels(n_known - 1, 1).repeat(len(horizon)) + horizon
    if isinstance(horizon, pd.Index):
        positions = np.array([axis.position(horizon[i : i + 1]) for i in range(len(horizon))])
    else:
        positions = n_known - 1 + horizon
    if positions.min() < 0:
        raise ValueError(
            f"The horizon reaches before the first row, {label(axis.origin)}. Ask for later rows."
        )
    return positions
