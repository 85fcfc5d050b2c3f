"""A coupled model's parameters, and the rows on which it runs.

Each series has a vector theta of all the parameters. Those that series share are the same in each.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...kernels.families import FAMILIES, POISSON
from ...kernels.links import HUGE
from ...kernels.records import Floats, Model
from ..layout import Layout, Spec
from .weights import Links
from .zeros import ZeroRows, after_runs, runs_before

ENDEMIC, OWN, SPREAD = range(3)
#: The log that stands for a clumping of 0. It adds nothing even at the least intensity.
NO_CLUMPING = -200.0
#: Keeps an intensity positive, and its powers within a float's range.
_LEAST_INTENSITY = 1e-30
#: The same for a part's log factor.
_LARGEST_LOG = 100.0
#: Added to the panel's totals, so that chance among a few cases does not pass for growth.
_FEW_CASES = 20.0
#: Log growth is cut here, since a larger jump in one row is a fault in reporting.
_LARGEST_GROWTH = 0.7


@dataclass(frozen=True)
class CoupledStructure:
    """In theta come the three parts' terms, then the parameters that are named here."""

    family: str
    hurdle: bool
    n_terms: tuple[int, ...]  # of each part; 0 if it is absent
    has_growth: tuple[bool, ...]  # whether a part's last term is the panel's growth
    n_zeros: int
    longest_run: int  # above 0 if zeros persist
    links: Links | None  # None for all to all

    @cached_property
    def model(self) -> Model:
        """The family, as laws take it."""
        return Layout(Spec(self.family)).model._replace(hurdle=self.hurdle)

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
        """Holds log d, or log(1 + d) if the family allows a negative d."""
        return self.memory_at + 2

    @property
    def clumping_at(self) -> int:
        """Holds the log of c in the negative binomial's variance, lam + d lam (lam + c)."""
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

    def dispersions(self, theta: Floats, lam: Floats, series: Any = slice(None)) -> Floats:
        """The family's d at these intensities, whose rows belong to these series."""
        if self.model.family == POISSON:
            return np.zeros(lam.shape)
        logs = theta[series, self.dispersion_at : self.clumping_at + 1]
        d, clumping = np.hsplit(np.exp(np.minimum(logs, _LARGEST_LOG)), 2)
        return d * (1.0 + clumping / lam) + self.least_dispersion


class CoupledInputs(NamedTuple):
    """Consecutive rows of all series. A growth term is 0 until ``with_past`` fills it in."""

    y: Floats  # NaN where missing
    designs: dict[int, Floats]  # by part, as (1 or series, terms, rows)
    offsets: Floats  # (parts, series, 1)
    zeros: ZeroRows | None


def share_of_series(values: Floats, series: slice) -> Floats:
    """Some series' share of an array whose first axis is theirs, or has one entry for all."""
    return values if len(values) == 1 else values[series]


def log_factors(
    structure: CoupledStructure,
    theta: Floats,
    rows: CoupledInputs,
    part: int,
    series: slice = slice(None),
) -> Floats:
    """The log of the endemic part, or of another part's multiple."""
    design, coefficients = rows.designs[part], theta[series, structure.parts[part]]
    if len(design) == 1:
        linear = coefficients @ design[0]
    else:
        linear = (coefficients[:, None] @ design[series])[:, 0]
    return np.clip(linear + rows.offsets[part, series], -_LARGEST_LOG, _LARGEST_LOG)


def intensity(shares: dict[int, Floats]) -> Floats:
    """The sum of the parts."""
    return np.clip(sum(shares.values()), _LEAST_INTENSITY, HUGE)


def growth(latest: Floats, earlier: Floats) -> Floats:
    """The log growth between two totals of the panel."""
    ratio = (latest + _FEW_CASES) / (earlier + _FEW_CASES)
    return np.clip(np.log(ratio), -_LARGEST_GROWTH, _LARGEST_GROWTH)


def with_past(structure: CoupledStructure, rows: CoupledInputs, filled: Floats) -> CoupledInputs:
    """The rows with the terms that come from earlier counts. ``filled`` has no missing ones."""
    totals = filled.sum(axis=0)
    recent = np.append([0.0, 0.0], growth(totals[1:-1], totals[:-2]))[: totals.size]
    designs = dict(rows.designs)
    for part in designs:
        if structure.has_growth[part]:
            designs[part] = designs[part].copy()
            designs[part][:, -1] = recent
    zeros = rows.zeros
    if structure.longest_run:
        zeros = after_runs(runs_before(filled), structure.longest_run)
    return rows._replace(designs=designs, zeros=zeros)
