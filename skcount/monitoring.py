"""Alarms on counts that are higher than a fitted model expects."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from . import _limits as limits
from ._core.fitted_model import FittedModel
from ._core.mixtures import Distributions
from ._cusum import chart_of, missed_trend, with_trend
from ._data.counts import first_labels, label
from ._data.pairing import is_default
from ._data.time_slices import timeline_of
from ._data.updating import REWIND
from ._estimator import CountModel, fitted_model
from ._pipelines import conditional_of, refuse_forecaster, unwrap, unwrap_for_rows, updated_copy
from ._typing import Counts, Covariates, Estimator, Seed
from .distribution import labelled_dist
from .exceptions import ModelWarning, collected, warn
from .kernels.records import Bools, Floats, Ints
from .nowcasting import Nowcaster, watched_rows

__all__ = ["cusum", "monitor"]

#: Runs of false alarms are followed over this many steps, on this many paths in all. The steps are
#: also the default ``max_outbreak``, after which alarms are no longer hidden. At a level of 1%, up
#: to 600 of the paths begin with an alarm.
_RUN_STEPS, _RUN_PATHS = 12, 60_000
#: So many of the latest known rows show how often a test rejects on such counts. Two years of weeks
#: do for a panel, whose series are pooled. One series needs more, and its number is set by hand.
_USUAL_ROWS, _USUAL_ROWS_OF_ONE = 104, 2000
#: The smallest alpha that is accepted. Thresholds come from a cdf, which cannot resolve a much
#: smaller tail: see ``_LEAST_RESOLVED_TAIL``.
_LEAST_ALPHA = 1e-9


_COLUMNS = ["count", "expected", "threshold", "p_value", "level", "alarm"]
#: The rows of this many times are tested at once. It is set by hand, for speed: each alarm may cost
#: another pass over its block, and each block costs an update of the model.
_BLOCK_TIMES = 50
#: The paths of each forecast of known rows, which show a missed trend. They only estimate a share,
#: whose standard error is then at most 0.04.
_REPLAY_PATHS = 200
#: A tail below this is not taken as 1 - cdf, in which the cdf's rounding would begin to show. Only
#: its order of magnitude matters.
_LEAST_RESOLVED_TAIL = 1e-10
#: Runs of alarms are measured at this level if alpha is smaller, since too few paths would then
#: raise an alarm. That is on the safe side, as runs at a stricter level are no longer.
_MEASURABLE_LEVEL = 0.01
#: The paths give a run's length only to about this factor. So a rate of false alarms that is above
#: alpha by less than this does not lower the level.
_SIMULATION_ERROR = 1.05
#: A level is lowered by this factor at a time, and so ends at most 10% below what would do. It is
#: lowered at most so often, which takes it to a twentieth of alpha.
_TIGHTER, _MOST_TIGHTENINGS = 0.9, 28


class _Watched(NamedTuple):
    """A model, and the rows to watch under the labels that it gives them."""

    model: Any
    X: Any
    counts: pd.Series


def _watched(estimator: Estimator, y: Any, X: Any) -> _Watched:
    """Take the model out of any pipeline, and label the counts and X as it does."""
    if y is None:
        raise ValueError("The counts are missing. Pass them as y.")
    model, X = unwrap_for_rows(estimator, X, y)
    conditional = conditional_of(model, X, y)
    counts, (_, index, name) = conditional.recorded, labelled_dist(conditional.distribution)
    if X is not None:  # The counts are now in the model's order, so X needs its rows' labels too.
        rows = timeline_of(X, y, index.nlevels > 1)
        X = rows.X if rows.X is not None and rows.X.shape[1] else None
        is_bare = not isinstance(y, pd.Series | pd.DataFrame) and is_default(rows.y.index)
        if X is not None and is_bare and is_default(X.index):
            times = index.get_level_values(-1).unique().sort_values()
            X = X.iloc[-len(times) :].set_axis(times)
    return _Watched(model, X, pd.Series(counts, index, name=name))


def _significance_level(model: Any, alpha: float) -> float:
    """The level of each test at which about a share alpha of ordinary counts raise an alarm."""
    fitted = fitted_model(model)
    usual = fitted.latest(_USUAL_ROWS_OF_ONE if fitted.is_lone else _USUAL_ROWS)
    run = alarms_per_false_alarm(fitted.typical_paths(_RUN_STEPS, _RUN_PATHS), alpha)
    return level_for(alpha, run, usual.dist)


def monitor(
    model: Estimator,
    y: Counts | None = None,
    X: Covariates | None = None,
    *,
    alpha: float = 0.01,
    fdr: bool = False,
    max_outbreak: int = _RUN_STEPS,
) -> pd.DataFrame:
    """Raise an alarm for each count that is too high for its forecast from the counts before it.

    A count that raises an alarm is taken as missing from then on, so an outbreak does not raise its
    own thresholds. The model does not change.

    Parameters
    ----------
    model : fitted estimator
        A model of one series or several, or a pipeline or search that ends in one.
    y, X
        The counts to watch and their covariates, as for ``one_step``. For a
        :class:`~skcount.Nowcaster`, y has later reports, or is left out.
    alpha : float, default 0.01
        The share of counts that may raise an alarm when the model holds.
    fdr : bool, default False
        Whether alpha is instead the false discovery rate: the expected share of false alarms among
        the alarms of a panel at each time, by the rule of Benjamini and Hochberg.
    max_outbreak : int, default 12
        After so many alarms within twice as many rows, a series is taken to have a new level. Its
        counts then reach the model again, and a warning says so.

    Returns
    -------
    DataFrame
        A row for each count, with these columns.

        - ``count``, and the mean that was ``expected``.
        - ``threshold``: the largest count that raises no alarm.
        - ``p_value``: the probability of a count at least this high.
        - ``level``: the significance level with which that is compared.
        - ``alarm``: whether the count is above its threshold.

    See Also
    --------
    skcount.monitoring.cusum : Finds a slow rise.
    skcount.plotting.AlarmDisplay : Plots the table.

    Notes
    -----
    Where counts are autocorrelated, a false alarm can bring on others, because the model does not
    see the high count. ``level`` is then set below ``alpha`` to allow for that.

    A censored count raises an alarm if its bound does.

    A ``Nowcaster``'s incomplete rows are watched too, at the medians of their nowcasts. The table
    then also has a column with what is ``reported`` of each.

    References
    ----------
    Benjamini and Hochberg (1995). Controlling the false discovery rate. *Journal of the Royal
    Statistical Society B* 57.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> from skcount.monitoring import monitor
    >>> model = INGARCH(0, 0, fixed={"intercept": 2.0}).fit(y=[1, 3, 2])
    >>> monitor(model, [4, 9, 1])[["count", "threshold", "alarm"]]
       count  threshold  alarm
    3    4.0          6  False
    4    9.0          6   True
    5    1.0          6  False
    """
    alpha, fdr = limits.number("alpha", alpha, _LEAST_ALPHA, 0.5), limits.flag("fdr", fdr)
    max_outbreak = limits.whole("max_outbreak", max_outbreak, 1)
    refuse_forecaster(model, "monitor")
    if isinstance(unwrap(model, ends=(CountModel, Nowcaster))[0], Nowcaster):
        model, X, medians, reported = watched_rows(*unwrap(model, X, Nowcaster), y)
        table = monitor(model, medians, X, alpha=alpha, fdr=fdr, max_outbreak=max_outbreak)
        return table.assign(reported=reported.reindex(table.index))
    watched = _watched(model, y, X)
    table = _test_in_blocks(watched, _significance_level(watched.model, alpha), fdr, max_outbreak)
    is_lasting = table["alarm"] & ~_to_hide(table["alarm"], max_outbreak)
    if is_lasting.any():
        warn(
            f"{max_outbreak} alarms in {2 * max_outbreak} rows are taken for a new level, first at "
            f"{label(is_lasting.idxmax())}, and later counts reach the model. If alarms go on, "
            "refit it; to follow a longer outbreak, raise max_outbreak.",
            ModelWarning,
        )
    return table


def _to_hide(alarms: pd.Series, max_outbreak: int) -> Bools:
    """Which rows are alarms whose counts the model must not see.

    Those are the alarms with fewer than ``max_outbreak`` others in the ``2 * max_outbreak`` rows of
    their series before them. Each series' rows must be consecutive.
    """
    rows, is_alarm = np.arange(len(alarms)), alarms.to_numpy(bool)
    is_first = rows == 0
    for codes in getattr(alarms.index, "codes", [None])[:-1]:
        is_first[1:] |= codes[1:] != codes[:-1]
    series_start = np.maximum.accumulate(rows * is_first)
    since = np.maximum(series_start, rows - 2 * max_outbreak)
    n_before = np.cumsum(is_alarm) - is_alarm
    return is_alarm & (n_before - n_before[since] < max_outbreak)


def _test_columns(
    dist: Distributions, counts: Floats, times: Ints, level: float, fdr: bool
) -> Floats:
    """Test each count against its distribution, and give the ``_COLUMNS`` as (rows, columns).

    ``times`` numbers each row's time. With ``fdr``, the rows of one time are tested together.
    """
    p_values, levels = tail_probabilities(dist, counts), np.full(counts.size, level)
    if fdr:
        levels = discovery_levels(p_values, times - times.min(), level)
    thresholds = dist.ppf(1.0 - levels)
    return np.column_stack([counts, dist.mean, thresholds, p_values, levels, counts > thresholds])


def _test_in_blocks(watched: _Watched, level: float, fdr: bool, max_outbreak: int) -> pd.DataFrame:
    """The table of ``monitor``, in which no forecast has seen the counts of earlier alarms.

    An alarm hides its count, which changes the later forecasts and so the later alarms. Each block
    of times is therefore tested again until its hidden rows stay the same. A copy of the model then
    takes in the block, so that the cost is linear in the number of rows.
    """
    model, X, counts = watched
    times, labels = counts.index.get_level_values(-1).factorize(sort=True)
    last_known = fitted_model(model).latest(1).labels.get_level_values(-1).max()
    values, hidden = np.zeros((len(counts), len(_COLUMNS))), np.zeros(len(counts), dtype=bool)
    for first in range(0, len(labels), _BLOCK_TIMES):
        rows = np.flatnonzero((times >= first) & (times < first + _BLOCK_TIMES))
        block, settled = counts.iloc[rows], -1
        # Each pass hides the alarms of the one before. The earliest that changes is then settled,
        # as are all before it, and mostly a few passes settle all.
        while True:
            y = block.mask(hidden[rows])
            with collected():  # Any warning about these rows has been given.
                if labels[first] <= last_known:
                    model = updated_copy(model, X, y, REWIND)
                dist = conditional_of(model, X, y).dist
            values[rows] = _test_columns(dist, block.to_numpy(), times[rows], level, fdr)
            to_hide = _to_hide(pd.Series(values[:, -1], counts.index), max_outbreak)
            changes = (to_hide != hidden) & (times > settled)
            if not changes.any():
                break
            settled, hidden = times[changes].min(), hidden ^ changes
        if first + _BLOCK_TIMES < len(labels):
            with collected():
                model = updated_copy(model, X, y, REWIND)
    table = pd.DataFrame(values, counts.index, _COLUMNS)
    return table.astype({"threshold": np.int64, "alarm": bool})


def _given_limits(limit: Any, series: list[Any]) -> list[float | None]:
    if limit is None:
        return [None] * len(series)
    if not isinstance(limit, pd.Series | Mapping):
        limit = dict.fromkeys(series, limit)
    if lacking := [key for key in series if key not in limit]:
        raise ValueError(f"limit lacks the series {first_labels(lacking)}. Give one for each.")
    return [limits.number("limit", limit[key], 0.0, ends=False) for key in series]


def cusum(
    model: Estimator,
    y: Counts,
    X: Covariates | None = None,
    *,
    ratio: float = 2.0,
    alpha: float = 0.01,
    limit: float | Mapping[Any, float] | pd.Series | None = None,
    n_paths: int | None = None,
    random_state: Seed = None,
) -> pd.DataFrame:
    r"""Add up the evidence that counts have risen, which finds a rise too slow for ``monitor``.

    This is a likelihood-ratio cumulative sum (CUSUM) chart. Its statistic is

    .. math:: C_t = \max(0, C_{t-1} + \log f_t(y_t; \text{ratio}) - \log f_t(y_t; 1))

    where :math:`f_t(y; r)` is the pmf of the model's forecast from its last known row, with the
    intensity multiplied by :math:`r`. A statistic that reaches the limit raises an alarm, and the
    sum then starts again from 0.

    Parameters
    ----------
    model : fitted estimator
        A model of one series or several, or a pipeline or search that ends in one.
    y, X
        The counts to watch and their covariates. They must come after the rows that the model
        knows.
    ratio : float, default 2.0
        The factor, above 1, by which the mean is feared to rise. Rises of less than half its size
        are missed, even in large counts.
    alpha : float, default 0.01
        The share of these rows that may raise an alarm when the model holds. Each series' limit is
        the lowest that keeps to it on simulated paths.
    limit : float, dict or Series, optional
        A limit to use instead, or one for each series of a panel.
    n_paths, random_state : optional
        As for :meth:`skcount.INGARCH.forecast`.

    Returns
    -------
    DataFrame
        A row for each count, with the ``count``, the mean that was ``expected``, the ``statistic``,
        its ``limit``, and whether it raised an ``alarm``.

    See Also
    --------
    skcount.monitoring.monitor : Tests each count on its own.
    skcount.plotting.AlarmDisplay : Plots the table.

    Notes
    -----
    No watched count moves the forecast, so a slow rise is not taken for a new level.

    If the known counts kept rising faster than the model's forecasts of them, that trend is added
    to the counts that the chart expects, with a warning.

    References
    ----------
    Höhle and Paul (2008). Count data regression charts for the monitoring of surveillance time
    series. *Computational Statistics and Data Analysis* 52.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> from skcount.monitoring import cusum
    >>> model = INGARCH(0, 0, fixed={"intercept": 2.0}).fit(y=[1, 3, 2])
    >>> cusum(model, [5, 4, 5, 5], limit=4)["alarm"].tolist()
    [False, False, False, True]
    """
    ratio = limits.number("ratio", ratio, 1.0, ends=False)
    alpha = limits.number("alpha", alpha, _LEAST_ALPHA, 0.5)
    watched = _watched(model, y, X)
    index = watched.counts.index
    series = [None] if index.nlevels == 1 else index.droplevel(-1).unique().tolist()
    given_limits = _given_limits(limit, series)
    fitted, charts = fitted_model(watched.model), []
    trends = _missed_trends(fitted, index.get_level_values(-1).nunique(), random_state)
    forecasts = fitted.forecasts_of(watched.X, watched.counts, n_paths, random_state)
    for (key, counts, forecast), series_limit in zip(forecasts, given_limits, strict=True):
        in_control = with_trend(forecast, trends.get(key, 0.0))
        charts.append(chart_of(in_control, counts, ratio, alpha, series_limit))
    if rising := [key for key in series if trends.get(key)]:
        whose = "The known counts" + ("" if fitted.is_lone else f" of {first_labels(rising)}")
        warn(
            f"{whose} kept rising faster than the model forecasts, by {trends[rising[0]]:.2%} a "
            "row. That trend is taken for usual, and raises no alarm.",
            ModelWarning,
        )
    return pd.concat(charts).set_axis(index)


def _missed_trends(fitted: FittedModel, n_rows: int, seed: Seed) -> dict[Any, float]:
    """By series, the log growth per row that the model's forecasts of its known rows missed.

    The last three stretches of known rows are forecast, each from the rows before it. A stretch has
    ``n_rows`` rows, as the watch does, or a quarter of a series that is too short for that.
    """
    with collected():  # The known rows have had their warnings.
        stretches = [fitted.replays(n_rows, back, _REPLAY_PATHS, seed) for back in (1, 2, 3)]
        return {
            replays[0].key: missed_trend(list(replays)) for replays in zip(*stretches, strict=True)
        }


def tail_probabilities(dist: Distributions, counts: Floats) -> Floats:
    """P(y >= count) for each row, and NaN where the count is missing.

    Where 1 - cdf is lost in rounding, the tail is summed as a geometric series, whose ratio is that
    of the pmf at count + 1 and at the count.
    """
    known = np.nan_to_num(counts)
    p_values = 1.0 - dist.cdf(known - 1.0)
    far = np.flatnonzero(p_values < _LEAST_RESOLVED_TAIL)
    if far.size:  # So far out, the probabilities fall all but geometrically.
        here, beyond = (np.exp(dist.take(far).logpmf(known[far] + step)) for step in (0.0, 1.0))
        ratios = np.divide(beyond, here, out=np.zeros(far.size), where=beyond < here)
        p_values[far] = np.minimum(here / (1.0 - ratios), _LEAST_RESOLVED_TAIL)
    return np.where(np.isnan(counts), np.nan, p_values)


def alarms_per_false_alarm(paths: list[Floats], alpha: float) -> float:
    """The mean number of alarms that one false alarm leads to, itself included.

    An alarm's count is hidden from later forecasts. So a count that was high by chance is followed
    by others that look too high. ``paths`` has an array of shape (steps, paths) for each series.
    Among the paths whose first step is high, this counts the later high steps beyond those that any
    path has by chance.
    """
    n_first = n_later = 0.0
    for series_paths in paths:
        level = 1.0 - max(alpha, _MEASURABLE_LEVEL)
        is_high = series_paths > np.quantile(
            series_paths, level, axis=1, method="inverted_cdf", keepdims=True
        )
        starts_high = is_high[0]
        n_by_chance = starts_high.sum() * is_high[1:].mean(axis=1).sum()
        n_first += starts_high.sum()
        n_later += is_high[1:, starts_high].sum() - n_by_chance
    return 1.0 + max(n_later, 0.0) / max(n_first, 1.0)


def level_for(alpha: float, run: float, usual: Distributions) -> float:
    """The significance level at which rows like the ``usual`` ones give a share alpha of alarms.

    Each false alarm counts ``run`` times, for the others that it brings on. Counts are whole, so a
    test rejects less often than its level says, and alpha itself is often low enough.
    """
    level = alpha
    for _ in range(_MOST_TIGHTENINGS):
        attained = 1.0 - usual.cdf(usual.ppf(np.full(usual.size, 1.0 - level))).mean()
        if attained * run <= _SIMULATION_ERROR * alpha:
            break
        level *= _TIGHTER
    return level


def discovery_levels(p_values: Floats, times: Ints, level: float) -> Floats:
    """Each row's level under the rule of Benjamini and Hochberg, among the rows of its time.

    ``times`` numbers the rows' times from 0. Of the m p-values at one time, let the k-th smallest
    be the last that is at most ``level * k / m``. All rows of that time get this bound as their
    level, with k = 1 if none passes.
    """
    order = np.lexsort((p_values, times))  # Missing counts come last.
    sizes = np.bincount(times)
    n_tests = np.maximum(np.bincount(times, ~np.isnan(p_values)), 1.0)
    ranks = np.arange(1, times.size + 1) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    passes = p_values[order] <= level * ranks / n_tests[times[order]]
    n_found = np.ones(sizes.size)
    np.maximum.at(n_found, times[order][passes], ranks[passes])
    return (level * n_found / n_tests)[times]
