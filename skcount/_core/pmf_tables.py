"""Tables of probabilities, from which cdfs, quantiles and sums over counts are read.

A table covers zero and the positive counts that carry mass, wherever those lie. ``DenseTable``
lists them, and ``CellTable`` approximates a row that is too wide for that. The two have the same
methods. ``spans`` are each component's lowest count, highest count and log divisor, as (components,
3).

The last functions serve wide INAR forecasts, in which a convolution for each path would cost the
square of the width. The Fourier transform of a wide binomial vanishes beyond the lowest
frequencies, and a few dozen of those give the whole pmf.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from ..kernels.family_sums import NEGLIGIBLE
from ..kernels.mixtures import RUN, cell_runs, pmf_at, tabulate
from ..kernels.records import Components, Floats
from ..kernels.special import cell_rule

#: Lets a quantile level that equals a cdf value up to rounding pick that count. It is about 50
#: times a float's precision, since a cdf is a long sum.
_ROUNDING = 1e-14


#: A run of cells spans two standard deviations. A polynomial through this many points follows any
#: family's pmf over that to about 1e-12.
_POINTS = chebyshev.chebpts1(18)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_POINTS, _POINTS.size - 1))
#: Room for the runs of most rows. The others take a second call, so it affects only speed.
_USUAL_RUNS = 256


#: The Fourier transform is used only if the survivors have at least this variance. With less, the
#: convolution is as quick. And the transform ignores the chance that no unit survives, which is at
#: most exp(-variance).
_LEAST_VARIANCE = 50.0
#: With fewer components than this, the convolution is as quick too.
_FEWEST_COMPONENTS = 8
#: Chances of survival that differ by less are the same but for a few roundings.
_SAME_CHANCE = 1e-15


def shortest_run(counts: Floats, cdf: Floats, low: float, level: float) -> tuple[float, float]:
    """The ends of the shortest run with this much probability, from a table's ``steps``.

    Of equally short runs, it is the most probable. No count between 0 and ``low`` has mass.
    """
    before = np.append(0.0, cdf[:-1])
    last = np.searchsorted(cdf, before + level * (1.0 - _ROUNDING))
    first = np.flatnonzero(last < cdf.size)
    last = last[first]
    starts = np.append(0.0, np.maximum(counts[:-1] + 1.0, low))[first]
    lengths = counts[last] - starts
    best = np.lexsort((before[first] - cdf[last], lengths))[0]
    return starts[best], counts[last[best]]


class DenseTable:
    """Several rows' probabilities of 0 and of low, low + 1, ..., one by one.

    ``zero`` and ``low`` have a value for each row. ``pmf`` is (rows, columns), and is rescaled in
    place so that each row sums to 1 with its zero.
    """

    def __init__(self, zero: Floats, low: Floats, pmf: Floats) -> None:
        self.zero, self.low, self.pmf = zero, low, pmf
        pmf *= ((1.0 - zero) / np.maximum(pmf.sum(axis=1), 1e-300))[:, None]
        self.cumulative = np.minimum(zero[:, None] + np.cumsum(pmf, axis=1), 1.0)

    def cdf(self, k: Floats) -> Floats:
        last = self.pmf.shape[1] - 1
        columns = np.clip(k - self.low, 0, last).astype(np.intp)
        inside = self.cumulative[np.arange(self.low.size), columns]
        return np.select([k < 0, k < self.low, k > self.low + last], [0.0, self.zero, 1.0], inside)

    def ppf(self, q: Floats) -> Floats:
        q = np.minimum(q * (1.0 - _ROUNDING), self.cumulative[:, -1])
        return np.where(q <= self.zero, 0.0, self.low + (self.cumulative < q[:, None]).sum(axis=1))

    def steps(self, row: int) -> tuple[Floats, Floats]:
        """One row's counts, from 0, and its cdf at them."""
        counts = self.low[row] + np.arange(self.pmf.shape[1])
        return np.append(0.0, counts), np.append(self.zero[row], self.cumulative[row])

    def ranked_probability(self, y: Floats) -> Floats:
        """The sum over counts k of (F(k) - [y <= k])^2."""
        reached = np.arange(self.pmf.shape[1]) >= (y - self.low)[:, None]
        below = np.minimum(y, self.low)
        outside = below * self.zero**2 + (self.low - below) * (1.0 - self.zero) ** 2
        beyond = np.maximum(y - self.end, 0.0)
        return ((self.cumulative - reached) ** 2).sum(axis=1) + outside + beyond

    @property
    def end(self) -> Floats:
        """For each row, a count above all that carry mass."""
        return self.low + self.pmf.shape[1]

    @cached_property
    def _tails(self) -> tuple[Floats, Floats]:
        """At each count k from ``low`` to ``end``: P(y >= k), and E max(y - k, 0)."""
        chance, excess = np.zeros((2, len(self.pmf), self.pmf.shape[1] + 1))
        chance[:, :-1] = np.cumsum(self.pmf[:, ::-1], axis=1)[:, ::-1]
        excess[:, :-1] = np.cumsum(chance[:, :0:-1], axis=1)[:, ::-1]
        return chance, excess

    def shortage(self, stock: Floats) -> Floats:
        """E max(y - stock, 0)."""
        columns = np.clip(np.ceil(stock) - self.low, 0, self.pmf.shape[1]).astype(np.intp)
        chance, excess = (tail[np.arange(self.low.size), columns] for tail in self._tails)
        return excess + chance * np.maximum(self.low + columns - stock, 0.0)

    def collision(self) -> Floats:
        """The sum of squared probabilities."""
        return self.zero**2 + (self.pmf**2).sum(axis=1)

    def half_mean_difference(self) -> Floats:
        """Half the mean absolute difference between two independent draws: the sum of F (1 - F)."""
        inside = (self.cumulative * (1.0 - self.cumulative)).sum(axis=1)
        return inside + self.low * self.zero * (1.0 - self.zero)


def cell_nodes(first: Floats, width: Floats) -> tuple[Floats, Floats]:
    """Gauss's three-point rule for summing a smooth function over each of some cells.

    A cell has ``width`` counts, from ``first`` on. The nodes and the weights are each (3, cells).
    """
    rule: Any = cell_rule
    offset, outer = rule(np.maximum(width, 2.0))
    offset = np.where(width > 1.0, offset, 0.0)
    nodes = first + 0.5 * (width - 1.0) + np.array([[-1.0], [0.0], [1.0]]) * offset
    return nodes, width * np.array([outer, 1.0 - 2.0 * outer, outer])


class CellTable:
    """One row that is too wide to list: its pmf is a parabola on each cell of counts.

    Cells span a 48th of the local standard deviation, which keeps the cdf within about 1e-9.

    ``edges`` has each cell's first count, and the count after the last cell. ``at_nodes`` is the
    pmf at the ``cell_nodes``. At a distance u from a cell's centre, the pmf is height + slope u +
    curvature u^2. ``before`` is the probability of a count below each edge.
    """

    def __init__(self, zero: Floats, edges: Floats, at_nodes: Floats) -> None:
        self.zero = zero
        self.low, self.end = edges[:1], edges[-1:]
        self.edges = edges
        self.width = np.diff(edges)
        nodes, self.weights = cell_nodes(edges[:-1], self.width)
        self.at_nodes = at_nodes * (1.0 - zero) / (self.weights * at_nodes).sum()
        left, self.height, right = self.at_nodes
        offset = np.maximum(nodes[2] - nodes[1], 0.5)
        self.slope = (right - left) / (2.0 * offset)
        self.curvature = (right + left - 2.0 * self.height) / (2.0 * offset**2)
        self.before = zero + np.append(0.0, np.cumsum((self.weights * self.at_nodes).sum(axis=0)))

    def _smooth_cdf(self, k: Floats) -> Floats:
        """The cdf at positive k, continued smoothly between the counts."""
        cell = np.clip(np.searchsorted(self.edges, k, side="right") - 1, 0, self.width.size - 1)
        taken = np.clip(k - self.edges[cell] + 1.0, 0.0, self.width[cell])
        # The means of u and u^2 over the counts taken. n integers have the variance (n^2 - 1) / 12.
        centre = 0.5 * (taken - self.width[cell])
        square = centre**2 + (taken**2 - 1.0) / 12.0
        mean = self.height[cell] + self.slope[cell] * centre + self.curvature[cell] * square
        return np.minimum(self.before[cell] + taken * mean, 1.0)

    def cdf(self, k: Floats) -> Floats:
        return np.select([k < 0, k >= self.edges[-1]], [0.0, 1.0], self._smooth_cdf(k))

    def ppf(self, q: Floats) -> Floats:
        q = np.minimum(q * (1.0 - _ROUNDING), self.before[-1] - _ROUNDING)
        if q[0] <= self.zero[0]:
            return np.zeros(1)
        cell = int(np.searchsorted(self.before, q[0])) - 1
        low = self.edges[cell] - 1.0
        high = self.edges[cell + 1] - 1.0
        while high - low > 1.0:
            # Each pass narrows the search a thousandfold, for little more than the cost of one
            # point.
            grid = np.unique(np.linspace(low, high, 1000).round())
            above = min(max(int(np.searchsorted(self._smooth_cdf(grid), q[0])), 1), grid.size - 1)
            low, high = grid[above - 1], grid[above]
        return np.array([high])

    def steps(self, row: int) -> tuple[Floats, Floats]:
        """Zero and each cell's last count, and the cdf at them."""
        return self.edges - 1.0, self.before

    def ranked_probability(self, y: Floats) -> Floats:
        edges = np.union1d(self.edges, np.maximum(y, 1.0))
        nodes, weights = cell_nodes(edges[:-1], np.diff(edges))
        inside = (weights * (self._smooth_cdf(nodes) - (edges[:-1] >= y)) ** 2).sum()
        return inside + (self.zero - (y == 0)) ** 2

    def shortage(self, stock: Floats) -> Floats:
        # It is the sum of 1 - F from the stock on, of which a stock's own count gives a part.
        above = np.floor(stock) + 1.0
        edges = np.append(above, self.edges[self.edges > above])
        nodes, weights = cell_nodes(edges[:-1], np.diff(edges))
        rest = (weights * (1.0 - self._smooth_cdf(nodes))).sum()
        return rest + (above - stock) * (1.0 - self.cdf(above - 1.0))

    def collision(self) -> Floats:
        return self.zero**2 + (self.weights * self.at_nodes**2).sum()

    def half_mean_difference(self) -> Floats:
        cdf = self._smooth_cdf(cell_nodes(self.edges[:-1], self.width)[0])
        return self.zero * (1.0 - self.zero) + (self.weights * cdf * (1.0 - cdf)).sum()


def _runs(dist: Components, row: int, spans: Floats) -> Floats:
    """A row's runs of ``RUN`` equally wide cells, as (runs, 3).

    The columns are the first count, the width of a cell, and the number of counts over which the
    pmf changes.
    """
    runs = np.empty((_USUAL_RUNS, 3))
    count = cell_runs(dist, row, spans, runs)
    if count > _USUAL_RUNS:
        runs = np.empty((count, 3))
        cell_runs(dist, row, spans, runs)
    return runs[:count]


def cell_table(dist: Components, row: int, spans: Floats, zero: Floats) -> CellTable:
    """The table of one wide row, whose probability of 0 is ``zero``.

    The pmf is costly. So where it is smooth, it is evaluated at the Chebyshev points of each run,
    and interpolated to the nodes of that run's cells.
    """

    def pmf(counts: Floats) -> Floats:
        values = np.zeros(counts.size)
        pmf_at(dist, row, spans, counts.ravel(), values)
        return values.reshape(counts.shape)

    first, width, smoothness = _runs(dist, row, spans).T
    starts = first[:, None] + width[:, None] * np.arange(RUN)
    nodes = cell_nodes(starts.ravel(), width.repeat(RUN))[0].reshape(3, -1, RUN)
    values = np.empty(nodes.shape)
    is_rough = smoothness < 0.5 * RUN  # Its cells are single counts.
    values[:, is_rough] = pmf(starts[is_rough])

    half = 0.5 * (RUN * width[~is_rough, None] - 1.0)
    centre = first[~is_rough, None] + half
    coefficients = _TO_COEFFICIENTS @ pmf(centre + half * _POINTS).T
    places = (nodes[:, ~is_rough] - centre) / half
    between = chebyshev.chebval(places, coefficients[:, :, None], tensor=False)
    values[:, ~is_rough] = np.maximum(between, 0.0)
    edges = np.append(starts, starts[-1, -1] + width[-1])
    return CellTable(zero, edges, values.reshape(3, -1))


def _least_variance(dist: Components, components: slice) -> float:
    """The least variance that the survivors have in any of these components."""
    chances = dist.thinning[components]
    return float((dist.past[components] * chances * (1.0 - chances)).sum(axis=1).min())


def suits_transform(dist: Components, row: int) -> bool:
    """Whether a row has many components, which differ only in their large numbers of units."""
    components = slice(dist.offsets[row], dist.offsets[row + 1])
    if (
        components.stop - components.start < _FEWEST_COMPONENTS
        or _least_variance(dist, components) < _LEAST_VARIANCE
    ):
        return False
    if np.ptp(dist.thinning[components], axis=0).max() > _SAME_CHANCE:
        return False
    fields = dist.family, dist.hurdle, dist.lam, dist.w, dist.d
    return all((field[components] == field[components.start]).all() for field in fields)


def _arrivals(dist: Components, spans: Floats, c: int, size: int, angles: Floats) -> np.ndarray:
    """The Fourier transform of component c's count without its survivors, at these angles."""
    alone = dist._replace(offsets=np.array([c, c + 1]), weight=np.ones(c + 1))
    pmf, first = np.zeros((1, size)), spans[c, :1].copy()
    tabulate(alone, spans, np.zeros(1, dtype=np.int64), first, pmf)
    return dist.w[c] + np.fft.rfft(pmf[0])[: angles.size] * np.exp(-1j * angles * first)


def transformed_pmf(dist: Components, spans: Floats, row: int, low: float, size: int) -> Floats:
    """A row's probabilities of ``size`` counts from ``low``, which must hold all its mass.

    The row must pass ``suits_transform``. Its transform is that of the arrivals, times the weighted
    mean over the components of that of the survivors. For n units that each survive with the chance
    p, the latter is (1 - p + p exp(-i angle))^n.
    """
    components = slice(dist.offsets[row], dist.offsets[row + 1])
    angles = 2.0 * np.pi * np.fft.rfftfreq(size)
    # A binomial's transform is at most exp(-variance * (1 - cos(angle))) in size.
    angles = angles[_least_variance(dist, components) * (np.cos(angles) - 1.0) > NEGLIGIBLE]
    survivors = np.ones((components.stop - components.start, angles.size), dtype=complex)
    for units, chance in zip(dist.past[components].T, dist.thinning[components.start], strict=True):
        distinct, which = np.unique(units, return_inverse=True)
        of_one_unit = np.log(1.0 - chance + chance * np.exp(-1j * angles))
        survivors *= np.exp(distinct[:, None] * of_one_unit)[which]
    widest = components.start + int(
        np.argmax(dist.weight[components])
    )  # A span grows with its weight.
    transform = (dist.weight[components] @ survivors) * _arrivals(dist, spans, widest, size, angles)
    return np.maximum(np.fft.irfft(transform * np.exp(1j * angles * low), size), 0.0)
