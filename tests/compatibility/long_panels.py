"""Write a panel whose change points are bounded to its last rows, and whose paths are stratified.

python long_panels.py tests/saved/formatN/long_panels. Never regenerate a format's files.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import skcount
from skcount import AutoINGARCH, Panel


def things():
    rng = np.random.default_rng(0)
    means = np.where(np.arange(520) < 60, 9.0, 2.0)[:, None] * [0.3, 1.0, 8.0]
    y = pd.DataFrame(rng.poisson(means * rng.gamma(5, 0.2, means.shape)), columns=list("abc"))
    return {"panel": Panel(AutoINGARCH()).fit(y=y)}


def behaviour(name, thing):
    forecast = thing.forecast(5)
    return [thing.score(), *forecast.mean(), *forecast.var()]


if __name__ == "__main__":
    folder, made = Path(sys.argv[1]), things()
    folder.mkdir(parents=True)
    for name, thing in made.items():
        skcount.save(thing, folder / f"{name}.json")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
    expected = {name: behaviour(name, thing) for name, thing in made.items()}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
