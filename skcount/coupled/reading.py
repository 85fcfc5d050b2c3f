"""Reading a panel's y and X, in any form that ``Panel`` takes, into rows of all series."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits as limits
from .._model.coupled.table import CountTable, Sheet
from ..data.counts import first_labels, from_polars, label, read_counts
from ..data.covariates import Schema, encode, schema_of
from ..data.grids import axis_of
from ..data.groups import series_index
from ..data.record import Block, Record, is_default, select_rows
from ..exceptions import DataWarning, warn
from ..kernels.records import Bools, Floats
from ..panel.means import Request
from ..panel.parts import SeriesInput, covariates_of, split, split_covariates

_OWNER = "CoupledINGARCH"


def _as_panel(y: Any, name: Any = None) -> Any:
    """One series is a panel of one."""
    if isinstance(y, pd.Series) and y.index.nlevels == 1:
        return y.to_frame(name) if y.name is None and name is not None else y.to_frame()
    if isinstance(y, pd.Series | pd.DataFrame) or y is None:
        return y
    if type(y).__module__.startswith("polars"):
        return np.asarray(y)[:, None] if isinstance(from_polars(y), pd.Series) else y
    return np.asarray(y).reshape(len(y), -1)


def _counts(
    parts: Mapping[Any, SeriesInput], series: pd.Index, times: pd.Index
) -> tuple[Floats, Bools]:
    """The counts, and which cells y has."""
    limits.within("Rows times series", len(series) * len(times), limits.MAX_CELLS, "Use fewer.")
    y = np.full((len(series), len(times)), np.nan)
    given = np.zeros(y.shape, dtype=bool)
    for i, key in enumerate(series):
        if key not in parts:
            continue
        part = parts[key]
        try:
            if not isinstance(part.rows, slice):
                axis_of(times).axis.position(times[part.rows])  # It names the row at fault.
            if not pd.isna(part.values).all():
                y[i, part.rows] = read_counts(pd.Series(part.values, times[part.rows]))[0]
        except ValueError as error:
            raise ValueError(f"In series {label(key)}: {error}") from error
        given[i, part.rows] = True
    return y, given


def _covariates(X: Any, schema: Schema, series: pd.Index, times: pd.Index, given: Bools) -> Floats:
    """From ``split_covariates``. Cells that are not given may lack theirs, which are then NaN."""
    if X is None or not schema.columns:
        frame = next(iter(X.values())) if isinstance(X, dict) else X
        return encode(frame, schema, len(times), _OWNER)[None]
    if not isinstance(X, dict):
        return encode(select_rows(X, X.index, times, "y"), schema, len(times), _OWNER)[None]
    x = np.full((len(series), len(times), len(schema.terms())), np.nan)
    for i, key in enumerate(series):
        frame = covariates_of(X, key)
        assert frame is not None
        rows = given[i] | times.isin(frame.index)
        if key not in X and rows.any():
            raise ValueError(
                f"X has no covariates for series {label(key)}. Give each series its own."
            )
        if rows.any():
            own = select_rows(frame, frame.index, times[rows], f"series {label(key)}")
            x[i, rows] = encode(own, schema, len(own), _OWNER)
    return x


def _covariates_in(parts: Mapping[Any, SeriesInput], X: Any) -> Any:
    """X as ``split_covariates`` gives it, with the labels that ``split`` gave any bare rows."""
    frames = {key: part.X for key, part in parts.items() if part.X is not None and len(part.X)}
    first = next(iter(frames.values()), None)
    if getattr(getattr(X, "index", None), "nlevels", 1) > 1:
        return split_covariates(X)
    is_shared = len(frames) == len(parts) and all(own is first for own in frames.values())
    return first if first is None or is_shared else frames


def read_table(X: Any, y: Any) -> CountTable:
    """The training rows."""
    parts, names, name = split(X, _as_panel(y), training=True)
    series, times = series_index(parts, names), next(iter(parts.values())).times
    axis = axis_of(times).axis
    counts, given = _counts(parts, series, times)
    if not (np.count_nonzero(~np.isnan(counts), axis=1) > 1).any():
        raise ValueError("No series has two counts, and its first only supplies a lag. Pass more.")
    X = _covariates_in(parts, X)
    if isinstance(X, dict):  # Only the training rows' categories have effects.
        schema = schema_of(pd.concat([own[own.index.isin(times)] for own in X.values()]))
    else:
        schema = schema_of(None if X is None else select_rows(X, X.index, times, "y"))
    x = _covariates(X, schema, series, times, given)
    means = np.nanmean(x, axis=(0, 1)) if x.size else np.empty(0)
    x = np.where(np.isnan(x), means, x)  # These act on stand-ins alone.
    return CountTable(axis, series, name, schema, means, counts, x, len(times))


def _warn_if_far(table: CountTable, x: Floats) -> None:
    """A log-linear effect grows without bound."""
    training = table.x[:, : table.n_training]
    low, high = training.min(axis=(0, 1)), training.max(axis=(0, 1))
    is_far = ((x < 2.0 * low - high) | (x > 2.0 * high - low)) & (high > low)
    if is_far.any():
        cell = tuple(np.argwhere(is_far)[0])
        j = cell[2]
        warn(
            f"Covariate {table.schema.terms()[j][1]!r} is {x[cell]:g}, far outside its training "
            f"range of {low[j]:g} to {high[j]:g}. Check the value, or fit to data that cover it.",
            DataWarning,
        )


def _check_known(keys: Any, table: CountTable) -> None:
    known = set(table.series)
    if unknown := [key for key in keys if key not in known]:
        raise ValueError(
            f"The model does not know the series {first_labels(unknown)}. Drop them, or fit again: "
            "a new series changes the weights of all."
        )


def read_sheet(table: CountTable, X: Any, y: Any) -> Sheet:
    """Rows, placed by their labels. Bare ones follow the known rows, unless they are those."""
    y = _as_panel(y, table.series[0] if len(table.series) == 1 else None)
    parts = split(X, y).by_series
    some = next(iter(parts.values()))
    X, times = _covariates_in(parts, X), some.times
    if some.bare and isinstance(y, np.ndarray):
        if len(parts) != len(table.series):
            raise ValueError(
                f"y has {len(parts)} columns. Give one for each of the model's series."
            )
        parts = dict(zip(table.series, parts.values(), strict=True))
    _check_known(parts, table)
    counts, given = _counts(parts, table.series, times)
    x = _covariates(X, table.schema, table.series, times, given)
    _warn_if_far(table, x)
    if not some.bare:
        return Sheet(table.axis.position(times), counts, x, given)
    is_training = np.array_equal(counts, table.y[:, : table.n_training], equal_nan=True)
    return Sheet(0 if is_training else table.size, counts, x, given)


def read_request(table: CountTable, X: Any, request: Request) -> Sheet:
    """The rows that ``predict`` is asked for, with no counts."""
    if request.places is not None:
        blank = pd.Series(np.nan, request.labels)
    elif isinstance(X, pd.Series | pd.DataFrame) or not is_default(request.labels):
        blank = pd.DataFrame(np.nan, request.labels, table.series)
    else:
        blank = np.full((len(request.labels), len(table.series)), np.nan)
    sheet = read_sheet(table, X, blank)
    training = table.x[:, : table.n_training]
    if isinstance(blank, np.ndarray) and np.array_equal(sheet.x, training):
        sheet = sheet._replace(start=0)
    table.check_agrees(sheet)
    return sheet


def read_unobserved(table: CountTable, X: Any, start: int, n: int) -> Sheet:
    """So many rows with no counts. Those of X are picked by label, as for a single series."""
    X, shape = split_covariates(X), (len(table.series), n)
    limits.within("Series times steps", shape[0] * n, limits.MAX_ROWS, "Ask for fewer steps.")
    times, given = table.axis.labels(start, n), np.ones(shape, dtype=bool)
    if isinstance(X, pd.DataFrame) and is_default(X.index) and start:
        known = Block.unobserved(0, table.x[0, :start])
        record = Record(table.axis, table.schema, table.name, table.means, (known,))
        x = record.future(n, X, _OWNER).x[None]
    else:
        if isinstance(X, pd.DataFrame) and is_default(X.index) and len(X) == n:
            X = X.set_axis(times)
        x = _covariates(X, table.schema, table.series, times, given)
    _warn_if_far(table, x)
    return Sheet(start, np.full(shape, np.nan), x, given)
