"""Quantile tables and stock, against SciPy, direct sums and a simulated policy."""

import independent
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import DYNAMICS, FAMILIES, WITH_DISPERSION, zinb
from scipy import stats

from skcount import INAR, INGARCH, AutoINGARCH, Panel, metrics
from skcount.zeros import ConstantZeros

LEVELS = [0.5, 0.001, 0.1, 0.9, 0.3, 0.999]


def forecast_near(level, family, zeros=None):
    fixed = {"intercept": 0.3 * level, "obs_1": 0.4, "mean_1": 0.3}
    if family in WITH_DISPERSION:
        fixed["dispersion"] = 0.05 if family == "nbinom" else 1.5
    if zeros is not None:
        fixed["zero_prob"] = 0.2
    model = INGARCH(family=family, zero_inflation=zeros, fixed=fixed)
    return model.fit(y=[round(level) + 1] * 5).forecast(4, n_paths=300)


def assert_are_quantiles(distribution):
    table = distribution.quantiles(LEVELS)
    assert list(table.columns) == LEVELS
    for level, counts in table.items():
        assert (distribution.cdf(counts) >= level - 1e-9).all()
        assert (distribution.cdf(counts - 1) < level + 1e-9).all()
        assert_array_equal(counts, distribution.ppf(level))


@pytest.mark.parametrize("zeros", [None, ConstantZeros(), ConstantZeros(hurdle=True)], ids=repr)
@pytest.mark.parametrize("level", [0.4, 30, 4000, 1e6])
@pytest.mark.parametrize("family", FAMILIES)
def test_quantiles_agree_with_the_cdf(family, level, zeros):
    assert_are_quantiles(forecast_near(level, family, zeros))


@pytest.mark.parametrize("model", [INAR(2), AutoINGARCH()], ids=repr)
def test_quantiles_of_other_models_and_of_totals(model):
    forecast = model.fit(y=40 * zinb(100) + zinb(100, 1)).forecast(3, n_paths=200)
    assert_are_quantiles(forecast)
    assert_are_quantiles(forecast.total())


@pytest.mark.parametrize(("mean", "d"), [(0.3, 2.0), (5000.0, 0.02), (2e6, 0.1)])
def test_quantiles_and_shortage_are_scipys(mean, d):
    model = INGARCH(0, 0, family="nbinom", fixed={"intercept": mean, "dispersion": d})
    forecast = model.fit(y=[round(mean) + 1]).forecast(1)
    distribution = stats.nbinom(1 / d, 1 / (1 + d * mean))
    assert_array_equal(forecast.quantiles(LEVELS).iloc[0], distribution.ppf(LEVELS))
    biased = stats.nbinom(1 / d + 1, 1 / (1 + d * mean))  # k p(k) / mean, at k - 1
    for stock in distribution.ppf([0.2, 0.7, 0.99]):
        expected = mean * biased.sf(stock - 1) - stock * distribution.sf(stock)
        assert forecast.expected_shortage(stock).item() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("hurdle", [False, True])
@pytest.mark.parametrize("family", FAMILIES[1:])
def test_shortage_and_fill_rate_match_direct_sums(family, hurdle):
    fixed = {"intercept": 7.0, "zero_prob": 0.3}
    if family in WITH_DISPERSION:
        fixed["dispersion"] = 0.4
    model = INGARCH(0, 0, family=family, zero_inflation=ConstantZeros(hurdle), fixed=fixed)
    forecast = model.fit(y=[7, 0]).forecast(1)
    pmf, counts = independent.mixture_pmf(family, 7.0, 0.4, 0.3, hurdle), np.arange(independent.TOP)
    for stock in (0, 2.5, 9, 40):
        shortage = pmf @ np.maximum(counts - stock, 0)
        assert forecast.expected_shortage(stock).item() == pytest.approx(shortage, abs=1e-9)
        assert forecast.fill_rate(stock).item() == pytest.approx(1 - shortage / (pmf @ counts))
    served = np.minimum(counts[:, None], counts) @ pmf / (pmf @ counts)
    for rate in (0.0, 0.5, 0.95, 0.999):
        assert forecast.stock_for(rate).item() == np.argmax(served >= rate)


def test_the_shortage_of_a_total_is_that_of_its_paths():
    forecast = INGARCH(family="nbinom").fit(y=zinb()).forecast(6, n_paths=20_000)
    totals = forecast.paths.sum(axis=1)
    for stock in (10, 25, 40):
        expected = np.maximum(totals - stock, 0).mean()
        assert forecast.total().expected_shortage(stock).item() == pytest.approx(expected, rel=0.01)
    assert forecast.total(2).mean().item() == pytest.approx(forecast.mean()[:2].sum())


@pytest.mark.slow
@pytest.mark.parametrize(("lead_time", "review"), [(0, 3), (4, 2)])
def test_an_order_up_to_policy_reaches_its_fill_rate(lead_time, review):
    fixed = {**DYNAMICS, "intercept": 6.0, "dispersion": 0.1}
    model = INGARCH(family="nbinom", fixed=fixed)
    demand = model.simulate(4050, random_state=1)[0]
    model.fit(y=pd.Series(demand[:50]))
    on_hand, arriving, served = 0, np.zeros(demand.size + lead_time), np.zeros(demand.size)
    for t in range(50, demand.size):
        if t % review == 0:
            model.update(y=pd.Series(demand[:t]))
            forecast = model.forecast(lead_time + review, n_paths=500, random_state=t)
            level = forecast.order_up_to(0.9, lead_time=lead_time).item()
            arriving[t + lead_time] = max(level - on_hand - arriving[t:].sum(), 0)
        on_hand += arriving[t]
        served[t] = min(demand[t], max(on_hand, 0))
        on_hand -= demand[t]  # What is not served waits.
    assert 0.885 <= served[100:].sum() / demand[100:].sum() <= 0.93


def test_quantile_scores_follow_their_definitions():
    y, forecast = np.array([0, 30, 55, 31]), forecast_near(30, "nbinom")
    low, median, high = forecast.quantiles([0.1, 0.5, 0.9]).to_numpy().T
    interval = high - low + 10 * (np.maximum(low - y, 0) + np.maximum(y - high, 0))
    expected = (0.5 * np.abs(y - median) + 0.1 * interval) / 1.5
    found = metrics.weighted_interval_score(y, forecast, [0.1, 0.5, 0.9], average=False)
    assert_allclose(found, expected)
    pinball = np.where(y > high, 0.9 * (y - high), 0.1 * (high - y))
    assert metrics.quantile_score(y, forecast, 0.9) == pytest.approx(pinball.mean())
    with pytest.raises(ValueError, match="central intervals"):
        metrics.weighted_interval_score(y, forecast, [0.8, 0.9])


def test_flat_tables():
    forecast = Panel(INGARCH()).fit(y=pd.DataFrame({"a": zinb(), "b": zinb(seed=1)})).forecast(2)
    table = forecast.to_frame()
    ends = ["lower_80", "upper_80", "lower_90", "upper_90"]
    assert list(table.columns) == ["series", "time", "mean", "median", *ends]
    assert_array_equal(table[ends[2:]], forecast.interval(0.9))
    assert list(forecast.total().to_frame(0.5).columns[:2]) == ["series", "mean"]
    stock = {"b": 0, "a": 1000}
    shortage = forecast.total().expected_shortage(stock)
    assert_allclose(shortage, [0, forecast.paths[:, 2:].sum(axis=1).mean()], atol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda forecast: forecast.quantiles([10, 90]), "from 0 to 1"),
        (lambda forecast: forecast.quantiles([0.5, 0.5]), "twice"),
        (lambda forecast: forecast.stock_for(95), "such as 0.95"),
        (lambda forecast: forecast.expected_shortage(-1), "at least 0"),
        (lambda forecast: forecast.order_up_to(lead_time=4), "Forecast the lead time plus"),
        (lambda forecast: forecast.aggregate("store"), "one series"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call(forecast_near(3, "poisson"))


@pytest.mark.parametrize("zeros", [None, ConstantZeros(), ConstantZeros(hurdle=True)], ids=repr)
def test_large_inar_forecasts_equal_plain_convolutions(zeros):
    fixed = {"innovation_mean": 150.0, "thinning_1": 0.6, "thinning_2": 0.15, "dispersion": 0.05}
    w = 0.0 if zeros is None else 0.2
    fixed |= {"zero_prob": w} if w else {}
    model = INAR(2, family="nbinom", zero_inflation=zeros, fixed=fixed).fit(y=[600, 610, 590])
    forecast = model.forecast(3, n_paths=40)
    arrivals = independent.mixture_pmf("nbinom", 150.0, 0.05, w, zeros and zeros.hurdle, top=900)
    pmfs = [independent.inar_pmf(path[1::-1], [0.6, 0.15], arrivals) for path in forecast.paths]
    cdf = np.mean([pmf[:1200].cumsum() for pmf in pmfs], axis=0)
    last, counts = forecast.take([2] * 120), np.arange(0, 1200, 10)
    assert_allclose(last.cdf(counts), cdf[counts], atol=1e-11)
    assert_array_equal(forecast.quantiles(LEVELS).iloc[2], np.searchsorted(cdf, LEVELS))
