"""A time axis, with its calendar and time zone, in the saved format."""

import os
import zoneinfo
from collections.abc import Iterator
from dataclasses import asdict
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache
from typing import Any

import pandas as pd
from dateutil import tz as dateutil_tz
from pandas.tseries import offsets

from ..exceptions import DataWarning, warn
from .axis import Axis
from .calendars import FiscalPeriods, OpeningHours, weekmask_text

#: Two zones count as the same if their clocks agree on these days after a given month starts.
#: Weekly for two years covers every change of daylight saving twice.
_PROBED_DAYS = range(0, 2 * 365, 7)


_CALENDARS = {calendar.__name__: calendar for calendar in (FiscalPeriods, OpeningHours)}


def zone_name(time: pd.Timestamp) -> str | None:
    """The IANA name of a time's zone or, if that never changes its clocks, its offset from UTC.

    A zone that has no name, such as one from dateutil, is matched with a named one by its clocks.
    """
    zone = time.tz
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # zoneinfo's, and pytz's
    if name and name != "localtime":
        return str(name)
    if str(zone) == "UTC":
        return "UTC"
    offset = time.isoformat()[-6:]  # such as +01:00
    if isinstance(zone, timezone):
        return offset
    clocks = _offsets(zone, time)
    for name in _likely_names(zone):
        if name in _all_names() and _offsets(zoneinfo.ZoneInfo(name), time) == clocks:
            return name
    if len(set(clocks)) == 1:
        return offset
    for name in sorted(_all_names()):
        if _offsets(zoneinfo.ZoneInfo(name), time) == clocks:
            return name
    warn(
        f"The time zone {zone!r} has no name, so it is saved as the offset {offset}, without its "
        "clock changes. Give the index a named zone, such as 'Europe/Berlin'.",
        DataWarning,
    )
    return offset


def zone_of(name: str) -> str | tzinfo | None:
    """The zone of a saved name. Format 1 may hold the path of a local zone's file instead."""
    return dateutil_tz.gettz(name) if os.path.isabs(name) else name


@cache
def _all_names() -> set[str]:
    return zoneinfo.available_timezones() - {"localtime"}


def _likely_names(zone: tzinfo) -> Iterator[str]:
    """What the zone's file is called, and then what the machine's own zone is."""
    for path in (getattr(zone, "_filename", ""), os.environ.get("TZ", ""), "/etc/localtime"):
        yield path.lstrip(":").rpartition("zoneinfo/")[2]
        yield os.path.realpath(path).rpartition("zoneinfo/")[2]


def _offsets(zone: tzinfo, time: pd.Timestamp) -> list[timedelta | None]:
    """The zone's offset from UTC on each of the probed days."""
    start = datetime(time.year, time.month, 1, tzinfo=UTC)
    return [(start + timedelta(day)).astimezone(zone).utcoffset() for day in _PROBED_DAYS]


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
