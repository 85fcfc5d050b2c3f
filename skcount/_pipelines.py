"""Seeing through searches and pipelines to the count model at their end."""

import copy
from functools import partial
from typing import Any

import pandas as pd
from sklearn.pipeline import Pipeline

from ._core.fitted_model import Conditional, FittedModel
from ._core.group import Group
from ._data.data import LONE
from ._data.pairing import is_default
from ._data.placing import no_covariates
from ._data.updating import UpdateRules
from ._estimator import CountModel, ManySeries, fitted_model, update_by
from ._ingarch.fitted import LagModel
from ._typing import Counts, Covariates, Estimator
from .base import CountEstimator, fitted_with_lags


def unwrap(
    estimator: Estimator,
    X: Covariates | None = None,
    ends: type | tuple[type, ...] = CountEstimator,
) -> tuple[Any, Any]:
    """The fitted estimator, of one of the classes ``ends``, inside another, and X as it sees it."""
    while not isinstance(estimator, ends):
        if isinstance(estimator, Pipeline):
            if X is not None and len(estimator) > 1:
                X = _with_index(estimator[:-1].transform(X), X)
            estimator = estimator[-1]
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        elif hasattr(estimator, "nowcast"):
            raise ValueError("This needs counts, and a Nowcaster has reports. Pass its estimator_.")
        else:
            raise ValueError(
                f"{type(estimator).__name__} is not a skcount model of one series, nor a pipeline "
                "or a fitted search that ends in one. Pass one of those."
            )
    return estimator, X


def model_in(estimator: Estimator) -> FittedModel:
    """The fitted state of the count model inside an estimator."""
    return fitted_model(unwrap(estimator)[0])


def lag_model_in(estimator: Estimator) -> LagModel:
    """For work that needs a lone series' model with lags."""
    return LagModel.of(fitted_with_lags(unwrap(estimator)[0]))


def conditional_of(
    estimator: Estimator, X: Covariates | None, y: Counts | None, horizon: int = 1
) -> Conditional:
    """``FittedModel.conditional`` of the model, of one series or several, inside an estimator."""
    model, X = unwrap(estimator, X, CountModel)
    return fitted_model(model).conditional(X, y, horizon)


def _with_index(transformed: Any, X: Covariates) -> Any:
    """Give back the index that most transformers drop."""
    bare = type(transformed).__module__ == "numpy"
    if bare and isinstance(X, pd.DataFrame) and len(transformed) == len(X):
        return pd.DataFrame(transformed, index=X.index)
    return transformed


def transformed(estimator: Estimator, X: Covariates | None, labels: pd.Index | None) -> Any:
    """X as the model inside an estimator sees it. Transformers get any labels, even with no X."""
    if labels is not None and not isinstance(estimator, CountModel):
        if X is None and not getattr(estimator, "n_features_in_", 0):
            X = pd.DataFrame(index=labels)
        elif isinstance(X, pd.DataFrame) and is_default(X.index) and len(X) == len(labels):
            X = X.set_axis(labels)
    return unwrap(estimator, X, CountModel)[1]


def group_in(estimator: Estimator, key: Any = LONE) -> Group:
    """The fitted state of a lone series' model, with any transformers that come before it."""
    group = model_in(estimator).group
    transform = None if isinstance(estimator, CountModel) else partial(transformed, estimator)
    return group._replace(data=group.data._replace(keys=(key,)), transform=transform)


def snapshot(estimator: Estimator) -> Any:
    """A copy that a later update of either leaves alone."""
    if hasattr(estimator, "__copy__"):  # Our estimators replace their state, and never change it.
        return copy.copy(estimator)
    return copy.deepcopy(estimator)


def updated_copy(estimator: Estimator, X: Any, y: Any, rules: UpdateRules) -> Any:
    """A snapshot whose model has taken in some rows."""
    twin = snapshot(estimator)
    model, X = unwrap(twin, X, CountModel)
    if rules.is_checked:
        model.update(X, y, **rules.keywords())
    else:
        update_by(model, X, y, rules)
    return twin


def final_step(estimator: Estimator) -> Any:
    """The estimator at the end of any pipelines, fitted or not."""
    while isinstance(estimator, Pipeline):
        estimator = estimator[-1]
    return estimator


def fit_any(estimator: Estimator, X: Covariates | None, y: Counts) -> Any:
    """Fit a count model, or a pipeline or search, which need an X even without covariates."""
    if X is None and not isinstance(estimator, CountModel):
        X = no_covariates(y)
    return estimator.fit(X, y)


def _first_model(estimator: Estimator) -> CountModel:
    """The outermost of our estimators within another, fitted or not."""
    while not isinstance(estimator, CountModel):
        steps = getattr(estimator, "steps", None)
        inner = steps[-1][1] if steps else getattr(estimator, "estimator", None)
        if inner is None:
            raise ValueError(
                f"estimator ends in {estimator!r}. Pass a skcount estimator or panel, or a "
                "pipeline or search that ends in one."
            )
        estimator = inner
    return estimator


def _members_of(model: CountModel) -> list[Estimator]:
    """The estimators that an ensemble or a panel holds."""
    if hasattr(model, "estimators"):
        return [member for _, member in model.estimators]
    return [model.estimator] if hasattr(model, "estimator") else []


def has_many_series(estimator: Estimator) -> bool:
    """Whether an estimator, fitted or not, ends in a model of several series."""
    model = _first_model(estimator)
    return isinstance(model, ManySeries) or any(map(has_many_series, _members_of(model)))


def censoring_column(estimator: Estimator) -> Any:
    """The ``censored`` argument of the model at the end of an estimator, if it has one."""
    model = _first_model(estimator)
    columns = [getattr(model, "censored", None), *map(censoring_column, _members_of(model))]
    return next((column for column in columns if column is not None), None)
