"""The ``Fit`` of coupled series. It keeps no state, and filters all the rows at each call."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.random import Generator

from ...data.data import Data
from ...data.record import Rows
from ...data.roles import Block
from ...data.saved_axis import fields_of
from ...engine.batches import ranges
from ...engine.coupled.eigenvalues import dominant_eigenvalues
from ...engine.coupled.likelihood import Likelihood
from ...engine.coupled.process import CoupledProcess, cell_laws
from ...engine.coupled.structure import OWN, SPREAD, intensity
from ...engine.coupled.weights import Links, weight_matrix
from ...engine.law import Law
from ...engine.process import Forecast
from ...kernels.records import Floats, Ints
from ..fit import STATE_MISMATCH, Estimates, Fit
from ..randomness import Ahead
from .design import PARTS, CoupledDesign, Term
from .fitting import CoupledEstimate
from .summary import params_of
from .table import CountTable

# The keys of the saved format.
_TERM = ("name", "part", "kind", "pooling", "source", "lacking", "centre", "scale")
_LINKS = ("n_series", "sources", "receivers", "strengths", "log_distances", "normalise")
_ESTIMATE = (
    *("theta", "shared", "covariance", "errors", "spreads", "kinds", "shocks"),
    *("loglik", "n_obs", "n_params", "converged"),
)


@dataclass(frozen=True, eq=False)
class CoupledFit(Fit):
    kind = "coupled"
    presample_rows = 1

    design: CoupledDesign
    estimate: CoupledEstimate

    @property
    def title(self) -> str:
        design = self.design
        parts = " + ".join(PARTS[part] for part in design.structure.parts)
        zeros = "" if design.zero_form is None else f", {design.zero_form!r}"
        return f"CoupledINGARCH: {parts}, {design.family}{zeros}"

    def estimates(self) -> Estimates:
        fit = self.estimate
        names, params = params_of(self.design, fit)
        return Estimates(names, params, fit.loglik, fit.n_obs, fit.n_params, fit.converged)

    def _process(self, table: CountTable) -> CoupledProcess:
        design, fit = self.design, self.estimate
        return CoupledProcess(
            design.structure, fit.theta, design.rows(table), design.sizes, fit.shocks
        )

    def filtered(self, table: CountTable) -> Likelihood:
        structure, process = self.design.structure, self._process(table)
        held = np.zeros(structure.size, dtype=bool)
        return Likelihood(structure, process.rows, process.filled(table.size), held)

    def _one_step(self, filtered: Likelihood, start: int) -> Law:
        """Of the rows from ``start``. The very first, which has no past, follows itself."""
        theta = self.estimate.theta
        lam, w = intensity(filtered.shares(theta)), filtered.zero_chances(theta)
        return cell_laws(self.design.structure, theta, lam[:, start:], w[:, start:])

    def _cells(self, data: Data, rows: Sequence[Rows]) -> tuple[CountTable, int, Ints]:
        """The table up to the last of some rows, the first of them, and where they lie after it."""
        starts, stops = np.array([(placed.start, placed.stop) for placed in rows]).T
        first, stop = int(starts[stops > starts].min()), int(stops[stops > starts].max())
        shifts = (stop - first) * np.arange(len(rows)) - first
        table = CountTable.through(data, [placed.new for placed in rows], stop)
        return table, first, ranges(shifts + starts, shifts + stops)

    def conditional(self, data: Data, rows: Sequence[Rows], ahead: Ahead) -> Law:
        table, first, cells = self._cells(data, rows)
        if ahead.horizon == 1:
            return self._one_step(self.filtered(table), first).take(cells)
        return (
            self._process(table)
            .rolling(first, ahead.horizon, ahead.n_paths, ahead.rng())
            .take(cells)
        )

    def shares(self, data: Data, rows: Sequence[Rows]) -> dict[str, Floats]:
        """The share of each part in the rows' intensities."""
        table, first, cells = self._cells(data, rows)
        parts = self.filtered(table).shares(self.estimate.theta)
        whole = intensity(parts)
        return {PARTS[part]: (own / whole)[:, first:].ravel()[cells] for part, own in parts.items()}

    def dominant_eigenvalues(self, data: Data) -> Floats:
        filtered, theta = self.filtered(CountTable.through(data)), self.estimate.theta
        factors, kept = filtered.factors(theta), 1.0 - filtered.zero_chances(theta)
        own, spread = (kept * factors.get(part, 0.0) for part in (OWN, SPREAD))
        weights = weight_matrix(self.design.links, theta[0, self.design.structure.decay_at])
        return dominant_eigenvalues(own, spread, weights)

    def forecast(
        self, data: Data, futures: Sequence[Block], n_paths: int, rng: Generator, paths: bool = True
    ) -> Forecast:
        process = self._process(CountTable.through(data, futures))
        return process.forecast(data.record.size, futures[0].y.size, n_paths, rng)

    def simulate(self, data: Data, blocks: Sequence[Block], n_paths: int, rng: Generator) -> Floats:
        """They start from the counts of the first training row."""
        known, table = CountTable.through(data), CountTable.of(data, blocks)
        table.y[:, 0] = self._process(known).start().past[:, 0]
        process = self._process(table)
        start = process.start(np.nansum(known.y, axis=0).max())
        paths = process.run(start, range(table.size), 0, table.size, n_paths, rng)
        return paths.counts.reshape(-1, n_paths)

    def advanced(self, data: Data, new: Sequence[Block]) -> Self:
        self.design.check_size(len(data.keys) * (data.record.size + new[0].y.size))
        return self

    def refiltered(self, data: Data) -> Self:
        return self

    def to_state(self) -> dict[str, Any]:
        design = self.design
        return {
            "terms": [fields_of(term, _TERM) for term in design.terms],
            "links": None if design.links is None else fields_of(design.links, _LINKS),
            "estimate": fields_of(self.estimate, _ESTIMATE),
            **fields_of(design, ("offset_parts", "sizes", "family", "zero_form")),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], data: Data) -> "CoupledFit":
        if (links := state["links"]) is not None:
            ends = {key: np.array(links[key], dtype=np.int64) for key in ("sources", "receivers")}
            links = Links(**links | ends)
        design = CoupledDesign(
            terms=tuple(Term(**term) for term in state["terms"]),
            links=links,
            schema=data.record.schema,
            **{key: state[key] for key in ("offset_parts", "sizes", "family", "zero_form")},
        )
        estimate = CoupledEstimate(**state["estimate"])
        if estimate.theta.shape != (len(data.keys), design.structure.size):
            raise ValueError(STATE_MISMATCH)
        return cls(design, estimate)
