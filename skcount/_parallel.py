"""Batches of work through joblib, so that any joblib backend takes them, with a progress bar."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import (
    LokyBackend,
    MultiprocessingBackend,
    ThreadingBackend,
    get_active_backend,
)
from sklearn import config_context, get_config
from tqdm import tqdm

from . import _machine

T = TypeVar("T")

#: Those whose workers run on this machine. A cluster has limits of its own.
_LOCAL_BACKENDS = (LokyBackend, MultiprocessingBackend, ThreadingBackend)
#: A process takes about so much memory with its libraries and kernels. A lower figure would start
#: more workers than a container can hold.
_BYTES_PER_PROCESS = 5 * 10**8
#: Work that ends within this many seconds shows no bar, which would only flicker. Set by hand.
_QUIET_SECONDS = 2.0
#: The packages whose streams a notebook shows to a person as they are written.
_NOTEBOOKS = ("ipykernel", "marimo", "pyodide_kernel")


def someone_is_watching() -> bool:
    """Whether standard error goes to a terminal or a notebook, and not to a file or a pipe."""
    stream = sys.stderr
    if type(stream).__module__.startswith(_NOTEBOOKS):
        return True
    return hasattr(stream, "isatty") and stream.isatty()


def n_workers(n_jobs: int | None, are_threads: bool = False) -> int:
    """The number that joblib would start, less any that a container has no room for."""
    n_asked = effective_n_jobs(n_jobs)
    backend = get_active_backend()[0]
    if n_asked == 1 or not isinstance(backend, _LOCAL_BACKENDS):
        return int(n_asked)
    n_cores = np.ceil(_machine.container_cores())
    if n_jobs is not None and n_jobs < 0:  # As in joblib, -1 is all cores and -2 all but one.
        n_cores += n_jobs + 1
    n_that_fit = np.inf
    if not (are_threads or isinstance(backend, ThreadingBackend)):
        n_that_fit = _machine.container_memory() / _BYTES_PER_PROCESS - 1.0  # less this process
    return max(int(min(n_asked, n_cores, n_that_fit)), 1)


def within_container(n_jobs: int | None) -> int | None:
    """``n_jobs`` for another library's use. It stays as it is, unless it asks for too many."""
    n_allowed = n_workers(n_jobs)
    return n_jobs if n_allowed == effective_n_jobs(n_jobs) else n_allowed


def run_batches(
    function: Callable[..., list[T]],
    batches: Sequence[tuple[Any, ...]],
    total: int,
    label: str,
    n_jobs: int | None,
    progress: bool,
) -> list[T]:
    """Call ``function(*batch)`` for each batch, and join the lists that it gives, in order.

    ``total`` is the length that the joined list will have, and ``label`` names its progress bar.
    """
    joined: list[T] = []
    with _bar(total, label, progress) as bar:
        for result in _results(function, batches, n_jobs):
            joined += result
            bar.update(len(result))
    return joined


def _bar(total: int, label: str, progress: bool) -> tqdm:
    hidden = not (progress and someone_is_watching())
    return tqdm(total=total, desc=label, delay=_QUIET_SECONDS, leave=False, disable=hidden)


@contextmanager
def workers(n_jobs: int | None, label: str, progress: bool) -> Iterator[Callable[..., list[Any]]]:
    """Give a function ``run(function, calls)`` that shares out compiled work.

    ``run`` calls ``function(*arguments)`` for each tuple in ``calls``, and returns the results in
    that order. Kernels release the GIL, so unless a joblib backend is set they run on threads, and
    nothing is copied. The threads are not joblib's, which take longer to wake than one round of a
    small panel's fit takes.
    """
    on_threads = isinstance(get_active_backend(prefer="threads")[0], ThreadingBackend)
    n_threads = n_workers(n_jobs, are_threads=True)
    threads = ThreadPoolExecutor(n_threads) if on_threads and n_threads > 1 else None

    def run(function: Callable[..., T], calls: Iterable[tuple[Any, ...]]) -> list[T]:
        # A tuple hides its arrays from Dask, which would scatter them and lose them with a worker.
        packed = [(function, arguments) for arguments in calls]
        results: Iterable[T]
        if threads is not None and len(packed) > 1:
            task = partial(_configured, get_config(), _call, function)
            results = threads.map(task, [arguments for _, arguments in packed])
        else:
            results = _results(_call, packed, n_jobs)
        finished = []
        with _bar(len(packed), label, progress) as bar:
            for result in results:
                finished.append(result)
                bar.update()
        return finished

    try:
        yield run
    finally:
        if threads is not None:
            threads.shutdown(cancel_futures=True)


def _call(function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
    return function(*arguments)


def _results(
    function: Callable[..., T], batches: Sequence[tuple[Any, ...]], n_jobs: int | None
) -> Iterable[T]:
    if n_workers(n_jobs) == 1 or len(batches) <= 1:
        return (function(*batch) for batch in batches)
    one_by_one = get_active_backend()[0].supports_return_generator
    pool = Parallel(
        n_jobs=within_container(n_jobs),
        return_as="generator" if one_by_one else "list",
        batch_size=1,
        max_nbytes=None,  # Memory maps would reach the kernels as read-only, and compile anew.
    )
    config = get_config()
    return pool(delayed(_configured)(config, function, *batch) for batch in batches)


def _configured(config: dict[str, Any], function: Callable[..., T], *arguments: Any) -> T:
    """Run in a worker under the caller's scikit-learn configuration, which is local to a thread."""
    with config_context(**config):
        return function(*arguments)
