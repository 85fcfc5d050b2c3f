"""What a panel learns about its series' segments: how far to trust them, and for how long.

A compact model, and so the automatic one, learns only whether its series have begun to grow.
"""

import numpy as np

from ..kernels import segments as g
from ..kernels import smoothing as m
from ..kernels.records import Floats
from .priors import DEGREES, Changes, Prior
from .shared_indices import mixture_weights

#: A panel chooses among these: odds from e^-4 to e, and from half the usual hazard to eight times
#: it. Both include the default. Finer steps would change no forecast visibly.
_ODDS, _HAZARDS = np.exp(np.arange(-4.0, 2.0)), g.HAZARD * np.array([0.5, 1, 2, 4, 8])
CANDIDATES = [Changes(odds, hazard) for odds in _ODDS.tolist() for hazard in _HAZARDS.tolist()]
#: The scale of a Student t prior on the log of either, about its default. It is less than one step
#: of the grid. Changes are rare, so a panel's past must speak clearly against them.
_PRIOR_SCALE = 0.3


def initial_tables(theta: Floats, prior: Prior) -> Floats:
    """The filters' states before any row."""
    tables = np.zeros((len(theta), g.TABLE_SIZE))
    for field in (
        g.LEVEL,
        g.LEVEL_VARIANCE,
        g.OVERDISPERSION_PRECISION,
    ):  # Empty slots must stay finite.
        tables[:, field : field + g.N_SLOTS] = 1.0
    tables[:, g.LOG_OVERDISPERSION] = theta[:, m.EXCESS]
    tables[:, [g.SMOOTHERS, g.TRUST]] = 1.0
    tables[:, [g.ODDS, g.LATER_HAZARD]] = prior.changes.odds, prior.changes.hazard
    tables[:, g.USUAL_OVERDISPERSION] = prior.mean[m.EXCESS]
    tables[:, g.ADAPTIVE] = prior.structure.adaptive
    return tables


def _first_hazard(tables: Floats, later: Floats | float) -> Floats:
    """The hazard of a forecast's first step, given that of the later ones."""
    return np.where(tables[:, [g.ADAPTIVE]] > 0.0, later, g.HAZARD)


def certain(states: Floats) -> Floats:
    """States whose forecasts come from their segments alone, which never end."""
    states = states.copy()
    tables = states[:, m.STATE_SIZE :]
    weights = tables[:, g.WEIGHT : g.WEIGHT + g.N_SLOTS]
    lasting = 1.0 - g.ending_chance(
        tables[:, g.AGE : g.AGE + g.N_SLOTS], _first_hazard(tables, 0.0)
    )
    tables[:, g.TRUST] = 1.0 / np.maximum((weights * lasting).sum(axis=1), 1e-300)
    tables[:, g.LATER_HAZARD] = 0.0
    return states


def weights_ahead(states: Floats, h: int) -> Floats:
    """The weight of all segments at each of h steps, as (candidates, states, h)."""
    tables = states[:, m.STATE_SIZE :]
    ages, smoothers = tables[:, g.AGE : g.AGE + g.N_SLOTS], tables[:, [g.SMOOTHERS]]
    lasting = np.empty((_HAZARDS.size, len(states), h))
    for hazard, chances in zip(_HAZARDS, lasting, strict=True):
        weights = tables[:, g.WEIGHT : g.WEIGHT + g.N_SLOTS]
        later = g.later_hazard(hazard, np.maximum(ages - tables[:, [g.BLANKS]], 1.0))
        first = _first_hazard(tables, later)
        for step in range(h):
            weights = weights * (1.0 - g.ending_chance(ages + step, later if step else first))
            chances[:, step] = weights.sum(axis=1)
    return np.concatenate([g.trust(smoothers, odds) * lasting for odds in _ODDS])


def likeliest(evidence: Floats) -> int:
    """The position of the likeliest of ``CANDIDATES``. ``evidence`` is (series, candidates)."""
    departures = np.log(np.divide(CANDIDATES, Changes()))
    log_prior = -0.5 * (DEGREES + 1.0) * np.log1p((departures / _PRIOR_SCALE) ** 2 / DEGREES)
    return int(np.argmax(log_prior.sum(axis=1) + evidence.sum(axis=0)))


def chance_of_smoothers(states: Floats) -> Floats:
    """For each series, the chance that it now follows its smoothers, and no segment."""
    if states.shape[1] == m.STATE_SIZE:
        return np.ones(len(states))
    return states[:, m.STATE_SIZE + g.SMOOTHERS]


def young_growth(states: Floats) -> Floats:
    """For each series, the chance of an exponential trend that set in lately."""
    tables = states[:, m.STATE_SIZE :]
    slots = range(g.N_SLOTS)
    return np.array(
        [sum(table[g.WEIGHT + s] for s in slots if g.is_young_growth(table, s)) for table in tables]
    )


def growth_factor(chances: Floats) -> float:
    """The factor, at least 1, on the odds of young growth, given each series' chance of it.

    An outbreak that no series shows for certain can be plain in all of them together. The factor
    compares the share of series that are growing, estimated by EM, with the share that the prior
    expects.
    """
    usual = g.TURN * g.YOUNG_ROWS
    default = np.array([usual, 1.0 - usual])
    evidence = np.log(np.maximum(np.column_stack([chances, 1.0 - chances]), 1e-300) / default)
    growing, others = mixture_weights(evidence, default) / default
    return max(float(growing / others), 1.0)
