"""The sktime adapter."""

import numpy as np
import pandas as pd
import pytest
from independent import ranked_probability
from numpy.testing import assert_allclose
from samples import covariates, dated, zinb
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from skpro.utils import check_estimator as check_distribution
from sktime.forecasting.base import ForecastingHorizon
from sktime.forecasting.compose import FallbackForecaster, ForecastingPipeline
from sktime.forecasting.model_evaluation import evaluate
from sktime.forecasting.model_selection import ForecastingGridSearchCV
from sktime.forecasting.naive import NaiveForecaster
from sktime.performance_metrics.forecasting.probabilistic import CRPS, LogLoss, PinballLoss
from sktime.split import ExpandingWindowSplitter, SlidingWindowSplitter
from sktime.transformations.series.adapt import TabularToSeriesAdaptor
from sktime.utils import check_estimator

from skcount import (
    INAR,
    INGARCH,
    AutoINGARCH,
    DataWarning,
    Panel,
    PeriodicINGARCH,
    forecasting,
    metrics,
)
from skcount.forecasting import CountForecaster, PredictiveCounts, RankedProbabilityScore
from skcount.interventions import Interventions
from skcount.zeros import ConstantZeros, SinusoidalZeros

Y = zinb(130)
X = covariates(Y)
PANEL = pd.concat({"a": Y, "b": zinb(130, 1)[20:]}, names=["shop", "day"]).to_frame()
SCORES = [getattr(forecasting, name) for name in forecasting.__all__ if name.endswith("Score")]


class RoundingForecaster(CountForecaster):
    """sktime's checks feed fractional y, which the product refuses.

    Examples
    --------
    >>> from test_sktime import RoundingForecaster
    >>> RoundingForecaster().estimator is None
    True
    """

    def _fit(self, y, X, fh):
        return super()._fit(y.abs().round(), X, fh)

    def _update(self, y, X=None, update_params=True):
        return super()._update(y.abs().round(), X, update_params)

    @classmethod
    def get_test_params(cls, parameter_set="default"):
        """The checks concern the wrapper and fit it thousands of times, so its models are small."""
        return [{"estimator": INGARCH(1, 0)}, {"estimator": INGARCH(0, 0, family="nbinom")}]


def failures(results):
    assert len(results) > 50
    return {name: repr(result)[:300] for name, result in results.items() if result != "PASSED"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_sktimes_checks():
    assert failures(check_estimator(RoundingForecaster, verbose=False)) == {}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_skpros_checks():
    assert failures(check_distribution(PredictiveCounts, verbose=False)) == {}


@pytest.mark.parametrize(
    "estimator",
    [
        INGARCH(),
        PeriodicINGARCH(2),
        INAR(),
        AutoINGARCH(),
        make_pipeline(StandardScaler(), INGARCH()),
    ],
    ids=repr,
)
def test_horizons_of_every_kind(estimator):
    forecaster = CountForecaster(estimator).fit(Y[:120], X[:120])
    estimator.fit(X[:120], Y[:120])
    means = pd.Series([*estimator.predict(X[:120]), *estimator.predict(X[120:125])], Y.index[:125])
    for fh in ([1, 2, 5], [-3, 0, 5], ForecastingHorizon(Y.index[[50, 124]], is_relative=False)):
        predicted = forecaster.predict(fh, X)
        assert predicted.name == "cases"
        assert_allclose(predicted, means[predicted.index], rtol=1e-6)


def test_probabilistic_methods_equal_the_estimators_own():
    y = Y.mask(Y.index.day == 3)
    forecaster, model = (
        CountForecaster(INGARCH(family="nbinom")).fit(y, fh=[0, 1, 3]),
        INGARCH(family="nbinom").fit(y=y),
    )
    parts = model.one_step().take([-1]), model.forecast(3).take([0, 2])
    assert_allclose(
        forecaster.predict_interval(coverage=0.8), pd.concat(part.interval(0.8) for part in parts)
    )
    assert_allclose(
        forecaster.predict_quantiles(alpha=0.3).iloc[:, 0],
        pd.concat(part.ppf(0.3) for part in parts),
    )
    assert_allclose(forecaster.predict_var()["cases"], pd.concat(part.var() for part in parts))
    proba = forecaster.predict_proba()
    assert_allclose(
        proba.iloc[[2, 0]].cdf(4)["cases"], [parts[1].cdf(4).iloc[1], parts[0].cdf(4).iloc[0]]
    )
    k = np.arange(400)
    pmf = np.array([proba.iat[1, 0].pmf(count) for count in k])
    for x in (-1.0, 2.0, 3.4):
        assert proba.energy(x).iloc[1, 0] == pytest.approx(pmf @ np.abs(k - x), abs=1e-10)


def test_covariate_tags_are_true():
    with_category = X.assign(kind=np.resize(["u", "v"], 130))
    forecaster = CountForecaster(INGARCH()).fit(Y[:120], with_category[:120])
    assert "x_kind=v" in forecaster.estimator_.params_
    assert not forecaster.get_tag("capability:non_contiguous_X")
    with pytest.raises(ValueError, match="no covariates for"):
        forecaster.predict([3], with_category[122:123])
    both = CountForecaster(INGARCH()).fit(pd.DataFrame({"u": Y, "v": Y * 2}))
    assert_allclose(both.predict([1])["u"], INGARCH().fit(y=Y).forecast(1).mean())


@pytest.mark.parametrize("strategy", ["refit", "update", "no-update_params"])
def test_stock_metrics_inside_evaluate(strategy):
    estimator = INGARCH(family="nbinom", zero_inflation=ConstantZeros())
    scoring = [LogLoss(), CRPS(), PinballLoss(alpha=[0.8]), *(score() for score in SCORES)]
    cv = ExpandingWindowSplitter(fh=[1, 2, 3], initial_window=100, step_length=9)
    table = evaluate(CountForecaster(estimator), cv, Y, X, strategy, scoring, error_score="raise")
    estimator.fit(X[:100], Y[:100])
    for n, (_, row) in zip(range(100, 128, 9), table.iterrows(), strict=True):
        (estimator.update if strategy == "no-update_params" else estimator.fit)(X[:n], Y[:n])
        forecast, y = estimator.forecast(3, X), Y[n : n + 3]
        pmfs, error = np.transpose([forecast.pmf(k) for k in range(300)]), y - forecast.ppf(0.8)
        assert row["test_LogLoss"] == pytest.approx(metrics.log_score(y, forecast), abs=1e-8)
        assert row["test_CRPS"] == pytest.approx(
            np.mean(list(map(ranked_probability, pmfs, y))), abs=1e-8
        )
        assert row.filter(like="test_PinballLoss").iloc[0] == pytest.approx(
            np.maximum(0.8 * error, -0.2 * error).mean(), abs=1e-8
        )
        for score in SCORES:
            assert row[f"test_{score.__name__}"] == pytest.approx(
                getattr(metrics, f"{score._rule}_score")(y, forecast), abs=1e-8
            )


@pytest.mark.parametrize("refit", [False, True])
def test_updates_revise_rewind_and_leave_gaps(refit):
    def expected(y):
        model = INGARCH(
            init="zero", fixed=None if refit else INGARCH(init="zero").fit(y=Y[:80]).params_
        )
        return model.fit(y=y).forecast(2).mean()

    forecaster = CountForecaster(INGARCH(init="zero")).fit(Y[:80], fh=[1, 2])
    revised = pd.concat([Y[:75], Y[75:90] + 1])
    assert_allclose(
        forecaster.update(revised[70:], update_params=refit).predict(), expected(revised)
    )
    assert_allclose(forecaster.update(Y[60:70], update_params=refit).predict(), expected(Y[:70]))
    assert_allclose(
        forecaster.update(Y[75:95], update_params=refit).predict(),
        expected(Y[:95].mask(Y.index.isin(Y.index[70:75])[:95])),
    )


def test_sliding_windows_with_gaps_and_covariates():
    cv = SlidingWindowSplitter(fh=1, window_length=40, step_length=45)
    with pytest.warns(DataWarning, match="covariates of 5 row"):
        table = evaluate(
            CountForecaster(INGARCH()), cv, Y, X, "update", LogLoss(), error_score="raise"
        )
    assert np.isfinite(table["test_LogLoss"]).all()


@pytest.mark.slow
def test_grid_search_recovers_the_order_and_the_form():
    fixed = {"intercept": 2, "obs_1": 0.2, "obs_2": 0.6, "zero_sin": 0.25, "zero_cos": 0.25}
    y = dated(
        INGARCH(2, 0, zero_inflation=SinusoidalZeros(12), fixed=fixed).simulate(
            1000, random_state=0
        )[0]
    )
    grid = {
        "estimator__past_obs": [0, 1, 2],
        "estimator__zero_inflation": [None, ConstantZeros(), SinusoidalZeros(12)],
    }
    cv = ExpandingWindowSplitter(fh=[1, 2, 3], initial_window=700, step_length=11)
    search = ForecastingGridSearchCV(
        CountForecaster(INGARCH(past_mean=0)), cv, grid, scoring=LogLoss(), error_score="raise"
    ).fit(y)
    assert search.best_params_["estimator__past_obs"] == 2
    assert isinstance(search.best_params_["estimator__zero_inflation"], SinusoidalZeros)


def test_pipelines_keep_the_distribution():
    piped = ForecastingPipeline(
        [TabularToSeriesAdaptor(StandardScaler()), CountForecaster(INGARCH())]
    ).fit(Y[:120], X[:120])
    proba = piped.predict_proba([1, 2], X[120:122])
    assert isinstance(proba, PredictiveCounts)
    assert_allclose(
        proba.pmf(2)["cases"], INGARCH().fit(X[:120], Y[:120]).forecast(2, X).pmf(2), rtol=1e-6
    )
    shifted = CountForecaster(make_pipeline(Interventions("2020-03-01"), INGARCH())).fit(Y[:100])
    assert shifted.update(Y[100:], update_params=False).predict([2]).index[0] == Y.index[
        -1
    ] + pd.Timedelta(days=2)


@pytest.mark.parametrize("levels", [2, 3])
def test_panels_go_through_panel(levels):
    y = PANEL if levels == 2 else pd.concat({"north": PANEL}, names=["region"])
    late = y.index.get_level_values(-1) >= Y.index[127]
    forecaster = CountForecaster(INGARCH()).fit(y[~late], fh=[1, 2, 3])
    assert isinstance(forecaster.estimator_, Panel)
    proba, forecast = forecaster.predict_proba(), Panel(INGARCH()).fit(y=y[~late]).forecast(3)
    assert proba.index.equals(y[late].index)
    expected = metrics.ranked_probability_score(y[late], forecast)
    assert RankedProbabilityScore()(y[late][::-1], proba) == pytest.approx(expected)
    assert CRPS(multivariate=True)(y[late], proba) == pytest.approx(expected)
    assert forecaster.predict(ForecastingHorizon(Y.index[[126, 128]], is_relative=False)).shape == (
        4,
        1,
    )
    for refit in (False, True):
        assert forecaster.update(y[late], update_params=refit).predict([1]).index[0][-1] == Y.index[
            -1
        ] + pd.Timedelta(days=1)
    assert_allclose(forecaster.predict([1])["cases"], Panel(INGARCH()).fit(y=y).forecast(1).mean())


def test_integer_steps_other_than_one_are_refused():
    with pytest.raises(ValueError, match="does not rise by 1"):
        CountForecaster(INGARCH()).fit(Y.set_axis(range(0, 260, 2)))


MONTHLY = zinb(60).astype(float).set_axis(pd.period_range("2015-01", periods=60, freq="M"))
LAYOUTS = {
    "one series": lambda bad: bad,
    "two columns": lambda bad: pd.DataFrame({"a": MONTHLY[bad.index], "b": bad}),
    "a panel": lambda bad: pd.concat({"a": MONTHLY[bad.index], "b": bad}).to_frame("y"),
}


@pytest.mark.parametrize("refit", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_refused_update_changes_nothing(layout, refit):
    arranged = LAYOUTS[layout]
    forecaster = CountForecaster(INGARCH()).fit(arranged(MONTHLY[:50]), fh=[1])
    before = forecaster.predict()
    with pytest.raises(ValueError, match="negative"):
        forecaster.update(arranged(MONTHLY[50:55] - 100), update_params=refit)
    assert forecaster.predict().equals(before)
    right = CountForecaster(INGARCH()).fit(arranged(MONTHLY[:50]), fh=[1])
    for fitted in (forecaster, right):
        fitted.update(arranged(MONTHLY[50:52]), update_params=refit)
    assert forecaster.predict().equals(right.predict())


def test_a_failed_series_raises_so_that_a_fallback_takes_over():
    y = LAYOUTS["a panel"](MONTHLY - 100)
    with pytest.raises(ValueError, match="1 series could not be fitted: 'b'"):
        CountForecaster(INGARCH()).fit(y)
    steps = [("counts", CountForecaster(INGARCH())), ("naive", NaiveForecaster())]
    assert len(FallbackForecaster(steps).fit(y).predict([1])) == 2


def test_sktimes_seeds_are_taken():
    forecaster = CountForecaster(INGARCH()).set_random_state(3)
    seed = forecaster.estimator.random_state
    assert seed > 2**128
    right = INGARCH(random_state=seed).fit(y=MONTHLY).forecast(5).var().iloc[-1]
    assert forecaster.fit(MONTHLY).predict_var([5]).iloc[0, 0] == right


@pytest.mark.parametrize("panel", [False, True])
def test_a_horizon_of_times(panel):
    y = pd.concat({"a": zinb(60), "b": zinb(60, 1)}).to_frame() if panel else zinb(60)
    forecaster = CountForecaster(INGARCH()).fit(y)
    times = forecaster.predict(ForecastingHorizon(pd.to_timedelta([1, 3], "D")))
    assert times.equals(forecaster.predict([1, 3]))


def test_the_forecaster_keeps_its_own_copy_of_the_data():
    y = MONTHLY[:50].copy()
    forecaster = CountForecaster(INGARCH()).fit(y)
    y.iloc[:] = 0
    right = CountForecaster(INGARCH()).fit(MONTHLY).predict([1])
    assert_allclose(forecaster.update(MONTHLY[50:]).predict([1]), right)
