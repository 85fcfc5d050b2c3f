"""The log-likelihoods of many counts at once, with their derivatives, for every kind of model.

A likelihood is built up in three steps, each of which works in place on a ``RowDerivatives``:

1. ``fill_nbinom``, ``fill_nbinom1`` or ``fill_any_family`` writes the family's log pmf.
2. ``correct`` allows for missing and censored counts, hurdles and normalising constants.
3. ``mix_in_zeros`` adds the zero form.

The loops for the negative binomials and the zero form have no calls and no inner loops, so that
they vectorise. Every array has an entry for each row. y is NaN where a count is missing or
censored. The values leave out ``saturated(y)``, and the notation is that of ``families.py``.
"""

import math
from typing import NamedTuple

import numpy as np

from . import extra_zeros, families, family_sums
from .families import Family
from .intrinsics import STRIDE, count_work, never_inline, no_overlap
from .jit import inlined, inner
from .records import CountDerivatives, Floats, MixtureDerivatives
from .special import DIRECT_TERMS, first_terms, later_terms, saturated
from .vectors import total

#: A vectorised loop does about this many rows in the time that a plain one takes for one. An AVX2
#: register holds four floats.
_LANES = 4
_NO_DERIVATIVES, _NO_MIXTURE = (0.0,) * 6, (0.0,) * 10


class RowDerivatives(NamedTuple):
    """Each row's log-likelihood, and its derivatives in e = log(lam) and in d."""

    value: Floats
    e: Floats
    d: Floats
    ee: Floats
    ed: Floats
    dd: Floats


class ZeroRowDerivatives(NamedTuple):
    """The further derivatives that the zero probability w brings."""

    w: Floats
    ew: Floats
    ww: Floats
    wd: Floats


@inlined
def derivatives_at(rows: RowDerivatives, t: int) -> CountDerivatives:
    return rows.value[t], rows.e[t], rows.d[t], rows.ee[t], rows.ed[t], rows.dd[t]


@inlined
def put_derivatives(rows: RowDerivatives, t: int, derivatives: CountDerivatives) -> None:
    rows.value[t], rows.e[t], rows.d[t], rows.ee[t], rows.ed[t], rows.dd[t] = derivatives


@inlined
def _add_later_terms(count: float, d: float, rows: RowDerivatives, t: int) -> None:
    value, by_d, twice_by_d = later_terms(count, d)
    rows.value[t] += value
    rows.d[t] += by_d
    rows.dd[t] += twice_by_d


@inner
def _fill_rising(y: Floats, d: Floats, rows: RowDerivatives) -> None:
    """Write ``log_rising`` and its derivatives into ``value``, ``d`` and ``dd``."""
    never_inline()
    no_overlap()
    n_large = 0
    for t in range(y.size):
        count = y[t] if y[t] > 0.0 else 0.0
        rows.value[t], rows.d[t], rows.dd[t] = first_terms(count, d[t])
        n_large += count > DIRECT_TERMS
    # If many counts need the later terms, a vectorised loop over all rows is the quicker.
    if _LANES * n_large > y.size:
        for t in range(y.size):
            _add_later_terms(y[t] if y[t] > 0.0 else 0.0, d[t], rows, t)
    elif n_large:
        for t in range(y.size):
            if y[t] > DIRECT_TERMS:
                count_work(1)  # It also keeps this loop from vectorising.
                _add_later_terms(y[t], d[t], rows, t)


@inner
def _fill_rising_if_sparse(y: Floats, d: Floats, rows: RowDerivatives) -> None:
    """As ``_fill_rising``, but quicker where most counts are 0 or 1, which have no terms.

    It packs the other counts side by side, with ``rows.e`` and ``rows.ee`` as scratch space, and
    then unpacks their results. The results for counts of 0 and 1 have no meaning.
    """
    never_inline()
    counts, dispersions, n = rows.e, rows.ee, np.uint64(0)
    for t in range(y.size):
        counts[n], dispersions[n] = y[t], d[t]
        n += np.uint64(y[t] > 1.0)
    _fill_rising(counts[:n], dispersions, rows)
    for t in range(y.size - 1, -1, -1):
        n -= np.uint64(y[t] > 1.0)
        at = np.uint64(t)
        rows.value[at], rows.d[at], rows.dd[at] = rows.value[n], rows.d[n], rows.dd[n]


@inner
def fill_nbinom(y: Floats, lam: Floats, d: Floats, rows: RowDerivatives) -> None:
    """Write the log pmf of NB2 and its derivatives into ``rows``. A missing count is taken as 0.

    Each step of ``families.nbinom`` has a loop of its own, since one loop with all its branches
    would not vectorise.
    """
    never_inline()
    no_overlap()
    n_with_terms = 0
    for t in range(y.size):
        n_with_terms += y[t] > 1.0
    if 2 * n_with_terms < y.size:
        _fill_rising_if_sparse(y, d, rows)
    else:
        _fill_rising(y, d, rows)
    for t in range(y.size):
        count, rising = y[t] if y[t] > 0.0 else 0.0, (rows.value[t], rows.d[t], rows.dd[t])
        rising = rising if count > 1.0 else (0.0, 0.0, 0.0)
        put_derivatives(rows, t, families.nbinom_given(count, lam[t], d[t], rising))


@inner
def fill_nbinom1(y: Floats, lam: Floats, d: Floats, rows: RowDerivatives) -> None:
    """As ``fill_nbinom``, for NB1. It overwrites ``d`` with d / lam."""
    never_inline()
    no_overlap()
    for t in range(y.size):
        d[t] /= lam[t]
    fill_nbinom(y, lam, d, rows)
    for t in range(y.size):
        put_derivatives(rows, t, families.as_nbinom1(derivatives_at(rows, t), lam[t], d[t]))


@inlined
def _family_at(code: int, d: Floats, trials: Floats, t: int) -> Family:
    return Family(code, d[t], trials[t] if code == families.BINOMIAL else math.inf)


@inner
def fill_any_family(
    code: int, y: Floats, lam: Floats, d: Floats, trials: Floats, rows: RowDerivatives
) -> None:
    """Write ``families.unnormalised`` into ``rows``, a row at a time.

    Missing counts are skipped. Only a bounded family reads ``trials``.
    """
    never_inline()
    for t in range(y.size):
        if (t + 1) % STRIDE == 0:
            count_work(STRIDE)
        if y[t] >= 0.0:
            put_derivatives(
                rows, t, families.unnormalised(_family_at(code, d, trials, t), y[t], lam[t])
            )


@inner
def correct(
    code: int,
    hurdle: bool,
    y: Floats,
    bounds: Floats,
    lam: Floats,
    d: Floats,
    trials: Floats,
    rows: RowDerivatives,
) -> None:
    """Turn the log pmfs of ``unnormalised`` in ``rows`` into the count part's log-likelihoods.

    - A censored count is NaN in y, and has a bound above 0 in ``bounds``, which may be empty. It
      gets the log probability of reaching the bound, less ``saturated`` of the bound.
    - Any other missing count gets 0. So does a zero under a hurdle, which the zero form explains.
    - A pmf that a hurdle truncates, or that ``needs_sum``, is divided by its sum.
    """
    never_inline()
    for t in range(y.size):
        if (t + 1) % STRIDE == 0:
            count_work(STRIDE)
        family, derivatives = _family_at(code, d, trials, t), derivatives_at(rows, t)
        if math.isnan(y[t]) and bounds.size and bounds[t] > 0.0:
            value, e, s, ee, es, ss = family_sums.log_sum(family, lam[t], bounds[t], 0.0, 0.0)
            derivatives = (value - saturated(bounds[t]), e, s, ee, es, ss)
        elif math.isnan(y[t]) or (hurdle and y[t] == 0.0):
            put_derivatives(rows, t, _NO_DERIVATIVES)
            continue
        if hurdle or families.needs_sum(family):
            derivatives = families.subtract(
                derivatives, family_sums.log_divisor(family, hurdle, lam[t])
            )
        put_derivatives(rows, t, derivatives)


@inlined
def _put_mixture(
    rows: RowDerivatives, zeros: ZeroRowDerivatives, t: int, derivatives: MixtureDerivatives
) -> None:
    value, e, zeros.w[t], d, ee, zeros.ew[t], ed, zeros.ww[t], zeros.wd[t], dd = derivatives
    put_derivatives(rows, t, (value, e, d, ee, ed, dd))


@inner
def mix_in_zeros(
    y: Floats,
    bounds: Floats,
    w: Floats,
    is_labelled: bool,
    structural: Floats,
    rows: RowDerivatives,
    zeros: ZeroRowDerivatives,
) -> None:
    """Turn the count part's log-likelihoods into those of its mixture with extra zeros.

    Parameters
    ----------
    y, bounds : arrays of shape (n,)
        The counts, and the lower bounds of those that are NaN. A bound above 0 marks a censored
        count, which is known to be positive. Other missing counts get a log-likelihood of 0.
    w : array of shape (n,)
        The probability of an extra zero.
    is_labelled : bool
        Whether ``structural`` tells which zeros are extra. If not, the likelihood sums over both.
    structural : array of shape (n,)
        Each zero's chance of being an extra one: 1 under a hurdle, or what EM's E-step found.
    rows : RowDerivatives
        The count part's on entry, and the mixture's on return.
    zeros : ZeroRowDerivatives
        Takes the derivatives that involve w.
    """
    never_inline()
    no_overlap()
    if is_labelled:
        for t in range(y.size):
            label = structural[t] if y[t] == 0.0 else 0.0
            derivatives = extra_zeros.labelled(derivatives_at(rows, t), w[t], label)
            _put_mixture(rows, zeros, t, derivatives)
    else:
        for t in range(y.size):
            _put_mixture(
                rows, zeros, t, extra_zeros.inflated(derivatives_at(rows, t), w[t], y[t] == 0.0)
            )
    # The sum of y is NaN only if a count is missing, so complete data skip this loop.
    for t in range(y.size if math.isnan(total(y)) else 0):
        if math.isnan(y[t]) and not bounds[t] > 0.0:
            _put_mixture(rows, zeros, t, _NO_MIXTURE)
