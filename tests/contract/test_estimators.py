"""What every estimator promises, with every family and zero form."""

import copy
import itertools
import pickle
from functools import partial

import numpy as np
import pytest
from grids import covering
from numpy.testing import assert_allclose, assert_array_equal
from samples import FAMILIES, covariates, zinb
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import skcount
from skcount import INAR, INGARCH, AutoINGARCH, ComponentINGARCH, PeriodicINGARCH
from skcount.zeros import (
    ConstantZeros,
    LogisticZeros,
    PeriodicZeros,
    PersistentZeros,
    SinusoidalZeros,
)

Y = zinb(190).mask(lambda y: y.index.day == 17)
X = covariates(Y)
FORMS = [None] + [
    form
    for hurdle in (False, True)
    for form in (
        ConstantZeros(hurdle),
        PeriodicZeros(2, hurdle),
        SinusoidalZeros(7, hurdle=hurdle),
        LogisticZeros(["a"], hurdle=hurdle),
        PersistentZeros(3, hurdle),
    )
]
KINDS = [INGARCH, partial(PeriodicINGARCH, 2, 1, 0, link="log"), INAR]
#: Every two of the kinds, families and forms meet, and the quick suite has each of them once.
PAIRS = covering(itertools.product(KINDS, FAMILIES, FORMS))
EACH_ONCE = covering(PAIRS, together=1)
ESTIMATORS = [
    pytest.param(
        kind(family=family, zero_inflation=form, exposure="b"),
        marks=() if (kind, family, form) in EACH_ONCE else pytest.mark.slow,
    )
    for kind, family, form in PAIRS
] + [
    AutoINGARCH(exposure="b"),
    AutoINGARCH(criterion="ranked_probability", max_order=1),
    AutoINGARCH(zero_inflation=[ConstantZeros(), LogisticZeros(["a"])]),
    INGARCH(family="nbinom", alpha=0.1),
    ComponentINGARCH(zero_inflation=PersistentZeros(), exposure="b"),
    ComponentINGARCH(calendar=True, adaptive=True, compact=True),
    ComponentINGARCH(memories=False, family="poisson", seasonality=None),
]


@pytest.mark.parametrize(
    "estimator", ESTIMATORS, ids=lambda estimator: "".join(repr(estimator).split())
)
def test_contract(estimator, tmp_path):
    model = clone(estimator)
    with pytest.raises(NotFittedError):
        model.forecast(1)
    model.fit(X[:160], Y[:160])
    assert model.converged_
    assert repr(clone(model)) == repr(estimator)
    assert list(model.summary().table.index) == list(model.params_.index)

    # Nothing but update changes a model, and its pmfs are whole.
    before = pickle.dumps(model)
    predictive, forecast = model.one_step(X[160:], Y[160:]), model.forecast(4, X, n_paths=100)
    assert model.score(X[160:], Y[160:]) == pytest.approx(
        predictive.logpmf(Y.fillna(0))[Y.notna()].mean()
    )
    assert (
        model.predict(X[160:161])[0]
        == pytest.approx(forecast.mean().iloc[0])
        == predictive.mean().iloc[0]
    )
    assert model.simulate(160, X[:160], n_paths=2).shape == (2, 160)
    assert pickle.dumps(model) == before
    first = forecast.take([0, 3] * 300)
    pmf = first.pmf(np.arange(600) // 2).to_numpy().reshape(300, 2)
    assert_allclose(pmf.sum(axis=0), 1, atol=1e-6)
    assert pmf[:, 0] @ np.arange(300) == pytest.approx(forecast.mean().iloc[0], rel=1e-6)

    # Updating, at once or row by row, equals filtering.
    stepped = copy.deepcopy(model)
    for t in range(160, 175):
        assert stepped.forecast(1, X, n_paths=1).mean().iloc[0] == pytest.approx(
            predictive.mean().iloc[t - 160]
        )
        stepped.update(X[t : t + 1], Y[t : t + 1])
    model.update(X[150:175], Y[150:175])
    assert_allclose(model.one_step(X[175:], Y[175:]).mean(), predictive.mean()[15:])
    assert model.params_.equals(stepped.params_)

    skcount.save(model, tmp_path / "model.json")
    for twin in (pickle.loads(pickle.dumps(model)), skcount.load(tmp_path / "model.json")):
        assert_array_equal(
            twin.forecast(3, X, n_paths=50).paths, model.forecast(3, X, n_paths=50).paths
        )
        assert twin.score(X, Y) == model.score(X, Y)

    if getattr(estimator, "family", "poisson") not in ("poisson", "mixture"):
        assert (
            model.loglik_
            > clone(estimator).set_params(family="poisson").fit(X[:160], Y[:160]).loglik_ - 1e-6
        )


def test_later_changes_to_arguments_leave_a_fit_alone():
    form, fixed = SinusoidalZeros(7), {"obs_1": 0.2}
    model = INGARCH(zero_inflation=form, fixed=fixed).fit(y=Y)
    before = model.forecast(3).mean()
    fixed["obs_1"] = 0.5
    model.set_params(zero_inflation__period=3, family="nbinom", past_obs=2)
    assert pickle.loads(pickle.dumps(model)).forecast(3).mean().equals(before)
