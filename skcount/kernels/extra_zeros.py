"""Extra zeros: their probabilities, and the likelihood of a count that may be one."""

import math

from .jit import inlined, inner, kernel
from .records import LINEAR, LOGISTIC, CountDerivatives, Floats, MixtureDerivatives, Zeros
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
    zeros: Zeros, theta: Floats, design: Floats, w: Floats, derivative: Floats, curvature: Floats
) -> None:
    """Fill in w = link(design' gamma) + floor, and the link's first and second derivatives."""
    fill(w, 0.0)
    for j in range(design.shape[0]):
        add_scaled(w, theta[zeros.at + j], design[j])
    if zeros.link == LINEAR:
        fill(derivative, 1.0)
        fill(curvature, 0.0)
    elif zeros.link == LOGISTIC:
        for t in range(w.size):
            odds = exp(w[t])
            rest = 1.0 / (1.0 + odds)
            w[t] = _chance(odds)
            derivative[t] = odds * rest * rest
            curvature[t] = derivative[t] * (2.0 * rest - 1.0)
    else:
        floor = theta[zeros.floor_at] if zeros.floor_at >= 0 else zeros.floor
        for t in range(w.size):
            derivative[t] = 2.0 * w[t]
            curvature[t] = 2.0
            w[t] = w[t] * w[t] + floor


@inlined
def labelled(count: CountDerivatives, w: float, structural: float) -> MixtureDerivatives:
    """The log-likelihood of a row that is a structural zero with the given weight.

    This is the whole likelihood for positive counts and for hurdles, and the M-step's otherwise.
    """
    of_family = 1.0 - structural
    value = dw = dww = 0.0
    if structural > 0.0:
        value = structural * log(w) if w > 0.0 else -math.inf
        dw = structural / w
        dww = -dw / w
    if of_family > 0.0:
        r = 1.0 / (1.0 - w)
        value += of_family * (count[0] + log(1.0 - w)) if w < 1.0 else -math.inf
        dw -= of_family * r
        dww -= of_family * r * r
    _, e, d, ee, ed, dd = count
    return (
        value,
        of_family * e,
        dw,
        of_family * d,
        of_family * ee,
        0.0,
        of_family * ed,
        dww,
        0.0,
        of_family * dd,
    )


@inlined
def inflated(count: CountDerivatives, w: float, is_zero: bool) -> MixtureDerivatives:
    """The log of w + (1 - w) f(0) for a zero, and else of (1 - w) f(y), in a form that vectorises.

    For a positive count, f is taken in the unit of itself, which could underflow.
    """
    log_f, e, d, ee, ed, dd = count
    indicator, log_unit = 1.0 if is_zero else 0.0, 0.0 if is_zero else log_f
    f = exp(log_f if is_zero else 0.0)
    chance = indicator * w + (1.0 - w) * f
    r = 1.0 / max(chance, 1e-100)
    of_family = max((1.0 - w) * f, 1e-300) / max(chance, 1e-300)
    value = log(max(chance, 1e-300)) + log_unit
    value = value if w > 0.0 else log_f
    value = value if chance > 0.0 else -math.inf
    label_variance = of_family * (1.0 - of_family)
    dw = (indicator - f) * r
    cross = -indicator * of_family * r / max(1.0 - w, MARGIN)
    return (
        value,
        of_family * e,
        dw,
        of_family * d,
        of_family * ee + label_variance * e * e,
        cross * e,
        of_family * ed + label_variance * e * d,
        -dw * dw,
        cross * d,
        of_family * dd + label_variance * d * d,
    )
