"""Tables that say when each count became known: increments, snapshots and line lists.

Each report has the time of its count, ``ds``, and the time at which it came in, ``reported``. An
*increment* adds to the count, and a *snapshot* gives the count so far. A *line list* has a row for
each case, and so holds increments of 1.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import _limits as limits
from ..exceptions import DataWarning, warn
from ..kernels.records import Bools, Floats, Ints
from .axis import Axis
from .counts import first_labels, label
from .frequency import axis_from, covering_axis, filled_axis, is_too_sparse
from .regular_grid import is_on_grid, period_labels, read_freq
from .strays import are_few, describe_far_argument, describe_stray_times, stray_times
from .tables import COUNTS, SERIES, TIME
from .time_labels import read_labels

REPORTED = "reported"
#: Where so many cases are usual, none means that nothing was published. A Poisson count with this
#: mean is 0 once in a thousand.
MANY_CASES = 7.0
#: Counts are as good as final once later reports change their sum by less than this share. The
#: value was set by hand. A lower one would drop more recent rows from ``final_counts``, and a
#: higher one would keep rows that are still too low.
_SETTLED = 0.01


class KnownCounts(NamedTuple):
    """The reports up to some date, on a grid of series and rows.

    Reports are grouped into *rounds*, each one row long, of which the last ends on that date. A
    round has the number of the latest row that it can report on. So a report's *age*, its round
    less its row, is 0 for the promptest reports.
    """

    axis: Axis
    keys: pd.Index | None  # None for a single series
    counts: Floats  # (series, rows), as reported; NaN where unreported or withdrawn
    least_delay: int  # the rows from a count's date to the round of age 0
    lists_zeros: bool  # whether a row without a report is unreported, and not 0
    # Each report's series, row, round (-1 if its date is blank) and increment.
    series: Ints
    rows: Ints
    rounds: Ints
    increments: Floats

    @property
    def n_rows(self) -> int:
        return self.counts.shape[1]

    def labelled(self, values: Floats, start: int = 0) -> pd.Series | pd.DataFrame:
        """Values by (series, rows), in the form that an estimator takes."""
        times = self.axis.labels(start, values.shape[1])
        if self.keys is None:
            return pd.Series(values[0], times, name=COUNTS)
        return pd.DataFrame(values.T, times, self.keys)

    def as_reported(self) -> pd.Series | pd.DataFrame:
        return self.labelled(self.counts)

    def n_unsettled(self) -> int:
        """How many of the last rows may still change by much, to judge by the earlier ones."""
        ages, dated = self.rounds - self.rows, self.rounds >= 0
        followed = dated & (self.rows >= self.rounds[dated].min())
        by_age = np.bincount(ages[followed], self.increments[followed], minlength=1)
        to_come = np.abs(by_age.sum() - np.cumsum(by_age))
        return int(np.flatnonzero(to_come > _SETTLED * by_age.sum()).max(initial=-1)) + 1


class Reports(NamedTuple):
    """A checked table of ``ds``, ``reported``, ``y`` and perhaps ``unique_id``."""

    table: pd.DataFrame
    cumulative: bool
    freq: Any = None
    #: False for models that were saved before format 10, whose rows must stay as they were.
    passes_over_strays: bool = True

    @property
    def dates(self) -> pd.Index:
        """The distinct dates of the reports, in order."""
        return pd.Index(self.table[REPORTED].dropna().unique()).sort_values()

    def latest_date(self) -> Any:
        """The date of the last report. Strays that lie far later are ignored, with a warning."""
        dates = self.dates
        is_stray, is_left_out = _strays(self.table[REPORTED], dates)
        if not is_stray[-1]:
            return dates[-1]
        latest, newest_count = dates[~is_stray][-1], self.table[TIME].max()
        if not is_left_out.any() and newest_count - latest > dates[-1] - newest_count:
            return dates[-1]  # The counts go on, so this is the backlog after a silence.
        message = f"In {REPORTED}: {describe_stray_times(dates, is_stray)}"
        warn(f"{message} The reports are read up to {label(latest)}; as_of sets that.", DataWarning)
        return latest

    def read_date(self, as_of: Any) -> Any:
        """A user's date, of the kind of the reports' own; by default the latest of those."""
        if as_of is None:
            return self.latest_date()
        dates = self.dates
        date = read_times(pd.Series([as_of]), "as_of").iloc[0]
        if isinstance(date, pd.Timestamp) != isinstance(dates, pd.DatetimeIndex):
            raise ValueError(f"as_of is {as_of!r}. Give a time such as {label(dates[-1])}.")
        if isinstance(date, pd.Timestamp) and (date.tz is None) != (dates.tz is None):
            date = date.tz_localize(dates.tz)
        if date < dates[0]:
            raise ValueError(
                f"as_of is {label(date)}, and the first report is from {label(dates[0])}. Give a "
                "later date."
            )
        if doubt := describe_far_argument("as_of", date, dates):
            warn(doubt, DataWarning)
        return date

    def is_known(self, date: Any) -> Bools:
        """Which reports had come by a date. One with a blank date is known from its count's."""
        return (self.table[REPORTED].fillna(self.table[TIME]) <= date).to_numpy()

    def until(self, date: Any) -> "Reports":
        return self._replace(table=self.table[self.is_known(date)])

    def extended(self, later: "Reports", date: Any, is_fold: bool = False) -> "Reports":
        """These reports, which run up to ``date``, with the ``later`` ones that came after it.

        ``later`` may repeat reports up to that date, but not add to them. With ``is_fold``, it may
        add reports of the date itself, since a fold of a cross-validation can end in the middle of
        one.
        """
        self._check_columns(later)
        is_old = later.is_known(date)
        if is_old.any() and not self._holds(later.table[is_old]):
            if is_fold and (later.table[REPORTED] >= date).all():
                return self._replace(table=pd.concat([self.table, later.table], ignore_index=True))
            raise ValueError(
                f"The model has the reports up to {label(date)}, and these add to them or differ. "
                "Give corrections a later date in `reported`, or pass revise=True. To tune a "
                "Nowcaster, use skcount.model_selection.search_counts."
            )
        return self._replace(table=pd.concat([self.table, later.table[~is_old]], ignore_index=True))

    def revised(self, others: "Reports") -> "Reports":
        """These reports and others, which replace any with the same series, count and date."""
        self._check_columns(others)
        known, given = (
            pd.MultiIndex.from_frame(reports.table.drop(columns=COUNTS))
            for reports in (self, others)
        )
        kept = self.table[~known.isin(given)]
        return self._replace(table=pd.concat([kept, others.table], ignore_index=True))

    def _check_columns(self, others: "Reports") -> None:
        if list(others.table.columns) != list(self.table.columns):
            raise ValueError("Give the column unique_id either in all reports or in none.")

    def _holds(self, rows: pd.DataFrame) -> bool:
        """Whether the table has each of these rows, and as often: a line list repeats its rows."""
        known, given = (
            table.value_counts(dropna=False).reset_index() for table in (self.table, rows)
        )
        return len(given.merge(known)) == len(given)

    def known(self, date: Any) -> KnownCounts:
        """The counts as they were known on a date. No later report has any effect on the result.

        The rows run up to the latest that could have been reported by then. A row without any
        report is 0, but is NaN in these cases:

        - The table is of snapshots and lists zeros, so a real zero would have had a report.
        - The row precedes its series' first reported count, which is at least ``MANY_CASES``.

        A count is NaN too if its last snapshot is blank, or if any of its increments is.
        """
        table = self.until(date).table.sort_values(REPORTED, kind="stable", na_position="first")
        if self.passes_over_strays:
            table = _without_early_strays(table)
        series, keys = np.zeros(len(table), dtype=np.int64), None
        if SERIES in table:
            series, keys = pd.factorize(table[SERIES], sort=table[SERIES].map(type).nunique() == 1)
            keys = pd.Index(keys.tolist(), name=SERIES, tupleize_cols=False)
        axis, rows = _placed(pd.Index(table[TIME]), self.freq)
        dated = table[REPORTED].notna().to_numpy()
        rounds = np.full(len(table), -1)
        rounds[dated] = _rounds(axis, pd.Index(table[REPORTED][dated]), date)
        least_delay = int((rounds - rows)[dated].min())
        if least_delay < -1:  # A week may be named after its end, and so follow its first reports.
            early = table[dated & (rounds - rows < -1)].iloc[0]
            raise ValueError(
                f"The count of {label(early[TIME])} is reported on {label(early[REPORTED])}, "
                "before it happened. Correct or drop such rows."
            )
        is_too_early = dated & (rounds < rows)
        if self.passes_over_strays and are_few(is_too_early):
            return self._replace(table=_with_blank_dates(table, is_too_early)).known(date)
        rounds[dated] -= least_delay
        last_row = max(axis.floor(date) - least_delay, int(rows.max()))
        shape = int(series.max()) + 1, last_row + 1
        remedy = "Check the dates, or give a longer `freq`."
        limits.within("Series times rows", shape[0] * shape[1], limits.MAX_ROWS, remedy)

        values = table[COUNTS].to_numpy(float)
        lists_zeros = self.cumulative and bool((values == 0.0).any())
        cells = np.ravel_multi_index((series, rows), shape)
        increments = self._increments(values, table)
        counts = np.bincount(cells, increments, shape[0] * shape[1]).reshape(shape)
        is_listed, is_blank = np.zeros((2, *shape), dtype=bool)
        is_listed.flat[cells] = True
        can_withdraw = ~table.duplicated(cell_columns(table), keep="last") | (not self.cumulative)
        is_blank.flat[cells[np.isnan(values) & can_withdraw.to_numpy()]] = True
        # A series that opens with many cases has joined late, and had no zeros before.
        firsts = counts[np.arange(shape[0]), is_listed.argmax(axis=1)][:, None]
        is_before_joining = (firsts >= MANY_CASES) & ~np.logical_or.accumulate(is_listed, axis=1)
        counts[is_blank | is_before_joining | (lists_zeros & ~is_listed)] = np.nan
        if (counts < 0.0).any():
            times = axis.labels(0, shape[1])[(counts < 0.0).any(axis=0)]
            warn(
                f"Corrections take the counts of {first_labels(times)} below 0, and they are read "
                "as 0. Check those reports.",
                DataWarning,
            )
        reports = series, rows, rounds, increments
        return KnownCounts(axis, keys, np.maximum(counts, 0.0), least_delay, lists_zeros, *reports)

    def round_ends(self) -> pd.Index:
        """For each row of all the reports, the date on which its first round ends."""
        known = self.known(date := self.latest_date())
        return _ends(known.axis, known.least_delay, date)

    def final_counts(self) -> pd.Series | pd.DataFrame:
        """By all the reports, without the last rows, which may still change by much."""
        known = self.known(self.latest_date())
        return known.as_reported().iloc[: known.n_rows - known.n_unsettled()]

    def _increments(self, values: Floats, table: pd.DataFrame) -> Floats:
        """What each report adds, from a table in the order of the reports."""
        if not self.cumulative:
            return np.nan_to_num(values)
        cells = table.groupby(cell_columns(table), sort=False).ngroup().to_numpy()
        standing = pd.Series(values).groupby(cells).ffill().fillna(0.0)
        return (standing - standing.groupby(cells).shift(fill_value=0.0)).to_numpy()

    def to_state(self) -> dict[str, Any]:
        """Part of the saved format. A column has its distinct values, and each row's code."""
        columns = {}
        for name, column in self.table.items():
            codes, values = pd.factorize(column)
            columns[name] = {"codes": codes.astype(float), "values": values.tolist()}
        state = {"columns": columns, "cumulative": self.cumulative, "freq": self.freq}
        return state | {"passes_over_strays": self.passes_over_strays}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Reports":
        columns = {
            name: pd.Series(saved["values"]).reindex(saved["codes"].astype(np.int64)).array
            for name, saved in state["columns"].items()
        }
        passes_over_strays = state.get("passes_over_strays", False)
        return cls(pd.DataFrame(columns), state["cumulative"], state["freq"], passes_over_strays)


def _strays(column: pd.Series, times: pd.Index) -> tuple[Bools, Bools]:
    """Which of a column's sorted, distinct ``times`` are strays; and their rows, if few."""
    is_stray = stray_times(times)
    rows = column.isin(times[is_stray]).to_numpy()
    return is_stray, rows & are_few(rows)


def _without_early_strays(table: pd.DataFrame) -> pd.DataFrame:
    """Warn of counts that are dated far before the others, and drop them if they are few.

    If they stayed, all the rows between them and the other counts would be read as zeros.
    """
    times = pd.Index(table[TIME].unique()).sort_values()
    is_stray, is_left_out = _strays(table[TIME], times)
    if not is_stray[0]:
        return table
    is_stray = np.logical_and.accumulate(is_stray)
    is_left_out &= table[TIME].isin(times[is_stray]).to_numpy()
    action = "It is left out." if is_left_out.any() else "The rows between are read as zeros."
    warn(f"In {TIME}: {describe_stray_times(times, is_stray)} {action}", DataWarning)
    return table[~is_left_out]


def _with_blank_dates(table: pd.DataFrame, is_too_early: Bools) -> pd.DataFrame:
    """Blank the dates of a few reports that precede their counts, with a warning.

    They would lower the least delay, and so make every other report seem a row late.
    """
    first = table[is_too_early].iloc[0]
    warn(
        f"The count of {label(first[TIME])} has a report on {label(first[REPORTED])}, before it "
        f"happened. Only {is_too_early.sum()} row(s) are so, and they are read as prompt reports. "
        "Correct their dates.",
        DataWarning,
    )
    return table.assign(**{REPORTED: table[REPORTED].mask(is_too_early)})


def cell_columns(table: pd.DataFrame) -> list[str]:
    """The columns that say which count a report is about."""
    return [name for name in (SERIES, TIME) if name in table]


def _placed(times: pd.Index, freq: Any) -> tuple[Axis, Ints]:
    """The axis of the counts' dates, and the row of each."""
    codes, distinct = pd.factorize(times, sort=True)
    if freq is None:
        axis = filled_axis(distinct, trading=False) or covering_axis(distinct)
    elif not isinstance(distinct, pd.DatetimeIndex):
        raise ValueError("freq needs dates, and ds holds numbers. Leave it out.")
    else:
        step = read_freq(freq)
        if not is_on_grid(distinct, step):
            merged, distinct = pd.factorize(period_labels(distinct, step), sort=True)
            codes = merged[codes]
        axis = axis_from(distinct, step)
    positions = None if freq is None and is_too_sparse(distinct, axis) else axis.positions(distinct)
    if positions is None:
        remedy = describe_stray_times(distinct) or "Give it as `freq`."
        raise ValueError(f"The dates in ds are too uneven to tell their step. {remedy}")
    return Axis(axis.origin, axis.step, TIME), positions[codes]


def _ends(axis: Axis, first: int, date: Any) -> pd.Index:
    """The time at which a round ends in each row, from position ``first`` to that of ``date``.

    Each lies as far into its row as ``date`` does, measured from the nearer end of the row.
    """
    labels = axis.labels(first, axis.floor(date) - first + 2)
    starts, stops = labels[:-1], labels[1:]
    since, left = date - starts[-1], stops[-1] - date
    ends = starts + since if since <= left else stops - left  # Months differ in length.
    return ends.where((ends >= starts) & (ends < stops), starts)


def _rounds(axis: Axis, reported: pd.Index, date: Any) -> Ints:
    """The row in which each report's round ends."""
    first = axis.floor(reported.min()) - 1
    return first + np.asarray(_ends(axis, first, date).searchsorted(reported), dtype=np.int64)


def read_times(column: pd.Series, name: str) -> pd.Series:
    """Dates or whole numbers, with any blanks kept. A period stands for its start."""
    if column.dtype.kind not in "iufM":
        column = column.mask(column.astype(str).str.strip() == "")
    codes, distinct = pd.factorize(column)
    if not len(distinct):
        raise ValueError(f"{name} is blank throughout. Give dates.")
    try:
        times = read_labels(pd.Index(distinct))
    except ValueError as error:
        raise ValueError(f"In {name}: {error}") from error
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    return pd.Series(times).reindex(codes).reset_index(drop=True)
