"""The rows that a forecaster has seen, as sktime's updates add to them and replace them."""

from typing import Any

import numpy as np
import pandas as pd

from ..data.axis import Axis
from ..exceptions import DataWarning, warn


def merged(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """For each series, the old rows from before the new ones, and then those."""
    new_times = new.index.get_level_values(-1)
    if new.index.nlevels == 1:
        first_new = new_times.min()
    else:
        by_series = pd.Series(new_times, new.index.droplevel(-1))
        firsts = by_series.groupby(level=list(range(by_series.index.nlevels))).min()
        first_new = firsts.reindex(old.index.droplevel(-1)).array
    replaced = np.asarray(old.index.get_level_values(-1) >= first_new)
    if new.shape[1] == 1:  # sktime may have named the column of a Series differently.
        new = new.set_axis(old.columns, axis=1)
    return pd.concat([old[~replaced], new]).sort_index()


def without_gaps(
    y: pd.DataFrame, X: pd.DataFrame | None, axes: dict[Any, Axis]
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Add the rows between updates, as unobserved, with typical covariates."""
    absent = _absent_rows(y, axes)
    if not absent:
        return y, X
    index = y.index.append(pd.Index(absent)).sort_values().set_names(y.index.names)
    if X is not None:
        warn(
            f"The covariates of {len(absent)} row(s) between the updates take their means.",
            DataWarning,
        )
        typical = {name: _typical(column) for name, column in X.items()}
        X = pd.concat([X, pd.DataFrame(typical, index=index.difference(X.index))]).loc[index]
    return y.reindex(index), X


def _typical(column: pd.Series) -> Any:
    return column.mean() if column.dtype.kind in "biuf" else column.mode()[0]


def _absent_rows(y: pd.DataFrame, axes: dict[Any, Axis]) -> list[Any]:
    """The labels that y lacks between each series' first row and its last."""
    if y.index.nlevels == 1:
        return list(_absent_times(y.index, axes[None]))
    absent = []
    for key, own in y.groupby(y.index.droplevel(-1).to_flat_index()):
        if key in axes:
            series = key if y.index.nlevels > 2 else (key,)
            times = _absent_times(own.index.get_level_values(-1), axes[key])
            absent += [(*series, time) for time in times]
    return absent


def _absent_times(times: pd.Index, axis: Axis) -> pd.Index:
    first = axis.position(times[:1])
    n = axis.position(times[-1:]) - first + 1
    return axis.labels(first, n).difference(times) if n > len(times) else times[:0]
