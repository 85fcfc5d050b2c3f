"""The ensembles of 0.1.0, whose weights change with the number of steps ahead."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from .._core.ensemble import Ensemble
from .._core.mixtures import Forecast, mix
from .._core.protocols import SeriesFit
from .._core.randomness import FEWEST_MEMBER_PATHS, path_shares
from .._data.data import Data
from .._data.placing import Rows
from .._data.roles import Block, join
from ..kernels.records import Floats, Ints


def _blanks_before(counts: Floats) -> Ints:
    """How many missing counts come just before each row, and before the row after the last."""
    positions = np.arange(counts.size + 1)
    follows_a_count = np.concatenate([[True], ~np.isnan(counts)])
    return positions - np.maximum.accumulate(np.where(follows_a_count, positions, 0))


@dataclass(frozen=True, eq=False)
class HandoverEnsemble(Ensemble):
    """At step s of a forecast, the last member takes over the share ``handover[s - 1]``.

    The last share holds for all later steps. Steps count from the last observed row.
    """

    handover: Floats = field(default_factory=lambda: np.zeros(1))

    @property
    def is_legacy(self) -> bool:
        return True

    def _weights_at(self, steps: Ints) -> Floats:
        """As (steps, members)."""
        share = self.handover[np.minimum(steps, self.handover.size) - 1]
        weights = (1.0 - share[:, None]) * self.weights
        weights[:, -1] += share
        return weights

    def _row_weights(self, rows: Rows, horizon: int) -> Floats:
        counts = join([rows.record.between(0, rows.record.size), rows.new]).y
        origins = slice(rows.start - horizon + 1, rows.stop - horizon + 1)
        return self._weights_at(horizon + _blanks_before(counts)[origins])

    def with_members(self, members: list[SeriesFit], weights: list[float]) -> "HandoverEnsemble":
        # The member that takes over must stay last.
        return replace(self, members=(*members, self.members[-1]), weights=np.append(weights, 0.0))

    def forecast(
        self, data: Data, futures: Sequence[Block], n_paths: int, rng: Generator, paths: bool = True
    ) -> Forecast:
        n_blanks = _blanks_before(data.record.between(0, data.record.size).y)[-1]
        weights = self._weights_at(n_blanks + np.arange(1, futures[0].y.size + 1))
        # Paths are shared out by weight. Step by step, some of the others' paths continue as
        # spare ones of the last member.
        shares = path_shares(self.weights, n_paths)
        n_others = n_paths - shares[-1]
        others_weight = max(1.0 - self.weights[-1], 1e-12)
        taken = np.round((weights[:, -1] - self.weights[-1]) / others_weight * n_others)
        n_spare = int(taken.max())
        sizes = [*shares[:-1], shares[-1] + n_spare]
        parts = [
            member.forecast(data, futures, max(size, FEWEST_MEMBER_PATHS), rng)
            for member, size in zip(self.members, sizes, strict=True)
        ]
        counts = np.concatenate(
            [part.paths[:, :share] for part, share in zip(parts, shares, strict=True)], axis=1
        )
        if taken.any():
            moved = rng.permutation(n_others)[:n_spare]
            spare = parts[-1].paths[:, shares[-1] : sizes[-1]]
            has_moved = np.arange(moved.size) < taken[:, None]
            counts[:, moved] = np.where(has_moved, spare, counts[:, moved])
        counts = counts.take(rng.permutation(n_paths), axis=1)
        return Forecast(mix([part.dist for part in parts], weights), counts)

    def to_state(self) -> dict[str, Any]:
        return super().to_state() | {"handover": self.handover}
