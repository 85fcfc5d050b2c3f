"""What the candidates of a search share changes no result."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from samples import zinb
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skcount import INGARCH, ComponentINGARCH, no_covariates
from skcount._ingarch import multistart
from skcount.metrics import count_scorer
from skcount.model_selection import search_counts
from skcount.zeros import ConstantZeros, SinusoidalZeros

Y = zinb(90)
GRID = {
    "past_obs": [1, 2],
    "past_mean": [0, 1],
    "family": ["poisson", "nbinom"],
    "zero_inflation": [None, ConstantZeros(), SinusoidalZeros(7)],
}

pytestmark = pytest.mark.filterwarnings("ignore::skcount.ModelWarning")


def scores_of(search):
    results = search.cv_results_
    return dict(zip(map(str, results["params"]), results["mean_test_score"], strict=True))


def test_scores_depend_on_neither_sharing_nor_the_order_of_the_grid():
    apart = GridSearchCV(INGARCH(), GRID, scoring=count_scorer(), cv=TimeSeriesSplit(2))
    expected = scores_of(apart.fit(no_covariates(Y), Y))
    backwards = {name: values[::-1] for name, values in GRID.items()}
    for grid in (GRID, backwards):
        assert scores_of(search_counts(INGARCH(), grid, y=Y, cv=2)) == expected


def test_each_model_is_searched_once_a_fold_and_nothing_outlives_the_search(monkeypatch):
    searched, run = [], multistart.Search.run

    def noting(self):
        searched.append((self.objective.layout.spec, self.objective.rows.y.size))
        return run(self)

    monkeypatch.setattr(multistart.Search, "run", noting)
    search_counts(INGARCH(), GRID, y=Y, cv=2)
    first = list(searched)
    assert len(set(first)) == len(first) >= 2 * 24
    search_counts(INGARCH(), GRID, y=Y, cv=2)
    assert searched == 2 * first


@pytest.mark.parametrize(
    "other",
    [
        {"drop": 30},
        {"fixed": {"obs_1": 0.05}},
        {"init": "zero"},
        {"max_iter": 1},
        {"exposure": "a"},
        {"mean_columns": ["b"]},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_fits_that_differ_share_nothing(other):
    X = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (90, 2)), Y.index, ["a", "b"])
    usual = {"mean_columns": []}
    expected = INGARCH(**usual | other).fit(X, Y).params_
    with multistart.sharing_optima():
        INGARCH(**usual).fit(X, Y)
        INGARCH(**usual | other).fit(X.set_axis(["b", "a"], axis=1), Y[::-1].set_axis(Y.index))
        assert_array_equal(INGARCH(**usual | other).fit(X, Y).params_, expected)


def test_remembered_dates_keep_their_zone_unit_and_name():
    utc = pd.date_range("2024-03-01", periods=60, freq="h", tz="UTC")
    twins = [utc, utc.tz_convert("Asia/Tokyo"), utc.as_unit("s"), utc.rename("when")]
    for index in twins:
        model = INGARCH(1, 0).fit(y=Y[:50].set_axis(pd.DatetimeIndex(index[:50], freq=None)))
        labels = model.forecast(10).mean().index
        pd.testing.assert_index_equal(labels, index[50:], exact=True)
        labels.name = "changed by its user"
        assert model.forecast(10).mean().index.name == index.name
        labels.freq = None
        assert model.forecast(10).mean().index.freq == index.freq


@pytest.mark.parametrize("estimator", [INGARCH(1, 0), ComponentINGARCH()], ids=repr)
def test_business_days_that_pandas_takes_for_equal_keep_their_own_dates(estimator):
    steps = [
        pd.offsets.CDay(calendar=np.busdaycalendar(weekmask, holidays=["2020-01-20"]))
        for weekmask in ("1111100", "1111110")
    ]
    for step in [*steps, pd.offsets.CDay(weekmask=[1, 1, 1, 1, 0, 1, 0])]:
        index = pd.date_range("2020-01-06", periods=66, freq=step)
        forecast = estimator.fit(y=Y[:60].set_axis(index[:60])).forecast(6)
        assert forecast.index.tolist() == index[60:].tolist()
