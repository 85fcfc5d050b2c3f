"""The sktime adapter."""

from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sktime.forecasting.base import BaseForecaster

from ..auto import AutoINGARCH
from ..chain import fit_any, unwrap, unwrap_future
from ..data.axis import Axis
from ..data.counts import label
from ..distribution import CountDistribution
from ..engine.law import stack
from ..exceptions import DataWarning, warn
from ..inar import INAR
from ..ingarch import INGARCH
from ..panel import Panel
from ..panel.parts import covariates_of, split_covariates
from ..panel.tasks import Rows
from .distribution import PredictiveCounts

_FRAMES = ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"]


class CountForecaster(BaseForecaster):
    """Any skcount estimator as an sktime forecaster.

    Point forecasts are means. In-sample horizons give one-step distributions. Panels and
    hierarchies go through :class:`skcount.Panel`, and a relative horizon counts from each series'
    own end.

    Parameters
    ----------
    estimator : estimator, optional
        A skcount estimator, or a scikit-learn pipeline that ends in one; by default
        ``AutoINGARCH()``. For panel data it may also be a ``Panel``, to set that one's options.

    Attributes
    ----------
    estimator_ : estimator or Panel
        The fitted copy.

    Examples
    --------
    >>> import pandas as pd
    >>> from skcount import INGARCH
    >>> from skcount.forecasting import CountForecaster
    >>> forecaster = CountForecaster(INGARCH(0, 0)).fit(pd.Series([1, 3, 1, 3]))
    >>> forecaster.predict(fh=[1, 3]).round(6).to_dict()
    {4: 2.0, 6: 2.0}
    """

    _tags: ClassVar[dict[str, Any]] = {
        "authors": "skcount developers",
        "maintainers": "skcount developers",
        "y_inner_mtype": _FRAMES,
        "X_inner_mtype": _FRAMES,
        "requires-fh-in-fit": False,
        "capability:multivariate": False,
        "capability:exogenous": True,
        "capability:categorical_in_X": True,
        "capability:non_contiguous_X": False,
        "capability:insample": True,
        "capability:pred_int": True,
        "capability:pred_int:insample": True,
        "capability:missing_values": True,
        "capability:unequal_length": True,
        "capability:update": True,
    }

    def __init__(self, estimator: Any = None) -> None:
        self.estimator = estimator
        super().__init__()

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: Any) -> Self:
        estimator = AutoINGARCH() if self.estimator is None else clone(self.estimator)
        counts, X = y.iloc[:, 0], None if X is None else X.loc[y.index]
        if y.index.nlevels > 1:
            self.estimator_ = (estimator if isinstance(estimator, Panel) else Panel(estimator)).fit(
                X, counts
            )
        else:
            self.estimator_ = fit_any(
                estimator.estimator if isinstance(estimator, Panel) else estimator, X, counts
            )
        if any(not axis.dated and axis.step != 1 for axis in self._axes().values()):
            raise ValueError(
                "sktime counts a horizon in units of an integer index, and this "
                "index does not rise "
                "by 1. Number the rows with reset_index(drop=True), or use dates."
            )
        self._seen = y, X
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
        seen = _merged(old_y, y), None if X is None else _merged(old_X, X)
        if update_params:
            return self._fit(*_without_gaps(*seen, self._axes()), None)
        if isinstance(self.estimator_, Panel):
            self.estimator_._update(X, y.iloc[:, 0], revise=True)
        else:
            model, own = unwrap(self.estimator_, pd.DataFrame(index=y.index) if X is None else X)
            model._revise(own, y.iloc[:, 0])
        self._seen = seen
        return self

    def _axes(self) -> dict[Any, Axis]:
        models = (
            self.estimator_.estimators_
            if isinstance(self.estimator_, Panel)
            else {None: self.estimator_}
        )
        return {key: unwrap(model)[0]._known.axis for key, model in models.items()}

    def _distribution(self, fh: Any, X: pd.DataFrame | None) -> CountDistribution:
        X, panel = None if self._seen[1] is None else X, self.estimator_
        if not isinstance(panel, Panel):
            law = _rows_at(fh.to_relative(self.cutoff).to_numpy(), True, panel, X).law
            return CountDistribution(
                law, fh.to_absolute_index(self.cutoff).rename(self._seen[0].index.name)
            )
        X, horizon = split_covariates(X), fh.to_numpy() if fh.is_relative else fh.to_pandas()
        items = {key: (model, covariates_of(X, key)) for key, model in panel.estimators_.items()}
        return CountDistribution(
            *panel._joined(
                panel._results("forecast", partial(_rows_at, horizon, fh.is_relative), items)
            )
        )

    def _predict(self, fh: Any, X: pd.DataFrame | None) -> pd.DataFrame:
        return self._distribution(fh, X).mean().to_frame().set_axis(self._seen[0].columns, axis=1)

    def _predict_var(
        self, fh: Any, X: pd.DataFrame | None = None, cov: bool = False
    ) -> pd.DataFrame:
        if cov:
            raise ValueError(
                "CountForecaster gives marginal variances only. For covariances, use "
                "estimator_.forecast(h).paths."
            )
        return self._distribution(fh, X).var().to_frame().set_axis(self._get_varnames(), axis=1)

    def _predict_quantiles(
        self, fh: Any, X: pd.DataFrame | None, alpha: list[float]
    ) -> pd.DataFrame:
        distribution = self._distribution(fh, X)
        quantiles = np.column_stack([distribution.ppf(level) for level in alpha]).astype(float)
        return pd.DataFrame(
            quantiles,
            index=distribution.index,
            columns=self._get_columns("predict_quantiles", alpha=alpha),
        )

    def _predict_proba(
        self, fh: Any, X: pd.DataFrame | None, marginal: bool = True
    ) -> PredictiveCounts:
        if not marginal:
            raise ValueError(
                "predict_proba gives marginal distributions only. For joint ones, use "
                "estimator_.forecast(h).paths."
            )
        distribution = self._distribution(fh, X)
        return PredictiveCounts(distribution, distribution.index, pd.Index(self._get_varnames()))

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Instances for sktime's checks."""
        return [{}, {"estimator": INGARCH(family="nbinom")}, {"estimator": INAR()}]


def _rows_at(horizon: Any, relative: bool, estimator: Any, X: pd.DataFrame | None) -> Rows:
    """One series' laws at steps from its end, or at labels."""
    model = unwrap(estimator)[0]
    record = model._known
    positions = (
        record.size - 1 + horizon
        if relative
        else np.array([record.axis.position(horizon[i : i + 1]) for i in range(len(horizon))])
    )
    first, h = min(int(positions.min()), record.size), int(positions.max()) + 1 - record.size
    if first < 0:
        raise ValueError(
            "The horizon reaches before the first row, "
            f"{label(record.axis.origin)}. Ask for later rows."
        )
    laws = [model._conditional(record.between(first, record.size))] if first < record.size else []
    if h > 0:
        X = unwrap_future(estimator, h, X)[1]
        laws.append(model._forecast(record.future(h, X, type(model).__name__)).law)
    return Rows(stack(laws).take(np.asarray(positions - first, dtype=np.int64)), positions)


def _merged(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """For each series, the old rows from before the new ones, and then those."""
    times = pd.Series(
        new.index.get_level_values(-1), new.index.droplevel(-1) if new.index.nlevels > 1 else None
    )
    firsts: Any = times.min()
    if new.index.nlevels > 1:
        firsts = (
            times.groupby(level=list(range(times.index.nlevels)))
            .min()
            .reindex(old.index.droplevel(-1))
            .array
        )
    return pd.concat(
        [
            old[~np.asarray(old.index.get_level_values(-1) >= firsts)],
            new.set_axis(old.columns, axis=1) if new.shape[1] == 1 else new,
        ]
    ).sort_index()


def _without_gaps(
    y: pd.DataFrame, X: pd.DataFrame | None, axes: dict[Any, Axis]
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Add the rows between updates, as unobserved, with typical covariates."""
    groups = (
        [(None, y)] if y.index.nlevels == 1 else y.groupby(y.index.droplevel(-1).to_flat_index())
    )
    absent: list[Any] = []
    for key, own in groups:
        if key in axes:
            times = own.index.get_level_values(-1)
            first, last = axes[key].position(times[:1]), axes[key].position(times[-1:])
            lacking = (
                axes[key].labels(first, last - first + 1).difference(times)
                if last - first >= len(times)
                else []
            )
            absent += [
                time if key is None else (*(key if y.index.nlevels > 2 else [key]), time)
                for time in lacking
            ]
    if not absent:
        return y, X
    index = y.index.append(pd.Index(absent)).sort_values().set_names(y.index.names)
    if X is not None:
        warn(
            f"The covariates of {len(absent)} row(s) between the updates take their means.",
            DataWarning,
        )
        typical = {
            name: X[name].mean() if X[name].dtype.kind in "biuf" else X[name].mode()[0]
            for name in X
        }
        X = pd.concat([X, pd.DataFrame(typical, index=index.difference(X.index))]).loc[index]
    return y.reindex(index), X
