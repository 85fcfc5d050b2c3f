"""Lag coefficients that all series of a panel share, by maximum profile likelihood.

At given values of the shared coefficients, each series maximises its likelihood over its other
parameters. The sum of those maxima is the profile log-likelihood, and Newton's method maximises it.
The sums over series are exact, so no result depends on the order of the series.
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

#: The names of lag coefficients start with one of these.
_DYNAMICS = ("obs_", "mean_", "thinning_")
#: The search ends when a step promises less log-likelihood than this. The estimates are then within
#: about a thousandth of a standard error of the maximum.
_TOLERANCE = 1e-6
#: The search usually takes about eight rounds, halved steps included. This is ten times that.
_MOST_ROUNDS = 80
#: The search starts at this share of the mean of the series' separate estimates. Any share a little
#: below 1 would do: it keeps the start off the stationarity bound.
_INSIDE = 0.95
#: The curvature in any direction is raised to this share of the largest, so that a flat direction
#: gives no endless step. Only its order of magnitude matters.
_FLATTEST = 1e-6


class _SeriesLikelihood(NamedTuple):
    """One series' likelihood, and where its search starts."""

    layout: Layout
    rows: Inputs
    held: Floats  # the values of the parameters that the user fixed, and NaN for the others
    drop: int
    options: Options
    theta: Floats


class _Profile(NamedTuple):
    """The best log-likelihood at given shared coefficients, with its derivatives in them."""

    value: float
    gradient: Floats  # (shared,)
    curvature: Floats  # (shared, shared): minus the Hessian


def _profile(likelihood: _SeriesLikelihood, shared: dict[str, float]) -> tuple[Floats, Floats]:
    """Maximise one series' likelihood with the shared coefficients held at given values.

    Returns
    -------
    theta : ndarray
        The series' best parameters, from which its next fit starts.
    profile : ndarray of shape (1 + k + k * k,)
        The fields of a ``_Profile`` for the k shared coefficients, flattened so that they can be
        summed. The value is minus infinity if the coefficients are not allowed.

    Notes
    -----
    With s for the shared parameters and o for the other free ones, the curvature of the profile is
    ``H_so inv(H_oo) H_os - H_ss``, where H is the Hessian of the log-likelihood.
    """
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
    """The step from ``values`` that maximises the quadratic approximation of the profile.

    The new values stay within ``box``, which has a row of lower and a row of upper bounds, and add
    up to at most ``largest_sum``. Negative eigenvalues of the curvature have their signs reversed,
    so that the step goes uphill where the profile is not concave.
    """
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
    """The common lag coefficients that maximise the panel's likelihood, by name.

    ``models`` are the series' separate fits of one model, and ``run`` spreads work over the
    workers. Each series keeps separate values of its other parameters. A step that lowers the
    likelihood is halved and tried again.
    """
    layout, held = models[0].design.layout, models[0].fit.held
    dynamics = [i for i, name in enumerate(layout.names) if name.startswith(_DYNAMICS)]
    at = [i for i in dynamics if np.isnan(held[i])]
    if not at:
        return {}
    names, box, largest_sum = [layout.names[i] for i in at], layout.box[:2, at], math.inf
    if layout.spec.stationary or layout.spec.thinning:
        # Stay well inside each series' stationarity bound, which has the margin SLACK.
        largest_sum = 1.0 - 10.0 * SLACK - math.fsum(np.nan_to_num(held[dynamics]))

    series = []
    for model in models:
        best, settings = model.fit, model.design.settings
        rows, options = best.training_rows(model.record), settings.options._replace(method="mle")
        fields = best.design.layout, rows, best.held, settings.drop, options, best.process.theta
        series.append(_SeriesLikelihood(*fields))
    mean_estimates = np.array(
        [math.fsum(model.fit.params[i] for model in models) / len(models) for i in at]
    )
    shrinkage = min(largest_sum / max(abs(mean_estimates.sum()), 1e-300), 1.0)
    step = _INSIDE * mean_estimates * shrinkage  # The first step goes from 0 to the start.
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
