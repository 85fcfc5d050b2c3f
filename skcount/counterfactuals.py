"""What some known counts would have been under other covariates, and the difference."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from . import _limits as limits
from ._core.mixtures import Forecast
from ._data.tables import free_name, groups_by, with_times
from ._typing import Grouping
from .distribution import CountForecast, JointForecast, labelled_dist
from .exceptions import DataWarning, warn
from .kernels.records import Floats

_QUANTITIES = ["observed", "expected", "difference", "ratio"]
_COLUMNS = ["estimate", "lower", "upper"]


class Observed(NamedTuple):
    """What happened in each of some rows, as a mean and a variance.

    An exact count is its own mean, and has no variance. In a censored row the demand is not known,
    and these are its moments given that it reached the bound.
    """

    means: Floats  # NaN where the count is missing
    variances: Floats  # 0 unless it is censored


class _Reported(NamedTuple):
    """What is compared in each row, from only those of the original rows that have a count.

    Each array is (series, steps, columns). A row may be a sum of several original rows, so one
    missing count does not take the others out of the comparison.
    """

    n_rows: Floats  # two columns: the numbers of original rows with a count, and without one
    means: Floats  # one column, of the observed counts
    variances: Floats  # one column
    expected: Floats  # the first column has the means, and the others a path each


class Counterfactual(CountForecast):
    """What some known counts would have been under other covariates, beside what they were.

    A model's ``counterfactual`` returns one, so you do not construct it yourself. It is a
    :class:`~skcount.CountForecast` of rows whose counts are known, and ``impact`` compares the two.
    Its ``aggregate`` and ``resample`` give a ``Counterfactual`` too.

    Parameters
    ----------
    forecast, index, name, padded_times
        For the package's own use: the distributions with their paths, the rows' labels, the name of
        the counts, and the times of the steps with one more at either end.

    Attributes
    ----------
    observed : Series
        The counts that did occur; NaN where they are missing. A censored row has the demand that
        the fitted model expects, given that it reached the bound.
    observed_variance : Series
        The variance of that demand, and 0 in other rows.
    summed_reports : object or None
        For the package's own use: in a sum of rows of which some are missing, the sums of the
        others, which ``impact`` compares.

    See Also
    --------
    skcount.plotting.ImpactDisplay : Plots it.

    Examples
    --------
    A campaign ran for the last 20 rows. What would the counts have been without it?

    >>> import numpy as np
    >>> import pandas as pd
    >>> from skcount import INGARCH
    >>> X = pd.DataFrame({"campaign": [0] * 80 + [1] * 20})
    >>> y = np.random.default_rng(0).poisson(10 + 5 * X["campaign"])
    >>> model = INGARCH(0, 0).fit(X, y)
    >>> what_if = model.counterfactual(X.assign(campaign=0), start=80, random_state=0)
    >>> what_if.impact()["estimate"].round(1).to_dict()
    {'observed': 304.0, 'expected': 214.0, 'difference': 90.0, 'ratio': 1.4}
    """

    observed: pd.Series
    observed_variance: pd.Series
    summed_reports: _Reported | None = None

    def _reported(self) -> _Reported:
        if self.summed_reports is not None:
            return self.summed_reports
        shape = (-1, self._horizon, 1)
        is_seen = self.observed.notna().to_numpy().reshape(shape)
        expected = np.column_stack([self._law.mean, self._forecast.paths])
        return _Reported(
            np.concatenate([is_seen, ~is_seen], axis=2).astype(float),
            self.observed.fillna(0.0).to_numpy().reshape(shape),
            self.observed_variance.to_numpy().reshape(shape),
            expected.reshape(*is_seen.shape[:2], -1) * is_seen,
        )

    def _compared(self, total: Callable[[Floats], Floats], level: float) -> Floats:
        """Compare totals of the observed and the expected counts, path by path.

        Parameters
        ----------
        total : callable
            Takes an array of shape (series, steps, 1 + paths), and sums or cumulates it over the
            steps.
        level : float
            The coverage of the intervals.

        Returns
        -------
        ndarray of shape (4, series, 3), or (4, series, steps, 3) if ``total`` cumulates
            The first axis follows ``_QUANTITIES`` and the last ``_COLUMNS``. A series with no count
            at all has NaN.
        """
        tail = limits.tail_of(level)
        n_rows, observed, variances, expected = self._reported()
        n_seen, n_missing = n_rows.sum(axis=1).T
        if n_missing.any():
            warn(
                f"{n_missing.sum():.0f} of the {n_rows.sum():.0f} rows have no count. They are "
                "left out of both the observed and the expected totals.",
                DataWarning,
            )
        # Censored rows get a normal draw of their demand on each path. The seed is fixed, so that
        # the same call gives the same table.
        if variances.any():
            noise = np.random.default_rng(0).standard_normal(expected.shape)
            noise[:, :, 0] = 0.0
            observed = observed + np.sqrt(variances) * noise
        observed, expected = np.broadcast_arrays(total(observed), total(expected))
        ratios = np.divide(
            observed, expected, out=np.full(expected.shape, np.inf), where=expected > 0
        )
        quantities = observed, expected, observed - expected, ratios
        table = np.array([_estimate_and_ends(values, tail) for values in quantities])
        table[:, n_seen == 0.0] = np.nan
        return table

    def impact(self, level: float = 0.95) -> pd.DataFrame:
        """The total that was observed, against the total that would have been.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            The rows ``observed``, ``expected``, ``difference`` (observed less expected) and
            ``ratio`` (observed over expected), for a panel within each series; and the columns
            ``estimate``, ``lower`` and ``upper``. Rows without a count are in neither total. With
            censored rows, both totals are of demand, so the observed one has an interval too.
        """
        table = self._compared(partial(np.sum, axis=1), level).swapaxes(0, 1)
        return pd.DataFrame(table.reshape(-1, len(_COLUMNS)), self._impact_labels(), _COLUMNS)

    def _impact_labels(self) -> pd.Index:
        return pd.Index(_QUANTITIES)

    def running_difference(self, level: float = 0.95) -> pd.DataFrame:
        """The observed less the expected counts, summed from the first row up to each row.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            A row for each count, and the columns ``estimate``, ``lower`` and ``upper``. A series'
            last row is the ``difference`` of ``impact``.
        """
        table = self._compared(partial(np.cumsum, axis=1), level)[_QUANTITIES.index("difference")]
        return pd.DataFrame(table.reshape(-1, len(_COLUMNS)), self.index, _COLUMNS)

    def _with_sums(
        self, forecast: CountForecast, total: Callable[[Floats], Floats], padded: pd.Index | None
    ) -> "Counterfactual":
        """A forecast of sums of these rows, with the same sums of what was observed.

        ``total`` makes those sums of an array whose first axes are (series, steps). In
        ``observed``, a sum that includes a missing count is missing.
        """
        parts = self.observed.to_numpy(), self.observed_variance.to_numpy()
        observed = Observed(*(total(part.reshape(-1, self._horizon)).ravel() for part in parts))
        result = with_observed(forecast, observed, padded)
        if self.observed.hasnans:
            result.summed_reports = _Reported(*map(total, self._reported()))
        return result

    def resample(self, freq: Any, offset: Any = None) -> "Counterfactual":
        periods = self._whole_periods(freq, offset)[0]  # All series have the same times.

        def by_period(values: Floats) -> Floats:
            return periods.sums(values.swapaxes(0, 1)).swapaxes(0, 1)

        return self._with_sums(super().resample(freq, offset), by_period, periods.padded_labels)


class _JointCounterfactual(Counterfactual, JointForecast):
    def _impact_labels(self) -> pd.Index:
        series = self._series_labels
        quantities = pd.Index(_QUANTITIES * len(series), name=free_name("quantity", series.names))
        return with_times(series.repeat(len(_QUANTITIES)), quantities)

    def aggregate(self, by: Grouping = None) -> Counterfactual:
        codes = groups_by(self._series_labels, by).codes

        def by_group(values: Floats) -> Floats:
            sums = np.zeros((codes.max() + 1, *values.shape[1:]))
            np.add.at(sums, codes, values)
            return sums

        return self._with_sums(super().aggregate(by), by_group, self._padded)


def _estimate_and_ends(values: Floats, tail: float) -> Floats:
    """The estimate, and the quantiles of the paths at ``tail`` and ``1 - tail``.

    The last axis of ``values`` has the estimate and then a value for each path. That of the result
    follows ``_COLUMNS``.
    """
    ordered = np.sort(values[..., 1:], axis=-1)
    outside = max(math.ceil(tail * ordered.shape[-1]) - 1, 0)  # the paths beyond each end
    return np.stack([values[..., 0], ordered[..., outside], ordered[..., -1 - outside]], axis=-1)


def labelled(
    forecast: Forecast, index: pd.Index, name: Any, padded: pd.Index | None, observed: Observed
) -> Counterfactual:
    """The counterfactual of one series, or of several if ``index`` is by (series, time)."""
    if index.nlevels == 1:
        result = Counterfactual(forecast, index, name, padded)
    else:
        result = _JointCounterfactual(forecast, index, name, index.droplevel(-1).unique(), padded)
    result.observed = pd.Series(observed.means, index, name=name)
    result.observed_variance = pd.Series(observed.variances, index, name=name)
    return result


def with_observed(
    forecast: CountForecast, observed: Observed, padded: pd.Index | None = None
) -> Counterfactual:
    """A forecast of known rows, with their counts. ``padded`` is as for a ``CountForecast``."""
    dist, index, name = labelled_dist(forecast)
    paths = np.ascontiguousarray(forecast.paths.T, dtype=float)
    return labelled(Forecast(dist, paths), index, name, padded, observed)
