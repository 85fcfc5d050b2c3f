"""``as_counts``: from data as people have them to a regular series of counts."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from .. import _limits as limits
from ..exceptions import DataWarning, warn
from .axis import Axis, natural_step, steps_per_year
from .counts import (
    are_times,
    as_column,
    as_numbers,
    check_counts,
    first_labels,
    first_rows,
    from_polars,
    label,
)
from .labels import read_labels

#: A warning lists this many changes; ``attrs["changes"]`` has them all.
_CHANGES_SHOWN = 6
#: Rows more frequent than days, with a margin, are events, among which none can be absent.
_MOST_STEPS_PER_YEAR = 370
#: A step that would leave fewer than one row in this many filled was guessed from noise.
_SPARSEST = 50


def as_counts(
    data: Any,
    *,
    freq: Any = None,
    absent: str | None = None,
    repeats: str | None = None,
    negative: str | None = None,
    suppressed: str | None = None,
) -> Any:
    """Make a regular series of counts, from counts with faults or from the times of events.

    It sorts the rows and sets their frequency. Any other repair happens only when asked for, and
    otherwise the fault raises an error. A ``DataWarning`` reports what changed, and so does the
    result's ``attrs["changes"]``.

    Parameters
    ----------
    data : Series, DataFrame or array-like
        Counts indexed by time, also as a wide or long panel; or the times of events, which are
        counted in each period of ``freq``.
    freq : str or pandas offset, optional
        The time step, such as "D", "B", "W-MON" or "MS". Each row goes to the period that holds it.
        By default, the longest ordinary step that fits the index.
    absent : {"zero", "missing"}, optional
        What a time without a row means.
    repeats : {"sum"}, optional
        Add up rows at the same time; the sum is missing if any of them is.
    negative : {"missing"}, optional
        Treat negative corrections as unobserved.
    suppressed : {"missing"}, optional
        Treat cells such as ``*`` or ``<5`` as unobserved.

    Returns
    -------
    Series or DataFrame
        Integers, or floats if some counts are missing.

    Examples
    --------
    >>> as_counts(["2024-03-01 09:30", "2024-03-03 17:00", "2024-03-03 18:15"], freq="D").tolist()
    [1, 0, 2]
    """
    limits.choice("absent", absent, (None, "zero", "missing"))
    limits.choice("repeats", repeats, (None, "sum"))
    limits.choice("negative", negative, (None, "missing"))
    limits.choice("suppressed", suppressed, (None, "missing"))
    repairs = _Repairs(freq, absent, repeats, negative, suppressed)
    data = from_polars(data) if hasattr(data, "columns") else data
    labelled = isinstance(data, pd.Series | pd.DataFrame)
    if labelled and (data.index.nlevels > 1 or data.size > len(data)):
        result, changes = _clean_panel(data, repairs)
    else:
        result, changes = _clean(data, repairs)
    result.attrs["changes"] = changes
    if changes and not changes[0].startswith("counted"):
        more = " and more" if len(changes) > _CHANGES_SHOWN else ""
        warn(f"as_counts {'; '.join(changes[:_CHANGES_SHOWN])}{more}.", DataWarning)
    return result


class _Repairs(NamedTuple):
    freq: Any
    absent: str | None
    repeats: str | None
    negative: str | None
    suppressed: str | None


def _clean_panel(data: Any, repairs: _Repairs) -> tuple[Any, list[str]]:
    """Clean each series. Given ``absent``, those of a long panel run on to its last time."""
    end = None
    long = data.index.nlevels > 1
    if long:
        times = pd.Series(0, read_labels(data.index.get_level_values(-1)).unique().sort_values())
        times, axis = _on_axis(times, repairs.freq, [])
        end = times.index[-1:] if repairs.absent else None
        n_rows = axis.position(end) + 1 if repairs.absent else 0
        repairs = repairs._replace(freq=axis.step if axis.dated else None)
        levels = list(range(data.index.nlevels - 1))
        groups = data.groupby(level=levels if len(levels) > 1 else 0, sort=False, observed=True)
        data_by_key = {key: own.droplevel(levels) for key, own in groups}
    else:
        data_by_key = dict(data.items())
        n_rows = len(data)
    limits.within(
        "Series times rows",
        len(data_by_key) * n_rows,
        limits.MAX_CELLS,
        "Give a longer `freq`, or clean fewer series at a time.",
    )
    cleaned = {}
    changes = []
    for key, own in data_by_key.items():
        try:
            cleaned[key], made = _clean(own, repairs, end)
        except ValueError as error:
            raise ValueError(f"In series {label(key)}: {error}") from None
        changes += [f"{change} in {label(key)}" for change in made]
    if long:
        return pd.concat(cleaned, names=data.index.names), changes
    return pd.DataFrame(cleaned).set_axis(data.columns, axis=1), changes


def _clean(
    data: Any, repairs: _Repairs, end: pd.Index | None = None
) -> tuple[pd.Series, list[str]]:
    freq, absent, repeats, negative, suppressed = repairs
    column, index, name = as_column(pd.Series(data) if isinstance(data, pd.Index) else data)
    column = pd.Series(column)
    changes: list[str] = []
    if not len(column):
        raise ValueError("The data are empty. Pass at least one row.")
    events = are_times(column)
    if events:
        if freq is None:
            raise ValueError(
                "These are the times of events. Give the period in which to count "
                "them, such as freq='D'."
            )
        index = pd.Index(column)
        values = np.ones(len(column))
        name = "count"
        absent = absent or "zero"
        repeats = "sum"
    else:
        index = pd.RangeIndex(len(column)) if index is None else index
        values = _values(column, index, negative, suppressed, changes)

    series = pd.Series(values, index=read_labels(index))
    if not series.index.is_monotonic_increasing:
        series = series.sort_index(kind="stable")
        changes.append("sorted the rows by time")
    if freq is not None and not events:
        series = _complete_periods(series, freq, absent, changes)
    series, axis = _on_axis(series, freq, changes)
    if not series.index.is_unique:
        extra = series.index.duplicated()
        if repeats is None:
            raise ValueError(
                f"The index repeats {first_labels(series.index[extra].unique())}. "
                "Pass repeats='sum' to add such rows up."
            )
        series = series.groupby(level=0).sum().mask(series.isna().groupby(level=0).any())
        changes.append(f"added {extra.sum()} row(s) to others at the same time")

    n = axis.position(series.index[-1:] if end is None else end) + 1
    limits.within("The number of rows", n, limits.MAX_ROWS, "Give a longer `freq`.")
    full = axis.labels(0, n)
    if n > len(series):
        if absent is None:
            raise _absent_error(full.difference(series.index))
        changes.append(
            f"filled {n - len(series)} absent row(s) as {absent}, in steps of "
            f"{getattr(axis.step, 'freqstr', axis.step)}"
        )
    series = series.reindex(full, fill_value=0.0 if absent == "zero" else np.nan).rename(name)
    series = series if series.hasnans else series.astype(np.int64)
    return series, [f"counted {len(column)} event(s) in {n} period(s)"] if events else changes


def _complete_periods(
    series: pd.Series, freq: Any, absent: str | None, changes: list[str]
) -> pd.Series:
    """Before days or weeks are added up into longer periods, account for those that are absent."""
    times = series.index.unique()
    if not isinstance(times, pd.DatetimeIndex | pd.PeriodIndex) or len(times) < 3:
        return series
    axis = Axis(times[0], natural_step(times), times.name)
    if (steps_per_year(axis) or 0.0) > _MOST_STEPS_PER_YEAR:
        return series
    grid = axis.labels(-1, axis.position(times[-1:]) + 3)  # with one more row at each end
    periods = _on_axis(pd.Series(0, grid), freq, [])[0].index
    if periods.is_unique:
        return series
    if periods[0] == periods[1] or periods[-1] == periods[-2]:
        changes.append("found that the rows cover only part of the first or last period")
    lacking = grid[1:-1].difference(times)
    if len(lacking) and absent is None:
        raise _absent_error(lacking)
    if len(lacking):
        changes.append(f"took {len(lacking)} absent row(s) as {absent} before adding up")
        filler = pd.Series(0.0 if absent == "zero" else np.nan, lacking)
        return pd.concat([series, filler]).sort_index(kind="stable")
    return series


def _absent_error(lacking: pd.Index) -> ValueError:
    return ValueError(
        f"The index has {len(lacking)} absent row(s), first {first_labels(lacking)}. "
        "Pass absent='zero' if nothing happened then, or absent='missing' if nobody counted."
    )


def _values(
    column: pd.Series,
    index: pd.Index,
    negative: str | None,
    suppressed: str | None,
    changes: list[str],
) -> np.ndarray:
    values, unreadable = as_numbers(column, counts=True)
    if unreadable.any():
        cells = column.to_numpy(object)
        # Cells such as 1,200 are counts that were misread, not suppressed.
        grouped = unreadable & column.astype(str).str.fullmatch(
            r"\s*-?\d[\d.,'\s" "\u00a0\u202f]*"
        ).fillna(False).to_numpy(bool)
        if grouped.any():
            raise ValueError(
                f"y has numbers with separators: {first_rows(grouped, cells, index)}. Give "
                "`thousands` or `decimal` to pandas.read_csv."
            )
        if suppressed is None:
            raise ValueError(
                f"y has cells that are not numbers: {first_rows(unreadable, cells, index)}. Pass "
                "suppressed='missing' if they hide counts."
            )
        changes.append(f"set {unreadable.sum()} suppressed cell(s) to missing")
    below = values < 0
    if negative is not None and below.any():
        values[below] = np.nan
        changes.append(f"set {below.sum()} negative count(s) to missing")
    check_counts(values, index)
    return values


def _on_axis(series: pd.Series, freq: Any, changes: list[str]) -> tuple[pd.Series, Axis]:
    """Move sorted rows to the periods that hold them."""
    index = series.index
    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        digits = index.astype(str).str.fullmatch(r"(19|20)\d\d[0-5]\d(\d\d)?|\d{9,}")
        if freq is not None or digits.all():
            raise ValueError(
                f"The index holds numbers such as {index[0]}, not dates. Convert them with "
                "pandas.to_datetime, giving `format` or `unit`."
            )
        return series, Axis(int(index[0]), natural_step(index.unique()), index.name)
    if freq is None:
        return series, Axis(index[0], _own_step(index), index.name)

    if isinstance(index, pd.PeriodIndex):
        moved = index.asfreq(freq)
    else:
        moved = _period_labels(index, to_offset(freq))
    if index.dtype != moved.dtype or (moved != index).any():
        changes.append(f"moved rows to their periods of {getattr(freq, 'freqstr', freq)}")
    step = moved.freq if isinstance(moved, pd.PeriodIndex) else to_offset(freq)
    return series.set_axis(moved), Axis(moved[0], step, index.name)


def _own_step(index: pd.Index) -> Any:
    """The time step of sorted dates or periods, where the user names none."""
    if isinstance(index, pd.PeriodIndex):
        return index.freq
    regular = index.freq or (len(index) > 4 and index.inferred_freq)
    step = to_offset(regular) if regular else natural_step(index.unique())
    step_length = index[0] + step - index[0]
    if index[-1] - index[0] > _SPARSEST * len(index) * step_length:
        raise ValueError(
            "These times are too uneven to tell the time step. Give it, such as freq='D'."
        )
    return step


def _period_labels(index: pd.DatetimeIndex, step: Any) -> pd.Index:
    """The label that pandas gives to each time when it resamples."""
    first = index[0].normalize()
    span = (index[-1] - first) / ((first + 2 * step) - (first + step))
    limits.within("The number of rows", span, limits.MAX_ROWS, "Give a longer `freq`.")
    sizes = pd.Series(0, index).resample(step).size()
    return sizes.index.repeat(sizes.to_numpy()).rename(index.name)
