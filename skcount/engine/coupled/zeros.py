"""A zero form on the rows of several series. All series share its parameters."""

from typing import NamedTuple

import numpy as np

from ...kernels import records
from ...kernels.mixture import zero_probabilities
from ...kernels.records import Floats
from ..rows import PythonZeros, differences

#: Near the fourth root of a float's precision, where a difference of differences is most accurate.
_DIFFERENCE_STEP = 1e-4


class LinkedZeros(NamedTuple):
    """A linear or logistic form. Its design is (1 or series, terms, rows)."""

    link: int
    design: Floats

    def _link(self, params: Floats) -> Floats:
        """The probabilities and the link's two derivatives, as (3, 1 or series, rows)."""
        predictor = params @ self.design
        out = np.empty((3, predictor.size))
        zeros = records.Zeros(self.link, 0, -1, 0.0, 0)
        zero_probabilities(zeros, np.ones(1), predictor.reshape(1, -1), *out)
        return out.reshape(3, *predictor.shape)

    def chances(self, params: Floats) -> Floats:
        return self._link(params)[0]

    def jacobian(self, params: Floats) -> Floats:
        return self.design * self._link(params)[1][:, None]

    def curvature(self, params: Floats, pull: Floats) -> Floats:
        """The sum over cells of ``pull`` times the probability's second derivatives."""
        weighted = self.design * _like(pull * self._link(params)[2], len(self.design))[:, None]
        return np.tensordot(weighted, self.design, ([0, 2], [0, 2]))


class CalledZeros(NamedTuple):
    """Any other form, through its methods: once for all series, or once for each."""

    forms: list[PythonZeros]
    bounds: Floats  # (2, parameters)

    def chances(self, params: Floats) -> Floats:
        return np.array([own.probability(params) for own in self.forms])

    def jacobian(self, params: Floats) -> Floats:
        return np.array([own.jacobian(params) for own in self.forms])

    def curvature(self, params: Floats, pull: Floats) -> Floats:
        pull = _like(pull, len(self.forms))

        def gradient(point: Floats) -> Floats:
            return np.einsum("ikt,it->k", self.jacobian(point), pull)

        second = differences(gradient, params, self.bounds, _DIFFERENCE_STEP)
        return 0.5 * (second + second.T)


ZeroRows = LinkedZeros | CalledZeros


def _like(values: Floats, n_series: int) -> Floats:
    """Values by series, summed if the series share one design."""
    return values if len(values) == n_series else values.sum(axis=0, keepdims=True)


def after_runs(runs: Floats, longest: int) -> LinkedZeros:
    """The form whose zeros persist, after these runs of zeros."""
    lengths = np.log1p(np.minimum(runs, longest))
    return LinkedZeros(records.LOGISTIC, np.stack([np.ones(runs.shape), lengths], axis=1))


def runs_before(y: Floats) -> Floats:
    """The run of zeros before each row. A stand-in for a missing count ends a run."""
    rows = np.arange(y.shape[1])
    is_break = np.ones(y.shape, dtype=bool)
    is_break[:, 1:] = y[:, :-1] != 0.0
    return (rows - np.maximum.accumulate(rows * is_break, axis=1)).astype(float)
