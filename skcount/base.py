"""The base of every estimator of a single series. It delegates to its fitted state."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError

from . import _limits as limits
from ._core import inference
from ._core.ensemble import Ensemble
from ._core.fit_checks import doubts_about, warn_of_doubts
from ._core.fitted_model import FittedModel
from ._core.inference import DEFAULT_REPLICATES, Replication, Summary, uncertain_ensemble
from ._core.protocols import Estimates, Note, SeriesFit
from ._core.randomness import Randomness, seed_of
from ._data.covariates import Schema
from ._data.data import Data
from ._data.frequency import is_in_panel
from ._data.placing import Record
from ._data.read_before import training_record
from ._estimator import CountModel
from ._explaining import Explains
from ._ingarch.design import Settings, design_of, given_process, simulate_given
from ._ingarch.fit_and_check import fit_design
from ._ingarch.fitted import IngarchFit, LagModel
from ._ingarch.moments import NoMomentError, Theory
from ._typing import Counts, Covariates, Seed
from .distribution import CountForecast
from .exceptions import warn
from .kernels.records import Floats

T = TypeVar("T")


class CountEstimator(Explains, CountModel, RegressorMixin, BaseEstimator):
    """The base of skcount's estimators of one series.

    A fitted one holds the record of its data and an ensemble. Predictions average the ensemble's
    members; estimates and inference are those of the best.
    """

    _shown: tuple[str, ...] = (
        "converged_",
        "loglik_",
        "aic_",
        "n_obs_",
        "n_params_",
        "params_",
        "feature_names_in_",
    )
    _fit: Ensemble

    @abstractmethod
    def _settings(self) -> Any:
        """The checked arguments, which include the ``columns`` of X that it reads."""

    def _fit_record(self, settings: Any, record: Record) -> list[Note]:
        """Set the fitted state, all at once, and return what deserves a warning."""
        member, notes = fit_design(design_of(settings, record.schema), record)
        self._data, self._fit = Data.of(record), Ensemble((member,))
        return notes

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        tags.regressor_tags.poor_score = True
        return tags

    @property
    def _estimates(self) -> Estimates:
        self._check_fitted()
        return self._fit.estimates()

    def _unlisted(self) -> set[str]:
        leader, names = self._fitted.leader, set()
        if leader.method != "em":
            names.add("loglik_path_")
        if not _has_qic(leader):  # A component model's would start a search for one with lags.
            names.add("qic_")
        if _coefficients(self._fitted) is None:
            names.add("coef_")
        return names

    def _fitted_if_any(self) -> FittedModel | None:
        """The fitted state, for work that can also do with fixed parameters."""
        return self._fitted if self.__sklearn_is_fitted__() else None

    def _given_settings(self) -> Settings:
        """The settings, for work on fixed parameters with no fit. Other models need counts."""
        settings = self._settings()
        if not isinstance(settings, Settings):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return settings

    def _with_lags(self) -> FittedModel:
        """The fitted state, for work that needs a model with lags."""
        return self._fitted

    def _answer(self, question: Callable[[FittedModel], T], needs_lags: bool = False) -> T:
        """A result that is labelled by the names of the parameters."""
        return question(self._fitted)

    def fit(self, X: Covariates | None = None, y: Counts | None = None) -> Self:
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
        settings = settings_of(self)
        record = training_record(X, y, type(self).__name__, settings.columns)
        for note in self._fit_record(settings, record):
            warn(note.message, note.category)
        if not is_in_panel():  # A panel warns once for all its series.
            warn_of_doubts(doubts_about(self._fitted, self._fitted.keys))
        return self

    @property
    def params_(self) -> pd.Series:
        """The parameters, by name."""
        return self._answer(inference.params)

    @property
    def coef_(self) -> Floats:
        """The mean's coefficient of each column of X, in order; 0 for one with another role."""
        coefficients = _coefficients(self._fitted)
        if coefficients is None:
            raise AttributeError(
                "coef_ needs one coefficient for each column of X, which categories and a "
                "CountRegressor lack. See params_, or encode categories in a pipeline."
            )
        return coefficients

    @property
    def loglik_(self) -> float:
        """The log-likelihood of the training rows, all constants included."""
        return self._estimates.loglik

    @property
    def loglik_path_(self) -> Floats:
        """Under ``method="em"``, the log-likelihood at the start and after each step."""
        if self._fitted.leader.method != "em":
            raise AttributeError("Only a fit with method='em' keeps loglik_path_.")
        return np.array(LagModel.of(self._fitted).fit.estimate.path or [self.loglik_])

    @property
    def n_obs_(self) -> int:
        """The number of terms in the likelihood."""
        return self._estimates.n_obs

    @property
    def n_params_(self) -> int:
        """The number of free parameters, even on a bound; under a prior, the effective number."""
        return int(self._estimates.n_params)

    @property
    def aic_(self) -> float:
        """Akaike's information criterion."""
        return self._estimates.aic

    @property
    def bic_(self) -> float:
        """The Bayesian information criterion."""
        return self._estimates.bic

    @property
    def qic_(self) -> float:
        """The quasi-information criterion: -2 times the Poisson log-likelihood, plus 2 tr(H V).

        H is the Poisson observed information, and V is ``covariance("quasi")``.
        """
        model = self._with_lags()
        if not _has_qic(model.leader):
            raise AttributeError("qic_ needs an INGARCH with lags and no zero form. Use aic_.")
        return LagModel.of(model).fit.qic(model.record)

    @property
    def converged_(self) -> bool:
        """Whether the solver reached an optimum."""
        return self._estimates.converged

    @property
    def n_iter_(self) -> int:
        """The steps that the best start took."""
        return self._estimates.n_iter

    def forecast(
        self,
        h: int,
        X: Covariates | None = None,
        *,
        n_paths: int | None = None,
        random_state: Seed = None,
        parameter_uncertainty: bool | int = False,
    ) -> CountForecast:
        """The distribution of the next h counts.

        The first step is that of ``one_step``. Later ones average the conditional pmfs over
        simulated paths, so that no count is impossible, and their means are exact where the
        recursion is linear.

        Parameters
        ----------
        h : int
            The number of steps.
        X : DataFrame or array, optional
            The future covariates: h rows, or a frame that has the future's labels among its own.
        n_paths : int, optional
            The number of simulated paths; 3,000 by default (1,000 with component models).
        random_state : int or Generator, optional
            By default the estimator's own, so the same call gives the same answer.
        parameter_uncertainty : bool or int, default False
            Mix the forecasts of this many parametric bootstrap estimates; True is 200.

        Returns
        -------
        CountForecast
        """
        model, h = self._fitted, limits.whole("h", h, 1)
        n_paths, seed = model.randomness.n_paths(n_paths, h), model.randomness.seed(random_state)
        if parameter_uncertainty:
            n = DEFAULT_REPLICATES if parameter_uncertainty is True else parameter_uncertainty
            n = limits.whole("parameter_uncertainty", n, 2, limits.MAX_REPLICATES)
            model = model.with_fit(
                uncertain_ensemble(self._fit, model.record, Replication(n, seed))
            )
        return model.forecast(h, X, n_paths, seed)

    def simulate(
        self, n: int, X: Covariates | None = None, n_paths: int = 1, random_state: Seed = None
    ) -> np.ndarray:
        """Fresh series from the model, each starting in season 1.

        A fitted model starts as its training series did. An unfitted one, whose parameters must all
        be fixed, starts from its stationary state, or from zero under ``init="zero"``; it neither
        centres its covariates nor rescales its exposure.

        Parameters
        ----------
        n : int
            The length of each series.
        X : DataFrame or array of shape (n, columns), optional
            The covariates.
        n_paths : int, default 1
            The number of series.
        random_state : int or Generator, optional
            By default, each call gives other series.

        Returns
        -------
        ndarray of int, of shape (n_paths, n)
        """
        n = limits.whole("n", n, 1, limits.MAX_CELLS)
        n_paths = self._randomness.n_paths(n_paths, n)
        rng = np.random.default_rng(seed_of(random_state))
        if (model := self._fitted_if_any()) is not None:
            paths = model.simulate(n, X, n_paths, rng)[:, :, 0]
        else:
            settings = self._given_settings()
            paths = simulate_given(settings, type(self).__name__, n, X, n_paths, rng).T
        return np.ascontiguousarray(paths, dtype=np.int64)

    def summary(self, level: float = 0.95, kind: str | None = None) -> Summary:
        """The estimates with standard errors and intervals, and the fit's criteria.

        An estimate on a bound, or one that the data identify weakly or not at all, is flagged and
        has no standard error, since the usual theory fails there.

        Parameters
        ----------
        level, kind
            As for ``conf_int``.

        Returns
        -------
        str
            Its ``table`` attribute has the numbers as a DataFrame.
        """
        return self._answer(lambda model: inference.summary(model, level, kind), kind == "quasi")

    def covariance(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance matrix of the estimates.

        Parameters
        ----------
        kind : {"observed", "sandwich", "hac", "quasi", "bootstrap"}, optional
            The inverse of the exact observed information; the sandwich, which survives a wrong
            family; Newey and West's sandwich, which also survives autocorrelation that the model
            leaves out; the Poisson quasi-likelihood's sandwich with the family's own variance, as
            in tscount; or ``bootstrap(200)``. The default is "observed", but under
            ``method="qmle"`` it is "quasi", or "sandwich" for the Poisson family. "hac" has
            Bartlett weights over floor(4 (n / 100)^(2/9)) lags, and no small-sample correction.

        Returns
        -------
        DataFrame
            Zero for fixed parameters. Except by bootstrap, NaN for those that are on a bound or not
            identified.
        """
        return self._answer(lambda model: inference.covariance_table(model, kind), kind == "quasi")

    def conf_int(self, level: float = 0.95, kind: str | None = None) -> pd.DataFrame:
        """Confidence intervals for the parameters.

        Parameters
        ----------
        level : float, default 0.95
            The coverage.
        kind : str, optional
            As for ``covariance``. "bootstrap" gives percentile intervals; the others give Wald
            intervals, cut to the values that a parameter can take.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``; NaN where ``summary`` gives a reason.
        """
        return self._answer(lambda model: inference.intervals(model, level, kind), kind == "quasi")

    def bootstrap(
        self,
        n: int = DEFAULT_REPLICATES,
        *,
        n_jobs: int | None = None,
        random_state: Seed = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Refit the model to n series simulated from it.

        Parameters
        ----------
        n : int, default 200
            The number of series. Each has the training covariates and missing rows.
        n_jobs : int, optional
            The number of joblib workers. It does not change the result.
        random_state : int or Generator, optional
            By default the estimator's own.
        progress : bool, default True
            Whether a long run shows a progress bar.

        Returns
        -------
        DataFrame
            A row of parameters for each series; ``.std()`` gives standard errors.
        """
        plan = Replication(n, self._randomness.seed(random_state), n_jobs, progress)
        return self._answer(lambda model: inference.bootstrap(model, plan))

    def _theory(self, of: str) -> Theory:
        if self._fitted_if_any() is not None:
            model = self._with_lags()
            fit = LagModel.of(model).fit
            return Theory(fit.design, fit.process, of, len(model.ensemble.members) > 1)
        design = design_of(self._given_settings(), Schema())
        return Theory(design, given_process(design, "get moments"), of, averaged=False)

    def moments(self, of: str = "counts") -> pd.DataFrame:
        """The stationary mean, variance, skewness and kurtosis (not excess) in each season.

        A warning explains any that is infinite, shown as inf, or has no formula, shown as NaN.
        Like the other moments, these need no ``fit`` if all parameters are fixed.

        Parameters
        ----------
        of : {"counts", "intensity"}, default "counts"

        Returns
        -------
        DataFrame
            A row for each season, from 1.
        """
        return self._theory(of).table()

    def raw_moment(self, order: int, of: str = "counts") -> pd.Series:
        """The mean of the ``order``-th power in each season; a ``ValueError`` if it is infinite.

        Orders above 2 need lags of one, and a Poisson or negative binomial family.
        """
        return self._theory(of).raw_moment(order)

    def moment_exists(self, order: int) -> bool:
        """Whether the counts have a finite moment of this order."""
        try:
            self.raw_moment(order)
        except NoMomentError:
            return False
        return True

    def autocovariance(self, lag: int, of: str = "counts") -> pd.Series:
        """For each season, the covariance of its value with the one ``lag`` rows earlier."""
        return self._theory(of).autocovariance(lag)

    def autocorrelation(self, lag: int, of: str = "counts") -> pd.Series:
        """For each season, the correlation of its value with the one ``lag`` rows earlier."""
        return self._theory(of).autocorrelation(lag)


def _coefficients(model: FittedModel) -> Floats | None:
    """None unless each column in the mean has one parameter."""
    schema, estimates = model.record.schema, model.leader.estimates()
    params, terms = dict(zip(estimates.names, estimates.params[0], strict=True)), schema.terms()
    coefficients = np.zeros(len(schema.columns))
    for column, name in (terms[term] for term in model.record.roles.mean):
        if schema.levels[column] is not None or f"x_{name}" not in params:
            return None
        coefficients[column] = params[f"x_{name}"]
    return coefficients


def _has_qic(fit: SeriesFit) -> bool:
    return isinstance(fit, IngarchFit) and fit.has_quasi_likelihood


def fitted_with_lags(estimator: CountEstimator) -> FittedModel:
    """The same, for a tool that needs a model with lags."""
    return estimator._with_lags()  # noqa: SLF001


def settings_of(estimator: CountEstimator) -> Any:
    """An estimator's checked arguments. A bad seed is refused now, and not at a first forecast."""
    Randomness(estimator.random_state, default_paths=1).seed()
    return estimator._settings()  # noqa: SLF001
