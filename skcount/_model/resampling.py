"""The parametric bootstrap: series simulated on the training rows, and a statistic of each."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .. import _limits as limits
from .._parallel import run_batches
from ..data.record import Record
from ..engine.estimation import Estimate, estimate
from ..engine.process import process_of
from ..engine.search import objective_of
from ..engine.stability import instability
from ..exceptions import ModelWarning, warn
from ..kernels import newton
from ..kernels.records import Floats
from .components.member import ComponentFit
from .ensemble import AnyMember, Ensemble
from .member import IngarchFit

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
    statistic: Callable[[Floats], T], member: AnyMember, record: Record, plan: Replication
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
    statistic: Callable[[Floats], T], member: AnyMember, record: Record, n: int, seed: list[int]
) -> list[T]:
    rng = np.random.default_rng(seed)
    block = record.training
    if isinstance(member, IngarchFit):
        block = block.between(member.design.settings.skip, block.stop)
    series = member.simulate(record, block, n, rng)
    missing = np.isnan(member.open_counts(block))
    return [statistic(np.where(missing, np.nan, y)) for y in series.T]


def _refit_components(member: ComponentFit, record: Record, y: Floats) -> ComponentFit:
    return member.refitted(record._replace(blocks=(record.training._replace(y=y),)))


def _component_replicas(
    member: ComponentFit, record: Record, plan: Replication
) -> list[ComponentFit]:
    return replicate(partial(_refit_components, member, record), member, record, plan)


class Refit:
    """Fits a model again, to other counts on its training rows."""

    def __init__(self, member: IngarchFit, record: Record) -> None:
        self.member = member
        self.rows = member.training_rows(record)

    def __call__(self, y: Floats) -> Estimate:
        layout, settings = self.member.design.layout, self.member.design.settings
        objective = objective_of(layout, self.rows._replace(y=y), self.member.held, settings.drop)
        return estimate(objective, settings.options)


def bootstrap_params(member: AnyMember, record: Record, plan: Replication) -> Floats:
    """The estimates from series simulated from the model, as (series, params)."""
    if isinstance(member, ComponentFit):
        return np.array([own.params for own in _component_replicas(member, record, plan)])
    estimates = replicate(Refit(member, record), member, record, plan)
    failed = sum(own.status != newton.CONVERGED for own in estimates)
    if failed:
        warn(
            f"{failed} of {plan.n} bootstrap fits did not converge; their last points are used. "
            "Raise max_iter.",
            ConvergenceWarning,
        )
    return np.array([own.params for own in estimates])


def uncertain_ensemble(ensemble: Ensemble, record: Record, plan: Replication) -> Ensemble:
    """Bootstrap estimates that stand for the uncertainty of each member's, shared out by weight."""
    members: list[AnyMember] = []
    weights: list[float] = []
    for member, weight in zip(ensemble.members, ensemble.weights, strict=True):
        own_plan = plan._replace(n=max(round(plan.n * weight), 2))
        replicas: list[AnyMember]
        if isinstance(member, ComponentFit):
            fits = _component_replicas(member, record, own_plan)
            replicas = [own.refiltered(record) for own in fits]
        else:
            draws = _stable(member, record, bootstrap_params(member, record, own_plan))
            replicas = [member.with_params(record, params) for params in draws]
        members += replicas
        weights += [weight / len(replicas)] * len(replicas)
    if ensemble.handover.any():  # The member that takes over must stay last.
        members.append(ensemble.members[-1])
        weights.append(0.0)
    return Ensemble(tuple(members), np.array(weights), ensemble.handover)


def _stable(member: IngarchFit, record: Record, draws: Floats) -> Floats:
    """Leave out estimates that follow the noise of their own series, and so drift on this one."""
    layout, rows = member.design.layout, member.training_rows(record)
    if not layout.model.signed or instability(member.process, rows):
        return draws
    stable = np.array([not instability(process_of(layout, params), rows) for params in draws])
    if stable.all():
        return draws
    fate = "are left out" if stable.any() else "may drift far from these counts"
    warn(
        f"{np.count_nonzero(~stable)} of {len(draws)} bootstrap fits lie at or near the edge of "
        f"stability, and {fate}. The data hardly support so many lags or seasons.",
        ModelWarning,
    )
    return draws[stable] if stable.any() else draws


def bootstrap_pvalue(statistic: float, draws: list[float]) -> float:
    """The observed series counts as one of the draws, so the p-value is never zero."""
    at_least_as_large = sum(draw >= statistic - TIE for draw in draws)
    return (1 + at_least_as_large) / (len(draws) + 1)
