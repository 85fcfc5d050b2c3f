"""The scores behind the means that an sktime search keeps."""

from typing import Any

import numpy as np
import pandas as pd
from sktime.forecasting.model_evaluation import evaluate

from ..exceptions import DataWarning, collected, warn
from .base import DistributionForecaster, known_rows
from .scores import rule_of


def _searched_rows(search: Any) -> tuple[Any, Any]:
    """The y and X of its fit. sktime keeps those only if it is configured to."""
    kept = vars(search)
    if kept.get("_y") is not None:
        return kept["_y"], kept.get("_X")
    if (
        isinstance(search.best_forecaster_, DistributionForecaster)
        and search.best_forecaster_.is_fitted
    ):
        return known_rows(search.best_forecaster_)
    raise ValueError(
        "This sktime search keeps neither its counts nor the scores of its folds. Fit it with "
        "refit=True around a CountForecaster or CountIntervals, or after "
        "set_config(remember_data=True)."
    )


def scores_of_search(search: Any) -> tuple[dict[int, pd.Series], str | None, int]:
    """Evaluate the folds of an sktime search again, since it keeps only their mean scores.

    Returns
    -------
    scores : dict of Series
        By candidate's number, its scores, signed so that lower is better. skcount's metrics score
        each row, and others each fold. Candidates that failed in the search are left out.
    rule : str or None
        The scoring rule, if the metric is one of skcount's.
    horizon : int
        The number of steps that are scored from each origin; 1 if each fold has one score.
    """
    y, X = _searched_rows(search)
    options = {"strategy": search.strategy, "error_score": search.error_score, "return_data": True}
    metric, results = search.scoring, search.cv_results_
    by_row = rule_of(metric) is not None
    (name,) = (column for column in results if column.startswith("mean_test_"))
    # The sign that puts the search's own winner first.
    sign = 1.0 if search.best_score_ <= results[name].min() else -1.0
    scores, differing = {}, []
    for index in np.flatnonzero(results[name].notna()).tolist():
        candidate = search.forecaster.clone().set_params(**results["params"].iloc[index])
        with collected():  # The search has given the warnings of these fits.
            folds = evaluate(candidate, search.cv, y, X, scoring=metric, **options)
        fold_scores = folds[name.removeprefix("mean_")].astype(float).dropna()
        scores[index] = sign * fold_scores
        if by_row:
            pairs = folds.loc[fold_scores.index, ["y_test", "y_pred_proba"]].to_numpy()
            rows = [metric.evaluate_by_index(*pair).iloc[:, 0] for pair in pairs]
            scores[index] = pd.concat(rows, keys=fold_scores.index)
        if not np.isclose(fold_scores.mean(), results[name].iloc[index]):
            differing.append(index)
    if differing:
        warn(
            f"{len(differing)} candidate(s) score otherwise than they did in the search, as after "
            "an update or with random fits. The comparison is of their scores now.",
            DataWarning,
        )
    horizon = np.size(search.cv.fh) if by_row else 1
    return scores, rule_of(metric), horizon
