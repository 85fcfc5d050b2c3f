"""Loops over whole vectors. Each counts from zero over views, which lets it vectorise."""

from .intrinsics import never_inline
from .jit import inner, reduction
from .records import Floats


@inner
def fill(out: Floats, value: float) -> None:
    never_inline()
    for t in range(out.size):
        out[t] = value


@inner
def assign(out: Floats, source: Floats) -> None:
    never_inline()
    for t in range(out.size):
        out[t] = source[t]


@inner
def add_scaled(out: Floats, factor: float, source: Floats) -> None:
    never_inline()
    for t in range(out.size):
        out[t] += factor * source[t]


@inner
def multiply(out: Floats, a: Floats, b: Floats) -> None:
    never_inline()
    for t in range(out.size):
        out[t] = a[t] * b[t]


@reduction
def total(a: Floats) -> float:
    never_inline()
    result = 0.0
    for t in range(a.size):
        result += a[t]
    return result


@reduction
def dot(a: Floats, b: Floats) -> float:
    never_inline()
    result = 0.0
    for t in range(a.size):
        result += a[t] * b[t]
    return result


@reduction
def weighted_dot(weight: Floats, a: Floats, b: Floats) -> float:
    never_inline()
    result = 0.0
    for t in range(weight.size):
        result += weight[t] * a[t] * b[t]
    return result
