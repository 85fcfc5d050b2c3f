"""The exact conditional likelihood of an INAR model."""

import numpy as np

from ..kernels import records
from ..kernels.links import HUGE, TINY
from ..kernels.records import Bools, Floats
from ..kernels.thinning import transitions
from .layout import Layout
from .objective import Objective
from .passes import Passes
from .rows import Inputs, zero_chances, zero_curvature


def inar_inputs(passes: Passes, theta: Floats) -> Floats:
    """Each row's lam, w and thinning probabilities."""
    layout, rows = passes.layout, passes.rows
    passes.run(records.DRIVE_PASS, theta)
    seasons = rows.season_of_each() % layout.spec.period  # A nested model may have no period.
    lam = np.clip(passes.column(records.MU) * passes.column(records.FACTOR), TINY, HUGE)
    thinning = theta[layout.model.obs_at].T[seasons]
    return np.ascontiguousarray(np.column_stack([lam, passes.zero_chances(), thinning]))


class InarObjective(Objective):
    """It has a term for each observed count whose lagged counts are observed too."""

    def __init__(self, layout: Layout, rows: Inputs, held: Floats, drop: int) -> None:
        super().__init__(layout, rows, held, drop)
        model, y = layout.model, rows.y
        self.constant = 0.0
        self.passes.work[records.Z, : model.pad] = np.nanmean(y)
        padded = np.concatenate([np.full(model.pad, np.nan), y])
        past = padded[model.pad + np.arange(y.size)[:, None] - model.obs_lags]
        self._counted = ~np.isnan(y + past.sum(axis=1))
        self._counted[:drop] = False
        self._y = y[self._counted]
        self._past = past[self._counted]
        self._seasons = rows.season_of_each()[self._counted] % layout.spec.period
        n = self._y.size
        channels = 3 + model.obs_lags.size
        self._first = np.empty((n, channels))
        self._second = np.empty((n, channels, channels))

    def counted(self) -> Bools:
        return self._counted

    def log_likelihood(self, theta: Floats) -> float:
        model = self.layout.model
        inputs = inar_inputs(self.passes, theta)[self._counted]
        if not (inputs[:, 1].min() >= 0.0 and inputs[:, 1].max() < 1.0):
            return -np.inf
        table = np.column_stack([self._y, inputs[:, :2], self._past, inputs[:, 2:]])
        table = np.ascontiguousarray(table)
        values = np.empty(self._y.size)
        d = float(np.expm1(theta[model.dispersion_at])) if model.dispersion_at >= 0 else 0.0
        transitions(model, d, table, values, self._first, self._second)
        value = float(values.sum())
        return value if value < np.inf else -np.inf

    def _jacobian(self, theta: Floats) -> Floats:
        """The derivatives of log(lam), w, d and the thinnings, as (rows, channels, parameters)."""
        layout, model, counted = self.layout, self.layout.model, self._counted
        jacobian = np.zeros((*self._first.shape, layout.size))
        t = np.arange(self._y.size)
        means = model.intercept_at[self._seasons]
        jacobian[t, 0, means] = 1.0 / np.maximum(theta[means], TINY)
        jacobian[:, 0, model.x_at : layout.n_mean] = self.rows.x.T[counted]
        jacobian[:, 1, layout.zeros] = zero_chances(layout, self.rows, theta)[1].T[counted]
        if model.dispersion_at >= 0:
            jacobian[:, 2, model.dispersion_at] = np.exp(theta[model.dispersion_at])
        for i, at in enumerate(model.obs_at):
            jacobian[t, 3 + i, at[self._seasons]] = 1.0
        return jacobian

    def _differentiate(self, theta: Floats) -> None:
        gradient, hessian = self.out.gradient, self.out.hessian
        layout = self.layout
        model = self.layout.model
        jacobian = self._jacobian(theta)
        flat = jacobian.reshape(-1, layout.size)
        gradient[:] = self._first.ravel() @ flat
        hessian[:] = flat.T @ (self._second @ jacobian).reshape(flat.shape)
        means = np.unique(model.intercept_at)
        hessian[means, means] -= gradient[means] / np.maximum(theta[means], TINY)
        if model.dispersion_at >= 0:
            hessian[model.dispersion_at, model.dispersion_at] += gradient[model.dispersion_at]
        pull = np.zeros(self.rows.y.size)
        pull[self._counted] = self._first[:, 1]
        hessian[layout.zeros, layout.zeros] += zero_curvature(layout, self.rows, theta, pull)

    def row_scores(self, theta: Floats) -> Floats:
        self.log_likelihood(theta)
        return np.einsum("tc,tck->kt", self._first, self._jacobian(theta))
