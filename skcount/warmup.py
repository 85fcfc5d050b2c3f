"""Compiling every kernel ahead of use, on all cores.

Each process works through the same small calls. It claims a kernel before compiling it, and puts
off a call that needs one which another has claimed. The kernels pass between the processes through
the cache on disk.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from ._parallel import n_workers
from .base import CountEstimator
from .components import ComponentINGARCH
from .coupled import CoupledINGARCH
from .distribution import CountForecast
from .exceptions import collected
from .inar import INAR
from .ingarch import INGARCH, PeriodicINGARCH
from .interventions import intervention_test
from .kernels.caching import can_share_kernels
from .kernels.compiling import BEFORE_COMPILING
from .kernels.links import LINKS
from .zeros import SinusoidalZeros

#: A claim lapses after this many seconds, in case its process died. No kernel takes half as long.
_CLAIM_SECONDS = 120.0
#: The pause after a call is put off, which leaves the core to others. It only has to be short
#: beside the seconds that a kernel takes to compile.
_PAUSE_SECONDS = 0.05

#: Any short series with zeros and overdispersion will do, and one with a missing count reaches the
#: kernels for those.
_Y = np.tile([2.0, 0.0, 5.0, 1.0, 0.0, 3.0], 4)
_GAPPY = np.append(_Y[:-2], [np.nan, 1.0])


def _forecast(model: CountEstimator, y: np.ndarray = _GAPPY) -> CountForecast:
    return model.fit(y=y).forecast(2, n_paths=10)


def _calls() -> list[Callable[[], object]]:
    """Calls that reach every kernel between them.

    The long ones come first, and the short ones then fill the gaps. Kernels that share inner
    functions are reached by one call, since each process that needs those compiles them.
    """
    zeros = SinusoidalZeros(6)
    inflated = partial(INGARCH, family="nbinom", zero_inflation=zeros)
    static = partial(INGARCH, 0, 0, family="nbinom")
    X = pd.DataFrame({"x": np.arange(_Y.size) % 5})
    monthly = pd.Series(_Y, pd.period_range("2000-01", periods=_Y.size, freq="M"))
    ever_wider_swings = np.round(np.exp(4.0 + np.real((0.5 + 0.9j) ** np.arange(_Y.size))))
    return [
        lambda: INGARCH(init="marginal").fit(X, _Y).summary(),
        lambda: _forecast(ComponentINGARCH(seasonality=2)),
        lambda: (_forecast(inflated()), _forecast(INAR(zero_inflation=zeros))),
        lambda: INGARCH(3, 1, link="log").fit(y=ever_wider_swings),  # It presses on root bounds.
        lambda: _forecast(INGARCH(family="genpoisson")),
        lambda: _forecast(static()).interval(),
        lambda: (_forecast(static()).cdf(1), _forecast(INAR(zero_inflation=zeros)).cdf(1)),
        lambda: _forecast(static()).var(),
        lambda: _forecast(static(), 1e6 * _Y).cdf(1),
        lambda: CoupledINGARCH().fit(y=np.c_[_Y, _GAPPY]).forecast(2, n_paths=10),
        lambda: [PeriodicINGARCH(2, link=link).fit(y=_Y) for link in LINKS],
        lambda: intervention_test(inflated().fit(y=_GAPPY), 3, n_bootstrap=2),
        lambda: ComponentINGARCH(seasonality=2, censored="x").fit(X == 0, _GAPPY).score(),
        lambda: INAR(zero_inflation=zeros).fit(y=_GAPPY).score(),
        lambda: ComponentINGARCH(calendar=True).fit(y=monthly),
    ]


class _Claimed(BaseException):
    """Another process is compiling this kernel.

    It is not an ``Exception``, so that code which handles failed fits does not catch it.
    """


class _Claims:
    """The kernels that a process is compiling, as files in a folder that all of them see."""

    def __init__(self, folder: str) -> None:
        self.folder = folder
        self._held: set[Path] = set()

    def take(self, kernel: str) -> None:
        """Claim a kernel, or raise ``_Claimed`` if another process has a live claim to it."""
        claim = Path(self.folder, kernel)
        if claim in self._held:
            return
        with suppress(OSError):  # Without a claim, a kernel may merely be compiled twice.
            try:
                claim.touch(exist_ok=False)
            except FileExistsError:
                if time.time() - claim.stat().st_mtime < _CLAIM_SECONDS:
                    raise _Claimed from None
            self._held.add(claim)

    def release(self) -> None:
        while self._held:
            self._held.pop().unlink(missing_ok=True)


def _run_calls(before_compiling: Callable[[str], None], claims: _Claims) -> None:
    """Make all the calls. One that meets another process's claim goes to the back of the queue.

    ``before_compiling`` is called with the name of each kernel that is about to be compiled.
    """
    pending = deque(_calls())
    token = BEFORE_COMPILING.set(before_compiling)
    try:
        while pending:
            call = pending.popleft()
            try:
                with collected():
                    call()
            except _Claimed:
                pending.append(call)
                time.sleep(_PAUSE_SECONDS)
            finally:
                claims.release()
    finally:
        BEFORE_COMPILING.reset(token)


def _help(folder: str) -> None:
    claims = _Claims(folder)
    _run_calls(claims.take, claims)


def _start_helper(folder: str, cleanup: ExitStack) -> None:
    code = f"from {__name__} import _help; _help({folder!r})"
    helper = subprocess.Popen(
        [sys.executable, "-P", "-c", code],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,  # What a helper fails to do, the caller does, or fails at too.
    )
    cleanup.callback(helper.wait)
    cleanup.callback(helper.kill)


def warm_up(n_jobs: int | None = -1) -> None:
    """Compile all the kernels now, into numba's cache on disk, so that no later call waits.

    Call it once when you build an image. Otherwise each kernel compiles when it is first needed.
    Kernels that are already on disk, or that came with the wheel, are only loaded.

    Parameters
    ----------
    n_jobs : int, default -1
        The number of processes, counted as by joblib: -1 is one for each core.

    Examples
    --------
    >>> from skcount import warm_up
    >>> warm_up()  # doctest: +SKIP
    """
    n_processes = min(n_workers(n_jobs), len(_calls())) if can_share_kernels() else 1
    unstarted = iter(range(n_processes - 1))
    with ExitStack() as cleanup:
        try:
            claims = _Claims(cleanup.enter_context(tempfile.TemporaryDirectory()))
        except OSError:  # The disk is full or read-only, so this process works alone.
            _run_calls(lambda kernel: None, _Claims(""))
            return

        def before_compiling(kernel: str) -> None:
            claims.take(kernel)
            for _ in unstarted:  # Helpers start only once there proves to be work.
                with suppress(OSError):
                    _start_helper(claims.folder, cleanup)

        _run_calls(before_compiling, claims)
