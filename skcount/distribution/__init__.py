"""The predictive distributions that models return.

Pickles of earlier releases name these classes here, so each must stay importable from this module.
"""

from .forecast import CountForecast, JointForecast, _ResampledForecast
from .marginal import CountDistribution, index_of, labelled_dist

__all__ = [
    "CountDistribution",
    "CountForecast",
    "JointForecast",
    "_ResampledForecast",
    "index_of",
    "labelled_dist",
]
