"""The data that a model knows, and the placing of further rows against them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._limits import MAX_CELLS, MAX_ROWS, within
from .._typing import Counts, Covariates
from ..exceptions import DataWarning, warn
from ..kernels.records import Floats
from .axis import Axis, same_labels
from .codes import is_month_or_week
from .counts import first_rows, label, read_counts
from .covariates import Schema, Table, as_table, encode, schema_of
from .grids import axis_of
from .labels import read_labels
from .overlap import SAME_COVARIATE, could_tell, repeats_known_rows
from .suspicions import check_shape_of_series

_CHECK_INDEX = "Check the index of these rows."


class Block(NamedTuple):
    """Consecutive rows, from position ``start``."""

    start: int
    y: Floats
    x: Floats  # (rows, terms)

    @classmethod
    def unobserved(cls, start: int, x: Floats) -> "Block":
        """Rows that have covariates and no counts."""
        return cls(start, np.full(len(x), np.nan), x)

    @property
    def stop(self) -> int:
        return self.start + self.y.size

    def between(self, start: int, stop: int) -> "Block":
        """The rows that lie within these positions, perhaps none."""
        start = max(start, self.start)
        part = slice(start - self.start, max(stop - self.start, 0))
        return Block(start, self.y[part], self.x[part])


def join(blocks: list[Block]) -> Block:
    blocks = [block for block in blocks if block.y.size] or blocks[:1]
    if len(blocks) == 1:
        return blocks[0]
    return Block(
        blocks[0].start,
        np.concatenate([b.y for b in blocks]),
        np.concatenate([b.x for b in blocks]),
    )


class Record(NamedTuple):
    """Every known row. It never changes: new rows make a new record that shares the old blocks."""

    axis: Axis
    schema: Schema
    name: Any
    means: Floats  # of the training covariates
    blocks: tuple[Block, ...]  # the first holds the training rows

    @property
    def training(self) -> Block:
        return self.blocks[0]

    @property
    def size(self) -> int:
        return self.blocks[-1].stop

    def between(self, start: int, stop: int) -> Block:
        return join([block.between(start, stop) for block in self.blocks])

    def extended(self, block: Block) -> "Record":
        # Merging blocks of like size keeps them few, without copying old rows at each update.
        blocks = [*self.blocks, block]
        while len(blocks) > 2 and blocks[-2].y.size <= blocks[-1].y.size:
            blocks[-2:] = [join(blocks[-2:])]
        return self._replace(blocks=tuple(blocks))

    def is_continued_by(self, block: Block) -> bool:
        """Whether some rows reach to the end of the known ones, and agree with them."""
        return block.stop >= self.size and not self.conflict(block, with_counts=True)

    def revised(self, block: Block) -> "Record":
        """The record in which some rows replace the known ones, and any known after them."""
        known = join([self.between(0, block.start), block])
        n = min(self.training.stop, known.stop)
        return self._replace(blocks=(known.between(0, n), known.between(n, known.stop)))

    def beyond(self, block: Block) -> Block:
        """The rows from the end of the known data to the end of ``block``, with any gap."""
        gap = block.start - self.size
        if gap <= 0:
            return block.between(self.size, block.stop)
        within("The gap after the known data", gap, MAX_ROWS, _CHECK_INDEX)
        within("That gap times the covariates", gap * self.means.size, MAX_CELLS, _CHECK_INDEX)
        if self.means.size:
            first = label(self.axis.labels(self.size, 1)[0])
            warn(
                f"The covariates of the {gap} row(s) from {first}, between the known data and "
                "these rows, take their training means.",
                DataWarning,
            )
        return join([Block.unobserved(self.size, np.tile(self.means, (gap, 1))), block])

    def place(
        self, X: Covariates | None, y: Counts | None, owner: str, overwrite: bool = False
    ) -> Block:
        """Place rows by y's index, else X's. Without y, known rows take their known counts."""
        counts, table, index, _ = read_pair(X, y)
        n = len(table) if counts is None else counts.size  # type: ignore[arg-type]
        if not n:
            raise ValueError("X has 0 sample(s). Pass at least one row.")
        x = encode(table, self.schema, n, owner)
        block = Block.unobserved(0, x) if counts is None else Block(0, counts, x)
        with_counts = counts is not None
        labelled_by_y = isinstance(y, pd.Series | pd.DataFrame)
        if index is None or (self.axis.dated and not labelled_by_y and is_default(index)):
            if n not in (self.training.stop, self.size) or self.conflict(block, with_counts):
                self.warn_of_overlap(block, with_counts)
                return block._replace(start=self.size)
        else:
            if is_month_or_week(index) and isinstance(self.axis.step, pd.offsets.Week):
                raise ValueError(
                    f"The model's rows are weeks, and {label(index[0])} could be a month. Read "
                    "these labels with skcount.as_counts(y, format='iso_week') or 'mmwr_week'."
                )
            block = block._replace(start=self.axis.position(read_labels(index)))
            may_differ = overwrite and block.start >= 0
            conflict = "" if may_differ else self.conflict(block, with_counts)
            if conflict:
                raise ValueError(
                    f"{conflict}. Rows are placed in time by their index: new ones must be "
                    f"labelled from {label(self.axis.labels(self.size, 1)[0])} on, or be bare "
                    "arrays. In cross-validation use TimeSeriesSplit, not KFold. To revise known "
                    "rows, fit again."
                )
        if counts is None and block.start < self.size:
            known = self.between(block.start, block.stop).y
            block.y[: known.size] = known
        return block

    def warn_of_overlap(self, block: Block, with_counts: bool) -> None:
        """Warn if rows without labels, which are taken for the future, repeat known ones."""

        def table(rows: Block) -> Floats:
            return np.column_stack([rows.x, rows.y]) if with_counts else rows.x

        given, n_covariates = table(block), block.x.shape[1]
        if not (given.size and could_tell(given, n_covariates)):
            return
        if repeats_known_rows(given, table(self.between(0, self.size)), n_covariates):
            warn(
                "These rows have no labels, so they are taken to follow the known data, but they "
                "repeat rows that the model knows. Pass only the new rows, or give them an index "
                "that places them; in a pipeline, keep it with set_output(transform='pandas').",
                DataWarning,
            )

    def conflict(self, block: Block, with_counts: bool) -> str:
        """How the rows disagree with the known ones, if they do."""
        if block.start < 0:
            return (
                "These rows start before the training data, which start at "
                f"{label(self.axis.origin)}"
            )
        if block.start >= self.size:
            return ""
        known = self.between(block.start, block.stop)
        given = block.between(known.start, known.stop)
        differs = (given.y != known.y) & ~(np.isnan(given.y) & np.isnan(known.y))
        if with_counts and differs.any():
            rows = first_rows(differs, given.y, self.axis.labels(known.start, differs.size))
            if np.isnan(known.y[differs]).all():
                return f"These counts fall on rows that the model took as unobserved: {rows}"
            return f"These counts differ from the known ones on the same rows: {rows}"
        apart = np.abs(given.x - known.x) > SAME_COVARIATE * (np.abs(known.x) + np.abs(self.means))
        differs = apart.any(axis=1)
        if differs.any():
            first = self.axis.labels(known.start + int(np.argmax(differs)), 1)[0]
            return (
                "These covariates differ from the known ones on the same rows, "
                f"first at {label(first)}"
            )
        return ""

    def future(self, h: int, X: Covariates | None, owner: str) -> Block:
        """The next h rows. Those of X are picked by label if it has the future's labels."""
        table, index = (None, None) if X is None else as_table(X)
        if table is None or not table.shape[1]:
            return Block.unobserved(self.size, encode(table, self.schema, h, owner))
        expected = self.axis.labels(self.size, h)
        numbered = index is None or (
            is_default(index) and (self.axis.dated or expected[0] not in index)
        )
        if not numbered:
            table = select_rows(table, index, expected, "the forecast")
        elif len(table) != h:
            raise ValueError(
                f"X has {len(table)} row(s), and a forecast of {h} steps needs the covariates "
                f"of {h}, from {label(expected[0])} to {label(expected[-1])}."
            )
        x = encode(table, self.schema, h, owner)
        if numbered and index is not None and x.size and np.array_equal(x, self.training.x):
            raise ValueError(
                f"X holds the training covariates. Pass those from {label(expected[0])} on."
            )
        block = Block.unobserved(self.size, x)
        if numbered:
            self.warn_of_overlap(block, with_counts=False)
        return block


def is_default(index: pd.Index) -> bool:
    """Whether an index only numbers its rows from 0, as that of a new frame does."""
    return index.dtype.kind == "i" and index.equals(pd.RangeIndex(len(index)))


def select_rows(table: Any, index: Any, wanted: pd.Index, whose: str) -> Table:
    """The rows of a frame that have the wanted labels."""
    labels = read_labels(index)
    if not labels.is_unique:
        raise ValueError(
            f"The index of X repeats {label(labels[labels.duplicated()][0])}. Keep "
            "one row for each time."
        )
    rows = labels.get_indexer(wanted)
    if (rows < 0).any():
        lacking = wanted[rows < 0]
        raise ValueError(
            f"X has no covariates for {len(lacking)} row(s) of {whose}: "
            f"{', '.join(map(label, lacking[:3]))}. "
            "Rows are matched by label; pass X.to_numpy() to match them by position."
        )
    return table.iloc[rows]


class Pair(NamedTuple):
    """Counts, covariates in the same order, the index that places them, and the counts' name."""

    counts: Floats | None
    table: Table | None
    labels: pd.Index | None
    name: Any


def read_pair(X: Covariates | None, y: Any) -> Pair:
    counts, index, name = (None, None, None) if y is None else read_counts(y)
    table, own = (None, None) if X is None else as_table(X)
    if counts is None or table is None:
        return Pair(counts, table, own if counts is None else index, name)
    if len(table) != counts.size:
        raise ValueError(
            f"X has {len(table)} rows and y has {counts.size}: inconsistent numbers of samples. "
            "Give one row of covariates for each count."
        )
    if index is None or own is None or own is index or own.equals(index):
        return Pair(counts, table, own if index is None else index, name)
    if is_default(own) and not is_default(index.sort_values()):
        if any("sorted" in change for change in y.attrs.get("changes", ())):
            warn(
                "X only numbers its rows, so it is matched with y by position, and as_counts has "
                "changed the order of y. Index X by date too.",
                DataWarning,
            )
        return Pair(counts, table, index, name)  # X only numbers its rows.
    if is_default(index) and own.dtype.kind != "i":
        return Pair(counts, table, own, name)  # y does, and X has the dates.
    labels = read_labels(index)
    if labels.is_unique and not (own.dtype == labels.dtype and same_labels(own, labels)):
        table = select_rows(table, own, labels, "y")
    return Pair(counts, table, labels, name)


def read_training(
    X: Covariates | None, y: Counts | None, owner: str, used: Callable[[Schema], tuple[int, ...]]
) -> Record:
    """The record of a model's training data. ``used`` picks the columns that it reads."""
    if y is None:
        raise ValueError(
            f"{owner} requires y to be passed, but the target y is None. Pass the counts as "
            "fit(y=counts) or fit(X, counts)."
        )
    counts, table, index, name = read_pair(X, y)
    assert counts is not None
    axis, backwards = (Axis(), False) if index is None else axis_of(index)
    schema = schema_of(table)
    schema = schema._replace(used=used(schema))
    x = encode(table, schema, counts.size, owner)
    if backwards:
        counts = counts[::-1].copy()
        x = x[::-1].copy()
    check_shape_of_series(counts, x, axis)
    means = x.mean(axis=0) if x.size else np.empty(0)
    return Record(axis, schema, name, means, (Block(0, counts, x),))


def no_covariates(y: Counts) -> pd.DataFrame:
    """An X with no columns, for scikit-learn tools that cannot take ``X=None``.

    Parameters
    ----------
    y : array-like
        The counts.

    Returns
    -------
    DataFrame
        It has y's index, or numbers the rows of a bare array, so that each fold keeps its place in
        time.

    Examples
    --------
    >>> no_covariates([3, 0, 1]).shape
    (3, 0)
    """
    if isinstance(y, pd.Series | pd.DataFrame):
        return pd.DataFrame(index=y.index)
    return pd.DataFrame(index=pd.RangeIndex(len(y)))  # type: ignore[arg-type]
