"""The windows of a backtest: what each origin knows, and its forecast."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd
from sklearn.base import clone

from ._core.mixtures import Distributions
from ._data.counts import label
from ._data.reports import Reports
from ._data.time_slices import Timeline
from ._data.updating import REWIND, UpdateRules
from ._estimator import CountModel
from ._pipelines import first_model, fit_any, marks_of, snapshot, unwrap, updated_copy
from .distribution import labelled_dist
from .ensemble import CountEnsemble
from .exceptions import collected
from .kernels.records import Bools
from .nowcasting import Nowcaster
from .panel import Panel


class Window(NamedTuple):
    """All that a worker needs to forecast from one origin. It holds no count from after that."""

    origin: Any
    estimator: Any
    training: tuple[Any, ...] | None  # the arguments of its fit, unless the estimator is fitted
    future: pd.DataFrame  # the covariates, perhaps none, of the rows to forecast
    options: dict[str, Any]


class WindowForecast(NamedTuple):
    """The forecast from one origin, without its paths, and the messages of its warnings.

    ``labels`` and ``is_censored`` have an entry for each row of ``dist``.
    """

    dist: Distributions
    labels: pd.Index
    is_censored: Bools
    warnings: list[str]


def _fit(estimator: Any, X: Any, y: Any, as_of: Any = None) -> Any:
    if isinstance(estimator, Nowcaster):
        return clone(estimator).fit(X, y, as_of)
    return fit_any(clone(estimator), X, y)


def forecast_window(window: Window) -> list[WindowForecast]:
    """Fit, if need be, and forecast. The result is a list of one, as ``run_batches`` needs."""
    with collected() as messages:
        try:
            estimator = window.estimator
            if window.training is not None:
                estimator = _fit(estimator, *window.training)
            model, X = unwrap(estimator, window.future, (CountModel, Nowcaster))
            forecast = model.forecast(X=X, **window.options)
        except ValueError as error:
            raise ValueError(f"At the origin {label(window.origin)}: {error}") from error
    count_model = model.estimator_ if isinstance(model, Nowcaster) else model
    is_censored = marks_of(count_model, X, forecast.index).is_censored
    return [WindowForecast(labelled_dist(forecast).dist, forecast.index, is_censored, messages)]


def _training(estimator: Any, data: Timeline, start: int, stop: int) -> tuple[Any, Any]:
    """The rows at these positions. A panel gets only the series that have a count by then."""
    if isinstance(first_model(estimator, "backtest"), Panel | CountEnsemble):
        return data.begun(start, stop, by=stop)
    return data.between(start, stop)


def _as_known(
    estimator: Any, data: Timeline, stop: int, reports: Reports, as_of: Any
) -> tuple[Any, ...]:
    """The training data as they had been reported by the date ``as_of``, for rows before ``stop``.

    A ``Nowcaster`` gets X, the reports and the date. Any other model gets X and the counts so far.
    """
    X = data.between(0, stop)[0]
    if isinstance(estimator, Nowcaster):
        return X, reports.until(as_of).table, as_of
    y = reports.known(as_of).as_reported()
    y = y.reindex(data.times[data.times.searchsorted(y.index[0]) : stop])
    return X, y.to_frame() if data.has_many and y.ndim == 1 else y


def _updated(fitted: Any, X: Any, y: Any, as_of: Any = None, *, rules: UpdateRules) -> Any:
    if isinstance(fitted, Nowcaster):
        return snapshot(fitted).update(X, y, as_of)
    return updated_copy(fitted, X, y, rules)


def windows_of(
    estimator: Any,
    data: Timeline,
    stops: range,
    reports: Reports | None,
    refit: bool,
    options: dict[str, Any],
) -> Iterator[Window]:
    """Yield the window of each origin, in order.

    Parameters
    ----------
    estimator : estimator
        The unfitted estimator.
    data : Timeline
        All the rows. With ``reports``, these have the final counts.
    stops : range
        For each window, the position in ``data.times`` of its first row.
    reports : Reports or None
        If given, each origin is trained on the reports that were known at its time.
    refit : bool
        If True, a window carries its training data, and its worker fits. Otherwise the model is
        fitted here at the first origin and updated at each later one, and a window carries that
        model.
    options : dict
        The keywords of ``forecast``, among them the horizon ``h``.
    """
    fitted = None
    rules = UpdateRules(is_checked=not data.is_long) if reports is None else REWIND
    dates = [] if reports is None else reports.round_ends()
    for stop in stops:
        origin, end = data.times[stop - 1], stop + options["h"]
        # A series of a long table may have ended long ago, and is forecast from there.
        future = data.between(0 if data.is_long else stop, end)[0]
        if future is None:
            future = pd.DataFrame(index=data.times[stop:end])
        if reports is None:
            training = _training(estimator, data, 0 if fitted is None else stop - stops.step, stop)
        else:
            training = _as_known(estimator, data, stop, reports, dates[stop - 1])
        if refit:
            yield Window(origin, estimator, training, future, options)
            continue
        if fitted is None:
            fitted = _fit(estimator, *training)
        else:
            fitted = _updated(fitted, *training, rules=rules)
        yield Window(origin, fitted, None, future, options)
