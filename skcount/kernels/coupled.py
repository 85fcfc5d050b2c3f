"""The formulas of coupled series that their likelihood, their filter and their paths all use.

The intensity of series i in row t has three parts (Held, Höhle and Hofmann, 2005)::

    lam[i, t] = nu[i, t] + a[i, t] z[i, t] + phi[i, t] sum_j W[i, j] z[j, t]
    z[i, t] = memory z[i, t - 1] + (1 - memory) y[i, t - 1]

They are the endemic, the autoregressive (``OWN``) and the neighbourhood (``SPREAD``) component. The
code calls nu, a and phi the parts' *factors*, and z the *past*. The log of each factor is linear in
its terms. A count's distribution also has a dispersion ``d``, and the probability ``w`` of its zero
form.

Some terms follow the *total*, a weighted sum of all series' counts. The constants that shape them
were set by hand, and saved models depend on them.
"""

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from .families import NBINOM, POISSON, family_with
from .family_sums import mean_and_variance
from .intrinsics import STRIDE, count_work, never_inline
from .jit import allocating_kernel, dual, inner, kernel
from .links import HUGE
from .records import Floats
from .sampling import draw
from .vectors import add_scaled, assign, fill

#: The parts of an intensity.
ENDEMIC, OWN, SPREAD = range(3)
N_PARTS = 3
#: Keeps an intensity positive, and its powers within a float's range. Any value that is far below a
#: real mean would do.
_LEAST_INTENSITY = 1e-30
#: The same for a part's log factor, and for a log dispersion. exp(100) is about 1e43, so a product
#: of several such numbers is still finite.
LARGEST_LOG = 100.0
#: Keeps a division by the square of a mean finite: that square is 1e-200, which a float can hold.
_LEAST_MEAN = 1e-100

#: Added to the totals, so that chance among a few cases does not pass for growth. With it, a rise
#: from 2 cases to 4 counts as 9%. A larger number would also hide the real growth of small panels.
FEW_CASES = 20.0
#: The growth term levels off at this log growth, a rise of about a half. The fastest rises are the
#: first to slow, so they are not carried on in full.
_LARGEST_GROWTH = 0.4
#: Models that were saved before format 7 cut their growth term here instead, at about a doubling.
_LEGACY_CUT = 0.7
#: Slow growth looks this many times as far back: about three weeks.
SLOWER = 3.0
#: Slow growth and saturation are divided by this, which gives them about the range of growth.
_RANGE = 2.0
#: The outbreak term levels off at this log of the total over its mean, about 4.5 times. Sooner, and
#: seasons would be fitted to the rest of a rise; later, and waves would gather pace without end.
_OUTBREAK_SCALE = 1.5


@dual
def bounded_intensity(lam: Any) -> Any:
    return np.minimum(np.maximum(lam, _LEAST_INTENSITY), HUGE)


@dual
def dispersion_of(factor: Any, clumping: Any, lam: Any, least: float) -> Any:
    """The family's d at an intensity. For the negative binomial, the variance is lam + d lam^2.

    That makes it lam + factor lam (lam + clumping). So clumping adds variance to small counts, and
    leaves it quadratic at large ones. ``least`` is -1 in a family that allows a negative d, and
    else 0.
    """
    return factor * (1.0 + clumping / lam) + least


@dual
def totals_after(
    state: tuple[Any, Any, Any], total: Any, smoothing_rate: float
) -> tuple[Any, Any, Any]:
    """Advance three exponential smoothers by one row, whose total is given.

    The first smooths the total. The other two smooth the first one's earlier values, the third
    ``SLOWER`` times more slowly. So they lag behind it, and its ratio to each measures growth.
    """
    latest, earlier, much_earlier = state
    return (
        smoothing_rate * total + (1.0 - smoothing_rate) * latest,
        smoothing_rate * latest + (1.0 - smoothing_rate) * earlier,
        smoothing_rate / SLOWER * latest + (1.0 - smoothing_rate / SLOWER) * much_earlier,
    )


@dual
def terms_of_total(state: tuple[Any, Any, Any], usual: float) -> tuple[Any, Any, Any, Any]:
    """The terms for growth, slow growth, saturation and outbreak, from a ``totals_after`` state.

    The two growth terms are log ratios of the smoothed total to its earlier values. The other two
    set it against ``usual``, the mean total in training. Saturation is 0 there and rises with the
    total. The outbreak term is 0 up to there, and then rises towards 1.

    ``usual`` is NaN in a model that was saved before format 7, which has only the first term.
    """
    latest = np.log(state[0] + FEW_CASES)
    growth = latest - np.log(state[1] + FEW_CASES)
    if math.isnan(usual):
        none = 0.0 * growth
        return np.minimum(np.maximum(growth, -_LEGACY_CUT), _LEGACY_CUT), none, none, none
    return (
        _LARGEST_GROWTH * np.tanh(growth / _LARGEST_GROWTH),
        (latest - np.log(state[2] + FEW_CASES)) / _RANGE,
        np.log(0.5 + 0.5 * state[0] / usual) / _RANGE,
        np.tanh(np.maximum(latest - np.log(usual), 0.0) / _OUTBREAK_SCALE),
    )


@dual
def at_usual_exposure(count: Any, exposure: Any, mean: Any, d: Any) -> Any:
    """What a count would have been at the series' usual exposure, which is 1 here.

    Under a larger exposure the count is scaled down. Scaling up would magnify the noise of a small
    count, so under a smaller exposure the cases that it hid are added at their expected number. The
    count's ``mean`` and negative binomial ``d`` give that: its gamma frailty has the posterior mean
    (1 + d count) / (1 + d mean).
    """
    hidden = np.maximum(1.0 / exposure - 1.0, 0.0) * mean * (1.0 + d * count) / (1.0 + d * mean)
    return count / np.maximum(exposure, 1.0) + hidden


@inner
def fill_log_factor(out: Floats, design: Floats, coefficients: Floats, offsets: Floats) -> None:
    """Write the log of one part's factor for one series into ``out``, which has an entry a row.

    It is offsets + coefficients @ design, kept within ``LARGEST_LOG`` of 0. ``design`` is (terms,
    rows). One offset may serve all rows, and any coefficients beyond the terms are not read.
    """
    never_inline()
    if offsets.size == out.size:
        assign(out, offsets)
    else:
        fill(out, offsets[0])
    for k in range(design.shape[0]):
        add_scaled(out, coefficients[k], design[k])
    for t in range(out.size):
        out[t] = min(max(out[t], -LARGEST_LOG), LARGEST_LOG)


@kernel
def fill_log_factors(out: Floats, designs: Floats, coefficients: Floats, offsets: Floats) -> None:
    """As ``fill_log_factor``, for each series.

    ``out`` is (series, rows), ``designs`` (1 or series, terms, rows), ``coefficients`` (series,
    terms) and ``offsets`` (series, 1 or rows).
    """
    for i in range(out.shape[0]):
        count_work(out.shape[1])
        design = designs[min(i, designs.shape[0] - 1)]
        fill_log_factor(out[i], design, coefficients[i], offsets[i])


@kernel
def fill_nbinom_moments(
    code: int, hurdle: bool, lam: Floats, w: Floats, d: Floats, means: Floats
) -> None:
    """Describe each count by the negative binomial that has its mean and variance.

    All arrays are flat, with an entry for each count. The means, which allow for the zero form, are
    written into ``means``. ``d`` comes in as the family's dispersion, and is overwritten with that
    negative binomial's.
    """
    for i in range(lam.size):
        if (i + 1) % STRIDE == 0:
            count_work(STRIDE)
        if (code == NBINOM or code == POISSON) and w[i] == 0.0 and not hurdle:
            means[i] = lam[i]
            continue
        mean, variance = mean_and_variance(family_with(code, d[i]), hurdle, lam[i], w[i])
        means[i] = max(mean, _LEAST_MEAN)
        d[i] = max(variance - means[i], 0.0) / means[i] ** 2


@kernel
def smooth_past(y: Floats, memory: float, past: Floats) -> None:
    """Write each series' past z before each row, with its first two derivatives in ``memory``.

    z is an exponential smoother of the counts, whose smoothing rate is 1 - memory. ``y`` is
    (series, rows), and has no NaN. ``past`` is (3, series, rows), and takes z and then the
    derivatives. The first count stands for all before it.
    """
    for i in range(y.shape[0]):
        value, first, second = y[i, 0], 0.0, 0.0
        for t in range(y.shape[1]):
            past[0, i, t], past[1, i, t], past[2, i, t] = value, first, second
            second = memory * second + 2.0 * first
            first = memory * first + value - y[i, t]
            value = memory * value + (1.0 - memory) * y[i, t]
        count_work(y.shape[1])


@allocating_kernel
def draw_each(
    rng: Generator, code: int, hurdle: bool, lam: Floats, w: Floats, d: Floats, counts: Floats
) -> None:
    """Draw a count into ``counts`` for each entry of ``lam``, ``w`` and ``d``, which are flat."""
    for i in range(counts.size):
        if (i + 1) % STRIDE == 0:
            count_work(STRIDE)
        counts[i] = draw(rng, family_with(code, d[i]), hurdle, lam[i], w[i])
