"""What a worker does with each series. Every task takes the series' model and its own data."""

import copy
import zlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from .._chain import fit_any, law_at, model_in, snapshot, unwrap, unwrap_future
from .._typing import Seed
from ..base import CountEstimator, fitted_model, set_fitted_model
from ..data.counts import read_counts
from ..data.grids import on_panel_grid
from ..data.record import is_default
from ..distribution import labelled_law
from ..engine.dependence import Shocks, with_shocks
from ..engine.law import Law
from ..engine.process import Forecast
from ..exceptions import TooFewCountsError
from ..ingarch import INGARCH
from ..kernels.records import Floats
from .outcomes import NO_COUNT, Fit, attempt
from .parts import SeriesInput
from .transport import Parcel


def run(task: Callable[..., Any], items: list[tuple[Any, ...]]) -> Parcel:
    """The fields of each item's ``Outcome``."""
    return Parcel(tuple(attempt(task, *item)) for item in items)


def fit(template: Any, part: SeriesInput) -> Fit:
    with on_panel_grid(part.step):
        return _fit(template, part)


def _fit(template: Any, part: SeriesInput) -> Fit:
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


def _placed(estimator: Any, part: SeriesInput) -> tuple[Any, Any, pd.Series]:
    """A series' count model and new rows, less any blanks from before the series began."""
    X, y = part.pair_after(model_in(estimator).record)
    if X is None and not isinstance(estimator, CountEstimator):
        X = pd.DataFrame(index=y.index)
    return (*unwrap(estimator, X), y)


def update(revise: bool, estimator: Any, part: SeriesInput) -> Any:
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


def conditional(
    horizon: int, n_paths: int | None, estimator: Any, part: SeriesInput | None
) -> Rows:
    model, X, y = (unwrap(estimator)[0], None, None) if part is None else _placed(estimator, part)
    counts, distribution = fitted_model(model).conditional(X, y, horizon, n_paths)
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


def with_forecast(
    task: Callable[[Forecast, Any], Any],
    options: tuple[int, int | None, int | None],
    estimator: Any,
    X: Any,
    key: Any,
) -> Any:
    """What ``task(forecast, key)`` makes of a series' forecast."""
    return task(_forecast(*options, estimator, X)[0], key)


def _own_seed(key: Any) -> int:
    """A series' seed, which depends on its name and not on its place in the panel."""
    return zlib.crc32(repr(key).encode())


def _own_rng(key: Any) -> np.random.Generator:
    return np.random.default_rng(_own_seed(key))


def shuffled_paths(forecast: Forecast, key: Any) -> Floats:
    """All series draw the same random numbers, so each shuffles its paths to be independent."""
    return forecast.paths[:, _own_rng(key).permutation(forecast.paths.shape[1])]


def joint_paths(
    loadings: Mapping[Any, Floats], shocks: Shocks, forecast: Forecast, key: Any
) -> Floats:
    ties = _own_rng(key).spawn(1)[0]
    return with_shocks(shuffled_paths(forecast, key), loadings[key], shocks, ties)


def total(steps: int, forecast: Forecast, key: Any) -> Law:
    return forecast.total(steps)


def means(estimator: Any, X: pd.DataFrame) -> Floats:
    """NaN for the rows from before the series began."""
    axis = model_in(estimator).axis
    if axis.dated and is_default(X.index):  # Such rows are placed by their number.
        return np.asarray(estimator.predict(X))
    axis.check_kind(X.index[0])
    values, has_begun = np.full(len(X), np.nan), np.asarray(X.index >= axis.origin)
    if has_begun.any():
        model, X = unwrap(estimator, X[has_begun])
        values[has_begun] = model.predict(X)
    return values


def simulate(n: int, n_paths: int, seed: int, estimator: Any, X: Any, key: Any) -> np.ndarray:
    model, X = unwrap(estimator, X)
    rng = np.random.default_rng([seed, _own_seed(key)])
    return model.simulate(n, X, n_paths, rng)


def forecast_of(n_paths: int | None, seed: Seed, estimator: Any, part: SeriesInput) -> Forecast:
    model, X, y = _placed(estimator, part)
    return fitted_model(model).forecast_of(X, y, n_paths, seed)


def latest(n_rows: int, estimator: Any) -> Rows:
    """A series' last known rows."""
    model = model_in(estimator)
    counts, distribution = model.latest(n_rows)
    positions = np.arange(model.record.size - counts.size, model.record.size)
    return Rows(positions, labelled_law(distribution).law, counts)
