"""Redo Adesina and Obokoh's comparison of count models (doi:10.18280/ijcmem.130206).

It runs their simulated comparison, or with --data their workflow on daily cases. The ARIMA row
needs statsmodels.
"""

import warnings

import numpy as np
import pandas as pd
from scipy.stats import norm
from statsmodels.tsa.arima.model import ARIMA
from study import arguments, read_counts
from tqdm import trange

from skcount import INGARCH, diagnostics, no_covariates
from skcount.interventions import Interventions, intervention_test
from skcount.zeros import ConstantZeros


def fit_models(X, y):
    # All start from the mean, so that their likelihoods differ by the model alone.
    static = {"zero_inflation": ConstantZeros(), "mean_columns": []}
    models = {
        "Poisson INGARCH": INGARCH(effect="internal"),
        "NB INGARCH, quasi-likelihood": INGARCH(family="nbinom", effect="internal", method="qmle"),
        "NB INGARCH": INGARCH(family="nbinom", effect="internal"),
        "ZINB INGARCH": INGARCH(family="nbinom", effect="internal", zero_inflation=ConstantZeros()),
        "static ZIP": INGARCH(0, 0, **static),
        "static ZINB": INGARCH(0, 0, family="nbinom", **static),
    }
    return {name: model.fit(X, y) for name, model in models.items()}


def arima_aics(y):
    """The Gaussian AIC, which cannot be compared with a count model's, and a discretised one."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = ARIMA(y.to_numpy(float), order=(1, 0, 1)).fit()
    errors = result.get_prediction()
    distance, sd = np.abs(y - errors.predicted_mean), errors.se_mean
    upper, lower = norm.logsf(distance - 0.5, 0, sd), norm.logsf(distance + 0.5, 0, sd)
    logs = np.where(
        y > 0, upper + np.log1p(-np.exp(lower - upper)), norm.logcdf(0.5, errors.predicted_mean, sd)
    )
    return {"ARIMA(1,0,1), Gaussian": result.aic, "ARIMA(1,0,1), discretised": 8 - 2 * logs.sum()}


def simulate(runs):
    # The paper gives no parameters. These give about its mean of 11 and variance of 190.
    X = Interventions([49, 149], 0.8).fit_transform(no_covariates(range(500)))
    fixed = {
        "intercept": 5.6,
        "obs_1": 0.25,
        "mean_1": 0.25,
        "dispersion": 1.15,
        **dict.fromkeys("x_" + X.columns, 10.0),
    }
    truth, rows = INGARCH(family="nbinom", effect="internal", fixed=fixed), []
    for seed in trange(runs, disable=None):
        y = pd.Series(truth.simulate(500, X, random_state=seed)[0])
        rows.append({name: model.aic_ for name, model in fit_models(X, y).items()} | arima_aics(y))
    table = pd.DataFrame(rows)
    wins = table.idxmin(axis=1).value_counts(normalize=True)
    print(
        pd.DataFrame({"mean AIC": table.mean(), "share of wins": wins})
        .fillna(0)
        .sort_values("mean AIC")
        .round(2)
    )


def analyse(y):
    print(
        "Without interventions",
        diagnostics.compare(fit_models(None, y)).round(3).to_string(),
        arima_aics(y),
        sep="\n",
        end="\n\n",
    )
    for family in ("poisson", "nbinom"):
        model = INGARCH(family=family, init="marginal", method="qmle").fit(y=y)
        print(f"The {family} INGARCH(1,1) with tscount's start has AIC {model.aic_:.1f}")
    times = list(y.index[[280, 365]])  # rows 281 and 366, counted from 1
    features = Interventions(times, [1.0, 0.0]).fit(no_covariates(y))
    models = fit_models(features.transform(no_covariates(y)), y)
    print(
        "With a level shift and a spike",
        diagnostics.compare(models).round(3).to_string(),
        sep="\n",
        end="\n\n",
    )
    plain = INGARCH(family="nbinom", method="qmle").fit(y=y)
    print(intervention_test(plain, times, [1.0, 0.0]), end="\n\n")
    # The paper's Table 5 has a lag of 27 and a negative effect, which needs the log link.
    lag_27 = {
        family: INGARCH(1, [27], family=family, link="log", method="qmle")
        for family in ("poisson", "nbinom")
    }
    for model in lag_27.values():
        model.fit(features.transform(no_covariates(y)), y)
    print("With feedback at lag 27", diagnostics.compare(lag_27).round(3).to_string(), sep="\n")
    print(lag_27["nbinom"].summary(), end="\n\n")
    model = models["NB INGARCH, quasi-likelihood"]
    print(
        model.summary(), "PIT heights", diagnostics.pit_histogram(model).round(2).tolist(), sep="\n"
    )
    print(
        "Largest gap in marginal calibration: "
        f"{diagnostics.marginal_calibration(model).abs().max():.3f}"
    )
    forecast = model.forecast(20, features.future(20))
    print(forecast.interval(0.95).assign(mean=forecast.mean().round(1)))


if __name__ == "__main__":
    args = arguments(__doc__, "count")
    analyse(read_counts(args)) if args.data else simulate(args.runs)
