"""From the reports that are known at a date to the counts that a model should be given."""

from typing import NamedTuple

import numpy as np

from .._data.counts import first_labels, label
from .._data.reports import KnownCounts
from .._data.strays import LEAST_STRAY_COUNT, describe_stray_cells, stray_counts
from ..exceptions import DataWarning, warn
from ..kernels.records import Bools, Floats
from .delays import Delays, Progress
from .estimates import whole
from .triangle import Triangle, triangle_of

#: The model is fitted to the rows of which at least this share is reported. With less, it would be
#: fitted to the chain ladder's noise. With more, it would lose more of the latest rows.
_FITTED_SHARE = 0.9
#: A warning comes if reports after the longest delay change the counts by more than this share. The
#: nowcast leaves them out, so it is biased by as much.
_LATE_SHARE = 0.05
#: A warning comes if the latest round has less than this share of the usual reports. Most holidays
#: have more.
_HARDLY_ANY = 0.25
#: It also comes if the newest count has less than that share of the fewest first reports in so many
#: rounds before. For daily rows, those hold each weekday twice. The fewest must be at least
#: ``_MANY_FIRST_REPORTS``, since smaller counts often fall so far by chance.
_RECENT_ROUNDS, _MANY_FIRST_REPORTS = 14, 10.0


class Completion(NamedTuple):
    """What the reports alone say about the counts, before any model is fitted."""

    delays: Delays
    n_open: int  # the last rows, which are nowcast
    progress: Progress  # of all the rows of the triangle
    settled: Floats  # (series, all rows): the counts that are all but complete, and otherwise NaN


def completion_of(known: KnownCounts, max_delay: int) -> Completion:
    """Learn the delays, complete the counts that are nearly in, and warn of odd reports.

    A row is open until it is ``max_delay`` old. Each of the last rounds in which nothing was
    published keeps one more row open.
    """
    n_ages = max_delay - known.least_delay + 1
    if n_ages < 2:
        raise ValueError(
            f"max_delay is {max_delay}, and the quickest report takes {known.least_delay} row(s). "
            "Give the rows after which a count is complete, which must be more."
        )
    triangle = triangle_of(known, n_ages)
    delays, last = Delays(triangle), triangle.n_rows - 1
    n_silent_rounds = int(np.argmax(triangle.published[:, ::-1].any(axis=0)))
    n_open = n_ages - 1 + n_silent_rounds
    if n_open + 2 > triangle.n_rows:
        raise ValueError(
            f"With max_delay={max_delay}, the last {n_open} rows are incomplete, and the reports "
            f"span {known.n_rows}. Give a longer history or a shorter max_delay, and check as_of."
        )
    progress = delays.progress(last, np.arange(triangle.n_rows))
    settled = known.counts.copy()
    recent = settled[:, triangle.start :]
    # No estimate passes the largest known count, which may be a model's bound.
    largest = np.nan_to_num(known.counts).max(axis=1, keepdims=True)
    estimates = whole(np.minimum(progress.chain_ladder(_FITTED_SHARE), largest))
    is_pending = triangle.ages(last, np.arange(triangle.n_rows)) < n_ages - 1
    recent[is_pending] = estimates[is_pending]
    _warn_of_reports(known, delays, max_delay)
    _warn_of_stray_reports(known, triangle.start)
    return Completion(delays, n_open, progress, settled)


def _warn_of_stray_reports(known: KnownCounts, first_row: int) -> None:
    sizes, is_recent = np.abs(known.increments), known.rows >= first_row
    for series in np.unique(known.series[is_recent & (sizes > LEAST_STRAY_COUNT)]):
        reports = np.flatnonzero(is_recent & (known.series == series) & (known.rounds >= 0))
        if (is_stray := stray_counts(sizes[reports])).any():
            whose = "y" if known.keys is None else f"y of {label(known.keys[series])}"
            times = known.axis.labels(0, known.n_rows)[known.rows[reports]]
            message = describe_stray_cells(whose, is_stray, known.increments[reports], times)
            warn(f"Among the reports on each count, {message}", DataWarning)
            return


def _has_few_first_reports(triangle: Triangle) -> Bools:
    """For each series, whether the newest count has far fewer first reports than recent ones."""
    firsts = np.where(triangle.published, triangle.standing[:, :, 0], np.nan)
    rounds = np.flatnonzero(triangle.published[:, :-1].any(axis=0))[-_RECENT_ROUNDS:]
    fewest = np.fmin.reduce(firsts[:, rounds], axis=1, initial=np.nan)
    return (fewest >= _MANY_FIRST_REPORTS) & (firsts[:, -1] < _HARDLY_ANY * fewest)


def _warn_of_few_reports(known: KnownCounts, delays: Delays) -> None:
    if (has_few := delays.effects.factors[:, -1] < _HARDLY_ANY).any():
        where, reading = "even on earlier counts", "The others are taken to be held back."
        if delays.effects.thin_chances[has_few, -1].min() < 0.5:
            reading = "Such shortfalls were not made up before; if this one is, the nowcast is low."
    elif (has_few := _has_few_first_reports(delays.triangle)).any():
        where, reading = "on the newest count", "That is taken for a fall in cases."
    else:
        return
    whose = "" if known.keys is None else f" for {first_labels(known.keys[has_few])}"
    date = known.axis.labels(known.n_rows - 1 + known.least_delay, 1)[0]
    warn(
        f"The latest row of reports, that of {label(date)}, has far fewer{whose} than usual, "
        f"{where}. {reading} If some are left out or misdated, correct them or give an earlier "
        "as_of.",
        DataWarning,
    )


def _warn_of_reports(known: KnownCounts, delays: Delays, max_delay: int) -> None:
    """Warn of a silent or thin last round, of too short a history, and of many late reports."""
    triangle = delays.triangle
    if (is_silent := ~triangle.published[:, -1]).any():
        whose = "" if known.keys is None else f" for {first_labels(known.keys[is_silent])}"
        warn(
            f"The latest row of reports has none{whose}, where there are usually many. It is taken "
            "as not published, and not as zero.",
            DataWarning,
        )
    _warn_of_few_reports(known, delays)
    if delays.n_ages_seen < triangle.n_ages:
        longest = known.least_delay + delays.n_ages_seen - 1
        warn(
            f"The reports follow no count for more than {longest} row(s), so nothing is added for "
            f"the delays from there to {max_delay}. Give a longer history of reports.",
            DataWarning,
        )
    followed = known.rows >= max(triangle.start, known.rounds[known.rounds >= 0].min())
    is_late = followed & (known.rounds - known.rows >= triangle.n_ages)
    late, total = known.increments[is_late].sum(), known.increments[followed].sum()
    if abs(late) > _LATE_SHARE * max(total, 1.0):
        warn(
            f"Reports after more than {max_delay} row(s) change the counts by "
            f"{late / max(total, 1.0):+.0%}, which the nowcast leaves out. Raise max_delay.",
            DataWarning,
        )
