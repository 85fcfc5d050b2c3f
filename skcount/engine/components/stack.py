"""The rows of several series in one set of arrays."""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ...kernels.memory_likelihood import Batch
from ...kernels.records import Bools, Floats, Ints

#: Calls a function with each tuple of arguments, perhaps on other workers, and keeps their order.
Run = Callable[[Callable[..., Any], Iterable[tuple[Any, ...]]], list[Any]]

#: Work is cut into about this many batches, whatever the number of workers, so that sums over
#: series do not depend on that.
_N_BATCHES = 12
#: A smaller batch is mostly overhead, and a larger one leaves the processor's cache.
_FEWEST_ROWS, _MOST_ROWS = 4_000, 100_000


def in_turn(function: Callable[..., Any], calls: Iterable[tuple[Any, ...]]) -> list[Any]:
    """The ``Run`` that uses no workers."""
    return [function(*arguments) for arguments in calls]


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


def batches_of(sizes: Sequence[int] | Ints, most_rows: int = _MOST_ROWS) -> list[slice]:
    """Runs of series that have about equally many rows."""
    ends = np.cumsum(sizes)
    rows = min(max(int(ends[-1]) // _N_BATCHES + 1, _FEWEST_ROWS), most_rows)
    cuts = np.flatnonzero(np.diff(np.maximum(ends - 1, 0) // rows)) + 1
    return [slice(begin, end) for begin, end in pairwise([0, *cuts.tolist(), ends.size])]


def ranges(first: Ints, end: Ints) -> Ints:
    """All the rows from each ``first`` up to its ``end``, one run after another."""
    sizes = end - first
    before = np.cumsum(sizes) - sizes
    return np.repeat(first - before, sizes) + np.arange(sizes.sum())
