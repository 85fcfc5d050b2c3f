"""What a worker does with each series. Every task takes the series' model and its own data."""

import copy
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from .._chain import fit_any, law_at, model_in, snapshot, unwrap, unwrap_future
from ..base import CountEstimator, fitted_model, set_fitted_model
from ..data.counts import read_counts
from ..data.grids import on_panel_grid
from ..distribution import labelled_law
from ..engine.law import Law
from ..engine.process import Forecast
from ..exceptions import TooFewCountsError
from ..ingarch import INGARCH
from ..kernels.records import Floats
from .outcomes import NO_COUNT, Fit, attempt
from .parts import Part
from .transport import Parcel


def run(task: Callable[..., Any], items: list[tuple[Any, ...]]) -> Parcel:
    """The fields of each item's ``Outcome``."""
    return Parcel(tuple(attempt(task, *item)) for item in items)


def fit(template: Any, part: Part) -> Fit:
    with on_panel_grid(part.step):
        return _fit(template, part)


def _fit(template: Any, part: Part) -> Fit:
    X, y = part.pair(trim=True)
    model = copy.copy(template) if isinstance(template, CountEstimator) else clone(template)
    try:
        return Fit(fit_any(model, X, y))
    except TooFewCountsError as error:
        counts = read_counts(y)[0]
        if np.isnan(counts).all():
            raise ValueError(NO_COUNT) from None
        mean = (np.nansum(counts) + 0.5) / np.count_nonzero(~np.isnan(counts))
        static = INGARCH(0, 0, mean_columns=[], fixed={"intercept": mean})
        return Fit(static.fit(X, y), "a static Poisson", str(error))


def _placed(estimator: Any, part: Part) -> tuple[Any, Any, pd.Series]:
    """A series' count model and new rows, less any blanks from before the series began."""
    X, y = part.pair_after(model_in(estimator).record)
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
    """The positions of some of a series' rows on its axis, their laws, and any counts."""

    positions: np.ndarray
    law: Law
    counts: Floats | None = None


def conditional(horizon: int, estimator: Any, part: Part | None) -> Rows:
    model, X, y = (unwrap(estimator)[0], None, None) if part is None else _placed(estimator, part)
    counts, distribution = fitted_model(model).conditional(X, y, horizon)
    first = fitted_model(model).axis.position(distribution.index[:1])
    return Rows(first + np.arange(counts.size), labelled_law(distribution).law, counts)


def rows_at(horizon: np.ndarray | pd.Index, estimator: Any, X: Any) -> Rows:
    law, positions = law_at(estimator, horizon, X)
    return Rows(positions, law)


def _forecast(
    h: int, n_paths: int | None, seed: int | None, estimator: Any, X: Any
) -> tuple[Forecast, int]:
    inner, X = unwrap_future(estimator, h, X)
    model = fitted_model(inner)
    future = model.future(h, X)
    return model.simulated(future, n_paths, seed), future.start


def forecast(h: int, n_paths: int | None, seed: int | None, estimator: Any, X: Any) -> Rows:
    (law, _), start = _forecast(h, n_paths, seed, estimator, X)
    return Rows(np.arange(start, start + h), law)


def shuffled_paths(forecast: Forecast, key: Any) -> Floats:
    """All series draw the same random numbers, so each shuffles its paths to be independent."""
    rng = np.random.default_rng(zlib.crc32(repr(key).encode()))
    return forecast.paths[:, rng.permutation(forecast.paths.shape[1])]


def paths(h: int, n_paths: int, seed: int | None, estimator: Any, X: Any, key: Any) -> Floats:
    return shuffled_paths(_forecast(h, n_paths, seed, estimator, X)[0], key)


def total(h: int, n_paths: int | None, seed: int | None, estimator: Any, X: Any, key: Any) -> Law:
    return _forecast(h, n_paths, seed, estimator, X)[0].total()
