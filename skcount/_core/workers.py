"""Running work on many series in batches, and telling what became of each series."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._data.counts import first_labels, label
from .._parallel import n_workers, run_batches, workers
from ..exceptions import DataWarning, collected, warn
from ..kernels.caching import tell_if_cold
from ..kernels.records import Ints

#: Calls a function with each tuple of arguments, perhaps on other workers, and keeps their order.
Run = Callable[[Callable[..., Any], Iterable[tuple[Any, ...]]], list[Any]]

#: Work is cut into about this many batches, whatever the number of workers, so that sums over
#: series do not depend on that. It was set by hand: fewer would leave workers idle, and more would
#: add overhead.
_N_BATCHES = 12

#: The rows in a batch. A smaller batch is mostly overhead, and a larger one leaves the processor's
#: cache.
_FEWEST_ROWS, _MOST_ROWS = 12_000, 100_000


NO_COUNT = "It has no observed count."


def in_turn(function: Callable[..., Any], calls: Iterable[tuple[Any, ...]]) -> list[Any]:
    """The ``Run`` that uses no workers."""
    return [function(*arguments) for arguments in calls]


def batches_of(sizes: Sequence[int] | Ints, most_rows: int = _MOST_ROWS) -> list[slice]:
    """Runs of series that have about equally many rows."""
    ends = np.cumsum(sizes)
    rows = min(max(int(ends[-1]) // _N_BATCHES + 1, _FEWEST_ROWS), most_rows)
    cuts = np.flatnonzero(np.diff(np.maximum(ends - 1, 0) // rows)) + 1
    return [slice(begin, end) for begin, end in pairwise([0, *cuts.tolist(), ends.size])]


def ranges(first: Ints, end: Ints) -> Ints:
    """All the rows from each ``first`` up to its ``end``, one run after another."""
    sizes = end - first
    before = np.cumsum(sizes) - sizes
    return np.repeat(first - before, sizes) + np.arange(sizes.sum())


class SeriesFailedError(ValueError):
    """Some series failed, but not all, in work that was to leave none out."""


class Outcome(NamedTuple):
    """A task's result, or None and the error; and the messages of its warnings."""

    result: Any
    error: str
    warnings: list[str]


def attempt(task: Callable[..., Any], *arguments: Any) -> Outcome:
    """Run a task, and catch its error and its warnings."""
    with collected() as messages:
        try:
            return Outcome(task(*arguments), "", messages)
        except Exception as error:  # One series must not stop the rest; the panel reports it.
            kind = "" if isinstance(error, ValueError) else f"{type(error).__name__}: "
            return Outcome(None, f"{kind}{error}", messages)


_ALL_OR_NONE: ContextVar[bool] = ContextVar("all_or_none", default=False)


@contextmanager
def all_or_none(is_required: bool = True) -> Iterator[None]:
    """Within it, a series that fails raises an error, whatever wrappers lie around its panel."""
    token = _ALL_OR_NONE.set(is_required)
    try:
        yield
    finally:
        _ALL_OR_NONE.reset(token)


def check(outcomes: Mapping[Any, Outcome], verb: str) -> None:
    """Raise an error if every series failed; under ``all_or_none``, if any that has counts did."""
    errors = {key: outcome.error for key, outcome in outcomes.items() if outcome.error}
    if errors and len(errors) == len(outcomes):
        raise ValueError(f"No series could be {verb}. {_first(errors)}")
    errors = {key: error for key, error in errors.items() if error != NO_COUNT}
    if errors and _ALL_OR_NONE.get():
        raise SeriesFailedError(
            f"{len(errors)} series could not be {verb}: {first_labels(list(errors))}. Repair or "
            f"drop them. {_first(errors)}"
        )


def _first(errors: Mapping[Any, str]) -> str:
    key = next(iter(errors))
    return f"For {label(key)}: {errors[key]}"


def results_of(outcomes: Mapping[Any, Outcome]) -> dict[Any, Any]:
    return {key: outcome.result for key, outcome in outcomes.items() if not outcome.error}


def report(messages: Mapping[Any, str], what: str) -> None:
    """Give one warning for all the series that have a message. It names three, and quotes one."""
    if keys := [key for key, message in messages.items() if message]:
        warn(
            f"{len(keys)} series {what}: {', '.join(map(label, keys[:3]))}. For "
            f"{label(keys[0])}: {messages[keys[0]]}",
            DataWarning,
        )


def report_all(outcomes: Mapping[Any, Outcome], failure: str) -> None:
    """Warn once of the series that failed, and once of those that gave warnings."""
    report({key: outcome.error for key, outcome in outcomes.items()}, failure)
    report({key: " ".join(outcome.warnings) for key, outcome in outcomes.items()}, "gave a warning")


#: Each process gets about this many batches, so that the others do not idle long while one finishes
#: the last. A batch has at most ``_LARGEST_BATCH`` series, which bounds the data that is sent at
#: once. Both were set by hand.
_BATCHES_PER_WORKER, _LARGEST_BATCH = 16, 128


class Workers(NamedTuple):
    """The two ways in which a panel hands out work."""

    n_jobs: int | None
    progress: bool

    def threads(self, verb: str) -> AbstractContextManager[Run]:
        """For batches of arrays."""
        return workers(self.n_jobs, verb, self.progress)

    def processes(
        self, verb: str, task: Callable[..., Any], calls: Sequence[tuple[Any, ...]]
    ) -> list[Outcome]:
        """Attempt a task that runs much Python, in batches that carry only their own arguments."""
        if not calls:
            return []
        tell_if_cold()
        n_batches = _BATCHES_PER_WORKER * n_workers(self.n_jobs)
        size = min(math.ceil(len(calls) / n_batches), _LARGEST_BATCH)
        batches = [(task, list(calls[at : at + size])) for at in range(0, len(calls), size)]
        return run_batches(_attempt_each, batches, len(calls), verb, self.n_jobs, self.progress)


def _attempt_each(task: Callable[..., Any], calls: list[tuple[Any, ...]]) -> list[Outcome]:
    return [attempt(task, *arguments) for arguments in calls]
