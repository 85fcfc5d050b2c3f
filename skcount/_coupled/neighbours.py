"""The links between series, and the weights by which each one's past reaches the others."""

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, eigs

from ..kernels.coupled_filter import Weights
from ..kernels.records import Floats, Ints

#: Above about this share of all pairs, a dense product is quicker than a sparse one. It affects
#: only speed.
_DENSE_SHARE = 0.1


#: Up to this many series, finding all eigenvalues is quicker than iterating for one.
_FEW_SERIES = 60
#: The relative accuracy of an iterated eigenvalue. It is far finer than any estimate, and spares
#: most of the iterations that full precision would take.
_TOLERANCE = 1e-8


class AllToAll:
    """Each series gets the mean of all others. It acts as a matrix does, at a linear cost."""

    def __matmul__(self, past: Floats) -> Floats:
        return (past.sum(axis=0) - past) / max(len(past) - 1, 1)


#: A (receivers, sources) matrix.
Matrix: TypeAlias = AllToAll | csr_array | Floats


class Links(NamedTuple):
    """The pairs of series between which cases pass. Each array has an entry for each pair.

    A pair has the weight strength * distance^-decay, which is the power law of Meyer and Held
    (2014).
    """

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
        """The matrix of weights, and if asked those of its first two derivatives in the decay."""
        weights = self.strengths * np.exp(-decay * self.log_distances)
        if self.normalise:
            weights /= self._by_source(weights)
        if not derivatives:
            return [self._matrix(weights)]
        log_first, log_second = -self.log_distances, np.zeros(weights.size)  # of the log weights
        if self.normalise:
            log_first = log_first - self._by_source(weights * log_first)
            log_second = -self._by_source(weights * log_first**2)
        return [
            self._matrix(weights * multiplier)
            for multiplier in (1.0, log_first, log_first**2 + log_second)
        ]


def weight_matrix(links: Links | None, decay: float) -> Matrix:
    return AllToAll() if links is None else links.matrices(decay, derivatives=False)[0]


def by_receiver(matrix: Matrix) -> Weights:
    """The same weights, as the filter's kernel takes them."""
    if isinstance(matrix, AllToAll):
        return Weights(np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64), np.empty(0))
    sparse = csr_array(matrix)
    return Weights(sparse.indptr.astype(np.int64), sparse.indices.astype(np.int64), sparse.data)


def dominant_eigenvalues(own: Floats, spread: Floats, weights: Matrix) -> Floats:
    """For each row, the largest eigenvalue of diag(own) + diag(spread) @ weights.

    ``own`` and ``spread`` are the factors of the autoregressive and neighbourhood components, as
    (series, rows). The matrix has no negative entry, so by the Perron-Frobenius theorem that
    eigenvalue is real.
    """
    n_series, n_rows = own.shape
    if not spread.any():
        return own.max(axis=0)
    values = np.empty(n_rows)
    for row in range(n_rows):

        def multiply(cases: Floats, row: int = row) -> Floats:
            cases = cases.reshape(n_series, -1)
            return own[:, [row]] * cases + spread[:, [row]] * (weights @ cases)

        if n_series <= _FEW_SERIES:
            found = np.linalg.eigvals(multiply(np.eye(n_series)))
        else:
            operator = LinearOperator((n_series, n_series), multiply, dtype=float)
            found = eigs(operator, 1, which="LR", v0=np.ones(n_series), tol=_TOLERANCE)[0]
        values[row] = found.real.max()
    return values
