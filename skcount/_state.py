"""Data and their fit as plain dicts, lists, numbers, text and arrays, for pickles and JSON alike.

Saved models must open in every later release. A change to the keys of any ``to_state``, or to their
meaning, needs a higher ``FORMAT`` and a migration in ``_compat``.
"""

from typing import Any

import numpy as np

from ._compat.formats import migrated
from ._compat.old_ensembles import HandoverEnsemble
from ._core.ensemble import Ensemble
from ._core.protocols import Fit
from ._coupled.fitted import CoupledFit
from ._data.data import Data
from ._ingarch.fitted import IngarchFit
from ._regressor_fit import RegressorFit
from ._smoothing.fitted import ComponentFit

#: Format 2 gives an axis the key "seasons_by_row", and steps that are calendars of our own. An
#: axis of format 1 lacks the key, and its seasons go on counting rows. Format 3 adds component
#: models and coupled ones. Format 4 saves the data and the fit of all models in one way.
#: Format 5 adds change points, and marks earlier component models as legacy ones.
#: Format 6 adds censored counts, holidays, attributes and a common scale for covariates.
#: Format 7 adds ensembles, nowcasters, and the exposure, outliers and waves of coupled series.
#: Format 8 packs the large arrays of a JSON file.
#: Format 9 adds intervals, periods and other labels, and the order of categories, to a JSON file;
#: and the ridge penalty.
#: Format 10 adds calendar time, drifting seasons and tracking signals to component models;
#: and regressions on holidays and working days, with a calendar for each series.
#: Format 11 adds stratified paths to component models, and a bound on a panel's change points.
FORMAT = 11
#: Each kind of model, by its name in saved files.
_KINDS: dict[str, Any] = {
    fit.kind: fit for fit in (IngarchFit, ComponentFit, CoupledFit, RegressorFit)
}


def check_format(version: Any) -> None:
    if not isinstance(version, int) or not 1 <= version <= FORMAT:
        raise ValueError(
            f"This model was saved in format {version!r}, and this version of skcount reads "
            f"formats up to {FORMAT}. Upgrade to a newer skcount."
        )


def plain_state(data: Data, fit: Fit) -> dict[str, Any]:
    return {"data": data.to_state(), "fit": {"kind": fit.kind, **fit.to_state()}}


def restore_state(state: dict[str, Any]) -> tuple[Data, Any]:
    """Undo ``plain_state``, after bringing a state of an earlier format up to date."""
    state = migrated(state)
    data = Data.from_state(state["data"])
    return data, _restore_fit(state["fit"], data)


def _restore_fit(state: dict[str, Any], data: Data) -> Any:
    if state["kind"] != Ensemble.kind:
        return _KINDS[state["kind"]].from_state(state, data)
    members = tuple(_restore_fit(member, data) for member in state["members"])
    weights = np.array(state["weights"], dtype=float)
    if "handover" in state:
        return HandoverEnsemble(members, weights, np.array(state["handover"], dtype=float))
    return Ensemble(members, weights)
