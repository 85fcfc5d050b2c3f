"""A model with known parameters: filtering, forecasting and simulation."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from .._core.mixtures import (
    EXPLODED,
    Distributions,
    Forecast,
    averaged_dist,
    family_dist,
    stack,
    without_zeros,
)
from ..kernels import records, sampling
from ..kernels.families import Family, is_bounded, needs_sum
from ..kernels.records import MU, Bools, Floats, Ints, Z
from ..kernels.sampling import Branches
from ..kernels.thinning import fill_gaps
from .likelihood import inar_inputs
from .parameters import Layout
from .passes import Inputs, Passes, with_runs, zero_chances
from .stationarity import feedback_coefficients, lag_coefficients, season_means, step_persistence

#: Rolling forecasts simulate about this many steps in a batch, and about this many paths are merged
#: in a batch. Ctrl-C cannot interrupt NumPy, so a batch is kept to what it sorts in a fraction of a
#: second.
_BATCH_STEPS = 2_000_000
#: A path has forgotten its start once the start's effect has shrunk by this log factor, which is to
#: 6e-6 of its size. Burn-ins grow in proportion to it.
_LOG_FADED = -12.0
#: The most steps of burn-in before a simulation. More would cost more than most simulations do, so
#: a model whose persistence is very near 1 keeps some trace of its start.
_LONGEST_BURN_IN = 5000
#: A count's log pmf is smooth in the intensity. So it is computed at this many quantiles of the
#: particles' intensities, and interpolated for the thousands between. More points are more exact,
#: and slower.
_GRID_POINTS = 64
#: Stands for the log of zero, since interpolating or subtracting infinities gives NaN. Any huge
#: finite value would do.
_IMPOSSIBLE = -1e100
UNUSED_RNG = np.random.default_rng(0)  # for kernels that follow means, and draw nothing


class Scores(NamedTuple):
    """For each of several pasts, the next count's mean and the log pmf of the observed count."""

    means: Floats
    log_pmfs: Floats


def branches_of(driven: Passes, history: Floats, origins: Ints, horizon: int) -> Branches:
    """The description of random paths that run for ``horizon`` steps from each of some rows.

    ``driven`` is from ``Process.driven``. ``history`` holds equally likely pasts, as (pasts, Z and
    MU, columns), and its first ``pad`` columns are the state before the first row. ``origins`` has
    the first simulated row of each set of paths.
    """
    seasons, closed = driven.problem.series.seasons, driven.rows.closed
    return Branches(
        history, 0, driven.work, seasons, closed, origins, horizon, expected=False, extend=False
    )


class Process:
    """An INGARCH process with known parameters.

    A *given* is all that a count's distribution needs to know of its past. Here it is the
    intensity. If zeros persist, the zero probability depends on the past too, and arrays of givens
    have a last axis of length 2 for the intensity and that probability.
    """

    def __init__(self, layout: Layout, params: Floats) -> None:
        self.layout, self.model, self.params = layout, layout.model, params
        self.theta = layout.to_theta(params)
        self.zeros_persist = self.model.zeros.longest_run > 0
        self.d = float(params[self.model.dispersion_at]) if self.model.dispersion_at >= 0 else 0.0
        self.family = Family(self.model.family, self.d, float(layout.spec.trials or math.inf))

    def initial_state(self, presample: float) -> Floats:
        return np.full((2, self.model.pad), presample)

    @cached_property
    def linear(self) -> bool:
        """Whether the mean of a future count follows from the means of those before it."""
        model = self.model
        if model.hurdle or self.zeros_persist or needs_sum(self.family):
            return False
        if is_bounded(self.family):
            return self._stays_within_trials()
        return self.layout.link.is_linear or not model.obs_lags.size

    def _stays_within_trials(self) -> bool:
        """Whether the mean is linear and cannot pass the bound, even after counts that reach it."""
        model, theta, trials = self.model, self.theta, self.layout.spec.trials
        if trials is None or model.effects.size or not self.layout.link.is_linear:
            return False
        lag_sums = theta[model.obs_at].sum(axis=0) + theta[model.mean_at].sum(axis=0)
        return bool((theta[model.intercept_at] + trials * lag_sums <= trials).all())

    def _family_of(self, inputs: Floats) -> Family:
        """The family, with the number of trials of the row or rows that ``inputs`` describes."""
        if is_bounded(self.family) and self.layout.spec.trials is None:
            return self.family._replace(trials=inputs[..., 1][()])  # type: ignore[arg-type]
        return self.family

    def unknown(self, y: Floats, closed: Bools) -> Bools:
        """Which rows have an unknown count, and so make the later rows uncertain.

        A closed row is not one of them, because the model defines that its mean feeds back.
        """
        missing = np.isnan(y)
        return missing & ~closed if closed.size else missing

    def filtered(self, rows: Inputs, state: Floats) -> Passes:
        """The recursion over the rows, in which a missing count's mean stands in for it."""
        passes = Passes(self.layout, with_runs(self.layout, rows, state[Z]), records.FILTER_PASS)
        passes.work[Z : MU + 1, : self.model.pad] = state
        return self._run(passes, records.FILTER_PASS)

    def driven(self, rows: Inputs) -> Passes:
        """The rows' intercepts, covariate effects and zero probabilities, without the recursion."""
        return self._run(Passes(self.layout, rows, records.DRIVE_PASS), records.DRIVE_PASS)

    def _run(self, passes: Passes, which: int) -> Passes:
        """Run one pass, and refuse invalid probabilities from a zero form that runs in Python."""
        passes.run(which, self.theta)
        if passes.rows.python_zeros is not None:
            w = passes.zero_chances()
            bad = ~((w >= 0.0) & (w < 1.0))
            if bad.any():
                row = int(np.argmax(bad))
                raise ValueError(
                    f"The zero form gives the probability {w[row]:g} at "
                    f"t={passes.rows.first + row + 1}. "
                    "It must be at least 0 and below 1 at all times, future ones included."
                )
        return passes

    def advance(self, rows: Inputs, state: Floats) -> Floats:
        """The state after the rows."""
        return self.filtered(rows, state).work[Z : MU + 1, -self.model.pad :].copy()

    def one_step(self, rows: Inputs, state: Floats) -> Distributions:
        """Each row's distribution as the likelihood has it, with missing counts imputed."""
        return self._one_step(rows, state).with_zeros(rows.closed)

    def _one_step(self, rows: Inputs, state: Floats) -> Distributions:
        passes = self.filtered(rows, state)
        family, lam = self._family_of(self.inputs(passes)), passes.column(records.LAM)
        return family_dist(family, self.model.hurdle, lam, passes.zero_chances())

    def branch(
        self, rng: Generator, branches: Branches, steps: int, n_paths: int
    ) -> tuple[Floats, Floats]:
        """Simulate paths from each origin, and return their last ``steps`` steps.

        Returns
        -------
        counts : (origins * steps, paths)
            The rows are ordered by origin, and then by step.
        given : (origins * steps, paths), with any further axis of a given
            The given of each of those counts.
        """
        counts = np.empty((branches.origins.size, steps, n_paths))
        given = np.empty((*counts.shape, 1 + self.zeros_persist))
        any_family = None if sampling.is_plain(self.model) else True
        sampling.ingarch_paths(rng, self.model, self.theta, branches, counts, given, any_family)
        shape = (-1, n_paths, 2) if self.zeros_persist else (-1, n_paths)
        return counts.reshape(-1, n_paths), given.reshape(shape)

    def inputs(self, driven: Passes) -> Floats:
        """What ``average`` and ``score`` need of each row: columns of w, and of any trials."""
        w = driven.zero_chances()
        return np.column_stack([w, driven.rows.trials]) if is_bounded(self.family) else w[:, None]

    def average(self, given: Floats, driven: Passes, targets: Ints) -> Distributions:
        """The predictive distributions of the rows ``targets``, each a mixture over its paths.

        ``given`` has a row for each target, and a column for each path.
        """
        inputs, closed = self.inputs(driven)[targets], driven.rows.closed
        batch_size = max(_BATCH_STEPS // given.shape[1], 1)
        parts = [slice(begin, begin + batch_size) for begin in range(0, len(given), batch_size)]
        dist = stack([self._average(given[part], inputs[part]) for part in parts])
        return dist.with_zeros(closed[targets]) if closed.size else dist

    def _average(self, given: Floats, inputs: Floats) -> Distributions:
        w = inputs[:, 0]
        if self.zeros_persist:
            given, w = without_zeros(given[:, :, 0], given[:, :, 1])
        return averaged_dist(self._family_of(inputs), self.model.hurdle, given, w)

    def score(self, given: Floats, inputs: Floats, count: float) -> Scores:
        """Score each of one row's givens, which are the particles', against the row's count."""
        family, hurdle = self._family_of(inputs), self.model.hurdle
        if self.zeros_persist:
            return _scores_of(family_dist(family, hurdle, given[:, 0], given[:, 1]), count)
        grid = np.sort(given)[np.linspace(0, given.size - 1, _GRID_POINTS).astype(int)]
        on_grid = family_dist(family, hurdle, grid, np.full(_GRID_POINTS, inputs[0]))
        scores = _scores_of(on_grid, count)
        return Scores(*(np.interp(given, grid, values) for values in scores))

    def check_bounded(self, counts: Floats) -> None:
        if counts.max() <= EXPLODED:
            return
        remedy = "refit with stationary=True"
        if self.layout.spec.stationary:
            remedy = "check the covariates, the lag coefficients and the dispersion"
        raise ValueError(
            f"This forecast explodes: simulated counts pass {EXPLODED:g}. Shorten the horizon, "
            f"or {remedy}."
        )

    def forecast(
        self, driven: Passes, branches: Branches, steps: int, n_paths: int, rng: Generator
    ) -> Forecast:
        """The predictive distribution of the last ``steps`` steps from each origin."""
        counts, given = self.branch(rng, branches, steps, n_paths)
        self.check_bounded(counts)
        ahead = np.arange(branches.horizon - steps, branches.horizon)
        dist = self.average(given, driven, (branches.origins[:, None] + ahead).ravel())
        if self.linear:
            dist.exact_mean = self.expected(branches, steps)
        return Forecast(dist, counts)

    def expected(self, branches: Branches, steps: int) -> Floats:
        """The means of the last ``steps`` steps from each origin, with means fed back."""
        history = branches.history
        if len(history) > 1:
            history = history.mean(axis=0, keepdims=True)
        mean_branches = branches._replace(history=history, expected=True)
        return self.branch(UNUSED_RNG, mean_branches, steps, 1)[0][:, 0]

    def rolling(
        self, rows: Inputs, state: Floats, origins: Ints, horizon: int, n_paths: int, rng: Generator
    ) -> Distributions:
        """Predict the row that lies ``horizon`` steps into a forecast from each origin."""
        history = self.filtered(rows, state).work[None]
        driven = self.driven(rows)
        batch_size = max(_BATCH_STEPS // (n_paths * horizon), 1)
        dists = []
        for begin in range(0, origins.size, batch_size):
            branches = branches_of(driven, history, origins[begin : begin + batch_size], horizon)
            dists.append(self.forecast(driven, branches, 1, n_paths, rng).dist)
        return stack(dists)

    def simulate(
        self, rows: Inputs, state: Floats, n_paths: int, rng: Generator, keep: int
    ) -> Floats:
        """The last ``keep`` rows of fresh paths, as (rows, paths)."""
        return self.branch(rng, self.fresh_branches(rows, state), keep, n_paths)[0]

    def fresh_branches(self, rows: Inputs, state: Floats) -> Branches:
        """Paths over all the rows from a state, which take no notice of their counts."""
        return branches_of(self.driven(rows), state[None], np.zeros(1, dtype=np.int64), rows.y.size)

    def autoregression(self, rows: Inputs) -> Floats:
        """The coefficients that the mean follows, as (seasons, lags)."""
        w = season_means(self.layout, rows, zero_chances(self.layout, rows, self.theta)[0])
        return lag_coefficients(self.layout, self.theta, w)

    def persistence(self, rows: Inputs) -> float:
        """The factor by which a shock to the mean decays in a step, in the long run."""
        return step_persistence(self.autoregression(rows), exact=True)

    def feedback_persistence(self) -> float:
        """The same factor when the counts are observed, so that only the feedback carries it."""
        if not self.model.mean_lags.size:
            return 0.0
        psi = feedback_coefficients(self.layout, self.theta)
        return step_persistence(psi[:, : self.model.mean_lags[-1]], exact=True)

    def forgetting_time(self, rows: Inputs) -> float:
        """The number of steps after which paths have forgotten where they began; maybe infinite."""
        persistence = step_persistence(self.autoregression(rows))
        if persistence >= 1.0:
            return math.inf
        # The floor of 0.5 avoids the log of zero, and leaves at least 18 steps beyond the lags.
        return self.model.pad + math.ceil(_LOG_FADED / math.log(max(persistence, 0.5)))

    def stationary_start(self, rows: Inputs) -> tuple[float, int]:
        """A pre-sample value near the long-run level, and a burn-in that forgets it."""
        intercept = float(self.theta[self.model.intercept_at].mean())
        forgetting_time = self.forgetting_time(rows)
        if forgetting_time == math.inf:
            return intercept, 0
        psi = self.autoregression(rows)
        # The long-run level is intercept / (1 - the sum of the coefficients). In a periodic model
        # that sum may average more than 1, so the second term keeps the divisor positive.
        gap = max(1.0 - psi.sum(axis=1).mean(), 1.0 - step_persistence(psi))
        return intercept / gap, int(min(forgetting_time, _LONGEST_BURN_IN))


class InarProcess(Process):
    """An INAR process. Its z are the counts themselves, and the lagged counts are its givens."""

    @cached_property
    def linear(self) -> bool:
        return not self.zeros_persist

    def unknown(self, y: Floats, closed: Bools) -> Bools:
        """A closed row is unknown too, since units survive through it without being counted."""
        missing = np.isnan(y)
        return missing | closed if closed.size else missing

    def filtered(self, rows: Inputs, state: Floats) -> Passes:
        passes = self.driven(with_runs(self.layout, rows, state[Z]))
        inputs = self.inputs(passes)
        passes.work[Z : MU + 1, : self.model.pad] = state
        passes.column(Z)[:] = rows.y
        if not passes.complete:
            lagged = np.empty(self.model.obs_lags.size)
            fill_gaps(self.model, self.d, inputs, passes.work[Z], lagged)
        return passes

    def _distributions(
        self, inputs: Floats, past: Floats, groups: tuple[Ints, Floats] | None = None
    ) -> Distributions:
        """The distributions of survivors plus arrivals, with a component for each row of ``past``.

        Parameters
        ----------
        inputs : (components, 2 + lags)
            lam, w and the thinning probabilities, as from ``inar_inputs``.
        past : (components, lags) or (components, lags + 1)
            The lagged counts. A further column holds a w that replaces the one in ``inputs``.
        groups : tuple, optional
            The number of components in each distribution, and the weight of each component. By
            default each component is a distribution.
        """
        w = inputs[:, 1]
        if past.shape[1] > self.model.obs_lags.size:
            past, w = past[:, :-1], past[:, -1]
        # The imputed mean of a missing count is not whole. It is rounded up, and its thinning
        # probability is lowered to match, which keeps the survivors' mean.
        units = np.ceil(past)
        survivors = units, inputs[:, 2:] * past / np.maximum(units, 1.0)
        return family_dist(self.family, self.model.hurdle, inputs[:, 0], w, groups, survivors)

    def _one_step(self, rows: Inputs, state: Floats) -> Distributions:
        counts = self.filtered(rows, state).work[Z]
        past = counts[self.model.pad + np.arange(rows.y.size)[:, None] - self.model.obs_lags]
        driven = self.driven(with_runs(self.layout, rows, state[Z]))
        return self._distributions(self.inputs(driven), past)

    def branch(
        self, rng: Generator, branches: Branches, steps: int, n_paths: int
    ) -> tuple[Floats, Floats]:
        n, order = branches.origins.size * steps, self.model.obs_lags.size + self.zeros_persist
        counts = np.empty((branches.origins.size, steps, n_paths))
        pasts = np.empty((*counts.shape, order))
        sampling.inar_paths(rng, self.model, self.theta, branches, counts, pasts)
        return counts.reshape(n, n_paths), pasts.reshape(n, n_paths, order)

    def inputs(self, driven: Passes) -> Floats:
        return inar_inputs(driven, self.theta)

    def _average(self, given: Floats, inputs: Floats) -> Distributions:
        # Paths with the same lagged counts share a component, whose weight is their share.
        n, n_paths, order = given.shape
        row_of_each = np.repeat(np.arange(n), n_paths)
        distinct, which = _distinct(
            np.column_stack([row_of_each, given.reshape(n * n_paths, order)])
        )
        row = distinct[:, 0].astype(np.int64)
        groups = np.bincount(row), np.bincount(which) / n_paths
        return self._distributions(inputs[row], distinct[:, 1:], groups)

    def score(self, given: Floats, inputs: Floats, count: float) -> Scores:
        distinct, which = _distinct(given)
        dist = self._distributions(np.tile(inputs, (len(distinct), 1)), distinct)
        means, log_pmfs = _scores_of(dist, count)
        return Scores(means[which], log_pmfs[which])


def _scores_of(dist: Distributions, count: float) -> Scores:
    return Scores(dist.mean, np.maximum(dist.logpmf(np.full(dist.size, count)), _IMPOSSIBLE))


def _distinct(table: Floats) -> tuple[Floats, Ints]:
    """A table's distinct rows in order, and which each row is. ``np.unique`` is far slower."""
    order = np.lexsort(table.T[::-1])
    table = table[order]
    is_new = np.append(True, (table[1:] != table[:-1]).any(axis=1))
    which = np.empty(order.size, dtype=np.int64)
    which[order] = np.cumsum(is_new) - 1
    return table[is_new], which


def process_of(layout: Layout, params: Floats) -> Process:
    kind = InarProcess if layout.spec.thinning else Process
    return kind(layout, params)
