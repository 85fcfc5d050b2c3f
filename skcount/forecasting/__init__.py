"""skcount's models as sktime forecasters, with an exact skpro distribution and scoring rules."""

from .distribution import PredictiveCounts
from .forecaster import CountForecaster
from .intervals import CountIntervals
from .scores import (
    DawidSebastianiScore,
    LogScore,
    NormalizedSquaredErrorScore,
    QuadraticScore,
    RankedProbabilityScore,
    SphericalScore,
    SquaredErrorScore,
)

__all__ = [
    "CountForecaster",
    "CountIntervals",
    "DawidSebastianiScore",
    "LogScore",
    "NormalizedSquaredErrorScore",
    "PredictiveCounts",
    "QuadraticScore",
    "RankedProbabilityScore",
    "SphericalScore",
    "SquaredErrorScore",
]
