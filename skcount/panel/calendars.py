"""Estimators for the series of a panel that gives each its own holidays."""

from collections.abc import Collection
from typing import Any

from sklearn.base import clone

from .._data.holiday_argument import check_listed, holidays_by_key, is_by_series


def _by_series(template: Any) -> dict[str, Any]:
    """The template's ``holidays`` arguments that are dicts by series, also within a pipeline."""
    return {
        name: value
        for name, value in template.get_params().items()
        if name.rpartition("__")[2] == "holidays" and is_by_series(value)
    }


def check_calendars(template: Any, keys: Collection[Any]) -> None:
    for holidays in _by_series(template).values():
        check_listed(holidays, keys)


def templates_for(template: Any, keys: Collection[Any]) -> list[Any]:
    """For each series, an unfitted estimator that has just its holidays."""
    arguments = _by_series(template)
    if not arguments:
        return [template] * len(keys)
    bare = clone(template).set_params(**dict.fromkeys(arguments))  # Cloning all calendars is slow.
    lookups = {name: holidays_by_key(given) for name, given in arguments.items()}
    return [
        clone(bare).set_params(**{name: lookup(key) for name, lookup in lookups.items()})
        for key in keys
    ]
