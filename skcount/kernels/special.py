"""Special functions, in forms that stay accurate as the dispersion goes to zero."""

import math

import numpy as np

from .jit import dual, inlined, inner

#: A value, and its first and second derivatives.
ScalarDerivatives = tuple[float, float, float]

_LOG_2PI = math.log(2 * math.pi)
_SMALL_BASE = np.array([0.0] + [k * math.log(k) - k - math.lgamma(k + 1) for k in range(1, 64)])
#: From this argument on, five terms of Stirling's series are exact to rounding.
DIRECT_TERMS = 12
#: The log of 1e100, whose cube is still a float.
LARGEST_LOG = 230.0


@inlined
def log(x: float) -> float:
    """The logarithm of a positive normal number, to 2 ulp, in a form that vectorises."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # leaves a mantissa within sqrt(2) of 1
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    u = s * s
    v = u * u
    odd = 1 / 3 + v * (1 / 7 + v * (1 / 11 + v * (1 / 15 + v * (1 / 19))))
    even = 1 / 5 + v * (1 / 9 + v * (1 / 13 + v * (1 / 17)))
    return np.int32(exponent) * 0.6931471805599453 + 2.0 * (s + s * (u * odd + v * even))


@inlined
def exp(x: float) -> float:
    """The exponential of x clipped to +-LARGEST_LOG, to 2 ulp, in a form that vectorises."""
    if x < -LARGEST_LOG:
        x = -LARGEST_LOG
    elif x > LARGEST_LOG:
        x = LARGEST_LOG
    power = np.floor(x * 1.4426950408889634 + 0.5)
    r = (x - power * 0.6931471803691238) - power * 1.9082149292705877e-10
    u = r * r
    even = 1 / 2 + u * (
        1 / 24 + u * (1 / 720 + u * (1 / 40320 + u * (1 / 3628800 + u * (1 / 479001600))))
    )
    odd = 1 / 6 + u * (1 / 120 + u * (1 / 5040 + u * (1 / 362880 + u * (1 / 39916800))))
    scale = np.int64((np.int64(np.int32(power)) + 1023) << 52).view(np.float64)
    return (1.0 + (r + u * (even + r * odd))) * scale


@inlined
def _stirling(e: float) -> ScalarDerivatives:
    """The remainder of Stirling's series at 1 / e, with two derivatives in e."""
    u = e * e
    return (
        e * (1 / 12 - u * (1 / 360 - u * (1 / 1260 - u * (1 / 1680 - u * (1 / 1188))))),
        1 / 12 - u * (1 / 120 - u * (1 / 252 - u * (1 / 240 - u * (1 / 132)))),
        -e * (1 / 60 - u * (1 / 63 - u * (1 / 40 - u * (2 / 33)))),
    )


@inner
def saturated(y: float) -> float:
    """y log y - y - log y!: the part of every family's log pmf that depends on y alone."""
    if y < _SMALL_BASE.size:
        return _SMALL_BASE[int(y)]
    return -0.5 * (_LOG_2PI + math.log(y)) - _stirling(1.0 / y)[0]


@inlined
def log1p_ratio(u: float) -> ScalarDerivatives:
    """log(1 + u) / u for u >= 0, with two derivatives."""
    if u < 0.004:  # Below this the closed forms cancel, and the series is exact to rounding.
        return (
            1 - u * (1 / 2 - u * (1 / 3 - u * (1 / 4 - u * (1 / 5 - u * (1 / 6 - u * (1 / 7)))))),
            -1 / 2 + u * (2 / 3 - u * (3 / 4 - u * (4 / 5 - u * (5 / 6 - u * (6 / 7))))),
            2 / 3 - u * (3 / 2 - u * (12 / 5 - u * (10 / 3 - u * (30 / 7)))),
        )
    shifted = 1.0 + u
    inverse, r = 1.0 / u, 1.0 / shifted
    value = (log(shifted) + (u - (shifted - 1.0)) * r) * inverse  # corrects the rounded sum
    derivative = (r - value) * inverse
    return value, derivative, -(r * r + 2.0 * derivative) * inverse


@inlined
def first_terms(y: float, d: float) -> ScalarDerivatives:
    """Of ``log_rising``: the terms up to j = K = DIRECT_TERMS, and log(1 + K d) for each later one.

    It has no branch, so that it vectorises. Each term is divided by 1 + K d, so that their product
    cannot overflow.
    """
    divisor = 1.0 + DIRECT_TERMS * d
    r = 1.0 / divisor
    e = d * r
    log_divisor = log(divisor) + (DIRECT_TERMS * d - (divisor - 1.0)) * r  # less its rounding

    # The product and its derivatives, by the product rule. They lack a factor r for each order.
    product, first, half_second = 1.0, 0.0, 0.0
    for j in range(1, DIRECT_TERMS):
        term, term_derivative = (r + j * e, float(j)) if j < y else (1.0, 0.0)
        half_second = half_second * term + first * term_derivative
        first = first * term + product * term_derivative
        product *= term
    unit = r / product
    derivative = first * unit
    value = log(product) + max(y - 1.0, 0.0) * log_divisor
    return value, derivative, 2.0 * half_second * unit * r - derivative * derivative


@inlined
def later_terms(y: float, d: float) -> ScalarDerivatives:
    """What ``first_terms`` leaves of ``log_rising``; 0 up to y = K.

    These are m terms log(1 + j e), with e small enough for Stirling's series.
    """
    m = max(y - DIRECT_TERMS, 0.0)
    r = 1.0 / (1.0 + DIRECT_TERMS * d)
    e, k = d * r, DIRECT_TERMS * r
    u = m * e
    s = 1.0 / (1.0 + u)
    h, h1, h2 = log1p_ratio(u)
    far, far1, far2 = _stirling(e * s)
    near, near1, near2 = _stirling(e)
    value = m * (h - 1.0) + (m - 0.5) * u * h + far - near
    by_e = m * (m * h1 + (m - 0.5) * s) + far1 * s * s - near1
    twice_by_e = m * m * (m * h2 - (m - 0.5) * s * s) + (far2 * s - 2.0 * m * far1) * s**3 - near2
    by_d = m * k + by_e * r * r
    return value, by_d, twice_by_e * r**4 - 2.0 * k * by_e * r * r - m * k * k


@inlined
def log_rising(y: float, d: float) -> ScalarDerivatives:
    """The sum of log(1 + j d) over j < y, with two derivatives in d."""
    if y <= 1.0:
        return 0.0, 0.0, 0.0
    first = first_terms(y, d)
    if y <= DIRECT_TERMS:
        return first
    later = later_terms(y, d)
    return first[0] + later[0], first[1] + later[1], first[2] + later[2]


@dual
def cell_rule(width: float) -> tuple[float, float]:
    """Gauss's three-point rule for the mean of a smooth function over ``width`` >= 2 integers.

    The nodes are the centre, and the centre plus and minus the first result. The outer two each
    have the second result as their weight.
    """
    square = (3.0 * width * width - 7.0) / 20.0
    return square**0.5, (width * width - 1.0) / (24.0 * square)
