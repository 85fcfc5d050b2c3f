"""Transformers of covariates that know each row's place in time."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from . import _limits as limits
from ._core.effects import effects
from ._core.fitted_model import FittedModel
from ._data.axis import Axis
from ._data.counts import as_numbers, first_labels, first_rows, from_polars, label
from ._data.data import LONE
from ._data.frequency import axis_of
from ._data.inputs import long_groups
from ._data.pairing import is_default
from ._data.saved_axis import plain_axis, restore_axis
from ._data.tables import free_name, long_covariates
from ._data.time_labels import as_labels, read_labels
from ._estimator import CountModel, fitted_model
from ._pipelines import transformers_of, unwrap
from ._state import FORMAT, check_format
from ._typing import Counts, Estimator, Labels
from .exceptions import DataWarning, warn
from .interventions import Interventions
from .kernels.records import Floats, Ints

__all__ = ["DistributedLags"]

TOTAL = "total"


class _History(NamedTuple):
    """One series' values of the lagged columns."""

    positions: Ints  # on the time axis, in order
    values: Floats  # (rows, columns)

    def over(self, other: "_History | None") -> "_History":
        """These rows, with those of ``other`` at any positions that these lack."""
        if other is None:
            return self
        positions, firsts = np.unique(np.append(self.positions, other.positions), return_index=True)
        return _History(positions, np.vstack([self.values, other.values])[firsts])


class DistributedLags(TransformerMixin, BaseEstimator):
    """Spread the effect of some columns over the rows that follow, as in a distributed lag model.

    Each column is replaced by its values at lags 0 to ``max_lag``, named ``<column>_lag_<k>``. With
    ``df``, it is replaced by weighted sums of those under a spline basis, named
    ``<column>_spline_<j>``.

    Rows are placed in time by X's index, and the transformer remembers them. So it finds the lags
    of a fold's or a forecast's first rows among earlier ones, and in a panel among those of the
    same series.

    Parameters
    ----------
    columns : label or sequence of labels
        The columns to lag, which must hold numbers. The others pass through.
    max_lag : int
        The longest lag, in rows.
    df : int, optional
        The number of coefficients for each column, from 1 to ``max_lag + 1``. The effect is then a
        natural cubic spline in the lag, with so many evenly spaced knots: 1 makes it constant, and
        2 a straight line. By default each lag has its own coefficient.

    Attributes
    ----------
    basis_ : ndarray of shape (max_lag + 1, n_coefficients)
        The weight of each lag in each new column. Without ``df`` it is the identity matrix.
    n_features_in_ : int
        The number of X's columns in ``fit``.
    feature_names_in_ : ndarray
        Their names.

    See Also
    --------
    skcount.plotting.LagEffectsDisplay : Plots the fitted effect at each lag.

    Notes
    -----
    No row sees a later one. Lags that reach before a series' first row take that row's values, so
    give the model ``drop=max_lag`` to leave those rows out. Lags that fall on rows which were never
    seen, as in a gap between folds, take the last values before them, with a warning.

    ``transform`` also remembers the rows after those of ``fit``, each as it last saw it. So the
    planned values that you give a forecast are replaced by the real ones that you later give an
    update. For the same reason, a scenario that you give ``predict`` must not alter rows that have
    happened. Where X has a row that is also remembered, X's values are used.

    References
    ----------
    Gasparrini, Armstrong and Kenward (2010). Distributed lag non-linear models. *Statistics in
    Medicine* 29.

    Examples
    --------
    >>> import pandas as pd
    >>> from skcount.preprocessing import DistributedLags
    >>> lags = DistributedLags("heat", max_lag=2).fit(pd.DataFrame({"heat": [0, 5, 1]}))
    >>> lags.transform(pd.DataFrame({"heat": [2, 0]}, index=[3, 4]))
       heat_lag_0  heat_lag_1  heat_lag_2
    3         2.0         1.0         5.0
    4         0.0         2.0         1.0
    """

    def __init__(self, columns: Labels, max_lag: int, df: int | None = None) -> None:
        self.columns = columns
        self.max_lag = max_lag
        self.df = df

    def __getstate__(self) -> dict[str, Any]:
        state = {**self.__dict__, "format": FORMAT}
        if "_axis" in state:
            state["_axis"] = plain_axis(self._axis)
            for name in ("_fitted_rows", "_later_rows"):
                state[name] = {key: tuple(history) for key, history in state[name].items()}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        check_format(self.__dict__.pop("format"))
        if "_axis" in state:
            self._axis = restore_axis(state["_axis"])
            for name in ("_fitted_rows", "_later_rows"):
                setattr(self, name, {key: _History(*pair) for key, pair in state[name].items()})

    def _columns(self) -> list[Any]:
        columns = list(dict.fromkeys(as_labels(self.columns)))
        if not columns:
            raise ValueError("columns is empty. Name the columns of X that act over several rows.")
        return columns

    def _basis(self) -> Floats:
        """As (lags, coefficients). A spline's coefficients are its values at the knots."""
        max_lag = limits.whole("max_lag", self.max_lag, 0, limits.MAX_LAG)
        if self.df is None:
            limits.within("max_lag, without df,", max_lag, limits.MAX_PARAMETERS, "Give df.")
            return np.eye(max_lag + 1)
        df = limits.whole("df", self.df, 1, max_lag + 1)
        if df == 1:
            return np.ones((max_lag + 1, 1))
        spline = CubicSpline(np.linspace(0.0, max_lag, df), np.eye(df), bc_type="natural")
        return np.asarray(spline(np.arange(max_lag + 1)))

    def _names(self, column: Any) -> list[str]:
        return _names_of(column, self.max_lag, self.df)

    def _frame(self, X: Any) -> pd.DataFrame:
        frame = from_polars(long_covariates(X))
        frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
        if not isinstance(frame, pd.DataFrame):
            raise ValueError(
                "DistributedLags places rows by X's index, so X must be a DataFrame. Put this step "
                "before any that drops the index, or use set_output(transform='pandas')."
            )
        if lacking := [column for column in self._columns() if column not in frame]:
            raise ValueError(f"columns names {first_labels(lacking)}, and X has {list(frame)}.")
        if not len(frame):
            raise ValueError("X has 0 sample(s). Pass at least one row.")
        return frame

    def _values(self, frame: pd.DataFrame) -> Floats:
        columns = []
        for name in self._columns():
            values, is_bad = as_numbers(frame[name])
            if is_bad.any():
                raise ValueError(
                    f"Column {name!r} of X has cells that are not numbers: "
                    f"{first_rows(is_bad, frame[name].to_numpy(object), frame.index)}. Only "
                    "numbers have lags, so correct them, or turn categories into dummies first."
                )
            columns.append(values)
        return np.column_stack(columns)

    def _placed(self, frame: pd.DataFrame) -> Iterator[tuple[Any, Ints, _History]]:
        """Place the frame's rows on the time axis of ``fit``, series by series.

        It yields each series' key, the positions of its rows in the frame in time order, and the
        ``_History`` of those rows.
        """
        times, groups = _by_series(frame.index)
        values = self._values(frame)
        if self._are_numbered(frame.index, values):
            on_axis = self._after_fit(len(frame))
        else:
            self._axis.check_kind(times[0])
            found = self._axis.find(times)
            if found is None:
                raise ValueError(
                    f"X has times that are not rows of those at fit, which run "
                    f"{first_labels(self._axis.labels(0, 2))} and so on. Label its rows alike."
                )
            on_axis = found
        for key, (rows, places) in groups.items():
            if (repeats := np.flatnonzero(np.diff(places) == 0)).size:
                raise ValueError(
                    f"The index of X repeats {label(frame.index[rows[repeats[0]]])}. Keep one row "
                    "for each time, and index several series by (series, time)."
                )
            yield key, rows, _History(on_axis[places], values[rows])

    def _are_numbered(self, index: pd.Index, values: Floats) -> bool:
        """Whether rows are numbered from 0 only for want of labels, as a forecast's may be.

        If the rows of ``fit`` had integer labels too, the numbers may be real labels. They are
        taken to be so if they reach the last row of ``fit``, or if the values repeat its first rows
        under the same numbers.
        """
        if not (is_default(index) and (fitted := self._fitted_rows.get(LONE))):
            return False
        if self._axis.dated:
            return True
        if self._axis.labels(int(fitted.positions[-1]), 1)[0] in index:
            return False
        is_head = np.array_equal(values, fitted.values[: len(values)], equal_nan=True)
        return not (is_head and self._axis.origin == 0)

    def _after_fit(self, n_rows: int) -> Ints:
        """The positions on the time axis of rows that are only numbered.

        As for a model, they are the training rows if they are as many, and otherwise follow them.
        """
        fitted = self._fitted_rows[LONE].positions
        if n_rows == fitted.size:
            return fitted
        if self._later_rows:
            raise ValueError(
                "X only numbers its rows, and DistributedLags has seen later rows since fit, so it "
                "cannot tell which these are. Index X by time."
            )
        return np.asarray(fitted[-1] + 1 + np.arange(n_rows))

    def fit(self, X: Any, y: Counts | None = None) -> Self:
        """Learn the time axis from X's index, remember its rows, and forget any earlier ones.

        Parameters
        ----------
        X : DataFrame
            The covariates, indexed by time, or for a panel by (series, time).
        y : Series or DataFrame, optional
            The counts, of which only the labels are read. Rows of X after the last count are taken
            for plans, which later values may replace.

        Returns
        -------
        DistributedLags
            The transformer itself.
        """
        frame, basis = self._frame(X), self._basis()
        times, groups = _by_series(frame.index)
        axis, values = axis_of(times).axis, self._values(frame)
        made = [name for column in self._columns() for name in self._names(column)]
        if taken := [name for name in made if name in frame]:
            raise ValueError(f"X already has the column {first_labels(taken)}. Rename or drop it.")
        self._axis, self.basis_ = axis, basis
        self._fitted_rows: dict[Any, _History] = {}
        self._later_rows: dict[Any, _History] = {}
        last = _last_position(axis, y)
        for key, (rows, places) in groups.items():
            n_past = max(int((places <= last).sum()), 1)  # Rows beyond y's are only plans.
            self._fitted_rows[key] = _History(places[:n_past], values[rows[:n_past]])
            if n_past < rows.size:
                self._later_rows[key] = _History(places[n_past:], values[rows[n_past:]])
        self.n_features_in_ = frame.shape[1]
        self.feature_names_in_ = np.array(frame.columns, dtype=object)
        return self

    def transform(self, X: Any) -> pd.DataFrame:
        """Replace each of the ``columns`` by its lags, or by their sums under the basis.

        Parameters
        ----------
        X : DataFrame
            The covariates, indexed as in ``fit``. Rows after those of ``fit`` are remembered.

        Returns
        -------
        DataFrame
            X's rows, with the new columns in the place of each lagged one.
        """
        check_is_fitted(self)
        frame, (n_lags, n_coefficients) = self._frame(X), self.basis_.shape
        size = len(frame) * len(self._columns()) * n_lags
        limits.within_cells("Rows times columns times lags", size, "Use fewer of any.")
        features = np.empty((len(frame), len(self._columns()), n_coefficients))
        later, unseen = dict(self._later_rows), set()
        for key, rows, given in self._placed(frame):
            # A series that fit has not seen by name may have had covariates that all shared.
            fitted = self._fitted_rows.get(key, self._fitted_rows.get(LONE))
            known = given.over(fitted).over(later.get(key, later.get(LONE)))
            wanted = np.maximum(given.positions[:, None] - np.arange(n_lags), known.positions[0])
            latest_known = np.searchsorted(known.positions, wanted, side="right") - 1
            unseen.update(wanted[known.positions[latest_known] != wanted].tolist())
            lagged = known.values[latest_known].transpose(0, 2, 1)
            features[rows] = lagged if self.df is None else lagged @ self.basis_
            is_later = given.positions > (-np.inf if fitted is None else fitted.positions[-1])
            if is_later.any() and not self._are_numbered(frame.index, given.values):
                new = _History(given.positions[is_later], given.values[is_later])
                later[key] = new.over(later.get(key))
        self._check_series(frame.index)
        self._later_rows = later
        if unseen:
            warn(
                f"Lags fall on {len(unseen)} row(s) from "
                f"{label(self._axis.labels(min(unseen), 1)[0])} that DistributedLags has never "
                "seen, and take the last values before them. To avoid that, give X those rows too.",
                DataWarning,
            )

        place = {column: i for i, column in enumerate(self._columns())}
        parts: dict[Any, Any] = {}
        for column in frame:
            if column in place:
                parts |= dict(zip(self._names(column), features[:, place[column]].T, strict=True))
            else:
                parts[column] = frame[column].array
        return pd.DataFrame(parts, frame.index)

    def _check_series(self, index: pd.Index) -> None:
        if index.nlevels == 1 and LONE not in self._fitted_rows:
            raise ValueError(
                "At fit each series had covariates of its own, and so has its own lags. Index X by "
                "(series, time)."
            )

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the columns that ``transform`` gives.

        Parameters
        ----------
        input_features : sequence of str, optional
            The names of X's columns. By default, those seen in ``fit``.

        Returns
        -------
        ndarray of str
            The names of X's columns, with those of its lags in the place of each lagged one.
        """
        check_is_fitted(self)
        names: list[Any] = []
        for column in self.feature_names_in_ if input_features is None else input_features:
            names += self._names(column) if column in self._columns() else [column]
        return np.array(names, dtype=object)

    def lag_effects(
        self, model: Estimator, level: float = 0.95, kind: str | None = None
    ) -> pd.DataFrame:
        """What one more unit of each column does so many rows later, and at all lags together.

        Parameters
        ----------
        model : fitted estimator
            A model or panel that was given this transformer's columns as they are, or a pipeline or
            search that ends in one.
        level, kind
            As for :meth:`skcount.INGARCH.effects`.

        Returns
        -------
        DataFrame
            With the columns of ``effects``, and a row for each column and lag; for a panel, within
            each series. The last lag, "total", is the effect of a unit that has lasted through all
            the lags. If the model has lagged counts too, ``effect`` leaves out what those hand on,
            and ``long_run`` includes it.
        """
        basis, contrasts = self._basis(), {}
        for column in self._columns():
            for lag, sizes in [*enumerate(basis), (TOTAL, basis.sum(axis=0))]:
                contrasts[column, lag] = dict(zip(self._names(column), sizes, strict=True))
        self._check_feeds(model)
        fitted = fitted_model(unwrap(model, ends=CountModel)[0])
        if not isinstance(fitted, FittedModel) or fitted.group.data.is_aligned:
            raise ValueError(
                "lag_effects needs a model of one series or a Panel. Of a CountEnsemble, pass one "
                "of its estimators_."
            )
        table = effects(fitted, level, kind, contrasts)
        *series, pairs = (table.index.get_level_values(i) for i in range(table.index.nlevels))
        columns, lags = (pd.Index(part, dtype=object) for part in zip(*pairs, strict=True))
        levels = [*series, columns.rename("column"), lags.rename("lag")]
        return table.set_axis(_in_given_order(levels))

    def _check_feeds(self, model: Estimator) -> None:
        """Refuse a pipeline whose coefficients may not be those of these lags."""
        is_after_lags = False
        for step in transformers_of(model):
            if isinstance(step, DistributedLags):
                is_same = (step.max_lag, step.df) == (self.max_lag, self.df)
                if not is_same and set(as_labels(step.columns)) & set(self._columns()):
                    raise ValueError(
                        f"The model was fitted with {step!r}, and this is {self!r}. Call "
                        "lag_effects on the model's own step, as in search.best_estimator_[0]."
                    )
                is_after_lags = True
            elif is_after_lags and not isinstance(step, Interventions):
                raise ValueError(
                    f"A {type(step).__name__} comes after DistributedLags, so the model's "
                    "coefficients may not be those of the lags. Put that step first."
                )


def _last_position(axis: Axis, y: Any) -> float:
    """The position on the axis of y's last row; infinite if y's labels do not tell."""
    if not isinstance(y, pd.Series | pd.DataFrame) or not len(y):
        return math.inf
    last = read_labels(y.index.get_level_values(-1).unique()).max()
    return axis.floor(last) if axis.has_kind_of(last) else math.inf


def _in_given_order(levels: list[pd.Index]) -> pd.MultiIndex:
    """A MultiIndex whose levels list their labels in the order in which the rows have them.

    pandas then takes it as sorted and can look labels up, though "total" does not sort among lags.
    """
    codes, labels = zip(*(level.factorize() for level in levels), strict=True)
    return pd.MultiIndex(labels, codes, names=[level.name for level in levels])


def _by_series(index: pd.Index) -> tuple[pd.Index, dict[Any, tuple[Ints, Ints]]]:
    """The sorted times of an index, and the rows of each series, as ``long_groups`` gives them.

    A series has the positions of its rows in time order, and those of their times among the sorted
    ones. An index of one level is the one series ``LONE``.
    """
    if isinstance(index, pd.MultiIndex):
        return long_groups(index)
    labels = read_labels(index)
    if labels.is_monotonic_increasing and labels.is_unique:  # They keep their frequency.
        return labels, {LONE: (np.arange(len(labels)), np.arange(len(labels)))}
    places, times = pd.factorize(labels, sort=True)
    rows = np.argsort(places, kind="stable")
    return times, {LONE: (rows, places[rows])}


def with_lags_merged(factors: pd.DataFrame, estimator: Estimator) -> pd.DataFrame:
    """A decomposition with one factor for each lagged column, in the place of those of its lags."""
    sources = {
        name: free_name(column, factors.columns)
        for step in transformers_of(estimator)
        if isinstance(step, DistributedLags)
        for column in as_labels(step.columns)
        for name in _names_of(column, step.max_lag, step.df)
    }
    merged: dict[Any, Any] = {}
    for name, factor in factors.items():
        source = sources.get(name, name)
        merged[source] = merged.get(source, 1.0) * factor
    return pd.DataFrame(merged)


def _names_of(column: Any, max_lag: int, df: int | None) -> list[str]:
    if df is None:
        return [f"{column}_lag_{lag}" for lag in range(max_lag + 1)]
    return [f"{column}_spline_{j}" for j in range(1, df + 1)]
