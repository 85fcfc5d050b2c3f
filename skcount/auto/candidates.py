"""The models that an automatic search may try, and what a series suggests about them."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from .._model.design import Design, design_of
from .._model.summary import as_order, describe_spec
from ..data.covariates import Schema
from ..ingarch import INGARCH, PeriodicINGARCH
from ..kernels.records import SLACK, Floats
from ..zeros import ConstantZeros, LogisticZeros, PeriodicZeros, SinusoidalZeros

#: Dynamics that cost a short series no parameter, as (obs, obs + mean). With no intercept they are
#: exponential smoothing, and a sum below 1 lets demand fade away.
PRESETS = {"smoothing": (0.1, 1.0), "fading": (0.06, 0.97)}
#: A slowly moving level, which long forecasts lean on.
LEVEL = (0.035, 0.998)


class Candidate(NamedTuple):
    dynamics: str = "static"  # "static", "free", "level" or a preset
    past_obs: tuple[int, ...] = ()
    past_mean: tuple[int, ...] = ()
    family: str = "nbinom1"
    link: str = "identity"
    seasonality: tuple[tuple[float, int], ...] = ()
    zeros: tuple[str, float] | None = None  # a kind of zero form, and its period
    period: int = 1  # of the coefficients

    @property
    def kind(self) -> str:
        """The class of candidates whose prior weight a panel learns."""
        return (
            f"{self.dynamics}, seasonal" if self.seasonality or self.period > 1 else self.dynamics
        )

    def with_dynamics(self, dynamics: str) -> "Candidate":
        lags = () if dynamics == "static" else (1,)
        return self._replace(dynamics=dynamics, past_obs=lags, past_mean=lags)


class Shared(NamedTuple):
    """The arguments that all candidates have."""

    mean_columns: tuple[Any, ...] | None
    exposure: Any
    skip: int


@lru_cache(maxsize=4096)
def candidate_design(candidate: Candidate, shared: Shared, schema: Schema) -> tuple[Design, str]:
    """A candidate's design, and its name."""
    fixed = None
    if candidate.dynamics not in ("static", "free"):
        obs, persistence = PRESETS.get(candidate.dynamics, LEVEL)
        fixed = {"obs_1": obs, "mean_1": round(min(persistence, 1.0 - 2.0 * SLACK) - obs, 12)}
        fixed |= {"intercept": 1e-4} if candidate.dynamics in PRESETS else {}
    kind, period = candidate.zeros or ("", 0)
    forms: dict[str, Any] = {
        "": lambda: None,
        "constant": ConstantZeros,
        "sinusoidal": lambda: SinusoidalZeros(period),
        "logistic": lambda: LogisticZeros(period=period),
        "periodic": lambda: PeriodicZeros(int(period)),
    }
    estimator = PeriodicINGARCH(
        candidate.period,
        candidate.past_obs,
        candidate.past_mean,
        varying=("intercept", "obs", "mean") if candidate.period > 1 else (),
        family=candidate.family,
        link=candidate.link,
        zero_inflation=forms[kind](),
        seasonality=dict(candidate.seasonality) or None,
        fixed=fixed,
        max_iter=100,
        tol=1e-6,
        **shared._asdict(),
    )
    design = design_of(estimator._settings(), schema)  # noqa: SLF001
    name = describe_spec(design.layout.spec, design.settings.zero_form)
    name += "".join(
        f", {harmonics} harmonic(s) of {period:g}" for period, harmonics in candidate.seasonality
    )
    return design, name + (f", {candidate.dynamics} preset" if fixed else "")


def estimator_of(design: Design, random_state: Any) -> INGARCH:
    """An unfitted estimator with a design's settings."""
    settings, spec = design.settings, design.settings.spec
    lags = as_order(spec.obs_lags), as_order(spec.mean_lags)
    estimator = INGARCH(*lags) if spec.period == 1 else PeriodicINGARCH(spec.period, *lags)
    return estimator.set_params(
        family=spec.family,
        link=spec.link,
        zero_inflation=clone(settings.zero_form) if settings.zero_form else None,
        mean_columns=settings.mean_columns and list(settings.mean_columns),
        exposure=settings.exposure,
        seasonality=dict(settings.seasonality) or None,
        skip=settings.skip,
        fixed=settings.fixed and dict(settings.fixed),
        max_iter=settings.options.max_iter,
        tol=settings.options.tol,
        random_state=random_state,
    )


def launch(y: Floats) -> tuple[int, bool]:
    """The row of the first sale, leaving at least six, and whether the series began there.

    It did if shuffling the counts would put so many zeros in front less than once in a thousand
    times.
    """
    positive = np.flatnonzero(y > 0)
    if not positive.size or not positive[0]:
        return 0, False
    observed, m = np.flatnonzero(~np.isnan(y)), positive.size
    n, lead = observed.size, np.count_nonzero(y[: positive[0]] == 0)
    orders = math.lgamma(n - lead + 1) - math.lgamma(n - lead - m + 1)
    chance = math.exp(orders - math.lgamma(n + 1) + math.lgamma(n - m + 1))
    return int(min(positive[0], observed[-min(n, 6)])), chance < 0.001
