"""Count models against naive, Croston and ARIMA forecasters, in sktime's expanding windows.

A Gaussian density is not a probability, so the rivals' forecasts are rounded to counts before they
are scored. Croston's method has no distribution, and gets a squared error only. ARIMA needs
statsmodels.
"""

import warnings

import numpy as np
import pandas as pd
from scipy.stats import norm
from sktime.datasets import load_PBS_dataset
from sktime.forecasting.croston import Croston
from sktime.forecasting.model_evaluation import evaluate
from sktime.forecasting.naive import NaiveForecaster
from sktime.forecasting.sarimax import SARIMAX
from sktime.performance_metrics.forecasting import MeanSquaredError
from sktime.performance_metrics.forecasting.probabilistic import LogLoss
from sktime.split import ExpandingWindowSplitter

from skcount import INAR, INGARCH
from skcount.forecasting import CountForecaster, LogScore, RankedProbabilityScore
from skcount.zeros import ConstantZeros

y = load_PBS_dataset()
cv = ExpandingWindowSplitter(fh=[1, 2, 3], initial_window=96, step_length=3)


def windows(forecaster, *scoring):
    return evaluate(
        forecaster,
        cv,
        y,
        scoring=[MeanSquaredError(), *scoring],
        return_data=True,
        error_score="raise",
    )


def count_scores(estimator):
    table = windows(CountForecaster(estimator), LogScore(), RankedProbabilityScore())
    return (
        table[["test_MeanSquaredError", "test_LogScore", "test_RankedProbabilityScore"]]
        .mean()
        .tolist()
    )


def rounded_scores(forecaster):
    """The scores of a Gaussian forecast rounded to the nearest count, negative values to zero."""
    table = windows(
        forecaster, LogLoss()
    )  # That metric only makes evaluate keep the distributions.
    counts = pd.concat(list(table["y_test"])).to_numpy()[:, None]
    mean, variance = (
        np.concatenate([getattr(own, name)() for own in table["y_pred_proba"]])
        for name in ("mean", "var")
    )
    law = norm(mean, np.sqrt(variance))
    chance = np.where(counts > 0, law.sf(counts - 0.5), 1.0) - law.sf(counts + 0.5)
    k = np.arange(max(counts.max(), law.isf(1e-12).max()) + 1)
    rps = ((law.cdf(k + 0.5) - (counts <= k)) ** 2).sum(axis=1)
    return [table["test_MeanSquaredError"].mean(), -np.log(chance).mean(), rps.mean()]


with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # statsmodels remarks on its starting values in every window.
    rows = {
        "naive": rounded_scores(NaiveForecaster()),
        "ARIMA(1,0,1)": rounded_scores(SARIMAX((1, 0, 1), trend="c", disp=False)),
        "Croston": [windows(Croston())["test_MeanSquaredError"].mean(), np.nan, np.nan],
    }
rows["NB INAR(1)"] = count_scores(INAR(family="nbinom"))
rows["ZINB INGARCH(1,1)"] = count_scores(INGARCH(family="nbinom", zero_inflation=ConstantZeros()))
rows["AutoINGARCH"] = count_scores(None)
table = pd.DataFrame(rows, ["squared error", "log score", "RPS"]).T
print(table.sort_values("RPS").to_string(float_format="%.3f", na_rep=""))
