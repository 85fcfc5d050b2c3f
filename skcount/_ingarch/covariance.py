"""Covariance of estimates, with care for those on a bound, and the quasi-likelihood's pieces."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from .._core.fit import FIXED, ON_BOUND, UNIDENTIFIED, Covariance
from ..kernels import records
from ..kernels.constraints import SINUSOID_HEIGHT
from ..kernels.families import MARGIN
from ..kernels.records import Bools, Floats
from .likelihood import Objective
from .passes import zero_chances

# An estimate is on its bound if it lies within this share of its typical size from it, and within
# this many standard errors.
_NEAR_IN_SIZE, _NEAR_IN_ERRORS = 1e-3, 1e-2
#: A logistic zero probability that never exceeds this has run off to zero.
_NO_ZEROS = 1e5 * MARGIN
#: A constraint binds within this distance, which is a tenth of the slack that estimates keep.
_BINDING = 1e-7
#: At unit scale, information below this, times the squared number of directions, is rounding.
_FLAT = 1e-12
#: A parameter that moves by more than this along a flat direction is not identified.
_INVOLVED = 1e-3


class Interior(NamedTuple):
    """The directions in theta along which an estimate is free and identified, as columns."""

    basis: Floats
    flags: list[str]


def _on_bound(objective: Objective, theta: Floats, curvature: Floats) -> Bools:
    box, zeros = objective.box, objective.layout.model.zeros
    distance = np.minimum(np.minimum(theta - box[0], box[1] - theta), box[2])
    in_errors = distance * np.sqrt(np.abs(curvature))
    bound = (distance < _NEAR_IN_SIZE * box[2]) & (in_errors < _NEAR_IN_ERRORS)
    if zeros.link == records.SQUARE:
        pair = slice(zeros.at, zeros.at + 2)
        bound[pair] = np.hypot(*theta[pair]) < _NEAR_IN_SIZE
    if zeros.link == records.LOGISTIC:
        w = zero_chances(objective.layout, objective.rows, theta)[0]
        bound[zeros.at :] |= w.max() < _NO_ZEROS
    return bound & objective.free


def interior(objective: Objective, theta: Floats, information: Floats) -> Interior:
    model = objective.layout.model
    bound = _on_bound(objective, theta, information.diagonal())
    moving = np.flatnonzero(objective.free & ~bound)
    least_curvature = 1e-10 / objective.box[2, moving] ** 2  # so that a flat one has a unit too
    unit = 1.0 / np.sqrt(np.maximum(np.abs(information.diagonal()[moving]), least_curvature))
    basis = np.zeros((theta.size, moving.size))
    basis[moving, np.arange(moving.size)] = unit

    values, normals = objective.constraints(theta)
    binding = values > -_BINDING
    if np.delete(binding, SINUSOID_HEIGHT).any():
        bound[model.obs_at] = bound[model.mean_at] = True
    if binding[SINUSOID_HEIGHT]:
        bound[model.zeros.at :] = True
    if binding.any() and moving.size:
        basis = basis @ null_space(normals[binding] @ basis)

    sizes, directions = np.linalg.eigh(basis.T @ information @ basis)
    flat = sizes < _FLAT * max(sizes.size, 1) ** 2
    basis = basis @ directions
    loose = np.zeros(theta.size, dtype=bool)
    loose[moving] = (np.abs(basis[moving][:, flat]) > _INVOLVED * unit[:, None]).any(axis=1)
    flags = np.select([~objective.free, bound, loose], [FIXED, ON_BOUND, UNIDENTIFIED], "")
    return Interior(basis[:, ~flat], flags.tolist())


def _sandwich(basis: Floats, bread: Floats, meat: Floats) -> Floats:
    inverse = basis @ np.linalg.pinv(basis.T @ bread @ basis, rcond=1e-15, hermitian=True) @ basis.T
    return inverse if meat is bread else inverse @ meat @ inverse


def mean_jacobian(objective: Objective, theta: Floats) -> Floats:
    """The derivative of log((1 - w) lam) in theta, as (parameters, rows), after ``derivatives``."""
    passes = objective.passes
    ones = np.ones(objective.rows.y.size)
    rate = passes.column(records.LOG_SLOPE)
    by_zero = -1.0 / (1.0 - passes.zero_chances())
    return objective.chain(np.array([rate, ones, by_zero, np.zeros(ones.size)]))


class Quasi(NamedTuple):
    """A Poisson quasi-likelihood's score, its expected slope G and its variance G1."""

    score: Floats
    slope: Floats
    variance: Floats


def quasi_information(slopes: Floats, y: Floats, mean: Floats, variance: Floats) -> Quasi:
    """From the derivatives of the log mean, as (parameters, rows), and the model's own moments."""
    return Quasi(slopes @ (y - mean), (slopes * mean) @ slopes.T, (slopes * variance) @ slopes.T)


def covariance_of(
    objective: Objective, theta: Floats, kind: str, variance: Floats
) -> tuple[Covariance, float]:
    """The covariance of params, and its trace against the observed information.

    ``kind`` is "observed", "sandwich" or "quasi"; the last takes each row's ``variance`` as known.
    """
    free = np.outer(objective.free, objective.free)
    information = np.where(free, -objective.derivatives(theta)[2], 0.0)
    bread = meat = information
    if kind == "sandwich":
        scores = objective.row_scores(theta)
        meat = scores @ scores.T
    elif kind == "quasi":
        rows = objective.counted()
        slopes = mean_jacobian(objective, theta)[:, rows]
        lam = objective.passes.column(records.LAM)[rows]
        _, bread, meat = quasi_information(slopes, objective.rows.y[rows], lam, variance[rows])
    basis, flags = interior(objective, theta, information)
    inner = _sandwich(basis, bread, meat)
    jacobian = objective.layout.params_jacobian(theta)
    matrix = jacobian @ inner @ jacobian.T
    unknown = np.isin(flags, (ON_BOUND, UNIDENTIFIED))
    matrix[unknown], matrix[:, unknown] = np.nan, np.nan
    return Covariance(0.5 * (matrix + matrix.T), flags), float((information * inner).sum())
