"""A ``CountDistribution`` as a skpro distribution."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from skpro.distributions.base import BaseDistribution

from .._core.mixtures import Distributions
from ..distribution import CountDistribution, labelled_dist
from ..ingarch import INGARCH
from ..kernels.records import Floats


def _positions(chosen: Any, size: int) -> np.ndarray:
    """The positions that an indexer picks; None picks all."""
    return np.arange(size) if chosen is None else np.atleast_1d(np.arange(size)[chosen])


class PredictiveCounts(BaseDistribution):
    """A :class:`~skcount.CountDistribution` as a discrete distribution of skpro.

    The ``predict_proba`` of :class:`~skcount.forecasting.CountForecaster` and of
    :class:`~skcount.forecasting.CountIntervals` returns one. Its probabilities, moments and
    quantiles are computed from the distribution, and not from samples.

    Unlike in skpro's own discrete distributions, ``pdf`` is the pmf and ``log_pdf`` the log pmf. So
    sktime's ``LogLoss`` is the log score.

    Parameters
    ----------
    distribution : CountDistribution
        It has a row for each cell of the table that ``index`` and ``columns`` span, taken row by
        row.
    index, columns : pandas.Index, optional
        The table's labels. By default they are the index and the name of ``distribution``; but if
        that has one row and neither is given, the result is a scalar distribution.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> from skcount.forecasting import PredictiveCounts
    >>> forecast = INGARCH(0, 0, fixed={"intercept": 2.0}).fit(y=[1]).forecast(2)
    >>> PredictiveCounts(forecast).log_pdf(0)[0].tolist()
    [-2.0, -2.0]
    """

    _tags: ClassVar[dict[str, Any]] = {
        "authors": "skcount developers",
        "maintainers": "skcount developers",
        "capabilities:approx": ["pdfnorm"],
        "capabilities:exact": ["mean", "var", "energy", "pmf", "log_pmf", "cdf", "ppf"],
        "distr:measuretype": "discrete",
        "distr:paramtype": "composite",
    }

    def __init__(
        self, distribution: CountDistribution, index: Any = None, columns: Any = None
    ) -> None:
        self.distribution = distribution
        if len(distribution) > 1 or index is not None or columns is not None:
            if columns is None:
                columns = pd.Index([0 if distribution.name is None else distribution.name])
            index = distribution.index if index is None else index
            if len(index) * len(columns) != len(distribution):
                raise ValueError(
                    f"The distribution has {len(distribution)} rows for {len(index)} by "
                    f"{len(columns)} cells. Give it one for each cell."
                )
        super().__init__(index=index, columns=columns)

    @property
    def _distributions(self) -> Distributions:
        return labelled_dist(self.distribution).dist

    def _iloc(self, rowidx: Any = None, colidx: Any = None) -> "PredictiveCounts":
        if np.isscalar(rowidx) and np.isscalar(colidx):
            return self._iat(rowidx, colidx)
        rows = _positions(rowidx, self.shape[0])
        columns = _positions(colidx, self.shape[1])
        cells = (rows[:, None] * self.shape[1] + columns).ravel()
        return type(self)(
            self.distribution.take(cells), self.index.take(rows), self.columns.take(columns)
        )

    def _iat(self, rowidx: Any = None, colidx: Any = None) -> "PredictiveCounts":
        cell = np.arange(len(self.distribution)).reshape(self.shape)[rowidx, colidx]
        return type(self)(self.distribution.take([cell]))

    def _cells(self, function: Callable[[Floats], Floats], x: Any) -> Floats:
        """Apply a function of the distribution to each cell; NaN where the argument is."""
        values = np.array(np.broadcast_to(np.asarray(x, dtype=float), self.shape)).ravel()
        missing = np.isnan(values)
        results = function(np.where(missing, 0.0, values))
        return np.where(missing, np.nan, results).reshape(self.shape)

    def _mean(self) -> Floats:
        return self._distributions.mean.reshape(self.shape).copy()

    def _var(self) -> Floats:
        return self._distributions.variance.reshape(self.shape).copy()

    def _log_pmf(self, x: Any) -> Floats:
        return self._cells(self._distributions.logpmf, x)

    def _pmf(self, x: Any) -> Floats:
        return np.exp(self._log_pmf(x))

    def log_pdf(self, x: Any) -> Any:
        """The log pmf: the log density with respect to counting."""
        return self.log_pmf(x)

    def pdf(self, x: Any) -> Any:
        """The pmf: the density with respect to counting."""
        return self.pmf(x)

    def _cdf(self, x: Any) -> Floats:
        return self._cells(self._distributions.cdf, x)

    def _ppf(self, p: Any) -> Floats:
        return self._cells(self._distributions.ppf, p)

    def _by_row(self, cells: Floats) -> Floats:
        return cells.reshape(self.shape).sum(axis=1) if self.ndim else cells.reshape(())

    def _energy_self(self) -> Floats:
        """E|Y - Y'| for two independent draws, summed over each row's columns."""
        return self._by_row(2.0 * self._distributions.half_mean_difference())

    def _energy_x(self, x: Any) -> Floats:
        """E|Y - x|, summed over each row's columns."""

        def distance(x: Floats) -> Floats:
            # At a count x, E|Y - x| is the ranked probability score plus E|Y - Y'| / 2. Between
            # counts it is linear, with the slope 2 F(x) - 1.
            count = np.maximum(np.floor(x), 0.0)
            slope = np.where(x < 0.0, -1.0, 2.0 * self._distributions.cdf(count) - 1.0)
            return (
                self._distributions.ranked_probability(count)
                + self._distributions.half_mean_difference()
                + slope * (x - count)
            )

        return self._by_row(self._cells(distance, x))

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """The instances that skpro's checks are run on.

        Parameters
        ----------
        parameter_set : str, default "default"
            Ignored, since there is one set.

        Returns
        -------
        list of dict
            The arguments of each instance.
        """
        fixed = {"intercept": 1.0, "obs_1": 0.5, "dispersion": 0.3}
        forecast = (
            INGARCH(1, 0, family="nbinom", fixed=fixed).fit(y=[3, 0, 8]).forecast(6, n_paths=50)
        )
        table = {
            "distribution": forecast,
            "index": pd.Index([1, 2, 5]),
            "columns": pd.Index(["a", "b"]),
        }
        return [table, {"distribution": forecast}, {"distribution": forecast.take([1])}]
