"""A time axis as plain dicts, numbers and text: part of the saved format."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import pandas as pd
from pandas.tseries import offsets

from ..data.axis import Axis
from ..data.calendars import FiscalPeriods, OpeningHours
from ..data.steps import weekmask_text
from ..data.zones import zone_name, zone_of

_CALENDARS = {own.__name__: own for own in (FiscalPeriods, OpeningHours)}


def _plain_offset(step: Any) -> dict[str, Any]:
    if isinstance(step, FiscalPeriods | OpeningHours):
        return {"calendar": type(step).__name__, "options": asdict(step)}
    # By class, since the text forms of frequencies change between versions of pandas.
    options = {
        name: value for name, value in step.kwds.items() if name not in ("calendar", "offset")
    }
    if "holidays" in options:  # A given calendar overrides the other two arguments.
        options["holidays"] = [str(day) for day in step.calendar.holidays]
        options["weekmask"] = weekmask_text(step.calendar.weekmask)
    for name in {"start", "end"} & options.keys():
        options[name] = [time.strftime("%H:%M") for time in options[name]]
    return {"offset": type(step).__name__, "n": step.n, "options": options}


def _restore_offset(plain: dict[str, Any]) -> Any:
    if "calendar" in plain:
        return _CALENDARS[plain["calendar"]](**plain["options"])
    kind = getattr(offsets, plain["offset"])
    if not (isinstance(kind, type) and issubclass(kind, offsets.BaseOffset)):
        raise ValueError(f"{plain['offset']!r} is not a pandas offset")
    return kind(plain["n"], **plain["options"])


def plain_axis(axis: Axis) -> dict[str, Any]:
    origin = axis.origin
    if isinstance(origin, int):
        return {"kind": "integer", "origin": origin, "step": axis.step, "name": axis.name}
    plain = {
        "step": _plain_offset(axis.step),
        "name": axis.name,
        "seasons_by_row": axis.seasons_by_row,
    }
    if isinstance(origin, pd.Period):
        return {"kind": "period", "origin": origin.ordinal, **plain}
    return {
        "kind": "date",
        "origin": origin.isoformat(),
        "zone": zone_name(origin),
        "unit": origin.unit,
        **plain,
    }


def restore_axis(plain: dict[str, Any]) -> Axis:
    if plain["kind"] == "integer":
        return Axis(plain["origin"], plain["step"], plain["name"])
    step = _restore_offset(plain["step"])
    if plain["kind"] == "period":
        origin = pd.Period(ordinal=plain["origin"], freq=step)
    else:
        origin = pd.Timestamp(plain["origin"]).as_unit(plain["unit"])
        if plain["zone"]:
            origin = origin.tz_convert(zone_of(plain["zone"]))
    return Axis(origin, step, plain["name"], plain.get("seasons_by_row", True))


def fields_of(record: Any, keys: Iterable[str]) -> dict[str, Any]:
    """Some fields of a record, by the keys of the saved format. Renaming a field then fails."""
    return {key: getattr(record, key) for key in keys}
