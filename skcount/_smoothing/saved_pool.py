"""A pool as plain data. The keys here are those of the saved format."""

from typing import Any

import numpy as np

from .._data.axis import Axis
from .._data.data import fields_of
from .._data.holiday_calendar import CALENDAR_KEYS, HolidayCalendar
from .._data.saved_axis import plain_axis, restore_axis
from .._data.saved_calendar import plain_terms, restore_terms
from .covariates import CommonScale, SeasonalPart
from .cycles import Season
from .panel_frame import PanelFrame
from .priors import Changes, Peers, Prior, Structure
from .random_effects import Feature, RandomEffects
from .seasonal_indices import GroupIndices, SeasonalPrior
from .shared_by_panel import Pool

_STRUCTURE = (
    "memories",
    "trend",
    "family",
    "zeros",
    "longest_run",
    "changes",
    "calendar",
    "adaptive",
    "compact",
)
_PRIOR = ("names", "positions", "mean", "variance", "degrees", "covariate_degrees", "change_rows")
_FEATURE = ("name", "groups", "is_logged", "centre", "scale", "low", "high")
_REGRESSION = ("intercept", "tables", "residual_variance")

Plain = dict[str, Any]


def _plain_prior(prior: Prior) -> Plain:
    plain = fields_of(prior, _PRIOR)
    plain["structure"] = fields_of(prior.structure, _STRUCTURE)
    plain["changes"] = fields_of(prior.changes, ("odds", "hazard", "growth"))
    if prior.peers is not None:
        plain["peers"] = {
            "features": [fields_of(feature, _FEATURE) for feature in prior.peers.features],
            "level": fields_of(prior.peers.level, _REGRESSION),
            "effects": {
                j: fields_of(regression, _REGRESSION)
                for j, regression in prior.peers.effects.items()
            },
        }
    return plain


def _restore_prior(plain: Plain) -> Prior:
    if (peers := plain.get("peers")) is not None:
        peers = Peers(
            tuple(Feature(**feature) for feature in peers["features"]),
            RandomEffects(**peers["level"]),
            {j: RandomEffects(**regression) for j, regression in peers["effects"].items()},
        )
    return Prior(
        Structure(**plain["structure"]),
        tuple(plain["names"]),
        np.array(plain["positions"], dtype=np.int64),
        np.array(plain["mean"], dtype=float),
        np.array(plain["variance"], dtype=float),
        Changes(**plain["changes"]),
        plain["degrees"],
        plain["covariate_degrees"],
        peers,
        plain["change_rows"],
    )


def _plain_season(season: Season) -> Plain:
    plain = fields_of(season, ("period", "kind", "rows_per_day", "since"))
    if season.holidays is not None:
        plain["holidays"] = fields_of(season.holidays, CALENDAR_KEYS)
    if season.terms is not None:
        plain["terms"] = plain_terms(season.terms)
    return plain


def _restore_season(plain: Plain, axis: Axis) -> Season:
    holidays = HolidayCalendar(**plain["holidays"]) if "holidays" in plain else None
    terms = restore_terms(plain["terms"], axis) if "terms" in plain else None
    period, kind = plain["period"], plain["kind"]
    return Season(period, kind, holidays, plain["rows_per_day"], plain["since"], terms)


def plain_pool(pool: Pool) -> Plain:
    frame, seasons = pool.frame, pool.seasons
    return {
        "axis": plain_axis(frame.axis),
        "end": frame.end,
        "seasons": [_plain_season(season) for season in frame.seasons],
        "covariates": frame.scale.names,
        "limits": frame.scale.limits,
        "references": frame.scale.references,
        "seasonal_parts": [
            fields_of(part, ("covariate", "cycle")) for part in frame.seasonal_parts
        ],
        "categories": frame.categories,
        "legacy": frame.legacy,
        "stratified": frame.is_stratified,
        "shared": list(seasons.shared),
        "shapes": list(seasons.shapes),
        "effects": seasons.effects,
        "groups": [fields_of(group, ("cycle", "feature", "factors")) for group in seasons.groups],
        "priors": [_plain_prior(prior) for prior in pool.priors],
        "weights": pool.weights,
        "shares": pool.shares,
    }


def restore_pool(plain: Plain) -> Pool:
    priors = tuple(_restore_prior(prior) for prior in plain["priors"])
    axis = restore_axis(plain["axis"])
    frame = PanelFrame(
        axis,
        plain["end"],
        tuple(_restore_season(season, axis) for season in plain["seasons"]),
        CommonScale(tuple(plain["covariates"]), plain["limits"], plain["references"]),
        plain["categories"],
        tuple(SeasonalPart(**part) for part in plain["seasonal_parts"]),
        plain["legacy"],
        priors[0].structure.calendar,
        plain["stratified"],
    )
    seasons = SeasonalPrior(
        tuple(frame.cycles),
        tuple(plain["shared"]),
        tuple(plain["shapes"]),
        plain["effects"],
        tuple(GroupIndices(**group) for group in plain["groups"]),
    )
    return Pool(frame, seasons, priors, plain["weights"], plain["shares"])
