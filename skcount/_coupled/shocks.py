"""Shocks that coupled series share, by which a row is high or low in many of them at once.

A negative binomial count is a Poisson one whose intensity has a gamma factor, its frailty. Gammas
add up, so series can share a part of theirs while each count keeps its distribution. Two frailties
then have the covariance ``share`` times the smaller of their variances d.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from .._core.mixtures import LEAST_VARIANCE
from ..kernels.records import Floats

#: Residuals are cut at this many standard deviations, so that one outlier does not decide the
#: share. It was set by hand: a lower cut would also trim the long tail of ordinary counts.
_LARGEST_RESIDUAL = 5.0

#: The share stays a little below 1, so that no series' frailty is wholly that of the others.
_MOST_SHARED = 0.95

#: Keeps the shape 1 / d finite. At this dispersion a frailty is within about a millionth of 1.
_LEAST_DISPERSION = 1e-12


def shared_frailties(d: Floats, share: float, rng: Generator) -> Floats:
    """Gamma factors with mean 1 and variance d, which is (series, paths), as is the result.

    Each is the sum of a shared and an unshared gamma, divided by its mean. The shared ones are
    running sums of the same draws, so two series have the smaller one's in common.
    """
    shapes = 1.0 / np.maximum(d, _LEAST_DISPERSION)
    common = share * np.median(shapes, axis=1)
    order = np.argsort(common, kind="stable")
    steps = np.diff(common[order], prepend=0.0)
    shared = np.empty(d.shape)
    shared[order] = np.cumsum(rng.standard_gamma(steps[:, None], d.shape), axis=0)
    unshared = np.maximum(shapes - common[:, None], 0.0)
    return (shared + rng.standard_gamma(unshared)) / (unshared + common[:, None])


class FrailtyScores(NamedTuple):
    """What each count says about its frailty. Each is (series, rows).

    The loadings and the scores are 0 where a count is missing.
    """

    loadings: Floats  # how far its standardised residual moves with the frailty
    scores: Floats  # that residual times the loading: the quasi-score of the log mean
    d: Floats


def frailty_scores(y: Floats, means: Floats, variances: Floats, d: Floats) -> FrailtyScores:
    seen, sds = ~np.isnan(y), np.sqrt(np.maximum(variances, LEAST_VARIANCE))
    residuals = np.clip(np.where(seen, y - means, 0.0) / sds, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
    loadings = np.where(seen, means / sds, 0.0)
    return FrailtyScores(loadings, loadings * residuals, d)


def design_effect(frailties: FrailtyScores) -> float:
    """The variance of the sum of a row's scores, over what it would be for independent series.

    It is at least 1, and says how many times less the series tell about a row than the likelihood
    assumes.
    """
    scores = frailties.scores
    variance = (scores.sum(axis=0) ** 2).sum()
    if_independent = max((scores**2).sum(), LEAST_VARIANCE)
    return max(float(variance / if_independent), 1.0)


def shock_share(frailties: FrailtyScores) -> float:
    """Estimate the share by the method of moments, from the products of two series' scores.

    In one row, the product for series i and j has the mean share * min(d_i, d_j) * (loading_i *
    loading_j)^2. Sorting the series by d lets a running sum add that up over all pairs.
    """
    loadings, scores, d = frailties
    observed = (scores.sum(axis=0) ** 2 - (scores**2).sum(axis=0)).sum()
    order = np.argsort(-d, axis=0)
    weights, falling = (np.take_along_axis(values, order, axis=0) for values in (loadings**2, d))
    if_all_shared = 2.0 * (weights * falling * (np.cumsum(weights, axis=0) - weights)).sum()
    return (
        float(np.clip(observed / if_all_shared, 0.0, _MOST_SHARED)) if if_all_shared > 0.0 else 0.0
    )
