"""Random numbers for the paths of component models.

A stream is an array of one unsigned integer. Starting one costs nothing, unlike a ``Generator``.
"""

import math

import numpy as np
from numpy.typing import NDArray

from .families import poisson
from .intrinsics import give_up_if, never_inline
from .jit import inlined, inner
from .records import Ints
from .special import saturated

Stream = NDArray[np.uint64]

# The constants of SplitMix64 (Steele, Lea and Flood, 2014).
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MIX, _SECOND_MIX = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
#: Each try of a rejection sampler succeeds more often than not, so chance never needs this many.
_MOST_TRIES = 1000
#: Hoermann's rejection sampler is valid only from this Poisson rate on.
_LEAST_LARGE_RATE = 10.0


@inner
def uniform(stream: Stream) -> float:
    """The next number of the stream, by SplitMix64. It is strictly between 0 and 1."""
    stream[0] += _INCREMENT
    bits = stream[0]
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST_MIX
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND_MIX
    bits = bits ^ (bits >> np.uint64(31))
    # The top 52 bits plus a half fit a float exactly, so the result cannot round to 0 or 1.
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@inlined
def stratified_uniform(left: Ints, n_strata: int, stream: Stream) -> float:
    """A uniform number from a stratum that has not been used yet.

    The unit interval is cut into ``n_strata`` equal strata, and ``left`` lists the unused ones. One
    is picked at random. ``left`` is changed in place, so that ``left[1:]`` lists the rest.
    """
    pick = left.size * uniform(stream)  # Its whole part picks the stratum, and the rest the place.
    picked = min(int(pick), left.size - 1)
    stratum, left[picked] = left[picked], left[0]
    return (stratum + (pick - picked)) / n_strata


@inner
def normal_pair(stream: Stream) -> tuple[float, float]:
    """Two independent standard normal numbers, by the method of Box and Muller."""
    radius, angle = math.sqrt(-2.0 * math.log(uniform(stream))), 2.0 * math.pi * uniform(stream)
    return radius * math.cos(angle), radius * math.sin(angle)


@inner
def gamma(stream: Stream, shape: float) -> float:
    """A gamma number with scale 1, by the method of Marsaglia and Tsang (2000).

    The constants are theirs. A shape below 1 is raised by 1, and the result is multiplied by U^(1 /
    shape) for a uniform U. The normal proposals come from the polar method.
    """
    never_inline()
    factor = 1.0
    if shape < 1.0:
        factor = math.exp(math.log(uniform(stream)) / shape)
        shape += 1.0
    centre = shape - 1.0 / 3.0
    step = 1.0 / math.sqrt(9.0 * centre)
    tries = 0
    while True:
        tries += 1
        give_up_if(tries > _MOST_TRIES)
        across, up = 2.0 * uniform(stream) - 1.0, 2.0 * uniform(stream) - 1.0
        radius = across * across + up * up
        if radius >= 1.0:
            continue
        normal = across * math.sqrt(-2.0 * math.log(radius) / radius)
        root = 1.0 + step * normal
        if root <= 0.0:
            continue
        cube, square, height = root * root * root, normal * normal, uniform(stream)
        surely_below = height < 1.0 - 0.0331 * square * square
        if surely_below or math.log(height) < 0.5 * square + centre * (1.0 - cube + math.log(cube)):
            return factor * centre * cube


@inner
def poisson_count(stream: Stream, rate: float) -> float:
    """A Poisson count, by inversion or at larger rates by transformed rejection.

    The second is Hoermann's (1993) algorithm PTRS, and the constants are his. ``flare`` and
    ``width`` are his a and b.
    """
    never_inline()
    if rate < _LEAST_LARGE_RATE:
        count = 0.0
        term = math.exp(-rate)
        left = uniform(stream) - term
        while left > 0.0 and term > 0.0:
            count += 1.0
            term *= rate / count
            left -= term
        return count
    width = 0.931 + 2.53 * math.sqrt(rate)
    flare = -0.059 + 0.02483 * width
    tries = 0
    while True:
        tries += 1
        give_up_if(tries > _MOST_TRIES)
        across, height = uniform(stream) - 0.5, uniform(stream)
        edge = 0.5 - abs(across)
        count = np.floor((2.0 * flare / edge + width) * across + rate + 0.43)
        if edge >= 0.07 and height <= 0.9277 - 3.6224 / (width - 2.0):
            return count
        if count >= 0.0:
            hat = (1.1239 + 1.1328 / (width - 3.4)) / (flare / (edge * edge) + width)
            if math.log(height * hat) <= poisson(count, rate)[0] + saturated(count):
                return count
