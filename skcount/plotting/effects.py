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

#: By default, this many times as many rows are shown before the start as after it. Set by hand: it
#: is enough to show the usual level, and leaves the counterfactual a quarter of the width.
_CONTEXT = 3


def _band(ax: Any, x: Any, table: pd.DataFrame, colour: str, level: float, **style: Any) -> None:
    label = f"{100 * level:g}% interval"
    lower, upper = table["lower"], table["upper"]
    ax.fill_between(x, lower, upper, color=colour, alpha=0.25, linewidth=0, label=label, **style)


class ImpactDisplay(StackedDisplay):
    """The counts against what they would have been, above the running total of the difference.

    Make it with ``from_estimator`` or ``from_counterfactual``.

    Parameters
    ----------
    counts : Series
        The observed counts, labelled by time. They may begin before the counterfactual does.
    expected : DataFrame
        The counterfactual's mean and interval at each time, as ``estimate``, ``lower`` and
        ``upper``.
    running : DataFrame
        The table of :meth:`skcount.Counterfactual.running_difference`.
    level : float, default 0.95
        The coverage of those intervals, for the legend.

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
    >>> from skcount.plotting import ImpactDisplay
    >>> X = pd.DataFrame({"campaign": [0] * 80 + [1] * 20})
    >>> y = np.random.default_rng(0).poisson(10 + 5 * X["campaign"])
    >>> model = INGARCH(0, 0).fit(X, y)
    >>> display = ImpactDisplay.from_estimator(model, X.assign(campaign=0), 80, random_state=0)
    >>> round(display.running["estimate"].iloc[-1])
    90
    >>> plt.close(display.figure_)
    """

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
        """Work out a model's counterfactual, and plot it after the counts that came before.

        Parameters
        ----------
        estimator : fitted estimator
            A count model or panel, or a pipeline or search that ends in one.
        X, start
            The covariates as they would have been, and the first row to forecast, as for
            :func:`~skcount.inspection.counterfactual`.
        level : float, default 0.95
            The coverage of the intervals.
        last : int, optional
            The number of rows to show before ``start``. By default, three times as many as from
            there on.
        series : label, optional
            The series of a panel to show. By default, the sum of all.
        n_paths, random_state, kind : optional
            As for :meth:`skcount.INGARCH.counterfactual`.
        ax : matplotlib Axes or sequence of Axes, optional
            Where to draw, as for ``plot``. By default, on a new figure.

        Returns
        -------
        ImpactDisplay
            The display, already drawn.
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
        """Plot a counterfactual that you have already.

        Parameters
        ----------
        what_if : Counterfactual
            What a model's ``counterfactual`` returned.
        y : Series or DataFrame, optional
            Labelled counts, of which those before the counterfactual's start are shown too.
        level : float, default 0.95
            The coverage of the intervals.
        series : label, optional
            The series of a panel to show. By default, the sum of all.
        ax : matplotlib Axes or sequence of Axes, optional
            Where to draw, as for ``plot``. By default, on a new figure.

        Returns
        -------
        ImpactDisplay
            The display, already drawn.
        """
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
    """The effect of one more unit at each lag, for each column of a ``DistributedLags``.

    Make it with ``from_estimator``.

    Parameters
    ----------
    table : DataFrame
        The table of :meth:`skcount.preprocessing.DistributedLags.lag_effects` for one series,
        labelled by (column, lag).
    level : float, default 0.95
        The coverage of its intervals, for the label of the axis.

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
    >>> from sklearn.pipeline import make_pipeline
    >>> from skcount import INGARCH
    >>> from skcount.plotting import LagEffectsDisplay
    >>> from skcount.preprocessing import DistributedLags
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame({"heat": rng.binomial(1, 0.2, 500)})
    >>> y = rng.poisson(20 * 1.5 ** X["heat"] * 1.2 ** X["heat"].shift(fill_value=0))
    >>> model = make_pipeline(DistributedLags("heat", max_lag=1), INGARCH(0, 0)).fit(X, y)
    >>> display = LagEffectsDisplay.from_estimator(model)
    >>> display.table.loc["heat", "effect"].round(2).to_dict()
    {0: 1.54, 1: 1.2, 'total': 1.85}
    >>> plt.close(display.figure_)
    """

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
        """Plot a model's effects by lag, with a panel for each lagged column.

        Parameters
        ----------
        estimator : fitted estimator
            A count model or panel, or a pipeline or search that ends in one.
        lags : DistributedLags, optional
            The transformer that made the model's columns. By default, those in the pipeline.
        level, kind
            As for :meth:`skcount.INGARCH.effects`.
        series : label, optional
            The series to show, which a panel needs.
        ax : matplotlib Axes or sequence of Axes, optional
            Where to draw, as for ``plot``. By default, on a new figure.

        Returns
        -------
        LagEffectsDisplay
            The display, already drawn.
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
