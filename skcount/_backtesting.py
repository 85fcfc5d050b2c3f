"""Forecasts from rolling origins, and their scores."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from . import _limits as limits
from ._backtest_windows import WindowForecast, forecast_window, windows_of
from ._core.conditional import Conditional
from ._core.mixtures import stack
from ._core.randomness import seed_of
from ._core.scores import RULES, warn_if_censored, was_certain
from ._data.counts import label
from ._data.report_tables import is_report_table, read_reports
from ._data.reports import REPORTED, Reports
from ._data.tables import free_name, has_columns
from ._data.time_slices import Timeline, timeline_of
from ._parallel import run_batches
from ._pipelines import cuts_by_row, has_many_series
from ._typing import Counts, Covariates, Estimator, Seed
from .distribution import CountDistribution
from .ensemble.estimator import for_series
from .exceptions import ModelWarning, warn
from .kernels.caching import tell_if_cold
from .nowcasting import Nowcaster

_GROUPINGS = ("step", "series", "origin")

#: The rules that ``relative_to`` divides. They rank forecasts and are never negative.
_RATIO_RULES = [
    "log",
    "ranked_probability",
    "squared_error",
    "weighted_interval",
    "log_weighted_interval",
]

#: Rows are scored this many at a time, which lets the rules share the tables of small counts. Set
#: by hand: larger batches take more memory, and smaller ones more calls.
_ROWS_AT_ONCE = 20_000


class Backtest:
    """The counts of a backtest, and their forecasts from each origin.

    :func:`~skcount.model_selection.backtest` returns one. Rows are labelled by (origin, time), or
    for a panel by (series, origin, time). The origin is the last time that the forecast knew. Each
    parameter is also an attribute.

    Parameters
    ----------
    counts : Series
        The counts that occurred; NaN where one is missing or censored.
    distribution : CountDistribution
        Their forecasts. It has the same labels, so any scoring rule of :mod:`skcount.metrics` takes
        the two.
    steps : Series
        How many rows after its origin each count lies.
    bounds : Series, optional
        The lower bound in each censored row, and NaN in the others; None if no row is censored.

    See Also
    --------
    skcount.plotting.BacktestDisplay : Plots the scores.
    skcount.model_selection.compare_scores : Tells whether the scores of several backtests really
        differ.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> from skcount.model_selection import backtest
    >>> truth = INGARCH(1, 0, fixed={"intercept": 2.0, "obs_1": 0.6})
    >>> y = truth.simulate(300, random_state=0)[0]
    >>> result = backtest(INGARCH(1, 0), y, horizon=1, windows=20)
    >>> result.scores()[["log", "coverage", "n"]].round(2)
          log  coverage   n
    all  2.24      0.95  20
    >>> baseline = backtest(INGARCH(0, 0), y, horizon=1, windows=20)
    >>> result.relative_to(baseline)[["log", "ranked_probability"]].round(2)
          log  ranked_probability
    all  0.97                0.96
    """

    bounds: pd.Series | None = None  # for backtests that were pickled without it

    def __init__(
        self,
        counts: pd.Series,
        distribution: CountDistribution,
        steps: pd.Series,
        bounds: pd.Series | None = None,
    ) -> None:
        self.counts, self.distribution = counts, distribution
        self.steps, self.bounds = steps, bounds

    def __repr__(self) -> str:
        n_origins = self.counts.index.get_level_values(-2).nunique()
        return (
            f"Backtest of {self.counts.count()} count(s), from {n_origins} origin(s) and up to "
            f"{self.steps.max()} step(s) ahead"
        )

    @cached_property
    def _scored(self) -> np.ndarray:
        return _scored_rows(_rows_of(self))

    def _scores_by(self, rules: Sequence[str]) -> pd.DataFrame:
        """A row for each of ``_scored``, with NaN where a rule cannot score it."""
        parts, whole = [], _rows_of(self)
        for begin in range(0, self._scored.size, _ROWS_AT_ONCE):
            rows = whole.take(self._scored[begin : begin + _ROWS_AT_ONCE])
            scores = {rule: rows.scores(rule) for rule in rules if rows.is_scored(rule).any()}
            parts.append(pd.DataFrame(scores, range(rows.counts.size), rules, dtype=float))
        return pd.concat(parts, ignore_index=True)

    @cached_property
    def _row_scores(self) -> pd.DataFrame:
        return self._scores_by([*RULES, "weighted_interval"])

    def _keys(self, by: str) -> list[pd.Index]:
        """The keys by which to group the scored rows: one, or one for each level of the series."""
        index = self.counts.index[self._scored]
        if limits.choice("by", by, _GROUPINGS) == "step":
            return [pd.Index(self.steps.iloc[self._scored])]
        if by == "origin":
            return [index.get_level_values(-2)]
        if index.nlevels == 2:
            name = 0 if self.counts.name is None else self.counts.name
            return [pd.Index([name] * len(index), name="series", tupleize_cols=False)]
        return [index.get_level_values(i) for i in range(index.nlevels - 2)]

    def scores(
        self, by: str | Sequence[str] | None = None, *, level: float = 0.9, log: bool = False
    ) -> pd.DataFrame:
        """The mean of each scoring rule, and the coverage of prediction intervals.

        Parameters
        ----------
        by : {"step", "series", "origin"} or a list of them, optional
            Give a row for each step, series or origin. By default there is one row, "all".
        level : float, default 0.9
            The nominal coverage of the intervals. They include both ends, so those of small counts
            cover more than this.
        log : bool, default False
            Whether to add ``log_weighted_interval``, the weighted interval score of log(1 + count).

        Returns
        -------
        DataFrame
            A column for each rule of :mod:`skcount.metrics` but the quantile score, named without
            ``_score``; lower is better. Then ``coverage``, the share of the counts that lie in
            their intervals, and ``n``, the number of counts.

        Notes
        -----
        The log score also takes in censored rows, by the probability of reaching their bounds. The
        other columns leave them out, with a warning.
        """
        warn_if_censored(None, _rows_of(self).bounds)
        names: list[Any] = list(by) if isinstance(by, list | tuple) else [by]
        keys = [key for name in names if name is not None for key in self._keys(name)]
        lower, upper = self.distribution.take(self._scored).interval(level).to_numpy().T
        counts = self.counts.to_numpy()[self._scored]
        table = self._row_scores
        if limits.flag("log", log):
            table = table.join(self._scores_by(["log_weighted_interval"]))
        is_covered = (lower <= counts) & (counts <= upper)
        table = table.assign(coverage=np.where(np.isnan(counts), np.nan, is_covered))
        groups = table.groupby(keys or np.full(len(table), "all"), sort="series" not in names)
        return groups.mean().assign(n=groups["coverage"].count())

    def relative_to(
        self, baseline: "Backtest", by: str | Sequence[str] | None = None
    ) -> pd.DataFrame:
        """Mean scores over those of a baseline, on the counts that both score. Below 1 is better.

        Parameters
        ----------
        baseline : Backtest
            That of another model, on the same windows.
        by : {"step", "series", "origin"} or a list of them, optional
            As for ``scores``.

        Returns
        -------
        DataFrame
            The ratio under each rule whose scores are never negative, and the number ``n`` of
            counts.
        """
        recorded, baseline_recorded = (_recorded(backtest) for backtest in (self, baseline))
        shared = recorded.intersection(baseline_recorded, sort=False).droplevel(-1)
        if shared.empty:
            raise ValueError("The backtests have no count in common. Run both on the same windows.")
        tables = [_take(backtest, shared).scores(by, log=True) for backtest in (self, baseline)]
        return (tables[0][_RATIO_RULES] / tables[1][_RATIO_RULES]).assign(n=tables[0]["n"])

    def to_frame(self, levels: float | Sequence[float] = (0.8, 0.9)) -> pd.DataFrame:
        """The counts and their forecasts as a flat table.

        Parameters
        ----------
        levels : float or sequence of float, default (0.8, 0.9)
            The coverage of each interval.

        Returns
        -------
        DataFrame
            The table of :meth:`skcount.CountDistribution.to_frame`, with the columns ``step`` and
            ``count`` after the labels.
        """
        table = self.distribution.to_frame(levels)
        place = self.counts.index.nlevels
        table.insert(place, free_name("step", table), self.steps.to_numpy())
        table.insert(place + 1, free_name("count", table), self.counts.to_numpy())
        return table


def scores_by_row(backtest: Backtest, rule: str) -> pd.Series:
    """A rule's score of each row that ``scores`` averages."""
    rows = _rows_of(backtest)
    warn_if_censored(rule, rows.bounds)
    scored = rows.take(_scored_rows(rows))
    return pd.Series(scored.scores(rule), scored.labels)


def _rows_of(backtest: Backtest) -> Conditional:
    counts, bounds = backtest.counts.to_numpy(), backtest.bounds
    bounds = np.full(counts.size, np.nan) if bounds is None else bounds
    return Conditional(counts, backtest.distribution, np.asarray(bounds))


def _scored_rows(rows: Conditional) -> np.ndarray:
    """The positions of the rows with a count or a bound.

    Counts that were certain, such as the zeros of closed rows, test no forecast and are left out.
    """
    scored = np.flatnonzero(rows.is_scored("log") & ~was_certain(rows.counts, rows.dist))
    if not scored.size:
        raise ValueError("The windows hold no observed count to score. Choose other windows.")
    return scored


def _recorded(backtest: Backtest) -> pd.Index:
    """The labels of the rows with a count or a bound, with a last level that says which."""
    counts, bounds = backtest.counts, backtest.bounds
    is_bound = np.zeros(len(counts), dtype=bool) if bounds is None else (bounds > 0.0).to_numpy()
    labels = pd.DataFrame({"is_bound": is_bound}, counts.index).set_index("is_bound", append=True)
    return labels.index[counts.notna().to_numpy() | is_bound]


def _take(backtest: Backtest, labels: pd.Index) -> Backtest:
    rows = backtest.counts.index.get_indexer(labels)
    bounds = None if backtest.bounds is None else backtest.bounds.iloc[rows]
    counts, steps = backtest.counts.iloc[rows], backtest.steps.iloc[rows]
    return Backtest(counts, backtest.distribution.take(rows), steps, bounds)


def _joined(
    results: list[WindowForecast], data: Timeline, known: pd.Series, stops: range, horizon: int
) -> Backtest:
    """Put the windows' forecasts and the counts that occurred together, as a ``Backtest``.

    Parameters
    ----------
    results : list of WindowForecast
        One for each window, in the order of ``stops``.
    data : Timeline
        All the rows.
    known : Series
        The recorded counts from the first window on, labelled as the forecasts are.
    stops : range
        For each window, the position in ``data.times`` of its first row. Its origin is the row
        before.
    horizon : int
        The number of rows in a window. Forecasts of rows outside their window are dropped.
    """
    index = results[0].labels.append([result.labels for result in results[1:]])
    stop_of_row = np.repeat(stops, [len(result.labels) for result in results])
    positions = data.positions(index)
    if (positions < 0).any():
        raise ValueError(
            f"A model forecast {label(index[int(np.argmax(positions < 0))])}, which y lacks: the "
            "early rows suggest another calendar. State it with skcount.as_counts(y, freq=...)."
        )
    steps = positions - stop_of_row + 1
    rows = known.index.get_indexer(index)
    # A series of a long table may have ended before an origin.
    kept = np.flatnonzero((rows >= 0) & (steps >= 1) & (steps <= horizon))
    if data.has_many:
        kept = kept[np.argsort(index[kept].droplevel(-1).factorize()[0], kind="stable")]
    levels = [index[kept].get_level_values(i) for i in range(index.nlevels)]
    levels.insert(-1, data.times[stop_of_row[kept] - 1].rename(free_name("origin", index.names)))
    labels = pd.MultiIndex.from_arrays(levels)
    if index.nlevels == 2 and labels.names[0] is None:
        labels = labels.set_names(free_name("series", index.names), level=0)
    dist = stack([result.dist for result in results]).take(kept)
    is_censored = np.concatenate([result.is_censored for result in results])[kept]
    recorded = pd.Series(known.to_numpy()[rows[kept]], labels, name=known.name)
    return Backtest(
        recorded.mask(is_censored),
        CountDistribution(dist, labels, known.name),
        pd.Series(steps[kept], labels, name=free_name("step", index.names)),
        recorded.where(is_censored) if is_censored.any() else None,
    )


def _reports_in(estimator: Any, X: Any, y: Any, cumulative: bool | None) -> Reports | None:
    """The reports in y, or None if it holds plain counts.

    A column ``reported`` marks a table of reports, unless X has it too, when it is a covariate.
    """
    if isinstance(estimator, Nowcaster):
        if cumulative not in (None, estimator.cumulative):
            raise ValueError("cumulative differs from the Nowcaster's. Give it there alone.")
        return read_reports(y, limits.flag("cumulative", estimator.cumulative), estimator.freq)
    if cumulative is None and (has_columns(X, REPORTED) or not is_report_table(y)):
        return None
    return read_reports(y, limits.flag("cumulative", cumulative or False))


def backtest(
    estimator: Estimator,
    y: Counts,
    X: Covariates | None = None,
    *,
    horizon: int,
    windows: int,
    step: int | None = None,
    refit: bool = True,
    cumulative: bool | None = None,
    n_jobs: int | None = None,
    n_paths: int | None = None,
    random_state: Seed = None,
    progress: bool = True,
) -> Backtest:
    """Forecast from several origins in the past, each time from the counts up to then.

    This is rolling-origin evaluation. It shows how well an estimator would have forecast counts
    that it had not seen.

    Parameters
    ----------
    estimator : estimator
        A model of one series or of several, or a pipeline or search that ends in one. It is copied
        and fitted anew. Given several series, a model of one is put into a :class:`~skcount.Panel`.
    y, X
        The counts and covariates, in any form that ``fit`` takes. Each forecast is given the true
        covariates of its rows, so use only those that are known ahead. y may also be a table of
        reports; see the notes.
    horizon : int
        The number of rows that are forecast from each origin, which make its window.
    windows : int
        The number of origins. The last window ends at the last row.
    step : int, optional
        The rows from one origin to the next; by default ``horizon``.
    refit : bool, default True
        With False, the model is fitted at the first origin, and then only updated.
    cumulative : bool, optional
        For a table of reports, whether each is a snapshot of the count so far. By default they are
        increments, or what a ``Nowcaster`` takes them to be.
    n_jobs : int, optional
        The number of joblib workers, which take a window each. It does not change the result.
    n_paths, random_state : optional
        As for :meth:`skcount.INGARCH.forecast`.
    progress : bool, default True
        Whether a long run shows a progress bar.

    Returns
    -------
    Backtest
        The counts and their forecasts. Its ``scores`` method summarises them.

    See Also
    --------
    skcount.model_selection.search_counts : Chooses among arguments by time-series cross-validation.

    Notes
    -----
    Given a table of reports, as for :class:`~skcount.Nowcaster`, any model gets the counts as they
    were known when the origin's row was first reported. It is scored on the final counts. So the
    windows end before the rows that are still likely to change by more than 1%.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> from skcount.model_selection import backtest
    >>> truth = INGARCH(1, 0, fixed={"intercept": 2.0, "obs_1": 0.6})
    >>> y = truth.simulate(300, random_state=0)[0]
    >>> result = backtest(INGARCH(1, 0), y, horizon=3, windows=20, random_state=0)
    >>> result.scores("step")["squared_error"].round(1).to_dict()
    {1: 2.7, 2: 12.3, 3: 12.3}
    """
    horizon, windows = limits.whole("horizon", horizon, 1), limits.whole("windows", windows, 1)
    step = horizon if step is None else limits.whole("step", step, 1)
    count_estimator = estimator.estimator if isinstance(estimator, Nowcaster) else estimator
    many, reports = (
        has_many_series(count_estimator, "backtest"),
        _reports_in(estimator, X, y, cumulative),
    )
    if reports is not None:
        y = reports.final_counts()
    data = timeline_of(X, y, many).with_ends_filled()
    if not isinstance(estimator, Nowcaster):
        estimator = for_series(estimator, data.has_many)
    if data.is_long and cuts_by_row(estimator):
        raise ValueError(
            "This search cuts its folds by row, and y is long. Give it cv=PanelTimeSeriesSplit(), "
            "or make the panel wide with y.unstack(0)."
        )
    needed = horizon + (windows - 1) * step
    if needed >= len(data.times):
        raise ValueError(
            f"These windows take the last {needed} rows, and y has {len(data.times)}, which leaves "
            "none to fit. Ask for fewer windows, or a shorter horizon or step."
        )
    stops = range(len(data.times) - needed, len(data.times) - horizon + 1, step)
    known = data.counts(stops.start)
    seed = None if random_state is None else seed_of(random_state)
    options = {"h": horizon, "n_paths": n_paths, "random_state": seed}
    tell_if_cold()
    refit = limits.flag("refit", refit)
    batches = [(window,) for window in windows_of(estimator, data, stops, reports, refit, options)]
    results = run_batches(forecast_window, batches, windows, "backtest", n_jobs, progress)
    if warned := [i for i, result in enumerate(results) if result.warnings]:
        warn(
            f"{len(warned)} of {windows} windows gave a warning. At the origin "
            f"{label(batches[warned[0]][0].origin)}: {' '.join(results[warned[0]].warnings)}",
            ModelWarning,
        )
    return _joined(results, data, known, stops, horizon)
