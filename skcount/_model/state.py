"""The fitted state as plain dicts, lists, numbers, text and arrays, for pickles and JSON alike.

Saved models must open in every later release. A change to these keys or their meaning needs a
higher ``FORMAT`` and a migration from each earlier one.
"""

from typing import Any

import numpy as np

from ..data.covariates import Schema
from ..data.record import Block, Record, join
from ..engine.estimation import Estimate, Options
from ..engine.layout import Spec
from .components.member import ComponentFit
from .components.state import plain_component_member, restore_component_member
from .design import design_of
from .ensemble import Ensemble
from .member import IngarchFit
from .saved_axis import plain_axis, restore_axis
from .settings import Settings

#: Format 2 gives an axis the key "seasons_by_row", and steps that are calendars of our own. An
#: axis of format 1 lacks the key, and its seasons go on counting rows. Format 3 adds members with
#: the key "components", panels with the attribute "_pooled", and coupled models.
FORMAT = 3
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


def _plain_member(member: IngarchFit | ComponentFit) -> dict[str, Any]:
    if isinstance(member, ComponentFit):
        return plain_component_member(member)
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


def _restore_member(plain: dict[str, Any], schema: Schema) -> IngarchFit | ComponentFit:
    if "components" in plain:
        return restore_component_member(plain, schema)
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
    return IngarchFit(design, held, Estimate(**rest))


def plain_record(record: Record) -> dict[str, Any]:
    known = join(list(record.blocks))
    return {
        "axis": plain_axis(record.axis),
        **record.schema._asdict(),
        "name": record.name,
        "means": record.means,
        "y": known.y,
        "x": known.x,
        "n_training": record.training.stop,
    }


def plain_fit(record: Record, ensemble: Ensemble) -> dict[str, Any]:
    return {
        **plain_record(record),
        "members": [_plain_member(member) for member in ensemble.members],
        "weights": ensemble.weights,
        "handover": ensemble.handover,
    }


def restore_record(plain: dict[str, Any]) -> Record:
    schema = Schema(*(plain[name] for name in Schema._fields))
    y, x, means = (np.array(plain[name], dtype=float) for name in ("y", "x", "means"))
    if y.ndim != 1 or x.shape != (y.size, len(schema.terms())) or means.shape != x.shape[1:]:
        raise ValueError("The saved covariates do not match the saved counts.")
    known = Block(0, y, x)
    n = plain["n_training"]
    blocks = (known,) if n == y.size else (known.between(0, n), known.between(n, y.size))
    return Record(restore_axis(plain["axis"]), schema, plain["name"], means, blocks)


def restore_fit(plain: dict[str, Any]) -> tuple[Record, Ensemble]:
    record = restore_record(plain)
    members = tuple(_restore_member(member, record.schema) for member in plain["members"])
    weights, handover = (np.array(plain[name], dtype=float) for name in ("weights", "handover"))
    return record, Ensemble(members, weights, handover)
