"""The wait for the compiler: telling the user of it once, and keeping it short."""

import gc
import hashlib
import multiprocessing
import sys
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from .._parallel import someone_is_watching
from . import internals

_NOTICE = (
    "skcount is compiling its kernels, which can take up to a minute. They are then kept on disk, "
    "so later runs start at once."
)


def _source_digest() -> str:
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    # Ten hexadecimal digits keep file names short, and make a clash of two sources unlikely.
    return hashlib.sha256(b"".join(sources) + repr(internals.LACKING).encode()).hexdigest()[:10]


#: Tells the cached kernels of this source from those of any other.
DIGEST = _source_digest()

#: Called with the name of a kernel that is not on disk, before it compiles. It may raise.
BEFORE_COMPILING: ContextVar[Callable[[str], None] | None] = ContextVar("before", default=None)


class Notice:
    """One message for the first wait, and one for each fault that causes or lengthens a wait."""

    def __init__(self) -> None:
        self._has_told = False
        self._faults: dict[str, str] = {}
        self._untold: list[str] = []

    def add_fault(self, kind: str, text: str) -> None:
        """Keep the first fault of each kind for the next notice."""
        if kind not in self._faults:
            self._faults[kind] = text
            self._untold.append(text)

    def is_due(self) -> bool:
        """Whether to print. A fault is always printed, and a plain wait only if someone watches."""
        if multiprocessing.parent_process() is not None:  # Workers leave it to their parent.
            return False
        return bool(self._untold) or (not self._has_told and someone_is_watching())

    def tell(self) -> None:
        if self.is_due():
            opening = "skcount:" if self._has_told else _NOTICE
            faults, self._untold, self._has_told = self._untold, [], True
            with suppress(OSError):  # The log may lie on the very disk that is full.
                print(opening, *faults, file=sys.stderr, flush=True)


NOTICE = Notice()
if internals.LACKING:
    NOTICE.add_fault(
        "internals",
        f"numba {numba.__version__} has no {internals.LACKING[0]}, so the kernels use its public "
        "features, which are slower. Upgrade skcount, or install an earlier numba.",
    )


class _Listener(event.Listener):
    """At the start of each compilation, prints the notice and pauses the garbage collector.

    numba sends no event for a kernel that it finds on disk.
    """

    def __init__(self) -> None:
        self._depth = 0  # A kernel's callees compile inside its own compilation.
        self._was_collecting = False

    def on_start(self, happening: Any) -> None:
        if not _is_ours(happening):
            return
        self._depth += 1
        if self._depth > 1:
            return
        # The compiler makes millions of objects, and looking among them for garbage would take a
        # tenth of its time.
        self._was_collecting = gc.isenabled()
        gc.disable()
        NOTICE.tell()
        if (hook := BEFORE_COMPILING.get()) is not None:
            hook(name_of(happening.data["dispatcher"].py_func))

    def on_end(self, happening: Any) -> None:
        if not _is_ours(happening):
            return
        self._depth -= 1
        if not self._depth and self._was_collecting:
            gc.enable()


def _is_ours(happening: Any) -> bool:
    return str(happening.data["dispatcher"].py_func.__module__).startswith(__package__)


def name_of(function: Callable[..., Any]) -> str:
    """A kernel's module and name, such as "distributions.tabulate"."""
    return f"{function.__module__.rpartition('.')[2]}.{function.__name__}"


event.register("numba:compile", _Listener())


@cache
def quick_compiler(is_inner: bool) -> type:
    """numba's compiler without its first round of LLVM passes, which two later rounds repeat.

    If the function ``is_inner``, so that only kernels call it, it gets no machine code either.
    """
    base = internals.find("numba.core.compiler.Compiler")

    def compile_extra(self: Any, function: Callable[..., Any]) -> Any:
        codegen = self.state.targetctx.codegen()
        library = codegen.create_library(function.__qualname__)
        library.enable_object_caching()

        def set_layout(module: Any) -> None:
            module.data_layout = str(codegen.target_data)

        library._optimize_functions = set_layout  # noqa: SLF001
        if is_inner:
            _leave_code_to_callers(library)
        self.state.library = library
        return base.compile_extra(self, function)

    return type("Compiler", (base,), {"compile_extra": compile_extra})


def _leave_code_to_callers(library: Any) -> None:
    """Make no machine code for an inner function. Each caller links a copy, and runs only that."""
    fields = vars(library)

    def optimise() -> None:
        internals.find("numba.core.codegen.JITCodeLibrary._optimize_final_module")(library)
        module = fields["_final_module"]
        fields["_shared_module"] = for_callers = module.clone()
        for function in for_callers.functions:
            if not function.is_declaration and function.linkage.name == "external":
                function.linkage = "linkonce_odr"  # Several callers may each bring a copy.
        for function in module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # LLVM emits no code for these.

    fields["_optimize_final_module"] = optimise


def without_literals(dispatcher: Any) -> Any:
    """Make kernels that call this dispatcher share one compilation of it.

    numba would otherwise compile it again for each value of a constant argument.
    """
    template_for = dispatcher.get_call_template

    def get_call_template(arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        return template_for(tuple(map(numba.types.unliteral, arguments)), keywords)

    dispatcher.get_call_template = get_call_template
    return dispatcher
