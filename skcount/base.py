"""What every estimator of a single series has: ``fit``, and the fitted state."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError

from . import limits
from .data.record import Record, read_training
from .design import Settings
from .ensemble import Ensemble
from .exceptions import warn
from .fitted import Fitted, Note
from .kernels import newton
from .kernels.records import Floats
from .state import FORMAT, check_format, plain_fit, restore_fit

_FITTED = ("_record", "_ensemble")


def seed_of(random_state: Any) -> int:
    """A seed from an int, a generator or None. A generator advances."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**63))
    return limits.whole("random_state", random_state, 0, 2**128)


class CountEstimator(RegressorMixin, BaseEstimator, ABC):
    """The base of skcount's estimators.

    A fitted one holds the record of its data and an ensemble. Predictions average the ensemble's
    members; estimates and inference are those of the best.
    """

    random_state: Any
    _default_paths = 3000
    _record: Record
    _ensemble: Ensemble

    @abstractmethod
    def _settings(self) -> Settings:
        """Check the arguments."""

    @abstractmethod
    def _fit_record(self, settings: Settings, record: Record) -> list[Note]:
        """Set the fitted state, all at once, and return what deserves a warning."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        tags.regressor_tags.poor_score = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return "_ensemble" in self.__dict__

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in self.__dict__.items() if name not in _FITTED}
        fit = plain_fit(self._record, self._ensemble) if self.__sklearn_is_fitted__() else None
        return {"format": FORMAT, "attributes": state, "fit": fit}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state["format"])
        self.__dict__.update(state["attributes"])
        if state["fit"] is not None:
            self._record, self._ensemble = restore_fit(state["fit"])

    def __copy__(self) -> Self:
        # The fitted state never changes in place, so copies can share it.
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def _check_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")

    @property
    def _best(self) -> Fitted:
        self._check_fitted()
        return self._ensemble.members[0]

    @property
    def _known(self) -> Record:
        self._check_fitted()
        return self._record

    def fit(self, X: Any = None, y: Any = None) -> Self:
        """Estimate the parameters.

        Parameters
        ----------
        X : DataFrame or array of shape (n, columns), optional
            Covariates and exposure. Columns of categories or text become dummies.
        y : Series or array of shape (n,)
            The counts, NaN where unobserved. Its index, else X's, places the rows in time.

        Returns
        -------
        self
        """
        settings = self._settings()
        for message, category in self._fit_record(
            settings, read_training(X, y, type(self).__name__, settings.used)
        ):
            warn(message, category)
        return self

    @property
    def params_(self) -> pd.Series:
        """The parameters, by name."""
        return pd.Series(
            self._best.estimate.params, index=self._best.design.layout.names, copy=True
        )

    @property
    def loglik_(self) -> float:
        """The log-likelihood of the training rows, all constants included."""
        return self._best.estimate.loglik

    @property
    def loglik_path_(self) -> Floats:
        """Under ``method="em"``, the log-likelihood at the start and after each step."""
        if self._best.design.settings.options.method != "em":
            raise AttributeError("Only a fit with method='em' keeps loglik_path_.")
        return np.array(self._best.estimate.path or [self.loglik_])

    @property
    def n_obs_(self) -> int:
        """The number of terms in the likelihood."""
        return self._best.estimate.n_obs

    @property
    def n_params_(self) -> int:
        """The number of free parameters, also those that ended on a bound."""
        return self._best.n_free

    @property
    def aic_(self) -> float:
        """Akaike's information criterion."""
        return 2.0 * self.n_params_ - 2.0 * self.loglik_

    @property
    def bic_(self) -> float:
        """The Bayesian information criterion."""
        return float(np.log(self.n_obs_)) * self.n_params_ - 2.0 * self.loglik_

    @property
    def converged_(self) -> bool:
        """Whether the solver reached a peak."""
        return self._best.estimate.status == newton.CONVERGED

    @property
    def n_iter_(self) -> int:
        """The steps that the best start took."""
        return self._best.estimate.n_iter

    @property
    def n_features_in_(self) -> int:
        """The number of columns of X at fit."""
        return len(self._known.schema.columns)

    @property
    def feature_names_in_(self) -> np.ndarray:
        """The names of those columns, if they are all text."""
        columns = self._known.schema.columns
        if not (columns and all(isinstance(name, str) for name in columns)):
            raise AttributeError("X had no column names at fit.")
        return np.array(columns, dtype=object)

    def _seed(self, random_state: Any = None) -> int:
        # A generator among the arguments is copied, since predicting never changes the estimator.
        own = self.random_state
        return seed_of(
            random_state
            if random_state is not None
            else own
            if isinstance(own, int)
            else copy.deepcopy(own)
        )

    def _n_paths(self, n_paths: int | None, steps: int) -> int:
        if n_paths is None:
            n_paths = min(self._default_paths, max(20_000_000 // steps, 100))
        n_paths = limits.whole("n_paths", n_paths, 1, limits.MAX_CELLS)
        limits.within(
            "Steps times paths", steps * n_paths, limits.MAX_CELLS, "Ask for fewer of either."
        )
        return n_paths
