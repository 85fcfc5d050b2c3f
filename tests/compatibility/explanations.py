"""Write a pickled counterfactual, and lags that remember later rows.

python explanations.py tests/saved/formatN/explanations. Never regenerate a format's files.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from skcount import INGARCH, Panel
from skcount.preprocessing import DistributedLags

X = pd.DataFrame({"heat": np.arange(40.0) % 7}, pd.date_range("2024-01-01", periods=40))


def things():
    y = pd.DataFrame(np.random.default_rng(0).poisson(4, (40, 2)), X.index, ["a", "b"])
    lags = DistributedLags("heat", 3, df=2).fit(X[:30])
    lags.transform(X[30:38])
    what_if = Panel(INGARCH(0, 0)).fit(X, y).counterfactual(0 * X, X.index[36], 50)
    return {"lags": lags, "counterfactual": what_if}


def behaviour(name, thing):
    if name == "lags":
        return thing.transform(X[38:]).to_numpy().ravel().tolist()
    tables = thing.impact(), thing.aggregate().impact(), thing.interval()
    return [number for table in tables for number in table.to_numpy(float).ravel().tolist()]


if __name__ == "__main__":
    folder, made = Path(sys.argv[1]), things()
    folder.mkdir(parents=True)
    for name, thing in made.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
    expected = {name: behaviour(name, thing) for name, thing in made.items()}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
