"""Calendars of the ``holidays`` package, written out as plain dates with English names.

A *rule* is such a calendar: a dict of names by date that fills in a year when it is first asked
about it. The user's rule must not change, so all work is done on copies.
"""

import copy
import warnings
from collections.abc import Iterable
from datetime import date, timedelta
from typing import Any

#: The package joins the names of holidays that share a date with this.
NAME_SEPARATOR = "; "
#: The package's categories that are no whole days off work. Each has an effect of its own.
_OTHER_KINDS = ("half_day", "school", "unofficial", "workday")
_ENGLISH = "en_US"


class WrittenRule(dict[date, str]):
    """Names by date, with what else a calendar of the package knows of those years."""

    title: str
    years: list[int]  # those that it covers
    kinds: list[tuple[date, str, str]]  # the date, name and category of all but days off
    weekends: list[tuple[date, list[int]]]  # the weekdays of rest, from each date on
    weekend_workdays: list[date]


def is_rule(holidays: Any) -> bool:
    """Whether this is a calendar of the package, which works out any year on request."""
    return isinstance(holidays, dict) and hasattr(holidays, "get_named")


def rule_of(code: str) -> Any:
    """The rule for a code such as "DE-BY". An unknown code raises ``NotImplementedError``."""
    try:
        import holidays  # It is slow to import, and seldom needed.
    except ImportError as error:
        raise ImportError(
            "A code of holidays needs the holidays package: pip install holidays."
        ) from error
    country, _, region = code.partition("-")
    return holidays.country_holidays(country, subdiv=region or None, language=_ENGLISH)


def _operands(rule: Any) -> list[Any]:
    """The calendars of which it is a sum; or itself."""
    return list(getattr(rule, "holidays", [rule]))


def _title(rule: Any) -> str:
    codes = []
    for operand in _operands(rule):
        place = getattr(operand, "country", None) or getattr(operand, "market", None)
        codes.append("-".join(filter(None, [place or type(operand).__name__, operand.subdiv])))
    return " + ".join(codes)


def _blank_copy(rule: Any) -> Any:
    """A copy with no year filled in, which will use English whatever the machine's locale."""
    blanks = []
    for operand in _operands(rule):  # The package cannot copy some sums.
        blank = copy.deepcopy(operand)
        blank.years, blank.weekend_workdays, blank.expand = set(), set(), True
        dict.clear(blank)
        speaks_english = _ENGLISH in blank.supported_languages
        blank.language = _ENGLISH if speaks_english else blank.default_language
        blanks.append(copy.deepcopy(blank))  # A calendar loads its translations when it is copied.
    return sum(blanks[1:], start=blanks[0])


def _work_out(rule: Any, years: Iterable[int]) -> list[int]:
    """Fill in some years of a rule in place. Returns those in its range that gave no warning."""
    covered = []
    for year in years:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", UserWarning)  # as India's, of years that it lacks
            rule.get(date(year, 1, 1))
        is_within = all(
            getattr(operand, "start_year", year) <= year <= getattr(operand, "end_year", year)
            for operand in _operands(rule)
        )
        if is_within and not caught:
            covered.append(year)
    return covered


def _entries(rule: Any, categories: set[str], years: range) -> set[tuple[date, str]]:
    """The date and name of each holiday in some of a rule's categories."""
    if not categories:
        return set()
    part = _blank_copy(rule)
    part.categories = categories
    _work_out(part, years)
    return {(day, name) for day, names in part.items() for name in names.split(NAME_SEPARATOR)}


def _kinds(rule: Any, years: range) -> list[tuple[date, str, str]]:
    """The date, name and category of each holiday that is not a whole day off."""
    kinds = []
    for operand in _operands(rule):
        if others := [kind for kind in _OTHER_KINDS if kind in operand.categories]:
            taken = _entries(operand, set(operand.categories) - set(others), years)
            for kind in others:
                entries = _entries(operand, {kind}, years) - taken
                kinds += [(day, name, kind) for day, name in sorted(entries)]
                taken |= entries
    return kinds


def _weekends(rule: Any, years: range) -> list[tuple[date, list[int]]]:
    """The weekdays of rest, with the date from which each set applies.

    Some countries have moved their weekend, so the first week of every month is looked at.
    """
    without_holidays = _blank_copy(_operands(rule)[0])
    without_holidays.expand = False
    weekends: list[tuple[date, list[int]]] = []
    for first in (date(year, month, 1) for year in years for month in range(1, 13)):
        week = [first + timedelta(days) for days in range(7)]
        rest = sorted(day.weekday() for day in week if not without_holidays.is_working_day(day))
        if not weekends or rest != weekends[-1][1]:
            weekends.append((first, rest))
    return weekends


def _with_edits(rule: Any, worked_out: dict[date, str], years: range) -> dict[date, str]:
    """Merge the user's rule with ``worked_out``, the dates of a fresh English copy.

    The user may have added or removed holidays in the years that the rule has filled in, so those
    years keep the rule's dates. Their names are translated where the copy has a counterpart. Other
    years come from the copy, unless the rule was made not to expand.
    """
    given = {day: names for day, names in dict.items(rule) if day.year in years}
    in_english = {
        names: worked_out[day]
        for day, names in given.items()
        if day in worked_out
        and names.count(NAME_SEPARATOR) == worked_out[day].count(NAME_SEPARATOR)
    }
    kept = {}
    if rule.expand:
        kept = {day: names for day, names in worked_out.items() if day.year not in rule.years}
    for day, names in given.items():
        one_by_one = [in_english.get(name, name) for name in names.split(NAME_SEPARATOR)]
        is_unedited = names in in_english and day in worked_out
        kept[day] = worked_out[day] if is_unedited else NAME_SEPARATOR.join(one_by_one)
    return dict(sorted(kept.items()))


def written_out(rule: Any, years: range) -> WrittenRule:
    """A rule's dates for some years, as plain data. The rule itself is not changed."""
    english = _blank_copy(rule)
    covered = _work_out(english, years)
    written = WrittenRule(_with_edits(rule, dict(english.items()), years))
    written.title = _title(rule)
    listed = {*rule.years, *(day.year for day in written)}
    written.years = [year for year in covered if rule.expand or year in listed]
    written.kinds, written.weekends = _kinds(rule, years), _weekends(rule, years)
    workdays = set().union(*(operand.weekend_workdays for operand in _operands(english)))
    written.weekend_workdays = sorted(day for day in workdays if day.year in written.years)
    return written
