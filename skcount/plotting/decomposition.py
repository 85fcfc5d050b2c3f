"""The display of why a mean is what it is."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from .. import _limits as limits
from .._core.decomposition import COUNT, LEVEL
from .._typing import Counts, Covariates, Estimator
from ..inspection import decompose
from . import display
from .display import Display, StackedDisplay

#: In inches, of the Axes with the counts, and of that of each factor.
_COUNTS_HEIGHT, _FACTOR_HEIGHT = 3.0, 1.1
#: The factors' axis reaches at least this far from 1, so that a factor that differs from 1 only by
#: rounding looks flat. Any small share would do.
_LEAST_REACH = 0.05


def _of_sum(table: pd.DataFrame) -> pd.DataFrame:
    """The decomposition of the sum of the series, from that of each.

    The factors are applied one after another in each series. A factor of the sum is the ratio of
    the summed means after and before it.
    """
    means = table.drop(columns=COUNT).cumprod(axis=1)
    sums = display.summed(means.assign(**{COUNT: table[COUNT]}))
    means = sums.drop(columns=COUNT)
    factors = (means / means.shift(axis=1, fill_value=1.0)).fillna(1.0)  # 0/0 if all are closed
    return factors.assign(**{COUNT: sums[COUNT]})[table.columns]


class DecompositionDisplay(StackedDisplay, Display):
    """The counts, their mean and its level, above each factor that turns the level into the mean.

    A coupled model's mean is a sum, whose parts are stacked under the counts instead. Make it with
    ``from_estimator``.

    Parameters
    ----------
    table : DataFrame
        The table of :func:`~skcount.inspection.decompose` for one series, labelled by time.
    name : label, default "count"
        The label of the counts' axis.

    Attributes
    ----------
    axes_ : list of matplotlib Axes
        The Axes that it was drawn on, from the top down.
    ax_ : matplotlib Axes
        The first of them.
    figure_ : matplotlib Figure
        Their figure.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import numpy as np
    >>> import pandas as pd
    >>> from skcount import INGARCH
    >>> from skcount.plotting import DecompositionDisplay
    >>> X = pd.DataFrame({"sale": [0, 0, 0, 1] * 25})
    >>> y = np.random.default_rng(0).poisson(5 + 10 * X["sale"])
    >>> display = DecompositionDisplay.from_estimator(INGARCH(0, 0).fit(X, y), last=20)
    >>> display.table.tail(2).round(1)
        count  level  sale
    98    5.0    5.6   1.0
    99   20.0    5.6   2.9
    >>> plt.close(display.figure_)
    """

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
        h: int | None = None,
        last: int | None = None,
        series: Any = None,
        ax: Any = None,
    ) -> Self:
        """Plot the decomposition of a model's one-step means, or of its forecast.

        Parameters
        ----------
        estimator : fitted estimator
            A count model or panel, or a pipeline or search that ends in one.
        X, y, h : optional
            As for :func:`~skcount.inspection.decompose`. By default, the training rows.
        last : int, optional
            Show only so many of the last rows. With ``h``, show so many training rows before the
            forecast.
        series : label, optional
            The series of a panel to show. By default, the sum of all.
        ax : matplotlib Axes or sequence of Axes, optional
            Where to draw, as for ``plot``. By default, on a new figure.

        Returns
        -------
        DecompositionDisplay
            The display, already drawn.
        """
        table = decompose(estimator, X, y, h=h)
        if last is not None:
            known = table if h is None else decompose(estimator)
            times = known.index.get_level_values(-1)
            shown_times = times.unique().sort_values()[-limits.whole("last", last, 1) :]
            known = known[times.isin(shown_times)]
            table = known if h is None else pd.concat([known, table])
        if table.index.nlevels == 1:
            return cls(table).plot(ax)
        if series is not None:
            return cls(display.table_of_series(table, series), series).plot(ax)
        summed = _of_sum(table) if LEVEL in table else display.summed(table)
        return cls(summed, "all observed series").plot(ax)

    def _factors(self) -> pd.DataFrame:
        """The columns that multiply the level. There are none if the mean is a sum of parts."""
        return self.table.drop(columns=[COUNT, LEVEL]) if LEVEL in self.table else pd.DataFrame()

    def _heights(self) -> list[float]:
        n_factors = self._factors().shape[1]
        return [_COUNTS_HEIGHT, *[_FACTOR_HEIGHT] * n_factors] if n_factors else [self._size[1]]

    def _draw(self, ax: Any) -> None:
        times, parts = display.plain_times(self.table.index), self.table.drop(columns=COUNT)
        if LEVEL in parts:
            ax.plot(times, parts.prod(axis=1), color=display.MODEL, linewidth=1.0, label="mean")
            ax.plot(times, parts[LEVEL], color=display.FORECAST, linewidth=1.8, label="level")
        else:
            colours = "0.75", display.MODEL, display.FORECAST
            ax.stackplot(times, parts.T, labels=parts.columns, colors=colours, linewidth=0)
        if (counts := self.table[COUNT]).notna().any():
            ax.plot(times, counts, ".", color=display.DATA, markersize=3, label="observed")
        ax.set_ylabel(str(self.name), parse_math=False)
        display.legend_above(ax)

    def _draw_all(self, axes: Sequence[Any]) -> None:
        self._draw(axes[0])
        times = display.plain_times(self.table.index)
        # On one scale, factors that matter little look small.
        factors = self._factors()
        ends = np.append(factors.to_numpy(float), [1.0 - _LEAST_REACH, 1.0 + _LEAST_REACH])
        for ax, (name, factor) in zip(axes[1:], factors.items(), strict=True):
            ax.axhline(1.0, color=display.GUIDE, linewidth=0.6)
            ax.fill_between(times, 1.0, factor, step="mid", color=display.MODEL, alpha=0.3)
            ax.step(times, factor, where="mid", color=display.MODEL, linewidth=1.0)
            ax.update_datalim([(0.0, ends.min()), (0.0, ends.max())], updatex=False)
            ax.autoscale_view()
            title = f"\N{MULTIPLICATION SIGN} {name}"
            ax.set_title(title, loc="left", pad=2, fontsize="medium", parse_math=False)
        display.label_shared_time(axes, self.table.index)
