"""The seasons and the parts that a coupled model has unless it is told otherwise."""

from typing import Any

import numpy as np

from .._model.coupled.design import PARTS, PartPlan
from .._model.coupled.table import CountTable
from ..data.cycles import calendar_periods
from ..engine.coupled.structure import ENDEMIC, OWN, SPREAD
from ..engine.periods import find_period
from .arguments import Part, read_part

_PARTS = {
    ENDEMIC: Part(2, population="offset", intercept="shrunk"),
    OWN: Part(1, growth=True, intercept="shrunk"),
    SPREAD: Part(1, population="power", growth=True, intercept="shrunk"),
}
#: A cycle of up to this many rows, such as the weekdays' pattern of reporting, is not smooth. It
#: gets all its harmonics.
_SHORT_CYCLE = 7
#: Diseases follow no calendar month, whose length in days this is.
_MONTH = 365.25 / 12


def periods_of(table: CountTable) -> tuple[float, ...]:
    """The calendar's cycles that the rows span, or without a calendar the one that they show."""
    if table.axis.dated:
        return tuple(
            own for own in calendar_periods(table.axis) if own <= table.size and own != _MONTH
        )
    seen = ~np.isnan(table.y)
    usual = np.nansum(table.y, axis=1) / np.maximum(seen.sum(axis=1), 1)
    period = find_period(np.where(seen, table.y, usual[:, None]).sum(axis=0))
    return () if period is None else (period,)


def usual_part(part: int, periods: tuple[float, ...], columns: list[Any]) -> PartPlan:
    template = _PARTS[part].get_params() | {"columns": columns}
    if not periods:
        template["harmonics"] = 0
    plan = read_part(PARTS[part], Part(**template), periods)
    short = {period: int(period / 2) for period in periods if period <= _SHORT_CYCLE}
    return plan._replace(harmonics=plan.harmonics | short)
