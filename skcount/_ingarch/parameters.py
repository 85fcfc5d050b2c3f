"""What a model is made of, and where each of its parameters lies in one vector."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from .._core.zero_forms import TYPICAL_SIZE, ZeroSpec
from ..kernels import records
from ..kernels.extra_zeros import MARGIN
from ..kernels.families import BOUNDED_FAMILIES, FAMILIES, FamilyTraits
from ..kernels.links import LINKS
from ..kernels.records import SLACK, Floats, Ints, Model, Zeros

EFFECTS = {"internal": records.INTERNAL, "external": records.EXTERNAL, "scale": records.SCALE}
_STARTS = {"iid": records.IID_START, "marginal": records.MARGINAL_START}
#: Where coefficients cannot be negative, this bound on the intercept keeps the intensity positive
#: after a run of zeros. It need only be far below any mean that counts can tell from zero.
LOWEST_INTERCEPT = 1e-8


@dataclass(frozen=True)
class Spec:
    """The structure of a model. With ``thinning`` it is INAR, and otherwise INGARCH.

    ``varying`` names the parts that have a coefficient for each of the ``period`` seasons, out of
    "intercept", "obs" and "mean". ``covariates`` has the names of the covariates' parameters,
    followed by those of any Fourier terms, and ``effects`` has a key of ``EFFECTS`` for each.
    ``init`` names the rule for the pre-sample values.
    """

    family: str = "poisson"
    link: str = "identity"
    obs_lags: tuple[int, ...] = ()
    mean_lags: tuple[int, ...] = ()
    period: int = 1
    varying: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    effects: tuple[str, ...] = ()
    zeros: ZeroSpec | None = None
    init: str = "mean"
    stationary: bool = True
    thinning: bool = False
    trials: int | None = None  # of a bounded family, unless each row has its own as its exposure
    alpha: float = 0.0  # the ridge penalty on the coefficients of X's columns, for each count

    @property
    def n_lags(self) -> int:
        return len(self.obs_lags) + len(self.mean_lags)

    @property
    def n_penalised(self) -> int:
        """How many covariates have the ridge penalty. They come first; Fourier terms have none."""
        return sum(name.startswith("x_") for name in self.covariates) if self.alpha else 0

    @property
    def family_traits(self) -> FamilyTraits:
        return (FAMILIES | BOUNDED_FAMILIES)[self.family]

    @property
    def kind(self) -> tuple[Any, ...]:
        """What a model has in common with all that it nests."""
        return self.thinning, self.link, self.init, self.trials


class Layout:
    """Names, bounds and coordinates of a model's parameters.

    Users see *params*. The solver sees *theta*, which differs in two places: the dispersion d is
    log(1 + d), and a sinusoid is (u cos(x/2) + v sin(x/2))^2 + floor, which is smooth at zero
    amplitude where A sin x + B cos x + sqrt(A^2 + B^2) + floor is not.
    """

    def __init__(self, spec: Spec) -> None:
        """Place the intercepts and lags, then the covariates, dispersion and zero form.

        An INAR's thinning probabilities come before its intercepts. ``model`` is the record of
        those positions that kernels take.
        """
        self.spec = spec
        self.names: list[str] = []
        self._bounds: list[tuple[float, float]] = []
        self.link, self.family = LINKS[spec.link], spec.family_traits
        coefficient_bounds = (-math.inf, math.inf) if self.link.is_signed else (0.0, math.inf)
        intercept_bounds = (
            coefficient_bounds if self.link.is_signed else (LOWEST_INTERCEPT, math.inf)
        )
        #: Whether obs and mean coefficients, and so the persistence, change with the season.
        self.seasonal = spec.period > 1 and (
            bool(spec.obs_lags and "obs" in spec.varying)
            or bool(spec.mean_lags and "mean" in spec.varying)
        )

        self.has_several_lags = len({*spec.obs_lags, *spec.mean_lags}) > 1

        if spec.thinning:
            obs_at = self._add_lags("thinning", "obs", spec.obs_lags, (0.0, 1.0 - SLACK))
            intercept_at = self._add_seasons("innovation_mean", "intercept", intercept_bounds)
        else:
            intercept_at = self._add_seasons("intercept", "intercept", intercept_bounds)
            obs_at = self._add_lags("obs", "obs", spec.obs_lags, coefficient_bounds)
        mean_at = self._add_lags("mean", "mean", spec.mean_lags, coefficient_bounds)
        x_at = len(self.names)
        for name, effect in zip(spec.covariates, spec.effects, strict=True):
            self._add(name, (-math.inf, math.inf) if effect == "scale" else coefficient_bounds)
        #: The number of coefficients in the conditional mean, which come first.
        self.n_mean = len(self.names)
        dispersion_at = -1
        if self.family.dispersion_bounds is not None:
            dispersion_at = self._add("dispersion", self.family.dispersion_bounds)

        longest_run = spec.zeros.longest_run if spec.zeros else 0
        self.model = Model(
            family=self.family.code,
            hurdle=spec.zeros is not None and spec.zeros.hurdle,
            link=self.link.code,
            signed=self.link.is_signed,
            scaled="scale" in spec.effects,
            start=_STARTS.get(spec.init, records.CONSTANT_START),
            stationary=spec.stationary and bool(spec.obs_lags or spec.mean_lags),
            pad=max((1, longest_run, *spec.obs_lags, *spec.mean_lags)),
            x_at=x_at,
            dispersion_at=dispersion_at,
            zeros=self._add_zeros(spec.zeros),
            intercept_at=intercept_at,
            obs_at=obs_at,
            mean_at=mean_at,
            obs_lags=np.array(spec.obs_lags, dtype=np.int64),
            mean_lags=np.array(spec.mean_lags, dtype=np.int64),
            effects=np.array([EFFECTS[effect] for effect in spec.effects], dtype=np.int64),
        )
        self.size = len(self.names)
        self.zeros = slice(self.model.zeros.at, self.size)
        self.position = {name: i for i, name in enumerate(self.names)}
        #: The values that params can take at all, as rows of lower and upper limits.
        self.domain = np.array(self._bounds).T.copy()
        self.box = self._box()

    def __reduce__(self) -> tuple[Any, ...]:
        return layout_of, (self.spec,)

    def _add(self, name: str, bounds: tuple[float, float]) -> int:
        if name in self.names:
            raise ValueError(f"Two parameters are both named {name!r}. Rename one of them.")
        self.names.append(name)
        self._bounds.append(bounds)
        return len(self.names) - 1

    def _add_seasons(self, name: str, part: str, bounds: tuple[float, float]) -> Ints:
        """Add a coefficient, for each season if ``part`` varies. Returns positions by season."""
        period = self.spec.period
        if period > 1 and part in self.spec.varying:
            return np.array([self._add(f"{name}[{s + 1}]", bounds) for s in range(period)])
        return np.full(period, self._add(name, bounds))

    def _add_lags(
        self, name: str, part: str, lags: tuple[int, ...], bounds: tuple[float, float]
    ) -> Ints:
        rows = [self._add_seasons(f"{name}_{lag}", part, bounds) for lag in lags]
        return np.array(rows, dtype=np.int64).reshape(len(lags), self.spec.period)

    def _add_zeros(self, zeros: ZeroSpec | None) -> Zeros:
        at = len(self.names)
        if zeros is None:
            return Zeros(records.NO_ZEROS, at, -1, 0.0, 0)
        for name, bounds in zip(zeros.names, zeros.bounds, strict=True):
            self._add(name, bounds)
        floor_at = at + 2 if zeros.has_free_floor else -1
        return Zeros(zeros.link, at, floor_at, zeros.floor, zeros.longest_run)

    def _box(self) -> Floats:
        """The solver's lower bounds, upper bounds and typical sizes, as (3, size), for theta."""
        model = self.model
        box = np.vstack([self.domain, np.full(self.size, TYPICAL_SIZE)])
        if model.dispersion_at >= 0:
            box[:2, model.dispersion_at] = np.log1p(box[:2, model.dispersion_at])
        if model.zeros.link == records.SQUARE:
            box[:2, model.zeros.at : model.zeros.at + 2] = [[-1.0], [1.0]]
        if model.zeros.link == records.LINEAR:
            # It stays inside the kernels' cap of 1 - MARGIN. Only the factor's order matters.
            box[1, self.zeros] = 1.0 - 1e3 * MARGIN
        if model.signed and model.stationary and not self.seasonal:
            for at in (model.obs_at, model.mean_at):
                box[0, at], box[1, at] = SLACK - 1.0, 1.0 - SLACK
        return box

    @cached_property
    def intercepts(self) -> Ints:
        """Their positions in theta, each once."""
        return np.unique(self.model.intercept_at)

    def counterpart(self, name: str) -> int | None:
        """The position of another model's parameter in this one, or None.

        If this model lacks a name with a season, such as "obs_1[3]", it looks for "obs_1".
        """
        return self.position.get(name, self.position.get(name.partition("[")[0]))

    def to_theta(self, params: Floats) -> Floats:
        theta = params.copy()
        model = self.model
        if model.dispersion_at >= 0:
            theta[model.dispersion_at] = math.log1p(params[model.dispersion_at])
        if model.zeros.link == records.SQUARE:
            at = model.zeros.at
            theta[at : at + 2] = half_angle(params[at], params[at + 1])
        return theta

    def to_params(self, theta: Floats) -> Floats:
        params = theta.copy()
        model = self.model
        if model.dispersion_at >= 0:
            params[model.dispersion_at] = math.expm1(theta[model.dispersion_at])
        if model.zeros.link == records.SQUARE:
            u, v = theta[model.zeros.at : model.zeros.at + 2]
            params[model.zeros.at : model.zeros.at + 2] = u * v, 0.5 * (u * u - v * v)
        return params

    def params_jacobian(self, theta: Floats) -> Floats:
        """The derivative of params in theta."""
        jacobian = np.eye(self.size)
        model = self.model
        if model.dispersion_at >= 0:
            jacobian[model.dispersion_at, model.dispersion_at] = math.exp(
                theta[model.dispersion_at]
            )
        if model.zeros.link == records.SQUARE:
            pair = slice(model.zeros.at, model.zeros.at + 2)
            u, v = theta[pair]
            jacobian[pair, pair] = [[v, u], [u, -v]]
        return jacobian

    def held(self, fixed: Mapping[str, float] | None) -> Floats:
        """Check fixed values, and return them as params with NaN for the free ones.

        The name of a periodic parameter without its season stands for all its seasons.
        """
        params = np.full(self.size, np.nan)
        fixed = fixed or {}
        # Names with a season come last, so that they override the one for all seasons.
        for name in sorted(fixed, key=lambda name: "[" in str(name)):
            places = [self.position[name]] if name in self.position else self._seasons_of(name)
            value = fixed[name]
            if not isinstance(value, int | float | np.number) or not math.isfinite(value):
                raise ValueError(f"fixed[{name!r}] is {value!r}. Give a finite number.")
            low, high = self.domain[:, places[0]]
            lowest_fixed = 0.0 if low == LOWEST_INTERCEPT else low
            if not lowest_fixed <= value <= high:
                raise ValueError(
                    f"fixed[{name!r}] is {value!r}. Give a value from {low:g} to {high:g}."
                )
            params[places] = value
        return params

    def _seasons_of(self, name: str) -> list[int]:
        places = [i for i, full_name in enumerate(self.names) if full_name.startswith(f"{name}[")]
        if not places:
            raise ValueError(
                f"fixed names {name!r}, which this model does not have. "
                f"Its parameters are {', '.join(self.names[:40])}."
            )
        return places


def reads_counts(model: Model) -> bool:
    """Whether a row's distribution depends on the counts before it."""
    return bool(model.obs_lags.size or model.zeros.longest_run)


def half_angle(sin: float, cos: float) -> tuple[float, float]:
    """The (u, v) for which u v = ``sin`` and (u^2 - v^2) / 2 = ``cos``. See ``Layout``."""
    root = (2.0 * complex(cos, sin)) ** 0.5
    return root.real, root.imag


@lru_cache(maxsize=1024)
def layout_of(spec: Spec) -> Layout:
    return Layout(spec)
