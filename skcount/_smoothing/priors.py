"""The component model's parameters, and the priors that shrink them.

The model has two levels. A series' theta varies about its panel's mean, with a variance *within*
the panel: that is the ``Prior``. The panel's mean varies about a usual value, with a variance
*between* panels: that is the ``Hyperprior``. A panel learns its prior from its series. A lone
series gets the usual values, with both variances added up.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import digamma

from ..kernels import smoothing as m
from ..kernels.records import Floats, Ints
from ..kernels.segments import HAZARD
from .random_effects import Feature, RandomEffects

COMPONENT_FAMILIES = ("mixture", "nbinom", "nbinom1", "poisson")


class Structure(NamedTuple):
    """The parts that a component model has."""

    memories: bool = True  # whether it has all six smoothers, and not just the overall mean
    trend: bool = True
    family: str = "mixture"
    zeros: str = ""  # "constant" or "persistent", if it has a zero form
    longest_run: int = 0  # of zeros, that a persistent zero form tells apart
    changes: bool = False  # whether it has change points
    # As the arguments of ``ComponentINGARCH``.
    calendar: bool = False
    adaptive: bool = False
    compact: bool = False

    @property
    def tracks(self) -> bool:
        """Whether the smoothers have tracking signals.

        Those and the trend both make up for errors on one side, so a compact model has only one.
        """
        return self.memories and self.adaptive and not (self.compact and self.trend)

    @property
    def kind(self) -> str:
        if not self.memories:
            return "static"
        return "memories and trend" if self.trend else "memories"


class DefaultPrior(NamedTuple):
    """A parameter's usual value, and its standard deviations between panels and within one."""

    name: str
    mean: float
    between: float
    within: float


# Each is a round figure near the centre or the standard deviation of the estimates on the data that
# chose the defaults, which docs/accuracy.md lists.
# Where `within` is 0, a series says too little to depart from its panel.
_SMOOTHERS = {
    **{
        m.WEIGHTS + k: DefaultPrior(f"memory_{smoothing_rate:g}", mean, 1.2, 0.7)
        for k, (smoothing_rate, mean) in enumerate(
            zip(m.SMOOTHING_RATES, (0.3, 0.3, 0, -0.5, -0.3, 0.3), strict=True)
        )
    },
    m.TILT: DefaultPrior("memory_tilt", 0.1, 0.15, 0.0),
    m.BIAS: DefaultPrior("bias", 0.0, 0.05, 0.02),
    m.AFTER_ZEROS: DefaultPrior("after_zeros", 0.0, 0.25, 0.05),
    m.FADE: DefaultPrior("fade", 0.0, 0.01, 0.0),
}
_TRACKING = {m.TRACKING: DefaultPrior("tracking", 0.0, 1.0, 0.5)}
_TRENDS = {
    m.TREND_FAST: DefaultPrior("trend_fast", 0.0, 0.3, 0.07),
    m.TREND_MEDIUM: DefaultPrior("trend_medium", 0.2, 0.8, 0.2),
    m.TREND_SLOW: DefaultPrior("trend_slow", 0.3, 1.5, 0.4),
}
_OVERDISPERSION = {
    m.EXCESS: DefaultPrior("excess", -0.7, 1.3, 0.7),
    m.EXCESS_LEVEL: DefaultPrior("excess_level", 0.5, 0.2, 0.0),
}
_MIXTURE = {
    m.POWER: DefaultPrior("excess_power", 0.5, 0.3, 0.15),
    m.EXCESS_YOUTH: DefaultPrior("excess_youth", 1.2, 1.2, 0.0),
    m.EXCESS_MISSES: DefaultPrior("excess_misses", 0.3, 0.4, 0.2),
    m.EXCESS_SCALE: DefaultPrior("excess_scale", 0.0, 0.3, 0.15),
    m.EXCESS_SEASON: DefaultPrior("excess_season", 0.8, 0.3, 0.0),
    m.TAIL: DefaultPrior("tail", -3.0, 1.0, 0.7),
}
_ZEROS = {m.ZERO_INTERCEPT: DefaultPrior("zero_intercept", -4.5, 2.0, 1.0)}
_PERSISTENT_ZEROS = {
    m.ZERO_RUN: DefaultPrior("zero_run", 0.3, 0.7, 0.3),
    m.ZERO_LEVEL: DefaultPrior("zero_level", -0.2, 0.5, 0.0),
    m.ZERO_SHARE: DefaultPrior("zero_share", 0.3, 0.5, 0.0),
}
#: What a compact model holds at 0. The ablation of docs/accuracy.md finds no loss in that.
HELD_IF_COMPACT = {"trend_fast": 0.0}
#: A count more than this many usual misses too high is a spike. Chance gives one in a thousand.
_SPIKE_LIMIT = 4.0
#: The power of a cycle's seasonal indices. It is near 1, and less if the smoothers foresee a part
#: of the season, as in an epidemic.
_INDEX_POWER = DefaultPrior("", 0.95, 0.15, 0.03)
#: A usual change in a covariate moves the intensity by up to a factor of about 2.
_COVARIATE = DefaultPrior("", 0.0, 0.35, 0.15)

#: The priors' degrees of freedom. Their tails let a series with clear evidence leave its panel.
#: Four is a customary choice for a robust t, which still has a variance.
DEGREES = 4.0
#: With no panel to say what is usual, an effect has tails like the Cauchy's (Gelman et al., 2008).
_LONE_COVARIATE_DEGREES = 1.0
#: A panel's heavy tails are for the terms and these. With more freedom, the other parameters fit
#: episodes that are the segments' job.
_HEAVY_TAILED = (m.EXCESS, m.ZERO_INTERCEPT, m.FADE)
#: The standard deviation of the series' fading, as a share of their panel's mean. No fading at all
#: then lies under two deviations away, so some series can be steady.
_FADE_VARIATION = 0.6
#: A panel's variances are shrunk towards the usual ones, with the weight of this many series, since
#: a handful of series cannot tell a variance. Its terms get the second weight, since no variance is
#: usual for all covariates.
_LEANING_SERIES, _LEANING_FOR_TERMS = 10.0, 1.0
#: No standard deviation within a panel passes this many times that of a lone series' prior. A few
#: wild series would otherwise free all the others. Terms have no such bound.
_WIDEST = 2.0
#: A round moves no mean by more than this many standard deviations between panels. Its Newton step
#: rests on normal approximations, which hold only near the present mean.
_LONGEST_MOVE = 1.0
#: The shape of the gamma prior on a lone series' level: Jeffreys'. A shape is worth as many counts.
#: A panel's lies between the other two figures, so that a series neither ignores the panel nor is
#: bound to it once it has a few counts.
LONE_SHAPE, _LEAST_SHAPE, _MOST_SHAPE = 0.5, 0.3, 2.0
#: Peers with the same attributes may bind a level more, as much as this many counts would. That
#: still leaves it a standard deviation of about 30%.
_MOST_SHAPE_AMONG_PEERS = 10.0


class PriorTerm(NamedTuple):
    """A covariate with the size of a usual change in it, or else a cycle's log indices."""

    name: str
    scale: float | None = None
    is_held: bool = False  # whether the indices' power is held at 1


class Changes(NamedTuple):
    """How far a panel trusts its segments. The defaults are those of a series that has no panel."""

    odds: float = 1.0  # forecasts multiply the odds of segments against the smoothers by this
    hazard: float = HAZARD  # of a segment's end, beyond the first step
    growth: float = 1.0  # the factor on the odds of young growth, at the last training count


class Peers(NamedTuple):
    """What a series' attributes say of its log level, its overdispersion and its effects."""

    features: tuple[Feature, ...]
    level: RandomEffects
    effects: dict[int, RandomEffects]  # by position in theta


class Prior(NamedTuple):
    """Independent Student t priors for theta. One with no variance is held at its mean."""

    structure: Structure
    names: tuple[str, ...]  # of the parameters that the structure has
    positions: Ints  # theirs in theta
    mean: Floats
    variance: Floats  # the squared scale
    changes: Changes = Changes()
    degrees: float = DEGREES
    covariate_degrees: float = DEGREES
    peers: Peers | None = None
    change_rows: int | None = None  # if segments begin only in the last so many training rows

    def centres(self, attributes: Floats) -> Floats:
        """Each series' prior mean, as (series, parameters), given its (series, features)."""
        centres = np.tile(self.mean, (len(attributes), 1))
        if self.peers is None:
            return centres
        features, level, effects = self.peers
        for position, regression in effects.items():
            centres[:, position] = regression.predict(features, attributes)[0]
        # The gamma distribution whose log has this mean, and nearly this variance. The log's
        # variance is trigamma(shape), which is about 1 / shape + 1 / (2 shape^2).
        log_level, variance = level.predict(features, attributes)
        shape = np.minimum(
            (1.0 + np.sqrt(1.0 + 2.0 * variance)) / (2.0 * variance), _MOST_SHAPE_AMONG_PEERS
        )
        shape = np.maximum(shape, _LEAST_SHAPE)
        centres[:, m.LEVEL_SHAPE], centres[:, m.LEVEL_RATE] = (
            shape,
            np.exp(digamma(shape) - log_level),
        )
        return centres

    @property
    def free(self) -> Ints:
        """The positions of the parameters that are estimated."""
        return np.flatnonzero(self.variance > 0.0)

    @property
    def covariates(self) -> Ints:
        """The positions of the covariates' effects."""
        return self.positions[np.array([name.startswith("x_") for name in self.names], dtype=bool)]

    @property
    def degrees_by_parameter(self) -> Floats:
        """Each parameter's degrees of freedom; infinite where its prior is normal."""
        positions = np.arange(self.mean.size)
        is_heavy = np.isin(positions, _HEAVY_TAILED) | (positions >= m.TERMS)
        degrees = np.where(is_heavy, self.degrees, math.inf)
        degrees[self.covariates] = self.covariate_degrees
        return degrees


class Hyperprior(NamedTuple):
    """What is believed of a panel's prior before its counts are seen."""

    usual: Prior  # its variance is that within a panel
    between: Floats  # the variance of a panel's mean

    def alone(self) -> Prior:
        """The prior of a series that has no panel.

        It is wide enough to do without heavy tails, but for the covariates, whose effects may be of
        any size. The fading is held, since one series cannot tell it from chance.
        """
        variance = self.usual.variance + self.between
        variance[m.FADE] = 0.0
        return self.usual._replace(
            variance=variance, degrees=math.inf, covariate_degrees=_LONE_COVARIATE_DEGREES
        )


def _default_priors(structure: Structure, terms: Sequence[PriorTerm]) -> dict[int, DefaultPrior]:
    """The default prior of each parameter that a structure has, by its position in theta."""
    defaults = dict(_SMOOTHERS) if structure.memories else {}
    if structure.tracks:
        defaults |= _TRACKING
    if structure.memories and structure.trend:
        defaults |= _TRENDS
    for j, term in enumerate(terms):
        if term.is_held:
            defaults[m.TERMS + j] = DefaultPrior(term.name, 1.0, 0.0, 0.0)
        elif term.scale is None:
            defaults[m.TERMS + j] = _INDEX_POWER._replace(name=term.name)
        else:
            deviations = _COVARIATE.between / term.scale, _COVARIATE.within / term.scale
            defaults[m.TERMS + j] = DefaultPrior(term.name, 0.0, *deviations)
    if structure.family != "poisson":
        defaults |= _OVERDISPERSION
    if structure.family == "mixture":
        defaults |= _MIXTURE
    if structure.zeros:
        defaults |= _ZEROS
    if structure.zeros == "persistent":
        defaults |= _PERSISTENT_ZEROS
    for j, default in defaults.items():
        if structure.compact and default.name in HELD_IF_COMPACT:
            defaults[j] = DefaultPrior(default.name, HELD_IF_COMPACT[default.name], 0.0, 0.0)
    return defaults


def _without_parts(structure: Structure, size: int) -> Floats:
    """The theta of a static Poisson, but for the structure's settings."""
    theta = np.zeros(size)
    theta[[m.TAIL, m.ZERO_INTERCEPT, m.EXCESS, m.TRACKING]] = m.OFF
    theta[m.WEIGHTS : m.WEIGHTS + m.LONGEST] = m.OFF
    theta[m.POWER] = float(structure.family == "nbinom")
    theta[m.LEVEL_IS_UNCERTAIN] = float(structure.family != "poisson")
    theta[m.LONGEST_RUN] = structure.longest_run
    theta[m.HOLDS_LEVEL] = structure.adaptive
    theta[m.SPIKE_LIMIT] = _SPIKE_LIMIT if structure.tracks else 0.0
    return theta


def smoothing_rates_for(days_per_row: float) -> Floats:
    """The smoothing rates, for rows that last so many days, at most 1.

    The first smoother is the last row. The second spans the geometric mean of a row and a day, but
    never fewer rows than it does on daily data. The others count days, so they span as long as they
    would on the daily sums.
    """
    smoothing_rates = m.SMOOTHING_RATES * days_per_row
    smoothing_rates[:2] = 1.0, min(math.sqrt(days_per_row), m.SMOOTHING_RATES[1])
    return smoothing_rates


def level_prior(levels: Floats) -> tuple[float, float]:
    """The shape and rate of a gamma prior with the mean and variance of some series' levels."""
    mean = float(levels.mean())
    if levels.size == 1:
        return LONE_SHAPE, LONE_SHAPE / mean
    shape = min(max(mean**2 / max(float(levels.var()), 1e-300), _LEAST_SHAPE), _MOST_SHAPE)
    return shape, shape / mean


def hyperprior_of(
    structure: Structure,
    terms: Sequence[PriorTerm],
    levels: Floats,
    fixed: Mapping[str, float],
    days_per_row: float,
) -> Hyperprior:
    """The default hyperprior of a structure, for series with these mean ``levels``.

    Parameters that are named in ``fixed`` are held at those values, by giving them no variance.
    """
    defaults = _default_priors(structure, terms)
    mean = _without_parts(structure, m.TERMS + len(terms))
    mean[m.LEVEL_SHAPE], mean[m.LEVEL_RATE] = level_prior(levels)
    mean[m.SMOOTHING_RATE : m.SMOOTHING_RATE + m.N_SMOOTHERS] = smoothing_rates_for(days_per_row)
    between, within = np.zeros((2, mean.size))
    names = tuple(default.name for default in defaults.values())
    for name, value in fixed.items():
        if name not in names:
            raise ValueError(
                f"fixed names {name!r}, which this model does not have. Its parameters are "
                f"{', '.join(names[:40])}."
            )
        if not isinstance(value, int | float | np.number) or not math.isfinite(value):
            raise ValueError(f"fixed[{name!r}] is {value!r}. Give a finite number.")
    if fixed.get("fade", 0.0) > 0.0:
        raise ValueError(f"fixed['fade'] is {fixed['fade']!r}. Give a value of at most 0.")
    for j, default in defaults.items():
        mean[j] = fixed.get(default.name, default.mean)
        if default.name not in fixed:
            between[j], within[j] = default.between**2, default.within**2
    if days_per_row < 1.0:  # Their likelihood would use the fading to describe swings within days.
        between[m.FADE] = 0.0
    positions = np.array(list(defaults), dtype=np.int64)
    return Hyperprior(Prior(structure, names, positions, mean, within), between)


class SufficientStatistics(NamedTuple):
    """All that some series tell about their panel's prior. Each field is a sum over the series.

    The arrays cover all of theta, and ``curvature`` is square.
    """

    gradient: Floats  # of their marginal log-likelihood, in the prior's mean
    curvature: Floats  # minus its Hessian
    departures: Floats  # the estimates less that mean
    squares: Floats  # the squares of those
    learnt: Floats  # the share of each estimate that the counts decide
    size: int  # the number of series


def summed_statistics(summaries: Sequence[SufficientStatistics]) -> SufficientStatistics:
    totals: list[Any] = [sum(field) for field in zip(*summaries, strict=True)]
    return SufficientStatistics(*totals)


def improved(
    hyperprior: Hyperprior, prior: Prior, summary: SufficientStatistics, pace: Floats
) -> Prior:
    """The prior after one round of empirical Bayes.

    The means take a Newton step on their posterior, of which ``pace`` is each one's share. The
    variances follow the rule of MacKay (1992): the estimates' sum of squares about their mean, over
    the sum of the shares that the counts decide. Both sums include some series' worth of the usual
    variance.
    """
    usual, between = hyperprior
    gradient = summary.gradient.copy()
    moving = between > 0.0
    gradient[moving] -= (prior.mean - usual.mean)[moving] / between[moving]

    def newton_step(moving: np.ndarray) -> Floats:
        curvature = summary.curvature[np.ix_(moving, moving)] + np.diag(1.0 / between[moving])
        step = np.zeros(gradient.size)
        step[moving] = np.linalg.solve(curvature, gradient[moving])
        return step

    step = newton_step(moving)
    # The fading may not pass 0. Growth is left to the trend, which is damped.
    if prior.mean[m.FADE] == 0.0 and step[m.FADE] > 0.0:
        moving[m.FADE] = False
        step = newton_step(moving)
    step *= pace
    length = np.abs(step[moving] / np.sqrt(between[moving])).max(initial=0.0)
    mean = prior.mean + step / max(length / _LONGEST_MOVE, 1.0)
    mean[m.FADE] = min(mean[m.FADE], 0.0)

    scatter = summary.squares - summary.departures**2 / summary.size
    leaning = np.where(np.arange(mean.size) < m.TERMS, _LEANING_SERIES, _LEANING_FOR_TERMS)
    variance = (scatter + leaning * usual.variance) / (summary.learnt + leaning)
    widest = _WIDEST**2 * (usual.variance + between)
    variance[: m.TERMS] = np.minimum(variance, widest)[: m.TERMS]
    variance = np.where(usual.variance > 0.0, variance, 0.0)
    if between[m.FADE]:
        variance[m.FADE] = (_FADE_VARIATION * mean[m.FADE]) ** 2
    return prior._replace(mean=mean, variance=variance)
