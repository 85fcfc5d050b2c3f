"""``FittedModel``: all that an estimator or a tool may ask of a fitted model of one series."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .. import _limits as limits
from .._typing import Counts, Covariates, Seed
from ..data.axis import Axis
from ..data.counts import label
from ..data.record import Block, Record
from ..distribution import CountDistribution, CountForecast, labelled_law
from ..engine.law import Law, stack
from ..engine.layout import Spec
from ..engine.process import Forecast
from ..engine.residuals import residuals
from ..kernels.records import Bools, Floats, Ints
from .components.member import ComponentFit
from .design import Design
from .ensemble import AnyMember, Ensemble
from .member import IngarchFit
from .randomness import ONE_STEP, Randomness
from .resampling import DEFAULT_REPLICATES, Replication, uncertain_ensemble


def check_horizon(horizon: int, block: Block) -> None:
    if block.y.size < horizon:
        raise ValueError(
            f"A horizon of {horizon} needs at least as many rows, and there are {block.y.size}. "
            "Pass more rows."
        )


def check_is_future(axis: Axis, n_known: int, start: int) -> None:
    if start < n_known:
        first, given = (label(axis.labels(own, 1)[0]) for own in (n_known, start))
        raise ValueError(
            f"y starts at {given}, which the model knows. Pass only the rows from {first} on."
        )


class Conditional(NamedTuple):
    """Counts, NaN where missing or closed, and the distribution of each given its past."""

    counts: Floats
    distribution: CountDistribution

    def residuals(self, kind: str, seed: int) -> pd.Series:
        rows = labelled_law(self.distribution)
        # A stream of its own: that of the plain seed may have simulated these very counts.
        rng = np.random.default_rng([seed, 1])
        return rows.series(residuals(kind, self.counts, rows.law, rng))


class FittedModel(NamedTuple):
    """The record of a model's data, and its ensemble. It never changes.

    Predictions average the ensemble's members; estimates and inference are those of the best.
    """

    record: Record
    ensemble: Ensemble
    randomness: Randomness
    owner: str  # the estimator's name, for messages

    @property
    def leader(self) -> AnyMember:
        """The member with the most weight."""
        return self.ensemble.members[0]

    @property
    def best(self) -> IngarchFit:
        """The leader, for work that needs a model with lags."""
        if isinstance(self.leader, ComponentFit):
            raise ValueError(
                "This needs a model with lags, and a component model has memories in their place. "
                "Fit an INGARCH for it."
            )
        return self.leader

    @property
    def n_lags(self) -> int:
        """The number of lags; for a component model, 2, since its memories act as a (1, 1) does."""
        if isinstance(self.leader, ComponentFit):
            return 2 * self.leader.prior.structure.memories
        return len(self.spec.obs_lags) + len(self.spec.mean_lags)

    @property
    def design(self) -> Design:
        return self.best.design

    @property
    def spec(self) -> Spec:
        return self.best.design.layout.spec

    @property
    def axis(self) -> Axis:
        return self.record.axis

    @property
    def title(self) -> str:
        """The best model's structure, in words."""
        return self.leader.title

    def has_same_counts(self, other: "FittedModel") -> bool:
        """Whether the two were fitted to the same counts."""
        return np.array_equal(self.record.training.y, other.record.training.y, equal_nan=True)

    def has_stand_ins(self) -> bool:
        """Whether the likelihood has terms in which a missing count's mean stands in for it."""
        if self.spec.thinning or not self.spec.obs_lags:
            return False
        missing = self.best.unknown(self.record.training)[self.design.settings.skip :]
        return bool((missing[:-1] & ~missing[1:]).any())

    def likelihood_rows(self) -> Bools:
        """Which training rows the likelihood covers."""
        return self.leader.likelihood_rows(self.record)

    def _within_reach(self, block: Block) -> Block:
        """As ``Frame.within_reach``, if any member is a component model."""
        for member in self.ensemble.members:
            if isinstance(member, ComponentFit):
                return member.models.pool.frame.within_reach(member.series(self.record), block)
        return block

    def one_step_law(self, block: Block) -> Law:
        """The law of each of some placed rows, given those before it."""
        return self.ensemble.conditional(self.record, block, ONE_STEP)

    def conditional(
        self, X: Covariates | None, y: Counts | None, horizon: int = 1, n_paths: int | None = None
    ) -> Conditional:
        """Given rows, or else the training rows, each predicted from ``horizon`` rows before."""
        record = self.record
        ahead = self.randomness.ahead(horizon, n_paths)
        if y is None and X is not None:
            raise ValueError(
                "The counts are missing. Pass them as y, or pass nothing for the training rows."
            )
        block = record.training if y is None else record.place(X, y, self.owner)
        check_horizon(horizon, block)
        lead = horizon - 1
        index = record.axis.labels(block.start + lead, block.y.size - lead)
        law = self.ensemble.conditional(record, self._within_reach(block), ahead)
        counts = self.leader.open_counts(block)[lead:]  # A closed row is nothing to be judged by.
        return Conditional(counts, CountDistribution(law, index, record.name))

    def latest(self, n_rows: int) -> Conditional:
        """At most so many of the last known rows, with their one-step laws."""
        record = self.record
        block = record.between(record.size - n_rows, record.size)
        index = record.axis.labels(block.start, block.y.size)
        distribution = CountDistribution(self.one_step_law(block), index, record.name)
        return Conditional(self.leader.open_counts(block), distribution)

    def typical_paths(self, h: int, n_paths: int, seed: int = 0) -> Floats:
        """The next h rows' paths, as (steps, paths), with the covariates at their means."""
        future = Block.unobserved(self.record.size, np.tile(self.record.means, (h, 1)))
        return self.simulated(future, n_paths, seed).paths

    def means(self, X: Covariates) -> Floats:
        """The means of the rows of X: one step ahead on known rows, and forecasts beyond them."""
        record = self.record
        block = record.place(X, None, self.owner)
        if block.stop <= record.size:
            return self.one_step_law(block).mean.copy()
        future = record.beyond(block)
        if len(self.ensemble.members) == 1 and self.leader.is_linear:
            means = self.best.linear_means(record, future)
        else:
            means = self.simulated(future).law.mean
        if block.start < record.size:
            known = self.one_step_law(block.between(0, record.size))
            means = np.concatenate([known.mean, means])
        return means[-block.y.size :].copy()

    def future(self, h: int, X: Covariates | None) -> Block:
        """The next h rows, with their covariates."""
        return self.record.future(h, X, self.owner)

    def simulated(self, future: Block, n_paths: int | None = None, seed: Seed = None) -> Forecast:
        """The law and the paths of rows that follow the known ones."""
        rng = np.random.default_rng(self.randomness.seed(seed))
        n_paths = self.randomness.n_paths(n_paths, future.y.size)
        return self.ensemble.forecast(self.record, self._within_reach(future), n_paths, rng)

    def forecast_of(
        self, X: Covariates | None, y: Counts, n_paths: int | None, seed: Seed
    ) -> Forecast:
        """The forecast of some later rows, which takes no notice of their counts."""
        block = self.record.place(X, y, self.owner)
        check_is_future(self.axis, self.record.size, block.start)
        future = self.record.beyond(Block.unobserved(block.start, block.x))
        rows = np.arange(future.y.size - block.y.size, future.y.size)
        return self.simulated(future, n_paths, seed).take(rows)

    def forecast(
        self,
        h: int,
        X: Covariates | None,
        n_paths: int | None,
        random_state: Seed,
        parameter_uncertainty: bool | int,
    ) -> CountForecast:
        h = limits.whole("h", h, 1)
        n_paths = self.randomness.n_paths(n_paths, h)
        seed = self.randomness.seed(random_state)
        future = self.future(h, X)
        index = self.axis.labels(future.start, h)
        model = self
        if parameter_uncertainty:
            n = DEFAULT_REPLICATES if parameter_uncertainty is True else parameter_uncertainty
            n = limits.whole("parameter_uncertainty", n, 2, limits.MAX_REPLICATES)
            ensemble = uncertain_ensemble(self.ensemble, self.record, Replication(n, seed))
            model = self._replace(ensemble=ensemble)
        return CountForecast(model.simulated(future, n_paths, seed), index, self.record.name)

    def law_at(self, positions: Ints, X: Covariates | None) -> Law:
        """The laws of any rows: one step ahead for known ones, and forecasts beyond them."""
        record = self.record
        first = min(int(positions.min()), record.size)
        h = int(positions.max()) + 1 - record.size
        laws = []
        if first < record.size:
            laws.append(self.one_step_law(record.between(first, record.size)))
        if h > 0:
            laws.append(self.simulated(self.future(h, X)).law)
        return stack(laws).take(np.asarray(positions - first, dtype=np.int64))

    def updated(self, X: Covariates | None, y: Counts | None) -> "FittedModel":
        """This model after new rows, at unchanged parameters."""
        if y is None:
            raise ValueError(
                "The counts are missing. Pass them as update(y=counts) or update(X, counts)."
            )
        record = self.record
        new = record.beyond(record.place(X, y, self.owner))
        if not new.y.size:
            return self
        self._within_reach(new)  # only to warn: the record keeps the true values
        return self._replace(
            record=record.extended(new), ensemble=self.ensemble.advanced(record, new)
        )

    def revised(self, X: Covariates | None, y: Counts) -> "FittedModel":
        """``updated``, except that these rows replace the known ones, and any known after them."""
        block = self.record.place(X, y, self.owner, overwrite=True)
        if self.record.is_continued_by(block):
            return self.updated(X, y)
        record = self.record.revised(block)
        members = tuple(member.refiltered(record) for member in self.ensemble.members)
        return self._replace(record=record, ensemble=self.ensemble._replace(members=members))
