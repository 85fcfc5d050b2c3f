"""The formulas of coupled series that their likelihood, their filter and their paths all use."""

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from .families import NBINOM, POISSON, family_with, mean_and_variance
from .intrinsics import STRIDE, count_work, never_inline
from .jit import allocating_kernel, dual, inner, kernel
from .links import HUGE
from .records import Floats
from .sampling import draw
from .vectors import add_scaled, assign, fill

#: The parts of an intensity.
ENDEMIC, OWN, SPREAD = range(3)
N_PARTS = 3
#: Keeps an intensity positive, and its powers within a float's range.
_LEAST_INTENSITY = 1e-30
#: The same for a part's log factor, and for a log dispersion.
LARGEST_LOG = 100.0
#: Keeps a division by the square of a mean finite.
_LEAST_MEAN = 1e-100

#: Added to the totals, so that chance among a few cases does not pass for growth.
FEW_CASES = 20.0
#: The growth term levels off at this log growth: the fastest rises are the first to slow.
_LARGEST_GROWTH = 0.4
#: Models that were saved before format 7 cut their growth term here instead.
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
    """The family's d. For the negative binomial, the variance is lam + factor lam (lam + c)."""
    return factor * (1.0 + clumping / lam) + least


@dual
def totals_after(
    state: tuple[Any, Any, Any], total: Any, smoothing_rate: float
) -> tuple[Any, Any, Any]:
    """Three exponential smoothers: of the panel's total, and two of that first smoother's past."""
    latest, earlier, much_earlier = state
    return (
        smoothing_rate * total + (1.0 - smoothing_rate) * latest,
        smoothing_rate * latest + (1.0 - smoothing_rate) * earlier,
        smoothing_rate / SLOWER * latest + (1.0 - smoothing_rate / SLOWER) * much_earlier,
    )


@dual
def terms_of_total(state: tuple[Any, Any, Any], usual: float) -> tuple[Any, Any, Any, Any]:
    """Growth, slow growth, saturation and outbreak. ``usual`` is NaN in a model before format 7."""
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
    """A smaller exposure hides counts, which are expected under the frailty that it shows."""
    hidden = np.maximum(1.0 / exposure - 1.0, 0.0) * mean * (1.0 + d * count) / (1.0 + d * mean)
    return count / np.maximum(exposure, 1.0) + hidden


@inner
def fill_log_factor(out: Floats, design: Floats, coefficients: Floats, offsets: Floats) -> None:
    """Of one part and series. ``design`` is (terms, rows), and one offset may serve all rows."""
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
    """As ``fill_log_factor``, for each series. One design may serve all."""
    for i in range(out.shape[0]):
        count_work(out.shape[1])
        design = designs[min(i, designs.shape[0] - 1)]
        fill_log_factor(out[i], design, coefficients[i], offsets[i])


@kernel
def fill_nbinom_moments(
    code: int, hurdle: bool, lam: Floats, w: Floats, d: Floats, means: Floats
) -> None:
    """Write each count's mean. Its d becomes that of the negative binomial with its variance."""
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
def remember(y: Floats, memory: float, past: Floats) -> None:
    """Each series' weighted mean of lags before each row, and two derivatives in ``memory``.

    ``y`` is (series, rows) and ``past`` (3, series, rows). The first count stands for all before.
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
    for i in range(counts.size):
        if (i + 1) % STRIDE == 0:
            count_work(STRIDE)
        counts[i] = draw(rng, family_with(code, d[i]), hurdle, lam[i], w[i])
