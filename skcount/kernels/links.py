"""The links between a predictor and an intensity: their traits and their formulas."""

import math
from collections.abc import Callable
from typing import NamedTuple

from .jit import inlined
from .special import exp

IDENTITY, LOG = range(2)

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
    #: The predictor that gives an intensity.
    inverse: Callable[[float], float]


LINKS = {
    "identity": Link(
        IDENTITY, is_signed=False, is_linear=True, is_multiplicative=False, inverse=float
    ),
    "log": Link(LOG, is_signed=True, is_linear=False, is_multiplicative=True, inverse=math.log),
}


@inlined
def to_predictor(link: int, count: float) -> float:
    """A count as the recursion reads it, which is called z."""
    return math.log1p(count) if link == LOG else count


@inlined
def count_derivatives(link: int, z: float) -> tuple[float, float]:
    """The first two derivatives of z in the log of its count."""
    if link == LOG:
        first = -math.expm1(-z)
        return first, first * (1.0 - first)
    return z, z


@inlined
def to_intensity(link: int, nu: float, factor: float) -> float:
    lam = factor * (exp(nu) if link == LOG else nu)
    return max(lam, TINY) if lam < HUGE else HUGE


@inlined
def intensity_derivatives(link: int, nu: float) -> tuple[float, float]:
    """The first two derivatives of the log intensity in the predictor."""
    if link == LOG:
        return 1.0, 0.0
    first = 1.0 / nu
    return first, -first * first
