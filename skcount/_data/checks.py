"""Valid rows that are unlikely to be what a model takes them for."""

import numpy as np
import pandas as pd

from ..exceptions import DataWarning, warn
from ..kernels.records import Bools, Floats, Ints
from .axis import Axis
from .counts import label

#: A series is judged by its shape only from this many counts on.
_FEWEST_ROWS = 6
#: Below this, a count can equal the sum of the others by chance.
_LEAST_TOTAL = 20
#: A total stands at least this many times above any one of its parts.
_STANDS_OUT = 3
#: A running total rises at least this often, and corrections make it fall this much more rarely.
_LEAST_RISES, _FALLS_PER_RISE = 10, 0.02
#: Final zeros are suspect if there are this many, straight after twice as many counts that are
#: all positive, and mostly so large that even one zero among them would be a surprise.
_FINAL_ZEROS, _BUSY = 4, 5
#: Rows are evenly spaced if their gaps differ by no more than this factor, as months' do.
_EVEN_GAPS = 1.15
#: After so many censored rows on end, the counts set no upper limit to demand. If half of all rows
#: sell out, chance gives such a run once in 16,000 series.
_FINAL_BOUNDS = 14


#: A transformer may round differently on other rows, so covariates this close are the same.
SAME_COVARIATE = 1e-9
#: So many rows are compared, and as many changes, which settles any match that is not periodic.
_COMPARED = 100
#: Counts that change this often along a match agree by chance about once in a million calls, if
#: they are as varied as Poisson counts of mean 1.
_TELLING_CHANGES = 10


def check_shape_of_series(y: Floats, x: Floats, axis: Axis) -> None:
    """Catch a total row, a running total, and final rows that were not yet reported."""
    if y.size < _FEWEST_ROWS:
        return
    _check_total(y, axis)
    if y[-1] == 0.0:
        _check_final_zeros(y, x, axis)
    elif not y[-1] < y[y.size // 2]:  # Most series are spared this pass.
        _check_running_total(y[~np.isnan(y)])


def _check_total(y: Floats, axis: Axis) -> None:
    top = np.fmax.reduce(y)
    if not top >= _LEAST_TOTAL or 2.0 * top != np.fmax(y, 0.0).sum():
        return
    row = int(np.nanargmax(y))
    rest = np.delete(y, row)
    if np.count_nonzero(~np.isnan(y)) < _FEWEST_ROWS or top < _STANDS_OUT * np.nanmax(rest):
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


def _check_final_zeros(y: Floats, x: Floats, axis: Axis) -> None:
    if y[-_FINAL_ZEROS:].any():
        return
    others = np.flatnonzero(y)
    if others.size < 2 * _FINAL_ZEROS:
        return
    first = others[-1] + 1
    before = y[first - 2 * _FINAL_ZEROS : first]
    if not (before.min() > 0 and np.median(before) >= _BUSY):
        return
    # A series that has paused for as long before, or whose exposure ends too, explains itself.
    has_paused = np.diff(others).max() - 1 >= min(y.size - first, 2 * _FINAL_ZEROS)
    closes = ((x[first:] == 0).all(axis=0) & (x[first - 1] != 0)).any()
    if not (has_paused or closes):
        warn(
            f"y ends in {y.size - first} zeros, from {label(axis.labels(first, 1)[0])}, straight "
            f"after counts near {np.median(before):.0f}. If those rows are not yet reported, drop "
            "them or set them to NaN.",
            DataWarning,
        )


def check_final_bounds(y: Floats, censored: Bools, axis: Axis) -> None:
    """Catch a series that has sold out on every row for long."""
    exact = np.flatnonzero(~np.isnan(y) & ~censored)
    first = exact[-1] + 1 if exact.size else 0
    if censored[first:].sum() >= _FINAL_BOUNDS:
        warn(
            f"Every count from {label(axis.labels(first, 1)[0])} on is censored, so demand may be "
            "far from its forecast. Check the flags, or stock enough to see it.",
            DataWarning,
        )


def _instants(labels: pd.Index) -> Ints | None:
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.start_time
    return np.sort(labels.as_unit("s").asi8) if isinstance(labels, pd.DatetimeIndex) else None


def check_step(of_x: pd.Index, wanted: pd.Index) -> None:
    """Refuse an X that has further rows between all of some evenly spaced ones.

    Rows that are not evenly spaced, such as business days, leave out times at which nothing counts.
    """
    if len(wanted) < 3 or len(of_x) < 2:
        return
    given, rows = _instants(of_x), _instants(wanted)
    if given is None or rows is None:
        return
    gaps = np.diff(rows)
    if gaps.max() > _EVEN_GAPS * gaps.min():
        return
    per_gap = np.diff(np.searchsorted(given, rows))
    if not per_gap.any():
        return
    rows_per_count = np.median(per_gap[per_gap > 0])
    if rows_per_count > 1:
        raise ValueError(
            f"X has a finer step than y: about {rows_per_count:g} rows for each "
            "count, of which only one would be read. Bring X to y's rows in the way that y was, "
            "as with X.resample('W').mean() for weekly sums; or if the others do not count, drop "
            "them."
        )


def repeats_known_rows(given: Floats, known: Floats, n_covariates: int) -> bool:
    """Whether one table starts with rows of the other. Their first columns are covariates.

    A match that recurs, as weekday dummies do, tells nothing: the future would match too.
    """
    is_cyclic = n_covariates > 0 and any(_cycles(rows[:, :n_covariates]) for rows in (known, given))
    if is_cyclic and given.shape[1] == n_covariates:
        return False
    for head, whole in ((given, known), (known, given)):
        shared = [head[: len(whole) - start] for start in _starts(head, whole)[:2]]
        telling = [_changes(rows).size >= _TELLING_CHANGES for rows in shared]
        if telling in ([True], [True, False]):
            return True
        is_single_match = len(shared) == 1 and len(shared[0]) > 1
        if n_covariates and is_single_match and not is_cyclic:
            # Two rows are enough if no others have their covariates.
            twins = [_n_equal(whole[:, :n_covariates], row[:n_covariates]) for row in head[:2]]
            if twins == [1, 1]:
                return True
    return False


def _cycles(covariates: Floats) -> bool:
    """Whether the rows start over, as annual terms do after a year."""
    # Terms such as sin(2 pi t / 365) come back only but for rounding, even at zero.
    sizes = np.abs(covariates).max(axis=0)
    lifted = covariates + 2.0 * sizes
    starts = _starts(lifted, lifted)
    if starts.size < 2:
        return False
    return _n_equal(lifted, lifted[0]) == 2 or _changes(lifted[starts[1] :]).size > 1


def _equal(rows: Floats, other: Floats) -> np.ndarray:
    close = np.isclose(rows, other, rtol=SAME_COVARIATE, atol=0.0, equal_nan=True)
    return np.asarray(close.all(axis=1))


def _n_equal(rows: Floats, row: Floats) -> int:
    return int(np.count_nonzero(_equal(rows, row)))


def _starts(head: Floats, whole: Floats) -> Ints:
    """Where in ``whole`` the rows of ``head`` follow each other, as far as either goes."""
    starts = np.arange(len(whole))
    first_rows = np.arange(min(len(head), _COMPARED))
    for offset in np.union1d(first_rows, _changes(head)[:_COMPARED]):
        inside = starts + offset < len(whole)
        if not inside.any():
            break
        agrees = ~inside
        agrees[inside] = _equal(whole[starts[inside] + offset], head[offset])
        starts = starts[agrees]
    return starts


def _changes(rows: Floats) -> Ints:
    """The rows that differ from the one before."""
    return 1 + np.flatnonzero(~_equal(rows[1:], rows[:-1]))


def could_tell(given: Floats, n_covariates: int) -> bool:
    """Whether these rows hold enough to be recognised. It spares small updates the search."""
    return len(given) > (1 if n_covariates else _TELLING_CHANGES)
