"""A damped Newton method under bounds and smooth constraints, whose iterates stay feasible.

The same source runs compiled on a ``Problem``, and as Python on any object with a method
``run(which, theta)``. Either writes its derivatives and constraints into the solver's buffers.

It is solved by an active-set method on the matrix [[B, A'], [A, 0]]. Sweeping a variable frees it,
and sweeping a constraint holds it with equality; either costs one pass over the matrix.
"""

import math
from typing import Any, NamedTuple

from .constraints import N_CONSTRAINTS
from .intrinsics import OPERATIONS_PER_UNIT, count_work
from .jit import compiled_as, dual, inner, kernel
from .records import CONSTRAINT_PASS, DERIVATIVE_PASS, VALUE_PASS, Floats
from .recursion import run_pass
from .vectors import add_scaled, assign, dot, fill

CONVERGED, OUT_OF_STEPS, STALLED, INFEASIBLE, REPEATED = range(5)
#: A constraint that is broken by no more than this holds, but for rounding.
FEASIBLE = 1e-12
#: The relative rounding error of a long sum of doubles.
_ROUNDING = 1e-14
#: Retreats converge quadratically, so a step that needs more than these is beyond repair.
_MOST_RETREATS = 20
#: Near the square root of a float's precision, where a forward difference is most accurate.
_DIFFERENCE_STEP = 1e-7
#: A run within this squared distance, in standard errors, of a known optimum will end there.
_SAME_OPTIMUM = 0.02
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


# The rows of the solver's array of vectors. Each has an entry for every parameter and constraint.
(
    GRADIENT,
    STEP,
    UNIT,  # the change in each parameter that costs about one unit of log-likelihood
    MULTIPLIERS,
    TRIAL,
    BASE,
    VALUES,
    _TARGET,
    _LOW,
    _HIGH,
    _POINT,
    _MOVE,
    _RESIDUAL,
    _SWEPT,
) = range(14)
N_VECTORS = 14
# The layers of its array of matrices.
_SYSTEM, _TABLEAU = range(2)
#: The system has a unit diagonal, so a damping this large means that it holds a NaN.
_HOPELESS = 1e30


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
    for phase in range(2):  # The first round finds the normal's length, and the second moves.
        for i in range(box.shape[1]):
            if box[0, i] < trial[i] < box[1, i]:
                direction = normals[worst, i] * vectors[UNIT, i] * vectors[UNIT, i]
                if phase == 0:
                    norm += direction * normals[worst, i]
                elif norm > 0.0:
                    moved = trial[i] - vectors[VALUES, worst] * direction / norm
                    trial[i] = min(max(moved, box[0, i]), box[1, i])
    return vectors[VALUES, worst]


@dual
def _try_step(problem: Any, theta: Floats, length: float, scratch: Scratch) -> float:
    """Take a step into TRIAL, restore the constraints, and return the log-likelihood there."""
    vectors = scratch.vectors
    trial = vectors[TRIAL, : theta.size]
    _place(theta, length, scratch.box, vectors)
    earlier = last = math.inf
    for _ in range(_MOST_RETREATS):
        _run(problem, CONSTRAINT_PASS, trial)
        violation = _retreat(scratch.box, scratch.normals, vectors)
        if violation == 0.0:
            return _run(problem, VALUE_PASS, trial)
        if not violation < 0.9 * earlier:  # Two retreats have hardly helped.
            break
        earlier, last = last, violation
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
            weighted_normal = 0.0
            for c in range(N_CONSTRAINTS):
                weighted_normal += vectors[MULTIPLIERS, c] * normals[c, i]
            if shift:
                hessian[i, j] -= 0.5 * (weighted_normal - vectors[BASE, i]) / shift
                hessian[j, i] -= 0.5 * (weighted_normal - vectors[BASE, i]) / shift
            else:
                vectors[BASE, i] = weighted_normal
        if shift:
            theta[j] = kept


@kernel
def _heads_for(known: Floats, theta: Floats, hessian: Floats, vectors: Floats) -> bool:
    """Whether the step ends within a fraction of a standard error of the ``known`` point."""
    distance, largest_gap = 0.0, 0.0
    for i in range(theta.size):
        gap = theta[i] + vectors[STEP, i] - known[i]
        largest_gap = max(largest_gap, abs(gap) / vectors[UNIT, i])
        if gap == 0.0:
            continue
        for j in range(theta.size):
            distance -= gap * hessian[i, j] * (theta[j] + vectors[STEP, j] - known[j])
    return abs(distance) < _SAME_OPTIMUM and largest_gap < 1.0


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
    value = _try_step(problem, theta, 0.0, scratch)
    if value == -math.inf:
        return value, 0, INFEASIBLE

    least_damping, status, iteration = 0.0, OUT_OF_STEPS, 0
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
                theta, box, hessian, scratch.normals, least_damping, vectors, scratch.matrices
            )
            if not (least_damping > 0.0 and gain <= negligible):
                break
            least_damping = 0.0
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
            attempt = _try_step(problem, theta, length, scratch)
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
            least_damping = 0.1 * damping if damping > 1e-5 else 0.0
        elif length < 0.2:
            least_damping = max(10.0 * damping, 1e-4)
        else:
            least_damping = damping


maximise_compiled = kernel(maximise)


@inner
def _sweep(tableau: Floats, swept: Floats, j: int) -> None:
    inverse = 1.0 / tableau[j, j]
    sign = -1.0 if swept[j] else 1.0
    for i in range(swept.size):
        if i != j and tableau[i, j] != 0.0:
            factor = tableau[i, j] * inverse
            add_scaled(tableau[i], -factor, tableau[j])
            tableau[i, j] = sign * factor
    for i in range(swept.size):
        tableau[j, i] = tableau[i, j]
    tableau[j, j] = -inverse
    swept[j] = 1.0 - swept[j]
    count_work(tableau.size // OPERATIONS_PER_UNIT)


@inner
def _build(
    theta: Floats, box: Floats, hessian: Floats, normals: Floats, vectors: Floats, system: Floats
) -> None:
    """Scale the problem to a unit diagonal, and mark in _MOVE the variables that start free."""
    k = theta.size
    m = normals.shape[0]
    unit = vectors[UNIT]
    target = vectors[_TARGET]
    free = vectors[_MOVE]
    for i in range(k):
        gradient = vectors[GRADIENT, i]
        size = abs(theta[i]) + box[2, i]
        unit[i] = 1.0 / math.sqrt(
            max(abs(hessian[i, i]), 0.1 * abs(gradient) / size, 1e-12 / size**2)
        )
        target[i] = gradient * unit[i]
        vectors[_LOW, i] = min((box[0, i] - theta[i]) / unit[i], 0.0)
        vectors[_HIGH, i] = max((box[1, i] - theta[i]) / unit[i], 0.0)
        for c in range(m):
            gradient -= vectors[MULTIPLIERS, c] * normals[c, i]
        room = vectors[_HIGH, i] if gradient > 0.0 else -vectors[_LOW, i]
        free[i] = 1.0 if room > 1e-9 else 0.0
    # Variables pressed against a bound are decoupled, as their curvature may have any sign.
    for i in range(k + m):
        fill(system[i], 0.0)
    for i in range(k):
        if not free[i]:
            system[i, i] = 1.0
            continue
        for j in range(k):
            if free[j]:
                system[i, j] = -hessian[i, j] * unit[i] * unit[j]
    for c in range(m):
        row = system[k + c]
        for i in range(k):
            row[i] = normals[c, i] * unit[i] if box[0, i] < box[1, i] else 0.0
        unit[k + c] = 1.0 / max(math.sqrt(dot(row, row)), 1e-150)
        target[k + c] = max(-vectors[VALUES, c], 0.0) * unit[k + c]
        for i in range(k):
            row[i] *= unit[k + c]
            system[i, k + c] = row[i]
        if vectors[MULTIPLIERS, c] > 0.0 and target[k + c] < 1e-6:
            for i in range(k):  # So may the curvature across a binding constraint.
                add_scaled(system[i, :k], 10.0 * row[i], row)


@inner
def _factor(k: int, damping: float, vectors: Floats, matrices: Floats) -> bool:
    """Sweep the free variables of the damped system, and tell whether it is positive definite."""
    tableau = matrices[_TABLEAU]
    fill(vectors[_SWEPT], 0.0)
    for i in range(tableau.shape[0]):
        assign(tableau[i], matrices[_SYSTEM, i])
        tableau[i, i] += damping if i < k else 0.0
    for i in range(k):
        if vectors[_MOVE, i]:
            if not tableau[i, i] > 0.5 * damping + 1e-14:
                return False
            _sweep(tableau, vectors[_SWEPT], i)
    return True


@inner
def _solve_subproblem(k: int, vectors: Floats, matrices: Floats) -> None:
    """Move _POINT from zero to the optimum, changing the active set on the way."""
    system, tableau = matrices[_SYSTEM], matrices[_TABLEAU]
    point = vectors[_POINT]
    move = vectors[_MOVE]
    residual = vectors[_RESIDUAL]
    swept = vectors[_SWEPT]
    low = vectors[_LOW]
    high = vectors[_HIGH]
    size = point.size
    fill(point, 0.0)
    for _ in range(3 * size + 10):
        for i in range(size):
            residual[i] = swept[i] * (vectors[_TARGET, i] - dot(system[i], point))
        for i in range(size):
            move[i] = -dot(tableau[i], residual) if swept[i] else 0.0

        length, change = 1.0, -1
        for i in range(size):
            if i < k:
                rate = abs(move[i])
                room = high[i] - point[i] if move[i] > 0 else point[i] - low[i]
            else:
                rate = 0.0 if swept[i] else dot(system[i], move)
                room = vectors[_TARGET, i] - dot(system[i], point)
            if rate > 1e-13 and room < length * rate:
                length = max(room, 0.0) / rate
                change = i
        add_scaled(point, length, move)

        if change < 0:
            worst = 1e-9
            for i in range(size):
                violation = 0.0
                if i >= k and swept[i]:
                    violation = -point[i]
                elif i < k and not swept[i]:
                    gradient = vectors[_TARGET, i] - dot(system[i], point)
                    room = high[i] - point[i] if gradient > 0.0 else point[i] - low[i]
                    violation = abs(gradient) if room > 1e-12 else 0.0
                if violation > worst:
                    worst, change = violation, i
        if change < 0 or abs(tableau[change, change]) < 1e-15:
            return
        if swept[change] and change >= k:
            point[change] = 0.0
        elif swept[change]:
            point[change] = high[change] if move[change] > 0.0 else low[change]
        _sweep(tableau, swept, change)


@kernel
def newton_step(
    theta: Floats,
    box: Floats,
    hessian: Floats,
    normals: Floats,
    least_damping: float,
    vectors: Floats,
    matrices: Floats,
) -> tuple[float, float]:
    """Fill in STEP, UNIT and MULTIPLIERS from GRADIENT and VALUES.

    ``box`` has three rows: lower bounds, upper bounds and typical sizes. Returns the gain that the
    step promises, and the damping that made the system positive definite.
    """
    k = theta.size
    system = matrices[_SYSTEM]
    point = vectors[_POINT]
    _build(theta, box, hessian, normals, vectors, system)
    damping = least_damping
    while not _factor(k, damping, vectors, matrices):
        # Damping that small hardly changes the step, so it rises in strides at first.
        damping = 4.0 * damping if damping > 1e-4 else max(30.0 * damping, 1e-10)
        if damping > _HOPELESS:
            return math.nan, damping
    for i in range(k):
        system[i, i] += damping
    _solve_subproblem(k, vectors, matrices)

    gain = 0.0
    for i in range(k):
        vectors[STEP, i] = point[i] * vectors[UNIT, i]
        gain += point[i] * (vectors[_TARGET, i] - 0.5 * dot(system[i, :k], point))
    for c in range(normals.shape[0]):
        vectors[MULTIPLIERS, c] = max(point[k + c], 0.0) * vectors[UNIT, k + c]
    return gain, damping
