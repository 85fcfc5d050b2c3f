"""scikit-learn's checks, pipelines and searches."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from samples import covariates, zinb
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold, TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from skcount import (
    INAR,
    INGARCH,
    AutoINGARCH,
    CountRegressor,
    Panel,
    PeriodicINGARCH,
    no_covariates,
)
from skcount.metrics import count_scorer
from skcount.model_selection import ranking, search_counts
from skcount.zeros import ConstantZeros, SinusoidalZeros

BY_NATURE = {
    "check_methods_sample_order_invariance": "rows are ordered in time",
    "check_methods_subset_invariance": "a row's mean depends on earlier rows",
    "check_estimators_empty_data_messages": "X may have no columns",
}


class Rounding:
    """The checks feed fractional y, which the product refuses."""

    @staticmethod
    def _whole(y):
        return (
            y
            if y is None or np.iscomplexobj(np.asarray(y))
            else np.round(np.abs(np.asarray(y, dtype=float)))
        )

    def fit(self, X, y):
        return super().fit(X, self._whole(y))

    def score(self, X, y, sample_weight=None):
        return super().score(X, self._whole(y), sample_weight)


class RoundingINGARCH(Rounding, INGARCH):
    pass


class RoundingPeriodic(Rounding, PeriodicINGARCH):
    pass


class RoundingINAR(Rounding, INAR):
    pass


class RoundingAuto(Rounding, AutoINGARCH):
    pass


class RoundingRegressor(Rounding, CountRegressor):
    pass


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "estimator",
    [
        RoundingINGARCH(),
        RoundingRegressor(Ridge(), lags=1),
        RoundingINGARCH(family="nbinom", zero_inflation=ConstantZeros(), alpha=0.1),
        RoundingPeriodic(2),
        RoundingINAR(),
        RoundingAuto(),
    ],
    ids=repr,
)
def test_check_estimator(estimator):
    results = check_estimator(estimator, expected_failed_checks=BY_NATURE, on_fail=None)
    assert [
        (result["check_name"], result["exception"])
        for result in results
        if result["status"] == "failed"
    ] == []
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.parametrize("bare", [False, True])
def test_a_search_with_a_gap_finds_the_true_period(bare):
    fixed = {"intercept": 3, "obs_1": 0.3, "zero_sin": 0.3, "zero_cos": 0.2}
    y = pd.Series(
        INGARCH(1, 0, zero_inflation=SinusoidalZeros(12), fixed=fixed).simulate(
            600, random_state=0
        )[0]
    )
    y = y.to_numpy() if bare else y
    grid = {"zero_inflation__period": [7, 12], "past_obs": [0, 1]}
    search = GridSearchCV(
        INGARCH(1, 0, zero_inflation=SinusoidalZeros(5)),
        grid,
        cv=TimeSeriesSplit(4, gap=3),
        error_score="raise",
    )
    assert search.fit(no_covariates(y), y).best_params_ == {
        "zero_inflation__period": 12,
        "past_obs": 1,
    }


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The covariates of the 3 row")
def test_pipeline_train_scores_several_metrics_and_two_jobs():
    y = zinb(240)
    X = covariates(y) * 100 + 7
    scoring = {"log": count_scorer("log"), "rps": count_scorer("ranked_probability", horizon=2)}
    options = {
        "cv": TimeSeriesSplit(3, gap=3),
        "scoring": scoring,
        "refit": "log",
        "return_train_score": True,
        "error_score": "raise",
    }
    piped = GridSearchCV(
        make_pipeline(StandardScaler(), INGARCH()),
        {"ingarch__family": ["poisson", "nbinom"]},
        n_jobs=2,
        **options,
    ).fit(X, y)
    plain = GridSearchCV(INGARCH(), {"family": ["poisson", "nbinom"]}, **options).fit(X, y)
    for key in ("mean_test_log", "mean_train_log", "mean_test_rps", "mean_train_rps"):
        assert_allclose(piped.cv_results_[key], plain.cv_results_[key], rtol=1e-6)
    assert scoring["log"](piped, X, y) == pytest.approx(plain.best_estimator_.loglik_ / 240)
    assert ranking(piped, "log")["ingarch__family"][0] == "nbinom"


def test_one_search_compares_all_estimators():
    y = INAR(fixed={"thinning_1": 0.8, "innovation_mean": 2}).simulate(400, random_state=0)[0]
    search = search_counts(
        sklearn.pipeline.Pipeline([("model", INGARCH())]),
        {"model": [INGARCH(), PeriodicINGARCH(2), INAR()]},
        y=y,
    )
    assert isinstance(search.best_params_["model"], INAR)


@pytest.mark.parametrize("shuffle", [False, True])
def test_k_fold_is_refused(shuffle):
    y = zinb()
    with pytest.raises(ValueError, match="TimeSeriesSplit"):
        cross_val_score(
            INGARCH(), no_covariates(y), y, cv=KFold(3, shuffle=shuffle), error_score="raise"
        )


def test_scores_with_metadata_routing_and_weights():
    y = zinb()
    with sklearn.config_context(enable_metadata_routing=True):
        assert np.isfinite(
            cross_val_score(make_pipeline(INGARCH()), no_covariates(y), y, cv=TimeSeriesSplit(2))
        ).all()
    model = INGARCH().fit(y=y)
    assert model.score(None, y, sample_weight=np.arange(200) >= 150) == pytest.approx(
        model.score(y=y[150:])
    )


def test_the_search_helper_aligns_x_before_cutting_folds():
    y = zinb()
    X, pipeline = covariates(y), make_pipeline(StandardScaler(), INGARCH())
    scores = [search_counts(pipeline, {}, table, y, cv=2).best_score_ for table in (X, X[::-1])]
    assert scores[0] == scores[1]


@pytest.mark.parametrize("horizon", [1, 3])
def test_the_scorer_takes_weights(horizon):
    y = zinb(120)
    weights = np.arange(20.0)
    scorer = count_scorer("squared_error", horizon)
    model = INGARCH().fit(y=y[:100])
    errors = (y - model.rolling_forecast(y=y[100:], horizon=horizon).mean()).dropna() ** 2
    expected = -np.average(errors, weights=weights[horizon - 1 :])
    assert scorer(model, None, y[100:], sample_weight=weights) == pytest.approx(expected)
    wide = y.to_frame("a").assign(b=y)
    panel = Panel(INGARCH()).fit(y=wide[:100])
    assert scorer(panel, None, wide[100:], sample_weight=weights) == pytest.approx(expected)


def test_weights_are_routed_to_the_scorer():
    y = zinb(120)
    weights = (np.arange(120) == 119).astype(float)
    with sklearn.config_context(enable_metadata_routing=True):
        scores = cross_val_score(
            INGARCH(),
            no_covariates(y),
            y,
            cv=[(np.arange(100), np.arange(100, 120))],
            scoring=count_scorer().set_score_request(sample_weight=True),
            params={"sample_weight": weights},
        )
    assert scores[0] == pytest.approx(
        INGARCH().fit(y=y[:100]).one_step(y=y[100:]).logpmf(y).iloc[-1]
    )


def test_a_bare_panel_takes_a_weight_for_each_row():
    y = np.random.default_rng(0).poisson([2, 9], (130, 2))
    panel = Panel(INGARCH(1, 0)).fit(y=y[:100])
    weights = np.arange(30.0)
    scores = [
        INGARCH(1, 0).fit(y=counts[:100]).score(y=counts[100:], sample_weight=weights)
        for counts in y.T
    ]
    scored = count_scorer()(panel, None, y[100:], sample_weight=weights)
    assert scored == pytest.approx(np.mean(scores))
