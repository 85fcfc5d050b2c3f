"""Random counts, and simulated paths of the INGARCH and INAR recursions.

The notation is that of ``families.py`` and ``recursion.py``. No draw takes more than about a
millisecond. The thresholds below choose among samplers of the same distribution. They set the
speed, so only their rough size matters, but changing one changes seeded results.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from . import extra_zeros, families, family_sums
from .families import Family
from .intrinsics import STRIDE, count_work, give_up_if
from .jit import allocating_kernel, inlined, inner, pruned_kernel
from .links import HUGE, IDENTITY, to_intensity, to_predictor
from .records import FACTOR, MU, NO_ZEROS, PREDICTOR, Bools, Floats, Ints, Model, W, Z
from .recursion import advance, carry, dispersion, imputed_mean, season_at
from .special import log1p_ratio, saturated

#: Up to this mean, adding up the pmf is quicker than a gamma and a Poisson draw.
_SMALL_MEAN = 40.0
#: Up to this ratio of variance to mean, the tail of such a pmf ends within MOST_CELLS counts, since
#: it falls by a factor of e in about that ratio of counts.
_SMALL_ODDS = 1e4
#: Over more counts than this, rejection is quicker than adding up the pmf.
_WIDE = 300.0
#: Above this log probability of zero, redrawing until a positive count takes over twenty tries.
_MOSTLY_ZERO = -0.05
#: The generalised Poisson is drawn as a branching process. Above this dispersion, one with several
#: founders lasts hundreds of generations, so the pmf is used instead.
_LONG_LIVED = 20.0
#: This only ends a stuck loop. Each try of a draw succeeds at least once in fifty. At the largest
#: dispersion, each generation of a branching process is its last at least once in 1,001.
_MOST_TRIES = 100_000
#: A smaller dispersion is taken as 0, which no draw could tell it from. Dividing by it could
#: overflow.
_LEAST_DISPERSION = 1e-100
#: Row i of a table of counts is for the log intensity ``TABLE_START + i * TABLE_STEP``. Below the
#: first, a count is as good as never seen. Between rows, a mean log count is right to 0.002.
TABLE_START, TABLE_STEP = -9.0, 0.15


@inner
def _log_unnormalised(family: Family, count: float, lam: float) -> float:
    """The log pmf with ``saturated`` put back, but without any normalising constant."""
    return families.unnormalised(family, count, lam)[0] + saturated(count)


@allocating_kernel
def _draw_by_rejection(
    rng: Generator, family: Family, lam: float, low: float, high: float
) -> float:
    """Draw a count from ``low`` to ``high``, by rejection from uniform proposals.

    The pmf must be bell-shaped or nearly straight over that range.
    """
    # The pmf then stays below twice its highest value at the two ends and nearest to the mean.
    peak = _log_unnormalised(family, min(max(lam, low), high), lam)
    for end in (low, high):
        peak = max(peak, _log_unnormalised(family, end, lam))
    peak += math.log(2.0)
    tries = 0
    while True:
        tries += 1
        give_up_if(tries > _MOST_TRIES)
        count = low + (rng.random() * (high - low + 1.0)) // 1.0
        if rng.random() < math.exp(_log_unnormalised(family, count, lam) - peak):
            count_work(tries)
            return count


@allocating_kernel
def _draw_from_pmf(rng: Generator, family: Family, hurdle: bool, lam: float) -> float:
    """Draw from the count part of any family, by its pmf alone.

    It inverts the cdf over the cells of ``family_sums.cell_at``, and then draws within the cell by
    rejection. A wide distribution that is far from zero is drawn by rejection alone.
    """
    low, high = family_sums.span(family, lam, family_sums.NEGLIGIBLE)
    if low > 0.0 and high - low > _WIDE:  # Far from zero, every family is bell-shaped.
        return _draw_by_rejection(rng, family, lam, low, high)
    divisor = family_sums.log_divisor(family, hurdle, lam)[0]
    if divisor < 0.0:
        low, high = family_sums.span(family, lam, family_sums.NEGLIGIBLE + divisor)
    first = max(low, 1.0 if hurdle else 0.0)
    left = rng.random()
    cells = 0
    while first < high:  # Beyond that, only rounding is left.
        cells += 1
        give_up_if(cells > family_sums.MOST_CELLS)
        cell = family_sums.cell_at(family, first, lam)
        for node in range(cell[0]):
            count, weight = family_sums.cell_node(first, cell, node)
            left -= weight * math.exp(_log_unnormalised(family, count, lam) - divisor)
        last = first + cell[1] - 1.0
        if left < 0.0:
            count_work(cells)
            return first if last == first else _draw_by_rejection(rng, family, lam, first, last)
        first = last + 1.0
    return first


@inlined
def is_small(family: Family, hurdle: bool, lam: float) -> bool:
    """Whether ``small_quantile`` suits this distribution."""
    if hurdle or not families.is_nbinom(family):
        return False
    return lam < _SMALL_MEAN and families.nbinom_odds(family, lam) < _SMALL_ODDS


@inlined
def small_quantile(uniform: float, family: Family, lam: float, w: float) -> float:
    """The quantile of a zero-inflated Poisson or negative binomial count at the level ``uniform``.

    It adds up the pmf from 0, which is the quickest way to draw at small means.
    """
    if uniform < 1.0 - (1.0 - w) * lam:  # P(count > 0) is at most the mean.
        return 0.0
    odds = families.nbinom_odds(family, lam)
    count = 0.0
    term = (1.0 - w) * math.exp(-lam * log1p_ratio(odds)[0])
    left = uniform - w - term
    while left >= 0.0 and count < family_sums.MOST_CELLS:
        term *= families.next_ratio(count, lam, odds)
        count += 1.0
        left -= term
        if term < 1e-18 * (1.0 - w) and count > lam:  # Only rounding is left.
            break
    return count


@allocating_kernel
def _gamma_rate(rng: Generator, family: Family, lam: float) -> float:
    """A gamma rate at which a Poisson count is negative binomial; lam itself for the Poisson."""
    if family.code == families.POISSON or not family.d > _LEAST_DISPERSION:
        return lam
    shape = 1.0 / family.d if family.code == families.NBINOM else lam / family.d
    return min(rng.standard_gamma(shape) * (lam / shape), HUGE)


@allocating_kernel
def _draw_plain(rng: Generator, family: Family, lam: float, w: float) -> float:
    """As ``draw``, for a model that ``is_plain``."""
    if w > 0.0 and rng.random() < w:
        return 0.0
    return float(rng.poisson(_gamma_rate(rng, family, lam)))


def is_plain(model: Model) -> bool:
    """Whether its counts are Poisson or negative binomial, with no hurdle."""
    return families.is_nbinom(families.family_with(model.family, 0.0)) and not model.hurdle


@allocating_kernel
def draw(rng: Generator, family: Family, hurdle: bool, lam: float, w: float) -> float:
    """One count from a zero-inflated or hurdle family.

    After the chance w of an extra zero, the count part is drawn as follows:

    - A Poisson or negative binomial count is Poisson, at the rate from ``_gamma_rate``.
    - A bounded count is binomial, with a chance of success that is beta if d > 0.
    - A generalised Poisson count is the total of a branching process. It has Poisson founders at
      the rate lam / (1 + d), and each member has Poisson offspring at the rate d / (1 + d).

    A hurdle draws again until the count is positive. ``_draw_from_pmf`` serves any family that
    ``needs_sum``, and the cases in which those methods would be slow.
    """
    if w > 0.0 and rng.random() < w:
        return 0.0
    d = family.d
    long_lived = family.code == families.GENPOISSON and d > _LONG_LIVED and lam > 1.0 + d
    mostly_zero = hurdle and families.unnormalised(family, 0.0, lam)[0] > _MOSTLY_ZERO
    if families.needs_sum(family) or long_lived or mostly_zero:
        return _draw_from_pmf(rng, family, hurdle, lam)
    tries = 0
    while True:
        rate, count, offspring = lam, 0.0, 0.0
        if families.is_bounded(family):
            chance = families.nominal_mean(family, lam) / family.trials
            if d > _LEAST_DISPERSION:
                chance = rng.beta(chance / d, (1.0 - chance) / d)
            rate, count = 0.0, float(rng.binomial(int(family.trials), chance))
        elif family.code == families.GENPOISSON:  # All generations of a Poisson branching process.
            rate, offspring = lam / (1.0 + d), d / (1.0 + d)
        else:
            rate = _gamma_rate(rng, family, lam)
        tries += 1
        give_up_if(tries > _MOST_TRIES)
        while rate > 0.0:
            tries += 1
            give_up_if(tries > _MOST_TRIES)
            born = float(rng.poisson(rate))
            count += born
            rate = offspring * born
        if offspring > 0.0:
            count_work(tries)
        if count > 0.0 or not hurdle:
            return count


@inlined
def tabulated_count(uniform: float, table: Floats, lam: float, w: float) -> float:
    """A fractional count that is continuous in lam, so that paths with similar lam stay together.

    ``table`` has the shape (intensities, strata). Each row cuts the distribution at its intensity
    into equally likely strata, and holds their means. ``uniform`` picks an extra zero or a stratum.
    The count is interpolated between two rows, linearly in lam, which keeps its mean right.
    """
    if uniform < w:
        return 0.0
    stratum = min(int((uniform - w) / (1.0 - w) * table.shape[1]), table.shape[1] - 1)
    position = max((math.log(lam) - TABLE_START) / TABLE_STEP, 0.0)
    row = min(int(position), table.shape[0] - 2)
    share = math.expm1((position - row) * TABLE_STEP) / math.expm1(TABLE_STEP)
    return table[row, stratum] + share * (table[row + 1, stratum] - table[row, stratum])


class Branches(NamedTuple):
    """Paths that branch off a filtered series at several origins."""

    #: One or more equally likely pasts, of shape (pasts, 2, columns), with the rows Z and MU. Each
    #: past serves an equal share of the paths.
    history: Floats
    #: The row of the data that lies in column ``pad`` of the history.
    history_start: int
    inputs: Floats  # a work array after `drive`
    seasons: Ints  # of each row; empty if the coefficients have no period
    closed: Bools  # the rows whose count is zero for want of exposure; empty if there are none
    origins: Ints  # the first unknown row of each set of paths
    horizon: int  # the steps in each path
    expected: bool  # follow conditional means instead of drawing
    extend: bool  # write each path's first step into its own past
    table: Floats = np.empty((0, 0))  # for ``tabulated_count``, if that is to replace the draws


@inner
def _count_step(path: int, n_paths: int, step: int, horizon: int, n_lags: int) -> None:
    """Count the work of one step of one path, so that Ctrl-C is heard."""
    if step % STRIDE == 0:
        count_work(min(horizon, STRIDE) * (1 + n_lags))
    if path == 0:  # It is the first to touch this step's memory, which is slow.
        count_work(n_paths)


@inner
def _copy_lagged(out: Floats, past: Floats, lags: Ints, pad: int, horizon: int) -> None:
    """Copy those of the ``pad`` values before the origin that the lags read within the horizon."""
    for i in range(lags.size):
        for t in range(pad - lags[i], min(pad - lags[i] + horizon, pad)):
            out[t] = past[t]


@inner
def _copy_run(out: Floats, past: Floats, model: Model) -> None:
    """Copy those of the ``pad`` values before the origin that a run of zeros can reach."""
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
    return extra_zeros.zero_chance_after(model.zeros, theta, run)


@pruned_kernel
def ingarch_paths(
    rng: Generator,
    model: Model,
    theta: Floats,
    branches: Branches,
    counts: Floats,
    givens: Floats,
    any_family: bool | None,
) -> None:
    """Simulate paths of an INGARCH model from each origin, and keep their last steps.

    Parameters
    ----------
    branches : Branches
        Where the paths start, and what drives them. Its history is written to if ``extend`` is set.
    counts : array of shape (origins, steps, paths)
        Takes the counts of the last steps of the horizon. A closed row gets 0, although its
        conditional mean is what feeds back.
    givens : array of shape (origins, steps, paths, 1 or 2)
        Takes what each count's distribution depends on: its intensity, and then its zero
        probability if zeros persist.
    any_family : True or None
        None for a model that ``is_plain``. numba then leaves out the other families' samplers,
        which take half of the time to compile.
    """
    pad, inputs, history = model.pad, branches.inputs, branches.history
    horizon, n_paths = branches.horizon, counts.shape[2]
    skipped = horizon - counts.shape[1]
    family = families.family_with(model.family, dispersion(model.dispersion_at, theta))
    z, mu = np.empty(pad + horizon), np.empty(pad + horizon)
    for o in range(branches.origins.size):
        origin = branches.origins[o]
        begin = origin - branches.history_start
        for path in range(n_paths):
            past = 0 if history.shape[0] == 1 else path * history.shape[0] // n_paths
            if path == 0 or history.shape[0] > 1:
                _copy_lagged(z, history[past, Z, begin:], model.obs_lags, pad, horizon)
                _copy_run(z, history[past, Z, begin:], model)
                _copy_lagged(mu, history[past, MU, begin:], model.mean_lags, pad, horizon)
            for step in range(horizon):
                _count_step(path, n_paths, step, horizon, model.obs_lags.size)
                now, column = pad + step, pad + origin + step
                season = season_at(branches.seasons, origin + step)
                nu = advance(model, theta, z, mu, now, season, inputs[MU, column])
                factor = inputs[FACTOR, column]
                lam = to_intensity(model.link, nu + inputs[PREDICTOR, column], factor)
                w = _zero_chance(model, theta, inputs[W, column], z, now)
                closed = branches.closed.size > 0 and branches.closed[origin + step]
                family = families.family_at(family, inputs, column)
                if closed or branches.expected:
                    count = (1.0 - w) * lam
                    if any_family is not None:
                        count = imputed_mean(family, model.hurdle, lam, w) if closed else count
                elif branches.table.size:
                    count = tabulated_count(rng.random(), branches.table, lam, w)
                    if model.zeros.longest_run and rng.random() >= count:
                        count = 0.0  # Runs need true zeros, so a fraction is rounded at random.
                    elif model.zeros.longest_run:
                        count = max(count, 1.0)
                elif is_small(family, model.hurdle, lam):
                    count = small_quantile(rng.random(), family, lam, w)
                elif any_family is None:
                    count = _draw_plain(rng, family, lam, w)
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
    """As ``ingarch_paths``, for an INAR model.

    ``pasts`` takes the place of ``givens``. Along its last axis it has the lagged counts, and then
    the zero probability if zeros persist.
    """
    pad, inputs, history = model.pad, branches.inputs, branches.history
    horizon, n_paths = branches.horizon, counts.shape[2]
    skipped = horizon - counts.shape[1]
    family = families.family_with(model.family, dispersion(model.dispersion_at, theta))
    y = np.empty(pad + horizon)
    for o in range(branches.origins.size):
        origin = branches.origins[o]
        begin = origin - branches.history_start
        for path in range(n_paths):
            past = path * history.shape[0] // n_paths
            _copy_lagged(y, history[past, Z, begin:], model.obs_lags, pad, horizon)
            _copy_run(y, history[past, Z, begin:], model)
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
                        # The mean that stands in for a missing count is not whole. It is
                        # rounded up, and the chance is lowered to keep the mean of the survivors.
                        units = math.ceil(lagged)
                        chance = theta[model.obs_at[i, season]] * lagged / units
                        y[now] = min(y[now] + rng.binomial(units, chance), HUGE)
                    if step >= skipped:
                        pasts[o, step - skipped, path, i] = lagged
                if step >= skipped:
                    closed = branches.closed.size > 0 and branches.closed[origin + step]
                    counts[o, step - skipped, path] = 0.0 if closed else y[now]
            if branches.extend:
                history[past, Z, begin + pad] = y[pad]
