"""The ``Fit`` of component models: arrays with a row for each series, worked on in batches."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from .._core.ensemble import mixed_forecast
from .._core.mixtures import Distributions, Forecast, mix
from .._core.protocols import (
    FIXED,
    NO_QUASI_LIKELIHOOD,
    STATE_MISMATCH,
    Covariance,
    Estimates,
    LogFactors,
    Refit,
    SeriesFit,
)
from .._core.randomness import Ahead
from .._core.workers import ranges
from .._data.data import Data, fields_of
from .._data.placing import CovariateRange, Record, Rows
from .._data.roles import Block, join
from ..kernels import smoothing
from ..kernels.records import Bools, Floats, Ints
from ..kernels.segments import WHOLE_STATE
from ..kernels.smoothing import STATE_SIZE
from ..kernels.smoothing_likelihood import Batch
from .covariates import variance_inflation
from .estimation import (
    ComponentEstimates,
    Fits,
    StackFit,
    Trained,
    current_series,
    ends_of_counts,
    first_states,
    joined_fits,
    posterior_covariance,
    until_last_counts,
    with_hindsight,
)
from .factors import log_factors_of
from .fitted_indices import SeasonalIndices, as_fitted, fit_indices, with_indices
from .multistep_score import paths_from
from .panel_frame import PanelFrame, PlacedSeries
from .priors import Prior, Structure
from .process import BySeries, Processes, Stack
from .saved_pool import plain_pool, restore_pool
from .shared_by_panel import Pool

#: A simulated series takes its level from this many training rows, from the first nonzero count on.
#: One count would give a noisy level, and many would give a later level than the first.
_OPENING_ROWS = 12
# The keys of the saved format, and the types of the estimates.
_INDICES = ("level", "spread")
_BY_SERIES = {"attributes": float, "units": float, "seasonal_means": float, "calendars": np.int64}
_ESTIMATES = {
    **dict.fromkeys(("theta", "states", "loglik", "n_effective", "optimism"), float),
    **{"steps": np.int64, "converged": bool},
}
#: Seeds of paths stay below this, so that a row's number can be added to one.
_SEEDS = 2**62


def _with_states(fits: Fits, states: Sequence[Floats]) -> Fits:
    pairs = zip(fits.estimates, states, strict=True)
    return fits._replace(
        estimates=tuple(estimates._replace(states=new) for estimates, new in pairs)
    )


def _rows_to_last_count(stack: Stack) -> Ints:
    return ends_of_counts(stack.offsets, stack.y) - stack.offsets[:-1]


def title_of(structure: Structure, frame: PanelFrame) -> str:
    """A component model, in words."""
    parts = [f"ComponentINGARCH({structure.kind})", structure.family]
    if structure.zeros:
        parts.append(f"{structure.zeros} zeros")
    if structure.changes:
        parts.append("change points")
    if frame.periods:
        parts.append(f"profiles of {', '.join(f'{period:.5g}' for period in frame.periods)}")
    if frame.has_holidays:
        parts.append("holidays")
    if frame.has_working_days:
        parts.append("working days")
    return ", ".join(parts)


@dataclass(frozen=True, eq=False)
class ComponentFit(SeriesFit):
    """The fits of a pool's models to some series. Predictions average the models.

    Each series' states are kept at its *anchor*, just after its last observed count. A prediction
    stacks the rows from there on, and filters or simulates them. To predict earlier rows, the fit
    is ``rewound`` and the series is filtered from its first row.
    """

    kind = "components"
    releases_gil = True
    takes_level_from_counts = True

    pool: Pool
    fits: Fits
    #: The position at which each series' states hold: after its last observed count, or after its
    #: last row if it has none.
    anchors: Ints
    starts: Ints  # the position of each series' first row on the pool's axis
    skips: Ints  # how many of each series' first rows are left out
    by_series: BySeries
    #: For a lone series that was fitted here: its training rows, and ``_as_trained`` of them.
    trained: tuple[Block, Trained] | None = None

    @classmethod
    def fitted(cls, pool: Pool, series: Sequence[PlacedSeries], stack: Stack) -> "ComponentFit":
        """Fit a pool's models to the ``stack`` of some series' training rows."""
        return cls.of(pool, series, pool.fit(stack))

    @classmethod
    def of(cls, pool: Pool, series: Sequence[PlacedSeries], result: StackFit) -> "ComponentFit":
        fits, stack = result.fits, result.trained.stack
        anchors = np.where(fits.n_obs > 0, _rows_to_last_count(stack), stack.sizes)
        starts, skips = np.array([(placed.start, placed.skip) for placed in series]).T
        # Only a lone series keeps its training rows' batches. A panel's would take too much room.
        kept = (
            None if pool.shares or len(series) > 1 else (series[0].record.training, result.trained)
        )
        return cls(pool, fits, anchors, starts, skips, stack.by_series, kept)

    def series(self, records: Sequence[Record]) -> list[PlacedSeries]:
        starts, skips = self.starts.tolist(), self.skips.tolist()
        attributes, means = self.by_series.attributes, self.by_series.seasonal_means
        calendars = self.by_series.calendars.tolist()
        return list(map(PlacedSeries, records, starts, skips, attributes, means, calendars))

    def take(self, series: Ints) -> "ComponentFit":
        positions = self.anchors[series], self.starts[series], self.skips[series]
        return ComponentFit(
            self.pool, self.fits.take(series), *positions, self.by_series.take(series)
        )

    def joined(self, others: Sequence["ComponentFit"]) -> "ComponentFit":
        parts = [self, *others]
        anchors, starts, skips = np.hstack(
            [[part.anchors, part.starts, part.skips] for part in parts]
        )
        tables = BySeries(
            *map(np.concatenate, zip(*(part.by_series for part in parts), strict=True))
        )
        return ComponentFit(
            self.pool, joined_fits([part.fits for part in parts]), anchors, starts, skips, tables
        )

    def members(self) -> tuple["ComponentFit", ...]:
        """A fit for each of its models alone."""
        return tuple(
            replace(self, pool=self.pool.only(i), fits=self.fits._replace(estimates=(estimates,)))
            for i, estimates in enumerate(self.fits.estimates)
        )

    def weighted_members(self) -> tuple[Sequence[SeriesFit], Floats]:
        return self.members(), self.pool.weights

    # The model with the most weight

    @property
    def is_legacy(self) -> bool:
        return self.pool.frame.legacy

    @property
    def has_change_points(self) -> bool:
        return self.prior.structure.changes

    @property
    def prior(self) -> Prior:
        return self.pool.priors[0]

    @property
    def leading(self) -> ComponentEstimates:
        return self.fits.estimates[0]

    @property
    def method(self) -> str:
        return "posterior mode"

    @property
    def has_prior_effects(self) -> bool:
        return bool(self.pool.shares)

    @property
    def n_lags(self) -> int:
        """Its smoothers act as the lags of an INGARCH(1, 1) do."""
        return 2 * self.prior.structure.memories

    @property
    def domain(self) -> Floats:
        """The named parameters' lower and upper bounds. Only the fading has one."""
        highest = np.where(self.prior.positions == smoothing.FADE, 0.0, np.inf)
        return np.array([np.full(highest.size, -np.inf), highest])

    @property
    def title(self) -> str:
        return title_of(self.prior.structure, self.pool.frame)

    def _by_parameter(self, by_term: Floats) -> Floats:
        """As (series, named parameters): ``by_term`` for the covariates' terms, and otherwise 1."""
        factors = np.ones(self.leading.theta.shape)
        factors[:, smoothing.TERMS : smoothing.TERMS + by_term.shape[1]] = by_term
        return factors[:, self.prior.positions]

    def estimates(self) -> Estimates:
        """The effective number of parameters has one for each level, and some for the seasons."""
        leading = self.leading
        return Estimates(
            names=list(self.prior.names),
            params=leading.theta[:, self.prior.positions]
            / self._by_parameter(self.by_series.units),
            loglik=float(leading.loglik.sum()),
            n_obs=int(self.fits.n_obs.sum()),
            n_params=self.anchors.size + round((leading.n_effective + leading.optimism).sum()),
            converged=bool(leading.converged.all()),
            n_iter=int(leading.steps.max(initial=0)),
        )

    # Predictions

    def covariate_range(self, record: Record) -> CovariateRange:
        return self.pool.frame.covariate_range(record)

    def _on_training(self, stack: Stack, batch: Batch, held_out: Batch) -> list[Processes]:
        """Each model from the first row on, for rows that it was fitted to."""
        models = []
        for model, prior in zip(self.fits.estimates, self.pool.priors, strict=True):
            processes = Processes(
                model.theta, first_states(model.theta, prior), batch, stack.closed
            )
            models.append(
                with_hindsight(processes, held_out, prior, model.n_effective, current_series(stack))
            )
        return models

    def _as_trained(self, records: Sequence[Record]) -> Trained:
        """The training rows as the fit saw them, worked out again unless they were kept."""
        if self.trained is not None and self.trained[0] is records[0].training:
            return self.trained[1]
        stack, seasons = self.pool.training(self.series(records)), self.pool.seasons
        held_out = fit_indices(stack, seasons, self.pool.sweeps)[1]
        return Trained(
            stack, as_fitted(stack, seasons, self.fits.seasonal_indices, held_out), held_out
        )

    def processes(self, records: Sequence[Record], stack: Stack) -> list[Processes]:
        """Each model's processes, on a stack of the rows from the anchors on.

        Training rows among those get the seasonal indices and the hindsight that they had in the
        fit. Filtering them again then leads to the same states.
        """
        batch = with_indices(stack, self.pool.seasons.cycles, self.fits.seasonal_indices)
        models = [
            Processes(model.theta, model.states, batch, stack.closed)
            for model in self.fits.estimates
        ]
        n_trained = np.array([record.training.stop for record in records])
        sizes = np.clip(n_trained - self.anchors, 0, stack.sizes)
        rows = ranges(stack.offsets[:-1], stack.offsets[:-1] + sizes)
        if stack.legacy or np.isnan(stack.y[rows]).all():
            return models

        training, fitted, held_out = self._as_trained(records)
        first = training.offsets[:-1] + self.anchors
        sources = ranges(first, first + sizes)
        batch.terms[:, rows], batch.seasonal_dispersion[rows] = (
            fitted.terms[:, sources],
            fitted.seasonal_dispersion[sources],
        )
        for i, model in enumerate(self._on_training(training, fitted, held_out)):
            if model.hindsight is not None:
                hindsight = np.zeros((len(model.hindsight), stack.y.size))
                hindsight[:, rows] = model.hindsight[:, sources]
                models[i] = models[i]._replace(hindsight=hindsight)
        return models

    def rewound(self, which: Bools | None = None) -> "ComponentFit":
        """The fit with some series, by default all, back before their first row."""
        which = np.ones(self.anchors.size, dtype=bool) if which is None else which
        states = [
            np.where(
                which[:, None],
                first_states(model.theta, prior),
                model.states,
            )
            for model, prior in zip(self.fits.estimates, self.pool.priors, strict=True)
        ]
        anchors = np.where(which, 0, self.anchors)
        return replace(self, fits=_with_states(self.fits, states), anchors=anchors)

    def pending(
        self, data: Data, new: Sequence[Block], stops: Sequence[int] | None = None
    ) -> Stack:
        """The rows from each anchor through the known ones and some new ones, or up to a stop."""
        blocks = []
        for i, (record, anchor) in enumerate(zip(data.records, self.anchors.tolist(), strict=True)):
            stop = record.size if stops is None else stops[i]
            is_behind = anchor < record.size
            blocks.append(join([record.between(anchor, stop), new[i]]) if is_behind else new[i])
        return self.pool.frame.stack(self.series(data.records), blocks)

    def forecast(
        self, data: Data, futures: Sequence[Block], n_paths: int, rng: Generator, paths: bool = True
    ) -> Forecast:
        def of_model(processes: Processes, size: int) -> Forecast:
            dist, counts = processes.forecast(h, size, int(rng.integers(_SEEDS)), paths)
            order = rng.permutation(size)
            return Forecast(dist, counts.take(order, axis=1) if paths else counts)

        last_row = data.record.axis, futures[0].stop - 1
        self.pool.frame.warn_if_holidays_ended(*last_row, self.by_series.calendars)
        h, models = futures[0].y.size, self.processes(data.records, self.pending(data, futures))
        forecasters = [partial(of_model, processes) for processes in models]
        return mixed_forecast(forecasters, self.pool.weights, n_paths, rng)

    def _reaching(
        self, data: Data, rows: Sequence[Rows], lead: int
    ) -> tuple["ComponentFit", Stack, Ints]:
        """What is needed to predict some rows from ``lead`` rows before them.

        Returns the fit, rewound for the series whose anchors lie too late; the stack of rows from
        its anchors on; and the positions of the wanted rows in that stack.
        """
        starts, stops = np.array([(placed.start, placed.stop) for placed in rows]).T
        fit = self.rewound(starts - lead < self.anchors)
        stack = fit.pending(data, [placed.new for placed in rows], stops.tolist())
        shifts = stack.offsets[:-1] - fit.anchors
        return fit, stack, ranges(shifts + starts, shifts + stops)

    def log_factors(self, data: Data, rows: Sequence[Rows]) -> LogFactors:
        fit, stack, wanted = self._reaching(data, rows, lead=0)
        parts = [
            log_factors_of(self.pool.frame, data.records, stack.by_series.units, model, wanted)
            for model in fit.processes(data.records, stack)
        ]
        return LogFactors.averaged(parts, self.pool.weights)

    def conditional(self, data: Data, rows: Sequence[Rows], ahead: Ahead) -> Distributions:
        """After the training rows, paths start from the last count before any blanks."""
        lead = ahead.horizon - 1
        fit, stack, wanted = self._reaching(data, rows, lead)
        trained = np.array([placed.record.training.stop for placed in rows])
        ends_of_training = stack.offsets[:-1] - fit.anchors + trained
        bridged = wanted - lead >= ends_of_training[stack.owners[wanted]]
        options = ahead.horizon, ahead.n_paths, int(ahead.rng().integers(_SEEDS))
        models = fit.processes(data.records, stack)
        dists = [model.conditional(wanted, bridged, *options) for model in models]
        return mix(dists, self.pool.weights)

    def held_out(self, data: Data, rows: Sequence[Rows]) -> Distributions:
        """One-step distributions, under seasonal indices that have not seen the row's fold.

        Indices that have seen a row would take a part of its noise for a season.
        """
        known = [placed.record.between(0, placed.stop) for placed in rows]
        stack = self.pool.frame.stack(self.series(data.records), known)
        starts, stops = np.array([(placed.start, placed.stop) for placed in rows]).T
        wanted = ranges(stack.offsets[:-1] + starts, stack.offsets[:-1] + stops)
        batch = fit_indices(stack, self.pool.seasons, self.pool.sweeps)[1]
        dists = [model.one_step(wanted) for model in self._on_training(stack, batch, batch)]
        return mix(dists, self.pool.weights)

    def advanced(self, data: Data, new: Sequence[Block]) -> "ComponentFit":
        stack = self.pending(data, new)
        models = self.processes(data.records, stack)
        states = [until_last_counts(model).filtered().states for model in models]
        has_counts = states[0][:, smoothing.SCALES + smoothing.LONGEST] > 0.0
        moved = np.where(has_counts, _rows_to_last_count(stack), stack.sizes)
        return replace(self, fits=_with_states(self.fits, states), anchors=self.anchors + moved)

    def refiltered(self, data: Data) -> "ComponentFit":
        nothing = [record.between(record.size, record.size) for record in data.records]
        return self.rewound().advanced(data, nothing)

    # Work on one series

    def _training(self, record: Record) -> Stack:
        return self.pool.training(self.series([record]))

    def _from_the_start(self, record: Record, block: Block) -> Processes:
        """The leading model's process on a block that begins at the series' first row."""
        if self.trained is not None and self.trained[0] is block:
            stack = self.trained[1].stack
        else:
            stack = self.pool.frame.stack(self.series([record]), [block])
        return self.rewound().processes([record], stack)[0]

    def paths_from(self, record: Record, first: Ints, end: Ints, n_paths: int) -> Floats:
        """The paths over runs of training rows, as (rows, paths)."""
        return paths_from(self._from_the_start(record, record.training), first, end, n_paths)

    def simulate(self, data: Data, blocks: Sequence[Block], n_paths: int, rng: Generator) -> Floats:
        """Paths of the smoothers alone, from the level at which the training rows start."""
        record, block, skip = data.record, blocks[0], int(self.skips[0])
        nonzero = np.flatnonzero(record.training.y[skip:] > 0.0)
        opening = skip + int(nonzero[0]) + _OPENING_ROWS if nonzero.size else record.size
        states = self._from_the_start(record, record.training.between(0, opening)).filtered().states
        states = states[:, :STATE_SIZE].copy()
        processes = self._from_the_start(record, block)._replace(states=states)
        seed = int(rng.integers(_SEEDS))
        paths = processes.forecast(block.y.size, n_paths, seed, paths=True, dist=False).paths
        return paths.take(rng.permutation(n_paths), axis=1)

    def likelihood_rows(self, record: Record) -> Bools:
        return ~np.isnan(self._training(record).y)

    def covariance_kind(self, kind: str | None) -> str:
        if kind == "quasi":
            raise ValueError(NO_QUASI_LIKELIHOOD)
        return kind or "observed"

    def covariance(self, record: Record, kind: str) -> Covariance:
        """The posterior covariance, given the seasonal indices and the prior."""
        pool, positions, theta = self.pool, self.prior.positions, self.leading.theta
        stack = self._training(record)
        whole = posterior_covariance(stack, pool.seasons, pool.sweeps, self.prior, theta, kind)
        inflation = variance_inflation(stack, pool.seasons.cycles, pool.frame.seasonal_parts)
        scales = self._by_parameter(np.sqrt(inflation) / self.by_series.units)
        matrix = whole[np.ix_(positions, positions)] * np.outer(scales, scales)
        return Covariance(matrix, ["" if variance else FIXED for variance in matrix.diagonal()])

    def remarks(self, record: Record) -> tuple[str, list[str]]:
        return "", ["They include the prior, and take the profiles and that prior as known."]

    def refitted(self, record: Record) -> "ComponentFit":
        """This model on other training rows, under the same prior."""
        return ComponentFit.fitted(self.pool, self.series([record]), self._training(record))

    def refit(self, record: Record) -> Refit:
        return _ComponentRefit(self, record, record.training)

    def at_estimates_of(self, refits: Sequence[Any], record: Record) -> list["ComponentFit"]:
        return [refit.refiltered(Data.of(record)) for refit in refits]

    def at_draws(self, record: Record, draws: Sequence[Floats]) -> "ComponentFit":
        """The draws become the models of one pool, which share the work on the seasonal indices."""
        estimates, n = [], len(draws)
        for params in draws:
            theta = self.leading.theta.copy()
            theta[:, self.prior.positions] = params * self._by_parameter(self.by_series.units)
            estimates.append(self.leading._replace(theta=theta))
        pool = self.pool._replace(priors=(self.prior,) * n, weights=np.full(n, 1.0 / n))
        fits = self.fits._replace(estimates=tuple(estimates))
        return replace(self, pool=pool, fits=fits).refiltered(Data.of(record))

    def to_state(self) -> dict[str, Any]:
        return {
            "pool": plain_pool(self.pool),
            **fields_of(self.fits.seasonal_indices, _INDICES),
            "estimates": [fields_of(model, _ESTIMATES) for model in self.fits.estimates],
            "n_obs": self.fits.n_obs,
            **fields_of(self, ("anchors", "starts", "skips")),
            **fields_of(self.by_series, _BY_SERIES),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], data: Data) -> "ComponentFit":
        pool = restore_pool(state["pool"])
        indices = SeasonalIndices(**{key: np.array(state[key], dtype=float) for key in _INDICES})
        estimates = tuple(
            ComponentEstimates(
                **{key: np.array(model[key], kind) for key, kind in _ESTIMATES.items()}
            )
            for model in state["estimates"]
        )
        n_obs, anchors, starts, skips = (
            np.array(state[key], dtype=np.int64) for key in ("n_obs", "anchors", "starts", "skips")
        )
        n, size = len(data.keys), smoothing.TERMS + len(pool.frame.terms())
        n_seasons = sum(cycle.size for cycle in pool.seasons.cycles)
        shapes: list[tuple[Any, Any]] = [(table.shape, (n, n_seasons)) for table in indices]
        shapes += [(model.theta.shape, (n, size)) for model in estimates]
        shapes += [
            (model.states.shape, (n, WHOLE_STATE if prior.structure.changes else STATE_SIZE))
            for model, prior in zip(estimates, pool.priors, strict=False)
        ]
        shapes += [
            ((*prior.mean.shape, *prior.variance.shape), (size, size)) for prior in pool.priors
        ]
        if any(found != expected for found, expected in shapes):
            raise ValueError(STATE_MISMATCH)
        by_series = BySeries(*(np.array(state[key], kind) for key, kind in _BY_SERIES.items()))
        return cls(pool, Fits(indices, estimates, n_obs), anchors, starts, skips, by_series)


@dataclass
class _ComponentRefit:
    """Fits the same model to other counts on the same rows, as a bootstrap does."""

    fit: ComponentFit
    record: Record
    block: Block

    def __call__(self, y: Floats) -> ComponentFit:
        block = self.record.roles.with_counts(self.block, y)
        return self.fit.refitted(self.record._replace(blocks=(block,)))
