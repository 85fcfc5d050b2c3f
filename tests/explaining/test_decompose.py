"""Factors multiply to the mean, and recover those of simulated series."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcount import INAR, INGARCH, AutoINGARCH, ComponentINGARCH, Panel, PeriodicINGARCH
from skcount.zeros import ConstantZeros, LogisticZeros

DAYS = pd.date_range("2022-01-03", periods=714)
RNG = np.random.default_rng(0)
X = pd.DataFrame(
    {
        "promo": 1.0 * (RNG.random(714) < 0.2),
        "heat": RNG.random(714),
        "hours": RNG.uniform(4, 9, 714),
    },
    DAYS,
)
FAIRS = pd.Series("fair", DAYS[30::45])
TRUTH = pd.DataFrame(
    {
        "season_7": np.exp(0.4 * np.sin(2 * np.pi * DAYS.day_of_week / 7)),
        "promo": 1.8 ** X["promo"],
        "heat": np.exp(-0.5 * (X["heat"] - X["heat"][:700].mean())),
        "exposure": X["hours"] / X["hours"][:700].mean(),
    }
)
Y = pd.Series(RNG.poisson(40 * TRUTH.prod(axis=1)), DAYS)


def product(parts):
    return parts.drop(columns="count").prod(axis=1)


def assert_multiplies(model, X, y):
    """On the training rows, on rows that run past those, and in a forecast."""
    assert_allclose(product(model.decompose()), model.one_step().mean())
    given = model.decompose(X[690:], y[690:])
    pd.testing.assert_series_equal(product(given), model.one_step(X[690:], y[690:]).mean())
    assert_allclose(given["count"], np.ravel(y[690:], order="F"))
    ahead = model.decompose(X, h=14)
    pd.testing.assert_series_equal(product(ahead), model.forecast(14, X).mean())
    assert ahead["count"].isna().all()
    return ahead


@pytest.mark.parametrize(
    "estimator",
    [
        INGARCH(1, 0, seasonality=7),
        INGARCH(0, 0, link="log", seasonality=7),
        PeriodicINGARCH(7, 1, 0, varying=["intercept"]),
        ComponentINGARCH(seasonality=7),
        AutoINGARCH(period=7),
    ],
    ids=repr,
)
def test_known_factors_are_recovered(estimator):
    model = estimator.set_params(exposure="hours").fit(X[:700], Y[:700])
    found = pd.concat([model.decompose()[100:], assert_multiplies(model, X, Y)])
    assert [name for name in found if name != "zeros"] == ["count", "level", *TRUTH]
    assert_allclose(found[list(TRUTH)], TRUTH[100:], rtol=0.07)
    assert found["level"].mean() == pytest.approx(40, rel=0.06)


def test_a_panel_has_each_series_holidays_and_categories():
    kinds = X.assign(promo=np.where(X["promo"], "on", "off"))
    at_fair = np.where(DAYS.isin(FAIRS.index), 2.0, 1.0)
    y = pd.DataFrame({"a": RNG.poisson(Y * at_fair), "b": Y}, DAYS)
    estimator = ComponentINGARCH(seasonality=7, holidays={"a": FAIRS, "b": None}, exposure="hours")
    panel = Panel(estimator).fit(kinds[:700], y[:700])
    assert_multiplies(panel, kinds, y)
    found = panel.decompose()
    assert_allclose(found.loc["a", "holidays"], at_fair[:700], rtol=0.15)
    assert_allclose(found.loc["b", "holidays"], 1.0, rtol=0.01)
    assert_allclose(found.loc["b", "promo"], TRUTH["promo"][:700], rtol=0.05)
    pd.testing.assert_frame_equal(
        found.loc["b"], panel.estimators_["b"].decompose(), check_freq=False
    )


@pytest.mark.parametrize("hurdle", [False, True])
def test_the_zeros_factor_is_the_share_that_they_leave(hurdle):
    fixed = {"intercept": 2.0, "zero_intercept": -1.0, "zero_x_promo": 2.0, "x_heat": 0.3}
    zeros = LogisticZeros("promo", hurdle=hurdle)
    model = INGARCH(0, 0, zero_inflation=zeros, mean_columns=["heat"], fixed=fixed).fit(X, Y)
    found, lam = model.decompose(), 2 * np.exp(0.3 * (X["heat"] - X["heat"].mean()))
    expected = 1 / (1 + np.exp(2 * X["promo"] - 1))
    assert_allclose(found["zeros"], expected / (1 - np.exp(-lam)) if hurdle else expected)
    assert_allclose(found["level"], 2)


def test_added_covariates_leave_the_level_that_there_would_be_without_them():
    fixed = {"intercept": 3, "obs_1": 0.5, "x_promo": 20, "x_heat": 6}
    rows = X[["promo", "heat"]]
    model = INGARCH(1, 0, effect="internal", fixed=fixed).fit(rows[:700], Y[:700])
    assert_multiplies(model, rows, Y)
    found, departures = model.decompose()[1:], X["heat"] - X["heat"][:700].mean()
    assert_allclose(found["level"], (3 + 0.5 * Y.shift() + 6 * X["heat"][:700].mean())[1:700])
    shares = np.log(found["promo"]) / np.log(found["heat"])
    assert_allclose(shares, (20 * X["promo"] / (6 * departures))[1:700], atol=1e-9)


def test_in_an_inar_factors_move_only_the_arrivals():
    fixed = {"thinning_1": 0.5, "innovation_mean": 9, "x_promo": 1, "zero_prob": 0.2}
    model = INAR(zero_inflation=ConstantZeros(), mean_columns=["promo"], fixed=fixed)
    found = model.fit(X[:700], Y[:700]).decompose()[1:]
    assert_multiplies(model, X, Y)
    arrivals = 9 * np.exp(-X["promo"][:700].mean())
    assert_allclose(found["level"], (0.5 * Y.shift() + arrivals)[1:700])


def test_a_closed_row_keeps_its_level_and_a_column_its_name():
    rows = X.rename(columns={"heat": "level"}).assign(hours=X["hours"].mask(DAYS.day == 9, 0.0))
    y = Y.mask(rows["hours"] == 0, 0)
    model = INGARCH(0, 0, exposure="hours", zero_inflation=ConstantZeros()).fit(rows[:700], y[:700])
    assert_multiplies(model, rows, y)
    found = model.decompose()
    assert list(found) == ["count", "level", "promo", "level_", "exposure", "zeros"]
    assert (found["exposure"] == 0).equals(rows["hours"][:700] == 0)
    assert_allclose(found["level"], found["level"].iloc[0])
    with pytest.raises(ValueError, match="either y or h"):
        model.decompose(rows, y, h=3)
