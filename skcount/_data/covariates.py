"""Reading covariates into one matrix of floats, with a column for each dummy of a category."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from .. import _limits as limits
from ..exceptions import DataWarning, warn
from ..kernels.records import Floats
from .counts import are_times, as_numbers, first_rows, from_polars

#: A message lists no more categories than this, to stay readable.
_SHOWN_LEVELS = 20
#: Cells such as '2.17 kg', '$3' or '1,5' are faulty numbers, not categories.
AMOUNT = r"\s*[$€£]?\s*-?\d[\d.,\s]*\D{0,6}"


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
    has_index = isinstance(X, pd.Series | pd.DataFrame)
    X = from_polars(X)
    if isinstance(X, pd.Series):
        X = X.to_frame()
    if isinstance(X, pd.DataFrame):
        if not X.columns.is_unique:
            repeated = X.columns[X.columns.duplicated()][0]
            raise ValueError(f"X has two columns named {repeated!r}. Rename or drop one.")
        return X, X.index if has_index else None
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
    """The categories of a column; None if it holds numbers or dates, even faulty ones."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        present = column.cat.remove_unused_categories().cat.categories
        return tuple(dict.fromkeys(map(level_of, present)))
    values, unreadable = as_numbers(column)
    amounts = column.dropna().astype(str).str.fullmatch(AMOUNT).all()
    only_text = unreadable.any() and np.isnan(values[~unreadable]).all()
    if amounts or are_times(column) or not only_text:
        return None
    return tuple(sorted(set(map(level_of, column.dropna()))))


def level_of(value: Any) -> str:
    """A category as text, the same for 1 and 1.0."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value).strip()


def encode(
    table: Table | None,
    schema: Schema,
    n: int,
    owner: str,
    counts: Floats | None = None,
    means: Floats | None = None,
) -> Floats:
    """The matrix of covariates, with dummies in the place of categories.

    Parameters
    ----------
    table : DataFrame, 2-d array or None
        The user's X, with n rows.
    schema : Schema
        The columns at fit. A frame is matched with them by name, and an array by position.
    n : int
        The number of rows.
    owner : str
        The estimator's name, for messages.
    counts : ndarray of shape (n,), optional
        X may be blank only where these are NaN. Without them, it may have no blanks.
    means : ndarray of shape (terms,), optional
        The training means, which replace blanks and unseen categories. Without them, as at fit,
        blanks take the means of these rows, and an unseen category is an error.

    Returns
    -------
    ndarray of shape (n, terms)
        Its columns are those of ``schema.terms()``.
    """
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
        matrix = _encode_frame(table, positions, schema, means)
        index = table.index
    elif any(schema.levels):
        return encode(
            pd.DataFrame(table, columns=list(schema.columns)), schema, n, owner, counts, means
        )
    else:
        matrix = np.array(table[:, list(schema.used)], dtype=float)
        index = None
    if np.isfinite(matrix.sum()):
        return matrix
    matrix = matrix.copy()
    for j, (source, _) in enumerate(schema.terms()):
        column = matrix[:, j]
        bad, is_blank = ~np.isfinite(column), np.isnan(column)
        if counts is not None and not (means is None and bad.all()):
            bad &= ~(is_blank & np.isnan(counts))
        if bad.any():
            raise ValueError(
                f"Column {schema.columns[source]!r} of X has missing or infinite values (NaN "
                f"or inf): {first_rows(bad, column, index)}. Fill them in, as with ffill() or "
                "fillna(0), or drop the column."
            )
        if means is not None:
            column[is_blank] = means[j]
        elif is_blank.any():
            given = column[~is_blank]  # Rounding must not make a constant vary.
            column[is_blank] = np.clip(given.mean(), given.min(), given.max())
    return matrix


def _goes_by_name(columns: pd.Index, schema: Schema) -> bool:
    """Whether to match columns by name. Those that are only numbered go by position."""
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
    limits.within_cells("Rows times covariates", n * width, "Use fewer rows or categories.")


def _encode_frame(
    frame: pd.DataFrame, positions: Sequence[Any], schema: Schema, means: Floats | None
) -> Floats:
    """As ``encode``, with blanks left as NaN. ``positions`` locate the used columns."""
    numeric = all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in frame.dtypes)
    if numeric and not any(schema.levels):
        return frame.to_numpy(dtype=float)[:, positions]
    parts, sources = [], np.array([source for source, _ in schema.terms()])
    for position, source in zip(positions, schema.used, strict=True):
        column = frame.iloc[:, position]
        name = schema.columns[source]
        levels = schema.levels[source]
        if levels is not None:
            parts.append(
                _dummies(column, name, levels, None if means is None else means[sources == source])
            )
            continue
        values, bad = as_numbers(column)
        if bad.any():
            raise ValueError(
                f"Column {name!r} of X has cells that are not numbers: "
                f"{first_rows(bad, column.to_numpy(object), frame.index)}. Correct them, mark "
                "categories with astype('category'), and put dates in the index."
            )
        parts.append(values)
    return np.column_stack(parts)


def _dummies(column: pd.Series, name: Any, levels: tuple[str, ...], means: Floats | None) -> Floats:
    """A dummy for each category but the first, as (rows, levels - 1), with NaN for a blank.

    An unseen category gets the dummies' training ``means``, and so the mean effect of the others.
    """
    cells, is_blank = column.to_numpy(object), column.isna().to_numpy()
    codes = pd.Index(levels).get_indexer(pd.Index([level_of(cell) for cell in cells]))
    values = (codes[:, None] == np.arange(1, len(levels))).astype(float)
    values[is_blank] = np.nan
    if (is_new := (codes < 0) & ~is_blank).any():
        found = (
            f"Column {name!r} of X has categories that the model has not seen: "
            f"{first_rows(is_new, cells, column.index)}. It knows {list(levels[:_SHOWN_LEVELS])}."
        )
        if means is None:
            raise ValueError(f"{found} Use those.")
        warn(f"{found} The new ones get the mean effect of those.", DataWarning)
        values[is_new] = means
    return values
