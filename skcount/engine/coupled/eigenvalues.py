"""The factor by which cases multiply from one generation to the next."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigs

from ...kernels.records import Floats
from .weights import Matrix

#: Up to this many series, finding all eigenvalues is quicker than iterating for one.
_FEW_SERIES = 60
#: Far finer than any estimate, and it spares most iterations.
_TOLERANCE = 1e-8


def dominant_eigenvalues(own: Floats, spread: Floats, weights: Matrix) -> Floats:
    """For each row, the largest of diag(own) + diag(spread) weights, which is real."""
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
