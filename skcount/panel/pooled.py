"""The series of a panel whose component models are kept as arrays, and worked on in batches."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._model.components.frame import PlacedSeries
from .._model.components.models import Models, Work, joined_models
from .._model.components.state import plain_models, plain_place, restore_models, restore_place
from .._model.randomness import Ahead
from .._model.state import FORMAT, check_format, plain_record, restore_record
from ..components import PoolingEstimator
from ..data.record import Block, Record
from ..engine.components.stack import Run, batches_of, ranges
from ..engine.law import Law
from ..kernels.records import Bools, Ints
from .pieces import Piece

#: A batch simulates at most about this many counts, which take a fraction of a second and 40 MB.
_BATCH_COUNTS = 5_000_000
#: For the size of batches, a row with this many paths is as much work as a row of a fit.
_PATHS_PER_ROW = 100


@dataclass(frozen=True)
class PooledSeries:
    """It never changes: new rows or series make a new one."""

    template: PoolingEstimator
    keys: list[Any]
    series: list[PlacedSeries]
    models: Models

    @cached_property
    def position(self) -> dict[Any, int]:
        return {key: i for i, key in enumerate(self.keys)}

    @property
    def owner(self) -> str:
        return type(self.template).__name__

    def record(self, key: Any) -> Record:
        return self.series[self.position[key]].record

    def take(self, keys: Sequence[Any]) -> "PooledSeries":
        if keys == self.keys:
            return self
        rows = np.array([self.position[key] for key in keys], dtype=np.int64)
        series = [self.series[i] for i in rows.tolist()]
        return PooledSeries(self.template, list(keys), series, self.models.take(rows))

    def with_series(self, others: "PooledSeries") -> "PooledSeries":
        """These series and some others, which replace any of the same name."""
        kept = self.take([key for key in self.keys if key not in others.position])
        models = joined_models([kept.models, others.models])
        return PooledSeries(
            self.template, kept.keys + others.keys, kept.series + others.series, models
        )

    def estimator(self, key: Any) -> PoolingEstimator:
        """One series' model, as a fitted estimator."""
        i = self.position[key]
        estimator = copy.copy(self.template)
        estimator._adopt(self.series[i], self.models.take(np.array([i])), search=False)
        return estimator

    def params(self) -> dict[Any, dict[str, float]]:
        """Each series' parameters in the model with the most weight."""
        prior = self.models.pool.priors[0]
        values = self.models.fits.estimates[0].theta[:, prior.positions].tolist()
        return {
            key: dict(zip(prior.names, own, strict=True))
            for key, own in zip(self.keys, values, strict=True)
        }

    def within_reach(self, key: Any, block: Block) -> Block:
        """Check some of a series' rows as a batch will read them, where a fault stops only it."""
        if not block.x.size:
            return block
        series = self.series[self.position[key]]
        series.columns.rows(block, series.record.axis, series.record.means)
        return self.models.pool.frame.within_reach(series, block)

    def batches(self, futures: Sequence[Block], n_paths: int) -> list[tuple[list[Any], Work]]:
        """The keys and the work of each batch of a forecast."""
        blanks = np.array([own.record.size for own in self.series]) - self.models.anchors
        weight = n_paths / _PATHS_PER_ROW
        costs = np.ceil((blanks + futures[0].y.size) * weight).astype(np.int64)
        return [
            (self.keys[part], self.models.take(part).up_to(self.series[part], futures[part]))
            for part in batches_of(costs, _BATCH_COUNTS // _PATHS_PER_ROW)
        ]

    def forecast(self, futures: Sequence[Block], n_paths: int, seed: int, run: Run) -> list[Piece]:
        """The laws of rows that follow each series' known ones."""
        h = futures[0].y.size
        batches = self.batches(futures, n_paths)
        laws = run(_forecast_law, [(work, h, n_paths, seed) for _, work in batches])
        pieces = []
        for (keys, _), law in zip(batches, laws, strict=True):
            starts = np.array([self.record(key).size for key in keys])
            pieces.append(self._piece(keys, starts, starts + h, law))
        return pieces

    def _piece(self, keys: list[Any], starts: Ints, stops: Ints, law: Law) -> Piece:
        axes = [self.record(key).axis for key in keys]
        return Piece(keys, axes, stops - starts, ranges(starts, stops), law)

    def conditional(self, placed: Sequence[Block], ahead: Ahead, run: Run) -> list[Piece]:
        """The laws of some rows of each series, given the counts ``ahead.horizon`` rows before."""
        starts, stops = np.array([(block.start, block.stop) for block in placed]).T
        filled = [
            own.record.beyond(block) if block.start > own.record.size else block
            for own, block in zip(self.series, placed, strict=True)
        ]
        parts = batches_of(stops - np.where(starts < self.models.anchors, 0, self.models.anchors))
        calls = [
            (self.models.take(part), self.series[part], filled[part], starts[part], ahead)
            for part in parts
        ]
        lead = ahead.horizon - 1
        pieces = []
        for part, law in zip(parts, run(_conditional_law, calls), strict=True):
            pairs = zip(self.series[part], placed[part], strict=True)
            counts = np.concatenate([own.columns.open_counts(block)[lead:] for own, block in pairs])
            piece = self._piece(self.keys[part], starts[part] + lead, stops[part], law)
            pieces.append(piece._replace(counts=counts))
        return pieces

    def held_out(self, n_rows: int, run: Run) -> list[Piece]:
        """Each series' last rows, as ``Models.held_out`` has them."""
        stops = np.array([own.record.size for own in self.series])
        starts, parts = np.maximum(stops - n_rows, 0), batches_of(stops)
        calls = [(self.models.take(part), self.series[part], n_rows) for part in parts]
        return [
            self._piece(self.keys[part], starts[part], stops[part], law)._replace(counts=counts)
            for part, (law, counts) in zip(parts, run(Models.held_out, calls), strict=True)
        ]

    def updated(self, blocks: Mapping[Any, Block], run: Run) -> "PooledSeries":
        """The series after new rows. A block that starts among the known rows replaces them."""
        some = self.take(list(blocks))
        revised = np.array([own.start < some.record(key).size for key, own in blocks.items()])
        before, new, after = [], [], []
        for series, block, is_revised in zip(some.series, blocks.values(), revised, strict=True):
            record = series.record.revised(block) if is_revised else series.record.extended(block)
            after.append(series._replace(record=record))
            before.append(after[-1] if is_revised else series)
            new.append(block.between(record.size, record.size) if is_revised else block)
        calls = [
            (some.models.take(part), revised[part], before[part], new[part])
            for part in batches_of([block.y.size for block in blocks.values()])
        ]
        return self.with_series(
            replace(some, series=after, models=joined_models(run(_advanced, calls)))
        )

    def plain(self) -> dict[str, Any]:
        """The state, in the saved format."""
        series = [{**plain_record(own.record), **plain_place(*own[1:])} for own in self.series]
        state = {"template": self.template, "keys": self.keys, "series": series}
        return {"format": FORMAT, **state, "models": plain_models(self.models)}

    def __reduce__(self) -> tuple[Any, ...]:
        return restore_pooled, (self.plain(),)


def restore_pooled(plain: dict[str, Any]) -> PooledSeries:
    check_format(plain["format"])
    series = []
    for own in plain["series"]:
        record = restore_record(own)
        series.append(PlacedSeries(record, *restore_place(own, record.schema)))
    return PooledSeries(plain["template"], plain["keys"], series, restore_models(plain["models"]))


def _forecast_law(work: Work, h: int, n_paths: int, seed: int) -> Law:
    return work.forecast(h, n_paths, np.random.default_rng(seed), paths=False).law


def _conditional_law(
    models: Models, series: list[PlacedSeries], blocks: list[Block], starts: Ints, ahead: Ahead
) -> Law:
    work, rows, bridged = models.given(series, blocks, starts, ahead.horizon)
    return work.conditional(rows, bridged, ahead)


def _advanced(
    models: Models, revised: Bools, series: list[PlacedSeries], new: list[Block]
) -> Models:
    return models.rewound(revised).advanced(series, new)
