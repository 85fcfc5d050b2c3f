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
    """What one more unit of each covariate does to the mean count, also within a pipeline.

    The covariates are the columns that the model sees, which are those after any transformers.

    Parameters
    ----------
    estimator : fitted estimator
        A count model, or a pipeline or search that ends in one.
    level, kind
        As for :meth:`skcount.INGARCH.effects`.

    Returns
    -------
    DataFrame
        A row for each covariate's parameter, with the columns of :meth:`skcount.INGARCH.effects`.

    See Also
    --------
    skcount.preprocessing.DistributedLags.lag_effects : The effect at each lag, and in total.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from sklearn.pipeline import make_pipeline
    >>> from skcount import INGARCH
    >>> from skcount.inspection import effects
    >>> from skcount.preprocessing import DistributedLags
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame({"heat": rng.binomial(1, 0.2, 500)})
    >>> y = rng.poisson(20 * 1.5 ** X["heat"] * 1.2 ** X["heat"].shift(fill_value=0))
    >>> model = make_pipeline(DistributedLags("heat", max_lag=1), INGARCH(0, 0)).fit(X, y)
    >>> effects(model)["effect"].round(2).to_dict()
    {'x_heat_lag_0': 1.54, 'x_heat_lag_1': 1.2}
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
        The covariates as they would have been, in the form that the pipeline takes. A transformer
        that makes lags also reads X's rows before ``start``, so leave those as they were.
    start, n_paths, random_state, kind
        As for :meth:`skcount.INGARCH.counterfactual`.

    Returns
    -------
    Counterfactual
        A forecast of those rows, whose ``impact`` compares it with what was observed.

    Examples
    --------
    By what factor did the heat raise the counts of the last 100 rows?

    >>> import numpy as np
    >>> import pandas as pd
    >>> from sklearn.pipeline import make_pipeline
    >>> from skcount import INGARCH
    >>> from skcount.inspection import counterfactual
    >>> from skcount.preprocessing import DistributedLags
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame({"heat": rng.binomial(1, 0.2, 500)})
    >>> y = rng.poisson(20 * 1.5 ** X["heat"] * 1.2 ** X["heat"].shift(fill_value=0))
    >>> model = make_pipeline(DistributedLags("heat", max_lag=1), INGARCH(0, 0)).fit(X, y)
    >>> no_heat = X.copy()
    >>> no_heat.loc[400:, "heat"] = 0
    >>> what_if = counterfactual(model, no_heat, start=400, random_state=0)
    >>> float(what_if.impact().loc["ratio", "estimate"].round(2))
    1.15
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
        The ``count``, the ``level`` and a column for each factor, as for
        :meth:`skcount.INGARCH.decompose`. The lags that a
        :class:`~skcount.preprocessing.DistributedLags` makes of a column have one factor, which is
        named for that column.

    See Also
    --------
    skcount.plotting.DecompositionDisplay : Plots the table.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from sklearn.pipeline import make_pipeline
    >>> from skcount import INGARCH
    >>> from skcount.inspection import decompose
    >>> from skcount.preprocessing import DistributedLags
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame({"heat": rng.binomial(1, 0.2, 500)})
    >>> y = rng.poisson(20 * 1.5 ** X["heat"] * 1.2 ** X["heat"].shift(fill_value=0))
    >>> model = make_pipeline(DistributedLags("heat", max_lag=1), INGARCH(0, 0)).fit(X, y)
    >>> future = pd.DataFrame({"heat": [0, 1, 0, 0]}, index=range(500, 504))
    >>> decompose(model, future, h=4).tail(3).round(1)
         count  level  heat
    501    NaN   20.0   1.5
    502    NaN   20.0   1.2
    503    NaN   20.0   1.0
    """
    return with_lags_merged(decomposition_of(estimator, X, y, h), estimator)
