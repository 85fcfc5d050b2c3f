"""Standard errors, intervals and the bootstrap."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import TRUTHS, zinb
from scipy import stats

from skcount import INAR, INGARCH
from skcount.zeros import ConstantZeros, LogisticZeros, SinusoidalZeros


@pytest.mark.parametrize(
    "estimator",
    [INGARCH(family="nbinom", zero_inflation=SinusoidalZeros(7)), INAR(family="nbinom")],
    ids=repr,
)
def test_observed_information_is_the_curvature_in_the_reported_parameters(estimator):
    y = zinb(500) * (np.arange(500) % 7 != 2) + (
        np.arange(500) // 100 * 2 if isinstance(estimator, INAR) else 0
    )
    params, covariance = estimator.fit(y=y).params_, estimator.covariance("observed")
    steps = np.diag(1e-2 * np.sqrt(np.diag(covariance)))

    def loglik(change):
        return estimator.set_params(fixed=params + change).fit(y=y).loglik_

    hessian = [
        [
            (loglik(a + b) - loglik(a - b) - loglik(b - a) + loglik(-a - b))
            / (4 * a.sum() * b.sum())
            for a in steps
        ]
        for b in steps
    ]
    assert_allclose(
        np.sqrt(np.diag(covariance)), np.sqrt(np.diag(np.linalg.inv(-np.array(hessian)))), rtol=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("link", TRUTHS)
@pytest.mark.parametrize(
    ("method", "kinds"), [("mle", ["observed", "sandwich"]), ("qmle", ["quasi"])]
)
def test_intervals_cover_the_truth(link, method, kinds):
    truth = pd.Series({**TRUTHS[link], "dispersion": 0.2})
    series = INGARCH(family="nbinom", link=link, fixed=truth).simulate(
        1000, n_paths=800, random_state=0
    )
    models = [INGARCH(family="nbinom", link=link, method=method).fit(y=y) for y in series]
    bounds = np.array([[model.conf_int(0.95, kind) for kind in kinds] for model in models])
    is_covered = (bounds[..., 0] < truth.to_numpy()) & (truth.to_numpy() < bounds[..., 1])
    coverage = is_covered.mean(axis=0)[:, : 3 if method == "qmle" else 4]
    assert ((coverage >= 0.92) & (coverage <= 0.97)).all(), coverage


@pytest.mark.slow
def test_the_bootstrap_agrees_with_theory_and_ignores_n_jobs():
    model = INGARCH(1, 0, family="nbinom", zero_inflation=ConstantZeros()).fit(y=zinb(1500))
    draws = model.bootstrap(300)
    assert_allclose(draws.std(), np.sqrt(np.diag(model.covariance())), rtol=0.15)
    assert draws[:60].equals(model.bootstrap(60, n_jobs=2))
    assert_allclose(model.conf_int(kind="bootstrap"), model.conf_int(), rtol=0.2)


def test_parameter_uncertainty_widens_a_short_series_forecast():
    model = INGARCH(0, 0).fit(y=[9, 12, 10, 8, 11])
    # The estimate's variance, 10 / 5, adds to the Poisson variance.
    assert model.forecast(1, parameter_uncertainty=2000).var().iloc[0] == pytest.approx(
        12, rel=0.02
    )


def test_estimates_on_a_bound_have_no_standard_error():
    y = np.random.default_rng(0).binomial(12, 0.5, 200)
    summary = (
        INGARCH(1, 0, family="nbinom", zero_inflation=ConstantZeros(), fixed={"obs_1": 0.1})
        .fit(y=y)
        .summary()
    )
    assert summary.table["note"].tolist() == ["", "fixed", "on a bound", "on a bound"]
    assert summary.table["std_error"].notna().tolist() == [True, False, False, False]
    assert "on a bound" in summary
    assert "nan" not in summary
    assert INGARCH(0, 0, zero_inflation=LogisticZeros()).fit(y=y).summary().table[
        "note"
    ].tolist() == ["", "on a bound"]
    assert INGARCH(0, 1, init="marginal").fit(y=y).summary().table["std_error"].isna().all()


def test_qic_follows_its_definition():
    y = zinb(300).to_numpy()
    model = INGARCH(1, 0, family="nbinom", method="qmle", drop=1).fit(y=y)
    design, y = np.column_stack([np.ones(299), y[:-1]]), y[1:]
    lam, d = design @ model.params_[:2], model.params_["dispersion"]
    bread = np.linalg.inv(design.T / lam @ design)
    sandwich = bread @ (design.T * (1 / lam + d) @ design) @ bread
    assert ((y - lam) ** 2 / (lam + d * lam**2)).sum() == pytest.approx(297)
    assert_allclose(model.covariance().iloc[:2, :2], sandwich, rtol=1e-8)
    assert model.qic_ == pytest.approx(
        -2 * stats.poisson.logpmf(y, lam).sum()
        + 2 * np.trace(design.T * y / lam**2 @ design @ sandwich)
    )
    assert f"QIC {model.qic_:.2f}" in model.summary()
