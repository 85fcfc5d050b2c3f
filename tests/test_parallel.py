"""Work that goes to joblib, and its progress bar."""

import io
import sys

import joblib
import pandas as pd
import pytest
import sklearn
from samples import covariates, zinb
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skcount import INGARCH, Panel, _parallel

WIDE = pd.DataFrame({seed: zinb(60, seed) for seed in range(4)})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing"])
def test_every_backend_gets_scikit_learns_configuration(backend):
    # Without the configuration, the scaler drops the name that the model asks for.
    estimator = make_pipeline(StandardScaler(), INGARCH(mean_columns=["a"]))
    with sklearn.config_context(transform_output="pandas"):
        alone = Panel(estimator).fit(covariates(WIDE), WIDE)
        with joblib.parallel_config(backend=backend):
            shared = Panel(estimator, n_jobs=2).fit(covariates(WIDE), WIDE)
    pd.testing.assert_frame_equal(shared.params_, alone.params_)


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("kind", "shown"), [(io.StringIO, False), (Terminal, True), (Notebook, True)]
)
def test_a_bar_shows_only_where_someone_watches(kind, shown, monkeypatch):
    monkeypatch.setattr(_parallel, "_QUIET_SECONDS", 0.0)
    monkeypatch.setattr(sys, "stderr", kind())
    Panel(INGARCH()).fit(y=WIDE)
    assert ("fitted" in sys.stderr.getvalue()) == shown
