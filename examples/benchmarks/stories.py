"""Everyday stories whose truth is known, for AutoINGARCH or for AutoETS.

The stories and their scores are those of benchmarks/scenarios.py in the shared folder.
"""

import argparse
import importlib
import sys

import numpy as np
from common import add_arguments
from scipy.stats import norm

#: The season of each kind of row, by the length of its forecast. AutoETS has none as long as 52.
SEASONS = {12: 12, 13: 52, 28: 7}


def auto_ets(y, h):
    """Its normal deciles, rounded to counts. It has no interval for a total."""
    from statsforecast.models import MSTL, AutoETS

    season, deciles = SEASONS[h], []
    for name in y.columns[:4]:  # It fits each series alone, and only these are scored.
        model = MSTL(season) if season == 52 else AutoETS(season_length=season)
        forecast = model.forecast(y[name].to_numpy(float), h, level=[90])
        std = (forecast["hi-90"] - forecast["mean"]) / norm.ppf(0.95)
        deciles.append(forecast["mean"] + norm.ppf(np.arange(1, 10) / 10)[:, None] * std)
    return np.maximum(np.round(np.stack(deciles, axis=-1)), 0), np.full((2, len(deciles)), np.nan)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_arguments(parser)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rival", action="store_true", help="score AutoETS, from statsforecast")
    args = parser.parse_args()
    sys.path.append(str(args.shared / "benchmarks"))
    scenarios = importlib.import_module("scenarios")
    scenarios.report(scenarios.STORIES, args.seed, auto_ets if args.rival else scenarios.automatic)


if __name__ == "__main__":
    main()
