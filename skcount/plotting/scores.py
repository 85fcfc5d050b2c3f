"""The display of backtests."""

from collections.abc import Mapping
from typing import Any, Self

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from .. import _limits as limits
from .._backtesting import Backtest
from .display import DATA, Display, label_time, legend_above, plain_times

#: More series than this are not named on an axis, where their names would overlap.
_MOST_NAMES = 30


class BacktestDisplay(Display):
    """A backtest's mean score, beside the coverage of its intervals, by step, origin or series.

    Make it with ``from_backtest``.

    Parameters
    ----------
    scores : dict of DataFrame
        By each model's name, its table from :meth:`skcount.model_selection.Backtest.scores`.
    by : {"step", "origin", "series"}
        What the rows of those tables stand for.
    rule : str
        The column to plot beside the coverage.
    level : float
        The nominal coverage of the intervals.

    Attributes
    ----------
    ax_ : ndarray of matplotlib Axes
        The Axes that it was drawn on.
    figure_ : matplotlib Figure
        Their figure.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> from skcount import INGARCH
    >>> from skcount.model_selection import backtest
    >>> from skcount.plotting import BacktestDisplay
    >>> truth = INGARCH(1, 0, fixed={"intercept": 2.0, "obs_1": 0.6})
    >>> y = truth.simulate(300, random_state=0)[0]
    >>> models = {"static": INGARCH(0, 0), "one lag": INGARCH(1, 0)}
    >>> results = {name: backtest(models[name], y, horizon=3, windows=10) for name in models}
    >>> display = BacktestDisplay.from_backtest(results)
    >>> display.ax_[0].get_ylabel()
    'ranked probability score'
    >>> plt.close(display.figure_)
    """

    def __init__(
        self, scores: Mapping[str, pd.DataFrame], by: str, rule: str, level: float
    ) -> None:
        self.scores, self.by, self.rule, self.level = scores, by, rule, level

    @classmethod
    def from_backtest(
        cls,
        results: Backtest | Mapping[str, Backtest],
        by: str = "step",
        *,
        rule: str = "ranked_probability",
        level: float = 0.9,
        ax: Any = None,
    ) -> Self:
        """Plot one backtest, or several with a line for each.

        Parameters
        ----------
        results : Backtest or dict of Backtest
            What :func:`~skcount.model_selection.backtest` returned. A dict's keys name the lines.
        by : {"step", "origin", "series"}, default "step"
            What the horizontal axis shows.
        rule : str, default "ranked_probability"
            The scoring rule, named as a column of :meth:`skcount.model_selection.Backtest.scores`.
        level : float, default 0.9
            The nominal coverage of the intervals.
        ax : sequence of two matplotlib Axes, optional
            For the score and for the coverage. By default, a new figure.

        Returns
        -------
        BacktestDisplay
            The display, already drawn.
        """
        limits.choice("by", by, ("step", "origin", "series"))
        named = results if isinstance(results, Mapping) else {"model": results}
        scores = {
            name: result.scores(by, level=level, log=rule.startswith("log_"))
            for name, result in named.items()
        }
        limits.choice("rule", rule, list(next(iter(scores.values())).columns[:-2]))
        return cls(scores, by, rule, level).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the score and the coverage side by side.

        Parameters
        ----------
        ax : sequence of two matplotlib Axes, optional
            For the score and for the coverage. By default, a new figure.

        Returns
        -------
        display
            The display itself.
        """
        if ax is None:
            ax = plt.subplots(1, 2, figsize=(10.0, 3.6), layout="constrained")[1]
        axes = np.ravel(ax)
        if axes.size != 2:
            raise ValueError(f"ax has {axes.size} Axes. Give two: for the score, and the coverage.")
        for column, panel in zip((self.rule, "coverage"), axes, strict=True):
            self._column = column
            super().plot(panel)
        self.ax_ = axes
        return self

    def _draw(self, ax: Any) -> None:
        table = pd.DataFrame({name: score[self._column] for name, score in self.scores.items()})
        by_series = self.by == "series"
        places = np.arange(len(table)) if by_series else plain_times(table.index)
        lines = []
        for name, values in table.items():
            lines += ax.plot(
                places, values, "o" if by_series else "o-", markersize=4, label=str(name)
            )
        if not by_series:
            label_time(ax, table.index)
        elif len(table) <= _MOST_NAMES:
            ax.set_xticks(places, map(str, table.index), rotation=90, parse_math=False)
        ax.set_xlabel(self.by)
        if self._column == "coverage":
            lines.append(
                ax.axhline(self.level, color=DATA, linestyle="--", linewidth=1, label="nominal")
            )
            ax.set_ylabel(f"coverage of {100 * self.level:g}% intervals")
        else:
            ax.set_ylabel(f"{self._column.replace('_', ' ')} score")
        legend_above(ax, lines)
