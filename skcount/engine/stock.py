"""Expected shortages, and the least stock that keeps them small enough."""

from collections.abc import Callable

import numpy as np

from ..kernels.records import Floats
from .law import Law

#: Lets a shortage that equals the allowed one up to rounding count as allowed.
_ROUNDING = 1e-12


def _least(shortage: Callable[[Floats], Floats], rate: Floats, enough: Floats) -> Floats:
    """By bisection, the least whole stocks whose shortage is at most 1 - rate of the demand."""
    allowed = (1.0 - rate + _ROUNDING) * shortage(np.zeros(rate.size))
    low, high = np.full(rate.size, -1.0), enough
    while (high - low > 1.0).any():
        middle = np.ceil(0.5 * (low + high))
        suffices = (shortage(middle) <= allowed) | (middle == high)
        low, high = np.where(suffices, low, middle), np.where(suffices, middle, high)
    return high


def fill_rates(law: Law, stock: Floats) -> Floats:
    """The share of each row's expected demand that is served; 1 where there is none."""
    demand = law.shortage(np.zeros(law.size))
    return 1.0 - np.divide(law.shortage(stock), demand, out=np.zeros(law.size), where=demand > 0.0)


def stock_for(law: Law, rate: Floats) -> Floats:
    return law.read(lambda table, rows: _least(table.shortage, rate[rows], table.end))


def order_up_to(until_next: Law, until_arrival: Law, rate: Floats) -> Floats:
    """The level that serves this share of the demand between an order's arrival and the next's.

    The laws are those of all demand from now until each. What is short at the arrival already is
    the fault of the order before.
    """

    def shortage(stock: Floats) -> Floats:
        return until_next.shortage(stock) - until_arrival.shortage(stock)

    return _least(shortage, rate, until_next.read(lambda table, rows: table.end))
