"""Distributions, forecasts and scores, against SciPy, exact recursions and simulation."""

import independent
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import DYNAMICS, FAMILIES, UNDERDISPERSED, WITH_DISPERSION, zinb
from scipy import stats

from skcount import INAR, INGARCH, metrics
from skcount.zeros import ConstantZeros, SinusoidalZeros


def static(family, lam, d=None, w=None, hurdle=False):
    fixed = (
        {"intercept": lam}
        | ({} if d is None else {"dispersion": d})
        | ({} if w is None else {"zero_prob": w})
    )
    return INGARCH(
        0,
        0,
        family=family,
        zero_inflation=None if w is None else ConstantZeros(hurdle),
        fixed=fixed,
    )


def repeated(model, n):
    return model.fit(y=[max(round(model.fixed["intercept"]), 1)] * n).one_step()


@pytest.mark.parametrize(
    ("family", "lam", "d", "w", "top"),
    [
        ("poisson", 0.01, None, None, 50),
        ("poisson", 2000, None, 0.3, 3000),
        ("poisson", 4e6, None, 0.2, 4_100_000),
        ("nbinom", 3, 20.0, None, 4000),
        ("nbinom", 5000, 3.0, 0.1, 700_000),
        ("nbinom1", 1e6, 900.0, None, 1_400_000),
        ("genpoisson", 30, -0.4, 0.2, 100),
        ("genpoisson", 900, 20.0, None, 60_000),
        ("doublepoisson", 2, -0.7, None, 50),
        ("doublepoisson", 3000, 2500.0, 0.1, 150_000),
    ],
)
def test_sums_over_counts_equal_direct_sums(family, lam, d, w, top):
    pmf = independent.mixture_pmf(family, lam, d or 0.0, w or 0.0, top=top)
    pmf /= pmf.sum()
    cdf, k = np.cumsum(pmf), np.arange(top)
    levels = np.array([1e-4, 0.05, 0.35, 0.5, 0.8, 0.999])
    y = np.append(np.searchsorted(cdf, levels), [0, top - 1])
    predictive = repeated(static(family, lam, d, w), y.size)
    assert_array_equal(predictive.ppf([*levels, 0, 0]), [*y[:-2], 0, 0])
    assert_allclose(predictive.cdf(y), cdf[y], atol=1e-8)
    assert_allclose(predictive.pmf(y)[:-1], pmf[y[:-1]], rtol=1e-6)
    assert (predictive.mean()[0], predictive.var()[0]) == pytest.approx(
        (pmf @ k, pmf @ (k - pmf @ k) ** 2), rel=1e-8
    )
    expected = [independent.ranked_probability(pmf, count) for count in y]
    assert_allclose(
        metrics.ranked_probability_score(y, predictive, average=False),
        expected,
        rtol=1e-8,
        atol=1e-10,
    )
    assert_allclose(
        metrics.quadratic_score(y, predictive, average=False), pmf @ pmf - 2 * pmf[y], rtol=1e-6
    )
    assert_allclose(
        metrics.spherical_score(y, predictive, average=False)[:-1],
        -pmf[y[:-1]] / np.sqrt(pmf @ pmf),
        rtol=1e-6,
    )


@pytest.mark.parametrize(("family", "d"), [("poisson", None), ("nbinom", 0.1), ("nbinom", 2.0)])
def test_counts_near_a_hundred_million(family, d):
    exact = stats.poisson(1e8) if d is None else stats.nbinom(1 / d, 1 / (1 + d * 1e8))
    predictive, levels = repeated(static(family, 1e8, d), 3), [0.01, 0.5, 0.99]
    assert_allclose(predictive.ppf(levels), exact.ppf(levels), rtol=1e-6, atol=1)
    assert_allclose(predictive.cdf(exact.ppf(levels)), exact.cdf(exact.ppf(levels)), atol=1e-7)


@pytest.mark.parametrize("hurdle", [False, True])
@pytest.mark.parametrize("lam", [0.03, 3.0, 60.0])
@pytest.mark.parametrize(
    ("family", "d"),
    [
        *((family, 0.6 if family in WITH_DISPERSION else None) for family in FAMILIES),
        *((family, -0.02) for family in UNDERDISPERSED),
    ],
)
def test_draws_follow_the_pmf(family, d, lam, hurdle):
    draws = static(family, lam, d, 0.2, hurdle).simulate(20_000, random_state=0)[0]
    cdf = np.cumsum(independent.mixture_pmf(family, lam, d or 0.0, 0.2, hurdle, 1500))
    assert (
        np.abs(np.cumsum(np.bincount(draws, minlength=1500)) / draws.size - cdf).max()
        < 1.95 / draws.size**0.5
    )


def test_draws_from_a_wide_double_poisson():
    draws = static("doublepoisson", 1e8, 3.0).simulate(4000, random_state=0)[0]
    assert stats.kstest(draws, stats.norm(1e8, 2e4).cdf).pvalue > 0.001


@pytest.mark.parametrize("link", ["identity", "log"])
def test_two_steps_ahead_is_the_predictive_distribution_and_not_a_plug_in(link):
    fixed = {"intercept": 0.5, "obs_1": 0.7, "dispersion": 0.5, "zero_prob": 0.3}
    model = INGARCH(
        1, 0, family="nbinom", link=link, zero_inflation=ConstantZeros(), fixed=fixed
    ).fit(y=[1, 9])

    def step(y):
        return independent.mixture_pmf(
            "nbinom",
            0.5 + 0.7 * y if link == "identity" else np.exp(0.5) * (y + 1) ** 0.7,
            0.5,
            0.3,
        )

    first, k = step(9), np.arange(independent.TOP)
    joint = np.array([chance * step(y) for y, chance in enumerate(first[:200])])
    second, forecast = joint.sum(axis=0), model.forecast(2, n_paths=200_000)
    assert_allclose(
        [forecast.cdf(count) for count in range(30)],
        np.cumsum([first, second], axis=1).T[:30],
        atol=2e-3,
    )
    assert forecast.pmf(4).iloc[0] == pytest.approx(first[4], rel=1e-12)
    assert forecast.mean().iloc[1] == pytest.approx(
        second @ k, rel=1e-9 if link == "identity" else 0.01
    )
    assert np.isfinite(forecast.logpmf(5000)).all()
    total = np.bincount((np.arange(200)[:, None] + k).ravel(), joint.ravel())
    assert_allclose(
        [forecast.total().cdf(count).iloc[0] for count in range(40)],
        np.cumsum(total)[:40],
        atol=4e-3,
    )
    assert np.isfinite(forecast.total().logpmf(5000)).all()


def test_inar_forecasts_match_their_closed_form():
    forecast = (
        INAR(fixed={"thinning_1": 0.6, "innovation_mean": 1.5})
        .fit(y=[3, 12])
        .forecast(4, n_paths=100_000)
    )
    pmf = independent.inar_pmf(
        [12], [0.6**4], stats.poisson.pmf(np.arange(60), 1.5 * (1 - 0.6**4) / 0.4)
    )
    assert_allclose([forecast.pmf(k).iloc[3] for k in range(15)], pmf[:15], atol=1.5e-3)
    assert forecast.mean().iloc[3] == pytest.approx(pmf @ np.arange(pmf.size))


@pytest.mark.parametrize("mean", [5.0, 1e7])
def test_the_total_of_independent_counts(mean):
    total = static("nbinom1", mean, 40.0).fit(y=[round(mean)]).forecast(10, n_paths=40_000).total()
    exact = stats.nbinom(10 * mean / 40, 1 / 41)
    assert total.mean().iloc[0] == pytest.approx(10 * mean)
    assert exact.cdf(total.ppf(0.9).iloc[0]) == pytest.approx(0.9, abs=0.007)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        INGARCH(
            family="nbinom",
            zero_inflation=SinusoidalZeros(12),
            fixed={
                **DYNAMICS,
                "intercept": 20,
                "dispersion": 0.2,
                "zero_sin": 0.01,
                "zero_cos": 0.01,
            },
        ),
        INGARCH(link="log", fixed={"intercept": 1.0, "obs_1": 0.5, "mean_1": 0.25}),
        INAR(fixed={"thinning_1": 0.7, "innovation_mean": 9.0}),
    ],
    ids=["zinb", "log", "inar"],
)
def test_intervals_cover_and_the_randomised_pit_is_uniform(model):
    y = pd.Series(model.simulate(12_600, random_state=1)[0])
    model.fit(y=y[:600])
    for horizon in (1, 12):
        # Every 24th origin, so that the outcomes are all but independent.
        predictive = model.rolling_forecast(
            y=y[600:], horizon=horizon, n_paths=200 if horizon > 1 else None
        ).take(slice(None, None, 24))
        counts, bounds = y[predictive.index], predictive.interval(0.9)
        assert (
            0.9 - 0.04 < counts.between(bounds["lower"], bounds["upper"]).mean() < 0.97
        )  # 3 standard errors below
        uniform = np.random.default_rng(0).random(len(predictive))
        pit = predictive.cdf(counts - 1) + uniform * predictive.pmf(counts)
        assert stats.kstest(pit, "uniform").pvalue > 0.002


def test_rolling_forecasts_equal_forecasts_from_each_origin():
    y = zinb(120)
    model = INGARCH(2, 1, zero_inflation=SinusoidalZeros(7)).fit(y=y[:100])
    rolling = model.rolling_forecast(y=y[100:], horizon=3).mean()
    score = metrics.count_scorer("squared_error", horizon=3)(model, None, y[100:])
    assert score == pytest.approx(-((y[102:] - rolling) ** 2).mean())
    for t in range(100, 118):
        assert model.forecast(3).mean().iloc[2] == pytest.approx(rolling[y.index[t + 2]])
        model.update(y=y[t : t + 1])


def test_same_seed_same_answer():
    model = INGARCH(random_state=np.random.default_rng(3)).fit(y=zinb())
    assert_array_equal(model.forecast(5).paths, model.forecast(5).paths)
    assert (model.forecast(5).paths != model.forecast(5, random_state=1).paths).any()
    assert model.forecast(5, n_paths=7).paths.shape == (7, 5)


def test_values_are_aligned_by_label_and_checked():
    y = zinb()
    predictive = INGARCH().fit(y=y[:150]).one_step(y=y[150:])
    assert (
        metrics.log_score(y[::-1], predictive)
        == metrics.log_score(y[150:].to_numpy(), predictive)
        == -predictive.logpmf(y[::-1]).mean()
    )
    assert metrics.log_score(y[150:].mask(y == 0), predictive) == pytest.approx(
        -predictive.logpmf(y)[y > 0].mean()
    )
    assert predictive.pmf(-1).sum() == predictive.pmf(1.5).sum() == predictive.cdf(-1).sum() == 0
    assert predictive.cdf(np.inf).eq(1).all()
    assert np.isinf(predictive.ppf(1)).all()
    for call, message in [
        (lambda: metrics.log_score(y[:160], predictive), "no single value for 2020-06-09"),
        (lambda: metrics.log_score([1, 2], predictive), "2 counts"),
        (lambda: predictive.pmf([1, 2]), "one value for each"),
        (lambda: predictive.ppf(80), "0.8 for 80%"),
        (lambda: predictive.interval(90), "level is 90"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_an_explosive_forecast_is_refused():
    with pytest.warns(UserWarning, match="explosive"):
        model = INGARCH(1, 0, fixed={"intercept": 1, "obs_1": 2.0}).fit(y=[1, 5])
    with pytest.raises(ValueError, match="explodes"):
        model.forecast(100)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "lam", "d", "hurdle"),
    [
        ("genpoisson", 1e8, -0.5, False),
        ("genpoisson", 1e8, 900.0, False),
        ("genpoisson", 3000.0, 50.0, False),
        ("doublepoisson", 2000.0, 3.0, False),
        ("doublepoisson", 5.0, 1e5, False),
        ("nbinom", 30.0, 1e5, True),
    ],
)
def test_draws_from_wide_and_long_tailed_distributions(family, lam, d, hurdle):
    fixed = {"intercept": lam, "dispersion": d} | ({"zero_prob": 0.1} if hurdle else {})
    form = ConstantZeros(hurdle=True) if hurdle else None
    model = INGARCH(0, 0, family=family, zero_inflation=form, fixed=fixed)
    draws = model.simulate(20_000, random_state=0)[0]
    predictive = model.fit(y=draws[:1]).forecast(1).take([0] * 9)
    deciles = predictive.ppf(np.arange(1, 10) / 10)
    assert_allclose(
        [(draws <= decile).mean() for decile in deciles], predictive.cdf(deciles), atol=0.012
    )
