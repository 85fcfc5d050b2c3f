"""Predictive distributions of counts, one for each row of an index."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits as limits
from .._core import inventory
from .._core.labelled import LabelledDistributions
from .._core.mixtures import Distributions
from .._data.counts import first_rows
from .._data.tables import free_name
from .._typing import PerRow
from ..kernels.records import Floats


# The size only bounds the memory: a program uses few different lists of names.
@lru_cache(maxsize=256)
def _kept_index(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names)


def index_of(names: list[str]) -> pd.Index:
    """An index of these names, from a cache, since pandas takes longer to make one than a fit."""
    return _kept_index(tuple(names)).view()


def as_integers(values: Floats) -> np.ndarray:
    """As integers, unless one is infinite."""
    return values.astype(np.int64) if np.isfinite(values).all() else values


class CountDistribution:
    """The predictive distributions of several counts, one for each row of an index.

    A model's ``one_step`` and ``forecast`` return one, so you do not construct it yourself. Its
    methods give the probabilities, quantiles and intervals of all rows at once, as pandas objects
    with the rows' labels.

    Parameters
    ----------
    law : object
        The distributions, in the package's internal form.
    index : pandas.Index
        The rows' labels: times, or for a panel (series, time).
    name : label, optional
        The name of the counts, which each Series that a method returns is given.
    by_series : bool, default False
        Whether the labels name series alone and do not end in a time, as those of a panel's totals
        do.

    See Also
    --------
    skcount.CountForecast : Adds simulated paths, and sums over steps and series.
    skcount.metrics.log_score : Scores the distributions against the counts that occurred.

    Notes
    -----
    An argument such as ``k`` or ``q`` is a scalar, or has one value for each row. A Series is
    aligned by label, and other values go by position.

    A sum over all possible counts, as in a cdf or a score, covers whichever counts carry
    probability. So there is no largest count to choose.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> model = INGARCH(1, 0, fixed={"intercept": 1.0, "obs_1": 0.5}).fit(y=[2, 0, 4])
    >>> forecast = model.forecast(2)
    >>> forecast.mean().tolist()
    [3.0, 2.5]
    >>> forecast.interval(0.9)
       lower  upper
    3      1      6
    4      0      6
    """

    _by_series = False  # Distributions pickled by 0.1.0 lack it.

    def __init__(
        self, law: Distributions, index: pd.Index, name: Any = None, *, by_series: bool = False
    ) -> None:
        #: The rows' distributions. Pickles hold them under this name, so it must stay.
        self._law = law
        self.index, self.name = index, name
        #: Whether the labels are those of series alone, and do not end in a time.
        self._by_series = by_series

    def __len__(self) -> int:
        return self._law.size

    def __repr__(self) -> str:
        return f"{self._title()} of {len(self)} count(s)\n{self._overview()!r}"

    def _title(self) -> str:
        return type(self).__name__

    def _repr_html_(self) -> str:
        return self._overview().to_html(max_rows=20)

    def _overview(self) -> pd.DataFrame:
        return pd.DataFrame({"mean": self.mean(), "sd": self.var() ** 0.5})

    @property
    def _rows(self) -> LabelledDistributions:
        return LabelledDistributions(self._law, self.index, self.name)

    def mean(self) -> pd.Series:
        """The expected value of each count.

        Returns
        -------
        Series
            A mean for each row.
        """
        return self._rows.series(self._law.mean)

    def var(self) -> pd.Series:
        """The variance of each count.

        Returns
        -------
        Series
            A variance for each row.
        """
        return self._rows.series(self._law.variance)

    def logpmf(self, k: PerRow) -> pd.Series:
        """The log probability that each count is exactly ``k``.

        It stays finite far out in the tail, where ``pmf`` rounds to 0.

        Parameters
        ----------
        k : int, array-like or Series
            The count: one for all rows, or one for each.

        Returns
        -------
        Series
            log P(y = k) for each row.
        """
        return self._rows.series(self._law.logpmf(self._rows.per_row(k, "k")))

    def pmf(self, k: PerRow) -> pd.Series:
        """The probability that each count is exactly ``k``.

        Parameters
        ----------
        k : int, array-like or Series
            The count: one for all rows, or one for each.

        Returns
        -------
        Series
            P(y = k) for each row.
        """
        return self._rows.series(np.exp(self._law.logpmf(self._rows.per_row(k, "k"))))

    def cdf(self, k: PerRow) -> pd.Series:
        """The probability that each count is at most ``k``.

        Parameters
        ----------
        k : int, array-like or Series
            The count: one for all rows, or one for each.

        Returns
        -------
        Series
            P(y <= k) for each row.
        """
        return self._rows.series(self._law.cdf(self._rows.per_row(k, "k")))

    def ppf(self, q: PerRow) -> pd.Series:
        """The quantile function: the smallest count whose cdf reaches ``q``.

        Parameters
        ----------
        q : float, array-like or Series
            A probability from 0 to 1: one for all rows, or one for each.

        Returns
        -------
        Series
            A quantile for each row. They are integers, unless one is infinite, as at ``q=1``.
        """
        levels = self._rows.per_row(q, "q")
        bad = (levels < 0.0) | (levels > 1.0)
        if bad.any():
            raise ValueError(
                f"q is {levels[bad][0]:g}. Give probabilities from 0 to 1, such as 0.8 for 80%."
            )
        return self._rows.series(as_integers(self._law.ppf(levels)))

    def quantiles(self, levels: float | Sequence[float]) -> pd.DataFrame:
        """The quantiles at several levels.

        All of them together cost about as much as ``ppf`` at the highest level alone.

        Parameters
        ----------
        levels : float or sequence of float
            Different probabilities from 0 to 1, in any order.

        Returns
        -------
        DataFrame
            A row for each count, and a column for each level.
        """
        columns = limits.levels("levels", levels, ends=True)
        rising = sorted(columns)
        counts = as_integers(self._law.quantiles(np.array(rising)))
        return pd.DataFrame(counts, index=self.index, columns=rising)[columns]

    def interval(self, level: float = 0.9, *, shortest: bool = False) -> pd.DataFrame:
        """A prediction interval for each count.

        Parameters
        ----------
        level : float, default 0.9
            The least probability that an interval covers. Counts are whole, so it usually covers
            more.
        shortest : bool, default False
            By default the intervals have equal tails. With True each holds as few counts as it can,
            and among such intervals it is the most probable.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``. Both ends belong to the interval.
        """
        level = limits.number("level", level, 0.0, 1.0, ends=False)
        ends = self._law.shortest(level) if shortest else self._law.interval(level)
        return pd.DataFrame(
            ends.T.astype(np.int64), index=self.index, columns=index_of(["lower", "upper"])
        )

    def to_frame(self, levels: float | Sequence[float] = (0.8, 0.9)) -> pd.DataFrame:
        """The means, medians and intervals as a flat table, ready to export.

        Parameters
        ----------
        levels : float or sequence of float, default (0.8, 0.9)
            The coverage of each equal-tailed interval.

        Returns
        -------
        DataFrame
            A row for each count. The columns are its labels, ``mean``, ``median``, and the ends of
            each interval, such as ``lower_80`` and ``upper_80``.

        Notes
        -----
        Labels keep their names, and those that have none are called ``series`` and ``time``. If a
        label has the name of another column, that column gets a final underscore.
        """
        columns = {"median": 0.5}
        for level in limits.levels("levels", levels):
            tail = (1.0 - level) / 2.0
            columns |= {f"lower_{100 * level:g}": tail, f"upper_{100 * level:g}": 1.0 - tail}
        table = self.quantiles(list(columns.values())).set_axis(list(columns), axis=1)
        table.insert(0, "mean", self._law.mean)
        names = self._label_names()
        table.columns = [free_name(column, names) for column in table.columns]
        return table.rename_axis(names).reset_index(allow_duplicates=True)

    def _label_names(self) -> list[Any]:
        n_series = self.index.nlevels - (0 if self._by_series else 1)
        defaults = ["series"] if n_series == 1 else [f"series_{i + 1}" for i in range(n_series)]
        pairs = zip(self.index.names, [*defaults, "time"], strict=False)
        return [
            free_name(default, self.index.names) if name is None else name
            for name, default in pairs
        ]

    def _stock(self, stock: PerRow) -> Floats:
        values = self._rows.per_row(stock, "stock")
        bad = (values < 0.0) | np.isinf(values)
        if bad.any():
            raise ValueError(
                f"stock must be finite and at least 0, and has "
                f"{first_rows(bad, values, self.index)}. Count backorders as a stock of 0."
            )
        return values

    def expected_shortage(self, stock: PerRow) -> pd.Series:
        """The mean demand that a stock leaves unmet, where the counts are demand.

        Parameters
        ----------
        stock : float, array-like or Series
            The units in stock, at least 0: one number for all rows, or one for each.

        Returns
        -------
        Series
            E max(y - stock, 0) for each row.
        """
        return self._rows.series(self._law.shortage(self._stock(stock)))

    def fill_rate(self, stock: PerRow) -> pd.Series:
        """The share of the expected demand that a stock serves.

        Parameters
        ----------
        stock : float, array-like or Series
            The units in stock, at least 0: one number for all rows, or one for each.

        Returns
        -------
        Series
            For each row, 1 less the expected shortage over the mean; 1 where there is no demand.
        """
        return self._rows.series(inventory.fill_rates(self._law, self._stock(stock)))

    def stock_for(self, fill_rate: PerRow = 0.95) -> pd.Series:
        """The least stock that serves a given share of the expected demand.

        For the stock that lasts with a given probability, see ``ppf``.

        Parameters
        ----------
        fill_rate : float, array-like or Series, default 0.95
            The share to serve, from 0 to below 1: one for all rows, or one for each.

        Returns
        -------
        Series
            A whole number of units for each row.
        """
        rate = inventory.read_fill_rate(self._rows, fill_rate)
        return self._rows.series(as_integers(inventory.stock_for(self._law, rate)))

    def take(self, rows: Any) -> "CountDistribution":
        """Select rows by position.

        Parameters
        ----------
        rows : int, slice, list of int or boolean mask
            The positions to keep.

        Returns
        -------
        CountDistribution
            The distributions of those rows. Rows taken from a forecast have no paths.
        """
        positions = np.atleast_1d(np.arange(len(self))[rows])
        dist, index = self._law.take(positions), self.index[positions]
        return CountDistribution(dist, index, self.name, by_series=self._by_series)


def labelled_dist(distribution: CountDistribution) -> LabelledDistributions:
    """The arrays and labels inside a distribution. The package's tools reach them through this."""
    if not isinstance(distribution, CountDistribution):
        raise ValueError(
            f"distribution is a {type(distribution).__name__}. Pass the counts first, then the "
            "CountDistribution from one_step or forecast."
        )
    return distribution._rows  # noqa: SLF001
