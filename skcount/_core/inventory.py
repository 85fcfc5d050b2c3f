"""Stock levels and orders, from the distributions and the paths of demand."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._data.counts import first_rows
from .._typing import PerRow
from ..kernels.records import Floats
from .labelled import LabelledDistributions
from .mixtures import Distributions

#: Lets shortages, or costs, that are equal up to rounding count as equal. It is relative, and well
#: above a float's 1e-16 since both are long sums.
_ROUNDING = 1e-12


def _least_stock(shortage: Callable[[Floats], Floats], rate: Floats, enough: Floats) -> Floats:
    """By bisection, the least whole stocks whose expected shortage meets a fill rate.

    ``shortage`` gives each row's expected shortage at some stocks, which at 0 is its whole demand.
    ``enough`` is a stock that is known to suffice.
    """
    allowed = (1.0 - rate + _ROUNDING) * shortage(np.zeros(rate.size))
    low, high = np.full(rate.size, -1.0), enough
    while (high - low > 1.0).any():
        middle = np.ceil(0.5 * (low + high))
        suffices = (shortage(middle) <= allowed) | (middle == high)
        low, high = np.where(suffices, low, middle), np.where(suffices, middle, high)
    return high


def fill_rates(dist: Distributions, stock: Floats) -> Floats:
    """The share of each row's expected demand that is served; 1 where there is none."""
    demand = dist.shortage(np.zeros(dist.size))
    return 1.0 - np.divide(
        dist.shortage(stock), demand, out=np.zeros(dist.size), where=demand > 0.0
    )


def stock_for(dist: Distributions, rate: Floats) -> Floats:
    """For each row, the least stock that reaches its fill rate."""
    return dist.read(lambda table, rows: _least_stock(table.shortage, rate[rows], table.end))


def order_up_to(until_next: Distributions, until_arrival: Distributions, rate: Floats) -> Floats:
    """The level that serves this share of the demand between an order's arrival and the next's.

    The distributions are those of all demand from now until each of those two times. What is
    already short when the order arrives is not counted, since the order before is to blame for it.
    """

    def shortage(stock: Floats) -> Floats:
        return until_next.shortage(stock) - until_arrival.shortage(stock)

    return _least_stock(shortage, rate, until_next.read(lambda table, rows: table.end))


class Position(NamedTuple):
    """What one series has and expects, and what holding a unit for a step or lacking one costs."""

    on_hand: float
    arriving: Floats  # at the start of each step before the order's
    holding_cost: float
    shortage_cost: float
    review: int  # the steps from this order's arrival to the next one's


def lost_sales_order(paths: Floats, position: Position) -> float:
    """The order with the least expected cost, on paths of demand that are (steps, paths).

    Demand that finds no stock is lost. The k-th unit of the order is sold once the demand since its
    arrival exceeds the earlier stock by k. That unit costs holding at each step until then, and
    saves a shortage if it is sold before the next order comes. So its net cost rises with k, and
    the best order is a weighted quantile of that excess.
    """
    stock = np.full(paths.shape[1], position.on_hand)
    for arrival, demand in zip(position.arriving, paths, strict=False):
        stock = np.maximum(stock + arrival - demand, 0.0)
    excess = np.cumsum(paths[position.arriving.size :], axis=0) - stock
    weights = np.full(excess.shape, position.holding_cost)
    weights[position.review - 1] += position.shortage_cost
    order = np.argsort(excess, axis=None)
    costs = np.cumsum(weights.ravel()[order]) / paths.shape[1]
    first_too_dear = np.searchsorted(costs, position.shortage_cost * (1.0 - _ROUNDING))
    return max(float(excess.ravel()[order[first_too_dear]]), 0.0)


def read_fill_rate(rows: LabelledDistributions, fill_rate: PerRow) -> Floats:
    rate = rows.per_row(fill_rate, "fill_rate")
    bad = (rate < 0.0) | (rate >= 1.0)
    if bad.any():
        raise ValueError(
            f"fill_rate is {rate[bad][0]:g}. Give a share from 0 to below 1, such as 0.95 for "
            "95%. No stock serves all demand for certain."
        )
    return rate


def read_positions(
    rows: LabelledDistributions,
    on_hand: PerRow,
    arriving: Sequence[PerRow],
    holding_cost: PerRow,
    shortage_cost: PerRow,
    review: PerRow,
) -> list[Position]:
    """The checked arguments of ``order_quantity``, for each series."""

    def read(values: PerRow, argument: str, least: float, is_whole: bool = True) -> Floats:
        array = rows.per_row(values, argument)
        is_valid = (array >= least) & (array == np.floor(array)) if is_whole else array > least
        if (bad := ~is_valid | np.isinf(array)).any():
            kind = (
                f"a whole number of at least {least:g}"
                if is_whole
                else f"a finite number above {least:g}"
            )
            raise ValueError(f"{argument} has {first_rows(bad, array, rows.labels)}. Give {kind}.")
        return array

    if not isinstance(arriving, list | tuple | np.ndarray):
        raise ValueError(
            f"arriving is a {type(arriving).__name__}. Give a list with an entry for each step "
            "before the order comes, such as [0, in_transit]."
        )
    arrivals = [read(amounts, f"arriving[{k}]", 0) for k, amounts in enumerate(arriving)]
    return list(
        map(
            Position,
            read(on_hand, "on_hand", 0),
            np.reshape(arrivals, (len(arrivals), rows.dist.size)).T,
            read(holding_cost, "holding_cost", 0, is_whole=False),
            read(shortage_cost, "shortage_cost", 0, is_whole=False),
            read(review, "review", 1).astype(np.int64),
        )
    )
