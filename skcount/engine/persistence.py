"""How fast a model forgets: the growth of its mean over one period."""

import numpy as np

from ..kernels.constraints import FEEDBACK_ROOTS, PERSISTENCE, PERSISTENCE_BELOW, ROOTS, TINY_GROWTH
from ..kernels.records import SLACK, Floats
from .layout import Layout
from .rows import Rows, zero_chances

#: Beyond this lag, finding eigenvalues takes longer than a fit.
_LONGEST_EXACT = 200


def season_means(layout: Layout, rows: Rows, values: Floats) -> Floats:
    """The means of ``values``, whose last axis is time, in each season."""
    period = layout.spec.period
    seasons = (rows.first + np.arange(values.shape[-1])) % period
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


def radius(psi: Floats) -> tuple[float, Floats]:
    """The spectral radius of a period's transition, and its derivative in ``psi``."""
    period, order = psi.shape
    partial = [np.eye(order)]
    for season in range(period):
        partial.append(np.vstack([psi[season] @ partial[-1], partial[-1][:-1]]))
    if not np.isfinite(partial[-1]).all():
        return np.inf, np.zeros(psi.shape)
    values, vectors = np.linalg.eig(partial[-1])
    top = np.argmax(np.abs(values))
    size = float(np.abs(values[top]))
    slopes = np.zeros(psi.shape)
    if size < TINY_GROWTH:
        return size, slopes
    duals, lefts = np.linalg.eig(partial[-1].T)
    right = vectors[:, top]
    left = lefts[:, np.argmin(np.abs(duals - values[top]))]
    overlap = left @ right  # Zero at a repeated eigenvalue, where the slope is infinite.
    left = left / (overlap if abs(overlap) > 1e-8 else 1e-8) * np.conj(values[top]) / size
    for season in reversed(range(period)):
        slopes[season] = np.real(left[0] * (partial[season] @ right))
        left = left[0] * psi[season] + np.append(left[1:], 0.0)
    return size, slopes


def step_persistence(psi: Floats) -> float:
    """The spectral radius, as a factor for one step."""
    if len(psi) == 1 and (psi.min() >= 0.0 or psi.size > _LONGEST_EXACT):  # A quick upper bound.
        return float(np.abs(psi).sum() ** (1.0 / psi.size))
    return radius(psi)[0] ** (1.0 / len(psi))


def constrain_roots(layout: Layout, theta: Floats, values: Floats, normals: Floats) -> None:
    """Under the log link, keep every root of the feedback and of the whole recursion stable.

    The first governs the filter of observed counts, and the second simulated paths. That of a
    periodic recursion is bounded by ``constrain_radius``.
    """
    model = layout.model
    if layout.seasonal:
        if model.mean_lags.size:
            longest = model.mean_lags[-1]
            size, slopes = radius(feedback_coefficients(layout, theta)[:, :longest])
            if size > TINY_GROWTH:
                values[FEEDBACK_ROOTS] = np.log(size) + SLACK
                by_lag = slopes.T[model.mean_lags - 1] / size
                np.add.at(normals[FEEDBACK_ROOTS], model.mean_at, by_lag)
        return
    feedback = [(model.mean_lags, model.mean_at[:, 0])]
    whole = [(model.obs_lags, model.obs_at[:, 0]), *feedback]
    for which, parts in ((FEEDBACK_ROOTS, feedback), (ROOTS, whole)):
        lags, at = (np.concatenate(own) for own in zip(*parts, strict=True))
        psi = np.bincount(lags - 1, theta[at]).astype(float)
        if np.abs(psi).sum() < 1.0:  # Every root is stable then.
            continue
        values[which], slopes = _largest_root(psi)
        normals[which, at] = slopes[lags - 1]


def _largest_root(psi: Floats) -> tuple[float, Floats]:
    """The constraint on an autoregression's roots, and its gradient in the coefficients."""
    if (
        psi.size > _LONGEST_EXACT
    ):  # So many roots lie all round the circle, and this is all but exact.
        return np.abs(psi).sum() - (1.0 - SLACK), np.sign(psi)
    roots = np.roots(np.append(1.0, -psi))
    # Roots at 1 and -1 have linear constraints, which the solver must not meet twice.
    roots = roots[(roots.imag != 0.0) | (np.abs(roots) >= 1.0)]
    if not roots.size:
        return -1.0, np.zeros(psi.size)
    top = roots[np.argmax(np.abs(roots))]
    lags = np.arange(1, psi.size + 1)
    powers = complex(top) ** -lags
    # From 1 = sum psi_k root^-k. The divisor is zero at a repeated root.
    slopes = powers / ((lags * psi) @ powers or 1e-8)
    return np.log(np.abs(top)) + SLACK / psi.size, slopes.real


def constrain_radius(
    layout: Layout, rows: Rows, theta: Floats, values: Floats, normals: Floats
) -> None:
    """Fill in the stationarity constraint of any model."""
    model, period = layout.model, layout.spec.period
    if model.log_link and not layout.seasonal:  # The sum of the coefficients lies within -1 and 1.
        normals[PERSISTENCE, model.obs_at[:, 0]] = normals[PERSISTENCE, model.mean_at[:, 0]] = 1.0
        normals[PERSISTENCE_BELOW] = -normals[PERSISTENCE]
        both = [PERSISTENCE, PERSISTENCE_BELOW]
        values[both] = normals[both] @ theta - (1.0 - SLACK)
        return
    chances, jacobian = zero_chances(layout, rows, theta)
    w = season_means(layout, rows, chances)
    size, slopes = radius(lag_coefficients(layout, theta, w))
    if size < TINY_GROWTH:
        return
    values[PERSISTENCE], slopes = np.log(size) + SLACK, slopes.T / size
    np.add.at(normals[PERSISTENCE], model.obs_at, slopes[model.obs_lags - 1] * _kept(layout, w))
    np.add.at(normals[PERSISTENCE], model.mean_at, slopes[model.mean_lags - 1])
    if not (model.log_link or layout.spec.thinning):
        by_season = np.zeros(period)
        earlier = (np.arange(period) - model.obs_lags[:, None]) % period
        np.add.at(by_season, earlier, -slopes[model.obs_lags - 1] * theta[model.obs_at])
        normals[PERSISTENCE, layout.zeros] = season_means(layout, rows, jacobian) @ by_season
