"""Saved panels, pipelines, searches, forecasters and forecasts, and what each must still say.

``python composites.py FOLDER`` writes them. Run it once for each format, on the code that
releases that format, and never again for that folder.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skcount
from skcount import INAR, INGARCH, AutoINGARCH, Panel
from skcount.forecasting import CountForecaster
from skcount.interventions import Interventions
from skcount.model_selection import search_counts
from skcount.zeros import ConstantZeros

MONTHS = pd.period_range("2000-01", periods=186, freq="M")
KNOWN = 180
LATER = MONTHS[KNOWN:]
PRICE = pd.DataFrame({"price": np.cos(np.arange(len(MONTHS)))}, MONTHS)
NEW = pd.Series([4, 0, 7, 2, 3, 1], LATER, name="sales")
NEW_WIDE = pd.DataFrame({"drifting": NEW + 10, "sparse": NEW // 4, "young": NEW})
NEW_LONG = NEW_WIDE.unstack().to_frame("sales")


def build():
    rng = np.random.default_rng(0)
    X = PRICE[:KNOWN]
    truth = {"intercept": 1.5, "obs_1": 0.4, "mean_1": 0.3, "dispersion": 0.2}
    counts = INGARCH(family="nbinom", fixed=truth).simulate(KNOWN, random_state=0)[0]
    y = pd.Series(counts, X.index, name="sales")
    wide = pd.DataFrame(
        {
            "drifting": rng.poisson(np.linspace(0.5, 3, KNOWN) * (y + 1)),
            "sparse": rng.poisson(0.3, KNOWN),
            "young": y[-40:],
        },
        X.index,
    )
    steps = Interventions(["2010-01"]), StandardScaler().set_output(transform="pandas")
    zinb = INGARCH(family="nbinom", zero_inflation=ConstantZeros())
    auto_panel = Panel(AutoINGARCH()).fit(y=wide)
    forecaster = CountForecaster(zinb).fit(y, X, fh=[1, 3])
    return {
        "auto_panel": auto_panel,
        "pipeline": make_pipeline(*steps, INGARCH(link="log")).fit(X, y),
        "search": search_counts(INGARCH(), {"family": ["poisson", "nbinom"]}, X, y, horizon=2),
        "forecaster": forecaster,
        "panel_forecaster": CountForecaster(INGARCH()).fit(
            wide.unstack().dropna().to_frame("sales"), fh=[1, 3]
        ),
        "predictive_counts": forecaster.predict_proba(X=PRICE[KNOWN:]),
        "one_step": zinb.fit(y=y).one_step(y=NEW),
        "forecast": AutoINGARCH().fit(y=y).forecast(4, n_paths=200),
        "inar_forecast": INAR(2).fit(y=y).forecast(3, n_paths=100),
        "panel_forecast": auto_panel.forecast(3, n_paths=200),
    }


def of_distribution(distribution):
    return {
        "labels": [str(label) for label in (distribution.name, *distribution.index)],
        "mean": distribution.mean(),
        "var": distribution.var(),
        "pmf": distribution.pmf(2),
        "interval": distribution.interval(0.8),
    }


def of_forecast(forecast):
    return {
        "steps": of_distribution(forecast),
        "total": of_distribution(forecast.total()),
        "first paths": forecast.paths[:3],
    }


def of_auto_panel(panel):
    boards = [model.leaderboard_ for model in panel.estimators_.values()]
    return {
        "status": panel.status_.tolist(),
        "shared": panel.shared_,
        "params": panel.params_.fillna(0.0),
        "models": [board["model"][0] for board in boards],
        "weights": [board["weight"][0] for board in boards],
        "forecast": of_forecast(panel.forecast(4, n_paths=200)),
        "score": panel.score(y=NEW_WIDE),
        "updated": of_distribution(panel.update(y=NEW_WIDE).forecast(1)),
    }


def of_pipeline(pipeline):
    return {
        "names": pipeline[-1].params_.index.tolist(),
        "params": pipeline[-1].params_,
        "predict": pipeline.predict(PRICE[KNOWN:]),
        "score": pipeline.score(PRICE[KNOWN:], NEW),
    }


def of_search(search):
    return {
        "best": search.best_params_,
        "scores": search.cv_results_["mean_test_score"],
        "scorer": repr(search.scorer_),
        "predict": search.predict(PRICE[KNOWN:]),
        "score": search.score(PRICE[KNOWN:], NEW),
    }


def of_forecaster(forecaster):
    X = PRICE[KNOWN:]
    return {
        "labels": [str(label) for label in forecaster.predict(X=X).index],
        "predict": forecaster.predict(X=X),
        "interval": forecaster.predict_interval(X=X),
        "updated": forecaster.update(NEW[:2], X[:2], update_params=False).predict(X=X),
    }


def of_panel_forecaster(forecaster):
    return {
        "labels": [str(label) for label in forecaster.predict().index],
        "predict": forecaster.predict(),
        "updated": forecaster.update(NEW_LONG, update_params=False).predict_var(),
    }


BEHAVIOUR = {
    "auto_panel": of_auto_panel,
    "pipeline": of_pipeline,
    "search": of_search,
    "forecaster": of_forecaster,
    "panel_forecaster": of_panel_forecaster,
    "predictive_counts": lambda distribution: {
        "mean": distribution.mean(),
        "cdf": distribution.cdf(3),
        "ppf": distribution.ppf(0.9),
    },
    "one_step": of_distribution,
    "forecast": of_forecast,
    "inar_forecast": of_forecast,
    "panel_forecast": of_forecast,
}


def flattened(facts, prefix=""):
    """Nested facts as one dict of flat lists."""
    flat = {}
    for name, value in facts.items():
        if isinstance(value, dict):
            flat |= flattened(value, f"{prefix}{name}.")
        else:
            flat[prefix + name] = np.ravel(value).tolist()
    return flat


if __name__ == "__main__":
    folder, lines = Path(sys.argv[1]), []
    folder.mkdir()
    for name, thing in build().items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing, protocol=5))
        if isinstance(thing, Panel):
            skcount.save(thing, folder / f"{name}.json")
        lines.append(f'"{name}": {json.dumps(flattened(BEHAVIOUR[name](thing)))}')
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
