"""Cutting one series or a panel, in any layout, into folds that keep the order of time."""

import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import BaseCrossValidator, TimeSeriesSplit, check_cv

from .. import _limits as limits
from .._data import tables
from .._data.counts import as_numbers, from_polars
from .._data.pairing import read_pair, select_rows
from .._data.placing import no_covariates
from .._data.time_labels import read_labels
from .._data.time_slices import timeline_of
from .._pipelines import models_in
from .._typing import Estimator
from ..exceptions import DataWarning, warn
from ..kernels.records import Bools, Ints

#: The positions of the training rows, and of the test rows.
Fold = tuple[Ints, Ints]


class PanelTimeSeriesSplit(BaseCrossValidator):
    """``TimeSeriesSplit`` for long data. It cuts all series at the same times.

    The rows may come in any order. Their times are the last level of X's index, or its column
    ``ds``; if X has neither, they are y's. A series that has not begun by the end of a fold's
    training rows is left out of that fold, since no model could know it.

    Parameters
    ----------
    n_splits : int, default 5
        The number of folds.
    test_size : int, optional
        The number of times that each fold tests. By default the folds and the first training rows
        share the times equally.
    gap : int, default 0
        The number of times between the training rows and the test rows.

    See Also
    --------
    search_counts : Uses it for a panel in any layout.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"unique_id": list("aaabbb"), "ds": [1, 2, 3, 1, 2, 3]})
    >>> [test.tolist() for _, test in PanelTimeSeriesSplit(2).split(table)]
    [[1, 4], [2, 5]]
    """

    #: Lets ``backtest`` and ``CountForecaster`` tell that a search can take long data.
    cuts_by_time = True

    def __init__(self, n_splits: int = 5, *, test_size: int | None = None, gap: int = 0) -> None:
        self.n_splits = n_splits
        self.test_size = test_size
        self.gap = gap

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """The number of folds.

        Parameters
        ----------
        X, y, groups : ignored
            scikit-learn passes them to every splitter.

        Returns
        -------
        int
            ``n_splits``.
        """
        return limits.whole("n_splits", self.n_splits, 2)

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[Fold]:
        """Cut all series at the same times, with the earliest fold first.

        Parameters
        ----------
        X, y : DataFrame or Series
            The covariates and the counts. Either must give each row's series and time, in its index
            or in the columns ``unique_id`` and ``ds``. A wide table needs only its times.
        groups : ignored
            scikit-learn passes it to every splitter.

        Yields
        ------
        train, test : ndarray of int
            The positions of the fold's training rows and test rows.
        """
        n_splits, gap = self.get_n_splits(), limits.whole("gap", self.gap, 0)
        size = None if self.test_size is None else limits.whole("test_size", self.test_size, 1)
        labels = _labels_of(X, y)
        n_times = labels.get_level_values(-1).nunique()
        if n_times <= max(n_splits, gap + n_splits * (size or n_times // (n_splits + 1))):
            raise ValueError(
                f"The data have {n_times} different times, which are too few for these folds. "
                "Lower n_splits, test_size or gap, which count times and not rows."
            )
        of_times = TimeSeriesSplit(n_splits, test_size=size, gap=gap).split(np.arange(n_times))
        yield from _with_all_series(of_times, labels, _has_count(y, len(labels)))


def _labels_of(X: Any, y: Any) -> pd.Index:
    """Each row's (series, time), or its time if the data are wide."""
    found = []
    for data in map(from_polars, (X, y)):
        if tables.has_columns(data, tables.TIME):
            series = tables.SERIES if tables.has_columns(data, tables.SERIES) else None
            found.append(tables.indexed(data, series, tables.TIME).index)
        elif isinstance(data, pd.Series | pd.DataFrame):
            found.append(data.index)
    labelled = [index for index in found if not isinstance(index, pd.RangeIndex)]
    if not labelled:
        raise ValueError(
            "PanelTimeSeriesSplit needs each row's time. Index X or y by (series, time), or give "
            "the columns unique_id and ds. For rows without labels, use TimeSeriesSplit."
        )
    return max(labelled, key=lambda index: index.nlevels)


def _has_count(y: Any, n_rows: int) -> Bools:
    """Whether each row has any count; True if there is no y to tell."""
    if y is None:
        return np.ones(n_rows, dtype=bool)
    counts = pd.DataFrame(from_polars(tables.long_counts(y)))
    return counts.notna().any(axis=1).to_numpy()


def _with_all_series(of_times: Any, labels: pd.Index, has_count: Bools) -> Iterator[Fold]:
    """Turn folds of times into folds of rows, which leave out the series that have not begun.

    ``of_times`` gives (train, test) positions among the sorted, distinct times. ``labels`` and
    ``has_count`` have an entry for each row. A series has begun if it has a count in the fold's
    training rows.
    """
    codes, times = labels.get_level_values(-1).factorize()
    if (codes < 0).any():
        raise ValueError("Some rows have no time. Drop them, or fill in their times.")
    positions = read_labels(times).factorize(sort=True)[0][codes]
    series = tables.series_numbers(labels)
    for train_times, test_times in of_times:
        is_training = np.isin(positions, train_times)
        has_begun = np.isin(series, series[is_training & has_count])
        is_test = np.isin(positions, test_times)
        yield np.flatnonzero(is_training & has_begun), np.flatnonzero(is_test & has_begun)


def _is_long(data: Any) -> bool:
    return isinstance(data, pd.Series | pd.DataFrame) and data.index.nlevels > 1


def row_by_row(X: Any, y: Any) -> tuple[Any, Any]:
    """X and y with the same rows in the same order, since a search cuts both by position.

    A wide panel becomes a long one if its series have covariates of their own.
    """
    counts, covariates = from_polars(tables.long_counts(y)), tables.long_covariates(X)
    is_wide = np.ndim(counts) == 2 and np.shape(counts)[1] > 1
    if is_wide or _is_long(counts) or _is_long(covariates):
        return _panel_by_row(X, y)
    if X is None:
        X = no_covariates(counts)
    elif isinstance(counts, pd.Series) and isinstance(X, pd.DataFrame):
        X = pd.DataFrame(read_pair(X, counts).table).set_axis(counts.index)
    if not isinstance(counts, pd.Series | pd.DataFrame):
        # Only y keeps its index through a pipeline, and each fold needs one to keep its place.
        is_labelled_by_x = isinstance(X, pd.DataFrame) and len(X) == len(counts)
        counts = pd.Series(list(counts), index=X.index if is_labelled_by_x else None)
    return X, counts


def _panel_by_row(given_X: Any, given_y: Any) -> tuple[pd.DataFrame, Any]:
    """``row_by_row`` for a panel. Covariates that all series share are repeated for each."""
    _, y, X = timeline_of(given_X, given_y, many=True)
    if X is None:
        return no_covariates(y), y
    if X.index.nlevels == 1:
        of_each_row = select_rows(X, X.index, y.index.get_level_values(-1), "y")
        return pd.DataFrame(of_each_row).set_axis(y.index), y
    if y.index.nlevels == 1:
        y = tables.stacked(y)
    if X.index.nlevels != y.index.nlevels or not X.index.is_unique:
        raise ValueError("X must have one row for each series and time, labelled as y's are.")
    return X.reindex(y.index), y


def with_folds(given_X: Any, given_y: Any, cv: Any, estimator: Estimator) -> tuple[Any, Any, Any]:
    """X and y row by row, and a splitter or a list of folds, none of which lacks counts."""
    X, y = row_by_row(given_X, given_y)
    if cv is None:
        cv = TimeSeriesSplit()
    elif isinstance(cv, numbers.Number):
        cv = TimeSeriesSplit(limits.whole("cv", cv, 2))
    if not hasattr(cv, "split"):
        cv = [(np.asarray(train), np.asarray(test)) for train, test in check_cv(cv).split()]
    if y.index.nlevels > 1:
        cv = _for_long_data(cv, y, was_long=_is_long(tables.long_counts(given_y)))
    return X, y, _with_counts(cv, estimator, X, y)


def _for_long_data(cv: Any, y: pd.Series, was_long: bool) -> Any:
    """A splitter or folds that cut long data by time, where ``cv`` was meant to count times.

    That is so of a ``TimeSeriesSplit``, and of any splitter if the user's y was wide. Any other
    splitter of long data is taken to count rows, and is returned as it is.
    """
    if isinstance(cv, TimeSeriesSplit) and cv.max_train_size is None:
        return PanelTimeSeriesSplit(cv.n_splits, test_size=cv.test_size, gap=cv.gap)
    if isinstance(cv, PanelTimeSeriesSplit) or (was_long and not isinstance(cv, TimeSeriesSplit)):
        return cv
    times = np.arange(y.index.get_level_values(-1).nunique())
    return list(_with_all_series(check_cv(cv).split(times), y.index, _has_count(y, len(y))))


def _with_counts(cv: Any, estimator: Estimator, X: Any, y: Any) -> Any:
    """The splitter itself; or if some of its folds have no count, a list of the others."""
    folds = list(check_cv(cv).split(X, y))
    is_informative = _has_count(y, len(y))
    for model in models_in(estimator):
        exposure = getattr(model, "exposure", None)
        if exposure is not None and tables.has_columns(X, exposure):
            is_informative = is_informative & (as_numbers(from_polars(X)[exposure])[0] != 0.0)
    kept = [fold for fold in folds if all(is_informative[rows].any() for rows in fold)]
    if not kept:
        raise ValueError("No fold has counts both to fit and to score. Choose other folds.")
    if len(kept) == len(folds):
        return cv
    warn(
        f"{len(folds) - len(kept)} of {len(folds)} folds have no count to fit or to score, and "
        "are left out.",
        DataWarning,
    )
    return kept
