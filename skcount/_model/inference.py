"""Standard errors, intervals and the summary of a fit. All are computed on request."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .. import _limits as limits
from .fit import BOOTSTRAP_ONLY, FIXED
from .fitted import FittedModel
from .resampling import DEFAULT_REPLICATES, Replication, bootstrap_fits
from .summary import Summary, format_summary

_SOURCES = {
    "observed": "the observed information",
    "sandwich": "the robust sandwich",
    "quasi": "the quasi-likelihood sandwich, with the family's variance",
    "bootstrap": f"a parametric bootstrap of {DEFAULT_REPLICATES} series",
}


def params(model: FittedModel) -> pd.Series:
    estimates = model.leader.estimates()
    return pd.Series(estimates.params[0], index=estimates.names, copy=True)


def _checked_kind(model: FittedModel, kind: str | None) -> str:
    return model.leader.covariance_kind(
        None if kind is None else limits.choice("kind", kind, _SOURCES)
    )


def bootstrap(model: FittedModel, plan: Replication) -> pd.DataFrame:
    draws = [fit.estimates().params[0] for fit in bootstrap_fits(model.leader, model.record, plan)]
    return pd.DataFrame(np.array(draws), columns=model.leader.estimates().names)


def _default_bootstrap(model: FittedModel) -> pd.DataFrame:
    return bootstrap(model, Replication(DEFAULT_REPLICATES, model.randomness.seed()))


def covariance_table(model: FittedModel, kind: str | None) -> pd.DataFrame:
    kind = _checked_kind(model, kind)
    if kind == "bootstrap":
        return _default_bootstrap(model).cov()
    names = model.leader.estimates().names
    return pd.DataFrame(
        model.leader.covariance(model.record, kind).matrix, index=names, columns=names
    )


def estimates_table(model: FittedModel, level: float, kind: str | None) -> pd.DataFrame:
    """Each parameter's estimate, standard error, interval and flag."""
    kind = _checked_kind(model, kind)
    tail = (1.0 - limits.number("level", level, 0.0, 1.0, ends=False)) / 2.0
    estimates = model.leader.estimates()
    values = estimates.params[0]
    if kind == "bootstrap":
        flags = model.leader.covariance(model.record, _checked_kind(model, None)).flags
        flags = ["" if flag == BOOTSTRAP_ONLY else flag for flag in flags]
        draws = _default_bootstrap(model)
        errors = draws.std().to_numpy()
        lower, upper = np.quantile(draws, [tail, 1.0 - tail], axis=0)
    else:
        matrix, flags = model.leader.covariance(model.record, kind)
        errors = np.sqrt(np.maximum(matrix.diagonal(), 0.0))
        reach = -ndtri(tail) * errors
        lower, upper = np.clip([values - reach, values + reach], *model.leader.domain)
    table = pd.DataFrame(
        {"estimate": values, "std_error": errors, "lower": lower, "upper": upper, "note": flags},
        index=estimates.names,
    )
    table.loc[table["note"] == FIXED, ["std_error", "lower", "upper"]] = np.nan
    return table


def intervals(model: FittedModel, level: float, kind: str | None) -> pd.DataFrame:
    return estimates_table(model, level, kind)[["lower", "upper"]]


def summary(model: FittedModel, level: float, kind: str | None) -> Summary:
    kind = _checked_kind(model, kind)
    table = estimates_table(model, level, kind)
    estimate, method = model.leader.estimates(), model.leader.method
    more_criteria, caveats = model.leader.remarks(model.record)
    ending = f"converged in {estimate.n_iter} steps" if estimate.converged else "NOT converged"
    of_name = "" if model.record.name is None else f" of {model.record.name}"
    criteria = (
        f"log-likelihood {estimate.loglik:.3f}   AIC {estimate.aic:.2f}   BIC {estimate.bic:.2f}"
    )
    facts = [f"{estimate.n_obs} counts{of_name}; {method}, {ending}", criteria + more_criteria]
    footer = [f"Standard errors and {100 * level:g}% intervals from {_SOURCES[kind]}.", *caveats]
    members, weights = model.ensemble.members, model.ensemble.weights
    if len(members) > 1:
        footer.append(
            f"This model has weight {weights[0]:.2f} among the {len(members)} that forecasts "
            "average."
        )
    return format_summary(model.leader.title, facts, table, footer)
