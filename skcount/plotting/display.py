"""What all displays share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from .._data.counts import first_labels
from .._pipelines import diagnosed
from .._typing import Counts, Covariates, Estimator
from ..distribution import CountDistribution, labelled_dist

#: The colours of all displays: the first two of matplotlib's cycle, and two greys.
MODEL, FORECAST, DATA, GUIDE = "C0", "C1", "0.3", "0.5"
#: The room that is added for a one-line legend, as a share of the height of the Axes. Like the
#: sizes and styles of all displays, it only affects their look.
_LEGEND_BAND = 0.14
#: The most entries that a display labels by itself, so that those fit on one line.
_LEGEND_COLUMNS = 7
#: Users' names may be long, and a legend wider than its Axes would squeeze them. This many small
#: characters fit across half a figure, and an entry's sample of its line takes the second number.
_LEGEND_CHARACTERS, _HANDLE_CHARACTERS = 64, 8


class Display(ABC):
    """A plot on one Axes. A subclass implements ``_draw``, and may set a ``_size`` in inches."""

    _size = (5.5, 3.8)

    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        display
            The display itself.
        """
        if ax is None:
            ax = plt.subplots(figsize=self._size, layout="constrained")[1]
        self._draw(ax)
        ax.spines[["top", "right"]].set_visible(False)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    @abstractmethod
    def _draw(self, ax: Any) -> None: ...


class StackedDisplay(ABC):
    """Several Axes above each other. ``ax_`` is the first, and ``axes_`` has them all."""

    _width = 9.0

    @abstractmethod
    def _heights(self) -> list[float]:
        """The height of each Axes in inches, from the top down."""

    @abstractmethod
    def _draw_all(self, axes: Sequence[Any]) -> None: ...

    def plot(self, ax: Any = None) -> Self:
        """Draw the display's panels above each other.

        Parameters
        ----------
        ax : matplotlib Axes or sequence of Axes, optional
            An Axes for each panel, or one Axes of a grid, whose place is then divided among them.
            By default, a new figure.

        Returns
        -------
        display
            The display itself.
        """
        heights = self._heights()
        if ax is None:
            ax = plt.subplots(figsize=(self._width, sum(heights)), layout="constrained")[1]
        axes = list(np.ravel(ax))
        if len(axes) == 1 and len(heights) > 1 and axes[0].get_subplotspec() is not None:
            (top,) = axes
            grid = top.get_subplotspec().subgridspec(len(heights), 1, height_ratios=heights)
            top.set_subplotspec(grid[0])
            axes += [top.figure.add_subplot(grid[i], sharex=top) for i in range(1, len(heights))]
            for upper in axes[:-1]:
                upper.tick_params(labelbottom=False)
        if len(axes) != len(heights):
            raise ValueError(f"ax has {len(axes)} Axes. Give {len(heights)}, or one of a grid.")
        self._draw_all(axes)
        for drawn in axes:
            drawn.spines[["top", "right"]].set_visible(False)
        self.ax_, self.axes_, self.figure_ = axes[0], axes, axes[0].figure
        return self


def diagnostic_arguments(
    estimator: Estimator, X: Covariates | None, y: Counts | None
) -> tuple[Any, CountDistribution | None]:
    """The ``(y, distribution)`` of a diagnostic, for given rows or else for the training rows."""
    if X is None and y is None:
        return estimator, None
    rows = diagnosed(estimator, X, y)
    return rows.counts, rows.distribution


def rows_of(index: pd.Index, series: Any) -> np.ndarray:
    """The positions of one series' rows among labels by (series, time)."""
    keys = index.droplevel(-1)
    rows = np.flatnonzero(keys.isin([series]))
    if not rows.size:
        raise ValueError(
            f"series is {series!r}. Name one of the model's series: {first_labels(keys.unique())} "
            "and so on."
        )
    return rows


def of_series(distribution: CountDistribution, series: Any) -> CountDistribution:
    """One series' part of a panel's distribution, labelled by time."""
    dist, index, name = labelled_dist(distribution.take(rows_of(distribution.index, series)))
    return CountDistribution(dist, index.get_level_values(-1), name)


def table_of_series(table: pd.DataFrame, series: Any) -> pd.DataFrame:
    """One series' rows of a table by (series, time), labelled by time."""
    series_rows = table.iloc[rows_of(table.index, series)]
    return series_rows.set_axis(series_rows.index.get_level_values(-1))


def summed(table: pd.DataFrame) -> pd.DataFrame:
    """Sum a table by (series, time) over the series that have a ``count`` at each time.

    At a time when none has, as in a forecast, the sum is over all series.
    """
    is_seen = table["count"].notna()
    is_blank_time = ~is_seen.groupby(level=-1).transform("any")
    return table[is_seen | is_blank_time].groupby(level=-1).sum(min_count=1)


def legend_above(ax: Any, lines: Sequence[Any] | None = None) -> None:
    """Put a legend in a band at the top of the Axes, where it hides no data.

    It lists the given ``lines``, or else all that is labelled. The labels are set afterwards, as
    plain text. matplotlib would otherwise read text between dollar signs as mathematics, and leave
    out a label that starts with an underscore.
    """
    handles, labels = ax.get_legend_handles_labels()
    n_columns = _LEGEND_COLUMNS
    if lines is not None:
        handles, labels = lines, [line.get_label() for line in lines]
        entry_width = max(map(len, labels)) + _HANDLE_CHARACTERS
        n_columns = max(_LEGEND_CHARACTERS // entry_width, 1)
    band = _LEGEND_BAND * max(math.ceil(len(labels) / n_columns), 1)
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(np.array(ax.get_ylim()))
    ax.set_ylim(scale.inverted().transform(np.array([low, high + band * (high - low)])))
    legend = ax.legend(
        handles,
        [""] * len(labels),
        loc="upper left",
        ncols=n_columns,
        frameon=False,
        fontsize="small",
        columnspacing=1.2,
        borderaxespad=0.1,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)


def plain_times(index: pd.Index) -> np.ndarray:
    """Times as matplotlib plots them: periods by their start, and dates by the local clock."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        index = index.tz_localize(None)
    return index.to_numpy()


def label_time(ax: Any, index: pd.Index, most_ticks: int | None = None) -> None:
    if index.dtype.kind == "i":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set_xlabel("row" if index.name is None else str(index.name), parse_math=False)
    else:
        locator = (
            AutoDateLocator(minticks=2, maxticks=most_ticks) if most_ticks else AutoDateLocator()
        )
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    ax.margins(x=0.01)


def label_shared_time(axes: Sequence[Any], index: pd.Index) -> None:
    """For Axes above each other, of which only the last needs its axis named."""
    for ax in axes:
        label_time(ax, index)
    for ax in axes[:-1]:
        ax.set_xlabel("")
        ax.xaxis.get_offset_text().set_visible(False)
