"""Batches of work through joblib, so that any joblib backend takes them, with a progress bar."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from tqdm import tqdm

T = TypeVar("T")

#: Work that ends within this many seconds shows no bar.
_QUIET_SECONDS = 2.0


def run_batches(
    function: Callable[..., list[T]],
    batches: Sequence[tuple[Any, ...]],
    total: int,
    label: str,
    n_jobs: int | None,
    progress: bool,
) -> list[T]:
    """Join the lists that ``function(*batch)`` gives, in order."""
    if effective_n_jobs(n_jobs) == 1 or len(batches) == 1:
        results: Any = (function(*batch) for batch in batches)
    else:
        # Memory maps would reach the kernels as read-only arrays, which compile separately.
        pool = Parallel(n_jobs=n_jobs, return_as="generator", batch_size=1, max_nbytes=None)
        results = pool(delayed(function)(*batch) for batch in batches)
    joined: list[T] = []
    bar = tqdm(total=total, desc=label, delay=_QUIET_SECONDS, leave=False, disable=not progress)
    with bar:
        for result in results:
            joined += result
            bar.update(len(result))
    return joined
