"""What the series of a panel share: calendar, covariates and priors. One series is a pool too."""

import zlib
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.workers import Run, batches_of, in_turn
from .._data.axis import Axis
from .._data.calendar_terms import DAYS
from .._data.events import EventCalendar, calendar_of, check_any_event, years_kept
from .._data.holiday_argument import Sources
from .._data.seasons import short_rows
from ..kernels.records import Floats
from .covariates import (
    SeasonalPart,
    seasonal_parts,
)
from .cycles import (
    CALENDAR_NAME,
    default_periods,
    drifts_of,
    seasons_for,
    with_calendar,
)
from .empirical_bayes import learn, rough_effects
from .estimation import StackFit, fit_stack
from .fitted_indices import sweeps_for
from .panel_frame import PanelFrame, PlacedSeries, end_of, frame_of
from .priors import Prior, Structure, hyperprior_of
from .process import Stack
from .random_effects import Feature
from .seasonal_indices import SeasonalPrior, flat_prior
from .shared_indices import follows_calendar

#: The panel's seasonal indices are learnt from at most about this many rows. The priors cost far
#: more for each row, and take the second number. Beyond those, more rows tell little, since the
#: series share their shocks.
_ROWS_FOR_INDICES, _ROWS_FOR_PRIORS = 2_000_000, 24_000
#: But either takes at least this many series, however long they are. A standard deviation between
#: series is then known to about a tenth.
_FEWEST_SERIES = 40


def _with_seasonal_parts(
    frame: PanelFrame, stacks: Sequence[Stack], held: Collection[str]
) -> PanelFrame:
    """The frame with a seasonal part for each cycle that a covariate follows.

    A part that is ``held`` is always included. A covariate whose effect is held gets no others.
    """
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
        """The structures to fit on an axis. In calendar time, short rows get no change points.

        Segments count their age in rows, and would take a few odd hours for a new level.
        """
        if self.insists_on_changes or not self.structures[0].calendar or short_rows(axis) is None:
            return self.structures
        return tuple(structure._replace(changes=False) for structure in self.structures)


class Pool(NamedTuple):
    """All that some series share, under which each of them can be fitted alone."""

    frame: PanelFrame
    seasons: SeasonalPrior
    priors: tuple[Prior, ...]  # one for each model that is averaged
    weights: Floats  # of those models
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

    def fit(self, stack: Stack) -> StackFit:
        return fit_stack(stack, self.seasons, self.priors, self.sweeps)

    def only(self, model: int) -> "Pool":
        return self._replace(priors=(self.priors[model],), weights=np.ones(1))


def _fingerprint(series: PlacedSeries) -> tuple[Any, ...]:
    """A key that sorts series as if at random, but by their data alone."""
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
    """Evenly spaced series that have about ``n_rows`` rows in all."""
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


def with_calendars(
    series: Mapping[Any, PlacedSeries], axis: Axis, plan: Plan, frame: PanelFrame | None = None
) -> tuple[dict[Any, PlacedSeries], tuple[EventCalendar, ...]]:
    """Number the series by their holiday calendars.

    Returns the series with their ``calendar`` set, and the distinct calendars. Those come from the
    plan, unless the series are joining a fitted ``frame``. A series whose calendar that frame lacks
    is left out of the result.
    """
    holidays = plan.holidays
    if holidays is None or (frame is not None and not isinstance(holidays, dict)):
        return dict(series), () if frame is None else frame.calendars
    years = years_kept(axis, end_of(series.values()) if frame is None else frame.end)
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
    rows = range(min(placed.start + placed.skip for placed in series), end_of(series))
    periods = default_periods(axis, calendar) if plan.periods is None else plan.periods
    seasons = seasons_for(axis, periods, len(rows), calendar)
    if calendar:
        seasons += drifts_of(seasons, axis, len(rows), rows.stop)
    seasons = with_calendar(seasons, axis, rows or range(rows.stop), calendars, calendar)
    for number, holidays in enumerate(calendars):
        of_calendar = [placed for placed in series if placed.calendar == number]
        if of_calendar:
            first = min(placed.start + placed.skip for placed in of_calendar)
            holidays.warn_of_training_rows(axis, first, end_of(of_calendar))
    return frame_of(series, axis, seasons, plan.fixed)._replace(calendar=calendar)


def _without_idle_calendar(frame: PanelFrame, stacks: Sequence[Stack]) -> PanelFrame:
    """Drop the regression on working days, unless the counts follow it. Nobody asked for it."""
    j = [season.name for season in frame.seasons].index(CALENDAR_NAME)
    terms = frame.seasons[j].terms
    assert terms is not None
    # An odd cell is a day after a closure, as ``CalendarTerms`` numbers them.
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
    """Learn what some series on a common axis share. It does not depend on their order.

    The frame comes first, with its cycles and the covariates' seasonal parts. The covariates'
    effects are then estimated roughly, so that the seasonal indices do not absorb them. A lone
    series keeps all the plan's models, under their default priors. A panel learns its indices, one
    model and that model's prior from samples of its series.
    """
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
        index_names = {season.name for season in frame.seasons}
        fixed = {name: value for name, value in plan.fixed.items() if name not in index_names}
        plain = hyperprior_of(
            structures[0], frame.covariate_terms(), levels, fixed, frame.days_per_row
        )
        n_covariates = len(frame.scale.names)  # The indices take over from their seasonal parts.
        effects[:n_covariates] = rough_effects(few, plain, run)[:n_covariates]
    seasons = flat_prior(frame.cycles, effects)
    if len(series) == 1:
        priors = tuple(hyperprior.alone() for hyperprior in hyperpriors)
        return Pool(frame, seasons, priors, np.full(len(priors), 1.0 / len(priors)), {})
    many = _stacks(frame, _sample(series, _ROWS_FOR_INDICES)) if frame.seasons or features else []
    return Pool(frame, *learn(many, few, seasons, hyperpriors, features, run))
