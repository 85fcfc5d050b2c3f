"""The constraints on INGARCH parameters beyond their bounds, each in the form value <= 0."""

import math

from .jit import call_stage, inner, stage
from .records import (
    GIVEN,
    NO_ZEROS,
    SLACK,
    SQUARE,
    W_SLOPE,
    ZEROS_PASS,
    Floats,
    Problem,
    W,
)
from .vectors import fill

# The constraints: on the persistence from above and from below, on the height of a sinusoid, and
# on how the feedback answers a level and an alternation.
PERSISTENCE, PERSISTENCE_BELOW, SINUSOID_HEIGHT, FEEDBACK_LEVEL, FEEDBACK_ALTERNATION = range(5)
N_CONSTRAINTS = 5


@stage
def begin(problem: Problem, theta: Floats) -> None:
    """Make every constraint slack, except the one that keeps a sinusoid below 1."""
    zeros, values, normals = problem.model.zeros, problem.out.values, problem.out.normals
    fill(values, -1.0)
    for i in range(N_CONSTRAINTS):
        fill(normals[i], 0.0)
    if zeros.link == SQUARE:
        u, v = theta[zeros.at], theta[zeros.at + 1]
        normal = normals[SINUSOID_HEIGHT]
        normal[zeros.at], normal[zeros.at + 1] = 2.0 * u, 2.0 * v
        if zeros.floor_at >= 0:
            values[SINUSOID_HEIGHT] = u * u + v * v + theta[zeros.floor_at] - (1.0 - SLACK)
            normal[zeros.floor_at] = 1.0
        else:
            values[SINUSOID_HEIGHT] = u * u + v * v - (1.0 - max(2.0 * zeros.floor, SLACK))


@inner
def _persistence(problem: Problem, theta: Floats, thinned: bool, normal: Floats) -> float:
    """The product over seasons of (1 - w) obs + mean, with its gradient."""
    model, series, work = problem.model, problem.series, problem.work
    period, pad, n = model.intercept_at.size, model.pad, series.y.size
    fill(normal, 0.0)
    product = 1.0
    for season in range(period):
        first = (season - 1 - series.season) % period  # of the rows that come before this season
        rows = (n - first + period - 1) // period if thinned else 0
        kept, obs, mean = 1.0, 0.0, 0.0
        for k in range(rows):
            kept -= work[W, pad + first + k * period] / rows
        for i in range(model.obs_lags.size):
            obs += theta[model.obs_at[i, season]]
        for j in range(model.mean_lags.size):
            mean += theta[model.mean_at[j, season]]

        for parameter in range(normal.size):
            normal[parameter] *= kept * obs + mean
        for i in range(model.obs_lags.size):
            normal[model.obs_at[i, season]] += product * kept
        for j in range(model.mean_lags.size):
            normal[model.mean_at[j, season]] += product
        for term in range(series.zero_design.shape[0]):
            slope = 0.0
            for k in range(rows):
                t = first + k * period
                slope += work[W_SLOPE, pad + t] * series.zero_design[term, t] / rows
            normal[model.zeros.at + term] -= product * obs * slope
        if rows and model.zeros.floor_at >= 0:
            normal[model.zeros.floor_at] -= product * obs
        product *= kept * obs + mean
    return product


@stage
def bound_persistence(problem: Problem, theta: Floats) -> None:
    """Fill in the constraints' values and gradients, for one season or for lags of one."""
    model, values, normals = problem.model, problem.out.values, problem.out.normals
    period = model.intercept_at.size
    # Zeros only lower the persistence, so far from the bound their pass over the rows is spared.
    for attempt in range(2):
        thinned = attempt > 0
        product = _persistence(problem, theta, thinned, normals[PERSISTENCE])
        if thinned or model.zeros.link == NO_ZEROS or model.log_link or product < 0.9:
            break
        if model.zeros.link != GIVEN:
            call_stage(problem.stages[ZEROS_PASS, 0], problem, theta)

    if period == 1:
        values[PERSISTENCE] = product - (1.0 - SLACK)
        values[PERSISTENCE_BELOW] = -product - (1.0 - SLACK)
        for parameter in range(theta.size):
            normals[PERSISTENCE_BELOW, parameter] = -normals[PERSISTENCE, parameter]
    elif abs(product) > 1e-3:  # The log of a long product is much nearer to linear.
        values[PERSISTENCE] = math.log(abs(product)) + SLACK
        for parameter in range(theta.size):
            normals[PERSISTENCE, parameter] /= product
    else:
        fill(normals[PERSISTENCE], 0.0)


@stage
def bound_feedback(problem: Problem, theta: Floats) -> None:
    """Under the log link, keep several mean lags from amplifying a level or an alternation.

    Bounds on single coefficients allow such explosive filters, whose likelihoods have needle-like
    peaks that forecast nothing.
    """
    model, values, normals = problem.model, problem.out.values, problem.out.normals
    values[FEEDBACK_LEVEL] = values[FEEDBACK_ALTERNATION] = SLACK - 1.0
    for j in range(model.mean_lags.size):
        at = model.mean_at[j, 0]
        sign = -1.0 if model.mean_lags[j] % 2 else 1.0
        normals[FEEDBACK_LEVEL, at] = 1.0
        normals[FEEDBACK_ALTERNATION, at] = sign
        values[FEEDBACK_LEVEL] += theta[at]
        values[FEEDBACK_ALTERNATION] += sign * theta[at]
