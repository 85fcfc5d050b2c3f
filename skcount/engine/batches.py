"""Cutting the rows of many series into batches."""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ..kernels.records import Ints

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
