"""The parametric bootstrap: series simulated on the training rows, and a statistic of each."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from . import limits
from .data.record import Record
from .engine.estimation import Estimate, estimate
from .engine.search import objective_of
from .fitted import Fitted
from .kernels.records import Floats
from .parallel import run_batches

T = TypeVar("T")
_BATCH = 20


def replicate(
    statistic: Callable[[Floats], T],
    model: Fitted,
    record: Record,
    n: int,
    seed: int,
    n_jobs: int | None,
    progress: bool,
) -> list[T]:
    """The statistic of n series from the model, each missing where the training counts are.

    Each batch has its own seed, so the result does not depend on ``n_jobs``.
    """
    n = limits.whole("The number of replicates", n, 2, limits.MAX_REPLICATES)
    record = record._replace(blocks=record.blocks[:1])
    batches = [
        (statistic, model, record, min(_BATCH, n - done), [seed, done])
        for done in range(0, n, _BATCH)
    ]
    return run_batches(_batch, batches, n, "bootstrap", n_jobs, progress)


def _batch(
    statistic: Callable[[Floats], T], model: Fitted, record: Record, n: int, seed: Any
) -> list[T]:
    process, rows = model.process, model.training_rows(record)
    state, missing = process.initial_state(model.estimate.presample), np.isnan(rows.y)
    series = process.simulate(rows, state, n, np.random.default_rng(seed), rows.y.size)
    return [statistic(np.where(missing, np.nan, y)) for y in series.T]


class Refit:
    """Fits a model again, to other counts on its training rows."""

    def __init__(self, model: Fitted, record: Record) -> None:
        self.model, self.rows = model, model.training_rows(record)

    def __call__(self, y: Floats) -> Estimate:
        layout, settings = self.model.design.layout, self.model.design.settings
        objective = objective_of(layout, self.rows._replace(y=y), self.model.held, settings.drop)
        return estimate(objective, settings.options)


def bootstrap_pvalue(statistic: float, draws: list[float]) -> float:
    """The observed series counts as one of the draws, so the p-value is never zero."""
    return (1 + sum(draw >= statistic - 1e-7 for draw in draws)) / (len(draws) + 1)
