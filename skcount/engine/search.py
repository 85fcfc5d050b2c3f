"""The search for a likelihood's highest peak, from several starting points."""

from collections.abc import Callable, Iterable

import numpy as np

from ..kernels import newton, records
from ..kernels.records import Floats
from .inar_objective import InarObjective
from .layout import Layout, Spec, layout_of
from .nesting import embed, simpler, without_seasons
from .objective import Objective, Peak
from .rows import NOTHING, Rows
from .starts import Starts

#: Takes a start and the best point so far, if any.
Climb = Callable[[Floats, Floats], Peak]

# Dynamics this many standard errors from zero leave no room for another peak in practice.
_CLEAR = 6.0
_SAME_HEIGHT = 1e-5
_PILOT_ROWS = 100_000


def objective_of(layout: Layout, rows: Rows, held: Floats, drop: int) -> Objective:
    return (InarObjective if layout.spec.thinning else Objective)(layout, rows, held, drop)


class Search:
    """Keeps the best of several local searches."""

    def __init__(
        self, objective: Objective, max_iter: int, tol: float, climb: Climb | None = None
    ) -> None:
        self.objective, self.max_iter, self.tol = objective, max_iter, tol
        self.climb = climb or (lambda start, known: objective.climb(start, max_iter, tol, known))
        self.best = Peak(NOTHING, -np.inf, 0, newton.INFEASIBLE)
        self.agreed = True
        self.nested_peaks: dict[Spec, Floats] = {}

    def attempt(self, starts: Iterable[Floats]) -> Peak:
        for start in starts:
            best = self.best
            peak = self.climb(start, best.theta if best.status == newton.CONVERGED else NOTHING)
            if peak.status == newton.REPEATED:
                continue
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
        if self.objective.rows.y.size > 2 * _PILOT_ROWS:
            if self.attempt(self._pilot()).status == newton.CONVERGED and self._plain_peak():
                return self.best
        starts, spec = Starts(self.objective), self.objective.layout.spec
        plain = self._nested(without_seasons(spec)) if spec.period > 1 and spec.varying else []
        self.attempt([*plain, *starts.first()])
        if self.agreed and self._plain_peak():
            return self.best
        self.attempt(starts.more(self.best.theta if self.best.theta.size else starts.base))
        # A logistic form can wall off any few zeros, with a peak for each choice.
        if not self.agreed or self.objective.layout.model.zeros.link == records.LOGISTIC:
            self.attempt(start for inner in simpler(spec) for start in self._nested(inner))
        if self.best.status == newton.INFEASIBLE:
            self.attempt([starts.point(starts.base, 0.0, 0.0, 0.0)])
        return self.best

    def _pilot(self) -> list[Floats]:
        """The peak of the first rows, which fit in the processor's cache, as a start for them all."""
        objective, rows, part = self.objective, self.objective.rows, slice(_PILOT_ROWS)
        if rows.python_zeros or not (rows.y[objective.drop : _PILOT_ROWS] > 0).any():
            return []
        x, design = rows.x[:, part].copy(), rows.zero_design[:, part].copy()
        first = Rows(rows.y[part], x, rows.exposure[part], design, rows.first)
        pilot = objective_of(objective.layout, first, objective.held, objective.drop)
        theta = Search(pilot, self.max_iter, self.tol).run().theta if pilot.counted().any() else NOTHING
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

    def _plain_peak(self) -> bool:
        """Whether the data decide the dynamics and the zero form so clearly that one peak is all."""
        objective, theta = self.objective, self.best.theta
        model, spec = objective.layout.model, objective.layout.spec
        if model.mean_lags.size and (model.obs_lags.size != 1 or model.mean_lags.size > 1):
            return False
        if model.log_link and model.mean_lags.size and objective.layout.n_mean > 3:
            return False
        watched = (
            model.obs_at.ravel().tolist()
            if model.mean_lags.size or spec.thinning or model.scaled
            else []
        )
        if spec.zeros is not None:
            if model.zeros.link not in (records.LINEAR, records.LOGISTIC) or model.hurdle:
                return False
            if model.zeros.link == records.LINEAR:
                watched += range(model.zeros.at, theta.size)
        if not watched and spec.zeros is None:
            return True
        free = objective.free
        information = -objective.derivatives(theta)[2][free][:, free]
        variances = np.zeros(theta.size)
        try:
            variances[free] = np.linalg.inv(information).diagonal()
        except np.linalg.LinAlgError:
            return False
        if model.zeros.link == records.LOGISTIC:
            reach = (
                variances[objective.layout.zeros] / objective.box[2, objective.layout.zeros] ** 2
            )
            if not 0.0 <= reach.min() <= reach.max() < 100.0:  # under 1 on the logit scale
                return False
        return all(0.0 <= _CLEAR**2 * variances[i] <= theta[i] ** 2 for i in watched)
