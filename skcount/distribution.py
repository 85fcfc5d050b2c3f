"""Predictive distributions of counts, one for each row of an index."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .data.counts import first_rows, label
from .data.labels import read_labels
from .data.record import is_default
from .engine.law import Law
from .engine.process import Forecast
from .kernels.records import Floats
from .limits import number


class CountDistribution:
    """The distribution of each of several counts, as ``forecast`` and ``one_step`` return it.

    Arguments ``k`` and ``q`` are scalars or have one value for each row; a Series is aligned by
    label. Sums over counts cover whichever counts carry mass, so there is no cut-off.

    Attributes
    ----------
    index : pandas.Index
        The rows' labels.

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

    def __init__(self, law: Law, index: pd.Index, name: Any = None) -> None:
        self._law, self.index, self.name = law, index, name

    def __len__(self) -> int:
        return self._law.size

    def __repr__(self) -> str:
        return f"{type(self).__name__} of {len(self)} count(s)\n{self._overview()!r}"

    def _repr_html_(self) -> str:
        return self._overview().to_html(max_rows=20)

    def _overview(self) -> pd.DataFrame:
        return pd.DataFrame({"mean": self.mean(), "sd": self.var() ** 0.5})

    def _series(self, values: Any) -> pd.Series:
        return pd.Series(values, index=self.index, name=self.name, copy=True)

    def _align(self, values: Any, name: str) -> Any:
        """Put a pandas object's rows in the order of this index."""
        if not isinstance(values, pd.Series | pd.DataFrame) or values.index.equals(self.index):
            return values
        labels = values.index
        if labels.nlevels == 1 and self.index.nlevels == 1:
            # A panel's totals are labelled by series, not by time.
            timed = isinstance(self.index, pd.DatetimeIndex | pd.PeriodIndex)
            labels = read_labels(labels) if timed else labels
            if is_default(labels) and self.index.dtype.kind != "i" and len(labels) == len(self):
                return values
        elif isinstance(values, pd.DataFrame) and labels.nlevels == 1 and self.index.nlevels == 2:
            values = values.set_axis(read_labels(labels)).unstack()  # A wide panel.
            labels = values.index
        comparable = labels.is_unique and labels.nlevels == self.index.nlevels
        rows = labels.get_indexer(self.index) if comparable else np.full(len(self), -1)
        if (rows < 0).any():
            raise ValueError(
                f"{name} is aligned by label, and has no single value for "
                f"{label(self.index[int(np.argmax(rows < 0))])}. "
                f"Give it the distribution's index, or pass {name}.to_numpy() to match by position."
            )
        return values.iloc[rows]

    def _per_row(self, values: Any, name: str) -> Floats:
        array = np.array(self._align(values, name), dtype=float)
        if array.shape not in ((), (len(self),)):
            raise ValueError(
                f"{name} has shape {array.shape}. Give a scalar, or one value for each "
                f"of the {len(self)} rows."
            )
        array = np.full(len(self), array)
        if np.isnan(array).any():
            raise ValueError(
                f"{name} is missing: {first_rows(np.isnan(array), array, self.index)}. "
                "Give a number for each row."
            )
        return array

    def mean(self) -> pd.Series:
        """Each count's mean."""
        return self._series(self._law.mean)

    def var(self) -> pd.Series:
        """Each count's variance."""
        return self._series(self._law.variance)

    def logpmf(self, k: Any) -> pd.Series:
        """The log probability of exactly ``k``, finite however far out it lies."""
        return self._series(self._law.logpmf(self._per_row(k, "k")))

    def pmf(self, k: Any) -> pd.Series:
        """The probability of exactly ``k``."""
        return self._series(np.exp(self._law.logpmf(self._per_row(k, "k"))))

    def cdf(self, k: Any) -> pd.Series:
        """The probability of at most ``k``."""
        return self._series(self._law.cdf(self._per_row(k, "k")))

    def ppf(self, q: Any) -> pd.Series:
        """The smallest count whose cdf reaches ``q``; infinite at ``q=1``."""
        levels = self._per_row(q, "q")
        if (bad := (levels < 0.0) | (levels > 1.0)).any():
            raise ValueError(
                f"q is {levels[bad][0]:g}. Give probabilities from 0 to 1, such as 0.8 for 80%."
            )
        counts = self._law.ppf(levels)
        return self._series(counts.astype(np.int64) if np.isfinite(counts).all() else counts)

    def interval(self, level: float = 0.9, *, shortest: bool = False) -> pd.DataFrame:
        """Intervals from ``lower`` to ``upper``, ends included, that cover at least ``level``.

        They have equal tails, or with ``shortest`` the fewest counts, and then the most
        probability.
        """
        spare, law = 1.0 - number("level", level, 0.0, 1.0, ends=False), self._law
        if shortest:
            lower, upper = law.shortest(level)
        else:
            lower, upper = (
                law.ppf(np.full(len(self), q)) for q in (spare / 2.0, 1.0 - spare / 2.0)
            )
        return pd.DataFrame(
            {"lower": lower.astype(np.int64), "upper": upper.astype(np.int64)}, index=self.index
        )

    def take(self, rows: Any) -> "CountDistribution":
        """The distributions of the rows at these positions, given as a slice, mask or list."""
        positions = np.atleast_1d(np.arange(len(self))[rows])
        return CountDistribution(self._law.take(positions), self.index[positions], self.name)


class CountForecast(CountDistribution):
    """A ``CountDistribution`` of consecutive future counts, which also knows their joint law."""

    def __init__(self, forecast: Forecast, index: pd.Index, name: Any) -> None:
        super().__init__(forecast.law, index, name)
        self._forecast = forecast

    @cached_property
    def paths(self) -> np.ndarray:
        """Simulated futures, as integers of shape ``(n_paths, len(index))``."""
        return np.ascontiguousarray(self._forecast.paths.T, dtype=np.int64)

    def total(self) -> CountDistribution:
        """The distribution of the sum over the horizon, from the simulated paths."""
        return CountDistribution(self._forecast.total(), pd.Index(["total"]), self.name)
