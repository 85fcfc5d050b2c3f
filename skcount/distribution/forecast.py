"""Forecasts: the distributions of future counts, with the simulated paths that give their sums."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits as limits
from .._core import inventory
from .._core.mixtures import Forecast, stack, summed_dists
from .._core.scores import HUB_LEVELS
from .._data.frequency import axis_of
from .._data.hub_tables import hub_table
from .._data.periods import Periods, whole_periods
from .._data.tables import groups_by, times_of, with_times
from .._typing import Grouping, PerRow
from ..kernels.records import Floats
from .marginal import CountDistribution, as_integers, labelled_dist

_FEWER_PATHS = "Pass a smaller n_paths to forecast."


class CountForecast(CountDistribution):
    """The distributions of consecutive future counts, with simulated paths.

    A model's ``forecast`` returns one, so you do not construct it yourself. It has all the methods
    of a :class:`~skcount.CountDistribution`, which describe each step alone. The paths hold the
    dependence between the steps, and so give the distributions of sums: over the horizon
    (``total``), over calendar periods (``resample``) and over series (``aggregate``).

    Parameters
    ----------
    forecast, index, name, padded_times
        For the package's own use: the distributions with their paths, the rows' labels, the name of
        the counts, and the times of the steps with one more at either end.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> model = INGARCH(1, 0, fixed={"intercept": 1.0, "obs_1": 0.5}).fit(y=[2, 0, 4])
    >>> forecast = model.forecast(3, n_paths=1000, random_state=0)
    >>> forecast.mean().tolist()
    [3.0, 2.5, 2.25]
    >>> forecast.paths.shape
    (1000, 3)

    The demand of all three steps, and the stock that serves 90% of it:

    >>> demand = forecast.total()
    >>> demand.mean().round(2).tolist()
    [7.75]
    >>> demand.stock_for(fill_rate=0.9).tolist()
    [11]
    """

    _padded: pd.Index | None = None  # Forecasts that were pickled before format 6 lack it.

    def __init__(
        self, forecast: Forecast, index: pd.Index, name: Any, padded_times: pd.Index | None = None
    ) -> None:
        super().__init__(forecast.dist, index, name)
        self._forecast = forecast
        #: The times of the steps and of one more at either end, if all series have the same.
        self._padded = padded_times

    def _title(self) -> str:
        return "CountForecast"  # Users know the internal subclasses by this name too.

    @cached_property
    def paths(self) -> np.ndarray:
        """Simulated futures, as integers of shape ``(n_paths, len(index))``."""
        return np.ascontiguousarray(self._forecast.paths.T, dtype=np.int64)

    @property
    def joint_paths(self) -> np.ndarray:
        """The ``paths``, with the shocks that series share. ``aggregate`` sums these."""
        return self.paths

    @property
    def _horizon(self) -> int:
        return len(self)

    def total(self, steps: int | None = None) -> CountDistribution:
        """The distribution of each series' sum over the horizon, from the simulated paths.

        Parameters
        ----------
        steps : int, optional
            Sum only so many of the first steps. By default, all of them.

        Returns
        -------
        CountDistribution
            A row for each series. That of a single series is labelled "total".
        """
        h = self._horizon
        return self._total(h if steps is None else limits.whole("steps", steps, 1, h))

    def _total(self, steps: int) -> CountDistribution:
        return CountDistribution(self._forecast.total(steps), pd.Index(["total"]), self.name)

    def order_up_to(self, fill_rate: PerRow = 0.95, *, lead_time: int = 0) -> pd.Series:
        """For each series, the level to which to raise the stock on hand and on order.

        An order placed now arrives after ``lead_time`` steps, and the next order arrives at the end
        of the horizon. So forecast the lead time plus the time between two orders. Demand that
        finds no stock waits for it. Where such demand is lost, use ``order_quantity``.

        Parameters
        ----------
        fill_rate : float or Series, default 0.95
            The share of the demand between the two arrivals that is to be served at once. A Series
            has one for each series.
        lead_time : int, default 0
            The steps before this order arrives, fewer than the horizon. With 0, the result is
            ``total().stock_for(fill_rate)``.

        Returns
        -------
        Series
            A whole number of units for each series, labelled as by ``total``.
        """
        if limits.whole("lead_time", lead_time, 0) >= self._horizon:
            raise ValueError(
                f"lead_time is {lead_time}, and the forecast has {self._horizon} step(s). Forecast "
                "the lead time plus the time between two orders."
            )
        total = self.total()
        if not lead_time:
            return total.stock_for(fill_rate)
        rows, early = labelled_dist(total), labelled_dist(self.total(lead_time))
        levels = inventory.order_up_to(
            rows.dist, early.dist, inventory.read_fill_rate(rows, fill_rate)
        )
        return rows.series(as_integers(levels))

    def order_quantity(
        self,
        on_hand: PerRow,
        arriving: Sequence[PerRow] = (),
        *,
        holding_cost: PerRow,
        shortage_cost: PerRow,
        review: PerRow = 1,
    ) -> pd.Series:
        """For each series, how much to order now, where demand that is not served is lost.

        The order has the least expected cost over the simulated paths. That is the cost of the
        sales that are lost from its arrival until the next order's, plus that of holding its units
        until they sell. Holding is counted to the end of the horizon, so forecast far enough for a
        slow item to sell.

        Parameters
        ----------
        on_hand : int or Series
            The stock before the first step. Like each other value, it may be a Series by series.
        arriving : sequence, optional
            What is on its way: ``arriving[k]`` comes at the start of step k + 1, and this order in
            the step after the last of them. So its length is the lead time.
        holding_cost : float or Series
            For each unit that is left at the end of a step.
        shortage_cost : float or Series
            For each unit of demand that is lost.
        review : int or Series, default 1
            The steps between two orders.

        Returns
        -------
        Series of int

        References
        ----------
        Levi, Janakiraman and Nagarajan (2008). A 2-approximation algorithm for stochastic inventory
        control models with lost sales. *Mathematics of Operations Research* 33.
        """
        rows = labelled_dist(self._first_steps())
        positions = inventory.read_positions(
            rows, on_hand, arriving, holding_cost, shortage_cost, review
        )
        needed = max(position.arriving.size + position.review for position in positions)
        if needed > self._horizon:
            raise ValueError(
                f"The lead time and the review take {needed} steps, and the forecast has "
                f"{self._horizon}. Forecast more."
            )
        orders = np.empty(len(positions))
        for i, paths in self._by_series_paths():
            orders[i] = inventory.lost_sales_order(paths, positions[i])
        return rows.series(as_integers(orders))

    def resample(self, freq: Any, offset: Any = None) -> "CountForecast":
        """The forecast of the sums over whole calendar periods.

        Periods that the steps fill only in part, at either end, are left out.

        Parameters
        ----------
        freq : str or pandas offset
            Such as "W" or "MS". Periods are labelled as by pandas' ``resample``.
        offset : str or Timedelta, optional
            How much later the periods start. ``resample("8h", offset="7h")`` gives shifts from
            07:00, 15:00 and 23:00, and ``resample("D", offset="7h")`` days from 07:00 to 07:00.
            As in pandas, periods of hours keep their length over a clock change, and so move.

        Returns
        -------
        CountForecast
        """
        (periods,) = self._whole_periods(freq, offset)
        padded = periods.padded_labels
        return CountForecast(self._forecast.summed(periods.edges), padded[1:-1], self.name, padded)

    def to_hub(
        self,
        target: str,
        *,
        reference_date: Any = None,
        total: Any = None,
        first_horizon: int = 0,
        levels: Sequence[float] = HUB_LEVELS,
        n_samples: int = 0,
    ) -> pd.DataFrame:
        """A submission to a forecast hub: a row for each location, date and quantile or sample.

        Parameters
        ----------
        target : str
            The hub's name for what is forecast, such as "wk inc flu hosp".
        reference_date : date, optional
            By default the date of horizon 0. A given one must be such a date, and sets the
            horizons.
        total : label, optional
            The location, such as "US", under which to add the sum of all series, from joint paths.
        first_horizon : int, default 0
            That of the first step, if no ``reference_date`` is given.
        levels : sequence of float
            By default the hubs' 23.
        n_samples : int, default 0
            Also write so many of the joint paths, with the output type "sample". A path has one
            number over all dates and locations. With ``levels=[]``, they are all that is written.

        Returns
        -------
        DataFrame
            With the hubverse's columns. A single series' location is its name. The rows' dates
            become ``target_end_date`` without their time zone, so date weekly counts by their last
            day. A period becomes the date that ends it.
        """
        size = len(self) * (np.size(levels) + limits.whole("n_samples", n_samples, 0))
        limits.room_for("Rows times levels", size, limits.PER_LABELLED_ROW, "Give fewer levels.")

        def by_location(output: Callable[[CountForecast], pd.DataFrame]) -> pd.DataFrame:
            table = output(self)
            tables = [table if self.index.nlevels > 1 else pd.concat({self.name: table})]
            return pd.concat([*tables, *(pd.concat({total: output(sums)}) for sums in totals)])

        totals, outputs = [] if total is None else [self.aggregate()], {}
        if np.size(levels) or not n_samples:
            outputs["quantile"] = by_location(lambda forecast: forecast.quantiles(levels))
        if n_samples:
            outputs["sample"] = by_location(lambda forecast: _samples(forecast, n_samples))
        return hub_table(outputs, target, reference_date, first_horizon, self._padded_times()[0])

    def _first_steps(self) -> CountDistribution:
        """The first step of each series, under the labels of ``total``.

        Arguments that have a value for each series are aligned against it.
        """
        return CountDistribution(
            self._law.take(np.zeros(1, np.int64)), pd.Index(["total"]), self.name
        )

    def _by_series_paths(self) -> Iterator[tuple[int, Floats]]:
        """Each series' position and its ``paths`` as (steps, paths), the series in any order."""
        return enumerate(np.split(self._forecast.paths, len(self) // self._horizon))

    def _padded_times(self) -> Sequence[pd.Index | None]:
        """For each series, the times of its steps and of one more at either end, if known."""
        return [self._padded] * (len(self) // self._horizon)

    def _whole_periods(self, freq: Any, offset: Any) -> list[Periods]:
        """The calendar periods that each series' steps fill, found once for the same times."""
        by_identity: dict[int, Periods] = {}
        periods, h = [], self._horizon
        for i, padded in enumerate(self._padded_times()):
            if padded is None:
                times = self.index[i * h : (i + 1) * h].get_level_values(-1)
                periods.append(whole_periods(axis_of(times).axis.labels(-1, h + 2), freq, offset))
                continue
            if id(padded) not in by_identity:
                by_identity[id(padded)] = whole_periods(padded, freq, offset)
            periods.append(by_identity[id(padded)])
        return periods

    def aggregate(self, by: Grouping = None) -> "CountForecast":
        """The forecast of sums over series, at each time.

        Its means are the sums of theirs, and its paths those of their ``joint_paths``.

        Parameters
        ----------
        by : level name, list of them, dict or Series, optional
            The levels of the series' labels to keep, or each series' group. By default, all series
            make one sum.

        Returns
        -------
        CountForecast
            Indexed by (group, time), or by time alone.
        """
        if by is not None:
            raise ValueError(f"by is {by!r}, but this is the forecast of one series. Leave it out.")
        return self


class JointForecast(CountForecast):
    """The forecast of several series, each with the same number of steps.

    The rows are labelled by (series, time), with all the steps of one series before those of the
    next. ``series`` has each series' label once, in that order.
    """

    def __init__(
        self,
        forecast: Forecast,
        index: pd.Index,
        name: Any,
        series: pd.Index,
        padded_times: pd.Index | None = None,
    ) -> None:
        super().__init__(forecast, index, name, padded_times)
        self._series_labels = series

    @property
    def _horizon(self) -> int:
        return len(self) // len(self._series_labels)

    def _joint(self) -> Iterator[tuple[int, Floats]]:
        """Each series' position and its ``joint_paths`` as (steps, paths), in any order."""
        return self._by_series_paths()

    def _first_steps(self) -> CountDistribution:
        firsts = self._law.take(np.arange(0, len(self), self._horizon))
        return CountDistribution(firsts, self._series_labels, self.name, by_series=True)

    def resample(self, freq: Any, offset: Any = None) -> CountForecast:
        periods, h = self._whole_periods(freq, offset), self._horizon
        if len({series_periods.edges.size for series_periods in periods}) > 1:
            raise ValueError(
                "The series are forecast from different times, and fill different numbers of "
                "periods. Bring all series up to the same row, with NaN for unobserved counts."
            )
        parts: dict[int, Forecast] = {}
        for i, paths in self._by_series_paths():
            cells = len(periods) * (periods[i].edges.size - 1) * paths.shape[1]
            limits.within_cells("Series times periods times paths", cells, _FEWER_PATHS)
            series_forecast = Forecast(self._law.take(np.arange(i * h, (i + 1) * h)), paths)
            parts[i] = series_forecast.summed(periods[i].edges)
        dists, all_paths = zip(*(parts[i] for i in range(len(periods))), strict=True)
        forecast = Forecast(stack(dists), np.concatenate(all_paths))
        return _ResampledForecast(forecast, self._series_labels, self.name, periods, self._joint)

    def _total(self, steps: int) -> CountDistribution:
        dists = [
            series_forecast.total(steps) for series_forecast in self._forecast.split(self._horizon)
        ]
        return CountDistribution(stack(dists), self._series_labels, self.name, by_series=True)

    def aggregate(self, by: Grouping = None) -> CountForecast:
        groups, h = groups_by(self._series_labels, by), self._horizon
        times = times_of(groups, self._series_labels, self.index.get_level_values(-1))
        sums = np.empty((0, h, 0))
        for position, paths in self._joint():
            if not sums.size:
                cells = len(times) * paths.shape[1]
                limits.within_cells("Groups times steps times paths", cells, _FEWER_PATHS)
                sums = np.zeros((len(times) // h, *paths.shape))
            sums[groups.codes[position]] += paths
        paths = sums.reshape(len(times), -1)
        forecast = Forecast(summed_dists(self._law, groups.codes, paths), paths)
        padded = self._padded_times()[0] if times.nunique() == h else None
        if groups.labels is None:
            return CountForecast(forecast, times, self.name, padded)
        index = with_times(groups.labels.repeat(h), times)
        return JointForecast(forecast, index, self.name, groups.labels, padded)


class _ResampledForecast(JointForecast):
    """A forecast of several series' sums over calendar periods.

    ``joint_steps`` yields the joint paths of the original steps. They are summed when they are
    needed, so that the periods keep the shocks that the series share.
    """

    def __init__(
        self,
        forecast: Forecast,
        series: pd.Index,
        name: Any,
        periods: Sequence[Periods],
        joint_steps: Callable[[], Iterator[tuple[int, Floats]]],
    ) -> None:
        first, *others = (series_periods.padded_labels[1:-1] for series_periods in periods)
        super().__init__(
            forecast, with_times(series.repeat(len(first)), first.append(others)), name, series
        )
        self._periods = [tuple(series_periods) for series_periods in periods]
        self._joint_steps = joint_steps

    def _padded_times(self) -> list[pd.Index]:
        return [labels for _, labels in self._periods]

    def _joint(self) -> Iterator[tuple[int, Floats]]:
        return ((i, Periods(*self._periods[i]).sums(paths)) for i, paths in self._joint_steps())

    @cached_property
    def joint_paths(self) -> np.ndarray:
        paths = dict(self._joint())
        return np.concatenate([paths[i] for i in range(len(paths))]).T.astype(np.int64)


def _samples(forecast: CountForecast, n_samples: int) -> pd.DataFrame:
    """Evenly spaced joint paths, as columns that are numbered from 1."""
    paths = forecast.joint_paths
    if n_samples > len(paths):
        raise ValueError(
            f"n_samples is {n_samples}, and the forecast has {len(paths)} paths. Give it a larger "
            "n_paths."
        )
    picked = np.arange(n_samples) * len(paths) // n_samples
    return pd.DataFrame(paths[picked].T, forecast.index, pd.RangeIndex(1, n_samples + 1))
