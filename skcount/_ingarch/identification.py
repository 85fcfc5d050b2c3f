"""Which parameters of a fit the counts do not identify, and why."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from .._core.protocols import ON_BOUND, UNIDENTIFIED, WEAKLY_IDENTIFIED, Covariance
from ..kernels import records
from ..kernels.records import Bools, Floats, Ints
from .covariance import eigen
from .likelihood import Objective, inar_inputs
from .parameters import LOWEST_INTERCEPT, Layout

#: A fit all but rules out an event to which it gives a lower chance than this. It is large enough
#: that a coefficient which runs off to infinity passes it before the solver stops.
RULED_OUT = 1e-6
#: A smaller coefficient is zero but for the solver's tolerance. Only its order of magnitude
#: matters.
_NO_WEIGHT = 1e-6
#: Among terms of unit length, a direction with a smaller sum of squares than this is rounding
#: error. It is some hundreds of times a float's precision.
_ROUNDING = 1e-13
#: Rows whose moves agree to this many digits share one constraint, which keeps the linear programme
#: small. It need only be few enough to hide rounding error.
_DIGITS = 9
#: A parameter or row that moves by more than this along a direction of unit length takes part in
#: it. It is a little above the square root of ``_ROUNDING``, which is the size of a move by
#: rounding.
_INVOLVED = 1e-6
#: A message names no more parameters than this, so that it stays short.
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
        *_unbounded_demand(objective),
        *_idle_feedback(objective, theta),
        *_hurdle_under_exposure(objective),
    ]


def _hurdle_under_exposure(objective: Objective) -> list[Fault]:
    """A fault if a hurdle meets a varying exposure, so that the mean is not proportional to it.

    There is none if the zero form's terms span the exposure or its log.
    """
    rows = objective.rows
    if not (objective.layout.model.hurdle and rows.exposure.size):
        return []
    exposure = rows.exposure[objective.counted()]
    if not np.ptp(exposure) or rows.python_zeros is not None:  # A user's form may read it.
        return []
    terms = rows.zero_design[:, objective.counted()].T
    for values in (exposure, np.log(exposure)):
        residuals = values - terms @ np.linalg.lstsq(terms, values)[0]
        if residuals.std() < _INVOLVED * values.std():
            return []
    cause = (
        "Under a hurdle the chance of a zero does not follow the exposure, so the mean is not in "
        "proportion to it, and no one rate is identified."
    )
    return [Fault(cause, "Use hurdle=False, or let LogisticZeros read the log of the exposure.")]


@lru_cache(maxsize=1024)
def _drivers(layout: Layout) -> Ints:
    """The positions of the coefficients whose effects the feedback carries on."""
    model = layout.model
    internal = model.x_at + np.flatnonzero(model.effects == records.INTERNAL)
    return np.append(np.unique(model.obs_at), internal)


def _feedback(layout: Layout, free: Bools) -> tuple[int, ...]:
    """The free feedback coefficients and the intercepts, if one can stand in for the other."""
    return _cached_feedback(layout, free.tobytes())


@lru_cache(maxsize=1024)
def _cached_feedback(layout: Layout, free_mask: bytes) -> tuple[int, ...]:
    free = np.frombuffer(free_mask, dtype=bool)
    model = layout.model
    if not (free[model.mean_at].any() and free[model.intercept_at].any()):
        return ()
    positions = np.unique(np.append(model.intercept_at, model.mean_at))
    return tuple(positions[free[positions]].tolist())


def _idle_feedback(objective: Objective, theta: Floats) -> list[Fault]:
    """A fault if there is feedback, but no past count or internal covariate has any weight.

    Only intercept / (1 - feedback) then matters after the first rows.
    """
    layout = objective.layout
    if not layout.model.mean_lags.size or np.abs(theta[_drivers(layout)]).sum() > _NO_WEIGHT:
        return []
    if not (positions := _feedback(layout, objective.free)):
        return []
    cause = (
        "No past count has any weight, so the feedback is not identified: it can only make the "
        "mean drift from its first value."
    )
    return [Fault(cause, "Use past_mean=0.", positions, is_idle=True)]


def _separation(objective: Objective, theta: Floats) -> list[Fault]:
    """A fault if some parameters are decided by rows of zeros alone.

    They run off to infinity, as under separation in a logistic regression. An intercept that cannot
    be negative runs to its lower bound instead.
    """
    layout = objective.layout
    if layout.spec.thinning:
        lam, w = inar_inputs(objective.passes, theta)[:, :2].T
    else:
        lam, w = objective.passes.column(records.LAM), objective.passes.zero_chances()
    if positions := _separating_in_mean(objective) + _separating_in_zeros(objective, w):
        return [_separated(layout, positions)]
    if layout.model.signed or layout.model.hurdle or lam.min() >= RULED_OUT:
        return []

    intercepts = layout.intercepts
    is_lowest = (theta[intercepts] <= 2.0 * LOWEST_INTERCEPT) & objective.free[intercepts]
    if not is_lowest.any():
        return []
    cause = (
        f"The estimate of {_listed(layout, intercepts[is_lowest].tolist())} is zero, so forecasts "
        "all but rule out a count after zeros."
    )
    return [Fault(cause, "Use fewer seasons, more data or the log link.", rules_out=True)]


def _terms_of_mean(objective: Objective) -> tuple[Floats, Ints]:
    """The intercepts' dummies and the covariates, as (terms, rows), and their positions."""
    layout, rows, model = objective.layout, objective.rows, objective.layout.model
    intercepts = layout.intercepts
    of_each_row = model.intercept_at[rows.season_of_each() % layout.spec.period]
    terms = np.concatenate([intercepts[:, None] == of_each_row, rows.x])
    return terms, np.concatenate([intercepts, np.arange(model.x_at, layout.n_mean)])


def _unbounded_demand(objective: Objective) -> list[Fault]:
    """A fault if some parameters can raise the mean of censored rows, and of no others.

    A censored count is a lower bound, so the likelihood then rises without end.
    """
    rows, counted = objective.rows, objective.counted()
    if not rows.censored.size:
        return []
    terms, at = _terms_of_mean(objective)
    can_run_off = objective.free[at] & (objective.ridge[at] == 0.0)
    directions, moves = _directions(terms[can_run_off][:, counted], rows.censored[counted])
    if not (directions.size and _can_all_fall(moves)):
        return []
    positions = _involved(at[can_run_off], directions)
    cause = (
        f"Only censored counts tell of {_listed(objective.layout, positions)}, so there is no "
        "finite estimate, and the forecast of such rows may be absurdly high."
    )
    remedy = "Use AutoINGARCH, whose priors limit such effects, or give the value in `fixed`."
    return [Fault(cause, remedy, tuple(positions))]


def _separating_in_mean(objective: Objective) -> list[int]:
    """The parameters that can lower the mean of some zeros, and leave all other counts alone."""
    layout, rows, model = objective.layout, objective.rows, objective.layout.model
    if rows.y.all() or (not len(rows.x) and layout.spec.period == 1):
        return []
    terms, at = _terms_of_mean(objective)
    counted = objective.counted()
    # An added effect that cannot be negative stops at its bound, and a penalty stops any.
    can_run_off = objective.free[at] & (objective.ridge[at] == 0.0)
    can_run_off[layout.intercepts.size :] &= model.signed | (model.effects == records.SCALE)
    is_zero = rows.y[counted] == 0.0
    directions, moves = _directions(terms[can_run_off].compress(counted, axis=1), is_zero)
    # Under a hurdle a zero says nothing about the mean, whichever way that moves.
    if not (directions.size and (model.hurdle or _can_all_fall(moves))):
        return []
    return _involved(at[can_run_off], directions)


def _separating_in_zeros(objective: Objective, w: Floats) -> list[int]:
    """The zero form's parameters that only rows with a chance of 0 or 1 decide.

    A chance of 0 rules out nothing, unless it is a hurdle's that varies.
    """
    model, design = objective.layout.model, objective.rows.zero_design
    if not len(design):
        return []
    counted = objective.counted()
    is_always, is_never = w[counted] > 1.0 - RULED_OUT, w[counted] < RULED_OUT
    if not (is_always.any() or (model.hurdle and is_never.any() and len(design) > 1)):
        return []
    at = model.zeros.at + np.arange(len(design))
    is_free = objective.free[at]
    directions, _ = _directions(design[is_free][:, counted], is_always | is_never)
    return _involved(at[is_free], directions)


def _directions(terms: Floats, is_target: Bools) -> tuple[Floats, Floats]:
    """The linear combinations of some terms that are zero on all but the target rows.

    Parameters
    ----------
    terms : (terms, rows)
        A design. Each term is scaled to unit length first.
    is_target : (rows,)
        The rows that may move.

    Returns
    -------
    directions : (terms, directions)
        Orthonormal combinations of the scaled terms. Usually there are none.
    moves : (directions, target rows)
        The value of each combination on the target rows.
    """
    if not (is_target.any() and len(terms)):
        return np.empty((len(terms), 0)), np.empty((0, 0))
    lengths = np.sqrt(np.einsum("it,it->i", terms, terms))[:, None]
    terms = terms / np.where(lengths > 0.0, lengths, 1.0)
    others = terms * ~is_target
    eigenvalues, directions = eigen(others @ others.T)
    if eigenvalues[0] >= _ROUNDING:  # as in nearly every fit
        return np.empty((len(terms), 0)), np.empty((0, 0))
    directions = directions[:, eigenvalues < _ROUNDING]
    moves = directions.T @ terms[:, is_target]
    does_move = np.linalg.norm(moves, axis=1) > _INVOLVED
    return directions[:, does_move], moves[does_move]


def _can_all_fall(moves: Floats) -> bool:
    """Whether some mix of the directions lowers a row and raises none, which is separation."""
    moves = np.unique(np.round(moves / np.abs(moves).max(), _DIGITS), axis=1)
    # The programme lets each row fall by 0 to 1, and maximises the sum of the falls. That is 0 if
    # no row can fall, and otherwise at least 1, so a half tells the two apart.
    limits = np.repeat([0.0, 1.0], moves.shape[1])
    result = linprog(moves.sum(axis=1), np.vstack([moves.T, -moves.T]), limits, bounds=(None, None))
    return bool(result.success and result.fun < -0.5)


def _involved(at: Ints, directions: Floats) -> list[int]:
    return list(at[(np.abs(directions) > _INVOLVED).any(axis=1)].tolist())


def _listed(layout: Layout, positions: list[int]) -> str:
    names = ", ".join(repr(layout.names[at]) for at in positions[:_MOST_NAMES])
    return names if len(positions) <= _MOST_NAMES else f"{names} and others"


def _separated(layout: Layout, positions: list[int]) -> Fault:
    """The fault of separation, which blames covariates if any take part, and otherwise seasons."""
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
    """The covariance, with the parameters that the faults name flagged as not identified."""
    if not faults:
        return covariance
    matrix, flags = covariance.conditional.copy(), list(covariance.flags)
    for fault in faults:
        positions = list(fault.positions)
        if not fault.is_idle:  # Idle feedback trades off against the intercept, within limits.
            matrix[positions], matrix[:, positions] = 0.0, 0.0
        for at in positions:
            flags[at] = ON_BOUND if flags[at] == ON_BOUND else UNIDENTIFIED
    return Covariance(matrix, flags)


def with_weak_feedback(
    covariance: Covariance, layout: Layout, params: Floats, free: Bools, n_obs: int
) -> Covariance:
    """Flag the feedback unless something clearly drives it, by a t statistic above sqrt(log n).

    Its estimate is otherwise far from normal (Andrews and Cheng, 2012, *Econometrica* 80).
    """
    positions = _feedback(layout, free)
    if not positions:
        return covariance
    drivers = _drivers(layout)
    drivers = drivers[np.abs(params[drivers]) > _NO_WEIGHT]
    effects, of_drivers = params[drivers], covariance.matrix[drivers][:, drivers]
    # Several lags or seasons may be clear only together.
    squares = [*(effects**2).tolist(), effects.sum() ** 2]
    variances = [*of_drivers.diagonal().tolist(), of_drivers.sum()]
    limit = math.log(max(n_obs, 2))
    pairs = zip(squares, variances, strict=True)
    if not all(square < limit * variance for square, variance in pairs):
        return covariance
    flags = list(covariance.flags)
    for at in positions:
        flags[at] = flags[at] or WEAKLY_IDENTIFIED
    return covariance._replace(flags=flags)
