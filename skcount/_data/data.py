"""``Data``: the rows that a model knows, of one series or several, and their saved form."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import _limits as limits
from ..exceptions import DataWarning, collected, warn
from .counts import label
from .covariates import Schema, schema_of
from .frequency import axis_of
from .inputs import as_panel, covariates_of, split_series
from .placing import Record, Rows, ranges_of
from .roles import Block, Columns, join
from .saved_axis import plain_axis, restore_axis
from .tables import series_key

#: The key of a series that is not part of a panel.
LONE = None


class Data(NamedTuple):
    """A ``Record`` for each series. It never changes."""

    keys: Sequence[Any]
    records: Sequence[Record]
    #: Where series act on each other, the names of the levels of their labels, and then of time.
    #: Such series are *aligned*: they all have the same rows, and none can be left out.
    aligned_by: tuple[Any, ...] = ()

    @classmethod
    def of(cls, record: Record) -> "Data":
        """A lone series."""
        return cls((LONE,), (record,))

    @property
    def is_aligned(self) -> bool:
        return bool(self.aligned_by)

    @property
    def record(self) -> Record:
        """The record of the first series, which is often the only one."""
        return self.records[0]

    def take(self, series: Sequence[int]) -> "Data":
        keys, records = [self.keys[i] for i in series], [self.records[i] for i in series]
        return self._replace(keys=keys, records=records)

    def joined(self, others: Sequence["Data"]) -> "Data":
        keys = [key for data in (self, *others) for key in data.keys]
        records = [record for data in (self, *others) for record in data.records]
        return self._replace(keys=keys, records=records)

    def extended(self, new: Sequence[Block]) -> "Data":
        pairs = zip(self.records, new, strict=True)
        return self._replace(records=[record.extended(block) for record, block in pairs])

    def completed(self, rows: Mapping[Any, Rows], X: Any, owner: str) -> dict[Any, Rows]:
        """Rows for every aligned series, padded with blanks so that all end at the same time.

        ``rows`` may lack some series. ``X`` is as from ``split_covariates``, and may have the
        covariates of the blanks.
        """
        nothing = self.record.size, self.record.size
        pairs = list(zip(self.keys, self.records, strict=True))
        complete = {key: rows.get(key) or record.known(*nothing) for key, record in pairs}
        stop = max(placed.record.size + placed.new.y.size for placed in complete.values())
        with collected() as messages:
            for key, record in pairs:
                placed = complete[key]
                if (end := placed.record.size + placed.new.y.size) < stop:
                    blanks = record.blanks(end, stop, covariates_of(X, key), owner)
                    complete[key] = placed._replace(new=join([placed.new, blanks]))
        if messages:
            warn(f"In {len(messages)} series: {messages[0]}", DataWarning)
        return complete

    def to_state(self) -> dict[str, Any]:
        """Part of the saved format. What several series have in common is written once."""
        axes, schemas, covariates = _Distinct(), _Distinct(), _Distinct()
        series = []
        for record in self.records:
            known, columns = join(list(record.blocks)), record.roles.columns
            same_x = known.x.shape, known.x.tobytes(), record.means.tobytes()
            entry = {
                "axis": axes.number(id(record.axis), record.axis),
                "schema": schemas.number((record.schema, columns), (record.schema, columns)),
                "covariates": covariates.number(same_x, {"x": known.x, "means": record.means}),
            }
            series.append(
                entry | {"name": record.name, "y": known.y, "n_training": record.training.stop}
            )
        return {
            "keys": list(self.keys),
            "aligned_by": self.aligned_by,
            "axes": [plain_axis(axis) for axis in axes.items],
            "schemas": [
                fields_of(schema, _SCHEMA) | {"roles": fields_of(columns, _COLUMNS)}
                for schema, columns in schemas.items
            ],
            "covariates": covariates.items,
            "series": series,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Data":
        """The inverse of ``to_state``. Roles and ranges are not saved, but worked out again."""
        axes = [restore_axis(axis) for axis in state["axes"]]
        schemas = [Schema(*(plain[name] for name in _SCHEMA)) for plain in state["schemas"]]
        roles = [
            Columns(*(plain["roles"][name] for name in _COLUMNS)).roles(schema)
            for plain, schema in zip(state["schemas"], schemas, strict=True)
        ]
        records = []
        for series in state["series"]:
            at, n = series["schema"], series["n_training"]
            y = np.asarray(series["y"], float)
            covariates = state["covariates"][series["covariates"]]
            x, means = np.asarray(covariates["x"], float), np.asarray(covariates["means"], float)
            if (
                y.ndim != 1
                or x.shape != (y.size, len(roles[at].names))
                or means.shape != x.shape[1:]
            ):
                raise ValueError("The saved covariates do not match the saved counts.")
            known = Block(0, y, x)
            blocks = (known,) if n == y.size else (known.between(0, n), known.between(n, y.size))
            description = axes[series["axis"]], schemas[at], roles[at], series["name"]
            records.append(Record(*description, means, ranges_of(x[:n], roles[at]), blocks))
        if state["aligned_by"]:
            records = _with_common_ranges(records)
        return cls(list(map(series_key, state["keys"])), records, tuple(state["aligned_by"]))


# The saved keys of a schema, and of the columns that a model reads.
_SCHEMA, _COLUMNS = (
    ("columns", "named", "levels", "used"),
    ("mean", "zeros", "exposure", "censored"),
)


class _Distinct:
    """A list that keeps each item once. ``number`` adds one if it is new, and gives its place."""

    def __init__(self) -> None:
        self.items: list[Any] = []
        self._numbers: dict[Hashable, int] = {}

    def number(self, identity: Hashable, item: Any) -> int:
        if self._numbers.setdefault(identity, len(self.items)) == len(self.items):
            self.items.append(item)
        return self._numbers[identity]


def _with_common_ranges(records: Sequence[Record]) -> list[Record]:
    low, high = np.stack([record.ranges for record in records], axis=1)
    ranges = np.array([low.min(axis=0), high.max(axis=0)])
    return [record._replace(ranges=ranges) for record in records]


def read_aligned(X: Any, y: Any, owner: str, columns: Columns) -> Data:
    """Read the training rows of series that act on each other.

    All get the same axis, schema, means and ranges. A series that starts late or ends early is
    padded with blank counts. Blank covariates take their mean over the distinct matrices.
    """
    parts, names, name, X = split_series(X, as_panel(y), training=True)
    times = next(iter(parts.values())).times
    limits.within_cells("Rows times series", len(parts) * len(times), "Use fewer.")
    frames = {id(part.X): part.X for part in parts.values() if part.X is not None}.values()
    table = pd.concat([frame[frame.index.isin(times)] for frame in frames]) if frames else None
    schema = schema_of(table)
    n_terms = len(schema.terms())
    unknown = np.full(n_terms, np.nan)
    # A record without rows, against which each series is read. Its means are NaN, so blank
    # covariates stay NaN until the means of all series are known.
    empty = Record(
        axis_of(times).axis,
        schema,
        columns.roles(schema),
        name,
        means=unknown,
        ranges=np.zeros((2, n_terms)),
        blocks=(Block(0, np.empty(0), np.empty((0, n_terms))),),
    )
    blocks = []
    for key, part in parts.items():
        try:
            block = part._replace(bare=False).locate(empty, owner, None)
            empty.roles.check(block, empty.axis)
            with collected():  # The covariates that X lacks here act on imputed counts alone.
                before = empty.blanks(0, block.start, part.X, owner)
                later = empty.blanks(block.stop, len(times), part.X, owner)
        except ValueError as error:
            raise ValueError(f"In series {label(key)}: {error}") from error
        blocks.append(join([before, block, later]))
    distinct = {id(block.x): block.x for block in blocks}
    means = np.nanmean(list(distinct.values()), axis=(0, 1)) if n_terms else unknown
    filled = {key: np.where(np.isnan(x), means, x) for key, x in distinct.items()}
    ranges = ranges_of(np.concatenate(list(filled.values())), empty.roles)
    common = empty._replace(means=means, ranges=ranges)
    records = [common._replace(blocks=(block._replace(x=filled[id(block.x)]),)) for block in blocks]
    return Data(list(parts), records, tuple(names))


def fields_of(record: Any, keys: Iterable[str]) -> dict[str, Any]:
    """Some fields of a record, as a dict for the saved format.

    The caller spells out the keys, so renaming a field raises an error and cannot change the
    format.
    """
    return {key: getattr(record, key) for key in keys}
