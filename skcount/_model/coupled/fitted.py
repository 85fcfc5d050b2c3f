"""``FittedCoupled``: a coupled model's table, design and estimates. It never changes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

from ...data.groups import with_times
from ...distribution import CountDistribution, JointForecast
from ...engine.coupled.eigenvalues import dominant_eigenvalues
from ...engine.coupled.likelihood import Likelihood
from ...engine.coupled.process import CoupledProcess, cell_laws
from ...engine.coupled.structure import OWN, SPREAD, intensity
from ...engine.coupled.weights import weight_matrix
from ...engine.law import Law, stack
from ...engine.process import Forecast
from ...kernels.records import Bools, Floats, Ints
from ..fitted import Conditional, check_is_future
from ..randomness import Ahead
from .design import PARTS, CoupledDesign
from .fitting import CoupledEstimate
from .table import CountTable, Sheet


class FittedCoupled(NamedTuple):
    table: CountTable
    design: CoupledDesign
    estimate: CoupledEstimate

    def merged(self, sheet: Sheet, revise: bool = False) -> "FittedCoupled":
        return self._replace(table=self.table.merged(sheet, revise))

    def labels(self, start: int, cells: Bools) -> pd.MultiIndex:
        """The labels of some cells of the rows from ``start``, one series after another."""
        series, rows = np.nonzero(cells)
        return with_times(
            self.table.series[series], self.table.axis.labels(start, cells.shape[1])[rows]
        )

    def process(self) -> CoupledProcess:
        design, estimate = self.design, self.estimate
        rows = design.rows(self.table)
        return CoupledProcess(design.structure, estimate.theta, rows, design.sizes, estimate.shocks)

    def filtered(self) -> Likelihood:
        structure, process = self.design.structure, self.process()
        held = np.zeros(structure.size, dtype=bool)
        return Likelihood(structure, process.rows, process.filled(self.table.size), held)

    def _one_step(self, filtered: Likelihood, start: int) -> Law:
        """Of the rows from ``start``."""
        theta = self.estimate.theta
        lam, w = intensity(filtered.shares(theta)), filtered.zero_chances(theta)
        return cell_laws(self.design.structure, theta, lam[:, start:], w[:, start:])

    def _through(self, sheet: Sheet, horizon: int) -> tuple["FittedCoupled", int, Bools]:
        """The model up to a sheet's end, the first row that it can predict, and the cells given."""
        first = max(sheet.start, 1) + horizon - 1
        cells = sheet.given[:, first - sheet.start :]
        if not cells.any():
            raise ValueError(
                f"A horizon of {horizon} needs at least {first - sheet.start + 1} rows, and there "
                f"are {sheet.y.shape[1]}. Pass more rows."
            )
        return self._replace(table=self.table.merged(sheet).until(sheet.stop)), first, cells

    def conditional(self, sheet: Sheet, ahead: Ahead) -> Conditional:
        """The very first row only supplies lags, and is left out."""
        model, first, cells = self._through(sheet, ahead.horizon)
        if ahead.horizon == 1:
            law = self._one_step(model.filtered(), first)
        else:
            law = model.process().rolling(first, ahead.horizon, ahead.n_paths, ahead.rng())
        law, index = law.take(np.flatnonzero(cells)), self.labels(first, cells)
        counts = sheet.y[:, first - sheet.start :][cells]
        return Conditional(counts, CountDistribution(law, index, self.table.name))

    def decomposed(self, sheet: Sheet) -> pd.DataFrame:
        """Each one-step mean, shared out among the parts as its intensity is."""
        model, first, cells = self._through(sheet, 1)
        filtered = model.filtered()
        shares = filtered.shares(self.estimate.theta)
        means = self._one_step(filtered, first).mean.reshape(cells.shape)
        scale = means / intensity(shares)[:, first:]
        parts = {PARTS[part]: (own[:, first:] * scale)[cells] for part, own in shares.items()}
        table = pd.DataFrame(parts, self.labels(first, cells)).reindex(
            columns=PARTS, fill_value=0.0
        )
        return table.assign(count=sheet.y[:, first - sheet.start :][cells])

    def dominant_eigenvalues(self) -> pd.Series:
        filtered, theta = self.filtered(), self.estimate.theta
        factors, kept = filtered.factors(theta), 1.0 - filtered.zero_chances(theta)
        own, spread = (kept * factors.get(part, 0.0) for part in (OWN, SPREAD))
        weights = weight_matrix(self.design.links, theta[0, self.design.structure.decay_at])
        values = dominant_eigenvalues(own, spread, weights)
        return pd.Series(values, self.table.axis.labels(0, values.size), name="dominant_eigenvalue")

    def simulated(self, future: Sheet, n_paths: int, rng: Generator) -> Forecast:
        """Of all rows from the known ones' end to that of ``future``."""
        h = future.stop - self.table.size
        return self.merged(future).process().forecast(self.table.size, h, n_paths, rng)

    def forecast(self, future: Sheet, n_paths: int, rng: Generator) -> JointForecast:
        index = self.labels(future.start, np.ones(future.y.shape, dtype=bool))
        forecast = self.simulated(future, n_paths, rng)
        return JointForecast(forecast, index, self.table.name, self.table.series)

    def forecasts_of(self, sheet: Sheet, n_paths: int, rng: Generator) -> Iterator[Forecast]:
        """Those of each series' given cells, which take no notice of their counts."""
        check_is_future(self.table.axis, self.table.size, sheet.start)
        forecast = self.simulated(sheet._replace(y=np.full(sheet.y.shape, np.nan)), n_paths, rng)
        h, gap = sheet.stop - self.table.size, sheet.start - self.table.size
        for series, given in enumerate(sheet.given):
            if given.any():
                yield forecast.take(series * h + gap + np.flatnonzero(given))

    def law_at(self, positions: Ints, future: Sheet | None, n_paths: int, rng: Generator) -> Law:
        """Each series' laws at any rows: one step ahead for known ones, and forecasts beyond.

        The very first row, which has no past, is taken to follow itself.
        """
        size, series = self.table.size, np.arange(len(self.table.series))[:, None]
        first = min(int(positions.min()), size)
        laws = [self._one_step(self.filtered(), first)] if first < size else []
        rows = series * (size - first) + positions - first
        if future is not None:
            laws.append(self.simulated(future, n_paths, rng).law)
            ahead = series.size * (size - first) + series * (future.stop - size) + positions - size
            rows = np.where(positions < size, rows, ahead)
        return stack(laws).take(rows.ravel())

    def simulate(self, rows: Sheet, n_paths: int, rng: Generator) -> Floats:
        """Fresh paths over the first rows, after the counts of the first training row."""
        y = rows.y.copy()
        y[:, 0] = self.process().start().past[:, 0]
        process = self._replace(table=self.table._replace(y=y, x=rows.x)).process()
        start = process.start(np.nansum(self.table.y, axis=0).max())
        return process.run(start, range(rows.stop), 0, rows.stop, n_paths, rng).counts
