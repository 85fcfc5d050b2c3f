"""Predictive distributions as arrays of mixtures, and the ways to build and combine them.

Each row is a mixture of ``Components``. A component is a count from a family, with the intensity
``lam``, the dispersion ``d`` and the zero probability ``w``, plus any binomial survivors of earlier
counts. Moments and probabilities come straight from the components. Cdfs, and whatever else needs a
sum over counts, are read from ``pmf_tables``.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .. import _limits as limits
from ..kernels import mixtures
from ..kernels.families import BINOMIAL, NBINOM, Family, family_with
from ..kernels.records import Bools, Components, Floats, Ints
from . import pmf_tables
from .pmf_tables import CellTable, DenseTable

PmfTable = DenseTable | CellTable

#: A row whose likely counts span more than this is summed over cells of many counts, not one by
#: one. Listing is exact, but its cost grows with the width, and that of cells hardly does. The
#: switch was set by hand.
DENSE_WIDTH = 30_000
#: Cells are also used if a row's components span more than ``_DENSE_WORK`` counts together, and
#: more than ``_SMOOTH_SPAN`` on average. They are then quicker, though each costs a log pmf.
_DENSE_WORK, _SMOOTH_SPAN = 200_000, 1000
#: A tenth of the cap on intensities, which a path reaches only by exploding.
EXPLODED = 1e14
#: Keeps a division by the variance of a certain count finite. It is near the least float, so that
#: it changes no other variance.
LEAST_VARIANCE = 1e-300
#: Survivors are convolved count by count, and a row this wide takes 160 MB.
_WIDEST_THINNED = 20_000_000
#: Up to this width, convolving is quick whatever the number of components, so no Fourier transform
#: is tried.
_NARROW_THINNED = 128
#: The cells of one table: 8 MB, which stay in the processor's cache.
_BATCH_CELLS = 1_000_000
#: Rows are tabulated together at widths that are powers of two, from this one up. Narrower tables
#: would save little room, and each costs a call.
_NARROWEST = 32.0
#: Kernels take counts as 64-bit integers, which end at 9.2e18.
_LARGEST_COUNT = 1e18
#: Keeps the intensity behind a sample of zeros positive. Only its order of magnitude matters.
_LEAST_MEAN = 1e-8
#: The share of a wide sample's variance that goes into blurring each draw. That fills the gaps
#: between draws, and adds only 0.1% to the standard deviation.
_BLUR = 0.002
#: Keeps the dispersion of a beta-binomial finite where all draws are 0 or the bound. Any value a
#: little below 1 would do.
_MOST_CORRELATION = 0.99


class Distributions:
    """A distribution for each of some rows, each a mixture of ``Components``.

    The mean of a simulated mixture has Monte Carlo error. ``exact_mean`` takes its place where the
    true one is known. Unless it says otherwise, a method takes and returns arrays with a value for
    each row.
    """

    def __init__(self, components: Components, exact_mean: Floats | None = None) -> None:
        self.components, self.exact_mean = components, exact_mean
        self.size = components.offsets.size - 1
        self._has_survivors = components.past.shape[1] > 0

    @cached_property
    def _thinned(self) -> bool:
        """Whether survivors must be convolved, as in INAR. A sample's point masses need not be."""
        if not self._has_survivors:
            return False
        dist = self.components
        is_point_mass = (dist.w == 1.0) & (dist.thinning[:, 0] == 1.0)
        return bool(dist.thinning[~is_point_mass].any())

    @cached_property
    def _moments(self) -> Floats:
        moments = np.empty((2, self.size))
        mixtures.fill_moments(self.components, moments[0], moments[1])
        return moments

    @property
    def mean(self) -> Floats:
        return self._moments[0] if self.exact_mean is None else self.exact_mean

    @property
    def variance(self) -> Floats:
        return self._moments[1]

    @cached_property
    def bounds(self) -> Floats:
        """Each row's largest possible count, which may be infinite."""
        components = self.components
        if not components.trials.size:
            return np.full(self.size, np.inf)
        return np.maximum.reduceat(components.trials, components.offsets[:-1])

    def logpmf(self, k: Floats) -> Floats:
        """Log probabilities; -inf at anything that is not a count."""
        is_count = (k == np.floor(k)) & (k < _LARGEST_COUNT)
        kernel = mixtures.log_pmf_thinned if self._thinned else mixtures.log_pmf
        out = np.empty(self.size)
        kernel(self.components, np.where(is_count, k, -1.0), out)
        return out

    @cached_property
    def _spans(self) -> tuple[Floats, Floats, Floats]:
        """The components' spans, and each row's lowest positive count and width.

        The spans are (components, 3), with each one's lowest count, highest count and log divisor.
        """
        of_components = np.empty((self.components.lam.size, 3))
        of_rows = np.empty((self.size, 2))
        mixtures.spans(self.components, of_components, of_rows)
        return (
            of_components,
            of_rows[:, 0].copy(),
            np.maximum(of_rows[:, 1] - of_rows[:, 0] + 1.0, 1.0),
        )

    @cached_property
    def _kept_tables(self) -> list[tuple[Ints, PmfTable]] | None:
        """All the tables, if they are small enough to keep: about two batches' worth of cells."""
        small = np.minimum(self._spans[2], DENSE_WIDTH).sum() <= 2 * _BATCH_CELLS
        return list(self._tables()) if small else None

    def _tables(self) -> Iterator[tuple[Ints, PmfTable]]:
        """Build the tables, each with the positions of the rows that it holds.

        Rows of similar width share a ``DenseTable``, and a wide row gets a ``CellTable`` to itself.
        A row's width depends on its distribution alone, so its results do not depend on the rows
        that come with it. A row with survivors is always listed in full.
        """
        dist = self.components
        spans, low, width = self._spans
        zero = np.exp(self.logpmf(np.zeros(self.size)))
        work = np.add.reduceat(spans[:, 1] - spans[:, 0], dist.offsets[:-1])
        is_costly = work > np.maximum(_DENSE_WORK, _SMOOTH_SPAN * np.diff(dist.offsets))
        wide = (width > DENSE_WIDTH) | is_costly
        if self._has_survivors:
            survivors = (dist.past * dist.thinning).sum(axis=1)
            wide &= np.add.reduceat(survivors, dist.offsets[:-1]) == 0.0
            if width[~wide].max(initial=0) > _WIDEST_THINNED:
                raise ValueError(
                    f"This INAR distribution spreads over more than {_WIDEST_THINNED:,} counts. "
                    "Use INGARCH for counts of this size."
                )
        padded = 2 ** np.ceil(np.log2(np.maximum(width, _NARROWEST))).astype(np.int64)
        for columns in np.unique(padded[~wide]):
            alike = np.flatnonzero((padded == columns) & ~wide)
            most = max(_BATCH_CELLS // columns, 1)
            for begin in range(0, alike.size, most):
                rows = alike[begin : begin + most]
                yield rows, DenseTable(zero[rows], low[rows], self._pmf(rows, columns))
        for row in np.flatnonzero(wide).tolist():
            yield np.array([row]), pmf_tables.cell_table(dist, row, spans, zero[[row]])

    def _pmf(self, rows: Ints, columns: int) -> Floats:
        """Some rows' probabilities, as (rows, columns), from each one's lowest positive count."""
        dist, (spans, low, _) = self.components, self._spans
        pmf = np.zeros((rows.size, columns))
        if not self._thinned:
            mixtures.tabulate(dist, spans, rows, low[rows], pmf)
            return pmf
        is_wide = np.zeros(rows.size, dtype=bool)
        if columns > _NARROW_THINNED:
            is_wide[:] = [pmf_tables.suits_transform(dist, row) for row in rows]
        for i in np.flatnonzero(is_wide):
            pmf[i] = pmf_tables.transformed_pmf(dist, spans, rows[i], low[rows[i]], columns)
        others = pmf[~is_wide]
        mixtures.tabulate_thinned(dist, spans, rows[~is_wide], low[rows[~is_wide]], others)
        pmf[~is_wide] = others
        return pmf

    def tables(self) -> Iterator[tuple[Ints, PmfTable]]:
        """Batches of rows with their tables."""
        return self._tables() if self._kept_tables is None else iter(self._kept_tables)

    def read(self, reader: Callable[[PmfTable, Ints], Floats]) -> Floats:
        """A value for each row, from ``reader(table, rows)``."""
        out = np.empty(self.size)
        for rows, table in self.tables():
            out[rows] = reader(table, rows)
        return out

    def cdf(self, k: Floats) -> Floats:
        below = self.read(lambda table, rows: table.cdf(np.floor(k[rows])))
        return np.where(k >= self.bounds, 1.0, below)

    def log_tail(self, k: Floats) -> Floats:
        """The log probability of at least k. If 1 - cdf is lost to rounding, that of k alone."""
        if not self.size:
            return np.empty(0)
        return np.maximum(np.log(np.maximum(1.0 - self.cdf(k - 1.0), 1e-300)), self.logpmf(k))

    def summed_cdf(self, counts: Floats) -> Floats:
        """The sum over the rows of the cdf, at each of several counts."""
        total = np.zeros(counts.size)
        for rows, table in self.tables():
            most = max(_BATCH_CELLS // rows.size, 1)
            for begin in range(0, counts.size, most):
                part = slice(begin, begin + most)
                total[part] += table.cdf(counts[part, None]).sum(axis=1)
        return total

    def zero_chance(self) -> Floats:
        """Each row's probability w from its zero form, averaged over its components."""
        dist = self.components
        return np.add.reduceat(dist.weight * dist.w, dist.offsets[:-1])

    def families(self) -> Iterator[Family]:
        """The family of each row's first component."""
        dist, firsts = self.components, self.components.offsets[:-1]
        return map(
            Family, dist.family[firsts].tolist(), dist.d[firsts].tolist(), self.bounds.tolist()
        )

    def ppf(self, q: Floats) -> Floats:
        return self.quantiles(q[:, None])[:, 0]

    def quantiles(self, levels: Floats) -> Floats:
        """The quantiles, as (rows, levels). Levels must rise, and may be the same for all rows.

        A kernel finds most of them without a table, and leaves NaN where it cannot. Tables give
        those.
        """
        limits.within_cells("Rows times levels", self.size * levels.shape[-1], "Give fewer levels.")
        levels = np.array(np.broadcast_to(levels, (self.size, levels.shape[-1])), float, order="C")
        counts = np.full(levels.shape, np.nan)
        if not self._has_survivors:
            mixtures.summed_quantiles(self.components, levels, counts)
        counts[levels >= 1.0] = np.inf
        unsolved = np.flatnonzero(np.isnan(counts).any(axis=1))
        if not unsolved.size:
            return np.minimum(counts, self.bounds[:, None])
        dist = (
            self.take(unsolved) if 2 * unsolved.size <= self.size else self
        )  # which keeps its tables
        for rows, table in dist.tables():
            places = rows if dist is self else unsolved[rows]
            for j in np.flatnonzero(np.isnan(counts[places]).any(axis=0)):
                counts[places, j] = np.where(
                    levels[places, j] < 1.0, table.ppf(levels[places, j]), np.inf
                )
        return np.minimum(counts, self.bounds[:, None])

    def interval(self, level: float) -> Floats:
        """The ends of the interval with equal tails, as (2, rows)."""
        tail = (1.0 - level) / 2.0
        return self.quantiles(np.array([tail, 1.0 - tail])).T

    def shortage(self, stock: Floats) -> Floats:
        """E max(y - stock, 0), for stocks that are not negative."""
        return self.read(lambda table, rows: table.shortage(stock[rows]))

    def shortest(self, level: float) -> Floats:
        """The ends of the shortest run of counts with this much probability, as (2, rows)."""
        ends = np.empty((2, self.size))
        for rows, table in self.tables():
            for i, row in enumerate(rows):
                ends[:, row] = pmf_tables.shortest_run(*table.steps(i), table.low[i], level)
        return ends

    def ranked_probability(self, y: Floats) -> Floats:
        return self.read(lambda table, rows: table.ranked_probability(y[rows]))

    def collision(self) -> Floats:
        """The sum of squared probabilities: the chance that two independent draws are equal."""
        return self.read(lambda table, rows: table.collision())

    def half_mean_difference(self) -> Floats:
        """Half the mean absolute difference between two independent draws."""
        return self.read(lambda table, rows: table.half_mean_difference())

    def take(self, rows: Ints) -> "Distributions":
        """The distributions of the given rows, in that order."""
        offsets, *fields, trials = self.components
        sizes = offsets[rows + 1] - offsets[rows]
        new = _offsets(sizes)
        picked = np.repeat(offsets[rows] - new[:-1], sizes) + np.arange(new[-1])
        mean = None if self.exact_mean is None else self.exact_mean[rows]
        taken = Components(new, *(field[picked] for field in fields))
        return Distributions(taken._replace(trials=trials[picked]) if trials.size else taken, mean)

    def with_zeros(self, rows: Bools) -> "Distributions":
        """The same, but for some rows whose count is zero for certain. The mask may be empty."""
        if not rows.any():
            return self
        bound = 0.0 if self.components.trials.size else math.inf
        zero = family_dist(Family(NBINOM, 0.0, bound), False, np.ones(1), np.ones(1))
        return stack([self, zero]).take(np.where(rows, self.size, np.arange(self.size)))

    def __reduce__(self) -> tuple[type["Distributions"], tuple[Components, Floats | None]]:
        return Distributions, (self.components, self.exact_mean)


def _offsets(sizes: Ints) -> Ints:
    offsets = np.zeros(sizes.size + 1, dtype=np.int64)
    np.cumsum(sizes, out=offsets[1:])
    return offsets


def family_dist(
    family: Family,
    hurdle: bool,
    lam: Floats,
    w: Floats,
    groups: tuple[Ints, Floats] | None = None,
    survivors: tuple[Floats, Floats] | None = None,
) -> Distributions:
    """Distributions whose components all belong to one family.

    Parameters
    ----------
    family : Family
        Its ``trials`` may be an array, with a value for each component.
    hurdle : bool
        Whether ``w`` is the whole probability of zero, and not that of an extra zero.
    lam, w : arrays of shape (components,)
    groups : tuple of arrays, optional
        Each row's number of components, and the components' weights. By default each row has one.
    survivors : tuple of arrays of shape (components, lags), optional
        The earlier counts, and the chance that each of their units survives.
    """
    n = lam.size
    if groups is None:
        offsets = np.arange(n + 1)
        weight = np.ones(n)
    else:
        offsets = _offsets(groups[0])
        weight = groups[1]
    past, thinning = np.empty((2, n, 0)) if survivors is None else survivors
    components = Components(
        offsets=offsets,
        weight=weight,
        family=np.full(n, family.code),
        hurdle=np.full(n, hurdle),
        lam=lam.copy(),
        w=w.copy(),
        d=np.full(n, family.d),
        past=np.ascontiguousarray(past),
        thinning=np.ascontiguousarray(thinning),
    )
    if np.isfinite(family.trials).all():
        components = components._replace(trials=np.full(n, family.trials))
    return Distributions(components)


def averaged_dist(family: Family, hurdle: bool, lams: Floats, w: Floats) -> Distributions:
    """The average of the family over simulated intensities, which are (rows, paths).

    ``w`` has a value for each row. Intensities that are close together are merged into one
    component, for which ``lams`` may be sorted in place.
    """
    if np.ndim(family.trials):
        by_row = [family._replace(trials=n) for n in np.ravel(family.trials).tolist()]
        return stack(
            [averaged_dist(by_row[i], hurdle, lams[[i]], w[[i]]) for i in range(len(by_row))]
        )
    lams.sort(axis=1)
    sizes = np.empty(len(lams), dtype=np.int64)
    lam, weight = np.empty((2, lams.size))
    n = mixtures.condense(family, lams, sizes, lam, weight)
    return family_dist(family, hurdle, lam[:n], np.repeat(w, sizes), (sizes, weight[:n].copy()))


def stack(parts: Sequence[Distributions]) -> Distributions:
    """The rows of several distributions, one after another."""
    if len(parts) == 1:
        return parts[0]
    offsets, *fields, past, thinning, trials = zip(
        *(part.components for part in parts), strict=True
    )
    order = max(by_lag.shape[1] for by_lag in past)

    def widened(by_lag: Floats) -> Floats:
        lacking = order - by_lag.shape[1]
        return np.pad(by_lag, ((0, 0), (0, lacking))) if lacking else by_lag

    lagged = [np.concatenate([widened(by_lag) for by_lag in field]) for field in (past, thinning)]
    sizes = np.concatenate([offset[1:] - offset[:-1] for offset in offsets])
    exact = any(part.exact_mean is not None for part in parts)
    mean = np.concatenate([part.mean for part in parts]) if exact else None
    stacked = Components(_offsets(sizes), *map(np.concatenate, fields), *lagged)
    if any(part.size for part in trials):
        filled = [
            n if n.size else np.full(ends[-1], np.inf)
            for n, ends in zip(trials, offsets, strict=True)
        ]
        stacked = stacked._replace(trials=np.concatenate(filled))
    return Distributions(stacked, mean)


def mix(parts: Sequence[Distributions], weights: Floats) -> Distributions:
    """Row by row, the mixture of several parts. The weights are (parts,) or (rows, parts)."""
    if len(parts) == 1:
        return parts[0]
    n = parts[0].size
    m = len(parts)
    weights = np.broadcast_to(weights, (n, m))
    rows, part = np.nonzero(weights)
    dist = stack(parts).take(part * n + rows)
    share = weights[rows, part]
    offsets = dist.components.offsets
    firsts = _offsets(np.bincount(rows))
    weight = dist.components.weight * np.repeat(share, offsets[1:] - offsets[:-1])
    mean = (
        None if dist.exact_mean is None else np.add.reduceat(dist.exact_mean * share, firsts[:-1])
    )
    return Distributions(dist.components._replace(offsets=offsets[firsts], weight=weight), mean)


def _family_like(mean: float, variance: float, bound: float) -> Family:
    """A negative binomial with these moments; or under a bound, a beta-binomial."""
    if bound == math.inf:
        # The cap keeps one wild draw from giving it a tail too long to sum. It allows a geometric
        # distribution's variance and a thousand times the mean more.
        return family_with(NBINOM, min(max(variance - mean, 0.0) / mean**2, 1.0 + 1e3 / mean))
    inflation = variance / max(mean * (1.0 - mean / bound), _LEAST_MEAN)
    correlation = min(max(inflation - 1.0, 0.0) / max(bound - 1.0, 1.0), _MOST_CORRELATION)
    return Family(BINOMIAL, correlation / (1.0 - correlation), bound)


def sample_dist(draws: Floats, mean: float, bound: float) -> Distributions:
    """One row: the distribution of simulated counts whose true mean and bound are known.

    Each distinct draw is a point mass. If the draws span too many counts to list, each positive one
    is instead blurred into a narrow distribution. One more draw's worth of weight goes to a family
    with the same moments, so that no count within the bound is impossible.
    """
    centre, variance = max(mean, _LEAST_MEAN), float(draws.var())
    if np.ptp(draws) <= DENSE_WIDTH:  # A point mass is a count that survives for sure, plus zero.
        values, repeats = np.unique(draws, return_counts=True)
        ones = np.ones(values.size)
        groups = np.array([values.size]), repeats / draws.size
        survivors = values[:, None], ones[:, None]
        sample = family_dist(Family(NBINOM, 0.0, bound), False, ones, ones, groups, survivors)
    else:
        # The blur adds a Poisson variance, so the draws are first shrunk towards their mean.
        positive = draws[draws > 0.0]
        lams = centre + np.sqrt(max(1.0 - centre / variance, 0.0)) * (positive[None] - centre)
        usual, blur = float(positive.mean()), _BLUR * min(positive.var(), positive.mean() ** 2)
        family = _family_like(usual, usual + blur, bound)
        zero_share = np.array([1.0 - positive.size / draws.size])
        sample = averaged_dist(family, False, np.maximum(lams, _LEAST_MEAN), zero_share)
    if bound:
        backing = family_dist(
            _family_like(centre, variance, bound), False, np.array([centre]), np.zeros(1)
        )
        sample = mix([sample, backing], np.array([draws.size, 1.0]) / (draws.size + 1.0))
    return Distributions(sample.components, np.array([mean]))


class Forecast(NamedTuple):
    """The distribution of each step, and simulated paths, which also give those of sums.

    For several series, the steps of one follow those of another.
    """

    dist: Distributions
    paths: Floats  # (steps, paths)

    def total(self, steps: int | None = None) -> Distributions:
        """The distribution of the sum over all the steps, or over the first ones."""
        if self.dist.size == 1 or steps == 1:
            return self.dist.take(np.zeros(1, dtype=np.int64))
        return sample_dist(
            self.paths[:steps].sum(axis=0),
            self.dist.mean[:steps].sum(),
            self.dist.bounds[:steps].sum(),
        )

    def summed(self, edges: Ints) -> "Forecast":
        """The forecast of the sums over the steps between each two edges."""
        runs = [self.take(np.arange(first, end)) for first, end in pairwise(edges)]
        return Forecast(
            stack([run.total() for run in runs]), np.array([run.paths.sum(axis=0) for run in runs])
        )

    def take(self, rows: Ints) -> "Forecast":
        return Forecast(self.dist.take(rows), self.paths[rows])

    def split(self, h: int) -> list["Forecast"]:
        """The forecasts of the series whose h steps follow each other here."""
        rows = np.arange(self.dist.size).reshape(-1, h)
        return [self.take(row) for row in rows]


def summed_dists(parts: Distributions, groups: Ints, sums: Floats) -> Distributions:
    """The distributions of the sums over groups of series, at each step.

    ``parts`` has the h steps of one series after another, and ``groups`` the number of each series'
    group. ``sums`` has the groups' summed paths, as (groups * h, paths). A group of one series
    keeps that series' distributions.
    """
    sizes, firsts = np.bincount(groups), np.unique(groups, return_index=True)[1]
    h = len(sums) // sizes.size
    means, bounds = np.zeros((2, sizes.size, h))
    np.add.at(bounds, groups, parts.bounds.reshape(-1, h))
    np.add.at(means, groups, parts.mean.reshape(-1, h))
    dists = []
    for group, paths in enumerate(np.split(sums, sizes.size)):
        if sizes[group] == 1:
            dists.append(parts.take(firsts[group] * h + np.arange(h)))
        else:
            dists += map(sample_dist, paths, means[group], bounds[group])
    return stack(dists)


def without_zeros(lams: Floats, w: Floats) -> tuple[Floats, Floats]:
    """Turn paths that each have a zero probability into paths that share one in each row.

    Both arguments are (rows, paths). A path's intensity matters only if its count is not an extra
    zero. So the intensities are resampled with the weights 1 - w, at evenly spaced quantiles.
    Returns those, and each row's mean w.
    """
    order = np.argsort(lams, axis=1)
    levels = (np.arange(lams.shape[1]) + 0.5) / lams.shape[1]
    picked = np.empty(lams.shape)
    for row, ranked_paths in enumerate(order):
        shares = np.cumsum(1.0 - w[row, ranked_paths])
        picked[row] = lams[row, ranked_paths[np.searchsorted(shares, levels * shares[-1])]]
    return picked, w.mean(axis=1)


Law = Distributions  # as pickles of formats 1 to 3 name it
