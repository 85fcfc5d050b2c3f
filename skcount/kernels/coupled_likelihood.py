"""The log-likelihood of coupled series, with each series' exact gradient and Hessian.

The model and its notation are in ``kernels.coupled``. A count's log-likelihood l depends on theta
through four *channels*: e = log(lam), the log dispersion, the log clumping and the zero probability
w.

Theta is cut into *blocks* that each act through one channel: the terms of each of the three parts,
the memory, the decay, the dispersion, the clumping, and the zero form's parameters. A channel's
derivative in a parameter is the parameter's regressor, times a factor that its whole block shares.
So the part of the Hessian for two blocks is a weighted cross product of their regressors.

The series are taken in turn. Their functions pass on results in ``work``, an array that has a
column for each count of the series, and whose rows are named below.
"""

import math
from typing import NamedTuple

import numpy as np

from . import families
from .coupled import (
    ENDEMIC,
    LARGEST_LOG,
    N_PARTS,
    OWN,
    SPREAD,
    bounded_intensity,
    dispersion_of,
    fill_log_factor,
)
from .intrinsics import count_work, never_inline, no_overlap
from .jit import allocating_kernel, inlined, inner
from .records import Floats, Ints
from .row_derivatives import (
    RowDerivatives,
    ZeroRowDerivatives,
    correct,
    fill_any_family,
    fill_nbinom,
    fill_nbinom1,
    mix_in_zeros,
)
from .special import exp
from .vectors import add_scaled, assign, fill, fill_products, multiply, total, weighted_dot

# The blocks of theta that follow the parts' terms. The first five blocks act through e.
MEMORY, DECAY, DISPERSION, CLUMPING, ZEROS = range(N_PARTS, N_PARTS + 5)
_N_BLOCKS = ZEROS + 1
#: ``Inputs.spread[ORDERS[m, k]]`` is differentiated m times in the memory and k times in the decay.
#: No derivative beyond the second is needed, and those have -1.
ORDERS = np.array([[0, 2, 5], [1, 4, -1], [3, -1, -1]])
N_ORDERS = 6

#: The channels: e, and then one for each block from DISPERSION on, which are the log dispersion,
#: the log clumping and w.
_E, _Q, _C, _W = range(4)
#: The first rows of the work array: the intensity, the dispersion, the log-likelihood, constant
#: zeros and ones, and two rows of scratch space.
_LAM, _D, _VALUE, _ZERO, _ONE, _WEIGHT, _SPARE = range(7)
#: A row for each part's factor, which ``_differentiate`` divides by the intensity.
_FACTORS = 7
#: A row for the derivative of l in each channel.
_FIRST = 10
#: The row of the second derivative of l in each pair of channels.
_SECOND = 14 + np.array([[0, 1, 3, 6], [1, 2, 4, 7], [3, 4, 5, 8], [6, 7, 8, 9]])
#: A row for the derivative of e in each of the first five blocks.
_E_BY_BLOCK = 24
_N_ROWS = _E_BY_BLOCK + DISPERSION


class Counts(NamedTuple):
    """The data and the layout of theta, which no parameter affects.

    The designs may have one entry that serves all series.
    """

    code: int
    hurdle: bool
    #: What a log dispersion of minus infinity stands for, and the bounds on d if that is below 0.
    least_dispersion: float
    dispersion_bounds: tuple[float, float]
    starts: Ints  # where each block begins in theta, and where the last ends
    y: Floats  # (series, rows); NaN where a count adds no term
    designs: tuple[Floats, Floats, Floats]  # by part: (series, terms, rows); no terms if absent
    offsets: Floats  # (parts, series, 1 or rows)


class Inputs(NamedTuple):
    """The arrays that depend on the memory, the decay and the zero form, which all series share.

    ``w`` and ``zero_jacobian`` may have one entry that serves all series.
    """

    past: Floats  # (3, series, rows), as from ``smooth_past``
    spread: Floats  # (1 or N_ORDERS, series, rows): what reaches a series from the others' past
    w: Floats  # (series, rows); empty without a zero form
    zero_jacobian: Floats  # (series, zero parameters, rows)


class DerivativeArrays(NamedTuple):
    """Where the derivatives are written. All are empty if only the value is wanted."""

    gradients: Floats  # (series, parameters)
    hessians: Floats  # (series, parameters, parameters), without the zero form's own curvature
    by_w: Floats  # (series, rows): each count's derivative in its zero probability


@inlined
def _entry(n_entries: int, series: int) -> int:
    return min(series, n_entries - 1)


@inner
def _fill_intensities(counts: Counts, inputs: Inputs, i: int, theta: Floats, work: Floats) -> None:
    """Write series i's factors, intensities and dispersions into ``work``, at its ``theta``."""
    never_inline()
    lam, d, starts = work[_LAM], work[_D], counts.starts
    for part in range(N_PARTS):
        designs, factor = counts.designs[part], work[_FACTORS + part]
        if starts[part] == starts[part + 1]:
            fill(factor, 0.0)
            continue
        design = designs[_entry(designs.shape[0], i)]
        fill_log_factor(factor, design, theta[starts[part] :], counts.offsets[part, i])
        for t in range(factor.size):
            factor[t] = exp(factor[t])
    endemic, of_past, of_spread = (
        work[_FACTORS + ENDEMIC],
        work[_FACTORS + OWN],
        work[_FACTORS + SPREAD],
    )
    past, spread = inputs.past[0, i], inputs.spread[0, i]
    for t in range(lam.size):
        lam[t] = bounded_intensity(endemic[t] + of_past[t] * past[t] + of_spread[t] * spread[t])
    scale = math.exp(min(theta[starts[DISPERSION]], LARGEST_LOG))
    clumping = math.exp(min(theta[starts[CLUMPING]], LARGEST_LOG))
    for t in range(lam.size):
        d[t] = dispersion_of(scale, clumping, lam[t], counts.least_dispersion)
    if counts.code == families.POISSON:
        fill(d, 0.0)


@inner
def _log_likelihood(counts: Counts, inputs: Inputs, i: int, work: Floats) -> float:
    """Series i's log-likelihood, less its constant; -inf if a dispersion is out of bounds.

    It reads the intensities and dispersions in ``work``, and writes each count's derivatives in e,
    d and w there. Those in d take the rows of the channel ``_Q``, until ``_to_channels`` converts
    them.
    """
    never_inline()
    code, y, lam, d = counts.code, counts.y[i], work[_LAM], work[_D]
    least, most = counts.dispersion_bounds
    for t in range(d.size if counts.least_dispersion else 0):
        if not least <= d[t] <= most:
            return -math.inf
    derivatives = RowDerivatives(
        work[_VALUE],
        work[_FIRST + _E],
        work[_FIRST + _Q],
        work[_SECOND[_E, _E]],
        work[_SECOND[_E, _Q]],
        work[_SECOND[_Q, _Q]],
    )
    if code == families.NBINOM or code == families.POISSON:
        fill_nbinom(y, lam, d, derivatives)
    elif code == families.NBINOM1:
        assign(work[_SPARE], d)
        fill_nbinom1(y, lam, work[_SPARE], derivatives)
    else:
        fill_any_family(code, y, lam, d, work[_ZERO], derivatives)
    correct(code, counts.hurdle, y, work[_ZERO], lam, d, work[_ZERO], derivatives)
    if inputs.w.size:
        zeros = ZeroRowDerivatives(
            work[_FIRST + _W], work[_SECOND[_E, _W]], work[_SECOND[_W, _W]], work[_SECOND[_Q, _W]]
        )
        w = inputs.w[_entry(inputs.w.shape[0], i)]
        mix_in_zeros(y, work[_ZERO], w, counts.hurdle, work[_ONE], derivatives, zeros)
    return total(derivatives.value)


@inner
def _to_channels(work: Floats, clumping: float, least_dispersion: float) -> None:
    """Turn the derivatives in d into those in the log dispersion and the log clumping, in place.

    With c for the clumping, d acts through ::

        q = log(d - least_dispersion) = log dispersion + log(1 + c / lam).

    So q has the derivative 1 in the log dispersion, c / (c + lam) in log c, and minus that in e.
    The rest is the chain rule, under which the derivatives in e change too. A local such as ``eq``
    is l's derivative in e and q.
    """
    never_inline()
    for t in range(work.shape[1]):
        by_q = work[_D, t] - least_dispersion  # both of d's derivatives in q
        q = work[_FIRST + _Q, t] * by_q
        qq = q + work[_SECOND[_Q, _Q], t] * by_q * by_q
        plain_eq, qw = work[_SECOND[_E, _Q], t] * by_q, work[_SECOND[_Q, _W], t] * by_q
        q_by_c = clumping / (clumping + work[_LAM, t])
        curvature = q * q_by_c * (1.0 - q_by_c)
        e, eq = work[_FIRST + _E, t] - q_by_c * q, plain_eq - q_by_c * qq
        work[_FIRST + _E, t], work[_FIRST + _Q, t], work[_FIRST + _C, t] = e, q, q_by_c * q
        # In blocks a and b, e has the second derivative lam_ab / lam - e_a e_b. Taking l's
        # derivative in e off here covers the last term, and `_differentiate` adds the first.
        work[_SECOND[_E, _E], t] += curvature - q_by_c * (plain_eq + eq) - e
        work[_SECOND[_E, _Q], t], work[_SECOND[_E, _C], t] = eq, q_by_c * eq - curvature
        work[_SECOND[_Q, _Q], t], work[_SECOND[_Q, _C], t] = qq, q_by_c * qq
        work[_SECOND[_C, _C], t] = q_by_c * q_by_c * qq + curvature
        work[_SECOND[_E, _W], t] -= q_by_c * qw
        work[_SECOND[_Q, _W], t], work[_SECOND[_C, _W], t] = qw, q_by_c * qw


@inner
def _add_products(out: Floats, a: Floats, b: Floats) -> None:
    never_inline()
    no_overlap()
    for t in range(out.size):
        out[t] += a[t] * b[t]


@inner
def _fill_relative(out: Floats, inputs: Inputs, i: int, work: Floats, a: int, b: int) -> None:
    """Write into ``out`` the derivative of lam in the blocks a and b, divided by lam.

    Both blocks act through e, and a ``b`` of -1 asks for the first derivative in a. For a part's
    block, it is the derivative in that part's log factor. The factors in ``work`` must be divided
    by lam already.
    """
    never_inline()
    by_memory, by_decay = (a == MEMORY) + (b == MEMORY), (a == DECAY) + (b == DECAY)
    fill(out, 0.0)
    for part in range(N_PARTS):
        factor = work[_FACTORS + part]
        if (a < N_PARTS and a != part) or (0 <= b < N_PARTS and b != part):
            continue
        if part == SPREAD:
            _add_products(out, factor, inputs.spread[ORDERS[by_memory, by_decay], i])
        elif part == OWN and not by_decay:
            _add_products(out, factor, inputs.past[by_memory, i])
        elif part == ENDEMIC and not (by_memory or by_decay):
            add_scaled(out, 1.0, factor)


@inlined
def _channel_and_factor(block: int) -> tuple[int, int]:
    """A block's channel, and the row of ``work`` with the channel's derivative in the block."""
    return (_E, _E_BY_BLOCK + block) if block < DISPERSION else (_Q + block - DISPERSION, _ONE)


@inner
def _differentiate(
    starts: Ints,
    inputs: Inputs,
    i: int,
    work: Floats,
    table: Floats,
    rows: Ints,
    out: DerivativeArrays,
) -> None:
    """Write series i's gradient and Hessian into ``out``, from the derivatives in ``work``.

    ``table`` is (parameters, rows of counts), and holds each parameter's regressor. ``rows`` is 0,
    1, 2 and so on, which ``fill_products`` needs as an index into it. The factors in ``work`` are
    left divided by lam.
    """
    never_inline()
    weight, spare, lam = work[_WEIGHT], work[_SPARE], work[_LAM]
    for part in range(N_PARTS):
        factor = work[_FACTORS + part]
        for t in range(lam.size):
            factor[t] /= lam[t]
    for a in range(DISPERSION):
        _fill_relative(work[_E_BY_BLOCK + a], inputs, i, work, a, -1)
    for a in range(_N_BLOCKS):
        channel, factor_row = _channel_and_factor(a)
        for j in range(starts[a], starts[a + 1]):
            out.gradients[i, j] = weighted_dot(work[_FIRST + channel], work[factor_row], table[j])
        for b in range(a + 1 if starts[a] < starts[a + 1] else 0):
            other_channel, other_factor_row = _channel_and_factor(b)
            multiply(weight, work[factor_row], work[other_factor_row])
            multiply(weight, weight, work[_SECOND[channel, other_channel]])
            if channel == _E:
                _fill_relative(spare, inputs, i, work, a, b)
                _add_products(weight, spare, work[_FIRST + _E])
            later, earlier = (starts[a], starts[a + 1]), (starts[b], starts[b + 1])
            fill_products(weight, table, rows, later, earlier, out.hessians[i])


@inner
def _load_regressors(table: Floats, at: int, designs: Floats, i: int) -> None:
    """Copy series i's regressors into ``table``, from its row ``at`` on.

    A design that all series share is copied for the first series only, and stays there.
    """
    if i < designs.shape[0]:
        for k in range(designs.shape[1]):
            assign(table[at + k], designs[i, k])


@allocating_kernel
def coupled_likelihood(
    counts: Counts, inputs: Inputs, theta: Floats, out: DerivativeArrays
) -> float:
    """The log-likelihood of all series, less the terms that no parameter affects.

    Parameters
    ----------
    counts : Counts
    inputs : Inputs
        Worked out at this ``theta``, and with derivatives if those are wanted.
    theta : array of shape (series, parameters)
    out : DerivativeArrays
        Takes the derivatives of each series' log-likelihood in its row of theta, unless it is
        empty.

    Returns
    -------
    float
        -inf if theta is impossible, in which case ``out`` is incomplete.
    """
    n_rows, size, starts = counts.y.shape[1], theta.shape[1], counts.starts
    work, table = np.empty((_N_ROWS, n_rows)), np.empty((size, n_rows))
    rows = np.empty(size, dtype=np.int64)
    for row in range(_N_ROWS):
        fill(work[row], 1.0 if row == _ONE else 0.0)
    for j in range(size):
        rows[j] = j
        fill(table[j], 1.0)  # The blocks of one parameter have no other regressor.
    value = 0.0
    for i in range(theta.shape[0]):
        count_work(n_rows * (size if out.gradients.size else 1))
        _fill_intensities(counts, inputs, i, theta[i], work)
        value += _log_likelihood(counts, inputs, i, work)
        if not value > -math.inf:
            return -math.inf
        if not out.gradients.size:
            continue
        for part in range(N_PARTS):
            _load_regressors(table, starts[part], counts.designs[part], i)
        _load_regressors(table, starts[ZEROS], inputs.zero_jacobian, i)
        clumping = math.exp(min(theta[i, starts[CLUMPING]], LARGEST_LOG))
        _to_channels(work, clumping, counts.least_dispersion)
        _differentiate(starts, inputs, i, work, table, rows, out)
        if inputs.w.size:
            assign(out.by_w[i], work[_FIRST + _W])
    return value
