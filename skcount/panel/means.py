"""The rows that ``predict`` is asked for, and the table of their means."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data import tables
from ..data.counts import first_labels, from_polars
from ..data.labels import read_labels
from ..kernels.records import Floats, Ints
from .parts import long_groups


class Request(NamedTuple):
    """The rows of X, which all series share or which are labelled by (series, time)."""

    labels: pd.Index
    frames: dict[Any, pd.DataFrame]  # each series' rows
    places: dict[Any, Ints] | None  # where those lie in a long X

    def answer(self, means: Mapping[Any, Floats], series: pd.Index) -> pd.Series | pd.DataFrame:
        """The means in the form of X: a column for each of these series, or one long Series."""
        if self.places is None:
            blank = np.full(len(self.labels), np.nan)
            table = np.column_stack([means.get(key, blank) for key in series])
            return pd.DataFrame(table, self.labels, series)
        values = np.full(len(self.labels), np.nan)
        for key, own in means.items():
            values[self.places[key]] = own
        return pd.Series(values, self.labels)


def request_of(X: Any, keys: Iterable[Any]) -> Request:
    if X is None or isinstance(X, pd.Index) or np.isscalar(X):
        raise ValueError(
            "predict needs the rows as X. Without covariates, use no_covariates(y) or "
            "forecast(h).mean()."
        )
    X = pd.DataFrame(from_polars(tables.long_covariates(X)))
    if not isinstance(X.index, pd.MultiIndex):
        return Request(X.index, dict.fromkeys(keys, X.set_axis(read_labels(X.index))), None)
    times, groups = long_groups(X.index)
    known = set(keys)
    if unknown := [key for key in groups if key not in known]:
        raise ValueError(
            f"X has series that the model does not know: {first_labels(unknown)}. Drop them."
        )
    frames = {key: X.iloc[rows].set_axis(times[at]) for key, (rows, at) in groups.items()}
    return Request(X.index, frames, {key: rows for key, (rows, _) in groups.items()})
