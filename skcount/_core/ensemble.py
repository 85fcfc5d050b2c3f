"""Models of one series whose predictions are averaged. Most estimators hold just one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.random import Generator

from .._data.data import Data
from .._data.placing import CovariateRange, Record, Rows
from .._data.roles import Block
from ..kernels.records import Floats
from .mixtures import Distributions, Forecast, mix
from .protocols import Estimates, Fit, LogFactors, SeriesFit
from .randomness import ONE_STEP, Ahead, path_shares, paths_to_draw


def mixed_forecast(
    forecasters: Sequence[Callable[[int], Forecast]], weights: Floats, n_paths: int, rng: Generator
) -> Forecast:
    """The mixture of several forecasts, which share out the paths by weight.

    Each of ``forecasters`` takes a number of paths, and returns its forecast.
    """
    if len(forecasters) == 1:
        return forecasters[0](n_paths)
    shares = path_shares(weights, n_paths)
    sizes = paths_to_draw(weights, n_paths)
    parts = [forecaster(n) for forecaster, n in zip(forecasters, sizes, strict=True)]
    dist = mix([part.dist for part in parts], weights)
    if not parts[0].paths.size:
        return Forecast(dist, parts[0].paths)
    kept = [part.paths[:, :share] for part, share in zip(parts, shares, strict=True)]
    order = rng.permutation(n_paths)  # so that any few paths are a fair sample
    return Forecast(dist, np.concatenate(kept, axis=1).take(order, axis=1))


@dataclass(frozen=True, eq=False)
class Ensemble(Fit):
    """A mixture of fits. Its estimates are those of the first, which has the most weight."""

    kind = "ensemble"

    members: tuple[SeriesFit, ...]
    weights: Floats = field(default_factory=lambda: np.ones(1))

    @property
    def title(self) -> str:
        return self.members[0].title

    @property
    def is_legacy(self) -> bool:
        return any(member.is_legacy for member in self.members)

    @property
    def has_change_points(self) -> bool:
        return any(member.has_change_points for member in self.members)

    def estimates(self) -> Estimates:
        return self.members[0].estimates()

    def weighted_members(self) -> tuple[Sequence[SeriesFit], Floats]:
        return self.members, self.weights

    def with_members(self, members: list[SeriesFit], weights: list[float]) -> "Ensemble":
        return Ensemble(tuple(members), np.array(weights))

    def covariate_range(self, record: Record) -> CovariateRange:
        """If any member caps far values, they are capped for all."""
        ranges = [member.covariate_range(record) for member in self.members]
        return next((found for found in ranges if found.is_capped), ranges[0])

    def capped(self, record: Record, block: Block) -> Block:
        """The rows, with far covariates capped if any member would cap them."""
        if block.x.size and (seen := self.covariate_range(record)).is_capped:
            return seen.capped(block)
        return block

    def as_members_see(self, data: Data) -> Data:
        """The known rows, with far covariates capped for the members that would not cap them."""
        record = data.record
        if not record.means.size or len(self.members) == 1:
            return data
        blocks = tuple(self.capped(record, block) for block in record.blocks)
        return data._replace(records=[record._replace(blocks=blocks)])

    def leader_alone(self, data: Data) -> "Ensemble":
        """Its first member, as that would be had it taken in the known rows by itself."""
        pairs = zip(data.record.blocks, self.as_members_see(data).record.blocks, strict=True)
        saw_the_same = all(np.array_equal(known.x, seen.x) for known, seen in pairs)
        caps_by_itself = self.members[0].covariate_range(data.record).is_capped
        if saw_the_same or caps_by_itself:
            return Ensemble(self.members[:1])
        return Ensemble((self.members[0].refiltered(data),))

    def _row_weights(self, rows: Rows, horizon: int) -> Floats:
        """The members' weights, as (1 or rows, members). A subclass in ``_compat`` overrides it."""
        return self.weights[None]

    def conditional(self, data: Data, rows: Sequence[Rows], ahead: Ahead) -> Distributions:
        data = self.as_members_see(data)
        capped = [rows[0]._replace(new=self.capped(data.record, rows[0].new))]
        weights = self._row_weights(rows[0], ahead.horizon)
        used = np.flatnonzero(weights.any(axis=0))
        dists = [self.members[m].conditional(data, capped, ahead) for m in used]
        return mix(dists, weights[:, used])

    def held_out(self, data: Data, rows: Sequence[Rows]) -> Distributions:
        if self.is_legacy:
            return self.conditional(data, rows, ONE_STEP)
        data = self.as_members_see(data)
        return mix([member.held_out(data, rows) for member in self.members], self.weights)

    def forecast(
        self, data: Data, futures: Sequence[Block], n_paths: int, rng: Generator, paths: bool = True
    ) -> Forecast:
        data, capped = self.as_members_see(data), [self.capped(data.record, futures[0])]
        forecasters = [partial(member.forecast, data, capped, rng=rng) for member in self.members]
        return mixed_forecast(forecasters, self.weights, n_paths, rng)

    def log_factors(self, data: Data, rows: Sequence[Rows]) -> LogFactors:
        data = self.as_members_see(data)
        capped = [rows[0]._replace(record=data.record, new=self.capped(data.record, rows[0].new))]
        parts = [member.log_factors(data, capped) for member in self.members]
        return LogFactors.averaged(parts, self.weights)

    def exact_means(self, data: Data, futures: Sequence[Block]) -> Floats | None:
        return self.members[0].exact_means(data, futures) if len(self.members) == 1 else None

    def simulate(self, data: Data, blocks: Sequence[Block], n_paths: int, rng: Generator) -> Floats:
        """Fresh series, each of which comes wholly from one member."""
        blocks = [self.capped(data.record, blocks[0])]
        paths = np.empty((blocks[0].y.size, n_paths))
        chosen = np.zeros(n_paths, dtype=int)
        if len(self.members) > 1:
            chosen = rng.choice(len(self.members), n_paths, p=self.weights)
        for m in np.unique(chosen):
            is_from_member = chosen == m
            paths[:, is_from_member] = self.members[m].simulate(
                data, blocks, int(is_from_member.sum()), rng
            )
        return paths

    def advanced(self, data: Data, new: Sequence[Block]) -> Self:
        data, new = self.as_members_see(data), [self.capped(data.record, new[0])]
        return replace(self, members=tuple(member.advanced(data, new) for member in self.members))

    def refiltered(self, data: Data) -> Self:
        data = self.as_members_see(data)
        return replace(self, members=tuple(member.refiltered(data) for member in self.members))

    def to_state(self) -> dict[str, Any]:
        members = [{"kind": member.kind, **member.to_state()} for member in self.members]
        return {"members": members, "weights": self.weights}
