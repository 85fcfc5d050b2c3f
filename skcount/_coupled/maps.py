"""Reading a user's map and populations into the links between series."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, eye_array, issparse

from .._data.counts import as_numbers, first_labels, label
from ..kernels.records import Floats, Ints
from .neighbours import Links

#: By default, a power law in borders reaches as far as it can within a budget of pairs, since each
#: step of a fit costs time for each pair. The budget is ``_FEW_PAIRS``, which is all the pairs of
#: 200 series. On a large map it is ``_LINKS_PER_SERIES`` for each series, so that the cost grows
#: only linearly.
_FEW_PAIRS, _LINKS_PER_SERIES = 40_000, 40
#: Half a case is added to each series' total, so that one with no case still has a size whose log
#: is finite.
_LEAST_CASES = 0.5


def border_counts(touching: csr_array, reach: int, most_pairs: float) -> csr_array:
    """The fewest borders between each two series, by a breadth-first search from all at once.

    ``touching`` is 1 where two series share a border. The result has no entry for pairs that are
    more than ``reach`` borders apart. The search ends earlier, though never before 1, if the pairs
    would pass ``most_pairs``.
    """
    step = touching.astype(float)
    counts = frontier = step
    reached = step + eye_array(step.shape[0])
    for borders in range(2, reach + 1):
        further = (frontier @ step).sign()
        frontier = further - further.multiply(reached)
        frontier.eliminate_zeros()
        if not frontier.nnz or counts.nnz + frontier.nnz > most_pairs:
            break
        counts, reached = counts + borders * frontier, reached + frontier
    return csr_array(counts)


class WeightPlan(NamedTuple):
    """The checked arguments of ``Weights``."""

    kind: str
    reach: float | None
    decay: float | None
    normalise: bool
    include_self: bool


def _positions(labels: list[Any], series: pd.Index, what: str, all_needed: bool = True) -> Ints:
    """Where each label lies among the series. With ``all_needed``, each series must come once."""
    place, present = {key: i for i, key in enumerate(series)}, set(labels)
    faults = []
    if all_needed and (lacking := [key for key in place if key not in present]):
        faults.append(f"lacks {len(lacking)} of y's series ({first_labels(lacking)})")
    if extra := [key for key in dict.fromkeys(labels) if key not in place]:
        faults.append(f"has {len(extra)} that y lacks ({first_labels(extra)})")
    if all_needed and len(present) < len(labels):
        index = pd.Index(labels, tupleize_cols=False)
        faults.append(f"repeats {first_labels(index[index.duplicated()])}")
    if faults:
        raise ValueError(
            f"{what} {', and '.join(faults)}. Label it with y's series, each once. Read codes such "
            "as '03401' as text everywhere."
        )
    return np.array([place[key] for key in labels], dtype=np.int64)


def sizes_of(population: Any, series: pd.Index, y: Floats) -> Floats:
    """Each series' share of the population, or without one its share of the mean counts."""
    if population is None:
        n_seen = np.count_nonzero(~np.isnan(y), axis=1)
        sizes = (np.nansum(y, axis=1) + _LEAST_CASES) / np.maximum(n_seen, 1)
        sizes[n_seen == 0] = np.median(sizes[n_seen > 0])
        return sizes / sizes.sum()
    if isinstance(population, pd.DataFrame) and population.shape[1] == 1:
        population = population.iloc[:, 0]
    if not isinstance(population, pd.Series | Mapping):
        raise ValueError(
            f"population is a {type(population).__name__}. Give a Series or dict that is labelled "
            "by series. Put the log of a population that changes into X."
        )
    labels = [key for key, _ in population.items()]
    values = as_numbers(pd.Series([size for _, size in population.items()]))[0]
    sizes = np.empty(len(series))
    sizes[_positions(labels, series, "population")] = values
    if (bad := ~(np.isfinite(sizes) & (sizes > 0.0))).any():
        raise ValueError(
            f"population is not a positive number for {first_labels(series[bad])}. Give each "
            "series one."
        )
    return sizes / sizes.sum()


def _listed(neighbours: Mapping[Any, Any], series: pd.Index) -> csr_array:
    """The 0/1 matrix of a dict of each series' neighbours. One mention of a pair will do."""
    if not all(
        isinstance(touched, list | tuple | set | pd.Index) for touched in neighbours.values()
    ):
        raise ValueError("As a dict, neighbours must give each series a list of those it touches.")
    rows = _positions(list(neighbours), series, "neighbours")
    others = [other for touched in neighbours.values() for other in touched]
    columns = _positions(others, series, "The lists in neighbours", all_needed=False)
    rows = np.repeat(rows, [len(touched) for touched in neighbours.values()])
    listed = csr_array((np.ones(rows.size), (rows, columns)), shape=(len(series),) * 2)
    return (listed + listed.T).sign()


def entries_of(frame: pd.DataFrame) -> csr_array:
    """A frame's numbers as a sparse matrix. A blank is allowed only on the diagonal.

    It reads column by column, so that a sparse frame is never made dense.
    """
    rows, values = [], []
    for i, (name, column) in enumerate(frame.items()):
        if isinstance(column.dtype, pd.SparseDtype):
            column = column.sparse.to_dense().fillna(0)
        numbers = np.array(as_numbers(column)[0])
        if np.isnan(numbers).any():
            other = frame.index[int(np.argmax(np.isnan(numbers)))]
            if other != name or np.isnan(numbers).sum() > 1:
                raise ValueError(
                    f"neighbours has blanks or text in column {label(name)} (number {i + 1}). Give "
                    "numbers, with 0 or False where there is no link, and put the series' names in "
                    "the index of a pandas frame."
                )
        rows.append(np.flatnonzero(np.nan_to_num(numbers)))
        values.append(numbers[rows[-1]])
    columns = np.repeat(np.arange(len(rows)), [row.size for row in rows])
    return csr_array((np.concatenate(values), (np.concatenate(rows), columns)), shape=frame.shape)


def _matrix(neighbours: Any, series: pd.Index) -> csr_array:
    """The argument ``neighbours`` as a checked matrix, in the order of the series.

    The rows and columns of an unlabelled matrix have the labels 0, 1 and so on.
    """
    if isinstance(neighbours, Mapping) and not issparse(neighbours):  # A DOK matrix is a dict too.
        return _listed(neighbours, series)
    if issparse(neighbours):
        entries, labels = neighbours, [list(range(n)) for n in neighbours.shape]
    elif np.ndim(neighbours) == 2:
        frame = pd.DataFrame(neighbours)
        entries, labels = entries_of(frame), [frame.index.tolist(), frame.columns.tolist()]
    else:
        raise ValueError(
            f"neighbours is a {type(neighbours).__name__}. Give a square frame that is labelled by "
            "series, or a dict of each series' neighbours."
        )
    rows = _positions(labels[0], series, "The index of neighbours")
    columns = _positions(labels[1], series, "The header of neighbours")
    matrix = csr_array(entries, dtype=float)[np.argsort(rows)][:, np.argsort(columns)]
    matrix.eliminate_zeros()
    if not (np.isfinite(matrix.data) & (matrix.data > 0.0)).all():
        raise ValueError(
            "neighbours has negative or infinite entries. Use 0 where there is no link."
        )
    return matrix


def _without_diagonal(matrix: csr_array) -> csr_array:
    matrix = csr_array(matrix - matrix.multiply(eye_array(matrix.shape[0])))
    matrix.eliminate_zeros()
    return matrix


def _touching(matrix: csr_array, series: pd.Index) -> csr_array:
    """The 0/1 matrix of the entries that are 1. Any others must be numbers of borders."""
    touching = csr_array(matrix == 1.0, dtype=float)
    rows, columns = (touching != touching.T).nonzero()
    if rows.size:
        raise ValueError(
            f"neighbours says that {label(series[rows[0]])} and {label(series[columns[0]])} touch "
            "in one direction only. Make it symmetric, or pass weights='given'."
        )
    if touching.nnz < matrix.nnz:
        borders = border_counts(touching, len(series), np.inf)
        if (borders.multiply(matrix.sign()) != matrix).nnz:
            raise ValueError(
                "neighbours holds other numbers than 0 and 1, and they do not count borders. Say "
                "what they are, with weights='distance' or weights='given'."
            )
    return touching


def _distances(matrix: csr_array, plan: WeightPlan, series: pd.Index) -> csr_array:
    """The distances of the pairs that are within reach: as given, or as numbers of borders."""
    n = len(series)
    if plan.kind == "distance":
        return matrix if plan.reach is None else csr_array(matrix - matrix * (matrix > plan.reach))
    touching = _touching(matrix, series)
    if plan.kind == "adjacent":
        return touching
    if plan.reach is not None:
        return border_counts(touching, int(plan.reach), np.inf)
    return border_counts(touching, n, max(_FEW_PAIRS, _LINKS_PER_SERIES * n))


def links_of(neighbours: Any, plan: WeightPlan, series: pd.Index) -> Links:
    """The links that a map implies. A row of ``neighbours`` is a source, a column a receiver."""
    matrix, n = _matrix(neighbours, series), len(series)
    if plan.kind != "given":
        matrix = _distances(_without_diagonal(matrix), plan, series)
        matrix.eliminate_zeros()
    if plan.include_self:  # A series lies at distance 1 from itself, and the others 1 further.
        matrix = matrix + matrix.sign() + eye_array(n)
    pairs = matrix.tocoo()
    ones = np.ones(pairs.nnz)
    strengths, distances = (pairs.data, ones) if plan.kind == "given" else (ones, pairs.data)
    if plan.kind == "adjacent":
        distances = ones
    # In units of the shortest, so that no power of a distance leaves a float's range.
    logs = np.log(distances / distances.min(initial=np.inf))
    sources, receivers = pairs.row.astype(np.int64), pairs.col.astype(np.int64)
    return Links(n, sources, receivers, strengths, logs, plan.normalise)
