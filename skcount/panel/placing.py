"""Placing further rows of pooled series, each on its own, so that a fault stops only its series."""

from typing import Any

import numpy as np

from .._model.fitted import check_horizon
from ..data.record import Block
from .outcomes import Outcome, attempt
from .parts import SeriesInput, covariates_of
from .pooled import PooledSeries
from .reading import Reader


def scored(
    reader: Reader, pooled: PooledSeries | None, horizon: int, key: Any, part: SeriesInput | None
) -> Block:
    """The rows to score; by default the training rows."""
    assert pooled is not None
    record = pooled.record(key)
    block = record.training if part is None else reader.placed(record, part, pooled.owner)
    check_horizon(horizon, block)
    return pooled.within_reach(key, block)


def new_rows(
    reader: Reader, pooled: PooledSeries | None, revise: bool, key: Any, part: SeriesInput
) -> Block:
    """The rows that follow the known ones; or with ``revise``, any that must replace those."""
    assert pooled is not None
    record = pooled.record(key)
    block = reader.placed(record, part, pooled.owner, overwrite=revise)
    if not revise or record.is_continued_by(block):
        block = record.beyond(block)
    pooled.within_reach(key, block)  # only to check: the record keeps the true values
    return block


def futures(pooled: PooledSeries, h: int, X: Any) -> dict[Any, Outcome]:
    """Each series' next h rows. X is a result of ``split_covariates``."""
    blanks = Block.unobserved(0, np.empty((h, 0)))

    def future(key: Any) -> Block:
        block = pooled.record(key).future(h, covariates_of(X, key), pooled.owner)
        return pooled.within_reach(key, block)

    outcomes = {}
    for key, series in zip(pooled.keys, pooled.series, strict=True):
        if X is None and not series.record.schema.columns:
            outcomes[key] = Outcome(Block(series.record.size, blanks.y, blanks.x), "", [])
        else:
            outcomes[key] = attempt(future, key)
    return outcomes
