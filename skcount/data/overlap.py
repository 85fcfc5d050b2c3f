"""Noticing that rows without labels repeat known ones, and so are unlikely to be the future."""

import numpy as np

from ..kernels.records import Floats, Ints

#: A transformer may round differently on other rows, so covariates this close are the same.
SAME_COVARIATE = 1e-9
#: Rows are compared this far, which settles any match that is not periodic.
_COMPARED = 100
#: Counts that change this often along a match agree by chance about once in a million calls, if
#: they are as varied as Poisson counts of mean 1.
_TELLING_CHANGES = 10


def repeats_known_rows(given: Floats, known: Floats, n_covariates: int) -> bool:
    """Whether one table starts with rows of the other. Their first columns are covariates.

    A match that recurs, as weekday dummies do, tells nothing: the future would match too.
    """
    for head, whole in ((given, known), (known, given)):
        starts = _starts(head[:_COMPARED], whole)
        shared = [head[: min(len(whole) - start, _COMPARED)] for start in starts[:2]]
        telling = [_changes(rows) >= _TELLING_CHANGES for rows in shared]
        if telling in ([True], [True, False]):
            return True
        if n_covariates and len(shared) == 1 and len(shared[0]) > 1:
            # Two rows are enough if no other has their covariates.
            same = _equal(whole[:, :n_covariates], head[0, :n_covariates])
            if np.count_nonzero(same) == 1:
                return True
    return False


def _equal(rows: Floats, other: Floats) -> np.ndarray:
    close = np.isclose(rows, other, rtol=SAME_COVARIATE, atol=0.0, equal_nan=True)
    return np.asarray(close.all(axis=1))


def _starts(head: Floats, whole: Floats) -> Ints:
    """Where in ``whole`` the rows of ``head`` follow each other, as far as either goes."""
    starts = np.arange(len(whole))
    for offset, row in enumerate(head):
        inside = starts + offset < len(whole)
        if not inside.any():
            break
        agrees = ~inside
        agrees[inside] = _equal(whole[starts[inside] + offset], row)
        starts = starts[agrees]
    return starts


def _changes(rows: Floats) -> int:
    return int(np.count_nonzero(~_equal(rows[1:], rows[:-1])))


def could_tell(given: Floats, n_covariates: int) -> bool:
    """Whether these rows hold enough to be recognised. It spares small updates the search."""
    return len(given) > (1 if n_covariates else _TELLING_CHANGES)
