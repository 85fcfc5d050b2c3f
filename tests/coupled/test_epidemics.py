"""The coupled model's defaults on noise, trends, waves, faulty reports and exposure."""

import numpy as np
import pandas as pd
import pytest
from maps import outbreaks
from numpy.testing import assert_allclose
from scipy import stats

from skcount import CoupledINGARCH, DataWarning
from skcount.coupled import Part

WEEKS = pd.date_range("2015-01-03", periods=260, freq="W-SAT")


def waves(seed, n=150):
    """Ten places that follow one wave. The first has a fifth of the cases."""
    rng, x = np.random.default_rng(seed), np.zeros(n)
    for t in range(2, n):
        x[t] = 1.7 * x[t - 1] - 0.8 * x[t - 2] + rng.normal(0, 0.07)
    means = np.exp(x)[:, None] * [900, *[400] * 9] * rng.gamma(100, 1 / 100, (n, 10))
    return pd.DataFrame(rng.poisson(means), WEEKS[:n], list("abcdefghij")).astype(float)


@pytest.mark.slow
@pytest.mark.parametrize("growth", [0.0, 0.005])
def test_independent_series_have_no_neighbourhood_component(growth):
    shares = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        people = pd.Series(rng.lognormal(0, 0.5, 12))
        means = 5 * np.exp(growth * np.arange(208))[:, None] * people.to_numpy()
        model = CoupledINGARCH(population=people).fit(
            y=pd.DataFrame(rng.poisson(means), WEEKS[:208])
        )
        parts = model.decompose().sum()
        shares.append(parts["spread"] / parts["count"])
        assert model.dominant_eigenvalue().max() < 0.7
    assert np.mean(shares) < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_a_long_decline_in_daily_counts_goes_on(seed):
    rng, serial = np.random.default_rng(seed), stats.gamma.pdf(np.arange(20, 0, -1), 5)
    y = np.full((144, 4), 8.0)
    for t in range(20, 144):
        y[t] = rng.poisson((1.4 if t < 90 else 0.8) * serial @ y[t - 20 : t] / serial.sum())
    known = pd.DataFrame(y[20:130], pd.date_range("2024-01-01", periods=110))
    median = CoupledINGARCH().fit(y=known).forecast(14, n_paths=300).aggregate().ppf(0.5).iloc[-1]
    assert median == pytest.approx(y[-1].sum(), rel=0.35)


def test_a_bulge_at_the_turn_of_the_year_is_no_growth():
    is_bulge = ((WEEKS.month == 12) & (WEEKS.day >= 25))[:, None]
    y = waves(1, 260)
    bulged = np.round(y * np.where(is_bulge, 1.4, 1.0))
    origin = np.flatnonzero(is_bulge)[-1] + 1
    plain, found = (
        CoupledINGARCH()
        .fit(y=counts[:origin])
        .forecast(4, n_paths=500)
        .aggregate()
        .ppf(0.5)
        .iloc[-1]
        for counts in (y, bulged)
    )
    assert found == pytest.approx(plain, rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [0, 3, 20])
@pytest.mark.parametrize("n_fitted", [149, 150])
def test_one_faulty_report_moves_no_other_place(n_fitted, factor):
    y = waves(0)
    expected = CoupledINGARCH().fit(y=y[:n_fitted]).update(y=y).forecast(4).mean().drop("a")
    y.iloc[-1, 0] *= factor
    model = CoupledINGARCH().fit(y=y[:n_fitted]).update(y=y)
    with pytest.warns(DataWarning, match="in 'a' at 2017-11-11"):
        assert_allclose(model.forecast(4).mean().drop("a"), expected, rtol=0.12)
    assert model.outliers()["a", WEEKS[149]] == y.iloc[-1, 0]


def test_a_jump_that_lasts_or_that_all_share_is_real():
    y = waves(0)
    model = CoupledINGARCH().fit(y=y[:-3])
    before = model.forecast(1).mean()
    assert (
        CoupledINGARCH().fit(y=y[:-3]).update(y=3 * y[-3:-2]).forecast(1).mean().sum()
        > 2 * before.sum()
    )
    y.iloc[-3:, 1] *= 5
    with pytest.warns(DataWarning, match="in 'b'"):
        means = model.update(y=y[-3:]).forecast(1).mean()
    plain = CoupledINGARCH(robust=False).fit(y=y[:-3]).update(y=y[-3:]).forecast(1).mean()
    assert means["b"].item() == pytest.approx(plain["b"].item(), rel=0.2)


def test_updates_go_on_where_the_filter_stopped():
    y = waves(2)
    y.iloc[[141, 146], [0, 3]] = [[0, np.nan], [np.nan, 9000]]
    stepped, whole = (CoupledINGARCH().fit(y=y[:140]) for _ in range(2))
    for row in range(140, 150):
        stepped.update(y=y[row : row + 1])
    assert_allclose(stepped.forecast(2).mean(), whole.update(y=y[140:]).forecast(2).mean())


def exposed(shares):
    y = outbreaks(200, 6, effects=3.0)[0]
    shares = pd.DataFrame({"share": shares}, pd.date_range(y.index[0], periods=204, freq="7D"))
    seen = np.random.default_rng(0).binomial(y, shares[:200])
    return y, shares, pd.DataFrame(seen, y.index, y.columns)


def test_a_partial_report_with_its_exposure_is_no_fall():
    y, X, seen = exposed(np.r_[np.ones(198), 0.6, 0.3, np.ones(4)])
    expected = CoupledINGARCH(period=13).fit(y=y).forecast(4).mean()
    model = CoupledINGARCH(period=13, exposure="share").fit(X, seen)
    assert_allclose(model.forecast(4, X).mean(), expected, rtol=0.12)
    assert CoupledINGARCH(period=13).fit(y=seen).forecast(4).mean().sum() < 0.85 * expected.sum()


def test_the_mean_is_proportional_to_the_exposure_whatever_its_unit():
    _, X, seen = exposed(np.r_[np.tile([1.0, 0.5, 0.0, 0.8], 50), 1.0, 0.5, 0.0, 1.0])
    model = CoupledINGARCH(period=13, exposure="share").fit(X, seen)
    forecast = model.forecast(4, X)
    other = CoupledINGARCH(period=13, exposure="share").fit(100 * X, seen)
    assert_allclose(other.forecast(4, 100 * X).mean(), forecast.mean(), rtol=0.02)
    assert_allclose(model.forecast(1, X / 2).mean(), forecast.mean()[::4] / 2)
    assert not forecast.paths[:, 2::4].any()
    assert (forecast.pmf(0)[2::4] == 1).all()
    assert not model.simulate(8, X[:8])[:, 2::4].any()
    assert model.one_step().mean().sum() == pytest.approx(seen[1:].sum(axis=None), rel=0.03)
    assert not any("share" in name for name in model.params_)
    with pytest.raises(ValueError, match="exposure 'share' is 0"):
        model.fit(X, seen + 1)


def test_with_no_past_an_exposure_gives_the_poisson_rate():
    _, X, seen = exposed(np.tile([1.0, 0.2, 0.7, 0.4], 51))
    plain = {"own": None, "spread": None, "family": "poisson", "priors": False}
    model = CoupledINGARCH(endemic=Part(intercept="own"), exposure="share", **plain).fit(X, seen)
    assert_allclose(
        model.forecast(1, X).mean(), seen[1:].sum() / X["share"][1:200].sum(), rtol=1e-5
    )
