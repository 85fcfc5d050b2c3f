"""Write a coupled model with the outbreak term, and a nowcaster that has passed over a stray.

python outbreaks.py tests/saved/formatN/outbreaks. Never regenerate a format's files.
"""

import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import skcount
from skcount import INGARCH, CoupledINGARCH, Nowcaster

DAYS = pd.date_range("2024-01-01", periods=30)


def things():
    rng = np.random.default_rng(0)
    means = 3 * 1.2 ** np.maximum(np.arange(60) - 48, 0)
    cases = pd.DataFrame(rng.poisson(means[:, None], (60, 3)), columns=list("abc"))
    reports = pd.concat(
        pd.DataFrame({"ds": DAYS, "reported": DAYS.shift(delay), "y": rng.poisson(9, 30)})
        for delay in range(3)
    )
    stray = reports[:1].assign(ds=pd.Timestamp("2014-01-01"))
    return {
        "coupled": CoupledINGARCH().fit(y=cases),
        "nowcaster": Nowcaster(INGARCH(1, 0), max_delay=2).fit(
            y=pd.concat([reports, stray]), as_of=DAYS[-1]
        ),
    }


def behaviour(name, thing):
    if name == "coupled":
        return thing.forecast(1).mean().tolist()
    with warnings.catch_warnings(action="ignore"):
        return [len(thing.reported_), *thing.nowcast().mean()]


if __name__ == "__main__":
    folder, made = Path(sys.argv[1]), things()
    folder.mkdir(parents=True)
    for name, thing in made.items():
        skcount.save(thing, folder / f"{name}.json")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
    expected = {name: behaviour(name, thing) for name, thing in made.items()}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
