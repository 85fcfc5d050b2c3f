"""A model with known parameters: filtering, forecasting and simulation."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..kernels import records, sampling
from ..kernels.records import MU, Floats, Ints, Z
from ..kernels.thinning import fill_gaps
from .inar_objective import inar_inputs
from .law import Law, averaged_law, family_law, sample_law, stack
from .layout import Layout
from .passes import Passes
from .persistence import lag_coefficients, season_means, step_persistence
from .rows import Rows, zero_chances

# Compiled code does not see Ctrl-C, so simulations go to it this many steps at a time.
_BATCH_STEPS = 2_000_000
#: A tenth of the cap on intensities, which a path reaches only by exploding.
_LARGEST = 1e14
#: A burn-in lasts until the start has faded by this log factor, but no longer than the second.
_LOG_FADED, _LONGEST_BURN_IN = -12.0, 5000
_UNUSED = np.random.default_rng(0)  # for kernels that follow means, and draw nothing


class Forecast(NamedTuple):
    law: Law
    paths: Floats  # (steps, paths)

    def total(self) -> Law:
        """The law of the sum over the steps."""
        if self.law.size == 1:
            return self.law
        return sample_law(self.paths.sum(axis=0), self.law.mean.sum())


class Process:
    """An INGARCH process. A *state* is its last ``pad`` values of z and of mu."""

    def __init__(self, layout: Layout, params: Floats) -> None:
        self.layout, self.model, self.params = layout, layout.model, params
        self.theta = layout.to_theta(params)
        self.d = float(params[self.model.dispersion_at]) if self.model.dispersion_at >= 0 else 0.0

    def initial_state(self, presample: float) -> Floats:
        return np.full((2, self.model.pad), presample)

    @cached_property
    def linear(self) -> bool:
        """Whether the mean of a future count follows from the means of those before it."""
        model = self.model
        nominal = model.family < records.DOUBLEPOISSON and self.d >= 0.0
        return nominal and not model.hurdle and not (model.log_link and model.obs_lags.size)

    def _filtered(self, rows: Rows, state: Floats) -> Passes:
        passes = Passes(self.layout, rows, records.FILTER_PASS)
        passes.work[Z : MU + 1, : self.model.pad] = state
        return self._run(passes, records.FILTER_PASS)

    def _driven(self, rows: Rows) -> Passes:
        return self._run(Passes(self.layout, rows, records.DRIVE_PASS), records.DRIVE_PASS)

    def _run(self, passes: Passes, which: int) -> Passes:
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

    def advance(self, rows: Rows, state: Floats) -> Floats:
        """The state after the rows."""
        return self._filtered(rows, state).work[Z : MU + 1, -self.model.pad :].copy()

    def one_step(self, rows: Rows, state: Floats) -> Law:
        passes = self._filtered(rows, state)
        return family_law(self.model, self.d, passes.column(records.LAM), passes.zero_chances())

    def _branch(
        self, rng: Generator, branches: sampling.Branches, steps: int, n_paths: int
    ) -> tuple[Floats, Floats]:
        """Counts at the last ``steps`` steps, and what their conditional laws depend on."""
        counts, lams = np.empty((2, branches.origins.size, steps, n_paths))
        sampling.ingarch_paths(rng, self.model, self.theta, branches, counts, lams)
        return counts, lams

    def _average(self, given: Floats, driven: Passes, targets: Ints) -> Law:
        return averaged_law(self.model, self.d, given, driven.zero_chances()[targets])

    def _paths(
        self, rng: Generator, branches: sampling.Branches, steps: int, n_paths: int
    ) -> list[Floats]:
        """``_branch`` in batches, with a row for each origin and step."""
        most = max(_BATCH_STEPS // (branches.horizon * branches.origins.size), 1)
        batches = [
            self._branch(rng, branches, steps, min(most, n_paths - done))
            for done in range(0, n_paths, most)
        ]
        joined = list(batches[0])
        if len(batches) > 1:
            joined = [np.concatenate(own, axis=2) for own in zip(*batches, strict=True)]
        return [own.reshape(branches.origins.size * steps, *own.shape[2:]) for own in joined]

    def _forecast(
        self,
        driven: Passes,
        history: Floats,
        origins: Ints,
        steps: range,
        n_paths: int,
        rng: Generator,
    ) -> Forecast:
        season = driven.problem.series.season
        branches = sampling.Branches(history, driven.work, season, origins, steps.stop, False)
        counts, given = self._paths(rng, branches, len(steps), n_paths)
        if counts.max() > _LARGEST:
            raise ValueError(
                f"This forecast explodes: simulated counts pass {_LARGEST:g}. "
                "Shorten the horizon, or refit with stationary=True."
            )
        targets = (origins[:, None] + np.arange(steps.start, steps.stop)).ravel()
        law = self._average(given, driven, targets)
        if self.linear:
            means, _ = self._paths(rng, branches._replace(expected=True), len(steps), 1)
            law.exact_mean = means[:, 0]
        return Forecast(law, counts)

    def forecast(self, rows: Rows, state: Floats, n_paths: int, rng: Generator) -> Forecast:
        """The predictive law of unobserved rows."""
        origin = np.zeros(1, dtype=np.int64)
        return self._forecast(self._driven(rows), state, origin, range(rows.y.size), n_paths, rng)

    def rolling(
        self, rows: Rows, state: Floats, first: int, horizon: int, n_paths: int, rng: Generator
    ) -> Law:
        """The laws of rows from ``first + horizon - 1`` on, each from ``horizon`` rows before."""
        history = self._filtered(rows, state).work
        driven = self._driven(rows)
        origins = np.arange(first, rows.y.size - horizon + 1)
        most = max(_BATCH_STEPS // (n_paths * horizon), 1)
        last = range(horizon - 1, horizon)
        batches = (origins[begin : begin + most] for begin in range(0, origins.size, most))
        return stack(
            [self._forecast(driven, history, batch, last, n_paths, rng).law for batch in batches]
        )

    def rolling_means(self, rows: Rows, state: Floats, horizon: int) -> Floats:
        """From every origin, the next counts' means with means fed back, as (origins, steps)."""
        history = self._filtered(rows, state).work
        driven = self._driven(rows)
        origins = np.arange(rows.y.size - horizon + 1)
        season = driven.problem.series.season
        branches = sampling.Branches(history, driven.work, season, origins, horizon, True)
        return self._branch(_UNUSED, branches, horizon, 1)[0][:, :, 0]

    def simulate(
        self, rows: Rows, state: Floats, n_paths: int, rng: Generator, keep: int
    ) -> Floats:
        """The last ``keep`` rows of fresh paths, as (rows, paths)."""
        driven = self._driven(rows)
        origin = np.zeros(1, dtype=np.int64)
        season = driven.problem.series.season
        branches = sampling.Branches(state, driven.work, season, origin, rows.y.size, False)
        return self._paths(rng, branches, keep, n_paths)[0]

    def _autoregression(self, rows: Rows) -> Floats:
        w = season_means(self.layout, rows, zero_chances(self.layout, rows, self.theta)[0])
        return lag_coefficients(self.layout, self.theta, w)

    def persistence(self, rows: Rows) -> float:
        """The factor by which a shock to the mean shrinks in a step, in the long run."""
        return step_persistence(self._autoregression(rows))

    def stationary_start(self, rows: Rows) -> tuple[float, int]:
        """A pre-sample value near the long-run level, and a burn-in that forgets it."""
        psi = self._autoregression(rows)
        intercept = float(self.theta[self.model.intercept_at].mean())
        persistence = step_persistence(psi)
        if persistence >= 1.0:
            return intercept, 0
        gap = 1.0 - psi.sum(axis=1).mean()
        burn_in = self.model.pad + math.ceil(_LOG_FADED / math.log(max(persistence, 0.5)))
        return intercept / max(gap, 1.0 - persistence), min(burn_in, _LONGEST_BURN_IN)


class InarProcess(Process):
    """An INAR process. Its z are the counts themselves."""

    linear = True

    def _filtered(self, rows: Rows, state: Floats) -> Passes:
        passes = self._driven(rows)
        inputs = inar_inputs(passes, self.theta)
        passes.work[Z : MU + 1, : self.model.pad] = state
        passes.column(Z)[:] = rows.y
        if not passes.complete:
            fill_gaps(
                self.model, self.d, inputs, passes.work[Z], np.empty(self.model.obs_lags.size)
            )
        return passes

    def _law(self, inputs: Floats, past: Floats, groups: tuple[Ints, Floats] | None = None) -> Law:
        units = np.ceil(past)  # A stand-in for a missing count is not whole; its mean is kept.
        survivors = units, inputs[:, 2:] * past / np.maximum(units, 1.0)
        return family_law(self.model, self.d, inputs[:, 0], inputs[:, 1], groups, survivors)

    def one_step(self, rows: Rows, state: Floats) -> Law:
        counts = self._filtered(rows, state).work[Z]
        past = counts[self.model.pad + np.arange(rows.y.size)[:, None] - self.model.obs_lags]
        return self._law(inar_inputs(self._driven(rows), self.theta), past)

    def _branch(
        self, rng: Generator, branches: sampling.Branches, steps: int, n_paths: int
    ) -> tuple[Floats, Floats]:
        counts = np.empty((branches.origins.size, steps, n_paths))
        pasts = np.empty((*counts.shape, self.model.obs_lags.size))
        sampling.inar_paths(rng, self.model, self.theta, branches, counts, pasts)
        return counts, pasts

    def _average(self, given: Floats, driven: Passes, targets: Ints) -> Law:
        # Paths with the same lagged counts share a component, whose weight is their share.
        n, n_paths, order = given.shape
        labelled: Floats = np.column_stack(
            [np.repeat(np.arange(n), n_paths), given.reshape(-1, order)]
        )
        labelled = labelled[np.lexsort(labelled.T[::-1])]
        firsts = np.flatnonzero(np.append(True, (labelled[1:] != labelled[:-1]).any(axis=1)))
        row = labelled[firsts, 0].astype(np.int64)
        weight = np.diff(firsts, append=len(labelled)) / n_paths
        inputs = inar_inputs(driven, self.theta)[targets[row]]
        return self._law(inputs, labelled[firsts, 1:], (np.bincount(row), weight))


def process_of(layout: Layout, params: Floats) -> Process:
    kind = InarProcess if layout.spec.thinning else Process
    return kind(layout, params)
