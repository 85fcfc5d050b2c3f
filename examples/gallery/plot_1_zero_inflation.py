"""
Statisticians: what causes the zeros?
=====================================

A ferry counts its lorries each day, and on many days it carries none. Is that chance, a
season, or the wind? We simulate the counts, so that the answer is known: the ferry
stays in port in a gale. Then we let an information criterion find it.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit

from skcount import INGARCH
from skcount.model_selection import ranking, search_counts
from skcount.zeros import ConstantZeros, LogisticZeros

rng = np.random.default_rng(0)
days = pd.date_range("2023-01-01", periods=730)
X = pd.DataFrame({"wind": rng.gamma(4, 2, 730)}, days)  # in metres a second
true_chance = expit(-6 + 0.5 * X["wind"])
lorries = rng.negative_binomial(5, 0.55, 730)
y = pd.Series(np.where(rng.random(730) < true_chance, 0, lorries), days)

# %%
# Each candidate is fitted once. The score is the BIC with its sign turned, so higher is
# better.
forms = [None, ConstantZeros(), LogisticZeros(period=365.25), LogisticZeros(["wind"])]
grid = {"family": ["poisson", "nbinom"], "zero_inflation": forms}
search = search_counts(INGARCH(0, 0), grid, X, y, scoring="bic")
print(ranking(search).drop(columns="std").round(1).to_string())

# %%
# The wind wins. Each metre a second multiplies the odds of an extra zero by the odds
# ratio, whose true value is 1.65.
model = search.best_estimator_
print(model.effects()[["measure", "effect", "lower", "upper"]].round(2))

# %%
# The fitted chance of an extra zero lies close to the true one.
by_wind = X["wind"].sort_values()
fitted_chance = model.zero_probability()

figure, ax = plt.subplots(figsize=(7, 3.8), layout="constrained")
ax.plot(by_wind, fitted_chance[by_wind.index], label="fitted")
ax.plot(by_wind, true_chance[by_wind.index], "--", label="true")
ax.plot(X["wind"], y == 0, "|", color="0.4", label="days (1: no lorry)")
ax.set(xlabel="wind, in metres a second", ylabel="chance of an extra zero")
ax.legend(loc="center right", frameon=False)
plt.show()

# %%
# :doc:`/zeros` has the other zero forms and their tests, and :doc:`/tutorial-model`
# takes real counts on to a report.
