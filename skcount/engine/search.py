"""The search for a likelihood's highest peak, from several starting points."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from ..kernels import newton, records
from ..kernels.records import Floats
from .inar_objective import InarObjective
from .layout import Layout, layout_of
from .objective import Objective, Peak
from .rows import NOTHING, Rows
from .starts import Starts

#: Takes a start and the best point so far, if any.
Climb = Callable[[Floats, Floats], Peak]

# Dynamics this many standard errors from zero leave no room for another peak in practice.
_CLEAR = 6.0
_SAME_HEIGHT = 1e-5


def objective_of(layout: Layout, rows: Rows, held: Floats, drop: int) -> Objective:
    return (InarObjective if layout.spec.thinning else Objective)(layout, rows, held, drop)


def embed(layout: Layout, inner: Layout, theta: Floats) -> Floats:
    """The theta of a nested model, in the layout of a larger one; what it lacks is zero."""
    result = np.zeros(layout.size)
    for i, name in enumerate(layout.names):
        position = inner.position.get(name, inner.position.get(name.partition("[")[0]))
        if position is not None:
            result[i] = theta[position]
    return result


class Search:
    """Keeps the best of several local searches."""

    def __init__(
        self, objective: Objective, max_iter: int, tol: float, climb: Climb | None = None
    ) -> None:
        self.objective, self.max_iter, self.tol = objective, max_iter, tol
        self.climb = climb or (lambda start, known: objective.climb(start, max_iter, tol, known))
        self.best = Peak(NOTHING, -np.inf, 0, newton.INFEASIBLE)
        self.agreed = True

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

    def run(self, known: Sequence[Floats] = ()) -> Peak:
        """Try the ``known`` points and the usual ones, and more unless the peak is plain."""
        starts = Starts(self.objective)
        self.attempt([*known, *self._without_seasons(), *starts.first()])
        if not (self.agreed and self._plain_peak()):
            self.attempt(starts.more(self.best.theta if self.best.theta.size else starts.base))
        if self.best.status == newton.INFEASIBLE:
            self.attempt([starts.point(starts.base, 0.0, 0.0, 0.0)])
        return self.best

    def _without_seasons(self) -> list[Floats]:
        """The best fit with the same coefficients in all seasons, which a periodic model nests."""
        objective, layout = self.objective, self.objective.layout
        if layout.spec.period == 1 or not layout.spec.varying:
            return []
        inner = layout_of(replace(layout.spec, period=1, varying=()))
        held = np.array(
            [
                objective.held[layout.position[n]] if n in layout.position else np.nan
                for n in inner.names
            ]
        )
        plain = objective_of(inner, objective.rows, held, objective.drop)
        peak = Search(plain, self.max_iter, self.tol).run()
        return [embed(layout, inner, peak.theta)] if peak.theta.size else []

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
