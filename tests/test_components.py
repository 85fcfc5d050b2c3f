"""What ComponentINGARCH learns from one series."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import covariates, zinb
from sklearn.exceptions import NotFittedError

from skcount import AutoINGARCH, ComponentINGARCH, DataWarning, as_counts, diagnostics
from skcount.interventions import intervention_test
from skcount.zeros import ConstantZeros, SinusoidalZeros

BOTH = pytest.mark.parametrize("estimator", [ComponentINGARCH(), AutoINGARCH()], ids=repr)
DAYS = pd.date_range("2018-01-01", "2022-12-31")


def counts(index, mean, seed=0):
    return pd.Series(np.random.default_rng(seed).poisson(mean, len(index)), index)


@BOTH
def test_days_that_stood_out_four_times_do_so_again(estimator):
    eve = (DAYS.month == 12) & (DAYS.day == 24)
    thanksgiving = (
        (DAYS.month == 11) & (DAYS.day_of_week == 3) & (DAYS.day >= 22) & (DAYS.day <= 28)
    )
    truth = (
        40 * np.where(DAYS.day_of_week == 5, 1.5, 1) * np.where(eve, 4, 1) / (1 + 9 * thanksgiving)
    )
    means = estimator.fit(y=counts(DAYS, truth)[:-60]).forecast(60).mean()
    usual = ~(eve | thanksgiving)[-60:]
    assert_allclose(means[usual], truth[-60:][usual], rtol=0.12)
    assert_allclose(means[~usual], truth[-60:][~usual], rtol=0.5)


@BOTH
def test_a_short_selling_season(estimator):
    months = pd.period_range("2010-03", periods=60, freq="M")
    means = estimator.fit(y=counts(months, 45 * (months.month == 7))).forecast(12).mean()
    assert 30 < means["2015-07"] < 60
    assert means.drop(pd.Period("2015-07")).max() < 2


@BOTH
def test_seasons_that_were_never_observed_get_ordinary_forecasts(estimator):
    hours = pd.date_range("2024-03-04", periods=24 * 35, freq="h")
    hours = hours[(hours.hour >= 7) & (hours.hour < 19)]
    y = as_counts(counts(hours, np.where(hours.hour == 13, 40, 6)), freq="h", absent="missing")
    means = estimator.fit(y=y).forecast(24).mean()
    assert 32 < means.at_time("13:00").iloc[0] == means.max() < 48


def test_noise_gets_no_seasonal_indices():
    means = ComponentINGARCH().fit(y=counts(DAYS, 20)).forecast(60).mean()
    assert_allclose(means, 20, rtol=0.06)


@BOTH
@pytest.mark.filterwarnings("ignore:y hardly ever falls")
def test_growth_goes_on_and_is_damped(estimator):
    y = np.random.default_rng(3).poisson(3 * 1.3 ** np.arange(20))
    means = estimator.fit(y=y).forecast(150).mean()
    assert means.iloc[1] == pytest.approx(3 * 1.3**21, rel=0.25)
    assert means.max() < 15 * y.max()


@BOTH
@pytest.mark.filterwarnings("ignore::skcount.DataWarning")
@pytest.mark.parametrize("y", [[0, 0], [0] * 8, [5, 5], [0, 0, 0, 40], [900, 1000, 1100]], ids=str)
def test_little_data_gives_a_wide_forecast_and_no_explosion(estimator, y):
    forecast = estimator.fit(y=y).forecast(52)
    assert forecast.mean().max() < 3 * max(y) + 1
    assert forecast.logpmf(2 * max(y) + 1).min() > -22


def test_a_tail_that_takes_every_row_leaves_finite_forecasts():
    forecast = ComponentINGARCH(fixed={"tail": 60.0}).fit(y=zinb()).forecast(3)
    assert_allclose(forecast.mean(), zinb().mean(), rtol=0.6)


def test_covariate_effects_and_their_errors_are_right():
    scores = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        X = pd.DataFrame({"price": rng.normal(5, 0.5, 400), "promo": rng.random(400) < 0.15})
        level = 8 * np.exp(np.cumsum(rng.normal(0, 0.03, 400)))
        y = rng.poisson(level * np.exp(-0.4 * (X["price"] - 5) + 0.8 * X["promo"]))
        table = ComponentINGARCH().fit(X, y).summary().table.loc[["x_price", "x_promo"]]
        scores.append((table["estimate"] - [-0.4, 0.8]) / table["std_error"])
    assert_allclose(np.mean(scores, axis=0), 0, atol=0.45)
    assert_allclose(np.std(scores, axis=0), 1, atol=0.3)


@BOTH
def test_a_covariate_far_outside_its_range_warns_and_is_held(estimator):
    y = zinb(150)
    X = covariates(y)
    estimator.fit(X, y)
    far = pd.DataFrame({"a": [0.0], "b": [500.0]})
    with pytest.warns(DataWarning, match="'b' is 500 at 2020-05-30, far outside"):
        mean = estimator.forecast(1, far).mean().iloc[0]
    assert mean < y.max()


def test_inference_of_every_kind():
    y = zinb(300)
    model = ComponentINGARCH(zero_inflation=ConstantZeros(), fixed={"bias": 0.2}).fit(y=y)
    table = model.summary().table
    assert table.loc["bias", "note"] == "fixed"
    assert model.params_["bias"] == 0.2
    errors = table.loc["zero_intercept", "std_error"]
    sandwich = model.covariance("sandwich").loc["zero_intercept", "zero_intercept"] ** 0.5
    assert sandwich == pytest.approx(errors, rel=0.2)
    assert model.bootstrap(60)["zero_intercept"].std() == pytest.approx(errors, rel=0.4)
    plain, unsure = (model.forecast(3, parameter_uncertainty=n) for n in (False, 20))
    assert_allclose(unsure.mean(), plain.mean(), rtol=0.15)
    assert diagnostics.ljung_box(model).pvalue > 0.001
    with pytest.raises(ValueError, match="needs a model with lags"):
        intervention_test(model, y.index[100])
    with pytest.raises(NotFittedError):
        ComponentINGARCH().simulate(5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "genpoisson"}, "family is 'genpoisson'"),
        ({"zero_inflation": SinusoidalZeros(7)}, "Use INGARCH for other forms"),
        ({"zero_inflation": ConstantZeros(hurdle=True)}, "without a hurdle"),
        ({"seasonality": {7: 2}}, "with no harmonics"),
        ({"fixed": {"obs_1": 0.3}}, "does not have"),
        ({"fixed": {"fade": 0.1}}, "at most 0"),
        ({"skip": 199}, "needs at least 2"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ComponentINGARCH(**options).fit(y=zinb())
