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
#: The factors' axis reaches at least this far from 1, so that rounding does not fill it.
_LEAST_REACH = 0.05


def _of_sum(table: pd.DataFrame) -> pd.DataFrame:
    """The factors of the sum of the series: what each in turn does to the summed mean."""
    means = table.drop(columns=COUNT).cumprod(axis=1)
    sums = display.summed(means.assign(**{COUNT: table[COUNT]}))
    means = sums.drop(columns=COUNT)
    factors = (means / means.shift(axis=1, fill_value=1.0)).fillna(1.0)  # 0/0 if all are closed
    return factors.assign(**{COUNT: sums[COUNT]})[table.columns]


class DecompositionDisplay(StackedDisplay, Display):
    """The counts, their mean and its level, above each factor that takes the one to the other.

    A coupled model's mean is a sum, whose parts are stacked under the counts.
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
        """Plot what ``decompose`` gives, of one ``series`` or of all together.

        ``last`` shows only so many of the rows; or with ``h``, so many training rows before them.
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
        """There are none if the mean is a sum."""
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
