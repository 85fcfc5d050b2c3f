"""Count distributions around other forecasters, and the results of sktime's searches."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import nbinom
from sklearn.linear_model import LinearRegression
from sktime.forecasting.croston import Croston
from sktime.forecasting.model_selection import ForecastingGridSearchCV
from sktime.forecasting.naive import NaiveForecaster
from sktime.forecasting.trend import TrendForecaster
from sktime.performance_metrics.forecasting import MeanSquaredError
from sktime.split import ExpandingWindowSplitter
from sktime.utils import check_estimator

from skcount import INGARCH
from skcount.forecasting import CountForecaster, CountIntervals, LogScore
from skcount.model_selection import compare_scores, ranking

MONTHS = pd.period_range("2000-01", periods=150, freq="M")
Y = pd.Series(np.random.default_rng(0).negative_binomial(2, 0.25, 150), MONTHS, name="sales")
MEAN = NaiveForecaster("mean")


class RoundingIntervals(CountIntervals):
    """sktime's checks feed fractional y, which the product refuses.

    Examples
    --------
    >>> from test_intervals import RoundingIntervals
    >>> RoundingIntervals.create_test_instance().family
    'nbinom'
    """

    def _fit(self, y, X, fh):
        return super()._fit(y.abs().round(), X, fh)

    def _update(self, y, X=None, update_params=True):
        return super()._update(y.abs().round(), X, update_params)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_sktimes_checks(monkeypatch):
    monkeypatch.setattr("skcount.forecasting.intervals._ORIGINS", 2)  # They fit it 1,000 times.
    results = check_estimator(RoundingIntervals, verbose=False)
    assert len(results) > 50
    assert {name: repr(result) for name, result in results.items() if result != "PASSED"} == {}


def test_it_has_the_forecasters_means_and_the_counts_dispersion():
    forecaster = CountIntervals(Croston()).fit(Y[:140])
    means = Croston().fit(Y[:140]).predict([1, 4])
    assert_allclose(forecaster.predict([1, 4]), means)
    assert_allclose(forecaster.dispersion_, 0.5, rtol=0.4)
    size = 1 / forecaster.dispersion_[[1, 4]].to_numpy()
    expected = -nbinom.logpmf(Y[means.index], size, size / (size + means)).mean()
    assert LogScore()(Y[means.index], forecaster.predict_proba([1, 4])) == pytest.approx(expected)


def test_the_dispersion_grows_with_the_step_where_the_errors_do():
    rng = np.random.default_rng(0)
    walk = pd.Series(rng.poisson(500 * np.exp(np.cumsum(rng.normal(0, 0.1, 600)))))
    dispersion = CountIntervals(NaiveForecaster()).fit(walk, fh=[8]).dispersion_
    assert_allclose(dispersion[[1, 8]], [0.01, 0.08], rtol=0.5)


def test_a_mean_below_zero_still_gives_every_count_a_chance():
    falling = pd.Series([*range(20, 0, -1), 0, 0])
    pmf = CountIntervals(TrendForecaster()).fit(falling).predict_proba([9]).pmf(1)
    assert 0 < pmf.iloc[0, 0] < 0.05


def test_each_series_of_a_panel_is_as_it_is_alone():
    wide = pd.DataFrame({"b": Y, "a": Y[::-1].to_numpy() * 3})[:16]
    new = pd.concat({"new": Y[15:16]})
    panel = CountIntervals(MEAN).fit(pd.concat([wide.unstack(), new]).to_frame("y"), fh=[1, 2])
    for key in wide:
        alone = CountIntervals(MEAN).fit(wide[key], fh=[1, 2])
        assert_allclose(panel.predict_var().loc[key], alone.predict_var())
    assert panel.dispersion_["new"].gt(0).all()


def test_a_part_that_no_longer_sells_keeps_a_chance_of_a_sale():
    pmf = (
        CountIntervals(Croston())
        .fit(pd.Series([3, 5, 0, 4] * 10 + [0] * 60))
        .predict_proba([1, 12])
    )
    assert pmf.pmf(0).iloc[:, 0].between(0.9, 0.999).all()


def test_origins_with_too_few_rows_for_the_forecaster_are_left_out():
    assert len(CountIntervals(NaiveForecaster(sp=12)).fit(Y[:20]).predict_var([1, 2])) == 2
    with pytest.raises(ValueError, match="On the first 11 rows, it failed"):
        CountIntervals(NaiveForecaster(sp=12)).fit(Y[:12])


def test_a_prediction_does_not_change_what_an_update_fits():
    forecaster = CountIntervals(Croston()).fit(Y[:30])
    forecaster.predict([1])
    expected = CountIntervals(Croston()).fit(Y[:40]).dispersion_
    assert forecaster.update(Y[30:40]).dispersion_.equals(expected)


def test_updates():
    forecaster = CountIntervals(Croston()).fit(Y[:30], fh=[1, 2])
    before = forecaster.dispersion_
    assert forecaster.update(Y[30:35], update_params=False).predict().index[0] == MONTHS[35]
    assert forecaster.dispersion_.equals(before)
    with pytest.raises(ValueError, match="negative"):
        forecaster.update(-1 - Y[35:37])
    whole = CountIntervals(Croston()).fit(Y[:40], fh=[1, 2])
    assert_allclose(forecaster.update(Y[35:40]).predict_var(), whole.predict_var())


@pytest.mark.parametrize(
    ("forecaster", "y", "message"),
    [
        (CountIntervals(LinearRegression()), Y, "CountRegressor"),
        (CountIntervals(MEAN, "normal"), Y, "family is 'normal'"),
        (CountIntervals(MEAN), Y + 0.5, "whole"),
        (CountIntervals(MEAN), Y[:2], "longer series"),
    ],
)
def test_bad_input_is_refused(forecaster, y, message):
    with pytest.raises(ValueError, match=message):
        forecaster.fit(y)


def search_of(forecaster, grid, **options):
    folds = ExpandingWindowSplitter(fh=list(range(1, 11)), initial_window=100, step_length=10)
    return ForecastingGridSearchCV(forecaster, folds, grid, backend=None, **options).fit(Y)


@pytest.mark.parametrize("scoring", [LogScore(), MeanSquaredError()])
def test_sktimes_searches_are_ranked_and_compared(scoring):
    grid = {"estimator": [INGARCH(0, 0, fixed={"intercept": 20}), INGARCH(0, 0, family="nbinom")]}
    search = search_of(CountForecaster(), grid, scoring=scoring)
    table, differences = ranking(search), compare_scores(search)
    assert table["estimator"][0].family == "nbinom"
    assert_allclose(differences["score"], table["score"])
    assert differences["kept"].tolist() == [True, False]


def test_a_search_that_keeps_no_counts_is_refused():
    search = search_of(
        NaiveForecaster(), {"strategy": ["last", "mean"]}, scoring=MeanSquaredError()
    )
    assert ranking(search)["strategy"].tolist() == ["mean", "last"]
    with pytest.raises(ValueError, match="remember_data=True"):
        compare_scores(search)
    search.set_config(remember_data=True).fit(Y)
    assert compare_scores(search).index[0] == "strategy=mean"
