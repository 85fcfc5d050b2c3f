"""Fitting the component models of a panel's series together."""

import copy
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._chain import final_step
from .._model.components.frame import PlacedSeries, columns_of
from .._model.components.models import Models, fit_models, joined_models
from .._model.components.pool import Pool, learn_pool
from .._model.doubts import few_nonzero_counts
from .._model.settings import Settings
from ..components import PoolingEstimator
from ..data.axis import Axis
from ..data.categories import categories_of, with_categories
from ..data.record import Record
from ..engine.components.fitting import room_for_lags
from ..engine.components.stack import Run, batches_of
from ..exceptions import TooFewCountsError, warn
from ..kernels.records import Floats
from .outcomes import NO_COUNT, Fit, Outcome, attempt, results_of
from .parts import SeriesInput
from .pooled import PooledSeries
from .reading import Read, Reader

#: Models with lags are tried on a series if its residuals leave them this much log-likelihood a
#: row, about 1% of a usual log score, and the second figure in all, which chance seldom does.
_ROOM_PER_ROW, _ROOM_IN_ALL = 0.02, 12.0
#: With fewer counts than this, no such model could replace what a series takes from the panel.
_FEWEST_COUNTS = 40
PRIOR_FALLBACK = "the panel's prior"


class Pooling(NamedTuple):
    """The outcome of each series, and the arrays of those that need no estimator of their own."""

    outcomes: dict[Any, Outcome]
    pooled: PooledSeries | None
    #: For a series that must have its own, the arguments of ``adopt``.
    apart: dict[Any, tuple[Any, ...]]


def _read(
    reader: Reader, template: Any, settings: Settings, is_new: bool, part: SeriesInput
) -> Read:
    read = reader.training(template, part)
    record = read.record
    if not is_new and np.isnan(record.training.y[0]):  # Leading blanks stay only if all rows are.
        raise ValueError(NO_COUNT)
    if record.means.size:  # Bad exposure is refused now, when it stops only this series.
        columns = columns_of(settings.mean_columns, settings.exposure, record.schema)
        columns.rows(record.training, record.axis, record.means)
    return read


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
    final: PoolingEstimator, records: Mapping[Any, Record], axis: Axis, pool: Pool | None
) -> dict[Any, PlacedSeries]:
    """The series that are on the axis, and have no covariate that a given pool lacks."""
    schemas = [record.schema for record in records.values()]
    categories = categories_of(schemas) if pool is None else pool.frame.categories
    settings, start_of = final._settings(), partial(_start_on, axis, {})
    placed = {}
    for key, record in records.items():
        if (start := start_of(record.axis)) is not None:
            series = final._series(settings, with_categories(record, categories), start)
            if pool is None or set(series.covariates) <= set(pool.frame.covariates):
                placed[key] = series
    return placed


def _has_two_counts(series: PlacedSeries) -> bool:
    return int(np.count_nonzero(~np.isnan(series.record.training.y[series.skip :]))) >= 2


def _fit_batch(
    pool: Pool, series: list[PlacedSeries], max_order: int | None
) -> tuple[Models, Floats]:
    """Some series' models; and for each, its counts above zero and the room it leaves to lags."""
    stack = pool.training(series)
    models = fit_models(pool, stack)
    room = np.zeros(len(series))
    if max_order is not None:
        best = models.only(0).rewound(np.ones(len(series), dtype=bool))
        room = room_for_lags(stack, best.work_on(stack).processes()[0], max_order)
    return models, np.array([stack.sums(stack.y > 0.0), room])


def fit_together(
    template: Any, parts: Mapping[Any, SeriesInput], run: Run, pool: Pool | None = None
) -> Pooling:
    """Fit some series under the pool that they share, which is learnt from them unless given.

    A series that is read, but cannot join the pool, has no outcome. Nor has any, if none has
    enough counts to learn from.
    """
    final: PoolingEstimator = final_step(template)
    settings, plan = final._settings(), final._plan()
    assert plan is not None
    read = partial(_read, Reader(), template, settings, pool is not None)
    outcomes = {key: attempt(read, part) for key, part in parts.items()}
    entries = results_of(outcomes)
    if not entries:
        return Pooling(outcomes, None, {})

    records = {key: entry.record for key, entry in entries.items()}
    step = next(iter(parts.values())).step
    axis = _common_axis(list(records.values()), step) if pool is None else pool.frame.axis
    placed = _placed(final, records, axis, pool)
    if pool is None and not any(map(_has_two_counts, placed.values())):
        placed = {}
    outcomes = {key: own for key, own in outcomes.items() if own.error or key in placed}
    if not placed:
        return Pooling(outcomes, None, {})

    series = list(placed.values())
    pool = pool or learn_pool(series, axis, plan, run)
    parts_of_work = batches_of([own.record.size for own in series])
    results = run(_fit_batch, [(pool, series[part], final._lag_order()) for part in parts_of_work])
    models = joined_models([own for own, _ in results])
    n_positive, room = np.concatenate([facts for _, facts in results], axis=1)
    n_obs = models.fits.n_obs
    # A pool of one has learnt nothing, so its series is chosen for as if it were alone.
    searches = (room > _ROOM_PER_ROW) & (room * n_obs > _ROOM_IN_ALL) & (n_obs >= _FEWEST_COUNTS)
    searches |= final._lag_order() is not None and (final._always_searches() or not pool.shares)
    searches &= n_obs >= 2

    apart = {}
    for i, (key, own) in enumerate(placed.items()):
        fallback = "" if n_obs[i] >= 2 else f"It has {n_obs[i]} count(s) of its own."
        warnings = outcomes[key].warnings
        if searches[i] or entries[key].pipeline is not None:
            estimator = entries[key].pipeline or copy.copy(template)
            apart[key] = estimator, own, models.take(np.array([i])), bool(searches[i])
        elif not fallback:
            warnings = warnings + [note.message for note in few_nonzero_counts(int(n_positive[i]))]
        outcomes[key] = Outcome(Fit(None, PRIOR_FALLBACK * bool(fallback), fallback), "", warnings)
    pooled = PooledSeries(final, list(placed), series, models)
    return Pooling(outcomes, pooled.take([key for key in placed if key not in apart]), apart)


def adopt(estimator: Any, series: PlacedSeries, models: Models, search: bool) -> Fit:
    """A series' own estimator, or pipeline, from its component models."""
    final, fit = final_step(estimator), Fit(estimator)
    try:
        notes = final._adopt(series, models, search)
    except TooFewCountsError as error:  # too few for cross-validation
        notes = final._adopt(series, models, search=False)
        fit = Fit(estimator, PRIOR_FALLBACK, str(error))
    for note in notes:
        warn(note.message, note.category)
    return fit
