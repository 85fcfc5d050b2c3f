"""A predicted mean as the product of a level and of factors that come from outside the counts."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits as limits
from .._data.placing import Rows
from .._data.tables import free_name, rows_by_series, series_numbers
from .._typing import Counts, Covariates
from ..kernels.records import Floats
from .fitted_model import FittedModel
from .group import Group
from .mixtures import Distributions
from .protocols import EXPOSURE
from .workers import all_or_none

COUNT, LEVEL, ZEROS = "count", "level", "zeros"


def _share_left_by_zeros(dist: Distributions) -> Floats:
    """The mean, over what it would be without the zero form. A hurdle may take it above 1."""
    parts = dist.components
    without = parts._replace(w=np.zeros(parts.w.size), hurdle=np.zeros(parts.w.size, dtype=bool))
    means, plain_means = Distributions(parts).mean, Distributions(without).mean
    return np.divide(means, plain_means, out=np.ones(dist.size), where=plain_means > 0.0)


def _of_batch(group: Group, rows: Sequence[Rows]) -> pd.DataFrame:
    """A table of the counts and factors of a batch's rows, one series after another.

    The zeros' column is only a placeholder, which ``decompose`` fills in.
    """
    found = group.log_factors(rows)
    blocks = [placed.block_from(placed.start) for placed in rows]
    counts = np.concatenate([block.y for block in blocks])
    logs = {name: values for name, values in found.others.items() if name != EXPOSURE}
    reserved = [COUNT, LEVEL, ZEROS, *found.others]
    by_column: dict[str, Any] = {}
    for schema in dict.fromkeys(placed.record.schema for placed in rows):
        by_column |= {term: schema.columns[column] for column, term in schema.terms()}
    for term, values in found.covariates.items():
        if term in by_column:  # A panel also has the terms that only other series have.
            name = free_name(by_column[term], reserved)
            logs[name] = logs.get(name, 0.0) + values

    factors = {name: np.exp(values) for name, values in logs.items()}
    if EXPOSURE in found.others:
        factors[EXPOSURE], end = np.exp(found.others[EXPOSURE]), 0
        for placed, block in zip(rows, blocks, strict=True):
            factors[EXPOSURE][end + np.flatnonzero(placed.record.roles.closed(block))] = 0.0
            end += block.y.size
    if found.has_zeros:
        factors[ZEROS] = np.ones(counts.size)
    return pd.DataFrame({COUNT: counts, **factors})


def _in_order(model: FittedModel, rows: Mapping[Any, Rows]) -> pd.DataFrame:
    """The table of all series, in the order of ``rows``. One that lacks a factor has 1 for it."""
    with all_or_none():  # Each of these series has a mean already.
        batches = model.each_batch("decomposed", _of_batch, rows)
    position = {key: i for i, key in enumerate(rows)}
    series = [
        np.repeat([position[key] for key in group.data.keys], [placed.y.size for placed in batch])
        for group, batch, _ in batches
    ]
    table = pd.concat([part for _, _, part in batches], ignore_index=True)
    table = table.take(np.argsort(np.concatenate(series), kind="stable"))
    return table.fillna({name: 1.0 for name in table.columns if name != COUNT})


def _with_level(table: pd.DataFrame, means: pd.Series) -> pd.DataFrame:
    """The counts and factors, with the level that those leave of the means.

    A closed row's mean is 0 at any level, so it shows that of the next open row of its series, or
    else of the last.
    """
    factors = table.drop(columns=COUNT)
    product = factors.prod(axis=1)
    table = table.copy()
    table.insert(1, LEVEL, means / product.where(product > 0.0))
    if (is_closed := product == 0.0).any():
        hidden = [name for name in (LEVEL, ZEROS) if name in table]
        table.loc[is_closed, hidden] = np.nan
        series = series_numbers(table.index)
        filled = table[hidden].groupby(series).bfill().groupby(series).ffill()
        table[hidden] = filled.fillna({LEVEL: 0.0, ZEROS: 1.0})  # All of a series' rows are closed.
    return table


def averaged_decomposition(
    tables: Sequence[pd.DataFrame], weights: Floats, means: pd.Series
) -> pd.DataFrame:
    """The decomposition of a mixture with these means, from those of its parts.

    Each factor is the weighted geometric mean of the parts', and the level is what those leave.
    """
    factors = pd.DataFrame(index=means.index)
    for table, weight in zip(tables, weights, strict=True):
        powers = table.drop(columns=[COUNT, LEVEL]).loc[means.index] ** weight
        factors = factors.mul(powers, fill_value=1.0)[[*dict.fromkeys([*factors, *powers])]]
    if EXPOSURE in factors:  # A row is closed only if it is so to all parts.
        factors[EXPOSURE] = factors[EXPOSURE].mask((factors[EXPOSURE] == 0.0) & (means > 0.0), 1.0)
    factors.insert(0, COUNT, tables[0][COUNT])
    return _with_level(factors, means)


def decompose(
    model: FittedModel, X: Covariates | None, y: Counts | None, h: int | None
) -> pd.DataFrame:
    """The count, level and factors of each given or training row, or of the next h rows."""
    if h is None:
        rows = model.predictable_rows(X, y, horizon=1)
        predicted = model.predicted(rows, horizon=1)
    else:
        if y is not None:
            raise ValueError("h asks for the next rows, which have no counts. Give either y or h.")
        rows = model.futures(limits.whole("h", h, 1), X)
        task = partial(Group.forecast_dist, n_paths=None, seed=None)
        predicted = model.dists("forecast", task, rows, model.randomness.default_paths)
    if not model.is_lone:
        rows = {key: rows[key] for key in rows_by_series(predicted.labels)}
    table = _in_order(model, rows).set_axis(predicted.labels)
    if ZEROS in table:
        table[ZEROS] = _share_left_by_zeros(predicted.dist)
    return _with_level(table, predicted.distribution.mean())
