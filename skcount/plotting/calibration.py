"""Displays that check one-step distributions against the counts."""

from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from .. import _limits as limits
from .. import diagnostics
from .._typing import Counts, Covariates, Estimator
from .display import DATA, FORECAST, GUIDE, MODEL, Display, diagnostic_arguments, legend_above


class PITDisplay(Display):
    """The histogram of the probability integral transform (PIT), flat for a calibrated model.

    A U shape means that the predictive distributions are too narrow, and a hump that they are too
    wide. Make it with ``from_estimator``.

    Parameters
    ----------
    heights : Series
        The density in each bin, from :func:`~skcount.diagnostics.pit_histogram`, which gives the
        non-randomised histogram.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The Axes that it was drawn on.
    figure_ : matplotlib Figure
        Their figure.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import numpy as np
    >>> from skcount import INGARCH
    >>> from skcount.plotting import PITDisplay
    >>> y = np.random.default_rng(0).negative_binomial(2, 0.4, 500)
    >>> display = PITDisplay.from_estimator(INGARCH(0, 0).fit(y=y), bins=5)
    >>> display.heights.round(1).tolist()
    [1.9, 0.7, 0.6, 0.6, 1.2]
    >>> plt.close(display.figure_)
    """

    def __init__(self, heights: pd.Series) -> None:
        self.heights = heights

    @classmethod
    def from_estimator(
        cls,
        estimator: Estimator,
        X: Covariates | None = None,
        y: Counts | None = None,
        *,
        bins: int = 10,
        ax: Any = None,
    ) -> Self:
        """Plot the PIT histogram of a model's one-step distributions.

        Parameters
        ----------
        estimator : fitted estimator
            A count model or panel, or a pipeline or search that ends in one.
        X, y : optional
            The covariates and counts of the rows to check. By default, the training rows.
        bins : int, default 10
            The number of bins.
        ax : matplotlib Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        PITDisplay
            The display, already drawn.
        """
        return cls(
            diagnostics.pit_histogram(*diagnostic_arguments(estimator, X, y), bins=bins)
        ).plot(ax)

    def _draw(self, ax: Any) -> None:
        bins = len(self.heights)
        ax.bar(
            np.arange(bins) / bins,
            self.heights,
            1 / bins,
            align="edge",
            color=MODEL,
            alpha=0.7,
            edgecolor="white",
        )
        ax.axhline(1.0, color=DATA, linestyle="--", linewidth=1, label="calibrated")
        ax.set(xlim=(0, 1), xlabel="probability integral transform", ylabel="density")
        legend_above(ax)


class MarginalCalibrationDisplay(Display):
    """The mean predictive cdf less the empirical cdf, which is near 0 for a calibrated model.

    Make it with ``from_estimator``.

    Parameters
    ----------
    difference : Series
        The difference at each count, from :func:`~skcount.diagnostics.marginal_calibration`.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The Axes that it was drawn on.
    figure_ : matplotlib Figure
        Their figure.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import numpy as np
    >>> from skcount import INGARCH
    >>> from skcount.plotting import MarginalCalibrationDisplay
    >>> y = np.random.default_rng(0).negative_binomial(2, 0.4, 500)
    >>> display = MarginalCalibrationDisplay.from_estimator(INGARCH(0, 0).fit(y=y))
    >>> display.difference.head(3).round(2).tolist()
    [-0.14, -0.18, -0.1]
    >>> plt.close(display.figure_)
    """

    def __init__(self, difference: pd.Series) -> None:
        self.difference = difference

    @classmethod
    def from_estimator(
        cls,
        estimator: Estimator,
        X: Covariates | None = None,
        y: Counts | None = None,
        *,
        ax: Any = None,
    ) -> Self:
        """Plot the marginal calibration of a model's one-step distributions.

        Parameters
        ----------
        estimator : fitted estimator
            A count model or panel, or a pipeline or search that ends in one.
        X, y : optional
            The covariates and counts of the rows to check. By default, the training rows.
        ax : matplotlib Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        MarginalCalibrationDisplay
            The display, already drawn.
        """
        return cls(diagnostics.marginal_calibration(*diagnostic_arguments(estimator, X, y))).plot(
            ax
        )

    def _draw(self, ax: Any) -> None:
        ax.axhline(0.0, color=DATA, linestyle="--", linewidth=1)
        ax.plot(
            self.difference.index,
            self.difference,
            ".-" if len(self.difference) < 60 else "-",
            color=MODEL,
        )
        # A fixed least range, so that a tiny difference does not look large.
        reach = max(1.1 * self.difference.abs().max(), 0.05)
        ax.set(xlabel="count", ylabel="predicted cdf less observed cdf", ylim=(-reach, reach))
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))


class RootogramDisplay(Display):
    """A hanging rootogram, which compares how often each count was observed and expected.

    Bars of the observed frequencies hang from the curve of the expected ones, both as square roots.
    A bar that ends below zero marks a count that the model expects too seldom. Make it with
    ``from_estimator``.

    Parameters
    ----------
    frequencies : DataFrame
        The table of :func:`~skcount.diagnostics.frequencies`.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The Axes that it was drawn on.
    figure_ : matplotlib Figure
        Their figure.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import numpy as np
    >>> from skcount import INGARCH
    >>> from skcount.plotting import RootogramDisplay
    >>> y = np.random.default_rng(0).negative_binomial(2, 0.4, 500)
    >>> display = RootogramDisplay.from_estimator(INGARCH(0, 0).fit(y=y))
    >>> display.frequencies.loc[0, ["observed", "expected"]].round(1).to_dict()
    {'observed': 95.0, 'expected': 27.1}
    >>> plt.close(display.figure_)
    """

    def __init__(self, frequencies: pd.DataFrame) -> None:
        self.frequencies = frequencies

    @classmethod
    def from_estimator(
        cls,
        estimator: Estimator,
        X: Covariates | None = None,
        y: Counts | None = None,
        *,
        max_bins: int = 40,
        ax: Any = None,
    ) -> Self:
        """Plot the rootogram of a model's one-step distributions.

        Parameters
        ----------
        estimator : fitted estimator
            A count model or panel, or a pipeline or search that ends in one.
        X, y : optional
            The covariates and counts of the rows to check. By default, the training rows.
        max_bins : int, default 40
            The most bars. Where the counts span more, each bar holds several.
        ax : matplotlib Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        RootogramDisplay
            The display, already drawn.
        """
        return cls(
            diagnostics.frequencies(*diagnostic_arguments(estimator, X, y), max_bins=max_bins)
        ).plot(ax)

    def _draw(self, ax: Any) -> None:
        table = self.frequencies
        width = self.frequencies["width"].iloc[0]
        centre = table.index + (width - 1) / 2
        observed = table["observed"] ** 0.5
        expected = table["expected"].clip(0) ** 0.5
        ax.use_sticky_edges = False
        ax.bar(
            centre,
            observed,
            0.85 * width,
            bottom=expected - observed,
            color=MODEL,
            alpha=0.7,
            label="observed",
        )
        ax.plot(centre, expected, ".-", color=FORECAST, label="expected")
        ax.axhline(0.0, color=DATA, linewidth=1)
        ax.set(
            xlabel="count" if width == 1 else f"count, in bins of {width:,}",
            ylabel="square root of frequency",
        )
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        legend_above(ax)


class ResidualCorrelationDisplay(Display):
    """The autocorrelations (ACF) or partial autocorrelations (PACF) of a model's residuals.

    If the model leaves no autocorrelation, about 95% of them lie in the shaded band. Make it with
    ``from_estimator``.

    Parameters
    ----------
    correlations : Series
        The column ``acf`` or ``pacf`` of :func:`~skcount.diagnostics.autocorrelations`.
    n : int
        The number of residuals, which sets the width of the band.
    kind : str, default "pearson"
        The kind of residuals, for the label of the axis.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The Axes that it was drawn on.
    figure_ : matplotlib Figure
        Their figure.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> from skcount import INGARCH
    >>> from skcount.plotting import ResidualCorrelationDisplay
    >>> truth = INGARCH(1, 0, fixed={"intercept": 2.0, "obs_1": 0.6})
    >>> y = truth.simulate(300, random_state=0)[0]
    >>> display = ResidualCorrelationDisplay.from_estimator(INGARCH(0, 0).fit(y=y), lags=3)
    >>> display.correlations.round(2).to_dict()
    {1: 0.6, 2: 0.41, 3: 0.34}
    >>> plt.close(display.figure_)
    """

    def __init__(self, correlations: pd.Series, n: int, kind: str = "pearson") -> None:
        self.correlations, self.n, self.kind = correlations, n, kind

    @classmethod
    def from_estimator(
        cls,
        estimator: Estimator,
        X: Covariates | None = None,
        y: Counts | None = None,
        *,
        partial: bool = False,
        lags: int | None = None,
        kind: str = "pearson",
        ax: Any = None,
    ) -> Self:
        """Plot the ACF or the PACF of a model's one-step residuals.

        Parameters
        ----------
        estimator : fitted estimator
            A count model or panel, or a pipeline or search that ends in one.
        X, y : optional
            The covariates and counts of the rows to check. By default, the training rows.
        partial : bool, default False
            Whether to plot the PACF.
        lags : int, optional
            The longest lag. By default 28, or a third of the number of residuals if that is less.
        kind : {"pearson", "response", "anscombe", "quantile"}, default "pearson"
            The kind of residuals, as for :func:`~skcount.diagnostics.residuals`.
        ax : matplotlib Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        ResidualCorrelationDisplay
            The display, already drawn.
        """
        residuals = diagnostics.residuals(estimator, kind, X, y)
        n = int(residuals.count())
        if lags is None:  # Four weeks of days, if the series is three times as long.
            lags = max(min(28, n // 3), 1)
        table = diagnostics.autocorrelations(residuals, lags)
        return cls(table["pacf" if limits.flag("partial", partial) else "acf"], n, kind).plot(ax)

    def _draw(self, ax: Any) -> None:
        # The autocorrelations of white noise are about normal, with the variance 1 / n.
        band = 1.96 / self.n**0.5
        lags = self.correlations.index
        ax.axhspan(-band, band, color=GUIDE, alpha=0.2, linewidth=0, label="95% band")
        ax.axhline(0.0, color=DATA, linewidth=1)
        ax.vlines(lags, 0.0, self.correlations, color=MODEL)
        ax.plot(lags, self.correlations, ".", color=MODEL)
        reach = 1.15 * max(self.correlations.abs().max(), 1.5 * band)
        name = (
            f"{str(self.correlations.name).upper()} of "
            f"{self.kind.replace('pearson', 'Pearson')} residuals"
        )
        ax.set(xlabel="lag", ylabel=name, ylim=(-reach, reach))
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        legend_above(ax)
