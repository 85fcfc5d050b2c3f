"""Likelihoods against independent loops, and their derivatives against finite differences."""

import itertools
import math

import independent
import numba
import numpy as np
import pandas as pd
import pytest
from grids import each_once_quickly
from numpy.testing import assert_allclose
from samples import FAMILIES, UNDERDISPERSED, WITH_DISPERSION, WaveZeros
from scipy import stats
from scipy.special import expit, logsumexp

from skcount import INAR, INGARCH, PeriodicINGARCH
from skcount._data.placing import read_training
from skcount._ingarch.design import design_of
from skcount._ingarch.fit_and_check import prepare
from skcount.kernels import special
from skcount.zeros import ConstantZeros, LogisticZeros, PeriodicZeros, SinusoidalZeros

N = 36
T = np.arange(1, N + 1)
WAVE = 2 * np.pi * T / 7.5


def zero_cases(hurdle, driver):
    sine = 0.1 * np.sin(WAVE) - 0.2 * np.cos(WAVE) + math.hypot(0.1, 0.2)
    return [
        (ConstantZeros(hurdle), {"zero_prob": 0.2}, 0.2),
        (
            PeriodicZeros(2, hurdle),
            {"zero_prob[1]": 0.1, "zero_prob[2]": 0.4},
            np.where(T % 2, 0.1, 0.4),
        ),
        (SinusoidalZeros(7.5, hurdle=hurdle), {"zero_sin": 0.1, "zero_cos": -0.2}, sine + 1e-4),
        (
            SinusoidalZeros(7.5, None, None, hurdle),
            {"zero_sin": 0.1, "zero_cos": -0.2, "zero_floor": 0.1},
            sine + 0.1,
        ),
        (
            LogisticZeros(["driver"], 7.5, 1, hurdle),
            {"zero_intercept": -1, "zero_x_driver": 0.7, "zero_sin_1": 0.3, "zero_cos_1": -0.4},
            expit(-1 + 0.7 * driver + 0.3 * np.sin(WAVE) - 0.4 * np.cos(WAVE)),
        ),
    ]


def data(link, gaps, mean=3):
    rng = np.random.default_rng(1)
    y = rng.poisson(mean, N) * (rng.random(N) > 0.2) * 1.0
    if gaps:
        y[[0, 9, 10, 20]] = np.nan
    effects = ["internal", "external"] + ["scale"] * (link != "log")
    return (
        pd.DataFrame(rng.random((N, len(effects) + 2)) + 0.3, columns=[*effects, "size", "driver"]),
        y,
        effects,
    )


def dispersions(family):
    if family not in WITH_DISPERSION:
        return [None]
    return [0.4, -0.05] if family in UNDERDISPERSED else [0.4]


@pytest.mark.parametrize(
    ("family", "link", "gaps"),
    each_once_quickly(FAMILIES, ["identity", "log", "softplus"], [False, True]),
)
def test_ingarch_equals_an_independent_loop(family, link, gaps):
    X, y, effects = data(link, gaps)
    observed = np.flatnonzero(~np.isnan(y))
    cases = [(None, {}, 0.0), *zero_cases(False, X["driver"]), *zero_cases(True, X["driver"])]
    for (form, zeros, w), d in itertools.product(cases, dispersions(family)):
        params = {
            "intercept[1]": 0.9,
            "intercept[2]": 0.6,
            "intercept[3]": 0.7,
            "obs_1": 0.2,
            "obs_3": 0.1,
            "mean_1": 0.1,
            "mean_2": 0.05,
        }
        params |= {"obs_1[2]": 0.25, **{f"x_{name}": 0.2 for name in effects}, **zeros} | (
            {} if d is None else {"dispersion": d}
        )
        options = {
            "family": family,
            "link": link,
            "zero_inflation": form,
            "exposure": "size",
            "mean_columns": effects,
        }
        model = PeriodicINGARCH(
            3, [1, 3], 2, effect={name: name for name in effects}, fixed=params, **options
        ).fit(X, y)
        x = {name: X[name].to_numpy() for name in effects}
        pmfs = independent.ingarch_pmfs(
            y, params, family, link, w, bool(form and form.hurdle), x, X["size"].to_numpy(), 3
        )
        k, predictive = np.arange(independent.TOP), model.one_step()
        assert model.loglik_ == pytest.approx(
            np.log(pmfs[observed, y[observed].astype(int)]).sum(), abs=1e-9
        )
        assert_allclose(predictive.mean(), pmfs @ k, rtol=1e-9)
        assert_allclose(predictive.var(), pmfs @ k**2 - (pmfs @ k) ** 2, rtol=1e-9)
        assert_allclose(predictive.cdf(3), pmfs[:, :4].sum(axis=1), atol=1e-12)


@pytest.mark.parametrize("family", FAMILIES)
def test_inar_equals_an_independent_convolution(family):
    X, y, _ = data("identity", False, mean=6)
    y = y.astype(int)
    for (form, zeros, w), d in itertools.product(
        [(None, {}, 0.0), *zero_cases(False, X["driver"]), *zero_cases(True, X["driver"])],
        dispersions(family),
    ):
        params = {
            "thinning_1[1]": 0.3,
            "thinning_1[2]": 0.0,
            "thinning_2": 0.4,
            "innovation_mean": 2.5,
            **zeros,
        } | ({} if d is None else {"dispersion": d})
        model = INAR(
            2, period=2, family=family, zero_inflation=form, mean_columns=[], fixed=params
        ).fit(X, y)
        w, predictive, loglik = np.broadcast_to(w, N), model.one_step(), 0.0
        means, cdfs = predictive.mean(), predictive.cdf(4)
        for t in range(2, N):
            innovation = independent.mixture_pmf(
                family, 2.5, d or 0.0, w[t], bool(form and form.hurdle), 200
            )
            pmf = independent.inar_pmf(
                [y[t - 1], y[t - 2]], [0.0 if t % 2 else 0.3, 0.4], innovation
            )
            loglik += np.log(pmf[y[t]])
            assert (means[t], cdfs[t]) == pytest.approx(
                (pmf @ np.arange(pmf.size), pmf[:5].sum()), abs=1e-10
            )
        assert model.loglik_ == pytest.approx(loglik, abs=1e-9)
        assert predictive.logpmf(y)[2:].sum() == pytest.approx(loglik, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2])
def test_inar_is_exact_at_counts_in_the_thousands_and_far_in_the_tails(order):
    y = [3000, 2900, 40, 5200, 2500]
    chances = [0.5, 0.3][:order]
    fixed = {f"thinning_{i + 1}": chance for i, chance in enumerate(chances)}
    expected = 0.0
    for t in range(order, len(y)):
        k = np.arange(y[t] + 1)
        alive = stats.binom.logpmf(k, y[t - 1], 0.5)
        if order == 2:
            other = stats.binom.logpmf(k, y[t - 2], 0.3)
            alive = np.array([logsumexp(alive[: m + 1] + other[m::-1]) for m in k])
        expected += logsumexp(alive + stats.poisson.logpmf(y[t] - k, 600))
    assert INAR(order, fixed={**fixed, "innovation_mean": 600}).fit(y=y).loglik_ == pytest.approx(
        expected, rel=1e-11
    )


def assert_derivatives(estimator, X, y, d):
    settings = estimator._settings()
    record = read_training(X, y, "test", settings.columns)
    objective = prepare(design_of(settings, record.schema), record)[0]
    layout = objective.layout
    theta = np.random.default_rng(2).uniform(0.08, 0.2, layout.size)
    theta[layout.model.intercept_at] += 1.0
    if d is not None:
        theta[layout.model.dispersion_at] = math.log1p(d)
    value, gradient, hessian = objective.derivatives(theta)
    assert np.isfinite(value)
    assert_allclose(objective.row_scores(theta).sum(axis=1), gradient, atol=1e-8)
    steps = [
        (objective.derivatives(theta + h), objective.derivatives(theta - h))
        for h in 1e-5 * np.eye(theta.size)
    ]
    for order, exact in enumerate((gradient, hessian)):
        numeric = np.array([(up[order] - down[order]) / 2e-5 for up, down in steps])
        assert_allclose(exact, numeric, atol=1e-6 * np.abs(exact).max(), err_msg=repr(estimator))


@pytest.mark.parametrize(
    ("family", "link", "gaps"),
    each_once_quickly(FAMILIES, ["identity", "log", "softplus"], [False, True]),
)
def test_derivatives_match_finite_differences(family, link, gaps):
    X, y, effects = data(link, gaps, mean=14 if family.startswith("nbinom") else 3)
    forms = [
        None,
        WaveZeros(),
        *(case[0] for hurdle in (False, True) for case in zero_cases(hurdle, 0)),
    ]
    for form, d in itertools.product(forms, dispersions(family)):
        options = {"family": family, "link": link, "zero_inflation": form, "drop": 2}
        covariates = {
            "exposure": "size",
            "mean_columns": effects,
            "effect": {name: name for name in effects},
        }
        assert_derivatives(INGARCH(init="iid", mean_columns=[], **options), X, y, d)
        assert_derivatives(PeriodicINGARCH(2, [1, 3], 2, **covariates, **options), X, y, d)
        if form is None:
            assert_derivatives(
                INGARCH([1, 3], 2, init="marginal", **covariates, **options), X, y, d
            )
        if link == "identity":
            assert_derivatives(
                INAR(
                    2,
                    period=2,
                    family=family,
                    zero_inflation=form,
                    mean_columns=["scale"],
                    exposure="size",
                ),
                X,
                y,
                d,
            )


@pytest.mark.parametrize("d", [0.0, 1e-9, 1e-4, 0.3, 50.0, 1e8])
@pytest.mark.parametrize("y", [1, 12, 13, 400, 20_000])
def test_rising_factorial_is_accurate_at_any_dispersion(y, d):
    j = np.arange(y)
    expected = np.log1p(j * d).sum(), (j / (1 + j * d)).sum(), -((j / (1 + j * d)) ** 2).sum()
    assert_allclose(_rising(float(y), d), expected, rtol=1e-9, atol=1e-11)


@numba.njit
def _rising(y, d):
    return special.log_rising(y, d)


@numba.njit
def _log_and_exp(x, logs, exps):
    for i in range(x.size):
        logs[i], exps[i] = special.log(math.exp(x[i])), special.exp(x[i])


def test_vectorisable_log_and_exp():
    x = np.concatenate([np.linspace(-229, 229, 100_001), np.linspace(-1, 1, 100_001)])
    logs, exps = np.empty((2, x.size))
    _log_and_exp(x, logs, exps)
    assert_allclose(logs, [math.log(math.exp(value)) for value in x], rtol=7e-16, atol=0)
    assert_allclose(exps, np.exp(x), rtol=7e-16, atol=0)


@pytest.mark.parametrize("count", [3000, 3400, 4500, 8000, 1700, 900, 0])
@pytest.mark.parametrize(("family", "d"), [("poisson", 0.0), ("nbinom", 3.0)])
@pytest.mark.parametrize("w", [0.0, 0.3])
def test_inar_on_large_counts_equals_the_sum_over_all_survivors(count, family, d, w):
    """Far counts need survivors that usual ones do not, and the farthest underflow."""
    past, chances, lam = (3100, 2900), (0.35, 0.2), 1400.0
    first, second = (
        stats.binom.logpmf(np.arange(n + 1), n, p) for n, p in zip(past, chances, strict=True)
    )
    survivors = np.full(first.size + second.size - 1, -np.inf)
    for k, value in enumerate(first):
        np.logaddexp(
            survivors[k : k + second.size], value + second, out=survivors[k : k + second.size]
        )
    arrivals = count - np.arange(survivors.size)
    innovation = stats.nbinom(1 / d, 1 / (1 + d * lam)) if d else stats.poisson(lam)
    logs = np.log1p(-w) + innovation.logpmf(arrivals)
    if w:
        logs[arrivals == 0] = np.logaddexp(logs[arrivals == 0], np.log(w))
    expected = logsumexp(survivors + logs)

    fixed = {"thinning_1": chances[0], "thinning_2": chances[1], "innovation_mean": lam}
    fixed |= ({"dispersion": d} if d else {}) | ({"zero_prob": w} if w else {})
    model = INAR(2, family=family, zero_inflation=ConstantZeros() if w else None, fixed=fixed)
    model.fit(y=[*past[::-1], count])
    assert model.loglik_ == pytest.approx(expected, rel=1e-10)
    assert model.one_step().logpmf(count).iloc[-1] == pytest.approx(expected, rel=1e-10)
