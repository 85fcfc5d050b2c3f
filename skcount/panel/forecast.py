"""The forecast of a panel."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits as limits
from .._compat.pickles import PooledFuture as PooledFuture  # Old pickles name it here.
from .._compat.pickles import forecast_attributes
from .._core.conditional import with_drawn_demand
from .._core.fitted_model import FittedModel
from .._core.group import Group, SeriesResults, results_at, row_times
from .._core.mixtures import Distributions, Forecast, stack
from .._core.randomness import Randomness, series_seed
from .._core.workers import Workers, all_or_none
from .._data.counts import first_labels
from .._data.placing import Rows
from .._data.roles import Block
from .._data.tables import series_index, series_key, with_series_keys
from .._state import FORMAT, check_format, plain_state, restore_state
from .._typing import Covariates, Grouping
from ..distribution import CountDistribution, CountForecast, JointForecast, labelled_dist
from ..exceptions import DataWarning, ModelWarning, warn
from ..kernels.records import Floats
from . import factor_copula
from .factor_copula import Shocks
from .stale_series import warn_of_stale_series

#: Series are simulated again in parts of about this many counts, which take 400 MB as floats.
#: Smaller parts would need less memory, but give the workers less to do at once.
_PART_COUNTS = 50_000_000
#: A rough figure for the memory of a row's one-step distribution, in floats.
_FLOATS_PER_ROW = 50
#: Goes into the seed sequence of the shared shocks, to make them independent of the paths. Its
#: value is arbitrary, but seeded sums depend on it.
_SHOCK_STREAM = 2


class PanelForecast(JointForecast):
    """A panel's forecast, which keeps the distribution of each row but not the paths.

    The paths of many series would take too much memory. So it keeps the fitted state, the future
    covariates and the seed, and simulates the same paths again whenever they are needed.
    """

    #: True only in forecasts that were pickled up to format 8, which must keep the sums that they
    #: had. Their shared shocks depend on the horizon.
    _sums_follow_horizon = True

    def __init__(
        self,
        model: FittedModel,
        h: int,
        X: Covariates | None,
        n_paths: int | None,
        seed: int | None,
    ) -> None:
        futures = model.futures(h, X)
        task = partial(Group.forecast_dist, n_paths=n_paths, seed=seed)
        size = n_paths or model.randomness.default_paths
        distribution = model.dists("forecast", task, futures, size).distribution
        CountDistribution.__init__(self, *labelled_dist(distribution))
        keys = list(map(series_key, distribution.index[::h].droplevel(-1).tolist()))
        self._series_labels = series_index(keys, model.names)
        self._covariates = {key: futures[key].new.x for key in keys}
        self._model = replace(model, keys=keys, statuses={})
        self._requested_paths, self._seed, self._sums_follow_horizon = n_paths, seed, False
        #: The panel's series that have no forecast.
        self._left_out = tuple(set(model.statuses).difference(keys))
        warn_of_stale_series(self._model, self._law.mean.reshape(len(keys), h).mean(axis=1))

    def __getstate__(self) -> dict[str, Any]:
        attributes = dict(self.__dict__)
        model = attributes.pop("_model")
        groups = [
            (plain_state(group.data, group.fit), tuple(group.randomness), group.owner)
            for group in model.groups
        ]
        rest = list(model.keys), tuple(model.workers)
        return {"format": FORMAT, "attributes": attributes, "model": (groups, *rest)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "format" not in state:
            self.__dict__.update(forecast_attributes(state))
            return
        check_format(state["format"])
        self.__dict__.update(with_series_keys(state["attributes"]))
        saved, keys, workers = state["model"]
        keys = list(map(series_key, keys))
        groups = [
            Group(*restore_state(fit), Randomness(*seeds), owner) for fit, seeds, owner in saved
        ]
        self._model = FittedModel(groups, keys, self.index.names, self.name, Workers(*workers))

    @property
    def _keys(self) -> Sequence[Any]:
        return self._model.keys

    @property
    def _sources(self) -> list[Randomness]:
        return [group.randomness for group, _ in self._model.series.values()]

    @cached_property
    def _n_paths(self) -> int:
        """A number of paths that all series can have."""
        return min(source.n_paths(self._requested_paths, self._horizon) for source in self._sources)

    def _in_parts(
        self, verb: str, task: Callable[..., Any], rows: dict[Any, Rows], n_paths: int, size: int
    ) -> Iterator[tuple[Group, list[Rows], Any]]:
        """As ``FittedModel.each_batch``, but for a few series at a time, to bound the memory.

        The result for each series takes as much memory as ``size`` counts.
        """
        keys, most = list(rows), max(_PART_COUNTS // size, 1)
        for begin in range(0, len(keys), most):
            part = {key: rows[key] for key in keys[begin : begin + most]}
            with all_or_none():  # Each of these series has a forecast already.
                batches = self._model.each_batch(verb, task, part, n_paths)
            yield from batches

    def _each(self, task: Callable[..., Any], n_paths: int | None) -> Iterator[tuple[Any, Any]]:
        """Simulate each series again, and yield its key with ``task(forecast, key)``."""
        rows = {
            key: Rows.ahead(record, Block.unobserved(record.size, self._covariates[key]))
            for key, (_, record) in self._model.series.items()
        }
        of_batch = partial(_each_forecast, task, n_paths, self._seed)
        size = self._horizon * self._n_paths
        for group, _, results in self._in_parts("simulated", of_batch, rows, self._n_paths, size):
            yield from zip(group.data.keys, results, strict=True)

    def _recent(self) -> Iterator[SeriesResults]:
        """The latest counts of each batch of series, with their one-step distributions."""
        rows, size = (
            self._model.last_rows(factor_copula.WINDOW),
            factor_copula.WINDOW * _FLOATS_PER_ROW,
        )
        for group, batch, dist in self._in_parts("scored", Group.held_out, rows, 1, size):
            part = results_at(group.data.keys, batch, dist)
            counts = with_drawn_demand(part.keys, part.sizes, part.counts, part.bounds, dist)
            yield part._replace(counts=counts)

    def aggregate(self, by: Grouping = None) -> CountForecast:
        if self._left_out:
            warn(
                f"These sums leave out {len(self._left_out)} series that have no forecast: "
                f"{first_labels(sorted(self._left_out, key=repr))}. See the panel's status_.",
                DataWarning,
            )
        return super().aggregate(by)

    def _side_by_side(self, series_paths: Iterator[tuple[Any, Floats]]) -> np.ndarray:
        """Join each series' (steps, paths) into one array of shape (paths, series * steps)."""
        remedy = "Pass a smaller n_paths to forecast."
        limits.within_cells("Rows times paths", self._n_paths * len(self), remedy)
        paths = dict(series_paths)
        stacked = np.concatenate([paths[key] for key in self._keys])
        return np.ascontiguousarray(stacked.T, dtype=np.int64)

    @cached_property
    def paths(self) -> np.ndarray:
        """Simulated futures, of shape ``(n_paths, len(index))``, independent between series."""
        return self._side_by_side(self._each(_shuffled_paths, self._n_paths))

    @cached_property
    def joint_paths(self) -> np.ndarray:
        """Each step's counts of ``paths``, reordered so that series share shocks."""
        return self._side_by_side(self._each_joint())

    def _total(self, steps: int) -> CountDistribution:
        dists = dict(self._each(partial(_total_of, steps), self._requested_paths))
        dist = stack([dists[key] for key in self._keys])
        return CountDistribution(dist, self._series_labels, self.name, by_series=True)

    def _errors(self, keys: list[Any]) -> Floats:
        """One-step errors and standard deviations at the latest times, as (2, times, series)."""
        column = {key: i for i, key in enumerate(keys)}
        values, columns, times = [], [], []
        for part in self._recent():
            values.append([part.counts - part.dist.mean, np.sqrt(part.dist.variance)])
            columns.append(np.repeat([column[key] for key in part.keys], part.sizes))
            times.append(row_times(part.axes, part.sizes, part.positions))
        rows, labels = times[0].append(times[1:]).factorize(sort=True)
        rows -= max(len(labels) - factor_copula.WINDOW, 0)
        kept = rows >= 0
        table = np.full((2, rows.max() + 1, len(keys)), np.nan)
        table[:, rows[kept], np.concatenate(columns)[kept]] = np.hstack(values)[:, kept]
        return table

    def _each_joint(self) -> Iterator[tuple[Any, Floats]]:
        """Yield each series' key and its paths, as (steps, paths), reordered by shared shocks."""
        h, seed = self._horizon, self._seed
        keys = sorted(self._keys, key=repr)  # so that their order changes nothing
        errors, sds = self._errors(keys)
        if len(errors) < factor_copula.FEWEST_FOR_CORRELATION:
            warn(
                f"{len(errors)} known row(s) cannot show which shocks these series share, so "
                "they are taken as independent, and their sums may be too narrow.",
                ModelWarning,
            )
        # A model without change points may have been saved by an earlier release, and must keep its
        # forecasts. So only the others allow for the sampling error of the factors.
        cautious = any(group.fit.has_change_points for group in self._model.groups)
        saved_horizon = h if self._sums_follow_horizon else None
        factors = factor_copula.common_factors(errors, sds, cautious, saved_horizon)
        rng = np.random.default_rng(
            [min(source.seed(seed) for source in self._sources), _SHOCK_STREAM]
        )
        shocks = factor_copula.draw_shocks(factors, h, self._n_paths, rng)
        shocks = shocks._replace(has_one_share=self._sums_follow_horizon)
        loadings = dict(zip(keys, factors.loadings, strict=True))
        yield from self._each(partial(_joint_paths, loadings, shocks), self._n_paths)

    def _numbered(self, series_paths: Iterator[tuple[Any, Floats]]) -> Iterator[tuple[int, Floats]]:
        position = {key: i for i, key in enumerate(self._keys)}
        return ((position[key], paths) for key, paths in series_paths)

    def _joint(self) -> Iterator[tuple[int, Floats]]:
        return self._numbered(self._each_joint())

    def _by_series_paths(self) -> Iterator[tuple[int, Floats]]:
        return self._numbered(self._each(_shuffled_paths, self._n_paths))

    def _padded_times(self) -> list[pd.Index]:
        padded = cache(lambda axis, size: axis.labels(size - 1, self._horizon + 2))
        return [padded(record.axis, record.size) for _, record in self._model.series.values()]


def _each_forecast(
    task: Callable[..., Any], n_paths: int | None, seed: int | None, group: Group, rows: list[Rows]
) -> list[Any]:
    forecasts = group.forecast(rows, n_paths, seed).split(rows[0].y.size)
    return list(map(task, forecasts, group.data.keys))


def _total_of(steps: int, forecast: Forecast, key: Any) -> Distributions:
    return forecast.total(steps)


def _series_rng(key: Any) -> np.random.Generator:
    return np.random.default_rng(series_seed(key))


def _shuffled_paths(forecast: Forecast, key: Any) -> Floats:
    """A series' paths, in an order that depends on its name.

    All series draw the same random numbers, so their paths would otherwise be correlated.
    """
    return forecast.paths[:, _series_rng(key).permutation(forecast.paths.shape[1])]


def _joint_paths(
    loadings: Mapping[Any, Floats], shocks: Shocks, forecast: Forecast, key: Any
) -> Floats:
    ties = _series_rng(key).spawn(1)[0]
    return factor_copula.with_shocks(_shuffled_paths(forecast, key), loadings[key], shocks, ties)
