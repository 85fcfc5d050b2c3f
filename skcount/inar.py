"""The integer autoregression."""

from collections.abc import Hashable, Mapping, Sequence

from . import _limits as limits
from ._arguments import read_fixed, read_lags, read_options, read_seasonality, read_zero_form
from ._data.time_labels import as_labels
from ._ingarch.design import Settings
from ._ingarch.parameters import Spec
from ._typing import Labels, Seasonality, Seed
from .base import CountEstimator
from .kernels.families import FAMILIES
from .zeros import ZeroForm


class INAR(CountEstimator):
    r"""A count series made of survivors of past counts, plus new arrivals.

    .. math:: y_t = \sum_i \text{Binomial}(y_{t-i}, \text{thinning}_i) + \varepsilon_t

    The thinnings are independent, and the innovation :math:`\varepsilon_t` comes from the family
    with intensity ``innovation_mean``, times the relative exposure and the effect of any
    covariates. The exact likelihood has a term for each count whose lagged counts are observed, so
    it conditions on the first ``order`` rows. Where a lagged count is unknown, forecasts average
    over what it may have been.

    A probability sums over the numbers of survivors that matter. By Bernstein's inequality, those
    left out make up less than 1.2e-18 of it for each lag.

    Parameters
    ----------
    order : int or sequence of int, default 1
        An order, or the lags themselves.
    period : int, default 1
        The number of seasons, each with its own thinning and innovation mean.
    family : str, default "poisson"
        The innovation's family, as for :class:`INGARCH`.
    zero_inflation : ZeroForm, optional
        The form of the innovation's extra zeros.
    mean_columns, exposure, seasonality : optional
        As for :class:`INGARCH`. They multiply the innovation's intensity.
    drop : int, default 0
        Leading rows to leave out of the likelihood, so that it covers the same rows at all orders.
    stationary, fixed, max_iter, tol, random_state
        As for :class:`INGARCH`.

    See Also
    --------
    INGARCH : Quicker, and better suited to large counts.

    References
    ----------
    Al-Osh and Alzaid (1987). First-order integer-valued autoregressive (INAR(1)) process. *Journal
    of Time Series Analysis* 8.

    Du and Li (1991). The integer-valued autoregressive (INAR(p)) model. *Journal of Time Series
    Analysis* 12.

    Examples
    --------
    >>> model = INAR(fixed={"thinning_1": 0.5, "innovation_mean": 1.0}).fit(y=[1, 3, 6])
    >>> model.forecast(2).mean().tolist()
    [4.0, 3.0]
    """

    def __init__(
        self,
        order: int | Sequence[int] = 1,
        *,
        period: int = 1,
        family: str = "poisson",
        zero_inflation: ZeroForm | None = None,
        mean_columns: Labels | None = None,
        exposure: Hashable | None = None,
        seasonality: Seasonality | None = None,
        drop: int = 0,
        stationary: bool = True,
        fixed: Mapping[str, float] | None = None,
        max_iter: int = 500,
        tol: float = 1e-9,
        random_state: Seed = 0,
    ) -> None:
        self.order = order
        self.period = period
        self.family = family
        self.zero_inflation = zero_inflation
        self.mean_columns = mean_columns
        self.exposure = exposure
        self.seasonality = seasonality
        self.drop = drop
        self.stationary = stationary
        self.fixed = fixed
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    def _settings(self) -> Settings:
        lags = read_lags("order", self.order, limits.MAX_PERIODIC_LAG)
        limits.within(
            "The number of lags in order",
            len(lags),
            limits.MAX_INAR_ORDER,
            "List only the lags that matter.",
        )
        period = limits.whole("period", self.period, 1, limits.MAX_PERIOD)
        # With one lag, thinning below 1 is already stationary.
        stationary = limits.flag("stationary", self.stationary) and len(lags) > 1
        spec = Spec(
            limits.choice("family", self.family, FAMILIES),
            obs_lags=lags,
            period=period,
            varying=("intercept", "obs"),
            stationary=stationary,
            thinning=True,
        )
        return Settings(
            spec,
            read_options("mle", self.max_iter, self.tol),
            zero_form=read_zero_form(self.zero_inflation),
            mean_columns=None if self.mean_columns is None else as_labels(self.mean_columns),
            exposure=self.exposure,
            seasonality=read_seasonality(self.seasonality),
            drop=limits.whole("drop", self.drop, 0),
            fixed=read_fixed(self.fixed),
        )
