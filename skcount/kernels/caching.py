"""The cache of compiled kernels on disk, which also serves where it cannot be written.

numba passes over any folder that it cannot write to, so it would ignore the kernels that were
compiled into a read-only image. This module builds on numba's internal cache classes.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core import caching

from .compiling import DIGEST, LISTENER


class _NeverWritten:
    """Lets one of numba's locators name its folder without testing or making it."""

    def ensure_cache_path(self) -> None:
        pass


def _reader(locator: Any) -> Any:
    """The class of a cache that only looks where this locator points."""
    unchecked = type(locator.__name__, (_NeverWritten, locator), {})
    storage = type("Storage", (caching.CompileResultCacheImpl,), {"_locator_classes": [unchecked]})
    return type("Reader", (caching.FunctionCache,), {"_impl_class": storage})


def _locator(name: str) -> Any:
    return getattr(caching, name, None) or getattr(caching, f"_{name}")  # private before numba 0.62


#: NUMBA_CACHE_DIR, the package's own folder and the user's, in numba's own order.
_READERS = [
    _reader(_locator(name))
    for name in ("UserProvidedCacheLocator", "InTreeCacheLocator", "UserWideCacheLocator")
]


class KernelCache(caching.NullCache):
    """Writes to the first writable folder, if there is one, and reads from those before it too."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._writable: Any
        try:
            self._writable = caching.FunctionCache(function)
        except RuntimeError:  # No folder is writable.
            self._writable = caching.NullCache()

    @property
    def cache_path(self) -> Any:
        return self._writable.cache_path

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        for reader in _READERS:
            try:
                cache = reader(self._function)
                if cache.cache_path == self.cache_path:
                    break
                compiled = cache.load_overload(sig, target_context)
            except (RuntimeError, OSError):  # The folder is not set, or cannot even be read.
                continue
            if compiled is not None:
                return compiled
        return self._writable.load_overload(sig, target_context)

    def save_overload(self, sig: Any, cres: Any) -> None:
        self._writable.save_overload(sig, cres)


def tell_if_cold() -> None:
    """Before work goes to other processes: tell of the wait, if no kernel is on disk yet."""
    if LISTENER.would_tell() and not any(map(_has_kernels, _READERS)):
        LISTENER.tell()


def _has_kernels(reader: Any) -> bool:
    try:
        return any(Path(reader(tell_if_cold).cache_path).glob(f"*_{DIGEST}*"))
    except (RuntimeError, OSError):
        return False
