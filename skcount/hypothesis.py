"""The likelihood-ratio test of nested models."""

from functools import partial
from typing import NamedTuple

from scipy.special import chdtrc

from . import _limits as limits
from ._core.inference import TIE, Replication, bootstrap_pvalue, replicate
from ._core.protocols import ON_BOUND, UNIDENTIFIED
from ._ingarch.fitted import IngarchRefit, LagModel
from ._ingarch.hypothesis_tests import not_nested, parameters_on_bounds
from ._pipelines import lag_model_in, unwrap
from ._typing import Estimator, Seed
from .components import PoolingEstimator
from .kernels.records import Floats


class TestResult(NamedTuple):
    """A test's statistic, its degrees of freedom, its p-value, and where that comes from."""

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

    No zero inflation, no over-dispersion and no lag each put a parameter on its bound, where the
    plain chi-square distribution is wrong. With one such parameter the statistic follows an even
    mixture of two chi-square distributions. With more, or where some parameter has no meaning under
    the null, or where a null estimate is itself on a bound, the p-value comes from a parametric
    bootstrap. So it does where missing counts feed the recursion, since the likelihood is then only
    approximate. Two sinusoids are nested only on the same clock, and with the same floor unless the
    alternative estimates it. An automatic model's choice need not nest the null: the bootstrap
    then takes it as given, and makes no allowance for the search.

    Parameters
    ----------
    null, alternative : fitted estimators
        Fitted by maximum likelihood to the same counts.
    method : {"auto", "bootstrap"}, default "auto"
        Whether to use the large-sample distribution where it holds.
    n_bootstrap : int, default 199
        The number of series simulated from the null.
    n_jobs, random_state, progress
        As for the estimators' ``bootstrap``.

    Returns
    -------
    TestResult

    See Also
    --------
    skcount.diagnostics.compare : Criteria and scores, also of models that are not nested.

    References
    ----------
    Self and Liang (1987). Asymptotic properties of maximum likelihood estimators and likelihood
    ratio tests under nonstandard conditions. *Journal of the American Statistical Association* 82.

    Examples
    --------
    >>> from skcount import INGARCH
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
    return max(2.0 * (alternative(y).estimate.loglik - null(y).estimate.loglik), 0.0)
