"""Fitting a candidate from a neighbour's estimates, and scoring it.

A score is an information criterion, or the mean of a scoring rule under cross-validation. Lower is
better.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core.protocols import Note
from .._core.randomness import Ahead
from .._core.scores import can_score, row_scores, warn_if_censored
from .._data.data import Data
from .._data.placing import Record, Rows
from .._ingarch.design import Design
from .._ingarch.estimation import estimate
from .._ingarch.fit_and_check import hides_explosion, prepare, rows_past_bound
from .._ingarch.fitted import IngarchFit
from .._ingarch.identification import RULED_OUT
from .._ingarch.likelihood import Objective
from .._ingarch.passes import NOTHING
from .._ingarch.stability import instability
from .._ingarch.starts import Starts
from .._smoothing.fitted import ComponentFit
from ..exceptions import TooFewCountsError
from ..kernels.records import Floats

#: What each criterion adds to -2 log-likelihood, for k parameters and n counts. The floors keep a
#: penalty positive and finite for very few counts, and Hannan and Quinn's no smaller than AIC's.
PENALTIES = {
    "aic": lambda k, n: 2.0 * k,
    "aicc": lambda k, n: 2.0 * k * n / max(n - k - 1.0, 1.0),
    "bic": lambda k, n: k * math.log(max(n, 2)),
    "hqic": lambda k, n: 2.0 * k * max(math.log(math.log(max(n, 3))), 1.0),
}
EXPLODES = "Its forecasts are unstable: its intensity outgrows all the counts."

#: The kinds of model that a search compares.
AnyFit = IngarchFit | ComponentFit


class ScoredFit(NamedTuple):
    """A fitted candidate, with its score and what the search holds against it."""

    fitted: AnyFit
    objective: Objective | None  # the likelihood of a model with lags
    notes: list[Note]  # what deserves a warning if it is chosen
    score: float
    rows: Floats = NOTHING  # under cross-validation, each test row's score
    fault: str = ""  # why it is passed over, if it is
    #: What the search adds to the score when it ranks candidates: a penalty for the prior odds
    #: against this one, and for a fault usually infinity.
    extra_penalty: float = 0.0

    @property
    def sort_key(self) -> tuple[float, float]:
        """Ranks by the penalised score. Those that are passed over come last, by plain score."""
        return self.score + self.extra_penalty, self.score


def fit_from(
    design: Design, record: Record, parent: IngarchFit | None
) -> tuple[IngarchFit, Objective, list[Note]]:
    """Fit from one start, which takes over what a ``parent`` with the same link has estimated."""
    objective, notes = prepare(design, record)
    result = estimate(objective, design.settings.options, _start(objective, parent))
    return IngarchFit(design, objective.held, result), objective, notes


def _start(objective: Objective, parent: IngarchFit | None) -> Floats:
    """The theta from which a candidate's fit starts.

    It takes over the parent's estimate of each parameter that both have, except the dispersion of
    another family. The rest start at 0, so that the start is the parent's model where that is
    nested. If the family or the zero form differs, they start at their usual values instead.
    """
    layout, spec = objective.layout, objective.layout.spec
    if parent is None or parent.design.layout.spec.link != spec.link:
        return Starts(objective).first()[0]
    parent_layout, theta = parent.design.layout, parent.process.theta
    is_other_distribution = (parent_layout.spec.family, parent_layout.spec.zeros) != (
        spec.family,
        spec.zeros,
    )
    start = Starts(objective).base if is_other_distribution else np.zeros(layout.size)
    for i, name in enumerate(layout.names):
        at = parent_layout.counterpart(name)
        if at is not None and (name != "dispersion" or parent_layout.spec.family == spec.family):
            start[i] = theta[at]
    same_lags = (parent_layout.spec.obs_lags, parent_layout.spec.mean_lags) == (
        spec.obs_lags,
        spec.mean_lags,
    )
    both_feed_back = parent_layout.spec.mean_lags and spec.mean_lags
    if same_lags or both_feed_back or not objective.free[layout.model.intercept_at[0]]:
        return start
    # The parent's coefficients say little about other lags, so start from moderate dependence:
    # 0.3 on past counts and 0.4 on feedback, well inside the stationary region.
    return Starts(objective).point(start, 0.3, 0.4, 0.0)


def _sums_noise(fitted: IngarchFit) -> bool:
    """Whether the feedback is strong, and has the opposite sign to the coefficients of counts.

    Such a recursion adds up noise over many rows. It can fit a sample by chance, and then drifts
    away. Only links that allow negative coefficients can have it. The threshold of 0.8, at which a
    shock lasts about five rows, was set by hand.
    """
    model, params = fitted.design.layout.model, fitted.estimate.params
    if not model.signed:
        return False
    obs, mean = (params[at].sum(axis=0).mean() for at in (model.obs_at, model.mean_at))
    return obs * mean < 0.0 and abs(mean) > 0.8


def _fault_of(fitted: IngarchFit, objective: Objective, record: Record) -> tuple[str, bool]:
    """Why a fit is passed over, or "" if it is not; and whether some series need such a fit.

    A series with a closed season needs a fit that rules out counts, and one with steady growth
    needs a fit that is not stable.
    """
    model = fitted.design.layout.model
    if _sums_noise(fitted):
        return "Strong feedback against its obs coefficients makes it unstable.", False
    # The mean is capped at the trials, so overshooting costs nothing on rows where the count
    # reaches them. A model that can overshoot would use that to find seasons in noise.
    can_overshoot = (
        model.signed or fitted.design.settings.seasonality or model.intercept_at.size > 1
    )
    if can_overshoot and rows_past_bound(objective):
        return "Its mean passes the number of trials.", False
    if hides_explosion(fitted, objective.rows):
        return EXPLODES, False
    if faults := fitted.faults(record, objective):
        return faults[0].cause, all(fault.rules_out for fault in faults)
    if cause := instability(fitted.process, objective.rows):
        return f"It is all but unstable: {cause}.", True
    return "", False


def as_fitted(fitted: AnyFit, criterion: str) -> ScoredFit:
    """Score a model by its information criterion, with no further fit.

    Under a scoring rule that is not possible, and the score is NaN.
    """
    if criterion not in PENALTIES:
        return ScoredFit(fitted, None, [], math.nan)
    estimates = fitted.estimates()
    penalty = PENALTIES[criterion](estimates.n_params, estimates.n_obs)
    return ScoredFit(fitted, None, [], penalty - 2.0 * estimates.loglik)


class CandidateScorer:
    """Fits and scores the candidates of one series.

    Parameters
    ----------
    record : Record
        The series.
    criterion : str
        A key of ``PENALTIES``, or the name of a scoring rule for cross-validation.
    folds : int
        The number of expanding windows in cross-validation.
    ahead : Ahead
        How far ahead cross-validation forecasts, and how it simulates.
    skip : int
        The number of leading rows that the candidates leave out.
    has_rivals : bool
        Whether component models can stand in for those with lags.

    Attributes
    ----------
    origins : list of (int, int)
        The start and stop of each fold's test rows, the latest fold first. It is empty under an
        information criterion.
    """

    def __init__(
        self, record: Record, criterion: str, folds: int, ahead: Ahead, skip: int, has_rivals: bool
    ) -> None:
        self.record, self.criterion, self.ahead, self.origins = record, criterion, ahead, []
        self.has_rivals = has_rivals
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

    def warn_if_censored(self) -> None:
        if self.origins:
            tested = self.record.known(self.origins[-1][0], self.record.size)
            warn_if_censored(self.criterion, tested.bounds())

    def penalty(self, n_params: int, n_obs: int) -> float:
        """What a criterion charges. Cross-validation charges about as much as AIC (Stone, 1977)."""
        return PENALTIES.get(self.criterion, PENALTIES["aic"])(n_params, n_obs)

    def in_score_units(self, loglik: float) -> float:
        """Convert a loss of log-likelihood into a rise in the score.

        An information criterion rises by twice the loss, and the mean log score by the loss for
        each test row. Other scoring rules have no such conversion, and get 0.
        """
        if self.criterion in PENALTIES:
            return 2.0 * loglik
        n_tested = self.record.size - self.origins[-1][0]
        return loglik / n_tested if self.criterion == "log" else 0.0

    def __call__(self, design: Design, parent: IngarchFit | None) -> ScoredFit:
        """Fit a model with lags, starting from the estimates of ``parent``, and score it."""
        fitted, objective, notes = fit_from(design, self.record, parent)
        fault, may_be_needed = _fault_of(fitted, objective, self.record)
        score = self._score(fitted, lambda past: fit_from(design, past, fitted)[0])
        extra_penalty = math.inf if fault else 0.0
        if may_be_needed and not self.has_rivals:
            # It may stay, at the price of one count that it rules out.
            extra_penalty = self.in_score_units(-math.log(RULED_OUT))
        return ScoredFit(fitted, objective, notes, *score, fault, extra_penalty)

    def of_components(self, member: ComponentFit) -> ScoredFit:
        return ScoredFit(member, None, [], *self._score(member, member.refitted))

    def _score(self, fitted: AnyFit, refit: Callable[[Record], AnyFit]) -> tuple[float, Floats]:
        """A model's score and, under cross-validation, that of each test row."""
        if not self.origins:
            return as_fitted(fitted, self.criterion).score, NOTHING
        scores = []
        for start, stop in self.origins:
            past = self.record._replace(blocks=(self.record.between(0, start),))
            block = self.record.between(start, stop)
            test = Rows.of(past, block, block).since(start + self.ahead.horizon - 1)
            is_scored = can_score(self.criterion, test.y, test.bounds())
            if is_scored.any():
                dist = refit(past).conditional(Data.of(past), [test], self.ahead)
                scores.append(row_scores(self.criterion, test.y, dist, test.bounds())[is_scored])
        rows = np.concatenate(scores)
        return float(rows.mean()), rows
