"""The rows that a coupled model knows: all series side by side on one time axis."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ... import _limits as limits
from ...data.axis import Axis
from ...data.counts import label
from ...data.covariates import Schema
from ...data.overlap import SAME_COVARIATE
from ...exceptions import DataWarning, warn
from ...kernels.records import Bools, Floats


class Sheet(NamedTuple):
    """Consecutive rows from position ``start``, in which some series may not have been given."""

    start: int
    y: Floats  # (series, rows)
    x: Floats  # (1 or series, rows, covariates); NaN where they were not given
    given: Bools

    @property
    def stop(self) -> int:
        return self.start + self.y.shape[1]


class CountTable(NamedTuple):
    """It never changes."""

    axis: Axis
    series: pd.Index
    name: Any  # of the counts
    schema: Schema
    means: Floats  # of the training covariates
    y: Floats
    x: Floats
    n_training: int

    @property
    def size(self) -> int:
        return self.y.shape[1]

    def sheet(self, start: int, stop: int) -> Sheet:
        """Some known rows."""
        y = self.y[:, start:stop]
        return Sheet(start, y, self.x[:, start:stop], np.ones(y.shape, dtype=bool))

    def until(self, stop: int) -> "CountTable":
        n_training = min(self.n_training, stop)
        return self._replace(y=self.y[:, :stop], x=self.x[:, :stop], n_training=n_training)

    def _check_start(self, sheet: Sheet) -> None:
        if sheet.start < 0:
            raise ValueError(
                f"These rows start before the training data, which start at "
                f"{label(self.axis.origin)}. In cross-validation use TimeSeriesSplit, not KFold."
            )

    def _first_cell(self, cells: Bools, start: int) -> str:
        series, row = np.argwhere(cells)[0]
        time = self.axis.labels(start + int(row), 1)[0]
        return f"series {label(self.series[series])} at {label(time)}"

    def check_agrees(self, sheet: Sheet) -> None:
        """Refuse rows that differ from known ones, or come before them."""
        self._check_start(sheet)
        known = self.sheet(sheet.start, sheet.stop)
        n, is_known = known.y.shape[1], ~np.isnan(known.y)
        apart = np.abs(sheet.x[:, :n] - known.x)
        differences = {
            "count": np.abs(sheet.y[:, :n] - known.y) > 0.0,
            "covariates": (apart > SAME_COVARIATE * (np.abs(known.x) + np.abs(self.means))).any(2),
        }
        for what, differs in differences.items():
            if (differs & is_known).any():
                raise ValueError(
                    f"The model knows other values for the {what} of "
                    f"{self._first_cell(differs & is_known, sheet.start)}. New rows must be "
                    f"labelled from {label(self.axis.labels(self.size, 1)[0])} on. In "
                    "cross-validation use TimeSeriesSplit, not KFold. To revise known rows, fit "
                    "again."
                )

    def merged(self, sheet: Sheet, revise: bool = False) -> "CountTable":
        """With further rows, and any counts that were missing. ``revise`` replaces known ones."""
        self._check_start(sheet)
        if not revise:
            self.check_agrees(sheet)
        size = max(self.size, sheet.stop)
        cells = size * len(self.series) * (1 + self.means.size)
        limits.within("Rows times series", cells, limits.MAX_CELLS, "Check these rows' index.")
        y = np.full((len(self.series), size), np.nan)
        x = np.full((max(len(self.x), len(sheet.x)), size, self.means.size), np.nan)
        y[:, : self.size], x[:, : self.size] = self.y, self.x
        rows = slice(sheet.start, sheet.stop)
        np.copyto(y[:, rows], sheet.y, where=sheet.given if revise else ~np.isnan(sheet.y))
        np.copyto(x[:, rows], sheet.x, where=~np.isnan(sheet.x))
        if (lacking := np.isnan(x)).any():
            warn(
                f"The covariates of {lacking.any(axis=2).sum()} row(s) were not given, first for "
                f"{self._first_cell(lacking.any(axis=2), 0)}. They take their training means.",
                DataWarning,
            )
            x = np.where(lacking, self.means, x)
        table = self._replace(y=y, x=x)
        return table.until(sheet.stop) if revise else table
