"""Terms that follow the total of all series, by which a wave gathers and loses pace."""

from typing import NamedTuple

import numpy as np

from ..kernels.coupled import remember
from ..kernels.records import Floats

GROWTH, SLOW_GROWTH, SATURATION, OUTBREAK = "growth", "slow_growth", "saturation", "outbreak"
#: Added to the totals, so that chance among a few cases does not pass for growth.
_FEW_CASES = 20.0
#: Beyond this mean, a series shows growth no more precisely, and its weight in the total levels
#: off. So no large series moves all the others.
_MANY_CASES = 100.0
#: The growth term levels off at this log growth: the fastest rises are the first to slow.
_LARGEST_GROWTH = 0.4
#: Models that were saved before format 7 cut their growth term here instead.
_LEGACY_CUT = 0.7
#: Slow growth looks this many times as far back: about three weeks.
_SLOWER = 3.0
#: Slow growth and saturation are divided by this, which gives them about the range of growth.
_RANGE = 2.0
#: The outbreak term levels off at this log of the total over its mean, about 4.5 times. Sooner, and
#: seasons would be fitted to the rest of a rise; later, and waves would gather pace without end.
_OUTBREAK_SCALE = 1.5


class TotalSmoothers(NamedTuple):
    """Three exponential smoothers: of the panel's total, and two of that first smoother's past.

    Their state is (3, paths), or (3, rows).
    """

    rate: float = 1.0  # below 1 for rows shorter than a week, whose own growth is mostly noise
    usual: float | None = None  # the mean total in training; None in models before format 7
    weights: Floats | float = 1.0  # (series, 1): that of a case in the total

    @classmethod
    def of(cls, y: Floats, rows_per_week: float) -> "TotalSmoothers":
        means = np.nansum(y, axis=1) / np.maximum((~np.isnan(y)).sum(axis=1), 1)
        weights = 1.0 / (1.0 + means / _MANY_CASES)
        if means.any():
            weights *= means.sum() / (weights @ means)
        rate = 2.0 / (max(round(rows_per_week), 1) + 1.0)
        return cls(rate, float(means.sum()) + _FEW_CASES, weights[:, None])

    def totals(self, counts: Floats) -> Floats:
        """Over the first axis, that of series."""
        return (self.weights * counts).sum(axis=0)

    def after(self, state: Floats, counts: Floats) -> Floats:
        rates = np.array([[self.rate], [self.rate], [self.rate / _SLOWER]])
        return rates * np.array([self.totals(counts), state[0], state[0]]) + (1.0 - rates) * state

    def before_each(self, counts: Floats) -> Floats:
        """The state before each row. The first total stands for all earlier ones."""
        latest = _smoothed_past(self.totals(counts), self.rate)
        earlier = [_smoothed_past(latest, rate) for rate in (self.rate, self.rate / _SLOWER)]
        return np.array([latest, *earlier])

    def terms(self, state: Floats) -> dict[str, Floats]:
        latest, earlier, much_earlier = np.log(state + _FEW_CASES)
        if self.usual is None:
            return {GROWTH: np.clip(latest - earlier, -_LEGACY_CUT, _LEGACY_CUT)}
        return {
            GROWTH: _LARGEST_GROWTH * np.tanh((latest - earlier) / _LARGEST_GROWTH),
            SLOW_GROWTH: (latest - much_earlier) / _RANGE,
            OUTBREAK: np.tanh(np.maximum(latest - np.log(self.usual), 0.0) / _OUTBREAK_SCALE),
            SATURATION: np.log(0.5 + 0.5 * state[0] / self.usual) / _RANGE,
        }


def _smoothed_past(values: Floats, rate: float) -> Floats:
    """The exponential smoother of the values before each one."""
    past = np.empty((3, 1, values.size))
    remember(np.ascontiguousarray(values[None]), 1.0 - rate, past)
    return past[0, 0]
