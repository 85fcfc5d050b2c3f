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

#: Over n rows, the effect of a root of size r decays by a log factor of about n (1 - r). The root
#: is near the edge if that is below these limits, for the feedback and for the whole recursion.
#: They were chosen on 400 simulated fits, in which no fit that passed them drifted twofold.
_FEEDBACK_FADING, _FADING = 3.0, 1.0
#: However long the series, a root this near 1 is at the edge. Estimates stay ``SLACK`` inside their
#: bound, so this must be well above that to catch one that the bound has stopped.
_AT_THE_EDGE = 1e-4
#: If the coefficients' absolute values add up to less than this, the roots are not looked at. A sum
#: below 1 proves stability, and a long lag would put the roots near 1 even so. The margin of 0.1 is
#: set by hand.
_SAFE_COEFFICIENT_SUM = 0.9
#: The limit on ``_noise_gain``. It is above 1, because a stable periodic model may amplify a count
#: in some seasons. Passing on twice the variance of a log count is taken to be too much.
_LARGEST_GAIN = 2.0
#: A model explodes if the mean intensity of a row passes the largest count by this factor. It is
#: set by hand: a lower one would flag sound models whose intensity is high where zeros are likely,
#: and a higher one would miss more explosions.
_EXPLOSIVE = 3.0
#: The response to a count is followed for three periods, the longest lag and this many steps. With
#: too few, the gain of a response that decays slowly would be understated.
_RESPONSE_STEPS = 500


def instability(process: Process, rows: Inputs) -> str:
    """Why the model is unstable or nearly so, as a clause for a message; empty if it is not.

    Only models whose coefficients may be negative are checked. The checks are of the largest root
    of the feedback, the largest root of the whole recursion, and the gain of a periodic model.
    """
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
    """A test of whether other params are admissible, as draws around the estimate must be.

    They must give valid zero probabilities, and a stable process if the fitted one is stable.
    """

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
