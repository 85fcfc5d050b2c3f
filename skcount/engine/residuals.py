"""Residuals of counts against their one-step laws."""

import numpy as np
from numpy.random import Generator
from scipy.special import hyp2f1, ndtri

from ..kernels.families import variance_function
from ..kernels.records import Floats
from .law import LEAST_VARIANCE, Law

RESIDUAL_KINDS = ("response", "pearson", "anscombe", "quantile")


def residuals_of(kind: str, y: Floats, law: Law, rng: Generator) -> Floats:
    """NaN where y is."""
    missing = np.isnan(y)
    if kind == "quantile":
        counts = np.where(missing, 0.0, y)
        below, upto = law.cdf(counts - 1.0), law.cdf(counts)
        # Tables resolve a cdf to about 1e-15, which caps these residuals near 8.
        uniform = np.clip(below + rng.random(y.size) * (upto - below), 1e-15, 1.0 - 1e-15)
        return np.where(missing, np.nan, ndtri(uniform))
    mean = law.mean
    variance = np.maximum(law.variance, LEAST_VARIANCE)
    if kind == "response":
        return y - mean
    if kind == "pearson":
        return (y - mean) / np.sqrt(variance)

    # The integral of V^(-1/3), for the variance function V(m) = a m + b m^2 that fits each row.
    mean = np.maximum(mean, 1e-150)
    a = np.array([variance_function(family)[0] for family in law.families()])
    a = np.minimum(a, variance / mean)
    b = (variance / mean - a) / mean

    def transform(count: Floats) -> Floats:
        return 1.5 * np.cbrt(count**2 / a) * hyp2f1(1 / 3, 2 / 3, 5 / 3, -b / a * count)

    return (transform(y) - transform(mean)) / variance ** (1 / 6)
