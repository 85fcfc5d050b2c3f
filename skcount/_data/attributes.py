"""Attributes: what stays the same in a series, such as its store, its brand or its size."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import DataWarning, warn
from .counts import first_labels, from_polars, label
from .covariates import level_of
from .pairing import is_default
from .placing import Record
from .tables import SERIES

#: One series' attributes by name: text for a category, and a float for a number. Blanks are absent.
Attributes = dict[str, str | float]


def read_attributes(table: Any, series_levels: Collection[Any]) -> dict[Any, Attributes]:
    """Each row of a table, by its series. ``series_levels`` are the names of the series' labels."""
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
        table = table.set_index(SERIES)
    elif is_default(table.index) and all(name in table.columns for name in series_levels):
        table = table.set_index(list(series_levels), drop=len(series_levels) == 1)
    if not table.index.is_unique:
        raise ValueError(
            f"attributes has two rows for {label(table.index[table.index.duplicated()][0])}. Keep "
            "one for each series, as with drop_duplicates()."
        )
    rows: dict[Any, Attributes] = {key: {} for key in table.index.tolist()}
    for name, column in table.items():
        if column.dtype.kind in "mM":
            raise ValueError(
                f"The attribute {name!r} holds times. Give a number, such as the year, or drop it."
            )
        column = column.dropna().infer_objects()
        is_number = column.dtype.kind in "iuf"
        if is_number and not np.isfinite(column.to_numpy(float)).all():
            raise ValueError(f"The attribute {name!r} has infinite values. Set them to NaN.")
        for key, value in column.items():
            rows[key][str(name)] = float(value) if is_number else level_of(value)
    return rows


def warn_of_unlisted(listed: Mapping[Any, Attributes], keys: Iterable[Any]) -> None:
    if listed and (lacking := [key for key in keys if key not in listed]):
        warn(
            f"attributes has no row for {len(lacking)} series: {first_labels(lacking)}. They start "
            "from the whole panel. To give them peers, add their rows.",
            DataWarning,
        )


def merged(
    known: Mapping[Any, Attributes], more: Mapping[Any, Attributes], fitted: Collection[Any]
) -> dict[Any, Attributes]:
    """The known rows and further ones, which must leave those of the ``fitted`` series alone."""
    columns = {name: type(value) for row in known.values() for name, value in row.items()}
    rows = dict(known)
    for key, row in more.items():
        if unknown := [name for name in row if name not in columns]:
            raise ValueError(
                f"The panel was fitted without the attribute {unknown[0]!r}. Drop it, or fit again "
                "with Panel(estimator, attributes=...)."
            )
        if texts := [name for name in row if columns[name] is float and isinstance(row[name], str)]:
            raise ValueError(f"The attribute {texts[0]!r} held numbers at fit. Give it numbers.")
        rows[key] = {
            name: level_of(value) if columns[name] is str else value for name, value in row.items()
        }
        if key in fitted and not rows[key].items() <= known.get(key, {}).items():
            raise ValueError(
                f"These attributes of {label(key)} differ from those that it was fitted with. "
                "Leave its row out, or fit again."
            )
        rows[key] = known.get(key, {}) | rows[key]
    return rows


def constant_covariates(record: Record) -> Attributes:
    """The columns of the count part that never change in a series' training rows."""
    schema = record.schema
    found: Attributes = {}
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
            found[name] = float(low[0])
        else:
            found[name] = levels[int(low @ np.arange(1, len(levels)))]
    return found
