"""What the series of a panel share, and the learning of it. A lone series is a pool of one."""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...data.axis import Axis
from ...data.cycles import calendar_periods
from ...data.saved_axis import fields_of, plain_axis, restore_axis
from ...data.seasons import Season, seasons_for
from ...engine.batches import Run, batches_of, in_turn
from ...engine.components import pooling
from ...engine.components.fitting import Fits, fit_stack
from ...engine.components.priors import Hyperprior, Prior, Structure, hyperprior_of
from ...engine.components.profiles import ProfilePrior, flat_prior, sweeps_for
from ...engine.components.stack import Stack
from ...kernels.records import Floats
from .frame import PanelFrame, PlacedSeries, frame_of

#: Shared profiles are learnt from at most about this many rows, and the priors, which cost far
#: more, from the second number. Beyond those, the panel's own shocks limit what more rows tell.
_ROWS_FOR_PROFILES, _ROWS_FOR_PRIORS = 2_000_000, 24_000
#: But either takes at least this many series, to see how they differ.
_FEWEST_SERIES = 40


class Plan(NamedTuple):
    """The component models that are wanted."""

    structures: tuple[Structure, ...]  # the richest first
    periods: tuple[float, ...] | None  # None for those of the calendar
    fixed: Mapping[str, float]
    n_average: int = 1


class Pool(NamedTuple):
    frame: PanelFrame
    seasons: ProfilePrior
    priors: tuple[Prior, ...]
    weights: Floats  # of their models
    shares: dict[str, float]  # of the series that each kind of model suits; empty for a lone one

    @property
    def sweeps(self) -> int:
        return sweeps_for(self.seasons, alone=not self.shares)

    def training(self, series: Sequence[PlacedSeries]) -> Stack:
        return self.frame.stack(series, [own.record.training for own in series])

    def fit(self, stack: Stack) -> Fits:
        return fit_stack(stack, self.seasons, self.priors, self.sweeps)

    def only(self, model: int) -> "Pool":
        return self._replace(priors=(self.priors[model],), weights=np.ones(1))


def _fingerprint(series: PlacedSeries) -> tuple[int, int, int, int]:
    """A key that sorts series into an order that is as good as random, and theirs alone."""
    block = series.record.training
    counts = np.fmax(block.y, -1.0).tobytes()  # NaNs differ in their bits.
    covariates = zlib.crc32(block.x.tobytes())
    return zlib.crc32(counts), zlib.adler32(counts), covariates, series.start


def _sample(series: Sequence[PlacedSeries], n_rows: int) -> Sequence[PlacedSeries]:
    total = sum(own.record.training.stop for own in series)
    size = max(len(series) * n_rows // max(total, 1), _FEWEST_SERIES)
    if size >= len(series):
        return series
    return [series[i * len(series) // size] for i in range(size)]


def _stacks(frame: PanelFrame, series: Sequence[PlacedSeries]) -> list[Stack]:
    blocks = [own.record.training for own in series]
    parts = batches_of([block.y.size for block in blocks])
    return [frame.stack(series[part], blocks[part]) for part in parts]


def _levels(stack: Stack) -> Floats:
    """Each series' mean, with half a count more so that none is zero."""
    observed = ~np.isnan(stack.y)
    counts = stack.sums(np.where(observed, stack.y, 0.0))
    return (counts + 0.5) / np.maximum(stack.sums(observed * stack.exposure), 1.0)


def learn_pool(series: Sequence[PlacedSeries], axis: Axis, plan: Plan, run: Run = in_turn) -> Pool:
    """What some series on a common axis share. It does not depend on their order."""
    series = sorted(series, key=_fingerprint)
    end = max(own.start + own.record.training.stop for own in series)
    span = end - min(own.start + own.skip for own in series)
    periods = calendar_periods(axis) if plan.periods is None else plan.periods
    frame = frame_of(series, axis, seasons_for(axis, periods, span))
    few = _stacks(frame, _sample(series, _ROWS_FOR_PRIORS))
    levels = np.concatenate([_levels(stack) for stack in few])

    def hyperprior(
        structure: Structure, frame: PanelFrame, fixed: Mapping[str, float]
    ) -> Hyperprior:
        return hyperprior_of(structure, frame.terms(), levels, fixed)

    hyperpriors = [hyperprior(own, frame, plan.fixed) for own in plan.structures]
    effects = np.zeros(len(frame.covariates))
    if frame.covariates and frame.seasons:
        fixed = {name: own for name, own in plan.fixed.items() if not name.startswith("profile_")}
        plain = hyperprior(plan.structures[0], frame._replace(seasons=()), fixed)
        effects = pooling.rough_effects(few, plain, run)
    seasons = flat_prior([season.cycle for season in frame.seasons], effects)
    if len(series) == 1:
        priors = tuple(own.alone() for own in hyperpriors)
        return Pool(frame, seasons, priors, np.full(len(priors), 1.0 / len(priors)), {})
    many = _stacks(frame, _sample(series, _ROWS_FOR_PROFILES)) if frame.seasons else []
    return Pool(frame, *pooling.learn(many, few, seasons, hyperpriors, plan.n_average, run))


# The keys of the saved format.
_STRUCTURE = ("memories", "trend", "family", "zeros", "longest_run")
_PRIOR = ("names", "positions", "mean", "variance")


def plain_pool(pool: Pool) -> dict[str, Any]:
    frame = pool.frame
    return {
        "axis": plain_axis(frame.axis),
        "end": frame.end,
        "seasons": [fields_of(season, ("period", "kind")) for season in frame.seasons],
        "covariates": frame.covariates,
        "limits": frame.limits,
        "categories": frame.categories,
        "shared": list(pool.seasons.shared),
        "shapes": list(pool.seasons.shapes),
        "effects": pool.seasons.effects,
        "priors": [
            fields_of(prior, _PRIOR) | {"structure": fields_of(prior.structure, _STRUCTURE)}
            for prior in pool.priors
        ],
        "weights": pool.weights,
        "shares": pool.shares,
    }


def restore_pool(plain: dict[str, Any]) -> Pool:
    seasons = tuple(Season(**own) for own in plain["seasons"])
    axis = restore_axis(plain["axis"])
    covariates = tuple(plain["covariates"]), plain["limits"], plain["categories"]
    frame = PanelFrame(axis, plain["end"], seasons, *covariates)
    cycles = tuple(season.cycle for season in seasons)
    profiles = ProfilePrior(
        cycles, tuple(plain["shared"]), tuple(plain["shapes"]), plain["effects"]
    )
    priors = tuple(
        Prior(
            Structure(**own["structure"]),
            tuple(own["names"]),
            np.array(own["positions"], dtype=np.int64),
            np.array(own["mean"], dtype=float),
            np.array(own["variance"], dtype=float),
        )
        for own in plain["priors"]
    )
    return Pool(frame, profiles, priors, plain["weights"], plain["shares"])
