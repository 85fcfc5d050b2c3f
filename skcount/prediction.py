"""What a fitted estimator says about rows, and how it takes in new ones."""

from abc import abstractmethod
from typing import Any, Self

import numpy as np
import pandas as pd

from . import limits
from .base import CountEstimator
from .data.record import Block, join
from .distribution import CountDistribution, CountForecast
from .engine.law import Law
from .engine.process import Forecast
from .ensemble import Ensemble
from .fitted import Ahead
from .kernels.records import Floats

_ONE_STEP = Ahead()


class PredictionMixin(CountEstimator):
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
