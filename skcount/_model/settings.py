"""An estimator's arguments once they are checked, and what a design asks of a zero form."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import pandas as pd

from ..data.roles import Columns
from ..engine.estimation import Options
from ..engine.layout import Spec, ZeroSpec
from ..kernels.records import Floats, Ints


class ZeroLink(NamedTuple):
    """A zero form as the engine takes it."""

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


class Settings(NamedTuple):
    """An estimator's arguments, checked. ``spec`` still lacks its covariates and zero form."""

    spec: Spec
    options: Options
    zero_form: ZeroFormLike | None = None
    effect: Any = "auto"
    mean_columns: Any = None
    exposure: Any = None
    seasonality: tuple[tuple[float, int], ...] = ()
    fixed: Mapping[str, float] | None = None
    drop: int = 0
    skip: int = 0

    @property
    def columns(self) -> Columns:
        mean = None if self.mean_columns is None else tuple(self.mean_columns)
        zeros = () if self.zero_form is None else tuple(self.zero_form.required_columns())
        return Columns(mean, zeros, self.exposure)
