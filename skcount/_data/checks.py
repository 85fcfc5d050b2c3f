"""Checks for rows that are valid, but unlikely to be what a model takes them for.

They look for a total row, cumulative counts, filler zeros or blanks at the end, an unfinished last
period, and an X with a finer step than y. Throughout, ``y`` is (rows,) with NaN for blanks, and
``x`` is (rows, terms).
"""

import numpy as np
import pandas as pd
from scipy.special import betaln

from ..exceptions import DataWarning, warn
from ..kernels.records import Bools, Floats, Ints
from .axis import Axis
from .counts import label

#: Shorter series are not checked, because any shape can arise by chance in so few counts.
_FEWEST_ROWS = 6
#: A count below this is never taken for a total: in a sparse series, it can equal the sum of the
#: others by chance.
_LEAST_TOTAL = 20
#: A total must be this many times the largest other count. Otherwise one of two like spikes could
#: pass for the total of the rest.
_TOTAL_OVER_LARGEST = 3
#: Cumulative counts must rise this often, so that a short climb is not taken for them. They may
#: fall once in 50 rises, which allows for corrections; ordinary counts fall about as often as they
#: rise.
_LEAST_RISES, _FALLS_PER_RISE = 10, 0.02
#: In one series, ``_FINAL_ZEROS`` last zeros are suspect if twice as many counts before them are
#: all positive, with a median of ``_BUSY_MEDIAN`` or more. A Poisson count of mean 5 is zero less
#: than 1% of the time, so such a run is not chance.
_FINAL_ZEROS, _BUSY_MEDIAN = 4, 5
#: In a total, a run of zeros is suspect if its p-value is below this, which is small because the
#: test runs at every fit and update. It compares the run with four times as many earlier rows, and
#: at least ``_ROWS_BEFORE``: a short run needs many to reach so low a p-value.
_ZEROS_P_VALUE, _ROWS_BEFORE = 1e-3, 24

#: The run is also suspect if ``_MANY_LACKING`` counts were to be expected in it, at the median of
#: the ``_LAST_ROWS`` before it. That catches one or two zeros after large counts, which the test
#: misses because it ignores their size.
_MANY_LACKING, _LAST_ROWS = 40, 8

#: Either way, the run must be over this many times as long as any earlier one. A ratio of 1 would
#: flag a closed season that lasts a little longer than before.
_RUN_RATIO = 1.5

#: The run is not suspect if the last counts before it had fallen below this share of the recent
#: mean. An outbreak that fades out ends in real zeros.
_FADED_SHARE = 0.2

#: One last blank is an everyday late count. This many are more likely rows for the future.
_FINAL_BLANKS = 2

#: A last week or month is suspect if its fall on the log scale is ``_FALL_RATIO`` times any earlier
#: change, and takes it below ``_SHARE_OF_LOWEST`` of the lowest recent count. The first margin
#: spares a fall that is a record by a little, and the second the return from a spike. Wider margins
#: would miss periods that lack fewer days.
_FALL_RATIO, _SHARE_OF_LOWEST = 1.5, 0.8

#: That check needs 12 earlier rows, so that monthly data have shown a year's changes. It applies to
#: rows of a week or longer, of which a year has fewer than 53 on average.
_FEWEST_PERIODS, _MOST_PERIODS_PER_YEAR = 12, 53

#: Rows are evenly spaced if their gaps differ by no more than this factor. It just admits months,
#: whose gaps differ by 31 / 28 = 1.11.
_EVEN_GAPS = 1.15


def check_shape_of_series(y: Floats, x: Floats, axis: Axis) -> bool:
    """Catch a total row, cumulative counts and final zeros. True if it warned of the zeros."""
    if y.size < _FEWEST_ROWS:
        return False
    _check_total(y, axis)
    if y[-1] == 0.0:
        return _check_final_zeros(y, x, axis)
    if not y[-1] < y[y.size // 2]:  # Most series are spared this pass.
        _check_running_total(y[~np.isnan(y)])
    return False


def _check_total(y: Floats, axis: Axis) -> None:
    """Catch a count that is the sum of the others. As the last undated count, it is an error."""
    top = np.fmax.reduce(y)
    if not top >= _LEAST_TOTAL or 2.0 * top != np.fmax(y, 0.0).sum():
        return
    row = int(np.nanargmax(y))
    rest = np.delete(y, row)
    if np.count_nonzero(~np.isnan(y)) < _FEWEST_ROWS or top < _TOTAL_OVER_LARGEST * np.nanmax(rest):
        return
    if not axis.dated and np.isnan(rest[row:]).all():
        raise ValueError(
            f"The last value of y, {top:.0f}, is the sum of all the others, so it looks like a "
            "total row. Drop it with y[:-1], or give y a date index if it is a real count."
        )
    warn(
        f"The count at {label(axis.labels(row, 1)[0])}, {top:.0f}, is the sum of all the others, "
        "so it looks like a total row. If it is one, drop it.",
        DataWarning,
    )


def _check_running_total(counts: Floats) -> None:
    steps = counts[1:] - counts[:-1]
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    if rises >= _LEAST_RISES and falls <= _FALLS_PER_RISE * rises:
        warn(
            "y hardly ever falls, so it looks cumulative. These models are for new counts in each "
            "period: take y.diff() first.",
            DataWarning,
        )


def _check_final_zeros(y: Floats, x: Floats, axis: Axis) -> bool:
    """Warn of final zeros straight after large counts, and return whether it did.

    Small counts are spared, because slow series in a panel often come to a real end.
    """
    if np.count_nonzero(y[-_FINAL_ZEROS:]):
        return False
    nonzero_rows = np.flatnonzero(y)
    if nonzero_rows.size < 2 * _FINAL_ZEROS:
        return False
    first = nonzero_rows[-1] + 1
    before = y[first - 2 * _FINAL_ZEROS : first]
    if not (before.min() > 0 and np.median(before) >= _BUSY_MEDIAN):
        return False
    # A series that has paused for as long before, or whose exposure ends too, explains itself.
    has_paused = np.diff(nonzero_rows).max() - 1 >= min(y.size - first, 2 * _FINAL_ZEROS)
    if has_paused or _covariate_turns_zero(x, first):
        return False
    _warn_of_final_zeros(y, first, axis)
    return True


def _covariate_turns_zero(x: Floats, row: int) -> bool:
    """Whether a covariate becomes 0 at this row and stays so, as an exposure does at closing."""
    return bool(((x[row:] == 0).all(axis=0) & (x[row - 1] != 0)).any())


def _warn_of_final_zeros(y: Floats, first: int, axis: Axis) -> None:
    warn(
        f"y ends in {y.size - first} zeros, from {label(axis.labels(first, 1)[0])}, straight after "
        f"counts near {np.nanmean(y[:first][-_LAST_ROWS:]):.3g}. If those rows are not yet "
        "reported, or only fill the table, drop them. Real zeros need nothing.",
        DataWarning,
    )


def _runs(mask: Bools) -> tuple[Ints, Ints]:
    """Where each run of True starts, and its length."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2] - edges[::2]


def _is_longest(n_rows: float, earlier: Bools) -> bool:
    """Whether a run is longer than any earlier one, but for that before the series began."""
    starts, lengths = _runs(earlier)
    return bool(n_rows > lengths[starts > 0].max(initial=0))


def _are_unlikely_zeros(before: Floats, n_zeros: int) -> bool:
    """Whether a run of ``n_zeros`` is too long to follow the counts ``before`` it by chance.

    Take the recent rows, with p positive counts and z zeros, and the n zeros of the run. If their
    order were random, the last n would all be zeros with the hypergeometric probability
    ``B(p, z + n + 1) / B(p, z + 1)``, where B is the beta function. That is the p-value.
    """
    before = before[~np.isnan(before)]
    if before.size < _FEWEST_ROWS or not _is_longest(n_zeros / _RUN_RATIO, before == 0.0):
        return False
    recent = before[-max(4 * n_zeros, _ROWS_BEFORE) :]
    n_positive, n_earlier_zeros = np.count_nonzero(recent), np.count_nonzero(recent == 0.0)
    if not n_positive or before[-_FINAL_ZEROS:].mean() < _FADED_SHARE * recent.mean():
        return False
    log_chance = betaln(n_positive, n_earlier_zeros + n_zeros + 1) - betaln(
        n_positive, n_earlier_zeros + 1
    )
    n_lacking = n_zeros * np.median(before[-_LAST_ROWS:])
    return bool(log_chance < np.log(_ZEROS_P_VALUE) or n_lacking >= _MANY_LACKING)


def check_totals(y: Floats, axis: Axis, x: Floats | None = None) -> None:
    """Catch rows for the future and an unfinished period, in a lone series or a panel's total."""
    if y.size < _FEWEST_ROWS or np.isnan(y).all():
        return
    if np.isnan(y[-1]):
        first = int(_runs(np.isnan(y))[0][-1])
        _check_final_blanks(y[:first], axis.labels(first, y.size - first))
    elif y[-1] == 0.0:
        first = int(_runs(y == 0.0)[0][-1])
        if _are_unlikely_zeros(y[:first], y.size - first) and (
            x is None or not _covariate_turns_zero(x, first)
        ):
            _warn_of_final_zeros(y, first, axis)
    elif axis.dated and axis.steps_per_year() < _MOST_PERIODS_PER_YEAR and _falls_short(y):
        warn(
            f"The last row of y, {label(axis.labels(y.size - 1, 1)[0])}, has {y[-1]:,.0f} counts "
            f"after {y[-2]:,.0f}, a far steeper fall than any before. If its week or month is "
            "incomplete, drop it; if its reports are still coming in, use a Nowcaster.",
            DataWarning,
        )


def check_new_totals(known: Floats, new: Floats, times: pd.Index, blanks_are_meant: bool) -> None:
    """As ``check_totals``, for an update, in which zeros anywhere may stand for a lost file.

    ``known`` and ``new`` are the totals over series before and in the update. ``times`` label the
    new ones.
    """
    y = np.concatenate([known, new])
    if np.isnan(new[-1]) and not (blanks_are_meant or np.isnan(new).all()):
        first = int(_runs(np.isnan(new))[0][-1])
        _check_final_blanks(y[: known.size + first], times[first:])
    starts, lengths = _runs(new == 0.0)
    if lengths.size:
        first, n_zeros = int(starts[np.argmax(lengths)]), int(lengths.max())
        if _are_unlikely_zeros(y[: known.size + first], n_zeros):
            warn(
                f"All counts of the {n_zeros} row(s) from {label(times[first])} are zero, unlike "
                "any before. If a file was lost, give its counts later with revise=True. If a "
                "time was mistyped, go back to the model from before this update.",
                DataWarning,
            )


def _check_final_blanks(before: Floats, times: pd.Index) -> None:
    if len(times) >= _FINAL_BLANKS and _is_longest(len(times), np.isnan(before)):
        warn(
            f"y ends in {len(times)} blank rows, from {label(times[0])}. They count as unobserved, "
            f"so forecasts start after {label(times[-1])}. If they are rows for the future, drop "
            "them from y; X may keep them.",
            DataWarning,
        )


def _falls_short(y: Floats) -> bool:
    """Whether the last count falls so steeply that its period seems incomplete."""
    if y.size <= _FEWEST_PERIODS or not y[-1] < _SHARE_OF_LOWEST * y[-1 - _LAST_ROWS : -1].min():
        return False
    falls = -np.diff(np.log(y + 0.5))  # The half keeps the log of a zero finite.
    return bool(falls[-1] > _FALL_RATIO * np.fmax.reduce(np.abs(falls[:-1])))


def _instants(labels: pd.Index) -> Ints | None:
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.start_time
    return np.sort(labels.as_unit("s").asi8) if isinstance(labels, pd.DatetimeIndex) else None


def check_step(x_labels: pd.Index, wanted: pd.Index) -> None:
    """Warn if X has a finer step than the ``wanted`` rows, such as days for weekly counts.

    Only evenly spaced rows are checked. Others, such as business days, skip times on purpose, and X
    may well have rows for those.
    """
    if len(wanted) < 3 or len(x_labels) < 2:
        return
    x_times, row_times = _instants(x_labels), _instants(wanted)
    if x_times is None or row_times is None:
        return
    gaps = np.diff(row_times)
    if gaps.max() > _EVEN_GAPS * gaps.min():
        return
    per_gap = np.diff(np.searchsorted(x_times, row_times))
    if not per_gap.any():
        return
    rows_per_count = np.median(per_gap[per_gap > 0])
    if rows_per_count > 1:
        warn(
            f"X has a finer step than y: about {rows_per_count:g} rows for each count, of which "
            "only the one with the count's label is read. Bring X to y's rows in the way that y "
            "was, as with X.resample('W').mean() for weekly sums; or if the others do not count, "
            "drop them.",
            DataWarning,
        )
