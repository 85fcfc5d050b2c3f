"""A saved panel whose series and attributes are intervals and periods, and what it must still say.

``python labels.py FOLDER`` writes it with the imported skcount. Run it once for each format, on
the code that releases that format, and never again for that folder.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import skcount
from skcount import ComponentINGARCH, Panel
from skcount.model_selection import backtest

AGES = pd.interval_range(0, 80, 4)
DAYS = pd.date_range("2024-01-01", periods=60)


def things():
    rng = np.random.default_rng(0)
    shocks = np.exp(np.cumsum(rng.normal(0, 0.1, (60, 1)), axis=0))
    cases = pd.DataFrame(rng.poisson(shocks * [3, 5, 9, 12]), DAYS, AGES)
    X = pd.DataFrame({"full": np.arange(60) % 5 == 4}, DAYS)
    since = pd.PeriodIndex(["2020Q1", "2020Q1", "2023Q2", "2023Q2"], freq="Q")
    attributes = pd.DataFrame({"risk": pd.cut([1, 2, 8, 9], 2), "since": since}, AGES)
    panel = Panel(ComponentINGARCH(censored="full"), attributes=attributes).fit(X, cases)
    return {
        "panel": panel,
        "forecast": panel.forecast(4, n_paths=50),
        "backtest": backtest(panel, cases, X, horizon=5, windows=1),
    }


def behaviour(name, thing):
    if name == "backtest":
        return [*thing.bounds.dropna(), *thing.distribution.mean()]
    if name == "forecast":
        return [*thing.mean(), *thing.aggregate().var()]
    ends = [int(band.right) for band in (*thing.estimators_, *thing.attributes["risk"])]
    years = [quarter.year for quarter in thing.attributes["since"]]
    return [*ends, *years, thing.score(), *thing.forecast(1).mean()]


if __name__ == "__main__":
    folder, made = Path(sys.argv[1]), things()
    folder.mkdir(parents=True)
    for name, thing in made.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
    skcount.save(made["panel"], folder / "panel.json")
    expected = {name: behaviour(name, thing) for name, thing in made.items()}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
