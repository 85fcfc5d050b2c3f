"""The codes and records that kernels share.

theta is the vector of parameters as the solver sees them. n is the number of rows of data.
``recursion.py`` defines z, mu and nu, and ``families.py`` defines lam, d and w.
"""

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

#: A covariate's effect: it adds to mu and feeds back, adds to nu alone, or multiplies lam.
INTERNAL, EXTERNAL, SCALE = range(3)
#: The pre-sample value of z and mu: a number that no parameter affects, the intercept, or the
#: stationary level, which is the intercept over 1 less the sum of the lags' coefficients.
CONSTANT_START, IID_START, MARGINAL_START = range(3)
#: How a zero form's linear predictor gives w: as it is, by the logistic function, or as its square
#: plus a floor, which makes the sinusoidal form. GIVEN probabilities come ready made from Python.
NO_ZEROS, LINEAR, LOGISTIC, SQUARE, GIVEN = range(5)

#: A row's likelihood depends on the parameters through four *channels*: the predictor, the log of
#: the scale factor, the zero probability and the dispersion. A derivative in the log scale is also
#: one in log(lam).
NU, LOG_SCALE, ZERO, DISPERSION = range(4)

# The rows of a work array. Its columns are `pad` pre-sample times and then the n rows of data.
# FIRST and GAIN each open a block with a row for each channel, and SECOND one for each pair.
(
    Z,  # the transformed count
    MU,  # mu, in the form that feeds back
    Z_GIVEN,  # z before any scale covariates divide it
    PREDICTOR,  # the external covariates' term after the drive pass, and nu after the filter pass
    LAM,  # the intensity
    FACTOR,  # the exposure times the effect of the scale covariates
    W,  # the zero probability
    W_DERIVATIVE,  # its first derivative in the zero form's linear predictor
    W_CURVATURE,  # and its second
    ADJOINT,  # the derivative of the whole log-likelihood in mu, through later rows too
    Z_ADJOINT,  # the same in z
    SPARE,  # scratch space; after the value pass, each row's log-likelihood
) = range(12)
LOG_LAM_BY_NU = 12  # the derivative of the row's log intensity in its predictor
TRIALS = 13  # of a bounded family
BOUND = 14  # the least value of a count that is missing; above 0 in a censored row
FIRST = 15  # derivatives of the row's log-likelihood
GAIN = 19  # derivatives of the row's z
SECOND = 23  # second derivatives, in the row PAIR[a, b]
FEEDBACK = 33  # from here on, the coefficient of each feedback lag over time
#: The work row of the second derivative in channels a and b. The ten rows hold a lower triangle.
PAIR = SECOND + np.array([[0, 1, 3, 6], [1, 2, 4, 7], [3, 4, 5, 8], [6, 7, 8, 9]])

#: The passes over the data. Each is a row of ``Problem.stages``. The first four each include the
#: one before: they find w, add the intercept and covariates, run the recursion, and find the
#: log-likelihood. The derivative pass needs a value pass at the same theta before it.
ZEROS_PASS, DRIVE_PASS, FILTER_PASS, VALUE_PASS, DERIVATIVE_PASS, CONSTRAINT_PASS = range(6)

#: The kinds of Jacobian rows, by the parameter that they differentiate in. Code relies on their
#: order.
#:
#: - These enter a channel directly: an external or scale covariate (BY_COLUMN), a term or the floor
#:   of the zero form, and the dispersion.
#: - These pass through the recursion: an intercept, an obs lag, a mean lag and an internal
#:   covariate.
#: - ECHO is the effect of a direct row on later predictors. It arises where the parameter changes
#:   z, by scaling a count or by moving the mean that stands in for a missing one.
BY_COLUMN, BY_ZERO, BY_FLOOR, BY_DISPERSION, BY_INTERCEPT, BY_OBS, BY_MEAN, BY_INTERNAL, ECHO = (
    range(9)
)

#: How far inside the stationary region estimates stay, since the region excludes its edge. Only the
#: order of magnitude matters: far above the solver's ``FEASIBLE``, and too small to matter to an
#: estimate.
SLACK = 1e-6


class Zeros(NamedTuple):
    """Where a zero form's parameters lie in theta, and how they act."""

    link: int  # NO_ZEROS, LINEAR, LOGISTIC, SQUARE or GIVEN
    at: int  # the position of the first parameter
    floor_at: int  # -1 if the floor is not a parameter
    floor: float  # the least w under SQUARE, if that is not a parameter
    #: Above 0 if zeros persist. The second term of the design is then log(1 + run), where the run
    #: is the number of zeros just before the row, up to this many.
    longest_run: int


class Model(NamedTuple):
    """The structure of an INGARCH or INAR model. The ``*_at`` fields are positions in theta.

    A coefficient that does not vary by season has the same position in every season. In an INAR,
    the obs coefficients are the thinning probabilities.
    """

    family: int
    hurdle: bool
    link: int
    signed: bool  # whether coefficients may be negative
    scaled: bool  # whether any covariate has the scale effect
    start: int  # CONSTANT_START, IID_START or MARGINAL_START
    stationary: bool  # whether the constraints of stationarity apply
    pad: int  # the longest lag or run of zeros, at least 1
    x_at: int  # the first covariate's coefficient; the others follow it
    dispersion_at: int  # theta holds log(1 + d); -1 if the family has no dispersion
    zeros: Zeros
    intercept_at: Ints  # (period,)
    obs_at: Ints  # (lags, period)
    mean_at: Ints  # (lags, period)
    obs_lags: Ints
    mean_lags: Ints
    effects: Ints  # (covariates,): INTERNAL, EXTERNAL or SCALE


class SeriesArrays(NamedTuple):
    """Consecutive rows of data. Optional arrays are empty when absent."""

    y: Floats  # NaN where missing or censored
    x: Floats  # (covariates, n)
    exposure: Floats
    zero_design: Floats  # (terms, n); under GIVEN, the Jacobian of the probabilities
    seasons: Ints  # of each row, from 0; empty if the coefficients have no period
    complete: bool  # whether y has no NaN


class Derivatives(NamedTuple):
    """Where derivatives and constraints are written."""

    gradient: Floats  # (parameters,), of the log-likelihood in theta
    hessian: Floats  # (parameters, parameters)
    values: Floats  # (constraints,), each at most 0 where its constraint holds
    normals: Floats  # (constraints, parameters): the gradients of those values


class Problem(NamedTuple):
    """A model on some data, with the stages and buffers of its passes."""

    model: Model
    series: SeriesArrays
    drop: int  # the number of first rows that feed the recursion but not the likelihood
    structural: Floats  # in an M-step of EM, the chance that each zero is an extra one; else empty
    #: The lags at which a change in mu reaches later rows. These are the mean lags, and then the
    #: obs lags if counts are missing, since the mean that stands in for one depends on mu.
    feedback_lags: Ints
    #: (Jacobian rows, 4): the position in theta, the kind, an argument and the channel. By kind,
    #: the argument is the index of a covariate, a zero term or a lag, or the row that is echoed.
    plan: Ints
    work: Floats  # (work rows, pad + n)
    jacobian: Floats  # (Jacobian rows, pad + n): the derivative of a channel in a parameter
    stages: Ints  # (passes, places): the stages' addresses in order, with 0 in an empty place
    out: Derivatives
    ridge: Floats  # the penalty's weight on each of the first covariates; empty without one


class Components(NamedTuple):
    """Distributions of counts, one for each row, as mixtures.

    A component is the sum of two independent parts. The *survivors* are Binomial(past, thinning),
    summed over the lags of an INAR; other models have an order of 0. The *arrivals* are zero with
    probability w, and else a draw from the family, which a hurdle truncates at zero. Every field
    but ``offsets`` has an entry for each component.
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
