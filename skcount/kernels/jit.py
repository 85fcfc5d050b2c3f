"""The decorators through which everything in the package is compiled."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import intrinsic, overload, register_jitable

F = TypeVar("F", bound=Callable[..., Any])

# Full fastmath would break the tests for NaN, so only fused multiply-adds are allowed. Kernels
# allocate nothing, and without reference counting they compile and run markedly faster.
# numba's look-ups slow down with each distinct set of options, so the decorators vary few.
_OPTIONS: Any = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
    "no_cpython_wrapper": True,
    "nogil": True,
    "_nrt": False,
}


# An intrinsic is called without the first argument of its definition.
_intrinsic: Callable[[Any], Callable[..., None]] = cast(Any, intrinsic)


def _source_digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:10]


_DIGEST = _source_digest()


def _entry(function: F, **options: Any) -> F:
    # numba's cache misses a change to a callee in another file. Its files are named after the
    # function, so a digest of all kernels in that name makes any change a cache miss.
    function.__qualname__ = f"{function.__name__}_{_DIGEST}"
    options = {**_OPTIONS, **options}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No cache directory is writable: compile once in each process.
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile a function that Python calls: cached on disk, serial and free of the GIL."""
    return _entry(function, no_cpython_wrapper=False)


def allocating_kernel(function: F) -> F:
    """Compile a kernel that makes arrays or takes a NumPy ``Generator``."""
    return _entry(function, no_cpython_wrapper=False, _nrt=True)


def stage(function: F) -> F:
    """Compile a step of a pass over the data, which kernels call through its ``address``.

    numba optimises a callee again inside each caller. A stage is compiled and cached once, and
    only when a model needs it, which cuts the first fit's wait to a third.
    """
    return _entry(function)


def address(function: Any, *example: Any) -> int:
    """Where the code of a stage lies, for arguments like ``example``."""
    signature = tuple(numba.typeof(argument) for argument in example)
    function.compile(signature)
    compiled = function.overloads[signature]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


@_intrinsic
def call_stage(typing: Any, where: Any, problem: Any, theta: Any) -> Any:
    """In a kernel, ``call_stage(address, problem, theta)`` runs a stage."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention = context.call_conv
        types = signature.args[1:]
        pointer = convention.get_function_type(numba.none, types).as_pointer()
        target = builder.inttoptr(values[0], pointer)
        convention.call_function(builder, target, numba.none, types, values[1:])
        return context.get_dummy_value()

    return numba.none(where, problem, theta), emit


@_intrinsic
def never_inline(typing: Any) -> Any:
    """In a kernel, keep its code out of its callers. Copies of vectorised loops compile slowly."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return numba.none(), emit


def inner(function: F) -> F:
    """Compile a function that only other kernels call."""
    return cast(F, numba.njit(**_OPTIONS)(function))


def inlined(function: F) -> F:
    """Compile a small inner function into its callers, so that their loops can vectorise."""
    return cast(F, numba.njit(forceinline=True, **_OPTIONS)(function))


def reduction(function: F) -> F:
    """Compile an inner sum whose terms may be reordered, which lets it vectorise."""
    options = {**_OPTIONS, "fastmath": {"contract", "reassoc"}}
    return cast(F, numba.njit(**options)(function))


def dual(function: F) -> F:
    """Leave a function as Python for Python callers, and compile it for kernels."""
    return cast(F, register_jitable(**_OPTIONS)(function))


def compiled_as(implementation: Callable[..., Any]) -> Callable[[F], F]:
    """Make kernels that call the decorated Python function run ``implementation`` instead."""

    def register(function: F) -> F:
        overload(function, jit_options=_OPTIONS, strict=False)(lambda *types: implementation)
        return function

    return register
