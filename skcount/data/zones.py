"""Names for time zones, under which they mean the same on another machine."""

import os
import zoneinfo
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache

import pandas as pd
from dateutil import tz as dateutil_tz

from ..exceptions import DataWarning, warn

#: Two zones are the same if their clocks agree at these days from a given time: weekly for two
#: years, which tells apart any two rules of daylight saving.
_PROBED_DAYS = range(0, 2 * 365, 7)


def zone_name(time: pd.Timestamp) -> str | None:
    """The IANA name of a time's zone or, if that never changes its clocks, its offset from UTC."""
    zone = time.tz
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # zoneinfo's, and pytz's
    if name and name != "localtime":
        return str(name)
    if str(zone) == "UTC":
        return "UTC"
    offset = time.isoformat()[-6:]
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
    start = datetime(time.year, time.month, 1, tzinfo=UTC)
    return [(start + timedelta(day)).astimezone(zone).utcoffset() for day in _PROBED_DAYS]
