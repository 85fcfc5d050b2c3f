"""A factor copula, which makes the simulated paths of a panel's series rise and fall together.

Series are fitted and simulated independently, but real ones share shocks, which widen their sum.
``common_factors`` finds a few factors in the standardised one-step residuals,

    residual[t, i] = sum_k loadings[i, k] * shock[t, k] + noise[t, i],

where the shocks have unit variance and may be autocorrelated. ``draw_shocks`` simulates future
shocks. ``with_shocks`` turns one series' paths into normal scores, mixes the shocks into those, and
reorders each step's counts to match. The cost is linear in the number of series.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.linalg import toeplitz
from scipy.special import ndtri

from ..kernels.records import Floats

#: Factors are learnt from at most this many of the latest rows, which is five years of weeks. It
#: was set by hand: more rows cost time and memory, and fewer make the loadings noisier.
WINDOW = 260
#: The most factors to fit. Further ones add little to the variance of a sum.
_MOST_FACTORS = 8
#: A factor counts if its eigenvalue is this many times the largest that noise gives in a large
#: sample. The margin was set by hand, since in a finite sample noise can pass that edge.
_CLEARLY = 1.1
#: Residuals are clipped at this many standard deviations, so that one outlier makes no factor.
#: Ordinary residuals hardly ever reach it.
_LARGEST_RESIDUAL = 5.0
#: The loadings of a series with gaps are shrunk towards the average ones, which count for this many
#: rows. It was set by hand, so that only series with few rows move much.
_PRIOR_ROWS = 10
#: In the error of the sum, series above this quantile of size count as only that large. A few large
#: series would otherwise decide it. The quantile was set by hand.
_LARGE_SERIES = 0.9
#: The largest share of a score's variance that the factors explain, and the slowest decay of their
#: shocks. It only has to be a little below 1, where a series would be wholly determined by the
#: others and a shock would never fade.
_MOST_SHARED = 0.98
#: Fewer rows than this say nothing about a correlation: the standard error of Fisher's z is 1 /
#: sqrt(n - 3).
FEWEST_FOR_CORRELATION = 4
#: The shocks' autocorrelation is fitted to the lags below this, whatever the horizon. Later ones
#: are mostly noise. The number was set by hand.
_FITTED_LAGS = 12
#: Longer horizons are cut into independent blocks of this many steps, since a block's correlation
#: matrix grows as its square. Only its order of magnitude matters.
_BLOCK = 256
#: Keeps a correlation matrix positive definite, and divisors above 0. Any tiny value would do.
_RIDGE = 1e-6


class Factors(NamedTuple):
    """The common factors of a panel's standardised residuals."""

    loadings: Floats  # (series, factors), of the residuals
    #: (lags,): the autocorrelation of the shocks from lag 0, which is the same for all factors.
    autocorrelation: Floats


def _clear_loadings(scaled: Floats) -> Floats:
    """The loadings of the factors that stand out from noise, as (series, factors).

    ``scaled`` is (rows, series), and its columns have unit variance.
    """
    from sklearn.decomposition import FactorAnalysis  # It is slow to import.

    n_rows, n_series = scaled.shape
    gram = scaled.T @ scaled if n_series < n_rows else scaled @ scaled.T
    noise_edge = (1.0 + np.sqrt(n_series / n_rows)) ** 2  # Marchenko and Pastur's upper edge
    n_clear = int((np.linalg.eigvalsh(gram / n_rows) > _CLEARLY * noise_edge).sum())
    if not n_clear:
        return np.empty((n_series, 0))
    # It stops at a gain in log-likelihood of 0.01 a series, well within the noise of the estimates.
    analysis = FactorAnalysis(min(n_clear, _MOST_FACTORS), tol=0.01 * n_series, random_state=0)
    return np.asarray(analysis.fit(scaled).components_.T)


def _between_series(weights: Floats, later: Floats, earlier: Floats) -> float:
    """The sum of the products of residuals, over rows and over pairs of different series.

    ``later`` and ``earlier`` are (rows, series), and ``weights`` is (series, factors). The pair (i,
    j) has the weight ``weights[i] @ weights[j]``. All pairs are summed at once, and those of a
    series with itself are then subtracted, so the cost is linear in the number of series.
    """
    both = ((later @ weights) * (earlier @ weights)).sum()
    return float(both - (later * earlier).sum(axis=0) @ (weights**2).sum(axis=1))


def _autocorrelation(z: Floats, loadings: Floats, n_lags: int) -> Floats:
    """The autocorrelation of the common shocks, at the lags from 0 to ``_BLOCK - 1``.

    ``z`` has the standardised residuals, as (rows, series). The sample autocorrelation below
    ``n_lags`` comes from pairs of different series, which share only the shocks. The curve
    ``level * decay ** (lag - 1)`` is fitted to it by least squares, on a grid of decays.

    The shocks are autocorrelated because the model of one series cannot tell a common drift from
    its own noise, and follows it too slowly. Residuals of several series then keep their sign
    together, and so do forecast errors.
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
    # An AR(1) plus white noise has a level of at most its decay.
    levels = np.clip(shapes @ sample / (shapes**2).sum(axis=1), 0.0, decays)
    best = np.argmin(((levels[:, None] * shapes - sample) ** 2).sum(axis=1))
    curve[1:] = levels[best] * decays[best] ** np.arange(_BLOCK - 1)
    return curve


def _with_sampling_error(factors: Factors, n_rows: int) -> Factors:
    """Make the shocks larger and slower, to allow for what ``n_rows`` rows cannot show.

    There are three corrections.

    - A sample's autocorrelation r is too low by (1 + 4 r) / n (Marriott and Pope, 1954), so the
      decay is raised by that.
    - It is raised by a standard error more, since too quick a decay harms an interval more than too
      slow a one.
    - The shocks' mean over the sample has gone into the series' levels. So it is missing from the
      residuals, and all later errors share it. Twice its variance is added at every lag.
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
    """The loading of one more factor, the same for all series, that explains their sum's errors.

    A correlation that is too faint to stand out still widens a sum of many series. So do a bias
    that they share, and rare bursts that come together. The squared loading is the covariance
    between series that ``loadings`` leave unexplained, as a share of what perfect correlation would
    give.

    ``residuals`` (standardised) and ``sds`` are (rows, series), with 0 where there is no count.
    ``loadings`` is (series, factors).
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
    """Estimate the common factors of a panel's one-step errors.

    Parameters
    ----------
    errors, sds : ndarray of shape (rows, series)
        Each count less its one-step mean, or NaN where there is no count; and the standard
        deviation of its one-step distribution.
    cautious : bool
        Whether to allow for the sampling error of the factors.
    saved_horizon : int, optional
        The horizon of a forecast that was saved in format 8 or before. It sets the number of lags
        to fit, so that such a forecast keeps its sums.

    Returns
    -------
    Factors
        The factors that stand out, and last the one from ``_faint_loading``. A series with too few
        errors gets the average loadings. There is no factor if fewer than two series have enough.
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

    # Missing residuals are 0, which lowers both a column's variance and its loadings. Undo both.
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
    # The loadings fit some noise too, which lowers the autocorrelation. The plain sum of the series
    # is free of that, so the slower of the two curves is taken.
    of_sum = _autocorrelation(z, np.ones((z.shape[1], 1)), n_lags)
    factors = Factors(loadings, max(curve, of_sum, key=lambda by_lag: by_lag[:n_lags].sum()))
    return _with_sampling_error(factors, len(z)) if n_lags > 2 else factors


class Shocks(NamedTuple):
    """Draws of the factors, which all series of a forecast share."""

    draws: Floats  # (factors, steps, paths)
    correlation: Floats  # (steps, steps), between the steps of a block
    #: Whether the shocks have the same share in all steps, as in forecasts saved up to format 8.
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
    """One series' paths, as (steps, paths), with each step reordered to follow the shocks.

    Reordering keeps the distribution of each step exactly. ``loadings`` has the series' loading on
    each factor, and ``rng`` only breaks ties.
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
    """Reorder one block of a series' paths.

    Parameters
    ----------
    paths : ndarray of shape (steps, paths)
        The simulated counts.
    strength : float
        The sum of the series' squared loadings: the share of its residuals' variance that is
        common.
    common : ndarray of shape (steps, paths)
        The factors' shocks, combined by the series' loadings and scaled to unit variance.
    shocks : Shocks
        Gives the correlation of ``common`` between steps.
    rng : Generator
        Breaks ties between equal counts.

    Returns
    -------
    ndarray of shape (steps, paths)
        The same counts in each step, in the order of a mixture of their normal scores and the
        shocks.

    Notes
    -----
    The Cholesky factor of the scores' correlation between steps says how an innovation at one step
    carries on to later ones. The common shocks are passed through it, so that they last as the
    series' own shocks do.
    """
    h, n = paths.shape
    order = np.argsort(paths + rng.random(paths.shape), axis=1)  # Ties fall at random.
    counts = np.take_along_axis(paths, order, axis=1)
    normal = ndtri((np.arange(n) + 0.5) / n)
    normal /= normal.std()
    scores = np.empty(paths.shape)
    np.put_along_axis(scores, order, normal[None], axis=1)

    # Small counts show only part of the correlation of their scores, so the scores need more of it.
    # Each step uses only itself and earlier steps, so that a longer horizon does not change it.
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
