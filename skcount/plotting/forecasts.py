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

_CENTRE, _NOWCAST, _NOWCAST_CENTRE = "#8c3b00", "C2", "#14541b"
#: A grid shows so many series by default, and at most the second number, in so many columns.
_USUAL_SERIES, _MOST_SERIES, _COLUMNS = 12, 100, 4
#: By default a nowcast is shown after this many times its own rows.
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
    later = None
    if actual is not None:
        later = timeline_of(None, actual, many=known.index.nlevels > 1).counts(0)
    return _Results(known, forecast, nowcast, later)


def _display_of(
    kind: Any, results: _Results, series: Any, levels: Sequence[float], log: bool
) -> Any:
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
    """The counts, their one-step means, and fans of any nowcast and forecast."""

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
        """Plot the known rows, or the ``last`` of them, and ``h`` more, whose covariates are X.

        Of a panel it shows the one ``series``, or else the sum of all. Of a :class:`Nowcaster` it
        shows the counts as reported, and the nowcast. ``actual`` has the counts as they turned out,
        labelled by time. A ``log`` axis is linear from 0 to 1, so that it shows zeros.
        """
        results = _results(estimator, h, X, last, actual)
        return _display_of(cls, results, series, levels, log).plot(ax)

    def _fan(self, ax: Any, dist: CountDistribution, name: str, shade: str, centre: str) -> None:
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
    """A ``ForecastDisplay`` for each of several series, from one forecast."""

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
        """Plot a list of ``series``, by default the twelve largest; ``ax`` has an Axes for each.

        The other arguments are those of ``ForecastDisplay.from_estimator``.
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
        """Draw on a sequence of Axes, or on a new figure."""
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
