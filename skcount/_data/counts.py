"""Reading a series of counts."""

from datetime import time
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import DataConversionWarning

from .._limits import MAX_COUNT
from ..exceptions import warn
from ..kernels.records import Bools, Floats

#: A message shows this many of the rows at fault: enough for a pattern, and still short.
SHOWN = 3


_SEPARATORS = (";", "\t", "|", ",")


def label(value: Any) -> str:
    """A row's label, as a message shows it."""
    if isinstance(value, pd.Timestamp) and value.time() == time.min:
        return str(value.date())
    return repr(str(value)) if isinstance(value, str) else str(value)


def first_rows(bad: Bools, values: Any, index: pd.Index | None) -> str:
    """Name the first few offending rows, with their values."""
    rows = np.flatnonzero(bad)
    shown = []
    for i in rows[:SHOWN]:
        value = f"{values[i]:.12g}" if isinstance(values[i], float) else repr(values[i])
        row = i if index is None else label(index[i])
        shown.append(f"{value} at row {row}")
    more = f" and {rows.size - SHOWN} more" if rows.size > SHOWN else ""
    return ", ".join(shown) + more


def first_labels(labels: Any) -> str:
    """Name the first few of some labels."""
    return ", ".join(map(label, labels[:SHOWN]))


def as_numbers(column: pd.Series, counts: bool = False) -> tuple[Floats, Bools]:
    """A column of any type as floats, NaN where missing, and which cells are not numbers.

    With ``counts``, text such as "2.000" is marked too, because it is ambiguous.
    """
    if column.dtype.kind in "biuf":
        return np.array(column.to_numpy(dtype=float, na_value=np.nan)), np.zeros(len(column), bool)
    cells = column.astype(object).map(
        lambda cell: int(cell) if isinstance(cell, bool | np.bool_) else cell
    )
    text = cells.astype(str).str.strip()
    missing = (cells.isna() | (text == "")).to_numpy()
    values = np.array(pd.to_numeric(text.where(~missing), errors="coerce"), dtype=float)
    # As a count, the text 2.000 is two in some countries and two thousand in others.
    is_text = cells.map(lambda cell: isinstance(cell, str)).to_numpy(bool)
    unclear = is_text & text.str.fullmatch(r"[1-9]\d{0,2}\.000").fillna(False).to_numpy(bool)
    return values, (np.isnan(values) & ~missing) | (unclear & counts)


def are_times(column: pd.Series) -> bool:
    """Whether a column holds dates, as such or as text."""
    if column.dtype.kind in "biuf":
        return False
    inferred = pd.api.types.infer_dtype(column)
    if column.dtype.kind == "M" or inferred in ("date", "datetime", "period"):
        return True
    dated = r"\s*(\d{4}[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d|[A-Za-z]{3,9} +\d\d?,? \d{4})"
    return bool(column.astype(str).str.match(dated).all() and as_numbers(column)[1].all())


def from_polars(data: Any) -> Any:
    """A polars series or frame as a pandas one, which needs neither polars nor pyarrow here."""
    if not type(data).__module__.startswith("polars"):
        return data
    if hasattr(data, "collect"):
        data = data.collect()
    if hasattr(data, "columns"):
        return pd.DataFrame({name: from_polars(data[name]) for name in data.columns})
    zone = getattr(data.dtype, "time_zone", None)
    if zone is not None:  # NumPy's times are in UTC.
        return pd.Series(data.to_numpy(), name=data.name).dt.tz_localize("UTC").dt.tz_convert(zone)
    if data.dtype.is_numeric() or data.dtype.is_temporal():
        return pd.Series(data.to_numpy(), name=data.name)
    categorical = str(data.dtype).startswith(("Categorical", "Enum"))
    return pd.Series(data.to_list(), name=data.name, dtype="category" if categorical else None)


def check_separator(table: Any) -> None:
    """Refuse a table whose lines were not split into their cells."""
    if not isinstance(table, pd.DataFrame) or table.shape[1] > 1 or not len(table):
        return
    has_column = table.shape[1] == 1
    header = table.columns[0] if has_column else table.index.name
    cell = table.iloc[0, 0] if has_column else table.index[0]
    for separator in _SEPARATORS if isinstance(header, str) else ():
        # Decimal commas split a line, and pandas then moves its first part into the index.
        if separator in header and separator in f"{table.index[0]}{cell}":
            raise ValueError(
                f"The table has the one column {header!r}, so it was read with the wrong "
                f"separator. Give sep={separator!r} to pandas.read_csv."
            )


def as_column(y: Any) -> tuple[Any, pd.Index | None, Any]:
    """The values of y as a Series or 1-d array, its index if it has one, and its name."""
    has_index = isinstance(y, pd.Series | pd.DataFrame)
    y = from_polars(y)
    if isinstance(y, pd.DataFrame):
        check_separator(y)
        if y.shape[1] != 1:
            raise ValueError(
                f"y has {y.shape[1]} columns, and a model takes one series. Select the column of "
                "counts, with the dates as its index, as skcount.as_counts(table, time=..., "
                "counts=...) does; or fit many series with skcount.Panel."
            )
        y = y.iloc[:, 0]
    if isinstance(y, pd.Series):
        return y, y.index if has_index else None, y.name
    if isinstance(y, np.ma.MaskedArray):
        y = np.ma.filled(y.astype(float), np.nan)
    has_blanks = isinstance(y, list) and any(cell is None or cell is pd.NA for cell in y)
    values = np.asarray(y, dtype=object if has_blanks else None)
    if values.ndim == 2 and values.shape[1] == 1:
        warn(
            "A column-vector y was passed when a 1d array was expected. It is read as one series.",
            DataConversionWarning,
        )
        values = values[:, 0]
    if values.ndim > 1 or (values.ndim == 0 and values.dtype.kind not in "biuf"):
        raise ValueError(
            f"y should be a 1d array of counts, but it is a {type(y).__name__} of shape "
            f"{values.shape}. Pass one series, or fit many with skcount.Panel."
        )
    return np.atleast_1d(values), None, None


def read_counts(y: Any) -> tuple[Floats, pd.Index | None, Any]:
    """Check counts. Returns them as new floats, NaN where missing, with their index and name."""
    column, index, name = as_column(y)
    kind = column.dtype.kind
    if kind in "mM":
        raise ValueError(
            "y holds times, not counts. Count events with skcount.as_counts(times, freq='D')."
        )
    if kind == "c":
        raise ValueError("Complex data not supported: y must hold counts.")
    if kind in "biuf" and isinstance(column.dtype, np.dtype):
        values = np.array(column.to_numpy() if isinstance(column, pd.Series) else column, float)
    else:
        values, unreadable = as_numbers(pd.Series(column), counts=True)
        if unreadable.any():
            raise ValueError(
                "y has cells that are not plain numbers: "
                f"{first_rows(unreadable, np.asarray(column, object), index)}. "
                "If they are suppressed counts, use skcount.as_counts(y, suppressed='missing'). "
                "If they have thousands separators, give `thousands` to pandas.read_csv."
            )
    if not values.size:
        raise ValueError("y is empty: it has 0 sample(s). Pass at least one count.")
    if not (kind in "biu" and values.min() >= 0 and values.max() <= MAX_COUNT):
        check_counts(values, index)
    return values, index, name


def check_counts(values: Floats, index: pd.Index | None) -> None:
    """Refuse infinite, negative, fractional and huge counts. NaN is allowed."""
    faults = (
        (np.isinf(values), "infinite values", "Set them to NaN if they are unknown."),
        (
            values < 0,
            "negative counts",
            "If they are returns, subtract them with skcount.as_counts(y, negative='zero'), or "
            "count the sales alone with negative='drop'. If they are corrections, give "
            "negative='missing'. In a day's file for update, use y.clip(lower=0).",
        ),
        (
            values > np.floor(values),
            "fractional counts",
            "Counts are whole numbers. For a rate, pass its numerator as y and its denominator as "
            "a column of X that `exposure` names.",
        ),
        (values > MAX_COUNT, f"counts above the limit of {MAX_COUNT:,}", "Count in larger units."),
    )
    for bad, fault, remedy in faults:
        if bad.any():
            if fault == "fractional counts" and _have_thousands_points(values, bad):
                remedy = (
                    "Their point looks like a thousands separator. If so, give thousands='.' and "
                    "decimal=',' to pandas.read_csv."
                )
            raise ValueError(f"y has {fault}: {first_rows(bad, values, index)}. {remedy}")


def _have_thousands_points(values: Floats, fractional: Bools) -> bool:
    """Whether fractions such as 1.034 look like counts whose point separates thousands.

    Each must have at most three decimals and lie from 1 to 1000. Halves and tenths do that too, so
    more evidence is needed: a third decimal, or fractions below 100 among counts of 100 or more.
    """
    thousandths = 1000.0 * values[fractional]
    whole = np.round(thousandths)
    # The tolerance only allows for the rounding of floats.
    could_be = (np.abs(thousandths - whole) < 1e-6) & (whole >= 1000) & (whole < 10**6)
    others = values[~fractional & ~np.isnan(values)]
    among_hundreds = others.size and others.max() >= 100 > values[fractional].max()
    return bool(could_be.all() and (among_hundreds or (whole % 10).any()))
