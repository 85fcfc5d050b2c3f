"""What some known counts would have been under other covariates, and the difference."""

from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from . import _limits as limits
from ._core.ensemble import Ensemble
from ._core.fitted_model import FittedModel
from ._core.group import Group
from ._core.inference import Replication, read_kind, uncertain_ensemble
from ._core.mixtures import Forecast, sample_dist, stack
from ._core.protocols import SeriesFit
from ._core.randomness import FEWEST_MEMBER_PATHS, Randomness, series_seed
from ._core.uncertainty import analytic_covariance, check_identified, normal_draws
from ._data.counts import label
from ._data.data import LONE, Data
from ._data.placing import Record, Rows
from ._data.tables import free_name, groups_by, series_index, with_times
from ._typing import Covariates, Grouping, Seed
from .distribution import CountForecast, JointForecast, labelled_dist
from .exceptions import DataWarning, warn
from .kernels.records import Floats

#: By default, 200 draws of the parameters get 20 paths each. The ends of a 95% interval then vary
#: by about 2% of its half width from one seed to another.
DEFAULT_PATHS = 4000
#: However few the paths, there are so many draws of the parameters; and never more than the second.
_FEWEST_DRAWS, _MOST_DRAWS = 16, 200
#: The correlation between series is that of their errors over at most so many of the last rows.
_ERROR_ROWS = 200
_QUANTITIES = ["observed", "expected", "difference", "ratio"]
_COLUMNS = ["estimate", "lower", "upper"]


class Counterfactual(CountForecast):
    """A :class:`CountForecast` of known rows, as ``counterfactual`` returns it.

    Attributes
    ----------
    observed : Series
        The counts that did occur; NaN where they are missing or censored.
    """

    observed: pd.Series

    def _compared(self) -> tuple[Floats, Floats, Floats]:
        """The counts, means and paths, as (series, steps, ...), with 0 in rows without a count."""
        shape = (-1, self._horizon)
        is_seen = self.observed.notna().to_numpy().reshape(shape)
        if not is_seen.all():
            warn(
                f"{(~is_seen).sum()} of the {is_seen.size} rows have a missing or censored count. "
                "They are left out of both the observed and the expected totals.",
                DataWarning,
            )
        counts, means = self.observed.fillna(0.0).to_numpy(), self._law.mean
        paths = self._forecast.paths.reshape(*is_seen.shape, -1) * is_seen[:, :, None]
        return counts.reshape(shape), means.reshape(shape) * is_seen, paths

    def impact(self, level: float = 0.95) -> pd.DataFrame:
        """The total that was observed, against the total that would have been.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            The rows ``observed``, ``expected``, ``difference`` (observed less expected) and
            ``ratio`` (observed over expected), for a panel within each series; and the columns
            ``estimate``, ``lower`` and ``upper``. Rows without an exact count are in neither total.
        """
        observed, means, paths = (values.sum(axis=1) for values in self._compared())
        lower, upper = _interval(paths, level)
        expected = np.column_stack([means, lower, upper])
        against = np.column_stack([means, upper, lower])  # The more expected, the less was added.
        totals = np.repeat(observed[:, None], len(_COLUMNS), axis=1)
        ratios = np.divide(totals, against, out=np.full(totals.shape, np.inf), where=against > 0.0)
        table = np.stack([totals, expected, totals - against, ratios], axis=1)
        return pd.DataFrame(table.reshape(-1, len(_COLUMNS)), self._impact_labels(), _COLUMNS)

    def _impact_labels(self) -> pd.Index:
        return pd.Index(_QUANTITIES)

    def running_difference(self, level: float = 0.95) -> pd.DataFrame:
        """For each row, the ``difference`` of ``impact`` over the rows up to it."""
        observed, means, paths = (values.cumsum(axis=1) for values in self._compared())
        lower, upper = _interval(paths, level)
        differences = (observed - np.array([means, upper, lower])).reshape(len(_COLUMNS), -1)
        return pd.DataFrame(differences.T, self.index, _COLUMNS)


class _JointCounterfactual(Counterfactual, JointForecast):
    def _impact_labels(self) -> pd.Index:
        series = self._series_labels
        quantities = pd.Index(_QUANTITIES * len(series), name=free_name("quantity", series.names))
        return with_times(series.repeat(len(_QUANTITIES)), quantities)

    def aggregate(self, by: Grouping = None) -> Counterfactual:
        codes = groups_by(self._series_labels, by).codes
        observed = np.zeros((codes.max() + 1, self._horizon))  # A sum with a blank is blank.
        np.add.at(observed, codes, self.observed.to_numpy().reshape(codes.size, -1))
        return with_observed(super().aggregate(by), observed.ravel(), self._padded)


def _interval(paths: Floats, level: float) -> Floats:
    tail = (1.0 - limits.number("level", level, 0.0, 1.0, ends=False)) / 2.0
    return np.quantile(paths, [tail, 1.0 - tail], axis=-1, method="inverted_cdf")


def _labelled(
    forecast: Forecast, index: pd.Index, name: Any, padded: pd.Index | None, observed: Floats
) -> Counterfactual:
    if index.nlevels == 1:
        result = Counterfactual(forecast, index, name, padded)
    else:
        result = _JointCounterfactual(forecast, index, name, index.droplevel(-1).unique(), padded)
    result.observed = pd.Series(observed, index, name=name)
    return result


def with_observed(
    forecast: CountForecast, observed: Floats, padded: pd.Index | None = None
) -> Counterfactual:
    """A forecast of known rows, with their counts. ``padded`` is as for a ``CountForecast``."""
    dist, index, name = labelled_dist(forecast)
    paths = np.ascontiguousarray(forecast.paths.T, dtype=float)
    return _labelled(Forecast(dist, paths), index, name, padded, observed)


def _members(group: Group, rows: Rows, kind: str | None) -> Ensemble:
    """Those of a series, once they are known to identify what the covariates of some rows do."""
    record, (members, weights) = group.data.record, group.fit.weighted_members()
    changes = rows.new.x - _usual_covariates(record)
    for member in members:
        check_identified(member, record, analytic_covariance(member, record, kind), changes)
        _check_has_level(member, rows)
    if group.chooses_covariates:  # What the question is about must not have been dropped.
        known = record.between(rows.start, rows.stop)
        is_changed = np.logical_not(np.isclose(rows.new.x, known.x).all(axis=0))
        has_varied = record.ranges[0] < record.ranges[1]
        names = list(compress(record.roles.names, record.same_columns(is_changed) & has_varied))
        members = [member.with_covariates(record, names) for member in members]
    return Ensemble(tuple(members), weights)


def _drawn_ensemble(
    group: Group, rows: Rows, n_draws: int, kind: str | None, rng: Generator
) -> Ensemble:
    """Models of the rows before some, at parameters that stand for the uncertainty of the fit."""
    record, ensemble = group.data.record, _members(group, rows, kind)
    before = ensemble.as_members_see(Data.of(rows.record))
    if kind == "bootstrap":
        plan = Replication(n_draws, int(rng.integers(2**31)))
        return uncertain_ensemble(ensemble, record, plan).refiltered(before)
    drawn: list[SeriesFit] = []
    shares: list[float] = []
    for member, weight in zip(ensemble.members, ensemble.weights, strict=True):
        covariance, n = analytic_covariance(member, record, kind), max(round(n_draws * weight), 2)
        draws = normal_draws(member, record, covariance, n, rng)
        drawn += [member.with_params(before.record, params) for params in draws]
        shares += [weight / len(draws)] * len(draws)
    return Ensemble(tuple(drawn), np.array(shares))


def _usual_covariates(record: Record) -> Floats:
    """Those of some training row that has a count; or the means, if none has."""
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


def _of_series(n_paths: int, kind: str | None, seed: int, group: Group, rows: Rows) -> Forecast:
    rng = np.random.default_rng([seed, series_seed(group.data.keys[0])])
    n_draws = min(max(n_paths // FEWEST_MEMBER_PATHS, _FEWEST_DRAWS), _MOST_DRAWS)
    ensemble = _drawn_ensemble(group, rows, n_draws, kind, rng)
    dist, paths = ensemble.forecast(Data.of(rows.record), [rows.new], n_paths, rng)
    if group.data.keys[0] is not LONE:  # In a panel, so many mixtures would take too much room.
        dist = stack(list(map(sample_dist, paths, dist.mean, dist.bounds)))
    return Forecast(dist, paths)


def _correlated(model: FittedModel, paths: dict[Any, Floats], seed: int) -> list[Floats]:
    """Each series' paths, in an order in which their totals move together as their errors do.

    It is a Gaussian copula. Paths stay whole, since a draw of the parameters lasts through each.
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
    kind, rows = read_kind(kind), model.rewritten(X, start)
    h, seed = next(iter(rows.values())).y.size, model.randomness.seed(random_state)
    n_paths = Randomness(seed, DEFAULT_PATHS).n_paths(n_paths, h * len(rows))
    parts = model.each_alone("simulated", partial(_of_series, n_paths, kind, seed), rows)

    records = [model.series[key][1] for key in parts]
    observed = []
    for record in records:
        known = record.between(record.size - h, record.size)
        is_censored = record.roles.censored is not None and known.x[:, record.roles.censored] == 1.0
        observed.append(np.where(is_censored, np.nan, known.y))
    padded = records[0].axis.labels(records[0].size - h - 1, h + 2)
    if model.is_lone:
        (part,) = parts.values()
        return _labelled(part, padded[1:-1], model.name, padded, observed[0])

    paths = _correlated(model, {key: part.paths for key, part in parts.items()}, seed)
    forecast = Forecast(stack([part.dist for part in parts.values()]), np.concatenate(paths))
    series = series_index(parts, model.names)
    index = with_times(series.repeat(h), padded[np.tile(np.arange(1, h + 1), len(series))])
    index = index.set_names(model.names)
    return _labelled(forecast, index, model.name, padded, np.concatenate(observed))
