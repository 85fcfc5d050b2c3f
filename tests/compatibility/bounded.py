"""Saved models with bounded counts and the softplus link, and what each must still say.

``python bounded.py FOLDER`` writes them. Run it once for each format, on the code that releases
that format, and never again for that folder.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import skcount
from skcount import INGARCH, AutoINGARCH, Panel

X = pd.DataFrame({"tested": 20 + np.arange(70) % 7})


def cases():
    y = pd.DataFrame(np.random.default_rng(0).binomial(X[:60], 0.6, (60, 2)))
    given = INGARCH(family="betabinomial", link="softplus", trials="tested")
    return {
        "softplus": INGARCH(link="softplus").fit(y=y[0]),
        "auto": AutoINGARCH(trials=30).fit(y=y[0]),
        "panel": Panel(given).fit(X, y),
        "forecast": Panel(given).fit(X, y).forecast(3, X, n_paths=20),
    }


def behaviour(thing):
    is_model = hasattr(thing, "fit")
    forecast = thing.forecast(1, X if isinstance(thing, Panel) else None) if is_model else thing
    return [*forecast.mean(), *forecast.var(), *np.minimum(forecast.total().ppf(1), 999)]


if __name__ == "__main__":
    folder, things = Path(sys.argv[1]), cases()
    folder.mkdir(parents=True)
    for name, thing in things.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
        if hasattr(thing, "fit"):
            skcount.save(thing, folder / f"{name}.json")
    expected = {name: list(map(float, behaviour(thing))) for name, thing in things.items()}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
