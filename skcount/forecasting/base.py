"""What our sktime forecasters share: all their predictions come from a count distribution."""

from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sktime.forecasting.base import BaseForecaster

from ..distribution import CountDistribution
from .distribution import PredictiveCounts

_FRAMES = ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"]


class DistributionForecaster(BaseForecaster):
    """The base of forecasters whose means, variances and quantiles come from one distribution.

    A subclass implements ``_distribution``, and keeps the y and X that it knows in ``_seen``.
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

    _seen: tuple[pd.DataFrame, pd.DataFrame | None]

    def _distribution(self, fh: Any, X: pd.DataFrame | None) -> CountDistribution:
        raise NotImplementedError

    def update(self, y: Any, X: Any = None, update_params: bool = True) -> Self:
        """Take in new rows, as sktime's ``update`` does. If they are refused, nothing changes.

        Parameters
        ----------
        y : Series or DataFrame
            The new counts, in any layout that sktime takes. They replace known ones at the same
            times.
        X : DataFrame, optional
            Their covariates.
        update_params : bool, default True
            Whether to fit again to all the rows. With False, the parameters stay as they are.

        Returns
        -------
        forecaster
            The forecaster itself.
        """
        # sktime moves the cutoff before the rows are checked. With several columns, it keeps a
        # forecaster for each, of which some may have taken their rows already.
        columns = np.ravel(getattr(self, "forecasters_", []))
        before = [(forecaster, dict(vars(forecaster))) for forecaster in (self, *columns)]
        try:
            return super().update(y, X, update_params)
        except BaseException:
            for forecaster, attributes in before:
                forecaster.__dict__ = attributes
            raise

    def _predict(self, fh: Any, X: pd.DataFrame | None) -> pd.DataFrame:
        return self._distribution(fh, X).mean().to_frame().set_axis(self._seen[0].columns, axis=1)

    def _predict_var(
        self, fh: Any, X: pd.DataFrame | None = None, cov: bool = False
    ) -> pd.DataFrame:
        if cov:
            raise ValueError(
                f"{type(self).__name__} gives marginal variances only. For covariances, use the "
                "paths of a skcount model's forecast."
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
                "predict_proba gives marginal distributions only. For joint ones, use the paths "
                "of a skcount model's forecast."
            )
        distribution = self._distribution(fh, X)
        return PredictiveCounts(distribution, distribution.index, pd.Index(self._get_varnames()))


def known_rows(forecaster: DistributionForecaster) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The y and X that a forecaster knows, from its fit and any updates."""
    return vars(forecaster)["_seen"]


def merged(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """For each series, the old rows that come before its first new row, and then the new rows."""
    new_times = new.index.get_level_values(-1)
    if new.index.nlevels == 1:
        first_new = new_times.min()
    else:
        by_series = pd.Series(new_times, new.index.droplevel(-1))
        firsts = by_series.groupby(level=list(range(by_series.index.nlevels))).min()
        first_new = firsts.reindex(old.index.droplevel(-1)).array
    replaced = np.asarray(old.index.get_level_values(-1) >= first_new)
    if new.shape[1] == 1:  # sktime may have named the column of a Series differently.
        new = new.set_axis(old.columns, axis=1)
    return pd.concat([old[~replaced], new]).sort_index()
