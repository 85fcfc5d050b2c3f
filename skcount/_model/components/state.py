"""Component models as plain dicts, lists, numbers, text and arrays: part of the saved format."""

from typing import Any

import numpy as np

from ...data.covariates import Schema
from ...data.seasons import Season
from ...engine.components.fitting import ComponentEstimates, Fits
from ...engine.components.priors import Prior, Structure
from ...engine.components.profiles import ProfilePrior, Profiles
from ...kernels import memories
from ..design import Design
from ..saved_axis import plain_axis, restore_axis
from .frame import PanelFrame, columns_of
from .member import ComponentFit
from .models import Models
from .pool import Pool

_KINDS = {"steps": np.int64, "converged": bool}


def _plain_pool(pool: Pool) -> dict[str, Any]:
    frame = pool.frame
    return {
        "axis": plain_axis(frame.axis),
        "end": frame.end,
        "seasons": [season._asdict() for season in frame.seasons],
        "covariates": frame.covariates,
        "limits": frame.limits,
        "categories": frame.categories,
        "shared": list(pool.seasons.shared),
        "shapes": list(pool.seasons.shapes),
        "effects": pool.seasons.effects,
        "priors": [{**own._asdict(), "structure": own.structure._asdict()} for own in pool.priors],
        "weights": pool.weights,
        "shares": pool.shares,
    }


def _restore_pool(plain: dict[str, Any]) -> Pool:
    seasons = tuple(Season(**own) for own in plain["seasons"])
    axis = restore_axis(plain["axis"])
    covariates = tuple(plain["covariates"]), plain["limits"], plain["categories"]
    frame = PanelFrame(axis, plain["end"], seasons, *covariates)
    cycles = tuple(season.cycle for season in seasons)
    profiles = ProfilePrior(
        cycles, tuple(plain["shared"]), tuple(plain["shapes"]), plain["effects"]
    )
    priors = tuple(
        Prior(
            Structure(**own["structure"]),
            tuple(own["names"]),
            np.array(own["positions"], dtype=np.int64),
            np.array(own["mean"], dtype=float),
            np.array(own["variance"], dtype=float),
        )
        for own in plain["priors"]
    )
    return Pool(frame, profiles, priors, plain["weights"], plain["shares"])


def plain_models(models: Models) -> dict[str, Any]:
    fits = models.fits
    return {
        "pool": _plain_pool(models.pool),
        **fits.profiles._asdict(),
        "estimates": [own._asdict() for own in fits.estimates],
        "n_obs": fits.n_obs,
        "anchors": models.anchors,
    }


def restore_models(plain: dict[str, Any]) -> Models:
    pool = _restore_pool(plain["pool"])
    profiles = Profiles(*(np.array(plain[name], dtype=float) for name in Profiles._fields))
    estimates = tuple(
        ComponentEstimates(
            *(np.array(own[name], _KINDS.get(name, float)) for name in ComponentEstimates._fields)
        )
        for own in plain["estimates"]
    )
    n_obs, anchors = (np.array(plain[name], dtype=np.int64) for name in ("n_obs", "anchors"))
    n, size = anchors.size, memories.TERMS + len(pool.frame.terms())
    n_seasons = sum(cycle.size for cycle in pool.seasons.cycles)
    shapes: list[tuple[Any, Any]] = [(own.shape, (n, n_seasons)) for own in profiles]
    shapes += [(own.theta.shape, (n, size)) for own in estimates]
    shapes += [(own.states.shape, (n, memories.STATE_SIZE)) for own in estimates]
    shapes += [
        (own.shape, (size,)) for prior in pool.priors for own in (prior.mean, prior.variance)
    ]
    if any(found != expected for found, expected in shapes):
        raise ValueError("The saved parameters do not match the saved model's structure.")
    return Models(pool, Fits(profiles, estimates, n_obs), anchors)


def plain_place(columns: Design, start: int, skip: int) -> dict[str, Any]:
    settings = columns.settings
    roles = {"mean_columns": settings.mean_columns, "exposure": settings.exposure}
    return {**roles, "start": start, "skip": skip}


def restore_place(plain: dict[str, Any], schema: Schema) -> tuple[Design, int, int]:
    columns = columns_of(plain["mean_columns"], plain["exposure"], schema)
    return columns, plain["start"], plain["skip"]


def plain_component_member(member: ComponentFit) -> dict[str, Any]:
    place = plain_place(member.columns, member.start, member.skip)
    return {"components": plain_models(member.models), **place}


def restore_component_member(plain: dict[str, Any], schema: Schema) -> ComponentFit:
    return ComponentFit(restore_models(plain["components"]), *restore_place(plain, schema))
