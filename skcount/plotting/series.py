"""Displays over time and over seasons."""

from collections.abc import Sequence
from typing import Any, Self

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from .. import _limits as limits
from .._estimator import CountModel, ManySeries, fitted_model
from .._pipelines import conditional_of, model_in, transformed, unwrap
from .._typing import Counts, Covariates, Estimator
from ..distribution import CountDistribution, labelled_dist
from . import display
from .display import Display


def _of_panel(
    panel: ManySeries, h: int, X: Covariates | None, n_rows: int, series: Any
) -> tuple[pd.Series, pd.Series, CountDistribution | None]:
    """The counts, the one-step means and the forecast of one series, or of the sum of all."""
    counts, known = fitted_model(panel).latest(n_rows)
    rows = pd.DataFrame({"count": counts, "mean": known.mean()})
    forecast = panel.forecast(h, X) if h else None
    if series is None:
        sums = display.summed(rows)
        total = sums["count"].rename("all observed series")
        return total, sums["mean"], None if forecast is None else forecast.aggregate()
    own = display.table_of_series(rows, series)
    ahead = None if forecast is None else display.of_series(forecast, series)
    return own["count"].rename(series), own["mean"], ahead


class ForecastDisplay(Display):
    """The counts, their one-step means, and a fan of forecast intervals."""

    _size = (9.0, 3.8)

    def __init__(
        self,
        counts: pd.Series,
        fitted: pd.Series,
        forecast: CountDistribution | None = None,
        levels: Sequence[float] = (0.5, 0.9),
    ) -> None:
        self.counts = counts
        self.fitted = fitted
        self.forecast = forecast
        self.levels = levels

    @classmethod
    def from_estimator(
        cls,
        estimator: Estimator,
        h: int = 0,
        X: Covariates | None = None,
        *,
        levels: Sequence[float] = (0.5, 0.9),
        last: int | None = None,
        series: Any = None,
        ax: Any = None,
    ) -> Self:
        """Plot the known rows, or the ``last`` of them, and ``h`` more, whose covariates are X.

        Of a panel it shows the one ``series``, or else the sum of all.
        """
        n_rows = limits.MAX_ROWS if last is None else limits.whole("last", last, 1)
        if isinstance(unwrap(estimator, ends=CountModel)[0], ManySeries):
            panel, X = unwrap(estimator, X, ManySeries)
            return cls(*_of_panel(panel, h, X, n_rows, series), levels).plot(ax)
        inner, model = unwrap(estimator)[0], model_in(estimator)
        if h:
            X = transformed(estimator, X, model.record.axis.labels(model.record.size, h))
        known = model.latest(n_rows).distribution
        values = model.record.between(model.record.size - n_rows, model.record.size).y
        counts, means = pd.Series(values, known.index, name=known.name), known.mean()
        forecast = inner.forecast(h, X) if h else None
        return cls(counts, means, forecast, levels).plot(ax)

    def _draw(self, ax: Any) -> None:
        times = display.plain_times(self.counts.index)
        ax.plot(
            times,
            self.counts,
            ".",
            color=display.DATA,
            markersize=4 if times.size < 400 else 2.5,
            label="observed",
        )
        ax.plot(times, self.fitted, color=display.MODEL, linewidth=1.2, label="one-step mean")
        if self.forecast is not None:
            future = display.plain_times(self.forecast.index)
            single = len(self.forecast) == 1
            ax.plot(
                future,
                self.forecast.mean(),
                "o" if single else "-",
                color="#8c3b00",
                label="forecast mean",
                zorder=3,
            )
            for rank, level in enumerate(sorted(self.levels)):
                shade = {
                    "color": display.FORECAST,
                    "alpha": 0.55 / (1.0 + 1.2 * rank),
                    "label": f"{100 * level:g}% interval",
                }
                lower, upper = self.forecast.interval(level).to_numpy().T
                if single:
                    ax.vlines(future, lower, upper, linewidth=6, **shade)
                else:
                    ax.fill_between(future, lower, upper, step="mid", linewidth=0, **shade)
        ax.set_ylabel(
            "count" if self.counts.name is None else str(self.counts.name), parse_math=False
        )
        ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
        display.label_time(ax, self.counts.index)
        display.legend_above(ax)


class ZeroProbabilityDisplay(Display):
    """The probability of zero over time, the zero form's part in it, and the observed zeros."""

    _size = (9.0, 3.2)

    def __init__(self, counts: pd.Series, total: pd.Series, from_form: pd.Series) -> None:
        self.counts, self.total, self.from_form = counts, total, from_form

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
        """Plot the given rows, or else the training rows; of a panel, those of one ``series``."""
        counts, distribution = conditional_of(estimator, X, y)
        if distribution.index.nlevels > 1:
            counts = counts[display.rows_of(distribution.index, series)]
            distribution = display.of_series(distribution, series)
        rows = labelled_dist(distribution)
        from_form = rows.series(rows.dist.zero_chance())
        return cls(rows.series(counts), distribution.pmf(0), from_form).plot(ax)

    def _draw(self, ax: Any) -> None:
        times = display.plain_times(self.total.index)
        ax.plot(times, self.total, color=display.MODEL, linewidth=1.0, label="any zero")
        if self.from_form.any():
            ax.plot(
                times,
                self.from_form,
                color=display.FORECAST,
                linewidth=1.2,
                label="from the zero form",
            )
        zeros = times[self.counts.to_numpy() == 0]
        ax.plot(zeros, np.full(zeros.size, -0.05), "|", color=display.DATA, label="observed zeros")
        ax.set(ylabel="probability of zero", ylim=(-0.1, 1.02), yticks=np.linspace(0, 1, 6))
        display.label_time(ax, self.total.index)
        display.legend_above(ax)


class PeriodicCoefficientsDisplay(Display):
    """Each periodic parameter by season, with intervals. Hollow points have none."""

    def __init__(self, table: pd.DataFrame, level: float = 0.95) -> None:
        self.table, self.level = table, level

    @classmethod
    def from_estimator(
        cls, estimator: Estimator, *, level: float = 0.95, kind: str | None = None, ax: Any = None
    ) -> Self:
        """Plot a panel for each periodic parameter; ``ax`` has one Axes for each."""
        table = unwrap(estimator)[0].summary(level, kind).table
        name_and_season = r"^(?!x_|zero_x_)(.*)\[(\d+)\]$"  # A covariate's name may look alike.
        parts = table.index.str.extract(name_and_season).set_axis(table.index).dropna()
        if parts.empty:
            raise ValueError(
                "This model has no periodic parameters. Use PeriodicINGARCH, "
                "PeriodicZeros or INAR with a period."
            )
        periodic = table.loc[parts.index].assign(parameter=parts[0], season=parts[1].astype(int))
        return cls(periodic, level).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on a sequence of Axes, or on a new figure."""
        names = self.table["parameter"].unique()
        if ax is None:
            ax = plt.subplots(
                len(names), sharex=True, figsize=(6.5, 0.8 + 1.6 * len(names)), layout="constrained"
            )[1]
        axes = np.ravel(ax)
        if axes.size != len(names):
            raise ValueError(f"ax has {axes.size} Axes. Give one for each of {list(names)}.")
        for name, own in zip(names, axes, strict=True):
            self._name = name
            super().plot(own)
        axes[0].set_title(
            f"Estimates with {100 * self.level:g}% intervals (hollow: fixed, on a "
            "bound or not identified)",
            fontsize="small",
        )
        axes[-1].set_xlabel("season")
        self.ax_ = axes
        return self

    def _draw(self, ax: Any) -> None:
        own = self.table[self.table["parameter"] == self._name]
        ax.vlines(own["season"], own["lower"], own["upper"], color=display.MODEL)
        faces = np.where(own["lower"].isna(), "white", display.MODEL)
        ax.scatter(
            own["season"], own["estimate"], facecolors=faces, edgecolors=display.MODEL, zorder=3
        )
        ax.set_ylabel(self._name, parse_math=False)
        ax.xaxis.set_major_locator(MaxNLocator(14, integer=True))
        ax.margins(y=0.12)
