"""A grid search by an information criterion: one fit of each candidate, to the same rows."""

from contextlib import suppress
from itertools import compress
from typing import Any, Self

import numpy as np
from scipy.stats import rankdata
from sklearn.model_selection import GridSearchCV, ParameterGrid

from .._core.ensemble import Ensemble
from .._core.fitted_model import FittedModel
from .._estimator import CountModel, fitted_model
from .._parallel import run_batches
from .._pipelines import models_in, unwrap
from .._pooling_estimator import PoolingEstimator
from .._typing import Estimator
from ..auto.scoring import PENALTIES
from ..base import CountEstimator, settings_of
from ..ensemble import CountEnsemble
from ..exceptions import ModelWarning, collected, warn
from ..kernels.records import Bools, Floats
from ..metrics import count_scorer
from ..nowcasting import Nowcaster
from ..panel import Panel
from ..regressor import CountRegressor
from .folds import row_by_row
from .winner import candidate_of, choose


class CriterionSearch(GridSearchCV):
    """A search with no folds, whose ``scoring`` names an information criterion.

    Its scores are the criterion's negative, since scikit-learn takes higher scores to be better.
    """

    #: It cuts nothing, so long data suit it.
    cuts_by_time = True

    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        """Fit each candidate to all the rows."""
        if params:
            raise ValueError(f"A search by a criterion cannot pass on {list(params)} to its fits.")
        grid = list(ParameterGrid(self.param_grid))
        candidates = [candidate_of(self, arguments) for arguments in grid]
        for candidate in candidates:
            _check_has_criterion(candidate, self.scoring)
        _drop_the_same_rows(candidates)
        X, y = row_by_row(X, y)
        batches = [(candidate, X, y, self.error_score == "raise") for candidate in candidates]
        fits = run_batches(_fit, batches, len(batches), "search", self.n_jobs, progress=True)
        estimators, messages = zip(*fits, strict=True)

        is_fitted = np.array([estimator is not None for estimator in estimators])
        if not is_fitted.any():
            raise ValueError(f"No candidate could be fitted. The first failed so: {messages[0][0]}")
        scores = np.full(len(grid), np.nan if is_fitted.all() else self.error_score, dtype=float)
        scores[is_fitted] = np.negative(
            _criteria(list(compress(estimators, is_fitted)), self.scoring)
        )
        self.cv_results_ = _results(grid, scores)
        # Later rows have no criterion, so the search's own `score` is their log probability.
        self.scorer_, self.multimetric_, self.n_splits_ = count_scorer(), False, 0
        if callable(self.refit):
            self.best_index_ = self.refit(self.cv_results_)
            self.best_params_ = grid[self.best_index_]
            self.best_estimator_ = estimators[self.best_index_]
        else:
            choose(self, estimators.__getitem__)
        if self.refit and hasattr(self.best_estimator_, "feature_names_in_"):
            self.feature_names_in_ = self.best_estimator_.feature_names_in_

        if not is_fitted.all():
            first = messages[int(np.argmin(is_fitted))][0]
            warn(f"{np.sum(~is_fitted)} candidate(s) could not be fitted: {first}", ModelWarning)
        for message in messages[self.best_index_]:
            warn(message, ModelWarning)
        return self


def _results(grid: list[dict[str, Any]], scores: Floats) -> dict[str, Any]:
    """As scikit-learn's ``cv_results_``."""
    ranks = rankdata(-np.nan_to_num(scores, nan=-np.inf), method="min").astype(np.int32)
    names = dict.fromkeys(name for params in grid for name in params)
    return {
        "params": grid,
        **{f"param_{name}": _column(grid, name) for name in names},
        "mean_test_score": scores,
        "std_test_score": np.zeros(len(grid)),
        "rank_test_score": ranks,
    }


def _column(grid: list[dict[str, Any]], name: str) -> np.ma.MaskedArray:
    column = np.ma.MaskedArray(np.empty(len(grid), dtype=object), mask=True)
    for index, params in enumerate(grid):
        if name in params:
            column[index] = params[name]
    return column


def _check_has_criterion(candidate: Estimator, criterion: str) -> None:
    models = models_in(candidate)
    for model in models:
        is_penalised = getattr(model, "alpha", 0.0) != 0.0
        if is_penalised or isinstance(model, CountEnsemble | Nowcaster | CountRegressor):
            kind = "model with alpha" if is_penalised else type(model).__name__
            raise ValueError(
                f"A {kind} has no maximised likelihood or no number of parameters, so it has no "
                f"{criterion!r}. Search by a scoring rule, such as scoring='log'."
            )


def _drop_the_same_rows(candidates: list[Estimator]) -> None:
    """Give every model with lags the ``drop`` of the one whose likelihood starts last."""
    settings = {}
    for model in (model for candidate in candidates for model in models_in(candidate)):
        if isinstance(model, CountEstimator) and not isinstance(model, PoolingEstimator):
            with suppress(ValueError):  # It is for the fit to refuse bad arguments.
                settings[model] = settings_of(model)
    start = 0
    for model_settings in settings.values():
        spec = model_settings.spec
        conditioned_on = max(spec.obs_lags, default=0) if spec.thinning else 0
        start = max(start, model_settings.skip + max(model_settings.drop, conditioned_on))
    for model, model_settings in settings.items():
        model.set_params(drop=start - model_settings.skip)


def _fit(candidate: Estimator, X: Any, y: Any, raises: bool) -> list[tuple[Any, list[str]]]:
    """The fitted candidate and its warnings; or None, and why it failed.

    The pair comes in a list, since ``run_batches`` joins lists.
    """
    with collected() as messages:
        try:
            return [(candidate.fit(X, y), messages)]
        except ValueError as error:
            if raises:
                raise
            return [(None, [str(error)])]


def _by_series(model: CountModel) -> dict[Any, FittedModel]:
    members = model.estimators_ if isinstance(model, Panel) else {None: model}
    return {key: fitted_model(unwrap(members[key], ends=CountModel)[0]) for key in members}


def _criteria(estimators: list[Estimator], criterion: str) -> list[float]:
    """Each fitted candidate's criterion, penalty - 2 loglik, on the rows that all of them cover.

    For a panel, it is the sum over the series that all candidates could fit.
    """
    penalty = PENALTIES[criterion]
    models = [unwrap(estimator, ends=CountModel)[0] for estimator in estimators]
    fits = [_by_series(model) for model in models]
    criteria, n_in_all = np.zeros(len(models)), 0
    for key in [key for key in fits[0] if all(key in by_series for by_series in fits)]:
        of_series = [by_series[key] for by_series in fits]
        logliks, n_obs = _on_common_rows(of_series)
        penalties = [penalty(model.group.fit.estimates().n_params, n_obs) for model in of_series]
        criteria += np.array(penalties) - 2.0 * np.array(logliks)
        n_in_all += n_obs
    for index, model in enumerate(models):
        if isinstance(model, Panel) and not hasattr(model, "prior_"):
            # Each series holds the shared coefficients fixed, and so does not count them.
            criteria[index] += penalty(len(model.shared_), n_in_all)
    return criteria.tolist()


def _on_common_rows(models: list[FittedModel]) -> tuple[list[float], int]:
    """Each model's log-likelihood on the rows that all of them cover, and the number of those.

    The rows can differ because INAR has no term for a count whose lagged counts are missing. The
    log score of a row is minus its term, so adding it takes the row out.
    """
    estimates = [model.group.fit.estimates() for model in models]
    are_equally_many = len({estimate.n_obs for estimate in estimates}) == 1
    covered: list[Bools] = []
    if all(model.is_lone for model in models):
        covered = [model.leader.likelihood_rows(model.record) for model in models]
    # Different lags can leave out equally many rows, but not the same ones.
    if are_equally_many and all(np.array_equal(rows, covered[0]) for rows in covered):
        return [estimate.loglik for estimate in estimates], estimates[0].n_obs
    if not covered:
        raise ValueError(
            "The candidates' likelihoods cover different counts. Search by a scoring rule, such "
            "as scoring='log'."
        )
    is_common = np.all(covered, axis=0)
    logliks = []
    for model, estimate, rows in zip(models, estimates, covered, strict=True):
        leader = model.with_fit(Ensemble((model.leader,)))
        scores = leader.conditional(None, None).scores("log")
        logliks.append(estimate.loglik + float(np.nansum(scores[rows & ~is_common])))
    return logliks, int(is_common.sum())
