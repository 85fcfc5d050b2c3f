"""Scoring rules for count distributions. Lower is better for all of them.

Each takes ``(y, distribution, *, average=True)``. A pandas y is aligned with the distribution by
label. Missing counts are left out of the average, and are NaN with ``average=False``, which gives
a Series. The first five rules are proper: the true distribution has the best expected score.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from . import limits
from .chain import unwrap
from .data.counts import read_counts
from .distribution import CountDistribution
from .engine.law import Law
from .kernels.records import Floats

__all__ = [
    "count_scorer",
    "dawid_sebastiani_score",
    "log_score",
    "normalized_squared_error_score",
    "quadratic_score",
    "ranked_probability_score",
    "spherical_score",
    "squared_error_score",
]


def _variance(law: Law) -> Floats:
    return np.maximum(law.variance, 1e-300)


def _normalized(y: Floats, law: Law) -> Floats:
    return (y - law.mean) ** 2 / _variance(law)


RULES: dict[str, Callable[[Floats, Law], Floats]] = {
    "log": lambda y, law: -law.logpmf(y),
    "quadratic": lambda y, law: law.collision() - 2.0 * np.exp(law.logpmf(y)),
    "spherical": lambda y, law: -np.exp(law.logpmf(y)) / np.sqrt(law.collision()),
    "ranked_probability": lambda y, law: law.ranked_probability(y),
    "dawid_sebastiani": lambda y, law: _normalized(y, law) + np.log(_variance(law)),
    "normalized_squared_error": _normalized,
    "squared_error": lambda y, law: (y - law.mean) ** 2,
}


def row_scores(rule: str, y: Floats, law: Law) -> Floats:
    """A rule's score of each row, NaN where the count is missing."""
    missing = np.isnan(y)
    if missing.all():
        raise ValueError("y has no observed count to score. Pass rows that are not NaN.")
    return np.where(missing, np.nan, RULES[rule](np.where(missing, 0.0, y), law))


def aligned_counts(y: Any, distribution: CountDistribution) -> Floats:
    """Checked counts, one for each row of the distribution."""
    if not isinstance(distribution, CountDistribution):
        raise ValueError(
            f"distribution is a {type(distribution).__name__}. Pass the counts first, then the "
            "CountDistribution from one_step or forecast."
        )
    counts = read_counts(distribution._align(y, "y"))[0]
    if counts.size != len(distribution):
        raise ValueError(
            f"y has {counts.size} counts and the distribution {len(distribution)} rows. "
            "Give one count for each row."
        )
    return counts


def _score(rule: str, y: Any, distribution: CountDistribution, average: bool) -> Any:
    scores = row_scores(rule, aligned_counts(y, distribution), distribution._law)
    return float(np.nanmean(scores)) if average else distribution._series(scores)


def log_score(y: Any, distribution: CountDistribution, *, average: bool = True) -> Any:
    """The logarithmic score, :math:`-\\log p(y)`.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> poisson = INGARCH(0, 0, fixed={"intercept": 2.0}).fit(y=[1]).forecast(1)
    >>> log_score([0], poisson)
    2.0
    """
    return _score("log", y, distribution, average)


def quadratic_score(y: Any, distribution: CountDistribution, *, average: bool = True) -> Any:
    r"""The quadratic or Brier score, :math:`\sum_k p(k)^2 - 2 p(y)`."""
    return _score("quadratic", y, distribution, average)


def spherical_score(y: Any, distribution: CountDistribution, *, average: bool = True) -> Any:
    r"""The spherical score, :math:`-p(y) / \sqrt{\sum_k p(k)^2}`."""
    return _score("spherical", y, distribution, average)


def ranked_probability_score(
    y: Any, distribution: CountDistribution, *, average: bool = True
) -> Any:
    r"""The ranked probability score, :math:`\sum_k (F(k) - [y \le k])^2`: the CRPS of counts."""
    return _score("ranked_probability", y, distribution, average)


def dawid_sebastiani_score(y: Any, distribution: CountDistribution, *, average: bool = True) -> Any:
    r"""The Dawid-Sebastiani score, :math:`(y - \mu)^2 / \sigma^2 + 2 \log \sigma`."""
    return _score("dawid_sebastiani", y, distribution, average)


def normalized_squared_error_score(
    y: Any, distribution: CountDistribution, *, average: bool = True
) -> Any:
    r"""The normalized squared error, :math:`(y - \mu)^2 / \sigma^2`.

    It is not proper, since a wider distribution always lowers it. A good model has it near 1.
    """
    return _score("normalized_squared_error", y, distribution, average)


def squared_error_score(y: Any, distribution: CountDistribution, *, average: bool = True) -> Any:
    r"""The squared error, :math:`(y - \mu)^2`, which judges the mean alone."""
    return _score("squared_error", y, distribution, average)


class _Scorer:
    def __init__(self, rule: str, horizon: int) -> None:
        self.rule, self.horizon = rule, horizon

    def __repr__(self) -> str:
        return f"count_scorer({self.rule!r}, horizon={self.horizon})"

    def __call__(self, estimator: Any, X: Any, y: Any) -> float:
        model, X = unwrap(estimator, X, panels=True)
        counts, distribution = model._distribution(X, y, self.horizon)
        return -float(np.nanmean(row_scores(self.rule, counts, distribution._law)))


def count_scorer(rule: str = "log", horizon: int = 1) -> Callable[[Any, Any, Any], float]:
    """A scikit-learn scorer for a scoring rule. It is negated, so higher is better.

    It sees through pipelines and searches, and places the rows in time by their index.

    Parameters
    ----------
    rule : str, default "log"
        The name of a function in this module, without ``_score``.
    horizon : int, default 1
        Score the forecasts this many steps ahead, from every origin in the test fold.

    Returns
    -------
    callable

    Examples
    --------
    >>> from skcount import INGARCH
    >>> model = INGARCH(0, 0).fit(y=[1, 3, 1, 3])
    >>> round(count_scorer("squared_error")(model, None, [0, 4]), 6)
    -4.0
    """
    return _Scorer(limits.choice("rule", rule, RULES), limits.whole("horizon", horizon, 1))
