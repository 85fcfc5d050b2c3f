"""Saved models in calendar time, with a drift and tracking signals, and what they must still say.

``python time_scales.py FOLDER`` writes them with the imported skcount. Run it once for each format,
on the code that releases that format, and never again for that folder.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import skcount
from skcount import AutoINGARCH, ComponentINGARCH, Panel


def things():
    rng = np.random.default_rng(0)
    hours = pd.date_range("2024-01-01", periods=300, freq="bh")
    calls = pd.Series(rng.poisson(np.repeat([20, 40], [200, 100])), hours)
    months, times = pd.date_range("2010-01-01", periods=120, freq="MS"), np.arange(120)[:, None]
    means = 500 * (1 + 0.005 * times * np.cos(np.pi * times / 6))
    sales = pd.DataFrame(rng.poisson(means, (120, 4)), months)
    return {
        "hours": ComponentINGARCH(calendar=True, adaptive=True).fit(y=calls),
        "months": Panel(AutoINGARCH()).fit(y=sales),
    }


def behaviour(name, thing):
    numbers = [thing.score(), *thing.forecast(1).mean()]
    if name == "hours":  # The night passes among these rows.
        return [*numbers, *thing.update(y=[38, 90, 41, 37, 44, 40]).forecast(1).var()]
    return [*numbers, *thing.one_step().mean().iloc[-60:]]


if __name__ == "__main__":
    folder, made = Path(sys.argv[1]), things()
    folder.mkdir(parents=True)
    for name, thing in made.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
        skcount.save(thing, folder / f"{name}.json")
    expected = {name: behaviour(name, thing) for name, thing in made.items()}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
