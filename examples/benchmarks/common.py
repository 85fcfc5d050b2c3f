"""The benchmarks' data, and the way to statsforecast, which needs an environment of its own."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent
#: File, horizon and season length.
PANELS = {"carparts": ("carparts_monthly.csv", 6, 12), "m5_tiny": ("m5_tiny_daily.csv", 28, 7)}


def add_arguments(parser):
    shared = os.environ.get("SKCOUNT_SHARED", HERE.parents[2] / "shared")
    parser.add_argument("--shared", type=Path, default=shared, help="the folder that holds data/")
    parser.add_argument(
        "--statsforecast",
        default=sys.executable,
        metavar="PYTHON",
        help="a Python that has statsforecast",
    )


def split(shared, name, back=0):
    """Training and test rows of the series that have no blanks and a sale in training."""
    file, h, _ = PANELS[name]
    table = pd.read_csv(shared / "data" / file, index_col="date", parse_dates=True).dropna(axis=1)
    table = table.iloc[: len(table) - back * h].astype(float).copy()
    table = table.loc[:, table.iloc[:-h].sum() > 0]
    return table.iloc[:-h], table.iloc[-h:]


def sums_inside(distribution, sums):
    """Whether each sum lies in the central 90% of its distribution, by the mid-point PIT."""
    middle = distribution.cdf(sums) - distribution.pmf(sums) / 2
    return middle.between(0.05, 0.95).tolist()


def statsforecast(python, train, h, season, models):
    """The models' forecasts and times, or None if statsforecast is absent."""
    if subprocess.run([python, "-c", "import statsforecast"], capture_output=True).returncode:
        print("skipped: statsforecast is absent; name a Python that has it with --statsforecast")
        return None
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "exchange.npz"
        np.savez(file, y=train.to_numpy().T, h=h, season=season, models=models)
        subprocess.run([python, HERE / "statsforecast_peer.py", file], check=True)
        return dict(np.load(file))
