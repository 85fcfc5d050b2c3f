"""Scoring rules, for which lower is better, and residuals."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy.special import hyp2f1, ndtri

from ..exceptions import ModelWarning, warn
from ..kernels.families import variance_function
from ..kernels.records import Bools, Floats
from .mixtures import LEAST_VARIANCE, Distributions

RESIDUAL_KINDS = ("response", "pearson", "anscombe", "quantile")


def was_certain(y: Floats, dist: Distributions) -> Bools:
    """Which counts could not have been otherwise, such as closed rows'."""
    return np.asarray((dist.variance == 0.0) & (y == dist.mean))


def _variance(y: Floats, dist: Distributions) -> Floats:
    """The variances to standardise by. A count that was certain has no scale, and gets NaN."""
    return np.where(was_certain(y, dist), np.nan, np.maximum(dist.variance, LEAST_VARIANCE))


def _normalized(y: Floats, dist: Distributions) -> Floats:
    return (y - dist.mean) ** 2 / _variance(y, dist)


RULES: dict[str, Callable[[Floats, Distributions], Floats]] = {
    "log": lambda y, dist: -dist.logpmf(y),
    "quadratic": lambda y, dist: dist.collision() - 2.0 * np.exp(dist.logpmf(y)),
    "spherical": lambda y, dist: -np.exp(dist.logpmf(y)) / np.sqrt(dist.collision()),
    "ranked_probability": lambda y, dist: dist.ranked_probability(y),
    "dawid_sebastiani": lambda y, dist: _normalized(y, dist) + np.log(_variance(y, dist)),
    "normalized_squared_error": _normalized,
    "squared_error": lambda y, dist: (y - dist.mean) ** 2,
}


#: The one rule that cannot rank models. The squared error is proper for the mean.
IMPROPER_RULE = "normalized_squared_error"

#: The quantile levels that forecast hubs ask for: the median, and eleven central intervals.
HUB_LEVELS = (0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99)


def _check_any(is_scored: Bools) -> None:
    if not is_scored.any():
        raise ValueError("y has no observed count to score. Pass rows that are not NaN.")


def pinball_of(y: Floats, quantiles: Floats, levels: Floats, log: bool = False) -> Floats:
    """Each row's mean pinball loss, NaN where the count is missing; perhaps of log(1 + count)."""
    _check_any(~np.isnan(y))
    miss = np.log1p(y[:, None]) - np.log1p(quantiles) if log else y[:, None] - quantiles
    return np.asarray(np.maximum(levels * miss, (levels - 1.0) * miss).mean(axis=1))


def pinball(y: Floats, dist: Distributions, levels: Floats, log: bool = False) -> Floats:
    """Each row's mean pinball loss for a distribution's quantiles at some rising levels."""
    return pinball_of(y, dist.quantiles(levels), levels, log)


def weighted_interval(y: Floats, dist: Distributions, levels: Floats, log: bool = False) -> Floats:
    """The weighted interval score (Bracher et al., 2021), which is twice the mean pinball loss.

    The levels must be symmetric, so that they bound central intervals.
    """
    return 2.0 * pinball(y, dist, levels, log)


#: The rules on quantiles, at the hubs' levels.
QUANTILE_RULES: dict[str, Callable[[Floats, Distributions], Floats]] = {
    "quantile": partial(pinball, levels=np.array(HUB_LEVELS)),
    "weighted_interval": partial(weighted_interval, levels=np.array(HUB_LEVELS)),
    "log_weighted_interval": partial(weighted_interval, levels=np.array(HUB_LEVELS), log=True),
}


def can_score(rule: str, y: Floats, bounds: Floats | None = None) -> Bools:
    """Rows with a count; and for the log score, those with a lower bound above 0."""
    if rule == "log" and bounds is not None:
        return ~np.isnan(y) | (bounds > 0.0)
    return ~np.isnan(y)


def row_scores(rule: str, y: Floats, dist: Distributions, bounds: Floats | None = None) -> Floats:
    """A rule's score of each row, NaN where ``can_score`` is False.

    y is NaN in a censored row, and ``bounds`` in any other. The log score of a bound is minus the
    log probability of reaching it, which keeps the rule proper.
    """
    is_scored, is_exact = can_score(rule, y, bounds), ~np.isnan(y)
    _check_any(is_scored)
    scores = (RULES | QUANTILE_RULES)[rule](np.where(is_exact, y, 0.0), dist)
    scores = np.where(is_exact, scores, np.nan)
    if bounds is not None and (censored := np.flatnonzero(is_scored & ~is_exact)).size:
        scores[censored] = -dist.take(censored).log_tail(bounds[censored])
    return scores


def warn_if_censored(rule: str | None, bounds: Floats) -> None:
    """Warn that a rule leaves out censored rows, if there are any. None stands for all rules.

    Only the log score can score a bound. The others would need the stock on every row.
    """
    if rule != "log" and (bounds > 0.0).any():
        subject = "All scores but the log score leave" if rule is None else f"{rule!r} leaves"
        warn(
            f"{subject} out the censored rows, which favours forecasts that are too low. Compare "
            "models of censored counts by the log score.",
            ModelWarning,
        )


def warn_if_improper(rule: str | None) -> None:
    """Warn if models are about to be ranked by a rule that is not proper."""
    if rule == IMPROPER_RULE:
        warn(
            f"{rule!r} is not a proper scoring rule: the widest distribution always wins. Rank by "
            "'log' or 'ranked_probability', and check that the winner has this one near 1.",
            ModelWarning,
        )


def residuals_of(kind: str, y: Floats, dist: Distributions, rng: Generator) -> Floats:
    """Residuals of one of ``RESIDUAL_KINDS``; NaN where y is.

    A quantile residual is the normal quantile of a uniform draw between F(y - 1) and F(y) (Dunn and
    Smyth, 1996). An Anscombe residual is (A(y) - A(mean)) / variance^(1/6), where A is the integral
    of V^(-1/3) for the variance function V.
    """
    missing = np.isnan(y)
    if kind == "quantile":
        counts = np.where(missing, 0.0, y)
        below, upto = dist.cdf(counts - 1.0), dist.cdf(counts)
        # Tables resolve a cdf to about 1e-15, which caps these residuals near 8.
        uniform = np.clip(below + rng.random(y.size) * (upto - below), 1e-15, 1.0 - 1e-15)
        return np.where(missing, np.nan, ndtri(uniform))
    mean = dist.mean
    variance = np.maximum(dist.variance, LEAST_VARIANCE)
    if kind == "response":
        return y - mean
    if kind == "pearson":
        return (y - mean) / np.sqrt(variance)

    # Each row's variance function is taken as V(m) = a m + b m^2, through its mean and variance.
    # The floor keeps the square of the mean within a float's range.
    mean = np.maximum(mean, 1e-150)
    a = np.array([variance_function(family)[0] for family in dist.families()])
    a = np.minimum(a, variance / mean)
    b = (variance / mean - a) / mean

    def transform(count: Floats) -> Floats:
        return 1.5 * np.cbrt(count**2 / a) * hyp2f1(1 / 3, 2 / 3, 5 / 3, -b / a * count)

    return (transform(y) - transform(mean)) / variance ** (1 / 6)
