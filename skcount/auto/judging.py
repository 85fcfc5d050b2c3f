"""Fitting a candidate from a neighbour's estimates, and scoring it."""

import math
from typing import NamedTuple

import numpy as np

from .._model.design import Design
from .._model.doubts import Note
from .._model.fitting import prepare
from .._model.member import Member
from .._model.randomness import Ahead
from ..data.record import Record
from ..engine.estimation import estimate
from ..engine.objective import Objective
from ..engine.scores import row_scores
from ..engine.starts import Starts
from ..exceptions import TooFewCountsError
from ..kernels.records import Floats

#: What each criterion adds to -2 log-likelihood, for k parameters and n counts.
PENALTIES = {
    "aic": lambda k, n: 2.0 * k,
    "aicc": lambda k, n: 2.0 * k * n / max(n - k - 1.0, 1.0),
    "bic": lambda k, n: k * math.log(max(n, 2)),
    "hqic": lambda k, n: 2.0 * k * max(math.log(math.log(max(n, 3))), 1.0),
}


class Verdict(NamedTuple):
    fitted: Member
    objective: Objective
    notes: list[Note]
    score: float
    rows: Floats | None = None  # under cross-validation, each test row's score


def fit_from(
    design: Design, record: Record, parent: Member | None
) -> tuple[Member, Objective, list[Note]]:
    """Fit from one start, which takes over what a ``parent`` with the same link has estimated."""
    objective, notes = prepare(design, record)
    result = estimate(objective, design.settings.options, _start(objective, parent))
    return Member(design, objective.held, result), objective, notes


def _start(objective: Objective, parent: Member | None) -> Floats:
    layout, spec = objective.layout, objective.layout.spec
    if parent is None or parent.design.layout.spec.link != spec.link:
        return Starts(objective).first()[0]
    other, theta = parent.design.layout, parent.process.theta
    fresh = (other.spec.family, other.spec.zeros) != (spec.family, spec.zeros)
    start = Starts(objective).base if fresh else np.zeros(layout.size)
    for i, name in enumerate(layout.names):
        at = other.counterpart(name)
        if at is not None and (name != "dispersion" or other.spec.family == spec.family):
            start[i] = theta[at]
    same_lags = (other.spec.obs_lags, other.spec.mean_lags) == (spec.obs_lags, spec.mean_lags)
    both_feed_back = other.spec.mean_lags and spec.mean_lags
    if same_lags or both_feed_back or not objective.free[layout.model.intercept_at[0]]:
        return start
    return Starts(objective).point(start, 0.3, 0.4, 0.0)


def _sums_noise(fitted: Member) -> bool:
    """Such a log-link filter can fit a sample by chance, and then drifts away."""
    model, params = fitted.design.layout.model, fitted.estimate.params
    if not model.log_link:
        return False
    obs, mean = (params[at].sum(axis=0).mean() for at in (model.obs_at, model.mean_at))
    return obs * mean < 0.0 and abs(mean) > 0.8


class Judge:
    """Scores candidates by an information criterion, or by a scoring rule on later rows."""

    def __init__(self, record: Record, criterion: str, folds: int, ahead: Ahead, skip: int) -> None:
        self.record, self.criterion, self.ahead, self.origins = record, criterion, ahead, []
        if criterion not in PENALTIES:
            n = record.size
            width = (n - skip) // (2 * folds)  # The folds test the second half.
            if (
                width < ahead.horizon
                or np.isnan(record.training.y[n - width + ahead.horizon - 1 :]).all()
            ):
                raise TooFewCountsError(
                    f"y has too few counts for {folds} folds at horizon "
                    f"{ahead.horizon}. Lower `cv` or "
                    "`horizon`, or choose by an information criterion."
                )
            self.origins = [(n - (fold + 1) * width, n - fold * width) for fold in range(folds)]

    def __call__(self, design: Design, parent: Member | None) -> Verdict:
        fitted, objective, notes = fit_from(design, self.record, parent)
        if _sums_noise(fitted):
            raise ValueError("Strong feedback against its obs coefficients makes it unstable.")
        if not self.origins:
            size: float = fitted.n_free
            if "intercept" in (fixed := design.settings.fixed or {}):
                # The level then comes from the pre-sample mean, a parameter whose effect fades.
                size += min(1.0 / (fitted.estimate.n_obs * (1.0 - fixed["mean_1"])), 1.0)
            penalty = PENALTIES[self.criterion](size, fitted.estimate.n_obs)
            return Verdict(fitted, objective, notes, penalty - 2.0 * fitted.estimate.loglik)
        scores = []
        for start, stop in self.origins:
            past, test = (
                self.record._replace(blocks=(self.record.between(0, start),)),
                self.record.between(start, stop),
            )
            counts = test.y[self.ahead.horizon - 1 :]
            if not np.isnan(counts).all():
                law = fit_from(design, past, fitted)[0].conditional(
                    past, test, start, stop, self.ahead
                )
                scores.append(row_scores(self.criterion, counts, law)[~np.isnan(counts)])
        rows = np.concatenate(scores)
        return Verdict(fitted, objective, notes, float(rows.mean()), rows)


def evidence(verdict: Verdict, best: Verdict) -> float:
    """The log of a candidate's weight relative to the best one's."""
    if verdict.rows is None or best.rows is None:
        return 0.5 * (best.score - verdict.score)
    gaps = verdict.rows - best.rows  # Weights fall as a normal density in the paired t statistic.
    return -0.5 * gaps.size * float(gaps.mean() ** 2 / max(gaps.var(), 1e-300))
