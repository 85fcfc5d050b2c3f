"""Score tests that tell, from one fit, which of many covariates are worth a separate fit.

Each is a weighted regression of a model's residuals on a covariate's terms, given the terms that
the model has. The statistic, called the *gain*, is about twice the log-likelihood that the
covariate adds. A column of X has one term, or several if it is turned into dummies.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core.mixtures import LEAST_VARIANCE, Distributions
from .._data.placing import Record
from .._ingarch.covariance import mean_jacobian
from .._ingarch.fitted import IngarchFit
from .._ingarch.likelihood import Objective
from .._ingarch.passes import Inputs
from ..kernels.records import Bools, Floats

#: The cut-off of the least-squares solve, for terms that are scaled to unit length. A direction
#: with a relatively smaller sum of squares is taken for rounding error among collinear terms. Only
#: its order of magnitude matters.
_NO_DIRECTION = 1e-10
#: The chance of a zero is kept this far from 0 and 1. Where a fit is all but certain, one surprise
#: would otherwise give an unbounded residual. Only its order of magnitude matters.
_LEAST_CHANCE = 1e-4

#: For each column of X, where its terms lie among the mean's covariates.
Terms = Mapping[Any, list[int]]


def _gains(
    jacobian: Floats, residuals: Floats, estimates: Floats, is_fitted: Bools, groups: Terms
) -> dict[Any, float]:
    """How much each group of terms lowers the sum of squares, given the other fitted terms.

    For a group that is not fitted this is the score statistic, and for one that is fitted it is
    Wald's.

    Parameters
    ----------
    jacobian : ndarray of shape (terms, rows)
        The derivative of each row's mean in each term's coefficient, divided by the row's standard
        deviation.
    residuals : ndarray of shape (rows,)
        The Pearson residuals.
    estimates : ndarray of shape (terms,)
        The present coefficients.
    is_fitted : ndarray of bool, of shape (terms,)
        Which of them were estimated.
    groups : mapping
        For each column of X, the positions of its terms.

    Returns
    -------
    dict
        The gain of each column.
    """
    # The working response of a Gauss-Newton step: the residuals plus the fitted linear part.
    response = residuals + np.where(is_fitted, estimates, 0.0) @ jacobian
    jacobian = jacobian / np.maximum(np.linalg.norm(jacobian, axis=1, keepdims=True), 1e-300)
    gram, cross = jacobian @ jacobian.T, jacobian @ response

    def explained(terms: Bools) -> float:
        solution = np.linalg.lstsq(gram[np.ix_(terms, terms)], cross[terms], _NO_DIRECTION)[0]
        return float(solution @ cross[terms])

    as_fitted, gains = explained(is_fitted), {}
    for column, group in groups.items():
        switched = is_fitted.copy()
        switched[group] = not is_fitted[group].any()
        gains[column] = abs(explained(switched) - as_fitted)
    return gains


def _one_step(fitted: IngarchFit, record: Record) -> tuple[Inputs, Bools, Distributions]:
    """The training rows, which of them have an exact count, and the distributions of those."""
    rows = fitted.training_rows(record)
    is_exact = ~np.isnan(rows.y)
    if rows.censored.size:
        is_exact &= ~rows.censored
    dist = fitted.process.one_step(rows, fitted.initial_state)
    return rows, is_exact, dist.take(np.flatnonzero(is_exact))


def gains_in_mean(fitted: IngarchFit, record: Record, terms: Terms) -> dict[Any, float]:
    """Each column's statistic in the mean, by the quasi-likelihood with the model's variance."""
    rows, is_exact, dist = _one_step(fitted, record)
    layout, theta = fitted.design.layout, fitted.process.theta
    objective = Objective(layout, rows, np.full(layout.size, np.nan), drop=0)
    objective.derivatives(theta)
    deviations = np.sqrt(np.maximum(dist.variance, LEAST_VARIANCE))
    jacobian = mean_jacobian(objective, theta)[:, is_exact] * dist.mean / deviations
    residuals = (rows.y[is_exact] - dist.mean) / deviations
    groups = {column: [layout.model.x_at + at for at in terms[column]] for column in terms}
    return _gains(jacobian, residuals, theta, np.isnan(fitted.held), groups)


def gains_in_zeros(fitted: IngarchFit, record: Record, terms: Terms) -> list[dict[Any, float]]:
    """Each column's statistic as a further term in the log odds of a zero, in two ways.

    One is given the fit's chances of a zero. The other is given only the share of zeros, since a
    covariate in the fit's mean may have taken up its effect on them.
    """
    rows, is_exact, dist = _one_step(fitted, record)
    is_zero = rows.y[is_exact] == 0.0
    known = np.vstack([np.ones(rows.y.size), rows.zero_design])
    design = np.vstack([known, rows.x])[:, is_exact]
    groups = {column: [len(known) + at for at in terms[column]] for column in terms}
    is_fitted, gains = np.arange(len(design)) < len(known), []
    for chances in (np.exp(dist.logpmf(np.zeros(dist.size))), np.full(dist.size, is_zero.mean())):
        chances = chances.clip(_LEAST_CHANCE, 1.0 - _LEAST_CHANCE)
        deviations = np.sqrt(chances * (1.0 - chances))
        jacobian, residuals = design * deviations, (is_zero - chances) / deviations
        gains.append(_gains(jacobian, residuals, np.zeros(len(design)), is_fitted, groups))
    return gains
