"""The winner of a search: the best candidate whose fit to all the rows is identified."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from .._core.ensemble import Ensemble
from .._estimator import CountModel, fitted_model
from .._ingarch.fitted import IngarchFit
from .._ingarch.identification import Fault
from .._pipelines import models_in, unwrap
from .._typing import Estimator
from ..ensemble import CountEnsemble
from ..exceptions import ModelWarning, warn


def candidate_of(search: Any, params: dict[str, Any]) -> Estimator:
    """An unfitted copy of a search's estimator, with a candidate's arguments."""
    return clone(search.estimator).set_params(**clone(params, safe=False))


def name_of(params: dict[str, Any]) -> str:
    """A candidate's arguments on one line, without the names of their steps if those are clear."""
    names = [name.rpartition("__")[2] for name in params]
    names = names if len(set(names)) == len(names) else list(params)
    values = [" ".join(str(value).split()) for value in params.values()]
    texts = [f"{name}={value}" for name, value in zip(names, values, strict=True)]
    return ", ".join(texts) or "the estimator as given"


def faults_in(estimator: Estimator) -> list[Fault]:
    """Why a fitted model is not identified. A panel is identified if any series' model is."""
    try:
        model = unwrap(estimator, ends=CountModel)[0]
    except ValueError:  # Another library's estimator ends it, or holds ours.
        return []
    faults: list[Fault] = []
    for group in () if isinstance(model, CountEnsemble) else fitted_model(model).groups:
        leader = group.fit.members[0] if isinstance(group.fit, Ensemble) else None
        if not (isinstance(leader, IngarchFit) and (faults := leader.faults(group.data.record))):
            return []
    return faults


def _all_have_feedback(search: GridSearchCV) -> bool:
    candidates = (candidate_of(search, params) for params in search.cv_results_["params"])
    return all(
        any(np.any(getattr(model, "past_mean", 0)) for model in models_in(candidate))
        for candidate in candidates
    )


def choose(search: GridSearchCV, fit_of: Callable[[int], Estimator], metric: str = "score") -> None:
    """Set the ``best_*`` attributes of a fitted search, in place, to its best identified candidate.

    Candidates are tried in order of their mean test ``metric``, and ``fit_of(index)`` gives one's
    fit to all the rows. ``passed_over_`` takes the cause of the fault of each that scored better,
    by index. If no candidate is identified, the one with the best score wins after all.
    """
    results = search.cv_results_
    grid, scores = results["params"], results[f"mean_test_{metric}"]
    ranked = [i for i in np.argsort(-scores, kind="stable").tolist() if np.isfinite(scores[i])]
    index = ranked[0] if ranked else 0
    best, passed_over = None, {}
    for tried in ranked:
        estimator = fit_of(tried)
        faults = faults_in(estimator)
        # A fit with idle feedback is in effect a model without feedback. It may win if the grid has
        # no such model.
        if faults and _all_have_feedback(search):
            faults = [fault for fault in faults if not fault.is_idle]
        if not faults:
            index, best = tried, estimator
            break
        passed_over[tried] = faults[0]
    if best is None:
        best, passed_over = fit_of(index), {}

    search.best_index_, search.best_params_, search.best_score_ = index, grid[index], scores[index]
    search.passed_over_ = {tried: fault.cause for tried, fault in passed_over.items()}
    if search.refit:
        search.best_estimator_ = best
    if notable := [tried for tried, fault in passed_over.items() if not fault.is_idle]:
        warn(
            f"The search passed over a candidate with a better score, {name_of(grid[notable[0]])}. "
            f"{passed_over[notable[0]].message}",
            ModelWarning,
        )
