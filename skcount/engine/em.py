"""The EM algorithm for zero-inflated models.

The E-step is the chance that each zero is structural. The M-step maximises the likelihood with
those chances as weights, by the solver that direct maximisation uses. Plain EM crawls when the
zero probability is near a bound, so each pair of steps is extrapolated (SQUAREM, Varadhan and
Roland 2008), and the extrapolation is kept only if it raises the likelihood.
"""

import math

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..exceptions import warn
from ..kernels import newton, records
from ..kernels.records import Floats
from .objective import Objective, Optimum, step_budget

#: Any rise makes a valid M-step, and Newton's method seldom needs ten iterations.
_M_STEP_ITERATIONS = 50
#: An M-step is solved this much more finely than the whole fit.
_M_STEP_TOLERANCE = 1e-2
#: EM converges linearly, so it stops with this much log-likelihood left to gain.
_ENOUGH = 1e-5
#: Peaks whose heights differ by less than this are the same, as far as EM can tell.
_SAME_HEIGHT = 1e-4
#: A zero probability of exactly 0 could never grow again, so a leap covers only this share of
#: the way to a bound.
_APPROACH = 0.99
#: A leap of length 1 is the two plain steps again, so one below this is not worth trying.
_SHORTEST_LEAP = 1.5
#: A relative fall in the log-likelihood up to this is rounding.
_ROUNDING = 1e-10
#: EM has stalled if it stands still where a Newton step gains this much.
_STALLED_SHORT = 1e-3


def _report_fall(loss: float, step: int) -> None:
    warn(
        f"EM's log-likelihood fell by {loss:.3g} at step {step}, which it never should, so that "
        "run was stopped. Use method='mle', and please report this.",
        ConvergenceWarning,
    )


class ExpectationMaximisation:
    def __init__(self, objective: Objective, max_iter: int, tol: float) -> None:
        self.observed, self.max_iter, self.tol = objective, max_iter, tol
        self.complete = Objective(objective.layout, objective.rows, objective.held, objective.drop)
        self.structural = np.zeros(objective.rows.y.size)
        passes = self.complete.passes
        passes.problem = passes.problem._replace(structural=self.structural)
        self.steps_left = step_budget(max_iter)
        self.zeros = np.flatnonzero(objective.rows.y == 0)

    def expect(self, theta: Floats) -> float:
        """The E-step. Returns the observed log-likelihood, which it gets on the way."""
        value = self.observed.log_likelihood(theta)
        passes = self.observed.passes
        if value > -np.inf:
            # A zero's term in the likelihood is the log of its probability.
            chance = np.exp(passes.column(records.SPARE)[self.zeros])
            w = passes.zero_chances()[self.zeros]
            self.structural[self.zeros] = np.minimum(w / np.maximum(chance, 1e-300), 1.0)
        return value

    def step(self, theta: Floats) -> tuple[Floats, float]:
        """An M-step from the last E-step, then the next E-step."""
        peak = self.complete.climb(theta, _M_STEP_ITERATIONS, _M_STEP_TOLERANCE * self.tol)
        self.steps_left -= peak.cost
        return peak.theta, self.expect(peak.theta)

    def _leap(
        self, points: list[Floats], floor: float, reach: float
    ) -> tuple[Floats, float] | None:
        """Extrapolate three successive points and take an EM step; None if that is no better."""
        objective = self.observed
        first, second, third = points
        move, turn = second - first, third - 2.0 * second + first
        unit = np.abs(third) + objective.box[2]
        length = min(math.hypot(*move / unit) / max(math.hypot(*turn / unit), 1e-300), reach)
        low, high = third + _APPROACH * (objective.box[:2] - third)
        while length > _SHORTEST_LEAP:
            ahead = np.clip(first + 2.0 * length * move + length**2 * turn, low, high)
            start = objective.climb(ahead, 0, self.tol)
            if start.value > floor - 1.0:  # One EM step may yet make up so small a loss.
                self.expect(start.theta)
                theta, value = self.step(start.theta)
                if value >= floor:
                    return theta, value
            length /= 3.0
        return None

    def best_of(self, screened: list[tuple[Floats, float]]) -> Optimum:
        """Run EM from starts that come with the heights that Newton's method reached from them.

        The most promising go first, and the rest are spared once EM has climbed as high.
        """
        top = max(height for _, height in screened)
        peaks = []
        promising = [start for start, height in screened if height >= top - _SAME_HEIGHT]
        others = [start for start, height in screened if height < top - _SAME_HEIGHT]
        for start in promising + others:
            peaks.append(self.climb(start))
            if peaks[-1].value > top - _SAME_HEIGHT or self.steps_left <= 0:
                break
        return max(peaks, key=lambda peak: peak.value)

    def climb(self, start: Floats) -> Optimum:
        """Run EM from ``start``, until the observed likelihood has next to nothing left to gain."""
        peak = self.observed.climb(start, 0, self.tol)
        if peak.status == newton.INFEASIBLE:
            return peak
        points = [peak.theta]
        path = [self.expect(peak.theta)]
        status = newton.OUT_OF_STEPS
        enough = max(self.tol, _ENOUGH)
        while len(path) <= self.max_iter and self.steps_left > 0:
            theta, value = self.step(points[-1])
            if not value >= path[-1] - _ROUNDING * (1.0 + abs(path[-1])):
                _report_fall(path[-1] - value, len(path))
                return Optimum(points[-1], path[-1], len(path), newton.STALLED, (*path, value))
            if not value > path[-1]:
                # A step that gains nothing does not prove a peak, as the M-step may be at fault.
                left = self.observed.climb(points[-1], 1, self.tol).value - path[-1]
                status = newton.CONVERGED if left < _STALLED_SHORT else newton.STALLED
                break
            points.append(theta)
            path.append(value)
            if len(points) < 3:
                continue
            reach = 4.0 * len(path) ** 2  # The longer EM crawls, the further a leap may go.
            leap = self._leap(points, value, reach)
            if leap is not None:
                theta, value = leap
                path.append(value)
            points = [theta]
            slow = path[-1] - path[-3] < 1.0
            # Slow progress does not prove a peak; a Newton step measures what is left.
            if slow and self.observed.climb(theta, 1, enough).status == newton.CONVERGED:
                status = newton.CONVERGED
                break
            self.expect(theta)
        return Optimum(points[-1], path[-1], len(path) - 1, status, tuple(path))
