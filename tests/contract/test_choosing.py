"""Every feature can be searched by a criterion and as long data, or is refused by name.

Both forecasters keep the same promises.
"""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sktime.forecasting.naive import NaiveForecaster

from skcount import INGARCH
from skcount.forecasting import CountForecaster, CountIntervals, LogScore
from skcount.model_selection import PanelTimeSeriesSplit, compare_scores, search_counts

from .features import FEATURES, TRAINING, exposure
from .subjects import Subject
from .wrappers import Sktime

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
each_feature = pytest.mark.parametrize("feature", FEATURES, ids=lambda feature: feature.name)
#: The features that have no criterion, and the name that their refusal has.
NO_CRITERION = {"regressor": "CountRegressor", "zero forms": "alpha"}


@each_feature
def test_a_search_by_a_criterion_gives_the_plain_fit(feature):
    plain = Subject(feature, (), feature.needs_many)
    X, y = plain.rows(-TRAINING, 0)
    if feature.name in NO_CRITERION:
        with pytest.raises(ValueError, match=NO_CRITERION[feature.name]):
            search_counts(plain.estimator(), {}, X, y, scoring="bic")
        return
    search = search_counts(plain.estimator(), {}, X, y, scoring="bic")
    found, expected = search.best_estimator_, plain.fitted()
    assert found.score(*plain.rows(0)) == pytest.approx(expected.score(*plain.rows(0)))
    if hasattr(expected, "bic_"):
        assert search.best_score_ == pytest.approx(-expected.bic_, rel=0.01)  # n_params_ is whole.


@each_feature
def test_long_data_are_searched_as_wide_ones_are(feature):
    plain = Subject(feature, (), many=True)
    X, y = plain.rows(-TRAINING)
    folds = PanelTimeSeriesSplit(2, test_size=3)
    wide, long = (
        search_counts(plain.estimator(), {}, X, one, cv=folds) for one in (y, y.unstack())
    )
    assert long.best_score_ == pytest.approx(wide.best_score_)
    assert_allclose(compare_scores(long)["score"], compare_scores(wide)["score"])


@pytest.mark.sktime
@pytest.mark.parametrize("n_series", [1, 2])
@pytest.mark.parametrize("kind", ["CountForecaster", "CountIntervals"])
def test_a_forecaster_is_one_distribution_that_pickles_and_survives_a_refusal(kind, n_series):
    def rows(start, stop):
        return Sktime().given(exposure().y.iloc[start:stop, :n_series])

    forecaster = CountForecaster(INGARCH(1, 0))
    if kind == "CountIntervals":
        forecaster = CountIntervals(NaiveForecaster("mean"))
    forecaster.fit(rows(0, 12), fh=[1, 2])
    with pytest.raises(ValueError, match="negative"):
        forecaster.update(-1 - rows(12, 14))
    forecaster = pickle.loads(pickle.dumps(forecaster)).update(rows(12, 14), update_params=False)
    distribution, later = forecaster.predict_proba(), rows(14, 16)
    assert distribution.index.tolist() == later.index.tolist()
    assert_allclose(forecaster.predict(), distribution.mean())
    assert_allclose(forecaster.predict_var(), distribution.var())
    assert_allclose(forecaster.predict_quantiles(alpha=0.8), distribution.ppf(0.8))
    logs = distribution.log_pmf(later.set_axis(distribution.columns, axis=1))
    assert LogScore()(later, distribution) == pytest.approx(-np.mean(logs))
