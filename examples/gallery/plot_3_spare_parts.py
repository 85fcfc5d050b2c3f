"""
Demand planners: how many spare parts to stock?
===============================================

A workshop has 200 parts, most of which sell less than once a month. A forecast of the
mean cannot say how many to keep, but a forecast of the distribution can. The sales are
simulated, and are higher in winter.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skcount import AutoINGARCH, Panel
from skcount.plotting import ForecastGridDisplay

rng = np.random.default_rng(0)
months = pd.period_range("2022-01", periods=48, freq="M")
season = np.exp(0.7 * np.cos(2 * np.pi * (months.month - 1) / 12))
means = np.outer(season, rng.lognormal(-0.5, 1.2, 200))
sales = pd.DataFrame(rng.poisson(means * rng.gamma(8, 1 / 8, means.shape)), months)
sales = sales.add_prefix("part ")
known, later = sales[:-12], sales[-12:]

# %%
# No slow part shows the season by itself, but the panel learns it from all of them.
model = Panel(AutoINGARCH()).fit(y=known)
by_sales = known.sum().sort_values(ascending=False).index
shown = by_sales[[2, 30, 120]].tolist()
ForecastGridDisplay.from_estimator(model, 12, series=shown, actual=later)
plt.show()

# %%
# Parts are delivered once a quarter. We stock enough to serve 95% of the next three
# months' demand, and then see how that would have gone.
demand = model.forecast(3).total()
stock = demand.stock_for(fill_rate=0.95)
sold = later[:3].sum()
print(pd.DataFrame({"mean": demand.mean().round(1), "stock": stock}).loc[shown])
print(f"share of all demand served: {np.minimum(sold, stock).sum() / sold.sum():.0%}")

# %%
# :doc:`/decisions` has orders with lead times and costs, and :doc:`/tutorial-stock`
# adds prices, stock-outs and new products.
