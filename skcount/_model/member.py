"""One fitted model of an ensemble: its estimates, its state, and the laws that it gives."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator

from ..data.record import Block, Record, join
from ..engine import unobserved
from ..engine.components import foresight
from ..engine.estimation import Estimate
from ..engine.law import Law, stack
from ..engine.layout import reads_counts
from ..engine.objective import Objective
from ..engine.process import Forecast, Process, branches_of, process_of
from ..engine.rows import Inputs
from ..engine.search import objective_of
from ..engine.unobserved import FilterState
from ..kernels import newton
from ..kernels.records import Bools, Floats
from .design import Design
from .randomness import Ahead
from .summary import describe_spec


@dataclass
class _Memo:
    """The latest belief that was worked out. It only saves time: the data determine it."""

    belief: FilterState | None = None


@dataclass(frozen=True)
class IngarchFit:
    design: Design
    held: Floats  # the fixed params and those that the data cannot tell; NaN for the free ones
    estimate: Estimate  # its state is at the end of the known data
    memo: _Memo = field(default_factory=_Memo)

    @property
    def process(self) -> Process:
        return process_of(self.design.layout, self.estimate.params)

    @property
    def is_linear(self) -> bool:
        return self.process.linear

    @property
    def names(self) -> list[str]:
        return self.design.layout.names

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
    def loglik(self) -> float:
        return self.estimate.loglik

    @property
    def n_obs(self) -> int:
        return self.estimate.n_obs

    @property
    def converged(self) -> bool:
        return self.estimate.status == newton.CONVERGED

    @property
    def n_iter(self) -> int:
        return self.estimate.n_iter

    @property
    def title(self) -> str:
        """The model's structure, in words."""
        return describe_spec(self.design.layout.spec, self.design.settings.zero_form)

    @property
    def n_free(self) -> int:
        return int(np.isnan(self.held).sum())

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

    def open_counts(self, block: Block) -> Floats:
        return self.design.open_counts(block)

    def likelihood_rows(self, record: Record) -> Bools:
        """Which training rows the likelihood covers."""
        skipped = np.zeros(self.design.settings.skip, dtype=bool)
        return np.append(skipped, self.objective(record).counted())

    def unknown(self, block: Block) -> Bools:
        """Which rows leave the later ones unsure."""
        closed = self.design.closed(block)
        return self.process.unknown(block.y, closed) if closed.size else np.isnan(block.y)

    def advanced(self, record: Record, new: Block) -> "IngarchFit":
        """This model after the rows that follow the record's."""
        state = self.process.advance(self.rows(record, new), self.estimate.state)
        belief = self.belief(record, record.size)
        is_sure = belief.cloud is None and belief.position == new.start
        if is_sure and not self.unknown(new).any():
            belief = FilterState(new.stop, state)
        return replace(self, estimate=self.estimate._replace(state=state), memo=_Memo(belief))

    def with_params(self, record: Record, params: Floats) -> "IngarchFit":
        """This model with other params, filtered over all the record's rows."""
        known = record.between(self.design.settings.skip, record.size)
        process = process_of(self.design.layout, params)
        state = process.advance(self.rows(record, known), self.initial_state)
        return IngarchFit(
            self.design, self.held, self.estimate._replace(params=params, state=state)
        )

    def refiltered(self, record: Record) -> "IngarchFit":
        """This model after all the rows of another record."""
        return self.with_params(record, self.params)

    def simulate(self, record: Record, block: Block, n_paths: int, rng: Generator) -> Floats:
        """Fresh series, as (rows, paths)."""
        rows = self.rows(record, block)
        return self.process.simulate(rows, self.initial_state, n_paths, rng, block.y.size)

    def paths_from(self, record: Record, origins: foresight.Origins) -> Floats:
        """The paths over runs of training rows that are equally long, as (rows, paths)."""
        process, rows = self.process, self.training_rows(record)
        steps = int(origins.end[0] - origins.first[0])
        history = process.filtered(rows, self.initial_state).work[None]
        first = origins.first - self.design.settings.skip
        branches = branches_of(process.driven(rows), history, first, steps)
        return process.branch(np.random.default_rng(0), branches, steps, foresight.N_PATHS)[0]

    def belief(self, record: Record, stop: int) -> FilterState:
        """What is known just after the last observed row before ``stop``, or at a later blank.

        ``stop`` lies between the end of the training rows and the end of the record.
        """
        belief = self.memo.belief
        if belief is None or belief.position > stop:
            belief = self._last_sure_belief(record, stop)
        if belief.position < stop:
            pending = record.between(belief.position, stop)
            observed = np.flatnonzero(~self.unknown(pending))
            if observed.size:
                block = pending.between(pending.start, pending.start + int(observed[-1]) + 1)
                belief = unobserved.state_after(self.process, self.rows(record, block), belief)
        if stop == record.size:
            self.memo.belief = belief
        return belief

    def _last_sure_belief(self, record: Record, stop: int) -> FilterState:
        """The filter's state before the first blank that matters to the rows after training."""
        skip = self.design.settings.skip
        position = stop
        if reads_counts(self.design.layout.model):
            missing = self.unknown(record.between(skip, stop))
            if missing.any():
                in_training = np.flatnonzero(~missing[: max(record.training.stop - skip, 0)])
                n = unobserved.look_back(self.process)
                anchor = in_training[-n] if in_training.size > n else 0
                if missing[anchor:].any():
                    position = skip + int(anchor + np.argmax(missing[anchor:]))
        if position == record.size:
            return FilterState(position, self.estimate.state)
        rows = self.rows(record, record.between(skip, position))
        return FilterState(position, self.process.advance(rows, self.initial_state))

    def _up_to(self, record: Record, future: Block) -> tuple[FilterState, Inputs]:
        """The last belief, and the rows from there to the end of some that follow the record's."""
        belief = self.belief(record, record.size)
        if belief.position < record.size:
            future = join([record.between(belief.position, record.size), future])
        return belief, self.rows(record, future)

    def forecast(self, record: Record, future: Block, n_paths: int, rng: Generator) -> Forecast:
        belief, rows = self._up_to(record, future)
        return unobserved.forecast(self.process, rows, belief, future.y.size, n_paths, rng)

    def linear_means(self, record: Record, future: Block) -> Floats:
        """The means of a forecast, if the process is linear. Nothing is simulated."""
        belief, rows = self._up_to(record, future)
        return unobserved.linear_means(self.process, rows, belief)[-future.y.size :]

    def conditional(self, record: Record, new: Block, start: int, stop: int, ahead: Ahead) -> Law:
        """The laws of the rows from ``start + horizon - 1`` to ``stop``, each given its past.

        ``new`` holds the rows beyond the record, if they reach so far. From origins within the
        training rows, means stand in for missing counts, as they do in the likelihood.
        """
        if start >= record.size:
            belief, rows = self._up_to(record, new)
            return self._beyond_training(rows, belief, start, ahead)
        known = join([record.between(0, stop), new])
        split = max(start, record.training.stop)
        if stop < split + ahead.horizon or not self.unknown(known).any():
            return self._as_in_likelihood(record, known, start, ahead)
        laws = []
        if start < split:
            early = known.between(0, split + ahead.horizon - 1)
            laws.append(self._as_in_likelihood(record, early, start, ahead))
        belief = self.belief(record, split)
        rows = self.rows(record, known.between(belief.position, stop))
        return stack([*laws, self._beyond_training(rows, belief, split, ahead)])

    def _beyond_training(self, rows: Inputs, belief: FilterState, start: int, ahead: Ahead) -> Law:
        first = start - belief.position
        if ahead.horizon == 1:
            return unobserved.one_step(self.process, rows, belief, first)
        return unobserved.rolling(
            self.process, rows, belief, first, ahead.horizon, ahead.n_paths, ahead.rng()
        )

    def _as_in_likelihood(self, record: Record, known: Block, start: int, ahead: Ahead) -> Law:
        process = self.process
        skip, horizon = self.design.settings.skip, ahead.horizon
        # Skipped rows are filtered on their own, and the recursion starts afresh after them.
        pieces = []
        if start < skip:
            pieces.append(known.between(0, skip + horizon - 1))
        if known.stop >= skip + horizon:
            pieces.append(known.between(skip, known.stop))
        laws = []
        for piece in pieces:
            rows = self.rows(record, piece)
            origins = np.arange(max(start - piece.start, 0), piece.y.size - horizon + 1)
            if horizon == 1:
                law = process.one_step(rows, self.initial_state)
                laws.append(law if origins.size == law.size else law.take(origins))
            else:
                state = self.initial_state
                laws.append(
                    process.rolling(rows, state, origins, horizon, ahead.n_paths, ahead.rng())
                )
        return stack(laws)
