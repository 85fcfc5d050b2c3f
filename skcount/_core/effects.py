"""What a change in the covariates does to the mean count, at once and in the long run."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .. import _limits as limits
from .._data.counts import first_labels
from .._data.placing import Record, Rows
from .._data.tables import free_name, series_index, with_times
from ..exceptions import ModelWarning, warn
from ..kernels.records import Bools, Floats
from .fitted_model import FittedModel
from .group import Group
from .inference import DEFAULT_REPLICATES, Replication, bootstrap_fits, read_kind
from .protocols import ON_BOUND, Change, Responses, SeriesFit
from .uncertainty import (
    IN_MEAN,
    IN_ZEROS,
    analytic_covariance,
    check_identified,
    covariance_root,
    warn_if_penalised,
)

#: For each row of a table, by how much each term of the count part changes, by the term's name.
Contrasts = Mapping[Any, Mapping[str, float]]

RATE_RATIO, ADDED_COUNT, ODDS_RATIO = "rate ratio", "added count", "odds ratio"
#: Derivatives are central differences over this share of a standard error. A much shorter step
#: would pick up the small jumps of a simulated steady state, and a longer one the function's
#: curvature.
_STEP = 0.1


class _Row(NamedTuple):
    """A row of the table of effects: one change in the covariates, and where it acts."""

    label: Any
    change: Change
    prefix: str  # of the names of the parameters through which it acts
    subject: tuple[str, ...]  # the terms that a model must have in its mean, to give it

    def weights(self, record: Record) -> dict[str, float]:
        """The change in the term of each parameter that it involves."""
        terms = np.flatnonzero(self.change.sizes)
        return {self.prefix + record.roles.names[term]: self.change.sizes[term] for term in terms}


class _Estimates(NamedTuple):
    """Some rows' immediate and long-run effects, as (rows, 2). Ratios are in logs."""

    is_ratio: Bools
    values: Floats
    errors: Floats
    ends: Floats  # of the intervals, as (2, rows, 2)
    baselines: Floats  # NaN where the effect is the same at all levels


def _change(record: Record, sizes: Mapping[str, float]) -> Change:
    """The change of the named terms by these sizes.

    Columns that change start from their reference values, and the others stay at their means.
    """
    names = record.roles.names
    in_mean = {names[term] for term in [*record.roles.mean, *record.roles.zeros]}
    if lacking := [name for name in sizes if name not in in_mean]:
        raise ValueError(
            f"The model has no covariate {first_labels(lacking)}. It must get the transformer's "
            "columns under their own names, and have them in its mean."
        )
    by_term = np.array([sizes.get(name, 0.0) for name in names])
    is_changed = record.same_columns(by_term != 0.0)
    return Change(np.where(is_changed, record.reference_values(), record.means), by_term)


def _rows_of(leader: SeriesFit, record: Record, contrasts: Contrasts | None) -> list[_Row]:
    """A row for each contrast; or without any, for one more unit of each covariate's term."""
    if contrasts is not None:
        named = tuple(dict.fromkeys(name for sizes in contrasts.values() for name in sizes))
        return [
            _Row(key, _change(record, sizes), IN_MEAN, named) for key, sizes in contrasts.items()
        ]
    roles, parameters, rows = record.roles, leader.estimates().names, []
    # A zero form that a search found is not in the record's roles, so the parameters' names decide.
    zero_terms = range(len(roles.names)) if leader.has_logistic_zeros else []
    for prefix, terms in ((IN_MEAN, roles.mean), (IN_ZEROS, zero_terms)):
        for name in (roles.names[term] for term in terms):
            if prefix + name in parameters:
                change = _change(record, {name: 1.0})
                column = compress(roles.names, record.same_columns(change.sizes != 0.0))
                subject = tuple(column) if prefix == IN_MEAN else ()
                rows.append(_Row(prefix + name, change, prefix, subject))
    return sorted(rows, key=lambda row: parameters.index(row.label))


def _weights(member: SeriesFit, record: Record, rows: list[_Row]) -> Floats:
    """The change that each row makes in the term of each parameter, as (rows, parameters)."""
    names, by_row = member.estimates().names, [row.weights(record) for row in rows]
    return np.array([[weights.get(name, 0.0) for name in names] for weights in by_row])


def _responses(member: SeriesFit, record: Record, rows: list[_Row]) -> Responses:
    """The effect of each row, at the estimates and as a function of the parameters.

    Unless the model gives its own responses, the log ratio is the sum of the coefficients times the
    changes in their terms, both at once and in the long run.
    """
    weights, in_mean = _weights(member, record, rows), np.array([r.prefix == IN_MEAN for r in rows])
    changes = [row.change for row in rows if row.prefix == IN_MEAN]
    found = member.responses(record, changes) if changes else None
    is_ratio, baselines = np.ones(len(rows), dtype=bool), np.full(len(rows), np.nan)

    def at(params: Floats) -> Floats:
        values = np.repeat((weights @ params)[:, None], 2, axis=1)
        if found is not None:
            values[in_mean] = found.roughly_at(params)
        return values

    values = at(member.estimates().params[0])
    if found is not None:
        is_ratio[in_mean], values[in_mean] = found.is_ratio, found.values
        baselines[in_mean] = found.baselines
    return Responses(is_ratio, values, at, baselines)


def _delta_method(function: Callable[[Floats], Floats], member: SeriesFit, root: Floats) -> Floats:
    """The variance of a function of the parameters, by the delta method.

    It is the sum of the squared derivatives along the rows of ``root``, which is from
    ``covariance_root``.
    """
    estimate, variance = member.estimates().params[0], np.zeros(1)
    for direction in root:
        up, down = np.clip(estimate + np.outer([_STEP, -_STEP], direction), *member.domain)
        variance = variance + ((function(up) - function(down)) / (2.0 * _STEP)) ** 2
    return variance


def _normal_ends(values: Floats, errors: Floats, tail: float) -> Floats:
    return np.array([values + ndtri(tail) * errors, values - ndtri(tail) * errors])


def _bootstrap_ends(
    member: SeriesFit, record: Record, responses: Responses, tail: float, seed: int
) -> Floats:
    """The ends of percentile intervals from a parametric bootstrap, as (2, rows, 2).

    The refits' effects are only rough, so they are shifted by the error that the rough effect has
    at the estimates.
    """
    values, roughly_at = responses.values, responses.roughly_at
    fits = bootstrap_fits(member, record, Replication(DEFAULT_REPLICATES, seed))
    draws = np.array([roughly_at(fit.estimates().params[0]) for fit in fits])
    draws += values - roughly_at(member.estimates().params[0])
    # A refit whose mean explodes has a lasting effect beyond all the others.
    draws = np.where(np.isnan(draws) & ~np.isnan(values), np.copysign(np.inf, values), draws)
    return np.quantile(draws, [tail, 1.0 - tail], axis=0, method="inverted_cdf")


def _of_member(
    member: SeriesFit, record: Record, rows: list[_Row], tail: float, kind: str | None, seed: int
) -> _Estimates:
    """One model's effects, with intervals that leave the probability ``tail`` on each side.

    They come from the delta method, unless ``kind`` is "bootstrap". An estimate on a bound has no
    standard error, so it gets the bootstrap whatever the kind.
    """
    covariance = analytic_covariance(member, record, kind)
    check_identified(member, record, covariance, np.array([row.change.sizes for row in rows]))
    responses, is_involved = _responses(member, record, rows), _weights(member, record, rows) != 0.0
    values = responses.values
    variances = _delta_method(responses.roughly_at, member, covariance_root(covariance))
    errors = np.sqrt(np.broadcast_to(variances, values.shape))
    ends = _normal_ends(values, errors, tail)

    is_on_bound = is_involved[:, np.array(covariance.flags) == ON_BOUND].any(axis=1)
    if idle := [row.label for row in compress(rows, is_on_bound) if row.prefix == IN_ZEROS]:
        raise ValueError(
            f"The effect {first_labels(idle)} is not identified, since the fit finds no extra "
            "zeros for it to act on. Use zero_inflation=None."
        )
    _warn_of(
        [row.label for row in rows],
        is_on_bound,
        "is on its bound of 0: under the identity link an added count cannot be negative. If it "
        "may lower the counts, use effect='scale' or another link.",
    )
    if (resampled := is_on_bound | (kind == "bootstrap")).any():
        ends[:, resampled] = _bootstrap_ends(member, record, responses, tail, seed)[:, resampled]
        errors[resampled] = (ends[0] - ends[1])[resampled] / (2.0 * ndtri(tail))
    # Coefficients that cannot be negative, on terms that only rise, cannot lower the mean.
    cannot_fall = ~(is_involved & (member.domain[0] < 0.0)).any(axis=1)
    cannot_fall &= [(row.change.sizes >= 0.0).all() for row in rows]
    ends[:, cannot_fall] = np.maximum(ends[:, cannot_fall], 0.0)
    return _Estimates(responses.is_ratio, values, errors, ends, responses.baselines)


def _of_chosen_member(
    member: SeriesFit, record: Record, rows: list[_Row], tail: float, kind: str | None, seed: int
) -> _Estimates:
    """As ``_of_member``, but a covariate that a search dropped is put back for its own row.

    To count it as having no effect, for certain, made a third of the intervals miss at 60 rows.
    """
    found = _of_member(member, record, rows, tail, kind, seed)
    for subject in dict.fromkeys(row.subject for row in rows):
        if (wider := member.with_covariates(record, subject)) is not member:
            at = [i for i, row in enumerate(rows) if row.subject == subject]
            again = _of_member(wider, record, [rows[i] for i in at], tail, kind, seed)
            found.values[at], found.errors[at] = again.values, again.errors
            found.ends[:, at], found.baselines[at] = again.ends, again.baselines
    return found


def _averaged(parts: list[_Estimates], weights: Floats, tail: float) -> _Estimates:
    """Average several models' effects. ``weights`` are (models, rows), and sum to 1 for each row.

    The variance includes that between the models (Burnham and Anderson, 2004).
    """
    shares, values = weights[:, :, None], np.array([part.values for part in parts])
    mean = (shares * values).sum(axis=0)
    squares = np.array([part.errors for part in parts]) ** 2 + (values - mean) ** 2
    errors = np.sqrt((shares * squares).sum(axis=0))
    baselines = np.array([part.baselines for part in parts])
    first_with_one = np.argmax(~np.isnan(baselines), axis=0)
    baselines = np.take_along_axis(baselines, first_with_one[None], axis=0)[0]
    return _Estimates(parts[0].is_ratio, mean, errors, _normal_ends(mean, errors, tail), baselines)


def _warn_of(labels: list[Any], is_faulty: Bools, fault: str) -> None:
    if is_faulty.any():
        warn(f"{first_labels(list(compress(labels, is_faulty)))} {fault}", ModelWarning)


def _as_table(rows: list[_Row], found: _Estimates) -> pd.DataFrame:
    """The table that users see, with ratios in place of their logs. It warns of empty cells."""
    labels, numbers = [row.label for row in rows], np.array([found.values, *found.ends])
    _warn_of(
        labels,
        np.isnan(found.values[:, 1]),
        "has no long-run effect, since the mean never settles after such a change. Use fewer lags, "
        "put any trend among the covariates, or give the column a smaller unit.",
    )
    is_held = (found.values[:, 0] == 0.0) & (found.errors[:, 0] == 0.0)
    _warn_of(labels, is_held, "is held at no effect, and has no interval. Take it out of `fixed`.")
    numbers[1:, is_held] = np.nan
    numbers[:, found.is_ratio] = np.exp(numbers[:, found.is_ratio])

    of_mean = np.where(found.is_ratio, RATE_RATIO, ADDED_COUNT)
    columns = {"measure": np.where([row.prefix == IN_MEAN for row in rows], of_mean, ODDS_RATIO)}
    columns |= dict(zip(("effect", "lower", "upper"), numbers[:, :, 0], strict=True))
    long_run = ("long_run", "long_run_lower", "long_run_upper")
    columns |= dict(zip(long_run, numbers[:, :, 1], strict=True))
    if not np.isnan(found.baselines).all():
        columns["baseline"] = found.baselines
    return pd.DataFrame(columns, pd.Index(labels, tupleize_cols=False))


def _table_of(
    contrasts: Contrasts | None, tail: float, kind: str | None, group: Group, _: Rows
) -> pd.DataFrame:
    """The table of effects for a group of one series, averaged over its models."""
    record, (members, weights) = group.data.record, group.fit.weighted_members()
    members[0].covariance_kind(kind)  # A model without standard errors says so first.
    rows = _rows_of(members[0], record, contrasts)
    if not rows:
        raise ValueError(
            "The model has no covariate, and so no effect to report. Fit it with X, in which a "
            "column marks the intervention."
        )
    warn_if_penalised(members[0])
    of_member = _of_chosen_member if group.chooses_covariates else _of_member
    seed = group.randomness.seed()
    with np.errstate(all="ignore"):  # A mean that explodes gets a warning of ours.
        parts = [of_member(member, record, rows, tail, kind, seed) for member in members]
        if len(parts) == 1:
            return _as_table(rows, parts[0])
        # A model without some zero form has no view of its odds.
        has_row = np.array([_weights(member, record, rows).any(axis=1) for member in members])
        shares = weights[:, None] * has_row
        return _as_table(rows, _averaged(parts, shares / shares.sum(axis=0), tail))


def effects(
    model: FittedModel, level: float, kind: str | None, contrasts: Contrasts | None = None
) -> pd.DataFrame:
    """The table of each series' effects; by default, of one more unit of each covariate's term."""
    tail = limits.tail_of(level)
    task = partial(_table_of, contrasts, tail, read_kind(kind))
    tables = model.each_alone("analysed", task, model.last_rows(0))
    table = pd.concat(tables.values())
    if model.is_lone:
        return table
    series = series_index(tables, model.names).repeat([len(part) for part in tables.values()])
    labels = table.index.rename(free_name("parameter", model.names[:-1]))
    return table.set_axis(with_times(series, labels))
