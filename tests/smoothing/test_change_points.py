"""The change-point filter, against exact posteriors, and its paths against its distributions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skcount import ComponentINGARCH, Panel, load, save
from skcount._smoothing import change_points
from skcount.kernels import segments, smoothing

RNG = np.random.default_rng(0)
STORIES = {
    "level": RNG.poisson(np.repeat([60, 12], [50, 30])),
    "line": RNG.poisson(np.linspace(200, 60, 80)),
    "growth": RNG.poisson(20 * 1.03 ** np.arange(80)),
    "sparse": RNG.poisson(np.repeat([3, 0.2], [30, 50])),
}


def table_of(model):
    return model._fit.members[0].leading.states[0, smoothing.STATE_SIZE :]


def likeliest(model):
    """The likeliest segment's shape, and a function that gives its fields."""
    table = table_of(model)
    slot = int(np.argmax(table[: segments.N_SLOTS]))
    return slot // segments.N_OCTAVES, lambda field: table[field + slot]


def test_a_constant_level_has_the_gamma_posterior_of_its_rows():
    y = STORIES["level"]
    shape, field = likeliest(ComponentINGARCH().fit(y=y))
    posterior = stats.gamma(y[50:].sum() + 0.5, scale=1 / 30)
    assert (shape, field(segments.AGE)) == (segments.CONSTANT, 30)
    assert field(segments.LEVEL) == pytest.approx(posterior.mean(), rel=0.02)
    assert field(segments.LEVEL_VARIANCE) ** 0.5 == pytest.approx(posterior.std(), rel=0.2)


def test_a_line_is_that_of_weighted_least_squares():
    y, rows = STORIES["line"], np.arange(-79, 1)
    weights = np.linspace(200, 60, 80) ** -0.5
    (slope, level), covariance = np.polyfit(rows, y, 1, w=weights, cov="unscaled")
    shape, field = likeliest(ComponentINGARCH().fit(y=y))
    assert shape == segments.LINEAR
    assert_allclose([field(segments.LEVEL), field(segments.SLOPE)], [level, slope], rtol=0.03)
    variances = [field(segments.SLOPE_VARIANCE), field(segments.LEVEL_VARIANCE)]
    assert_allclose(np.sqrt(variances), np.sqrt(covariance.diagonal()), rtol=0.35)


def test_growth_is_found_at_its_rate():
    shape, field = likeliest(ComponentINGARCH().fit(y=STORIES["growth"]))
    assert shape == segments.EXPONENTIAL
    assert field(segments.SLOPE) == pytest.approx(0.03, abs=0.002)


@pytest.mark.parametrize("y", STORIES.values(), ids=STORIES)
def test_paths_follow_the_distributions(y):
    forecast = ComponentINGARCH().fit(y=y).forecast(20, n_paths=40_000)
    for level in (0.1, 0.5, 0.95):
        counts = forecast.ppf(level)
        shares = (forecast.paths <= counts.to_numpy()).mean(axis=0)
        assert_allclose(shares, forecast.cdf(counts), atol=0.02)


@pytest.mark.parametrize("y", STORIES.values(), ids=STORIES)
def test_the_likelihood_is_that_of_the_one_step_distributions(y):
    model = ComponentINGARCH(seasonality=4).fit(y=y)
    assert model.loglik_ == pytest.approx(model.one_step().logpmf(y).sum(), rel=1e-8)


def test_a_total_carries_the_uncertainty_of_the_level():
    """After n Poisson counts of mean m, the next n sum to a variance of 2 n m, and not n m."""
    y = np.random.default_rng(1).poisson(50, 40)
    fixed = {
        "excess": -8.0,
        **{f"memory_{rate:g}": -40.0 for rate in smoothing.SMOOTHING_RATES[:-1]},
    }
    paths = ComponentINGARCH(fixed=fixed).fit(y=y).forecast(40, n_paths=20_000).paths
    robust_std = stats.iqr(paths.sum(axis=1), scale="normal")
    assert 1.3 < robust_std / np.sqrt(40 * 50) < 2.0


@pytest.mark.parametrize("changes", change_points.CANDIDATES[::7], ids=str)
def test_a_panel_judges_the_weights_that_forecasts_then_have(changes):
    member = ComponentINGARCH().fit(y=STORIES["level"])._fit.members[0]
    states = member.leading.states.copy()
    table = states[0, smoothing.STATE_SIZE :]
    table[segments.TRUST] = segments.trust(table[segments.SMOOTHERS], changes.odds)
    table[segments.LATER_HAZARD] = changes.hazard
    record = ComponentINGARCH().fit(y=STORIES["level"])._data.record
    processes = member._from_the_start(record, record.training)._replace(states=states)
    rows = np.array([0]), np.array([0]), np.array([0]), np.array([12]), np.array([0])
    weights = processes.extend_segments(processes.trips(*rows), np.empty((0, 0)))[:, 0].sum(axis=1)
    ahead = change_points.weights_ahead(states, 12)[change_points.CANDIDATES.index(changes), 0]
    assert_allclose(ahead, weights, atol=0.015)


def test_changes_that_come_after_the_fit_are_found_and_saved(tmp_path):
    days = pd.date_range("2024-01-01", periods=160)
    means = np.where(np.arange(160) < 140, 40, 8)[:, None] * np.ones(6)
    y = pd.DataFrame(np.random.default_rng(2).poisson(means), days)
    panel = Panel(ComponentINGARCH()).fit(y=y[:120]).update(y=y[120:150])
    save(panel, tmp_path / "panel.json")
    loaded = load(tmp_path / "panel.json").update(y=y[150:])
    assert_allclose(loaded.forecast(14).ppf(0.5), 8, atol=2)
    assert_allclose(loaded.forecast(14).mean(), panel.update(y=y[150:]).forecast(14).mean())
