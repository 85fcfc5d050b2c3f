"""Component models that stand where a program expects an ``INGARCH``."""

import copy
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import wraps
from typing import Any, Self, TypeVar

import pandas as pd
from sklearn.base import clone

from .._core import inference
from .._core.ensemble import Ensemble
from .._core.fitted_model import FittedModel
from .._estimator import fitted_model, set_fit
from .._ingarch.design import design_of
from .._ingarch.fit_and_check import fit_design
from .._pipelines import unwrap
from .._smoothing.estimation import MOST_STEPS, TOLERANCE
from .._smoothing.fitted import ComponentFit
from ..base import CountEstimator, fitted_with_lags, settings_of
from ..exceptions import ModelWarning, collected, warn
from ..zeros import ZeroForm
from .tables import names_lag_parameter, with_lag_names

T = TypeVar("T")

REMEDY = "For models with lags alone, use AutoINGARCH(components=False)."
#: The arguments that an INGARCH has, and a component model lacks.
_LAG_ARGUMENTS = (
    *("past_obs", "past_mean", "link", "effect", "method", "init"),
    *("drop", "stationary", "max_iter", "tol"),
)


class AnswersForLags(CountEstimator):
    """An estimator whose leading model may be a component model that a search chose.

    Its tables of parameters also answer to the names that a model with lags has.
    """

    def _has_lag_model(self) -> bool:
        """Whether a search can supply a best model with lags to fall back on."""
        return True

    def _answer(self, question: Callable[[FittedModel], T], needs_lags: bool = False) -> T:
        if not (isinstance(self._fitted.leader, ComponentFit) and self._has_lag_model()):
            return question(self._fitted)
        if needs_lags:
            return question(self._with_lags())
        as_now = copy.copy(self)  # The fallback is lazy, and must not see a later fit or update.
        return with_lag_names(question(self._fitted), lambda: question(fitted_with_lags(as_now)))


class _Arguments(dict[str, Any]):
    """A chosen component model's ``get_params()``.

    It lists only that model's arguments, but a look-up of one of ``INGARCH``'s also succeeds.
    """

    def __init__(self, arguments: dict[str, Any], estimator: Any) -> None:
        super().__init__(arguments)
        self._implied = {name: getattr(estimator, name) for name in _LAG_ARGUMENTS}

    def __missing__(self, name: str) -> Any:
        return self._implied[name]

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def _order(name: str) -> Any:
    """The property ``past_obs`` or ``past_mean`` of a component model.

    Setting it goes through ``set_params``, unless a subclass has an argument of that name.
    """

    def read(self: Any) -> Any:
        """The order that this model stands for as an ``INGARCH``: 1 with smoothers, or else 0."""
        return vars(self)[name] if name in vars(self) else int(self.memories)

    def write(self: Any, lags: Any) -> None:
        if name in self._get_param_names():
            vars(self)[name] = lags
        else:
            self.set_params(**{name: lags})

    return property(read, write)


class ChosenModel(AnswersForLags):
    """What a ``ComponentINGARCH`` does as a ``best_estimator_``, or as a clone of one."""

    # What a program that reads an INGARCH's arguments finds. The smoothers act as lags of one do.
    past_obs, past_mean = _order("past_obs"), _order("past_mean")
    effect: Any = "scale"
    link, method, init = "identity", "mle", "mean"
    drop, stationary, max_iter, tol = 0, False, MOST_STEPS, TOLERANCE

    #: A copy of the automatic model that chose this one, if one did. The copy is fitted only while
    #: this estimator is not, so that a clone can still reach the counts behind the choice.
    _chooser: Any = None
    #: The arguments that have been set since then.
    _changed: tuple[str, ...] = ()
    fixed: Mapping[str, float] | None

    def _has_lag_model(self) -> bool:
        if self._chooser is None:
            return False
        return self.__sklearn_is_fitted__() or self._chooser.__sklearn_is_fitted__()

    def _fitted_chooser(self) -> Any:
        chooser = copy.copy(self._chooser)
        if self.__sklearn_is_fitted__():
            set_fit(chooser, self._data, self._fit)
        return chooser

    def _forget_choosers_counts(self) -> None:
        if self._chooser is not None:
            self._chooser = clone(self._chooser)

    def __sklearn_clone__(self) -> Self:
        twin = super().__sklearn_clone__()
        if self._chooser is not None:
            vars(twin).update(_chooser=self._fitted_chooser(), _changed=self._changed)
        return twin

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        arguments = super().get_params(deep)
        return arguments if self._chooser is None else _Arguments(arguments, self)

    def set_params(self, **params: Any) -> Self:
        """Set the estimator's arguments.

        Parameters
        ----------
        **params : dict
            The new values, by name.

        Returns
        -------
        self
            The estimator.

        Notes
        -----
        This may be the ``best_estimator_`` of an :class:`~skcount.AutoINGARCH`, or a clone of one.
        An argument that only an :class:`~skcount.INGARCH` takes then turns it into the search's
        best model with lags, with a warning. That keeps programs for release 0.1.0 working.
        """
        if not self._has_lag_model():
            return super().set_params(**params)
        fixed = _names_in(params.get("fixed"))
        if not _takes(self, params) or names_lag_parameter(fixed):
            with collected() as messages:
                estimator = self._lag_estimator()
            if _takes(estimator, params):
                return self._become(estimator.set_params(**params), messages[0])
        super().set_params(**params)
        names = [name.partition("__")[0] for name in params]
        self._changed = tuple(dict.fromkeys([*self._changed, *names]))
        return self

    def _become(self, estimator: CountEstimator, message: str) -> Self:
        """Turn this object into ``estimator``, class and all, and warn of that."""
        # A pipeline ignores what its step's set_params returns, so the change must be in place.
        warn(f"{message} This estimator has become that one. {REMEDY}", ModelWarning)
        if not self.__sklearn_is_fitted__():
            estimator = clone(estimator)
        self.__class__, self.__dict__ = type(estimator), vars(estimator)  # type: ignore[assignment]
        return self

    def _lag_estimator(self) -> Any:
        """The best model with lags, with those of the changed arguments that it can take."""
        chooser = self._fitted_chooser()
        set_fit(chooser, *fitted_with_lags(chooser).group[:2])
        estimator = chooser.best_estimator_
        for name in self._changed:
            change = {name: getattr(self, name)}
            held = _names_in(change.get("fixed"))
            has_held = all(
                parameter in estimator.params_ or names_lag_parameter(parameter)
                for parameter in held
            )
            if has_held and _takes(estimator, change):
                estimator.set_params(**change)
        return estimator

    def _with_lags(self) -> FittedModel:
        model = self._fitted_if_any() or self._fitted
        if self._chooser is None:
            return model
        with collected() as messages:
            estimator = self._lag_estimator()
        member = fitted_model(estimator).leader
        if {"family", "zero_inflation", "seasonality", "fixed"} & set(self._changed):
            design = design_of(settings_of(estimator), model.record.schema)
            member = fit_design(design, model.record)[0].refiltered(model.group.data)
            messages.append("It was fitted again, with those of your arguments that it takes.")
        warn(" ".join(messages), ModelWarning)
        return model.with_fit(Ensemble((member,)))

    def _fitted_if_any(self) -> FittedModel | None:
        """The fitted state, or None.

        An unfitted copy with all its parameters fixed has one too. A component model needs counts
        for its level, so the copy takes those that the chooser was fitted to.
        """
        if self.__sklearn_is_fitted__() or not self._has_lag_model():
            return super()._fitted_if_any()
        chosen = fitted_model(self._chooser)
        if not set(chosen.leader.estimates().names) <= set(_names_in(self.fixed)):
            return None
        settings = self._settings()
        fit = settings.fit_alone(settings.placed(chosen.record))
        return chosen.with_fit(Ensemble(fit.members()))


def _names_in(fixed: Any) -> list[Any]:
    return list(fixed.keys()) if isinstance(fixed, Mapping | pd.Series) else []


def _takes(estimator: CountEstimator, arguments: dict[str, Any]) -> bool:
    """Whether an estimator's class takes these arguments as they are, beside its others."""
    trial = type(estimator)(**clone(estimator).get_params(deep=False))
    try:
        with collected() as messages:
            settings_of(trial.set_params(**arguments))
    except (ValueError, AttributeError):
        return False
    return not messages


def with_lags(estimator: T) -> T:
    """The estimator itself, or for a chosen component model the best one with lags."""
    if isinstance(estimator, ChosenModel) and _answers_for_lags(estimator):
        return estimator._lag_estimator()  # noqa: SLF001
    return estimator


#: ``INGARCH`` and ``ComponentINGARCH``, which this module cannot import. It holds no subclass.
CLASS_OF_CHOSEN_ARGUMENTS: dict[type, Any] = {}


class TakesChosenArguments:
    """Makes ``INGARCH(**best_estimator_.get_params())`` a component model, if that is one.

    That call would otherwise fail. Every other call makes an instance of the class that it names.
    """

    def __new__(cls, *positional: Any, **arguments: Any) -> Self:
        if "memories" in arguments:
            return super().__new__(CLASS_OF_CHOSEN_ARGUMENTS.get(cls, cls))
        return super().__new__(cls)


def taking_deep_arguments(initialise: Callable[..., None]) -> Callable[..., None]:
    """Let a constructor pass over the entries of ``get_params()`` that repeat its zero form's."""

    @wraps(initialise)
    def wrapper(self: Any, **arguments: Any) -> None:
        form = arguments.get("zero_inflation")
        for name, value in form.get_params().items() if isinstance(form, ZeroForm) else ():
            if arguments.get(f"zero_inflation__{name}", value) == value:
                arguments.pop(f"zero_inflation__{name}", None)
        initialise(self, **arguments)

    return wrapper


def lag_family(family: Any) -> Any:
    """The family that an ``INGARCH`` has when it is given that of a ``best_estimator_``."""
    if not (isinstance(family, str) and family == "mixture"):
        return family
    warn(
        f"Only a component model has the family 'mixture', so this INGARCH has 'nbinom'. {REMEDY}",
        ModelWarning,
    )
    return "nbinom"


def refuse_component_parameters(fixed: Mapping[str, float] | None) -> None:
    if fixed and ("memory_tilt" in fixed or "excess_level" in fixed):
        raise ValueError(
            f"fixed has the parameters of a component model, which an INGARCH lacks. {REMEDY}"
        )


def with_each_series_lags(
    table: Callable[[Any], pd.DataFrame], params: Mapping[Any, Any], estimators: Mapping[Any, Any]
) -> pd.DataFrame:
    """A panel's ``params_``, which falls back on each series' best model with lags.

    ``table`` makes the DataFrame from a dict of each series' parameters, such as ``params``.
    """
    if not params or not _answers_for_lags(unwrap(next(iter(estimators.values())))[0]):
        return table(params)

    def of_lag_models() -> pd.DataFrame:
        with collected() as messages:
            models = {}
            for key, estimator in estimators.items():
                with suppress(ValueError):  # As ever, a series that has no such model gets NaN.
                    models[key] = fitted_with_lags(unwrap(estimator)[0])
        if messages:
            warn(
                "The panel's component models have no such parameter. The result is that of each "
                f"series' best model with lags, which is not the model that forecasts. {REMEDY}",
                ModelWarning,
            )
        return table({key: inference.params(model).to_dict() for key, model in models.items()})

    return with_lag_names(table(params), of_lag_models)


def _answers_for_lags(estimator: object) -> bool:
    return isinstance(estimator, AnswersForLags) and estimator._has_lag_model()  # noqa: SLF001
