"""Fitted component models of several series, as arrays, and the laws that they give."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ...data.record import Block, join
from ...engine.components.fitting import Fits, joined_fits, states_after
from ...engine.components.process import Processes, Simulated, initial_states
from ...engine.components.profiles import Cycle, own_profiles, with_profiles
from ...engine.components.stack import Stack, ranges
from ...engine.law import Law, mix
from ...kernels import memories
from ...kernels.records import Bools, Floats, Ints
from ..randomness import FEWEST_MEMBER_PATHS, Ahead, path_shares
from .frame import PlacedSeries
from .pool import Pool

#: Seeds of paths stay below this, so that a row's number can be added to one.
_SEEDS = 2**62


class Work(NamedTuple):
    """Rows, and the fits to their series with the states before those rows: all a worker needs."""

    stack: Stack
    cycles: tuple[Cycle, ...]
    fits: Fits
    weights: Floats

    def processes(self) -> list[Processes]:
        batch = with_profiles(self.stack, self.cycles, self.fits.profiles)
        closed = self.stack.closed
        return [Processes(own.theta, own.states, batch, closed) for own in self.fits.estimates]

    def forecast(self, h: int, n_paths: int, rng: Generator, paths: bool) -> Simulated:
        """The last h rows of each series. It draws as an ``Ensemble`` of these models does."""

        def of_one(processes: Processes, size: int) -> Simulated:
            law, counts = processes.forecast(h, size, int(rng.integers(_SEEDS)), paths)
            order = rng.permutation(size)
            return Simulated(law, counts.take(order, axis=1) if paths else counts)

        models = self.processes()
        if len(models) == 1:
            return of_one(models[0], n_paths)
        shares = path_shares(self.weights, n_paths)
        parts = [
            of_one(own, max(share, FEWEST_MEMBER_PATHS))
            for own, share in zip(models, shares, strict=True)
        ]
        law = mix([part.law for part in parts], self.weights)
        if not paths:
            return Simulated(law, parts[0].paths)
        kept = [part.paths[:, :share] for part, share in zip(parts, shares, strict=True)]
        return Simulated(law, np.concatenate(kept, axis=1).take(rng.permutation(n_paths), axis=1))

    def conditional(self, rows: Ints, bridged: Bools, ahead: Ahead) -> Law:
        """As ``Processes.conditional``, for the average of the models."""
        seed = int(ahead.rng().integers(_SEEDS))
        options = ahead.horizon, ahead.n_paths, seed
        laws = [own.conditional(rows, bridged, *options) for own in self.processes()]
        return mix(laws, self.weights)

    def states_after(self) -> list[Floats]:
        return [states_after(own.theta, own.states, own.batch) for own in self.processes()]


def _with_states(fits: Fits, states: Sequence[Floats]) -> Fits:
    pairs = zip(fits.estimates, states, strict=True)
    return fits._replace(estimates=tuple(own._replace(states=new) for own, new in pairs))


def _rows_to_last_count(stack: Stack) -> Ints:
    """How many of each series' rows lie up to its last observed count."""
    observed = np.append(-1, np.flatnonzero(~np.isnan(stack.y)))
    last = observed[np.searchsorted(observed, stack.offsets[1:]) - 1]
    return np.maximum(last + 1 - stack.offsets[:-1], 0)


class Models(NamedTuple):
    """The fits of a pool's models to some series. Methods take those series, in the same order."""

    pool: Pool
    fits: Fits
    #: The position at which each series' states hold: after its last observed count, or after its
    #: last row if it has none.
    anchors: Ints

    def take(self, series: slice | Ints) -> "Models":
        return Models(self.pool, self.fits.take(series), self.anchors[series])

    def only(self, model: int) -> "Models":
        fits = self.fits._replace(estimates=(self.fits.estimates[model],))
        return Models(self.pool.only(model), fits, self.anchors)

    def work_for(self, series: Sequence[PlacedSeries], blocks: Sequence[Block]) -> Work:
        return self.work_on(self.pool.frame.stack(series, blocks))

    def work_on(self, stack: Stack) -> Work:
        return Work(stack, self.pool.seasons.cycles, self.fits, self.pool.weights)

    def rewound(self, which: Bools) -> "Models":
        """These models, with some series back before their first row."""
        states = [
            np.where(which[:, None], initial_states(own.theta), own.states)
            for own in self.fits.estimates
        ]
        return Models(self.pool, _with_states(self.fits, states), np.where(which, 0, self.anchors))

    def up_to(self, series: Sequence[PlacedSeries], new: Sequence[Block]) -> Work:
        """The rows from each anchor to the end of some that follow the record's."""
        blocks = []
        for own, anchor, block in zip(series, self.anchors.tolist(), new, strict=True):
            if anchor < own.record.size:
                block = join([own.record.between(anchor, own.record.size), block])
            blocks.append(block)
        return self.work_for(series, blocks)

    def given(
        self, series: Sequence[PlacedSeries], placed: Sequence[Block], starts: Ints, horizon: int
    ) -> tuple[Work, Ints, Bools]:
        """What ``Work.conditional`` needs for the rows from ``starts + horizon - 1`` on.

        Each block starts within its record, or just after it, and ends with the last of those rows.
        """
        stops = np.array([block.stop for block in placed])
        models = self.rewound(starts < self.anchors)
        blocks = [
            join([own.record.between(anchor, block.start), block])
            for own, anchor, block in zip(series, models.anchors.tolist(), placed, strict=True)
        ]
        work = models.work_for(series, blocks)
        shifts = work.stack.offsets[:-1] - models.anchors
        rows = ranges(shifts + starts + horizon - 1, shifts + stops)
        trained = shifts + np.array([own.record.training.stop for own in series])
        return work, rows, rows - (horizon - 1) >= trained[work.stack.owners[rows]]

    def held_out(self, series: Sequence[PlacedSeries], n_rows: int) -> tuple[Law, Floats]:
        """The one-step laws and the counts of each series' last rows, at most ``n_rows`` of them.

        Their profiles have not seen their own cycle. Those that have would take a part of any
        shock that the series share for a season.
        """
        known = [own.record.between(0, own.record.size) for own in series]
        stack = self.pool.frame.stack(series, known)
        batch = own_profiles(stack, self.pool.seasons, self.pool.sweeps)[1]
        ends = stack.offsets[1:]
        rows = ranges(np.maximum(stack.offsets[:-1], ends - n_rows), ends)
        laws = [
            Processes(own.theta, initial_states(own.theta), batch, stack.closed).one_step(rows)
            for own in self.fits.estimates
        ]
        return mix(laws, self.pool.weights), stack.y[rows]

    def advanced(self, series: Sequence[PlacedSeries], new: Sequence[Block]) -> "Models":
        """These models after the rows that follow the records'."""
        work = self.up_to(series, new)
        states = work.states_after()
        has_counts = states[0][:, memories.SCALES + memories.LONGEST] > 0.0
        moved = np.where(has_counts, _rows_to_last_count(work.stack), work.stack.sizes)
        return Models(self.pool, _with_states(self.fits, states), self.anchors + moved)

    def refiltered(self, series: Sequence[PlacedSeries]) -> "Models":
        """These models after all the rows of other records."""
        nothing = [own.record.between(own.record.size, own.record.size) for own in series]
        return self.rewound(np.ones(len(series), dtype=bool)).advanced(series, nothing)


def fit_models(pool: Pool, stack: Stack) -> Models:
    """Fit a pool's models to the training rows of some series."""
    fits = pool.fit(stack)
    return Models(pool, fits, np.where(fits.n_obs > 0, _rows_to_last_count(stack), stack.sizes))


def joined_models(parts: Sequence[Models]) -> Models:
    anchors = np.concatenate([own.anchors for own in parts])
    return Models(parts[0].pool, joined_fits([own.fits for own in parts]), anchors)
