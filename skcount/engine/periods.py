"""Finding a season in rows that have no calendar."""

import numpy as np
from scipy.special import fdtrc

from ..kernels.records import Floats
from .seasons import fourier

#: A period that the data cannot tell from one of these is taken to be it.
_USUAL = np.array([4.0, 7.0, 12.0, 24.0, 52.0, 168.0, 365.25])
#: Frequencies are searched this many times more finely than the rows resolve them.
_FINENESS = 16
#: Two frequencies cannot be told apart if they drift by less than this share of a cycle in all.
_SMALL_DRIFT = 0.25
#: The chance of finding a season in a series that has none.
_FALSE_FINDS = 0.05
#: A cycle must fit this often into the rows, and be longer than the second number of them.
_LEAST_LAPS, _SHORTEST = 1.9, 2.5
#: Fewer rows leave too little to test with.
_FEWEST_ROWS = 16


def _unexplained(values: Floats, terms: Floats) -> Floats:
    return values - np.linalg.lstsq(terms.T, values)[0] @ terms


def find_period(counts: Floats) -> float | None:
    """The strongest cycle, if it explains more than a trend and the last count do by chance."""
    n, times = counts.size, np.arange(counts.size)
    if n < _FEWEST_ROWS or not np.ptp(counts):
        return None
    values, line = np.log1p(counts), np.array([np.ones(n), times], dtype=float)
    frequencies = np.fft.rfftfreq(_FINENESS * n)
    power = np.abs(np.fft.rfft(_unexplained(values, line), _FINENESS * n))
    power[(frequencies * n < _LEAST_LAPS) | (frequencies * _SHORTEST > 1.0)] = 0.0
    frequency = frequencies[np.argmax(power)]
    if not frequency:
        return None
    drifts = n * np.abs(1.0 / _USUAL - frequency)
    period = float(_USUAL[np.argmin(drifts)] if drifts.min() < _SMALL_DRIFT else 1.0 / frequency)

    plain = np.vstack([line[:, 1:], values[:-1]])
    seasonal = np.vstack([plain, fourier(times[1:], period, 1)])
    without, left = ((_unexplained(values[1:], own) ** 2).sum() for own in (plain, seasonal))
    freedom = n - 1 - len(seasonal)
    chance = fdtrc(2, freedom, (without / max(left, 1e-300) - 1.0) * freedom / 2.0)
    n_searched = n / 2.0
    return period if chance * n_searched < _FALSE_FINDS else None
