"""Subclasses that were written against a release work, and change nothing for other classes."""

import inspect
import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import skcount
from skcount import INGARCH, AutoINGARCH, ComponentINGARCH, Panel
from skcount.model_selection import backtest
from skcount.plotting import ForecastDisplay

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SURFACES = {
    file.stem: json.loads(file.read_text("utf-8"))
    for file in sorted((Path(__file__).parents[1] / "released").glob("*.json"))
}
DAYS = pd.date_range("2024-01-01", periods=60)
WIDE = pd.DataFrame(
    np.random.default_rng(0).poisson(np.linspace(5, 30, 60), (2, 60)).T, DAYS, ["a", "b"]
)
#: The arguments that each estimator needs, and its counts.
ESTIMATORS = {
    "INGARCH": ((), WIDE["a"]),
    "PeriodicINGARCH": ((2,), WIDE["a"]),
    "INAR": ((), WIDE["a"]),
    "ComponentINGARCH": ((), WIDE["a"]),
    "AutoINGARCH": ((), WIDE["a"]),
    "Panel": ((AutoINGARCH(),), WIDE),
    "CoupledINGARCH": ((), WIDE),
    "CountEnsemble": (([("a", INGARCH())],), WIDE),
}


def listing(base, names):
    """A subclass whose constructor takes just these of its base's arguments."""
    parameters = inspect.signature(base.__init__).parameters
    signature = inspect.Signature([parameters[name] for name in ["self", *names]])

    def initialise(*arguments, **keywords):
        signature.bind(*arguments, **keywords)
        base.__init__(*arguments, **keywords)

    initialise.__signature__ = signature
    return type(f"My{base.__name__}", (base,), {"__init__": initialise})


def released_arguments(release, path):
    return [name for name, *_ in SURFACES[release][path]["arguments"]]


@pytest.mark.parametrize(
    ("release", "name"),
    [(key, name) for key in SURFACES for name in ESTIMATORS if f"skcount.{name}" in SURFACES[key]],
)
def test_an_estimator_may_list_the_arguments_of_its_release(release, name):
    base, (arguments, y) = getattr(skcount, name), ESTIMATORS[name]
    subclass = listing(base, released_arguments(release, f"skcount.{name}"))
    model, expected = clone(subclass(*arguments)).fit(y=y), base(*arguments).fit(y=y)
    assert type(model) is subclass
    assert_allclose(model.forecast(2).mean(), expected.forecast(2).mean())
    for attribute in dir(model):
        if not attribute.startswith("_"):
            getattr(model, attribute)
    tested = backtest(model, y, horizon=1, windows=2, refit=False)
    assert tested.scores()["n"].item() == 2 * y.ndim


@pytest.mark.parametrize("release", SURFACES)
def test_a_display_may_list_the_arguments_of_its_release(release):
    names = released_arguments(release, "skcount.plotting.ForecastDisplay")
    model = INGARCH().fit(y=WIDE["a"][:50])
    display = listing(ForecastDisplay, names).from_estimator(model, 3, actual=WIDE["a"], log=True)
    assert display.ax_.get_yscale() == "symlog"
    assert "actual" in display.ax_.get_legend_handles_labels()[1]
    plt.close(display.figure_)


def test_presets_that_hide_arguments_reach_the_best_estimator():
    fairs = pd.Series("fair", DAYS[[9, 30]])

    class Shop(AutoINGARCH):
        def __init__(self):
            super().__init__(holidays=fairs)

    assert Shop().fit(y=WIDE["a"]).best_estimator_.holidays.equals(fairs)


def test_a_class_makes_instances_of_itself_whatever_subclasses_exist():
    class Trimmed(ComponentINGARCH):
        pass

    class MoreTrimmed(Trimmed):
        pass

    class Remembering(INGARCH):
        def __init__(self, memories=3):
            self.memories = memories
            super().__init__(memories, 0)

    class Mixed(Remembering, Trimmed):
        pass

    for kind in (ComponentINGARCH, Trimmed, MoreTrimmed, Remembering):
        assert type(kind(memories=True)) is kind
        assert type(clone(kind())) is kind
    assert Mixed in Remembering.__subclasses__()
    assert type(INGARCH(**ComponentINGARCH().get_params())) is ComponentINGARCH
    members = Panel(AutoINGARCH()).fit(y=WIDE).estimators_
    assert type(members["a"].best_estimator_) is ComponentINGARCH


def test_a_component_model_may_have_an_argument_named_as_one_of_a_model_with_lags():
    class Windowed(ComponentINGARCH):
        def __init__(self, past_obs=30):
            super().__init__()
            self.past_obs = past_obs

        def fit(self, X=None, y=None):
            return super().fit(X, y[-self.past_obs :])

    assert clone(Windowed()).set_params(past_obs=20).fit(y=WIDE["a"]).n_obs_ == 20


def test_a_subclass_may_use_the_names_of_other_kinds_of_estimator():
    class Convenient(INGARCH):
        def predict_interval(self, h):
            return self.forecast(h).interval(0.9)

        nowcast = predict_interval

    class Counting(Panel):
        def fit(self, X=None, y=None):
            self.n_features_in_, self.feature_names_in_ = 7, ["mine"]
            return super().fit(X, y)

    model = Counting(Convenient()).fit(y=WIDE)
    assert (model.n_features_in_, model.feature_names_in_) == (7, ["mine"])
    assert backtest(Convenient(), WIDE, horizon=2, windows=1).counts.size == 4
