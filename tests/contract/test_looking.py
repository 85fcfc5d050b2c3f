"""Looking at a model does no work."""

import inspect
import pickle

import numpy as np
import pytest

from skcount import (
    INAR,
    INGARCH,
    AutoINGARCH,
    ComponentINGARCH,
    CoupledINGARCH,
    ModelWarning,
    Panel,
)
from skcount.auto.stepwise import Stepwise
from skcount.forecasting import CountForecaster

from .features import holidays

Y = holidays().y
RISING = Y["a"].mul(np.linspace(1, 4, len(Y))).round()


def fitted_names(model):
    return {name for name in dir(model) if name.endswith("_") and not name.startswith("_")}


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (INGARCH(), Y["a"]),
        (INGARCH(method="em"), Y["a"]),
        (INAR(), Y["a"]),
        (ComponentINGARCH(), Y["a"]),
        (Panel(INGARCH()), Y),
        (Panel(ComponentINGARCH()), Y),
        (CoupledINGARCH(), Y),
        (CoupledINGARCH(spread=None), Y),
    ],
    ids=lambda value: type(value).__name__,
)
def test_dir_lists_just_the_attributes_that_exist_and_reads_none(model, y, monkeypatch):
    assert fitted_names(model) == set()
    model.fit(y=y)
    of_class = fitted_names(type(model))
    expected = {name for name in of_class | fitted_names(model) if hasattr(model, name)}
    for name in of_class - {"n_features_in_", "feature_names_in_"}:
        monkeypatch.setattr(type(model), name, property(lambda self: pytest.fail("It was read.")))
    assert fitted_names(model) == expected


@pytest.mark.filterwarnings("error::skcount.ModelWarning")
def test_nothing_searches_for_a_model_with_lags_until_its_qic_is_asked_for(monkeypatch):
    estimator = AutoINGARCH(zero_inflation=False)
    forecaster = CountForecaster(estimator).fit(RISING)
    with monkeypatch.context() as patch:
        patch.setattr(Stepwise, "run", lambda *arguments: pytest.fail("It searched."))
        for model in (forecaster.estimator_, forecaster.estimator_.best_estimator_):
            assert "qic_" not in dict(inspect.getmembers(model))
        params = forecaster.get_fitted_params()
        assert pickle.loads(pickle.dumps(params)).keys() == params.keys()
    with pytest.warns(ModelWarning, match="best one with lags"):
        assert params["estimator__qic"] == estimator.fit(y=RISING).qic_
    with pytest.raises(KeyError):
        params["estimator__intercept"]
