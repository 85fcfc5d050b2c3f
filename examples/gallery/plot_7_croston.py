"""
sktime users: from Croston's method to a distribution
=====================================================

Croston's method forecasts the mean of intermittent demand, and gives no interval. Here
it meets a count model in sktime's own evaluation. The counts are monthly prescriptions
of a rarely used drug in Australia, from sktime's data.
"""

import warnings

import matplotlib.pyplot as plt
from sktime.datasets import load_PBS_dataset
from sktime.forecasting.croston import Croston
from sktime.forecasting.model_evaluation import evaluate
from sktime.split import ExpandingWindowSplitter

from skcount import AutoINGARCH
from skcount.forecasting import CountForecaster, CountIntervals, RankedProbabilityScore

y = load_PBS_dataset()
# The zeros at the end are real, and not rows that have yet to be reported.
warnings.filterwarnings("ignore", "y ends in .* zeros")

# %%
# ``CountForecaster`` makes a count model an sktime forecaster. ``CountIntervals`` puts
# a count distribution around Croston's mean, so that one proper score can judge both.
forecasters = {
    "Croston": CountIntervals(Croston()),
    "AutoINGARCH": CountForecaster(AutoINGARCH()),
}
windows = ExpandingWindowSplitter(fh=range(1, 13), initial_window=96, step_length=12)

figure = plt.figure(figsize=(8, 5), layout="constrained")
top, bottom = figure.subplots(2, sharex=True)
top.plot(y.index.to_timestamp(), y, ".", color="0.3")
top.set_ylabel("prescriptions")
for name, forecaster in forecasters.items():
    table = evaluate(forecaster, windows, y, scoring=RankedProbabilityScore())
    scores = table["test_RankedProbabilityScore"]
    middles = [(cutoff + 6).to_timestamp() for cutoff in table["cutoff"]]
    bottom.plot(middles, scores, "o-", label=name)
    print(f"{scores.mean():.2f}  {name}")
bottom.set_ylabel("ranked probability score\nof each year's forecast")
bottom.legend(frameon=False)
plt.show()

# %%
# Lower is better. The drug all but fell out of use after 2003. Croston's method changes
# its forecast only when there is a sale, so it goes on expecting some.
#
# :doc:`/choosing` has more on sktime, and :doc:`/accuracy` compares the methods for
# intermittent demand on thousands of series.
