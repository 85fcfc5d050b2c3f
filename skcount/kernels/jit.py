"""The decorators through which everything in the package is compiled.

Choose one by what calls the function:

- Python, and perhaps kernels too: ``kernel``. It must be an ``allocating_kernel`` if it makes
  arrays or takes a ``Generator``, since the others go without numba's reference counting.
- Only kernels: ``inner``, or ``inlined`` inside a loop that must vectorise, or ``reduction`` for a
  sum that must.
- Kernels, and Python without a wait for the compiler: ``dual``.
- ``recursion.run_pass``, by its address: ``stage``.

Kernels and stages are cached on disk under a digest of every source file in this folder. So any
edit here, even to a comment, makes them all compile again.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload, register_jitable

from . import internals, intrinsics
from .caching import KernelCache
from .compiling import DIGEST, quick_compiler, without_literals

F = TypeVar("F", bound=Callable[..., Any])

#: Every function that is compiled on its own and kept on disk.
KERNELS: list[Any] = []


def _options(from_python: bool = False, allocates: bool = False, **public: Any) -> Any:
    """numba's options for a function that Python may call, or that may make arrays.

    numba's look-ups slow down with each distinct set of options, so the decorators vary few.
    """
    # Full fastmath would break the tests for NaN, so only fused multiply-adds are allowed.
    # Left unset, forceinline would be that of whichever caller happened to compile first.
    options = {"error_model": "numpy", "fastmath": {"contract"}, "forceinline": False, **public}
    if not internals.HAS_CALLS:
        return options
    # Most kernels allocate nothing, and compile and run markedly faster without reference counting.
    private = {"no_cfunc_wrapper": True, "no_rewrites": True, "no_cpython_wrapper": not from_python}
    return {**options, **private, "_nrt": allocates, "nogil": True}


def _refuse_to_run(*arguments: Any) -> None:
    raise RuntimeError(
        "skcount's kernels run only when compiled, and NUMBA_DISABLE_JIT is set. Unset it, or "
        "set it to 0, before Python starts."
    )


def _dispatcher(function: F, options: dict[str, Any], is_inner: bool = True) -> Any:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    if not internals.HAS_COMPILER:
        return numba.njit(**options)(function)
    compiler = quick_compiler(is_inner)
    return without_literals(numba.njit(pipeline_class=compiler, **options)(function))


def _entry(function: F, options: dict[str, Any]) -> F:
    """Make the dispatcher of a function that has machine code of its own, and a cache on disk."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return cast(F, _refuse_to_run)
    # numba's cache misses a change to a callee in another file. Its files are named after the
    # function, so a digest of all kernels in that name makes any change a cache miss.
    function.__qualname__ = f"{function.__name__}_{DIGEST}"
    dispatcher = _dispatcher(function, options, is_inner=False)
    if internals.HAS_CACHE:
        dispatcher._cache = KernelCache(function)  # noqa: SLF001  # as cache=True sets numba's own
    else:
        with suppress(RuntimeError):  # No folder is writable.
            dispatcher = _dispatcher(function, options | {"cache": True}, is_inner=False)
    KERNELS.append(dispatcher)
    return cast(F, dispatcher)


def kernel(function: F) -> F:
    """Compile a function that Python calls: cached on disk, serial and free of the GIL."""
    return _entry(function, _options(from_python=True))


def allocating_kernel(function: F) -> F:
    """Compile a kernel that makes arrays or takes a NumPy ``Generator``."""
    return _entry(function, _options(from_python=True, allocates=True))


def pruned_kernel(function: F) -> F:
    """As ``allocating_kernel``. Branches that an argument of None rules out are not compiled."""
    options = _options(from_python=True, allocates=True)
    options.pop("no_rewrites", None)
    return _entry(function, options)


def stage(function: F) -> F:
    """Compile a step of a pass over the data, which kernels call through its ``address``.

    numba optimises a callee again inside each caller. A stage is compiled and cached once, and
    only when a model needs it, which cuts the first fit's wait to a third.
    """
    return _entry(function, _options())


def address(function: Any, *example: Any) -> int:
    """Compile a stage for arguments like ``example``, and return what ``call_stage`` takes."""
    signature = tuple(numba.typeof(argument) for argument in example)
    function.compile(signature)
    if not internals.HAS_CALLS:
        return intrinsics.number_of(function)
    compiled = function.overloads[signature]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def inner(function: F) -> F:
    """Compile a function that only other kernels call."""
    return cast(F, _dispatcher(function, _options()))


def inlined(function: F) -> F:
    """Compile a small inner function into its callers, so that their loops can vectorise."""
    return cast(F, _dispatcher(function, _options(forceinline=True)))


def reduction(function: F) -> F:
    """Compile an inner sum whose terms may be reordered, which lets it vectorise."""
    return cast(F, _dispatcher(function, _options(fastmath={"contract", "reassoc"})))


def dual(function: F) -> F:
    """Leave a function as Python for Python callers, and compile it for kernels."""
    return cast(F, register_jitable(**_options())(function))


def allocating_dual(function: F) -> F:
    """As ``dual``, for a function that makes arrays."""
    return cast(F, register_jitable(**_options(allocates=True))(function))


def compiled_as(implementation: Callable[..., Any]) -> Callable[[F], F]:
    """Make kernels that call the decorated Python function run ``implementation`` instead."""

    def register(function: F) -> F:
        overload(function, jit_options=_options(), strict=False)(lambda *types: implementation)
        return function

    return register
