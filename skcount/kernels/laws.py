"""Probabilities, moments and pmf tables of mixtures of zero-modified families."""

import math

import numpy as np

from .families import (
    MOST_CELLS,
    NEGLIGIBLE,
    SMOOTH_FROM,
    nbinom_odds,
    next_ratio,
    nominal_variance,
    smoothness,
    span,
    unnormalised,
)
from .intrinsics import OPERATIONS_PER_UNIT, count_work, give_up_if
from .jit import allocating_kernel, inlined, inner, kernel
from .mixture import inflated_zero, labelled, log_divisor, mean_and_variance
from .records import NBINOM1, Components, Floats, Ints
from .special import saturated
from .thinning import log_binomial, log_survivors, shifted_sums
from .vectors import add_scaled

#: A cell of a wide table spans this part of a standard deviation: see ``engine.tables.CellTable``.
_CELLS_PER_SPREAD = 48.0
#: A cell needs a count for each of its three nodes.
_NARROWEST_CELL = 3.0
#: Below this mean, the probability of zero is a float, and a pmf can be added up from there.
_LARGEST_SMALL = 600.0
#: Such a sum stops after this many counts, and leaves a level this near to its cdf to the tables.
_MOST_SUMMED, _NEAR_TIE = 30_000.0, 1e-9


@kernel
def condense(family: int, d: float, lams: Floats, sizes: Ints, lam: Floats, weight: Floats) -> int:
    """Merge each row of sorted intensities into groups, and return the number of groups.

    A group keeps its mean, and spans at most a twelfth of the family's standard deviation, which
    lowers the variance of the mixture by under 0.06%.
    """
    groups = 0
    paths = lams.shape[1]
    for row in range(lams.shape[0]):
        begin, before = 0, groups
        while begin < paths:
            first = lams[row, begin]
            reach = min(math.sqrt(nominal_variance(family, first, d)), first + 0.01) / 12.0
            end = begin + 1
            excess = 0.0
            while end < paths and lams[row, end] - first <= reach:
                excess += lams[row, end] - first
                end += 1
            lam[groups] = first + excess / (end - begin)
            weight[groups] = (end - begin) / paths
            groups = groups + 1
            begin = end
        sizes[row] = groups - before
        count_work(paths)
    return groups


@inlined
def _add_logs(a: float, b: float) -> float:
    high = max(a, b)
    low = min(a, b)
    return high + math.log1p(math.exp(low - high)) if low > -math.inf else high


@inlined
def _log_count(law: Components, c: int, k: float, divisor: float) -> float:
    return unnormalised(law.family[c], k, law.lam[c], law.d[c])[0] + saturated(k) - divisor


@kernel
def log_pmf(law: Components, counts: Floats, out: Floats) -> None:
    """Each row's log probability of its count, for a law with no survivors."""
    for row in range(out.size):
        k = counts[row]
        out[row] = -math.inf
        if k < 0.0:
            continue
        count_work(law.offsets[row + 1] - law.offsets[row])
        for c in range(law.offsets[row], law.offsets[row + 1]):
            divisor = log_divisor(law.family[c], law.hurdle[c], law.lam[c], law.d[c])[0]
            count = (_log_count(law, c, k, divisor), 0.0, 0.0, 0.0, 0.0, 0.0)
            if k == 0.0 and not law.hurdle[c]:
                value = inflated_zero(count, law.w[c])[0]
            else:
                value = labelled(count, law.w[c], 0.0 if k > 0.0 else 1.0)[0]
            out[row] = _add_logs(out[row], math.log(law.weight[c]) + value)


@allocating_kernel
def log_pmf_thinned(law: Components, counts: Floats, out: Floats) -> None:
    """Each row's log probability of its count, for any law."""
    sums = np.empty((7, 1))
    for row in range(out.size):
        out[row] = -math.inf
        if counts[row] < 0.0:
            continue
        for c in range(law.offsets[row], law.offsets[row + 1]):
            k = int(counts[row])
            w = law.w[c]
            if w == 1.0 and law.thinning[c, 0] == 1.0:  # A point mass.
                value = 0.0 if k == law.past[c, 0] else -math.inf
            else:
                alive = log_survivors(law.past[c], law.thinning[c], k)
                value = shifted_sums(
                    law.family[c], law.hurdle[c], law.lam[c], w, law.d[c], k, alive, sums
                )
                chance = w * sums[6, 0] + (1.0 - w) * sums[0, 0]
                value += math.log(chance) if chance > 0.0 else -math.inf
            out[row] = _add_logs(out[row], math.log(law.weight[c]) + value)


@kernel
def moments(law: Components, means: Floats, variances: Floats) -> None:
    for row in range(means.size):
        mass = centre = spread = 0.0
        for c in range(law.offsets[row], law.offsets[row + 1]):
            mean, variance = mean_and_variance(
                law.family[c], law.hurdle[c], law.lam[c], law.w[c], law.d[c]
            )
            for i in range(law.past.shape[1]):
                mean += law.past[c, i] * law.thinning[c, i]
                variance += law.past[c, i] * law.thinning[c, i] * (1.0 - law.thinning[c, i])
            gap = mean - centre
            share = law.weight[c] / (mass + law.weight[c])
            spread += law.weight[c] * variance + gap * gap * mass * share
            mass, centre = mass + law.weight[c], centre + gap * share
        means[row] = centre
        variances[row] = spread / mass


@inner
def _binomial_span(units: float, chance: float) -> tuple[int, int]:
    mean = units * chance
    # Nine standard deviations, and a margin for skewed tails, leave out a NEGLIGIBLE part.
    reach = 9.0 * math.sqrt(mean * (1.0 - chance)) + 25.0 if 0.0 < chance < 1.0 else 0.0
    return int(max(mean - reach, 0.0)), int(min(mean + reach, units))


@kernel
def spans(law: Components, parts: Floats, rows: Floats) -> None:
    """Find the positive counts that carry mass.

    ``parts`` takes each count part's lowest and highest count and its log divisor, and ``rows``
    each row's lowest and highest count.
    """
    for row in range(rows.shape[0]):
        rows[row, 0], rows[row, 1] = math.inf, 1.0
        for c in range(law.offsets[row], law.offsets[row + 1]):
            family = law.family[c]
            lam = law.lam[c]
            d = law.d[c]
            divisor = log_divisor(family, law.hurdle[c], lam, d)[0]
            count_work(10)  # about the log pmfs that `span` takes
            threshold = min(NEGLIGIBLE - math.log(law.weight[c]), -20.0) + min(divisor, 0.0)
            low, high = span(family, lam, d, threshold) if law.w[c] < 1.0 else (0.0, 0.0)
            least = 1.0 if law.hurdle[c] else 0.0
            parts[c, 0] = max(low, least)
            parts[c, 1] = high
            parts[c, 2] = divisor
            for i in range(law.past.shape[1]):
                if law.past[c, i] * law.thinning[c, i] > 0.0 and law.w[c] > 0.0:
                    low = 0.0
            for i in range(law.past.shape[1]):
                fewest, most = _binomial_span(law.past[c, i], law.thinning[c, i])
                low, high = low + fewest, high + most
            rows[row, 0], rows[row, 1] = min(rows[row, 0], max(low, 1.0)), max(rows[row, 1], high)


@inner
def _add_count_part(
    law: Components, c: int, parts: Floats, scale: float, low: float, out: Floats
) -> None:
    """Add ``scale`` times the count part's pmf to ``out``, which starts at the count ``low``."""
    family = law.family[c]
    lam = law.lam[c]
    first = max(parts[c, 0], low)
    out = out[int(first - low) : max(int(parts[c, 1] - low) + 1, 0)]
    count_work(out.size)
    if family <= NBINOM1:
        odds = nbinom_odds(family, lam, law.d[c])
        term = scale * math.exp(_log_count(law, c, first, parts[c, 2]))
        for i in range(out.size):
            out[i] += term
            term *= next_ratio(first + i, lam, odds)
    else:
        for i in range(out.size):
            out[i] += scale * math.exp(_log_count(law, c, first + i, parts[c, 2]))


@kernel
def tabulate(law: Components, parts: Floats, rows: Ints, lows: Floats, out: Floats) -> None:
    """Add the pmf of each given row, from its low count on, for a law with no survivors."""
    for r in range(rows.size):
        for c in range(law.offsets[rows[r]], law.offsets[rows[r] + 1]):
            _add_count_part(law, c, parts, law.weight[c] * (1.0 - law.w[c]), lows[r], out[r])


@allocating_kernel
def tabulate_thinned(law: Components, parts: Floats, rows: Ints, lows: Floats, out: Floats) -> None:
    """As ``tabulate``, for any law."""
    for r in range(rows.size):
        for c in range(law.offsets[rows[r]], law.offsets[rows[r] + 1]):
            # The zero part and the count part may lie far apart, so each is convolved alone.
            for zero_part in (True, False):
                share = law.weight[c] * (law.w[c] if zero_part else 1.0 - law.w[c])
                if share == 0.0:
                    continue
                if zero_part:
                    first = 0
                    pmf = np.zeros(1)
                    pmf[0] = share
                else:
                    first = int(parts[c, 0])
                    pmf = np.zeros(max(int(parts[c, 1]) - first + 1, 1))
                    _add_count_part(law, c, parts, share, float(first), pmf)
                for i in range(law.past.shape[1]):
                    units = law.past[c, i]
                    chance = law.thinning[c, i]
                    fewest, most = _binomial_span(units, chance)
                    wider = np.zeros(pmf.size + most - fewest)
                    for k in range(fewest, most + 1):
                        term = math.exp(log_binomial(float(k), units, chance))
                        add_scaled(wider[k - fewest : k - fewest + pmf.size], term, pmf)
                        count_work(1 + pmf.size // OPERATIONS_PER_UNIT)
                    pmf = wider
                    first = first + fewest
                shift = first - int(lows[r])
                for k in range(max(-shift, 0), min(pmf.size, out.shape[1] - shift)):
                    out[r, shift + k] += pmf[k]


@kernel
def cell_edges(law: Components, row: int, parts: Floats, edges: Floats) -> int:
    """Cut a wide row's counts into cells over which its pmf is near to a parabola.

    Returns the number of edges, which may exceed the room in ``edges``.
    """
    begin, end = law.offsets[row], law.offsets[row + 1]
    edge, count = 1.0, 0
    while True:
        give_up_if(count > MOST_CELLS * (end - begin))
        count_work(end - begin)
        if count < edges.size:
            edges[count] = edge
        count += 1
        width = math.inf
        for c in range(begin, end):
            if parts[c, 0] > edge:
                width = min(width, parts[c, 0] - edge)
            elif parts[c, 1] >= edge:
                own = smoothness(law.family[c], edge, law.lam[c], law.d[c]) // _CELLS_PER_SPREAD
                width = min(width, own)
        if width == math.inf:
            return count
        edge += width if width >= _NARROWEST_CELL and edge >= SMOOTH_FROM else 1.0


@kernel
def pmf_at(law: Components, row: int, parts: Floats, nodes: Floats, out: Floats) -> None:
    """Add one row's pmf at positive ``nodes``, which need not be whole."""
    for c in range(law.offsets[row], law.offsets[row + 1]):
        share = law.weight[c] * (1.0 - law.w[c])
        count_work(nodes.size)
        for i in range(nodes.size):
            if parts[c, 0] <= nodes[i] <= parts[c, 1]:
                out[i] += share * math.exp(_log_count(law, c, nodes[i], parts[c, 2]))


@allocating_kernel
def summed_quantiles(law: Components, levels: Floats, out: Floats) -> None:
    """Each row's quantile, by adding up its pmf from below; NaN where a table must tell.

    That is so for other families, for very wide laws, and for a level that all but equals the cdf.
    """
    most = 0
    for row in range(out.size):
        most = max(most, law.offsets[row + 1] - law.offsets[row])
    buffers = np.empty((3, most))
    terms, odds, firsts = buffers[0], buffers[1], buffers[2]
    for row in range(out.size):
        begin, end = law.offsets[row], law.offsets[row + 1]
        lams = law.lam[begin:end]
        out[row] = math.nan
        cdf, count, last_first, suits = 0.0, math.inf, 0.0, True
        for c in range(begin, end):
            family, lam, d = law.family[c], law.lam[c], law.d[c]
            suits = family <= NBINOM1 and not law.hurdle[c]
            if not suits:
                break
            first = 0.0 if lam < _LARGEST_SMALL else span(family, lam, d, NEGLIGIBLE)[0]
            share = law.weight[c] * (1.0 - law.w[c])
            terms[c - begin] = share * math.exp(_log_count(law, c, first, 0.0))
            odds[c - begin], firsts[c - begin] = nbinom_odds(family, lam, d), first
            cdf += law.weight[c] * law.w[c]
            count, last_first = min(count, first), max(last_first, first)
        if not suits or last_first - count > _MOST_SUMMED:
            continue
        if cdf > levels[row] - _NEAR_TIE:  # The extra zeros may be enough.
            count = 0.0
        start = count
        while count - start < _MOST_SUMMED:
            for i in range(lams.size):
                has_begun = firsts[i] <= count
                cdf += terms[i] if has_begun else 0.0
                terms[i] *= next_ratio(count, lams[i], odds[i]) if has_begun else 1.0
            if cdf >= levels[row] - _NEAR_TIE:
                break
            count += 1.0
        if cdf > levels[row] + _NEAR_TIE:
            out[row] = count
        count_work(lams.size * (1 + int(count - start) // 10))
