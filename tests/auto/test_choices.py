"""The automatic search finds what makes the zeros, and where seasons and covariates act."""

import choice
import numpy as np
import pandas as pd
import pytest
from shared_data import table
from sklearn.base import clone

import skcount
from skcount import INGARCH, AutoINGARCH, ModelWarning, Panel, likelihood_ratio_test
from skcount.auto.screening import gains_in_mean
from skcount.zeros import (
    ConstantZeros,
    LogisticZeros,
    PeriodicZeros,
    PersistentZeros,
    SinusoidalZeros,
    ZeroForm,
)

MONTHS = pd.period_range("1950-01", periods=600, freq="M")
ROWS = np.arange(len(MONTHS))
STORM = pd.DataFrame({"storm": 1.0 * (np.random.default_rng(1).random(600) < 0.4)}, MONTHS)
WAVE = np.sin(2 * np.pi * ROWS / 12)


def counts(zero_chances=0.0, factors=1.0, seed=0):
    """An INARCH(1) series, whose intensity has these factors."""
    rng, values, last = np.random.default_rng(seed), [], 4.0
    for w, factor in np.broadcast(zero_chances, factors * np.ones(600)):
        values.append((rng.random() >= w) * rng.poisson(factor * (4 + 0.3 * last)))
        last = values[-1] / factor
    return pd.Series(values, MONTHS)


STORMY = counts(np.where(STORM["storm"], 0.7, 0.1))


@pytest.mark.parametrize("in_mean", [False, True])
@pytest.mark.parametrize("in_zeros", [False, True])
def test_a_season_acts_on_the_mean_the_zeros_both_or_neither(in_mean, in_zeros):
    y = counts(0.35 + 0.3 * WAVE * in_zeros, np.exp(0.5 * WAVE * in_mean))
    best = AutoINGARCH().fit(y=y).best_estimator_
    assert bool(best.seasonality) == in_mean
    assert (getattr(best.zero_inflation, "period", None) == 12) == in_zeros


@pytest.mark.parametrize("in_mean", [False, True])
@pytest.mark.parametrize("in_zeros", [False, True])
def test_so_does_a_covariate_which_keeps_its_parameter_where_it_is_left_out(in_mean, in_zeros):
    storm = STORM["storm"].to_numpy()
    y = counts(0.2 + 0.5 * storm * in_zeros, np.exp(0.5 * storm * in_mean))
    model = AutoINGARCH().fit(STORM, y)
    assert model.params_["x_storm"] == (pytest.approx(0.5, abs=0.15) if in_mean else 0.0)
    assert ("zero_x_storm" in model.params_) == in_zeros
    assert clone(model.best_estimator_).fit(STORM, y).loglik_ == pytest.approx(model.loglik_)


def test_named_covariates_stay_in_the_mean():
    assert AutoINGARCH(mean_columns=["storm"]).fit(STORM, STORMY).params_["x_storm"] != 0.0


def test_seasonal_zeros_are_found_in_ten_years_of_months():
    forms = [
        AutoINGARCH().fit(y=counts(0.36 + 0.35 * WAVE, seed=seed)[:120]).best_estimator_
        for seed in range(5)
    ]
    assert [model.zero_inflation.period for model in forms] == [12] * 5


def test_a_hurdle_is_found_where_zeros_are_too_few():
    _, y = choice.simulate(choice.DESIGNS["hurdle with too few zeros"], 500, seed=0)
    assert AutoINGARCH().fit(y=y).best_estimator_.zero_inflation.hurdle


@pytest.mark.parametrize("n_columns", [30, 300])
def test_many_covariates_are_screened(n_columns):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(250, n_columns))).add_prefix("c")
    X["rare"] = 1.0 * (np.arange(250) % 80 == 3)
    is_kept = rng.random(250) > 1 / (1 + np.exp(1 - 1.5 * X["c5"]))
    y = rng.poisson(4 * np.exp(0.4 * X["c1"] + 2 * X["rare"])) * (is_kept | (X["rare"] > 0))
    model = AutoINGARCH(components=False).fit(X, y)
    assert X.columns[model.coef_ != 0].tolist() == ["c1", "rare"]
    assert model.best_estimator_.zero_inflation.columns == ["c5"]
    assert len(model.leaderboard_) < 60


def test_screening_finds_a_cause_of_zeros_that_the_mean_has_taken_up():
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X = (
            pd.DataFrame(rng.normal(size=(150, 5)))
            .add_prefix("c")
            .assign(storm=STORM["storm"][:150].to_numpy())
        )
        y = rng.poisson(4, 150) * (rng.random(150) > 0.8 * X["storm"])
        assert "storm" in AutoINGARCH().fit(X, y).best_estimator_.zero_inflation.columns


def test_a_choice_that_leaves_out_categories_can_be_fitted_to_other_ones():
    X = pd.DataFrame({"kind": ["a"] * 50 + ["a", "b"] * 50 + ["c", "a"] * 25})
    best = AutoINGARCH().fit(X, np.random.default_rng(0).poisson(3, 200)).best_estimator_
    assert best.params_[["x_kind=b", "x_kind=c"]].tolist() == [0, 0]
    for n, names in ((50, []), (150, ["x_kind=b"])):
        params = clone(best).fit(X[:n], counts().to_numpy()[:n]).params_.filter(like="x_kind")
        assert params.to_dict() == dict.fromkeys(names, 0)


def test_where_nothing_can_stand_in_a_faulty_fit_stays_with_a_warning():
    growing = np.random.default_rng(0).poisson(3 * np.exp(0.06 * np.arange(80)))
    with pytest.warns(ModelWarning, match="edge of stability"):
        model = AutoINGARCH(links="log").fit(y=growing)
    assert model.forecast(1).mean().iloc[0] == pytest.approx(3 * np.exp(4.8), rel=0.15)
    X = STORM + 1
    with pytest.warns(ModelWarning, match="hurdle"):
        model = AutoINGARCH(zero_inflation=[ConstantZeros(True)], exposure="storm").fit(X, STORMY)
    assert model.leaderboard_["weight"].sum() == pytest.approx(1)


def test_a_score_statistic_is_near_the_likelihood_ratio():
    y = counts(factors=np.exp(0.15 * STORM["storm"].to_numpy()))
    without, free = (INGARCH(1, 0, fixed=held).fit(STORM, y) for held in ({"x_storm": 0}, None))
    for model in (without, free):
        fit = model._fit.members[0]
        (gain,) = gains_in_mean(fit, model._data.record, {"storm": [0]}).values()
        assert gain == pytest.approx(2 * (free.loglik_ - without.loglik_), rel=0.05)


class StormZeros(ZeroForm):
    def parameter_names(self):
        return ["zero_calm", "zero_storm"]

    def required_columns(self):
        return ["storm"]

    def bounds(self):
        return [(0.0, 0.99)] * 2

    def probability(self, params, t, X):
        return np.where(X["storm"], params[1], params[0])


@pytest.mark.parametrize("mean_columns", [None, []])
@pytest.mark.parametrize("right", [LogisticZeros(["storm"]), StormZeros()], ids=repr)
def test_it_chooses_among_given_forms(right, mean_columns, tmp_path):
    forms = [None, ConstantZeros(), right]
    model = AutoINGARCH(zero_inflation=forms, mean_columns=mean_columns).fit(STORM, STORMY)
    assert repr(model.best_estimator_.zero_inflation) == repr(right)
    assert not model.leaderboard_["model"].str.contains("persistent|Sinus|hurdle|period=").any()
    skcount.save(model, tmp_path / "model.json")
    loaded = skcount.load(tmp_path / "model.json", zero_forms=[StormZeros])
    assert loaded.score(STORM, STORMY) == model.score(STORM, STORMY)


def test_a_list_without_none_leaves_no_model_without_a_form():
    board = AutoINGARCH(zero_inflation=[SinusoidalZeros(12)]).fit(y=counts()).leaderboard_
    assert board["model"].str.contains("SinusoidalZeros").all()
    board = AutoINGARCH(zero_inflation=[PersistentZeros(5)]).fit(y=counts()).leaderboard_
    assert board["model"].str.contains("run of zeros").all()
    assert board["model"].str.startswith("Component").sum() == 2


def test_a_given_form_that_is_too_large_is_listed():
    board = AutoINGARCH(zero_inflation=[None, PeriodicZeros(12)]).fit(y=STORMY[:48]).leaderboard_
    (failure,) = board["failure"][board["model"].str.contains("PeriodicZeros")]
    assert "too many parameters" in failure


def test_every_series_of_a_panel_chooses_among_given_forms():
    y = pd.DataFrame({"a": STORMY, "b": counts(), "c": counts(seed=1)})[:200]
    panel = Panel(AutoINGARCH(zero_inflation=[None, LogisticZeros(["storm"])])).fit(STORM, y)
    assert panel.params_["zero_x_storm"].notna().tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"zero_inflation": []}, "a list of the zero forms"),
        ({"zero_inflation": ConstantZeros()}, "a list of the zero forms"),
        ({"zero_inflation": [None, "constant"]}, "'constant'. Give None or a zero form"),
        ({"zero_inflation": [None, LogisticZeros(["rain"])]}, "names 'rain'"),
        ({"zero_inflation": [None, SinusoidalZeros(12)], "holidays": "US"}, "zero_inflation"),
    ],
)
def test_bad_lists_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        AutoINGARCH(**arguments).fit(STORM, STORMY)


def test_the_leaderboard_says_what_each_model_is_and_why_one_is_ruled_out():
    board = AutoINGARCH(period=1).fit(STORM, STORMY).leaderboard_
    words = "the mean follows past counts; the chance of an extra zero follows storm"
    assert board["model"][0].endswith(words)
    assert board["model"].is_unique
    board = AutoINGARCH().fit(y=np.random.default_rng(1).poisson(3, 200)).leaderboard_
    idle = board[board["failure"].str.contains("feedback is not identified")]
    assert len(idle)
    assert (idle["weight"] == 0).all()


def test_a_day_that_is_always_closed_is_left_to_the_component_model_if_there_is_one():
    days = pd.date_range("2024-01-01", periods=210)
    y = pd.Series(np.random.default_rng(0).poisson(9, 210) * (days.day_of_week < 6), days)
    averaged = AutoINGARCH().fit(y=y)
    assert averaged.leaderboard_["failure"].str.contains("always zero").any()
    with pytest.warns(ModelWarning, match="always zero"):
        with_lags = AutoINGARCH(components=False).fit(y=y)
    for model in (averaged, with_lags):
        *open_days, closed = model.forecast(7).mean()
        assert closed < 0.1
        assert np.mean(open_days) == pytest.approx(9, abs=1)


def test_any_choice_can_be_tested_against_a_null():
    y = np.random.default_rng(1).poisson(3, 200)
    result = likelihood_ratio_test(INGARCH(0, 0).fit(y=y), AutoINGARCH().fit(y=y), n_bootstrap=9)
    assert (result.df, result.pvalue) == (0, 1.0)


def test_seasonal_zeros_hide_no_explosion_in_a_district():
    flu = table("surveillance/fluBYBW_counts.csv", index_col=0, parse_dates=True)
    for components in (True, False):
        model = AutoINGARCH(components=components).fit(y=flu["8127"][:312])
        assert model.forecast(52).mean().max() < 3 * 22
