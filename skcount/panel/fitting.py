"""Fitting a panel's series: apart, with shared lag coefficients, or under a shared prior."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

from sklearn.base import BaseEstimator, clone

from .. import _limits as limits
from .._chain import final_step, model_in
from ..base import CountEstimator
from ..components import PoolingEstimator
from ..data.axis import Axis
from ..data.counts import label
from . import pooling, sharing, tasks
from .crew import Crew
from .outcomes import Outcome, attempt, results_of
from .parts import SeriesInput
from .pooled import PooledSeries

#: Starting worker processes takes as long as searching for the models of this many series.
_WORTH_PROCESSES = 50
_ALONE = (
    "It is fitted alone, since it lies off the panel's grid or has a covariate or category that "
    "the panel lacks."
)


class Fitted(NamedTuple):
    outcomes: dict[Any, Outcome]  # whose results are of the type Fit
    pooled: PooledSeries | None
    shared: dict[str, float]


def template_of(estimator: Any, share: bool | str) -> Any:
    """A checked copy of a panel's estimator."""
    limits.choice("share", share, ("auto", True, False))
    template = clone(estimator) if isinstance(estimator, BaseEstimator) else estimator
    final = final_step(template)
    can_share = False
    if isinstance(final, CountEstimator):
        can_share = final._settings().spec.period == 1
        final._randomness.seed()
    elif not isinstance(final_step(getattr(final, "estimator", None)), CountEstimator):
        raise ValueError(
            f"estimator is {estimator!r}. Pass a skcount estimator, or a pipeline or search that "
            "ends in one."
        )
    if share is True and not can_share:
        raise ValueError(
            "share=True needs AutoINGARCH, or a given model whose coefficients are not periodic. "
            "Use share=False."
        )
    return template


def fit_series(
    template: Any, share: bool | str, parts: Mapping[Any, SeriesInput], crew: Crew
) -> Fitted:
    final = final_step(template)
    if isinstance(final, PoolingEstimator):
        if share and final._plan() is not None:
            return _fit_together(template, parts, None, crew)
        return Fitted(_fit_apart(template, parts, crew), None, {})
    outcomes = _fit_apart(template, parts, crew)
    regular = [own.estimator for own in results_of(outcomes).values() if not own.fallback]
    if share == "auto" or not (share and regular):
        return Fitted(outcomes, None, {})
    with crew.batches("pooled") as run:
        shared = sharing.pool_dynamics([model_in(own) for own in regular], run)
    return Fitted(_fit_apart(_holding(template, shared), parts, crew), None, shared)


def check_new_keys(new: Iterable[Any], known: Iterable[Any], depths: tuple[int, int]) -> None:
    """Refuse series whose names can only be slips. ``depths`` are theirs and the panel's."""
    key = next(iter(new))
    if depths[0] != depths[1]:
        raise ValueError(
            f"The panel's series are named by {depths[1]} level(s), and {label(key)} has "
            f"{depths[0]}. Name them as at fit."
        )
    by_text = {str(own).strip().casefold(): own for own in known}
    for key in new:
        twin = by_text.get(str(key).strip().casefold(), key)
        if twin != key:
            raise ValueError(
                f"y has the series {key!r}, and the panel has {twin!r}. Name it as at fit, or "
                "clearly otherwise if it is new."
            )


def fit_new_series(
    template: Any, parts: Mapping[Any, SeriesInput], axis: Axis, known: Fitted, crew: Crew
) -> Fitted:
    """Fit series that a panel on this axis has not seen, under what its ``known`` ones share."""
    key, example = next(iter(parts.items()))
    if example.bare:
        raise ValueError(
            f"y has a series that the panel does not know, {label(key)}, and no labels that would "
            "place it in time. Pass a DataFrame."
        )
    axis.check_kind(example.times[0])
    parts = {key: part._replace(step=axis.step) for key, part in parts.items()}
    if known.pooled is not None:
        return _fit_together(template, parts, known.pooled, crew)
    if not isinstance(final_step(template), PoolingEstimator):
        template = _holding(template, known.shared)
    return Fitted(_fit_apart(template, parts, crew), None, known.shared)


def _holding(template: Any, shared: Mapping[str, float]) -> Any:
    """The template, which now holds these coefficients fixed."""
    if shared:
        final = final_step(template)
        final.fixed = {**(final.fixed if final.fixed is not None else {}), **shared}
    return template


def _fit_apart(template: Any, parts: Mapping[Any, SeriesInput], crew: Crew) -> dict[Any, Outcome]:
    items = {key: (part,) for key, part in parts.items()}
    return crew.each("fitted", partial(tasks.fit, template), items)


def _fit_together(
    template: Any, parts: Mapping[Any, SeriesInput], known: PooledSeries | None, crew: Crew
) -> Fitted:
    """Fit some series under a prior: that of the ``known`` ones, or else their own."""
    with crew.batches("fitted") as run:
        pool = None if known is None else known.models.pool
        outcomes, pooled, apart = pooling.fit_together(template, parts, run, pool)
        if len(apart) < _WORTH_PROCESSES:
            calls = [(pooling.adopt, *item) for item in apart.values()]
            adopted = dict(zip(apart, run(attempt, calls), strict=True))
        else:
            adopted = crew.each("fitted", pooling.adopt, apart)
    for key, (fit, error, warnings) in adopted.items():
        earlier = outcomes[key]
        if not error and earlier.result.fallback:
            fit = earlier.result._replace(estimator=fit.estimator)
        outcomes[key] = Outcome(fit, error, earlier.warnings + warnings)
    alone = {key: part for key, part in parts.items() if key not in outcomes}
    for key, outcome in _fit_apart(template, alone, crew).items():
        outcomes[key] = outcome._replace(warnings=[*outcome.warnings, _ALONE])
    shared = {} if pooled is None else dict(pooled.models.pool.shares)
    return Fitted({key: outcomes[key] for key in parts}, pooled, shared)
