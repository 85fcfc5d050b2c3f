"""The plots draw the numbers of the diagnostics."""

import io

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import covariates, zinb
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skcount import (
    INAR,
    INGARCH,
    AutoINGARCH,
    PeriodicINGARCH,
    diagnostics,
    plotting,
)
from skcount.zeros import ConstantZeros, PeriodicZeros

matplotlib.use("Agg")
Y = zinb(400)


@pytest.fixture(scope="module")
def model():
    return INGARCH(family="nbinom", zero_inflation=ConstantZeros()).fit(y=Y)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_displays_draw_their_numbers(model):
    ax = plt.subplots()[1]
    display = plotting.PITDisplay.from_estimator(model, ax=ax)
    assert display.ax_ is ax
    assert_allclose([bar.get_height() for bar in ax.patches], diagnostics.pit_histogram(model))
    lines = plotting.ForecastDisplay.from_estimator(model, 5, last=30).ax_.lines
    assert_allclose(
        np.concatenate([line.get_ydata() for line in lines]),
        [*Y[-30:], *model.one_step().mean()[-30:], *model.forecast(5).mean()],
    )
    assert_allclose(
        plotting.ZeroProbabilityDisplay.from_estimator(model).ax_.lines[1].get_ydata(),
        model.params_["zero_prob"],
    )
    periodic = PeriodicINGARCH(3, varying=["obs"], zero_inflation=PeriodicZeros(3)).fit(y=Y)
    assert [
        own.get_ylabel()
        for own in plotting.PeriodicCoefficientsDisplay.from_estimator(periodic).ax_
    ] == ["obs_1", "zero_prob"]


@pytest.mark.parametrize(
    "estimator", [INAR(), AutoINGARCH(), make_pipeline(StandardScaler(), INGARCH())], ids=repr
)
def test_the_sheet_renders_and_keeps_names_as_text(estimator):
    y = Y.to_period().rename(r"cost $\frac{$ <b>")
    X = covariates(y)
    figure = plotting.plot_diagnostics(estimator.fit(X[:399], y[:399]), 1, X)
    figure.savefig(io.BytesIO())
    assert figure.axes[0].get_ylabel() == y.name
