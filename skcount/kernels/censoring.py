"""A negative binomial count that is only known to have reached a lower bound.

The count Y has the mean lam and the variance lam + d lam^2.
"""

import math
from typing import NamedTuple

from .families import nbinom
from .intrinsics import STRIDE, count_work, never_inline
from .jit import inner, kernel
from .records import CountDerivatives, Floats
from .special import saturated

#: The Poisson is taken as the negative binomial whose variance exceeds its mean by this share. With
#: a smaller share, the continued fraction would lose more to rounding than it gained.
_LEAST_ODDS = 1e-8
#: The continued fraction ends when a step changes it by less than this share. That is some fifty
#: times the precision of a float, so rounding cannot keep it going.
_SETTLED = 1e-14
#: The fraction needs about as many steps as the square root of the count, which is at most 1e10.
_MOST_STEPS = 1_000_000
#: Stands for a zero that would be divided by, as in Lentz's method. Its reciprocal is still finite.
_TINY = 1e-300
#: The derivative in d is a forward difference, whose step raises the variance by this share. Only
#: the order of magnitude matters: a shorter step shows more rounding, and a longer more curvature.
_DIFFERENCE_STEP = 1e-6


class Tail(NamedTuple):
    """The chance that a count reaches a bound, and its moments given that it does."""

    log_chance: float  # log P(Y >= bound)
    by_e: float  # the derivative of log_chance in e = log(lam)
    mean: float
    variance: float


@inner
def _beta_fraction(a: float, b: float, x: float) -> float:
    """The incomplete beta function I_x(a, b), divided by x^a (1 - x)^b / (a B(a, b)).

    This is the continued fraction of DLMF 8.17.22, evaluated by Lentz's method.
    """
    never_inline()
    value, above, below = 1.0, 1.0, 0.0
    for step in range(1, _MOST_STEPS):
        m = step // 2
        if step % 2:
            term = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1.0))
        else:
            term = m * (b - m) * x / ((a + 2 * m - 1.0) * (a + 2 * m))
        above, below = 1.0 + term / above, 1.0 + term * below
        above = above if above else _TINY
        below = 1.0 / (below if below else _TINY)
        value *= above * below
        if step % 2 and not abs(above * below - 1.0) > _SETTLED:
            break
    return 1.0 / value


@inner
def nbinom_tail(bound: float, lam: float, d: float) -> Tail:
    """The upper tail from a bound of at least 1.

    P(Y >= bound) is I_x(bound, 1 / d), at x = d lam / (1 + d lam). Its derivative in log(lam) is
    the bound times the pmf there. The moments follow from the ratio of the pmf's successive terms.
    """
    never_inline()
    odds = max(d * lam, _LEAST_ODDS)
    size, chance = lam / odds, odds / (1.0 + odds)
    log_pmf = nbinom(bound, lam, odds / lam)[0] + saturated(bound)
    if chance < (bound + 1.0) / (bound + size + 2.0):  # Each fraction is quick on one side.
        log_chance = log_pmf + math.log(_beta_fraction(bound, size, chance))
    else:
        fraction = _beta_fraction(size, bound, 1.0 / (1.0 + odds))
        log_chance = math.log(max(1.0 - math.exp(log_pmf) * fraction * bound / size, _TINY))
    by_e = bound * math.exp(log_pmf - log_chance)
    lift = (1.0 + odds) * by_e
    variance = (1.0 + odds) * (lam + lift) + lift * (bound - 1.0 - lam - lift)
    return Tail(log_chance, by_e, max(lam + lift, bound), max(variance, 0.0))


@inner
def censored_nbinom(bound: float, lam: float, d: float) -> CountDerivatives:
    """log P(Y >= bound) less ``saturated(bound)``, in the form that ``nbinom`` returns.

    The derivatives in log(lam) are exact, and that in d is a forward difference. The second
    derivative in d is taken as minus the square of the first, and the mixed one as 0.
    """
    never_inline()
    log_chance, by_e, _, _ = nbinom_tail(bound, lam, d)
    step = _DIFFERENCE_STEP * (d + 1.0 / lam)
    by_d = (nbinom_tail(bound, lam, d + step).log_chance - log_chance) / step
    curvature = min(by_e * ((bound - lam) / (1.0 + d * lam) - by_e), 0.0)
    return log_chance - saturated(bound), by_e, by_d, curvature, 0.0, -by_d * by_d


@kernel
def fill_tail_moments(bounds: Floats, lam: Floats, d: Floats, out: Floats) -> None:
    """Write each count's mean and variance, given its lower bound, into ``out`` as (2, n)."""
    for t in range(bounds.size):
        if t % STRIDE == 0:
            count_work(STRIDE)
        _, _, out[0, t], out[1, t] = nbinom_tail(bounds[t], lam[t], d[t])
