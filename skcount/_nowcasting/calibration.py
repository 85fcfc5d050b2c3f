"""What the errors of past nowcasts say about the variances and correlations of this one.

A *replay* is the nowcast that would have been made at an earlier round. Its error is measured
against today's chain ladder, which may itself be incomplete. So it is compared only with the part
of its variance that has been *resolved* since.

The rows of these arrays are the open rows of a round, the youngest last.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.records import Floats, Ints
from .delays import LEAST, REPLAYS, Delays, Progress
from .estimates import Estimate
from .pooling import delay_kernel, shrunken_ratio

#: A past nowcast is checked once this share of the count is in, and of its variance is resolved.
#: With less, its outcome is mostly an estimate too. With more, the latest errors would be left out.
_TELLING_SHARE = 0.5
#: The prior guess at the correlation between the delays of a row's cases. However large a count,
#: its reported share then varies as in a sample of 100 cases.
_USUAL_CORRELATION = 0.01
#: The kernel that pools errors spans ages within a factor of about 1.35. A series leans on the
#: panel with the weight of ``_PRIOR_ERRORS`` errors, which was tuned on earlier windows of reports.
#: It is large, since rare corrections may not have shown in the series itself.
_WIDTH, _PRIOR_ERRORS = 0.3, 20.0
#: Errors are cut at this many standard deviations, so that one dump of old cases does not decide a
#: variance. The cut and the variance depend on each other, and settle within a few passes. The cut
#: was tuned on earlier windows of reports; a lower one narrows the intervals.
_LARGEST_ERROR, _PASSES = 8.0, 4
#: Variances are multiplied by ``_HINDSIGHT + _FEW_ERRORS / replays``. The first allows for replays
#: using parameters that have seen their outcomes. The second allows for a variance that is
#: estimated from few errors, as Student's t is wider than a normal. Both were tuned on earlier
#: windows of reports.
_HINDSIGHT, _FEW_ERRORS = 1.1, 4.0
#: The decays from one row to the next among which the errors' autocorrelation is sought. They have
#: half-lives from 1 row to 34. A decay of 1 could make the correlation matrix singular.
_DECAYS = np.linspace(0.5, 0.98, 25)
#: Without evidence, errors correlate by a half, midway between none and all. That guess weighs only
#: as much as one pair of errors.
_USUAL_DEPENDENCE = 0.5


class Replays(NamedTuple):
    """The open rows of earlier rounds. All arrays but ``rows`` are (rounds, series, rows)."""

    rows: Ints  # (rounds, rows), in the triangle
    progress: Progress
    outcomes: Floats  # today's chain ladder
    resolved: Floats  # the share of their variance that has gone since; 0 if too little to check

    @property
    def n_checked(self) -> int:
        """The number of rounds that have an error to learn from."""
        return int(self.resolved.any(axis=(1, 2)).sum())


def at_rounds(values: Floats, rows: Ints) -> Floats:
    """From values by (series, rows of the triangle), those by (rounds, series, open rows)."""
    return np.moveaxis(values[:, rows], 0, 1)


def replays_of(delays: Delays, now: Progress, n_open: int) -> Replays:
    """The ``n_open`` last rows of each earlier round, as they stood then and as they turned out.

    ``now`` is the progress of all the triangle's rows at the latest round.
    """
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
    """The ratio of two sums over rounds, from (rounds, series, rows) to (series, rows).

    The panel's ratio is shrunk towards 1, and each series' towards the panel's. Each row borrows
    from those of a similar age.
    """
    observed, expected = np.maximum(observed.sum(axis=0), 0.0), expected.sum(axis=0)
    kernel = delay_kernel(observed.shape[1], _WIDTH)[::-1, ::-1]
    pooled = shrunken_ratio(observed.sum(axis=0), expected.sum(axis=0), 1.0, kernel)
    if len(observed) == 1:
        return pooled[None]
    return pooled * shrunken_ratio(observed / pooled, expected, _PRIOR_ERRORS, kernel)


def case_correlation(replays: Replays) -> Floats:
    """The correlation rho between the delays of a row's cases, as (series, rows).

    Cases are reported in batches, so the reported part of a count n is taken as beta-binomial, with
    about 1 + rho n times the binomial variance. rho is estimated from the chain ladder's squared
    errors, each weighted by its precision at the usual rho.
    """
    _, progress, outcomes, resolved = replays
    sizes = np.maximum(outcomes, 1.0)
    errors = np.nan_to_num(progress.chain_ladder() - outcomes)
    inflation = errors**2 / np.maximum(resolved * progress.binomial_variances * sizes, LEAST)
    usual = _USUAL_CORRELATION * sizes
    weights = (resolved > 0.0) * (progress.shares > LEAST) * usual / (1.0 + usual) ** 2
    overdispersion = np.minimum(inflation - 1.0, sizes)  # No correlation is above 1.
    return _USUAL_CORRELATION * _ratio_by_series(weights * overdispersion, weights * usual)


class Calibration(NamedTuple):
    """How the errors of the open rows compare with the variances of ``estimate_of``."""

    scales: Floats  # (series, rows): the factors on the variances
    correlation: Floats  # (rows, rows), of the errors within a series
    shared: float  # that between series


def calibration_of(replays: Replays, then: Estimate) -> Calibration:
    """Compare ``then``, the estimates of the replayed rows, with their outcomes.

    A scale is a pooled mean of squared standardised errors. The correlations are those of the part
    of each error that is not Poisson noise, since ``FinalCounts.paths`` draws that noise
    independently. A *loading* is that part's share of the standard deviation.
    """
    _, progress, outcomes, resolved = replays
    errors, variances = (outcomes - then.means) * (resolved > 0.0), then.variances * resolved
    weights = np.minimum(variances, 1.0)  # A count that is nearly certain tells little of a spread.
    squares, scales = errors**2 / np.maximum(variances, 1.0), np.ones(errors.shape[1:])
    for _ in range(_PASSES):
        scales = _ratio_by_series(np.minimum(squares, _LARGEST_ERROR**2 * scales), weights)
    variances = np.maximum(scales * variances, LEAST)
    standardised = np.clip(errors / np.sqrt(variances), -_LARGEST_ERROR, _LARGEST_ERROR)
    # The expected number of cases added or removed since, which is also their Poisson variance.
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
    """The correlation matrix level * decay^(lag - 1) that fits the errors' products best.

    Both arguments are (rounds, series, rows), and the errors are standardised. For each decay in a
    grid, the level is found by least squares.
    """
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
    """The correlation between two series' errors in the same row, by the method of moments."""

    def products(values: Floats) -> float:
        return float((values.sum(axis=1) ** 2).sum() - (values**2).sum())

    shared = (products(errors * loadings) + _USUAL_DEPENDENCE) / (products(loadings**2) + 1.0)
    return float(np.clip(shared, 0.0, 1.0))
