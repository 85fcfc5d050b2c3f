"""Good and bad rows that coupled series have together.

A negative binomial count is a Poisson one whose intensity has a gamma factor, its frailty. Gammas
add up, so series can share a part of theirs while each count keeps its distribution. Two frailties
then have the covariance ``share`` times the smaller of their variances d.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from .._core.mixtures import LEAST_VARIANCE
from ..kernels.records import Floats

#: Residuals are cut at this many standard deviations, so that one outlier sets no share.
_LARGEST_RESIDUAL = 5.0

#: No series' frailty is wholly that of the others.
_MOST_SHARED = 0.95

#: Below this dispersion a frailty is 1 for all purposes.
_LEAST_DISPERSION = 1e-12


def shared_frailties(d: Floats, share: float, rng: Generator) -> Floats:
    """Gamma factors with mean 1 and variance d, as (series, paths)."""
    shapes = 1.0 / np.maximum(d, _LEAST_DISPERSION)
    common = share * np.median(shapes, axis=1)
    order = np.argsort(common, kind="stable")
    steps = np.diff(common[order], prepend=0.0)
    shared = np.empty(d.shape)
    shared[order] = np.cumsum(rng.standard_gamma(steps[:, None], d.shape), axis=0)
    unshared = np.maximum(shapes - common[:, None], 0.0)
    return (shared + rng.standard_gamma(unshared)) / (unshared + common[:, None])


class FrailtyScores(NamedTuple):
    """What each count says about its frailty; 0 where it is missing."""

    loadings: Floats  # how far its standardised residual moves with the frailty
    scores: Floats  # that residual times the loading
    d: Floats


def frailty_scores(y: Floats, means: Floats, variances: Floats, d: Floats) -> FrailtyScores:
    seen, sds = ~np.isnan(y), np.sqrt(np.maximum(variances, LEAST_VARIANCE))
    residuals = np.clip(np.where(seen, y - means, 0.0) / sds, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
    loadings = np.where(seen, means / sds, 0.0)
    return FrailtyScores(loadings, loadings * residuals, d)


def design_effect(frailties: FrailtyScores) -> float:
    """How many times less the series tell about a row than they would if independent."""
    scores = frailties.scores
    variance = (scores.sum(axis=0) ** 2).sum()
    if_independent = max((scores**2).sum(), LEAST_VARIANCE)
    return max(float(variance / if_independent), 1.0)


def shock_share(frailties: FrailtyScores) -> float:
    """The share that gives pairs of series the products of residuals that they had."""
    loadings, scores, d = frailties
    observed = (scores.sum(axis=0) ** 2 - (scores**2).sum(axis=0)).sum()
    order = np.argsort(-d, axis=0)
    weights, falling = (np.take_along_axis(values, order, axis=0) for values in (loadings**2, d))
    if_all_shared = 2.0 * (weights * falling * (np.cumsum(weights, axis=0) - weights)).sum()
    return (
        float(np.clip(observed / if_all_shared, 0.0, _MOST_SHARED)) if if_all_shared > 0.0 else 0.0
    )
