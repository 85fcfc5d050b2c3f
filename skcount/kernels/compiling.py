"""The wait for the compiler: telling the user of it once, and keeping it short."""

import gc
import hashlib
import multiprocessing
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import compiler, event

from .._parallel import someone_is_watching

_NOTICE = (
    "skcount is compiling its kernels, which can take a minute or so. They are then kept on disk, "
    "so later runs start at once."
)


def _source_digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:10]


#: Tells the cached kernels of this source from those of any other.
DIGEST = _source_digest()


class _Listener(event.Listener):
    """Hears each compilation. numba reports none for a kernel that it finds on disk."""

    def __init__(self) -> None:
        self.has_told = False
        self._depth = 0  # A kernel's callees compile inside its own compilation.
        self._was_collecting = False

    def would_tell(self) -> bool:
        """Workers leave the notice to the process that started them."""
        is_main = multiprocessing.parent_process() is None
        return not self.has_told and is_main and someone_is_watching()

    def tell(self) -> None:
        if self.would_tell():
            self.has_told = True
            print(_NOTICE, file=sys.stderr, flush=True)

    def on_start(self, happening: Any) -> None:
        if not _is_ours(happening):
            return
        if not self._depth:
            self.tell()
            # The compiler makes millions of objects, and looking among them for garbage would
            # take a tenth of its time.
            self._was_collecting = gc.isenabled()
            gc.disable()
        self._depth += 1

    def on_end(self, happening: Any) -> None:
        if not _is_ours(happening):
            return
        self._depth -= 1
        if not self._depth and self._was_collecting:
            gc.enable()


def _is_ours(happening: Any) -> bool:
    return str(happening.data["dispatcher"].py_func.__module__).startswith(__package__)


LISTENER = _Listener()
event.register("numba:compile", LISTENER)


class Compiler(compiler.Compiler):
    """numba's compiler, less its first round of passes, which its two later rounds repeat."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        codegen = self.state.targetctx.codegen()
        library = codegen.create_library(function.__qualname__)
        library.enable_object_caching()

        def set_layout(module: Any) -> None:
            module.data_layout = str(codegen.target_data)

        library._optimize_functions = set_layout  # noqa: SLF001
        self.state.library = library
        return super().compile_extra(function)


def without_literals(dispatcher: Any) -> Any:
    """Make callers share one compilation. numba would add one for each constant argument."""
    template_for = dispatcher.get_call_template

    def get_call_template(arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        return template_for(tuple(map(numba.types.unliteral, arguments)), keywords)

    dispatcher.get_call_template = get_call_template
    return dispatcher
