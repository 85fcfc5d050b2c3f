"""The tools of the contract. Each uses a subject, and asserts that the plain model agrees."""

import pickle
import tempfile
import warnings
from functools import cache
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import skcount
from skcount import inspection
from skcount.model_selection import backtest, compare_scores
from skcount.monitoring import monitor

from .features import DAYS, TRAINING
from .wrappers import by_series

#: Later steps are simulated, from other numbers of paths in some wrappers. This is about four
#: standard errors of such a mean.
SIMULATED = 0.05
#: A mean over 16 draws of the parameters differs by up to this from that at their estimate.
UNCERTAIN = 0.1


def assert_agrees(found, expected, rtol=1e-6):
    assert len(expected)
    assert found.index.tolist() == expected.index.tolist()
    assert_allclose(found, expected, rtol=rtol)


def at(values, *rows):
    return values[values.index.get_level_values(-1).isin(DAYS[[TRAINING + row for row in rows]])]


@cache
def filtered(plain):
    """The plain model's one-step means of the later rows."""
    return by_series(plain.fitted().one_step(*plain.rows(0)).mean())


def assert_goes_on_as_plain(model, subject, plain, stops=(0, 2)):
    """Its next mean, when it is updated up to each stop, is the one that filtering gives."""
    known = 0
    for stop in stops:
        if stop:
            subject.calls.update(model, *subject.rows(known, stop))
        assert_agrees(subject.means(model, stop), at(filtered(plain), stop))
        known = stop


def score(subject, plain):
    expected = plain.fitted().score(*plain.rows(0, subject.calls.n_scored))
    assert subject.calls.score(subject.fitted(), *subject.rows(0)) == pytest.approx(expected)


def forecast(subject, plain):
    found, expected = (one.means(one.fitted(), 0, h=4) for one in (subject, plain))
    assert_agrees(at(found, 0), at(filtered(plain), 0))
    assert_agrees(found, expected, SIMULATED)


def update(subject, plain):
    assert_goes_on_as_plain(subject.fitted(), subject, plain, stops=(2, 5))


@cache
def backtested(subject, refit):
    X, y = subject.rows(-TRAINING)
    options = {"horizon": 2, "windows": 2, "step": 4, "refit": refit}
    return backtest(subject.estimator(), subject.calls.given(y), X, **options)


def backtests(subject, plain):
    for refit in (True, False):
        found, expected = backtested(subject, refit), backtested(plain, refit)
        first_steps = found.distribution.mean()[found.steps == 1].droplevel(-2)
        if refit:
            assert_agrees(at(by_series(first_steps), 0), at(filtered(plain), 0))
        else:
            assert_agrees(by_series(first_steps), at(filtered(plain), 0, 4))
        assert_agrees(found.scores("step").loc[1], expected.scores("step").loc[1])
    of_first_row = found.scores(["origin", "step"])["log"].iloc[0]
    assert -of_first_row == pytest.approx(plain.fitted().score(*plain.rows(0, 1)))


def compares(subject, plain):
    """Whether it pays to fit again at each origin. The scores are those of its backtests."""
    results = {refit: backtested(subject, refit) for refit in (True, False)}
    scores = compare_scores(results)["score"].to_dict()
    for refit, result in results.items():
        assert scores[refit] == pytest.approx(result.scores()["log"].item())
        assert scores[refit] == pytest.approx(
            backtested(plain, refit).scores()["log"].item(), SIMULATED
        )


@cache
def monitored(subject):
    X, y = subject.rows(0)
    return monitor(subject.fitted(), subject.calls.given(y), X, alpha=1e-9)


def monitors(subject, plain):
    found, expected = monitored(subject), monitored(plain)
    for column in ("count", "expected", "p_value"):
        assert_agrees(at(by_series(found[column]), *range(6)), by_series(expected[column]))
    # Until an alarm hides a count, it expects what the model does.
    assert_agrees(at(by_series(found["expected"]), 0), at(filtered(plain), 0))
    if not expected["alarm"].any():
        assert_agrees(by_series(expected["expected"]), filtered(plain))


def effects(subject, plain):
    found, expected = inspection.effects(subject.fitted()), effects_of(plain)
    assert sorted(found.index.get_level_values(-1)) == sorted(expected.index.get_level_values(-1))
    for column in ("effect", "upper", "long_run_lower"):
        assert_allclose(sorted(found[column]), sorted(expected[column]), rtol=1e-5)
    assert (
        (expected["lower"] < expected["effect"]) & (expected["effect"] < expected["upper"])
    ).all()


@cache
def effects_of(plain):
    return plain.fitted().effects()


def counterfactual(subject, plain):
    """Under the real covariates, its first row is the one-step forecast, but for its parameters."""
    (X, y), start = subject.rows(-TRAINING, 0), DAYS[TRAINING - 3]
    found = inspection.counterfactual(subject.fitted(), X, start, n_paths=40)
    expected = at(by_series(plain.fitted().one_step().mean())[identified_rows(plain)], -3)
    assert_agrees(at(by_series(found.mean()), -3), expected, UNCERTAIN)
    observed = by_series(found.observed[found.observed_variance == 0]).dropna()
    assert_agrees(observed, by_series(y).loc[observed.index])


@cache
def identified_rows(plain):
    """A series whose fit is not identified has no counterfactual."""
    what_if = plain.fitted().counterfactual(plain.rows(-TRAINING, 0)[0], DAYS[TRAINING - 3], 1)
    return by_series(what_if.mean()).index


def decompose(subject, plain):
    def means(*rows, **options):
        factors = inspection.decompose(subject.fitted(), *rows, **options).drop(columns="count")
        return by_series(factors.prod(axis=1, skipna=False))

    X, y = subject.rows(0)
    assert_agrees(at(means(X, h=2), 0), at(filtered(plain), 0))
    assert_agrees(means(X, y), filtered(plain))


def save_and_load(subject, plain):
    with tempfile.TemporaryDirectory() as folder:
        skcount.save(subject.fitted(), Path(folder, "model.json"))
        assert_goes_on_as_plain(skcount.load(Path(folder, "model.json")), subject, plain)


def clones(subject, plain):
    twin = clone(subject.fitted())
    assert not hasattr(twin, "n_features_in_")
    assert_agrees(subject.means(subject.fit(twin), 0), at(filtered(plain), 0))


def pickles(subject, plain):
    assert_goes_on_as_plain(pickle.loads(pickle.dumps(subject.fitted())), subject, plain)


def look(subject, plain):
    """What editors and sktime list can be read, without a warning, and names X's columns."""
    model = subject.fitted()
    with warnings.catch_warnings():
        warnings.simplefilter("error", skcount.ModelWarning)
        if hasattr(model, "get_fitted_params"):
            model = model.get_fitted_params()["estimator"]
        names = [name for name in dir(model) if name.endswith("_") and not name.startswith("_")]
        found = {name: getattr(model, name) for name in names}
    if subject.X is not None:
        assert found["n_features_in_"] == subject.X.shape[1]
        assert list(found["feature_names_in_"]) == list(subject.X)


TOOLS = {
    "score": score,
    "forecast": forecast,
    "update": update,
    "backtest": backtests,
    "compare": compares,
    "monitor": monitors,
    "effects": effects,
    "counterfactual": counterfactual,
    "decompose": decompose,
    "save": save_and_load,
    "clone": clones,
    "pickle": pickles,
    "look": look,
}
