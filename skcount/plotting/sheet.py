"""All the diagnostic plots on one figure."""

from typing import Any

import matplotlib.pyplot as plt

from .._estimator import CountModel, fitted_model
from .._pipelines import unwrap
from .._typing import Covariates, Estimator
from ..ensemble import CountEnsemble
from ..panel.estimator import Panel, title_of
from . import calibration
from .calibration import MarginalCalibrationDisplay, ResidualCorrelationDisplay, RootogramDisplay
from .forecasts import ForecastDisplay
from .series import ZeroProbabilityDisplay


def _title_of(model: CountModel) -> str:
    if isinstance(model, CountEnsemble):
        return f"CountEnsemble of {', '.join(model.estimators_)}"
    return title_of(model) if isinstance(model, Panel) else fitted_model(model).group.fit.title


def plot_diagnostics(
    estimator: Estimator, h: int = 0, X: Covariates | None = None, *, figure: Any = None
) -> Any:
    """Draw a fitted model's series and its diagnostic plots on one figure.

    The figure has the counts with their means and any forecast, the probability of zero, the PIT
    histogram, the marginal calibration, the rootogram, and the ACF and PACF of the Pearson
    residuals.

    Parameters
    ----------
    estimator : fitted estimator
        A count model or panel, or a pipeline or search that ends in one. For a panel, the figure
        shows the sum of its series, checks them all together, and leaves out the probability of
        zero.
    h : int, default 0
        The number of steps to forecast.
    X : DataFrame, optional
        The covariates of those steps.
    figure : matplotlib Figure, optional
        An empty figure to draw on. By default, a new one.

    Returns
    -------
    matplotlib Figure
        The figure.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> from skcount import INGARCH
    >>> from skcount.plotting import plot_diagnostics
    >>> truth = INGARCH(1, 0, fixed={"intercept": 2.0, "obs_1": 0.6})
    >>> y = truth.simulate(300, random_state=0)[0]
    >>> figure = plot_diagnostics(INGARCH(1, 0).fit(y=y), h=10)
    >>> len(figure.axes)
    7
    >>> plt.close(figure)
    """
    model = unwrap(estimator, ends=CountModel)[0]
    is_panel = not fitted_model(model).is_lone
    rows = [
        (["series"] * 6, 1.3),
        (["zeros"] * 6, 0.8),
        (["pit", "pit", "marginal", "marginal", "roots", "roots"], 1.0),
        (["acf"] * 3 + ["pacf"] * 3, 0.9),
    ]
    if is_panel:
        del rows[1]
    mosaic, heights = zip(*rows, strict=True)
    figure = plt.figure(figsize=(12, 10.5), layout="constrained") if figure is None else figure
    axes = figure.subplot_mosaic(list(mosaic), height_ratios=heights)
    ForecastDisplay.from_estimator(estimator, h, X, ax=axes["series"])
    calibration.PITDisplay.from_estimator(estimator, ax=axes["pit"])
    MarginalCalibrationDisplay.from_estimator(estimator, ax=axes["marginal"])
    RootogramDisplay.from_estimator(estimator, ax=axes["roots"])
    ResidualCorrelationDisplay.from_estimator(estimator, ax=axes["acf"])
    ResidualCorrelationDisplay.from_estimator(estimator, partial=True, ax=axes["pacf"])
    if not is_panel:
        ZeroProbabilityDisplay.from_estimator(estimator, ax=axes["zeros"])
        axes["zeros"].set_xlim(axes["series"].get_xlim())
    figure.suptitle(_title_of(model), parse_math=False)
    return figure
