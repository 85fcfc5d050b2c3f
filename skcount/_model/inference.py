"""Standard errors, intervals and the summary of a fit. All are computed on request."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .. import _limits as limits
from ..engine import covariance
from ..engine.estimation import poisson_twin
from ..kernels.records import Floats
from .components.member import ComponentFit
from .fitted import FittedModel
from .resampling import DEFAULT_REPLICATES, Replication, bootstrap_params
from .summary import Summary, format_summary

_SOURCES = {
    "observed": "the observed information",
    "sandwich": "the robust sandwich",
    "quasi": "the quasi-likelihood sandwich, with the family's variance",
    "bootstrap": f"a parametric bootstrap of {DEFAULT_REPLICATES} series",
}
#: The flag of a quasi-likelihood's dispersion, which comes from a second step.
_BOOTSTRAP_ONLY = "bootstrap only"
_NO_QUASI_LIKELIHOOD = (
    "The Poisson quasi-likelihood, and so QIC, needs an INGARCH model with lags and no zero form. "
    "Use AIC or kind='sandwich'."
)


class Analytic(NamedTuple):
    """A covariance from derivatives, each parameter's flag, and under "quasi" the QIC."""

    matrix: Floats
    flags: list[str]
    qic: float


def params(model: FittedModel) -> pd.Series:
    return pd.Series(model.leader.params, index=model.leader.names, copy=True)


def aic(model: FittedModel) -> float:
    return 2.0 * model.leader.n_free - 2.0 * model.leader.loglik


def bic(model: FittedModel) -> float:
    leader = model.leader
    return float(np.log(max(leader.n_obs, 1))) * leader.n_free - 2.0 * leader.loglik


def has_quasi_likelihood(model: FittedModel) -> bool:
    if isinstance(model.leader, ComponentFit):
        return False
    return model.spec.zeros is None and not model.spec.thinning


def _checked_kind(model: FittedModel, kind: str | None) -> str:
    quasi = model.leader.method == "qmle"
    poisson = quasi and model.spec.family == "poisson"
    if kind is None and not quasi:
        return "observed"
    if kind is None:
        return "sandwich" if poisson else "quasi"
    limits.choice("kind", kind, _SOURCES)
    if kind == "observed" and quasi and not poisson:
        raise ValueError(
            "A quasi-likelihood's information understates the variance. Use kind='quasi' or "
            "'sandwich'."
        )
    return kind


def analytic(model: FittedModel, kind: str) -> Analytic:
    if kind == "quasi" and not has_quasi_likelihood(model):
        raise ValueError(_NO_QUASI_LIKELIHOOD)
    if isinstance(model.leader, ComponentFit):
        matrix = model.leader.covariance(model.record, sandwich=kind == "sandwich")
        flags = ["" if variance else covariance.FIXED for variance in matrix.diagonal()]
        return Analytic(matrix, flags, np.nan)
    best = model.best
    objective = best.objective(model.record)
    process = best.process
    variance = np.empty(0)
    if kind == "quasi":
        variance = process.one_step(objective.rows, best.initial_state).variance
    if kind == "quasi" or best.design.settings.options.method == "qmle":
        objective = poisson_twin(objective)
    theta = process.theta[: objective.layout.size].copy()
    (matrix, flags), trace = covariance.covariance(objective, theta, kind, variance)
    qic = 2.0 * trace - 2.0 * (objective.log_likelihood(theta) + objective.constant)
    if theta.size < process.theta.size:  # The Poisson twin has no dispersion.
        fixed = not np.isnan(best.held[-1])
        matrix = np.pad(matrix, (0, 1), constant_values=0.0 if fixed else np.nan)
        flags = [*flags, covariance.FIXED if fixed else _BOOTSTRAP_ONLY]
    return Analytic(matrix, flags, qic)


def bootstrap(model: FittedModel, plan: Replication) -> pd.DataFrame:
    draws = bootstrap_params(model.leader, model.record, plan)
    return pd.DataFrame(draws, columns=model.leader.names)


def _default_bootstrap(model: FittedModel) -> pd.DataFrame:
    return bootstrap(model, Replication(DEFAULT_REPLICATES, model.randomness.seed()))


def covariance_table(model: FittedModel, kind: str | None) -> pd.DataFrame:
    kind = _checked_kind(model, kind)
    if kind == "bootstrap":
        return _default_bootstrap(model).cov()
    names = model.leader.names
    return pd.DataFrame(analytic(model, kind).matrix, index=names, columns=names)


def estimates_table(model: FittedModel, level: float, kind: str | None) -> pd.DataFrame:
    """Each parameter's estimate, standard error, interval and flag."""
    kind = _checked_kind(model, kind)
    tail = (1.0 - limits.number("level", level, 0.0, 1.0, ends=False)) / 2.0
    values = model.leader.params
    if kind == "bootstrap":
        flags = analytic(model, _checked_kind(model, None)).flags
        flags = ["" if flag == _BOOTSTRAP_ONLY else flag for flag in flags]
        draws = _default_bootstrap(model)
        errors = draws.std().to_numpy()
        lower, upper = np.quantile(draws, [tail, 1.0 - tail], axis=0)
    else:
        matrix, flags, _ = analytic(model, kind)
        errors = np.sqrt(np.maximum(matrix.diagonal(), 0.0))
        reach = -ndtri(tail) * errors
        lower, upper = np.clip([values - reach, values + reach], *model.leader.domain)
    table = pd.DataFrame(
        {"estimate": values, "std_error": errors, "lower": lower, "upper": upper, "note": flags},
        index=model.leader.names,
    )
    table.loc[table["note"] == covariance.FIXED, ["std_error", "lower", "upper"]] = np.nan
    return table


def intervals(model: FittedModel, level: float, kind: str | None) -> pd.DataFrame:
    return estimates_table(model, level, kind)[["lower", "upper"]]


def summary(model: FittedModel, level: float, kind: str | None) -> Summary:
    kind = _checked_kind(model, kind)
    table = estimates_table(model, level, kind)
    estimate = model.leader
    method = estimate.method
    ending = f"converged in {estimate.n_iter} steps" if estimate.converged else "NOT converged"
    of_name = "" if model.record.name is None else f" of {model.record.name}"
    criteria = f"log-likelihood {estimate.loglik:.3f}   AIC {aic(model):.2f}   BIC {bic(model):.2f}"
    if method == "qmle":
        criteria += f"   QIC {analytic(model, 'quasi').qic:.2f}"
    facts = [f"{estimate.n_obs} counts{of_name}; {method}, {ending}", criteria]
    footer = [f"Standard errors and {100 * level:g}% intervals from {_SOURCES[kind]}."]
    if isinstance(estimate, ComponentFit):
        footer.append("They include the prior, and take the profiles and that prior as known.")
    members, weights = model.ensemble.members, model.ensemble.weights
    if len(members) > 1:
        footer.append(
            f"This model has weight {weights[0]:.2f} among the {len(members)} that forecasts "
            "average."
        )
    return format_summary(model.title, facts, table, footer)
