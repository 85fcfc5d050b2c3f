"""Seeing through searches and pipelines to the count model at their end."""

from typing import Any

import pandas as pd
from sklearn.pipeline import Pipeline

from .base import CountEstimator
from .data.record import is_default, no_covariates


def unwrap(estimator: Any, X: Any = None, panels: bool = False) -> tuple[Any, Any]:
    """The fitted count model inside an estimator, and X as that model sees it."""
    while not (
        isinstance(estimator, CountEstimator) or (panels and hasattr(estimator, "_distribution"))
    ):
        if isinstance(estimator, Pipeline):
            if X is not None and len(estimator) > 1:
                X = _with_index(estimator[:-1].transform(X), X)
            estimator = estimator[-1]
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            raise ValueError(
                f"{type(estimator).__name__} is not a skcount model of one series, nor "
                "a pipeline or a fitted "
                "search that ends in one. Pass one of those."
            )
    return estimator, X


def _with_index(transformed: Any, X: Any) -> Any:
    """Give back the index that most transformers drop."""
    if (
        isinstance(X, pd.DataFrame)
        and type(transformed).__module__ == "numpy"
        and len(transformed) == len(X)
    ):
        return pd.DataFrame(transformed, index=X.index)
    return transformed


def unwrap_future(estimator: Any, h: int, X: Any) -> tuple[Any, Any]:
    """As ``unwrap``, for the next h rows. Transformers get their labels, even with no X."""
    model = unwrap(estimator)[0]
    if model is not estimator:
        labels = model._known.axis.labels(model._known.size, h)
        if X is None and not getattr(estimator, "n_features_in_", 0):
            X = pd.DataFrame(index=labels)
        elif isinstance(X, pd.DataFrame) and is_default(X.index) and len(X) == h:
            X = X.set_axis(labels)
    return unwrap(estimator, X)


def final_step(estimator: Any) -> Any:
    """The estimator at the end of any pipelines, fitted or not."""
    while isinstance(estimator, Pipeline):
        estimator = estimator[-1]
    return estimator


def fit_any(estimator: Any, X: Any, y: Any) -> Any:
    """Fit a count model, or a pipeline or search, which need an X even without covariates."""
    return estimator.fit(
        no_covariates(y) if X is None and not isinstance(estimator, CountEstimator) else X, y
    )
