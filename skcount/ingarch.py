"""INGARCH estimators, with constant or periodic coefficients."""

import copy
import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from . import _limits as limits
from ._arguments import read_fixed, read_lags, read_options, read_seasonality, read_zero_form
from ._compat.estimators import TakesChosenArguments, lag_family, refuse_component_parameters
from ._data.counts import read_counts
from ._data.covariates import as_frame
from ._data.tables import has_columns
from ._data.time_labels import as_labels
from ._ingarch.design import Settings
from ._ingarch.parameters import Spec
from ._typing import Counts, Covariates, Labels, Seasonality, Seed
from .base import CountEstimator
from .kernels.families import BOUNDED_FAMILIES, FAMILIES
from .kernels.links import LINKS
from .zeros import ZeroForm


class INGARCH(TakesChosenArguments, CountEstimator):
    r"""A count series whose intensity follows its past counts and its own past.

    .. math::

        \nu_t = \text{intercept} + \sum_i \text{obs}_i \, z_{t-i}
            + \sum_j \text{mean}_j \, \nu_{t-j},
        \qquad P(y_t = k) = w_t [k = 0] + (1 - w_t) f(k; \lambda_t, d)

    Under the identity link :math:`z = y / c` and :math:`\lambda = c \nu`; under the log link
    :math:`z = \log(y / c + 1)` and :math:`\lambda = c e^\nu`. Under the softplus link :math:`z = y
    / c` and :math:`\lambda = c \log(1 + e^\nu)`, and the past :math:`\lambda / c` feed back in the
    place of :math:`\nu`. The factor :math:`c_t` is the relative exposure times the effect of scale
    covariates. Order (0, 0) is a static regression.

    Parameters
    ----------
    past_obs, past_mean : int or sequence of int, default 1
        An order, where 2 means lags 1 and 2 and 0 none, or the lags themselves, such as ``[1,
        13]``.
    family : str, default "poisson"
        "poisson", "nbinom", "nbinom1", "genpoisson" or "doublepoisson". With dispersion d, their
        variances are :math:`\lambda`, :math:`\lambda + d \lambda^2`, :math:`\lambda (1 + d)`, about
        :math:`\lambda (1 + d)^2` and about :math:`\lambda (1 + d)`. The last two also take d < 0,
        which is under-dispersion. "binomial" and "betabinomial" are bounded by n ``trials``, with
        variance :math:`\lambda (1 - \lambda / n) (1 + n d) / (1 + d)`.
    link : {"identity", "log", "softplus"}, default "identity"
        The last two allow negative dependence. Softplus is nearly linear, so it cannot explode as
        the log link can.
    zero_inflation : ZeroForm, optional
        The form of :math:`w_t`, from :mod:`skcount.zeros`.
    effect : {"auto", "scale", "internal", "external"} or dict of these by column, default "auto"
        A scale covariate multiplies the intensity, except under the log link. An internal one
        adds to :math:`\nu_t` and feeds back; an external one adds to it and does not. "auto" is
        "internal" under the log link, and otherwise "scale".
    mean_columns : sequence of labels, optional
        The columns of X in the count part; by default all that neither the zero form nor
        ``exposure`` names.
    exposure : label, optional
        The column of X that holds exposure, such as a population or a number of opening hours.
        Where it is 0, the count is zero for certain, and tells the model nothing.
    seasonality : float, sequence of float or dict, optional
        Periods of Fourier terms that multiply the intensity, with up to three harmonics each, or
        ``{period: harmonics}``. They need no X.
    method : {"mle", "em", "qmle"}, default "mle"
        Maximum likelihood, directly or by EM; or the Poisson quasi-likelihood followed by a Pearson
        estimate of the dispersion, as in R's tscount.
    init : {"mean", "marginal", "iid", "first", "zero"}, default "mean"
        The value of z and :math:`\nu` before the first row: the training mean of z, the stationary
        level, the intercept, the first z, or zero.
    drop : int, default 0
        Leading rows that feed the recursion but not the likelihood.
    skip : int, default 0
        Leading rows that feed neither, such as the zeros from before a product was on sale.
    stationary : bool, default True
        Whether estimates must give a stationary mean and, if they may be negative, a stable filter.
    fixed : dict, optional
        Values to hold, by parameter name; ``x_<column>`` holds all the dummies of a column of
        categories. With all of them given, ``fit`` only filters.
    max_iter : int, default 500
        The most steps from each starting point.
    tol : float, default 1e-9
        The solver stops when a further step promises less log-likelihood than this.
    trials : int or label, optional
        For a bounded family, the largest possible count, or the name of the column of X that holds
        it. Such a column is also the exposure. Coefficients act on the mean, which is capped there.
    censored : label, optional
        The column of X that is True where the count is only a lower bound, as on a day that sold
        out. Such a row adds :math:`P(y_t \ge k)` to the likelihood and feeds back the mean given
        that, so forecasts are of demand. Rows without counts, such as the future's, need no flags.
    alpha : float, default 0
        A ridge penalty on the coefficients of X's columns in the mean, scaled as in scikit-learn's
        ``PoissonRegressor``: the fit maximises the mean log-likelihood less ``alpha / 2`` times
        their sum of squares. Scale the columns first, and choose it by cross-validation, since
        ``loglik_`` and the criteria take no account of it.
    random_state : int, Generator or None, default 0
        Seeds forecasts beyond one step, and the bootstrap. Fitting uses no random numbers.

    See Also
    --------
    PeriodicINGARCH : Coefficients that change with the season.
    AutoINGARCH : Chooses a model for you.
    INAR : Survivors of past counts plus arrivals.

    Notes
    -----
    **Covariates.** A scale covariate multiplies :math:`c_t` by :math:`\exp(e (x_t - \bar x))`, and
    the exposure counts relative to its training mean; ``update`` keeps both means. Under the
    identity link, internal and external covariates and their coefficients cannot be negative. Under
    the log link ``seasonality`` is external, so lagged counts are not adjusted for the season. The
    values of ``init`` are adjusted for exposure, but not for covariates.

    **Families.** The generalized Poisson has d from -0.9, and the double Poisson from -0.99. The
    latter, and the former with d < 0, are normalised by summation; reported moments are the pmf's
    own. With d < 0 the generalized Poisson has no counts from :math:`-\lambda / d` up, except 1.
    The beta-binomial's d is :math:`1 / (\alpha + \beta)`. A mean that would pass ``trials`` is held
    just below it, and a fit warns if that happens.

    **Stationarity** keeps the mean finite, by a margin of 1e-6, and does not bound higher moments.
    Under the identity link, :math:`(1 - \bar w) \sum \text{obs} + \sum \text{mean} < 1`, so with
    extra zeros the coefficients may sum to more than 1. Under the other links, each coefficient and
    their sum lie within 1 of 0, and all roots, of the feedback alone and of the whole recursion,
    lie inside the unit circle. Beyond a lag of 200, an unstable or periodic fit is instead bounded
    in the sum of its coefficients' sizes. With n rows, a ``ModelWarning`` comes if a root of the
    feedback is above 1 - 3/n; if one of the whole recursion is above 1 - 1/n while the
    coefficients' sizes add up to 0.9; or if periodic coefficients more than double the variance of
    a lagged term. ``parameter_uncertainty`` leaves out such bootstrap fits.

    **The search** is deterministic. It starts from short and from long memory, and stops if both
    agree and the data are clear. Otherwise it tries up to a few dozen more starts, and then the
    fits of nested models. It starts no further run after 8,000 Newton steps, or 16 times a larger
    ``max_iter``, and sooner with far too many lags. No finite search proves that an optimum is the
    highest. EM uses SQUAREM extrapolation, from the same starts. ``loglik_`` includes all
    constants, and AIC and BIC count every free parameter, even one that ends on a bound.

    **Forecasts** have exact means under the identity link, unless there is a hurdle, a summed
    family, persistent zeros or a mean that can reach its bound. A ``total`` is the distribution of
    the simulated sums, plus one path's worth of a negative binomial or beta-binomial with the same
    moments. Sums over more than 30,000 counts use quadrature, which keeps a cdf within 1e-8.

    **Missing counts** add no term to the likelihood, and their conditional mean feeds back, so the
    training rows just after one have distributions that are too narrow. Later rows and forecasts
    average over 3,000 simulated values, or ``n_paths`` if that is more, weighted by the counts
    since. A past with a lower chance than 1 in 3,000 may not be drawn.

    **Censored counts** are drawn from beyond their bound for residuals and diagnostics. The
    bootstrap censors only the rows that were flagged, so its spread is somewhat small.
    Quasi-likelihoods and tests for interventions refuse them.

    References
    ----------
    Ferland, Latour and Oraichi (2006). Integer-valued GARCH process. *Journal of Time Series
    Analysis* 27.

    Fokianos and Tjøstheim (2011). Log-linear Poisson autoregression. *Journal of Multivariate
    Analysis* 102.

    Weiß, Zhu and Hoshiyar (2022). Softplus INGARCH models. *Statistica Sinica* 32.

    Ristić, Weiß and Janjić (2016). A binomial integer-valued ARCH model. *International Journal of
    Biostatistics* 12.

    Examples
    --------
    >>> truth = {"intercept": 1.0, "obs_1": 0.4, "mean_1": 0.3}
    >>> y = INGARCH(fixed=truth).simulate(20_000, random_state=0)[0]
    >>> INGARCH().fit(y=y).params_.round(1).to_dict()
    {'intercept': 1.0, 'obs_1': 0.4, 'mean_1': 0.3}
    """

    # For models that were saved without these arguments.
    trials: Any = None
    censored: Any = None
    alpha: float = 0.0

    def __init__(
        self,
        past_obs: int | Sequence[int] = 1,
        past_mean: int | Sequence[int] = 1,
        *,
        family: str = "poisson",
        link: str = "identity",
        zero_inflation: ZeroForm | None = None,
        effect: str | Mapping[Any, str] = "auto",
        mean_columns: Labels | None = None,
        exposure: Hashable | None = None,
        seasonality: Seasonality | None = None,
        method: str = "mle",
        init: str = "mean",
        drop: int = 0,
        skip: int = 0,
        stationary: bool = True,
        fixed: Mapping[str, float] | None = None,
        max_iter: int = 500,
        tol: float = 1e-9,
        trials: int | Hashable | None = None,
        censored: Hashable | None = None,
        alpha: float = 0.0,
        random_state: Seed = 0,
    ) -> None:
        self.past_obs = past_obs
        self.past_mean = past_mean
        self.family = family
        self.link = link
        self.zero_inflation = zero_inflation
        self.effect = effect
        self.mean_columns = mean_columns
        self.exposure = exposure
        self.seasonality = seasonality
        self.method = method
        self.init = init
        self.drop = drop
        self.skip = skip
        self.stationary = stationary
        self.fixed = fixed
        self.max_iter = max_iter
        self.tol = tol
        self.trials = trials
        self.censored = censored
        self.alpha = alpha
        self.random_state = random_state

    def _seasons(self) -> tuple[int, tuple[str, ...]]:
        """The period of the coefficients, and which of them vary."""
        return 1, ()

    def _settings(self) -> Settings:
        method = limits.choice("method", self.method, ("mle", "em", "qmle"))
        zero_form = read_zero_form(self.zero_inflation)
        fixed = read_fixed(self.fixed)
        refuse_component_parameters(fixed)
        period, varying = self._seasons()
        longest = limits.MAX_LAG if period == 1 else limits.MAX_PERIODIC_LAG
        spec = Spec(
            family=limits.choice("family", lag_family(self.family), FAMILIES | BOUNDED_FAMILIES),
            link=limits.choice("link", self.link, LINKS),
            obs_lags=read_lags("past_obs", self.past_obs, longest),
            mean_lags=read_lags("past_mean", self.past_mean, longest),
            period=period,
            varying=varying,
            init=limits.choice("init", self.init, ("mean", "marginal", "iid", "first", "zero")),
            stationary=limits.flag("stationary", self.stationary),
            alpha=limits.number("alpha", self.alpha, 0.0),
        )
        exposure = self.exposure
        if spec.family in BOUNDED_FAMILIES:
            trials, exposure = _read_trials(self.trials, exposure, method)
            spec = replace(spec, trials=trials)
        elif self.trials is not None:
            raise ValueError(
                f"The family {spec.family!r} has no bound, so it takes no trials. Choose "
                "'binomial' or 'betabinomial', or leave trials out."
            )
        if spec.init == "marginal":
            _check_marginal(spec, zero_form, fixed or {})
        if method == "qmle" and zero_form is not None:
            raise ValueError(
                "method='qmle' fits the mean alone, so it cannot take a zero form. Use "
                "method='mle'."
            )
        if method == "qmle" and self.censored is not None:
            raise ValueError(
                "Censored counts need the whole distribution, and method='qmle' fits the mean "
                "alone. Use method='mle'."
            )
        return Settings(
            spec,
            read_options(method, self.max_iter, self.tol),
            zero_form=zero_form,
            effect=copy.copy(self.effect),
            mean_columns=None if self.mean_columns is None else as_labels(self.mean_columns),
            exposure=exposure,
            seasonality=read_seasonality(self.seasonality),
            drop=limits.whole("drop", self.drop, 0),
            skip=limits.whole("skip", self.skip, 0),
            fixed=fixed,
            censored=self.censored,
        )


def _read_trials(trials: Any, exposure: Any, method: str) -> tuple[int | None, Any]:
    """A bounded family's number of trials, or else their column."""
    if trials is None:
        raise ValueError("A bounded family needs trials. Give a number, or name a column of X.")
    if exposure is not None:
        raise ValueError("The trials are a bounded family's exposure. Leave exposure out.")
    if method == "qmle":
        raise ValueError("The Poisson quasi-likelihood knows no bound. Use method='mle'.")
    if isinstance(trials, numbers.Number):
        return limits.whole("trials", trials, 1, limits.MAX_COUNT), None
    return None, trials


def _check_marginal(spec: Spec, zero_form: ZeroForm | None, fixed: Mapping[str, float]) -> None:
    held = sum(value for name, value in fixed.items() if str(name).startswith(("obs_", "mean_")))
    has_no_level = not spec.stationary or (held >= 1.0 and LINKS[spec.link].is_linear)
    if zero_form is not None or spec.period > 1 or has_no_level:
        raise ValueError(
            "init='marginal' needs a stationary model with no zero form and no periodic "
            "coefficients, or its formula can turn negative. Use init='mean'."
        )


class PeriodicINGARCH(INGARCH):
    r"""An INGARCH model whose coefficients change with the season.

    .. math::

        \nu_t = \text{intercept}[s] + \sum_i \text{obs}_i[s] \, z_{t-i}
            + \sum_j \text{mean}_j[s] \, \nu_{t-j}

    The season s of a row is counted from 1 at the first training row, and follows the calendar
    past holidays, 53rd weeks and clock changes. Stationarity bounds the
    growth over a whole period, so a single season's coefficients may sum to more than 1. With
    lags of one, the product over seasons of ``(1 - w) * obs + mean`` is below 1, and otherwise a
    spectral radius is.

    Parameters
    ----------
    period : int, default 7
        The number of seasons.
    past_obs, past_mean : int or sequence of int, default 1
        As for :class:`INGARCH`, like all the arguments not listed here.
    varying : sequence of {"intercept", "obs", "mean"}, default all three
        Which coefficients change. In ``fixed``, a name without a season holds all its seasons.

    See Also
    --------
    INGARCH : Its ``seasonality`` needs far fewer parameters.

    References
    ----------
    Bentarzi and Bentarzi (2017). Periodic integer-valued GARCH(1, 1) model. *Communications in
    Statistics: Simulation and Computation* 46.

    Examples
    --------
    >>> model = PeriodicINGARCH(2, 1, 0, fixed={"intercept[1]": 1, "intercept[2]": 4, "obs_1": 0.5})
    >>> model.moments()["mean"].round(6).tolist()
    [4.0, 6.0]
    """

    def __init__(
        self,
        period: int = 7,
        past_obs: int | Sequence[int] = 1,
        past_mean: int | Sequence[int] = 1,
        *,
        varying: Sequence[str] = ("intercept", "obs", "mean"),
        family: str = "poisson",
        link: str = "identity",
        zero_inflation: ZeroForm | None = None,
        effect: str | Mapping[Any, str] = "auto",
        mean_columns: Labels | None = None,
        exposure: Hashable | None = None,
        seasonality: Seasonality | None = None,
        method: str = "mle",
        init: str = "mean",
        drop: int = 0,
        skip: int = 0,
        stationary: bool = True,
        fixed: Mapping[str, float] | None = None,
        max_iter: int = 500,
        tol: float = 1e-9,
        trials: int | Hashable | None = None,
        censored: Hashable | None = None,
        alpha: float = 0.0,
        random_state: Seed = 0,
    ) -> None:
        self.period = period
        self.varying = varying
        super().__init__(
            past_obs,
            past_mean,
            family=family,
            link=link,
            zero_inflation=zero_inflation,
            effect=effect,
            mean_columns=mean_columns,
            exposure=exposure,
            seasonality=seasonality,
            method=method,
            init=init,
            drop=drop,
            skip=skip,
            stationary=stationary,
            fixed=fixed,
            max_iter=max_iter,
            tol=tol,
            trials=trials,
            censored=censored,
            alpha=alpha,
            random_state=random_state,
        )

    def _seasons(self) -> tuple[int, tuple[str, ...]]:
        parts = ("intercept", "obs", "mean")
        chosen = {
            limits.choice("An entry of varying", part, parts) for part in as_labels(self.varying)
        }
        period = limits.whole("period", self.period, 1, limits.MAX_PERIOD)
        return period, tuple(part for part in parts if part in chosen)


def static_fallback(estimator: Any, X: Covariates | None, y: Counts) -> tuple[INGARCH, str]:
    """A model of counts that are too few for the estimator, and its name."""
    counts = read_counts(y)[0]
    n_counts, total = np.count_nonzero(~np.isnan(counts)), np.nansum(counts) + 0.5
    static = INGARCH(0, 0, mean_columns=[], fixed={"intercept": total / n_counts})
    censored = getattr(estimator, "censored", None)
    if censored is not None and has_columns(X, censored):
        static.set_params(censored=censored)  # so that its bounds are still scored as such
    if (trials := getattr(estimator, "trials", None)) is None:
        return static.fit(X, y), "a static Poisson"
    if not isinstance(trials, numbers.Number):
        n_trials = as_frame(X)[trials].to_numpy(float)
    else:
        n_trials = np.full(counts.size, trials)
    chance = total / (n_trials[~np.isnan(counts)].sum() + 1.0)
    static.set_params(
        family="binomial", trials=trials, fixed={"intercept": chance * n_trials.mean()}
    )
    return static.fit(X, y), "a static binomial"
