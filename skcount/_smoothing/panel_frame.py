"""The calendar and covariates that series have in common, and their rows stacked under those."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._core.workers import ranges
from .._data.axis import Axis
from .._data.closures import after_closures
from .._data.events import EventCalendar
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
    with_seasonal_parts,
)
from .cycles import (
    CALENDAR_NAME,
    HOLIDAYS,
    Cycle,
    Season,
)
from .priors import PriorTerm
from .process import BySeries, Stack


class PlacedSeries(NamedTuple):
    """A record, and its place among others."""

    record: Record
    start: int  # the position of its first row on the frame's axis
    skip: int  # how many of its first rows are left out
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
    is_stratified: bool = True  # as for a ``Batch``

    @property
    def days_per_row(self) -> float:
        """How far a row ages the smoothers: 1, unless it is a part of a day in calendar time."""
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
        """The covariates and their seasonal parts. One that never changes has no effect to fit."""
        usual = self.scale.limits[2]
        names = [f"x_{name}" for name in self.scale.names]
        terms = list(map(PriorTerm, names, np.where(usual > 0.0, usual, np.inf).tolist()))
        return terms + [
            terms[part.covariate]._replace(name=self.name_of(part)) for part in self.seasonal_parts
        ]

    def name_of(self, part: SeasonalPart) -> str:
        return f"{self.seasons[part.cycle].name}_x_{self.scale.names[part.covariate]}"

    def terms(self) -> list[PriorTerm]:
        """All the terms of the log scale, in the order of theta."""
        indices = [PriorTerm(season.name, is_held=season.is_held) for season in self.seasons]
        return self.covariate_terms() + indices

    def stack(self, series: Sequence[PlacedSeries], blocks: Sequence[Block]) -> Stack:
        """Lay one block of rows of each series end to end.

        Covariates are centred on each series' mean, put on the common scale, and capped far outside
        the training range. One that a series lacks stays at its mean. Closed and skipped rows
        become missing counts.
        """
        sizes = np.array([block.y.size for block in blocks], dtype=np.int64)
        offsets = np.append(0, np.cumsum(sizes))
        y = np.concatenate([block.y for block in blocks])
        (closed, censored), exposure = np.zeros((2, y.size), dtype=bool), np.ones(y.size)
        x = np.zeros((len(self.scale.names), y.size))
        units = np.ones((len(series), len(x)))
        for i, (placed, block) in enumerate(zip(series, blocks, strict=True)):
            at, record, roles = offsets[i], placed.record, placed.record.roles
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
            if placed.skip > block.start:
                y[at : at + min(placed.skip - block.start, block.y.size)] = np.nan
        if x.size:
            low, high, _ = self.scale.limits[:, :, None]
            np.clip(x, low - FAR_OUT * (high - low), high + FAR_OUT * (high - low), out=x)
        censored = censored & ~np.isnan(y) if censored.any() else NO_ROWS

        first = np.array(
            [placed.start + block.start for placed, block in zip(series, blocks, strict=True)]
        )
        positions = ranges(first, first + sizes)
        ages = np.abs(self.end - 1 - positions)
        calendars = np.array([placed.calendar for placed in series], dtype=np.int64)
        attributes = np.array([placed.attributes for placed in series])
        by_series = BySeries(attributes, units, np.empty((len(series), 0)), calendars)
        seasons = self._seasons_of(positions)
        for j, season in enumerate(self.seasons):
            # A regression's cell also tells the series' calendar, and whether a closure came
            # before. ``CalendarTerms`` describes that numbering.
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
            self.is_stratified,
        )
        if not self.seasonal_parts:
            return stack
        known = None
        if series[0].seasonal_means is not None:
            known = np.array([placed.seasonal_means for placed in series])
        return with_seasonal_parts(stack, self.cycles, self.seasonal_parts, known)

    def _seasons_of(self, positions: Ints) -> Ints:
        seasons = np.empty((len(self.seasons), positions.size), dtype=np.int64)
        if seasons.size:
            earliest, latest = int(positions.min()), int(positions.max())
            rows = positions - earliest
            for j, season in enumerate(self.seasons):
                of_rows = season.of_rows(self.axis, earliest, latest + 1 - earliest)
                of_rows.take(rows, out=seasons[j])
        return seasons

    def _pauses_after(self, positions: Ints) -> Floats:
        if not (self.calendar and positions.size):
            return np.empty(0)
        earliest, latest = int(positions.min()), int(positions.max())
        pauses = pauses_after(self.axis, earliest, latest + 1 - earliest)
        return pauses[positions - earliest] if pauses.size else pauses

    def covariate_range(self, record: Record) -> CovariateRange:
        """The range of all the series' covariates, around this one's means."""
        ends, (terms, places) = np.zeros((2, record.means.size)), self.scale.places(record)
        means = record.means[terms]
        ends[:, terms] = means + self.scale.limits[:2, places] * self.scale.units(means, places)
        return CovariateRange(ends, is_capped=True)


def end_of(series: Iterable[PlacedSeries]) -> int:
    return max(placed.start + placed.record.training.stop for placed in series)


def frame_of(
    series: Sequence[PlacedSeries],
    axis: Axis,
    seasons: tuple[Season, ...],
    held: Collection[str] = (),
) -> PanelFrame:
    records = [placed.record for placed in series]
    categories = categories_of([record.schema for record in records])
    return PanelFrame(axis, end_of(series), seasons, common_scale(records, held), categories)
