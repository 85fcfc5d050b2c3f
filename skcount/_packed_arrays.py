"""The large arrays of a saved file: packing them, and checking their sizes before unpacking."""

import base64
import math
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from . import _limits as limits

#: The key under which a JSON object says what it stands for.
TAG = "$"

#: zlib's quickest level. Higher ones hardly shrink numbers further.
_COMPRESSION = 1

#: zlib's format cannot shrink data by more than this factor.
_MOST_INFLATION = 1032

#: A number takes so many bytes while it is unpacked: 8 as inflated, and 8 as a float.
BYTES_TO_UNPACK = 16

#: The types in which numbers are packed, the smallest first. Counts mostly fit the first.
_PACKED_TYPES = ("<u1", "<f4", "<f8")


def pack(array: np.ndarray) -> dict[str, Any]:
    """Floats in the smallest type that keeps every bit of them, compressed, as text."""
    exact = array.astype("<f8").tobytes()
    for kind in _PACKED_TYPES:
        with np.errstate(invalid="ignore", over="ignore", under="ignore"):
            narrow = array.astype(kind)
        if narrow.astype("<f8").tobytes() == exact:
            break
    text = base64.b64encode(zlib.compress(narrow.tobytes(), _COMPRESSION)).decode()
    return {TAG: "packed", "shape": list(array.shape), "type": kind, "zlib": text}


def unpack(fields: dict[str, Any]) -> np.ndarray:
    """Undo ``pack``, after ``unpacked_size`` has checked the fields.

    At most one byte more is inflated than the fields state, so a damaged file cannot fill memory.
    """
    kind, size = np.dtype(fields["type"]), math.prod(fields["shape"])
    data = zlib.decompressobj().decompress(
        base64.b64decode(fields["zlib"]), size * kind.itemsize + 1
    )
    return np.frombuffer(data, kind).astype(float).reshape(fields["shape"])


def _checked_shape(shape: Any) -> list[int]:
    if not isinstance(shape, list) or not all(type(n) is int and n >= 0 for n in shape):
        raise ValueError(f"an array has the shape {shape!r}")
    return shape


def _tagged(value: Any) -> Iterator[dict[str, Any]]:
    """All the objects with a tag in a document, at any depth."""
    if isinstance(value, dict):
        if TAG in value:
            yield value
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            if isinstance(item, dict | list):
                yield from _tagged(item)


def _size_of(fields: dict[str, Any]) -> int:
    """How many numbers an object stands for that the file does not spell out."""
    if fields[TAG] == "packed":
        kind = np.dtype(limits.choice("An array's type", fields["type"], _PACKED_TYPES))
        size = math.prod(_checked_shape(fields["shape"]))
        if size * kind.itemsize > _MOST_INFLATION * len(fields["zlib"]):
            raise ValueError("an array is larger than its data can be")
        return size
    if fields[TAG] == "matrix":
        n_rows, n_columns = _checked_shape(fields["shape"]["items"])
        if fields["labels"] is None:
            return n_rows  # It stays sparse, with an offset for each row.
        if list(map(len, fields["labels"])) != [n_rows, n_columns]:
            raise ValueError("a matrix does not match its labels")
        return n_rows * n_columns
    return 0


def unpacked_size(document: Any) -> int:
    """How many numbers the packed arrays and matrices of a document take when they are loaded.

    A size that cannot be right raises an error.
    """
    return sum(map(_size_of, _tagged(document)))
