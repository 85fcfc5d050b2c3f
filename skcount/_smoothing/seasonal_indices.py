"""Seasonal profiles: the panel's, and each series' shrunken departure from it.

Profiles come before the other parameters, from counts over their local level. Those are then
estimated with profiles that have not seen the row's own cycle, so that they know a profile's error.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.ndimage import grey_opening

from .._core.workers import Run, ranges
from .._data.axis import Axis
from .._data.holiday_calendar import HolidayCalendar
from .._data.roles import NO_ROWS
from .._data.seasons import calendar_periods
from ..kernels import seasonal_indices as kernels
from ..kernels.censoring import fill_tail_moments
from ..kernels.records import Floats, Ints
from ..kernels.seasonal_indices import N_FOLDS, SHAPES
from ..kernels.smoothing_likelihood import Batch
from .cycles import Cycle, seasons_for
from .process import BySeries, Stack

#: Before any evidence, "no season at this scale" has 20 times the weight of each other shape.
_DEFAULT_SHAPES = np.append(np.ones(SHAPES.size - 1), 20.0) / (SHAPES.size + 19.0)
#: A mixture's learnt weights lean on the default ones with the weight of this many series.
_LEANING_SERIES = 2.0
#: EM steps for such weights. They move slowly by then, and only among near equals.
_EM_STEPS = 40
#: A second sweep over the cycles corrects the levels that the first took from the raw counts.
_SWEEPS = 2
#: A local level spans at least this many rows.
_LEAST_WINDOW = 7
#: The dispersion has a profile over cycles that a series has seen this often.
_LAPS_FOR_SPREAD = 8
#: Misses are measured from a local level of this many rows, where that is above one count.
_MISS_WINDOW = 15
#: The root of a miss has a relative variance near 1/4, and is the fourth root of a variance.
_MISS_PRECISION, _MISS_POWER = 4.0, 4.0
#: Noise between a panel's cycles is never taken to be below this share of that of counts.
_LEAST_NOISE = 1e-3
#: The demand in censored rows comes from this many sweeps, each after the second number of EM
#: steps, about a local level of the third number of rows.
_DEMAND_SWEEPS, _DEMAND_STEPS, _DEMAND_WINDOW = 2, 3, 29
#: Groups keep profiles of their own if those depart by this much, in the root mean square log.
_LEAST_DEPARTURE = 0.005


class GroupProfiles(NamedTuple):
    """Factors on one cycle's shared profile, for the groups of one attribute."""

    cycle: int
    feature: int
    factors: Floats  # (groups + 1, folds + 1, seasons); the last are ones, for unseen groups

    def of_series(self, attributes: Floats) -> Floats:
        return self.factors[attributes[:, self.feature].astype(np.int64)]


class ProfilePrior(NamedTuple):
    cycles: tuple[Cycle, ...]
    shared: tuple[Floats, ...]  # each cycle's factors, as (folds + 1, seasons)
    shapes: tuple[Floats, ...]  # and the weights of SHAPES at each of its widths
    effects: Floats  # rough effects of the covariates, which profiles must not take for seasons
    groups: tuple[GroupProfiles, ...] = ()

    def starts(self, j: int, attributes: Floats) -> Floats:
        """Each series' factors before its own counts speak, as (series, folds + 1, seasons)."""
        factors = np.tile(self.shared[j], (len(attributes), 1, 1))
        for group in self.groups:
            if group.cycle == j:
                factors *= group.of_series(attributes)
        return factors


class Profiles(NamedTuple):
    """Log factors on the intensity and on the dispersion, as (series, seasons of all cycles)."""

    level: Floats
    spread: Floats


def _default_shapes(cycle: Cycle) -> Floats:
    """For each width. Holidays are named because they matter, so "no effect" has no head start
    there, except in the last and finest of their groupings."""
    shapes = np.tile(_DEFAULT_SHAPES, (len(cycle.widths), 1))
    if cycle.holidays is not None:
        shapes[:-1] = 1.0 / SHAPES.size
    return shapes


def flat_prior(cycles: Sequence[Cycle], effects: Floats) -> ProfilePrior:
    shared = tuple(np.ones((N_FOLDS + 1, cycle.size)) for cycle in cycles)
    shapes = tuple(_default_shapes(cycle) for cycle in cycles)
    return ProfilePrior(tuple(cycles), shared, shapes, effects)


def _refined(
    cycle: Cycle, tallies: Floats, start: Floats, shapes: Floats, ordinary: Floats
) -> tuple[Floats, Floats]:
    """Each series' factors, and its evidence for each shape at each width.

    ``ordinary`` is 0 for the seasons that stood out in the sweep before, which must not spill into
    their neighbours. It is brought up to date.
    """
    n = tallies.shape[1]
    factors = np.broadcast_to(start, (n, N_FOLDS + 1, cycle.size)).copy()
    evidence = np.empty((len(cycle.widths), n, SHAPES.size))
    for i, (width, groups) in enumerate(zip(cycle.widths, cycle.groupings, strict=True)):
        log_prior = np.log(shapes[i])
        kernels.refine(
            tallies[0], tallies[1], width, groups, log_prior, factors, ordinary, evidence[i]
        )
    usual = factors if cycle.holidays is None else factors[:, :, :1]
    factors /= usual.mean(axis=2, keepdims=True)
    return factors, evidence


def _base_scales(stack: Stack, prior: ProfilePrior) -> Floats:
    return stack.exposure * np.exp((prior.effects[:, None] * stack.x).sum(axis=0))


def _pattern_starts(stack: Stack, prior: ProfilePrior) -> Ints:
    """The row from which each series has had its present pattern over the shortest cycle."""
    firsts = stack.offsets[:-1].copy()
    if prior.cycles and not stack.legacy and prior.cycles[0].period == prior.cycles[0].size:
        rows = stack.offsets, stack.y, _base_scales(stack, prior)
        kernels.find_pattern_changes(*rows, prior.cycles[0].size, firsts)
    return firsts


class _Backfitting:
    """A stack's profiles, improved a cycle at a time.

    A series that took on a new pattern over its shortest cycle has two profiles of that: one for
    its rows before the change, and one for those since.
    """

    def __init__(self, stack: Stack, prior: ProfilePrior, splits: bool = True) -> None:
        self.stack, self.prior, self.owners = stack, prior, stack.owners
        self.folds = cache(lambda j: prior.cycles[j].folds(stack.ages, stack.seasons[j]))
        self.base = _base_scales(stack, prior)
        #: For each cycle, the runs of rows that have a profile each, and the run of each row.
        self.offsets = [stack.offsets] * len(prior.cycles)
        self.runs = [self.owners] * len(prior.cycles)
        if splits:
            self._split_at(_pattern_starts(stack, prior))
        self.starts = [
            prior.starts(j, stack.by_series.attributes[self._series_of_runs(j)])
            for j in range(len(prior.cycles))
        ]
        self.factors = list(self.starts)
        self.ordinary = [np.ones(factors[:, 0].shape) for factors in self.factors]
        self.evidence = [np.empty(0)] * len(prior.cycles)

    def _split_at(self, firsts: Ints) -> None:
        offsets = self.stack.offsets
        self.offsets[0] = np.sort(np.append(offsets, firsts[firsts > offsets[:-1]]))
        self.runs[0] = np.repeat(np.arange(self.offsets[0].size - 1), np.diff(self.offsets[0]))

    def _series_of_runs(self, j: int) -> Ints:
        n_runs = np.diff(self.latest_runs(j), prepend=-1)
        return np.repeat(np.arange(self.stack.n_series), n_runs)

    def latest_runs(self, j: int) -> Ints:
        """Each series' last run of rows."""
        splits = np.setdiff1d(self.offsets[j], self.stack.offsets)
        return np.arange(self.stack.n_series) + np.searchsorted(splits, self.stack.offsets[1:])

    def on_rows(self, factors: Floats, j: int, held_out: bool = False) -> Floats:
        fold = self.folds(j) if held_out else N_FOLDS
        cells = (self.runs[j] * (N_FOLDS + 1) + fold) * factors.shape[2] + self.stack.seasons[j]
        return factors.ravel().take(cells)

    def scales(self, held_out: bool = False) -> Floats:
        scales = self.base.copy()
        for j, factors in enumerate(self.factors):
            if self.evidence[j].size or held_out or self.prior.groups:
                scales *= self.on_rows(factors, j, held_out)
            else:  # Every series still has the shared profile, which is quicker to look up.
                scales *= self.prior.shared[j][N_FOLDS].take(self.stack.seasons[j])
        return scales

    def tallies(self, j: int) -> Floats:
        """The observed and the expected counts, as (2, series, folds, seasons)."""
        stack, cycle = self.stack, self.prior.cycles[j]
        tallies = np.zeros((2, len(self.factors[j]), N_FOLDS, cycle.size))
        rows = self.offsets[j], stack.y, self.scales(), self.factors[j][:, N_FOLDS].copy()
        window = max(cycle.window, _LEAST_WINDOW)
        kernels.tally(*rows, stack.seasons[j], self.folds(j), window, not stack.legacy, *tallies)
        return tallies

    def sweep(self) -> None:
        for j, cycle in enumerate(self.prior.cycles):
            if cycle.ordered and len(cycle.widths) > 1 and not self.stack.legacy:
                # A few seasons between others that stand out may be a peak that smoothing has
                # spread over those. They must not be smoothed again.
                run = 2 * math.ceil(cycle.widths[-2]) + 1
                self.ordinary[j] = grey_opening(self.ordinary[j], size=(1, run), mode="wrap")
            known = self.starts[j], self.prior.shapes[j], self.ordinary[j]
            self.factors[j], self.evidence[j] = _refined(cycle, self.tallies(j), *known)

    def spreads(self) -> list[Floats]:
        """For each cycle, the factors on the root of a miss's size."""
        stack, cycles = self.stack, self.prior.cycles
        spreads = [np.ones_like(factor) for factor in self.factors]
        seen_often = [
            (stack.sizes >= _LAPS_FOR_SPREAD * cycle.period) | (cycle.holidays is not None)
            for cycle in cycles
        ]
        if not np.any(seen_often):
            return spreads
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
        for j, cycle in enumerate(cycles):
            if not seen_often[j].any():
                continue
            weights = _MISS_PRECISION * (usable & seen_often[j][self.owners])
            cells = (self.runs[j] * N_FOLDS + self.folds(j)) * cycle.size + stack.seasons[j]
            shape = len(self.factors[j]), N_FOLDS, cycle.size
            sums = [np.bincount(cells, own, np.prod(shape)) for own in (weights * misses, weights)]
            flat = flat_prior([cycle], self.prior.effects)
            tallies = np.array(sums, dtype=float).reshape(2, *shape)
            ordinary = np.ones_like(self.ordinary[j])
            spreads[j] = _refined(cycle, tallies, flat.shared[0], flat.shapes[0], ordinary)[0]
            misses /= self.on_rows(spreads[j], j)
        return spreads


def with_demand(stack: Stack, prior: ProfilePrior) -> Stack:
    """The stack with each censored count's mean in its place, by EM.

    The counts are negative binomial, about their local level times the series' own profiles.
    """
    rows = np.flatnonzero(stack.censored)
    if not rows.size:
        return stack
    filled = stack._replace(y=stack.y.copy(), censored=NO_ROWS)
    fit, observed = _Backfitting(filled, prior, splits=False), ~np.isnan(stack.y)
    means, moments = np.empty(stack.y.size), np.empty((2, rows.size))
    unseen = np.zeros(stack.y.size)  # the variance that a censored count has about its mean
    for sweep in range(_DEMAND_SWEEPS + 1):
        if sweep:
            fit.sweep()
        scales = fit.scales()
        for _ in range(_DEMAND_STEPS):
            kernels.local_levels(stack.offsets, filled.y, scales, _DEMAND_WINDOW, means)
            means *= scales
            excess = stack.sums(np.where(observed, (filled.y - means) ** 2 + unseen - means, 0.0))
            d = np.maximum(excess, 0.0) / np.maximum(stack.sums(means**2), 1e-300)
            fill_tail_moments(stack.y[rows], means[rows], d[fit.owners[rows]], moments)
            filled.y[rows], unseen[rows] = moments
    return filled


def own_profiles(stack: Stack, prior: ProfilePrior, sweeps: int) -> tuple[Profiles, Batch]:
    """Each series' profiles, and its rows under profiles that have not seen their own fold."""
    n_rows = stack.y.size
    if not prior.cycles:
        nothing = np.empty((stack.n_series, 0))
        return Profiles(nothing, nothing), stack.batch(np.empty((0, n_rows)), np.zeros(n_rows))
    fit = _Backfitting(with_demand(stack, prior), prior)
    for _ in range(sweeps):
        fit.sweep()
    levels = [np.log(factor) for factor in fit.factors]
    spreads = [_MISS_POWER * np.log(own) for own in fit.spreads()]
    level, spread = (
        np.array([fit.on_rows(own, j, held_out=True) for j, own in enumerate(logs)])
        for logs in (levels, spreads)
    )
    whole = (
        np.hstack([log[fit.latest_runs(j), N_FOLDS] for j, log in enumerate(logs)])
        for logs in (levels, spreads)
    )
    # Seven digits are far more than counts can tell, and halve the size of a saved panel.
    rounded = (table.astype(np.float32).astype(float) for table in whole)
    return Profiles(*rounded), stack.batch(level, spread.sum(axis=0))


def with_profiles(stack: Stack, cycles: Sequence[Cycle], profiles: Profiles) -> Batch:
    """Any rows of some series, under their whole profiles."""
    firsts = np.cumsum([0, *(cycle.size for cycle in cycles)])
    cells = stack.seasons + firsts[:-1, None] + stack.owners * firsts[-1]
    level, spread = (profile.ravel().take(cells) for profile in profiles)
    return stack.batch(level, spread.sum(axis=0))


def as_fitted(stack: Stack, prior: ProfilePrior, profiles: Profiles, held_out: Batch) -> Batch:
    """Training rows under their whole profiles, but for those from before a new pattern."""
    batch = with_profiles(stack, prior.cycles, profiles)
    earlier = ranges(stack.offsets[:-1], _pattern_starts(stack, prior))
    batch.terms[:, earlier] = held_out.terms[:, earlier]
    batch.spread[earlier] = held_out.spread[earlier]
    return batch


def sweeps_for(prior: ProfilePrior, alone: bool, legacy: bool = False) -> int:
    """In a panel, the shared profiles do the work of the first sweep over a single cycle."""
    if (
        not legacy
        and len(prior.cycles) > 1
        and prior.cycles[0].ordered
        and len(prior.cycles[0].widths) > 1
    ):
        return _SWEEPS + 1  # The hours of the day take a part of any peak in the week at first.
    return _SWEEPS if alone or len(prior.cycles) > 1 else 1


def _tallies(stack: Stack, prior: ProfilePrior, j: int) -> Floats:
    return _Backfitting(stack, prior, splits=False).tallies(j)


def _summed_tallies(stack: Stack, prior: ProfilePrior, j: int) -> Floats:
    return _tallies(stack, prior, j).sum(axis=1, keepdims=True)


def _evidence(stack: Stack, prior: ProfilePrior) -> list[Floats]:
    fit = _Backfitting(with_demand(stack, prior), prior)
    for _ in range(sweeps_for(prior, alone=False)):
        fit.sweep()
    return fit.evidence


def _noise(cycle: Cycle, tallies: Floats) -> float:
    """How much more summed tallies vary between folds than counts would: series share shocks."""
    first, least = (0, _LEAST_NOISE) if cycle.holidays is None else (1, 1.0)  # Holidays are few.
    observed, expected = tallies[..., first:].swapaxes(1, 2)
    whole = np.maximum(expected.sum(axis=0), 1e-300)
    fitted = expected * (observed.sum(axis=0) / whole)
    variance = (fitted * (1.0 - expected / whole)).sum()
    return max(((observed - fitted) ** 2).sum() / max(variance, 1e-300), least)


def mixture_weights(evidence: Floats, default: Floats) -> Floats:
    """The share of series that each option suits, by EM on their log evidence for each."""
    likelihood = np.exp(evidence - evidence.max(axis=1, keepdims=True))
    weights = default
    for _ in range(_EM_STEPS):
        # Without BLAS, whose rounding can change with its number of threads.
        inverse = 1.0 / np.einsum("ij,j->i", likelihood, weights)
        suited = weights * np.einsum("i,ij->j", inverse, likelihood)
        weights = (suited + _LEANING_SERIES * default) / (len(evidence) + _LEANING_SERIES)
    return weights


def _learnt_shapes(cycle: Cycle, evidence: Floats) -> Floats:
    return np.array(list(map(mixture_weights, evidence, _default_shapes(cycle))))


def _with_groups(
    many: Sequence[Stack], prior: ProfilePrior, n_groups: Sequence[int], j: int, run: Run
) -> ProfilePrior:
    """Add one cycle's departures for each attribute in turn. Groups are shrunk as series are."""
    cycle, flat = prior.cycles[j], flat_prior([prior.cycles[j]], prior.effects)
    attributes = np.concatenate([stack.by_series.attributes for stack in many])
    tallies = np.concatenate(run(_tallies, [(stack, prior, j) for stack in many]), axis=1)
    tallies[1] *= prior.shared[j][N_FOLDS]
    for feature in np.flatnonzero(n_groups).tolist():
        sums = np.zeros((2, n_groups[feature] + 1, N_FOLDS, cycle.size))
        np.add.at(
            sums.swapaxes(0, 1), attributes[:, feature].astype(np.int64), tallies.swapaxes(0, 1)
        )
        sums[:, -1] = 0.0
        sums /= max(_noise(cycle, sums), 1.0)
        ordinary = np.ones((sums.shape[1], cycle.size))
        evidence = _refined(cycle, sums, flat.shared[0], flat.shapes[0], ordinary)[1]
        shapes = _learnt_shapes(cycle, evidence[:, :-1])
        group = GroupProfiles(
            j, feature, _refined(cycle, sums, flat.shared[0], shapes, ordinary)[0]
        )
        whole = group.of_series(attributes)[:, N_FOLDS]
        if np.mean(np.log(whole) ** 2) > _LEAST_DEPARTURE**2:
            prior = prior._replace(groups=(*prior.groups, group))
            tallies[1] *= whole[:, None]
    return prior


def learn_profiles(
    many: Sequence[Stack],
    few: Sequence[Stack],
    prior: ProfilePrior,
    n_groups: Sequence[int],
    run: Run,
) -> ProfilePrior:
    """The profiles of the panel and its groups from ``many`` series; from ``few``, how far series
    depart. ``n_groups`` has the number of each feature's groups."""
    if not prior.cycles:
        return prior
    many = run(with_demand, [(stack, prior) for stack in many])
    flat = prior
    ordinary = [np.ones((1, cycle.size)) for cycle in prior.cycles]
    for _ in range(_SWEEPS):
        for j, cycle in enumerate(prior.cycles):
            tallies = np.sum(run(_summed_tallies, [(stack, prior, j) for stack in many]), axis=0)
            tallies /= _noise(cycle, tallies)
            shared = list(prior.shared)
            shared[j] = _refined(cycle, tallies, flat.shared[j], flat.shapes[j], ordinary[j])[0][0]
            prior = prior._replace(shared=tuple(shared))
    for j in range(len(prior.cycles) if any(n_groups) else 0):
        prior = _with_groups(many, prior, n_groups, j, run)
    by_stack = run(_evidence, [(stack, prior) for stack in few])
    shapes = [
        _learnt_shapes(cycle, np.concatenate(parts, axis=1))
        for cycle, *parts in zip(prior.cycles, *by_stack, strict=True)
    ]
    return prior._replace(shapes=tuple(shapes))


def holiday_indices(axis: Axis, y: Floats, exposure: Floats, holidays: HolidayCalendar) -> Floats:
    """The log factor of each cell of a calendar, in one series that starts at the axis' origin."""
    seasons = seasons_for(axis, calendar_periods(axis), y.size, holidays)
    seasons = seasons[: 1 + [season.holidays for season in seasons].index(holidays)]
    of_rows = np.array([season.of_rows(axis, 0, y.size) for season in seasons])
    nothing, ages = np.empty((1, 0)), np.arange(y.size)[::-1]
    by_series, x = BySeries(nothing, nothing, nothing), np.empty((0, y.size))
    stack = Stack(
        np.array([0, y.size]), y, NO_ROWS, NO_ROWS, exposure, x, of_rows, ages, by_series, False
    )
    prior = flat_prior([season.cycle for season in seasons], np.empty(0))
    return own_profiles(stack, prior, _SWEEPS)[0].level[0, -holidays.size :]
