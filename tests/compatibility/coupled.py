"""Saved coupled models and results of sums and backtests, and what each must still say.

``python coupled.py FOLDER`` writes them. Run it once for each format, on the code that releases
that format, and never again for that folder.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import skcount
from skcount import CoupledINGARCH
from skcount._backtesting import Backtest, backtest
from skcount.coupled import Part, Weights
from skcount.zeros import ConstantZeros

WEEKS = pd.date_range("2020-01-06", periods=63, freq="W-MON")
X = pd.DataFrame({"heat": np.sin(np.arange(63.0))}, WEEKS)


def cases():
    names = list("abc")
    y = pd.DataFrame(np.random.default_rng(0).negative_binomial(2, 0.3, (60, 3)), WEEKS[:60], names)
    y = y.mask(y == 7)
    usual = CoupledINGARCH().fit(X, y)
    mapped = CoupledINGARCH(
        pd.DataFrame([[0, 1, 0], [1, 0, 1], [0, 1, 0]], names, names),
        population=pd.Series([3.0, 1.0, 2.0], names),
        weights=Weights(include_self=True),
        endemic=Part(1, trend=True, columns="heat", intercept="own"),
        own=None,
        zero_inflation=ConstantZeros(),
    ).fit(X, y)
    forecast = usual.forecast(2, X, n_paths=20)
    return {
        "usual": usual,
        "mapped": mapped,
        "forecast": forecast,
        "sums": forecast.aggregate({"a": 1, "b": 1, "c": 2}),
        "backtest": backtest(usual, y, horizon=2, windows=2, n_paths=20),
    }


def behaviour(thing):
    if isinstance(thing, Backtest):
        return thing.scores("step").to_numpy().ravel().tolist()
    if isinstance(thing, CoupledINGARCH):
        errors = thing.summary().table["std_error"].dropna()
        return [thing.score(), *errors, *thing.forecast(1, X).mean()]
    return [*thing.mean(), *thing.total().var(), *thing.aggregate().var()]


if __name__ == "__main__":
    folder, things = Path(sys.argv[1]), cases()
    folder.mkdir(parents=True)
    for name, thing in things.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
        if isinstance(thing, CoupledINGARCH):
            skcount.save(thing, folder / f"{name}.json")
    expected = {name: behaviour(thing) for name, thing in things.items()}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
