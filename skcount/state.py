"""The fitted state as plain dicts, lists, numbers, text and arrays, for pickles and JSON alike.

Saved models must open in every later release. A change to these keys or their meaning needs a
higher ``FORMAT`` and a migration from each earlier one.
"""

from datetime import timezone
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries import offsets

from .data.axis import Axis
from .data.covariates import Schema
from .data.record import Block, Record, join
from .design import Settings, design_of
from .engine.estimation import Estimate, Options
from .engine.layout import Spec
from .ensemble import Ensemble
from .fitted import Fitted

FORMAT = 1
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
            f"This model was saved in format {version!r}, and this version of "
            "skcount reads formats "
            f"up to {FORMAT}. Upgrade to a newer skcount."
        )


def _plain_offset(step: Any) -> dict[str, Any]:
    # By class, since the text forms of frequencies change between versions of pandas.
    options = {
        name: value for name, value in step.kwds.items() if name not in ("calendar", "offset")
    }
    if "holidays" in options:  # A given calendar overrides the other two arguments.
        options["holidays"] = [str(day) for day in step.calendar.holidays]
        options["weekmask"] = "".join(str(int(day)) for day in step.calendar.weekmask)
    for name in {"start", "end"} & options.keys():
        options[name] = [time.strftime("%H:%M") for time in options[name]]
    return {"offset": type(step).__name__, "n": step.n, "options": options}


def _restore_offset(plain: dict[str, Any]) -> Any:
    kind = getattr(offsets, plain["offset"])
    if not (isinstance(kind, type) and issubclass(kind, offsets.BaseOffset)):
        raise ValueError(f"{plain['offset']!r} is not a pandas offset")
    return kind(plain["n"], **plain["options"])


def plain_axis(axis: Axis) -> dict[str, Any]:
    origin = axis.origin
    if isinstance(origin, int):
        return {"kind": "integer", "origin": origin, "step": axis.step, "name": axis.name}
    plain = {"step": _plain_offset(axis.step), "name": axis.name}
    if isinstance(origin, pd.Period):
        return {"kind": "period", "origin": origin.ordinal, **plain}
    path = getattr(origin.tz, "_filename", None)  # dateutil's zones have no name but this
    zone = (
        None if origin.tz is None else path.rpartition("zoneinfo/")[2] if path else str(origin.tz)
    )
    fixed = isinstance(origin.tz, timezone) and zone != "UTC"
    if fixed or (zone is not None and zone.startswith(("tz", "pytz"))):
        zone = origin.isoformat()[-6:]
    return {
        "kind": "date",
        "origin": origin.isoformat(),
        "zone": zone,
        "unit": origin.unit,
        **plain,
    }


def restore_axis(plain: dict[str, Any]) -> Axis:
    if plain["kind"] == "integer":
        return Axis(plain["origin"], plain["step"], plain["name"])
    step = _restore_offset(plain["step"])
    if plain["kind"] == "period":
        return Axis(pd.Period(ordinal=plain["origin"], freq=step), step, plain["name"])
    origin = pd.Timestamp(plain["origin"]).as_unit(plain["unit"])
    return Axis(origin.tz_convert(plain["zone"]) if plain["zone"] else origin, step, plain["name"])


def _plain_member(member: Fitted) -> dict[str, Any]:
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


def _restore_member(plain: dict[str, Any], schema: Schema) -> Fitted:
    spec = Spec(**{name: plain[name] for name in _SPEC})
    options = Options(*(plain[name] for name in Options._fields))
    design = design_of(Settings(spec, options, **{name: plain[name] for name in _SETTINGS}), schema)
    layout, params, held, state = (
        design.layout,
        *(np.array(plain[name], dtype=float) for name in ("params", "held", "state")),
    )
    if (
        plain["names"] != layout.names
        or not params.shape == held.shape == (layout.size,)
        or state.shape != (2, layout.model.pad)
    ):
        raise ValueError("The saved parameters do not match the saved model's structure.")
    rest = {name: plain[name] for name in Estimate._fields}
    rest.update(params=params, state=state, status=_STATUSES.index(plain["status"]))
    return Fitted(design, held, Estimate(**rest))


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
    known, n = Block(0, y, x), plain["n_training"]
    blocks = (known,) if n == y.size else (known.between(0, n), known.between(n, y.size))
    record = Record(restore_axis(plain["axis"]), schema, plain["name"], means, blocks)
    members = tuple(_restore_member(member, schema) for member in plain["members"])
    return record, Ensemble(members, weights, np.array(plain["handover"], dtype=float))
