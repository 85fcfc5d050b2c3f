"""Within a search, training rows are read once, however many candidates are fitted to them."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd

from .axis import KeyedDates
from .frequency import is_in_panel
from .inputs import read_once
from .placing import Record, read_training
from .roles import Columns

#: Larger tables are not cached, since a fit to them takes far longer than reading them.
_MOST_CELLS = 50_000
#: About this many records are cached, enough for the folds of a search. With ``_MOST_CELLS``, it
#: bounds the memory that the cache takes.
_MOST_RECORDS = 64

_RECORDS: ContextVar[dict[Any, Record] | None] = ContextVar("records", default=None)


@contextmanager
def reading_once() -> Iterator[None]:
    """Within it, ``training_record`` keeps what it has read."""
    token = _RECORDS.set({})
    try:
        yield
    finally:
        _RECORDS.reset(token)


def _content(table: Any) -> Hashable | None:
    """A key to a small array, Series or frame of plain numbers; None for anything else."""
    if type(table) not in (np.ndarray, pd.Series, pd.DataFrame) or table.size > _MOST_CELLS:
        return None
    values = table if isinstance(table, np.ndarray) else table.to_numpy()
    if values.dtype.kind not in "biuf":
        return None
    numbers = values.dtype, values.shape, values.tobytes()
    if isinstance(table, np.ndarray):
        return numbers
    if table.attrs or not isinstance(table.index, pd.DatetimeIndex):
        return None  # Other labels are quick to read.
    names = [table.name, table.dtype] if table.ndim == 1 else [*table.columns, *table.dtypes]
    names.append(table.index.name)
    return numbers, KeyedDates(table.index), tuple(names), tuple(map(type, names))


def training_record(X: Any, y: Any, owner: str, columns: Columns) -> Record:
    """As ``read_training``, but within ``reading_once`` equal data give the same record."""
    records = _RECORDS.get()
    if records is None or is_in_panel():
        return read_training(X, y, owner, columns)
    x_content = () if X is None else _content(X)
    key = x_content, _content(y), repr(columns)
    if None in key[:2]:
        return read_training(X, y, owner, columns)
    if len(records) > _MOST_RECORDS:
        del records[next(iter(records))]
    return read_once(records, key, None, lambda: read_training(X, y, owner, columns))
