"""Fitting a design to a record's training rows."""

import numpy as np

from .. import _limits as limits
from ..data.record import Record
from ..engine.estimation import estimate
from ..engine.objective import Objective
from ..engine.rows import Inputs
from ..engine.search import objective_of
from ..exceptions import DataWarning, TooFewCountsError
from ..kernels import records
from ..kernels.records import Bools, Floats
from .design import Design
from .doubts import fit_warnings
from .fit import Note
from .member import IngarchFit

# A covariate is redundant if what the others leave of its sum of squares is no more than
# rounding: this share of its own, plus the second share of what centring took away.
_LEFT_BY_ELIMINATION = 1e-11
_LEFT_BY_CENTRING = 1e-15


def fit_design(design: Design, record: Record) -> tuple[IngarchFit, list[Note]]:
    """The fitted model, and notes of what deserves a warning."""
    objective, notes = prepare(design, record)
    member = IngarchFit(design, objective.held, estimate(objective, design.settings.options))
    return member, notes + fit_warnings(member, objective)[:1]


def prepare(design: Design, record: Record) -> tuple[Objective, list[Note]]:
    """The likelihood of a record's training rows, if the design can be fitted to them."""
    settings, layout, block = design.settings, design.layout, record.training
    if settings.skip:
        block = block.between(settings.skip, block.stop)
    n = block.y.size
    limits.within(
        "Rows times parameters",
        n * layout.size,
        limits.MAX_CELLS,
        "Use fewer rows or a smaller model.",
    )
    observed = (
        n - settings.drop - int(np.isnan(design.roles.open_counts(block)[settings.drop :]).sum())
    )
    least = 2 if np.isnan(design.held).any() else 1
    if observed < least:
        raise TooFewCountsError(
            f"y has {max(observed, 0)} sample(s) that are not NaN, closed, dropped or skipped, and "
            f"a fit needs at least {least}. Pass a longer series."
        )

    rows = design.rows(block, record.axis, record.means)
    held, notes = _hold_redundant(design, rows)
    objective = objective_of(layout, rows, held, settings.drop)
    if layout.spec.thinning and not objective.counted().any():
        raise TooFewCountsError(
            "No count in y has all its lagged counts observed. Pass a longer series, or lower "
            "the order."
        )
    return objective, notes


def _hold_redundant(design: Design, rows: Inputs) -> tuple[Floats, list[Note]]:
    """Hold at zero the coefficients of covariates that a constant and earlier ones already span."""
    model = design.layout.model
    groups = []  # covariates, the position of their first coefficient, and that of their intercept
    if design.roles.mean:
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
