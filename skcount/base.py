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
    """The base class of skcount's estimators of one series.

    A fitted estimator holds its known rows in ``_data``, and an ensemble of one or more fitted
    models in ``_fit``. Predictions average the ensemble's members. Estimates and inference are
    those of the leader, which is the member with the most weight.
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
        """Ask the fitted state for a result that is labelled by the names of the parameters.

        It is a hook for ``_compat``, which may take the answer from the best model with lags
        instead. ``needs_lags`` says that only such a model can answer.
        """
        return question(self._fitted)

    def fit(self, X: Covariates | None = None, y: Counts | None = None) -> Self:
        """Estimate the parameters from a series of counts.

        Parameters
        ----------
        X : DataFrame or array of shape (n, columns), optional
            The covariates and any exposure. Columns of categories or text become dummies. Without
            covariates, call ``fit(y=y)``.
        y : Series or array of shape (n,)
            The counts, with NaN where none was observed. Its index places the rows in time; if it
            has none, the index of X does.

        Returns
        -------
        self
            The fitted estimator.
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
        """The parameters, both estimated and fixed, as a Series indexed by their names.

        Those of a model with lags are ``intercept``, ``obs_1``, ``mean_1``, ``x_<column>``,
        ``dispersion`` and so on. For an ``AutoINGARCH``, this and the other fitted attributes
        describe the model with the most weight.
        """
        return self._answer(inference.params)

    @property
    def coef_(self) -> Floats:
        """The coefficient in the mean of each column of X, as an array in the columns' order.

        It is 0 for a column that has another role, such as the exposure.
        """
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
        """The number of free parameters, including any that ended on a bound.

        For a model that is fitted under a prior, it is the effective number.
        """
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
        """The number of steps that the solver took from its best starting point."""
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

        The first step has the distribution that ``one_step`` would give. Later steps depend on
        counts that are not known yet, so their distributions are averages of the conditional
        distributions along simulated paths. Unlike a histogram of the paths, such an average gives
        every count some probability. The means are exact where the recursion is linear.

        Parameters
        ----------
        h : int
            The number of steps.
        X : DataFrame or array, optional
            The future covariates: either h rows, or a frame whose index includes the future times.
        n_paths : int, optional
            The number of simulated paths; 3,000 by default (1,000 with component models).
        random_state : int or Generator, optional
            Seeds the paths. By default the estimator's ``random_state`` is used, so the same call
            gives the same answer.
        parameter_uncertainty : bool or int, default False
            Whether to allow for the error in the estimates, by mixing the forecasts of parametric
            bootstrap fits. An int gives the number of fits, and True means 200.

        Returns
        -------
        CountForecast
            The distribution of each of the h counts, indexed by time, and the simulated paths.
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
        """Simulate new series from the model, each starting in season 1.

        A fitted model starts as its training series did. To continue the known series instead, use
        the ``paths`` of a forecast.

        An unfitted model can simulate too, if all its parameters are ``fixed``. It starts from its
        stationary state, or from zero under ``init="zero"``. Having no training means, it neither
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
            Seeds the simulation. By default, each call gives different series.

        Returns
        -------
        ndarray of int, of shape (n_paths, n)
            A row of counts for each series.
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
        level : float, default 0.95
            The coverage of the intervals.
        kind : str, optional
            How to estimate the standard errors, as for ``covariance``.

        Returns
        -------
        str
            The text, whose ``table`` attribute is a DataFrame with a row for each parameter.
        """
        return self._answer(lambda model: inference.summary(model, level, kind), kind == "quasi")

    def covariance(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance matrix of the estimates.

        Parameters
        ----------
        kind : {"observed", "sandwich", "hac", "quasi", "bootstrap"}, optional
            How to estimate it. The default is "observed"; but under ``method="qmle"`` it is
            "quasi", or "sandwich" for the Poisson family.

            - "observed": the inverse of the exact observed information.
            - "sandwich": the sandwich estimator, which stays valid if the family is wrong.
            - "hac": Newey and West's sandwich, which also stays valid if the model leaves some
              autocorrelation out. It has Bartlett weights over floor(4 (n / 100)^(2/9)) lags, and
              no small-sample correction.
            - "quasi": the sandwich of the Poisson quasi-likelihood with the family's variance, as
              in R's tscount.
            - "bootstrap": the covariance of the estimates from ``bootstrap(200)``.

        Returns
        -------
        DataFrame
            A row and a column for each parameter. Those of a fixed parameter are zero. Those of a
            parameter that is on a bound or not identified are NaN, except under "bootstrap".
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
            A row for each parameter, with the columns ``lower`` and ``upper``. They are NaN where
            there is no standard error, and ``summary`` then gives the reason.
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
        """The parametric bootstrap: refit the model to n series that are simulated from it.

        Parameters
        ----------
        n : int, default 200
            The number of series. Each has the training covariates and missing rows.
        n_jobs : int, optional
            The number of joblib workers. It does not change the result.
        random_state : int or Generator, optional
            Seeds the series. By default the estimator's ``random_state`` is used.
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
        """The stationary mean, variance, skewness and kurtosis in each season.

        The moments come from formulas, and not from the data. So they need no ``fit`` if all the
        parameters are ``fixed``, and neither do ``raw_moment``, ``autocovariance`` and
        ``autocorrelation``.

        Parameters
        ----------
        of : {"counts", "intensity"}, default "counts"
            Whether to describe the counts, or the intensity that lies behind them. An
            :class:`~skcount.INAR` takes only "counts".

        Returns
        -------
        DataFrame
            A row for each season, numbered from 1, with the columns ``mean``, ``variance``,
            ``skewness`` and ``kurtosis``. The kurtosis is not the excess: a normal distribution has
            3. A moment that is infinite is shown as inf, and one that has no formula as NaN. A
            warning explains either.

        Raises
        ------
        ValueError
            If the model has no formulas, as with covariates, a hurdle or a link other than the
            identity. Estimate its moments from ``simulate``.
        """
        return self._theory(of).table()

    def raw_moment(self, order: int, of: str = "counts") -> pd.Series:
        """A stationary moment about zero in each season: the mean of the ``order``-th power.

        Parameters
        ----------
        order : int
            The power, from 1 to 50. Orders above 2 need a model whose lags are all 1, with a
            Poisson or negative binomial family.
        of : {"counts", "intensity"}, default "counts"
            Whether to describe the counts, or the intensity that lies behind them.

        Returns
        -------
        Series
            The moment in each season, numbered from 1.

        Raises
        ------
        ValueError
            If the moment is infinite, or has no formula.
        """
        return self._theory(of).raw_moment(order)

    def moment_exists(self, order: int) -> bool:
        """Whether the counts have a finite moment of this order.

        Parameters
        ----------
        order : int
            The power, as for ``raw_moment``.

        Returns
        -------
        bool
            False if the tails are so heavy that the moment is infinite.
        """
        try:
            self.raw_moment(order)
        except NoMomentError:
            return False
        return True

    def autocovariance(self, lag: int, of: str = "counts") -> pd.Series:
        """The stationary autocovariance at one lag, in each season.

        Parameters
        ----------
        lag : int
            The distance in rows, from 0.
        of : {"counts", "intensity"}, default "counts"
            Whether to describe the counts, or the intensity that lies behind them.

        Returns
        -------
        Series
            For each season, numbered from 1, the covariance of its value with the value ``lag``
            rows earlier.
        """
        return self._theory(of).autocovariance(lag)

    def autocorrelation(self, lag: int, of: str = "counts") -> pd.Series:
        """The stationary autocorrelation at one lag, in each season.

        Parameters
        ----------
        lag : int
            The distance in rows, from 0.
        of : {"counts", "intensity"}, default "counts"
            Whether to describe the counts, or the intensity that lies behind them.

        Returns
        -------
        Series
            For each season, numbered from 1, the correlation of its value with the value ``lag``
            rows earlier.
        """
        return self._theory(of).autocorrelation(lag)


def _coefficients(model: FittedModel) -> Floats | None:
    """The values of ``coef_``; None unless each column in the mean has exactly one parameter."""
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
    """An estimator's fitted state, for a tool that needs a model with lags."""
    return estimator._with_lags()  # noqa: SLF001


def settings_of(estimator: CountEstimator) -> Any:
    """An estimator's checked arguments. A bad seed is refused now, and not at a first forecast."""
    Randomness(estimator.random_state, default_paths=1).seed()
    return estimator._settings()  # noqa: SLF001
