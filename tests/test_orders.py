"""``order_quantity`` against a brute-force search, and ``resample`` against pandas."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skcount import INGARCH, ComponentINGARCH, CoupledINGARCH, Panel

DAYS = pd.date_range("2025-01-01", periods=150)
RNG = np.random.default_rng(0)
SALES = pd.DataFrame(
    RNG.poisson(RNG.lognormal(0, 0.4, (150, 1)) * [0.4, 3, 9]), DAYS, ["a", "b", "c"]
)
MODELS = [Panel(ComponentINGARCH()), Panel(INGARCH()), CoupledINGARCH()]


def cost_of(order, paths, on_hand, arriving, holding, shortage, review):
    """Serve each path's demand a step at a time, and add up what the stock and lost sales cost."""
    stock, cost = np.full(len(paths), on_hand), 0.0
    for step, demand in enumerate(paths.T):
        stock = stock + [*arriving, order, *[0] * paths.shape[1]][step]
        lost, stock = np.maximum(demand - stock, 0), np.maximum(stock - demand, 0)
        cost += holding * stock.mean() + shortage * lost.mean() * (step < len(arriving) + review)
    return cost


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS, ids=["pooled", "apart", "coupled"])
def test_no_other_order_costs_less(model):
    forecast, rng = model.fit(y=SALES).forecast(7, n_paths=300), np.random.default_rng(1)
    paths = dict(zip(SALES, np.split(forecast.paths, 3, axis=1), strict=True))
    for lead_time in (0, 1, 2, 3):
        on_hand, review = (pd.Series(rng.integers(low, 4, 3), ["c", "a", "b"]) for low in (0, 1))
        arriving = [pd.Series(rng.integers(0, 6, 3), SALES.columns) for _ in range(lead_time)]
        holding, shortage = rng.uniform(0.05, 1), pd.Series(rng.uniform(0.5, 9, 3), SALES.columns)
        costs = {"holding_cost": holding, "shortage_cost": shortage, "review": review}
        orders = forecast.order_quantity(on_hand, arriving, **costs)
        assert orders.index.equals(forecast.total().index)
        for key, series_paths in paths.items():
            position = on_hand[key], [due[key] for due in arriving], holding, shortage[key]
            each = [cost_of(order, series_paths, *position, review[key]) for order in range(80)]
            assert orders[key] == np.argmin(each)


def test_one_step_is_the_newsvendors_quantile():
    forecast = INGARCH(0, 0, fixed={"intercept": 12.0}).fit(y=[12]).forecast(1, n_paths=50_000)
    order = forecast.order_quantity(5, holding_cost=1, shortage_cost=4)
    assert order.tolist() == [stats.poisson.ppf(0.8, 12) - 5]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"on_hand": -1}, "on_hand has -1"),
        ({"on_hand": pd.Series({"a": 1, "b": 1})}, "no single value for 'c'"),
        ({"arriving": [1.5]}, r"arriving\[0\] has 1.5"),
        ({"arriving": pd.Series({"a": 1, "b": 1, "c": 1})}, "Give a list"),
        ({"arriving": [0, 0], "review": 2}, "take 4 steps"),
        ({"holding_cost": 0}, "above 0"),
        ({"review": 0}, "at least 1"),
    ],
)
def test_a_bad_position_is_named(arguments, message):
    forecast = Panel(INGARCH(0, 0)).fit(y=SALES).forecast(3)
    with pytest.raises(ValueError, match=message):
        forecast.order_quantity(**{"on_hand": 0, "holding_cost": 1, "shortage_cost": 2} | arguments)


@pytest.mark.parametrize(
    ("index", "h", "freq", "first", "last"),
    [
        (DAYS, 20, "W", "2025-06-08", "2025-06-15"),
        (DAYS, 62, "MS", "2025-06-01", "2025-07-01"),
        (DAYS, 61, "ME", "2025-06-30", "2025-06-30"),
        (DAYS.tz_localize("Europe/Berlin"), 9, "W", "2025-06-08", "2025-06-08"),
        (pd.bdate_range("2025-01-06", periods=150), 5, "W", "2025-08-10", "2025-08-10"),
        (pd.date_range("2025-01-01", periods=150, freq="h"), 50, "D", "2025-01-08", "2025-01-08"),
        (pd.period_range("2010-01", periods=150, freq="M"), 8, "Q", "2022Q3", "2022Q4"),
    ],
)
def test_whole_periods_are_summed_as_pandas_does(index, h, freq, first, last):
    forecast = INGARCH().fit(y=SALES["c"].set_axis(index)).forecast(h, n_paths=50)
    sums = forecast.resample(freq)
    steps = pd.DataFrame(forecast.paths.T, forecast.index).assign(mean=forecast.mean())
    by = steps.groupby(steps.index.asfreq(freq)) if freq == "Q" else steps.resample(freq)
    expected = by.sum()[first:last]
    assert sums.index.tolist() == expected.index.tolist()
    assert_allclose(sums.mean(), expected.pop("mean"))
    assert_array_equal(sums.paths, expected.T)


@pytest.mark.parametrize("model", MODELS, ids=["pooled", "apart", "coupled"])
def test_sums_over_periods_and_over_series_commute(model):
    forecast = model.fit(y=SALES[:-4]).forecast(20, n_paths=200)
    weeks = pickle.loads(pickle.dumps(forecast.resample("W")))
    assert weeks.index.tolist() == [
        (key, pd.Timestamp(day)) for key in SALES for day in ("2025-06-08", "2025-06-15")
    ]
    assert_array_equal(weeks.paths[:, 2], forecast.paths[:, 26:33].sum(axis=1))
    assert_array_equal(weeks.aggregate().paths, forecast.aggregate().resample("W").paths)
    assert_array_equal(weeks.joint_paths.sum(axis=1), weeks.aggregate().paths.sum(axis=1))
    assert weeks.order_quantity(0, holding_cost=1, shortage_cost=5).is_monotonic_increasing


@pytest.mark.parametrize(
    ("index", "freq", "message"),
    [
        (pd.RangeIndex(150), "W", "needs dates"),
        (DAYS, "MS", "fill no whole period"),
        (DAYS, "h", "cannot be split"),
        (DAYS, "weekly", "pandas frequency"),
        (pd.date_range("2020-01-05", periods=150, freq="W"), "MS", "cannot be split"),
    ],
)
def test_periods_that_the_steps_do_not_make_up_are_refused(index, freq, message):
    with pytest.raises(ValueError, match=message):
        INGARCH(0, 0).fit(y=SALES["c"].set_axis(index)).forecast(20).resample(freq)


def test_a_forecast_that_was_pickled_without_its_calendar_is_summed_alike():
    for h in (1, 20):
        forecast = CoupledINGARCH().fit(y=SALES).forecast(h, n_paths=50)
        older = pickle.loads(pickle.dumps(forecast))
        del older._padded
        assert older.aggregate().mean().equals(forecast.aggregate().mean())
    assert older.resample("W").mean().equals(forecast.resample("W").mean())
