"""The ``Fit`` of an INGARCH or INAR model: its estimates, its state and its predictions."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from .._core.ensemble import Ensemble
from .._core.fitted_model import FittedModel
from .._core.mixtures import Distributions, Forecast, stack
from .._core.protocols import (
    BOOTSTRAP_ONLY,
    FIXED,
    NO_QUASI_LIKELIHOOD,
    STATE_MISMATCH,
    Change,
    Covariance,
    Estimates,
    LogFactors,
    Responses,
    SeriesFit,
)
from .._core.randomness import Ahead, Randomness
from .._data.data import Data, fields_of
from .._data.placing import Record, Rows
from .._data.roles import Block, join
from ..exceptions import ModelWarning, warn
from ..kernels import newton, records
from ..kernels.records import Bools, Floats, Ints
from . import particle_filter
from .covariance import Curvature, observed_covariance, sandwich_covariance
from .design import Design, Settings, describe_spec, design_of
from .estimation import Estimate, Options, estimate, poisson_twin
from .factors import log_factors_of
from .identification import Fault, faults_of, with_faults, with_weak_feedback
from .likelihood import Objective
from .multistart import objective_of
from .parameters import Spec, reads_counts
from .particle_filter import FilterState
from .passes import Inputs
from .process import Process, branches_of, process_of
from .responses import responses_of
from .stability import instability, stability_test

# The keys of the saved format.
_SPEC = (
    *("family", "link", "obs_lags", "mean_lags", "period", "varying"),
    *("init", "stationary", "thinning", "trials", "alpha"),
)
_SETTINGS = (
    "zero_form",
    "effect",
    "mean_columns",
    "exposure",
    "seasonality",
    "fixed",
    "drop",
    "skip",
    "censored",
)
_OPTIONS = ("method", "max_iter", "tol")
_ESTIMATE = ("params", "presample", "state", "loglik", "n_obs", "n_iter", "status", "path")
#: The saved names of the solver's statuses, in the order of their codes in ``kernels.newton``.
_STATUSES = ("converged", "out of steps", "stalled")


@dataclass
class Memo:
    """A fit's cached results. They only save time, since the data determine them."""

    curvature: Curvature | None = None
    known_state: FilterState | None = None
    faults: list[Fault] | None = None


@dataclass(frozen=True)
class IngarchFit(SeriesFit):
    """A model with lags, fitted to one series. See ``SeriesFit`` for its protocol's methods.

    The likelihood lets a missing count's mean stand in for it, and ``estimate.state`` is that
    filter's state. Predictions after the training rows start from ``known_state`` instead, which
    allows for what the missing counts may have been.
    """

    kind = "ingarch"

    design: Design
    held: Floats  # the fixed params and those that the data cannot tell; NaN for the free ones
    estimate: Estimate  # its state is at the end of the known data
    memo: Memo = field(default_factory=Memo)

    @cached_property
    def process(self) -> Process:
        return process_of(self.design.layout, self.estimate.params)

    @property
    def params(self) -> Floats:
        return self.estimate.params

    @property
    def domain(self) -> Floats:
        """The values that params can take, as rows of lower and upper limits."""
        return self.design.layout.domain

    @property
    def method(self) -> str:
        return self.design.settings.options.method

    @property
    def title(self) -> str:
        """The model's structure, in words."""
        return describe_spec(self.design.layout.spec, self.design.settings.zero_form)

    @property
    def n_free(self) -> int:
        return int(np.count_nonzero(np.isnan(self.held)))

    @property
    def n_lags(self) -> int:
        return self.design.layout.spec.n_lags

    @property
    def has_quasi_likelihood(self) -> bool:
        spec = self.design.layout.spec
        return spec.zeros is None and not spec.thinning and self.design.roles.censored is None

    @property
    def is_penalised(self) -> bool:
        return self.design.layout.spec.n_penalised > 0

    @property
    def has_logistic_zeros(self) -> bool:
        return self.design.layout.model.zeros.link == records.LOGISTIC

    def estimates(self) -> Estimates:
        fit, names = self.estimate, self.design.layout.names
        converged = fit.status == newton.CONVERGED
        return Estimates(
            names, fit.params[None], fit.loglik, fit.n_obs, self.n_free, converged, fit.n_iter
        )

    @property
    def initial_state(self) -> Floats:
        """The state before the first row."""
        return np.full((2, self.design.layout.model.pad), self.estimate.presample)

    def rows(self, record: Record, block: Block) -> Inputs:
        return self.design.rows(block, record.axis, record.means)

    def training_rows(self, record: Record) -> Inputs:
        training = record.training
        return self.rows(record, training.between(self.design.settings.skip, training.stop))

    def objective(self, record: Record) -> Objective:
        """The likelihood of the training rows."""
        return objective_of(
            self.design.layout, self.training_rows(record), self.held, self.design.settings.drop
        )

    def likelihood_rows(self, record: Record) -> Bools:
        """Which training rows the likelihood covers."""
        skipped = np.zeros(self.design.settings.skip, dtype=bool)
        return np.append(skipped, self.objective(record).counted())

    def imputes_counts(self, record: Record) -> bool:
        """Whether the likelihood has terms in which a missing count's mean takes its place."""
        spec = self.design.layout.spec
        if spec.thinning or not spec.obs_lags:
            return False
        missing = self.unknown(record.training)[self.design.settings.skip :]
        return bool((missing[:-1] & ~missing[1:]).any())

    def covariance_kind(self, kind: str | None) -> str:
        """The kind of covariance: ``kind`` if it suits the method, or for None the default."""
        if kind == "quasi" and not self.has_quasi_likelihood:
            raise ValueError(NO_QUASI_LIKELIHOOD)
        if self.method != "qmle":
            return kind or "observed"
        if self.design.layout.model.dispersion_at < 0:
            return kind or "sandwich"
        if kind == "observed":
            raise ValueError(
                "A quasi-likelihood's information understates the variance. Use kind='quasi' or "
                "'sandwich'."
            )
        return kind or "quasi"

    def _sandwich(self, record: Record, kind: str) -> tuple[Covariance, float]:
        """A "sandwich", "hac" or "quasi" covariance; and for the last of those, the QIC."""
        is_quasi = kind == "quasi"
        objective, process, variance = self.objective(record), self.process, None
        if is_quasi:
            variance = process.one_step(objective.rows, self.initial_state).variance
        if is_quasi or self.method == "qmle":
            objective = poisson_twin(objective)
        theta = process.theta[: objective.layout.size].copy()
        covariance, trace = sandwich_covariance(objective, theta, variance, kind == "hac")
        return covariance, 2.0 * trace - 2.0 * objective.whole_log_likelihood(theta)

    def faults(self, record: Record, objective: Objective | None = None) -> list[Fault]:
        """Why the estimate is not identified.

        To save work, pass an ``objective`` whose last evaluation was at the estimate.
        """
        if self.memo.faults is None:
            if objective is None:
                objective = self.objective(record)
                objective.log_likelihood(self.process.theta)
            self.memo.faults = faults_of(objective, self.process.theta)
        return self.memo.faults

    def covariance(self, record: Record, kind: str) -> Covariance:
        covariance = with_faults(self._usual_covariance(record, kind), self.faults(record))
        return with_weak_feedback(
            covariance, self.design.layout, self.params, np.isnan(self.held), self.estimate.n_obs
        )

    def _usual_covariance(self, record: Record, kind: str) -> Covariance:
        if kind == "observed":
            curvature = self.memo.curvature or Curvature.of(
                self.objective(record), self.process.theta
            )
            return observed_covariance(self.design.layout, curvature)
        matrix, flags = self._sandwich(record, kind)[0]
        if len(flags) < self.params.size:  # The Poisson twin has no dispersion.
            is_fixed = not np.isnan(self.held[-1])
            matrix = np.pad(matrix, (0, 1))
            flags = [*flags, FIXED if is_fixed else BOOTSTRAP_ONLY]
        return Covariance(matrix, flags)

    def qic(self, record: Record) -> float:
        return self._sandwich(record, "quasi")[1]

    def remarks(self, record: Record) -> tuple[str, list[str]]:
        criteria = f"   QIC {self.qic(record):.2f}" if self.method == "qmle" else ""
        caveats = [fault.cause for fault in self.faults(record)]
        if self.design.layout.spec.n_penalised:
            caveats.append("The ridge penalty pulls estimates and intervals towards zero.")
        return criteria, caveats

    def refit(self, record: Record) -> "IngarchRefit":
        return IngarchRefit(self, record)

    def at_estimates_of(self, refits: Sequence[Any], record: Record) -> list["IngarchFit"]:
        """This model at the params of each bootstrap refit, filtered over the record's rows.

        An unstable refit has followed the noise of its simulated series, and would drift on the
        real one. So it is left out, unless this fit is unstable too or no refit is stable.
        """
        rows = self.training_rows(record)
        if not instability(self.process, rows):
            stable = [refit for refit in refits if not instability(refit.process, rows)]
            if len(stable) < len(refits):
                fate = "are left out" if stable else "may drift far from these counts"
                warn(
                    f"{len(refits) - len(stable)} of {len(refits)} bootstrap fits lie at or near "
                    f"the edge of stability, and {fate}. The data hardly support so many lags or "
                    "seasons.",
                    ModelWarning,
                )
            refits = stable or refits
        return [self.with_params(record, refit.params) for refit in refits]

    def with_covariates(self, record: Record, names: Collection[str]) -> "IngarchFit":
        """This model, refitted with any of the named covariates that its design holds at 0."""
        is_named = np.isin(self.design.layout.names, [f"x_{name}" for name in names])
        if not (is_dropped := is_named & (self.design.held == 0.0)).any():
            return self
        settings, held = self.design.settings, np.where(is_dropped, np.nan, self.held)
        objective = objective_of(
            self.design.layout, self.training_rows(record), held, settings.drop
        )
        refit = IngarchFit(self.design, held, estimate(objective, settings.options))
        return refit.refiltered(Data.of(record))

    def admissible(self, record: Record) -> Callable[[Floats], bool]:
        return stability_test(self.process, self.training_rows(record))

    def responses(self, record: Record, changes: Sequence[Change]) -> Responses | None:
        return responses_of(self.design, self.process, self.initial_state, record, changes)

    def log_factors(self, data: Data, rows: Sequence[Rows]) -> LogFactors:
        return log_factors_of(self.design, self.process, self.initial_state, rows[0])

    def unknown(self, block: Block) -> Bools:
        """Which rows have an unknown count, and so make the later rows uncertain."""
        roles = self.design.roles
        return self.process.unknown(roles.open_counts(block), roles.closed(block))

    def advanced(self, data: Data, new: Sequence[Block]) -> "IngarchFit":
        record, block = data.record, new[0]
        state = self.process.advance(self.rows(record, block), self.estimate.state)
        known_state = self.known_state(record, record.size)
        is_sure = known_state.particles is None and known_state.position == block.start
        if is_sure and not self.unknown(block).any():
            known_state = FilterState(block.stop, state)
        return replace(
            self,
            estimate=self.estimate._replace(state=state),
            memo=replace(self.memo, known_state=known_state),
        )

    def with_params(self, record: Record, params: Floats) -> "IngarchFit":
        """This model with other params, filtered over all the record's rows."""
        known = record.between(self.design.settings.skip, record.size)
        process = process_of(self.design.layout, params)
        state = process.advance(self.rows(record, known), self.initial_state)
        return IngarchFit(
            self.design, self.held, self.estimate._replace(params=params, state=state)
        )

    def at_draws(self, record: Record, draws: Sequence[Floats]) -> Ensemble:
        members = tuple(self.with_params(record, params) for params in draws)
        return Ensemble(members, np.full(len(draws), 1.0 / len(draws)))

    def refiltered(self, data: Data) -> "IngarchFit":
        return self.with_params(data.record, self.params)

    def simulate(self, data: Data, blocks: Sequence[Block], n_paths: int, rng: Generator) -> Floats:
        rows = self.rows(data.record, blocks[0])
        return self.process.simulate(rows, self.initial_state, n_paths, rng, rows.y.size)

    def paths_from(self, record: Record, first: Ints, end: Ints, n_paths: int) -> Floats:
        """Paths over stretches of training rows, as (stretches * steps, paths).

        Stretch i is the rows ``first[i]:end[i]``, and starts from the counts before it. All must be
        equally long.
        """
        process, rows = self.process, self.training_rows(record)
        steps = int(end[0] - first[0])
        history = process.filtered(rows, self.initial_state).work[None]
        first = first - self.design.settings.skip
        branches = branches_of(process.driven(rows), history, first, steps)
        return process.branch(np.random.default_rng(0), branches, steps, n_paths)[0]

    def known_state(self, record: Record, stop: int) -> FilterState:
        """The particle filter's state, after every observed count before the row ``stop``.

        Its position is just after the last of those counts, or later among the blanks that follow
        it. ``stop`` lies between the end of the training rows and the end of the record.
        """
        known_state = self.memo.known_state
        if known_state is None or known_state.position > stop:
            known_state = self._last_sure_state(record, stop)
        if known_state.position < stop:
            pending = record.between(known_state.position, stop)
            observed = np.flatnonzero(~self.unknown(pending))
            if observed.size:
                block = pending.between(pending.start, pending.start + int(observed[-1]) + 1)
                known_state = particle_filter.state_after(
                    self.process, self.rows(record, block), known_state
                )
        if stop == record.size:
            self.memo.known_state = known_state
        return known_state

    def _last_sure_state(self, record: Record, stop: int) -> FilterState:
        """The state from which the particle filter must start, to be right after the training rows.

        It is the likelihood's state just before the first blank that still matters, or at ``stop``
        if none does. A blank no longer matters once ``look_back`` observed training rows have
        followed it.
        """
        skip = self.design.settings.skip
        position = stop
        if reads_counts(self.design.layout.model):
            missing = self.unknown(record.between(skip, stop))
            if missing.any():
                in_training = np.flatnonzero(~missing[: max(record.training.stop - skip, 0)])
                n_look_back = particle_filter.look_back(self.process)
                anchor = in_training[-n_look_back] if in_training.size > n_look_back else 0
                if missing[anchor:].any():
                    position = skip + int(anchor + np.argmax(missing[anchor:]))
        if position == record.size:
            return FilterState(position, self.estimate.state)
        rows = self.rows(record, record.between(skip, position))
        return FilterState(position, self.process.advance(rows, self.initial_state))

    def _up_to(self, record: Record, future: Block) -> tuple[FilterState, Inputs]:
        """The latest known state, and the inputs from its position to the end of ``future``."""
        known_state = self.known_state(record, record.size)
        if known_state.position < record.size:
            future = join([record.between(known_state.position, record.size), future])
        return known_state, self.rows(record, future)

    def forecast(
        self, data: Data, futures: Sequence[Block], n_paths: int, rng: Generator, paths: bool = True
    ) -> Forecast:
        known_state, rows = self._up_to(data.record, futures[0])
        return particle_filter.forecast_after_blanks(
            self.process, rows, known_state, futures[0].y.size, n_paths, rng
        )

    def exact_means(self, data: Data, futures: Sequence[Block]) -> Floats | None:
        if not self.process.linear:
            return None
        known_state, rows = self._up_to(data.record, futures[0])
        return particle_filter.linear_means(self.process, rows, known_state)[-futures[0].y.size :]

    def conditional(self, data: Data, rows: Sequence[Rows], ahead: Ahead) -> Distributions:
        """Each row's distribution, given the counts up to ``ahead.horizon`` rows before it.

        From origins in the training rows, missing counts are imputed as in the likelihood. From
        later origins, the particle filter averages over them. Below, ``start`` is the first origin,
        which is the first row that the first prediction does not know.
        """
        record, new = data.record, rows[0].new
        start, stop = rows[0].start - (ahead.horizon - 1), rows[0].stop
        if start >= record.size:
            known_state, inputs = self._up_to(record, new)
            return self._beyond_training(inputs, known_state, start, ahead)
        known = join([record.between(0, stop), new])
        split = max(start, record.training.stop)
        if stop < split + ahead.horizon or not self.unknown(known).any():
            return self._as_in_likelihood(record, known, start, ahead)
        dists = []
        if start < split:
            early = known.between(0, split + ahead.horizon - 1)
            dists.append(self._as_in_likelihood(record, early, start, ahead))
        known_state = self.known_state(record, split)
        inputs = self.rows(record, known.between(known_state.position, stop))
        return stack([*dists, self._beyond_training(inputs, known_state, split, ahead)])

    def _beyond_training(
        self, rows: Inputs, known_state: FilterState, start: int, ahead: Ahead
    ) -> Distributions:
        """Predictions from the origin ``start`` on, by the particle filter.

        ``rows`` begin at the position of ``known_state``.
        """
        first = start - known_state.position
        if ahead.horizon == 1:
            return particle_filter.one_step_after_blanks(self.process, rows, known_state, first)
        return particle_filter.rolling_after_blanks(
            self.process, rows, known_state, first, ahead.horizon, ahead.n_paths, ahead.rng()
        )

    def _as_in_likelihood(
        self, record: Record, known: Block, start: int, ahead: Ahead
    ) -> Distributions:
        """Predictions from the origin ``start`` on, with each missing count's mean in its place.

        ``known`` begins at the record's first row, and ends with the last row to predict.
        """
        process = self.process
        skip, horizon = self.design.settings.skip, ahead.horizon
        # Skipped rows are filtered on their own, and the recursion starts afresh after them.
        pieces = []
        if start < skip:
            pieces.append(known.between(0, skip + horizon - 1))
        if known.stop >= skip + horizon:
            pieces.append(known.between(skip, known.stop))
        dists = []
        for part in pieces:
            rows = self.rows(record, part)
            origins = np.arange(max(start - part.start, 0), part.y.size - horizon + 1)
            if horizon == 1:
                dist = process.one_step(rows, self.initial_state)
                dists.append(dist if origins.size == dist.size else dist.take(origins))
            else:
                state = self.initial_state
                dists.append(
                    process.rolling(rows, state, origins, horizon, ahead.n_paths, ahead.rng())
                )
        return stack(dists)

    def to_state(self) -> dict[str, Any]:
        settings = self.design.settings
        return {
            **fields_of(settings.spec, _SPEC),
            **fields_of(settings, _SETTINGS),
            **fields_of(settings.options, _OPTIONS),
            **fields_of(self.estimate, _ESTIMATE),
            "status": _STATUSES[self.estimate.status],
            "names": self.design.layout.names,
            "held": self.held,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], data: Data) -> "IngarchFit":
        # These came with formats 4, 6 and 9.
        state = {"trials": None, "censored": None, "alpha": 0.0} | state
        spec, options, others, estimate = (
            {key: state[key] for key in keys} for keys in (_SPEC, _OPTIONS, _SETTINGS, _ESTIMATE)
        )
        design = design_of(Settings(Spec(**spec), Options(**options), **others), data.record.schema)
        layout = design.layout
        params, held, last = (np.array(state[key], float) for key in ("params", "held", "state"))
        expected = (layout.size,), (layout.size,), (2, layout.model.pad)
        if state["names"] != layout.names or (params.shape, held.shape, last.shape) != expected:
            raise ValueError(STATE_MISMATCH)
        estimate.update(params=params, state=last, status=_STATUSES.index(state["status"]))
        return cls(design, held, Estimate(**estimate))


class IngarchRefit:
    """The ``Refit`` of such a model, which prepares its rows once."""

    def __init__(self, fit: IngarchFit, record: Record) -> None:
        self.fit, self.rows = fit, fit.training_rows(record)
        self.block = record.between(fit.design.settings.skip, record.training.stop)

    def __call__(self, y: Floats) -> IngarchFit:
        design, held = self.fit.design, self.fit.held
        block = design.roles.with_counts(self.block, y)
        rows = self.rows._replace(y=block.y, censored=design.roles.censored_rows(block))
        objective = objective_of(design.layout, rows, held, design.settings.drop)
        return IngarchFit(design, held, estimate(objective, design.settings.options))


class LagModel(NamedTuple):
    """A lone series' leading model, for work that needs one with lags."""

    fit: IngarchFit
    record: Record
    randomness: Randomness

    @classmethod
    def of(cls, model: FittedModel) -> "LagModel":
        if not isinstance(model.leader, IngarchFit):
            raise ValueError(
                f"This needs a model with lags and their coefficients, which {model.leader.title} "
                "lacks. Fit an INGARCH for it."
            )
        return cls(model.leader, model.record, model.randomness)

    @property
    def design(self) -> Design:
        return self.fit.design

    @property
    def spec(self) -> Spec:
        return self.fit.design.layout.spec
