"""What would have been, against formulas, forecasts and simulation."""

import pickle

import numpy as np
import pandas as pd
import pytest
from effects import DESIGNS, Truth, simulated, trial
from numpy.testing import assert_allclose
from scipy import stats

from skcount import INGARCH, ComponentINGARCH, CountForecast, DataWarning, Panel

DAYS = pd.date_range("2024-01-01", periods=150)
X = pd.DataFrame({"law": np.repeat([0.0, 1.0], [100, 50])}, DAYS)
NO_LAW, START = 0 * X, DAYS[100]
Y = pd.Series(Truth(6.0, 0.4).run(-0.5 * X["law"], np.random.default_rng(0))[0][:, 0], DAYS)


@pytest.fixture(scope="module")
def model():
    return INGARCH(1, 0, family="nbinom").fit(X, Y)


def test_without_lags_the_total_has_the_posterior_predictive_distribution():
    y = pd.Series(np.random.default_rng(1).poisson(10 - 3 * X["law"]), DAYS)
    what_if = INGARCH(0, 0).fit(X, y).counterfactual(NO_LAW, START)
    total, observed = stats.nbinom(y[:100].sum(), 100 / 150), y[100:].sum()
    mean, (lower, upper) = total.mean(), total.interval(0.9)
    impact = what_if.impact(0.9)
    assert isinstance(what_if, CountForecast)
    assert list(impact.index) == ["observed", "expected", "difference", "ratio"]
    assert list(impact) == ["estimate", "lower", "upper"]
    assert_allclose(impact.loc["observed"], observed)
    assert_allclose(impact.loc["expected"], [mean, lower, upper], atol=2.5)
    against = impact.loc["expected", ["estimate", "upper", "lower"]].to_numpy()
    assert_allclose(impact.loc[["difference", "ratio"]], [observed - against, observed / against])
    running = what_if.running_difference(0.9)
    assert_allclose(running.iloc[-1], impact.loc["difference"])
    assert_allclose(running["estimate"], (y[100:] - what_if.mean()).cumsum())


def test_at_known_parameters_it_is_the_forecast_from_the_start():
    fixed = {"intercept": 2, "obs_1": 0.5, "mean_1": 0.3, "x_law": 3}
    known = INGARCH(effect="internal", init="zero", fixed=fixed)
    expected = known.fit(X[:100], Y[:100]).forecast(50, NO_LAW).mean()
    assert_allclose(known.fit(X, Y).counterfactual(NO_LAW, START).mean(), expected)
    pd.testing.assert_series_equal(known.counterfactual(NO_LAW, START).observed, Y[100:] * 1.0)


@pytest.mark.filterwarnings("ignore:The covariate of")
@pytest.mark.parametrize("estimator", [INGARCH(1, 0), ComponentINGARCH(seasonality=None)], ids=repr)
def test_counts_from_the_start_on_change_nothing_once_the_model_is_fitted(estimator):
    fitted = estimator.fit(X[:100], Y[:100])
    forecast = fitted.forecast(50, NO_LAW, n_paths=2000)
    low, high = (pickle.loads(pickle.dumps(fitted)).update(X[100:], k * Y[100:]) for k in (1, 5))
    found = [later.counterfactual(NO_LAW, START, 400) for later in (low, high)]
    assert np.array_equal(found[0].paths, found[1].paths)
    assert_allclose(found[0].mean(), forecast.mean(), rtol=0.1)
    assert found[0].total().var().item() > 0.9 * forecast.total().var().item()
    with pytest.raises(ValueError, match="'law' is not identified"):
        low.counterfactual(X, START)


def test_x_may_come_in_any_form_and_the_model_stays_as_it_was(model):
    before = pickle.dumps(model)
    expected = model.counterfactual(NO_LAW, START, 100).paths
    forms = NO_LAW[100:], NO_LAW.to_numpy(), NO_LAW[100:].to_numpy(), NO_LAW.reset_index(drop=True)
    for form in [*forms, NO_LAW[::-1], NO_LAW["law"]]:
        assert np.array_equal(model.counterfactual(form, "2024-04-10", 100).paths, expected)
    assert not np.array_equal(model.counterfactual(NO_LAW, START, 100, 1).paths, expected)
    assert pickle.dumps(model) == before


def test_other_kinds_of_covariance_set_the_variance_of_the_total():
    static = INGARCH(0, 0, family="nbinom").fit(X, Y)
    total_std = {
        kind: static.counterfactual(NO_LAW, START, 2000, kind=kind).paths.sum(axis=1).std()
        for kind in (None, "bootstrap", "hac")
    }
    assert total_std["bootstrap"] == pytest.approx(total_std[None], rel=0.1)
    assert total_std["hac"] > 1.05 * total_std[None]


@pytest.mark.filterwarnings("ignore::skcount.IdentificationWarning")
def test_feedback_that_is_not_identified_leaves_the_level_uncertain():
    y = pd.Series(np.random.default_rng(1).poisson(3, 150), DAYS)
    idle = INGARCH(1, 1).fit(X, y)
    assert idle.summary().table["note"]["intercept"] == "not identified"
    total_std = idle.counterfactual(NO_LAW, START, 2000).paths.sum(axis=1).std()
    assert total_std == pytest.approx(np.sqrt(50 * 3 * 1.5), rel=0.15)


def test_rows_without_a_count_are_in_neither_total():
    rows, y = X.assign(hours=1.0 * (DAYS[110] != DAYS)), Y.astype(float)
    y.iloc[[110, 120, 149]] = 0.0, np.nan, np.nan
    model = INGARCH(1, 0, exposure="hours").fit(rows, y)
    what_if = model.counterfactual(rows.assign(law=0, hours=1), START, 400)
    with pytest.warns(DataWarning, match="2 of the 50 rows"):
        impact = what_if.impact()["estimate"]
    assert impact["observed"] == y[100:].sum()
    assert impact["expected"] == pytest.approx(what_if.mean().drop(DAYS[[120, 149]]).sum())
    assert what_if.mean()[DAYS[110]] > 5  # It would have been open.
    weeks = what_if.resample("W")
    assert_allclose(weeks.observed, y[100:].resample("W").agg(pd.Series.sum, skipna=False)[1:-1])
    with pytest.warns(DataWarning, match="1 of the 1 rows"):
        assert model.counterfactual(rows, DAYS[-1], 20).impact().isna().all(axis=None)


def test_with_censored_rows_the_totals_are_of_demand():
    demand = np.random.default_rng(1).poisson(10, 600)
    flags = pd.DataFrame({"sold_out": demand >= 11})
    model = INGARCH(0, 0, censored="sold_out").fit(flags, np.minimum(demand, 11))
    what_if = model.counterfactual(None, 300, 400)
    beyond = stats.poisson(model.params_["intercept"]).expect(lb=11, conditional=True)
    assert_allclose(what_if.observed, np.where(demand >= 11, beyond, demand)[300:], rtol=0.002)
    impact = what_if.impact()
    assert impact.loc["observed", "lower"] < demand[300:].sum() < impact.loc["observed", "upper"]
    assert impact.loc["ratio", "estimate"] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("shared", [0.0, 0.3])
def test_a_sum_of_series_allows_for_their_shared_shocks(shared):
    rng = np.random.default_rng(2)
    means = 50 * np.exp(shared * rng.normal(size=(150, 1))) * np.ones(5)
    y = pd.DataFrame(rng.poisson(means), DAYS, list("abcde"))
    estimator = INGARCH(0, 0, family="nbinom")
    what_if = Panel(estimator).fit(X, y).counterfactual(NO_LAW, START, 1000)
    of_sum = estimator.fit(X, y.sum(axis=1)).counterfactual(NO_LAW, START, 1000).impact()
    found = pickle.loads(pickle.dumps(what_if)).aggregate().impact()
    assert_allclose(found["estimate"][:2], of_sum["estimate"][:2], rtol=0.002)
    widths = [np.ptp(impact.loc["expected"]) for impact in (found, of_sum)]
    assert widths[0] == pytest.approx(widths[1], rel=0.15)
    assert what_if.impact().loc[("c", "observed"), "estimate"] == y["c"][100:].sum()
    groups = what_if.aggregate(dict(zip("abcde", "uuvvv", strict=True))).impact()
    assert groups.loc[("u", "observed"), "estimate"] == y[["a", "b"]][100:].sum(axis=None)


def test_a_missing_count_takes_no_other_count_out_of_a_sum():
    y = pd.DataFrame(dict.fromkeys("abc", 100.0 - 50.0 * X["law"]))
    for column in range(3):
        y.iloc[106 + column, column] = np.nan
    what_if = Panel(INGARCH(0, 0)).fit(X, y).counterfactual(NO_LAW, DAYS[105])
    # The 45 days hold six whole weeks, from Monday 15 April.
    sums = [
        (what_if.aggregate(), 3 * 45),
        (what_if.aggregate().resample("W"), 3 * 42),
        (what_if.resample("W").aggregate(), 3 * 42),
    ]
    for summed, n_rows in sums:
        with pytest.warns(DataWarning, match=f"3 of the {n_rows} rows have no count"):
            impact = pickle.loads(pickle.dumps(summed)).impact()["estimate"]
        assert impact["observed"] == 50 * (n_rows - 3)
        assert impact["expected"] == pytest.approx(100 * (n_rows - 3), rel=0.002)


def test_a_series_that_does_not_have_the_rows_is_left_out_by_name():
    y = pd.concat({"a": Y, "late": Y[120:], "ended": Y[:140]})
    with pytest.warns(DataWarning, match=r"2 series.*'late', 'ended'.*outside the known rows"):
        what_if = Panel(INGARCH(0, 0)).fit(y=y).counterfactual(None, START, 100)
    assert list(what_if.index.get_level_values(0).unique()) == ["a"]


@pytest.mark.parametrize(
    ("given", "start", "message"),
    [
        (NO_LAW, "2023-12-31", "start is 2023-12-31, outside the known rows.*2024-05-29"),
        (NO_LAW, "2024-05-30", "outside the known rows"),
        (NO_LAW, "2024-04-10 12:00", "between the rows 2024-04-10 and 2024-04-11"),
        (NO_LAW, 100, "start is 100. Give the label of a known row"),
        (NO_LAW[:140], START, "no covariates for 10 row.s. of the counterfactual: 2024-05-20"),
        (NO_LAW[:140].to_numpy(), START, "does not cover the rows from 2024-04-10"),
        (None, START, "needs the covariates"),
        (NO_LAW * np.nan, START, "missing or infinite"),
    ],
)
def test_rows_that_do_not_fit_are_refused(model, given, start, message):
    with pytest.raises(ValueError, match=message):
        model.counterfactual(given, start)


def test_only_a_model_with_lags_can_start_at_the_first_row(model):
    assert len(model.counterfactual(NO_LAW, DAYS[0], 100)) == 150
    with pytest.raises(ValueError, match=r"level from earlier counts.*later start"):
        ComponentINGARCH().fit(X, Y).counterfactual(NO_LAW, DAYS[0])


@pytest.mark.slow
def test_intervals_cover():
    """The benchmark has more designs and series. Here chance moves a share by 2.7 points."""
    design = DESIGNS["one lag"]
    truths = design.truth.effects()
    covered = [
        trial(design, rows, y, (*truths, impact), seed)
        for seed, (rows, y, impact) in enumerate(simulated(design.truth, 150, 120, seed=9))
    ]
    assert_allclose(np.mean(covered, axis=0), 0.9, atol=0.07)
