"""Saved models with attributes, holidays and censored counts, and what each must still say.

``python retail.py FOLDER`` writes them with the imported skcount. Run it once for each format, on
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
from skcount import INGARCH, AutoINGARCH, CoupledINGARCH, Panel

DAYS = pd.date_range("2024-01-01", periods=130)
ITEMS = pd.DataFrame({"kind": list("ababa"), "size": [1.0, 2, 3, 4, 2]}, list("pqrst"))
EVENTS = pd.Series(["fair", "match"] * 3, DAYS[[10, 33, 59, 80, 104, 120]])


def tables():
    """Weekend prices, a Saturday peak in one kind, busy events, and shelves that hold 14."""
    rng, is_b = np.random.default_rng(0), (ITEMS["kind"] == "b").to_numpy()
    cuts = rng.random((130, 5)) < np.where(DAYS.day_of_week > 4, 0.6, 0.1)[:, None]
    peaks = (DAYS.day_of_week == 5)[:, None] & is_b
    means = (
        2 * ITEMS["size"].to_numpy() * 1.5**cuts * 2**peaks * 2 ** DAYS.isin(EVENTS.index)[:, None]
    )
    demand = pd.DataFrame(rng.poisson(means), DAYS, ITEMS.index)
    prices = pd.DataFrame((1 - 0.2 * cuts) * [1, 3, 10, 30, 5], DAYS, ITEMS.index)
    X = pd.DataFrame({"price": prices.unstack(), "out": (demand >= 14).unstack()})
    return X, demand.clip(upper=14)


def things():
    X, y = tables()
    known = y.iloc[:110, :4]
    panel = Panel(AutoINGARCH(holidays=EVENTS, censored="out"), attributes=ITEMS).fit(X, known)
    return {
        "panel": panel,
        "ingarch": INGARCH(family="nbinom", censored="out").fit(X.loc["s"], known["s"]),
        "coupled": CoupledINGARCH(holidays=EVENTS, period=1).fit(y=known),
        "weeks": panel.forecast(16, X, n_paths=50).resample("W"),
    }


def behaviour(name, thing):
    """It updates a model, and the panel gets a new item."""
    X, y = tables()
    if name == "weeks":
        orders = thing.order_quantity(9, holding_cost=1, shortage_cost=3)
        return [*thing.mean(), *thing.aggregate().var(), *orders]
    X, y = {"panel": (X, y), "ingarch": (X.loc["s"], y["s"]), "coupled": (None, y.iloc[:, :4])}[
        name
    ]
    before = [thing.score(), *np.ravel(thing.params_)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", skcount.DataWarning)
        forecast = thing.update(X, y[110:113]).forecast(9, X)
    return [*before, *forecast.mean(), *forecast.var()]


if __name__ == "__main__":
    folder, made = Path(sys.argv[1]), things()
    folder.mkdir(parents=True)
    for name, thing in made.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
        if name != "weeks":
            skcount.save(thing, folder / f"{name}.json")
    expected = {name: behaviour(name, thing) for name, thing in made.items()}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
