"""A panel's methods give what each series' own model gives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import covariates, zinb

from skcount import INGARCH, AutoINGARCH, Panel, diagnostics, no_covariates
from skcount.metrics import count_scorer
from skcount.zeros import ConstantZeros

Y = pd.DataFrame({name: zinb(130, seed) for seed, name in enumerate("cab")}).astype(float)
Y.iloc[:20, 1] = np.nan
X = covariates(Y)


@pytest.fixture(
    scope="module", params=[INGARCH(zero_inflation=ConstantZeros()), AutoINGARCH()], ids=repr
)
def panel(request):
    return Panel(request.param).fit(X[:120], Y[:120])


def test_predict(panel):
    means = panel.predict(X)
    assert means.index.equals(Y.index)
    assert means.isna().equals(Y.isna())
    assert_allclose(means[:120].unstack().dropna(), panel.one_step().mean())
    assert_allclose(means[120:].unstack(), panel.forecast(10, X).mean(), rtol=0.05)
    long = pd.concat({"b": X[115:125], "c": X[120:]}).iloc[::-1]
    assert_allclose(panel.predict(long), means.unstack()[long.index], rtol=0.05)


def test_predict_without_covariates():
    assert Panel(INGARCH()).fit(y=Y).predict(no_covariates(Y)).shape == Y.shape


def test_rolling_forecast(panel):
    rolling = panel.rolling_forecast(X[120:], Y[120:], horizon=3, n_paths=20_000)
    alone = panel.estimators_["a"].rolling_forecast(
        X[120:], Y["a"][120:], horizon=3, n_paths=20_000
    )
    assert rolling.mean()["a"].index.equals(Y.index[122:])
    assert_allclose(rolling.mean()["a"], alone.mean(), rtol=0.03)
    score = count_scorer("squared_error", horizon=3)(panel, X[120:], Y[120:])
    assert score == pytest.approx(-((rolling.mean() - Y[122:].unstack()) ** 2).mean(), rel=0.05)


def test_simulate(panel):
    paths = panel.simulate(100, X[:100], n_paths=200, random_state=0)
    assert paths.shape == (200, 100, 3)
    usual = Y[:120].mean()
    if isinstance(panel.estimator, AutoINGARCH):  # It holds the level at which a series opens.
        usual["c"] = Y["c"][:12].mean()
    assert_allclose(paths.mean(axis=(0, 1)), usual, rtol=0.3)
    assert abs(np.corrcoef(paths[:, -1].T)[np.triu_indices(3, 1)]).max() < 0.25
    assert_array_equal(paths, panel.simulate(100, X[:100], n_paths=200, random_state=0))


def test_summary_and_diagnostics(panel):
    summary, model = panel.summary(), panel.estimators_["a"]
    assert "3 series: 3 ok" in summary
    assert summary.table["n_obs"].tolist() == [120, 100, 120]
    assert summary.table.loc["a", "loglik"] == pytest.approx(100 * model.score())
    assert_allclose(diagnostics.residuals(panel, "pearson")["a"], model.residuals("pearson"))
    assert_allclose(panel.zero_probability()["a"], model.zero_probability())
    parts = [diagnostics.pit_histogram(each) for each in panel.estimators_.values()]
    assert_allclose(diagnostics.pit_histogram(panel), np.average(parts, 0, [120, 100, 120]))
