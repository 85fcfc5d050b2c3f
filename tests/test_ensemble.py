"""CountEnsemble, against its members' own results."""

import pickle

import numpy as np
import pandas as pd
import pytest
from maps import outbreaks
from numpy.testing import assert_allclose, assert_array_equal
from samples import covariates, zinb
from scipy import optimize, stats
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skcount
from skcount import INAR, INGARCH, CountEnsemble, CoupledINGARCH, DataWarning, Panel, diagnostics
from skcount.forecasting import CountForecaster
from skcount.model_selection import backtest, search_counts
from skcount.monitoring import cusum, monitor

LONE, WIDE = zinb(100), outbreaks(100, 4)[0]
CASES = {
    "lone": (LONE, [("a", INGARCH(family="nbinom")), ("b", INAR())]),
    "pipeline": (LONE, [("a", make_pipeline(StandardScaler(), INGARCH())), ("b", INAR())]),
    "wrapped": (WIDE, [("a", INGARCH(1, 0)), ("b", INAR())]),
    "coupled": (WIDE, [("a", Panel(INGARCH(1, 0))), ("b", CoupledINGARCH(period=13))]),
}


def static(mean):
    return INGARCH(0, 0, fixed={"intercept": mean})


@pytest.mark.parametrize("case", CASES)
def test_its_methods_mix_those_of_its_members(case, tmp_path):
    y, members = CASES[case]
    X = covariates(y)
    model = CountEnsemble(members, {"b": 1, "a": 3}).fit(X[:90], y[:90])
    a, b = model.estimators_.values()
    seen = X
    if case == "pipeline":
        a, seen = a[-1], pd.DataFrame(a[0].transform(X), X.index)
    mixed = model.one_step(X[90:], y[90:])
    expected = 0.75 * a.one_step(seen[90:], y[90:]).pmf(3) + 0.25 * b.one_step(X[90:], y[90:]).pmf(
        3
    )
    assert_allclose(mixed.pmf(3), expected)
    assert model.score(X[90:], y[90:]) == pytest.approx(mixed.logpmf(y).mean())
    assert_allclose(
        model.predict(X[85:92]), 0.75 * a.predict(seen[85:92]) + 0.25 * b.predict(X[85:92])
    )
    forecast = model.forecast(3, X)
    expected = 0.75 * a.forecast(3, seen).mean() + 0.25 * b.forecast(3, X).mean()
    assert_allclose(forecast.mean(), expected, rtol=0.05)
    assert_allclose(forecast.paths.mean(axis=0), expected, rtol=0.1)
    assert len(model.rolling_forecast(X[90:], y[90:], horizon=3)) == 0.8 * len(mixed)
    assert model.residuals().notna().all()
    assert model.simulate(20, X[:20], n_paths=5).shape == (5, 20, *y.shape[1:])
    assert model.summary().table["weight"].tolist() == [0.75, 0.25]
    assert diagnostics.pit_histogram(model).mean() == pytest.approx(1)
    assert len(diagnostics.compare([model], X[90:], y[90:])) == 1

    assert_array_equal(pickle.loads(pickle.dumps(forecast)).paths, forecast.paths)
    twin = pickle.loads(pickle.dumps(model))
    if case != "pipeline":
        skcount.save(model, tmp_path / "model.json")
        twin = skcount.load(tmp_path / "model.json")
    assert_array_equal(twin.forecast(3, X).paths, forecast.paths)
    after = twin.update(X[90:95], y[90:95]).forecast(1, X).mean()
    assert_allclose(after, mixed.mean()[after.index])


@pytest.mark.filterwarnings("ignore:.*taken as independent")
def test_a_path_comes_from_one_member_for_all_steps_and_series():
    # Three rows show no shared shocks, so each member's sum is a Poisson count.
    y = pd.DataFrame(5, pd.date_range("2024-01-05", periods=3), list("abc"))
    forecast = CountEnsemble([("low", static(2.0)), ("high", static(50.0))]).fit(y=y).forecast(7)
    for total in (forecast.aggregate().total(), forecast.resample("W").aggregate()):
        for count in (42, 500, 1050):
            expected = stats.poisson.cdf(count, [42, 1050]).mean()
            assert total.cdf(count).item() == pytest.approx(expected, abs=0.03)


def test_stacked_weights_maximise_the_held_out_score():
    rng = np.random.default_rng(0)
    y = rng.poisson(np.where(rng.random(2000) < 0.3, 2.0, 7.0))
    model = CountEnsemble([("low", static(2.0)), ("high", static(7.0))], "stacked").fit(y=y)
    pmfs = stats.poisson.pmf(y[1500:, None], [2, 7])
    best = optimize.minimize_scalar(lambda w: -np.log(pmfs @ [w, 1 - w]).sum(), bounds=(0, 1)).x
    assert model.weights_["low"] == pytest.approx(best, abs=0.003)


def test_stacking_prefers_the_true_model_of_a_panel():
    y = outbreaks(160, 6)[0]
    y.iloc[:130, 0] = np.nan
    members = [("static", INGARCH(0, 0)), ("coupled", CoupledINGARCH(period=13))]
    assert CountEnsemble(members, "stacked", horizon=2).fit(y=y).weights_["coupled"] > 0.9


@pytest.mark.parametrize("case", ["lone", "wrapped", "coupled"])
def test_it_works_among_the_tools(case):
    y, members = CASES[case]
    model = CountEnsemble(members).fit(y=y[:90])
    expected = model.forecast(10).mean()
    assert_allclose(backtest(model, y, horizon=10, windows=1).distribution.mean(), expected)
    high = y[90:].copy()
    high.iloc[4] += 300
    for watch in (monitor, cusum):
        assert watch(model, high)["alarm"].groupby(level=-1).all().iloc[4]
    long = y[:90] if y.ndim == 1 else y[:90].unstack().to_frame()
    means = CountForecaster(model).fit(long).predict(fh=[1])
    assert_allclose(np.ravel(means), expected.iloc[::10])


def test_a_search_reaches_members_by_name():
    model = CountEnsemble([("a", static(30.0)), ("b", INGARCH(0, 0))])
    grid = {"weights": [[9, 1], [1, 9]], "b__family": ["poisson", "nbinom"]}
    assert search_counts(model, grid, y=LONE, cv=2).best_params_ == {
        "weights": [1, 9],
        "b__family": "nbinom",
    }
    changed = clone(model).set_params(a=INAR(), a__order=2)
    assert changed.estimators[0][1].order == 2
    assert isinstance(model.estimators[0][1], INGARCH)


def test_members_that_disagree_on_the_rows_say_so():
    model = CountEnsemble(CASES["coupled"][1])
    with pytest.warns(UserWarning, match="failed"):
        model.fit(y=WIDE.assign(d0=np.nan))
    with pytest.warns(DataWarning, match="left out: 'd0'"):
        assert len(model.forecast(2)) == 6
    with pytest.raises(ValueError, match="different times for 'd3'"):
        model.fit(y=WIDE.unstack()[:-1]).forecast(2)


def test_a_refused_update_changes_no_member():
    members = [("free", INGARCH()), ("bounded", INGARCH(family="binomial", trials=60))]
    model = CountEnsemble(members).fit(y=LONE.to_numpy())
    with pytest.raises(ValueError, match="trials"):
        model.update(y=[70])
    assert model.estimators_["free"].forecast(1).index[0] == 100


@pytest.mark.parametrize(
    ("members", "weights", "message"),
    [
        ([], None, "list of"),
        ([INGARCH()], None, "pairs"),
        ([("a", INGARCH()), ("a", INAR())], None, "named 'a'"),
        ([("a", StandardScaler())], None, "skcount estimator"),
        ([("a", INGARCH())], [1, 2], "one number for each"),
        ([("a", INGARCH())], {"b": 1}, "one number for each"),
        ([("a", INGARCH())], [-1], "A weight is -1"),
        ([("a", INGARCH())], [0], "All weights are 0"),
        ([("a", INGARCH())], "best", "stacked"),
    ],
)
def test_faults_name_their_cause(members, weights, message):
    with pytest.raises(ValueError, match=message):
        CountEnsemble(members, weights).fit(y=LONE)
