"""Redo Manaa and Souakri's paper on periodic zero-inflated Poisson INGARCH models.

It runs the simulations of Tables 1 to 4, or with --data the analysis of Tables 5 to 7.
"""

import pandas as pd
from study import arguments, read_counts, run_study

from skcount import INAR, INGARCH, PeriodicINGARCH, likelihood_ratio_test
from skcount.diagnostics import describe, ljung_box
from skcount.zeros import ConstantZeros, PeriodicZeros


def periodic(**values):
    fixed = {
        f"{name}[{s + 1}]": value
        for name, by_season in values.items()
        for s, value in enumerate(by_season)
    }
    return PeriodicINGARCH(
        4, 1, int("mean_1" in values), zero_inflation=PeriodicZeros(4), fixed=fixed
    )


MODELS = {
    "1": periodic(
        intercept=(2.5, 1, 2, 3),
        obs_1=(0.5, 0.6, 0.45, 0.4),
        mean_1=(0.1, 0.3, 0.4, 0.2),
        zero_prob=(0.1, 0.4, 0.5, 0.35),
    ),
    "2": periodic(
        intercept=(3, 2, 1.5, 1),
        obs_1=(0.3, 0.1, 0.5, 0.4),
        mean_1=(0.6, 0.35, 0.15, 0.25),
        zero_prob=(0.3, 0.5, 0.4, 0.6),
    ),
    "3": periodic(
        intercept=(1, 3, 2, 4), obs_1=(0.3, 0.1, 0.15, 0.25), zero_prob=(0.2, 0.35, 0.45, 0.1)
    ),
    "4": periodic(
        intercept=(2, 4, 3, 5), obs_1=(0.5, 0.4, 0.65, 0.35), zero_prob=(0.45, 0.55, 0.65, 0.35)
    ),
}


def analyse(y, runs):
    central = {k: ((y - y.mean()) ** k).mean() for k in (2, 3, 4)}
    shape = {"skewness": central[3] / central[2] ** 1.5, "kurtosis": central[4] / central[2] ** 2}
    print(pd.Series({"min": y.min(), "max": y.max(), "median": y.median(), **shape}).to_string())
    print(describe(y, period=7).T.to_string(float_format="%.4f"), end="\n\n")
    models = {
        "INAR(1)": INAR(),
        "ZIP-INAR(1)": INAR(zero_inflation=ConstantZeros()),
        "periodic INAR(1)": INAR(period=7),
        "ZIP-INARCH(1)": INGARCH(1, 0, zero_inflation=ConstantZeros()),
        "ZIP-INGARCH(1,1)": INGARCH(zero_inflation=ConstantZeros()),
        "periodic ZIP-INARCH(1)": PeriodicINGARCH(7, 1, 0, zero_inflation=PeriodicZeros(7)),
        "periodic ZIP-INGARCH(1,1)": PeriodicINGARCH(7, zero_inflation=PeriodicZeros(7)),
        "NB1-INGARCH(1,1)": INGARCH(family="nbinom1"),
    }
    rows = {}
    for name, model in models.items():
        squares = (model.fit(y=y).residuals() ** 2).sum()
        rows[name] = (
            model.n_obs_,
            model.n_params_,
            model.loglik_,
            model.aic_,
            model.bic_,
            squares,
            ljung_box(model, 14).pvalue,
        )
    columns = ["terms", "parameters", "loglik", "AIC", "BIC", "SSE", "Ljung-Box p"]
    print(
        pd.DataFrame(rows.values(), list(rows), columns).to_string(float_format="%.4f"), end="\n\n"
    )
    for name in ("INAR(1)", "ZIP-INAR(1)", "ZIP-INARCH(1)", "ZIP-INGARCH(1,1)"):
        errors = models[name].bootstrap(runs).std()
        print(name, "bootstrap standard errors:", errors.round(4).to_dict())
    largest = models["periodic ZIP-INGARCH(1,1)"]
    print(largest.summary(kind="bootstrap"), end="\n\n")
    print(
        "Is it periodic?",
        likelihood_ratio_test(models["ZIP-INGARCH(1,1)"], largest, method="bootstrap"),
    )


if __name__ == "__main__":
    args = arguments(__doc__, "count")
    if args.data:
        analyse(read_counts(args), args.runs)
    else:
        print("Moments of model 1", MODELS["1"].moments(), sep="\n")
        designs = {name: (model, None) for name, model in MODELS.items()}
        run_study(designs, [180, 300, 500, 1000, 1500, 2000, 3000], "RMSE", args)
