"""Zeros that follow the run before them, in models with lags."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

from skcount import INAR, INGARCH, likelihood_ratio_test
from skcount.model_selection import search_counts
from skcount.zeros import ConstantZeros, PersistentZeros

ZEROS = {"zero_intercept": -2.5, "zero_run": 2.2}
COUNTS = np.arange(60)


def ingarch(**options):
    fixed = {"intercept": 3.0, "obs_1": 0.4, **ZEROS}
    return INGARCH(1, 0, zero_inflation=PersistentZeros(4), fixed=fixed, **options)


def inar():
    fixed = {"innovation_mean": 3.0, "thinning_1": 0.4, **ZEROS}
    return INAR(zero_inflation=PersistentZeros(4), fixed=fixed)


def next_pmf(y, thinning):
    run = np.argmax(np.append(np.array(y[::-1]) > 0, True))
    w = expit(-2.5 + 2.2 * np.log1p(min(run, 4)))
    pmf = (1 - w) * stats.poisson.pmf(COUNTS, 3 + 0.4 * y[-1] * (not thinning)) + w * (COUNTS == 0)
    return np.convolve(pmf, stats.binom.pmf(COUNTS, y[-1], 0.4))[:60] if thinning else pmf


@pytest.mark.parametrize("make", [ingarch, inar])
def test_distributions_are_those_of_a_plain_loop(make):
    y = [4, 0, 0, 3, 0, 0, 0, 0, 0, 0, 2, 5, 0, 0]
    expected = np.log([next_pmf(y[:t], make is inar)[y[t]] for t in range(1, 14)])
    model = make().fit(y=y[:6])
    assert_allclose(model.one_step().logpmf(y[:6])[1:], expected[:5])
    assert_allclose(model.one_step(y=y[6:]).logpmf(y[6:]), expected[5:])
    whole = ingarch(drop=1) if make is ingarch else inar()
    assert whole.fit(y=y).loglik_ == pytest.approx(expected.sum())

    first = next_pmf(y, make is inar)
    second = first @ [next_pmf([*y, k], make is inar) for k in COUNTS]
    forecast = model.update(y=y[6:]).forecast(2, n_paths=200_000)
    assert_allclose(forecast.pmf(0), [first[0], second[0]], atol=0.003)
    assert_allclose(forecast.mean(), [first @ COUNTS, second @ COUNTS], rtol=0.01)
    assert_allclose((forecast.paths == 0).mean(axis=0), forecast.pmf(0), atol=0.004)
    assert model.one_step(y=[np.nan, 0]).pmf(0).iloc[1] == pytest.approx(second[0], abs=0.02)


@pytest.mark.parametrize("make", [ingarch, inar])
def test_a_fit_recovers_the_truth(make):
    truth = make()
    model = make().set_params(fixed=None).fit(y=truth.simulate(12_000, random_state=0)[0])
    table = model.summary().table
    assert (abs(table["estimate"] - table.index.map(truth.fixed)) < 3.5 * table["std_error"]).all()
    assert table["std_error"].max() < 0.15


def test_a_static_model_remembers_its_run_through_blanks():
    model = INGARCH(0, 0, zero_inflation=PersistentZeros(4), fixed={"intercept": 9.0, **ZEROS})
    expected = model.fit(y=[9, 0, 0, 0]).forecast(2, n_paths=50_000).pmf(0).iloc[1]
    assert model.update(y=[np.nan]).forecast(1).pmf(0).iloc[0] == pytest.approx(expected, abs=0.02)


def test_a_search_and_a_test_tell_it_from_constant_zeros():
    y = ingarch().simulate(800, random_state=1)[0]
    forms = [None, ConstantZeros(), PersistentZeros(4)]
    assert search_counts(INGARCH(1, 0), {"zero_inflation": forms}, y=y).best_index_ == 2
    small, large = (INGARCH(1, 0, zero_inflation=form).fit(y=y) for form in forms[1:])
    assert likelihood_ratio_test(small, large).pvalue < 0.01
    with pytest.raises(ValueError, match="zeros that persist"):
        large.moments()
