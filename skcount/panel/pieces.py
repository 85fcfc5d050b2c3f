"""The laws of some series' rows, and the joining of such pieces under (series, time) labels."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.axis import Axis
from ..data.groups import series_index, with_times
from ..engine.components.stack import ranges
from ..engine.law import Law, stack
from ..kernels.records import Floats, Ints


class Piece(NamedTuple):
    """Rows of several series, one series after another."""

    keys: Sequence[Any]
    axes: Sequence[Axis]
    sizes: Ints
    positions: Ints  # of each row, on its series' axis
    law: Law
    counts: Floats | None = None


def piece_of(key: Any, axis: Axis, positions: Ints, law: Law, counts: Floats | None) -> Piece:
    """The rows of one series."""
    return Piece([key], [axis], np.array([law.size]), positions, law, counts)


class Joined(NamedTuple):
    keys: list[Any]
    law: Law
    index: pd.MultiIndex
    counts: Floats


def ranks(keys: Sequence[Any], order: Iterable[Any]) -> Ints:
    """The positions in ``keys`` of those in ``order`` that it has."""
    position = {key: i for i, key in enumerate(keys)}
    return np.array([position[key] for key in order if key in position], dtype=np.int64)


def row_times(axes: Sequence[Axis], sizes: Ints, positions: Ints) -> pd.Index:
    """Each row's label. Series mostly share their rows, which are then labelled once."""
    firsts = np.cumsum(sizes) - sizes
    lows, highs = np.minimum.reduceat(positions, firsts), np.maximum.reduceat(positions, firsts)
    begins: dict[tuple[Axis, int, int], int] = {}
    runs: list[pd.Index] = []
    shifts, size = [], 0
    for span in zip(axes, lows.tolist(), highs.tolist(), strict=True):
        axis, low, high = span
        begin = begins.setdefault(span, size)
        if begin == size:
            runs.append(axis.labels(low, high + 1 - low))
            size += high + 1 - low
        shifts.append(begin - low)
    return runs[0].append(runs[1:]).take(positions + np.repeat(shifts, sizes))


def joined(pieces: Sequence[Piece], order: Iterable[Any], names: list[Any]) -> Joined:
    """All the pieces' rows, with the series in this order."""
    keys = [key for piece in pieces for key in piece.keys]
    sizes = np.concatenate([piece.sizes for piece in pieces])
    axes = [axis for piece in pieces for axis in piece.axes]
    times = row_times(axes, sizes, np.concatenate([piece.positions for piece in pieces]))
    law = stack([piece.law for piece in pieces])
    counts = np.concatenate([np.empty(0) if own.counts is None else own.counts for own in pieces])
    ranked = ranks(keys, order)
    if (np.diff(ranked) < 0).any():
        ends = np.cumsum(sizes)
        rows = ranges((ends - sizes)[ranked], ends[ranked])
        keys, sizes = [keys[i] for i in ranked], sizes[ranked]
        law, times, counts = (
            law.take(rows),
            times.take(rows),
            counts[rows] if counts.size else counts,
        )
    index = with_times(series_index(keys, names).repeat(sizes), times).set_names(names)
    return Joined(keys, law, index, counts)
