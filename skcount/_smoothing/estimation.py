"""Fitting component models to a stack of series, under a given prior."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.workers import ranges
from ..kernels import smoothing as m
from ..kernels.records import Bools, Floats, Ints
from ..kernels.smoothing_fit import Modes, find_modes
from ..kernels.smoothing_likelihood import Batch, channel_of
from .priors import Prior
from .process import Processes, Stack, initial_states, work_for
from .seasonal_indices import ProfilePrior, Profiles, own_profiles, with_profiles

#: The search ends when a step promises half this much log posterior: no forecast would show less.
TOLERANCE = 0.02
#: It takes about ten steps, and a few dozen from a poor start.
MOST_STEPS = 100
#: Where a bound on a row's distribution bends the posterior, the search may stop with this much
#: left.
_NEAR_ENOUGH = 2.0
#: Residuals are cut at this size before they are correlated, so that one outbreak cannot decide.
_LARGEST_RESIDUAL = 3.0


class ComponentEstimates(NamedTuple):
    """One model's fit to each of some series."""

    theta: Floats
    states: Floats  # just after the last observed count
    loglik: Floats
    n_effective: Floats  # the parameters' share that the counts decide, added up
    optimism: Floats  # how much better the profiles fit their own cycles than others
    steps: Ints
    converged: Bools

    def take(self, series: slice | Ints) -> "ComponentEstimates":
        return ComponentEstimates(*(field[series] for field in self))  # type: ignore[arg-type]


class Fits(NamedTuple):
    """Several models' fits to each of some series. The models share the profiles."""

    profiles: Profiles
    estimates: tuple[ComponentEstimates, ...]
    n_obs: Ints

    def take(self, series: slice | Ints) -> "Fits":
        profiles = Profiles(*(profile[series] for profile in self.profiles))
        return Fits(
            profiles,
            tuple(estimate.take(series) for estimate in self.estimates),
            self.n_obs[series],
        )


def joined_fits(parts: Sequence[Fits]) -> Fits:
    if len(parts) == 1:
        return parts[0]

    def joined(tables: Sequence[tuple[np.ndarray, ...]]) -> list[np.ndarray]:
        return [np.concatenate(field) for field in zip(*tables, strict=True)]

    profiles, estimates, n_obs = zip(*parts, strict=True)
    by_model = tuple(ComponentEstimates(*joined(own)) for own in zip(*estimates, strict=True))
    return Fits(Profiles(*joined(profiles)), by_model, np.concatenate(n_obs))


def starts_for(batch: Batch, prior: Prior) -> Floats:
    """The prior's mean, with each series' largest count; or a usual level, if it has none."""
    n = batch.offsets.size - 1
    theta = np.tile(prior.mean, (n, 1))
    padded = np.append(batch.y, np.nan)
    largest = np.where(np.diff(batch.offsets), np.fmax.reduceat(padded, batch.offsets[:-1]), np.nan)
    usual = prior.mean[m.LEVEL_SHAPE] / prior.mean[m.LEVEL_RATE]
    theta[:, m.RECORD] = np.where(np.isnan(largest), usual, largest)
    return theta


def modes_of(
    batch: Batch,
    prior: Prior,
    start: Floats,
    informative: bool = False,
    tolerance: float = TOLERANCE,
    work: Floats | None = None,
) -> Modes:
    """Each series' posterior mode; if ``informative``, with the likelihood's derivatives."""
    (n, size), free = start.shape, prior.free
    reported = n if informative else 0
    optima = Modes(
        theta=start.copy(),
        gradient=np.zeros((reported, size)),
        information=np.zeros((reported, size, size)),
        covariance=np.empty((n, free.size, free.size)),
        loglik=np.empty(n),
        promise=np.empty(n),
        steps=np.zeros(n, dtype=np.int64),
    )
    work = work_for(batch) if work is None else work
    find_modes(batch, prior.mean, prior.variance, free, tolerance, MOST_STEPS, work, optima)
    return optima


def learnt_shares(optima: Modes, prior: Prior) -> Floats:
    """For each series and free parameter, the share of the estimate that the counts decide."""
    return 1.0 - np.einsum("ijj->ij", optima.covariance) / prior.variance[prior.free]


def until_last_counts(batch: Batch) -> Batch:
    """The batch without each series' final blanks."""
    observed = np.append(-1, np.flatnonzero(~np.isnan(batch.y)))
    first = batch.offsets[:-1]
    end = np.maximum(observed[np.searchsorted(observed, batch.offsets[1:]) - 1] + 1, first)
    if np.array_equal(end, batch.offsets[1:]):
        return batch
    rows = ranges(first, end)
    offsets = np.append(0, np.cumsum(end - first))
    terms = np.ascontiguousarray(batch.terms[:, rows])
    return Batch(offsets, batch.y[rows], batch.exposure[rows], terms, batch.spread[rows])


def states_after(theta: Floats, states: Floats, batch: Batch) -> Floats:
    """The states just after each series' last observed count."""
    no_rows = np.empty(0, dtype=bool)
    return Processes(theta, states, until_last_counts(batch), no_rows).filtered().states


def _estimates(optima: Modes, prior: Prior, whole: Batch) -> ComponentEstimates:
    processes = Processes(
        optima.theta, initial_states(optima.theta), whole, np.empty(0, dtype=bool)
    )
    filtered = processes.filtered(logliks=True)
    loglik, maximised = filtered.logliks.T
    return ComponentEstimates(
        theta=optima.theta,
        states=filtered.states,
        loglik=loglik.copy(),
        n_effective=learnt_shares(optima, prior).sum(axis=1),
        optimism=np.maximum(maximised - optima.loglik, 0.0),
        steps=optima.steps,
        converged=optima.promise < _NEAR_ENOUGH,
    )


def fit_stack(stack: Stack, seasons: ProfilePrior, priors: Sequence[Prior], sweeps: int) -> Fits:
    """Each series' profiles, and its fit under each prior. Each fit starts from the one before."""
    profiles, held_out = own_profiles(stack, seasons, sweeps)
    whole = until_last_counts(with_profiles(stack, seasons.cycles, profiles))
    estimates: list[ComponentEstimates] = []
    for i, prior in enumerate(priors):
        start = starts_for(held_out, prior)
        if i:
            start = start_from(estimates[-1].theta, priors[i - 1], start, prior)
        estimates.append(_estimates(modes_of(held_out, prior, start), prior, whole))
    return Fits(profiles, tuple(estimates), stack.sums(~np.isnan(stack.y)).astype(np.int64))


def start_from(theta: Floats, earlier: Prior, start: Floats, prior: Prior) -> Floats:
    """A start that departs from its prior's mean as another model's estimates do from theirs."""
    both = np.intersect1d(earlier.free, prior.free)
    start[:, both] += theta[:, both] - earlier.mean[both]
    return start


def posterior_covariance(
    stack: Stack, seasons: ProfilePrior, sweeps: int, prior: Prior, theta: Floats, sandwich: bool
) -> Floats:
    """For one series, the covariance of theta given the profiles; zero where it is held."""
    batch = own_profiles(stack, seasons, sweeps)[1]
    work = work_for(batch)
    inverse = modes_of(batch, prior, theta, tolerance=np.inf, work=work).covariance[0]
    if sandwich:
        nonzero = np.flatnonzero(batch.y > 0.0)
        n = batch.y.size - nonzero[0] if nonzero.size else 0
        channels = np.array([channel_of(j) for j in prior.free], dtype=np.int64)
        scores = work[m.FEATURES + prior.free, :n] * work[m.SCORES + channels, :n]
        inverse = (
            inverse @ (scores @ scores.T + np.diag(1.0 / prior.variance[prior.free])) @ inverse
        )
    covariance = np.zeros((theta.size, theta.size))
    covariance[np.ix_(prior.free, prior.free)] = inverse
    return covariance


def room_for_lags(stack: Stack, processes: Processes, max_order: int) -> Floats:
    """Roughly, the log-likelihood a row that each series' residuals leave to a model with lags.

    It is the most that one autocorrelation promises, or else under-dispersion.
    """
    lam, d, w, _ = processes.filtered(dists=True).dists
    mean = (1.0 - w) * lam
    observed = ~np.isnan(stack.y)
    errors = np.where(observed, stack.y - mean, 0.0)
    residuals = errors / np.sqrt(mean * (1.0 + (d + w) * lam))
    residuals = np.clip(residuals, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
    owners, n = stack.owners, np.maximum(stack.sums(observed), 1.0)
    residuals -= observed * (stack.sums(residuals) / n)[owners]
    squares = np.maximum(stack.sums(residuals**2), 1e-300)

    # A tenth of a count keeps series of zeros, whose errors are small too, from looking steady.
    ratio = stack.sums(errors**2 + 0.1 * observed) / np.maximum(stack.sums(mean * observed), 1e-300)
    ratio = np.clip(ratio, 1e-3, 1.0)
    room = 0.5 * (ratio - 1.0 - np.log(ratio))
    for lag in range(1, min(max_order, stack.y.size - 1) + 1):
        products = residuals[lag:] * residuals[:-lag] * (owners[lag:] == owners[:-lag])
        correlation = np.bincount(owners[lag:], products, stack.n_series) / squares
        room = np.maximum(room, 0.5 * correlation**2)
    return room
