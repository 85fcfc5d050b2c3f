"""Count distributions around any sktime forecaster's means."""

from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from sktime.forecasting.base import BaseForecaster
from sktime.forecasting.croston import Croston
from sktime.forecasting.naive import NaiveForecaster

from .. import _limits as limits
from .._core.dispersion import DispersionByStep, dist_around, least_mean
from .._core.mixtures import stack
from .._data.counts import label, read_counts
from .._data.data import LONE
from .._data.tables import rows_by_series, series_numbers
from ..distribution import CountDistribution
from ..kernels.families import FAMILIES
from .base import DistributionForecaster, merged

#: The forecaster is fitted again at up to this many origins, evenly spaced over the later half of
#: the rows. With several steps from each, they give a dispersion to about a fifth. Each costs a
#: fit.
_ORIGINS = 24
#: Without a horizon at fit, it is tried up to this many steps ahead, or a quarter of the rows if
#: that is less. Set by hand: it is a year of months, or about a quarter of weeks.
_USUAL_STEPS = 12
#: A dispersion needs at least this many past errors, the fewest that can vary.
_FEWEST_ERRORS = 2


class _Spread(NamedTuple):
    """What turns one series' predicted means into distributions. Pickles name this class.

    ``dispersion`` gives the family's dispersion at each step ahead, and a predicted mean below
    ``least_mean`` is raised to it.
    """

    dispersion: DispersionByStep
    least_mean: float


class CountIntervals(DistributionForecaster):
    """Any sktime forecaster of the mean, as a forecaster of count distributions.

    It makes Croston's method or ETS comparable with count models under proper scores. The
    dispersion is fitted, for each series and by step, to the forecaster's own past errors.

    Parameters
    ----------
    forecaster : sktime forecaster
        The forecaster of the mean. It is cloned.
    family : str, default "nbinom"
        The distribution around each mean: "poisson", "nbinom", "nbinom1", "genpoisson" or
        "doublepoisson", as for :class:`skcount.INGARCH`.

    Attributes
    ----------
    forecaster_ : sktime forecaster
        The copy that is fitted to all the rows.
    dispersion_ : Series or DataFrame
        The dispersion at each step ahead, up to the longest at which the forecaster was tried. A
        panel has a column for each series.

    See Also
    --------
    skcount.CountRegressor : The same for a scikit-learn regressor.

    Notes
    -----
    To find its past errors, the forecaster is fitted again at up to 24 origins in the later half of
    the rows. So a fit takes that many times as long as the forecaster's. Origins with too few rows
    for it are left out. From each origin it forecasts as far as the ``fh`` given to ``fit``, or
    else up to 12 steps.

    The dispersion at step h is :math:`d_1 + g (h - 1)^p`, fitted to those errors by maximum
    likelihood. A series of a panel that began too late to have errors takes those of all series.

    A predicted mean is raised to at least 0.5 / n, where n is the series' number of known counts,
    so that no count is impossible. ``update`` with ``update_params=False`` keeps the dispersion.

    Examples
    --------
    >>> import pandas as pd
    >>> from sktime.forecasting.croston import Croston
    >>> from skcount.forecasting import CountIntervals
    >>> y = pd.Series([0, 0, 3, 0, 1, 0, 0, 7, 0, 0, 0, 2] * 3)
    >>> CountIntervals(Croston()).fit(y).predict_quantiles([1], alpha=0.95).to_numpy().tolist()
    [[5.0]]
    """

    _tags: ClassVar[dict[str, Any]] = {
        "capability:insample": False,
        "capability:pred_int:insample": False,
    }

    def __init__(self, forecaster: BaseForecaster, family: str = "nbinom") -> None:
        self.forecaster = forecaster
        self.family = family
        super().__init__()
        if isinstance(forecaster, BaseForecaster):
            inherited = ["requires-fh-in-fit", "capability:exogenous", "capability:missing_values"]
            self.clone_tags(forecaster, [*inherited, "capability:categorical_in_X"])

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: Any) -> Self:
        # How far ahead it is tried, if a horizon says so. A later predict does not change that.
        self._longest = None if fh is None else int(fh.to_relative(self.cutoff).to_numpy().max())
        return self._fit_rows(y, X, fh)

    def _fit_rows(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: Any) -> Self:
        """Fit each series' dispersion to the past errors, and then the forecaster to all rows."""
        if not isinstance(self.forecaster, BaseForecaster):
            raise ValueError(
                f"forecaster is a {type(self.forecaster).__name__}, and no sktime forecaster. For "
                "a scikit-learn regressor, use CountForecaster(CountRegressor(regressor))."
            )
        limits.choice("family", self.family, FAMILIES)
        counts = read_counts(y.iloc[:, 0])[0]
        errors = self._past_errors(y, X)
        error_rows = _places(errors.index)
        spreads = {}
        for key, rows in _places(y.index).items():
            found = error_rows.get(key, ())
            past = errors.iloc[found] if len(found) >= _FEWEST_ERRORS else errors
            floor = least_mean(counts[rows])
            means = np.maximum(past["mean"].to_numpy(), floor)
            columns = past["count"].to_numpy(), means, past["step"].to_numpy()
            spreads[key] = _Spread(DispersionByStep.fitted(*columns, self.family), floor)

        self.forecaster_ = self.forecaster.clone().fit(y, X, fh)
        self._spreads, self._seen = spreads, (y.copy(), X)
        steps = pd.RangeIndex(1, errors["step"].max() + 1, name="step")
        table = {key: spread.dispersion.at(steps.to_numpy()) for key, spread in spreads.items()}
        self.dispersion_ = pd.DataFrame(table, steps)
        if y.index.nlevels == 1:
            self.dispersion_ = self.dispersion_.iloc[:, 0].rename("dispersion")
        return self

    def _past_errors(self, y: pd.DataFrame, X: pd.DataFrame | None) -> pd.DataFrame:
        """Backtest the forecaster from origins in the later half of y.

        The result has a row for each forecast of a known count, under that count's label. Its
        columns are the ``count``, the predicted ``mean``, and the ``step`` ahead, from 1.
        """
        codes, times = y.index.get_level_values(-1).factorize(sort=True)
        n = len(times)
        longest = self._longest or min(_USUAL_STEPS, n // 4)
        origins = np.unique(np.linspace((n + 1) // 2, n - 1, _ORIGINS).round().astype(int))
        series = series_numbers(y.index)
        X = None if X is None else X.loc[y.index]
        parts, failure = [], ""
        for origin in origins.tolist() if n > _FEWEST_ERRORS else ():
            steps = np.arange(1, min(max(longest, 1), n - origin) + 1)
            # A series takes part if it has rows before the origin, and all the rows after it.
            takes_part = np.isin(series, series[codes == max(origin - _FEWEST_ERRORS, 0)])
            takes_part &= np.isin(series, series[codes == origin + steps[-1] - 1])
            is_past = takes_part & (codes < origin)
            is_tested = takes_part & (codes >= origin) & (codes < origin + steps[-1])
            if not is_tested.any():
                continue
            tested = y[is_tested].iloc[:, 0]
            try:
                fitted = self.forecaster.clone().fit(_rows(y, is_past), _rows(X, is_past), steps)
                means = _checked(fitted.predict(X=_rows(X, is_tested))).reindex(tested.index)
            except ValueError as error:  # It may need more rows, as for two cycles of a season.
                failure = f" On the first {origin} rows, it failed: {error}"
                continue
            step = codes[is_tested] - origin + 1
            parts.append(pd.DataFrame({"count": tested.astype(float), "mean": means, "step": step}))
        errors = pd.concat(parts).dropna() if parts else ()
        if len(errors) < _FEWEST_ERRORS:
            raise ValueError(
                f"The later half of y has {len(errors)} count(s) to try the forecaster on, and a "
                f"dispersion needs at least {_FEWEST_ERRORS}. Pass a longer series.{failure}"
            )
        return errors

    def _update(
        self, y: pd.DataFrame, X: pd.DataFrame | None = None, update_params: bool = True
    ) -> Self:
        read_counts(y.iloc[:, 0])
        old_y, old_X = self._seen
        seen = merged(old_y, y), old_X if old_X is None or X is None else merged(old_X, X)
        if update_params:
            return self._fit_rows(*seen, self._fh)
        self.forecaster_.update(y, X, update_params=False)
        self._seen = seen
        return self

    def _distribution(self, fh: Any, X: pd.DataFrame | None) -> CountDistribution:
        means = _checked(self.forecaster_.predict(fh, X))
        steps = fh.to_relative(self.cutoff).to_numpy()
        parts, places = [], _places(means.index)
        for key, rows in places.items():
            dispersion, floor = self._spreads[key]
            series_means = np.maximum(means.to_numpy()[rows], floor)
            parts.append(dist_around(series_means, self.family, dispersion.at(steps)))
        order = np.argsort(np.concatenate(list(places.values())))
        return CountDistribution(stack(parts).take(order), means.index)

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
        return [{"forecaster": Croston()}, {"forecaster": NaiveForecaster(), "family": "poisson"}]


def _places(index: pd.Index) -> dict[Any, Any]:
    """The positions of each series' rows."""
    return rows_by_series(index) if index.nlevels > 1 else {LONE: np.arange(len(index))}


def _rows(table: pd.DataFrame | None, is_taken: np.ndarray) -> pd.DataFrame | None:
    return None if table is None else table[is_taken]


def _checked(predictions: pd.DataFrame) -> pd.Series:
    means = predictions.iloc[:, 0].astype(float)
    if not (is_finite := np.isfinite(means.to_numpy())).all():
        raise ValueError(
            f"The forecaster predicts {means[~is_finite].iloc[0]} for "
            f"{label(means.index[~is_finite][0])}. Use one that gives a number for every row."
        )
    return means
