r"""Scoring rules for count distributions. Lower is better for all of them.

Each takes the counts and their predictive distributions, and gives the mean score, or with
``average=False`` the score of each row. In the formulas, :math:`p` and :math:`F` are a
distribution's pmf and cdf, :math:`\mu` and :math:`\sigma` its mean and standard deviation, and
:math:`[A]` is 1 if :math:`A` holds and otherwise 0.

All but the two squared errors are proper: the true distribution has the best expected score.
"""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from sklearn.utils.metadata_routing import MetadataRequest

from . import _limits as limits
from ._core.labelled import counts_at
from ._core.scores import (
    HUB_LEVELS,
    QUANTILE_RULES,
    RULES,
    pinball_of,
    row_scores,
    warn_if_censored,
)
from ._data import hub_tables as hubs
from ._estimator import CountModel
from ._pipelines import conditional_of, unwrap
from ._typing import Counts, Covariates, Estimator, PerRow
from .distribution import CountDistribution, labelled_dist
from .nowcasting import Nowcaster, scored_rows

__all__ = [
    "count_scorer",
    "dawid_sebastiani_score",
    "log_score",
    "normalized_squared_error_score",
    "quadratic_score",
    "quantile_score",
    "ranked_probability_score",
    "relative_score",
    "spherical_score",
    "squared_error_score",
    "weighted_interval_score",
]


def _score(rule: str, y: Counts, distribution: CountDistribution, average: bool) -> Any:
    rows = labelled_dist(distribution)
    scores = row_scores(rule, rows.counts(y), rows.dist)
    return float(np.nanmean(scores)) if average else rows.series(scores)


def log_score(y: Counts, distribution: CountDistribution, *, average: bool = True) -> Any:
    r"""The logarithmic score, :math:`-\log p(y)`.

    It is the negative log-likelihood of the count. It is proper, and punishes hard a count that the
    forecast all but ruled out.

    Parameters
    ----------
    y : array-like, Series or DataFrame
        The counts that occurred. A pandas object is aligned with the distribution by label, and
        others go by position.
    distribution : CountDistribution
        Their predictive distributions, from ``one_step`` or ``forecast``.
    average : bool, default True
        Whether to average the scores over the rows.

    Returns
    -------
    float or Series
        The mean score of the counts that are not missing; lower is better. With ``average=False``,
        the score of each row, and NaN where the count is missing.

    See Also
    --------
    skcount.metrics.ranked_probability_score : Is less sensitive to one surprising count.
    skcount.metrics.count_scorer : Makes a scikit-learn scorer of any rule.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> from skcount.metrics import log_score
    >>> forecast = INGARCH(0, 0, fixed={"intercept": 2.0}).fit(y=[1]).forecast(3)
    >>> round(log_score([0, 2, 7], forecast), 2)
    2.99
    >>> log_score([0, 2, 7], forecast, average=False).round(2).tolist()
    [2.0, 1.31, 5.67]
    """
    return _score("log", y, distribution, average)


def quadratic_score(y: Counts, distribution: CountDistribution, *, average: bool = True) -> Any:
    r"""The quadratic or Brier score, :math:`\sum_k p(k)^2 - 2 p(y)`.

    It is proper, and lies between -1 and 1.

    Parameters
    ----------
    y : array-like, Series or DataFrame
        The counts that occurred. A pandas object is aligned with the distribution by label, and
        others go by position.
    distribution : CountDistribution
        Their predictive distributions, from ``one_step`` or ``forecast``.
    average : bool, default True
        Whether to average the scores over the rows.

    Returns
    -------
    float or Series
        The mean score of the counts that are not missing; lower is better. With ``average=False``,
        the score of each row, and NaN where the count is missing.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> from skcount.metrics import quadratic_score
    >>> forecast = INGARCH(0, 0, fixed={"intercept": 2.0}).fit(y=[1]).forecast(3)
    >>> round(quadratic_score([0, 2, 7], forecast), 2)
    -0.07
    """
    return _score("quadratic", y, distribution, average)


def spherical_score(y: Counts, distribution: CountDistribution, *, average: bool = True) -> Any:
    r"""The spherical score, :math:`-p(y) / \sqrt{\sum_k p(k)^2}`.

    It is proper, and lies between -1 and 0.

    Parameters
    ----------
    y : array-like, Series or DataFrame
        The counts that occurred. A pandas object is aligned with the distribution by label, and
        others go by position.
    distribution : CountDistribution
        Their predictive distributions, from ``one_step`` or ``forecast``.
    average : bool, default True
        Whether to average the scores over the rows.

    Returns
    -------
    float or Series
        The mean score of the counts that are not missing; lower is better. With ``average=False``,
        the score of each row, and NaN where the count is missing.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> from skcount.metrics import spherical_score
    >>> forecast = INGARCH(0, 0, fixed={"intercept": 2.0}).fit(y=[1]).forecast(3)
    >>> round(spherical_score([0, 2, 7], forecast), 2)
    -0.3
    """
    return _score("spherical", y, distribution, average)


def ranked_probability_score(
    y: Counts, distribution: CountDistribution, *, average: bool = True
) -> Any:
    r"""The ranked probability score, :math:`\sum_k (F(k) - [y \le k])^2`.

    It is the continuous ranked probability score (CRPS) of a count, and is proper. Its unit is that
    of the counts, and for a forecast that is certain it is the absolute error.

    Parameters
    ----------
    y : array-like, Series or DataFrame
        The counts that occurred. A pandas object is aligned with the distribution by label, and
        others go by position.
    distribution : CountDistribution
        Their predictive distributions, from ``one_step`` or ``forecast``.
    average : bool, default True
        Whether to average the scores over the rows.

    Returns
    -------
    float or Series
        The mean score of the counts that are not missing; lower is better. With ``average=False``,
        the score of each row, and NaN where the count is missing.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> from skcount.metrics import ranked_probability_score
    >>> forecast = INGARCH(0, 0, fixed={"intercept": 2.0}).fit(y=[1]).forecast(3)
    >>> round(ranked_probability_score([0, 2, 7], forecast), 2)
    1.92
    """
    return _score("ranked_probability", y, distribution, average)


def dawid_sebastiani_score(
    y: Counts, distribution: CountDistribution, *, average: bool = True
) -> Any:
    r"""The Dawid-Sebastiani score, :math:`(y - \mu)^2 / \sigma^2 + 2 \log \sigma`.

    It is proper, and depends on the distribution only through its mean and variance.

    Parameters
    ----------
    y : array-like, Series or DataFrame
        The counts that occurred. A pandas object is aligned with the distribution by label, and
        others go by position.
    distribution : CountDistribution
        Their predictive distributions, from ``one_step`` or ``forecast``.
    average : bool, default True
        Whether to average the scores over the rows.

    Returns
    -------
    float or Series
        The mean score of the counts that are not missing; lower is better. With ``average=False``,
        the score of each row, and NaN where the count is missing.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> from skcount.metrics import dawid_sebastiani_score
    >>> forecast = INGARCH(0, 0, fixed={"intercept": 2.0}).fit(y=[1]).forecast(3)
    >>> round(dawid_sebastiani_score([0, 2, 7], forecast), 2)
    5.53
    """
    return _score("dawid_sebastiani", y, distribution, average)


def normalized_squared_error_score(
    y: Counts, distribution: CountDistribution, *, average: bool = True
) -> Any:
    r"""The normalized squared error, :math:`(y - \mu)^2 / \sigma^2`.

    It is not proper, since a wider distribution always lowers it, so do not rank models by it. A
    good model has it near 1, and more means that the distributions are too narrow.

    Parameters
    ----------
    y : array-like, Series or DataFrame
        The counts that occurred. A pandas object is aligned with the distribution by label, and
        others go by position.
    distribution : CountDistribution
        Their predictive distributions, from ``one_step`` or ``forecast``.
    average : bool, default True
        Whether to average the scores over the rows.

    Returns
    -------
    float or Series
        The mean score of the counts that are not missing. With ``average=False``, the score of each
        row, and NaN where the count is missing.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> from skcount.metrics import normalized_squared_error_score
    >>> forecast = INGARCH(0, 0, fixed={"intercept": 2.0}).fit(y=[1]).forecast(3)
    >>> round(normalized_squared_error_score([0, 2, 7], forecast), 2)
    4.83
    """
    return _score("normalized_squared_error", y, distribution, average)


def squared_error_score(y: Counts, distribution: CountDistribution, *, average: bool = True) -> Any:
    r"""The squared error, :math:`(y - \mu)^2`, which scores the mean alone.

    Parameters
    ----------
    y : array-like, Series or DataFrame
        The counts that occurred. A pandas object is aligned with the distribution by label, and
        others go by position.
    distribution : CountDistribution
        Their predictive distributions, from ``one_step`` or ``forecast``.
    average : bool, default True
        Whether to average the scores over the rows.

    Returns
    -------
    float or Series
        The mean score of the counts that are not missing; lower is better. With ``average=False``,
        the score of each row, and NaN where the count is missing.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> from skcount.metrics import squared_error_score
    >>> forecast = INGARCH(0, 0, fixed={"intercept": 2.0}).fit(y=[1]).forecast(3)
    >>> round(squared_error_score([0, 2, 7], forecast), 2)
    9.67
    """
    return _score("squared_error", y, distribution, average)


def _sorted_levels(levels: float | Sequence[float]) -> list[float]:
    checked = sorted(limits.levels("levels", levels))
    if not checked:
        raise ValueError("levels is empty. Give at least one probability, such as 0.5.")
    return checked


def _is_table(forecast: Any) -> bool:
    return hasattr(forecast, "columns")


def _quantiles(forecast: Any, levels: float | Sequence[float]) -> pd.DataFrame:
    """The quantiles of a distribution or of a table, with a column for each level in rising order.

    The axis of the columns carries a distribution's name. If ``levels`` is the default object
    itself, the user gave none, and a table keeps all the levels that it has.
    """
    if not _is_table(forecast):
        dist, index, name = labelled_dist(forecast)
        rising = _sorted_levels(levels)
        return pd.DataFrame(dist.quantiles(np.array(rising)), index, pd.Index(rising, name=name))
    table = hubs.read_quantiles(forecast, _sorted_levels(levels)).rename_axis(columns=None)
    if levels is HUB_LEVELS:
        return table
    if lacking := [level for level in _sorted_levels(levels) if level not in table.columns]:
        raise ValueError(
            f"The table has no quantiles at {lacking}. Leave levels out to use its own."
        )
    return table[_sorted_levels(levels)]


def _quantile_score(
    y: Counts, quantiles: pd.DataFrame, is_hub_table: bool, average: bool, log: bool
) -> Any:
    labels, values = quantiles.index, quantiles.to_numpy()
    if limits.flag("log", log) and (values < 0.0).any():
        raise ValueError("Negative quantiles have no log. Raise them to 0, with clip(lower=0).")
    counts = counts_at(*hubs.counts_for(y, labels, is_hub_table))
    scores = pinball_of(counts, values, quantiles.columns.to_numpy(), log)
    if average:
        return float(np.nanmean(scores))
    shown = hubs.without_constant_levels(labels) if is_hub_table else labels
    return pd.Series(scores, shown, name=quantiles.columns.name)


def quantile_score(
    y: Counts,
    distribution: CountDistribution | pd.DataFrame,
    levels: float | Sequence[float] = HUB_LEVELS,
    *,
    average: bool = True,
    log: bool = False,
) -> Any:
    r"""The pinball loss :math:`(\tau - [y < q]) (y - q)` of the quantile q at each level, averaged.

    It needs only quantiles, so it can also score forecasts that skcount did not make.

    Parameters
    ----------
    y : array-like, Series or DataFrame
        The counts that occurred. A pandas object is aligned with the distribution by label, and
        others go by position.
    distribution : CountDistribution or DataFrame
        The predictive distributions. Or a table of quantiles, in the form that a forecast's
        ``quantiles`` or ``to_hub`` gives.
    levels : float or sequence of float, optional
        The levels :math:`\tau`. By default, all those of a table; and for a distribution the 23 of
        forecast hubs: 0.01, 0.025, 0.05, 0.1, ..., 0.95, 0.975, 0.99.
    average : bool, default True
        Whether to average the scores over the rows.
    log : bool, default False
        Whether to score log(1 + count) against log(1 + quantile). That measures relative errors, so
        that large series do not decide the mean alone.

    Returns
    -------
    float or Series
        The mean score of the counts that are not missing; lower is better. With ``average=False``,
        the score of each row, and NaN where the count is missing.

    See Also
    --------
    skcount.metrics.weighted_interval_score : Twice this score, as forecast hubs report it.

    Notes
    -----
    A hub's table is scored on its quantiles, or on its samples if it has none. Its targets without
    dates are passed over.

    y may be the hub's target data or oracle output, of which the latest version is used. Forecasts
    of later dates than those data have, or of targets that are not counts, are then left out.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> from skcount.metrics import quantile_score
    >>> poisson = INGARCH(0, 0, fixed={"intercept": 2.0}).fit(y=[1]).forecast(1)
    >>> quantile_score([6], poisson, 0.5)
    2.0
    """
    quantiles = _quantiles(distribution, levels)
    return _quantile_score(y, quantiles, hubs.is_hub_table(distribution), average, log)


def weighted_interval_score(
    y: Counts,
    distribution: CountDistribution | pd.DataFrame,
    levels: float | Sequence[float] = HUB_LEVELS,
    *,
    average: bool = True,
    log: bool = False,
) -> Any:
    """The weighted interval score (WIS) of forecast hubs, which is twice the ``quantile_score``.

    With many levels it nears the ranked probability score.

    Parameters
    ----------
    y : array-like, Series or DataFrame
        The counts that occurred. A pandas object is aligned with the distribution by label, and
        others go by position.
    distribution : CountDistribution or DataFrame
        The predictive distributions, or a table of quantiles as for
        :func:`~skcount.metrics.quantile_score`.
    levels : float or sequence of float, optional
        The levels of the quantiles, in pairs that bound central intervals: 0.05, 0.5 and 0.95 stand
        for the median and the 90% interval. By default, all those of a table, or the hubs' 23.
    average : bool, default True
        Whether to average the scores over the rows.
    log : bool, default False
        Whether to score log(1 + count) against log(1 + quantile). That measures relative errors, so
        that large series do not decide the mean alone.

    Returns
    -------
    float or Series
        The mean score of the counts that are not missing; lower is better. With ``average=False``,
        the score of each row, and NaN where the count is missing.

    See Also
    --------
    skcount.metrics.quantile_score : For any levels.
    skcount.metrics.relative_score : Divides it by a baseline's.

    References
    ----------
    Bracher, Ray, Gneiting and Reich (2021). Evaluating epidemic forecasts in an interval format.
    *PLOS Computational Biology* 17.

    Bosse and others (2023). Scoring epidemiological forecasts on transformed scales. *PLOS
    Computational Biology* 19.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> from skcount.metrics import weighted_interval_score
    >>> forecast = INGARCH(0, 0, fixed={"intercept": 2.0}).fit(y=[1]).forecast(3)
    >>> round(weighted_interval_score([0, 2, 7], forecast), 2)
    1.76
    """
    quantiles = _quantiles(distribution, levels)
    rising = quantiles.columns.tolist()
    if not np.allclose(np.add(rising, rising[::-1]), 1.0):
        raise ValueError(
            f"levels is {rising}, and must bound central intervals. Give the levels of both ends, "
            "such as [0.05, 0.5, 0.95] for the median and the 90% interval."
        )
    return 2.0 * _quantile_score(y, quantiles, hubs.is_hub_table(distribution), average, log)


def _labelled_alike(scores: pd.Series, others: pd.Series) -> pd.Series:
    """Relabel ``scores`` so that they can be matched with ``others``, where one is a hub's.

    A level for the round or the target is dropped if it has one value and ``others`` lacks it.
    """
    labels = scores.index
    for name in (hubs.ROUND, hubs.TARGET):
        if (
            name in labels.names
            and name not in others.index.names
            and len(labels.unique(name)) == 1
        ):
            labels = labels.droplevel(name)
    return scores.set_axis(hubs.comparable(labels))


def relative_score(
    y: Counts,
    distribution: CountDistribution | pd.DataFrame,
    baseline: CountDistribution | pd.DataFrame,
    *,
    score: Callable[..., Any] = weighted_interval_score,
    **options: Any,
) -> float:
    """A forecast's mean score over a baseline's, on the counts that both cover. Below 1 is better.

    Parameters
    ----------
    y : array-like, Series or DataFrame
        The counts that occurred, as ``score`` takes them.
    distribution, baseline : CountDistribution or DataFrame
        The two forecasts, each a distribution or a table of quantiles. If there are tables, both
        forecasts are scored at the levels that all the tables have. Two tables of a hub are
        compared on the rounds and targets that both have.
    score : callable, default weighted_interval_score
        Any scoring rule of :mod:`skcount.metrics` whose values are never negative.
    **options
        Passed to ``score``, such as ``log=True``.

    Returns
    -------
    float
        The ratio of the two mean scores.

    Examples
    --------
    >>> import pandas as pd
    >>> from skcount import INGARCH
    >>> from skcount.metrics import relative_score
    >>> poisson = INGARCH(0, 0, fixed={"intercept": 2.0}).fit(y=[1]).forecast(1)
    >>> relative_score([6], poisson, pd.DataFrame({0.5: [1]}, index=[1]))
    0.8
    """
    forecasts = distribution, baseline
    tables = [hubs.read_quantiles(table, HUB_LEVELS) for table in forecasts if _is_table(table)]
    if tables:
        common_levels = [level for level in tables[0].columns if level in tables[-1].columns]
        options.setdefault("levels", common_levels)
    scores, baseline_scores = (
        score(y, forecast, average=False, **options) for forecast in forecasts
    )
    if hubs.is_hub_table(distribution):
        scores = scores.set_axis(tables[0].index)
    if hubs.is_hub_table(baseline):
        baseline_scores = baseline_scores.set_axis(tables[-1].index)
    if any(map(hubs.is_hub_table, forecasts)):
        scores, baseline_scores = (
            _labelled_alike(scores, baseline_scores),
            _labelled_alike(baseline_scores, scores),
        )
    if (
        scores.index.nlevels != baseline_scores.index.nlevels
        or not scores.dropna().index.isin(baseline_scores.index).any()
    ):
        raise ValueError(
            "The forecast and the baseline have no count in common. Label them alike; in a hub's "
            "tables, also by reference_date and target."
        )
    baseline_scores = baseline_scores.reindex(scores.index).to_numpy()
    both = ~np.isnan(scores.to_numpy() + baseline_scores)
    scores, baseline_scores = scores.to_numpy()[both], baseline_scores[both]
    if min(scores.min(), baseline_scores.min()) < 0.0 or not baseline_scores.any():
        raise ValueError(
            "A ratio needs scores that are never negative, and a baseline that is not perfect. "
            "Compare the differences instead."
        )
    return float(scores.sum() / baseline_scores.sum())


class _Scorer:
    """What ``count_scorer`` returns. Pickled searches name this class."""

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
        model = unwrap(estimator, ends=(CountModel, Nowcaster))[0]
        if isinstance(model, Nowcaster):
            rows = scored_rows(model, unwrap(estimator, X, Nowcaster)[1], y, self.horizon)
        else:
            rows = conditional_of(estimator, X, y, self.horizon)
        is_by_position = is_list_like(sample_weight) and not isinstance(sample_weight, pd.Series)
        if is_by_position and rows.distribution.index.nlevels == 1:
            # The rows before the first one that is so far ahead are not scored.
            sample_weight = np.asarray(sample_weight)[self.horizon - 1 :]
        warn_if_censored(self.rule, rows.bounds)
        return -rows.mean_score(self.rule, y, sample_weight)

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """Under scikit-learn's metadata routing, say whether the scorer takes weights."""
        self._weight_request = sample_weight
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=repr(self))
        request.score.add_request(param="sample_weight", alias=self._weight_request)
        return request


def rule_and_horizon(scorer: Any) -> tuple[str | None, int]:
    """The rule and the horizon of a ``count_scorer``; for any other scorer, None and 1."""
    return (scorer.rule, scorer.horizon) if isinstance(scorer, _Scorer) else (None, 1)


def count_scorer(rule: str = "log", horizon: int = 1) -> Callable[[Any, Any, Any], float]:
    """Make a scikit-learn scorer of a scoring rule. It is negated, so higher is better.

    Pass it as ``scoring`` to a search or to ``cross_val_score``. It finds the count model inside a
    pipeline or search, and places the test rows in time by their index.

    Parameters
    ----------
    rule : str, default "log"
        The name of a scoring rule of :mod:`skcount.metrics`, without ``_score``. Rules on quantiles
        take their default levels. "log_weighted_interval" is that score with ``log=True``.
    horizon : int, default 1
        Score the forecasts this many steps ahead, from every origin in the test fold.

    Returns
    -------
    callable
        ``scorer(estimator, X, y, sample_weight=None)``, which gives minus the mean score. It has
        ``set_score_request`` for scikit-learn's metadata routing.

    See Also
    --------
    skcount.model_selection.search_counts : A grid search that uses it.

    Notes
    -----
    The log score of a censored count is that of the probability of reaching it. The other rules
    leave such rows out, with a warning.

    References
    ----------
    Czado, Gneiting and Held (2009). Predictive model assessment for count data. *Biometrics* 65.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> from skcount.metrics import count_scorer
    >>> model = INGARCH(0, 0).fit(y=[1, 3, 1, 3])
    >>> round(count_scorer("squared_error")(model, None, [0, 4]), 2)
    -4.0
    """
    limits.choice("rule", rule, [*RULES, *QUANTILE_RULES])
    return _Scorer(rule, limits.whole("horizon", horizon, 1))
