"""From a coupled model's arguments and a table of counts to its structure and inputs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import eval_legendre

from .. import _limits as limits
from .._core.zero_forms import ZeroLink, python_zeros
from .._data.axis import Axis
from .._data.calendar_terms import CalendarTerms
from .._data.counts import first_labels
from .._data.covariates import Schema
from .._data.data import Data, fields_of
from .._data.holiday_calendar import CALENDAR_KEYS, HolidayCalendar
from .._data.roles import Block, join
from .._data.row_days import weeks_from_christmas
from .._data.saved_calendar import plain_terms, restore_terms
from .._data.seasons import WEEKS_PER_YEAR, fourier, fourier_names, season_times
from .._data.time_labels import as_labels
from ..kernels import records
from ..kernels.coupled import ENDEMIC
from ..kernels.records import Bools, Floats
from .neighbours import Links
from .structure import CalledZeros, CoupledInputs, CoupledStructure, LinkedZeros, ZeroRows
from .waves import GROWTH, OF_TOTAL, OUTBREAK, SATURATION, SLOW_GROWTH, TotalSmoothers

PARTS = ("endemic", "own", "spread")
POOLINGS = ("shared", "shrunk", "own")
#: The kinds of term, apart from those in ``waves``. A WAVE is a sine or a cosine of the season.
INTERCEPT, WAVE, TREND, COLUMN, POPULATION = "intercept", "wave", "trend", "column", "population"
HOLIDAYS, YEAR_END, DRIFT = "holidays", "year_end", "drift"
#: The weeks at the turn of the year, by their distance from that of Christmas Day.
_YEAR_END_WEEKS = {"before_christmas": -1, "christmas": 0, "new_year": 1, "after_new_year": 2}
#: The lowest log factor of a holiday that the next row makes up for. A count that was cut to below
#: a twentieth, about exp(-3), is as good as 0, and no factor could undo that.
_DEEPEST_UNDONE = -3.0
#: A drift is a polynomial of this degree, which leaves room for a rise and a fall but not for
#: single waves.
_DRIFT_DEGREE = 3

#: The peak memory of a fit with few terms, as measured.
_BYTES_PER_COUNT = 600


class CountTable(NamedTuple):
    """The counts and covariates of all series, from the first row on."""

    axis: Axis
    series: Sequence[Any]
    schema: Schema
    y: Floats  # (series, rows)
    x: Floats  # (1 or series, rows, covariates)
    exposure_term: int | None = None  # Rows in which it is 0 are closed, and their y is NaN.

    @classmethod
    def of(cls, data: Data, blocks: Sequence[Block]) -> "CountTable":
        """From a block for each series. All blocks cover the same rows, from the first on."""
        x = [block.x for block in blocks]
        is_shared = all(other is x[0] or np.array_equal(other, x[0]) for other in x)
        axis, schema, roles = data.record[:3]
        y = np.array([roles.open_counts(block) for block in blocks])
        return cls(axis, data.keys, schema, y, np.array(x[:1] if is_shared else x), roles.exposure)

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

    @property
    def exposure(self) -> Floats:
        """As (series, rows); 1 if there is none."""
        values = 1.0 if self.exposure_term is None else self.x[:, :, self.exposure_term]
        return np.broadcast_to(values, self.y.shape)

    @property
    def closed(self) -> Bools:
        return self.exposure == 0.0

    @property
    def rows_per_week(self) -> float:
        """0 for rows without dates."""
        return self.axis.steps_per_year() / WEEKS_PER_YEAR if self.axis.dated else 0.0

    def n_same_rows(self, other: "CountTable") -> int:
        """How many of the first rows the two have in common."""
        n = min(self.size, other.size)
        y, other_y = self.y[:, :n], other.y[:, :n]
        is_same = ((y == other_y) | (np.isnan(y) & np.isnan(other_y))).all(axis=0)
        is_same &= (self.x[:, :n] == other.x[:, :n]).all(axis=(0, 2))
        return int(np.append(is_same, False).argmin())

    def usual_exposure(self) -> Floats:
        """Each series' median in its observed rows, or else the panel's, as (series, 1)."""
        seen = ~np.isnan(self.y)
        overall = np.median(self.exposure[seen])
        pairs = zip(self.exposure, seen, strict=True)
        return np.array(
            [[np.median(values[rows]) if rows.any() else overall] for values, rows in pairs]
        )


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
    saturation: bool
    year_end: bool
    drift: bool
    outbreak: bool


class Term(NamedTuple):
    """A regressor in the log of a part's factor. The solver sees (value - centre) / scale.

    ``source`` holds what its kind needs to work out its values:

    - for WAVE, the period, the harmonic and the name of the sine or cosine;
    - for COLUMN, its position among the covariates;
    - for HOLIDAYS, the lag;
    - for YEAR_END, the week, counted from that of Christmas;
    - for DRIFT, the degree of its Legendre polynomial and the number of training rows.
    """

    name: str
    part: int
    kind: str
    pooling: str
    source: tuple[Any, ...] = ()
    lacking: tuple[int, ...] = ()  # the series that do not have it
    centre: float = 0.0
    scale: float = 1.0


class HolidayEffects(NamedTuple):
    """The log factor of each term of a calendar, as the total of all series shows it."""

    calendar: CalendarTerms | HolidayCalendar  # the second in models saved before format 10
    log_factors: Floats

    def of_rows(self, table: CountTable, lag: int) -> Floats:
        """The log factor of the row ``lag`` before each of the table's, as (1, rows)."""
        if isinstance(self.calendar, HolidayCalendar):
            return self.log_factors[self.calendar.cells(table.axis, -lag, table.size)][None]
        design = self.calendar.design(self.calendar.cells(-lag, table.size))
        coefficients, owners = self.log_factors[None], np.zeros(table.size, dtype=np.int64)
        borrowed = design.borrowed_values(coefficients, owners)
        logs = design.log_factors(coefficients, owners, borrowed)
        return (np.maximum(logs, _DEEPEST_UNDONE) if lag else logs)[None]

    def warn_if_ended(self, axis: Axis, position: int) -> None:
        if isinstance(self.calendar, HolidayCalendar):
            self.calendar.warn_if_ended(axis, position)
        else:
            self.calendar.calendars[0].warn_if_ended(axis, position)

    def to_state(self) -> dict[str, Any]:
        if isinstance(self.calendar, HolidayCalendar):
            return {
                "calendar": fields_of(self.calendar, CALENDAR_KEYS),
                "log_factors": self.log_factors,
            }
        return {"terms": plain_terms(self.calendar), "log_factors": self.log_factors}

    @classmethod
    def from_state(cls, state: dict[str, Any], axis: Axis) -> "HolidayEffects":
        if "calendar" in state:
            return cls(HolidayCalendar(**state["calendar"]), state["log_factors"])
        return cls(restore_terms(state["terms"], axis), state["log_factors"])


def _values(term: Term, table: CountTable, sizes: Floats) -> Floats:
    """A term's unscaled values, as (1 or series, 1 or rows).

    Time runs from 0 at the first row, as in hhh4. A term that follows the total is 0 here, until
    ``with_past`` fills it in.
    """
    if term.kind == WAVE:
        period, harmonic, name = term.source
        times = season_times(table.axis, 0, table.size, period) - 1
        wave = fourier(times, period, harmonic)[[fourier_names(period, harmonic).index(name)]]
        return (
            wave * ~np.isin(np.arange(sizes.size), term.lacking)[:, None] if term.lacking else wave
        )
    if term.kind == TREND:
        return np.arange(table.size, dtype=float)[None]
    if term.kind == DRIFT:  # It stays where it was at the end of the training rows.
        k, n_rows = term.source
        return eval_legendre(k, np.minimum(2.0 * np.arange(table.size) / n_rows - 1.0, 1.0))[None]
    if term.kind == YEAR_END:
        return (weeks_from_christmas(table.axis, table.size) == term.source[0]).astype(float)[None]
    if term.kind == COLUMN:
        return table.x[:, :, term.source[0]]
    if term.kind == POPULATION:
        return np.log(sizes)[:, None]
    return np.full((1, 1), float(term.kind == INTERCEPT))


def _waves(part: int, plan: PartPlan, table: CountTable) -> Iterator[Term]:
    """A part's seasonal terms: a sine and a cosine for each harmonic of each period."""
    by_series = plan.harmonics_by_series
    if by_series is not None and (mismatched := list(set(by_series) ^ set(table.series))):
        raise ValueError(
            f"harmonics and y differ in the series {first_labels(mismatched)}. Give a number for "
            "each of y's series."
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


def _year_end(part: int, table: CountTable) -> list[Term]:
    """A term for each week at the turn of the year that the table holds.

    There are none if its rows have no dates, or are much longer than a week.
    """
    if round(table.rows_per_week) < 1:
        return []
    weeks = weeks_from_christmas(table.axis, table.size)
    return [
        Term(name, part, YEAR_END, "shared", (week,))
        for name, week in _YEAR_END_WEEKS.items()
        if week in weeks
    ]


def covariate_positions(schema: Schema, columns: Any, argument: str) -> list[int]:
    """Where some columns of X lie in the matrix of covariates."""
    sources = dict.fromkeys(schema.find(column, argument) for column in as_labels(columns))
    return [
        j for wanted in sources for j, (source, _) in enumerate(schema.terms()) if source == wanted
    ]


def terms_of(
    part: int, plan: PartPlan, table: CountTable, sizes: Floats, has_holidays: bool
) -> list[Term]:
    """A part's terms, of which the intercept is the first.

    The trend, the covariates and the population are standardised on ``table``, the training rows,
    so that one prior suits them all. ``sizes`` are the series' shares of the population.
    """
    effects = [Term("trend", part, TREND, plan.effects)] if plan.trend else []
    names = [name for _, name in table.schema.terms()]
    for j in covariate_positions(table.schema, plan.columns, f"{PARTS[part]}'s columns"):
        effects.append(Term(f"x_{names[j]}", part, COLUMN, plan.effects, (j,)))
    if plan.population == "power":
        effects.append(Term("population", part, POPULATION, "shared"))

    terms = [Term("intercept", part, INTERCEPT, plan.intercept), *_waves(part, plan, table)]
    for term in effects:
        values = _values(term, table, sizes)
        # If the slopes differ by series, centring would change the meaning of a common intercept.
        may_centre = term.pooling == "shared" or plan.intercept != "shared"
        centre = float(values.mean()) if may_centre else 0.0
        varies = bool(np.ptp(values))
        terms.append(term._replace(centre=centre, scale=float(values.std()) if varies else 1.0))
    if has_holidays:
        terms.append(Term("holidays", part, HOLIDAYS, "shared", (0,)))
    if has_holidays and part != ENDEMIC:  # What a holiday did to the last count does not carry on.
        terms.append(Term("after_holidays", part, HOLIDAYS, "shared", (1,)))
    if plan.drift:
        ks = range(1, _DRIFT_DEGREE + 1)
        terms += [Term(f"drift_{k}", part, DRIFT, "shared", (k, table.size)) for k in ks]
    if plan.year_end:
        terms += _year_end(part, table)
    if plan.growth:
        terms += [Term(kind, part, kind, "shared") for kind in (GROWTH, SLOW_GROWTH)]
    if plan.saturation:
        terms.append(Term(SATURATION, part, SATURATION, "shared"))
    if plan.outbreak:
        terms.append(Term(OUTBREAK, part, OUTBREAK, "shared"))
    return [term._replace(name=f"{PARTS[part]}_{term.name}") for term in terms]


@dataclass(frozen=True)
class CoupledDesign:
    """All that a coupled model takes from its arguments and its training rows, but the estimates.

    ``terms`` are in the order of theta. ``sizes`` are the series' shares of the population, and
    ``links`` is None if each series receives the mean of all the others.
    """

    terms: tuple[Term, ...]
    offset_parts: tuple[int, ...]  # those that are proportional to the population
    sizes: Floats
    links: Links | None
    family: str
    zero_form: Any
    schema: Schema
    holidays: HolidayEffects | None = None
    smoothers: TotalSmoothers = field(default_factory=TotalSmoothers)
    usual_exposure: Floats | float = 1.0  # (series, 1)
    robust: bool = False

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
            wave_terms=tuple(
                {k: kind for k, kind in enumerate(of_part) if kind in OF_TOTAL} for of_part in kinds
            ),
            smoothers=self.smoothers,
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
        limits.within_cells("Counts times terms", n_counts * len(self.terms), remedy)
        limits.room_for("The number of counts", n_counts, _BYTES_PER_COUNT, remedy)

    def relative_exposure(self, table: CountTable) -> Floats:
        """The exposure over each series' usual one, as (series, rows); 1 in closed rows."""
        return np.where(table.closed, 1.0, table.exposure / self.usual_exposure)

    def rows(self, table: CountTable) -> CoupledInputs:
        """The designs, offsets and zero form on a table's rows."""
        self.check_size(table.y.size)
        designs = {}
        for part, at in self.structure.parts.items():
            values = [self._values(term, table) for term in self.terms[at]]
            shape = max(map(len, values)), table.size
            designs[part] = np.empty((shape[0], len(values), shape[1]))
            for k, value in enumerate(values):
                designs[part][:, k] = value
        offsets = np.zeros((len(PARTS), self.sizes.size, 1))
        offsets[list(self.offset_parts)] = np.log(self.sizes)[:, None]
        exposure = self.relative_exposure(table)
        if table.exposure_term is not None:
            offsets = np.ascontiguousarray(offsets + np.log(exposure))
        return CoupledInputs(table.y, designs, offsets, self._zeros(table), exposure)

    def _zeros(self, table: CountTable) -> ZeroRows | None:
        """The zero form on a table's rows: a design if it is linear or logistic, else calls."""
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
