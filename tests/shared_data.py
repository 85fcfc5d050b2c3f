import json
import os
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
SHARED = Path(os.environ.get("SKCOUNT_SHARED", ROOT.parent / "shared"))


def path(name):
    if not (SHARED / name).exists():
        pytest.skip(f"{name} is absent: set SKCOUNT_SHARED to the folder of real data")
    return SHARED / name


def table(name, **options):
    return pd.read_csv(path(f"data/{name}"), **options)


def counts(case):
    source = case.get("data", case)
    return pd.read_csv(path(source["file"]))[source["column"]].iloc[: source.get("n")]


def r_case(name):
    return json.loads(path(f"reference/r/{name}.json").read_text())


def r_names(*patterns):
    """The matching cases; without the folder, a name that makes its test skip."""
    found = sorted(
        {file.stem for pattern in patterns for file in SHARED.glob(f"reference/r/{pattern}.json")}
    )
    return found or ["absent"]


def finland():
    return table("finland_covid_deaths.csv", index_col="date", parse_dates=True)["count"]
