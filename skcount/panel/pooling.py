"""Fitting a panel's series under the prior that their component models share.

This is partial pooling by empirical Bayes. The *pool* is all that is learnt from the series
together, such as the priors and the seasonal indices. ``fit_together`` is the entry point.
"""

import copy
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from .._core.protocols import few_nonzero_counts
from .._core.workers import NO_COUNT, Outcome, Run, attempt, batches_of, results_of
from .._data.attributes import Attributes, constant_covariates
from .._data.axis import Axis
from .._data.counts import first_labels
from .._data.data import Data
from .._data.events import EventCalendar
from .._data.frequency import on_panel_grid
from .._data.holiday_argument import holidays_by_key
from .._data.inputs import SeriesInput, read_once
from .._data.placing import Record, no_covariates, read_training
from .._data.roles import Columns
from .._pipelines import final_step, model_in
from .._pooling_estimator import PoolingEstimator, PoolingSettings, adopt
from .._smoothing.covariates import categories_of, with_categories
from .._smoothing.estimation import room_for_lags
from .._smoothing.fitted import ComponentFit
from .._smoothing.panel_frame import PlacedSeries
from .._smoothing.random_effects import Feature, encoded, features_of
from .._smoothing.shared_by_panel import Pool, learn_pool, with_calendars
from ..base import CountEstimator, settings_of
from ..exceptions import DataWarning, TooFewCountsError, warn
from ..kernels.records import Floats
from .storage import PooledSeries

#: Models with lags are tried on a series only if its residuals suggest that they could gain this
#: much log-likelihood, both for each row and in all. The first is about 1% of a usual log score, so
#: a smaller gain is not worth a search. The second is one that chance seldom gives.
_ROOM_PER_ROW, _ROOM_IN_ALL = 0.02, 12.0
PRIOR_FALLBACK = "the panel's prior"
#: The attributes of some series.
Listed = Mapping[Any, Attributes]


class FittedSeries(NamedTuple):
    """A series' fitted estimator, or None if it is pooled; and any fallback, with its reason."""

    estimator: Any
    fallback: str = ""
    reason: str = ""

    def __reduce__(self) -> tuple[Any, ...]:
        # To send a model between workers, copy its attributes as they are. Its usual pickling
        # converts them to the saved format, which takes longer than a fit.
        if not isinstance(self.estimator, CountEstimator):
            return FittedSeries, tuple(self)
        return _received, (type(self.estimator), vars(self.estimator), *self[1:])


def _received(kind: type, attributes: dict[str, Any], *fallback: str) -> FittedSeries:
    estimator: Any = object.__new__(kind)
    vars(estimator).update(attributes)
    return FittedSeries(estimator, *fallback)


class Pooling(NamedTuple):
    """The outcome of each series, and the arrays of those that need no estimator of their own."""

    outcomes: dict[Any, Outcome]
    pooled: tuple[PooledSeries, ...]
    #: For a series that must have its own, the arguments of ``adopt_alone``.
    apart: dict[Any, tuple[Any, ...]]


class _Read(NamedTuple):
    """A series' training rows, as the model sees them."""

    record: Record
    pipeline: Any = None  # the pipeline that ends in the model, if any, with fitted transformers


def _read(template: Any, columns: Columns, is_new: bool, part: SeriesInput) -> _Read:
    """Read a series' training rows, without fitting the model.

    Series with the same times and the same X are read once, and the later ones only put in their
    counts. A series without counts is refused, unless it ``is_new`` to a panel that has a prior.
    """

    def as_fit_does() -> _Read:
        with on_panel_grid(part.step):
            return _read_as_fit_does(template, columns, *part.pair(trim=True))

    counts = part.plain_counts()
    if counts is None or type(template).fit is not CountEstimator.fit:
        read = as_fit_does()
    else:
        key = "training", *part.layout(counts)
        is_first = key not in part.memo
        read = read_once(part.memo, key, part.X, as_fit_does)
        if not is_first:
            read = _Read(_with_counts(read.record, counts))
    if not is_new and np.isnan(read.record.training.y[0]):  # Leading blanks stay only if all are.
        raise ValueError(NO_COUNT)
    return read


def _with_counts(example: Record, counts: Floats) -> Record:
    """Another series' record, with these counts less their leading blanks."""
    block = example.training._replace(y=counts[-example.size :])
    example.roles.check(block, example.axis)
    record = example._replace(blocks=(block,))
    record.check_shape()
    return record


def _read_as_fit_does(template: Any, columns: Columns, X: Any, y: pd.Series) -> _Read:
    """Read X and y as the template's ``fit`` would, after fitting any transformers."""
    final, pipeline = template, None
    if isinstance(template, Pipeline):
        final = pipeline = clone(template)
        X = no_covariates(y) if X is None else X
    while isinstance(final, Pipeline):
        if len(final) > 1:
            transformers = final[:-1]
            X = transformers.fit_transform(X, y)
            final.steps[:-1] = transformers.steps
        final = final[-1]
    if type(final).fit is not CountEstimator.fit:  # A subclass may change its counts first.
        return _Read(model_in(clone(final).fit(X, y)).record, pipeline)
    return _Read(read_training(X, y, type(final).__name__, columns), pipeline)


def _common_axis(records: list[Record], step: Any) -> Axis:
    """The panel's time axis: that of the earliest series among those with the panel's step."""
    axes = list({id(record.axis): record.axis for record in records}.values())
    on_step = [axis for axis in axes if axis.step == step] or axes
    return min(on_step, key=lambda axis: (axis.origin, axis.step_name))


def _start_on(axis: Axis, starts: dict[int, int | None], series_axis: Axis) -> int | None:
    """Where a series begins on the common axis, or None if it lies off that grid.

    ``starts`` caches the answers by the id of the series' axis, which many series share.
    """
    if id(series_axis) not in starts:
        start = axis.floor(series_axis.origin) if series_axis.step == axis.step else None
        starts[id(series_axis)] = (
            start if start is not None and axis.has_at(start, series_axis.origin) else None
        )
    return starts[id(series_axis)]


def _placed(
    settings: PoolingSettings, records: Mapping[Any, Record], axis: Axis, pool: Pool | None
) -> dict[Any, PlacedSeries]:
    """The series that are on the axis, and have no covariate that a given pool lacks."""
    schemas = [record.schema for record in records.values()]
    categories = categories_of(schemas) if pool is None else pool.frame.categories
    start_of = partial(_start_on, axis, {})
    placed = {}
    for key, record in records.items():
        if (start := start_of(record.axis)) is not None:
            series = settings.placed(with_categories(record, categories), start)
            if pool is None or pool.frame.scale.covers(series.record):
                placed[key] = series
    return placed


def _with_attributes(
    placed: Mapping[Any, PlacedSeries], listed: Listed, pool: Pool | None
) -> tuple[dict[Any, PlacedSeries], tuple[Feature, ...]]:
    """The series with their encoded attributes, and the features that encode them.

    Columns of X that are constant within each series are attributes too.
    """
    constants = [constant_covariates(series.record) for series in placed.values()]
    if pool is None:
        everywhere = set.intersection(*map(set, constants))
        constants = [{name: row[name] for name in everywhere} for row in constants]
    rows = [row | listed.get(key, {}) for key, row in zip(placed, constants, strict=True)]
    features = features_of(rows) if pool is None else pool.features
    pairs = zip(placed.items(), encoded(features, rows), strict=True)
    return {key: series._replace(attributes=values) for (key, series), values in pairs}, features


def _warn_of_no_covariates(placed: Mapping[Any, PlacedSeries]) -> None:
    lacking = [key for key, series in placed.items() if not series.record.roles.needs_covariates]
    lacking = [key for key in lacking if not any(placed[key].record.schema.levels)]
    if lacking:
        warn(
            f"{len(lacking)} new series came without X, and so can never use the panel's "
            f"covariates: {first_labels(lacking)}. To use them, add a series together with its "
            "rows of X.",
            DataWarning,
        )


def _has_two_counts(series: PlacedSeries) -> bool:
    return int(np.count_nonzero(~np.isnan(series.record.training.y[series.skip :]))) >= 2


def _fit_batch(
    pool: Pool, series: list[PlacedSeries], max_order: int | None
) -> tuple[ComponentFit, Floats]:
    """Fit a batch of series under the pool's prior.

    Returns their models, and an array of shape (2, series). Its first row is the number of counts
    above zero. Its second is the log-likelihood for each row that lags up to ``max_order`` might
    gain, or 0 if that is None.
    """
    stack = pool.training(series)
    result = pool.fit(stack)
    models, room = ComponentFit.of(pool, series, result), np.zeros(len(series))
    if max_order is not None:
        room = room_for_lags(result.one_step, max_order)
    return models, np.array([stack.sums(stack.y > 0.0), room])


def fit_together(
    template: Any,
    parts: Mapping[Any, SeriesInput],
    attributes: Listed,
    run: Run,
    pool: Pool | None = None,
) -> Pooling:
    """Fit some series under the pool that they share, which is learnt from them unless given.

    Parameters
    ----------
    template : estimator
        A ``PoolingEstimator``, or a pipeline that ends in one.
    parts : mapping
        The input of each series, by its key.
    attributes : mapping
        The attributes of those series that have any.
    run : callable
        Spreads work over the workers.
    pool : Pool, optional
        The pool of a fitted panel, which these series are to join.

    Returns
    -------
    Pooling
        A series that can be read but cannot join the pool has no outcome, and the caller fits it
        apart. That is so for all series if none has enough counts to learn from.
    """
    final: PoolingEstimator = final_step(template)
    settings: PoolingSettings = settings_of(final)
    assert settings.plan is not None
    read = partial(_read, template, settings.columns, pool is not None)
    outcomes = {key: attempt(read, part) for key, part in parts.items()}
    entries = results_of(outcomes)
    if not entries:
        return Pooling(outcomes, (), {})

    records = {key: entry.record for key, entry in entries.items()}
    step = next(iter(parts.values())).step
    axis = _common_axis(list(records.values()), step) if pool is None else pool.frame.axis
    placed = _placed(settings, records, axis, pool)
    if pool is None and not any(map(_has_two_counts, placed.values())):
        placed = {}
    calendars: tuple[EventCalendar, ...] = ()
    if placed:
        placed, calendars = with_calendars(placed, axis, settings.plan, pool and pool.frame)
    outcomes = {key: outcome for key, outcome in outcomes.items() if outcome.error or key in placed}
    if not placed:
        return Pooling(outcomes, (), {})

    if pool is not None and pool.frame.scale.names:
        _warn_of_no_covariates(placed)
    placed, features = _with_attributes(placed, attributes, pool)
    series = list(placed.values())
    pool = pool or learn_pool(series, axis, settings.plan, calendars, run, features)
    tries_lags = np.array([settings.tries_lags(member.record) for member in series])
    lag_order = settings.lag_order if tries_lags.any() else None
    parts_of_work = batches_of([member.record.size for member in series])
    results = run(_fit_batch, [(pool, series[part], lag_order) for part in parts_of_work])
    models = results[0][0].joined([fit for fit, _ in results[1:]])
    n_positive, room = np.concatenate([facts for _, facts in results], axis=1)
    n_obs = models.fits.n_obs
    # A pool of one series has learnt nothing, so that series gets a search as if it were alone.
    searches = tries_lags & (room > _ROOM_PER_ROW) & (room * n_obs > _ROOM_IN_ALL)
    searches |= settings.lag_order is not None and (settings.always_searches or not pool.shares)
    searches &= n_obs >= 2

    apart, holidays_of = {}, holidays_by_key(final.holidays)
    for i, (key, member) in enumerate(placed.items()):
        reason = "" if n_obs[i] >= 2 else f"It has {n_obs[i]} count(s) of its own."
        warnings = outcomes[key].warnings
        if searches[i] or entries[key].pipeline is not None:
            estimator = entries[key].pipeline or copy.copy(template)
            final_step(estimator).holidays = holidays_of(key)
            apart[key] = estimator, member.record, models.take(np.array([i])), bool(searches[i])
        elif not reason:
            warnings = warnings + [note.message for note in few_nonzero_counts(int(n_positive[i]))]
        fitted = FittedSeries(None, PRIOR_FALLBACK if reason else "", reason)
        outcomes[key] = Outcome(fitted, "", warnings)
    pooled = PooledSeries(final, Data(list(placed), [member.record for member in series]), models)
    kept = pooled.group.take([i for i, key in enumerate(placed) if key not in apart])
    return Pooling(outcomes, (pooled.with_group(kept),), apart)


def adopt_alone(estimator: Any, record: Record, models: ComponentFit, search: bool) -> FittedSeries:
    """A series' own estimator, or pipeline, from its component models."""
    final, fit = final_step(estimator), FittedSeries(estimator)
    try:
        notes = adopt(final, record, models, search)
    except TooFewCountsError as error:  # too few for cross-validation
        notes = adopt(final, record, models, search=False)
        fit = FittedSeries(estimator, PRIOR_FALLBACK, str(error))
    for note in notes:
        warn(note.message, note.category)
    return fit
