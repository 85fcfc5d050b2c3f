"""``FittedPanel``: all that a tool may ask of a model of several series, beyond its methods."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits as limits
from .._chain import unwrap
from .._model.fitted import Conditional
from .._typing import Counts, Covariates, Estimator, Seed
from ..base import CountEstimator, fitted_model
from ..data.axis import Axis
from ..distribution import CountDistribution
from ..engine.process import Forecast
from ..kernels.records import Floats
from .base import ManySeries

#: The classes at which ``unwrap`` stops, for tools that take one series or several.
ANY_MODEL = (CountEstimator, ManySeries)


class FittedPanel:
    """With ``all_or_none``, a series that has counts and fails raises an error."""

    def __init__(self, panel: ManySeries, all_or_none: bool = True) -> None:
        self.panel, self.all_or_none = panel, all_or_none

    @property
    def title(self) -> str:
        return self.panel._title

    def axes(self) -> dict[Any, Axis]:
        """Each series' time axis."""
        return self.panel._axes()

    def latest(self, n_rows: int = limits.MAX_ROWS) -> Conditional:
        """Each series' last known rows, with their one-step laws."""
        return self.panel._latest(n_rows)

    def typical_paths(self, h: int, n_paths: int) -> list[Floats]:
        """As ``FittedModel.typical_paths``, for some or all series, which share out the paths."""
        return self.panel._typical_paths(h, n_paths)

    def forecasts_of(
        self, X: Covariates | None, y: Counts, n_paths: int | None, seed: Seed
    ) -> Iterator[Forecast]:
        """As ``FittedModel.forecast_of``, for each series in the order of ``conditional_of``."""
        return self.panel._forecasts_of(X, y, n_paths, seed)

    def distribution_at(
        self, horizon: np.ndarray | pd.Index, X: Covariates | None
    ) -> CountDistribution:
        """Each series' laws at a horizon, as for ``_chain.law_at``."""
        return self.panel._distribution_at(horizon, X, self.all_or_none)

    def fit(self, X: Covariates | None, y: Counts) -> ManySeries:
        return self.panel._fit_all(X, y, self.all_or_none)

    def revised(self, X: Covariates | None, y: Counts) -> ManySeries:
        """An updated copy, as from ``FittedModel.revised``."""
        return copy.copy(self.panel)._update(X, y, revise=True, all_or_none=self.all_or_none)


def conditional_of(
    estimator: Estimator, X: Covariates | None, y: Counts | None, horizon: int = 1
) -> Conditional:
    """``FittedModel.conditional`` of the model, of one series or several, inside an estimator."""
    model, X = unwrap(estimator, X, ANY_MODEL)
    if isinstance(model, ManySeries):
        return model._conditional(X, y, horizon)
    return fitted_model(model).conditional(X, y, horizon)


def has_many_series(estimator: Estimator) -> bool:
    """Whether an estimator, fitted or not, ends in a model of several series."""
    while not isinstance(estimator, ANY_MODEL):
        steps = getattr(estimator, "steps", None)
        inner = steps[-1][1] if steps else getattr(estimator, "estimator", None)
        if inner is None:
            raise ValueError(
                f"estimator ends in {estimator!r}. Pass a skcount estimator or panel, or a "
                "pipeline or search that ends in one."
            )
        estimator = inner
    return isinstance(estimator, ManySeries)
