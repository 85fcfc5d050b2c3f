"""``FittedPanel``: all that a tool may ask of a fitted panel, beyond its public methods."""

import copy
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._chain import model_in
from .._model.fitted import Conditional
from .._typing import Counts, Covariates
from ..data.axis import Axis
from ..distribution import CountDistribution
from . import tasks
from .estimator import Panel
from .parts import covariates_of, split_covariates


class FittedPanel:
    def __init__(self, panel: Panel) -> None:
        self.panel = panel

    def axes(self) -> dict[Any, Axis]:
        """Each series' time axis."""
        own, pooled = self.panel._groups()
        axes = {key: model_in(estimator).axis for key, estimator in own.items()}
        if pooled is not None:
            axes |= {key: pooled.record(key).axis for key in pooled.keys}
        return {key: axes[key] for key in self.panel.estimators_}

    def conditional(self, X: Covariates | None, y: Counts | None, horizon: int) -> Conditional:
        """As ``FittedModel.conditional``, with the series one after another."""
        return self.panel._conditional(X, y, horizon)

    def distribution_at(
        self, horizon: np.ndarray | pd.Index, X: Covariates | None
    ) -> CountDistribution:
        """Each series' laws at a horizon, as for ``_chain.law_at``. None may be left out."""
        X = split_covariates(X)
        items = {key: (own, covariates_of(X, key)) for key, own in self.panel.estimators_.items()}
        task = partial(tasks.rows_at, horizon)
        rows = self.panel._results("forecast", task, items, all_or_none=True)
        joined = self.panel._joined(rows, [], items)
        return CountDistribution(joined.law, joined.index)

    def fit(self, X: Covariates | None, y: Counts) -> Panel:
        """Fit the panel, and raise an error if any series fails."""
        return self.panel._fit_all(X, y, all_or_none=True)

    def revised(self, X: Covariates | None, y: Counts) -> Panel:
        """An updated copy, as from ``FittedModel.revised``. An error in any series is raised."""
        return copy.copy(self.panel)._update(X, y, revise=True, all_or_none=True)
