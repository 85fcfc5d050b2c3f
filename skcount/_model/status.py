"""What became of each series in a task, and how a model tells of it."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

from joblib import effective_n_jobs

from .._parallel import run_batches, workers
from ..data.counts import first_labels, label
from ..engine.batches import Run
from ..exceptions import DataWarning, collected, warn
from ..kernels.caching import tell_if_cold

NO_COUNT = "It has no observed count."


class SeriesFailedError(ValueError):
    """Some series failed, but not all, in work that was to leave none out."""


class Outcome(NamedTuple):
    """A task's result, or None and the error; and the messages of its warnings."""

    result: Any
    error: str
    warnings: list[str]


def attempt(task: Callable[..., Any], *arguments: Any) -> Outcome:
    with collected() as messages:
        try:
            return Outcome(task(*arguments), "", messages)
        except Exception as error:  # One series must not stop the rest; the panel reports it.
            kind = "" if isinstance(error, ValueError) else f"{type(error).__name__}: "
            return Outcome(None, f"{kind}{error}", messages)


def check(outcomes: Mapping[Any, Outcome], verb: str, all_or_none: bool) -> None:
    """Raise an error if every series failed; with ``all_or_none``, if any that has counts did."""
    errors = {key: outcome.error for key, outcome in outcomes.items() if outcome.error}
    if errors and len(errors) == len(outcomes):
        raise ValueError(f"No series could be {verb}. {_first(errors)}")
    errors = {key: error for key, error in errors.items() if error != NO_COUNT}
    if errors and all_or_none:
        raise SeriesFailedError(
            f"{len(errors)} series could not be {verb}: {first_labels(list(errors))}. Repair or "
            f"drop them. {_first(errors)}"
        )


def _first(errors: Mapping[Any, str]) -> str:
    key = next(iter(errors))
    return f"For {label(key)}: {errors[key]}"


def results_of(outcomes: Mapping[Any, Outcome]) -> dict[Any, Any]:
    return {key: own.result for key, own in outcomes.items() if not own.error}


def report(messages: Mapping[Any, str], what: str) -> None:
    if keys := [key for key, message in messages.items() if message]:
        warn(
            f"{len(keys)} series {what}: {', '.join(map(label, keys[:3]))}. For "
            f"{label(keys[0])}: {messages[keys[0]]}",
            DataWarning,
        )


def report_all(outcomes: Mapping[Any, Outcome], failure: str) -> None:
    """Warn once of the series that failed, and once of those that gave warnings."""
    report({key: own.error for key, own in outcomes.items()}, failure)
    report({key: " ".join(own.warnings) for key, own in outcomes.items()}, "gave a warning")


#: Each worker gets about this many batches of series, of at most the second number.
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
        n_batches = _BATCHES_PER_WORKER * effective_n_jobs(self.n_jobs)
        size = min(math.ceil(len(calls) / n_batches), _LARGEST_BATCH)
        batches = [(task, list(calls[at : at + size])) for at in range(0, len(calls), size)]
        return run_batches(_attempt_each, batches, len(calls), verb, self.n_jobs, self.progress)


def _attempt_each(task: Callable[..., Any], calls: list[tuple[Any, ...]]) -> list[Outcome]:
    return [attempt(task, *arguments) for arguments in calls]
