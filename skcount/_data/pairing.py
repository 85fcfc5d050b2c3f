"""Matching the rows of X with those of y, by label or by position."""

from typing import Any, NamedTuple

import pandas as pd

from .._typing import Covariates
from ..exceptions import DataWarning, warn
from ..kernels.records import Floats
from .axis import same_labels
from .checks import check_step
from .counts import label, read_counts
from .covariates import Table, as_table
from .strays import are_few, describe_stray_times
from .time_labels import read_labels


def is_default(index: pd.Index) -> bool:
    """Whether an index only numbers its rows from 0, as that of a new frame does."""
    return index.dtype.kind == "i" and index.equals(pd.RangeIndex(len(index)))


def select_rows(table: Any, index: Any, wanted: pd.Index, whose: str) -> Table:
    """The rows of a frame that have the wanted labels. ``whose`` names those in a message."""
    labels = read_labels(index)
    if not labels.is_unique:
        raise ValueError(
            f"The index of X repeats {label(labels[labels.duplicated()][0])}. Keep "
            "one row for each time."
        )
    rows = labels.get_indexer(wanted)
    if (rows < 0).any():
        lacking = wanted[rows < 0]
        stray = describe_stray_times(labels.sort_values())
        raise ValueError(
            f"X has no covariates for {len(lacking)} row(s) of {whose}: "
            f"{', '.join(map(label, lacking[:3]))}. "
            "Rows are matched by label, so add those to X. If X has just the rows that are needed, "
            f"in order, X.to_numpy() matches them by position. {stray}".strip()
        )
    return table.iloc[rows]


class Pair(NamedTuple):
    """Counts, covariates in the same order, the index that places them, and the counts' name."""

    counts: Floats | None
    table: Table | None
    labels: pd.Index | None
    name: Any


def read_pair(X: Covariates | None, y: Any) -> Pair:
    """Read X and y, and bring X's rows into the order of y's.

    If both have labels, rows are matched by label, and X may have further rows. If either is bare
    or only numbers its rows, they are matched by position, and the other's labels place them.
    """
    counts, y_index, name = (None, None, None) if y is None else read_counts(y)
    table, x_index = (None, None) if X is None else as_table(X)
    if counts is None or table is None:
        return Pair(counts, table, x_index if counts is None else y_index, name)
    if y_index is not None and x_index is not None and len(table) > counts.size:
        labels = read_labels(y_index)
        check_step(read_labels(x_index), labels)
        is_listed = labels.isin(read_labels(x_index))
        # X also has other rows, such as future ones. If it lacks a few, they are named.
        if is_listed.all() or (are_few(~is_listed) and not is_default(x_index)):
            return Pair(counts, select_rows(table, x_index, labels, "y"), labels, name)
    if len(table) != counts.size:
        raise ValueError(
            f"X has {len(table)} rows and y has {counts.size}: inconsistent numbers of samples. "
            "Give one row of covariates for each count."
        )
    if y_index is None or x_index is None or x_index is y_index or x_index.equals(y_index):
        return Pair(counts, table, x_index if y_index is None else y_index, name)
    if is_default(x_index) and not is_default(y_index.sort_values()):
        if any("sorted" in change for change in y.attrs.get("changes", ())):
            warn(
                "X only numbers its rows, so it is matched with y by position, and as_counts has "
                "changed the order of y. Index X by date too.",
                DataWarning,
            )
        return Pair(counts, table, y_index, name)  # X only numbers its rows.
    if is_default(y_index) and x_index.dtype.kind != "i":
        return Pair(counts, table, x_index, name)  # y does, and X has the dates.
    labels = read_labels(y_index)
    if labels.is_unique and not (x_index.dtype == labels.dtype and same_labels(x_index, labels)):
        table = select_rows(table, x_index, labels, "y")
    return Pair(counts, table, labels, name)
