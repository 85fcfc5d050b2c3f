"""The few operations of kernels that are written in LLVM's terms, and not in Python's.

Each is a numba intrinsic. Its definition takes a typing context and the types of its arguments, and
returns a signature with a function that emits the code. Callers leave out the context. Each also
has a plain form, the argument of ``_intrinsic``, for a numba whose internals have changed.
"""

from collections.abc import Callable
from typing import Any, cast

import numba
from llvmlite import ir
from numba.extending import intrinsic, register_jitable

from . import internals

#: Ctrl-C is looked for after this much work: about 30 ms, so that taking the GIL costs nothing.
_WORK_BETWEEN_CHECKS = 1_000_000
#: A loop over cheap rows or steps calls ``count_work`` once in this many. Only the order of
#: magnitude matters: enough to make the call free, and far below the work between checks.
STRIDE = 4096
#: About this many vectorised operations on single numbers take as long as one log pmf, which is the
#: unit of work. It only sets how soon Ctrl-C is heard, so a rough figure will do.
OPERATIONS_PER_UNIT = 50

_ENDLESS = "A loop over counts or draws did not end. Please report this model."

cgutils = internals.find("numba.core.cgutils")
#: The stages that the plain ``call_stage`` can reach. As with addresses, 0 stands for none.
_STAGES: list[Any] = [None]


def _intrinsic(plain: Callable[..., None]) -> Callable[[Any], Callable[..., None]]:
    """A decorator that makes an intrinsic, or compiles ``plain`` if numba lacks what that needs."""
    if internals.HAS_CALLS:
        return cast(Any, intrinsic)
    return lambda definition: register_jitable(plain)


def number_of(stage: Any) -> int:
    """What the plain ``call_stage`` takes in place of an address."""
    _STAGES.append(stage)
    return _STAGES.index(stage)


def _run_stage(where: int, problem: Any, theta: Any) -> None:
    _STAGES[where](problem, theta)


def _call_through_python(where: int, problem: Any, theta: Any) -> None:
    with numba.objmode():
        _run_stage(where, problem, theta)


def _raise_if(stuck: bool) -> None:
    if stuck:
        raise ArithmeticError(_ENDLESS)


@_intrinsic(_call_through_python)
def call_stage(typing: Any, where: Any, problem: Any, theta: Any) -> Any:
    """``call_stage(address, problem, theta)`` runs a stage, and passes on any error from it."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention, types = context.call_conv, signature.args[1:]
        pointer = convention.get_function_type(numba.none, types).as_pointer()
        target = builder.inttoptr(values[0], pointer)
        status, _ = convention.call_function(builder, target, numba.none, types, values[1:])
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return numba.none(where, problem, theta), emit


@_intrinsic(lambda: None)
def never_inline(typing: Any) -> Any:
    """Keep this kernel's code out of its callers. Copies of vectorised loops compile slowly."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return numba.none(), emit


@_intrinsic(lambda: None)
def no_overlap(typing: Any) -> Any:
    """Promise that what this kernel writes through one argument, it reaches through no other.

    The one exception is an element that is read only to work out its own new value. Without the
    promise, a loop that works in place or on many arrays runs an element at a time.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        for argument in builder.function.args:
            if isinstance(argument.type, ir.PointerType):
                argument.add_attribute("noalias")
        return context.get_dummy_value()

    return numba.none(), emit


@_intrinsic(_raise_if)
def give_up_if(typing: Any, stuck: Any) -> Any:
    """``give_up_if(stuck)`` ends a loop that has passed its bound, with an error.

    A plain ``raise`` would need the reference counting that kernels go without.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        with cgutils.if_unlikely(builder, values[0]):
            context.call_conv.return_user_exc(builder, ArithmeticError, (_ENDLESS,))
        return context.get_dummy_value()

    return numba.none(numba.boolean), emit


@_intrinsic(lambda units: None)
def count_work(typing: Any, units: Any) -> Any:
    """``count_work(units)`` lets Ctrl-C stop a kernel. A unit takes about as long as one log pmf.

    Compiled code sees no signal by itself. This adds to a counter and, when that is full, runs
    Python's signal handlers and passes on what they raise. Threads share the counter without a
    lock, since a lost addition only delays a check.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integer = ir.IntType(64)
        counter = builder.module.globals.get("skcount_work")
        if counter is None:
            counter = cgutils.add_global_variable(builder.module, integer, "skcount_work")
            counter.linkage = "internal"
            counter.initializer = integer(0)
        work = builder.add(builder.load(counter), values[0])
        builder.store(work, counter)
        is_full = builder.icmp_signed(">", work, integer(_WORK_BETWEEN_CHECKS))
        with cgutils.if_unlikely(builder, is_full):
            builder.store(integer(0), counter)
            _check_signals(context, builder)
        return context.get_dummy_value()

    return numba.none(numba.int64), emit


def _check_signals(context: Any, builder: Any) -> None:
    python = context.get_python_api(builder)
    prototype = ir.FunctionType(ir.IntType(32), [])
    check = cgutils.get_or_insert_function(builder.module, prototype, "PyErr_CheckSignals")
    lock = python.gil_ensure()
    raised = cgutils.is_not_null(builder, builder.call(check, []))
    python.gil_release(lock)
    with cgutils.if_unlikely(builder, raised):
        context.call_conv.return_exc(builder)
