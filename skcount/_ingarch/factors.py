"""The factors by which seasons, covariates and exposure move the mean of a model with lags."""

import numpy as np

from .._core.protocols import EXPOSURE, LogFactors, season_name
from .._data.placing import Record, Rows
from .._data.roles import NO_ROWS
from .._data.seasons import fourier_names
from ..kernels.records import PREDICTOR, Floats
from .design import Design
from .passes import Inputs
from .process import Process
from .responses import N_COUNTS, coefficients, multiplies
from .steady_state import SteadyState

#: Terms are divided by their sum, which is 0 if they cancel. A smaller sum is replaced by this, so
#: that the quotient becomes a finite-difference derivative. The square root of a float's precision
#: is the usual step for one.
_LEAST_SUM = 1e-8


def _nonzero_sum(terms: Floats) -> Floats:
    total = terms.sum(axis=0)
    return np.where(np.abs(total) < _LEAST_SUM, _LEAST_SUM, total)


def _added_as_logs(process: Process, inputs: Inputs, state: Floats, terms: Floats) -> Floats:
    """The log factors of ``terms``, (terms, rows), that add to the predictor.

    Together they multiply the intensity by its ratio to the intensity without them. Each gets a
    share of the log of that ratio, in proportion to its size.
    """
    intensity, total = process.layout.link.intensity, _nonzero_sum(terms)
    predictor = process.filtered(inputs, state).column(PREDICTOR)
    return terms * np.log(intensity(predictor) / intensity(predictor - total)) / total


def _diluted_by_survivors(process: Process, inputs: Inputs, state: Floats, logs: Floats) -> Floats:
    """Turn log factors of an INAR's arrivals, (terms, rows), into log factors of its mean.

    They are smaller, since the survivors are part of the mean and no factor acts on them.
    """
    parts = process.one_step(inputs._replace(closed=NO_ROWS), state).components
    survivors, total = (parts.past * parts.thinning).sum(axis=1), _nonzero_sum(logs)
    mean_without_factors = survivors + parts.lam * np.exp(-total)
    return logs * np.log((survivors + parts.lam) / mean_without_factors) / total


def _periodic_logs(design: Design, process: Process, state: Floats, record: Record) -> Floats:
    """By season, the log of the steady mean that periodic coefficients give, less its average."""
    steady, period = SteadyState(design, process, state, record), design.layout.spec.period
    x = steady.rows.x.copy()
    x[len(design.roles.mean) :] = 0.0  # Fourier terms have factors of their own.
    means = steady.at(process, N_COUNTS)(x)
    by_row = (means.survivors + means.lam).mean(axis=1)
    logs = np.empty(period)
    logs[steady.rows.seasons[:period]] = np.log(by_row.reshape(-1, period).mean(axis=0))
    return logs - logs.mean()


def log_factors_of(design: Design, process: Process, state: Floats, rows: Rows) -> LogFactors:
    """As ``Fit.log_factors``: the log factors of covariates, seasons and exposure, by row.

    A row's factors are the direct effects of that row's terms. What the terms of earlier rows pass
    on through the lags is left in the level.
    """
    record, layout, terms = rows.record, design.layout, design.roles.mean
    block = rows.block_from(0)
    inputs = design.rows(block, record.axis, record.means)
    x = inputs.x.copy()
    x[: len(terms)] = (block.x - record.reference_values())[:, terms].T
    logs = coefficients(process)[:, None] * x
    if (is_added := ~multiplies(process)).any():
        logs[is_added] = _added_as_logs(process, inputs, state, logs[is_added])
    if inputs.exposure.size:
        logs = np.vstack([logs, np.log(inputs.exposure)])
    if layout.spec.thinning:
        logs = _diluted_by_survivors(process, inputs, state, logs)

    logs, first = logs[:, rows.start :], len(terms)
    covariates = {design.roles.names[term]: logs[i] for i, term in enumerate(terms)}
    others = {}
    for period, harmonics in design.settings.seasonality:
        end = first + len(fourier_names(period, harmonics))
        others[season_name(period)] = logs[first:end].sum(axis=0)
        first = end
    if layout.spec.period > 1 and layout.spec.varying:
        periodic = _periodic_logs(design, process, state, record)[inputs.seasons[rows.start :]]
        name = season_name(layout.spec.period)
        others[name] = others.get(name, 0.0) + periodic
    if inputs.exposure.size:
        others[EXPOSURE] = logs[-1]
    return LogFactors(others, covariates, has_zeros=layout.spec.zeros is not None)
