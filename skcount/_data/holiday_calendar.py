"""Named holidays, and which of them each row of an axis lies on or near."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import _limits as limits
from ..exceptions import DataWarning, warn
from ..kernels.records import Ints
from .axis import Axis
from .calendars import wall_times
from .counts import label

#: A holiday has effects on this many days either side of it: people shop ahead, and catch up after.
#: Rows that are longer than a day get one either side.
_DAYS_AROUND = 2
#: A model keeps the dates of this many years after its training rows, so that it needs no package
#: once it is fitted, and does not change with one.
_YEARS_AHEAD = 30
#: Each name takes about a kilobyte a series.
_MOST_NAMES = 200
_WEEK = 7
#: With this many rows a year, or more, a row is a day at most: business days have about 250.
_DAILY = 100
#: 1970-01-01, from which days are counted, was a Thursday.
_THURSDAY, _FRIDAY = 3, 4
#: The keys of the saved format.
CALENDAR_KEYS = ("names", "days", "codes", "reach")
_FORMS = (
    "Give a code such as 'US' or 'DE-BY', a calendar of the holidays package, or a Series of names "
    "by date."
)


class HolidayCalendar(NamedTuple):
    """Each row falls into a *cell*: 0 if it is ordinary, and otherwise one for each combination of
    the holiday's name, the row's offset from it, and the holiday's weekday."""

    names: tuple[str, ...]
    days: tuple[int, ...]  # since 1970, in order
    codes: tuple[int, ...]  # the position of each day's name
    reach: int  # the largest offset

    @property
    def size(self) -> int:
        return 1 + len(self.names) * (2 * self.reach + 1) * _WEEK

    def facets(self) -> tuple[Ints, ...]:
        """The name, the offset plus the reach, and the weekday of each cell but the first."""
        return np.unravel_index(np.arange(self.size - 1), self._shape)

    @property
    def _shape(self) -> tuple[int, int, int]:
        return len(self.names), 2 * self.reach + 1, _WEEK

    def cells(self, axis: Axis, start: int, n: int) -> Ints:
        """A row near two holidays belongs to the nearer, or else to the one that is to come."""
        days, reach = np.array(self.days), self.reach
        if _is_daily(axis):
            first = _days_of(axis.labels(start, n))
            spans = {k: (first - k, first - k + 1) for k in range(-reach, reach + 1)}
        else:
            edges = _first_days(axis, start - reach, n + 2 * reach + 1)
            spans = {
                k: (edges[reach - k :][:n], edges[reach - k + 1 :][:n])
                for k in range(-reach, reach + 1)
            }
        cells = np.zeros(n, dtype=np.int64)
        for offset in sorted(spans, key=lambda k: (abs(k), k)):
            low, high = np.searchsorted(days, spans[offset])
            rows = (high > low) & (cells == 0)
            name, weekday = np.take(self.codes, low[rows]), (days[low[rows]] + _THURSDAY) % _WEEK
            cells[rows] = 1 + np.ravel_multi_index((name, offset + reach, weekday), self._shape)
        return cells

    def warn_if_ended(self, axis: Axis, position: int) -> None:
        """Warn of a row in a later year than the last holiday."""
        time, last = axis.labels(position, 1)[0], pd.Timestamp(self.days[-1], unit="D")
        if time.year > last.year:
            warn(
                f"The holidays end on {label(last)}, so rows up to {label(time)} are taken for "
                "ordinary ones. List the later holidays too, and fit again.",
                DataWarning,
            )


def _is_daily(axis: Axis) -> bool:
    return axis.steps_per_year() > _DAILY


def _days_of(labels: pd.Index) -> Ints:
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.start_time
    return np.asarray(wall_times(labels)).astype("datetime64[D]").astype(np.int64)


def _first_days(axis: Axis, start: int, n: int) -> Ints:
    """A date ends its row if it is a month's last, or a week's Friday, Saturday or Sunday."""
    ends_row = False
    if isinstance(axis.origin, pd.Timestamp):
        if isinstance(axis.step, pd.offsets.Week | pd.offsets.Day):
            ends_row = axis.origin.weekday() >= _FRIDAY
        else:
            ends_row = axis.origin.is_month_end
    return _days_of(axis.labels(start - ends_row, n)) + ends_row


@lru_cache(maxsize=4)  # Several terms of a model ask in turn, and labels are slow to make.
def weeks_from_christmas(axis: Axis, n_rows: int) -> Ints:
    """0 for a day or week that ends from 25 to 31 December, 1 a week later, and so on."""
    if _is_daily(axis):
        last_days = _days_of(axis.labels(0, n_rows))
    else:
        last_days = _first_days(axis, 1, n_rows) - 1
    half_a_year = 182
    new_years = (last_days + half_a_year).astype("datetime64[D]").astype("datetime64[Y]")
    return (last_days - new_years.astype("datetime64[D]").astype(np.int64)) // _WEEK + 1


def _of_code(code: str) -> Any:
    try:
        import holidays  # It is slow to import, and seldom needed.
    except ImportError as error:
        raise ImportError(
            "A code of holidays needs the holidays package: pip install holidays."
        ) from error
    country, _, region = code.partition("-")
    try:
        # In a set language, the names do not depend on the machine's.
        return holidays.country_holidays(country, subdiv=region or None, language="en_US")
    except NotImplementedError as error:
        raise ValueError(f"holidays is {code!r}: {error}. {_FORMS}") from error


def is_rule(holidays: Any) -> bool:
    """Whether this is a calendar of the holidays package, which works out any year on request."""
    return isinstance(holidays, dict) and hasattr(holidays, "get_named")


def dates_by_rule(calendar: Any, first_year: int, last_year: int) -> dict[Any, str]:
    days = calendar[f"{first_year:04}-01-01" : f"{last_year + 1:04}-01-01"]
    return {day: calendar[day] for day in days}


def read_holidays(holidays: Any) -> Any:
    """The checked argument: None, a calendar of the holidays package, or names by date."""
    if holidays is None or is_rule(holidays):
        return holidays
    if isinstance(holidays, str):
        return _of_code(holidays)
    if not isinstance(holidays, Mapping | pd.Series):
        raise ValueError(f"holidays is a {type(holidays).__name__}. {_FORMS}")
    names = pd.Series(holidays).dropna()
    try:
        if len(names) and (names.index.dtype.kind in "biuf" or names.dtype.kind in "bM"):
            raise TypeError("its index holds no dates, or its values no names")
        if not isinstance(names.index, pd.PeriodIndex):
            names.index = pd.DatetimeIndex(names.index)
    except (TypeError, ValueError) as error:
        raise ValueError(f"holidays cannot be read: {error}. {_FORMS}") from error
    return names


def calendar_of(holidays: Any, axis: Axis, n_rows: int) -> HolidayCalendar:
    """That for so many training rows, from the result of ``read_holidays``."""
    if not axis.dated:
        raise ValueError("holidays needs dates, and these rows are numbered. Index y by date.")
    first, last = axis.labels(0, 1)[0].year - 1, axis.labels(n_rows - 1, 1)[0].year + _YEARS_AHEAD
    if is_rule(holidays):
        holidays = read_holidays(dates_by_rule(holidays, first, last))
    holidays = holidays[(holidays.index.year >= first) & (holidays.index.year <= last)]
    if holidays.empty:
        raise ValueError(f"holidays lists no date from {first} to {last}. {_FORMS}")
    # The package joins the names of holidays that share a day. The first stands for them.
    names = pd.Series([str(name).split("; ")[0] for name in holidays], _days_of(holidays.index))
    names = names.groupby(level=0).min()
    codes, distinct = names.factorize(sort=True)
    remedy = "Give the same name to a holiday in every year."
    limits.within("The number of holidays' names", len(distinct), _MOST_NAMES, remedy)
    reach = _DAYS_AROUND if _is_daily(axis) else 1
    return HolidayCalendar(
        tuple(distinct), tuple(names.index.tolist()), tuple(codes.tolist()), reach
    )
