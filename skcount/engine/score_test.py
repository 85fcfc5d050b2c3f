"""Score tests for covariates that a fitted INGARCH model lacks.

They use the Poisson quasi-score of the mean with the model's own variance, less its projection on
the estimated parameters' scores (Neyman's C-alpha form), so they hold for any family and method.
"""

import numpy as np

from ..kernels import records
from ..kernels.records import Floats, Ints
from ..kernels.recursion import propagate_rows
from .covariance import mean_jacobian
from .objective import Objective
from .process import Process
from .rows import Inputs

#: Positions times rows in one batch of a scan: 16 MB for each array.
_BATCH_CELLS = 2_000_000
# Among directions of unit length, a singular value, or a sum of squares, below these is rounding.
_NO_DIRECTION, _NOTHING_LEFT, _NO_VARIANCE = 1e-8, 1e-12, 1e-10


def pulses(positions: Ints, decays: Floats, t: Ints) -> Floats:
    """For each intervention, decay^(t - position) from its position on, and 0 before."""
    age = t - positions[:, None]
    return np.where(age >= 0, decays[:, None] ** np.maximum(age, 0), 0.0)


class ScoreTest:
    def __init__(self, process: Process, rows: Inputs, drop: int) -> None:
        # Fixed parameters are projected out too, since they may be estimates from elsewhere.
        objective = Objective(process.layout, rows, np.full(process.theta.size, np.nan), drop)
        objective.derivatives(process.theta)
        self.objective = objective
        self.counted = objective.counted()
        law = process.one_step(
            objective.rows, objective.passes.work[: records.MU + 1, : process.model.pad]
        )
        self.mean = law.mean[self.counted]
        self.variance = law.variance[self.counted]
        self.residual = objective.rows.y[self.counted] - self.mean
        old = mean_jacobian(objective, process.theta)[:, self.counted] * np.sqrt(self.mean)
        old /= np.maximum(np.linalg.norm(old, axis=1, keepdims=True), 1e-300)
        _, sizes, directions = np.linalg.svd(old, full_matrices=False)
        self.basis = directions[sizes > _NO_DIRECTION]

    def _slopes(self, x: Floats, external: bool) -> Floats:
        """The part of each covariate's effect on the log mean that estimation has not absorbed."""
        passes, model = self.objective.passes, self.objective.layout.model
        lags = passes.problem.feedback_lags
        feedback = passes.work[records.FEEDBACK :]
        pad = model.pad
        padded = np.pad(x, ((0, 0), (pad, 0)))
        fed = padded
        if external:  # It reaches later rows only through stand-ins for missing counts.
            fed = np.zeros_like(padded)
            for j in range(model.mean_lags.size, lags.size):
                fed[:, pad:] += feedback[j, pad:] * padded[:, pad - lags[j] : -lags[j]]
        propagate_rows(fed, pad, lags, feedback)
        slopes = fed[:, pad:] + x if external else fed[:, pad:]
        slopes = slopes * passes.column(records.LOG_SLOPE)
        weighted = slopes[:, self.counted] * np.sqrt(self.mean)
        left = weighted - (weighted @ self.basis.T) @ self.basis
        left[(left**2).sum(axis=1) <= _NOTHING_LEFT * (weighted**2).sum(axis=1)] = 0.0
        return left / np.sqrt(self.mean)

    def joint(self, x: Floats, external: bool) -> tuple[float, int]:
        """The statistic for several covariates together, and its degrees of freedom."""
        slopes = self._slopes(x, external)
        slopes /= np.maximum(np.sqrt(slopes**2 @ self.variance), 1e-300)[:, None]
        sizes, directions = np.linalg.eigh((slopes * self.variance) @ slopes.T)
        kept = sizes > _NO_VARIANCE
        scores = directions.T @ (slopes @ self.residual)
        return float((scores[kept] ** 2 / sizes[kept]).sum()), int(kept.sum())

    def scan(self, positions: Ints, decay: float, external: bool) -> Floats:
        """The signed root of the statistic for one intervention at each position."""
        rows = self.objective.rows
        n = rows.y.size
        most = max(_BATCH_CELLS // rows.y.size, 1)
        roots = []
        # Every pulse is a window on one long pulse.
        pulse = pulses(np.array([n]), np.array([decay]), np.arange(2 * n))[0]
        windows = np.lib.stride_tricks.sliding_window_view(pulse, n)
        for begin in range(0, positions.size, most):
            x = windows[n + rows.first - positions[begin : begin + most]]
            slopes = self._slopes(x, external)
            variances = np.maximum(slopes**2 @ self.variance, 1e-300)
            roots.append(slopes @ self.residual / np.sqrt(variances))
        return np.concatenate(roots)
