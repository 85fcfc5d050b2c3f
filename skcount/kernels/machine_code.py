"""A compiled kernel as bytes, with a checksum. Damaged machine code would crash the process."""

import hashlib
import pickle
from typing import Any

from . import internals

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def pack(compiled: Any) -> bytes:
    """The bytes of one of numba's compile results."""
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
