"""What the series of a panel share: calendar, covariates and priors. One series is a pool too."""

import zlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.workers import Run, batches_of, in_turn, ranges
from .._data.axis import Axis
from .._data.calendar_terms import DAYS
from .._data.closures import after_closures
from .._data.events import EventCalendar, calendar_of, check_any_event, years_kept
from .._data.holiday_argument import Sources
from .._data.placing import FAR_OUT, CovariateRange, Record
from .._data.roles import NO_ROWS, Block
from .._data.seasons import pauses_after, short_rows
from ..kernels.records import Floats, Ints
from .covariates import (
    Categories,
    CommonScale,
    SeasonalPart,
    categories_of,
    common_scale,
    seasonal_parts,
    with_seasonal_parts,
)
from .cycles import (
    CALENDAR_NAME,
    HOLIDAYS,
    Cycle,
    Season,
    default_periods,
    drifts_of,
    seasons_for,
    with_calendar,
)
from .empirical_bayes import learn, rough_effects
from .estimation import Fits, fit_stack
from .priors import Prior, PriorTerm, Structure, hyperprior_of
from .process import BySeries, Stack
from .profiles import sweeps_for
from .random_effects import Feature
from .seasonal_indices import ProfilePrior, flat_prior
from .shared_indices import follows_calendar

#: Shared profiles are learnt from at most about this many rows, and the priors, which cost far
#: more, from the second number. Beyond those, the panel's own shocks limit what more rows tell.
_ROWS_FOR_PROFILES, _ROWS_FOR_PRIORS = 2_000_000, 24_000
#: But either takes at least this many series, to see how they differ.
_FEWEST_SERIES = 40


class PlacedSeries(NamedTuple):
    """A record, and its place among others."""

    record: Record
    start: int  # the position of its first row on the frame's axis
    skip: int
    attributes: Floats = np.empty(0)  # the values of its panel's features
    seasonal_means: Floats | None = None  # None until they are taken from its training rows
    calendar: int = 0  # which of its panel's calendars it has

    def alone(self) -> Stack:
        """Its training rows, for work that needs no seasons."""
        frame = frame_of([self], self.record.axis, ())
        return frame.stack([self], [self.record.training])


class PanelFrame(NamedTuple):
    """The calendar and the covariates that some series have in common."""

    axis: Axis
    end: int  # the position after the last training row
    seasons: tuple[Season, ...]
    scale: CommonScale
    categories: Categories
    seasonal_parts: tuple[SeasonalPart, ...] = ()
    legacy: bool = False  # whether it was saved in format 4 or before, whose rules it keeps
    calendar: bool = False  # as for a ``Structure``

    @property
    def days_per_row(self) -> float:
        """How far a row ages the memories: 1, unless it is a part of a day in calendar time."""
        rows = short_rows(self.axis) if self.calendar else None
        return 1.0 if rows is None else rows.days

    @property
    def cycles(self) -> list[Cycle]:
        cycles = [season.cycle for season in self.seasons]
        return [cycle._replace(interpolates=self.calendar and cycle.is_smooth) for cycle in cycles]

    @property
    def periods(self) -> list[float]:
        periods = (season.period for season in self.seasons if season.kind != HOLIDAYS)
        return list(dict.fromkeys(periods))

    @property
    def has_holidays(self) -> bool:
        return any(season.kind == HOLIDAYS and not season.is_held for season in self.seasons)

    @property
    def has_working_days(self) -> bool:
        """Whether it has a regression on the calendar, though it was given no holidays."""
        return any(season.name == CALENDAR_NAME for season in self.seasons)

    @property
    def calendars(self) -> tuple[EventCalendar, ...]:
        """The holidays that its series were given."""
        regressions = (season.terms for season in self.seasons if season.terms is not None)
        return next((terms.calendars for terms in regressions if terms.is_named), ())

    def warn_if_holidays_ended(self, axis: Axis, position: int, calendars: Ints) -> None:
        """For a row of some series, which have these calendars."""
        for season in self.seasons:
            if season.holidays is not None:
                season.holidays.warn_if_ended(axis, position)
        for i in np.unique(calendars) if self.calendars else ():
            self.calendars[i].warn_if_ended(axis, position)

    def covariate_terms(self) -> list[PriorTerm]:
        usual = self.scale.limits[2]
        names = [f"x_{name}" for name in self.scale.names]
        terms = list(map(PriorTerm, names, np.where(usual > 0.0, usual, np.inf).tolist()))
        return terms + [
            terms[part.covariate]._replace(name=self.name_of(part)) for part in self.seasonal_parts
        ]

    def name_of(self, part: SeasonalPart) -> str:
        return f"{self.seasons[part.cycle].name}_x_{self.scale.names[part.covariate]}"

    def terms(self) -> list[PriorTerm]:
        profiles = [PriorTerm(season.name, is_held=season.is_held) for season in self.seasons]
        return self.covariate_terms() + profiles

    def stack(self, series: Sequence[PlacedSeries], blocks: Sequence[Block]) -> Stack:
        """Some rows of each series. A covariate that a series lacks stays at its mean."""
        sizes = np.array([block.y.size for block in blocks], dtype=np.int64)
        offsets = np.append(0, np.cumsum(sizes))
        y = np.concatenate([block.y for block in blocks])
        (closed, censored), exposure = np.zeros((2, y.size), dtype=bool), np.ones(y.size)
        x = np.zeros((len(self.scale.names), y.size))
        units = np.ones((len(series), len(x)))
        for i, (own, block) in enumerate(zip(series, blocks, strict=True)):
            at, record, roles = offsets[i], own.record, own.record.roles
            if roles.names:
                part, (terms, places) = slice(at, at + block.y.size), self.scale.places(record)
                units[i, places] = self.scale.units(record.means[terms], places)
                x[places, part] = ((block.x[:, terms] - record.means[terms]) / units[i, places]).T
                y[part] = roles.open_counts(block)
                if (bounds := roles.censored_rows(block)).size:
                    censored[part] = bounds
                if roles.exposure is not None:
                    exposure[part] = roles.relative_exposure(block, record.means)
                    closed[part] = block.x[:, roles.exposure] == 0.0
            if own.skip > block.start:
                y[at : at + min(own.skip - block.start, block.y.size)] = np.nan
        if x.size:
            low, high, _ = self.scale.limits[:, :, None]
            np.clip(x, low - FAR_OUT * (high - low), high + FAR_OUT * (high - low), out=x)
        censored = censored & ~np.isnan(y) if censored.any() else NO_ROWS

        first = np.array(
            [own.start + block.start for own, block in zip(series, blocks, strict=True)]
        )
        positions = ranges(first, first + sizes)
        ages = np.abs(self.end - 1 - positions)
        calendars = np.array([placed.calendar for placed in series], dtype=np.int64)
        attributes = np.array([placed.attributes for placed in series])
        by_series = BySeries(attributes, units, np.empty((len(series), 0)), calendars)
        seasons = self._seasons_of(positions)
        for j, season in enumerate(self.seasons):
            if season.terms is not None:
                seasons[j] += 2 * calendars.repeat(sizes)
            if season.terms is not None and season.terms.knows_closures and y.size:
                records = [placed.record for placed in series]
                seasons[j] += after_closures(season.terms, records, blocks, first, calendars)
        stack = Stack(
            offsets,
            y,
            censored,
            closed,
            exposure,
            x,
            seasons,
            ages,
            by_series,
            self.legacy,
            self._pauses_after(positions),
        )
        if not self.seasonal_parts:
            return stack
        known = None
        if series[0].seasonal_means is not None:
            known = np.array([own.seasonal_means for own in series])
        return with_seasonal_parts(stack, self.cycles, self.seasonal_parts, known)

    def _seasons_of(self, positions: Ints) -> Ints:
        seasons = np.empty((len(self.seasons), positions.size), dtype=np.int64)
        if seasons.size:
            earliest, latest = int(positions.min()), int(positions.max())
            for j, season in enumerate(self.seasons):
                seasons[j] = season.of_rows(self.axis, earliest, latest + 1 - earliest)[
                    positions - earliest
                ]
        return seasons

    def _pauses_after(self, positions: Ints) -> Floats:
        if not (self.calendar and positions.size):
            return np.empty(0)
        earliest, latest = int(positions.min()), int(positions.max())
        pauses = pauses_after(self.axis, earliest, latest + 1 - earliest)
        return pauses[positions - earliest] if pauses.size else pauses

    def covariate_range(self, record: Record) -> CovariateRange:
        """That of all the series, around this one's means. Effects are capped far outside it."""
        ends, (terms, places) = np.zeros((2, record.means.size)), self.scale.places(record)
        means = record.means[terms]
        ends[:, terms] = means + self.scale.limits[:2, places] * self.scale.units(means, places)
        return CovariateRange(ends, is_capped=True)


def frame_of(
    series: Sequence[PlacedSeries],
    axis: Axis,
    seasons: tuple[Season, ...],
    held: Collection[str] = (),
) -> PanelFrame:
    records = [placed.record for placed in series]
    categories = categories_of([record.schema for record in records])
    return PanelFrame(axis, _end_of(series), seasons, common_scale(records, held), categories)


def _with_seasonal_parts(
    frame: PanelFrame, stacks: Sequence[Stack], held: Collection[str]
) -> PanelFrame:
    """A covariate whose effect is held has just the parts that are held too."""
    parts = []
    for k, name in enumerate(frame.scale.names):
        found = [] if f"x_{name}" in held else seasonal_parts(stacks, frame.cycles, k)
        options = (SeasonalPart(k, j) for j in range(len(frame.seasons)))
        parts += [part for part in options if part in found or frame.name_of(part) in held]
    return frame._replace(seasonal_parts=tuple(parts))


class Plan(NamedTuple):
    """The component models that are wanted."""

    structures: tuple[Structure, ...]  # the richest first
    periods: tuple[float, ...] | None  # None for those of the calendar
    fixed: Mapping[str, float]
    holidays: Sources | dict[Any, Sources] | None = None  # as from ``read_holidays``
    insists_on_changes: bool = False  # whether rows shorter than a day keep their change points

    def structures_on(self, axis: Axis) -> tuple[Structure, ...]:
        """Segments count their age in rows, and would take a few odd hours for a new level."""
        if self.insists_on_changes or not self.structures[0].calendar or short_rows(axis) is None:
            return self.structures
        return tuple(structure._replace(changes=False) for structure in self.structures)


class Pool(NamedTuple):
    frame: PanelFrame
    seasons: ProfilePrior
    priors: tuple[Prior, ...]
    weights: Floats  # of their models
    shares: dict[str, float]  # of the series that each kind of model suits; empty for a lone one

    @property
    def sweeps(self) -> int:
        return sweeps_for(self.seasons, alone=not self.shares, legacy=self.frame.legacy)

    @property
    def features(self) -> tuple[Feature, ...]:
        peers = self.priors[0].peers
        return () if peers is None else peers.features

    def training(self, series: Sequence[PlacedSeries]) -> Stack:
        return self.frame.stack(series, [placed.record.training for placed in series])

    def fit(self, stack: Stack) -> Fits:
        return fit_stack(stack, self.seasons, self.priors, self.sweeps)

    def only(self, model: int) -> "Pool":
        return self._replace(priors=(self.priors[model],), weights=np.ones(1))


def _fingerprint(series: PlacedSeries) -> tuple[Any, ...]:
    """A key that sorts series into an order that is as good as random, and theirs alone."""
    block = series.record.training
    counts = np.fmax(block.y, -1.0).tobytes()  # NaNs differ in their bits.
    covariates = zlib.crc32(block.x.tobytes())
    return (
        zlib.crc32(counts),
        zlib.adler32(counts),
        covariates,
        series.start,
        series.attributes.tolist(),
        series.calendar,
    )


def _sample(series: Sequence[PlacedSeries], n_rows: int) -> Sequence[PlacedSeries]:
    total = sum(placed.record.training.stop for placed in series)
    size = max(len(series) * n_rows // max(total, 1), _FEWEST_SERIES)
    if size >= len(series):
        return series
    return [series[i * len(series) // size] for i in range(size)]


def _stacks(frame: PanelFrame, series: Sequence[PlacedSeries]) -> list[Stack]:
    blocks = [placed.record.training for placed in series]
    parts = batches_of([block.y.size for block in blocks])
    return [frame.stack(series[part], blocks[part]) for part in parts]


def _levels(stack: Stack) -> Floats:
    """Each series' mean, with half a count more so that none is zero."""
    observed = ~np.isnan(stack.y)
    counts = stack.sums(np.where(observed, stack.y, 0.0))
    return (counts + 0.5) / np.maximum(stack.sums(observed * stack.exposure), 1.0)


def _end_of(series: Iterable[PlacedSeries]) -> int:
    return max(placed.start + placed.record.training.stop for placed in series)


def with_calendars(
    series: Mapping[Any, PlacedSeries], axis: Axis, plan: Plan, frame: PanelFrame | None = None
) -> tuple[dict[Any, PlacedSeries], tuple[EventCalendar, ...]]:
    """A plan's distinct calendars, or else a frame's; and the series that have one of those."""
    holidays = plan.holidays
    if holidays is None or (frame is not None and not isinstance(holidays, dict)):
        return dict(series), () if frame is None else frame.calendars
    years = years_kept(axis, _end_of(series.values()) if frame is None else frame.end)
    given = holidays if isinstance(holidays, dict) else dict.fromkeys(series, holidays)
    # Series that may join later need their calendars too.
    distinct = {id(given[key]): given[key] for key in (given if frame is None else series)}
    by_identity = {i: calendar_of(sources, years) for i, sources in distinct.items()}
    calendars = tuple(sorted(set(by_identity.values()))) if frame is None else frame.calendars
    if frame is None:
        check_any_event(calendars, years)
    numbers = {
        i: next((k for k, known in enumerate(calendars) if calendar.is_same(known)), None)
        for i, calendar in by_identity.items()
    }
    return {
        key: placed._replace(calendar=number)
        for key, placed in series.items()
        if (number := numbers[id(given[key])]) is not None
    }, calendars


def _frame_for(
    series: Sequence[PlacedSeries], axis: Axis, plan: Plan, calendars: tuple[EventCalendar, ...]
) -> PanelFrame:
    """The frame with all the cycles that a plan asks for, and that the series' rows can show."""
    calendar = plan.structures[0].calendar
    rows = range(min(placed.start + placed.skip for placed in series), _end_of(series))
    periods = default_periods(axis, calendar) if plan.periods is None else plan.periods
    seasons = seasons_for(axis, periods, len(rows), calendar)
    if calendar:
        seasons += drifts_of(seasons, axis, len(rows), rows.stop)
    seasons = with_calendar(seasons, axis, rows or range(rows.stop), calendars, calendar)
    for number, holidays in enumerate(calendars):
        of_calendar = [placed for placed in series if placed.calendar == number]
        if of_calendar:
            first = min(placed.start + placed.skip for placed in of_calendar)
            holidays.warn_of_training_rows(axis, first, _end_of(of_calendar))
    return frame_of(series, axis, seasons, plan.fixed)._replace(calendar=calendar)


def _without_idle_calendar(frame: PanelFrame, stacks: Sequence[Stack]) -> PanelFrame:
    """A regression that nobody asked for stays only if the counts follow it."""
    j = [season.name for season in frame.seasons].index(CALENDAR_NAME)
    terms = frame.seasons[j].terms
    assert terms is not None
    has_closures = any((stack.seasons[j] % 2).any() for stack in stacks)
    has_terms = terms.unit != DAYS or len(terms.terms) > 1 or has_closures
    prior = flat_prior(frame.cycles, np.zeros(len(frame.scale.names)))
    if has_terms and follows_calendar(stacks, prior, j):
        return frame
    return frame._replace(seasons=frame.seasons[:j] + frame.seasons[j + 1 :])


def learn_pool(
    series: Sequence[PlacedSeries],
    axis: Axis,
    plan: Plan,
    calendars: tuple[EventCalendar, ...],
    run: Run = in_turn,
    features: tuple[Feature, ...] = (),
) -> Pool:
    """What some series on a common axis share. It does not depend on their order."""
    series = sorted(series, key=_fingerprint)
    frame, structures = _frame_for(series, axis, plan, calendars), plan.structures_on(axis)
    sample = _sample(series, _ROWS_FOR_PRIORS)
    few = _stacks(frame, sample)
    if frame.has_working_days and CALENDAR_NAME not in plan.fixed:
        frame = _without_idle_calendar(frame, few)
        few = few if frame.has_working_days else _stacks(frame, sample)
    frame = _with_seasonal_parts(frame, few, plan.fixed)
    if frame.seasonal_parts:
        few = _stacks(frame, sample)
    levels = np.concatenate([_levels(stack) for stack in few])

    hyperpriors = [
        hyperprior_of(structure, frame.terms(), levels, plan.fixed, frame.days_per_row)
        for structure in structures
    ]
    effects = np.zeros(len(frame.covariate_terms()))
    if effects.size and frame.seasons:
        profiles = {season.name for season in frame.seasons}
        fixed = {name: value for name, value in plan.fixed.items() if name not in profiles}
        plain = hyperprior_of(
            structures[0], frame.covariate_terms(), levels, fixed, frame.days_per_row
        )
        n_covariates = len(frame.scale.names)  # The profiles take over from their seasonal parts.
        effects[:n_covariates] = rough_effects(few, plain, run)[:n_covariates]
    seasons = flat_prior(frame.cycles, effects)
    if len(series) == 1:
        priors = tuple(hyperprior.alone() for hyperprior in hyperpriors)
        return Pool(frame, seasons, priors, np.full(len(priors), 1.0 / len(priors)), {})
    many = _stacks(frame, _sample(series, _ROWS_FOR_PROFILES)) if frame.seasons or features else []
    return Pool(frame, *learn(many, few, seasons, hyperpriors, features, run))
