"""Whether a model with a signed link is so near the edge of stability that it may drift.

A filter that hardly forgets can fit the noise in a sample, by summing it up to values that happen
to suit. The likelihood then peaks at the edge of the stable region, and the bounds cannot help.
"""

import numpy as np

from ..kernels.recursion import propagate_rows
from .process import Process
from .rows import Inputs

# A root is near the edge if its effect would fade by less than these log factors over all the
# rows. They were chosen on 400 simulated fits, of which no other one drifted twofold.
_FEEDBACK_FADING, _FADING = 3.0, 1.0
#: However long the series, a root this near 1 is at the edge.
_AT_THE_EDGE = 1e-4
#: Coefficients whose sizes add up to less are tame, though a long lag puts their roots near 1.
_TAME = 0.9
#: One season may pass on more than it gets. Twice the variance of a log count is too much.
_LARGEST_GAIN = 2.0
#: The response to a count is followed for three periods and this many steps.
_STEPS = 500


def instability(process: Process, rows: Inputs) -> str:
    """What makes such a model unstable, or all but so; empty if nothing does."""
    model, n = process.model, rows.y.size
    if not (model.signed and (model.obs_lags.size or model.mean_lags.size)):
        return ""
    feedback = process.feedback_persistence()
    if 1.0 - feedback < max(_FEEDBACK_FADING / n, _AT_THE_EDGE) and model.mean_lags.size:
        return f"its feedback has a root of size {feedback:.4g}"
    if np.abs(process.autoregression(rows)).sum(axis=1).max() >= _TAME:
        whole = process.persistence(rows)
        if 1.0 - whole < max(_FADING / n, _AT_THE_EDGE):
            return f"its recursion has a root of size {whole:.4g}"
    if process.layout.seasonal and model.obs_lags.size:
        gain = _noise_gain(process)
        if not gain <= _LARGEST_GAIN:
            return f"its seasons amplify the variance of a log count {gain:.3g}-fold"
    return ""


def _noise_gain(process: Process) -> float:
    """The summed squares of the filter's response to one count, in the worst season."""
    model, theta = process.model, process.theta
    period, pad = process.layout.spec.period, model.pad
    n = 3 * period + pad + _STEPS
    seasons = (np.arange(pad + n) - pad) % period
    responses = np.zeros((period, pad + n))  # a row for each season of the count
    for lag, at in zip(model.obs_lags, model.obs_at, strict=True):
        reached = pad + np.arange(period) + lag
        responses[np.arange(period), reached] = theta[at[seasons[reached]]]
    feedback = np.ascontiguousarray(theta[model.mean_at[:, seasons]])
    propagate_rows(responses, pad, model.mean_lags, feedback)
    with np.errstate(over="ignore"):
        return float((responses**2).sum(axis=1).max())
