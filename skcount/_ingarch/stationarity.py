"""How fast a model forgets: the growth of its mean over one period.

``psi`` holds the coefficients of a periodic autoregression, as (seasons, lags), with lag 1 in the
first column. Its *roots* are the eigenvalues of its companion matrix, so it is stable if all are
smaller than 1 in size.
"""

import numpy as np

from ..kernels.constraints import LONGEST_EXACT, radius
from ..kernels.records import Floats
from .parameters import Layout
from .passes import Inputs

#: Up to this lag, eigenvalues are quicker than bisection.
_FEW_LAGS = 30
#: Halvings that find a root's size to about 1e-12, which is 2^-40.
_HALVINGS = 40


def season_means(layout: Layout, rows: Inputs, values: Floats) -> Floats:
    """The means of ``values``, whose last axis is time, in each season."""
    period = layout.spec.period
    seasons = rows.season_of_each() % period
    means = np.zeros((period, *values.shape[:-1]))
    np.add.at(means, seasons, values.T)
    return means.T / np.maximum(np.bincount(seasons, minlength=period), 1)


def _not_zeroed_share(layout: Layout, w: Floats) -> Floats:
    """For each obs coefficient, as (lags, seasons), 1 - w in the season of its lagged count.

    That is the lagged count's mean over its intensity. The share is taken as 1 under a signed link,
    where the mean is not linear in it, and in an INAR, whose extra zeros affect only arrivals.
    """
    model = layout.model
    if model.signed or layout.spec.thinning:
        return np.ones(model.obs_at.shape)
    return 1.0 - w[(np.arange(w.size) - model.obs_lags[:, None]) % w.size]


def lag_coefficients(layout: Layout, theta: Floats, w: Floats) -> Floats:
    """The autoregression that the mean intensity follows, as (seasons, lags); w is by season."""
    model = layout.model
    psi = np.zeros((layout.spec.period, model.pad))
    psi[:, model.obs_lags - 1] += (theta[model.obs_at] * _not_zeroed_share(layout, w)).T
    psi[:, model.mean_lags - 1] += theta[model.mean_at].T
    return psi


def feedback_coefficients(layout: Layout, theta: Floats) -> Floats:
    """The autoregression that the predictor follows given the counts, as (seasons, lags)."""
    model = layout.model
    psi = np.zeros((layout.spec.period, model.pad))
    psi[:, model.mean_lags - 1] = theta[model.mean_at].T
    return psi


def has_roots_within(coefficients: Floats, size: float) -> bool:
    """Whether all roots of an autoregression are smaller than ``size``, by the Schur-Cohn test."""
    scaled = np.trim_zeros(coefficients, "b")
    scaled = scaled * size ** -np.arange(1.0, scaled.size + 1)
    if np.abs(scaled).sum() < 1.0:
        return True
    if scaled.sum() >= 1.0:
        return False
    while scaled.size:
        last, others = scaled[-1], scaled[:-1]
        if not abs(last) < 1.0:
            return False
        scaled = (others + last * others[::-1]) / (1.0 - last**2)
    return True


def _largest_root(coefficients: Floats) -> float:
    """The size of an autoregression's largest root, at any order."""
    coefficients = np.trim_zeros(coefficients, "b")
    if not coefficients.size:
        return 0.0
    low = float(abs(coefficients[-1]) ** (1.0 / coefficients.size))  # the roots' geometric mean
    high = max(1.0, float(np.abs(coefficients).sum()))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2.0
        if has_roots_within(coefficients, middle):
            high = middle
        else:
            low = middle
    return high


def step_persistence(psi: Floats, exact: bool = False) -> float:
    """The spectral radius of a period's transition, as a factor for one step.

    A rough value, from the sum of the coefficients' sizes, is returned in two cases. One is that
    the coefficients have no seasons and none is negative, unless ``exact``. That value is on the
    same side of 1 as the true one. The other is that a lag is too long for eigenvalues, though
    without seasons ``exact`` then finds the root by bisection.
    """
    if (psi == psi[0]).all():
        psi = psi[:1]
    period, order = psi.shape
    if exact and period == 1 and order > _FEW_LAGS:
        return _largest_root(psi[0])
    is_on_the_same_side_of_one = period == 1 and psi.min(initial=0.0) >= 0.0
    if psi.size == 1 or order > LONGEST_EXACT or (is_on_the_same_side_of_one and not exact):
        return float(np.abs(psi).sum() ** (1.0 / psi.size))
    return radius(psi)[0] ** (1.0 / period)
