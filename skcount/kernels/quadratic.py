"""One Newton step under bounds and linearised constraints: a small quadratic programme.

It is solved by an active-set method on the matrix [[B, A'], [A, 0]]. Sweeping a variable frees it,
and sweeping a constraint holds it with equality; either costs one pass over the matrix.
"""

import math

from .intrinsics import OPERATIONS_PER_UNIT, count_work
from .jit import inner, kernel
from .records import Floats
from .vectors import add_scaled, assign, dot, fill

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
        pull = vectors[GRADIENT, i]
        size = abs(theta[i]) + box[2, i]
        unit[i] = 1.0 / math.sqrt(max(abs(hessian[i, i]), 0.1 * abs(pull) / size, 1e-12 / size**2))
        target[i] = pull * unit[i]
        vectors[_LOW, i] = min((box[0, i] - theta[i]) / unit[i], 0.0)
        vectors[_HIGH, i] = max((box[1, i] - theta[i]) / unit[i], 0.0)
        for c in range(m):
            pull -= vectors[MULTIPLIERS, c] * normals[c, i]
        room = vectors[_HIGH, i] if pull > 0.0 else -vectors[_LOW, i]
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
def _walk(k: int, vectors: Floats, matrices: Floats) -> None:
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
                wish = 0.0
                if i >= k and swept[i]:
                    wish = -point[i]
                elif i < k and not swept[i]:
                    pull = vectors[_TARGET, i] - dot(system[i], point)
                    room = high[i] - point[i] if pull > 0.0 else point[i] - low[i]
                    wish = abs(pull) if room > 1e-12 else 0.0
                if wish > worst:
                    worst, change = wish, i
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
    _walk(k, vectors, matrices)

    gain = 0.0
    for i in range(k):
        vectors[STEP, i] = point[i] * vectors[UNIT, i]
        gain += point[i] * (vectors[_TARGET, i] - 0.5 * dot(system[i, :k], point))
    for c in range(normals.shape[0]):
        vectors[MULTIPLIERS, c] = max(point[k + c], 0.0) * vectors[UNIT, k + c]
    return gain, damping
