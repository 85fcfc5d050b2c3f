"""scikit-learn's regressors as count models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import FAMILIES
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.tree import DecisionTreeRegressor

import skcount
from skcount import INGARCH, CountRegressor, Panel

TRUTH = {"intercept": 2.0, "obs_1": 0.4, "obs_3": 0.2, "dispersion": 0.3}
Y = INGARCH([1, 3], 0, family="nbinom", fixed=TRUTH).simulate(3000, random_state=0)[0]
X = pd.DataFrame(np.random.default_rng(0).normal(size=(3000, 2)), columns=["a", "b"])


def linear_pair(family="nbinom", n=200):
    """A linear regression on lagged counts, and the INGARCH model that has its coefficients."""
    model = CountRegressor(LinearRegression(), lags=[1, 3], family=family).fit(y=Y[:n])
    values = [model.regressor_.intercept_, *model.regressor_.coef_, *model.params_]
    fixed = dict(zip(TRUTH, values, strict=False))
    return model, INGARCH([1, 3], 0, family=family, fixed=fixed).fit(y=Y[:n])


def test_it_regresses_on_the_lagged_counts_and_recovers_the_dispersion():
    lagged = np.c_[np.ones(2997), Y[2:-1], Y[:-3]]
    *coefficients, dispersion = linear_pair(n=3000)[1].params_
    assert_allclose(coefficients, np.linalg.lstsq(lagged, Y[3:])[0])
    assert dispersion == pytest.approx(0.3, abs=0.05)


@pytest.mark.parametrize("family", FAMILIES)
def test_it_predicts_as_the_same_ingarch_does(family):
    ours, theirs = linear_pair(family)
    assert ours.score() == pytest.approx(theirs.score())
    assert ours.score(y=Y[200:230]) == pytest.approx(theirs.score(y=Y[200:230]))
    results = []
    for model in (ours, theirs):
        rolling = model.rolling_forecast(y=Y[200:205], horizon=4, n_paths=8000)
        forecast = model.update(y=[9, np.nan]).forecast(4, n_paths=8000)
        results.append([rolling, forecast, forecast.total()])
    for found, expected in zip(*results, strict=True):
        assert_allclose(found.mean(), expected.mean(), rtol=0.03)
        assert_allclose(found.var(), expected.var(), rtol=0.12)


def test_without_lags_its_means_are_the_regressors():
    model = CountRegressor(PoissonRegressor()).fit(X[:200], Y[:200])
    theirs = PoissonRegressor().fit(X[:200], Y[:200]).predict(X[200:210])
    assert_allclose(model.predict(X[200:210]), theirs)
    assert_allclose(model.rolling_forecast(X[200:210], Y[200:210], horizon=3).mean(), theirs[2:])
    assert_allclose(CountRegressor(DummyRegressor()).fit(y=Y).forecast(2).mean(), Y.mean())


def test_the_dispersion_comes_from_rows_that_it_had_not_seen():
    """A full tree has no error on its own rows, and predicts some means of 0."""
    model = CountRegressor(DecisionTreeRegressor(random_state=0)).fit(X[:300], Y[:300])
    assert model.params_["dispersion"] > 1
    assert np.isfinite(model.score(X[300:600], Y[300:600]))


def test_a_log_link_does_not_explode_on_its_own_counts():
    y = INGARCH(1, 0, fixed={"intercept": 2, "obs_1": 0.5}).simulate(150, random_state=0)[0]
    means = CountRegressor(PoissonRegressor(), lags=1).fit(y=y).forecast(24).mean()
    assert means.max() < y.max()


def test_refusals_name_their_cause(tmp_path):
    for regressor in (INGARCH(), LogisticRegression(), PoissonRegressor, "trees"):
        with pytest.raises(ValueError, match="Give a scikit-learn regressor"):
            CountRegressor(regressor).fit(y=Y)
    with pytest.raises(ValueError, match="use fewer lags"):
        CountRegressor(LinearRegression(), lags=9).fit(y=Y[:11])
    with pytest.raises(ValueError, match="'lag_1', which names a lag too"):
        CountRegressor(LinearRegression(), lags=1).fit(X.assign(lag_1=1), Y)
    with pytest.raises(ValueError, match="regressor predicts"), pytest.warns(skcount.DataWarning):
        CountRegressor(LinearRegression()).fit(X, Y).forecast(1, np.full((1, 2), 1e20))
    model = linear_pair()[0]
    for ask in (model.summary, model.conf_int, model.bootstrap):
        with pytest.raises(ValueError, match="no standard errors"):
            ask()
    assert not hasattr(model, "aic_")
    for held in (model, Panel(model).fit(y=Y[:100].reshape(50, 2))):
        with pytest.raises(ValueError, match="pickle"):
            skcount.save(held, tmp_path / "model.json")
