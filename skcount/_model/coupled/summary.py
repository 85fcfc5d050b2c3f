"""A coupled model's estimates as tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ...engine.coupled.structure import NO_CLUMPING
from ...kernels.records import Floats
from ..summary import Summary, format_summary
from .design import CoupledDesign
from .fitting import CoupledEstimate

#: A parameter with a larger standard error than this, on its scaled term, has no finite estimate.
_UNBOUNDED = 100.0


def _reported(design: CoupledDesign, estimate: CoupledEstimate) -> list[int]:
    """The parameters that the model has: not those that are held where they do nothing."""
    structure = design.structure
    idle = {structure.memory_at: 0.0, structure.decay_at: 0.0, structure.dispersion_at: 0.0}
    idle[structure.clumping_at] = NO_CLUMPING
    is_idle = [
        kind == "fixed" and estimate.shared[k] == idle[k] for k, kind in enumerate(estimate.kinds)
    ]
    return np.flatnonzero(np.logical_not(is_idle)).tolist()


def _natural(design: CoupledDesign, coefficients: Floats) -> Floats:
    """With the dispersion and the clumping in the place of their logs, along the last axis."""
    structure, values = design.structure, coefficients.copy()
    at = [structure.dispersion_at, structure.clumping_at]
    values[..., at] = np.exp(np.minimum(values[..., at], _UNBOUNDED))
    values[..., structure.dispersion_at] += structure.least_dispersion
    return values


def params_of(design: CoupledDesign, estimate: CoupledEstimate) -> tuple[list[str], Floats]:
    """Their names, and their values as (series, parameters)."""
    values, reported = (
        _natural(design, estimate.theta @ design.unscale.T),
        _reported(design, estimate),
    )
    for k, term in enumerate(design.terms):
        values[list(term.lacking), k] = np.nan
    return [design.names[k] for k in reported], values[:, reported]


def shared_of(design: CoupledDesign, estimate: CoupledEstimate) -> dict[str, float]:
    values = _natural(design, design.unscale @ estimate.shared)
    return {
        design.names[k]: float(values[k])
        for k in _reported(design, estimate)
        if estimate.kinds[k] != "own"
    }


def _table(
    design: CoupledDesign,
    estimate: CoupledEstimate,
    coefficients: Floats,
    errors: Floats,
    level: float,
) -> pd.DataFrame:
    """A row for each parameter. Those that are estimated as logs have skewed intervals."""
    kinds = np.array(estimate.kinds)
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
        "estimate": _natural(design, coefficients),
        "std_error": errors,
        "lower": _natural(design, coefficients - reach),
        "upper": _natural(design, coefficients + reach),
        "note": notes,
    }
    return pd.DataFrame(columns, design.names)


def _rows(
    design: CoupledDesign,
    estimate: CoupledEstimate,
    keys: Sequence[Any],
    level: float,
    series: int | None,
) -> pd.DataFrame:
    """The parameters of one series; or the shared ones, and those that each has of its own."""
    reported = _reported(design, estimate)

    def of_series(i: int, wanted: list[int]) -> pd.DataFrame:
        lacks = {k for k, term in enumerate(design.terms) if i in term.lacking}
        table = _table(
            design, estimate, design.unscale @ estimate.theta[i], estimate.errors[i], level
        )
        return table.iloc[[k for k in wanted if k not in lacks]]

    if series is not None:
        return of_series(series, reported)
    errors = np.sqrt(np.diag(estimate.covariance))
    shared = _table(design, estimate, design.unscale @ estimate.shared, errors, level)
    for k in np.flatnonzero(~np.isnan(estimate.spreads)):
        on_logs = " in logs" if k == design.structure.dispersion_at else ""
        note = f"{shared['note'].iloc[k]} sd {estimate.spreads[k]:.2g}{on_logs} between series"
        shared.loc[design.names[k], "note"] = note.strip()
    own = [k for k in reported if estimate.kinds[k] == "own"]
    tables = [shared.iloc[[k for k in reported if k not in own]]]
    for i, key in enumerate(keys if own else ()):
        tables.append(of_series(i, own).add_suffix(f"[{key}]", axis=0))
    return pd.concat(tables)


def summary_of(
    design: CoupledDesign,
    estimate: CoupledEstimate,
    title: str,
    keys: Sequence[Any],
    level: float,
    series: Any,
) -> Summary:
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
    table = _rows(design, estimate, keys, level, None if series is None else keys.index(series))
    return format_summary(title, facts, table, footer)
