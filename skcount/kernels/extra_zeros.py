"""Extra zeros: their probabilities, and the likelihood of a count that may be one.

An extra, or structural, zero has the probability w. Otherwise the count comes from the count part,
whose pmf is f. An argument ``count`` is log f at the row's count, with its derivatives.
"""

import math

from .jit import inlined, inner, kernel
from .records import LINEAR, LOGISTIC, CountDerivatives, Floats, MixtureDerivatives, Zeros
from .special import exp, log
from .vectors import add_scaled, fill

#: Logistic zero probabilities stay this far below 1, so that every count remains possible. Only the
#: order of magnitude matters: at this one, 1 - w still has about four digits.
MARGIN = 1e-12


@inlined
def _chance(odds: float) -> float:
    return min(odds * (1.0 / (1.0 + odds)), 1.0 - MARGIN)


@inner
def zero_chance_after(zeros: Zeros, theta: Floats, run: int) -> float:
    """The zero probability after ``run`` zeros in a row, for a form whose zeros persist."""
    return _chance(exp(theta[zeros.at] + theta[zeros.at + 1] * math.log1p(run)))


@kernel
def zero_probabilities(
    zeros: Zeros, theta: Floats, design: Floats, w: Floats, derivative: Floats, curvature: Floats
) -> None:
    """Fill in each row's zero probability, and its derivatives in the linear predictor.

    ``design`` has the shape (terms, n), and its coefficients start at ``theta[zeros.at]``. The link
    turns their linear predictor into ``w``, and the square link adds a floor. ``derivative`` and
    ``curvature`` take the link's first and second derivatives. All three have the shape (n,).
    """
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
    """The log-likelihood of a row that is an extra zero with the weight ``structural``::

        structural log(w) + (1 - structural) (log(1 - w) + log f(y))

    The weight is 0 for a positive count, and 1 for a zero under a hurdle. In an M-step of EM, it is
    the chance that the E-step found.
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
    """The zero-inflated log-likelihood of a row, in a form that vectorises.

    It is log(w + (1 - w) f(0)) for a zero, and log((1 - w) f(y)) otherwise. f(y) could underflow
    for a positive count, so 1 takes its place, and its log is added afterwards as ``log_unit``.
    ``of_family`` is the chance, given the count, that it came from the count part.
    """
    log_f, e, d, ee, ed, dd = count
    indicator, log_unit = 1.0 if is_zero else 0.0, 0.0 if is_zero else log_f
    f = exp(log_f if is_zero else 0.0)
    chance = indicator * w + (1.0 - w) * f
    # The first floor keeps r squared finite. The others keep out 0 / 0 and the log of 0.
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
