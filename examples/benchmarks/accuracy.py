"""Forecast accuracy on two panels of sparse sales, beside statsforecast's models."""

import argparse

import numpy as np
import pandas as pd
from common import PANELS, add_arguments, split, statsforecast
from scipy.stats import norm

from skcount import INGARCH, AutoINGARCH, Panel
from skcount.metrics import ranked_probability_score

OURS = {
    "static NB": Panel(INGARCH(0, 0, family="nbinom")),
    "NB1 (1,1)": Panel(INGARCH(family="nbinom1")),
    "NB1 (1,1), shared dynamics": Panel(INGARCH(family="nbinom1"), share=True),
    "AutoINGARCH, no sharing": Panel(AutoINGARCH(), share=False),
    "Panel(AutoINGARCH())": Panel(AutoINGARCH()),
}


def rmsse(means, train, test):
    """``means`` is (series, steps)."""
    return (((means.T - test) ** 2).mean() / (train.diff() ** 2).mean()).pow(0.5).mean()


def summed_rps(cdf, test, top):
    """The RPS of a cdf that gives (series, steps) or (series, 1) at each count up to ``top``."""
    return sum(((cdf(k) - (k >= test.to_numpy().T)) ** 2).mean() for k in range(int(top) + 1))


def rivals(train, test, season, python):
    past, top = train.to_numpy().T, max(train.max().max(), test.max().max())
    empirical = summed_rps(lambda k: (past <= k).mean(axis=1, keepdims=True), test, top)
    rows = {
        "empirical distribution": (empirical, rmsse(past.mean(axis=1, keepdims=True), train, test))
    }
    points = ["Croston", "TSB", "IMAPA"]
    if theirs := statsforecast(python, train, len(test), season, ["AutoETS", *points]):
        mean, upper = theirs["AutoETS"], theirs["AutoETS upper"]
        sd = np.maximum((upper - mean) / norm.ppf(0.95), 1e-9)
        rps = summed_rps(
            lambda k: norm.cdf(k + 0.5, mean, sd), test, max(top, (mean + 7 * sd).max())
        )
        rows["AutoETS, discretised"] = rps, rmsse(mean, train, test)
        rows |= {name: (np.nan, rmsse(theirs[name], train, test)) for name in points}
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_arguments(parser)
    parser.add_argument(
        "--back", type=int, default=0, help="move the origin this many horizons earlier"
    )
    parser.add_argument("--n-jobs", type=int)
    args = parser.parse_args()
    for name, (_, h, season) in PANELS.items():
        train, test = split(args.shared, name, args.back)
        rows = rivals(train, test, season, args.statsforecast)
        for label, panel in OURS.items():
            forecast = panel.set_params(n_jobs=args.n_jobs).fit(y=train).forecast(h)
            means = forecast.mean().to_numpy().reshape(-1, h)
            rows[label] = ranked_probability_score(test, forecast), rmsse(means, train, test)
        print(f"\n{name}: {train.shape[1]} series, h = {h}")
        print(
            pd.DataFrame(rows, index=["RPS", "RMSSE"]).T.to_string(float_format="%.4f", na_rep="")
        )


if __name__ == "__main__":
    main()
