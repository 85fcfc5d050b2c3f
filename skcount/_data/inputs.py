"""X and y as users give them, cut into an input for each series.

Each kind of ``Input`` has a method ``locate``, which reads its rows against the series' ``Record``
and returns them as a ``Block`` at their position.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sized
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from .. import _limits as limits
from ..exceptions import DataWarning, collected, warn
from ..kernels.records import Floats, Ints
from . import table_checks, tables
from .axis import Axis, same_labels
from .checks import check_step, check_totals
from .counts import check_separator, first_labels, from_polars, label, read_counts
from .covariates import as_frame
from .frequency import axis_from, axis_of, panel_step
from .new_outbreak import warn_of_new_outbreak
from .pairing import is_default, select_rows
from .placing import Record
from .roles import Block
from .subtotals import PlacedCounts, warn_of_total_series
from .time_labels import check_present, read_labels

T = TypeVar("T")

#: A pipeline's transformers, as a function of X and the labels of its rows.
Transform = Callable[[Any, pd.Index | None], Any]


def read_once(memo: dict[Any, Any], key: Any, X: Any, read: Callable[[], T]) -> T:
    """Call ``read``, or reuse its result from another series with the same ``key`` in ``memo``.

    Two kinds of result are not kept, because the outcome would then depend on the order of the
    series. One is a result that gave warnings, which every series must get. The other is a result
    from an X with blanks, which are filled in or refused according to each series' counts and
    means.
    """
    if key in memo:
        return memo[key]
    with collected() as messages:
        result = read()
    for message in messages:
        warn(message, DataWarning)
    if not messages and not (isinstance(X, pd.DataFrame) and X.isna().to_numpy().any()):
        memo[key] = result
    return result


class LoneInput(NamedTuple):
    """The arguments of an estimator of one series."""

    X: Any
    y: Any

    def locate(self, record: Record, owner: str, transform: Transform | None) -> Block:
        return record.locate(self.X, self.y, owner)

    @property
    def n_rows(self) -> int | None:
        """None if there is no y."""
        if self.y is None:
            return None
        return len(self.y) if isinstance(self.y, Sized) else 1

    def labels(self) -> pd.Index | None:
        """The times that y names, if any."""
        has_index = isinstance(self.y, pd.Series | pd.DataFrame) and len(self.y) > 0
        return read_labels(self.y.index) if has_index else None

    def positions(self, axis: Axis) -> Ints | None:
        """Where its rows lie; None if they have no labels, or faulty ones."""
        labels = self.labels()
        return None if labels is None else axis.find(labels)

    def counts(self) -> pd.Series:
        return pd.Series(read_counts(self.y)[0], self.labels())


class SeriesInput(NamedTuple):
    """One series' rows of a table, in a form that is cheap to send to a worker.

    The inputs of one table share the objects ``times``, ``memo`` and, if all have the same, ``X``.
    """

    values: Any  # its counts as an array, not yet checked
    times: pd.Index  # the distinct labels of the whole table
    rows: Any  # where its values lie in times: a slice, or an array of positions
    X: pd.DataFrame | None
    name: Any
    memo: dict[Any, Any]  # the work on labels and covariates, which series with equal rows share
    bare: bool = False  # whether the rows came without labels
    step: Any = None  # that of the whole panel, if it has one
    repeats_training: bool = False  # whether bare rows are the training rows of all series

    def pair(self, trim: bool) -> tuple[pd.DataFrame | None, pd.Series]:
        """Its covariates and counts; with ``trim``, from the first count that is not missing."""
        values, X = self.values, self.X
        is_whole = isinstance(self.rows, slice) and len(values) == len(self.times)
        index = self.times if is_whole else self.times[self.rows]
        if trim and pd.isna(values[0]):
            first = int(np.argmin(pd.isna(values)))
            values, index = values[first:], index[first:]
        if X is not None and not X.index.equals(index):
            X = select_rows(X, X.index, index, "y")
        return X, pd.Series(values, index, name=self.name, copy=False)

    @property
    def n_rows(self) -> int:
        return len(self.values)

    def labels(self) -> pd.Index | None:
        """The times that its whole table names, if any."""
        return None if self.bare else self.times

    def positions(self, axis: Axis) -> Ints | None:
        """Where its rows lie; None if they have no labels, or faulty ones."""
        if self.bare:
            return None
        if (key := ("positions", axis)) not in self.memo:
            self.memo[key] = axis.find(self.times)
        of_table = self.memo[key]
        return axis.find(self.times[self.rows]) if of_table is None else of_table[self.rows]

    def counts(self) -> pd.Series:
        return pd.Series(self.values, self.times[self.rows], name=self.name, copy=False)

    def plain_counts(self) -> Floats | None:
        """A copy of its counts, if they are valid numbers on consecutive rows; otherwise None."""
        if not isinstance(self.rows, slice) or self.values.dtype.kind not in "biuf":
            return None
        counts = np.array(self.values, dtype=float)
        is_bad = (np.abs(counts) > np.floor(counts)) | (counts > limits.MAX_COUNT)
        return None if np.count_nonzero(is_bad) else counts

    def holds(self, training: Block) -> bool:
        """Whether its counts are these training counts, apart from any blanks before them."""
        counts = self.plain_counts()
        if counts is None or not np.isnan(counts[: -training.stop]).all():
            return False
        return np.array_equal(counts[-training.stop :], training.y, equal_nan=True)

    def _labelled(self, record: Record) -> "SeriesInput":
        """Give bare rows labels: those after the known rows, unless they repeat the training."""
        n = len(self.times)
        start = record.training.stop - n if self.repeats_training else record.size
        times, X = record.axis.labels(start, n), self.X
        if X is not None:
            X = (X if len(X) == n else self.pair(trim=False)[0]).set_axis(times)  # type: ignore[union-attr]
        return self._replace(times=times, X=X, memo={}, bare=False)

    def pair_after(self, record: Record) -> tuple[pd.DataFrame | None, pd.Series]:
        """As ``pair``, with a record's labels, and less any blanks from before its first row."""
        if self.bare:
            return self._labelled(record).pair_after(record)
        first_time = self.times[self.rows][0]
        record.axis.check_kind(first_time)
        return self.pair(trim=bool(first_time < record.axis.origin))

    def locate(self, record: Record, owner: str, transform: Transform | None) -> Block:
        """Its rows as a block. Series with the same ``layout`` share one reading of X."""
        if self.bare:
            block = self._labelled(record).locate(record, owner, transform)
            if not self.repeats_training:
                record.warn_of_overlap(block, with_counts=True)
            return block

        def read() -> Block:
            X, y = self.pair_after(record)
            return record.locate(X if transform is None else transform(X, y.index), y, owner)

        counts = self.plain_counts()
        if counts is None or transform is not None:
            return read()
        key = record.axis, record.schema, record.roles.columns, *self.layout(counts)
        block = read_once(self.memo, key, self.X, read)
        return block._replace(y=counts[-block.y.size :])  # less any blanks before its launch

    def layout(self, counts: Floats) -> tuple[Any, ...]:
        """What series must have in common to be read alike, given their ``plain_counts``."""
        first_count = int(np.isnan(counts).argmin())
        has_none = math.isnan(counts[first_count])
        return id(self.X), self.rows.start, self.rows.stop, first_count, has_none


class RequestedRows(NamedTuple):
    """One series' rows that ``predict`` is asked for."""

    X: pd.DataFrame
    bare: bool

    @property
    def is_newest_first(self) -> bool:
        return len(self.X) > 1 and self.X.index.is_monotonic_decreasing

    def locate(self, record: Record, owner: str, transform: Transform | None) -> Block:
        """Those from the series' first row on, which may be none."""
        X, axis = self.X[::-1] if self.is_newest_first else self.X, record.axis
        if self.bare:
            return record.locate(X, None, owner, bare=True)
        if not (axis.dated and is_default(X.index)):  # Such rows are placed by their number.
            axis.check_kind(X.index[0])
            X = X[X.index >= axis.origin]
        if not len(X):
            return record.between(0, 0)
        return record.locate(X if transform is None else transform(X, None), None, owner)

    def answer(self, means: Floats) -> Floats:
        """A mean for each row of X, in X's order. Rows before the series began get NaN."""
        padded = np.append(np.full(len(self.X) - means.size, np.nan), means)
        return padded[::-1] if self.is_newest_first else padded


Input = LoneInput | SeriesInput | RequestedRows


class PanelInput(NamedTuple):
    """A table, cut into its series."""

    by_series: dict[Any, Any]  # an ``Input`` for each series
    names: list[Any]  # of the series levels, then of time
    name: Any
    X: Any = None  # as from ``split_covariates``


def _with_freq(times: pd.Index, step: Any) -> pd.Index:
    """The same labels with their frequency, if they have one, which spares each series a check."""
    if step is None:
        return times
    filled = axis_from(times, step).labels(0, len(times))
    return filled if same_labels(filled, times) else times


def long_groups(index: pd.MultiIndex) -> tuple[pd.Index, dict[Any, tuple[np.ndarray, np.ndarray]]]:
    """Group the rows of a (series, time) index by series.

    Returns
    -------
    times : Index
        The distinct times, read and sorted.
    groups : dict
        For each series' key, the numbers of its rows in time order, and the position of each of
        those in ``times``.
    """
    table_checks.check_long(index)
    check_present(index, "series or time")
    index = index.remove_unused_levels()
    places, times = pd.factorize(read_labels(index.levels[-1]), sort=True)
    places = places[index.codes[-1]]
    codes, keys = pd.factorize(index.droplevel(-1))
    order = np.lexsort((places, codes))
    groups = np.split(order, np.cumsum(np.bincount(codes))[:-1])
    return times.rename(index.names[-1]), {
        key: (rows, places[rows]) for key, rows in zip(keys.tolist(), groups, strict=True)
    }


def split_covariates(X: Any, times: pd.Index | None = None) -> Any:
    """X as None, as a frame by time that all series share, or as a dict of frames by series.

    An X that only numbers its rows takes y's ``times`` as its labels, if it has as many.
    """
    if X is None or isinstance(X, dict):
        return X
    X = as_frame(tables.long_covariates(X))
    if not X.shape[1]:
        return None
    if isinstance(X.index, pd.MultiIndex):
        x_times, groups = long_groups(X.index)
        plain = X.reset_index(drop=True)
        return {
            key: plain.take(rows).set_axis(x_times[places])
            for key, (rows, places) in groups.items()
        }
    if (
        times is not None
        and is_default(X.index)
        and len(X) == len(times)
        and not is_default(times.sort_values())
    ):
        return X.set_axis(times)
    return X.set_axis(read_labels(X.index))


def covariates_of(X: Any, key: Any) -> pd.DataFrame | None:
    """One series' covariates, from the result of ``split_covariates``."""
    if not isinstance(X, dict):
        return X
    # A series that X lacks gets no rows, so it fails with the first one that it needs.
    return X[key] if key in X else next(iter(X.values())).iloc[:0]


def split_series(X: Any, y: Any, training: bool = False) -> PanelInput:
    """Cut a wide or long y, and its X, into a ``SeriesInput`` for each series.

    With ``training``, the panel's step is inferred, and the table is checked for the mistakes that
    only show across series. Each series' counts are checked later, so that one can fail alone.
    """
    if y is None:
        raise ValueError(
            "The counts are missing. Pass them as y: a wide DataFrame, or a Series "
            "indexed by (series, time)."
        )
    y = tables.long_counts(y, warn_of_others=training and X is None)
    X = tables.long_covariates(X)
    bare = not isinstance(y, pd.Series | pd.DataFrame)
    y = from_polars(y)
    check_separator(y)
    if isinstance(y, np.ndarray) and y.ndim == 2:
        y = pd.DataFrame(y)
    if isinstance(y, pd.DataFrame) and y.index.nlevels > 1 and y.shape[1] == 1:
        y = y.iloc[:, 0]
    if (
        not isinstance(y, pd.Series | pd.DataFrame)
        or (y.index.nlevels > 1) != isinstance(y, pd.Series)
        or y.empty
    ):
        raise ValueError(
            "A panel's y is a wide DataFrame with a column for each series, or a Series "
            "indexed by (series, time), "
            "and not empty; or a table with the columns unique_id, ds and y. Read any other long "
            "table with skcount.as_counts(table, series=..., time=..., counts=...)."
        )
    if training and isinstance(y, pd.DataFrame):
        table_checks.check_wide(y)
        table_checks.warn_of_calendar_columns(y)
    elif isinstance(y, pd.DataFrame):
        table_checks.check_not_long(y)
    if training:
        table_checks.check_covariates(X, y)
    if isinstance(y, pd.Series):
        given = _split_long(X, y, training)
    else:
        given = _split_wide(X, y, bare, training)
    _check_step_of_table(given)
    if training:
        limits.room_for("The number of counts", y.size, limits.PER_COUNT, "Fit fewer at a time.")
        table_checks.warn_of_twins(given.by_series)
        _check_table(given.by_series)
    return given


def _check_step_of_table(given: PanelInput) -> None:
    """Run ``check_step`` once here, since a panel does not raise its series' warnings."""
    first = next(iter(given.by_series.values()))
    if given.X is None or first.bare:
        return
    frames = list(given.X.values()) if isinstance(given.X, dict) else [given.X]
    longest = max(frames, key=len)
    check_step(longest.index, first.times)


def _check_table(parts: Mapping[Any, SeriesInput]) -> None:
    """Catch what only the total of the series shows."""
    first = next(iter(parts.values()))
    totals, is_seen = np.zeros(len(first.times)), np.zeros(len(first.times), dtype=bool)
    series = {}
    for key, part in parts.items():
        if part.values.dtype.kind in "biuf":  # Others are read later, one by one.
            counts = np.fmax(part.values, 0.0)
            counts[counts > limits.MAX_COUNT] = 0.0  # The series will be refused for those.
            totals[part.rows] += counts
            is_seen[part.rows] |= ~np.isnan(part.values)
            series[key] = PlacedCounts(counts, part.rows)
    warn_of_total_series(series, totals)
    if is_seen.any() and first.step is not None:
        axis = axis_from(first.times, first.step)
        check_totals(np.where(is_seen, totals, np.nan), axis)
        warn_of_new_outbreak(((parts[key].values, parts[key].rows) for key in series), totals, axis)


def _split_long(X: Any, y: Any, training: bool) -> PanelInput:
    """``split_series`` for a Series by (series, time). Each series may have different rows."""
    (times, groups), values = long_groups(y.index), y.to_numpy()
    step = None
    if training:
        table_checks.warn_of_calendar_levels(y.index)
        declared = getattr(y.index.levels[-1], "freq", None)
        step = panel_step(y.index.remove_unused_levels().levels[-1], times, declared)
        times = _with_freq(times, step)
    if X is not None and len(frame := as_frame(X)) == len(y) and is_default(frame.index):
        X = frame.set_axis(y.index)  # Without labels, it goes with y row by row.
    X = split_covariates(X, times)
    parts = {}
    memo: dict[Any, Any] = {}
    for key, (rows, places) in groups.items():
        consecutive = (np.diff(places) == 1).all()
        where = slice(int(places[0]), int(places[-1]) + 1) if consecutive else places
        parts[key] = SeriesInput(
            values[rows], times, where, covariates_of(X, key), y.name, memo, step=step
        )
    return PanelInput(parts, list(y.index.names), y.name, X)


def _split_wide(X: Any, y: pd.DataFrame, bare: bool, training: bool) -> PanelInput:
    """``split_series`` for a frame with a column for each series, and perhaps one of dates."""
    if not y.columns.is_unique:
        raise ValueError(
            f"y has two columns named {label(y.columns[y.columns.duplicated()][0])}. Give "
            "each series its own name."
        )
    kinds = set(y.dtypes)
    dates = table_checks.date_columns(y)
    if dates:
        if not is_default(y.index):
            raise ValueError(
                f"Column {dates[0]!r} of y holds dates. Make it the index, or drop it."
            )
        return _split_wide(X, y.set_index(dates[0]), False, training)
    times = read_labels(y.index)
    X = split_covariates(X, times)
    if times.dtype.kind != "i" and len(times) > 1 and times.is_monotonic_decreasing:
        y, times = y[::-1], times[::-1]
    step = None
    if training and len(times) > 1:
        axis = axis_of(y.index).axis  # A fault here is every series' fault.
        times, step = axis.labels(0, len(times)), axis.step
    is_numeric = all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in kinds)
    columns = np.ascontiguousarray(y.to_numpy(float if is_numeric else object).T)
    keys = list(map(tables.series_key, y.columns.tolist()))
    memo: dict[Any, Any] = {}
    parts = {
        key: SeriesInput(values, times, slice(None), covariates_of(X, key), None, memo, bare, step)
        for key, values in zip(keys, columns, strict=True)
    }
    return PanelInput(parts, [*y.columns.names, times.name], None, X)


def as_panel(y: Any, name: Any = None) -> Any:
    """One series is a panel of one."""
    if isinstance(y, pd.Series) and y.index.nlevels == 1:
        return y.to_frame(name) if y.name is None and name is not None else y.to_frame()
    if isinstance(y, pd.Series | pd.DataFrame) or y is None:
        return y
    if type(y).__module__.startswith("polars"):
        return np.asarray(y)[:, None] if isinstance(from_polars(y), pd.Series) else y
    return np.asarray(y).reshape(len(y), -1)


class Request(NamedTuple):
    """The rows that ``predict`` is asked for: by time for all series, or by (series, time)."""

    labels: pd.Index
    frames: dict[Any, pd.DataFrame]  # each series' rows
    places: dict[Any, Ints] | None  # where those lie in a long X

    def answer(self, means: Mapping[Any, Floats], series: pd.Index) -> pd.Series | pd.DataFrame:
        """The means in the form of X: a column for each of these series, or one long Series."""
        if self.places is None:
            blank = np.full(len(self.labels), np.nan)
            table = np.column_stack([means.get(key, blank) for key in series])
            return pd.DataFrame(table, self.labels, series)
        values = np.full(len(self.labels), np.nan)
        for key, series_means in means.items():
            values[self.places[key]] = series_means
        return pd.Series(values, self.labels)


def request_of(X: Any, keys: Iterable[Any]) -> Request:
    X = as_frame(tables.long_covariates(X))
    if not isinstance(X.index, pd.MultiIndex):
        return Request(X.index, dict.fromkeys(keys, X.set_axis(read_labels(X.index))), None)
    times, groups = long_groups(X.index)
    known = set(keys)
    if unknown := [key for key in groups if key not in known]:
        raise ValueError(
            f"X has series that the model does not know: {first_labels(unknown)}. Drop them."
        )
    frames = {key: X.iloc[rows].set_axis(times[at]) for key, (rows, at) in groups.items()}
    return Request(X.index, frames, {key: rows for key, (rows, _) in groups.items()})
