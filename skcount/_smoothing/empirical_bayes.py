"""Empirical Bayes: a panel's prior, learnt from its series in rounds.

In each round, every series is fitted under the present prior. Each batch returns sums over its
series, from which ``priors.improved`` gives the next prior. ``run`` maps a function over batches,
perhaps in parallel.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._core.workers import Run
from ..kernels import smoothing as m
from ..kernels.records import Floats
from ..kernels.smoothing_fit import tail_weight
from ..kernels.smoothing_likelihood import Batch
from .change_points import CANDIDATES, growth_factor, likeliest, young_growth
from .estimation import (
    covariance_in_tails,
    current_series,
    first_states,
    learnt_shares,
    modes_of,
    start_from,
    starts_for,
    with_hindsight,
)
from .fitted_indices import fit_indices, sweeps_for, with_demand
from .multistep_score import (
    N_PATHS,
    Origins,
    evidence_ahead,
    evidence_for_changes,
    origins_of,
    paths_from,
)
from .peers import with_peers
from .priors import Hyperprior, Prior, SufficientStatistics, improved, summed_statistics
from .process import Processes, Stack, initial_states
from .random_effects import Feature
from .seasonal_indices import SeasonalPrior
from .shared_indices import learn_indices, mixture_weights

#: The prior has settled when a round moves it by less than this much log-likelihood a row, which
#: is a hundredth of a percent of a usual log score.
_SETTLED = 1e-4
#: It does so in about five rounds, and later ones change no forecast.
_MOST_ROUNDS = 10
#: The rounds for covariates' effects that only keep the seasonal indices from absorbing them. Those
#: effects are estimated again afterwards, so they need not have settled.
_ROUGH_ROUNDS = 2
#: In a panel of automatic models, segments begin only in the last so many training rows. A row
#: costs as much there as ten steps of a fit, and segments older than 128 rows share one slot.
_CHANGE_ROWS = 400
#: Within a round, a series' search may stop at this decrement, which is within a standard error of
#: its mode. ``_round`` makes up the rest with a Newton step.
_ROUGH_TOLERANCE = 0.5
#: The models are scored from about this many origins in all, and at most the second for a series.
#: Each origin costs a simulation, and one series' origins soon overlap and add little.
_ALL_ORIGINS, _MOST_ORIGINS = 500, 8


class Learnt(NamedTuple):
    """All that a panel's series share."""

    seasons: SeasonalPrior
    priors: tuple[Prior, ...]
    weights: Floats
    shares: dict[str, float]  # of the series that each kind of model suits


def _round(
    batch: Batch, prior: Prior, start: Floats
) -> tuple[Floats, Floats, SufficientStatistics]:
    """Fit a batch's series under a prior, and sum up what they say about that prior.

    Returns
    -------
    theta : (series, parameters) array
    learnt : (series, parameters) array
        The share of each estimate that the series' counts decide.
    statistics : SufficientStatistics

    Notes
    -----
    Each series' parameters are integrated out of a normal approximation to its likelihood. Let that
    have the gradient g and the information I, and let the posterior have the gradient u and the
    covariance V. The marginal log-likelihood then has the gradient ``g - I V u`` in the prior's
    mean, and the curvature ``I - I V I``. ``V u`` is the Newton step that the rough search left
    untaken.
    """
    optima = modes_of(batch, prior, start, informative=True, tolerance=_ROUGH_TOLERANCE)
    free = prior.free
    departures = np.zeros(start.shape)
    departures[:, free] = (optima.theta - prior.mean)[:, free]
    squares = departures[:, free] ** 2 / prior.variance[free]
    weights = tail_weight(squares, prior.degrees_by_parameter[free])
    unfinished = optima.gradient[:, free] - weights * departures[:, free] / prior.variance[free]
    cross = optima.information[:, m.TAIL :, free]  # The settings before those have none.
    covariance = covariance_in_tails(optima, prior)
    rest_of_way = covariance @ unfinished[:, :, None]
    gradient, curvature = optima.gradient.sum(axis=0), optima.information.sum(axis=0)
    gradient[m.TAIL :] -= (cross @ rest_of_way).sum(axis=0)[:, 0]
    curvature[m.TAIL :, m.TAIL :] -= (cross @ covariance @ cross.transpose(0, 2, 1)).sum(axis=0)
    departures[:, free] += rest_of_way[:, :, 0]
    learnt = np.zeros(start.shape)
    learnt[:, free] = learnt_shares(optima, prior)
    departures[:, free] *= np.sqrt(weights)  # Far series say little of how much the others vary.
    sums = departures.sum(axis=0), (departures**2).sum(axis=0), learnt.sum(axis=0)
    return optima.theta, learnt, SufficientStatistics(gradient, curvature, *sums, len(start))


def _learn_prior(
    batches: Sequence[Batch],
    hyperprior: Hyperprior,
    prior: Prior,
    starts: list[Floats],
    run: Run,
    most_rounds: int = _MOST_ROUNDS,
) -> tuple[Prior, list[Floats], list[Floats]]:
    """Improve a prior in rounds, until its mean settles.

    ``starts`` has each batch's theta, as (series, parameters). Returns the prior, and two lists of
    such arrays: rough estimates under it, and the shares of those that the counts decide.
    """
    pace, last_step = np.ones(prior.mean.size), np.zeros(prior.mean.size)
    n_rows = sum(np.count_nonzero(~np.isnan(batch.y)) for batch in batches)
    for _ in range(most_rounds):
        results = run(
            _round, [(batch, prior, start) for batch, start in zip(batches, starts, strict=True)]
        )
        summary = summed_statistics([statistics for _, _, statistics in results])
        better = improved(hyperprior, prior, summary, pace)
        step = better.mean - prior.mean
        starts = [theta + (1.0 - learnt) * step for theta, learnt, _ in results]
        prior = better
        if step @ summary.curvature @ step < 2.0 * _SETTLED * n_rows:
            break
        # A step that turns back shows that the last one overshot, because the information
        # understates the curvature. So later steps are shortened, by a little less than half.
        if step @ summary.curvature @ last_step < 0.0:
            pace = pace * 0.6
        last_step = step
    held = prior.variance == 0.0
    held[m.LARGEST_FITTED] = False
    estimates = [np.where(held, prior.mean, start) for start in starts]
    return prior, estimates, [learnt for _, learnt, _ in results]


def _held_out(stack: Stack, seasons: SeasonalPrior) -> Batch:
    """A stack's rows, under seasonal indices that have not seen their fold."""
    return fit_indices(stack, seasons, sweeps_for(seasons, alone=False))[1]


class _Trial(NamedTuple):
    """One model's rough fit to a stack, and its smoothers' paths from some origins."""

    theta: Floats
    n_effective: Floats
    paths: Floats  # (rows of all origins, N_PATHS)
    evidence: Floats  # for each series, as from ``evidence_ahead``


def _trial(stack: Stack, batch: Batch, origins: Origins, theta: Floats, learnt: Floats) -> _Trial:
    processes = Processes(theta, initial_states(theta), batch, stack.closed)
    paths = paths_from(processes, origins.first, origins.end, N_PATHS)
    return _Trial(theta, learnt.sum(axis=1), paths, evidence_ahead(stack, origins, paths))


def _with_segments(prior: Prior, stack: Stack, batch: Batch, trial: _Trial) -> Processes:
    processes = Processes(trial.theta, first_states(trial.theta, prior), batch, stack.closed)
    return with_hindsight(processes, batch, prior, trial.n_effective, current_series(stack))


def _chances_of_growth(prior: Prior, stack: Stack, batch: Batch, trial: _Trial) -> Floats:
    return young_growth(_with_segments(prior, stack, batch, trial).filtered().states)


def _changes_evidence(
    prior: Prior, stack: Stack, batch: Batch, origins: Origins, trial: _Trial
) -> tuple[Floats, Floats]:
    """Each series' evidence for the candidates, and its chance of young growth."""
    processes = _with_segments(prior, stack, batch, trial)
    filtered = processes.filtered(marks=origins.first)
    paths = trial.paths[:, ::2].copy()  # The candidates all share these, so half are enough.
    evidence = evidence_for_changes(stack, origins, processes, filtered.marked, paths)
    return evidence, young_growth(filtered.states)


def _starts(stacks: Sequence[Stack], batches: Sequence[Batch], prior: Prior) -> list[Floats]:
    pairs = zip(stacks, batches, strict=True)
    return [starts_for(batch, prior.centres(stack.by_series.attributes)) for stack, batch in pairs]


def rough_effects(stacks: Sequence[Stack], hyperprior: Hyperprior, run: Run) -> Floats:
    """The covariates' mean effects in a model that has no seasonal indices."""
    batches = [stack.batch(np.empty((0, stack.y.size)), np.zeros(stack.y.size)) for stack in stacks]
    starts = _starts(stacks, batches, hyperprior.usual)
    if sum(stack.n_series for stack in stacks) == 1:
        return modes_of(batches[0], hyperprior.alone(), starts[0]).theta[0, m.TERMS :]
    prior = _learn_prior(batches, hyperprior, hyperprior.usual, starts, run, _ROUGH_ROUNDS)[0]
    return prior.mean[m.TERMS :]


def learn(
    many: Sequence[Stack],
    few: Sequence[Stack],
    seasons: SeasonalPrior,
    hyperpriors: Sequence[Hyperprior],
    features: tuple[Feature, ...],
    run: Run,
) -> Learnt:
    """Learn a panel's seasonal indices, choose its model, and learn that model's prior.

    Each model's prior is learnt in turn, and the model is scored on forecasts within the training
    rows. The one that suits the most series is kept. Only then are its change points and the
    effects of attributes learnt.

    Parameters
    ----------
    many, few : sequences of Stack
        A large and a small sample of the series. The panel's indices and the regressions on
        attributes come from the first. All else costs more for each row, and comes from the second.
    seasons : SeasonalPrior
        The flat prior from which the indices start.
    hyperpriors : sequence of Hyperprior
        One for each candidate model.
    features : tuple of Feature
        The series' attributes, if they have any.
    """
    n_groups = [len(feature.groups) for feature in features]
    seasons = learn_indices(many, few, seasons, n_groups, run)
    batches = run(_held_out, [(stack, seasons) for stack in few])
    few = run(with_demand, [(stack, seasons) for stack in few])  # Scores need uncensored counts.
    n_origins = min(_ALL_ORIGINS // sum(stack.n_series for stack in few) + 1, _MOST_ORIGINS)
    origins = [origins_of(stack, n_origins) for stack in few]
    priors: list[Prior] = []
    trials: list[list[_Trial]] = []
    for hyperprior in hyperpriors:
        prior = hyperprior.usual
        if priors:  # Start from what the model before has learnt.
            prior = _seeded(hyperprior, priors[-1])
        starts = _starts(few, batches, prior)
        if priors:
            pairs = zip(trials[-1], starts, strict=True)
            starts = [start_from(trial.theta, priors[-1], start, prior) for trial, start in pairs]
        prior, estimates, learnt = _learn_prior(batches, hyperprior, prior, starts, run)
        priors.append(prior)
        trials.append(run(_trial, zip(few, batches, origins, estimates, learnt, strict=True)))

    evidence = np.array(
        [np.concatenate([trial.evidence for trial in of_model]) for of_model in trials]
    )
    shares = mixture_weights(evidence.T, np.full(len(priors), 1.0 / len(priors)))
    best = int(np.argmax(shares))
    prior = priors[best]
    if prior.structure.changes and prior.structure.compact:
        prior = prior._replace(change_rows=_CHANGE_ROWS)
        fits = zip(few, batches, trials[best], strict=True)
        chances = np.concatenate(run(partial(_chances_of_growth, prior), fits))
        prior = prior._replace(changes=prior.changes._replace(growth=growth_factor(chances)))
    elif prior.structure.changes:
        parts = zip(few, batches, origins, trials[best], strict=True)
        results = run(partial(_changes_evidence, prior), parts)
        evidence, chances = (np.concatenate(result) for result in zip(*results, strict=True))
        changes = CANDIDATES[likeliest(evidence)]._replace(growth=growth_factor(chances))
        prior = prior._replace(changes=changes)
    if features:
        prior = with_peers(prior, features, many, seasons, run)
    by_kind = {
        model.structure.kind: float(share) for model, share in zip(priors, shares, strict=True)
    }
    return Learnt(seasons, (prior,), np.ones(1), by_kind)


def _seeded(hyperprior: Hyperprior, other: Prior) -> Prior:
    """A model's usual prior, but with what another model has learnt of the parameters of both."""
    usual = hyperprior.usual
    is_learnt = (hyperprior.between > 0.0) & np.isin(np.arange(usual.mean.size), other.positions)
    mean = np.where(is_learnt, other.mean, usual.mean)
    in_both = (usual.variance > 0.0) & (other.variance > 0.0)
    return usual._replace(mean=mean, variance=np.where(in_both, other.variance, usual.variance))
