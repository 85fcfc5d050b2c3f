"""Limits on what could exhaust a machine, and checks of plain arguments.

The ``MAX_`` limits are round numbers, set by hand. They refuse a mistaken argument before it takes
hours or all the memory, so only their order of magnitude matters. docs/daily.md lists them for
users.

In the checks, ``what`` or ``name`` begins the error's message, and ``remedy`` ends it.
"""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from ._machine import memory

#: The largest count. It is well below 2**53, so that floats hold sums of many counts exactly.
MAX_COUNT = 10**10
#: The largest count of an INAR model, whose likelihood sums over the possible numbers of survivors.
MAX_INAR_COUNT = 10**5
#: The longest lag, in rows. It allows a year of hours.
MAX_LAG = 10_000
#: The number of an INAR model's lags, each of which adds a convolution to every row.
MAX_INAR_ORDER = 20
#: The number of seasons of a periodic model, each of which has its own parameters.
MAX_PERIOD = 1_000
#: The longest lag of a periodic or INAR model, and the longest run of persistent zeros. It allows a
#: week of hours.
MAX_PERIODIC_LAG = 200
#: The parameters of a fit. Newton's method takes time in proportion to the cube of their number.
MAX_PARAMETERS = 1_500
#: Rows times parameters in a fit, and steps times paths in a simulation. One such array is 1.6 GB.
MAX_CELLS = 2 * 10**8
#: Rows that a gap, a horizon or ``as_counts`` may add.
MAX_ROWS = 10**7
#: Bootstrap replicates, each of which is a fit.
MAX_REPLICATES = 10**6
#: Quantile levels, each of which is a column of a table.
MAX_LEVELS = 10**6
#: Rows in a search for an intervention, whose cost grows with their square.
MAX_SCAN = 50_000


#: The peak bytes that work takes, as measured and rounded up: for each count in a table, a fit or
#: a simulation; for each predictive distribution; and for each row of a flat table with its labels.
PER_COUNT, PER_DISTRIBUTION, PER_LABELLED_ROW = 50, 800, 250

#: The bytes that are left for Python, the libraries and the user's tables. It is a rough allowance:
#: with less, work that passes the check may still exhaust the memory.
_RESERVE = 2 * 10**9
#: Work of this many bytes fits wherever Python does, so the system is not asked.
_ALWAYS_ROOM = 10**6


def room_for(what: str, size: float, bytes_each: int, remedy: str) -> None:
    """Refuse work on ``size`` things of ``bytes_each`` that memory cannot hold.

    Work may take all the memory but ``_RESERVE``, or half of it if that is more.
    """
    if size * bytes_each <= _ALWAYS_ROOM:
        return
    n_bytes = memory()
    most = max(n_bytes - _RESERVE, n_bytes / 2) // bytes_each
    if size > most:
        raise ValueError(
            f"{what} is {size:,.0f}, above the limit of {most:,.0f} for {n_bytes / 1e9:.3g} GB of "
            f"memory. {remedy}"
        )


def within_cells(what: str, size: float, remedy: str) -> None:
    """Refuse more numbers than a fit or a simulation may have."""
    within(what, size, MAX_CELLS, remedy)
    room_for(what, size, PER_COUNT, remedy)


def within(what: str, size: float, limit: int, remedy: str) -> None:
    if size > limit:
        raise ValueError(f"{what} is {size:,.0f}, above the limit of {limit:,}. {remedy}")


def whole(name: str, value: Any, least: int, most: int = MAX_ROWS) -> int:
    """Check a whole-number argument."""
    if isinstance(value, bool) or not isinstance(value, int | numbers.Integral) or value < least:
        raise ValueError(f"{name} is {value!r}. Give a whole number, at least {least}.")
    within(name, int(value), most, "Give a smaller one.")
    return int(value)


def number(name: str, value: Any, low: float, high: float = math.inf, ends: bool = True) -> float:
    """Check a real argument, which may equal its limits if ``ends``."""
    real = isinstance(value, float | numbers.Real) and not isinstance(value, bool)
    inside = real and (low <= value <= high if ends else low < value < high)
    if not (inside and math.isfinite(value)):
        span = f"from {low:g} to {high:g}" if ends else f"strictly between {low:g} and {high:g}"
        raise ValueError(f"{name} is {value!r}. Give a finite number {span}.")
    return float(value)


def tail_of(level: Any) -> float:
    """The probability beyond each end of an interval whose coverage is the argument ``level``."""
    return (1.0 - number("level", level, 0.0, 1.0, ends=False)) / 2.0


def levels(name: str, values: Any, ends: bool = False) -> list[float]:
    """Check a probability, or several different ones, and return them as a list."""
    within(f"The number of {name}", np.size(values), MAX_LEVELS, "Give fewer.")
    given = list(values) if np.ndim(values) else [values]
    checked = [number(f"One of {name}", value, 0.0, 1.0, ends) for value in given]
    if len(set(checked)) < len(checked):
        raise ValueError(f"{name} has a value twice: {checked}. Give each once.")
    return checked


def choice(name: str, value: Any, options: Collection[Any]) -> Any:
    """Check an argument that takes one of a few values."""
    try:
        known = value in options
    except (TypeError, ValueError):
        known = False
    if not known:
        raise ValueError(f"{name} is {value!r}. Choose one of {', '.join(map(repr, options))}.")
    return value


def flag(name: str, value: Any) -> bool:
    return bool(choice(name, value, (True, False)))
