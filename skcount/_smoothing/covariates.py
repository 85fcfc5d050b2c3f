"""A panel's covariates: their categories, their common scale, and the parts that follow seasons."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._data.covariates import Schema
from .._data.placing import Record, record_of
from ..kernels.records import Floats, Ints
from .cycles import Cycle
from .process import Stack

#: The categories of each column that has them, by the column's name as text.
Categories = Mapping[str, tuple[str, ...]]

#: A covariate's usual change is its standard deviation, or this share of its range if that is more.
#: A rare dummy has a tiny deviation, which would make its prior far too wide. With a quarter, no
#: dummy's prior is more than twice as wide as that of a balanced one.
_SHARE_OF_RANGE = 0.25
#: A covariate may be an amount, like a price, if none of it is negative and this share is above 0.
#: That allows a few zeros, but rules out most dummies.
_MOSTLY = 0.9
#: Series' means of a covariate really differ from this log ratio on, which is 28%. Below it,
#: relative and absolute changes are nearly the same thing.
_OTHER_SIZE = 0.25
#: A covariate follows a cycle if that explains this share of its variance, beyond chance. A lower
#: share would spend coefficients on faint patterns. A higher one would let a covariate take the
#: credit for more of a season.
_SEASONAL_SHARE = 0.1
#: A cycle with more seasons than the 168 hours of a week is merged into at most 53 bins, the weeks
#: of a year. A mean for each date would rest on too few rows.
_FINEST, _WEEKS = 168, 53


def categories_of(schemas: Sequence[Schema]) -> dict[str, tuple[str, ...]]:
    """Each column's categories in any of the schemas.

    The first, which is the baseline, is that of a schema with the most categories.
    """
    found: dict[str, set[tuple[str, ...]]] = {}
    for schema in dict.fromkeys(schemas):
        for i in schema.used:
            if (levels := schema.levels[i]) is not None:
                found.setdefault(str(schema.columns[i]), set()).add(levels)
    categories = {}
    for name, level_lists in sorted(found.items()):
        ranked = sorted(level_lists, key=lambda levels: (-len(levels), levels))
        categories[name] = tuple(dict.fromkeys(level for levels in ranked for level in levels))
    return categories


def with_categories(record: Record, categories: Categories) -> Record:
    """A record of training rows, with dummies for these categories and then for its others."""
    schema, x = record.schema, record.training.x
    if not any(schema.levels):
        return record
    sources = np.array([source for source, _ in schema.terms()], dtype=np.int64)
    all_levels, columns = list(schema.levels), [np.empty((len(x), 0))]
    for i in schema.used:
        values, record_levels = x[:, sources == i], schema.levels[i]
        if record_levels is not None:
            levels = tuple(
                dict.fromkeys([*categories.get(str(schema.columns[i]), ()), *record_levels])
            )
            shares = np.zeros((len(x), len(levels)))  # A blank row has a share of each category.
            places = [levels.index(level) for level in record_levels]
            shares[:, places] = np.column_stack([1.0 - values.sum(axis=1), values])
            values = shares[:, 1:]
            all_levels[i] = levels
        columns.append(values)
    training = record.training._replace(x=np.column_stack(columns))
    schema = schema._replace(levels=tuple(all_levels))
    return record_of(record.axis, schema, record.roles.columns, record.name, training)


def _is_relative(columns: Sequence[Floats]) -> bool:
    """Whether a covariate's changes count in proportion to each series' mean, as a price's do.

    ``columns`` has its values in each series. The changes do not count so if series with larger
    means vary no more than others, as with temperatures. The test is whether the series agree
    better in their coefficients of variation or in their standard deviations.
    """
    values = np.concatenate(columns)
    if values.min() < 0.0 or np.mean(values > 0.0) < _MOSTLY:
        return False
    columns = [column for column in columns if column.any()]
    log_means = np.log([column.mean() for column in columns])
    if np.ptp(log_means) < _OTHER_SIZE:
        return False
    varies = np.array([np.ptp(column) > 0.0 for column in columns])
    if not varies.any() or log_means[varies].std() < _OTHER_SIZE:
        return True
    log_sds = np.log([column.std() for column in columns if np.ptp(column)])
    return bool((log_sds - log_means[varies]).var() <= log_sds.var())


class CommonScale(NamedTuple):
    """A scale for each covariate on which an effect means the same in every series."""

    names: tuple[str, ...]
    limits: Floats  # (3, covariates): the lowest and highest centred value, and the usual change
    #: A usual series' mean, if changes count in proportion to each series' mean; otherwise 0.
    references: Floats

    def places(self, record: Record) -> tuple[list[int], list[int]]:
        """Where the covariates that both have lie, among a record's terms and among these."""
        terms = [term for term in record.roles.mean if record.roles.names[term] in self.names]
        return terms, [self.names.index(record.roles.names[term]) for term in terms]

    def covers(self, record: Record) -> bool:
        """Whether it has all of a record's covariates, but for categories that never vary there."""
        lacking = [j for j in record.roles.mean if record.roles.names[j] not in self.names]
        are_dummies = all("=" in record.roles.names[j] for j in lacking)
        return are_dummies and not np.ptp(record.ranges[:, lacking], axis=0).any()

    def units(self, means: Floats, places: list[int]) -> Floats:
        """For a series with these means, the change in each covariate that counts as 1."""
        references = self.references[places]
        is_relative = (references > 0.0) & (means > 0.0)
        return np.divide(means, references, out=np.ones(means.size), where=is_relative)


def common_scale(records: Sequence[Record], held: Collection[str] = ()) -> CommonScale:
    """The common scale of some series' covariates, from their training rows.

    ``held`` names the parameters that the user has fixed. Their covariates keep the units in which
    those values were given.
    """
    by_name: dict[str, list[Floats]] = {}
    for record in records:
        for term in record.roles.mean:
            by_name.setdefault(record.roles.names[term], []).append(record.training.x[:, term])
    limits, references = np.zeros((3, len(by_name))), np.zeros(len(by_name))
    scale = CommonScale(tuple(by_name), limits, references)
    for k, (name, columns) in enumerate(by_name.items()):
        means = np.array([column.mean() for column in columns])
        if len(columns) > 1 and f"x_{name}" not in held and _is_relative(columns):
            references[k] = np.median(means[means > 0.0])
        units = scale.units(means, [k] * means.size)
        # A constant is not quite zero once it is centred.
        changes = [
            (x - mean) / unit
            for x, mean, unit in zip(columns, means, units, strict=True)
            if np.ptp(x)
        ]
        if changes:
            values = np.concatenate(changes)
            usual = max(np.sqrt(np.mean(values**2)), _SHARE_OF_RANGE * np.ptp(values))
            limits[:, k] = values.min(), values.max(), usual
    return scale


class SeasonalPart(NamedTuple):
    """A covariate's means by season, which get a coefficient of their own (Mundlak, 1978).

    The covariate's effect then rests on its departures from them, which no season can explain.
    """

    covariate: int
    cycle: int


def _bins(stack: Stack, cycles: Sequence[Cycle], j: int) -> tuple[Ints, int]:
    """Each row's cell in a table of series by seasons, and that table's width."""
    size = cycles[j].size
    merged = math.ceil(size / _WEEKS) if size > _FINEST else 1
    width = math.ceil(size / merged)
    return stack.owners * width + stack.seasons[j] // merged, width


def _means(stack: Stack, values: Floats, cells: Ints, width: int) -> tuple[Floats, np.ndarray]:
    """By cell: the mean of the observed values less their series' mean, and their number."""
    observed = ~np.isnan(stack.y)
    overall = stack.sums(values * observed) / np.maximum(stack.sums(observed), 1.0)
    rows = np.bincount(cells, observed, stack.n_series * width)
    sums = np.bincount(cells, (values - overall[stack.owners]) * observed, rows.size)
    return sums / np.maximum(rows, 1.0), rows


def seasonal_parts(stacks: Sequence[Stack], cycles: Sequence[Cycle], k: int) -> list[SeasonalPart]:
    """The cycles that covariate k follows.

    Each cycle in turn is tested by the adjusted R squared of each series' means by season. If it
    passes, those means are taken out before the next is tested.
    """
    parts, left = [], [stack.x[k] for stack in stacks]
    for j in (j for j, cycle in enumerate(cycles) if cycle.ordered and not cycle.is_drift):
        explained = whole = n_cells = n_rows = 0.0
        fitted = []
        for stack, values in zip(stacks, left, strict=True):
            cells, width = _bins(stack, cycles, j)
            means, rows = _means(stack, values, cells, width)
            fitted.append(means[cells])
            squares = stack.sums(values**2 * ~np.isnan(stack.y))
            rows_by_series = rows.reshape(-1, width)[squares > 0.0]
            explained, whole = explained + (rows * means**2).sum(), whole + squares.sum()
            n_cells += np.count_nonzero(rows_by_series) - len(rows_by_series)
            n_rows += rows_by_series.sum() - len(rows_by_series)
        if n_rows <= n_cells:
            continue
        if (whole - explained) / (n_rows - n_cells) < (1.0 - _SEASONAL_SHARE) * whole / n_rows:
            parts.append(SeasonalPart(k, j))
            left = [values - part for values, part in zip(left, fitted, strict=True)]
    return parts


def with_seasonal_parts(
    stack: Stack, cycles: Sequence[Cycle], parts: Sequence[SeasonalPart], known: Floats | None
) -> Stack:
    """The stack with one more term for each part, whose value is the covariate's seasonal mean.

    ``known`` is the ``BySeries.seasonal_means`` from the training rows. If it is None, the stack's
    rows give the means.
    """
    left, terms, tables, at = stack.x.copy(), [], [], 0
    for k, j in parts:
        cells, width = _bins(stack, cycles, j)
        if known is None:
            means = _means(stack, left[k], cells, width)[0]
        else:
            means = known[:, at : at + width].ravel()
        left[k] -= means[cells]
        terms.append(means[cells])
        tables.append(means.reshape(-1, width))
        at += width
    units = stack.by_series.units
    units = np.hstack([units, units[:, [part.covariate for part in parts]]])
    by_series = stack.by_series._replace(units=units, seasonal_means=np.hstack(tables))
    return stack._replace(x=np.vstack([stack.x, terms]), by_series=by_series)


def variance_inflation(
    stack: Stack, cycles: Sequence[Cycle], parts: Sequence[SeasonalPart]
) -> Floats:
    """For one series, the factor on the variance of each term's coefficient.

    A covariate's seasonal means each take a degree of freedom from its departures.
    """
    observed, n_means = ~np.isnan(stack.y), np.zeros(len(stack.x))
    for k, j in parts:
        n_means[k] += np.unique(_bins(stack, cycles, j)[0][observed]).size - 1
    n_rows = max(int(observed.sum()), 1)
    return n_rows / np.maximum(n_rows - n_means, 1.0)
