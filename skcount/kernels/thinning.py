"""Binomial thinning: the INAR transition probability and its derivatives, on the log scale.

An INAR count is the sum of *survivors* and *arrivals*. Each of the ``units`` of a past count
survives with that lag's thinning probability, its ``chance``, so the survivors are a sum of
binomials. The arrivals, or innovation, are zero with probability w, and else come from the count
part of ``families.py``. The transition probability is the convolution of the two.

A ``depth`` says how much of a binomial's tails is left out: at most exp(-depth) on each side.

References
----------
Al-Osh and Alzaid (1987), and Du and Li (1991) for several lags. ``INAR`` gives the titles.
"""

import math

import numpy as np

from .families import Family, family_with, subtract, unnormalised
from .family_sums import log_divisor, mean_and_variance
from .intrinsics import OPERATIONS_PER_UNIT, count_work
from .jit import allocating_kernel, inner, kernel
from .records import Floats, Model
from .special import LARGEST_LOG, saturated
from .vectors import assign, dot, fill

#: A term that lies this far below a sum on the log scale is 6e-19 of it, and does not change it.
_MARGIN = 42.0
#: The depth of the first try at a probability. It is exact if the probability is above exp(-20), as
#: nearly all are. A smaller depth needs more second tries, and a larger one longer sums.
_FIRST_DEPTH = _MARGIN + 20.0
#: ``_convolve`` keeps the entries of a pmf down to exp(-350) of its peak, so that the product of
#: two, 1e-304 at least, is a normal float. The terms that it drops are each below 1e-152, and
#: cannot change a sum above the second figure.
_LEAST_LOG_FACTOR, _LEAST_PLAIN_SUM = -350.0, 1e-125
#: The row of ``mixed`` in ``transitions`` that has each second derivative, in the order ee, ew, ww,
#: ed, wd, dd. The probability is linear in w, so ww has no row.
_SECOND_ROWS = (4, 7, -1, 5, 8, 6)


@inner
def log_binomial(k: float, units: float, chance: float) -> float:
    rest = units - k
    value = saturated(k) + saturated(rest) - saturated(units)
    if k > 0.0:
        value += k * math.log(chance * units / k) if chance > 0.0 else -math.inf
    if rest > 0.0:
        value += rest * math.log((1.0 - chance) * units / rest) if chance < 1.0 else -math.inf
    return value


@inner
def binomial_span(units: float, chance: float, depth: float) -> tuple[int, int]:
    """The counts between which all but 2 exp(-depth) of the mass lies, by Bernstein's bound."""
    mean, reach = units * chance, 0.0
    if 0.0 < mean < units:
        reach = depth / 3.0 + math.sqrt(depth * depth / 9.0 + 2.0 * depth * mean * (1.0 - chance))
    return int(max(mean - reach, 0.0)), int(min(mean + reach, units))


@inner
def _exponentiate(logs: Floats, out: Floats) -> tuple[float, int, int]:
    """Write a unimodal pmf, divided by its peak, into ``out``, given its ``logs``.

    Returns the log of the peak, and the first and last index written. Entries outside those are too
    small to keep, and are left unset.
    """
    peak, first, last = -math.inf, logs.size, -1
    for k in range(logs.size):
        peak = max(peak, logs[k])
    for k in range(logs.size):
        if logs[k] > peak + _LEAST_LOG_FACTOR:
            out[k], first, last = math.exp(logs[k] - peak), min(first, k), k
    return peak, first, last


@inner
def _log_entry(a: Floats, b: Floats, m: int, peak: int) -> tuple[float, int]:
    """Entry m of ``_convolve``, summed on the log scale, and the index in a of its largest term.

    The search for that term starts at ``peak``, which it must not lie before. The terms are
    unimodal, so they are summed outwards from the largest until they vanish.
    """
    first, last = max(0, m - b.size + 1), min(m, a.size - 1)
    peak = max(peak, first)
    while peak < last and a[peak + 1] + b[m - peak - 1] >= a[peak] + b[m - peak]:
        peak += 1
    highest, mass = a[peak] + b[m - peak], 1.0
    for step in (-1, 1):
        k = peak + step
        while first <= k <= last and a[k] + b[m - k] > highest - _MARGIN:
            mass += math.exp(a[k] + b[m - k] - highest)
            k += step
    count_work(1 + int(mass))  # The mass is about a tenth of the number of terms.
    return highest + math.log(mass), peak


@allocating_kernel
def _convolve(a: Floats, b: Floats, size: int) -> Floats:
    """At most ``size`` entries of the log pmf of a sum, from two finite, log-concave log pmfs.

    An entry is a plain dot product, unless it lies so far out that its terms would underflow.
    """
    plain_a, plain_b, reversed_b = np.empty(a.size), np.empty(b.size), np.empty(b.size)
    peak_a, first_a, last_a = _exponentiate(a, plain_a)
    peak_b, first_b, last_b = _exponentiate(b, plain_b)
    for k in range(first_b, last_b + 1):
        reversed_b[b.size - 1 - k] = plain_b[k]
    result, peak = np.empty(min(size, a.size + b.size - 1)), 0
    for m in range(result.size):
        first, last = max(first_a, m - last_b), min(last_a, m - first_b)
        mass = 0.0
        if first <= last:
            mass = dot(plain_a[first : last + 1], reversed_b[b.size - 1 - m + first :])
            count_work(1 + (last - first) // OPERATIONS_PER_UNIT)
        if mass > _LEAST_PLAIN_SUM:
            result[m] = peak_a + peak_b + math.log(mass)
        else:
            result[m], peak = _log_entry(a, b, m, peak)
    return result


@allocating_kernel
def _log_survivors(units: Floats, chances: Floats, top: int, depth: float) -> tuple[int, Floats]:
    """The fewest survivors that matter, and their log pmf from there up to at most ``top``.

    Each binomial is cut to its ``binomial_span``. The pmf is empty if it starts above ``top``.
    """
    fewest, result = 0, np.zeros(1)
    for i in range(units.size):
        low, high = binomial_span(units[i], chances[i], depth)
        fewest += low
        if fewest > top:
            return 0, np.empty(0)
        if high:
            logs = np.empty(min(high - low, top - fewest) + 1)
            for k in range(logs.size):
                logs[k] = log_binomial(float(low + k), units[i], chances[i])
            count_work(logs.size)
            is_first = result.size == 1 and result[0] == 0.0
            result = logs if is_first else _convolve(result, logs, top - fewest + 1)
    return fewest, result


@allocating_kernel
def _sums_given(
    family: Family, hurdle: bool, lam: float, w: float, y: int, survivors: Floats, out: Floats
) -> float:
    """As ``shifted_sums``, given the log pmf of the ``survivors`` from 0 on.

    A first loop tabulates the count part's log pmf and its derivatives in ``arrivals``, and finds
    the log of the largest term, which is the scale. A second sums the terms for each shift.
    """
    first = max(y - survivors.size - out.shape[1] + 2, 1 if hurdle else 0)
    arrivals = np.empty((max(y + 1 - first, 0), 6))
    divisor = log_divisor(family, hurdle, lam)
    scale = -1e300  # It stands for -inf, which would give NaN in a difference.
    for count in range(first, y + 1):
        derivatives = subtract(unnormalised(family, float(count), lam), divisor)
        for i in range(6):
            arrivals[count - first, i] = derivatives[i]
        arrivals[count - first, 0] += saturated(float(count))
        for j in range(max(y - count - survivors.size + 1, 0), min(out.shape[1], y - count + 1)):
            scale = max(scale, arrivals[count - first, 0] + survivors[y - j - count])
    if w > 0.0:
        for j in range(max(y - survivors.size + 1, 0), min(out.shape[1], y + 1)):
            scale = max(scale, math.log(w) + survivors[y - j])

    count_work(out.shape[1] * (1 + arrivals.shape[0]))
    for j in range(out.shape[1]):
        value = de = dd = ee = ed = ddd = 0.0
        for count in range(max(first, y - j - survivors.size + 1), y - j + 1):
            row = count - first
            log_term = arrivals[row, 0] + survivors[y - j - count] - scale
            if log_term > -300.0:  # Smaller terms are below 1e-130 of the largest.
                term = math.exp(log_term)
                e = arrivals[row, 1]
                s = arrivals[row, 2]
                value += term
                de += term * e
                dd += term * s
                ee += term * (arrivals[row, 3] + e * e)
                ed += term * (arrivals[row, 4] + e * s)
                ddd += term * (arrivals[row, 5] + s * s)
        out[0, j] = value
        out[1, j] = de
        out[2, j] = dd
        out[3, j] = ee
        out[4, j] = ed
        out[5, j] = ddd
        reachable = 0 <= y - j < survivors.size
        out[6, j] = math.exp(min(survivors[y - j] - scale, LARGEST_LOG)) if reachable else 0.0
    return scale


@allocating_kernel
def shifted_sums(
    family: Family,
    hurdle: bool,
    lam: float,
    w: float,
    y: int,
    units: Floats,
    chances: Floats,
    out: Floats,
) -> float:
    """Fill in the parts of P(survivors + arrivals = y - j), for the shifts j = 0, 1, ...

    Parameters
    ----------
    units, chances : arrays of shape (order,)
        The binomials whose sum is the survivors.
    out : array of shape (7, shifts)
        Row 0 takes the probability if the arrivals come from the count part, and rows 1 to 5 its
        derivatives e, d, ee, ed and dd, where e = log(lam). Row 6 takes the probability if the
        arrivals are an extra zero.

    Returns
    -------
    scale : float
        All of ``out`` is divided by exp(scale), so that it does not underflow. The probability is
        ``exp(scale) * ((1 - w) * out[0, j] + w * out[6, j])``.

    Notes
    -----
    Only the numbers of survivors that matter are summed. No other factor of a term exceeds 1, so
    what is left out is at most the mass that the binomials lose. For each binomial, that must be
    below 2 exp(-_MARGIN), or 1.2e-18, of every result. If the first try cannot show so, a second
    follows at the depth that the first found to be needed.
    """
    depth, scale = _FIRST_DEPTH, 0.0
    for _ in range(2):
        fewest, survivors = _log_survivors(units, chances, y, depth)
        scale = _sums_given(family, hurdle, lam, w, y - fewest, survivors, out)
        least, is_whole = math.inf, True
        for j in range(out.shape[1]):
            least = min(least, w * out[6, j] + (1.0 - w) * out[0, j])
        for i in range(units.size):
            span = binomial_span(units[i], chances[i], depth)
            is_whole &= span == binomial_span(units[i], chances[i], math.inf)
        needed = _MARGIN - scale - math.log(least) if least > 0.0 else math.inf
        if is_whole or needed <= depth:
            break
        depth = needed
    return scale


@inner
def _thin_held_back(
    sums: Floats, past: Floats, chances: Floats, a: int, b: int, spare: Floats
) -> float:
    """The probability of y, or a derivative of it, with the units that were held back put in.

    ``sums[j]`` is the probability of y - j without up to two units of each ``past`` count. The
    result is differentiated in the thinning probabilities of the lags at the indices ``a`` and
    ``b``, where a negative index stands for none. ``spare`` is scratch space of the size of
    ``sums``.

    Notes
    -----
    Let B be the shift from y to y - 1. Thinning one unit applies 1 - p + p B, whose derivative in p
    is B - 1. So a second derivative needs only two units to be treated apart from the others.
    """
    assign(spare, sums)
    factor = 1.0
    for i in range(past.size):
        times = (1 if i == a else 0) + (1 if i == b else 0)
        if times > past[i]:
            return 0.0
        for unit in range(int(min(past[i], 2.0))):
            keep, move = (-1.0, 1.0) if unit < times else (1.0 - chances[i], chances[i])
            factor *= past[i] - unit if unit < times else 1.0
            for j in range(spare.size - 1):
                spare[j] = keep * spare[j] + move * spare[j + 1]
    return factor * spare[0]


@allocating_kernel
def transitions(
    model: Model, d: float, table: Floats, values: Floats, first: Floats, second: Floats
) -> None:
    """Fill in each row's INAR log-likelihood and its derivatives.

    Parameters
    ----------
    table : array of shape (n, 3 + 2 * order)
        Each row's y, lam and w, then its past counts, and then their thinning probabilities.
    values : array of shape (n,)
        Takes the log-likelihoods, with no constant left out.
    first : array of shape (n, 3 + order)
        Takes their derivatives in log(lam), w, d and the thinning probabilities.
    second : array of shape (n, 3 + order, 3 + order)
        Takes their second derivatives in the same.

    Notes
    -----
    The costly convolution is done once for each row, without two units of each past count.
    ``_thin_held_back`` then gives the probability and each derivative from its 2 * order + 1
    shifts.
    """
    order = model.obs_lags.size
    sums = np.empty((7, 2 * order + 1))
    mixed = np.empty((9, 2 * order + 1))
    units, spare = np.empty(order), np.empty(2 * order + 1)
    for t in range(table.shape[0]):
        y = int(table[t, 0])
        lam = table[t, 1]
        w = table[t, 2]
        past = table[t, 3 : 3 + order]
        chances = table[t, 3 + order :]
        for i in range(order):
            units[i] = max(past[i] - 2.0, 0.0)
        family = family_with(model.family, d)
        scale = shifted_sums(family, model.hurdle, lam, w, y, units, chances, sums)
        for j in range(spare.size):  # P, then its derivatives e, w, d, ee, ed, dd, ew, wd.
            of_family = 1.0 - w
            mixed[0, j] = w * sums[6, j] + of_family * sums[0, j]
            mixed[2, j] = sums[6, j] - sums[0, j]
            mixed[1, j] = of_family * sums[1, j]
            mixed[7, j] = -sums[1, j]
            mixed[8, j] = -sums[2, j]
            for i in range(2, 6):
                mixed[i + 1, j] = of_family * sums[i, j]
        chance = _thin_held_back(mixed[0], past, chances, -1, -1, spare)
        count_work(order**4)  # Each pair of lags takes a loop over all lags and shifts.
        values[t] = scale + math.log(chance) if chance > 0.0 else -math.inf

        # Channels 0 to 2 are log(lam), w and d, whose derivatives are rows of `mixed`. Channel 3 +
        # i is lag i, so a - 3 is negative, and means no lag, for the first three.
        for a in range(3 + order):
            source = mixed[a + 1 if a < 3 else 0]
            first[t, a] = _thin_held_back(source, past, chances, a - 3, -1, spare) / chance
            for b in range(a + 1):
                row = 0
                if a < 3:
                    row = _SECOND_ROWS[a * (a + 1) // 2 + b]
                elif b < 3:
                    row = b + 1
                raw = (
                    _thin_held_back(mixed[row], past, chances, a - 3, b - 3, spare)
                    if row >= 0
                    else 0.0
                )
                second[t, a, b] = second[t, b, a] = raw / chance - first[t, a] * first[t, b]


@kernel
def fill_gaps(model: Model, d: float, inputs: Floats, y: Floats, lagged: Floats) -> None:
    """Replace the missing counts of an INAR by their conditional means, in place.

    ``y`` has ``pad`` earlier counts and then n more. ``inputs`` has the shape (n, 2 + order), and
    holds each row's lam, w and thinning probabilities. ``lagged`` is scratch space for the lags.
    """
    fill(lagged, 0.0)
    for t in range(inputs.shape[0]):
        now = model.pad + t
        if math.isnan(y[now]):
            for i in range(lagged.size):
                lagged[i] = y[now - model.obs_lags[i]]
            arrivals = mean_and_variance(
                family_with(model.family, d), model.hurdle, inputs[t, 0], inputs[t, 1]
            )[0]
            y[now] = arrivals + dot(lagged, inputs[t, 2:])
