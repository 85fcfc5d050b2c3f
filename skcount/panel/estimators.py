"""The fitted estimators of a panel's series, of which the pooled ones are made on demand."""

from collections.abc import Container, Iterable, Iterator, MutableMapping
from typing import Any, Self

from .pooled import PooledSeries

#: The methods of a mapping that go through its own ``__getitem__``, and the dict that has its keys.
_Methods: Any = MutableMapping
_Keys: Any = dict


class Estimators(_Methods, _Keys):
    """Each series' fitted estimator, as a dict.

    An estimator that is changed or replaced stands for its series from then on, as in a plain dict.
    """

    def __init__(self, order: Iterable[Any], own: dict[Any, Any], pooled: PooledSeries) -> None:
        self._own, self._pooled = own, pooled
        _Keys.__init__(self, ((key, None) for key in order if key in own or key in pooled.position))
        #: The estimators that were handed out, each with the attributes that it had then.
        self._made: dict[Any, tuple[Any, dict[str, Any]]] = {}

    def __getitem__(self, key: Any) -> Any:
        if key not in self:
            raise KeyError(key)
        if key in self._own:
            return self._own[key]
        if key not in self._made:
            estimator = self._pooled.estimator(key)
            self._made[key] = estimator, dict(vars(estimator))
        return self._made[key][0]

    def __setitem__(self, key: Any, estimator: Any) -> None:
        _Keys.__setitem__(self, key, None)
        self._own[key] = estimator

    def __delitem__(self, key: Any) -> None:
        _Keys.__delitem__(self, key)
        self._own.pop(key, None)

    def __contains__(self, key: object) -> bool:
        return _Keys.__contains__(self, key)

    def __iter__(self) -> Iterator[Any]:
        # With an __iter__ of its own, dict(self) and ** ask for each value, and copy no storage.
        return _Keys.__iter__(self)

    def __reversed__(self) -> Iterator[Any]:
        return _Keys.__reversed__(self)

    def keys(self) -> Any:
        return _Keys.keys(self)

    def __ne__(self, other: object) -> bool:
        return self.copy() != other

    def popitem(self) -> tuple[Any, Any]:
        if not self:
            raise KeyError("popitem(): no series is left")
        key = next(reversed(self))
        return key, self.pop(key)

    def __len__(self) -> int:
        return _Keys.__len__(self)

    def __repr__(self) -> str:
        return f"<the fitted estimators of {len(self)} series>"

    def __or__(self, other: Any) -> dict[Any, Any]:
        return {**self, **other}

    def __ror__(self, other: Any) -> dict[Any, Any]:
        return {**other, **self}

    def __ior__(self, other: Any) -> Self:
        self.update(other)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self.copy(),)

    def copy(self) -> dict[Any, Any]:
        return dict(self)

    def keep_made(self, earlier: "Estimators", changed: Container[Any]) -> None:
        """Go on standing behind the estimators that were handed out, but for changed series."""
        self._made = {key: own for key, own in earlier._made.items() if key not in changed}

    def groups(self) -> tuple[dict[Any, Any], PooledSeries]:
        """The series that have an estimator of their own, and the arrays of the others."""
        for key, (estimator, attributes) in self._made.items():
            now = vars(estimator)
            is_changed = any(now.get(name) is not value for name, value in attributes.items())
            if is_changed and key in self:
                self._own.setdefault(key, estimator)
        pooled = [key for key in self._pooled.keys if key in self and key not in self._own]
        return dict(self._own), self._pooled.take(pooled)


def groups_of(estimators: MutableMapping[Any, Any]) -> tuple[dict[Any, Any], PooledSeries | None]:
    """``Estimators.groups``, also for a plain dict."""
    return estimators.groups() if isinstance(estimators, Estimators) else (dict(estimators), None)


def estimators_of(
    order: Iterable[Any], own: dict[Any, Any], pooled: PooledSeries | None
) -> MutableMapping[Any, Any]:
    if pooled is None:
        return {key: own[key] for key in order if key in own}
    return Estimators(order, own, pooled)
