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
    """Lower is better. It takes single series and panels, and leaves out missing counts."""

    _rule: ClassVar[str]

    def __init__(self, multioutput: str = "uniform_average") -> None:
        super().__init__(multioutput=multioutput)

    def evaluate(self, y_true: Any, y_pred: Any, multioutput: Any = None, **kwargs: Any) -> Any:
        """The mean score: one number, or with "raw_values" one for each column."""
        means = self.evaluate_by_index(y_true, y_pred).mean()
        multioutput = self.multioutput if multioutput is None else multioutput
        if isinstance(multioutput, str):
            return means if multioutput == "raw_values" else float(means.mean())
        return float(np.average(means, weights=multioutput))

    def evaluate_by_index(
        self, y_true: Any, y_pred: Any, multioutput: Any = None, **kwargs: Any
    ) -> pd.DataFrame:
        """The score of each predicted row."""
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
        """Instances for sktime's checks."""
        return [{}, {"multioutput": "raw_values"}]


def rule_of(metric: Any) -> str | None:
    """None for a metric that is not ours."""
    return metric._rule if isinstance(metric, _CountScore) else None  # noqa: SLF001


class LogScore(_CountScore):
    """:func:`skcount.metrics.log_score` as an sktime metric."""

    _rule = "log"


class QuadraticScore(_CountScore):
    """:func:`skcount.metrics.quadratic_score` as an sktime metric."""

    _rule = "quadratic"


class SphericalScore(_CountScore):
    """:func:`skcount.metrics.spherical_score` as an sktime metric."""

    _rule = "spherical"


class RankedProbabilityScore(_CountScore):
    """:func:`skcount.metrics.ranked_probability_score` as an sktime metric."""

    _rule = "ranked_probability"


class DawidSebastianiScore(_CountScore):
    """:func:`skcount.metrics.dawid_sebastiani_score` as an sktime metric."""

    _rule = "dawid_sebastiani"


class NormalizedSquaredErrorScore(_CountScore):
    """:func:`skcount.metrics.normalized_squared_error_score` as an sktime metric."""

    _rule = "normalized_squared_error"


class SquaredErrorScore(_CountScore):
    """:func:`skcount.metrics.squared_error_score` as an sktime metric."""

    _rule = "squared_error"
