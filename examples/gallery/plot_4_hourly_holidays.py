"""
Schedulers: hourly calls over Easter
====================================

A help desk takes calls for Britain and for the United States. How many will come in
each hour of Easter week, and in each shift? The calls are simulated. Holidays have a
third of the usual calls, and Good Friday and Easter Monday are holidays in England
alone.
"""

import holidays
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skcount import AutoINGARCH, Panel
from skcount.plotting import ForecastDisplay

rng = np.random.default_rng(0)
hours = pd.date_range("2024-01-01", "2025-04-22 23:00", freq="h")
daily_shape = 2 + 40 * np.exp(-(((hours.hour - 12) / 4) ** 2))
usual = daily_shape * np.where(hours.day_of_week >= 5, 0.6, 1.0)
days_off = {"London": holidays.GB(subdiv="ENG"), "Boston": holidays.US()}
calls = pd.DataFrame(index=hours)
for desk, calendar in days_off.items():
    is_holiday = [day in calendar for day in hours.date]
    calls[desk] = rng.poisson(usual * np.where(is_holiday, 1 / 3, 1.0))
known, later = calls[:"2025-04-15"], calls["2025-04-16":]

# %%
# The table has a row for each hour and a column for each desk. The model finds the
# daily and weekly cycles from the index, and a dict gives each series its holidays.
model = Panel(AutoINGARCH(holidays={"London": "GB-ENG", "Boston": "US"})).fit(y=known)

figure, axes = plt.subplots(2, figsize=(9, 6), sharex=True, layout="constrained")
view = {"last": 48, "actual": later}
for desk, ax in zip(calls, axes, strict=True):
    ForecastDisplay.from_estimator(model, 168, series=desk, ax=ax, **view)
plt.show()

# %%
# London's forecast dips on the 18th and the 21st, and Boston's does not. For staffing,
# we add the hours up into shifts of eight that start at 07:00, and take the count that
# has a 95% chance of not being exceeded.
shifts = model.forecast(168).resample("8h", offset="7h")
print(shifts.ppf(0.95).unstack(0)["2025-04-17":"2025-04-18"])

# %%
# :doc:`/retail` has the rules for holidays, and :doc:`/data` shows how to count a log
# of single calls by the hour.
