"""Seasonal profiles: the panel's, and each series' shrunken departure from it.

Profiles come before the other parameters, from counts over their local level. Those are then
estimated with profiles that have not seen the row's own cycle, so that they know a profile's error.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import grey_opening

from .._core.workers import Run, ranges
from .._data.axis import Axis
from .._data.seasons import days_per_year, season_times
from ..kernels import seasonal_indices as kernels
from ..kernels.records import Floats, Ints
from ..kernels.seasonal_indices import N_FOLDS, SHAPES
from ..kernels.smoothing_likelihood import Batch
from .process import Stack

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


BY_ROW, DAY_OF_YEAR, WEEKDAY_OF_MONTH = "row", "day of year", "weekday of month"
#: In the first, a month's last day is always the 31st season. Only legacy models have the second.
DAY_OF_MONTH, DAY_BY_NUMBER = "day of month or last day", "day of month"
#: A profile is judged on cycles that it has not seen, so rows must span more than one.
_LEAST_LAPS = 1.25
#: A longer cycle, beyond a week of five-minute rows, shares each of the second number of seasons
#: among several rows.
_MOST_SEASONS, _COARSE_SEASONS = 2016, 365
#: A period that is not whole meets many phases, and gets at least this many seasons.
_FEWEST_PHASES = 12
#: A period this near to a month or a year of daily rows, as a share, is meant to be that.
_NEAR = 0.005
_LEAP_DAY = 60
#: A weekday comes up to five times a month. Its level is that of the four weeks around it.
_WEEKDAYS_OF_MONTH, _FOUR_WEEKS = 35, 29


class Cycle(NamedTuple):
    """``size`` seasons that come round every ``period`` rows."""

    period: float
    size: int
    window: int  # of the local level
    ordered: bool = True  # whether neighbouring seasons are alike

    @property
    def widths(self) -> tuple[float, ...]:
        """The scales at which the profile is refined, in seasons, from smooth to sharp."""
        if self.size <= 7 or not self.ordered:
            return (0.0,)
        if self.size <= 31:  # a month of a year, or two hours of a day
            return self.size / 12, 0.0
        if self.size <= 60:  # a month of a year of weeks, and a week or two
            return self.size / 14, self.size / 40, 0.0
        return self.size / 20, self.size / 80, 0.0  # of a year of days: 18 and 5

    def folds(self, ages: Ints) -> Ints:
        return (ages / self.period).astype(np.int64) % N_FOLDS


class ProfilePrior(NamedTuple):
    cycles: tuple[Cycle, ...]
    shared: tuple[Floats, ...]  # each cycle's factors, as (folds + 1, seasons)
    shapes: tuple[Floats, ...]  # and the weights of SHAPES at each of its widths
    effects: Floats  # rough effects of the covariates, which profiles must not take for seasons


class Profiles(NamedTuple):
    """Log factors on the intensity and on the dispersion, as (series, seasons of all cycles)."""

    level: Floats
    spread: Floats


def flat_prior(cycles: Sequence[Cycle], effects: Floats) -> ProfilePrior:
    shared = tuple(np.ones((N_FOLDS + 1, cycle.size)) for cycle in cycles)
    shapes = tuple(np.tile(_DEFAULT_SHAPES, (len(cycle.widths), 1)) for cycle in cycles)
    return ProfilePrior(tuple(cycles), shared, shapes, effects)


def _refined(
    cycle: Cycle, tallies: Floats, start: Floats, shapes: Floats, ordinary: Floats
) -> tuple[Floats, Floats]:
    """Each series' factors, and its evidence for each shape at each width.

    ``ordinary`` is 0 for the seasons that stood out in the sweep before, which must not spill into
    their neighbours. It is brought up to date.
    """
    n = tallies.shape[1]
    factors = np.tile(start, (n, 1, 1))
    evidence = np.empty((len(cycle.widths), n, SHAPES.size))
    for width, weights, out in zip(cycle.widths, shapes, evidence, strict=True):
        kernels.refine(tallies[0], tallies[1], width, np.log(weights), factors, ordinary, out)
    factors /= factors.mean(axis=2, keepdims=True)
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
        self.folds = cache(lambda j: prior.cycles[j].folds(stack.ages))
        self.base = _base_scales(stack, prior)
        #: For each cycle, the runs of rows that have a profile each, and the run of each row.
        self.offsets = [stack.offsets] * len(prior.cycles)
        self.runs = [self.owners] * len(prior.cycles)
        if splits:
            self._split_at(_pattern_starts(stack, prior))
        self.factors = [
            np.tile(shared, (offsets.size - 1, 1, 1))
            for shared, offsets in zip(prior.shared, self.offsets, strict=True)
        ]
        self.ordinary = [np.ones(factors[:, 0].shape) for factors in self.factors]
        self.evidence = [np.empty(0)] * len(prior.cycles)

    def _split_at(self, firsts: Ints) -> None:
        offsets = self.stack.offsets
        self.offsets[0] = np.sort(np.append(offsets, firsts[firsts > offsets[:-1]]))
        self.runs[0] = np.repeat(np.arange(self.offsets[0].size - 1), np.diff(self.offsets[0]))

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
            if self.evidence[j].size or held_out:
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
            if len(cycle.widths) > 1 and not self.stack.legacy:
                # A few seasons between others that stand out may be a peak that smoothing has
                # spread over those. They must not be smoothed again.
                run = 2 * math.ceil(cycle.widths[-2]) + 1
                self.ordinary[j] = grey_opening(self.ordinary[j], size=(1, run), mode="wrap")
            known = self.prior.shared[j], self.prior.shapes[j], self.ordinary[j]
            self.factors[j], self.evidence[j] = _refined(cycle, self.tallies(j), *known)

    def spreads(self) -> list[Floats]:
        """For each cycle, the factors on the root of a miss's size."""
        stack, cycles = self.stack, self.prior.cycles
        spreads = [np.ones_like(factor) for factor in self.factors]
        seen_often = [stack.sizes >= _LAPS_FOR_SPREAD * cycle.period for cycle in cycles]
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


def own_profiles(stack: Stack, prior: ProfilePrior, sweeps: int) -> tuple[Profiles, Batch]:
    """Each series' profiles, and its rows under profiles that have not seen their own fold."""
    n_rows = stack.y.size
    if not prior.cycles:
        nothing = np.empty((stack.n_series, 0))
        return Profiles(nothing, nothing), stack.batch(np.empty((0, n_rows)), np.zeros(n_rows))
    fit = _Backfitting(stack, prior)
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
    return Profiles(*whole), stack.batch(level, spread.sum(axis=0))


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
    if not legacy and len(prior.cycles) > 1 and len(prior.cycles[0].widths) > 1:
        return _SWEEPS + 1  # The hours of the day take a part of any peak in the week at first.
    return _SWEEPS if alone or len(prior.cycles) > 1 else 1


def _summed_tallies(stack: Stack, prior: ProfilePrior, j: int) -> Floats:
    return _Backfitting(stack, prior, splits=False).tallies(j).sum(axis=1, keepdims=True)


def _evidence(stack: Stack, prior: ProfilePrior) -> list[Floats]:
    fit = _Backfitting(stack, prior)
    for _ in range(sweeps_for(prior, alone=False)):
        fit.sweep()
    return fit.evidence


def _noise(observed: Floats, expected: Floats) -> float:
    """How much more a panel's tallies vary between folds than counts would: series share shocks."""
    whole = np.maximum(expected.sum(axis=0), 1e-300)
    fitted = expected * (observed.sum(axis=0) / whole)
    variance = (fitted * (1.0 - expected / whole)).sum()
    return max(((observed - fitted) ** 2).sum() / max(variance, 1e-300), _LEAST_NOISE)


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


def learn_profiles(
    many: Sequence[Stack], few: Sequence[Stack], prior: ProfilePrior, run: Run
) -> ProfilePrior:
    """The shared profiles, from ``many`` series; and from ``few``, how far series depart."""
    if not prior.cycles:
        return prior
    flat = prior
    ordinary = [np.ones((1, cycle.size)) for cycle in prior.cycles]
    for _ in range(_SWEEPS):
        for j, cycle in enumerate(prior.cycles):
            tallies = np.sum(run(_summed_tallies, [(stack, prior, j) for stack in many]), axis=0)
            tallies /= _noise(tallies[0, 0], tallies[1, 0])
            shared = list(prior.shared)
            shared[j] = _refined(cycle, tallies, flat.shared[j], flat.shapes[j], ordinary[j])[0][0]
            prior = prior._replace(shared=tuple(shared))
    shapes = []
    for parts in zip(*run(_evidence, [(stack, prior) for stack in few]), strict=True):
        by_width = np.concatenate(parts, axis=1)
        shapes.append(np.array([mixture_weights(own, _DEFAULT_SHAPES) for own in by_width]))
    return prior._replace(shapes=tuple(shapes))


class Season(NamedTuple):
    """A cycle, and how rows fall into its seasons."""

    period: float
    kind: str = BY_ROW

    @property
    def name(self) -> str:
        return "profile_holidays" if self.kind == WEEKDAY_OF_MONTH else f"profile_{self.period:.5g}"

    @property
    def cycle(self) -> Cycle:
        period, window = self.period, round(self.period)
        if self.kind == WEEKDAY_OF_MONTH:
            return Cycle(period, 12 * _WEEKDAYS_OF_MONTH, _FOUR_WEEKS, ordered=False)
        if self.kind != BY_ROW:
            return Cycle(period, 365 if self.kind == DAY_OF_YEAR else 31, window)
        if period > _MOST_SEASONS:
            return Cycle(period, _COARSE_SEASONS, window)
        return Cycle(period, window if period == window else max(window, _FEWEST_PHASES), window)

    def of_rows(self, axis: Axis, start: int, n: int) -> Ints:
        """The season of each of some rows, from 0."""
        if self.kind == BY_ROW:
            size = self.cycle.size
            phases = (season_times(axis, start, n, self.period) - 0.5) % self.period
            return np.minimum((phases * (size / self.period)).astype(np.int64), size - 1)
        days = axis.labels(start, n)
        assert isinstance(days, pd.DatetimeIndex | pd.PeriodIndex)
        day = np.asarray(days.day, dtype=np.int64) - 1
        if self.kind == DAY_OF_MONTH:
            return np.where(day + 1 == np.asarray(days.days_in_month), 30, day)
        if self.kind == DAY_BY_NUMBER:
            return day
        if self.kind == DAY_OF_YEAR:
            of_year = np.asarray(days.dayofyear, dtype=np.int64)
            return of_year - 1 - (np.asarray(days.is_leap_year) & (of_year >= _LEAP_DAY))
        month = np.asarray(days.month, dtype=np.int64) - 1
        return month * _WEEKDAYS_OF_MONTH + day // 7 * 7 + np.asarray(days.dayofweek)


def seasons_for(axis: Axis, periods: Sequence[float], n_rows: int) -> tuple[Season, ...]:
    """The cycles of these periods that so many rows can show.

    Daily rows follow the dates. Their year has a second profile, for holidays such as the fourth
    Thursday of November.
    """
    per_year = days_per_year(axis)
    seasons = []
    for period in sorted(set(periods)):
        if n_rows < _LEAST_LAPS * period:
            continue
        if per_year and abs(period / per_year - 1.0) < _NEAR:
            seasons += [Season(period, DAY_OF_YEAR), Season(period, WEEKDAY_OF_MONTH)]
        elif per_year and abs(12.0 * period / per_year - 1.0) < _NEAR:
            seasons.append(Season(period, DAY_OF_MONTH))
        else:
            seasons.append(Season(period))
    return tuple({season.name: season for season in seasons}.values())
