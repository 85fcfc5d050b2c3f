"""Sending fitted models to workers and back.

Both ends run the same version, so the models skip the conversion to their lasting, plain state,
which takes longer than fitting a short series.
"""

from typing import Any

from ..base import CountEstimator
from .outcomes import Fit


class Parcel(list[Any]):
    """A list of rows, tuples that may hold estimators. It unpickles as a plain list of them."""

    # joblib's Dask backend scatters an argument that allows weak references, and scattered data
    # die with their worker.
    __slots__ = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return list, ([_packed(row) for row in self],)


class _Packed:
    def __init__(self, model: CountEstimator) -> None:
        self.model = model

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpacked, (type(self.model), self.model.__dict__)


def _packed(value: Any) -> Any:
    if type(value) is Fit:
        return value._replace(estimator=_packed(value.estimator))
    if type(value) is tuple:
        return tuple(map(_packed, value))
    return _Packed(value) if isinstance(value, CountEstimator) else value


def _unpacked(kind: type, attributes: dict[str, Any]) -> Any:
    model: Any = object.__new__(kind)
    model.__dict__.update(attributes)
    return model
