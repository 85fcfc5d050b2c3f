"""The codes and records that kernels share."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

#: A value, then its derivatives in e = log(lam) and the dispersion d: e, d, ee, ed, dd.
CountDerivatives = tuple[float, float, float, float, float, float]
#: A value, then its derivatives with the zero probability w too: e, w, d, ee, ew, ed, ww, wd, dd.
MixtureDerivatives = tuple[float, float, float, float, float, float, float, float, float, float]

INTERNAL, EXTERNAL, SCALE = range(3)
# How the pre-sample value depends on the parameters.
CONSTANT_START, IID_START, MARGINAL_START = range(3)
# How a zero design turns into probabilities. GIVEN ones come ready made, from Python.
NO_ZEROS, LINEAR, LOGISTIC, SQUARE, GIVEN = range(5)

# A row's likelihood depends on the parameters through four channels: the predictor, the log of
# the scale factor, the zero probability and the dispersion.
NU, LOG_SCALE, ZERO, DISPERSION = range(4)

# The rows of a work array. Each starts with `pad` pre-sample columns. FIRST, GAIN and SECOND
# open blocks with a row for each channel or pair of channels.
Z, MU, Z_GIVEN, PREDICTOR, LAM, FACTOR, W, W_SLOPE, W_CURVATURE, ADJOINT, Z_ADJOINT, SPARE = range(
    12
)
LOG_SLOPE = 12  # the derivative of the row's log intensity in its predictor
TRIALS = 13  # of a bounded family
BOUND = 14  # the least value of a count that is missing; above 0 in a censored row
FIRST = 15  # derivatives of the row's log-likelihood
GAIN = 19  # derivatives of the row's z
SECOND = 23  # second derivatives, in the row PAIR[a, b]
FEEDBACK = 33  # from here on, the coefficient of each feedback lag over time
PAIR = SECOND + np.array([[0, 1, 3, 6], [1, 2, 4, 7], [3, 4, 5, 8], [6, 7, 8, 9]])

# The passes over the data. Each is a row of stages in a problem's table, ended by 0.
ZEROS_PASS, DRIVE_PASS, FILTER_PASS, VALUE_PASS, DERIVATIVE_PASS, CONSTRAINT_PASS = range(6)

# The kinds of Jacobian rows. Those before BY_INTERCEPT enter a channel directly; the others
# pass through the recursion. ECHO is a direct row's effect on later rows, by way of z.
BY_COLUMN, BY_ZERO, BY_FLOOR, BY_DISPERSION, BY_INTERCEPT, BY_OBS, BY_MEAN, BY_INTERNAL, ECHO = (
    range(9)
)

#: How far inside the stationary region estimates stay.
SLACK = 1e-6


class Zeros(NamedTuple):
    """Where a zero form's parameters lie in theta, and how they act."""

    link: int
    at: int
    floor_at: int  # -1 if the floor is not a parameter
    floor: float
    longest_run: int  # above 0 if the second term is the log of one more than the run of zeros


class Model(NamedTuple):
    """The structure of an INGARCH model. The ``*_at`` fields are positions in theta."""

    family: int
    hurdle: bool
    link: int
    signed: bool  # whether coefficients may be negative
    scaled: bool  # whether any covariate has the scale effect
    start: int
    stationary: bool
    pad: int  # the longest lag or run of zeros, at least 1
    x_at: int
    dispersion_at: int  # holds log(1 + d); -1 for Poisson
    zeros: Zeros
    intercept_at: Ints  # (period,)
    obs_at: Ints  # (lags, period)
    mean_at: Ints  # (lags, period)
    obs_lags: Ints
    mean_lags: Ints
    effects: Ints


class SeriesArrays(NamedTuple):
    """Consecutive rows of data. Optional arrays are empty when absent."""

    y: Floats  # NaN where missing or censored
    x: Floats  # (covariates, n)
    exposure: Floats
    zero_design: Floats  # (terms, n); under GIVEN, the Jacobian of the probabilities
    seasons: Ints  # of each row, from 0; empty if the coefficients have no period
    complete: bool


class Derivatives(NamedTuple):
    """Where derivatives and constraints are written."""

    gradient: Floats
    hessian: Floats
    values: Floats
    normals: Floats


class Problem(NamedTuple):
    """A model on some data, with the stages and buffers of its passes."""

    model: Model
    series: SeriesArrays
    drop: int
    structural: Floats  # for an M-step, the chance that each zero is structural
    feedback_lags: Ints
    plan: Ints  # (Jacobian rows, 4): parameter, kind, argument, channel
    work: Floats
    jacobian: Floats
    stages: Ints
    out: Derivatives
    ridge: Floats  # the penalty's weight on each of the first covariates; empty without one


class Components(NamedTuple):
    """Distributions of counts, a row each, as mixtures.

    A component is binomial survivors of ``past`` plus a draw from a zero-modified family.
    """

    offsets: Ints  # row i has the components offsets[i]:offsets[i + 1]
    weight: Floats
    family: Ints
    hurdle: Bools
    lam: Floats
    w: Floats
    d: Floats
    past: Floats  # (components, order)
    thinning: Floats  # (components, order)
    trials: Floats = np.empty(0)  # the largest possible count; empty if no component has one
