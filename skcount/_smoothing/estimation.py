"""Fitting component models to a stack of series, under a given prior."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._core.sandwich import newey_west_lags, score_variance
from .._core.workers import ranges
from .._data.roles import NO_ROWS
from ..kernels import smoothing as m
from ..kernels.records import Bools, Floats, Ints
from ..kernels.segment_paths import CHARGE, GROWTH, HELD_OUT, IS_EARLY, N_HINDSIGHTS
from ..kernels.smoothing_fit import NEAR_ENOUGH, Modes, find_modes, tail_weight
from ..kernels.smoothing_likelihood import ROW_LOGLIK, ROW_SCALE, Batch, Filtered, channel_of
from .change_points import initial_tables
from .fitted_indices import SeasonalIndices, as_fitted, fit_indices
from .priors import Prior
from .process import Processes, Stack, initial_states, sums_of, work_for
from .seasonal_indices import SeasonalPrior

#: The search ends when a step promises half this much log posterior. The estimate is then within a
#: seventh of a standard error of the mode, which no forecast would show.
TOLERANCE = 0.02
#: A search takes about ten steps, and a few dozen from a poor start, so this only ends a stuck one.
MOST_STEPS = 100
#: Residuals are cut at this many standard deviations before they are correlated. That leaves nearly
#: all usual ones as they are, and one outbreak cannot decide.
_LARGEST_RESIDUAL = 3.0


class ComponentEstimates(NamedTuple):
    """One model's fit to each of some series."""

    theta: Floats  # (series, parameters)
    states: Floats  # (series, state), just after the last observed count
    loglik: Floats
    n_effective: Floats  # the effective number of parameters: the sum of ``learnt_shares``
    optimism: Floats  # the log-likelihood under the final seasonal indices, less the held-out one
    steps: Ints
    converged: Bools

    def take(self, series: slice | Ints) -> "ComponentEstimates":
        return ComponentEstimates(*(field[series] for field in self))  # type: ignore[arg-type]


class Fits(NamedTuple):
    """Several models' fits to each of some series. The models share the seasonal indices."""

    seasonal_indices: SeasonalIndices
    estimates: tuple[ComponentEstimates, ...]
    n_obs: Ints

    def take(self, series: slice | Ints) -> "Fits":
        indices = SeasonalIndices(*(table[series] for table in self.seasonal_indices))
        return Fits(
            indices,
            tuple(estimate.take(series) for estimate in self.estimates),
            self.n_obs[series],
        )


class OneStep(NamedTuple):
    """Training rows up to each series' last count, and what a model's smoothers made of them."""

    batch: Batch
    rows: Floats  # as in ``Filtered``


class Trained(NamedTuple):
    """Training rows: as a stack, under their final seasonal indices, and under held-out ones."""

    stack: Stack
    fitted: Batch
    held_out: Batch


class StackFit(NamedTuple):
    """Fits, with the intermediate results that callers need again."""

    fits: Fits
    trained: Trained
    one_step: OneStep  # of the first model


def joined_fits(parts: Sequence[Fits]) -> Fits:
    if len(parts) == 1:
        return parts[0]

    def joined(tables: Sequence[tuple[np.ndarray, ...]]) -> list[np.ndarray]:
        return [np.concatenate(field) for field in zip(*tables, strict=True)]

    indices, estimates, n_obs = zip(*parts, strict=True)
    by_model = tuple(
        ComponentEstimates(*joined(of_model)) for of_model in zip(*estimates, strict=True)
    )
    return Fits(SeasonalIndices(*joined(indices)), by_model, np.concatenate(n_obs))


def starts_for(batch: Batch, centres: Floats) -> Floats:
    """Each series' starting theta: its prior mean, with LARGEST_FITTED set to its largest count.

    A series without counts takes the prior's mean level for that.
    """
    theta = centres.copy()
    padded = np.append(batch.y, np.nan)
    largest = np.where(np.diff(batch.offsets), np.fmax.reduceat(padded, batch.offsets[:-1]), np.nan)
    usual = centres[:, m.LEVEL_SHAPE] / centres[:, m.LEVEL_RATE]
    theta[:, m.LARGEST_FITTED] = np.where(np.isnan(largest), usual, largest)
    return theta


def modes_of(
    batch: Batch,
    prior: Prior,
    start: Floats,
    informative: bool = False,
    tolerance: float = TOLERANCE,
    work: Floats | None = None,
    centres: Floats | None = None,
) -> Modes:
    """Each series' posterior mode, from a ``start`` of (series, parameters).

    If ``informative``, the result has the likelihood's gradient and information too. ``centres``
    has each series' prior mean, and is by default the same for all. Pass ``work`` to read the last
    series' scores from it afterwards.
    """
    (n, size), free = start.shape, prior.free
    reported = n if informative else 0
    optima = Modes(
        theta=start.copy(),
        gradient=np.zeros((reported, size)),
        information=np.zeros((reported, size, size)),
        covariance=np.empty((n, free.size, free.size)),
        loglik=np.empty(n),
        decrement=np.empty(n),
        steps=np.zeros(n, dtype=np.int64),
    )
    work = work_for(batch) if work is None else work
    centres = np.tile(prior.mean, (n, 1)) if centres is None else centres
    degrees = prior.degrees_by_parameter
    find_modes(batch, centres, prior.variance, degrees, free, tolerance, MOST_STEPS, work, optima)
    return optima


def learnt_shares(optima: Modes, prior: Prior) -> Floats:
    """The share of each estimate that the counts decide, as (series, free parameters).

    It is 1 less the posterior variance over the prior's.
    """
    return 1.0 - np.einsum("ijj->ij", optima.covariance) / prior.variance[prior.free]


def covariance_in_tails(optima: Modes, prior: Prior, centres: Floats | None = None) -> Floats:
    """The posterior covariance, as (series, free, free), allowing for the covariates' t priors.

    The search gives each prior a normal one's precision. A t prior hardly binds an effect that lies
    far out in its tails, so here that precision is multiplied by ``tail_weight``.
    """
    free = prior.free
    is_covariate = np.isin(free, prior.covariates)
    if not is_covariate.any() or prior.covariate_degrees == np.inf:
        return optima.covariance
    departures = (optima.theta - (prior.mean if centres is None else centres))[:, free]
    weights = tail_weight(departures**2 / prior.variance[free], prior.degrees_by_parameter[free])
    precision = np.where(is_covariate, weights, 1.0) / prior.variance[free]
    information = optima.information[:, free][:, :, free]
    return np.linalg.inv(information + precision[:, :, None] * np.eye(free.size)).astype(float)


def ends_of_counts(offsets: Ints, y: Floats) -> Ints:
    """The row after each series' last observed count; or its first row, if it has none."""
    observed = np.append(-1, np.flatnonzero(~np.isnan(y)))
    return np.maximum(observed[np.searchsorted(observed, offsets[1:]) - 1] + 1, offsets[:-1])


def current_series(stack: Stack) -> Bools:
    """Whether each series' last count lies in the panel's last training row."""
    ends = ends_of_counts(stack.offsets, stack.y)
    return (ends > stack.offsets[:-1]) & (np.append(1, stack.ages)[ends] == 0)


def until_last_counts(processes: Processes) -> Processes:
    """The processes without each series' final blanks. They serve only to be filtered."""
    batch = processes.batch
    first, end = batch.offsets[:-1], ends_of_counts(batch.offsets, batch.y)
    if np.array_equal(end, batch.offsets[1:]):
        return processes
    rows = ranges(first, end)
    batch = batch._replace(
        offsets=np.append(0, np.cumsum(end - first)),
        y=batch.y[rows],
        censored=batch.censored[rows] if batch.censored.size else NO_ROWS,
        exposure=batch.exposure[rows],
        terms=np.ascontiguousarray(batch.terms[:, rows]),
        seasonal_dispersion=batch.seasonal_dispersion[rows],
        pauses=batch.pauses[rows] if batch.pauses.size else batch.pauses,
    )
    hindsight = None if processes.hindsight is None else processes.hindsight.take(rows, axis=1)
    return processes._replace(batch=batch, closed=NO_ROWS, hindsight=hindsight)


def _early_rows(batch: Batch, recent: Ints) -> Ints:
    """The rows that are too early for segments, given the ``recent`` row of each series.

    Segments can only begin at a count above 0. So the early rows end at the last such count up to
    the recent row, and a series that has long had none still gets segments.
    """
    nonzero, first = np.append(0, np.flatnonzero(batch.y > 0.0)), batch.offsets[:-1]
    last = nonzero[np.searchsorted(nonzero, np.maximum(recent, 0), side="right") - 1]
    return ranges(first, np.maximum(last, first))


def with_hindsight(
    processes: Processes,
    held_out: Batch,
    prior: Prior,
    n_effective: Floats,
    is_current: Bools,
    smoothed: Filtered | None = None,
) -> Processes:
    """Give processes on their training rows the ``hindsight`` that ``filter_segments`` describes.

    Segments predict each row before they see it, but the smoothers' parameters were fitted to all
    rows. To compare the two fairly, the smoothers are charged their Occam factor (MacKay, 1992).
    Its log is taken to be 1 for each effective parameter, plus half the estimates' squared z scores
    under the prior. The rows share that charge in proportion to what they gained from the fit, and
    in all it is at most that gain.

    Parameters
    ----------
    held_out : Batch
        The same rows, under seasonal indices that have not seen them.
    n_effective : (series,) array
        The effective numbers of parameters.
    is_current : (series,) array
        The series to which the growth that the panel has seen applies, at their last count.
    smoothed : Filtered, optional
        The smoothers' results on these rows, if the caller already has them.
    """
    if not processes.has_segments:
        return processes
    theta, batch = processes.theta, processes.batch
    free = prior.free[prior.free < m.TERMS]  # Segments use the other estimates too.
    unfitted = theta.copy()
    unfitted[:, free] = prior.mean[free]
    at_prior = processes._replace(theta=unfitted, states=initial_states(theta))
    gains = _row_logliks(processes, smoothed) - _row_logliks(at_prior)
    squares = (theta - unfitted)[:, free] ** 2 / prior.variance[free]
    charges = np.maximum(n_effective + 0.5 * squares.sum(axis=1), 1e-300)
    owners = np.repeat(np.arange(len(theta)), np.diff(batch.offsets))
    shares = charges / np.maximum(np.bincount(owners, gains, len(theta)), charges)
    log_ratios = (theta[owners, m.TERMS :].T * (held_out.terms - batch.terms)).sum(axis=0)
    hindsight = np.zeros((N_HINDSIGHTS, gains.size))
    hindsight[CHARGE], hindsight[HELD_OUT] = -shares[owners] * gains, log_ratios
    ends = ends_of_counts(batch.offsets, batch.y)
    if prior.change_rows is not None:
        hindsight[IS_EARLY, _early_rows(batch, ends - prior.change_rows)] = 1.0
    hindsight[GROWTH, ends[is_current] - 1] = np.log(prior.changes.growth)
    return processes._replace(hindsight=hindsight)


def _estimates(
    optima: Modes, prior: Prior, stack: Stack, whole: Batch, held_out: Batch
) -> tuple[ComponentEstimates, OneStep]:
    """Filter the training rows at their modes, for the final states and log-likelihoods.

    ``whole`` has the rows under the final seasonal indices, and ``held_out`` under those with which
    the modes were found.
    """
    theta, n_effective = optima.theta, learnt_shares(optima, prior).sum(axis=1)
    processes = Processes(theta, first_states(theta, prior), whole, NO_ROWS)
    unseen = until_last_counts(processes._replace(batch=held_out)).batch
    processes = until_last_counts(processes)
    smoothed = processes.smoothed(rows=True, logliks=True)
    processes = with_hindsight(
        processes, unseen, prior, n_effective, current_series(stack), smoothed
    )
    filtered = processes.with_segments(smoothed)
    loglik, maximised = filtered.logliks.T
    estimates = ComponentEstimates(
        theta=theta,
        states=filtered.states,
        loglik=loglik.copy(),
        n_effective=n_effective,
        optimism=np.maximum(maximised - optima.loglik, 0.0),
        steps=optima.steps,
        converged=optima.decrement < NEAR_ENOUGH,
    )
    return estimates, OneStep(processes.batch, smoothed.rows)


def first_states(theta: Floats, prior: Prior) -> Floats:
    """The states before any row."""
    states = initial_states(theta)
    if not prior.structure.changes:
        return states
    return np.hstack([states, initial_tables(theta, prior)])


def _row_logliks(processes: Processes, smoothed: Filtered | None = None) -> Floats:
    rows = (smoothed or processes.smoothed(rows=True, logliks=False)).rows
    return np.where(np.isnan(processes.batch.y), 0.0, rows[ROW_LOGLIK])


def fit_stack(
    stack: Stack, seasons: SeasonalPrior, priors: Sequence[Prior], sweeps: int
) -> StackFit:
    """Fit each series' seasonal indices, and then its theta under each prior.

    The first model starts from its prior's mean, and each later one from the model before.
    """
    indices, held_out = fit_indices(stack, seasons, sweeps)
    whole = as_fitted(stack, seasons, indices, held_out)
    n_obs = stack.sums(~np.isnan(stack.y)).astype(np.int64)
    estimates: list[ComponentEstimates] = []
    predictions = []
    for i, prior in enumerate(priors):
        centres = prior.centres(stack.by_series.attributes)
        start = starts_for(held_out, centres)
        if i:
            start = start_from(estimates[-1].theta, priors[i - 1], start, prior)
        optima = modes_of(held_out, prior, start, centres=centres)
        of_model, one_step = _estimates(optima, prior, stack, whole, held_out)
        estimates.append(of_model)
        predictions.append(one_step)
    fits = Fits(indices, tuple(estimates), n_obs)
    return StackFit(fits, Trained(stack, whole, held_out), predictions[0])


def start_from(theta: Floats, earlier: Prior, start: Floats, prior: Prior) -> Floats:
    """A start that departs from its prior's mean as another model's estimates do from theirs."""
    both = np.intersect1d(earlier.free, prior.free)
    start[:, both] += theta[:, both] - earlier.mean[both]
    return start


def posterior_covariance(
    stack: Stack, seasons: SeasonalPrior, sweeps: int, prior: Prior, theta: Floats, kind: str
) -> Floats:
    """For one series, the covariance of theta given the seasonal indices; 0 where it is held.

    It is the inverse of the posterior's curvature, unless ``kind`` is "sandwich" or "hac". Those
    put the variance of the rows' scores, plus the prior's precision, between two such inverses.
    """
    batch = fit_indices(stack, seasons, sweeps)[1]
    work = work_for(batch)
    centres = prior.centres(stack.by_series.attributes)
    # With an infinite tolerance the search takes no step, and only evaluates theta.
    optima = modes_of(
        batch, prior, theta, informative=True, tolerance=np.inf, work=work, centres=centres
    )
    inverse = covariance_in_tails(optima, prior, centres)[0]
    if kind in ("sandwich", "hac"):
        nonzero = np.flatnonzero(batch.y > 0.0)
        n = batch.y.size - nonzero[0] if nonzero.size else 0
        channels = np.array([channel_of(j) for j in prior.free], dtype=np.int64)
        scores = work[m.FEATURES + prior.free, :n] * work[m.SCORES + channels, :n]
        n_lags = newey_west_lags(int(np.isfinite(batch.y).sum())) if kind == "hac" else 0
        meat = score_variance(scores, n_lags) + np.diag(1.0 / prior.variance[prior.free])
        inverse = inverse @ meat @ inverse
    covariance = np.zeros((theta.size, theta.size))
    covariance[np.ix_(prior.free, prior.free)] = inverse
    return covariance


def room_for_lags(one_step: OneStep, max_order: int) -> Floats:
    """Roughly, the log-likelihood for each row that a model with lags could gain, in each series.

    An autocorrelation r of the Pearson residuals promises ``r^2 / 2``. A ratio v of variance to
    mean that is below 1 promises ``(v - 1 - log v) / 2``. The result is the largest of these, over
    the lags up to ``max_order``.
    """
    y, offsets = one_step.batch.y, one_step.batch.offsets
    owners = np.repeat(np.arange(offsets.size - 1), np.diff(offsets))
    sums = partial(sums_of, offsets)
    lam, d, w, _ = one_step.rows[:ROW_SCALE]
    mean, observed = (1.0 - w) * lam, ~np.isnan(y)
    errors = np.where(observed, y - mean, 0.0)
    residuals = errors / np.sqrt(mean * (1.0 + (d + w) * lam))
    residuals = np.clip(residuals, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
    residuals -= observed * (sums(residuals) / np.maximum(sums(observed), 1.0))[owners]
    squares = np.maximum(sums(residuals**2), 1e-300)

    # A tenth of a count keeps series of zeros, whose errors are small too, from looking steady.
    ratio = sums(errors**2 + 0.1 * observed) / np.maximum(sums(mean * observed), 1e-300)
    ratio = np.clip(ratio, 1e-3, 1.0)  # The lower bound only keeps its log moderate.
    room = 0.5 * (ratio - 1.0 - np.log(ratio))
    products = np.zeros(y.size)
    for lag in range(1, min(max_order, y.size - 1) + 1):
        products[:lag] = 0.0
        products[lag:] = residuals[lag:] * residuals[:-lag] * (owners[lag:] == owners[:-lag])
        room = np.maximum(room, 0.5 * (sums(products) / squares) ** 2)
    return room
