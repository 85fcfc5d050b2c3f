"""The data that a model knows, and the placing of further rows against them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._limits import MAX_ROWS, within, within_cells
from .._typing import Counts, Covariates
from ..exceptions import DataWarning, warn
from ..kernels.records import Bools, Floats, Ints
from .axis import Axis
from .checks import check_shape_of_series, check_step, check_totals
from .counts import first_rows, label
from .covariates import Schema, Table, as_table, encode
from .frequency import axis_of, is_in_panel
from .pairing import is_default, read_pair, select_rows
from .repeated_rows import SAME_COVARIATE, could_tell, repeats_known_rows
from .roles import Block, Columns, Roles, join
from .time_labels import is_month_or_week, read_labels

_CHECK_INDEX = "Check the index of these rows."
#: Counts that follow a gap of more than a year, and longer than the known rows, get a warning.
#: Beyond this many times both, a mistyped year is the only likely cause, and they are refused. Only
#: its order of magnitude matters.
_ABSURD_GAP = 10
#: A covariate is far out if it is beyond its training range by this many times that range's width.
#: It gets a warning, and some fits cap its effect there. The value was set by hand: a lower one
#: would catch everyday new highs, and a higher one would let an effect extrapolate further.
FAR_OUT = 1.0


class Record(NamedTuple):
    """All that a model knows of one series: its rows, and how to read further ones.

    It never changes. New rows make a new record, which shares the old blocks.
    """

    axis: Axis
    schema: Schema
    roles: Roles
    name: Any
    means: Floats  # of the training covariates
    ranges: Floats  # their lowest and highest values, as (2, terms); both 0 for the exposure
    blocks: tuple[Block, ...]  # the first holds the training rows

    @property
    def training(self) -> Block:
        return self.blocks[0]

    @property
    def size(self) -> int:
        return self.blocks[-1].stop

    def between(self, start: int, stop: int) -> Block:
        return join([block.between(start, stop) for block in self.blocks])

    def check_shape(self, is_alone: bool = False) -> None:
        """Check the training counts with ``check_shape_of_series``, leaving out censored rows.

        A series that ``is_alone``, and not in a panel, also goes through ``check_totals``.
        """
        block, roles = self.training, self.roles
        y = block.y if roles.censored is None else roles.exact_counts(block)
        has_warned = check_shape_of_series(y, block.x, self.axis)
        if is_alone and not has_warned:  # A panel checks the total of its series.
            check_totals(block.y, self.axis, block.x)

    def has_same_counts(self, other: "Record") -> bool:
        """Whether the two have the same training counts, of which the same are censored."""
        censored, other_censored = (
            record.roles.censored_rows(record.training) for record in (self, other)
        )
        is_equal = np.array_equal(self.training.y, other.training.y, equal_nan=True)
        return is_equal and np.array_equal(censored, other_censored)

    def extended(self, block: Block) -> "Record":
        """The record with a block of rows that directly follow its own."""
        if not block.y.size:
            return self
        # Merging blocks of like size keeps them few, without copying old rows at each update.
        blocks = [*self.blocks, block]
        while len(blocks) > 2 and blocks[-2].y.size <= blocks[-1].y.size:
            blocks[-2:] = [join(blocks[-2:])]
        return self._replace(blocks=tuple(blocks))

    def locate(
        self, X: Covariates | None, y: Counts | None, owner: str, bare: bool = False
    ) -> Block:
        """Read rows, at the position that y's index gives them, or else X's.

        Rows without labels follow the known ones. The exception is a copy of the training rows, or
        of all known rows, which is put at position 0. ``bare`` says to ignore X's index, because
        the user's X had none.
        """
        block, index = self.read(X, y, owner)
        labelled_by_y = isinstance(y, pd.Series | pd.DataFrame)
        if bare or index is None or (self.axis.dated and not labelled_by_y and is_default(index)):
            with_counts = y is not None
            if block.y.size in (self.training.stop, self.size) and self._agrees_with(
                block, with_counts
            ):
                return block
            self.warn_of_overlap(block, with_counts)
            return block._replace(start=self.size)
        if isinstance(self.axis.step, pd.offsets.Week) and is_month_or_week(index):
            raise ValueError(
                f"The model's rows are weeks, and {label(index[0])} could be a month. Read "
                "these labels with skcount.as_counts(y, format='iso_week') or 'mmwr_week'."
            )
        return block._replace(start=self.axis.position(read_labels(index)))

    def read(
        self, X: Covariates | None, y: Counts | None, owner: str
    ) -> tuple[Block, pd.Index | None]:
        """Rows that are not yet placed, and any labels that they have."""
        counts, table, index, _ = read_pair(X, y)
        n = len(table) if counts is None else counts.size  # type: ignore[arg-type]
        if not n:
            raise ValueError("X has 0 sample(s). Pass at least one row.")
        x = self._encode(table, n, owner, counts)
        return Block.unobserved(0, x) if counts is None else Block(0, counts, x), index

    def _encode(
        self, table: Table | None, n: int, owner: str, counts: Floats | None = None
    ) -> Floats:
        if counts is None or np.isnan(counts).all():
            table = self.roles.columns.with_flags(table, n, self.schema)
        return encode(table, self.schema, n, owner, counts, self.means)

    def place(self, block: Block, X: Any, owner: str, revise: bool = False) -> "Rows":
        """Set a located block against the known rows.

        Where they overlap, the block's counts fill in blanks. A count that differs from a known one
        is an error, unless ``revise`` lets it replace that one. A gap before the block becomes
        blank rows, whose covariates come from ``X`` if it is a frame that has them. This record
        does not change: the result holds the revised one.
        """
        if block.start < 0:
            raise self._misplaced(
                f"These rows start before the training data, at {self._label(block.start)} against "
                f"{self._label(0)}"
            )
        self.roles.check(block, self.axis)
        record, new = self, block
        if block.start > self.size:
            self.check_gap(self.size, block.start, has_counts=not np.isnan(block.y).all())
            has_more_rows = isinstance(X, pd.DataFrame) and len(X) > block.y.size
            gap = self.blanks(self.size, block.start, X if has_more_rows else None, owner)
            new = join([gap, block])
        elif block.start < self.size:
            record = self._filled_in(block, revise)
            new = block.between(self.size, block.stop)
        return Rows.of(record, new, block, is_revised=record is not self)

    def rewound(self, block: Block, X: Any, owner: str) -> "Rows":
        """As ``place``, but the rows replace the known ones, and any later ones are dropped."""
        is_known = 0 <= block.start < self.size
        if not is_known or (block.stop >= self.size and self._agrees_with(block, with_counts=True)):
            return self.place(block, X, owner)
        self.roles.check(block, self.axis)
        record = self._holding([self.between(0, block.start), block])
        return record.known(block.start, block.stop)._replace(is_revised=True)

    def known(self, start: int, stop: int) -> "Rows":
        """The known rows between two positions, as ``Rows`` that add nothing."""
        block = self.between(start, stop)
        nothing = block.between(block.stop, block.stop)._replace(start=self.size)
        return Rows.of(self, nothing, block)

    def replayed(self, start: int, n: int) -> "Rows":
        """n known rows as if they were new, against a record that ends just before them."""
        block, before = self.between(start, start + n), self._holding([self.between(0, start)])
        return Rows.of(before, block, block, is_revised=True)

    def reference_values(self) -> Floats:
        """What each term's effect is measured from: 0 for a dummy, and else its training mean."""
        x = self.training.x[~np.isnan(self.training.y)]  # In other rows, means fill in blanks.
        return np.where(((x == 0.0) | (x == 1.0)).all(axis=0), 0.0, self.means)

    def same_columns(self, is_marked: Bools) -> Bools:
        """Which terms share a column of X with a marked one, as a category's dummies do."""
        columns = np.array([column for column, _ in self.schema.terms()], dtype=np.int64)
        return np.isin(columns, columns[is_marked])

    def _label(self, position: int) -> str:
        return label(self.axis.labels(position, 1)[0])

    def _misplaced(self, fault: str) -> ValueError:
        return ValueError(
            f"{fault}. Rows are placed in time by their index: new ones must be labelled from "
            f"{self._label(self.size)} on, or be bare arrays. In cross-validation use "
            "TimeSeriesSplit, not KFold. To correct known rows, pass revise=True to update."
        )

    def _holding(self, blocks: list[Block]) -> "Record":
        """The record with these rows in the place of all that it has."""
        known = join(blocks)
        n = min(self.training.stop, known.stop)
        return self._replace(blocks=(known.between(0, n), known.between(n, known.stop)))

    def _overlap(self, block: Block) -> tuple[Block, Block, Bools]:
        """The known and the given rows at the same times, and where their covariates differ."""
        known = self.between(block.start, block.stop)
        given = block.between(known.start, known.stop)
        apart = np.abs(given.x - known.x) > SAME_COVARIATE * (np.abs(known.x) + np.abs(self.means))
        if self.roles.censored is not None:  # A flag belongs to its count.
            apart[:, self.roles.censored] &= ~np.isnan(given.y)
        return known, given, apart.any(axis=1)

    def _agrees_with(self, block: Block, with_counts: bool) -> bool:
        known, given, has_other_covariates = self._overlap(block)
        if with_counts and not np.array_equal(given.y, known.y, equal_nan=True):
            return False
        return not has_other_covariates.any()

    def _filled_in(self, block: Block, revise: bool) -> "Record":
        """The record with any late counts, and their covariates, in its blank rows.

        With ``revise``, also with those that differ from known ones. A blank replaces no count.
        """
        known, given, has_other_covariates = self._overlap(block)
        was_blank, is_given = np.isnan(known.y), ~np.isnan(given.y)
        has_other_count = is_given & (given.y != known.y)
        if not revise and (differs := has_other_count & ~was_blank).any():
            rows = first_rows(differs, given.y, self.axis.labels(known.start, differs.size))
            raise self._misplaced(
                f"These counts differ from the known ones on the same rows: {rows}"
            )
        if not revise and (differs := has_other_covariates & ~was_blank).any():
            first = self._label(known.start + int(np.argmax(differs)))
            raise self._misplaced(
                f"These covariates differ from the known ones on the same rows, first at {first}"
            )
        if not (changes := has_other_count | has_other_covariates).any():
            return self
        y, x = np.where(is_given, given.y, known.y), np.where(changes[:, None], given.x, known.x)
        if (flag := self.roles.censored) is not None:  # A flag belongs to its count.
            x[~is_given, flag] = known.x[~is_given, flag]
        revised = Block(known.start, y, x)
        self.roles.check(revised, self.axis)
        before, later = self.between(0, known.start), self.between(known.stop, self.size)
        return self._holding([before, revised, later])

    def check_gap(self, start: int, stop: int, has_counts: bool) -> None:
        """Catch a mistyped time, by the length of the gap from position ``start`` to ``stop``."""
        gap = stop - start
        within("The gap after the known data", gap, MAX_ROWS, _CHECK_INDEX)
        within_cells("That gap times the covariates", gap * self.means.size, _CHECK_INDEX)
        if gap <= self.size or not self.axis.dated or not has_counts:
            return
        longest_usual = max(self.size, self.axis.steps_per_year())
        message = (
            f"These counts start at {self._label(stop)}, after a gap of {gap:,} rows from "
            f"{self._label(start)}. Check the year. If it is right, pass the rows between too, "
            "with NaN for their counts."
        )
        if gap > _ABSURD_GAP * longest_usual:
            raise ValueError(message)
        if gap > longest_usual:
            warn(message, DataWarning)

    def blanks(
        self, start: int, stop: int, X: pd.DataFrame | None, owner: str, skipped: Ints | None = None
    ) -> Block:
        """Rows without counts, from position ``start`` up to ``stop``.

        A row's covariates are the known ones, or else X's, or else the training means, with a
        warning. The caller will fill in the ``skipped`` positions, so those are neither read nor
        warned of.
        """
        x = np.tile(self.means, (stop - start, 1))
        if not x.size or (X is None and not self.roles.needs_covariates):
            return Block.unobserved(start, x)
        known = self.between(start, stop).x
        x[: len(known)] = known
        is_lacking = np.arange(stop - start) >= len(known)
        if skipped is not None:
            is_lacking[skipped - start] = False
        labels = self.axis.labels(start, stop - start)
        if X is not None and (in_x := is_lacking & labels.isin(read_labels(X.index))).any():
            table = select_rows(X, X.index, labels[in_x], "y")
            x[in_x] = self._encode(table, len(table), owner, np.full(len(table), np.nan))
            is_lacking[in_x] = False
        if is_lacking.any() and self.roles.needs_covariates:
            warn(
                f"The covariates of the {is_lacking.sum()} row(s) from "
                f"{label(labels[is_lacking][0])}, which have no counts and which X lacks, take "
                "their training means. To avoid that, give X those rows too.",
                DataWarning,
            )
        block = Block.unobserved(start, x)
        self.roles.check(block, self.axis)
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

    def future(self, h: int, X: Covariates | None, owner: str) -> Block:
        """The next h rows, with X's covariates and no counts.

        If X has labels, the rows are picked by label. Otherwise it must have exactly h rows. An
        index that only numbers the rows from 0 counts as labels just where the axis is of integers,
        and the index reaches the first future row.
        """
        table, index = (None, None) if X is None else as_table(X)
        if self.roles.censored is not None and not self.roles.needs_covariates:
            table = None
        if table is None or not table.shape[1]:
            return Block.unobserved(self.size, self._encode(table, h, owner))
        expected = self.axis.labels(self.size, h)
        numbered = index is None or (
            is_default(index) and (self.axis.dated or expected[0] not in index)
        )
        if not numbered:
            check_step(read_labels(index), self.axis.labels(self.size - 1, h + 2))
            table = select_rows(table, index, expected, "the forecast")
        elif len(table) != h:
            raise ValueError(
                f"X has {len(table)} row(s), and a forecast of {h} steps needs the covariates "
                f"of {h}, from {label(expected[0])} to {label(expected[-1])}."
            )
        x = self._encode(table, h, owner)
        if numbered and index is not None and x.size and np.array_equal(x, self.training.x):
            raise ValueError(
                f"X holds the training covariates. Pass those from {label(expected[0])} on."
            )
        block = Block.unobserved(self.size, x)
        if numbered:
            self.warn_of_overlap(block, with_counts=False)
        self.roles.check(block, self.axis)
        return block


class Rows(NamedTuple):
    """Rows of a series that have been placed against its known ones.

    ``start`` and ``y`` describe the rows that were asked about, which may be known, new or some of
    each. ``record`` followed by ``new`` is the whole series, which a model must filter to reach
    them.
    """

    record: Record  # the known rows, with any changes that these make to them
    new: Block  # the rows after those, from the first of any gap
    start: int
    y: Floats  # the counts from ``start``; NaN where missing, closed or censored
    is_revised: bool = False  # whether ``record`` has changed
    given: Block | None = None  # the rows as they came, if with counts

    @classmethod
    def of(cls, record: Record, new: Block, given: Block, is_revised: bool = False) -> "Rows":
        return cls(record, new, given.start, record.roles.exact_counts(given), is_revised, given)

    @classmethod
    def ahead(cls, record: Record, future: Block) -> "Rows":
        """Rows that follow the known ones, and have no counts."""
        return cls(record, future, future.start, future.y)

    @property
    def stop(self) -> int:
        return self.start + self.y.size

    def bounds(self) -> Floats:
        """The lower bound in each censored row, and NaN in the others."""
        flag = self.record.roles.censored
        if flag is None or self.given is None:
            return np.full(self.y.size, np.nan)
        block = self.given.between(self.start, self.stop)
        return np.where(block.x[:, flag] == 1.0, block.y, np.nan)

    def block_from(self, first: int) -> Block:
        """The known and the new rows, from a position up to the last of these."""
        return join([self.record.between(first, self.stop), self.new.between(first, self.stop)])

    def since(self, first: int) -> "Rows":
        """Only the rows from position ``first`` on."""
        first = min(max(first, self.start), self.stop)
        return self._replace(start=first, y=self.y[first - self.start :])

    def without_new(self) -> "Rows":
        """Only the rows that the record has."""
        n_known = max(self.record.size - self.start, 0)
        return self._replace(new=self.new.between(0, 0), y=self.y[:n_known])


class CovariateRange(NamedTuple):
    """The values of each term whose effect a fit knows, from this series or from others."""

    ends: Floats  # as ``Record.ranges``. A term that never varied has no effect to extrapolate.
    is_capped: bool = False  # whether the fit holds the effect of values that are far out

    def capped(self, block: Block) -> Block:
        """The rows with far values cut back."""
        low, high = self.ends
        reach = np.where(high > low, FAR_OUT * (high - low), np.inf)
        return block._replace(x=np.clip(block.x, low - reach, high + reach))

    def warn_if_far(self, record: Record, block: Block) -> None:
        capped = self.capped(block).x
        if np.array_equal(capped, block.x):
            return
        row, term = np.argwhere(capped != block.x)[0]
        when = label(record.axis.labels(block.start + int(row), 1)[0])
        held = f"Its effect is held at that of {capped[row, term]:g}. " if self.is_capped else ""
        low, high = record.ranges[:, term]
        is_pooled = not np.allclose(self.ends[:, term], [low, high])
        others = ", and beyond the changes in other series" if is_pooled else ""
        warn(
            f"Covariate {record.roles.names[term]!r} is {block.x[row, term]:g} at {when}, far "
            f"outside its training range of {low:g} to {high:g}{others}. "
            f"{held}Check the value, or fit to data that cover it.",
            DataWarning,
        )


def ranges_of(x: Floats, roles: Roles) -> Floats:
    """``Record.ranges``, from the training covariates."""
    if not x.size:
        return np.zeros((2, x.shape[1]))
    ranges = np.array([x.min(axis=0), x.max(axis=0)])
    for term in (roles.exposure, roles.censored):  # Their effects are known, however far out.
        if term is not None:
            ranges[:, term] = 0.0
    return ranges


def record_of(axis: Axis, schema: Schema, columns: Columns, name: Any, training: Block) -> Record:
    roles = columns.roles(schema)
    roles.check(training, axis)
    means = training.x.mean(axis=0) if training.x.size else np.empty(0)
    return Record(axis, schema, roles, name, means, ranges_of(training.x, roles), (training,))


def read_training(X: Covariates | None, y: Counts | None, owner: str, columns: Columns) -> Record:
    """The record of a model's training data."""
    if y is None:
        raise ValueError(
            f"{owner} requires y to be passed, but the target y is None. Pass the counts as "
            "fit(y=counts) or fit(X, counts)."
        )
    counts, table, index, name = read_pair(X, y)
    assert counts is not None
    axis, backwards = (Axis(), False) if index is None else axis_of(index)
    if np.isnan(counts).all():
        table = columns.with_flags(table, counts.size)
    schema = columns.schema_of(table)
    x = encode(table, schema, counts.size, owner, counts)
    if backwards:
        counts = counts[::-1].copy()
        x = x[::-1].copy()
    record = record_of(axis, schema, columns, name, Block(0, counts, x))
    record.check_shape(is_alone=not is_in_panel())
    return record


def no_covariates(y: Counts) -> pd.DataFrame:
    """Make an X with no columns, for scikit-learn tools that cannot take ``X=None``.

    Pipelines, transformers, ``cross_val_score`` and ``predict`` all need an X, even for a model
    without covariates. This one carries only y's index, so that each fold of a cross-validation
    keeps its place in time.

    Parameters
    ----------
    y : array-like
        The counts.

    Returns
    -------
    DataFrame
        It has no columns, and a row for each row of y. Its index is y's if y is a pandas object,
        and otherwise numbers the rows from 0.

    Examples
    --------
    >>> y = pd.Series([3, 0, 1], pd.date_range("2024-03-01", periods=3))
    >>> X = no_covariates(y)
    >>> X.shape
    (3, 0)
    >>> X.index.equals(y.index)
    True
    """
    if isinstance(y, pd.Series | pd.DataFrame):
        return pd.DataFrame(index=y.index)
    return pd.DataFrame(index=pd.RangeIndex(len(y)))  # type: ignore[arg-type]
