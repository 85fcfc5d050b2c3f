"""Runs statsforecast's models, on one core, on the series in an .npz file, and overwrites it."""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from statsforecast import StatsForecast, models

given = dict(np.load(sys.argv[1]))
(count, n), h = given["y"].shape, int(given["h"])
long = pd.DataFrame(
    {
        "unique_id": np.arange(count).repeat(n),
        "ds": np.tile(np.arange(n), count),
        "y": given["y"].ravel(),
    }
)
known = {
    "AutoETS": models.AutoETS(season_length=int(given["season"]), alias="model"),
    "MSTL": models.MSTL(season_length=int(given["season"]), alias="model"),
    "Theta": models.Theta(season_length=int(given["season"]), alias="model"),
    "IMAPA": models.IMAPA(alias="model"),
    "TSB": models.TSB(0.1, 0.1, alias="model"),
    "Croston": models.CrostonClassic(alias="model"),
}
results = {}
warnings.simplefilter("ignore")
for name in given["models"]:
    # A series that a model refuses, such as one of zeros, gets its last count.
    runner = StatsForecast([known[name]], freq=1, n_jobs=1, fallback_model=models.Naive())
    level = [90] if name in ("AutoETS", "MSTL", "Theta") else None
    runner.forecast(df=long[: 3 * n], h=h, level=level)
    start = time.perf_counter()
    forecast = runner.forecast(df=long, h=h, level=level)
    results[f"{name} seconds"] = time.perf_counter() - start
    results[name] = forecast["model"].to_numpy().reshape(count, h)
    if level:
        results[f"{name} upper"] = forecast["model-hi-90"].to_numpy().reshape(count, h)
np.savez(sys.argv[1], **results)
