"""Choose the order, family and zero form for real counts, then forecast a year."""

from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sktime.datasets import load_PBS_dataset

from skcount import INGARCH, no_covariates
from skcount.metrics import count_scorer
from skcount.model_selection import ranking
from skcount.zeros import ConstantZeros, SinusoidalZeros

# Monthly prescriptions of immune sera under Australia's Pharmaceutical Benefits Scheme.
y = load_PBS_dataset()

grid = {
    "past_obs": [1, 2],
    "past_mean": [0, 1],
    "family": ["poisson", "nbinom"],
    "zero_inflation": [None, ConstantZeros(), SinusoidalZeros(period=12)],
}
scorer = count_scorer("ranked_probability")
search = GridSearchCV(INGARCH(), grid, cv=TimeSeriesSplit(5), scoring=scorer, error_score="raise")
best = search.fit(no_covariates(y), y).best_estimator_

print(ranking(search).head(10).to_string(), best.summary(), sep="\n\n", end="\n\n")
forecast = best.forecast(12)
print(forecast.interval(0.9).assign(mean=forecast.mean().round(2), zero=forecast.pmf(0).round(2)))
