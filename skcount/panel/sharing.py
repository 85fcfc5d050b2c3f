"""What the series of a panel learn from each other. No result depends on their order."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.optimize import minimize
from sklearn.exceptions import ConvergenceWarning

from .._chain import model_in
from ..engine.estimation import estimate
from ..engine.search import objective_of
from ..exceptions import warn
from ..kernels.records import SLACK, Floats

_DYNAMICS = ("obs_", "mean_", "thinning_")


def learn_prior(evidence: Sequence[dict[str, float]]) -> dict[str, float]:
    """The share of series that each kind of model suits, by EM on the series' log weights.

    Each kind starts with the weight of one series, so a small panel learns little.
    """
    kinds = sorted({kind for own in evidence for kind in own})
    logs = np.array(sorted([own.get(kind, -math.inf) for kind in kinds] for own in evidence))
    likelihood, prior = (
        np.exp(logs - logs.max(axis=1, keepdims=True)),
        np.full(len(kinds), 1.0 / len(kinds)),
    )
    for _ in range(300):
        # Without BLAS, whose rounding can change with its number of threads.
        posterior = likelihood * prior
        prior = (1.0 + (posterior / posterior.sum(axis=1, keepdims=True)).sum(axis=0)) / (
            len(kinds) + len(logs)
        )
    return dict(zip(kinds, prior.tolist(), strict=True))


def profile(shared: dict[str, float], estimator: Any) -> Floats:
    """A series' best log-likelihood at the shared coefficients, then its gradient in them."""
    model = model_in(estimator)
    best, layout = model.best, model.design.layout
    at, rows, settings = (
        [layout.position[name] for name in shared],
        best.training_rows(model.record),
        best.design.settings,
    )
    held = best.held.copy()
    held[at] = list(shared.values())
    result = estimate(
        objective_of(layout, rows, held, settings.drop), settings.options._replace(method="mle")
    )
    gradient = objective_of(layout, rows, best.held, settings.drop).derivatives(
        layout.to_theta(result.params)
    )[1]
    return np.append(result.loglik, gradient[at])


def pool_dynamics(
    models: Sequence[Any], profiles: Callable[[dict[str, float]], list[Floats]]
) -> dict[str, float]:
    """The lag coefficients that maximise the panel's likelihood, each series keeping the rest."""
    fits = [model_in(model).best for model in models]
    layout = fits[0].design.layout
    at = [
        i
        for i, name in enumerate(layout.names)
        if name.startswith(_DYNAMICS) and np.isnan(fits[0].held[i])
    ]
    if not at:
        return {}
    names, size = [layout.names[i] for i in at], sum(fit.estimate.n_obs for fit in fits)
    given = math.fsum(
        value
        for name, value in zip(layout.names, fits[0].held, strict=True)
        if name.startswith(_DYNAMICS) and not np.isnan(value)
    )
    room = (
        1.0 - 10.0 * SLACK - given if layout.spec.stationary or layout.spec.thinning else math.inf
    )

    def feasible(values: Floats) -> dict[str, float]:
        values = np.clip(values, *layout.box[:2, at])
        return dict(
            zip(
                names,
                (values * min(room / max(abs(values.sum()), 1e-300), 1.0)).tolist(),
                strict=True,
            )
        )

    def loss(values: Floats) -> tuple[float, Floats]:
        sums = (
            -np.array(
                [math.fsum(column) for column in zip(*profiles(feasible(values)), strict=True)]
            )
            / size
        )
        return sums[0], sums[1:]

    start = np.array([math.fsum(fit.estimate.params[i] for fit in fits) / len(fits) for i in at])
    start = 0.95 * np.array(list(feasible(start).values()))
    limit = [
        {
            "type": "ineq",
            "fun": lambda values: room - values.sum(),
            "jac": lambda values: -np.ones(len(at)),
        }
    ]
    result = minimize(
        loss,
        start,
        jac=True,
        method="SLSQP",
        bounds=layout.box[:2, at].T,
        constraints=limit * (room < math.inf),
        tol=1e-10,
    )
    if not result.success:
        warn(
            f"Pooling the dynamics did not converge ({result.message}). Try share=False.",
            ConvergenceWarning,
        )
    return feasible(result.x)
