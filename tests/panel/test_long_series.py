"""A panel of long series looks for change points in its last rows, and draws fewer paths."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skcount import AutoINGARCH, ComponentINGARCH, Panel

pytestmark = pytest.mark.filterwarnings("ignore::skcount.DataWarning")

ROWS = np.arange(1200)
MEANS = {
    **{f"steady {k}": np.full(ROWS.size, 2.0**k) for k in range(-2, 5)},
    "early step": np.where(ROWS < 300, 5.0, 20.0),
    "late step": np.where(ROWS < 1185, 5.0, 20.0),
    "long dead": np.where(ROWS < 500, 5.0, 0.0),
}
Y = pd.DataFrame({key: np.random.default_rng(1).poisson(mean) for key, mean in MEANS.items()})


@pytest.fixture(scope="module")
def panel():
    return Panel(AutoINGARCH()).fit(y=Y)


def test_changes_of_any_age_are_followed(panel):
    means = panel.forecast(3).mean().groupby(level=0).mean()
    assert means["early step"] == pytest.approx(20, rel=0.05)
    assert means["late step"] == pytest.approx(20, rel=0.15)
    assert means["long dead"] < 0.02


def test_the_training_rows_are_scored_as_they_were_fitted(panel):
    model = panel.estimators_["late step"]
    assert "change points" in model.summary()
    assert model.score() * model.n_obs_ == pytest.approx(model.loglik_, rel=0.002)


def test_a_revision_that_is_undone_changes_no_forecast():
    panel = Panel(AutoINGARCH()).fit(y=Y)
    expected = panel.forecast(2).mean()
    panel.update(y=Y[100:101] + 1, revise=True).update(y=Y[100:101], revise=True)
    assert_allclose(panel.forecast(2).mean(), expected, rtol=1e-9)


def test_only_automatic_models_have_the_bound(panel):
    named = Panel(ComponentINGARCH(changes=True)).fit(y=Y)
    bounds = [model._fitted.groups[0].fit.prior.change_rows for model in (panel, named)]
    assert bounds == [400, None]


def test_distributions_do_not_depend_on_whether_paths_are_drawn(panel):
    for key in ("steady -2", "steady 4"):
        alone = panel.estimators_[key].forecast(14, random_state=3).mean()
        assert_array_equal(panel.forecast(14, random_state=3).mean()[key], alone)


def test_means_are_as_precise_as_a_thousand_paths_would_be_at_worst():
    rng = np.random.default_rng(0)
    levels = np.exp(np.cumsum(rng.normal(0, [0.02, 0.05, 0.1, 0.2], (150, 4)), axis=0))
    panel = Panel(AutoINGARCH()).fit(y=pd.DataFrame(rng.poisson(levels * [1, 5, 30, 200])))
    exact = panel.forecast(12, n_paths=100_000)
    means = np.array([panel.forecast(12, random_state=seed).mean() for seed in range(40)])
    errors = (means - exact.mean().to_numpy()) / np.sqrt(exact.var().to_numpy())
    # Forty seeds tell a standard deviation to within 11%.
    assert np.sqrt((errors**2).mean(axis=0)).max() < 1.3 / np.sqrt(1000)
