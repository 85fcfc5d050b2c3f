"""Saved models on calendars, and what each must still say.

``python dated.py FOLDER`` writes those that the imported skcount can fit. Run it once for each
format, on the code that releases that format, and never again for that folder.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import skcount
from skcount import INGARCH, PeriodicINGARCH
from skcount.zeros import PeriodicZeros


def cases():
    """For each name, an estimator and its index."""
    holidays = pd.offsets.CDay(holidays=["2021-02-03", "2021-04-05", "2021-06-22"])
    hours = pd.date_range("2021-03-20", periods=400, freq="h", tz="Europe/Berlin")
    period_ends = pd.Timestamp("2016-01-30") + pd.to_timedelta(
        np.cumsum([4, 4, 5] * 7 + [4, 4, 6] + [4, 4, 5] * 8), "W"
    )
    return {
        "holidays": (
            PeriodicINGARCH(5, 1, 0),
            pd.date_range("2021-01-04", periods=115, freq=holidays),
        ),
        "weeks": (INGARCH(seasonality=52), pd.date_range("2014-06-02", periods=160, freq="W-MON")),
        "clock_change": (INGARCH(1, 0, zero_inflation=PeriodicZeros(24)), hours),
        "opening_hours": (INGARCH(seasonality=4), hours[hours.hour.isin([9, 10, 14, 15])]),
        "components": (
            skcount.ComponentINGARCH(zero_inflation=skcount.zeros.PersistentZeros()),
            pd.date_range("2020-01-01", periods=470),
        ),
        "fiscal": (INGARCH(1, 0, seasonality=3), period_ends),
    }


def behaviour(model):
    forecast = model.forecast(8)
    return {"labels": list(map(str, forecast.index)), "numbers": [model.score(), *forecast.mean()]}


if __name__ == "__main__":
    folder, expected = Path(sys.argv[1]), {}
    folder.mkdir(parents=True)
    for name, (model, index) in cases().items():
        counts = np.random.default_rng(0).negative_binomial(2, 0.4, len(index))
        try:
            model.fit(y=pd.Series(counts, index))
        except ValueError as error:
            print(f"{name} is left out: {error}")
            continue
        skcount.save(model, folder / f"{name}.json")
        expected[name] = behaviour(model)
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
