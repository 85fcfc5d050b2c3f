"""Rows are placed in time by their index."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import INDEXES, covariates, dated, zinb

from skcount import INGARCH, DataWarning, Panel, PeriodicINGARCH, no_covariates

Y = zinb(140)
X = covariates(Y)


def without_freq(index):
    return pd.DatetimeIndex(list(index)) if isinstance(index, pd.DatetimeIndex) else index


@pytest.mark.parametrize("strip", [False, True])
@pytest.mark.parametrize("name", INDEXES)
def test_every_kind_of_index_places_rows_alike(name, strip):
    index = without_freq(INDEXES[name]) if strip else INDEXES[name]
    y, plain = Y.set_axis(index), PeriodicINGARCH(7, 1, 0).fit(y=Y.to_numpy()[:100])
    model = PeriodicINGARCH(7, 1, 0).fit(y=y.iloc[:100])
    assert model.forecast(40).index.equals(index[100:])
    assert model.forecast(1).index.dtype == index.dtype
    expected = plain.one_step(y=np.append([np.nan] * 3, Y[103:])).mean()[3:]
    assert_allclose(model.one_step(y=y.iloc[103:]).mean(), expected)
    assert_allclose(model.one_step(y=y.iloc[20:50]).mean(), plain.one_step().mean()[20:50])
    assert model.update(y=y.iloc[100:101]).forecast(1).index[0] == index[101]


def test_a_gap_takes_mean_covariates_with_a_warning():
    model = INGARCH().fit(X[:100], Y[:100])
    filled = X[100:].copy()
    filled.iloc[:5] = X[:100].mean().to_numpy()
    with pytest.warns(DataWarning, match="5 row.*2020-04-10.*training means"):
        after = model.one_step(X[105:], Y[105:]).mean()
    assert_allclose(after, model.one_step(filled, Y[100:].where(np.arange(40) >= 5)).mean()[5:])


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (Y[60:80] + 1, "differ from the known"),
        (Y[:20], "before the training data"),
        (Y[110:].sample(frac=1, random_state=0), "out of time order"),
        (Y[110:].drop(Y.index[115]), "lacks 2020-04-25"),
        (Y[110:].shift(freq="6h"), "has 2020-04-20 06:00"),
    ],
)
def test_misplaced_rows_are_refused(rows, cause):
    model = INGARCH().fit(y=Y[50:100])
    for method in (model.score, model.one_step, model.update):
        with pytest.raises(ValueError, match=f"{cause}.*TimeSeriesSplit"):
            method(y=rows)
    assert model.forecast(1).index[0] == Y.index[100]


def test_bare_arrays_continue_and_the_training_array_is_recognised():
    model = INGARCH().fit(X[:70], Y[:70])
    x, y = X.to_numpy(), Y.to_numpy()
    assert model.score(x[:70], y[:70]) == pytest.approx(model.loglik_ / 70)
    assert model.score(x[70:], y[70:]) == model.score(X[70:], Y[70:]) == model.score(X[70:], y[70:])
    assert_allclose(model.predict(x[:70]), model.one_step().mean())
    assert_allclose(model.predict(x[70:]), model.forecast(70, X).mean())
    with pytest.raises(ValueError, match="covariates differ"):
        model.predict(X[:70] + 1)


@pytest.mark.parametrize("link", ["identity", "log"])
def test_predict_spans_known_and_future_rows(link):
    model = INGARCH(link=link).fit(y=Y[:100])
    assert_allclose(
        model.predict(no_covariates(Y[90:110])),
        [*model.one_step().mean()[90:], *model.forecast(10).mean()],
    )


def test_future_covariates_are_required_and_aligned():
    model = INGARCH().fit(X[:100], Y[:100])
    expected = model.forecast(5, X[100:105]).mean()
    for same in (
        X,
        X[::-1],
        X[["b", "a"]],
        X[100:105].to_numpy(),
        X[100:105].reset_index(drop=True),
        X.assign(other=1),
    ):
        assert_allclose(model.forecast(5, same).mean(), expected)
    for bad, message in [
        (None, r"needs the covariates \['a', 'b'\]"),
        (X[100:103], "no covariates for 2 row.*2020-04-13"),
        (X[:5], "no covariates for 5 row"),
        (X.to_numpy()[:3], "X has 3 row"),
        (X[["a"]], r"lacks the columns \['b'\]"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.forecast(5, bad)


def test_updates_share_old_rows_and_keep_few_blocks():
    y = dated(np.tile(Y, 5))
    model = INGARCH().fit(y=y[:100])
    training = model._data.record.training
    for t in range(100, 700):
        model.update(y=y[t - 3 : t + 1])
    assert model._data.record.training is training
    assert len(model._data.record.blocks) < 12
    assert_allclose(
        model.one_step(y=y[100:]).mean(), INGARCH().fit(y=y[:100]).one_step(y=y[100:]).mean()
    )


def test_months_that_drift_from_the_31st_are_no_grid():
    with pytest.raises(ValueError, match="absent dates"):
        INGARCH().fit(y=dated(Y.to_numpy(), pd.DateOffset(months=1), "2020-01-31"))


@pytest.mark.parametrize("rows", [slice(0, 140), slice(0, 40), slice(60, 100), slice(70, 140)])
def test_bare_rows_that_repeat_known_ones_warn(rows):
    with pytest.warns(DataWarning, match="repeat rows that the model knows"):
        INGARCH().fit(X[:100], Y[:100]).predict(X.to_numpy()[rows])
    with pytest.warns(DataWarning, match="repeat rows that the model knows"):
        INGARCH().fit(y=Y[:100]).score(y=Y.to_numpy()[rows])
    with pytest.warns(DataWarning, match="repeat rows that the model knows"):
        Panel(INGARCH()).fit(y=Y[:100].to_frame(0)).update(y=Y.to_numpy()[rows, None])


def test_bare_rows_that_end_with_the_training_rows_warn():
    with pytest.warns(DataWarning, match="repeat rows that the model knows"):
        INGARCH().fit(y=Y[40:]).score(y=Y.to_numpy())


@pytest.mark.filterwarnings("error")
def test_a_future_that_only_resembles_the_past_does_not_warn():
    weekdays = (np.arange(140)[:, None] % 7 == np.arange(1, 7)).astype(float)
    assert len(INGARCH().fit(weekdays[:98], Y[:98]).predict(weekdays[98:])) == 42
    sparse = [1, 0, 2, 0, 1, *[0] * 30]
    assert INGARCH(1, 0).fit(y=sparse).update(y=[0] * 20).n_obs_ == 35
    assert INGARCH().fit(X[:100], Y[:100]).score(X.to_numpy()[100:], Y.to_numpy()[100:]) < 0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("n", "h"), [(500, 30), (370, 30), (500, 400), (300, 400)])
def test_annual_terms_and_rare_dummies_are_no_overlap(n, h):
    angle = 2 * np.pi * np.arange(n + h) / 365
    promotion = np.isin(np.arange(n + h), [40, n])[:, None].astype(float)
    y = np.random.default_rng(0).poisson(5, n)
    for terms in (np.column_stack([np.sin(angle), np.cos(angle)]), promotion):
        assert len(INGARCH(1, 0).fit(terms[:n], y).predict(terms[n:])) == h


@pytest.mark.parametrize(("quiet", "mean"), [(150, 5.0), (0, 0.03)])
def test_quiet_first_rows_do_not_hide_an_overlap(quiet, mean):
    y = np.concatenate([np.zeros(quiet), np.random.default_rng(0).poisson(mean, 1000)])
    model = INGARCH(1, 0, skip=quiet).fit(y=y[:-50])
    with pytest.warns(DataWarning, match="repeat rows that the model knows"):
        model.update(y=y)


def test_steps_of_years_in_nanoseconds():
    y = Y[:60].set_axis(pd.date_range("1700-01-01", periods=60, freq="8YS", unit="ns"))
    assert INGARCH().fit(y=y[:50]).one_step(y=y[55:]).index.equals(y.index[55:])


def test_days_converted_from_utc_keep_their_labels():
    index = pd.date_range("2021-02-01", periods=140, tz="UTC").tz_convert("Europe/London")
    model = INGARCH().fit(y=Y.set_axis(index)[:100])
    assert model.one_step().index.append(model.forecast(40).index).equals(index)


def test_an_arrow_index_keeps_its_zone():
    pyarrow = pytest.importorskip("pyarrow")
    index = pd.date_range("2021-03-15", periods=140, tz="Asia/Tokyo")
    arrow = index.astype(pd.ArrowDtype(pyarrow.timestamp("us", "Asia/Tokyo")))
    assert INGARCH().fit(y=Y.set_axis(arrow)[:-1]).forecast(1).index.tolist() == [index[-1]]
