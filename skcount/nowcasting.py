"""The estimator for counts whose latest rows are still being reported."""

import copy
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple, Self, cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

from . import _limits as limits
from ._core.conditional import Conditional
from ._core.mixed_forecast import mixture_of
from ._core.mixtures import Forecast, sample_dist, stack
from ._core.randomness import Randomness, paths_to_draw
from ._data.counts import label
from ._data.data import fields_of
from ._data.pairing import is_default
from ._data.report_tables import read_reports
from ._data.reports import KnownCounts, Reports
from ._data.tables import COUNTS, stacked
from ._data.time_slices import covariates_by_time
from ._data.updating import REWIND
from ._estimator import CountModel, Inspectable, fitted_model
from ._nowcasting.completion import completion_of
from ._nowcasting.estimates import OneStep, whole
from ._nowcasting.final_counts import FinalCounts, final_counts
from ._pipelines import (
    fit_any,
    has_many_series,
    marks_of,
    unwrap_for_forecast,
    unwrap_for_rows,
    updated_copy,
)
from ._state import FORMAT, check_format
from ._typing import Covariates, Estimator, PerRow, Seed
from .distribution import CountDistribution, CountForecast, JointForecast, labelled_dist
from .ensemble.estimator import for_series
from .exceptions import ModelWarning, collected, warn
from .kernels.records import Floats

#: A forecast continues this many of the nowcast's paths. The number was set by hand. Each costs an
#: update and a forecast of the estimator, and fewer would reach less far into the nowcast's tails:
#: the outermost start lies at the quantile 1/64.
_N_STARTING_PATHS = 32
#: The intervals are calibrated on replays, which are nowcasts of earlier dates. With fewer than
#: this they rest on assumptions more than on errors, and a warning says so. Only its order of
#: magnitude matters.
_FEW_REPLAYS = 10
#: With this many paths, a 5% tail probability has a standard error of half a percentage point.
_DEFAULT_PATHS = 2000


class _Fitted(NamedTuple):
    """A nowcaster's fitted state. The *open* rows are the last ones, which are incomplete."""

    reports: Reports  # those up to as_of
    as_of: Any
    known: KnownCounts  # the same reports, on a grid of series and rows
    final: FinalCounts  # the distribution of the open rows' final counts
    shares: Floats  # (series, open rows): the share that is taken to be reported
    X: pd.DataFrame | None  # all the covariates given so far

    @property
    def first_open(self) -> int:
        return self.known.n_rows - self.shares.shape[1]


class Nowcaster(Inspectable, BaseEstimator):
    """Corrects the latest counts for reports that are still to come, and forecasts from there.

    The latest counts of a surveillance series are incomplete, and a model would take them for a
    fall. A nowcast estimates what they will be once all reports are in.

    A chain ladder, as in insurance, learns which share of a count is reported after each delay. It
    does so by weekday and series, and gives recent reports the most weight. Each incomplete count
    is then estimated both from what has been reported of it and from the estimator's forecast of
    it. The width of the intervals is calibrated on the errors that the same nowcast would have made
    at earlier dates.

    Parameters
    ----------
    estimator : estimator
        The model of the final counts: any skcount estimator, or a pipeline that ends in one. If the
        reports have several series, a model of one series is put into a :class:`Panel`.
    max_delay : int
        The delay, in rows, after which a count is taken to be complete. Later reports still correct
        it.
    cumulative : bool, default False
        With True, each report gives the whole count as it stood on the date of the report. With
        False, it gives the cases that the report added.
    freq : str, optional
        The step of the rows, such as "W-SAT", if ``ds`` does not show it. Dates go to their
        periods, as in pandas' ``resample``.
    random_state : int, Generator or None, default 0
        Seeds nowcasts and forecasts that are given no seed.

    Attributes
    ----------
    estimator_ : estimator
        The fitted copy of ``estimator``. In the place of the incomplete counts, it has been given
        the nowcast's means.
    as_of_ : date
        The date up to which the reports are known.
    reported_ : Series or DataFrame
        The counts as they are reported so far.
    reported_share_ : Series or DataFrame
        The estimated share of each incomplete count that has been reported.

    See Also
    --------
    skcount.model_selection.backtest : Scores a model on the counts as they were known at past
    dates.

    Notes
    -----
    The chain ladder estimates the hazard of a report at each delay, from past reports whose weight
    halves every ten weeks. Downward corrections have separate hazards. A warning comes if reports
    after ``max_delay`` add more than 5% to the counts.

    Scattered blanks in ``reported`` count as prompt reports. If a series opens with seven cases or
    more, the time before it is taken as missing, and not as zeros. Dates are placed one step apart
    in calendar time, and periods are placed by their first days.

    References
    ----------
    Lawless (1994). Adjustments for reporting delays and the prediction of occurred but not reported
    events. *Canadian Journal of Statistics* 22.

    Wolffram and others (2023). Collaborative nowcasting of COVID-19 hospitalization incidences in
    Germany. *PLOS Computational Biology* 19.

    Examples
    --------
    Each day has 60 cases. Of those, 30 are reported at once, 20 a day later and 10 two days later.

    >>> import pandas as pd
    >>> from skcount import INGARCH, Nowcaster
    >>> rows = [(day, day + delay, 30 - 10 * delay) for day in range(40) for delay in range(3)]
    >>> reports = pd.DataFrame(rows, columns=["ds", "reported", "y"])
    >>> model = Nowcaster(INGARCH(0, 0), max_delay=2).fit(y=reports, as_of=39)
    >>> model.reported_.tail(3).tolist()
    [60.0, 50.0, 30.0]
    >>> model.nowcast().mean().round().to_dict()
    {38: 60.0, 39: 60.0}
    """

    _shown = ("as_of_",)

    def __init__(
        self,
        estimator: Estimator,
        *,
        max_delay: int,
        cumulative: bool = False,
        freq: str | None = None,
        random_state: Seed = 0,
    ) -> None:
        self.estimator = estimator
        self.max_delay = max_delay
        self.cumulative = cumulative
        self.freq = freq
        self.random_state = random_state

    def __sklearn_is_fitted__(self) -> bool:
        return "_state" in self.__dict__

    def __getstate__(self) -> dict[str, Any]:
        attributes, fit = dict(self.__dict__), None
        if self.__sklearn_is_fitted__():
            state = attributes.pop("_state")
            fit = {"reports": state.reports.to_state(), "final": state.final.to_state()}
            fit |= fields_of(state, ("as_of", "shares", "X"))
        return {"format": FORMAT, "attributes": attributes, "fit": fit}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state["format"])
        self.__dict__.update(state["attributes"])
        if (fit := state["fit"]) is not None:
            reports, as_of = Reports.from_state(fit["reports"]), fit["as_of"]
            with collected():  # The fit has warned of these reports.
                known = _known(reports, as_of, self.estimator)
            final = FinalCounts(**fit["final"])
            self._state = _Fitted(reports, as_of, known, final, fit["shares"], fit["X"])

    __copy__ = CountModel.__copy__  # Its state, too, never changes in place.

    @property
    def _fitted(self) -> _Fitted:
        self._check_fitted()
        return self._state

    @property
    def _reader(self) -> Any:
        self._check_fitted()
        return self.estimator_

    @property
    def _randomness(self) -> Randomness:
        return Randomness(self.random_state, _DEFAULT_PATHS)

    def fit(self, X: Covariates | None = None, y: Any = None, as_of: Any = None) -> Self:
        """Learn the delays, fit the estimator, and nowcast.

        Parameters
        ----------
        X : DataFrame, optional
            The estimator's covariates, indexed by time or by (series, time).
        y : DataFrame
            The reports, a row each, with these columns.

            - ``ds``: the date that the cases belong to.
            - ``reported``: the date on which they became known. A blank marks an old count.
            - ``y``: the number of cases. A negative number is a correction, and a blank withdraws
              the count. Without this column, each row is one case.
            - ``unique_id``: the series, if there are several.

            A date without reports has the count 0, except in cumulative reports that list their
            zeros.
        as_of : date, optional
            The date of the nowcast. Later reports are left out. By default it is the date of the
            last report, unless that lies far after the others.

        Returns
        -------
        self
            The fitted nowcaster.
        """
        reports = read_reports(y, limits.flag("cumulative", self.cumulative), self.freq)
        return self._take(reports, reports.read_date(as_of), covariates_by_time(X), None)

    def update(
        self, X: Covariates | None = None, y: Any = None, as_of: Any = None, *, revise: bool = False
    ) -> Self:
        """Take in later reports, and nowcast again. The estimator's parameters stay as they are.

        Parameters
        ----------
        X, y, as_of
            As for ``fit``. Reports that are known already are passed over.
        revise : bool, default False
            Whether to take in reports whose ``reported`` date the model has already passed. They
            replace any with the same series, ``ds`` and ``reported``. A correction that came later
            does not need this: give it the date on which it came.

        Returns
        -------
        self
            The nowcaster, as of the later date.
        """
        state = self._fitted
        reports = state.reports
        if y is not None or as_of is None:
            later = read_reports(y, reports.cumulative, reports.freq)
            if limits.flag("revise", revise):
                reports = reports.revised(later)
            else:
                reports = reports.extended(later, state.as_of)
        date = (
            max(reports.latest_date(), state.as_of) if as_of is None else reports.read_date(as_of)
        )
        if date < state.as_of:
            raise ValueError(
                f"as_of is {label(date)}, and the model knows the reports up to "
                f"{label(state.as_of)}. Fit again to go back in time."
            )
        return self._take(reports, date, _with_later(state.X, X), self.estimator_)

    def _take(self, reports: Reports, as_of: Any, X: pd.DataFrame | None, fitted: Any) -> Self:
        """Nowcast from the reports up to ``as_of``, and set the fitted state all at once.

        The estimator is fitted to the settled counts, unless ``fitted`` gives one that is fitted
        already. Its one-step predictions then help to estimate the incomplete counts, and it is
        finally given their means.
        """
        self._randomness.seed()
        known = _known(reports, as_of, self.estimator)
        completion = completion_of(known, limits.whole("max_delay", self.max_delay, 1))
        settled = known.labelled(completion.settled)
        if fitted is None:
            estimator = for_series(clone(self.estimator), known.keys is not None)
            rows = settled.loc[: settled.last_valid_index()]
            fitted = fit_any(estimator, _rows_of(X, rows.index), rows)
        fitted = _revised(fitted, X, settled)
        model, seen = unwrap_for_rows(fitted, X, settled)
        final = final_counts(completion, partial(_one_step, model, seen, known))
        if final.n_replays < _FEW_REPLAYS:
            warn(
                f"The reports allow only {final.n_replays} past nowcast(s) to be checked, so the "
                "intervals may be too narrow. Give a longer history of reports.",
                ModelWarning,
            )
        shares = completion.progress.shares[:, -completion.n_open :]
        state = _Fitted(reports.until(as_of), as_of, known, final, shares, X)
        self.estimator_ = _revised(fitted, X, known.labelled(whole(final.means), state.first_open))
        self._state = state
        return self

    @property
    def as_of_(self) -> Any:
        """The date up to which the reports are known."""
        return self._fitted.as_of

    @property
    def reported_(self) -> pd.Series | pd.DataFrame:
        """The counts as they are reported so far; for several series, a column each."""
        return self._fitted.known.as_reported()

    @property
    def reported_share_(self) -> pd.Series | pd.DataFrame:
        """The share of each incomplete count that the chain ladder takes to be reported."""
        return self._fitted.known.labelled(self._fitted.shares, self._fitted.first_open)

    def _paths(self, n_paths: int | None, seed: int) -> Floats:
        """Draws of the final counts of the incomplete rows, as (series, rows, paths)."""
        final = self._fitted.final
        n_paths = self._randomness.n_paths(n_paths, final.means.size)
        return final.paths(n_paths, np.random.default_rng(seed))

    def nowcast(self, *, n_paths: int | None = None, random_state: Seed = None) -> CountForecast:
        """The distribution of the final counts of the incomplete rows.

        Parameters
        ----------
        n_paths : int, optional
            The number of simulated paths; 2,000 by default.
        random_state : int or Generator, optional
            Seeds the paths. By default the estimator's ``random_state`` is used.

        Returns
        -------
        CountForecast
            A distribution for each incomplete row, indexed by time or by (series, time). Its paths
            are joint over rows and series, so ``total``, ``resample`` and ``aggregate`` allow for
            the correlation of the errors.
        """
        state = self._fitted
        known, (_, n_rows) = state.known, state.shares.shape
        paths = self._paths(n_paths, self._randomness.seed(random_state))
        paths = paths.reshape(-1, paths.shape[2])
        bounds = state.final.bounds.ravel()
        forecast = Forecast(stack(list(map(sample_dist, paths, paths.mean(axis=1), bounds))), paths)
        padded = known.axis.labels(state.first_open - 1, n_rows + 2)
        if known.keys is None:
            return CountForecast(forecast, padded[1:-1], COUNTS, padded)
        index = stacked(self.reported_share_).index
        return JointForecast(forecast, index, None, known.keys, padded)

    def forecast(
        self,
        h: int,
        X: Covariates | None = None,
        *,
        n_paths: int | None = None,
        random_state: Seed = None,
    ) -> CountForecast:
        """The distribution of the final counts of the h rows after those of ``nowcast``.

        It mixes the estimator's forecasts from 32 of the nowcast's paths, and so carries the
        nowcast's uncertainty.

        Parameters
        ----------
        h : int
            The number of steps.
        X : DataFrame, optional
            The future covariates. By default they are looked up in the X that ``fit`` and
            ``update`` were given.
        n_paths : int, optional
            The number of simulated paths in all; 2,000 by default.
        random_state : int or Generator, optional
            Seeds the paths. By default the estimator's ``random_state`` is used.

        Returns
        -------
        CountForecast
            A distribution for each step, indexed by time or by (series, time).
        """
        state, h = self._fitted, limits.whole("h", h, 1)
        n_paths = self._randomness.n_paths(n_paths, h * len(state.shares))
        size, remedy = h * len(state.shares), "Forecast fewer of either at a time."
        limits.room_for(
            "Series times steps", size, _N_STARTING_PATHS * limits.PER_DISTRIBUTION, remedy
        )
        seed = self._randomness.seed(random_state)
        starts = _latin_hypercube(self._paths(None, seed), np.random.default_rng([seed, 1]))
        weights = np.full(_N_STARTING_PATHS, 1.0 / _N_STARTING_PATHS)
        model, known_X = unwrap_for_rows(self.estimator_, state.X, self.reported_)
        future_X = unwrap_for_forecast(self.estimator_, state.X if X is None else X, h)[1]
        parts = []
        for i, (counts, n) in enumerate(zip(starts, paths_to_draw(weights, n_paths), strict=True)):
            with collected() if i else nullcontext():  # The first gives the warnings of all.
                twin = _revised(model, known_X, state.known.labelled(counts, state.first_open))
                parts.append(twin.forecast(h, future_X, n_paths=n, random_state=seed + i))
        return mixture_of(parts, weights, state.known.axis, n_paths, seed)

    def score(
        self, X: Covariates | None = None, y: Any = None, sample_weight: PerRow | None = None
    ) -> float:
        """The mean log probability of the final counts of the latest row and the next.

        The latest row is scored under its nowcast, and the next under its forecast.

        Parameters
        ----------
        X : DataFrame, optional
            The covariates of the next row.
        y : DataFrame
            The later reports, in the form that ``fit`` takes. They must reach ``max_delay`` rows
            beyond the two rows, so that their counts are complete.
        sample_weight : array, optional
            The weight of each scored count: first the latest row of each series, and then the next.

        Returns
        -------
        float
            The mean log probability. Higher is better.
        """
        return -scored_rows(self, X, y, horizon=1).mean_score("log", None, sample_weight)


def _state_of(nowcaster: Any) -> _Fitted:
    return cast(_Fitted, fitted_model(nowcaster))


def scored_rows(nowcaster: Nowcaster, X: Any, y: Any, horizon: int) -> Conditional:
    """The nowcast of the latest row and the forecast at ``horizon``, with their final counts.

    y has the later reports, from which those counts are read. The result has the nowcast's row of
    each series, and then the forecast's row of each.
    """
    state = _state_of(nowcaster)
    later = read_reports(y, state.reports.cumulative, state.reports.freq)
    reports = state.reports.extended(later, state.as_of, is_fold=True)
    known = _known(reports, reports.latest_date(), nowcaster.estimator)
    X = X if np.shape(X)[1:] > (0,) else None
    parts = nowcaster.nowcast(), nowcaster.forecast(horizon, X)
    steps = state.shares.shape[1], horizon
    lasts = [part.take(slice(n - 1, None, n)) for part, n in zip(parts, steps, strict=True)]
    index = lasts[0].index.append(lasts[1].index)
    complete = known.as_reported().iloc[: known.n_rows + known.least_delay - nowcaster.max_delay]
    if (last := index.get_level_values(-1).max()) not in complete.index:
        raise ValueError(
            f"The reports end before the count of {label(last)} is complete. Pass all the later "
            "ones; to tune a Nowcaster, use skcount.model_selection.search_counts."
        )
    counts = (complete if known.keys is None else stacked(complete)).reindex(index).to_numpy()
    times_ahead = parts[1].index.get_level_values(-1).unique()
    covariates = _with_later(state.X, _labelled(X, times_ahead, state.X))
    is_censored, is_closed = marks_of(nowcaster.estimator_, covariates, index)
    return Conditional(
        np.where(is_censored | is_closed, np.nan, counts),
        CountDistribution(stack([labelled_dist(part).dist for part in lasts]), index),
        np.where(is_censored, counts, np.nan),
    )


def watched_rows(nowcaster: Nowcaster, X: Any, y: Any) -> tuple[Any, Any, pd.Series, pd.Series]:
    """What ``monitor`` needs to test the rows from the nowcaster's first incomplete one on.

    A copy of the nowcaster first takes in any later reports, y.

    Returns
    -------
    estimator
        A copy of the inner estimator that has been given the ``medians``.
    X : DataFrame or None
        All known covariates.
    medians : Series
        The counts of those rows, with the nowcast's median for each that is still incomplete.
    reported : Series
        The same counts as they are reported so far.
    """
    latest = nowcaster if y is None else copy.copy(nowcaster).update(X, y)
    first = nowcaster.reported_share_.index[0]
    reported = latest.reported_.loc[first:]
    reported = reported if reported.ndim == 1 else stacked(reported)
    medians = reported.copy()
    medians.update(latest.nowcast().ppf(0.5))
    X = _state_of(latest).X
    with collected():
        return _revised(latest.estimator_, X, medians), X, medians, reported


def _known(reports: Reports, as_of: Any, estimator: Estimator) -> KnownCounts:
    """The counts as known at a date. A model of many series takes one as a panel of one."""
    known = reports.known(as_of)
    if has_many_series(estimator, "A Nowcaster") and known.keys is None:
        return known._replace(keys=pd.Index([COUNTS]))
    return known


def _with_later(known: pd.DataFrame | None, X: Any) -> pd.DataFrame | None:
    """The known covariates and those of X, which replace any at the same times."""
    later = covariates_by_time(X)
    if later is None:
        return known
    joined = pd.concat([known, later])
    return joined[~joined.index.duplicated(keep="last")].sort_index()


def _labelled(X: Any, times: pd.Index, known: pd.DataFrame | None) -> pd.DataFrame | None:
    """Future covariates, with the given times and the known columns as labels if they have none."""
    frame = covariates_by_time(X)
    if frame is None or known is None:
        return None
    if is_default(frame.index) and len(frame) == len(times):
        frame = frame.set_axis(times)
    if is_default(frame.columns) and frame.shape[1] == known.shape[1]:
        frame = frame.set_axis(known.columns, axis=1)
    return frame


def _rows_of(X: pd.DataFrame | None, times: pd.Index) -> pd.DataFrame | None:
    return None if X is None else X[X.index.get_level_values(-1).isin(times.get_level_values(-1))]


def _revised(estimator: Any, X: pd.DataFrame | None, y: pd.Series | pd.DataFrame) -> Any:
    """A copy of a fitted estimator in which y replaces the rows that it knew at those times."""
    return updated_copy(estimator, _rows_of(X, y.index), y, REWIND)


def _latin_hypercube(paths: Floats, rng: np.random.Generator) -> Floats:
    """A few paths that represent many: a Latin hypercube sample.

    ``paths`` is (series, rows, paths), and the result is (``_N_STARTING_PATHS``, series, rows).
    Some paths are picked, and each row's counts in them are replaced by evenly spaced quantiles of
    that row. The picked paths keep their ranks, with ties broken at random, and so keep the
    dependence between rows and series.
    """
    middles = ((np.arange(_N_STARTING_PATHS) + 0.5) * paths.shape[2] / _N_STARTING_PATHS).astype(
        int
    )
    picked = paths[:, :, middles]
    untied = picked + rng.random(picked.shape)
    ranks = untied.argsort(axis=2).argsort(axis=2)
    return np.moveaxis(np.take_along_axis(np.sort(paths, axis=2)[:, :, middles], ranks, 2), 2, 0)


def _one_step(model: Any, X: Any, known: KnownCounts, counts: Floats) -> OneStep:
    """A fitted model's one-step moments of the last rows, if their counts were ``counts``.

    ``counts`` and each field of the result are (series, rows).
    """
    y = known.labelled(counts, known.n_rows - counts.shape[1])
    with collected():  # These counts are only estimates, and the real ones have been checked.
        rows = labelled_dist(_revised(model, X, y).one_step(_rows_of(X, y.index), y))
    series = 0 if known.keys is None else known.keys.get_indexer(rows.labels.droplevel(-1))
    times = y.index.get_indexer(rows.labels.get_level_values(-1))
    moments = np.full((3, *counts.shape), np.nan)
    moments[:, series, times] = rows.dist.mean, rows.dist.variance, rows.dist.bounds
    return OneStep(counts.copy(), *moments)
