"""All the series of a model: reading and placing their rows, and running work on their groups."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits as limits
from .._data.counts import first_labels, label
from .._data.data import LONE
from .._data.inputs import (
    Input,
    LoneInput,
    PanelInput,
    as_panel,
    covariates_of,
    read_once,
    split_covariates,
    split_series,
)
from .._data.placing import Record, Rows
from .._data.rewriting import position_of_start, rewritten_rows, with_labels
from .._data.roles import Block
from .._data.updating import UpdateRules
from .._typing import Counts, Covariates
from .group import Group
from .randomness import Randomness
from .workers import Outcome, Workers, attempt, check, report, report_all, results_of


@dataclass(frozen=True)
class GroupedSeries:
    """Groups of series, each with its ``Data`` and its ``Fit``. It never changes.

    A lone series is one group of one, and coupled series are one group of all. A panel has a group
    for the series that share a prior, and one for each other series.
    """

    groups: Sequence[Group]
    keys: Sequence[Any]  # of all their series, in the order of results
    names: Sequence[Any]  # of the levels of the series' labels, and then of time; empty if lone
    name: Any  # of the counts
    #: With workers, a series that fails is left out and reported. Without, it raises its error.
    workers: Workers | None = None
    #: For a panel, the status of every series, even of those that could not be fitted.
    statuses: Mapping[Any, str] = field(default_factory=dict)

    @property
    def is_lone(self) -> bool:
        return not self.names

    @property
    def group(self) -> Group:
        """The first that has a series. Only a panel has more than one."""
        return next(group for group in self.groups if group.data.keys)

    @property
    def record(self) -> Record:
        return self.group.data.record

    @property
    def randomness(self) -> Randomness:
        return self.group.randomness

    @cached_property
    def series(self) -> dict[Any, tuple[Group, Record]]:
        """Each series' group and record, in order."""
        found = {
            key: (group, record)
            for group in self.groups
            for key, record in zip(group.data.keys, group.data.records, strict=True)
        }
        return {key: found[key] for key in self.keys}

    # Reading and placing rows

    def split(self, X: Covariates | None, y: Counts | None) -> PanelInput:
        """The input of each series that y has, whether the model knows it or not.

        The columns of an array without labels are matched to the model's series by position.
        """
        if self.is_lone:
            if y is None:
                raise ValueError(
                    "The counts are missing. Pass them as y, as in update(y=counts) or score(X, y)."
                )
            return PanelInput({LONE: LoneInput(X, y)}, [], None)
        if self.group.data.is_aligned:
            y = as_panel(y, self.keys[0] if len(self.keys) == 1 else None)
        given = split_series(X, y)
        inputs = given.by_series
        if not next(iter(inputs.values())).bare:
            return given
        keys = self.statuses or self.keys
        # A panel whose series are numbered finds them by the columns' numbers, and takes any few.
        is_numbered = self.workers is not None and all(key in keys for key in inputs)
        if isinstance(y, np.ndarray) and not is_numbered:
            if len(inputs) != len(keys):
                raise ValueError(
                    f"y has {len(inputs)} columns and no labels. Give one for each of the model's "
                    "series, or pass a DataFrame."
                )
            inputs = dict(zip(keys, inputs.values(), strict=True))
        known = [key for key in inputs if key in self.series]
        if all(inputs[key].holds(self.series[key][1].training) for key in known):
            inputs = {key: part._replace(repeats_training=True) for key, part in inputs.items()}
        return given._replace(by_series=inputs)

    def split_update(
        self, X: Covariates | None, y: Counts | None, rules: UpdateRules
    ) -> PanelInput:
        """As ``split``. With ``through``, there need be no rows."""
        if rules.through is None or not _is_empty(y):
            return self.split(X, y)
        if _is_empty(X):
            X = None
        elif not self.is_lone:
            X = split_covariates(X)
        return PanelInput({}, list(self.names), self.name, X)

    def _with_fits(self, inputs: Mapping[Any, Any]) -> dict[Any, Any]:
        """The inputs of the series that have a fit, with a warning about those that failed."""
        lacking = [key for key in inputs if key not in self.series]
        if unknown := [key for key in lacking if key not in self.statuses]:
            remedy = "add them with update"
            if self.group.data.is_aligned:
                remedy = "fit again: a new series changes the weights of all"
            raise ValueError(
                f"The model does not know the series {first_labels(unknown)}. Drop them, or "
                f"{remedy}."
            )
        if inputs and len(lacking) == len(inputs):
            raise ValueError("All of these series failed in fit. See status_.")
        failed = {key: self.statuses[key] for key in lacking}
        report(failed, "failed in fit, so their rows are left out until you fit again")
        return {key: part for key, part in inputs.items() if key in self.series}

    def _each_series(
        self, task: Callable[[Any, Group, Record], Rows], keys: Iterable[Any]
    ) -> dict[Any, Outcome]:
        """Each series' rows, from a task that may refuse them. Far covariates get a warning."""

        def checked(key: Any) -> Rows:
            group, record = self.series[key]
            rows = task(key, group, record)
            if rows.new.x.size:
                group.fit.covariate_range(record).warn_if_far(record, rows.new)
            return rows

        if self.is_lone:
            return {key: Outcome(checked(key), "", []) for key in keys}
        outcomes = {key: attempt(checked, key) for key in keys}
        for key, outcome in outcomes.items() if self.workers is None else ():
            if outcome.error:
                raise ValueError(f"In series {label(key)}: {outcome.error}")
        return outcomes

    def _place(self, inputs: Mapping[Any, Input], horizon: int = 0) -> dict[Any, Outcome]:
        """Set each series' input against its known rows. A ``horizon`` drops the earliest."""

        def place(key: Any, group: Group, record: Record) -> Rows:
            given, X = inputs[key], None if group.transform else inputs[key].X
            block = given.locate(record, group.owner, group.transform)
            return self._predictable(record.place(block, X, group.owner), horizon)

        return self._each_series(place, self._with_fits(inputs))

    def _predictable(self, rows: Rows, horizon: int) -> Rows:
        """Drop the first ``horizon - 1`` rows, whose origin would lie before these rows."""
        if self.group.data.is_aligned or not horizon:  # `_completed` takes their common origin.
            return rows
        _check_horizon(horizon, rows.y.size)
        return rows.since(rows.start + horizon - 1)

    def _completed(self, rows: dict[Any, Rows], X: Any, horizon: int = 0) -> dict[Any, Rows]:
        """The rows, with blank ones for any aligned series that lacks them.

        Aligned series are worked on together, so each needs rows. With a ``horizon``, the rows too
        early for it are dropped here, from the series' common start.
        """
        data, fit, owner = self.group.data, self.group.fit, self.group.owner
        if not data.is_aligned:
            return rows
        if horizon:
            start = min(placed.start for placed in rows.values())
            first = max(start, fit.presample_rows) + horizon - 1
            _check_horizon(
                horizon, max(placed.stop for placed in rows.values()) - start, first - start + 1
            )
            rows = {key: placed.since(first) for key, placed in rows.items()}
        return data.completed(rows, X, owner)

    def _future(self, key: Any, h: int, X: Any, memo: dict[Any, Block]) -> Rows:
        """A series' next h rows. X is as for ``covariates_of``.

        ``memo`` keeps the rows that were read, so that series with the same X and the same axis
        share one reading.
        """
        group, record = self.series[key]
        X = X if self.is_lone else covariates_of(X, key)
        if group.transform is not None:
            X = group.transform(X, record.axis.labels(record.size, h))
            return Rows.ahead(record, record.future(h, X, group.owner))
        memo_key = id(X), id(record.axis), id(record.roles), id(record.training.x), record.size, h
        if isinstance(X, pd.DataFrame) and not len(X):  # It is made anew for each series.
            memo = {}
        future = read_once(memo, memo_key, X, lambda: record.future(h, X, group.owner))
        return Rows.ahead(record, future)

    def futures(self, h: int, X: Covariates | None) -> dict[Any, Rows]:
        """The next h rows of each series, with their covariates."""
        remedy = "Forecast fewer of either at a time."
        limits.within("Series times steps", h * len(self.keys), limits.MAX_ROWS, remedy)
        limits.room_for("Series times steps", h * len(self.keys), limits.PER_DISTRIBUTION, remedy)
        X = X if self.is_lone else split_covariates(X)
        memo: dict[Any, Block] = {}
        outcomes = self._each_series(lambda key, *_: self._future(key, h, X, memo), self.keys)
        return self.settled(outcomes, "forecast")

    def rewritten(self, X: Covariates | None, start: Any) -> dict[Any, Rows]:
        """Each series' known rows from a label on, as if they were to come, with covariates X."""
        X = X if self.is_lone else split_covariates(X)
        ends = {(record.axis, record.size) for _, record in self.series.values()}
        latest = max(axis.labels(size - 1, 1)[0] for axis, size in ends)

        def rows_of(key: Any, group: Group, record: Record) -> Rows:
            first = position_of_start(record, start)
            if (last := record.axis.labels(record.size - 1, 1)[0]) != latest:
                raise ValueError(
                    f"It ends at {label(last)}, before other series do. Bring all up to the same "
                    "row, as update(absent='missing', through=last_time) does."
                )
            table = with_labels(record, X if self.is_lone else covariates_of(X, key), first)
            if group.transform is not None:  # Its steps must not remember rows that never were.
                labels = record.axis.labels(first, record.size - first)
                table = copy.deepcopy(group.transform)(table, labels)
            return rewritten_rows(record, first, table, group.owner)

        return self.settled(self._each_series(rows_of, self.keys), "simulated")

    # Running work on the groups

    def settled(self, outcomes: Mapping[Any, Outcome], verb: str) -> dict[Any, Any]:
        """The results of the series on which a task worked, with a warning about the rest."""
        check(outcomes, verb)
        report_all(outcomes, f"could not be {verb}, and are left out")
        return results_of(outcomes)

    def _run(
        self, verb: str, task: Callable[..., Any], rows: Mapping[Any, Rows], n_paths: int = 1
    ) -> tuple[list[tuple[Group, list[Rows], Any]], dict[Any, Outcome]]:
        """Run ``task(group, rows)`` on batches of the series that have rows.

        Returns each batch that succeeded, as its group, its rows and its result; and each series'
        outcome. Compiled fits run on threads, and others in processes. Without workers, an error is
        raised at once and there are no outcomes.
        """
        batches = [batch for group in self.groups for batch in group.batches(rows, n_paths)]
        if self.workers is None:
            return [(*batch, task(*batch)) for batch in batches], {}
        compiled = [batch for batch in batches if batch[0].fit.releases_gil]
        others = [batch for batch in batches if not batch[0].fit.releases_gil]
        with self.workers.threads(verb) as run:
            outcomes = run(attempt, [(task, *batch) for batch in compiled])
        outcomes += self.workers.processes(verb, task, others)
        pairs = list(zip(compiled + others, outcomes, strict=True))
        results = [(*batch, outcome.result) for batch, outcome in pairs if not outcome.error]
        return results, {key: outcome for batch, outcome in pairs for key in batch[0].data.keys}

    def each_batch(
        self, verb: str, task: Callable[..., Any], rows: Mapping[Any, Rows], n_paths: int = 1
    ) -> list[tuple[Group, list[Rows], Any]]:
        """The results of ``_run``, with a warning about the series that failed."""
        results, outcomes = self._run(verb, task, rows, n_paths)
        self.settled(outcomes, verb)
        return results

    def each_alone(
        self, verb: str, task: Callable[[Group, Rows], Any], rows: Mapping[Any, Rows]
    ) -> dict[Any, Any]:
        """What a task makes of each series on its own, with a warning about those that failed."""
        groups = (group._replace(transform=None) for group in self._smallest_groups(rows))
        calls = list(zip(groups, rows.values(), strict=True))
        if self.workers is None:
            return {key: task(*call) for key, call in zip(rows, calls, strict=True)}
        outcomes = self.workers.processes(verb, task, calls)
        return self.settled(dict(zip(rows, outcomes, strict=True)), verb)

    def _smallest_groups(self, keys: Iterable[Any]) -> Iterator[Group]:
        """Those that hold these series, and can be worked on alone."""
        if self.group.data.is_aligned:
            yield self.group
            return
        positions = {key: i for group in self.groups for i, key in enumerate(group.data.keys)}
        yield from (self.series[key][0].take([positions[key]]) for key in keys)


def _is_empty(table: Any) -> bool:
    return table is None or (isinstance(table, Sized) and not len(table))


def _check_horizon(horizon: int, n_rows: int, needed: int = 0) -> None:
    if n_rows < (needed := needed or horizon):
        raise ValueError(
            f"A horizon of {horizon} needs at least {needed} rows, and there are {n_rows}. Pass "
            "more rows."
        )
