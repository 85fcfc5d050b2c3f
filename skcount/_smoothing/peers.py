"""What a panel learns from attributes: the level, dispersion and effects of a series' peers.

A series' *peers* are those with like attributes. Each series is fitted roughly, and its estimates
are regressed on its attributes. The regressions then give every series a prior mean, even a new one
that has no counts.
"""

from collections.abc import Sequence

import numpy as np

from .._core.workers import Run
from ..kernels import smoothing as m
from ..kernels.records import Floats
from ..kernels.smoothing_likelihood import ROW_DEMAND, ROW_LAM, ROW_SCALE, ROW_W, Batch
from .estimation import learnt_shares, modes_of, starts_for
from .fitted_indices import fit_indices
from .priors import Peers, Prior
from .process import Processes, Stack, initial_states
from .random_effects import Feature, fit_random_effects
from .seasonal_indices import SeasonalPrior

#: A new series starts from its peers' present levels. In their recent means, a row's weight falls
#: by the factor e over this many rows. Fewer would be noisier, and more would be out of date.
_RECENT_ROWS = 18.0
#: A series that ended long ago keeps this share of a row, and so says next to nothing. Only its
#: order of magnitude matters.
_LEAST_WEIGHT = 1e-6
#: Keeps the log level of a series that has long sold nothing from running off. It is one count in a
#: thousand rows, below which levels are all alike to a forecast.
_LEAST_LEVEL = 1e-3
#: A level is never known better than to this variance of its log, which is about 10%. Without it,
#: the series with the largest counts would get nearly all the weight.
_LEAST_NOISE = 0.01
#: The decrement at which a search ends. The estimates are then within a standard error of their
#: modes, which is near enough for a regression.
_TOLERANCE = 0.5
#: A floor on the share of an estimate that the counts decide, which is a divisor. At this share the
#: estimate has so much noise that the regression ignores it.
_LEAST_LEARNT = 1e-6
#: An estimate more standard deviations from the prior than this was moved by the counts, even if
#: their likelihood is flat there, as it is for a covariate that marks closed days.
_FARTHEST = 4.0


def _log_levels(stack: Stack, batch: Batch, theta: Floats) -> tuple[Floats, Floats]:
    """The log of each series' present level, and the variance of that.

    It lies midway between the recent mean, which spikes lift, and what the smoothers forecast.
    """
    processes = Processes(theta, initial_states(theta), batch, stack.closed)
    results = processes.smoothed(rows=True, logliks=False).rows
    scales, last = results[ROW_SCALE], results[:, stack.offsets[1:] - 1]
    smoothed = (1.0 - last[ROW_W]) * last[ROW_LAM] / last[ROW_SCALE] + _LEAST_LEVEL

    y = np.nan_to_num(results[ROW_DEMAND])
    weights = np.exp(-stack.ages / _RECENT_ROWS) * ~np.isnan(stack.y)
    rows = np.maximum(stack.sums(weights * scales), _LEAST_WEIGHT)
    counts, seen = stack.sums(weights * y), np.minimum(rows, 1.0)
    recent = (counts + 0.5 * seen) / rows
    squares = stack.sums((weights * (y - scales * (counts / rows)[stack.owners])) ** 2)
    noise = np.maximum(squares / (counts + seen), 1.0) / (counts + seen)  # At least Poisson's.
    return 0.5 * np.log(recent * smoothed), noise + _LEAST_NOISE


def _evidence(stack: Stack, prior: Prior, seasons: SeasonalPrior) -> tuple[Floats, Floats]:
    """Each series' estimates without their shrinkage, and the variances of those.

    Both are (series, parameters). The prior has shrunk an estimate's departure from its mean to the
    share that the counts decide, so dividing by that share undoes it. The position LEVEL_RATE holds
    the log level.
    """
    batch = fit_indices(stack, seasons, sweeps=0)[1]
    theta = starts_for(batch, prior.centres(stack.by_series.attributes))
    optima = modes_of(batch, prior, theta, tolerance=_TOLERANCE)
    theta, free = optima.theta, prior.free
    squares = (theta - prior.mean)[:, free] ** 2 / prior.variance[free]
    shown = np.maximum(squares / (squares + _FARTHEST**2), _LEAST_LEARNT)
    learnt = np.maximum(learnt_shares(optima, prior), shown)
    values, noise = np.zeros((2, *theta.shape))
    values[:, free] = prior.mean[free] + (theta - prior.mean)[:, free] / learnt
    noise[:, free] = prior.variance[free] * (1.0 - learnt) / learnt
    values[:, m.LEVEL_RATE], noise[:, m.LEVEL_RATE] = _log_levels(stack, batch, theta)
    return values, noise


def with_peers(
    prior: Prior,
    features: tuple[Feature, ...],
    stacks: Sequence[Stack],
    seasons: SeasonalPrior,
    run: Run,
) -> Prior:
    """The prior whose means follow a series' attributes.

    The level, the overdispersion and each covariate's effect get a regression. An effect's prior
    variance becomes what its regression leaves unexplained.
    """
    results = run(_evidence, [(stack, prior, seasons) for stack in stacks])
    values, noise = (np.concatenate(field).T for field in zip(*results, strict=True))
    attributes = np.concatenate([stack.by_series.attributes for stack in stacks])
    level_variance = float(values[m.LEVEL_RATE].var()) + _LEAST_NOISE
    level = fit_random_effects(
        features, attributes, values[m.LEVEL_RATE], noise[m.LEVEL_RATE], level_variance
    )
    effects, variance = {}, prior.variance.copy()
    for j in np.intersect1d([m.EXCESS, *prior.covariates], prior.free).tolist():
        effects[j] = fit_random_effects(features, attributes, values[j], noise[j], variance[j])
        if j != m.EXCESS:  # It trades off against other parameters, so its prior stays wide.
            variance[j] = np.median(effects[j].predict(features, attributes)[1])
    return prior._replace(variance=variance, peers=Peers(features, level, effects))
