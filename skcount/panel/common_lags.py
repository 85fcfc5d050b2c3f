"""Lag coefficients that a panel's series share, by Newton's method on the sums that they send.

No result depends on the order of the series.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from sklearn.exceptions import ConvergenceWarning

from .._core.workers import Run, batches_of
from .._ingarch.estimation import Options, estimate
from .._ingarch.fitted import LagModel
from .._ingarch.multistart import objective_of
from .._ingarch.parameters import Layout
from .._ingarch.passes import Inputs
from ..exceptions import warn
from ..kernels.records import SLACK, Floats

_DYNAMICS = ("obs_", "mean_", "thinning_")
#: The search ends when a step promises less log-likelihood than this: a thousandth of a standard
#: error is left.
_TOLERANCE = 1e-6
#: It takes about eight rounds, steps that are halved included.
_MOST_ROUNDS = 80
#: The start lies this far towards the series' own mean coefficients, and so off their bounds.
_INSIDE = 0.95
#: No direction is taken to be flatter than this share of the steepest.
_FLATTEST = 1e-6


class _SeriesLikelihood(NamedTuple):
    """One series' likelihood, and where its search starts."""

    layout: Layout
    rows: Inputs
    held: Floats
    drop: int
    options: Options
    theta: Floats


class _Profile(NamedTuple):
    """The best log-likelihood at given shared coefficients, with its derivatives in them."""

    value: float
    gradient: Floats
    curvature: Floats


def _profile(likelihood: _SeriesLikelihood, shared: dict[str, float]) -> tuple[Floats, Floats]:
    """A series' best theta at the shared coefficients, and its profile as one vector."""
    layout, at = likelihood.layout, np.array([likelihood.layout.position[name] for name in shared])
    held, start = likelihood.held.copy(), likelihood.theta.copy()
    held[at] = start[at] = list(shared.values())
    try:
        result = estimate(
            objective_of(layout, likelihood.rows, held, likelihood.drop), likelihood.options, start
        )
    except ValueError:  # These coefficients break one of its constraints.
        return likelihood.theta, np.append(-np.inf, np.zeros(len(at) * (len(at) + 1)))
    theta = layout.to_theta(result.params)
    _, gradient, hessian = objective_of(
        layout, likelihood.rows, likelihood.held, likelihood.drop
    ).derivatives(theta)
    # The series' other parameters follow the shared ones, unless they lie on a bound.
    others = np.flatnonzero(np.isnan(held) & (layout.box[0] < theta) & (theta < layout.box[1]))
    cross = hessian[np.ix_(others, at)]
    following = np.linalg.lstsq(hessian[np.ix_(others, others)], cross)[0]
    curvature = cross.T @ following - hessian[np.ix_(at, at)]
    return theta, np.concatenate([[result.loglik], gradient[at], curvature.ravel()])


def _profiles(
    batch: list[_SeriesLikelihood], shared: dict[str, float]
) -> list[tuple[Floats, Floats]]:
    return [_profile(likelihood, shared) for likelihood in batch]


def _panel_profile(
    series: list[_SeriesLikelihood], shared: dict[str, float], run: Run
) -> tuple[_Profile, list[_SeriesLikelihood]]:
    """The sum of the series' profiles, and the series with their new starts."""
    parts = batches_of([likelihood.rows.y.size for likelihood in series])
    batches = run(_profiles, [(series[part], shared) for part in parts])
    thetas, vectors = zip(*(result for batch in batches for result in batch), strict=True)
    sums, n = np.array([math.fsum(terms) for terms in zip(*vectors, strict=True)]), len(shared)
    moved = [
        likelihood._replace(theta=theta) for likelihood, theta in zip(series, thetas, strict=True)
    ]
    return _Profile(sums[0], sums[1 : n + 1], sums[n + 1 :].reshape(n, n)), moved


def _newton_step(profile: _Profile, values: Floats, box: Floats, largest_sum: float) -> Floats:
    """The best step by the profile's quadratic, within the box and the room for the values' sum."""
    eigenvalues, eigenvectors = np.linalg.eigh(0.5 * (profile.curvature + profile.curvature.T))
    scale = max(np.abs(eigenvalues).max(), 1.0)
    curvature = (eigenvectors * np.maximum(np.abs(eigenvalues) / scale, _FLATTEST)) @ eigenvectors.T
    gradient = profile.gradient / scale

    def loss(step: Floats) -> tuple[float, Floats]:
        return float(step @ (0.5 * curvature @ step - gradient)), curvature @ step - gradient

    sum_constraints = []
    if largest_sum < math.inf:
        sum_constraints.append(
            {"type": "ineq", "fun": lambda step: largest_sum - (values + step).sum()}
        )
    options = {"jac": True, "method": "SLSQP", "bounds": (box - values).T, "tol": 1e-16}
    step = minimize(loss, np.zeros(values.size), constraints=sum_constraints, **options).x
    return np.clip(values + step, *box) - values


def pool_dynamics(models: Sequence[LagModel], run: Run) -> dict[str, float]:
    """The lag coefficients that maximise the panel's likelihood, each series keeping the rest."""
    layout, held = models[0].design.layout, models[0].fit.held
    dynamics = [i for i, name in enumerate(layout.names) if name.startswith(_DYNAMICS)]
    at = [i for i in dynamics if np.isnan(held[i])]
    if not at:
        return {}
    names, box, largest_sum = [layout.names[i] for i in at], layout.box[:2, at], math.inf
    if layout.spec.stationary or layout.spec.thinning:
        largest_sum = 1.0 - 10.0 * SLACK - math.fsum(np.nan_to_num(held[dynamics]))

    series = []
    for model in models:
        best, settings = model.fit, model.design.settings
        rows, options = best.training_rows(model.record), settings.options._replace(method="mle")
        fields = best.design.layout, rows, best.held, settings.drop, options, best.process.theta
        series.append(_SeriesLikelihood(*fields))
    values = np.array(
        [math.fsum(model.fit.params[i] for model in models) / len(models) for i in at]
    )
    step = _INSIDE * values * min(largest_sum / max(abs(values.sum()), 1e-300), 1.0)
    values, loglik = np.zeros(len(at)), -math.inf
    for _ in range(_MOST_ROUNDS):
        trial = dict(zip(names, (values + step).tolist(), strict=True))
        profile, moved = _panel_profile(series, trial, run)
        if not profile.value > loglik - _TOLERANCE:
            step = step / 2.0
            continue
        gain = profile.value - loglik
        values, loglik, series = values + step, profile.value, moved
        step = _newton_step(profile, values, box, largest_sum)
        if min(float(profile.gradient @ step), gain) < _TOLERANCE:
            break
    else:
        warn("Pooling the dynamics did not converge. Try share=False.", ConvergenceWarning)
    return dict(zip(names, values.tolist(), strict=True))
