"""The fitted estimators of a panel's series, of which the pooled ones are made on demand."""

import copy
from collections.abc import Callable, Container, Iterable, Iterator, MutableMapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from .._core.group import Group
from .._core.randomness import Randomness
from .._data.data import Data
from .._data.holiday_argument import holidays_by_key
from .._estimator import set_fit
from .._pipelines import group_in, snapshot, unwrap
from .._pooling_estimator import COMPONENT_PATHS, PoolingEstimator, adopt
from .._smoothing.fitted import ComponentFit
from .._state import plain_state, restore_state

#: The two bases of ``Estimators``. ``MutableMapping`` supplies methods that go through
#: ``__getitem__``. ``dict`` stores the keys, and makes it pass for a dict.
_Methods: Any = MutableMapping
_Keys: Any = dict


class PooledSeries(NamedTuple):
    """The series whose component models share a prior, and are kept as arrays."""

    template: PoolingEstimator
    data: Data
    fit: ComponentFit

    @property
    def group(self) -> Group:
        randomness = Randomness(self.template.random_state, COMPONENT_PATHS)
        return Group(self.data, self.fit, randomness, type(self.template).__name__)

    def with_group(self, group: Group) -> "PooledSeries":
        assert isinstance(group.fit, ComponentFit)
        return PooledSeries(self.template, group.data, group.fit)

    def estimator(self, i: int, holidays: Any) -> PoolingEstimator:
        """One series' model, as a fitted estimator that has just its own ``holidays``."""
        estimator = copy.copy(self.template)
        estimator.holidays = holidays
        adopt(estimator, self.data.records[i], self.fit.take(np.array([i])), search=False)
        return estimator

    def to_state(self) -> dict[str, Any]:
        return {"template": self.template, **plain_state(self.data, self.fit)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "PooledSeries":
        return cls(state["template"], *restore_state(state))


class PanelFits(NamedTuple):
    """How a panel keeps its fits: estimators of one series each, and any pooled series."""

    alone: dict[Any, Any]
    pooled: tuple[PooledSeries, ...] = ()  # one, or none

    @classmethod
    def of(cls, estimators: MutableMapping[Any, Any]) -> "PanelFits":
        """From ``estimators_``, which a user may have changed or replaced."""
        return estimators.fits() if isinstance(estimators, Estimators) else cls(dict(estimators))

    def estimators(self, order: Iterable[Any]) -> MutableMapping[Any, Any]:
        if not self.pooled:
            return {key: self.alone[key] for key in order if key in self.alone}
        return Estimators(order, self.alone, *self.pooled)

    def groups(self) -> list[Group]:
        groups = [pooled.group for pooled in self.pooled]
        return groups + [group_in(estimator, key) for key, estimator in self.alone.items()]

    def with_groups(self, before: Sequence[Group], after: Sequence[Group]) -> "PanelFits":
        """With later states of its ``groups``. An estimator that changes is copied."""
        n, alone = len(self.pooled), dict(self.alone)
        for key, old, new in zip(self.alone, before[n:], after[n:], strict=True):
            if new is not old:
                alone[key] = snapshot(alone[key])
                set_fit(unwrap(alone[key])[0], Data.of(new.data.record), new.fit)
        return PanelFits(alone, tuple(map(PooledSeries.with_group, self.pooled, after)))

    def joined(self, others: "PanelFits") -> "PanelFits":
        added = [pooled.group for pooled in others.pooled if pooled.data.keys]
        pooled = [
            old.with_group(old.group.with_series(added)) if added else old for old in self.pooled
        ]
        return PanelFits(self.alone | others.alone, tuple(pooled))


class Estimators(_Methods, _Keys):
    """A panel's ``estimators_``: a dict that makes the estimator of a pooled series on demand.

    Pooled series are kept as arrays, since an estimator for each of many series would be slow. The
    underlying dict holds only the keys, in order. An estimator that the user changes or replaces
    stands for its series from then on, as it would in a plain dict.
    """

    def __init__(self, order: Iterable[Any], alone: dict[Any, Any], pooled: PooledSeries) -> None:
        self._alone, self._pooled = alone, pooled
        self._position = {key: i for i, key in enumerate(pooled.data.keys)}
        _Keys.__init__(
            self, ((key, None) for key in order if key in alone or key in self._position)
        )
        #: The estimators that were handed out, each with the attributes that it had then.
        self.handed_out: dict[Any, tuple[Any, dict[str, Any]]] = {}

    @cached_property
    def _holidays_of(self) -> Callable[[Any], Any]:
        return holidays_by_key(self._pooled.template.holidays)

    def __getitem__(self, key: Any) -> Any:
        if key not in self:
            raise KeyError(key)
        if key in self._alone:
            return self._alone[key]
        if key not in self.handed_out:
            estimator = self._pooled.estimator(self._position[key], self._holidays_of(key))
            # If two threads make it at once, both get the one that was stored first.
            self.handed_out.setdefault(key, (estimator, dict(vars(estimator))))
        return self.handed_out[key][0]

    def __setitem__(self, key: Any, estimator: Any) -> None:
        _Keys.__setitem__(self, key, None)
        self._alone[key] = estimator

    def __delitem__(self, key: Any) -> None:
        _Keys.__delitem__(self, key)
        self._alone.pop(key, None)

    def __contains__(self, key: object) -> bool:
        return _Keys.__contains__(self, key)

    def __iter__(self) -> Iterator[Any]:
        # Without this, dict(self) and ** would copy the stored Nones, and not call __getitem__.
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
        """After an update, keep the estimators that were handed out for unchanged series."""
        self.handed_out = {
            key: made for key, made in earlier.handed_out.copy().items() if key not in changed
        }

    def fits(self) -> PanelFits:
        """The series that have a separate estimator, and the arrays of the others.

        An estimator that was handed out counts as separate once any of its attributes is replaced.
        """
        # Another thread may be handed an estimator meanwhile.
        for key, (estimator, attributes) in self.handed_out.copy().items():
            now = vars(estimator)
            is_changed = any(now.get(name) is not value for name, value in attributes.items())
            if is_changed and key in self:
                self._alone.setdefault(key, estimator)
        kept = [i for key, i in self._position.items() if key in self and key not in self._alone]
        return PanelFits(
            dict(self._alone), (self._pooled.with_group(self._pooled.group.take(kept)),)
        )
