"""Chooses how a panel's series are fitted, and fits them.

There are three ways: each series apart; with common lag coefficients, by ``common_lags``; or under
a shared prior, by ``pooling``. The *template* is the unfitted estimator that each series copies.
"""

import copy
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator, clone

from .. import _limits as limits
from .._core.workers import NO_COUNT, Outcome, Workers, attempt, results_of
from .._data.axis import Axis
from .._data.counts import label, read_counts
from .._data.frequency import on_panel_grid
from .._data.inputs import SeriesInput
from .._data.table_checks import warn_of_twins
from .._ingarch.design import Settings
from .._ingarch.fitted import LagModel
from .._pipelines import final_step, first_model, fit_any, model_in
from .._pooling_estimator import PoolingEstimator
from .._smoothing.shared_by_panel import (
    Pool,
)
from ..base import CountEstimator, settings_of
from ..exceptions import TooFewCountsError
from ..ingarch import static_fallback
from .calendars import check_calendars, templates_for
from .common_lags import pool_dynamics
from .pooling import FittedSeries, Listed, adopt_alone, fit_together
from .storage import PanelFits, PooledSeries

#: Starting worker processes takes as long as searching for the models of this many series.
_WORTH_PROCESSES = 50
_ALONE = (
    "It is fitted alone, since it lies off the panel's grid or has a covariate, category or "
    "calendar that the panel lacks."
)


class Fitted(NamedTuple):
    """The result of fitting some series, with what they share as ``Panel.shared_`` has it."""

    outcomes: dict[Any, Outcome]  # whose results are of the type ``FittedSeries``
    pooled: tuple[PooledSeries, ...]
    shared: dict[str, float]

    @property
    def fits(self) -> PanelFits:
        results = results_of(self.outcomes).items()
        alone = {key: fit.estimator for key, fit in results if fit.estimator is not None}
        return PanelFits(alone, self.pooled)


def template_of(estimator: Any, share: bool | str) -> Any:
    """A checked copy of a panel's estimator."""
    limits.choice("share", share, ("auto", True, False))
    template = clone(estimator) if isinstance(estimator, BaseEstimator) else estimator
    final, model = final_step(template), first_model(template, "A Panel")
    can_share = False
    if isinstance(final, CountEstimator):
        settings = settings_of(final)
        has_shared_lags = isinstance(settings, Settings) and settings.spec.period == 1
        can_share = isinstance(final, PoolingEstimator) or has_shared_lags
    elif not isinstance(model, CountEstimator):
        raise ValueError(
            f"A Panel cannot hold a {type(model).__name__}, which takes many series by itself. "
            "Fit that without the Panel."
        )
    if share is True and not can_share:
        raise ValueError(
            "share=True needs AutoINGARCH, or a given model with lag coefficients that are not "
            "periodic. Use share=False."
        )
    return template


def fit_series(
    template: Any,
    share: bool | str,
    parts: Mapping[Any, SeriesInput],
    attributes: Listed,
    workers: Workers,
) -> Fitted:
    """Fit a panel's first series, in the way that the template and ``share`` call for.

    For common lag coefficients, the series are first fitted apart. The coefficients are then
    pooled, and every series is fitted again with them held fixed.
    """
    check_calendars(template, parts)
    final = final_step(template)
    if isinstance(final, PoolingEstimator) and share and settings_of(final).plan is not None:
        return _fit_together(template, parts, attributes, None, workers)
    if attributes:
        raise ValueError(
            "Attributes act through a shared prior, which these series do not have. Use "
            "AutoINGARCH() or ComponentINGARCH() with share='auto', or leave attributes out."
        )
    if isinstance(final, PoolingEstimator):
        return Fitted(_fit_apart(template, parts, workers), (), {})
    outcomes = _fit_apart(template, parts, workers)
    regular = [fit.estimator for fit in results_of(outcomes).values() if not fit.fallback]
    if share == "auto" or not (share and regular):
        return Fitted(outcomes, (), {})
    with workers.threads("pooled") as run:
        shared = pool_dynamics([LagModel.of(model_in(estimator)) for estimator in regular], run)
    return Fitted(_fit_apart(_holding(template, shared), parts, workers), (), shared)


def check_new_keys(new: Iterable[Any], known: Iterable[Any], depths: tuple[int, int]) -> None:
    """Refuse new series whose names can only be mistakes.

    Those are names that differ from a known one only in type, case or surrounding spaces, and names
    with the wrong number of levels. ``depths`` has that number for the new series and the panel.
    """
    key = next(iter(new))
    if depths[0] != depths[1]:
        raise ValueError(
            f"The panel's series are named by {depths[1]} level(s), and {label(key)} has "
            f"{depths[0]}. Name them as at fit."
        )
    by_text = {str(known_key).strip().casefold(): known_key for known_key in known}
    for key in new:
        twin = by_text.get(str(key).strip().casefold(), key)
        if twin != key:
            raise ValueError(
                f"y has the series {key!r}, and the panel has {twin!r}. Name it as at fit, or "
                "clearly otherwise if it is new."
            )
    warn_of_twins(new, known)


def fit_new_series(
    template: Any,
    parts: Mapping[Any, SeriesInput],
    attributes: Listed,
    axis: Axis,
    known: Fitted,
    workers: Workers,
) -> Fitted:
    """Fit series that a panel on this axis has not seen, under what its ``known`` ones share."""
    key, example = next(iter(parts.items()))
    if example.bare:
        raise ValueError(
            f"y has a series that the panel does not know, {label(key)}, and no labels that would "
            "place it in time. Pass a DataFrame."
        )
    axis.check_kind(example.times[0])
    check_calendars(template, parts)
    parts = {key: part._replace(step=axis.step) for key, part in parts.items()}
    if known.pooled:
        return _fit_together(template, parts, attributes, known.pooled[0].fit.pool, workers)
    if not isinstance(final_step(template), PoolingEstimator):
        template = _holding(template, known.shared)
    return Fitted(_fit_apart(template, parts, workers), (), known.shared)


def _holding(template: Any, shared: Mapping[str, float]) -> Any:
    """Add these coefficients to the template's ``fixed``, in place, and return the template."""
    if shared:
        final = final_step(template)
        final.fixed = {**(final.fixed if final.fixed is not None else {}), **shared}
    return template


def _fit_apart(
    template: Any, parts: Mapping[Any, SeriesInput], workers: Workers
) -> dict[Any, Outcome]:
    calls = list(zip(templates_for(template, parts), parts.values(), strict=True))
    outcomes = workers.processes("fitted", _fit, calls)
    return dict(zip(parts, outcomes, strict=True))


def _fit_together(
    template: Any,
    parts: Mapping[Any, SeriesInput],
    attributes: Listed,
    pool: Pool | None,
    workers: Workers,
) -> Fitted:
    """Fit some series under a prior: that of a given pool, or else one that is learnt from them.

    Series that need a separate estimator, for a search or a pipeline, then get one. Those that
    could not join the pool are fitted apart, with a warning.
    """
    with workers.threads("fitted") as run:
        outcomes, pooled, apart = fit_together(template, parts, attributes, run, pool)
        if len(apart) < _WORTH_PROCESSES:
            calls = [(adopt_alone, *arguments) for arguments in apart.values()]
            adopted = run(attempt, calls)
        else:
            adopted = workers.processes("fitted", adopt_alone, list(apart.values()))
    for key, (fit, error, warnings) in zip(apart, adopted, strict=True):
        earlier = outcomes[key]
        if not error and earlier.result.fallback:
            fit = earlier.result._replace(estimator=fit.estimator)
        outcomes[key] = Outcome(fit, error, earlier.warnings + warnings)
    alone = {key: part for key, part in parts.items() if key not in outcomes}
    for key, outcome in _fit_apart(template, alone, workers).items():
        outcomes[key] = outcome._replace(warnings=[*outcome.warnings, _ALONE])
    shared = dict(pooled[0].fit.pool.shares) if pooled else {}
    return Fitted({key: outcomes[key] for key in parts}, pooled, shared)


def _fit(template: Any, part: SeriesInput) -> FittedSeries:
    """Fit a copy of the template to one series, or a static model if it has too few counts."""
    X, y = part.pair(trim=True)
    model = copy.copy(template) if isinstance(template, CountEstimator) else clone(template)
    try:
        with on_panel_grid(part.step):
            return FittedSeries(fit_any(model, X, y))
    except TooFewCountsError as error:
        if np.isnan(read_counts(y)[0]).all():
            raise ValueError(NO_COUNT) from None
        with on_panel_grid(part.step):
            return FittedSeries(*static_fallback(final_step(template), X, y), str(error))
