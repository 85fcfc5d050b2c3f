"""Whether rows without an index repeat known ones, and so may not be new.

Throughout, ``y`` is (rows,) with NaN for blanks, and ``x`` is (rows, terms).
"""

import numpy as np

from ..kernels.records import Floats, Ints

#: Covariates within this relative distance are the same, since a transformer may round differently
#: on other rows. Only its order of magnitude matters.
SAME_COVARIATE = 1e-9
#: A match is tested on this many first rows, and on as many rows that change. That bounds the cost,
#: and is far more than the ``_TELLING_CHANGES`` that rule out chance.
_COMPARED_ROWS = 100
#: Counts that change this often along a match agree by chance about once in a million calls, if
#: they are as varied as Poisson counts of mean 1.
_TELLING_CHANGES = 10


def repeats_known_rows(given: Floats, known: Floats, n_covariates: int) -> bool:
    """Whether some bare rows repeat known ones, so that they are unlikely to be the future.

    Parameters
    ----------
    given, known : ndarray of shape (rows, columns)
        The covariates of each set of rows, and then the counts if there are any.
    n_covariates : int
        How many of the columns are covariates.

    Notes
    -----
    Either table may start anywhere within the other, and they must agree from there until one ends.
    The match counts if its rows change often enough to rule out chance, or if its first two rows
    have covariates that occur nowhere else. A match that recurs, as one of weekday dummies does,
    tells nothing: the future would match too.
    """
    is_cyclic = n_covariates > 0 and any(
        _is_cyclic(rows[:, :n_covariates]) for rows in (known, given)
    )
    if is_cyclic and given.shape[1] == n_covariates:
        return False
    for head, whole in ((given, known), (known, given)):
        shared = [head[: len(whole) - start] for start in _match_starts(head, whole)[:2]]
        telling = [_changes(rows).size >= _TELLING_CHANGES for rows in shared]
        if telling in ([True], [True, False]):
            return True
        is_single_match = len(shared) == 1 and len(shared[0]) > 1
        if n_covariates and is_single_match and not is_cyclic:
            # Two rows are enough if no others have their covariates.
            n_equal_rows = [
                _n_equal(whole[:, :n_covariates], row[:n_covariates]) for row in head[:2]
            ]
            if n_equal_rows == [1, 1]:
                return True
    return False


def _is_cyclic(covariates: Floats) -> bool:
    """Whether the covariates start over, as annual terms do after a year."""
    # Terms such as sin(2 pi t / 365) recur only up to rounding, which a relative tolerance does not
    # allow near zero. Adding twice the largest size moves every value away from zero.
    sizes = np.abs(covariates).max(axis=0)
    shifted = covariates + 2.0 * sizes
    starts = _match_starts(shifted, shifted)
    if starts.size < 2:
        return False
    return _n_equal(shifted, shifted[0]) == 2 or _changes(shifted[starts[1] :]).size > 1


def _equal(rows: Floats, other: Floats) -> np.ndarray:
    close = np.isclose(rows, other, rtol=SAME_COVARIATE, atol=0.0, equal_nan=True)
    return np.asarray(close.all(axis=1))


def _n_equal(rows: Floats, row: Floats) -> int:
    return int(np.count_nonzero(_equal(rows, row)))


def _match_starts(head: Floats, whole: Floats) -> Ints:
    """The rows of ``whole`` from which it agrees with ``head``, until either of them ends."""
    starts = np.arange(len(whole))
    first_rows = np.arange(min(len(head), _COMPARED_ROWS))
    for offset in np.union1d(first_rows, _changes(head)[:_COMPARED_ROWS]):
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
    """Whether there are enough rows for ``repeats_known_rows``. Small updates then skip it."""
    return len(given) > (1 if n_covariates else _TELLING_CHANGES)
