"""``effects``, ``counterfactual`` and ``decompose`` of a model within a pipeline or a search.

scikit-learn's wrappers do not pass these methods on. The functions here do, and they give the model
X as the pipeline's transformers leave it.
"""

from typing import Any

import pandas as pd

from ._pipelines import counterfactual_of, decomposition_of, effects_of
from ._typing import Counts, Covariates, Estimator, Seed
from .counterfactuals import Counterfactual
from .preprocessing import with_lags_merged

__all__ = ["counterfactual", "decompose", "effects"]


def effects(estimator: Estimator, level: float = 0.95, kind: str | None = None) -> pd.DataFrame:
    """The effects of the columns that the model sees, which are those after any transformers.

    Parameters
    ----------
    estimator : fitted estimator
        A count model, or a pipeline or search that ends in one.
    level, kind
        As for :meth:`skcount.INGARCH.effects`.

    Returns
    -------
    DataFrame
    """
    return effects_of(estimator, level, kind)


def counterfactual(
    estimator: Estimator,
    X: Covariates | None,
    start: Any,
    n_paths: int | None = None,
    random_state: Seed = None,
    *,
    kind: str | None = None,
) -> Counterfactual:
    """What the known counts from ``start`` on would have been, had the pipeline been given X.

    Parameters
    ----------
    estimator : fitted estimator
        A count model, or a pipeline or search that ends in one.
    X : DataFrame or None
        As the pipeline takes it. Lags read any rows that it has before ``start``, so leave those as
        they were.
    start, n_paths, random_state, kind
        As for :meth:`skcount.INGARCH.counterfactual`.

    Returns
    -------
    Counterfactual
    """
    return counterfactual_of(estimator, X, start, n_paths, random_state, kind)


def decompose(
    estimator: Estimator,
    X: Covariates | None = None,
    y: Counts | None = None,
    *,
    h: int | None = None,
) -> pd.DataFrame:
    """Each row's mean, as a level times the factors that move it.

    Parameters
    ----------
    estimator : fitted estimator
        A count model, or a pipeline or search that ends in one.
    X, y, h
        As for :meth:`skcount.INGARCH.decompose`, with X as the pipeline takes it.

    Returns
    -------
    DataFrame
        The lags that a ``DistributedLags`` makes of a column have one factor, named for it.
    """
    return with_lags_merged(decomposition_of(estimator, X, y, h), estimator)
