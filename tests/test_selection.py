"""Searches by score and by criterion, folds of panels, and tests of differences."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from arch.bootstrap import MCS
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import ttest_rel
from sklearn.ensemble import VotingRegressor
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import get_scorer
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit, cross_val_score
from sklearn.pipeline import Pipeline
from statsmodels.api import OLS

from skcount import (
    INAR,
    INGARCH,
    ComponentINGARCH,
    CountEnsemble,
    CountRegressor,
    DataWarning,
    ModelWarning,
    Panel,
    no_covariates,
)
from skcount._selection.differences import differences_of
from skcount.metrics import count_scorer
from skcount.model_selection import (
    PanelTimeSeriesSplit,
    backtest,
    compare_scores,
    ranking,
    search_counts,
)
from skcount.zeros import ConstantZeros

strict = pytest.mark.filterwarnings("error")
DAYS = pd.date_range("2024-01-01", periods=120, name="ds")
Y = pd.Series(
    INGARCH(1, 0, fixed={"intercept": 1, "obs_1": 0.7}).simulate(120, random_state=0)[0], DAYS
)
ORDERS = {"past_obs": [0, 1, 2]}
LABELS = pd.MultiIndex.from_product([list("abc"), DAYS], names=["unique_id", "ds"])
LONG_X = pd.DataFrame({"offer": 1.0 * (np.random.default_rng(0).random(360) < 0.3)}, LABELS)
LONG = pd.Series(np.random.default_rng(1).poisson(3 + 6 * LONG_X["offer"]), LABELS, name="y")
#: The last series begins within the first fold's test rows.
LATE = LONG.drop(LONG.index[240:285])


def test_any_whole_number_of_folds_keeps_the_order_of_time():
    given, plain = (search_counts(INGARCH(1, 0), ORDERS, y=Y, cv=n) for n in (np.int64(2), 2))
    assert given.best_score_ == plain.best_score_
    assert isinstance(search_counts(INGARCH(1, 0), {}, y=Y, cv=None).cv, TimeSeriesSplit)


@pytest.mark.filterwarnings("ignore:y ends in")
@pytest.mark.parametrize("is_closed", [False, True])
def test_a_fold_without_counts_is_left_out(is_closed):
    is_out = (np.arange(120) >= 40) & (np.arange(120) < 60)
    X, y = pd.DataFrame({"hours": 1.0 - is_out * is_closed}, DAYS), Y.mask(is_out)
    with pytest.warns(DataWarning, match="1 of 5 folds have no count"):
        search = search_counts(
            INGARCH(1, 0, exposure="hours"), ORDERS, X, y.fillna(0) if is_closed else y
        )
    assert search.n_splits_ == 4
    assert compare_scores(search)["score"].iloc[0] == pytest.approx(-search.best_score_)


def test_improper_rules_get_a_warning():
    for scoring in ("normalized_squared_error", count_scorer("normalized_squared_error")):
        with pytest.warns(ModelWarning, match="not a proper scoring rule"):
            search_counts(INGARCH(1, 0), ORDERS, y=Y, scoring=scoring)
    steps, grid = Pipeline([("model", INGARCH())]), {"model": [INGARCH(1, 0), PoissonRegressor()]}
    X = pd.DataFrame({"day": np.arange(120) % 7}, DAYS)
    with pytest.warns(ModelWarning, match="R-squared.*CountRegressor"):
        search_counts(steps, grid, X, Y, scoring=None)
    with pytest.raises(ValueError, match="CountRegressor"):
        search_counts(steps, grid, X, Y)


def test_it_takes_polars_covariates_and_a_count_model_within_another():
    X = pl.DataFrame({"day": np.arange(120) % 7})
    assert search_counts(INGARCH(1, 0), ORDERS, X, Y.to_numpy()).best_params_["past_obs"] > 0
    voters = VotingRegressor([("ours", INGARCH(1, 0)), ("theirs", PoissonRegressor())])
    search = search_counts(voters, {}, X.to_numpy(), Y.to_numpy(), scoring=get_scorer("r2"))
    assert search.passed_over_ == {}


RISING = np.random.default_rng(0).poisson(np.linspace(4, 12, 90))[::-1].copy()


@strict
@pytest.mark.parametrize("options", [{}, {"refit": False}, {"scoring": "aic"}])
def test_feedback_without_a_count_is_passed_over(options):
    grid = {"past_obs": [0], "past_mean": [0, 1]}
    search = search_counts(INGARCH(init="first"), grid, y=RISING, **options)
    assert search.best_params_["past_mean"] == 0
    assert search.best_score_ < search.cv_results_["mean_test_score"][1]
    table = ranking(search)
    assert table["past_mean"].tolist() == [0, 1]
    assert "not identified" in table["passed_over"][1]
    if "scoring" not in options:
        assert compare_scores(search)["kept"].tolist() == [True, False]


def test_idle_feedback_stays_where_the_grid_has_no_plainer_model():
    y = np.random.default_rng(5).negative_binomial(1, 0.2, 150)
    with pytest.warns(ModelWarning, match="not identified"):
        search = search_counts(INGARCH(0, 1), {"family": ["poisson", "nbinom"]}, y=y)
    assert search.best_params_ == {"family": "nbinom"}


def test_passing_over_a_hurdle_under_an_exposure_gets_a_warning():
    X = pd.DataFrame({"hours": 1.0 + np.arange(120) % 2}, DAYS)
    y = 1 + np.random.default_rng(0).poisson(0.2 * X["hours"])
    grid = {"zero_inflation": [None, ConstantZeros(hurdle=True)]}
    with pytest.warns(ModelWarning, match="passed over.*hurdle"):
        search = search_counts(INGARCH(0, 0, exposure="hours"), grid, X, y)
    assert search.best_estimator_.zero_inflation is None


@strict
@pytest.mark.parametrize("criterion", ["aic", "aicc", "bic", "hqic"])
def test_a_criterion_is_that_of_a_fit_to_the_same_rows(criterion):
    search = search_counts(INAR(), {"order": [1, 2, 4]}, y=Y, scoring=criterion)
    n, k = 116, np.array([2, 3, 5])
    logliks = np.array([INAR(order, drop=4).fit(y=Y).loglik_ for order in (1, 2, 4)])
    penalties = {
        "aic": 2 * k,
        "aicc": 2 * k + 2 * k * (k + 1) / (n - k - 1),
        "bic": k * np.log(n),
        "hqic": 2 * k * np.log(np.log(n)),
    }
    assert_allclose(search.cv_results_["mean_test_score"], 2 * logliks - penalties[criterion])
    assert ranking(search)["order"][0] == search.best_params_["order"]
    twin = pickle.loads(pickle.dumps(search))
    assert twin.score(no_covariates(Y), Y) == search.best_estimator_.score(y=Y)


@pytest.mark.parametrize("has_gaps", [False, True])
def test_aic_finds_the_order_of_an_inar(has_gaps):
    truth = INAR(fixed={"thinning_1": 0.5, "innovation_mean": 2.0})
    orders = []
    for y in truth.simulate(120, n_paths=8, random_state=0) * 1.0:
        y[20::25] = np.nan if has_gaps else y[20::25]
        search = search_counts(INAR(), {"order": [1, 4]}, y=y, scoring="aic")
        orders.append(search.best_params_["order"])
    assert orders.count(1) >= 7


def test_a_criterion_leaves_out_the_rows_that_any_candidate_lacks():
    # After the blank, lag 1 has no term for the outlier, and lag 2 none for the row after it.
    y = np.random.default_rng(0).poisson(3.0, 120).astype(float)
    y[50], y[51] = np.nan, 15
    search = search_counts(INAR(), {"order": [[1], [2]]}, y=y, scoring="aic")
    common = np.setdiff1d(np.arange(2, 120), [50, 51, 52])
    for lag, score in zip((1, 2), search.cv_results_["mean_test_score"], strict=True):
        logpmf = INAR([lag], drop=2).fit(y=y).one_step().logpmf(np.nan_to_num(y))
        assert score == pytest.approx(2 * logpmf.iloc[common].sum() - 2 * 2)


def test_criteria_across_kinds_of_model_and_over_a_panel():
    kinds = [INGARCH(1, 0), INAR(2), ComponentINGARCH()]
    search = search_counts(Pipeline([("m", INGARCH())]), {"m": kinds}, y=Y, scoring="bic")
    assert search.cv_results_["mean_test_score"][0] == pytest.approx(
        -INGARCH(1, 0, drop=2).fit(y=Y).bic_
    )
    assert kinds[0].drop == 0
    grid = {"estimator__mean_columns": [[], ["offer"]]}
    search = search_counts(Panel(INGARCH(0, 0)), grid, LONG_X, LONG, scoring="bic")
    alone = [INGARCH(0, 0).fit(LONG_X.loc[key], LONG[key]).bic_ for key in "abc"]
    assert search.best_score_ == pytest.approx(-sum(alone))


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        (INGARCH(), {"cv": 3}, "no folds"),
        (INGARCH(alpha=1.0), {}, "alpha has no maximised"),
        (CountRegressor(PoissonRegressor()), {}, "CountRegressor has no"),
        (CountEnsemble([("only", INGARCH())]), {}, "CountEnsemble has no"),
    ],
)
def test_what_has_no_criterion_is_refused(estimator, options, message):
    with pytest.raises(ValueError, match=message):
        search_counts(estimator, {}, y=Y, scoring="bic", **options)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("scoring", ["log", "bic"])
def test_a_candidate_that_fails_comes_last(scoring):
    grid = {"family": ["nonesuch", "poisson"]}
    search = search_counts(INGARCH(1, 0), grid, y=Y, scoring=scoring, error_score=np.nan)
    assert ranking(search)["family"].tolist() == ["poisson", "nonesuch"]
    if scoring == "log":
        assert compare_scores(search)["kept"].tolist() == [True, False]


def test_panel_folds_cut_all_series_at_the_same_times():
    shuffled = LATE.sample(frac=1, random_state=0)
    table, options = shuffled.reset_index(), {"test_size": 30, "gap": 2}
    expected = list(TimeSeriesSplit(3, **options).split(DAYS))
    for X, y in [
        (shuffled, None),
        (table, None),
        (pl.from_pandas(table), None),
        (table[[]], table),
    ]:
        folds = list(PanelTimeSeriesSplit(3, **options).split(X, y))
        for fold, times, series in zip(folds, expected, ["ab", "abc", "abc"], strict=True):
            for rows, positions in zip(fold, times, strict=True):
                is_in = table["ds"].isin(DAYS[positions]) & table["unique_id"].isin(list(series))
                assert rows.tolist() == np.flatnonzero(is_in).tolist()
    with pytest.raises(ValueError, match="120 different times"):
        next(PanelTimeSeriesSplit(3, test_size=40).split(LONG))
    with pytest.raises(ValueError, match="needs each row's time"):
        next(PanelTimeSeriesSplit().split(np.ones((50, 1))))


@strict
def test_a_panel_is_searched_alike_in_every_layout():
    grid = {"estimator__mean_columns": [[], ["offer"]]}
    X = LONG_X.loc[LATE.index]
    folds = PanelTimeSeriesSplit(2)
    expected = cross_val_score(Panel(INGARCH(0, 0)), X, LATE, cv=folds).mean()
    table = X.assign(y=LATE).reset_index()
    for given_X, y, cv in [
        (LONG_X, LATE, 2),
        (LONG_X, LATE.unstack(0), TimeSeriesSplit(2)),
        (LONG_X, LATE.unstack(0), [tuple(map(tuple, f)) for f in TimeSeriesSplit(2).split(DAYS)]),
        (table, table.sample(frac=1, random_state=0), folds),
        (pl.from_pandas(table), pl.from_pandas(table), 2),
    ]:
        search = search_counts(Panel(INGARCH(0, 0)), grid, given_X, y, cv=cv)
        assert search.best_score_ == pytest.approx(expected)
        assert compare_scores(search)["kept"].tolist() == [True, False]
    shared, wide = LONG_X.loc["a"], LONG.unstack(0)[:100]
    scores = [search_counts(Panel(INGARCH(0, 0)), {}, shared, y) for y in (wide, wide.unstack())]
    assert scores[0].best_score_ == pytest.approx(scores[1].best_score_)


def test_a_search_of_long_data_can_be_backtested_if_it_cuts_by_time():
    search = GridSearchCV(Panel(INGARCH(0, 0)), {}, cv=PanelTimeSeriesSplit(2))
    found, expected = (backtest(one, LONG, horizon=2, windows=2) for one in (search, INGARCH(0, 0)))
    assert_allclose(found.scores(), expected.scores())
    for scoring in ("log", "bic"):
        fitted = search_counts(Panel(INGARCH(0, 0)), {}, y=LONG, scoring=scoring)
        assert_allclose(backtest(fitted, LONG, horizon=2, windows=2).scores(), expected.scores())
    with pytest.raises(ValueError, match="PanelTimeSeriesSplit"):
        backtest(search.set_params(cv=2), LONG, horizon=2, windows=2)


def noise(rng, n_models, n, correlation):
    return lfilter([1], [1, -correlation], rng.normal(size=(n_models, n + 50)))[:, 50:]


@pytest.mark.slow
@pytest.mark.parametrize(("n", "correlation"), [(60, 0.0), (200, 0.7)])
def test_equal_models_are_rejected_at_the_stated_rate_and_the_best_is_kept(n, correlation):
    rng, n_runs, rejected, all_kept, best_kept = np.random.default_rng(0), 400, 0, 0, 0
    for _ in range(n_runs):
        scores = noise(rng, 4, n, correlation)
        equal = differences_of(scores, horizon=1)
        rejected += equal.p_value[1] < 0.05
        all_kept += (equal.set_p_value > 0.1).all()
        best_kept += differences_of(scores + 0.05 * np.c_[:4], horizon=1).set_p_value[0] > 0.1
    # Each margin is three standard errors.
    assert rejected / n_runs == pytest.approx(0.05, abs=0.033)
    assert all_kept / n_runs == pytest.approx(0.9, abs=0.045)
    assert best_kept / n_runs > 0.9


def test_it_agrees_with_arch_and_statsmodels():
    rng, agreed, ratios = np.random.default_rng(0), [], []
    for _ in range(20):
        scores = noise(rng, 5, 600, 0.3) + np.c_[[0, 0.02, 0.15, 0.3, 0.6]]
        table = compare_scores(dict(enumerate(scores)))
        theirs = MCS(pd.DataFrame(scores.T), size=0.1, reps=200, seed=0)
        theirs.compute()
        agreed += list(table["kept"] == table.index.isin(theirs.included))
        fit = OLS(scores[4] - scores[table.index[0]], np.ones(600))
        fit = fit.fit(cov_type="HAC", cov_kwds={"maxlags": 20})
        assert table["difference"][4] == pytest.approx(fit.params[0])
        ratios.append(table["std_error"][4] / fit.bse[0])
    assert np.mean(agreed) >= 0.93
    assert np.mean(ratios) == pytest.approx(1, abs=0.06)


def test_a_plain_search_gets_a_paired_t_test_of_its_folds():
    scorers = {"log": count_scorer(), "squared": count_scorer("squared_error")}
    search = GridSearchCV(
        INGARCH(1, 0), {"past_obs": [0, 1]}, cv=TimeSeriesSplit(), scoring=scorers, refit=False
    )
    results = search.fit(no_covariates(Y), Y).cv_results_
    for name in scorers:
        folds = np.array([results[f"split{fold}_test_{name}"] for fold in range(5)])
        table = compare_scores(search, scoring=name)
        assert table["p_value"]["past_obs=0"] == pytest.approx(ttest_rel(*folds.T).pvalue)
        assert table["score"]["past_obs=1"] == pytest.approx(-folds[:, 1].mean())


def test_backtests_keep_their_mean_scores_and_series_that_move_together_count_once():
    def results(y):
        options = {"horizon": 3, "windows": 20, "step": 2, "refit": False}
        return {p: backtest(INGARCH(p, 0), y, **options) for p in (0, 1)}

    alone, copies = results(Y), results(pd.DataFrame(dict.fromkeys("abcd", Y)))
    table = compare_scores(alone, scoring="squared_error")
    assert table["score"][0] == pytest.approx(alone[0].scores()["squared_error"].item())
    assert list(table) == ["score", "difference", "std_error", "p_value", "kept"]
    assert_allclose(compare_scores(copies, scoring="squared_error")["p_value"], table["p_value"])


def test_backtests_of_different_counts_are_refused():
    results = {k: backtest(INGARCH(0, 0), Y + k, horizon=1, windows=3) for k in (False, True)}
    with pytest.raises(ValueError, match="different counts"):
        compare_scores(results)
    assert compare_scores({True: Y, False: Y + 1}).index.tolist() == [True, False]


def test_twins_impossible_counts_and_rows_that_only_some_score():
    scores = pd.Series(np.random.default_rng(0).gamma(2, size=120), DAYS)
    models = {"a": scores, "twin": scores + 1e-10, "worse": scores + 0.1, "short": scores[::-1][5:]}
    with pytest.warns(DataWarning, match="5 row"):
        table = compare_scores(models | {"certain": scores.where(DAYS[9] != DAYS, np.inf)})
    assert table.index[~table["kept"]].tolist() == ["worse", "certain"]
    assert_allclose(table["p_value"], [1, 1, 1, 0, 0], atol=1e-3)


@pytest.mark.parametrize(
    ("results", "options", "message"),
    [
        (GridSearchCV(INGARCH(), {}), {}, "Pass a fitted search"),
        ({"a": INGARCH()}, {}, "Give a Backtest"),
        ({"a": Y[:50], "b": Y[50:]}, {}, "0 time"),
        ({"a": Y, "b": Y.astype(str)}, {}, "must be numbers"),
        ({"a": Y}, {"level": 90}, "level is 90"),
    ],
)
def test_bad_results_are_refused(results, options, message):
    with pytest.raises(ValueError, match=message):
        compare_scores(results, **options)


def test_a_search_is_compared_by_its_own_score():
    search = search_counts(INGARCH(1, 0), ORDERS, y=Y, scoring="ranked_probability", horizon=2)
    assert compare_scores(search)["score"].iloc[0] == pytest.approx(-search.best_score_)
    with pytest.raises(ValueError, match="the score that it ranks by"):
        compare_scores(search, scoring="spherical")
    with pytest.raises(ValueError, match="information criterion"):
        compare_scores(search_counts(INGARCH(1, 0), ORDERS, y=Y, scoring="bic"))
