"""Consecutive rows of a series, and the role that each column of X has in a model."""

from typing import Any, NamedTuple

import numpy as np

from ..kernels.records import Bools, Floats
from .axis import Axis
from .counts import first_rows
from .covariates import Schema, Table, as_table, encode, schema_of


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


#: The mask of closed rows where there are none.
NONE_CLOSED = np.empty(0, dtype=bool)


class Columns(NamedTuple):
    """The columns of X that a model reads, as its arguments name them."""

    mean: tuple[Any, ...] | None = None  # None for all that have no other role
    zeros: tuple[Any, ...] = ()
    exposure: Any = None

    def _positions(self, schema: Schema) -> tuple[list[int], list[int], list[int]]:
        zeros = [schema.find(column, "The zero form") for column in self.zeros]
        exposure = [] if self.exposure is None else [schema.find(self.exposure, "exposure")]
        if self.mean is None:
            mean = [i for i in range(len(schema.columns)) if i not in zeros + exposure]
        else:
            mean = [schema.find(column, "mean_columns") for column in self.mean]
        return mean, zeros, exposure

    def schema_of(self, table: Table | None) -> Schema:
        """The schema of some covariates, in which only these columns are used."""
        schema = schema_of(table)
        mean, zeros, exposure = self._positions(schema)
        return schema._replace(used=tuple(sorted({*mean, *zeros, *exposure})))

    def roles(self, schema: Schema) -> "Roles":
        if not schema.columns and self == Columns():
            return Roles(self, [], [], [], None)
        terms, positions = schema.terms(), self._positions(schema)
        mean, zeros, exposure = (
            [j for column in columns for j, (source, _) in enumerate(terms) if source == column]
            for columns in positions
        )
        if any(schema.levels[column] for column in positions[2]):
            raise ValueError(
                f"Exposure {self.exposure!r} holds categories. Give it positive numbers."
            )
        names = [name for _, name in terms]
        return Roles(self, names, mean, zeros, exposure[0] if exposure else None)


class Roles(NamedTuple):
    """Where the terms of each role lie in the matrix of covariates.

    A row is *closed* if its exposure is 0. Its count is zero for certain, and tells nothing.
    """

    columns: Columns
    names: list[str]  # of all terms
    mean: list[int]
    zeros: list[int]
    exposure: int | None

    def closed(self, block: Block) -> Bools:
        """Which rows are closed; empty if none."""
        if self.exposure is None:
            return NONE_CLOSED
        closed = block.x[:, self.exposure] == 0.0
        return closed if closed.any() else NONE_CLOSED

    def open_counts(self, block: Block) -> Floats:
        """The counts, with NaN in closed rows."""
        closed = self.closed(block)
        return np.where(closed, np.nan, block.y) if closed.size else block.y

    def check_exposure(self, block: Block, axis: Axis) -> None:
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


def first_block(X: Any, n: int, schema: Schema, owner: str) -> Block:
    """The first n rows of a series that is to be simulated."""
    table = None if X is None else as_table(X)[0]
    if table is not None and len(table) != n:
        raise ValueError(f"X has {len(table)} rows. Give the covariates of all {n} simulated rows.")
    return Block.unobserved(0, encode(table, schema, n, owner))
