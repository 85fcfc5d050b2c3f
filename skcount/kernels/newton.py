"""A damped Newton method under bounds and smooth constraints, whose iterates stay feasible.

``maximise`` is the entry point. The same source runs compiled on a ``Problem``, and as Python on
any object with a method ``run(which, theta)``. Either writes its derivatives and constraints into
the solver's buffers.

The method is sequential quadratic programming (Nocedal and Wright, 2006). Each step s solves the
*subproblem*::

    maximise g's - s'Bs / 2,  subject to  c + As <= 0  and the bounds on theta + s

g is the gradient of the log-likelihood. B is minus the Hessian, plus enough *damping* on its
diagonal to be positive definite. c has the ``values`` of the m constraints, and A their gradients,
the ``normals``. There are k parameters. The *gain* that a step promises is the subproblem's
maximum.

The subproblem is solved by an active-set method on the matrix [[B, A'], [A, 0]], with the sweep
operator (Goodnight, 1979). Sweeping a variable frees it from its bound, and sweeping a constraint
holds it with equality. Either costs one pass over the matrix.

The thresholds of the line search and the damping were set by hand.
"""

import math
from typing import Any, NamedTuple

from .constraints import N_CONSTRAINTS
from .intrinsics import OPERATIONS_PER_UNIT, count_work
from .jit import compiled_as, dual, inner, kernel
from .records import CONSTRAINT_PASS, DERIVATIVE_PASS, VALUE_PASS, Floats
from .recursion import run_pass
from .vectors import add_scaled, assign, dot, fill

#: How a run ends: at an optimum, after ``max_iter`` steps, where no step helps, at a start with no
#: feasible and finite likelihood, or on its way to an optimum that is already known.
CONVERGED, OUT_OF_STEPS, STALLED, INFEASIBLE, REPEATED = range(5)
#: A constraint counts as holding if it is broken by no more than this. That allows for rounding,
#: and is far below the ``SLACK`` that keeps estimates stationary.
FEASIBLE = 1e-12
#: The relative rounding error of a long sum of floats: some fifty times that of one operation.
_ROUNDING = 1e-14
#: Retreats converge quadratically, so a step that needs more than these is beyond repair.
_MOST_RETREATS = 20
#: Near the square root of a float's precision, where a forward difference is most accurate.
_DIFFERENCE_STEP = 1e-7
#: A run is taken to end at a known optimum once its step lands within this squared distance of it,
#: in standard errors. That is 0.01 of log-likelihood. A larger value could merge distinct optima,
#: and a smaller one saves fewer steps.
_SAME_OPTIMUM = 0.02
#: The curvature of the constraints is left out while all are further inside than this, which saves
#: a constraint pass for each parameter. It only shapes the step, so a rough value will do.
_NEARLY_BINDING = 1e-3
#: Armijo's rule: a step must gain this share of what it promised. This is the textbook value.
_SUFFICIENT = 1e-4
#: A step that gains this multiple of its promise is tried at a greater length. A quadratic gains
#: exactly its promise, and a likelihood that levels off like -exp(-x) gains 1.26 times as much.
_SURPLUS = 1.25
#: The factors by which a line search changes the length of a step, and the limits on the length.
#: Factors nearer to 1 need more tries. The limits only make sure that the search ends.
_SHORTER, _LONGER, _SHORTEST, _LONGEST = 0.3, 3.0, 1e-40, 1e6
#: Where no step helps, a promised gain within this multiple of the tolerance counts as convergence.
#: At the default tolerance that is 1e-5 of log-likelihood, too little to matter.
_CLOSE = 1e4
#: A run that uses up its steps has also converged if this many last ones gained that little in all.
#: They crawl along a flat ridge, as when a truncated negative binomial tends to its limit, the
#: logarithmic distribution. Fewer steps could mistake a slow stretch for such a ridge.
_LAST_STEPS = 100


# The rows of the solver's array of vectors. Each has room for k + m entries.
# Those whose names start with an underscore belong to the subproblem, and are scaled by UNIT.
(
    GRADIENT,
    STEP,
    UNIT,  # the change in each parameter that costs about one unit of log-likelihood
    MULTIPLIERS,  # the Lagrange multiplier of each constraint, from the last subproblem
    TRIAL,  # the point that the line search tries
    BASE,  # A' times the multipliers at theta, from which differences are taken
    VALUES,  # c, the values of the constraints
    _TARGET,  # the right-hand side: the gradient, and then the room that each constraint leaves
    _LOW,  # the bounds on the step
    _HIGH,
    _POINT,  # the step so far, and then the multipliers
    _MOVE,  # the next change in _POINT; before the first, 1 for each variable that starts free
    _RESIDUAL,  # what _POINT leaves of _TARGET in the swept rows
    _SWEPT,  # 1 for each free variable and each active constraint
) = range(14)
N_VECTORS = 14
# The layers of its array of matrices: the scaled [[B, A'], [A, 0]], and the copy that is swept.
_SYSTEM, _TABLEAU = range(2)
#: The system is scaled so that its diagonal is at most 1, so one that needs this much damping is
#: taken to hold a NaN.
_HOPELESS = 1e30


class Scratch(NamedTuple):
    """The solver's bounds and buffers.

    The problem's passes must write into these very arrays: ``hessian``, ``normals``, and the rows
    GRADIENT and VALUES of ``vectors``.
    """

    box: Floats  # (3, k): the parameters' lower bounds, upper bounds and typical sizes
    hessian: Floats  # (k, k)
    normals: Floats  # (m, k)
    vectors: Floats  # (N_VECTORS, k + m)
    matrices: Floats  # (2, k + m, k + m)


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
    """Move TRIAL back towards the constraint that it breaks most.

    The move is the shortest, measured in UNIT, that meets the linearised constraint. Parameters on
    a bound stay there. Returns the violation before the move, or 0 if all constraints held.
    """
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
    """Set TRIAL to theta + length * STEP, make it feasible, and return the log-likelihood there.

    The result is -inf if retreats cannot restore the constraints.
    """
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
    """Turn the Hessian into that of the Lagrangian, in place.

    It subtracts each constraint's Hessian times its multiplier. Those come from forward differences
    of the normals, which is accurate enough, since they only shape the step. On return, theta and
    the constraints' buffers are as they were.
    """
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
    """Climb from ``theta`` to a local maximum of the log-likelihood.

    Parameters
    ----------
    problem : Problem, or an object with a method ``run(which, theta)``
        Runs the value, derivative and constraint passes.
    theta : array of shape (k,)
        The start, which is overwritten by the result.
    known : array of shape (k,), or empty
        An optimum found before. A run that is about to reach it stops early, as REPEATED.
    max_iter : int
        The most Newton steps.
    tol : float
        The run has converged when a step with the least damping promises less than this gain.
    scratch : Scratch
        The bounds and buffers.

    Returns
    -------
    value : float
        The log-likelihood at the final theta.
    n_iter : int
        The steps taken.
    status : int
        CONVERGED, OUT_OF_STEPS, STALLED, INFEASIBLE or REPEATED.

    Notes
    -----
    Each iteration finds the derivatives, solves the subproblem, and searches along its step. As in
    the Levenberg-Marquardt method, the outcome of that search sets the least damping of the next.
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
        while True:  # If forced damping leaves no gain, the step is found again without it.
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
        # A full step lowers the next damping, and one that was cut twice or more, to below 0.2,
        # raises it. Damping far below the unit diagonal has no effect, so it moves to and from 0 in
        # one jump.
        if length >= 1.0:
            least_damping = 0.1 * damping if damping > 1e-5 else 0.0
        elif length < 0.2:
            least_damping = max(10.0 * damping, 1e-4)
        else:
            least_damping = damping


maximise_compiled = kernel(maximise)


@inner
def _sweep(tableau: Floats, swept: Floats, j: int) -> None:
    """Apply the sweep operator to row and column j of the symmetric tableau, or undo it.

    ``swept[j]`` tells which, and is flipped. The block of the swept rows and columns is then minus
    the inverse of that block of the original matrix.
    """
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
def _build_subproblem(
    theta: Floats, box: Floats, hessian: Floats, normals: Floats, vectors: Floats, system: Floats
) -> None:
    """Write the scaled subproblem into ``system``, UNIT, _TARGET, _LOW and _HIGH.

    Each parameter is scaled so that its second derivative has a size of at most 1, and each
    constraint so that its normal has a length of 1. _MOVE marks the variables that start free,
    which are those that the gradient of the Lagrangian does not press against a bound.
    """
    k = theta.size
    m = normals.shape[0]
    unit = vectors[UNIT]
    target = vectors[_TARGET]
    free = vectors[_MOVE]
    for i in range(k):
        gradient = vectors[GRADIENT, i]
        size = abs(theta[i]) + box[2, i]
        # Where the curvature vanishes, two floors stand in for it. The first keeps a Newton step in
        # this parameter alone within ten times its size. The second keeps the unit finite.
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
            # The curvature across a binding constraint may have any sign too. A penalty on moving
            # across it, ten times the unit diagonal, saves damping and spares steps along it.
            for i in range(k):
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
    """Move _POINT from zero to the subproblem's optimum, by the primal active-set method.

    The tableau must come from ``_factor``. Each round heads for the optimum under the current
    active set. If a bound or a constraint blocks the way, it joins the set. Otherwise the one whose
    multiplier has the wrong sign by most is released, and if there is none the search ends.
    """
    system, tableau = matrices[_SYSTEM], matrices[_TABLEAU]
    point = vectors[_POINT]
    move = vectors[_MOVE]
    residual = vectors[_RESIDUAL]
    swept = vectors[_SWEPT]
    low = vectors[_LOW]
    high = vectors[_HIGH]
    size = point.size
    fill(point, 0.0)
    # The limit lets each variable and constraint change sides about three times, and ends a cycle.
    # The small thresholds below tell rounding from 0, in a system whose entries are of order 1.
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
    """Solve the subproblem at theta: fill in STEP, UNIT and MULTIPLIERS from GRADIENT and VALUES.

    The arrays are those of ``Scratch``. The damping starts at ``least_damping``, and rises until
    the system is positive definite in the free variables. Returns the gain that the step promises,
    which is NaN if no damping was enough, and the damping that was used.
    """
    k = theta.size
    system = matrices[_SYSTEM]
    point = vectors[_POINT]
    _build_subproblem(theta, box, hessian, normals, vectors, system)
    damping = least_damping
    while not _factor(k, damping, vectors, matrices):
        # Damping below 1e-4 hardly changes the step, so it rises in long strides until then.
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
