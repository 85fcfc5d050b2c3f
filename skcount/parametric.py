"""What the estimators of one given model share."""

import copy
from collections.abc import Mapping
from typing import Any

import pandas as pd

from . import limits
from .data.record import Record
from .design import Settings, design_of
from .engine.estimation import Options
from .engine.layout import FAMILIES
from .ensemble import Ensemble
from .fitted import Note, fit_design
from .inference import InferenceMixin
from .theory import TheoryMixin
from .zeros import ZeroForm


class ParametricEstimator(InferenceMixin, TheoryMixin):
    family: str
    zero_inflation: ZeroForm | None
    fixed: Any
    max_iter: int
    tol: float

    def _fit_record(self, settings: Settings, record: Record) -> list[Note]:
        member, notes = fit_design(design_of(settings, record.schema), record)
        self._record, self._ensemble = record, Ensemble((member,))
        return notes

    def _shared_settings(self, method: str) -> dict[str, Any]:
        """The checked arguments that all such estimators have, safe from later changes."""
        limits.choice("family", self.family, FAMILIES)
        self._seed()
        form, fixed = self.zero_inflation, self.fixed
        if not (form is None or isinstance(form, ZeroForm)):
            raise ValueError(
                f"zero_inflation is {form!r}. Give None or a zero form, such as "
                "skcount.zeros.ConstantZeros()."
            )
        if not (fixed is None or isinstance(fixed, Mapping | pd.Series)):
            raise ValueError(
                f"fixed is {fixed!r}. Give a dict of values by parameter name, such "
                f"as {{'intercept': 1.0}}."
            )
        options = Options(
            method, limits.whole("max_iter", self.max_iter, 1), limits.number("tol", self.tol, 0.0)
        )
        return {
            "options": options,
            "zero_form": None if form is None else copy.deepcopy(form),
            "fixed": None if fixed is None else dict(fixed.items()),
        }


def read_lags(name: str, value: Any, most: int) -> tuple[int, ...]:
    """An order or a sequence of lags, as sorted lags."""
    if isinstance(value, int) or not pd.api.types.is_list_like(value):
        return tuple(range(1, limits.whole(name, value, 0, min(most, limits.MAX_PARAMETERS)) + 1))
    limits.within(f"The number of lags in {name}", len(value), limits.MAX_PARAMETERS, "Give fewer.")
    lags = sorted(limits.whole(f"A lag in {name}", lag, 1, most) for lag in value)
    if len(set(lags)) < len(lags):
        raise ValueError(f"{name} is {value!r}, which repeats a lag. Give each lag once.")
    return tuple(lags)
