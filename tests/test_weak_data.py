"""Where the counts cannot tell, the answer is wide or a warning says so."""

import warnings

import numpy as np
import pandas as pd
import pytest
import weak_data
from sklearn.base import clone
from weak_data import DAYS

from skcount import (
    INGARCH,
    AutoINGARCH,
    ComponentINGARCH,
    CoupledINGARCH,
    DataWarning,
    IdentificationWarning,
    Panel,
)
from skcount.coupled import Part


def sold(demand, shelf):
    demand = pd.Series(demand, DAYS[: len(demand)])
    return (demand >= shelf).to_frame("sold_out"), demand.clip(upper=shelf)


@pytest.mark.parametrize("mean", [0.2, 1.0])
@pytest.mark.parametrize(
    "estimator",
    [AutoINGARCH(), ComponentINGARCH(), INGARCH(0, 0, link="log", family="nbinom")],
    ids=repr,
)
def test_the_zeros_tell_the_demand_for_a_shelf_of_one(estimator, mean):
    X, y = sold(np.random.default_rng(0).poisson(mean, 400), 1)
    with (
        warnings.catch_warnings(action="ignore", category=IdentificationWarning),
        pytest.warns(DataWarning, match="no upper limit to demand"),
    ):
        model = estimator.set_params(censored="sold_out").fit(X, y)
    from_zeros = -np.log((y == 0).mean())
    assert 0.7 * from_zeros < model.forecast(7).mean().mean() < 1.8 * from_zeros


def test_a_promotion_that_always_sold_out_is_named():
    rng = np.random.default_rng(0)
    promotion = (rng.random(300) < 0.15) * 1.0
    X, y = sold(rng.poisson(10 * 4**promotion), 20)
    X["promotion"] = promotion
    with pytest.warns(DataWarning, match="where 'promotion' is above 0"):
        AutoINGARCH(censored="sold_out").fit(X, y)
    with pytest.warns(DataWarning), pytest.warns(IdentificationWarning, match="x_promotion"):
        INGARCH(0, 0, link="log", censored="sold_out").fit(X, y)


@pytest.mark.slow
@pytest.mark.parametrize(("mean", "shelf"), [(2, 1), (20, 16)])
def test_intervals_cover_under_heavy_censoring(mean, shelf):
    model = AutoINGARCH(censored="sold_out")
    trials = [weak_data.censored_trial(model, mean, 5, shelf, seed) for seed in range(200, 215)]
    share_sold_out, days_inside, weeks_inside, _ = np.mean(trials, axis=0)
    assert share_sold_out > 0.6
    assert min(days_inside, weeks_inside) >= 0.8


@pytest.mark.parametrize(
    "estimator", [INGARCH(0, 0), AutoINGARCH(), Panel(INGARCH(1, 0))], ids=repr
)
def test_a_log_offset_is_named_and_its_exp_is_not(estimator):
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"people": rng.choice([10.0, 100.0, 1000.0], 300)}, DAYS[:300])
    y = pd.Series(rng.poisson(0.1 * people["people"]), people.index)
    if isinstance(estimator, Panel):
        y, estimator = y.to_frame("a"), estimator.set_params(estimator__exposure="people")
    else:
        estimator = estimator.set_params(exposure="people")
    with pytest.warns(DataWarning, match="far from proportional to the exposure 'people'.*exp"):
        estimator.fit(np.log(people), y)
    with warnings.catch_warnings(action="error", category=DataWarning):
        estimator.fit(people, y)


@pytest.mark.parametrize("has_moved", [True, False])
def test_a_blank_series_is_named_only_if_the_others_have_moved(has_moved):
    level = np.where(has_moved & (np.arange(120) >= 90), 20.0, 200.0)
    counts = np.random.default_rng(0).poisson(np.outer(level, np.ones(3)))
    y = pd.DataFrame(counts, DAYS[:120], ["east", "west", "bridge"], dtype=float)
    y.iloc[80:, 2] = np.nan
    with warnings.catch_warnings(action="ignore"):
        model = Panel(AutoINGARCH()).fit(y=y)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.forecast(1)
    named = [one for one in caught if "'bridge': It is blank from 2023-03-23" in str(one.message)]
    assert len(named) == has_moved


@pytest.mark.parametrize("estimator", [CoupledINGARCH(), Panel(AutoINGARCH())], ids=repr)
def test_an_outbreak_after_quiet_years_gets_a_warning(estimator):
    assert weak_data.outbreak_trial(estimator, 2, 1.15, 15, seed=0)[1]
    assert not weak_data.outbreak_trial(estimator, 20, 1.0, 15, seed=0)[1]


def test_series_that_join_a_panel_are_no_outbreak():
    y = pd.DataFrame(np.random.default_rng(0).poisson([30, 30, 30, 1000], (120, 4)), DAYS[:120])
    y[3] = y[3].where(y.index >= DAYS[109])
    with warnings.catch_warnings(record=True, action="always") as caught:
        Panel(INGARCH(0, 0)).fit(y=y)
    assert not any("still rising" in str(one.message) for one in caught)


@pytest.mark.slow
def test_the_outbreak_term_raises_the_forecast_of_a_new_outbreak():
    without = Part(1, growth=True, saturation=True, year_end=True, intercept="shrunk")
    spread = clone(without).set_params(population="power")
    n_held = [
        sum(weak_data.outbreak_trial(model, 2, 1.15, 15, seed)[0] for seed in range(200, 208))
        for model in (CoupledINGARCH(own=without, spread=spread), CoupledINGARCH())
    ]
    assert n_held[0] == 0 < n_held[1]


@pytest.mark.parametrize("std", [0.5, 1.0, 2.0])
def test_the_log_of_a_large_population_is_named(std):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"offset": rng.normal(9, std, 120)}, DAYS[:120])
    y = pd.Series(rng.poisson(np.exp(X["offset"]) / 200), X.index)
    with warnings.catch_warnings(record=True, action="always") as caught:
        AutoINGARCH(exposure="offset").fit(X, y)
    assert any("far from proportional" in str(one.message) for one in caught)


def test_a_trend_does_not_explain_a_stray_count_and_a_promotion_does():
    y = pd.Series(np.append(np.random.default_rng(0).poisson(20, 59), 9999), DAYS[:60])
    with pytest.warns(DataWarning, match="9999 at row 2023-03-02"):
        ComponentINGARCH().fit(pd.DataFrame({"trend": np.arange(60.0)}, y.index), y)
    with warnings.catch_warnings(action="error", category=DataWarning):
        ComponentINGARCH().fit((y > 100).to_frame("promotion"), y)


@pytest.mark.filterwarnings("error:.*stale level")
def test_a_quiet_weekend_does_not_make_an_hourly_series_stale():
    hours = pd.date_range("2024-01-01", "2024-03-31 23:00", freq="h")
    means = np.where(hours.day_of_week >= 5, 20, 200)
    y = pd.DataFrame(np.random.default_rng(0).poisson(means[:, None], (len(hours), 4)), hours)
    y = y.astype(float)
    y.loc["2024-03-30":, 0] = np.nan
    monday = Panel(AutoINGARCH()).fit(y=y).forecast(24).mean()
    assert monday[0].mean() == pytest.approx(200, rel=0.1)
