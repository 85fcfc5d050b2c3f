"""``FittedPanel``: all that a tool may ask of a fitted panel, beyond its public methods."""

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
        return {key: model_in(own).axis for key, own in self.panel.estimators_.items()}

    def conditional(self, X: Covariates | None, y: Counts | None, horizon: int) -> Conditional:
        """As ``FittedModel.conditional``, with the series one after another."""
        return self.panel._conditional(X, y, horizon)

    def distribution_at(
        self, horizon: np.ndarray | pd.Index, X: Covariates | None
    ) -> CountDistribution:
        """Each series' laws at an array of steps from its own end, or at an index of labels."""
        X = split_covariates(X)
        items = {key: (own, covariates_of(X, key)) for key, own in self.panel.estimators_.items()}
        rows = self.panel._results("forecast", partial(tasks.rows_at, horizon), items)
        return CountDistribution(*self.panel._joined(rows))

    def revise(self, X: Covariates | None, y: Counts) -> None:
        """Update the panel, as ``FittedModel.revised`` does a model."""
        self.panel._update(X, y, revise=True)
