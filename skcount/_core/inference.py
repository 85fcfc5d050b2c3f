"""Standard errors, intervals, summaries and the parametric bootstrap, all computed on request."""

import html
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from scipy.special import ndtri
from sklearn.exceptions import ConvergenceWarning

from .. import _limits as limits
from .._data.data import Data
from .._data.placing import Record
from .._data.roles import Block
from .._parallel import run_batches
from ..distribution import index_of
from ..exceptions import warn
from ..kernels.records import Floats
from .ensemble import Ensemble
from .fitted_model import FittedModel
from .protocols import BOOTSTRAP_ONLY, FIXED, WEAKLY_IDENTIFIED, SeriesFit

T = TypeVar("T")

#: Enough to know a standard error to 5%, which is 1 / sqrt(2 * 200).
DEFAULT_REPLICATES = 200
#: Statistics closer than this are equal but for the solver's tolerance.
TIE = 1e-7
#: The number of simulated series in one task. It cuts the default bootstrap into ten tasks for
#: workers to share. Each task has its own seed, so changing this changes every bootstrap.
_BATCH = 20


_SOURCES = {
    "observed": "the observed information",
    "sandwich": "the robust sandwich",
    "hac": "Newey and West's sandwich, which allows for autocorrelation",
    "quasi": "the quasi-likelihood sandwich, with the family's variance",
    "bootstrap": f"a parametric bootstrap of {DEFAULT_REPLICATES} series",
}


class Summary(str):
    """A fit described as text. ``table`` has its estimates as a DataFrame."""

    table: pd.DataFrame

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def format_summary(title: str, facts: list[str], table: pd.DataFrame, footer: list[str]) -> Summary:
    """Lay out a table between lines of text. Its last column holds notes, and the rest numbers."""
    cells = [["", *table.columns[:-1], ""]]
    for name, *numbers, note in table.itertuples():
        shown = ["-" if np.isnan(value) else f"{value:.5g}" for value in numbers]
        cells.append([str(name), *shown, note])
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = []
    for name, *shown, note in cells:
        aligned = [text.rjust(width) for text, width in zip(shown, widths[1:-1], strict=True)]
        lines.append("  ".join([name.ljust(widths[0]), *aligned, note]).rstrip())
    rule = "-" * max(map(len, [title, *facts, *lines]))
    summary = Summary("\n".join([title, *facts, rule, *lines, rule, *footer]))
    summary.table = table
    return summary


class Replication(NamedTuple):
    """How many series to simulate, and how to run the work."""

    n: int
    seed: int
    n_jobs: int | None = None
    progress: bool = True


def replicate(
    statistic: Callable[[Floats], T], member: SeriesFit, record: Record, plan: Replication
) -> list[T]:
    """The statistic of series from the model, each missing where the training counts are.

    The result does not depend on ``n_jobs``.
    """
    n = limits.whole("The number of replicates", plan.n, 2, limits.MAX_REPLICATES)
    training = record._replace(blocks=record.blocks[:1])
    block = member.refit(record).block
    batches = [
        (statistic, member, training, block, min(_BATCH, n - done), [plan.seed, done])
        for done in range(0, n, _BATCH)
    ]
    return run_batches(_batch, batches, n, "bootstrap", plan.n_jobs, plan.progress)


def _batch(
    statistic: Callable[[Floats], T],
    member: SeriesFit,
    record: Record,
    block: Block,
    n: int,
    seed: list[int],
) -> list[T]:
    rng = np.random.default_rng(seed)
    series = member.simulate(Data.of(record), [block], n, rng)
    missing = np.isnan(record.roles.open_counts(block))
    return [statistic(np.where(missing, np.nan, y)) for y in series.T]


def bootstrap_fits(member: SeriesFit, record: Record, plan: Replication) -> list[SeriesFit]:
    """The fits to series that are simulated from the model."""
    fits = replicate(member.refit(record), member, record, plan)
    if failed := sum(not fit.estimates().converged for fit in fits):
        warn(
            f"{failed} of {plan.n} bootstrap fits did not converge; their last points are used. "
            "Raise max_iter, if the model has it.",
            ConvergenceWarning,
        )
    return fits


def uncertain_ensemble(ensemble: Ensemble, record: Record, plan: Replication) -> Ensemble:
    """An ensemble of bootstrap refits, which stands for the uncertainty of the parameters.

    Each member gets a share of the ``plan.n`` refits by its weight, and at least two.
    """
    members: list[SeriesFit] = []
    weights: list[float] = []
    record = ensemble.as_members_see(Data.of(record)).record
    for member, weight in zip(ensemble.members, ensemble.weights, strict=True):
        fits = bootstrap_fits(member, record, plan._replace(n=max(round(plan.n * weight), 2)))
        replicas = member.at_estimates_of(fits, record)
        members += replicas
        weights += [weight / len(replicas)] * len(replicas)
    return ensemble.with_members(members, weights)


def bootstrap_pvalue(statistic: float, draws: list[float]) -> float:
    """The observed series counts as one of the draws, so the p-value is never zero."""
    at_least_as_large = sum(draw >= statistic - TIE for draw in draws)
    return (1 + at_least_as_large) / (len(draws) + 1)


def params(model: FittedModel) -> pd.Series:
    estimates = model.leader.estimates()
    return pd.Series(estimates.params[0], index=index_of(estimates.names), copy=True)


def read_kind(kind: str | None) -> str | None:
    return None if kind is None else limits.choice("kind", kind, _SOURCES)


def _checked_kind(model: FittedModel, kind: str | None) -> str:
    return model.leader.covariance_kind(read_kind(kind))


def bootstrap(model: FittedModel, plan: Replication) -> pd.DataFrame:
    draws = [fit.estimates().params[0] for fit in bootstrap_fits(model.leader, model.record, plan)]
    return pd.DataFrame(np.array(draws), columns=index_of(model.leader.estimates().names))


def _default_bootstrap(model: FittedModel) -> pd.DataFrame:
    return bootstrap(model, Replication(DEFAULT_REPLICATES, model.randomness.seed()))


def covariance_table(model: FittedModel, kind: str | None) -> pd.DataFrame:
    kind = _checked_kind(model, kind)
    if kind == "bootstrap":
        return _default_bootstrap(model).cov()
    names = model.leader.estimates().names
    return pd.DataFrame(
        model.leader.covariance(model.record, kind).matrix,
        index_of(names),
        index_of(names),
        copy=False,
    )


def estimates_table(model: FittedModel, level: float, kind: str | None) -> pd.DataFrame:
    """Each parameter's estimate, standard error, interval and flag."""
    kind = _checked_kind(model, kind)
    tail = limits.tail_of(level)
    estimates = model.leader.estimates()
    values = estimates.params[0]
    if kind == "bootstrap":
        flags = model.leader.covariance(model.record, _checked_kind(model, None)).flags
        flags = ["" if flag == BOOTSTRAP_ONLY else flag for flag in flags]
        draws = _default_bootstrap(model)
        errors = draws.std().to_numpy()
        lower, upper = np.quantile(draws, [tail, 1.0 - tail], axis=0)
    else:
        covariance = model.leader.covariance(model.record, kind)
        errors, flags = np.sqrt(np.maximum(covariance.matrix.diagonal(), 0.0)), covariance.flags
        errors[np.array(flags) == WEAKLY_IDENTIFIED] = np.nan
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
    if (table["note"] == WEAKLY_IDENTIFIED).any():
        footer.append("The lagged counts have no clear effect, so the feedback is all but unknown.")
    members, weights = model.ensemble.members, model.ensemble.weights
    if len(members) > 1:
        footer.append(
            f"This model has weight {weights[0]:.2f} among the {len(members)} that forecasts "
            "average."
        )
    return format_summary(model.leader.title, facts, table, footer)
