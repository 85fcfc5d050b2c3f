"""A quicker ``get_params`` for everything that a search clones."""

from typing import Any
from weakref import WeakKeyDictionary

_NAMES: "WeakKeyDictionary[Any, list[str]]" = WeakKeyDictionary()


class KnowsItsParameters:
    """Caches the names of a class's constructor arguments.

    scikit-learn inspects the constructor at each call of ``get_params``, which takes a tenth of the
    time of a short search.
    """

    @classmethod
    def _get_param_names(cls) -> list[str]:
        if cls not in _NAMES:
            _NAMES[cls] = super()._get_param_names()  # type: ignore[misc]
        return list(_NAMES[cls])
