"""Estimation by maximum likelihood, EM or Poisson quasi-likelihood."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ..exceptions import TooFewCountsError
from ..kernels import newton, records
from ..kernels.records import Floats
from .em import ExpectationMaximisation
from .layout import Layout, layout_of
from .objective import Objective, Peak
from .process import process_of
from .search import Search, objective_of


class Options(NamedTuple):
    method: str
    max_iter: int
    tol: float


class Estimate(NamedTuple):
    params: Floats
    presample: float
    state: Floats  # the last z and mu
    loglik: float
    n_obs: int
    n_iter: int
    status: int
    path: tuple[float, ...]


def estimate(objective: Objective, options: Options, start: Floats | None = None) -> Estimate:
    """Fit a model. Given a ``start``, it searches from others only if that one is infeasible."""
    layout, pad = objective.layout, objective.layout.model.pad
    if not objective.free.any():
        peak = Peak(layout.to_theta(objective.held), 0.0, 0, newton.CONVERGED)
    elif options.method == "qmle" and layout.spec.family != "poisson":
        peak = _quasi(objective, options)
    else:
        centred, shift = _centred(objective)
        if shift is not None and start is not None:
            start = start + shift @ start
        search = Search(centred, options.max_iter, options.tol)
        peak = search.attempt([] if start is None else [start])
        if peak.status == newton.INFEASIBLE:
            peak = search.run()
        if options.method == "em" and peak.theta.size:
            peak = ExpectationMaximisation(centred, options.max_iter, options.tol).best_of(
                search.tried
            )
        if shift is not None and peak.theta.size:
            peak = peak._replace(theta=peak.theta - shift @ peak.theta)
    if peak.status == newton.INFEASIBLE:
        raise ValueError(
            "No parameters give these counts a positive probability within the constraints. "
            "Check the values in `fixed`, or pass stationary=False."
        )

    params = np.where(objective.free, layout.to_params(peak.theta), objective.held)
    loglik = objective.log_likelihood(layout.to_theta(params)) + objective.constant
    if loglik == -np.inf:
        raise ValueError("The values in `fixed` give these counts zero probability. Change them.")
    work = objective.passes.work
    state = work[records.Z : records.MU + 1, -pad:].copy()
    if layout.spec.thinning:
        process = process_of(layout, params)
        state = process.advance(objective.rows, process.initial_state(work[records.Z, 0]))
    return Estimate(
        params=params,
        presample=float(work[records.Z, 0]),
        state=state,
        loglik=loglik,
        n_obs=int(np.count_nonzero(objective.counted())),
        n_iter=peak.n_iter,
        status=peak.status,
        path=tuple(value + objective.constant for value in peak.path),
    )


def _centred(objective: Objective) -> tuple[Objective, Floats | None]:
    """The same likelihood, with covariates far from zero centred where an intercept allows.

    Such a covariate is all but collinear with the intercept. The new theta is (I + shift) theta.
    """
    layout, model, rows, free = (
        objective.layout,
        objective.layout.model,
        objective.rows,
        objective.free,
    )
    blocks = {}
    if model.log_link and len(rows.x) and not model.start and free[model.intercept_at].all():
        absorbed = (model.effects == records.INTERNAL) | (model.mean_lags.size == 0)
        blocks["x"] = rows.x, model.x_at, model.intercept_at, absorbed
    if model.zeros.link == records.LOGISTIC and free[model.zeros.at]:
        blocks["zero_design"] = (
            rows.zero_design,
            model.zeros.at,
            np.array([model.zeros.at]),
            np.arange(len(rows.zero_design)) > 0,
        )
    shift = None
    for name, (x, at, intercepts, absorbed) in blocks.items():
        centre = np.where(
            absorbed & (np.abs(x[:, 0]) > 10.0 * np.ptp(x, axis=1)), x.mean(axis=1), 0.0
        )
        if centre.any():
            shift = np.zeros((layout.size, layout.size)) if shift is None else shift
            shift[intercepts, at : at + len(x)] += centre
            rows = rows._replace(**{name: x - centre[:, None]})  # type: ignore[arg-type]
    return objective if shift is None else objective_of(
        layout, rows, objective.held, objective.drop
    ), shift


def poisson_twin(objective: Objective) -> Objective:
    """The same mean model with the Poisson family and no zero form."""
    layout: Layout = layout_of(replace(objective.layout.spec, family="poisson", zeros=None))
    return Objective(layout, objective.rows, objective.held[: layout.size], objective.drop)


def _quasi(objective: Objective, options: Options) -> Peak:
    """Poisson estimates of the mean, then the d that brings Pearson's statistic to its df."""
    twin, at = poisson_twin(objective), objective.layout.model.dispersion_at
    peak = Search(twin, options.max_iter, options.tol).run()
    if peak.status == newton.INFEASIBLE:
        return peak
    twin.log_likelihood(peak.theta)
    counted = objective.counted()
    lam, y = twin.passes.column(records.LAM)[counted], objective.rows.y[counted]
    df = y.size - twin.layout.size
    if df <= 0:
        raise TooFewCountsError(
            f"method='qmle' needs more counts ({y.size}) than mean coefficients "
            f"({twin.layout.size}). Use a smaller model or method='mle'."
        )
    terms, family = (y - lam) ** 2 / lam, objective.layout.model.family
    ratio, (low, high) = terms.sum() / df, objective.layout.domain[:, at]
    d = math.sqrt(ratio) - 1.0 if family == records.GENPOISSON else ratio - 1.0
    if family == records.NBINOM and ratio > 1.0:

        def excess(d: float) -> float:
            return (terms / (1.0 + d * lam)).sum() - df

        d = brentq(excess, 0.0, high, xtol=1e-15, maxiter=500) if excess(high) < 0.0 else high
    return peak._replace(theta=np.append(peak.theta, math.log1p(min(max(d, low), high))))
