"""Reading covariates into one matrix of floats, with a column for each dummy of a category."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from .. import _limits as limits
from ..kernels.records import Floats
from .counts import are_times, as_numbers, first_rows, from_polars


class Schema(NamedTuple):
    """The columns of X at fit. Those of a bare array are 0, 1, ..."""

    columns: tuple[Any, ...] = ()
    named: bool = False
    #: For each column, its categories (the first is the baseline), or None for numbers.
    levels: tuple[tuple[str, ...] | None, ...] = ()
    #: The columns that the model reads, as positions in ``columns``.
    used: tuple[int, ...] = ()

    def find(self, column: Any, argument: str) -> int:
        """The position of a column that an argument names, by label or else by position."""
        if column in self.columns:
            return self.columns.index(column)
        if isinstance(column, int | np.integer) and 0 <= column < len(self.columns):
            return int(column)
        known = f"has the columns {list(self.columns)}" if self.columns else "has no columns"
        message = f"{argument} names {column!r}, but X {known}."
        if self.columns and not self.named:
            message += " In a pipeline, keep the names with set_output(transform='pandas')."
        raise ValueError(message)

    def terms(self) -> list[tuple[int, str]]:
        """For each column of the matrix, the position of its source and its name."""
        terms = []
        for i in self.used:
            name = str(self.columns[i])
            levels = self.levels[i]
            if levels is None:
                terms.append((i, name))
            else:
                terms += [(i, f"{name}={level}") for level in levels[1:]]
        return terms


Table: TypeAlias = pd.DataFrame | np.ndarray


def _refuse_sparse(X: Any) -> None:
    if issparse(X):
        raise ValueError(
            "X is a sparse matrix, and sparse input is not supported. Pass X.toarray(), or in a "
            "pipeline give OneHotEncoder sparse_output=False."
        )


def as_frame(X: Any) -> pd.DataFrame:
    """Covariates in any form as a frame. Rows without labels are numbered."""
    _refuse_sparse(X)
    return pd.DataFrame(from_polars(X))


def as_table(X: Any) -> tuple[Table, pd.Index | None]:
    """X as a frame or 2-d array, and its index if it has one."""
    placed = isinstance(X, pd.Series | pd.DataFrame)
    X = from_polars(X)
    if isinstance(X, pd.Series):
        X = X.to_frame()
    if isinstance(X, pd.DataFrame):
        if not X.columns.is_unique:
            repeated = X.columns[X.columns.duplicated()][0]
            raise ValueError(f"X has two columns named {repeated!r}. Rename or drop one.")
        return X, X.index if placed else None
    _refuse_sparse(X)
    array = np.asarray(X)
    if array.ndim != 2:
        raise ValueError(
            f"X has {array.ndim} dimension(s), and covariates need 2. Reshape your data with "
            "X.reshape(-1, 1). If these are the counts, pass them as y=..."
        )
    if array.dtype.kind == "c":
        raise ValueError("Complex data not supported: X must hold real numbers.")
    return array, None


def schema_of(table: Table | None) -> Schema:
    if table is None or not table.shape[1]:
        return Schema()
    width = table.shape[1]
    if not isinstance(table, pd.DataFrame):
        return Schema(tuple(range(width)), False, (None,) * width, tuple(range(width)))
    columns = tuple(table.columns.tolist())
    levels = tuple(
        None if dtype.kind in "biufcmM" else _levels(table[name])
        for name, dtype in zip(columns, table.dtypes, strict=True)
    )
    return Schema(columns, columns != tuple(range(width)), levels, tuple(range(width)))


def _levels(column: pd.Series) -> tuple[str, ...] | None:
    if isinstance(column.dtype, pd.CategoricalDtype):
        present = column.cat.remove_unused_categories().cat.categories
        return tuple(dict.fromkeys(map(_level, present)))
    values, unreadable = as_numbers(column)
    # Amounts such as '2.17 kg', '$3' or '1,5' are faulty numbers, not categories.
    amounts = column.dropna().astype(str).str.fullmatch(r"\s*[$€£]?\s*-?\d[\d.,\s]*\D{0,6}").all()
    only_text = unreadable.any() and np.isnan(values[~unreadable]).all()
    if amounts or are_times(column) or not only_text:
        return None
    return tuple(sorted(set(map(_level, column.dropna()))))


def _level(value: Any) -> str:
    """A category as text, the same for 1 and 1.0."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value).strip()


def encode(table: Table | None, schema: Schema, n: int, owner: str) -> Floats:
    """The matrix of the columns that the model reads."""
    width = 0 if table is None else table.shape[1]
    if not schema.used and (schema.columns or not width):
        return np.empty((n, 0))
    _check_size(schema, n)
    needed = [schema.columns[i] for i in schema.used]
    if table is None or not width:
        raise ValueError(
            f"The model needs the covariates {needed} for these {n} rows. Pass them as X."
        )
    by_name = isinstance(table, pd.DataFrame) and _goes_by_name(table.columns, schema)
    if not by_name and width != len(schema.columns):
        raise ValueError(
            f"X has {width} features, but {owner} is expecting {len(schema.columns)} features as "
            "input. Pass the columns that it was fitted on."
        )
    if isinstance(table, pd.DataFrame):
        positions = list(schema.used)
        if by_name:
            lacking = [name for name in needed if name not in table.columns]
            if lacking:
                raise ValueError(f"X lacks the columns {lacking}. The model needs {needed}.")
            positions = [table.columns.get_loc(name) for name in needed]
        matrix = _encode_frame(table, positions, schema)
        index = table.index
    elif any(schema.levels):
        return encode(pd.DataFrame(table, columns=list(schema.columns)), schema, n, owner)
    else:
        matrix = np.array(table[:, list(schema.used)], dtype=float)
        index = None
    if not np.isfinite(matrix.sum()):
        for (source, _), column in zip(schema.terms(), matrix.T, strict=True):
            bad = ~np.isfinite(column)
            if bad.any():
                raise ValueError(
                    f"Column {schema.columns[source]!r} of X has missing or infinite values (NaN "
                    f"or inf): {first_rows(bad, column, index)}. Fill them in, as with "
                    "sklearn.impute.SimpleImputer, or drop the column."
                )
    return matrix


def _goes_by_name(columns: pd.Index, schema: Schema) -> bool:
    """Columns that are only numbered, as those of a bare array in a panel are, go by position."""
    if not schema.named:
        return set(columns) == set(schema.columns)
    is_numbered = isinstance(columns, pd.RangeIndex) and columns.equals(pd.RangeIndex(len(columns)))
    return not is_numbered or any(name in columns for name in schema.columns)


def _check_size(schema: Schema, n: int) -> None:
    width = 0
    for i in schema.used:
        levels = schema.levels[i]
        if levels is not None:
            limits.within(
                f"The number of categories in column {schema.columns[i]!r} of X",
                len(levels),
                limits.MAX_PARAMETERS,
                "Each needs a parameter. Drop the column if it holds identifiers, or merge them.",
            )
        width += 1 if levels is None else len(levels) - 1
    limits.within(
        "Rows times covariates", n * width, limits.MAX_CELLS, "Use fewer rows or categories."
    )


def _encode_frame(frame: pd.DataFrame, positions: Sequence[Any], schema: Schema) -> Floats:
    numeric = all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in frame.dtypes)
    if numeric and not any(schema.levels):
        return frame.to_numpy(dtype=float)[:, positions]
    parts = []
    for position, source in zip(positions, schema.used, strict=True):
        column = frame.iloc[:, position]
        name = schema.columns[source]
        levels = schema.levels[source]
        cells = column.to_numpy(object)
        if levels is None:
            values, bad = as_numbers(column)
            fault = "cells that are not numbers"
            remedy = (
                "Correct them, mark categories with astype('category'), and put dates in the index."
            )
        else:
            codes = pd.Index(levels).get_indexer(pd.Index([_level(cell) for cell in cells]))
            values = (codes[:, None] == np.arange(1, len(levels))).astype(float)
            bad = codes < 0
            fault = "missing or unseen categories"
            remedy = (
                f"The model knows {list(levels)}. Merge rare ones, or put "
                "OneHotEncoder(handle_unknown='ignore') before the model in a pipeline."
            )
        if bad.any():
            raise ValueError(
                f"Column {name!r} of X has {fault}: {first_rows(bad, cells, frame.index)}. {remedy}"
            )
        parts.append(values)
    return np.column_stack(parts)
