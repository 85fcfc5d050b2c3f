"""Finding the series of a panel that are totals or subtotals of other series."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..exceptions import DataWarning, warn
from ..kernels.records import Floats
from .counts import first_labels, label

#: A grand total may differ from the sum of its parts by ``_TOTAL_MISFIT``, as when some cases have
#: no known district. Much more would let a large series pass for the total of the rest. A series
#: with fewer than ``_LEAST_TOTAL`` counts in all can equal a sum of others by chance.
_TOTAL_MISFIT, _LEAST_TOTAL = 0.02, 50
#: A hierarchy is taken to have at most this many levels, such as item, shop, region and total. With
#: more allowed, a series that is a steady share of a large panel could pass for its total.
_MOST_LEVELS = 4
#: Only this many of the largest series are tried, since each try sorts all the series. Subtotals
#: are large, and one is enough for the warning.
_CANDIDATES = 30


class PlacedCounts(NamedTuple):
    """One series' counts, with 0 for blanks, and where they lie among the panel's times."""

    counts: Floats
    rows: Any


def warn_of_total_series(series: Mapping[Any, PlacedCounts], totals: Floats) -> None:
    """Warn of series that are sums of others. ``totals`` is the sum of all at each time."""
    if len(series) < 3:
        return
    keys, placed = list(series), list(series.values())
    sizes = np.array([counts.sum() for counts, _ in placed])
    candidates = [
        at
        for at in np.argsort(-sizes, kind="stable")[:_CANDIDATES]
        if sizes[at] >= _LEAST_TOTAL and np.ptp(placed[at].counts) > 0.0
    ]
    if not candidates:
        return
    checksums = _checksums(placed, totals.size)
    groupings = _groupings(keys)
    found = [at for at in candidates if _is_subtotal(at, checksums, groupings)]
    has_grand_total = _is_grand_total(placed[candidates[0]], totals, len(series))
    if has_grand_total and candidates[0] not in found:
        found.insert(0, candidates[0])
    if found:
        first, *more = (keys[at] for at in found)
        warn(
            f"The series {label(first)} looks like the total of "
            f"{'the' if has_grand_total else 'some'} others, so sums over series would count them "
            f"twice. Drop it and any subtotals{f', such as {first_labels(more)}' if more else ''}: "
            "forecast.aggregate() gives those.",
            DataWarning,
        )


def _is_grand_total(largest: PlacedCounts, totals: Floats, n_series: int) -> bool:
    """Whether the largest series is, nearly, the top of a hierarchy that holds all the others.

    Each level of a hierarchy adds up to its top. So with k levels, the total of all the series is k
    times the largest at every time.
    """
    counts = np.zeros(totals.size)
    counts[largest.rows] = largest.counts
    n_levels = round(totals.sum() / counts.sum())
    misfit = np.abs(totals - n_levels * counts).sum() / counts.sum()
    # Each total has at least two parts. With fewer series than that needs, they are just alike.
    has_parts = n_series >= 2**n_levels - 1
    return bool(2 <= n_levels <= _MOST_LEVELS and has_parts and misfit <= _TOTAL_MISFIT)


def _checksums(placed: list[PlacedCounts], n_times: int) -> np.ndarray:
    """A weighted sum of each series' counts, with random weights and modulo 2^64.

    The checksum of a sum of series is the sum of their checksums. So one integer can stand for a
    whole series in the search for subtotals.
    """
    weights = np.random.default_rng(0).integers(2**63, size=n_times, dtype=np.uint64)
    return np.array([counts.astype(np.uint64) @ weights[rows] for counts, rows in placed])


def _groupings(keys: list[Any]) -> list[np.ndarray]:
    """If series have labels of several levels, their groups by all the levels but one."""
    if not all(isinstance(key, tuple) and len(key) == len(keys[0]) > 1 for key in keys):
        return []
    labels = pd.MultiIndex.from_tuples(keys)
    return [labels.droplevel(level).factorize()[0] for level in range(labels.nlevels)]


def _is_subtotal(at: int, checksums: np.ndarray, groupings: list[np.ndarray]) -> bool:
    """Whether series number ``at`` is the sum of the rest of its group, or of a run of series.

    A run is two or more series that follow each other in the table, ignoring this one and any that
    are all zero. Its checksum is a difference between two cumulative sums, so a sorted search finds
    it.
    """
    total, is_part = checksums[at], checksums != 0
    is_part[at] = False
    for groups in groupings:
        parts = checksums[is_part & (groups == groups[at])]
        if parts.size > 1 and parts.sum() == total:
            return True
    running = np.cumsum(np.append(np.uint64(0), checksums[is_part]))
    ordered = np.sort(running)
    nearest = ordered[np.searchsorted(ordered, running + total) % ordered.size]
    starts = np.flatnonzero(nearest == running + total)
    return bool((checksums[is_part][starts] != total).any())
