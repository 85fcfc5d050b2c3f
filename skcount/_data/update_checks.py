"""Warnings about updates that are valid, but unlikely to be what was meant."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..exceptions import DataWarning, warn
from ..kernels.records import Floats
from .checks import check_new_totals
from .counts import first_labels, label
from .data import LONE
from .placing import Record, Rows
from .strays import (
    FAR,
    LEAST_STRAY_COUNT,
    describe_far_argument,
    describe_stray_cells,
    describe_stray_times,
    stray_times,
    unexplained_counts,
)
from .updating import Reach, UpdateRules

#: New rows are judged beside this many known ones. In daily data that is a little over a year, and
#: so holds last year's holidays. More would slow every update.
_RECENT_ROWS = 400


def check_update(
    before: Mapping[Any, Record],
    rows: Mapping[Any, Rows],
    left_out: list[Any],
    rules: UpdateRules,
    reach: Reach,
) -> None:
    """Warn of what an update leaves unobserved, and of zeros and blanks that look like filler.

    ``before`` has each series' record from before the update, and ``rows`` its placed rows.
    ``left_out`` lists the series of which the update has no rows.
    """
    if rules.revise:
        _warn_of_lost_counts(before, rows)
    if not any(placed.new.y.size for placed in rows.values()):
        return
    _warn_of_stray_counts(rows)
    if stray := _stray_time(rows, reach, rules):
        warn(f"{stray} If files were lost, give their counts later with revise=True.", DataWarning)
        return
    if rules.absent is None:
        ends = {key: before[key].size for key in left_out}
        ends |= {key: placed.new.stop for key, placed in rows.items()}
        behind = [key for key, end in ends.items() if end < reach.stop(before[key].axis)]
        gaps = [key for key, placed in rows.items() if placed.start > before[key].size]
        # With covariates, a gap has its own warning, unless X shows that it is meant.
        gaps = [key for key in gaps if not before[key].roles.needs_covariates]
        _warn_of_absent_rows(list(dict.fromkeys(gaps + behind)), bool(behind))
    if reach.time is not None or LONE in rows:
        _check_totals(rows, reach, rules)


def _warn_of_stray_counts(rows: Mapping[Any, Rows]) -> None:
    """Warn of the first series with a given count that is a stray among its recent ones."""
    for key, placed in rows.items():
        if not (placed.y > LEAST_STRAY_COUNT).any():
            continue
        recent = placed.block_from(max(placed.start - _RECENT_ROWS, 0))
        is_stray = unexplained_counts(recent.y, recent.x)
        if is_stray[placed.start - recent.start :].any():
            whose = "y" if key is LONE else f"The series {label(key)}"
            labels = placed.record.axis.labels(recent.start, recent.y.size)
            warn(describe_stray_cells(whose, is_stray, recent.y, labels), DataWarning)
            return


def _stray_time(rows: Mapping[Any, Rows], reach: Reach, rules: UpdateRules) -> str:
    """A message if a time in the update, or its ``through``, lies far ahead; otherwise empty.

    The gap is judged against those between the recent times that earlier files would have listed.
    With ``absent="zero"``, those are the times with a count above zero, so a sparse series may have
    long gaps without a warning.
    """
    furthest = max(rows.values(), key=lambda placed: placed.new.y.size)
    record, axis = furthest.record, furthest.record.axis
    if furthest.new.y.size <= FAR:  # A far gap is over this many times one of at least a row.
        return ""
    first = max(record.size - _RECENT_ROWS, 0)
    is_listed = np.ones(record.size - first, dtype=bool)
    if rules.absent is not None:
        totals = _summed([placed.record.between(first, record.size).y for placed in rows.values()])
        is_listed = totals > 0.0 if rules.absent == "zero" else ~np.isnan(totals)
        is_listed[-1] = True
    times = axis.labels(record.size - is_listed.size, is_listed.size)[is_listed]
    last_known, listed = times[-1], reach.listed_times()
    if listed is not None and axis.has_kind_of(listed[0]):
        times = times.append(listed[listed > last_known].unique().sort_values())
    is_stray = stray_times(times) & (times > last_known)
    if is_stray.any() or rules.through is None:
        return describe_stray_times(times, is_stray)
    return describe_far_argument(rules.argument, reach.time, times)


def _warn_of_absent_rows(keys: list[Any], are_behind: bool) -> None:
    if not keys:
        return
    whose = "y has" if keys == [LONE] else f"{len(keys)} series, such as {first_labels(keys)}, have"
    behind = ""
    if are_behind:
        behind = ", and in a Panel a series that falls behind is forecast from its own last row"
    warn(
        f"{whose} no rows for some of the new times. Those count as unobserved{behind}. Pass "
        "absent='zero' if nothing happened then, or absent='missing' if nobody counted.",
        DataWarning,
    )


def _warn_of_lost_counts(before: Mapping[Any, Record], rows: Mapping[Any, Rows]) -> None:
    """Warn if several counts of a series are revised to zero. One may be a real correction."""
    for key, placed in rows.items():
        if placed.is_revised:
            old, new = (
                record.between(placed.start, placed.stop) for record in (before[key], placed.record)
            )
            lost = np.flatnonzero((old.y > 0.0) & (new.y == 0.0))
            if lost.size > 1:
                whose = "" if key is LONE else f" of {label(key)}"
                first = placed.record.axis.labels(old.start + int(lost[0]), 1)[0]
                warn(
                    f"{lost.size} counts{whose}, from {label(first)} on, were revised to 0. If "
                    "those zeros only fill the table, as those of as_counts or fillna do, revise "
                    "them back, and pass only the rows that the file lists.",
                    DataWarning,
                )
                return


def _check_totals(rows: Mapping[Any, Rows], reach: Reach, rules: UpdateRules) -> None:
    """Run ``check_new_totals`` on the sum of the series that reach the end of the update."""
    current = [
        placed for placed in rows.values() if placed.new.stop >= reach.stop(placed.record.axis)
    ]
    n_new = min((placed.new.y.size for placed in current), default=0)
    if not n_new:
        return
    new = _summed([placed.new.y[-n_new:] for placed in current])
    is_named_day = rules.through is not None and n_new == 1  # Its zeros are meant.
    if is_named_day or (new > 0.0).all():
        return
    known = []
    for record, block, *_ in current:
        recent = record.between(record.size - _RECENT_ROWS, record.size)
        known.append(np.concatenate([recent.y, block.y[:-n_new]])[-_RECENT_ROWS:])
    axis, stop = current[0].record.axis, current[0].new.stop
    check_new_totals(
        _summed(known), new, axis.labels(stop - n_new, n_new), rules.absent == "missing"
    )


def _summed(series: list[Floats]) -> Floats:
    """The total of series that end together, at each time; NaN where none has a count."""
    size = max(counts.size for counts in series)
    totals, is_seen = np.zeros(size), np.zeros(size, dtype=bool)
    for counts in series:
        totals[size - counts.size :] += np.fmax(counts, 0.0)
        is_seen[size - counts.size :] |= ~np.isnan(counts)
    return np.where(is_seen, totals, np.nan)
