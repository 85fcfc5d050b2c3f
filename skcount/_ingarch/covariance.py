"""Covariance of estimates, with care for those on a bound, and the quasi-likelihood's pieces.

The usual inverse of the information fails for an estimate that lies on a bound or a constraint, or
on a flat ridge. So the information is inverted only along the other directions, and the parameters
concerned are flagged.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.linalg.lapack import dsyevd

from .._core.protocols import FIXED, ON_BOUND, UNIDENTIFIED, Covariance
from .._core.sandwich import newey_west_lags, score_variance
from ..kernels import records
from ..kernels.constraints import SINUSOID_HEIGHT
from ..kernels.extra_zeros import MARGIN
from ..kernels.records import Bools, Floats
from .likelihood import Objective
from .parameters import Layout
from .passes import zero_chances

#: An estimate is on its bound if it lies within the first share of its typical size from it, and
#: within the second number of standard errors. The second test spares an estimate that is tiny but
#: precise. Only their orders of magnitude matter.
_NEAR_IN_SIZE, _NEAR_IN_ERRORS = 1e-3, 1e-2
#: A logistic zero probability that never exceeds this, 1e-7, has run off to zero. It cannot reach 0
#: itself, since the solver stops once the gain is negligible. Only the order of magnitude matters.
_NO_ZEROS = 1e5 * MARGIN
#: A constraint binds within this distance, which is a tenth of the slack that estimates keep.
_BINDING = 1e-7
#: With the parameters scaled to unit information, an eigenvalue below this, times the squared
#: number of directions, is rounding error. It is some thousands of times a float's precision.
_FLAT = 1e-12
#: A parameter that moves by more than this, at that scale, along a flat direction is not
#: identified. It need only lie well between an eigenvector's rounding error and 1.
_INVOLVED = 1e-3


class Curvature(NamedTuple):
    """All that the covariance of an estimate needs of its likelihood, without the rows."""

    theta: Floats
    information: Floats  # zero for fixed parameters
    box: Floats
    free: Bools
    constraints: tuple[Floats, Floats]  # their values and gradients
    has_no_zeros: bool  # whether a logistic zero probability has run off to zero

    @classmethod
    def of(cls, objective: Objective, theta: Floats) -> "Curvature":
        layout, free = objective.layout, objective.free
        has_no_zeros = layout.model.zeros.link == records.LOGISTIC and bool(
            zero_chances(layout, objective.rows, theta)[0].max() < _NO_ZEROS
        )
        information = np.where(free & free[:, None], -objective.hessian(theta), 0.0)
        return cls(
            theta, information, objective.box, free, objective.constraints(theta), has_no_zeros
        )


def eigen(matrix: Floats) -> tuple[Floats, Floats]:
    """As ``numpy.linalg.eigh``, whose checks take longer than a small matrix does."""
    if matrix.size:
        eigenvalues, eigenvectors, has_failed = dsyevd(matrix, lower=True)
        if not has_failed:
            return eigenvalues, eigenvectors
    return np.linalg.eigh(matrix)


class _Interior(NamedTuple):
    """The directions in theta along which an estimate is free and identified."""

    basis: Floats  # (parameters, directions)
    eigenvalues: Floats  # basis' information basis is diagonal, and this is its diagonal
    flags: list[str]


def _on_bound(zeros: records.Zeros, curvature: Curvature) -> Bools:
    """Which free parameters lie on a bound. A sinusoid of no amplitude counts as on one."""
    theta, box = curvature.theta, curvature.box
    distance = np.minimum(np.minimum(theta - box[0], box[1] - theta), box[2])
    in_errors = distance * np.sqrt(np.abs(curvature.information.diagonal()))
    bound = (distance < _NEAR_IN_SIZE * box[2]) & (in_errors < _NEAR_IN_ERRORS)
    if zeros.link == records.SQUARE:
        pair = slice(zeros.at, zeros.at + 2)
        bound[pair] = np.hypot(*theta[pair]) < _NEAR_IN_SIZE
    if curvature.has_no_zeros:
        bound[zeros.at :] = True
    return bound & curvature.free


def _interior(model: records.Model, curvature: Curvature) -> _Interior:
    """Find the directions along which the information can be inverted, and flag the parameters.

    It starts from the free parameters that are off their bounds, each scaled to unit information.
    It keeps the directions that stay on every binding constraint, and of those, the eigenvectors of
    the information that are not flat.
    """
    _, information, box, free, (values, normals), _ = curvature
    bound = _on_bound(model.zeros, curvature)
    least_curvature = 1e-10 / box[2] ** 2  # so that a flat direction has a unit too
    unit = 1.0 / np.sqrt(np.maximum(np.abs(information.diagonal()), least_curvature))
    basis = np.diag(unit)[:, free & ~bound]

    binding = values > -_BINDING
    if np.count_nonzero(binding):
        if np.delete(binding, SINUSOID_HEIGHT).any():
            bound[model.obs_at] = bound[model.mean_at] = True
        if binding[SINUSOID_HEIGHT]:
            bound[model.zeros.at :] = True
        if basis.size:
            basis = basis @ null_space(normals[binding] @ basis)

    eigenvalues, directions = eigen(basis.T @ information @ basis)
    flat = eigenvalues < _FLAT * max(eigenvalues.size, 1) ** 2
    basis, flags = basis @ directions, np.full(free.size, "", dtype=object)
    if np.count_nonzero(flat):
        flags[(np.abs(basis[:, flat]) > _INVOLVED * unit[:, None]).any(axis=1)] = UNIDENTIFIED
        basis, eigenvalues = basis[:, ~flat], eigenvalues[~flat]
    flags[bound], flags[~free] = ON_BOUND, FIXED
    return _Interior(basis, eigenvalues, flags.tolist())


def _of_params(
    layout: Layout, theta: Floats, theta_covariance: Floats, flags: list[str]
) -> Covariance:
    """The covariance of params from that of theta, by the delta method."""
    jacobian = layout.params_jacobian(theta)
    matrix = jacobian @ theta_covariance @ jacobian.T
    return Covariance(0.5 * (matrix + matrix.T), flags)


def observed_covariance(layout: Layout, curvature: Curvature) -> Covariance:
    basis, eigenvalues, flags = _interior(layout.model, curvature)
    return _of_params(layout, curvature.theta, (basis / eigenvalues) @ basis.T, flags)


def mean_jacobian(objective: Objective, theta: Floats) -> Floats:
    """The derivative of log((1 - w) lam) in theta, as (parameters, rows), after ``derivatives``."""
    passes = objective.passes
    ones = np.ones(objective.rows.y.size)
    by_predictor = passes.column(records.LOG_LAM_BY_NU)
    by_zero = -1.0 / (1.0 - passes.zero_chances())
    return objective.chain(np.array([by_predictor, ones, by_zero, np.zeros(ones.size)]))


class QuasiScore(NamedTuple):
    """A Poisson quasi-likelihood's score, its expected information G, and its variance G1."""

    score: Floats
    information: Floats
    variance: Floats


def quasi_information(jacobian: Floats, y: Floats, mean: Floats, variance: Floats) -> QuasiScore:
    """The quasi-score of counts ``y`` that have this mean and variance under the model.

    With J_t the gradient of row t's log mean, a column of the (parameters, rows) ``jacobian``::

        score = sum_t J_t (y_t - mean_t)
        G = sum_t mean_t J_t J_t'
        G1 = sum_t variance_t J_t J_t'
    """
    return QuasiScore(
        jacobian @ (y - mean), (jacobian * mean) @ jacobian.T, (jacobian * variance) @ jacobian.T
    )


def sandwich_covariance(
    objective: Objective, theta: Floats, variance: Floats | None, is_hac: bool
) -> tuple[Covariance, float]:
    """The sandwich covariance of params, bread^-1 meat bread^-1, on the interior directions.

    By default the bread is the observed information, and the meat is the variance of the rows'
    scores, with Newey and West's weights if ``is_hac``. Given each row's ``variance``, they are the
    quasi-likelihood's G and G1 instead.

    It also returns trace(observed information @ covariance of theta), which takes the place of the
    number of parameters in the QIC.
    """
    curvature = Curvature.of(objective, theta)
    n_lags = newey_west_lags(int(objective.counted().sum())) if is_hac else 0
    bread, meat = curvature.information, score_variance(objective.row_scores(theta), n_lags)
    if variance is not None:
        rows = objective.counted()
        jacobian = mean_jacobian(objective, theta)[:, rows]
        lam = objective.passes.column(records.LAM)[rows]
        _, bread, meat = quasi_information(jacobian, objective.rows.y[rows], lam, variance[rows])
        bread = bread + np.diag(objective.ridge)
    basis, _, flags = _interior(objective.layout.model, curvature)
    inverse = basis @ np.linalg.pinv(basis.T @ bread @ basis, rcond=1e-15, hermitian=True) @ basis.T
    theta_covariance = inverse @ meat @ inverse
    trace = float((curvature.information * theta_covariance).sum())
    return _of_params(objective.layout, theta, theta_covariance, flags), trace
