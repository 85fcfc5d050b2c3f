"""The final counts of incomplete rows: their estimates, calibrated variances and paths.

A row's estimate weighs the chain ladder's against a model's forecast from the rows before it, by
their variances. The same is done as of earlier rounds, and their errors set the spread.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from .._data.data import fields_of
from ..kernels.records import Bools, Floats, Ints
from .delays import Delays, Progress
from .pooling import delay_kernel, shrunken_ratio

_REPLAYS, _SPAN = 40, 3
_PASSES = 2
_TELLING_SHARE = 0.3
_USUAL_CORRELATION = 0.01
_WIDTH, _PRIOR = 0.3, 5.0
_LARGEST_ERROR = 4.0
_WIDEN = 1.0
_LEAST = 1e-9
_LARGEST_SD = 2.0


class Prior(NamedTuple):
    """A model's one-step means and variances; NaN where it has none."""

    means: Floats
    variances: Floats
    bounds: Floats  # the largest possible counts


#: Takes the first of some rows of the triangle and their counts, NaN where missing.
Predictor = Callable[[int, Floats], Prior]


class Estimate(NamedTuple):
    """Of the open rows at one round. Each is (series, rows), with the latest row last."""

    progress: Progress
    means: Floats
    variances: Floats
    bounds: Floats


class FinalCounts(NamedTuple):
    """All that paths need. The first four are (series, rows)."""

    reported: Floats
    means: Floats
    variances: Floats
    falls: Floats  # the mean of the downward corrections to come
    correlation: Floats  # (rows, rows), of the errors within a series
    shared: float  # that between series
    bounds: Floats  # (series, rows): the largest possible counts
    n_replays: int

    def to_state(self) -> dict[str, Any]:
        keys = (
            "reported",
            "means",
            "variances",
            "falls",
            "correlation",
            "shared",
            "bounds",
            "n_replays",
        )
        return fields_of(self, keys)

    def paths(self, n_paths: int, rng: Generator) -> Floats:
        """As (series, rows, paths): Poisson rises and falls, whose means share lognormal errors."""
        falls = np.maximum(self.falls, self.reported - self.means)[:, :, None]
        rises = np.maximum((self.means - self.reported)[:, :, None] + falls, 0.0)
        moves = np.maximum(rises + falls, _LEAST)
        excess = np.maximum(self.variances[:, :, None] - moves, 0.0)
        sd = np.minimum(np.sqrt(np.log1p(excess / moves**2)), _LARGEST_SD)
        shape = *self.means.shape, n_paths
        normal = np.sqrt(1.0 - self.shared) * rng.standard_normal(shape)
        normal += np.sqrt(self.shared) * rng.standard_normal(shape[1:])
        errors = sd * (np.linalg.cholesky(self.correlation) @ normal)
        added = rng.poisson(rises * np.exp(errors - sd**2 / 2.0))
        removed = rng.poisson(falls * np.exp(-errors - sd**2 / 2.0))
        return np.clip(self.reported[:, :, None] + added - removed, 0.0, self.bounds[:, :, None])


def whole(values: Floats) -> Floats:
    """Counts whose running sums are those of some means, so that small ones are not all lost."""
    sums = np.round(np.nancumsum(values, axis=1))
    return np.where(np.isnan(values), np.nan, np.diff(sums, axis=1, prepend=0.0))


def chain_ladder(progress: Progress, least_share: float) -> Floats:
    """NaN where a smaller share is reported."""
    shares = np.where(progress.shares >= least_share, progress.shares, np.nan)
    return progress.reported / shares


def _binomial_variances(progress: Progress, levels: Floats) -> Floats:
    """Those of the chain ladder, if cases were reported independently of each other."""
    return levels * progress.unsettled / np.maximum(progress.shares, _LEAST)


def _ratio_by_series(observed: Floats, expected: Floats) -> Floats:
    """From sums by (series, rows). Each series leans on all, and each row on its neighbours."""
    kernel = delay_kernel(observed.shape[1], _WIDTH)[::-1, ::-1]
    pooled = shrunken_ratio(observed.sum(axis=0), expected.sum(axis=0), 1.0, kernel)
    if len(observed) == 1:
        return pooled[None]
    return pooled * shrunken_ratio(observed / pooled, expected, _PRIOR, kernel)


class _Replay(NamedTuple):
    """An earlier round's open rows, beside what is known of them now."""

    first: int
    progress: Progress
    outcomes: Floats  # today's chain ladder
    resolved: Floats  # the share of their variance that has gone since; 0 unless it is most


def _replays(delays: Delays, n_open: int) -> list[_Replay]:
    triangle = delays.triangle
    last = triangle.n_rows - 1
    now = delays.progress(last, np.arange(triangle.n_rows))
    outcomes, left = np.nan_to_num(chain_ladder(now, _TELLING_SHARE)), _binomial_variances(now, 1.0)
    begun = int(np.argmax(triangle.published.any(axis=0)))
    earliest = max(begun + min(triangle.n_ages, (last - begun) // 2), n_open + 1)
    step = _SPAN if last - earliest > 2 * _REPLAYS else 1
    replays = []
    for past in range(last - 1, earliest - 1, -step)[:_REPLAYS]:
        rows = np.arange(past - n_open + 1, past + 1)
        progress = delays.progress(past, rows)
        resolved = 1.0 - left[:, rows] / np.maximum(_binomial_variances(progress, 1.0), _LEAST)
        is_usable: Bools = (resolved > 0.5) & (now.shares[:, rows] >= _TELLING_SHARE)
        is_usable &= triangle.is_timed[:, rows] & (progress.unsettled > 0.0)
        if is_usable.any():
            replays.append(_Replay(rows[0], progress, outcomes[:, rows], resolved * is_usable))
    return replays


def _case_correlation(replays: list[_Replay], shape: tuple[int, ...]) -> Floats:
    """The beta-binomial's correlation between the delays of a row's cases, by (series, rows)."""
    observed, expected = np.zeros((2, *shape))
    for _, progress, outcomes, resolved in replays:
        levels = np.maximum(outcomes, 1.0)
        errors = np.nan_to_num(chain_ladder(progress, _LEAST) - outcomes)
        inflation = errors**2 / np.maximum(resolved * _binomial_variances(progress, levels), _LEAST)
        usual = _USUAL_CORRELATION * levels
        weights = (resolved > 0.0) * (progress.shares > _LEAST) * usual / (1.0 + usual) ** 2
        observed += weights * np.minimum(inflation - 1.0, levels)
        expected += weights * usual
    return _USUAL_CORRELATION * _ratio_by_series(np.maximum(observed, 0.0), expected)


def _estimate(
    first: int, progress: Progress, correlation: Floats, predict: Predictor, ceilings: Floats
) -> Estimate:
    """The best linear estimate, as in a Kalman filter. Each pass gives the model a better past."""
    ladder = np.nan_to_num(chain_ladder(progress, _LEAST))
    means = np.minimum(chain_ladder(progress, _TELLING_SHARE), ceilings)
    for _ in range(_PASSES):
        prior = predict(first, whole(means))
        expected = np.where(np.isnan(prior.means), ladder, prior.means)
        spread = np.where(np.isnan(prior.means), (1.0 + ladder) ** 2, prior.variances)
        levels = np.maximum(expected, progress.reported)
        noise = _binomial_variances(progress, levels) * (1.0 + correlation * levels)
        gains = (spread + _LEAST) / (spread + noise + _LEAST) * (progress.shares > _LEAST)
        floors = progress.reported * np.where(
            progress.falls > 0.0, 1.0 / np.maximum(progress.shares + progress.falls, 1.0), 1.0
        )
        bounds = np.where(np.isnan(prior.bounds), np.inf, prior.bounds)
        means = np.minimum(np.maximum(expected + gains * (ladder - expected), floors), bounds)
    return Estimate(progress, means, (1.0 - gains) * spread, bounds)


def _moves(estimate: Estimate) -> Floats:
    """The mean number of cases that are still to come or to go."""
    progress = estimate.progress
    return np.abs(estimate.means - progress.reported + 2.0 * progress.falls * estimate.means)


def _dependence(errors: Floats, loadings: Floats) -> tuple[Floats, float]:
    """The correlations of paths' errors, from standardised ones by (replays, series, rows).

    The loadings are the square roots of the shares of their variances that are not Poisson noise.
    """
    n_rows = errors.shape[2]
    lags = np.abs(np.arange(n_rows)[:, None] - np.arange(n_rows))
    weighted, squares = (own.reshape(-1, n_rows) for own in (errors * loadings, loadings**2))
    observed, utmost = (
        np.bincount(lags.ravel(), (own.T @ own).ravel())[1:] for own in (weighted, squares)
    )
    shapes = np.linspace(0.5, 1.0, 26)[:, None] ** np.arange(n_rows - 1)
    levels = np.clip((shapes @ observed + 0.5) / (shapes**2 @ utmost + 1.0), 0.0, 0.95)
    best = np.argmax(levels * (2.0 * shapes @ observed - levels * (shapes**2 @ utmost)))
    decay = np.linspace(0.5, 1.0, 26)[best]
    curve = np.append(1.0, min(levels[best], decay) * shapes[best])

    def between_series(values: Floats) -> float:
        return float((values.sum(axis=1) ** 2).sum() - (values**2).sum())

    shared = (between_series(errors * loadings) + 0.5) / (between_series(loadings**2) + 1.0)
    return curve[lags], float(np.clip(shared, 0.0, 1.0))


def final_counts(delays: Delays, rows: Ints, predict: Predictor) -> FinalCounts:
    """Those of the triangle's open rows, which are its last."""
    progress, replays = delays.progress(int(rows[-1]), rows), _replays(delays, rows.size)
    shape = progress.shares.shape
    correlation = _case_correlation(replays, shape)
    bounds = predict(int(rows[0]), np.full(shape, np.nan)).bounds
    is_bounded = np.isfinite(bounds).any(axis=1, keepdims=True)
    ceilings = np.where(
        is_bounded, np.nan_to_num(delays.triangle.standing).max(axis=(1, 2))[:, None], np.inf
    )
    now = _estimate(int(rows[0]), progress, correlation, predict, ceilings)

    errors, variances, moves = np.zeros((3, len(replays), *shape))
    for i, replay in enumerate(replays):
        then = _estimate(replay.first, replay.progress, correlation, predict, ceilings)
        errors[i] = (replay.outcomes - then.means) * (replay.resolved > 0.0)
        variances[i], moves[i] = then.variances * replay.resolved, _moves(then) * replay.resolved
    weights = np.minimum(variances, 1.0)  # A count that is nearly certain tells little of a spread.
    scales = np.ones(shape)
    for _ in range(3):
        squares = np.minimum(errors**2 / np.maximum(variances, 1.0), _LARGEST_ERROR**2 * scales)
        scales = _ratio_by_series(squares.sum(axis=0), weights.sum(axis=0))
    variances = np.maximum(scales * variances, _LEAST)
    standardised = np.clip(errors / np.sqrt(variances), -_LARGEST_ERROR, _LARGEST_ERROR)
    loadings = np.sqrt(np.maximum(1.0 - moves / variances, 0.0)) * (weights > 0.0)
    return FinalCounts(
        progress.reported,
        now.means,
        _WIDEN * scales * now.variances,
        progress.falls * now.means,
        *_dependence(standardised, loadings),
        now.bounds,
        len(replays),
    )
