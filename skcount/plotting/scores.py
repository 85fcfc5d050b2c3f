"""The display of backtests."""

from collections.abc import Mapping
from typing import Any, Self

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from .. import _limits as limits
from .._backtesting import Backtest
from .display import DATA, Display, label_time, legend_above, plain_times

#: More series than this are not named on an axis.
_MOST_NAMES = 30


class BacktestDisplay(Display):
    """A score, and the coverage of intervals, by step, origin or series."""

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
        """Plot one backtest, or several by name; ``ax`` has two Axes."""
        limits.choice("by", by, ("step", "origin", "series"))
        named = results if isinstance(results, Mapping) else {"model": results}
        scores = {
            name: result.scores(by, level=level, log=rule.startswith("log_"))
            for name, result in named.items()
        }
        limits.choice("rule", rule, list(next(iter(scores.values())).columns[:-2]))
        return cls(scores, by, rule, level).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on two Axes, or on a new figure."""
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
