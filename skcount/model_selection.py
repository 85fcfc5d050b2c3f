"""Backtests, and grid search with defaults that are safe for time series."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV, ParameterGrid, TimeSeriesSplit

from . import _limits as limits
from ._backtesting import Backtest, backtest
from ._data.pairing import read_pair
from ._data.placing import no_covariates
from ._data.reports import read_reports
from ._data.tables import long_counts
from ._data.time_slices import timeline_of
from ._parallel import within_container
from ._pipelines import LONG_FOLDS, refuse_nested
from ._typing import Estimator
from .metrics import count_scorer
from .nowcasting import Nowcaster

__all__ = ["Backtest", "backtest", "ranking", "search_counts"]


def search_counts(
    estimator: Estimator,
    param_grid: Any,
    X: Any = None,
    y: Any = None,
    *,
    scoring: Any = "log",
    horizon: int = 1,
    cv: Any = 5,
    **options: Any,
) -> GridSearchCV:
    """Fit a ``GridSearchCV`` with time-series splits, a proper score, and errors that raise.

    scikit-learn's own defaults test on the past, and turn a failed score into a warning and an
    arbitrary winner.

    Parameters
    ----------
    estimator : estimator
        A count model, or a pipeline that ends in one.
    param_grid : dict or list of dict
        As for ``GridSearchCV``.
    X : DataFrame or array, optional
        The covariates.
    y : Series or array
        The counts, oldest first. For a :class:`Nowcaster`, the reports: each fold then knows them
        up to a date in their later half, and scores its latest row and the one ``horizon`` ahead.
    scoring : str or scorer, default "log"
        A rule for :func:`skcount.metrics.count_scorer`, or any scorer.
    horizon : int, default 1
        How far ahead that rule scores.
    cv : int or splitter, default 5
        The number of ``TimeSeriesSplit`` folds, or a splitter.
    **options
        Passed to ``GridSearchCV``, such as ``n_jobs``.

    Returns
    -------
    GridSearchCV
        Fitted.

    See Also
    --------
    backtest : Scores one estimator from several origins.
    ranking : Lists the candidates of a search.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> y = INGARCH(1, 0, fixed={"intercept": 1, "obs_1": 0.7}).simulate(300, random_state=0)[0]
    >>> search_counts(INGARCH(past_mean=0), {"past_obs": [0, 1]}, y=y).best_params_
    {'past_obs': 1}
    """
    if y is None:
        raise ValueError("The counts are missing. Pass them as y=counts.")
    scoring = count_scorer(scoring, horizon) if isinstance(scoring, str) else scoring
    options.setdefault("error_score", "raise")
    options["n_jobs"] = within_container(options.get("n_jobs"))
    if isinstance(estimator, Nowcaster):
        return _search_reports(estimator, param_grid, X, y, scoring, horizon, cv, options)
    refuse_nested(estimator, "search_counts")
    y = long_counts(y)
    if not isinstance(y, pd.Series | pd.DataFrame) and np.ndim(y) == 2 and np.shape(y)[1] > 1:
        y = timeline_of(None, y, many=True).y
    if isinstance(y, pd.Series | pd.DataFrame) and y.index.nlevels > 1:
        raise ValueError(LONG_FOLDS)
    X = no_covariates(y) if X is None else X
    if isinstance(y, pd.Series) and isinstance(X, pd.DataFrame):
        X = pd.DataFrame(read_pair(X, y).table).set_axis(y.index)  # Folds are cut by position.
    if not isinstance(y, pd.Series | pd.DataFrame):
        # Only y keeps its index through a pipeline, and each fold needs one to keep its place.
        labelled_by_x = isinstance(X, pd.DataFrame) and len(X) == len(y)
        y = pd.Series(list(y), index=X.index if labelled_by_x else None)
    cv = TimeSeriesSplit(cv) if isinstance(cv, int) else cv
    return GridSearchCV(estimator, param_grid, scoring=scoring, cv=cv, **options).fit(X, y)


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
    if X is not None:
        raise ValueError(
            "A search's folds of reports cannot cut X, whose rows are times. To choose among "
            "Nowcasters with covariates, run backtest on each."
        )
    reports = read_reports(y, estimator.cumulative, estimator.freq)
    if isinstance(cv, int):
        delays = [own.get("max_delay", estimator.max_delay) for own in ParameterGrid(param_grid)]
        ends = reports.round_ends()
        ends = ends[ends >= reports.dates[0]][: -max(delays) - horizon]
        later_half = ends[len(ends) // 2 :]
        if len(later_half) < limits.whole("cv", cv, 1):
            raise ValueError(
                f"The reports leave {len(later_half)} date(s) whose counts become complete, and cv "
                f"is {cv}. Give fewer folds, or a longer history."
            )
        dates = later_half[np.linspace(len(later_half) - 1, 0, cv).round().astype(int)[::-1]]
        cv = [(np.flatnonzero(own), np.flatnonzero(~own)) for own in map(reports.is_known, dates)]
    table = reports.table
    search = GridSearchCV(estimator, param_grid, scoring=scoring, cv=cv, **options)
    return search.fit(no_covariates(table), table)


def ranking(search: Any, metric: str = "score") -> pd.DataFrame:
    """A fitted search's candidates, the best first, with the mean and spread of their test scores.

    Parameters
    ----------
    search : GridSearchCV or similar
    metric : str, default "score"
        Under multi-metric scoring, the name of the metric to rank by.

    Returns
    -------
    DataFrame
    """
    results = search.cv_results_
    table = pd.DataFrame(results["params"]).assign(
        score=results[f"mean_test_{metric}"], std=results[f"std_test_{metric}"]
    )
    return table.sort_values("score", ascending=False, kind="stable").reset_index(drop=True)
