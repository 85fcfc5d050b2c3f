"""Attributes: what stays the same in a series, such as its store, its brand or its size."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import DataWarning, warn
from .counts import as_numbers, first_labels, first_rows, from_polars, label
from .covariates import AMOUNT, level_of
from .pairing import is_default
from .placing import Record
from .strays import FEWEST_OTHERS, are_few, describe_stray_cells, stray_numbers
from .tables import SERIES

#: One series' attributes by name: text for a category, and a float for a number. Blanks are absent.
Attributes = dict[str, str | float]


def read_attributes(
    table: Any, series_levels: Collection[Any], known: Mapping[Any, Attributes] | None = None
) -> dict[Any, Attributes]:
    """Read the user's table of attributes into a dict of ``Attributes`` by series.

    The series are named by the column ``unique_id``, by the columns ``series_levels``, or else by
    the index. ``known`` holds the attributes from fit: a column that held numbers there, or text,
    is read in the same way again.
    """
    if table is None:
        return {}
    table = from_polars(table)
    if isinstance(table, pd.Series):
        table = table.to_frame()
    if not isinstance(table, pd.DataFrame):
        raise ValueError(
            f"attributes is a {type(table).__name__}. Give a DataFrame with a row for each series."
        )
    if not table.columns.is_unique:
        raise ValueError("attributes has two columns of the same name. Rename or drop one.")
    if SERIES in table.columns:
        table = table[table.notna().any(axis=1)]  # A spreadsheet may end in blank lines.
        table = table.set_index(SERIES)
    elif is_default(table.index) and all(name in table.columns for name in series_levels):
        table = table.set_index(list(series_levels), drop=len(series_levels) == 1)
    if not table.index.is_unique:
        raise ValueError(
            f"attributes has two rows for {label(table.index[table.index.duplicated()][0])}. Keep "
            "one for each series, as with drop_duplicates()."
        )
    rows: dict[Any, Attributes] = {key: {} for key in table.index.tolist()}
    kinds = _kinds(known or {})
    for name, column in table.items():
        if column.dtype.kind in "mM":
            raise ValueError(
                f"The attribute {name!r} holds times. Give a number, such as the year, or drop it."
            )
        column = column.dropna().infer_objects()
        if column.dtype.kind == "O" and kinds.get(str(name)) is not str:
            column = _numbers_among_text(column, were_numbers=str(name) in kinds)
        is_number = column.dtype.kind in "iuf"
        if is_number and (is_infinite := np.isinf(column.to_numpy(float))).any():
            cells = first_rows(is_infinite, column.to_numpy(float), column.index)
            raise ValueError(
                f"The attribute {name!r} has infinite values: {cells}. Set them to NaN."
            )
        for key, value in column.items():
            rows[key][str(name)] = float(value) if is_number else level_of(value)
    return rows


def _kinds(rows: Mapping[Any, Attributes]) -> dict[str, type]:
    """For each attribute, ``float`` if it holds numbers and ``str`` if it holds categories."""
    return {name: type(value) for row in rows.values() for name, value in row.items()}


def _numbers_among_text(column: pd.Series, were_numbers: bool) -> pd.Series:
    """Convert a column of text to numbers, if only a few faulty cells made it text.

    Those cells are dropped, with a warning. If the column ``were_numbers`` at fit, any number of
    them may be, short of all. Otherwise the column is returned as it is, and holds categories.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    values, is_text = as_numbers(column)
    is_text |= np.isinf(values)
    cells = first_rows(is_text, column.to_numpy(object), column.index)
    if are_few(is_text) or (were_numbers and not is_text.all()):
        if cells:
            warn(
                f"The attribute {column.name!r} holds numbers, but for {cells}. Such cells are "
                "taken as blank. Correct them, or if all are codes, use astype('category').",
                DataWarning,
            )
        return pd.Series(values, column.index)[np.isfinite(values)]
    are_amounts = column.astype(str).str.fullmatch(AMOUNT)
    # Codes that repeat are useful as groups. If most cells look like amounts and most are distinct,
    # they are more likely misread numbers, and groups of one would tell nothing.
    if are_amounts.mean() > 0.5 and column.nunique() > max(len(column) / 2, FEWEST_OTHERS):
        such_as = f", such as {cells}" if cells else ""
        warn(
            f"The attribute {column.name!r} looks like numbers, but is text{such_as}, so each "
            "value is taken for a group of its own. Convert it with pandas.to_numeric, or give "
            "`thousands` or `decimal` to pandas.read_csv. If it holds codes, use "
            "astype('category').",
            DataWarning,
        )
    return column


def warn_of_stray_attributes(listed: Mapping[Any, Attributes], new: Collection[Any]) -> None:
    """Warn if a ``new`` series has a number that is a stray among those of all listed series."""
    keys = pd.Index(list(listed), tupleize_cols=False)
    for name, kind in _kinds(listed).items():
        if kind is float:
            values = np.array([row.get(name, np.nan) for row in listed.values()])
            is_stray = stray_numbers(values)
            if any(key in new for key in keys[is_stray]):
                what = f"The attribute {name!r}"
                warn(describe_stray_cells(what, is_stray, values, keys), DataWarning)


def warn_of_unlisted(listed: Mapping[Any, Attributes], keys: Iterable[Any]) -> None:
    if listed and (lacking := [key for key in keys if key not in listed]):
        warn(
            f"attributes has no row for {len(lacking)} series: {first_labels(lacking)}. They start "
            "from the whole panel. To give them peers, add their rows.",
            DataWarning,
        )


def merged(
    known: Mapping[Any, Attributes], further: Mapping[Any, Attributes], fitted: Collection[Any]
) -> dict[Any, Attributes]:
    """Add further rows to the known ones. Those of the ``fitted`` series may not change."""
    kinds, rows = _kinds(known), dict(known)
    for key, row in further.items():
        if unknown := [name for name in row if name not in kinds]:
            raise ValueError(
                f"The panel was fitted without the attribute {unknown[0]!r}. Drop it, or fit again "
                "with Panel(estimator, attributes=...)."
            )
        if texts := [name for name in row if kinds[name] is float and isinstance(row[name], str)]:
            raise ValueError(f"The attribute {texts[0]!r} held numbers at fit. Give it numbers.")
        rows[key] = {
            name: level_of(value) if kinds[name] is str else value for name, value in row.items()
        }
        if key in fitted and not rows[key].items() <= known.get(key, {}).items():
            raise ValueError(
                f"These attributes of {label(key)} differ from those that it was fitted with. "
                "Leave its row out, or fit again."
            )
        rows[key] = known.get(key, {}) | rows[key]
    return rows


def constant_covariates(record: Record) -> Attributes:
    """The covariates of the mean that never change in a series' training rows, as attributes.

    They are named ``X[column]``. A category is recovered from its dummies.
    """
    schema = record.schema
    constants: Attributes = {}
    if not record.roles.mean and not any(schema.levels):
        return {}
    sources = [source for source, _ in schema.terms()]
    for i in schema.used:
        terms, levels = [j for j, source in enumerate(sources) if source == i], schema.levels[i]
        low, high = record.ranges[:, terms]
        if not (set(terms) <= set(record.roles.mean) and np.array_equal(low, high)):
            continue
        name = f"X[{schema.columns[i]}]"
        if levels is None:
            constants[name] = float(low[0])
        else:
            constants[name] = levels[int(low @ np.arange(1, len(levels)))]
    return constants
