"""The reporting triangle: each recent count as it stood at each age."""

import math
from typing import NamedTuple

import numpy as np

from .. import _limits as limits
from .._data.reports import MANY_CASES, KnownCounts
from ..kernels.records import Bools, Floats, Ints

#: The triangle holds about so many rounds. Older ones would get little weight in the hazards: about
#: 5% if rounds are days, and far less if they are weeks.
_ROUNDS = 300
#: A round's usual number of cases is the median of so many earlier rounds on the same weekday. The
#: median of five withstands two odd ones, and still follows a change within weeks.
_EARLIER_ROUNDS = 5
#: A row in which this share of the cases has no report date says nothing of delays. Where fewer
#: lack one, they count as prompt reports. It is a little below 1, so that a few dated corrections
#: do not make a row look timed.
_UNDATED = 0.9
#: Rows with more than this many in a year, but fewer than twice as many, are days. That takes in
#: both working days and calendar days.
_DAILY = 200
#: Several arrays of the triangle's size are in use at once, which then take about 2 GB.
_MOST_CELLS = 2 * 10**7


class Triangle(NamedTuple):
    """The reports on the last rows. Rows are numbered from 0 here, and so are their rounds."""

    start: int  # the position of its first row among all
    week: int  # the rows after which the pattern of reporting repeats; 1 for none
    standing: Floats  # (series, rows, ages): each count as it stood; NaN where that is not known
    is_timed: Bools  # (series, rows): whether enough of a row's reports have dates
    is_final: Bools  # (series, rows): whether it is from before reports had dates
    published: Bools  # (series, rounds)

    @property
    def n_rows(self) -> int:
        return self.standing.shape[1]

    @property
    def n_ages(self) -> int:
        return self.standing.shape[2]

    def ages(self, last: int, rows: Ints) -> Ints:
        """Some rows' ages at each series' latest published round up to ``last``, as (series, rows).

        An age is negative before the row's first round, and stops at the triangle's last.
        """
        rounds = np.where(self.published[:, : last + 1], np.arange(last + 1), -1).max(axis=1)
        ages = np.minimum(rounds[:, None] - rows, self.n_ages - 1)
        return np.where(self.is_final[:, rows], self.n_ages - 1, ages)


def _rows_per_week(known: KnownCounts) -> int:
    """For daily rows, the number of weekdays that they fall on; otherwise 1."""
    axis = known.axis
    if not (axis.dated and _DAILY < axis.steps_per_year() < 2 * _DAILY):
        return 1
    return len(set(axis.labels(0, 14).day_of_week))


def _skipped(volumes: Floats, has_report: Bools, week: int) -> Bools:
    """The rounds in which a series has no report, though it usually has many.

    The arrays are (series, rounds), and ``volumes`` has the cases reported. A skipped round takes
    the usual volume, so that a long silence does not become usual.
    """
    volumes, skipped = volumes.copy(), np.zeros(volumes.shape, dtype=bool)
    for last in np.flatnonzero(~has_report.all(axis=0)):
        if (earlier := volumes[:, last % week : last : week][:, -_EARLIER_ROUNDS:]).size:
            usual = np.median(earlier, axis=1)
            skipped[:, last] = ~has_report[:, last] & (usual >= MANY_CASES)
            volumes[skipped[:, last], last] = usual[skipped[:, last]]
    return skipped


def _published(known: KnownCounts, start: int, week: int) -> Bools:
    """As (series, rounds): whether reports had begun, and the round was not skipped."""
    recent, shape = known.rounds >= start, (len(known.counts), known.n_rows - start)
    cells = known.series[recent], known.rounds[recent] - start
    volumes, has_report = np.zeros(shape), np.zeros(shape, dtype=bool)
    np.add.at(volumes, cells, np.abs(known.increments[recent]))
    has_report[cells] = True
    by_all = _skipped(volumes.sum(axis=0)[None], has_report.max(axis=0, keepdims=True), week)
    has_begun = start + np.arange(shape[1]) >= known.rounds[known.rounds >= 0].min()
    return has_begun & ~by_all & ~_skipped(volumes, has_report, week)


def triangle_of(known: KnownCounts, n_ages: int) -> Triangle:
    """Add up the reports by series, row and age. Those of age ``n_ages`` or more are left out."""
    start, week = max(known.n_rows - _ROUNDS - n_ages, 0), _rows_per_week(known)
    shape = len(known.counts), known.n_rows - start, n_ages
    remedy = "Give a shorter max_delay, or nowcast fewer series at a time."
    limits.within("Series times rows times delays", math.prod(shape), _MOST_CELLS, remedy)
    ages = np.maximum(known.rounds - known.rows, 0)
    kept = (known.rows >= start) & (ages < n_ages)
    cells = known.series[kept], known.rows[kept] - start, ages[kept]
    increments, is_listed = np.zeros(shape), np.zeros(shape, dtype=bool)
    np.add.at(increments, cells, known.increments[kept])
    is_listed[cells] = True

    is_undated = known.rounds[kept] < 0
    undated, has_undated = np.zeros(shape[:2]), np.zeros(shape[:2], dtype=bool)
    undated_cells = cells[0][is_undated], cells[1][is_undated]
    np.add.at(undated, undated_cells, known.increments[kept][is_undated])
    has_undated[undated_cells] = True

    counts = known.counts[:, start:]
    standing = np.maximum(np.cumsum(increments, axis=2), 0.0)
    standing[np.isnan(counts)] = np.nan
    if known.lists_zeros:
        standing[~np.logical_or.accumulate(is_listed, axis=2)] = np.nan
    is_timed = ~has_undated | (undated < _UNDATED * counts)
    is_final = ~is_timed & (undated.cumsum(axis=1) >= _UNDATED * np.nancumsum(counts, axis=1))
    return Triangle(start, week, standing, is_timed, is_final, _published(known, start, week))
