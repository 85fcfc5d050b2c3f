"""Fresh series from a model whose parameters are all given."""

import numpy as np
from numpy.random import Generator
from sklearn.exceptions import NotFittedError

from .._typing import Covariates
from ..data.axis import Axis
from ..data.covariates import as_table
from ..data.grids import axis_of
from ..data.roles import Block, first_block, join
from ..engine.process import Process, process_of
from ..kernels.records import Floats
from .design import Design, design_of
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


def simulate_given(
    settings: Settings, owner: str, n: int, X: Covariates | None, n_paths: int, rng: Generator
) -> Floats:
    """Series from fixed parameters, as (rows, paths), after a burn-in unless ``init="zero"``."""
    table, index = (None, None) if X is None else as_table(X)
    schema = settings.columns.schema_of(table)
    block = first_block(X, n, schema, owner)
    design = design_of(settings, schema)
    process = given_process(design, "simulate")
    axis, backwards = (Axis(), False) if index is None else axis_of(index)
    if backwards:
        raise ValueError("X is newest first. Sort it with sort_index().")
    design.roles.check_exposure(block, axis)
    rows = design.rows(block, axis, None)
    start = 0.0
    if settings.spec.init != "zero":
        start, burn_in = process.stationary_start(rows)
        # The burn-in has no covariate effect on the counts, and the first open row's exposure.
        x = block.x.mean(axis=0)
        if design.roles.exposure is not None:
            exposure = block.x[:, design.roles.exposure]
            x[design.roles.exposure] = exposure[np.argmax(exposure > 0.0)]
        early = Block.unobserved(-burn_in, np.tile(x, (burn_in, 1)))
        rows = design.rows(join([early, block]), axis, None)
        rows.x[: len(design.roles.mean), :burn_in] = 0.0
    return process.simulate(rows, process.initial_state(start), n_paths, rng, n)
