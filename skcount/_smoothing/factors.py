"""The factors by which seasons, holidays, covariates and exposure move a component model's mean."""

from collections.abc import Sequence

import numpy as np

from .._core.protocols import EXPOSURE, LogFactors, season_name
from .._data.placing import Record
from ..kernels.records import Floats, Ints
from ..kernels.smoothing import TERMS, ZERO_INTERCEPT, is_off
from .cycles import CALENDAR_NAME, HOLIDAYS, WEEKDAY_OF_MONTH, Season
from .panel_frame import PanelFrame
from .process import Processes


def _name_of(season: Season) -> str:
    """The name of a cycle's factor in a decomposition. A drift has the name of its cycle."""
    if season.name == CALENDAR_NAME:
        return "working_days"
    return "holidays" if season.kind in (HOLIDAYS, WEEKDAY_OF_MONTH) else season_name(season.period)


def _references(frame: PanelFrame, records: Sequence[Record], units: Floats) -> Floats:
    """Each series' reference values, on the scale of the stack's covariates."""
    references = np.zeros((len(records), len(frame.scale.names)))
    for i, record in enumerate(records if frame.scale.names else ()):
        terms, places = frame.scale.places(record)
        references[i, places] = (record.reference_values() - record.means)[terms] / units[i, places]
    return references


def log_factors_of(
    frame: PanelFrame, records: Sequence[Record], units: Floats, model: Processes, rows: Ints
) -> LogFactors:
    """As ``Fit.log_factors``, for one model and some rows of its batch."""
    owners, n_covariates = model.owners(rows), len(frame.scale.names)
    terms = model.batch.terms[:, rows]
    terms[:n_covariates] -= _references(frame, records, units)[owners].T
    logs = model.theta[owners, TERMS:].T * terms

    # A covariate's means by season are the same in every cycle, and so are a part of that.
    seasons = [frame.seasons[part.cycle] for part in frame.seasonal_parts] + list(frame.seasons)
    others = dict.fromkeys(map(_name_of, frame.seasons), np.zeros(rows.size))
    for season, of_term in zip(seasons, logs[n_covariates:], strict=True):
        others[_name_of(season)] = others[_name_of(season)] + of_term
    if any(record.roles.exposure is not None for record in records):
        others[EXPOSURE] = np.log(model.batch.exposure[rows])
    covariates = dict(zip(frame.scale.names, logs, strict=False))
    return LogFactors(others, covariates, has_zeros=not is_off(model.theta[0, ZERO_INTERCEPT]))
