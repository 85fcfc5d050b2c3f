"""CoupledINGARCH on the forms that data take, and among the tools."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from maps import outbreaks, ring_borders
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal
from samples import INDEXES, covariates
from scipy.sparse import csr_array
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skcount
from skcount import CoupledINGARCH, DataWarning, ModelWarning, Panel, diagnostics, no_covariates
from skcount._backtesting import backtest
from skcount.coupled import Part, Weights
from skcount.forecasting import CountForecaster
from skcount.model_selection import search_counts
from skcount.zeros import LogisticZeros

Y, PEOPLE = outbreaks(100, 5)
X, MAP = covariates(Y), ring_borders(5) == 1
MODEL = CoupledINGARCH(MAP, population=PEOPLE, period=13)


def fitted(X=None, y=Y[:90], **changes):
    return clone(MODEL).set_params(**changes).fit(X, y)


def test_it_has_the_methods_of_a_panel():
    methods = {
        name for name, attribute in vars(Panel).items() if callable(attribute) and name[0] != "_"
    }
    assert {"forecast", "simulate"} <= methods <= set(dir(CoupledINGARCH))
    with pytest.raises(NotFittedError):
        MODEL.forecast(1)


def test_forms_of_y_and_x_agree():
    expected = fitted(X[:90]).forecast(1, X).mean()
    long = Y[:90].unstack().rename_axis(["unique_id", "ds"]).rename("y")
    by_series = pd.concat(dict.fromkeys(Y, X)).rename_axis(long.index.names)
    table = long.reset_index().sample(frac=1, random_state=0)
    for x, y, future in [
        (X, Y[:90].iloc[::-1, ::-1], X[90:91].to_numpy()),
        (X[:90].to_numpy(), Y[:90].astype("Int64"), X[90:91].to_numpy()),
        (by_series, long, by_series),
        (by_series.loc[long.index].to_numpy(), long, X[90:91].to_numpy()),
        (by_series.reset_index(), table, by_series.reset_index()),
        (X, pl.DataFrame(table.astype({"ds": str}).to_dict("list")), X),
    ]:
        found = fitted(x, y).forecast(1, future).mean()
        assert_allclose(found[expected.index], expected, rtol=1e-6)


def test_forms_of_the_map_agree():
    expected = fitted().loglik_
    listed = {name: MAP.columns[MAP[name]].tolist() for name in MAP}
    sparse = MAP.astype(pd.SparseDtype(bool))
    for neighbours in (
        listed,
        sparse,
        ring_borders(5),
        MAP.iloc[::-1].astype(int),
        MAP | np.eye(5, dtype=bool),
    ):
        assert fitted(
            neighbours=neighbours, population=dict(PEOPLE[::-1])
        ).loglik_ == pytest.approx(expected)
    undated = fitted(y=Y[:90].reset_index(drop=True))  # It knows no turn of the year.
    for neighbours in (MAP.to_numpy(), csr_array(MAP.to_numpy())):
        model = fitted(
            None, Y[:90].to_numpy(), neighbours=neighbours, population=dict(enumerate(PEOPLE))
        )
        assert model.loglik_ == pytest.approx(undated.loglik_)
        later = Y.reset_index(drop=True)[90:]
        assert model.score(y=Y[90:].to_numpy()) == pytest.approx(undated.score(y=later))


@pytest.mark.parametrize("index", INDEXES)
def test_any_calendar(index, tmp_path):
    labels = INDEXES[index]
    skcount.save(CoupledINGARCH().fit(y=Y[:90].set_axis(labels[:90])), tmp_path / "model.json")
    model = skcount.load(tmp_path / "model.json").update(y=Y[90:].set_axis(labels[90:100]))
    assert_array_equal(model.forecast(3).aggregate().index, labels[100:103])


def test_update_equals_filter_and_takes_late_reports():
    model = fitted(X[:90])
    means = model.one_step(X[90:], Y[90:]).mean()
    model.update(X[90:95], Y[90:95][["d0", "d3"]]).update(X[85:99], Y[85:99])
    assert_allclose(model.forecast(1, X).mean(), means[:, Y.index[99]])
    assert_allclose(model.predict(X[90:]).unstack(), means)
    assert_allclose(model.predict(X[::-1])[:10].unstack()[means.index], means)
    assert model.predict(X).iloc[0].isna().all()


def test_a_missing_neighbour_is_not_a_zero():
    model, means = fitted(), {}
    for name, value in (
        ("missing", np.nan),
        ("zero", 0),
        ("usual", model.forecast(1).mean()["d1"].round().item()),
    ):
        y = Y[90:92].astype(float)
        y.iloc[0, 1] = value
        means[name] = model.one_step(y=y).mean()["d0"].iloc[1]
    assert means["missing"] == pytest.approx(means["usual"], rel=0.01)
    assert means["missing"] > 1.02 * means["zero"]


def test_ragged_blank_and_silent_series():
    y = Y.astype(float).assign(d3=np.nan, d4=0)
    y.iloc[:40, 0] = y.iloc[70:, 1] = y.iloc[:2] = np.nan
    model = fitted(None, y)
    means = model.forecast(2).mean().unstack(0)
    assert means.index[0] == Y.index[-1] + pd.Timedelta(weeks=1)
    assert means["d3"].min() > 1 > 10 * means["d4"].max()
    assert model.score(y=y) == model.score(y=y.to_numpy()) == model.score()
    long = y.drop(columns="d3").unstack().dropna()
    wide = CoupledINGARCH().fit(y=y.drop(columns="d3")[2:])
    assert CoupledINGARCH().fit(y=long).loglik_ == pytest.approx(wide.loglik_)


def test_one_series_and_labels_of_several_levels(tmp_path):
    one = CoupledINGARCH().fit(y=Y["d0"][:90])
    assert (one.decompose(y=Y["d0"][90:])["spread"] == 0).all()
    with pytest.raises(ValueError, match="does not know the series 'd1'"):
        one.update(y=Y["d1"][90:])
    labels = pd.MultiIndex.from_arrays([list("nnsss"), Y.columns], names=["region", "district"])
    model = CoupledINGARCH(MAP.set_axis(labels).set_axis(labels, axis=1)).fit(
        y=Y.set_axis(labels, axis=1)
    )
    skcount.save(model, tmp_path / "model.json")
    forecast = skcount.load(tmp_path / "model.json").forecast(2)
    assert_allclose(
        forecast.aggregate("region").mean(), forecast.mean().groupby(level=[0, 2]).sum()
    )


def test_rolling_forecast_and_simulate():
    model = fitted()
    rolling = model.rolling_forecast(y=Y[90:], horizon=3, n_paths=20_000).mean()
    direct = model.update(y=Y[90:94]).forecast(3, n_paths=20_000).mean()
    assert_allclose(rolling[:, Y.index[96]], direct[:, Y.index[96]], rtol=0.03)
    paths = model.simulate(90, n_paths=100, random_state=0)
    assert paths.shape == (100, 90, 5)
    assert_allclose(paths.mean(axis=(0, 1)), Y[:90].mean(), rtol=0.3)
    assert diagnostics.residuals(model, "quantile").std() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("route", ["json", "pickle"])
def test_saving(route, tmp_path):
    arguments = {"weights": Weights(reach=2), "zero_inflation": LogisticZeros("a")}
    model = fitted(X[:90], own=Part(dict.fromkeys(Y, 1), intercept="own"), **arguments)
    skcount.save(model, tmp_path / "model.json")
    copy = (
        pickle.loads(pickle.dumps(model))
        if route == "pickle"
        else skcount.load(tmp_path / "model.json")
    )
    assert copy.summary() == model.summary()
    assert_array_equal(copy.forecast(3, X).paths, model.forecast(3, X).paths)
    assert_frame_equal(clone(copy).fit(X[:90], Y[:90]).params_, model.params_)
    forecast = model.forecast(3, X)
    assert_series_equal(
        pickle.loads(pickle.dumps(forecast)).total().ppf(0.9), forecast.total().ppf(0.9)
    )


def test_searches_pipelines_and_backtests():
    model = clone(MODEL).set_params(own=Part())
    search = search_counts(model, {"own__harmonics": [0, 1]}, y=Y, cv=2, horizon=2)
    assert search.best_params_ == {"own__harmonics": 1}
    assert search.predict(no_covariates(Y)).shape == Y.shape
    pipeline = make_pipeline(StandardScaler(), clone(MODEL)).fit(X[:90], Y[:90])
    assert pipeline.score(X[90:], Y[90:]) == pytest.approx(fitted(X[:90]).score(X[90:], Y[90:]))
    assert_allclose(pipeline.predict(X[90:91]), fitted(X[:90]).predict(X[90:91]), rtol=1e-5)
    for refit in (True, False):
        result = backtest(MODEL, Y, X, horizon=5, windows=2, refit=refit)
        last = fitted(X[:95], Y[:95]) if refit else fitted(X[:90]).update(X[90:95], Y[90:95])
        found = result.distribution.mean().xs(Y.index[94], level="origin")
        assert_allclose(found, last.forecast(5, X).mean())


def test_the_sktime_forecaster():
    y = Y.set_axis(pd.period_range("2020-01", periods=100, freq="M"))
    forecaster = CountForecaster(MODEL).fit(y[:90].unstack().to_frame("y"))
    model = fitted(None, y[:90])
    means = forecaster.predict([-1, 1, 2])["y"].unstack(0)
    assert_allclose(means[1:], model.forecast(2).mean().unstack(0))
    assert_allclose(means.iloc[0], model.one_step().mean()[:, y.index[88]])
    forecaster.update(y[90:].unstack().to_frame("y"), update_params=False)
    upper = forecaster.predict_quantiles([1], alpha=[0.9])
    assert_array_equal(upper.iloc[:, 0], model.update(y=y[90:]).forecast(1).ppf(0.9))
    with pytest.raises(ValueError, match="all its series at once"):
        CountForecaster(MODEL).fit(y)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"neighbours": MAP.rename(index={"d1": "x"})},
            r"lacks 1 .*'d1'.* has 1 that y lacks \('x'",
        ),
        ({"neighbours": MAP.drop(columns="d4")}, "header of neighbours lacks.*'d4'"),
        ({"neighbours": MAP.to_numpy()}, "Label it with y's series"),
        ({"neighbours": 2.5 * MAP}, "weights='distance'"),
        ({"neighbours": MAP & np.tri(5, dtype=bool)}, "in one direction only"),
        ({"neighbours": MAP.where(MAP)}, "blanks or text"),
        ({"neighbours": None, "weights": "adjacent"}, "needs a map"),
        ({"population": PEOPLE[1:]}, "population lacks.*'d0'"),
        ({"population": pd.concat([PEOPLE, PEOPLE[:1]])}, "repeats 'd0'"),
        ({"population": PEOPLE - 1000}, "not a positive number for 'd0', 'd4'"),
        ({"population": PEOPLE.to_numpy()}, "labelled by series"),
        ({"weights": Weights("given", reach=2)}, "have no reach"),
        ({"own": Part(1), "period": 1}, "Give its period"),
        ({"own": Part(columns="heat")}, "names 'heat'"),
        ({"own": Part(intercept="random")}, "Choose one of 'shared'"),
        ({"endemic": None}, "Give 'auto' or"),
        ({"memory": 2}, "from 0 to 0.98"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        fitted(**changes)


def test_bad_rows_are_named_and_change_nothing():
    model = fitted(X[:90])
    before = model.forecast(1, X).mean()
    for y, message in [
        (Y[90:].assign(new=1), "does not know the series 'new'"),
        (Y[90:].assign(d2=-1), "In series 'd2'.*negative"),
        (Y[89:] + 1, "In series 'd0'.*differ from the known.*1961-09-18"),
        (Y[90:].drop(Y.index[92]), "lacks 1961-10-09"),
        (Y[90:].unstack().drop(("d1", Y.index[92])), "In series 'd1'.*lacks 1961-10-09"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.update(X, y)
    assert_series_equal(model.forecast(1, X).mean(), before)
    with pytest.raises(ValueError, match="needs the covariates"):
        model.forecast(2)
    with pytest.warns(DataWarning, match="far outside"):
        model.forecast(2, X + 30)
    with pytest.warns(DataWarning, match="training means"):
        model.update(X[95:], Y[95:])
    with pytest.warns(ModelWarning, match="0 case"):
        assert fitted(None, 0 * Y).forecast(3).ppf(0.9).max() == 0
    with pytest.warns(DataWarning, match="No series has a neighbour"):
        fitted(neighbours=1000 * ring_borders(5), weights=Weights("distance", reach=50))
    with pytest.warns(ConvergenceWarning):
        fitted(max_iter=1, tol=0.0)


def test_predict_takes_polars_covariates_for_the_next_rows():
    x = X.reset_index(drop=True)
    model = fitted(x[:90], Y[:90].reset_index(drop=True))
    future = pl.DataFrame(x[90:91][["b", "a"]].to_dict("list"))
    assert_allclose(model.predict(future).iloc[0], model.forecast(1, x).mean())
