"""Zero forms: how the chance ``w_t`` of an extra zero moves over time.

With ``hurdle=False`` the count is zero with probability ``w_t`` and otherwise comes from the
family, which may give zero too. With ``hurdle=True``, ``w_t`` is the whole probability of zero and
the family is truncated at zero, which also suits series with too few zeros.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from ._core.zero_forms import ZeroLink, ZeroSpec, differences
from ._data.seasons import fourier, fourier_names
from ._data.time_labels import as_labels
from ._ingarch.parameters import half_angle
from ._limits import MAX_PERIOD, MAX_PERIODIC_LAG, choice, flag, number, whole
from ._parameter_names import KnowsItsParameters
from ._typing import Labels
from .kernels import records
from .kernels.extra_zeros import zero_probabilities
from .kernels.records import Floats, Ints

__all__ = [
    "ConstantZeros",
    "LogisticZeros",
    "PeriodicZeros",
    "PersistentZeros",
    "SinusoidalZeros",
    "ZeroForm",
]


#: Near the cube root of a float's precision, where a central difference is most accurate.
_DIFFERENCE_STEP = 3e-5


class ZeroForm(KnowsItsParameters, BaseEstimator, ABC):
    """The base class of zero forms. A subclass needs only NumPy.

    A zero form is a model of the probability ``w_t`` of an extra zero. Pass one to an estimator as
    ``zero_inflation``.

    To write one, define ``parameter_names`` and ``probability``. Override ``bounds`` and ``start``,
    unless the parameters are unbounded and zero is a fair start. Override ``required_columns`` to
    read covariates.

    Parameters
    ----------
    hurdle : bool, default False
        With False, ``w_t`` is the probability of an extra zero, beside those that the family gives.
        With True it is the whole probability of zero, and the family is truncated at zero.

    Examples
    --------
    >>> import numpy as np
    >>> from skcount.zeros import ZeroForm
    >>> class FadingZeros(ZeroForm):
    ...     def parameter_names(self):
    ...         return ["zero_start", "zero_decay"]
    ...     def bounds(self):
    ...         return [(0.0, 0.99), (0.0, 1.0)]
    ...     def start(self, share):
    ...         return [share, 0.01]
    ...     def probability(self, params, t, X):
    ...         return params[0] * np.exp(-params[1] * np.maximum(t, 0))
    >>> FadingZeros().probability([0.5, 0.0], np.array([1, 2]), None).tolist()
    [0.5, 0.5]
    """

    hurdle: bool = False

    def __init__(self, *, hurdle: bool = False) -> None:
        self.hurdle = hurdle

    @abstractmethod
    def parameter_names(self) -> Sequence[str]:
        """The names under which the parameters appear in ``params_`` and ``fixed``.

        Returns
        -------
        sequence of str
            A name for each parameter. The other methods keep this order.
        """

    @abstractmethod
    def probability(self, params: Floats, t: Ints, X: pd.DataFrame) -> Floats:
        """Each row's zero probability ``w_t``.

        Parameters
        ----------
        params : ndarray
            The values of the parameters, in the order of ``parameter_names``.
        t : ndarray of int
            The rows' times, 1 at the first training row. A simulation's burn-in has ``t <= 0``.
        X : DataFrame
            The ``required_columns``, with the rows' labels as its index.

        Returns
        -------
        ndarray of shape (rows,)
            The probabilities, each at least 0 and below 1.
        """

    def required_columns(self) -> Sequence[Any]:
        """The columns of X that this form reads.

        They do not act on the intensity, unless the estimator's ``mean_columns`` lists them too.

        Returns
        -------
        sequence of labels
            The columns. The base class reads none.
        """
        return ()

    def bounds(self) -> Sequence[tuple[float, float]]:
        """The range of each parameter.

        Returns
        -------
        sequence of (float, float)
            The lowest and the highest value of each. The base class leaves all unbounded.
        """
        return [(-math.inf, math.inf)] * len(self.parameter_names())

    def start(self, share: float) -> Any:
        """The parameters from which a fit starts.

        Parameters
        ----------
        share : float
            The mean zero probability to aim at, roughly.

        Returns
        -------
        sequence of float
            A value for each parameter, within its bounds.
        """
        # A parameter that cannot exceed 1 is taken for a probability.
        return [np.clip(0.0 if high > 1.0 else share, low, high) for low, high in self.bounds()]

    def jacobian(self, params: Floats, t: Ints, X: pd.DataFrame) -> Floats:
        """The derivatives of ``probability`` in the parameters.

        The base class takes finite differences. Override it if you have a formula.

        Parameters
        ----------
        params, t, X
            As for ``probability``.

        Returns
        -------
        ndarray of shape (rows, parameters)
            The derivative of each row's probability in each parameter.
        """

        def probability(point: Floats) -> Floats:
            return np.asarray(self.probability(point, t, X), dtype=float)

        bounds = np.array(self.bounds(), dtype=float).T
        return differences(probability, params, bounds, _DIFFERENCE_STEP).T

    def __skcount_link__(self, terms: Sequence[str]) -> ZeroLink:
        """This form as the models take it; ``terms`` name the covariates that it reads."""
        names = tuple(self.parameter_names())
        bounds = tuple((float(low), float(high)) for low, high in self.bounds())
        if len(names) != len(bounds):
            raise ValueError(
                f"{type(self).__name__} has {len(names)} parameter names and {len(bounds)} "
                "bounds. Give a bound for each."
            )
        return ZeroLink(ZeroSpec(names, bounds, records.GIVEN, flag("hurdle", self.hurdle)))


class _CompiledForm(ZeroForm):
    """A built-in form, which the kernels compute as ``w_t = link(design[:, t] @ theta)``.

    A subclass gives the link and the parameters in ``_spec``, and the design matrix in ``_design``.
    """

    #: Whether ``_design`` needs the rows' labels.
    _dated = False
    #: Whether the form has a ``period`` whose seasons follow the calendar, and not just the rows.
    _follows_calendar = False

    @abstractmethod
    def _spec(self, terms: Sequence[str]) -> ZeroSpec: ...

    @abstractmethod
    def _design(self, t: Ints, x: Floats, labels: Any) -> Floats:
        """The design, as (terms, rows), from covariates that are (rows, columns)."""

    def __skcount_link__(self, terms: Sequence[str]) -> ZeroLink:
        spec = self._spec(terms)
        if type(self).probability is not _CompiledForm.probability:  # A subclass has its own.
            return ZeroLink(replace(spec, link=records.GIVEN))
        period = getattr(self, "period", None) if self._follows_calendar else None
        return ZeroLink(spec, self._design, self._dated, period)

    def _spec_for_columns(self) -> ZeroSpec:
        return self._spec([str(column) for column in self.required_columns()])

    def parameter_names(self) -> Sequence[str]:
        return list(self._spec_for_columns().names)

    def bounds(self) -> Sequence[tuple[float, float]]:
        return list(self._spec_for_columns().bounds)

    def probability(self, params: Floats, t: Ints, X: pd.DataFrame) -> Floats:
        spec = self._spec_for_columns()
        theta = np.array(params, dtype=float)
        t = np.asarray(t)
        X = pd.DataFrame(index=t) if X is None else X
        if spec.link == records.SQUARE:
            theta[:2] = half_angle(*theta[:2])
        # The parameters start at position 0, and an estimated floor follows the sine and cosine.
        zeros = records.Zeros(spec.link, 0, 2 if spec.has_free_floor else -1, spec.floor, 0)
        design = self._design(t, X.to_numpy(float), X.index)
        w, derivative, second_derivative = np.empty((3, t.size))
        zero_probabilities(zeros, theta, design, w, derivative, second_derivative)
        return w


class ConstantZeros(_CompiledForm):
    """The same zero probability at all times: ``w_t = zero_prob``.

    Parameters
    ----------
    hurdle : bool, default False
        With False, ``w_t`` is the probability of an extra zero, beside those that the family gives.
        With True it is the whole probability of zero, and the family is truncated at zero.

    See Also
    --------
    LogisticZeros : A probability that follows covariates or the season.

    References
    ----------
    Zhu (2012). Zero-inflated Poisson and negative binomial integer-valued GARCH models. *Journal of
    Statistical Planning and Inference* 142.

    Examples
    --------
    Three in ten counts are replaced by zeros.

    >>> import numpy as np
    >>> from skcount import INGARCH
    >>> from skcount.zeros import ConstantZeros
    >>> rng = np.random.default_rng(0)
    >>> y = rng.poisson(4, 2000) * (rng.random(2000) > 0.3)
    >>> model = INGARCH(0, 0, zero_inflation=ConstantZeros()).fit(y=y)
    >>> model.params_.round(1).to_dict()
    {'intercept': 4.0, 'zero_prob': 0.3}
    """

    def __init__(self, hurdle: bool = False) -> None:
        self.hurdle = hurdle

    def _spec(self, terms: Sequence[str]) -> ZeroSpec:
        return ZeroSpec(("zero_prob",), ((0.0, 1.0),), records.LINEAR, flag("hurdle", self.hurdle))

    def _design(self, t: Ints, x: Floats, labels: Any) -> Floats:
        return np.ones((1, t.size))


class PeriodicZeros(_CompiledForm):
    """A free zero probability for each season: ``w_t = zero_prob[s]``.

    Parameters
    ----------
    period : int
        The number of seasons. Season 1 is that of the first training row.
    hurdle : bool, default False
        With False, ``w_t`` is the probability of an extra zero, beside those that the family gives.
        With True it is the whole probability of zero, and the family is truncated at zero.

    See Also
    --------
    SinusoidalZeros : A smooth season, which needs only two parameters however long the cycle.

    Examples
    --------
    The chance of an extra zero alternates between 0.1 and 0.6.

    >>> import numpy as np
    >>> from skcount import INGARCH
    >>> from skcount.zeros import PeriodicZeros
    >>> rng = np.random.default_rng(0)
    >>> y = rng.poisson(4, 2000) * (rng.random(2000) > np.tile([0.1, 0.6], 1000))
    >>> model = INGARCH(0, 0, zero_inflation=PeriodicZeros(2)).fit(y=y)
    >>> model.params_.round(1).to_dict()
    {'intercept': 4.0, 'zero_prob[1]': 0.1, 'zero_prob[2]': 0.6}
    """

    _follows_calendar = True

    def __init__(self, period: int, hurdle: bool = False) -> None:
        self.period = period
        self.hurdle = hurdle

    def _spec(self, terms: Sequence[str]) -> ZeroSpec:
        period = whole("period", self.period, 1, MAX_PERIOD)
        names = tuple(f"zero_prob[{season + 1}]" for season in range(period))
        return ZeroSpec(
            names, ((0.0, 1.0),) * len(names), records.LINEAR, flag("hurdle", self.hurdle)
        )

    def _design(self, t: Ints, x: Floats, labels: Any) -> Floats:
        return (np.arange(self.period)[:, None] == (t - 1) % self.period).astype(float)


class SinusoidalZeros(_CompiledForm):
    r"""A zero probability that follows a sine wave whose trough is ``floor``.

    .. math:: w_t = A \sin(2 \pi t / s) + B \cos(2 \pi t / s) + \sqrt{A^2 + B^2} + \text{floor}

    A and B are ``zero_sin`` and ``zero_cos``, with an amplitude of at most 1/2 - floor.

    Parameters
    ----------
    period : float
        The length s of a cycle, above 2 and not necessarily whole.
    clock : {None, "month"}, default None
        By default t counts rows from 1. With ``"month"`` it is each row's calendar month, so that
        ``period=12`` gives weekly or daily rows a zero probability that changes monthly.
    floor : float or None, default 1e-4
        The lowest zero probability. None estimates it, as ``zero_floor``, and the form then nests
        ``ConstantZeros``.
    hurdle : bool, default False
        With False, ``w_t`` is the probability of an extra zero, beside those that the family gives.
        With True it is the whole probability of zero, and the family is truncated at zero.

    See Also
    --------
    PeriodicZeros : A free probability for each season.
    LogisticZeros : Several harmonics, and covariates.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> from skcount.zeros import SinusoidalZeros
    >>> fixed = {"intercept": 5.0, "zero_sin": 0.2, "zero_cos": 0.0}
    >>> model = INGARCH(0, 0, zero_inflation=SinusoidalZeros(4, floor=0.1), fixed=fixed)
    >>> model.fit(y=[0, 4, 6, 5]).zero_probability().round(2).tolist()
    [0.5, 0.3, 0.1, 0.3]
    """

    def __init__(
        self,
        period: float,
        clock: str | None = None,
        floor: float | None = 1e-4,
        hurdle: bool = False,
    ) -> None:
        self.period = period
        self.clock = clock
        self.floor = floor
        self.hurdle = hurdle

    @property
    def _dated(self) -> bool:  # type: ignore[override]
        return self.clock is not None

    def _spec(self, terms: Sequence[str]) -> ZeroSpec:
        number("period", self.period, 2.0)
        choice("clock", self.clock, (None, "month"))
        hurdle = flag("hurdle", self.hurdle)
        names = ("zero_sin", "zero_cos")
        bounds = ((-0.5, 0.5), (-0.5, 0.5))
        if self.floor is None:
            return ZeroSpec((*names, "zero_floor"), (*bounds, (0.0, 1.0)), records.SQUARE, hurdle)
        floor = number("floor", self.floor, 0.0, 0.49)  # At 1/2 it would leave no amplitude.
        return ZeroSpec(names, bounds, records.SQUARE, hurdle, floor)

    def _design(self, t: Ints, x: Floats, labels: Any) -> Floats:
        if self.clock is not None:
            if not hasattr(labels, "month"):
                raise ValueError("clock='month' needs dates. Give y, or X, a date or period index.")
            t = np.asarray(labels.month)
        # The kernels square a wave of twice the period, u cos + v sin. That equals the sinusoid
        # above its floor and, unlike the square root in it, is differentiable at zero amplitude.
        return fourier(t, 2.0 * self.period, 1)[::-1].copy()

    def start(self, share: float) -> Any:
        # A shallow wave, since its phase is unknown. It is not flat, because the amplitude is not
        # differentiable at 0.
        return [0.1 * share] * len(self.parameter_names())


class LogisticZeros(_CompiledForm):
    r"""A zero probability that is logistic in covariates and in Fourier terms of time.

    .. math::

        \operatorname{logit} w_t = \gamma_0 + \gamma' x_t
            + \sum_k a_k \sin(2 \pi k t / s) + b_k \cos(2 \pi k t / s)

    The parameters are ``zero_intercept``, ``zero_x_<column>``, ``zero_sin_<k>`` and
    ``zero_cos_<k>``.

    Parameters
    ----------
    columns : label or sequence of labels, optional
        The columns of X that drive the zeros; positions, for a bare array. By default there are
        none.
    period : float, optional
        The length s of a cycle. By default there are no Fourier terms.
    harmonics : int, default 1
        The number of pairs of Fourier terms, at most half the period.
    hurdle : bool, default False
        With False, ``w_t`` is the probability of an extra zero, beside those that the family gives.
        With True it is the whole probability of zero, and the family is truncated at zero.

    See Also
    --------
    PersistentZeros : A probability that follows the run of zeros.

    References
    ----------
    Lambert (1992). Zero-inflated Poisson regression, with an application to defects in
    manufacturing. *Technometrics* 34.

    Examples
    --------
    The log odds of an extra zero are -1, and rise by 2 on rainy days.

    >>> import numpy as np
    >>> import pandas as pd
    >>> from skcount import INGARCH
    >>> from skcount.zeros import LogisticZeros
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame({"rain": rng.integers(2, size=2000)})
    >>> chance = 1 / (1 + np.exp(1 - 2 * X["rain"]))
    >>> y = rng.poisson(4, 2000) * (rng.random(2000) > chance)
    >>> model = INGARCH(0, 0, zero_inflation=LogisticZeros(["rain"])).fit(X, y)
    >>> model.params_.round().to_dict()
    {'intercept': 4.0, 'zero_intercept': -1.0, 'zero_x_rain': 2.0}
    """

    _follows_calendar = True

    def __init__(
        self,
        columns: Labels | None = None,
        period: float | None = None,
        harmonics: int = 1,
        hurdle: bool = False,
    ) -> None:
        self.columns = columns
        self.period = period
        self.harmonics = harmonics
        self.hurdle = hurdle

    def required_columns(self) -> Sequence[Any]:
        return as_labels(self.columns)

    def _spec(self, terms: Sequence[str]) -> ZeroSpec:
        names = ["zero_intercept", *(f"zero_x_{term}" for term in terms)]
        if self.period is not None:
            names += [f"zero_{name}" for name in fourier_names(self.period, self.harmonics)]
        bounds = ((-math.inf, math.inf),) * len(names)
        return ZeroSpec(tuple(names), bounds, records.LOGISTIC, flag("hurdle", self.hurdle))

    def _design(self, t: Ints, x: Floats, labels: Any) -> Floats:
        cycle = [] if self.period is None else [fourier(t, self.period, self.harmonics)]
        return np.ascontiguousarray(np.vstack([np.ones((1, t.size)), x.T, *cycle]))


class PersistentZeros(_CompiledForm):
    r"""A zero probability that depends on the run of zeros just before, as when off the shelf.

    .. math:: \operatorname{logit} w_t = \gamma_0 + \gamma_1 \log(1 + r_t)

    The parameters are ``zero_intercept`` and ``zero_run``. The run :math:`r_t` is the number of
    zeros since the last count above zero, up to ``longest``. Forecasts follow each path's own run.
    ``probability`` gives the value just after a count above zero; a fitted model's
    ``zero_probability`` gives each row's.

    Parameters
    ----------
    longest : int, default 28
        The longest run that the form tells apart. Longer runs count as this long.
    hurdle : bool, default False
        With False, ``w_t`` is the probability of an extra zero, beside those that the family gives.
        With True it is the whole probability of zero, and the family is truncated at zero.

    Examples
    --------
    >>> from skcount import INGARCH
    >>> from skcount.zeros import PersistentZeros
    >>> fixed = {"intercept": 9.0, "zero_intercept": -3.0, "zero_run": 3.0}
    >>> model = INGARCH(0, 0, zero_inflation=PersistentZeros(), fixed=fixed)
    >>> model.fit(y=[8, 0, 0, 0, 0]).zero_probability().round(2).tolist()
    [0.05, 0.05, 0.28, 0.57, 0.76]
    """

    def __init__(self, longest: int = 28, hurdle: bool = False) -> None:
        self.longest = longest
        self.hurdle = hurdle

    def _spec(self, terms: Sequence[str]) -> ZeroSpec:
        return ZeroSpec(
            ("zero_intercept", "zero_run"),
            ((-math.inf, math.inf),) * 2,
            records.LOGISTIC,
            flag("hurdle", self.hurdle),
            longest_run=whole("longest", self.longest, 1, MAX_PERIODIC_LAG),
        )

    def _design(self, t: Ints, x: Floats, labels: Any) -> Floats:
        return np.array([np.ones(t.size), np.zeros(t.size)])  # The kernels fill in the runs.
