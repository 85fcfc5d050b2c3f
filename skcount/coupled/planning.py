"""From the arguments of ``CoupledINGARCH``, and its training rows, to a design."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from .. import _limits as limits
from .._arguments import read_periods, read_zero_form
from .._model.coupled.design import PARTS, POOLINGS, CoupledDesign, PartPlan, terms_of
from .._model.coupled.fitting import CoupledOptions
from .._model.coupled.neighbours import links_of, sizes_of
from .._model.coupled.table import CountTable
from ..engine.coupled.structure import ENDEMIC, SPREAD
from ..engine.coupled.weights import Links
from ..exceptions import DataWarning, warn
from ..kernels.families import FAMILIES
from .arguments import read_held, read_part, read_weights
from .defaults import periods_of, usual_part

Arguments = Mapping[str, Any]


def options_of(arguments: Arguments) -> CoupledOptions:
    clumping = read_held("clumping", arguments["clumping"], 0.0, limits.MAX_COUNT)
    if clumping and arguments["family"] != "nbinom":
        raise ValueError("Only family='nbinom' has a clumping. Leave it out.")
    return CoupledOptions(
        memory=read_held("memory", arguments["memory"], 0.0, 0.98),
        decay=read_weights(arguments["weights"]).decay,
        clumping=clumping,
        dispersion=limits.choice("dispersion", arguments["dispersion"], POOLINGS),
        priors=limits.flag("priors", arguments["priors"]),
        shared_shocks=limits.flag("shared_shocks", arguments["shared_shocks"]),
        tol=limits.number("tol", arguments["tol"], 0.0),
        max_iter=limits.whole("max_iter", arguments["max_iter"], 1),
    )


def _links(arguments: Arguments, series: pd.Index) -> Links | None:
    weights = read_weights(arguments["weights"])
    if arguments["neighbours"] is not None:
        return links_of(arguments["neighbours"], weights, series)
    if weights != read_weights("borders"):
        raise ValueError(
            f"weights is {arguments['weights']!r}, which needs a map. Pass neighbours."
        )
    return None


def _plans(arguments: Arguments, table: CountTable, form: Any) -> dict[int, PartPlan]:
    """Those of the parts that are not left out."""
    period, schema = arguments["period"], table.schema
    periods = periods_of(table) if period is None else read_periods("period", period)
    read_by_form = () if form is None else form.required_columns()
    taken = [schema.find(column, "zero_inflation") for column in read_by_form]
    columns = [column for i, column in enumerate(schema.columns) if i not in taken]
    plans = {}
    for part, name in enumerate(PARTS):
        given = arguments[name]
        if isinstance(given, str) and given == "auto":
            plans[part] = usual_part(part, periods, columns)
        elif given is not None or part == ENDEMIC:
            plans[part] = read_part(name, given, periods)
    return plans


def coupled_design(arguments: Arguments, table: CountTable, series: pd.Index) -> CoupledDesign:
    family = limits.choice("family", arguments["family"], FAMILIES)
    form, links = read_zero_form(arguments["zero_inflation"]), _links(arguments, series)
    sizes = sizes_of(arguments["population"], series, table.y)
    plans = _plans(arguments, table, form)
    if len(table.series) == 1:
        plans.pop(SPREAD, None)
    if SPREAD in plans and links is not None and not links.sources.size:
        warn(
            "No series has a neighbour, so the model has no spread. Check neighbours, and the "
            "units of any reach.",
            DataWarning,
        )
        del plans[SPREAD]
    terms = [term for part, plan in plans.items() for term in terms_of(part, plan, table, sizes)]
    offset_parts = [part for part, plan in plans.items() if plan.population == "offset"]
    return CoupledDesign(
        tuple(terms), tuple(offset_parts), sizes, links, family, form, table.schema
    )
