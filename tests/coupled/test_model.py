"""The coupled model's equations, against plain loops, finite differences and simulation."""

import independent
import numpy as np
import pandas as pd
import pytest
from common import sums_inside
from grids import each_once_quickly
from maps import RING, TRUTH, outbreaks, ring_borders
from numpy.testing import assert_allclose
from samples import FAMILIES, WaveZeros

from skcount import CoupledINGARCH
from skcount._coupled.design import CountTable
from skcount._coupled.likelihood import Likelihood
from skcount._coupled.neighbours import AllToAll
from skcount._coupled.process import shared_frailties
from skcount.coupled import Part, Weights
from skcount.zeros import (
    ConstantZeros,
    LogisticZeros,
    PeriodicZeros,
    PersistentZeros,
    SinusoidalZeros,
)

ZEROS = [
    None,
    ConstantZeros(),
    ConstantZeros(hurdle=True),
    LogisticZeros("heat", period=13),
    PeriodicZeros(2),
    PersistentZeros(3),
    SinusoidalZeros(13),
    WaveZeros(),
]
AS_SIMULATED = {
    "period": 13,
    "endemic": Part(1, population="offset"),
    "own": Part(1),
    "spread": Part(),
    "dispersion": "shared",
    "clumping": 0,
    "priors": False,
}


def with_gaps_and_zeros():
    y, people = outbreaks(60, 5)
    rng = np.random.default_rng(1)
    y = y.mask(rng.random(y.shape) < 0.2, 0).mask(rng.random(y.shape) < 0.05)
    heat = pd.DataFrame({"heat": rng.normal(size=y.size)}, y.unstack().index)
    return y, people, heat


@pytest.mark.parametrize(("family", "zeros"), each_once_quickly(FAMILIES, ZEROS), ids=repr)
def test_derivatives_match_differences(family, zeros):
    y, people, X = with_gaps_and_zeros()
    model = CoupledINGARCH(
        ring_borders(5) == 1, population=people, period=13, family=family, zero_inflation=zeros
    )
    fitted = model.fit(X, y)._fit
    table = CountTable.through(model._data)
    structure, theta = fitted.design.structure, fitted.estimate.theta.copy()
    theta[:, structure.memory_at] = 0.3
    theta[:, structure.zeros] = 0.5 * theta[:, structure.zeros] + 0.02
    theta[:, : structure.memory_at] += 0.05
    free = np.ones(structure.size, dtype=bool)
    likelihood = Likelihood(
        structure, fitted.design.rows(table), fitted.filtered(table).filled, free
    )
    derivatives = likelihood.derivatives(theta)
    # The first directions move all series, and the last one a single series' own terms.
    directions = [np.tile(unit, (5, 1)) for unit in np.eye(structure.size)] + [
        np.zeros(theta.shape)
    ]
    directions[-1][2, [0, 1, structure.memory_at - 1, structure.dispersion_at]] = 1.0
    for direction in directions:
        up, down = (likelihood.derivatives(theta + step * direction) for step in (1e-5, -1e-5))
        directional_derivative = (derivatives.gradients * direction).sum()
        assert directional_derivative == pytest.approx(
            (up.value - down.value) / 2e-5, rel=1e-5, abs=1e-4
        )
        curvature = np.einsum("ijk,ik->j", derivatives.hessians, direction)
        assert_allclose(
            curvature, (up.gradients - down.gradients).sum(axis=0) / 2e-5, rtol=1e-4, atol=1e-3
        )


@pytest.mark.parametrize(("family", "hurdle"), each_once_quickly(FAMILIES, [False, True]))
def test_one_step_distributions_equal_a_plain_loop(family, hurdle):
    y, people, _ = with_gaps_and_zeros()
    y.iloc[0] = 3.0
    model = CoupledINGARCH(
        ring_borders(5),
        population=people,
        period=13,
        family=family,
        zero_inflation=ConstantZeros(hurdle),
    )
    p, share = model.fit(y=y).params_, people / people.sum()
    weights = np.where(np.eye(5), 0, np.maximum(ring_borders(5), 1) ** -p["decay"].iloc[0])
    weights /= weights.sum(axis=1, keepdims=True)
    assert_allclose(model.weights_, weights)

    def factor(part, t, terms):
        log = p[f"{part}_intercept"] + sum(p.get(f"{part}_{k}", 0) * terms[k] for k in terms)
        for k in (1, 2):
            log += p.get(f"{part}_season_13_sin_{k}", 0) * np.sin(2 * np.pi * k * t / 13)
            log += p.get(f"{part}_season_13_cos_{k}", 0) * np.cos(2 * np.pi * k * t / 13)
        return np.exp(log)

    in_total = 1 / (1 + y.mean() / 100)
    in_total *= y.mean().sum() / (in_total @ y.mean())
    z, logs, parts = y.iloc[0], [], model.decompose()
    latest = earlier = slow = in_total @ z
    weeks = {"before_christmas": 49, "christmas": 50, "new_year": 51, "after_new_year": 52}
    for t in range(1, 60):
        u = t / 30 - 1
        terms = {
            "growth": 0.4 * np.tanh(np.log((latest + 20) / (earlier + 20)) / 0.4),
            "slow_growth": np.log((latest + 20) / (slow + 20)) / 2,
            "saturation": np.log(0.5 + 0.5 * latest / (y.mean().sum() + 20)) / 2,
            "outbreak": np.tanh(max(np.log((latest + 20) / (y.mean().sum() + 20)), 0) / 1.5),
            "drift_1": u,
            "drift_2": (3 * u**2 - 1) / 2,
            "drift_3": (5 * u**3 - 3 * u) / 2,
            # Weeks start on Monday, 4 January 1960, and the one of row 50 ends on Christmas Day.
            **{name: t == row for name, row in weeks.items()},
        }
        neighbourhood = (
            factor("spread", t, terms) * share ** p["spread_population"] * (z.to_numpy() @ weights)
        )
        lam = share * factor("endemic", t, terms) + factor("own", t, terms) * z + neighbourhood
        d = p.get("dispersion", 0) * (1 + p.get("clumping", 0) / lam)
        pmfs = [independent.mixture_pmf(family, lam[i], d[i], p["zero_prob"][i], hurdle) for i in y]
        means = pd.Series(np.array(pmfs) @ np.arange(independent.TOP), y.columns)
        assert_allclose(parts["spread"][:, y.index[t]], means * neighbourhood / lam, rtol=1e-6)
        logs += [np.log(pmf[int(k)]) for pmf, k in zip(pmfs, y.iloc[t], strict=True) if k >= 0]
        counts = y.iloc[t].fillna(means)
        z = p["memory"] * z + (1 - p["memory"]) * counts
        latest, earlier, slow = in_total @ counts, latest, slow + (latest - slow) / 3
    assert model.score() == pytest.approx(np.mean(logs))
    assert model.loglik_ == pytest.approx(np.sum(logs))


@pytest.mark.slow
@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_simulation_recovers_the_parameters_and_their_errors(missing):
    scores = []
    for seed in range(30):
        y, people = outbreaks(200, 12, seed)
        y = y.mask(np.random.default_rng(seed).random(y.shape) < missing)
        table = CoupledINGARCH(RING, population=people, **AS_SIMULATED).fit(y=y).summary().table
        scores.append((table["estimate"] - pd.Series(TRUTH)) / table["std_error"])
    scores = pd.DataFrame(scores)
    assert set(scores) == set(TRUTH)
    if missing:  # A stand-in leaves the next count less sure than the likelihood takes it to be.
        scores = scores.drop(columns="dispersion")
    assert scores.mean().abs().max() < 0.6
    assert scores.std().between(0.6, 1.4).all()


def test_shrinkage_learns_the_variance_of_the_effects_and_beats_both_extremes():
    effects = np.random.default_rng(5).normal(0, 0.5, 80)
    y, people = outbreaks(40, 80, effects=effects)
    errors = {}
    for pooling in ("shared", "own", "shrunk"):
        endemic = Part(1, population="offset", intercept=pooling)
        arguments = AS_SIMULATED | {"endemic": endemic, "priors": True}
        model = CoupledINGARCH(ring_borders(80), population=people, **arguments).fit(y=y)
        errors[pooling] = np.var(model.params_["endemic_intercept"] - effects)
    assert errors["shrunk"] < 0.8 * min(errors["shared"], errors["own"])
    assert model._fit.estimate.spreads[0] == pytest.approx(0.5, abs=0.12)


@pytest.mark.slow
def test_forecasts_follow_an_independent_simulation():
    y, people = outbreaks(3000, 12)
    model = CoupledINGARCH(RING, population=people, shared_shocks=False, **AS_SIMULATED).fit(y=y)
    forecast = model.forecast(6, n_paths=20_000)
    futures = np.array([outbreaks(6, 12, seed, model.shared_, after=y)[0] for seed in range(2000)])
    assert_allclose(forecast.mean().unstack(0)[y.columns], futures.mean(axis=0), rtol=0.08)
    assert_allclose(forecast.aggregate().var(), futures.sum(axis=2).var(axis=0), rtol=0.15)
    assert forecast.aggregate().var().iloc[-1] > 1.1 * forecast.var().unstack(0).iloc[-1].sum()
    assert_allclose(forecast.total().var(), futures.sum(axis=1).var(axis=0), rtol=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("zeros", [None, ConstantZeros(hurdle=True), PersistentZeros()], ids=repr)
@pytest.mark.parametrize("family", ["nbinom", "genpoisson"])
def test_paths_and_distributions_agree(family, zeros):
    y = with_gaps_and_zeros()[0]
    y.iloc[-8:] = y.iloc[-8:].fillna(0)
    model = CoupledINGARCH(family=family, zero_inflation=zeros).fit(y=y[:-1])
    y.iloc[-1] = np.nan
    forecast = model.forecast(3, n_paths=40_000)
    assert_allclose(forecast.mean(), forecast.paths.mean(axis=0), rtol=0.04)
    assert_allclose(forecast.var(), forecast.paths.var(axis=0), rtol=0.1)
    assert_allclose(forecast.pmf(0), (forecast.paths == 0).mean(axis=0), atol=0.01)
    # A missing count leaves the forecast as it was from the row before.
    later = model.update(y=y[-1:]).forecast(2, n_paths=40_000)
    assert_allclose(later.var(), forecast.var().drop(y.index[-1], level=1), rtol=0.1)


def test_shared_frailties_keep_their_distributions():
    d = np.tile([[0.1], [2.0], [0.5]], 400_000)
    frailties = shared_frailties(d, 0.4, np.random.default_rng(0))
    assert_allclose(frailties.mean(axis=1), 1.0, rtol=0.01)
    expected = np.minimum(d[:, :1], d[:, 0]) * np.where(np.eye(3), 1.0, 0.4)
    assert_allclose(np.cov(frailties), expected, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("shock", [0.0, 0.2])
def test_intervals_of_sums_cover(shock):
    y, people = outbreaks(700, 12, shock=shock)
    model = CoupledINGARCH(RING, population=people, period=13).fit(y=y[:200])
    inside = []
    for row in range(200, 700):
        total = (
            model.update(y=y[row - 1 : row]).forecast(1, n_paths=500, random_state=row).aggregate()
        )
        inside += sums_inside(total, y[row : row + 1].sum(axis=1))
    assert 0.86 <= np.mean(inside) <= 0.94


@pytest.mark.parametrize("n_series", [12, 70])
@pytest.mark.parametrize("has_map", [False, True])
def test_the_dominant_eigenvalue(n_series, has_map):
    y, people = outbreaks(30, n_series)
    arguments = AS_SIMULATED | {"spread": Part(population="power"), "priors": True}
    model = CoupledINGARCH(
        ring_borders(n_series) if has_map else None, population=people, **arguments
    )
    p = model.fit(y=y).shared_
    neighbourhood = (
        np.exp(p["spread_intercept"]) * (people / people.sum()) ** p["spread_population"]
    )
    angle = 2 * np.pi * np.arange(30) / 13
    autoregressive = np.exp(
        p["own_intercept"]
        + p["own_season_13_sin_1"] * np.sin(angle)
        + p["own_season_13_cos_1"] * np.cos(angle)
    )
    expected = autoregressive + np.abs(np.linalg.eigvals(model.weights_ * neighbourhood)).max()
    assert_allclose(model.dominant_eigenvalue(), expected, rtol=1e-6)


def test_kinds_of_weights():
    y, borders = outbreaks(40, 7)[0], ring_borders(7)

    def weights(neighbours, kind):
        return CoupledINGARCH(neighbours, weights=kind).fit(y=y).weights_

    assert_allclose(weights(None, "borders"), (1 - np.eye(7)) / 6)
    assert_allclose(AllToAll() @ np.arange(3.0), [1.5, 1.0, 0.5])
    assert_allclose(weights(borders, "adjacent"), (borders == 1) / 2)
    assert_allclose(weights(1000 * borders, "distance"), weights(borders, "borders"))
    near = ((borders == 1) + (borders == 2) / 4) / 2.5
    assert_allclose(weights(borders, Weights(reach=2, decay=2)), near)
    assert_allclose(weights(10 * borders, Weights("distance", reach=25, decay=2)), near)
    one_way = pd.DataFrame(np.triu(borders), borders.index, borders.columns)
    assert_allclose(weights(one_way.iloc[::-1], "given"), one_way)


@pytest.mark.slow
def test_a_large_map_keeps_few_links():
    ring = {i: [(i + 1) % 2000] for i in range(2000)}
    y = pd.DataFrame(np.random.default_rng(0).poisson(2, (8, 2000)))
    assert CoupledINGARCH(ring).fit(y=y)._fit.design.links.sources.size == 40 * 2000


@pytest.mark.parametrize("period", [None, 7, 13.6, 52])
def test_the_season_is_found_without_dates(period):
    rng, t = np.random.default_rng(0), np.arange(160)[:, None]
    wave = 0 * t if period is None else np.cos(2 * np.pi * t / period)
    found = CoupledINGARCH().fit(y=rng.poisson(np.exp(wave) * [3, 5, 1])).periods_
    assert found == (() if period is None else pytest.approx((period,), rel=0.005))
