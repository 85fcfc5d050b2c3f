"""Random counts from the zero-modified families. No draw takes more than about a millisecond."""

import math

from numpy.random import Generator

from .families import (
    GENPOISSON,
    MOST_CELLS,
    NBINOM,
    NEGLIGIBLE,
    POISSON,
    Family,
    cell_at,
    cell_node,
    is_nbinom,
    nbinom_odds,
    needs_sum,
    next_ratio,
    span,
    unnormalised,
)
from .intrinsics import count_work, give_up_if
from .jit import allocating_kernel, inlined, inner
from .links import HUGE
from .mixture import log_divisor
from .special import log1p_ratio, saturated

#: Up to this mean, adding up the pmf is quicker than a gamma and a Poisson draw.
_SMALL_MEAN = 40.0
#: Up to this ratio of variance to mean, the tail of such a pmf ends within MOST_CELLS counts.
_SMALL_ODDS = 1e4
#: Over more counts than this, rejection is quicker than adding up the pmf.
_WIDE = 300.0
#: Above this log probability of zero, redrawing until a positive count takes over twenty tries.
_MOSTLY_ZERO = -0.05
#: Above this dispersion, a branching process with several founders lasts hundreds of generations.
_LONG_LIVED = 20.0
#: Each try of a draw succeeds at least once in fifty, and each generation is a branching
#: process' last at least once in 1,001, so chance never needs this many.
_MOST_TRIES = 100_000


@inner
def _log_height(family: Family, count: float, lam: float) -> float:
    return unnormalised(family, count, lam)[0] + saturated(count)


@allocating_kernel
def _reject(rng: Generator, family: Family, lam: float, low: float, high: float) -> float:
    """Draw from the counts between two, over which the pmf is bell-shaped or all but straight."""
    # Either way, its peak is less than twice its height at the point that is nearest the mean.
    peak = _log_height(family, min(max(lam, low), high), lam)
    for end in (low, high):
        peak = max(peak, _log_height(family, end, lam))
    peak += math.log(2.0)
    tries = 0
    while True:
        tries += 1
        give_up_if(tries > _MOST_TRIES)
        count = low + (rng.random() * (high - low + 1.0)) // 1.0
        if rng.random() < math.exp(_log_height(family, count, lam) - peak):
            count_work(tries)
            return count


@allocating_kernel
def _from_pmf(rng: Generator, family: Family, hurdle: bool, lam: float) -> float:
    """Draw from any family by its pmf alone."""
    low, high = span(family, lam, NEGLIGIBLE)
    if low > 0.0 and high - low > _WIDE:  # Far from zero, every family is bell-shaped.
        return _reject(rng, family, lam, low, high)
    divisor = log_divisor(family, hurdle, lam)[0]
    if divisor < 0.0:
        low, high = span(family, lam, NEGLIGIBLE + divisor)
    first = max(low, 1.0 if hurdle else 0.0)
    left = rng.random()
    cells = 0
    while first < high:  # Beyond that, only rounding is left.
        cells += 1
        give_up_if(cells > MOST_CELLS)
        cell = cell_at(family, first, lam)
        for node in range(cell[0]):
            count, weight = cell_node(first, cell, node)
            left -= weight * math.exp(_log_height(family, count, lam) - divisor)
        last = first + cell[1] - 1.0
        if left < 0.0:
            count_work(cells)
            return first if last == first else _reject(rng, family, lam, first, last)
        first = last + 1.0
    return first


@inlined
def is_small(family: Family, hurdle: bool, lam: float) -> bool:
    """Whether ``small_quantile`` suits this law."""
    if hurdle or not is_nbinom(family):
        return False
    return lam < _SMALL_MEAN and nbinom_odds(family, lam) < _SMALL_ODDS


@inlined
def small_quantile(uniform: float, family: Family, lam: float, w: float) -> float:
    """The quantile of a zero-inflated Poisson or NB law: the quickest draw at small means."""
    odds = nbinom_odds(family, lam)
    count = 0.0
    term = (1.0 - w) * math.exp(-lam * log1p_ratio(odds)[0])
    left = uniform - w - term
    while left >= 0.0 and count < MOST_CELLS:
        term *= next_ratio(count, lam, odds)
        count += 1.0
        left -= term
        if term < 1e-18 * (1.0 - w) and count > lam:  # Only rounding is left.
            break
    return count


@allocating_kernel
def draw(rng: Generator, family: Family, hurdle: bool, lam: float, w: float) -> float:
    """One count from a zero-modified family."""
    if w > 0.0 and rng.random() < w:
        return 0.0
    d = family.d
    long_lived = family.code == GENPOISSON and d > _LONG_LIVED and lam > 1.0 + d
    mostly_zero = hurdle and unnormalised(family, 0.0, lam)[0] > _MOSTLY_ZERO
    if needs_sum(family) or long_lived or mostly_zero:
        return _from_pmf(rng, family, hurdle, lam)
    tries = 0
    while True:
        rate, count, offspring = lam, 0.0, 0.0
        if family.code == GENPOISSON:  # All generations of a Poisson branching process.
            rate, offspring = lam / (1.0 + d), d / (1.0 + d)
        elif family.code != POISSON and d > 1e-100:
            shape = 1.0 / d if family.code == NBINOM else lam / d
            rate = min(rng.standard_gamma(shape) * (lam / shape), HUGE)
        tries += 1
        give_up_if(tries > _MOST_TRIES)
        while rate > 0.0:
            tries += 1
            give_up_if(tries > _MOST_TRIES)
            born = float(rng.poisson(rate))
            count += born
            rate = offspring * born
        if offspring > 0.0:
            count_work(tries)
        if count > 0.0 or not hurdle:
            return count
