"""From an estimator's arguments and the columns of X to a model's parameters and inputs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from sklearn.exceptions import NotFittedError

from .. import _limits as limits
from .._core.zero_forms import PythonZeros, ZeroFormLike, ZeroLink, ZeroSpec, python_zeros
from .._data.axis import Axis, remembered
from .._data.counts import first_rows
from .._data.covariates import Schema, as_table
from .._data.frequency import axis_of
from .._data.roles import Block, Columns, Roles, first_block, join
from .._data.seasons import fourier, fourier_names, season_times
from .._typing import Covariates
from ..kernels import records
from ..kernels.families import BOUNDED_FAMILIES
from ..kernels.links import LINKS
from ..kernels.records import Floats, Ints
from .estimation import Options
from .parameters import EFFECTS, Layout, Spec, layout_of
from .passes import NO_SEASONS, NOTHING, Inputs
from .process import Process, process_of

#: Lets a fixed amplitude sit on its limit, although ``hypot`` rounds. Any value a little above
#: rounding error would do.
_ROUNDING = 1e-12
#: A message names no more parameters than this, so that it stays a few lines long.
_MOST_NAMES = 12
#: Fourier terms are cached for up to this many rows, so that the candidates of a search share them.
#: Those of longer series would hold on to too much memory.
_MOST_CACHED_ROWS = 2000


class Settings(NamedTuple):
    """An estimator's arguments, checked. ``spec`` still lacks its covariates and zero form.

    Those depend on the columns of X, and ``design_of`` adds them. The first ``skip`` rows are left
    out of the fit altogether. The next ``drop`` rows feed the recursion, but add no term to the
    likelihood.
    """

    spec: Spec
    options: Options
    zero_form: ZeroFormLike | None = None
    effect: Any = "auto"
    mean_columns: Any = None
    exposure: Any = None
    seasonality: tuple[tuple[float, int], ...] = ()
    fixed: Mapping[str, float] | None = None
    drop: int = 0
    skip: int = 0
    censored: Any = None

    @property
    def columns(self) -> Columns:
        mean = None if self.mean_columns is None else tuple(self.mean_columns)
        zeros = () if self.zero_form is None else tuple(self.zero_form.required_columns())
        return Columns(mean, zeros, self.exposure, self.censored)


@dataclass(frozen=True)
class Design:
    """A model's structure on given columns."""

    settings: Settings
    layout: Layout
    held: Floats  # the fixed params, and NaN for the free ones
    roles: Roles
    zero_link: ZeroLink | None

    @cached_property
    def _scaled(self) -> Floats:
        """For each term of the count part, 1 if it has the scale effect, and otherwise 0."""
        effects = self.layout.spec.effects[: len(self.roles.mean)]
        return np.array([effect == "scale" for effect in effects], dtype=float)

    def rows(self, block: Block, axis: Axis, means: Floats | None) -> Inputs:
        """The model's inputs on a block of rows, after checking their values.

        ``means`` has the training mean of each column of ``block.x``. The scale covariates are
        centred on their means, and the exposure is divided by its mean. With None, both are taken
        as given.
        """
        self._check_limits(block, axis)
        x = self._covariates(block, axis, means)
        closed, exposure = self.roles.closed(block), self.roles.relative_exposure(block, means)
        period = self.layout.spec.period
        seasons = (_times(block, axis, period) - 1) % period if period > 1 else NO_SEASONS
        link = self.zero_link
        zero_design = np.empty((0, block.y.size))
        python_form = None
        if self.layout.model.zeros.link == records.GIVEN:
            python_form = self._python_zeros(block, axis)
        elif link is not None and link.design is not None:
            labels = axis.labels(block.start, block.y.size) if link.dated else None
            zero_design = link.design(
                _times(block, axis, link.period), block.x[:, self.roles.zeros], labels
            )
        y, trials = np.array(self.roles.open_counts(block)), self._trials(block, axis, means)
        censored = self.roles.censored_rows(block)
        return Inputs(
            y, x, exposure, zero_design, block.start, seasons, closed, python_form, trials, censored
        )

    def _check_limits(self, block: Block, axis: Axis) -> None:
        spec = self.layout.spec
        n_terms = len(spec.covariates) + (len(spec.zeros.names) if spec.zeros else 0)
        limits.within_cells(
            "Rows times covariates and zero terms",
            block.y.size * n_terms,
            "Use fewer rows or a smaller model.",
        )
        if spec.thinning and (block.y > limits.MAX_INAR_COUNT).any():
            labels = axis.labels(block.start, block.y.size)
            where = first_rows(block.y > limits.MAX_INAR_COUNT, block.y, labels)
            raise ValueError(
                f"INAR takes counts up to the limit of {limits.MAX_INAR_COUNT:,}, and y has "
                f"{where}. Use INGARCH."
            )

    def _trials(self, block: Block, axis: Axis, means: Floats | None) -> Floats:
        """Each row's number of trials; empty unless the family is bounded."""
        spec, term = self.layout.spec, self.roles.exposure
        if spec.family not in BOUNDED_FAMILIES:
            return NOTHING
        trials = np.full(block.y.size, spec.trials, float) if term is None else block.x[:, term]
        # A row that fills a gap has the mean number of trials, which need not be whole. The
        # recursion gives a closed row that number too.
        mean_trials = 1.0 if means is None or term is None else means[term]
        is_fractional = (trials != np.round(trials)) & (trials != mean_trials)
        for bad, values, fault in (
            (is_fractional, trials, "The trials are not all whole numbers"),
            (block.y > trials, block.y, "y has counts above their number of trials"),
        ):
            if bad.any():
                where = first_rows(bad, values, axis.labels(block.start, bad.size))
                raise ValueError(f"{fault}: {where}. Correct them, or use a family with no bound.")
        return np.maximum(np.round(np.where(trials == 0.0, mean_trials, trials)), 1.0)

    def _covariates(self, block: Block, axis: Axis, means: Floats | None) -> Floats:
        """The count part's covariates and then its Fourier terms, as (terms, rows)."""
        x = np.empty((0, block.y.size))
        if self.roles.mean:
            x = np.ascontiguousarray(block.x.T[self.roles.mean])
            self._check_signs(x, block, axis)
            if means is not None:
                x -= (means[self.roles.mean] * self._scaled)[:, None]
        if self.settings.seasonality:
            is_short = block.y.size <= _MOST_CACHED_ROWS
            fourier_terms = _cached_fourier_terms if is_short else _fourier_terms
            x = np.concatenate(
                [x, fourier_terms(axis, block.start, block.y.size, self.settings.seasonality)]
            )
        return np.ascontiguousarray(x)

    def _check_signs(self, x: Floats, block: Block, axis: Axis) -> None:
        if self.layout.link.is_signed:
            return
        for term, scaled, values in zip(self.roles.mean, self._scaled, x, strict=True):
            if not scaled and (values < 0.0).any():
                where = first_rows(values < 0.0, values, axis.labels(block.start, values.size))
                raise ValueError(
                    f"Covariate {self.roles.names[term]!r} is negative: {where}. Under the "
                    "identity link, internal and external covariates cannot be. Use "
                    "effect='scale' or link='log'."
                )

    def _python_zeros(self, block: Block, axis: Axis) -> PythonZeros:
        names = [self.roles.names[term] for term in self.roles.zeros]
        labels = axis.labels(block.start, block.y.size)
        t, x = _times(block, axis, None), block.x[:, self.roles.zeros]
        return python_zeros(self.settings.zero_form, t, x, labels, names)


def _fourier_terms(
    axis: Axis, start: int, n: int, seasonality: tuple[tuple[float, int], ...]
) -> Floats:
    """The Fourier terms of some rows, as (terms, rows)."""
    return np.concatenate(
        [
            fourier(season_times(axis, start, n, period), period, harmonics)
            for period, harmonics in seasonality
        ]
    )


_cached_fourier_terms = remembered(_fourier_terms)


def _times(block: Block, axis: Axis, period: float | None) -> Ints:
    return season_times(axis, block.start, block.y.size, period)


def design_of(settings: Settings, schema: Schema) -> Design:
    """Complete the settings with the covariates and zero form that these columns give them."""
    roles, terms = settings.columns.roles(schema), schema.terms()
    spec = settings.spec
    by_column = _effects(settings, schema)
    covariates = [f"x_{roles.names[j]}" for j in roles.mean]
    effects = [by_column[terms[j][0]] for j in roles.mean]
    for period, harmonics in settings.seasonality:
        for name in fourier_names(period, harmonics):
            covariates.append(f"season_{period:g}_{name}")
            effects.append("external" if LINKS[spec.link].is_multiplicative else "scale")
    if covariates:
        spec = replace(spec, covariates=tuple(covariates), effects=tuple(effects))
    link = None
    if settings.zero_form is not None:
        link = settings.zero_form.__skcount_link__([roles.names[j] for j in roles.zeros])
        spec = replace(spec, zeros=_with_fixed_values(link.spec, settings.fixed or {}))

    _check_size(spec)
    layout = layout_of(spec)
    return Design(settings, layout, layout.held(_by_dummy(settings.fixed, schema)), roles, link)


def _by_dummy(fixed: Mapping[str, float] | None, schema: Schema) -> dict[str, float]:
    """``fixed``, with the value for a column of categories given to each of its dummies."""
    given = dict(fixed or {})
    of_dummies: dict[str, float] = {}
    for column, levels in zip(schema.columns, schema.levels, strict=True):
        if levels is not None and f"x_{column}" in given:
            value = given.pop(f"x_{column}")
            of_dummies |= {f"x_{column}={level}": value for level in levels[1:]}
    return of_dummies | given


def _check_size(spec: Spec) -> None:
    size = len(spec.covariates) + (len(spec.zeros.names) if spec.zeros else 0)
    parts = {"intercept": 1, "obs": len(spec.obs_lags), "mean": len(spec.mean_lags)}
    for part, count in parts.items():
        size += count * (spec.period if part in spec.varying else 1)
    limits.within(
        "The number of parameters",
        size,
        limits.MAX_PARAMETERS,
        "Use fewer lags, seasons or categories.",
    )


def _effects(settings: Settings, schema: Schema) -> list[str]:
    """Each column's effect."""
    if not LINKS[settings.spec.link].is_multiplicative:
        argument = "effect"
        options = ("auto", *EFFECTS)
        default = "scale"
    else:
        argument = f"Under the {settings.spec.link} link, effect"
        options = ("auto", "internal", "external")
        default = "internal"
    if isinstance(settings.effect, Mapping):
        effects = ["auto"] * len(schema.columns)
        for column, effect in settings.effect.items():
            effects[schema.find(column, "effect")] = limits.choice(argument, effect, options)
    else:
        effects = [limits.choice(argument, settings.effect, options)] * len(schema.columns)
    return [default if effect == "auto" else effect for effect in effects]


def _with_fixed_values(spec: ZeroSpec, fixed: Mapping[str, float]) -> ZeroSpec:
    """Check a sinusoid's fixed coefficients. If only one is fixed, bound the other to suit.

    The sinusoid peaks at twice its amplitude plus its floor, and must stay below 1. That limits the
    amplitude to about a half.
    """
    pair = ("zero_sin", "zero_cos")
    n_fixed = sum(name in fixed for name in pair)
    if spec.link != records.SQUARE or not n_fixed:
        return spec
    sin, cos = (limits.number(f"fixed[{name!r}]", fixed.get(name, 0.0), -0.5, 0.5) for name in pair)
    limit = 0.5 - spec.floor - 0.5 * fixed.get("zero_floor", 0.0)
    if math.hypot(sin, cos) > limit + _ROUNDING:
        raise ValueError(
            f"The fixed sinusoid has amplitude {math.hypot(sin, cos):g}. Keep it at most {limit:g}."
        )
    if n_fixed == 2:
        return spec
    # The solver's coordinates mix the two, so with only one fixed the form runs in Python.
    room = math.sqrt(max(limit**2 - sin**2 - cos**2, 0.0))
    bounds = tuple((-0.5, 0.5) if name in fixed else (-room, room) for name in pair)
    return replace(spec, link=records.GIVEN, bounds=bounds + spec.bounds[2:])


def as_order(lags: tuple[int, ...]) -> int | list[int]:
    """Lags as a user would give them: their number, if they run from 1 without a break."""
    return len(lags) if lags == tuple(range(1, len(lags) + 1)) else list(lags)


def describe_spec(spec: Spec, zero_form: object) -> str:
    if spec.thinning:
        parts = [f"INAR({as_order(spec.obs_lags)})"]
    else:
        parts = [f"INGARCH({as_order(spec.obs_lags)}, {as_order(spec.mean_lags)})"]
    if spec.period > 1:
        parts.append(f"period {spec.period}")
    parts.append(spec.family)
    if not spec.thinning:
        parts.append(f"{spec.link} link")
    if spec.alpha:
        parts.append(f"alpha {spec.alpha:g}")
    if zero_form is not None:
        parts.append(repr(zero_form))
    return ", ".join(parts)


def given_process(design: Design, purpose: str) -> Process:
    """The process of an unfitted estimator whose parameters are all fixed."""
    lacking = [design.layout.names[i] for i in np.flatnonzero(np.isnan(design.held))]
    if lacking:
        raise NotFittedError(
            f"To {purpose}, call fit first, or give `fixed` values for "
            f"{', '.join(lacking[:_MOST_NAMES])} too."
        )
    return process_of(design.layout, design.held)


def simulate_given(
    settings: Settings, owner: str, n: int, X: Covariates | None, n_paths: int, rng: Generator
) -> Floats:
    """Series from fixed parameters, as (rows, paths), after a burn-in unless ``init="zero"``."""
    table, index = (None, None) if X is None else as_table(X)
    settings = settings._replace(censored=None) if table is None else settings
    schema = settings.columns.schema_of(table)
    block = first_block(X, n, schema, settings.columns, owner)
    design = design_of(settings, schema)
    process = given_process(design, "simulate")
    axis, backwards = (Axis(), False) if index is None else axis_of(index)
    if backwards:
        raise ValueError("X is newest first. Sort it with sort_index().")
    design.roles.check(block, axis)
    means = None
    if settings.spec.family in BOUNDED_FAMILIES and design.roles.exposure is not None:
        # Coefficients act on the mean count, as in a fit, and not on the chance in a trial.
        means = np.where(np.arange(block.x.shape[1]) == design.roles.exposure, block.x.mean(0), 0.0)
    rows = design.rows(block, axis, means)
    start = 0.0
    if settings.spec.init != "zero":
        start, burn_in = process.stationary_start(rows)
        # The burn-in has no covariate effect on the counts, and the first open row's exposure.
        x = block.x.mean(axis=0)
        if design.roles.exposure is not None:
            exposure = block.x[:, design.roles.exposure]
            x[design.roles.exposure] = exposure[np.argmax(exposure > 0.0)]
        burn_in_rows = Block.unobserved(-burn_in, np.tile(x, (burn_in, 1)))
        rows = design.rows(join([burn_in_rows, block]), axis, means)
        rows.x[: len(design.roles.mean), :burn_in] = 0.0
    return process.simulate(rows, process.initial_state(start), n_paths, rng, n)
