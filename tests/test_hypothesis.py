"""Likelihood-ratio tests."""

import numpy as np
import pandas as pd
import pytest
from samples import zinb

from skcount import INAR, INGARCH, PeriodicINGARCH, likelihood_ratio_test
from skcount.interventions import (
    Interventions,
)
from skcount.zeros import ConstantZeros, SinusoidalZeros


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
            likelihood_ratio_test(INGARCH(1, 0).fit(y=own), alternative.fit(y=own), n_bootstrap=39)
            for own in (y, poisson)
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
