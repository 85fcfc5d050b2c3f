"""How well models would have forecast several steps ahead, from origins in the training rows."""

from typing import NamedTuple

import numpy as np

from .._core.workers import ranges
from ..kernels.records import Floats, Ints
from .process import Processes, Stack

#: Forecasts are judged over this many steps: a year of months, or a quarter of weeks. A short
#: series is judged over a quarter of its rows.
_STEPS, _SHARE_OF_ROWS = 12, 4
#: Paths from each origin. Their noise in a mean score is then far below that of the counts.
N_PATHS = 48
#: A forecast over all those steps is worth about this many independent rows.
_ROWS_PER_ORIGIN = 3.0
#: Keeps a ratio of scores near 1 where all counts, and nearly all paths, are zero.
_LEAST_SCORE = 0.02


class Origins(NamedTuple):
    """Runs of rows to forecast, in order."""

    series: Ints
    first: Ints
    end: Ints


def origins_of(stack: Stack, most: int) -> Origins:
    """Up to ``most`` runs for each series, over the last two thirds after its leading zeros."""
    nonzero = np.append(np.flatnonzero(stack.y > 0.0), stack.y.size)
    ends = stack.offsets[1:]
    lives = np.maximum(ends - nonzero[np.searchsorted(nonzero, stack.offsets[:-1])], 0)
    steps = np.minimum(lives // _SHARE_OF_ROWS, _STEPS)
    reach = 2 * lives // 3 - steps  # from the last origin back to the first
    numbers = np.where(steps > 1, np.minimum(2 * reach // np.maximum(steps, 1) + 1, most), 0)
    series = np.repeat(np.arange(stack.n_series), numbers)
    back = (numbers[series] - 1) - ranges(np.zeros_like(numbers), numbers)
    end = ends[series] - back * reach[series] // np.maximum(numbers[series] - 1, 1)
    return Origins(series, end - steps[series], end)


def paths_from(processes: Processes, first: Ints, end: Ints, n_paths: int) -> Floats:
    """The paths over each run of rows in turn, as (rows, paths)."""
    seeds = first - processes.batch.offsets[processes.owners(first)]
    trips = processes.trips(first, first, first, end, seeds)
    return processes.simulate(trips, n_paths, dist=False, paths=True).paths


def evidence_ahead(stack: Stack, origins: Origins, paths: Floats) -> Floats:
    """For each series, the paths' ranked probability score as a log-likelihood; higher is better.

    A score is a scale of errors, so minus its log stands for the log-likelihood of a row.
    """
    rows = ranges(origins.first, origins.end)
    counts, n = stack.y[rows], paths.shape[1]
    observed = ~np.isnan(counts)
    pair_weights = (2.0 * np.arange(n) - (n - 1.0)) / (n * (n - 1.0))
    half_spread = np.einsum("ij,j->i", np.sort(paths, axis=1), pair_weights)
    scores = np.abs(paths - np.where(observed, counts, 0.0)[:, None]).mean(axis=1) - half_spread
    owners = stack.owners[rows]
    sums, sizes = (
        np.bincount(owners, own, stack.n_series) for own in (scores * observed, observed)
    )
    mean = np.maximum(sums, 0.0) / np.maximum(sizes, 1.0) + _LEAST_SCORE
    return -_ROWS_PER_ORIGIN * np.bincount(origins.series, minlength=stack.n_series) * np.log(mean)
