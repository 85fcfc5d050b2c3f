"""The links between a predictor and an intensity: their traits and their formulas."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .jit import dual, inlined
from .special import exp

IDENTITY, LOG, SOFTPLUS = range(3)

#: Intensities stay within these bounds, so that an explosive path cannot overflow.
TINY, HUGE = 1e-100, 1e15


class Link(NamedTuple):
    """All that the package needs to know of a link, beside the formulas below."""

    code: int
    #: Whether coefficients may be negative. Stationarity then bounds the recursion's roots.
    is_signed: bool
    #: Whether the intensity is linear in past counts, so that its means have a formula.
    is_linear: bool
    #: Whether a term of the predictor multiplies the intensity, as a scale covariate would.
    is_multiplicative: bool
    #: For arrays, the intensity of a predictor, and the predictor that gives an intensity.
    intensity: Callable[[Any], Any]
    inverse: Callable[[Any], Any]


LINKS = {
    "identity": Link(
        IDENTITY,
        is_signed=False,
        is_linear=True,
        is_multiplicative=False,
        intensity=np.positive,
        inverse=np.positive,
    ),
    "log": Link(
        LOG,
        is_signed=True,
        is_linear=False,
        is_multiplicative=True,
        intensity=np.exp,
        inverse=np.log,
    ),
    "softplus": Link(
        SOFTPLUS,
        is_signed=True,
        is_linear=False,
        is_multiplicative=False,
        intensity=lambda nu: np.maximum(np.logaddexp(0.0, nu), TINY),
        inverse=lambda lam: lam + np.log(-np.expm1(-lam)),
    ),
}


@dual
def _softplus(nu: float) -> float:
    return max(max(nu, 0.0) + math.log1p(math.exp(-abs(nu))), TINY)


@dual
def feeds_back_intensity(link: int) -> bool:
    """Whether past intensities feed back, and not past predictors. The recursion then bends."""
    return link == SOFTPLUS


@dual
def fed_back(link: int, mu: float) -> float:
    """What later rows read of a predictor."""
    return _softplus(mu) if feeds_back_intensity(link) else mu


@inlined
def feedback_derivatives(value: float) -> tuple[float, float]:
    """Where the intensity feeds back, the first two derivatives of ``fed_back``, from its value."""
    rest = exp(-value)
    return 1.0 - rest, rest * (1.0 - rest)


@inlined
def to_predictor(link: int, count: float) -> float:
    """A count as the recursion reads it, which is called z."""
    return math.log1p(count) if link == LOG and count else count


@inlined
def count_derivatives(link: int, z: float) -> tuple[float, float]:
    """The first two derivatives of z in the log of its count."""
    if link == LOG:
        first = -math.expm1(-z)
        return first, first * (1.0 - first)
    return z, z


@inlined
def to_intensity(link: int, nu: float, factor: float) -> float:
    if link == SOFTPLUS:
        nu = _softplus(nu)
    lam = factor * (exp(nu) if link == LOG else nu)
    return max(lam, TINY) if lam < HUGE else HUGE


@inlined
def intensity_derivatives(link: int, nu: float) -> tuple[float, float]:
    """The first two derivatives of the log intensity in the predictor."""
    if link == LOG:
        return 1.0, 0.0
    if link == SOFTPLUS:
        lam = _softplus(nu)
        first = -math.expm1(-lam) / lam
        return first, first * (math.exp(-lam) - first)
    first = 1.0 / nu
    return first, -first * first
