"""What every estimator of a single series does: fit, predict, score, update and simulate."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError

from . import limits
from .data.axis import Axis, axis_of
from .data.covariates import as_table, encode, schema_of
from .data.record import Block, Record, join, read_training
from .design import Design, Settings, design_of
from .distribution import CountDistribution, CountForecast
from .engine.law import Law
from .engine.process import Forecast, Process, process_of
from .ensemble import Ensemble
from .exceptions import warn
from .fitted import Ahead, Fitted, Note
from .kernels import newton
from .kernels.records import Floats
from .state import FORMAT, check_format, plain_fit, restore_fit

_ONE_STEP = Ahead()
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

    def _conditional(self, block: Block, ahead: Ahead = _ONE_STEP) -> Law:
        return self._ensemble.conditional(self._record, block, ahead)

    def _distribution(
        self, X: Any, y: Any, horizon: int = 1, n_paths: int | None = None
    ) -> tuple[Floats, CountDistribution]:
        """Placed counts, and their distributions from ``horizon`` rows before."""
        record, ahead = self._known, _ONE_STEP
        if horizon > 1:
            ahead = Ahead(
                horizon, self._n_paths(1000 if n_paths is None else n_paths, horizon), self._seed()
            )
        if y is None and X is not None:
            raise ValueError(
                "The counts are missing. Pass them as y, or pass nothing for the training rows."
            )
        block = record.training if y is None else record.place(X, y, type(self).__name__)
        lead = ahead.horizon - 1
        if block.y.size <= lead:
            raise ValueError(
                f"A horizon of {ahead.horizon} needs at least as many rows, and there are "
                f"{block.y.size}. Pass more rows."
            )
        index = record.axis.labels(block.start + lead, block.y.size - lead)
        return block.y[lead:], CountDistribution(
            self._conditional(block, ahead), index, record.name
        )

    def one_step(self, X: Any = None, y: Any = None) -> CountDistribution:
        """The exact distribution of each given count, from the counts before it.

        Parameters
        ----------
        X, y : optional
            Rows, placed in time by their index. By default, the training rows.

        Returns
        -------
        CountDistribution
        """
        return self._distribution(X, y)[1]

    def rolling_forecast(
        self, X: Any = None, y: Any = None, *, horizon: int, n_paths: int | None = None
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
        return self._distribution(X, y, limits.whole("horizon", horizon, 1), n_paths)[1]

    def zero_probability(self, X: Any = None, y: Any = None) -> pd.Series:
        """Each row's ``w_t``: the chance of an extra zero, or under a hurdle of any zero.

        Parameters
        ----------
        X, y : optional
            As for ``one_step``, whose ``pmf(0)`` is the whole probability of zero.

        Returns
        -------
        Series
        """
        distribution = self.one_step(X, y)
        return distribution._series(distribution._law.zero_chance())

    def score(self, X: Any = None, y: Any = None, sample_weight: Any = None) -> float:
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
        counts, distribution = self._distribution(X, y)
        weights = distribution._per_row(
            1.0 if sample_weight is None else sample_weight, "sample_weight"
        )
        used = ~np.isnan(counts) & (weights != 0.0)
        if not used.any() or weights.min() < 0.0:
            raise ValueError(
                "A score needs an observed count with a positive weight, and no negative weights."
            )
        return float(np.average(distribution._law.logpmf(counts)[used], weights=weights[used]))

    def predict(self, X: Any) -> Floats:
        """The means of the rows of X: one step ahead on known rows, and forecasts beyond them.

        Parameters
        ----------
        X : DataFrame or array
            Rows, placed in time by their index. Without covariates, see ``no_covariates``.

        Returns
        -------
        ndarray of shape (n,)
        """
        record = self._known
        if X is None:
            raise ValueError(
                "predict needs the rows as X. Without covariates, use "
                "no_covariates(y) or forecast(h).mean()."
            )
        block = record.place(X, None, type(self).__name__)
        if block.stop <= record.size + 1 or (
            len(self._ensemble.members) == 1 and self._best.process.linear
        ):
            return self._conditional(block).mean.copy()
        future = record.beyond(block)
        means = self._forecast(future).law.mean
        known = (
            [self._conditional(block.between(0, record.size)).mean]
            if block.start < record.size
            else []
        )
        return np.concatenate([*known, means])[-block.y.size :]

    def _forecast(
        self,
        future: Block,
        n_paths: int | None = None,
        seed: int | None = None,
        ensemble: Ensemble | None = None,
    ) -> Forecast:
        rng = np.random.default_rng(self._seed() if seed is None else seed)
        return (ensemble or self._ensemble).forecast(
            self._record, future, self._n_paths(n_paths, future.y.size), rng
        )

    @abstractmethod
    def _uncertain(self, n: int, seed: int) -> Ensemble:
        """Models that stand for the uncertainty of the estimates."""

    def forecast(
        self,
        h: int,
        X: Any = None,
        *,
        n_paths: int | None = None,
        random_state: Any = None,
        parameter_uncertainty: bool | int = False,
    ) -> CountForecast:
        """The distribution of the next h counts.

        The first step is exact. Later ones average the conditional pmfs over simulated paths, so
        that no count is impossible, and their means are exact where the recursion is linear.

        Parameters
        ----------
        h : int
            The number of steps.
        X : DataFrame or array, optional
            The future covariates: h rows, or a frame that has the future's labels among its own.
        n_paths : int, optional
            The number of simulated paths; 3,000 by default (1,000 for AutoINGARCH).
        random_state : int or Generator, optional
            By default the estimator's own, so the same call gives the same answer.
        parameter_uncertainty : bool or int, default False
            Mix the forecasts of this many parametric bootstrap estimates; True is 200.

        Returns
        -------
        CountForecast
        """
        record, h = self._known, limits.whole("h", h, 1)
        n_paths, seed = self._n_paths(n_paths, h), self._seed(random_state)
        future, index, ensemble = (
            record.future(h, X, type(self).__name__),
            record.axis.labels(record.size, h),
            None,
        )
        if parameter_uncertainty:
            replicates = 200 if parameter_uncertainty is True else parameter_uncertainty
            ensemble = self._uncertain(
                limits.whole("parameter_uncertainty", replicates, 2, limits.MAX_REPLICATES), seed
            )
        return CountForecast(self._forecast(future, n_paths, seed, ensemble), index, record.name)

    def update(self, X: Any = None, y: Any = None) -> Self:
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
        record = self._known
        if y is None:
            raise ValueError(
                "The counts are missing. Pass them as update(y=counts) or update(X, counts)."
            )
        new = record.beyond(record.place(X, y, type(self).__name__))
        if new.y.size:
            self._record, self._ensemble = (
                record.extended(new),
                self._ensemble.advanced(record, new),
            )
        return self

    def _revise(self, X: Any, y: Any) -> None:
        """``update``, except that these rows replace the known ones, and any known after them."""
        record = self._known
        block = record.place(X, y, type(self).__name__, overwrite=True)
        if block.stop >= record.size and not record.conflict(block, True):
            self.update(X, y)
            return
        known = join([record.between(0, block.start), block])
        n = min(record.training.stop, known.stop)
        record = record._replace(blocks=(known.between(0, n), known.between(n, known.stop)))
        members = tuple(
            own.with_params(record, own.estimate.params) for own in self._ensemble.members
        )
        self._record, self._ensemble = record, self._ensemble._replace(members=members)

    def _given(self, design: Design, purpose: str) -> Process:
        """The process of an unfitted estimator whose parameters are all fixed."""
        if lacking := [
            name
            for name, value in zip(design.layout.names, design.held, strict=True)
            if np.isnan(value)
        ]:
            raise NotFittedError(
                f"To {purpose}, call fit first, or give `fixed` values for "
                f"{', '.join(lacking[:12])} too."
            )
        return process_of(design.layout, design.held)

    def simulate(
        self, n: int, X: Any = None, n_paths: int = 1, random_state: Any = None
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
        n_paths, rng = self._n_paths(n_paths, n), np.random.default_rng(seed_of(random_state))
        table, index = (None, None) if X is None else as_table(X)
        if table is not None and len(table) != n:
            raise ValueError(
                f"X has {len(table)} rows. Give the covariates of all {n} simulated rows."
            )
        if not self.__sklearn_is_fitted__():
            paths = self._simulate_unfitted(n, table, index, n_paths, rng)
        else:
            block = Block(
                0, np.full(n, np.nan), encode(table, self._record.schema, n, type(self).__name__)
            )
            paths = self._ensemble.simulate(self._record, block, n_paths, rng)
        return np.ascontiguousarray(paths.T, dtype=np.int64)

    def _simulate_unfitted(
        self, n: int, table: Any, index: pd.Index | None, n_paths: int, rng: Any
    ) -> Floats:
        settings, schema = self._settings(), schema_of(table)
        schema = schema._replace(used=settings.used(schema))
        design = design_of(settings, schema)
        process, axis = (
            self._given(design, "simulate"),
            Axis() if index is None else axis_of(index)[0],
        )
        block = Block(0, np.full(n, np.nan), encode(table, schema, n, type(self).__name__))
        rows, start, burn_in = design.rows(block, axis, None), 0.0, 0
        if settings.spec.init != "zero":
            start, burn_in = process.stationary_start(rows)
            # The burn-in has no covariate effect on the counts, and the first row's exposure.
            x = block.x.mean(axis=0)
            if design.exposure_term is not None:
                x[design.exposure_term] = block.x[0, design.exposure_term]
            early = Block(-burn_in, np.full(burn_in, np.nan), np.tile(x, (burn_in, 1)))
            rows = design.rows(join([early, block]), axis, None)
            rows.x[: len(design.mean_terms), :burn_in] = 0.0
        return process.simulate(rows, process.initial_state(start), n_paths, rng, n)
