"""The search for a likelihood's highest peak, from several starting points."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..kernels import newton, records
from ..kernels.records import Floats
from .inar_objective import InarObjective
from .layout import Layout, Spec, layout_of
from .nesting import embed, simpler, without_seasons
from .objective import Objective, Peak
from .rows import NOTHING, Rows
from .starts import Starts

# Dynamics this many standard errors from zero leave no room for another peak in practice.
_CLEAR = 6.0
_SAME_HEIGHT = 1e-5
# After this many starts that reach no peak, the likelihood is taken to have none.
_PATIENCE = 4
_PILOT_ROWS = 100_000


def objective_of(layout: Layout, rows: Rows, held: Floats, drop: int) -> Objective:
    return (InarObjective if layout.spec.thinning else Objective)(layout, rows, held, drop)


class Search:
    """Keeps the best of several local searches."""

    def __init__(self, objective: Objective, max_iter: int, tol: float) -> None:
        self.objective, self.max_iter, self.tol = objective, max_iter, tol
        #: Each start, with the height that it led to.
        self.tried: list[tuple[Floats, float]] = []
        self.best = Peak(NOTHING, -np.inf, 0, newton.INFEASIBLE)
        self.agreed, self.failures = True, 0
        self.nested_peaks: dict[Spec, Floats] = {}

    def attempt(self, starts: Iterable[Floats]) -> Peak:
        for start in starts:
            best = self.best
            if self.failures >= _PATIENCE:
                break
            known = best.theta if best.status == newton.CONVERGED else NOTHING
            peak = self.objective.climb(start, self.max_iter, self.tol, known)
            self.tried.append((start, best.value if peak.status == newton.REPEATED else peak.value))
            if peak.status == newton.REPEATED:
                continue
            self.failures += peak.status in (newton.OUT_OF_STEPS, newton.STALLED)
            gain = peak.value - best.value
            if peak.status != newton.CONVERGED or (best.theta.size and abs(gain) > _SAME_HEIGHT):
                self.agreed = False
            settles = peak.status == newton.CONVERGED != best.status and gain > -_SAME_HEIGHT
            if gain > (_SAME_HEIGHT if best.status == newton.CONVERGED else 0.0) / 100 or settles:
                self.best = peak
        return self.best

    def run(self) -> Peak:
        """Try the usual points, and more unless the peak is plain.

        If those find several peaks, nested models are fitted too, and the search starts from them.
        """
        long = self.objective.rows.y.size > 2 * _PILOT_ROWS
        if (
            long
            and self.attempt(self._pilot()).status == newton.CONVERGED
            and not any(self._doubts())
        ):
            return self.best
        starts, spec = Starts(self.objective), self.objective.layout.spec
        plain = self._nested(without_seasons(spec)) if spec.period > 1 and spec.varying else []
        self.attempt([*plain, *starts.first()])
        dynamics, zeros = self._doubts()
        if dynamics:
            self.attempt(
                starts.other_dynamics(self.best.theta if self.best.theta.size else starts.base)
            )
        if spec.zeros is not None and (zeros or not self.agreed):
            self.attempt(
                starts.other_zeros(self.best.theta if self.best.theta.size else starts.base)
            )
        # A logistic form can wall off any few zeros, with a peak for each choice.
        if not self.agreed or (
            zeros and self.objective.layout.model.zeros.link == records.LOGISTIC
        ):
            self.attempt(start for inner in simpler(spec) for start in self._nested(inner))
        if self.best.status == newton.INFEASIBLE:
            self.attempt([starts.point(starts.base, 0.0, 0.0, 0.0)])
        return self.best

    def _pilot(self) -> list[Floats]:
        """The peak of the first rows, which fit in the processor's cache, as a start for all."""
        objective, rows, part = self.objective, self.objective.rows, slice(_PILOT_ROWS)
        if rows.python_zeros or not (rows.y[objective.drop : _PILOT_ROWS] > 0).any():
            return []
        x, design = rows.x[:, part].copy(), rows.zero_design[:, part].copy()
        first = Rows(rows.y[part], x, rows.exposure[part], design, rows.first)
        pilot = objective_of(objective.layout, first, objective.held, objective.drop)
        theta = (
            Search(pilot, self.max_iter, self.tol).run().theta if pilot.counted().any() else NOTHING
        )
        return [theta] if theta.size else []

    def _nested(self, spec: Spec) -> list[Floats]:
        """The best fit of a nested model, as a start. No fit from there can end below it."""
        objective, layout, inner = self.objective, self.objective.layout, layout_of(spec)
        if spec not in self.nested_peaks:
            held = np.array(
                [
                    objective.held[layout.position[name]] if name in layout.position else np.nan
                    for name in inner.names
                ]
            )
            rows = objective.rows
            if spec.zeros != layout.spec.zeros:
                rows = rows._replace(
                    zero_design=np.ones((inner.size - inner.model.zeros.at, rows.y.size))
                )
            search = Search(
                objective_of(inner, rows, held, objective.drop), self.max_iter, self.tol
            )
            search.nested_peaks = self.nested_peaks
            self.nested_peaks[spec] = search.run().theta
        theta = self.nested_peaks[spec]
        return [embed(layout, inner, theta)] if theta.size else []

    def _doubts(self) -> tuple[bool, bool]:
        """Whether the dynamics, and the zeros, are so weakly decided that other peaks may exist."""
        objective, theta, layout = self.objective, self.best.theta, self.objective.layout
        model, link = layout.model, layout.model.zeros.link
        if not self.agreed:
            return True, True
        p, q = model.obs_lags.size, model.mean_lags.size
        watch_obs = bool(q or (p and (layout.spec.thinning or model.scaled)))
        if not watch_obs and link == records.NO_ZEROS:
            return False, False
        inside = (objective.box[0] < theta) & (theta < objective.box[1])
        covariance = np.zeros((theta.size, theta.size))
        try:
            covariance[np.outer(inside, inside)] = np.linalg.inv(
                -objective.derivatives(theta)[2][inside][:, inside]
            ).ravel()
        except np.linalg.LinAlgError:
            return True, True

        def clear(at: Any) -> bool:
            return 0.0 < _CLEAR**2 * covariance[at][:, at].sum() < theta[at].sum() ** 2

        tangled = q > 1 or (q and p != 1) or (q and model.log_link and len(objective.rows.x))
        dynamics = bool(tangled) or (watch_obs and not clear(np.unique(model.obs_at)))
        if (
            link == records.LOGISTIC
        ):  # Each term's effect must be known to within 1 on the logit scale.
            reach = covariance.diagonal()[layout.zeros] / objective.box[2, layout.zeros] ** 2
            zeros = not 0.0 <= reach.min() <= reach.max() < 100.0
        else:
            zeros = link != records.NO_ZEROS and not (
                link == records.LINEAR and clear(layout.zeros)
            )
        # Zeros that may be the count part's own also leave the dynamics open.
        return dynamics or zeros, zeros or model.hurdle
