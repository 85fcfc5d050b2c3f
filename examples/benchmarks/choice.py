"""Whether AutoINGARCH finds the order, the zero form and the covariates of known models.

Each design is fitted at three lengths, and scores the next 1,000 counts one step ahead.

regret   the true model's mean log probability less the fitted one's, in nats a count
zeros    the share of fits whose leading model has zeros that follow the right things
columns  the share whose mean has the right covariates, and no others
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from sklearn.base import clone

from skcount import INGARCH, AutoINGARCH
from skcount.zeros import ConstantZeros, LogisticZeros, PeriodicZeros, SinusoidalZeros

LENGTHS, LATER = (120, 360, 1000), 1000


class Design(NamedTuple):
    truth: INGARCH
    freq: str = "M"
    n_noise: int = 1  # covariates beside "price" and "rain", which never matter


def model(p, q, zeros=None, mean_columns=(), seasonality=None, family="poisson", **fixed):
    link = "log" if fixed.get("obs_1", 0) < 0 else "identity"
    return INGARCH(
        p,
        q,
        family=family,
        link=link,
        zero_inflation=zeros,
        mean_columns=list(mean_columns),
        seasonality=seasonality,
        fixed=fixed,
    )


WEEKDAYS = {f"zero_prob[{day}]": 0.7 if day > 5 else 0.1 for day in range(1, 8)}
YEAR = {"season_12_sin_1": 0.5, "season_12_cos_1": 0.2}
RAIN = {"zero_intercept": -2.0, "zero_x_rain": 2.5}
DESIGNS = {
    "zeros at weekends": Design(
        model(1, 0, PeriodicZeros(7), intercept=4, obs_1=0.3, **WEEKDAYS), "D"
    ),
    "logistic season, NB": Design(
        model(
            1,
            0,
            LogisticZeros(period=12),
            family="nbinom",
            intercept=5,
            obs_1=0.3,
            dispersion=0.2,
            zero_intercept=-0.7,
            zero_sin_1=1.5,
            zero_cos_1=-1.0,
        )
    ),
    "season in both": Design(
        model(
            1,
            0,
            SinusoidalZeros(12),
            seasonality={12: 1},
            intercept=4,
            obs_1=0.3,
            zero_sin=0.1,
            zero_cos=-0.3,
            **YEAR,
        )
    ),
    "seasonal mean, constant zeros": Design(
        model(
            1,
            0,
            ConstantZeros(),
            seasonality={12: 1},
            intercept=4,
            obs_1=0.3,
            zero_prob=0.25,
            **YEAR,
        )
    ),
    "rain in both": Design(
        model(
            1,
            1,
            LogisticZeros(["rain"]),
            ["rain"],
            intercept=3,
            obs_1=0.3,
            mean_1=0.3,
            x_rain=-0.5,
            **RAIN,
        )
    ),
    "two among twenty covariates": Design(
        model(
            1, 0, LogisticZeros(["rain"]), ["price"], intercept=4, obs_1=0.3, x_price=-0.3, **RAIN
        ),
        n_noise=18,
    ),
    "hurdle with too few zeros": Design(
        model(1, 0, ConstantZeros(hurdle=True), intercept=0.5, obs_1=0.3, zero_prob=0.08)
    ),
    "sparse, no inflation": Design(
        model(1, 1, family="nbinom1", intercept=0.15, obs_1=0.3, mean_1=0.45, dispersion=1.0)
    ),
    "negative dependence": Design(model(1, 0, intercept=2.0, obs_1=-0.5)),
    "second lag alone": Design(
        model(2, 0, family="nbinom", intercept=1.5, obs_1=0, obs_2=0.5, dispersion=0.3)
    ),
}


def simulate(design, n, seed):
    rng = np.random.default_rng(seed)
    index = pd.period_range("1800-01-01", periods=n, freq=design.freq)
    smooth = lfilter([1], [1, -0.5], rng.normal(size=(1 + design.n_noise, n)))
    names = ["price", *(f"noise_{i}" for i in range(design.n_noise))]
    X = pd.DataFrame(smooth.T, index, names).assign(rain=1.0 * (rng.random(n) < 0.3))
    return X, pd.Series(design.truth.simulate(n, X, random_state=rng)[0], index)


def causes_of_zeros(form):
    return getattr(form, "period", None), list(form.required_columns()) if form else []


def trial(design, n, seed):
    X, y = simulate(design, n + LATER, seed)
    truth, fitted = (one.fit(X[:n], y[:n]) for one in (clone(design.truth), AutoINGARCH()))
    form, params = fitted.best_estimator_.zero_inflation, fitted.params_
    in_mean = [column for column in X if params[f"x_{column}"] != 0.0]
    # A fit centres its covariates, so the true model's intercept follows their training means.
    shift = sum(truth.params_[f"x_{name}"] * X[name][:n].mean() for name in truth.mean_columns)
    truth.fixed = truth.fixed | {"intercept": truth.fixed["intercept"] * np.exp(shift)}
    return {
        "regret": truth.fit(X[:n], y[:n]).score(X[n:], y[n:]) - fitted.score(X[n:], y[n:]),
        "zeros": causes_of_zeros(form) == causes_of_zeros(truth.zero_inflation),
        "columns": in_mean == truth.mean_columns,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    runs = parser.parse_args().runs
    warnings.simplefilter("ignore")
    table = pd.DataFrame(
        {"design": name, "rows": n, **trial(design, n, [k, n, run])}
        for k, (name, design) in enumerate(DESIGNS.items())
        for n in LENGTHS
        for run in range(runs)
    )
    measures = ["regret", "zeros", "columns"]
    print(table.pivot_table(measures, "design", "rows", sort=False).round(3).to_string(), "\n")
    print(table.groupby("rows")[measures].mean().round(4).to_string())


if __name__ == "__main__":
    main()
