"""Saved component models, persistent zeros and summaries, and what each must still say.

``python components.py FOLDER`` writes them with the imported skcount. Run it once for each format,
on the code that releases that format, and never again for that folder.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import skcount
from skcount import INGARCH, AutoINGARCH, ComponentINGARCH, Panel
from skcount.zeros import PersistentZeros


def counts():
    """Sales that rise, peak on Saturdays, and stop for a few days at a time."""
    rng = np.random.default_rng(0)
    days = pd.date_range("2023-01-01", periods=210)
    means = np.linspace(4, 12, 210) * np.where(days.day_of_week == 5, 2, 1)
    in_stock = np.repeat(rng.random(70) > 0.15, 3)
    return pd.Series(rng.negative_binomial(8, 8 / (8 + means)) * in_stock, days, name="sales")


def models():
    y = counts()[:200]
    chosen = AutoINGARCH().fit(y=y)
    return {
        "components": ComponentINGARCH(zero_inflation=PersistentZeros(3)).fit(y=y),
        "persistent_zeros": INGARCH(family="nbinom", zero_inflation=PersistentZeros()).fit(y=y),
        "auto": chosen,
        "best_estimator": chosen.best_estimator_,
    }


def summaries(fitted):
    panel = Panel(ComponentINGARCH()).fit(y=pd.DataFrame({"a": counts(), "b": counts() // 3}))
    return {name: model.summary() for name, model in (fitted | {"panel": panel}).items()}


def behaviour(model):
    """It updates the model."""
    before = [model.loglik_, model.score(), *model.summary().table["std_error"].dropna()]
    means = [*model.forecast(3).mean(), *model.update(y=counts()[200:]).forecast(3).mean()]
    return {
        "repr": " ".join(repr(model).split()),
        "params": model.params_.to_dict(),
        "numbers": before + means,
    }


def contents(summary):
    return {"text": str(summary), "table": summary.table.to_csv()}


if __name__ == "__main__":
    folder, fitted = Path(sys.argv[1]), models()
    folder.mkdir(parents=True)
    shown = summaries(fitted)
    (folder / "summaries.pickle").write_bytes(pickle.dumps(shown))
    for name, model in fitted.items():
        skcount.save(model, folder / f"{name}.json")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model))
    expected = {
        "models": {name: behaviour(model) for name, model in fitted.items()},
        "summaries": {name: contents(summary) for name, summary in shown.items()},
    }
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
