"""Strays: a few dates or cells that lie so far from the others that they were likely mistyped.

Counts, reports, covariates, attributes and arguments are all judged by these rules.
"""

from typing import Any

import numpy as np
import pandas as pd

from ..kernels.records import Bools, Floats
from .counts import first_rows, label

#: At most ``MOST_STRAYS`` values can be strays, since more are a pattern. There must be
#: ``FEWEST_OTHERS`` besides, since fewer do not show what is usual. Both were set by hand.
MOST_STRAYS, FEWEST_OTHERS = 3, 8
#: A stray lies this many times as far from the others as they lie from each other. Among events
#: that come at random, that happens to fewer than one list in 5,000.
FAR = 10.0
#: Counts are taken to range over at least this much, so a stray is more than 100 from the others.
#: A smaller jump is an everyday bulk order or outbreak.
_LEAST_RANGE_OF_COUNTS = 10.0
LEAST_STRAY_COUNT = FAR * _LEAST_RANGE_OF_COUNTS
#: A covariate singles out a row if its value there lies beyond its other values by this share of
#: their range. A linear trend must not do so: its last row lies at most 1/7 beyond eight others.
_SINGLED_OUT = 0.2
#: In days. A time that is given as an argument is meant to lie ahead, so its gap is far only above
#: ``_MONTH``. That is just under the shortest month, the least error from a mistyped month.
_MONTH, _YEAR = 27.0, 365.25  # in days


def are_few(is_marked: Bools) -> bool:
    """Whether some cells are marked, and so few that they can be strays."""
    n_marked = int(np.count_nonzero(is_marked))
    return 0 < n_marked <= MOST_STRAYS and is_marked.size - n_marked >= FEWEST_OTHERS


def stray_numbers(values: Floats, least_range: float = 0.0) -> Bools:
    """Which values lie over ``FAR`` times as far beyond the others as those range.

    Negative values among positive ones, such as the code -999, need lie only once as far. The
    others' range counts as at least ``least_range``. If both are 0 there are no strays, since the
    exceptions to a constant may be a dummy's ones. Blanks are ignored.
    """
    is_stray = np.zeros(values.size, dtype=bool)
    ordered = np.sort(values[~np.isnan(values)])
    n_outer = min(MOST_STRAYS, ordered.size - FEWEST_OTHERS)
    # Look at the high end, and then at the low end by flipping the signs.
    for sign, rising in ((1.0, ordered), (-1.0, -ordered[::-1])):
        for n_strays in range(n_outer, 0, -1):
            nearest, highest_other = rising[-n_strays], rising[-n_strays - 1]
            others_range = max(highest_other - rising[0], least_range)
            is_lone_negative = sign < 0.0 and nearest > 0.0 > highest_other
            far = 1.0 if is_lone_negative else FAR
            if nearest - highest_other > far * others_range > 0.0:
                is_stray |= sign * values >= nearest
                break
    return is_stray


def columns_with_wide_gaps(values: Floats) -> list[int]:
    """A quick screen of a matrix: only these columns can have ``stray_numbers``."""
    if not values.shape[1] or len(values) <= FEWEST_OTHERS:
        return []
    ordered = np.sort(values, axis=0)
    gaps = np.diff(ordered, axis=0)
    has_wide_gap = gaps.max(axis=0) > FAR * gaps[MOST_STRAYS:-MOST_STRAYS].sum(axis=0)
    has_few_negatives = (ordered[0] < 0.0) & (ordered[MOST_STRAYS] > 0.0)
    return np.flatnonzero(has_wide_gap | has_few_negatives).tolist()


def stray_counts(counts: Floats) -> Bools:
    largest = np.fmax.reduce(counts, initial=0.0)
    if largest <= LEAST_STRAY_COUNT:  # Most series are spared a sort.
        return np.zeros(counts.size, dtype=bool)
    return stray_numbers(counts, _LEAST_RANGE_OF_COUNTS)


def unexplained_counts(counts: Floats, x: Floats) -> Bools:
    """As ``stray_counts``, unless a covariate singles out their rows, as a promotion does."""
    is_stray = stray_counts(counts)
    if np.count_nonzero(is_stray):
        others = x[~is_stray]
        lowest, highest = others.min(axis=0), others.max(axis=0)
        margin = _SINGLED_OUT * (highest - lowest)
        is_unusual = (x[is_stray] < lowest - margin) | (x[is_stray] > highest + margin)
        is_stray &= not is_unusual.all(axis=0).any()
    return is_stray


def describe_stray_cells(what: str, is_stray: Bools, values: Floats, labels: pd.Index) -> str:
    others = values[~is_stray]
    return (
        f"{what} has {first_rows(is_stray, values, labels)}, and its other values lie between "
        f"{np.nanmin(others):.12g} and {np.nanmax(others):.12g}. One such cell can decide a "
        "forecast, so correct it if it is a slip or a code for 'unknown'."
    )


def _gaps(times: pd.Index) -> Floats:
    """The gaps between successive times, in days if they are dates or periods."""
    if isinstance(times, pd.PeriodIndex):
        times = times.start_time
    if isinstance(times, pd.DatetimeIndex):
        return np.diff(times.as_unit("s").asi8) / 86400.0
    return np.diff(np.asarray(times, dtype=float))


def stray_times(times: pd.Index, least_gap: float = 0.0) -> Bools:
    """Which of some sorted, distinct times a far gap cuts off from the greater part.

    A gap is far if it is longer than both a year and all the other gaps together. One of the
    outermost gaps is far too if it is over ``FAR`` times every inner gap, and over ``least_gap``.
    """
    is_stray = np.zeros(len(times), dtype=bool)
    if len(times) <= MOST_STRAYS:
        return is_stray
    gaps = _gaps(times)
    year = _YEAR if isinstance(times, pd.DatetimeIndex | pd.PeriodIndex) else np.inf
    is_far = gaps > np.maximum(gaps.sum() - gaps, year)
    if n_outer := max(min(MOST_STRAYS, (len(times) - FEWEST_OTHERS) // 2), 0):
        is_far |= gaps > max(FAR * gaps[n_outer:-n_outer].max(), least_gap)
    for n_before in np.flatnonzero(is_far) + 1:
        is_early = 2 * n_before < len(times)
        is_stray[slice(n_before) if is_early else slice(n_before, None)] = True
    return is_stray


def describe_stray_times(times: pd.Index, is_stray: Bools | None = None) -> str:
    """A message that names the strays among sorted, distinct times; empty if there are none."""
    is_stray = stray_times(times) if is_stray is None else is_stray
    if not is_stray.any():
        return ""
    at = int(np.flatnonzero(np.diff(is_stray))[-1])
    far = times[at] if is_stray[at] else times[at + 1]
    return (
        f"No row lies between {label(times[at])} and {label(times[at + 1])}, a far longer gap than "
        f"is usual here. Check the year of {label(far)} and its month, and drop it if it stands "
        "for an unknown date."
    )


def describe_far_argument(argument: str, time: Any, known: pd.Index) -> str:
    """A message if ``time`` lies far after the sorted, distinct ``known`` times; else empty."""
    if not (time > known[-1] and stray_times(known.append(pd.Index([time])), _MONTH)[-1]):
        return ""
    return (
        f"{argument} is {label(time)}, long after the last row, {label(known[-1])}. Check its year "
        "and month."
    )
