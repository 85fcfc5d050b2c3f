"""The stationary moments that a model implies."""

import math
from typing import Any

import numpy as np
import pandas as pd

from . import limits
from .data.axis import Axis
from .data.covariates import Schema
from .data.record import Block
from .design import design_of
from .engine.moments import Moments, NoFormulaError, NoMomentError
from .engine.rows import zero_chances
from .exceptions import ModelWarning, warn
from .kernels import records
from .kernels.records import Floats
from .simulation import SimulationMixin

_HIGHEST_ORDER = 50


class TheoryMixin(SimulationMixin):
    """Moments of identity-link models whose zero probability is constant or repeats by season."""

    def _moments(self, of: str) -> tuple[Moments, bool]:
        if self.__sklearn_is_fitted__():
            design, process = self._best.design, self._best.process
        else:
            design = design_of(self._settings(), Schema())
            process = self._given(design, "get moments")
        model, form = process.model, design.settings.zero_form
        limits.choice(
            "of", of, ("counts",) if design.layout.spec.thinning else ("counts", "intensity")
        )
        cycle = getattr(form, "period", None) or 1
        obstacles = {
            "the log link": model.log_link,
            "covariates, exposure or seasonality": model.effects.size
            or design.zero_terms
            or design.exposure_term is not None,
            "a hurdle": model.hurdle,
            "this family, whose moments are sums": model.family == records.DOUBLEPOISSON
            or process.d < 0.0,
            "zeros that do not repeat over whole rows": model.zeros.link == records.GIVEN
            or cycle % 1
            or getattr(form, "clock", None),
            "several models averaged; use best_estimator_": self.__sklearn_is_fitted__()
            and len(self._ensemble.members) > 1,
        }
        if obstacle := next((name for name, present in obstacles.items() if present), None):
            raise NoFormulaError(
                f"Moments have no formula with {obstacle}. Estimate them from simulate()."
            )
        period = math.lcm(design.layout.spec.period, int(cycle))
        limits.within(
            "The joint period", period, limits.MAX_PERIOD, "Estimate the moments from simulate()."
        )
        limits.within(
            "The longest lag",
            model.pad,
            2 * limits.MAX_PERIODIC_LAG,
            "Estimate the moments from simulate().",
        )
        rows = design.rows(Block(0, np.zeros(period), np.empty((period, 0))), Axis(), None)
        return Moments(process, zero_chances(design.layout, rows, process.theta)[0]), of == "counts"

    def moments(self, of: str = "counts") -> pd.DataFrame:
        """The stationary mean, variance, skewness and kurtosis (not excess) in each season.

        A warning explains any that is infinite, shown as inf, or has no formula, shown as NaN.
        Like the other moments, these need no ``fit`` if all parameters are fixed.

        Parameters
        ----------
        of : {"counts", "intensity"}, default "counts"

        Returns
        -------
        DataFrame
            A row for each season, from 1.
        """
        theory, counts = self._moments(of)
        mean, raw = theory.mean(counts), []
        table = pd.DataFrame({"mean": mean}, index=_seasons(mean))
        for order, name in ((2, "variance"), (3, "skewness"), (4, "kurtosis")):
            try:
                raw.append(theory.raw(order, counts))
            except (NoMomentError, NoFormulaError) as error:
                warn(str(error), ModelWarning)
                rest = ["variance", "skewness", "kurtosis"][order - 2 :]
                return table.assign(
                    **dict.fromkeys(rest, np.inf if isinstance(error, NoMomentError) else np.nan)
                )
            powers, variance = [np.ones_like(mean), mean, *raw], theory.autocovariance(0, counts)
            central = sum(
                math.comb(order, k) * powers[k] * (-mean) ** (order - k) for k in range(order + 1)
            )
            table[name] = (
                variance
                if order == 2
                else central / np.where(variance > 0.0, variance, np.nan) ** (order / 2)
            )
        return table

    def raw_moment(self, order: int, of: str = "counts") -> pd.Series:
        """The mean of the ``order``-th power in each season; a ``ValueError`` if it is infinite.

        Orders above 2 need lags of one, and a Poisson or negative binomial family.
        """
        theory, counts = self._moments(of)
        values = theory.raw(limits.whole("order", order, 1, _HIGHEST_ORDER), counts)
        return pd.Series(values, index=_seasons(values))

    def moment_exists(self, order: int) -> bool:
        """Whether the counts have a finite moment of this order."""
        try:
            self.raw_moment(order)
        except NoMomentError:
            return False
        return True

    def autocovariance(self, lag: int, of: str = "counts") -> pd.Series:
        """For each season, the covariance of its value with the one ``lag`` rows earlier."""
        theory, counts = self._moments(of)
        values = theory.autocovariance(limits.whole("lag", lag, 0, limits.MAX_LAG), counts)
        return pd.Series(values, index=_seasons(values))

    def autocorrelation(self, lag: int, of: str = "counts") -> pd.Series:
        """For each season, the correlation of its value with the one ``lag`` rows earlier."""
        variance: Any = self.autocovariance(0, of).to_numpy()
        if variance.min() <= 0.0:
            raise ValueError(
                f"The {of} do not vary in this model, so they have no autocorrelation."
            )
        return self.autocovariance(lag, of) / np.sqrt(variance * np.roll(variance, lag))


def _seasons(values: Floats) -> pd.Index:
    return pd.RangeIndex(1, values.size + 1, name="season")
