"""The component model's kernels, against a plain loop, finite differences and SciPy."""

import numba
import numpy as np
import pandas as pd
import pytest
from independent import mean_from
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit

from skcount import INGARCH, ComponentINGARCH
from skcount._smoothing.estimation import modes_of
from skcount._smoothing.fitted_indices import fit_indices
from skcount.kernels import smoothing, streams
from skcount.zeros import PersistentZeros

SMOOTHING_RATES = np.array([1, 0.4, 0.15, 0.05, 0.015, 0])
VALUES = {
    **{
        f"memory_{r:g}": a
        for r, a in zip(SMOOTHING_RATES, [0.5, 0, -1, 0.3, -0.4, 0.2], strict=True)
    },
    **{"memory_tilt": 0.2, "bias": -0.03, "after_zeros": 0.1, "fade": -0.01, "x_a": 0.3},
    **{"trend_fast": 0.2, "trend_medium": 0.5, "trend_slow": 0.8, "tail": -2.0},
    **{"excess": -0.5, "excess_level": 0.4, "excess_power": 0.6, "excess_youth": 1.0},
    **{"excess_misses": 0.3, "excess_scale": -0.2, "excess_season": 0.5},
    **{"zero_intercept": -2.5, "zero_run": 0.6, "zero_level": -0.2, "zero_share": 0.3},
}
RNG = np.random.default_rng(0)
X = pd.DataFrame({"a": RNG.uniform(-1, 1, 140)})
Y = pd.Series(RNG.negative_binomial(2, 2 / (2 + 6 * np.exp(0.4 * X["a"]))), dtype=float)
Y[:3], Y[40:47], Y[[20, 60, 61]] = 0, 0, np.nan


def model_with(fixed=None, **options):
    return ComponentINGARCH(
        zero_inflation=PersistentZeros(5), fixed=fixed, changes=False, **options
    )


def next_pmf(y, scales, p, trained, counts):
    """The pmf of the row after y, from the definition. ``trained`` has the training counts."""
    mean = (np.nansum(trained) + 0.5) / np.isfinite(trained).sum()
    c, scales = scales[len(y)], scales[: len(y)]
    sales = np.flatnonzero(y > 0)
    levels, run, misses, share, youth = np.zeros(6), 0, 1.0, 1.0, 0.0
    if not sales.size:
        total = 0.0
        levels[:] = 0.5 / (0.5 / mean + scales[np.isfinite(y)].sum())
    else:
        y, scales = y[sales[0] :], scales[sales[0] :]
        seen = np.isfinite(y)

        def sums(n):
            ages = np.arange(n)[::-1]
            weights = (1 - SMOOTHING_RATES[:, None]) ** ages * seen[:n]
            faded = np.nan_to_num(y[:n]) * np.exp(p["fade"] * (ages + 1))
            return weights @ faded, weights @ scales[:n]

        top, bottom = sums(len(y))
        total = top[5]
        levels[5] = (top[5] + 0.5) / (bottom[5] + 0.5 / mean)
        for k in range(4, -1, -1):
            levels[k] = (top[k] + 0.02 * levels[k + 1]) / (bottom[k] + 0.02)
        sizes = []
        for t in np.flatnonzero(seen)[1:]:
            top, bottom = sums(t)
            expected = scales[t] * top[1:3].sum() / (bottom[1:3].sum() + 0.02)
            sizes.append(abs(y[t] - expected) / np.sqrt(expected + y[t] / 2 + 0.3))
        relative = sizes / ((np.cumsum(sizes) + 1) / (np.arange(len(sizes)) + 2))
        weights = 0.9 ** np.arange(len(sizes))[::-1]
        misses = (weights @ relative + 2) / (weights.sum() + 2)
        weights = 0.93 ** np.arange(seen.sum())[::-1]
        share = (weights @ (y[seen] == 0) + 0.3) / (weights @ (y[seen] > 0) + 0.3)
        run, youth = np.argmax(y[seen][::-1] > 0), 1 / (seen.sum() + 1)

    logs = np.array([p[f"memory_{rate:g}"] for rate in SMOOTHING_RATES])
    a = np.exp(logs - np.arange(6) * p["memory_tilt"] * (np.log1p(levels[5]) - 1.5))
    growth = -np.diff(np.log1p(c * levels[:4])).clip(-3, 3) / np.diff(1 / SMOOTHING_RATES[:4])
    push = p["bias"] + growth @ [p["trend_fast"], p["trend_medium"], p["trend_slow"]]
    push *= np.clip(1 - np.log10((c * levels[1] + 1) / (np.nanmax(trained) + 1)), 0, 1)
    lam = c * (a @ levels / a.sum()) * np.exp(push) * (1 + run) ** p["after_zeros"]
    overdispersion = (
        np.exp(p["excess"] + p["excess_youth"] * youth) * levels[5] ** p["excess_level"]
    )
    overdispersion *= (lam / levels[5]) ** p["excess_power"] * misses ** p["excess_misses"]
    overdispersion *= c ** p["excess_scale"]
    odds = np.exp(p["zero_intercept"]) * (1 + min(run, 5)) ** p["zero_run"]
    odds *= (levels[3] + 0.05) ** p["zero_level"] * share ** p["zero_share"]
    pmf = 0.0
    for weight, width in ((expit(-p["tail"]), 1), (expit(p["tail"]), 8)):
        size = 1 / (width * overdispersion / lam + 1 / (0.5 + total))
        pmf += weight * stats.nbinom.pmf(counts, size, size / (size + lam))
    return (pmf + odds * (counts == 0)) / (1 + odds)


def scales_for(n_training):
    return np.exp(VALUES["x_a"] * (X["a"] - X["a"][:n_training].mean())).to_numpy()


def test_the_likelihood_is_that_of_a_plain_loop():
    model, y = model_with(VALUES).fit(X, Y), Y.to_numpy()
    rows = np.flatnonzero(np.isfinite(y))
    expected = np.log([next_pmf(y[:t], scales_for(140), VALUES, y, y[t]) for t in rows])
    assert_allclose(model.one_step().logpmf(Y.fillna(0)).iloc[rows], expected, rtol=1e-7)
    assert model.loglik_ == pytest.approx(expected.sum(), rel=1e-8)


#: Y's rows, as seven opening hours of each weekday.
HOURS = pd.date_range("2024-01-01", periods=672, freq="h")
HOURS = HOURS[(HOURS.day_of_week < 5) & (HOURS.hour >= 9) & (HOURS.hour < 16)]
WEIGHTS = {name: value for name, value in VALUES.items() if name.startswith("memory_")}


def test_tracked_levels_in_calendar_time_are_those_of_a_plain_loop():
    y, strength = Y.fillna(4).to_numpy()[3:] * np.repeat([1, 5], [100, 37]), 1.3
    fixed = WEIGHTS | dict.fromkeys(["memory_tilt", "bias", "after_zeros", "fade"], 0.0)
    options = {"trend": False, "family": "poisson", "seasonality": None}
    model = ComponentINGARCH(
        calendar=True, adaptive=True, fixed=fixed | {"tracking": strength}, **options
    )
    means = model.fit(y=pd.Series(y, HOURS[: y.size])).one_step().mean()

    rates = np.r_[1, 24**-0.5, SMOOTHING_RATES[2:] / 24]
    hours = (HOURS - HOURS[0]) / pd.Timedelta(hours=1)
    a = np.exp([WEIGHTS[f"memory_{rate:g}"] for rate in SMOOTHING_RATES])
    signals, misses, expected, fed = np.zeros(6), [], [], np.tile(y, (6, 1))
    for t in range(1, y.size):
        discounts = (1 - rates[:, None]) ** (hours[t] - hours[:t] - 1).to_numpy()
        sums, rows = (discounts * fed[:, :t]).sum(axis=1), discounts.sum(axis=1)
        levels = np.full(6, (sums[5] + 0.5) / (rows[5] + 0.5 * y.size / (y.sum() + 0.5)))
        for k in range(4, -1, -1):
            levels[k] = (sums[k] + 0.02 * levels[k + 1]) / (rows[k] + 0.02)
        kept = (1 - signals**2) ** np.exp(strength)
        for k in range(1, 6):
            levels[k] = kept[k] * levels[k] + (1 - kept[k]) * levels[k - 1]
        expected.append(a @ levels / a.sum())

        recent = sums[1:3].sum() / (rows[1:3].sum() + 0.02)
        poisson_sd = np.sqrt(recent + y[t] / 2 + 0.3)
        misses.append(abs(y[t] - recent) / poisson_sd)
        noise = poisson_sd * (sum(misses) + 1) / (t + 1)
        fed[2:, t] = min(y[t], max(recent, sums[5] / (rows[5] + 0.02)) + 4 * noise)
        errors = y[t] - sums / (rows + 0.02)
        signals += rates[3] * (errors / (abs(errors) + noise) - signals)
    assert (fed[2] < y).any()
    assert_allclose(means.iloc[1:], expected, rtol=1e-7)


def test_the_censored_likelihood_is_that_of_a_plain_loop():
    sold_out = (Y >= 9) & (Y.index % 3 > 0)
    sales, counts = Y.mask(sold_out, 9).to_numpy(), np.arange(3000)
    model = model_with(VALUES, censored="out").fit(X.assign(out=sold_out), sales)
    demand, loglik = sales.copy(), 0.0
    level = VALUES | {name: 0 for name in VALUES if name[:5] in ("bias", "trend", "after")}
    for t in np.flatnonzero(np.isfinite(sales)):
        pmf = next_pmf(demand[:t], scales_for(140), VALUES, sales, counts)
        loglik += np.log(pmf[9:].sum() if sold_out[t] else pmf[int(sales[t])])
        if sold_out[t]:
            demand[t] = mean_from(next_pmf(demand[:t], scales_for(140), level, sales, counts), 9)
    assert sold_out.sum() > 15
    assert model.loglik_ == pytest.approx(loglik, rel=1e-6)
    assert model.score() * model.n_obs_ == pytest.approx(loglik, rel=1e-6)


def test_two_steps_ahead_is_the_sum_over_the_first_count():
    y, counts = Y.to_numpy()[:45], np.arange(150)
    model, scales = model_with(VALUES).fit(X[:45], y), scales_for(45)
    first = next_pmf(y, scales, VALUES, y, counts)
    second = first @ [next_pmf(np.append(y, k), scales, VALUES, y, counts) for k in counts]
    forecast = model.forecast(2, X, n_paths=20_000)
    bridged = model.update(X[45:46], [np.nan]).forecast(1, X)
    for k in (0, 1, 3, 10):
        assert forecast.cdf(k).iloc[0] == pytest.approx(first[: k + 1].sum(), abs=1e-7)
        assert forecast.cdf(k).iloc[1] == pytest.approx(second[: k + 1].sum(), abs=0.002)
        assert bridged.cdf(k).iloc[0] == pytest.approx(second[: k + 1].sum(), abs=0.003)
    assert forecast.mean().iloc[1] == pytest.approx(second @ counts, rel=0.003)


@pytest.mark.parametrize("size", [0.1, 1, 30, 3000])
def test_paths_follow_the_distributions_at_any_size(size):
    model = model_with().fit(y=np.random.default_rng(1).poisson(size * (Y.fillna(3) + 1)))
    forecast = model.forecast(8, n_paths=40_000)
    for level in (0.1, 0.5, 0.95):
        counts = forecast.ppf(level)
        assert_allclose(
            (forecast.paths <= counts.to_numpy()).mean(0), forecast.cdf(counts), atol=0.01
        )
    # Any few paths are a fair sample.
    assert forecast.paths[:2000, 0].mean() == pytest.approx(forecast.mean().iloc[0], rel=0.12)


def likelihood_of(model):
    """The part of the log-likelihood that is maximised, and its gradient, at any theta."""
    member = model._fit.members[0]
    pool = member.pool
    batch = fit_indices(pool.training(member.series(model._data.records)), pool.seasons, 2)[1]

    def at(theta):
        peaks = modes_of(batch, member.prior, theta[None], informative=True, tolerance=np.inf)
        return peaks.loglik[0], peaks.gradient[0]

    return at, member.leading.theta[0], member.prior


@pytest.mark.parametrize("whole", [True, False], ids=["mixture", "mean alone"])
def test_the_gradient_matches_finite_differences(whole):
    # The derivatives in the fading and the terms follow the mean alone. So they are exact only
    # in a model that has nothing but a mean.
    means = {
        name: value for name, value in VALUES.items() if name[:4] not in ("exce", "zero", "tail")
    }
    plain = ComponentINGARCH(family="poisson", fixed=means | {"memory_tilt": 0.0})
    at, theta, prior = likelihood_of((model_with(VALUES) if whole else plain).fit(X, Y))
    for j in prior.positions:
        if j < smoothing.FADE or not whole:
            step = 1e-6 * np.eye(theta.size)[j]
            finite_difference = (at(theta + step)[0] - at(theta - step)[0]) / 2e-6
            assert at(theta)[1][j] == pytest.approx(finite_difference, rel=1e-5, abs=1e-5), j


@pytest.mark.parametrize("adaptive", [False, True])
def test_the_gradient_in_calendar_time_matches_finite_differences(adaptive):
    # The derivatives in the fading and the terms take the tracking signals as given.
    means = {
        name: value for name, value in VALUES.items() if name[:4] not in ("exce", "zero", "tail")
    }
    fixed = means | {"memory_tilt": 0.0} | ({"tracking": 1.0} if adaptive else {})
    model = ComponentINGARCH(calendar=True, adaptive=adaptive, family="poisson", fixed=fixed)
    at, theta, prior = likelihood_of(model.fit(X.set_axis(HOURS), Y.set_axis(HOURS)))
    for j in prior.positions:
        step = 1e-6 * np.eye(theta.size)[j]
        finite_difference = (at(theta + step)[0] - at(theta - step)[0]) / 2e-6
        tolerance = 0.02 if adaptive and j >= smoothing.FADE else 1e-5
        assert at(theta)[1][j] == pytest.approx(finite_difference, rel=tolerance, abs=1e-5), j


def test_the_estimate_is_the_posterior_mode():
    at, theta, prior = likelihood_of(model_with().fit(y=Y))
    free, sd = prior.free, np.sqrt(prior.variance[prior.free])

    def loss(z):
        trial = theta.copy()
        trial[free] = prior.mean[free] + sd * z
        return 0.5 * z @ z - at(trial)[0]

    best = minimize(loss, np.zeros(free.size)).fun
    assert best - 1e-4 < loss((theta - prior.mean)[free] / sd) < best + 0.03


@numba.njit
def _draws(stream, shape, rate, out):
    for i in range(out.size):
        out[i] = streams.gamma(stream, shape) if shape else streams.poisson_count(stream, rate)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0.05, 0.9, 1.0, 7.0, 1e6])
def test_gamma_draws(shape):
    out = np.empty(200_000)
    _draws(np.array([1], dtype=np.uint64), shape, 0.0, out)
    assert stats.kstest(out, stats.gamma(shape).cdf).pvalue > 0.001


@pytest.mark.parametrize("rate", [0.2, 9.9, 10.0, 55.5, 1e4, 1e10])
def test_poisson_draws(rate):
    out, distribution = np.empty(200_000), stats.poisson(rate)
    _draws(np.array([2], dtype=np.uint64), 0.0, rate, out)
    uniform = np.random.default_rng(0).random(out.size)
    pit = distribution.cdf(out - 1) + distribution.pmf(out) * uniform
    assert stats.kstest(pit, "uniform").pvalue > 0.001


@pytest.mark.parametrize("mean", [0.01, 3, 590, 700, 40_000])
@pytest.mark.parametrize("d", [1e-4, 0.3])
def test_quantiles_by_summation_are_scipys(mean, d):
    fixed = {"intercept": mean, "dispersion": d}
    levels = np.linspace(0.001, 0.999, 200)
    distribution = INGARCH(0, 0, family="nbinom", fixed=fixed).fit(y=np.ones(200)).one_step()
    assert (distribution.ppf(levels) == stats.nbinom.ppf(levels, 1 / d, 1 / (1 + d * mean))).all()
