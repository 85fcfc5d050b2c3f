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
    """The data were accepted, but they may not mean what the model takes them to mean.

    A count far from all the others may be a typing error, for instance, and a new category has no
    effect of its own. The message says what was found. To make a scheduled job stop instead, turn
    the warning into an error.

    Examples
    --------
    >>> import warnings
    >>> from skcount import INGARCH, DataWarning
    >>> y = [3, 5, 4, 2, 6] * 10 + [99999] + [4, 3, 5, 2, 6] * 10
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", DataWarning)
    ...     try:
    ...         model = INGARCH(0, 0).fit(y=y)
    ...     except DataWarning:
    ...         print("Check the counts.")
    Check the counts.
    """


class ModelWarning(UserWarning):
    """A result exists, but the model limits what it can tell.

    For instance, a moment is infinite, or two models' criteria cannot be compared.

    See Also
    --------
    skcount.IdentificationWarning : The subclass for parameters that the counts do not identify.

    Examples
    --------
    These two likelihoods cover different rows, so their AICs cannot be compared.

    >>> import warnings
    >>> from skcount import INGARCH, ModelWarning
    >>> from skcount.diagnostics import compare
    >>> y = [3, 5, 4, 2, 6, 1, 4, 3]
    >>> models = [INGARCH(0, 0).fit(y=y), INGARCH(0, 0, drop=2).fit(y=y)]
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", ModelWarning)
    ...     table = compare(models)
    >>> caught[0].category.__name__
    'ModelWarning'
    """


class IdentificationWarning(ModelWarning):
    """The counts do not identify some of a fit's parameters.

    Very different values of those parameters fit about equally well, so their estimates mean
    little. The message gives the cause and a remedy. It is a kind of
    :class:`~skcount.ModelWarning`.

    Examples
    --------
    Every count of a closed day is zero, so the coefficient of ``closed`` has no finite estimate.

    >>> import warnings
    >>> import pandas as pd
    >>> from skcount import INGARCH, IdentificationWarning
    >>> X = pd.DataFrame({"closed": [0, 0, 0, 1] * 5})
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", IdentificationWarning)
    ...     model = INGARCH(0, 0, link="log").fit(X, [4, 6, 5, 0] * 5)
    >>> caught[0].category.__name__
    'IdentificationWarning'
    """


_PACKAGE = os.path.dirname(__file__) + os.sep


#: The list that takes messages within ``collected``, and the categories that ``muted`` drops.
_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_MUTED: ContextVar[tuple[type[Warning], ...]] = ContextVar("muted", default=())


class _Collector:
    """The context manager of ``collected``.

    It is a class because a panel enters one for each series, and a context made from a generator
    takes three times as long.
    """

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
    """Issue a warning that points at the first calling line outside the package.

    Within ``muted`` it may be dropped, and within ``collected`` its message is stored instead.
    """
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
