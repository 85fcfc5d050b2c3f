"""Estimation by maximum likelihood, EM or Poisson quasi-likelihood.

``estimate`` is the entry point. Maximum likelihood is the search in ``multistart``, and EM runs
from the starts that this search has screened.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from sklearn.exceptions import ConvergenceWarning

from ..exceptions import TooFewCountsError, warn
from ..kernels import newton, records
from ..kernels.families import GENPOISSON, NBINOM
from ..kernels.records import Floats
from .likelihood import Objective, Optimum, step_budget
from .multistart import Search, objective_of, search
from .parameters import Layout, layout_of
from .process import process_of

#: A covariate that lies more than this many times its range from zero, as a year may, is centred
#: for the solver. Centring leaves the optimum as it is, so only the order of magnitude matters.
_FAR_FROM_ZERO = 10.0
#: A Pearson estimate of the dispersion goes at most this share of the way to the value that rules
#: out an observed count. At 1 the log-likelihood could be minus infinity.
_WITHIN_SUPPORT = 0.99


#: The most Newton steps in an M-step. It seldom needs ten, and stopping early does no harm, since
#: any rise makes a valid M-step.
_M_STEP_ITERATIONS = 50
#: An M-step's tolerance, as a share of the whole fit's, so that its error is small beside that.
_M_STEP_TOLERANCE = 1e-2
#: EM stops with this much log-likelihood left to gain, unless ``tol`` is larger. It converges only
#: linearly, so the default ``tol`` would take many more steps.
_ENOUGH = 1e-5
#: Optima whose log-likelihoods differ by less than this are the same, as far as EM can tell. It is
#: ten times what EM may leave ungained.
_SAME_LOGLIK = 1e-4
#: An extrapolation covers at most this share of the way to a bound, because a zero probability of
#: exactly 0 could never grow again. It need only be a little below 1.
_APPROACH = 0.99
#: An extrapolation of length 1 ends where the two plain steps did, so one that is hardly longer is
#: not worth the step that it costs.
_SHORTEST_EXTRAPOLATION = 1.5
#: A relative fall in the log-likelihood up to this is put down to rounding. It leaves a wide margin
#: over the error of a long sum, since a larger fall is reported to the user as a fault.
_ROUNDING = 1e-10
#: If EM stands still where a Newton step gains this much, it has stalled and not converged. It is a
#: hundred times ``_ENOUGH``, so that an ordinary stop is not taken for a stall.
_STALLED_SHORT = 1e-3


class Options(NamedTuple):
    method: str
    max_iter: int
    tol: float


class Estimate(NamedTuple):
    """The result of a fit. ``loglik`` includes its constant, and leaves out any ridge penalty."""

    params: Floats
    presample: float  # the value of z and mu before the first row
    state: Floats  # the last z and mu
    loglik: float
    n_obs: int
    n_iter: int
    status: int  # a code of kernels.newton
    path: tuple[float, ...]  # EM's log-likelihood at each step; empty for other methods


def estimate(objective: Objective, options: Options, start: Floats | None = None) -> Estimate:
    """Fit a model. Given a ``start``, it searches from others only if that one is infeasible."""
    layout, pad = objective.layout, objective.layout.model.pad
    if not objective.free.any():
        optimum = Optimum(layout.to_theta(objective.held), 0.0, 0, newton.CONVERGED)
    elif options.method == "qmle" and layout.model.dispersion_at >= 0:
        optimum = _quasi(objective, options)
    else:
        optimum = _maximum_likelihood(objective, options, start)
    if optimum.status == newton.INFEASIBLE:
        remedy = ", or pass stationary=False" if layout.model.stationary else ""
        raise ValueError(
            "No parameters give these counts a positive probability within the constraints. "
            f"Check the values in `fixed`{remedy}."
        )

    params = np.where(objective.free, layout.to_params(optimum.theta), objective.held)
    loglik = objective.whole_log_likelihood(layout.to_theta(params))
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
        n_iter=optimum.n_iter,
        status=optimum.status,
        path=tuple(value + objective.constant for value in optimum.path),
    )


def _maximum_likelihood(objective: Objective, options: Options, start: Floats | None) -> Optimum:
    """The maximum, by Newton's method or by EM, in the coordinates of ``objective``."""
    centred, shift = _centred(objective)
    local = Search(centred, options.max_iter, options.tol)
    if start is not None:
        local.attempt([start if shift is None else start + shift @ start])
    optimum, tried, _ = local.found
    if optimum.status == newton.INFEASIBLE:
        optimum, tried, _ = search(centred, options.max_iter, options.tol)
    if optimum.status == newton.INFEASIBLE:
        return optimum
    if options.method == "em":
        em = ExpectationMaximisation(centred, options.max_iter, options.tol)
        optimum = em.best_of(tried)
    return (
        optimum if shift is None else optimum._replace(theta=optimum.theta - shift @ optimum.theta)
    )


def _centred(objective: Objective) -> tuple[Objective, Floats | None]:
    """The same likelihood, with covariates far from zero centred where an intercept allows.

    Such a covariate is all but collinear with the intercept, which makes the Hessian
    ill-conditioned. Centring it by m changes nothing if the intercept rises by m times its
    coefficient. That needs a free, unbounded intercept which enters the model just as the covariate
    does.

    Returns
    -------
    objective : Objective
        The centred likelihood, or the given one if nothing is centred.
    shift : (parameters, parameters) or None
        The centred theta is (I + shift) theta. As shift @ shift is 0, I - shift undoes that.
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
    """Poisson quasi-likelihood estimates of the mean, and then a moment estimate of d.

    The estimate of d makes Pearson's statistic, sum_t (y_t - lam_t)^2 / variance_t, equal to the
    number of counts less the number of mean coefficients. Where the variance is a multiple of lam,
    that has a closed form. For the variance lam + d lam^2 it is solved numerically. The result is
    clipped to the family's bounds, and its ``value`` is still the Poisson fit's.
    """
    twin = poisson_twin(objective)
    at = objective.layout.model.dispersion_at
    optimum = search(twin, options.max_iter, options.tol).best
    if optimum.status == newton.INFEASIBLE:
        return optimum
    twin.log_likelihood(optimum.theta)
    counted = objective.counted()
    lam = twin.passes.column(records.LAM)[counted]
    y = objective.rows.y[counted]
    df = y.size - twin.layout.size
    if df <= 0:
        raise TooFewCountsError(
            f"method='qmle' needs more counts ({y.size}) than mean coefficients "
            f"({twin.layout.size}). Use a smaller model or method='mle'."
        )
    pearson_terms = (y - lam) ** 2 / lam
    family = objective.layout.model.family
    pearson_ratio = pearson_terms.sum() / df
    low, high = objective.layout.domain[:, at]
    if family == GENPOISSON:  # Under-dispersion cuts its support off at lam / -d.
        least_ratio = (lam / y.clip(1.0))[y > 1.0].min(initial=np.inf)
        low = max(low, -_WITHIN_SUPPORT * least_ratio)
    d = objective.layout.family.matching_dispersion(pearson_ratio - 1.0, 1.0)
    if family == NBINOM and pearson_ratio > 1.0:

        def pearson_less_df(d: float) -> float:
            return (pearson_terms / (1.0 + d * lam)).sum() - df

        d = high
        if pearson_less_df(high) < 0.0:
            d = brentq(pearson_less_df, 0.0, high, xtol=1e-15, maxiter=500)
    return optimum._replace(theta=np.append(optimum.theta, math.log1p(min(max(d, low), high))))


def _report_fall(loss: float, step: int) -> None:
    warn(
        f"EM's log-likelihood fell by {loss:.3g} at step {step}, which it never should, so that "
        "run was stopped. Use method='mle', and please report this.",
        ConvergenceWarning,
    )


class ExpectationMaximisation:
    """EM for a zero-inflated model, in which the latent data are which zeros are structural.

    The E-step is the chance that each zero is structural, w_t / P(y_t = 0). The M-step maximises
    the likelihood with those chances as weights, by the solver that direct maximisation uses. Plain
    EM crawls when the zero probability is near a bound, so each pair of steps is extrapolated
    (SQUAREM, Varadhan and Roland 2008), and the extrapolation is kept only if it does not lower the
    likelihood.

    ``observed`` is the ordinary likelihood. ``complete`` is the M-step's, which reads the array
    ``structural`` that the E-step fills in place.
    """

    def __init__(self, objective: Objective, max_iter: int, tol: float) -> None:
        self.observed, self.max_iter, self.tol = objective, max_iter, tol
        self.complete = Objective(objective.layout, objective.rows, objective.held, objective.drop)
        self.structural = np.zeros(objective.rows.y.size)
        passes = self.complete.passes
        passes.problem = passes.problem._replace(structural=self.structural)
        self.steps_left = step_budget(max_iter)
        self.zeros = np.flatnonzero(objective.rows.y == 0)

    def expect(self, theta: Floats) -> float:
        """The E-step. Returns the observed log-likelihood, which it gets on the way."""
        value = self.observed.log_likelihood(theta)
        passes = self.observed.passes
        if value > -np.inf:
            # A zero's term in the likelihood is the log of its probability.
            chance = np.exp(passes.column(records.SPARE)[self.zeros])
            w = passes.zero_chances()[self.zeros]
            self.structural[self.zeros] = np.minimum(w / np.maximum(chance, 1e-300), 1.0)
        return value

    def step(self, theta: Floats) -> tuple[Floats, float]:
        """An M-step from the last E-step, then the next E-step."""
        optimum = self.complete.maximise_from(
            theta, _M_STEP_ITERATIONS, _M_STEP_TOLERANCE * self.tol
        )
        self.steps_left -= optimum.cost
        return optimum.theta, self.expect(optimum.theta)

    def _extrapolate(
        self, points: list[Floats], value_to_beat: float, max_length: float
    ) -> tuple[Floats, float] | None:
        """Extrapolate three successive values of theta, and take an EM step from there.

        With r and v their first and second differences, SQUAREM goes to first + 2 a r + a^2 v. The
        length a starts at |r| / |v|, or at ``max_length`` if that is less, and is cut to a third
        until the result reaches ``value_to_beat``. That factor is set by hand.

        Returns the new theta and its log-likelihood, or None if no length is good enough.
        """
        objective = self.observed
        first, second, third = points
        first_difference, second_difference = second - first, third - 2.0 * second + first
        unit = np.abs(third) + objective.box[2]
        first_norm = math.hypot(*first_difference / unit)
        second_norm = max(math.hypot(*second_difference / unit), 1e-300)
        length = min(first_norm / second_norm, max_length)
        low, high = third + _APPROACH * (objective.box[:2] - third)
        while length > _SHORTEST_EXTRAPOLATION:
            unbounded = first + 2.0 * length * first_difference + length**2 * second_difference
            ahead = np.clip(unbounded, low, high)
            start = objective.maximise_from(ahead, 0, self.tol)
            if start.value > value_to_beat - 1.0:  # One EM step may yet make up so small a loss.
                self.expect(start.theta)
                theta, value = self.step(start.theta)
                if value >= value_to_beat:
                    return theta, value
            length /= 3.0
        return None

    def best_of(self, screened: list[tuple[Floats, float]]) -> Optimum:
        """Run EM from some starts, each paired with the value that Newton's method reached from it.

        The starts that led highest go first. The rest are skipped once EM has climbed as high.
        """
        best_loglik = max(loglik for _, loglik in screened)
        optima = []
        promising = [start for start, loglik in screened if loglik >= best_loglik - _SAME_LOGLIK]
        others = [start for start, loglik in screened if loglik < best_loglik - _SAME_LOGLIK]
        for start in promising + others:
            optima.append(self.maximise_from(start))
            if optima[-1].value > best_loglik - _SAME_LOGLIK or self.steps_left <= 0:
                break
        return max(optima, key=lambda optimum: optimum.value)

    def maximise_from(self, start: Floats) -> Optimum:
        """Run EM from ``start``, until the observed likelihood has next to nothing left to gain.

        Each round is two EM steps and an extrapolation. ``points`` has the round's values of theta,
        and ``path`` has the log-likelihood after every step so far.
        """
        optimum = self.observed.maximise_from(start, 0, self.tol)
        if optimum.status == newton.INFEASIBLE:
            return optimum
        points = [optimum.theta]
        path = [self.expect(optimum.theta)]
        status = newton.OUT_OF_STEPS
        enough = max(self.tol, _ENOUGH)
        while len(path) <= self.max_iter and self.steps_left > 0:
            theta, value = self.step(points[-1])
            if not value >= path[-1] - _ROUNDING * (1.0 + abs(path[-1])):
                _report_fall(path[-1] - value, len(path))
                return Optimum(points[-1], path[-1], len(path), newton.STALLED, (*path, value))
            if not value > path[-1]:
                # A step that gains nothing does not prove an optimum, since the M-step may have
                # failed. A Newton step on the observed likelihood tells which it is.
                gain_left = self.observed.maximise_from(points[-1], 1, self.tol).value - path[-1]
                status = newton.CONVERGED if gain_left < _STALLED_SHORT else newton.STALLED
                break
            points.append(theta)
            path.append(value)
            if len(points) < 3:
                continue
            # The longer EM crawls, the further it may extrapolate. This schedule is set by hand.
            max_length = 4.0 * len(path) ** 2
            extrapolated = self._extrapolate(points, value, max_length)
            if extrapolated is not None:
                theta, value = extrapolated
                path.append(value)
            points = [theta]
            slow = path[-1] - path[-3] < 1.0
            # Slow progress does not prove an optimum, so a Newton step measures what is left. The
            # limit of 1 above only saves that step while EM is plainly still climbing.
            if slow and self.observed.maximise_from(theta, 1, enough).status == newton.CONVERGED:
                status = newton.CONVERGED
                break
            self.expect(theta)
        return Optimum(points[-1], path[-1], len(path) - 1, status, tuple(path))
