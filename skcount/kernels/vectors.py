"""Loops over whole vectors. Each counts from zero over views, which lets it vectorise.

The first argument sets the length of the loop. Other vectors may be longer, and no index is
checked. ``out`` may be one of the inputs, but must not overlap one at an offset.
"""

from .intrinsics import never_inline, no_overlap
from .jit import inner, reduction
from .records import Floats, Ints


@inner
def fill(out: Floats, value: float) -> None:
    never_inline()
    for t in range(out.size):
        out[t] = value


@inner
def assign(out: Floats, source: Floats) -> None:
    never_inline()
    no_overlap()
    for t in range(out.size):
        out[t] = source[t]


@inner
def add_scaled(out: Floats, factor: float, source: Floats) -> None:
    never_inline()
    no_overlap()
    for t in range(out.size):
        out[t] += factor * source[t]


@inner
def multiply(out: Floats, a: Floats, b: Floats) -> None:
    never_inline()
    no_overlap()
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


@reduction
def _three_by_three(
    weight: Floats, table: Floats, left: tuple[int, int, int], right: tuple[int, int, int]
) -> tuple[float, ...]:
    """The weighted dot products of three ``left`` rows of the table with three ``right`` rows.

    The nine results are in row-major order. Taking them together reads each row only once.
    """
    never_inline()
    aa = ab = ac = ba = bb = bc = ca = cb = cc = 0.0
    for t in range(weight.size):
        right_a, right_b, right_c = table[right[0], t], table[right[1], t], table[right[2], t]
        term = weight[t] * table[left[0], t]
        aa, ab, ac = aa + term * right_a, ab + term * right_b, ac + term * right_c
        term = weight[t] * table[left[1], t]
        ba, bb, bc = ba + term * right_a, bb + term * right_b, bc + term * right_c
        term = weight[t] * table[left[2], t]
        ca, cb, cc = ca + term * right_a, cb + term * right_b, cc + term * right_c
    return aa, ab, ac, ba, bb, bc, ca, cb, cc


@inner
def fill_products(
    weight: Floats,
    table: Floats,
    rows: Ints,
    later: tuple[int, int],
    earlier: tuple[int, int],
    out: Floats,
) -> None:
    """Fill in a block of a symmetric matrix of weighted dot products, and its mirror image.

    Parameters
    ----------
    weight : array of shape (n,)
        The weight of each column of the table.
    table : array of shape (any, n)
        The vectors, a row each.
    rows : array of int
        The row of the table for each index of ``out``.
    later, earlier : (start, stop)
        The ranges of i and of j. They are the same, or else ``earlier`` ends before ``later``.
    out : square array
        ``out[i, j]`` and ``out[j, i]`` are set to the sum of
        ``weight * table[rows[i]] * table[rows[j]]``.
    """
    never_inline()
    last_i, last_j = later[1] - 1, earlier[1] - 1
    for i in range(later[0], later[1], 3):
        left = i, min(i + 1, last_i), min(i + 2, last_i)  # A short block repeats its last row.
        for j in range(earlier[0], min(earlier[1], i + 1), 3):
            right = j, min(j + 1, last_j), min(j + 2, last_j)
            sums = _three_by_three(
                weight,
                table,
                (rows[left[0]], rows[left[1]], rows[left[2]]),
                (rows[right[0]], rows[right[1]], rows[right[2]]),
            )
            for k in range(9):
                out[left[k // 3], right[k % 3]] = out[right[k % 3], left[k // 3]] = sums[k]
