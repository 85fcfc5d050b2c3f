"""Programs of release 0.1.0, which work with what its manual says that each estimator gives.

They pass on that release's own code, and import nothing else of ours. Add to them; change none.
"""

import copy
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skcount
from skcount import INAR, INGARCH, AutoINGARCH, Panel, PeriodicINGARCH, likelihood_ratio_test
from skcount.diagnostics import compare
from skcount.forecasting import CountForecaster
from skcount.interventions import detect_interventions, intervention_test
from skcount.model_selection import search_counts
from skcount.zeros import SinusoidalZeros

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def rising():
    """Later releases choose a component model for these counts."""
    days = pd.date_range("2023-01-01", periods=300)
    means = np.linspace(8, 20, 300) * np.where(days.dayofweek == 5, 2, 1)
    return pd.Series(np.random.default_rng(0).negative_binomial(15, 15 / (15 + means)), days)


def autoregressive():
    """Every release chooses a model with lags for these."""
    model = INGARCH(1, 0, fixed={"intercept": 1, "obs_1": 0.6})
    return pd.Series(model.simulate(2000, random_state=0)[0])


def sales():
    counts = np.random.default_rng(0).poisson([0.3, 1, 4], (48, 3))
    return pd.DataFrame(counts, pd.period_range("2021-01", periods=48, freq="M"), list("abc"))


AUTOMATIC = {
    "auto on a rise": lambda: (AutoINGARCH().fit(y=rising()), rising()),
    "auto on lags": lambda: (AutoINGARCH().fit(y=autoregressive()), autoregressive()),
    "auto in a panel": lambda: (Panel(AutoINGARCH()).fit(y=sales()).estimators_["c"], sales()["c"]),
}
NAMED = {
    "ingarch": lambda: (INGARCH(family="nbinom").fit(y=rising()), rising()),
    "periodic": lambda: (PeriodicINGARCH(2, 1, 0, varying=["obs"]).fit(y=rising()), rising()),
    "inar": lambda: (INAR().fit(y=sales()["c"]), sales()["c"]),
}


@pytest.fixture(scope="module", params=[*AUTOMATIC, *NAMED])
def model(request):
    return (AUTOMATIC | NAMED)[request.param]()[0]


@pytest.fixture(scope="module", params=AUTOMATIC)
def chosen(request):
    """The best estimator of an automatic model, and its counts."""
    auto, y = AUTOMATIC[request.param]()
    return auto.best_estimator_, y


def level_name(model):
    return "innovation_mean" if isinstance(model, INAR) else "intercept"


def test_a_parameter_is_read_in_every_usual_way(model):
    name, params = level_name(model), model.params_
    value = params[name]
    assert np.isfinite(value)
    assert value == params.loc[name] == params.at[name] == params.get(name)
    assert value == getattr(params, name) == params.to_dict()[name] == params[[name]].iloc[0]
    assert params.round(2)[name] == pytest.approx(value, abs=0.005)
    assert name not in params.drop(name).index


def test_inference_is_by_the_same_names(model):
    name = level_name(model)
    value, table = model.params_[name], model.summary().table
    assert table.loc[name, "estimate"] == table["estimate"][name] == value
    error = np.sqrt(model.covariance().loc[name, name])
    assert table.at[name, "std_error"] == pytest.approx(error, nan_ok=True)
    lower, upper = model.conf_int().loc[name]
    assert not lower > value
    assert not upper < value
    assert model.bootstrap(4).std()[name] > 0


def test_criteria_moments_and_forecasts(model):
    assert model.aic_ == pytest.approx(2 * model.n_params_ - 2 * model.loglik_)
    assert len(model.residuals("pearson")) == len(model.one_step().mean()) >= model.n_obs_
    assert model.simulate(5, n_paths=2, random_state=0).shape == (2, 5)
    forecast = model.forecast(3)
    assert forecast.total().mean().iloc[0] == pytest.approx(forecast.mean().sum())
    assert (forecast.interval(0.9)["upper"] >= forecast.ppf(0.5)).all()
    assert compare([model])["aic"].iloc[0] == model.aic_


def test_copies_keep_the_parameters(model, tmp_path):
    name = level_name(model)
    skcount.save(model, tmp_path / "model.json")
    for twin in (
        skcount.load(tmp_path / "model.json"),
        pickle.loads(pickle.dumps(model)),
        copy.deepcopy(model),
    ):
        assert twin.params_[name] == pytest.approx(model.params_[name])
        pd.testing.assert_series_equal(twin.params_, model.params_)
    assert json.loads(json.dumps(model.params_.to_dict())) == model.params_.to_dict()


def test_the_quasi_likelihood(chosen):
    best, _ = chosen
    assert np.isfinite(best.qic_)
    assert best.covariance("quasi").loc["intercept", "intercept"] > 0
    assert "intercept" in best.conf_int(kind="quasi").index
    assert "intercept" in best.summary(kind="quasi")


def test_the_lag_coefficients_can_be_filtered():
    assert AutoINGARCH().fit(y=rising()).params_.filter(regex="^(obs|mean)_").sum() > 0.5


@pytest.mark.parametrize(
    "change",
    [
        {"past_obs": 2, "max_iter": 500},
        {"link": "log"},
        {"family": "genpoisson"},
        {"zero_inflation": SinusoidalZeros(7)},
        {"seasonality": {7: 1}},
        {"fixed": {"intercept": 1.0}},
        {"method": "qmle", "zero_inflation": None},
    ],
    ids=str,
)
def test_the_best_estimator_takes_an_ingarchs_arguments(chosen, change):
    best, y = chosen
    changed = clone(best).set_params(**change).fit(y=y)
    assert repr({name: changed.get_params()[name] for name in change}) == repr(change)
    assert "intercept" in changed.params_.index


def test_an_order_can_be_assigned(chosen):
    best, y = chosen
    changed = clone(best)
    changed.past_obs = 2
    assert "obs_2" in changed.fit(y=y).params_.index


def test_the_best_estimator_is_rebuilt(chosen):
    best, y = chosen
    assert isinstance(best, INGARCH)
    assert best.get_params()["link"] == best.link
    assert INGARCH(**best.get_params()).fit(y=y).n_obs_ == best.n_obs_
    assert INGARCH(best.past_obs, best.past_mean, family=best.family).fit(y=y).converged_
    held = clone(best).set_params(fixed=best.params_.to_dict())
    assert held.simulate(20, random_state=0).shape == (1, 20)


def test_a_search_around_the_best_estimator(chosen):
    best, y = chosen
    search = search_counts(best, {"past_obs": [1, 2]}, y=y, cv=2)
    assert search.best_estimator_.past_obs == search.best_params_["past_obs"]
    pipeline = make_pipeline(StandardScaler(), clone(best).set_params(mean_columns=None))
    step = pipeline.steps[-1][0]
    X = pd.DataFrame({"x": np.arange(len(y)) % 3}, y.index)
    grid = GridSearchCV(
        pipeline.set_output(transform="pandas"),
        {f"{step}__past_obs": [2]},
        cv=TimeSeriesSplit(2),
        error_score="raise",
    )
    assert "obs_2" in grid.fit(X, y).best_estimator_[-1].params_.index


def test_tests_take_copies_of_the_best_estimator(chosen):
    best, y = chosen
    null, other = (clone(best).set_params(family=own).fit(y=y) for own in ("poisson", "nbinom"))
    assert likelihood_ratio_test(null, other, n_bootstrap=3).df == 1
    assert 0 <= intervention_test(clone(best).fit(y=y), y.index[20]).pvalue <= 1
    found = detect_interventions(best, y=y[:100], n_bootstrap=3, level=1.0, max_interventions=1)
    assert len(found.table) == 1
    assert found.model.n_features_in_ == 1


def test_an_over_dispersed_family_has_its_dispersion():
    params = AutoINGARCH(families=["nbinom"]).fit(y=rising()).params_
    assert "dispersion" in params
    assert params["dispersion"] > 0


@pytest.mark.parametrize("estimator", [AutoINGARCH(), INGARCH(1, 0)], ids=repr)
def test_a_panels_attributes(estimator):
    panel = Panel(estimator).fit(y=sales())
    estimators = panel.estimators_
    assert isinstance(estimators, dict)
    assert list(estimators) == list(dict(estimators)) == list(panel.status_.index) == list("abc")
    assert all(own.n_obs_ > 0 for own in {**estimators}.values())
    assert pd.Series(estimators)["b"] is estimators.get("b") is estimators["b"]
    intercepts = [own.params_["intercept"] for own in estimators.values()]
    assert panel.params_["intercept"].tolist() == intercepts
    assert panel.params_.loc["c", "intercept"] == panel.params_.loc["c"]["intercept"]
    assert panel.params_.mean()["intercept"] == pytest.approx(np.mean(intercepts))


@pytest.mark.parametrize("n_rows", [3, 10])
def test_short_series_on_steps_of_their_own(n_rows):
    rng = np.random.default_rng(0)
    days, weeks = (pd.date_range("2024-01-01", periods=90, freq=own) for own in ("D", "7D"))
    series = {"daily": days, "weekly": weeks[:n_rows]}
    y = pd.concat({key: pd.Series(rng.poisson(3, len(own)), own) for key, own in series.items()})
    forecast = Panel(INGARCH(0, 0)).fit(y=y).forecast(1).mean()
    assert forecast["weekly"].index[0] == weeks[n_rows]


@pytest.mark.parametrize("estimator", [AutoINGARCH(), INGARCH()], ids=repr)
def test_a_forecaster_passes_over_a_blank_series(estimator):
    y = sales().astype(float).assign(a=np.nan).unstack().to_frame("y")
    forecaster = CountForecaster(estimator).fit(y, fh=[1, 2])
    assert forecaster.predict().index.unique(0).tolist() == ["b", "c"]
    assert len(forecaster.predict_interval()) == 4
