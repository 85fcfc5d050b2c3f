"""Outliers that are likely faults in reporting, such as false zeros and data dumps."""

import numpy as np
from scipy.special import xlogy

from ..kernels.records import Bools, Floats

#: A count is an outlier if its deviance residual is larger. Chance gives one in 2,000.
_OUTLYING = 3.5
#: It takes two other series to show that one is out of line.
_FEWEST_SERIES = 3
#: The standard deviation of a normal sample, over its median absolute value.
_SD_PER_MEDIAN = 1.48
#: A negative binomial with less dispersion than this is a Poisson for all purposes.
_LEAST_DISPERSION = 1e-8


def _residual_sizes(y: Floats, means: Floats, d: Floats) -> Floats:
    """Absolute deviance residuals under the variance mean + d mean^2."""
    shape = 1.0 / np.maximum(d, _LEAST_DISPERSION)
    half = xlogy(y, y / means) - (y + shape) * np.log1p((y - means) / (means + shape))
    return np.sqrt(2.0 * np.maximum(half, 0.0))


def outliers_of(y: Floats, means: Floats, d: Floats) -> tuple[Bools, float]:
    """Which of one row's counts are far from their means, and from what the others suggest.

    A surprise that most series share is no fault, and neither is a row in which most are erratic.
    If any count is an outlier, the second result is the factor by which most differ from their
    means.
    """
    sizes = _residual_sizes(y, means, d)
    is_outlier, seen = sizes > _OUTLYING, ~np.isnan(y)
    if not is_outlier.any() or seen.sum() < _FEWEST_SERIES:
        return np.zeros(y.size, dtype=bool), 1.0
    common = np.median((y[seen] + 1.0) / (means[seen] + 1.0))
    sizes = _residual_sizes(y, common * means, d)
    spread = max(_SD_PER_MEDIAN * np.median(sizes[seen]), 1.0)
    return is_outlier & (sizes > _OUTLYING * spread), float(common)
