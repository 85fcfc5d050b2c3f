"""Predictive distributions of counts, one for each row of an index."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ._limits import number
from ._typing import PerRow
from .data.labelled import LabelledLaw
from .engine.law import Law
from .engine.process import Forecast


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

    @property
    def _rows(self) -> LabelledLaw:
        return LabelledLaw(self._law, self.index, self.name)

    def mean(self) -> pd.Series:
        """Each count's mean."""
        return self._rows.series(self._law.mean)

    def var(self) -> pd.Series:
        """Each count's variance."""
        return self._rows.series(self._law.variance)

    def logpmf(self, k: PerRow) -> pd.Series:
        """The log probability of exactly ``k``, finite however far out it lies."""
        return self._rows.series(self._law.logpmf(self._rows.per_row(k, "k")))

    def pmf(self, k: PerRow) -> pd.Series:
        """The probability of exactly ``k``."""
        return self._rows.series(np.exp(self._law.logpmf(self._rows.per_row(k, "k"))))

    def cdf(self, k: PerRow) -> pd.Series:
        """The probability of at most ``k``."""
        return self._rows.series(self._law.cdf(self._rows.per_row(k, "k")))

    def ppf(self, q: PerRow) -> pd.Series:
        """The smallest count whose cdf reaches ``q``; infinite at ``q=1``."""
        levels = self._rows.per_row(q, "q")
        bad = (levels < 0.0) | (levels > 1.0)
        if bad.any():
            raise ValueError(
                f"q is {levels[bad][0]:g}. Give probabilities from 0 to 1, such as 0.8 for 80%."
            )
        counts = self._law.ppf(levels)
        return self._rows.series(counts.astype(np.int64) if np.isfinite(counts).all() else counts)

    def interval(self, level: float = 0.9, *, shortest: bool = False) -> pd.DataFrame:
        """Intervals from ``lower`` to ``upper``, ends included, that cover at least ``level``.

        They have equal tails, or with ``shortest`` the fewest counts, and then the most
        probability.
        """
        tail = (1.0 - number("level", level, 0.0, 1.0, ends=False)) / 2.0
        if shortest:
            lower, upper = self._law.shortest(level)
        else:
            lower = self._law.ppf(np.full(len(self), tail))
            upper = self._law.ppf(np.full(len(self), 1.0 - tail))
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


def labelled_law(distribution: CountDistribution) -> LabelledLaw:
    """A distribution's law and labels. This is how the package's tools reach them."""
    if not isinstance(distribution, CountDistribution):
        raise ValueError(
            f"distribution is a {type(distribution).__name__}. Pass the counts first, then the "
            "CountDistribution from one_step or forecast."
        )
    return distribution._rows  # noqa: SLF001
