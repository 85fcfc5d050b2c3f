"""Displays of forecasts and nowcasts."""

import math
from collections.abc import Mapping, Sequence
from inspect import Parameter, signature
from typing import Any, NamedTuple, Self

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from .. import _limits as limits
from .._data.tables import stacked
from .._data.time_slices import timeline_of
from .._estimator import CountModel, fitted_model
from .._pipelines import unwrap, unwrap_for_forecast
from .._typing import Counts, Covariates, Estimator
from ..base import CountEstimator
from ..distribution import CountDistribution, CountForecast
from ..nowcasting import Nowcaster
from . import display
from .display import Display

#: The colours of a forecast's central lines, of a nowcast's fan, and of that one's central lines.
_CENTRE, _NOWCAST, _NOWCAST_CENTRE = "#8c3b00", "C2", "#14541b"
#: A grid shows so many series by default, and at most the second number, in so many columns. They
#: are set by hand, so that the default is three rows that fit on a screen.
_USUAL_SERIES, _MOST_SERIES, _COLUMNS = 12, 100, 4
#: By default, this many times as many rows are shown as a nowcast has. Set by hand, to show the
#: usual level before the incomplete rows.
_NOWCAST_CONTEXT = 4


class _Results(NamedTuple):
    """All that is drawn, labelled by time or by (series, time)."""

    known: pd.DataFrame  # ``count``, and its one-step ``mean``
    forecast: CountForecast | None
    nowcast: CountForecast | None
    actual: pd.Series | None

    @property
    def is_lone(self) -> bool:
        return self.known.index.nlevels == 1

    def of_series(self, series: Any) -> tuple[Any, ...]:
        """The counts, means, forecast, nowcast and actual counts of one series, or of the sum."""
        known, forecast, nowcast, actual = self
        if self.is_lone:
            return known["count"].rename(known.columns.name), known["mean"], *self[1:]
        dists = forecast, nowcast
        parts: list[CountDistribution | None]
        if series is None:
            known, name = display.summed(known), "all observed series"
            parts = [None if dist is None else dist.aggregate() for dist in dists]
            if actual is not None:  # A sum that lacks a series is unknown.
                keys = self.known.index.droplevel(-1).unique()
                actual = actual[actual.index.droplevel(-1).isin(keys)]
                actual = actual.groupby(level=-1).sum(min_count=len(keys))
        else:
            known, name = display.table_of_series(known, series), series
            parts = [None if dist is None else display.of_series(dist, series) for dist in dists]
            if actual is not None:
                actual = actual[actual.index.droplevel(-1).isin([series])]
                actual = actual.set_axis(actual.index.get_level_values(-1))
        return known["count"].rename(name), known["mean"], *parts, actual


def _results(
    estimator: Estimator, h: int, X: Covariates | None, last: int | None, actual: Counts | None
) -> _Results:
    """Gather the ``last`` known rows, any nowcast, and the forecast of ``h`` steps if h > 0.

    A ``Nowcaster``'s known rows are its counts as reported, and have no one-step means.
    """
    n_rows = limits.MAX_ROWS if last is None else limits.whole("last", last, 1)
    model, nowcast = unwrap(estimator, ends=(CountModel, Nowcaster))[0], None
    if isinstance(model, Nowcaster):
        n_rows = last or _NOWCAST_CONTEXT * len(model.reported_share_)
        counts, nowcast = model.reported_.iloc[-n_rows:], model.nowcast()
        counts = counts if counts.ndim == 1 else stacked(counts)
        known = pd.DataFrame({"count": counts, "mean": np.nan})
        X = unwrap(estimator, X, Nowcaster)[1]
    else:
        fitted = fitted_model(model)
        rows = fitted.latest(n_rows)
        counts, dist = rows.recorded, rows.distribution
        if isinstance(model, CountEstimator):  # Closed rows show their zeros too.
            counts = fitted.record.between(fitted.record.size - n_rows, fitted.record.size).y
        if h:
            X = unwrap_for_forecast(estimator, X, h)[1]
        known = pd.DataFrame({"count": counts, "mean": dist.mean()}).rename_axis(columns=dist.name)
    forecast = model.forecast(h, X) if h else None
    later = None if actual is None else _actual_counts(actual, many=known.index.nlevels > 1)
    return _Results(known, forecast, nowcast, later)


def _actual_counts(actual: Counts, many: bool) -> pd.Series:
    """The counts by time, or for ``many`` series by (series, time).

    Dated ones are taken as they are, since a few rows may not show their calendar.
    """
    if isinstance(getattr(actual, "index", None), pd.DatetimeIndex):
        if isinstance(actual, pd.DataFrame) and many:
            return stacked(actual).astype(float)
        if isinstance(actual, pd.Series) and not many:
            return actual.astype(float)
    return timeline_of(None, actual, many=many).counts(0)


def _display_of(
    kind: Any, results: _Results, series: Any, levels: Sequence[float], log: bool
) -> Any:
    """An undrawn display of one series, or of the sum. ``kind`` is its class."""
    counts, means, forecast, nowcast, actual = results.of_series(series)
    keywords = {"nowcast": nowcast, "actual": actual, "log": log}
    # A subclass may list fewer arguments. Those that it lacks are set as attributes.
    parameters = signature(kind).parameters
    takes_any = any(parameter.kind is Parameter.VAR_KEYWORD for parameter in parameters.values())
    taken = {name: value for name, value in keywords.items() if takes_any or name in parameters}
    made = kind(counts, means, forecast, levels, **taken)
    for name, value in keywords.items():
        if name not in taken and value is not getattr(ForecastDisplay, name):
            setattr(made, name, value)
    return made


class ForecastDisplay(Display):
    """The counts, their one-step means, and fan charts of any nowcast and forecast.

    Make it with ``from_estimator``.

    Parameters
    ----------
    counts : Series
        The known counts, labelled by time.
    fitted : Series
        Their one-step means.
    forecast : CountDistribution, optional
        The distributions of later counts.
    levels : sequence of float, default (0.5, 0.9)
        The coverage of each interval in a fan.
    nowcast : CountDistribution, optional
        The distributions of recent counts whose reports are incomplete.
    actual : Series, optional
        The counts as they turned out, which are marked on the fans.
    log : bool, default False
        Whether the counts' axis is logarithmic. It is linear from 0 to 1, so that it shows zeros.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The Axes that it was drawn on.
    figure_ : matplotlib Figure
        Their figure.

    See Also
    --------
    skcount.plotting.ForecastGridDisplay : Shows several series side by side.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> from skcount import INGARCH
    >>> from skcount.plotting import ForecastDisplay
    >>> truth = INGARCH(1, 0, fixed={"intercept": 2.0, "obs_1": 0.6})
    >>> y = truth.simulate(300, random_state=0)[0]
    >>> display = ForecastDisplay.from_estimator(INGARCH(1, 0).fit(y=y), h=3, last=50)
    >>> display.forecast.mean().round(1).tolist()
    [5.4, 5.6, 5.7]
    >>> plt.close(display.figure_)
    """

    _size = (9.0, 3.8)
    # For displays that were pickled without these.
    nowcast: CountDistribution | None = None
    actual: pd.Series | None = None
    log = False

    def __init__(
        self,
        counts: pd.Series,
        fitted: pd.Series,
        forecast: CountDistribution | None = None,
        levels: Sequence[float] = (0.5, 0.9),
        *,
        nowcast: CountDistribution | None = None,
        actual: pd.Series | None = None,
        log: bool = False,
    ) -> None:
        self.counts = counts
        self.fitted = fitted
        self.forecast = forecast
        self.levels = levels
        self.nowcast = nowcast
        self.actual = actual
        self.log = log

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
        actual: Counts | None = None,
        log: bool = False,
        ax: Any = None,
    ) -> Self:
        """Plot a model's known counts, and its forecast.

        Parameters
        ----------
        estimator : fitted estimator
            A count model or panel, or a pipeline or search that ends in one. Of a
            :class:`~skcount.Nowcaster`, it shows the counts as reported, and the nowcast.
        h : int, default 0
            The number of steps to forecast.
        X : DataFrame or array, optional
            The covariates of those steps.
        levels : sequence of float, default (0.5, 0.9)
            The coverage of each interval in a fan.
        last : int, optional
            Show only so many of the last known rows. By default all, or for a ``Nowcaster`` four
            for each row of its ``reported_share_``.
        series : label, optional
            The series of a panel to show. By default, the sum of all.
        actual : Series or DataFrame, optional
            The counts as they turned out, labelled by time.
        log : bool, default False
            Whether the counts' axis is logarithmic. It is linear from 0 to 1, so that it shows
            zeros.
        ax : matplotlib Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        ForecastDisplay
            The display, already drawn.
        """
        results = _results(estimator, h, X, last, actual)
        return _display_of(cls, results, series, levels, log).plot(ax)

    def _fan(self, ax: Any, dist: CountDistribution, name: str, shade: str, centre: str) -> None:
        """Draw the mean and median in the colour ``centre``, and the intervals in ``shade``.

        Wider intervals are fainter. A single row is drawn as points and bars. Where there are two
        fans, only the forecast's median and intervals are listed in the legend.
        """
        times, single = display.plain_times(dist.index), len(dist) == 1
        is_only = self.nowcast is None or self.forecast is None or dist is self.forecast
        line = {"color": centre, "zorder": 3}
        ax.plot(times, dist.mean(), "o" if single else "-", label=f"{name} mean", **line)
        label = "median" if is_only else None
        ax.plot(times, dist.ppf(0.5), "_" if single else "--", linewidth=1.0, label=label, **line)
        for rank, level in enumerate(sorted(self.levels)):
            label = f"{100 * level:g}% interval" if is_only else None
            style = {"color": shade, "alpha": 0.55 / (1.0 + 1.2 * rank), "label": label}
            lower, upper = dist.interval(level).to_numpy().T
            if single:
                ax.vlines(times, lower, upper, linewidth=6, **style)
            else:
                ax.fill_between(times, lower, upper, step="mid", linewidth=0, **style)

    def _draw_actual(self, ax: Any, actual: pd.Series) -> None:
        fans = [dist.index for dist in (self.nowcast, self.forecast) if dist is not None]
        shown = actual[actual.index.isin(fans[0].append(fans[1:]))] if fans else actual[:0]
        if shown.empty:
            raise ValueError("actual has no count at a time that is forecast. Label it by time.")
        times = display.plain_times(shown.index)
        ax.plot(times, shown, "x", color="black", markersize=4, zorder=4, label="actual")

    def _draw(self, ax: Any) -> None:
        times = display.plain_times(self.counts.index)
        label = "observed" if self.nowcast is None else "reported"
        size = 4 if times.size < 400 else 2.5
        ax.plot(times, self.counts, ".", color=display.DATA, markersize=size, label=label)
        if self.fitted.notna().any():
            ax.plot(times, self.fitted, color=display.MODEL, linewidth=1.2, label="one-step mean")
        if self.nowcast is not None:
            self._fan(ax, self.nowcast, "nowcast", _NOWCAST, _NOWCAST_CENTRE)
        if self.forecast is not None:
            self._fan(ax, self.forecast, "forecast", display.FORECAST, _CENTRE)
        if self.actual is not None:
            self._draw_actual(ax, self.actual)
        name = self.counts.name
        ax.set_ylabel("count" if name is None else str(name), parse_math=False)
        if self.log:
            ax.set_yscale("symlog", linthresh=1.0, linscale=0.3, subs=[2, 5])
            ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
            ax.set_ylim(bottom=max(ax.get_ylim()[0], -0.1))
        else:
            ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
        display.label_time(ax, self.counts.index)
        display.legend_above(ax)


class ForecastGridDisplay:
    """A grid with a :class:`~skcount.plotting.ForecastDisplay` for each of several series.

    Make it with ``from_estimator``, which forecasts all the series once.

    Parameters
    ----------
    displays : dict of ForecastDisplay
        The display of each series, by its label.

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
    >>> import pandas as pd
    >>> from skcount import INGARCH, Panel
    >>> from skcount.plotting import ForecastGridDisplay
    >>> counts = np.random.default_rng(0).poisson([3, 8], (60, 2))
    >>> panel = Panel(INGARCH(0, 0)).fit(y=pd.DataFrame(counts, columns=["bolt", "nut"]))
    >>> display = ForecastGridDisplay.from_estimator(panel, h=5)
    >>> list(display.displays)
    ['nut', 'bolt']
    >>> plt.close(display.figure_)
    """

    def __init__(self, displays: Mapping[Any, ForecastDisplay]) -> None:
        self.displays = displays

    @classmethod
    def from_estimator(
        cls,
        estimator: Estimator,
        h: int = 0,
        X: Covariates | None = None,
        *,
        levels: Sequence[float] = (0.5, 0.9),
        last: int | None = None,
        series: Sequence[Any] | None = None,
        actual: Counts | None = None,
        log: bool = False,
        ax: Any = None,
    ) -> Self:
        """Plot the known counts and the forecast of each of several series.

        Parameters
        ----------
        estimator : fitted estimator
            A model of several series, or a pipeline or search that ends in one.
        h, X, levels, last
            As for :meth:`skcount.plotting.ForecastDisplay.from_estimator`.
        series : sequence of labels, optional
            The series to show, at most 100. By default, the twelve with the largest totals in the
            rows shown.
        actual, log
            As for :meth:`skcount.plotting.ForecastDisplay.from_estimator`.
        ax : sequence of matplotlib Axes, optional
            An Axes for each series. By default, a new figure.

        Returns
        -------
        ForecastGridDisplay
            The display, already drawn.
        """
        results = _results(estimator, h, X, last, actual)
        if results.is_lone:
            raise ValueError("This is a model of one series. Use ForecastDisplay.")
        if series is None:
            counts = results.known["count"]
            sizes = counts.groupby(counts.index.droplevel(-1).to_flat_index(), sort=False).sum()
            series = sizes.nlargest(_USUAL_SERIES).index.tolist()
        if isinstance(series, str) or not 0 < len(series) <= _MOST_SERIES:
            raise ValueError(f"series must be a list of 1 to {_MOST_SERIES} names.")
        return cls(
            {key: _display_of(ForecastDisplay, results, key, levels, log) for key in series}
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the series, under one legend.

        Parameters
        ----------
        ax : sequence of matplotlib Axes, optional
            An Axes for each series. By default, a new figure.

        Returns
        -------
        display
            The display itself.
        """
        n = len(self.displays)
        if ax is None:
            n_rows = math.ceil(n / _COLUMNS)
            n_columns = math.ceil(n / n_rows)
            size = max(3.4 * n_columns, 8.0), 0.4 + 2.3 * n_rows
            figure = plt.figure(figsize=size, layout="constrained")
            ax = [figure.add_subplot(n_rows, n_columns, i + 1) for i in range(n)]
        axes = np.ravel(ax)
        if axes.size != n:
            raise ValueError(f"ax has {axes.size} Axes. Give one for each of the {n} series.")
        for (key, series_display), panel in zip(self.displays.items(), axes, strict=True):
            series_display.plot(panel).ax_.get_legend().remove()
            panel.set_ylabel("")
            panel.set_title(str(key), fontsize="medium", parse_math=False)
            if series_display.counts.index.dtype.kind != "i":
                display.label_time(panel, series_display.counts.index, most_ticks=5)
        self.ax_, self.figure_ = axes, axes[0].figure
        place = "outside upper center" if self.figure_.get_constrained_layout() else "upper center"
        handles = axes[0].get_legend_handles_labels()
        self.figure_.legend(*handles, loc=place, ncols=8, frameon=False, fontsize="small")
        return self
