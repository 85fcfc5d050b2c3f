"""Redo the paper on time-varying zero inflation (doi:10.1371/journal.pone.0285769).

It runs the simulations of Tables 1 to 12, or with --data the comparison of Tables 13 and 14.
"""

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from study import arguments, read_counts, run_study

from skcount import INGARCH
from skcount.zeros import ConstantZeros, LogisticZeros, SinusoidalZeros

ORDERS = {"A": (1, 0), "B": (2, 0), "C": (1, 1)}
NAMES = {
    "A": ["intercept", "obs_1"],
    "B": ["intercept", "obs_1", "obs_2"],
    "C": ["intercept", "obs_1", "mean_1"],
}
ONE_LAG, TWO_LAGS = [(1, 0.4), (2, 0.5), (1, 0.7)], [(1, 0.2, 0.2), (2, 0.3, 0.2), (1, 0.4, 0.3)]


def seasonal_noise(n, rng):
    """A stationary series with v_t = 0.25 v_{t-12} + noise."""
    return lfilter([1], [1, *[0] * 11, -0.25], rng.normal(size=n + 120))[120:, None]


ZEROS = {
    "sinusoidal": (
        SinusoidalZeros(12),
        ["zero_sin", "zero_cos"],
        [(0.1, 0.1), (-0.25, -0.25), (-0.35, -0.3)],
        None,
    ),
    "logistic": (
        LogisticZeros([0]),
        ["zero_intercept", "zero_x_0"],
        [(-2, 0), (-1, -1), (2, 1)],
        seasonal_noise,
    ),
}


def designs():
    for kind, (form, zero_names, zeros, make_covariates) in ZEROS.items():
        for letter, orders in ORDERS.items():
            for i, dynamics in enumerate(ONE_LAG if letter == "A" else TWO_LAGS):
                fixed = dict(zip(zero_names + NAMES[letter], zeros[i] + dynamics, strict=True))
                truth = INGARCH(
                    *orders, zero_inflation=form, init="zero", drop=orders[0], fixed=fixed
                )
                yield f"{kind} {letter}{i + 1}", (truth, make_covariates)


def compare_zero_forms(y):
    # The paper's covariate is the temperature. This one is a smooth stand-in, highest in mid-July.
    X = pd.DataFrame({"warmth": np.cos(2 * np.pi * (y.index.day_of_year - 200) / 365.25)}, y.index)
    forms = {
        "constant": ConstantZeros(),
        "monthly": SinusoidalZeros(12, clock="month"),
        "weekly": SinusoidalZeros(52),
        "covariate": LogisticZeros(["warmth"]),
    }
    rows = {}
    for name, form in forms.items():
        for orders in ORDERS.values():
            model = INGARCH(*orders, zero_inflation=form, mean_columns=[], init="zero", drop=2).fit(
                X, y
            )
            rows[name, str(orders)] = {
                "loglik": model.loglik_,
                "AIC": model.aic_,
                "BIC": model.bic_,
                **model.params_,
            }
    print(pd.DataFrame(rows).T.to_string(float_format="%.3f", na_rep=""))


if __name__ == "__main__":
    args = arguments(__doc__, "count")
    if args.data:
        compare_zero_forms(read_counts(args))
    else:
        run_study(dict(designs()), [120, 360], "MADE", args)
