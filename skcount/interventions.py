"""Interventions: spikes, decaying effects and level shifts, as covariates, tests and detection.

An intervention at time tau is the covariate ``decay ** (t - tau)`` from tau on, and 0 before. A
decay of 0 is a spike, and 1 a level shift. Times are labels of the series' index.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.utils.validation import check_is_fitted

from . import _limits as limits
from ._compat.estimators import with_lags
from ._core.inference import Replication, bootstrap_pvalue, replicate
from ._data.axis import Axis
from ._data.counts import first_labels, label
from ._data.covariates import as_table
from ._data.frequency import axis_of
from ._data.pairing import is_default, read_pair
from ._data.saved_axis import plain_axis, restore_axis
from ._data.time_labels import as_labels, read_labels
from ._ingarch.fitted import IngarchRefit, LagModel
from ._ingarch.score_tests import ScoreTest, pulses
from ._pipelines import lag_model_in, model_in
from ._state import FORMAT, check_format
from ._typing import Counts, Covariates, Estimator, Labels, Seed
from .hypothesis import TestResult
from .ingarch import INGARCH
from .kernels.links import LINKS
from .kernels.records import Floats, Ints

__all__ = [
    "Detection",
    "Detections",
    "Interventions",
    "detect_intervention",
    "detect_interventions",
    "intervention_test",
]


def _as_time(axis: Axis, time: Any) -> Any:
    """Read text as a date or period of the axis' kind. Any other label stays as it is."""
    if not (axis.dated and isinstance(time, str)):
        return time
    if isinstance(axis.origin, pd.Period):
        return pd.Period(time, freq=axis.step)
    return pd.Timestamp(time, tz=axis.origin.tz)


def _positions(axis: Axis, times: Labels) -> Ints:
    labels = [_as_time(axis, time) for time in as_labels(times)]
    try:
        positions = [axis.position(read_labels(pd.Index([time]))) for time in labels]
    except ValueError as error:
        raise ValueError(
            f"The times {times!r} are not all labels of the series, whose rows run "
            f"{first_labels(axis.labels(0, 2))} and so on. Give its labels."
        ) from error
    return np.array(positions, dtype=np.int64)


def _decays(decay: Any, n: int) -> Floats:
    decays = [limits.number("decay", value, 0.0, 1.0) for value in as_labels(decay)]
    if len(decays) not in (1, n):
        raise ValueError(
            f"There are {len(decays)} decays for {n} times. Give one, or one for each time."
        )
    return np.full(n, decays)


class Interventions(TransformerMixin, BaseEstimator):
    """Add spikes, decaying effects and level shifts to X, as covariates.

    An intervention at time tau is the column ``decay ** (t - tau)`` from tau on, and 0 before. Rows
    are placed in time by X's index, so the columns carry on correctly in a test fold or a forecast.

    Parameters
    ----------
    times : label or sequence of labels
        When each intervention starts, as labels of X's index. Dates may be text.
    decay : float or sequence of float, default 1.0
        One for all interventions, or one for each: 0 is a spike, 1 a level shift, and a value
        between them an effect that dies away.

    Attributes
    ----------
    positions_ : ndarray of int
        The row at which each intervention starts, counted from 0 at the first row of ``fit``.
    decays_ : ndarray of float
        The decay of each intervention.
    n_rows_ : int
        The number of rows in ``fit``.
    columns_ : list of str
        The names of X's columns in ``fit``.

    See Also
    --------
    skcount.interventions.intervention_test : Tests whether a model needs them.
    skcount.interventions.detect_interventions : Finds them where their times are not known.

    Examples
    --------
    >>> from skcount import no_covariates
    >>> from skcount.interventions import Interventions
    >>> features = Interventions([1, 2], decay=[1.0, 0.5]).fit(no_covariates([4, 2, 7]))
    >>> features.future(2)
       shift_1  decay0.5_2
    3      1.0        0.50
    4      1.0        0.25
    """

    def __init__(self, times: Labels, decay: float | Sequence[float] = 1.0) -> None:
        self.times = times
        self.decay = decay

    def __getstate__(self) -> dict[str, Any]:
        return {
            **self.__dict__,
            "format": FORMAT,
            "_axis": plain_axis(self._axis) if "_axis" in self.__dict__ else None,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        check_format(self.__dict__.pop("format"))
        axis = self.__dict__.pop("_axis")
        if axis is not None:
            self._axis = restore_axis(axis)

    def fit(self, X: Any, y: Counts | None = None) -> Self:
        """Learn the time axis from X's index, and place the interventions on it.

        Parameters
        ----------
        X : DataFrame
            The covariates, indexed by time. If there are none, pass ``no_covariates(y)``.
        y : array-like or Series, optional
            The counts. They serve only to check that X does not lack labels that y has.

        Returns
        -------
        Interventions
            The transformer itself.
        """
        frame = self._frame(X)
        y_has_labels = isinstance(y, pd.Series) and not is_default(y.index.sort_values())
        if y_has_labels and is_default(frame.index):
            raise ValueError(
                "Interventions are placed by X's index, and only y has labels. "
                "Give X the same index."
            )
        axis = axis_of(frame.index)[0]
        positions = _positions(axis, self.times)
        self.decays_ = _decays(self.decay, positions.size)
        self.positions_ = positions
        self._axis = axis
        self.n_rows_ = len(frame)
        self.columns_ = [str(name) for name in frame.columns]
        return self

    @staticmethod
    def _frame(X: Any) -> pd.DataFrame:
        table, index = (None, None) if X is None else as_table(X)
        if index is None or not isinstance(table, pd.DataFrame):
            raise ValueError(
                "Interventions are placed by X's index, so X must be a pandas DataFrame. Use "
                "no_covariates(y), and put this step before any that drops the index."
            )
        return table

    def _names(self) -> list[str]:
        kinds = [
            {0.0: "spike", 1.0: "shift"}.get(decay, f"decay{decay:g}") for decay in self.decays_
        ]
        return [
            f"{kind}_{label(self._axis.labels(at, 1)[0])}"
            for kind, at in zip(kinds, self.positions_.tolist(), strict=True)
        ]

    def transform(self, X: Any) -> pd.DataFrame:
        """Add a column for each intervention.

        Parameters
        ----------
        X : DataFrame
            Consecutive rows, indexed by time. They may lie after those of ``fit``.

        Returns
        -------
        DataFrame
            X with the further columns, named ``spike_<time>``, ``shift_<time>`` or
            ``decay<decay>_<time>``.
        """
        check_is_fitted(self)
        frame = self._frame(X)
        labels = read_labels(frame.index)
        order = labels.argsort()
        t = np.empty(len(frame), dtype=np.int64)
        t[order] = self._axis.position(labels[order]) + np.arange(len(frame))
        columns = pulses(self.positions_, self.decays_, t)
        return frame.assign(**dict(zip(self._names(), columns, strict=True)))

    def future(self, h: int) -> pd.DataFrame:
        """The intervention columns of the rows after those seen in ``fit``, for a forecast.

        Parameters
        ----------
        h : int
            The number of rows.

        Returns
        -------
        DataFrame
            A row for each of those times, and a column for each intervention.
        """
        check_is_fitted(self)
        labels = self._axis.labels(self.n_rows_, limits.whole("h", h, 1))
        return self.transform(pd.DataFrame(index=labels))

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the columns that ``transform`` gives.

        Parameters
        ----------
        input_features : sequence of str, optional
            The names of X's columns. By default, those seen in ``fit``.

        Returns
        -------
        ndarray of str
            The names of X's columns, then those of the interventions.
        """
        check_is_fitted(self)
        given = self.columns_ if input_features is None else input_features
        return np.array([*given, *self._names()], dtype=object)


def _score_test(model: LagModel) -> ScoreTest:
    is_censored = model.design.roles.censored is not None
    if model.design.layout.model.hurdle or model.spec.thinning or is_censored:
        raise ValueError(
            "The score test needs an INGARCH model without a hurdle or censoring. For others, add "
            "Interventions as covariates and use likelihood_ratio_test."
        )
    best = model.fit
    return ScoreTest(best.process, best.training_rows(model.record), best.design.settings.drop)


def intervention_test(
    model: Estimator,
    times: Labels,
    decay: float | Sequence[float] = 1.0,
    *,
    external: bool = False,
    method: str = "auto",
    n_bootstrap: int = 199,
    n_jobs: int | None = None,
    random_state: Seed = None,
    progress: bool = True,
) -> TestResult:
    """The score test for interventions at known times, in either direction.

    It needs only the fit without the interventions. A small p-value says that the counts changed at
    those times.

    Parameters
    ----------
    model : fitted INGARCH or PeriodicINGARCH
        The model without the interventions. It must have no hurdle and no censoring.
    times, decay
        As for :class:`~skcount.interventions.Interventions`. Several are tested jointly.
    external : bool, default False
        Whether the effect stays out of the feedback, so that past means do not carry it on to later
        rows.
    method : {"auto", "bootstrap"}, default "auto"
        "auto" uses the chi-square distribution, unless missing counts feed the recursion. It does
        not hold then, and the p-value comes from a parametric bootstrap, as it always does with
        "bootstrap".
    n_bootstrap : int, default 199
        The number of series that the bootstrap simulates from the model.
    n_jobs, random_state, progress
        As for :meth:`skcount.INGARCH.bootstrap`.

    Returns
    -------
    TestResult
        A named tuple of the ``statistic``, its ``df``, which is the number of interventions, the
        ``pvalue``, and the ``method`` that gave it.

    See Also
    --------
    skcount.interventions.detect_intervention : For a time that is not known.

    References
    ----------
    Fokianos and Fried (2010). Interventions in INGARCH processes. *Journal of Time Series Analysis*
    31.

    Examples
    --------
    >>> import numpy as np
    >>> from skcount import INGARCH
    >>> from skcount.interventions import intervention_test
    >>> y = np.random.default_rng(0).poisson([5] * 60 + [10] * 40)
    >>> test = intervention_test(INGARCH(0, 0).fit(y=y), times=60)
    >>> round(test.statistic, 1), test.pvalue < 0.001
    (69.7, True)
    """
    fitted = lag_model_in(model)
    limits.choice("method", method, ("auto", "bootstrap"))
    test = _score_test(fitted)
    positions = _positions(fitted.record.axis, times)
    t = test.objective.rows.first + np.arange(test.counted.size)
    x = pulses(positions, _decays(decay, positions.size), t)
    statistic, df = test.joint(x, external)
    if not 0 < df == positions.size:
        raise ValueError(
            f"An intervention among {times!r} cannot be tested: it lies outside the observed "
            "training rows, or repeats another or a part of the model. Leave it out."
        )
    if method == "auto" and not fitted.fit.imputes_counts(fitted.record):
        return TestResult(statistic, df, float(chdtrc(df, statistic)), "chi-square")
    joint = partial(_joint_statistic, IngarchRefit(fitted.fit, fitted.record), x, external)
    plan = Replication(n_bootstrap, fitted.randomness.seed(random_state), n_jobs, progress)
    draws = replicate(joint, fitted.fit, fitted.record, plan)
    return TestResult(statistic, df, bootstrap_pvalue(statistic, draws), "bootstrap")


def _refitted_test(refit: IngarchRefit, y: Floats) -> ScoreTest:
    return ScoreTest(refit(y).process, refit.rows._replace(y=y), refit.fit.design.settings.drop)


def _joint_statistic(refit: IngarchRefit, x: Floats, external: bool, y: Floats) -> float:
    """The score statistic of a bootstrap series y. ``x`` is (interventions, rows)."""
    return _refitted_test(refit, y).joint(x, external)[0]


class Detection(NamedTuple):
    """The likeliest intervention, from :func:`~skcount.interventions.detect_intervention`.

    Parameters
    ----------
    time : label
        When it starts.
    decay : float
        Its decay, among those that were tried.
    direction : int
        1 for a rise, and -1 for a fall.
    statistic : float
        Its score statistic, which is the largest in ``statistics``.
    pvalue : float
        The bootstrap p-value of that maximum, which allows for the search.
    statistics : DataFrame
        The score statistics, with a row for each time and a column for each decay.

    Examples
    --------
    >>> import numpy as np
    >>> from skcount import INGARCH
    >>> from skcount.interventions import detect_intervention
    >>> y = np.random.default_rng(0).poisson([5] * 60 + [10] * 40)
    >>> model = INGARCH(0, 0).fit(y=y)
    >>> found = detect_intervention(model, [0.0, 1.0], n_bootstrap=19, random_state=0)
    >>> int(found.time), found.decay, found.direction
    (60, 1.0, 1)
    >>> found.statistics.loc[59:61, 1.0].round(1).to_dict()
    {59: 67.5, 60: 69.7, 61: 63.3}
    """

    time: Any
    decay: float
    direction: int
    statistic: float
    pvalue: float
    statistics: pd.DataFrame


def _largest_statistic(
    refit: IngarchRefit, positions: Ints, decays: Floats, external: bool, y: Floats
) -> float:
    """The largest score statistic of a bootstrap series y, over all positions and decays."""
    test = _refitted_test(refit, y)
    return max(float((test.scan(positions, decay, external) ** 2).max()) for decay in decays)


def detect_intervention(
    model: Estimator,
    decay: float | Sequence[float] = 1.0,
    *,
    external: bool = False,
    n_bootstrap: int = 199,
    n_jobs: int | None = None,
    random_state: Seed = None,
    progress: bool = True,
) -> Detection:
    """Find the likeliest time and kind of one intervention, and test it.

    Each decay is tried at each time from the second row on, and the largest score statistic wins.
    The p-value is that of this maximum, by parametric bootstrap, so it allows for the search.

    Parameters
    ----------
    model : fitted INGARCH or PeriodicINGARCH
        The model without the intervention. It must have no hurdle and no censoring.
    decay : float or sequence of float, default 1.0
        The kinds of intervention to look for: 0 is a spike, 1 a level shift, and a value between
        them an effect that dies away.
    external : bool, default False
        Whether the effect stays out of the feedback, so that past means do not carry it on to later
        rows.
    n_bootstrap : int, default 199
        The number of series simulated from the model.
    n_jobs, random_state, progress
        As for :meth:`skcount.INGARCH.bootstrap`.

    Returns
    -------
    Detection
        The intervention's time, decay and direction, its test, and all the statistics.

    See Also
    --------
    skcount.interventions.intervention_test : For known times.
    skcount.interventions.detect_interventions : Finds several in turn.

    References
    ----------
    Fokianos and Fried (2010). Interventions in INGARCH processes. *Journal of Time Series Analysis*
    31.

    Examples
    --------
    >>> import numpy as np
    >>> from skcount import INGARCH
    >>> from skcount.interventions import detect_intervention
    >>> y = np.random.default_rng(0).poisson([5] * 60 + [10] * 40)
    >>> found = detect_intervention(INGARCH(0, 0).fit(y=y), n_bootstrap=99, random_state=0)
    >>> int(found.time), found.pvalue
    (60, 0.01)
    """
    fitted = lag_model_in(model)
    test = _score_test(fitted)
    record = fitted.record
    decays = _decays(decay, len(as_labels(decay)))
    positions = test.objective.rows.first + np.arange(1, test.counted.size)
    limits.within(
        "The number of rows to scan",
        positions.size,
        limits.MAX_SCAN,
        "Use intervention_test at chosen times.",
    )
    signed_roots = np.column_stack([test.scan(positions, decay, external) for decay in decays])
    row, column = np.unravel_index(np.argmax(np.abs(signed_roots)), signed_roots.shape)
    largest = partial(
        _largest_statistic, IngarchRefit(fitted.fit, record), positions, decays, external
    )
    plan = Replication(n_bootstrap, fitted.randomness.seed(random_state), n_jobs, progress)
    draws = replicate(largest, fitted.fit, record, plan)
    table = pd.DataFrame(
        signed_roots**2,
        index=record.axis.labels(int(positions[0]), positions.size),
        columns=pd.Index(decays, name="decay"),
    )
    root = float(signed_roots[row, column])
    return Detection(
        table.index[row],
        float(decays[column]),
        int(np.sign(root)),
        root**2,
        bootstrap_pvalue(root**2, draws),
        table,
    )


class Detections(NamedTuple):
    """The interventions that :func:`~skcount.interventions.detect_interventions` found.

    Parameters
    ----------
    table : DataFrame
        A row for each intervention, in the order in which they were found. It has the ``time``, the
        ``decay``, the ``effect`` with which it enters the model ("internal", "external" or
        "scale"), and the ``statistic`` and ``pvalue`` of its test.
    model : INGARCH
        The estimator, fitted with those interventions as covariates.
    features : Interventions
        The fitted transformer that makes those covariates, which a forecast needs too.

    Examples
    --------
    >>> import numpy as np
    >>> from skcount import INGARCH
    >>> from skcount.interventions import detect_interventions
    >>> y = np.random.default_rng(0).poisson([5] * 60 + [10] * 40)
    >>> found = detect_interventions(INGARCH(0, 0), y=y, n_bootstrap=39, random_state=0)
    >>> found.model.forecast(2, found.features.future(2)).mean().round(1).tolist()
    [10.1, 10.1]
    """

    table: pd.DataFrame
    model: INGARCH
    features: Interventions


def detect_interventions(
    estimator: INGARCH,
    X: Covariates | None = None,
    y: Counts | None = None,
    *,
    decay: Sequence[float] = (0.0, 0.8, 1.0),
    level: float = 0.05,
    max_interventions: int = 10,
    external: bool = False,
    **options: Any,
) -> Detections:
    """Detect interventions one by one, refitting the model with those found so far.

    Parameters
    ----------
    estimator : INGARCH or PeriodicINGARCH
        The model without interventions. It is cloned, so it need not be fitted.
    X, y
        The covariates, if any, and the counts, as for ``fit``.
    decay : sequence of float, default (0, 0.8, 1)
        The kinds of intervention to look for: by default a spike, an effect that dies away, and a
        level shift.
    level : float, default 0.05
        The search stops at the first p-value above this.
    max_interventions : int, default 10
        It also stops once it has found so many.
    external : bool, default False
        Whether the effect stays out of the feedback, so that past means do not carry it on to later
        rows.
    **options
        Passed to :func:`~skcount.interventions.detect_intervention`, such as ``n_bootstrap`` and
        ``random_state``.

    Returns
    -------
    Detections
        The table of interventions, the model fitted with them, and their transformer.

    Notes
    -----
    Under the identity link an added effect cannot be negative. So a fall enters as a covariate with
    the effect "scale", which multiplies the mean.

    Examples
    --------
    >>> import numpy as np
    >>> from skcount import INGARCH
    >>> from skcount.interventions import detect_interventions
    >>> y = np.random.default_rng(0).poisson([5] * 60 + [10] * 40)
    >>> y[20] = 25
    >>> found = detect_interventions(INGARCH(0, 0), y=y, n_bootstrap=39, random_state=0)
    >>> found.table[["time", "decay", "effect"]]
       time  decay    effect
    0    60    1.0  internal
    1    20    0.0  internal
    """
    if not isinstance(estimator, INGARCH):
        raise ValueError(
            f"estimator is a {type(estimator).__name__}. Pass an INGARCH or PeriodicINGARCH."
        )
    level = limits.number("level", level, 0.0, 1.0)
    estimator = with_lags(estimator)
    model = clone(estimator).fit(X, y)
    record = model_in(model).record
    labels = record.axis.labels(0, record.training.stop)
    counts = pd.Series(record.training.y, index=labels, name=record.name)
    frame = _ordered_covariates(X, y, labels)
    found: list[_FoundIntervention] = []
    features = Interventions([]).fit(frame)
    for _ in range(limits.whole("max_interventions", max_interventions, 1)):
        best = detect_intervention(model, decay, external=external, **options)
        if best.pvalue > level:
            break
        effect = "external" if external else "internal"
        if best.direction < 0 and not LINKS[estimator.link].is_signed:
            effect = "scale"
        found.append(_FoundIntervention(best.time, best.decay, effect, best.statistic, best.pvalue))
        features = Interventions(
            [intervention.time for intervention in found],
            [intervention.decay for intervention in found],
        )
        names = features.fit(frame).get_feature_names_out([]).tolist()
        effects = {
            name: intervention.effect for name, intervention in zip(names, found, strict=True)
        }
        model = _with_effects(estimator, frame.columns, effects)
        model.fit(features.transform(frame), counts)
    return Detections(pd.DataFrame(found, columns=_FoundIntervention._fields), model, features)


class _FoundIntervention(NamedTuple):
    """A row of ``Detections.table``."""

    time: Any
    decay: float
    effect: str
    statistic: float
    pvalue: float


def _with_effects(estimator: INGARCH, columns: pd.Index, added: dict[str, str]) -> INGARCH:
    """An unfitted copy that reads the ``added`` columns too, each with its own effect."""
    effects: Any = estimator.effect
    if not isinstance(effects, dict):
        effects = dict.fromkeys(columns, effects)
    mean_columns = None
    if estimator.mean_columns is not None:
        mean_columns = [*as_labels(estimator.mean_columns), *added]
    return clone(estimator).set_params(effect=effects | added, mean_columns=mean_columns)


def _ordered_covariates(X: Any, y: Any, labels: pd.Index) -> pd.DataFrame:
    """X as a frame whose rows are those of the training axis."""
    if X is None:
        return pd.DataFrame(index=labels)
    pair = read_pair(X, y)
    frame = pd.DataFrame(pair.table)
    newest_first = pair.labels is not None and axis_of(pair.labels)[1]
    return (frame[::-1] if newest_first else frame).set_axis(labels)
