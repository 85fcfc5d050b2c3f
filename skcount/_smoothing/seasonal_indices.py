"""Seasonal indices by backfitting: each series' shrunken departure from those of its panel.

``kernels/seasonal_indices`` describes the method for one cycle. Here the cycles are fitted in turn,
each given the others, and one pass over them all is a *sweep*. Throughout, j is the number of a
cycle.

A table of *factors* is (series, folds + 1, seasons). It has the indices that were fitted without
each fold, and last, at N_FOLDS, those from all rows. *Tallies* are the observed and the expected
counts, as (2, series, folds, seasons).
"""

import math
from collections.abc import Collection, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.ndimage import grey_opening

from .._data.calendar_terms import HOURS
from ..kernels import seasonal_indices as kernels
from ..kernels.records import Bools, Floats, Ints
from ..kernels.seasonal_indices import N_FOLDS, SHAPES
from .calendar_effects import (
    CellTallies,
    at_local_levels,
    default_weights,
    regressed,
)
from .cycles import Cycle, lender_of, yearly_cycles
from .process import Stack

#: Before any evidence, "no season at this width" has this many times the weight of each other
#: shape. There are twelve others, so it is a little likelier than all of them together. A drift
#: needs a season and then a change in it, so its odds are the square.
_ODDS_OF_NO_SEASON = 20.0
#: A local level spans at least this many rows. In a shorter window, each count would make up much
#: of its own level.
_LEAST_WINDOW = 7
#: The overdispersion gets seasonal indices for cycles that a series has seen this often, which is
#: twice in each fold. A variance needs more rows than a mean does.
_CYCLES_FOR_DISPERSION = 8
#: Misses are measured from a local level of this many rows, where that is above one count. It is a
#: centred fortnight of days. A shorter level would follow the noise, and a longer one would count
#: changes of level as noise.
_MISS_WINDOW = 15
#: The root of a miss has a relative variance near 1/4, so it is tallied as a Poisson count of mean
#: 4 would be. It is the fourth root of a variance, so its factors are raised to the power 4.
_MISS_PRECISION, MISS_POWER = 4.0, 4.0


class GroupIndices(NamedTuple):
    """Factors on the panel's indices of one cycle, for the groups of one attribute."""

    cycle: int
    feature: int
    factors: Floats  # (groups + 1, folds + 1, seasons); the last are ones, for unseen groups

    def of_series(self, attributes: Floats) -> Floats:
        return self.factors[attributes[:, self.feature].astype(np.int64)]


class SeasonalPrior(NamedTuple):
    """What a series' seasonal indices are shrunk towards, and how strongly."""

    cycles: tuple[Cycle, ...]
    shared: tuple[Floats, ...]  # the panel's factors for each cycle, as (folds + 1, seasons)
    #: For each cycle, the prior weights as (widths, SHAPES); a regression's are (blocks, scales).
    shapes: tuple[Floats, ...]
    effects: Floats  # rough effects of the covariates, which indices must not take for seasons
    groups: tuple[GroupIndices, ...] = ()

    def starts(self, j: int, attributes: Floats) -> Floats:
        """Each series' factors before its counts are seen, as (series, folds + 1, seasons)."""
        factors = np.tile(self.shared[j], (len(attributes), 1, 1))
        for group in self.groups:
            if group.cycle == j:
                factors *= group.of_series(attributes)
        return factors


def default_shapes(cycle: Cycle) -> Floats:
    """A cycle's entry in ``SeasonalPrior.shapes``, before a panel has learnt any.

    Holidays are named because they matter. So "no effect" is not favoured for those of an old saved
    model, except in the last and finest of their groupings.
    """
    if cycle.terms is not None:
        return default_weights()
    shapes = np.ones((len(cycle.widths), SHAPES.size))
    shapes[:, -1] = _ODDS_OF_NO_SEASON**2 if cycle.is_drift else _ODDS_OF_NO_SEASON
    if cycle.holidays is not None:
        shapes[:-1] = 1.0
    return shapes / shapes.sum(axis=1, keepdims=True)


def flat_prior(cycles: Sequence[Cycle], effects: Floats) -> SeasonalPrior:
    """The prior that shrinks all indices towards 1."""
    shared = tuple(np.ones((N_FOLDS + 1, cycle.size)) for cycle in cycles)
    shapes = tuple(default_shapes(cycle) for cycle in cycles)
    return SeasonalPrior(tuple(cycles), shared, shapes, effects)


def _as_if_independent(tallies: Floats) -> Floats:
    """The tallies, divided by the number of neighbouring seasons that share their luck.

    An early or a late epidemic moves a whole run of seasons, and is no sign of a drift. That number
    is (1 + r) / (1 - r), for the autocorrelation r of the errors within each fold.
    """
    observed, expected = tallies
    ratios = observed.sum(axis=1) / np.maximum(expected.sum(axis=1), 1e-300)
    errors = np.sqrt(observed) - np.sqrt(expected * ratios[:, None])
    products = (errors[..., 1:] * errors[..., :-1]).sum(axis=(1, 2))
    r = np.maximum(products, 0.0) / np.maximum((errors**2).sum(axis=(1, 2)), 1e-300)
    return tallies * ((1.0 - r) / (1.0 + r))[:, None, None]


def _fill_unobserved(factors: Floats, start: Floats, is_observed: Bools) -> None:
    """Give seasons without a count the departure from ``start`` of their neighbours, in place.

    It is interpolated in its log, round the cycle. ``is_observed`` is (series, seasons).
    """
    start, size = np.broadcast_to(start, factors.shape), factors.shape[2]
    for i in np.flatnonzero(is_observed.any(axis=1) & ~is_observed.all(axis=1)):
        observed, others = np.flatnonzero(is_observed[i]), np.flatnonzero(~is_observed[i])
        for fold, departures in enumerate(np.log(factors[i] / start[i])):
            between = np.interp(others, observed, departures[observed], period=size)
            factors[i, fold, others] = start[i, fold, others] * np.exp(between)


def refined(
    cycle: Cycle, tallies: Floats, start: Floats, shapes: Floats, ordinary: Floats
) -> tuple[Floats, Floats]:
    """Turn one cycle's tallies into factors, at each of its widths in turn.

    Parameters
    ----------
    tallies : (2, series, folds, seasons) array
    start : array
        The factors towards which the result is shrunk. It must broadcast to the result's shape.
    shapes : (widths, SHAPES) array
        The prior weights.
    ordinary : (series, seasons) array
        0 for the seasons that stood out in the sweep before, which must not spill into their
        neighbours. It is updated in place.

    Returns
    -------
    factors : (series, folds + 1, seasons) array
        They average 1 over the seasons. For an old model's holidays, ordinary rows have the factor
        1.
    evidence : (widths, series, SHAPES) array
    """
    n = tallies.shape[1]
    if cycle.is_drift:
        tallies = _as_if_independent(tallies)
    factors = np.broadcast_to(start, (n, N_FOLDS + 1, cycle.size)).copy()
    evidence = np.empty((len(cycle.widths), n, SHAPES.size))
    for i, (width, groups) in enumerate(zip(cycle.widths, cycle.groupings, strict=True)):
        log_prior = np.log(shapes[i])
        kernels.refine(
            tallies[0], tallies[1], width, groups, log_prior, factors, ordinary, evidence[i]
        )
    if cycle.interpolates:
        _fill_unobserved(factors, start, is_observed=tallies[1].sum(axis=1) > 0.0)
    usual = factors if cycle.holidays is None else factors[:, :, :1]
    factors /= usual.mean(axis=2, keepdims=True)
    return factors, evidence


def _base_scales(stack: Stack, prior: SeasonalPrior) -> Floats:
    """Each row's scale without seasons: its exposure, times the covariates' rough effects."""
    if not prior.effects.size:
        return stack.exposure
    return stack.exposure * np.exp((prior.effects[:, None] * stack.x).sum(axis=0))


def _shortest(cycles: Sequence[Cycle]) -> int | None:
    """The number of the first cycle that is no regression, if there is one."""
    return next((j for j, cycle in enumerate(cycles) if cycle.terms is None), None)


def pattern_starts(stack: Stack, prior: SeasonalPrior) -> Ints:
    """The row from which each series has had its present pattern over the shortest cycle."""
    firsts, j = stack.offsets[:-1].copy(), _shortest(prior.cycles)
    if j is not None and not stack.legacy and prior.cycles[j].period == prior.cycles[j].size:
        rows = stack.offsets, stack.y, _base_scales(stack, prior)
        kernels.find_pattern_changes(*rows, prior.cycles[j].size, firsts)
    return firsts


def _has_dispersion_indices(cycle: Cycle, sizes: Ints) -> Bools:
    """Whether series of these sizes get indices of their overdispersion over a cycle."""
    if cycle.terms is not None:
        return np.full(sizes.size, cycle.terms.is_named and cycle.terms.unit != HOURS)
    if cycle.holidays is not None or cycle.is_drift:
        return np.full(sizes.size, not cycle.is_drift)
    return sizes >= _CYCLES_FOR_DISPERSION * cycle.period


class _Rows(NamedTuple):
    """What is tallied for one cycle."""

    offsets: Ints
    y: Floats
    scales: Floats
    seasons: Ints
    folds: Ints

    def take(self, rows: Ints) -> "_Rows":
        return _Rows(np.searchsorted(rows, self.offsets), *(field[rows] for field in self[1:]))  # type: ignore[arg-type]

    def by_day(self, rows_per_day: float) -> "_Rows":
        """The sums over each day. Its hours share their luck, and say no more of its season."""
        begins = np.diff(self.seasons, prepend=-1) != 0
        begins[self.offsets[self.offsets < begins.size]] = True
        firsts, observed = np.flatnonzero(begins), ~np.isnan(self.y)
        scales = np.add.reduceat(self.scales * observed, firsts) / rows_per_day
        sums = np.add.reduceat(np.where(observed, self.y, 0.0), firsts)
        return self.take(firsts)._replace(y=np.where(scales > 0.0, sums, np.nan), scales=scales)


class Backfitting:
    """A stack's seasonal indices, improved a cycle at a time.

    A series that took on a new pattern over its shortest cycle has two sets of indices for that
    cycle, unless ``splits`` is False. One is for the *run* of rows before the change, and one for
    the run since. So the first axis of a cycle's tables counts runs, which are otherwise whole
    series.

    Attributes
    ----------
    starts, factors : list of (runs, folds + 1, seasons) arrays
        For each cycle, the prior's factors and the present ones.
    ordinary, evidence : list of arrays
        For each cycle, as in ``refined``; a regression's evidence is as from ``regressed``. The
        evidence is empty until the cycle has been fitted.
    """

    def __init__(self, stack: Stack, prior: SeasonalPrior, splits: bool = True) -> None:
        self.stack, self.prior, self.owners = stack, prior, stack.owners
        self.folds = cache(lambda j: prior.cycles[j].folds(stack.ages, stack.seasons[j]))
        self._cells: dict[tuple[int, bool], Ints] = {}
        self.designs = {
            j: cycle.terms.design(stack.seasons[j])
            for j, cycle in enumerate(prior.cycles)
            if cycle.terms is not None
        }
        self.base = _base_scales(stack, prior)
        #: For each cycle, the offsets of its runs, and the run of each row.
        self.offsets = [stack.offsets] * len(prior.cycles)
        self.runs = [self.owners] * len(prior.cycles)
        #: And each series' last run.
        self.latest_runs = [np.arange(stack.n_series)] * len(prior.cycles)
        if splits and (shortest := _shortest(prior.cycles)) is not None:
            self._split_at(shortest, pattern_starts(stack, prior))
        self.starts = [
            prior.starts(j, stack.by_series.attributes[self._series_of_runs(j)])
            for j in range(len(prior.cycles))
        ]
        self.factors = list(self.starts)
        self.ordinary = [np.ones(factors[:, 0].shape) for factors in self.factors]
        self.evidence = [np.empty(0)] * len(prior.cycles)

    def _split_at(self, j: int, firsts: Ints) -> None:
        offsets = self.stack.offsets
        is_split = firsts > offsets[:-1]
        self.offsets[j] = np.sort(np.append(offsets, firsts[is_split]))
        self.latest_runs[j] = self.latest_runs[j] + np.cumsum(is_split)
        self.runs[j] = np.repeat(np.arange(self.offsets[j].size - 1), np.diff(self.offsets[j]))

    def _series_of_runs(self, j: int) -> Ints:
        n_runs = np.diff(self.latest_runs[j], prepend=-1)
        return np.repeat(np.arange(self.stack.n_series), n_runs)

    def _logs_and_owners(self, factors: Floats, j: int, fold: Ints | int) -> tuple[Floats, Ints]:
        """One cycle's log factors, with a row for each run and fold; and which is each row's."""
        return np.log(factors).reshape(-1, factors.shape[2]), self.runs[j] * (N_FOLDS + 1) + fold

    def _borrowed(self, j: int, fold: Ints | int) -> Floats:
        """The values of regression j's borrowed terms, as (borrowed terms, rows)."""
        lender = lender_of(self.prior.cycles, j)
        lenders = self._logs_and_owners(self.factors[lender], lender, fold)
        return self.designs[j].borrowed_values(*lenders)

    def _regression_on_rows(self, factors: Floats, j: int, fold: Ints | int) -> Floats:
        coefficients = self._logs_and_owners(factors, j, fold)
        return self.designs[j].log_factors(*coefficients, self._borrowed(j, fold))

    def _looked_up(self, table: Floats, j: int, held_out: bool, before_drift: float) -> Floats:
        """Each row's entry in a table of one cycle, by run, fold and season."""
        if (j, held_out) not in self._cells:
            fold = self.folds(j) if held_out else N_FOLDS
            first_cells = (self.runs[j] * (N_FOLDS + 1) + fold) * table.shape[2]
            self._cells[j, held_out] = first_cells + self.stack.seasons[j]
        on_rows = table.ravel().take(self._cells[j, held_out])
        if self.prior.cycles[j].is_drift:
            on_rows[self.stack.seasons[j] < 0] = before_drift
        return on_rows

    def on_rows(self, factors: Floats, j: int, held_out: bool = False) -> Floats:
        """Each row's factor, from a table of one cycle."""
        if self.prior.cycles[j].terms is None:
            return self._looked_up(factors, j, held_out, before_drift=1.0)
        return np.exp(self._regression_on_rows(factors, j, self.folds(j) if held_out else N_FOLDS))

    def held_out_logs(self, factors: Floats, j: int) -> Floats:
        """The logs of those factors that have not seen the row's fold."""
        if self.prior.cycles[j].terms is None:
            return self._looked_up(np.log(factors), j, held_out=True, before_drift=0.0)
        return self._regression_on_rows(factors, j, self.folds(j))

    def scales(self, held_out: bool = False, without: Collection[int] = ()) -> Floats:
        """Each row's scale under the present factors, but for the cycles that it is ``without``."""
        scales = self.base.copy()
        for j, (cycle, factors) in enumerate(zip(self.prior.cycles, self.factors, strict=True)):
            is_plain = not (held_out or self.prior.groups or cycle.is_drift or cycle.terms)
            if j in without:
                continue
            if is_plain and not self.evidence[j].size:
                # Every series still has the panel's indices, which are quicker to look up.
                scales *= self.prior.shared[j][N_FOLDS].take(self.stack.seasons[j])
            else:
                scales *= self.on_rows(factors, j, held_out)
        return scales

    def _by_cell(self, j: int, observed: Floats, expected: Floats) -> CellTallies:
        """Values of the observed rows, as tallies for regression j. A daily one sums the hours."""
        cycle, cells = self.prior.cycles[j], self.stack.seasons[j]
        assert cycle.terms is not None
        clusters = np.full(cells.size, -1)
        if cycle.terms.unit == HOURS:
            clusters = cycle.terms.days(cells) - cycle.terms.days(cells).min(initial=0)
        elif yearly := yearly_cycles(self.prior.cycles, j):
            clusters = self.stack.seasons[yearly[0]]
        borrowed = self._borrowed(j, N_FOLDS)
        tallies = CellTallies(self.owners, cells, observed, expected, clusters, borrowed)
        tallies = tallies.take(np.flatnonzero(~np.isnan(observed)))
        return tallies.summed(np.arange(self.stack.n_series)) if cycle.rows_per_day > 1 else tallies

    def cell_tallies(self, j: int) -> CellTallies:
        """The counts, and what they would be without regression j, weighted as Poisson counts.

        Rows longer than a day form clusters by their season of the year, whose indices are left out
        here. Their terms then explain only what moves between the years.
        """
        cycle = self.prior.cycles[j]
        assert cycle.terms is not None
        scales = self.scales(without=[j, *yearly_cycles(self.prior.cycles, j)])
        tallies = self._by_cell(j, self.stack.y, scales)
        design = cycle.terms.design(tallies.cells)
        coefficients = np.log(self.factors[j][:, N_FOLDS])
        factors = np.exp(design.log_factors(coefficients, tallies.units, tallies.borrowed))
        return at_local_levels(tallies, factors, cycle.terms.is_ordinary(design), cycle.window)

    def tallies(self, j: int) -> Floats:
        """The observed and the expected counts, as (2, series, folds, seasons)."""
        stack, cycle = self.stack, self.prior.cycles[j]
        rows = _Rows(self.offsets[j], stack.y, self.scales(), stack.seasons[j], self.folds(j))
        if cycle.is_drift:
            rows = rows.take(np.flatnonzero(rows.seasons >= 0))
        if cycle.rows_per_day > 1.0:
            rows = rows.by_day(cycle.rows_per_day)
        tallies = np.zeros((2, len(self.factors[j]), N_FOLDS, cycle.size))
        counts = rows.offsets, rows.y, rows.scales, self.factors[j][:, N_FOLDS].copy()
        window = max(cycle.window, _LEAST_WINDOW)
        kernels.tally(*counts, rows.seasons, rows.folds, window, not stack.legacy, *tallies)
        return tallies

    def improve(self, j: int) -> None:
        """Fit cycle j afresh from its prior, given the other cycles' present factors."""
        cycle, start, shapes = self.prior.cycles[j], self.starts[j], self.prior.shapes[j]
        if cycle.terms is not None:
            tallies = self.cell_tallies(j)
            self.factors[j], self.evidence[j] = regressed(cycle.terms, tallies, start, shapes)
            return
        if cycle.is_smooth and not self.stack.legacy:
            # A few seasons between others that stand out may be a peak that smoothing has
            # spread over those. They must not be smoothed again.
            run = 2 * math.ceil(cycle.widths[-2]) + 1
            self.ordinary[j] = grey_opening(self.ordinary[j], size=(1, run), mode="wrap")
        self.factors[j], self.evidence[j] = refined(
            cycle, self.tallies(j), start, shapes, self.ordinary[j]
        )

    def sweep(self) -> None:
        for j in range(len(self.prior.cycles)):
            self.improve(j)

    def _miss_factors_of(self, j: int, misses: Floats, weights: Floats) -> Floats:
        """Cycle j's factors on the rows' ``misses``, which are tallied with these weights."""
        cycle, flat = self.prior.cycles[j], np.ones_like(self.factors[j])
        if cycle.terms is not None:
            tallies = self._by_cell(j, np.where(weights > 0.0, weights * misses, np.nan), weights)
            return regressed(
                cycle.terms, tallies.without_borrowed_terms(), flat, default_shapes(cycle)
            )[0]
        cells = (self.runs[j] * N_FOLDS + self.folds(j)) * cycle.size + self.stack.seasons[j]
        shape = len(flat), N_FOLDS, cycle.size
        sums = [
            np.bincount(cells, values, np.prod(shape)) for values in (weights * misses, weights)
        ]
        by_season = np.array(sums, dtype=float).reshape(2, *shape)
        ordinary = np.ones_like(self.ordinary[j])
        return refined(cycle, by_season, flat, default_shapes(cycle), ordinary)[0]

    def miss_factors(self) -> list[Floats]:
        """For each cycle, a table of seasonal factors on the root of a miss.

        Here a miss is the absolute error under held-out indices, over the mean to the power 3/4.
        That is how ``tally`` takes a standard deviation to grow. Roots keep a few large errors from
        deciding. Each cycle is fitted to what the earlier ones leave, and one that was seen too
        seldom has factors of 1.
        """
        stack, cycles = self.stack, self.prior.cycles
        miss_factors = [np.ones_like(factor) for factor in self.factors]
        seen_often = [_has_dispersion_indices(cycle, stack.sizes) for cycle in cycles]
        if not np.any(seen_often):
            return miss_factors
        scales, means = self.scales(held_out=True), np.empty(stack.y.size)
        kernels.local_levels(stack.offsets, stack.y, scales, _MISS_WINDOW, means)
        means *= scales
        usable = means > 1.0
        means[~usable] = 1.0
        misses = np.abs(np.where(usable, stack.y, 1.0) - means) / np.sqrt(means * np.sqrt(means))
        misses = np.sqrt(misses)
        usual = stack.sums(misses) / np.maximum(stack.sums(usable), 1.0)
        usable &= usual[self.owners] > 0.0
        misses /= np.maximum(usual, 1e-300)[self.owners]
        for j in (j for j, is_seen in enumerate(seen_often) if is_seen.any()):
            weights = np.where(usable & seen_often[j][self.owners], _MISS_PRECISION, 0.0)
            miss_factors[j] = self._miss_factors_of(j, misses, weights)
            misses /= self.on_rows(miss_factors[j], j)
        return miss_factors
