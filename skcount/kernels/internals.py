"""The private parts of numba that the kernels build on, and whether this numba still has them.

They make kernels quicker to compile, load and run, but none is needed for a right result. Where a
release has renamed one, its whole group gives way to numba's public behaviour.
"""

from functools import reduce
from typing import Any

import numba

#: Where the paths of ``find`` start. The dispatcher is never compiled. It is there to show the
#: attributes that numba sets on every dispatcher.
_ROOTS = {"numba": numba, "dispatcher": numba.njit(lambda: None)}


def find(path: str) -> Any:
    """The object at a dotted path, or None."""
    root, *names = path.split(".")
    return reduce(lambda owner, name: getattr(owner, name, None), names, _ROOTS[root])


def _lacking(owner: str, *names: str) -> list[str]:
    # Some of these attributes have the value None, which `find` would take for a missing one.
    return [f"{owner}.{name}" for name in names if not hasattr(find(owner), name)]


def _lacking_fields(function: str, *names: str) -> list[str]:
    """The names that the code of ``function`` does not mention.

    This is the test for attributes that only instances have, where no instance is at hand.
    """
    mentioned = find(f"{function}.__code__.co_names") or ()
    return [f"{name} in {function}" for name in names if name not in mentioned]


#: The folders of the cache, in numba's own order: NUMBA_CACHE_DIR, the package's and the user's.
#: Their names began with an underscore before numba 0.62.
LOCATORS = [
    name if find(f"numba.core.caching.{name}") else f"_{name}"
    for name in ("UserProvidedCacheLocator", "InTreeCacheLocator", "UserWideCacheLocator")
]

_CACHE = [
    *_lacking("numba.core.caching", *LOCATORS),
    *_lacking("numba.core.caching.FunctionCache", "_impl_class", "cache_path", "flush"),
    *_lacking("numba.core.caching.FunctionCache", "load_overload", "save_overload"),
    *_lacking("numba.core.caching.CompileResultCacheImpl", "_locator_classes", "reduce", "rebuild"),
    *_lacking("numba.core.compiler.CompileResult", "_reduce", "_rebuild"),
    *_lacking("numba.core.serialize", "dumps"),
    *_lacking("dispatcher", "_cache"),
    *_lacking("dispatcher.targetctx", "refresh"),
]
_COMPILER = [
    *_lacking("numba.core.compiler.Compiler", "compile_extra"),
    *_lacking_fields("numba.core.compiler.Compiler.__init__", "state", "targetctx", "library"),
    *_lacking("numba.core.codegen.JITCPUCodegen", "create_library", "target_data"),
    *_lacking("numba.core.codegen.JITCodeLibrary", "enable_object_caching", "_optimize_functions"),
    *_lacking("numba.core.codegen.JITCodeLibrary", "_optimize_final_module"),
    *_lacking_fields(
        "numba.core.codegen.JITCodeLibrary._get_module_for_linking",
        "_final_module",
        "_shared_module",
    ),
    *_lacking("numba.types", "unliteral"),
    *_lacking("dispatcher", "get_call_template"),
    *_lacking("dispatcher.targetctx", "codegen"),
]
_CALLS = [
    *_lacking("numba.core.cpu.CPUTargetOptions", "_nrt", "no_rewrites"),
    *_lacking("numba.core.cpu.CPUTargetOptions", "no_cfunc_wrapper", "no_cpython_wrapper"),
    *_lacking("numba.core.cgutils", "if_unlikely", "is_not_null"),
    *_lacking("numba.core.cgutils", "add_global_variable", "get_or_insert_function"),
    *_lacking("numba.core.callconv.Status", "is_error"),
    *_lacking("numba.core.codegen.JITCodeLibrary", "get_pointer_to_function"),
    *_lacking("numba.core.compiler.CompileResult", "library", "fndesc"),
    *_lacking("numba.core.funcdesc.FunctionDescriptor", "llvm_func_name"),
    *_lacking("numba.core.pythonapi.PythonAPI", "gil_ensure", "gil_release"),
    *_lacking("dispatcher.targetctx", "get_dummy_value", "get_python_api"),
    *_lacking("dispatcher.targetctx.call_conv", "get_function_type", "call_function"),
    *_lacking("dispatcher.targetctx.call_conv", "return_exc", "return_user_exc"),
    *_lacking("dispatcher.targetctx.call_conv", "return_status_propagate"),
]

#: Without these, numba's own cache serves: it has no checksums, and reads no read-only folder.
HAS_CACHE = not _CACHE
#: Without these, compiling takes longer.
HAS_COMPILER = not _COMPILER
#: Without these, stages are called through Python, and Ctrl-C waits for a kernel to return.
HAS_CALLS = not _CALLS
#: The private parts that this numba does not have. It is empty on a supported release.
LACKING = [*_CACHE, *_COMPILER, *_CALLS]
