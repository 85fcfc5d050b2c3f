"""From the records of several series to the engine's stack."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...data.axis import Axis
from ...data.categories import Categories, categories_of
from ...data.record import FAR_OUT, CovariateRange, Record
from ...data.roles import Block
from ...data.seasons import Season
from ...engine.batches import ranges
from ...engine.components.priors import PriorTerm
from ...engine.components.stack import Stack
from ...kernels.records import Floats

#: A covariate's usual change is its standard deviation, or this share of its range if that is
#: more, as for a rare holiday.
_SHARE_OF_RANGE = 0.25


class PlacedSeries(NamedTuple):
    """A record, and its place among others."""

    record: Record
    start: int  # the position of its first row on the frame's axis
    skip: int

    @property
    def covariates(self) -> list[str]:
        return [self.record.roles.names[j] for j in self.record.roles.mean]

    def alone(self) -> Stack:
        """Its training rows, for work that needs no seasons."""
        frame = frame_of([self], self.record.axis, ())
        return frame.stack([self], [self.record.training])

    def centred(self, block: Block) -> Floats:
        """Its covariates less their training means, as (rows, covariates)."""
        terms = self.record.roles.mean
        return block.x[:, terms] - self.record.means[terms]


class PanelFrame(NamedTuple):
    """The calendar and the covariates that some series have in common."""

    axis: Axis
    end: int  # the position after the last training row
    seasons: tuple[Season, ...]
    covariates: tuple[str, ...]
    limits: Floats  # each covariate's lowest and highest centred value, and its usual change
    categories: Categories

    def terms(self) -> list[PriorTerm]:
        scales = np.where(self.limits[2] > 0.0, self.limits[2], np.inf).tolist()
        terms = [
            PriorTerm(f"x_{name}", scale)
            for name, scale in zip(self.covariates, scales, strict=True)
        ]
        return terms + [PriorTerm(season.name) for season in self.seasons]

    def stack(self, series: Sequence[PlacedSeries], blocks: Sequence[Block]) -> Stack:
        """Some rows of each series. A covariate that a series lacks stays at its mean."""
        sizes = np.array([block.y.size for block in blocks], dtype=np.int64)
        offsets = np.append(0, np.cumsum(sizes))
        y = np.concatenate([block.y for block in blocks])
        closed, exposure = np.zeros(y.size, dtype=bool), np.ones(y.size)
        x = np.zeros((len(self.covariates), y.size))
        for own, block, at in zip(series, blocks, offsets.tolist(), strict=False):
            if block.x.size:
                part = slice(at, at + block.y.size)
                roles = own.record.roles
                x[self._places(own), part] = own.centred(block).T
                if roles.exposure is not None:
                    y[part] = roles.open_counts(block)
                    exposure[part] = roles.relative_exposure(block, own.record.means)
                    closed[part] = block.x[:, roles.exposure] == 0.0
            if own.skip > block.start:
                y[at : at + min(own.skip - block.start, block.y.size)] = np.nan
        if x.size:
            low, high, _ = self.limits[:, :, None]
            np.clip(x, low - FAR_OUT * (high - low), high + FAR_OUT * (high - low), out=x)

        first = np.array(
            [own.start + block.start for own, block in zip(series, blocks, strict=True)]
        )
        positions = ranges(first, first + sizes)
        seasons = np.empty((len(self.seasons), y.size), dtype=np.int64)
        if seasons.size:
            earliest, latest = int(positions.min()), int(positions.max())
            for j, season in enumerate(self.seasons):
                seasons[j] = season.of_rows(self.axis, earliest, latest + 1 - earliest)[
                    positions - earliest
                ]
        return Stack(offsets, y, closed, exposure, x, seasons, np.abs(self.end - 1 - positions))

    def _places(self, series: PlacedSeries) -> list[int]:
        unknown = [name for name in series.covariates if name not in self.covariates]
        if unknown:
            raise ValueError(
                f"The panel was fitted without the covariate {unknown[0]!r}. Drop it, or fit again."
            )
        return [self.covariates.index(name) for name in series.covariates]

    def covariate_range(self, record: Record) -> CovariateRange:
        """That of all the series, around this one's means. Effects are capped far outside it."""
        ends, terms = np.zeros((2, record.means.size)), record.roles.mean
        places = self._places(PlacedSeries(record, 0, 0))
        ends[:, terms] = record.means[terms] + self.limits[:2, places]
        return CovariateRange(ends, is_capped=True)


def frame_of(series: Sequence[PlacedSeries], axis: Axis, seasons: tuple[Season, ...]) -> PanelFrame:
    end = max(own.start + own.record.training.stop for own in series)
    categories = categories_of([own.record.schema for own in series])
    return PanelFrame(axis, end, seasons, *_covariate_limits(series), categories)


def _covariate_limits(series: Sequence[PlacedSeries]) -> tuple[tuple[str, ...], Floats]:
    """The names of all the series' covariates, and the ``limits`` of a frame."""
    sums: dict[str, Floats] = {}  # the lowest and highest value, the sum of squares, and the rows
    for own in series:
        if not own.record.roles.mean:
            continue
        for name, values in zip(own.covariates, own.centred(own.record.training).T, strict=True):
            low, high, squares, n = sums.get(name, np.zeros(4))
            if np.ptp(values):  # A constant is not quite zero once it is centred.
                low, high = min(low, values.min()), max(high, values.max())
                squares, n = squares + np.square(values).sum(), n + values.size
            sums[name] = np.array([low, high, squares, n])
    low, high, squares, n = np.reshape(list(sums.values()), (-1, 4)).T
    usual = np.maximum(np.sqrt(squares / np.maximum(n, 1.0)), _SHARE_OF_RANGE * (high - low))
    return tuple(sums), np.array([low, high, usual])
