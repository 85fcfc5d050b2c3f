"""Where compiled kernels come from: the wheel, or else numba's cache on disk.

No fault of the cache stops a fit: a kernel that cannot be read is compiled again, and one that
cannot be written stays in memory. numba passes over any folder that it cannot write to, so the
kernels that were compiled into a read-only image are looked for here.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from . import internals, precompiled
from .compiling import DIGEST, NOTICE, name_of
from .precompiled import pack, unpack

_ADVICE = "Set NUMBA_CACHE_DIR to a folder that can be written and has room."


@cache
def _cache_class(read_only_locator: str | None = None) -> Any:
    """A subclass of numba's cache whose files have checksums.

    By default it uses the first writable folder. Given the name of one of numba's locators, it uses
    that locator's folder, and skips the test of whether it can be written.
    """
    caching = internals.find("numba.core.caching")
    storage: dict[str, Any] = {
        "reduce": lambda self, compiled: pack(compiled),
        "rebuild": lambda self, context, packed: unpack(packed, context),
    }
    if read_only_locator is not None:
        locator = getattr(caching, read_only_locator)
        untested = type("Locator", (locator,), {"ensure_cache_path": lambda self: None})
        storage["_locator_classes"] = [untested]
    storage_class = type("Storage", (caching.CompileResultCacheImpl,), storage)
    return type("Cache", (caching.FunctionCache,), {"_impl_class": storage_class})


def _readers(function: Callable[..., Any]) -> Iterator[Any]:
    """A cache to read from for each folder that numba knows, in its order of preference."""
    for locator in internals.LOCATORS:
        with suppress(RuntimeError, OSError):  # The folder is not set, or cannot even be read.
            yield _cache_class(locator)(function)


class KernelCache:
    """Takes the place of the cache of a numba dispatcher, whose methods it has.

    It writes to the first writable folder, if there is one. It reads from the wheel, then from any
    read-only folders that numba would prefer, and then from the writable one.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._writable = None
        with suppress(RuntimeError, OSError):  # No folder is writable.
            self._writable = _cache_class()(function)

    @property
    def cache_path(self) -> str | None:
        return None if self._writable is None else self._writable.cache_path

    def _caches(self) -> Iterator[Any]:
        for reader in _readers(self._function):
            if reader.cache_path == self.cache_path:
                break
            yield reader
        if self._writable is not None:
            yield self._writable

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (compiled := precompiled.load(self._function, signature, context)) is not None:
            return compiled
        for folder in self._caches():
            try:
                compiled = folder.load_overload(signature, context)
            except Exception as error:  # Unpickling a damaged file can raise nearly anything.
                name = name_of(self._function)
                NOTICE.add_fault("read", f"The cached {name} could not be read ({error!r}).")
            # Processes that write at the same moment can leave one signature under another's name.
            if compiled is not None and _has_signature(compiled, signature):
                return compiled
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if self._writable is None:
            _tell_of_failed_write("no folder can be written")
            return
        try:
            self._writable.save_overload(signature, compiled)
        except OSError as error:
            _tell_of_failed_write(str(error))
        except Exception:  # numba reads a kernel's index before it adds to it, and that is damaged.
            with suppress(Exception):
                self._writable.flush()
                self._writable.save_overload(signature, compiled)

    def flush(self) -> None:
        if self._writable is not None:
            self._writable.flush()


def _has_signature(compiled: Any, signature: Any) -> bool:
    return not isinstance(signature, tuple) or compiled.signature.args == signature


def _tell_of_failed_write(reason: str) -> None:
    NOTICE.add_fault(
        "write", f"Compiled kernels cannot be kept ({reason}), so each run compiles them. {_ADVICE}"
    )
    NOTICE.tell()


def can_share_kernels() -> bool:
    """Whether a kernel that one process compiles can reach another."""
    return not internals.HAS_CACHE or KernelCache(can_share_kernels).cache_path is not None


def tell_if_cold() -> None:
    """Warn of the wait for the compiler, if no kernel is on disk yet.

    Call it before work goes to other processes, since those print no notice themselves.
    """
    if internals.HAS_CACHE and not precompiled.usable_files() and NOTICE.is_due() and _is_cold():
        NOTICE.tell()


def _is_cold() -> bool:
    folders = [Path(reader.cache_path) for reader in _readers(_is_cold)]
    with suppress(OSError):
        return not any(any(folder.glob(f"*_{DIGEST}*")) for folder in folders)
    return True
