"""Component models with known parameters: filtering, and the laws and paths of later rows."""

from typing import NamedTuple

import numpy as np

from .._core.distributions import Forecast, Law, stack
from .._core.workers import ranges
from ..kernels import smoothing as m
from ..kernels.families import NBINOM
from ..kernels.records import Bools, Components, Floats, Ints
from ..kernels.smoothing_likelihood import Batch, Filtered, filter_rows
from ..kernels.smoothing_paths import MOST_COMPONENTS, Trips, simulate_trips

_NO_ROWS = np.empty(0, dtype=np.int64)
_NO_MATRIX = np.empty((0, 0))
#: Trips are simulated this many reported rows at a time, which bounds the room for their laws.
_BATCH_ROWS = 50_000


def work_for(batch: Batch) -> Floats:
    longest = int(np.diff(batch.offsets).max(initial=0))
    return np.empty((m.FEATURES + m.TERMS + len(batch.terms), longest + 1))


def initial_states(theta: Floats) -> Floats:
    """The states of series that have no rows yet."""
    states = np.zeros((len(theta), m.STATE_SIZE))
    states[:, m.LARGEST] = theta[:, m.RECORD]
    return states


def after_last_counts(batch: Batch) -> Ints:
    """For each row, the one after the last observed count before it; or its series' first."""
    rows = np.arange(batch.y.size)
    follows_a_count = np.append(True, ~np.isnan(batch.y))
    follows_a_count[batch.offsets] = True
    return np.maximum.accumulate(np.where(follows_a_count[:-1], rows, 0))


def _nbinom_law(sizes: Ints, weight: Floats, lam: Floats, d: Floats, w: Floats) -> Law:
    n = lam.size
    offsets = np.append(0, np.cumsum(sizes))
    family, hurdle, none = np.full(n, NBINOM), np.zeros(n, dtype=bool), np.empty((n, 0))
    return Law(Components(offsets, weight, family, hurdle, lam, w, d, none, none))


class Processes(NamedTuple):
    """Several series' parameters, their states before some rows, and those rows."""

    theta: Floats
    states: Floats
    batch: Batch
    closed: Bools

    def filtered(
        self, laws: bool = False, logliks: bool = False, marks: Ints = _NO_ROWS
    ) -> Filtered:
        out = Filtered(
            states=self.states.copy(),
            laws=np.empty((4, self.batch.y.size)) if laws else _NO_MATRIX,
            logliks=np.empty((len(self.theta), 2)) if logliks else _NO_MATRIX,
            marks=marks,
            marked=np.empty((marks.size, m.STATE_SIZE)),
        )
        filter_rows(self.batch, self.theta, work_for(self.batch), out)
        return out

    def owners(self, rows: Ints) -> Ints:
        return np.searchsorted(self.batch.offsets, rows, side="right") - 1

    def one_step(self, rows: Ints) -> Law:
        """The laws of some rows as the likelihood has them, passing over missing counts."""
        lam, d, w, doubt = self.filtered(laws=True).laws[:, rows]
        tail = np.array([m.tail_chance(own) for own in self.theta])[self.owners(rows)]
        weight = np.column_stack([1.0 - tail, tail])
        dispersion = np.column_stack([d, m.TAIL_WIDTH * d]) + doubt[:, None]
        used = weight > 0.0
        sizes = used.sum(axis=1)
        law = _nbinom_law(sizes, weight[used], lam.repeat(sizes), dispersion[used], w.repeat(sizes))
        return law.with_zeros(self.closed[rows])

    def trips(self, first: Ints, seeded: Ints, shown: Ints, end: Ints, seeds: Ints) -> Trips:
        """Paths from the states before the rows ``first``, which are in order."""
        series = self.owners(first)
        at_starts = np.array_equal(first, self.batch.offsets[series])
        states = self.states[series] if at_starts else self.filtered(marks=first).marked
        unsigned = seeds.astype(np.uint64)
        return Trips(self.theta, series, states, first, shown, end, seeded, unsigned, self.closed)

    def simulate(self, trips: Trips, n_paths: int, law: bool, paths: bool) -> Forecast:
        """Neighbouring paths are alike. A law or paths that are not asked for have no rows."""
        rows = ranges(trips.shown, trips.end)
        counts = np.empty((rows.size, n_paths)) if paths else _NO_MATRIX
        sizes = np.empty(rows.size if law else 0, dtype=np.int64)
        components = np.empty((4, sizes.size * MOST_COMPONENTS))
        n = simulate_trips(self.batch, trips, n_paths, counts, sizes, components)
        weight, lam, d, w = (own[:n].copy() for own in components)
        closed = self.closed[rows[: sizes.size]]
        return Forecast(_nbinom_law(sizes, weight, lam, d, w).with_zeros(closed), counts)

    def forecast(self, h: int, n_paths: int, seed: int, paths: bool, law: bool = True) -> Forecast:
        """The last h rows of each series. Any rows before them are blanks."""
        first, end = self.batch.offsets[:-1], self.batch.offsets[1:]
        trips = self.trips(first, end - h, end - h, end, np.full(first.size, seed))
        return self.simulate(trips, n_paths, law, paths)

    def conditional(self, rows: Ints, bridged: Bools, horizon: int, n_paths: int, seed: int) -> Law:
        """The law of each of some rows in order, from the counts ``horizon`` rows before it.

        Where ``bridged``, paths start from the last observed count, before any blanks.
        """
        origins = rows - (horizon - 1)
        anchors, owners = after_last_counts(self.batch)[origins], self.owners(rows)
        had_counts = self.states[owners, m.SCALES + m.LONGEST] > 0.0
        has_begun = had_counts | (anchors > self.batch.offsets[owners])
        first = np.where(bridged & has_begun, anchors, origins)
        if horizon > 1:
            seeds = seed + (rows - self.batch.offsets[owners])
            return self._laws_of(self.trips(first, origins, rows, rows + 1, seeds), n_paths)
        law = self.one_step(rows)
        unsure = np.flatnonzero(first < rows)
        if not unsure.size:
            return law
        # One trip serves all the rows that follow the same count.
        starts, at, sizes = np.unique(first[unsure], return_index=True, return_counts=True)
        shown = rows[unsure][at]
        trips = self.trips(starts, shown + sizes, shown, shown + sizes, np.zeros_like(shown))
        order = np.arange(rows.size)
        order[unsure] = rows.size + np.arange(unsure.size)
        return stack([law, self._laws_of(trips, 1)]).take(order)

    def _laws_of(self, trips: Trips, n_paths: int) -> Law:
        laws = []
        for begin in range(0, trips.series.size, _BATCH_ROWS):
            own = (field[begin : begin + _BATCH_ROWS] for field in trips[1:-1])
            part = Trips(trips.theta, *own, trips.closed)  # type: ignore[call-arg, arg-type]
            laws.append(self.simulate(part, n_paths, law=True, paths=False).law)
        return stack(laws)
