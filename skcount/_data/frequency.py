"""Finding the axis on which rows lie. A step is trusted only if it has every one of them."""

import itertools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries import offsets

from ..exceptions import DataWarning, warn
from .axis import FOLDS_ADVICE, MOST_KEPT_LABELS, Axis, KeyedDates, check_order, same_labels
from .calendars import (
    Calendar,
    FiscalPeriods,
    fiscal_steps,
    monthly_steps,
    ordinary_step,
    pandas_guess,
    repeats_weekly,
    trading_step,
)
from .counts import SHOWN, first_labels, label
from .strays import describe_stray_times
from .time_labels import read_labels, refuse_codes, warn_of_codes

#: A step that would leave fewer than one row in this many filled was guessed from noise. A lower
#: value would make users of sparse daily data give ``freq``; a higher one would put the uneven
#: times of events on a grid of minutes or seconds.
_SPARSEST = 50
#: A series of a panel needs this many evenly spaced rows to show that it has a step of its own. Any
#: two rows are evenly spaced.
_ROWS_FOR_SEPARATE_STEP = 3
#: A weekly pattern is taken for real if the rows fill over this share of it. That leaves room for
#: holidays; with much less, scattered dates would pass for opening times.
_MOSTLY_FILLED = 0.8
#: Every candidate of a search reads the same folds, so the steps of this many indexes are cached.
#: It needs only to exceed the usual number of folds.
_KEPT_STEPS = 16

_PANEL_STEP: ContextVar[Any] = ContextVar("panel_step", default=None)


@contextmanager
def on_panel_grid(step: Any) -> Iterator[None]:
    """Place rows on a panel's step, also deep inside pipelines, which could not pass it on."""
    token = _PANEL_STEP.set(step)
    try:
        yield
    finally:
        _PANEL_STEP.reset(token)


def is_in_panel() -> bool:
    return _PANEL_STEP.get() is not None


class Placement(NamedTuple):
    axis: Axis
    backwards: bool  # whether the rows came newest first


def axis_from(index: pd.Index, step: Any) -> Axis:
    """The axis that starts at the first of some labels."""
    dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    return Axis(index[0] if dated else int(index[0]), step, index.name)


def axis_of(given: pd.Index) -> Placement:
    """The axis of some training rows, which must fill it without a gap.

    Within ``on_panel_grid``, the panel's step is tried first. Otherwise it is the index's ``freq``
    if that is true, and then any step that ``filled_axis`` finds. Dates may come newest first. Rows
    that repeat, are out of order or are absent raise an error that names the remedy.
    """
    index = read_labels(given)
    dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    axis = _declared_axis(index)
    backwards = False
    if axis is None:
        # Falling integers are not reversed: sorting a frame by a date column leaves them behind.
        backwards = dated and len(index) > 1 and index.is_monotonic_decreasing
        index = index[::-1] if backwards else index
        if not (index.is_unique and index.is_monotonic_increasing):
            refuse_codes(given)
            check_order(index)
    step_of_panel = _PANEL_STEP.get()
    if step_of_panel is not None and (axis is None or axis.step != step_of_panel):
        axis = _on_panel_step(index, step_of_panel)
    axis = axis or filled_axis(index)
    if axis is None:
        refuse_codes(given)
        raise _absent_error(index, covering_axis(index))
    if step_of_panel is None:  # A panel warns once for all its series.
        warn_of_codes(given)
        _warn_of_unsettled_years(index, axis)
    return Placement(axis, backwards)


def _declared_axis(index: pd.Index) -> Axis | None:
    """The axis that an index says it has, if that is true."""
    if isinstance(index, pd.RangeIndex) and index.step > 0:
        return Axis(index.start, index.step, index.name)
    if isinstance(index, pd.DatetimeIndex) and index.freq is not None and index.freq.n > 0:
        # A freq can be wrong: plain months from a 31st drift, and pandas accepts its own guess.
        axis = axis_from(index, index.freq)
        if axis.has_at(len(index) - 1, index[-1]):
            return axis
    return None


def _fills(index: pd.Index, step: Any) -> bool:
    """Whether the labels are consecutive rows of this step."""
    axis = axis_from(index, step)
    ends_right = axis.has_at(len(index) - 1, index[-1])  # a quick way to rule most steps out
    return ends_right and same_labels(axis.labels(0, len(index)), index)


def _on_panel_step(index: pd.Index, step: Any) -> Axis:
    panel_axis = axis_from(index, step)
    if _fills(index, step):
        return panel_axis
    series_axis = filled_axis(index) if len(index) >= _ROWS_FOR_SEPARATE_STEP else None
    if series_axis is None:
        raise _absent_error(index, panel_axis)
    warn(
        f"This series has rows in steps of {series_axis.step_name}, and the panel in steps of "
        f"{panel_axis.step_name}, so it is forecast in steps of its own. If the rows between are "
        "absent, fill them with skcount.as_counts(y, absent='zero').",
        DataWarning,
    )
    return series_axis


def filled_axis(index: pd.Index, trading: bool = True) -> Axis | None:
    """The axis whose consecutive rows these sorted, distinct labels are; None if there is none.

    With ``trading``, a weekly pattern of open days or hours is tried too, after all other steps.
    """
    declared = _declared_axis(index)
    if declared is not None:
        return declared
    if isinstance(index, pd.DatetimeIndex) and len(index) <= MOST_KEPT_LABELS:
        step = _kept_step(KeyedDates(index), trading)
    else:
        step = _filled_step(index, trading)
    return None if step is None else axis_from(index, step)


@lru_cache(maxsize=_KEPT_STEPS)
def _kept_step(dates: KeyedDates, trading: bool) -> Any:
    return _filled_step(dates.index, trading)


def _filled_step(index: pd.Index, trading: bool) -> Any:
    candidates: Iterable[Any] = [ordinary_step(index)]
    if isinstance(index, pd.DatetimeIndex):
        calendars = pandas_guess(index), monthly_steps(index), fiscal_steps(index)
        candidates = itertools.chain(candidates, *calendars, _weekly_pattern(index, trading))
    return next((step for step in candidates if _fills(index, step)), None)


def _weekly_pattern(index: pd.DatetimeIndex, wanted: bool) -> Iterator[Any]:
    if wanted and repeats_weekly(index):
        yield trading_step(index)


def covering_axis(index: pd.Index) -> Axis:
    """An axis that holds sorted, distinct labels, between which rows may be absent."""
    ordinary = axis_from(index, ordinary_step(index))
    if not isinstance(index, pd.DatetimeIndex):
        return ordinary
    if isinstance(ordinary.step, offsets.Day | offsets.BDay | offsets.Week):
        for step in itertools.chain(monthly_steps(index), fiscal_steps(index)):
            axis = axis_from(index, step)
            if axis.positions(index) is not None:
                return axis
    return ordinary


def trading_axis(index: pd.Index) -> Axis | None:
    """The axis of open weekdays or hours that the labels mostly fill; None if there is none."""
    if not (isinstance(index, pd.DatetimeIndex) and repeats_weekly(index)):
        return None
    axis = axis_from(index, trading_step(index))
    closes = isinstance(axis.step, Calendar | offsets.BusinessDay)
    return axis if closes and len(index) > _MOSTLY_FILLED * (axis.floor(index[-1]) + 1) else None


def is_too_sparse(index: pd.Index, axis: Axis) -> bool:
    """Whether dates fill so little of their covering axis that its step means nothing."""
    return isinstance(index, pd.DatetimeIndex) and axis.floor(index[-1]) > _SPARSEST * len(index)


def panel_step(given: pd.Index, times: pd.Index, declared: Any) -> Any:
    """The step that the series of a long panel share; None if it is unclear.

    ``given`` has the panel's distinct labels, and ``times`` has them read and sorted. ``declared``
    is the ``freq`` of the index's level of times. pandas keeps that when rows are dropped, so it
    may be stale. It is trusted only if it lists holidays, which cannot be inferred from the rows.
    """
    if (
        getattr(declared, "holidays", None)
        and axis_from(times, declared).positions(times) is not None
    ):
        return declared
    if len(times) < 2:
        return None
    axis = filled_axis(times)
    warn_of_codes(given)
    if axis is None:
        if stray := describe_stray_times(times):
            warn(stray, DataWarning)
        axis = covering_axis(times)
        return None if is_too_sparse(times, axis) else axis.step
    _warn_of_unsettled_years(times, axis)
    return axis.step


def _absent_error(index: pd.Index, axis: Axis) -> ValueError:
    """The error for labels that leave out rows of an axis, with the advice that fits them."""
    advice = ""
    trading = trading_axis(index)
    if trading is not None and trading.floor(index[-1]) >= len(index):
        axis = trading
        advice = (
            " The rows keep to certain weekdays or hours: add freq='trading' to leave those be."
        )
        if not isinstance(trading.step, Calendar):
            advice += " For holidays, give absent='closed', or a CustomBusinessDay as `freq`."
    absent = axis.labels(0, len(index) + SHOWN + 1).difference(index)
    absent = absent[absent < index[-1]]
    return ValueError(
        f"The index has absent {'dates' if axis.dated else 'rows'}: {first_labels(absent)}"
        f"{' and more' if len(absent) > SHOWN else ''}. Say whether their counts are zero or "
        "unobserved: skcount.as_counts(y, absent='zero') or absent='missing', with `freq` if the "
        f"times are uneven.{advice} {describe_stray_times(index) or FOLDS_ADVICE}"
    )


def _warn_of_unsettled_years(index: pd.DatetimeIndex, axis: Axis) -> None:
    """Warn if fiscal calendars that fit all the rows disagree about the coming year."""
    if not isinstance(axis.step, FiscalPeriods):
        return
    n, ahead = len(index), len(axis.step.weeks)
    chosen = axis.labels(n, ahead)
    differs = np.zeros(ahead, dtype=bool)
    for step in fiscal_steps(index):
        if _fills(index, step):
            differs |= axis_from(index, step).labels(n, ahead) != chosen
    if differs.any():
        warn(
            f"The rows are {axis.step_name}, but they do not settle when the next 53rd week "
            f"comes. The year is taken to end in month {axis.step.month}, so labels from "
            f"{label(chosen[differs][0])} on may be a week out. Include a year of 53 weeks, or "
            "number the periods instead.",
            DataWarning,
        )
