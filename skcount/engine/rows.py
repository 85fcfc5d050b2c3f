"""Consecutive rows of data, in the form that the engine takes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..kernels import records
from ..kernels.mixture import zero_probabilities
from ..kernels.records import Bools, Floats, Ints
from .layout import TYPICAL_SIZE, Layout

NOTHING = np.empty(0)
NO_SEASONS = np.empty(0, dtype=np.int64)
#: A long step, since the slopes that it compares may come from differences themselves.
_CURVATURE_STEP = 1e-3


class PythonZeros(NamedTuple):
    """A zero form that runs in Python, bound to some rows."""

    probability: Callable[[Floats], Floats]
    jacobian: Callable[[Floats], Floats]  # (parameters, n)
    start: Callable[[float], Floats]


class Inputs(NamedTuple):
    y: Floats  # NaN where missing
    x: Floats  # (covariates, n)
    exposure: Floats  # empty without one
    zero_design: Floats  # (terms, n)
    first: int  # the position of the first row
    seasons: Ints  # of each row's coefficients, from 0; empty if they have no period
    #: The rows with no exposure, or empty. Their counts are zero for certain. To the recursion they
    #: are missing ones, at the mean exposure.
    closed: Bools
    python_zeros: PythonZeros | None = None

    def season_of_each(self) -> Ints:
        return self.seasons if self.seasons.size else np.zeros(self.y.size, dtype=np.int64)


def with_runs(layout: Layout, rows: Inputs, before: Floats) -> Inputs:
    """The rows with each one's run of zeros in their zero design, if the form reads that.

    ``before`` has the z just before the rows. A missing count ends a run, as its stand-in does.
    """
    longest = layout.model.zeros.longest_run
    if not longest:
        return rows
    is_zero = np.concatenate([before, rows.y]) == 0.0
    positions = np.arange(is_zero.size + 1)
    began = np.maximum.accumulate(np.where(np.append(False, is_zero), 0, positions))
    runs = np.minimum(positions - began, longest)[before.size : -1]
    return rows._replace(zero_design=np.array([np.ones(runs.size), np.log1p(runs)]))


def zero_chances(layout: Layout, rows: Inputs, theta: Floats) -> tuple[Floats, Floats]:
    """Each row's zero probability, and its Jacobian of shape (zero parameters, n)."""
    zeros, n = layout.model.zeros, rows.y.size
    if zeros.link == records.NO_ZEROS:
        return np.zeros(n), np.empty((0, n))
    if rows.python_zeros is not None:
        own = theta[layout.zeros]
        return rows.python_zeros.probability(own), rows.python_zeros.jacobian(own)
    w, slope, bend = np.empty((3, n))
    zero_probabilities(zeros, theta, rows.zero_design, w, slope, bend)
    jacobian = rows.zero_design * slope
    if zeros.floor_at >= 0:
        jacobian = np.vstack([jacobian, np.ones(n)])
    return w, jacobian


def zero_curvature(layout: Layout, rows: Inputs, theta: Floats, weights: Floats) -> Floats:
    """The weighted sum of the zero probabilities' Hessians."""
    zeros = layout.model.zeros
    size = layout.size - layout.model.zeros.at
    result = np.zeros((size, size))
    if rows.python_zeros is not None:
        jacobian = rows.python_zeros.jacobian
        slopes = differences(
            lambda own: jacobian(own) @ weights,
            theta[layout.zeros],
            layout.box[:2, layout.zeros],
            _CURVATURE_STEP,
        )
        return 0.5 * (slopes + slopes.T)
    if size:
        w, slope, bend = np.empty((3, rows.y.size))
        zero_probabilities(zeros, theta, rows.zero_design, w, slope, bend)
        terms = len(rows.zero_design)
        result[:terms, :terms] = (rows.zero_design * (weights * bend)) @ rows.zero_design.T
    return result


def differences(
    function: Callable[[Floats], Floats], point: Floats, bounds: Floats, step: float
) -> Floats:
    """Derivatives by differences that stay within bounds, a row for each coordinate."""
    rows = []
    for i, value in enumerate(point):
        low, high = point.copy(), point.copy()
        reach = step * (TYPICAL_SIZE + abs(value))
        low[i] = max(value - reach, bounds[0, i])
        high[i] = min(value + reach, bounds[1, i])
        rows.append((function(high) - function(low)) / max(high[i] - low[i], 1e-300))
    return np.array(rows)
