"""A fitted coupled model as plain dicts, lists and arrays: part of the saved format."""

from typing import Any

import numpy as np

from ...data.covariates import Schema
from ...data.groups import series_index
from ...engine.coupled.weights import Links
from ..saved_axis import plain_axis, restore_axis
from .design import CoupledDesign, Term
from .fitted import FittedCoupled
from .fitting import CoupledEstimate
from .table import CountTable


def plain_coupled(model: FittedCoupled) -> dict[str, Any]:
    table, design, estimate = model
    plain_table = table._asdict() | {
        "axis": plain_axis(table.axis),
        "series": {"keys": table.series.tolist(), "names": list(table.series.names)},
        "schema": table.schema._asdict(),
    }
    return {
        "table": plain_table,
        "terms": [term._asdict() for term in design.terms],
        "offset_parts": design.offset_parts,
        "sizes": design.sizes,
        "links": None if design.links is None else design.links._asdict(),
        "family": design.family,
        "zero_form": design.zero_form,
        "estimate": estimate._asdict(),
    }


def restore_coupled(plain: dict[str, Any]) -> FittedCoupled:
    known, links = plain["table"], plain["links"]
    series = series_index(known["series"]["keys"], [*known["series"]["names"], None])
    axis, schema = restore_axis(known["axis"]), Schema(**known["schema"])
    table = CountTable(**known | {"axis": axis, "series": series, "schema": schema})
    if links is not None:
        ends = {name: np.array(links[name], dtype=np.int64) for name in ("sources", "receivers")}
        links = Links(**links | ends)
    design = CoupledDesign(
        terms=tuple(Term(**term) for term in plain["terms"]),
        offset_parts=plain["offset_parts"],
        sizes=plain["sizes"],
        links=links,
        family=plain["family"],
        zero_form=plain["zero_form"],
        schema=schema,
    )
    estimate = CoupledEstimate(**plain["estimate"])
    if estimate.theta.shape != (len(table.y), design.structure.size):
        raise ValueError("The saved parameters do not match the saved model's structure.")
    return FittedCoupled(table, design, estimate)
