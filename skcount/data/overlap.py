"""Noticing that rows without labels repeat known ones, and so are unlikely to be the future."""

import numpy as np

from ..kernels.records import Floats, Ints

#: A transformer may round differently on other rows, so covariates this close are the same.
SAME_COVARIATE = 1e-9
#: So many rows are compared, and as many changes, which settles any match that is not periodic.
_COMPARED = 100
#: Counts that change this often along a match agree by chance about once in a million calls, if
#: they are as varied as Poisson counts of mean 1.
_TELLING_CHANGES = 10


def repeats_known_rows(given: Floats, known: Floats, n_covariates: int) -> bool:
    """Whether one table starts with rows of the other. Their first columns are covariates.

    A match that recurs, as weekday dummies do, tells nothing: the future would match too.
    """
    is_cyclic = n_covariates > 0 and any(_cycles(rows[:, :n_covariates]) for rows in (known, given))
    if is_cyclic and given.shape[1] == n_covariates:
        return False
    for head, whole in ((given, known), (known, given)):
        shared = [head[: len(whole) - start] for start in _starts(head, whole)[:2]]
        telling = [_changes(rows).size >= _TELLING_CHANGES for rows in shared]
        if telling in ([True], [True, False]):
            return True
        is_single_match = len(shared) == 1 and len(shared[0]) > 1
        if n_covariates and is_single_match and not is_cyclic:
            # Two rows are enough if no others have their covariates.
            twins = [_n_equal(whole[:, :n_covariates], row[:n_covariates]) for row in head[:2]]
            if twins == [1, 1]:
                return True
    return False


def _cycles(covariates: Floats) -> bool:
    """Whether the rows start over, as annual terms do after a year."""
    # Terms such as sin(2 pi t / 365) come back only but for rounding, even at zero.
    sizes = np.abs(covariates).max(axis=0)
    lifted = covariates + 2.0 * sizes
    starts = _starts(lifted, lifted)
    if starts.size < 2:
        return False
    return _n_equal(lifted, lifted[0]) == 2 or _changes(lifted[starts[1] :]).size > 1


def _equal(rows: Floats, other: Floats) -> np.ndarray:
    close = np.isclose(rows, other, rtol=SAME_COVARIATE, atol=0.0, equal_nan=True)
    return np.asarray(close.all(axis=1))


def _n_equal(rows: Floats, row: Floats) -> int:
    return int(np.count_nonzero(_equal(rows, row)))


def _starts(head: Floats, whole: Floats) -> Ints:
    """Where in ``whole`` the rows of ``head`` follow each other, as far as either goes."""
    starts = np.arange(len(whole))
    first_rows = np.arange(min(len(head), _COMPARED))
    for offset in np.union1d(first_rows, _changes(head)[:_COMPARED]):
        inside = starts + offset < len(whole)
        if not inside.any():
            break
        agrees = ~inside
        agrees[inside] = _equal(whole[starts[inside] + offset], head[offset])
        starts = starts[agrees]
    return starts


def _changes(rows: Floats) -> Ints:
    """The rows that differ from the one before."""
    return 1 + np.flatnonzero(~_equal(rows[1:], rows[:-1]))


def could_tell(given: Floats, n_covariates: int) -> bool:
    """Whether these rows hold enough to be recognised. It spares small updates the search."""
    return len(given) > (1 if n_covariates else _TELLING_CHANGES)
