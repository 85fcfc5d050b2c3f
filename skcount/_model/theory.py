"""The stationary moments that a model implies, as tables by season.

They have formulas under the identity link, if the zero probability is constant or repeats.
"""

import math

import numpy as np
import pandas as pd

from .. import _limits as limits
from ..data.axis import Axis
from ..data.roles import Block
from ..engine.moments import Moments, NoFormulaError, NoMomentError
from ..engine.process import Process
from ..engine.rows import zero_chances
from ..exceptions import ModelWarning, warn
from ..kernels import records
from ..kernels.families import needs_sum
from ..kernels.records import Floats
from .design import Design

#: Beyond this order, raw moments of ordinary counts come near the largest float.
_HIGHEST_ORDER = 50
_CENTRAL_MOMENTS = {2: "variance", 3: "skewness", 4: "kurtosis"}
_SIMULATE = "Estimate the moments from simulate()."


class Theory:
    """The moments ``of`` the counts or the intensity. ``averaged`` marks one of an ensemble."""

    def __init__(self, design: Design, process: Process, of: str, averaged: bool) -> None:
        spec = design.layout.spec
        self.of = limits.choice("of", of, ("counts",) if spec.thinning else ("counts", "intensity"))
        self.counts = of == "counts"
        cycle = getattr(design.settings.zero_form, "period", None) or 1
        obstacle = _obstacle(design, process, cycle, averaged)
        if obstacle:
            raise NoFormulaError(
                f"Moments have no formula with {obstacle}. Estimate them from simulate()."
            )
        period = math.lcm(spec.period, int(cycle))
        limits.within("The joint period", period, limits.MAX_PERIOD, _SIMULATE)
        limits.within("The longest lag", process.model.pad, 2 * limits.MAX_PERIODIC_LAG, _SIMULATE)
        rows = design.rows(Block(0, np.zeros(period), np.empty((period, 0))), Axis(), None)
        self.moments = Moments(process, zero_chances(design.layout, rows, process.theta)[0])

    def table(self) -> pd.DataFrame:
        """The mean, variance, skewness and kurtosis."""
        mean = self.moments.mean(self.counts)
        table = _by_season(mean).to_frame("mean")
        raw = [np.ones_like(mean), mean]
        for order, name in _CENTRAL_MOMENTS.items():
            try:
                raw.append(self.moments.raw(order, self.counts))
            except (NoMomentError, NoFormulaError) as error:
                warn(str(error), ModelWarning)
                shown = np.inf if isinstance(error, NoMomentError) else np.nan
                rest = [own for own in _CENTRAL_MOMENTS.values() if own not in table]
                return table.assign(**dict.fromkeys(rest, shown))
            variance = self.moments.autocovariance(0, self.counts)
            if order == 2:
                table[name] = variance
                continue
            central = sum(
                math.comb(order, k) * raw[k] * (-mean) ** (order - k) for k in range(order + 1)
            )
            table[name] = central / np.where(variance > 0.0, variance, np.nan) ** (order / 2)
        return table

    def raw_moment(self, order: int) -> pd.Series:
        order = limits.whole("order", order, 1, _HIGHEST_ORDER)
        return _by_season(self.moments.raw(order, self.counts))

    def autocovariance(self, lag: int) -> pd.Series:
        lag = limits.whole("lag", lag, 0, limits.MAX_LAG)
        return _by_season(self.moments.autocovariance(lag, self.counts))

    def autocorrelation(self, lag: int) -> pd.Series:
        variance = self.moments.autocovariance(0, self.counts)
        if variance.min() <= 0.0:
            raise ValueError(
                f"The {self.of} do not vary in this model, so they have no autocorrelation."
            )
        return self.autocovariance(lag) / np.sqrt(variance * np.roll(variance, lag))


def _obstacle(design: Design, process: Process, cycle: float, averaged: bool) -> str:
    """What keeps a model's moments from having a formula, if anything does."""
    model = process.model
    if not design.layout.link.is_linear:
        return f"the {design.layout.spec.link} link"
    if model.effects.size or design.roles.zeros or design.roles.exposure is not None:
        return "covariates, exposure or seasonality"
    if model.hurdle:
        return "a hurdle"
    if needs_sum(process.family):
        return "this family, whose moments are sums"
    if model.zeros.longest_run:
        return "zeros that persist"
    dated = design.zero_link is not None and design.zero_link.dated
    if model.zeros.link == records.GIVEN or cycle % 1 or dated:
        return "zeros that do not repeat over whole rows"
    if averaged:
        return "several models averaged; use best_estimator_"
    return ""


def _by_season(values: Floats) -> pd.Series:
    return pd.Series(values, index=pd.RangeIndex(1, values.size + 1, name="season"))
