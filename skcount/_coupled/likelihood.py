"""The log-likelihood of coupled series, with each series' exact gradient and Hessian.

A count depends on theta through e = log(lam), through q = log(d - least d), and through the zero
probability w. The kernel gives the derivatives in those, and the chain rule is here.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit, gammaln, xlogy

from ..kernels.coupled import likelihood_jets, remember
from ..kernels.families import FAMILIES
from ..kernels.records import Bools, Floats
from .neighbours import AllToAll, Matrix
from .structure import (
    ENDEMIC,
    OWN,
    SPREAD,
    CoupledInputs,
    CoupledStructure,
    intensity,
    log_factors,
    share_of_series,
    with_past,
)

#: Series are worked on in batches of about this many counts, whose Jacobians stay in the cache.
_BATCH_COUNTS = 8_000
# What a part multiplies, and its derivatives, go by how often they are taken in memory and decay.
_VALUE, _BY_MEMORY, _BY_DECAY = (0, 0), (1, 0), (0, 1)
Inputs = dict[tuple[int, int], Floats]


class SeriesDerivatives(NamedTuple):
    value: float
    gradients: Floats  # (series, parameters)
    hessians: Floats  # (series, parameters, parameters)


class _Jets(NamedTuple):
    """Each count's derivatives."""

    e: Floats
    w: Floats
    q: Floats
    ee: Floats
    ew: Floats
    eq: Floats
    ww: Floats
    wq: Floats
    qq: Floats


def _products(left: Floats, weights: Floats, right: Floats) -> Floats:
    """For each series, the weighted sum over rows of the outer products of two Jacobians."""
    return (left * weights[:, None]) @ right.transpose(0, 2, 1)


def _set_pair(hessians: Floats, rows: slice, columns: slice, block: Floats) -> None:
    hessians[:, rows, columns] = block
    hessians[:, columns, rows] = block.transpose(0, 2, 1)


class Likelihood:
    """``filled`` has imputed means for the missing counts, which count as data here."""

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
        size = max(_BATCH_COUNTS // filled.shape[1], 1)
        self._batches = [slice(begin, begin + size) for begin in range(0, len(filled), size)]

    def inputs(self, theta: Floats, derivatives: bool = False) -> dict[int, Inputs]:
        """What each part multiplies."""
        structure = self.structure
        past = np.empty((3, *self.filled.shape))
        remember(self.filled, theta[0, structure.memory_at], past)
        orders = range(3 if derivatives and self.free[structure.memory_at] else 1)
        inputs = {ENDEMIC: {_VALUE: np.ones((1, 1))}, OWN: {(i, 0): past[i] for i in orders}}
        if SPREAD in structure.parts:
            by_decay = derivatives and self.free[structure.decay_at]
            matrices: list[Matrix] = [AllToAll()]
            if structure.links is not None:
                matrices = structure.links.matrices(theta[0, structure.decay_at], by_decay)
            inputs[SPREAD] = {
                (i, j): matrix @ past[i]
                for i in orders
                for j, matrix in enumerate(matrices)
                if i + j <= 2
            }
        return inputs

    def factors(self, theta: Floats, series: slice = slice(None)) -> dict[int, Floats]:
        return {
            part: np.exp(log_factors(self.structure, theta, self.rows, part, series))
            for part in self.structure.parts
        }

    def shares(self, theta: Floats) -> dict[int, Floats]:
        """Each count's intensity, split into the parts."""
        inputs = self.inputs(theta)
        return {part: own * inputs[part][_VALUE] for part, own in self.factors(theta).items()}

    def zero_chances(self, theta: Floats) -> Floats:
        if self.rows.zeros is None:
            return np.zeros(self.y.shape)
        return np.broadcast_to(
            self.rows.zeros.chances(theta[0, self.structure.zeros]), self.y.shape
        )

    def value(self, theta: Floats) -> float:
        return self._run(theta, derivatives=False).value

    def slopes(self, theta: Floats) -> SeriesDerivatives:
        """Only their sum over series means anything for a parameter that all series share."""
        return self._run(theta, derivatives=True)

    def _run(self, theta: Floats, derivatives: bool) -> SeriesDerivatives:
        structure, zeros = self.structure, self.rows.zeros
        size = structure.size if derivatives else 0
        result = SeriesDerivatives(
            -math.inf, np.zeros((len(theta), size)), np.zeros((len(theta), size, size))
        )
        inputs, w = self.inputs(theta, derivatives), self.zero_chances(theta)
        if zeros is not None and not ((w >= 0.0) & (w < 1.0)).all():
            return result
        zero_params, zero_jacobian = theta[0, structure.zeros], np.empty((1, 0, self.y.shape[1]))
        if zeros is not None and derivatives:
            zero_jacobian = zeros.jacobian(zero_params)
        least, most = FAMILIES[structure.family].dispersion_bounds or (0.0, 0.0)
        value, zero_pull = self._constant, np.empty(self.y.shape)
        for series in self._batches:
            factors = self.factors(theta, series)
            own = {
                part: {order: share_of_series(each, series) for order, each in inputs[part].items()}
                for part in factors
            }
            lam = intensity({part: factors[part] * own[part][_VALUE] for part in factors})
            d = structure.dispersions(theta[series], lam)
            if structure.least_dispersion and not least <= d.min() <= d.max() <= most:
                return result
            jets = self._jets(series, lam, w[series], d)
            value += jets[0].sum()
            if derivatives:
                in_q = _in_log_dispersion(jets, d - structure.least_dispersion)
                zero_pull[series] = in_q.w
                out = SeriesDerivatives(0.0, result.gradients[series], result.hessians[series])
                batch = _Batch(structure, series, theta[series], lam, factors, own)
                batch.chain(self.rows, in_q, share_of_series(zero_jacobian, series), out)
        if zeros is not None and derivatives:
            at = structure.zeros
            result.hessians[0, at, at] += zeros.curvature(zero_params, zero_pull)
        return result._replace(value=value if math.isfinite(value) else -math.inf)

    def _jets(self, series: slice, lam: Floats, w: Floats, d: Floats) -> Floats:
        structure, jets = self.structure, np.empty((10, lam.size))
        w = np.empty(0) if self.rows.zeros is None else w.flatten()
        y = self.y[series].ravel()
        likelihood_jets(structure.code, structure.hurdle, y, lam.ravel(), w, d.ravel(), jets)
        return jets.reshape(10, *lam.shape)


def _in_log_dispersion(jets: Floats, slope: Floats) -> _Jets:
    """From derivatives in d. Both of d's own derivatives in q are ``slope``."""
    _, e, w, d, ee, ew, ed, ww, wd, dd = jets
    q = d * slope
    return _Jets(e, w, q, ee, ew, ed * slope, ww, wd * slope, q + dd * slope * slope)


class _Batch(NamedTuple):
    """Some series, with their intensities and what those are made of."""

    structure: CoupledStructure
    series: slice
    theta: Floats
    lam: Floats
    factors: dict[int, Floats]
    inputs: dict[int, Inputs]

    def _relative(self, order: tuple[int, int], parts: list[int]) -> Floats:
        """A derivative of the sum of some parts, over the intensity."""
        total = np.zeros(self.lam.shape)
        for part in parts:
            if order in self.inputs[part]:
                total += self.factors[part] * self.inputs[part][order]
        return total / self.lam

    def _intensity_slopes(self, rows: CoupledInputs, pull: Floats, hessians: Floats) -> Floats:
        """The Jacobian of e. It also writes lam's own curvature, over lam, weighted by ``pull``."""
        structure, parts = self.structure, list(self.factors)
        nonlinear = {structure.memory_at: _BY_MEMORY, structure.decay_at: _BY_DECAY}
        jacobian = np.empty((len(pull), structure.dispersion_at, pull.shape[1]))
        for part, at in structure.parts.items():
            design = share_of_series(rows.designs[part], self.series)
            np.multiply(design, self._relative(_VALUE, [part])[:, None], out=jacobian[:, at])
            hessians[:, at, at] = _products(jacobian[:, at], pull, design)
            for position, order in nonlinear.items():
                if order in self.inputs[part]:
                    mixed = design @ (pull * self._relative(order, [part]))[:, :, None]
                    _set_pair(hessians, at, slice(position, position + 1), mixed)
        for position, order in nonlinear.items():
            jacobian[:, position] = self._relative(order, parts)
            for other, second in nonlinear.items():
                both = order[0] + second[0], order[1] + second[1]
                hessians[:, position, other] = (pull * self._relative(both, parts)).sum(axis=1)
        return jacobian

    def chain(
        self, rows: CoupledInputs, jets: _Jets, by_zeros: Floats, out: SeriesDerivatives
    ) -> None:
        """Write the gradients and Hessians, but for the zero form's own curvature."""
        structure, (_, gradients, hessians) = self.structure, out
        mean, zeros = slice(0, structure.dispersion_at), structure.zeros
        spread = slice(structure.dispersion_at, structure.clumping_at + 1)
        # q holds log(1 + c / lam), which rises with log c just as it falls with e.
        slope = expit(self.theta[:, [structure.clumping_at]] - np.log(self.lam))
        bend = jets.q * slope * (1.0 - slope)
        e, eq = jets.e - slope * jets.q, jets.eq - slope * jets.qq
        ee, ew = jets.ee - slope * (jets.eq + eq) + bend, jets.ew - slope * jets.wq

        by_mean = self._intensity_slopes(rows, e, hessians)
        by_spread = np.stack([np.ones(e.shape), slope], axis=1)
        gradients[:, mean] = (by_mean @ e[:, :, None])[:, :, 0]
        gradients[:, spread] = (by_spread @ jets.q[:, :, None])[:, :, 0]
        hessians[:, mean, mean] += _products(by_mean, ee - e, by_mean)
        hessians[:, spread, spread] = _products(by_spread, jets.qq, by_spread)
        hessians[:, structure.clumping_at, structure.clumping_at] += bend.sum(axis=1)
        mixed = by_spread * eq[:, None]
        mixed[:, 1] -= bend
        _set_pair(hessians, spread, mean, mixed @ by_mean.transpose(0, 2, 1))
        if structure.n_zeros:
            gradients[:, zeros] = (by_zeros @ jets.w[:, :, None])[:, :, 0]
            hessians[:, zeros, zeros] = _products(by_zeros, jets.ww, by_zeros)
            _set_pair(hessians, zeros, mean, _products(by_zeros, ew, by_mean))
            _set_pair(hessians, zeros, spread, _products(by_zeros, jets.wq, by_spread))
