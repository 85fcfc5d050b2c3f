"""Quantiles of mixtures of Poisson and negative binomial laws, by adding up their pmfs."""

import math

import numpy as np

from .families import NEGLIGIBLE, family_of, is_nbinom, nbinom_odds, span, unnormalised
from .intrinsics import count_work, never_inline
from .jit import allocating_kernel, inner, reduction
from .records import Components, Floats
from .special import saturated

#: Below this mean, the probability of zero is a float, and a pmf can be added up from there.
_LARGEST_SMALL = 600.0
#: A sum over more counts than this takes longer than a table of cells.
_MOST_SUMMED = 100_000.0
#: A level this near to the cdf is left to the tables, which are accurate to a tenth of it.
_NEAR_TIE = 1e-8
#: Counts are summed in blocks. Each starts from exact terms, of the components that matter in it.
#: So far below its span, a pmf is still a float.
_BLOCK = 256
#: A component is spent once less than this is left of it.
_SPENT = 1e-17
#: A hurdle's count part is summed with its zero, which is then taken off. That loses digits
#: unless the zero is less likely than this.
_LIKELIEST_ZERO = 0.99

# The rows of the work array. The first two describe all components, and the others active ones.
_FIRST, _SHARE, _TERM, _BASE, _GROWTH = range(5)


@inner
def _pmf(law: Components, c: int, count: float) -> float:
    return math.exp(unnormalised(family_of(law, c), count, law.lam[c])[0] + saturated(count))


@inner
def _prepare(law: Components, begin: int, end: int, work: Floats) -> float:
    """Find where each component starts, and its share.

    Returns what the zeros add to the sum of the pmfs, or NaN if the row cannot be summed.
    """
    never_inline()
    zeros = 0.0
    for c in range(begin, end):
        family, lam = family_of(law, c), law.lam[c]
        own_zero = _pmf(law, c, 0.0) if law.hurdle[c] else 0.0
        if not is_nbinom(family) or own_zero > _LIKELIEST_ZERO:
            return math.nan
        share = law.weight[c] * (1.0 - law.w[c]) / (1.0 - own_zero)
        zeros += law.weight[c] * law.w[c] - share * own_zero
        work[_SHARE, c - begin] = share
        work[_FIRST, c - begin] = 0.0
        if lam > _LARGEST_SMALL and _pmf(law, c, 0.0) < _SPENT:
            work[_FIRST, c - begin] = span(family, lam, NEGLIGIBLE)[0]
    return zeros


@inner
def _activate(law: Components, begin: int, end: int, count: float, work: Floats) -> int:
    """List the components that matter in the block from ``count``, and return their number."""
    never_inline()
    n = 0
    for c in range(begin, end):
        if work[_FIRST, c - begin] >= count + _BLOCK:
            continue
        lam = law.lam[c]
        odds = nbinom_odds(family_of(law, c), lam)
        term = work[_SHARE, c - begin] * _pmf(law, c, count)
        if count > lam and term * (1.0 + odds + lam) < _SPENT:
            work[_FIRST, c - begin] = math.inf
            continue
        # `families.next_ratio`, with its divisions taken out of the loop over components.
        work[_TERM, n] = term
        work[_BASE, n] = lam / (1.0 + odds)
        work[_GROWTH, n] = odds / (1.0 + odds)
        n += 1
    return n


@reduction
def _next_count(terms: Floats, bases: Floats, growths: Floats, count: float) -> float:
    """The probability of ``count``. The terms move on to the next count."""
    total, factor = 0.0, 1.0 / (count + 1.0)
    for i in range(terms.size):
        total += terms[i]
        terms[i] *= (bases[i] + count * growths[i]) * factor
    return total


@allocating_kernel
def summed_quantiles(law: Components, levels: Floats, out: Floats) -> None:
    """Write each row's quantiles at its rising levels into ``out``, but where a table must tell.

    That is so for other families, for very wide laws, and for a level that all but equals the cdf.
    """
    most = 0
    for row in range(out.shape[0]):
        most = max(most, law.offsets[row + 1] - law.offsets[row])
    work = np.empty((5, most))
    for row in range(out.shape[0]):
        begin, end = law.offsets[row], law.offsets[row + 1]
        cdf = _prepare(law, begin, end, work)
        start, mean = math.inf, 0.0
        for c in range(begin, end):
            start = min(start, work[_FIRST, c - begin])
            mean += law.weight[c] * law.lam[c]
        if math.isnan(cdf) or mean - start > _MOST_SUMMED:
            continue
        count, level = start, 0
        while level < out.shape[1] and count - start < _MOST_SUMMED:
            n = _activate(law, begin, end, count, work)
            terms, bases, growths = work[_TERM, :n], work[_BASE, :n], work[_GROWTH, :n]
            count_work(8 * n + 1)
            for _ in range(_BLOCK):
                cdf += _next_count(terms, bases, growths, count)
                while level < out.shape[1] and cdf >= levels[row, level] - _NEAR_TIE:
                    if cdf > levels[row, level] + _NEAR_TIE:
                        # The first count of a span is far too unlikely: the zeros did this.
                        out[row, level] = 0.0 if count == start else count
                    level += 1
                if level == out.shape[1]:
                    break
                count += 1.0
