"""Laws of counts, one for each row, and the ways to build and combine them."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from ..kernels import laws
from ..kernels.records import Components, Floats, Ints, Model
from .layout import Layout, Spec
from .tables import CellTable, DenseTable, cell_nodes

Table = DenseTable | CellTable

#: A row whose likely counts span more than this is summed over cells, not one by one.
DENSE_WIDTH = 30_000
_WIDEST_THINNED = 20_000_000
_BATCH_CELLS = 1_000_000
_NBINOM = Layout(Spec("nbinom")).model


class Law:
    """Mixtures of ``Components``. ``exact_mean`` replaces the mean of simulated ones."""

    def __init__(self, components: Components, exact_mean: Floats | None = None) -> None:
        self.components, self.exact_mean = components, exact_mean
        self.size = components.offsets.size - 1
        self._thinned = components.past.shape[1] > 0

    @cached_property
    def _moments(self) -> Floats:
        moments = np.empty((2, self.size))
        laws.moments(self.components, moments[0], moments[1])
        return moments

    @property
    def mean(self) -> Floats:
        return self._moments[0] if self.exact_mean is None else self.exact_mean

    @property
    def variance(self) -> Floats:
        return self._moments[1]

    def logpmf(self, k: Floats) -> Floats:
        """Log probabilities; -inf at anything that is not a count."""
        out, counts = np.empty(self.size), np.where((k == np.floor(k)) & (k < 1e18), k, -1.0)
        (laws.log_pmf_thinned if self._thinned else laws.log_pmf)(self.components, counts, out)
        return out

    @cached_property
    def _spans(self) -> tuple[Floats, Floats, Floats]:
        parts, rows = np.empty((self.components.lam.size, 3)), np.empty((self.size, 2))
        laws.spans(self.components, parts, rows)
        return parts, rows[:, 0].copy(), np.maximum(rows[:, 1] - rows[:, 0] + 1.0, 1.0)

    @cached_property
    def _kept_tables(self) -> list[tuple[Ints, Table]] | None:
        """The tables, if they are small enough to keep."""
        small = np.minimum(self._spans[2], DENSE_WIDTH).sum() <= 2 * _BATCH_CELLS
        return list(self._tables()) if small else None

    def _tables(self) -> Iterator[tuple[Ints, Table]]:
        """Tables for batches of rows. Each row's width is a function of its own law alone."""
        law, (parts, low, width) = self.components, self._spans
        zero, wide = np.exp(self.logpmf(np.zeros(self.size))), width > DENSE_WIDTH
        if self._thinned:
            survivors = (law.past * law.thinning).sum(axis=1)
            wide &= np.add.reduceat(survivors, law.offsets[:-1]) == 0.0
            if width[~wide].max(initial=0) > _WIDEST_THINNED:
                raise ValueError(
                    f"This INAR distribution spreads over more than {_WIDEST_THINNED:,} counts. "
                    "Use INGARCH for counts of this size."
                )
        tabulate = laws.tabulate_thinned if self._thinned else laws.tabulate
        padded = 2 ** np.ceil(np.log2(np.maximum(width, 32.0))).astype(np.int64)
        for columns in np.unique(padded[~wide]):
            alike, most = (
                np.flatnonzero((padded == columns) & ~wide),
                max(_BATCH_CELLS // columns, 1),
            )
            for begin in range(0, alike.size, most):
                rows = alike[begin : begin + most]
                pmf = np.zeros((rows.size, columns))
                tabulate(law, parts, rows, low[rows], pmf)
                yield rows, DenseTable(zero[rows], low[rows], pmf)
        for row in np.flatnonzero(wide).tolist():
            edges = np.empty(4096)
            while (count := laws.cell_edges(law, row, parts, edges)) > edges.size:
                edges = np.empty(count)
            nodes = cell_nodes(edges[: count - 1], np.diff(edges[:count]))[0]
            values = np.zeros(nodes.size)
            laws.pmf_at(law, row, parts, nodes.ravel(), values)
            yield (
                np.array([row]),
                CellTable(zero[[row]], edges[:count], values.reshape(nodes.shape)),
            )

    def tables(self) -> Iterator[tuple[Ints, Table]]:
        """Batches of rows with their tables."""
        return self._tables() if self._kept_tables is None else iter(self._kept_tables)

    def _read(self, reader: Callable[[Table, Ints], Floats]) -> Floats:
        out = np.empty(self.size)
        for rows, table in self.tables():
            out[rows] = reader(table, rows)
        return out

    def cdf(self, k: Floats) -> Floats:
        return self._read(lambda table, rows: table.cdf(np.floor(k[rows])))

    def summed_cdf(self, counts: Floats) -> Floats:
        """The sum over the rows of the cdf, at each of several counts."""
        total = np.zeros(counts.size)
        for rows, table in self.tables():
            for begin in range(0, counts.size, most := max(_BATCH_CELLS // rows.size, 1)):
                total[begin : begin + most] += table.cdf(counts[begin : begin + most, None]).sum(
                    axis=1
                )
        return total

    def zero_chance(self) -> Floats:
        """Each row's w."""
        law = self.components
        return np.add.reduceat(law.weight * law.w, law.offsets[:-1])

    def ppf(self, q: Floats) -> Floats:
        return np.where(q < 1.0, self._read(lambda table, rows: table.ppf(q[rows])), np.inf)

    def shortest(self, level: float) -> Floats:
        """The ends of the shortest run of counts with this much probability, as (2, rows)."""
        ends = np.empty((2, self.size))
        for rows, table in self.tables():
            for i, row in enumerate(rows):
                counts, cdf = table.steps(i)
                before = np.append(0.0, cdf[:-1])
                last = np.searchsorted(cdf, before + level * (1.0 - 1e-14))
                first = np.flatnonzero(last < cdf.size)
                starts = np.append(0.0, np.maximum(counts[:-1] + 1.0, table.low[i]))[first]
                best = np.lexsort((before[first] - cdf[last[first]], counts[last[first]] - starts))[
                    0
                ]
                ends[:, row] = starts[best], counts[last[first[best]]]
        return ends

    def ranked_probability(self, y: Floats) -> Floats:
        return self._read(lambda table, rows: table.ranked_probability(y[rows]))

    def collision(self) -> Floats:
        return self._read(lambda table, rows: table.collision())

    def half_spread(self) -> Floats:
        return self._read(lambda table, rows: table.half_spread())

    def take(self, rows: Ints) -> "Law":
        """The laws of the given rows, in that order."""
        offsets, *fields = self.components
        sizes = offsets[rows + 1] - offsets[rows]
        new = _offsets(sizes)
        picked = np.repeat(offsets[rows] - new[:-1], sizes) + np.arange(new[-1])
        mean = None if self.exact_mean is None else self.exact_mean[rows]
        return Law(Components(new, *(field[picked] for field in fields)), mean)

    def __reduce__(self) -> tuple[type["Law"], tuple[Components, Floats | None]]:
        return Law, (self.components, self.exact_mean)


def _offsets(sizes: Ints) -> Ints:
    offsets = np.zeros(sizes.size + 1, dtype=np.int64)
    np.cumsum(sizes, out=offsets[1:])
    return offsets


def family_law(
    model: Model,
    d: float,
    lam: Floats,
    w: Floats,
    groups: tuple[Ints, Floats] | None = None,
    survivors: tuple[Floats, Floats] | None = None,
) -> Law:
    """The law of a model's family. ``groups`` has each row's number of components, and weights."""
    n = lam.size
    offsets = np.arange(n + 1) if groups is None else _offsets(groups[0])
    weight = np.ones(n) if groups is None else groups[1]
    past, thinning = (
        np.empty((2, n, 0)) if survivors is None else map(np.ascontiguousarray, survivors)
    )
    family, hurdle = np.full(n, model.family), np.full(n, model.hurdle)
    return Law(
        Components(
            offsets, weight, family, hurdle, lam.copy(), w.copy(), np.full(n, d), past, thinning
        )
    )


def averaged_law(model: Model, d: float, lams: Floats, w: Floats) -> Law:
    """The average of the family over simulated intensities, which are (rows, paths)."""
    lams.sort(axis=1)
    sizes, (lam, weight) = np.empty(len(lams), dtype=np.int64), np.empty((2, lams.size))
    n = laws.condense(model.family, d, lams, sizes, lam, weight)
    return family_law(model, d, lam[:n], np.repeat(w, sizes), (sizes, weight[:n].copy()))


def stack(parts: Sequence[Law]) -> Law:
    """The rows of several laws, one after another."""
    if len(parts) == 1:
        return parts[0]
    offsets, *fields, past, thinning = zip(*(part.components for part in parts), strict=True)
    order = max(own.shape[1] for own in past)
    lagged = [
        np.concatenate(
            [
                own if own.shape[1] == order else np.pad(own, ((0, 0), (0, order - own.shape[1])))
                for own in field
            ]
        )
        for field in (past, thinning)
    ]
    sizes = np.concatenate([own[1:] - own[:-1] for own in offsets])
    exact = any(part.exact_mean is not None for part in parts)
    mean = np.concatenate([part.mean for part in parts]) if exact else None
    return Law(Components(_offsets(sizes), *map(np.concatenate, fields), *lagged), mean)


def mix(parts: Sequence[Law], weights: Floats) -> Law:
    """Row by row, the mixture of several laws. The weights are (parts,) or (rows, parts)."""
    if len(parts) == 1:
        return parts[0]
    n, m = parts[0].size, len(parts)
    weights = np.broadcast_to(weights, (n, m))
    rows, part = np.nonzero(weights)
    law, share = stack(parts).take(part * n + rows), weights[rows, part]
    offsets, firsts = law.components.offsets, _offsets(np.bincount(rows))
    weight = law.components.weight * np.repeat(share, offsets[1:] - offsets[:-1])
    mean = None if law.exact_mean is None else np.add.reduceat(law.exact_mean * share, firsts[:-1])
    return Law(law.components._replace(offsets=offsets[firsts], weight=weight), mean)


def sample_law(draws: Floats, mean: float) -> Law:
    """One row: the law of simulated counts whose true mean is known.

    One more draw's worth of weight goes to a negative binomial with the same moments, so that no
    count is impossible. Draws that spread too far to be listed are each blurred a little.
    """
    centre, variance, none = max(mean, 1e-8), draws.var(), np.zeros(1)
    d = min(max(variance - centre, 0.0) / centre**2, 1.0 + 1e3 / centre)
    backing = family_law(_NBINOM, d, np.array([centre]), none)
    if np.ptp(draws) <= DENSE_WIDTH:  # A point mass is a count that survives for sure, plus zero.
        values, repeats = np.unique(draws, return_counts=True)
        ones, groups = np.ones(values.size), (np.array([values.size]), repeats / draws.size)
        sample = family_law(_NBINOM, 0.0, ones, ones, groups, (values[:, None], ones[:, None]))
    else:
        # Drawing the values together makes room for the blur's own Poisson variance.
        positive = draws[draws > 0.0]
        lams = centre + np.sqrt(max(1.0 - centre / variance, 0.0)) * (positive[None] - centre)
        blur = 0.002 * min(positive.var() / positive.mean() ** 2, 1.0)
        sample = averaged_law(
            _NBINOM, blur, np.maximum(lams, 1e-8), none + (1.0 - positive.size / draws.size)
        )
    law = mix([sample, backing], np.array([draws.size, 1.0]) / (draws.size + 1.0))
    return Law(law.components, np.array([mean]))
