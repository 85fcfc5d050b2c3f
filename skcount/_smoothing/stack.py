"""The rows of several series in one set of arrays."""

from typing import NamedTuple

import numpy as np

from ..kernels.records import Bools, Floats, Ints
from ..kernels.smoothing_likelihood import Batch


class Stack(NamedTuple):
    """Series i has the rows ``offsets[i]:offsets[i + 1]``."""

    offsets: Ints
    y: Floats  # NaN where missing, closed or skipped
    closed: Bools
    exposure: Floats
    x: Floats  # (covariates, rows), centred
    seasons: Ints  # (cycles, rows)
    ages: Ints  # how many rows before the end of the panel's training rows each lies

    @property
    def n_series(self) -> int:
        return self.offsets.size - 1

    @property
    def sizes(self) -> Ints:
        return np.diff(self.offsets)

    @property
    def owners(self) -> Ints:
        """The series of each row."""
        return np.repeat(np.arange(self.n_series), self.sizes)

    def sums(self, values: np.ndarray) -> Floats:
        """Each series' sum of a value for each row."""
        sums, has_rows = np.zeros(self.n_series), self.sizes > 0
        sums[has_rows] = np.add.reduceat(values, self.offsets[:-1][has_rows], dtype=float)
        return sums

    def batch(self, profiles: Floats, spread: Floats) -> Batch:
        """The rows as kernels take them, given each row's log profiles and its log spread."""
        terms = np.ascontiguousarray(np.concatenate([self.x, profiles]))
        return Batch(self.offsets, self.y, self.exposure, terms, spread)
