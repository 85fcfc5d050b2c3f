"""Covariance of estimates, with care for those on a bound, and the quasi-likelihood's pieces."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from ..kernels import records
from ..kernels.mixture import MARGIN
from ..kernels.records import Bools, Floats
from .objective import Objective
from .rows import zero_chances

ON_BOUND, UNIDENTIFIED, FIXED = "on a bound", "not identified", "fixed"


class Covariance(NamedTuple):
    """NaN in the rows and columns of flagged params; zero in those of fixed ones."""

    matrix: Floats
    flags: list[str]


class Interior(NamedTuple):
    """The directions in theta along which an estimate is free and identified, as columns."""

    basis: Floats
    flags: list[str]


def _on_bound(objective: Objective, theta: Floats, curvature: Floats) -> Bools:
    box, zeros = objective.box, objective.layout.model.zeros
    distance = np.minimum(np.minimum(theta - box[0], box[1] - theta), box[2])
    bound = (distance < 1e-3 * box[2]) & (distance * np.sqrt(np.abs(curvature)) < 1e-2)
    if zeros.link == records.SQUARE:
        bound[zeros.at : zeros.at + 2] = np.hypot(*theta[zeros.at : zeros.at + 2]) < 1e-3
    if (
        zeros.link == records.LOGISTIC
        and zero_chances(objective.layout, objective.rows, theta)[0].max() < 1e5 * MARGIN
    ):
        bound[zeros.at :] = True
    return bound & objective.free


def interior(objective: Objective, theta: Floats, information: Floats) -> Interior:
    model = objective.layout.model
    bound = _on_bound(objective, theta, information.diagonal())
    moving = np.flatnonzero(objective.free & ~bound)
    unit = 1.0 / np.sqrt(
        np.maximum(np.abs(information.diagonal()[moving]), 1e-10 / objective.box[2, moving] ** 2)
    )
    basis = np.zeros((theta.size, moving.size))
    basis[moving, np.arange(moving.size)] = unit

    values, normals = objective.constraints(theta)
    binding = values > -1e-7
    if binding[:2].any() or binding[3:].any():
        bound[model.obs_at] = bound[model.mean_at] = True
    if binding[2]:
        bound[model.zeros.at :] = True
    if binding.any() and moving.size:
        basis = basis @ null_space(normals[binding] @ basis)

    sizes, directions = np.linalg.eigh(basis.T @ information @ basis)
    flat, basis = sizes < 1e-12 * max(sizes.size, 1) ** 2, basis @ directions
    loose = np.zeros(theta.size, dtype=bool)
    loose[moving] = (np.abs(basis[moving][:, flat]) > 1e-3 * unit[:, None]).any(axis=1)
    flags = np.select([~objective.free, bound, loose], [FIXED, ON_BOUND, UNIDENTIFIED], "")
    return Interior(basis[:, ~flat], flags.tolist())


def _sandwich(basis: Floats, bread: Floats, meat: Floats) -> Floats:
    inverse = basis @ np.linalg.pinv(basis.T @ bread @ basis, rcond=1e-15, hermitian=True) @ basis.T
    return inverse if meat is bread else inverse @ meat @ inverse


def mean_jacobian(objective: Objective, theta: Floats) -> Floats:
    """The derivative of log((1 - w) lam) in theta, as (parameters, rows), after ``derivatives``."""
    passes, ones = objective.passes, np.ones(objective.rows.y.size)
    rate = ones if objective.layout.model.log_link else 1.0 / passes.column(records.PREDICTOR)
    return objective.chain(np.array([rate, ones, -1.0 / (1.0 - passes.zero_chances()), 0.0 * ones]))


class Quasi(NamedTuple):
    """A Poisson quasi-likelihood's score, its expected slope G and its variance G1."""

    score: Floats
    slope: Floats
    variance: Floats


def quasi_information(slopes: Floats, y: Floats, mean: Floats, variance: Floats) -> Quasi:
    """From the derivatives of the log mean, as (parameters, rows), and the model's own moments."""
    return Quasi(slopes @ (y - mean), (slopes * mean) @ slopes.T, (slopes * variance) @ slopes.T)


def covariance(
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
        slopes, lam = (
            mean_jacobian(objective, theta)[:, rows],
            objective.passes.column(records.LAM)[rows],
        )
        _, bread, meat = quasi_information(slopes, objective.rows.y[rows], lam, variance[rows])
    basis, flags = interior(objective, theta, information)
    inner, jacobian = _sandwich(basis, bread, meat), objective.layout.params_jacobian(theta)
    matrix, unknown = jacobian @ inner @ jacobian.T, np.isin(flags, (ON_BOUND, UNIDENTIFIED))
    matrix[unknown], matrix[:, unknown] = np.nan, np.nan
    return Covariance(0.5 * (matrix + matrix.T), flags), float((information * inner).sum())
