"""The models that an automatic search may try, and what a series suggests about them."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from .._data.covariates import Schema
from .._data.placing import Record
from .._ingarch.design import Design, as_order, describe_spec, design_of
from .._ingarch.fitted import IngarchFit
from .._smoothing.priors import Structure
from ..base import settings_of
from ..ingarch import INGARCH, PeriodicINGARCH
from ..kernels.families import BOUNDED_FAMILIES
from ..zeros import ConstantZeros, LogisticZeros, PeriodicZeros, PersistentZeros, SinusoidalZeros
from .scoring import Judge, Verdict

#: From this many rows on, a series can support periodic coefficients and zero forms that vary.
LONG = 150
#: Once it has dynamics, seasons and zeros, the search gives up if a rival's score is still lower by
#: this much a row. No other lag or family makes up for so much.
_HOPELESS = 0.6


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
    level = static._replace(memories=True, changes=family != "poisson")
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
    trials: Any
    censored: Any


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
    is_bounded = spec.family in BOUNDED_FAMILIES
    lags = as_order(spec.obs_lags), as_order(spec.mean_lags)
    estimator = INGARCH(*lags) if spec.period == 1 else PeriodicINGARCH(spec.period, *lags)
    return estimator.set_params(
        family=spec.family,
        link=spec.link,
        zero_inflation=clone(settings.zero_form) if settings.zero_form else None,
        mean_columns=settings.mean_columns and list(settings.mean_columns),
        exposure=None if is_bounded else settings.exposure,
        trials=(spec.trials or settings.exposure) if is_bounded else None,
        seasonality=dict(settings.seasonality) or None,
        censored=settings.censored,
        skip=settings.skip,
        fixed=settings.fixed and dict(settings.fixed),
        max_iter=settings.options.max_iter,
        tol=settings.options.tol,
        random_state=random_state,
    )


class Space(NamedTuple):
    """What may be tried."""

    periods: tuple[float, ...]
    max_order: int
    families: tuple[str, ...]
    links: tuple[str, ...]
    zero_inflation: bool


class Stepwise:
    def __init__(self, record: Record, space: Space, shared: Shared, judge: Judge) -> None:
        self.record, self.space, self.shared, self.judge = record, space, shared, judge
        y = record.training.y[shared.skip :]
        self.positives, self.zeros = int(np.count_nonzero(y > 0)), int(np.count_nonzero(y == 0))
        self.n = self.positives + self.zeros
        #: A parameter for every five counts above zero; ten zeros tell as much as one of those.
        self.budget = (self.positives + self.zeros / 10) / 5
        self.verdicts: dict[Candidate, Verdict] = {}
        self.failures: dict[Candidate, str] = {}
        self.names: dict[Candidate, str] = {}
        self.best = Candidate(family=space.families[0], link=space.links[0])

    def attempt(
        self, candidate: Candidate, parent: Candidate | None = None, always: bool = False
    ) -> bool:
        """Judge a candidate that the series can support, and tell whether it is the best so far."""
        if candidate in self.names:
            return False
        design, name = candidate_design(candidate, self.shared, self.record.schema)
        if not always and design.layout.size - len(design.roles.mean) > self.budget:
            return False
        self.names[candidate], known = name, self.verdicts.get(parent or self.best)
        start = None if known is None else known.fitted
        assert start is None or isinstance(start, IngarchFit)
        try:
            verdict = self.judge(design, start)
        except ValueError as error:
            if not self.verdicts:  # If the simplest model fails, the input is at fault.
                raise
            self.failures[candidate] = str(error)
            return False
        better = self.best not in self.verdicts or verdict.score < self.verdicts[self.best].score
        self.verdicts[candidate] = verdict
        self.best = candidate if better else self.best
        return better

    def _change(self, field: str, value: Any) -> bool:
        return self.attempt(self.best._replace(**{field: value}))

    def run(self, rival: float = math.inf) -> None:
        """``rival`` is the best score among other kinds of model."""
        static, space = self.best, self.space
        self.attempt(static, always=True)
        if self.positives == 0:
            return
        if space.max_order:
            self.attempt(static.with_lags((1,)), static)
        if self.budget < 4:
            return
        self._add_seasons()
        if space.zero_inflation and self.zeros and self._is_far_behind(rival):
            self._change("zeros", ("constant", 0))
        if self._is_far_behind(rival):
            return
        self._change_family()
        if space.max_order:
            self._change_dynamics()
        if space.zero_inflation and self.zeros:
            self._add_zeros()
        if self.n >= LONG:
            self._add_seasons()
            self._vary_coefficients()
            self._change_family()
            if space.max_order and self.best.is_dynamic:
                self.attempt(self.best.with_lags(()))

    def _is_far_behind(self, rival: float) -> bool:
        return self.verdicts[self.best].score - rival > _HOPELESS * self.n

    def _cycles(self) -> list[float]:
        return [period for period in self.space.periods if self.n >= 2 * period]

    def _add_seasons(self) -> None:
        """Fourier scale factors: a first harmonic, then more while they help."""
        for period in self._cycles():
            most = int(period / 2) if period <= 13 else 6
            # A short cycle may be all spike, which only its higher harmonics show.
            patience = 2 if period <= 13 and self.n >= LONG else 0
            for harmonics in range(dict(self.best.seasonality).get(period, 0) + 1, most + 1):
                cycles = tuple(sorted({**dict(self.best.seasonality), period: harmonics}.items()))
                if (
                    not self.attempt(self.best._replace(seasonality=cycles))
                    and (patience := patience - 1) < 0
                ):
                    break

    def _change_family(self) -> None:
        """Try each family to which the current dispersion leaves a chance."""
        fitted, objective, *_ = self.verdicts[self.best]
        assert isinstance(fitted, IngarchFit)
        assert objective is not None
        excess = fitted.process.d * (objective.z_mean if self.best.family == "nbinom" else 1.0)
        noise = (2.0 / self.n) ** 0.5  # The standard error of a dispersion index near 1.
        chances = {
            "poisson": abs(excess) <= (4.0 * noise if self.n >= LONG else 0.0),
            "nbinom": excess > 0.0
            and self.best != Candidate(),  # Static, it is the same as nbinom1.
            "nbinom1": excess > 0.0
            or (self.best.family == "poisson" and self.space.families[0] != "nbinom1"),
        }
        narrow = excess <= 0.0 and self._pearson(fitted) < 1.0 - 2.0 * noise
        for family in self.space.families:
            if chances.get(family, narrow or family in BOUNDED_FAMILIES):
                self._change("family", family)

    def _pearson(self, fitted: IngarchFit) -> float:
        process, rows = fitted.process, fitted.training_rows(self.record)
        dist = process.one_step(rows, process.initial_state(fitted.estimate.presample))
        return float(np.nansum((rows.y - dist.mean) ** 2) / dist.variance[~np.isnan(rows.y)].sum())

    def _change_dynamics(self) -> None:
        free = self.best if self.best.is_dynamic else self.best.with_lags((1,))
        self.attempt(free)
        if self.n < LONG / 3:
            return
        for link in self.space.links:
            self.attempt(free._replace(link=link), free)
        self.attempt((self.best if self.best.is_dynamic else free)._replace(past_mean=()), free)
        if not self.best.is_dynamic:
            return
        for field in ("past_obs", "past_mean"):
            while len(lags := getattr(self.best, field)) < self.space.max_order:
                if not self._change(field, (*lags, len(lags) + 1)):
                    break
        if self.space.max_order > 1 and len(self.best.past_mean) == 1:
            self.attempt(self.best._replace(past_obs=(1, 2), past_mean=()))
        for period in self._cycles()[:1]:
            if (
                period == int(period)
                and self.space.max_order < period <= 200
                and period not in self.best.past_obs
            ):
                self.attempt(self.best._replace(past_obs=(*self.best.past_obs, int(period))))

    def _add_zeros(self) -> None:
        before = self.best
        self.attempt(before._replace(zeros=("constant", 0)))
        for period in self._cycles()[:1] if self.n >= LONG else ():
            if period > 2:
                self.attempt(self.best._replace(zeros=("sinusoidal", period)))
            if self.best.zeros:
                self.attempt(self.best._replace(zeros=("logistic", period)))
                if period == int(period) and period <= 13:
                    self.attempt(self.best._replace(zeros=("periodic", period)))
        if self.best.zeros and self.space.max_order:
            # Extra zeros that were taken for dispersion may have hidden the dynamics or the link.
            self._change_family()
            self._change_dynamics()

    def _vary_coefficients(self) -> None:
        best = self.best
        for period in self._cycles()[:1] if best.is_dynamic else ():
            seasonal = period in dict(best.seasonality) or (best.zeros and best.zeros[1])
            if seasonal and period == int(period) and period <= 13:
                others = tuple(cycle for cycle in best.seasonality if cycle[0] != period)
                self.attempt(
                    best._replace(
                        period=int(period),
                        seasonality=others,
                        past_obs=(1,),
                        past_mean=best.past_mean[:1],
                    )
                )
