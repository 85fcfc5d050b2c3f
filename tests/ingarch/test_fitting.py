"""The solver: agreement with statsmodels, nesting, constraints, and awkward series."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import DYNAMICS, WaveZeros, covariates, dated, zinb
from shared_data import finland, table
from sklearn.exceptions import ConvergenceWarning

from skcount import INAR, INGARCH, DataWarning, ModelWarning, PeriodicINGARCH, metrics
from skcount._ingarch.estimation import ExpectationMaximisation
from skcount.zeros import ConstantZeros, LogisticZeros, PeriodicZeros, SinusoidalZeros


@pytest.fixture(scope="module")
def regression():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {"a": rng.normal(size=600), "z": rng.normal(size=600), "size": rng.uniform(1, 4, 600)}
    )
    mean = np.exp(0.4 + 0.5 * X["a"]) * X["size"]
    return X, rng.negative_binomial(3, 3 / (3 + mean)) * (
        rng.random(600) > 1 / (1 + np.exp(1 - X["z"]))
    )


@pytest.mark.parametrize("link", ["log", "identity"])
@pytest.mark.parametrize("inflated", [False, True])
@pytest.mark.parametrize("family", ["poisson", "nbinom", "nbinom1", "genpoisson"])
def test_static_models_match_statsmodels(regression, family, inflated, link):
    X, y = regression
    options = {
        "exposure": X["size"],
        **({} if family == "poisson" else {"p": 2 if family == "nbinom" else 1}),
    }
    name = {"poisson": "Poisson", "genpoisson": "GeneralizedPoisson"}.get(
        family, "NegativeBinomialP"
    )
    if inflated:
        name, options["exog_infl"] = f"ZeroInflated{name}", sm.add_constant(X["z"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = getattr(sm, name)(y, sm.add_constant(X["a"]), **options).fit(
            method="bfgs", gtol=1e-8, maxiter=2000, disp=0
        )
    form = LogisticZeros(["z"]) if inflated else None
    ours = INGARCH(
        0, 0, family=family, link=link, zero_inflation=form, mean_columns=["a"], exposure="size"
    ).fit(X, y)
    assert ours.loglik_ == pytest.approx(theirs.llf, abs=1e-6)
    assert (ours.params_["x_a"], ours.aic_) == pytest.approx(
        (theirs.params["a"], theirs.aic), abs=1e-5
    )
    # statsmodels' analytic ZIP Hessian leaves out the terms between the two parts.
    if not (inflated and family in ("poisson", "genpoisson")):
        assert ours.summary().table.loc["x_a", "std_error"] == pytest.approx(
            theirs.bse["a"], rel=1e-3
        )


def test_sandwich_matches_statsmodels(regression):
    X, y = regression
    theirs = sm.Poisson(y, sm.add_constant(X["a"])).fit(disp=0, cov_type="HC0")
    assert_allclose(
        INGARCH(0, 0, link="log", method="qmle").fit(X[["a"]], y).covariance(),
        theirs.cov_params(),
        rtol=1e-6,
    )


SERIES = {
    "simulated": lambda: zinb(150),
    "white noise": lambda: np.random.default_rng(0).poisson(2, 120),
    "finland": finland,
    "polio": lambda: table("polio.csv")["Cases"],
    "flu": lambda: table("flu_pediatric_deaths.csv")["count"],
}


@pytest.mark.slow
@pytest.mark.parametrize("link", ["identity", "log"])
@pytest.mark.parametrize("name", SERIES)
def test_a_model_is_never_below_one_that_it_nests(name, link):
    y = SERIES[name]()
    forms = [None, ConstantZeros(), SinusoidalZeros(12, floor=None), LogisticZeros(period=12)]
    keys = itertools.product(
        [(0, 0), (1, 0), (1, 1), (2, 1), (1, 2)], ["poisson", "nbinom"], range(4)
    )
    fits = {
        key: INGARCH(*key[0], family=key[1], zero_inflation=forms[key[2]], link=link)
        .fit(y=y)
        .loglik_
        for key in keys
    }
    for (small, low), (large, high) in itertools.product(fits.items(), repeat=2):
        if (
            all(np.less_equal(small[0], large[0]))
            and small[1] in ("poisson", large[1])
            and small[2] in (0, min(1, large[2]), large[2])
        ):
            assert high > low - 1e-6, (small, large)


def test_periodic_models_nest_constant_ones():
    y = zinb(280)
    plain = INGARCH(2, 1, zero_inflation=ConstantZeros()).fit(y=y)
    assert PeriodicINGARCH(1, 2, 1, zero_inflation=ConstantZeros()).fit(
        y=y
    ).loglik_ == pytest.approx(plain.loglik_)
    logliks = [
        PeriodicINGARCH(4, 2, 1, varying=varying, zero_inflation=PeriodicZeros(4)).fit(y=y).loglik_
        for varying in ([], ["intercept"], ["intercept", "obs", "mean"])
    ]
    assert (np.diff([plain.loglik_, *logliks]) > 0).all()


@pytest.mark.parametrize(
    "estimator",
    [
        INGARCH(),
        PeriodicINGARCH(2),
        PeriodicINGARCH(2, 2, 1),
        INGARCH(zero_inflation=ConstantZeros()),
        INAR(2),
    ],
    ids=repr,
)
def test_the_stationarity_bound_holds_on_a_growing_series(estimator):
    y = np.random.default_rng(0).poisson(5 * 1.04 ** np.arange(80)) * (
        np.arange(80) % 9 != 4 if estimator.zero_inflation else 1
    )
    bounded = estimator.set_params(stationary=True).fit(y=y).loglik_
    assert np.isfinite(
        estimator.autocovariance(0).iloc[0]
        if isinstance(estimator, INAR)
        else estimator.raw_moment(1)
    ).all()
    if not isinstance(estimator, INAR):
        estimator.set_params(init="zero").fit(y=y)
        assert estimator.summary().table.filter(like="obs_1", axis=0)["note"].eq("on a bound").all()
        bounded = estimator.loglik_
        with pytest.warns(ModelWarning, match="explosive"):
            assert estimator.set_params(stationary=False).fit(y=y).loglik_ > bounded


def test_zeros_let_the_coefficients_sum_to_more_than_one():
    truth = {"intercept": 1.0, "obs_1": 1.3, "zero_prob": 0.5}
    y = INGARCH(1, 0, zero_inflation=ConstantZeros(), fixed=truth).simulate(5000, random_state=0)[0]
    assert_allclose(
        INGARCH(1, 0, zero_inflation=ConstantZeros()).fit(y=y).params_,
        list(truth.values()),
        rtol=0.06,
    )


def test_a_long_series_reaches_the_same_peak_from_its_pilot():
    y = INGARCH(fixed=DYNAMICS).simulate(250_000, random_state=0)[0]
    model = INGARCH().fit(y=y)
    assert_allclose(model.params_, list(DYNAMICS.values()), rtol=0.03)
    assert (
        np.abs(
            model._fit.members[0]
            .objective(model._data.record)
            .derivatives(model.params_.to_numpy(copy=True))[1]
        ).max()
        < 1e-4
    )


@pytest.mark.parametrize(
    "fixed",
    [
        {"obs_1": 0.9},
        {"dispersion": 0.5},
        {"zero_sin": 0.1},
        {"zero_cos": -0.1, "zero_floor": 0.1},
        {"zero_sin": 0.0, "zero_cos": 0.0},
    ],
)
def test_fixed_values_hold_and_the_rest_is_optimal(fixed):
    y = zinb()
    model = INGARCH(
        family="nbinom", zero_inflation=SinusoidalZeros(7, floor=None), fixed=fixed
    ).fit(y=y)
    assert model.params_[list(fixed)].to_dict() == fixed
    assert model.aic_ == pytest.approx(2 * (7 - len(fixed)) - 2 * model.loglik_)
    params, loglik = model.params_, model.loglik_
    for name, step in itertools.product(["intercept", "zero_cos", "zero_sin"], [-1e-3, 1e-3]):
        if name not in fixed:
            assert (
                model.set_params(fixed={**params, name: params[name] + step}).fit(y=y).loglik_
                < loglik
            )


@pytest.mark.parametrize("estimator", [INGARCH(), INGARCH(method="em"), INAR()], ids=repr)
def test_a_users_zero_form_fits_like_the_built_in_one(estimator):
    y, results = zinb(), []
    for form in (WaveZeros(), LogisticZeros(period=7)):
        estimator.set_params(zero_inflation=form).fit(y=y)
        results.append(
            [
                estimator.loglik_,
                *estimator.summary().table["std_error"],
                *estimator.forecast(3).mean(),
            ]
        )
    assert_allclose(*results, rtol=2e-3)


def test_the_month_clock_takes_time_from_the_calendar():
    y = dated(zinb().to_numpy(), "W")
    model = INGARCH(
        0,
        0,
        zero_inflation=SinusoidalZeros(12, "month"),
        fixed={"intercept": 2, "zero_sin": 0.3, "zero_cos": 0.0},
    ).fit(y=y)
    assert_allclose(
        model.zero_probability(), 0.3 * np.sin(y.index.month * np.pi / 6) + 0.3001, atol=1e-12
    )
    forecast = model.forecast(9)
    assert_allclose(forecast.mean(), 2 * (0.6999 - 0.3 * np.sin(forecast.index.month * np.pi / 6)))
    with pytest.raises(ValueError, match="needs dates"):
        model.fit(y=y.to_numpy())


@pytest.mark.parametrize("hurdle", [False, True])
@pytest.mark.parametrize(
    "form", [ConstantZeros(), PeriodicZeros(4), SinusoidalZeros(12), LogisticZeros(["a"])], ids=repr
)
@pytest.mark.parametrize(
    "estimator", [INGARCH(family="nbinom"), PeriodicINGARCH(2, 1, 0, link="log")], ids=repr
)
def test_em_rises_to_the_maximum_likelihood(estimator, form, hurdle):
    y = zinb(300).mask(lambda counts: counts.index.day == 13)
    estimator.set_params(zero_inflation=form.set_params(hurdle=hurdle))
    direct = estimator.set_params(method="mle").fit(covariates(y), y).loglik_
    path = estimator.set_params(method="em").fit(covariates(y), y).loglik_path_
    assert path[-1] == pytest.approx(direct, abs=1e-4)
    assert (np.diff(path) >= 0).all()
    assert path[0] < direct - 0.1


def test_skip_equals_cutting_the_series():
    y = zinb()
    skipped, cut = INGARCH(skip=30).fit(y=y), INGARCH().fit(y=y[30:])
    assert_allclose(skipped.params_, cut.params_)
    assert_allclose(skipped.one_step().mean()[30:], cut.one_step().mean())
    assert_allclose(
        skipped.rolling_forecast(horizon=3).mean()[30:], cut.rolling_forecast(horizon=3).mean()
    )


def test_seasonality_equals_fourier_covariates():
    y = zinb()
    angle = 2 * np.pi * np.arange(1, 204) / 7
    X = np.column_stack([np.sin(angle), np.cos(angle)])
    seasonal, given = (
        INGARCH(link="log", seasonality={7: 1}).fit(y=y),
        INGARCH(link="log", effect="external").fit(X[:200], y),
    )
    assert_allclose(seasonal.params_, given.params_, atol=1e-7)
    assert_allclose(seasonal.forecast(3).mean(), given.forecast(3, X[200:]).mean(), rtol=1e-6)


def test_failure_to_converge_warns_with_the_cause():
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        assert not INGARCH(1, 0, family="nbinom", max_iter=1).fit(y=zinb()).converged_


@pytest.mark.parametrize(
    "estimator",
    [INGARCH(), INGARCH(family="nbinom", link="log", zero_inflation=ConstantZeros()), INAR()],
    ids=repr,
)
@pytest.mark.parametrize("y", [[0] * 36, [0] * 20 + [1] + [0] * 15, [2, 0, 1]])
def test_thin_series_give_a_forecast_and_one_warning(estimator, y):
    with pytest.warns(DataWarning) as caught:
        forecast = estimator.fit(y=y).forecast(6)
    assert len(caught) == 1
    assert forecast.mean().between(0, 3).all()
    assert np.isfinite(forecast.logpmf(4)).all()


def test_without_zeros_the_zero_probability_ends_at_zero():
    y = [7, 7, 7, 6, 6]
    model = INGARCH(0, 0, zero_inflation=ConstantZeros()).fit(y=y)
    assert model.params_.tolist() == pytest.approx([6.6, 0.0], abs=1e-12)
    assert model.loglik_ == pytest.approx(INGARCH(0, 0).fit(y=y).loglik_)


@pytest.mark.parametrize("seed", range(10))
def test_static_fits_near_a_bound(seed):
    rng = np.random.default_rng(seed)
    halved = rng.negative_binomial(10, 0.5, 100) * (np.arange(100) % 2)
    assert INGARCH(0, 0, family="nbinom", zero_inflation=ConstantZeros()).fit(y=halved).params_[
        "zero_prob"
    ] == pytest.approx(0.5, abs=0.01)
    y = rng.poisson(10, 104)
    model = INGARCH(0, 0, family="nbinom").fit(y=y)
    assert model.loglik_ >= INGARCH(0, 0).fit(y=y).loglik_ - 1e-10
    assert (model.params_["dispersion"] == 0) == (y.var() <= y.mean())


@pytest.mark.parametrize("family", ["poisson", "nbinom", "nbinom1"])
@pytest.mark.parametrize("form", [None, ConstantZeros()], ids=repr)
def test_monthly_spikes_and_huge_counts_stay_finite(family, form):
    rng = np.random.default_rng(0)
    for y in (
        rng.poisson(80, 360) * (np.arange(360) % 30 == 7),
        rng.negative_binomial(500, 500 / (500 + 1e8), 60),
    ):
        model = INGARCH(family=family, zero_inflation=form).fit(y=y)
        assert np.isfinite(
            [metrics.ranked_probability_score(y, model.one_step()), model.score(), model.loglik_]
        ).all()
        assert model.forecast(2, n_paths=200).ppf(0.5).iloc[1] == pytest.approx(
            np.median(y), rel=0.05, abs=10
        )


def test_a_two_year_forecast_stays_bounded():
    y = np.random.default_rng(0).integers(0, 5, 104)
    assert INGARCH(family="nbinom").fit(y=y).forecast(104).ppf(0.99).max() < 15


@pytest.mark.parametrize(
    ("link", "effect"),
    [("identity", "scale"), ("identity", "internal"), ("log", "internal"), ("log", "external")],
)
@pytest.mark.parametrize("factor", [1e6, 1e-6])
def test_units_of_covariates_and_exposure_change_nothing(link, effect, factor):
    y = zinb(210)
    X = covariates(y).assign(a=lambda frame: frame["a"] ** 2 + y / 5, z=covariates(y, 1)["a"])
    model = INGARCH(link=link, effect=effect, exposure="b", zero_inflation=LogisticZeros(["z"]))
    results = []
    for scaled in (X, X * factor):
        model.fit(scaled[:200], y[:200])
        results.append(
            [
                model.loglik_,
                model.score(scaled[200:], y[200:]),
                *model.forecast(10, scaled).mean(),
                model.simulate(200, scaled[:200], random_state=0).mean(),
            ]
        )
    assert_allclose(*results, rtol=1e-6)


@pytest.mark.parametrize("link", ["identity", "log"])
def test_a_covariate_far_from_zero_fits_like_a_centred_one(link):
    y = zinb()
    X = covariates(y)[["a"]]
    model = INGARCH(1, 0, link=link, zero_inflation=LogisticZeros(["a"]), mean_columns=["a"])
    assert model.fit(X + 1e6, y).loglik_ == pytest.approx(model.fit(X, y).loglik_, abs=1e-5)


def test_useless_columns_are_named():
    y = zinb()
    X = covariates(y)
    for extra in (3.0, 2 * X["a"] + 1):
        with pytest.warns(DataWarning, match="'x_extra' is constant, or repeats"):
            model = INGARCH().fit(X.assign(extra=extra), y)
        assert model.aic_ == pytest.approx(INGARCH().fit(X, y).aic_)
    for estimator in (
        INGARCH(zero_inflation=LogisticZeros(["shut"])),
        INGARCH(1, 0, link="log"),
        INGARCH(),
    ):
        with pytest.warns(ModelWarning, match="x_shut' separates"):
            estimator.fit(X.assign(shut=(y == 0) & (X["a"] > 0)), y)


@pytest.mark.parametrize("fault", ["falls", "stands still"])
def test_a_broken_m_step_is_reported(fault, monkeypatch):
    def broken(self, theta):
        moved = theta * (0.7 if fault == "falls" else 1.0)
        return moved, self.expect(moved)

    monkeypatch.setattr(ExpectationMaximisation, "step", broken)
    with pytest.warns(ConvergenceWarning) as caught:
        model = INGARCH(zero_inflation=ConstantZeros(), method="em").fit(y=zinb())
    assert not model.converged_
    assert any("fell by" in str(warning.message) for warning in caught) == (fault == "falls")
    # So the check that a path never falls is one that can fail.
    assert (np.diff(model.loglik_path_) < 0).any() == (fault == "falls")


def test_inar_of_order_zero_is_a_static_model():
    y = zinb()
    ours, static = (model.fit(y=y).forecast(3) for model in (INAR(0), INGARCH(0, 0)))
    assert_allclose(ours.pmf(2), static.pmf(2), rtol=1e-6)
    assert ours.total().mean().iloc[0] == pytest.approx(3 * y.mean())


def test_seasons_that_are_always_zero_get_a_warning():
    y = np.random.default_rng(0).poisson(6, 120) * (np.arange(120) % 12 > 3)
    with pytest.warns(ModelWarning, match="some seasons to be always zero"):
        INGARCH(0, 0, zero_inflation=LogisticZeros(period=12)).fit(y=y)
