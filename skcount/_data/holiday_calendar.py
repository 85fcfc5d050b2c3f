"""The holidays of models that were saved before format 10, in which a row has just one."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..kernels.records import Ints
from .axis import Axis
from .events import warn_of_end
from .row_days import WEEK, days_of, first_days, is_daily, weekdays_of

#: The keys of the saved format.
CALENDAR_KEYS = ("names", "days", "codes", "reach")


class HolidayCalendar(NamedTuple):
    """Holidays as a seasonal cycle, whose seasons are called *cells*.

    Cell 0 holds the ordinary rows. There is one more for each combination of a holiday's name, the
    row's offset from it, and the holiday's weekday.
    """

    names: tuple[str, ...]
    days: tuple[int, ...]  # since 1970, in order
    codes: tuple[int, ...]  # the position of each day's name
    reach: int  # the largest offset

    @property
    def size(self) -> int:
        return 1 + len(self.names) * (2 * self.reach + 1) * WEEK

    def facets(self) -> tuple[Ints, ...]:
        """The name, the offset plus the reach, and the weekday of each cell but the first."""
        return np.unravel_index(np.arange(self.size - 1), self._shape)

    @property
    def _shape(self) -> tuple[int, int, int]:
        return len(self.names), 2 * self.reach + 1, WEEK

    def cells(self, axis: Axis, start: int, n: int) -> Ints:
        """The cell of each row. Near two holidays, it is the nearer's, or else the coming one's."""
        days, reach = np.array(self.days), self.reach
        if is_daily(axis):
            first = days_of(axis.labels(start, n))
            spans = {k: (first - k, first - k + 1) for k in range(-reach, reach + 1)}
        else:
            edges = first_days(axis, start - reach, n + 2 * reach + 1)
            spans = {
                k: (edges[reach - k :][:n], edges[reach - k + 1 :][:n])
                for k in range(-reach, reach + 1)
            }
        cells = np.zeros(n, dtype=np.int64)
        for offset in sorted(spans, key=lambda k: (abs(k), k)):
            low, high = np.searchsorted(days, spans[offset])
            rows = (high > low) & (cells == 0)
            name, weekday = np.take(self.codes, low[rows]), weekdays_of(days[low[rows]])
            cells[rows] = 1 + np.ravel_multi_index((name, offset + reach, weekday), self._shape)
        return cells

    def warn_if_ended(self, axis: Axis, position: int) -> None:
        """Warn of a row in a later year than the last holiday."""
        time = axis.labels(position, 1)[0]
        if time.year > pd.Timestamp(self.days[-1], unit="D").year:
            warn_of_end(time, self.days[-1])
