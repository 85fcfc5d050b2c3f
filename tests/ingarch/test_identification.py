"""Fits that say when the counts do not identify them, and the ridge penalty."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import covariates, zinb
from scipy.optimize import minimize
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.linear_model import PoissonRegressor

import skcount
from skcount import (
    INAR,
    INGARCH,
    ComponentINGARCH,
    ModelWarning,
    PeriodicINGARCH,
    likelihood_ratio_test,
)
from skcount.zeros import ConstantZeros, LogisticZeros, PeriodicZeros

RNG = np.random.default_rng(0)
LEVEL = RNG.poisson(4, 300)
SITES = pd.DataFrame({"site": np.tile(["a", "b", "c"], 100)})
HOURS = pd.DataFrame({"hours": RNG.choice([1.0, 4.0, 10.0], 300)})
strict = pytest.mark.filterwarnings("error")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("link", ["identity", "log"])
def test_independent_counts_seldom_get_an_interval_that_proves_feedback(link):
    proofs = 0
    for seed in range(100):
        y = np.random.default_rng(seed).poisson(3, 200)
        lower, upper = INGARCH(link=link).fit(y=y).conf_int().loc["mean_1"]
        proofs += lower > 0 or upper < 0
    assert proofs <= 9  # A test at 5% passes this in 97 runs of 100.


@strict
def test_clear_feedback_keeps_its_interval():
    y = INGARCH(fixed={"intercept": 1, "obs_1": 0.3, "mean_1": 0.5}).simulate(500, random_state=0)
    lower, upper = INGARCH().fit(y=y[0]).conf_int().loc["mean_1"]
    assert 0 < lower < 0.5 < upper


def test_feedback_without_a_lagged_count(tmp_path):
    with pytest.warns(ModelWarning, match="feedback is not identified.*past_mean=0"):
        model = INGARCH(0, 1, link="log").fit(y=LEVEL)
    skcount.save(model, tmp_path / "model.json")
    for twin in (model, skcount.load(tmp_path / "model.json").update(y=[3])):
        assert "No past count has any weight" in twin.summary()
        assert twin.summary().table[["std_error", "lower", "upper"]].isna().all(axis=None)


@strict
def test_feedback_that_is_fixed_or_carries_a_covariate_is_identified():
    INGARCH(0, 1, fixed={"mean_1": 0.5}).fit(y=LEVEL)
    X = pd.DataFrame({"advert": 1.0 * (np.arange(300) % 20 == 0)})
    truth = INGARCH(0, 1, link="log", fixed={"intercept": 0.6, "mean_1": 0.6, "x_advert": 1.0})
    model = INGARCH(0, 1, link="log").fit(X, truth.simulate(300, X, random_state=0)[0])
    lower, upper = model.conf_int().loc["mean_1"]
    assert 0 < lower < 0.6 < upper


@pytest.mark.parametrize("site", ["a", "c"])
@pytest.mark.parametrize(
    "estimator",
    [
        INGARCH(1, 0),
        INGARCH(0, 0, link="log", family="nbinom"),
        INGARCH(0, 0, zero_inflation=ConstantZeros(hurdle=True)),
        INGARCH(0, 0, zero_inflation=LogisticZeros(["site"])),
        INAR(0),
    ],
    ids=repr,
)
def test_a_category_with_only_zeros(estimator, site):
    with pytest.warns(ModelWarning, match="x_site=c.* separates"):
        model = estimator.fit(SITES, LEVEL * (SITES["site"] != site))
    assert model.conf_int().filter(like="site=c", axis=0).isna().all(axis=None)


def test_a_category_with_only_zeros_is_found_though_the_solver_stops_early():
    for seed in range(10, 20):
        rng = np.random.default_rng(seed)
        X = pd.DataFrame({"site": rng.choice(list("abc"), 150)})
        with pytest.warns(ModelWarning, match="x_site=c' separates"):
            INGARCH().fit(X, rng.poisson(4, 150) * (X["site"] != "c"))


@strict
def test_a_covariate_that_is_constant_where_there_are_counts_but_moves_both_ways_is_identified():
    x = np.tile([0.0, 0.0, 1.0, -1.0], 75)[:, None]
    assert INGARCH(0, 0).fit(x, LEVEL * (x[:, 0] == 0)).conf_int().notna().all(axis=None)


@pytest.mark.parametrize(
    "estimator",
    [
        PeriodicINGARCH(3, 0, 0),
        PeriodicINGARCH(3, 1, 0, link="log"),
        INGARCH(0, 0, seasonality=3),
        INGARCH(0, 0, zero_inflation=PeriodicZeros(3)),
    ],
    ids=repr,
)
def test_a_season_with_only_zeros(estimator):
    with pytest.warns(ModelWarning, match="some seasons to be always zero"):
        estimator.fit(y=LEVEL * (SITES["site"] != "a"))


def test_an_intercept_of_zero_that_rules_out_a_count_after_a_zero():
    with pytest.warns(ModelWarning, match="'intercept' is zero"):
        INGARCH(1, 0).fit(y=[5, 7, 4, 6, 3, 1, 2, *[0] * 20])


@strict
def test_means_that_are_tiny_for_good_reason_are_identified():
    x = np.linspace(-20, 3, 300)[:, None]
    assert INGARCH(0, 0).fit(x, RNG.poisson(np.exp(x[:, 0]))).conf_int().notna().all(axis=None)


def test_a_hurdle_under_an_exposure():
    y = np.random.default_rng(0).poisson(0.3 * HOURS["hours"])
    with pytest.warns(ModelWarning, match="hurdle.*does not follow the exposure"):
        model = INGARCH(0, 0, exposure="hours", zero_inflation=ConstantZeros(True)).fit(HOURS, y)
    assert "does not follow the exposure" in model.summary()
    with warnings.catch_warnings(action="error"):
        model.fit(0 * HOURS + 2, y)
        model.set_params(zero_inflation=LogisticZeros(["log_hours"], hurdle=True))
        model.fit(HOURS.assign(log_hours=np.log(HOURS["hours"])), y)


def test_an_explosion_that_the_zeros_hide():
    """The mean is stationary, and the intensity grows 2.5-fold a row where zeros are rare."""
    chances = {f"zero_prob[{s}]": 0.0 if s <= 8 else 0.95 for s in range(1, 25)}
    y = np.tile([2, 3, 1, 4, 2, 3, 2, 1, *[0] * 16], 5)
    model = INGARCH(1, 0, zero_inflation=PeriodicZeros(24), fixed={"obs_1": 2.5, **chances})
    with pytest.warns(ModelWarning, match="hide an explosion"):
        model.fit(y=y)
    assert model.forecast(24).mean().max() > 3 * y.max()


@pytest.mark.slow
def test_far_too_many_lags_end_after_few_steps_and_say_why():
    with pytest.warns(ConvergenceWarning, match="too many lags: 40 for 100 counts"):
        model = INGARCH(40, 0, link="log").fit(y=np.random.default_rng(0).poisson(3, 100))
    assert model.n_iter_ < 20


X5 = pd.DataFrame(np.random.default_rng(1).normal(size=(300, 5)), columns=list("abcde"))
Y5 = np.random.default_rng(2).poisson(np.exp(1 + 0.5 * X5["b"] - 0.3 * X5["d"]))


@strict
@pytest.mark.parametrize("alpha", [0.01, 2.0])
@pytest.mark.parametrize("link", ["identity", "log"])
def test_a_static_ridge_fit_is_scikit_learns(alpha, link):
    X = X5.assign(twin=X5["b"])
    theirs = PoissonRegressor(alpha=alpha, solver="newton-cholesky", tol=1e-12).fit(X, Y5)
    ours = INGARCH(0, 0, link=link, alpha=alpha).fit(X, Y5)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    assert ours.loglik_ == pytest.approx(ours.score() * 300)


@pytest.mark.parametrize("method", ["mle", "em"])
def test_the_penalty_leaves_lags_seasons_and_zeros_alone(method):
    y = zinb(120)
    X = covariates(y)
    model = INGARCH(1, 0, zero_inflation=ConstantZeros(), seasonality={7: 1}, method=method)
    names = model.fit(X, y).params_.index

    def loss(values):
        held = dict(zip(names, values, strict=True))
        fixed = INGARCH(1, 0, zero_inflation=ConstantZeros(), seasonality={7: 1}, fixed=held)
        return -fixed.fit(X, y).loglik_ / 120 + 0.5 / 2 * (fixed.coef_**2).sum()

    found = model.set_params(alpha=0.5).fit(X, y).params_.to_numpy()
    assert minimize(loss, found, options={"maxiter": 2}).fun > loss(found) - 1e-6
    with pytest.raises(ValueError, match="penalised fit has no likelihood ratio"):
        likelihood_ratio_test(INGARCH(0, 0).fit(y=y), model)


def test_coefficients_follow_the_columns_and_select_them():
    X = X5.assign(hours=2.0)[["hours", *"edcba"]]
    for model in (INGARCH(1, 0), INAR(), ComponentINGARCH()):
        model.set_params(exposure="hours", mean_columns=["b", "d"]).fit(X, Y5)
        assert model.coef_.tolist() == [0, 0, model.params_["x_d"], 0, model.params_["x_b"], 0]
    for selector in (RFE(INGARCH(1, 0), n_features_to_select=2), SelectFromModel(INGARCH(1, 0))):
        assert selector.fit(X5, Y5).get_feature_names_out().tolist() == ["b", "d"]
    with pytest.raises(AttributeError, match="categories"):
        INGARCH(0, 0).fit(SITES, LEVEL).coef_  # noqa: B018
    with pytest.raises(ValueError, match="alpha is -1"):
        INGARCH(alpha=-1).fit(X5, Y5)
