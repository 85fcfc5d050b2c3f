"""Finding the series of a panel that are totals or subtotals of other series."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..exceptions import DataWarning, warn
from ..kernels.records import Floats
from .counts import first_labels, label

#: A grand total may miss this share of its parts, such as cases of no known district. Below the
#: second number of counts in all, a series can equal the sum of others by chance.
_TOTAL_MISFIT, _LEAST_TOTAL = 0.02, 50
#: A table of series and their subtotals has so many levels at most, such as item, shop and region.
_MOST_LEVELS = 4
#: Subtotals are among the largest series, so only so many are tried.
_CANDIDATES = 30


class PlacedCounts(NamedTuple):
    """One series' counts, with 0 for blanks, and where they lie among the panel's times."""

    counts: Floats
    rows: Any


def warn_of_total_series(series: Mapping[Any, PlacedCounts], totals: Floats) -> None:
    """``totals`` are those of all the series at each time."""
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
    counts = np.zeros(totals.size)
    counts[largest.rows] = largest.counts
    n_levels = round(totals.sum() / counts.sum())
    misfit = np.abs(totals - n_levels * counts).sum() / counts.sum()
    has_parts = n_series >= 2**n_levels - 1  # Each total has two. Fewer series are just alike.
    return bool(2 <= n_levels <= _MOST_LEVELS and has_parts and misfit <= _TOTAL_MISFIT)


def _checksums(placed: list[PlacedCounts], n_times: int) -> np.ndarray:
    """Each series' counts under random weights, modulo 2^64. That of a sum is the sum of theirs."""
    weights = np.random.default_rng(0).integers(2**63, size=n_times, dtype=np.uint64)
    return np.array([counts.astype(np.uint64) @ weights[rows] for counts, rows in placed])


def _groupings(keys: list[Any]) -> list[np.ndarray]:
    """If series have labels of several levels, their groups by all the levels but one."""
    if not all(isinstance(key, tuple) and len(key) == len(keys[0]) > 1 for key in keys):
        return []
    labels = pd.MultiIndex.from_tuples(keys)
    return [labels.droplevel(level).factorize()[0] for level in range(labels.nlevels)]


def _is_subtotal(at: int, checksums: np.ndarray, groupings: list[np.ndarray]) -> bool:
    """Whether a series is the sum of the rest of its group, or of two or more neighbours."""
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
