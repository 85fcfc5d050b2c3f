"""Simulated paths of the INGARCH and INAR recursions."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from .draws import draw, is_small, small_quantile
from .families import family_with
from .intrinsics import STRIDE, count_work
from .jit import allocating_kernel, inner
from .links import HUGE, IDENTITY, to_intensity, to_predictor
from .mixture import zero_chance_after
from .records import FACTOR, MU, NO_ZEROS, PREDICTOR, Bools, Floats, Ints, Model, W, Z
from .recursion import carry, dispersion, imputed_mean, season_at


class Branches(NamedTuple):
    """Paths that branch off a filtered series at several origins."""

    #: One or more equally likely pasts, as (pasts, Z and MU, columns). Paths take them in turn.
    history: Floats
    #: The row that follows the first ``pad`` columns of the history.
    history_start: int
    inputs: Floats  # a work array after `drive`
    seasons: Ints
    closed: Bools  # the rows whose count is zero for want of exposure; empty if there are none
    origins: Ints  # the first unknown row of each set of paths
    horizon: int
    expected: bool  # follow conditional means instead of drawing
    extend: bool  # write each path's first step into its own past


@inner
def _count_step(path: int, n_paths: int, step: int, horizon: int, n_lags: int) -> None:
    """Count the work of one step of one path, so that Ctrl-C is heard."""
    if step % STRIDE == 0:
        count_work(min(horizon, STRIDE) * (1 + n_lags))
    if path == 0:  # It is the first to touch this step's memory, which is slow.
        count_work(n_paths)


@inner
def _recall(out: Floats, past: Floats, lags: Ints, pad: int, horizon: int) -> None:
    """Copy those of the first ``pad`` values that so many steps will read."""
    for i in range(lags.size):
        for t in range(pad - lags[i], min(pad - lags[i] + horizon, pad)):
            out[t] = past[t]


@inner
def _recall_run(out: Floats, past: Floats, model: Model) -> None:
    """Copy those of them that a run of zeros can reach."""
    for t in range(model.pad - model.zeros.longest_run, model.pad):
        out[t] = past[t]


@inner
def _zero_chance(model: Model, theta: Floats, given: float, z: Floats, now: int) -> float:
    """A path's zero probability: the ``given`` one, unless it follows the path's run of zeros."""
    if not model.zeros.longest_run:
        return given if model.zeros.link != NO_ZEROS else 0.0
    run = 0
    while run < model.zeros.longest_run and z[now - 1 - run] == 0.0:
        run += 1
    return zero_chance_after(model.zeros, theta, run)


@allocating_kernel
def ingarch_paths(
    rng: Generator, model: Model, theta: Floats, branches: Branches, counts: Floats, givens: Floats
) -> None:
    """Fill in the last steps' counts, as (origins, steps, paths).

    ``givens`` takes, along a fourth axis, their intensities, and then their zero probabilities if
    those depend on the path.
    """
    pad, inputs, history = model.pad, branches.inputs, branches.history
    horizon, n_paths = branches.horizon, counts.shape[2]
    skipped = horizon - counts.shape[1]
    family = family_with(model.family, dispersion(model.dispersion_at, theta))
    z, mu = np.empty(pad + horizon), np.empty(pad + horizon)
    for o in range(branches.origins.size):
        origin = branches.origins[o]
        begin = origin - branches.history_start
        for path in range(n_paths):
            past = 0 if history.shape[0] == 1 else path * history.shape[0] // n_paths
            if path == 0 or history.shape[0] > 1:
                _recall(z, history[past, Z, begin:], model.obs_lags, pad, horizon)
                _recall_run(z, history[past, Z, begin:], model)
                _recall(mu, history[past, MU, begin:], model.mean_lags, pad, horizon)
            for step in range(horizon):
                _count_step(path, n_paths, step, horizon, model.obs_lags.size)
                now, column = pad + step, pad + origin + step
                season = season_at(branches.seasons, origin + step)
                mu[now] = inputs[MU, column] + carry(model, theta, z, mu, now, season)
                factor = inputs[FACTOR, column]
                lam = to_intensity(model.link, mu[now] + inputs[PREDICTOR, column], factor)
                w = _zero_chance(model, theta, inputs[W, column], z, now)
                closed = branches.closed.size > 0 and branches.closed[origin + step]
                if closed:
                    count = imputed_mean(family, model.hurdle, lam, w)
                elif branches.expected:
                    count = (1.0 - w) * lam
                elif is_small(family, model.hurdle, lam):
                    count = small_quantile(rng.random(), family, lam, w)
                else:
                    count = draw(rng, family, model.hurdle, lam, w)
                z[now] = to_predictor(model.link, count / factor)
                if step >= skipped:
                    counts[o, step - skipped, path] = 0.0 if closed else count
                    givens[o, step - skipped, path, 0] = lam
                    if model.zeros.longest_run:
                        givens[o, step - skipped, path, 1] = w
            if branches.extend:
                history[past, Z, begin + pad] = z[pad]
                history[past, MU, begin + pad] = mu[pad]


@allocating_kernel
def inar_paths(
    rng: Generator, model: Model, theta: Floats, branches: Branches, counts: Floats, pasts: Floats
) -> None:
    """As ``ingarch_paths``, but ``pasts`` takes the lagged counts in place of the intensities."""
    pad, inputs, history = model.pad, branches.inputs, branches.history
    horizon, n_paths = branches.horizon, counts.shape[2]
    skipped = horizon - counts.shape[1]
    family = family_with(model.family, dispersion(model.dispersion_at, theta))
    y = np.empty(pad + horizon)
    for o in range(branches.origins.size):
        origin = branches.origins[o]
        begin = origin - branches.history_start
        for path in range(n_paths):
            past = path * history.shape[0] // n_paths
            _recall(y, history[past, Z, begin:], model.obs_lags, pad, horizon)
            _recall_run(y, history[past, Z, begin:], model)
            for step in range(horizon):
                _count_step(path, n_paths, step, horizon, model.obs_lags.size)
                now, column = pad + step, pad + origin + step
                season = season_at(branches.seasons, origin + step)
                lam = to_intensity(IDENTITY, inputs[MU, column], inputs[FACTOR, column])
                w = _zero_chance(model, theta, inputs[W, column], y, now)
                if model.zeros.longest_run and step >= skipped:
                    pasts[o, step - skipped, path, model.obs_lags.size] = w
                if branches.expected:
                    y[now] = imputed_mean(family, model.hurdle, lam, w) + carry(
                        model, theta, y, y, now, season
                    )
                else:
                    y[now] = draw(rng, family, model.hurdle, lam, w)
                for i in range(model.obs_lags.size):
                    lagged = y[now - model.obs_lags[i]]
                    if lagged > 0.0 and not branches.expected:
                        units = math.ceil(lagged)  # A stand-in for a missing count is not whole.
                        chance = theta[model.obs_at[i, season]] * lagged / units
                        y[now] = min(y[now] + rng.binomial(units, chance), HUGE)
                    if step >= skipped:
                        pasts[o, step - skipped, path, i] = lagged
                if step >= skipped:
                    closed = branches.closed.size > 0 and branches.closed[origin + step]
                    counts[o, step - skipped, path] = 0.0 if closed else y[now]
            if branches.extend:
                history[past, Z, begin + pad] = y[pad]
