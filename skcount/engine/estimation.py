"""Estimation by maximum likelihood, EM or Poisson quasi-likelihood."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ..exceptions import TooFewCountsError
from ..kernels import newton, records
from ..kernels.families import GENPOISSON, NBINOM
from ..kernels.records import Floats
from .em import ExpectationMaximisation
from .layout import Layout, layout_of
from .objective import Objective, Optimum
from .process import process_of
from .search import Search, objective_of

#: A covariate that lies this many of its own ranges from zero is centred for the solver.
_FAR_FROM_ZERO = 10.0
#: A Pearson estimate goes at most this share of the way to ruling out an observed count.
_WITHIN_SUPPORT = 0.99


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
        peak = Optimum(layout.to_theta(objective.held), 0.0, 0, newton.CONVERGED)
    elif options.method == "qmle" and layout.model.dispersion_at >= 0:
        peak = _quasi(objective, options)
    else:
        peak = _maximum_likelihood(objective, options, start)
    if peak.status == newton.INFEASIBLE:
        remedy = ", or pass stationary=False" if layout.model.stationary else ""
        raise ValueError(
            "No parameters give these counts a positive probability within the constraints. "
            f"Check the values in `fixed`{remedy}."
        )

    params = np.where(objective.free, layout.to_params(peak.theta), objective.held)
    loglik = objective.log_likelihood(layout.to_theta(params)) + objective.constant
    if loglik == -np.inf and objective.free.any():
        raise ValueError(
            "The quasi-likelihood's estimates give these counts zero probability in this family. "
            "Use method='mle'."
        )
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


def _maximum_likelihood(objective: Objective, options: Options, start: Floats | None) -> Optimum:
    centred, shift = _centred(objective)
    search = Search(centred, options.max_iter, options.tol)
    if start is not None:
        search.attempt([start if shift is None else start + shift @ start])
    peak = search.run() if search.best.status == newton.INFEASIBLE else search.best
    if peak.status == newton.INFEASIBLE:
        return peak
    if options.method == "em":
        em = ExpectationMaximisation(centred, options.max_iter, options.tol)
        peak = em.best_of(search.tried)
    return peak if shift is None else peak._replace(theta=peak.theta - shift @ peak.theta)


def _centred(objective: Objective) -> tuple[Objective, Floats | None]:
    """The same likelihood, with covariates far from zero centred where an intercept allows.

    Such a covariate is all but collinear with the intercept. The new theta is (I + shift) theta.
    """
    layout, rows, free = objective.layout, objective.rows, objective.free
    model = layout.model
    moves = []  # intercepts, the coefficients that they absorb, and the centres of those
    constant_start = model.start == records.CONSTANT_START
    if model.signed and len(rows.x) and constant_start and free[model.intercept_at].all():
        is_in_predictor = model.effects != records.SCALE
        absorbed = (model.effects == records.INTERNAL) | (
            is_in_predictor & (not model.mean_lags.size)
        )
        centres = np.where(absorbed, _far_centres(rows.x), 0.0)
        if centres.any():
            rows = rows._replace(x=rows.x - centres[:, None])
            moves.append((model.intercept_at, slice(model.x_at, layout.n_mean), centres))
    has_given_terms = model.zeros.link == records.LOGISTIC and not model.zeros.longest_run
    if has_given_terms and free[model.zeros.at]:
        centres = _far_centres(rows.zero_design)
        centres[0] = 0.0  # the intercept's own column
        if centres.any():
            rows = rows._replace(zero_design=rows.zero_design - centres[:, None])
            moves.append((np.array([model.zeros.at]), layout.zeros, centres))
    if not moves:
        return objective, None
    shift = np.zeros((layout.size, layout.size))
    for intercepts, coefficients, centres in moves:
        shift[intercepts, coefficients] += centres
    return objective_of(layout, rows, objective.held, objective.drop), shift


def _far_centres(x: Floats) -> Floats:
    """The mean of each row of x that lies far from zero, and 0 for the others."""
    far = np.abs(x[:, 0]) > _FAR_FROM_ZERO * np.ptp(x, axis=1)
    return np.where(far, x.mean(axis=1), 0.0)


def poisson_twin(objective: Objective) -> Objective:
    """The same mean model with the Poisson family and no zero form."""
    layout: Layout = layout_of(replace(objective.layout.spec, family="poisson", zeros=None))
    return Objective(layout, objective.rows, objective.held[: layout.size], objective.drop)


def _quasi(objective: Objective, options: Options) -> Optimum:
    """Poisson estimates of the mean, then the d that brings Pearson's statistic to its df."""
    twin = poisson_twin(objective)
    at = objective.layout.model.dispersion_at
    peak = Search(twin, options.max_iter, options.tol).run()
    if peak.status == newton.INFEASIBLE:
        return peak
    twin.log_likelihood(peak.theta)
    counted = objective.counted()
    lam = twin.passes.column(records.LAM)[counted]
    y = objective.rows.y[counted]
    df = y.size - twin.layout.size
    if df <= 0:
        raise TooFewCountsError(
            f"method='qmle' needs more counts ({y.size}) than mean coefficients "
            f"({twin.layout.size}). Use a smaller model or method='mle'."
        )
    terms = (y - lam) ** 2 / lam
    family = objective.layout.model.family
    ratio = terms.sum() / df
    low, high = objective.layout.domain[:, at]
    if family == GENPOISSON:  # Under-dispersion cuts its support off at lam / -d.
        low = max(low, -_WITHIN_SUPPORT * (lam / y.clip(1.0))[y > 1.0].min(initial=np.inf))
    d = objective.layout.family.matching_dispersion(ratio - 1.0, 1.0)
    if family == NBINOM and ratio > 1.0:

        def excess(d: float) -> float:
            return (terms / (1.0 + d * lam)).sum() - df

        d = brentq(excess, 0.0, high, xtol=1e-15, maxiter=500) if excess(high) < 0.0 else high
    return peak._replace(theta=np.append(peak.theta, math.log1p(min(max(d, low), high))))
