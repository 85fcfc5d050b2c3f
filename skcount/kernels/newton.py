"""A damped Newton method under bounds and smooth constraints, whose iterates stay feasible.

The same source runs compiled on a ``Problem``, and as Python on any object with a method
``run(which, theta)``. Either writes its derivatives and constraints into the solver's buffers.
"""

import math
from typing import Any, NamedTuple

from .constraints import N_CONSTRAINTS
from .jit import compiled_as, dual, kernel
from .passes import run_pass
from .quadratic import BASE, MULTIPLIERS, STEP, TRIAL, UNIT, VALUES, newton_step
from .records import CONSTRAINT_PASS, DERIVATIVE_PASS, VALUE_PASS, Floats

CONVERGED, OUT_OF_STEPS, STALLED, INFEASIBLE, REPEATED = range(5)
#: A constraint that is broken by no more than this holds, but for rounding.
FEASIBLE = 1e-12
#: The relative rounding error of a long sum of doubles.
_ROUNDING = 1e-14
#: Retreats converge quadratically, so a step that needs more than these is beyond repair.
_MOST_RETREATS = 20
#: Near the square root of a float's precision, where a forward difference is most accurate.
_DIFFERENCE_STEP = 1e-7
#: A run within this squared distance, in standard errors, of a known peak will end there.
_SAME_PEAK = 0.02
#: A constraint further inside than this no longer shapes the step.
_NEARLY_BINDING = 1e-3
#: Armijo's rule: a step must gain this share of what it promised.
_SUFFICIENT = 1e-4
#: A step that gains this multiple of its promise is on a slope that a parabola underrates.
_SURPLUS = 1.25
# How a line search changes its length, and the limits that end it.
_SHORTER, _LONGER, _SHORTEST, _LONGEST = 0.3, 3.0, 1e-40, 1e6
#: Where no step helps, a promise within this multiple of the tolerance counts as convergence.
_CLOSE = 1e4
#: So does such a gain in all over this many last steps. They crawl along a flat ridge, as when a
#: truncated negative binomial tends to its limit, the logarithmic distribution.
_LAST_STEPS = 100


class Scratch(NamedTuple):
    """The solver's bounds and buffers."""

    box: Floats  # lower bounds, upper bounds, typical sizes
    hessian: Floats
    normals: Floats
    vectors: Floats
    matrices: Floats


@compiled_as(lambda problem, which, theta: run_pass(problem, which, theta))
def _run(problem: Any, which: int, theta: Floats) -> float:
    return problem.run(which, theta)


@kernel
def _place(theta: Floats, length: float, box: Floats, vectors: Floats) -> None:
    """Set TRIAL to theta + length * STEP, within the bounds and exactly on those reached."""
    for i in range(theta.size):
        value = theta[i] + length * vectors[STEP, i]
        rounding = _ROUNDING * abs(theta[i])
        if value <= box[0, i] + rounding:
            value = box[0, i]
        elif value >= box[1, i] - rounding:
            value = box[1, i]
        vectors[TRIAL, i] = value


@kernel
def _retreat(box: Floats, normals: Floats, vectors: Floats) -> float:
    """Move TRIAL towards the constraint that it breaks most, and return the breach, or 0."""
    worst = 0
    for c in range(N_CONSTRAINTS):
        if not vectors[VALUES, c] <= vectors[VALUES, worst]:
            worst = c
    if vectors[VALUES, worst] <= FEASIBLE:
        return 0.0
    trial = vectors[TRIAL]
    norm = 0.0
    for stage in range(2):  # The first round finds the normal's length, and the second moves.
        for i in range(box.shape[1]):
            if box[0, i] < trial[i] < box[1, i]:
                direction = normals[worst, i] * vectors[UNIT, i] * vectors[UNIT, i]
                if stage == 0:
                    norm += direction * normals[worst, i]
                elif norm > 0.0:
                    moved = trial[i] - vectors[VALUES, worst] * direction / norm
                    trial[i] = min(max(moved, box[0, i]), box[1, i])
    return vectors[VALUES, worst]


@dual
def _try(problem: Any, theta: Floats, length: float, scratch: Scratch) -> float:
    """Take a step into TRIAL, restore the constraints, and return the log-likelihood there."""
    vectors = scratch.vectors
    trial = vectors[TRIAL, : theta.size]
    _place(theta, length, scratch.box, vectors)
    earlier = last = math.inf
    for _ in range(_MOST_RETREATS):
        _run(problem, CONSTRAINT_PASS, trial)
        breach = _retreat(scratch.box, scratch.normals, vectors)
        if breach == 0.0:
            return _run(problem, VALUE_PASS, trial)
        if not breach < 0.9 * earlier:  # Two retreats have hardly helped.
            break
        earlier, last = last, breach
    return -math.inf


@dual
def _add_constraint_curvature(problem: Any, theta: Floats, scratch: Scratch) -> None:
    """Turn the Hessian into the Lagrangian's, by differences: it only shapes the step."""
    vectors = scratch.vectors
    hessian = scratch.hessian
    normals = scratch.normals
    k = theta.size
    for j in range(-1, k + 1):  # The first and last rounds are at theta itself.
        shift, kept = 0.0, 0.0
        if 0 <= j < k:
            if scratch.box[0, j] == scratch.box[1, j]:
                continue
            kept = theta[j]
            shift = _DIFFERENCE_STEP * (abs(theta[j]) + scratch.box[2, j])
            theta[j] += shift
        if j >= 0:
            _run(problem, CONSTRAINT_PASS, theta)
        for i in range(k):
            pull = 0.0
            for c in range(N_CONSTRAINTS):
                pull += vectors[MULTIPLIERS, c] * normals[c, i]
            if shift:
                hessian[i, j] -= 0.5 * (pull - vectors[BASE, i]) / shift
                hessian[j, i] -= 0.5 * (pull - vectors[BASE, i]) / shift
            else:
                vectors[BASE, i] = pull
        if shift:
            theta[j] = kept


@kernel
def _heads_for(known: Floats, theta: Floats, hessian: Floats, vectors: Floats) -> bool:
    """Whether the step ends within a fraction of a standard error of the ``known`` point."""
    distance, plain = 0.0, 0.0
    for i in range(theta.size):
        gap = theta[i] + vectors[STEP, i] - known[i]
        plain = max(plain, abs(gap) / vectors[UNIT, i])
        if gap == 0.0:
            continue
        for j in range(theta.size):
            distance -= gap * hessian[i, j] * (theta[j] + vectors[STEP, j] - known[j])
    return abs(distance) < _SAME_PEAK and plain < 1.0


def maximise(
    problem: Any, theta: Floats, known: Floats, max_iter: int, tol: float, scratch: Scratch
) -> tuple[float, int, int]:
    """Improve ``theta`` in place. Returns its log-likelihood, the steps taken and a status.

    It has converged when a Newton step with the least damping promises less than ``tol``. A run
    that is about to reach ``known``, an optimum found before, stops early as REPEATED.
    """
    vectors = scratch.vectors
    box = scratch.box
    hessian = scratch.hessian
    k = theta.size
    for i in range(vectors.shape[1]):
        vectors[STEP, i] = vectors[MULTIPLIERS, i] = 0.0
        vectors[UNIT, i] = box[2, i] if i < k else 1.0
    value = _try(problem, theta, 0.0, scratch)
    if value == -math.inf:
        return value, 0, INFEASIBLE

    caution, status, iteration = 0.0, OUT_OF_STEPS, 0
    before_last_steps = -math.inf
    while True:
        for i in range(k):
            theta[i] = vectors[TRIAL, i]
        if iteration == max_iter - _LAST_STEPS:
            before_last_steps = value
        if iteration == max_iter and value - before_last_steps < _CLOSE * tol:
            status = CONVERGED
        if status == CONVERGED or iteration == max_iter:
            return value, iteration, status
        iteration += 1
        _run(problem, DERIVATIVE_PASS, theta)
        for c in range(N_CONSTRAINTS):
            if vectors[MULTIPLIERS, c] > 0.0 and vectors[VALUES, c] > -_NEARLY_BINDING:
                _add_constraint_curvature(problem, theta, scratch)
                break

        noise = _ROUNDING * abs(value)
        negligible = tol + noise
        while True:  # A cautious step that promises nothing is tried once more, without caution.
            gain, damping = newton_step(
                theta, box, hessian, scratch.normals, caution, vectors, scratch.matrices
            )
            if not (caution > 0.0 and gain <= negligible):
                break
            caution = 0.0
        if not abs(gain) < math.inf:
            return value, iteration, STALLED
        if known.size and damping == 0.0 and _heads_for(known, theta, hessian, vectors):
            return value, iteration, REPEATED
        last_step = gain <= negligible
        if last_step:
            status = CONVERGED

        # Search back along the step until it gains enough, or on while it gains more than promised.
        # The length moves one way, between _SHORTEST and _LONGEST, so this ends within 80 tries.
        # Once it is settled, one more try leaves its point in TRIAL.
        length, reached, best_length, settled = 1.0, -math.inf, 0.0, False
        while True:
            attempt = _try(problem, theta, length, scratch)
            if settled:
                break
            needed = -noise if last_step else _SUFFICIENT * length * gain
            if best_length and not attempt > reached:
                length, settled = best_length, True
            elif attempt >= value + needed:
                reached, best_length = attempt, length
                may_lengthen = 1.0 <= length < _LONGEST and attempt >= value + _SURPLUS * gain
                if last_step or not may_lengthen:
                    break
                length *= _LONGER
            elif last_step or length * gain < 0.1 * negligible or length < _SHORTEST:
                if last_step or gain < _CLOSE * negligible:
                    return value, iteration, CONVERGED
                if damping > 1.0:
                    return value, iteration, STALLED
                length, reached, settled = 0.0, value, True
            else:
                length *= _SHORTER
        value = reached
        # A full step earns less damping next time, and one that was cut twice or more earns more.
        if length >= 1.0:
            caution = 0.1 * damping if damping > 1e-5 else 0.0
        elif length < 0.2:
            caution = max(10.0 * damping, 1e-4)
        else:
            caution = damping


maximise_compiled = kernel(maximise)
