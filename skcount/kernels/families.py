"""The count families: their traits, log pmfs with exact derivatives, moments and ranges.

Every log pmf here leaves out ``saturated(y)``, which no parameter affects.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from .intrinsics import count_work, give_up_if, never_inline
from .jit import dual, inlined, inner
from .records import TRIALS, Components, CountDerivatives, Floats
from .special import ScalarDerivatives, cell_rule, log, log1p_ratio, log_rising, saturated

#: Saved forecasts hold these codes, so each keeps its value. Their order means nothing.
POISSON, NBINOM, NBINOM1, GENPOISSON, DOUBLEPOISSON, BINOMIAL = range(6)

#: The log of the probability that sums over counts may leave out.
NEGLIGIBLE = -38.0
#: Counts below this are summed one by one, since a pmf may bend sharply there.
SMOOTH_FROM = 64.0
#: A cell of a sum spans this part of a standard deviation, and at least as many counts.
_CELLS_PER_STD = 8.0
#: The search for a tail's end starts this many standard deviations out, and its steps grow by
#: the second factor.
_FIRST_REACH, _STEP_GROWTH = 7.0, 1.4
#: Such steps pass every count that a kernel can hold within this many.
_MOST_STEPS = 125
#: A sum over any family's span takes a few thousand cells at most. This ends one that is stuck.
MOST_CELLS = 1_000_000
#: A mean that would pass the number of trials is held at this share of it, so that every count
#: up to that number stays possible.
_LARGEST_SUCCESS_CHANCE = 1.0 - 1e-9
#: A pmf may bend sharply near its bound, so a cell spans at most this share of the way there.
_SHARE_OF_ROOM = 0.25
#: A bounded family's log pmf is a difference of large terms. Below this mean, their rounding would
#: show in one less the chance of a zero.
_TINY_MEAN = 1e-4


class FamilyTraits(NamedTuple):
    """All that the package needs to know of a family, beside the formulas below."""

    code: int
    #: The values that its dispersion d can take; None if it has none.
    dispersion_bounds: tuple[float, float] | None = None
    #: The family that it is at d = 0.
    without_dispersion: str = "poisson"
    #: The d at which the variance exceeds a mean by a given share of it: f(share, mean).
    matching_dispersion: Callable[[float, float], float] = lambda share, mean: share


FAMILIES = {
    "poisson": FamilyTraits(POISSON),
    "nbinom": FamilyTraits(NBINOM, (0.0, 1e10), "poisson", lambda share, mean: share / mean),
    "nbinom1": FamilyTraits(NBINOM1, (0.0, 1e10)),
    "genpoisson": FamilyTraits(
        GENPOISSON, (-0.9, 1e3), "poisson", lambda share, mean: math.sqrt(1.0 + share) - 1.0
    ),
    "doublepoisson": FamilyTraits(DOUBLEPOISSON, (-0.99, 1e7)),
}

#: These need a number of trials. The binomial is the beta-binomial at d = 0.
BOUNDED_FAMILIES = {
    "binomial": FamilyTraits(BINOMIAL, None, "binomial"),
    "betabinomial": FamilyTraits(
        BINOMIAL, (0.0, 1e4), "binomial", lambda share, mean: min(share / mean, 1.0)
    ),
}


class Family(NamedTuple):
    """A family with all its parameters but the intensity, as kernels pass it around."""

    code: int
    d: float
    trials: float  # infinite unless the family is bounded


@dual
def family_with(code: int, d: float) -> Family:
    return Family(code, d, math.inf)


@inlined
def family_of(dist: Components, c: int) -> Family:
    """That of one component of a mixture."""
    return Family(dist.family[c], dist.d[c], dist.trials[c] if dist.trials.size else math.inf)


@inlined
def family_at(family: Family, work: Floats, now: int) -> Family:
    """That of one row of a work array."""
    return Family(family.code, family.d, work[TRIALS, now]) if is_bounded(family) else family


@dual
def is_bounded(family: Family) -> bool:
    return family.code == BINOMIAL


@dual
def nominal_mean(family: Family, lam: float) -> float:
    return min(lam, _LARGEST_SUCCESS_CHANCE * family.trials)


@dual
def is_nbinom(family: Family) -> bool:
    """Whether it is a negative binomial, or their limit, the Poisson. Their pmfs have a ratio."""
    return family.code == POISSON or family.code == NBINOM or family.code == NBINOM1


@dual
def needs_sum(family: Family) -> bool:
    """Whether the family's constant and moments have no closed form."""
    return family.code == DOUBLEPOISSON or (family.code == GENPOISSON and family.d < 0.0)


@dual
def variance_function(family: Family) -> tuple[float, float]:
    """The a and b of the variance a lam + b lam^2. It is only rough where ``needs_sum``."""
    if family.code == NBINOM:
        return 1.0, family.d
    if family.code == GENPOISSON:
        return (1.0 + family.d) * (1.0 + family.d), 0.0
    if family.code == BINOMIAL:
        inflation = (1.0 + family.trials * family.d) / (1.0 + family.d)
        return inflation, -inflation / family.trials
    return 1.0 + family.d, 0.0


@inlined
def subtract(a: CountDerivatives, b: CountDerivatives) -> CountDerivatives:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2], a[3] - b[3], a[4] - b[4], a[5] - b[5]


@inlined
def poisson(y: float, lam: float) -> CountDerivatives:
    return y * log(lam / max(y, 1.0)) + (y - lam), y - lam, 0.0, -lam, 0.0, 0.0


@inlined
def nbinom_given(y: float, lam: float, d: float, rising: ScalarDerivatives) -> CountDerivatives:
    """The negative binomial with variance lam + d lam^2, given ``log_rising(y, d)``."""
    u = d * lam
    r = 1.0 / (1.0 + u)
    h, h1, h2 = log1p_ratio(u)
    scaled_lam = lam * r
    value = rising[0] - lam * h
    if y > 0.0:
        value += y * (log(scaled_lam / y) + 1.0)
    s = rising[1] - lam * lam * h1 - y * scaled_lam
    ss = rising[2] - lam * lam * lam * h2 + y * scaled_lam * scaled_lam
    residual = (y - lam) * r
    return value, residual, s, -scaled_lam * (1.0 + d * y) * r, -residual * scaled_lam, ss


@inlined
def nbinom(y: float, lam: float, d: float) -> CountDerivatives:
    return nbinom_given(y, lam, d, log_rising(y, d))


@inlined
def as_nbinom1(nb2: CountDerivatives, lam: float, q: float) -> CountDerivatives:
    """NB1's jet, from that of the same distribution as NB2, with the dispersion q = d / lam."""
    value, e, s, ee, es, ss = nb2
    r, mixed = 1.0 / lam, es - q * ss - s
    return value, e - q * s, s * r, ee - q * (es + mixed), mixed * r, ss * r * r


@inlined
def _genpoisson(y: float, lam: float, d: float) -> CountDerivatives:
    shifted, r = lam + d * y, 1.0 / (1.0 + d)
    if y == 1.0:  # Always in the support, so that the pmf is continuous in lam and d.
        value = log(lam * r) - shifted * r + 1.0
        share = 0.0
        ratio = 0.0
    elif shifted > 0.0:
        share, ratio = lam / shifted, y / shifted
        value = poisson(y, shifted * r)[0] + log(share)
    else:
        return -math.inf, 0.0, 0.0, 0.0, 0.0, 0.0
    return (
        value,
        1.0 + (y - 1.0) * share - lam * r,
        (y - 1.0) * ratio - y * r - (y - lam) * r * r,
        (y - 1.0) * share * (1.0 - share) - lam * r,
        lam * r * r - (y - 1.0) * share * ratio,
        (y + 2.0 * (y - lam) * r) * r * r - (y - 1.0) * ratio * ratio,
    )


@inlined
def _doublepoisson(y: float, lam: float, d: float) -> CountDerivatives:
    r = 1.0 / (1.0 + d)
    log_poisson = poisson(y, lam)[0]
    residual = (y - lam) * r
    s = -(0.5 + log_poisson * r) * r
    ss = (0.5 + 2.0 * log_poisson * r) * r * r
    return log_poisson * r + 0.5 * log(r), residual, s, -lam * r, -residual * r, ss


@inner
def _log_rising(y: float, d: float) -> ScalarDerivatives:
    never_inline()
    return log_rising(y, d)


@inner
def _betabinomial(family: Family, y: float, lam: float) -> CountDerivatives:
    """With shapes p / d and q / d, it is the binomial's pmf times three rising factorials."""
    never_inline()
    n, d, mean = family.trials, family.d, nominal_mean(family, lam)
    failures = n - y
    if failures < 0.0:
        return -math.inf, 0.0, 0.0, 0.0, 0.0, 0.0
    p, q = mean / n, (n - mean) / n
    a, b, odds = d / p, d / q, p / q
    up, up1, up2 = _log_rising(y, a)
    down, down1, down2 = _log_rising(failures, b)
    both, both1, both2 = _log_rising(n, d)
    # Given their sum, two Poisson counts are binomial. This form keeps its digits at any n.
    binomial = (
        poisson(y, mean)[0] + poisson(failures, n - mean)[0] + saturated(failures) - saturated(n)
    )
    value = binomial + up + down - both
    s, ss = up1 / p + down1 / q - both1, up2 / (p * p) + down2 / (q * q) - both2
    if mean < lam:
        return value, 0.0, s, 0.0, 0.0, ss
    e = (y - a * up1) - odds * (failures - b * down1)
    ee = (
        e
        + (a * (a * up2 + 2.0 * up1) - y)
        + odds * odds * (b * (b * down2 + 2.0 * down1) - failures)
    )
    return value, e, s, ee, odds * (down1 + b * down2) / q - (up1 + a * up2) / p, ss


@inner
def unnormalised(family: Family, y: float, lam: float) -> CountDerivatives:
    """The log pmf, but for a constant in the cases that ``needs_sum`` names."""
    d = family.d
    if family.code == POISSON:
        return poisson(y, lam)
    if family.code == GENPOISSON:
        return _genpoisson(y, lam, d)
    if family.code == DOUBLEPOISSON:
        return _doublepoisson(y, lam, d)
    if family.code == BINOMIAL:
        return _betabinomial(family, y, lam)
    q = d / lam if family.code == NBINOM1 else d
    nb2 = nbinom(y, lam, q)
    return as_nbinom1(nb2, lam, q) if family.code == NBINOM1 else nb2


@inlined
def nbinom_odds(family: Family, lam: float) -> float:
    """Variance over mean, less 1, for the Poisson and negative binomial families."""
    return family.d * lam if family.code == NBINOM else family.d


@inlined
def next_ratio(k: float, lam: float, odds: float) -> float:
    """f(k + 1) / f(k), for the same families."""
    return (lam + k * odds) / ((k + 1.0) * (1.0 + odds))


@inner
def nominal_variance(family: Family, lam: float) -> float:
    linear, quadratic = variance_function(family)
    mean = nominal_mean(family, lam)
    return mean * (linear + quadratic * mean)


@inner
def smoothness(family: Family, k: float, lam: float) -> float:
    """The number of counts near k over which the pmf changes markedly."""
    std = math.sqrt(nominal_variance(family, max(k, lam)))
    return min(std, k, _SHARE_OF_ROOM * (family.trials - k))


@inner
def span(family: Family, lam: float, threshold: float) -> tuple[float, float]:
    """The lowest and highest count between which all but exp(threshold) of the mass lies."""
    mean = nominal_mean(family, lam)
    std = min(math.sqrt(nominal_variance(family, lam)), mean) + 1.0
    low = high = 0.0
    for side in (-1.0, 1.0):
        step = std
        edge = max((mean + _FIRST_REACH * side * std) // 1.0, 0.0)
        for _ in range(_MOST_STEPS):
            if not 0.0 < edge < min(family.trials, 1e18):
                break
            log_pmf = unnormalised(family, edge, lam)[0] + saturated(edge)
            if not log_pmf + log(edge + std) > threshold:
                break
            step *= _STEP_GROWTH
            edge = max((edge + side * step) // 1.0, 0.0)
        low, high = high, edge
    return low, min(high, family.trials)


@inner
def cell_at(family: Family, first: float, lam: float) -> tuple[int, float, float, float]:
    """The counts from ``first`` that are summed as one: their nodes, width and rule."""
    if first >= SMOOTH_FROM:
        width = smoothness(family, first, lam) // _CELLS_PER_STD
        if width >= _CELLS_PER_STD:
            offset, outer = cell_rule(width)
            return 3, width, offset, outer
    return 1, 1.0, 0.0, 0.0


@inlined
def cell_node(
    first: float, cell: tuple[int, float, float, float], node: int
) -> tuple[float, float]:
    """Where a cell's node lies, and how many counts it stands for."""
    _, width, offset, outer = cell
    weight = outer if node else 1.0 - 2.0 * outer
    return first + 0.5 * (width - 1.0) + (0.0, offset, -offset)[node], width * weight


@inner
def log_sum(
    family: Family, lam: float, least: float, power: float, centre: float
) -> CountDerivatives:
    """The log of the sum of (k - centre)^power f(k) over k >= least, for the unnormalised f."""
    near = max(lam // 1.0, least)
    log_scale = unnormalised(family, near, lam)[0] + saturated(near)  # keeps tiny terms in range
    low, high = span(family, lam, NEGLIGIBLE + min(log_scale, 0.0))
    mass = e = s = ee = es = ss = 0.0
    first = max(low, least)
    cells = 0
    while first <= high:
        cells += 1
        give_up_if(cells > MOST_CELLS)
        cell = cell_at(family, first, lam)
        for node in range(cell[0]):
            k, weight = cell_node(first, cell, node)
            log_f = unnormalised(family, k, lam)
            term = weight * math.exp(log_f[0] + saturated(k) - log_scale)
            for _ in range(int(power)):
                term *= k - centre
            mass += term
            e += term * log_f[1]
            s += term * log_f[2]
            ee += term * (log_f[3] + log_f[1] * log_f[1])
            es += term * (log_f[4] + log_f[1] * log_f[2])
            ss += term * (log_f[5] + log_f[2] * log_f[2])
        first += cell[1]
    count_work(cells)
    if mass <= 0.0:
        return -math.inf, 0.0, 0.0, 0.0, 0.0, 0.0
    e, s = e / mass, s / mass
    return math.log(mass) + log_scale, e, s, ee / mass - e * e, es / mass - e * s, ss / mass - s * s


@inlined
def log_constant(family: Family, lam: float) -> CountDerivatives:
    """The log of what ``unnormalised`` sums to."""
    if needs_sum(family):
        return log_sum(family, lam, 0.0, 0.0, 0.0)
    return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0


@inlined
def log_positive(family: Family, lam: float) -> CountDerivatives:
    """The log of what ``unnormalised`` sums to over the positive counts."""
    if needs_sum(family) or (is_bounded(family) and lam < _TINY_MEAN):
        return log_sum(family, lam, 1.0, 0.0, 0.0)
    log_zero, e, s, ee, es, ss = unnormalised(family, 0.0, lam)
    positive = max(-math.expm1(log_zero), 1e-150)
    odds = math.exp(log_zero) / positive
    both = odds * (1.0 + odds)
    return (
        math.log(positive),
        -odds * e,
        -odds * s,
        -odds * ee - both * e * e,
        -odds * es - both * e * s,
        -odds * ss - both * s * s,
    )


@inner
def log_divisor(family: Family, hurdle: bool, lam: float) -> CountDerivatives:
    """The log of the constant that makes the count part, truncated or not, sum to one."""
    return log_positive(family, lam) if hurdle else log_constant(family, lam)


@inner
def log_count_mean(family: Family, hurdle: bool, lam: float) -> CountDerivatives:
    """The log of the count part's mean. The mixture's mean is 1 - w times that mean."""
    mean = nominal_mean(family, lam)
    log_moment = (log(mean), 1.0 if mean == lam else 0.0, 0.0, 0.0, 0.0, 0.0)
    if needs_sum(family):
        log_moment = log_sum(family, lam, 1.0, 1.0, 0.0)
    return subtract(log_moment, log_divisor(family, hurdle, lam))


@inner
def log_tail_mean(family: Family, lam: float, bound: float) -> CountDerivatives:
    """The log of the mean count, given that it is at least a bound above 0."""
    return subtract(log_sum(family, lam, bound, 1.0, 0.0), log_sum(family, lam, bound, 0.0, 0.0))


@inner
def mean_and_variance(family: Family, hurdle: bool, lam: float, w: float) -> tuple[float, float]:
    """The mean and variance of the mixture's own pmf."""
    mean = lam = nominal_mean(family, lam)
    variance = nominal_variance(family, lam)
    if hurdle or needs_sum(family):
        mean = math.exp(log_count_mean(family, hurdle, lam)[0])
    if needs_sum(family):
        log_squares = log_sum(family, lam, 1.0 if hurdle else 0.0, 2.0, mean)[0]
        variance = math.exp(log_squares - log_divisor(family, hurdle, lam)[0])
    elif hurdle:
        variance = max(mean * (variance / lam + (lam - mean)), 0.0)
    return (1.0 - w) * mean, (1.0 - w) * (variance + w * mean * mean)
