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
    """The probability of zero over time, the zero form's part in it, and the observed zeros.

    Make it with ``from_estimator``.

    Parameters
    ----------
    counts : Series
        The counts, labelled by time. Their zeros are marked below the curves.
    total : Series
        The one-step probability that each count is zero.
    from_form : Series
        The probability of zero that the zero form gives. It is not drawn if it is always 0.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The Axes that it was drawn on.
    figure_ : matplotlib Figure
        Their figure.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import numpy as np
    >>> from skcount import INGARCH
    >>> from skcount.plotting import ZeroProbabilityDisplay
    >>> from skcount.zeros import ConstantZeros
    >>> rng = np.random.default_rng(0)
    >>> y = rng.poisson(2, 300) * (rng.random(300) > 0.3)
    >>> model = INGARCH(0, 0, zero_inflation=ConstantZeros()).fit(y=y)
    >>> display = ZeroProbabilityDisplay.from_estimator(model)
    >>> print(f"{display.total.mean():.2f}, of which {display.from_form.mean():.2f} are extra")
    0.39, of which 0.31 are extra
    >>> plt.close(display.figure_)
    """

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
        """Plot a model's one-step probabilities of zero.

        Parameters
        ----------
        estimator : fitted estimator
            A count model or panel, or a pipeline or search that ends in one.
        X, y : optional
            The covariates and counts of the rows to check. By default, the training rows.
        series : label, optional
            The series to show, which a panel needs.
        ax : matplotlib Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        ZeroProbabilityDisplay
            The display, already drawn.
        """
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
    """The estimates of each periodic parameter by season, with confidence intervals.

    A hollow point has no interval, because it is fixed, on a bound or not identified. Make it with
    ``from_estimator``.

    Parameters
    ----------
    table : DataFrame
        A row for each parameter and season, with the columns ``parameter``, ``season``,
        ``estimate``, ``lower`` and ``upper``.
    level : float, default 0.95
        The coverage of the intervals, for the title.

    Attributes
    ----------
    ax_ : ndarray of matplotlib Axes
        The Axes that it was drawn on.
    figure_ : matplotlib Figure
        Their figure.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import numpy as np
    >>> from skcount import PeriodicINGARCH
    >>> from skcount.plotting import PeriodicCoefficientsDisplay
    >>> y = np.random.default_rng(0).poisson([2, 5, 9] * 50)
    >>> model = PeriodicINGARCH(3, past_obs=0, past_mean=0).fit(y=y)
    >>> display = PeriodicCoefficientsDisplay.from_estimator(model)
    >>> display.table[["season", "estimate"]].round(2)
                  season  estimate
    intercept[1]       1      2.08
    intercept[2]       2      5.26
    intercept[3]       3      9.36
    >>> plt.close(display.figure_)
    """

    def __init__(self, table: pd.DataFrame, level: float = 0.95) -> None:
        self.table, self.level = table, level

    @classmethod
    def from_estimator(
        cls, estimator: Estimator, *, level: float = 0.95, kind: str | None = None, ax: Any = None
    ) -> Self:
        """Plot a model's periodic parameters, with a panel for each.

        Parameters
        ----------
        estimator : fitted estimator
            A model of one series that has periodic parameters, or a pipeline or search that ends in
            one.
        level : float, default 0.95
            The coverage of the intervals.
        kind : str, optional
            The covariance behind them, as for :meth:`skcount.INGARCH.covariance`.
        ax : sequence of matplotlib Axes, optional
            An Axes for each periodic parameter. By default, a new figure.

        Returns
        -------
        PeriodicCoefficientsDisplay
            The display, already drawn.
        """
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
        """Draw the parameters above each other.

        Parameters
        ----------
        ax : sequence of matplotlib Axes, optional
            An Axes for each periodic parameter. By default, a new figure.

        Returns
        -------
        display
            The display itself.
        """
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
