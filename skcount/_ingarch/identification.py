"""Which parameters of a fit the counts do not identify, and why."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from .._core.protocols import ON_BOUND, UNIDENTIFIED, WEAKLY_IDENTIFIED, Covariance
from ..kernels import records
from ..kernels.records import Bools, Floats, Ints
from .likelihood import Objective, inar_inputs
from .parameters import LOWEST_INTERCEPT, Layout

#: A fit all but rules out what it gives a lower chance. A coefficient that runs off to infinity
#: passes this before the solver stops.
RULED_OUT = 1e-6
#: A smaller coefficient is zero but for the solver's tolerance.
_NO_WEIGHT = 1e-6
#: Among terms of unit length, a singular value below this share of the largest is rounding.
_ROUNDING = 1e-9
#: A parameter that moves by more than this along a direction of unit length takes part in it.
_INVOLVED = 1e-6
#: A message names no more parameters than this.
_MOST_NAMES = 4


class Fault(NamedTuple):
    """A reason why a fit is not identified."""

    cause: str
    remedy: str
    #: The parameters that have no estimate to speak of.
    positions: tuple[int, ...] = ()
    #: Whether the fit all but rules out some counts, only because they were never seen.
    rules_out: bool = False
    #: Whether the fit is, but for its first rows, that of a model without feedback.
    is_idle: bool = False

    @property
    def message(self) -> str:
        return f"{self.cause} {self.remedy}"


def faults_of(objective: Objective, theta: Floats) -> list[Fault]:
    """All that keeps an estimate from being identified. The last value pass must be at theta."""
    if not objective.free.any():
        return []
    return [
        *_separation(objective, theta),
        *_idle_feedback(objective, theta),
        *_hurdle_under_exposure(objective),
    ]


def _hurdle_under_exposure(objective: Objective) -> list[Fault]:
    """Unless the zero form has a term that follows the exposure, or its log."""
    rows = objective.rows
    if not (objective.layout.model.hurdle and rows.exposure.size):
        return []
    exposure = rows.exposure[objective.counted()]
    if not np.ptp(exposure) or rows.python_zeros is not None:  # A user's form may read it.
        return []
    terms = rows.zero_design[:, objective.counted()].T
    for values in (exposure, np.log(exposure)):
        left = values - terms @ np.linalg.lstsq(terms, values)[0]
        if left.std() < _INVOLVED * values.std():
            return []
    cause = (
        "Under a hurdle the chance of a zero does not follow the exposure, so the mean is not in "
        "proportion to it, and no one rate is identified."
    )
    return [Fault(cause, "Use hurdle=False, or let LogisticZeros read the log of the exposure.")]


def _drivers(layout: Layout) -> Ints:
    """The positions of the coefficients whose effects the feedback carries on."""
    model = layout.model
    internal = model.x_at + np.flatnonzero(model.effects == records.INTERNAL)
    return np.append(np.unique(model.obs_at), internal)


def _feedback(layout: Layout, free: Bools) -> tuple[int, ...]:
    """The free feedback coefficients and the intercepts, if one can stand in for the other."""
    model = layout.model
    if not (free[model.mean_at].any() and free[model.intercept_at].any()):
        return ()
    positions = np.unique(np.append(model.intercept_at, model.mean_at))
    return tuple(positions[free[positions]].tolist())


def _idle_feedback(objective: Objective, theta: Floats) -> list[Fault]:
    """With nothing to carry on, only intercept / (1 - feedback) matters after the first rows."""
    layout = objective.layout
    if not layout.model.mean_lags.size or (np.abs(theta[_drivers(layout)]) > _NO_WEIGHT).any():
        return []
    if not (positions := _feedback(layout, objective.free)):
        return []
    cause = (
        "No past count has any weight, so the feedback is not identified: it can only make the "
        "mean drift from its first value."
    )
    return [Fault(cause, "Use past_mean=0.", positions, is_idle=True)]


def _separation(objective: Objective, theta: Floats) -> list[Fault]:
    """Parameters that only rows of zeros decide run off to infinity, or to a bound."""
    layout, rows = objective.layout, objective.rows
    model, counted = layout.model, objective.counted()
    if layout.spec.thinning:
        lam, w = inar_inputs(objective.passes, theta)[:, :2].T
    else:
        lam, w = objective.passes.column(records.LAM), objective.passes.zero_chances()
    if not model.hurdle and lam.min() >= RULED_OUT and w.max() <= 1.0 - RULED_OUT:
        return []

    always_zero, never_zero = counted & (w > 1.0 - RULED_OUT), counted & (w < RULED_OUT)
    no_intensity = counted & (lam < RULED_OUT) & (rows.y == 0.0)
    # Under a hurdle, a zero says nothing about the count part.
    is_silent = counted & (rows.y == 0.0) if model.hurdle else always_zero | no_intensity
    intercepts = np.unique(model.intercept_at)
    of_each_row = model.intercept_at[rows.season_of_each() % layout.spec.period]
    terms = np.vstack([intercepts[:, None] == of_each_row, rows.x])
    at = np.append(intercepts, np.arange(model.x_at, layout.n_mean))
    penalised = objective.ridge > 0.0
    positions = _decided_by(is_silent, counted, terms, at, objective.free & ~penalised)

    rules_out_zeros = model.hurdle and never_zero.any() and len(rows.zero_design) > 1
    if always_zero.any() or rules_out_zeros:
        at = model.zeros.at + np.arange(len(rows.zero_design))
        is_certain = always_zero | never_zero
        positions += _decided_by(is_certain, counted, rows.zero_design, at, objective.free)
    if positions:
        return [_separated(layout, positions)]

    is_lowest = (theta[intercepts] <= 2.0 * LOWEST_INTERCEPT) & objective.free[intercepts]
    if model.signed or model.hurdle or not (is_lowest.any() and no_intensity.any()):
        return []
    cause = (
        f"The estimate of {_listed(layout, intercepts[is_lowest].tolist())} is zero, so forecasts "
        "all but rule out a count after zeros."
    )
    return [Fault(cause, "Use fewer seasons, more data or the log link.", rules_out=True)]


def _decided_by(some: Bools, counted: Bools, terms: Floats, at: Ints, free: Bools) -> list[int]:
    """The free parameters that can move ``some`` rows, and leave all other counted rows alone.

    ``terms`` is a linear predictor's design, as (terms, rows), and ``at`` has their positions.
    """
    terms, at = terms[free[at]], at[free[at]]
    if not (some.any() and at.size):
        return []
    lengths = np.linalg.norm(terms[:, counted], axis=1, keepdims=True)
    terms = terms / np.where(lengths > 0.0, lengths, 1.0)
    others = terms[:, counted & ~some]
    directions = null_space(others @ others.T, _ROUNDING) if others.any() else np.eye(at.size)
    moves_some = np.linalg.norm(directions.T @ terms[:, some], axis=1) > _INVOLVED
    return at[(np.abs(directions[:, moves_some]) > _INVOLVED).any(axis=1)].tolist()


def _listed(layout: Layout, positions: list[int]) -> str:
    names = ", ".join(repr(layout.names[at]) for at in positions[:_MOST_NAMES])
    return names if len(positions) <= _MOST_NAMES else f"{names} and others"


def _separated(layout: Layout, positions: list[int]) -> Fault:
    covariates = [at for at in positions if layout.names[at].startswith(("x_", "zero_x_"))]
    if covariates:
        cause = (
            f"The covariate of {_listed(layout, covariates)} separates the zeros from the other "
            "counts, as where a category has only zeros, so its effect has no finite estimate."
        )
        remedy = "Drop the column or merge its categories"
    else:
        cause = (
            "The fit takes some seasons to be always zero, or never, so there is no finite "
            f"estimate of {_listed(layout, positions)}."
        )
        remedy = "Use fewer seasons or harmonics, or more years"
    remedy = (
        f"Forecasts may all but rule out what was not seen in those rows. {remedy}; or if the "
        "rows are closed, give them an exposure of 0."
    )
    return Fault(cause, remedy, tuple(positions), rules_out=True)


def with_faults(covariance: Covariance, faults: list[Fault]) -> Covariance:
    """Without the parameters that are not identified."""
    positions = [at for fault in faults for at in fault.positions]
    if not positions:
        return covariance
    matrix, flags = covariance.matrix.copy(), list(covariance.flags)
    matrix[positions], matrix[:, positions] = np.nan, np.nan
    for at in positions:
        flags[at] = ON_BOUND if flags[at] == ON_BOUND else UNIDENTIFIED
    return Covariance(matrix, flags)


def with_weak_feedback(
    covariance: Covariance, layout: Layout, params: Floats, free: Bools, n_obs: int
) -> Covariance:
    """Flag the feedback unless something clearly drives it, by a t statistic above sqrt(log n).

    Its estimate is otherwise far from normal (Andrews and Cheng, 2012, *Econometrica* 80).
    """
    matrix, flags = covariance
    positions = _feedback(layout, free)
    if not positions:
        return covariance
    drivers = _drivers(layout)
    drivers = drivers[np.abs(params[drivers]) > _NO_WEIGHT]
    of_drivers = matrix[np.ix_(drivers, drivers)]
    # Several lags or seasons may be clear only together.
    effects = np.append(params[drivers], params[drivers].sum())
    variances = np.append(of_drivers.diagonal(), of_drivers.sum())
    if not (effects**2 < math.log(max(n_obs, 2)) * variances).all():
        return covariance
    flags = list(flags)
    for at in positions:
        flags[at] = flags[at] or WEAKLY_IDENTIFIED
    return Covariance(matrix, flags)
