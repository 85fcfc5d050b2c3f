"""Awkward input gets the plain model's treatment, whichever wrapper it comes through."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from skcount import INGARCH, CountEnsemble, CoupledINGARCH, DataWarning, Nowcaster, Panel
from skcount.forecasting import CountForecaster
from skcount.model_selection import backtest

from .features import DAYS, TRAINING, Feature, censoring, covariates, missing_rows
from .subjects import Subject
from .tools import TOOLS
from .wrappers import WRAPPERS, Reports, search

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

HOLDERS = [wrapper for wrapper in WRAPPERS if wrapper.takes_many]
Y = missing_rows().y.fillna(5.0)


def weekends(X):
    return pd.DataFrame({"weekend": X.index.day_of_week > 4}, X.index)


@pytest.mark.parametrize("wrapper", HOLDERS, ids=lambda wrapper: wrapper.name)
def test_a_pipeline_that_makes_covariates_from_dates_needs_no_x(wrapper):
    pipeline = make_pipeline(FunctionTransformer(weekends), INGARCH(1, 0))
    subject = Subject(Feature("dates", pipeline, None, Y), [wrapper], many=False)
    plain = Subject(Feature("dates", INGARCH(1, 0), weekends(Y), Y), [], many=False)
    for tool in ("score", "forecast", "update"):
        TOOLS[tool](subject, plain)


def ensemble():
    return CountEnsemble([("a", INGARCH(1, 0)), ("b", INGARCH(0, 0))])


@pytest.mark.parametrize("layout", ["wide", "long"])
@pytest.mark.parametrize("last", [Panel(INGARCH(1, 0)), ensemble()], ids=["Panel", "ensemble"])
def test_a_pipeline_that_drops_the_index_is_backtested_on_a_series_that_starts_late(last, layout):
    X, y = covariates().X.clip(upper=2), Y.copy()
    y.iloc[:-5, 2] = np.nan
    if layout == "long":
        y = y.unstack()
        X = X.loc[y.index.get_level_values(-1)].set_axis(y.index)
    options = {"horizon": 2, "windows": 3}
    found = backtest(make_pipeline(StandardScaler(), last), y, X, **options).distribution.mean()
    expected = backtest(last, y, X, **options).distribution.mean()
    assert_allclose(found[["a", "b"]], expected[["a", "b"]], rtol=1e-4)


@pytest.mark.parametrize(
    "estimator",
    [ensemble(), make_pipeline(Panel(INGARCH(1, 0))), make_pipeline(ensemble())],
    ids=["ensemble", "pipeline of a panel", "pipeline of an ensemble"],
)
def test_a_forecaster_stops_at_a_bad_series_unless_told_to_go_on(estimator):
    y = Y.unstack().to_frame("y")
    bad, is_early = y.copy(), y.index.get_level_values(-1) < DAYS[TRAINING]
    bad.loc[("b", DAYS[-2])] = -1
    with pytest.raises(ValueError, match=r"could not be fitted: 'b'.*errors='warn'"):
        CountForecaster(estimator).fit(bad)
    forecaster = CountForecaster(estimator).fit(y[is_early])
    with pytest.raises(ValueError, match=r"could not be updated: 'b'.*errors='warn'"):
        forecaster.update(bad[~is_early], update_params=False)
    with pytest.warns(DataWarning, match="'b'"):
        means = CountForecaster(estimator, errors="warn").fit(bad).predict([1])
    assert means.index.unique(0).tolist() == ["a", "c"]


def test_a_forecaster_explains_what_it_cannot_give_a_panel():
    with pytest.raises(ValueError, match=r"Panel within another.*\(series, time\)"):
        CountForecaster(CountEnsemble([("a", Panel(INGARCH()))])).fit(Y)
    with pytest.raises(ValueError, match="ForecastingGridSearchCV"):
        CountForecaster(search(Panel(INGARCH()))).fit(Y.unstack().to_frame("y"))


def test_a_nowcasters_score_takes_future_covariates_without_labels():
    X, reports = covariates().X.clip(upper=2), Reports().given(Y["a"])
    model = Nowcaster(INGARCH(1, 0), max_delay=1).fit(X[:TRAINING], reports[:TRAINING])
    assert model.score(X[TRAINING:][:1].to_numpy(), reports) == model.score(X, reports)


@pytest.mark.filterwarnings("error::skcount.DataWarning")
@pytest.mark.parametrize("estimator", [censoring().estimator, CoupledINGARCH()], ids=repr)
def test_a_nowcasters_score_passes_over_a_series_that_begins_later(estimator):
    X, reports = censoring().X, Reports().given(censoring().y)
    reports = reports[(reports["unique_id"] != "c") | (reports["ds"] > DAYS[TRAINING])]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = Nowcaster(estimator, max_delay=1).fit(X, reports, DAYS[TRAINING - 1])
    assert model.score(X, reports) == model.score(X, reports.query("unique_id != 'c'"))


def test_a_backtest_knows_every_flag_despite_a_blank_one_and_a_series_too_short_to_fit():
    _, estimator, X, y = censoring()
    X = X.mask((X.index == DAYS[-1])[:, None] & (X.columns == "sold_out"))
    y.iloc[: TRAINING - 1, 2] = np.nan
    result = backtest(estimator, y, X, horizon=6, windows=1)
    assert result.bounds.dropna().index.droplevel(1).tolist() == [
        (key, DAYS[row]) for key in "abc" for row in (TRAINING, TRAINING + 4)
    ]


def test_stacking_says_so_if_the_rows_that_it_holds_out_are_blank():
    model = ensemble().set_params(weights="stacked")
    with pytest.warns(DataWarning, match="no count to score, so the weights are equal"):
        assert model.fit(y=Y["a"].mask(DAYS[60] < DAYS)).weights_.tolist() == [0.5, 0.5]


def test_a_far_covariate_is_held_however_the_model_comes_to_know_it():
    _, estimator, X, y = covariates()
    y, stop = y["a"], TRAINING + 2
    model = estimator.fit(X[:TRAINING], y[:TRAINING])
    expected = model.one_step(X, y).mean().iloc[stop]
    usual = X.clip(upper=2)
    revised = copy.copy(model).update(usual, y[:stop]).update(X, y[:stop], revise=True)
    assert revised.forecast(1, X).mean().item() == pytest.approx(expected)
    assert revised.one_step(X, y).mean().iloc[stop] == pytest.approx(expected)
    unsure = revised.forecast(1, X, parameter_uncertainty=10).mean().item()
    assert unsure == pytest.approx(expected, rel=0.5)

    # A named model holds nothing, and agrees with itself.
    alone = model.best_estimator_.one_step(X, y).mean().iloc[stop]
    assert alone > 10 * expected
    assert revised.best_estimator_.forecast(1, X).mean().item() == pytest.approx(alone)


@pytest.mark.parametrize("order", ["abc", "cba"])
def test_an_update_with_a_blank_covariate_fails_the_same_series_in_any_order(order):
    X, y = covariates().X.clip(upper=2), Y.copy()
    panel = Panel(INGARCH(1, 0)).fit(X[:TRAINING], y[list(order)][:TRAINING])
    X.iloc[TRAINING] = y.iloc[TRAINING, 0] = np.nan
    panel.update(X, y[list(order)][TRAINING:])
    assert panel.status_.str.startswith("update failed").to_dict() == {
        "a": False,
        "b": True,
        "c": True,
    }
