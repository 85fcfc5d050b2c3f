"""The sktime adapter."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import pandas as pd
from sklearn.base import clone

from .. import _limits as limits
from .._core.workers import SeriesFailedError, all_or_none
from .._data.axis import Axis
from .._data.checks import check_step
from .._data.updating import REWIND
from .._estimator import CountModel, fitted_model
from .._pipelines import (
    cuts_by_row,
    distribution_at,
    fit_any,
    has_many_series,
    marks_of,
    unwrap,
    updated_copy,
)
from .._typing import Estimator
from ..auto import AutoINGARCH
from ..distribution import CountDistribution, labelled_dist
from ..ensemble.estimator import for_series
from ..exceptions import DataWarning, ModelWarning, warn
from ..inar import INAR
from ..ingarch import INGARCH
from ..panel import Panel
from .base import DistributionForecaster, merged

_CENSORED = (
    "X marks some predicted rows as censored. CountForecaster forecasts their demand, and sktime's "
    "metrics take their counts for exact, which favours forecasts that are too low. Compare such "
    "models by skcount's backtest or search_counts."
)


class CountForecaster(DistributionForecaster):
    """Any skcount estimator as an sktime forecaster.

    Point forecasts are means. In-sample horizons give one-step distributions. Panels and
    hierarchies go through :class:`skcount.Panel`, and a relative horizon counts from each series'
    own end. A series with no count at all is left out, with a warning.

    Parameters
    ----------
    estimator : estimator, optional
        A skcount estimator or ensemble, or a scikit-learn pipeline or search that ends in one; by
        default ``AutoINGARCH()``. For panel data it may also be a ``CoupledINGARCH``, or a
        ``Panel`` whose options you want to set.
    errors : {"raise", "warn"}, default "raise"
        What happens when a series of a panel fails. "raise" raises an error, so that no score
        silently leaves the series out. "warn" drops it with a warning, as ``Panel`` does.

    Attributes
    ----------
    estimator_ : estimator or Panel
        The fitted copy of ``estimator``.

    See Also
    --------
    skcount.forecasting.CountIntervals : Gives count distributions to any sktime forecaster.

    Notes
    -----
    Covariates are needed for every step up to the last of the horizon. In ``update``, new rows
    replace known ones at the same times, and forecasts start from their end. sktime fits several
    columns one by one, and then has no ``predict_proba``; stack them into a panel for that.

    ``predict_proba`` returns an exact discrete skpro distribution, on which sktime's ``LogLoss``,
    ``CRPS`` and ``PinballLoss`` are exact; on panels they need ``multivariate=True``. A Gaussian
    density can beat a correct pmf on log score, so round a rival's forecast to counts first.

    Examples
    --------
    >>> import pandas as pd
    >>> from skcount import INGARCH
    >>> from skcount.forecasting import CountForecaster
    >>> forecaster = CountForecaster(INGARCH(0, 0)).fit(pd.Series([1, 3, 1, 3]))
    >>> forecaster.predict(fh=[1, 3]).round(6).to_dict()
    {4: 2.0, 6: 2.0}
    """

    errors = "raise"  # for forecasters that were pickled without this argument

    def __init__(self, estimator: Estimator | None = None, errors: str = "raise") -> None:
        self.estimator = estimator
        self.errors = errors
        super().__init__()

    @contextmanager
    def _all_or_none(self) -> Iterator[None]:
        try:
            with all_or_none(self.errors == "raise"):
                yield
        except SeriesFailedError as error:
            remedy = "To go on without such series, pass errors='warn' to CountForecaster."
            raise ValueError(f"{error} {remedy}") from None

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: Any) -> Self:
        limits.choice("errors", self.errors, ("raise", "warn"))
        estimator = AutoINGARCH() if self.estimator is None else clone(self.estimator)
        counts = y.iloc[:, 0]
        if X is not None:
            check_step(*(table.index.get_level_values(-1).unique() for table in (X, y)))
            X = X.loc[y.index]
        with self._all_or_none():
            self.estimator_ = fit_any(_for_counts(estimator, counts), X, counts)
        if any(not axis.dated and axis.step != 1 for axis in self._axes().values()):
            raise ValueError(
                "sktime counts a horizon in units of an integer index, and this index does not "
                "rise by 1. Number the rows with reset_index(drop=True), or use dates."
            )
        self._seen = y.copy(), X  # In pandas 2, y may be a view of the caller's data.
        return self

    def _update(
        self, y: pd.DataFrame, X: pd.DataFrame | None = None, update_params: bool = True
    ) -> Self:
        """New rows replace known ones, and forecasts start from their end."""
        old_y, old_X = self._seen
        if old_X is not None and (X is None or len(y.index.difference(X.index))):
            raise ValueError(
                f"The model needs the covariates {list(old_X.columns)} of every "
                "new row. Pass them as X."
            )
        X = None if old_X is None or X is None else X.loc[y.index]
        seen = merged(old_y, y), None if X is None else merged(old_X, X)
        if update_params:
            return self._fit(*without_gaps(*seen, self._axes()), None)
        with self._all_or_none():
            self.estimator_ = updated_copy(self.estimator_, X, y.iloc[:, 0], REWIND)
        self._seen = seen
        return self

    def get_fitted_params(self, deep: bool = True) -> dict[str, Any]:
        """The fitted attributes, as sktime's ``get_fitted_params`` gives them.

        Parameters
        ----------
        deep : bool, default True
            Whether to add those of the fitted estimator, under names such as ``estimator__params``.

        Returns
        -------
        dict
            Each attribute by its name, without the final underscore.
        """
        return _FittedParams(super().get_fitted_params(deep))

    def _axes(self) -> dict[Any, Axis]:
        """Each series' time axis; a single series has the key None."""
        model = fitted_model(unwrap(self.estimator_, ends=CountModel)[0])
        return {key: record.axis for key, (_, record) in model.series.items()}

    def _distribution(self, fh: Any, X: pd.DataFrame | None) -> CountDistribution:
        """The distributions at sktime's horizon ``fh``, whose steps may also be training rows."""
        known_y, known_X = self._seen
        if known_X is None:
            X = None
        horizon = fh.to_pandas()
        if fh.is_relative and horizon.dtype.kind == "i":
            horizon = horizon.to_numpy()
        # The labels are the model's own, as sktime's guess at a frequency may not be the calendar.
        with self._all_or_none():
            rows = labelled_dist(distribution_at(self.estimator_, horizon, X))
        # Flags on the predicted rows mean that their counts are known, and about to be scored.
        if marks_of(self.estimator_, X, rows.labels).is_censored.any():
            warn(_CENSORED, ModelWarning)
        is_lone = rows.labels.nlevels == 1
        return CountDistribution(
            rows.dist, rows.labels.rename(known_y.index.name) if is_lone else rows.labels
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
        return [{}, {"estimator": INGARCH(family="nbinom")}, {"estimator": INAR()}]


def _for_counts(estimator: Estimator, counts: pd.Series) -> Estimator:
    """The estimator in the form that takes these counts, of one series or by (series, time)."""
    needs_many = has_many_series(estimator, "CountForecaster")
    is_long = counts.index.nlevels > 1
    if is_long:
        estimator = for_series(estimator, many=True, progress=True)
    if cuts_by_row(estimator) and (is_long or needs_many):
        raise ValueError(
            "Under CountForecaster, this scikit-learn search cannot cut several series into folds. "
            "Give it cv=PanelTimeSeriesSplit(), or put sktime's ForecastingGridSearchCV around the "
            "forecaster instead."
        )
    if is_long:
        return estimator
    if isinstance(estimator, Panel):
        return estimator.estimator
    if needs_many:
        raise ValueError(
            "Under CountForecaster, a CoupledINGARCH, or a Panel within another estimator, needs "
            "all its series at once, and sktime passes the columns of a wide frame one by one. "
            "Index y by (series, time): y.unstack().to_frame()."
        )
    return estimator


class _FittedParams(dict[str, Any]):
    """Fitted parameters, among which a missing ``<estimator>__qic`` is worked out on request.

    That criterion can take a search for a model with lags, which is too slow to run unasked.
    """

    def __missing__(self, name: str) -> Any:
        owner, _, attribute = str(name).rpartition("__")
        if attribute != "qic" or owner not in self:
            raise KeyError(name)
        try:
            return self[owner].qic_
        except AttributeError:
            raise KeyError(name) from None

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def without_gaps(
    y: pd.DataFrame, X: pd.DataFrame | None, axes: dict[Any, Axis]
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Add the rows that updates skipped, with missing counts and each covariate's mean or mode."""
    absent = _absent_rows(y, axes)
    if not absent:
        return y, X
    index = y.index.append(pd.Index(absent)).sort_values().set_names(y.index.names)
    if X is not None:
        warn(
            f"The covariates of {len(absent)} row(s) between the updates take their means.",
            DataWarning,
        )
        typical = {name: _typical(column) for name, column in X.items()}
        X = pd.concat([X, pd.DataFrame(typical, index=index.difference(X.index))]).loc[index]
    return y.reindex(index), X


def _typical(column: pd.Series) -> Any:
    return column.mean() if column.dtype.kind in "biuf" else column.mode()[0]


def _absent_rows(y: pd.DataFrame, axes: dict[Any, Axis]) -> list[Any]:
    """The labels that y lacks between each series' first row and its last."""
    if y.index.nlevels == 1:
        return list(_absent_times(y.index, axes[None]))
    absent = []
    for key, series_rows in y.groupby(y.index.droplevel(-1).to_flat_index()):
        if key in axes:
            series = key if y.index.nlevels > 2 else (key,)
            times = _absent_times(series_rows.index.get_level_values(-1), axes[key])
            absent += [(*series, time) for time in times]
    return absent


def _absent_times(times: pd.Index, axis: Axis) -> pd.Index:
    first = axis.position(times[:1])
    n = axis.position(times[-1:]) - first + 1
    return axis.labels(first, n).difference(times) if n > len(times) else times[:0]
