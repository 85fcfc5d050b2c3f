"""Ratios of observed to expected sums, which borrow from neighbouring delays and from a prior."""

import numpy as np

from ..kernels.records import Floats


def delay_kernel(n_ages: int, width: float) -> Floats:
    """Gaussian weights between ages, as (ages, ages), with 1 on the diagonal.

    ``width`` is on the scale of log(1 + age), since neighbouring ages resemble each other more the
    later they are.
    """
    logs = np.log1p(np.arange(n_ages))
    return np.exp(-0.5 * ((logs[:, None] - logs) / width) ** 2)


def shrunken_ratio(observed: Floats, expected: Floats, prior: float, kernel: Floats) -> Floats:
    """The ratio of observed to expected sums, each smoothed along a last axis of ages.

    ``prior`` is added to both, so the ratio stays near 1 until the sums outweigh it.
    """
    return (observed @ kernel + prior) / (expected @ kernel + prior)
