"""The search for a likelihood's highest optimum, from several starts and from nested models."""

import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._core.zero_forms import ZeroSpec
from ..kernels import newton, records
from ..kernels.families import NBINOM
from ..kernels.links import fed_back
from ..kernels.records import Floats, Ints
from .likelihood import InarObjective, Objective, Optimum, step_budget
from .parameters import Layout, Spec, layout_of
from .passes import NOTHING, Inputs
from .process import instability, process_of

# Pairs of (sum of obs, sum of mean) coefficients. Optima differ mostly in the second: short
# memory, long memory, or a slow drift away from the pre-sample value.
_FIRST = ((0.3, 0.4), (0.06, 0.92))
_MORE = ((0.3, 0.02), (0.03, 0.7), (0.003, 0.995), (0.0, 0.95), (0.7, 0.25))
_MORE_SIGNED = ((0.1, -0.5), (-0.1, 0.9), (0.05, -0.95), (-0.03, 0.99), (-0.1, -0.8), (0.5, -0.7))
# For a model with several lags, the pairs that are put on one lag of each kind at a time, and how
# many lags of each kind get a turn.
_ONE_LAG = ((0.3, 0.4), (0.04, 0.93))
_OBS_TURNS, _MEAN_TURNS = 3, 4
#: Without feedback, the sums of obs coefficients that mean hardly any memory, and a long one.
_OBS_ALONE = (0.01, 0.85)
#: A zero probability that leaves the zeros to the count part, and can still grow.
_HARDLY_ANY = 1e-4
#: A dispersion at which a truncated NB is all but the log-series distribution.
_LOG_SERIES = 1e7


# Dynamics this many standard errors from zero leave no room for another optimum in practice.
_CLEAR = 6.0
# Optima whose log-likelihoods differ by less than this are taken to be the same.
_SAME_LOGLIK = 1e-5
# A converged optimum gives way only to a gain that is more than rounding.
_REAL_GAIN = _SAME_LOGLIK / 100
# After this many starts that reach no optimum, the likelihood is taken to have none.
_PATIENCE = 4
# The work arrays of this many rows fit in the processor's cache.
_PILOT_ROWS = 100_000


class Starts:
    """Points that match the level of the counts, and differ in dynamics, dispersion and zeros."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.layout = objective, objective.layout
        self.model = objective.layout.model
        # The positions of the first season's coefficients.
        self._first_obs_at = self.model.obs_at[:, 0].tolist()
        self._first_mean_at = self.model.mean_at[:, 0].tolist()
        y = objective.rows.y
        self.y = y if objective.passes.complete else y[~np.isnan(y)]
        self.mean = float(self.y.mean()) if self.layout.link.is_multiplicative else objective.z_mean
        self.zero_share = 0.0
        if self.layout.spec.zeros is not None:
            self.zero_share = 1.0 - np.count_nonzero(self.y) / self.y.size
        # A hurdle explains all the zeros, and inflation at first half. Both start off their bounds.
        explained = 1.0 if self.model.hurdle else 0.5
        self.w = min(max(self.zero_share * explained, 0.01), 0.95)
        self.base = self._with_zeros(np.zeros(self.layout.size), self.w)
        if self.model.dispersion_at >= 0:
            self.base[self.model.dispersion_at] = math.log1p(self._dispersion())

    def _dispersion(self) -> float:
        """A rough guess, from the differences of neighbouring counts."""
        steps = self.y[1:] - self.y[:-1]
        mean = max(self.mean, 0.01)
        excess = max(float(steps @ steps) / (2.0 * max(steps.size, 1) * mean) - 1.0, 0.1)
        d = self.layout.family.matching_dispersion(excess, mean)
        return min(d, 1.0) if self.model.family == NBINOM else d

    def _with_zeros(self, theta: Floats, w: float, turn: float = 0.0) -> Floats:
        """``theta`` with a mean zero probability near w; ``turn`` shifts a sinusoid's phase."""
        zeros = self.model.zeros
        rows = self.objective.rows
        theta = theta.copy()
        if rows.python_zeros is not None:
            theta[self.layout.zeros] = rows.python_zeros.start(w)
        elif zeros.link == records.LINEAR:
            theta[self.layout.zeros] = w
        elif zeros.link == records.LOGISTIC:
            theta[self.layout.zeros] = 0.0
            theta[zeros.at] = math.log(w / (1.0 - w))
        elif zeros.link == records.SQUARE:
            cos, sin = rows.zero_design  # of half the angle
            excess = (rows.y == 0) - self.zero_share
            phase = math.atan2(excess @ (2 * cos * sin), excess @ (cos * cos - sin * sin)) + turn
            size = math.sqrt(min(w if zeros.floor_at >= 0 else 2.0 * w, 0.8))
            theta[zeros.at : zeros.at + 2] = size * math.cos(phase / 2), size * math.sin(phase / 2)
            theta[zeros.at + 2 :] = min(0.5 * w, 0.15)
        return theta

    def point(
        self, base: Floats, obs: float, mean: float, w: float, only: tuple[int, int] = (-1, -1)
    ) -> Floats:
        """``base`` with these dynamics, spread over all lags or on ``only`` one of each kind."""
        model = self.model
        box = self.objective.box
        theta = base.copy()
        kept = 1.0 if model.signed or self.layout.spec.thinning else 1.0 - w
        _spread(theta, model.obs_at, obs / kept, only[0])
        _spread(theta, model.mean_at, mean, only[1])
        theta = np.minimum(np.maximum(theta, box[0]), box[1])
        values = theta.tolist()
        obs = sum([values[at] for at in self._first_obs_at])
        mean = sum([values[at] for at in self._first_mean_at])
        if model.signed:
            level = self.layout.link.inverse(max(self.mean, 1e-3) / (1.0 - w))
            intercept = level - mean * fed_back(model.link, level) - obs * self.objective.z_mean
        else:
            intercept = self.mean / (1.0 - w) * max(1.0 - mean - kept * obs, 1e-3)
        theta[model.intercept_at] = intercept
        return theta

    def first(self) -> list[Floats]:
        """The points that every fit tries."""
        pairs = _FIRST if self.model.mean_lags.size else _FIRST[:1]
        w = self.w if self.layout.spec.zeros is not None else 0.0
        return [self.point(self.base, obs, mean, w) for obs, mean in pairs]

    def other_dynamics(self, best: Floats) -> Iterator[Floats]:
        """The points to try when the optimum at ``best`` may not be the highest."""
        model, zeros = self.model, self.layout.spec.zeros
        p, q = model.obs_lags.size, model.mean_lags.size
        w = self.w if zeros is not None else 0.0
        base = self.base.copy()
        if model.dispersion_at >= 0 and zeros is None:
            base[model.dispersion_at] = best[model.dispersion_at]
        pairs: tuple[tuple[float, float], ...]
        if q:
            pairs = _MORE + _MORE_SIGNED if model.signed else _MORE
            yield from (self.point(base, obs, mean, w) for obs, mean in pairs)
        if q and max(p, q) > 1 and self.layout.spec.period == 1:
            pairs = _ONE_LAG + _MORE_SIGNED[:3] if model.signed else _ONE_LAG
            for j in range(min(q, _MEAN_TURNS)):
                for i in range(max(min(p, _OBS_TURNS), 1)):
                    yield from (self.point(base, obs, mean, w, (i, j)) for obs, mean in pairs)
        moving_start = model.start != records.CONSTANT_START
        if not q and p and (model.scaled or self.layout.spec.thinning or moving_start):
            yield from (self.point(base, obs, 0.0, w) for obs in _OBS_ALONE)

    def other_zeros(self, best: Floats) -> Iterator[Floats]:
        """Zeros explained by the count part alone, by the zero form alone, or at other phases."""
        model = self.model
        # A periodic search also starts from the best plain model, which has tried them all.
        try_all = model.mean_lags.size and self.layout.spec.period == 1
        pairs = _FIRST + _MORE[:3] if try_all else _FIRST[:1]
        if model.hurdle and model.family == NBINOM:
            yield self._log_series(best)
        if not model.hurdle:
            for w in (_HARDLY_ANY, min(max(self.zero_share, 0.02), 0.95)):
                yield self._with_zeros(best, w)
                base = self._with_zeros(self.base, w)
                if model.dispersion_at >= 0 and w > _HARDLY_ANY:  # The zeros were most of it.
                    base[model.dispersion_at] *= 0.1
                yield from (self.point(base, obs, mean, w) for obs, mean in pairs)
        if model.zeros.link == records.SQUARE:
            yield from (self._with_zeros(best, self.w, turn * math.pi / 2) for turn in range(1, 4))

    def _log_series(self, theta: Floats) -> Floats:
        """A truncated NB tends to the log-series distribution as lam falls and d grows in step."""
        model = self.model
        theta = theta.copy()
        far = math.log(_LOG_SERIES) - math.log(max(math.expm1(theta[model.dispersion_at]), 0.5))
        theta[model.dispersion_at] = math.log(_LOG_SERIES)
        if self.layout.link.is_multiplicative:
            theta[model.intercept_at] -= far * (1.0 - theta[model.mean_at].sum(axis=0))
        else:
            theta[model.intercept_at] *= math.exp(-far)
            if not self.layout.spec.thinning:
                theta[model.obs_at] *= math.exp(-far)
        return theta


def _spread(theta: Floats, at: Ints, total: float, only: int) -> None:
    if len(at) == 1 or (len(at) and only < 0):
        theta[at] = total / len(at)
    elif len(at):
        theta[at] = 0.0
        theta[at[only]] = total


def without_seasons(spec: Spec) -> Spec:
    return replace(spec, period=1, varying=())


def simpler(spec: Spec) -> Iterator[Spec]:
    """The models one step below: a lag fewer, no dispersion, or plainer zeros."""
    for kind in ("obs_lags", "mean_lags"):
        lags = getattr(spec, kind)
        if len(lags) > 1:  # Long lists of lags step down to their first two at once.
            yield replace(spec, **{kind: lags[: min(len(lags) - 1, 2)]})
    if len(spec.mean_lags) == 1:
        yield replace(spec, mean_lags=())
    elif len(spec.obs_lags) == 1 and not spec.mean_lags and not spec.thinning:
        yield replace(spec, obs_lags=())
    if (plainer := spec.family_traits.without_dispersion) != spec.family:
        yield replace(spec, family=plainer)
    zeros = spec.zeros
    if zeros is None or zeros.link == records.GIVEN:
        return
    if zeros.names != ("zero_prob",):
        if zeros.link != records.SQUARE or zeros.has_free_floor:
            constant = ZeroSpec(("zero_prob",), ((0.0, 1.0),), records.LINEAR, zeros.hurdle)
            yield replace(spec, zeros=constant)
    elif not zeros.hurdle:
        yield replace(spec, zeros=None)


def embed(layout: Layout, inner: Layout, theta: Floats) -> Floats:
    """The theta of a nested model, in the layout of a larger one; what it lacks is zero."""
    result = np.zeros(layout.size)
    zeros = layout.model.zeros
    for i, name in enumerate(layout.names):
        position = inner.counterpart(name)
        if position is not None:
            result[i] = theta[position]
    was_constant = inner.model.zeros.link == records.LINEAR
    if was_constant and zeros.link != records.LINEAR:
        w = max(theta[-1], 1e-14)
        if zeros.link == records.LOGISTIC:
            result[zeros.at] = math.log(w / (1.0 - w))
        else:  # A little amplitude, since none is a saddle point.
            result[zeros.at], result[zeros.floor_at] = 1e-4, w
    return result


def objective_of(layout: Layout, rows: Inputs, held: Floats, drop: int) -> Objective:
    kind = InarObjective if layout.spec.thinning else Objective
    return kind(layout, rows, held, drop)


class Doubts(NamedTuple):
    """Whether the dynamics, and the zeros, are so weakly decided that other optima may exist."""

    dynamics: bool
    zeros: bool


@dataclass
class _Effort:
    """What a search shares with those of the models that it nests."""

    steps: int = 0
    optima: dict[Spec, Floats] = field(default_factory=dict)


class Search:
    """Keeps the best of several local searches."""

    def __init__(
        self, objective: Objective, max_iter: int, tol: float, effort: _Effort | None = None
    ) -> None:
        self.objective, self.max_iter, self.tol = objective, max_iter, tol
        #: Each start, with the height that it led to.
        self.tried: list[tuple[Floats, float]] = []
        self.best = Optimum(NOTHING, -np.inf, 0, newton.INFEASIBLE)
        self.agreed, self.failures = True, 0
        self.effort = effort or _Effort()

    def attempt(self, starts: Iterable[Floats]) -> Optimum:
        for start in starts:
            best = self.best
            has_point = best.status != newton.INFEASIBLE
            worn_out = has_point and self.effort.steps >= step_budget(self.max_iter)
            if self.failures >= _PATIENCE or worn_out:
                break
            known = best.theta if best.status == newton.CONVERGED else NOTHING
            optimum = self.objective.maximise_from(start, self.max_iter, self.tol, known)
            self.effort.steps += optimum.cost
            if not self._ran_away(optimum) or not self.tried:
                repeated = optimum.status == newton.REPEATED
                self.tried.append((start, best.value if repeated else optimum.value))
            if optimum.status == newton.REPEATED:
                continue
            if optimum.status in (newton.OUT_OF_STEPS, newton.STALLED):
                self.failures += 1
            other_loglik = best.theta.size and abs(optimum.value - best.value) > _SAME_LOGLIK
            if optimum.status != newton.CONVERGED or other_loglik:
                self.agreed = False
            if self._is_better(optimum):
                self.best = optimum
        return self.best

    def _is_better(self, optimum: Optimum) -> bool:
        best = self.best
        gain = optimum.value - best.value
        if best.status == newton.CONVERGED:
            return gain > _REAL_GAIN and not self._ran_away(optimum)
        if (
            optimum.status == newton.CONVERGED
        ):  # A true optimum is preferred to a point just as high.
            return gain > -_SAME_LOGLIK or self._ran_away(best)
        return gain > 0.0

    def _ran_away(self, optimum: Optimum) -> bool:
        """Whether a run found no optimum, only more noise to fit along the edge of stability."""
        layout = self.objective.layout
        if (
            optimum.status not in (newton.OUT_OF_STEPS, newton.STALLED)
            or not layout.model.stationary
        ):
            return False
        process = process_of(layout, layout.to_params(optimum.theta))
        return bool(instability(process, self.objective.rows))

    def run(self) -> Optimum:
        """Try the usual points, and more unless the optimum is plain.

        If those find several optima, nested models are fitted too, and the search starts from them.
        """
        if self.objective.rows.y.size > 2 * _PILOT_ROWS:
            converged = self.attempt(self._pilot()).status == newton.CONVERGED
            if converged and not any(self._doubts()):
                return self.best
        starts = Starts(self.objective)
        spec = self.objective.layout.spec
        plain = self._nested(without_seasons(spec)) if spec.period > 1 and spec.varying else []
        self.attempt([*plain, *starts.first()])

        def best_so_far() -> Floats:
            return self.best.theta if self.best.theta.size else starts.base

        doubts = self._doubts()
        if doubts.dynamics:
            self.attempt(starts.other_dynamics(best_so_far()))
        if spec.zeros is not None and (doubts.zeros or not self.agreed):
            self.attempt(starts.other_zeros(best_so_far()))
        # A logistic form can wall off any few zeros, with an optimum for each choice.
        logistic = spec.zeros is not None and spec.zeros.link == records.LOGISTIC
        if not self.agreed or (doubts.zeros and logistic):
            self.attempt(start for inner in simpler(spec) for start in self._nested(inner))
        if self.best.status == newton.INFEASIBLE:
            self.attempt([starts.point(starts.base, 0.0, 0.0, 0.0)])
        return self.best

    def _pilot(self) -> list[Floats]:
        """The optimum of the first rows, which fit in the processor's cache, as a start for all."""
        objective = self.objective
        rows = self.objective.rows
        if rows.python_zeros or not (rows.y[objective.drop : _PILOT_ROWS] > 0).any():
            return []
        first = rows.head(_PILOT_ROWS)
        pilot = objective_of(objective.layout, first, objective.held, objective.drop)
        if not pilot.counted().any():
            return []
        theta = Search(pilot, self.max_iter, self.tol).run().theta
        return [theta] if theta.size else []

    def _nested(self, spec: Spec) -> list[Floats]:
        """The best fit of a nested model, as a start. No fit from there can end below it."""
        objective = self.objective
        layout = self.objective.layout
        inner = layout_of(spec)
        if spec not in self.effort.optima:
            outer = dict(zip(layout.names, objective.held, strict=True))
            held = np.array([outer.get(name, np.nan) for name in inner.names])
            rows = objective.rows
            if spec.zeros != layout.spec.zeros:
                rows = rows._replace(
                    zero_design=np.ones((inner.size - inner.model.zeros.at, rows.y.size))
                )
            nested = objective_of(inner, rows, held, objective.drop)
            search = Search(nested, self.max_iter, self.tol, self.effort)
            self.effort.optima[spec] = search.run().theta
        theta = self.effort.optima[spec]
        return [embed(layout, inner, theta)] if theta.size else []

    def _doubts(self) -> Doubts:
        if not self.agreed:
            return Doubts(True, True)
        objective, theta = self.objective, self.best.theta
        layout = objective.layout
        model = layout.model
        p, q = model.obs_lags.size, model.mean_lags.size
        # Otherwise the likelihood is concave in the obs coefficients.
        watch_obs = q > 0 or (p > 0 and (layout.spec.thinning or model.scaled))
        if not watch_obs and model.zeros.link == records.NO_ZEROS:
            return Doubts(False, False)
        inside = (objective.box[0] < theta) & (theta < objective.box[1])
        both_inside = inside & inside[:, None]
        information = np.where(both_inside, -objective.hessian(theta), np.eye(theta.size))
        try:
            covariance = both_inside * np.linalg.inv(information)
        except np.linalg.LinAlgError:
            return Doubts(True, True)

        def clear(at: Collection[int]) -> bool:
            """Whether the sum of these parameters is far from zero."""
            variance = sum(covariance[i, j] for i in at for j in at)
            return bool(0.0 < _CLEAR**2 * variance < sum(theta[i] for i in at) ** 2)

        signed_covariates = model.signed and len(objective.rows.x) > 0
        tangled = q > 1 or (q == 1 and (p != 1 or signed_covariates))
        dynamics = tangled or (watch_obs and not clear(set(model.obs_at.ravel().tolist())))
        if model.zeros.link == records.LOGISTIC:
            # Each term's effect must be known to within 1 on the logit scale: ten typical sizes.
            reach = covariance.diagonal()[layout.zeros] / objective.box[2, layout.zeros] ** 2
            zeros = not 0.0 <= reach.min() <= reach.max() < 10.0**2
        elif model.zeros.link == records.LINEAR:
            zeros = not clear(range(model.zeros.at, layout.size))
        else:
            zeros = model.zeros.link != records.NO_ZEROS
        # Zeros that may be the count part's own also leave the dynamics open.
        return Doubts(dynamics or zeros, zeros or model.hurdle)
