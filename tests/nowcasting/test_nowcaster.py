"""Nowcaster on the forms that reports take, around each estimator, and among the tools."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from delays import MAX_DELAY, as_snapshots, counts_by, late_reports
from grids import each_once_quickly
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skcount
from skcount import (
    INAR,
    INGARCH,
    AutoINGARCH,
    CountEnsemble,
    CoupledINGARCH,
    DataWarning,
    ModelWarning,
    Nowcaster,
    Panel,
)
from skcount.model_selection import backtest, search_counts
from skcount.monitoring import monitor

REPORTS = late_reports(size=8, n=110)
ONE = REPORTS[REPORTS["unique_id"] == "a"].drop(columns="unique_id")
DAYS = pd.date_range("2023-01-02", periods=130)
DATE = DAYS[99]
X = pd.DataFrame({"heat": np.sin(np.arange(130.0))}, DAYS)
MODEL = Nowcaster(INGARCH(1, 0, family="nbinom"), max_delay=MAX_DELAY)


def fitted(y=REPORTS, as_of=DATE, X=None, **changes):
    return clone(MODEL).set_params(**changes).fit(X, y, as_of)


def test_forms_of_the_reports_agree():
    expected = fitted()
    assert_frame_equal(expected.reported_, counts_by(REPORTS, DATE), check_column_type=False)
    cases = REPORTS.loc[REPORTS.index.repeat(REPORTS["y"])].drop(columns="y")
    hours = pd.to_timedelta(np.arange(len(cases)) % 24, "h")
    text = REPORTS.astype({"ds": str, "reported": str})
    for model in [
        fitted(as_snapshots(REPORTS), cumulative=True),
        fitted(cases.sample(frac=1, random_state=0)),
        fitted(cases.assign(ds=cases["ds"] + hours), freq="D", as_of=DATE),
        fitted(cases.assign(reported=cases["reported"] + hours)),
        fitted(text, str(DATE.date())),
        fitted(pl.DataFrame(text.to_dict("list"))),
        fitted(REPORTS[REPORTS["reported"] <= DATE], as_of=None),
    ]:
        assert_array_equal(model.nowcast().paths, expected.nowcast().paths)


@pytest.mark.parametrize(
    ("freq", "lag"),
    [("W-SAT", "7D"), ("W-SAT", "-3D"), ("W-MON", "4D"), ("MS", "33D"), ("ME", "0D")],
)
def test_reports_may_come_on_other_dates_than_the_rows(freq, lag):
    times = pd.date_range("2015-01-01", periods=52, freq=freq)
    rows = [(times[t], times[t + d] + pd.Timedelta(lag), 50) for t in range(50) for d in range(3)]
    reports = pd.DataFrame(rows, columns=["ds", "reported", "y"])
    delay = 2 + (pd.Timedelta(lag) >= times[1] - times[0]) - lag.startswith("-")
    nowcast = fitted(reports, times[49] + pd.Timedelta(lag), max_delay=int(delay)).nowcast()
    assert nowcast.mean().to_dict() == pytest.approx({times[48]: 150, times[49]: 150}, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("cumulative", [False, True])
def test_a_later_report_moves_no_earlier_result(cumulative):
    def results(reports):
        reports = as_snapshots(reports) if cumulative else reports
        model = fitted(reports, cumulative=cumulative)
        test = backtest(model, reports, horizon=2, windows=2, step=9, n_paths=100)
        return model.nowcast().paths, model.forecast(2).paths, test.distribution.mean()

    changed = REPORTS.copy()
    changed.loc[changed["reported"] == DAYS[108], "y"] += 1
    for ours, theirs in zip(results(REPORTS), results(changed), strict=True):
        assert_array_equal(ours, theirs)
    strange = pd.DataFrame({"unique_id": ["new"], "ds": DAYS[0] - pd.Timedelta("61h"), "y": 5})
    later = pd.concat([changed, strange.assign(reported=DAYS[100])])
    assert_array_equal(fitted(later).nowcast().paths, fitted().nowcast().paths)


AROUND = [
    pytest.param(INGARCH(family="betabinomial", trials=70), REPORTS),
    pytest.param(CountEnsemble([("lags", INGARCH()), ("coupled", CoupledINGARCH())]), ONE),
    pytest.param(INAR(), ONE, marks=pytest.mark.slow),
    pytest.param(AutoINGARCH(), REPORTS, marks=pytest.mark.slow),
    pytest.param(Panel(AutoINGARCH()), ONE, marks=pytest.mark.slow),
    pytest.param(CoupledINGARCH(), REPORTS, marks=pytest.mark.slow),
    pytest.param(make_pipeline(StandardScaler(), INGARCH()), ONE, marks=pytest.mark.slow),
]


@pytest.mark.parametrize(("estimator", "reports"), AROUND, ids=lambda value: type(value).__name__)
def test_it_works_around_any_estimator(estimator, reports, tmp_path):
    model = fitted(reports, X=X, estimator=estimator)
    nowcast, forecast = model.nowcast(), model.forecast(3, n_paths=64)
    truth = counts_by(REPORTS).iloc[:, : len(forecast) // 3]
    assert 0.001 < nowcast.aggregate().total().cdf(truth[92:100].sum(axis=None)).item() < 0.999
    if not hasattr(estimator, "steps"):
        assert_allclose(forecast.mean(), model.estimator_.forecast(3, X).mean(), rtol=0.2)
    assert forecast.aggregate().index.equals(DAYS[100:103])
    assert forecast.paths.shape == (64, len(forecast))
    copies = [pickle.loads(pickle.dumps(model))]
    if not hasattr(estimator, "steps"):
        skcount.save(model, tmp_path / "model.json")
        copies.append(skcount.load(tmp_path / "model.json"))
    later = model.update(y=reports, as_of=DAYS[102]).nowcast().mean()
    for twin in copies:
        assert_array_equal(twin.forecast(3, n_paths=64).paths, forecast.paths)
        assert_series_equal(twin.update(y=reports, as_of=DAYS[102]).nowcast().mean(), later)


def test_an_update_equals_a_fit_at_the_same_parameters():
    given = INGARCH(1, 0, fixed={"intercept": 3.0, "obs_1": 0.7})
    model = fitted(estimator=given)
    for date in DAYS[100:104]:
        model.update(y=REPORTS[REPORTS["reported"] == date])
    assert model.as_of_ == DAYS[103]
    expected = fitted(as_of=DAYS[103], estimator=given)
    assert_frame_equal(model.reported_share_, expected.reported_share_)
    assert_allclose(model.forecast(2).mean(), expected.forecast(2).mean(), rtol=0.03)
    with pytest.raises(ValueError, match="add to them or differ"):
        model.update(y=REPORTS.assign(y=REPORTS["y"] + 1))
    with pytest.raises(ValueError, match="back in time"):
        model.update(as_of=DATE)
    assert model.as_of_ == DAYS[103]


def test_an_update_loses_no_case_of_a_known_date():
    cases = ONE.loc[ONE.index.repeat(ONE["y"])].drop(columns="y").sort_values("reported")
    repeated = cases[cases.duplicated() & (cases["reported"] <= DATE)][-1:]
    model = fitted(cases).update(y=cases, as_of=DATE)
    with pytest.raises(ValueError, match="add to them"):
        model.update(y=pd.concat([cases, repeated]))


def test_scikit_learns_folds_serve_if_the_reports_are_in_order():
    ordered = ONE.sort_values("reported", ignore_index=True)
    folds = TimeSeriesSplit(2, test_size=120)
    search = GridSearchCV(MODEL, {"max_delay": [7, 8]}, cv=folds, error_score="raise")
    assert -5 < search.fit(skcount.no_covariates(ordered), ordered).best_score_ < 0


def test_withdrawn_and_unlisted_snapshots_are_missing():
    zero = pd.DataFrame({"ds": DAYS[[20, 30]], "reported": DAYS[[20, 50]], "y": [0, np.nan]})
    snapshots = as_snapshots(ONE.assign(unique_id=0))
    snapshots = pd.concat(
        [snapshots[~snapshots["ds"].isin(DAYS[[10, 20]])], zero.assign(unique_id=0)]
    )
    counts = fitted(snapshots, cumulative=True).reported_[0][:90]
    assert counts.index[counts.isna()].tolist() == DAYS[[10, 30]].tolist()
    assert counts[DAYS[20]] == 0


@pytest.mark.parametrize(("cumulative", "refit"), each_once_quickly([False, True], [True, False]))
def test_a_backtest_gives_any_model_the_counts_as_they_were_known(cumulative, refit):
    large = late_reports(size=100, n=110)
    reports = as_snapshots(large) if cumulative else large
    given = INGARCH(1, 0, fixed={"intercept": 3.0, "obs_1": 0.9})
    options = {"horizon": 1, "windows": 3, "step": 4, "refit": refit}
    result = backtest(
        given, reports[reports["reported"] <= DAYS[109]], cumulative=cumulative, **options
    )
    truth = counts_by(large)
    for (key, origin, time), mean in result.distribution.mean().items():
        assert mean == pytest.approx(3 + 0.9 * counts_by(large, origin).loc[origin, key])
        assert result.counts[key, origin, time] == truth.loc[time, key]
    nowcaster = Nowcaster(given, max_delay=MAX_DELAY, cumulative=cumulative)
    corrected = backtest(nowcaster, reports[reports["reported"] <= DAYS[109]], **options)
    assert corrected.relative_to(result).loc["all", "weighted_interval"] < 0.7
    origin = corrected.counts.index[0][1]
    expected = nowcaster.fit(y=reports, as_of=origin).forecast(1).mean()
    assert_allclose(corrected.distribution.mean().xs(origin, level="origin"), expected)


@pytest.mark.slow
def test_a_search_finds_the_longest_delay():
    reports = late_reports(size=200, n=110, pace=0.2)
    with pytest.warns(DataWarning, match="Raise max_delay"):
        search = search_counts(
            MODEL, {"max_delay": [2, MAX_DELAY]}, y=reports[reports["reported"] <= DAYS[109]], cv=3
        )
    assert search.best_params_ == {"max_delay": MAX_DELAY}
    assert search.best_estimator_.nowcast().index[-1] == ("b", DAYS[109])


def test_the_score_is_that_of_the_latest_row_and_the_next():
    model, truth = fitted(ONE), counts_by(REPORTS)["a"]
    logs = model.nowcast().logpmf(truth).iloc[-1], model.forecast(1).logpmf(truth).item()
    assert model.score(y=ONE) == pytest.approx(np.mean(logs))
    with pytest.raises(ValueError, match="is complete"):
        model.score(y=ONE[ONE["reported"] <= DAYS[103]])


def test_monitor_sees_an_outbreak_that_the_reports_still_hide():
    rows = [(t, t + d, 75 if t >= 88 else 25) for t in range(90) for d in range(4)]
    reports = pd.DataFrame(rows, columns=["ds", "reported", "y"]).query("reported < 90")
    reports["y"] = np.random.default_rng(0).poisson(reports["y"])
    model = fitted(reports, 80, max_delay=3, estimator=INGARCH(0, 0, family="nbinom"))
    table = monitor(model, reports)
    assert table.index.tolist() == list(range(78, 90))
    assert table.index[table["alarm"]].tolist() == [88, 89]
    assert table.loc[89, "reported"] < table.loc[89, "threshold"]
    assert monitor(model).index.tolist() == [78, 79, 80]
    assert model.as_of_ == 80


@pytest.mark.parametrize(
    ("y", "changes", "message"),
    [
        (counts_by(REPORTS), {}, "columns ds and reported"),
        (REPORTS[:0], {}, "no reports"),
        (REPORTS.assign(y=0.5), {}, "fractional"),
        (REPORTS.assign(y="few"), {}, "not plain numbers"),
        (REPORTS.assign(reported=3), {}, "different kinds of time"),
        (REPORTS.assign(reported=pd.NaT), {}, "blank throughout"),
        (REPORTS.assign(ds=REPORTS["ds"].mask(REPORTS.index == 4)), {}, "ds is blank in 1"),
        (REPORTS.rename(columns={"ds": "reported", "reported": "ds"}), {}, "before it happened"),
        (REPORTS.drop(columns="unique_id"), {"cumulative": True}, "two values"),
        (REPORTS.drop(columns="y"), {"cumulative": True}, "column y"),
        (REPORTS, {"max_delay": 200}, "longer history"),
        (REPORTS, {"max_delay": 0}, "max_delay is 0"),
        (REPORTS, {"as_of": "2020-01-01"}, "first report"),
        (REPORTS, {"as_of": 5}, "as_of is 5"),
    ],
)
def test_faults_name_their_cause(y, changes, message):
    with pytest.raises(ValueError, match=message):
        fitted(y, **changes)


def test_likely_mistakes_get_a_warning():
    with pytest.raises(NotFittedError):
        MODEL.nowcast()
    with pytest.warns(DataWarning, match="cumulative=True"):
        fitted(as_snapshots(REPORTS))
    with pytest.warns(DataWarning, match="'cases' holds the counts"):
        fitted(REPORTS.rename(columns={"y": "cases"}))
    with pytest.warns(DataWarning, match="'state' are added up"):
        fitted(REPORTS.rename(columns={"unique_id": "state"}))
    with pytest.warns(ModelWarning, match="too narrow"):
        fitted(as_of=DAYS[17])
    undated = REPORTS.assign(reported=REPORTS["reported"].mask(REPORTS["ds"] < DAYS[96]))
    with pytest.warns((DataWarning, ModelWarning)) as caught:
        fitted(undated)
    assert any("follow no count for more than 3" in str(warning.message) for warning in caught)
