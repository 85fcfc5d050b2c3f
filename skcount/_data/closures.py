"""Finding the days after a closure, which a series shows by a blank or closed working day."""

from collections.abc import Sequence

import numpy as np

from ..kernels.records import Bools, Ints
from .calendar_terms import CalendarTerms
from .placing import Record
from .roles import Block

#: A closure is looked for over this share of a year before a row: two weeks, which reach past any
#: weekend and holidays.
_LOOKING_BACK = 1 / 26


def _blanks(record: Record, block: Block, n_before: int) -> Bools:
    """Which of a block's rows, and of some before it, are known to be blank.

    A new row with no count after it may yet get one, unless its exposure closes it.
    """
    start, roles = max(block.start - n_before, 0), record.roles
    known, new = record.between(start, block.stop), block.between(record.size, block.stop)
    is_blank = np.zeros(block.stop - start, dtype=bool)
    is_blank[: known.y.size] = np.isnan(roles.open_counts(known))
    if new.y.size:
        is_observed = ~np.isnan(roles.open_counts(new))
        has_later_count = np.logical_or.accumulate(is_observed[::-1])[::-1]
        is_blank[-new.y.size :] = ~is_observed & has_later_count
        if (is_closed := roles.closed(new)).size:
            is_blank[-new.y.size :] |= is_closed
    return is_blank


def after_closures(
    terms: CalendarTerms,
    records: Sequence[Record],
    blocks: Sequence[Block],
    firsts: Ints,
    calendars: Ints,
) -> Bools:
    """Which rows of some series lie on the first open day after a closure.

    ``records``, ``blocks``, ``firsts`` and ``calendars`` have an entry for each series: its known
    rows, the rows in question, the position of the first of those on ``terms.axis``, and the number
    of its calendar. The result has a flag for each row of the blocks, one series after another.
    """
    n_before = round(_LOOKING_BACK * terms.axis.steps_per_year())
    blanks = [_blanks(*pair, n_before) for pair in zip(records, blocks, strict=True)]
    sizes = np.array([block.y.size for block in blocks])
    ends = firsts + sizes
    if not any(is_blank.any() for is_blank in blanks):
        return np.zeros(sizes.sum(), dtype=bool)
    starts = ends - [is_blank.size for is_blank in blanks]
    earliest = int(starts.min())
    cells, flags = terms.cells(earliest, int(ends.max()) - earliest), []
    for is_blank, start, size, calendar in zip(blanks, starts, sizes, calendars, strict=True):
        of_series = cells[start - earliest :][: is_blank.size]
        follows = terms.after_closures(of_series, calendar, is_blank)
        flags.append(follows[follows.size - size :])
    return np.concatenate(flags)
