"""Likelihood-ratio tests."""

import numpy as np
import pandas as pd
import pytest
import robustness
from samples import dated, zinb

from skcount import INAR, INGARCH, PeriodicINGARCH, likelihood_ratio_test
from skcount.interventions import Interventions
from skcount.zeros import ConstantZeros, SinusoidalZeros


@pytest.mark.slow
@pytest.mark.parametrize(
    ("alternative", "method"),
    [
        (INGARCH(1, 0, family="nbinom"), "chi-square mixture"),
        (INGARCH(1, 0, zero_inflation=ConstantZeros()), "chi-square mixture"),
        (PeriodicINGARCH(3, 1, 0), "chi-square"),
    ],
)
def test_likelihood_ratio_tests_keep_their_size(alternative, method):
    series = INGARCH(1, 0, fixed={"intercept": 1.2, "obs_1": 0.4}).simulate(
        600, n_paths=600, random_state=0
    )
    tests = [likelihood_ratio_test(INGARCH(1, 0).fit(y=y), alternative.fit(y=y)) for y in series]
    assert {test.method for test in tests} == {method}
    assert 0.025 < np.mean([test.pvalue < 0.05 for test in tests]) < 0.075


def test_irregular_hypotheses_go_to_the_bootstrap():
    y, poisson = (
        zinb(),
        INGARCH(1, 0, fixed={"intercept": 2, "obs_1": 0.4}).simulate(200, random_state=0)[0],
    )
    for alternative in (
        INGARCH(1, 0, family="nbinom", zero_inflation=ConstantZeros()),
        INGARCH(1, 0, zero_inflation=SinusoidalZeros(12)),
    ):
        tests = [
            likelihood_ratio_test(
                INGARCH(1, 0).fit(y=counts), alternative.fit(y=counts), n_bootstrap=39
            )
            for counts in (y, poisson)
        ]
        assert (tests[0].method, tests[0].pvalue) == ("bootstrap", 1 / 40)
        assert tests[1].pvalue > 0.05
    for null, alternative, message in [
        (INGARCH(2, 1), INGARCH(), "at least as many"),
        (INGARCH(family="nbinom1"), INGARCH(2, 1, family="nbinom"), "family is another"),
        (INAR(1), INAR(2), "different counts"),
    ]:
        with pytest.raises(ValueError, match=message):
            likelihood_ratio_test(null.fit(y=y), alternative.fit(y=y))


def test_bare_covariates_are_told_apart_by_their_values():
    y, x = zinb(), np.random.default_rng(0).normal(size=(200, 3))
    with pytest.raises(ValueError, match="other values"):
        likelihood_ratio_test(INGARCH().fit(x[:, 2:], y), INGARCH().fit(x[:, :2], y))
    with pytest.raises(ValueError, match="same index"):
        Interventions(50).fit(pd.DataFrame(x), y.set_axis(range(1, 201)))


@pytest.mark.slow
def test_with_missing_counts_both_tests_keep_their_size():
    rejected = np.mean([robustness.rejections(0.3, seed) for seed in range(100)], axis=0)
    assert (rejected <= 0.11).all()  # 5%, and under three standard errors more


def test_only_blanks_that_feed_the_recursion_call_for_the_bootstrap():
    y = zinb(120).astype(float)
    inner, trailing = y.mask(y.index.day == 9), y.mask(y.index > y.index[-4])
    for counts, make, approximate in (
        (inner, lambda **options: INGARCH(1, 0, **options), True),
        (trailing, lambda **options: INGARCH(1, 0, **options), False),
        (inner, lambda **options: INGARCH(0, 0, **options), False),
        (inner, INAR, False),
    ):
        models = make().fit(y=counts), make(family="nbinom").fit(y=counts)
        assert (likelihood_ratio_test(*models, n_bootstrap=5).method == "bootstrap") == approximate


def test_sinusoids_nest_only_on_the_same_clock_and_floor():
    fixed = {"intercept": 5, "zero_sin": 0.15, "zero_cos": 0.1}
    truth = INGARCH(0, 0, zero_inflation=SinusoidalZeros(12, floor=0.2), fixed=fixed)
    y = dated(truth.simulate(600, random_state=399)[0], "W")

    def fit(order=0, **options):
        return INGARCH(order, 0, zero_inflation=SinusoidalZeros(12, **options)).fit(y=y)

    assert likelihood_ratio_test(fit(floor=0.2), fit(floor=None)).method == "chi-square"
    assert likelihood_ratio_test(fit(floor=0.0), fit(floor=None)).method != "chi-square"
    assert likelihood_ratio_test(fit(floor=0.2), fit(1, floor=0.2)).df == 1
    for null, alternative in (
        (fit(clock="month"), fit(1)),
        (fit(floor=0.1), fit(1, floor=0.2)),
        (INGARCH(0, 0).fit(y=y), fit(floor=0.2)),
    ):
        with pytest.raises(ValueError, match="not nested"):
            likelihood_ratio_test(null, alternative)
