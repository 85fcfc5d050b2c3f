"""From the records of several series to the engine's stack."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...data.axis import Axis
from ...data.categories import Categories, categories_of
from ...data.counts import label
from ...data.covariates import Schema
from ...data.record import Block, Record
from ...data.seasons import Season
from ...engine.components.priors import PriorTerm
from ...engine.components.stack import Stack, ranges
from ...engine.estimation import Options
from ...engine.layout import Spec
from ...exceptions import DataWarning, warn
from ...kernels.records import Floats
from ..design import Design, design_of
from ..settings import Settings

#: A covariate's usual change is its standard deviation, or this share of its range if that is
#: more, as for a rare holiday.
_SHARE_OF_RANGE = 0.25
#: A value is far outside the training range if it is beyond it by this many times its width.
_FAR = 1.0


def static_settings(mean_columns: tuple[Any, ...] | None, exposure: Any, skip: int = 0) -> Settings:
    """Those of a static Poisson model that reads these columns."""
    options = Options("mle", 1, 0.0)
    return Settings(Spec(), options, mean_columns=mean_columns, exposure=exposure, skip=skip)


@lru_cache(maxsize=256)
def columns_of(mean_columns: tuple[Any, ...] | None, exposure: Any, schema: Schema) -> Design:
    return design_of(static_settings(mean_columns, exposure), schema)


class PlacedSeries(NamedTuple):
    """A record, and its place among others."""

    record: Record
    columns: Design  # a static model, which reads its covariates and exposure
    start: int  # the position of its first row on the frame's axis
    skip: int

    @property
    def covariates(self) -> list[str]:
        return [self.columns.term_names[j] for j in self.columns.mean_terms]

    def alone(self) -> Stack:
        """Its training rows, for work that needs no seasons."""
        frame = frame_of([self], self.record.axis, ())
        return frame.stack([self], [self.record.training])

    def centred(self, block: Block) -> Floats:
        """Its covariates less their training means, as (rows, covariates)."""
        terms = self.columns.mean_terms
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
                rows = own.columns.rows(block, own.record.axis, own.record.means)
                y[part] = rows.y
                x[self._places(own), part] = rows.x
                exposure[part] = rows.exposure if rows.exposure.size else 1.0
                closed[part] = rows.closed if rows.closed.size else False
            if own.skip > block.start:
                y[at : at + min(own.skip - block.start, block.y.size)] = np.nan
        if x.size:
            np.clip(x, *self._bounds()[:, :, None], out=x)

        first = np.array(
            [own.start + block.start for own, block in zip(series, blocks, strict=True)]
        )
        positions = ranges(first, first + sizes)
        seasons = np.empty((len(self.seasons), y.size), dtype=np.int64)
        if seasons.size:
            low, high = int(positions.min()), int(positions.max())
            for j, season in enumerate(self.seasons):
                seasons[j] = season.of_rows(self.axis, low, high + 1 - low)[positions - low]
        return Stack(offsets, y, closed, exposure, x, seasons, np.abs(self.end - 1 - positions))

    def _places(self, series: PlacedSeries) -> list[int]:
        unknown = [name for name in series.covariates if name not in self.covariates]
        if unknown:
            raise ValueError(
                f"The panel was fitted without the covariate {unknown[0]!r}. Drop it, or fit again."
            )
        return [self.covariates.index(name) for name in series.covariates]

    def _bounds(self) -> Floats:
        low, high, _ = self.limits
        return np.array([low - _FAR * (high - low), high + _FAR * (high - low)])

    def within_reach(self, series: PlacedSeries, block: Block) -> Block:
        """The block, with a warning if covariates far outside their training range are cut back."""
        if not (self.covariates and block.x.size):
            return block
        places, terms = self._places(series), series.columns.mean_terms
        low, high = self._bounds()[:, places]
        centred, means = series.centred(block), series.record.means[terms]
        # A covariate that never varied has no effect to extrapolate.
        far = ((centred < low) | (centred > high)) & (high > low)
        if not far.any():
            return block
        x = block.x.copy()
        x[:, terms] = np.where(far, means + np.clip(centred, low, high), x[:, terms])
        row, j = np.argwhere(far)[0]
        when = label(series.record.axis.labels(block.start + int(row), 1)[0])
        least, most = means[j] + self.limits[:2, places[j]]
        warn(
            f"Covariate {series.covariates[j]!r} is {block.x[row, terms[j]]:g} at {when}, far "
            f"outside its training range of {least:g} to {most:g}. Its effect is held at that of "
            f"{x[row, terms[j]]:g}. Check the value, or fit to data that cover it.",
            DataWarning,
        )
        return block._replace(x=x)


def frame_of(series: Sequence[PlacedSeries], axis: Axis, seasons: tuple[Season, ...]) -> PanelFrame:
    end = max(own.start + own.record.training.stop for own in series)
    categories = categories_of([own.record.schema for own in series])
    return PanelFrame(axis, end, seasons, *_covariate_limits(series), categories)


def _covariate_limits(series: Sequence[PlacedSeries]) -> tuple[tuple[str, ...], Floats]:
    """The names of all the series' covariates, and the ``limits`` of a frame."""
    sums: dict[str, Floats] = {}  # the lowest and highest value, the sum of squares, and the rows
    for own in series:
        if not own.columns.mean_terms:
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
