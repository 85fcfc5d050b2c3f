"""The models that an automatic search may try, and what a series suggests about them."""

from functools import lru_cache
from typing import Any, NamedTuple

from sklearn.base import clone

from .._model.design import Design, as_order, describe_spec, design_of
from ..base import settings_of
from ..data.covariates import Schema
from ..engine.components.priors import Structure
from ..ingarch import INGARCH, PeriodicINGARCH
from ..zeros import ConstantZeros, LogisticZeros, PeriodicZeros, PersistentZeros, SinusoidalZeros


def component_structures(
    max_order: int, families: tuple[str, ...], links: tuple[str, ...], zero_inflation: bool
) -> tuple[Structure, ...]:
    """The component models that these arguments allow, the richest first."""
    allowed = [own for own in ("nbinom1", "nbinom", "poisson") if own in families]
    if "identity" not in links or not allowed:
        return ()
    family = "mixture" if allowed[:2] == ["nbinom1", "nbinom"] else allowed[0]
    static = Structure(memories=False, trend=False, family=family)
    if not max_order:
        return (static._replace(zeros="constant") if zero_inflation else static,)
    level = static._replace(memories=True)
    if zero_inflation:
        level = level._replace(zeros="persistent", longest_run=PersistentZeros().longest)
    return level._replace(trend=True), level


class Candidate(NamedTuple):
    """A model with lags."""

    past_obs: tuple[int, ...] = ()
    past_mean: tuple[int, ...] = ()
    family: str = "nbinom1"
    link: str = "identity"
    seasonality: tuple[tuple[float, int], ...] = ()
    zeros: tuple[str, float] | None = None  # a kind of zero form, and its period
    period: int = 1  # of the coefficients

    @property
    def is_dynamic(self) -> bool:
        return bool(self.past_obs)

    def with_lags(self, lags: tuple[int, ...]) -> "Candidate":
        return self._replace(past_obs=lags, past_mean=lags)


class Shared(NamedTuple):
    """The arguments that all candidates have."""

    mean_columns: tuple[Any, ...] | None
    exposure: Any
    skip: int


@lru_cache(maxsize=4096)
def candidate_design(candidate: Candidate, shared: Shared, schema: Schema) -> tuple[Design, str]:
    """A candidate's design, and its name."""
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
        max_iter=100,
        tol=1e-6,
        **shared._asdict(),
    )
    design = design_of(settings_of(estimator), schema)
    name = describe_spec(design.layout.spec, design.settings.zero_form)
    name += "".join(
        f", {harmonics} harmonic(s) of {period:g}" for period, harmonics in candidate.seasonality
    )
    return design, name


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
