"""Zero probabilities, and a family mixed with them by inflation or a hurdle."""

import math

from .families import (
    Family,
    log_constant,
    log_positive,
    log_sum,
    needs_sum,
    nominal_variance,
    subtract,
)
from .jit import inlined, inner, kernel
from .records import LINEAR, LOGISTIC, Floats, Jet, MixtureJet, Zeros
from .special import exp, log
from .vectors import add_scaled, fill

#: Zero probabilities stay this far below 1, so that every count remains possible.
MARGIN = 1e-12


@inlined
def _chance(odds: float) -> float:
    return min(odds * (1.0 / (1.0 + odds)), 1.0 - MARGIN)


@inner
def zero_chance_after(zeros: Zeros, theta: Floats, run: int) -> float:
    """The zero probability after a run of zeros, in a form that reads that."""
    return _chance(exp(theta[zeros.at] + theta[zeros.at + 1] * math.log1p(run)))


@kernel
def zero_probabilities(
    zeros: Zeros, theta: Floats, design: Floats, w: Floats, slope: Floats, bend: Floats
) -> None:
    """Fill in w = link(design' gamma) + floor, and the link's first and second derivatives."""
    fill(w, 0.0)
    for j in range(design.shape[0]):
        add_scaled(w, theta[zeros.at + j], design[j])
    if zeros.link == LINEAR:
        fill(slope, 1.0)
        fill(bend, 0.0)
    elif zeros.link == LOGISTIC:
        for t in range(w.size):
            odds = exp(w[t])
            rest = 1.0 / (1.0 + odds)
            w[t] = _chance(odds)
            slope[t] = odds * rest * rest
            bend[t] = slope[t] * (2.0 * rest - 1.0)
    else:
        floor = theta[zeros.floor_at] if zeros.floor_at >= 0 else zeros.floor
        for t in range(w.size):
            slope[t] = 2.0 * w[t]
            bend[t] = 2.0
            w[t] = w[t] * w[t] + floor


@inner
def log_divisor(family: Family, hurdle: bool, lam: float) -> Jet:
    """The log of the constant that makes the count part, truncated or not, sum to one."""
    return log_positive(family, lam) if hurdle else log_constant(family, lam)


@inlined
def labelled(count: Jet, w: float, structural: float) -> MixtureJet:
    """The log-likelihood of a row that is a structural zero with the given weight.

    This is the whole likelihood for positive counts and for hurdles, and the M-step's otherwise.
    """
    own = 1.0 - structural
    value = dw = dww = 0.0
    if structural > 0.0:
        value = structural * math.log(w) if w > 0.0 else -math.inf
        dw = structural / w
        dww = -dw / w
    if own > 0.0:
        r = 1.0 / (1.0 - w)
        value += own * (count[0] + log(1.0 - w)) if w < 1.0 else -math.inf
        dw -= own * r
        dww -= own * r * r
    _, e, d, ee, ed, dd = count
    return value, own * e, dw, own * d, own * ee, 0.0, own * ed, dww, 0.0, own * dd


@inlined
def inflated_zero(count: Jet, w: float) -> MixtureJet:
    """The log of w + (1 - w) f(0)."""
    value, e, d, ee, ed, dd = count
    f0 = math.exp(value)
    chance = w + (1.0 - w) * f0
    r = 1.0 / max(chance, 1e-100)
    own = 1.0
    if w > 0.0:
        value = log(max(chance, 1e-300))
        own = (1.0 - w) * f0 / chance
    spread = own * (1.0 - own)
    dw = (1.0 - f0) * r
    cross = -own * r / max(1.0 - w, MARGIN)
    return (
        value,
        own * e,
        dw,
        own * d,
        own * ee + spread * e * e,
        cross * e,
        own * ed + spread * e * d,
        -dw * dw,
        cross * d,
        own * dd + spread * d * d,
    )


@inner
def log_count_mean(family: Family, hurdle: bool, lam: float) -> Jet:
    """The log of the count part's mean. The mixture's mean is 1 - w times that mean."""
    first = (log(lam), 1.0, 0.0, 0.0, 0.0, 0.0)
    if needs_sum(family):
        first = log_sum(family, lam, 1.0, 1.0, 0.0)
    return subtract(first, log_divisor(family, hurdle, lam))


@inner
def mean_and_variance(family: Family, hurdle: bool, lam: float, w: float) -> tuple[float, float]:
    """The mean and variance of the mixture's own pmf."""
    mean = lam
    variance = nominal_variance(family, lam)
    if hurdle or needs_sum(family):
        mean = math.exp(log_count_mean(family, hurdle, lam)[0])
    if needs_sum(family):
        squares = log_sum(family, lam, 1.0 if hurdle else 0.0, 2.0, mean)[0]
        variance = math.exp(squares - log_divisor(family, hurdle, lam)[0])
    elif hurdle:
        variance = max(mean * (variance / lam + (lam - mean)), 0.0)
    return (1.0 - w) * mean, (1.0 - w) * (variance + w * mean * mean)
