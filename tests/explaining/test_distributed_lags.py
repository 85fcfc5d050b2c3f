"""Distributed lags, against lags made by hand and against statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from patsy import cr
from sklearn.model_selection import TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skcount import INGARCH, ComponentINGARCH, DataWarning, Panel, inspection
from skcount.model_selection import backtest
from skcount.preprocessing import DistributedLags

DAYS = pd.date_range("2024-01-01", periods=120, name="ds")
RNG = np.random.default_rng(0)


def by_hand(X, max_lag=3):
    lags = {f"heat_lag_{k}": X["heat"].shift(k).bfill() for k in range(max_lag + 1)}
    return pd.DataFrame(lags).join(X.drop(columns="heat"))


def sample():
    X = pd.DataFrame({"heat": RNG.normal(size=120), "price": RNG.random(120)}, DAYS)
    return X, pd.Series(RNG.poisson(20 * np.exp(by_hand(X) @ [0.1, 0.3, 0.2, 0.1, -0.4])), DAYS)


(X, Y), (OTHER_X, OTHER_Y) = sample(), sample()
LONG_X, LONG_Y = pd.concat({"a": X, "b": OTHER_X}), pd.concat({"a": Y, "b": OTHER_Y})
LONG_BY_HAND = pd.concat({"a": by_hand(X), "b": by_hand(OTHER_X)})


def piped(model, **arguments):
    return make_pipeline(DistributedLags("heat", 3, **arguments), model)


LAGS = INGARCH(1, 0)
LAYOUTS = {
    "one series": (piped(LAGS), LAGS, X, by_hand(X), Y),
    "a panel of pipelines": (Panel(piped(LAGS)), Panel(LAGS), LONG_X, LONG_BY_HAND, LONG_Y),
    "a pipeline of a panel": (piped(Panel(LAGS)), Panel(LAGS), LONG_X, LONG_BY_HAND, LONG_Y),
    "shared covariates": (piped(Panel(LAGS)), Panel(LAGS), X, by_hand(X), LONG_Y.unstack(0)),
    "pooled pipelines": (
        Panel(piped(ComponentINGARCH(seasonality=None))),
        Panel(ComponentINGARCH(seasonality=None)),
        *(LONG_X, LONG_BY_HAND, LONG_Y),
    ),
}


@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_backtest_scores_as_with_lags_made_by_hand(layout, refit):
    pipeline, plain, raw, lagged, y = LAYOUTS[layout]
    options = {"horizon": 2, "windows": 3, "step": 5, "refit": refit}
    found, expected = backtest(pipeline, y, raw, **options), backtest(plain, y, lagged, **options)
    assert_allclose(found.scores("origin"), expected.scores("origin"), rtol=1e-9)


def test_folds_score_as_with_lags_made_by_hand():
    found = cross_val_score(piped(LAGS), X, Y, cv=TimeSeriesSplit(3))
    assert_allclose(found, cross_val_score(LAGS, by_hand(X), Y, cv=TimeSeriesSplit(3)))


@pytest.mark.parametrize("df", [None, 3])
def test_no_row_sees_a_later_one(df):
    expected = DistributedLags("heat", 5, df).fit_transform(X)
    for stop in (1, 3, 60):
        changed = X.copy()
        changed[stop:] += 100
        lags = DistributedLags("heat", 5, df).fit(changed)
        pd.testing.assert_frame_equal(lags.transform(changed)[:stop], expected[:stop])
        pd.testing.assert_frame_equal(lags.transform(X[:stop]), expected[:stop])


def test_it_remembers_later_rows_as_it_last_saw_them():
    lags = DistributedLags("heat", 3).fit(X[:100])
    lags.transform(X[100:] + 5)  # a plan
    lags.transform(X[100:110])
    lags.transform(0 * X[90:100])  # The rows of fit stay as they were.
    lags = pickle.loads(pickle.dumps(lags))
    for rows in (slice(110, 112), slice(100, 102), slice(60, 20, -1)):
        pd.testing.assert_frame_equal(lags.transform(X[rows]), by_hand(X)[rows])
    assert list(lags.get_feature_names_out()) == list(by_hand(X))
    with pytest.warns(DataWarning, match=r"3 row.s. from 2024-04-17.*never seen"):
        found = lags.fit(X[:100]).transform(X[110:])
    assert found["heat_lag_1"].iloc[0] == X["heat"].iloc[99]


def test_a_scenario_leaves_no_trace_in_a_pipeline():
    pipeline = piped(INGARCH(1, 0)).fit(X[:100], Y[:100])
    pipeline[-1].update(pipeline[0].transform(X[100:110]), Y[100:110])
    cool = X[:110].assign(heat=X["heat"].mask(DAYS[95] <= DAYS, 0.0))
    found = inspection.counterfactual(pipeline, cool[95:], DAYS[95], 100)
    assert_allclose(found.mean(), pipeline[-1].counterfactual(by_hand(cool), DAYS[95], 100).mean())
    for bare in (cool[95:].reset_index(drop=True), cool[95:].to_numpy()):
        assert_allclose(
            inspection.counterfactual(pipeline, bare, DAYS[95], 100).mean(), found.mean()
        )
    factors = inspection.decompose(pipeline, X.assign(heat=1.5), h=2)
    assert list(factors) == ["count", "level", "heat", "price"]
    pd.testing.assert_frame_equal(pipeline[0].transform(X[110:]), by_hand(X)[110:])


def test_rows_without_labels_follow_the_training_rows_or_are_refused():
    for training in (X[:100], X[:100].reset_index(drop=True)):
        lags, future = DistributedLags("heat", 3).fit(training), X[100:].reset_index(drop=True)
        for _ in range(2):
            assert_allclose(lags.transform(future), by_hand(X)[100:])
    lags.transform(future.set_axis(range(100, 120)))
    with pytest.raises(ValueError, match="cannot tell which these are"):
        lags.transform(future)


def test_numbered_rows_that_reach_the_known_ones_go_by_their_numbers():
    numbered = X.reset_index(drop=True)
    lags = DistributedLags("heat", 3).fit(numbered[30:100])  # as for a series that starts late
    assert_allclose(lags.transform(numbered)[100:], by_hand(X)[100:])


def test_covariates_beyond_the_counts_at_fit_are_only_plans():
    plans = X.assign(heat=X["heat"].mask(DAYS[100] <= DAYS, 9.0))
    lags = DistributedLags("heat", 3).fit(plans, Y[:100])
    assert lags.transform(X[105:106])["heat_lag_1"].item() == 9
    lags.transform(X[100:110])
    pd.testing.assert_frame_equal(lags.transform(X[110:]), by_hand(X)[110:])


def test_a_long_table_in_any_order_gives_each_series_its_own_lags():
    table = LONG_X.rename_axis(["unique_id", "ds"]).sample(frac=1, random_state=0).reset_index()
    lags = DistributedLags("heat", 3)
    assert_allclose(lags.fit_transform(table).sort_index(), LONG_BY_HAND)
    with pytest.raises(ValueError, match=r"Index X by .series, time."):
        lags.transform(X)


@pytest.mark.parametrize("df", [None, 1, 4])
def test_effects_by_lag_are_those_of_statsmodels(df):
    bases = {None: np.eye(7), 1: np.ones((7, 1)), 4: np.asarray(cr(np.arange(7.0), knots=[2, 4]))}
    design = np.column_stack([by_hand(X, 6).iloc[:, :7] @ bases[df], X["price"], np.ones(120)])
    fit = sm.GLM(Y[6:], design[6:], family=sm.families.Poisson()).fit()
    contrasts = np.pad(np.vstack([bases[df], bases[df].sum(axis=0)]), ((0, 0), (0, 2)))
    expected = fit.t_test(contrasts)
    lags = DistributedLags(["heat"], 6, df)
    found = lags.lag_effects(make_pipeline(lags, INGARCH(0, 0, drop=6)).fit(X, Y), 0.9)
    assert list(found.loc["heat"].index) == [*range(7), "total"]
    assert_allclose(found["effect"], np.exp(expected.effect), rtol=1e-5)
    assert_allclose(found[["lower", "upper"]], np.exp(expected.conf_int(0.1)), rtol=1e-5)


def test_a_panel_has_effects_by_series_and_lag():
    lags = DistributedLags("heat", 3)
    found = lags.lag_effects(Panel(piped(LAGS)).fit(LONG_X, LONG_Y))
    expected = lags.lag_effects(piped(LAGS).fit(OTHER_X, OTHER_Y))
    pd.testing.assert_frame_equal(found.loc["b"], expected)
    assert found.loc[("b", "heat", "total"), "effect"] == pytest.approx(np.exp(0.7), rel=0.1)


def test_effects_by_lag_need_the_lags_as_they_are():
    lags, scaler = DistributedLags("heat", 3), StandardScaler().set_output(transform="pandas")
    with pytest.raises(ValueError, match=r"StandardScaler comes after.*Put that step first"):
        lags.lag_effects(make_pipeline(lags, scaler, INGARCH(0, 0)).fit(X, Y))
    assert len(lags.lag_effects(make_pipeline(scaler, lags, INGARCH(0, 0)).fit(X, Y))) == 5
    with pytest.raises(ValueError, match="the model's own step"):
        DistributedLags("heat", 9, 3).lag_effects(piped(INGARCH(0, 0), df=3).fit(X, Y))
    with pytest.raises(ValueError, match="no covariate 'heat_lag_0'"):
        lags.lag_effects(INGARCH(0, 0).fit(X, Y))


@pytest.mark.parametrize(
    ("arguments", "given", "message"),
    [
        (("cold", 3), X, "columns names 'cold'"),
        (([], 3), X, "columns is empty"),
        (("heat", -1), X, "max_lag"),
        (("heat", 3, 5), X, "df"),
        (("heat", 3), X.to_numpy(), "must be a DataFrame"),
        (("heat", 3), X.assign(heat="hot"), "not numbers"),
        (("heat", 3), X.assign(heat_lag_1=0), "already has the column 'heat_lag_1'"),
        (("heat", 3), pd.concat([X, X[:1]]), "repeats 2024-01-01"),
    ],
)
def test_bad_input_is_refused(arguments, given, message):
    with pytest.raises(ValueError, match=message):
        DistributedLags(*arguments).fit_transform(given)
