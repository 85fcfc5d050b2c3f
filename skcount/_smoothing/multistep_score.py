"""How well models would have forecast several steps ahead, from origins in the training rows."""

from typing import NamedTuple

import numpy as np

from .._core.workers import ranges
from ..kernels.records import Floats, Ints
from ..kernels.smoothing_paths import Trips
from .change_points import certain, weights_ahead
from .process import Processes, Stack

#: Forecasts are scored over this many steps: a year of months, or a quarter of weeks. A short
#: series is scored over a quarter of its rows, which leaves room for several origins.
_STEPS, _SHARE_OF_ROWS = 12, 4
#: Paths from each origin. Their noise in a mean score is then far below that of the counts.
N_PATHS = 32
#: A forecast over all those steps is taken to be worth this many independent rows. Its errors are
#: correlated, so the truth lies somewhere between 1 and the number of steps.
_ROWS_PER_ORIGIN = 3.0
#: Added to each mean score, in counts. It keeps a ratio of scores near 1 where all counts, and
#: nearly all paths, are zero. It is small beside the score of a series that has counts.
_LEAST_SCORE = 0.02


class Origins(NamedTuple):
    """Runs of rows to forecast, in order."""

    series: Ints  # of each run
    first: Ints  # the run has the stack's rows first:end
    end: Ints


def origins_of(stack: Stack, most: int) -> Origins:
    """Up to ``most`` runs for each series, evenly spaced, of which the last ends with the series.

    They lie in the last two thirds of the rows from its first count above 0, so that each forecast
    has a past to go on. They begin about half a run apart or more. A series that is too short for
    two steps has none.
    """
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


def _trips(processes: Processes, first: Ints, end: Ints, states: Floats | None = None) -> Trips:
    seeds = first - processes.batch.offsets[processes.owners(first)]
    return processes.trips(first, first, first, end, seeds, states)


def paths_from(processes: Processes, first: Ints, end: Ints, n_paths: int) -> Floats:
    """The paths over each run of rows in turn, as (rows, paths)."""
    return processes.simulate(_trips(processes, first, end), n_paths, dist=False, paths=True).paths


def _mean_distance(paths: Floats) -> Floats:
    """For each row, the mean absolute difference between two different paths."""
    n = paths.shape[1]
    pair_weights = 2.0 * (2.0 * np.arange(n) - (n - 1.0)) / (n * (n - 1.0))
    return np.einsum("ij,j->i", np.sort(paths, axis=1), pair_weights)


def _ranked_probability(counts: Floats, paths: Floats) -> Floats:
    """Each row's ranked probability score, ``E|X - y| - E|X - X'| / 2``, from its paths X."""
    return np.abs(paths - counts[:, None]).mean(axis=1) - 0.5 * _mean_distance(paths)


def _evidence(stack: Stack, origins: Origins, scores: Floats) -> Floats:
    """Turn the scores of the origins' rows into a log-likelihood for each series.

    A mean score measures the scale of the errors. So minus its log stands for the log-likelihood of
    a row, as it would for a scale family. Higher is better.
    """
    owners, observed = origins.series.repeat(origins.end - origins.first), ~np.isnan(scores)
    sums = np.bincount(owners[observed], scores[observed], stack.n_series)
    sizes = np.bincount(owners, observed, stack.n_series)
    mean = np.maximum(sums, 0.0) / np.maximum(sizes, 1.0) + _LEAST_SCORE
    return -_ROWS_PER_ORIGIN * np.bincount(origins.series, minlength=stack.n_series) * np.log(mean)


def evidence_ahead(stack: Stack, origins: Origins, paths: Floats) -> Floats:
    """For each series, the evidence from the paths' ranked probability scores."""
    counts = stack.y[ranges(origins.first, origins.end)]
    return _evidence(stack, origins, _ranked_probability(counts, paths))


def evidence_for_changes(
    stack: Stack, origins: Origins, processes: Processes, states: Floats, smoothed: Floats
) -> Floats:
    """The evidence for each of ``CANDIDATES``, as (series, candidates).

    ``states`` are those at the origins, and ``smoothed`` has the smoothers' paths from them, as
    (rows, paths). Candidates differ only in the weight that they give the segments, and a mixture's
    score is quadratic in its weight. So one set of the segments' paths gives the score of every
    candidate.
    """
    trips = _trips(processes, origins.first, origins.end, certain(states))
    counts = stack.y[ranges(origins.first, origins.end)]
    of_smoothers = _ranked_probability(counts, smoothed)
    segmented = smoothed.copy()
    processes.extend_segments(trips, segmented)
    of_segments = _ranked_probability(counts, segmented)
    # The mixture gains the Cramer distance between its parts, times both their weights.
    within = 0.5 * (_mean_distance(smoothed) + _mean_distance(segmented))
    distance = 2.0 * (_mean_distance(np.hstack([smoothed, segmented])) - within)

    steps = origins.end - origins.first
    is_step = np.arange(steps.max(initial=0)) < steps[:, None]
    evidence = []
    for weight in weights_ahead(states, is_step.shape[1])[:, is_step]:
        scores = (1.0 - weight) * (of_smoothers - weight * distance) + weight * of_segments
        evidence.append(_evidence(stack, origins, scores))
    return np.column_stack(evidence)
