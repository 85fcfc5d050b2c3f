"""The links between a predictor and an intensity: their traits and their formulas.

A link sets three things: how a past count enters the recursion of ``recursion.py``, how the
predictor gives the intensity, and what a past predictor feeds back::

    link       z (to_predictor)   lam (to_intensity)     fed_back
    identity   y / c              c nu                   mu
    log        log(1 + y / c)     c exp(nu)              mu
    softplus   y / c              c log(1 + exp(nu))     log(1 + exp(mu))

Here y is a count, lam its intensity, and nu the predictor. mu is nu without the external
covariates. c is the ``factor``, which is the exposure times the effect of any scale covariates.

docs/extending.md has the steps for adding a link. A code that lacks its case in a function here
raises no error, and is taken for the identity.

References
----------
Ferland, Latour and Oraichi (2006) for the identity link, Fokianos and Tjøstheim (2011) for the log
link, and Weiß, Zhu and Hoshiyar (2022) for the softplus. ``INGARCH`` gives the titles.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .jit import dual, inlined
from .special import exp

#: The codes by which kernels tell the links apart.
IDENTITY, LOG, SOFTPLUS = range(3)

#: Intensities stay within these bounds. The lower keeps log(lam) and 1 / lam^2 finite. The upper
#: keeps an explosive path from overflowing. It lies far above any count that a user may give, and
#: below 2^53, where floats stop holding every whole number.
TINY, HUGE = 1e-100, 1e15


class Link(NamedTuple):
    """What Python code needs to know of a link. Kernels get its ``code`` and ``is_signed``."""

    code: int
    #: Whether coefficients may be negative. Stationarity then bounds the recursion's roots.
    is_signed: bool
    #: Whether the intensity is linear in past counts, so that future means have a formula.
    is_linear: bool
    #: Whether a term of the predictor multiplies the intensity, as a scale covariate would.
    is_multiplicative: bool
    #: The intensity that each predictor in an array gives, at a factor of 1.
    intensity: Callable[[Any], Any]
    #: The predictor that gives each intensity in an array.
    inverse: Callable[[Any], Any]


#: The links, by the name that users give. ``np.positive`` is the identity function.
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
    """log(1 + exp(nu)), in a form that cannot overflow, and at least ``TINY``."""
    return max(max(nu, 0.0) + math.log1p(math.exp(-abs(nu))), TINY)


@dual
def feeds_back_intensity(link: int) -> bool:
    """Whether past intensities feed back, and not past predictors.

    The recursion is then not linear in its past, so it runs a row at a time, and its derivatives
    need further stages.
    """
    return link == SOFTPLUS


@dual
def fed_back(link: int, mu: float) -> float:
    """The value that the mean lags of later rows read, for a row whose predictor is mu."""
    return _softplus(mu) if feeds_back_intensity(link) else mu


@inlined
def feedback_derivatives(value: float) -> tuple[float, float]:
    """The first two derivatives of the softplus in mu, given its ``value`` from ``fed_back``.

    They are written in terms of the value, since the recursion keeps that and not mu.
    """
    rest = exp(-value)
    return 1.0 - rest, rest * (1.0 - rest)


@inlined
def to_predictor(link: int, count: float) -> float:
    """z, the form in which the obs lags read a count. The caller divides it by the factor first."""
    return math.log1p(count) if link == LOG and count else count


@inlined
def count_derivatives(link: int, z: float) -> tuple[float, float]:
    """The first two derivatives of z in the log of its count, written in terms of z."""
    if link == LOG:
        first = -math.expm1(-z)
        return first, first * (1.0 - first)
    return z, z


@inlined
def to_intensity(link: int, nu: float, factor: float) -> float:
    """The intensity of the predictor nu, between ``TINY`` and ``HUGE``. NaN gives ``HUGE``."""
    if link == SOFTPLUS:
        nu = _softplus(nu)
    lam = factor * (exp(nu) if link == LOG else nu)
    return max(lam, TINY) if lam < HUGE else HUGE


@inlined
def intensity_derivatives(link: int, nu: float) -> tuple[float, float]:
    """The first two derivatives of log(lam) in the predictor nu, ignoring the bounds on lam."""
    if link == LOG:
        return 1.0, 0.0
    if link == SOFTPLUS:
        lam = _softplus(nu)
        first = -math.expm1(-lam) / lam
        return first, first * (math.exp(-lam) - first)
    first = 1.0 / nu
    return first, -first * first
