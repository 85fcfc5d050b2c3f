"""The two ways in which a panel hands out work."""

import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

from joblib import effective_n_jobs

from .._parallel import run_batches, workers
from ..engine.components.stack import Run
from ..kernels.caching import tell_if_cold
from . import tasks
from .outcomes import Outcome
from .transport import Parcel

#: Each worker gets about this many batches of estimators, of at most the second number.
_BATCHES_PER_WORKER, _LARGEST_BATCH = 16, 128


class Crew(NamedTuple):
    n_jobs: int | None
    progress: bool

    def each(
        self, verb: str, task: Callable[..., Any], items: Mapping[Any, tuple[Any, ...]]
    ) -> dict[Any, Outcome]:
        """Run a task on each series, in batches that carry only their own series."""
        rows = list(items.values())
        if not rows:
            return {}
        tell_if_cold()
        n_batches = _BATCHES_PER_WORKER * effective_n_jobs(self.n_jobs)
        size = min(math.ceil(len(rows) / n_batches), _LARGEST_BATCH)
        batches = [(task, Parcel(rows[at : at + size])) for at in range(0, len(rows), size)]
        results = run_batches(tasks.run, batches, len(rows), verb, self.n_jobs, self.progress)
        return {key: Outcome(*own) for key, own in zip(items, results, strict=True)}

    def batches(self, verb: str) -> AbstractContextManager[Run]:
        """Workers for batches of arrays."""
        return workers(self.n_jobs, verb, self.progress)
