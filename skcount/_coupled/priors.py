"""Each parameter of a coupled model: its prior, its bounds, and whether it is estimated.

The priors are normal, and act on theta, in which the terms are scaled. Their constants were set by
hand. docs/accuracy.md names the data on which the defaults were chosen.
"""

import math
from typing import NamedTuple

import numpy as np

from ..kernels import records
from ..kernels.coupled import ENDEMIC, OWN, SPREAD
from ..kernels.records import Floats
from .design import (
    DRIFT,
    HOLIDAYS,
    INTERCEPT,
    POPULATION,
    WAVE,
    YEAR_END,
    CountTable,
    CoupledDesign,
    Term,
)
from .neighbours import weight_matrix
from .structure import NO_CLUMPING
from .waves import OF_TOTAL, OUTBREAK, SATURATION

#: The share of the mean that each part has at its prior's centre. The mean of many other series is
#: so smooth that it can pass for an endemic component. So the neighbourhood component is taken to
#: be small unless the counts show otherwise.
USUAL_SHARES = {ENDEMIC: 0.48, OWN: 0.5, SPREAD: 0.02}
#: Standard deviations of the priors on intercepts and on first harmonics, on the log scale. An
#: endemic part may be all but absent, or swing tenfold over a season. The other factors multiply
#: the past, and cannot stray far from 1 for long.
_INTERCEPT_SD = {ENDEMIC: 3.0, OWN: 1.5, SPREAD: 2.0}
_WAVE_SD = {ENDEMIC: 1.0, OWN: 0.5, SPREAD: 0.5}
#: The same for the effect of one standard deviation of a covariate, which is then likely to be
#: within a factor of e. And for a power of the population or of a holiday's factor, which is then
#: likely to be within 1 of its centre.
_EFFECT_SD, _EXPONENT_SD = 0.5, 0.5
#: The same for the growth terms. One step ahead, nearly all of a wave's pace carries on. Several
#: steps ahead that overshoots, and this prior did best on earlier seasons.
_GROWTH_SD = 0.25
#: Waves slow as they grow large, for people become immune and wary. A stronger effect would have
#: every fall rebound, and the prior is tight since one wave with its turn would suggest one.
_SATURATION_MEAN, _SATURATION_SD, _SATURATION_BOUNDS = -0.1, 0.03, (-0.2, 0.0)
#: The turn of the year changes a week's multiple by about a tenth. Few years show it, and a freer
#: effect would learn the course of their waves.
_YEAR_END_SD = 0.1
#: The prior standard deviation of a drift's linear term, which runs from -1 to 1 over the training
#: rows. So the level may well change by a factor of about 1.8. Terms of higher degree get less, as
#: in a random walk.
_DRIFT_SD = 0.3
#: Keeps a start's logs finite where there is no case. Only its order of magnitude matters.
_LEAST_MEAN = 1e-3
#: Zero inflation starts by explaining this share of the zeros, a guess that leaves most of them to
#: the family. The start keeps ``_FEWEST_ZEROS`` away from 0 and 1, where its logit would be
#: infinite.
_EXTRA_ZEROS, _FEWEST_ZEROS = 0.2, 0.01


class CoupledOptions(NamedTuple):
    """The estimator's checked arguments. A memory, decay or clumping of None is estimated."""

    memory: float | None
    decay: float | None
    clumping: float | None
    dispersion: str
    priors: bool
    shared_shocks: bool
    tol: float
    max_iter: int


class ParameterPlan(NamedTuple):
    """A parameter's normal prior, whose centre is also its start, and how it is estimated."""

    centre: float
    sd: float
    bounds: tuple[float, float] = (-math.inf, math.inf)
    pooling: str = "shared"
    is_free: bool = True

    def held_at(self, value: float | None) -> "ParameterPlan":
        return self if value is None else ParameterPlan(value, self.sd, is_free=False)


#: A long memory makes any part a slow level, and needs evidence, so the prior favours the last row
#: or two. Beyond 0.98, the past is a constant, which the endemic part already has.
_MEMORY = ParameterPlan(0.3, 0.15, (0.0, 0.98))
#: Published decays lie between 1 and 6. At 30 only the nearest series count.
_DECAY = ParameterPlan(2.0, 1.5, (0.0, 30.0))
#: A prior on the log. Cases come in clumps of a few, and in rare data of hundreds.
_CLUMPING = ParameterPlan(math.log(2.0), 2.0)
#: A prior on the log, so wide that its centre hardly matters: two standard deviations are a factor
#: of 400.
_DISPERSION = ParameterPlan(math.log(0.5), 3.0)
#: In quiet years cases hardly pass on, and in an outbreak several times as often, which is a log of
#: about 1. It is the saturation that slows a large wave, so this is never negative.
_OUTBREAK = ParameterPlan(0.0, 1.0, (0.0, math.inf))


def usual_intercepts(design: CoupledDesign, table: CountTable) -> dict[int, Floats]:
    """By part, each series' intercept that would give the part its usual share of the mean."""
    structure, y = design.structure, table.y
    overall, n_seen = max(float(np.nanmean(y)), _LEAST_MEAN), np.count_nonzero(~np.isnan(y), axis=1)
    # Each series gets one more count, in proportion to its size, so that no mean is 0.
    means = (np.nansum(y, axis=1) + overall * design.sizes * len(y)) / (n_seen + 1.0)
    received = weight_matrix(design.links, _DECAY.centre) @ means
    inputs = {ENDEMIC: 1.0, OWN: means, SPREAD: np.maximum(received, _LEAST_MEAN * overall)}
    total = sum(USUAL_SHARES[part] for part in structure.parts)
    intercepts = {}
    for part in structure.parts:
        intercepts[part] = np.log(USUAL_SHARES[part] / total * means / inputs[part])
        if part in design.offset_parts:
            intercepts[part] -= np.log(design.sizes)
    return intercepts


def _plan_of_term(term: Term, intercepts: dict[int, Floats]) -> ParameterPlan:
    """The prior of a term's coefficient, by its kind."""
    centre, sd = 0.0, _EFFECT_SD
    if term.kind == INTERCEPT:
        centre, sd = float(np.median(intercepts[term.part])), _INTERCEPT_SD[term.part]
    elif term.kind == WAVE:  # Seasons are smooth, so each further harmonic is smaller.
        sd = _WAVE_SD[term.part] / term.source[1] ** 2
    elif term.kind == POPULATION:  # The autoregressive factor has no reason to grow with size.
        centre, sd = term.scale * (term.part != OWN), term.scale * _EXPONENT_SD
    elif term.kind == SATURATION:
        return ParameterPlan(_SATURATION_MEAN, _SATURATION_SD, _SATURATION_BOUNDS)
    elif term.kind == OUTBREAK:
        return _OUTBREAK
    elif term.kind in OF_TOTAL:
        sd = _GROWTH_SD
    elif term.kind == YEAR_END:
        sd = _YEAR_END_SD
    elif term.kind == DRIFT:
        sd = _DRIFT_SD / term.source[0]
    elif term.kind == HOLIDAYS:
        # A holiday's factor is expected to act in full, with the power 1. In the next row it is
        # undone, as far as the holiday's count enters the past: that count has the weight 1 -
        # memory.
        is_lagged = term.source[0] != 0
        centre = _MEMORY.centre - 1.0 if is_lagged else 1.0
        sd = _EXPONENT_SD
    return ParameterPlan(centre, sd, pooling=term.pooling)


def parameter_plans(
    design: CoupledDesign, table: CountTable, options: CoupledOptions, intercepts: dict[int, Floats]
) -> list[ParameterPlan]:
    """A plan for each parameter, in the order of theta.

    Theta always has a memory, a decay, a dispersion and a clumping. Those that this model has no
    use for are held where they do nothing. The zero form's parameters have flat priors.
    """
    structure, links = design.structure, design.links
    has_past = len(structure.parts) > 1
    has_decay = SPREAD in structure.parts and links is not None and links.log_distances.any()
    dispersion = _DISPERSION._replace(pooling=options.dispersion)
    if structure.least_dispersion:
        dispersion = dispersion._replace(centre=math.log1p(math.exp(dispersion.centre)))
    clumping = options.clumping if design.family == "nbinom" else 0.0
    if clumping is not None:
        clumping = math.log(clumping) if clumping else NO_CLUMPING
    plans = [
        *(_plan_of_term(term, intercepts) for term in design.terms),
        _MEMORY.held_at(options.memory if has_past else 0.0),
        _DECAY.held_at(options.decay if has_decay else 0.0),
        dispersion.held_at(0.0 if design.family == "poisson" else None),
        _CLUMPING.held_at(clumping),
    ]
    if design.zero_link is not None:
        spec = design.zero_link.spec
        share = np.mean(table.y[~np.isnan(table.y)] == 0.0)
        share = np.clip(
            share * (1.0 if spec.hurdle else _EXTRA_ZEROS), _FEWEST_ZEROS, 1.0 - _FEWEST_ZEROS
        )
        starts = np.zeros(len(spec.names))
        if spec.link == records.LOGISTIC:
            starts[0] = math.log(share / (1.0 - share))
        else:
            starts[:] = design.zero_form.start(share)
        plans += [
            ParameterPlan(start, math.inf, ends)
            for start, ends in zip(starts, spec.bounds, strict=True)
        ]
    return plans
