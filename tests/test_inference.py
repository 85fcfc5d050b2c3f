"""Standard errors, intervals, likelihood-ratio tests and interventions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import DYNAMICS, dated, zinb
from scipy import stats
from shared_data import counts, r_case, r_names
from sklearn.pipeline import make_pipeline

from skcount import INAR, INGARCH, PeriodicINGARCH, likelihood_ratio_test, no_covariates
from skcount.engine.covariance import mean_jacobian, quasi_information
from skcount.interventions import (
    Interventions,
    detect_intervention,
    detect_interventions,
    intervention_test,
)
from skcount.model_selection import search_counts
from skcount.zeros import ConstantZeros, LogisticZeros, SinusoidalZeros

TRUTHS = {"identity": DYNAMICS, "log": {"intercept": 0.5, "obs_1": 0.4, "mean_1": 0.3}}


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


@pytest.mark.parametrize("link", TRUTHS)
@pytest.mark.parametrize(
    ("method", "kind"), [("mle", "observed"), ("mle", "sandwich"), ("qmle", "quasi")]
)
def test_intervals_cover_the_truth(link, method, kind):
    truth = pd.Series({**TRUTHS[link], "dispersion": 0.2})
    series = INGARCH(family="nbinom", link=link, fixed=truth).simulate(
        1000, n_paths=800, random_state=0
    )
    bounds = np.array(
        [
            INGARCH(family="nbinom", link=link, method=method).fit(y=y).conf_int(0.95, kind)
            for y in series
        ]
    )
    coverage = ((bounds[..., 0] < truth.to_numpy()) & (truth.to_numpy() < bounds[..., 1])).mean(
        axis=0
    )[: 3 if method == "qmle" else 4]
    assert ((coverage >= 0.92) & (coverage <= 0.97)).all(), coverage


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


@pytest.mark.parametrize("link", TRUTHS)
@pytest.mark.parametrize("family", ["poisson", "nbinom"])
def test_the_intervention_test_keeps_its_size(link, family):
    fixed = TRUTHS[link] | ({"dispersion": 0.2} if family == "nbinom" else {})
    series = INGARCH(family=family, link=link, fixed=fixed).simulate(
        300, n_paths=1000, random_state=0
    )
    models = [INGARCH(family=family, link=link).fit(y=y) for y in series]
    for decay in (0.8, 1.0):
        assert (
            0.03
            <= np.mean([intervention_test(model, 150, decay).pvalue < 0.05 for model in models])
            <= 0.07
        )


@pytest.mark.parametrize("external", [False, True])
@pytest.mark.parametrize("link", TRUTHS)
def test_the_score_statistic_equals_that_of_a_model_with_the_covariate(link, external):
    y = zinb().mask(lambda own: own.index.day == 5)
    null, X = (
        INGARCH(link=link).fit(y=y),
        Interventions("2020-03-01", 0.8).fit_transform(no_covariates(y)),
    )
    larger = INGARCH(
        link=link,
        effect="external" if external else "internal",
        fixed={**null.params_, "x_decay0.8_2020-03-01": 0.0},
    )

    def log_means(params):
        return np.log(
            larger.set_params(fixed=params).fit(X, y).one_step().mean()[y.notna()].to_numpy()
        )

    params = larger.fit(X, y).params_
    slopes = np.array(
        [(log_means(params + step) - log_means(params)) / 1e-7 for step in 1e-7 * np.eye(4)]
    )
    mean = np.exp(log_means(params))
    score = slopes @ (y.dropna() - mean)
    assert intervention_test(null, "2020-03-01", 0.8, external=external).statistic == pytest.approx(
        score @ np.linalg.solve(slopes * mean @ slopes.T, score), rel=1e-4
    )


def campy(case):
    model = case["model"]
    y = counts(case).set_axis(range(1, 141))
    return INGARCH(
        model["past_obs"],
        model["past_mean"],
        family=model["distr"],
        link=model["link"],
        init="marginal",
        method="qmle",
    ).fit(y=y), y


@pytest.mark.parametrize("name", r_names("campy_interv_test_identity_*"))
def test_statistics_lie_near_tscounts(name):
    case = r_case(name)
    for test in case["tests"]:
        result = intervention_test(
            campy(case)[0], test["tau"], test["delta"], external=test["external"]
        )
        assert (result.statistic, result.df) == (
            pytest.approx(test["statistic"], rel=0.08),
            test["df"],
        )


def test_campys_level_shift():
    case = r_case("campy_interv_test_identity_poisson")
    model, y = campy(case)
    assert intervention_test(model, 84).statistic == pytest.approx(44.74, abs=0.005)
    # At tscount's estimates, which stop short of the peak, its formula with exact derivatives:
    larger = INGARCH(1, [13], init="marginal", effect="internal").fit(
        Interventions(84).fit_transform(no_covariates(y)), y
    )
    objective, theta = larger._best.objective(larger._record), np.append(case["coefficients"], 0.0)
    objective.derivatives(theta)
    lam = (
        INGARCH(
            1, [13], init="marginal", fixed=pd.Series(case["coefficients"], model.params_.index)
        )
        .fit(y=y)
        .one_step()
        .mean()
        .to_numpy()
    )
    score, slope, _ = quasi_information(mean_jacobian(objective, theta), y.to_numpy(), lam, lam)
    assert score[3] ** 2 * np.linalg.inv(slope)[3, 3] == pytest.approx(42.87, abs=0.005)


@pytest.mark.parametrize("name", r_names("campy_interv_detect_identity_*"))
def test_detection_finds_tscounts_times(name):
    case = r_case(name)
    found = detect_intervention(
        campy(case)[0], [own["delta"] for own in case["detections"]], n_bootstrap=19
    )
    assert found.statistics.idxmax().tolist() == [own["tau_max"] for own in case["detections"]]
    assert (found.time, found.decay) == (100, 0)


@pytest.mark.parametrize("link", TRUTHS)
def test_iterated_detection_finds_a_spike_and_a_fall(link):
    rng = np.random.default_rng(0)
    y = dated(rng.poisson(np.where(np.arange(200) < 120, 40, 12) + 90 * (np.arange(200) == 40)))
    found = detect_interventions(INGARCH(1, 0, link=link), y=y, n_bootstrap=39)
    assert sorted(found.table[["time", "decay"]].itertuples(index=False)) == [
        (y.index[40], 0),
        (y.index[120], 1),
    ]
    assert found.model.forecast(5, found.features.future(5)).mean().iloc[-1] == pytest.approx(
        12, rel=0.1
    )
    assert detect_interventions(INGARCH(1, 0), y=rng.poisson(20, 200), n_bootstrap=39).table.empty


def test_interventions_in_a_pipeline_extend_into_the_future():
    y = zinb()
    pipeline = make_pipeline(Interventions(["2020-01-20", "2020-01-25"], [1, 0.5]), INGARCH())
    best = search_counts(pipeline, {"ingarch__past_mean": [0, 1]}, y=y, cv=2).best_estimator_
    future = pickle.loads(pickle.dumps(best[0])).future(2)
    assert_allclose(future, [[1, 0.5**176], [1, 0.5**177]])
    assert_allclose(best.predict(no_covariates(future)), best[-1].forecast(2, future).mean())
    with pytest.raises(ValueError, match="not all labels"):
        Interventions(20).fit(no_covariates(y))
    with pytest.raises(ValueError, match="cannot be tested"):
        intervention_test(INGARCH().fit(y=y), "2030-01-01")


def test_bare_covariates_are_told_apart_by_their_values():
    y, x = zinb(), np.random.default_rng(0).normal(size=(200, 3))
    with pytest.raises(ValueError, match="other values"):
        likelihood_ratio_test(INGARCH().fit(x[:, 2:], y), INGARCH().fit(x[:, :2], y))
    with pytest.raises(ValueError, match="same index"):
        Interventions(50).fit(pd.DataFrame(x), y.set_axis(range(1, 201)))
