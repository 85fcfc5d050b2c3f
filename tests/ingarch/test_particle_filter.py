"""Predictions average over what missing counts may have been."""

import copy
import itertools

import numpy as np
import pandas as pd
import pytest
import robustness
from grids import slow_after
from numpy.testing import assert_allclose
from scipy import stats

from skcount import INAR, INGARCH, AutoINGARCH, Panel, PeriodicINGARCH
from skcount.zeros import ConstantZeros

MODELS = {
    "identity": INGARCH(fixed={"intercept": 2.0, "obs_1": 0.6, "mean_1": 0.3}),
    "log": INGARCH(
        1, 0, link="log", family="nbinom", fixed={"intercept": 0.5, "obs_1": 0.8, "dispersion": 0.3}
    ),
    "hurdle": INGARCH(
        [1, 3],
        0,
        zero_inflation=ConstantZeros(hurdle=True),
        fixed={"intercept": 3.0, "obs_1": 0.5, "obs_3": 0.3, "zero_prob": 0.2},
    ),
    "periodic": PeriodicINGARCH(
        2, 1, 0, fixed={"intercept[1]": 1.0, "intercept[2]": 9.0, "obs_1": 0.8}
    ),
    "inar": INAR(2, fixed={"innovation_mean": 3.0, "thinning_1": 0.6, "thinning_2": 0.3}),
}
PAST = [21, 30, 18, 25, 24]


def fitted(name, y=PAST):
    return copy.deepcopy(MODELS[name]).fit(y=y)


def distance(a, b):
    """The largest gap between the cdfs of two single counts."""
    counts = np.arange(200)
    return np.abs(a.take([0] * 200).cdf(counts).to_numpy() - b.take([0] * 200).cdf(counts)).max()


@pytest.mark.parametrize("k", [1, 10])
@pytest.mark.parametrize("name", slow_after(1, MODELS))
def test_a_row_after_k_blanks_is_step_k_plus_one(name, k):
    right = fitted(name).forecast(k + 2, n_paths=100_000)
    blanks = [np.nan] * k
    after_gap = pd.Series([5, 5], [len(PAST) + k, len(PAST) + k + 1])
    for predictive in (
        fitted(name).update(y=blanks).forecast(1),
        fitted(name, PAST + blanks).forecast(1),
        fitted(name).one_step(y=after_gap).take([0]),
    ):
        assert distance(predictive, right.take([k])) < 0.025  # 1.36 / sqrt(3000) is the 95% point
    rolled = fitted(name).rolling_forecast(y=after_gap, horizon=2, n_paths=3000)
    assert distance(rolled, right.take([k + 1])) < 0.03
    many = fitted(name).update(y=blanks).forecast(2, n_paths=100_000)
    assert distance(many.take([0]), right.take([k])) < 0.007
    assert distance(many.take([1]), right.take([k + 1])) < 0.007


def test_later_counts_weigh_what_a_blank_may_have_been():
    # An exact sum over the blank's values, of which the large count after it favours the high.
    blank = np.arange(80)
    first = 2.0 + 0.6 * 10 + 0.3 * 10
    second = 2.0 + 0.6 * 10 + 0.3 * first
    third = 2.0 + 0.6 * blank + 0.3 * second
    weights = stats.poisson.pmf(blank, second) * stats.poisson.pmf(22, third)
    fourth = 2.0 + 0.6 * 22 + 0.3 * third
    predictive = fitted("identity", [10]).one_step(y=[np.nan, 22, 20])
    assert predictive.pmf(22).iloc[1] == pytest.approx(weights.sum(), rel=0.1)
    assert predictive.mean().iloc[2] == pytest.approx(np.average(fourth, weights=weights), abs=0.06)
    assert predictive.mean().iloc[2] > 0.4 + 2.0 + 0.6 * 22 + 0.3 * (2.0 + 0.9 * second)


def test_inar_after_blanks_has_its_closed_form():
    model = INAR(fixed={"innovation_mean": 10, "thinning_1": 0.9}).fit(y=[100, 140])
    predictive = model.update(y=[np.nan] * 10).forecast(1, n_paths=50_000)
    alive = 0.9**11
    assert predictive.mean().iloc[0] == pytest.approx(140 * alive + 100 * (1 - alive))
    assert predictive.var().iloc[0] == pytest.approx((140 * alive + 100) * (1 - alive), rel=0.02)


@pytest.mark.parametrize("name", MODELS)
def test_results_do_not_depend_on_how_rows_arrive(name):
    y = pd.Series(MODELS[name].simulate(90, random_state=1)[0])
    y = y.mask(np.random.default_rng(0).random(90) < 0.3)
    whole = fitted(name, y[:50]).one_step(y=y[50:])
    stepped = fitted(name, y[:50])
    for start, stop in itertools.pairwise([50, 51, 52, 60, 61, 75, 90]):
        assert stepped.forecast(1).var().iloc[0] == pytest.approx(whole.var()[start])
        stepped.update(y=y[start:stop])
    assert_allclose(stepped.one_step(y=y[40:]).var()[10:], whole.var())


def test_training_rows_keep_the_likelihoods_stand_ins():
    model = fitted("identity", [*PAST, np.nan, np.nan, 20, 31])
    assert model.score() * model.n_obs_ == pytest.approx(model.loglik_)


@pytest.mark.slow
def test_a_long_gap_leads_to_the_stationary_distribution():
    predictive = fitted("identity").one_step(y=pd.Series([20], [3_000_000]))
    moments = MODELS["identity"].moments().iloc[0]
    assert predictive.mean().iloc[0] == pytest.approx(moments["mean"])
    assert predictive.var().iloc[0] == pytest.approx(moments["variance"], rel=0.08)


@pytest.mark.parametrize("estimator", [AutoINGARCH(), Panel(INGARCH())], ids=repr)
def test_averages_and_panels_widen_too(estimator):
    y = pd.DataFrame({"a": MODELS["identity"].simulate(400, random_state=0)[0]})
    right = estimator.fit(y=y).forecast(16).var().iloc[-1]
    padded = estimator.update(y=y.reindex(range(415))).forecast(1).var().iloc[0]
    assert padded == pytest.approx(right, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("name", robustness.TRUTHS)
def test_intervals_cover_with_three_counts_in_ten_missing(name):
    inside, n = np.sum([robustness.covered(name, 0.3, seed) for seed in range(12)], axis=0)
    assert 0.88 <= inside / n < 0.97
