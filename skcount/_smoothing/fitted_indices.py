"""Each series' fitted seasonal indices, and its rows under them.

The indices are fitted before theta, from counts over their local level. Theta is then estimated
under *held-out* indices, which have not seen the row's fold. Its dispersion thus allows for the
error that the indices will make on new rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.workers import ranges
from .._data.axis import Axis
from .._data.calendar_terms import PERIODS, CalendarTerms
from .._data.events import EventCalendar
from .._data.roles import NO_ROWS
from .._data.seasons import calendar_periods
from ..kernels import seasonal_indices as kernels
from ..kernels.censoring import fill_tail_moments
from ..kernels.records import Floats
from ..kernels.seasonal_indices import N_FOLDS
from ..kernels.smoothing_likelihood import Batch
from .cycles import Cycle, lender_of, seasons_for, with_calendar
from .process import BySeries, Stack
from .seasonal_indices import MISS_POWER, Backfitting, SeasonalPrior, flat_prior, pattern_starts

#: A second sweep over the cycles corrects the levels that the first took from the raw counts.
SWEEPS = 2
#: The demand in censored rows is estimated over this many sweeps, with the second number of EM
#: steps before and after each. The demand only serves to fit the indices and to score models, so it
#: need not converge. The third number is the rows of its local level: four weeks of days, centred.
_DEMAND_SWEEPS, _DEMAND_STEPS, _DEMAND_WINDOW = 2, 3, 29


class SeasonalIndices(NamedTuple):
    """Log seasonal indices, as (series, seasons of all cycles). The names are saved keys."""

    level: Floats  # of the intensity
    spread: Floats  # of the overdispersion


def with_demand(stack: Stack, prior: SeasonalPrior) -> Stack:
    """The stack with each censored count replaced by its mean given the bound, found by EM.

    The counts are taken to be negative binomial, about their local level times the series' seasonal
    indices. Each series' dispersion is estimated by moments.
    """
    rows = np.flatnonzero(stack.censored)
    if not rows.size:
        return stack
    filled = stack._replace(y=stack.y.copy(), censored=NO_ROWS)
    fit, observed = Backfitting(filled, prior, splits=False), ~np.isnan(stack.y)
    means, moments = np.empty(stack.y.size), np.empty((2, rows.size))
    unseen = np.zeros(stack.y.size)  # the variance that a censored count has about its mean
    for sweep in range(_DEMAND_SWEEPS + 1):
        if sweep:
            fit.sweep()
        scales = fit.scales()
        for _ in range(_DEMAND_STEPS):
            kernels.local_levels(stack.offsets, filled.y, scales, _DEMAND_WINDOW, means)
            means *= scales
            extra_variance = stack.sums(
                np.where(observed, (filled.y - means) ** 2 + unseen - means, 0.0)
            )
            d = np.maximum(extra_variance, 0.0) / np.maximum(stack.sums(means**2), 1e-300)
            fill_tail_moments(stack.y[rows], means[rows], d[fit.owners[rows]], moments)
            filled.y[rows], unseen[rows] = moments
    return filled


def fit_indices(stack: Stack, prior: SeasonalPrior, sweeps: int) -> tuple[SeasonalIndices, Batch]:
    """Fit each series' seasonal indices, by so many sweeps of backfitting.

    Returns the final indices, and the rows under held-out ones. With no sweeps, the indices of the
    intensity are those of the prior.
    """
    n_rows = stack.y.size
    if not prior.cycles:
        nothing = np.empty((stack.n_series, 0))
        return SeasonalIndices(nothing, nothing), stack.batch(
            np.empty((0, n_rows)), np.zeros(n_rows)
        )
    fit = Backfitting(with_demand(stack, prior), prior)
    for _ in range(sweeps):
        fit.sweep()
    dispersion_factors = [factors**MISS_POWER for factors in fit.miss_factors()]

    def held_out_logs(tables: Sequence[Floats]) -> Floats:
        return np.array([fit.held_out_logs(table, j) for j, table in enumerate(tables)])

    def final_logs(tables: Sequence[Floats]) -> Floats:
        latest = [table[fit.latest_runs[j], N_FOLDS] for j, table in enumerate(tables)]
        # Seven digits are far more than counts can tell, and halve the size of a saved panel.
        return np.log(np.hstack(latest)).astype(np.float32).astype(float)

    indices = SeasonalIndices(final_logs(fit.factors), final_logs(dispersion_factors))
    held_out = stack.batch(
        held_out_logs(fit.factors), held_out_logs(dispersion_factors).sum(axis=0)
    )
    return indices, held_out


def with_indices(stack: Stack, cycles: Sequence[Cycle], indices: SeasonalIndices) -> Batch:
    """Any rows of some series, under their final seasonal indices."""
    firsts = np.cumsum([0, *(cycle.size for cycle in cycles)])
    regressions = {j: cycle.terms for j, cycle in enumerate(cycles) if cycle.terms is not None}
    owners = stack.owners
    cells = stack.seasons + firsts[:-1, None] + owners * firsts[-1]
    cells[list(regressions)] = 0
    level, dispersion = (table.ravel().take(cells) for table in indices)
    for j, terms in regressions.items():
        design, lender = terms.design(stack.seasons[j]), lender_of(cycles, j)
        lenders = indices.level[:, firsts[lender] : firsts[lender + 1]]
        borrowed = design.borrowed_values(lenders, owners)
        level[j], dispersion[j] = (
            design.log_factors(table[:, firsts[j] : firsts[j + 1]], owners, borrowed)
            for table in indices
        )
    if cycles and cycles[-1].is_drift:
        level[-1, stack.seasons[-1] < 0] = dispersion[-1, stack.seasons[-1] < 0] = 0.0
    return stack.batch(level, dispersion.sum(axis=0))


def as_fitted(
    stack: Stack, prior: SeasonalPrior, indices: SeasonalIndices, held_out: Batch
) -> Batch:
    """Training rows under their final seasonal indices.

    Rows from before a series took on a new pattern keep their held-out indices, since the final
    ones describe only the new pattern.
    """
    batch = with_indices(stack, prior.cycles, indices)
    earlier = ranges(stack.offsets[:-1], pattern_starts(stack, prior))
    batch.terms[:, earlier] = held_out.terms[:, earlier]
    batch.seasonal_dispersion[earlier] = held_out.seasonal_dispersion[earlier]
    return batch


def sweeps_for(prior: SeasonalPrior, alone: bool, legacy: bool = False) -> int:
    """The number of sweeps of backfitting that a series needs.

    One will do for a single cycle in a panel, whose shared indices do the work of the first.
    """
    # A regression on rows longer than a day does not depend on their yearly indices.
    cycles = [cycle for cycle in prior.cycles if cycle.terms is None or cycle.terms.unit != PERIODS]
    if not legacy and len(cycles) > 1 and cycles[0].is_smooth:
        return SWEEPS + 1  # The hours of the day take a part of any peak in the week at first.
    return SWEEPS if alone or len(cycles) > 1 else 1


def holiday_coefficients(
    axis: Axis, y: Floats, exposure: Floats, calendar: EventCalendar
) -> tuple[CalendarTerms, Floats]:
    """The terms of a regression on holidays, and their coefficients, for one series of counts.

    The series begins at the axis' origin. The terms are for whole days or longer rows. The
    calendar's cycles are fitted beside them, so that the holidays do not absorb a season.
    """
    seasons = seasons_for(axis, calendar_periods(axis), y.size)
    seasons = with_calendar(seasons, axis, range(y.size), (calendar,), working_days=False)
    of_rows = np.array([season.of_rows(axis, 0, y.size) for season in seasons])
    nothing, ages = np.empty((1, 0)), np.arange(y.size)[::-1]
    by_series, x = BySeries(nothing, nothing, nothing, np.zeros(1, np.int64)), np.empty((0, y.size))
    stack = Stack(
        np.array([0, y.size]), y, NO_ROWS, NO_ROWS, exposure, x, of_rows, ages, by_series, False
    )
    fit = Backfitting(stack, flat_prior([season.cycle for season in seasons], np.empty(0)))
    for _ in range(SWEEPS):
        fit.sweep()
    j, terms = [(j, season.terms) for j, season in enumerate(seasons) if season.terms][-1]
    return terms, np.log(fit.factors[j][0, N_FOLDS])
