"""Random counts, and simulated paths of the INGARCH and INAR recursions."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from .families import NEGLIGIBLE, nbinom_odds, needs_sum, next_ratio, span, unnormalised
from .jit import allocating_kernel, inlined
from .mixture import log_count_mean, log_divisor
from .records import (
    FACTOR,
    GENPOISSON,
    MU,
    NBINOM,
    NBINOM1,
    NO_ZEROS,
    POISSON,
    PREDICTOR,
    Floats,
    Ints,
    Model,
    W,
    Z,
)
from .recursion import HUGE, carry, dispersion, to_intensity, to_predictor
from .special import log1p_ratio, saturated

#: Up to this mean, adding up the pmf is quicker than a gamma and a Poisson draw.
_SMALL_MEAN = 40.0
#: Over more counts than this, rejection is quicker than adding up the pmf.
_WIDE = 1e5
#: Above this log probability of zero, redrawing until a positive count takes over twenty tries.
_MOSTLY_ZERO = -0.05


class Branches(NamedTuple):
    """Paths that branch off a filtered series at several origins."""

    history: Floats  # the filter's Z and MU rows
    inputs: Floats  # a work array after `drive`, over the same rows
    season: int
    origins: Ints  # the first unknown row of each set of paths
    horizon: int
    expected: bool  # follow conditional means instead of drawing


@allocating_kernel
def _invert(rng: Generator, family: int, hurdle: bool, lam: float, d: float) -> float:
    """Draw by adding up the pmf. It suits any family, at a cost that grows with the spread."""
    divisor = log_divisor(family, hurdle, lam, d)[0]
    low, high = span(family, lam, d, NEGLIGIBLE + min(divisor, 0.0))
    count = max(low, 1.0 if hurdle else 0.0)
    left = rng.random()
    if high - low > _WIDE and low > 0.0:
        return _reject(rng, family, lam, d, low, high)
    while count < high:
        left -= math.exp(unnormalised(family, count, lam, d)[0] + saturated(count) - divisor)
        if left < 0.0:
            break
        count += 1.0
    return count


@allocating_kernel
def _reject(rng: Generator, family: int, lam: float, d: float, low: float, high: float) -> float:
    """Draw from a wide bell-shaped pmf, whose peak is less than twice its height at the mean."""
    peak = unnormalised(family, lam, lam, d)[0] + saturated(lam) + math.log(2.0)
    while True:
        count = low + (rng.random() * (high - low + 1.0)) // 1.0
        height = unnormalised(family, count, lam, d)[0] + saturated(count)
        if rng.random() < math.exp(height - peak):
            return count


@inlined
def _is_small(family: int, hurdle: bool, lam: float) -> bool:
    return family <= NBINOM1 and not hurdle and lam < _SMALL_MEAN


@inlined
def _invert_small(uniform: float, family: int, lam: float, w: float, d: float) -> float:
    """The quantile of a zero-inflated Poisson or NB law: the quickest draw at small means."""
    odds = nbinom_odds(family, lam, d)
    count = 0.0
    term = (1.0 - w) * math.exp(-lam * log1p_ratio(odds)[0])
    left = uniform - w - term
    while left >= 0.0:
        term *= next_ratio(count, lam, odds)
        count, left = count + 1.0, left - term
        if term < 1e-18 * (1.0 - w) and count > lam:  # Only rounding is left.
            break
    return count


@allocating_kernel
def draw(rng: Generator, family: int, hurdle: bool, lam: float, w: float, d: float) -> float:
    """One count from a zero-modified family."""
    if w > 0.0 and rng.random() < w:
        return 0.0
    if needs_sum(family, d) or (hurdle and unnormalised(family, 0.0, lam, d)[0] > _MOSTLY_ZERO):
        return _invert(rng, family, hurdle, lam, d)
    while True:
        rate, count, offspring = lam, 0.0, 0.0
        if family == GENPOISSON:  # All generations of a Poisson branching process.
            rate, offspring = lam / (1.0 + d), d / (1.0 + d)
        elif family != POISSON and d > 1e-100:
            shape = 1.0 / d if family == NBINOM else lam / d
            rate = min(rng.standard_gamma(shape) * (lam / shape), HUGE)
        while rate > 0.0:
            born = float(rng.poisson(rate))
            count += born
            rate = offspring * born
        if count > 0.0 or not hurdle:
            return count


@allocating_kernel
def ingarch_paths(
    rng: Generator, model: Model, theta: Floats, branches: Branches, counts: Floats, lams: Floats
) -> None:
    """Fill in counts and intensities, both (origins, steps, paths), for the last steps."""
    pad, inputs, period = model.pad, branches.inputs, model.intercept_at.size
    skipped = branches.horizon - counts.shape[1]
    d = dispersion(model.dispersion_at, theta)
    z = np.empty(pad + branches.horizon)
    mu = np.empty(pad + branches.horizon)
    for o in range(branches.origins.size):
        origin = branches.origins[o]
        for t in range(pad):
            z[t] = branches.history[Z, origin + t]
            mu[t] = branches.history[MU, origin + t]
        first_season = (branches.season + origin) % period
        for path in range(counts.shape[2]):
            season = first_season
            for step in range(branches.horizon):
                now, column = pad + step, pad + origin + step
                mu[now] = inputs[MU, column] + carry(model, theta, z, mu, now, season)
                factor = inputs[FACTOR, column]
                lam = to_intensity(model.log_link, mu[now] + inputs[PREDICTOR, column], factor)
                w = inputs[W, column] if model.zeros.link != NO_ZEROS else 0.0
                if branches.expected:
                    count = (1.0 - w) * lam
                elif _is_small(model.family, model.hurdle, lam):
                    count = _invert_small(rng.random(), model.family, lam, w, d)
                else:
                    count = draw(rng, model.family, model.hurdle, lam, w, d)
                z[now] = to_predictor(model.log_link, count / factor)
                season = season + 1 if season + 1 < period else 0
                if step >= skipped:
                    counts[o, step - skipped, path], lams[o, step - skipped, path] = count, lam


@allocating_kernel
def inar_paths(
    rng: Generator, model: Model, theta: Floats, branches: Branches, counts: Floats, pasts: Floats
) -> None:
    """As ``ingarch_paths``, but ``pasts`` takes the lagged counts, along a fourth axis."""
    pad, inputs, period = model.pad, branches.inputs, model.intercept_at.size
    skipped = branches.horizon - counts.shape[1]
    d = dispersion(model.dispersion_at, theta)
    y = np.empty(pad + branches.horizon)
    for o in range(branches.origins.size):
        origin = branches.origins[o]
        for path in range(counts.shape[2]):
            for t in range(pad):
                y[t] = branches.history[Z, origin + t]
            for step in range(branches.horizon):
                now, column = pad + step, pad + origin + step
                season = (branches.season + origin + step) % period
                lam = to_intensity(False, inputs[MU, column], inputs[FACTOR, column])
                w = inputs[W, column] if model.zeros.link != NO_ZEROS else 0.0
                if branches.expected:
                    mean = math.exp(log_count_mean(model.family, model.hurdle, lam, d)[0])
                    y[now] = (1.0 - w) * mean + carry(model, theta, y, y, now, season)
                else:
                    y[now] = draw(rng, model.family, model.hurdle, lam, w, d)
                for i in range(model.obs_lags.size):
                    past = y[now - model.obs_lags[i]]
                    if past > 0.0 and not branches.expected:
                        units = math.ceil(past)  # A stand-in for a missing count is not whole.
                        chance = theta[model.obs_at[i, season]] * past / units
                        y[now] = min(y[now] + rng.binomial(units, chance), HUGE)
                    if step >= skipped:
                        pasts[o, step - skipped, path, i] = past
                if step >= skipped:
                    counts[o, step - skipped, path] = y[now]
