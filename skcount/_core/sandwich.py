"""The middle of a sandwich covariance: the variance of a sum of scores."""

import math

from ..kernels.records import Floats


def newey_west_lags(n_obs: int) -> int:
    """The usual number of lags for so many counts (Newey and West, 1994)."""
    return math.floor(4.0 * (n_obs / 100.0) ** (2.0 / 9.0))


def score_variance(scores: Floats, n_lags: int) -> Floats:
    """The variance of the summed scores, as (parameters, parameters), by Newey and West (1987).

    It adds the autocovariances up to ``n_lags``, under Bartlett weights. ``scores`` is (parameters,
    rows), with zeros in rows that have no count, so that the others keep their distances in time.
    """
    variance = scores @ scores.T
    for lag in range(1, n_lags + 1):
        products = scores[:, lag:] @ scores[:, :-lag].T
        variance += (1.0 - lag / (n_lags + 1.0)) * (products + products.T)
    return variance
