"""Fitting the component models of a panel's series together."""

import copy
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from .._chain import final_step, model_in
from .._model.components.frame import PlacedSeries
from .._model.components.member import ComponentFit
from .._model.components.pool import Pool, learn_pool
from .._model.fit import few_nonzero_counts
from .._model.status import NO_COUNT, Outcome, attempt, results_of
from ..base import CountEstimator, settings_of
from ..components import PoolingEstimator, PoolingSettings, adopt
from ..data.axis import Axis
from ..data.categories import categories_of, with_categories
from ..data.data import Data
from ..data.grids import on_panel_grid
from ..data.inputs import SeriesInput
from ..data.record import Record, no_covariates, read_training
from ..data.roles import Columns
from ..data.suspicions import check_shape_of_series
from ..engine.batches import Run, batches_of
from ..engine.components.fitting import room_for_lags
from ..exceptions import TooFewCountsError, collected, warn
from ..kernels.records import Floats
from .estimators import PooledSeries

#: Models with lags are tried on a series if its residuals leave them this much log-likelihood a
#: row, about 1% of a usual log score, and the second figure in all, which chance seldom does.
_ROOM_PER_ROW, _ROOM_IN_ALL = 0.02, 12.0
#: With fewer counts than this, no such model could replace what a series takes from the panel.
_FEWEST_COUNTS = 40
PRIOR_FALLBACK = "the panel's prior"


class FittedSeries(NamedTuple):
    """A series' fitted estimator, or None if it is pooled; and any fallback, with its reason."""

    estimator: Any
    fallback: str = ""
    reason: str = ""

    def __reduce__(self) -> tuple[Any, ...]:
        # Between workers a model skips its lasting, plain state, which takes longer than a fit.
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
    #: For a series that must have its own, the arguments of ``adopted``.
    apart: dict[Any, tuple[Any, ...]]


class _Read(NamedTuple):
    record: Record
    pipeline: Any = None  # if the model ends one: that, with its transformers fitted


def _read(template: Any, columns: Columns, is_new: bool, part: SeriesInput) -> _Read:
    """A series' training rows. Series with the same rows and X share the work on those."""
    counts, key = part.plain_counts(), None
    if counts is not None and type(template).fit is CountEstimator.fit:
        first = int(np.argmin(np.isnan(counts)))
        key = "training", id(part.X), part.rows.start, part.rows.stop, first
    if counts is not None and key in part.memo:
        example = part.memo[key]
        block = example.training._replace(y=counts[first:])
        example.roles.check_exposure(block, example.axis)
        check_shape_of_series(block.y, block.x, example.axis)
        read = _Read(example._replace(blocks=(block,)))
    else:
        with on_panel_grid(part.step), collected() as messages:
            read = _read_as_fit_does(template, columns, *part.pair(trim=True))
        for message in messages:
            warn(message, UserWarning)
        if key is not None and not messages:
            part.memo[key] = read.record
    if not is_new and np.isnan(read.record.training.y[0]):  # Leading blanks stay only if all are.
        raise ValueError(NO_COUNT)
    return read


def _read_as_fit_does(template: Any, columns: Columns, X: Any, y: pd.Series) -> _Read:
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
    """That of the earliest series among those on the panel's step."""
    axes = list({id(own.axis): own.axis for own in records}.values())
    on_step = [axis for axis in axes if axis.step == step] or axes
    return min(on_step, key=lambda axis: (axis.origin, axis.step_name))


def _start_on(axis: Axis, starts: dict[int, int | None], own: Axis) -> int | None:
    """Where a series begins on the common axis; None if it has a grid of its own."""
    if id(own) not in starts:
        start = axis.floor(own.origin) if own.step == axis.step else None
        starts[id(own)] = start if start is not None and axis.has_at(start, own.origin) else None
    return starts[id(own)]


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
            if pool is None or set(series.covariates) <= set(pool.frame.covariates):
                placed[key] = series
    return placed


def _has_two_counts(series: PlacedSeries) -> bool:
    return int(np.count_nonzero(~np.isnan(series.record.training.y[series.skip :]))) >= 2


def _fit_batch(
    pool: Pool, series: list[PlacedSeries], max_order: int | None
) -> tuple[ComponentFit, Floats]:
    """Some series' models; and for each, its counts above zero and the room it leaves to lags."""
    stack = pool.training(series)
    models = ComponentFit.fitted(pool, series, stack)
    room = np.zeros(len(series))
    if max_order is not None:
        room = room_for_lags(stack, models.members()[0].rewound().processes(stack)[0], max_order)
    return models, np.array([stack.sums(stack.y > 0.0), room])


def fit_together(
    template: Any, parts: Mapping[Any, SeriesInput], run: Run, pool: Pool | None = None
) -> Pooling:
    """Fit some series under the pool that they share, which is learnt from them unless given.

    A series that is read, but cannot join the pool, has no outcome. Nor has any, if none has
    enough counts to learn from.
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
    outcomes = {key: own for key, own in outcomes.items() if own.error or key in placed}
    if not placed:
        return Pooling(outcomes, (), {})

    series = list(placed.values())
    pool = pool or learn_pool(series, axis, settings.plan, run)
    parts_of_work = batches_of([own.record.size for own in series])
    results = run(_fit_batch, [(pool, series[part], settings.lag_order) for part in parts_of_work])
    models = results[0][0].joined([fit for fit, _ in results[1:]])
    n_positive, room = np.concatenate([facts for _, facts in results], axis=1)
    n_obs = models.fits.n_obs
    # A pool of one has learnt nothing, so its series is chosen for as if it were alone.
    searches = (room > _ROOM_PER_ROW) & (room * n_obs > _ROOM_IN_ALL) & (n_obs >= _FEWEST_COUNTS)
    searches |= settings.lag_order is not None and (settings.always_searches or not pool.shares)
    searches &= n_obs >= 2

    apart = {}
    for i, (key, own) in enumerate(placed.items()):
        fallback = "" if n_obs[i] >= 2 else f"It has {n_obs[i]} count(s) of its own."
        warnings = outcomes[key].warnings
        if searches[i] or entries[key].pipeline is not None:
            estimator = entries[key].pipeline or copy.copy(template)
            apart[key] = estimator, own.record, models.take(np.array([i])), bool(searches[i])
        elif not fallback:
            warnings = warnings + [note.message for note in few_nonzero_counts(int(n_positive[i]))]
        outcomes[key] = Outcome(
            FittedSeries(None, PRIOR_FALLBACK * bool(fallback), fallback), "", warnings
        )
    pooled = PooledSeries(final, Data(list(placed), [own.record for own in series]), models)
    kept = pooled.group.take([i for i, key in enumerate(placed) if key not in apart])
    return Pooling(outcomes, (pooled.with_group(kept),), apart)


def adopted(estimator: Any, record: Record, models: ComponentFit, search: bool) -> FittedSeries:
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
