"""The log-likelihood of coupled series on some rows, and what its kernel needs for each theta."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from ..kernels.coupled import ENDEMIC, N_PARTS, OWN, SPREAD, smooth_past
from ..kernels.coupled_likelihood import (
    N_ORDERS,
    ORDERS,
    Counts,
    DerivativeArrays,
    Inputs,
    coupled_likelihood,
)
from ..kernels.families import FAMILIES
from ..kernels.records import Bools, Floats
from .neighbours import AllToAll, Matrix
from .structure import CoupledInputs, CoupledStructure, log_factors, with_past


class SeriesDerivatives(NamedTuple):
    """The log-likelihood of all series, and each series' derivatives in its row of theta."""

    value: float
    gradients: Floats  # (series, parameters)
    hessians: Floats  # (series, parameters, parameters)


class Likelihood:
    """The log-likelihood of some rows, as a function of theta, which is (series, parameters).

    Parameters
    ----------
    structure : CoupledStructure
    rows : CoupledInputs
        A count that is NaN here adds no term.
    filled : array of shape (series, rows)
        The counts that feed back, from the filter. They are treated as data, although their imputed
        means depend on theta.
    free : bool array of shape (parameters,)
        Which parameters are estimated. Work is saved if the memory or the decay is not, and the
        derivatives in that parameter are then not valid.
    """

    def __init__(
        self, structure: CoupledStructure, rows: CoupledInputs, filled: Floats, free: Bools
    ) -> None:
        self.structure, self.filled, self.free = structure, filled, free
        self.rows = with_past(structure, rows, filled)
        # A series' first count only supplies a lag.
        self.y = np.where(np.cumsum(~np.isnan(rows.y), axis=1) > 1, rows.y, np.nan)
        counts = self.y[self.y > 0.0]
        self.n_counts = int(np.count_nonzero(~np.isnan(self.y)))
        self._constant = float((xlogy(counts, counts) - counts - gammaln(counts + 1.0)).sum())
        absent = np.empty((1, 0, filled.shape[1]))
        endemic, of_past, of_spread = (self.rows.designs.get(p, absent) for p in range(N_PARTS))
        self._counts = Counts(
            code=structure.code,
            hurdle=structure.hurdle,
            least_dispersion=structure.least_dispersion,
            dispersion_bounds=FAMILIES[structure.family].dispersion_bounds or (0.0, 0.0),
            starts=np.cumsum([0, *structure.n_terms, 1, 1, 1, 1, structure.n_zeros]),
            y=np.ascontiguousarray(self.y),
            designs=(endemic, of_past, of_spread),
            offsets=self.rows.offsets,
        )

    def _past_and_spread(self, theta: Floats, derivatives: bool = False) -> tuple[Floats, Floats]:
        """Each series' past, and what it receives from the others', as ``Inputs`` holds them.

        The derivatives of the second in a parameter that is held are left at 0.
        """
        structure = self.structure
        past = np.empty((3, *self.filled.shape))
        smooth_past(self.filled, theta[0, structure.memory_at], past)
        spread = np.zeros((N_ORDERS if derivatives else 1, *self.filled.shape))
        if SPREAD not in structure.parts:
            return past, spread
        matrices: list[Matrix] = [AllToAll()]
        if structure.links is not None:
            by_decay = derivatives and self.free[structure.decay_at]
            matrices = structure.links.matrices(theta[0, structure.decay_at], by_decay)
        for i in range(3 if derivatives and self.free[structure.memory_at] else 1):
            for j, matrix in enumerate(matrices[: 3 - i]):
                spread[ORDERS[i, j]] = matrix @ past[i]
        return past, spread

    def factors(self, theta: Floats) -> dict[int, Floats]:
        """By part, the endemic mean or the multiplier of the past, as (series, rows)."""
        return {
            part: np.exp(log_factors(self.structure, theta, self.rows, part))
            for part in self.structure.parts
        }

    def components(self, theta: Floats) -> dict[int, Floats]:
        """By part, its contribution to the intensities, as (series, rows)."""
        past, spread = self._past_and_spread(theta)
        inputs = {ENDEMIC: 1.0, OWN: past[0], SPREAD: spread[0]}
        return {part: factor * inputs[part] for part, factor in self.factors(theta).items()}

    def zero_chances(self, theta: Floats) -> Floats:
        if self.rows.zeros is None:
            return np.zeros(self.y.shape)
        return np.broadcast_to(
            self.rows.zeros.chances(theta[0, self.structure.zeros]), self.y.shape
        )

    def value(self, theta: Floats) -> float:
        return self._run(theta, derivatives=False).value

    def derivatives(self, theta: Floats) -> SeriesDerivatives:
        """The log-likelihood with each series' gradient and Hessian.

        For a parameter that all series share, only the sum over series means anything.
        """
        return self._run(theta, derivatives=True)

    def _run(self, theta: Floats, derivatives: bool) -> SeriesDerivatives:
        """Call the kernel. The value is -inf if theta is impossible."""
        structure, zeros = self.structure, self.rows.zeros
        n_series, n_rows = self.y.shape
        size = structure.size if derivatives else 0
        gradients, hessians = np.zeros((n_series, size)), np.zeros((n_series, size, size))
        w: Floats = np.empty((0, 0))
        jacobian: Floats = np.empty((1, 0, n_rows))
        by_w: Floats = np.empty((0, 0))
        zero_params = theta[0, structure.zeros]
        if zeros is not None:
            w = np.ascontiguousarray(zeros.chances(zero_params))
            if not ((w >= 0.0) & (w < 1.0)).all():
                return SeriesDerivatives(-math.inf, gradients, hessians)
        if zeros is not None and derivatives:
            jacobian = np.ascontiguousarray(zeros.jacobian(zero_params))
            by_w = np.zeros(self.y.shape)
        inputs = Inputs(*self._past_and_spread(theta, derivatives), w, jacobian)
        out = DerivativeArrays(gradients, hessians, by_w)
        value = self._constant + coupled_likelihood(
            self._counts, inputs, np.array(theta, order="C"), out
        )
        if zeros is not None and derivatives:
            # The kernel leaves out the zero form's curvature. Its sum over all series goes to the
            # first.
            hessians[0, structure.zeros, structure.zeros] += zeros.curvature(zero_params, by_w)
        return SeriesDerivatives(value if math.isfinite(value) else -math.inf, gradients, hessians)
