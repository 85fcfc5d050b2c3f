"""Special functions, in forms that stay accurate as the dispersion goes to zero.

``log`` and ``exp`` are written out because a call to the C library keeps a loop from vectorising.
"""

import math

import numpy as np

from .jit import dual, inlined, inner

#: A value, and its first and second derivatives.
ScalarDerivatives = tuple[float, float, float]

_LOG_2PI = math.log(2 * math.pi)
#: ``saturated`` at the counts below 64, which are the most common. Stirling's series serves the
#: rest. The size must be at least ``DIRECT_TERMS``, and at most ``family_sums.SMOOTH_FROM``.
_SMALL_BASE = np.array([0.0] + [k * math.log(k) - k - math.lgamma(k + 1) for k in range(1, 64)])
#: From this argument on, five terms of Stirling's series are exact to rounding.
DIRECT_TERMS = 12
#: About the log of 1e100. A product of three numbers of that size is still finite.
LARGEST_LOG = 230.0


@inlined
def log(x: float) -> float:
    """The logarithm of a positive normal number, to 2 ulp, in a form that vectorises.

    It writes x as 2^exponent times a mantissa m. Then log m = 2 (s + s^3 / 3 + s^5 / 5 + ...), with
    s = (m - 1) / (m + 1).
    """
    bits = np.float64(x).view(np.int64)
    # These are the bits of sqrt(1/2), so the mantissa lies between that and sqrt(2).
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    u = s * s
    v = u * u
    odd = 1 / 3 + v * (1 / 7 + v * (1 / 11 + v * (1 / 15 + v * (1 / 19))))
    even = 1 / 5 + v * (1 / 9 + v * (1 / 13 + v * (1 / 17)))
    return np.int32(exponent) * 0.6931471805599453 + 2.0 * (s + s * (u * odd + v * even))


@inlined
def exp(x: float) -> float:
    """The exponential of x clipped to +-LARGEST_LOG, to 2 ulp, in a form that vectorises.

    It writes x as power * log(2) + r, and takes exp(r) from its Taylor series up to r^12.
    """
    if x < -LARGEST_LOG:
        x = -LARGEST_LOG
    elif x > LARGEST_LOG:
        x = LARGEST_LOG
    power = np.floor(x * 1.4426950408889634 + 0.5)  # x / log(2), rounded
    # log(2) is split in two, so that the product with the first part is exact.
    r = (x - power * 0.6931471803691238) - power * 1.9082149292705877e-10
    u = r * r
    even = 1 / 2 + u * (
        1 / 24 + u * (1 / 720 + u * (1 / 40320 + u * (1 / 3628800 + u * (1 / 479001600))))
    )
    odd = 1 / 6 + u * (1 / 120 + u * (1 / 5040 + u * (1 / 362880 + u * (1 / 39916800))))
    # 2^power, made from its bits. 1023 is the bias of a float's exponent.
    scale = np.int64((np.int64(np.int32(power)) + 1023) << 52).view(np.float64)
    return (1.0 + (r + u * (even + r * odd))) * scale


@inlined
def _stirling(e: float) -> ScalarDerivatives:
    """The remainder of Stirling's series at x = 1 / e, with two derivatives in e.

    That is log Gamma(x) less (x - 1/2) log x - x + log(2 pi) / 2.
    """
    u = e * e
    return (
        e * (1 / 12 - u * (1 / 360 - u * (1 / 1260 - u * (1 / 1680 - u * (1 / 1188))))),
        1 / 12 - u * (1 / 120 - u * (1 / 252 - u * (1 / 240 - u * (1 / 132)))),
        -e * (1 / 60 - u * (1 / 63 - u * (1 / 40 - u * (2 / 33)))),
    )


@inner
def saturated(y: float) -> float:
    """y log y - y - log y!, the log probability of y under a Poisson whose mean is y.

    Every family's log pmf leaves this term out. Below 64, y must be whole.
    """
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
    """The first part of ``log_rising``, which is all of it up to y = K = DIRECT_TERMS.

    The value has the terms log(1 + j d) for j < K, and log(1 + K d) in place of each later one. The
    derivatives are those of the terms with j < K alone, and ``later_terms`` adds the rest.

    It has no branch, so that it vectorises. It takes one log of the product of the 1 + j d. Each is
    divided by 1 + K d, so that the product cannot overflow.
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
    """What ``first_terms`` leaves of ``log_rising`` and its derivatives; 0 up to y = K.

    The value is the sum of log(1 + j e) over j < m, with m = y - K and e = d / (1 + K d). That is a
    difference of log gamma functions at 1 / e + m (``far``) and 1 / e (``near``). Both arguments
    are above K, so Stirling's series gives them.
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
    """The sum of log(1 + j d) over j < y, with two derivatives in d.

    It equals log Gamma(y + 1 / d) - log Gamma(1 / d) + y log d, which cancels badly at small d.
    """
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

    Returns an offset and a weight. The nodes are the centre, and the centre plus and minus the
    offset. Each outer node has the weight, and the centre has what they leave of 1. The rule is
    exact for polynomials up to degree 5.
    """
    square = (3.0 * width * width - 7.0) / 20.0
    return square**0.5, (width * width - 1.0) / (24.0 * square)
