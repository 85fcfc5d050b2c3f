"""Agreement with R's tscount, ZIM, pscl and MASS, and with an independent search for optima."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from shared_data import counts, finland, path, r_case, r_names
from tscount_cases import TSGLM, tsglm

from skcount import INAR, INGARCH, PeriodicINGARCH, metrics
from skcount.zeros import ConstantZeros, LogisticZeros, PeriodicZeros, SinusoidalZeros

RULES = {
    "logarithmic": metrics.log_score,
    "quadratic": metrics.quadratic_score,
    "spherical": metrics.spherical_score,
    "rankprob": metrics.ranked_probability_score,
    "dawseb": metrics.dawid_sebastiani_score,
    "normsq": metrics.normalized_squared_error_score,
    "sqerror": metrics.squared_error_score,
}


@pytest.mark.parametrize("name", TSGLM)
def test_evaluation_at_tscounts_estimates(name):
    case = r_case(name)
    (model, X), y = tsglm(case, fix=True), counts(case)
    predictive, y = model.fit(X, y).one_step().take(slice(model.drop, None)), y[model.drop :]
    assert_allclose(predictive.mean(), case["fitted"], rtol=0, atol=1e-8)
    assert_allclose(
        model.residuals("pearson")[model.drop :], case["residuals"]["pearson"], atol=1e-8
    )
    assert model.loglik_ == pytest.approx(
        case["poisson_loglik" if model.drop else "logLik"], abs=1e-8
    )
    # tscount stops its sums at 1,000, which matters once a distribution reaches that far.
    cut_off = predictive.cdf(1000).min() < 1 - 1e-5
    for rule, score in RULES.items():
        if not (cut_off and rule in ("rankprob", "quadratic", "spherical")):
            assert score(y, predictive) == pytest.approx(case["scoring"][rule], abs=1e-8), rule
    if model.family == "poisson":
        assert_allclose(
            model.residuals("anscombe")[model.drop :], case["residuals"]["anscombe"], atol=1e-8
        )
    if model.link == "identity" and "note" not in case:
        future = None if X is None else case["model"]["covariates"]["future_matrix"]
        forecast, theirs = model.forecast(12, future), case["forecast"]
        assert_allclose(forecast.mean(), theirs["means"], atol=1e-8)
        for shortest, kind in ((False, "quantile_interval"), (True, "shortest_interval")):
            assert (
                forecast.interval(0.95, shortest=shortest).iloc[0].tolist()
                == theirs["one_step"][kind]
            )


@pytest.mark.parametrize("name", [name for name in TSGLM if not name.endswith("nbinom")])
def test_poisson_fits_reach_the_polished_likelihood(name):
    case = r_case(name)
    model, X = tsglm(case)
    assert model.fit(X, counts(case)).loglik_ > case["polished"]["poisson_loglik"] - 1e-5
    assert model.converged_


@pytest.mark.parametrize("name", [name for name in TSGLM if not name.endswith("poisson")])
def test_pearson_dispersion(name):
    case = r_case(name)
    at_theirs, X = tsglm(case, fix=True, method="qmle")
    assert 1 / at_theirs.fit(X, counts(case)).params_["dispersion"] == pytest.approx(
        case["size_exact_root"], rel=1e-8
    )
    free = tsglm(case, method="qmle")[0].fit(X, counts(case))
    assert 1 / free.params_["dispersion"] == pytest.approx(case["polished"]["size"], rel=1e-4)


@pytest.mark.parametrize("name", r_names("*_zim_*"))
def test_zim(name):
    case = r_case(name)
    y, trend = counts(case), np.arange(1, 210) / 1000
    X = pd.DataFrame({"any": y.shift() > 0, "trend": trend})
    family = "nbinom" if case["size"] else "poisson"
    model = INGARCH(
        0,
        0,
        family=family,
        link="log",
        zero_inflation=LogisticZeros(["trend"]),
        mean_columns=["any", "trend"],
    )
    table = model.fit(X[1:], y[1:]).summary().table.drop("dispersion", errors="ignore")
    assert model.loglik_ == pytest.approx(case["logLik"], abs=1e-7)
    assert (model.aic_, model.bic_) == pytest.approx((case["AIC"], case["BIC"]), abs=1e-6)
    assert_allclose(table["estimate"], case["coefficients"][-5:], atol=1e-5)
    assert_allclose(table["std_error"], case["se"][-5:], rtol=1e-4)
    assert_allclose(model.one_step().mean(), case["fitted"], atol=1e-5)


@pytest.mark.parametrize("link", ["identity", "log"])
@pytest.mark.parametrize("form", [ConstantZeros, LogisticZeros])
@pytest.mark.parametrize("name", r_names("*_zeroinfl_*", "*_hurdle_*"))
def test_pscl(name, form, link):
    case = r_case(name)
    family = "nbinom" if case["size"] else "poisson"
    model = INGARCH(
        0, 0, family=family, link=link, zero_inflation=form(hurdle=case["kind"] == "hurdle")
    ).fit(y=counts(case))
    best = case.get("log_series_limit", case["tight"])["logLik"]
    assert best - (1e-4 if "log_series_limit" in case else 1e-7) < model.loglik_ < best + 1e-4
    if not case["note"]:
        assert model.one_step().mean()[0] == pytest.approx(case["fitted_mean"], rel=1e-4)


def test_glm_nb():
    case = r_case("polio_glm_nb_lag1")
    model = INGARCH(1, 0, family="nbinom", link="log", drop=1).fit(y=counts(case))
    assert_allclose(model.params_, [*case["coefficients"], 1 / case["size"]], atol=1e-6)
    assert model.loglik_ == pytest.approx(case["logLik"], abs=1e-8)
    assert_allclose(model.one_step().mean()[1:], case["fitted"], atol=1e-6)


@pytest.mark.parametrize("method", ["mle", "em"])
def test_known_optima_are_reached_on_defaults(method):
    forms = {
        None: lambda period: None,
        "constant": lambda period: ConstantZeros(),
        "sinusoidal": SinusoidalZeros,
        "periodic": PeriodicZeros,
    }
    for case in json.loads(path("reference/optima.json").read_text()):
        options = {
            "family": case["family"],
            "zero_inflation": forms[case["zero_form"]](case["zero_period"]),
            "method": method,
        }
        model = (
            INGARCH(**options)
            if case["period"] == 1
            else PeriodicINGARCH(case["period"], **options)
        )
        assert model.fit(y=counts(case)).loglik_ > case["loglik"] - 1e-3, case
        assert model.converged_
        if method == "em":
            assert (np.diff(model.loglik_path_) >= 0).all()
            assert model.loglik_path_[-1] == pytest.approx(model.loglik_, abs=1e-8)


TABLE_7 = [
    (INAR(), -678.3979),
    (INAR(zero_inflation=ConstantZeros()), -634.1932),
    (INAR(period=7), -643.3820),
    (INGARCH(1, 0, zero_inflation=ConstantZeros()), -646.4773),
    (INGARCH(zero_inflation=ConstantZeros()), -594.7643),
    (PeriodicINGARCH(7, 1, 0, zero_inflation=PeriodicZeros(7)), -603.4244),
    (PeriodicINGARCH(7, zero_inflation=PeriodicZeros(7)), -557.3510),
    (INGARCH(family="nbinom1"), -578.7780),
]


@pytest.mark.parametrize(("model", "loglik"), TABLE_7, ids=repr)
def test_the_periodic_papers_table_7(model, loglik):
    assert model.fit(y=finland()).loglik_ == pytest.approx(loglik, abs=1e-3)
    if not isinstance(model, INAR):
        em = type(model)(**{**model.get_params(deep=False), "method": "em"}).fit(y=finland())
        assert em.loglik_ == pytest.approx(loglik, abs=1e-3)
        assert (np.diff(em.loglik_path_) >= 0).all()
