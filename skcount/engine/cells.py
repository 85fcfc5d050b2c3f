"""The table of a wide row, whose pmf is computed at a few counts and interpolated between them."""

import numpy as np
from numpy.polynomial import chebyshev

from ..kernels import laws
from ..kernels.laws import RUN
from ..kernels.records import Components, Floats
from .tables import CellTable, cell_nodes

#: A run of cells spans two standard deviations. A polynomial through this many points follows any
#: family's pmf over that to about 1e-12.
_POINTS = chebyshev.chebpts1(18)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_POINTS, _POINTS.size - 1))
#: Room for the runs of most rows; the others take a second call.
_USUAL_RUNS = 256


def _runs(law: Components, row: int, parts: Floats) -> Floats:
    runs = np.empty((_USUAL_RUNS, 3))
    count = laws.cell_runs(law, row, parts, runs)
    if count > _USUAL_RUNS:
        runs = np.empty((count, 3))
        laws.cell_runs(law, row, parts, runs)
    return runs[:count]


def cell_table(law: Components, row: int, parts: Floats, zero: Floats) -> CellTable:
    """``parts`` are the spans of the components, and ``zero`` is the row's probability of 0."""

    def pmf(counts: Floats) -> Floats:
        values = np.zeros(counts.size)
        laws.pmf_at(law, row, parts, counts.ravel(), values)
        return values.reshape(counts.shape)

    first, width, smoothness = _runs(law, row, parts).T
    starts = first[:, None] + width[:, None] * np.arange(RUN)
    nodes = cell_nodes(starts.ravel(), width.repeat(RUN))[0].reshape(3, -1, RUN)
    values = np.empty(nodes.shape)
    is_rough = smoothness < 0.5 * RUN  # Its cells are single counts.
    values[:, is_rough] = pmf(starts[is_rough])

    half = 0.5 * (RUN * width[~is_rough, None] - 1.0)
    centre = first[~is_rough, None] + half
    coefficients = _TO_COEFFICIENTS @ pmf(centre + half * _POINTS).T
    places = (nodes[:, ~is_rough] - centre) / half
    between = chebyshev.chebval(places, coefficients[:, :, None], tensor=False)
    values[:, ~is_rough] = np.maximum(between, 0.0)
    edges = np.append(starts, starts[-1, -1] + width[-1])
    return CellTable(zero, edges, values.reshape(3, -1))
