"""Tests for interventions, and their detection."""

import pickle

import numpy as np
import pandas as pd
import pytest
from grids import each_once_quickly
from numpy.testing import assert_allclose
from samples import TRUTHS, dated, zinb
from shared_data import counts, r_case, r_names
from sklearn.pipeline import make_pipeline

from skcount import INGARCH, no_covariates
from skcount._ingarch.covariance import mean_jacobian, quasi_information
from skcount.interventions import (
    Interventions,
    detect_intervention,
    detect_interventions,
    intervention_test,
)
from skcount.model_selection import search_counts


@pytest.mark.slow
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


@pytest.mark.parametrize(("link", "external"), each_once_quickly(list(TRUTHS), [False, True]))
def test_the_score_statistic_equals_that_of_a_model_with_the_covariate(link, external):
    y = zinb().mask(lambda series: series.index.day == 5)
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
    jacobian = np.array(
        [(log_means(params + step) - log_means(params)) / 1e-7 for step in 1e-7 * np.eye(4)]
    )
    mean = np.exp(log_means(params))
    score = jacobian @ (y.dropna() - mean)
    assert intervention_test(null, "2020-03-01", 0.8, external=external).statistic == pytest.approx(
        score @ np.linalg.solve(jacobian * mean @ jacobian.T, score), rel=1e-4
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
    objective, theta = (
        larger._fit.members[0].objective(larger._data.record),
        np.append(case["coefficients"], 0.0),
    )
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
    score, information, _ = quasi_information(
        mean_jacobian(objective, theta), y.to_numpy(), lam, lam
    )
    assert score[3] ** 2 * np.linalg.inv(information)[3, 3] == pytest.approx(42.87, abs=0.005)


@pytest.mark.parametrize("name", r_names("campy_interv_detect_identity_*"))
def test_detection_finds_tscounts_times(name):
    case = r_case(name)
    found = detect_intervention(
        campy(case)[0], [detection["delta"] for detection in case["detections"]], n_bootstrap=19
    )
    assert found.statistics.idxmax().tolist() == [
        detection["tau_max"] for detection in case["detections"]
    ]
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
