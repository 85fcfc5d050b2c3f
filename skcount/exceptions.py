"""The package's errors and warnings, and the way that it warns."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar


class TooFewCountsError(ValueError):
    """A series is valid, but too short for the model."""


class DataWarning(UserWarning):
    """The data were accepted, but they may not mean what the model takes them to mean."""


class ModelWarning(UserWarning):
    """A result exists, but the model limits what it can tell."""


class IdentificationWarning(ModelWarning):
    """The counts do not identify some of a fit's parameters."""


_PACKAGE = os.path.dirname(__file__) + os.sep


_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_MUTED: ContextVar[tuple[type[Warning], ...]] = ContextVar("muted", default=())


class _Collector:
    """A panel enters one for each series, and a generator's context takes three times as long."""

    def __enter__(self) -> list[str]:
        messages: list[str] = []
        self._token = _COLLECTED.set(messages)
        return messages

    def __exit__(self, *error: object) -> None:
        _COLLECTED.reset(self._token)


def collected() -> AbstractContextManager[list[str]]:
    """Gather this thread's messages instead of warning, without touching the warning filters."""
    return _Collector()


@contextmanager
def muted(category: type[Warning]) -> Iterator[None]:
    """Drop this thread's warnings of one category, for a caller that deals with their cause."""
    token = _MUTED.set((*_MUTED.get(), category))
    try:
        yield
    finally:
        _MUTED.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside the package."""
    if issubclass(category, _MUTED.get()):
        return
    messages = _COLLECTED.get()
    if messages is not None:
        messages.append(message)
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)
