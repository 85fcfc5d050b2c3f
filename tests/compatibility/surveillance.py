"""Saved nowcasters, ensembles and coupled models with exposure, and what each must still say.

``python surveillance.py FOLDER`` writes them. Run it once for each format, on
the code that releases that format, and never again for that folder.
"""

import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import skcount
from skcount import INGARCH, CountEnsemble, CoupledINGARCH, Nowcaster

WEEKS = pd.date_range("2023-10-07", periods=46, freq="W-SAT")
X = pd.DataFrame({"open": 1 - 0.4 * (np.arange(46) % 5 == 0)}, WEEKS)


def tables():
    """Counts with a false zero, and their reports over three weeks."""
    rng, course = np.random.default_rng(0), np.exp(np.sin(np.arange(42) / 5))
    means = (course * X["open"][:42].to_numpy())[:, None] * [200, 90, 150]
    y = pd.DataFrame(rng.poisson(means), WEEKS[:42], list("abc"))
    y.iloc[30, 0] = 0
    rows = [
        (key, WEEKS[t], WEEKS[t + delay], found)
        for key in y
        for t in range(42)
        for delay, found in enumerate(rng.multinomial(y[key].iloc[t], [0.5, 0.3, 0.2]))
    ]
    return y, pd.DataFrame(rows, columns=["unique_id", "ds", "reported", "y"])


def things():
    y, reports = tables()
    coupled, lags = CoupledINGARCH(exposure="open"), INGARCH(family="nbinom", exposure="open")
    ensemble = CountEnsemble([("lags", lags), ("coupled", coupled)], [1, 3]).fit(X, y[:40])
    return {
        "coupled": coupled.fit(X, y[:40]),
        "ensemble": ensemble,
        "nowcaster": Nowcaster(lags, max_delay=2).fit(X, reports, WEEKS[39]),
        "mixture": ensemble.forecast(2, X, n_paths=40),
    }


def behaviour(name, thing):
    y, reports = tables()
    if name == "mixture":
        return [*thing.mean(), *thing.aggregate().var()]
    if name == "nowcaster":
        return [
            *thing.nowcast().var(),
            *thing.reported_share_.to_numpy().ravel(),
            thing.score(X, reports),
        ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", skcount.DataWarning)
        return [thing.score(), *thing.update(X, y[40:]).forecast(2, X, n_paths=50).var()]


if __name__ == "__main__":
    folder, made = Path(sys.argv[1]), things()
    folder.mkdir(parents=True)
    for name, thing in made.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
        if name != "mixture":
            skcount.save(thing, folder / f"{name}.json")
    expected = {name: behaviour(name, thing) for name, thing in made.items()}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
