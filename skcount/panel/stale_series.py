"""A warning about series that have been blank while the rest of their panel moved.

Such a series is forecast from its last counts, and so at a level that is probably out of date.
"""

import numpy as np

from .._core.fitted_model import FittedModel
from .._core.workers import report
from .._data.counts import label
from .._data.placing import Record
from .._data.seasons import WEEKS_PER_YEAR
from ..kernels.records import Floats

#: Levels are means over a week, which evens out the weekdays and the hours. Where a week has few
#: rows, they take this many, so that chance evens out too.
_FEWEST_ROWS = 7
#: A panel has moved if its level changed by this factor, which usual intervals do not span.
_MOVED = 2.0
#: The other series need this total in the busier window, so that the move is not chance: Poisson
#: noise in 100 is 10%. The blank series must be expected to have the second total in that window,
#: or its level matters too little for a warning. Both were set by hand.
_COUNTS_OF_OTHERS, _COUNTS_OF_SERIES = 100.0, 20.0
#: At most this many other series are read for the panel's level. It only bounds the time.
_MOST_OTHERS = 500


def warn_of_stale_series(model: FittedModel, forecasts: Floats) -> None:
    """Warn of series that end in blanks, and whose forecasts have not followed the others.

    ``forecasts`` has the mean forecast of each series, in the order of ``model.series``. A series
    is checked if its last two rows are blank, and it reaches the panel's latest time.
    """
    records = {key: record for key, (_, record) in model.series.items()}
    blank = {
        key: record for key, record in records.items() if np.isnan(_last_rows(record, 2)).all()
    }
    if not blank:
        return
    lasts = {(id(record.axis), record.size): record for record in records.values()}
    ends = {key: record.axis.labels(record.size - 1, 1)[0] for key, record in lasts.items()}
    latest = max(ends.values())
    is_current = {
        key: ends[id(record.axis), record.size] == latest for key, record in records.items()
    }
    others = [
        records[key] for key in sorted(records, key=repr) if is_current[key] and key not in blank
    ]
    if not others:
        return
    n_rows = max(record.size for record in blank.values())
    counts = np.array([_last_rows(record, n_rows) for record in others[:_MOST_OTHERS]])
    messages = {
        key: _describe(blank[key], counts, forecast)
        for key, forecast in zip(records, forecasts, strict=True)
        if key in blank and is_current[key]
    }
    report(messages, "went blank before the others moved, and may be forecast at a stale level")


def _last_rows(record: Record, n_rows: int) -> Floats:
    """Its last counts, with blanks before its first row."""
    counts = record.blocks[-1].y[-n_rows:]
    if counts.size == n_rows:
        return counts
    counts = record.between(record.size - n_rows, record.size).y
    return np.append(np.full(n_rows - counts.size, np.nan), counts)


def _describe(record: Record, others: Floats, forecast: float) -> str:
    """The warning about one blank series, or "" if it needs none.

    ``others`` has the counts of the series that end at the same time, as (series, rows). Their
    level in the last window is compared with that in the window before this series went blank. Its
    mean ``forecast`` has followed them if it has moved at least half as far, on a log scale.
    """
    counts = _last_rows(record, others.shape[1])
    stop = int(np.flatnonzero(~np.isnan(counts)).max(initial=-1)) + 1
    rows_per_week = record.axis.steps_per_year() / WEEKS_PER_YEAR if record.axis.dated else 0.0
    window = max(round(rows_per_week), _FEWEST_ROWS)
    if stop < window:
        return ""
    then, now = others[:, stop - window : stop], others[:, -window:]
    is_paired = ~np.isnan(then + now)
    before, after = then[is_paired].sum(), now[is_paired].sum()
    change, level = (after + 1.0) / (before + 1.0), np.nanmean(counts[stop - window : stop])
    if (
        max(before, after) < _COUNTS_OF_OTHERS
        or max(change, 1.0 / change) < _MOVED
        or max(change, 1.0) * level * window < _COUNTS_OF_SERIES
    ):
        return ""
    has_followed = (forecast / level > np.sqrt(change)) == (change > 1.0)
    if has_followed:
        return ""
    first_blank = record.axis.labels(record.size - (counts.size - stop), 1)[0]
    return (
        f"It is blank from {label(first_blank)} on, after counts near {level:.3g}, and is forecast "
        f"at {forecast:.3g}. The other series have since moved to {change:.2g} times their level. "
        "Give its later counts with update, or drop it."
    )
