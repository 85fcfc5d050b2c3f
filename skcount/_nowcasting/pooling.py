"""Ratios of observed to expected sums, which borrow from neighbouring delays and from a prior."""

import numpy as np

from ..kernels.records import Floats


def delay_kernel(n_ages: int, width: float) -> Floats:
    """Gaussian weights between ages, on a log scale: late reports resemble each other more."""
    logs = np.log1p(np.arange(n_ages))
    return np.exp(-0.5 * ((logs[:, None] - logs) / width) ** 2)


def shrunken_ratio(observed: Floats, expected: Floats, prior: float, kernel: Floats) -> Floats:
    """Along a last axis of ages. The ratio is 1 until the expected sums outweigh ``prior``."""
    return (observed @ kernel + prior) / (expected @ kernel + prior)
