"""Backtests, searches with defaults that are safe for time series, and tests of their results."""

import copy
import numbers
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV, ParameterGrid

from . import _limits as limits
from ._backtesting import Backtest, backtest
from ._core.scores import QUANTILE_RULES, RULES, warn_if_improper
from ._data.placing import no_covariates
from ._data.read_before import reading_once
from ._data.report_tables import read_reports
from ._ingarch.multistart import sharing_optima
from ._parallel import within_container
from ._pipelines import is_forecaster, models_in, refuse_nested
from ._selection.comparison import compare_scores
from ._selection.criteria import CriterionSearch
from ._selection.folds import PanelTimeSeriesSplit, with_folds
from ._selection.winner import candidate_of, choose, faults_in
from ._typing import Estimator
from .auto.scoring import PENALTIES
from .exceptions import IdentificationWarning, ModelWarning, collected, muted, warn
from .inar import INAR
from .ingarch import INGARCH, PeriodicINGARCH
from .metrics import count_scorer, rule_and_horizon
from .nowcasting import Nowcaster

__all__ = [
    "Backtest",
    "PanelTimeSeriesSplit",
    "backtest",
    "compare_scores",
    "ranking",
    "search_counts",
]

#: The default of scikit-learn's own searches.
_USUAL_FOLDS = 5


def search_counts(
    estimator: Estimator,
    param_grid: Any,
    X: Any = None,
    y: Any = None,
    *,
    scoring: Any = "log",
    horizon: int = 1,
    cv: Any = _USUAL_FOLDS,
    **options: Any,
) -> GridSearchCV:
    """Choose a model's arguments by a grid search that is safe for time series.

    It fits a ``GridSearchCV`` with time-series splits, a proper score, and errors that raise.
    scikit-learn's own defaults test on the past, and turn a failed score into a warning and an
    arbitrary winner. This search also passes over a candidate whose fit is not identified.

    Parameters
    ----------
    estimator : estimator
        A count model or a panel, or a pipeline that ends in one.
    param_grid : dict or list of dict
        The values to try for each argument, as for ``GridSearchCV``.
    X : DataFrame or array, optional
        The covariates.
    y : Series, DataFrame or array
        The counts, oldest first; for a panel, in any layout that it takes. For a
        :class:`~skcount.Nowcaster`, the reports.
    scoring : str or scorer, default "log"
        A rule for :func:`skcount.metrics.count_scorer`, any scorer, or an information criterion:
        "aic", "aicc", "bic" or "hqic".
    horizon : int, default 1
        Score a rule on the forecasts that are made so many steps ahead.
    cv : int or splitter, default 5
        The number of ``TimeSeriesSplit`` folds, or a splitter. A panel's series are all cut at the
        same times. A fold with no count to fit or to score is left out, with a warning.
    **options
        Passed to ``GridSearchCV``, such as ``n_jobs``.

    Returns
    -------
    GridSearchCV
        The fitted search, with two further attributes. ``passed_over_`` is a dict of the candidates
        that scored better than the winner: for each one's number, why its fit to all the rows is
        not identified. ``searched_`` has X and y in the form that was cut into folds.

    See Also
    --------
    skcount.model_selection.backtest : Scores one estimator from several origins.
    skcount.model_selection.ranking : Lists the candidates of a search.
    skcount.model_selection.compare_scores : Tells which of their differences are real.

    Notes
    -----
    Under an information criterion there are no folds. Each candidate is fitted once, and its score
    is minus its criterion. All get the ``drop`` that makes their likelihoods start at the same row,
    since their criteria could not be compared otherwise.

    For a ``Nowcaster``, each fold knows the reports up to a date in their later half. It is scored
    on its latest row, and on the one ``horizon`` ahead.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> from skcount.model_selection import search_counts
    >>> y = INGARCH(1, 0, fixed={"intercept": 1, "obs_1": 0.7}).simulate(300, random_state=0)[0]
    >>> search_counts(INGARCH(past_mean=0), {"past_obs": [0, 1]}, y=y).best_params_
    {'past_obs': 1}
    """
    if y is None:
        raise ValueError("The counts are missing. Pass them as y=counts.")
    options.setdefault("error_score", "raise")
    options["n_jobs"] = within_container(options.get("n_jobs"))
    if not isinstance(estimator, Nowcaster):
        refuse_nested(estimator, "search_counts")
    if isinstance(scoring, str):
        limits.choice("scoring", scoring, [*RULES, *QUANTILE_RULES, *PENALTIES])
        if scoring in PENALTIES:
            if horizon != 1 or not (isinstance(cv, numbers.Integral) and cv == _USUAL_FOLDS):
                raise ValueError(f"A search by {scoring!r} has no folds. Leave cv and horizon out.")
            with reading_once(), sharing_optima():
                return CriterionSearch(estimator, param_grid, scoring=scoring, **options).fit(X, y)
        scoring = count_scorer(scoring, horizon)
    warn_if_improper(rule_and_horizon(scoring)[0])
    if isinstance(estimator, Nowcaster):
        return _search_reports(estimator, param_grid, X, y, scoring, horizon, cv, options)

    X, y, cv = with_folds(X, y, cv, estimator)
    search = GridSearchCV(estimator, param_grid, scoring=scoring, cv=cv, **options)
    if scoring is None:
        _warn_of_other_scores(search)
    # Only the winner's fit to all the rows must be identified.
    with reading_once(), sharing_optima(), muted(IdentificationWarning):
        search.fit(np.empty(X.shape) if _needs_only_y(estimator, X, scoring) else X, y)
    search.searched_, search.passed_over_ = (copy.copy(X), y.copy()), {}
    # It has no best score if the user picks the winner; and without a refit, none may fail now.
    if hasattr(search, "best_score_") and (search.refit or search.error_score == "raise"):
        _choose_identified(search)
    return search


def _needs_only_y(estimator: Estimator, X: Any, scoring: Any) -> bool:
    """Whether X has no columns, and nothing reads its labels, which are slow to cut into folds."""
    is_empty = isinstance(X, pd.DataFrame) and not X.shape[1]
    is_ours = type(estimator) in (INGARCH, PeriodicINGARCH, INAR)
    return is_empty and is_ours and rule_and_horizon(scoring)[0] is not None


def _warn_of_other_scores(search: GridSearchCV) -> None:
    candidates = [candidate_of(search, params) for params in ParameterGrid(search.param_grid)]
    if not all(map(models_in, candidates)):
        warn(
            "Some candidates are not count models, and score themselves by R-squared, which is no "
            "proper scoring rule. Put each such regressor into a CountRegressor.",
            ModelWarning,
        )


def _choose_identified(search: GridSearchCV) -> None:
    """Make the best candidate whose fit to all the rows is identified the winner, in place.

    A warning says so if the winner is still not identified.
    """
    fits = {search.best_index_: search.best_estimator_} if search.refit else {}

    def fit_of(index: int) -> Estimator:
        if index not in fits:
            candidate = candidate_of(search, search.cv_results_["params"][index])
            with collected():  # Its folds have given any other warnings.
                fits[index] = candidate.fit(*search.searched_)
        return fits[index]

    choose(search, fit_of, search.refit if search.multimetric_ else "score")
    for fault in faults_in(fit_of(search.best_index_))[:1]:
        warn(fault.message, IdentificationWarning)


def _search_reports(
    estimator: Nowcaster,
    param_grid: Any,
    X: Any,
    y: Any,
    scoring: Any,
    horizon: int,
    cv: Any,
    options: dict[str, Any],
) -> GridSearchCV:
    """The search of a ``Nowcaster``, whose folds split the table of reports by report date.

    Each fold trains on the reports that were known at one date, and is tested on the rest. With a
    number for ``cv``, the dates are evenly spaced over the later half of those that leave time for
    the scored counts to become complete.
    """
    if X is not None:
        raise ValueError(
            "A search's folds of reports cannot cut X, whose rows are times. To choose among "
            "Nowcasters with covariates, run backtest on each."
        )
    reports = read_reports(y, estimator.cumulative, estimator.freq)
    if isinstance(cv, numbers.Integral):
        delays = [
            params.get("max_delay", estimator.max_delay) for params in ParameterGrid(param_grid)
        ]
        ends = reports.round_ends()
        ends = ends[ends >= reports.dates[0]][: -max(delays) - horizon]
        later_half = ends[len(ends) // 2 :]
        if len(later_half) < limits.whole("cv", cv, 1):
            raise ValueError(
                f"The reports leave {len(later_half)} date(s) whose counts become complete, and cv "
                f"is {cv}. Give fewer folds, or a longer history."
            )
        latest_first = np.linspace(len(later_half) - 1, 0, cv).round().astype(int)
        dates = later_half[latest_first[::-1]]
        cv = [
            (np.flatnonzero(is_known), np.flatnonzero(~is_known))
            for is_known in map(reports.is_known, dates)
        ]
    table = reports.table
    search = GridSearchCV(estimator, param_grid, scoring=scoring, cv=cv, **options)
    return search.fit(no_covariates(table), table)


def ranking(search: Any, metric: str = "score") -> pd.DataFrame:
    """A fitted search's candidates, the best first, with their arguments and mean test scores.

    Parameters
    ----------
    search : fitted search of scikit-learn or of sktime
        Such as :func:`~skcount.model_selection.search_counts` returns.
    metric : str, default "score"
        Under scikit-learn's multi-metric scoring, the name of the metric to rank by.

    Returns
    -------
    DataFrame
        A row for each candidate, with a column for each argument and its mean ``score``. The score
        has the search's sign, so for scikit-learn's searches higher is better. Those also give
        ``std``, the standard deviation of the score between the folds. Any candidates that
        ``search_counts`` passed over come last, and a column ``passed_over`` then says why.

    See Also
    --------
    skcount.model_selection.compare_scores : Tells whether two candidates differ, which ``std`` does
        not.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> from skcount.model_selection import ranking, search_counts
    >>> truth = INGARCH(1, 0, fixed={"intercept": 2.0, "obs_1": 0.6})
    >>> y = truth.simulate(300, random_state=0)[0]
    >>> ranking(search_counts(INGARCH(past_mean=0), {"past_obs": [0, 1]}, y=y)).round(2)
       past_obs  score   std
    0         1  -2.30  0.13
    1         0  -2.62  0.29
    """
    if not hasattr(search, "cv_results_"):
        raise ValueError(f"This {type(search).__name__} is not a fitted search. Pass one.")
    results = search.cv_results_
    table = pd.DataFrame(list(results["params"]))
    metrics = [key.removeprefix("mean_test_") for key in results if key.startswith("mean_test_")]
    if is_forecaster(search):
        table["score"] = results[f"mean_test_{metrics[0]}"].to_numpy()
        order = np.argsort(results[f"rank_test_{metrics[0]}"].to_numpy(), kind="stable")
        return table.iloc[order].reset_index(drop=True)
    limits.choice("metric", metric, metrics)
    table = table.assign(score=results[f"mean_test_{metric}"], std=results[f"std_test_{metric}"])
    table = table.sort_values("score", ascending=False, kind="stable")
    if passed_over := getattr(search, "passed_over_", None):
        table["passed_over"] = [passed_over.get(index, "") for index in table.index]
        table = table.sort_values("passed_over", key=lambda why: why != "", kind="stable")
    return table.reset_index(drop=True)
