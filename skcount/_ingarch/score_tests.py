"""Score tests for covariates that a fitted model lacks, such as interventions."""

import numpy as np

from ..kernels import records
from ..kernels.records import Floats, Ints
from ..kernels.recursion import propagate_rows
from .covariance import mean_jacobian
from .likelihood import Objective
from .passes import Inputs
from .process import Process

#: Positions times rows in one batch of a scan, which keeps each array to 16 MB.
_BATCH_CELLS = 2_000_000
#: Among vectors of unit length, these are taken for rounding error: a singular value of the fitted
#: parameters' Jacobian, the sum of squares that projection leaves of a covariate, and an eigenvalue
#: of the scores' correlation matrix. Only their orders of magnitude matter.
_NO_DIRECTION, _NOTHING_LEFT, _NO_VARIANCE = 1e-8, 1e-12, 1e-10


def pulses(positions: Ints, decays: Floats, t: Ints) -> Floats:
    """For each intervention, decay^(t - position) from its position on, and 0 before."""
    age = t - positions[:, None]
    return np.where(age >= 0, decays[:, None] ** np.maximum(age, 0), 0.0)


class ScoreTest:
    """Score tests of adding covariates to a fitted process, which need no further fit.

    They use the Poisson quasi-score of the mean with the model's own variance, less its projection
    on the estimated parameters' scores (Neyman's C-alpha form), so they hold for any family and
    method.

    With J the result of ``_residual_jacobian``, the score is U = J (y - mean), its variance is V =
    J diag(variance) J', and the statistic U' V^-1 U is asymptotically chi-squared. In all methods,
    ``x`` is (covariates, rows), and ``external`` says that their effects do not enter the feedback.
    """

    def __init__(self, process: Process, rows: Inputs, drop: int) -> None:
        # Fixed parameters are projected out too, since they may be estimates from elsewhere.
        objective = Objective(process.layout, rows, np.full(process.theta.size, np.nan), drop)
        objective.derivatives(process.theta)
        self.objective = objective
        self.counted = objective.counted()
        dist = process.one_step(
            objective.rows, objective.passes.work[: records.MU + 1, : process.model.pad]
        )
        self.mean = dist.mean[self.counted]
        self.variance = dist.variance[self.counted]
        self.residual = objective.rows.y[self.counted] - self.mean
        jacobian = mean_jacobian(objective, process.theta)[:, self.counted] * np.sqrt(self.mean)
        jacobian /= np.maximum(np.linalg.norm(jacobian, axis=1, keepdims=True), 1e-300)
        _, singular_values, directions = np.linalg.svd(jacobian, full_matrices=False)
        #: Orthonormal rows that span the parameters' effects on the log mean, times sqrt(mean).
        self.basis = directions[singular_values > _NO_DIRECTION]

    def _residual_jacobian(self, x: Floats, external: bool) -> Floats:
        """The part of each covariate's effect on the log mean that estimation has not absorbed.

        The effect is the derivative in the covariate's coefficient at 0, followed through the
        recursion. It is regressed on the fitted parameters' effects, with the means as weights, and
        the residuals are returned as (covariates, counted rows).
        """
        passes, model = self.objective.passes, self.objective.layout.model
        lags = passes.problem.feedback_lags
        feedback = passes.work[records.FEEDBACK :]
        pad = model.pad
        padded = np.pad(x, ((0, 0), (pad, 0)))
        propagated = padded
        if external:  # It reaches later rows only through imputed means for missing counts.
            propagated = np.zeros_like(padded)
            for j in range(model.mean_lags.size, lags.size):
                propagated[:, pad:] += feedback[j, pad:] * padded[:, pad - lags[j] : -lags[j]]
        propagate_rows(propagated, pad, lags, feedback)
        jacobian = propagated[:, pad:] + x if external else propagated[:, pad:]
        jacobian = jacobian * passes.column(records.LOG_LAM_BY_NU)
        weighted = jacobian[:, self.counted] * np.sqrt(self.mean)
        residuals = weighted - (weighted @ self.basis.T) @ self.basis
        residuals[(residuals**2).sum(axis=1) <= _NOTHING_LEFT * (weighted**2).sum(axis=1)] = 0.0
        return residuals / np.sqrt(self.mean)

    def joint(self, x: Floats, external: bool) -> tuple[float, int]:
        """The statistic for several covariates together, and its degrees of freedom."""
        jacobian = self._residual_jacobian(x, external)
        jacobian /= np.maximum(np.sqrt(jacobian**2 @ self.variance), 1e-300)[:, None]
        eigenvalues, directions = np.linalg.eigh((jacobian * self.variance) @ jacobian.T)
        kept = eigenvalues > _NO_VARIANCE
        scores = directions.T @ (jacobian @ self.residual)
        return float((scores[kept] ** 2 / eigenvalues[kept]).sum()), int(kept.sum())

    def scan(self, positions: Ints, decay: float, external: bool) -> Floats:
        """The signed root of the statistic for one intervention at each position."""
        rows = self.objective.rows
        n = rows.y.size
        batch_size = max(_BATCH_CELLS // rows.y.size, 1)
        roots = []
        # Every pulse is a window on one long pulse.
        pulse = pulses(np.array([n]), np.array([decay]), np.arange(2 * n))[0]
        windows = np.lib.stride_tricks.sliding_window_view(pulse, n)
        for begin in range(0, positions.size, batch_size):
            x = windows[n + rows.first - positions[begin : begin + batch_size]]
            jacobian = self._residual_jacobian(x, external)
            variances = np.maximum(jacobian**2 @ self.variance, 1e-300)
            roots.append(jacobian @ self.residual / np.sqrt(variances))
        return np.concatenate(roots)
