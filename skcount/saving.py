"""Saving models as versioned JSON, which runs no code when it is loaded.

A value that JSON has no type for is written as an object whose key ``TAG`` names its kind.
``_encode`` writes each kind, and ``_decode`` has a case for each.
"""

import hashlib
import json
import math
import os
import uuid
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import date, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset
from scipy.sparse import coo_array, csr_array, issparse
from sklearn import config_context

from . import _limits as limits
from ._coupled.maps import entries_of
from ._data.counts import from_polars
from ._data.covariates import level_of
from ._data.data import fields_of
from ._data.holiday_rules import WrittenRule, is_rule, written_out
from ._data.saved_axis import zone_name
from ._packed_arrays import BYTES_TO_UNPACK, TAG, pack, unpack, unpacked_size
from ._state import FORMAT, check_format
from .auto import AutoINGARCH
from .components import ComponentINGARCH
from .coupled import CoupledINGARCH, Part, Weights
from .ensemble import CountEnsemble
from .inar import INAR
from .ingarch import INGARCH, PeriodicINGARCH
from .nowcasting import Nowcaster
from .panel import Panel
from .zeros import (
    ConstantZeros,
    LogisticZeros,
    PeriodicZeros,
    PersistentZeros,
    SinusoidalZeros,
    ZeroForm,
)

_MODELS = (
    INGARCH,
    PeriodicINGARCH,
    INAR,
    ComponentINGARCH,
    AutoINGARCH,
    Panel,
    CoupledINGARCH,
    CountEnsemble,
    Nowcaster,
)
_ARGUMENTS: dict[str, Any] = {"part": Part, "weights": Weights}
_FORMS: tuple[type[ZeroForm], ...] = (
    ConstantZeros,
    LogisticZeros,
    PeriodicZeros,
    PersistentZeros,
    SinusoidalZeros,
)
#: Values that are made again from their text. Databases give these for amounts and identifiers.
_BY_TEXT: dict[str, Any] = {"decimal": Decimal, "uuid": uuid.UUID}
#: A calendar of the holidays package is saved as its dates in these years. That package's own
#: calendars end in 2100.
_HOLIDAY_YEARS = range(1970, 2101)
_RULE_KEYS = ("title", "years", "kinds", "weekends", "weekend_workdays")


#: An array of more numbers than this is packed. It is set by hand, so that the parameters of a
#: usual model stay readable and its data do not swell the file. Either form loads the same.
_MOST_READABLE = 64

#: What reading raises where a file holds something else than it should.
_SIGNS_OF_DAMAGE = (
    *(ValueError, LookupError, TypeError, AttributeError),
    *(ArithmeticError, RecursionError, zlib.error),
)


class _Table(NamedTuple):
    """A frame whose columns keep their types, unlike those of a matrix."""

    frame: pd.DataFrame


def _encode(value: Any) -> Any:
    """A value as JSON's types, recursively. Those stand for themselves, and others get a tag.

    Ranges, sets, indexes and arrays of other things than floats become plain lists, and a Series
    with unique labels becomes a dict. A value of no known kind raises ``_NotPlainError``.
    """
    if value is None or type(value) in (str, int, bool):
        return value
    if type(value) is dict:
        return _encode_mapping(value)
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    elif isinstance(value, np.timedelta64):
        value = pd.Timedelta(value)
    elif isinstance(value, np.generic):
        value = value.item()
    finite = isinstance(value, float) and math.isfinite(value)
    if isinstance(value, str | int) or finite:
        return value
    if isinstance(value, float):
        return {TAG: "float", "text": repr(value)}
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        if value.size > _MOST_READABLE:
            return pack(value)
        items = value.ravel().tolist()
        return {
            TAG: "array",
            "shape": list(value.shape),
            "items": items if np.isfinite(value).all() else _encode(items),
        }
    if isinstance(value, pd.DataFrame) or issparse(value):
        return _encode_matrix(value)
    if is_rule(value):
        return _encode(written_out(value, _HOLIDAY_YEARS))
    if isinstance(value, WrittenRule):
        return {TAG: "holidays", **_encode({"names": dict(value), **fields_of(value, _RULE_KEYS)})}
    if isinstance(value, pd.Series) and not value.index.is_unique:  # as with two events on a date
        return {TAG: "series", **_encode({"index": value.index, "values": value.tolist()})}
    if isinstance(value, _Table):
        return _encode_table(value.frame)
    if isinstance(value, list | range | set | np.ndarray | pd.Index):
        return [_encode(item) for item in value]
    if isinstance(value, tuple):
        return {TAG: "tuple", "items": _encode(list(value))}
    if isinstance(value, Mapping | pd.Series):
        return _encode_mapping(value)
    if isinstance(value, date):
        return {
            TAG: "timestamp" if isinstance(value, pd.Timestamp) else "date",
            "text": value.isoformat(),
            "zone": zone_name(pd.Timestamp(value)) if getattr(value, "tzinfo", None) else None,
        }
    if (fields := _label_fields(value)) is not None:
        return {key: _encode(field) for key, field in fields.items()}
    if isinstance(value, ZeroForm):
        return {
            TAG: "zeros",
            "class": type(value).__name__,
            "params": _encode(value.get_params(deep=False)),
        }
    for tag, kind in _ARGUMENTS.items():
        if type(value) is kind:
            return {TAG: tag, "params": _encode(value.get_params())}
    if type(value) in _MODELS:
        state = value.__getstate__()
        request = state["attributes"].pop("_metadata_request", None)
        if (table := state["attributes"].get("attributes")) is not None:
            state["attributes"]["attributes"] = _Table(pd.DataFrame(from_polars(table)))
        if (table := (state.get("fit") or {}).get("X")) is not None:
            state["fit"]["X"] = _Table(table)
        return {
            TAG: "model",
            "class": type(value).__name__,
            "state": _encode(state),
            "score_request": None if request is None else _encode(request.score.requests),
        }
    raise _NotPlainError(
        f"A {type(value).__name__} cannot be saved as JSON. Use pickle, or plain values such "
        "as an integer random_state."
    )


class _NotPlainError(ValueError):
    pass


def _label_fields(value: Any) -> dict[str, Any] | None:
    """The tagged fields of an interval, period, duration, offset, decimal or UUID; else None.

    pandas' tables use such values to name series, categories and time steps.
    """
    if isinstance(value, pd.Interval):
        return {TAG: "interval", "ends": [value.left, value.right], "closed": value.closed}
    if isinstance(value, pd.Period):
        return {TAG: "period", "ordinal": value.ordinal, "freq": value.freqstr}
    if isinstance(value, timedelta):
        return {TAG: "timedelta", "nanoseconds": pd.Timedelta(value).value}
    if isinstance(value, pd.offsets.BaseOffset) and _is_named_in_full(value):
        return {TAG: "offset", "text": value.freqstr}
    for tag, kind in _BY_TEXT.items():
        if isinstance(value, kind):
            return {TAG: tag, "text": str(value)}
    return None


def _is_named_in_full(offset: Any) -> bool:
    """Whether an offset's text restores it. That fails if it has custom holidays or hours."""
    try:
        return bool(to_offset(offset.freqstr) == offset)
    except ValueError:
        return False


def _encode_mapping(mapping: Mapping[Any, Any] | pd.Series) -> dict[str, Any]:
    if all(isinstance(key, str) and key != TAG for key, _ in mapping.items()):
        return {key: _encode(item) for key, item in mapping.items()}
    return {TAG: "dict", "items": [_encode(list(pair)) for pair in mapping.items()]}


def _encode_matrix(matrix: Any) -> dict[str, Any]:
    """A frame of numbers, or a sparse matrix, by its entries that are not 0."""
    labels = None
    if isinstance(matrix, pd.DataFrame):
        labels, matrix = [matrix.index, matrix.columns], entries_of(matrix)
    entries = coo_array(matrix, dtype=float)
    fields = {"rows": entries.row, "columns": entries.col, "values": entries.data}
    return {TAG: "matrix", **_encode({"labels": labels, "shape": entries.shape, **fields})}


def _as_cell(value: Any) -> Any:
    """A table's cell as it is, or as the text of its category if it cannot be saved.

    Nothing is lost, since a model reads any such object as that text.
    """
    try:
        _encode(value)
    except _NotPlainError:
        return level_of(value)
    return value


def _encode_column(name: Any, column: pd.Series) -> dict[str, Any]:
    cells = column.astype(object).where(column.notna(), None).tolist()
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    fields = {"name": name, "is_category": is_category, "cells": cells}
    if column.dtype.kind == "O":
        fields["cells"] = list(map(_as_cell, cells))
    if is_category:
        categories = list(map(_as_cell, column.cat.categories.tolist()))
        fields |= {"categories": categories, "is_ordered": bool(column.cat.ordered)}
    return fields


def _encode_table(frame: pd.DataFrame) -> dict[str, Any]:
    columns = [_encode_column(name, column) for name, column in frame.items()]
    fields = {"index": frame.index, "names": list(frame.index.names), "columns": columns}
    return {TAG: "table", **_encode(fields)}


def _decode_table(fields: dict[str, Any]) -> pd.DataFrame:
    index = pd.Index(fields["index"]).set_names(fields["names"])
    columns = {}
    for column in fields["columns"]:
        kind = None
        if column["is_category"]:  # Up to format 8, the categories were only those in the cells.
            kind = pd.CategoricalDtype(column.get("categories"), column.get("is_ordered", False))
        columns[column["name"]] = pd.Series(column["cells"], index, kind)
    return pd.DataFrame(columns, index)


def _decode_matrix(fields: dict[str, Any]) -> Any:
    places = np.array([fields["rows"], fields["columns"]], dtype=np.int64)
    entries = csr_array((fields["values"], tuple(places)), shape=fields["shape"])
    if fields["labels"] is None:
        return entries
    return pd.DataFrame(entries.toarray(), *map(pd.Index, fields["labels"]))


class _UnknownFormError(ValueError):
    pass


def _decode(value: Any, forms: Mapping[str, type]) -> Any:
    """Undo ``_encode``, from the innermost values outwards.

    ``forms`` has the classes of zero forms by name. Only those and the classes that this module
    lists are ever made, so a file cannot run code of its choice.
    """
    if isinstance(value, list):
        return [_decode(item, forms) for item in value]
    if not isinstance(value, dict):
        return value
    fields = {key: _decode(item, forms) for key, item in value.items()}
    match fields.pop(TAG, None):
        case None:
            return fields
        case "float":
            return float(fields["text"])
        case "array":
            return np.array(fields["items"], dtype=float).reshape(fields["shape"])
        case "packed":
            return unpack(fields)
        case "tuple":
            return tuple(fields["items"])
        case "dict":
            return dict(fields["items"])
        case "series":
            return pd.Series(fields["values"], fields["index"])
        case "holidays":
            rule = WrittenRule(fields["names"])
            vars(rule).update({key: fields[key] for key in _RULE_KEYS})
            return rule
        case "timestamp":
            return _timestamp(fields)
        case "date" if "T" in fields["text"]:
            return _timestamp(fields).to_pydatetime()
        case "date":
            return date.fromisoformat(fields["text"])
        case "interval":
            return pd.Interval(*fields["ends"], closed=fields["closed"])
        case "period":
            return pd.Period(ordinal=fields["ordinal"], freq=fields["freq"])
        case "timedelta":
            return pd.Timedelta(fields["nanoseconds"])
        case "offset":
            return to_offset(fields["text"])
        case tag if tag in _BY_TEXT:
            return _BY_TEXT[tag](fields["text"])
        case "zeros" if fields["class"] not in forms:
            raise _UnknownFormError(
                f"This model has the zero form {fields['class']}. Pass its class: load(path, "
                f"zero_forms=[{fields['class']}])."
            )
        case "zeros":
            return forms[fields["class"]](**fields["params"])
        case "table":
            return _decode_table(fields)
        case "matrix":
            return _decode_matrix(fields)
        case tag if tag in _ARGUMENTS:
            return _ARGUMENTS[tag](**fields["params"])
        case "model":
            classes = {model.__name__: model for model in _MODELS}
            model: Any = object.__new__(classes[fields["class"]])
            model.__setstate__(fields["state"])
            if fields.get("score_request"):
                with config_context(enable_metadata_routing=True):
                    model.set_score_request(**fields["score_request"])
            return model
    raise ValueError(f"unknown tag {value[TAG]!r}")


def _timestamp(fields: dict[str, Any]) -> pd.Timestamp:
    time = pd.Timestamp(fields["text"])
    return time.tz_convert(fields["zone"]) if fields.get("zone") else time


def _checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write an estimator or a panel, fitted or not, to a JSON file.

    Unlike a pickle, the file runs no code when it is loaded. It holds the data that the model
    knows, so the loaded model can forecast and be updated.

    Parameters
    ----------
    model : estimator
        One of skcount's estimators. Use pickle for a :class:`~skcount.CountRegressor`, a pipeline,
        a search or a subclass of your own.
    path : str or path
        The file to write. An existing one is replaced.

    See Also
    --------
    skcount.load : Reads the file.

    Notes
    -----
    The file appears whole or not at all, so a failure leaves an earlier file as it was. It has a
    checksum, by which ``load`` detects damage.

    Time zones are saved by name. A calendar of the ``holidays`` package is saved as its dates from
    1970 to 2100, with their English names.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> from skcount import INGARCH, save
    >>> model = INGARCH(0, 0).fit(y=[1, 3, 2, 6])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(model, Path(folder, "model.json"))
    ...     print([file.name for file in Path(folder).iterdir()])
    ['model.json']
    """
    if type(model) not in _MODELS:
        raise ValueError(
            f"save takes {', '.join(model.__name__ for model in _MODELS)}, not "
            f"{type(model).__name__}. Use pickle for others."
        )
    content = _encode(model)
    path = Path(path).resolve()
    text = json.dumps(
        {
            "library": "skcount",
            "format_version": FORMAT,
            "sha256": _checksum(content),
            "model": content,
        }
    )
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("x", encoding="utf-8") as file:
            file.write(text + "\n")
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            draft.chmod(path.stat().st_mode)
        draft.replace(path)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str], *, zero_forms: Iterable[type[ZeroForm]] = ()) -> Any:
    """Read what :func:`~skcount.save` wrote, with this or any earlier version of skcount.

    Parameters
    ----------
    path : str or path
        The file to read.
    zero_forms : iterable of ZeroForm subclasses, optional
        The classes of any zero forms of your own that the model has. The file names a class, and
        never imports it.

    Returns
    -------
    estimator
        The estimator or panel, fitted if it was saved so.

    Raises
    ------
    ValueError
        If the file is damaged, has a newer format than this version reads, is too large for the
        memory, or names a zero form that was not passed.

    See Also
    --------
    skcount.save : Writes the file.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> from skcount import INGARCH, load, save
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(INGARCH(0, 0).fit(y=[1, 3, 2, 6]), Path(folder, "model.json"))
    ...     model = load(Path(folder, "model.json"))
    >>> model.forecast(2).mean().round(2).tolist()
    [3.0, 3.0]
    """
    with _refused_if_damaged(path):
        document = json.loads(Path(path).read_bytes())
        library, version = document["library"], document["format_version"]
    check_format(version)
    with _refused_if_damaged(path):
        if library != "skcount" or _checksum(document["model"]) != document["sha256"]:
            raise ValueError("its checksum does not match")
        size = unpacked_size(document["model"])
    remedy = "Load it where there is more memory; or if it should be small, restore it from a copy."
    limits.room_for(f"The number of values in {path}", size, BYTES_TO_UNPACK, remedy)
    with _refused_if_damaged(path):
        return _decode(document["model"], {form.__name__: form for form in (*_FORMS, *zero_forms)})


@contextmanager
def _refused_if_damaged(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except _UnknownFormError:
        raise
    except _SIGNS_OF_DAMAGE as error:
        raise ValueError(
            f"{path} is damaged, or is not a model that skcount.save wrote ({error}). Restore it "
            "from a copy, or fit again."
        ) from error
