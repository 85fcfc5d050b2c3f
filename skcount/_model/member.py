"""One fitted model of an ensemble: its estimates, its state, and the laws that it gives."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..data.record import Block, Record, join
from ..engine.estimation import Estimate
from ..engine.law import Law, stack
from ..engine.objective import Objective
from ..engine.process import Forecast, Process, process_of
from ..engine.rows import Rows
from ..engine.search import objective_of
from ..kernels.records import Floats
from .design import Design
from .randomness import Ahead


class Member(NamedTuple):
    design: Design
    held: Floats  # the fixed params and those that the data cannot tell; NaN for the free ones
    estimate: Estimate  # its state is at the end of the known data

    @property
    def process(self) -> Process:
        return process_of(self.design.layout, self.estimate.params)

    @property
    def n_free(self) -> int:
        return int(np.isnan(self.held).sum())

    @property
    def initial_state(self) -> Floats:
        """The state before the first row."""
        return np.full((2, self.design.layout.model.pad), self.estimate.presample)

    def rows(self, record: Record, block: Block) -> Rows:
        return self.design.rows(block, record.axis, record.means)

    def training_rows(self, record: Record) -> Rows:
        training = record.training
        return self.rows(record, training.between(self.design.settings.skip, training.stop))

    def objective(self, record: Record) -> Objective:
        """The likelihood of the training rows."""
        return objective_of(
            self.design.layout, self.training_rows(record), self.held, self.design.settings.drop
        )

    def advanced(self, record: Record, new: Block) -> "Member":
        state = self.process.advance(self.rows(record, new), self.estimate.state)
        return self._replace(estimate=self.estimate._replace(state=state))

    def with_params(self, record: Record, params: Floats) -> "Member":
        """This model with other params, filtered over all the record's rows."""
        estimate = self.estimate._replace(params=params, state=self.initial_state)
        known = record.between(self.design.settings.skip, record.size)
        return self._replace(estimate=estimate).advanced(record, known)

    def forecast(self, record: Record, future: Block, n_paths: int, rng: Generator) -> Forecast:
        return self.process.forecast(self.rows(record, future), self.estimate.state, n_paths, rng)

    def conditional(self, record: Record, new: Block, start: int, stop: int, ahead: Ahead) -> Law:
        """The laws of the rows from ``start + horizon - 1`` to ``stop``, each given its past.

        ``new`` holds the rows beyond the record, if they reach so far.
        """
        process = self.process
        skip = self.design.settings.skip

        def from_state(block: Block, state: Floats) -> Law:
            rows = self.rows(record, block)
            first = max(start - block.start, 0)
            if ahead.horizon > 1:
                return process.rolling(
                    rows, state, first, ahead.horizon, ahead.n_paths, ahead.rng()
                )
            law = process.one_step(rows, state)
            return law.take(np.arange(first, law.size)) if first else law

        if start >= record.size:
            return from_state(new, self.estimate.state)
        known = join([record.between(0, stop), new])
        # Skipped rows are filtered on their own, and the recursion starts afresh after them.
        pieces = []
        if start < skip:
            pieces.append(known.between(0, skip + ahead.horizon - 1))
        if stop >= skip + ahead.horizon:
            pieces.append(known.between(skip, stop))
        return stack([from_state(piece, self.initial_state) for piece in pieces])
