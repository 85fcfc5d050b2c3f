"""Automatic choice of a model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import covariates, dated, zinb
from shared_data import ROOT

from skcount import INGARCH, AutoINGARCH, ComponentINGARCH, ModelWarning, Panel, metrics
from skcount.auto import averaging, scoring
from skcount.interventions import intervention_test


@pytest.mark.slow
def test_it_comes_within_one_percent_of_ten_true_models(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples/benchmarks")
    import recovery

    assert (
        np.mean(
            [
                recovery.excess(truth, seed)
                for truth in recovery.TRUTHS.values()
                for seed in range(5)
            ]
        )
        < 0.01
    )


@pytest.mark.parametrize(
    ("freq", "period"), [("D", 7), ("MS", 12), ("h", 24), ("B", 5), ("QS", 4), ("W", 52.18)]
)
def test_seasonality_follows_from_the_index(freq, period):
    y = dated(
        np.random.default_rng(0).poisson(np.exp(1 + np.sin(2 * np.pi * np.arange(300) / period))),
        freq,
    )
    assert period in AutoINGARCH().fit(y=y).best_estimator_.seasonality
    assert AutoINGARCH(period=1).fit(y=y).best_estimator_.seasonality is None
    assert period in AutoINGARCH(period=period).fit(y=y.to_numpy()).best_estimator_.seasonality


@pytest.mark.parametrize("criterion", ["aic", "aicc", "bic", "hqic", "log", "ranked_probability"])
def test_criteria_find_dependence_and_zeros(criterion):
    y = zinb(900)
    model = AutoINGARCH(criterion=criterion, period=1).fit(y=y)
    board = model.leaderboard_
    assert {"obs_1", "zero_prob"} <= set(model.params_.index)
    assert board["weight"].sum() == pytest.approx(1)
    assert board["loglik"][0] == model.loglik_
    assert model.best_estimator_.fit(y=y).loglik_ == pytest.approx(model.loglik_, abs=1e-4)
    if criterion in ("aic", "bic"):
        assert board["score"][0] == pytest.approx(getattr(model, f"{criterion}_"))


def test_predictions_are_the_weighted_mixture():
    y = zinb(60)
    X = covariates(y)
    model = AutoINGARCH(criterion="aic").fit(X[:50], y[:50])
    members = model._fit.members
    assert len(members) > 1
    pmfs = []
    for member in members:
        one = model.best_estimator_
        one._fit = type(one._fit)((member,))
        pmfs.append(one.one_step(X[50:], y[50:]).pmf(2))
    assert_allclose(
        model.one_step(X[50:], y[50:]).pmf(2),
        model.leaderboard_["weight"][: len(members)] @ np.array(pmfs),
    )
    single = AutoINGARCH(n_average=1).fit(y=zinb(400))
    whole, best = (one.forecast(9, n_paths=99) for one in (single, single.best_estimator_))
    assert whole.mean().equals(best.mean())


def test_paths_follow_the_marginals_and_a_drifting_level():
    rng = np.random.default_rng(0)
    bursts = np.exp(np.convolve(rng.normal(0, 0.4, 903), np.ones(4), "valid"))
    model = AutoINGARCH().fit(y=rng.poisson(np.linspace(3, 20, 900) * bursts))
    forecast = model.forecast(20, n_paths=40_000)
    assert_allclose((forecast.paths <= 15).mean(axis=0), forecast.cdf(15), atol=0.012)
    assert forecast.mean().iloc[-1] == pytest.approx(20 * bursts.mean(), rel=0.2)


def test_short_series_get_small_models_and_leading_zeros_are_skipped():
    assert (
        AutoINGARCH()
        .fit(y=dated([0, 2, 0, 0, 1, 0, 0, 0, 3, 0, 0, 1] * 2, "MS"))
        .leaderboard_.query("model.str.startswith('INGARCH')")["n_params"]
        .max()
        <= 2
    )
    y = np.append(np.zeros(300), np.random.default_rng(0).poisson(4, 200))
    model = AutoINGARCH().fit(y=y)
    assert model.forecast(30).mean().iloc[-1] == pytest.approx(4, rel=0.1)
    assert (model.n_obs_, len(model.one_step()), AutoINGARCH(skip=0).fit(y=y).n_obs_) == (
        200,
        500,
        500,
    )


def test_a_failed_candidate_is_listed(monkeypatch):
    fit_from = scoring.fit_from

    def refuse_the_log_link(design, *rest):
        if design.layout.spec.link == "log":
            raise ValueError("no room")
        return fit_from(design, *rest)

    monkeypatch.setattr(scoring, "fit_from", refuse_the_log_link)
    failed = AutoINGARCH().fit(y=zinb(300)).leaderboard_.query("failure == 'no room'")
    assert len(failed)
    assert failed["model"].str.contains("log link").all()


@pytest.mark.slow
@pytest.mark.xfail(
    strict=True, reason="It is 0.8% worse, since a compact model never distrusts its segments."
)
def test_on_independent_counts_a_panel_does_as_well_as_a_static_nb():
    rng = np.random.default_rng(1)
    mean, size = rng.lognormal(0, 1, 600), rng.uniform(0.3, 3, 600)
    y = pd.DataFrame(
        rng.negative_binomial(size, size / (size + mean), (60, 600)),
        pd.period_range("2000", periods=60, freq="M"),
    )
    scores = [
        metrics.ranked_probability_score(
            y[48:], Panel(estimator).fit(y=y[:48]).forecast(12, n_paths=200)
        )
        for estimator in (AutoINGARCH(), INGARCH(0, 0, family="nbinom"))
    ]
    assert scores[0] < 1.003 * scores[1]


@pytest.mark.parametrize("seed", [16, 29])  # One lies at the edge, and one has strong feedback.
def test_a_log_link_that_sums_up_noise_is_not_chosen(seed):
    truth = INGARCH(0, 0, family="nbinom", fixed={"intercept": 2.0, "dispersion": 0.8})
    y = truth.simulate(1500, random_state=seed)[0]
    model = AutoINGARCH(links="log").fit(y=y[:300])
    board = model.leaderboard_
    assert "unstable" in board["failure"][board["score"].idxmin()]
    assert model.score(y=y[300:]) == pytest.approx(truth.fit(y=y[:300]).score(y=y[300:]), rel=0.01)


def test_work_that_needs_lags_takes_the_best_model_with_them():
    rng = np.random.default_rng(0)
    y = rng.poisson(
        20 * np.exp(np.cumsum(np.convolve(rng.normal(0, 0.01, 209), np.ones(10), "valid")))
    )
    model = AutoINGARCH().fit(y=y)
    assert isinstance(model.best_estimator_, ComponentINGARCH)
    assert model.best_estimator_.fit(y=y).loglik_ == pytest.approx(model.loglik_, abs=0.2)
    with pytest.warns(ModelWarning, match=r"best one with lags: INGARCH\("):
        assert 0 < intervention_test(model, 100).pvalue <= 1
    with pytest.warns(ModelWarning, match="best one with lags"):
        assert model.best_estimator_.qic_ == model.qic_


def test_forecasts_ahead_decide_between_equal_scores():
    y = np.random.default_rng(0).poisson(np.repeat([3, 30, 8, 50], 60))
    model = AutoINGARCH().fit(y=y)
    series = model._settings().placed(model._data.record)
    static, moving = (INGARCH(*order).fit(y=y)._fit.members[0] for order in ((0, 0), (1, 1)))
    entries = [
        averaging.Entry("", scoring.ScoredFit(fit, None, [], 0.0)) for fit in (static, moving)
    ]
    evidence = averaging.log_weights_of(entries, "aic", model._data.record, series.alone())
    assert evidence[1] > evidence[0] + 5


def test_blanks_count_as_steps_ahead():
    truth = INGARCH(fixed={"intercept": 1, "obs_1": 0.55, "mean_1": 0.3})
    y = truth.simulate(200, random_state=1)[0]
    before = AutoINGARCH().fit(y=y)
    expected = before.forecast(11).mean().iloc[-1]
    blanks = [np.nan] * 10
    assert before.one_step(y=[*blanks, 3]).mean().iloc[-1] == pytest.approx(expected, rel=0.03)
    rolling = before.rolling_forecast(y=[*blanks, 3], horizon=4)
    assert rolling.mean().iloc[-1] == pytest.approx(expected, rel=0.03)
    assert before.update(y=blanks).forecast(1).mean().iloc[0] == pytest.approx(expected, rel=0.03)
