"""Programs of release 0.2.0, which work with what its manual says that each estimator gives.

They pass on that release's own code, and import nothing else of ours. Add to them; change none.
"""

import copy
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sktime.forecasting.compose import FallbackForecaster
from sktime.forecasting.naive import NaiveForecaster

import skcount
from skcount import INAR, INGARCH, AutoINGARCH, ComponentINGARCH, CoupledINGARCH, Panel
from skcount._backtesting import backtest
from skcount.forecasting import CountForecaster
from skcount.model_selection import search_counts
from skcount.zeros import PersistentZeros

from .test_use_0_1_0 import autoregressive, rising, sales

FITS = {
    "auto on a rise": lambda: AutoINGARCH().fit(y=rising()),
    "its best estimator": lambda: AutoINGARCH().fit(y=rising()).best_estimator_,
    "auto on lags": lambda: AutoINGARCH().fit(y=autoregressive()),
    "auto in a panel": lambda: Panel(AutoINGARCH()).fit(y=sales()).estimators_["c"],
    "components": lambda: ComponentINGARCH().fit(y=rising()),
    "persistent zeros": lambda: INGARCH(1, 0, zero_inflation=PersistentZeros()).fit(y=sales()["b"]),
    "inar": lambda: INAR().fit(y=sales()["c"]),
}


@pytest.fixture(scope="module", params=FITS)
def model(request):
    return FITS[request.param]()


@pytest.fixture
def best():
    return FITS["its best estimator"]()


@pytest.mark.filterwarnings("error::skcount.ModelWarning")
def test_results_are_ordinary_tables(model):
    params, table = model.params_, model.summary().table
    plain = pd.Series(params.to_numpy(), list(params.index))
    pd.testing.assert_series_equal(params, plain)
    pd.testing.assert_series_equal(plain, table["estimate"], check_names=False)
    pd.testing.assert_frame_equal(pd.DataFrame(table.to_dict())[["lower"]], table[["lower"]])
    pd.testing.assert_frame_equal(pd.DataFrame(model.conf_int()), model.conf_int())
    assert repr(params) == repr(plain)
    assert repr(params.to_dict()) == repr(dict(params.items()))
    assert list(model.covariance()) == list(model.bootstrap(2)) == list(params.index)
    assert pd.concat([params, 2 * params], axis=1).shape == (len(params), 2)
    assert table.sort_values("estimate").query("note == ''").shape[1] == 5
    assert params.filter(like="x_").empty
    assert params.get("no such name") is None
    assert not hasattr(params, "no_such_name")
    with pytest.raises(KeyError):
        params["no such name"]
    assert b"skcount" not in pickle.dumps([params, table, params.to_dict()])


@pytest.mark.filterwarnings("error::skcount.ModelWarning")
def test_results_can_be_written_to(model):
    params, table = model.params_, model.summary().table
    params["dispersion"] = 7.0
    params.loc["intercept"] = 8.0
    params.iloc[0] = params.at[params.index[0]] = params.iloc[0]
    table["intercept"] = 1.0
    table.loc[table.index[0], "note"] = "mine"
    assert (params["dispersion"], params["intercept"]) == (7.0, 8.0)
    assert (table["intercept"].iloc[0], table["note"].iloc[0]) == (1.0, "mine")
    assert 7.0 not in model.params_.tolist()


def test_forecasts_and_decisions(model):
    forecast = model.forecast(4)
    assert forecast.paths.shape[1] == 4
    assert forecast.total().ppf(0.95).iloc[0] >= forecast.ppf(0.95).max()
    assert forecast.total().cdf(10_000).iloc[0] == pytest.approx(1.0)
    assert pickle.loads(pickle.dumps(forecast)).mean().equals(forecast.mean())


@pytest.mark.filterwarnings("error::skcount.ModelWarning")
def test_a_component_model_that_leads_is_described_as_such(best):
    assert type(best) is ComponentINGARCH
    assert best.family == "mixture"
    assert "intercept" not in best.params_
    assert "memory_tilt" in best.params_
    assert best.summary().startswith("ComponentINGARCH")
    assert list(best.get_params(deep=False)) == list(ComponentINGARCH().get_params(deep=False))
    rebuilt = ComponentINGARCH(**best.get_params(deep=False)).fit(y=rising())
    assert rebuilt.loglik_ == clone(best).fit(y=rising()).loglik_


@pytest.mark.filterwarnings("error::skcount.ModelWarning")
def test_it_takes_a_component_models_arguments(best, tmp_path):
    changed = clone(best).set_params(trend=True, family="nbinom", fixed={"fade": 0.0})
    assert "trend_fast" in changed.fit(y=rising()).params_
    assert type(changed) is ComponentINGARCH
    search = search_counts(best, {"memories": [True, False]}, y=rising(), cv=2)
    assert search.best_params_ == {"memories": True}
    for own in (clone(best), changed, Panel(best).fit(y=sales())):
        skcount.save(own, tmp_path / "model.json")
        assert repr(skcount.load(tmp_path / "model.json")) == repr(own)
    with pytest.raises(ValueError, match="Invalid parameter"):
        best.set_params(no_such_argument=1)


def test_work_that_needs_lags_warns_or_is_refused(best):
    with pytest.warns(skcount.ModelWarning, match="best one with lags"):
        assert np.isfinite(best.qic_)
    best.set_params(seasonality="auto", trend=False, fixed={"fade": 0.0}).fit(y=rising())
    with pytest.warns(skcount.ModelWarning, match="best one with lags"):
        assert np.isfinite(best.qic_)
    with pytest.raises(ValueError, match="needs a model with lags"):
        ComponentINGARCH().fit(y=rising()).moments()
    with pytest.raises(KeyError):
        ComponentINGARCH().fit(y=rising()).params_["intercept"]


@pytest.mark.filterwarnings("error::skcount.ModelWarning")
@pytest.mark.parametrize("estimator", [AutoINGARCH(), ComponentINGARCH()], ids=repr)
def test_a_pooled_panel(estimator):
    panel = Panel(estimator).fit(y=sales()[:40])
    params = panel.params_
    assert list(params) == list(panel.prior_.index)
    assert "intercept" not in params
    pd.testing.assert_series_equal(
        params.loc["b"], panel.estimators_["b"].params_, check_names=False
    )
    assert sum(panel.shared_.values()) == pytest.approx(1.0)
    assert json.loads(params.to_json()).keys() == set(params)
    assert panel.summary().table["n_obs"].sum() > 0
    twin = copy.deepcopy(panel.update(y=sales()[40:]))
    assert twin.forecast(2).mean().equals(panel.forecast(2).mean())
    del panel.estimators_["a"]
    panel.estimators_["b"] = INGARCH(0, 0).fit(y=sales()["b"])
    assert panel.forecast(1).mean().index.unique(0).tolist() == ["b", "c"]
    assert panel.params_["intercept"].notna().tolist() == [False, True, False]


def test_coupled_series_and_backtests():
    model = CoupledINGARCH().fit(y=sales())
    assert model.summary().table["estimate"].notna().all()
    assert len(model.forecast(2).aggregate().mean()) == 2
    for estimator in (model, Panel(AutoINGARCH())):
        assert len(backtest(estimator, y=sales(), horizon=2, windows=2).counts) == 12


def test_a_bad_series_makes_a_forecaster_fall_back():
    y = sales().assign(a=-1).unstack().to_frame("y")
    with pytest.raises(ValueError, match="1 series could not be fitted"):
        CountForecaster(INGARCH()).fit(y)
    both = FallbackForecaster([("counts", CountForecaster()), ("naive", NaiveForecaster())])
    assert len(both.fit(y, fh=[1]).predict()) == 3
