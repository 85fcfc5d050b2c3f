"""The likelihood-ratio test of nested models."""

from functools import partial
from typing import NamedTuple

from scipy.special import chdtrc

from . import _limits as limits
from ._core.inference import TIE, Replication, bootstrap_pvalue, replicate
from ._core.protocols import ON_BOUND, UNIDENTIFIED
from ._ingarch.fitted import IngarchRefit, LagModel
from ._ingarch.nesting import not_nested, parameters_on_bounds
from ._pipelines import lag_model_in, unwrap
from ._pooling_estimator import PoolingEstimator
from ._typing import Estimator, Seed
from .kernels.records import Floats


class TestResult(NamedTuple):
    """The result of a hypothesis test.

    :func:`~skcount.likelihood_ratio_test`, :func:`~skcount.diagnostics.ljung_box` and
    :func:`~skcount.interventions.intervention_test` return one.

    Parameters
    ----------
    statistic : float
        The test statistic.
    df : int
        Its degrees of freedom.
    pvalue : float
        The probability of a statistic at least as large, if the null hypothesis holds.
    method : {"chi-square", "chi-square mixture", "bootstrap"}
        Where the p-value comes from.
    """

    statistic: float
    df: int
    pvalue: float
    method: str

    def __str__(self) -> str:
        return (
            f"statistic {self.statistic:.4g} on {self.df} df, p = {self.pvalue:.3g} ({self.method})"
        )


def likelihood_ratio_test(
    null: Estimator,
    alternative: Estimator,
    *,
    method: str = "auto",
    n_bootstrap: int = 199,
    n_jobs: int | None = None,
    random_state: Seed = None,
    progress: bool = True,
) -> TestResult:
    """Test a fitted model against a larger one that nests it, validly also on a boundary.

    A small p-value says that the larger model's further parameters are needed. Use it to test for
    overdispersion, zero inflation, a further lag or a covariate.

    Parameters
    ----------
    null, alternative : fitted estimators
        The smaller and the larger model, both fitted by maximum likelihood to the same counts.
    method : {"auto", "bootstrap"}, default "auto"
        "auto" uses the large-sample distribution where it holds, and otherwise a parametric
        bootstrap. "bootstrap" always uses that.
    n_bootstrap : int, default 199
        The number of series that the bootstrap simulates from the null.
    n_jobs, random_state, progress
        As for :meth:`skcount.INGARCH.bootstrap`.

    Returns
    -------
    TestResult
        A named tuple. Its ``statistic`` is twice the gain in log-likelihood, and ``df`` the number
        of further parameters. It also has the ``pvalue``, and the ``method`` that gave it:
        "chi-square", "chi-square mixture" or "bootstrap".

    See Also
    --------
    skcount.diagnostics.compare : Criteria and scores, also of models that are not nested.

    Notes
    -----
    A null of no zero inflation, no overdispersion or no lag puts a parameter on its bound, where
    the plain chi-square distribution is wrong. With one such parameter, the statistic follows an
    even mixture of two chi-square distributions. The p-value comes from the bootstrap in these
    cases.

    - The null puts more than one parameter on a bound.
    - Some parameter has no meaning under the null.
    - An estimate of the null model is itself on a bound, or is not identified.
    - Missing counts feed the recursion, since the likelihood is then only approximate.

    Two sinusoidal zero forms are nested only if they have the same clock, and the same floor unless
    the alternative estimates it.

    The model that an automatic estimator chose need not nest the null. The bootstrap then takes
    that choice as given, and makes no allowance for the search.

    References
    ----------
    Self and Liang (1987). Asymptotic properties of maximum likelihood estimators and likelihood
    ratio tests under nonstandard conditions. *Journal of the American Statistical Association* 82.

    Examples
    --------
    >>> from skcount import INGARCH, likelihood_ratio_test
    >>> y = [0, 0, 9, 1, 0, 14, 2, 0, 0, 7, 1, 0]
    >>> poisson, nbinom = INGARCH(0, 0).fit(y=y), INGARCH(0, 0, family="nbinom").fit(y=y)
    >>> test = likelihood_ratio_test(poisson, nbinom)
    >>> test.method, test.pvalue < 0.001
    ('chi-square mixture', True)
    """
    limits.choice("method", method, ("auto", "bootstrap"))
    small, large = lag_model_in(null), lag_model_in(alternative)
    _check_comparable(small, large)
    reason = not_nested(small, large)
    if reason and not isinstance(unwrap(alternative)[0], PoolingEstimator):
        remedy = (
            "It needs all the null's terms, among them the covariates of its mean, and a hurdle "
            "if the null has one. Otherwise compare them by AIC or by scores."
        )
        if not not_nested(large, small):
            remedy = "Swap them."
        raise ValueError(f"The null is not nested in the alternative: {reason}. {remedy}")
    df = max(large.fit.n_free - small.fit.n_free, 0)
    statistic = max(2.0 * (large.fit.estimate.loglik - small.fit.estimate.loglik), 0.0)

    on_bounds = None if reason else parameters_on_bounds(small.fit, large.fit)
    null_is_irregular = {ON_BOUND, UNIDENTIFIED} & set(
        small.fit.covariance(small.record, "observed").flags
    )
    approximate = small.fit.imputes_counts(small.record) or large.fit.imputes_counts(large.record)
    if method == "bootstrap" or on_bounds not in (0, 1) or null_is_irregular or approximate:
        ratio = partial(
            _ratio, IngarchRefit(small.fit, small.record), IngarchRefit(large.fit, large.record)
        )
        plan = Replication(n_bootstrap, small.randomness.seed(random_state), n_jobs, progress)
        draws = replicate(ratio, small.fit, small.record, plan)
        return TestResult(statistic, df, bootstrap_pvalue(statistic, draws), "bootstrap")
    tail = float(chdtrc(df, statistic))
    if on_bounds == 0:
        return TestResult(statistic, df, tail, "chi-square")
    # With no degree of freedom, a chi-square variable is always zero.
    tail_with_one_fewer = float(chdtrc(df - 1, statistic)) if df > 1 else float(statistic < TIE)
    return TestResult(statistic, df, 0.5 * (tail_with_one_fewer + tail), "chi-square mixture")


def _check_comparable(small: LagModel, large: LagModel) -> None:
    """Refuse two fits unless both maximise a plain likelihood of the same counts."""
    settings = small.design.settings, large.design.settings
    if any(setting.options.method == "qmle" for setting in settings):
        raise ValueError(
            "A quasi-likelihood has no likelihood ratio. Fit both models with method='mle'."
        )
    if small.spec.n_penalised or large.spec.n_penalised:
        raise ValueError("A penalised fit has no likelihood ratio. Fit both models with alpha=0.")
    same_series = (
        small.record.has_same_counts(large.record) and settings[0].skip == settings[1].skip
    )
    if (
        not same_series
        or (
            small.fit.likelihood_rows(small.record) != large.fit.likelihood_rows(large.record)
        ).any()
    ):
        raise ValueError(
            "The two likelihoods cover different counts. Fit both to the same y, with a "
            "`drop` that leaves the same rows."
        )


def _ratio(null: IngarchRefit, alternative: IngarchRefit, y: Floats) -> float:
    """The test statistic of one bootstrap series, to which both models are fitted again."""
    return max(2.0 * (alternative(y).estimate.loglik - null(y).estimate.loglik), 0.0)
