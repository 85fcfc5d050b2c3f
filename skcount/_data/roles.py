"""Consecutive rows of a series, and the role that each column of X has in a model."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..kernels.records import Bools, Floats
from .axis import Axis
from .counts import as_numbers, first_rows
from .covariates import Schema, Table, as_table, encode, schema_of


class Block(NamedTuple):
    """Consecutive rows of one series, from position ``start``. A missing count is NaN."""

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
    """One block from several that follow each other without a gap."""
    blocks = [block for block in blocks if block.y.size] or blocks[:1]
    if len(blocks) == 1:
        return blocks[0]
    return Block(
        blocks[0].start,
        np.concatenate([b.y for b in blocks]),
        np.concatenate([b.x for b in blocks]),
    )


#: Stands for a mask of closed or censored rows in which none is marked. Callers test its size.
NO_ROWS = np.empty(0, dtype=bool)


class Marks(NamedTuple):
    """What X says of some rows, whatever their counts."""

    is_censored: Bools
    is_closed: Bools


class Columns(NamedTuple):
    """The columns of X that a model reads, as its arguments name them."""

    mean: tuple[Any, ...] | None = None  # None for all that have no other role
    zeros: tuple[Any, ...] = ()
    exposure: Any = None
    censored: Any = None

    def _positions(self, schema: Schema) -> tuple[list[int], ...]:
        """The positions in X of the columns for the mean, zeros, exposure and censoring."""
        zeros = [schema.find(column, "The zero form") for column in self.zeros]
        exposure = [] if self.exposure is None else [schema.find(self.exposure, "exposure")]
        censored = [] if self.censored is None else [schema.find(self.censored, "censored")]
        if self.mean is None:
            mean = [i for i in range(len(schema.columns)) if i not in zeros + exposure + censored]
        else:
            mean = [schema.find(column, "mean_columns") for column in self.mean]
        return mean, zeros, exposure, censored

    def schema_of(self, table: Table | None) -> Schema:
        """The schema of some covariates, in which only these columns are used."""
        schema = schema_of(table)
        return schema._replace(used=tuple(sorted(set().union(*self._positions(schema)))))

    def with_flags(self, table: Table | None, n: int, schema: Schema | None = None) -> Table | None:
        """Add flags of censoring, all False, to the covariates of n rows that have no counts.

        The user need not give flags for such rows, but ``encode`` expects every column.
        """
        if self.censored is None:
            return table
        if table is None or not table.shape[1]:
            return pd.DataFrame({self._flag_name(schema): np.zeros(n)})
        if schema is not None and not (schema.named and isinstance(table, pd.DataFrame)):
            at, values = schema.find(self.censored, "censored"), np.asarray(table)
            is_short = table.shape[1] == len(schema.columns) - 1
            return np.insert(values, at, 0.0, axis=1) if is_short else table
        if isinstance(table, pd.DataFrame):
            table, name = table.copy(), self._flag_name(schema)
            table[name] = table[name].astype(float).fillna(0.0) if name in table else 0.0
        return table

    def marks(self, table: pd.DataFrame, schema: Schema, times: pd.Index) -> Marks:
        """Which of some times are censored or closed. What the table lacks marks nothing."""

        def equals(column: Any, argument: str, value: float) -> Bools:
            name = None if column is None else schema.columns[schema.find(column, argument)]
            if column is None or name not in table:
                return np.zeros(len(times), dtype=bool)
            return np.asarray(as_numbers(table[name].reindex(times))[0] == value)

        return Marks(equals(self.censored, "censored", 1.0), equals(self.exposure, "exposure", 0.0))

    def _flag_name(self, schema: Schema | None) -> Any:
        if schema is None:
            return self.censored
        return schema.columns[schema.find(self.censored, "censored")]

    def roles(self, schema: Schema) -> "Roles":
        """Find the terms of each role, and refuse categories as an exposure or as flags."""
        if not schema.columns and self == Columns():
            return Roles(self, [], [], [], None, None)
        terms, positions = schema.terms(), self._positions(schema)
        mean, zeros, exposure, censored = (
            [j for column in columns for j, (source, _) in enumerate(terms) if source == column]
            for columns in positions
        )
        *_, exposure_columns, flag_columns = positions
        if any(schema.levels[column] for column in exposure_columns):
            raise ValueError(
                f"Exposure {self.exposure!r} holds categories. Give it positive numbers."
            )
        if any(schema.levels[column] for column in flag_columns):
            raise ValueError(
                f"The flags in {self.censored!r} are text or categories. Give True and False."
            )
        names = [name for _, name in terms]
        return Roles(
            self, names, mean, zeros, next(iter(exposure), None), next(iter(censored), None)
        )


class Roles(NamedTuple):
    """Where the terms of each role lie in the matrix of covariates.

    A row is *closed* if its exposure is 0. Its count is zero for certain, and tells nothing. The
    count of a *censored* row is a lower bound.
    """

    columns: Columns
    names: list[str]  # of all terms
    mean: list[int]
    zeros: list[int]
    exposure: int | None
    censored: int | None

    @property
    def needs_covariates(self) -> bool:
        """Whether rows without counts need any column of X."""
        return len(self.names) > (self.censored is not None)

    @property
    def has_marks(self) -> bool:
        """Whether X can mark a row as censored or closed."""
        return self.censored is not None or self.exposure is not None

    def closed(self, block: Block) -> Bools:
        """Which rows are closed; empty if none."""
        if self.exposure is None:
            return NO_ROWS
        closed = block.x[:, self.exposure] == 0.0
        return closed if closed.any() else NO_ROWS

    def open_counts(self, block: Block) -> Floats:
        """The counts, with NaN in closed rows, and for lower bounds of 0, which tell nothing."""
        y = block.y
        if self.censored is not None:
            y = np.where((block.x[:, self.censored] == 1.0) & (y == 0.0), np.nan, y)
        closed = self.closed(block)
        return np.where(closed, np.nan, y) if closed.size else y

    def censored_rows(self, block: Block) -> Bools:
        """Which rows have a lower bound above 0; empty if none."""
        if self.censored is None:
            return NO_ROWS
        censored = (block.x[:, self.censored] == 1.0) & (block.y > 0.0)
        return censored if censored.any() else NO_ROWS

    def exact_counts(self, block: Block) -> Floats:
        """The open counts, with NaN in censored rows too."""
        y, censored = self.open_counts(block), self.censored_rows(block)
        return np.where(censored, np.nan, y) if censored.size else y

    def with_counts(self, block: Block, y: Floats) -> Block:
        """The rows with other counts, such as simulated ones.

        A row that was censored stays so, at the same bound, if its new count reaches that bound.
        Otherwise its new count is exact.
        """
        if self.censored is None:
            return block._replace(y=y)
        x = block.x.copy()
        x[:, self.censored] *= y >= block.y
        return Block(block.start, np.where(x[:, self.censored] == 1.0, block.y, y), x)

    def check(self, block: Block, axis: Axis) -> None:
        """Refuse values that a column's role rules out."""
        self._check_exposure(block, axis)
        if self.censored is None:
            return
        flags = block.x[:, self.censored]
        if (bad := (flags != 0.0) & (flags != 1.0) & ~np.isnan(block.y)).any():
            raise ValueError(
                f"The flags in {self.names[self.censored]!r} are not all True or False: "
                f"{first_rows(bad, flags, axis.labels(block.start, flags.size))}. Give True where "
                "the count is only a lower bound, as with sales >= stock."
            )

    def _check_exposure(self, block: Block, axis: Axis) -> None:
        if self.exposure is None:
            return
        name, exposure = self.names[self.exposure], block.x[:, self.exposure]
        if (exposure < 0.0).any():
            where = first_rows(exposure < 0.0, exposure, axis.labels(block.start, exposure.size))
            raise ValueError(
                f"Exposure {name!r} is negative: {where}. It must be positive, or 0 where nothing "
                "was at risk."
            )
        if (impossible := (exposure == 0.0) & (block.y > 0.0)).any():
            where = first_rows(impossible, block.y, axis.labels(block.start, exposure.size))
            raise ValueError(
                f"y has counts above zero where the exposure {name!r} is 0: {where}. Correct the "
                "exposure, or move those counts to an open row."
            )

    def relative_exposure(self, block: Block, means: Floats | None) -> Floats:
        """Each row's exposure over its mean, if given; 1 in closed rows, and empty without any."""
        if self.exposure is None:
            return np.empty(0)
        exposure = block.x[:, self.exposure]
        mean = 1.0 if means is None else means[self.exposure]
        return np.divide(exposure, mean, out=np.ones(exposure.size), where=exposure != 0.0)


def first_block(X: Any, n: int, schema: Schema, columns: Columns, owner: str) -> Block:
    """The first n rows of a series that is to be simulated."""
    table = None if X is None else as_table(X)[0]
    if table is not None and len(table) != n:
        raise ValueError(f"X has {len(table)} rows. Give the covariates of all {n} simulated rows.")
    return Block.unobserved(0, encode(columns.with_flags(table, n, schema), schema, n, owner))
