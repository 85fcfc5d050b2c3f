"""Scoring rules for count distributions. Lower is better for all of them.

Each takes ``(y, distribution, *, average=True)``. A pandas y is aligned with the distribution by
label. Missing counts are left out of the average, and are NaN with ``average=False``, which gives
a Series. The first five rules are proper: the true distribution has the best expected score.
"""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from sklearn.utils.metadata_routing import MetadataRequest

from . import _limits as limits
from ._chain import unwrap
from ._typing import Counts, Covariates, Estimator, PerRow
from .base import CountEstimator, fitted_model
from .distribution import CountDistribution, labelled_law
from .engine.scores import RULES, row_scores
from .panel import Panel
from .panel.fitted import FittedPanel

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


def _score(rule: str, y: Counts, distribution: CountDistribution, average: bool) -> Any:
    rows = labelled_law(distribution)
    scores = row_scores(rule, rows.counts(y), rows.law)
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
        inner, X = unwrap(estimator, X, ends=(CountEstimator, Panel))
        if isinstance(inner, Panel):
            counts, distribution = FittedPanel(inner).conditional(X, y, self.horizon)
            sample_weight = _labelled_like(y, sample_weight)
        else:
            counts, distribution = fitted_model(inner).conditional(X, y, self.horizon)
            if is_list_like(sample_weight) and not isinstance(sample_weight, pd.Series):
                # The rows before the first one that is so far ahead are not scored.
                sample_weight = np.asarray(sample_weight)[self.horizon - 1 :]
        rows = labelled_law(distribution)
        return -rows.average(row_scores(self.rule, counts, rows.law), counts, sample_weight)

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """Under scikit-learn's metadata routing, say whether the scorer takes weights."""
        self._weight_request = sample_weight
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=repr(self))
        request.score.add_request(param="sample_weight", alias=self._weight_request)
        return request


def _labelled_like(y: Counts, weights: PerRow | None) -> PerRow | None:
    """A panel's weights, one for each row of y, as a weight for each of its counts."""
    if np.asarray(weights).ndim != 1:
        return weights
    if not isinstance(y, pd.Series | pd.DataFrame):
        cells, given = np.asarray(y), np.asarray(weights)
        is_by_row = cells.ndim == 2 and given.size == len(cells)
        return np.tile(given, cells.shape[1]) if is_by_row else weights
    by_row = pd.Series(weights, y.index)
    if y.index.nlevels > 1:
        return by_row
    return pd.DataFrame(dict.fromkeys(y.columns, by_row))


def count_scorer(rule: str = "log", horizon: int = 1) -> Callable[[Any, Any, Any], float]:
    """A scikit-learn scorer for a scoring rule. It is negated, so higher is better.

    It sees through pipelines and searches, and places the rows in time by their index. It takes
    a ``sample_weight`` for each row, and has ``set_score_request`` for metadata routing.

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
