"""Backtests, against plain loops and sktime's evaluate."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal
from samples import INDEXES, covariates, zinb
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sktime.forecasting.model_evaluation import evaluate
from sktime.performance_metrics.forecasting import MeanSquaredError
from sktime.performance_metrics.forecasting.probabilistic import PinballLoss
from sktime.split import ExpandingWindowSplitter

from skcount import (
    INAR,
    INGARCH,
    AutoINGARCH,
    CoupledINGARCH,
    DataWarning,
    ModelWarning,
    Panel,
    metrics,
)
from skcount._backtesting import backtest
from skcount.forecasting import CountForecaster

Y = zinb(120)
WIDE = pd.DataFrame({name: zinb(120, seed) for seed, name in enumerate("cab")})
MODEL = INGARCH(family="nbinom")
WINDOWS = {"horizon": 4, "windows": 3, "step": 5}
STOPS = (106, 111, 116)


@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize("model", [MODEL, INAR(), AutoINGARCH()], ids=repr)
def test_equals_a_plain_loop(model, refit):
    X, rows = covariates(Y), []
    fitted = clone(model).fit(X[:106], Y[:106])
    for stop in STOPS:
        fitted = (
            clone(model).fit(X[:stop], Y[:stop]) if refit else fitted.update(X[:stop], Y[:stop])
        )
        forecast, test = fitted.forecast(4, X[stop : stop + 4]), Y[stop : stop + 4]
        lower, upper = forecast.interval(0.9).to_numpy().T
        columns = {
            "origin": Y.index[stop - 1],
            "step": range(1, 5),
            "log": -forecast.logpmf(test),
            "squared_error": (forecast.mean() - test) ** 2,
            "ranked_probability": metrics.ranked_probability_score(test, forecast, average=False),
            "weighted_interval": metrics.weighted_interval_score(test, forecast, average=False),
            "coverage": test.between(lower, upper),
        }
        rows.append(pd.DataFrame(columns))
    table = pd.concat(rows)
    rules = list(table.columns[2:])
    result = backtest(model, Y, X, refit=refit, **WINDOWS)
    assert_allclose(result.scores()[rules].iloc[0], table[rules].mean())
    for by in ("step", "origin"):
        assert_frame_equal(result.scores(by)[rules], table.groupby(by)[rules].mean())
    assert result.counts.index[-1] == (Y.index[115], Y.index[-1])
    assert metrics.log_score(result.counts, result.distribution) == pytest.approx(table.log.mean())


@pytest.mark.parametrize("strategy", ["refit", "no-update_params"])
@pytest.mark.parametrize("y", [Y, WIDE.unstack().sort_index().to_frame("y")], ids=["one", "panel"])
def test_agrees_with_sktime(y, strategy):
    cv = ExpandingWindowSplitter([1, 2, 3, 4], initial_window=106, step_length=5)
    scoring = [MeanSquaredError(), PinballLoss(alpha=[0.1, 0.8])]
    theirs = evaluate(
        CountForecaster(MODEL), cv, y, strategy=strategy, scoring=scoring, error_score="raise"
    )
    result = backtest(MODEL, y, refit=strategy == "refit", **WINDOWS)
    assert_allclose(result.scores("origin")["squared_error"], theirs["test_MeanSquaredError"])
    pinball = metrics.quantile_score(result.counts, result.distribution, [0.1, 0.8])
    assert pinball == pytest.approx(theirs.filter(like="Pinball").mean().iloc[0])


@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize(("model", "y"), [(MODEL, Y), (Panel(AutoINGARCH()), WIDE)])
def test_a_later_count_moves_no_earlier_forecast(model, y, refit):
    changed = y.copy()
    changed.iloc[111] += 9
    before, after = (
        backtest(model, counts, refit=refit, **WINDOWS).distribution.mean()
        for counts in (y, changed)
    )
    is_earlier = before.index.get_level_values("origin") < y.index[111]
    assert_series_equal(before[is_earlier], after[is_earlier], check_exact=True)
    assert (before[~is_earlier] != after[~is_earlier]).all()


@pytest.mark.slow
@pytest.mark.parametrize("refit", [True, False])
def test_forms_of_a_panel_and_workers_agree(refit):
    expected = backtest(Panel(MODEL), WIDE, refit=refit, **WINDOWS).scores("series")
    assert list(expected.index) == list("cab")
    alone = backtest(MODEL, WIDE["a"], refit=refit, **WINDOWS).scores("series")
    assert_allclose(expected.loc[["a"], "squared_error"], alone["squared_error"])
    table = WIDE.unstack().rename_axis(["unique_id", "ds"]).rename("y").reset_index()
    as_text = table.assign(ds=table["ds"].astype(str)).sample(frac=1, random_state=0)
    for y in (WIDE[::-1], WIDE.unstack(), table, as_text, WIDE.reset_index()):
        found = backtest(MODEL, y, refit=refit, **WINDOWS).scores("series")
        assert_allclose(found.loc[list("cab")], expected)
    assert_allclose(
        backtest(MODEL, WIDE, refit=refit, n_jobs=2, **WINDOWS).scores("series"), expected
    )


@pytest.mark.parametrize("index", INDEXES)
def test_any_calendar(index):
    y = Y.set_axis(INDEXES[index][:120])
    expected = backtest(MODEL, Y.to_numpy(), refit=False, **WINDOWS).scores("step")
    result = backtest(MODEL, y, refit=False, **WINDOWS)
    assert_allclose(result.scores("step"), expected)
    assert_array_equal(result.scores("origin").index, y.index[[105, 110, 115]])


@pytest.mark.parametrize("refit", [True, False])
def test_pipelines_and_searches(refit):
    X = covariates(Y)
    plain = backtest(MODEL, Y, X, refit=refit, **WINDOWS).scores()["squared_error"]
    search = GridSearchCV(MODEL, {"past_obs": [1]}, cv=TimeSeriesSplit(2))
    for estimator in (make_pipeline(StandardScaler(), MODEL), search):
        found = backtest(estimator, Y, X, refit=refit, **WINDOWS).scores()["squared_error"]
        assert_allclose(found, plain, rtol=1e-4)
    assert backtest(search, Y, refit=refit, **WINDOWS).scores()["n"].item() == 12


@pytest.mark.parametrize("refit", [True, False])
def test_missing_counts_and_series_that_start_late_or_end_early(refit):
    y = WIDE.astype(float)
    y.iloc[:107, 0] = np.nan
    y.iloc[-1, 1] = np.nan
    long = y.unstack().drop([("b", time) for time in y.index[113:]])
    result = backtest(INGARCH(0, 0), long, refit=refit, **WINDOWS)
    assert result.scores("series")["n"].to_dict() == {"c": 8, "a": 11, "b": 6}
    table = result.to_frame()
    assert list(table.columns[:6]) == ["series", "origin", "time", "step", "count", "mean"]
    assert ((table["time"] - table["origin"]).dt.days == table["step"]).all()


def test_faults_name_their_cause():
    with pytest.raises(ValueError, match="leaves none to fit"):
        backtest(MODEL, Y, horizon=12, windows=10)
    with pytest.raises(ValueError, match="At the origin 2020-01-02"):
        backtest(INAR(3), Y, horizon=59, windows=2)
    with pytest.raises(ValueError, match="Choose one of 'step'"):
        backtest(MODEL, Y, **WINDOWS).scores("horizon")
    with pytest.raises(ValueError, match="Pass a skcount estimator"):
        backtest(StandardScaler(), Y, **WINDOWS)
    with pytest.warns(ModelWarning, match="3 of 3 windows gave a warning"):
        backtest(MODEL, WIDE.assign(bad=[-1] + [0] * 119), **WINDOWS)


def test_the_counts_that_are_scored_are_checked():
    long = WIDE.unstack()
    table = long.rename_axis(["item", "date"]).rename("sales").reset_index()
    for y, message in [
        (WIDE.assign(a=[1] * 119 + [-3]), "negative"),
        (WIDE.assign(a=[1] * 119 + ["*"]), "not plain numbers"),
        (long.drop(("a", Y.index[-2])), r"lacks the row before \('a'"),
        (pd.concat([long, long[-1:]]), "repeats"),
        (table, "looks like a long table"),
        (WIDE.T, "transpose"),
        (long.swaplevel(), "swaplevel"),
    ]:
        with pytest.raises(ValueError, match=message):
            backtest(MODEL, y, **WINDOWS)
    with pytest.warns(DataWarning, match="'promo' are not used"):
        backtest(MODEL, table.set_axis(["unique_id", "ds", "y"], axis=1).assign(promo=1), **WINDOWS)
    assert backtest(Panel(MODEL), Y, **WINDOWS).scores()["n"].item() == 12


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize("model", [INGARCH(1, 0), CoupledINGARCH()], ids=repr)
def test_series_that_end_early_need_no_later_covariates(model, refit):
    y = pd.concat({"c": WIDE["c"], "a": WIDE["a"][:-3], "b": WIDE["b"][:80]})
    result = backtest(model, y, covariates(y), refit=refit, **WINDOWS)
    assert result.scores("series")["n"].to_dict() == {"c": 12, "a": 9}


@pytest.mark.parametrize("name", ["origin", "step", "count", "mean", "time"])
def test_a_users_name_for_the_series_stays(name):
    result = backtest(
        INGARCH(0, 0), WIDE.rename_axis(index=None, columns=name), horizon=2, windows=2
    )
    table = result.to_frame()
    assert set(table[name]) == set(WIDE.columns)
    assert table.columns.is_unique
    assert f"{name}_" in table
    assert len(result.scores(["series", "origin", "step"]).reset_index()) == len(table)
