"""All the diagnostic plots on one figure."""

from typing import Any

import matplotlib.pyplot as plt

from .._chain import model_in
from .._typing import Covariates, Estimator
from .calibration import (
    MarginalCalibrationDisplay,
    PITDisplay,
    ResidualCorrelationDisplay,
    RootogramDisplay,
)
from .series import ForecastDisplay, ZeroProbabilityDisplay


def plot_diagnostics(
    estimator: Estimator, h: int = 0, X: Covariates | None = None, *, figure: Any = None
) -> Any:
    """Draw a fitted model's series and checks on one sheet.

    Parameters
    ----------
    estimator : fitted estimator
    h : int, default 0
        Steps to forecast.
    X : DataFrame, optional
        Their covariates.
    figure : matplotlib Figure, optional

    Returns
    -------
    matplotlib Figure
    """
    title = model_in(estimator).title
    figure = plt.figure(figsize=(12, 10.5), layout="constrained") if figure is None else figure
    axes = figure.subplot_mosaic(
        [
            ["series"] * 6,
            ["zeros"] * 6,
            ["pit", "pit", "marginal", "marginal", "roots", "roots"],
            ["acf"] * 3 + ["pacf"] * 3,
        ],
        height_ratios=[1.3, 0.8, 1, 0.9],
    )
    ForecastDisplay.from_estimator(estimator, h, X, ax=axes["series"])
    PITDisplay.from_estimator(estimator, ax=axes["pit"])
    MarginalCalibrationDisplay.from_estimator(estimator, ax=axes["marginal"])
    RootogramDisplay.from_estimator(estimator, ax=axes["roots"])
    ResidualCorrelationDisplay.from_estimator(estimator, ax=axes["acf"])
    ResidualCorrelationDisplay.from_estimator(estimator, partial=True, ax=axes["pacf"])
    ZeroProbabilityDisplay.from_estimator(estimator, ax=axes["zeros"])
    axes["zeros"].set_xlim(axes["series"].get_xlim())
    figure.suptitle(title, parse_math=False)
    return figure
