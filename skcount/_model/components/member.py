"""One series' component model, as a member of an ensemble."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from ...data.record import Block, Record, join
from ...engine.components import foresight
from ...engine.components.fitting import ComponentEstimates, posterior_covariance
from ...engine.components.priors import Prior
from ...engine.components.process import Processes
from ...engine.law import Law
from ...engine.process import Forecast
from ...kernels import memories
from ...kernels.records import Bools, Floats
from ..design import Design
from ..randomness import Ahead
from .frame import PlacedSeries
from .models import Models, fit_models

#: A simulated series takes its level from this many training rows, from the first sale on.
_OPENING_ROWS = 12


@dataclass(frozen=True, eq=False)
class ComponentFit:
    """It answers to the same names as ``Member``, wherever either may stand."""

    models: Models  # of one series and one model
    columns: Design
    start: int
    skip: int

    method = "posterior mode"
    is_linear = False

    def series(self, record: Record) -> PlacedSeries:
        return PlacedSeries(record, self.columns, self.start, self.skip)

    @property
    def prior(self) -> Prior:
        return self.models.pool.priors[0]

    @property
    def estimates(self) -> ComponentEstimates:
        return self.models.fits.estimates[0]

    @property
    def names(self) -> list[str]:
        return list(self.prior.names)

    @property
    def params(self) -> Floats:
        return self.estimates.theta[0, self.prior.positions]

    @property
    def domain(self) -> Floats:
        highest = np.where(self.prior.positions == memories.FADE, 0.0, np.inf)
        return np.array([np.full(highest.size, -np.inf), highest])

    @property
    def loglik(self) -> float:
        return float(self.estimates.loglik[0])

    @property
    def n_obs(self) -> int:
        return int(self.models.fits.n_obs[0])

    @property
    def n_free(self) -> int:
        """The effective number of parameters, with one for the level and some for the profiles."""
        return 1 + round(self.estimates.n_effective[0] + self.estimates.optimism[0])

    @property
    def converged(self) -> bool:
        return bool(self.estimates.converged[0])

    @property
    def n_iter(self) -> int:
        return int(self.estimates.steps[0])

    @property
    def title(self) -> str:
        structure = self.prior.structure
        parts = [f"ComponentINGARCH({structure.kind})", structure.family]
        if structure.zeros:
            parts.append(f"{structure.zeros} zeros")
        periods = dict.fromkeys(f"{own.period:.5g}" for own in self.models.pool.frame.seasons)
        if periods:
            parts.append(f"profiles of {', '.join(periods)}")
        return ", ".join(parts)

    def open_counts(self, block: Block) -> Floats:
        return self.columns.open_counts(block)

    def likelihood_rows(self, record: Record) -> Bools:
        return ~np.isnan(self.models.pool.training([self.series(record)]).y)

    def advanced(self, record: Record, new: Block) -> "ComponentFit":
        return replace(self, models=self.models.advanced([self.series(record)], [new]))

    def refiltered(self, record: Record) -> "ComponentFit":
        return replace(self, models=self.models.refiltered([self.series(record)]))

    def refitted(self, record: Record) -> "ComponentFit":
        """This model on other training rows, under the same prior."""
        pool = self.models.pool
        return replace(self, models=fit_models(pool, pool.training([self.series(record)])))

    def forecast(self, record: Record, future: Block, n_paths: int, rng: Generator) -> Forecast:
        work = self.models.up_to([self.series(record)], [future])
        return Forecast(*work.forecast(future.y.size, n_paths, rng, paths=True))

    def conditional(self, record: Record, new: Block, start: int, stop: int, ahead: Ahead) -> Law:
        """As ``Member.conditional``."""
        block = join([record.between(min(start, record.size), stop), new])
        given = [self.series(record)], [block], np.array([start]), ahead.horizon
        work, rows, bridged = self.models.given(*given)
        return work.conditional(rows, bridged, ahead)

    def _from_the_start(self, record: Record, block: Block) -> Processes:
        models = self.models.rewound(np.ones(1, dtype=bool))
        stack = models.pool.frame.stack([self.series(record)], [block])
        return models.work_on(stack).processes()[0]

    def paths_from(self, record: Record, origins: foresight.Origins) -> Floats:
        return foresight.paths_from(self._from_the_start(record, record.training), origins)

    def simulate(self, record: Record, block: Block, n_paths: int, rng: Generator) -> Floats:
        """Fresh series, as (rows, paths). They start at the level at which the training rows do."""
        sales = np.flatnonzero(record.training.y[self.skip :] > 0.0)
        opening = self.skip + int(sales[0]) + _OPENING_ROWS if sales.size else record.size
        states = self._from_the_start(record, record.training.between(0, opening)).filtered().states
        processes = self._from_the_start(record, block)._replace(states=states)
        seed = int(rng.integers(2**62))
        paths = processes.forecast(block.y.size, n_paths, seed, paths=True, law=False).paths
        return paths.take(rng.permutation(n_paths), axis=1)

    def covariance(self, record: Record, sandwich: bool) -> Floats:
        """The parameters' posterior covariance, given the profiles and the prior."""
        pool, positions = self.models.pool, self.prior.positions
        stack = pool.training([self.series(record)])
        fit = self.prior, self.estimates.theta
        whole = posterior_covariance(stack, pool.seasons, pool.sweeps, *fit, sandwich)
        return whole[np.ix_(positions, positions)]


def members_of(models: Models, series: PlacedSeries) -> tuple[ComponentFit, ...]:
    """Each of one series' models, on its own."""
    place = series.columns, series.start, series.skip
    return tuple(ComponentFit(models.only(i), *place) for i in range(len(models.pool.priors)))
