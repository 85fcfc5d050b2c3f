"""Displays of what an intervention or a covariate did."""

from collections.abc import Sequence
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from .. import _limits as limits
from .._core.effects import ADDED_COUNT
from .._data.tables import stacked
from .._estimator import CountModel, fitted_model
from .._pipelines import counterfactual_of, transformers_of, unwrap
from .._typing import Covariates, Estimator, Seed
from ..counterfactuals import Counterfactual
from ..preprocessing import TOTAL, DistributedLags
from . import display
from .display import StackedDisplay

#: By default the rows before the start are shown for this many times the rows after it, which is
#: enough to judge the fit.
_CONTEXT = 3


def _band(ax: Any, x: Any, table: pd.DataFrame, colour: str, level: float, **style: Any) -> None:
    label = f"{100 * level:g}% interval"
    lower, upper = table["lower"], table["upper"]
    ax.fill_between(x, lower, upper, color=colour, alpha=0.25, linewidth=0, label=label, **style)


class ImpactDisplay(StackedDisplay):
    """The counts against what they would have been, above the running total of the difference."""

    def __init__(
        self, counts: pd.Series, expected: pd.DataFrame, running: pd.DataFrame, level: float = 0.95
    ) -> None:
        self.counts, self.expected, self.running, self.level = counts, expected, running, level

    @classmethod
    def from_estimator(
        cls,
        estimator: Estimator,
        X: Covariates | None,
        start: Any,
        *,
        level: float = 0.95,
        last: int | None = None,
        series: Any = None,
        n_paths: int | None = None,
        random_state: Seed = None,
        kind: str | None = None,
        ax: Any = None,
    ) -> Self:
        """Plot ``counterfactual(X, start)``, after the ``last`` rows before its start.

        Of a panel it shows the one ``series``, or else the sum of all.
        """
        what_if = counterfactual_of(estimator, X, start, n_paths, random_state, kind)
        h = what_if.index.get_level_values(-1).nunique()
        n_rows = h + (_CONTEXT * h if last is None else limits.whole("last", last, 0))
        rows = fitted_model(unwrap(estimator, ends=CountModel)[0]).latest(n_rows)
        counts = pd.Series(rows.counts, rows.labels)
        return cls.from_counterfactual(what_if, counts, level=level, series=series, ax=ax)

    @classmethod
    def from_counterfactual(
        cls,
        what_if: Counterfactual,
        y: pd.Series | None = None,
        *,
        level: float = 0.95,
        series: Any = None,
        ax: Any = None,
    ) -> Self:
        """Plot what ``counterfactual`` returned. ``y`` may add the counts before its start."""
        if not isinstance(what_if, Counterfactual):
            raise ValueError("what_if has no observed counts. Pass what counterfactual returned.")
        y = stacked(y) if isinstance(y, pd.DataFrame) else y
        if what_if.index.nlevels > 1 and series is None:
            keys = what_if.index.droplevel(-1).unique()
            if y is not None:  # A sum that lacks a series is unknown.
                y = y[y.index.droplevel(-1).isin(keys)].groupby(level=-1).sum(min_count=len(keys))
            what_if = cast(Counterfactual, what_if.aggregate())
        counts, running = what_if.observed.to_frame(), what_if.running_difference(level)
        expected = what_if.interval(level).assign(estimate=what_if.mean())
        if what_if.index.nlevels > 1:
            counts, expected, running = (
                display.table_of_series(table, series) for table in (counts, expected, running)
            )
            y = None if y is None else display.table_of_series(y.to_frame(), series).iloc[:, 0]
        shown = counts.iloc[:, 0]
        if y is not None:
            shown = pd.concat([y[y.index < shown.index[0]], shown])
        name = what_if.name if series is None else series
        return cls(shown.rename(name), expected, running, level).plot(ax)

    def _heights(self) -> list[float]:
        return [3.4, 2.2]

    def _draw_all(self, axes: Sequence[Any]) -> None:
        top, bottom = axes
        times, after = (display.plain_times(part.index) for part in (self.counts, self.expected))
        observed = {"color": display.DATA, "linewidth": 0.7, "markersize": 3}
        top.plot(times, self.counts, ".-", label="observed", **observed)
        top.plot(after, self.expected["estimate"], color=display.FORECAST, label="would have been")
        _band(top, after, self.expected, display.FORECAST, self.level, step="mid")
        name = self.counts.name
        top.set_ylabel("count" if name is None else str(name), parse_math=False)
        display.legend_above(top)

        bottom.axhline(0.0, color=display.GUIDE, linewidth=0.6)
        bottom.plot(after, self.running["estimate"], color=display.MODEL)
        _band(bottom, after, self.running, display.MODEL, self.level)
        bottom.set_ylabel("running difference")
        estimate, lower, upper = self.running.iloc[-1]
        title = f"Observed less expected, in all: {estimate:,.0f} ({lower:,.0f} to {upper:,.0f})"
        bottom.set_title(title, loc="left", fontsize="medium")
        for ax in axes:
            ax.axvline(after[0], color=display.GUIDE, linewidth=0.8, linestyle=":")
        display.label_shared_time(axes, self.counts.index)


class LagEffectsDisplay(StackedDisplay):
    """The effect of one more unit at each lag, for each column of a ``DistributedLags``."""

    _width = 6.5

    def __init__(self, table: pd.DataFrame, level: float = 0.95) -> None:
        self.table, self.level = table, level

    @classmethod
    def from_estimator(
        cls,
        estimator: Estimator,
        lags: DistributedLags | None = None,
        *,
        level: float = 0.95,
        kind: str | None = None,
        series: Any = None,
        ax: Any = None,
    ) -> Self:
        """Plot ``lags.lag_effects(estimator)``; of a panel, for one ``series``.

        By default ``lags`` are the pipeline's own.
        """
        steps = [lags] if lags is not None else transformers_of(estimator)
        steps = [step for step in steps if isinstance(step, DistributedLags)]
        if not steps:
            raise ValueError("The estimator has no DistributedLags. Pass the transformer as lags.")
        table = pd.concat([step.lag_effects(estimator, level, kind) for step in steps])
        if (n_levels := table.index.nlevels) > 2:
            table = table.iloc[display.rows_of(table.index.droplevel(-1), series)]
            table = table.droplevel(list(range(n_levels - 2)))
        return cls(table, level).plot(ax)

    def _heights(self) -> list[float]:
        return [3.0] * self.table.index.get_level_values(0).nunique()

    def _draw_all(self, axes: Sequence[Any]) -> None:
        by_column = self.table.groupby(level=0, sort=False)
        for ax, (column, rows) in zip(axes, by_column, strict=True):
            rows = rows.droplevel(0)
            by_lag, total = rows.drop(index=TOTAL), rows.loc[TOTAL]
            lags = np.array(by_lag.index, dtype=int)
            no_effect = 0.0 if total["measure"] == ADDED_COUNT else 1.0
            ax.axhline(no_effect, color=display.GUIDE, linewidth=0.6)
            ax.plot(lags, by_lag["effect"], ".-", color=display.MODEL)
            _band(ax, lags, by_lag, display.MODEL, self.level)
            in_all = f"{total['effect']:.4g} ({total['lower']:.4g} to {total['upper']:.4g})"
            title = f"One more unit of {column}. In all: {in_all}"
            ax.set_title(title, loc="left", fontsize="medium", parse_math=False)
            ax.set_ylabel(f"{total['measure']}, with {100 * self.level:g}% interval")
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes[-1].set_xlabel("lag, in rows")
