"""What all estimators share, whether of one series or several. They delegate to a fitted model."""

from abc import ABCMeta, abstractmethod
from collections.abc import Callable
from inspect import getattr_static
from types import SimpleNamespace
from typing import Any, Generic, Self, TypeVar, cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from . import _limits as limits
from ._core.fitted_model import FittedModel
from ._core.group import Group
from ._core.protocols import Fit
from ._core.randomness import Randomness
from ._core.scores import RESIDUAL_KINDS
from ._data.data import Data
from ._data.updating import UpdateRules
from ._parameter_names import KnowsItsParameters
from ._state import FORMAT, check_format, plain_state, restore_state
from ._typing import Counts, Covariates, PerRow, Seed
from .distribution import CountDistribution, CountForecast, labelled_dist

T = TypeVar("T")


class _Assignable(Generic[T]):
    """A property that a subclass may also assign to, as scikit-learn's estimators do.

    It has no ``__set__``, so a value in the instance's ``__dict__`` takes precedence over it.
    """

    def __init__(self, read: Callable[[Any], T]) -> None:
        self._read, self.__doc__ = read, read.__doc__

    def __get__(self, estimator: Any, owner: type | None = None) -> T:
        return cast(T, self) if estimator is None else self._read(estimator)


class Inspectable:
    """The attributes that scikit-learn, sktime and editors read off an estimator.

    Most fitted attributes are properties, and some start a search or give a warning. This class
    keeps ``dir`` and a notebook's display from evaluating those.
    """

    #: The fitted attributes that a notebook shows. Others may take long to work out.
    _shown: tuple[str, ...] = ()

    @abstractmethod
    def __sklearn_is_fitted__(self) -> bool: ...

    def _unlisted(self) -> set[str]:
        """The fitted attributes that this fit lacks, or that would need another fit."""
        return set()

    def __dir__(self) -> list[str]:
        # scikit-learn's __dir__ would evaluate every property, to see whether it exists.
        is_fitted = self.__sklearn_is_fitted__()
        unlisted = self._unlisted() if is_fitted else set()

        def is_listed(name: str) -> bool:
            if not isinstance(getattr_static(self, name, None), property):
                return hasattr(self, name)
            is_fitted_attribute = name.endswith("_") and not name.startswith("_")
            return not is_fitted_attribute or (is_fitted and name not in unlisted)

        return list(filter(is_listed, object.__dir__(self)))

    def _get_fitted_attr_html(self, doc_link: str = "") -> Any:
        # scikit-learn's own display reads every property.
        shown = {name: getattr(self, name) for name in self._shown if hasattr(self, name)}
        return BaseEstimator._get_fitted_attr_html(SimpleNamespace(**shown))  # noqa: SLF001

    def _check_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")

    @property
    def _reader(self) -> Any:
        """For a wrapper, the inner estimator that reads X and so knows its columns; else None."""
        return None

    @_Assignable
    def n_features_in_(self) -> int:
        """The number of columns of X at fit."""
        if self._reader is not None:
            return int(self._reader.n_features_in_)
        return len(fitted_model(self).record.schema.columns)

    @_Assignable
    def feature_names_in_(self) -> np.ndarray:
        """The names of the columns of X at fit. It exists only if they are all text."""
        if self._reader is not None:
            return np.asarray(self._reader.feature_names_in_)
        columns = fitted_model(self).record.schema.columns
        if not (columns and all(isinstance(name, str) for name in columns)):
            raise AttributeError("X had no column names at fit.")
        return np.array(columns, dtype=object)


class CountModel(Inspectable, KnowsItsParameters, metaclass=ABCMeta):
    """The methods that estimators of one series and of several have in common.

    Results are labelled by time, and for several series by (series, time).
    """

    random_state: Seed
    #: With this many paths, a 5% tail probability has a standard error of 0.4 percentage points,
    #: even if it is estimated from the simulated counts alone.
    _default_paths = 3000
    #: Whether the estimator may drop covariates, as the automatic search does.
    _chooses_covariates = False
    _data: Data
    _fit: Fit

    def __sklearn_is_fitted__(self) -> bool:
        return "_fit" in self.__dict__

    def __getstate__(self) -> dict[str, Any]:
        attributes, fit = dict(self.__dict__), None
        if self.__sklearn_is_fitted__():
            fit = plain_state(attributes.pop("_data"), attributes.pop("_fit"))
        return {"format": FORMAT, "attributes": attributes, "fit": fit}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state["format"])
        self.__dict__.update(state["attributes"])
        if state["fit"] is not None:
            self._data, self._fit = restore_state(state["fit"])

    def __copy__(self) -> Self:
        # The fitted state never changes in place, so copies can share it.
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    @property
    def _randomness(self) -> Randomness:
        return Randomness(self.random_state, self._default_paths)

    @property
    def _fitted(self) -> FittedModel:
        self._check_fitted()
        parts = self._data, self._fit, self._randomness, type(self).__name__
        return FittedModel.of(Group(*parts, chooses_covariates=self._chooses_covariates))

    def _update(self, X: Any, y: Any, rules: UpdateRules) -> Self:
        model = self._fitted
        model, outcomes = model.updated(model.split_update(X, y, rules), rules)
        model.settled(outcomes, "updated")
        set_fit(self, model.group.data, model.group.fit)
        return self

    def update(
        self,
        X: Covariates | None = None,
        y: Counts | None = None,
        *,
        revise: bool = False,
        absent: str | None = None,
        through: Any = None,
    ) -> Self:
        """Take in new, late or corrected counts, and keep the parameters as they are.

        If the rows are refused, the model stays as it was.

        Parameters
        ----------
        X, y : optional
            The covariates and counts of the rows, in the forms that ``fit`` takes. Their labels
            place them in time, and they may belong to any of the series. Rows that the model
            already knows are passed over, and need no covariates. A late count fills the blank that
            stood for it.
        revise : bool, default False
            Whether counts and covariates that differ from the known ones replace them. With False
            they raise an error. Rows that y leaves out, or leaves blank, stay as they are. The
            recursion of a revised series is run again from its start.
        absent : {"zero", "missing"}, optional
            What it means if a series has no row at a new time: that nothing happened ("zero"), or
            that nobody counted ("missing"). Every series is then extended to the last time in y.
            The added rows take their covariates from X, or else get the training means, with a
            warning. By default a series ends with its last row, and a gap before its new rows is
            unobserved, both with a warning.
        through : label, optional
            The last time that y reports on. Give it if y may have no row at that time, or no rows
            at all. If the model already has blanks at that time, as after a file that came late,
            ``absent`` fills those too.

        Returns
        -------
        self
            The estimator, whose forecasts start after the new rows.
        """
        return self._update(X, y, UpdateRules.checked(revise, absent, through))

    def predict(self, X: Covariates) -> Any:
        """The mean count of each row of X: one step ahead if it is known, or else forecast.

        Parameters
        ----------
        X : DataFrame or array
            The covariates of the rows, whose index places them in time. For a model without
            covariates, make X with :func:`~skcount.no_covariates`.

        Returns
        -------
        ndarray of shape (n,), DataFrame or Series
            One series gives an array. Several give a DataFrame with a column for each, or a Series
            if X is indexed by (series, time). A mean is NaN before its series began, if the fit of
            that series failed, or where a row only supplies lags.
        """
        return self._fitted.means(X)

    def one_step(self, X: Covariates | None = None, y: Counts | None = None) -> CountDistribution:
        """The predictive distribution of each given count, from the counts before it.

        Parameters
        ----------
        X, y : optional
            The covariates and counts of some rows, in the forms that ``fit`` takes. Their index
            places them in time. By default they are the training rows.

        Returns
        -------
        CountDistribution
            A distribution for each row, indexed by time, or for several series by (series, time).

        Notes
        -----
        A distribution is exact unless a missing count precedes it. In that case, rows after the
        training rows average over what the missing count may have been. Training rows use its mean
        instead, as the likelihood does.
        """
        return self._fitted.conditional(X, y).distribution

    def rolling_forecast(
        self,
        X: Covariates | None = None,
        y: Counts | None = None,
        *,
        horizon: int,
        n_paths: int | None = None,
    ) -> CountDistribution:
        """The distribution of each given count, from the counts ``horizon`` rows or more before it.

        Each count is forecast from the origin ``horizon`` rows before it. The first origin lies
        just before the given rows, so the result leaves out the first ``horizon - 1`` of them. The
        parameters are not estimated again.

        Parameters
        ----------
        X, y : optional
            As for ``one_step``.
        horizon : int
            The number of steps ahead.
        n_paths : int, optional
            The paths simulated from each origin; 1,000 by default.

        Returns
        -------
        CountDistribution
            A distribution for each row that is forecast, indexed like that of ``one_step``.
        """
        horizon = limits.whole("horizon", horizon, 1)
        return self._fitted.conditional(X, y, horizon, n_paths).distribution

    def zero_probability(self, X: Covariates | None = None, y: Counts | None = None) -> pd.Series:
        """Each row's ``w_t``: the chance of an extra zero, or under a hurdle of any zero.

        Parameters
        ----------
        X, y : optional
            As for ``one_step``, whose ``pmf(0)`` is the whole probability of zero.

        Returns
        -------
        Series
            The probability for each row, indexed like the result of ``one_step``.
        """
        rows = labelled_dist(self.one_step(X, y))
        return rows.series(rows.dist.zero_chance())

    def score(
        self,
        X: Covariates | None = None,
        y: Counts | None = None,
        sample_weight: PerRow | None = None,
    ) -> float:
        """The mean one-step log probability of the observed counts; higher is better.

        A censored count is only a lower bound, so it scores the log probability of a count that is
        at least as large.

        Parameters
        ----------
        X, y : optional
            As for ``one_step``.
        sample_weight : array of shape (n,), optional
            The weight of each row in the mean.

        Returns
        -------
        float
            The mean log probability, which is the log score with its sign reversed.
        """
        return -self._fitted.conditional(X, y).mean_score("log", y, sample_weight)

    def residuals(
        self,
        kind: str = "response",
        X: Covariates | None = None,
        y: Counts | None = None,
        *,
        random_state: Seed = None,
    ) -> pd.Series:
        """The residuals of the one-step predictive distributions.

        Parameters
        ----------
        kind : {"response", "pearson", "anscombe", "quantile"}, default "response"
            "response" is the count less its mean, and "pearson" divides that by the standard
            deviation. "anscombe" transforms the count first, to make the residuals more symmetric.
            "quantile" gives randomised quantile residuals, which are standard normal if the model
            is right.
        X, y : optional
            As for ``one_step``. By default they are the training rows. Any seasonal indices for
            such a row are estimated without it, so that they do not flatter the fit.
        random_state : int or Generator, optional
            Seeds quantile residuals. By default the estimator's ``random_state`` is used.

        Returns
        -------
        Series
            A residual for each row, or NaN where the count is missing. A censored count is first
            replaced by a draw from its distribution beyond the bound.
        """
        limits.choice("kind", kind, RESIDUAL_KINDS)
        rows = self._fitted.held_out(X, y).with_drawn_demand()
        return rows.residuals(kind, self._fitted.randomness.seed(random_state))


class ManySeries(CountModel, BaseEstimator):
    """The base of :class:`Panel` and :class:`CoupledINGARCH`."""

    @abstractmethod
    def _fit_all(self, X: Any, y: Any) -> Self: ...

    @abstractmethod
    def forecast(
        self,
        h: int,
        X: Covariates | None = None,
        *,
        n_paths: int | None = None,
        random_state: Seed = None,
    ) -> CountForecast: ...

    def fit(self, X: Covariates | None = None, y: Counts | None = None) -> Self:
        """Fit every series.

        Parameters
        ----------
        X : DataFrame, optional
            The covariates. Index them by time if all series share them, and otherwise by (series,
            time); or give a long table with the columns ``unique_id`` and ``ds``.
        y : DataFrame or Series
            The counts: a DataFrame with a column for each series; a Series indexed by (series,
            time); or a long pandas or polars table with the columns ``unique_id``, ``ds`` and
            ``y``. A series starts at its first count that is not missing, and ends with its last
            row. All series have the same time step.

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit_all(X, y)


def fitted_model(estimator: Any) -> FittedModel:
    """An estimator's fitted state. This is how the package's tools reach it."""
    return cast(FittedModel, estimator._fitted)  # noqa: SLF001


def set_fit(estimator: CountModel, data: Data, fit: Fit) -> None:
    """Give an estimator that is not a panel another fitted state, all at once."""
    vars(estimator).update(_data=data, _fit=fit)


def update_by(estimator: CountModel, X: Any, y: Any, rules: UpdateRules) -> Any:
    """Call ``update`` with rules that its public arguments cannot express, such as a rewind."""
    return estimator._update(X, y, rules)  # noqa: SLF001
