"""A regression on the calendar: its terms, and their sparse values on any rows."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from ..kernels.records import Bools, Floats, Ints
from ..kernels.seasonal_indices import N_FOLDS
from .axis import Axis
from .calendar_regressors import (
    AFTER_CLOSURE,
    BLOCKS,
    Regressor,
    Term,
    by_day,
    by_hour,
    by_period,
    follows_closure,
)
from .events import EventCalendar
from .row_days import days_of, months_of, row_edges
from .seasons import WEEKS_PER_YEAR

#: What a regression explains: whole days, the shape of their hours, or rows longer than a day.
DAYS, HOURS, PERIODS = "days", "hours", "periods"
#: The terms of these blocks are kept even if they never vary, so a regression is never empty.
_ALWAYS_KEPT = ("working days", "kind", "hour")
#: These blocks mark the rows that hold an event.
_ON_DATE = ("kind", "name", "name in row", "hour")
#: A term whose range is below this is constant but for rounding. Only its order of magnitude
#: matters.
_CONSTANT = 1e-9
#: A leap year, so that this many days cover any year ahead.
_DAYS_PER_YEAR = 366


class Entries(NamedTuple):
    """A sparse matrix, with the fields of SciPy's ``coo_array``, which takes far longer to make."""

    row: Ints
    col: Ints
    data: Floats
    shape: tuple[int, int]

    @classmethod
    def of_rows(cls, matrix: csr_array, rows: Ints) -> "Entries":
        """The entries of ``matrix[rows]``. A row may be chosen more than once."""
        firsts = matrix.indptr[rows]
        sizes = matrix.indptr[rows + 1] - firsts
        row = np.repeat(np.arange(rows.size), sizes)
        at = np.arange(row.size) + (firsts - np.cumsum(sizes) + sizes)[row]
        return cls(row, matrix.indices[at], matrix.data[at], (rows.size, matrix.shape[1]))


class Design(NamedTuple):
    """The design matrix of some rows, which may belong to several series.

    In the methods, ``owners[t]`` says which row of a table of coefficients applies to row t.
    """

    values: Entries  # (rows, terms)
    #: For the position of each borrowed term, its weights as (rows, lenders). The lenders are the
    #: terms, or for hours the seasons of the week.
    borrowed: dict[int, Entries]

    def borrowed_values(self, lenders: Floats, owners: Ints) -> Floats:
        """The values of the borrowed terms, as (terms, rows), given the lenders' log effects."""
        values = [_products(weights, lenders, owners) for weights in self.borrowed.values()]
        return np.reshape(values, (len(self.borrowed), owners.size))

    def log_factors(self, coefficients: Floats, owners: Ints, borrowed: Floats) -> Floats:
        """Each row's calendar effect on the log scale. ``borrowed`` is ``borrowed_values``."""
        logs = _products(self.values, coefficients, owners)
        for position, values in zip(self.borrowed, borrowed, strict=True):
            logs += coefficients[owners, position] * values
        return logs


def _products(matrix: Entries, tables: Floats, owners: Ints) -> Floats:
    """For each row t of the matrix, its dot product with ``tables[owners[t]]``."""
    products = matrix.data * tables[owners[matrix.row], matrix.col]
    return np.bincount(matrix.row, products, owners.size).astype(float)


def _sparse(entries: Sequence[tuple[Ints, Any, Any]], shape: tuple[int, int]) -> csr_array:
    """A matrix from triples of rows, columns and values. Entries in one place add up."""
    if not entries:
        return csr_array(shape)
    rows, columns, values = (
        np.concatenate(part)
        for part in zip(*(np.broadcast_arrays(*entry) for entry in entries), strict=True)
    )
    return csr_array((values.astype(float), (rows, columns)), shape=shape)


class _Table(NamedTuple):
    """The regressors of the times from ``start`` to ``stop``, for each variant in turn."""

    start: int
    stop: int
    values: csr_array
    borrowed: dict[int, csr_array]


@dataclass(frozen=True, eq=False)
class CalendarTerms:
    """The terms of a regression on the calendar, which can give their values on any rows.

    A row's values depend only on its time and its *variant*. The time is the number of its day for
    the unit ``DAYS``, and otherwise its position on the axis. The variant is twice the number of
    its series' calendar, plus 1 if the row follows a closure that the series' counts show. One
    integer, the row's *cell*, holds both: ``time * n_variants + variant``. Series can then share
    one table of values.
    """

    axis: Axis
    unit: str
    calendars: tuple[EventCalendar, ...]
    is_named: bool  # whether the user gave the calendars
    working_days: bool  # whether it has the terms that need no holidays
    week: int = 0  # as for ``by_hour``
    terms: tuple[Term, ...] = ()
    centres: tuple[float, ...] = ()  # what is subtracted from each term's values
    _tables: list[_Table] = field(default_factory=list, init=False, repr=False)

    def for_rows(self, start: int, stop: int) -> "CalendarTerms":
        """A copy with the terms that these training rows can estimate, and their centres."""
        first, last = (int(self._times(position, 1)[0]) for position in (start, stop - 1))
        means = defaultdict(list)
        for calendar in self.calendars:
            for term, values, _ in self._regressors(calendar, first, last + 1):
                if (
                    term.block in _ALWAYS_KEPT
                    or term == AFTER_CLOSURE
                    or self._is_estimable(term, values)
                ):
                    means[term].append(values.mean())
        blocks = list(BLOCKS)
        terms = tuple(sorted(means, key=lambda term: (blocks.index(term.block), term)))
        centres = [float(np.mean(means[term])) * self._is_centred(term) for term in terms]
        return replace(self, terms=terms, centres=tuple(centres))

    def _is_estimable(self, term: Term, values: np.ndarray) -> bool:
        """Whether a term varies. One for an hour of a holiday must recur after over a week."""
        if term.block == "name hour":  # The odd hours of a single date may be the weather.
            rows = np.flatnonzero(values)
            return bool(rows.size and np.ptp(rows) > self.axis.steps_per_year() / WEEKS_PER_YEAR)
        return bool(np.ptp(values.astype(float)) > _CONSTANT)

    def _is_centred(self, term: Term) -> bool:
        """Whether a term's effect is measured from its mean, and not from an ordinary row."""
        if self.unit != PERIODS or term.block in ("name in row", "name near row"):
            return False  # These stay sparse.
        return not (term.kind and self.has_ordinary_rows)

    @cached_property
    def has_ordinary_rows(self) -> bool:
        """Whether most rows hold no holiday, as weeks do and months do not."""
        return self.unit != PERIODS or round(self.axis.steps_per_year()) >= round(WEEKS_PER_YEAR)

    @cached_property
    def blocks(self) -> Ints:
        """The number of each term's block."""
        return np.array([list(BLOCKS).index(term.block) for term in self.terms], dtype=np.int64)

    @cached_property
    def _positions(self) -> dict[Term, int]:
        return {term: j for j, term in enumerate(self.terms)}

    @property
    def knows_closures(self) -> bool:
        return AFTER_CLOSURE in self._positions

    @property
    def n_variants(self) -> int:
        return 2 * len(self.calendars)

    def _times(self, start: int, n: int) -> Ints:
        if self.unit == DAYS:
            return days_of(self.axis.labels(start, n))
        return np.arange(start, start + n)

    def cells(self, start: int, n: int) -> Ints:
        """The cells of the n rows from position ``start``, in variant 0."""
        return self._times(start, n) * self.n_variants

    def days(self, cells: Ints) -> Ints:
        """The first day of each cell."""
        times = cells // self.n_variants
        if self.unit == DAYS or not times.size:
            return times
        start, n = int(times.min()), int(np.ptp(times)) + 1
        if self.unit == HOURS:
            return days_of(self.axis.labels(start, n))[times - start]
        return row_edges(self.axis, start, n)[times - start]

    def calendars_of(self, cells: Ints) -> Ints:
        return cells % self.n_variants // 2

    def folds(self, cells: Ints) -> Ints:
        """The fold of each cell, for cross-validation.

        A calendar month moves to another fold each year. A holiday that is held out in one year can
        then be estimated from the other years.
        """
        years, months = np.divmod(months_of(self.days(cells)), 12)
        # Only leap years tell the effect of a month's length from its season. They come every four
        # years, and would all share a fold without this shift.
        if self.unit == PERIODS:
            years += years // N_FOLDS
        return (years + months) % N_FOLDS

    def after_closures(self, cells: Ints, calendar: int, is_blank: Bools) -> Bools:
        """Which of one series' rows lie on the first open day after a blank working day."""
        days, day_of_row = np.unique(cells // self.n_variants, return_inverse=True)
        is_open = np.bincount(day_of_row, ~is_blank) > 0
        has_event = np.isin(days, self._event_days[calendar])
        is_off = has_event | self.calendars[calendar].is_weekend(days)
        return follows_closure(is_open, ~is_open & ~is_off)[day_of_row]

    @cached_property
    def _event_days(self) -> list[Ints]:
        return [
            np.array([event.day for event in calendar.events], np.int64)
            for calendar in self.calendars
        ]

    def _regressors(self, calendar: EventCalendar, start: int, stop: int) -> Iterator[Regressor]:
        if self.unit == HOURS:
            return by_hour(self.axis, calendar, start, stop, self.week)
        regressors = by_day if self.unit == DAYS else by_period
        return regressors(self.axis, calendar, start, stop, self.working_days)

    def _of_calendar(self, calendar: EventCalendar, start: int, stop: int) -> _Table:
        """The values of all terms under one calendar, for the times from ``start`` up to ``stop``.

        Each matrix has a row for each time, and then a second row for each time as it would be
        after a closure. Regressors that are not among ``terms`` are left out.
        """
        n, positions = stop - start, self._positions
        entries: list[Any] = [
            (np.arange(n), j, -centre) for j, centre in enumerate(self.centres) if centre
        ]
        borrowed_entries: dict[int, list[Any]] = {
            j: [] for j, term in enumerate(self.terms) if term.block == "borrowed"
        }
        for term, values, lender in self._regressors(calendar, start, stop):
            if term not in positions or (isinstance(lender, Term) and lender not in positions):
                continue
            rows = np.flatnonzero(values)
            if lender is None:
                entries.append((rows, positions[term], values[rows]))
            else:
                columns = positions[lender] if isinstance(lender, Term) else lender[rows]
                borrowed_entries[positions[term]].append((rows, columns, values[rows]))
        usual = after_closure = _sparse(entries, (n, len(positions)))
        if self.knows_closures:
            ones = [(np.arange(n), positions[AFTER_CLOSURE], np.ones(n))]
            after_closure = usual.maximum(_sparse(ones, usual.shape))
        shape = n, self.week or len(positions)
        borrowed = {
            j: vstack([_sparse(of_term, shape)] * 2) for j, of_term in borrowed_entries.items()
        }
        return _Table(start, stop, vstack([usual, after_closure]), borrowed)

    def _table(self, first: int, last: int) -> _Table:
        """The cached table, rebuilt if it does not cover the times from ``first`` to ``last``.

        A new table reaches up to a year further, for the forecasts that will follow.
        """
        for table in self._tables[-1:]:
            if table.start <= first and last < table.stop:
                return table
            first, last = min(first, table.start), max(last, table.stop - 1)
        year = _DAYS_PER_YEAR if self.unit == DAYS else int(self.axis.steps_per_year())
        stop = last + 1 + min(year, last - first)
        parts = [self._of_calendar(calendar, first, stop) for calendar in self.calendars]
        borrowed = {
            j: vstack([part.borrowed[j] for part in parts], "csr") for j in parts[0].borrowed
        }
        table = _Table(first, stop, vstack([part.values for part in parts], "csr"), borrowed)
        self._tables[:] = [table]
        return table

    def design(self, cells: Ints) -> Design:
        if not cells.size:
            borrowers = np.flatnonzero(self.blocks == list(BLOCKS).index("borrowed")).tolist()
            nothing = Entries.of_rows(csr_array((0, len(self.terms))), cells)
            return Design(nothing, dict.fromkeys(borrowers, nothing))
        times, variants = np.divmod(cells, self.n_variants)
        table = self._table(int(times.min()), int(times.max()))
        rows = variants * (table.stop - table.start) + times - table.start
        borrowed = {j: Entries.of_rows(weights, rows) for j, weights in table.borrowed.items()}
        return Design(Entries.of_rows(table.values, rows), borrowed)

    def is_ordinary(self, design: Design) -> Bools:
        """Which of a design's rows hold no event, and so can be used to estimate the level."""
        is_ordinary = np.ones(design.values.shape[0], dtype=bool)
        if self.has_ordinary_rows:
            on_date = np.array([term.block in _ON_DATE for term in self.terms])
            is_ordinary[design.values.row[on_date[design.values.col]]] = False
        return is_ordinary
