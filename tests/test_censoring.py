"""Counts that are only lower bounds, against SciPy, plain loops and simulated demand."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from independent import ingarch_pmfs, mean_from
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize

from skcount import (
    INGARCH,
    AutoINGARCH,
    ComponentINGARCH,
    CountEnsemble,
    DataWarning,
    ModelWarning,
    Panel,
)
from skcount.diagnostics import compare
from skcount.interventions import intervention_test
from skcount.kernels.censoring import fill_tail_moments
from skcount.metrics import count_scorer
from skcount.model_selection import backtest, search_counts
from skcount.monitoring import monitor
from skcount.zeros import ConstantZeros

DAYS = pd.date_range("2024-01-01", periods=400)
ESTIMATORS = [
    INGARCH(family="nbinom", censored="out"),
    ComponentINGARCH(censored="out"),
    AutoINGARCH(censored="out"),
]


def sold(demand, stock):
    """The flags as X, and the sales."""
    return (demand >= stock).to_frame("out"), demand.clip(upper=stock)


def demand_of(n, seed=0):
    truth = {"intercept": 2.0, "obs_1": 0.4, "mean_1": 0.3, "dispersion": 0.2}
    return pd.Series(
        INGARCH(family="nbinom", fixed=truth).simulate(n, random_state=seed)[0], dtype=float
    )


@pytest.mark.parametrize(
    ("lam", "d"), [*product([0.02, 3.0, 400.0], [0.0, 1e-4, 0.1, 5.0]), (1e5, 0.0), (1e5, 0.01)]
)
def test_the_moments_beyond_a_bound_are_scipys(lam, d):
    distribution = stats.nbinom(1 / d, 1 / (1 + d * lam)) if d else stats.poisson(lam)
    bounds = np.unique(np.maximum(distribution.ppf([1e-6, 0.1, 0.5, 0.7, 0.99, 1 - 1e-7]), 1))
    counts = np.arange(int(distribution.isf(1e-16)) + 30)
    moments = np.empty((2, bounds.size))
    fill_tail_moments(bounds, np.full(bounds.size, lam), np.full(bounds.size, d), moments)
    pmf = distribution.pmf(counts)
    for bound, mean, variance in zip(bounds, *moments, strict=True):
        assert mean == pytest.approx(mean_from(pmf, bound), rel=1e-6)
        expected = np.average((counts - mean) ** 2, weights=pmf * (counts >= bound))
        assert variance == pytest.approx(expected, rel=1e-3)


def loop_loglik(y, out, params, family, link="identity", hurdle=False, x=None):
    w = params.get("zero_prob", 0.0)
    pmfs = ingarch_pmfs(y, params, family, link, w, hurdle, x, censored=out)
    rows = np.flatnonzero(np.isfinite(y))
    return sum(np.log(pmfs[t, int(y[t]) :].sum() if out[t] else pmfs[t, int(y[t])]) for t in rows)


@pytest.mark.parametrize(
    ("family", "link", "zeros"),
    [
        ("poisson", "identity", None),
        ("nbinom", "log", ConstantZeros()),
        ("nbinom1", "identity", ConstantZeros(hurdle=True)),
        ("genpoisson", "softplus", None),
        ("doublepoisson", "identity", None),
    ],
)
def test_the_likelihood_and_its_curvature_are_those_of_a_plain_loop(family, link, zeros):
    rng = np.random.default_rng(1)
    X, y = sold(demand_of(90) * (rng.random(90) > 0.1), 8)
    y[[30, 31]], X.loc[[30, 31], "out"] = np.nan, False
    effect = "internal" if link == "log" else "scale"
    X[effect] = rng.random(90)
    model = INGARCH(1, 0, family=family, link=link, zero_inflation=zeros, censored="out").fit(X, y)

    def loglik(params):
        arguments = family, link, bool(zeros and zeros.hurdle), {effect: X[effect].to_numpy()}
        return loop_loglik(y.to_numpy(), X["out"].to_numpy(), params.to_dict(), *arguments)

    best = model.params_
    assert model.loglik_ == pytest.approx(loglik(best), rel=1e-7)
    assert model.score() * model.n_obs_ == pytest.approx(model.loglik_, rel=1e-7)
    # Along any line through an optimum, the derivative is 0 and the information is the curvature.
    step = 0.02 * np.linalg.cholesky(model.covariance()) @ rng.choice([-1, 1], best.size)
    up, down = loglik(best + step) - model.loglik_, loglik(best - step) - model.loglik_
    assert abs(up - down) < 1e-4
    assert up + down == pytest.approx(-(0.02**2) * best.size, rel=0.01)


def test_a_static_fit_is_scipys_optimum():
    X, y = sold(demand_of(300), 7)

    def loss(logs):
        distribution = stats.nbinom(np.exp(-logs[1]), 1 / (1 + np.exp(logs.sum())))
        return -np.where(X["out"], distribution.logsf(y - 1), distribution.logpmf(y)).sum()

    model = INGARCH(0, 0, family="nbinom", censored="out").fit(X, y)
    assert_allclose(model.params_, np.exp(minimize(loss, [1, -1]).x), rtol=1e-4)


@pytest.mark.slow
def test_a_long_series_gives_back_the_model_of_demand():
    model = INGARCH(family="nbinom", censored="out").fit(*sold(demand_of(6000), 8))
    assert_allclose(model.params_, [2.0, 0.4, 0.3, 0.2], rtol=0.2)
    assert model.params_["intercept"] / (1 - model.params_.iloc[1:3].sum()) == pytest.approx(
        2 / 0.3, rel=0.04
    )


def test_a_panel_forecasts_the_demand_of_saturdays_that_mostly_sell_out():
    rng, mean = np.random.default_rng(0), np.where(DAYS.day_of_week == 5, 40.0, 20.0)
    demand = pd.DataFrame(rng.negative_binomial(20, 20 / (20 + mean), (12, 400)).T, DAYS)
    X = (demand >= 33).unstack().to_frame("out")
    means = Panel(AutoINGARCH(censored="out")).fit(X, demand.clip(upper=33)).forecast(14).mean()
    by_weekday = means.groupby(means.index.get_level_values(1).day_of_week == 5).mean()
    assert demand.clip(upper=33)[DAYS.day_of_week == 5].mean(axis=None) < 32
    assert by_weekday[False] == pytest.approx(20, rel=0.02)
    assert 37 < by_weekday[True] < 42  # Three in four of them give only a bound.


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda estimator: type(estimator).__name__)
def test_flags_belong_to_counts_and_no_other_row_needs_them(estimator):
    X, y = sold(demand_of(400).set_axis(DAYS), 9)
    X["price"] = np.random.default_rng(0).random(400)
    at_once = estimator.fit(X, y[:300]).update(X, y[300:390]).forecast(5, X[["price"]]).mean()
    estimator.fit(X, y[:300])
    for first in range(300, 390, 30):
        estimator.update(X, y[first : first + 30])
    assert_allclose(estimator.forecast(5, X).mean(), at_once)
    assert_allclose(estimator.forecast(5, X[["price"]][390:395].to_numpy()).mean(), at_once)
    assert_allclose(estimator.predict(X[["price"]][:390]), estimator.predict(X[:390]))
    with pytest.raises(ValueError, match=r"lacks the columns \['out'\]"):
        estimator.update(X[["price"]], y[390:])


@pytest.mark.parametrize(
    "estimator", ESTIMATORS[:2], ids=lambda estimator: type(estimator).__name__
)
def test_no_flag_changes_nothing_and_a_flagged_zero_is_missing(estimator):
    y = demand_of(120)
    X, plain = pd.DataFrame({"out": y.index % 10 == 5}), type(estimator)(family=estimator.family)
    assert estimator.fit(X & False, y).loglik_ == pytest.approx(plain.fit(y=y).loglik_)
    estimator.fit(X, y.mask(X["out"], 0))
    assert_allclose(estimator.forecast(3).mean(), plain.fit(y=y.mask(X["out"])).forecast(3).mean())


def test_censoring_biases_no_residual_and_passes_for_no_shared_shock():
    demand = pd.DataFrame(np.random.default_rng(0).poisson(20, (200, 12)))
    X = (demand >= 21).unstack().to_frame("out")
    model = Panel(ComponentINGARCH(censored="out")).fit(X, demand.clip(upper=21))
    residuals = model.residuals("quantile")
    assert_allclose([residuals.mean(), residuals.std()], [0, 1], atol=0.08)
    assert model.forecast(7).aggregate().total().var().item() < 2 * 20 * 12 * 7


@pytest.mark.parametrize("bound", [15, 40])
def test_a_long_run_of_bounds_does_not_feed_on_itself_and_is_told_of(bound):
    X = pd.DataFrame({"out": np.arange(400) >= 340}, DAYS)
    y = pd.Series(np.random.default_rng(0).poisson(20, 400), DAYS).mask(X["out"], bound)
    with pytest.warns(DataWarning, match="Every count from 2024-12-06 on is censored"):
        means = ESTIMATORS[2].fit(X, y).forecast(28).mean()
    assert means.between(max(bound, 20), 2.5 * bound).all()


def test_a_backtest_does_not_score_sales_as_demand():
    X, y = sold(demand_of(200), 8)
    result = backtest(ESTIMATORS[0], y, X, horizon=10, windows=3)
    assert result.counts.isna().tolist() == X["out"][-30:].tolist()


def test_the_bootstrap_is_centred_on_the_estimates():
    model = INGARCH(0, 0, family="nbinom", censored="out").fit(*sold(demand_of(300), 7))
    draws = model.bootstrap(40)["intercept"]
    assert draws.mean() == pytest.approx(model.params_["intercept"], abs=0.6 * draws.std())


def test_faults_are_named():
    X, y = sold(demand_of(60), 8)
    with pytest.raises(ValueError, match="not all True or False"):
        ESTIMATORS[0].fit(X * 8, y)
    with pytest.raises(ValueError, match="text or categories"):
        ESTIMATORS[0].fit(X["out"].map({True: "yes", False: "no"}), y)
    with pytest.raises(ValueError, match="censored names 'out'"):
        ESTIMATORS[1].fit(y=y)
    for estimator in ESTIMATORS:
        with pytest.raises(ValueError, match="closed, censored"):
            estimator.fit(X | True, y)
    with pytest.raises(ValueError, match="Use method='mle'"):
        INGARCH(method="qmle", censored="out").fit(X, y)
    with pytest.raises(ValueError, match="censoring"):
        intervention_test(ESTIMATORS[0].fit(X, y), 30)


def known_demand(mean):
    return INGARCH(0, 0, censored="out", fixed={"intercept": mean})


def mean_log_probability(sales, stock, means, weights=(1.0,)):
    """Of a mixture of Poisson distributions, by SciPy."""
    poisson = stats.poisson(np.array(means)[:, None])
    chances = np.where(sales >= stock, poisson.sf(stock - 1), poisson.pmf(sales))
    return np.log(np.array(weights) @ chances).mean()


SHELF = sold(pd.Series(np.random.default_rng(1).poisson(20, 200), DAYS[:200]), 20)


def test_every_tool_scores_a_bound_by_the_chance_of_reaching_it():
    X, y = SHELF
    expected = mean_log_probability(y[150:], 20, [19.0])
    model = known_demand(19.0).fit(X[:150], y[:150])
    with pytest.warns(ModelWarning, match="All scores but the log score leave out"):
        compared = compare([model], X[150:], y[150:])["log"].item()
    with pytest.warns(ModelWarning, match="All scores but the log score leave out"):
        tested = backtest(model, y, X, horizon=25, windows=2).scores()
    panel = Panel(known_demand(19.0)).fit(X[150:], y[150:].to_frame("a"))
    found = [
        count_scorer()(model, X[150:], y[150:]),
        -compared,
        -tested["log"].item(),
        panel.summary().table["loglik"].item() / 50,
    ]
    assert_allclose(found, expected)
    assert tested["n"].item() == (y[150:] < 20).sum()


@pytest.mark.parametrize("order", [1, -1])
def test_a_count_that_is_a_bound_to_one_member_is_one_to_the_ensemble(order):
    X, y = SHELF
    unaware = INGARCH(0, 0, mean_columns=[], fixed={"intercept": 15.0})
    members = [("aware", known_demand(20.0)), ("unaware", unaware)][::order]
    ensemble = CountEnsemble(members, {"aware": 3, "unaware": 1}).fit(X, y)
    assert ensemble.score() == pytest.approx(mean_log_probability(y, 20, [20, 15], [0.75, 0.25]))
    assert ensemble.summary().table["score"]["unaware"] == pytest.approx(
        mean_log_probability(y, 20, [15.0])
    )
    assert ensemble.set_params(weights="stacked").fit(X, y).weights_["aware"] > 0.8


def test_an_ensembles_residuals_draw_demand_from_the_mixture():
    rng = np.random.default_rng(0)
    X, y = sold(pd.Series(rng.poisson(rng.choice([10, 40], 2000))), 12)
    ensemble = CountEnsemble([("low", known_demand(10.0)), ("high", known_demand(40.0))]).fit(X, y)
    assert stats.kstest(ensemble.residuals("quantile"), "norm").pvalue > 0.01


@pytest.mark.parametrize("horizon", [1, 3])
def test_a_search_finds_the_true_demand_and_other_rules_say_that_they_cannot(horizon):
    grid = {"fixed": [{"intercept": mean} for mean in (17.0, 20.0, 23.0)]}
    search = search_counts(known_demand(1.0), grid, *SHELF, horizon=horizon)
    assert search.best_params_["fixed"] == {"intercept": 20.0}
    with pytest.warns(ModelWarning, match="'ranked_probability' leaves out the censored rows"):
        search_counts(known_demand(1.0), grid, *SHELF, scoring="ranked_probability")


def test_the_automatic_models_folds_score_bounds_too():
    X, y = SHELF
    options = {"censored": "out", "max_order": 0, "period": 1, "zero_inflation": False}
    estimator = AutoINGARCH(criterion="log", cv=1, families="poisson", components=False, **options)
    fold = INGARCH(0, 0, censored="out").fit(X[:100], y[:100]).score(X[100:], y[100:])
    assert estimator.fit(X, y).leaderboard_["score"][0] == pytest.approx(-fold, rel=1e-4)
    with pytest.warns(ModelWarning, match="leaves out the censored rows"):
        estimator.set_params(criterion="ranked_probability").fit(X, y)


def test_backtests_are_compared_on_their_bounds_too():
    X, y = SHELF
    true, low = (backtest(known_demand(mean), y, X, horizon=100, windows=1) for mean in (20, 17))
    expected = [mean_log_probability(y[100:], 20, [mean]) for mean in (20.0, 17.0)]
    with pytest.warns(ModelWarning, match="censored rows"):
        assert true.relative_to(low)["log"].item() == pytest.approx(expected[0] / expected[1])
    assert true.bounds.dropna().tolist() == [20] * X["out"][100:].sum()


def test_a_known_bound_that_y_leaves_blank_is_not_scored():
    X, y = SHELF
    model = known_demand(20.0).fit(X, y)
    assert model.score(X, y.mask(X["out"])) == pytest.approx(
        stats.poisson.logpmf(y[~X["out"]], 20).mean()
    )


def test_a_bound_above_the_threshold_raises_an_alarm():
    model = known_demand(5.0).fit(*sold(pd.Series([4, 6, 5, 3]), 9))
    later = pd.Series([6, 30, 4], [4, 5, 6])
    table = monitor(model, later, pd.DataFrame({"out": [True, True, False]}, later.index))
    assert table["alarm"].tolist() == [False, True, False]
    assert table["p_value"][4] == pytest.approx(stats.poisson.sf(5, 5))
