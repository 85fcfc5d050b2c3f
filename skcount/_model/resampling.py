"""The parametric bootstrap: series simulated on the training rows, and a statistic of each."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .. import _limits as limits
from .._parallel import run_batches
from ..data.data import Data
from ..data.record import Record
from ..exceptions import warn
from ..kernels.records import Floats
from .ensemble import Ensemble
from .fit import SeriesFit

T = TypeVar("T")

#: Enough to know a standard error to 5%.
DEFAULT_REPLICATES = 200
#: Statistics closer than this are equal but for the solver's tolerance.
TIE = 1e-7
#: Series to a task. Each task has its own seed, so changing this changes every bootstrap.
_BATCH = 20


class Replication(NamedTuple):
    """How many series to simulate, and how to run the work."""

    n: int
    seed: int
    n_jobs: int | None = None
    progress: bool = True


def replicate(
    statistic: Callable[[Floats], T], member: SeriesFit, record: Record, plan: Replication
) -> list[T]:
    """The statistic of series from the model, each missing where the training counts are.

    The result does not depend on ``n_jobs``.
    """
    n = limits.whole("The number of replicates", plan.n, 2, limits.MAX_REPLICATES)
    training = record._replace(blocks=record.blocks[:1])
    batches = [
        (statistic, member, training, min(_BATCH, n - done), [plan.seed, done])
        for done in range(0, n, _BATCH)
    ]
    return run_batches(_batch, batches, n, "bootstrap", plan.n_jobs, plan.progress)


def _batch(
    statistic: Callable[[Floats], T], member: SeriesFit, record: Record, n: int, seed: list[int]
) -> list[T]:
    rng = np.random.default_rng(seed)
    block = member.refit(record).block
    series = member.simulate(Data.of(record), [block], n, rng)
    missing = np.isnan(record.roles.open_counts(block))
    return [statistic(np.where(missing, np.nan, y)) for y in series.T]


def bootstrap_fits(member: SeriesFit, record: Record, plan: Replication) -> list[SeriesFit]:
    """The fits to series that are simulated from the model."""
    fits = replicate(member.refit(record), member, record, plan)
    if failed := sum(not fit.estimates().converged for fit in fits):
        warn(
            f"{failed} of {plan.n} bootstrap fits did not converge; their last points are used. "
            "Raise max_iter, if the model has it.",
            ConvergenceWarning,
        )
    return fits


def uncertain_ensemble(ensemble: Ensemble, record: Record, plan: Replication) -> Ensemble:
    """Bootstrap estimates that stand for the uncertainty of each member's, shared out by weight."""
    members: list[SeriesFit] = []
    weights: list[float] = []
    for member, weight in zip(ensemble.members, ensemble.weights, strict=True):
        fits = bootstrap_fits(member, record, plan._replace(n=max(round(plan.n * weight), 2)))
        replicas = member.at_estimates_of(fits, record)
        members += replicas
        weights += [weight / len(replicas)] * len(replicas)
    return ensemble.with_members(members, weights)


def bootstrap_pvalue(statistic: float, draws: list[float]) -> float:
    """The observed series counts as one of the draws, so the p-value is never zero."""
    at_least_as_large = sum(draw >= statistic - TIE for draw in draws)
    return (1 + at_least_as_large) / (len(draws) + 1)
