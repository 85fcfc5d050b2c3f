"""Sums over a family's counts, and the normalising constants and moments that come from them.

These serve every family, and use a closed form where it has one. The notation is that of
``families``.
"""

import math

from .families import (
    Family,
    is_bounded,
    needs_sum,
    nominal_mean,
    nominal_variance,
    subtract,
    unnormalised,
)
from .intrinsics import count_work, give_up_if
from .jit import inlined, inner
from .records import CountDerivatives
from .special import cell_rule, log, saturated

#: The log of the probability that sums over counts may leave out. exp(-38) is 3e-17, which is lost
#: in rounding when it is added to 1.
NEGLIGIBLE = -38.0
#: Counts below this are summed one by one, since a pmf may curve sharply there. It must not be
#: lower, because ``saturated`` takes only whole counts below 64.
SMOOTH_FROM = 64.0
#: Larger counts are summed in cells, of which this many span a standard deviation. It is also the
#: fewest counts in a cell. It was set by hand: more cells are slower, and fewer are less exact.
_CELLS_PER_STD = 8.0
#: The search for a tail's end starts this many standard deviations from the mean, a little short of
#: where a normal tail becomes negligible. Each step is longer than the last by the second factor.
#: Both were set by hand. Larger ones overshoot the end, which lengthens the sum.
_FIRST_REACH, _STEP_GROWTH = 7.0, 1.4
#: 1.4^125 is above 1e18, the largest count that the search considers.
_MOST_STEPS = 125
#: A sum over any family's span takes a few thousand cells at most, so this only ends a stuck loop.
MOST_CELLS = 1_000_000
#: A pmf may curve sharply near its upper bound, so ``smoothness`` is at most this share of the
#: distance to the bound. It was set by hand, and a smaller one only makes more cells.
_SHARE_OF_ROOM = 0.25
#: A bounded family's log pmf is a difference of large terms. Below this mean, their rounding would
#: show in 1 - f(0), so the positive counts are summed instead. Only its order of magnitude matters.
_TINY_MEAN = 1e-4


@inner
def smoothness(family: Family, k: float, lam: float) -> float:
    """The number of counts near k over which the pmf changes markedly."""
    std = math.sqrt(nominal_variance(family, max(k, lam)))
    return min(std, k, _SHARE_OF_ROOM * (family.trials - k))


@inner
def span(family: Family, lam: float, threshold: float) -> tuple[float, float]:
    """The lowest and highest count between which all but about exp(threshold) of the mass lies.

    On each side of the mean it walks outwards in growing steps. It stops where the pmf, times the
    count plus a standard deviation, is below exp(threshold). That product is a rough measure of the
    mass beyond the count.
    """
    mean = nominal_mean(family, lam)
    std = min(math.sqrt(nominal_variance(family, lam)), mean) + 1.0
    low = high = 0.0
    for side in (-1.0, 1.0):
        step = std
        edge = max((mean + _FIRST_REACH * side * std) // 1.0, 0.0)
        for _ in range(_MOST_STEPS):
            # Counts up to 1e18 still fit a 64-bit integer.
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
    """The cell of consecutive counts from ``first`` that a sum takes in one step.

    Returns its number of nodes, its width, and the two results of ``cell_rule``. Where the pmf is
    smooth, three nodes stand for many counts. Elsewhere a cell is a single count.
    """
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
    """Where node 0, 1 or 2 of a cell from ``cell_at`` lies, and how many counts it stands for."""
    _, width, offset, outer = cell
    weight = outer if node else 1.0 - 2.0 * outer
    return first + 0.5 * (width - 1.0) + (0.0, offset, -offset)[node], width * weight


@inner
def log_sum(
    family: Family, lam: float, least: float, power: float, centre: float
) -> CountDerivatives:
    """The log of the sum of (k - centre)^power f(k) over k >= least, with its derivatives.

    Here f is the pmf of ``unnormalised``. ``power`` is 0 for a probability, 1 for a mean and 2 for
    a variance. The value is -inf if the sum is not positive.

    Notes
    -----
    Take the terms as weights. The gradient of the log sum is then the weighted mean of the
    gradients of log f. Its Hessian is the weighted mean of their Hessians, plus the covariance of
    the gradients.
    """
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
    """The log of the sum of the pmf of ``unnormalised``, which is 0 unless ``needs_sum``."""
    if needs_sum(family):
        return log_sum(family, lam, 0.0, 0.0, 0.0)
    return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0


@inlined
def log_positive(family: Family, lam: float) -> CountDerivatives:
    """The log of the sum of the pmf of ``unnormalised`` over the positive counts."""
    if needs_sum(family) or (is_bounded(family) and lam < _TINY_MEAN):
        return log_sum(family, lam, 1.0, 0.0, 0.0)
    log_zero, e, s, ee, es, ss = unnormalised(family, 0.0, lam)
    # The floor keeps the square of the odds finite.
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
    """What to subtract from ``unnormalised`` so that the count part's pmf sums to 1."""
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
    """The exact mean and variance of the mixture of extra zeros and the count part."""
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
