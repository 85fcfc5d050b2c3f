"""How much of each series' past reaches each other one."""

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array, eye_array

from ...kernels.records import Floats, Ints

#: Above this share of all pairs, a dense product is quicker than a sparse one.
_DENSE_SHARE = 0.1


class AllToAll:
    """Each series gets the mean of all others. It acts as a matrix does, at a linear cost."""

    def __matmul__(self, past: Floats) -> Floats:
        return (past.sum(axis=0) - past) / max(len(past) - 1, 1)


#: A (receivers, sources) matrix.
Matrix: TypeAlias = AllToAll | csr_array | Floats


class Links(NamedTuple):
    """Pairs of series. Each has the weight strength * distance^-decay."""

    n_series: int
    sources: Ints
    receivers: Ints
    strengths: Floats
    log_distances: Floats
    normalise: bool  # whether each source's weights are scaled to sum to 1

    def _by_source(self, values: Floats) -> Floats:
        """For each link, the sum over those with its source."""
        return np.bincount(self.sources, values, self.n_series).astype(float)[self.sources]

    def _matrix(self, values: Floats) -> Matrix:
        n = self.n_series
        if values.size <= _DENSE_SHARE * n * n:
            return csr_array((values, (self.receivers, self.sources)), shape=(n, n))
        dense = np.zeros((n, n))
        dense[self.receivers, self.sources] = values
        return dense

    def matrices(self, decay: float, derivatives: bool) -> list[Matrix]:
        """The weights, and if asked their first and second derivatives in the decay."""
        weights = self.strengths * np.exp(-decay * self.log_distances)
        if self.normalise:
            weights /= self._by_source(weights)
        if not derivatives:
            return [self._matrix(weights)]
        slope, bend = -self.log_distances, np.zeros(weights.size)  # of the log weights
        if self.normalise:
            slope = slope - self._by_source(weights * slope)
            bend = -self._by_source(weights * slope**2)
        return [self._matrix(weights * own) for own in (1.0, slope, slope**2 + bend)]


def weight_matrix(links: Links | None, decay: float) -> Matrix:
    return AllToAll() if links is None else links.matrices(decay, derivatives=False)[0]


def border_counts(touching: csr_array, reach: int, most_pairs: float) -> csr_array:
    """The fewest borders between two series, up to ``reach``.

    The search ends earlier, though never before 1, if the pairs would pass ``most_pairs``.
    """
    step = touching.astype(float)
    counts = frontier = step
    reached = step + eye_array(step.shape[0])
    for borders in range(2, reach + 1):
        further = (frontier @ step).sign()
        frontier = further - further.multiply(reached)
        frontier.eliminate_zeros()
        if not frontier.nnz or counts.nnz + frontier.nnz > most_pairs:
            break
        counts, reached = counts + borders * frontier, reached + frontier
    return csr_array(counts)
