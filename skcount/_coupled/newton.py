"""Newton's method for parameters that all series share, and each series' departures from them.

A series' theta is the shared vector, plus its *departures* in the *local* parameters, which are
those with random or fixed effects. The departures of two series do not interact. So minus the
Hessian of the log posterior has a block A_i for each series' departures, a border B_i between those
and the shared parameters, and a block C for the shared parameters. The step is solved through the
Schur complement ::

    S = C - sum_i B_i' A_i^-1 B_i,

in a time that is linear in the number of series. The dense solver of single series would take its
cube.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.records import Bools, Floats, Ints
from .likelihood import Likelihood, SeriesDerivatives

#: No step moves further along an eigenvector of the Hessian, since the quadratic model is poor far
#: away. Terms are scaled, so this multiplies a part by about e^2.
_LONGEST_STEP = 2.0
#: Less information than this about a parameter is none: its standard error would be 100,000.
_LEAST_INFORMATION = 1e-10
#: Armijo's rule: a step must gain this share of what its gradient predicts. The value is the
#: customary one.
_SUFFICIENT = 1e-4
#: A line search shortens its step by the first factor, and gives up at the second length, which
#: takes 16 tries. Both were set by hand, and affect the number of tries more than the optimum.
_SHORTER, _SHORTEST = 0.3, 1e-8
#: The relative rounding error of a long sum of doubles. A smaller gain in the log-likelihood cannot
#: be seen.
_ROUNDING = 1e-13
#: Where no step helps, a decrement below this counts as convergence. The mode is then within about
#: 0.03 standard errors.
_CLOSE = 1e-3


class Point(NamedTuple):
    """The values that the solver moves."""

    shared: Floats  # (parameters,)
    departures: Floats  # (series, local parameters)


class CoupledPrior(NamedTuple):
    """Independent normal priors, and bounds. A precision of 0 is a flat prior.

    ``mean`` and ``precision`` are those of the shared parameters. The departures have the mean 0,
    and one ``local_precision`` for each of ``local``.
    """

    free: Bools  # which shared parameters are estimated
    bounds: Floats  # (2, parameters)
    mean: Floats
    precision: Floats
    local: Ints  # the parameters from which series depart
    local_precision: Floats

    def theta(self, point: Point) -> Floats:
        """Each series' parameters, as (series, parameters)."""
        theta = np.tile(point.shared, (len(point.departures), 1))
        theta[:, self.local] += point.departures
        return theta

    def log_density(self, point: Point) -> float:
        shared = self.precision @ (point.shared - self.mean) ** 2
        return -0.5 * float(shared + (point.departures**2).sum(axis=0) @ self.local_precision)


def _inverse(information: Floats, gradient: Floats) -> Floats:
    """The inverse of an information matrix, or of each in a stack, made safe for a Newton step.

    Each eigenvalue is made positive, so that the step goes uphill. It is then raised until the step
    along its eigenvector is at most ``_LONGEST_STEP``.
    """
    values, axes = np.linalg.eigh(information)
    along = np.abs(gradient[..., None, :] @ axes)[..., 0, :]
    values = np.maximum(np.abs(values), np.maximum(along / _LONGEST_STEP, _LEAST_INFORMATION))
    return (axes / values[..., None, :]) @ np.swapaxes(axes, -1, -2)


class QuadraticModel:
    """The log posterior's quadratic approximation at a point, with its Newton step.

    At the mode it is Laplace's approximation of the posterior, and so also gives the variances.

    Attributes
    ----------
    pinned : bool array of shape (parameters,)
        The shared parameters that are on a bound, and whose gradient points beyond it.
    moving : int array
        The positions of the shared parameters that are free and not pinned.
    step : Point
        The Newton step.
    decrement : float
        The gradient times the step, which is the squared Newton decrement. The full step is
        expected to gain half of it.
    """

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
        # A_i^-1 B_i: how far the best departures fall back when the shared parameters move.
        self._coupling = self._local_inverse @ border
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
        """The posterior variances of the departures, as (series, local parameters)."""
        through_shared = ((self._coupling @ self._shared_inverse) * self._coupling).sum(axis=2)
        return np.diagonal(self._local_inverse, axis1=1, axis2=2) + through_shared

    def log_occam_factor(self) -> float:
        """What Laplace's approximation of the marginal likelihood adds to the log posterior.

        It is the cost of the parameters that the data determine. It leaves out the departures'
        prior precisions, and so compares only fits under the same prior.
        """
        precisions = self.prior.precision[self.moving]
        shared = (
            np.linalg.slogdet(self._shared_inverse)[1] + np.log(precisions[precisions > 0]).sum()
        )
        return 0.5 * float(shared + np.linalg.slogdet(self._local_inverse)[1].sum())

    def covariance(self) -> Floats:
        """The posterior covariance of the shared parameters; 0 for those held or on a bound."""
        covariance = np.zeros((self.pinned.size, self.pinned.size))
        covariance[np.ix_(self.moving, self.moving)] = self._shared_inverse
        return covariance

    def variances(self, transform: Floats) -> Floats:
        """The posterior variances of ``transform @ theta``, as (series, parameters)."""
        of_local = transform[:, self.prior.local]
        moves = transform[:, self.moving] - of_local @ self._coupling
        through_shared = ((moves @ self._shared_inverse) * moves).sum(axis=2)
        return through_shared + ((of_local @ self._local_inverse) * of_local).sum(axis=2)


class CoupledOptimum(NamedTuple):
    """Where the solver stopped, with the likelihood's derivatives and the quadratic model there."""

    point: Point
    derivatives: SeriesDerivatives
    quadratic: QuadraticModel
    converged: bool

    def log_evidence(self) -> float:
        """Laplace's approximation of the log marginal likelihood, up to a constant."""
        log_posterior = self.derivatives.value + self.quadratic.prior.log_density(self.point)
        return log_posterior + self.quadratic.log_occam_factor()


def _moved(point: Point, step: Point, length: float, bounds: Floats) -> Point:
    shared = np.clip(point.shared + length * step.shared, *bounds)
    return Point(shared, point.departures + length * step.departures)


def _line_search(likelihood: Likelihood, point: Point, quadratic: QuadraticModel) -> Point | None:
    """Backtrack along the step to a point that meets Armijo's rule; None if there is none."""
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
    """Take Newton steps from a point until the decrement is at most ``tolerance``.

    ``derivatives`` are the likelihood's at that point, or None if they are not known yet. They do
    not depend on the prior, so a caller that has changed only the prior can pass on those of the
    last optimum.
    """
    if derivatives is None:
        derivatives = likelihood.derivatives(prior.theta(point))
    quadratic = QuadraticModel(derivatives, prior, point)
    tolerance = max(tolerance, _ROUNDING * abs(derivatives.value))
    for _ in range(max_iter):
        if quadratic.decrement <= tolerance:
            break
        higher = _line_search(likelihood, point, quadratic)
        if higher is None:
            return CoupledOptimum(point, derivatives, quadratic, quadratic.decrement <= _CLOSE)
        point, derivatives = higher, likelihood.derivatives(prior.theta(higher))
        quadratic = QuadraticModel(derivatives, prior, point)
    return CoupledOptimum(point, derivatives, quadratic, quadratic.decrement <= tolerance)
