"""Log-link fits are stable, or say that they are not."""

import warnings

import numpy as np
import pandas as pd
import pytest
import robustness
from samples import TRUTHS

from skcount import INGARCH, ModelWarning, PeriodicINGARCH
from skcount._ingarch.stationarity import step_persistence

TAME = INGARCH(link="log", fixed={"intercept": 0.5, "obs_1": 0.3, "mean_1": 0.3})


def growth(params, period, kinds):
    """The spectral radius of a period's transition, from plain companion matrices."""
    product = np.eye(7)
    for season in range(1, period + 1):
        step = np.eye(7, k=-1)
        for kind in kinds:
            for lag in range(1, 8):
                name = f"{kind}_{lag}"
                step[0, lag - 1] += params.get(name, params.get(f"{name}[{season}]", 0.0))
        product = step @ product
    return np.abs(np.linalg.eigvals(product)).max()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("period", "p", "q"),
    [(1, 2, 0), (1, 1, 3), (2, 2, 1)]
    + [
        pytest.param(*case, marks=pytest.mark.slow)
        for case in [(1, 3, 3), (1, [1, 7], [2, 7]), (4, 1, 1), (2, 1, 2)]
    ],
)
def test_every_root_is_bounded_on_counts_that_tempt_the_fit(period, p, q):
    rng, t = np.random.default_rng(0), np.arange(60)
    free = []
    for wave in (0.0 * t, 0.2 * (-1.05) ** t, 0.2 * 1.05**t * np.cos(1.2 * t)):
        y = rng.poisson(np.exp(3.0 + wave))
        for stationary in (True, False):
            params = (
                PeriodicINGARCH(period, p, q, link="log", stationary=stationary).fit(y=y).params_
            )
            largest = max(growth(params, period, kinds) for kinds in (["mean"], ["obs", "mean"]))
            assert largest < 1.0 or not stationary
            free.append(largest)
    assert max(free) > 1.0  # Without the bounds, these counts do lead to an unstable fit.


def test_a_run_along_the_edge_gives_way_to_a_true_peak():
    y = pd.Series(TAME.simulate(400, random_state=1)[0])
    model = PeriodicINGARCH(4, link="log").fit(y=y[:200])
    assert model.converged_
    assert model.one_step(y=y[200:]).mean().max() < y.max()


def test_a_fit_that_sums_up_noise_warns_and_a_sound_one_does_not():
    with pytest.warns(ModelWarning, match="edge of stability: its feedback"):
        INGARCH(link="log").fit(y=np.random.default_rng(35).poisson(5, 200))
    y = INGARCH(link="log", fixed=TRUTHS["log"]).simulate(500, random_state=0)[0]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        INGARCH(link="log").fit(y=y)


@pytest.mark.slow
def test_unstable_bootstrap_fits_stay_out_of_a_forecast():
    model = PeriodicINGARCH(4, link="log").fit(y=TAME.simulate(200, random_state=0)[0])
    with pytest.warns(UserWarning, match="bootstrap fits") as caught:
        mixed = model.forecast(1, parameter_uncertainty=20)
    assert any("are left out" in str(warning.message) for warning in caught)
    assert mixed.mean().iloc[0] == pytest.approx(model.forecast(1).mean().iloc[0], rel=0.3)


@pytest.mark.slow
def test_no_fit_explodes_without_a_warning():
    exploded, warned = np.array([robustness.log_link_fit(seed) for seed in range(60)]).T
    assert exploded.any()
    assert not (exploded & ~warned).any()
    assert not warned.all()


@pytest.mark.parametrize("stationary", [True, False])
def test_no_message_advises_an_option_that_is_on(stationary):
    model = INGARCH(1, 0, fixed={"intercept": 1.0, "obs_1": 3.0}, stationary=stationary)
    with pytest.warns(ModelWarning, match="explosive.*Check the values in `fixed`"):
        model.fit(y=[1, 4, 12])
    with pytest.raises(ValueError, match="explodes") as error:
        model.forecast(60)
    assert ("stationary=True" in str(error.value)) != stationary
    impossible = {"intercept": 0.0, "obs_1": 0.0, "dispersion": -0.9}
    with pytest.raises(ValueError, match="No parameters") as error:
        INGARCH(family="genpoisson", fixed=impossible, stationary=stationary, init="zero").fit(
            y=[9, 9, 9]
        )
    assert ("stationary=False" in str(error.value)) == stationary


def seasonal_counts(coefficients, intercept, n, seed=0):
    rng = np.random.default_rng(seed)
    y = np.full(n + 2000, 20.0)
    for t in range(max(coefficients), y.size):
        lagged = sum(value * np.log1p(y[t - lag]) for lag, value in coefficients.items())
        y[t] = rng.poisson(np.exp(intercept + lagged))
    return y[-n:]


@pytest.mark.filterwarnings("error")
def test_a_stable_peak_with_a_yearly_lag_is_reached():
    truth = {1: 0.6, 364: 0.5, 365: -0.3}  # The sizes add up to 1.4, and the largest root is 0.998.
    y = seasonal_counts(truth, 0.6, 6000)
    free = INGARCH(list(truth), 0, link="log", stationary=False).fit(y=y)
    assert INGARCH(list(truth), 0, link="log").fit(y=y).loglik_ == pytest.approx(free.loglik_)
    assert free.params_.to_numpy()[1:] == pytest.approx(list(truth.values()), abs=0.05)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(5))
def test_a_long_lag_alone_is_not_the_edge(seed):
    y = seasonal_counts({1: 0.2, 364: 0.4}, 1.2, 730, seed)
    assert INGARCH([1, 364], 0, link="log").fit(y=y).converged_


@pytest.mark.parametrize("seed", range(10))
def test_the_largest_root_at_long_lags_is_numpys(seed):
    rng = np.random.default_rng(seed)
    psi = np.zeros((1, 60))
    psi[0, rng.choice(60, 4, replace=False)] = rng.uniform(-0.8 * (seed % 2), 0.8, 4)
    expected = np.abs(np.roots([1.0, *-psi[0]])).max()
    assert step_persistence(psi, exact=True) == pytest.approx(expected, rel=1e-8)
