"""Bringing the rows of one or many series onto one regular grid, for ``as_counts``."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from .. import _limits as limits
from ..exceptions import DataWarning, warn
from ..kernels.records import Floats, Ints
from .axis import Axis, check_grid_size, has_fixed_length
from .calendars import repeats_weekly, trading_step, wall_times, weekmask_text
from .counts import first_labels, label
from .frequency import axis_from, covering_axis, filled_axis, is_too_sparse, trading_axis
from .strays import describe_stray_times
from .time_labels import localised

#: Just above the days of a year. Rows that are more frequent are taken for events, so the times
#: between them do not count as absent when they are added up.
_MOST_STEPS_PER_YEAR = 370
#: Rows are sparse if fewer than one step in this many has one. Nearly every sum would then hold an
#: absent row, and an absent row at either end is no sign of an incomplete period. The value was set
#: by hand.
_SPARSE = 3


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


class Repairs(NamedTuple):
    """The arguments of ``as_counts`` that say what may be repaired."""

    freq: Any
    absent: str | None
    repeats: str | None
    negative: str | None
    suppressed: str | None
    partial: str | None
    #: What else to do about repeated times than to add them up.
    other_advice: str = ""


class Cells(NamedTuple):
    """Counts in long form, in any order, perhaps with repeats and gaps.

    Cell i has the count ``values[i]``, of the series ``keys[series[i]]`` at ``times[rows[i]]``.
    """

    values: Floats
    series: Ints
    rows: Ints
    times: pd.Index  # sorted and distinct
    keys: pd.Index | None  # None for a single series

    def at(self, labels: pd.Index) -> "Cells":
        """The same counts, with each of the times replaced by a label."""
        rows, times = pd.factorize(labels, sort=True)
        return self._replace(rows=rows[self.rows], times=times.rename(self.times.name))

    def whose(self, series: int) -> str:
        """The start of a message about one series."""
        return "" if self.keys is None else f"In series {label(self.keys[series])}: "


def regularised(cells: Cells, repairs: Repairs, events: bool, changes: list[str]) -> Cells:
    """One cell for each series and step, sorted in that order, from each series' first row on.

    The grid is inferred from the times, unless ``repairs.freq`` sets it. Rows that are not on that
    grid move to the periods that hold them. ``events`` says that each cell is one event, and not
    the count of a period. A phrase for each repair is appended to ``changes``, here and below.
    """
    times = cells.times
    if events and repairs.freq == "trading":
        _warn_of_exact_times(times)
    if repairs.freq is None or repairs.freq == "trading":
        axis = _inferred_axis(times, repairs)
    elif isinstance(times, pd.DatetimeIndex) and not events and _is_on(times, repairs.freq):
        axis = axis_from(times, read_freq(repairs.freq))
    else:
        cells = _without_partial_periods(cells, repairs, events, changes)
        if not events:
            cells = _with_whole_periods(cells, repairs, changes)
        labels = _periods(cells.times, repairs.freq, changes)
        cells = cells.at(labels)
        is_period = isinstance(labels, pd.PeriodIndex)
        axis = axis_from(cells.times, labels.freq if is_period else read_freq(repairs.freq))
    if repairs.absent == "closed":
        axis = _with_holidays(axis, cells.times, changes)
    return _without_negatives(_filled(cells, axis, repairs, changes), repairs.negative)


def _warn_of_exact_times(times: pd.Index) -> None:
    """Under ``freq="trading"``, events that are timed to the second would get rows that short."""
    if isinstance(times, pd.DatetimeIndex) and (times.second != 0).any():
        warn(
            "freq='trading' takes the length of a row from the times, and these are exact to the "
            "second. Round them down to the step that you want first, as with .dt.floor('h').",
            DataWarning,
        )


def _without_negatives(cells: Cells, negative: str | None) -> Cells:
    """Replace the counts that are still negative after adding up, in place."""
    if negative is not None:
        cells.values[cells.values < 0.0] = 0.0 if negative == "zero" else np.nan
    return cells


def _is_on(times: pd.DatetimeIndex, freq: Any) -> bool:
    return is_on_grid(times, read_freq(freq))


def _inferred_axis(times: pd.Index, repairs: Repairs) -> Axis:
    """The axis that the times suggest. Given ``absent``, closed times are absent too."""
    trading = repairs.freq == "trading" or repairs.absent == "closed"
    if trading and isinstance(times, pd.PeriodIndex):
        raise ValueError("Periods cannot leave out closed times. Give dates, with to_timestamp().")
    if trading and isinstance(times, pd.DatetimeIndex):
        return axis_from(times, trading_step(times))
    axis = filled_axis(times, trading=repairs.absent is None) or covering_axis(times)
    if is_too_sparse(times, axis):
        raise ValueError(
            "These times are too uneven to tell the time step. Give it, such as freq='D'. "
            + describe_stray_times(times)
        )
    return axis


def _periods(times: pd.Index, freq: Any, changes: list[str]) -> pd.Index:
    """The label of the period that holds each time."""
    closed = np.zeros(len(times), dtype=bool)
    if isinstance(times, pd.PeriodIndex):
        labels = times.asfreq(freq)
    else:
        step = read_freq(freq)
        labels = period_labels(times, step)
        closed = are_closed(times, labels, step)
    if times.dtype != labels.dtype or (labels != times).any():
        changes.append(f"moved rows to their periods of {getattr(freq, 'freqstr', freq)}")
    if closed.any():
        changes.append(
            f"moved the rows of {closed.sum()} closed time(s), first "
            f"{first_labels(times[closed])}, to the last open period before them"
        )
    return labels


def _partial_periods(times: pd.Index, freq: Any, events: bool) -> pd.Index:
    """The labels of the first and last period, if the times seem to cover only part of them.

    A period is incomplete if the row before the first time, or after the last, would fall into it
    too. Where the times have no regular step, their longest gap stands in for one.
    """
    periods = _periods(times, freq, [])
    if len(times) < 3 or periods.is_unique:
        return periods[:0]
    axis = None if events else filled_axis(times) or trading_axis(times)
    if axis is None and not events:
        covering = covering_axis(times)
        is_mostly_filled = covering.floor(times[-1]) < _SPARSE * len(times)
        axis = covering if is_mostly_filled or isinstance(times, pd.PeriodIndex) else None
    if axis is not None:
        before, after = axis.labels(-1, 1), axis.labels(axis.floor(times[-1]) + 1, 1)
    else:  # A quiet end shows nothing, unless it is longer than any other gap.
        longest_gap = (times[1:] - times[:-1]).max()
        before, after = times[:1] - longest_gap, times[-1:] + longest_gap
    reaches_after = _periods(times[:1].append(after), freq, [])[-1] == periods[-1]
    reaches_before = _periods(before.append(times[:1]), freq, [])[0] == periods[0]
    return periods[[0, -1]][[reaches_before, reaches_after]].unique()


def _without_partial_periods(
    cells: Cells, repairs: Repairs, events: bool, changes: list[str]
) -> Cells:
    """Drop an incomplete first or last period, or only report it, as ``repairs.partial`` says."""
    partial = (
        [] if repairs.partial == "keep" else _partial_periods(cells.times, repairs.freq, events)
    )
    if not len(partial):
        return cells
    if repairs.partial is None:
        changes.insert(
            0,
            f"found that the rows cover only part of the first or last period, "
            f"{first_labels(partial)}, whose sum is then too low: pass partial='drop' or 'keep'",
        )
        return cells
    is_kept = ~_periods(cells.times, repairs.freq, []).isin(partial)
    changes.append(f"dropped the incomplete period(s) {first_labels(partial)}")
    kept = np.flatnonzero(is_kept[cells.rows])
    if not kept.size:
        raise ValueError("The rows fill no whole period. Give a shorter `freq`, or more rows.")
    rows = (np.cumsum(is_kept) - 1)[cells.rows[kept]]
    series, present = pd.factorize(cells.series[kept], sort=True)
    keys = None if cells.keys is None else cells.keys[present]
    if cells.keys is not None and len(lost := cells.keys.delete(present)):
        changes.append(f"dropped {len(lost)} series with no other rows, first {first_labels(lost)}")
    return Cells(cells.values[kept], series, rows, cells.times[is_kept], keys)


def _with_whole_periods(cells: Cells, repairs: Repairs, changes: list[str]) -> Cells:
    """Fill in absent days or weeks, before they are added up into longer periods.

    Afterwards nothing would show that a sum lacks some of its rows.
    """
    times = cells.times
    if len(times) < 3 or _periods(times, repairs.freq, []).is_unique:
        return cells
    axis = filled_axis(times) or trading_axis(times) or covering_axis(times)
    if axis.steps_per_year() > _MOST_STEPS_PER_YEAR:
        return cells
    n = axis.floor(times[-1]) + 1
    if repairs.absent == "missing" and n > _SPARSE * len(times):
        raise ValueError(
            f"The rows fill only {len(times)} of {n} steps of {axis.step_name}, so with "
            "absent='missing' nearly every sum would be missing. Pass absent='zero' to add up the "
            "rows that there are."
        )
    if repairs.absent == "closed":
        return cells
    fill_changes: list[str] = []
    cells = _filled(cells, axis, repairs, fill_changes)
    changes += [f"{change}, before adding up" for change in fill_changes]
    return cells


def _with_holidays(axis: Axis, times: pd.Index, changes: list[str]) -> Axis:
    """The axis without the days on which no series has a row."""
    step = axis.step
    is_daily = isinstance(step, offsets.Day | offsets.BusinessDay) and step.n == 1
    if not (is_daily and isinstance(times, pd.DatetimeIndex)):
        raise ValueError(
            f"absent='closed' needs dates a day apart, and these are in steps of {axis.step_name}. "
            "Pass absent='missing', or give closed rows an exposure of 0."
        )
    if isinstance(step, offsets.Day) and repeats_weekly(times):
        step = trading_step(times)  # A weekday that is always closed stays so in the future.
        axis = axis_from(times, step)
    closed = axis.labels(0, axis.floor(times[-1]) + 1).difference(times)
    if closed.empty:
        return axis
    changes.append(f"took {len(closed)} absent day(s) as holidays, first {first_labels(closed)}")
    known = np.busdaycalendar("1111111" if isinstance(step, offsets.Day) else "1111100")
    known = getattr(step, "calendar", None) or known
    holidays = np.append(known.holidays, wall_times(closed).astype("datetime64[D]"))
    weekmask = weekmask_text(known.weekmask)
    return axis_from(times, offsets.CustomBusinessDay(weekmask=weekmask, holidays=list(holidays)))


def _filled(cells: Cells, axis: Axis, repairs: Repairs, changes: list[str]) -> Cells:
    """Put the cells on an axis, adding up repeats and filling in absent rows.

    Either fault is an error unless ``repairs`` allows it. A series runs from its first row to its
    last, or to the table's last if absent rows are filled. In the result, ``times`` is the whole
    grid, and the cells are sorted by series and then by time.
    """
    positions = axis.positions(cells.times)
    if positions is None:
        raise ValueError(
            f"The times do not all lie on steps of {axis.step_name} from {label(axis.origin)}. "
            "Give another `freq`, which holds them."
        )
    at, n_series = positions[cells.rows], int(cells.series.max()) + 1
    grid = axis.labels(0, int(positions[-1]) + 1)
    firsts, lasts = np.full(n_series, len(grid)), np.zeros(n_series, dtype=np.int64)
    np.minimum.at(firsts, cells.series, at)
    np.maximum.at(lasts, cells.series, at)
    fills = repairs.absent in ("zero", "missing")
    if fills:
        lasts[:] = len(grid) - 1
    sizes = lasts - firsts + 1
    remedy = "Give a longer `freq`, or clean fewer series at a time."
    stray = describe_stray_times(cells.times)
    limits.within_cells("Series times rows", sizes.sum(), stray or remedy)
    if stray and fills:
        warn(stray, DataWarning)

    shifts = np.cumsum(sizes) - sizes - firsts  # from a position on the grid to one in the result
    series = np.repeat(np.arange(n_series), sizes)
    rows = np.arange(series.size) - shifts[series]
    targets = at + shifts[cells.series]
    n_given = np.bincount(targets, minlength=series.size)
    values = np.bincount(targets, cells.values, minlength=series.size).astype(float)

    def faulty(bad: np.ndarray) -> tuple[str, pd.Index]:
        """The first series with such cells, and their labels."""
        first = series[np.argmax(bad)]
        return cells.whose(first), grid[rows[bad & (series == first)]]

    if n_given.max() > 1:
        if repairs.repeats is None:
            whose, labels = faulty(n_given > 1)
            raise ValueError(
                f"{whose}The index repeats {first_labels(labels)}. Pass repeats='sum' to add such "
                f"rows up. {repairs.other_advice}".strip()
            )
        extra = targets.size - np.count_nonzero(n_given)
        changes.append(f"added {extra} row(s) to others at the same time")
    absent = n_given == 0
    if absent.any():
        if not fills:
            whose, labels = faulty(absent)
            closes = " For a shop or clinic that closes at times, add freq='trading'."
            raise ValueError(
                f"{whose}The index has {len(labels)} absent row(s), first {first_labels(labels)}. "
                "Pass absent='zero' if nothing happened then, or absent='missing' if nobody "
                f"counted.{closes if repairs.freq is None and axis.dated else ''} {stray}".strip()
            )
        values[absent] = 0.0 if repairs.absent == "zero" else np.nan
        changes.append(
            f"filled {absent.sum()} absent row(s) as {repairs.absent}, in steps of {axis.step_name}"
        )
    return Cells(values, series, rows, grid, cells.keys)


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
    """The label of the period that holds each of some sorted times.

    pandas' ``resample`` is used for the plain steps. Business months, quarters and years are binned
    as plain ones, and then relabelled. For any other step, each time is looked up in a grid of
    labels: it takes the next if labels end their periods, and otherwise the previous.
    """
    if times.tz is not None and not has_fixed_length(step):  # Such periods follow the wall clock.
        wall, order = times.tz_localize(None).sort_values(return_indexer=True)
        return localised(period_labels(wall, step)[np.argsort(order)], times.tz)
    if type(step) in _PLAIN:
        anchor = {name: step.kwds[name] for name in step.kwds.keys() & {"month", "startingMonth"}}
        plain = _PLAIN[type(step)](step.n, **anchor)
        starts = isinstance(plain, offsets.MonthBegin | offsets.QuarterBegin | offsets.YearBegin)
        roll = step.base.rollforward if starts else step.base.rollback
        codes, labels = pd.factorize(period_labels(times, plain))
        return pd.DatetimeIndex([roll(day) for day in labels], name=times.name)[codes]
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
        return np.asarray(
            times.tz_localize(None).normalize() != labels.tz_localize(None).normalize()
        )
    return np.zeros(len(times), dtype=bool)
