"""Covariates' effects: on a common scale, beside seasons, and from awkward tables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcount import INGARCH, AutoINGARCH, ComponentINGARCH, CoupledINGARCH, DataWarning, Panel
from skcount.model_selection import backtest

WEEKS = pd.date_range("2022-01-02", periods=81, freq="W")
MONTHS = pd.period_range("2015-01", periods=84, freq="M")
ITEMS = [f"i{k}" for k in range(20)]
LIST_PRICES = pd.Series(np.geomspace(1, 300, 20), ITEMS)


def noisy(rng, mean, size=200):
    return rng.negative_binomial(size, size / (size + mean))


def promoted():
    """30% off triples sales of 10. The cheapest and the dearest item are first cut at the end."""
    rng = np.random.default_rng(0)
    cuts = pd.DataFrame(rng.random((81, 20)) < 0.15, WEEKS, ITEMS)
    cuts.iloc[:, [0, -1]], cuts.iloc[80] = False, True
    return cuts, pd.DataFrame(rng.poisson(10 + 20 * cuts), WEEKS, ITEMS)[:80]


def long(wide, name="price"):
    return wide.unstack().to_frame(name)


def test_a_price_cut_means_the_same_share_at_any_price():
    cuts, y = promoted()
    X = long((1 - 0.3 * cuts) * LIST_PRICES)
    model = Panel(AutoINGARCH()).fit(X, y)
    assert_allclose(model.forecast(1, X).mean(), 30, rtol=0.2)
    per_unit = model.params_["x_price"]
    assert_allclose(per_unit * LIST_PRICES, np.log(3) / -0.3, rtol=0.15)
    low, high = model.estimators_["i5"].conf_int().loc["x_price"]
    assert 1.2 * per_unit["i5"] < low < per_unit["i5"] < high < 0.8 * per_unit["i5"]
    with pytest.warns(DataWarning, match="training range of 1 to 1, and beyond the changes"):
        model.forecast(1, X.mask(X == 0.7, 5.0))


def test_a_degree_means_the_same_in_warm_places_and_cold_ones():
    rng = np.random.default_rng(0)
    weather = pd.DataFrame(rng.uniform(-3, 3, (81, 20)) + np.linspace(5, 30, 20), WEEKS, ITEMS)
    y = pd.DataFrame(rng.poisson(5 * np.exp(0.1 * (weather - weather.mean()))), WEEKS, ITEMS)
    effects = Panel(AutoINGARCH()).fit(long(weather, "heat"), y).params_["x_heat"]
    assert_allclose([effects[:5].mean(), effects[-5:].mean()], 0.1, atol=0.02)


def test_a_fixed_effect_is_in_the_covariates_own_units():
    cuts, y = promoted()
    model = Panel(ComponentINGARCH(fixed={"x_price": -0.01})).fit(
        long((1 - 0.3 * cuts) * LIST_PRICES), y
    )
    assert (model.params_["x_price"] == -0.01).all()


@pytest.mark.slow
@pytest.mark.parametrize(("season", "effect"), [(0.4, 0.0), (0.0, 0.05), (0.6, -0.03)])
def test_intervals_cover_the_effect_of_a_covariate_that_follows_the_season(season, effect):
    wave, covered = np.sin(np.arange(84) * np.pi / 6), []
    for seed in range(100):
        rng = np.random.default_rng([seed, 7])
        X = pd.DataFrame({"heat": 8 * wave + rng.normal(0, 1.5, 84)}, MONTHS)
        y = noisy(rng, 200 * np.exp(season * wave + effect * X["heat"]))
        model = ComponentINGARCH(changes=False).fit(X, y)
        low, high = model.conf_int().loc["x_heat"]
        covered.append(low < effect < high)
    assert np.mean(covered) >= 0.88
    assert high - low < 0.05
    again = ComponentINGARCH(changes=False, fixed=model.params_).fit(X, y)
    assert again.params_.equals(model.params_)


def test_promotions_in_each_items_own_high_season_get_no_credit_for_it():
    rng = np.random.default_rng(0)
    is_high = pd.DataFrame(np.arange(84)[:, None] % 12 == np.arange(20) % 12, MONTHS, ITEMS)
    X = long(rng.random((84, 20)) < 0.06 + 0.7 * is_high, "promoted")
    y = pd.DataFrame(noisy(rng, 200 * np.exp(0.8 * is_high)), MONTHS, ITEMS)
    model = Panel(AutoINGARCH()).fit(X, y[:72])
    assert model.params_["x_promoted"].mean() == pytest.approx(0, abs=0.05)
    assert_allclose(
        model.forecast(12, X).mean(), 200 * np.exp(0.8 * is_high[72:].unstack()), rtol=0.2
    )


def test_a_strong_effect_on_sparse_counts_is_not_shrunk_away():
    rng, estimates = np.random.default_rng(5), []
    for _ in range(30):
        x = rng.normal(size=(208, 1))
        estimates.append(
            ComponentINGARCH().fit(x, rng.poisson(np.exp(x[:, 0] - 1.5))).params_["x_0"]
        )
    assert np.mean(estimates) == pytest.approx(1.0, abs=0.08)


MANY = [Panel(AutoINGARCH()), Panel(INGARCH(0, 0)), CoupledINGARCH()]
NAMES = ["pooled", "apart", "coupled"]


@pytest.mark.parametrize("model", MANY, ids=NAMES)
def test_a_wide_x_gets_a_warning_and_its_remedies_work(model):
    cuts, y = (table.iloc[:, 1:4] for table in promoted())
    with pytest.warns(DataWarning, match=r"X is wide.*X.unstack\(\).to_frame"):
        model.fit(cuts, y)
    several = pd.concat({"cut": cuts}, axis=1)
    with pytest.warns(DataWarning, match=r"X.stack\(future_stack=True\).swaplevel"):
        model.fit(several, y)
    for X in (cuts.unstack().to_frame("name"), several.stack(future_stack=True).swaplevel()):
        assert_allclose(model.fit(X, y).forecast(1, X).mean(), 30, rtol=0.25)
    model.fit(cuts.add_prefix("x_"), y)
    with pytest.raises(ValueError, match="attributes=X"):
        model.fit(LIST_PRICES.to_frame("price"), y)


@pytest.mark.parametrize("model", [INGARCH(0, 0), *MANY], ids=["alone", *NAMES])
@pytest.mark.parametrize("freq", ["W", "MS"])
def test_an_x_with_a_finer_step_gets_a_warning_and_its_remedy_works(model, freq):
    days, rng = pd.date_range("2019-07-01", "2022-07-31"), np.random.default_rng(0)
    X = pd.DataFrame({"promoted": rng.random(len(days)) < 0.3}, days)
    y = pd.DataFrame({key: rng.poisson(10 + 40 * X["promoted"]) for key in "ab"}, days)
    y = y.resample(freq).sum()[:-1]
    y = y["a"] if isinstance(model, INGARCH) else y
    with pytest.warns(DataWarning, match="finer step"):
        model.fit(X, y)
    with pytest.warns(UserWarning, match="finer step"):
        backtest(model, y, X, horizon=2, windows=1)
    model.fit(X.resample(freq).mean(), y)
    with pytest.warns(DataWarning, match="finer step"):
        forecast = model.forecast(1, X)
    next_row = X.loc[forecast.index.get_level_values(-1)[:1]]
    assert forecast.mean().equals(model.forecast(1, next_row).mean())


def test_numbered_series_are_not_taken_for_the_rows_or_columns_of_x():
    y = promoted()[1].iloc[:, :3].set_axis([1, 2, 3], axis=1)
    X = pd.get_dummies(pd.Series(y.index.quarter))
    assert (Panel(ComponentINGARCH()).fit(X, y).status_ == "ok").all()


def test_a_calendar_of_all_days_serves_business_days():
    days = pd.date_range("2024-01-01", periods=100)
    X = pd.DataFrame({"x": np.arange(100) % 4}, days)
    y = (5 + 5 * X["x"]).asfreq("B")[:60]
    assert_allclose(
        INGARCH(0, 0).fit(X, y).forecast(2, X).mean(),
        INGARCH(0, 0).fit(X.loc[y.index], y).forecast(2, X.asfreq("B")).mean(),
    )


@pytest.mark.parametrize("model", MANY, ids=NAMES)
def test_blanks_in_x_are_allowed_just_where_the_count_is_blank(model):
    cuts, y = (table.iloc[:, 1:4].astype(float) for table in promoted())
    X = long(cuts).assign(kind=np.tile(["a", "b", "c"], 81))
    y.iloc[[10, 75], 0] = np.nan
    X.iloc[[10, 75]] = np.nan
    assert_allclose(model.fit(X, y[:70]).update(X, y[70:]).forecast(1, X).mean(), 30, rtol=0.25)
    X.iloc[[11, 92, 173]] = np.nan
    with pytest.raises(ValueError, match="missing or infinite"):
        model.fit(X, y)


@pytest.mark.parametrize("model", MANY, ids=NAMES)
def test_an_unseen_category_gets_the_mean_effect_and_not_the_first_ones(model):
    X = pd.DataFrame({"event": np.where(np.arange(81) % 20 == 7, "match", "none")}, WEEKS)
    y = pd.DataFrame(
        np.random.default_rng(0).poisson(np.where(X == "match", 80, 20), (81, 3)), WEEKS
    )
    X.iloc[80] = "concert"
    with pytest.warns(DataWarning, match="has not seen: 'concert'"):
        assert_allclose(model.fit(X, y[:80]).forecast(1, X).mean(), 21.5, rtol=0.15)
