"""The count families: their traits, and their log pmfs with exact derivatives.

A family is the distribution of a count given its intensity. First come the tables of traits that
Python code reads, and then each family's log pmf, with ``unnormalised`` to choose among them.
``family_sums`` works out from those what has no closed form.

Notation
--------
y, k
    A count, held as a float.
lam
    The intensity. It is the family's mean, or near to it.
d
    The dispersion. Each family is the Poisson or the binomial at d = 0.
f
    The family's pmf.
w, hurdle
    The probability of an extra zero, and whether f is truncated at zero. The *count part* is f
    after any truncation, and the *mixture* is a zero with probability w and else the count part.
value, e, s, ee, es, ss
    The six entries of a ``CountDerivatives``: a value, its derivatives in log(lam) and in d, and
    its second derivatives. The letter s stands for d there, since ``d`` names the dispersion
    itself.

The log pmf of each family leaves out ``saturated(y)``, which is y log y - y - log y!. No parameter
affects that term, and without it the rest keeps its digits at large counts.

docs/extending.md has the steps for adding a family. A code that lacks its case in a function here
raises no error, and is taken for a negative binomial.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from .intrinsics import never_inline
from .jit import dual, inlined, inner
from .records import TRIALS, Components, CountDerivatives, Floats
from .special import ScalarDerivatives, log, log1p_ratio, log_rising, saturated

#: Saved forecasts hold these codes, so each keeps its value. Their order means nothing.
POISSON, NBINOM, NBINOM1, GENPOISSON, DOUBLEPOISSON, BINOMIAL = range(6)

#: A bounded family's mean is capped at this share of the trials. At 1, any count below the trials
#: would be impossible. The gap is too small to show in a mean, yet keeps about seven digits.
_LARGEST_SUCCESS_CHANCE = 1.0 - 1e-9


class FamilyTraits(NamedTuple):
    """What Python code needs to know of a family. Kernels get only its ``code``."""

    code: int
    #: The lowest and highest dispersion d that a fit may reach; None if the family has no d.
    dispersion_bounds: tuple[float, float] | None = None
    #: The name of the family that it becomes at d = 0, and so nests.
    without_dispersion: str = "poisson"
    #: Given (share, mean), the d at which the variance is about (1 + share) times the mean. Fits
    #: start from it. The default suits a variance of lam (1 + d).
    matching_dispersion: Callable[[float, float], float] = lambda share, mean: share


#: The families without an upper bound, by the name that users give. Their variances are:
#:
#: - poisson: lam
#: - nbinom (NB2): lam + d lam^2
#: - nbinom1 (NB1): lam (1 + d)
#: - genpoisson: lam (1 + d)^2, which is only approximate for d < 0
#: - doublepoisson: about lam (1 + d)
#:
#: The bounds on d were set by hand. Negative ones stop short of -1, where the variance vanishes and
#: the formulas divide by zero. Upper ones keep d finite on counts that are nearly all zero.
#: ``sampling._MOST_TRIES`` relies on that of the generalised Poisson.
FAMILIES = {
    "poisson": FamilyTraits(POISSON),
    "nbinom": FamilyTraits(NBINOM, (0.0, 1e10), "poisson", lambda share, mean: share / mean),
    "nbinom1": FamilyTraits(NBINOM1, (0.0, 1e10)),
    "genpoisson": FamilyTraits(
        GENPOISSON, (-0.9, 1e3), "poisson", lambda share, mean: math.sqrt(1.0 + share) - 1.0
    ),
    "doublepoisson": FamilyTraits(DOUBLEPOISSON, (-0.99, 1e7)),
}

#: The families of counts out of n trials, with variance lam (1 - lam / n) (1 + n d) / (1 + d). They
#: share a code, since the binomial is the beta-binomial at d = 0. At the upper bound on d, nearly
#: every count is 0 or n.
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
    """A family with no bound. ``family_at`` gives a bounded one its trials."""
    return Family(code, d, math.inf)


@inlined
def family_of(dist: Components, c: int) -> Family:
    """The family of component ``c`` of the mixtures."""
    return Family(dist.family[c], dist.d[c], dist.trials[c] if dist.trials.size else math.inf)


@inlined
def family_at(family: Family, work: Floats, now: int) -> Family:
    """The family with its trials, if it has any, from column ``now`` of a work array."""
    return Family(family.code, family.d, work[TRIALS, now]) if is_bounded(family) else family


@dual
def is_bounded(family: Family) -> bool:
    return family.code == BINOMIAL


@dual
def nominal_mean(family: Family, lam: float) -> float:
    """The intensity, capped just below any trials. It is the exact mean unless ``needs_sum``."""
    return min(lam, _LARGEST_SUCCESS_CHANCE * family.trials)


@dual
def is_nbinom(family: Family) -> bool:
    """Whether it is NB2, NB1 or their limit, the Poisson. ``next_ratio`` holds for these."""
    return family.code == POISSON or family.code == NBINOM or family.code == NBINOM1


@dual
def needs_sum(family: Family) -> bool:
    """Whether the family's normalising constant, moments and draws come from summing its pmf.

    The generalised Poisson needs that for d < 0, where its support is cut off.
    """
    return family.code == DOUBLEPOISSON or (family.code == GENPOISSON and family.d < 0.0)


@dual
def variance_function(family: Family) -> tuple[float, float]:
    """The a and b for which the variance is a lam + b lam^2; approximate if ``needs_sum``."""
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
    """The Poisson log pmf less ``saturated(y)``, which is y log(lam / y) + y - lam."""
    return y * log(lam / max(y, 1.0)) + (y - lam), y - lam, 0.0, -lam, 0.0, 0.0


@inlined
def nbinom_given(y: float, lam: float, d: float, rising: ScalarDerivatives) -> CountDerivatives:
    """The log pmf of NB2, the negative binomial with variance lam + d lam^2::

        log f(y) = log_rising(y, d) + y log(lam / (1 + d lam)) - log(1 + d lam) / d - log y!

    ``rising`` is ``log_rising(y, d)``, which vectorised callers work out in a loop of its own. The
    third term is lam times ``log1p_ratio(d lam)``, so the formula holds at d = 0 too.
    """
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
    """The log pmf of NB1, from that of NB2 at the dispersion q = d / lam.

    The two are the same distribution, so only the derivatives change, by the chain rule.
    """
    value, e, s, ee, es, ss = nb2
    r, mixed = 1.0 / lam, es - q * ss - s
    return value, e - q * s, s * r, ee - q * (es + mixed), mixed * r, ss * r * r


@inlined
def _genpoisson(y: float, lam: float, d: float) -> CountDerivatives:
    """The log pmf of the generalised Poisson (Consul and Jain, 1973)::

        f(y) = Poisson(y; (lam + d y) / (1 + d)) lam / (lam + d y)

    For d < 0, a count above 1 is impossible once lam + d y <= 0, and the rest do not sum to 1.
    """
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
    """The log pmf of the double Poisson (Efron, 1986), without its normalising constant.

    With r = 1 / (1 + d), it is r times ``poisson(y, lam)``, plus log(r) / 2.
    """
    r = 1.0 / (1.0 + d)
    log_poisson = poisson(y, lam)[0]
    residual = (y - lam) * r
    s = -(0.5 + log_poisson * r) * r
    ss = (0.5 + 2.0 * log_poisson * r) * r * r
    return log_poisson * r + 0.5 * log(r), residual, s, -lam * r, -residual * r, ss


@inner
def _log_rising(y: float, d: float) -> ScalarDerivatives:
    """``log_rising`` as a call, so that ``_betabinomial`` does not compile three copies."""
    never_inline()
    return log_rising(y, d)


@inner
def _betabinomial(family: Family, y: float, lam: float) -> CountDerivatives:
    """The log pmf of the beta-binomial with n trials and the shapes p / d and q / d.

    Here p = lam / n and q = 1 - p. With R for ``log_rising``::

        log f(y) = log Binomial(y; n, p) + R(y, d / p) + R(n - y, d / q) - R(n, d)

    The three terms in R are ``up``, ``down`` and ``both``, and a suffix 1 or 2 marks a derivative.
    Where the mean is capped, lam has no effect, so the derivatives in log(lam) are 0.
    """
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
    """The log pmf of any family at y, less ``saturated(y)``, with its derivatives.

    If the family ``needs_sum``, the pmf need not sum to 1, and ``log_constant`` must be subtracted.
    An impossible count has the value -inf, and derivatives of 0.
    """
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
    """The variance over the mean, less 1, of a family that ``is_nbinom``."""
    return family.d * lam if family.code == NBINOM else family.d


@inlined
def next_ratio(k: float, lam: float, odds: float) -> float:
    """f(k + 1) / f(k) for a family that ``is_nbinom``, given its ``nbinom_odds``."""
    return (lam + k * odds) / ((k + 1.0) * (1.0 + odds))


@inner
def nominal_variance(family: Family, lam: float) -> float:
    linear, quadratic = variance_function(family)
    mean = nominal_mean(family, lam)
    return mean * (linear + quadratic * mean)
