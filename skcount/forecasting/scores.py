"""The seven scoring rules as sktime metrics."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sktime.datatypes import convert_to
from sktime.performance_metrics.forecasting.probabilistic import LogLoss

from .._core.scores import row_scores
from .._data.counts import read_counts
from ..distribution import labelled_dist
from .distribution import PredictiveCounts

# sktime exports no base class for metrics of whole distributions.
_DistributionMetric: Any = LogLoss.__base__


class _CountScore(_DistributionMetric):
    """A scoring rule as an sktime metric, for which lower is better.

    It takes single series and panels, and leaves out missing counts. A subclass names its
    ``_rule``.
    """

    _rule: ClassVar[str]

    def __init__(self, multioutput: str = "uniform_average") -> None:
        super().__init__(multioutput=multioutput)

    def evaluate(self, y_true: Any, y_pred: Any, multioutput: Any = None, **kwargs: Any) -> Any:
        """The mean score of the counts that are not missing. Calling the metric gives the same.

        Parameters
        ----------
        y_true : Series, DataFrame or array
            The counts that occurred, with one for each predicted row.
        y_pred : PredictiveCounts
            Their distributions, from ``predict_proba``.
        multioutput : {"uniform_average", "raw_values"} or array-like, optional
            How to combine several columns. By default, as the metric was made to.
        **kwargs
            Ignored. sktime passes further data that other metrics need.

        Returns
        -------
        float or Series
            One number, or with "raw_values" one for each column.
        """
        means = self.evaluate_by_index(y_true, y_pred).mean()
        multioutput = self.multioutput if multioutput is None else multioutput
        if isinstance(multioutput, str):
            return means if multioutput == "raw_values" else float(means.mean())
        return float(np.average(means, weights=multioutput))

    def evaluate_by_index(
        self, y_true: Any, y_pred: Any, multioutput: Any = None, **kwargs: Any
    ) -> pd.DataFrame:
        """The score of each predicted row.

        Parameters
        ----------
        y_true : Series, DataFrame or array
            The counts that occurred, with one for each predicted row.
        y_pred : PredictiveCounts
            Their distributions, from ``predict_proba``.
        multioutput, **kwargs
            Ignored. They are part of sktime's interface.

        Returns
        -------
        DataFrame
            The scores, with the rows and columns of ``y_pred``; NaN where a count is missing.
        """
        if not isinstance(y_pred, PredictiveCounts):
            raise ValueError(
                f"{type(self).__name__} scores a CountForecaster's predict_proba, not a "
                f"{type(y_pred).__name__}. Put another forecaster into CountIntervals."
            )
        if isinstance(y_true, np.ndarray) and y_true.ndim < 3:
            y_true = pd.DataFrame(y_true, index=y_pred.index)
        if not isinstance(y_true, pd.Series | pd.DataFrame):
            y_true = convert_to(y_true, ["pd.DataFrame", "pd-multiindex"])
        frame = pd.DataFrame(y_true)
        frame = frame if frame.shape[1] == 1 else frame[y_pred.columns]
        if not frame.index.equals(y_pred.index):
            lacking = y_pred.index.difference(frame.index)
            if len(lacking):
                raise ValueError(
                    f"y_true has no count for {lacking[0]}. Give one for each predicted row."
                )
            frame = frame.loc[y_pred.index]
        counts = read_counts(frame.to_numpy().ravel())[0]
        scores = row_scores(self._rule, counts, labelled_dist(y_pred.distribution).dist)
        return pd.DataFrame(
            scores.reshape(y_pred.shape), index=y_pred.index, columns=y_pred.columns
        )

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """The instances that sktime's checks are run on.

        Parameters
        ----------
        parameter_set : str, default "default"
            Ignored, since there is one set.

        Returns
        -------
        list of dict
            The arguments of each instance.
        """
        return [{}, {"multioutput": "raw_values"}]


def rule_of(metric: Any) -> str | None:
    """The name of a metric's scoring rule; None for a metric that is not ours."""
    return metric._rule if isinstance(metric, _CountScore) else None  # noqa: SLF001


class LogScore(_CountScore):
    """:func:`skcount.metrics.log_score` as an sktime metric.

    It scores the ``predict_proba`` of skcount's forecasters, for one series or a panel. Lower is
    better.

    Parameters
    ----------
    multioutput : {"uniform_average", "raw_values"} or array-like, default "uniform_average"
        Whether to average the scores of several columns or to give each; or their weights.

    Examples
    --------
    >>> import pandas as pd
    >>> from skcount import INGARCH
    >>> from skcount.forecasting import CountForecaster, LogScore
    >>> y = pd.Series([1, 3, 1, 3, 0, 5])
    >>> predicted = CountForecaster(INGARCH(0, 0)).fit(y[:4]).predict_proba(fh=[1, 2])
    >>> round(LogScore()(y[4:], predicted), 2)
    2.66
    """

    _rule = "log"


class QuadraticScore(_CountScore):
    """:func:`skcount.metrics.quadratic_score` as an sktime metric.

    It scores the ``predict_proba`` of skcount's forecasters, for one series or a panel. Lower is
    better.

    Parameters
    ----------
    multioutput : {"uniform_average", "raw_values"} or array-like, default "uniform_average"
        Whether to average the scores of several columns or to give each; or their weights.

    Examples
    --------
    >>> import pandas as pd
    >>> from skcount import INGARCH
    >>> from skcount.forecasting import CountForecaster, QuadraticScore
    >>> y = pd.Series([1, 3, 1, 3, 0, 5])
    >>> predicted = CountForecaster(INGARCH(0, 0)).fit(y[:4]).predict_proba(fh=[1, 2])
    >>> round(QuadraticScore()(y[4:], predicted), 2)
    0.04
    """

    _rule = "quadratic"


class SphericalScore(_CountScore):
    """:func:`skcount.metrics.spherical_score` as an sktime metric.

    It scores the ``predict_proba`` of skcount's forecasters, for one series or a panel. Lower is
    better.

    Parameters
    ----------
    multioutput : {"uniform_average", "raw_values"} or array-like, default "uniform_average"
        Whether to average the scores of several columns or to give each; or their weights.

    Examples
    --------
    >>> import pandas as pd
    >>> from skcount import INGARCH
    >>> from skcount.forecasting import CountForecaster, SphericalScore
    >>> y = pd.Series([1, 3, 1, 3, 0, 5])
    >>> predicted = CountForecaster(INGARCH(0, 0)).fit(y[:4]).predict_proba(fh=[1, 2])
    >>> round(SphericalScore()(y[4:], predicted), 2)
    -0.19
    """

    _rule = "spherical"


class RankedProbabilityScore(_CountScore):
    """:func:`skcount.metrics.ranked_probability_score` as an sktime metric.

    It scores the ``predict_proba`` of skcount's forecasters, for one series or a panel. Lower is
    better.

    Parameters
    ----------
    multioutput : {"uniform_average", "raw_values"} or array-like, default "uniform_average"
        Whether to average the scores of several columns or to give each; or their weights.

    Examples
    --------
    >>> import pandas as pd
    >>> from skcount import INGARCH
    >>> from skcount.forecasting import CountForecaster, RankedProbabilityScore
    >>> y = pd.Series([1, 3, 1, 3, 0, 5])
    >>> predicted = CountForecaster(INGARCH(0, 0)).fit(y[:4]).predict_proba(fh=[1, 2])
    >>> round(RankedProbabilityScore()(y[4:], predicted), 2)
    1.75
    """

    _rule = "ranked_probability"


class DawidSebastianiScore(_CountScore):
    """:func:`skcount.metrics.dawid_sebastiani_score` as an sktime metric.

    It scores the ``predict_proba`` of skcount's forecasters, for one series or a panel. Lower is
    better.

    Parameters
    ----------
    multioutput : {"uniform_average", "raw_values"} or array-like, default "uniform_average"
        Whether to average the scores of several columns or to give each; or their weights.

    Examples
    --------
    >>> import pandas as pd
    >>> from skcount import INGARCH
    >>> from skcount.forecasting import CountForecaster, DawidSebastianiScore
    >>> y = pd.Series([1, 3, 1, 3, 0, 5])
    >>> predicted = CountForecaster(INGARCH(0, 0)).fit(y[:4]).predict_proba(fh=[1, 2])
    >>> round(DawidSebastianiScore()(y[4:], predicted), 2)
    3.94
    """

    _rule = "dawid_sebastiani"


class NormalizedSquaredErrorScore(_CountScore):
    """:func:`skcount.metrics.normalized_squared_error_score` as an sktime metric.

    It scores the ``predict_proba`` of skcount's forecasters, for one series or a panel. A good
    model has it near 1.

    Parameters
    ----------
    multioutput : {"uniform_average", "raw_values"} or array-like, default "uniform_average"
        Whether to average the scores of several columns or to give each; or their weights.

    Examples
    --------
    >>> import pandas as pd
    >>> from skcount import INGARCH
    >>> from skcount.forecasting import CountForecaster, NormalizedSquaredErrorScore
    >>> y = pd.Series([1, 3, 1, 3, 0, 5])
    >>> predicted = CountForecaster(INGARCH(0, 0)).fit(y[:4]).predict_proba(fh=[1, 2])
    >>> round(NormalizedSquaredErrorScore()(y[4:], predicted), 2)
    3.25
    """

    _rule = "normalized_squared_error"


class SquaredErrorScore(_CountScore):
    """:func:`skcount.metrics.squared_error_score` as an sktime metric.

    It scores the ``predict_proba`` of skcount's forecasters, for one series or a panel. Lower is
    better.

    Parameters
    ----------
    multioutput : {"uniform_average", "raw_values"} or array-like, default "uniform_average"
        Whether to average the scores of several columns or to give each; or their weights.

    Examples
    --------
    >>> import pandas as pd
    >>> from skcount import INGARCH
    >>> from skcount.forecasting import CountForecaster, SquaredErrorScore
    >>> y = pd.Series([1, 3, 1, 3, 0, 5])
    >>> predicted = CountForecaster(INGARCH(0, 0)).fit(y[:4]).predict_proba(fh=[1, 2])
    >>> round(SquaredErrorScore()(y[4:], predicted), 2)
    6.5
    """

    _rule = "squared_error"
