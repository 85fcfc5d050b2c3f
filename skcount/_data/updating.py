"""The rows of an update: corrections, rows that a file leaves out, and the time that it reaches."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import _limits as limits
from ..kernels.records import Floats, Ints
from .axis import FOLDS_ADVICE, Axis
from .counts import label, read_counts
from .covariates import as_table
from .data import LONE
from .inputs import LoneInput, SeriesInput, Transform
from .pairing import is_default, select_rows
from .placing import Record, Rows
from .roles import Block, join
from .time_labels import read_labels

#: The count of a row that a file leaves out.
_FILLS = {"zero": 0.0, "missing": np.nan}


class UpdateRules(NamedTuple):
    """The arguments of ``update``, and some that only the package's tools set."""

    revise: bool = False
    absent: str | None = None
    through: Any = None
    #: Whether the rows, blanks too, replace the known ones and end the series, as sktime expects.
    rewinds: bool = False
    #: Whether ``check_update`` applies. In a backtest, series may end early without a warning.
    is_checked: bool = True
    #: The name under which the user gave ``through``.
    argument: str = "through"

    @classmethod
    def checked(cls, revise: bool, absent: str | None, through: Any) -> "UpdateRules":
        limits.choice("absent", absent, (None, *_FILLS))
        if through is not None and absent is None:
            raise ValueError("`through` needs absent='zero' or 'missing', for the rows up to it.")
        return cls(limits.flag("revise", revise), absent, through)

    def keywords(self) -> dict[str, Any]:
        """The arguments that were given. A subclass's ``update`` may take no others."""
        given = {"revise": self.revise or None, "absent": self.absent, "through": self.through}
        return {name: value for name, value in given.items() if value is not None}


REWIND = UpdateRules(rewinds=True, is_checked=False)


class Reach:
    """The last time that an update covers, and where that lies on each series' axis.

    It is ``through`` if that is given, and otherwise the last label of the table.
    """

    def __init__(self, inputs: Mapping[Any, Any], through: Any, axis: Axis) -> None:
        times = [] if through is None else [axis.read_time(through, "through")]
        # A lone series has no others to keep up with, and is spared reading its labels twice.
        is_needed = through is not None or LONE not in inputs
        labels = next((given.labels() for given in inputs.values() if is_needed), None)
        if labels is not None and axis.has_kind_of(labels[0]):
            times.append(labels.max())
        if len(times) == 2 and times[1] > times[0]:
            raise ValueError(
                f"y has a row for {label(times[1])}, and `through` is {label(times[0])}. Correct "
                "that row's time, or give a later `through`."
            )
        #: None if the rows have no labels, or are those of a lone series.
        self.time = max(times, default=None)
        self._stops: dict[Axis, int] = {}
        self._inputs = inputs

    def listed_times(self) -> pd.Index | None:
        """The times that y names, if it has labels."""
        return next((given.labels() for given in self._inputs.values()), None)

    def stop(self, axis: Axis) -> int:
        """The position after that time; 0 if there is none."""
        if self.time is None:
            return 0
        if axis not in self._stops:
            self._stops[axis] = axis.floor(self.time) + 1
        return self._stops[axis]

    def check_size(self, records: list[Record]) -> None:
        """Refuse an update if filling every series up to that time would not fit in memory."""
        n_cells = sum(
            max(self.stop(record.axis) - record.size, 0) * (1 + record.means.size)
            for record in records
        )
        what = f"The number of counts and covariates up to {label(self.time)}"
        limits.room_for(what, n_cells, limits.PER_COUNT, "Check that time.")


def updated_rows(
    record: Record,
    given: LoneInput | SeriesInput,
    rules: UpdateRules,
    reach: Reach,
    owner: str,
    transform: Transform | None,
) -> Rows:
    """One series' rows of an update, placed against its record.

    The file may list scattered rows, known and new. They are made into one block without gaps, in
    which unlisted known rows stay as they are. Unlisted new rows are filled in as ``rules.absent``
    says, up to the time of ``reach``. Without ``absent``, a gap between two new rows is an error.

    ``transform`` applies a pipeline's transformers to X, if the model is in one.
    """
    X = None if transform else given.X
    if rules.rewinds:
        return record.rewound(given.locate(record, owner, transform), X, owner)
    block, positions = _listed_rows(record, given, owner, transform)
    if rules.absent is not None:
        stop = max(reach.stop(record.axis), int(positions.max(initial=-1)) + 1)
        if _is_late(record, rules, reach) and stop - 1 not in positions:
            zero = _late_zero(record, stop - 1, given.X, owner, transform)
            block, positions = join([block, zero]), np.append(positions, stop - 1)
        first = min(record.size, int(positions.min(initial=record.size)))
        stop = max(stop, first)
    else:
        first, stop = int(positions[0]), int(positions[-1]) + 1
    if positions.size < stop - first and first >= 0:
        _check_gaps(record, block, positions, stop, rules)
        table = _covariates_between(record, given.X, record.size, stop, transform)
        blanks = record.blanks(first, stop, table, owner, skipped=positions)
        block = _with_absent_rows(record, block, positions, blanks, rules.absent)
    return record.place(block._replace(start=first), X, owner, rules.revise)


def _listed_rows(
    record: Record, given: LoneInput | SeriesInput, owner: str, transform: Transform | None
) -> tuple[Block, Ints]:
    """The rows that the file lists, packed into one block, and the true position of each."""
    if given.n_rows is None:
        return record.between(0, 0), np.empty(0, dtype=np.int64)
    is_one_count = given.n_rows == 1 and not record.means.size
    if not is_one_count and (positions := given.positions(record.axis)) is not None:
        has_holes = positions[-1] - positions[0] >= positions.size
        may_lack_covariates = record.means.size and positions[0] < record.size
        if has_holes or may_lack_covariates:
            return _scattered_rows(record, given, positions, owner, transform)
    block = given.locate(record, owner, transform)
    return block, np.arange(block.start, block.stop)


def _scattered_rows(
    record: Record,
    given: LoneInput | SeriesInput,
    positions: Ints,
    owner: str,
    transform: Transform | None,
) -> tuple[Block, Ints]:
    """``_listed_rows`` for rows that have gaps between them, or that revise known ones.

    ``positions`` has an entry for each given row. X must cover the new rows, but known rows that it
    lacks keep their covariates. Blanks from before the series began are dropped. The block's
    ``start`` means nothing.
    """
    X, y = given.X, given.counts()
    counts = read_counts(y)[0]
    is_used = (positions >= 0) | ~np.isnan(counts)  # A wide table has blanks before a launch.
    is_read = is_used & (positions >= record.size)
    if X is not None:
        X = _labelled_covariates(X, y.index, record.axis)
        is_read |= is_used & y.index.isin(read_labels(X.index))
        X = select_rows(X, X.index, y.index[is_read], "y")

    x = np.tile(record.means, (len(y), 1))
    is_known = is_used & (positions >= 0) & (positions < record.size)
    if is_known.any():
        first = int(positions[is_known][0])
        x[is_known] = record.between(first, record.size).x[positions[is_known] - first]
    if is_read.any():
        X = X if transform is None else transform(X, y.index[is_read])
        x[is_read] = record.read(X, y[is_read], owner)[0].x
    if not is_used.any():
        is_used[-1] = True  # so that the rows are refused for lying too early
    return Block(0, counts[is_used], x[is_used]), positions[is_used]


def _labelled_covariates(X: Any, times: pd.Index, axis: Axis) -> pd.DataFrame:
    """X as a frame by time. If it has no labels, it takes y's ``times`` row by row."""
    table, index = as_table(X)
    if index is not None and not (is_default(index) and (axis.dated or len(table) == len(times))):
        if len(index):
            axis.check_kind(read_labels(index)[0])
        return table
    if len(table) != len(times):
        raise ValueError(
            f"X has {len(table)} rows and y has {len(times)}. Give one row of covariates for each "
            "count, or index X by time."
        )
    return pd.DataFrame(table).set_axis(times)


def _is_late(record: Record, rules: UpdateRules, reach: Reach) -> bool:
    """Whether this is a late file: it leaves out zeros, and is for a known row that is blank.

    If the file does not list the series, that blank is then a zero.
    """
    stop = reach.stop(record.axis)
    if rules.absent != "zero" or rules.through is None or not 0 < stop <= record.size:
        return False
    is_blank = np.isnan(record.between(stop - 1, stop).y[0])
    return bool(is_blank) and record.axis.has_at(stop - 1, reach.time)


def _late_zero(record: Record, at: int, X: Any, owner: str, transform: Transform | None) -> Block:
    """The row at position ``at`` with a count of zero, and with X's covariates if it has them."""
    x = record.between(at, at + 1).x.copy()
    if (table := _covariates_between(record, X, at, at + 1, transform)) is not None:
        x = record.read(table, None, owner)[0].x.copy()
    _clear_imputed_flags(record, x)
    return Block(at, np.zeros(1), x)


def _clear_imputed_flags(record: Record, x: Floats) -> None:
    """Set flags of censoring to 0 in place, unless they are exactly 1.

    An absent row that X lacks has the training means as its covariates, so its flag is a fraction.
    """
    if (flag := record.roles.censored) is not None:
        x[:, flag] = x[:, flag] == 1.0


def _check_gaps(
    record: Record, listed: Block, positions: Ints, stop: int, rules: UpdateRules
) -> None:
    """Refuse a gap between new rows unless ``absent`` is given, and check the longest gap."""
    ends = np.array([record.size - 1, *positions[positions >= record.size], stop])
    gaps = np.diff(ends) - 1
    if rules.absent is None and gaps[1:].any():
        at = 1 + int(np.argmax(gaps[1:] > 0))
        lacking, resumed = (
            record.axis.labels(int(row), 1)[0] for row in (ends[at] + 1, ends[at + 1])
        )
        raise ValueError(
            f"The index lacks {label(lacking)}, and goes on at {label(resumed)}. Pass "
            "absent='zero' if nothing happened at such times, or absent='missing' if nobody "
            f"counted. {FOLDS_ADVICE}"
        )
    longest = int(np.argmax(gaps))
    has_counts = rules.absent == "zero" or not np.isnan(listed.y).all()
    record.check_gap(int(ends[longest]) + 1, int(ends[longest + 1]), has_counts)


def _covariates_between(
    record: Record, X: Any, start: int, stop: int, transform: Transform | None
) -> pd.DataFrame | None:
    """X's rows from position ``start`` up to ``stop``, after any transform; None if none."""
    if stop <= start or not record.means.size:
        return None
    labels, table = record.axis.labels(start, stop - start), None
    if isinstance(X, pd.Series | pd.DataFrame):
        table = pd.DataFrame(X)[read_labels(X.index).isin(labels)]
        if not len(table):
            return None
    return table if transform is None else transform(table, labels)


def _with_absent_rows(
    record: Record, listed: Block, positions: Ints, block: Block, absent: str | None
) -> Block:
    """Write the listed rows into a ``block`` of blanks in place, and fill its other new rows.

    Known rows that are not listed stay blank, which ``Record.place`` takes as no change.
    """
    first_new = max(record.size - block.start, 0)
    block.y[first_new:] = _FILLS[absent or "missing"]
    _clear_imputed_flags(record, block.x[first_new:])
    block.y[positions - block.start], block.x[positions - block.start] = listed.y, listed.x
    return block


def filled_new_series(given: SeriesInput, axis: Axis, reach: Reach, absent: str) -> SeriesInput:
    """A new series' input with absent rows filled, from its first row to the end of the update.

    If its labels are faulty, it is returned as it is, and its fit reports the fault.
    """
    positions = given.positions(axis)
    if positions is None:
        return given
    times = axis.labels(int(positions[0]), reach.stop(axis) - int(positions[0]))
    values = np.full(len(times), _FILLS[absent], float if given.values.dtype != object else object)
    values[positions - positions[0]] = given.values
    return given._replace(values=values, times=times, rows=slice(None), memo={})
