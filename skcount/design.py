"""From an estimator's arguments and a record's columns to the engine's layout and rows."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from . import limits
from .data.axis import Axis
from .data.counts import first_rows
from .data.covariates import Schema
from .data.record import Block
from .engine.estimation import Options
from .engine.layout import EFFECTS, Layout, Spec, ZeroSpec, layout_of
from .engine.rows import NOTHING, PythonZeros, Rows
from .engine.seasons import fourier, fourier_names
from .kernels import records
from .kernels.records import Floats, Ints
from .zeros import ZeroForm, _CompiledForm, as_labels


class Settings(NamedTuple):
    """An estimator's arguments, checked. ``spec`` still lacks its covariates and zero form."""

    spec: Spec
    options: Options
    zero_form: ZeroForm | None = None
    effect: Any = "auto"
    mean_columns: Any = None
    exposure: Any = None
    seasonality: tuple[tuple[float, int], ...] = ()
    fixed: Mapping[str, float] | None = None
    drop: int = 0
    skip: int = 0

    def roles(self, schema: Schema) -> tuple[list[int], list[int], list[int]]:
        """The positions of the columns in the count part, in the zero form and of the exposure."""
        zero_columns = () if self.zero_form is None else self.zero_form.required_columns()
        zeros = [schema.find(column, "The zero form") for column in zero_columns]
        exposure = [] if self.exposure is None else [schema.find(self.exposure, "exposure")]
        if self.mean_columns is None:
            return (
                [i for i in range(len(schema.columns)) if i not in zeros + exposure],
                zeros,
                exposure,
            )
        return (
            [schema.find(column, "mean_columns") for column in as_labels(self.mean_columns)],
            zeros,
            exposure,
        )

    def used(self, schema: Schema) -> tuple[int, ...]:
        return tuple(sorted({i for role in self.roles(schema) for i in role}))


def read_seasonality(seasonality: Any) -> tuple[tuple[float, int], ...]:
    """Check the ``seasonality`` argument, and return its (period, harmonics) pairs."""
    if seasonality is None:
        return ()
    if not isinstance(seasonality, Mapping):
        periods = [limits.number("seasonality", period, 2.0) for period in as_labels(seasonality)]
        seasonality = {period: min(int(period / 2), 3) for period in periods}
    for period, harmonics in seasonality.items():
        fourier_names(period, harmonics)
    return tuple((float(period), int(harmonics)) for period, harmonics in seasonality.items())


@dataclass(frozen=True)
class Design:
    """A model's structure on given columns. ``*_terms`` are positions in the covariate matrix."""

    settings: Settings
    layout: Layout
    held: Floats
    mean_terms: list[int]
    zero_terms: list[int]
    exposure_term: int | None
    term_names: list[str]

    @cached_property
    def _scaled(self) -> Floats:
        effects = self.layout.spec.effects[: len(self.mean_terms)]
        return np.array([effect == "scale" for effect in effects], dtype=float)

    def rows(self, block: Block, axis: Axis, means: Floats | None) -> Rows:
        """Rows for the engine. ``means`` centre scale covariates and exposure; None leaves them."""
        n, settings, form = block.y.size, self.settings, self.settings.zero_form
        x, exposure, zero_design, python_zeros = np.empty((0, n)), NOTHING, np.empty((0, n)), None
        t: Any = (
            np.arange(block.start + 1, block.stop + 1)
            if form is not None or settings.seasonality
            else None
        )
        if self.mean_terms:
            x = np.ascontiguousarray(block.x.T[self.mean_terms])
            self._check_signs(x, block, axis)
            if means is not None:
                x -= (means[self.mean_terms] * self._scaled)[:, None]
        if settings.seasonality:
            x = np.concatenate([x, *(fourier(t, *cycle) for cycle in settings.seasonality)])
        if self.exposure_term is not None:
            exposure = block.x[:, self.exposure_term].copy()
            if (bad := exposure <= 0.0).any():
                raise ValueError(
                    f"Exposure {self.term_names[self.exposure_term]!r} must be positive: "
                    f"{first_rows(bad, exposure, axis.labels(block.start, n))}. "
                    "Where nothing was at "
                    "risk, set the count to NaN and give any positive exposure."
                )
            exposure /= 1.0 if means is None else means[self.exposure_term]
        if self.layout.model.zeros.link == records.GIVEN:
            python_zeros = self._python_zeros(t, block, axis)
        elif isinstance(form, _CompiledForm):
            labels = axis.labels(block.start, n) if form._dated else None
            zero_design = form._design(t, block.x[:, self.zero_terms], labels)
        return Rows(
            np.array(block.y),
            np.ascontiguousarray(x),
            exposure,
            zero_design,
            block.start,
            python_zeros,
        )

    def _check_signs(self, x: Floats, block: Block, axis: Axis) -> None:
        if self.layout.model.log_link:
            return
        for term, scaled, values in zip(self.mean_terms, self._scaled, x, strict=True):
            if not scaled and (bad := values < 0.0).any():
                raise ValueError(
                    f"Covariate {self.term_names[term]!r} is negative: "
                    f"{first_rows(bad, values, axis.labels(block.start, values.size))}. "
                    "Under the identity link, "
                    "internal and external covariates cannot be. Use effect='scale' or link='log'."
                )

    def _python_zeros(self, t: Ints, block: Block, axis: Axis) -> PythonZeros:
        form, n = self.settings.zero_form, t.size
        assert form is not None
        names = [self.term_names[term] for term in self.zero_terms]
        given = list(form.required_columns())
        X = pd.DataFrame(
            block.x[:, self.zero_terms],
            axis.labels(block.start, n),
            given if len(given) == len(names) else names,
        )

        def probability(params: Floats) -> Floats:
            w = np.asarray(form.probability(params.copy(), t, X), dtype=float)
            if w.shape not in ((), (n,)):
                raise ValueError(
                    f"{type(form).__name__}.probability gave shape {w.shape}. Return one value "
                    f"for each of the {n} rows."
                )
            return np.full(n, w)

        def jacobian(params: Floats) -> Floats:
            return np.asarray(form.jacobian(params.copy(), t, X), dtype=float).reshape(
                -1, params.size
            ).T * np.ones(n)

        return PythonZeros(
            probability, jacobian, lambda share: np.asarray(form.start(share), dtype=float)
        )


def design_of(settings: Settings, schema: Schema) -> Design:
    spec, terms = settings.spec, schema.terms()
    names = [name for _, name in terms]
    mean, zeros, exposure = (
        [j for i in role for j, (source, _) in enumerate(terms) if source == i]
        for role in settings.roles(schema)
    )
    if settings.exposure is not None and schema.levels[schema.find(settings.exposure, "exposure")]:
        raise ValueError(
            f"Exposure {settings.exposure!r} holds categories. Give it positive numbers."
        )
    by_column = _effects(settings, schema)
    covariates, effects = [f"x_{names[j]}" for j in mean], [by_column[terms[j][0]] for j in mean]
    for period, harmonics in settings.seasonality:
        cycle = [f"season_{period:g}_{name}" for name in fourier_names(period, harmonics)]
        covariates += cycle
        effects += ["scale" if spec.link == "identity" else "external"] * len(cycle)
    zero_spec = (
        None if settings.zero_form is None else _zero_spec(settings, [names[j] for j in zeros])
    )
    if covariates or zero_spec:
        spec = replace(spec, covariates=tuple(covariates), effects=tuple(effects), zeros=zero_spec)
    size = len(covariates) + (len(zero_spec.names) if zero_spec else 0)
    for part, count in (
        ("intercept", 1),
        ("obs", len(spec.obs_lags)),
        ("mean", len(spec.mean_lags)),
    ):
        size += count * (spec.period if part in spec.varying else 1)
    limits.within(
        "The number of parameters",
        size,
        limits.MAX_PARAMETERS,
        "Use fewer lags, seasons or categories.",
    )
    layout = layout_of(spec)
    return Design(
        settings,
        layout,
        layout.held(settings.fixed),
        mean,
        zeros,
        exposure[0] if exposure else None,
        names,
    )


def _effects(settings: Settings, schema: Schema) -> list[str]:
    """Each column's effect."""
    identity, effect = settings.spec.link == "identity", settings.effect
    given = effect if isinstance(effect, Mapping) else {}
    options = ("auto", *(name for name in EFFECTS if identity or name != "scale"))
    argument = "effect" if identity else "Under the log link, effect"
    effects = ["auto" if given is effect else limits.choice(argument, effect, options)] * len(
        schema.columns
    )
    for column, own in given.items():
        effects[schema.find(column, "effect")] = limits.choice(argument, own, options)
    return [("scale" if identity else "internal") if own == "auto" else own for own in effects]


def _zero_spec(settings: Settings, terms: list[str]) -> ZeroSpec:
    form, fixed = settings.zero_form, settings.fixed or {}
    assert form is not None
    spec = form._spec(terms)
    if spec.link == records.SQUARE and ("zero_sin" in fixed or "zero_cos" in fixed):
        sin, cos = (
            limits.number(f"fixed[{name!r}]", fixed.get(name, 0.0), -0.5, 0.5)
            for name in spec.names[:2]
        )
        top = 0.5 - spec.floor - 0.5 * fixed.get("zero_floor", 0.0)
        if math.hypot(sin, cos) > top + 1e-12:
            raise ValueError(
                f"The fixed sinusoid has amplitude {math.hypot(sin, cos):g}. "
                f"Keep it at most {top:g}."
            )
        if ("zero_sin" in fixed) != ("zero_cos" in fixed):
            # The solver's coordinates mix the two, so with only one fixed the form runs in Python.
            room = math.sqrt(max(top**2 - sin**2 - cos**2, 0.0))
            pair = tuple((-0.5, 0.5) if name in fixed else (-room, room) for name in spec.names[:2])
            return replace(spec, link=records.GIVEN, bounds=pair + spec.bounds[2:])
    overridden = (
        isinstance(form, _CompiledForm) and type(form).probability is not _CompiledForm.probability
    )
    return replace(spec, link=records.GIVEN) if overridden else spec
