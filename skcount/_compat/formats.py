"""Migrations of the fitted states of earlier formats to the latest.

Up to format 3, each kind of estimator had a different layout. ``_lone``, ``_pooled`` and
``_coupled`` turn those into the common one, with the keys "data" and "fit". Each later migration
fills in what one format added, with values that switch the new features off. The format of a state
is told from the keys that it lacks.
"""

import math
from typing import Any

import numpy as np

from .._data.saved_axis import restore_axis
from .old_holidays import respelt

State = dict[str, Any]


def _data(keys: list[Any], records: list[State], aligned_by: tuple[Any, ...] = ()) -> State:
    """The state of a ``Data``, from old records to which ``_with_roles`` has been applied."""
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


def _in_given_units(fit: State) -> State:
    """Before format 6, component models have no attributes, and do not rescale covariates."""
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


#: What format 10 inserts into a component model's theta, and before which of the old positions. The
#: values keep the old behaviour: the six smoothing rates, a level that is not held, no limit on
#: spikes, and no tracking, for which exp(-40) is as good as 0.
_NEW_POSITIONS = (5, 5, 5, 5, 5, 5, 5, 5, 24)
_NEW_VALUES = (1.0, 0.4, 0.15, 0.05, 0.015, 0.0, 0.0, 0.0, -40.0)
#: A state had this many entries before any segments. Format 10 adds six tracking signals after
#: them, and one more flag after the segments.
_OLD_STATE_SIZE, _N_SIGNALS = 20, 6


def _moved(positions: Any) -> Any:
    """Where old positions in theta lie after the insertions of format 10."""
    return positions + np.searchsorted(_NEW_POSITIONS, positions, side="right")


def _prior_by_rows(prior: State) -> State:
    switches = dict.fromkeys(("calendar", "adaptive", "compact"), False)
    prior = prior | {
        "structure": prior["structure"] | switches,
        "positions": _moved(np.array(prior["positions"], dtype=np.int64)),
        "mean": np.insert(prior["mean"], _NEW_POSITIONS, _NEW_VALUES),
        "variance": np.insert(prior["variance"], _NEW_POSITIONS, 0.0),
    }
    if prior.get("peers") is None:
        return prior
    effects = {int(_moved(j)): effect for j, effect in prior["peers"]["effects"].items()}
    return prior | {"peers": prior["peers"] | {"effects": effects}}


def _estimates_by_rows(estimates: State) -> State:
    states = np.array(estimates["states"], dtype=float)
    added = [_OLD_STATE_SIZE] * _N_SIGNALS
    if states.shape[1] > _OLD_STATE_SIZE:
        added.append(states.shape[1])
    theta = np.insert(estimates["theta"], _NEW_POSITIONS, _NEW_VALUES, axis=1)
    return estimates | {"theta": theta, "states": np.insert(states, added, 0.0, axis=1)}


def _by_rows(fit: State) -> State:
    """Before format 10, component models count time in rows, and have no drift or tracking."""
    pool = fit["pool"]
    seasons = [season | {"rows_per_day": 1.0, "since": None} for season in pool["seasons"]]
    priors = [_prior_by_rows(prior) for prior in pool["priors"]]
    estimates = [_estimates_by_rows(model) for model in fit["estimates"]]
    return fit | {"pool": pool | {"seasons": seasons, "priors": priors}, "estimates": estimates}


def _with_one_calendar(fit: State) -> State:
    """Before format 10, all the series of a pool have the same holidays."""
    pool, seasons = fit["pool"], []
    for season in pool["seasons"]:
        if "holidays" in season:
            holidays = respelt(season["holidays"], restore_axis(pool["axis"]), pool["end"])
            season = season | {"holidays": holidays}
        seasons.append(season)
    return fit | {"pool": pool | {"seasons": seasons}, "calendars": [0] * len(fit["starts"])}


def _unstratified(fit: State) -> State:
    """Before format 11, paths are not stratified, and segments may begin in any row."""
    priors = [prior | {"change_rows": None} for prior in fit["pool"]["priors"]]
    return fit | {"pool": fit["pool"] | {"stratified": False, "priors": priors}}


def _coupled_respelt(fit: State, data: State) -> State:
    axis, n_training = restore_axis(data["axes"][0]), data["series"][0]["n_training"]
    calendar = respelt(fit["holidays"]["calendar"], axis, n_training)
    return fit | {"holidays": fit["holidays"] | {"calendar": calendar}}


def _latest_fit(fit: State, data: State) -> State:
    if "members" in fit:
        return fit | {"members": [_latest_fit(member, data) for member in fit["members"]]}
    if fit["kind"] == "coupled" and "calendar" in (fit.get("holidays") or {}):
        return _coupled_respelt(fit, data)
    for key, migration in (("legacy", _marked_as_legacy), ("references", _in_given_units)):
        if fit["kind"] == "components" and key not in fit["pool"]:
            fit = migration(fit)
    if fit["kind"] == "components" and "calendar" not in fit["pool"]["priors"][0]["structure"]:
        fit = _by_rows(fit)
    if fit["kind"] == "components" and "calendars" not in fit:
        fit = _with_one_calendar(fit)
    if fit["kind"] == "components" and "stratified" not in fit["pool"]:
        fit = _unstratified(fit)
    return fit


def _latest_data(data: State) -> State:
    """Before format 6, no column flags censored counts."""
    schemas = [
        schema | {"roles": {"censored": None} | schema["roles"]} for schema in data["schemas"]
    ]
    return data | {"schemas": schemas}


def migrated(state: State) -> State:
    """A fitted state of any format, in the latest."""
    for key, migration in (("members", _lone), ("models", _pooled), ("table", _coupled)):
        if key in state:
            state = migration(state)
            break
    data = _latest_data(state["data"])
    return state | {"data": data, "fit": _latest_fit(state["fit"], data)}
