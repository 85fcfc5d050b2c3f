"""Fresh series from a model, fitted or given."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError

from . import limits
from .base import CountEstimator, seed_of
from .data.axis import Axis, axis_of
from .data.covariates import as_table, encode, schema_of
from .data.record import Block, join
from .design import Design, design_of
from .engine.process import Process, process_of
from .kernels.records import Floats


class SimulationMixin(CountEstimator):
    def _given(self, design: Design, purpose: str) -> Process:
        """The process of an unfitted estimator whose parameters are all fixed."""
        if lacking := [
            name
            for name, value in zip(design.layout.names, design.held, strict=True)
            if np.isnan(value)
        ]:
            raise NotFittedError(
                f"To {purpose}, call fit first, or give `fixed` values for "
                f"{', '.join(lacking[:12])} too."
            )
        return process_of(design.layout, design.held)

    def simulate(
        self, n: int, X: Any = None, n_paths: int = 1, random_state: Any = None
    ) -> np.ndarray:
        """Fresh series from the model, each starting in season 1.

        A fitted model starts as its training series did. An unfitted one, whose parameters must all
        be fixed, starts from its stationary state, or from zero under ``init="zero"``; it neither
        centres its covariates nor rescales its exposure.

        Parameters
        ----------
        n : int
            The length of each series.
        X : DataFrame or array of shape (n, columns), optional
            The covariates.
        n_paths : int, default 1
            The number of series.
        random_state : int or Generator, optional
            By default, each call gives other series.

        Returns
        -------
        ndarray of int, of shape (n_paths, n)
        """
        n = limits.whole("n", n, 1, limits.MAX_CELLS)
        n_paths, rng = self._n_paths(n_paths, n), np.random.default_rng(seed_of(random_state))
        table, index = (None, None) if X is None else as_table(X)
        if table is not None and len(table) != n:
            raise ValueError(
                f"X has {len(table)} rows. Give the covariates of all {n} simulated rows."
            )
        if not self.__sklearn_is_fitted__():
            paths = self._simulate_unfitted(n, table, index, n_paths, rng)
        else:
            block = Block(
                0, np.full(n, np.nan), encode(table, self._record.schema, n, type(self).__name__)
            )
            paths = self._ensemble.simulate(self._record, block, n_paths, rng)
        return np.ascontiguousarray(paths.T, dtype=np.int64)

    def _simulate_unfitted(
        self, n: int, table: Any, index: pd.Index | None, n_paths: int, rng: Any
    ) -> Floats:
        settings, schema = self._settings(), schema_of(table)
        schema = schema._replace(used=settings.used(schema))
        design = design_of(settings, schema)
        process = self._given(design, "simulate")
        axis, backwards = (Axis(), False) if index is None else axis_of(index)
        if backwards:
            raise ValueError("X is newest first. Sort it with sort_index().")
        block = Block(0, np.full(n, np.nan), encode(table, schema, n, type(self).__name__))
        rows, start, burn_in = design.rows(block, axis, None), 0.0, 0
        if settings.spec.init != "zero":
            start, burn_in = process.stationary_start(rows)
            # The burn-in has no covariate effect on the counts, and the first row's exposure.
            x = block.x.mean(axis=0)
            if design.exposure_term is not None:
                x[design.exposure_term] = block.x[0, design.exposure_term]
            early = Block(-burn_in, np.full(burn_in, np.nan), np.tile(x, (burn_in, 1)))
            rows = design.rows(join([early, block]), axis, None)
            rows.x[: len(design.mean_terms), :burn_in] = 0.0
        return process.simulate(rows, process.initial_state(start), n_paths, rng, n)
