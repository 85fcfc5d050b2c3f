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

    INGARCH stands for integer-valued GARCH, and the model is also called Poisson autoregression.
    Given the past, the count :math:`y_t` comes from a family :math:`f` with the intensity
    :math:`\lambda_t` and the dispersion :math:`d`, or with probability :math:`w_t` is an extra
    zero.

    .. math::

        \nu_t = \text{intercept} + \sum_i \text{obs}_i \, z_{t-i}
            + \sum_j \text{mean}_j \, \nu_{t-j}

        P(y_t = k) = w_t [k = 0] + (1 - w_t) f(k; \lambda_t, d)

    The link says how counts enter the linear predictor :math:`\nu`, and how that gives the
    intensity.

    - Identity: :math:`z = y / c` and :math:`\lambda = c \nu`.
    - Log: :math:`z = \log(y / c + 1)` and :math:`\lambda = c e^\nu`.
    - Softplus: :math:`z = y / c` and :math:`\lambda = c \log(1 + e^\nu)`. Past values of
      :math:`\lambda / c` feed back in the place of :math:`\nu`.

    The factor :math:`c_t` is the relative exposure times the effect of scale covariates, and is 1
    without those. ``INGARCH(0, 0)`` has no lags, and is a static regression.

    Parameters
    ----------
    past_obs, past_mean : int or sequence of int, default 1
        The lags of past counts, and those of the past predictor, which are also called feedback.
        Give an order, where 2 means lags 1 and 2 and 0 means none, or the lags themselves, such as
        ``[1, 13]``.
    family : str, default "poisson"
        The distribution of a count given its intensity. With the dispersion d, the families have
        these variances.

        - "poisson": :math:`\lambda`.
        - "nbinom", the negative binomial: :math:`\lambda + d \lambda^2`.
        - "nbinom1", its linear form: :math:`\lambda (1 + d)`.
        - "genpoisson", the generalised Poisson: about :math:`\lambda (1 + d)^2`.
        - "doublepoisson": about :math:`\lambda (1 + d)`. Both this and "genpoisson" also take d <
          0, which is under-dispersion.
        - "binomial" and "betabinomial", which are bounded by n ``trials``:
          :math:`\lambda (1 - \lambda / n) (1 + n d) / (1 + d)`, where the binomial has d = 0.
    link : {"identity", "log", "softplus"}, default "identity"
        The function between the predictor and the intensity. "log" and "softplus" allow negative
        dependence on the past. Softplus is nearly linear, so it cannot explode as the log link can.
    zero_inflation : ZeroForm, optional
        The model of the zero probability :math:`w_t`, from :mod:`skcount.zeros`. By default there
        are no extra zeros.
    effect : {"auto", "scale", "internal", "external"} or dict of these by column, default "auto"
        How covariates act. A scale covariate multiplies the intensity, and is not available under
        the log link. An internal one adds to :math:`\nu_t`, and feeds back to later rows. An
        external one adds to it, and does not feed back. "auto" is "internal" under the log link,
        and otherwise "scale".
    mean_columns : sequence of labels, optional
        The columns of X that act on the intensity. By default they are all those that have no other
        role, such as in the zero form or as the ``exposure``.
    exposure : label, optional
        The column of X that holds exposure, such as a population or a number of opening hours.
        Where it is 0, the count is zero for certain, and tells the model nothing.
    seasonality : float, sequence of float or dict, optional
        The lengths, in rows, of seasonal cycles. Each gets Fourier terms that multiply the
        intensity, with up to three harmonics; give ``{period: harmonics}`` for another number. They
        need no X.
    method : {"mle", "em", "qmle"}, default "mle"
        "mle" maximises the likelihood directly, and "em" does so by the EM algorithm. "qmle"
        maximises the Poisson quasi-likelihood and then takes a Pearson estimate of the dispersion,
        as R's tscount does.
    init : {"mean", "marginal", "iid", "first", "zero"}, default "mean"
        The value of z and :math:`\nu` before the first row: the training mean of z ("mean"), the
        stationary level ("marginal"), the intercept ("iid"), the first z ("first") or 0 ("zero").
    drop : int, default 0
        The number of leading rows that feed the recursion, but add no term to the likelihood.
    skip : int, default 0
        The number of leading rows to ignore altogether, such as the zeros from before a product was
        on sale.
    stationary : bool, default True
        Whether the estimates must give a stationary mean. Where coefficients may be negative, they
        must also give a stable recursion.
    fixed : dict, optional
        Parameters to hold at given values, by their names in ``params_``. The key ``x_<column>``
        holds all the dummies of a column of categories. If all parameters are given, ``fit``
        estimates nothing, and only runs the recursion over the counts.
    max_iter : int, default 500
        The largest number of the solver's steps from each starting point.
    tol : float, default 1e-9
        The solver stops when a further step promises less log-likelihood than this.
    trials : int or label, optional
        For a bounded family, the largest possible count, or the name of the column of X that holds
        it. Such a column is also the exposure. Coefficients act on the mean count, which is capped
        at the number of trials.
    censored : label, optional
        The column of X that is True where the count is only a lower bound, as on a day that sold
        out. Such a row adds :math:`P(y_t \ge k)` to the likelihood, and feeds back its expected
        count given that bound. So forecasts are of demand, and not of sales. Rows without counts,
        such as future ones, need no flags.
    alpha : float, default 0
        A ridge penalty on the coefficients of X's columns in the mean, scaled as in scikit-learn's
        ``PoissonRegressor``: the fit maximises the mean log-likelihood less ``alpha / 2`` times
        their sum of squares. Scale the columns first, and choose it by cross-validation, since
        ``loglik_`` and the criteria take no account of it.
    random_state : int, Generator or None, default 0
        Seeds forecasts beyond one step, and the bootstrap. Fitting uses no random numbers.

    Attributes
    ----------
    params_ : Series
        The parameters by name, such as ``intercept``, ``obs_1``, ``mean_1``, ``x_<column>`` and
        ``dispersion``.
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
    qic_ : float
        The quasi-information criterion, for a model without a zero form.
    loglik_path_ : ndarray
        Under ``method="em"``, the log-likelihood at each step.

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
    Under the identity link, the condition is
    :math:`(1 - \bar w) \sum \text{obs} + \sum \text{mean} < 1`, so with extra zeros the
    coefficients may sum to more than 1. Under the other links, each coefficient and their sum lie
    between -1 and 1. All roots, both of the feedback alone and of the whole recursion, also lie
    inside the unit circle. Beyond a lag of 200, an unstable or periodic fit is instead bounded in
    the sum of its coefficients' absolute values.

    A fit to n rows gives a ``ModelWarning`` if it is nearly unstable in one of these ways.
    ``parameter_uncertainty`` leaves such bootstrap fits out of a forecast.

    - A root of the feedback is above 1 - 3/n.
    - A root of the whole recursion is above 1 - 1/n, while the coefficients' absolute values add up
      to 0.9.
    - Periodic coefficients more than double the variance of a lagged term.

    **The search for the maximum** is deterministic. The likelihood may have several local maxima,
    so the solver runs from two starting points, one with short and one with long memory. The search
    stops if both runs agree and the data are clear. Otherwise it tries up to a few dozen more
    starting points, and then the fits of nested models. It starts no further run after 8,000 Newton
    steps in all, or 16 times ``max_iter`` if that is more, and stops sooner for a model with far
    too many lags. No finite search proves that a maximum is the highest. EM uses SQUAREM
    extrapolation, from the same starting points. ``loglik_`` includes all constants, and AIC and
    BIC count every free parameter, even one that ends on a bound.

    **Forecasts** have exact means under the identity link, unless there is a hurdle, a family that
    is normalised by summation, persistent zeros or a mean that can reach its bound. A forecast's
    ``total`` is the distribution of the simulated sums. It is mixed with a negative binomial or
    beta-binomial with the same moments, which has the weight of one path. Sums over more than
    30,000 counts use quadrature, which keeps a cdf within 1e-8.

    **Missing counts** add no term to the likelihood, and their conditional mean feeds back in their
    place. That ignores their uncertainty, so the training rows just after one have distributions
    that are too narrow. Later rows and forecasts do allow for it. They average over 3,000 simulated
    values of the missing counts, or ``n_paths`` if that is more, each weighted by how well it
    explains the counts since. A very unlikely value, such as an outbreak during the gap, may be
    missing from those draws.

    **Censored counts** are replaced by draws from beyond their bounds in residuals and diagnostics.
    The bootstrap censors only the rows that were flagged, so its standard errors are somewhat too
    small. Quasi-likelihoods and tests for interventions refuse censored counts.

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
    Simulate a series from known parameters, and estimate them again.

    >>> from skcount import INGARCH
    >>> truth = {"intercept": 1.0, "obs_1": 0.4, "mean_1": 0.3}
    >>> y = INGARCH(fixed=truth).simulate(20_000, random_state=0)[0]
    >>> model = INGARCH(past_obs=1, past_mean=1).fit(y=y)
    >>> model.params_.round(1).to_dict()
    {'intercept': 1.0, 'obs_1': 0.4, 'mean_1': 0.3}
    >>> model.forecast(3).interval(0.9)
           lower  upper
    20000      1      7
    20001      1      7
    20002      1      7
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
    """Check a bounded family's ``trials``, and return (number of trials, exposure column).

    One of the two is None, since trials that vary by row are read as the exposure.
    """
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
    """Refuse ``init="marginal"`` where intercept / (1 - sum of coefficients) is not the level."""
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

    The season s of a row is counted from 1 at the first training row. With dates it follows the
    calendar, so that holidays, 53rd weeks and clock changes do not shift it.

    Parameters
    ----------
    period : int, default 7
        The number of seasons.
    past_obs, past_mean : int or sequence of int, default 1
        The lags of past counts and of the past predictor, as for :class:`INGARCH`.
    varying : sequence of {"intercept", "obs", "mean"}, default all three
        Which coefficients change with the season. The others are the same in all seasons.
    family, link, zero_inflation
        The distribution of the counts and the link, as for :class:`INGARCH`.
    effect, mean_columns, exposure, seasonality, trials, censored
        The covariates, the other columns of X and any Fourier terms, as for :class:`INGARCH`.
    method, init, drop, skip, stationary, max_iter, tol, alpha
        How the parameters are estimated, as for :class:`INGARCH`.
    fixed : dict, optional
        Parameters to hold at given values. A name with a season, such as ``"obs_1[2]"``, holds that
        season's coefficient, and a name without one holds those of all seasons.
    random_state : int, Generator or None, default 0
        Seeds forecasts beyond one step, and the bootstrap.

    Attributes
    ----------
    params_ : Series
        The parameters by name. One that varies has its season in brackets, as in ``intercept[1]``.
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
    INGARCH : Its ``seasonality`` needs far fewer parameters.

    Notes
    -----
    Stationarity bounds the growth over a whole period, so a single season's coefficients may sum to
    more than 1. With lags of one, the product over the seasons of ``(1 - w) * obs + mean`` must be
    below 1. With longer lags, a spectral radius must be.

    References
    ----------
    Bentarzi and Bentarzi (2017). Periodic integer-valued GARCH(1, 1) model. *Communications in
    Statistics: Simulation and Computation* 46.

    Examples
    --------
    >>> from skcount import PeriodicINGARCH
    >>> fixed = {"intercept[1]": 1, "intercept[2]": 4, "obs_1": 0.5}
    >>> model = PeriodicINGARCH(period=2, past_obs=1, past_mean=0, fixed=fixed)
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
    """Fit a constant mean to counts that are too few for the estimator.

    The mean is the posterior mean under Jeffreys' prior, which adds half a count to the total, and
    for a binomial one trial. So a series of zeros still gives later counts some probability.
    Returns the fitted model, and its name for a panel's ``status_``.
    """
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
