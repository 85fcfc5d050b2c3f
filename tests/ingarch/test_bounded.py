"""The binomial and beta-binomial families, against SciPy and plain loops."""

import itertools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from test_likelihood import assert_derivatives

import skcount
from skcount import (
    INAR,
    INGARCH,
    AutoINGARCH,
    DataWarning,
    Panel,
    PeriodicINGARCH,
    likelihood_ratio_test,
)
from skcount.model_selection import search_counts
from skcount.zeros import ConstantZeros, PersistentZeros

TRUTH = {"intercept": 3.0, "obs_1": 0.45, "mean_1": 0.3}
DISPERSIONS = {"binomial": {}, "betabinomial": {"dispersion": 0.08}}


def scipys(n, p, d):
    return stats.betabinom(n, p / d, (1 - p) / d) if d else stats.binom(n, p)


def loop(params, trials, rng, y=None):
    """Counts, drawn unless given, and their chances. The mean is that at the mean of the trials."""
    relative, counts, chances = trials / trials.mean(), [], []
    z = nu = 10.0 if y is None else np.mean(y / relative)
    for t, n in enumerate(trials):
        nu = params["intercept"] + params["obs_1"] * z + params["mean_1"] * nu
        chances.append(p := nu * relative[t] / n)
        if d := params.get("dispersion"):
            p = rng.beta(p / d, (1 - p) / d)
        counts.append(rng.binomial(n, p) if y is None else y[t])
        z = counts[-1] / relative[t]
    return np.array(counts), np.array(chances)


def sample(family, varying, n=300, seed=0):
    rng = np.random.default_rng(seed)
    trials = rng.integers(5, 36, n) if varying else np.full(n, 20)
    y = loop(TRUTH | DISPERSIONS[family], trials, rng)[0]
    X = pd.DataFrame({"tested": trials}) if varying else None
    return X, pd.Series(y), trials, INGARCH(family=family, trials="tested" if varying else 20)


CASES = list(itertools.product(DISPERSIONS, [False, True]))


@pytest.mark.parametrize(("family", "varying"), CASES)
def test_the_likelihood_equals_an_independent_loop(family, varying):
    X, y, trials, model = sample(family, varying)
    params = dict(model.fit(X, y).params_)
    chances = loop(params, trials, np.random.default_rng(0), y.to_numpy())[1]
    expected = scipys(trials, chances, params.get("dispersion"))
    assert model.loglik_ == pytest.approx(expected.logpmf(y).sum(), rel=1e-10)
    found = model.one_step()
    assert_allclose(found.var(), expected.var())
    assert_allclose(found.cdf(y), expected.cdf(y))
    assert_array_equal(found.ppf(0.9), expected.ppf(0.9))
    assert np.isfinite(model.residuals("anscombe")).all()


@pytest.mark.parametrize(("family", "varying"), CASES)
def test_it_recovers_known_parameters_also_from_its_own_series(family, varying):
    X, y, _, model = sample(family, varying, n=10_000)
    truth = TRUTH | DISPERSIONS[family]
    simulated = model.set_params(fixed=truth).simulate(len(y), X, random_state=0)[0]
    for counts in (y, simulated):
        errors = np.sqrt(np.diag(model.set_params(fixed=None).fit(X, counts).covariance()))
        assert errors[1:].max() < 0.03
        assert (np.abs(model.params_ - pd.Series(truth)) < 3.5 * errors).all()


@pytest.mark.parametrize("link", ["identity", "log", "softplus"])
@pytest.mark.parametrize("family", DISPERSIONS)
def test_derivatives_match_finite_differences(family, link):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"tested": rng.integers(30, 60, 40), "x": rng.random(40)})
    y = rng.binomial(X["tested"], 0.35) * (rng.random(40) > 0.2) * 1.0
    y[[3, 20, 21]] = np.nan
    for form in (None, ConstantZeros(), ConstantZeros(hurdle=True)):
        model = PeriodicINGARCH(2, family=family, link=link, trials="tested", zero_inflation=form)
        assert_derivatives(model, X, y, DISPERSIONS[family].get("dispersion"))


@pytest.mark.parametrize("d", [0, 1e-7, 0.01, 3.0])
@pytest.mark.parametrize("p", [0.02, 0.6, 0.9995])
@pytest.mark.parametrize("n", [1, 700, 200_000])
def test_tables_at_any_size(n, p, d):
    model = INGARCH(
        0, 0, family="betabinomial", trials=n, fixed={"intercept": n * p, "dispersion": d}
    )
    forecast, counts = (
        model.fit(y=[0, n] if n == 1 else [round(n * p)]).forecast(1),
        np.arange(n + 1),
    )
    pmf = scipys(n, p, d).pmf(counts)
    cdf = np.cumsum(pmf / pmf.sum())
    for level in (0.013, 0.47, 0.93):
        k = min(np.searchsorted(cdf, level), n)
        assert forecast.cdf(k).item() == pytest.approx(cdf[k], abs=1e-6)
    assert (forecast.cdf(n).item(), forecast.pmf(n + 1).item(), forecast.ppf(1).item()) == (1, 0, n)
    assert forecast.paths.mean() == pytest.approx(
        n * p, abs=4 * np.sqrt(forecast.var().item() / 3000) + 1e-3
    )


def test_forecasts_and_moments_follow_the_binomial_markov_chain():
    counts = np.arange(11)
    moves = stats.binom.pmf(counts, 10, (2 + 0.6 * counts[:, None]) / 10)
    model = INGARCH(1, 0, family="binomial", trials=10, fixed={"intercept": 2, "obs_1": 0.6})
    usual = np.linalg.matrix_power(moves, 200)[0]
    assert model.raw_moment(2).item() == pytest.approx(usual @ counts**2)
    forecast = model.fit(y=[3, 10]).forecast(4, n_paths=50_000)
    exact = np.array([np.linalg.matrix_power(moves, step)[10] for step in range(1, 5)])
    assert_allclose(forecast.mean(), exact @ counts)
    assert_allclose(forecast.pmf(9), exact[:, 9], atol=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("form", [None, ConstantZeros(hurdle=True), PersistentZeros()], ids=repr)
@pytest.mark.parametrize("link", ["identity", "log", "softplus"])
def test_no_forecast_passes_the_bound_of_a_ward_that_is_often_full(link, form):
    rng = np.random.default_rng(0)
    beds = np.where(np.arange(160) < 80, 12, 9) * (np.arange(160) % 50 != 2)
    X = pd.DataFrame({"beds": beds, "wave": np.linspace(0, 2, 160)})
    y = pd.DataFrame(np.minimum(rng.poisson(5 + 4 * X[["wave"]], (160, 2)), beds[:, None])) * 1.0
    y.iloc[[30, 148, 149], 0] = np.nan
    model = INGARCH(family="betabinomial", trials="beds", link=link, zero_inflation=form)
    forecast = Panel(model).fit(X, y[:150].assign(young=y[1][149:150] * 0 + 9)).forecast(10, X)
    bounds = np.tile(beds[150:], 3)
    assert (forecast.paths <= bounds).all()
    for dist, bound in [
        (forecast, bounds),
        (forecast.total(), beds[150:].sum()),
        (forecast.aggregate(), 3 * beds[150:]),
        (forecast.aggregate().total(), 3 * beds[150:].sum()),
    ]:
        assert (dist.pmf(bound + 1) == 0).all()
        assert (dist.ppf(1) == bound).all()
        assert (dist.mean() <= bound).all()
        assert np.isfinite(dist.logpmf(np.maximum(bound - 1, 0))).all()


def test_tests_searches_and_saving(tmp_path):
    _, y, _, large = sample("betabinomial", varying=False)
    small = INGARCH(family="binomial", trials=20).fit(y=y)
    test = likelihood_ratio_test(small, large.fit(y=y))
    assert (test.method, test.pvalue < 1e-6) == ("chi-square mixture", True)
    for other in (INGARCH(family="binomial", trials=21), INGARCH()):
        with pytest.raises(ValueError, match="not nested"):
            likelihood_ratio_test(other.fit(y=y), large)
    search = search_counts(small, {"family": list(DISPERSIONS)}, y=y)
    assert search.best_params_ == {"family": "betabinomial"}
    skcount.save(large, tmp_path / "model.json")
    total = large.forecast(3).total()
    for twin in (
        skcount.load(tmp_path / "model.json").forecast(3).total(),
        pickle.loads(pickle.dumps(total)),
    ):
        assert (twin.ppf(1).item(), twin.cdf(30).item()) == (60, total.cdf(30).item())


def test_a_gap_takes_the_mean_number_of_trials():
    X, y, _, model = sample("binomial", varying=True)
    with pytest.warns(DataWarning, match="training means"):
        model.fit(X[:250], y[:250]).update(X[260:290], y[260:290])
    assert_array_equal(model.forecast(10, X).ppf(1), X["tested"][290:])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (INGARCH(family="binomial"), "needs trials"),
        (INGARCH(trials=9), "has no bound"),
        (INGARCH(family="binomial", trials=4), "above their number of trials: 5 at row 2"),
        (INGARCH(family="binomial", trials="n"), "not all whole numbers: 6.5 at row 1"),
        (INGARCH(family="binomial", trials=0.5), "trials is 0.5"),
        (INGARCH(family="binomial", trials=9, exposure="n"), "Leave exposure out"),
        (INGARCH(family="binomial", trials=9, method="qmle"), "method='mle'"),
        (INAR(family="binomial"), "Choose one of"),
    ],
)
def test_bad_arguments_are_named(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(pd.DataFrame({"n": [6, 6.5, 7, 8]}), [1, 2, 5, 3])


@pytest.mark.parametrize(("family", "varying"), CASES)
def test_the_automatic_search_keeps_to_the_bound(family, varying):
    X, y, trials, given = sample(family, varying, n=600)
    model = AutoINGARCH(trials=given.trials).fit(X, y[:595])
    best = model.best_estimator_
    assert (best.family, best.trials, best.exposure) == (family, given.trials, None)
    assert_array_equal(model.forecast(5, X).ppf(1), trials[595:])


def test_a_mean_that_passes_the_bound_is_told_of_and_finds_no_season():
    counts = np.minimum(np.random.default_rng(0).poisson(np.linspace(10, 30, 150)), 20)
    y = pd.Series(counts, pd.date_range("2025-01-01", periods=150))
    with pytest.warns(skcount.ModelWarning, match="passes the number of trials"):
        INGARCH(0, 0, family="binomial", link="log", trials=20).fit(np.arange(150.0)[:, None], y)
    model = AutoINGARCH(trials=20).fit(y=y)
    assert model.leaderboard_["failure"].str.contains("passes the number of trials").any()
    # The two links tie on these counts, so either may lead, as long as it stays within the bound.
    assert not model.leaderboard_.query("weight > 0")["model"].str.contains("harmonic").any()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*passes the number of trials")
        model.best_estimator_.fit(y=y)


@pytest.mark.parametrize("intercept", [-12.0, -40.0, -100.0])
def test_a_hurdles_probabilities_sum_to_one_at_any_mean(intercept):
    fixed = {"intercept": intercept, "dispersion": 0.3, "zero_prob": 0.4}
    options = {"family": "betabinomial", "trials": 7, "link": "log", "fixed": fixed}
    model = INGARCH(0, 0, zero_inflation=ConstantZeros(hurdle=True), **options).fit(y=[0, 1, 2])
    forecast = model.forecast(1)
    assert sum(forecast.pmf(k).iloc[0] for k in range(8)) == pytest.approx(1, abs=1e-9)
