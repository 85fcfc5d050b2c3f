"""Tables of a component model's parameters that also answer to the names of a model with lags.

Each is a plain Series, DataFrame or dict in what it holds, shows and pickles. Only a look-up that
would have failed goes on to the same table of the best model with lags.
"""

import re
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import pandas as pd

from .._core.inference import Summary
from ..exceptions import ModelWarning, collected, warn

T = TypeVar("T")

#: The parameters that a model with lags may have, and no component model has.
_LAG_PARAMETER = re.compile(
    r"(intercept|(obs|mean)_\d+|dispersion|season_.+_(sin|cos)_\d+|zero_(prob|floor|sin.*|cos.*))"
    r"(\[\d+\])?"
)
#: The parts of those names by which a program would filter for them.
_LAG_WORD = re.compile("obs|mean|dispersion|season")
#: The methods that keep the parameters' names, and so can come before a look-up.
_KEEPING_NAMES = (
    *("astype", "copy", "drop", "dropna", "rename", "round", "to_dict", "to_frame", "transpose"),
    *("corr", "cov", "describe", "max", "mean", "median", "min", "quantile", "std", "var", "xs"),
    *("head", "sort_index", "sort_values", "tail"),
)


def names_lag_parameter(key: Any) -> bool:
    """Whether a label, or any in a list of them, is a parameter of models with lags alone."""
    if isinstance(key, slice):
        key = key.start, key.stop
    if isinstance(key, dict):
        key = list(key.values())
    if isinstance(key, list | tuple | pd.Index):
        return any(map(names_lag_parameter, key))
    return isinstance(key, str) and _LAG_PARAMETER.fullmatch(key) is not None


class _Fallback:
    """The table of the model with lags: worked out once, if ever, and announced at each use."""

    def __init__(self, work_out: Callable[[], Any]) -> None:
        self._work_out = work_out

    @cached_property
    def _result(self) -> tuple[Any, list[str]]:
        with collected() as messages:
            return self._work_out(), messages

    def __call__(self) -> Any:
        table, messages = self._result
        for message in messages:
            warn(message, ModelWarning)
        return table


class _PassesForPlain(type):
    """Makes a class equal to its plain one, since ``pandas.testing`` and YAML compare types."""

    plain: type

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is cls.plain

    def __hash__(cls) -> int:
        return hash(cls.plain)

    def __instancecheck__(cls, instance: object) -> bool:
        return isinstance(instance, cls.plain)


class _Table:
    """A mixin for a ``plain`` table class, whose failed look-ups go on to ``_fallback()``."""

    plain: ClassVar[Any]
    _fallback: Callable[[], Any]

    def _read(self, key: Any, here: Callable[[], Any], there: Callable[[Any], Any]) -> Any:
        """Return ``here()``, or ``there(fallback)`` if that fails for a lag parameter in ``key``.

        A result that is itself a table gets a fallback too, so that look-ups can be chained.
        """
        try:
            return _answering(here(), lambda: there(self._fallback()))
        except (KeyError, AttributeError):
            if not names_lag_parameter(key):
                raise
        return there(self._fallback())

    def __getitem__(self, key: Any) -> Any:
        return self._read(key, lambda: self.plain.__getitem__(self, key), lambda table: table[key])

    def get(self, key: Any, default: Any = None) -> Any:
        try:
            return self[key]
        except (KeyError, ValueError, IndexError):
            return default

    def __contains__(self, key: Any) -> bool:
        if self.plain.__contains__(self, key):
            return True
        # 0.2.0 documents that a component model has no intercept, so programs test for that name to
        # tell the two kinds of model apart.
        if not names_lag_parameter(key) or key == "intercept":
            return False
        try:
            return key in self._fallback()
        except ValueError:  # No model with lags could be fitted.
            return False

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return self.plain, (self.plain(self),)


class _PandasTable(_Table):
    loc = property(lambda self: self._indexer("loc"))
    at = property(lambda self: self._indexer("at"))
    iloc = property(lambda self: self._indexer("iloc"))

    def _indexer(self, kind: str) -> "_Indexer":
        return _Indexer(getattr(self.plain, kind).fget(self), kind, self._read)

    def __getattr__(self, name: str) -> Any:
        def here() -> Any:
            return self.plain.__getattr__(self, name)

        return self._read(name, here, lambda table: getattr(table, name))

    def filter(self, *arguments: Any, **options: Any) -> Any:
        chosen = self.plain.filter(self, *arguments, **options)
        if chosen.empty and _LAG_WORD.search(repr((arguments, options))):
            return self._fallback().filter(*arguments, **options)
        return chosen


def _keeping_names(name: str) -> Callable[..., Any]:
    def method(self: _Table, *arguments: Any, **options: Any) -> Any:
        return self._read(
            (arguments, options),
            lambda: getattr(self.plain, name)(self, *arguments, **options),
            lambda table: getattr(table, name)(*arguments, **options),
        )

    return method


class _Indexer:
    """A table's ``loc``, ``at`` or ``iloc``."""

    def __init__(self, plain: Any, kind: str, read: Callable[..., Any]) -> None:
        self._plain, self._kind, self._read = plain, kind, read

    def __getitem__(self, key: Any) -> Any:
        return self._read(
            key, lambda: self._plain[key], lambda table: getattr(table, self._kind)[key]
        )

    def __setitem__(self, key: Any, value: Any) -> None:
        self._plain[key] = value

    def __call__(self, axis: Any = None) -> Any:
        return self._plain(axis)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._plain, name)


def _table_class(plain: type, base: type[_Table]) -> type:
    names = [name for name in _KEEPING_NAMES if hasattr(plain, name)]
    members = {"plain": plain, **{name: _keeping_names(name) for name in names}}
    return _PassesForPlain(plain.__name__, (base, plain), members)


_CLASSES = {
    pd.Series: _table_class(pd.Series, _PandasTable),
    pd.DataFrame: _table_class(pd.DataFrame, _PandasTable),
    dict: _table_class(dict, _Table),
}


def _answering(result: Any, fallback: Callable[[], Any]) -> Any:
    """A Series, DataFrame or dict as a table with this fallback; any other result as it is."""
    if type(result) not in _CLASSES:
        return result
    table = _CLASSES[type(result)](result)
    if isinstance(result, pd.Series | pd.DataFrame):
        table.attrs = result.attrs
    object.__setattr__(table, "_fallback", fallback)
    return table


def with_lag_names(result: T, of_lag_model: Callable[[], T]) -> T:
    """A result that takes the parameters it lacks from ``of_lag_model()``, which must warn."""
    fallback = _Fallback(of_lag_model)
    if isinstance(result, Summary):
        result.table = _answering(result.table, lambda: fallback().table)
        return result
    return _answering(result, fallback)
