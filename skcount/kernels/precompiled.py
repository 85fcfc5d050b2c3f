"""Kernels that were compiled when the wheel was built, for a baseline processor.

numba's cache is keyed on the exact model of processor, so it cannot be shipped. These files are
keyed on all else that the machine code depends on, and serve any processor that has the baseline's
instructions. Wherever they do not fit, the kernels compile on first use, and the notice says why.
"""

import hashlib
import json
import pickle
import platform
import sysconfig
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np

from . import internals
from .compiling import DIGEST, NOTICE, name_of

FOLDER = Path(__file__).with_name("_precompiled")
_MANIFEST = FOLDER / "manifest.json"

#: By LLVM's names, the instructions of each baseline beyond those that every processor of its
#: architecture has. Level 3 of x86-64 dates from 2013, and has the AVX2 and FMA that kernels use.
_BASELINES = {
    "x86-64-v3": [
        *("cx16", "popcnt", "sahf", "sse3", "sse4.1", "sse4.2", "ssse3"),  # level 2
        *("avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave"),
    ],
    "generic": [],
}
#: The settings of numba that change the code it makes, each as NUMBA_<name> in the environment.
_SETTINGS = (
    "BOUNDSCHECK",
    "DEBUG_NRT",
    "ENABLE_AVX",
    "EXTEND_VARIABLE_LIFETIMES",
    "LOOP_VECTORIZE",
    "OPT",
    "SLP_VECTORIZE",
)
_config: Any = numba.config


_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _key() -> dict[str, str]:
    """All that the machine code depends on, but for the processor."""
    return {
        "skcount's source": DIGEST,
        "numba": numba.__version__,
        "llvmlite": llvmlite.__version__,
        "LLVM": ".".join(map(str, llvmlite.binding.llvm_version_info)),
        # numba follows the behaviour of the NumPy that is installed, by its minor version.
        "NumPy": ".".join(np.__version__.split(".")[:2]),
        "Python": sysconfig.get_config_var("EXT_SUFFIX").strip("."),
        "the architecture": platform.machine(),
        "NUMBA_DEBUGINFO": str(getattr(_config, "DEBUGINFO_DEFAULT", None)),
        **{f"NUMBA_{name}": str(getattr(_config, name, None)) for name in _SETTINGS},
    }


def _misfit(manifest: dict[str, Any]) -> str:
    """Why these kernels cannot run here; empty if they can."""
    for name, value in _key().items():
        if manifest["key"][name] != value:
            return f"they need {name} to be {manifest['key'][name]}, and it is {value}"
    if _config.CPU_NAME is not None or _config.CPU_FEATURES is not None:
        return "NUMBA_CPU_NAME or NUMBA_CPU_FEATURES asks for a processor of its own"
    needed = _BASELINES[manifest["processor"]]
    features = llvmlite.binding.get_host_cpu_features() if needed else {}
    if lacking := [name for name in needed if not features.get(name)]:
        return f"they need an {manifest['processor']} processor, and this one has no {lacking[0]}"
    return ""


@cache
def usable_files() -> dict[str, str]:
    """The checksums of the wheel's kernels by file name; empty if it has none that fit."""
    if not FOLDER.is_dir():
        return {}
    try:
        manifest = json.loads(_MANIFEST.read_bytes())
        reason, files = _misfit(manifest), dict(manifest["files"])
    except (OSError, ValueError, LookupError, TypeError, RuntimeError) as error:
        reason, files = f"they could not be checked ({error!r})", {}
    if reason:
        NOTICE.add_fault("precompiled", f"The precompiled kernels do not fit: {reason}.")
        return {}
    return files


def _file_name(function: Callable[..., Any], signature: Any) -> str:
    return f"{name_of(function)}-{_checksum(str(signature).encode())[:8]}.bin"


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def load(function: Callable[..., Any], signature: Any, context: Any) -> Any:
    """A kernel for these argument types, or None if the wheel has none that can be used."""
    files, name = usable_files(), _file_name(function, signature)
    if name not in files or not function.__module__.startswith(__package__):
        return None
    try:
        packed = (FOLDER / name).read_bytes()
        if _checksum(packed) != files[name]:
            raise ValueError("its checksum does not match")
        return unpack(packed, context)
    except Exception as error:  # Whatever went wrong, compiling is still open.
        fault = f"The precompiled file {name} is damaged ({error}). Reinstall skcount to mend it."
        NOTICE.add_fault("precompiled", fault)
        return None


def write(kernels: Iterable[Any]) -> None:
    """Write out kernels that this very process compiled for a baseline. All must be compiled."""
    if internals.LACKING:
        raise RuntimeError(f"numba {numba.__version__} has no {internals.LACKING[0]}.")
    if _config.CPU_NAME not in _BASELINES or _config.CPU_FEATURES or _config.USING_SVML:
        raise RuntimeError(f"Kernels must be compiled for one of {list(_BASELINES)}, without SVML.")
    contents = {}
    for kernel in kernels:
        name = name_of(kernel.py_func)
        if not kernel.overloads:
            raise RuntimeError(f"The kernel {name} is missing. Make warm_up reach it.")
        for signature, compiled in kernel.overloads.items():
            if compiled.library.has_dynamic_globals:
                raise RuntimeError(f"The kernel {name} holds an address of this process.")
            contents[_file_name(kernel.py_func, signature)] = pack(compiled)
    FOLDER.mkdir()
    for name, packed in contents.items():
        (FOLDER / name).write_bytes(packed)
    files = {name: _checksum(packed) for name, packed in contents.items()}
    manifest = {"key": _key(), "processor": _config.CPU_NAME, "files": files}
    _MANIFEST.write_text(json.dumps(manifest, indent=1), encoding="utf-8")


def pack(compiled: Any) -> bytes:
    """The bytes of one of numba's compile results, after their SHA-256 checksum."""
    content = internals.find("numba.core.serialize").dumps(compiled._reduce())  # noqa: SLF001
    return hashlib.sha256(content).digest() + content


def unpack(packed: bytes, context: Any) -> Any:
    """Load what ``pack`` gave into this process."""
    checksum, content = packed[:_CHECKSUM_BYTES], packed[_CHECKSUM_BYTES:]
    if hashlib.sha256(content).digest() != checksum:
        raise ValueError("its checksum does not match")
    context.refresh()
    result = internals.find("numba.core.compiler.CompileResult")
    return result._rebuild(context, *pickle.loads(content))  # noqa: SLF001
