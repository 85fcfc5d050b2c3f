"""Fitted models whose predictions are averaged. Most estimators hold just one."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..data.record import Block, Record, join
from ..engine.law import Law, mix
from ..engine.process import Forecast
from ..kernels.records import Floats, Ints
from .components.member import ComponentFit
from .member import IngarchFit
from .randomness import FEWEST_MEMBER_PATHS, Ahead, path_shares

AnyMember = IngarchFit | ComponentFit


def _blanks_before(counts: Floats) -> Ints:
    """How many missing counts come just before each row, and before the row after the last."""
    positions = np.arange(counts.size + 1)
    follows_a_count = np.concatenate([[True], ~np.isnan(counts)])
    return positions - np.maximum.accumulate(np.where(follows_a_count, positions, 0))


class Ensemble(NamedTuple):
    """The best member comes first.

    At step s of a forecast, the last member takes over the share ``handover[s - 1]`` of the weight.
    The last share holds for all later steps. Steps count from the last observed row. Only models
    saved in formats 1 and 2 have a handover.
    """

    members: tuple[AnyMember, ...]
    weights: Floats = np.ones(1)
    handover: Floats = np.zeros(1)

    def weights_at(self, steps: np.ndarray) -> Floats:
        """The members' weights at these steps ahead, as (steps, members)."""
        share = self.handover[np.minimum(steps, self.handover.size) - 1]
        weights = (1.0 - share[:, None]) * self.weights
        weights[:, -1] += share
        return weights

    def advanced(self, record: Record, new: Block) -> "Ensemble":
        return self._replace(members=tuple(member.advanced(record, new) for member in self.members))

    def conditional(self, record: Record, block: Block, ahead: Ahead) -> Law:
        new = record.beyond(block)
        steps = np.array([ahead.horizon])
        if self.handover.size > 1:
            counts = join([record.between(0, record.size), new]).y
            steps = steps + _blanks_before(counts)[block.start : block.stop - ahead.horizon + 1]
        weights = self.weights_at(steps)
        used = np.flatnonzero(weights.any(axis=0))
        laws = [
            self.members[m].conditional(record, new, block.start, block.stop, ahead) for m in used
        ]
        return mix(laws, weights[:, used])

    def forecast(self, record: Record, future: Block, n_paths: int, rng: Generator) -> Forecast:
        if len(self.members) == 1:
            return self.members[0].forecast(record, future, n_paths, rng)
        n_blanks = 0
        if self.handover.size > 1:
            n_blanks = _blanks_before(record.between(0, record.size).y)[-1]
        weights = self.weights_at(n_blanks + np.arange(1, future.y.size + 1))
        # Paths are shared out by weight. Step by step, some of the others' paths continue as
        # spare ones of the last member.
        shares = path_shares(self.weights, n_paths)
        n_others = n_paths - shares[-1]
        others_weight = max(1.0 - self.weights[-1], 1e-12)
        taken = np.round((weights[:, -1] - self.weights[-1]) / others_weight * n_others)
        n_spare = int(taken.max())

        sizes = [*shares[:-1], shares[-1] + n_spare]
        parts = [
            member.forecast(record, future, max(size, FEWEST_MEMBER_PATHS), rng)
            for member, size in zip(self.members, sizes, strict=True)
        ]
        paths = np.concatenate(
            [part.paths[:, :share] for part, share in zip(parts, shares, strict=True)], axis=1
        )
        if taken.any():
            moved = rng.permutation(n_others)[:n_spare]
            spare = parts[-1].paths[:, shares[-1] : sizes[-1]]
            has_moved = np.arange(moved.size) < taken[:, None]
            paths[:, moved] = np.where(has_moved, spare, paths[:, moved])
        paths = paths.take(rng.permutation(n_paths), axis=1)  # so that any few are a fair sample
        return Forecast(mix([part.law for part in parts], weights), paths)

    def simulate(self, record: Record, block: Block, n_paths: int, rng: Generator) -> Floats:
        """Fresh series, each from one member, as (rows, paths)."""
        paths = np.empty((block.y.size, n_paths))
        chosen = np.zeros(n_paths, dtype=int)
        if len(self.members) > 1:
            chosen = rng.choice(len(self.members), n_paths, p=self.weights)
        for m in np.unique(chosen):
            own = chosen == m
            paths[:, own] = self.members[m].simulate(record, block, int(own.sum()), rng)
        return paths
