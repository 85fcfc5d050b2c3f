"""Displays of where cases come from, and of alarms."""

from typing import Any, Self

import pandas as pd

from .._estimator import CountModel
from .._pipelines import unwrap
from .._typing import Counts, Covariates, Estimator
from ..coupled import CoupledINGARCH
from . import display
from .display import Display

_ALARM = "C3"


class DecompositionDisplay(Display):
    """A coupled model's one-step means, stacked by part, under the counts."""

    _size = (9.0, 3.8)

    def __init__(self, table: pd.DataFrame, name: Any = "count") -> None:
        self.table, self.name = table, name

    @classmethod
    def from_estimator(
        cls,
        estimator: Estimator,
        X: Covariates | None = None,
        y: Counts | None = None,
        *,
        series: Any = None,
        ax: Any = None,
    ) -> Self:
        """Plot the given rows, or else the training rows, of one ``series`` or of all together."""
        model, X = unwrap(estimator, X, CountModel)
        if not isinstance(model, CoupledINGARCH):
            raise ValueError(f"{type(model).__name__} has no parts. Pass a CoupledINGARCH.")
        table = model.decompose(X, y)
        if series is not None:
            return cls(display.table_of_series(table, series), series).plot(ax)
        return cls(display.summed(table), "all observed series").plot(ax)

    def _draw(self, ax: Any) -> None:
        times, parts = display.plain_times(self.table.index), self.table.drop(columns="count")
        colours = "0.75", display.MODEL, display.FORECAST
        ax.stackplot(times, parts.T, labels=parts.columns, colors=colours, linewidth=0)
        ax.plot(times, self.table["count"], ".", color=display.DATA, markersize=3, label="observed")
        ax.set_ylabel(str(self.name), parse_math=False)
        display.label_time(ax, self.table.index)
        display.legend_above(ax)


class AlarmDisplay(Display):
    """Counts under their thresholds, or a CUSUM under its limit, with the alarms."""

    _size = (9.0, 3.8)

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table

    @classmethod
    def from_table(cls, table: pd.DataFrame, *, series: Any = None, ax: Any = None) -> Self:
        """Plot what ``monitor`` or ``cusum`` returned; for a panel, one ``series``."""
        if "alarm" not in getattr(table, "columns", ()):
            raise ValueError("table has no alarms. Pass what monitor or cusum returned.")
        return cls(
            table if table.index.nlevels == 1 else display.table_of_series(table, series)
        ).plot(ax)

    def _draw(self, ax: Any) -> None:
        table, times = self.table, display.plain_times(self.table.index)
        value, bound = ("statistic", "limit") if "limit" in table else ("count", "threshold")
        if value == "count":
            ax.plot(times, table[value], ".", color=display.DATA, label="observed")
            ax.plot(times, table["expected"], color=display.MODEL, linewidth=1.2, label="expected")
        else:
            ax.plot(times, table[value], color=display.MODEL, linewidth=1.2, label="CUSUM")
        ax.step(
            times, table[bound], where="mid", color=display.FORECAST, linewidth=1.2, label=bound
        )
        raised = table["alarm"].to_numpy()
        ax.plot(times[raised], table[value][raised], "^", color=_ALARM, label="alarm")
        ax.set_ylabel(value)
        display.label_time(ax, table.index)
        display.legend_above(ax)
