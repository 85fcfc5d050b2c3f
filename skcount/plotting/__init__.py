"""Plots in scikit-learn's Display style. They need the ``plot`` extra.

Make a display with its ``from_estimator``, which takes a fitted model or panel, or a pipeline or
search that ends in one, and an optional ``ax``. A display keeps the numbers that it draws, as
attributes with the names of its parameters. Its ``plot`` draws them again, and its ``ax_`` and
``figure_`` let you change or save the picture.
"""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "skcount.plotting needs matplotlib. Install the plot extra: pip install 'skcount[plot]'."
    ) from error

from .calibration import (
    MarginalCalibrationDisplay,
    PITDisplay,
    ResidualCorrelationDisplay,
    RootogramDisplay,
)
from .decomposition import DecompositionDisplay
from .effects import ImpactDisplay, LagEffectsDisplay
from .forecasts import ForecastDisplay, ForecastGridDisplay
from .outbreaks import AlarmDisplay
from .scores import BacktestDisplay
from .series import PeriodicCoefficientsDisplay, ZeroProbabilityDisplay
from .sheet import plot_diagnostics

__all__ = [
    "AlarmDisplay",
    "BacktestDisplay",
    "DecompositionDisplay",
    "ForecastDisplay",
    "ForecastGridDisplay",
    "ImpactDisplay",
    "LagEffectsDisplay",
    "MarginalCalibrationDisplay",
    "PITDisplay",
    "PeriodicCoefficientsDisplay",
    "ResidualCorrelationDisplay",
    "RootogramDisplay",
    "ZeroProbabilityDisplay",
    "plot_diagnostics",
]
