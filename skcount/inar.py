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

    This is the integer-valued autoregression. Each unit of the count i rows earlier survives with
    the probability ``thinning_i``, independently of the others. The innovation
    :math:`\varepsilon_t` is the number of arrivals. It comes from the family, with the intensity
    ``innovation_mean`` times the relative exposure and the effect of any covariates.

    Parameters
    ----------
    order : int or sequence of int, default 1
        The lags whose counts have survivors: an order, where 2 means lags 1 and 2, or the lags
        themselves.
    period : int, default 1
        The number of seasons, each with its own thinning and innovation mean.
    family : str, default "poisson"
        The innovation's family, as for :class:`INGARCH`.
    zero_inflation : ZeroForm, optional
        The model of the innovation's extra zeros, from :mod:`skcount.zeros`. By default there are
        none.
    mean_columns, exposure, seasonality : optional
        As for :class:`INGARCH`. They multiply the innovation's intensity.
    drop : int, default 0
        The number of leading rows to leave out of the likelihood. Use it to compare orders on the
        same rows.
    stationary, fixed, max_iter, tol, random_state
        As for :class:`INGARCH`.

    Attributes
    ----------
    params_ : Series
        The parameters by name, such as ``thinning_1`` and ``innovation_mean``.
    loglik_ : float
        The log-likelihood of the training rows.
    aic_, bic_ : float
        Akaike's and the Bayesian information criterion. Lower is better.
    n_obs_, n_params_ : int
        The numbers of terms in the likelihood and of free parameters.
    converged_ : bool
        Whether the solver reached an optimum.
    n_iter_ : int
        The number of steps that the solver took.
    coef_ : ndarray
        The coefficient in the mean of each column of X.
    n_features_in_ : int
        The number of columns of X at fit.
    feature_names_in_ : ndarray
        Their names, if those are all text.

    See Also
    --------
    INGARCH : Quicker, and better suited to large counts.

    Notes
    -----
    The likelihood is exact, and has a term for each count whose lagged counts are observed. So it
    conditions on the first ``order`` rows. Where a lagged count is unknown, forecasts average over
    what it may have been.

    The probability of a count is a sum over the possible numbers of survivors, from which the very
    unlikely numbers are left out. By Bernstein's inequality, they make up less than 1.2e-18 of it
    for each lag.

    References
    ----------
    Al-Osh and Alzaid (1987). First-order integer-valued autoregressive (INAR(1)) process. *Journal
    of Time Series Analysis* 8.

    Du and Li (1991). The integer-valued autoregressive (INAR(p)) model. *Journal of Time Series
    Analysis* 12.

    Examples
    --------
    Half of the last count survives on average, and one more arrives.

    >>> from skcount import INAR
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
