"""How fast a model forgets: the growth of its mean over one period."""

import numpy as np

from ..kernels.records import Floats
from ..kernels.roots import LONGEST_EXACT, radius
from .layout import Layout
from .rows import Rows


def season_means(layout: Layout, rows: Rows, values: Floats) -> Floats:
    """The means of ``values``, whose last axis is time, in each season."""
    period = layout.spec.period
    seasons = rows.season_of_each() % period
    means = np.zeros((period, *values.shape[:-1]))
    np.add.at(means, seasons, values.T)
    return means.T / np.maximum(np.bincount(seasons, minlength=period), 1)


def _kept(layout: Layout, w: Floats) -> Floats:
    """For each obs coefficient, the share of the lagged intensity that shows up as counts."""
    model = layout.model
    if model.log_link or layout.spec.thinning:
        return np.ones(model.obs_at.shape)
    return 1.0 - w[(np.arange(w.size) - model.obs_lags[:, None]) % w.size]


def lag_coefficients(layout: Layout, theta: Floats, w: Floats) -> Floats:
    """The autoregression that the mean intensity follows, as (seasons, lags); w is by season."""
    model = layout.model
    psi = np.zeros((layout.spec.period, model.pad))
    psi[:, model.obs_lags - 1] += (theta[model.obs_at] * _kept(layout, w)).T
    psi[:, model.mean_lags - 1] += theta[model.mean_at].T
    return psi


def feedback_coefficients(layout: Layout, theta: Floats) -> Floats:
    """The autoregression that the predictor follows once the counts are given, likewise."""
    model = layout.model
    psi = np.zeros((layout.spec.period, model.pad))
    psi[:, model.mean_lags - 1] = theta[model.mean_at].T
    return psi


def step_persistence(psi: Floats, exact: bool = False) -> float:
    """The spectral radius, as a factor for one step."""
    if (psi == psi[0]).all():
        psi = psi[:1]
    if psi.size == 1 or psi.shape[1] > LONGEST_EXACT:  # At long lags this is all but exact.
        return float(np.abs(psi).sum() ** (1.0 / psi.size))
    if len(psi) == 1 and psi.min() >= 0.0 and not exact:  # A quick bound, on the same side of 1.
        return float(psi.sum() ** (1.0 / psi.size))
    return radius(psi)[0] ** (1.0 / len(psi))
