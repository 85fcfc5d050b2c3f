"""``FittedModel``: all that an estimator or a tool may ask of a fitted model, written once."""

import math
from collections.abc import Callable, Container, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

from .. import _limits as limits
from .._data.axis import positions_at
from .._data.counts import label
from .._data.data import LONE
from .._data.inputs import (
    Input,
    LoneInput,
    PanelInput,
    RequestedRows,
    covariates_of,
    request_of,
    split_covariates,
)
from .._data.pairing import is_default, select_rows
from .._data.placing import Record, Rows
from .._data.roles import Block, Marks, first_block
from .._data.tables import rows_by_series, series_index, with_times
from .._data.update_checks import check_update
from .._data.updating import Reach, UpdateRules, updated_rows
from .._typing import Counts, Covariates, Seed
from ..distribution import CountDistribution, CountForecast, JointForecast
from ..kernels.records import Floats
from .conditional import Conditional
from .ensemble import Ensemble
from .group import Group, labelled_rows, results_at
from .grouped_series import GroupedSeries
from .mixtures import Distributions, Forecast
from .protocols import Fit, SeriesFit
from .workers import Outcome, all_or_none, results_of

#: At most so many independent series stand for a panel in ``typical_paths``, which bounds its cost.
#: It was set by hand: fewer would give a rougher sample.
_SAMPLED_SERIES = 30
#: Each series gets at least so many paths, which puts three in its highest hundredth.
_FEWEST_TYPICAL_PATHS = 300


class SeriesForecast(NamedTuple):
    """One series' forecast of some rows, with what their counts turned out to be."""

    key: Any
    counts: Floats  # of the rows that are forecast, NaN where missing
    forecast: Forecast


class FittedModel(GroupedSeries):
    """The questions that groups of series answer: scores, forecasts, means, paths and updates."""

    @classmethod
    def of(cls, group: Group) -> "FittedModel":
        """The model of a lone series, or of one group of aligned series."""
        return cls((group,), group.data.keys, group.data.aligned_by, group.data.record.name)

    @property
    def ensemble(self) -> Ensemble:
        """The fit of a lone series."""
        assert isinstance(self.group.fit, Ensemble)
        return self.group.fit

    @property
    def leader(self) -> SeriesFit:
        """The member of a lone series' ensemble that has the most weight."""
        return self.ensemble.members[0]

    def marks(self, X: pd.DataFrame | None, labels: pd.Index) -> Marks:
        """Which of some rows X marks as censored or closed, for a tool that scores forecasts."""
        marks = Marks(*np.zeros((2, len(labels)), dtype=bool))
        keys = {key for key, (_, record) in self.series.items() if record.roles.has_marks}
        if not keys or (by_series := split_covariates(X)) is None:
            return marks
        times = labels.get_level_values(-1)
        places = {LONE: np.arange(len(labels))} if self.is_lone else rows_by_series(labels)
        for key in keys.intersection(places):
            (group, record), rows = self.series[key], places[key]
            table = covariates_of(by_series, key)
            if table is not None and len(table):
                table = table if group.transform is None else group.transform(table, None)
                found = record.roles.columns.marks(table, record.schema, times[rows])
                marks.is_censored[rows], marks.is_closed[rows] = found
        return marks

    def with_fit(self, fit: Fit) -> "FittedModel":
        return FittedModel.of(self.group._replace(fit=fit))

    def dists(
        self,
        verb: str,
        task: Callable[..., Distributions],
        rows: Mapping[Any, Rows],
        n_paths: int = 1,
    ) -> Conditional:
        """The distributions that ``task(group, rows)`` gives, with the rows' labels and counts.

        ``verb`` names the work in messages, as in "could not be scored". ``n_paths`` only sets the
        size of the batches.
        """
        n_rows, remedy = (
            sum(placed.y.size for placed in rows.values()),
            "Pass fewer rows at a time.",
        )
        limits.room_for("The number of rows", n_rows, limits.PER_DISTRIBUTION, remedy)
        batches = self.each_batch(verb, task, rows, n_paths)
        if self.is_lone:
            _, (placed,), dist = batches[0]
            index = self.record.axis.labels(placed.start, placed.y.size)
            return Conditional(placed.y, CountDistribution(dist, index, self.name), placed.bounds())
        parts = [results_at(group.data.keys, batch, dist) for group, batch, dist in batches]
        return labelled_rows(parts, rows, list(self.names), self.name)

    def conditional(
        self, X: Covariates | None, y: Counts | None, horizon: int = 1, n_paths: int | None = None
    ) -> Conditional:
        """Given rows, or else the training rows, each predicted from ``horizon`` rows before."""
        self.randomness.ahead(horizon, n_paths)  # A bad argument is no fault of a series.
        return self.predicted(self.predictable_rows(X, y, horizon), horizon, n_paths)

    def held_out(self, X: Covariates | None, y: Counts | None) -> Conditional:
        """As ``conditional``, but training rows get seasonal indices that have not seen them."""
        if X is not None or y is not None:
            return self.conditional(X, y)
        return self.dists("scored", Group.held_out, self.predictable_rows(None, None, 1))

    def predicted(
        self, rows: Mapping[Any, Rows], horizon: int, n_paths: int | None = None
    ) -> Conditional:
        return self.dists(
            "scored", partial(Group.conditional, horizon=horizon, n_paths=n_paths), rows
        )

    def predictable_rows(self, X: Any, y: Any, horizon: int) -> dict[Any, Rows]:
        """Each series' given or training rows, but for those too early to predict so far ahead."""

        def training(key: Any, group: Group, record: Record) -> Rows:
            return self._predictable(record.known(0, record.training.stop), horizon)

        if X is None and y is None:
            outcomes = self._each_series(training, self.keys)
        else:
            inputs, _, _, X = self.split(X, y)
            outcomes = self._place(inputs, horizon=horizon)
        return self._completed(self.settled(outcomes, "scored"), X, horizon)

    def last_rows(self, n_rows: int) -> dict[Any, Rows]:
        """At most so many of each series' last known rows."""
        return {
            key: record.known(max(record.size - n_rows, group.fit.presample_rows), record.size)
            for key, (group, record) in self.series.items()
        }

    def latest(self, n_rows: int) -> Conditional:
        """The rows of ``last_rows``, with their one-step distributions."""
        return self.predicted(self.last_rows(n_rows), horizon=1)

    def forecast(
        self, h: int, X: Covariates | None, n_paths: int | None, seed: Seed
    ) -> CountForecast:
        """The forecast of the next h rows with its paths, for a model of one group."""
        rows = list(self.futures(h, X).values())
        forecast = self.group.forecast(rows, n_paths, seed)
        # The rows' labels, with one more at each end.
        padded = self.record.axis.labels(rows[0].start - 1, h + 2)
        times = padded[1:-1]
        if self.is_lone:
            return CountForecast(forecast, times, self.name, padded)
        series = series_index(self.keys, self.names)
        index = with_times(series.repeat(h), times[np.tile(np.arange(h), len(series))])
        return JointForecast(forecast, index, self.name, series, padded)

    def means(self, X: Covariates) -> Any:
        """The means of the rows of X: one step ahead on known rows, and forecasts beyond them.

        Several series give a Series like a long X, or a frame with a column for each.
        """
        if X is None or isinstance(X, pd.Index) or np.isscalar(X):
            raise ValueError(
                "predict needs the rows as X. Without covariates, use no_covariates(y) or "
                "forecast(h).mean()."
            )
        if self.is_lone:
            return self._means({LONE: LoneInput(X, None)}, None)[LONE]
        series = self.statuses or self.keys
        request = request_of(X, series)
        has_labels = isinstance(X, pd.Series | pd.DataFrame) or not is_default(request.labels)
        bare = self.group.data.is_aligned and not has_labels
        inputs = {key: RequestedRows(frame, bare) for key, frame in request.frames.items()}
        means = self._means(inputs, None if bare else split_covariates(X))
        answers = {key: inputs[key].answer(means[key]) for key in inputs if key in means}
        return request.answer(answers, series_index(series, list(self.names)))

    def _means(self, inputs: Mapping[Any, Input], X: Any) -> dict[Any, Floats]:
        rows = self.settled(self._place(inputs), "predicted")
        rows = {key: placed for key, placed in rows.items() if placed.y.size}
        rows = self._completed(rows, X) if rows else rows
        batches = self.each_batch("predicted", Group.means, rows, self.randomness.default_paths)
        return {
            key: values
            for group, _, means in batches
            for key, values in zip(group.data.keys, means, strict=True)
        }

    def distribution_at(self, horizon: np.ndarray | pd.Index, X: Any) -> CountDistribution:
        """The distributions at the rows that ``horizon`` names, as ``positions_at`` reads it.

        As in ``means``, they are one step ahead on known rows, and forecasts beyond them. Each
        series works out the whole span from its first such row to its last, from which the wanted
        rows are picked.
        """
        X = X if self.is_lone else split_covariates(X)
        memo: dict[Any, Block] = {}
        wanted = {}

        def span(key: Any, group: Group, record: Record) -> Rows:
            positions = positions_at(record.axis, record.size, horizon)
            start, stop = int(positions.min()), int(positions.max()) + 1
            wanted[key] = positions - start
            if stop <= record.size:
                return record.known(start, stop)
            rows = self._future(key, stop - record.size, X, memo)
            return rows._replace(start=start, y=np.full(stop - start, np.nan))

        rows = self.settled(self._each_series(span, self.keys), "forecast")
        spans = self.dists(
            "forecast", Group.dist_at, rows, self.randomness.default_paths
        ).distribution
        keys = self.keys if self.is_lone else spans.index.droplevel(-1).unique()
        offsets = np.cumsum([0, *(rows[key].y.size for key in keys)])
        return spans.take(
            np.concatenate([at + wanted[key] for at, key in zip(offsets, keys, strict=False)])
        )

    def forecasts_of(
        self, X: Any, y: Counts, n_paths: int | None, seed: Seed
    ) -> Iterator[SeriesForecast]:
        """Each series' forecast of some later rows, in the order of ``conditional``."""
        inputs, _, _, X = self.split(X, y)
        rows = self._completed(self.settled(self._place(inputs), "forecast"), X)
        for group in self._smallest_groups(rows):
            batch = [rows[key] for key in group.data.keys]
            for placed in batch:
                _check_is_future(placed)
            forecast, h = group.forecast(batch, n_paths, seed), batch[0].new.y.size
            for i, (key, placed) in enumerate(zip(group.data.keys, batch, strict=True)):
                if placed.y.size:
                    steps = np.arange(placed.start, placed.stop) - placed.record.size
                    yield SeriesForecast(key, placed.y, forecast.take(i * h + steps))

    def replays(self, n_rows: int, back: int, n_paths: int, seed: Seed) -> Iterator[SeriesForecast]:
        """Forecasts of a stretch of known rows, each made from the rows before that stretch.

        A stretch has ``n_rows`` rows, or a quarter of a series that is too short for that. It
        starts ``back`` stretches before the series' end.
        """
        for group in self._smallest_groups(self.keys):
            size = group.data.record.size
            if h := min(n_rows, size // 4):
                rows = [record.replayed(size - back * h, h) for record in group.data.records]
                forecasts = group.forecast(rows, n_paths, seed).split(h)
                yield from map(
                    SeriesForecast, group.data.keys, [placed.y for placed in rows], forecasts
                )

    def typical_paths(self, h: int, n_paths: int) -> list[Floats]:
        """Paths of the next h rows at the mean covariates, as (h, paths) for each series.

        A large panel is represented by a sample of its series. The series share out ``n_paths``.
        """
        keys = sorted(self.keys, key=repr)  # so that their order changes nothing
        if not self.group.data.is_aligned:
            keys = keys[:: math.ceil(len(keys) / _SAMPLED_SERIES)]
        share, paths = max(n_paths // len(keys), _FEWEST_TYPICAL_PATHS), []
        for seed, group in enumerate(self._smallest_groups(keys)):
            rows = [
                Rows.ahead(record, Block.unobserved(record.size, np.tile(record.means, (h, 1))))
                for record in group.data.records
            ]
            paths += np.split(group.forecast(rows, share, seed).paths, len(rows))
        return paths

    def simulate(self, n: int, X: Any, n_paths: int, rng: Generator) -> Floats:
        """Fresh series from a model of one group, as (paths, rows, series)."""
        data, fit, owner = self.group.data, self.group.fit, self.group.owner
        X = X if self.is_lone else split_covariates(X)
        blocks = []
        for key, record in zip(data.keys, data.records, strict=True):
            given = X if self.is_lone else covariates_of(X, key)
            if not (given is None or self.is_lone) and not (
                len(given) == n and is_default(given.index)
            ):
                given = select_rows(
                    given, given.index, record.axis.labels(0, n), f"series {label(key)}"
                )
            blocks.append(first_block(given, n, record.schema, record.roles.columns, owner))
            record.roles.check(blocks[-1], record.axis)
        counts = fit.simulate(data, blocks, self.group.n_paths(n_paths, n), rng)
        return counts.reshape(len(blocks), n, -1).T

    def brought_up_to(self, origin: Any, X: Covariates | None) -> "FittedModel":
        """The model with blank rows in every series that ends before a time, or "latest"."""
        ends = {
            (id(record.axis), record.size): (key, record)
            for key, (_, record) in self.series.items()
        }
        lasts = [(record.axis.labels(record.size - 1, 1)[0], key) for key, record in ends.values()]
        latest, key = max(lasts, key=lambda pair: pair[0])
        is_latest = isinstance(origin, str) and origin == "latest"
        origin = latest if is_latest else self.record.axis.read_time(origin, "origin")
        if origin < latest:
            raise ValueError(
                f"origin is {label(origin)}, and the series {label(key)} is known up to "
                f"{label(latest)}. Give that time or a later one; for earlier ones, use backtest."
            )
        rules = UpdateRules(absent="missing", through=origin, argument="origin")
        model, outcomes = self.updated(self.split_update(X, None, rules), rules)
        with all_or_none():
            self.settled(outcomes, "brought up to the origin")
        return model

    def _updated_rows(
        self, given: PanelInput, rules: UpdateRules, reach: Reach, passed_over: Container[Any]
    ) -> dict[Any, Outcome]:
        """Place each series' new rows, and those that the rules fill in, against its known ones."""

        def place(key: Any, group: Group, record: Record) -> Rows:
            return updated_rows(record, inputs[key], rules, reach, group.owner, group.transform)

        inputs = self._with_fits(given.by_series)
        left_out = [key for key in self.keys if key not in inputs and key not in passed_over]
        if rules.absent is not None:
            inputs |= {key: LoneInput(covariates_of(given.X, key), None) for key in left_out}
        records = {key: record for key, (_, record) in self.series.items()}
        reach.check_size(
            [records[key] for key in (self.keys if self.group.data.is_aligned else inputs)]
        )
        outcomes = self._each_series(place, inputs)
        if rules.is_checked:
            check_update(records, results_of(outcomes), left_out, rules, reach)
        return outcomes

    def updated(
        self,
        given: PanelInput,
        rules: UpdateRules,
        reach: Reach | None = None,
        passed_over: Container[Any] = (),
    ) -> tuple["FittedModel", dict[Any, Outcome]]:
        """The model after new rows, at unchanged parameters; and what became of each series.

        A panel may update some series itself. It names those in ``passed_over``, so that they are
        not taken as left out, and includes their rows in ``reach``.
        """
        reach = reach or Reach(given.by_series, rules.through, self.record.axis)
        outcomes = self._updated_rows(given, rules, reach, passed_over)
        rows = self._completed(results_of(outcomes), given.X)
        rows = {
            key: placed
            for key, placed in rows.items()
            if _changes(placed) or self.group.data.is_aligned
        }
        batches, later = self._run("updated", Group.updated, rows)
        for key, outcome in later.items():
            outcomes[key] = outcome._replace(warnings=outcomes[key].warnings + outcome.warnings)
        changed: dict[int, list[Group]] = {}
        for _, _, result in batches:
            changed.setdefault(id(self.series[result.data.keys[0]][0]), []).append(result)
        groups = [
            group.with_series(changed[id(group)]) if id(group) in changed else group
            for group in self.groups
        ]
        return replace(self, groups=groups), outcomes


def _changes(rows: Rows) -> bool:
    return rows.is_revised or rows.new.y.size > 0


def _check_is_future(rows: Rows) -> None:
    axis, n_known = rows.record.axis, rows.record.size
    if rows.start < n_known:
        first, given = (label(axis.labels(position, 1)[0]) for position in (n_known, rows.start))
        raise ValueError(
            f"y starts at {given}, which the model knows. Pass only the rows from {first} on."
        )
