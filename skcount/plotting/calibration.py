"""Displays that judge one-step distributions against the counts."""

from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from .. import _limits as limits
from .. import diagnostics
from .._typing import Counts, Covariates, Estimator
from .display import DATA, FORECAST, GUIDE, MODEL, Display, diagnostic_arguments, legend_above


class PITDisplay(Display):
    """The non-randomised PIT histogram, which is flat for a calibrated model."""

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
        """Judge the given rows, or else the training rows."""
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
    """The mean predictive cdf less the empirical cdf."""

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
        """Judge the given rows, or else the training rows."""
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
    """A hanging rootogram. A bar that ends below zero marks a count expected too seldom."""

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
        """Judge the given rows, or else the training rows."""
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
    """The ACF or PACF of residuals, with the band that holds 95% of them if none is left."""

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
        """Plot the ACF, or with ``partial`` the PACF, of this ``kind`` of residuals."""
        residuals = diagnostics.residuals(estimator, kind, X, y)
        n = int(residuals.count())
        if lags is None:  # Four weeks of days, if the series is three times as long.
            lags = max(min(28, n // 3), 1)
        table = diagnostics.autocorrelations(residuals, lags)
        return cls(table["pacf" if limits.flag("partial", partial) else "acf"], n, kind).plot(ax)

    def _draw(self, ax: Any) -> None:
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
