"""Count models against Croston's method, ETS and boosted trees, in sktime's expanding windows.

The rivals predict means. CountIntervals and CountRegressor put count distributions around those,
so that the same proper scoring rules apply to all. ETS needs statsmodels.
"""

import warnings

import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from sktime.datasets import load_PBS_dataset
from sktime.forecasting.croston import Croston
from sktime.forecasting.exp_smoothing import ExponentialSmoothing
from sktime.forecasting.model_evaluation import evaluate
from sktime.forecasting.naive import NaiveForecaster
from sktime.split import ExpandingWindowSplitter

from skcount import INAR, INGARCH, CountRegressor
from skcount.forecasting import (
    CountForecaster,
    CountIntervals,
    LogScore,
    RankedProbabilityScore,
    SquaredErrorScore,
)
from skcount.model_selection import compare_scores
from skcount.zeros import ConstantZeros

y = load_PBS_dataset()
cv = ExpandingWindowSplitter(fh=[1, 2, 3, 4, 5, 6], initial_window=96, step_length=6)
trees = HistGradientBoostingRegressor(loss="poisson", max_iter=30, max_depth=2)
forecasters = {
    "naive": CountIntervals(NaiveForecaster()),
    "Croston": CountIntervals(Croston()),
    "ETS(A,N,N)": CountIntervals(ExponentialSmoothing()),
    "boosted trees": CountForecaster(CountRegressor(trees, lags=[1, 2, 3, 12])),
    "NB INAR(1)": CountForecaster(INAR(family="nbinom")),
    "ZINB INGARCH(1,1)": CountForecaster(INGARCH(family="nbinom", zero_inflation=ConstantZeros())),
    "AutoINGARCH": CountForecaster(),
}
metrics = [SquaredErrorScore(), LogScore(), RankedProbabilityScore()]

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # statsmodels remarks on its optimiser in many windows.
    windows = {
        name: evaluate(forecaster, cv, y, scoring=metrics, error_score="raise")
        for name, forecaster in forecasters.items()
    }

means = pd.DataFrame({name: table.filter(like="test_").mean() for name, table in windows.items()})
means = means.T.set_axis(["squared error", "log score", "RPS"], axis=1)
print(means.sort_values("RPS").round(3), end="\n\n")

print("Which differences in the ranked probability score are real?")
by_window = {name: table["test_RankedProbabilityScore"] for name, table in windows.items()}
print(compare_scores(by_window).round(3))
