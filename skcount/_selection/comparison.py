"""``compare_scores``, and the reading of scores by time from searches and backtests."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.model_selection import check_cv
from sklearn.utils import _safe_indexing

from .. import _limits as limits
from .._backtesting import Backtest, scores_by_row
from .._core.scores import QUANTILE_RULES, RULES, warn_if_improper
from .._pipelines import conditional_of, is_forecaster
from ..exceptions import DataWarning, collected, warn
from ..metrics import rule_and_horizon
from .differences import differences_of
from .winner import candidate_of, name_of


class Scores(NamedTuple):
    """Each model's scores, for which lower is better. The last level of their index is the time."""

    by_name: dict[Any, pd.Series]
    horizon: int = 1  # the most steps ahead that any of them was forecast
    passed_over: tuple[int, ...] = ()  # the positions of the models that a search passed over


def compare_scores(results: Any, *, scoring: str = "log", level: float = 0.9) -> pd.DataFrame:
    """Which models forecast worse than the best by more than chance explains.

    Parameters
    ----------
    results : search or mapping
        A fitted search, of scikit-learn or of sktime. Or a mapping from names to
        :class:`Backtest` results, or to Series of scores by time, lower being better.
    scoring : str, default "log"
        The rule that scores backtests, as for :func:`skcount.metrics.count_scorer`. A search is
        compared by its own score; if it has several, this names one.
    level : float, default 0.9
        The chance that the model confidence set keeps all the best models.

    Returns
    -------
    DataFrame
        A row for each model, by name, the best first. ``score`` is its mean score, lower being
        better, and ``difference`` that less the best one's. ``std_error`` and ``p_value`` are of
        Diebold and Mariano's two-sided test of that difference. ``kept`` tells whether the model is
        in the confidence set, which unlike the p-value allows for the number of models.

    See Also
    --------
    ranking : Lists the candidates of a search, with their arguments as columns.

    Notes
    -----
    Models are compared on the rows that all of them score. The rows of one time, as of a panel's
    series or of overlapping windows, count as one observation. The variance of a mean difference
    allows for autocorrelation, by the equal-weighted cosine estimator and a t distribution.

    The folds of a ``search_counts`` or of sktime's search are fitted again, to score each row. Any
    other search keeps only a score for each fold, which gives a weaker test. A candidate that
    failed, or that ``search_counts`` passed over, comes last and is not kept.

    References
    ----------
    Diebold and Mariano (1995). Comparing predictive accuracy. *Journal of Business and Economic
    Statistics* 13.

    Hansen, Lunde and Nason (2011). The model confidence set. *Econometrica* 79.

    Lazarus, Lewis, Stock and Watson (2018). HAR inference: recommendations for practice. *Journal
    of Business and Economic Statistics* 36.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> from skcount.model_selection import search_counts
    >>> y = INGARCH(1, 0, fixed={"intercept": 1, "obs_1": 0.7}).simulate(300, random_state=0)[0]
    >>> search = search_counts(INGARCH(past_mean=0), {"past_obs": [0, 1]}, y=y)
    >>> compare_scores(search)["kept"].to_dict()
    {'past_obs=1': True, 'past_obs=0': False}
    """
    level = limits.number("level", level, 0.0, 1.0, ends=False)
    if hasattr(results, "cv_results_"):
        scores = _of_search(results, scoring)
    elif isinstance(results, Mapping | pd.DataFrame) and len(results.keys()):
        scores = _of_mapping(dict(results.items()), scoring)
    else:
        raise ValueError(
            f"results is a {type(results).__name__} that has no scores. Pass a fitted search, or "
            "a dict of Backtests or of Series of scores, by name."
        )
    by_time = _by_time(scores.by_name)
    names = pd.Index(list(scores.by_name), name="model", tupleize_cols=False)
    means = by_time.mean().sort_values(kind="stable")  # by the models' positions
    if not np.isfinite(means).any():
        raise ValueError("No model has a finite score. Compare them by another rule.")
    is_rival = np.isfinite(means) & ~means.index.isin(scores.passed_over)
    rivals = means.index[is_rival]
    tests = differences_of(by_time[rivals].to_numpy().T, scores.horizon)

    table = pd.DataFrame({"score": means, "difference": means - means[rivals[0]]})
    table.loc[rivals, "std_error"], table.loc[rivals, "p_value"] = tests.std_error, tests.p_value
    table.loc[np.isinf(means), "p_value"] = 0.0  # It ruled out a count that came.
    table["kept"] = table.index.isin(rivals[tests.set_p_value > 1.0 - level])
    table = pd.concat([table[is_rival], table[~is_rival]])
    return table.set_axis(names.take(table.index))


def _by_time(by_name: dict[Any, pd.Series]) -> pd.DataFrame:
    """The scores of the rows that all models have, added up by time, as (times, models).

    The sums are scaled so that a column's mean is the model's mean score for a row. The columns are
    the models' positions, and that of a model with no scores is NaN.
    """
    for name, scores in by_name.items():
        if not scores.index.is_unique or scores.dtype.kind not in "iuf":
            raise ValueError(f"The scores of {name!r} must be numbers, each with its own label.")
    if len({scores.index.nlevels for scores in by_name.values()}) > 1:
        raise ValueError("The models' scores are labelled in different ways. Label them alike.")
    table = pd.concat(list(by_name.values()), axis=1, sort=False, ignore_index=True)
    is_scored = table.loc[:, table.notna().any()].notna()
    is_common = is_scored.all(axis=1) & is_scored.any(axis=1)
    by_time = table[is_common].groupby(level=-1).sum(min_count=1)
    if len(by_time) < 2:
        raise ValueError(
            f"The models have scores for {len(by_time)} time(s) in common, and a comparison needs "
            "at least 2. Score them all on the same windows, and on more of them."
        )
    if n_left_out := int((is_scored.any(axis=1) & ~is_common).sum()):
        warn(f"{n_left_out} row(s) that only some models score are left out.", DataWarning)
    return by_time * len(by_time) / is_common.sum()


def _of_mapping(results: dict[Any, Any], scoring: str) -> Scores:
    """The scores of Backtests, by the rule ``scoring``, and of Series as they are."""
    backtests = {name: result for name, result in results.items() if isinstance(result, Backtest)}
    for (first, backtest), (second, next_backtest) in pairwise(backtests.items()):
        if backtest.counts.index.nlevels == next_backtest.counts.index.nlevels:
            counts = [backtest.counts, next_backtest.counts]
            both = pd.concat(counts, axis=1, sort=False).dropna().to_numpy()
            if (both[:, 0] != both[:, 1]).any():
                raise ValueError(
                    f"{first!r} and {second!r} are backtests of different counts. Run all on one y."
                )
    if backtests:
        warn_if_improper(limits.choice("scoring", scoring, [*RULES, *QUANTILE_RULES]))
    by_name, horizon = {}, 1
    for name, result in results.items():
        if isinstance(result, Backtest):
            by_name[name] = scores_by_row(result, scoring)
            horizon = max(horizon, int(result.steps.max()))
        elif np.ndim(result) == 1:
            by_name[name] = pd.Series(result)
        else:
            raise ValueError(
                f"{name!r} is a {type(result).__name__}. Give a Backtest, or a Series of scores."
            )
    return Scores(by_name, horizon)


def _of_search(search: Any, scoring: str) -> Scores:
    """The scores of a search's candidates: by row if they can be refitted, and otherwise by fold.

    A candidate that failed has NaN.
    """
    grid = list(search.cv_results_["params"])
    names = list(map(name_of, grid))
    names = [f"{name} ({i})" if names.count(name) > 1 else name for i, name in enumerate(names)]
    passed_over = tuple(getattr(search, "passed_over_", ()))
    if is_forecaster(search):
        from ..forecasting.searches import scores_of_search  # sktime is imported only on demand.

        scores, rule, horizon = scores_of_search(search)
        _check_is_its_score(scoring, rule)
    elif getattr(search, "multimetric_", False):
        metric = limits.choice("For this search, scoring", scoring, list(search.scorer_))
        scores, horizon = _of_folds(search, metric), 1
    else:
        rule, horizon = rule_and_horizon(search.scorer_)
        _check_is_its_score(scoring, rule)
        if rule is not None and hasattr(search, "searched_"):
            scores = _of_rows(search, rule, horizon)
        else:
            scores, horizon = _of_folds(search, "score"), 1
    failed = next(iter(scores.values())) * np.nan
    by_name = {name: scores.get(index, failed) for index, name in enumerate(names)}
    return Scores(by_name, horizon, passed_over)


def _check_is_its_score(scoring: str, rule: str | None) -> None:
    if scoring not in ("log", rule):
        raise ValueError(
            f"scoring is {scoring!r}, and a search is compared by the score that it ranks by. "
            "Leave scoring out, or search by that rule."
        )


def _of_folds(search: Any, metric: str) -> dict[int, pd.Series]:
    """Each candidate's score in each fold, by its index, negated so that lower is better."""
    if not search.n_splits_:
        raise ValueError(
            "A search by an information criterion has no scores of later counts. See ranking for "
            "its criteria, or search by a scoring rule."
        )
    folds = [search.cv_results_[f"split{fold}_test_{metric}"] for fold in range(search.n_splits_)]
    return {index: pd.Series(-scores) for index, scores in enumerate(np.transpose(folds))}


def _of_rows(search: Any, rule: str, horizon: int) -> dict[int, pd.Series]:
    """Refit each candidate on each fold, and score the test rows, by (fold, any series, time).

    The keys are the candidates' indices. One that failed in the search is left out.
    """
    X, y = search.searched_
    folds = list(check_cv(search.cv).split(X, y))

    def scores_of(params: dict[str, Any], train: Any, test: Any) -> pd.Series:
        fitted = candidate_of(search, params).fit(_safe_indexing(X, train), y.iloc[train])
        rows = conditional_of(fitted, _safe_indexing(X, test), y.iloc[test], horizon)
        return pd.Series(rows.scores(rule), rows.labels)

    results, by_candidate = search.cv_results_, {}
    with collected():  # The search has given the warnings of these fits.
        for index in np.flatnonzero(~np.isnan(results["mean_test_score"])).tolist():
            by_fold = [scores_of(results["params"][index], *fold) for fold in folds]
            by_candidate[index] = pd.concat(by_fold, keys=range(len(folds)))
    return by_candidate
