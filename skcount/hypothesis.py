"""The likelihood-ratio test of nested models."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from . import limits
from .chain import unwrap
from .engine.covariance import ON_BOUND, UNIDENTIFIED
from .fitted import Fitted
from .kernels import records
from .kernels.records import Bools, Floats
from .resampling import Refit, bootstrap_pvalue, replicate


class TestResult(NamedTuple):
    """A test's statistic, its degrees of freedom, its p-value, and where that comes from."""

    statistic: float
    df: int
    pvalue: float
    method: str


def likelihood_rows(model: Any) -> Bools:
    """Which training rows a fitted estimator's likelihood covers."""
    best = model._best
    return np.append(
        np.zeros(best.design.settings.skip, bool), best.objective(model._known).counted()
    )


def likelihood_ratio_test(
    null: Any,
    alternative: Any,
    *,
    method: str = "auto",
    n_bootstrap: int = 199,
    n_jobs: int | None = None,
    random_state: Any = None,
    progress: bool = True,
) -> TestResult:
    """Test a fitted model against a larger one that nests it, validly also on a boundary.

    No zero inflation, no over-dispersion and no lag each put a parameter on its bound, where the
    plain chi-square law is wrong. With one such parameter the statistic follows an even mixture of
    two chi-square laws. With more, or where some parameter has no meaning under the null, or where
    a null estimate is itself on a bound, the p-value comes from a parametric bootstrap.

    Parameters
    ----------
    null, alternative : fitted estimators
        Fitted by maximum likelihood to the same counts.
    method : {"auto", "bootstrap"}, default "auto"
        Whether to use the large-sample law where it holds.
    n_bootstrap : int, default 199
        The number of series simulated from the null.
    n_jobs, random_state, progress
        As for the estimators' ``bootstrap``.

    Returns
    -------
    TestResult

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
    null, alternative = unwrap(null)[0], unwrap(alternative)[0]
    small, large = null._best, alternative._best
    if "qmle" in (small.design.settings.options.method, large.design.settings.options.method):
        raise ValueError(
            "A quasi-likelihood has no likelihood ratio. Fit both models with method='mle'."
        )
    same = np.array_equal(null._known.training.y, alternative._known.training.y, equal_nan=True)
    if (
        not same
        or small.design.settings.skip != large.design.settings.skip
        or (likelihood_rows(null) != likelihood_rows(alternative)).any()
    ):
        raise ValueError(
            "The two likelihoods cover different counts. Fit both to the same y, with a "
            "`drop` that leaves the same rows."
        )
    df, statistic = (
        large.n_free - small.n_free,
        max(2.0 * (alternative.loglik_ - null.loglik_), 0.0),
    )
    if reason := _not_nested(small, large) or _other_values(null, alternative):
        raise ValueError(
            f"The null is not nested in the alternative: {reason}. Swap them, or compare "
            "them by AIC or by scores."
        )

    bounded = _on_boundary(small, large)
    nuisance = {ON_BOUND, UNIDENTIFIED} & set(null._analytic("observed")[0].flags)
    if method == "bootstrap" or bounded is None or bounded > 1 or nuisance:
        ratio = partial(_ratio, Refit(small, null._known), Refit(large, alternative._known))
        draws = replicate(
            ratio, small, null._known, n_bootstrap, null._seed(random_state), n_jobs, progress
        )
        return TestResult(statistic, df, bootstrap_pvalue(statistic, draws), "bootstrap")
    if not bounded:
        return TestResult(statistic, df, float(chdtrc(df, statistic)), "chi-square")
    fewer = chdtrc(df - 1, statistic) if df > 1 else float(statistic < 1e-7)
    return TestResult(
        statistic, df, float(0.5 * (fewer + chdtrc(df, statistic))), "chi-square mixture"
    )


def _ratio(null: Refit, alternative: Refit, y: Floats) -> float:
    return max(2.0 * (alternative(y).loglik - null(y).loglik), 0.0)


def _other_values(null: Any, alternative: Any) -> str:
    """Names alone do not tell covariates apart: those of bare arrays are their positions."""
    small, large = (
        dict(zip(own._best.design.term_names, own._known.training.x.T, strict=True))
        for own in (null, alternative)
    )
    other = [
        name
        for name in small
        if name in large and not np.allclose(small[name], large[name], atol=0.0)
    ]
    return f"its covariate {other[0]!r} has other values" if other else ""


def _values(model: Fitted) -> dict[str, float]:
    """Each parameter's fixed value, or NaN."""
    return dict(zip(model.design.layout.names, model.held.tolist(), strict=True))


def _not_nested(small: Fitted, large: Fitted) -> str:
    a, b, own = small.design.layout.spec, large.design.layout.spec, _values(small)
    forms = small.design.settings.zero_form, large.design.settings.zero_form
    if a.zeros is None or b.zeros is None:
        zeros = a.zeros is None and not (b.zeros and b.zeros.hurdle)
    elif a.zeros.names == ("zero_prob",):
        zeros = a.zeros.hurdle == b.zeros.hurdle and (
            b.zeros.link != records.SQUARE or "zero_floor" in b.zeros.names
        )
    else:
        cycle, longer = (getattr(form, "period", None) for form in forms)
        cycles = (
            cycle is None
            or cycle == longer
            or (a.zeros.link == records.LINEAR and longer is not None and longer % cycle == 0)
        )
        zeros = (
            a.zeros.hurdle == b.zeros.hurdle and set(a.zeros.names) <= set(b.zeros.names) and cycles
        )
    checks = {
        "it has at least as many free parameters": small.n_free < large.n_free,
        "the models differ in kind, link, init or exposure": (
            a.thinning,
            a.link,
            a.init,
            small.design.settings.exposure,
        )
        == (b.thinning, b.link, b.init, large.design.settings.exposure),
        "its family is another": a.family in ("poisson", b.family),
        "it has other lags": set(a.obs_lags) <= set(b.obs_lags)
        and set(a.mean_lags) <= set(b.mean_lags),
        "it has other covariates": set(zip(a.covariates, a.effects, strict=True))
        <= set(zip(b.covariates, b.effects, strict=True)),
        "its seasons are others": a.period == 1
        or (b.period % a.period == 0 and set(a.varying) <= set(b.varying)),
        "its zero form is another": zeros,
        "the alternative fixes what it does not": all(
            np.isnan(value) or own.get(name, own.get(name.partition("[")[0], 0.0)) == value
            for name, value in _values(large).items()
        ),
    }
    return next((reason for reason, holds in checks.items() if not holds), "")


def _on_boundary(small: Fitted, large: Fitted) -> int | None:
    """How many tested parameters the null puts on a bound; None if some lose their meaning."""
    a, layout, own = small.design.layout.spec, large.design.layout, _values(small)
    b = layout.spec
    if (b.mean_lags and not a.obs_lags) or (
        b.zeros and b.zeros.link != records.LINEAR and (not a.zeros or a.zeros.link != b.zeros.link)
    ):
        return None
    if len(b.obs_lags) > len(a.obs_lags) and len(b.mean_lags) > len(a.mean_lags) > 0:
        return None  # A factor common to both lag polynomials cancels.
    if b.mean_lags and all(own[name] == 0.0 for name in own if name.startswith("obs_")):
        return None
    count = 0
    for name, held, bounds in zip(layout.names, large.held, layout.domain.T, strict=True):
        stem = name.partition("[")[0]
        value = own.get(name, own.get(stem, own.get(f"{stem}[1]", 0.0)))
        count += bool(np.isnan(held) and value in bounds)
    return count
