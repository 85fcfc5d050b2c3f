"""The rows of coupled series, side by side."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...data.axis import Axis
from ...data.covariates import Schema
from ...data.data import Data
from ...data.roles import Block, join
from ...kernels.records import Floats


class CountTable(NamedTuple):
    axis: Axis
    series: Sequence[Any]
    schema: Schema
    y: Floats  # (series, rows)
    x: Floats  # (1 or series, rows, covariates)

    @classmethod
    def of(cls, data: Data, blocks: Sequence[Block]) -> "CountTable":
        """From each series' rows, which are the same and start with the first."""
        x = [block.x for block in blocks]
        is_shared = all(other is x[0] or np.array_equal(other, x[0]) for other in x)
        y = np.array([block.y for block in blocks])
        return cls(
            data.record.axis, data.keys, data.record.schema, y, np.array(x[:1] if is_shared else x)
        )

    @classmethod
    def through(
        cls, data: Data, new: Sequence[Block] = (), stop: int | None = None
    ) -> "CountTable":
        """The known rows and any new ones, up to a position."""
        later = [[block] for block in new] or [[]] * len(data.keys)
        blocks = [
            join([*record.blocks, *more]) for record, more in zip(data.records, later, strict=True)
        ]
        return cls.of(
            data, blocks if stop is None else [block.between(0, stop) for block in blocks]
        )

    @property
    def size(self) -> int:
        return self.y.shape[1]
