"""A negative binomial count that is only known to have reached a lower bound."""

import math
from typing import NamedTuple

from .families import nbinom
from .intrinsics import STRIDE, count_work, never_inline
from .jit import inner, kernel
from .records import CountDerivatives, Floats
from .special import saturated

#: The Poisson is taken as the negative binomial whose variance is larger by this share. With less,
#: the continued fraction would lose more to rounding than that changes.
_LEAST_ODDS = 1e-8
#: The fraction ends when a step changes it by less than this share.
_SETTLED = 1e-14
#: It needs about as many steps as the root of the count, so this is enough for any count allowed.
_MOST_STEPS = 1_000_000
#: Stands for a zero that would be divided by, as in Lentz's method.
_TINY = 1e-300
#: The step in the variance, as a share of it, from which the slope in the dispersion is taken.
_DIFFERENCE_STEP = 1e-6


class Tail(NamedTuple):
    """A count, given that it is at least the bound."""

    log_chance: float
    by_e: float  # of that, in the log intensity
    mean: float
    variance: float


@inner
def _beta_fraction(a: float, b: float, x: float) -> float:
    """The incomplete beta function I_x(a, b), over x^a (1 - x)^b / (a B(a, b)). DLMF 8.17.22."""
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
    """For a bound of at least 1. The moments follow from the pmf's ratio of successive terms."""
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
    """As ``nbinom``, for a lower bound. The squared slope stands for the curvature in d."""
    never_inline()
    log_chance, by_e, _, _ = nbinom_tail(bound, lam, d)
    step = _DIFFERENCE_STEP * (d + 1.0 / lam)
    by_d = (nbinom_tail(bound, lam, d + step).log_chance - log_chance) / step
    curvature = min(by_e * ((bound - lam) / (1.0 + d * lam) - by_e), 0.0)
    return log_chance - saturated(bound), by_e, by_d, curvature, 0.0, -by_d * by_d


@kernel
def fill_tail_moments(bounds: Floats, lam: Floats, d: Floats, out: Floats) -> None:
    """Each count's mean and variance given its lower bound, as (2, rows)."""
    for t in range(bounds.size):
        if t % STRIDE == 0:
            count_work(STRIDE)
        _, _, out[0, t], out[1, t] = nbinom_tail(bounds[t], lam[t], d[t])
