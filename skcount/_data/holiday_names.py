"""A holiday's identity, which outlasts the ways in which its name is printed."""

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from .row_days import years_of

#: Remarks that the holidays package adds to a name, and that do not change the holiday: that its
#: date depends on a sighting of the moon, or which weekend day is worked in exchange.
_REMARKS = re.compile(r" \((estimated|substituted from [^)]*)\)")
#: The ways in which the package names a day off in lieu. The group is the holiday's name.
_IN_LIEU = [
    re.compile(pattern)
    for pattern in (
        r"(.+) \((?:observed|observed, estimated|in lieu|substitute day)\)",
        r"(?:Day off for|Alternative holiday for|Monday following|Day after the) (.+)",
    )
]
#: A day in lieu lies at most this many days from its holiday, even at the end of a week off.
_LIEU_DAYS = 10
#: A renamed holiday lies within this many days of its anniversary. That just covers a lunar year,
#: which is 11 days short.
_RENAMED_DAYS = 12
_DAYS_PER_YEAR = 365


def base_name(printed: str) -> tuple[str, bool]:
    """The name without remarks, and whether it was that of a day in lieu."""
    name = _REMARKS.sub("", printed)
    for pattern in _IN_LIEU:
        if match := pattern.fullmatch(name):
            return match[1], True
    return name, False


def identities(entries: Iterable[tuple[int, str]]) -> list[tuple[str, bool]]:
    """For each day and printed name, the holiday and whether this is a day in lieu of it.

    Some calendars move a holiday, and list only the new day. That is the holiday itself.
    """
    named = [(day, *base_name(printed)) for day, printed in entries]
    actual = {(day, name) for day, name, is_in_lieu in named if not is_in_lieu}
    offsets = range(-_LIEU_DAYS, _LIEU_DAYS + 1)
    return [
        (name, is_in_lieu and any((day + offset, name) in actual for offset in offsets))
        for day, name, is_in_lieu in named
    ]


def first_names(days_by_name: Mapping[str, Sequence[int]]) -> dict[str, str]:
    """Map each later name of a renamed holiday to its first, as "King's Birthday" to "Queen's".

    A holiday counts as renamed if one name ends for good, and another begins about a year after its
    last date. Only names that occur in more than one year are considered.
    """
    spans = {}
    for name, listed in days_by_name.items():
        days = np.sort(listed)
        years = years_of(days)
        if years[0] < years[-1]:
            spans[name] = days[0], days[years == years[-1]][0]
    first_name_of: dict[str, str] = {}
    unclaimed = set(spans)
    for name in sorted(spans, key=lambda name: (spans[name], name)):
        gaps = [(abs(spans[name][0] - spans[old][1] - _DAYS_PER_YEAR), old) for old in unclaimed]
        gap, old = min(gaps)
        if gap <= _RENAMED_DAYS:
            first_name_of[name] = first_name_of.get(old, old)
            unclaimed.remove(old)
    return first_name_of
