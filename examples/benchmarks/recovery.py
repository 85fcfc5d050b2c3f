"""How close AutoINGARCH comes to the true model's out-of-sample log score, for ten true models."""

import argparse

import numpy as np
import pandas as pd

from skcount import INAR, INGARCH, AutoINGARCH, PeriodicINGARCH
from skcount.zeros import ConstantZeros, SinusoidalZeros


def ingarch(values, *orders, **options):
    return INGARCH(*orders, fixed=values, **options)


BASE = {"intercept": 1.5, "obs_1": 0.4, "mean_1": 0.3}
TRUTHS = {
    "static NB": ingarch({"intercept": 2.0, "dispersion": 0.8}, 0, 0, family="nbinom"),
    "Poisson (1,1)": ingarch(BASE),
    "NB (1,1)": ingarch({**BASE, "dispersion": 0.4}, family="nbinom"),
    "NB1 (2,0)": ingarch(
        {"intercept": 1.0, "obs_1": 0.2, "obs_2": 0.5, "dispersion": 1.5}, 2, 0, family="nbinom1"
    ),
    "log link, negative": ingarch({"intercept": 2.5, "obs_1": -0.5}, 1, 0, link="log"),
    "ZIP (1,1)": ingarch(
        {**BASE, "intercept": 3.0, "zero_prob": 0.3}, zero_inflation=ConstantZeros()
    ),
    "sinusoidal ZIP (1,0)": ingarch(
        {"intercept": 2.0, "obs_1": 0.5, "zero_sin": -0.25, "zero_cos": -0.25},
        1,
        0,
        zero_inflation=SinusoidalZeros(12),
    ),
    "under-dispersed (1,1)": ingarch({**BASE, "dispersion": -0.3}, family="genpoisson"),
    "periodic intercept": PeriodicINGARCH(
        12,
        1,
        0,
        varying=["intercept"],
        fixed={
            "obs_1": 0.4,
            **{f"intercept[{s}]": 3 + 2 * np.sin(s * np.pi / 6) for s in range(1, 13)},
        },
    ),
    "INAR(1)": INAR(fixed={"thinning_1": 0.5, "innovation_mean": 2.0}),
}


def excess(truth, seed):
    """How far the chosen model's log score lies above the true one's, on 1,000 new counts."""
    y = pd.Series(
        truth.simulate(1500, random_state=seed)[0], pd.period_range("1900", periods=1500, freq="M")
    )
    known = type(truth)(**truth.get_params(deep=False))
    chosen, best = (model.fit(y=y[:500]).score(y=y[500:]) for model in (AutoINGARCH(), known))
    return chosen / best - 1


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50)
    runs = parser.parse_args().runs
    table = pd.Series(
        {
            name: np.mean([excess(truth, seed) for seed in range(runs)])
            for name, truth in TRUTHS.items()
        }
    )
    table["mean"] = table.mean()
    print(table.map("{:.2%}".format).to_string())


if __name__ == "__main__":
    main()
