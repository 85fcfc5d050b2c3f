"""Sums over series: coherence, and coverage on simulated and real panels."""

import pickle

import numpy as np
import pandas as pd
import pytest
from common import sums_inside
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from shared_data import SHARED, path
from suite import TASKS, splits

from skcount import INGARCH, AutoINGARCH, ComponentINGARCH, DataWarning, Panel, metrics

ESTIMATORS = [INGARCH(1, 0, family="nbinom"), AutoINGARCH()]


def simulated(n, n_series, shared, seed):
    """Negative binomial counts whose log means share a shock of this size at each time."""
    rng = np.random.default_rng(seed)
    means = rng.lognormal(1.5, 0.7, n_series) * np.exp(shared * rng.normal(size=(n, 1)))
    return pd.DataFrame(rng.negative_binomial(8, 8 / (8 + means)))


@pytest.fixture(scope="module", params=ESTIMATORS, ids=repr)
def panel(request):
    y = simulated(80, 6, 0.3, 0)
    y.columns = pd.MultiIndex.from_product(
        [["south", "north"], list("abc")], names=["store", "item"]
    )
    return Panel(request.param).fit(y=y), y


def test_groups_are_coherent_with_their_parts(panel):
    forecast = panel[0].forecast(3, n_paths=500)
    means, stores = forecast.mean(), forecast.aggregate("store")
    assert_allclose(stores.mean(), means.groupby(level=[0, 2], sort=False).sum(), rtol=1e-13)
    assert_allclose(forecast.aggregate().mean(), means.groupby(level=2).sum(), rtol=1e-13)
    assert_allclose(stores.total().mean(), means.groupby(level=0, sort=False).sum(), rtol=1e-13)
    joint = forecast.joint_paths.reshape(500, 2, 3, 3)
    assert_array_equal(stores.paths, joint.sum(axis=2).reshape(500, 6))
    assert_array_equal(stores.aggregate().paths, forecast.aggregate().paths)
    # Each count keeps its marginal distribution.
    assert_array_equal(np.sort(forecast.joint_paths, axis=0), np.sort(forecast.paths, axis=0))
    groups = {key: "first" if key == ("south", "a") else "rest" for key in panel[1].columns}
    assert_array_equal(forecast.aggregate(groups).ppf(0.9)["first"], forecast.ppf(0.9)[:3])
    copy = pickle.loads(pickle.dumps(forecast))
    assert_array_equal(copy.aggregate("item").paths, forecast.aggregate("item").paths)


def test_sums_depend_on_neither_order_nor_workers(panel):
    model, y = panel
    other = Panel(model.estimator, n_jobs=2).fit(y=y.iloc[:, ::-1])
    assert_array_equal(other.forecast(2).aggregate().paths, model.forecast(2).aggregate().paths)


def test_metrics_take_the_wide_frame(panel):
    model, y = panel
    long = y.T.stack()
    assert metrics.log_score(y, model.one_step()) == metrics.log_score(long, model.one_step())


def test_a_sum_names_the_series_that_it_lacks():
    with pytest.warns(UserWarning, match="failed"):
        panel = Panel(INGARCH()).fit(y=simulated(50, 3, 0.0, 0).assign(bad=-1))
    with pytest.warns(DataWarning, match="leave out 1 series.*'bad'"):
        panel.forecast(2).aggregate()


def test_bad_groups_are_named(panel):
    forecast = panel[0].forecast(2)
    with pytest.raises(ValueError, match="store"):
        forecast.aggregate("region")
    with pytest.raises(ValueError, match="south"):
        forecast.aggregate({("north", "a"): 1})


@pytest.mark.slow
@pytest.mark.parametrize("shared", [0.0, 0.25])
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_intervals_of_sums_cover(estimator, shared):
    inside = []
    for seed in range(25):
        y = simulated(190, 20, shared, seed)
        forecast = Panel(estimator).fit(y=y[:150]).forecast(40, n_paths=500)
        inside += sums_inside(forecast.aggregate(), y[150:].sum(axis=1))
    assert 0.87 <= np.mean(inside) <= 0.93


@pytest.mark.slow
@pytest.mark.parametrize("name", ["norovirus", "pasta_weekly"])
def test_intervals_of_real_sums_cover(name):
    path(f"data/{TASKS[name].file}")
    inside = []
    for train, test in splits(SHARED, TASKS[name], back=1):  # The manual reports the later ones.
        forecast = Panel(AutoINGARCH()).fit(y=train).forecast(len(test))
        inside += sums_inside(forecast.aggregate(), test.sum(axis=1))
    assert np.mean(inside) >= 0.83


@pytest.mark.parametrize("level", [0.3, 5.0])
def test_the_first_steps_of_a_sum_do_not_depend_on_the_horizon(level):
    """Shocks are slow, and from the fourth step on, an exposure makes the counts far finer."""
    rng = np.random.default_rng(0)
    slow = np.exp(lfilter([1], [1, -0.9], rng.normal(0, 0.15, 120)))[40:]
    y = pd.DataFrame(rng.poisson(np.outer(level * slow, [1] * 20)))
    X = pd.DataFrame({"hours": np.where(np.arange(100) < 83, 1.0, 30.0)})
    panel = Panel(ComponentINGARCH(exposure="hours")).fit(X, y)
    variances = [panel.forecast(h, X, n_paths=6000).aggregate().var() for h in (1, 2, 3, 14)]
    for shorter in variances[:-1]:  # Each has a standard error of about 2%.
        assert_allclose(shorter, variances[-1][: len(shorter)], rtol=0.1)
