"""A coupled model's parameters, and the rows on which it runs.

The model and its notation are in ``kernels.coupled``. Theta is (series, parameters): each series
has a row of all the parameters, and those that series share are the same in each row.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._core.zero_forms import PythonZeros, differences
from ..kernels import records
from ..kernels.coupled import LARGEST_LOG, bounded_intensity, dispersion_of, fill_log_factors
from ..kernels.extra_zeros import zero_probabilities
from ..kernels.families import FAMILIES, POISSON, Family, family_with
from ..kernels.records import Floats
from .neighbours import Links
from .waves import TotalSmoothers

#: Near the fourth root of a float's precision, where a difference of differences is most accurate.
_DIFFERENCE_STEP = 1e-4


#: The log that stands for a clumping of 0. Its exponential is about 1e-87, which adds nothing even
#: at the least intensity, 1e-30.
NO_CLUMPING = -200.0


class LinkedZeros(NamedTuple):
    """A linear or logistic zero form on some rows. Its design is (1 or series, terms, rows)."""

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

    def curvature(self, params: Floats, by_w: Floats) -> Floats:
        """The term of the Hessian that comes from the second derivatives of the probability w.

        It is their sum over all counts, each times ``by_w``, the log-likelihood's derivative in
        that count's w.
        """
        weighted = (
            self.design * _per_design(by_w * self._link(params)[2], len(self.design))[:, None]
        )
        return np.tensordot(weighted, self.design, ([0, 2], [0, 2]))


class CalledZeros(NamedTuple):
    """Any other zero form, through its methods: once for all series, or once for each.

    It has the methods of ``LinkedZeros``, but finds its curvature by finite differences.
    """

    forms: list[PythonZeros]
    bounds: Floats  # (2, parameters)

    def chances(self, params: Floats) -> Floats:
        return np.array([form.probability(params) for form in self.forms])

    def jacobian(self, params: Floats) -> Floats:
        return np.array([form.jacobian(params) for form in self.forms])

    def curvature(self, params: Floats, by_w: Floats) -> Floats:
        by_w = _per_design(by_w, len(self.forms))

        def gradient(point: Floats) -> Floats:
            return np.einsum("ikt,it->k", self.jacobian(point), by_w)

        second = differences(gradient, params, self.bounds, _DIFFERENCE_STEP)
        return 0.5 * (second + second.T)


ZeroRows = LinkedZeros | CalledZeros


def _per_design(values: Floats, n_series: int) -> Floats:
    """Values by (series, rows), summed over the series if those share one design."""
    return values if len(values) == n_series else values.sum(axis=0, keepdims=True)


def after_runs(runs: Floats, longest: int) -> LinkedZeros:
    """The zero form whose logit is linear in log(1 + run of zeros), after these runs."""
    lengths = np.log1p(np.minimum(runs, longest))
    return LinkedZeros(records.LOGISTIC, np.stack([np.ones(runs.shape), lengths], axis=1))


def runs_before(y: Floats) -> Floats:
    """The run of zeros before each row. An imputed mean for a missing count ends a run."""
    rows = np.arange(y.shape[1])
    is_break = np.ones(y.shape, dtype=bool)
    is_break[:, 1:] = y[:, :-1] != 0.0
    return (rows - np.maximum.accumulate(rows * is_break, axis=1)).astype(float)


@dataclass(frozen=True)
class CoupledStructure:
    """The form of a coupled model, and where each parameter lies in a row of theta.

    First come the three parts' terms. Then come the memory, the decay, the dispersion and the
    clumping, one place each, and last the zero form's parameters.
    """

    family: str
    hurdle: bool
    n_terms: tuple[int, ...]  # of each part; 0 if it is absent
    wave_terms: tuple[dict[int, str], ...]  # each part's terms that follow the total, by position
    smoothers: TotalSmoothers
    n_zeros: int
    longest_run: int  # above 0 if zeros persist
    links: Links | None  # None for all to all

    def with_dispersion(self, d: float) -> Family:
        return family_with(self.code, d)

    @property
    def code(self) -> int:
        return FAMILIES[self.family].code

    @cached_property
    def parts(self) -> dict[int, slice]:
        """Where the terms of each part that is present lie."""
        ends = np.cumsum(self.n_terms).tolist()
        return {part: slice(ends[part] - n, ends[part]) for part, n in enumerate(self.n_terms) if n}

    @property
    def memory_at(self) -> int:
        return sum(self.n_terms)

    @property
    def decay_at(self) -> int:
        return self.memory_at + 1

    @property
    def dispersion_at(self) -> int:
        """The position of log d, or of log(1 + d) if the family allows a negative d."""
        return self.memory_at + 2

    @property
    def clumping_at(self) -> int:
        """The position of log c, in the negative binomial's variance, lam + d lam (lam + c)."""
        return self.memory_at + 3

    @property
    def zeros(self) -> slice:
        return slice(self.memory_at + 4, self.size)

    @property
    def size(self) -> int:
        return self.memory_at + 4 + self.n_zeros

    @property
    def least_dispersion(self) -> float:
        """The d that a parameter of minus infinity stands for."""
        least, _ = FAMILIES[self.family].dispersion_bounds or (0.0, 0.0)
        return -1.0 if least < 0.0 else 0.0

    def dispersion_params(self, theta: Floats) -> Floats:
        """Each series' factor and clumping, as ``dispersion_of`` takes them."""
        if self.code == POISSON:
            return np.zeros((len(theta), 2))
        return np.exp(np.minimum(theta[:, self.dispersion_at : self.clumping_at + 1], LARGEST_LOG))

    def dispersions(self, theta: Floats, lam: Floats, series: Any = slice(None)) -> Floats:
        """The family's d at some intensities. ``series`` says whose each row of ``lam`` is."""
        params = self.dispersion_params(theta)[series]
        return dispersion_of(params[:, :1], params[:, 1:], lam, self.least_dispersion)


class CoupledInputs(NamedTuple):
    """Consecutive rows of all series. A term of the total is 0 until ``with_past`` fills it in."""

    y: Floats  # NaN where missing
    designs: dict[int, Floats]  # by part, as (1 or series, terms, rows)
    offsets: Floats  # (parts, series, 1 or rows), with the log of any exposure
    zeros: ZeroRows | None
    exposure: Floats  # (series, rows), over its usual value; 1 in closed rows, whose y is NaN


def log_factors(
    structure: CoupledStructure, theta: Floats, rows: CoupledInputs, part: int
) -> Floats:
    """The log of a part's factor, as (series, rows)."""
    logs, coefficients = np.empty(rows.y.shape), theta[:, structure.parts[part]].copy()
    fill_log_factors(logs, rows.designs[part], coefficients, rows.offsets[part])
    return logs


def intensity(components: dict[int, Floats]) -> Floats:
    """The sum of the parts' contributions, kept positive and finite."""
    return bounded_intensity(sum(components.values()))


def with_past(structure: CoupledStructure, rows: CoupledInputs, filled: Floats) -> CoupledInputs:
    """The rows with the terms that come from earlier counts. ``filled`` has no missing ones."""
    smoothers = structure.smoothers
    values = smoothers.terms(smoothers.before_each(filled))
    designs = dict(rows.designs)
    for part in designs:
        if terms := structure.wave_terms[part]:
            designs[part] = designs[part].copy()
            designs[part][:, list(terms)] = [values[kind] for kind in terms.values()]
    zeros = rows.zeros
    if structure.longest_run:
        zeros = after_runs(runs_before(filled), structure.longest_run)
    return rows._replace(designs=designs, zeros=zeros)
