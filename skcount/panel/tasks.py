"""What a worker does with each series. Every task takes the series' model and its own data."""

import copy
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from .._chain import final_step, fit_any, law_at, model_in, snapshot, unwrap, unwrap_future
from ..auto import AutoINGARCH
from ..base import CountEstimator, fitted_model, set_fitted_model
from ..data.counts import read_counts
from ..data.grids import on_panel_grid
from ..data.record import Block
from ..distribution import labelled_law
from ..engine.law import Law
from ..engine.process import Forecast
from ..exceptions import TooFewCountsError, collected
from ..ingarch import INGARCH
from ..kernels.records import Floats
from .parts import Part
from .transport import Parcel


class Outcome(NamedTuple):
    """A task's result, or None and the error; and the messages of its warnings."""

    result: Any
    error: str
    warnings: list[str]


def run(task: Callable[..., Any], items: list[tuple[Any, ...]]) -> Parcel:
    """The fields of each item's ``Outcome``."""
    outcomes = Parcel()
    for item in items:
        with collected() as messages:
            try:
                outcomes.append((task(*item), "", messages))
            except Exception as error:  # One series must not stop the rest; the panel reports it.
                kind = "" if isinstance(error, ValueError) else f"{type(error).__name__}: "
                outcomes.append((None, f"{kind}{error}", messages))
    return outcomes


def fit(template: Any, undecided: bool, part: Part) -> tuple[Any, str]:
    """The fitted model and, if it is the fallback, why."""
    with on_panel_grid(part.step):
        return _fit(template, undecided, part)


def _fit(template: Any, undecided: bool, part: Part) -> tuple[Any, str]:
    X, y = part.pair(trim=True)
    model = copy.copy(template) if isinstance(template, CountEstimator) else clone(template)
    if undecided and isinstance(final_step(model), AutoINGARCH):
        final_step(model)._undecided = True
    try:
        return fit_any(model, X, y), ""
    except TooFewCountsError as error:
        counts = read_counts(y)[0]
        if np.isnan(counts).all():
            raise ValueError("It has no observed count.") from None
        mean = (np.nansum(counts) + 0.5) / np.count_nonzero(~np.isnan(counts))
        return INGARCH(0, 0, mean_columns=[], fixed={"intercept": mean}).fit(X, y), str(error)


def _placed(estimator: Any, part: Part) -> tuple[Any, Any, pd.Series]:
    """A series' count model and new rows, less any blanks from before the series began."""
    record = model_in(estimator).record
    origin = record.axis.origin
    if part.bare:  # Bare rows continue the known ones, unless they are the training rows.
        own = np.asarray(part.values[0 if record.axis.dated else origin :], dtype=float)
        start = 0 if np.array_equal(own, record.training.y, equal_nan=True) else record.size
        if start and not record.means.size:
            record.warn_of_overlap(Block(start, own, np.empty((own.size, 0))), with_counts=True)
        times = record.axis.labels(
            start - (len(part.values) - own.size) * (not start), len(part.times)
        )
        part = part._replace(times=times, X=part.X if part.X is None else part.X.set_axis(times))
    X, y = part.pair(trim=bool(pd.isna(part.values[0]) and part.times[part.rows][0] < origin))
    if X is None and not isinstance(estimator, CountEstimator):
        X = pd.DataFrame(index=y.index)
    return (*unwrap(estimator, X), y)


def update(revise: bool, estimator: Any, part: Part) -> Any:
    """An updated copy."""
    estimator = snapshot(estimator)
    model, X, y = _placed(estimator, part)
    if revise:
        set_fitted_model(model, fitted_model(model).revised(X, y))
    else:
        model.update(X, y)
    return estimator


class Rows(NamedTuple):
    """The laws of some of a series' rows, their positions on its axis, and any counts."""

    law: Law
    positions: np.ndarray
    counts: Floats | None = None


def conditional(horizon: int, estimator: Any, part: Part | None) -> Rows:
    model, X, y = (unwrap(estimator)[0], None, None) if part is None else _placed(estimator, part)
    counts, distribution = fitted_model(model).conditional(X, y, horizon)
    first = fitted_model(model).axis.position(distribution.index[:1])
    return Rows(labelled_law(distribution).law, first + np.arange(counts.size), counts)


def rows_at(horizon: np.ndarray | pd.Index, estimator: Any, X: Any) -> Rows:
    return Rows(*law_at(estimator, horizon, X))


def _forecast(
    h: int, n_paths: int | None, seed: int | None, estimator: Any, X: Any
) -> tuple[Forecast, int]:
    inner, X = unwrap_future(estimator, h, X)
    model = fitted_model(inner)
    future = model.future(h, X)
    return model.simulated(future, n_paths, seed), future.start


def forecast(h: int, n_paths: int | None, seed: int | None, estimator: Any, X: Any) -> Rows:
    (law, _), start = _forecast(h, n_paths, seed, estimator, X)
    return Rows(law, np.arange(start, start + h))


def paths(h: int, n_paths: int, seed: int | None, estimator: Any, X: Any, key: Any) -> Floats:
    # All series draw the same random numbers, so each shuffles its paths to be independent.
    order = np.random.default_rng(zlib.crc32(repr(key).encode())).permutation(n_paths)
    return _forecast(h, n_paths, seed, estimator, X)[0].paths[:, order]


def total(h: int, n_paths: int | None, seed: int | None, estimator: Any, X: Any, key: Any) -> Law:
    return _forecast(h, n_paths, seed, estimator, X)[0].total()
