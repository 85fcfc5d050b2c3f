"""From a coupled model's arguments and a table of counts to its structure and inputs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .. import _limits as limits
from .._core.zero_forms import ZeroLink, python_zeros
from .._data.axis import Axis
from .._data.counts import first_labels
from .._data.covariates import Schema
from .._data.data import Data
from .._data.holiday_calendar import HolidayCalendar
from .._data.roles import Block, join
from .._data.seasons import fourier, fourier_names, season_times
from .._data.time_labels import as_labels
from ..kernels import records
from ..kernels.records import Floats
from .neighbours import Links
from .structure import ENDEMIC, CalledZeros, CoupledInputs, CoupledStructure, LinkedZeros, ZeroRows

PARTS = ("endemic", "own", "spread")
POOLINGS = ("shared", "shrunk", "own")
INTERCEPT, WAVE, TREND, COLUMN, POPULATION, GROWTH = (
    "intercept",
    "wave",
    "trend",
    "column",
    "population",
    "growth",
)
HOLIDAYS = "holidays"


class CountTable(NamedTuple):
    axis: Axis
    series: Sequence[Any]
    schema: Schema
    y: Floats  # (series, rows)
    x: Floats  # (1 or series, rows, covariates)

    @classmethod
    def of(cls, data: Data, blocks: Sequence[Block]) -> "CountTable":
        """From each series' rows, which are the same and start with the first."""
        x = [block.x for block in blocks]
        is_shared = all(other is x[0] or np.array_equal(other, x[0]) for other in x)
        y = np.array([block.y for block in blocks])
        return cls(
            data.record.axis, data.keys, data.record.schema, y, np.array(x[:1] if is_shared else x)
        )

    @classmethod
    def through(
        cls, data: Data, new: Sequence[Block] = (), stop: int | None = None
    ) -> "CountTable":
        """The known rows and any new ones, up to a position."""
        later = [[block] for block in new] or [[]] * len(data.keys)
        blocks = [
            join([*record.blocks, *more]) for record, more in zip(data.records, later, strict=True)
        ]
        return cls.of(
            data, blocks if stop is None else [block.between(0, stop) for block in blocks]
        )

    @property
    def size(self) -> int:
        return self.y.shape[1]


class PartPlan(NamedTuple):
    """The checked arguments of a ``Part``."""

    harmonics: dict[float, int]  # by period
    harmonics_by_series: dict[Any, int] | None
    trend: bool
    columns: Any
    population: str | None
    growth: bool
    intercept: str
    seasons: str
    effects: str


class Term(NamedTuple):
    """A term of a part's log. The solver sees (value - centre) / scale."""

    name: str
    part: int
    kind: str
    pooling: str
    source: tuple[Any, ...] = ()  # a wave's period, harmonic and name; a column; or a lag
    lacking: tuple[int, ...] = ()  # the series that do not have it
    centre: float = 0.0
    scale: float = 1.0


class HolidayEffects(NamedTuple):
    """The log factor of each cell of a calendar, as the total of all series shows it."""

    calendar: HolidayCalendar
    log_factors: Floats

    def of_rows(self, table: CountTable, lag: int) -> Floats:
        return self.log_factors[self.calendar.cells(table.axis, -lag, table.size)][None]


def _values(term: Term, table: CountTable, sizes: Floats) -> Floats:
    """As (1 or series, 1 or rows). Time runs from 0 at the first row, as in hhh4."""
    if term.kind == WAVE:
        period, harmonic, name = term.source
        times = season_times(table.axis, 0, table.size, period) - 1
        wave = fourier(times, period, harmonic)[[fourier_names(period, harmonic).index(name)]]
        return (
            wave * ~np.isin(np.arange(sizes.size), term.lacking)[:, None] if term.lacking else wave
        )
    if term.kind == TREND:
        return np.arange(table.size, dtype=float)[None]
    if term.kind == COLUMN:
        return table.x[:, :, term.source[0]]
    if term.kind == POPULATION:
        return np.log(sizes)[:, None]
    return np.full((1, 1), float(term.kind == INTERCEPT))


def _waves(part: int, plan: PartPlan, table: CountTable) -> Iterator[Term]:
    by_series = plan.harmonics_by_series
    if by_series is not None and (odd := list(set(by_series) ^ set(table.series))):
        raise ValueError(
            f"harmonics and y differ in the series {first_labels(odd)}. Give a number for each of "
            "y's series."
        )
    for period, harmonics in plan.harmonics.items():
        for name in fourier_names(period, harmonics) if harmonics else ():
            k, lacking = int(name.partition("_")[2]), []
            if by_series is not None:
                lacking = [i for i, key in enumerate(table.series) if by_series[key] < k]
            source = period, k, name
            yield Term(
                f"season_{period:g}_{name}", part, WAVE, plan.seasons, source, tuple(lacking)
            )


def covariate_positions(schema: Schema, columns: Any, argument: str) -> list[int]:
    """Where some columns of X lie in the matrix of covariates."""
    sources = dict.fromkeys(schema.find(column, argument) for column in as_labels(columns))
    return [j for own in sources for j, (source, _) in enumerate(schema.terms()) if source == own]


def terms_of(
    part: int, plan: PartPlan, table: CountTable, sizes: Floats, has_holidays: bool
) -> list[Term]:
    """A part's terms, scaled on a table of training rows."""
    effects = [Term("trend", part, TREND, plan.effects)] if plan.trend else []
    names = [name for _, name in table.schema.terms()]
    for j in covariate_positions(table.schema, plan.columns, f"{PARTS[part]}'s columns"):
        effects.append(Term(f"x_{names[j]}", part, COLUMN, plan.effects, (j,)))
    if plan.population == "power":
        effects.append(Term("population", part, POPULATION, "shared"))

    terms = [Term("intercept", part, INTERCEPT, plan.intercept), *_waves(part, plan, table)]
    for term in effects:
        values = _values(term, table, sizes)
        # Centring a slope of each series' own would move an intercept that they are to share.
        may_centre = term.pooling == "shared" or plan.intercept != "shared"
        centre = float(values.mean()) if may_centre else 0.0
        varies = bool(np.ptp(values))
        terms.append(term._replace(centre=centre, scale=float(values.std()) if varies else 1.0))
    if has_holidays:
        terms.append(Term("holidays", part, HOLIDAYS, "shared", (0,)))
    if has_holidays and part != ENDEMIC:  # What a holiday did to the last count does not carry on.
        terms.append(Term("after_holidays", part, HOLIDAYS, "shared", (1,)))
    if plan.growth:
        terms.append(Term("growth", part, GROWTH, "shared"))
    return [term._replace(name=f"{PARTS[part]}_{term.name}") for term in terms]


@dataclass(frozen=True)
class CoupledDesign:
    terms: tuple[Term, ...]
    offset_parts: tuple[int, ...]  # those that are proportional to the population
    sizes: Floats
    links: Links | None
    family: str
    zero_form: Any
    schema: Schema
    holidays: HolidayEffects | None = None

    def _values(self, term: Term, table: CountTable) -> Floats:
        if self.holidays is not None and term.kind == HOLIDAYS:
            return self.holidays.of_rows(table, lag=term.source[0])
        return (_values(term, table, self.sizes) - term.centre) / term.scale

    @cached_property
    def _zero_terms(self) -> list[int]:
        columns = list(self.zero_form.required_columns())
        return covariate_positions(self.schema, columns, "zero_inflation")

    @cached_property
    def zero_link(self) -> ZeroLink | None:
        if self.zero_form is None:
            return None
        names = [name for _, name in self.schema.terms()]
        link: ZeroLink = self.zero_form.__skcount_link__([names[j] for j in self._zero_terms])
        return link

    @cached_property
    def structure(self) -> CoupledStructure:
        kinds = [[term.kind for term in self.terms if term.part == part] for part in range(3)]
        zeros = None if self.zero_link is None else self.zero_link.spec
        return CoupledStructure(
            family=self.family,
            hurdle=zeros is not None and zeros.hurdle,
            n_terms=tuple(map(len, kinds)),
            has_growth=tuple(GROWTH in kind for kind in kinds),
            n_zeros=0 if zeros is None else len(zeros.names),
            longest_run=0 if zeros is None else zeros.longest_run,
            links=self.links,
        )

    @property
    def names(self) -> list[str]:
        zeros = () if self.zero_link is None else self.zero_link.spec.names
        others = "memory", "decay", "dispersion", "clumping"
        return [*(term.name for term in self.terms), *others, *zeros]

    @cached_property
    def unscale(self) -> Floats:
        """The matrix that turns theta into the coefficients of the terms as they were given."""
        matrix = np.eye(self.structure.size)
        for k, term in enumerate(self.terms):
            matrix[k, k] = 1.0 / term.scale
            matrix[self.structure.parts[term.part].start, k] -= term.centre / term.scale
        return matrix

    def check_size(self, n_counts: int) -> None:
        remedy = "Use fewer rows, series or terms."
        limits.within("Counts times terms", n_counts * len(self.terms), limits.MAX_CELLS, remedy)

    def rows(self, table: CountTable) -> CoupledInputs:
        self.check_size(table.y.size)
        designs = {}
        for part, at in self.structure.parts.items():
            values = [self._values(term, table) for term in self.terms[at]]
            shape = max(map(len, values)), table.size
            designs[part] = np.stack([np.broadcast_to(value, shape) for value in values], axis=1)
        offsets = np.zeros((len(PARTS), self.sizes.size, 1))
        offsets[list(self.offset_parts)] = np.log(self.sizes)[:, None]
        return CoupledInputs(table.y, designs, offsets, self._zeros(table))

    def _zeros(self, table: CountTable) -> ZeroRows | None:
        link = self.zero_link
        if link is None:
            return None
        covariates = (table.x if self._zero_terms else table.x[:1])[:, :, self._zero_terms]
        times = season_times(table.axis, 0, table.size, link.period)
        labels = table.axis.labels(0, table.size)
        if link.design is not None and link.spec.link in (records.LINEAR, records.LOGISTIC):
            designs = [link.design(times, covariate, labels) for covariate in covariates]
            return LinkedZeros(link.spec.link, np.array(designs))
        names = [self.schema.terms()[j][1] for j in self._zero_terms]
        forms = [
            python_zeros(self.zero_form, times, covariate, labels, names)
            for covariate in covariates
        ]
        return CalledZeros(forms, np.array(link.spec.bounds).T)
