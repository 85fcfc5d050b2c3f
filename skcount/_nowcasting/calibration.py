"""What the errors of past nowcasts say about the spread of this one."""

from typing import NamedTuple

import numpy as np

from ..kernels.records import Floats, Ints
from .delays import LEAST, REPLAYS, Delays, Progress
from .estimates import Estimate
from .pooling import delay_kernel, shrunken_ratio

#: A past nowcast is checked once this share of the count is in, and of its variance is resolved.
_TELLING_SHARE = 0.5
#: Before any error is seen, the share that is reported varies as in a sample of 100 cases.
_USUAL_CORRELATION = 0.01
#: The kernel over ages. A series leans on the panel with the weight of so many errors, since rare
#: corrections may not have shown in its own.
_WIDTH, _PRIOR_ERRORS = 0.3, 20.0
#: Errors are cut at this many standard deviations, so that one data dump sets no spread. The cut
#: and the spread depend on each other, and settle within a few passes.
_LARGEST_ERROR, _PASSES = 8.0, 4
#: Variances are raised by this factor, since replays use parameters that have seen their outcomes;
#: and by the second over the number of replays, as Student's t is wider than a normal.
_HINDSIGHT, _FEW_ERRORS = 1.1, 4.0
#: The decays from one row to the next among which the errors' autocorrelation is sought.
_DECAYS = np.linspace(0.5, 0.98, 25)
#: Without evidence, errors correlate by a half. That belief weighs as much as one pair of them.
_USUAL_DEPENDENCE = 0.5


class Replays(NamedTuple):
    """The open rows of earlier rounds. All but ``rows`` are (rounds, series, rows)."""

    rows: Ints  # (rounds, rows), in the triangle
    progress: Progress
    outcomes: Floats  # today's chain ladder
    resolved: Floats  # the share of their variance that has gone since; 0 unless it is most

    @property
    def n_checked(self) -> int:
        return int(self.resolved.any(axis=(1, 2)).sum())


def at_rounds(values: Floats, rows: Ints) -> Floats:
    """From values by (series, rows of the triangle), those of each round's rows."""
    return np.moveaxis(values[:, rows], 0, 1)


def replays_of(delays: Delays, now: Progress, n_open: int) -> Replays:
    """``now`` is that of all the triangle's rows."""
    triangle = delays.triangle
    last, begun = triangle.n_rows - 1, int(np.argmax(triangle.published.any(axis=0)))
    # The first rounds had seen too few delays to stand for a nowcast of today.
    earliest = max(begun + min(triangle.n_ages, (last - begun) // 2), n_open, last - REPLAYS)
    rounds = np.arange(min(earliest, last - 1), last)
    rows = rounds[:, None] + np.arange(1 - n_open, 1)
    by_round = [delays.progress(int(open_rows[-1]), open_rows) for open_rows in rows]
    progress = Progress(*map(np.array, zip(*by_round, strict=True)))
    ladders = np.where(triangle.is_timed, now.chain_ladder(_TELLING_SHARE), np.nan)
    outcomes = at_rounds(ladders, rows)
    then = progress.binomial_variances
    resolved = 1.0 - at_rounds(now.binomial_variances, rows) / np.maximum(then, LEAST)
    resolved *= (resolved > _TELLING_SHARE) & ~np.isnan(outcomes) & (then > LEAST)
    return Replays(rows, progress, np.nan_to_num(outcomes), resolved)


def _ratio_by_series(observed: Floats, expected: Floats) -> Floats:
    """Of sums over rounds. Each series leans on all, and each row on its neighbours."""
    observed, expected = np.maximum(observed.sum(axis=0), 0.0), expected.sum(axis=0)
    kernel = delay_kernel(observed.shape[1], _WIDTH)[::-1, ::-1]
    pooled = shrunken_ratio(observed.sum(axis=0), expected.sum(axis=0), 1.0, kernel)
    if len(observed) == 1:
        return pooled[None]
    return pooled * shrunken_ratio(observed / pooled, expected, _PRIOR_ERRORS, kernel)


def case_correlation(replays: Replays) -> Floats:
    """The beta-binomial's correlation between the delays of a row's cases, by (series, rows)."""
    _, progress, outcomes, resolved = replays
    sizes = np.maximum(outcomes, 1.0)
    errors = np.nan_to_num(progress.chain_ladder() - outcomes)
    inflation = errors**2 / np.maximum(resolved * progress.binomial_variances * sizes, LEAST)
    usual = _USUAL_CORRELATION * sizes
    weights = (resolved > 0.0) * (progress.shares > LEAST) * usual / (1.0 + usual) ** 2
    overdispersion = np.minimum(inflation - 1.0, sizes)  # No correlation is above 1.
    return _USUAL_CORRELATION * _ratio_by_series(weights * overdispersion, weights * usual)


class Calibration(NamedTuple):
    scales: Floats  # (series, rows): the factors on the variances
    correlation: Floats  # (rows, rows), of the errors within a series
    shared: float  # that between series


def calibration_of(replays: Replays, then: Estimate) -> Calibration:
    _, progress, outcomes, resolved = replays
    errors, variances = (outcomes - then.means) * (resolved > 0.0), then.variances * resolved
    weights = np.minimum(variances, 1.0)  # A count that is nearly certain tells little of a spread.
    squares, scales = errors**2 / np.maximum(variances, 1.0), np.ones(errors.shape[1:])
    for _ in range(_PASSES):
        scales = _ratio_by_series(np.minimum(squares, _LARGEST_ERROR**2 * scales), weights)
    variances = np.maximum(scales * variances, LEAST)
    standardised = np.clip(errors / np.sqrt(variances), -_LARGEST_ERROR, _LARGEST_ERROR)
    moves = np.abs(then.means * (1.0 + 2.0 * progress.falls) - progress.reported) * resolved
    # Only the part of an error that is not Poisson noise can be shared.
    loadings = np.sqrt(np.maximum(1.0 - moves / variances, 0.0)) * (weights > 0.0)
    allowance = _HINDSIGHT + _FEW_ERRORS / max(replays.n_checked, 1)
    return Calibration(
        allowance * scales,
        _between_rows(standardised, loadings),
        _between_series(standardised, loadings),
    )


def _between_rows(errors: Floats, loadings: Floats) -> Floats:
    """The correlation matrix level * decay^(lag - 1) that fits the errors' products best."""
    n_rows = errors.shape[2]
    lags = np.abs(np.arange(n_rows)[:, None] - np.arange(n_rows))

    def products_by_lag(values: Floats) -> Floats:
        flat = values.reshape(-1, n_rows)
        return np.bincount(lags.ravel(), (flat.T @ flat).ravel())[1:].astype(float)

    observed, if_all_shared = products_by_lag(errors * loadings), products_by_lag(loadings**2)
    shapes = _DECAYS[:, None] ** np.arange(n_rows - 1)
    fits, sizes = shapes @ observed, shapes**2 @ if_all_shared
    # A level of at most the decay is that of an autoregression plus noise.
    levels = np.clip((fits + _USUAL_DEPENDENCE) / (sizes + 1.0), 0.0, _DECAYS)
    best = np.argmax(levels * (2.0 * fits - levels * sizes))
    return np.append(1.0, levels[best] * shapes[best])[lags]


def _between_series(errors: Floats, loadings: Floats) -> float:
    def products(values: Floats) -> float:
        return float((values.sum(axis=1) ** 2).sum() - (values**2).sum())

    shared = (products(errors * loadings) + _USUAL_DEPENDENCE) / (products(loadings**2) + 1.0)
    return float(np.clip(shared, 0.0, 1.0))
