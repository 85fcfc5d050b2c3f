"""Coupled series with known parameters: the counts that feed back, and joint paths.

The model and its notation are in ``kernels.coupled``. Paths are simulated a row at a time, for all
series and paths at once.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from .._core.mixtures import (
    EXPLODED,
    Distributions,
    Forecast,
    averaged_dist,
    family_dist,
    stack,
    without_zeros,
)
from ..kernels.coupled import (
    ENDEMIC,
    N_PARTS,
    OWN,
    SPREAD,
    at_usual_exposure,
    draw_each,
    fill_nbinom_moments,
    smooth_past,
)
from ..kernels.coupled_filter import Filtered, FilterModel, filter_counts
from ..kernels.families import POISSON
from ..kernels.records import LOGISTIC, Floats, Ints, Zeros
from .neighbours import by_receiver, weight_matrix
from .shocks import shared_frailties
from .structure import (
    CoupledInputs,
    CoupledStructure,
    after_runs,
    intensity,
    log_factors,
    runs_before,
)
from .waves import OF_TOTAL, SATURATION, TotalSmoothers

#: Paths begin up to this many rows early, to draw the counts that are missing there. Older gaps
#: keep their imputed means, which matter little by then. It was set by hand: each further row costs
#: as much as a step of the forecast.
_REDRAWN_ROWS = 8
#: A simulated wave gathers no more pace above this multiple of the largest known total. Nothing in
#: the model runs out of people, and a few such paths would swamp the mean of a long forecast. It
#: was set by hand, and a lower one would hold back waves that really do break the record.
_FAR_ABOVE = 5.0


class State(NamedTuple):
    """All that the next row needs to know of the past, with a column for each path."""

    past: Floats  # (series, paths): the exponential smoother z of the counts
    totals: Floats  # (3, paths): the state of ``TotalSmoothers``
    runs: Floats  # (series, paths): the length of the current run of zeros
    largest_total: Floats  # (1, paths): the largest smoothed total in the known rows

    def wave_terms(self, smoothers: TotalSmoothers) -> dict[str, Floats]:
        """The total's terms, by kind. On a runaway path only saturation may exceed 0."""
        terms = smoothers.terms(self.totals)
        if (is_far := self.totals[0] > _FAR_ABOVE * self.largest_total[0]).any():
            for kind in terms.keys() - {SATURATION}:
                terms[kind] = np.where(is_far, np.minimum(terms[kind], 0.0), terms[kind])
        return terms

    def after(self, counts: Floats, memory: float, smoothers: TotalSmoothers) -> "State":
        """The state after a row whose counts, as (series, paths), feed back."""
        past = memory * self.past + (1.0 - memory) * counts
        totals = smoothers.after(self.totals, counts)
        runs = np.where(counts == 0.0, self.runs + 1.0, 0.0)
        return State(past, totals, runs, self.largest_total)


class Paths(NamedTuple):
    """Simulated counts, with the intensities and zero probabilities from which they were drawn.

    Each is (series, steps, paths), but ``w`` has one path for all unless zeros persist.
    """

    counts: Floats
    lam: Floats
    w: Floats


def cell_dists(structure: CoupledStructure, theta: Floats, lam: Floats, w: Floats) -> Distributions:
    """The distributions of cells with known intensities, one series after another."""
    dist = family_dist(structure.with_dispersion(0.0), structure.hurdle, lam.ravel(), w.ravel())
    return Distributions(dist.components._replace(d=structure.dispersions(theta, lam).ravel()))


class CoupledProcess:
    """A coupled model at known parameters, on some rows that start with the first.

    Parameters
    ----------
    structure : CoupledStructure
    theta : array of shape (series, parameters)
    rows : CoupledInputs
        The known rows, and any that are to be simulated.
    sizes : array of shape (series,)
        The shares of the population. A series that lacks a first count starts from one in
        proportion to its share.
    shocks : float
        The share of their frailties that series have in common, as ``_coupled.shocks`` describes.
    robust : bool
        Whether an outlier is replaced before it feeds back, unless it follows another.
    """

    def __init__(
        self,
        structure: CoupledStructure,
        theta: Floats,
        rows: CoupledInputs,
        sizes: Floats,
        shocks: float = 0.0,
        robust: bool = False,
    ) -> None:
        self.structure, self.theta, self.shocks = structure, theta, shocks
        self.rows, self.y, self.robust = rows, rows.y, robust
        self.memory = float(theta[0, structure.memory_at])
        self.weights = weight_matrix(structure.links, theta[0, structure.decay_at])
        self._logs = {part: log_factors(structure, theta, rows, part) for part in structure.parts}
        self._w = np.zeros(self.y.shape)
        if rows.zeros is not None:
            self._w += rows.zeros.chances(theta[0, structure.zeros])
        if not ((self._w >= 0.0) & (self._w < 1.0)).all():
            raise ValueError(
                "The zero form gives a probability below 0, or of 1 or more. It must lie between "
                "them at all times, future ones included."
            )
        row = np.argmin(np.isnan(self.y).all(axis=0))  # The first with a count.
        first = self.y[:, row] / rows.exposure[:, row]
        seen = ~np.isnan(first)
        rate = first[seen].sum() / sizes[seen].sum() if seen.any() else 0.0
        self._first = np.where(seen, first, sizes * rate)

    def _intensities_and_zero_chances(self, row: int, state: State) -> tuple[Floats, Floats]:
        """Those of a row, as (series, paths). The zero probabilities may have one path for all."""
        structure, components = self.structure, {}
        values = state.wave_terms(structure.smoothers)
        for part, at in structure.parts.items():
            log = self._logs[part][:, [row]]
            for k, kind in structure.wave_terms[part].items():
                log = log + self.theta[0, at.start + k] * values[kind]
            components[part] = np.exp(log)
        components[ENDEMIC] = np.broadcast_to(components[ENDEMIC], state.past.shape)
        if OWN in components:
            components[OWN] = components[OWN] * state.past
        if SPREAD in components:
            components[SPREAD] = components[SPREAD] * (self.weights @ state.past)
        if not structure.longest_run:
            return intensity(components), self._w[:, [row]]
        zeros = after_runs(state.runs, structure.longest_run)
        return intensity(components), zeros.chances(self.theta[0, structure.zeros])

    def start(self, largest_total: float = math.inf) -> State:
        """The state before the first row, for which that row's counts stand."""
        first = self._first[:, None]
        return State(
            first,
            np.tile(self.structure.smoothers.totals(first), (3, 1)),
            np.zeros(first.shape),
            np.full((1, 1), largest_total),
        )

    def _at_usual_exposure(self, counts: Floats, row: int, lam: Floats, w: Floats) -> Floats:
        """A row's simulated counts, as (series, paths), adjusted as known ones are."""
        structure, exposure = self.structure, self.rows.exposure[:, [row]]
        if (exposure == 1.0).all():
            return counts
        means, d = np.empty(lam.size), structure.dispersions(self.theta, lam).ravel()
        w = np.broadcast_to(w, lam.shape).flatten()
        fill_nbinom_moments(structure.code, structure.hurdle, lam.ravel(), w, d, means)
        return at_usual_exposure(counts, exposure, means.reshape(lam.shape), d.reshape(lam.shape))

    def _filter_model(self) -> FilterModel:
        """This model as the filter's kernel takes it."""
        structure, theta, smoothers = self.structure, self.theta, self.structure.smoothers
        logs = np.full((N_PARTS, *self.y.shape), -np.inf)
        of_total = np.zeros((N_PARTS, len(OF_TOTAL)))
        for part, at in structure.parts.items():
            logs[part] = self._logs[part]
            for k, kind in structure.wave_terms[part].items():
                of_total[part, OF_TOTAL.index(kind)] = theta[0, at.start + k]
        return FilterModel(
            code=structure.code,
            hurdle=structure.hurdle,
            logs=logs,
            of_total=of_total,
            total_weights=np.ravel(smoothers.weights) * np.ones(len(theta)),
            smoothing_rate=float(smoothers.rate),
            usual_total=smoothers.usual_or_nan,
            memory=self.memory,
            weights=by_receiver(self.weights),
            dispersions=np.ascontiguousarray(structure.dispersion_params(theta)),
            least_dispersion=structure.least_dispersion,
            w=self._w,
            zeros=Zeros(LOGISTIC, 0, -1, 0.0, structure.longest_run),
            zero_params=theta[0, structure.zeros].copy(),
            robust=bool(self.robust),
        )

    def filtered(self, n_rows: int, earlier: Filtered | None = None) -> Filtered:
        """Run the filter over the first ``n_rows`` rows.

        ``earlier`` is its result on some of the first of those, which are then not worked out
        again.
        """
        y, exposure = self.y[:, :n_rows].copy(), self.rows.exposure[:, :n_rows].copy()
        known = Filtered(y / exposure, np.isnan(y), np.zeros(y.shape, dtype=bool))
        known.filled[:, 0], known.imputed[:, 0] = self._first, False
        needs_mean = np.asarray((known.imputed | (exposure < 1.0) | self.robust).any(axis=0))
        if earlier is not None:
            begin = earlier.filled.shape[1]
            needs_mean[:begin] = False
            for table, first_rows in zip(known, earlier, strict=True):
                table[:, :begin] = first_rows
        if needs_mean.any():
            filter_counts(self._filter_model(), y, exposure, needs_mean, known)
        return known

    def states(self, known: Filtered) -> State:
        """The state before each known row, and before the row after them.

        It has a column for each of those rows, where a ``State`` usually has one for each path.
        """
        filled = np.column_stack([known.filled, self._first])  # The last is not read.
        past = np.empty((3, *filled.shape))
        smooth_past(filled, self.memory, past)
        totals = self.structure.smoothers.before_each(filled)
        largest_totals = np.maximum.accumulate(totals[:1], axis=1)
        return State(past[0], totals, runs_before(filled), largest_totals)

    def _draw(self, lam: Floats, w: Floats, rng: Generator) -> Floats:
        """A row's counts, as (series, paths).

        With shared shocks, a negative binomial count is drawn as a Poisson count given its frailty.
        """
        structure, d = self.structure, self.structure.dispersions(self.theta, lam)
        family, counts = structure.code, np.empty(lam.shape)
        if self.shocks:
            family, lam = POISSON, lam * shared_frailties(d, self.shocks, rng)
        if lam.max() > EXPLODED:
            raise ValueError(
                f"This forecast explodes: simulated counts pass {EXPLODED:g}. Shorten the horizon, "
                "and see dominant_eigenvalue for how long the model keeps growing."
            )
        w = np.broadcast_to(w, lam.shape).flatten()
        draw_each(rng, family, structure.hurdle, lam.ravel(), w, d.ravel(), counts.ravel())
        return counts

    def run(
        self, state: State, rows: range, known: Floats, keep: int, n_paths: int, rng: Generator
    ) -> Paths:
        """Simulate some rows from a state with one column, and return the last ``keep`` of them.

        ``known`` is (series, first rows), and may have no rows. Where it is not NaN, its value
        feeds back in the place of the draw.
        """
        state = State(*(np.repeat(values, n_paths, axis=1) for values in state))
        counts, lams = np.empty((2, len(self.y), keep, n_paths))
        chances = np.empty((len(self.y), keep, n_paths if self.structure.longest_run else 1))
        for row in rows:
            lam, w = self._intensities_and_zero_chances(row, state)
            drawn = self._draw(lam, w, rng)
            if (step := row - (rows.stop - keep)) >= 0:
                counts[:, step], lams[:, step], chances[:, step] = drawn, lam, w
            fed_back = self._at_usual_exposure(drawn, row, lam, w)
            if row < known.shape[1]:
                fed_back = np.where(np.isnan(known[:, [row]]), fed_back, known[:, [row]])
            state = state.after(fed_back, self.memory, self.structure.smoothers)
        return Paths(counts, lams, chances)

    def paths(
        self, states: State, known: Floats, stop: int, keep: int, n_paths: int, rng: Generator
    ) -> Paths:
        """Paths over the ``keep`` rows before the position ``stop``.

        ``known`` has what the first rows feed back, with NaN for missing counts, and ``states`` has
        the state before each. If counts are missing in the last few of those rows, the paths start
        there and draw them, so that they carry that uncertainty.
        """
        n_known = known.shape[1]
        earliest = max(n_known - _REDRAWN_ROWS, 1)
        gaps = np.flatnonzero(np.isnan(known[:, earliest:]).any(axis=0))
        begin = earliest + int(gaps[0]) if gaps.size else n_known
        state = State(*(state[:, [begin]] for state in states))
        return self.run(state, range(begin, stop), known, keep, n_paths, rng)

    def averaged(self, paths: Paths) -> Distributions:
        """Each cell's mixture of its paths' distributions, one series after another.

        This is smoother than the histogram of the simulated counts, and rules out no count by
        chance.
        """
        structure, (n_series, steps, n_paths) = self.structure, paths.lam.shape
        lams, w = paths.lam.reshape(-1, n_paths), paths.w[:, :, 0].ravel()
        if structure.longest_run:
            lams, w = without_zeros(lams, paths.w.reshape(-1, n_paths))
        # Intensities are merged as finely as the least dispersion among them needs.
        finest = structure.dispersions(self.theta, paths.lam.max(axis=2)).min(axis=1)
        families = map(structure.with_dispersion, finest.tolist())
        parts = zip(families, np.split(lams, n_series), np.split(w, n_series), strict=True)
        dist = stack(
            [averaged_dist(family, structure.hurdle, *paths) for family, *paths in parts]
        ).components
        series: Ints = np.repeat(np.arange(n_series), np.diff(dist.offsets[::steps]))
        d = structure.dispersions(self.theta, dist.lam[:, None], series)
        return Distributions(dist._replace(d=d.ravel()))

    def forecast(self, known: Filtered, keep: int, n_paths: int, rng: Generator) -> Forecast:
        """The forecast of the last ``keep`` rows, given the first ones."""
        paths = self.paths(self.states(known), known.given, self.y.shape[1], keep, n_paths, rng)
        return Forecast(self.averaged(paths), paths.counts.reshape(-1, n_paths))

    def rolling(
        self, known: Filtered, first: int, horizon: int, n_paths: int, rng: Generator
    ) -> Distributions:
        """Each row's distribution from ``horizon`` rows before, from the row ``first`` on."""
        n_series, n_rows = self.y.shape
        states, given, dists = self.states(known), known.given, []
        for row in range(first, n_rows):
            paths = self.paths(states, given[:, : row - horizon + 1], row + 1, 1, n_paths, rng)
            dists.append(self.averaged(paths))
        by_time = np.arange(len(dists) * n_series).reshape(-1, n_series)
        return stack(dists).take(by_time.T.ravel())
