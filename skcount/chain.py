"""Seeing through searches and pipelines to the count model at their end."""

from typing import Any

import pandas as pd
from sklearn.pipeline import Pipeline

from .base import CountEstimator


def unwrap(estimator: Any, X: Any = None) -> tuple[Any, Any]:
    """The fitted count model inside an estimator, and X as that model sees it."""
    while not isinstance(estimator, CountEstimator):
        if isinstance(estimator, Pipeline):
            if X is not None and len(estimator) > 1:
                X = _with_index(estimator[:-1].transform(X), X)
            estimator = estimator[-1]
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            raise ValueError(
                f"{type(estimator).__name__} is not a skcount estimator, nor a pipeline or a fitted "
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
