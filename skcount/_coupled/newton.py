"""Newton's method for parameters that all series share, and each series' departures from them.

The Hessian is a block for each series with a border for the shared parameters, so a step costs
time linear in the number of series. The solver of single series is dense, and would not.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.records import Bools, Floats, Ints
from .likelihood import Likelihood, SeriesDerivatives

#: No step moves further along an axis of the Hessian. Terms are scaled, so that this multiplies a
#: part by about e^2.
_LONGEST_STEP = 2.0
#: Less information than this about a parameter is none: its standard error would be 100,000.
_LEAST_INFORMATION = 1e-10
#: Armijo's rule: a step must gain this share of what it promised.
_SUFFICIENT = 1e-4
# How a line search shortens its step, and the length at which it ends.
_SHORTER, _SHORTEST = 0.3, 1e-8
#: The relative rounding error of a long sum of doubles.
_ROUNDING = 1e-13
#: Where no step helps, a promise below this log-likelihood counts as convergence.
_CLOSE = 1e-3


class Point(NamedTuple):
    shared: Floats  # (parameters,)
    departures: Floats  # (series, local parameters)


class CoupledPrior(NamedTuple):
    """Independent normal priors, in which a precision of 0 is flat, and bounds."""

    free: Bools  # which shared parameters are estimated
    bounds: Floats  # (2, parameters)
    mean: Floats
    precision: Floats
    local: Ints  # the parameters from which series depart
    local_precision: Floats

    def theta(self, point: Point) -> Floats:
        theta = np.tile(point.shared, (len(point.departures), 1))
        theta[:, self.local] += point.departures
        return theta

    def log_density(self, point: Point) -> float:
        shared = self.precision @ (point.shared - self.mean) ** 2
        return -0.5 * float(shared + (point.departures**2).sum(axis=0) @ self.local_precision)


def _inverse(information: Floats, gradient: Floats) -> Floats:
    """The inverse, with each eigenvalue made positive, and large enough to bound the step."""
    values, axes = np.linalg.eigh(information)
    along = np.abs(gradient[..., None, :] @ axes)[..., 0, :]
    values = np.maximum(np.abs(values), np.maximum(along / _LONGEST_STEP, _LEAST_INFORMATION))
    return (axes / values[..., None, :]) @ np.swapaxes(axes, -1, -2)


class QuadraticModel:
    """The log posterior around a point, with each series' departures solved out."""

    def __init__(self, derivatives: SeriesDerivatives, prior: CoupledPrior, point: Point) -> None:
        self.prior, self.loglik = prior, derivatives.value
        local, information = prior.local, -derivatives.hessians
        gradient = derivatives.gradients.sum(axis=0) - prior.precision * (point.shared - prior.mean)
        local_gradients = derivatives.gradients[:, local] - prior.local_precision * point.departures
        at_low, at_high = point.shared <= prior.bounds[0], point.shared >= prior.bounds[1]
        self.pinned = (at_low & (gradient <= 0.0)) | (at_high & (gradient >= 0.0))
        self.moving = moving = np.flatnonzero(prior.free & ~self.pinned)

        local_information = information[:, local][:, :, local] + np.diag(prior.local_precision)
        self._local_inverse = _inverse(local_information, local_gradients)
        border = information[:, local][:, :, moving]
        self._coupling = self._local_inverse @ border  # how departures give way to a shared move
        schur_complement = (information.sum(axis=0) + np.diag(prior.precision))[
            np.ix_(moving, moving)
        ]
        schur_complement -= np.tensordot(border, self._coupling, ([0, 1], [0, 1]))
        reduced_gradient = gradient[moving] - np.tensordot(local_gradients, self._coupling, 2)
        self._shared_inverse = _inverse(schur_complement, reduced_gradient)

        shared = np.zeros(gradient.size)
        shared[moving] = self._shared_inverse @ reduced_gradient
        local_steps = (self._local_inverse @ local_gradients[:, :, None])[:, :, 0]
        self.step = Point(shared, local_steps - self._coupling @ shared[moving])
        self.decrement = float(gradient @ shared + (local_gradients * self.step.departures).sum())

    def departure_variances(self) -> Floats:
        through_shared = ((self._coupling @ self._shared_inverse) * self._coupling).sum(axis=2)
        return np.diagonal(self._local_inverse, axis1=1, axis2=2) + through_shared

    def log_occam_factor(self) -> float:
        """What Laplace's approximation of the marginal likelihood adds to the log posterior.

        It is the cost of the parameters that the data determine, up to a constant.
        """
        precisions = self.prior.precision[self.moving]
        shared = (
            np.linalg.slogdet(self._shared_inverse)[1] + np.log(precisions[precisions > 0]).sum()
        )
        return 0.5 * float(shared + np.linalg.slogdet(self._local_inverse)[1].sum())

    def covariance(self) -> Floats:
        """That of the shared parameters; 0 for those that are held, or on a bound."""
        covariance = np.zeros((self.pinned.size, self.pinned.size))
        covariance[np.ix_(self.moving, self.moving)] = self._shared_inverse
        return covariance

    def variances(self, transform: Floats) -> Floats:
        """Those of each series' ``transform @ theta``."""
        of_local = transform[:, self.prior.local]
        moves = transform[:, self.moving] - of_local @ self._coupling
        through_shared = ((moves @ self._shared_inverse) * moves).sum(axis=2)
        return through_shared + ((of_local @ self._local_inverse) * of_local).sum(axis=2)


class CoupledOptimum(NamedTuple):
    point: Point
    derivatives: SeriesDerivatives
    quadratic: QuadraticModel
    converged: bool

    def log_evidence(self) -> float:
        log_posterior = self.derivatives.value + self.quadratic.prior.log_density(self.point)
        return log_posterior + self.quadratic.log_occam_factor()


def _moved(point: Point, step: Point, length: float, bounds: Floats) -> Point:
    shared = np.clip(point.shared + length * step.shared, *bounds)
    return Point(shared, point.departures + length * step.departures)


def _line_search(likelihood: Likelihood, point: Point, quadratic: QuadraticModel) -> Point | None:
    """A point along the step that gains enough, if there is one."""
    prior, length = quadratic.prior, 1.0
    height = quadratic.loglik + prior.log_density(point)
    while length > _SHORTEST:
        trial = _moved(point, quadratic.step, length, prior.bounds)
        gain = likelihood.value(prior.theta(trial)) + prior.log_density(trial) - height
        if gain >= _SUFFICIENT * length * quadratic.decrement:
            return trial
        length *= _SHORTER
    return None


def maximise_posterior(
    likelihood: Likelihood,
    prior: CoupledPrior,
    point: Point,
    derivatives: SeriesDerivatives | None,
    tolerance: float,
    max_iter: int,
) -> CoupledOptimum:
    """Go up until a step promises less than ``tolerance``. ``slopes`` are those at the start."""
    if derivatives is None:
        derivatives = likelihood.slopes(prior.theta(point))
    quadratic = QuadraticModel(derivatives, prior, point)
    tolerance = max(tolerance, _ROUNDING * abs(derivatives.value))
    for _ in range(max_iter):
        if quadratic.decrement <= tolerance:
            break
        higher = _line_search(likelihood, point, quadratic)
        if higher is None:
            return CoupledOptimum(point, derivatives, quadratic, quadratic.decrement <= _CLOSE)
        point, derivatives = higher, likelihood.slopes(prior.theta(higher))
        quadratic = QuadraticModel(derivatives, prior, point)
    return CoupledOptimum(point, derivatives, quadratic, quadratic.decrement <= tolerance)
