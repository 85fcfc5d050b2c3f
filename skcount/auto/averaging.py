"""From the candidates' scores and forecasts to the weights of those that are averaged."""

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

#: A model with less than this share of the best one's weight is left out.
_LEAST_WEIGHT = 0.02
#: Forecasts from neighbouring origins share their luck, so they count for half.
_SHARE_OF_FORECASTS = 0.5
#: A model with lags was picked from many, and has no prior. On real series it forecasts as well as
#: a component model only if its log weight leads by about this much.
_LAG_MODEL_PENALTY = 5.0
#: A series alone judges its candidates from up to this many origins.
_ORIGINS = 40
#: Models with lags have no prior, so some component model keeps this weight, and with it a chance
#: for every count.
_SAFETY_WEIGHT = 0.1
#: A finalist with lags is tried for explosions over this many rows and paths.
_TRIAL_ROWS, _TRIAL_PATHS = 160, 300
COLUMNS = ["model", "n_params", "loglik", "score", "weight", "failure"]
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
    """Whether series from a model outgrow all that it was fitted to."""
    block = record.training
    block = block.between(max(block.stop - _TRIAL_ROWS, member.design.settings.skip), block.stop)
    rows, largest = member.rows(record, block), np.nanmax(record.training.y)
    n_paths = None if member.process.linear else _TRIAL_PATHS
    return outgrows_counts(member.process, rows, member.initial_state, largest, n_paths)


def finalists_of(entries: list[Entry], record: Record, most: int, has_rivals: bool) -> list[Entry]:
    """The first few models with lags that are not passed over. Without rivals, at least one.

    Where component models can stand in, they are held to two more rules, and may fail.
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
    """Half a criterion's score. A profile's optimism is measured, so it needs no more penalty."""
    member = entry.member
    if not isinstance(member, ComponentFit):
        penalised, score = entry.sort_key
        return -0.5 * (
            penalised if math.isfinite(penalised) else score
        )  # It may be the only one left.
    estimates = member.leading
    penalty = PENALTIES[criterion](1.0 + estimates.n_effective[0], int(member.fits.n_obs[0]))
    return estimates.loglik[0] - estimates.optimism[0] - 0.5 * penalty


def evidence_of(
    entries: Sequence[Entry], criterion: str, record: Record, stack: Stack
) -> list[float]:
    """The log weights of some fitted candidates, but for a constant."""
    if criterion not in PENALTIES:
        return _paired_log_weights(entries)
    log_weights = [_one_step_log_weight(entry, criterion) for entry in entries]
    component_fits = [entry.member for entry in entries if isinstance(entry.member, ComponentFit)]
    if component_fits and (rows := short_rows(record.axis)) is not None:
        # Otherwise the next hour would decide, and not the days and weeks that are forecast.
        log_weights = [log_weight * rows.days for log_weight in log_weights]
    origins = origins_of(stack, _ORIGINS)
    if len(entries) > 1 and origins.series.size and not stack.censored.size:
        for i, entry in enumerate(entries):
            paths = entry.member.paths_from(record, origins.first, origins.end, N_PATHS)
            log_weights[i] += _SHARE_OF_FORECASTS * evidence_ahead(stack, origins, paths)[0]
    # A model with lags stands in for the smoothers, so it fails where a series has left those.
    chance = min(
        [1.0, *(chance_of_smoothers(member.leading.states)[0] for member in component_fits)]
    )
    for i, entry in enumerate(entries):
        if isinstance(entry.member, IngarchFit):
            log_weights[i] += math.log(chance) - _LAG_MODEL_PENALTY
    return log_weights


def _paired_log_weights(entries: Sequence[Entry]) -> list[float]:
    """Weights fall as a normal density in the paired t statistic against the best."""
    rows = [entry.scored.rows for entry in entries if entry.scored is not None]
    best = rows[int(np.argmin([entry.score for entry in entries]))]
    gaps = [row - best for row in rows]
    return [-0.5 * gap.size * float(gap.mean() ** 2 / max(gap.var(), 1e-300)) for gap in gaps]


def weigh(entries: Sequence[Entry], log_weights: Sequence[float], n_average: int) -> None:
    """Give the best few their weights."""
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
