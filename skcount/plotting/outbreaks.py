"""The display of alarms."""

from typing import Any, Self

import pandas as pd

from . import display
from .decomposition import DecompositionDisplay as DecompositionDisplay  # Old pickles name it here.
from .display import Display

_ALARM = "C3"


class AlarmDisplay(Display):
    """Counts under their thresholds, or a CUSUM under its limit, with the alarms.

    Make it with ``from_table``.

    Parameters
    ----------
    table : DataFrame
        The table of :func:`~skcount.monitoring.monitor` or :func:`~skcount.monitoring.cusum` for
        one series, labelled by time.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The Axes that it was drawn on.
    figure_ : matplotlib Figure
        Their figure.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> from skcount import INGARCH
    >>> from skcount.monitoring import monitor
    >>> from skcount.plotting import AlarmDisplay
    >>> model = INGARCH(0, 0).fit(y=[1, 3, 2, 2])
    >>> display = AlarmDisplay.from_table(monitor(model, [4, 9, 1]))
    >>> display.table["alarm"].tolist()
    [False, True, False]
    >>> plt.close(display.figure_)
    """

    _size = (9.0, 3.8)

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table

    @classmethod
    def from_table(cls, table: pd.DataFrame, *, series: Any = None, ax: Any = None) -> Self:
        """Plot the alarms of one series.

        Parameters
        ----------
        table : DataFrame
            What :func:`~skcount.monitoring.monitor` or :func:`~skcount.monitoring.cusum` returned.
        series : label, optional
            The series to show, which a panel needs.
        ax : matplotlib Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        AlarmDisplay
            The display, already drawn.
        """
        if "alarm" not in getattr(table, "columns", ()):
            raise ValueError("table has no alarms. Pass what monitor or cusum returned.")
        shown = table if table.index.nlevels == 1 else display.table_of_series(table, series)
        return cls(shown).plot(ax)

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
