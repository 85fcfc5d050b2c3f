"""The vectorised likelihoods equal SciPy's, whichever way their rows are worked through."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import gammaln, xlogy

from skcount.kernels import row_derivatives, vectors


@numba.njit
def fill_nbinom(y, lam, d, derivatives):
    row_derivatives.fill_nbinom(y, lam, d, derivatives)


@numba.njit
def fill_products(weight, table, rows, later, earlier, out):
    vectors.fill_products(weight, table, rows, later, earlier, out)


@pytest.mark.parametrize("size", [0.05, 1, 6, 5000], ids=["sparse", "small", "mixed", "large"])
@pytest.mark.parametrize("n", [1, 7, 203])
def test_negative_binomial_rows(size, n):
    rng = np.random.default_rng(n)
    lam, d = size * rng.lognormal(0, 1, n), rng.lognormal(-1, 2, n)
    y = rng.poisson(lam).astype(float)
    y[n // 2] = 40.0
    derivatives = row_derivatives.RowDerivatives(*np.empty((6, n)))
    fill_nbinom(y, lam, d, derivatives)

    def loglik(d):
        return stats.nbinom.logpmf(y, 1 / d, 1 / (1 + d * lam))

    assert_allclose(
        derivatives.value + xlogy(y, y) - y - gammaln(y + 1), loglik(d), rtol=1e-8, atol=1e-9
    )
    by_log_d = (loglik(d * np.exp(1e-4)) - loglik(d * np.exp(-1e-4))) / 2e-4
    assert_allclose(derivatives.d * d, by_log_d, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("cut", range(1, 8))
def test_blocks_of_weighted_products_make_up_the_matrix(cut):
    rng = np.random.default_rng(0)
    weight, table, rows = rng.random(21), rng.normal(size=(12, 21)), rng.permutation(12)[:8]
    out = np.full((8, 8), np.nan)
    for later, earlier in [((0, cut), (0, cut)), ((cut, 8), (0, cut)), ((cut, 8), (cut, 8))]:
        fill_products(weight, table, rows, later, earlier, out)
    assert_allclose(out, (table[rows] * weight) @ table[rows].T, atol=1e-12)
