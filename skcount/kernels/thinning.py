"""Binomial thinning: the INAR transition probability and its derivatives, on the log scale."""

import math

import numpy as np

from .families import Family, family_with, log_divisor, mean_and_variance, subtract, unnormalised
from .intrinsics import count_work
from .jit import allocating_kernel, inner, kernel
from .records import Floats, Model
from .special import LARGEST_LOG, saturated
from .vectors import assign, dot, fill

#: A term this small, beside one of size 1, changes no sum.
_VANISHING = 1e-18
#: The row of ``mixed`` for each pair of log(lam), w and d, by rows of the lower triangle. The
#: probability is linear in w, so that pair has none.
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


@allocating_kernel
def _convolve(a: Floats, b: Floats, size: int) -> Floats:
    """The log pmf of a sum, from two log-concave log pmfs.

    Each entry's terms are unimodal, so they are summed outwards from the largest until they vanish.
    """
    rise_a, rise_b = np.empty(a.size), np.empty(b.size)
    for k in range(1, a.size):
        rise_a[k] = math.exp(a[k] - a[k - 1])
    for k in range(1, b.size):
        rise_b[k] = math.exp(b[k] - b[k - 1])
    result = np.empty(min(size, a.size + b.size - 1))
    peak = 0
    for m in range(result.size):
        first = max(0, m - b.size + 1)
        last = min(m, a.size - 1)
        peak = max(peak, first)
        while peak < last and not a[peak + 1] + b[m - peak - 1] < a[peak] + b[m - peak]:
            if a[peak + 1] == -math.inf and a[peak] > -math.inf:
                break
            peak += 1
        mass, term = 1.0, 1.0
        for k in range(peak + 1, last + 1):
            term *= rise_a[k] / rise_b[m - k + 1]
            if not term > _VANISHING:
                break
            mass += term
        term = 1.0
        for k in range(peak, first, -1):
            term *= rise_b[m - k + 1] / rise_a[k]
            if not term > _VANISHING:
                break
            mass += term
        result[m] = a[peak] + b[m - peak] + math.log(mass)
        count_work(1 + int(mass))  # The mass is about a tenth of the number of terms.
    return result


@allocating_kernel
def log_survivors(units: Floats, chances: Floats, top: int) -> Floats:
    """The log pmf of a sum of binomials, from 0 up to ``top`` or the end of its support."""
    result = np.zeros(1)
    for i in range(units.size):
        if chances[i] > 0.0 and units[i] > 0.0:
            own = np.empty(min(int(units[i]), top) + 1)
            for k in range(own.size):
                own[k] = log_binomial(float(k), units[i], chances[i])
            count_work(own.size)
            is_first = result.size == 1 and result[0] == 0.0
            result = own if is_first else _convolve(result, own, top + 1)
    return result


@allocating_kernel
def shifted_sums(
    family: Family,
    hurdle: bool,
    lam: float,
    w: float,
    y: int,
    survivors: Floats,
    out: Floats,
) -> float:
    """Fill in P(survivors + innovation = y - j) for j = 0, 1, ..., over the returned exp(scale).

    The first six rows of ``out`` take the count part and its derivatives, the last the zero part.
    """
    first = max(y - survivors.size - out.shape[1] + 2, 1 if hurdle else 0)
    jets = np.empty((max(y + 1 - first, 0), 6))
    divisor = log_divisor(family, hurdle, lam)
    scale = -1e300
    for count in range(first, y + 1):
        jet = subtract(unnormalised(family, float(count), lam), divisor)
        for i in range(6):
            jets[count - first, i] = jet[i]
        jets[count - first, 0] += saturated(float(count))
        for j in range(max(y - count - survivors.size + 1, 0), min(out.shape[1], y - count + 1)):
            scale = max(scale, jets[count - first, 0] + survivors[y - j - count])
    if w > 0.0:
        for j in range(max(y - survivors.size + 1, 0), min(out.shape[1], y + 1)):
            scale = max(scale, math.log(w) + survivors[y - j])

    count_work(out.shape[1] * (1 + jets.shape[0]))
    for j in range(out.shape[1]):
        value = de = dd = ee = ed = ddd = 0.0
        for count in range(max(first, y - j - survivors.size + 1), y - j + 1):
            row = count - first
            height = jets[row, 0] + survivors[y - j - count] - scale
            if height > -300.0:
                term = math.exp(height)
                e = jets[row, 1]
                s = jets[row, 2]
                value += term
                de += term * e
                dd += term * s
                ee += term * (jets[row, 3] + e * e)
                ed += term * (jets[row, 4] + e * s)
                ddd += term * (jets[row, 5] + s * s)
        out[0, j] = value
        out[1, j] = de
        out[2, j] = dd
        out[3, j] = ee
        out[4, j] = ed
        out[5, j] = ddd
        reachable = 0 <= y - j < survivors.size
        out[6, j] = math.exp(min(survivors[y - j] - scale, LARGEST_LOG)) if reachable else 0.0
    return scale


@inner
def _restore(sums: Floats, past: Floats, chances: Floats, a: int, b: int, spare: Floats) -> float:
    """Thin the two units of each past count that were held back, and differentiate in lags a, b.

    With B the shift in y, thinning one unit is 1 - p + p B, whose derivative in p is B - 1.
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
    """Fill in each row's log-likelihood and its derivatives.

    A row of ``table`` holds y, lam, w, the past counts and their thinning probabilities. The
    derivatives are in log(lam), w, d and those probabilities.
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
        survivors = log_survivors(units, chances, y)
        scale = shifted_sums(family_with(model.family, d), model.hurdle, lam, w, y, survivors, sums)
        for j in range(spare.size):  # P, then its derivatives e, w, d, ee, ed, dd, ew, wd.
            own = 1.0 - w
            mixed[0, j] = w * sums[6, j] + own * sums[0, j]
            mixed[2, j] = sums[6, j] - sums[0, j]
            mixed[1, j] = own * sums[1, j]
            mixed[7, j] = -sums[1, j]
            mixed[8, j] = -sums[2, j]
            for i in range(2, 6):
                mixed[i + 1, j] = own * sums[i, j]
        chance = _restore(mixed[0], past, chances, -1, -1, spare)
        count_work(order**4)  # Each pair of lags is restored through every lag.
        values[t] = scale + math.log(chance) if chance > 0.0 else -math.inf

        # Channels below 3 pick a row of `mixed`; the others are lags, and negative ones nothing.
        for a in range(3 + order):
            source = mixed[a + 1 if a < 3 else 0]
            first[t, a] = _restore(source, past, chances, a - 3, -1, spare) / chance
            for b in range(a + 1):
                row = 0
                if a < 3:
                    row = _SECOND_ROWS[a * (a + 1) // 2 + b]
                elif b < 3:
                    row = b + 1
                raw = _restore(mixed[row], past, chances, a - 3, b - 3, spare) if row >= 0 else 0.0
                second[t, a, b] = second[t, b, a] = raw / chance - first[t, a] * first[t, b]


@kernel
def fill_gaps(model: Model, d: float, inputs: Floats, y: Floats, lagged: Floats) -> None:
    """Replace missing counts in ``y``, which has ``pad`` earlier ones, by their conditional means.

    A row of ``inputs`` holds lam, w and the thinning probabilities.
    """
    fill(lagged, 0.0)
    for t in range(inputs.shape[0]):
        now = model.pad + t
        if math.isnan(y[now]):
            for i in range(lagged.size):
                lagged[i] = y[now - model.obs_lags[i]]
            own = mean_and_variance(
                family_with(model.family, d), model.hurdle, inputs[t, 0], inputs[t, 1]
            )[0]
            y[now] = own + dot(lagged, inputs[t, 2:])
