"""Distributions with their labels, against which users' values are aligned."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.counts import first_rows, label, read_counts
from .._data.pairing import is_default
from .._data.tables import long_counts, stacked
from .._data.time_labels import read_labels
from .._typing import Counts, PerRow
from ..kernels.records import Bools, Floats
from .mixtures import Distributions


def _are_times(labels: pd.Index) -> bool:
    return isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex)


def aligned(values: Any, wanted: pd.Index, argument: str) -> Any:
    """Put the rows of a pandas object or a dict in the order of some labels.

    Other values are returned as they are, and so go by position. So does a pandas object of the
    right length with a default index, unless the wanted labels are integers. A wide frame is
    stacked to match (series, time) labels. ``argument`` names the values in errors.
    """
    if isinstance(values, Mapping):
        values = pd.Series(values)
    if wanted.nlevels == 2:
        values = long_counts(values)
    if not isinstance(values, pd.Series | pd.DataFrame) or values.index.equals(wanted):
        return values
    given = values.index
    if given.nlevels == 1 and wanted.nlevels == 1:
        # A panel's totals are labelled by series, not by time.
        if _are_times(wanted):
            given = read_labels(given)
        if is_default(given) and wanted.dtype.kind != "i" and len(given) == len(wanted):
            return values
    elif isinstance(values, pd.DataFrame) and given.nlevels == 1:  # A wide panel.
        values = stacked(values.set_axis(read_labels(given)))
        given = values.index
    elif given.nlevels == wanted.nlevels > 1 and _are_times(wanted.levels[-1]):
        given = given.remove_unused_levels()
        times = read_labels(given.levels[-1])[given.codes[-1]]
        series = [given.get_level_values(i) for i in range(given.nlevels - 1)]
        given = pd.MultiIndex.from_arrays([*series, times])
    comparable = given.is_unique and given.nlevels == wanted.nlevels
    rows = given.get_indexer(wanted) if comparable else np.full(len(wanted), -1)
    if (rows < 0).any():
        lacking = wanted[int(np.argmax(rows < 0))]
        blanks = " Give NaN for a count that is not known." if argument == "y" else ""
        raise ValueError(
            f"{argument} is aligned by label, and has no single value for {label(lacking)}. "
            f"Give it each of the distribution's labels, or pass {argument}.to_numpy() of one "
            f"column to match by position.{blanks}"
        )
    return values.iloc[rows]


def counts_at(y: Counts, labels: pd.Index) -> Floats:
    """Checked counts, one for each row, and NaN where missing."""
    counts = read_counts(aligned(y, labels, "y"))[0]
    if counts.size != len(labels):
        raise ValueError(
            f"y has {counts.size} counts and the distribution {len(labels)} rows. Give one "
            "count for each row."
        )
    return counts


class LabelledDistributions(NamedTuple):
    """``Distributions``, which work on arrays, with the labels that lead from pandas and back."""

    dist: Distributions
    labels: pd.Index
    name: Any

    def series(self, values: Any) -> pd.Series:
        """A value for each row, with the rows' labels."""
        return pd.Series(values, index=self.labels, name=self.name, copy=True)

    def per_row(self, values: PerRow, argument: str) -> Floats:
        """A number for each row, from a scalar or from as many values."""
        n = self.dist.size
        array = np.array(aligned(values, self.labels, argument), dtype=float)
        if array.shape not in ((), (n,)):
            raise ValueError(
                f"{argument} has shape {array.shape}. Give a scalar, or one value for each of the "
                f"{n} rows."
            )
        array = np.full(n, array)
        if np.isnan(array).any():
            raise ValueError(
                f"{argument} is missing: {first_rows(np.isnan(array), array, self.labels)}. Give a "
                "number for each row."
            )
        return array

    def counts(self, y: Counts) -> Floats:
        return counts_at(y, self.labels)

    def average(self, scores: Floats, is_scored: Bools, sample_weight: PerRow | None) -> float:
        """The weighted mean of the scores of some rows."""
        weights = self.per_row(1.0 if sample_weight is None else sample_weight, "sample_weight")
        used = is_scored & (weights != 0.0)
        if not used.any() or weights.min() < 0.0:
            raise ValueError(
                "A score needs an observed count with a positive weight, and no negative weights."
            )
        # Exact sums do not depend on the order of the series.
        return math.fsum(scores[used] * weights[used]) / math.fsum(weights[used])
