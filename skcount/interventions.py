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

from . import limits
from .chain import unwrap
from .data.axis import Axis, axis_of
from .data.counts import label
from .data.covariates import as_table
from .data.labels import read_labels
from .data.record import is_default, read_pair
from .engine.process import process_of
from .engine.score_test import ScoreTest, pulses
from .hypothesis import TestResult
from .ingarch import INGARCH
from .kernels.records import Floats, Ints
from .resampling import Refit, bootstrap_pvalue, replicate
from .state import FORMAT, check_format, plain_axis, restore_axis
from .zeros import as_labels

__all__ = [
    "Detection",
    "Detections",
    "Interventions",
    "detect_intervention",
    "detect_interventions",
    "intervention_test",
]


def _positions(axis: Axis, times: Any) -> Ints:
    if isinstance(axis.origin, pd.Period):
        labels = [
            pd.Period(time, freq=axis.step) if isinstance(time, str) else time
            for time in as_labels(times)
        ]
    else:
        labels = [
            pd.Timestamp(time, tz=axis.origin.tz) if axis.dated and isinstance(time, str) else time
            for time in as_labels(times)
        ]
    try:
        return np.array(
            [axis.position(read_labels(pd.Index([time]))) for time in labels], dtype=np.int64
        )
    except ValueError as error:
        rows = ", ".join(map(label, axis.labels(0, 2)))
        raise ValueError(
            f"The times {times!r} are not all labels of the series, whose rows run {rows} "
            "and so on. Give its labels."
        ) from error


def _decays(decay: Any, n: int) -> Floats:
    decays = [limits.number("decay", value, 0.0, 1.0) for value in as_labels(decay)]
    if len(decays) not in (1, n):
        raise ValueError(
            f"There are {len(decays)} decays for {n} times. Give one, or one for each time."
        )
    return np.full(n, decays)


class Interventions(TransformerMixin, BaseEstimator):
    """Adds intervention covariates to X, placed by its index, so that they extend into the future.

    Parameters
    ----------
    times : label or sequence of labels
        When each intervention starts.
    decay : float or sequence of float, default 1.0
        For all or for each: 0 is a spike, 1 a level shift, and between them a decaying effect.

    Examples
    --------
    >>> from skcount import no_covariates
    >>> features = Interventions([1, 2], decay=[1.0, 0.5]).fit(no_covariates([4, 2, 7]))
    >>> features.future(2)
       shift_1  decay0.5_2
    3      1.0        0.50
    4      1.0        0.25
    """

    def __init__(self, times: Any, decay: Any = 1.0) -> None:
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
        if (axis := self.__dict__.pop("_axis")) is not None:
            self._axis = restore_axis(axis)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the time axis from X's index. With no covariates, X is ``no_covariates(y)``."""
        frame = self._frame(X)
        if (
            is_default(frame.index)
            and isinstance(y, pd.Series)
            and not is_default(y.index.sort_values())
        ):
            raise ValueError(
                "Interventions are placed by X's index, and only y has labels. "
                "Give X the same index."
            )
        axis = axis_of(frame.index)[0]
        positions = _positions(axis, self.times)
        self.decays_, self.positions_ = _decays(self.decay, positions.size), positions
        self._axis, self.n_rows_, self.columns_ = (
            axis,
            len(frame),
            [str(name) for name in frame.columns],
        )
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
        """X with a further column for each intervention."""
        check_is_fitted(self)
        frame = self._frame(X)
        labels = read_labels(frame.index)
        order = labels.argsort()
        t = np.empty(len(frame), dtype=np.int64)
        t[order] = self._axis.position(labels[order]) + np.arange(len(frame))
        return frame.assign(
            **dict(zip(self._names(), pulses(self.positions_, self.decays_, t), strict=True))
        )

    def future(self, h: int) -> pd.DataFrame:
        """The intervention columns of the h rows after those seen in ``fit``."""
        check_is_fitted(self)
        return self.transform(
            pd.DataFrame(index=self._axis.labels(self.n_rows_, limits.whole("h", h, 1)))
        )

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of X's columns, then those of the interventions."""
        check_is_fitted(self)
        return np.array(
            [*(self.columns_ if input_features is None else input_features), *self._names()],
            dtype=object,
        )


def _score_test(model: Any) -> ScoreTest:
    kernel_model = model._best.design.layout.model
    if kernel_model.hurdle or model._best.design.layout.spec.thinning:
        raise ValueError(
            "The score test needs an INGARCH model without a hurdle. For others, add Interventions "
            "as covariates and use likelihood_ratio_test."
        )
    return ScoreTest(
        model._best.process,
        model._best.training_rows(model._known),
        model._best.design.settings.drop,
    )


def intervention_test(
    model: Any, times: Any, decay: Any = 1.0, *, external: bool = False
) -> TestResult:
    """The score test for interventions at known times, in either direction.

    Parameters
    ----------
    model : fitted INGARCH or PeriodicINGARCH
        The model without them.
    times, decay
        As for :class:`Interventions`. Several are tested jointly.
    external : bool, default False
        Whether their effect stays out of the feedback.

    Returns
    -------
    TestResult
    """
    model = unwrap(model)[0]
    test, positions = _score_test(model), _positions(model._known.axis, times)
    t = test.objective.rows.first + np.arange(test.counted.size)
    statistic, df = test.joint(pulses(positions, _decays(decay, positions.size), t), external)
    if not 0 < df == positions.size:
        raise ValueError(
            f"An intervention among {times!r} cannot be tested: it lies outside "
            "the observed training "
            "rows, or repeats another or a part of the model. Leave it out."
        )
    return TestResult(statistic, df, float(chdtrc(df, statistic)), "chi-square")


class Detection(NamedTuple):
    """The likeliest intervention. ``statistics`` has times as rows and decays as columns."""

    time: Any
    decay: float
    direction: int
    statistic: float
    pvalue: float
    statistics: pd.DataFrame


def _largest(refit: Refit, positions: Ints, decays: Floats, external: bool, y: Floats) -> float:
    process = process_of(refit.model.design.layout, refit(y).params)
    test = ScoreTest(process, refit.rows._replace(y=y), refit.model.design.settings.drop)
    return max(float((test.scan(positions, decay, external) ** 2).max()) for decay in decays)


def detect_intervention(
    model: Any,
    decay: Any = 1.0,
    *,
    external: bool = False,
    n_bootstrap: int = 199,
    n_jobs: int | None = None,
    random_state: Any = None,
    progress: bool = True,
) -> Detection:
    """Find the time, from the second row on, at which an intervention's score statistic is largest.

    The p-value is that of the maximum over all the times and decays tried, by parametric bootstrap.

    Parameters
    ----------
    model : fitted INGARCH or PeriodicINGARCH
    decay : float or sequence of float, default 1.0
        The kinds of intervention to look for.
    external : bool, default False
        Whether its effect stays out of the feedback.
    n_bootstrap : int, default 199
        The number of series simulated from the model.
    n_jobs, random_state, progress
        As for the estimators' ``bootstrap``.

    Returns
    -------
    Detection
    """
    model = unwrap(model)[0]
    test, record, decays = _score_test(model), model._known, _decays(decay, len(as_labels(decay)))
    positions = test.objective.rows.first + np.arange(1, test.counted.size)
    limits.within(
        "The number of rows to scan",
        positions.size,
        limits.MAX_SCAN,
        "Use intervention_test at chosen times.",
    )
    roots = np.column_stack([test.scan(positions, own, external) for own in decays])
    row, column = np.unravel_index(np.argmax(np.abs(roots)), roots.shape)
    largest = partial(_largest, Refit(model._best, record), positions, decays, external)
    draws = replicate(
        largest, model._best, record, n_bootstrap, model._seed(random_state), n_jobs, progress
    )
    table = pd.DataFrame(
        roots**2,
        index=record.axis.labels(int(positions[0]), positions.size),
        columns=pd.Index(decays, name="decay"),
    )
    root = float(roots[row, column])
    return Detection(
        table.index[row],
        float(decays[column]),
        int(np.sign(root)),
        root**2,
        bootstrap_pvalue(root**2, draws),
        table,
    )


class Detections(NamedTuple):
    """The interventions found, the model refitted with them, and their transformer."""

    table: pd.DataFrame
    model: INGARCH
    features: Interventions


def detect_interventions(
    estimator: INGARCH,
    X: Any = None,
    y: Any = None,
    *,
    decay: Sequence[float] = (0.0, 0.8, 1.0),
    level: float = 0.05,
    max_interventions: int = 10,
    external: bool = False,
    **options: Any,
) -> Detections:
    """Detect interventions one by one, refitting the model with those found so far.

    Under the identity link an added effect cannot be negative, so a fall enters as a scale
    covariate.

    Parameters
    ----------
    estimator : INGARCH or PeriodicINGARCH
        It is cloned.
    X, y
        As for ``fit``.
    decay : sequence of float, default (0, 0.8, 1)
        The kinds of intervention to look for.
    level : float, default 0.05
        The search stops at the first p-value above this.
    max_interventions : int, default 10
    external : bool, default False
        Whether their effects stay out of the feedback.
    **options
        Passed to :func:`detect_intervention`.

    Returns
    -------
    Detections
    """
    if not isinstance(estimator, INGARCH):
        raise ValueError(
            f"estimator is a {type(estimator).__name__}. Pass an INGARCH or PeriodicINGARCH."
        )
    level, model = limits.number("level", level, 0.0, 1.0), clone(estimator).fit(X, y)
    record, found = model._known, []
    counts = pd.Series(
        record.training.y, index=record.axis.labels(0, record.training.stop), name=record.name
    )
    frame = _ordered_covariates(X, y, counts.index)
    given = (
        estimator.effect
        if isinstance(estimator.effect, dict)
        else dict.fromkeys(frame.columns, estimator.effect)
    )
    features = Interventions([]).fit(frame)
    for _ in range(limits.whole("max_interventions", max_interventions, 1)):
        best = detect_intervention(model, decay, external=external, **options)
        if best.pvalue > level:
            break
        effect = (
            "scale"
            if best.direction < 0 and estimator.link == "identity"
            else "external"
            if external
            else "internal"
        )
        found.append((best.time, best.decay, effect, best.statistic, best.pvalue))
        times, decays, effects, *_ = map(list, zip(*found, strict=True))
        features = Interventions(times, decays).fit(frame)
        names = features._names()
        columns = (
            None if estimator.mean_columns is None else [*as_labels(estimator.mean_columns), *names]
        )
        model = clone(estimator).set_params(
            effect={**given, **dict(zip(names, effects, strict=True))}, mean_columns=columns
        )
        model.fit(features.transform(frame), counts)
    return Detections(
        pd.DataFrame(found, columns=["time", "decay", "effect", "statistic", "pvalue"]),
        model,
        features,
    )


def _ordered_covariates(X: Any, y: Any, labels: pd.Index) -> pd.DataFrame:
    """X as a frame whose rows are those of the training axis."""
    if X is None:
        return pd.DataFrame(index=labels)
    _, table, index, _ = read_pair(X, y)
    frame = pd.DataFrame(table)
    return (frame[::-1] if index is not None and axis_of(index)[1] else frame).set_axis(labels)
