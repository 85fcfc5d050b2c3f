"""The base of every estimator of a single series. It delegates to its fitted state."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError

from . import _limits as limits
from ._model import inference
from ._model.design import design_of
from ._model.doubts import Note
from ._model.ensemble import AnyMember, Ensemble
from ._model.fitted import FittedModel
from ._model.fitting import fit_design
from ._model.randomness import Randomness, seed_of
from ._model.resampling import DEFAULT_REPLICATES, Replication
from ._model.settings import Settings
from ._model.simulation import given_process, simulate_fitted, simulate_given
from ._model.state import FORMAT, check_format, plain_fit, restore_fit
from ._model.summary import Summary
from ._model.theory import Theory
from ._typing import Counts, Covariates, PerRow, Seed
from .data.covariates import Schema
from .data.record import Record, read_training
from .distribution import CountDistribution, CountForecast, labelled_law
from .engine import residuals
from .engine.moments import NoMomentError
from .exceptions import warn
from .kernels.records import Floats

T = TypeVar("T")

_FITTED = ("_record", "_ensemble")
_READ: ContextVar[list[Record] | None] = ContextVar("read", default=None)


@contextmanager
def only_reading() -> Iterator[list[Record]]:
    """Make ``fit`` hand over the record of its data and stop, also at the end of a pipeline."""
    records: list[Record] = []
    token = _READ.set(records)
    try:
        yield records
    finally:
        _READ.reset(token)


class CountEstimator(RegressorMixin, BaseEstimator, ABC):
    """The base of skcount's estimators.

    A fitted one holds the record of its data and an ensemble. Predictions average the ensemble's
    members; estimates and inference are those of the best.
    """

    random_state: Seed
    #: Enough to know a 5% tail probability to within 0.4 points, even from the paths alone.
    _default_paths = 3000
    _record: Record
    _ensemble: Ensemble

    @abstractmethod
    def _settings(self) -> Settings:
        """Check the arguments."""

    def _fit_record(self, settings: Settings, record: Record) -> list[Note]:
        """Set the fitted state, all at once, and return what deserves a warning."""
        member, notes = fit_design(design_of(settings, record.schema), record)
        self._record = record
        self._ensemble = Ensemble((member,))
        return notes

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
    def _randomness(self) -> Randomness:
        return Randomness(self.random_state, self._default_paths)

    @property
    def _fitted(self) -> FittedModel:
        self._check_fitted()
        return FittedModel(self._record, self._ensemble, self._randomness, type(self).__name__)

    @property
    def _best(self) -> AnyMember:
        self._check_fitted()
        return self._ensemble.members[0]

    def _fitted_if_any(self) -> FittedModel | None:
        """The fitted state, for work that can also do with fixed parameters."""
        return self._fitted if self.__sklearn_is_fitted__() else None

    def _given_settings(self) -> Settings:
        """The settings, for work on fixed parameters with no fit."""
        return self._settings()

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
        settings = self._settings()
        self._randomness.seed()  # A bad seed is refused now, and not at the first forecast.
        record = read_training(X, y, type(self).__name__, settings.used)
        if (records := _READ.get()) is not None:
            records.append(record)
            return self
        for note in self._fit_record(settings, record):
            warn(note.message, note.category)
        return self

    def update(self, X: Covariates | None = None, y: Counts | None = None) -> Self:
        """Take in new counts at unchanged parameters, at a cost that depends on them alone.

        Parameters
        ----------
        X, y
            The new rows. Rows that are known already are checked and passed over, and a gap before
            them counts as unobserved.

        Returns
        -------
        self
        """
        set_fitted_model(self, self._fitted.updated(X, y))
        return self

    @property
    def params_(self) -> pd.Series:
        """The parameters, by name."""
        return self._answer(inference.params)

    @property
    def loglik_(self) -> float:
        """The log-likelihood of the training rows, all constants included."""
        return self._best.loglik

    @property
    def loglik_path_(self) -> Floats:
        """Under ``method="em"``, the log-likelihood at the start and after each step."""
        if self._best.method != "em":
            raise AttributeError("Only a fit with method='em' keeps loglik_path_.")
        return np.array(self._fitted.best.estimate.path or [self.loglik_])

    @property
    def n_obs_(self) -> int:
        """The number of terms in the likelihood."""
        return self._best.n_obs

    @property
    def n_params_(self) -> int:
        """The number of free parameters, even on a bound; under a prior, the effective number."""
        return self._best.n_free

    @property
    def aic_(self) -> float:
        """Akaike's information criterion."""
        return inference.aic(self._fitted)

    @property
    def bic_(self) -> float:
        """The Bayesian information criterion."""
        return inference.bic(self._fitted)

    @property
    def qic_(self) -> float:
        """The quasi-information criterion: -2 times the Poisson log-likelihood, plus 2 tr(H V).

        H is the Poisson observed information, and V is ``covariance("quasi")``.
        """
        model = self._with_lags()
        if not inference.has_quasi_likelihood(model):
            raise AttributeError("qic_ needs an INGARCH with lags and no zero form. Use aic_.")
        return inference.analytic(model, "quasi").qic

    @property
    def converged_(self) -> bool:
        """Whether the solver reached a peak."""
        return self._best.converged

    @property
    def n_iter_(self) -> int:
        """The steps that the best start took."""
        return self._best.n_iter

    @property
    def n_features_in_(self) -> int:
        """The number of columns of X at fit."""
        return len(self._fitted.record.schema.columns)

    @property
    def feature_names_in_(self) -> np.ndarray:
        """The names of those columns, if they are all text."""
        columns = self._fitted.record.schema.columns
        if not (columns and all(isinstance(name, str) for name in columns)):
            raise AttributeError("X had no column names at fit.")
        return np.array(columns, dtype=object)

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
        return self._fitted.forecast(h, X, n_paths, random_state, parameter_uncertainty)

    def predict(self, X: Covariates) -> Floats:
        """The means of the rows of X: one step ahead on known rows, and forecasts beyond them.

        Parameters
        ----------
        X : DataFrame or array
            Rows, placed in time by their index. Without covariates, see ``no_covariates``.

        Returns
        -------
        ndarray of shape (n,)
        """
        model = self._fitted
        if X is None:
            raise ValueError(
                "predict needs the rows as X. Without covariates, use no_covariates(y) or "
                "forecast(h).mean()."
            )
        return model.means(X)

    def one_step(self, X: Covariates | None = None, y: Counts | None = None) -> CountDistribution:
        """The distribution of each given count, from the counts before it.

        It is exact, unless a missing count precedes it. Rows after the training rows then average
        over what that may have been, and training rows use its mean, as the likelihood does.

        Parameters
        ----------
        X, y : optional
            Rows, placed in time by their index. By default, the training rows.

        Returns
        -------
        CountDistribution
        """
        return self._fitted.conditional(X, y).distribution

    def rolling_forecast(
        self,
        X: Covariates | None = None,
        y: Counts | None = None,
        *,
        horizon: int,
        n_paths: int | None = None,
    ) -> CountDistribution:
        """The distribution of each given count, from the counts ``horizon`` rows or more before it.

        The first origin lies just before the given rows, so the result starts at their row number
        ``horizon``. The parameters stay as they are.

        Parameters
        ----------
        X, y : optional
            As for ``one_step``.
        horizon : int
            The number of steps ahead.
        n_paths : int, optional
            The paths simulated from each origin; 1,000 by default.

        Returns
        -------
        CountDistribution
        """
        horizon = limits.whole("horizon", horizon, 1)
        return self._fitted.conditional(X, y, horizon, n_paths).distribution

    def zero_probability(self, X: Covariates | None = None, y: Counts | None = None) -> pd.Series:
        """Each row's ``w_t``: the chance of an extra zero, or under a hurdle of any zero.

        Parameters
        ----------
        X, y : optional
            As for ``one_step``, whose ``pmf(0)`` is the whole probability of zero.

        Returns
        -------
        Series
        """
        rows = labelled_law(self.one_step(X, y))
        return rows.series(rows.law.zero_chance())

    def score(
        self,
        X: Covariates | None = None,
        y: Counts | None = None,
        sample_weight: PerRow | None = None,
    ) -> float:
        """The mean one-step log probability of the observed counts; higher is better.

        Parameters
        ----------
        X, y : optional
            As for ``one_step``.
        sample_weight : array of shape (n,), optional
            The weight of each row in the mean.

        Returns
        -------
        float
        """
        counts, distribution = self._fitted.conditional(X, y)
        rows = labelled_law(distribution)
        return rows.average(rows.law.logpmf(counts), counts, sample_weight)

    def residuals(
        self,
        kind: str = "response",
        X: Covariates | None = None,
        y: Counts | None = None,
        *,
        random_state: Seed = None,
    ) -> pd.Series:
        """One-step residuals, NaN where the count is missing.

        Parameters
        ----------
        kind : {"response", "pearson", "anscombe", "quantile"}, default "response"
            The count less its mean; that over its standard deviation; Anscombe's more symmetric
            form; or randomised quantile residuals, which are standard normal if the model is right.
        X, y : optional
            As for ``one_step``; by default the training rows.
        random_state : int or Generator, optional
            For quantile residuals; by default the estimator's own.

        Returns
        -------
        Series
        """
        limits.choice("kind", kind, residuals.KINDS)
        return self._fitted.conditional(X, y).residuals(kind, self._randomness.seed(random_state))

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
            paths = simulate_fitted(model, n, X, n_paths, rng)
        else:
            settings = self._given_settings()
            paths = simulate_given(settings, type(self).__name__, n, X, n_paths, rng)
        return np.ascontiguousarray(paths.T, dtype=np.int64)

    def summary(self, level: float = 0.95, kind: str | None = None) -> Summary:
        """The estimates with standard errors and intervals, and the fit's criteria.

        An estimate on a bound, or one that the data do not identify, is flagged and has no
        standard error, since the usual theory fails there.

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
        kind : {"observed", "sandwich", "quasi", "bootstrap"}, optional
            The inverse of the exact observed information; the sandwich, which survives a wrong
            family; the Poisson quasi-likelihood's sandwich with the family's own variance, as in
            tscount; or ``bootstrap(200)``. The default is "observed", but under ``method="qmle"``
            it is "quasi", or "sandwich" for the Poisson family.

        Returns
        -------
        DataFrame
            Zero for fixed parameters. Except by bootstrap, NaN for those that ``summary`` flags.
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
            return Theory(model.design, model.best.process, of, len(model.ensemble.members) > 1)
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


def fitted_model(estimator: CountEstimator) -> FittedModel:
    """An estimator's fitted state. This is how the package's tools reach it."""
    return estimator._fitted  # noqa: SLF001


def fitted_with_lags(estimator: CountEstimator) -> FittedModel:
    """The same, for a tool that needs a model with lags."""
    return estimator._with_lags()  # noqa: SLF001


def set_fitted_model(estimator: CountEstimator, model: FittedModel) -> None:
    """Give an estimator another fitted state, all at once."""
    estimator._record, estimator._ensemble = model.record, model.ensemble  # noqa: SLF001
