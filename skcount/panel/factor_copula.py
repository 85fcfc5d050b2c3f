"""Shocks that series share: a few common factors, found in residuals and put into paths.

Each series has a standard normal score at each time, and each factor adds its loading times a
shock to that. The cost is linear in the number of series.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.linalg import toeplitz
from scipy.special import ndtri

from ..kernels.records import Floats

#: Factors are learnt from at most this many of the latest rows: five years of weeks.
WINDOW = 260
#: More factors than this add little to the variance of a sum.
_MOST_FACTORS = 8
#: A factor counts if its eigenvalue is this far above the largest that noise gives.
_CLEARLY = 1.1
#: Residuals are cut at this many standard deviations, so that one outlier makes no factor.
_LARGEST_RESIDUAL = 5.0
#: A series' loadings lean on the average ones, with the weight of this many rows.
_PRIOR_ROWS = 10
#: Series above this quantile of size count as that large, so that no few speak for all.
_LARGE_SERIES = 0.9
#: No series is wholly determined by the others.
_MOST_SHARED = 0.98
#: Fewer rows than this say nothing about a correlation.
FEWEST_FOR_CORRELATION = 4
#: The shocks' autocorrelation is fitted to the lags below this, whatever the horizon. Later ones
#: are mostly noise.
_FITTED_LAGS = 12
#: Longer horizons are cut into blocks of this many steps, since a block costs its square.
_BLOCK = 256
#: Keeps a correlation matrix positive definite.
_RIDGE = 1e-6


class Factors(NamedTuple):
    loadings: Floats  # (series, factors), of the residuals
    #: The correlation of a factor's shocks at lags from 0.
    autocorrelation: Floats


def _clear_loadings(scaled: Floats) -> Floats:
    """The loadings of the factors that stand out from noise, for columns of unit variance."""
    from sklearn.decomposition import FactorAnalysis  # It is slow to import.

    n_rows, n_series = scaled.shape
    gram = scaled.T @ scaled if n_series < n_rows else scaled @ scaled.T
    noise_edge = (1.0 + np.sqrt(n_series / n_rows)) ** 2  # of Marchenko and Pastur
    n_clear = int((np.linalg.eigvalsh(gram / n_rows) > _CLEARLY * noise_edge).sum())
    if not n_clear:
        return np.empty((n_series, 0))
    # It stops at a gain of a hundredth a series, well within the estimates' own noise.
    analysis = FactorAnalysis(min(n_clear, _MOST_FACTORS), tol=0.01 * n_series, random_state=0)
    return np.asarray(analysis.fit(scaled).components_.T)


def _between_series(weights: Floats, later: Floats, earlier: Floats) -> float:
    """The sum, over rows and over pairs of different series, of their weighted products."""
    both = ((later @ weights) * (earlier @ weights)).sum()
    return float(both - (later * earlier).sum(axis=0) @ (weights**2).sum(axis=1))


def _autocorrelation(z: Floats, loadings: Floats, n_lags: int) -> Floats:
    """That of the common shocks, from pairs of different series, as level * decay^(lag - 1).

    A series' own model cannot tell a common drift from its own noise, and follows it too slowly.
    Residuals of several series then keep their sign together, and so do forecast errors.
    """
    lags = np.arange(1, min(n_lags, len(z) // FEWEST_FOR_CORRELATION))
    at_once = _between_series(loadings, z, z)
    curve = np.zeros(_BLOCK)
    curve[0] = 1.0
    if not lags.size or at_once <= 0.0:
        return curve
    sample = np.array([_between_series(loadings, z[lag:], z[:-lag]) for lag in lags]) / at_once
    decays = np.linspace(0.0, 0.95, 20)
    shapes = decays[:, None] ** (lags - 1)
    # A level of at most the decay is that of an autoregression plus noise.
    levels = np.clip(shapes @ sample / (shapes**2).sum(axis=1), 0.0, decays)
    best = np.argmin(((levels[:, None] * shapes - sample) ** 2).sum(axis=1))
    curve[1:] = levels[best] * decays[best] ** np.arange(_BLOCK - 1)
    return curve


def _with_sampling_error(factors: Factors, n_rows: int) -> Factors:
    """Allow for what so many rows cannot show of slow shocks.

    A sample's autocorrelation r is too low by (1 + 4 r) / n (Marriott and Pope, 1954). It gets a
    standard error more, since too quick a decay costs an interval more than too slow a one. And the
    shocks' mean over the sample has gone into the series' levels. So it is missing from the
    residuals, and all later errors share it: twice its variance is added at every lag.
    """
    curve = factors.autocorrelation.copy()
    if not curve[2]:
        return factors
    decay = curve[2] / curve[1]
    bias, error = (1.0 + 4.0 * decay) / n_rows, np.sqrt((1.0 - decay**2) / n_rows)
    decay = min(decay + bias + error, _MOST_SHARED)
    curve[1:] = curve[1] * decay ** np.arange(curve.size - 1)
    lasting = 2.0 * min((1.0 + 2.0 * curve[1] / (1.0 - decay)) / n_rows, 1.0)
    return Factors(factors.loadings * np.sqrt(1.0 + lasting), (curve + lasting) / (1.0 + lasting))


def _faint_loading(residuals: Floats, sds: Floats, loadings: Floats) -> float:
    """The loading, the same for all series, that gives their sum the errors that it had.

    A correlation too faint to stand out still widens a sum of many series. So do a bias that they
    share, and rare bursts that come together.
    """
    sizes = sds.mean(axis=0)
    sds = sds * np.minimum(np.quantile(sizes, _LARGE_SERIES) / sizes, 1.0)
    errors, variances = residuals * sds, sds**2
    # Each row's sums over pairs of different series.
    observed = errors.sum(axis=1) ** 2 - (errors**2).sum(axis=1)
    explained = ((sds @ loadings) ** 2).sum(axis=1) - variances @ (loadings**2).sum(axis=1)
    if_identical = sds.sum(axis=1) ** 2 - variances.sum(axis=1)
    variance = variances.sum(axis=1) + np.maximum(explained, 0.0)
    unexplained = np.clip(
        (observed - explained) / variance, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL**2
    )
    return float(
        np.sqrt(np.clip(unexplained.sum() / max((if_identical / variance).sum(), _RIDGE), 0.0, 1.0))
    )


def common_factors(
    errors: Floats, sds: Floats, cautious: bool, saved_horizon: int | None = None
) -> Factors:
    """From one-step errors and their standard deviations.

    Both are (rows, series), and an error is NaN where there is none. If ``cautious``, the factors
    allow for their own sampling error. A forecast that was saved up to format 8 gives its
    ``saved_horizon``, on which its sums depend.
    """
    n_lags = _FITTED_LAGS if saved_horizon is None else min(saved_horizon, _BLOCK)
    seen = ~np.isnan(errors) & (sds > 0.0)
    known = (seen & (np.abs(errors) > _RIDGE * sds)).sum(axis=0) >= FEWEST_FOR_CORRELATION
    if known.sum() < 2:
        return Factors(np.empty((known.size, 0)), np.ones(1))
    cells = np.ix_(seen[:, known].any(axis=1), known)
    seen, sds = seen[cells], np.where(seen, sds, 0.0)[cells]
    residuals = np.divide(errors[cells], sds, out=np.zeros(seen.shape), where=seen)
    z = np.clip(residuals, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
    n_rows = seen.sum(axis=0)
    size = np.sqrt((z**2).sum(axis=0) / n_rows)
    z /= size

    coverage = np.sqrt(n_rows / len(z))
    clear = _clear_loadings(z / coverage) / coverage[:, None]
    usual = n_rows @ clear / n_rows.sum()
    clear += (_PRIOR_ROWS / (n_rows + _PRIOR_ROWS) * (1.0 - coverage**2))[:, None] * (usual - clear)
    faint = _faint_loading(residuals, sds, clear)
    loadings = np.tile(np.append(usual, faint), (known.size, 1))
    loadings[known, :-1] = clear
    curve = _autocorrelation(z, loadings[known], n_lags)
    if not cautious:
        return Factors(loadings, curve)
    # Loadings fit some noise too, which has no memory. The plain sum of the series is free of that.
    of_sum = _autocorrelation(z, np.ones((z.shape[1], 1)), n_lags)
    factors = Factors(loadings, max(curve, of_sum, key=lambda by_lag: by_lag[:n_lags].sum()))
    return _with_sampling_error(factors, len(z)) if n_lags > 2 else factors


class Shocks(NamedTuple):
    """Draws of the factors, which all series of a forecast share."""

    draws: Floats  # (factors, steps, paths)
    correlation: Floats  # between the steps of a block
    #: Whether all steps get one share of them, as in forecasts that were saved up to format 8.
    has_one_share: bool = False


def draw_shocks(factors: Factors, h: int, n_paths: int, rng: Generator) -> Shocks:
    correlation = toeplitz(factors.autocorrelation[:h])
    draws = rng.standard_normal((factors.loadings.shape[1], h, n_paths))
    root = np.linalg.cholesky(correlation)
    for begin in range(0, h, len(root)):
        block = draws[:, begin : begin + len(root)]
        block[:] = root[: block.shape[1], : block.shape[1]] @ block
    return Shocks(draws, correlation)


def with_shocks(paths: Floats, loadings: Floats, shocks: Shocks, rng: Generator) -> Floats:
    """One series' paths, as (steps, paths), with each step's counts in a new order.

    So each step keeps its distribution exactly. A shock carries on to later steps as the series'
    own do.
    """
    if not loadings.any() or paths.shape[1] < 2:
        return paths
    common = np.tensordot(loadings, shocks.draws, 1) / np.linalg.norm(loadings)
    size = len(shocks.correlation)
    blocks = [slice(begin, begin + size) for begin in range(0, len(paths), size)]
    strength = float(loadings @ loadings)
    return np.concatenate(
        [_reordered(paths[block], strength, common[block], shocks, rng) for block in blocks]
    )


def _reordered(
    paths: Floats, strength: float, common: Floats, shocks: Shocks, rng: Generator
) -> Floats:
    h, n = paths.shape
    order = np.argsort(paths + rng.random(paths.shape), axis=1)  # Ties fall at random.
    counts = np.take_along_axis(paths, order, axis=1)
    normal = ndtri((np.arange(n) + 0.5) / n)
    normal /= normal.std()
    scores = np.empty(paths.shape)
    np.put_along_axis(scores, order, normal[None], axis=1)

    # Coarse counts show only part of a score's correlation, so the score needs more of it.
    # Each step goes by itself and those before it, so that later steps change nothing in it.
    explained, variances = (counts @ normal / n) ** 2, counts.var(axis=1)
    shown = np.cumsum(explained) / np.maximum(np.cumsum(variances), _RIDGE)
    if shocks.has_one_share:
        shown[:] = shown[-1]
    share = np.minimum(strength / np.maximum(shown, _RIDGE), _MOST_SHARED)[:, None]
    response = np.linalg.cholesky(scores @ scores.T / n + _RIDGE * np.eye(h))
    shared = share * ((response @ shocks.correlation[:h, :h]) * response).sum(axis=1, keepdims=True)
    kept = np.sqrt(np.maximum(1.0 - shared, (1.0 - _MOST_SHARED) * shared))
    mixed = np.sqrt(share) * (response @ common) + kept * scores

    result = np.empty(paths.shape)
    np.put_along_axis(result, np.argsort(mixed, axis=1), counts, axis=1)
    return result
