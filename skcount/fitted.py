"""One fitted model: its estimates, its state, and the laws that it gives for rows of a record."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from sklearn.exceptions import ConvergenceWarning

from . import limits
from .data.counts import first_rows
from .data.record import Block, Record, join
from .design import Design
from .engine.estimation import Estimate, estimate
from .engine.law import Law, stack
from .engine.objective import Objective
from .engine.process import Forecast, Process, process_of
from .engine.rows import Rows
from .engine.search import objective_of
from .exceptions import DataWarning, ModelWarning, TooFewCountsError
from .kernels import newton, records
from .kernels.records import Floats

#: A message, and the category of warning that it deserves.
Note = tuple[str, type[Warning]]


class Fitted(NamedTuple):
    design: Design
    held: Floats  # the fixed params and those that the data cannot tell; NaN for the free ones
    estimate: Estimate  # its state is at the end of the known data

    @property
    def process(self) -> Process:
        return process_of(self.design.layout, self.estimate.params)

    @property
    def n_free(self) -> int:
        return int(np.isnan(self.held).sum())

    def rows(self, record: Record, block: Block) -> Rows:
        return self.design.rows(block, record.axis, record.means)

    def training_rows(self, record: Record) -> Rows:
        return self.rows(
            record, record.training.between(self.design.settings.skip, record.training.stop)
        )

    def objective(self, record: Record) -> Objective:
        """The likelihood of the training rows."""
        return objective_of(
            self.design.layout, self.training_rows(record), self.held, self.design.settings.drop
        )

    def advanced(self, record: Record, new: Block) -> "Fitted":
        state = self.process.advance(self.rows(record, new), self.estimate.state)
        return self._replace(estimate=self.estimate._replace(state=state))

    def with_params(self, record: Record, params: Floats) -> "Fitted":
        """This model with other params, filtered over all the record's rows."""
        state = self.process.initial_state(self.estimate.presample)
        other = self._replace(estimate=self.estimate._replace(params=params, state=state))
        return other.advanced(record, record.between(self.design.settings.skip, record.size))

    def forecast(self, record: Record, future: Block, n_paths: int, rng: Generator) -> Forecast:
        return self.process.forecast(self.rows(record, future), self.estimate.state, n_paths, rng)

    def conditional(self, record: Record, new: Block, start: int, stop: int, ahead: "Ahead") -> Law:
        """The laws of the rows from ``start + horizon - 1`` to ``stop``, each given its past.

        ``new`` holds the rows beyond the record, if they reach so far.
        """
        process, skip = self.process, self.design.settings.skip

        def from_state(block: Block, state: Floats) -> Law:
            rows, first = self.rows(record, block), max(start - block.start, 0)
            if ahead.horizon > 1:
                return process.rolling(
                    rows, state, first, ahead.horizon, ahead.n_paths, ahead.rng()
                )
            law = process.one_step(rows, state)
            return law.take(np.arange(first, law.size)) if first else law

        if start >= record.size:
            return from_state(new, self.estimate.state)
        initial = process.initial_state(self.estimate.presample)
        known = join([record.between(0, stop), new])
        # Skipped rows are filtered on their own, and the recursion starts afresh after them.
        pieces = [known.between(0, skip + ahead.horizon - 1)] if start < skip else []
        pieces += [known.between(skip, stop)] if stop >= skip + ahead.horizon else []
        return stack([from_state(piece, initial) for piece in pieces])


class Ahead(NamedTuple):
    """How far ahead to predict, and how to simulate if that is more than a step."""

    horizon: int = 1
    n_paths: int = 1
    seed: int = 0

    def rng(self) -> Generator:
        return np.random.default_rng(self.seed)


def fit_design(design: Design, record: Record) -> tuple[Fitted, list[Note]]:
    """Fit a design to a record's training rows. The notes tell what deserves a warning."""
    objective, notes = prepare(design, record)
    fitted = Fitted(design, objective.held, estimate(objective, design.settings.options))
    return fitted, notes + doubts(fitted, objective)[:1]


def prepare(design: Design, record: Record) -> tuple[Objective, list[Note]]:
    """The likelihood of a record's training rows, if the design can be fitted to them."""
    settings, layout, training = design.settings, design.layout, record.training
    block = training.between(settings.skip, training.stop) if settings.skip else training
    n = block.y.size
    limits.within(
        "Rows times parameters",
        n * layout.size,
        limits.MAX_CELLS,
        "Use fewer rows or a smaller model.",
    )
    observed = n - settings.drop - int(np.isnan(block.y[settings.drop :]).sum())
    least = 2 if np.isnan(design.held).any() else 1
    if observed < least:
        raise TooFewCountsError(
            f"y has {max(observed, 0)} sample(s) that are not NaN, dropped or skipped, and a fit "
            f"needs at least {least}. Pass a longer series."
        )
    if layout.spec.thinning and (large := block.y > limits.MAX_INAR_COUNT).any():
        where = first_rows(large, block.y, record.axis.labels(block.start, n))
        raise ValueError(
            f"INAR takes counts up to the limit of {limits.MAX_INAR_COUNT:,}, and y "
            f"has {where}. Use INGARCH."
        )

    rows = design.rows(block, record.axis, record.means)
    held, notes = _hold_redundant(design, rows)
    objective = objective_of(layout, rows, held, settings.drop)
    if layout.spec.thinning and not objective.counted().any():
        raise TooFewCountsError(
            "No count in y has all its lagged counts observed. Pass a longer "
            "series, or lower the order."
        )
    return objective, notes


def _hold_redundant(design: Design, rows: Rows) -> tuple[Floats, list[Note]]:
    """Hold at zero the coefficients of covariates that a constant and earlier ones already span."""
    layout, model, held = design.layout, design.layout.model, design.held
    notes: list[Note] = []
    groups = []
    if design.mean_terms:
        groups.append((rows.x, model.x_at, np.isnan(held[model.intercept_at[0]])))
    if design.zero_terms and model.zeros.link == records.LOGISTIC:
        groups.append((rows.zero_design[1:], model.zeros.at + 1, np.isnan(held[model.zeros.at])))
    for x, at, has_constant in groups:
        centre = x.mean(axis=1, keepdims=True)
        centred = x - centre if has_constant else x
        gram = centred @ centred.T
        floor = 1e-11 * gram.diagonal() + 1e-15 * x.shape[1] * centre[:, 0] ** 2
        for j in np.flatnonzero(np.isnan(held[at : at + len(x)])):
            if gram[j, j] > floor[j]:
                gram = gram - np.outer(gram[j], gram[j] / gram[j, j])
                continue
            held = held.copy()
            held[at + j] = 0.0
            message = (
                f"The covariate of {layout.names[at + j]!r} is constant, or repeats "
                "what other columns hold, "
                "in the training rows. Its coefficient is held at 0. Drop the column, or "
                "centre it if it does vary."
            )
            notes.append((message, DataWarning))
    return held, notes


def doubts(fitted: Fitted, objective: Objective) -> list[Note]:
    """What a user should know about a fit, the root cause first."""
    layout, result, rows, free = objective.layout, fitted.estimate, objective.rows, fitted.n_free
    notes: list[Note] = []
    positive = np.count_nonzero(objective.z)
    if free and positive < 2:
        what = "only zeros" if positive == 0 else "only one count above zero"
        notes.append(
            (
                f"y has {what}, which says little about the model. Use more data if you can.",
                DataWarning,
            )
        )
    if free and result.n_obs <= free + 1:
        message = (
            f"y has only {result.n_obs} counts for {free} parameters, so the fit is "
            "unreliable. Use more data or a smaller model."
        )
        notes.append((message, DataWarning))

    model, effects = layout.model, layout.spec.effects
    watched = [
        (model.x_at + c, rows.x[c])
        for c in range(len(fitted.design.mean_terms))
        if model.log_link or effects[c] == "scale"
    ]
    if model.zeros.link == records.LOGISTIC:
        watched += [
            (model.zeros.at + j, rows.zero_design[j])
            for j in range(1, len(fitted.design.zero_terms) + 1)
        ]
    for at, values in watched:
        # Odds or rates that differ this much across a column's range are running off to infinity.
        if (
            objective.free[at]
            and abs(result.params[at]) * np.ptp(values) > 10.0
            and _unbounded(objective, fitted, at, values)
        ):
            message = (
                f"The covariate of {layout.names[at]!r} separates the zeros from the other "
                "counts, so its coefficient has no finite estimate, and forecasts all but rule "
                "out a count at some of its values. Drop the column, or merge its categories."
            )
            notes.append((message, ModelWarning))

    if result.status != newton.CONVERGED:
        cause = (
            "it was still improving after "
            f"max_iter={fitted.design.settings.options.max_iter} steps. Raise max_iter"
            if result.status == newton.OUT_OF_STEPS
            else "no step raises the likelihood, though its gradient is not zero. Try a "
            "smaller model or another family"
        )
        notes.append((f"The fit did not converge: {cause}.", ConvergenceWarning))
    if (not layout.spec.stationary or not free) and (
        persistence := fitted.process.persistence(rows)
    ) > 1.0 + 1e-9:
        message = (
            f"The model is explosive: its mean grows {persistence:.6g}-fold a "
            "step, so long forecasts "
            "have no bound. Use stationary=True to keep estimates from that."
        )
        notes.append((message, ModelWarning))
    return notes


def _unbounded(objective: Objective, fitted: Fitted, at: int, values: Floats) -> bool:
    """Whether the likelihood is flat in a large coefficient, when the intercepts may follow it."""
    if not np.ptp(values[objective.rows.y > 0] if objective.z.any() else values):
        return True  # All the counts above zero share one value of it.
    information, model = -objective.derivatives(fitted.process.theta)[2], objective.layout.model
    others = [
        i
        for i in {*model.intercept_at, *model.obs_at.ravel(), model.zeros.at}
        if i < len(information) and objective.free[i]
    ]
    cross = information[at, others]
    left = (
        information[at, at] - cross @ np.linalg.lstsq(information[np.ix_(others, others)], cross)[0]
    )
    return bool(left < 1e-2 * np.ptp(values) ** 2)
