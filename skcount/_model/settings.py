"""An estimator's arguments once they are checked, and what a design asks of a zero form."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import pandas as pd

from ..data.covariates import Schema
from ..data.labels import as_labels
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


class Roles(NamedTuple):
    """The positions of the columns of X that each part of a model reads."""

    mean: list[int]
    zeros: list[int]
    exposure: list[int]  # one, or none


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

    def roles(self, schema: Schema) -> Roles:
        zero_columns = () if self.zero_form is None else self.zero_form.required_columns()
        zeros = [schema.find(column, "The zero form") for column in zero_columns]
        exposure = [] if self.exposure is None else [schema.find(self.exposure, "exposure")]
        if self.mean_columns is None:
            mean = [i for i in range(len(schema.columns)) if i not in zeros + exposure]
        else:
            mean = [schema.find(column, "mean_columns") for column in as_labels(self.mean_columns)]
        return Roles(mean, zeros, exposure)

    def used(self, schema: Schema) -> tuple[int, ...]:
        """The positions of all the columns that the model reads."""
        roles = self.roles(schema)
        return tuple(sorted({*roles.mean, *roles.zeros, *roles.exposure}))
