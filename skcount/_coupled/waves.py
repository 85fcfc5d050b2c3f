"""Terms that follow the total of all series, by which a wave gathers and loses pace."""

import math
from typing import NamedTuple

import numpy as np

from ..kernels.coupled import FEW_CASES, SLOWER, smooth_past, terms_of_total, totals_after
from ..kernels.records import Floats

GROWTH, SLOW_GROWTH, SATURATION, OUTBREAK = "growth", "slow_growth", "saturation", "outbreak"
#: The kinds of term that follow the total of all series, in the order of ``terms_of_total``.
OF_TOTAL = (GROWTH, SLOW_GROWTH, SATURATION, OUTBREAK)
#: Beyond about this mean, a series shows growth no more precisely, so its weight in the total
#: levels off. That keeps one large series from moving all the others. It was set by hand. Poisson
#: noise is 10% at this mean.
_MANY_CASES = 100.0


class TotalSmoothers(NamedTuple):
    """The settings of the three smoothers of the total that ``totals_after`` describes.

    Their state is (3, paths), or (3, rows).
    """

    rate: float = 1.0  # the smoothing rate; below 1 for rows under a week, whose growth is noisy
    usual: float | None = None  # the mean total in training; None in models before format 7
    weights: Floats | float = 1.0  # (series, 1): that of a case in the total

    @classmethod
    def of(cls, y: Floats, rows_per_week: float) -> "TotalSmoothers":
        """For training counts that are (series, rows). The weights keep the mean of the total."""
        means = np.nansum(y, axis=1) / np.maximum((~np.isnan(y)).sum(axis=1), 1)
        weights = 1.0 / (1.0 + means / _MANY_CASES)
        if means.any():
            weights *= means.sum() / (weights @ means)
        # At this rate, the weights have the same mean age as those of a moving average over one
        # week.
        smoothing_rate = 2.0 / (max(round(rows_per_week), 1) + 1.0)
        return cls(smoothing_rate, float(means.sum()) + FEW_CASES, weights[:, None])

    def totals(self, counts: Floats) -> Floats:
        """Over the first axis, that of series."""
        return (self.weights * counts).sum(axis=0)

    def after(self, state: Floats, counts: Floats) -> Floats:
        return np.array(totals_after(tuple(state), self.totals(counts), self.rate))

    def before_each(self, counts: Floats) -> Floats:
        """The state before each row. The first total stands for all earlier ones."""
        latest = _smoothed_past(self.totals(counts), self.rate)
        earlier = [_smoothed_past(latest, rate) for rate in (self.rate, self.rate / SLOWER)]
        return np.array([latest, *earlier])

    @property
    def usual_or_nan(self) -> float:
        return math.nan if self.usual is None else float(self.usual)

    def terms(self, state: Floats) -> dict[str, Floats]:
        return dict(zip(OF_TOTAL, terms_of_total(tuple(state), self.usual_or_nan), strict=True))


def _smoothed_past(values: Floats, smoothing_rate: float) -> Floats:
    """The exponential smoother of the values before each one."""
    past = np.empty((3, 1, values.size))
    smooth_past(np.ascontiguousarray(values[None]), 1.0 - smoothing_rate, past)
    return past[0, 0]
