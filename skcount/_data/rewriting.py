"""Known rows as they would have been under other covariates."""

from typing import Any

import pandas as pd

from .._typing import Covariates
from .counts import label
from .covariates import as_table, encode
from .pairing import is_default, select_rows
from .placing import Record, Rows
from .roles import Block


def _label_at(record: Record, position: int) -> str:
    return label(record.axis.labels(position, 1)[0])


def position_of_start(record: Record, start: Any) -> int:
    """The position of the known row that the user's argument ``start`` names."""
    last = _label_at(record, record.size - 1)
    try:
        time = record.axis.read_time(start, "start")
    except ValueError as error:
        raise ValueError(
            f"start is {start!r}. Give the label of a known row, such as {last}. A panel takes one "
            "start for all its series: the earliest at which a covariate changes."
        ) from error
    position = record.axis.floor(time)
    if not 0 <= position < record.size:
        raise ValueError(
            f"start is {label(time)}, outside the known rows, which run from "
            f"{_label_at(record, 0)} to {last}. Give the label of one of those."
        )
    if record.axis.labels(position, 1)[0] != time:
        raise ValueError(
            f"start is {label(time)}, which lies between the rows {_label_at(record, position)} "
            f"and {_label_at(record, position + 1)}. Give the label of a row."
        )
    return position


def with_labels(record: Record, X: Covariates | None, first: int) -> pd.DataFrame | None:
    """X as a frame by time. A bare X must have all known rows, or those from ``first`` on."""
    if X is None:
        return None
    table, index = as_table(X)
    if index is not None and not (record.axis.dated and is_default(index)):
        return pd.DataFrame(table)
    n_given, n_needed = len(table), record.size - first
    if n_given not in (record.size, n_needed):
        raise ValueError(
            f"X has {n_given} row(s) and no labels, so it does not cover the rows from "
            f"{_label_at(record, first)} on. Give those {n_needed}, or all {record.size} known "
            "rows, or index X by time."
        )
    return pd.DataFrame(table).set_axis(record.axis.labels(record.size - n_given, n_given))


def rewritten_rows(record: Record, first: int, X: pd.DataFrame | None, owner: str) -> Rows:
    """The known rows from a position on, as if they were to come, with X's covariates."""
    n, table = record.size - first, None
    replay = record.replayed(first, n)
    if X is not None and X.shape[1] and record.roles.needs_covariates:
        table = select_rows(X, X.index, record.axis.labels(first, n), "the counterfactual")
    table = record.roles.columns.with_flags(table, n, record.schema)
    x = encode(table, record.schema, n, owner, replay.new.y, record.means)
    future = Block.unobserved(first, x)
    record.roles.check(future, record.axis)
    return Rows.ahead(replay.record, future)
