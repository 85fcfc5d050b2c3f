"""Sorting a panel's series into the groups that are summed."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..exceptions import DataWarning, warn
from ..kernels.records import Ints
from .counts import first_labels, label


class Groups(NamedTuple):
    codes: Ints  # each series' group
    labels: pd.Index | None  # None if all series are summed


def groups_by(series: pd.Index, by: Any) -> Groups:
    """``by`` is None, one or more levels of the series' labels, or a group for each series."""
    if by is None:
        return Groups(np.zeros(len(series), dtype=np.int64), None)
    members = _mapped(series, by) if isinstance(by, Mapping | pd.Series) else _levels(series, by)
    codes, labels = members.factorize()
    return Groups(codes.astype(np.int64), labels.set_names(members.names))


def _levels(series: pd.Index, by: Any) -> pd.Index:
    names = by if isinstance(by, list | tuple) else [by]
    known = [name for name in series.names if name is not None]
    if not names or any(name not in known for name in names):
        raise ValueError(
            f"by is {by!r}, and the levels that name the series are {known}. Give one of those, "
            "a dict of each series' group, or None for all series."
        )
    levels = [series.get_level_values(name) for name in names]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def _mapped(series: pd.Index, by: Mapping[Any, Any] | pd.Series) -> pd.Index:
    groups: dict[Any, Any] = {}
    for key, group in by.items():
        if pd.isna(group) is not True and groups.setdefault(key, group) != group:
            raise ValueError(f"by gives {label(key)} two groups. Give each series one.")
    if lacking := [key for key in series if key not in groups]:
        raise ValueError(
            f"by has no group for {len(lacking)} series: {first_labels(lacking)}. Give each "
            "series a group, under the name that it has in y."
        )
    present = set(series)
    if absent := [key for key in groups if key not in present]:
        warn(
            f"by names {len(absent)} series that the forecast lacks, so the sums leave them out: "
            f"{first_labels(absent)}.",
            DataWarning,
        )
    name = getattr(by, "name", None)
    name = "group" if name is None else name
    return pd.Index([groups[key] for key in series], name=name, tupleize_cols=False)


def series_index(keys: Iterable[Any], names: Sequence[Any]) -> pd.Index:
    """The labels of some series. ``names`` are those of the series' levels, and then of time."""
    if len(names) > 2:
        return pd.MultiIndex.from_tuples(keys, names=names[:-1])
    return pd.Index(list(keys), name=names[0], tupleize_cols=False)


def with_times(series: pd.Index, times: pd.Index) -> pd.MultiIndex:
    """The (series, time) labels of rows, from each row's series and time."""
    levels = [series.get_level_values(i) for i in range(series.nlevels)]
    return pd.MultiIndex.from_arrays([*levels, times])


def times_of(groups: Groups, series: pd.Index, times: pd.Index) -> pd.Index:
    """The groups' times, from those of the series. The series of a group must have the same."""
    codes = times.factorize()[0].reshape(len(series), -1)
    firsts = np.unique(groups.codes, return_index=True)[1]
    differs = (codes != codes[firsts[groups.codes]]).any(axis=1)
    h = codes.shape[1]
    if differs.any():
        pair = int(np.argmax(differs)), firsts[groups.codes[np.argmax(differs)]]
        one, other = (f"{label(series[i])} from {label(times[i * h])}" for i in pair)
        raise ValueError(
            f"A sum needs series that are forecast for the same times, and these have {one} and "
            f"{other}. Bring all series up to the same row, with NaN for unobserved counts, as a "
            "wide table does."
        )
    return times[(h * firsts[:, None] + np.arange(h)).ravel()]
