"""Seeded random series under random options."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest
from grids import slow_after
from numpy.testing import assert_allclose
from samples import FAMILIES, UNDERDISPERSED, zinb

from skcount import INAR, INGARCH, AutoINGARCH, PeriodicINGARCH
from skcount.zeros import ConstantZeros, LogisticZeros, PeriodicZeros, SinusoidalZeros


def random_series(rng, largest):
    n, level = int(rng.choice([8, 12, 30, 70, 200])), 10 ** rng.uniform(-1.5, np.log10(largest))
    shapes = [
        np.ones(n),
        np.exp(rng.normal(0, 0.3, n).cumsum().clip(-5, 3)),
        np.linspace(0, 2, n),
        rng.gamma(0.2, 5, n),
        np.arange(n) % 7 == 3,
    ]
    y = (
        rng.poisson(level * shapes[rng.integers(5)]).astype(float)
        if rng.random() < 0.9
        else np.full(n, np.round(level))
    )
    y[rng.random(n) < rng.choice([0, 0, 0.5])] = 0
    y[rng.random(n) < rng.choice([0, 0, 0.2])] = np.nan
    return pd.Series(y, pd.date_range("2020", periods=n))


def random_case(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    hurdle = pick(False, False, True)
    form = pick(
        None,
        None,
        ConstantZeros(hurdle),
        PeriodicZeros(3, hurdle),
        SinusoidalZeros(7, None, pick(None, 1e-4), hurdle),
        LogisticZeros(period=7, hurdle=hurdle),
    )
    options = {
        "family": pick(*FAMILIES),
        "zero_inflation": form,
        "drop": pick(0, 0, 2),
        "stationary": pick(True, True, False),
    }
    orders, link = (pick(0, 1, 1, 2, [1, 4]), pick(0, 1, 1, 2)), pick("identity", "log")
    more = {
        "link": link,
        "init": pick("mean", "mean", "iid", "first", "zero"),
        "method": pick("mle", "mle", "em" if form else "qmle"),
    }
    estimator = pick(
        INGARCH(*orders, **options, **more),
        INGARCH(*orders, **options, **more),
        PeriodicINGARCH(2, *orders, **options, **more),
        INAR(pick(1, 2), **options),
        AutoINGARCH(),
    )
    y = random_series(
        rng, 100 if isinstance(estimator, INAR) or options["family"] in UNDERDISPERSED else 1e7
    )
    return estimator, pd.DataFrame(rng.normal(size=(len(y), pick(0, 0, 1))), y.index), y


def check(seed):
    estimator, X, y = random_case(seed)
    n = len(y) - 4
    try:
        estimator.fit(X[:n], y[:n])
    except ValueError as error:
        assert "Pass a longer series" in str(error) or "needs more counts" in str(error)  # noqa: PT017
        return
    predictive = estimator.one_step(X[n:], y[n:])
    assert np.isfinite(
        [
            estimator.loglik_,
            *estimator.params_,
            *predictive.mean(),
            *predictive.var(),
            *predictive.ppf(0.5),
        ]
    ).all()
    assert str(estimator.n_obs_) in estimator.summary()

    top = predictive.ppf(0.999).iloc[0]
    if top < 3000:
        pmf = predictive.take([0] * (top + 1)).pmf(np.arange(top + 1))
        assert pmf.sum() == pytest.approx(predictive.cdf(top).iloc[0], abs=1e-7)
        assert 0.999 - 1e-7 < pmf.sum() < 1 + 1e-7

    whole, stepped = copy.deepcopy(estimator).update(X[n:-1], y[n:-1]), copy.deepcopy(estimator)
    for t in range(n, len(y) - 1):
        stepped.update(X[t : t + 1], y[t : t + 1])
    assert_allclose(
        [model.one_step(X[-1:], y[-1:]).mean().iloc[0] for model in (whole, stepped)],
        predictive.mean().iloc[-1],
        rtol=1e-8,
    )

    if X.shape[1] and estimator.converged_ and estimator.n_obs_ > 20 * estimator.n_params_:
        assert copy.deepcopy(estimator).fit(X[:n] * 1024, y[:n]).loglik_ == pytest.approx(
            estimator.loglik_, abs=1e-4
        )


@pytest.mark.parametrize("seed", slow_after(20, range(80)))
def test_any_fit_is_finite_and_consistent(seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        check(seed)


@pytest.mark.parametrize("seed", slow_after(8, range(1000, 1040)))
def test_a_fit_scores_a_long_later_stretch_about_as_a_static_model_does_or_warns(seed):
    estimator = random_case(seed)[0]
    y = zinb(800, seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator.fit(y=y[:200])
    static = INGARCH(0, 0).fit(y=y[:200])
    holds_its_level = estimator.one_step(y=y[200:]).mean().max() < 2 * y.max()
    assert caught or (
        holds_its_level and estimator.score(y=y[200:]) > static.score(y=y[200:]) - 0.3
    )
