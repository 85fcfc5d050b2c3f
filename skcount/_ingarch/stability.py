"""Whether a fitted model is unstable, or would explode.

A filter that hardly forgets can fit the noise in a sample, by summing it up to values that happen
to suit. The likelihood then peaks at the edge of the stable region, and the bounds cannot help.
"""

from collections.abc import Callable

import numpy as np

from ..kernels.records import SCALE, Floats
from ..kernels.recursion import propagate_rows
from ..kernels.special import LARGEST_LOG
from .passes import Inputs, zero_chances
from .process import Process, process_of

# A root is near the edge if its effect would fade by less than these log factors over all the
# rows. They were chosen on 400 simulated fits, of which no other one drifted twofold.
_FEEDBACK_FADING, _FADING = 3.0, 1.0
#: However long the series, a root this near 1 is at the edge.
_AT_THE_EDGE = 1e-4
#: Coefficients whose sizes add up to less are tame, though a long lag puts their roots near 1.
_SAFE_COEFFICIENT_SUM = 0.9
#: One season may pass on more than it gets. Twice the variance of a log count is too much.
_LARGEST_GAIN = 2.0
#: A model explodes if the mean intensity of a row passes the largest count by this factor.
_EXPLOSIVE = 3.0
#: The response to a count is followed for three periods and this many steps.
_RESPONSE_STEPS = 500


def instability(process: Process, rows: Inputs) -> str:
    """What makes such a model unstable, or all but so; empty if nothing does."""
    model, n = process.model, rows.y.size
    if not (model.signed and (model.obs_lags.size or model.mean_lags.size)):
        return ""
    lag_coefficients = process.theta[np.append(model.obs_at, model.mean_at)]
    if lag_coefficients.min() >= 0.0 and not process.layout.link.is_multiplicative:
        return ""  # It then averages its past, as under the identity link.
    feedback_root = process.feedback_persistence()
    if 1.0 - feedback_root < max(_FEEDBACK_FADING / n, _AT_THE_EDGE) and model.mean_lags.size:
        return f"its feedback has a root of size {feedback_root:.4g}"
    if np.abs(process.autoregression(rows)).sum(axis=1).max() >= _SAFE_COEFFICIENT_SUM:
        recursion_root = process.persistence(rows)
        if 1.0 - recursion_root < max(_FADING / n, _AT_THE_EDGE):
            return f"its recursion has a root of size {recursion_root:.4g}"
    if process.layout.seasonal and model.obs_lags.size:
        gain = _noise_gain(process)
        if not gain <= _LARGEST_GAIN:
            return f"its seasons amplify the variance of a lagged term {gain:.3g}-fold"
    return ""


def stability_test(fitted: Process, rows: Inputs) -> Callable[[Floats], bool]:
    """Whether params give valid zero probabilities; and a stable process, if the fitted one is."""

    def is_stable(process: Process) -> bool:
        return process.persistence(rows) < 1.0 and process.feedback_persistence() < 1.0

    must_be_stable = is_stable(fitted)

    def test(params: Floats) -> bool:
        process = process_of(fitted.layout, params)
        w = zero_chances(process.layout, rows, process.theta)[0]
        return bool(((w >= 0.0) & (w < 1.0)).all()) and (not must_be_stable or is_stable(process))

    return test


def _highest_mean(process: Process, rows: Inputs, state: Floats) -> float:
    """A bound on the intensities that follow the means, if a simple one holds; or else infinity."""
    model, theta = process.model, process.theta
    is_linear = not (model.signed or model.hurdle or process.layout.spec.thinning)
    if not is_linear or rows.exposure.size or rows.closed.size or (model.effects != SCALE).any():
        return np.inf
    persistence = (theta[model.obs_at].sum(axis=0) + theta[model.mean_at].sum(axis=0)).max()
    if persistence >= 1.0:
        return np.inf
    level = max(theta[model.intercept_at].max() / (1.0 - persistence), state.max())
    log_scales = theta[model.x_at : process.layout.n_mean] @ rows.x
    return float(level * np.exp(min(log_scales.max(), LARGEST_LOG)))


def outgrows_counts(
    process: Process, rows: Inputs, state: Floats, largest: float, n_paths: int | None = None
) -> bool:
    """Whether fresh series on these rows have an intensity far above the ``largest`` count.

    The intensity is averaged over simulated paths, or without ``n_paths`` follows the means.
    """
    limit = _EXPLOSIVE * (largest + 1.0)
    if n_paths is None and _highest_mean(process, rows, state) <= limit:
        return False
    branches = process.fresh_branches(rows, state)._replace(expected=n_paths is None)
    given = process.branch(np.random.default_rng(0), branches, rows.y.size, n_paths or 1)[1]
    intensity = (given[:, :, 0] if process.zeros_persist else given).mean(axis=1)
    peak = intensity[~np.isnan(rows.y)].max(initial=0.0)
    return bool(peak > limit)


def _noise_gain(process: Process) -> float:
    """The summed squares of the filter's response to one count, in the worst season."""
    model, theta = process.model, process.theta
    period, pad = process.layout.spec.period, model.pad
    n = 3 * period + pad + _RESPONSE_STEPS
    seasons = (np.arange(pad + n) - pad) % period
    responses = np.zeros((period, pad + n))  # a row for each season of the count
    for lag, at in zip(model.obs_lags, model.obs_at, strict=True):
        reached = pad + np.arange(period) + lag
        responses[np.arange(period), reached] = theta[at[seasons[reached]]]
    feedback = np.ascontiguousarray(theta[model.mean_at[:, seasons]])
    propagate_rows(responses, pad, model.mean_lags, feedback)
    with np.errstate(over="ignore"):
        return float((responses**2).sum(axis=1).max())
