"""What the errors of past nowcasts say about the spread of this one."""

from typing import NamedTuple

import numpy as np

from ..kernels.records import Floats, Ints
from .delays import LEAST, Delays, Progress
from .estimates import Estimate
from .pooling import delay_kernel, shrunken_ratio

_REPLAYS = 150
_TELLING_SHARE = 0.5
_USUAL_CORRELATION = 0.01
_WIDTH, _PRIOR = 0.3, 5.0
_LARGEST_ERROR = 4.0
_HALF_LIFE = 1000.0


class Replays(NamedTuple):
    """The open rows of earlier rounds. All but ``rows`` are (rounds, series, rows)."""

    rows: Ints  # (rounds, rows), in the triangle
    progress: Progress
    outcomes: Floats  # today's chain ladder
    resolved: Floats  # the share of their variance that has gone since; 0 unless it is most

    @property
    def n_checked(self) -> int:
        return int(self.resolved.any(axis=(1, 2)).sum())

    def of_rows(self, values: Floats) -> Floats:
        """From values by (series, rows of the triangle)."""
        return np.moveaxis(values[:, self.rows], 0, 1)


def replays_of(delays: Delays, now: Progress, n_open: int) -> Replays:
    """``now`` is that of all the triangle's rows."""
    triangle = delays.triangle
    last, begun = triangle.n_rows - 1, int(np.argmax(triangle.published.any(axis=0)))
    # The first rounds had seen too few delays to stand for a nowcast of today.
    earliest = max(begun + min(triangle.n_ages, (last - begun) // 2), n_open, last - _REPLAYS)
    rounds = np.arange(min(earliest, last - 1), last)
    rows = rounds[:, None] + np.arange(1 - n_open, 1)
    each = [delays.progress(int(own[-1]), own) for own in rows]
    progress = Progress(*map(np.array, zip(*each, strict=True)))
    replays = Replays(rows, progress, np.empty(0), np.empty(0))
    outcomes = replays.of_rows(
        np.where(triangle.is_timed, now.chain_ladder(_TELLING_SHARE), np.nan)
    )
    then = progress.binomial_variances
    resolved = 1.0 - replays.of_rows(now.binomial_variances) / np.maximum(then, LEAST)
    resolved *= (resolved > _TELLING_SHARE) & ~np.isnan(outcomes) & (then > LEAST)
    return Replays(rows, progress, np.nan_to_num(outcomes), resolved)


def _ratio_by_series(observed: Floats, expected: Floats) -> Floats:
    """Of sums over rounds. Each series leans on all, and each row on its neighbours."""
    weights = 0.5 ** (np.arange(len(observed))[::-1] / _HALF_LIFE)
    observed, expected = (np.tensordot(weights, own, 1) for own in (observed, expected))
    observed = np.maximum(observed, 0.0)
    kernel = delay_kernel(observed.shape[1], _WIDTH)[::-1, ::-1]
    pooled = shrunken_ratio(observed.sum(axis=0), expected.sum(axis=0), 1.0, kernel)
    if len(observed) == 1:
        return pooled[None]
    return pooled * shrunken_ratio(observed / pooled, expected, _PRIOR, kernel)


def case_correlation(replays: Replays) -> Floats:
    """The beta-binomial's correlation between the delays of a row's cases, by (series, rows)."""
    _, progress, outcomes, resolved = replays
    sizes = np.maximum(outcomes, 1.0)
    errors = np.nan_to_num(progress.chain_ladder() - outcomes)
    inflation = errors**2 / np.maximum(resolved * progress.binomial_variances * sizes, LEAST)
    usual = _USUAL_CORRELATION * sizes
    weights = (resolved > 0.0) * (progress.shares > LEAST) * usual / (1.0 + usual) ** 2
    excess = np.minimum(inflation - 1.0, sizes)  # No correlation is above 1.
    return _USUAL_CORRELATION * _ratio_by_series(weights * excess, weights * usual)


class Calibration(NamedTuple):
    scales: Floats  # (series, rows): the factors on the variances
    correlation: Floats  # (rows, rows), of the errors within a series
    shared: float  # that between series


def calibration_of(replays: Replays, then: Estimate) -> Calibration:
    _, progress, outcomes, resolved = replays
    errors, variances = (outcomes - then.means) * (resolved > 0.0), then.variances * resolved
    weights = np.minimum(variances, 1.0)  # A count that is nearly certain tells little of a spread.
    squares, scales = errors**2 / np.maximum(variances, 1.0), np.ones(errors.shape[1:])
    for _ in range(4):
        scales = _ratio_by_series(np.minimum(squares, _LARGEST_ERROR**2 * scales), weights)
    variances = np.maximum(scales * variances, LEAST)
    standardised = np.clip(errors / np.sqrt(variances), -_LARGEST_ERROR, _LARGEST_ERROR)
    moves = np.abs(then.means * (1.0 + 2.0 * progress.falls) - progress.reported) * resolved
    loadings = np.sqrt(np.maximum(1.0 - moves / variances, 0.0)) * (weights > 0.0)
    return Calibration(scales, *_dependence(standardised, loadings))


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
