"""Fresh series from a model, fitted or given."""

import numpy as np
import pandas as pd
from numpy.random import Generator
from sklearn.exceptions import NotFittedError

from .._typing import Covariates
from ..data.axis import Axis
from ..data.covariates import Table, as_table, encode, schema_of
from ..data.grids import axis_of
from ..data.record import Block, join
from ..engine.process import Process, process_of
from ..kernels.records import Floats
from .design import Design, design_of
from .fitted import FittedModel
from .settings import Settings

#: A message names no more parameters than this.
_MOST_NAMES = 12


def given_process(design: Design, purpose: str) -> Process:
    """The process of an unfitted estimator whose parameters are all fixed."""
    lacking = [design.layout.names[i] for i in np.flatnonzero(np.isnan(design.held))]
    if lacking:
        raise NotFittedError(
            f"To {purpose}, call fit first, or give `fixed` values for "
            f"{', '.join(lacking[:_MOST_NAMES])} too."
        )
    return process_of(design.layout, design.held)


def _covariates(X: Covariates | None, n: int) -> tuple[Table | None, pd.Index | None]:
    if X is None:
        return None, None
    table, index = as_table(X)
    if len(table) != n:
        raise ValueError(f"X has {len(table)} rows. Give the covariates of all {n} simulated rows.")
    return table, index


def simulate_fitted(
    model: FittedModel, n: int, X: Covariates | None, n_paths: int, rng: Generator
) -> Floats:
    """Series that start as the training series did, as (rows, paths)."""
    table, _ = _covariates(X, n)
    block = Block.unobserved(0, encode(table, model.record.schema, n, model.owner))
    return model.ensemble.simulate(model.record, block, n_paths, rng)


def simulate_given(
    settings: Settings, owner: str, n: int, X: Covariates | None, n_paths: int, rng: Generator
) -> Floats:
    """Series from fixed parameters, as (rows, paths), after a burn-in unless ``init="zero"``."""
    table, index = _covariates(X, n)
    schema = schema_of(table)
    schema = schema._replace(used=settings.used(schema))
    design = design_of(settings, schema)
    process = given_process(design, "simulate")
    axis, backwards = (Axis(), False) if index is None else axis_of(index)
    if backwards:
        raise ValueError("X is newest first. Sort it with sort_index().")
    block = Block.unobserved(0, encode(table, schema, n, owner))
    rows = design.rows(block, axis, None)
    start = 0.0
    if settings.spec.init != "zero":
        start, burn_in = process.stationary_start(rows)
        # The burn-in has no covariate effect on the counts, and the first open row's exposure.
        x = block.x.mean(axis=0)
        if design.exposure_term is not None:
            exposure = block.x[:, design.exposure_term]
            x[design.exposure_term] = exposure[np.argmax(exposure > 0.0)]
        early = Block.unobserved(-burn_in, np.tile(x, (burn_in, 1)))
        rows = design.rows(join([early, block]), axis, None)
        rows.x[: len(design.mean_terms), :burn_in] = 0.0
    return process.simulate(rows, process.initial_state(start), n_paths, rng, n)
