"""The fitted state as plain dicts, lists, numbers, text and arrays, for pickles and JSON alike.

Saved models must open in every later release. A change to these keys or their meaning needs a
higher ``FORMAT`` and a migration from each earlier one.
"""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries import offsets

from ..data.axis import Axis
from ..data.calendars import FiscalPeriods, OpeningHours
from ..data.covariates import Schema
from ..data.record import Block, Record, join
from ..data.steps import weekmask_text
from ..data.zones import zone_name, zone_of
from ..engine.estimation import Estimate, Options
from ..engine.layout import Spec
from .design import design_of
from .ensemble import Ensemble
from .member import Member
from .settings import Settings

#: Format 2 gives an axis the key "seasons_by_row", and steps that are calendars of our own. An
#: axis of format 1 lacks the key, and its seasons go on counting rows.
FORMAT = 2
_CALENDARS = {own.__name__: own for own in (FiscalPeriods, OpeningHours)}
_SPEC = (
    "family",
    "link",
    "obs_lags",
    "mean_lags",
    "period",
    "varying",
    "init",
    "stationary",
    "thinning",
)
_SETTINGS = (
    "zero_form",
    "effect",
    "mean_columns",
    "exposure",
    "seasonality",
    "fixed",
    "drop",
    "skip",
)
_STATUSES = ("converged", "out of steps", "stalled")


def check_format(version: Any) -> None:
    if not isinstance(version, int) or not 1 <= version <= FORMAT:
        raise ValueError(
            f"This model was saved in format {version!r}, and this version of skcount reads "
            f"formats up to {FORMAT}. Upgrade to a newer skcount."
        )


def _plain_offset(step: Any) -> dict[str, Any]:
    if isinstance(step, FiscalPeriods | OpeningHours):
        return {"calendar": type(step).__name__, "options": asdict(step)}
    # By class, since the text forms of frequencies change between versions of pandas.
    options = {
        name: value for name, value in step.kwds.items() if name not in ("calendar", "offset")
    }
    if "holidays" in options:  # A given calendar overrides the other two arguments.
        options["holidays"] = [str(day) for day in step.calendar.holidays]
        options["weekmask"] = weekmask_text(step.calendar.weekmask)
    for name in {"start", "end"} & options.keys():
        options[name] = [time.strftime("%H:%M") for time in options[name]]
    return {"offset": type(step).__name__, "n": step.n, "options": options}


def _restore_offset(plain: dict[str, Any]) -> Any:
    if "calendar" in plain:
        return _CALENDARS[plain["calendar"]](**plain["options"])
    kind = getattr(offsets, plain["offset"])
    if not (isinstance(kind, type) and issubclass(kind, offsets.BaseOffset)):
        raise ValueError(f"{plain['offset']!r} is not a pandas offset")
    return kind(plain["n"], **plain["options"])


def plain_axis(axis: Axis) -> dict[str, Any]:
    origin = axis.origin
    if isinstance(origin, int):
        return {"kind": "integer", "origin": origin, "step": axis.step, "name": axis.name}
    plain = {
        "step": _plain_offset(axis.step),
        "name": axis.name,
        "seasons_by_row": axis.seasons_by_row,
    }
    if isinstance(origin, pd.Period):
        return {"kind": "period", "origin": origin.ordinal, **plain}
    return {
        "kind": "date",
        "origin": origin.isoformat(),
        "zone": zone_name(origin),
        "unit": origin.unit,
        **plain,
    }


def restore_axis(plain: dict[str, Any]) -> Axis:
    if plain["kind"] == "integer":
        return Axis(plain["origin"], plain["step"], plain["name"])
    step = _restore_offset(plain["step"])
    if plain["kind"] == "period":
        origin = pd.Period(ordinal=plain["origin"], freq=step)
    else:
        origin = pd.Timestamp(plain["origin"]).as_unit(plain["unit"])
        if plain["zone"]:
            origin = origin.tz_convert(zone_of(plain["zone"]))
    return Axis(origin, step, plain["name"], plain.get("seasons_by_row", True))
    origin = pd.Timestamp(plain["origin"]).as_unit(plain["unit"])
    if plain["zone"]:
        origin = origin.tz_convert(zone_of(plain["zone"]))
    return Axis(origin, step, plain["name"])


def _plain_member(member: Member) -> dict[str, Any]:
    settings, estimate = member.design.settings, member.estimate
    return {
        **{name: getattr(settings.spec, name) for name in _SPEC},
        **{name: getattr(settings, name) for name in _SETTINGS},
        **settings.options._asdict(),
        **estimate._asdict(),
        "status": _STATUSES[estimate.status],
        "names": member.design.layout.names,
        "held": member.held,
    }


def _restore_member(plain: dict[str, Any], schema: Schema) -> Member:
    spec = Spec(**{name: plain[name] for name in _SPEC})
    options = Options(*(plain[name] for name in Options._fields))
    settings = Settings(spec, options, **{name: plain[name] for name in _SETTINGS})
    design = design_of(settings, schema)
    layout = design.layout
    params, held, state = (np.array(plain[own], dtype=float) for own in ("params", "held", "state"))
    shapes = (params.shape, held.shape, state.shape)
    expected = ((layout.size,), (layout.size,), (2, layout.model.pad))
    if plain["names"] != layout.names or shapes != expected:
        raise ValueError("The saved parameters do not match the saved model's structure.")
    rest = {name: plain[name] for name in Estimate._fields}
    rest.update(params=params, state=state, status=_STATUSES.index(plain["status"]))
    return Member(design, held, Estimate(**rest))


def plain_fit(record: Record, ensemble: Ensemble) -> dict[str, Any]:
    known = join(list(record.blocks))
    return {
        "axis": plain_axis(record.axis),
        **record.schema._asdict(),
        "name": record.name,
        "means": record.means,
        "y": known.y,
        "x": known.x,
        "n_training": record.training.stop,
        "members": [_plain_member(member) for member in ensemble.members],
        "weights": ensemble.weights,
        "handover": ensemble.handover,
    }


def restore_fit(plain: dict[str, Any]) -> tuple[Record, Ensemble]:
    schema = Schema(*(plain[name] for name in Schema._fields))
    y, x, means, weights = (
        np.array(plain[name], dtype=float) for name in ("y", "x", "means", "weights")
    )
    if y.ndim != 1 or x.shape != (y.size, len(schema.terms())) or means.shape != x.shape[1:]:
        raise ValueError("The saved covariates do not match the saved counts.")
    known = Block(0, y, x)
    n = plain["n_training"]
    blocks = (known,) if n == y.size else (known.between(0, n), known.between(n, y.size))
    record = Record(restore_axis(plain["axis"]), schema, plain["name"], means, blocks)
    members = tuple(_restore_member(member, schema) for member in plain["members"])
    return record, Ensemble(members, weights, np.array(plain["handover"], dtype=float))
