"""A coupled model's estimates as tables."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ...engine.coupled.structure import NO_CLUMPING
from ...kernels.records import Floats
from ..summary import Summary, format_summary
from .fitted import FittedCoupled

#: A parameter with a larger standard error than this, on its scaled term, has no finite estimate.
_UNBOUNDED = 100.0


def _reported(model: FittedCoupled) -> list[int]:
    """The parameters that the model has: not those that are held where they do nothing."""
    structure, estimate = model.design.structure, model.estimate
    idle = {structure.memory_at: 0.0, structure.decay_at: 0.0, structure.dispersion_at: 0.0}
    idle[structure.clumping_at] = NO_CLUMPING
    is_idle = [
        kind == "fixed" and estimate.shared[k] == idle[k] for k, kind in enumerate(estimate.kinds)
    ]
    return np.flatnonzero(np.logical_not(is_idle)).tolist()


def _natural(model: FittedCoupled, coefficients: Floats) -> Floats:
    """With the dispersion and the clumping in the place of their logs, along the last axis."""
    structure, values = model.design.structure, coefficients.copy()
    at = [structure.dispersion_at, structure.clumping_at]
    values[..., at] = np.exp(np.minimum(values[..., at], _UNBOUNDED))
    values[..., structure.dispersion_at] += structure.least_dispersion
    return values


def params_of(model: FittedCoupled) -> pd.DataFrame:
    design = model.design
    values = _natural(model, model.estimate.theta @ design.unscale.T)
    for k, term in enumerate(design.terms):
        values[list(term.lacking), k] = np.nan
    return pd.DataFrame(values, model.table.series, design.names).iloc[:, _reported(model)]


def shared_of(model: FittedCoupled) -> dict[str, float]:
    design, estimate = model.design, model.estimate
    values = _natural(model, design.unscale @ estimate.shared)
    return {
        design.names[k]: float(values[k]) for k in _reported(model) if estimate.kinds[k] != "own"
    }


def _table(
    model: FittedCoupled, coefficients: Floats, errors: Floats, level: float
) -> pd.DataFrame:
    """A row for each parameter. Those that are estimated as logs have skewed intervals."""
    design, kinds = model.design, np.array(model.estimate.kinds)
    is_unbounded = errors > _UNBOUNDED * np.abs(design.unscale).sum(axis=1)
    notes = np.select(
        [kinds == "fixed", kinds == "bound", is_unbounded],
        ["fixed", "on a bound", "not identified"],
        "",
    )
    errors = np.where(notes == "", errors, np.nan)
    reach = ndtri(0.5 + level / 2.0) * errors
    at = [design.structure.dispersion_at, design.structure.clumping_at]
    errors[at] *= np.exp(coefficients[at])
    columns = {
        "estimate": _natural(model, coefficients),
        "std_error": errors,
        "lower": _natural(model, coefficients - reach),
        "upper": _natural(model, coefficients + reach),
        "note": notes,
    }
    return pd.DataFrame(columns, design.names)


def _rows(model: FittedCoupled, level: float, series: int | None) -> pd.DataFrame:
    """The parameters of one series; or the shared ones, and those that each has of its own."""
    design, estimate, reported = model.design, model.estimate, _reported(model)

    def of_series(i: int, wanted: list[int]) -> pd.DataFrame:
        lacks = {k for k, term in enumerate(design.terms) if i in term.lacking}
        table = _table(model, design.unscale @ estimate.theta[i], estimate.errors[i], level)
        return table.iloc[[k for k in wanted if k not in lacks]]

    if series is not None:
        return of_series(series, reported)
    errors = np.sqrt(np.diag(estimate.covariance))
    shared = _table(model, design.unscale @ estimate.shared, errors, level)
    for k in np.flatnonzero(~np.isnan(estimate.spreads)):
        on_logs = " in logs" if k == design.structure.dispersion_at else ""
        note = f"{shared['note'].iloc[k]} sd {estimate.spreads[k]:.2g}{on_logs} between series"
        shared.loc[design.names[k], "note"] = note.strip()
    own = [k for k in reported if estimate.kinds[k] == "own"]
    tables = [shared.iloc[[k for k in reported if k not in own]]]
    for i, key in enumerate(model.table.series if own else ()):
        tables.append(of_series(i, own).add_suffix(f"[{key}]", axis=0))
    return pd.concat(tables)


def summary_of(model: FittedCoupled, title: str, level: float, series: Any) -> Summary:
    estimate, keys = model.estimate, model.table.series.tolist()
    if series is not None and series not in keys:
        raise ValueError(f"series is {series!r}. Name one of the model's, such as {keys[0]!r}.")
    facts = [
        f"{len(keys)} series, {estimate.n_obs} counts"
        + ("" if series is None else f"; for {series}"),
        f"log-likelihood {estimate.loglik:.3f}, with {estimate.n_params:.1f} effective parameters",
    ]
    footer = [f"{100 * level:g}% intervals, from the observed information and any priors."]
    if estimate.shocks:
        footer.append(
            f"Series share {100 * estimate.shocks:.0f}% of their shocks. Forecasts allow for that, "
            "and these errors do not."
        )
    if not estimate.converged:
        footer.append("The fit did not converge.")
    table = _rows(model, level, None if series is None else keys.index(series))
    return format_summary(title, facts, table, footer)
