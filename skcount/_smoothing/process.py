"""Component models with known parameters, on the stacked rows of several series."""

from typing import NamedTuple

import numpy as np

from .._core.mixtures import Distributions, Forecast, mix, stack
from .._core.workers import ranges
from ..kernels import smoothing as m
from ..kernels.families import NBINOM
from ..kernels.records import Bools, Components, Floats, Ints
from ..kernels.segment_paths import N_COMPONENTS, N_HINDSIGHTS, extend_segments, filter_segments
from ..kernels.smoothing_likelihood import N_ROW_RESULTS, ROW_SCALE, Batch, Filtered, filter_rows
from ..kernels.smoothing_paths import MOST_COMPONENTS, Trips, simulate_trips

_NO_ROWS = np.empty(0, dtype=np.int64)
_NO_MATRIX = np.empty((0, 0))
#: Trips are simulated this many at a time. Each reported row needs room for MOST_COMPONENTS
#: components, so trips of one row take 64 MB.
_BATCH_ROWS = 50_000
#: Without new counts, the smoothers' trend dies away over about this many steps. A shorter reach
#: would cut real growth short, and a longer one would carry passing growth too far.
TREND_REACH = 20.0


class BySeries(NamedTuple):
    """Tables with a row for each series."""

    attributes: Floats  # the values of the panel's features
    units: Floats  # of each covariate term, in which the panel's effects hold
    seasonal_means: Floats  # of the covariates that follow a cycle
    calendars: Ints  # the number of each one's holidays among the panel's

    def take(self, series: Ints) -> "BySeries":
        return BySeries(*(table[series] for table in self))  # type: ignore[arg-type]


class Stack(NamedTuple):
    """Several series' rows, end to end, before any seasonal indices are applied.

    Series i has the rows ``offsets[i]:offsets[i + 1]``. Arrays have a value for each row, unless
    marked.
    """

    offsets: Ints
    y: Floats  # NaN where missing, closed or skipped
    censored: Bools  # empty if no row is
    closed: Bools
    exposure: Floats
    x: Floats  # (terms, rows): the centred covariates, and then their seasonal means
    seasons: Ints  # (cycles, rows); -1 before a drift
    ages: Ints  # each row's distance from the panel's last training row, on either side
    by_series: BySeries
    legacy: bool  # as for a ``Batch``
    pauses: Floats = np.empty(0)  # likewise
    is_stratified: bool = True  # likewise

    @property
    def n_series(self) -> int:
        return self.offsets.size - 1

    @property
    def sizes(self) -> Ints:
        return np.diff(self.offsets)

    @property
    def owners(self) -> Ints:
        """The series of each row."""
        return np.repeat(np.arange(self.n_series), self.sizes)

    def sums(self, values: np.ndarray) -> Floats:
        """Each series' sum of a value for each row."""
        return sums_of(self.offsets, values)

    def batch(self, log_indices: Floats, seasonal_dispersion: Floats) -> Batch:
        """The rows as kernels take them.

        ``log_indices`` is (cycles, rows). ``seasonal_dispersion`` is as for a ``Batch``.
        """
        terms = np.ascontiguousarray(np.concatenate([self.x, log_indices]))
        rows = (
            self.offsets,
            self.y,
            self.censored,
            self.exposure,
            terms,
            seasonal_dispersion,
            self.pauses,
        )
        has_peers = self.by_series.attributes.shape[1] > 0
        return Batch(*rows, self.legacy, has_peers, self.is_stratified)


def sums_of(offsets: Ints, values: np.ndarray) -> Floats:
    """The sum of the values between each offset and the next."""
    sums, has_rows = np.zeros(offsets.size - 1), offsets[1:] > offsets[:-1]
    sums[has_rows] = np.add.reduceat(values, offsets[:-1][has_rows], dtype=float)
    return sums


def work_for(batch: Batch) -> Floats:
    """A work array for the batch's longest series, with a column for its final state."""
    longest = int(np.diff(batch.offsets).max(initial=0))
    return np.empty((m.FEATURES + m.TERMS + len(batch.terms), longest + 1))


def initial_states(theta: Floats) -> Floats:
    """The smoothers' states before any row."""
    states = np.zeros((len(theta), m.STATE_SIZE))
    states[:, m.LARGEST] = theta[:, m.LARGEST_FITTED]
    return states


def after_last_counts(batch: Batch) -> Ints:
    """For each row, the one after the last observed count before it; or its series' first."""
    rows = np.arange(batch.y.size)
    follows_a_count = np.append(True, ~np.isnan(batch.y))
    follows_a_count[batch.offsets] = True
    return np.maximum.accumulate(np.where(follows_a_count[:-1], rows, 0))


def _nbinom_dist(sizes: Ints, weight: Floats, lam: Floats, d: Floats, w: Floats) -> Distributions:
    n = lam.size
    offsets = np.append(0, np.cumsum(sizes))
    family, hurdle, none = np.full(n, NBINOM), np.zeros(n, dtype=bool), np.empty((n, 0))
    return Distributions(Components(offsets, weight, family, hurdle, lam, w, d, none, none))


def _with_segments(smoothers: Distributions, components: Floats) -> Distributions:
    """Mix the smoothers' distributions with ``components``, which are as ``Filtered.segments``.

    The smoothers get the weight that the segments leave.
    """
    weight, lam, d = components.transpose(1, 0, 2)
    total, used = weight.sum(axis=1), weight > 0.0
    sizes = used.sum(axis=1)
    shares = weight[used] / total.repeat(sizes)
    segments = _nbinom_dist(sizes, shares, lam[used], d[used], np.zeros(shares.size))
    return mix([smoothers, segments], np.column_stack([1.0 - total, total]))


class Processes(NamedTuple):
    """Several series' parameters, their states before some rows, and those rows.

    States that are longer than STATE_SIZE also hold a table of segments.
    """

    theta: Floats  # (series, parameters)
    states: Floats  # (series, state)
    batch: Batch
    closed: Bools
    hindsight: Floats | None = None  # as for ``filter_segments``, if any rows are training rows

    @property
    def has_segments(self) -> bool:
        return self.states.shape[1] > m.STATE_SIZE

    def filtered(
        self, rows: bool = False, logliks: bool = False, marks: Ints = _NO_ROWS
    ) -> Filtered:
        """Filter all the rows. The arguments say which parts of ``Filtered`` are wanted."""
        return self.with_segments(self.smoothed(rows, logliks, marks))

    def smoothed(self, rows: bool, logliks: bool, marks: Ints = _NO_ROWS) -> Filtered:
        """The first half of ``filtered``, which covers the smoothers."""
        n = self.batch.y.size
        out = Filtered(
            states=self.states.copy(),
            rows=np.empty((N_ROW_RESULTS, n if rows or self.has_segments else 0)),
            segments=np.empty((n if rows and self.has_segments else 0, 3, N_COMPONENTS)),
            logliks=np.empty((len(self.theta) if logliks else 0, 2)),
            marks=marks,
            marked=np.empty((marks.size, self.states.shape[1])),
        )
        filter_rows(self.batch, self.theta, work_for(self.batch), out)
        return out

    def with_segments(self, out: Filtered) -> Filtered:
        """The second half of ``filtered``, which adds any segments to ``out`` in place."""
        if self.has_segments:
            hindsight = self.hindsight
            if hindsight is None:
                hindsight = np.zeros((N_HINDSIGHTS, self.batch.y.size))
            filter_segments(self.batch, self.theta, hindsight, out)
        return out

    def owners(self, rows: Ints) -> Ints:
        """The series of each of some rows."""
        return np.searchsorted(self.batch.offsets, rows, side="right") - 1

    def one_step(self, rows: Ints) -> Distributions:
        """Some rows' distributions as the likelihood has them, passing over missing counts."""
        filtered = self.filtered(rows=True)
        lam, d, w, level_dispersion = filtered.rows[:ROW_SCALE, rows]
        tail = np.array([m.tail_chance(theta) for theta in self.theta])[self.owners(rows)]
        weight = np.column_stack([1.0 - tail, tail])
        dispersion = np.column_stack([d, m.TAIL_WIDTH * d]) + level_dispersion[:, None]
        used = weight > 0.0
        sizes = used.sum(axis=1)
        dist = _nbinom_dist(
            sizes, weight[used], lam.repeat(sizes), dispersion[used], w.repeat(sizes)
        )
        if self.has_segments:
            dist = _with_segments(dist, filtered.segments[rows])
        return dist.with_zeros(self.closed[rows])

    def trips(
        self,
        first: Ints,
        seeded: Ints,
        shown: Ints,
        end: Ints,
        seeds: Ints,
        states: Floats | None = None,
    ) -> Trips:
        """The ``Trips`` over some runs of rows, whose ``first`` rows are in order.

        Unless the ``states`` before those rows are given, they are found by filtering.
        """
        series = self.owners(first)
        if states is None:
            at_starts = np.array_equal(first, self.batch.offsets[series])
            states = self.states[series] if at_starts else self.filtered(marks=first).marked
        unsigned = seeds.astype(np.uint64)
        runs = first, shown, end, seeded, unsigned
        reach = np.inf if self.batch.legacy else TREND_REACH
        return Trips(self.theta, series, states, *runs, self.closed, reach)

    def simulate(self, trips: Trips, n_paths: int, dist: bool, paths: bool) -> Forecast:
        """The distributions and the paths of the trips' reported rows.

        A result that is not asked for has no rows. Neighbouring paths are alike, so shuffle them.
        """
        rows = ranges(trips.shown, trips.end)
        counts = np.empty((rows.size, n_paths)) if paths else _NO_MATRIX
        sizes = np.empty(rows.size if dist else 0, dtype=np.int64)
        components = np.empty((4, sizes.size * MOST_COMPONENTS))
        n = simulate_trips(self.batch, trips, n_paths, counts, sizes, components)
        weight, lam, d, w = (component[:n].copy() for component in components)
        result = _nbinom_dist(sizes, weight, lam, d, w)
        if self.has_segments:
            segments = self.extend_segments(trips, counts)
            result = _with_segments(result, segments) if dist else result
        return Forecast(result.with_zeros(self.closed[rows[: sizes.size]]), counts)

    def extend_segments(self, trips: Trips, counts: Floats) -> Floats:
        """Put the segments' paths among the smoothers' ``counts``, and return their components."""
        components = np.empty((int((trips.end - trips.shown).sum()), 3, N_COMPONENTS))
        extend_segments(self.batch, trips, counts, components)
        return components

    def forecast(self, h: int, n_paths: int, seed: int, paths: bool, dist: bool = True) -> Forecast:
        """Forecast the last h rows of each series. Any rows before them are missing counts."""
        first, end = self.batch.offsets[:-1], self.batch.offsets[1:]
        trips = self.trips(first, end - h, end - h, end, np.full(first.size, seed))
        return self.simulate(trips, n_paths, dist, paths)

    def conditional(
        self, rows: Ints, bridged: Bools, horizon: int, n_paths: int, seed: int
    ) -> Distributions:
        """The distributions of some rows in order, each from the counts ``horizon`` rows before.

        ``bridged`` has a flag for each of ``rows``. Where it is set, missing counts just before the
        forecast's origin are simulated, from the last observed count on. Elsewhere the filter
        passes over them, as the likelihood does. One-step distributions need paths only where
        counts are bridged.
        """
        origins = rows - (horizon - 1)
        anchors, owners = after_last_counts(self.batch)[origins], self.owners(rows)
        had_counts = self.states[owners, m.SCALES + m.LONGEST] > 0.0
        has_begun = had_counts | (anchors > self.batch.offsets[owners])
        first = np.where(bridged & has_begun, anchors, origins)
        if horizon > 1:
            seeds = seed + (rows - self.batch.offsets[owners])
            return self._dists_of(self.trips(first, origins, rows, rows + 1, seeds), n_paths)
        dist = self.one_step(rows)
        unsure = np.flatnonzero(first < rows)
        if not unsure.size:
            return dist
        # One trip serves all the rows that follow the same count.
        starts, at, sizes = np.unique(first[unsure], return_index=True, return_counts=True)
        shown = rows[unsure][at]
        trips = self.trips(starts, shown + sizes, shown, shown + sizes, np.zeros_like(shown))
        order = np.arange(rows.size)
        order[unsure] = rows.size + np.arange(unsure.size)
        return stack([dist, self._dists_of(trips, 1)]).take(order)

    def _dists_of(self, trips: Trips, n_paths: int) -> Distributions:
        dists = []
        for begin in range(0, trips.series.size, _BATCH_ROWS):
            fields = (field[begin : begin + _BATCH_ROWS] for field in trips[1:-2])
            part = Trips(trips.theta, *fields, *trips[-2:])  # type: ignore[call-arg, arg-type]
            dists.append(self.simulate(part, n_paths, dist=True, paths=False).dist)
        return stack(dists)
