"""An answer from the best model with lags is that model's, and says so."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from skcount import INGARCH, AutoINGARCH, DataWarning, ModelWarning, Panel, likelihood_ratio_test
from skcount.auto.stepwise import Stepwise
from skcount.forecasting import CountForecaster

from .test_use_0_1_0 import rising, sales

SAYS_SO = "best one with lags"


@pytest.fixture(scope="module")
def auto():
    return AutoINGARCH().fit(y=rising())


@pytest.fixture(scope="module")
def with_lags():
    """The best model with lags, by a search that has no component model in it."""
    return AutoINGARCH(components=False, n_average=1).fit(y=rising()).best_estimator_


@pytest.mark.parametrize(
    "question",
    [
        lambda model: model.params_["intercept"],
        lambda model: model.params_.get("obs_1"),
        lambda model: model.params_.to_dict()["mean_1"],
        lambda model: model.params_.filter(regex="^(obs|mean)_").sum(),
        lambda model: model.conf_int(0.8)["lower"]["intercept"],
        lambda model: model.covariance("sandwich").loc["dispersion", "intercept"],
        lambda model: model.covariance("quasi").iloc[0, 0],
        lambda model: model.summary().table.at["dispersion", "std_error"],
        lambda model: model.bootstrap(3).mean()["obs_1"],
    ],
)
def test_it_is_that_models_number_with_a_warning(auto, with_lags, question):
    for asked in (auto, auto.best_estimator_):
        with pytest.warns(ModelWarning, match=SAYS_SO):
            assert question(asked) == pytest.approx(question(with_lags), rel=1e-6)


def test_a_table_warns_at_every_use_and_searches_once(monkeypatch):
    model, searches, search = AutoINGARCH().fit(y=rising()), [], Stepwise.run
    monkeypatch.setattr(Stepwise, "run", lambda *args: searches.append(search(*args)))
    params = model.params_
    assert params["memory_tilt"] == params.loc["memory_tilt"]
    assert not searches
    for table in (params, params, model.params_, model.best_estimator_.params_):
        with pytest.warns(ModelWarning, match=SAYS_SO):
            table["intercept"]
    assert len(searches) == 1


def test_a_table_is_that_of_the_fit_that_gave_it(with_lags):
    model = AutoINGARCH().fit(y=rising())
    params = model.params_
    model.fit(y=sales()["c"])
    with pytest.warns(ModelWarning, match=SAYS_SO):
        assert params["intercept"] == pytest.approx(with_lags.params_["intercept"])


def test_a_panel_warns_once_for_all_its_series():
    params = Panel(AutoINGARCH()).fit(y=sales()).params_
    with pytest.warns(ModelWarning, match="each series' best model with lags") as caught:
        intercepts = params["intercept"]
    assert len(caught) == 1
    with_lags = AutoINGARCH(components=False).fit(y=sales()["c"])
    assert intercepts["c"] == pytest.approx(with_lags.params_["intercept"])


def test_an_argument_of_models_with_lags_gives_that_model(auto, with_lags):
    for changed in (auto.best_estimator_, clone(auto.best_estimator_)):
        was_fitted = hasattr(changed, "loglik_")
        with pytest.warns(ModelWarning, match="has become that one"):
            changed.set_params(tol=1e-3)
        assert type(changed) is INGARCH
        assert repr(changed) == repr(clone(with_lags).set_params(tol=1e-3))
        assert hasattr(changed, "loglik_") == was_fitted


def test_earlier_changes_carry_over_to_a_test(auto, with_lags):
    def test_of(estimator):
        fits = [clone(estimator).set_params(family=family) for family in ("poisson", "nbinom")]
        return likelihood_ratio_test(*(model.fit(y=rising()) for model in fits), n_bootstrap=3)

    with pytest.warns(ModelWarning, match=SAYS_SO):
        statistic = test_of(auto.best_estimator_).statistic
    assert statistic == pytest.approx(test_of(with_lags).statistic, abs=1e-3)
    assert statistic > 10


def test_a_refitted_clone_keeps_none_of_the_first_counts(auto):
    refitted = clone(auto.best_estimator_).fit(y=sales()["c"])
    assert not hasattr(pickle.loads(pickle.dumps(refitted))._chooser, "loglik_")


def test_conflicts_name_their_remedy(auto):
    with pytest.raises(ValueError, match=r"AutoINGARCH\(components=False\)"):
        INGARCH(fixed=auto.params_.to_dict()).fit(y=rising())
    with pytest.warns(ModelWarning, match="this INGARCH has 'nbinom'"):
        assert "dispersion" in INGARCH(family="mixture").fit(y=rising()).params_
    with pytest.raises(ValueError, match="errors='warn'"):
        CountForecaster(INGARCH()).fit(sales().assign(a=-1).unstack().to_frame("y"))


def test_without_components_every_model_has_lags():
    families = ("nbinom1", "nbinom")
    estimator = AutoINGARCH(components=False, families=families)
    panel = Panel(estimator).fit(y=sales())
    for model in (estimator.fit(y=rising()), *panel.estimators_.values()):
        assert model.best_estimator_.family in families
        assert model.leaderboard_["model"].str.startswith("INGARCH").all()
    assert pd.DataFrame(panel.params_)["intercept"].notna().all()


def test_a_forecaster_can_go_on_without_a_bad_series():
    y = sales().assign(a=-1).unstack().to_frame("y")
    forecaster = CountForecaster(INGARCH(0, 0), errors="warn")
    with pytest.warns(DataWarning, match="1 series failed"):
        means = forecaster.fit(y, fh=[1]).predict()["y"]
    assert np.allclose(means, sales()[["b", "c"]].mean())
    with pytest.raises(ValueError, match="errors"):
        CountForecaster(errors="ignore").fit(y)
