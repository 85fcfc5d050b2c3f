"""Migrations of the fitted states of earlier formats. Up to 3, they differed by estimator."""

import math
from typing import Any

import numpy as np

State = dict[str, Any]


def _data(keys: list[Any], records: list[State], aligned_by: tuple[Any, ...] = ()) -> State:
    """Each record also has the roles of its columns."""
    schema_keys = ("columns", "named", "levels", "used", "roles")
    numbers = [dict.fromkeys(("axis", "schema", "covariates"), i) for i in range(len(records))]
    return {
        "keys": keys,
        "aligned_by": aligned_by,
        "axes": [record["axis"] for record in records],
        "schemas": [{key: record[key] for key in schema_keys} for record in records],
        "covariates": records,
        "series": [record | number for record, number in zip(records, numbers, strict=True)],
    }


def _with_roles(record: State, model: State) -> State:
    mean, form = model.get("mean_columns"), model.get("zero_form")
    roles = {
        "mean": None if mean is None else tuple(mean),
        "zeros": () if form is None else tuple(form.required_columns()),
        "exposure": model.get("exposure"),
    }
    return record | {"roles": roles}


def _components(models: State, series: list[State]) -> State:
    starts, skips = [place["start"] for place in series], [place["skip"] for place in series]
    return models | {"kind": "components", "starts": starts, "skips": skips}


def _lone(old: State) -> State:
    members = [
        _components(member["components"], [member])
        if "components" in member
        else member | {"kind": "ingarch"}
        for member in old["members"]
    ]
    fit = {"kind": "ensemble", "members": members, "weights": old["weights"]}
    if any(old["handover"]):
        fit["handover"] = old["handover"]
    return {"data": _data([None], [_with_roles(old, old["members"][0])]), "fit": fit}


def _pooled(old: State) -> State:
    data = _data(old["keys"], [_with_roles(series, series) for series in old["series"]])
    return {"data": data, "fit": _components(old["models"], old["series"])}


def _coupled(old: State) -> State:
    table = old["table"]
    common, x = _with_roles(table | table["schema"], {}), table["x"]
    records = [common | {"y": y, "x": x[i % len(x)]} for i, y in enumerate(table["y"])]
    names = (*table["series"]["names"], table["axis"]["name"])
    return {
        "data": _data(table["series"]["keys"], records, names),
        "fit": old | {"kind": "coupled"},
    }


def _marked_as_legacy(fit: State) -> State:
    """Component models before format 5 have no change points, and keep their own rules."""
    normal = {"degrees": math.inf}
    priors = [
        prior | normal | {"structure": prior["structure"] | {"changes": False}, "changes": {}}
        for prior in fit["pool"]["priors"]
    ]
    return fit | {"pool": fit["pool"] | {"legacy": True, "priors": priors}}


def _in_own_units(fit: State) -> State:
    """Before format 6 they have no attributes, and their covariates are as they were given."""
    pool, n_series = fit["pool"], len(fit["starts"])
    n_covariates, nothing = len(pool["covariates"]), np.empty((n_series, 0))
    priors = [prior | {"covariate_degrees": prior["degrees"]} for prior in pool["priors"]]
    added = {"references": np.zeros(n_covariates), "seasonal_parts": [], "groups": []}
    tables = {"attributes": nothing, "seasonal_means": nothing}
    return (
        fit
        | tables
        | {"units": np.ones((n_series, n_covariates)), "pool": pool | added | {"priors": priors}}
    )


def _latest_fit(fit: State) -> State:
    if "members" in fit:
        return fit | {"members": [_latest_fit(member) for member in fit["members"]]}
    for key, migration in (("legacy", _marked_as_legacy), ("references", _in_own_units)):
        if fit["kind"] == "components" and key not in fit["pool"]:
            fit = migration(fit)
    return fit


def _latest_data(data: State) -> State:
    """Before format 6, no column flags censored counts."""
    schemas = [own | {"roles": {"censored": None} | own["roles"]} for own in data["schemas"]]
    return data | {"schemas": schemas}


def migrated(state: State) -> State:
    """A fitted state of any format, in the latest."""
    for key, migration in (("members", _lone), ("models", _pooled), ("table", _coupled)):
        if key in state:
            state = migration(state)
            break
    return state | {"data": _latest_data(state["data"]), "fit": _latest_fit(state["fit"])}
