"""The models that an automatic search may try: their designs, estimators and descriptions."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from sklearn.base import clone

from .._data.covariates import Schema
from .._data.roles import Roles
from .._ingarch.design import Design, as_order, describe_spec, design_of
from .._smoothing.priors import Structure
from ..base import settings_of
from ..components import component_zeros
from ..ingarch import INGARCH, PeriodicINGARCH
from ..kernels.families import BOUNDED_FAMILIES
from ..zeros import (
    ConstantZeros,
    LogisticZeros,
    PeriodicZeros,
    PersistentZeros,
    SinusoidalZeros,
    ZeroForm,
)

#: The zero forms that a user listed, in which None stands for no extra zeros.
GivenForms = tuple[ZeroForm | None, ...]
#: A description names no more covariates than this, so that the leaderboard stays readable.
_MOST_NAMES = 5


class Space(NamedTuple):
    """What a search may try. It starts with the first family and the first link."""

    periods: tuple[float, ...]
    max_order: int
    families: tuple[str, ...]
    links: tuple[str, ...]
    zero_forms: GivenForms | None  # None for all that the search can find
    keeps_covariates: bool = False  # whether all of them stay in the mean


def component_structures(space: Space) -> tuple[Structure, ...]:
    """The component models that a space allows, the richest first.

    There are usually two, with and without a trend. There is one static model if the space allows
    no lags, and none if it rules out their link, families or zero forms.
    """
    allowed = [family for family in ("nbinom1", "nbinom", "poisson") if family in space.families]
    forms = space.zero_forms
    if forms is None:
        forms = (PersistentZeros() if space.max_order else ConstantZeros(),)
    taken = [zeros for zeros in map(component_zeros, forms) if zeros is not None]
    if "identity" not in space.links or not allowed or not taken:
        return ()
    zeros, longest_run = max(taken)  # Persistent zeros nest constant ones, which nest none.
    family = "mixture" if allowed[:2] == ["nbinom1", "nbinom"] else allowed[0]
    static = Structure(False, False, family, zeros, longest_run)
    static = static._replace(calendar=True, adaptive=True, compact=True)
    if not space.max_order:
        return (static,)
    level = static._replace(memories=True, changes=family != "poisson")
    return level._replace(trend=True), level


class FoundZeros(NamedTuple):
    """A zero form that the search proposes, as opposed to one that the user gave.

    Unlike a ``ZeroForm``, it compares by value. So the search can tell that it has tried a
    candidate before.
    """

    kind: type[ZeroForm] = ConstantZeros
    period: float | None = None
    columns: tuple[Any, ...] = ()
    hurdle: bool = False

    def form(self) -> ZeroForm:
        arguments: dict[str, Any] = {"hurdle": self.hurdle}
        if self.period is not None:
            arguments["period"] = int(self.period) if self.kind is PeriodicZeros else self.period
        if self.columns:
            arguments["columns"] = list(self.columns)
        return self.kind(**arguments)


class Candidate(NamedTuple):
    """A model with lags, as a hashable record. Most fields are arguments of ``INGARCH``."""

    past_obs: tuple[int, ...] = ()
    past_mean: tuple[int, ...] = ()
    family: str = "nbinom1"
    link: str = "identity"
    seasonality: tuple[tuple[float, int], ...] = ()
    zeros: FoundZeros | ZeroForm | None = None
    period: int = 1  # of the coefficients
    varying: tuple[str, ...] = ()  # which of them change with the season
    #: The columns of X whose coefficients in the mean are held at zero.
    left_out: frozenset[Any] = frozenset()

    @property
    def zero_form(self) -> ZeroForm | None:
        return self.zeros.form() if isinstance(self.zeros, FoundZeros) else self.zeros

    def with_lags(self, past_obs: int, past_mean: int) -> "Candidate":
        lags = [tuple(range(1, order + 1)) for order in (past_obs, past_mean)]
        return self._replace(past_obs=lags[0], past_mean=lags[1])

    def with_harmonics(self, period: float, harmonics: int) -> "Candidate":
        """The candidate with this many harmonics of a cycle in its mean; 0 removes the cycle.

        They replace any periodic coefficients that have the same period.
        """
        cycles = dict(self.seasonality) | {period: harmonics}
        seasonality = tuple(sorted(cycle for cycle in cycles.items() if cycle[1]))
        if self.period == period:
            return self._replace(seasonality=seasonality, period=1, varying=())
        return self._replace(seasonality=seasonality)


class CommonArguments(NamedTuple):
    """The arguments of ``INGARCH`` that are the same in all candidates."""

    mean_columns: tuple[Any, ...] | None
    exposure: Any
    skip: int
    trials: Any
    censored: Any


def terms_by_column(roles: Roles, schema: Schema) -> dict[Any, list[int]]:
    """For each column of X in the mean, where its terms lie among the mean's covariates."""
    sources = schema.terms()
    terms: dict[Any, list[int]] = {}
    for at, term in enumerate(roles.mean):
        terms.setdefault(schema.columns[sources[term][0]], []).append(at)
    return terms


# The series of a panel try much the same candidates. The size only bounds the memory.
@lru_cache(maxsize=4096)
def candidate_design(
    candidate: Candidate, common: CommonArguments, schema: Schema
) -> tuple[Design, str]:
    """A candidate's design, and its name with a description."""
    estimator = PeriodicINGARCH(
        candidate.period,
        candidate.past_obs,
        candidate.past_mean,
        varying=candidate.varying,
        family=candidate.family,
        link=candidate.link,
        seasonality=dict(candidate.seasonality) or None,
        # Looser than the defaults: a search makes many fits, and only needs to rank them.
        max_iter=100,
        tol=1e-6,
        **common._asdict(),
    )
    design = design_of(settings_of(estimator), schema)
    terms, form = terms_by_column(design.roles, schema), candidate.zero_form
    if form is not None and form.required_columns():  # They would otherwise leave the mean.
        estimator.mean_columns = list(terms)
    # A covariate that is left out keeps its parameter, so that all candidates have the same names.
    held = [f"x_{column}" for column in terms if column in candidate.left_out]
    if form is not None or held:
        estimator.zero_inflation, estimator.fixed = form, dict.fromkeys(held, 0.0) or None
        design = design_of(settings_of(estimator), schema)

    name = describe_spec(design.layout.spec, form)
    for period, harmonics in candidate.seasonality:
        name += f", {harmonics} harmonic(s) of {period:g}"
    periods = [period for period, _ in candidate.seasonality]
    if candidate.period > 1:
        periods.append(candidate.period)
    columns = [column for column in terms if column not in candidate.left_out]
    drivers = ["past counts"] if candidate.past_obs else []
    return design, described(name, drivers + causes(periods, columns), form)


def causes(periods: Sequence[float], columns: Sequence[Any]) -> list[str]:
    """Some cycles and covariates, in words."""
    names = [c if isinstance(c, str) else f"column {c}" for c in columns[:_MOST_NAMES]]
    if len(columns) > _MOST_NAMES:
        names.append(f"{len(columns) - _MOST_NAMES} more covariate(s)")
    return [f"a season of {period:g}" for period in periods] + names


def _what_it_does(drivers: list[str]) -> str:
    if not drivers:
        return "is constant"
    *others, last = drivers
    return f"follows {', '.join(others)} and {last}" if others else f"follows {last}"


def described(name: str, drivers: list[str], form: ZeroForm | None) -> str:
    """A model's name, and in plain words what its mean and its zeros follow.

    ``drivers`` are the things that the mean follows, such as "past counts".
    """
    mean = f"{name}: the mean {_what_it_does(drivers)}"
    if form is None:
        return f"{mean}; no extra zeros"
    period = getattr(form, "period", None)
    of_zeros = causes([period] if isinstance(period, int | float) else [], form.required_columns())
    if isinstance(form, PersistentZeros):
        of_zeros.append("the run of zeros")
    elif not isinstance(form, ConstantZeros | LogisticZeros | PeriodicZeros | SinusoidalZeros):
        of_zeros = [f"the form {type(form).__name__}"]
    chance = "the chance of any zero" if form.hurdle else "the chance of an extra zero"
    return f"{mean}; {chance} {_what_it_does(of_zeros)}"


def estimator_of(design: Design, random_state: Any) -> INGARCH:
    """An unfitted estimator with a design's settings."""
    settings, spec = design.settings, design.settings.spec
    is_bounded = spec.family in BOUNDED_FAMILIES
    lags = as_order(spec.obs_lags), as_order(spec.mean_lags)
    estimator = INGARCH(*lags)
    if spec.period > 1:
        estimator = PeriodicINGARCH(spec.period, *lags, varying=spec.varying)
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
