"""Seeing through searches and pipelines to the count model at their end."""

import copy
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from . import _limits as limits
from ._core.conditional import Conditional
from ._core.fitted_model import FittedModel
from ._core.group import Group
from ._data.axis import positions_at
from ._data.pairing import is_default
from ._data.placing import no_covariates
from ._data.rewriting import position_of_start, with_labels
from ._data.roles import Marks
from ._data.tables import TIME, has_columns
from ._data.updating import UpdateRules
from ._estimator import CountModel, Inspectable, ManySeries, fitted_model, update_by
from ._ingarch.fitted import LagModel
from ._typing import Counts, Covariates, Estimator, Seed
from .base import CountEstimator, fitted_with_lags
from .counterfactuals import Counterfactual
from .distribution import CountDistribution


def unwrap(
    estimator: Estimator,
    X: Covariates | None = None,
    ends: type | tuple[type, ...] = CountEstimator,
) -> tuple[Any, Any]:
    """Find the fitted model inside any pipelines and searches, and X as that model sees it.

    It stops at the first estimator that is an instance of ``ends``, and raises an error if there is
    none. X goes through the transformers on the way, and None stays None.
    """
    while not isinstance(estimator, ends):
        if isinstance(estimator, Pipeline):
            if X is not None and len(estimator) > 1:
                X = _with_index(estimator[:-1].transform(X), X)
            estimator = estimator[-1]
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        elif _is_nowcaster(estimator):
            raise ValueError("This needs counts, and a Nowcaster has reports. Pass its estimator_.")
        elif is_forecaster(estimator):
            refuse_forecaster(estimator, "This")
        else:
            raise ValueError(
                f"{type(estimator).__name__} is not a skcount model of one series, nor a pipeline "
                "or a fitted search that ends in one. Pass one of those, or put a scikit-learn "
                "regressor into a CountRegressor."
            )
    return estimator, X


def model_in(estimator: Estimator) -> FittedModel:
    """The fitted state of the count model inside an estimator."""
    return fitted_model(unwrap(estimator)[0])


def lag_model_in(estimator: Estimator) -> LagModel:
    """The fitted model with lags inside an estimator, for work that needs one of a lone series."""
    return LagModel.of(fitted_with_lags(unwrap(estimator)[0]))


def _is_nowcaster(estimator: Any) -> bool:
    """Whether it is a ``Nowcaster``, the only one of our estimators that is no ``CountModel``.

    The class cannot be named here, since its module imports this one.
    """
    return isinstance(estimator, Inspectable) and not isinstance(estimator, CountModel)


def is_forecaster(estimator: Any) -> bool:
    """Whether it is an sktime forecaster. Its bases' modules tell, so sktime is not imported."""
    return any(base.__module__.startswith("sktime.forecasting") for base in type(estimator).__mro__)


def _needs_labels(estimator: Estimator, X: Covariates | None) -> bool:
    """Whether X is None, and the estimator wraps a model and was fitted to no columns.

    Its transformers may make covariates from the index alone, and so need an empty, labelled X.
    """
    is_wrapped = not isinstance(estimator, CountModel)
    return is_wrapped and X is None and not getattr(estimator, "n_features_in_", 0)


def unwrap_for_rows(estimator: Estimator, X: Covariates | None, y: Any) -> tuple[Any, Any]:
    """The count model inside an estimator, and the covariates of y's rows as it sees them."""
    if _needs_labels(estimator, X) and isinstance(y, pd.Series | pd.DataFrame):
        X = no_covariates(y)
    return unwrap(estimator, X, CountModel)


def unwrap_for_forecast(
    estimator: Estimator, X: Covariates | None, horizon: int | np.ndarray | pd.Index
) -> tuple[Any, Any]:
    """The count model inside an estimator, and the covariates of a forecast as it sees them.

    ``horizon`` is a number of steps, or the steps or times that ``positions_at`` takes.
    """
    model = unwrap(estimator, ends=CountModel)[0]
    if model is estimator:
        return model, X
    series = fitted_model(model).series.values()
    runs = []
    for axis, size in dict.fromkeys((record.axis, record.size) for _, record in series):
        steps = np.array([horizon]) if isinstance(horizon, int) else horizon
        h = int(positions_at(axis, size, steps).max()) + 1 - size
        runs.append(axis.labels(size, max(h, 1)))
    times = runs[0] if len(runs) == 1 else runs[0].append(runs[1:]).unique().sort_values()
    return model, transformed(estimator, X, times)


def conditional_of(
    estimator: Estimator, X: Covariates | None, y: Counts | None, horizon: int = 1
) -> Conditional:
    """``FittedModel.conditional`` of the model, of one series or several, inside an estimator."""
    model, X = unwrap_for_rows(estimator, X, y)
    return fitted_model(model).conditional(X, y, horizon)


def marks_of(estimator: Estimator, X: pd.DataFrame | None, labels: pd.Index) -> Marks:
    """``FittedModel.marks`` of the model inside an estimator."""
    model, X = unwrap(estimator, X, CountModel)
    return fitted_model(model).marks(X, labels)


def distribution_at(
    estimator: Estimator, horizon: np.ndarray | pd.Index, X: Covariates | None
) -> CountDistribution:
    """``FittedModel.distribution_at`` of the model inside an estimator."""
    model, X = unwrap_for_forecast(estimator, X, horizon)
    return fitted_model(model).distribution_at(horizon, X)


def _explained(estimator: Estimator, method: str) -> Any:
    """The count model inside an estimator. An error says so if it lacks this method."""
    refuse_nested(estimator, method)
    model = unwrap(estimator, ends=CountModel)[0]
    if not hasattr(model, method):
        raise ValueError(
            f"{type(model).__name__} has no {method}, since a change in one series spreads to the "
            "others. See its summary and decompose, or fit a Panel."
        )
    return model


def effects_of(estimator: Estimator, level: float, kind: str | None) -> pd.DataFrame:
    """``effects`` of the model inside an estimator."""
    return _explained(estimator, "effects").effects(level, kind)


def _labelled_from(estimator: Estimator, model: FittedModel, X: Any, start: Any) -> Any:
    """X with the labels that the model will give its rows, since transformers may go by those."""
    _, record = max(model.series.values(), key=lambda pair: pair[1].size)
    if _needs_labels(estimator, X):
        return pd.DataFrame(index=record.axis.labels(0, record.size))
    if has_columns(X, TIME):
        return X
    table = with_labels(record, X, position_of_start(record, start)) if _lacks_labels(X) else X
    names = getattr(estimator, "feature_names_in_", ())
    is_bare = isinstance(X, np.ndarray) and X.shape[1] == len(names)
    return table.set_axis(names, axis=1) if is_bare and table is not None else table


def _lacks_labels(X: Any) -> bool:
    return not isinstance(X, pd.DataFrame | pd.Series) or is_default(X.index)


def counterfactual_of(
    estimator: Estimator,
    X: Covariates | None,
    start: Any,
    n_paths: int | None,
    random_state: Seed,
    kind: str | None,
) -> Counterfactual:
    """``counterfactual`` of the model inside an estimator."""
    model = _explained(estimator, "counterfactual")
    if model is not estimator:
        X = _labelled_from(estimator, fitted_model(model), X, start)
        # Its transformers must not remember rows that never were.
        X = unwrap(snapshot(estimator), X, CountModel)[1]
    return cast(Counterfactual, model.counterfactual(X, start, n_paths, random_state, kind=kind))


def decomposition_of(
    estimator: Estimator, X: Covariates | None, y: Counts | None, h: int | None
) -> pd.DataFrame:
    """``decompose`` of the model inside an estimator."""
    model = _explained(estimator, "decompose")
    if X is not None and transformers_of(estimator):  # They must not remember a scenario's rows.
        estimator = copy.deepcopy(estimator)
        model = unwrap(estimator, ends=CountModel)[0]
    if h is None:
        return model.decompose(unwrap_for_rows(estimator, X, y)[1], y)
    if not hasattr(model, "effects"):
        raise ValueError(
            f"{type(model).__name__} can decompose only rows with counts. Leave h out."
        )
    return model.decompose(unwrap_for_forecast(estimator, X, limits.whole("h", h, 1))[1], y, h=h)


def diagnosed(estimator: Estimator, X: Covariates | None, y: Counts | None) -> Conditional:
    """The rows that diagnostics check, with a drawn count for each that is censored."""
    model, X = unwrap_for_rows(estimator, X, y)
    return fitted_model(model).held_out(X, y).with_drawn_demand()


def _with_index(transformed: Any, X: Covariates) -> Any:
    """Give back the index that most transformers drop."""
    bare = type(transformed).__module__ == "numpy"
    if bare and isinstance(X, pd.DataFrame) and len(transformed) == len(X):
        return pd.DataFrame(transformed, index=X.index)
    return transformed


def transformed(estimator: Estimator, X: Covariates | None, labels: pd.Index | None) -> Any:
    """X as the model inside an estimator sees it. Transformers get any labels, even with no X."""
    if labels is not None and not isinstance(estimator, CountModel):
        if _needs_labels(estimator, X):
            X = pd.DataFrame(index=labels)
        elif isinstance(X, pd.DataFrame) and is_default(X.index) and len(X) == len(labels):
            X = X.set_axis(labels)
    return unwrap(estimator, X, CountModel)[1]


def group_in(estimator: Estimator, key: Any) -> Group:
    """The fitted state of a lone series' model, with any transformers that come before it."""
    group = model_in(estimator).group
    transform = None if isinstance(estimator, CountModel) else partial(transformed, estimator)
    return group._replace(data=group.data._replace(keys=(key,)), transform=transform)


def snapshot(estimator: Estimator) -> Any:
    """A copy that a later update of either leaves alone."""
    if hasattr(estimator, "__copy__"):  # Our estimators replace their state, and never change it.
        return copy.copy(estimator)
    return copy.deepcopy(estimator)


def updated_copy(estimator: Estimator, X: Any, y: Any, rules: UpdateRules) -> Any:
    """A snapshot whose model has taken in some rows."""
    twin = snapshot(estimator)
    model, X = unwrap_for_rows(twin, X, y)
    if rules.is_checked:
        model.update(X, y, **rules.keywords())
    else:
        update_by(model, X, y, rules)
    return twin


def final_step(estimator: Estimator) -> Any:
    """The estimator at the end of any pipelines, fitted or not."""
    while isinstance(estimator, Pipeline):
        estimator = estimator[-1]
    return estimator


def fit_any(estimator: Estimator, X: Covariates | None, y: Counts) -> Any:
    """Fit a count model, or a pipeline or search, which need an X even without covariates."""
    if X is None and not isinstance(estimator, CountModel):
        X = no_covariates(y)
    return estimator.fit(X, y)


def _layers(estimator: Estimator) -> list[Any]:
    """An estimator and those within it, fitted or not, as far as pipelines and searches go."""
    if isinstance(estimator, CountModel) or _is_nowcaster(estimator) or is_forecaster(estimator):
        return [estimator]
    steps = getattr(estimator, "steps", None)
    inner = steps[-1][1] if steps else getattr(estimator, "estimator", None)
    return [estimator] if inner is None else [estimator, *_layers(inner)]


def transformers_of(estimator: Estimator) -> list[Any]:
    """The steps that X goes through on its way to the model, in order, even within a panel."""
    if isinstance(estimator, Pipeline):
        steps = [step for _, step in estimator.steps[:-1] if step not in (None, "passthrough")]
        return steps + transformers_of(estimator[-1])
    if isinstance(estimator, CountEstimator):
        return []
    inner = getattr(estimator, "best_estimator_", getattr(estimator, "estimator", None))
    return [] if inner is None else transformers_of(inner)


def refuse_nested(estimator: Estimator, user: str) -> None:
    """Refuse an estimator that ends in a ``Nowcaster`` or an sktime forecaster.

    This is the one place that says what no wrapper or tool of counts can hold. ``user`` is the name
    of that wrapper or tool, for the message.
    """
    model = _layers(estimator)[-1]
    if _is_nowcaster(model):
        raise ValueError(
            f"{user} works on counts, and a Nowcaster takes reports. Put the Nowcaster outermost: "
            "it can hold any model, panel, ensemble, pipeline or search."
        )
    refuse_forecaster(model, user)


def refuse_forecaster(estimator: Estimator, user: str) -> None:
    if is_forecaster(estimator):
        raise ValueError(
            f"{user} needs a skcount model, and a {type(estimator).__name__} is an sktime "
            "forecaster. Pass its estimator, or once it is fitted its estimator_; or use sktime's "
            "own tools."
        )


def first_model(estimator: Estimator, user: str) -> CountModel:
    """The outermost model of counts within an estimator, fitted or not."""
    refuse_nested(estimator, user)
    model = _layers(estimator)[-1]
    if not isinstance(model, CountModel):
        raise ValueError(
            f"estimator ends in {model!r}. Pass a skcount estimator or panel, or a pipeline or "
            "search that ends in one."
        )
    return model


def has_many_series(estimator: Estimator, user: str) -> bool:
    """Whether an estimator, fitted or not, ends in a model that needs several series."""
    model = first_model(estimator, user)
    of_members = [has_many_series(member, user) for _, member in getattr(model, "estimators", ())]
    return isinstance(model, ManySeries) or any(of_members)


def cuts_by_row(estimator: Estimator) -> bool:
    """Whether a search around the model cuts its folds by row, and not by time.

    In a long table, such folds would cut across the series.
    """
    searches = [layer for layer in _layers(estimator)[:-1] if hasattr(layer, "cv")]
    cutters = [search if search.cv is None else search.cv for search in searches]
    return not all(getattr(cutter, "cuts_by_time", False) for cutter in cutters)


def models_in(estimator: Estimator) -> list[Any]:
    """All of our estimators that an estimator is, or has among its arguments however deep."""
    parts = [estimator, *estimator.get_params(deep=True).values()]
    return [part for part in parts if isinstance(part, Inspectable)]
