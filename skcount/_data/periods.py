"""The whole calendar periods, such as weeks or months, that some consecutive rows fill."""

import numbers
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from ..kernels.records import Floats, Ints
from .axis import has_fixed_length
from .counts import label
from .time_labels import localised


class Periods(NamedTuple):
    """Period i has the rows ``edges[i]:edges[i + 1]``."""

    edges: Ints
    padded_labels: pd.Index  # with that of one more period at either end

    def sums(self, values: Floats) -> Floats:
        """Over the first axis."""
        return np.add.reduceat(values[: self.edges[-1]], self.edges[:-1])


def _resampled(times: pd.Index, freq: Any, offset: pd.Timedelta | None = None) -> pd.Series:
    """The number of the times in each period, with the labels that pandas gives."""
    try:
        if isinstance(times, pd.DatetimeIndex):
            origin = "start_day" if offset is None else times[1].normalize()  # not the padding's
            return pd.Series(1, times).resample(freq, origin=origin, offset=offset).sum()
        periods = times.asfreq(str(freq).removesuffix("E"))
        return pd.Series(1, periods).groupby(level=0).sum()
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"freq is {freq!r}: {error} Give a pandas frequency, such as 'W' or 'MS'."
        ) from error


def _read_offset(offset: Any) -> pd.Timedelta:
    example = "Give a length of time, such as '7h'."
    if isinstance(offset, numbers.Real) and not isinstance(offset, np.timedelta64):
        raise ValueError(f"offset is {offset!r}, which has no unit. {example}")
    try:
        shift = pd.Timedelta(offset)
    except (ValueError, TypeError) as error:
        raise ValueError(f"offset is {offset!r}. {example}") from error
    if pd.isna(shift):
        raise ValueError(f"offset is {offset!r}. {example}")
    return shift


def _shifted_periods(padded_times: pd.Index, freq: Any, offset: Any) -> Periods:
    """``whole_periods`` with an offset, such as days that start at 7:00.

    As in pandas, periods of fixed length go by elapsed time, and others by the wall clock.
    """
    shift, times = _read_offset(offset), padded_times
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    starts = _starts(times)
    if ((starts - starts.normalize() - shift) % _shortest_step(starts))[1]:
        raise ValueError(
            f"An offset of {offset!r} would start a period in the middle of a row, and rows cannot "
            "be split. Choose one that falls on the start of a row, or forecast finer rows."
        )
    with suppress(ValueError, TypeError):  # A faulty freq is refused below.
        freq = to_offset(freq)
    if has_fixed_length(freq):
        return _filled_periods(times, _resampled(times, freq, shift), freq)
    edges, labels = whole_periods(starts - shift, freq)
    return Periods(edges, localised(labels + shift, times.tz).rename(times.name))


def whole_periods(padded_times: pd.Index, freq: Any, offset: Any = None) -> Periods:
    """The periods of ``freq`` that some rows fill, each shifted by ``offset`` if that is given.

    ``padded_times`` has the labels of the rows, and of one more at either end. The periods that
    hold those two are incomplete, and are left out.
    """
    if not isinstance(padded_times, pd.DatetimeIndex | pd.PeriodIndex):
        raise ValueError(
            "resample needs dates, and these rows are numbered. Index y by date, or use total()."
        )
    if offset is not None:
        return _shifted_periods(padded_times, freq, offset)
    return _filled_periods(padded_times, _resampled(padded_times, freq), freq)


def _filled_periods(padded_times: pd.Index, sizes: pd.Series, freq: Any) -> Periods:
    """``Periods`` from ``sizes``, the number of the padded times in each period."""
    filled = sizes[sizes > 0]  # A period in which all is closed has no rows.
    if len(filled) < 3:  # The first and the last hold the padding.
        raise ValueError(
            f"The steps from {label(padded_times[1])} to {label(padded_times[-2])} fill no whole "
            f"period of {freq!r}. Forecast more steps, or use total()."
        )
    if not _lie_within(_starts(padded_times), _starts(sizes.index)):
        raise ValueError(
            f"The forecast's rows do not lie within periods of {freq!r}, and cannot be split. "
            "Choose periods that are made of whole rows, or forecast finer rows."
        )
    return Periods(np.cumsum(filled.to_numpy())[:-1] - 1, filled.index.rename(padded_times.name))


def _starts(labels: pd.Index) -> pd.DatetimeIndex:
    return (labels.start_time if isinstance(labels, pd.PeriodIndex) else labels).tz_localize(None)


def _shortest_step(starts: pd.DatetimeIndex) -> pd.Timedelta:
    """The shortest gap by the wall clock, ignoring those at which the clock is set back."""
    steps = starts.diff()
    return steps[steps > pd.Timedelta(0)].min()


def _is_monthly(labels: pd.Index) -> bool:
    starts = _starts(labels)
    return bool(starts.is_month_start.all() or starts.is_month_end.all())


def _lie_within(rows: pd.DatetimeIndex, periods: pd.DatetimeIndex) -> bool:
    """Whether no row straddles two periods, given the starts of both.

    Months can be made of months, or of rows of a day or less. Other periods must last a whole
    number of rows.
    """
    shortest_row = _shortest_step(rows)
    if _is_monthly(periods):
        are_months = _is_monthly(rows) and len(periods) <= len(rows)
        return are_months or shortest_row <= pd.Timedelta(days=1)
    return not _is_monthly(rows) and not periods.diff().min() % shortest_row
