"""Zero forms in the shapes that the models need: as designs for the kernels, or as Python calls."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from ..kernels import records
from ..kernels.records import Floats, Ints

#: The size that the solver assumes for a parameter near zero, whose own value gives no scale for a
#: step. Only its order of magnitude matters.
TYPICAL_SIZE = 0.1


@dataclass(frozen=True)
class ZeroSpec:
    """A zero form's parameters and link, as the kernels see them.

    A form with the link SQUARE is a sinusoid. If it has a third parameter, that is its floor, which
    is otherwise ``floor``.
    """

    names: tuple[str, ...]
    bounds: tuple[tuple[float, float], ...]
    link: int
    hurdle: bool
    floor: float = 0.0
    longest_run: int = 0  # of zeros, if the form reads that

    @property
    def has_free_floor(self) -> bool:
        return self.link == records.SQUARE and len(self.names) == 3


class ZeroLink(NamedTuple):
    """A zero form as the models take it."""

    spec: ZeroSpec
    #: For a form that the kernels compute: its design, as (terms, rows), from the rows' times,
    #: their covariates and their labels.
    design: Callable[[Ints, Floats, pd.Index | None], Floats] | None = None
    #: Whether ``design`` reads the labels, which take time to make.
    dated: bool = False
    #: The period of a cycle whose seasons follow the calendar. Without one, the times count rows.
    period: float | None = None


class ZeroFormLike(Protocol):
    """What this layer needs of ``skcount.zeros.ZeroForm``, where the methods are described."""

    def required_columns(self) -> Sequence[Any]: ...
    def probability(self, params: Floats, t: Ints, X: pd.DataFrame) -> Floats: ...
    def jacobian(self, params: Floats, t: Ints, X: pd.DataFrame) -> Floats: ...
    def start(self, share: float) -> Any: ...
    def __skcount_link__(self, terms: Sequence[str]) -> ZeroLink: ...


class PythonZeros(NamedTuple):
    """A zero form that runs in Python, bound to some rows."""

    probability: Callable[[Floats], Floats]
    jacobian: Callable[[Floats], Floats]  # (parameters, n)
    start: Callable[[float], Floats]


def differences(
    function: Callable[[Floats], Floats], point: Floats, bounds: Floats, step: float
) -> Floats:
    """Central differences of a function, with a row for each coordinate of the point.

    ``step`` is relative to a coordinate's size. ``bounds`` is (2, coordinates), and a difference is
    cut short so as to stay within them.
    """
    rows = []
    for i, value in enumerate(point):
        low, high = point.copy(), point.copy()
        reach = step * (TYPICAL_SIZE + abs(value))
        low[i] = max(value - reach, bounds[0, i])
        high[i] = min(value + reach, bounds[1, i])
        rows.append((function(high) - function(low)) / max(high[i] - low[i], 1e-300))
    return np.array(rows)


def python_zeros(form: Any, t: Ints, x: Floats, labels: pd.Index, names: list[str]) -> PythonZeros:
    """A zero form's methods, bound to some rows. ``names`` are those of its covariates' terms."""
    columns = list(form.required_columns())
    if len(columns) != len(names):  # A column of categories has become dummies.
        columns = names
    X, n = pd.DataFrame(x, labels, columns), t.size

    def probability(params: Floats) -> Floats:
        w = np.asarray(form.probability(params.copy(), t, X), dtype=float)
        if w.shape not in ((), (n,)):
            raise ValueError(
                f"{type(form).__name__}.probability gave shape {w.shape}. Return one value "
                f"for each of the {n} rows."
            )
        return np.full(n, w)

    def jacobian(params: Floats) -> Floats:
        derivatives = np.asarray(form.jacobian(params.copy(), t, X), dtype=float)
        # A form that is constant in time may give one row for all.
        return derivatives.reshape(-1, params.size).T * np.ones(n)

    def start(share: float) -> Floats:
        return np.asarray(form.start(share), dtype=float)

    return PythonZeros(probability, jacobian, start)
