"""The mean count that a model with lags settles at, while its covariates stay as they are.

A linear model's paths follow its means, which is exact. Others are simulated, with the same random
numbers at all covariates and parameters, so that small differences between those are not lost in
the noise.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from .._core.mixtures import Distributions, family_dist
from .._data.placing import Record
from .._data.roles import NO_ROWS, Block
from ..kernels.families import Family, is_bounded, needs_sum
from ..kernels.records import FACTOR, Floats
from ..kernels.sampling import TABLE_START, TABLE_STEP, Branches
from .design import Design
from .parameters import reads_counts
from .process import Process

#: The steady state repeats the seasons of at most this many training rows. That is four years of
#: days, and more would lengthen every simulation.
_MOST_ROWS = 1500
#: A model that takes more steps than this to forget its start has no steady state to speak of. The
#: limit is set by hand. At a lag of one it is a persistence of about 0.9994, and a higher limit
#: would allow longer simulations.
_LONGEST_BURN_IN = 20_000
#: Paths are measured over at least this many times their burn-in, so that the burn-in is no more
#: than about a quarter of the work.
_WINDOW_IN_BURN_INS = 3
#: The table's intensities reach a billion. Beyond that, counts grow in proportion.
_INTENSITIES = np.exp(np.arange(TABLE_START, math.log(1e9), TABLE_STEP))
#: Up to this intensity the table comes from the family's quantiles, which cost more as counts grow.
#: Its later rows keep the last exact row's shape, and match the family's mean and variance, which
#: are all that matters of large counts.
_LARGEST_EXACT = 100.0
#: Each distribution in the table is cut into this many equally likely strata. Replacing a count by
#: its stratum's mean then leaves out about 1% of its variance.
_STRATA = 64


class Means(NamedTuple):
    """Rows in the steady state, over whole cycles. Arrays are (rows, paths), or broadcast to it."""

    lam: Floats
    w: Floats
    factor: Floats  # what the exposure and the scale covariates multiply the intensity by
    survivors: Floats  # in an INAR, the part of the mean that earlier rows hand on; else 0
    count_mean: Callable[[Floats], Floats]  # at an intensity, of a count that is no extra zero

    def mean_at(self, lam: Floats) -> float:
        """The mean count, if the rows had these intensities after the same past."""
        return float((self.survivors + (1.0 - self.w) * self.count_mean(lam)).mean())

    @property
    def mean(self) -> float:
        return self.mean_at(self.lam)


def _on_grid(family: Family, hurdle: bool, lam: Floats = _INTENSITIES) -> Distributions:
    return family_dist(family, hurdle, lam, np.zeros(lam.size))


def _count_mean(family: Family, hurdle: bool) -> Callable[[Floats], Floats]:
    """The mean of a count that is no extra zero, as a function of its intensity.

    Under a hurdle, or in a family whose moments need sums, the sums would take too long for every
    simulated row. The log of the mean's ratio to its nominal value is then interpolated.
    """
    if not (hurdle or needs_sum(family)):
        return lambda lam: np.minimum(lam, family.trials)
    nominal = np.minimum(_INTENSITIES, family.trials)
    spline = CubicSpline(np.log(_INTENSITIES), np.log(_on_grid(family, hurdle).mean / nominal))

    def count_mean(lam: Floats) -> Floats:
        within = np.clip(lam, _INTENSITIES[0], _INTENSITIES[-1])
        mean = np.minimum(np.maximum(lam, within), family.trials)
        return mean * np.exp(spline(np.log(within)))

    return count_mean


def _table_of_counts(family: Family, hurdle: bool) -> Floats:
    """The table that ``sampling.tabulated_count`` reads, as (intensities, strata).

    Each entry is the mean count in one stratum. That is the integral of the quantile function Q
    over the stratum, divided by its width. The integral from a level p up to 1 is E[max(y - Q(p),
    0)] + (1 - p) Q(p).
    """
    exact = _on_grid(family, hurdle, _INTENSITIES[_INTENSITIES <= _LARGEST_EXACT])
    levels = np.arange(1, _STRATA) / _STRATA
    # The integral of the quantile function from each level up to 1.
    above = [
        exact.shortage(quantile) + (1.0 - level) * quantile
        for level, quantile in zip(levels, exact.quantiles(levels).T, strict=True)
    ]
    strata = -_STRATA * np.diff([exact.mean, *above, np.zeros(exact.size)], axis=0).T
    large = _on_grid(family, hurdle, _INTENSITIES[exact.size :])
    shape = (strata[-1] - exact.mean[-1]) / math.sqrt(exact.variance[-1])
    scaled = large.mean[:, None] + np.sqrt(large.variance)[:, None] * shape
    return np.clip(np.vstack([strata, scaled]), 0.0, family.trials)


class SteadyState:
    """The steady state of a fitted model, at the mean exposure.

    ``rows`` are whole periods of inputs with all covariates at their training means, and paths
    cycle through them. ``exists`` is False if the model takes too long to forget its start.
    """

    def __init__(self, design: Design, process: Process, state: Floats, record: Record) -> None:
        period = design.layout.spec.period
        n_rows = period * max(min(record.training.stop, _MOST_ROWS) // period, 1)
        block = Block.unobserved(0, np.tile(record.means, (n_rows, 1)))
        self.rows = design.rows(block, record.axis, record.means)
        self._process, self._state = process, state
        model, thinning = process.model, design.layout.spec.thinning
        self._is_simulated = reads_counts(model) and not (process.linear or thinning)

        forgetting_time = process.forgetting_time(self.rows)
        self.exists = forgetting_time <= _LONGEST_BURN_IN
        # Without a steady state, the rows just after the start stand in for it.
        self._burn_in, self._window = 0, period
        if self.exists:
            # Exact means have no noise to hide a trace of the start, so they get twice the burn-in.
            burn_in = forgetting_time if self._is_simulated else 2 * forgetting_time
            self._burn_in = period * math.ceil(burn_in / period)
            self._window = n_rows * math.ceil(_WINDOW_IN_BURN_INS * burn_in / n_rows)

    def _family(self, process: Process) -> Family:
        if is_bounded(process.family):
            return process.family._replace(trials=float(self.rows.trials[0]))
        return process.family

    @cached_property
    def _table(self) -> Floats:
        return _table_of_counts(self._family(self._process), self._process.model.hurdle)

    def at(self, process: Process, n_counts: int) -> Callable[[Floats], Means]:
        """A function from covariates, shaped as ``rows.x``, to the steady state under ``process``.

        The process must have parameters near the fit's, since the table of counts keeps the shapes
        of the fit's distributions. If the means are simulated, it is from about ``n_counts``
        counts.
        """
        count_mean = _count_mean(self._family(process), process.model.hurdle)
        n_paths, table = 1, np.empty((0, 0))
        if self._is_simulated:
            n_paths = math.ceil(n_counts / self._window)
            # The table keeps the fit's shapes, and takes these parameters' means.
            table = self._table * (count_mean(_INTENSITIES) / self._table.mean(axis=1))[:, None]

        steps = self._burn_in + self._window
        cycled = np.arange(steps) % self.rows.y.size
        columns = np.append(np.arange(process.model.pad), process.model.pad + cycled)
        measured = cycled[self._burn_in :]

        def means(x: Floats) -> Means:
            driven = process.driven(self.rows._replace(x=x))
            seasons = driven.problem.series.seasons
            branches = Branches(
                history=self._state[None],
                history_start=0,
                inputs=driven.work.take(columns, axis=1),
                seasons=seasons[cycled] if seasons.size else seasons,
                closed=NO_ROWS,
                origins=np.zeros(1, dtype=np.int64),
                horizon=steps,
                expected=not self._is_simulated,
                extend=False,
                table=table,
            )
            counts, given = process.branch(
                np.random.default_rng(0), branches, self._window, n_paths
            )
            factor, w = driven.column(FACTOR)[measured, None], driven.zero_chances()[measured, None]
            if process.zeros_persist:
                given, w = given[:, :, 0], given[:, :, -1]
            if not process.layout.spec.thinning:
                return Means(given, w, factor, np.zeros(1), count_mean)
            lam = process.inputs(driven)[measured, :1]
            return Means(lam, w, factor, counts - (1.0 - w) * count_mean(lam), count_mean)

        return means
