"""The coefficients of a regression on the calendar, for series and for sums of series.

They are fitted in turn with the seasonal indices, and are shrunk as those are: a series departs
from its groups, and those from the panel. Tables of *factors* hold their exponentials.

A *cell* is a time under one calendar, as in ``CalendarTerms``. A *borrowed* term's values are other
fitted effects, so its coefficient is a share of those: a day off in lieu takes a share of its
holiday's effect. A row is *ordinary* if no event falls on it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array
from scipy.special import logsumexp

from .._data.calendar_regressors import BLOCKS
from .._data.calendar_terms import HOURS, PERIODS, CalendarTerms, Entries
from ..kernels.calendar_effects import Regression, regress
from ..kernels.records import Bools, Floats, Ints
from ..kernels.seasonal_indices import N_FOLDS, local_levels

#: If a term has an effect, the prior chance of each of the kernel's scales, from 2% to a closure.
#: They peak at 20%, and none is so small that the counts could not choose it.
_SIZES = np.array([0.1, 0.2, 0.3, 0.25, 0.15])
#: The least variance of a cluster's random effect. For hours a cluster is a day, and 1 leaves its
#: level almost free. That level is the job of the days' regression, so hours tell only of shape.
_LEAST_VARIANCE = {HOURS: 1.0, PERIODS: 0.0}
#: A window with fewer counts than this on average is too often empty to show a level. At 5, under
#: 1% of Poisson windows are empty.
_FEWEST_COUNTS = 5.0
#: Events are taken to have at most this many times the ordinary counts. Against a lower level, the
#: regression would start so far off that it took them for noise.
_LARGEST_RATIO = 300.0
#: Counts follow the calendar if some term makes them this many times as likely. It is the customary
#: threshold for positive evidence (Kass and Raftery, 1995), and must be met in every fold.
_BAYES_FACTOR = 3.0


def default_weights() -> Floats:
    """The prior weights of the kernel's scales, as (blocks of terms, scales)."""
    chances = np.array(list(BLOCKS.values()))[:, None]
    return np.hstack([1.0 - chances, chances * _SIZES])


class CellTallies(NamedTuple):
    """Counts by unit and cell, in the order of the units. A unit is a series, or a sum of them."""

    units: Ints
    cells: Ints
    observed: Floats
    expected: Floats  # without the regression
    clusters: Ints  # The rows of a cluster share a random effect; -1 if there are none.
    borrowed: Floats  # (borrowed terms, rows)

    def take(self, rows: Ints) -> "CellTallies":
        return CellTallies(*(field.take(rows, axis=-1) for field in self))  # type: ignore[arg-type]

    def without_borrowed_terms(self) -> "CellTallies":
        return self._replace(borrowed=np.zeros_like(self.borrowed))

    def as_poisson(self) -> "CellTallies":
        """The tallies over their ratio of variance to mean, so that they vary as Poisson's do.

        The ratio is a negative binomial's, whose dispersion is estimated by moments for each unit.
        It gives large counts less weight, so that one outbreak cannot decide an effect.
        """
        y, means = self.observed, self.expected
        extra_variance = np.maximum(np.bincount(self.units, (y - means) ** 2 - means), 0.0)
        dispersions = extra_variance / np.maximum(np.bincount(self.units, means**2), 1e-300)
        ratios = 1.0 + dispersions[self.units] * means
        return self._replace(observed=y / ratios, expected=means / ratios)

    def summed(self, groups: Ints) -> "CellTallies":
        """The sums by cell over each group's units. ``groups`` has the group of each unit."""
        cells, cell_of_row = np.unique(self.cells, return_inverse=True)
        keys = groups[self.units] * cells.size + cell_of_row
        _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
        observed, expected, *weighted = (
            np.bincount(places, values, firsts.size).astype(float)
            for values in (self.observed, self.expected, *(self.borrowed * self.expected))
        )
        borrowed = np.reshape(weighted, (len(weighted), firsts.size)) / np.maximum(expected, 1e-300)
        units = groups[self.units[firsts]]
        return CellTallies(
            units, self.cells[firsts], observed, expected, self.clusters[firsts], borrowed
        )

    def total(self) -> "CellTallies":
        return self.summed(np.zeros(self.units.max(initial=0) + 1, dtype=np.int64))


def joined_tallies(parts: Sequence[CellTallies]) -> CellTallies:
    """The rows of all the parts, whose units keep their numbers."""
    return CellTallies(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))


def _ordinary_levels(
    owners: Ints, y: Floats, scales: Floats, is_ordinary: Bools, window: int
) -> Floats:
    """Each row's local level, from the ordinary rows around it.

    A row with an event gets the mean of the levels of the ordinary rows on either side. A unit with
    fewer ordinary rows than ``window`` uses all its rows. If a unit's ordinary rows are sparse, and
    most of its counts come with events, its level is the mean of all its ordinary rows.

    The arrays have a value for each row, and ``owners`` is the row's unit, in rising order.
    """
    n_rows, counts = np.bincount(owners, is_ordinary), np.bincount(owners, y * is_ordinary)
    is_sparse = counts * window < _FEWEST_COUNTS * n_rows
    has_few = n_rows < window
    at_events = np.bincount(owners, y) - counts
    is_constant = is_sparse & ~has_few & (counts < at_events)
    per_event = at_events / np.maximum(np.bincount(owners) - n_rows, 1.0)
    counts = np.maximum(counts, n_rows * per_event / _LARGEST_RATIO)
    means = counts / np.maximum(np.bincount(owners, scales * is_ordinary), 1e-300)
    offsets = np.searchsorted(owners, np.arange(has_few.size + 1))
    rows = np.flatnonzero(is_ordinary | has_few[owners])
    starts, levels = np.searchsorted(rows, offsets), np.empty(rows.size)
    local_levels(starts, y[rows], scales[rows], window, levels)
    following = np.searchsorted(rows, np.arange(y.size))
    last = starts[owners + 1] - 1
    after, before = np.minimum(following, last), np.maximum(following - 1, starts[owners])
    between = 0.5 * (levels[before] + levels[after])
    local = np.where(rows[after] == np.arange(y.size), levels[after], between)
    return np.where(is_constant[owners], means[owners], local)


def at_local_levels(
    tallies: CellTallies, factors: Floats, is_ordinary: Bools, window: int
) -> CellTallies:
    """Turn tallies whose ``expected`` holds scales into ones that hold expected counts.

    ``factors`` has each row's effect under the present coefficients, which the levels must not
    absorb.
    """
    units, y, scales = tallies.units, tallies.observed, tallies.expected
    levels = _ordinary_levels(units, y, scales * factors, is_ordinary, window)
    return tallies._replace(expected=scales * levels).as_poisson()


def _by_unit_and_term(
    values: Entries, tallies: CellTallies, borrowers: Sequence[int], n_units: int
) -> csc_array:
    """The regressors, with a column for each term of each unit."""
    n_rows, n_terms = values.shape
    borrowed_terms, borrowed_rows = np.nonzero(tallies.borrowed)
    rows = np.append(values.row, borrowed_rows)
    terms = np.append(values.col, np.array(borrowers, dtype=np.int64)[borrowed_terms])
    entries = np.append(values.data, tallies.borrowed[borrowed_terms, borrowed_rows])
    columns = tallies.units[rows] * n_terms + terms
    return csc_array((entries, (rows, columns)), shape=(n_rows, n_units * n_terms))


def regressed(
    terms: CalendarTerms, tallies: CellTallies, start: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """Fit each unit's regression.

    Parameters
    ----------
    start : (units, fits, terms) array
        The factors on which the priors are centred. The fits are one without each fold and one to
        all rows, or just the last.
    weights : (blocks, scales) array
        The prior weights of the kernel's scales.

    Returns
    -------
    factors : (units, fits, terms) array
    evidence : (units, terms, scales) array
        Each scale's log Bayes factor against no departure from the start.
    """
    n_units, design = len(start), terms.design(tallies.cells)
    matrix = _by_unit_and_term(design.values, tallies, list(design.borrowed), n_units)
    by_calendar = tallies.clusters * len(terms.calendars) + terms.calendars_of(tallies.cells)
    has_clusters = bool((tallies.clusters >= 0).any())
    distinct, clusters = np.unique(by_calendar * has_clusters, return_inverse=True)
    data = Regression(
        offsets=np.searchsorted(tallies.units, np.arange(n_units + 1)),
        observed=tallies.observed,
        expected=tallies.expected,
        folds=terms.folds(tallies.cells),
        clusters=clusters,
        n_clusters=distinct.size * has_clusters,
        least_variance=_LEAST_VARIANCE.get(terms.unit, 0.0),
        starts=matrix.indptr.astype(np.int64),
        rows=matrix.indices.astype(np.int64),
        values=matrix.data,
        blocks=terms.blocks,
        block_of_shares=list(BLOCKS).index("borrowed"),
    )
    coefficients = np.ascontiguousarray(np.log(start))
    evidence = np.empty((n_units, len(terms.terms), weights.shape[1]))
    regress(data, weights, coefficients, evidence)
    return np.exp(coefficients), evidence


def has_effects(terms: CalendarTerms, tallies: CellTallies) -> bool:
    """Whether the total of some series follows a term, whichever fold is left out.

    So one outbreak at Easter is not taken for Easter's effect.
    """
    total, weights = tallies.total().as_poisson(), default_weights()
    folds, start = terms.folds(total.cells), np.ones((1, 1, len(terms.terms)))
    is_shown = np.ones(len(terms.terms), dtype=bool)
    for fold in range(N_FOLDS):
        evidence = regressed(terms, total.take(np.flatnonzero(folds != fold)), start, weights)[1][0]
        is_shown &= logsumexp(evidence, axis=1, b=weights[terms.blocks]) > np.log(_BAYES_FACTOR)
        if not is_shown.any():
            return False
    return True
