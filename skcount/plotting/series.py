"""Displays over time and over seasons."""

from typing import Any, Self

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from .._pipelines import conditional_of, unwrap
from .._typing import Counts, Covariates, Estimator
from ..distribution import labelled_dist
from . import display
from .display import Display
from .forecasts import ForecastDisplay as ForecastDisplay  # Old pickles name it here.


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
        counts, distribution, _ = conditional_of(estimator, X, y)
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
        for name, panel in zip(names, axes, strict=True):
            self._name = name
            super().plot(panel)
        axes[0].set_title(
            f"Estimates with {100 * self.level:g}% intervals (hollow: fixed, on a "
            "bound or not identified)",
            fontsize="small",
        )
        axes[-1].set_xlabel("season")
        self.ax_ = axes
        return self

    def _draw(self, ax: Any) -> None:
        seasons = self.table[self.table["parameter"] == self._name]
        ax.vlines(seasons["season"], seasons["lower"], seasons["upper"], color=display.MODEL)
        faces = np.where(seasons["lower"].isna(), "white", display.MODEL)
        ax.scatter(
            seasons["season"],
            seasons["estimate"],
            facecolors=faces,
            edgecolors=display.MODEL,
            zorder=3,
        )
        ax.set_ylabel(self._name, parse_math=False)
        ax.xaxis.set_major_locator(MaxNLocator(14, integer=True))
        ax.margins(y=0.12)
