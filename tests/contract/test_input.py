"""Every estimator, alone and in a panel, treats the same awkward input in the same way."""

import pickle
import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy.sparse import csr_array
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skcount import (
    INAR,
    INGARCH,
    AutoINGARCH,
    ComponentINGARCH,
    CountRegressor,
    CoupledINGARCH,
    DataWarning,
    Panel,
    PeriodicINGARCH,
)
from skcount.auto.stepwise import Stepwise
from skcount.forecasting import CountForecaster
from skcount.model_selection import search_counts

RNG, DAYS = np.random.default_rng(0), pd.date_range("2024-01-01", periods=120)
X = pd.DataFrame({"price": RNG.uniform(1, 2, 120)}, DAYS)
LEVELS = 9 * np.exp(np.cumsum(RNG.normal(0, 0.08, (120, 3)), axis=0))
WIDE = pd.DataFrame(RNG.poisson(LEVELS / X.to_numpy()) * 1.0, DAYS, list("abc"))
SINGLE = [
    INGARCH(),
    PeriodicINGARCH(2, 1, 0, link="softplus"),
    INGARCH(1, 0, family="betabinomial", trials=90),
    INAR(),
    ComponentINGARCH(),
    AutoINGARCH(),
    CountRegressor(Ridge(), lags=2),
]
ESTIMATORS = {
    "".join(repr(estimator).split()): estimator
    for estimator in [*SINGLE, *map(Panel, SINGLE), CoupledINGARCH()]
}


class Case(NamedTuple):
    estimator: object
    y: object  # all the counts
    saved: bytes  # the model of the first 80 rows

    def fitted(self):
        return pickle.loads(self.saved)


@cache
def case_of(name):
    estimator = ESTIMATORS[name]
    y = WIDE if isinstance(estimator, Panel | CoupledINGARCH) else WIDE["a"]
    return Case(estimator, y, pickle.dumps(clone(estimator).fit(X[:80], y[:80])))


@pytest.fixture(params=ESTIMATORS)
def case(request):
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        yield case_of(request.param)


def next_means(model):
    return model.forecast(1, X).mean().sort_index()


def test_repeated_bare_rows_get_a_warning(case):
    with pytest.warns(DataWarning, match="repeat"):
        case.fitted().update(X[50:80].to_numpy(), case.y[50:80].to_numpy())


def test_late_counts_fill_their_blanks(case):
    early = case.y[80:90].copy()
    early.iloc[[3, 9]] = np.nan
    late, whole = case.fitted().update(X, early), case.fitted().update(X, case.y[80:92])
    assert not np.allclose(next_means(late), next_means(case.fitted().update(X, case.y[80:90])))
    assert late.score(X, case.y[80:92]) == pytest.approx(whole.score(X, case.y[80:92]))
    late.update(X, case.y[88:92]).update(X, case.y[83:84])
    assert_allclose(next_means(late), next_means(whole))
    assert_allclose(next_means(late.update(X, early)), next_means(whole))


def test_late_rows_bring_their_own_covariates(case):
    with pytest.warns(DataWarning, match="training means"):
        late = case.fitted().update(X[86:90], case.y[86:90])
    whole = case.fitted().update(X, case.y[80:90])
    assert_allclose(next_means(late.update(X[80:86], case.y[80:86])), next_means(whole))


def test_a_doubtful_year_gets_a_warning(case):
    later = pd.DataFrame({"price": 1.5}, pd.date_range(DAYS[80], periods=800))
    with pytest.warns(DataWarning, match="Check the year"):
        case.fitted().update(later, case.y[80:81].shift(731, freq="D"))


def test_a_far_covariate_gets_a_warning(case):
    model = case.fitted()
    for call in (lambda: model.forecast(1, 9 * X), lambda: model.score(9 * X, case.y[80:82])):
        with pytest.warns(DataWarning, match="far outside its training range"):
            call()


def test_x_may_run_past_y(case):
    model = clone(case.estimator).fit(X, case.y[:80])
    assert_allclose(next_means(model), next_means(case.fitted()))
    assert model.score(X, case.y[85:90]) != model.score(X, case.y[80:90])  # and no gap is filled in


def test_sparse_covariates_are_refused(case):
    with pytest.raises(ValueError, match="toarray"):
        clone(case.estimator).fit(csr_array(X), case.y)
    with pytest.raises(ValueError, match="toarray"):
        case.fitted().forecast(2, csr_array(X[80:82]))


def test_polars_is_read_as_pandas_is(case):
    def polars(rows):
        if rows.ndim == 1:
            return pl.Series(rows.to_numpy())
        return pl.DataFrame(rows.to_dict("list"))

    numbered = clone(case.estimator).fit(X[:80].to_numpy(), case.y[:80].reset_index(drop=True))
    model = clone(case.estimator).fit(polars(X[:80]), polars(case.y[:80]))
    for fitted in (model, numbered):
        fitted.update(polars(X[80:85]), polars(case.y[80:85]))
    future = polars(X[85:86])
    assert_allclose(model.forecast(1, future).mean(), numbered.forecast(1, future).mean())


def test_a_pipeline_is_scored_under_metadata_routing(case):
    weights = np.repeat([1.0, 0.0], 20)
    with sklearn.config_context(enable_metadata_routing=True):
        last = clone(case.estimator).set_score_request(sample_weight=True)
        pipeline = make_pipeline(StandardScaler(), last).fit(X[:80], case.y[:80])
        weighted = pipeline.score(X[80:], case.y[80:], sample_weight=weights)
        assert weighted == pytest.approx(pipeline.score(X[80:100], case.y[80:100]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, y: (x[80:85], -y[80:85] - 1), "negative"),
        (lambda x, y: (x[78:85], y[78:85] + 1), "differ from the known"),
        (lambda x, y: (x[78:85] + 0.1, y[78:85]), "covariates differ"),
        (lambda x, y: (None, y[80:85]), "needs the covariates"),
        (lambda x, y: (rows[80:81].shift(65_000, freq="D") for rows in (x, y)), "Check the year"),
    ],
    ids=["negative", "other counts", "other covariates", "no X", "mistyped year"],
)
def test_a_refused_update_leaves_the_model_as_it_was(case, change, message):
    model = case.fitted()
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match=message):
        model.update(*change(X, case.y))
    assert pickle.dumps(model) == before


def test_showing_a_model_starts_no_search_and_reads_no_table(case, monkeypatch):
    model = case.fitted()
    models = [model, *getattr(model, "estimators_", {}).values()]
    monkeypatch.setattr(Stepwise, "run", lambda *_: pytest.fail("It searched."))
    monkeypatch.setattr(CoupledINGARCH, "weights_", property(lambda _: pytest.fail("It is dense.")))
    for shown in models:
        assert type(shown).__name__ in shown._repr_html_()


@pytest.mark.parametrize(
    "estimator", [Panel(INGARCH()), Panel(AutoINGARCH()), CoupledINGARCH()], ids=repr
)
def test_sktime_takes_the_series_in_any_order(estimator):
    def long(wide):
        return wide.to_period("D").unstack().to_frame("y")

    late, whole = (CountForecaster(estimator).fit(long(WIDE[:80])) for _ in range(2))
    for rows in (WIDE.iloc[80:90, :2], WIDE.iloc[80:85, 2:], WIDE.iloc[85:90, 2:]):
        late.update(long(rows), update_params=False)
    whole.update(long(WIDE[80:90]), update_params=False)
    assert_allclose(late.predict([1]), whole.predict([1]))


@pytest.mark.parametrize("estimator", [Panel(INGARCH()), CoupledINGARCH()], ids=repr)
def test_a_search_takes_any_wide_table(estimator):
    grid = {"n_jobs": [None]} if isinstance(estimator, Panel) else {"memory": [0.5]}
    dated = pl.DataFrame({"day": DAYS.date.tolist(), **WIDE.to_dict("list")})
    scores = [search_counts(estimator, grid, y=y, cv=2).best_score_ for y in (WIDE, dated)]
    assert scores[0] == pytest.approx(scores[1])
    assert search_counts(estimator, grid, y=WIDE.to_numpy(), cv=2).best_score_ < 0
