"""
Epidemiologists: which district has an outbreak?
================================================

Forty districts report their cases each week. Testing each at 1% would raise a false
alarm about every third week, so we control the false discovery rate among them instead.
The cases are simulated, with an outbreak of three weeks in district 7.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skcount import AutoINGARCH, Panel
from skcount.monitoring import monitor
from skcount.plotting import AlarmDisplay

rng = np.random.default_rng(0)
weeks = pd.date_range("2021-01-04", periods=260, freq="W-MON")
season = np.exp(0.8 * np.cos(2 * np.pi * np.arange(260) / 52.18))
means = np.outer(season, rng.uniform(2, 15, 40))
means[232:235, 7] *= 5
cases = pd.DataFrame(rng.poisson(means * rng.gamma(20, 1 / 20, means.shape)), weeks)
cases = cases.add_prefix("district ")

# %%
# The model learns from four years without outbreaks. ``monitor`` then tests each count
# of the fifth year against its forecast from the weeks before.
model = Panel(AutoINGARCH()).fit(y=cases[:208])
table = monitor(model, cases[208:], alpha=0.05, fdr=True)
print(table.loc[table["alarm"], ["count", "expected", "threshold"]].round(1))

AlarmDisplay.from_table(table, series="district 7")
plt.show()

# %%
# Two of the outbreak's three weeks raise an alarm. Their counts would be ordinary in
# winter, so a fixed threshold would have missed them. The other two alarms are false:
# at this rate, about one week in twenty has one.
#
# :doc:`/monitoring` also covers slow rises. See :doc:`/coupled` for districts that
# infect each other, and :doc:`/nowcasting` for reports that come late.
