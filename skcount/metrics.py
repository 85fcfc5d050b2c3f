"""Scoring rules for count distributions. Lower is better for all of them.

Each takes ``(y, distribution, *, average=True)``. A pandas y is aligned with the distribution by
label. Missing counts are left out of the average, and are NaN with ``average=False``, which gives
a Series. The rules on quantiles also take their ``levels``. All but the two squared errors are
proper: the true distribution has the best expected score.
"""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from sklearn.utils.metadata_routing import MetadataRequest

from . import _limits as limits
from ._core.mixtures import Distributions
from ._core.scores import HUB_LEVELS, RULES, pinball, row_scores, weighted_interval
from ._pipelines import conditional_of
from ._typing import Counts, Covariates, Estimator, PerRow
from .distribution import CountDistribution, labelled_dist
from .kernels.records import Floats

__all__ = [
    "count_scorer",
    "dawid_sebastiani_score",
    "log_score",
    "normalized_squared_error_score",
    "quadratic_score",
    "quantile_score",
    "ranked_probability_score",
    "spherical_score",
    "squared_error_score",
    "weighted_interval_score",
]

#: The rules on quantiles, which a scorer takes at the hubs' levels.
_ON_QUANTILES = {"quantile": pinball, "weighted_interval": weighted_interval}


def _row_scores(
    rule: str, y: Floats, dist: Distributions, levels: Sequence[float] = HUB_LEVELS
) -> Floats:
    if rule in RULES:
        return row_scores(rule, y, dist)
    return _ON_QUANTILES[rule](y, dist, np.array(levels))


def _score(
    rule: str,
    y: Counts,
    distribution: CountDistribution,
    average: bool,
    levels: Sequence[float] = (),
) -> Any:
    rows = labelled_dist(distribution)
    scores = _row_scores(rule, rows.counts(y), rows.dist, levels)
    return float(np.nanmean(scores)) if average else rows.series(scores)


def log_score(y: Counts, distribution: CountDistribution, *, average: bool = True) -> Any:
    """The logarithmic score, :math:`-\\log p(y)`.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> poisson = INGARCH(0, 0, fixed={"intercept": 2.0}).fit(y=[1]).forecast(1)
    >>> log_score([0], poisson)
    2.0
    """
    return _score("log", y, distribution, average)


def quadratic_score(y: Counts, distribution: CountDistribution, *, average: bool = True) -> Any:
    r"""The quadratic or Brier score, :math:`\sum_k p(k)^2 - 2 p(y)`."""
    return _score("quadratic", y, distribution, average)


def spherical_score(y: Counts, distribution: CountDistribution, *, average: bool = True) -> Any:
    r"""The spherical score, :math:`-p(y) / \sqrt{\sum_k p(k)^2}`."""
    return _score("spherical", y, distribution, average)


def ranked_probability_score(
    y: Counts, distribution: CountDistribution, *, average: bool = True
) -> Any:
    r"""The ranked probability score, :math:`\sum_k (F(k) - [y \le k])^2`: the CRPS of counts."""
    return _score("ranked_probability", y, distribution, average)


def dawid_sebastiani_score(
    y: Counts, distribution: CountDistribution, *, average: bool = True
) -> Any:
    r"""The Dawid-Sebastiani score, :math:`(y - \mu)^2 / \sigma^2 + 2 \log \sigma`."""
    return _score("dawid_sebastiani", y, distribution, average)


def normalized_squared_error_score(
    y: Counts, distribution: CountDistribution, *, average: bool = True
) -> Any:
    r"""The normalized squared error, :math:`(y - \mu)^2 / \sigma^2`.

    It is not proper, since a wider distribution always lowers it. A good model has it near 1.
    """
    return _score("normalized_squared_error", y, distribution, average)


def squared_error_score(y: Counts, distribution: CountDistribution, *, average: bool = True) -> Any:
    r"""The squared error, :math:`(y - \mu)^2`, which judges the mean alone."""
    return _score("squared_error", y, distribution, average)


def _rising(levels: float | Sequence[float]) -> list[float]:
    checked = sorted(limits.levels("levels", levels))
    if not checked:
        raise ValueError("levels is empty. Give at least one probability, such as 0.5.")
    return checked


def quantile_score(
    y: Counts,
    distribution: CountDistribution,
    levels: float | Sequence[float] = HUB_LEVELS,
    *,
    average: bool = True,
) -> Any:
    r"""The pinball loss :math:`(\tau - [y < q]) (y - q)` of the quantile q at each level, averaged.

    The default levels are the 23 of forecast hubs: 0.01, 0.025, 0.05, 0.1, ..., 0.95, 0.975, 0.99.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> poisson = INGARCH(0, 0, fixed={"intercept": 2.0}).fit(y=[1]).forecast(1)
    >>> quantile_score([6], poisson, 0.5)
    2.0
    """
    return _score("quantile", y, distribution, average, _rising(levels))


def weighted_interval_score(
    y: Counts,
    distribution: CountDistribution,
    levels: float | Sequence[float] = HUB_LEVELS,
    *,
    average: bool = True,
) -> Any:
    """The weighted interval score of forecast hubs, which is twice the ``quantile_score``.

    ``levels`` are those of quantiles, in pairs that bound central intervals: 0.05, 0.5 and 0.95
    stand for the median and the 90% interval. With many levels it nears the ranked probability
    score.

    See Also
    --------
    quantile_score : For any levels.

    References
    ----------
    Bracher, Ray, Gneiting and Reich (2021). Evaluating epidemic forecasts in an interval format.
    *PLOS Computational Biology* 17.
    """
    rising = _rising(levels)
    if not np.allclose(np.add(rising, rising[::-1]), 1.0):
        raise ValueError(
            f"levels is {rising}, and must bound central intervals. Give the levels of both ends, "
            "such as [0.05, 0.5, 0.95] for the median and the 90% interval."
        )
    return _score("weighted_interval", y, distribution, average, rising)


class _Scorer:
    #: Under metadata routing, whether to receive ``sample_weight``, or under which name.
    _weight_request: bool | str | None = None

    def __init__(self, rule: str, horizon: int) -> None:
        self.rule, self.horizon = rule, horizon

    def __repr__(self) -> str:
        return f"count_scorer({self.rule!r}, horizon={self.horizon})"

    def __call__(
        self,
        estimator: Estimator,
        X: Covariates | None,
        y: Counts,
        sample_weight: PerRow | None = None,
    ) -> float:
        rows = conditional_of(estimator, X, y, self.horizon)
        is_by_position = is_list_like(sample_weight) and not isinstance(sample_weight, pd.Series)
        if is_by_position and rows.distribution.index.nlevels == 1:
            # The rows before the first one that is so far ahead are not scored.
            sample_weight = np.asarray(sample_weight)[self.horizon - 1 :]
        scores = _row_scores(self.rule, rows.counts, labelled_dist(rows.distribution).dist)
        return -rows.average(scores, y, sample_weight)

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """Under scikit-learn's metadata routing, say whether the scorer takes weights."""
        self._weight_request = sample_weight
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=repr(self))
        request.score.add_request(param="sample_weight", alias=self._weight_request)
        return request


def count_scorer(rule: str = "log", horizon: int = 1) -> Callable[[Any, Any, Any], float]:
    """A scikit-learn scorer for a scoring rule. It is negated, so higher is better.

    It sees through pipelines and searches, and places the rows in time by their index. It takes
    a ``sample_weight`` for each row, and has ``set_score_request`` for metadata routing.

    Parameters
    ----------
    rule : str, default "log"
        The name of a function in this module, without ``_score``. Rules on quantiles take their
        default levels.
    horizon : int, default 1
        Score the forecasts this many steps ahead, from every origin in the test fold.

    Returns
    -------
    callable

    See Also
    --------
    skcount.model_selection.search_counts : A grid search that uses it.

    References
    ----------
    Czado, Gneiting and Held (2009). Predictive model assessment for count data. *Biometrics* 65.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> model = INGARCH(0, 0).fit(y=[1, 3, 1, 3])
    >>> round(count_scorer("squared_error")(model, None, [0, 4]), 6)
    -4.0
    """
    limits.choice("rule", rule, [*RULES, *_ON_QUANTILES])
    return _Scorer(rule, limits.whole("horizon", horizon, 1))
