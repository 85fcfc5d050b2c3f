"""Probabilities, moments, pmf tables and quantiles of mixtures of zero-modified families.

``dist`` is a ``records.Components``, which holds a mixture for each row, and c is the index of one
component. A component is binomial *survivors*, if it has any, plus *arrivals*. The arrivals are an
extra zero with probability w, and else come from the *count part*, as in ``families.py``.

``parts`` has the shape (components, 3), and ``spans`` fills it in. It holds each count part's
lowest and highest count that matter, and its ``log_divisor``. Tables cover the positive counts
only, since their callers keep the probability of zero apart.
"""

import math

import numpy as np

from . import extra_zeros, families, family_sums
from .families import Family
from .intrinsics import OPERATIONS_PER_UNIT, count_work, give_up_if, never_inline
from .jit import allocating_kernel, inlined, inner, kernel, reduction
from .records import Components, Floats, Ints
from .special import saturated
from .thinning import binomial_span, log_binomial, shifted_sums
from .vectors import add_scaled

#: This many cells of a wide table span a standard deviation. That keeps the cdf of a ``CellTable``
#: within about 1e-9.
_CELLS_PER_STD = 48.0
#: A cell needs a count for each of its three nodes.
_NARROWEST_CELL = 3.0
#: A table leaves out a negligible part of each lag's survivors, as it does of a family.
_DEPTH = -family_sums.NEGLIGIBLE
#: Cells come in runs of this many of the same width, which is about two standard deviations.
#: Shorter runs choose a width more often, and longer ones follow a change in the pmf's scale less
#: closely.
RUN = 96


#: Up to this mean, a pmf can be added up from zero. The probability of zero is at least exp(-600),
#: and floats underflow near exp(-708).
_LARGEST_SMALL = 600.0
#: A sum over more counts than this takes longer than a table of cells. A rough value will do.
_MOST_SUMMED = 100_000.0
#: A quantile whose level is this near to a value of the cdf is left to the tables, so that the two
#: methods cannot disagree. The tables are accurate to a tenth of it.
_NEAR_TIE = 1e-8
#: Quantiles sum the counts in blocks of this many. Each block starts from exact terms, for the
#: components that matter in it. Shorter blocks need more exact terms. Longer ones could start so
#: far below a component's span that its pmf underflows.
_BLOCK = 256
#: A component is dropped once less than about this is left of it, which is lost in the rounding of
#: a cdf near 1.
_SPENT = 1e-17
#: A hurdle's count part is summed with its zero, which is then subtracted. Up to this probability
#: of zero, that loses at most two digits.
_LIKELIEST_ZERO = 0.99

# The rows of the work array of ``summed_quantiles``. The first two have a column for each component
# of a row, and the others for each one that is active in the current block.
#
# - _FIRST: the first count that matters, or inf once the component is spent.
# - _SHARE: the factor of its family's pmf f in the mixture.
# - _TERM: that share times f(k), at the current count k.
# - _BASE, _GROWTH: f(k + 1) / f(k) is (base + k growth) / (k + 1).
_FIRST, _SHARE, _TERM, _BASE, _GROWTH = range(5)


@kernel
def condense(family: Family, lams: Floats, sizes: Ints, lam: Floats, weight: Floats) -> int:
    """Merge the similar intensities of simulated paths, so that a mixture has fewer components.

    Parameters
    ----------
    lams : array of shape (rows, paths)
        The intensities, sorted within each row.
    sizes : array of shape (rows,)
        Takes the number of groups in each row.
    lam, weight : arrays of shape (rows * paths,)
        Take each group's mean intensity and its share of the paths, row after row.

    Returns
    -------
    int
        The number of groups in all rows.

    Notes
    -----
    A group spans at most a twelfth of the family's standard deviation. For intensities that are
    spread evenly over it, that lowers the variance of the mixture by under 0.06%. A group also
    spans at most a twelfth of its lowest intensity plus 0.01, so that small intensities are not
    merged with far larger ones, unless all are close to 0.
    """
    groups = 0
    paths = lams.shape[1]
    for row in range(lams.shape[0]):
        begin, before = 0, groups
        while begin < paths:
            first = lams[row, begin]
            reach = min(math.sqrt(families.nominal_variance(family, first)), first + 0.01) / 12.0
            end = begin + 1
            total_offset = 0.0
            while end < paths and lams[row, end] - first <= reach:
                total_offset += lams[row, end] - first
                end += 1
            lam[groups] = first + total_offset / (end - begin)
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
def _log_count(dist: Components, c: int, k: float, divisor: float) -> float:
    """The log pmf of a component's count part at k, given its ``log_divisor``."""
    return (
        families.unnormalised(families.family_of(dist, c), k, dist.lam[c])[0]
        + saturated(k)
        - divisor
    )


@inlined
def _is_point_mass(dist: Components, c: int) -> bool:
    """Whether a component is certain to equal ``past[c, 0]``: all survive, and none arrive."""
    return dist.past.shape[1] > 0 and dist.w[c] == 1.0 and dist.thinning[c, 0] == 1.0


@kernel
def log_pmf(dist: Components, counts: Floats, out: Floats) -> None:
    """Write each row's log probability of its count into ``out``; -inf for a negative count.

    No component may have survivors, unless it is a point mass.
    """
    for row in range(out.size):
        k = counts[row]
        out[row] = -math.inf
        if k < 0.0:
            continue
        count_work(dist.offsets[row + 1] - dist.offsets[row])
        for c in range(dist.offsets[row], dist.offsets[row + 1]):
            if _is_point_mass(dist, c):
                if k == dist.past[c, 0]:
                    out[row] = _add_logs(out[row], math.log(dist.weight[c]))
                continue
            divisor = family_sums.log_divisor(
                families.family_of(dist, c), dist.hurdle[c], dist.lam[c]
            )[0]
            count = (_log_count(dist, c, k, divisor), 0.0, 0.0, 0.0, 0.0, 0.0)
            if k == 0.0 and not dist.hurdle[c]:
                value = extra_zeros.inflated(count, dist.w[c], True)[0]
            else:
                value = extra_zeros.labelled(count, dist.w[c], 0.0 if k > 0.0 else 1.0)[0]
            out[row] = _add_logs(out[row], math.log(dist.weight[c]) + value)


@allocating_kernel
def log_pmf_thinned(dist: Components, counts: Floats, out: Floats) -> None:
    """As ``log_pmf``, for components that may have survivors."""
    sums = np.empty((7, 1))
    for row in range(out.size):
        out[row] = -math.inf
        if counts[row] < 0.0:
            continue
        for c in range(dist.offsets[row], dist.offsets[row + 1]):
            k = int(counts[row])
            w = dist.w[c]
            if _is_point_mass(dist, c):
                value = 0.0 if k == dist.past[c, 0] else -math.inf
            else:
                family, past, thinning = families.family_of(dist, c), dist.past[c], dist.thinning[c]
                value = shifted_sums(
                    family, dist.hurdle[c], dist.lam[c], w, k, past, thinning, sums
                )
                chance = w * sums[6, 0] + (1.0 - w) * sums[0, 0]
                value += math.log(chance) if chance > 0.0 else -math.inf
            out[row] = _add_logs(out[row], math.log(dist.weight[c]) + value)


@kernel
def fill_moments(dist: Components, means: Floats, variances: Floats) -> None:
    """Write each row's mean and variance.

    The components are merged one at a time, by the weighted form of Welford's update, so that a
    small variance is not lost beside a large mean.
    """
    for row in range(means.size):
        mass = centre = sum_of_squares = 0.0
        for c in range(dist.offsets[row], dist.offsets[row + 1]):
            mean, variance = family_sums.mean_and_variance(
                families.family_of(dist, c), dist.hurdle[c], dist.lam[c], dist.w[c]
            )
            for i in range(dist.past.shape[1]):
                mean += dist.past[c, i] * dist.thinning[c, i]
                variance += dist.past[c, i] * dist.thinning[c, i] * (1.0 - dist.thinning[c, i])
            gap = mean - centre
            share = dist.weight[c] / (mass + dist.weight[c])
            sum_of_squares += dist.weight[c] * variance + gap * gap * mass * share
            mass, centre = mass + dist.weight[c], centre + gap * share
        means[row] = centre
        variances[row] = sum_of_squares / mass


@kernel
def spans(dist: Components, parts: Floats, rows: Floats) -> None:
    """Find the counts that carry mass, for each component and each row.

    ``parts`` is filled in as the module's docstring says. ``rows`` has the shape (rows, 2), and
    takes each row's lowest and highest positive count, survivors included.
    """
    for row in range(rows.shape[0]):
        rows[row, 0], rows[row, 1] = math.inf, 1.0
        for c in range(dist.offsets[row], dist.offsets[row + 1]):
            family, lam = families.family_of(dist, c), dist.lam[c]
            divisor = family_sums.log_divisor(family, dist.hurdle[c], lam)[0]
            count_work(10)  # about the log pmfs that `span` takes
            # A component of small weight may leave out more of its own mass, but never more than
            # exp(-20). A small divisor magnifies the tails, so it lowers the threshold.
            threshold = min(family_sums.NEGLIGIBLE - math.log(dist.weight[c]), -20.0) + min(
                divisor, 0.0
            )
            low, high = family_sums.span(family, lam, threshold) if dist.w[c] < 1.0 else (0.0, 0.0)
            least = 1.0 if dist.hurdle[c] else 0.0
            parts[c, 0] = max(low, least)
            parts[c, 1] = high
            parts[c, 2] = divisor
            for i in range(dist.past.shape[1]):
                if dist.past[c, i] * dist.thinning[c, i] > 0.0 and dist.w[c] > 0.0:
                    low = 0.0
            for i in range(dist.past.shape[1]):
                fewest, most = binomial_span(dist.past[c, i], dist.thinning[c, i], _DEPTH)
                low, high = low + fewest, high + most
            rows[row, 0], rows[row, 1] = min(rows[row, 0], max(low, 1.0)), max(rows[row, 1], high)


@inner
def _add_count_part(
    dist: Components, c: int, parts: Floats, scale: float, low: float, out: Floats
) -> None:
    """Add ``scale`` times the count part's pmf to ``out``, which starts at the count ``low``."""
    family = families.family_of(dist, c)
    lam = dist.lam[c]
    first = max(parts[c, 0], low)
    out = out[int(first - low) : max(int(parts[c, 1] - low) + 1, 0)]
    count_work(out.size)
    if families.is_nbinom(family):
        odds = families.nbinom_odds(family, lam)
        term = scale * math.exp(_log_count(dist, c, first, parts[c, 2]))
        for i in range(out.size):
            out[i] += term
            term *= families.next_ratio(first + i, lam, odds)
    else:
        for i in range(out.size):
            out[i] += scale * math.exp(_log_count(dist, c, first + i, parts[c, 2]))


@kernel
def tabulate(dist: Components, parts: Floats, rows: Ints, lows: Floats, out: Floats) -> None:
    """Add the pmfs of some rows to ``out``, for components without survivors, or point masses.

    ``out`` has the shape (len(rows), counts). ``out[r, i]`` gains the probability that the row
    ``rows[r]`` has the count ``lows[r] + i``. Each of ``lows`` is at least 1.
    """
    for r in range(rows.size):
        for c in range(dist.offsets[rows[r]], dist.offsets[rows[r] + 1]):
            if not _is_point_mass(dist, c):
                _add_count_part(dist, c, parts, dist.weight[c] * (1.0 - dist.w[c]), lows[r], out[r])
            elif 0.0 <= dist.past[c, 0] - lows[r] < out.shape[1]:
                out[r, int(dist.past[c, 0] - lows[r])] += dist.weight[c]


@inner
def _survivors_span(dist: Components, c: int) -> tuple[int, int]:
    fewest = most = 0
    for i in range(dist.past.shape[1]):
        low, high = binomial_span(dist.past[c, i], dist.thinning[c, i], _DEPTH)
        fewest, most = fewest + low, most + high
    return fewest, most


@allocating_kernel
def _survivors_pmf(dist: Components, c: int) -> Floats:
    """The pmf of a component's survivors over its ``_survivors_span``, times its weight."""
    pmf = np.zeros(1)
    pmf[0] = dist.weight[c]
    for i in range(dist.past.shape[1]):
        units, chance = dist.past[c, i], dist.thinning[c, i]
        fewest, most = binomial_span(units, chance, _DEPTH)
        wider = np.zeros(pmf.size + most - fewest)
        for k in range(fewest, most + 1):
            term = math.exp(log_binomial(float(k), units, chance))
            add_scaled(wider[k - fewest : k - fewest + pmf.size], term, pmf)
            count_work(1 + pmf.size // OPERATIONS_PER_UNIT)
        pmf = wider
    return pmf


@inner
def _same_arrivals(dist: Components, a: int, b: int) -> bool:
    """Whether two components differ in their survivors alone."""
    same_kind = dist.family[a] == dist.family[b] and dist.hurdle[a] == dist.hurdle[b]
    return (
        same_kind
        and dist.lam[a] == dist.lam[b]
        and dist.w[a] == dist.w[b]
        and dist.d[a] == dist.d[b]
    )


@inner
def _add_shifted(out: Floats, shift: int, factor: float, values: Floats) -> None:
    """Add those of ``factor * values`` that fall inside ``out``, when they start at ``shift``."""
    first, end = max(-shift, 0), min(values.size, out.size - shift)
    if first < end and factor > 0.0:
        add_scaled(out[shift + first : shift + end], factor, values[first:end])
        count_work(1 + (end - first) // OPERATIONS_PER_UNIT)


@allocating_kernel
def tabulate_thinned(
    dist: Components, parts: Floats, rows: Ints, lows: Floats, out: Floats
) -> None:
    """As ``tabulate``, for components that may have survivors.

    Consecutive components with the same arrivals have their survivors' pmfs added up first, so that
    they need only one convolution.
    """
    for r in range(rows.size):
        begin, last = dist.offsets[rows[r]], dist.offsets[rows[r] + 1]
        while begin < last:
            fewest, most = _survivors_span(dist, begin)
            end, heaviest = begin + 1, begin
            while end < last and _same_arrivals(dist, begin, end):
                low, high = _survivors_span(dist, end)
                fewest, most = min(fewest, low), max(most, high)
                if dist.weight[end] > dist.weight[heaviest]:  # A span grows with its weight.
                    heaviest = end
                end += 1
            survivors = np.zeros(most - fewest + 1)
            for c in range(begin, end):
                shift = _survivors_span(dist, c)[0] - fewest
                _add_shifted(survivors, shift, 1.0, _survivors_pmf(dist, c))

            shift, w, first = fewest - int(lows[r]), dist.w[begin], parts[heaviest, 0]
            _add_shifted(out[r], shift, w, survivors)
            if w < 1.0:
                arrivals = np.zeros(max(int(parts[heaviest, 1] - first) + 1, 1))
                _add_count_part(dist, heaviest, parts, 1.0 - w, first, arrivals)
                for k in range(survivors.size):
                    _add_shifted(out[r], shift + int(first) + k, survivors[k], arrivals)
            begin = end


@kernel
def cell_runs(dist: Components, row: int, parts: Floats, runs: Floats) -> int:
    """Cut a wide row's positive counts into cells over which its pmf is nearly a parabola.

    ``runs`` has three columns, and a row for each run of ``RUN`` cells. They take the run's first
    count, the width of its cells, and the number of counts over which the pmf changes markedly
    there. Returns the number of runs. If ``runs`` has fewer rows than that, the rest are not
    written, and the caller must try again with more.
    """
    begin, end = dist.offsets[row], dist.offsets[row + 1]
    edge, count = 1.0, 0
    while True:
        give_up_if(count > family_sums.MOST_CELLS * (end - begin))
        count_work(end - begin)
        scale = math.inf
        for c in range(begin, end):
            if parts[c, 1] >= edge:
                component_scale = family_sums.smoothness(
                    families.family_of(dist, c), max(edge, parts[c, 0]), dist.lam[c]
                )
                # A run may also pass over the counts that lie before a component.
                scale = min(
                    scale, max(component_scale, (parts[c, 0] - edge) * _CELLS_PER_STD / RUN)
                )
        if scale == math.inf:
            return count
        width = scale // _CELLS_PER_STD
        if width < _NARROWEST_CELL:
            width = 1.0
        if count < runs.shape[0]:
            runs[count, 0], runs[count, 1], runs[count, 2] = edge, width, scale
        count += 1
        edge += RUN * width


@kernel
def pmf_at(dist: Components, row: int, parts: Floats, nodes: Floats, out: Floats) -> None:
    """Add one row's pmf at positive ``nodes``, which need not be whole."""
    for c in range(dist.offsets[row], dist.offsets[row + 1]):
        share = dist.weight[c] * (1.0 - dist.w[c])
        count_work(nodes.size)
        for i in range(nodes.size):
            if parts[c, 0] <= nodes[i] <= parts[c, 1]:
                out[i] += share * math.exp(_log_count(dist, c, nodes[i], parts[c, 2]))


@inner
def _pmf(dist: Components, c: int, count: float) -> float:
    return math.exp(
        families.unnormalised(families.family_of(dist, c), count, dist.lam[c])[0] + saturated(count)
    )


@inner
def _prepare(dist: Components, begin: int, end: int, work: Floats) -> float:
    """Fill in _FIRST and _SHARE for the components from ``begin`` up to ``end``.

    Returns what must be added to the families' pmfs at zero: the extra zeros, less the zeros that
    hurdles remove. It is NaN if the row cannot be summed.
    """
    never_inline()
    zeros = 0.0
    for c in range(begin, end):
        family, lam = families.family_of(dist, c), dist.lam[c]
        truncated = _pmf(dist, c, 0.0) if dist.hurdle[c] else 0.0
        if not families.is_nbinom(family) or truncated > _LIKELIEST_ZERO:
            return math.nan
        share = dist.weight[c] * (1.0 - dist.w[c]) / (1.0 - truncated)
        zeros += dist.weight[c] * dist.w[c] - share * truncated
        work[_SHARE, c - begin] = share
        work[_FIRST, c - begin] = 0.0
        if lam > _LARGEST_SMALL and _pmf(dist, c, 0.0) < _SPENT:
            work[_FIRST, c - begin] = family_sums.span(family, lam, family_sums.NEGLIGIBLE)[0]
    return zeros


@inner
def _activate(dist: Components, begin: int, end: int, count: float, work: Floats) -> int:
    """Fill in _TERM, _BASE and _GROWTH for the components active in the block from ``count``.

    Returns their number. Components that are spent are marked so in _FIRST.
    """
    never_inline()
    n = 0
    for c in range(begin, end):
        if work[_FIRST, c - begin] >= count + _BLOCK:
            continue
        lam = dist.lam[c]
        odds = families.nbinom_odds(families.family_of(dist, c), lam)
        term = work[_SHARE, c - begin] * _pmf(dist, c, count)
        if count > lam and term * (1.0 + odds + lam) < _SPENT:
            work[_FIRST, c - begin] = math.inf
            continue
        # `next_ratio`, with its divisions taken out of the loop over components.
        work[_TERM, n] = term
        work[_BASE, n] = lam / (1.0 + odds)
        work[_GROWTH, n] = odds / (1.0 + odds)
        n += 1
    return n


@reduction
def _next_count(terms: Floats, bases: Floats, growths: Floats, count: float) -> float:
    """Return the sum of the terms at ``count``, and move them on to the next count in place."""
    total, factor = 0.0, 1.0 / (count + 1.0)
    for i in range(terms.size):
        total += terms[i]
        terms[i] *= (bases[i] + count * growths[i]) * factor
    return total


@allocating_kernel
def summed_quantiles(dist: Components, levels: Floats, out: Floats) -> None:
    """Find quantiles by adding up each row's pmf, which is quicker than building a table.

    ``levels`` and ``out`` have the shape (rows, levels), and each row's levels must rise. No
    component may have survivors. An entry of ``out`` is left as it is where the caller must use a
    table instead. That is so for a family that is not ``is_nbinom``, a hurdle over a family that is
    nearly always zero, a very wide distribution, and a level that all but equals a value of the
    cdf.
    """
    most = 0
    for row in range(out.shape[0]):
        most = max(most, dist.offsets[row + 1] - dist.offsets[row])
    work = np.empty((5, most))
    for row in range(out.shape[0]):
        begin, end = dist.offsets[row], dist.offsets[row + 1]
        cdf = _prepare(dist, begin, end, work)
        start, mean = math.inf, 0.0
        for c in range(begin, end):
            start = min(start, work[_FIRST, c - begin])
            mean += dist.weight[c] * dist.lam[c]
        if math.isnan(cdf) or mean - start > _MOST_SUMMED:
            continue
        count, level = start, 0
        while level < out.shape[1] and count - start < _MOST_SUMMED:
            n = _activate(dist, begin, end, count, work)
            terms, bases, growths = work[_TERM, :n], work[_BASE, :n], work[_GROWTH, :n]
            count_work(8 * n + 1)
            for _ in range(_BLOCK):
                cdf += _next_count(terms, bases, growths, count)
                while level < out.shape[1] and cdf >= levels[row, level] - _NEAR_TIE:
                    if cdf > levels[row, level] + _NEAR_TIE:
                        # A span that starts above 0 has almost no mass at its first count. So a
                        # level that is reached there was reached by the extra zeros.
                        out[row, level] = 0.0 if count == start else count
                    level += 1
                if level == out.shape[1]:
                    break
                count += 1.0
