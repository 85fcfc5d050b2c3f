"""One set of categories for the columns of several series, so that their dummies mean the same."""

from collections.abc import Mapping, Sequence

import numpy as np

from .covariates import Schema
from .record import Record, record_of

#: The categories of each column that has them, by the column's name as text.
Categories = Mapping[str, tuple[str, ...]]


def categories_of(schemas: Sequence[Schema]) -> dict[str, tuple[str, ...]]:
    """All that any of the schemas has. The baseline is that of a schema with the most of them."""
    found: dict[str, set[tuple[str, ...]]] = {}
    for schema in dict.fromkeys(schemas):
        for i in schema.used:
            if (levels := schema.levels[i]) is not None:
                found.setdefault(str(schema.columns[i]), set()).add(levels)
    categories = {}
    for name, own in sorted(found.items()):
        ranked = sorted(own, key=lambda levels: (-len(levels), levels))
        categories[name] = tuple(dict.fromkeys(level for levels in ranked for level in levels))
    return categories


def with_categories(record: Record, categories: Categories) -> Record:
    """A record of training rows, with dummies for these categories and then any of its own."""
    schema, x = record.schema, record.training.x
    if not any(schema.levels):
        return record
    sources = np.array([source for source, _ in schema.terms()], dtype=np.int64)
    all_levels, columns = list(schema.levels), [np.empty((len(x), 0))]
    for i in schema.used:
        values, own = x[:, sources == i], schema.levels[i]
        if own is not None:
            levels = tuple(dict.fromkeys([*categories.get(str(schema.columns[i]), ()), *own]))
            codes = (values @ np.arange(1, len(own))).astype(np.int64)
            recoded = np.array([levels.index(level) for level in own])[codes]
            values = (recoded[:, None] == np.arange(1, len(levels))).astype(float)
            all_levels[i] = levels
        columns.append(values)
    training = record.training._replace(x=np.column_stack(columns))
    schema = schema._replace(levels=tuple(all_levels))
    return record_of(record.axis, schema, record.roles.columns, record.name, training)
