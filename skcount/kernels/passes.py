"""Running a pass over the data: the stages that a model needs, one after another."""

import math

from .intrinsics import call_stage, count_work, never_inline
from .jit import kernel
from .records import SPARE, VALUE_PASS, Floats, Problem
from .vectors import total


@kernel
def run_pass(problem: Problem, which: int, theta: Floats) -> float:
    """Run a pass. The value pass returns the log-likelihood, or -inf where theta is impossible."""
    never_inline()
    for i in range(problem.stages.shape[1]):
        if problem.stages[which, i]:
            call_stage(problem.stages[which, i], problem, theta)
            count_work(problem.series.y.size)
    if which != VALUE_PASS:
        return 0.0
    value = total(problem.work[SPARE, problem.model.pad + problem.drop :])
    return value if value < math.inf else -math.inf
