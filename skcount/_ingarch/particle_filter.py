"""Predictions that average over what missing counts may have been, by a particle filter.

The likelihood lets a missing count's mean stand in for it, which is too sure of the rows after it.
Here each of many particles draws its own value, and is weighted by how well it foresees the counts
that are observed later. Once the particles agree with the likelihood's filter again they are
dropped, so complete data never need them.

The random numbers of a row depend on its position alone. The results therefore do not depend on
how the rows were split between calls, nor on an estimator's seed.

A *blank* is a row whose count is missing. A row is *sure* if it needs no particles, so that the
likelihood's filter, the *plug-in*, gives its distribution. ``process.Process`` defines *givens*.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from .._core.mixtures import Distributions, Forecast, stack
from ..kernels.records import MU, Floats, Ints, Z
from ..kernels.sampling import Branches
from .parameters import reads_counts
from .passes import Inputs
from .process import UNUSED_RNG, Process, branches_of

#: As many as a forecast has paths by default, so that a row after a long gap is known as well as a
#: forecast.
_PARTICLES = 3000
#: With very long lags there are fewer particles, so that their pasts hold no more than this many
#: values, which take 64 MB.
_MOST_VALUES = 8_000_000
#: Particles agree with the filter if the root mean square of the difference in their means is
#: within this many standard deviations of the count. Dropping them then leaves out a quarter of a
#: percent of its variance.
_AGREED = 0.05
#: A blank is taken not to matter after this many times the longest lag in observed rows, however
#: slowly the feedback fades. If the recursion is stable, it then adds less variance than
#: ``_AGREED`` leaves out.
_LONGEST_LOOK_BACK = 50
#: The particles' array has room for this many rows beyond their state, plus an eighth of the
#: state's length. It is copied whenever it is full, so the number trades memory against copying.
_ROOM = 8
#: A run of blanks that no one asks about is simulated row by row up to this length. In a longer
#: one, the rows that the process will have forgotten are skipped. The number is set by hand, and
#: trades time against that small approximation.
_LONG_GAP = 1000
#: The distributions of unsure rows are merged in batches of this many, which keeps their givens
#: within a few megabytes.
_BATCH_ROWS = 256
#: Any fixed number will do. It keeps a row's random numbers apart from those of a plain seed.
_STREAM = 271828


class Particles(NamedTuple):
    """The states that the series may be in."""

    states: Floats  # (particles, Z and MU, pad)
    weights: Floats
    n_agreed: int  # for how many observed rows on end they have agreed with the filter


class FilterState(NamedTuple):
    """What is known of the state before the row at ``position``."""

    position: int
    state: Floats  # that of the likelihood's filter
    particles: Particles | None = None  # None if that state is as good as certain

    def pasts(self) -> Floats:
        """Equally likely states."""
        if self.particles is None:
            return self.state[None]
        return self.particles.states[_resample(self.particles.weights)]


def look_back(process: Process) -> int:
    """The number of observed rows after which a blank no longer matters."""
    persistence = process.feedback_persistence()
    feedback_rows = 0
    if persistence > 0.0:
        steps = math.log(_AGREED) / math.log(persistence) if persistence < 1.0 else math.inf
        feedback_rows = math.ceil(min(steps, _LONGEST_LOOK_BACK * process.model.pad))
    # A lagged blank may be replaced by further blanks, so a few rounds of the lags are added.
    return feedback_rows + 3 * process.model.pad


def _resample(weights: Floats, n: int | None = None) -> Ints:
    """The indices of n equally weighted particles, by systematic resampling with a fixed offset.

    By default n is the number of weights.
    """
    n = n or weights.size
    marks = (np.arange(n) + 0.5) / n
    return np.searchsorted(np.cumsum(weights), marks)


class ParticleFilter:
    """Follows a state through some rows, which start at its position.

    Rows are numbered from the first of ``rows``. ``pasts`` is None while the rows are sure.
    Otherwise it holds each particle's z and mu, as (particles, 2, pad + room), and is extended in
    place. A filter can walk through its rows only once.
    """

    def __init__(
        self, process: Process, rows: Inputs, known_state: FilterState, n_paths: int = 0
    ) -> None:
        """There are more particles than usual if ``n_paths`` asks for more."""
        self.process, self.rows, self.start = process, rows, known_state
        self.pad = process.model.pad
        self.room = _ROOM + self.pad // 8
        self.n = min(max(_PARTICLES, n_paths), _MOST_VALUES // (2 * (self.pad + self.room)))
        self.driven = process.driven(rows)
        self.inputs = process.inputs(self.driven)
        self.filter = process.filtered(rows, known_state.state).work[Z : MU + 1]
        self.plug_in = process.one_step(rows, known_state.state)
        self.observed = np.flatnonzero(~np.isnan(rows.y))
        self.unknown = process.unknown(rows.y, rows.closed)
        self.blanks = np.flatnonzero(self.unknown)
        # Column `pad` of the pasts is the row `self.base`.
        self.pasts: Floats | None = None
        self.base = 0
        self.weights: Floats = np.empty(0)
        self.n_agreed = 0
        #: For a linear process, the exact mean of each row that follows a blank; otherwise NaN.
        self.exact_means = np.full(rows.y.size, np.nan)
        if known_state.particles is not None:
            states, self.weights, self.n_agreed = known_state.particles
            self._hold(0, states)
            if len(states) < self.n:
                self._resample(0)

    def _hold(self, row: int, states: Floats) -> None:
        """Make these the particles' states before a row."""
        self.pasts = np.zeros((len(states), 2, self.pad + self.room))
        self.pasts[:, :, : self.pad] = states
        self.base = row

    def _resample(self, row: int) -> None:
        self._hold(row, self._states(row)[_resample(self.weights, self.n)])
        self.weights = np.full(self.n, 1.0 / self.n)

    def _states(self, row: int) -> Floats:
        assert self.pasts is not None
        return self.pasts[:, :, row - self.base : row - self.base + self.pad]

    def known_state(self, row: int) -> FilterState:
        """The state before the row that a walk has reached."""
        state = self.filter[:, row : row + self.pad].copy()
        particles = None
        if self.pasts is not None:
            particles = Particles(self._states(row).copy(), self.weights, self.n_agreed)
        return FilterState(self.start.position + row, state, particles)

    def walk(self, first: int, stop: int) -> Iterator[int]:
        """Take in the rows before ``stop``, and yield each unsure row from ``first`` on.

        A row is yielded before its count is taken in, so the caller can predict it by ``givens`` or
        ``branches``. Stretches of sure rows are skipped.
        """
        row = 0
        while row < stop:
            if self.pasts is None:
                row = _next_from(self.blanks, row, stop)
            elif row >= first:
                yield row
            if row == stop:
                break
            if np.isnan(self.rows.y[row]):
                observed = _next_from(self.observed, row, self.rows.y.size - 1)
                if self.process.linear and observed > row and np.isnan(self.exact_means[row + 1]):
                    self._follow_means(row, observed)
                row = self._skip_forgotten(row, min(first, observed))
            self._take_row(row)
            row += 1

    def take_in(self, stop: int) -> None:
        """Walk through the rows before ``stop``, with no pause."""
        for _ in self.walk(stop, stop):
            pass

    def branches(self, row: int, horizon: int) -> Branches:
        """Paths from the row that a walk has reached."""
        branches = branches_of(self.driven, self.known_state(row).pasts(), np.array([row]), horizon)
        return branches._replace(history_start=row)

    def _follow_means(self, blank: int, last: int) -> None:
        """Fill in the exact means after the first of a run of blanks."""
        branches = self.branches(blank, last - blank + 1)
        self.exact_means[blank + 1 : last + 1] = self.process.expected(branches, last - blank)

    def _skip_forgotten(self, row: int, needed: int) -> int:
        """The row to go on from, in a gap that runs from ``row`` to at least ``needed``.

        In a long gap, the particles are dropped, and start afresh at the earliest row that still
        affects ``needed``.
        """
        if needed - row <= _LONG_GAP or needed - row <= self.forgetting_time:
            return row
        self.pasts = None
        return needed - int(self.forgetting_time)

    @cached_property
    def forgetting_time(self) -> float:
        return self.process.forgetting_time(self.rows)

    def _step(self, row: int) -> Branches:
        """Branches that extend each particle by one row, in place."""
        assert self.pasts is not None
        branches = branches_of(self.driven, self.pasts, np.array([row]), 1)
        return branches._replace(history_start=self.base, extend=True)

    def _given(self, row: int) -> Floats:
        mean_branches = self._step(row)._replace(expected=True)
        return self.process.branch(UNUSED_RNG, mean_branches, 1, self.n)[1][0]

    def givens(self, row: int) -> Floats:
        """Equally likely givens at the row that a walk has reached."""
        return self._given(row)[_resample(self.weights)]

    def dist(self, rows: list[int], givens: list[Floats]) -> Distributions:
        """The distributions of some rows, from their ``givens``."""
        dist = self.process.average(np.array(givens), self.driven, np.array(rows))
        exact = self.exact_means[rows]
        dist.exact_mean = np.where(np.isnan(exact), dist.mean, exact)
        return dist

    def _take_row(self, row: int) -> None:
        """Move the particles past a row: draw its count if it is blank, or else observe it."""
        if self.pasts is None:
            state = self.filter[:, row : row + self.pad]
            self._hold(row, np.broadcast_to(state, (self.n, *state.shape)))
            self.weights = np.full(self.n, 1.0 / self.n)
        if np.isnan(self.rows.y[row]):
            rng = np.random.default_rng([self.start.position + row, _STREAM])
            counts, _ = self.process.branch(rng, self._step(row), 1, self.n)
            self.process.check_bounded(counts)
            if self.unknown[row]:
                self.n_agreed = 0
        else:
            self._observe(row)
        if self.pasts is not None and row + 1 - self.base == self.room:
            self._hold(row + 1, self._states(row + 1))

    def _observe(self, row: int) -> None:
        """Feed the particles an observed count, and weigh each by the probability that it gave it.

        They are dropped once they have agreed with the plug-in for ``pad`` observed rows on end.
        They are resampled if their effective number falls below half, which is the customary rule.
        """
        means, log_pmfs = self.process.score(self._given(row), self.inputs[row], self.rows.y[row])
        if self.rows.censored.size and self.rows.censored[row]:
            # Its expected demand feeds back, and the particles keep their weights.
            log_pmfs = np.zeros(log_pmfs.size)
        self._states(row + 1)[:, Z, -1] = self.filter[Z, self.pad + row]
        disagreement = np.sum(self.weights * (means - self.plug_in.mean[row]) ** 2)
        agrees = disagreement <= _AGREED**2 * self.plug_in.variance[row]
        self.n_agreed = self.n_agreed + 1 if agrees else 0
        if self.n_agreed >= self.pad:
            self.pasts = None
            return
        # The floor keeps a count that no particle foresaw from leaving none with any weight.
        weights = self.weights * np.exp(log_pmfs - log_pmfs.max()) + 1e-300
        self.weights = weights / weights.sum()
        effective_number = 1.0 / np.sum(self.weights**2)
        if effective_number < self.n / 2:
            self._resample(row + 1)


def _next_from(rows: Ints, row: int, stop: int) -> int:
    """The first of some sorted rows that is ``row`` or later, but at most ``stop``."""
    at = np.searchsorted(rows, row)
    return min(int(rows[at]), stop) if at < rows.size else stop


def is_sure(process: Process, rows: Inputs, known_state: FilterState) -> bool:
    """Whether the likelihood's filter is right about all these rows. The last may be blank."""
    if not reads_counts(process.model):
        return True
    return known_state.particles is None and not process.unknown(rows.y, rows.closed)[:-1].any()


def state_after(process: Process, rows: Inputs, known_state: FilterState) -> FilterState:
    """The state after the rows."""
    particle_filter = ParticleFilter(process, rows, known_state)
    particle_filter.take_in(rows.y.size)
    return particle_filter.known_state(rows.y.size)


def one_step_after_blanks(
    process: Process, rows: Inputs, known_state: FilterState, first: int
) -> Distributions:
    """The distribution of each row from ``first`` on, given the counts before it."""
    n = rows.y.size
    if is_sure(process, rows, known_state):
        dist = process.one_step(rows, known_state.state)
        return dist.take(np.arange(first, n)) if first else dist
    particle_filter = ParticleFilter(process, rows, known_state)
    unsure: list[int] = []
    dists = []
    pauses = ((row, particle_filter.givens(row)) for row in particle_filter.walk(first, n))
    while batch := dict(islice(pauses, _BATCH_ROWS)):
        unsure += batch
        dists.append(particle_filter.dist(list(batch), list(batch.values())))
    picks = np.arange(n)
    picks[unsure] = n + np.arange(len(unsure))
    return stack([particle_filter.plug_in, *dists]).take(picks[first:])


def rolling_after_blanks(
    process: Process,
    rows: Inputs,
    known_state: FilterState,
    first: int,
    horizon: int,
    n_paths: int,
    rng: Generator,
) -> Distributions:
    """Predict the rows from ``first + horizon - 1`` on, each from ``horizon`` rows before."""
    origins = np.arange(first, rows.y.size - horizon + 1)
    unsure, dists = [], []
    if not is_sure(process, rows, known_state):
        particle_filter = ParticleFilter(process, rows, known_state)
        for row in particle_filter.walk(first, int(origins[-1]) + 1):
            branches = particle_filter.branches(row, horizon)
            unsure.append(row)
            dists.append(process.forecast(particle_filter.driven, branches, 1, n_paths, rng).dist)
    sure = np.setdiff1d(origins, unsure, assume_unique=True)
    if sure.size:
        dists.append(process.rolling(rows, known_state.state, sure, horizon, n_paths, rng))
    return stack(dists).take(np.argsort(np.append(unsure, sure))) if unsure else dists[0]


def forecast_after_blanks(
    process: Process, rows: Inputs, known_state: FilterState, h: int, n_paths: int, rng: Generator
) -> Forecast:
    """The distribution of the last h of some rows, which are all blank."""
    origin = rows.y.size - h
    if not reads_counts(process.model) or (origin == 0 and known_state.particles is None):
        driven = process.driven(rows)
        branches = branches_of(driven, known_state.state[None], np.zeros(1, np.int64), origin + h)
        return process.forecast(driven, branches, h, n_paths, rng)
    particle_filter = ParticleFilter(process, rows, known_state, n_paths)
    particle_filter.take_in(origin)
    dist, paths = process.forecast(
        particle_filter.driven, particle_filter.branches(origin, h), h, n_paths, rng
    )
    # As without blanks, the first step is the one-step distribution, however few the paths.
    dist = stack(
        [
            particle_filter.dist([origin], [particle_filter.givens(origin)]),
            dist.take(np.arange(1, h)),
        ]
    )
    if process.linear:
        dist.exact_mean = linear_means(process, rows, known_state)[origin:]
    return Forecast(dist, paths)


def linear_means(process: Process, rows: Inputs, known_state: FilterState) -> Floats:
    """The exact means of blank rows, if the process is linear."""
    return process.one_step(rows, known_state.pasts().mean(axis=0)).mean
