"""Saved models with regressions on the calendar, and what they must still say.

``python calendar_effects.py FOLDER`` writes them with the imported skcount. Run it once for each
format, on the code that releases that format, and never again for that folder.
"""

import json
import pickle
import sys
from pathlib import Path

import holidays
import numpy as np
import pandas as pd

import skcount
from skcount import AutoINGARCH, ComponentINGARCH, CoupledINGARCH, Panel


def counts(times, n_series=1):
    """Every kind of term has an effect: days off and their eves, weekends, and the hour."""
    days_off = pd.DatetimeIndex(holidays.US(years=range(2019, 2024)))
    is_off = times.normalize().isin(days_off) | (times.day_of_week > 4)
    means = np.where(is_off, 20 + times.hour, 80 - times.hour) * np.where(times.day < 4, 1.3, 1)
    means *= np.where((times.normalize() + pd.Timedelta(days=1)).isin(days_off), 1.5, 1)
    draws = np.random.default_rng(0).poisson(means[:, None], (times.size, n_series))
    return pd.DataFrame(draws, times, list("ab")[:n_series], dtype=float)


def things():
    days = counts(pd.date_range("2019-01-01", "2022-12-20"), 2)
    business = days["a"]["2022":].asfreq("B")
    business.iloc[[30, 90, 150, 210]] = np.nan
    business.iloc[[31, 91, 151, 211]] *= 2
    fairs = pd.Series("fair", pd.to_datetime(["2021-03-03", "2022-05-05", "2023-01-04"]))
    hours = counts(pd.date_range("2022-11-01", "2022-12-24 23:00", freq="h"))["a"]
    return {
        "days": Panel(AutoINGARCH(holidays={"a": "US", "b": ["US", fairs]})).fit(y=days["2021":]),
        "business": ComponentINGARCH(calendar=True).fit(y=business),
        "hours": ComponentINGARCH(holidays=holidays.US(years=2022, expand=False)).fit(y=hours),
        "months": Panel(AutoINGARCH()).fit(y=days.resample("MS").sum()[:-1]),
        "weeks": CoupledINGARCH(holidays="US").fit(y=days.resample("W").sum()[1:-1]),
    }


def behaviour(name, thing):
    """One step at a time over the turn of the year, since those forecasts draw nothing."""
    numbers = [thing.score()]
    for _ in range(48 if name == "hours" else 14):
        means = thing.forecast(1).mean()
        numbers += means.tolist()
        thing.update(y=means.round())
    return numbers


if __name__ == "__main__":
    folder, made = Path(sys.argv[1]), things()
    folder.mkdir(parents=True)
    for name, thing in made.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
        skcount.save(thing, folder / f"{name}.json")
    expected = {name: behaviour(name, thing) for name, thing in made.items()}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
