"""The search for a likelihood's highest peak, from several starting points."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..kernels import newton, records
from ..kernels.records import Floats
from .inar_objective import InarObjective
from .layout import Layout, Spec, layout_of
from .nesting import embed, simpler, without_seasons
from .objective import Objective, Optimum, step_budget
from .process import process_of
from .rows import NOTHING, Inputs
from .stability import instability
from .starts import Starts

# Dynamics this many standard errors from zero leave no room for another peak in practice.
_CLEAR = 6.0
# Peaks whose log-likelihoods differ by less than this are taken to be the same.
_SAME_HEIGHT = 1e-5
# A converged peak gives way only to a gain that is more than rounding.
_REAL_GAIN = _SAME_HEIGHT / 100
# After this many starts that reach no peak, the likelihood is taken to have none.
_PATIENCE = 4
# The work arrays of this many rows fit in the processor's cache.
_PILOT_ROWS = 100_000


def objective_of(layout: Layout, rows: Inputs, held: Floats, drop: int) -> Objective:
    kind = InarObjective if layout.spec.thinning else Objective
    return kind(layout, rows, held, drop)


class Doubts(NamedTuple):
    """Whether the dynamics, and the zeros, are so weakly decided that other peaks may exist."""

    dynamics: bool
    zeros: bool


@dataclass
class _Effort:
    """What a search shares with those of the models that it nests."""

    steps: int = 0
    peaks: dict[Spec, Floats] = field(default_factory=dict)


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
            peak = self.objective.climb(start, self.max_iter, self.tol, known)
            self.effort.steps += peak.cost
            if not self._ran_away(peak) or not self.tried:
                repeated = peak.status == newton.REPEATED
                self.tried.append((start, best.value if repeated else peak.value))
            if peak.status == newton.REPEATED:
                continue
            if peak.status in (newton.OUT_OF_STEPS, newton.STALLED):
                self.failures += 1
            other_height = best.theta.size and abs(peak.value - best.value) > _SAME_HEIGHT
            if peak.status != newton.CONVERGED or other_height:
                self.agreed = False
            if self._is_better(peak):
                self.best = peak
        return self.best

    def _is_better(self, peak: Optimum) -> bool:
        best = self.best
        gain = peak.value - best.value
        if best.status == newton.CONVERGED:
            return gain > _REAL_GAIN and not self._ran_away(peak)
        if peak.status == newton.CONVERGED:  # A true peak is preferred to a point just as high.
            return gain > -_SAME_HEIGHT or self._ran_away(best)
        return gain > 0.0

    def _ran_away(self, peak: Optimum) -> bool:
        """Whether a run found no peak, only ever more noise to fit along the edge of stability."""
        layout = self.objective.layout
        if peak.status not in (newton.OUT_OF_STEPS, newton.STALLED) or not layout.model.stationary:
            return False
        process = process_of(layout, layout.to_params(peak.theta))
        return bool(instability(process, self.objective.rows))

    def run(self) -> Optimum:
        """Try the usual points, and more unless the peak is plain.

        If those find several peaks, nested models are fitted too, and the search starts from them.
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
        # A logistic form can wall off any few zeros, with a peak for each choice.
        logistic = spec.zeros is not None and spec.zeros.link == records.LOGISTIC
        if not self.agreed or (doubts.zeros and logistic):
            self.attempt(start for inner in simpler(spec) for start in self._nested(inner))
        if self.best.status == newton.INFEASIBLE:
            self.attempt([starts.point(starts.base, 0.0, 0.0, 0.0)])
        return self.best

    def _pilot(self) -> list[Floats]:
        """The peak of the first rows, which fit in the processor's cache, as a start for all."""
        objective = self.objective
        rows = self.objective.rows
        part = slice(_PILOT_ROWS)
        if rows.python_zeros or not (rows.y[objective.drop : _PILOT_ROWS] > 0).any():
            return []
        x = rows.x[:, part].copy()
        design = rows.zero_design[:, part].copy()
        first = Inputs(
            rows.y[part],
            x,
            rows.exposure[part],
            design,
            rows.first,
            rows.seasons[part],
            rows.closed[part],
        )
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
        if spec not in self.effort.peaks:
            outer = dict(zip(layout.names, objective.held, strict=True))
            held = np.array([outer.get(name, np.nan) for name in inner.names])
            rows = objective.rows
            if spec.zeros != layout.spec.zeros:
                rows = rows._replace(
                    zero_design=np.ones((inner.size - inner.model.zeros.at, rows.y.size))
                )
            nested = objective_of(inner, rows, held, objective.drop)
            search = Search(nested, self.max_iter, self.tol, self.effort)
            self.effort.peaks[spec] = search.run().theta
        theta = self.effort.peaks[spec]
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
        information = -objective.derivatives(theta)[2][inside][:, inside]
        covariance = np.zeros((theta.size, theta.size))
        try:
            covariance[np.outer(inside, inside)] = np.linalg.inv(information).ravel()
        except np.linalg.LinAlgError:
            return Doubts(True, True)

        def clear(at: Any) -> bool:
            """Whether the sum of these parameters is far from zero."""
            return 0.0 < _CLEAR**2 * covariance[at][:, at].sum() < theta[at].sum() ** 2

        signed_covariates = model.signed and len(objective.rows.x) > 0
        tangled = q > 1 or (q == 1 and (p != 1 or signed_covariates))
        dynamics = tangled or (watch_obs and not clear(np.unique(model.obs_at)))
        if model.zeros.link == records.LOGISTIC:
            # Each term's effect must be known to within 1 on the logit scale: ten typical sizes.
            reach = covariance.diagonal()[layout.zeros] / objective.box[2, layout.zeros] ** 2
            zeros = not 0.0 <= reach.min() <= reach.max() < 10.0**2
        elif model.zeros.link == records.LINEAR:
            zeros = not clear(layout.zeros)
        else:
            zeros = model.zeros.link != records.NO_ZEROS
        # Zeros that may be the count part's own also leave the dynamics open.
        return Doubts(dynamics or zeros, zeros or model.hurdle)
