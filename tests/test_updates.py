"""Feeding a model each day's file: absent rows, corrections, and files that mislead."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skcount
from skcount import (
    INAR,
    INGARCH,
    AutoINGARCH,
    ComponentINGARCH,
    CountEnsemble,
    CoupledINGARCH,
    DataWarning,
    Nowcaster,
    Panel,
    PeriodicINGARCH,
)

pytestmark = pytest.mark.filterwarnings("error::skcount.DataWarning")

DAYS = pd.date_range("2023-01-02", periods=190, name="ds")
N = 100
MEANS = {"rare": 0.2, "slow": 0.7, "usual": 2.0, "busy": 9.0}
WIDE = pd.DataFrame(
    np.random.default_rng(0).poisson(list(MEANS.values()), (190, 4)),
    DAYS,
    pd.Index(MEANS, name="unique_id"),
)
PRICES = pd.DataFrame({"price": np.random.default_rng(1).uniform(1, 2, 190)}, DAYS)

ALONE = {
    "INGARCH": INGARCH(family="nbinom"),
    "log link": INGARCH(link="log"),
    "periodic": PeriodicINGARCH(7, 1, 0, varying=["intercept"]),
    "INAR": INAR(),
    "components": ComponentINGARCH(),
    "auto": AutoINGARCH(),
    "ensemble": CountEnsemble([("lags", INGARCH(1, 0)), ("components", ComponentINGARCH())]),
}
TOGETHER = {
    "pooled": Panel(AutoINGARCH()),
    "apart": Panel(INGARCH()),
    "coupled": CoupledINGARCH(),
    "ensemble": CountEnsemble([("auto", AutoINGARCH()), ("coupled", CoupledINGARCH())]),
}


def long(wide):
    return wide.unstack().rename("y").reset_index()


def sold(wide):
    return long(wide).query("y > 0")


def assert_same_forecast(model, other, X=None):
    ours, theirs = (fitted.forecast(5, X, n_paths=100) for fitted in (model, other))
    assert ours.index.equals(theirs.index)
    assert_allclose([ours.mean(), ours.var()], [theirs.mean(), theirs.var()], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(outlier|out of line)")
@pytest.mark.parametrize("name", TOGETHER)
def test_ninety_daily_files_give_the_forecast_of_the_final_table(name, tmp_path):
    first = copy.deepcopy(TOGETHER[name]).fit(y=WIDE[:N])
    skcount.save(first, file := tmp_path / "model.json")
    final, rng = WIDE.copy(), np.random.default_rng(2)
    for t in range(N, N + 90):
        rows = sold(final[t : t + 1])
        if t % 4 == 0:  # The first of these correct training rows.
            back, item = t - rng.integers(1, 20), rng.choice(WIDE.columns)
            final.loc[DAYS[back], item] = rng.poisson(MEANS[item])
            rows = pd.concat([rows, long(final[[item]][back : back + 1])])
        model = skcount.load(file).update(y=rows, absent="zero", revise=True, through=DAYS[t])
        skcount.save(model, file)
    assert (final[:N] != WIDE[:N]).any(axis=None)
    assert_same_forecast(skcount.load(file), first.update(y=final, revise=True))


@pytest.mark.parametrize("name", ALONE)
def test_a_corrected_count_is_as_if_it_had_been_right(name):
    y, model = WIDE["busy"], copy.deepcopy(ALONE[name]).fit(y=WIDE["busy"][:N])
    wrong = copy.copy(model).update(y=y[N:].mask(y[N:].index.isin(DAYS[[150, 187]]), 25))
    with pytest.raises(ValueError, match="revise=True"):
        wrong.update(y=y.iloc[[150, 187]])
    assert_same_forecast(wrong.update(y=y.iloc[[150, 187]], revise=True), model.update(y=y[N:]))


def test_a_revision_moves_the_forecast_by_the_recursion():
    model = INGARCH(1, 1, fixed={"intercept": 1, "obs_1": 0.4, "mean_1": 0.5}).fit(y=WIDE["busy"])
    before = model.forecast(1).mean().item()
    model.update(y=WIDE["busy"][-3:-2] + 10, revise=True)
    assert model.forecast(1).mean().item() - before == pytest.approx(10 * 0.4 * 0.5**2)


def test_a_blank_replaces_no_count():
    model = INGARCH().fit(y=WIDE["busy"])
    assert_same_forecast(copy.copy(model).update(y=WIDE["busy"][-5:] * np.nan, revise=True), model)


@pytest.mark.parametrize("labels", ["days", "zoned", "months", "numbers"])
def test_absent_rows_of_a_lone_series(labels):
    index = {
        "days": DAYS,
        "zoned": DAYS.tz_localize("Europe/Berlin"),
        "months": pd.period_range("2005-01", periods=190, freq="M"),
        "numbers": pd.RangeIndex(190),
    }[labels]
    y = WIDE["slow"].set_axis(index)
    model, new = INGARCH().fit(y=y[:N]), y[N:]
    with pytest.raises(ValueError, match=r"lacks.*absent='zero'"):
        model.update(y=new[new > 0])
    for absent, whole in (("zero", new), ("missing", new.where(new > 0))):
        filled = copy.copy(model).update(y=new[new > 0], absent=absent, through=str(index[-1]))
        assert_same_forecast(filled, copy.copy(model).update(y=whole, absent="missing"))


def test_a_day_on_which_nothing_sold():
    model = Panel(AutoINGARCH()).fit(y=WIDE[:N])
    nothing = sold(WIDE)[:0]
    quiet = copy.copy(model).update(y=nothing, absent="zero", through="2023-04-12")
    assert_same_forecast(quiet, model.update(y=0 * WIDE[N : N + 1]))
    with pytest.raises(ValueError, match="needs absent"):
        model.update(y=nothing, through="2023-04-13")


@pytest.mark.parametrize("name", TOGETHER)
def test_series_that_a_file_leaves_out_get_a_warning(name):
    model = copy.deepcopy(TOGETHER[name]).fit(y=WIDE[:N])
    with pytest.warns(DataWarning, match="2 series, such as 'rare', 'slow'.*absent='zero'"):
        model.update(y=WIDE[N : N + 1][["usual", "busy"]])


def test_a_skipped_day_gets_a_warning():
    with pytest.warns(DataWarning, match="y has no rows.*unobserved"):
        INGARCH().fit(y=WIDE["slow"][:N]).update(y=WIDE["slow"][N + 1 : N + 2])


def test_a_lost_file_or_a_mistyped_date_gets_a_warning():
    model = Panel(AutoINGARCH()).fit(y=WIDE[:N])
    with pytest.warns(DataWarning, match=r"between 2023-04-11 and 2023-05-12.*files were lost"):
        model.update(y=sold(WIDE[N + 30 : N + 31]), absent="zero")
    with pytest.raises(ValueError, match="Check the year"):
        model.update(y=sold(WIDE[-1:]).assign(ds=pd.Timestamp("2203-07-10")), absent="zero")


def test_filler_zeros_that_overwrite_counts_get_a_warning():
    model = Panel(INGARCH()).fit(y=WIDE)
    with pytest.warns(DataWarning, match="3 counts of 'busy', from 2023-07-08 on, were revised"):
        model.update(y=0 * WIDE[-3:][["busy"]], revise=True)


def test_blank_rows_for_the_future_get_a_warning():
    model = Panel(INGARCH()).fit(y=WIDE[:N])
    with pytest.warns(DataWarning, match="89 blank rows, from 2023-04-13"):
        model.update(y=WIDE[: N + 1].reindex(DAYS))


@pytest.mark.parametrize(
    "estimator",
    [AutoINGARCH(), INGARCH(1, 0), make_pipeline(StandardScaler(), INGARCH(1, 0))],
    ids=["pooled", "apart", "pipeline"],
)
def test_absent_rows_and_corrections_with_covariates(estimator):
    model, final = Panel(estimator).fit(PRICES, WIDE[:N]), WIDE[:120].copy()
    daily = copy.copy(model).update(PRICES, sold(final[N:]), absent="zero")
    final.iloc[[95, 118], 3] += 6
    daily.update(y=long(final[["busy"]].iloc[[95, 118]]), revise=True)  # with no X
    assert_same_forecast(daily, model.update(PRICES, final, revise=True), PRICES)


def test_a_covariate_is_revised_too():
    fixed = {"intercept": 1, "obs_1": 0.5, "x_price": 1.0}
    model = INGARCH(1, 0, fixed=fixed).fit(PRICES[:N], WIDE["busy"][:N])
    right = copy.copy(model).update(PRICES, WIDE["busy"][N:110])
    model.update(PRICES + 0.1, WIDE["busy"][N:110])
    model.update(PRICES, WIDE["busy"][N:110], revise=True)
    assert_same_forecast(model, right, PRICES)


def test_an_absent_row_is_censored_only_if_x_says_so():
    flags = pd.DataFrame({"out": np.arange(190) % 9 == 0}, DAYS)
    model = INGARCH(censored="out").fit(flags, WIDE["slow"][:N])
    new = WIDE["slow"][N:]
    for X, whole in ((flags, flags), (flags[N:][new > 0], flags[N:].mul(new > 0, axis=0))):
        filled = copy.copy(model).update(X, new[new > 0], absent="zero", through=DAYS[-1])
        assert_same_forecast(filled, copy.copy(model).update(whole, new))


def test_a_new_series_starts_with_its_first_row():
    model, later = Panel(AutoINGARCH()).fit(y=WIDE[:N].drop(columns="slow")), WIDE[N:].copy()
    later.iloc[:10, 1], later.iloc[10, 1], later.iloc[-2:, 1] = 0, 1, 0
    filled = copy.copy(model).update(y=sold(later), absent="zero")
    assert_same_forecast(filled, model.update(y=later.assign(slow=later["slow"][10:])))


@pytest.mark.parametrize("estimator", [AutoINGARCH(), INGARCH()], ids=["pooled", "apart"])
def test_all_series_are_forecast_from_one_origin(estimator):
    table = long(WIDE[:N]).query("unique_id != 'busy' or ds < '2023-04-09'")
    model = Panel(estimator).fit(y=table)
    forecast = model.forecast(2, origin="latest")
    assert forecast.aggregate().index.equals(DAYS[N : N + 2])
    expected = model.forecast(5, n_paths=20_000).mean()["busy"][-2:]
    assert_allclose(forecast.mean()["busy"], expected, rtol=0.02)
    assert model.forecast(1, origin="2023-04-20").index.levels[1].tolist() == [DAYS[109]]
    assert model.forecast(1).index.levels[1].size == 2  # The model is as it was.
    with pytest.raises(ValueError, match="known up to 2023-04-11"):
        model.forecast(1, origin="2023-04-10")


def test_a_nowcaster_takes_revised_reports():
    rows = [(day, day + delay, 20 + day % 3 - 6 * delay) for day in range(60) for delay in range(3)]
    right = pd.DataFrame(rows, columns=["ds", "reported", "y"]).query("reported < 60")
    model = Nowcaster(INGARCH(0, 0), max_delay=2).fit(y=right, as_of=50)
    wrong = copy.copy(model).update(y=right.assign(y=right["y"].mask(right["ds"] == 58, 90)))
    with pytest.raises(ValueError, match="revise=True"):
        wrong.update(y=right.query("ds == 58"))
    wrong.update(y=right.query("ds == 58"), revise=True)
    assert_array_equal(wrong.nowcast().paths, model.update(y=right).nowcast().paths)


@pytest.mark.parametrize("estimator", [AutoINGARCH(), INGARCH(1, 0, exposure="days")], ids=repr)
def test_the_recipe_for_counts_that_accumulate(estimator):
    """Monday reports three days' cases, and the model must find the daily rate of 9."""
    by_report = WIDE["busy"][:183].groupby(DAYS[:183].map(pd.offsets.BDay().rollforward)).sum()
    days = by_report.index.to_series().diff().dt.days.fillna(1)
    X = days.reindex(DAYS[:183], fill_value=0).to_frame("days")
    model = estimator.set_params(exposure="days").fit(X, by_report.reindex(X.index, fill_value=0))
    means = model.forecast(7, pd.DataFrame({"days": 1}, DAYS)).mean()
    assert means.mean() == pytest.approx(9, rel=0.05)
    assert means.max() < 1.3 * means.min()  # Monday does not stand out.


@pytest.mark.slow
@pytest.mark.parametrize("name", TOGETHER)
def test_threads_may_read_one_model(name):
    model = copy.deepcopy(TOGETHER[name]).fit(y=WIDE[:N])
    expected = copy.deepcopy(model).forecast(3).paths

    def read(i):
        model.score()
        dict(getattr(model, "estimators_", {}))
        return model.forecast(3).paths

    with ThreadPoolExecutor(4) as pool:
        for paths in pool.map(read, range(8)):
            assert_array_equal(paths, expected)


@pytest.mark.parametrize("name", TOGETHER)
@pytest.mark.parametrize("labels", [["a", "b", np.nan, "c"], [1.0, 2.0, np.nan, 3.0]], ids=str)
def test_a_series_labelled_nan_is_kept(name, labels, tmp_path):
    y = WIDE.set_axis(labels, axis=1)
    model = copy.deepcopy(TOGETHER[name]).fit(y=y[:N])
    skcount.save(model, tmp_path / "model.json")
    twins = skcount.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))
    forecast = model.update(y=y[N:]).forecast(2)
    assert len(forecast) == 8
    assert_array_equal(pickle.loads(pickle.dumps(forecast)).paths, forecast.paths)
    for twin in twins:
        assert_allclose(twin.update(y=y[N:]).forecast(2).mean(), forecast.mean())


def test_a_panel_in_which_every_series_has_its_own_model_is_scored():
    y = INGARCH(1, 0, fixed={"intercept": 1, "obs_1": 0.8}).simulate(150, n_paths=2, random_state=0)
    model = Panel(AutoINGARCH(criterion="log")).fit(y=pd.DataFrame(y.T))
    assert model.score() == pytest.approx(
        np.mean([estimator.score() for estimator in model.estimators_.values()])
    )


def test_a_file_with_other_headers_is_not_taken_for_new_series():
    model = Panel(AutoINGARCH()).fit(y=WIDE[:N])
    with pytest.raises(ValueError, match="looks like a long table"):
        model.update(y=long(WIDE[N : N + 1]).rename(columns=str.upper), absent="zero")


@pytest.mark.parametrize("name", ["busy.", "\uff42usy"])
def test_a_new_name_that_looks_like_a_known_one_gets_a_warning(name):
    model = Panel(AutoINGARCH()).fit(y=WIDE[:N])
    with pytest.warns(DataWarning, match="'busy' and .* look alike"):
        model.update(y=WIDE[N:].rename(columns={"busy": name}), absent="missing")


@pytest.mark.parametrize("estimator", [AutoINGARCH(), INGARCH()], ids=["pooled", "apart"])
def test_a_refused_day_is_not_taken_for_zero_later(estimator):
    model = Panel(estimator).fit(y=WIDE[:N])
    expected = copy.copy(model).update(y=WIDE[N:102].astype(float).assign(busy=[np.nan, 7]))
    with pytest.warns(DataWarning, match="could not be updated"):
        model.update(y=long(WIDE[N:101].assign(busy=-1)), absent="zero")
    model.update(y=sold(WIDE[101:102].assign(busy=7)), absent="zero")
    assert_same_forecast(model, expected)


@pytest.mark.parametrize("name", TOGETHER)
def test_a_late_file_brings_its_zeros(name):
    model = copy.deepcopy(TOGETHER[name]).fit(y=WIDE[:N])
    final = WIDE[N:104].assign(slow=[0, 1, 0, 2])
    expected = copy.copy(model).update(y=final)
    model.update(absent="missing", through=DAYS[N]).update(y=sold(final[1:]), absent="zero")
    assert_same_forecast(model.update(y=sold(final[:1]), absent="zero", through=DAYS[N]), expected)


def test_a_row_after_the_day_of_its_file_is_refused():
    with pytest.raises(ValueError, match="row for 2023-04-13, and `through` is 2023-04-12"):
        Panel(INGARCH()).fit(y=WIDE[:N]).update(y=WIDE[N:102], absent="zero", through=DAYS[N])


def test_a_far_date_on_a_new_series_changes_nothing():
    model = Panel(INGARCH()).fit(y=WIDE[:N])
    far = pd.DataFrame({"unique_id": ["new"], "ds": pd.Timestamp("2204-01-01"), "y": 1})
    with pytest.raises(ValueError, match="Check the year"):
        model.update(y=pd.concat([long(WIDE[N:101]), far]), absent="zero")
    assert model.forecast(1).index.levels[1].tolist() == [DAYS[N]]


def test_a_closed_days_file_fills_no_earlier_blank():
    model = INGARCH().fit(y=WIDE["busy"][:102].asfreq("B")[:-1])
    model.update(absent="missing", through="2023-04-14")
    assert_same_forecast(copy.copy(model).update(absent="zero", through="2023-04-15"), model)


def test_a_late_zero_gets_its_covariates():
    model, day = Panel(INGARCH()).fit(PRICES, WIDE[:N]), WIDE[N:101].assign(busy=0)
    expected = copy.copy(model).update(PRICES, day, absent="zero", through=DAYS[N])
    model.update(PRICES + 0.2, absent="missing", through=DAYS[N])
    model.update(PRICES, sold(day), absent="zero", through=DAYS[N])
    assert_same_forecast(model, expected, PRICES)


@pytest.mark.parametrize("X", [PRICES[57:60].to_numpy(), PRICES.tz_localize("UTC"), 3.0])
def test_covariates_that_do_not_fit_a_revision_are_refused(X):
    model = INGARCH().fit(PRICES, WIDE["busy"][:N])
    with pytest.raises(ValueError, match=r"X |time zone"):
        model.update(X, WIDE["busy"][58:60], revise=True)
