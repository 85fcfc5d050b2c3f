"""Series that share a prior, and are kept as arrays."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from grids import each_once_quickly
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skcount
from skcount import INGARCH, AutoINGARCH, ComponentINGARCH, DataWarning, Panel, metrics
from skcount.forecasting import CountForecaster

MONTHS = pd.period_range("2015-01", periods=72, freq="M")
SEASON = np.where(MONTHS.month == 12, 3.0, 1.0)


def shops(n=30, seed=0):
    """Counts with a December peak and a promotion that doubles sales, and those promotions."""
    rng = np.random.default_rng(seed)
    promo = pd.DataFrame(rng.random((72, n)) < 0.1, MONTHS, [f"s{i}" for i in range(n)]) * 1.0
    level = rng.lognormal(1.5, 0.5, n) * np.exp(np.cumsum(rng.normal(0, 0.05, (72, n)), axis=0))
    y = pd.DataFrame(rng.poisson(level * SEASON[:, None] * 2**promo), MONTHS, promo.columns) * 1.0
    y.iloc[:20, 1] = y.iloc[[30, 58, 59, 63], 2] = np.nan
    return y, promo.unstack().to_frame("promo")


Y, X = shops()


def same(a, b, k=3):
    assert list(a.index) == list(b.index)
    assert_allclose(a.mean(), b.mean(), rtol=1e-10)
    assert_allclose(a.cdf(k), b.cdf(k), rtol=1e-10)


@pytest.mark.parametrize(
    ("estimator", "X"),
    each_once_quickly([AutoINGARCH(), ComponentINGARCH()], [None, X]),
    ids=lambda value: type(value).__name__,
)
def test_the_arrays_say_what_each_series_own_model_says(estimator, X):
    panel = Panel(estimator).fit(X, Y[:60])
    apart = copy.copy(panel)
    apart.estimators_ = dict(panel.estimators_)
    assert (len(panel._fits.alone), len(apart._fits.alone)) == (0, 30)
    assert panel.params_.equals(apart.params_)
    for rows in (Y[:0], Y[60:62], Y[62:64], Y[64:66]):
        if len(rows):
            panel.update(X, rows), apart.update(X, rows)
        ours, theirs = panel.forecast(4, X), apart.forecast(4, X)
        same(ours, theirs)
        same(ours.total(), theirs.total(), 20)
        assert_array_equal(ours.paths, theirs.paths)
    same(panel.one_step(), apart.one_step())
    same(panel.one_step(X, Y[55:]), apart.one_step(X, Y[55:]))
    scorer = metrics.count_scorer("ranked_probability", horizon=3)
    assert scorer(panel, X, Y[66:]) == pytest.approx(scorer(apart, X, Y[66:]), rel=0.01)


def test_updating_equals_filtering_also_over_a_gap():
    panel = Panel(AutoINGARCH()).fit(y=Y[:56])
    predictive = panel.one_step(
        y=Y[56:].mask(lambda y: y.index.isin(MONTHS[66:68])[:, None] & (y > -1))
    )
    same(
        panel.one_step(y=Y[56:66]),
        predictive.take(predictive.index.get_level_values(1) < MONTHS[66]),
    )
    panel.update(y=Y[56:66])
    same(
        panel.one_step(y=Y[68:]),
        predictive.take(predictive.index.get_level_values(1) >= MONTHS[68]),
    )
    same(
        panel.update(y=Y[68:70]).forecast(1),
        predictive.take(predictive.index.get_level_values(1) == MONTHS[70]),
    )


def test_a_changed_estimator_stands_for_its_series():
    panel = Panel(AutoINGARCH()).fit(y=Y[:60])
    before = panel.forecast(2)
    panel.estimators_["s3"].update(y=[500])
    panel.estimators_["s4"] = INGARCH(0, 0, fixed={"intercept": 7}).fit(y=Y["s4"][:60])
    del panel.estimators_["s5"]
    after = panel.forecast(2)
    assert after.mean()["s3"].index[0] == MONTHS[61]
    assert after.mean()["s4"].tolist() == [7, 7]
    assert list(after.total().index) == list(Y.columns.drop("s5"))
    assert_allclose(after.total().mean(), after.mean().groupby(level=0, sort=False).sum())
    assert_allclose(after.paths.mean(axis=0), after.mean(), rtol=0.12)
    assert after.mean()["s6"].equals(before.mean()["s6"])


def test_the_prior_holds_what_the_series_have_in_common():
    panel = Panel(AutoINGARCH()).fit(X, Y)
    assert panel.prior_.loc["x_promo", "mean"] == pytest.approx(np.log(2), abs=0.06)
    assert panel.params_["x_promo"].std() < 0.08
    assert sum(panel.shared_.values()) == pytest.approx(1)
    assert not hasattr(Panel(INGARCH()).fit(y=Y), "prior_")


@pytest.mark.slow
@pytest.mark.parametrize("row", [10, 30, 58])
def test_one_freak_count_neither_explodes_nor_spoils_the_others(row):
    rng = np.random.default_rng(0)
    y = pd.DataFrame(rng.negative_binomial(0.3, 0.4, (72, 60)), MONTHS)
    freak = rng.poisson(2, 60) + 10**6 * (np.arange(60) == row)
    clean = Panel(AutoINGARCH()).fit(y=y[:60]).forecast(12)
    mixed = Panel(AutoINGARCH()).fit(y=y[:60].assign(freak=freak)).forecast(12)
    assert mixed.mean()["freak"].max() < 1000
    assert metrics.log_score(y, mixed.take(slice(720))) < 1.02 * metrics.log_score(y, clean)


@pytest.mark.slow
def test_sharing_beats_fitting_alone_on_short_series():
    y, X = shops(60, seed=1)
    together, alone = (
        metrics.log_score(
            y[46:], Panel(ComponentINGARCH(), share=share).fit(X, y[26:46]).forecast(26, X)
        )
        for share in (True, False)
    )
    assert together < 0.98 * alone


def test_a_young_series_takes_the_season_and_the_effect_that_it_never_saw():
    young = pd.Series([10.0, 9, 11, 10], MONTHS[66:70])
    promo = pd.DataFrame({"promo": [0, 0, 0, 0, 1.0, 0]}, MONTHS[66:])
    both = pd.concat([X, pd.concat({"young": promo})])
    at_fit = Panel(AutoINGARCH()).fit(both, Y[:70].assign(young=young))
    later = Panel(AutoINGARCH()).fit(X, Y[:70]).update(both, young.to_frame("young"))
    for panel in (at_fit, later):
        assert_allclose(panel.forecast(2, both).mean()["young"], [20, 30], rtol=0.25)
        assert panel.status_["young"] == "ok"


def test_a_series_with_no_history_is_forecast_from_the_prior():
    panel = Panel(AutoINGARCH()).fit(y=Y[:60])
    others = panel.forecast(12).mean()
    with pytest.warns(DataWarning, match="fallback to the panel's prior: It has 0 count"):
        panel.update(y=pd.DataFrame({"new": [np.nan]}, MONTHS[59:60]))
    forecast = panel.forecast(12)
    assert forecast.mean().drop("new").equals(others)
    low, high = forecast.interval(0.9).loc["new"].iloc[0]
    assert Y.iloc[60].between(low, high).mean() > 0.85
    means = forecast.mean()["new"]
    assert means.iloc[0] == pytest.approx(Y.iloc[60].mean(), rel=0.35)
    assert means.iloc[11] > 2 * means.iloc[10]
    panel.update(y=pd.DataFrame({"new": [40, 43, 38, 41]}, MONTHS[60:64]))
    assert panel.forecast(1).mean()["new"].iloc[0] == pytest.approx(40, rel=0.2)


@pytest.mark.parametrize("share", [True, False])
def test_a_panel_of_a_given_model_takes_new_series_too(share):
    panel = Panel(INGARCH(1, 0), share=share).fit(y=Y.iloc[:60, 3:])
    alone = INGARCH(1, 0, fixed=panel.shared_).fit(y=Y["s0"])
    assert panel.update(y=Y[["s0"]]).params_.loc["s0"].tolist() == alone.params_.tolist()
    with pytest.warns(DataWarning, match="could not be added: 'bad'"):
        panel.update(y=Y[["s3"]].assign(bad=-1))
    assert "bad" not in panel.status_


def test_a_series_that_was_blank_at_fit_joins_with_its_first_counts():
    with pytest.warns(DataWarning, match="no observed count"):
        panel = Panel(AutoINGARCH()).fit(y=Y[:60].assign(late=np.nan))
    assert panel.update(y=Y[60:].assign(late=Y["s0"])).status_["late"] == "ok"
    assert panel.forecast(1).mean()["late"].index[0] == MONTHS[-1] + 1


def test_new_series_must_be_placed_in_time():
    panel = Panel(AutoINGARCH()).fit(y=Y.iloc[:, 3:6])
    with pytest.raises(ValueError, match="labelled by integers"):
        panel.update(y=pd.DataFrame({"new": [1, 2, 3]}))
    with pytest.raises(ValueError, match="no labels"):
        panel.update(y=np.ones((3, 2)))
    with pytest.raises(ValueError, match="add them with update"):
        panel.score(y=Y[["s0"]])


def test_names_that_can_only_be_slips_are_refused():
    panel = Panel(AutoINGARCH()).fit(y=Y.iloc[:60, 3:5].set_axis([1, 2], axis=1))
    with pytest.raises(ValueError, match="series '1', and the panel has 1"):
        panel.update(y=Y.iloc[60:, 3:5].set_axis(["1", "2"], axis=1))
    with pytest.raises(ValueError, match="named by 1 level"):
        panel.update(y=pd.concat({("a", 1): Y["s0"]}))


def test_a_new_series_off_the_grid_is_fitted_alone_and_says_so():
    panel = Panel(AutoINGARCH()).fit(y=Y.iloc[:, 3:6].set_axis(range(0, 360, 5)))
    panel.update(y=pd.DataFrame({"new": [3, 5, 4, 2, 6, 4]}, range(362, 392, 5)))
    assert "fitted alone" in panel.status_["new"]
    assert panel.forecast(1).mean()["new"].index[0] == 392


def test_categories_mean_the_same_in_every_series():
    rng = np.random.default_rng(0)
    kinds = pd.DataFrame(rng.choice(list("ABC"), Y.shape), MONTHS, Y.columns)
    y = pd.DataFrame(rng.poisson(np.where(kinds == "A", 3, 9)), MONTHS, Y.columns)[:69]
    young = pd.Series(9, MONTHS[57:69])
    X = kinds.assign(young=["C", "B"] * 35 + ["C", "A"]).unstack().to_frame("kind")
    at_fit = Panel(AutoINGARCH()).fit(X, y.assign(young=young))
    later = Panel(AutoINGARCH()).fit(X, y).update(X, young.to_frame("young"))
    for panel in (at_fit, later):
        assert_allclose(panel.forecast(3, X).mean()["young"], [9, 9, 3], rtol=0.12)


def test_series_too_short_to_cross_validate_fall_back():
    y = Y.iloc[:40, 3:6].assign(three=[np.nan] * 37 + [1, 2, 3], one=[np.nan] * 39 + [2])
    with pytest.warns(DataWarning, match="2 series failed or fell back"):
        panel = Panel(AutoINGARCH(criterion="log")).fit(y=y)
    assert panel.status_["three"].startswith("fallback to the panel's prior: y has too few counts")
    assert len(panel.forecast(1)) == 5
    assert panel.estimators_["one"].leaderboard_["weight"].sum() == pytest.approx(1)


def test_with_nothing_to_learn_from_there_is_no_prior():
    with pytest.warns(DataWarning, match="static Poisson"):
        panel = Panel(AutoINGARCH(skip=72)).fit(y=Y.iloc[:, 3:5])
    assert_allclose(panel.forecast(1).mean(), Y.iloc[:, 3:5].mean(), rtol=0.01)


def test_an_estimator_that_was_handed_out_outlasts_the_update_of_others():
    panel = Panel(AutoINGARCH()).fit(y=Y[:60])
    model = panel.estimators_["s3"]
    panel.update(y=Y[["s4"]][60:])
    model.update(y=Y["s3"][60:65])
    assert panel.forecast(1).mean()["s3"].index[0] == MONTHS[65]


def test_a_series_that_the_components_miss_gets_a_model_with_lags():
    truth = INGARCH(2, 0, fixed={"intercept": 1.0, "obs_1": 0.0, "obs_2": 0.8})
    y = pd.DataFrame(np.random.default_rng(0).poisson(5, (600, 8)))
    y[3] = truth.simulate(600, random_state=0)[0]
    panel = Panel(AutoINGARCH()).fit(y=y)
    assert list(panel._fits.alone) == [3]
    assert panel.params_.loc[3, "obs_2"] == pytest.approx(0.8, abs=0.06)
    assert list(panel.forecast(2).total().index) == list(range(8))


def test_the_arguments_of_the_search_hold_in_a_panel():
    def best(**options):
        return Panel(AutoINGARCH(**options)).fit(y=Y.iloc[:, :6]).estimators_["s0"].best_estimator_

    assert best(max_order=0).past_obs == 0
    assert best(families=["poisson"]).family == "poisson"
    assert best(links=["log"]).link == "log"
    assert best(zero_inflation=False).zero_inflation is None
    assert best(period=1).seasonality is None
    assert best(skip=10).n_obs_ == 62
    board = Panel(AutoINGARCH(n_average=1)).fit(y=Y).estimators_["s0"].leaderboard_
    assert board["weight"].max() == 1
    board = Panel(AutoINGARCH(criterion="log")).fit(y=Y.iloc[:, 3:7]).estimators_["s3"].leaderboard_
    assert board["score"].max() < 5  # a mean log score, and no criterion


def test_a_pipeline_shares_as_its_last_step_does():
    centring = StandardScaler(with_std=False).set_output(transform="pandas")  # changes no model
    pipeline = make_pipeline(centring, AutoINGARCH())
    ours, plain = (Panel(estimator).fit(X, Y[:60]) for estimator in (pipeline, AutoINGARCH()))
    assert_allclose(ours.forecast(12, X).mean(), plain.forecast(12, X).mean(), rtol=0.01)
    assert ours.shared_.keys() == plain.shared_.keys()
    assert ours.estimators_["s0"][0].mean_ == pytest.approx(X.loc["s0"][:60].mean())


def test_a_fault_in_one_series_future_stops_only_that():
    hours = X.assign(hours=8.0)
    panel = Panel(AutoINGARCH(exposure="hours")).fit(hours, Y[:60])
    hours.loc[("s2", MONTHS[61]), "hours"] = -1.0
    hours.loc[("s3", MONTHS[61]), "hours"] = 0.0
    with pytest.warns(DataWarning, match="1 series could not be forecast.*negative"):
        forecast = panel.forecast(3, hours)
    assert len(forecast) == 87
    assert (forecast.mean()["s3"] == 0).tolist() == [False, True, False]


def test_it_survives_saving(tmp_path):
    panel = Panel(AutoINGARCH()).fit(X, Y[:60]).update(X, Y[60:64])
    skcount.save(panel, tmp_path / "panel.json")
    forecast = panel.forecast(3, X)
    for twin in (skcount.load(tmp_path / "panel.json"), pickle.loads(pickle.dumps(panel))):
        assert_array_equal(twin.forecast(3, X).paths, forecast.paths)
        assert twin.prior_.equals(panel.prior_)
        assert twin.estimators_["s1"].leaderboard_.equals(panel.estimators_["s1"].leaderboard_)
    assert_array_equal(pickle.loads(pickle.dumps(panel.forecast(3, X))).paths, forecast.paths)


def test_revised_counts_replace_the_known_ones():
    y = Y.iloc[:, 3:].unstack().to_frame("sales")
    months = y.index.get_level_values(1)
    wrong = y[months < MONTHS[66]].copy()
    wrong.iloc[-1] = 900
    forecasters = [CountForecaster().fit(y[months < MONTHS[60]], fh=[1]) for _ in range(2)]
    forecasters[0].update(wrong[wrong.index.get_level_values(1) >= MONTHS[60]], update_params=False)
    for forecaster in forecasters:
        forecaster.update(y[months >= MONTHS[60]], update_params=False)
    assert_allclose(*(forecaster.predict() for forecaster in forecasters), rtol=1e-10)
