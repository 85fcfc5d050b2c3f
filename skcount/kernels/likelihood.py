"""Each row's log-likelihood, into SPARE, and its derivatives in log(lam), w and d."""

import math

from .families import family_with, needs_sum, poisson, subtract, unnormalised
from .intrinsics import STRIDE, count_work
from .jit import stage
from .mixture import inflated_zero, labelled, log_divisor
from .records import (
    DISPERSION,
    FIRST,
    LAM,
    LOG_SCALE,
    NO_ZEROS,
    PAIR,
    SPARE,
    ZERO,
    Floats,
    Problem,
    W,
)
from .recursion import dispersion


@stage
def poisson_rows(problem: Problem, theta: Floats) -> None:
    """The vectorised case: Poisson with no zero form and no missing count."""
    work, y, pad = problem.work, problem.series.y, problem.model.pad
    lam, values = work[LAM, pad:], work[SPARE, pad:]
    first = work[FIRST + LOG_SCALE, pad:]
    second = work[PAIR[LOG_SCALE, LOG_SCALE], pad:]
    for t in range(y.size):
        jet = poisson(y[t], lam[t])
        values[t] = jet[0]
        first[t] = jet[1]
        second[t] = jet[3]


@stage
def mixture_rows(problem: Problem, theta: Floats) -> None:
    model = problem.model
    work = problem.work
    y = problem.series.y
    structural = problem.structural
    family = family_with(model.family, dispersion(model.dispersion_at, theta))
    hurdle, pad = model.hurdle, model.pad
    mixed = model.zeros.link != NO_ZEROS
    divided = hurdle or needs_sum(family)
    for t in range(y.size):
        if (t + 1) % STRIDE == 0:
            count_work(STRIDE)
        now = pad + t
        count = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
        if y[t] > 0.0 or (y[t] == 0.0 and not hurdle):
            count = unnormalised(family, y[t], work[LAM, now])
            if divided:
                count = subtract(count, log_divisor(family, hurdle, work[LAM, now]))
        value, e, s, ee, es, ss = count
        if mixed:
            w = work[W, now]
            if math.isnan(y[t]):
                jet = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
            elif y[t] > 0.0:
                jet = labelled(count, w, 0.0)
            elif hurdle:
                jet = labelled(count, w, 1.0)
            elif structural.size:
                jet = labelled(count, w, structural[t])
            else:
                jet = inflated_zero(count, w)
            value, e, dw, s, ee, ew, es, ww, ws, ss = jet
            work[FIRST + ZERO, now] = dw
            work[PAIR[LOG_SCALE, ZERO], now] = ew
            work[PAIR[ZERO, ZERO], now] = ww
            work[PAIR[ZERO, DISPERSION], now] = ws
        work[SPARE, now] = value
        work[FIRST + LOG_SCALE, now] = e
        work[PAIR[LOG_SCALE, LOG_SCALE], now] = ee
        if model.dispersion_at >= 0:
            work[FIRST + DISPERSION, now] = s
            work[PAIR[LOG_SCALE, DISPERSION], now] = es
            work[PAIR[DISPERSION, DISPERSION], now] = ss
