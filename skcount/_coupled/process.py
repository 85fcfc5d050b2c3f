"""Coupled series with known parameters: imputed means for missing counts, and joint paths.

A negative binomial count is a Poisson one whose intensity has a gamma factor, its frailty. Gammas
add up, so series can share a part of theirs while each count keeps its distribution. Two frailties
then have the covariance ``share`` times the smaller of their variances d.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from .._core.mixtures import (
    EXPLODED,
    LEAST_VARIANCE,
    Distributions,
    Forecast,
    averaged_dist,
    family_dist,
    stack,
    without_zeros,
)
from ..kernels.coupled import draw_each, remember
from ..kernels.families import POISSON
from ..kernels.records import Floats, Ints
from .neighbours import weight_matrix
from .structure import (
    ENDEMIC,
    OWN,
    SPREAD,
    CoupledInputs,
    CoupledStructure,
    after_runs,
    growth,
    intensity,
    log_factors,
    runs_before,
)

#: Paths begin up to this many rows early, to draw the counts that are missing there. Older gaps
#: keep their imputed means, which matter little by then.
_REDRAWN_ROWS = 8
#: An imputed mean is at most this multiple of the largest count before it, so that a long gap in a
#: season of growth does not feed on itself without end.
_IMPUTED_REACH = 10.0
#: A simulated wave gathers no more pace above this multiple of the largest known total. Nothing in
#: the model runs out of people, and a few such paths would swamp the mean of a long forecast.
_FAR_ABOVE = 5.0


#: Residuals are cut at this many standard deviations, so that one outlier sets no share.
_LARGEST_RESIDUAL = 5.0
#: No series' frailty is wholly that of the others.
_MOST_SHARED = 0.95
#: Below this dispersion a frailty is 1 for all purposes.
_LEAST_DISPERSION = 1e-12


class State(NamedTuple):
    """All that the next row needs to know of the past, with a column for each path."""

    past: Floats  # each series' weighted mean of lags
    totals: Floats  # the panel's, in the last row and the one before
    runs: Floats  # of zeros
    record: Floats  # the panel's largest known total

    def pace(self) -> Floats:
        """The growth that carries on into the next row."""
        latest = growth(*self.totals)
        return np.where(self.totals[0] > _FAR_ABOVE * self.record, np.minimum(latest, 0.0), latest)

    def after(self, counts: Floats, memory: float) -> "State":
        past = memory * self.past + (1.0 - memory) * counts
        totals = np.array([counts.sum(axis=0), self.totals[0]])
        return State(past, totals, np.where(counts == 0.0, self.runs + 1.0, 0.0), self.record)


class Paths(NamedTuple):
    """Each is (series, steps, paths). ``w`` has one path for all, unless zeros persist."""

    counts: Floats
    lam: Floats
    w: Floats


def cell_dists(structure: CoupledStructure, theta: Floats, lam: Floats, w: Floats) -> Distributions:
    """The distributions of cells with known intensities, one series after another."""
    dist = family_dist(structure.with_dispersion(0.0), structure.hurdle, lam.ravel(), w.ravel())
    return Distributions(dist.components._replace(d=structure.dispersions(theta, lam).ravel()))


class CoupledProcess:
    """The model on some rows. ``sizes`` share out the first row among series that lack it."""

    def __init__(
        self,
        structure: CoupledStructure,
        theta: Floats,
        rows: CoupledInputs,
        sizes: Floats,
        shocks: float = 0.0,
    ) -> None:
        self.structure, self.theta, self.shocks = structure, theta, shocks
        self.rows, self.y = rows, rows.y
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
        first = self.y[:, np.argmin(np.isnan(self.y).all(axis=0))]  # The first row with a count.
        seen = ~np.isnan(first)
        rate = first[seen].sum() / sizes[seen].sum() if seen.any() else 0.0
        self._first = np.where(seen, first, sizes * rate)

    def _dists_at(self, row: int, state: State) -> tuple[Floats, Floats]:
        """The intensities and zero probabilities of a row."""
        structure, shares = self.structure, {}
        for part, at in structure.parts.items():
            log = self._logs[part][:, [row]]
            if structure.has_growth[part]:
                log = log + self.theta[:, [at.stop - 1]] * state.pace()
            shares[part] = np.exp(log)
        shares[ENDEMIC] = np.broadcast_to(shares[ENDEMIC], state.past.shape)
        if OWN in shares:
            shares[OWN] = shares[OWN] * state.past
        if SPREAD in shares:
            shares[SPREAD] = shares[SPREAD] * (self.weights @ state.past)
        if not structure.longest_run:
            return intensity(shares), self._w[:, [row]]
        zeros = after_runs(state.runs, structure.longest_run)
        return intensity(shares), zeros.chances(self.theta[0, structure.zeros])

    def start(self, record: float = math.inf) -> State:
        """The state before the first row, for which that row's counts stand."""
        first = self._first[:, None]
        return State(
            first, np.full((2, 1), first.sum()), np.zeros(first.shape), np.full((1, 1), record)
        )

    def filled(self, n_rows: int) -> Floats:
        """The first rows' counts, with its one-step mean in the place of each missing one."""
        filled = self.y[:, :n_rows].copy()
        filled[:, 0] = self._first
        missing = np.isnan(filled)
        if not missing.any():
            return filled
        state = self.start()
        ceiling = self._first.max()
        for row in range(np.flatnonzero(missing.any(axis=0))[-1] + 1):
            gaps = missing[:, row]
            if gaps.any():
                lam, w = self._dists_at(row, state)
                means = cell_dists(self.structure, self.theta[gaps], lam[gaps], w[gaps]).mean
                filled[gaps, row] = np.minimum(means, _IMPUTED_REACH * (ceiling + 1.0))
            ceiling = max(ceiling, filled[~gaps, row].max(initial=0.0))
            state = state.after(filled[:, [row]], self.memory)
        return filled

    def states(self, n_rows: int) -> State:
        """The state before each row up to the one after these, with rows in the place of paths."""
        filled = np.column_stack([self.filled(n_rows), self._first])  # The last is not read.
        past = np.empty((3, *filled.shape))
        remember(filled, self.memory, past)
        totals = np.append(np.full(2, self._first.sum()), filled.sum(axis=0))
        latest = np.array([totals[1:-1], totals[:-2]])
        return State(
            past[0], latest, runs_before(filled), np.maximum.accumulate(latest[:1], axis=1)
        )

    def _draw(self, lam: Floats, w: Floats, rng: Generator) -> Floats:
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
        self, state: State, rows: range, n_known: int, keep: int, n_paths: int, rng: Generator
    ) -> Paths:
        """Paths over the last ``keep`` of some rows. Observed counts hold up to ``n_known``."""
        state = State(*(np.repeat(own, n_paths, axis=1) for own in state))
        counts, lams = np.empty((2, len(self.y), keep, n_paths))
        chances = np.empty((len(self.y), keep, n_paths if self.structure.longest_run else 1))
        for row in rows:
            lam, w = self._dists_at(row, state)
            drawn = self._draw(lam, w, rng)
            if row < n_known:
                drawn = np.where(np.isnan(self.y[:, [row]]), drawn, self.y[:, [row]])
            if (step := row - (rows.stop - keep)) >= 0:
                counts[:, step], lams[:, step], chances[:, step] = drawn, lam, w
            state = state.after(drawn, self.memory)
        return Paths(counts, lams, chances)

    def paths(
        self, states: State, n_known: int, stop: int, keep: int, n_paths: int, rng: Generator
    ) -> Paths:
        """Paths over the ``keep`` rows before ``stop``, given the first ``n_known``."""
        earliest = max(n_known - _REDRAWN_ROWS, 1)
        gaps = np.flatnonzero(np.isnan(self.y[:, earliest:n_known]).any(axis=0))
        begin = earliest + int(gaps[0]) if gaps.size else n_known
        state = State(*(state[:, [begin]] for state in states))
        return self.run(state, range(begin, stop), n_known, keep, n_paths, rng)

    def averaged(self, paths: Paths) -> Distributions:
        """Each cell's mixture of its paths' distributions, one series after another."""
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

    def forecast(self, n_known: int, keep: int, n_paths: int, rng: Generator) -> Forecast:
        """The last ``keep`` rows, given the first ``n_known``."""
        paths = self.paths(self.states(n_known), n_known, self.y.shape[1], keep, n_paths, rng)
        return Forecast(self.averaged(paths), paths.counts.reshape(-1, n_paths))

    def rolling(self, first: int, horizon: int, n_paths: int, rng: Generator) -> Distributions:
        """Each row's distribution from ``horizon`` rows before, from the row ``first`` on."""
        n_series, n_rows = self.y.shape
        states, dists = self.states(n_rows), []
        for row in range(first, n_rows):
            paths = self.paths(states, row - horizon + 1, row + 1, 1, n_paths, rng)
            dists.append(self.averaged(paths))
        by_time = np.arange(len(dists) * n_series).reshape(-1, n_series)
        return stack(dists).take(by_time.T.ravel())


def shared_frailties(d: Floats, share: float, rng: Generator) -> Floats:
    """Gamma factors with mean 1 and variance d, as (series, paths)."""
    shapes = 1.0 / np.maximum(d, _LEAST_DISPERSION)
    common = share * np.median(shapes, axis=1)
    order = np.argsort(common, kind="stable")
    steps = np.diff(common[order], prepend=0.0)
    shared = np.empty(d.shape)
    shared[order] = np.cumsum(rng.standard_gamma(steps[:, None], d.shape), axis=0)
    own = np.maximum(shapes - common[:, None], 0.0)
    return (shared + rng.standard_gamma(own)) / (own + common[:, None])


class Surprises(NamedTuple):
    """What each count says about its frailty; 0 where it is missing."""

    loadings: Floats  # how far its standardised residual moves with the frailty
    pulls: Floats  # that residual times the loading
    d: Floats


def surprises_of(y: Floats, means: Floats, variances: Floats, d: Floats) -> Surprises:
    seen, spreads = ~np.isnan(y), np.sqrt(np.maximum(variances, LEAST_VARIANCE))
    residuals = np.clip(
        np.where(seen, y - means, 0.0) / spreads, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL
    )
    loadings = np.where(seen, means / spreads, 0.0)
    return Surprises(loadings, loadings * residuals, d)


def design_effect(surprises: Surprises) -> float:
    """How many times less the series tell about a row than they would if independent."""
    pulls = surprises.pulls
    return max(float((pulls.sum(axis=0) ** 2).sum() / max((pulls**2).sum(), LEAST_VARIANCE)), 1.0)


def shock_share(surprises: Surprises) -> float:
    """The share that gives pairs of series the products of residuals that they had."""
    loadings, pulls, d = surprises
    observed = (pulls.sum(axis=0) ** 2 - (pulls**2).sum(axis=0)).sum()
    order = np.argsort(-d, axis=0)
    weights, falling = (np.take_along_axis(own, order, axis=0) for own in (loadings**2, d))
    utmost = 2.0 * (weights * falling * (np.cumsum(weights, axis=0) - weights)).sum()
    return float(np.clip(observed / utmost, 0.0, _MOST_SHARED)) if utmost > 0.0 else 0.0
