"""Seeing through searches and pipelines to the count model at their end."""

import copy
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from ._model.fitted import FittedModel
from ._typing import Counts, Covariates, Estimator
from .base import CountEstimator, fitted_model, fitted_with_lags
from .data.axis import Axis
from .data.counts import label
from .data.record import is_default, no_covariates
from .engine.law import Law
from .kernels.records import Ints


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
        else:
            raise ValueError(
                f"{type(estimator).__name__} is not a skcount model of one series, nor a pipeline "
                "or a fitted search that ends in one. Pass one of those."
            )
    return estimator, X


def model_in(estimator: Estimator) -> FittedModel:
    """The fitted state of the count model inside an estimator."""
    return fitted_model(unwrap(estimator)[0])


def lag_model_in(estimator: Estimator) -> FittedModel:
    """The same, for work that needs a model with lags."""
    return fitted_with_lags(unwrap(estimator)[0])


def _with_index(transformed: Any, X: Covariates) -> Any:
    """Give back the index that most transformers drop."""
    bare = type(transformed).__module__ == "numpy"
    if bare and isinstance(X, pd.DataFrame) and len(transformed) == len(X):
        return pd.DataFrame(transformed, index=X.index)
    return transformed


def unwrap_future(estimator: Estimator, h: int, X: Covariates | None) -> tuple[CountEstimator, Any]:
    """As ``unwrap``, for the next h rows. Transformers get their labels, even with no X."""
    if not isinstance(estimator, CountEstimator):
        record = model_in(estimator).record
        labels = record.axis.labels(record.size, h)
        if X is None and not getattr(estimator, "n_features_in_", 0):
            X = pd.DataFrame(index=labels)
        elif isinstance(X, pd.DataFrame) and is_default(X.index) and len(X) == h:
            X = X.set_axis(labels)
    return unwrap(estimator, X)


def positions_at(axis: Axis, n_known: int, horizon: np.ndarray | pd.Index) -> Ints:
    """The horizon holds steps from the last known row, or labels, or times from that row."""
    if isinstance(horizon, pd.TimedeltaIndex):
        horizon = axis.labels(n_known - 1, 1).repeat(len(horizon)) + horizon
    if isinstance(horizon, pd.Index):
        positions = np.array([axis.position(horizon[i : i + 1]) for i in range(len(horizon))])
    else:
        positions = n_known - 1 + horizon
    if positions.min() < 0:
        raise ValueError(
            f"The horizon reaches before the first row, {label(axis.origin)}. Ask for later rows."
        )
    return positions


def law_at(
    estimator: Estimator, horizon: np.ndarray | pd.Index, X: Covariates | None
) -> tuple[Law, Ints]:
    """The laws of any rows, and their positions."""
    model = model_in(estimator)
    last = model.record.size - 1
    positions = positions_at(model.axis, model.record.size, horizon)
    if positions.max() > last:
        X = unwrap_future(estimator, int(positions.max()) - last, X)[1]
    return model.law_at(positions, X), positions


def snapshot(estimator: Estimator) -> Any:
    """A copy that a later update of either leaves alone."""
    if hasattr(estimator, "__copy__"):  # Our estimators replace their state, and never change it.
        return copy.copy(estimator)
    return copy.deepcopy(estimator)


def final_step(estimator: Estimator) -> Any:
    """The estimator at the end of any pipelines, fitted or not."""
    while isinstance(estimator, Pipeline):
        estimator = estimator[-1]
    return estimator


def fit_any(estimator: Estimator, X: Covariates | None, y: Counts) -> Any:
    """Fit a count model, or a pipeline or search, which need an X even without covariates."""
    if X is None and not isinstance(estimator, CountEstimator):
        X = no_covariates(y)
    return estimator.fit(X, y)
