"""Disease counts by district, and the models that R's hhh4 fitted to them as references."""

import numpy as np
import pandas as pd

from skcount import CoupledINGARCH
from skcount.coupled import Part, Weights

#: The name of each set's map.
MAPS = {"fluBYBW": "fluBYBW", "measlesWeserEms": "measlesWeserEms", "noroBE": "berlin"}
#: The rows that are fitted, and the stated log scores of hhh4 on the rest, at one step and at four.
HELD_OUT = {
    "fluBYBW": (312, (0.563, 0.654)),
    "measlesWeserEms": (65, (0.514, 0.522)),
    "noroBE": (208, (2.390, 2.449)),
}
#: The arguments that make the model hhh4's own.
AS_HHH4 = {
    "period": 52,
    "memory": 0,
    "clumping": 0,
    "priors": False,
    "shared_shocks": False,
    "dispersion": "shared",
}


def counts(shared, name):
    file = shared / f"data/surveillance/{name}_counts.csv"
    return pd.read_csv(file, index_col="date", parse_dates=True)


def by_unit(shared, name):
    return pd.read_csv(
        shared / f"data/surveillance/{name}.csv", dtype={"unit": str}, index_col="unit"
    )


def geography(shared, name):
    """Which districts touch, and their populations."""
    order, people = (by_unit(shared, f"{MAPS[name]}_{table}") for table in ("order", "population"))
    return {"neighbours": order == 1, "population": people["fraction"]}


def reference_model(shared, number):
    """The model of a reference fit, its X and its y. hhh4's seasons count rows, not dates."""
    if number > 7:
        model, X, y = reference_model(shared, {8: 4, 9: 7}[number])
        model.set_params(endemic__intercept="shrunk", spread__intercept="shrunk")
        if number == 8:
            return model.set_params(own__intercept="shrunk"), X, y
        return (
            model.set_params(own=Part(), spread=Part(intercept="shrunk"), weights="adjacent"),
            X,
            y,
        )
    name = ["dengueSJ", "influMen", *["measlesWeserEms"] * 3, "noroBE", "fluBYBW"][number - 1]
    y, X = counts(shared, name).reset_index(drop=True), None
    arguments = geography(shared, name) if name in MAPS else {}
    if number == 1:
        arguments |= {"endemic": Part(1), "own": Part(2), "spread": None}
    elif number == 2:
        harmonics = {"influenza": 3, "meningococcus": 1}
        arguments |= {
            "neighbours": pd.DataFrame([[0, 1], [0, 0]], y.columns, y.columns),
            "weights": "given",
            "endemic": Part(harmonics, intercept="own", seasons="own"),
            "own": Part(intercept="own"),
            "spread": Part(),
            "dispersion": "own",
        }
    elif number <= 5:
        intercept = "own" if number == 5 else "shared"
        arguments |= {
            "weights": Weights("adjacent", normalise=False) if number == 3 else Weights(reach=5),
            "endemic": Part(1, trend=True, population="offset", intercept=intercept),
            "own": Part(),
            "spread": Part(population=None if number == 3 else "power"),
        }
    elif number == 6:
        X = pd.DataFrame({"christmas": np.isin((y.index + 1) % 52, [0, 1])})
        arguments |= {
            "weights": Weights(include_self=True),
            "endemic": Part(1, columns="christmas", intercept="own"),
            "own": None,
            "spread": Part(1, intercept="own"),
        }
    else:
        X = pd.DataFrame({"time": (y.index - 208) / 100})
        arguments |= {
            "endemic": Part(3, columns="time", population="offset"),
            "own": Part(1),
            "spread": Part(1, population="power"),
        }
    return CoupledINGARCH(**AS_HHH4 | arguments), X, y
