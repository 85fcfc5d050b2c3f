"""Finding a rise of a panel's counts that is still going on, and has no precedent in its rows."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import ModelWarning, warn
from ..kernels.records import Floats
from .axis import Axis
from .counts import label
from .seasons import calendar_periods

#: A level is a moving average over the shortest calendar cycle, which removes a weekly or daily
#: pattern. A cycle of over 48 rows (a day of half hours), such as a year of weeks, would hide the
#: rise. The window is then 3 rows, which damps one odd count.
_FEWEST_ROWS, _LONGEST_CYCLE = 3, 48
#: The earlier peak is taken from the first three quarters of the rows, which leaves out the rise
#: itself. They must hold ``_FEWEST_WINDOWS`` windows, or a new peak would be no surprise.
_EARLIER_SHARE, _FEWEST_WINDOWS = 0.75, 10
#: The latest level must be twice the earlier peak, and have grown by 10% in each of the last two
#: windows. Lower values would flag a wave that is only somewhat worse than before, or one that has
#: levelled off. Higher ones would warn later.
_TIMES_PEAK, _GROWTH = 2.0, 1.1
#: With fewer counts than this in the last window, such a rise can be chance. Even at 50, a Poisson
#: total has a standard deviation of 14%.
_FEWEST_COUNTS = 50.0


def _mean_of_lasting(series: Iterable[tuple[Floats, Any]], n_times: int) -> Floats:
    """The mean count at each time, over the series that began in the first half and still run.

    Other series are left out, because they would move the mean by joining or leaving.
    """
    totals, n_observed = np.zeros((2, n_times))
    for counts, rows in series:
        placed = np.full(n_times, np.nan)
        placed[rows] = counts
        is_observed = np.isfinite(placed)
        if is_observed[-1] and 2 * np.argmax(is_observed) < n_times:
            totals[is_observed] += placed[is_observed]
            n_observed += is_observed
    return totals / np.where(n_observed > 0, n_observed, np.nan)


def _levels_if_rising(values: Floats, window: int, n_earlier: int) -> tuple[float, float] | None:
    """The earlier peak and the latest level, if that is far higher and rising; else None."""
    levels = pd.Series(values).rolling(window, min_periods=1).mean().to_numpy()
    first, second, latest = levels[-1 - 2 * window :: window]
    peak = np.fmax.reduce(levels[:n_earlier], initial=0.0)
    is_rising = latest > _GROWTH * second and second > _GROWTH * first
    return (peak, latest) if is_rising and latest > _TIMES_PEAK * peak else None


def warn_of_new_outbreak(series: Iterable[tuple[Floats, Any]], totals: Floats, axis: Axis) -> None:
    """Warn if a panel's counts are still rising, and are far above any earlier level.

    ``series`` gives each series' counts and their positions, and ``totals`` their sum at each time.
    """
    cycle = round(next(iter(calendar_periods(axis)), 0))
    window = max(_FEWEST_ROWS, cycle if cycle <= _LONGEST_CYCLE else 0)
    n_earlier = int(_EARLIER_SHARE * totals.size)
    if n_earlier < _FEWEST_WINDOWS * window or totals[-window:].sum() < _FEWEST_COUNTS:
        return
    if not _levels_if_rising(totals, window, n_earlier):
        return  # Most panels are spared a second pass over their series.
    if found := _levels_if_rising(_mean_of_lasting(series, totals.size), window, n_earlier):
        peak, latest = found
        warn(
            f"The counts are still rising, and per series have reached {latest:.3g}, against at "
            f"most {peak:.3g} before {label(axis.labels(n_earlier, 1)[0])}. No earlier rows show "
            "how such a rise goes on, so forecasts may turn down too soon, and their intervals may "
            "be too narrow. Forecast only a few steps, plot them, and fit again as rows come in.",
            ModelWarning,
        )
