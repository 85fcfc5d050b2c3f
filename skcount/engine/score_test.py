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
from .rows import Rows

_BATCH_CELLS = 2_000_000


def pulses(positions: Ints, decays: Floats, t: Ints) -> Floats:
    """For each intervention, decay^(t - position) from its position on, and 0 before."""
    age = t - positions[:, None]
    return np.where(age >= 0, decays[:, None] ** np.maximum(age, 0), 0.0)


class ScoreTest:
    def __init__(self, process: Process, rows: Rows, drop: int) -> None:
        # Fixed parameters are projected out too, since they may be estimates from elsewhere.
        objective = Objective(process.layout, rows, np.full(process.theta.size, np.nan), drop)
        objective.derivatives(process.theta)
        self.objective, self.counted = objective, objective.counted()
        law = process.one_step(
            objective.rows, objective.passes.work[: records.MU + 1, : process.model.pad]
        )
        self.mean, self.variance = law.mean[self.counted], law.variance[self.counted]
        self.residual = objective.rows.y[self.counted] - self.mean
        old = mean_jacobian(objective, process.theta)[:, self.counted] * np.sqrt(self.mean)
        old /= np.maximum(np.linalg.norm(old, axis=1, keepdims=True), 1e-300)
        _, sizes, directions = np.linalg.svd(old, full_matrices=False)
        self.basis = directions[sizes > 1e-8]

    def _slopes(self, x: Floats, external: bool) -> Floats:
        """The part of each covariate's effect on the log mean that estimation has not absorbed."""
        passes, model = self.objective.passes, self.objective.layout.model
        lags, feedback, pad = (
            passes.problem.feedback_lags,
            passes.work[records.FEEDBACK :],
            model.pad,
        )
        padded = np.pad(x, ((0, 0), (pad, 0)))
        fed = np.zeros_like(padded) if external else padded
        # An external covariate reaches later rows only through stand-ins for missing counts.
        for j in range(model.mean_lags.size, lags.size if external else 0):
            fed[:, pad:] += feedback[j, pad:] * padded[:, pad - lags[j] : -lags[j]]
        propagate_rows(fed, pad, lags, feedback)
        slopes = fed[:, pad:] + (x if external else 0.0)
        if not model.log_link:
            slopes = slopes / passes.column(records.PREDICTOR)
        weighted = slopes[:, self.counted] * np.sqrt(self.mean)
        left = weighted - (weighted @ self.basis.T) @ self.basis
        left[(left**2).sum(axis=1) <= 1e-12 * (weighted**2).sum(axis=1)] = 0.0
        return left / np.sqrt(self.mean)

    def joint(self, x: Floats, external: bool) -> tuple[float, int]:
        """The statistic for several covariates together, and its degrees of freedom."""
        slopes = self._slopes(x, external)
        slopes /= np.maximum(np.sqrt(slopes**2 @ self.variance), 1e-300)[:, None]
        sizes, directions = np.linalg.eigh((slopes * self.variance) @ slopes.T)
        kept = sizes > 1e-10
        return float(
            ((directions.T @ (slopes @ self.residual))[kept] ** 2 / sizes[kept]).sum()
        ), int(kept.sum())

    def scan(self, positions: Ints, decay: float, external: bool) -> Floats:
        """The signed root of the statistic for one intervention at each position."""
        rows = self.objective.rows
        n, most, roots = rows.y.size, max(_BATCH_CELLS // rows.y.size, 1), []
        # Every pulse is a window on one long pulse.
        pulse = pulses(np.array([n]), np.array([decay]), np.arange(2 * n))[0]
        windows = np.lib.stride_tricks.sliding_window_view(pulse, n)
        for begin in range(0, positions.size, most):
            slopes = self._slopes(
                windows[n + rows.first - positions[begin : begin + most]], external
            )
            roots.append(
                slopes @ self.residual / np.sqrt(np.maximum(slopes**2 @ self.variance, 1e-300))
            )
        return np.concatenate(roots)
