"""The migration of holidays that were saved before format 10, and known by their printed names."""

from typing import Any

import numpy as np

from .._data.axis import Axis
from .._data.holiday_names import identities
from .._data.row_days import days_of, first_days, is_daily


def respelt(calendar: dict[str, Any], axis: Axis, n_training: int) -> dict[str, Any]:
    """Recode the holidays after the training rows, so that they get their fitted effects.

    A later holiday whose spelling is not among the training rows takes the code under which the
    same holiday was seen there. In a row longer than a day, a day in lieu no longer hides the
    holiday itself.

    ``calendar`` has the ``days`` of the holidays, and for each a code that indexes its ``names``.
    The result is a copy with new ``codes``.
    """
    names, days, codes = calendar["names"], np.array(calendar["days"]), np.array(calendar["codes"])
    found = identities(zip(days.tolist(), (names[code] for code in codes), strict=True))
    if is_daily(axis):
        first, last = (days_of(axis.labels(position, 1))[0] for position in (0, n_training - 1))
        is_later, rows = days > last, days
    else:
        n_rows = int((days[-1] - first_days(axis, 0, 1)[0]) * axis.steps_per_year() / 365.25)
        edges = first_days(axis, 0, max(n_rows, n_training) + 2)
        first, is_later, rows = (
            edges[0],
            days >= edges[n_training],
            np.searchsorted(edges, days, "right"),
        )
    trained = np.flatnonzero((days >= first) & ~is_later)
    seen = set(codes[trained].tolist())
    code_of = {found[i]: codes[i] for i in trained}
    actual_rows = {(rows[i], name) for i, (name, is_in_lieu) in enumerate(found) if not is_in_lieu}
    for i in np.flatnonzero(is_later):
        name, is_in_lieu = found[i]
        if is_in_lieu and (rows[i], name) in actual_rows:
            codes[i] = code_of.get((name, False), codes[i])
        elif codes[i] not in seen:
            codes[i] = code_of.get(found[i], codes[i])
    return calendar | {"codes": tuple(codes.tolist())}
