"""From the candidates' scores and forecasts to the weights of those that are averaged.

A candidate's log weight is minus half its information criterion (Buckland, Burnham and Augustin,
1997), plus a term for its forecasts several steps ahead. Log weights are known only up to a
constant. *Rivals* are the component models, which can stand in if no model with lags is usable.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.ensemble import Ensemble
from .._data.placing import Record
from .._data.seasons import short_rows
from .._ingarch.fitted import IngarchFit
from .._ingarch.parameters import reads_counts
from .._ingarch.stability import outgrows_counts
from .._smoothing.change_points import chance_of_smoothers
from .._smoothing.fitted import ComponentFit
from .._smoothing.multistep_score import N_PATHS, evidence_ahead, origins_of
from .._smoothing.process import Stack
from .scoring import EXPLODES, PENALTIES, AnyFit, ScoredFit

#: A model with less than this share of the best one's weight is left out. It would hardly move a
#: forecast, and would still have to be updated and simulated. The value was set by hand.
_LEAST_WEIGHT = 0.02
#: The factor on the forecasts' term in a log weight. Forecasts from neighbouring origins overlap,
#: and so share their luck. Counting them for half is a rough allowance for that.
_SHARE_OF_FORECASTS = 0.5
#: Taken from the log weight of a model with lags, which was picked from many and has no prior. On
#: real series it forecasts as well as a component model only if it leads by about this much.
_LAG_MODEL_PENALTY = 5.0
#: The candidates of a lone series forecast from up to this many origins. The number was set by
#: hand: each origin costs a simulation of every finalist, and fewer make the weights noisier.
_ORIGINS = 40
#: The best component model keeps at least this weight. Models with lags have no prior, and may all
#: but rule out a count that then occurs. At a tenth, the mixture loses at most log(10) on such a
#: count against the component model, and about 0.1 on any count against the others.
_SAFETY_WEIGHT = 0.1
#: A finalist with lags is simulated over this many rows and paths, to see whether it explodes. Both
#: were set by hand. Fewer would miss slow or rare explosions, and more would slow each fit.
_TRIAL_ROWS, _TRIAL_PATHS = 160, 300
#: The columns of the leaderboard.
COLUMNS = ["model", "n_params", "loglik", "score", "weight", "failure"]
#: The leaderboard's reason for a component model that a panel weighed and did not use.
PASSED_OVER = "Another component model suits more of the panel's series, and serves them all."


@dataclass
class Entry:
    """A row of the leaderboard."""

    name: str
    scored: ScoredFit | None = None  # None if it could not be fitted
    failure: str = ""
    weight: float = 0.0

    @property
    def member(self) -> AnyFit:
        assert self.scored is not None
        return self.scored.fitted

    @property
    def score(self) -> float:
        return math.inf if self.scored is None else self.scored.score

    @property
    def sort_key(self) -> tuple[float, float]:
        return (math.inf, math.inf) if self.scored is None else self.scored.sort_key

    def row(self) -> dict[str, Any]:
        row = {"model": self.name, "weight": self.weight, "failure": self.failure}
        if self.scored is None:
            return row
        estimates = self.member.estimates()
        if not estimates.converged:
            row["failure"] = self.failure or "did not converge"
        fit = {"n_params": estimates.n_params, "loglik": estimates.loglik, "score": self.score}
        return row | fit


def _explodes(member: IngarchFit, record: Record) -> bool:
    """Whether paths from a model, on the last training rows, far outgrow the largest count."""
    block = record.training
    block = block.between(max(block.stop - _TRIAL_ROWS, member.design.settings.skip), block.stop)
    rows, largest = member.rows(record, block), np.nanmax(record.training.y)
    n_paths = None if member.process.linear else _TRIAL_PATHS
    return outgrows_counts(member.process, rows, member.initial_state, largest, n_paths)


def finalists_of(entries: list[Entry], record: Record, most: int, has_rivals: bool) -> list[Entry]:
    """The best few usable models with lags, of ``entries`` that are sorted with the best first.

    With rivals, a finalist must pass two more tests: it must not explode in a simulation, nor feed
    back counts while there is an exposure. An entry that fails gets its ``failure`` set in place.
    Without rivals some model must forecast, so the first entry is returned if none is usable.
    """
    finalists: list[Entry] = []
    for entry in entries:
        if len(finalists) == most or math.isinf(entry.sort_key[0]):
            break
        assert isinstance(entry.member, IngarchFit)
        is_dynamic = reads_counts(entry.member.design.layout.model)
        if has_rivals and _explodes(entry.member, record):
            entry.failure = EXPLODES
        elif has_rivals and is_dynamic and record.roles.exposure is not None:
            entry.failure = "It would trust a count of little exposure as much as any other."
        else:
            finalists.append(entry)
    return finalists if finalists or has_rivals else entries[:1]


def _one_step_log_weight(entry: Entry, criterion: str) -> float:
    """Minus half a candidate's information criterion.

    For a model with lags it includes the search's extra penalty. A component model is penalised for
    its level and its effective number of parameters. Its seasonal indices are not counted among
    those: their optimism has been measured on held-out cycles, and is subtracted instead.
    """
    member = entry.member
    if not isinstance(member, ComponentFit):
        penalised, score = entry.sort_key
        # A fit with a fault has an infinite penalty, but may be the only one left.
        return -0.5 * (penalised if math.isfinite(penalised) else score)
    estimates = member.leading
    penalty = PENALTIES[criterion](1.0 + estimates.n_effective[0], int(member.fits.n_obs[0]))
    return estimates.loglik[0] - estimates.optimism[0] - 0.5 * penalty


def log_weights_of(
    entries: Sequence[Entry], criterion: str, record: Record, stack: Stack
) -> list[float]:
    """The log weights of some fitted candidates, up to a constant.

    Under cross-validation they come from the scores of the test rows alone. Under an information
    criterion they also take in forecasts from origins in the training rows. ``stack`` holds the
    same series as ``record``, in the form in which those forecasts are scored.
    """
    if criterion not in PENALTIES:
        return _paired_log_weights(entries)
    log_weights = [_one_step_log_weight(entry, criterion) for entry in entries]
    component_fits = [entry.member for entry in entries if isinstance(entry.member, ComponentFit)]
    if component_fits and (rows := short_rows(record.axis)) is not None:
        # Count a day as one row. Otherwise the next hour would decide, and not the days and weeks
        # that are forecast.
        log_weights = [log_weight * rows.days for log_weight in log_weights]
    origins = origins_of(stack, _ORIGINS)
    if len(entries) > 1 and origins.series.size and not stack.censored.size:
        for i, entry in enumerate(entries):
            paths = entry.member.paths_from(record, origins.first, origins.end, N_PATHS)
            log_weights[i] += _SHARE_OF_FORECASTS * evidence_ahead(stack, origins, paths)[0]
    # A model with lags is an alternative to the smoothers, and cannot follow a change point. So its
    # weight is multiplied by the chance that the series still follows the smoothers.
    chance = min(
        [1.0, *(chance_of_smoothers(member.leading.states)[0] for member in component_fits)]
    )
    for i, entry in enumerate(entries):
        if isinstance(entry.member, IngarchFit):
            log_weights[i] += math.log(chance) - _LAG_MODEL_PENALTY
    return log_weights


def _paired_log_weights(entries: Sequence[Entry]) -> list[float]:
    """Minus half the square of each candidate's paired t statistic against the best.

    The pairs are the two models' scores on the same test row. The floor under the variance avoids 0
    / 0 for the best model itself.
    """
    rows = [entry.scored.rows for entry in entries if entry.scored is not None]
    best = rows[int(np.argmin([entry.score for entry in entries]))]
    gaps = [row - best for row in rows]
    return [-0.5 * gap.size * float(gap.mean() ** 2 / max(gap.var(), 1e-300)) for gap in gaps]


def weigh(entries: Sequence[Entry], log_weights: Sequence[float], n_average: int) -> None:
    """Set in place the weights of at most ``n_average`` entries, so that they add up to 1.

    If more than one model may be averaged, the best component model is always among them, with a
    weight of at least ``_SAFETY_WEIGHT``.
    """
    ranked = np.argsort(np.negative(log_weights), kind="stable").tolist()
    relative = np.exp(np.subtract(log_weights, max(log_weights)))
    kept = [i for i in ranked[:n_average] if relative[i] >= _LEAST_WEIGHT]
    ranked_components = [i for i in ranked if isinstance(entries[i].member, ComponentFit)]
    if n_average > 1 and ranked_components:
        safest = ranked_components[0]
        others = [i for i in kept if i != safest][: n_average - 1]
        least = _SAFETY_WEIGHT / (1.0 - _SAFETY_WEIGHT) * relative[others].sum()
        relative[safest] = max(relative[safest], least)
        kept = [*others, safest]
    for i in kept:
        entries[i].weight = float(relative[i] / relative[kept].sum())


def ensemble_of(entries: Sequence[Entry]) -> Ensemble:
    """The weighted entries, in the order of the leaderboard."""
    chosen = sorted((entry for entry in entries if entry.weight), key=lambda entry: -entry.weight)
    return Ensemble(
        tuple(entry.member for entry in chosen), np.array([entry.weight for entry in chosen])
    )
