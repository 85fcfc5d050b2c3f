"""Partial pooling by attributes: a regression with a random effect for each group of series."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._data.attributes import Attributes
from ..kernels.records import Floats, Ints

#: Backfitting sweeps. Nested groups trade effects slowly, but their sum has settled by then.
_SWEEPS = 60
#: Each variance is shrunk towards an equal share of the whole, with the weight of this many groups.
#: That keeps it from collapsing to 0, and even an attribute with two groups can outweigh it.
_LEANING_GROUPS = 0.5
#: A number also names a group, as a store's does, if its values have this many series on average.
#: With fewer, most groups would be one series, which has no peer to learn from.
_SERIES_PER_VALUE = 2


class Feature(NamedTuple):
    """An attribute's groups; or if it has none, a slope in its standardised value."""

    name: str
    groups: tuple[str | float, ...] = ()
    is_logged: bool = False
    centre: float = 0.0
    scale: float = 1.0
    low: float = 0.0  # A slope is not followed beyond the values that showed it.
    high: float = 0.0

    def values(self, rows: Sequence[Attributes]) -> Floats:
        """For groups, each series' number among them, or -1. A missing number is at the centre."""
        given = [row.get(self.name) for row in rows]
        if self.groups:
            numbers = {group: i for i, group in enumerate(self.groups)}
            return np.array([numbers.get(value, -1) for value in given], dtype=float)  # type: ignore[arg-type]
        values = np.array([value if isinstance(value, float) else np.nan for value in given])
        values = np.clip(values, self.low, self.high)
        return np.nan_to_num(
            ((np.log(values) if self.is_logged else values) - self.centre) / self.scale
        )

    def design(self, values: Floats) -> tuple[Ints, Floats]:
        """For each series, the position of its effect, and the value that multiplies that effect.

        The last position is for unseen groups. A slope has only one.
        """
        if self.groups:
            return values.astype(np.int64) % self.size, np.ones(values.size)
        return np.zeros(values.size, dtype=np.int64), values

    @property
    def size(self) -> int:
        return len(self.groups) + 1


def features_of(rows: Sequence[Attributes]) -> tuple[Feature, ...]:
    """Those of the attributes in which some series differ and others agree, the coarsest first."""
    features = []
    for name in sorted({name for row in rows for name in row}):
        sizes = Counter(row[name] for row in rows if name in row)
        if len(sizes) < 2:
            continue
        groups = tuple(sorted(sizes, key=str))
        is_number = all(isinstance(value, float) for value in groups)
        if is_number:
            values = np.sort(np.array(list(sizes.elements()), dtype=float))
            is_logged = bool(values[0] > 0.0)  # Sizes and incomes act by their ratios.
            scaled = np.log(values) if is_logged else values
            moments = (
                float(statistic)
                for statistic in (scaled.mean(), scaled.std(), values[0], values[-1])
            )
            features.append(Feature(name, (), is_logged, *moments))
        most_groups = sizes.total() // _SERIES_PER_VALUE if is_number else sizes.total() - 1
        if len(groups) <= most_groups:
            features.append(Feature(name, groups))
    return tuple(sorted(features, key=lambda feature: feature.size))


def encoded(features: Sequence[Feature], rows: Sequence[Attributes]) -> Floats:
    """The features' values, as (series, features)."""
    return np.reshape([feature.values(rows) for feature in features], (len(features), len(rows))).T


class RandomEffects(NamedTuple):
    """A fitted regression.

    Each feature has a table of (2, effects), with its effects' posterior means and variances.
    """

    intercept: float
    tables: tuple[Floats, ...]
    residual_variance: float

    def predict(self, features: Sequence[Feature], attributes: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of the value of a series that has each row of attributes."""
        mean = np.full(len(attributes), self.intercept)
        variance = np.full(len(attributes), self.residual_variance)
        for feature, values, table in zip(features, attributes.T, self.tables, strict=True):
            which, multiplier = feature.design(values)
            mean += multiplier * table[0, which]
            variance += multiplier**2 * table[1, which]
        return mean, variance


def fit_random_effects(
    features: Sequence[Feature],
    attributes: Floats,
    values: Floats,
    noise: Floats,
    total_variance: float,
) -> RandomEffects:
    """Regress noisy estimates on the series' attributes, with a normal prior on each effect.

    Backfitting gives the effects, and the rule of MacKay (1992) each feature's variance and the
    residual one.

    Parameters
    ----------
    attributes : (series, features) array
        As from ``encoded``.
    values, noise : (series,) arrays
        The estimates, and their known sampling variances.
    total_variance : float
        Roughly, the variance of the true values. The features and the residual start with equal
        shares of it.
    """
    designs = [
        feature.design(column) for feature, column in zip(features, attributes.T, strict=True)
    ]
    share = total_variance / (len(features) + 1)
    variances, residual_variance = np.full(len(features), share), share
    tables = [np.zeros((2, feature.size)) for feature in features]
    intercept, residuals = 0.0, values.copy()
    for _ in range(_SWEEPS):
        weights = 1.0 / (noise + residual_variance)
        shift = float(np.average(residuals, weights=weights))
        intercept, residuals = intercept + shift, residuals - shift
        fitted_share = weights / weights.sum()  # each value's leverage on its fitted value
        for f, ((which, multiplier), table) in enumerate(zip(designs, tables, strict=True)):
            residuals += multiplier * table[0, which]
            pull = weights * multiplier
            if features[f].groups:  # Series with a blank have no group, and share no effect.
                pull[which == len(features[f].groups)] = 0.0
            information = np.bincount(which, pull * multiplier, table.shape[1])
            table[1] = 1.0 / (information + 1.0 / variances[f])
            table[0] = table[1] * np.bincount(which, pull * residuals, table.shape[1])
            residuals -= multiplier * table[0, which]
            fitted_share += (1.0 - fitted_share) * pull * multiplier * table[1, which]
            squares, learnt = np.square(table[0]).sum(), (information * table[1]).sum()
            variances[f] = (squares + _LEANING_GROUPS * share) / (learnt + _LEANING_GROUPS)
        residual_share = residual_variance * weights
        squares = np.square(residual_share * residuals).sum()
        learnt = (residual_share * (1.0 - fitted_share)).sum()
        residual_variance = float((squares + _LEANING_GROUPS * share) / (learnt + _LEANING_GROUPS))
    return RandomEffects(intercept, tuple(tables), residual_variance)
