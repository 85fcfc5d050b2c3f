"""The paths of a counterfactual: forecasts of known rows, from draws of the parameters."""

from functools import partial
from itertools import compress
from typing import Any

import numpy as np
from numpy.random import Generator

from .._data.counts import label
from .._data.data import LONE, Data
from .._data.placing import Record, Rows
from .._data.tables import series_index, with_times
from .._typing import Covariates, Seed
from ..counterfactuals import Counterfactual, Observed, labelled
from ..kernels.records import Floats
from .conditional import HIGHEST_LEVEL
from .ensemble import Ensemble, mixed_forecast
from .fitted_model import FittedModel
from .group import Group
from .inference import Replication, read_kind, uncertain_ensemble
from .mixtures import Forecast, sample_dist, stack
from .protocols import Covariance, SeriesFit
from .randomness import FEWEST_MEMBER_PATHS, Randomness, series_seed
from .uncertainty import analytic_covariance, check_identified, normal_draws, warn_if_penalised

#: By default, 200 draws of the parameters get 20 paths each. The ends of a 95% interval then vary
#: by a few percent of its half width from one seed to another.
DEFAULT_PATHS = 4000
#: Limits on the number of draws of the parameters. Too few would not show their uncertainty,
#: however many the paths. Each costs a run of the filter, so there are never more than the default
#: paths call for.
_FEWEST_DRAWS, _MOST_DRAWS = 16, 200
#: The correlation between series is that of their errors over at most so many of the last rows.
#: That many give it to about 0.07.
_ERROR_ROWS = 200
#: So many quantiles of a censored row's demand give the mean by which it exceeds its bound to about
#: 1%.
_DEMAND_LEVELS = 100


def _changed_terms(record: Record, rows: Rows) -> list[str]:
    """The terms that some rows' covariates change, and whose effect the training rows can show."""
    known = record.between(rows.start, rows.stop)
    is_changed = np.logical_not(np.isclose(rows.new.x, known.x).all(axis=0))
    has_varied = record.ranges[0] < record.ranges[1]
    return list(compress(record.roles.names, record.same_columns(is_changed) & has_varied))


def _members(group: Group, rows: Rows, kind: str | None) -> tuple[Ensemble, list[Covariance]]:
    """A series' models and their covariances, for a counterfactual of some rows.

    It raises an error if a model cannot identify what those rows' covariates do. A model from which
    a search dropped a changed covariate is fitted again with it.
    """
    record, (fitted, weights) = group.data.record, group.fit.weighted_members()
    changes = rows.new.x - _usual_covariates(record)
    # What the question is about must not have been dropped by a search.
    subject = _changed_terms(record, rows) if group.chooses_covariates else []
    warn_if_penalised(fitted[0])
    members, covariances = [], []
    for member in fitted:
        covariance = analytic_covariance(member, record, kind)
        check_identified(member, record, covariance, changes)
        _check_has_level(member, rows)
        wider = member.with_covariates(record, subject)
        if wider is not member:
            covariance = analytic_covariance(wider, record, kind)
        members.append(wider)
        covariances.append(covariance)
    return Ensemble(tuple(members), weights), covariances


def _forecast(group: Group, rows: Rows, n_paths: int, kind: str | None, rng: Generator) -> Forecast:
    """The forecast of some rows from those before them, averaged over draws of the parameters.

    The draws are bootstrap refits if ``kind`` is "bootstrap". Otherwise they come from each
    member's normal approximation, in proportion to its weight.
    """
    record, (ensemble, covariances) = group.data.record, _members(group, rows, kind)
    n_draws = min(max(n_paths // FEWEST_MEMBER_PATHS, _FEWEST_DRAWS), _MOST_DRAWS)
    before = ensemble.as_members_see(Data.of(rows.record))
    if kind == "bootstrap":
        refits = uncertain_ensemble(
            ensemble, record, Replication(n_draws, int(rng.integers(2**31)))
        )
        return refits.refiltered(before).forecast(before, [rows.new], n_paths, rng)
    future, forecasters = ensemble.capped(record, rows.new), []
    models = zip(ensemble.members, ensemble.weights, covariances, strict=True)
    for member, weight, covariance in models:
        n = max(round(n_draws * weight), 2)
        drawn = member.at_draws(before.record, normal_draws(member, record, covariance, n, rng))
        forecasters.append(partial(drawn.forecast, before, [future], rng=rng))
    return mixed_forecast(forecasters, ensemble.weights, n_paths, rng)


def _usual_covariates(record: Record) -> Floats:
    """The covariates of the first training row that has a count; or the means, if none has."""
    observed = np.flatnonzero(~np.isnan(record.roles.open_counts(record.training)))
    return record.training.x[observed[0]] if observed.size else record.means


def _check_has_level(member: SeriesFit, rows: Rows) -> None:
    earlier = rows.record.between(0, rows.start)
    if member.takes_level_from_counts and not (earlier.y > 0.0).any():
        start = label(rows.record.axis.labels(rows.start, 1)[0])
        raise ValueError(
            f"A component model takes its level from earlier counts, and none before {start} is "
            "above zero. Give a later start, or fit an INGARCH."
        )


def _observed(group: Group, start: int) -> Observed:
    """The counts from ``start`` on, with the mean and variance of the demand in censored rows.

    To leave censored rows out would drop just the high counts, and so show a fall.
    """
    record = group.data.record
    known = record.between(start, record.size)
    means, variances = known.y.copy(), np.zeros(known.y.size)
    if record.roles.censored is None:
        return Observed(means, variances)
    rows = np.flatnonzero((known.x[:, record.roles.censored] == 1.0) & ~np.isnan(known.y))
    if rows.size:
        dist = group.conditional([record.known(start, record.size)], 1, None).take(rows)
        bounds = known.y[rows]
        below = np.minimum(dist.cdf(bounds - 1.0), HIGHEST_LEVEL)[:, None]
        levels = below + (1.0 - below) * (np.arange(_DEMAND_LEVELS) + 0.5) / _DEMAND_LEVELS
        demand = np.maximum(dist.quantiles(levels), bounds[:, None])
        means[rows], variances[rows] = demand.mean(axis=1), demand.var(axis=1)
    return Observed(means, variances)


def _of_series(
    n_paths: int, kind: str | None, seed: int, group: Group, rows: Rows
) -> tuple[Forecast, Observed]:
    rng = np.random.default_rng([seed, series_seed(group.data.keys[0])])
    dist, paths = _forecast(group, rows, n_paths, kind, rng)
    if group.data.keys[0] is not LONE:  # In a panel, so many mixtures would take too much room.
        dist = stack(list(map(sample_dist, paths, dist.mean, dist.bounds)))
    return Forecast(dist, paths), _observed(group, rows.start)


def _correlated(model: FittedModel, paths: dict[Any, Floats], seed: int) -> list[Floats]:
    """Reorder each series' paths, so that the series' totals move together as their errors do.

    ``paths`` are (steps, paths) for each series. Weighting the series' past residuals by the same
    normal draws gives normal variables with those residuals' correlation. Each series' paths are
    put in the rank order of its variable, which makes a Gaussian copula. Paths stay whole, since a
    draw of the parameters lasts through each.
    """
    recent = model.last_rows(_ERROR_ROWS)
    known = model.predicted({key: recent[key] for key in paths}, horizon=1)
    errors = known.residuals("pearson", seed)
    table = errors.unstack(-1).sort_index(axis=1)
    table = table.sub(table.mean(axis=1), axis=0).fillna(0.0)
    by_key = dict(zip(table.index.tolist(), table.to_numpy(), strict=True))
    n_paths = next(iter(paths.values())).shape[1]
    shocks = np.random.default_rng(seed).standard_normal((table.shape[1], n_paths))
    reordered = []
    for key, of_series in paths.items():
        if by_key[key].any():
            ranks = np.argsort(np.argsort(by_key[key] @ shocks))
            of_series = of_series[:, np.argsort(of_series.sum(axis=0), kind="stable")[ranks]]
        reordered.append(of_series)
    return reordered


def counterfactual(
    model: FittedModel,
    X: Covariates | None,
    start: Any,
    n_paths: int | None,
    random_state: Seed,
    kind: str | None,
) -> Counterfactual:
    """Forecast the known rows from ``start`` on under the covariates X, beside their counts."""
    kind, rows = read_kind(kind), model.rewritten(X, start)
    h, seed = next(iter(rows.values())).y.size, model.randomness.seed(random_state)
    n_paths = Randomness(seed, DEFAULT_PATHS).n_paths(n_paths, h * len(rows))
    parts = model.each_alone("simulated", partial(_of_series, n_paths, kind, seed), rows)

    forecasts = {key: forecast for key, (forecast, _) in parts.items()}
    observed = Observed(*np.concatenate([known for _, known in parts.values()], axis=1))
    first = rows[next(iter(parts))]
    # The rows' labels, with one more at each end.
    padded = first.record.axis.labels(first.start - 1, h + 2)
    if model.is_lone:
        return labelled(forecasts[LONE], padded[1:-1], model.name, padded, observed)

    paths = _correlated(model, {key: part.paths for key, part in forecasts.items()}, seed)
    forecast = Forecast(stack([part.dist for part in forecasts.values()]), np.concatenate(paths))
    series = series_index(parts, model.names)
    index = with_times(series.repeat(h), padded[np.tile(np.arange(1, h + 1), len(series))])
    return labelled(forecast, index.set_names(model.names), model.name, padded, observed)
