"""The softplus link, beyond the likelihood and derivatives that all links are tested for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from skcount import INGARCH, AutoINGARCH, likelihood_ratio_test
from skcount.model_selection import search_counts

TRUTHS = [(6.0, -0.4, 0.3), (3.0, 0.4, -0.4), (-0.3, 0.5, 0.3)]


def loop(truth, n, rng, count, lam):
    """Paths of Weiss, Zhu and Hoshiyar's model, as (rows, paths)."""
    counts = []
    for _ in range(n):
        lam = np.logaddexp(0, truth[0] + truth[1] * count + truth[2] * lam)
        counts.append(count := rng.poisson(lam))
    return np.array(counts)


def intensities(params, y):
    lam, count, lams = y.mean(), y.mean(), []
    for observed in y:
        lams.append(lam := np.logaddexp(0, params[0] + params[1] * count + params[2] * lam))
        count = observed
    return np.array(lams)


@pytest.mark.parametrize("truth", TRUTHS)
def test_it_recovers_known_parameters(truth):
    model = INGARCH(link="softplus").fit(y=loop(truth, 20_000, np.random.default_rng(0), 1, 1))
    errors = np.sqrt(np.diag(model.covariance()))
    assert errors[1:].max() < 0.03
    assert (np.abs(model.params_ - np.array(truth)) < 3 * errors).all()


@pytest.mark.parametrize("truth", TRUTHS)
def test_scipy_finds_no_higher_likelihood(truth):
    y = loop(truth, 300, np.random.default_rng(1), 1, 1)
    best = optimize.minimize(lambda p: -stats.poisson.logpmf(y, intensities(p, y)).sum(), truth)
    assert INGARCH(link="softplus").fit(y=y).loglik_ == pytest.approx(-best.fun, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("truth", TRUTHS)
def test_forecasts_and_simulations_follow_an_independent_loop(truth):
    rng = np.random.default_rng(2)
    y = loop(truth, 50, rng, 1, 1)
    model = INGARCH(
        link="softplus", fixed=dict(zip(["intercept", "obs_1", "mean_1"], truth, strict=True))
    )
    paths = loop(truth, 60, rng, np.full(100_000, y[-1]), intensities(truth, y)[-1])
    assert model.simulate(50_000, random_state=0).mean() == pytest.approx(
        paths[-1].mean(), rel=0.03
    )
    forecast = model.fit(y=y).forecast(5, n_paths=20_000)
    assert_allclose(forecast.mean(), paths[:5].mean(axis=1), rtol=0.02)
    assert_allclose(forecast.pmf(1), (paths[:5] == 1).mean(axis=1), atol=0.006)


def test_tests_and_searches_find_negative_dependence():
    y = loop((9.0, -0.6, 0.0), 600, np.random.default_rng(3), 1, 1)
    static, lagged = (INGARCH(order, 0, link="softplus").fit(y=y) for order in (0, 1))
    test = likelihood_ratio_test(static, lagged)
    assert (test.method, test.pvalue < 1e-6) == ("chi-square", True)
    links = ["identity", "softplus"]
    assert search_counts(INGARCH(1, 0), {"link": links}, y=y).best_params_ == {"link": "softplus"}
    assert AutoINGARCH(links=links).fit(y=y).best_estimator_.link == "softplus"


@pytest.mark.filterwarnings("error::skcount.ModelWarning")
def test_a_wandering_level_is_no_more_alarming_than_under_the_identity_link():
    y = np.random.default_rng(0).poisson(np.linspace(20, 200, 100))
    params = INGARCH(link="softplus").fit(y=y).params_
    assert_allclose(params, INGARCH().fit(y=y).params_, atol=1e-3)
