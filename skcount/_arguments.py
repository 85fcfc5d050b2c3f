"""Checks of the arguments that the estimators of a named model share."""

import copy
from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from . import _limits as limits
from ._data.roles import Columns
from ._data.seasons import fourier_names
from ._data.time_labels import as_labels
from ._ingarch.estimation import Options
from ._typing import Labels, Seasonality
from .zeros import ZeroForm

#: A bare period gets up to this many harmonics: enough for a skewed peak, at six parameters.
_USUAL_HARMONICS = 3


def read_options(method: str, max_iter: int, tol: float) -> Options:
    return Options(method, limits.whole("max_iter", max_iter, 1), limits.number("tol", tol, 0.0))


def read_zero_form(form: ZeroForm | None) -> ZeroForm | None:
    """A copy of the form, which later changes to the argument leave alone."""
    if form is None:
        return None
    if not isinstance(form, ZeroForm):
        raise ValueError(
            f"zero_inflation is {form!r}. Give None or a zero form, such as "
            "skcount.zeros.ConstantZeros()."
        )
    return copy.deepcopy(form)


def read_fixed(fixed: Mapping[str, float] | None) -> dict[str, float] | None:
    if fixed is None:
        return None
    if not isinstance(fixed, Mapping | pd.Series):
        raise ValueError(
            f"fixed is {fixed!r}. Give a dict of values by parameter name, such as "
            "{'intercept': 1.0}."
        )
    return dict(fixed.items())


def read_lags(name: str, value: Any, most: int) -> tuple[int, ...]:
    """Check an order or a sequence of lags, none above ``most``, and return the sorted lags."""
    if isinstance(value, int) or not pd.api.types.is_list_like(value):
        order = limits.whole(name, value, 0, min(most, limits.MAX_PARAMETERS))
        return tuple(range(1, order + 1))
    limits.within(f"The number of lags in {name}", len(value), limits.MAX_PARAMETERS, "Give fewer.")
    lags = sorted(limits.whole(f"A lag in {name}", lag, 1, most) for lag in value)
    if len(set(lags)) < len(lags):
        raise ValueError(f"{name} is {value!r}, which repeats a lag. Give each lag once.")
    return tuple(lags)


def read_periods(name: str, periods: Any) -> tuple[float, ...]:
    """Check the lengths of some cycles. A length of 1 stands for no cycle, and is dropped.

    The others must be at least 2, which is the shortest cycle that rows can show.
    """
    if isinstance(periods, Mapping):
        raise ValueError(f"{name} is {periods!r}. Give the periods alone, with no harmonics.")
    return tuple(limits.number(name, period, 2.0) for period in as_labels(periods) if period != 1)


def read_seasonality(seasonality: Seasonality | None) -> tuple[tuple[float, int], ...]:
    """Check the ``seasonality`` argument, and return its (period, harmonics) pairs."""
    if seasonality is None:
        return ()
    if not isinstance(seasonality, Mapping):
        periods = [limits.number("seasonality", period, 2.0) for period in as_labels(seasonality)]
        seasonality = {period: min(int(period / 2), _USUAL_HARMONICS) for period in periods}
    for period, harmonics in seasonality.items():
        fourier_names(period, harmonics)
    return tuple((float(period), int(harmonics)) for period, harmonics in seasonality.items())


def read_columns(
    mean_columns: Labels | None, exposure: Hashable | None, censored: Hashable | None
) -> Columns:
    return Columns(
        None if mean_columns is None else tuple(as_labels(mean_columns)), (), exposure, censored
    )
