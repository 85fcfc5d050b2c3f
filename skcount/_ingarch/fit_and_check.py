"""Fitting a design to a series' training rows, and what a user should be warned of about it."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .. import _limits as limits
from .._core.protocols import Note, few_nonzero_counts
from .._data.placing import Record
from ..exceptions import DataWarning, IdentificationWarning, ModelWarning, TooFewCountsError
from ..kernels import newton, records
from ..kernels.records import Bools, Floats
from .covariance import Curvature
from .design import Design
from .estimation import estimate
from .fitted import IngarchFit
from .likelihood import Objective
from .multistart import objective_of
from .parameters import Layout
from .passes import Inputs
from .stability import instability, outgrows_counts

#: A covariate is redundant if the others explain its sum of squares up to rounding error. That
#: error is taken as the first share of its sum of squares, plus the second share of what centring
#: took away. The second is near a float's precision, and the first is larger since elimination
#: accumulates error. Only their orders of magnitude matter.
_LEFT_BY_ELIMINATION = 1e-11
_LEFT_BY_CENTRING = 1e-15

#: Lets a persistence of exactly 1, as in exponential smoothing, pass despite rounding. It need only
#: exceed the error of a computed root.
_ROUNDING = 1e-9

_NO_DISPERSION = (
    "Every count above zero is censored, so the dispersion is not identified. It is held at 0, "
    "where the share of zeros decides the mean. To assume another, give it in `fixed`."
)


def fit_design(design: Design, record: Record) -> tuple[IngarchFit, list[Note]]:
    """The fitted model, and notes of what deserves a warning."""
    objective, notes = prepare(design, record)
    fit = IngarchFit(design, objective.held, estimate(objective, design.settings.options))
    theta = fit.process.theta
    if objective.has_hessian_at(theta):
        fit.memo.curvature = Curvature.of(objective, theta)
    return fit, notes + fit_warnings(fit, objective, record)[:1]


def prepare(design: Design, record: Record) -> tuple[Objective, list[Note]]:
    """The likelihood of a record's training rows, and notes of what had to be held fixed.

    Redundant covariates, and a dispersion that censoring hides, are held at 0 in the objective's
    ``held``. It raises ``TooFewCountsError`` if too few counts are observed.
    """
    settings, layout, block = design.settings, design.layout, record.training
    if settings.skip:
        block = block.between(settings.skip, block.stop)
    n = block.y.size
    limits.within_cells(
        "Rows times parameters",
        n * layout.size,
        "Use fewer rows or a smaller model.",
    )
    least = 2 if np.isnan(design.held).any() else 1
    counts = design.roles.exact_counts(block) if least > 1 else design.roles.open_counts(block)
    observed = n - settings.drop - np.count_nonzero(np.isnan(counts[settings.drop :]))
    if observed < least:
        raise TooFewCountsError(
            f"y has {max(observed, 0)} sample(s) that are not NaN, closed, censored, dropped or "
            f"skipped, and a fit needs at least {least}. Pass a longer series, or check any flags."
        )

    rows = design.rows(block, record.axis, record.means)
    held, notes = _hold_redundant(design, rows)
    if _cannot_see_dispersion(layout, rows, held):
        held = held.copy()
        held[layout.model.dispersion_at] = 0.0
        notes.append(Note(_NO_DISPERSION, IdentificationWarning))
    objective = objective_of(layout, rows, held, settings.drop)
    if layout.spec.thinning and not objective.counted().any():
        raise TooFewCountsError(
            "No count in y has all its lagged counts observed. Pass a longer series, or lower "
            "the order."
        )
    return objective, notes


def _cannot_see_dispersion(layout: Layout, rows: Inputs, held: Floats) -> bool:
    """Whether the dispersion is free, and every count above zero is censored.

    Zeros and lower bounds then fit as well or better however far the dispersion and the mean rise.
    """
    at = layout.model.dispersion_at
    if not rows.censored.size or at < 0 or not np.isnan(held[at]):
        return False
    return not (rows.y[~rows.censored] > 0.0).any()


def _hold_redundant(design: Design, rows: Inputs) -> tuple[Floats, list[Note]]:
    """Hold at zero the coefficients of covariates that a constant and earlier ones already span.

    The count part and a logistic zero form are checked separately. Returns the new ``held``, and a
    note for each such covariate.
    """
    model = design.layout.model
    groups = []  # covariates, the position of their first coefficient, and that of their intercept
    if design.roles.mean and not design.layout.spec.alpha:  # A penalty shares out their effect.
        groups.append((rows.x, model.x_at, model.intercept_at[0]))
    if design.roles.zeros and model.zeros.link == records.LOGISTIC:
        groups.append((rows.zero_design[1:], model.zeros.at + 1, model.zeros.at))
    held = design.held
    notes: list[Note] = []
    for x, at, intercept_at in groups:
        free = np.isnan(held)
        for j in _redundant(x, free[at : at + len(x)], free[intercept_at]):
            held = held.copy()
            held[at + j] = 0.0
            message = (
                f"The covariate of {design.layout.names[at + j]!r} is constant, or repeats what "
                "other columns hold, in the training rows. Its coefficient is held at 0. Drop the "
                "column, or centre it if it does vary."
            )
            notes.append(Note(message, DataWarning))
    return held, notes


def _redundant(x: Floats, free: Bools, has_constant: bool) -> list[int]:
    """Which of the free rows of x add nothing to the earlier ones, by Gaussian elimination."""
    centre = x.mean(axis=1)
    centred = x - centre[:, None] if has_constant else x
    gram = centred @ centred.T
    floor = _LEFT_BY_ELIMINATION * gram.diagonal() + _LEFT_BY_CENTRING * x.shape[1] * centre**2
    redundant = []
    for j in np.flatnonzero(free).tolist():
        if gram[j, j] > floor[j]:
            gram = gram - np.outer(gram[j], gram[j] / gram[j, j])
        else:
            redundant.append(j)
    return redundant


def fit_warnings(fit: IngarchFit, objective: Objective, record: Record) -> list[Note]:
    """What a user should know about a fit, the root cause first."""
    return [
        *_thin_data(fit, objective),
        *_too_many_lags(fit, objective),
        *(Note(fault.message, IdentificationWarning) for fault in fit.faults(record, objective)),
        *_capped_mean(objective),
        *_explosion(fit, objective),
        *_hidden_explosion(fit, objective),
        *_no_convergence(fit),
    ]


def _thin_data(fit: IngarchFit, objective: Objective) -> list[Note]:
    n_free = fit.n_free
    n_obs = fit.estimate.n_obs
    notes = few_nonzero_counts(int(np.count_nonzero(objective.z))) if n_free else []
    if n_free and n_obs <= n_free + 1:
        message = (
            f"y has only {n_obs} counts for {n_free} parameters, so the fit is unreliable. Use "
            "more data or a smaller model."
        )
        notes.append(Note(message, DataWarning))
    return notes


def _too_many_lags(fit: IngarchFit, objective: Objective) -> list[Note]:
    if fit.estimate.status == newton.CONVERGED or not objective.has_too_many_lags:
        return []
    message = (
        f"The fit was stopped, since it has too many lags: {fit.n_lags} for "
        f"{fit.estimate.n_obs} counts. They follow the noise, up to the edge of stability. Use "
        "fewer lags, or list only those that matter."
    )
    return [Note(message, ConvergenceWarning)]


def rows_past_bound(objective: Objective) -> int:
    """In how many rows the intensity, at the objective's latest theta, exceeds the trials."""
    trials = objective.rows.trials
    return int((objective.passes.column(records.LAM) > trials).sum()) if trials.size else 0


def _capped_mean(objective: Objective) -> list[Note]:
    if not (n_rows := rows_past_bound(objective)):
        return []
    message = (
        f"The mean passes the number of trials in {n_rows} row(s), where the model then all but "
        "rules out a lower count. Try fewer lags, covariates or seasons, under the identity link."
    )
    return [Note(message, ModelWarning)]


def _no_convergence(fit: IngarchFit) -> list[Note]:
    status = fit.estimate.status
    if status == newton.CONVERGED:
        return []
    if status == newton.OUT_OF_STEPS:
        max_iter = fit.design.settings.options.max_iter
        cause = f"it was still improving after the steps that max_iter={max_iter} allows. Raise it"
    else:
        cause = (
            "no step raises the likelihood, though its gradient is not zero. Try a smaller model "
            "or another family"
        )
    return [Note(f"The fit did not converge: {cause}.", ConvergenceWarning)]


def _explosion(fit: IngarchFit, objective: Objective) -> list[Note]:
    """A note if the model is explosive, or its estimates lie at the edge of stability.

    It can be explosive only if the fit did not impose stationarity, or had nothing to estimate.
    """
    model, process = objective.layout.model, fit.process
    if model.stationary and fit.n_free and not model.signed:
        return []
    is_estimated = objective.free[model.obs_at].any() or objective.free[model.mean_at].any()
    if not (model.stationary and fit.n_free):
        growth = max(process.persistence(objective.rows), process.feedback_persistence())
        if growth > 1.0 + _ROUNDING:
            remedy = "Check the values in `fixed`."
            if is_estimated:
                remedy = "Use stationary=True to keep estimates from that."
            message = (
                f"The model is explosive: its mean grows {growth:.6g}-fold a step, so long "
                f"forecasts have no bound. {remedy}"
            )
            return [Note(message, ModelWarning)]
    cause = instability(process, objective.rows) if is_estimated else ""
    if not cause:
        return []
    message = (
        f"The fit lies at or near the edge of stability: {cause}. It may follow noise, and drift "
        "far from new counts. Use fewer lags or seasons, or the identity link."
    )
    return [Note(message, ModelWarning)]


def _hidden_explosion(fit: IngarchFit, objective: Objective) -> list[Note]:
    if not hides_explosion(fit, objective.rows):
        return []
    message = (
        "The extra zeros hide an explosion: where they are likely, the intensity outgrows all the "
        "counts, so forecasts have rare but huge counts, and a mean to match. Use fewer seasonal "
        "terms or lags, or another zero form."
    )
    return [Note(message, ModelWarning)]


def hides_explosion(fit: IngarchFit, rows: Inputs) -> bool:
    """Whether the mean intensity outgrows the counts, under a zero form that can cover that up."""
    spec = fit.design.layout.spec
    if spec.zeros is None or spec.thinning or not fit.n_free:
        return False
    return outgrows_counts(fit.process, rows, fit.initial_state, np.nanmax(rows.y))
