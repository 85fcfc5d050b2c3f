"""Reading each series' rows into a record or a block, with a short cut for plain columns."""

import copy
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from .. import _limits as limits
from .._chain import fit_any
from ..base import CountEstimator, only_reading
from ..data.axis import Axis
from ..data.grids import on_panel_grid
from ..data.record import Block, Record
from ..data.suspicions import check_shape_of_series
from ..exceptions import collected, warn
from ..kernels.records import Floats
from .parts import SeriesInput


class Read(NamedTuple):
    record: Record
    pipeline: Any = None  # if the model ends one: that, with its transformers fitted


def _plain_counts(part: SeriesInput) -> Floats | None:
    """A copy of a part's counts, if they are valid numbers on consecutive rows and it has no X."""
    values = part.values
    if part.X is not None or not isinstance(part.rows, slice) or values.dtype.kind not in "biuf":
        return None
    counts = np.array(values, dtype=float)
    is_bad = (np.abs(counts) > np.floor(counts)) | (counts > limits.MAX_COUNT)
    return None if is_bad.any() else counts


class Reader:
    """Reads the parts of one panel. Series with the same rows share the work on their labels."""

    def __init__(self) -> None:
        self.examples: dict[tuple[Any, ...], Record] = {}
        self.positions: dict[tuple[Any, ...], int] = {}

    def training(self, template: Any, part: SeriesInput) -> Read:
        """A series' training rows, as ``template.fit`` reads them."""
        is_model = isinstance(template, CountEstimator)
        counts = _plain_counts(part) if type(template).fit is CountEstimator.fit else None
        span = None
        if counts is not None:
            first = int(np.argmin(np.isnan(counts)))
            span = part.rows.start, part.rows.stop, first
            if span in self.examples:
                example = self.examples[span]
                block = example.training._replace(y=counts[first:])
                check_shape_of_series(block.y, block.x, example.axis)
                return Read(example._replace(blocks=(block,)))

        estimator = copy.copy(template) if is_model else clone(template)
        with on_panel_grid(part.step), only_reading() as records, collected() as messages:
            fit_any(estimator, *part.pair(trim=True))
        for message in messages:
            warn(message, UserWarning)
        if span is not None and not messages:
            self.examples[span] = records[-1]
        return Read(records[-1], None if is_model else estimator)

    def placed(
        self, record: Record, part: SeriesInput, owner: str, overwrite: bool = False
    ) -> Block:
        """Further rows of a series, as ``Record.place`` places them."""
        counts = None if part.bare or record.schema.columns else _plain_counts(part)
        if counts is not None and self._position(record.axis, part) == record.size:
            return Block(record.size, counts, np.empty((counts.size, 0)))
        return record.place(*part.pair_after(record), owner, overwrite)

    def _position(self, axis: Axis, part: SeriesInput) -> int | None:
        key = id(axis), part.rows.start, part.rows.stop
        if key not in self.positions:
            try:
                self.positions[key] = axis.position(part.times[part.rows])
            except ValueError:  # `Record.place` knows more ways to read labels, and to refuse them.
                return None
        return self.positions[key]
