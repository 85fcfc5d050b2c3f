"""What all displays share."""

from abc import ABC, abstractmethod
from typing import Any, Self

import matplotlib.pyplot as plt

from .._chain import unwrap
from .._typing import Counts, Covariates, Estimator
from ..base import fitted_model
from ..distribution import CountDistribution

MODEL, FORECAST, DATA, GUIDE = "C0", "C1", "0.3", "0.5"
#: The height of a one-line legend, as a share of the axes' own.
_LEGEND_BAND = 0.14


class Display(ABC):
    _size = (5.5, 3.8)

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, or on a new figure."""
        if ax is None:
            ax = plt.subplots(figsize=self._size, layout="constrained")[1]
        self._draw(ax)
        ax.spines[["top", "right"]].set_visible(False)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    @abstractmethod
    def _draw(self, ax: Any) -> None: ...


def judged(
    estimator: Estimator, X: Covariates | None, y: Counts | None
) -> tuple[Any, CountDistribution | None]:
    """The arguments of a diagnostic, for given rows or else for the training rows."""
    model, X = unwrap(estimator, X)
    if X is None and y is None:
        return model, None
    return fitted_model(model).conditional(X, y)


def legend_above(ax: Any) -> None:
    """A legend in a band of its own at the top, where it hides no data."""
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + _LEGEND_BAND * (high - low))
    ax.legend(
        loc="upper left",
        ncols=5,
        frameon=False,
        fontsize="small",
        columnspacing=1.2,
        borderaxespad=0.1,
    )
