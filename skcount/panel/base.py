"""The base of every estimator of several series."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from .. import _limits as limits
from .._model.fitted import Conditional
from .._model.randomness import Randomness
from .._typing import Counts, Covariates, Seed
from ..data.axis import Axis
from ..distribution import CountDistribution, CountForecast, labelled_law
from ..engine import residuals
from ..engine.process import Forecast
from ..engine.scores import row_scores
from ..kernels.records import Floats


class ManySeries(BaseEstimator, ABC):
    """What :class:`Panel` and :class:`CoupledINGARCH` share. Results are by (series, time)."""

    @abstractmethod
    def _fit_all(self, X: Any, y: Any, all_or_none: bool) -> Self:
        """With ``all_or_none``, a series that fails raises an error."""

    @abstractmethod
    def _update(self, X: Any, y: Any, revise: bool, all_or_none: bool) -> Self:
        """With ``revise``, the rows replace known ones."""

    @abstractmethod
    def _conditional(
        self, X: Any, y: Any, horizon: int = 1, n_paths: int | None = None
    ) -> Conditional:
        """As ``FittedModel.conditional``, with the series one after another."""

    @abstractmethod
    def _latest(self, n_rows: int) -> Conditional:
        """The same, one step ahead, for at most so many of each series' last known rows."""

    @abstractmethod
    def _distribution_at(
        self, horizon: np.ndarray | pd.Index, X: Any, all_or_none: bool
    ) -> CountDistribution:
        """Each series' laws at a horizon, as for ``_chain.law_at``."""

    @abstractmethod
    def _typical_paths(self, h: int, n_paths: int) -> list[Floats]:
        """As ``FittedModel.typical_paths``, for some or all series, which share out the paths."""

    @abstractmethod
    def _forecasts_of(self, X: Any, y: Any, n_paths: int | None, seed: Seed) -> Iterator[Forecast]:
        """As ``FittedModel.forecast_of``, for each series in the order of ``_conditional``."""

    @abstractmethod
    def _axes(self) -> dict[Any, Axis]:
        """Each series' time axis."""

    @property
    @abstractmethod
    def _randomness(self) -> Randomness: ...

    @property
    @abstractmethod
    def _title(self) -> str: ...

    @abstractmethod
    def forecast(
        self,
        h: int,
        X: Covariates | None = None,
        *,
        n_paths: int | None = None,
        random_state: Seed = None,
    ) -> CountForecast: ...

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def fit(self, X: Covariates | None = None, y: Counts | None = None) -> Self:
        """Fit every series.

        Parameters
        ----------
        X : DataFrame, optional
            Covariates, indexed by time if all series share them, and otherwise by (series, time);
            or a table with the columns ``unique_id`` and ``ds``.
        y : DataFrame or Series
            A column for each series; one Series indexed by (series, time); or a pandas or polars
            table with the columns ``unique_id``, ``ds`` and ``y``. A series starts at its first
            count that is not missing, and ends with its last row. All share one time step.

        Returns
        -------
        self
        """
        return self._fit_all(X, y, all_or_none=False)

    def one_step(self, X: Covariates | None = None, y: Counts | None = None) -> CountDistribution:
        """Each given count's distribution from those before it; by default, the training rows'."""
        return self._conditional(X, y).distribution

    def rolling_forecast(
        self,
        X: Covariates | None = None,
        y: Counts | None = None,
        *,
        horizon: int,
        n_paths: int | None = None,
    ) -> CountDistribution:
        """Each given count's distribution from the counts ``horizon`` rows or more before it.

        It starts at the row number ``horizon`` of each series, and holds the parameters.
        """
        return self._conditional(X, y, limits.whole("horizon", horizon, 1), n_paths).distribution

    def score(self, X: Covariates | None = None, y: Counts | None = None) -> float:
        """The mean one-step log probability over all series' observed counts; higher is better."""
        counts, distribution = self._conditional(X, y)
        scores = row_scores("log", counts, labelled_law(distribution).law)
        return -math.fsum(scores[~np.isnan(scores)]) / np.count_nonzero(~np.isnan(scores))

    def zero_probability(self, X: Covariates | None = None, y: Counts | None = None) -> pd.Series:
        """Each row's chance of an extra zero, or under a hurdle of any zero."""
        rows = labelled_law(self.one_step(X, y))
        return rows.series(rows.law.zero_chance())

    def residuals(
        self,
        kind: str = "response",
        X: Covariates | None = None,
        y: Counts | None = None,
        *,
        random_state: Seed = None,
    ) -> pd.Series:
        """One-step residuals, of the kinds that a single estimator's ``residuals`` has."""
        limits.choice("kind", kind, residuals.KINDS)
        return self._conditional(X, y).residuals(kind, self._randomness.seed(random_state))
